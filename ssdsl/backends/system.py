"""The numeric system that every backend solves, and what a solution offers.

A *unit* is one path of the state: a series, or a unit of a panel. It runs through its *periods*. A
period has any number of *rows*, and a row has a scalar *observation* of each series:

    α[period] = T x[period-1] + η      Var η = Q
    y[row]    = Z x[period]   + ε      Var ε = diag H

The *extended state* x = (α, b, 1) appends to the m states the coefficients b that all units have
in common, and a one, so that T and Z hold the constants c and d as well. The entries of b are of
three kinds, in this order. *Constant* ones are the same everywhere. *Grouped* ones are random
effects with the covariance G, drawn once for each level of a grouping. *Drifting* ones differ from
one time to the next; they carry the processes that units share, which form one more unit after the
others.

The *effects* are ordered as: the unit's own diffuse first states, the constant part of b, the
drifting part time by time, and the levels' *draws*. The draws are standard normal, and a root of G
turns them into grouped entries. The others have a flat prior, and are the *diffuse effects*.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple, Protocol

import attrs
import numpy as np

from ssdsl.compiled import (
    ONE,
    WIDTH,
    ZERO,
    Array,
    Call,
    Cube,
    Entries,
    Flags,
    IndexMatrix,
    Indices,
    Matrix,
    Struct,
    Vector,
    padded,
    struct,
)

LOG_2PI = float(np.log(2 * np.pi))
_MOST_TANGENTS = 1 << 25  # numbers that hold a system's derivatives

Cells = tuple[Array, ...]  # rows and columns


@struct
class NumericSystem(Struct):
    """A state space system and its data, as plain arrays."""

    y: Matrix  # (rows, series), NaN where missing
    periods: Indices  # the first row of each period, and the number of rows
    units: Indices  # the first period of each unit, and the number of periods
    time: Indices  # each period's place on the calendar
    values: Vector
    n_dependent: int  # the values before this place depend on parameters
    T: Entries  # sorted by row, and read at the first row of the period that it leads to
    Q: Entries  # of both triangles
    Z: Entries  # sorted by row
    Z_starts: Indices  # where each series' entries begin in Z, and their number
    H: Entries  # one for each series
    mean: Matrix  # (units, m) of the first state; one row serves all units
    cov: Cube  # (units, m, m), or one for all units
    diffuse: IndexMatrix  # (units or 1, own effects): the state that each adds to, or -1
    n_constant: int  # entries of b
    n_drifting: int
    n_draws: int  # the last common effects, which belong to levels
    draws: IndexMatrix  # (periods, grouped entries): the common effect that each is made from
    G: Entries  # of both triangles, numbered among the grouped entries
    G_root: Matrix  # lower triangular; only the filter reads it, so only `for_filter` sets it
    known: Vector  # for each common effect, NaN, or the value that it is fixed at
    loading_scale: Matrix  # (series, m): the rough size of each state's effect on each series
    difference_var: Vector  # (series,): the rough variance of each series' changes

    @property
    def n_states(self) -> int:
        return self.mean.shape[1]

    @property
    def n_extended(self) -> int:
        """The length of (α, b)."""
        return self.n_states + self.n_constant + self.draws.shape[1] + self.n_drifting

    @property
    def n_effects(self) -> int:
        """The effects that one unit sees."""
        return self.diffuse.shape[1] + len(self.known)

    @property
    def n_units(self) -> int:
        return len(self.units) - 1

    def period_of(self, rows: Array) -> Array:
        return self.periods.searchsorted(rows, "right") - 1

    def unit_of(self, periods: Array) -> Array:
        return self.units.searchsorted(periods, "right") - 1


class Gradient(NamedTuple):
    """Derivatives by the parameter-dependent `values`, and by `mean` and `cov` in their shapes."""

    values: Vector
    mean: Matrix
    cov: Cube


@struct
class Tangents(Struct):
    """Derivatives of a system's `values`, `mean` and `cov`, with parameters on a padded axis."""

    values: Matrix
    mean: Cube
    cov: Cube  # (units · m, m, parameters)


def new_tangents(system: NumericSystem, n_params: int) -> Tangents:
    starts, m = system.mean.shape
    return Tangents(
        values=padded(system.n_dependent, n_params),
        mean=padded(starts, m, n_params),
        cov=padded(starts * m, m, n_params),
    )


def tangents_fit(system: NumericSystem, n_params: int) -> bool:
    return (system.n_dependent + system.cov.size) * max(n_params, WIDTH) <= _MOST_TANGENTS


class Normal(NamedTuple):
    """Means and variances of one shape. What is undetermined has mean NaN and variance inf."""

    mean: Array
    var: Array


class StateMoments(NamedTuple):
    """Distributions of (α, b), one on each first index.

    (α, b) = columns[..., -1] + columns[..., :-1] @ ξ + (ν, 0), with ξ standard normal and
    Var ν = cov. Where `undetermined` is set, that entry of ξ has infinite variance instead.
    """

    columns: Array  # (n, extended, effects + 1)
    cov: Array  # (n, m, m)
    undetermined: Array  # (n, effects)


@attrs.frozen
class Smoothed:
    """All that is known given all the data. The periods of one unit have the same ξ, and all
    units agree in the part of it that belongs to the common effects."""

    states: StateMoments  # by period
    lag_cov: Array  # (periods, m, m): Cov(ν[period], ν[period-1]); zero where a unit begins
    r: Array  # (periods, m): E[η] = Q r
    N: Array  # (periods, m, m): Var η = Q − Q N Q
    u: Array  # (rows, series): E[ε] = H u; zero where missing
    D: Array  # (rows, series): Var ε = H − H D H


class LikelihoodTerms(Protocol):
    """The diffuse log-likelihood is −(count·log 2π + logdet + quad) / 2.

    With V the covariance of the data and X the effect of the diffuse states, logdet is
    log|V| + log|X′V⁻¹X| and quad the generalised sum of squares. Both are NaN where the data
    have no density.
    """

    count: int  # observations, less the diffuse effects that they determine
    logdet: float
    quad: float


class Solution(LikelihoodTerms, Protocol):
    """What a backend makes of a system."""

    singular: tuple[int, int] | None  # a (row, series) that has no density, if one is known

    def undetermined(self) -> Array:
        """Which diffuse effects no unit tells apart from those before them."""

    def estimates(self) -> tuple[Array, Array]:
        """The means of the units' own effects (units, own), and of the common ones."""

    def gradient(self, weight: float = 1.0) -> Gradient:
        """The derivatives of −(logdet + weight·quad) / 2."""

    def smooth(self) -> Smoothed:
        """The states and disturbances given all the data."""


@struct
class Terms(Struct):
    """A `Solution` as kernels exchange it. The derivatives are those of
    −(logdet + quad_weight·quad) / 2, or of the second term alone if not `with_logdet`."""

    count: int
    logdet: float
    quad: float
    precise: bool  # False where rounding has cost too many digits
    determined: bool  # whether every diffuse effect is
    with_logdet: bool
    quad_weight: float
    by_values: Vector
    by_mean: Matrix
    by_cov: Cube


@struct
class Gains(Struct):
    """The units given all their effects, as a filter factors their covariance V."""

    system: NumericSystem  # without effects; a diffuse state has a variance in their place
    K: Matrix  # by observation
    F: Vector  # by observation, and zero where it is missing
    terms: Terms  # log|V| and its derivatives
    changed: Flags  # one: whether the system differs from that of the last `solve`, but for y
    solve: Call
    score: Call


def loglike_of(terms: LikelihoodTerms) -> float:
    return -(terms.count * LOG_2PI + terms.logdet + terms.quad) / 2


def entry_values(system: NumericSystem, entries: Array, rows: Array) -> Array:
    """The values (rows, entries) of some entries at some rows."""
    return system.values[entries["at"] + entries["stride"] * rows[:, None]]


def dense(system: NumericSystem, entries: Array, rows: Array, shape: tuple[int, int]) -> Array:
    """The matrices (rows, ·, ·) that some entries make at some rows, cut to this shape."""
    entries = entries[(entries["row"] < shape[0]) & (entries["col"] < shape[1])]
    matrices = np.zeros((len(rows), *shape))
    matrices[:, entries["row"], entries["col"]] = entry_values(system, entries, rows)
    return matrices


def pattern_of(system: NumericSystem) -> tuple[Hashable, ...]:
    """A key for a system's sizes and the places of its entries, whatever their values."""
    places = (system.periods, system.units, system.time, system.T, system.Q, system.Z, system.H)
    return system.y.shape, len(system.values), *(x.tobytes() for x in (*places, system.draws))


def is_dependent(system: NumericSystem, entries: Array) -> bool:
    """Whether any of the entries depends on parameters."""
    return any(ONE < at < system.n_dependent for at in entries["at"].tolist())


def score_needs_states(system: NumericSystem) -> bool:
    """Whether parameters enter T or Z, and so move the effect of the states."""
    return is_dependent(system, system.T) or is_dependent(system, system.Z)


def effect_sizes(system: NumericSystem, n_series: int | None = None) -> Array:
    """The rough effect of each entry of (α, b) on the first series, in standard deviations."""
    m, scale = system.n_states, np.sqrt(system.difference_var[:n_series])
    sizes = np.zeros(system.n_extended + 1)
    sizes[:m] = (system.loading_scale[:n_series] / scale[:, None]).max(axis=0)
    for entries, weights in ((system.Z, 1 / scale), (system.T, sizes[:m])):
        for row, col, at, stride in entries.tolist():
            if m <= col < system.n_extended and row < len(weights):
                loadings = system.values[at : at + 1 + stride * (len(system.y) - 1)]
                sizes[col] = max(sizes[col], np.abs(loadings).mean() * weights[row])
    return sizes


def with_shared_units(system: NumericSystem) -> NumericSystem:
    """Sets the scale of the last series, which each observe a shared state, from its effect."""
    if count := system.n_drifting:
        sizes = effect_sizes(system, len(system.H) - count)[-1 - count : -1]
        np.divide(1, sizes**2, out=system.difference_var[-count:], where=sizes > 0)
    return system


def whitened(system: NumericSystem) -> NumericSystem:
    """The system with unit noise and no disturbances, whose logdet is log|X′X|."""
    H = system.H.copy()
    H["at"], H["stride"] = np.where(H["row"] < len(H) - system.n_drifting, ONE, ZERO), 0
    cov, ones = np.zeros_like(system.cov), np.ones_like(system.difference_var)
    quiet = system.replace(Q=system.Q[:0], G=system.G[:0], H=H, cov=cov, difference_var=ones)
    return with_shared_units(quiet)


def without_diffuse_effects(system: NumericSystem, kept: Sequence[int] = ()) -> NumericSystem:
    """The system in which the diffuse states are known to be zero, whose logdet is log|V|. The
    `kept` ones stay diffuse."""
    known = system.known.copy()
    known[: system.n_constant] = 0
    diffuse = np.ascontiguousarray(system.diffuse[:, np.isin(system.diffuse, kept).any(axis=0)])
    return system.replace(diffuse=diffuse, known=known)


def with_gaps_filled(system: NumericSystem, cells: Cells) -> NumericSystem:
    """The system with values in these cells of `y`, on whose size its logdet does not depend. One
    that follows other data, and so has no start, stays as it is."""
    if not len(system.mean):
        return system
    y = system.y.copy()
    y[cells] = 0
    return system.replace(y=y)


def at_estimates(
    system: NumericSystem, solution: Solution, kept: Sequence[int] = ()
) -> NumericSystem:
    """The system in which the diffuse states are known to equal their estimates."""
    own, common = solution.estimates()
    mean = np.broadcast_to(system.mean, (system.n_units, system.n_states)).copy()
    diffuse = np.broadcast_to(system.diffuse, own.shape)
    units, places = np.nonzero(diffuse >= 0)
    mean[units, diffuse[units, places]] += own[units, places]
    fixed = without_diffuse_effects(system, kept).replace(mean=mean)
    fixed.known[: system.n_constant] = common[: system.n_constant]
    return fixed
