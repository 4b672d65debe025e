"""The numeric system that every backend solves, and what a solution offers.

A *chain* is one path of the state: a series, or a unit of a panel. It takes a *step* in each of
its periods, and a step has any number of *rows*, with a *cell* for each series:

    α[step] = T x[step-1] + η      Var η = Q
    y[row]  = Z x[step]   + ε      Var ε = diag H

The *extended state* x = (α, b, 1) appends to the m states the coefficients b that all chains have
in common, and a one, so that T and Z hold the constants c and d as well. The last `n_drifting`
entries of b are different unknowns in each period; they carry the processes that units share.

The *diffuse unknowns*, which have a flat prior, are ordered as: the chain's own diffuse first
states, the constant part of b, and the drifting part period by period.
"""

from typing import NamedTuple, Protocol

import attrs
import numpy as np

from ssdsl.compiled.vectors import Array

# A non-zero entry of a matrix. At a row of the data its value is values[at + stride * row];
# T and Q are read at the first row of the step that they lead to.
ENTRY = np.dtype([("row", np.int64), ("col", np.int64), ("at", np.int64), ("stride", np.int64)])
ZERO, ONE = 0, 1  # the places in `values` that hold these numbers
LOG_2PI = float(np.log(2 * np.pi))


class NumericSystem(NamedTuple):
    """A state space system and its data, as plain arrays."""

    y: Array  # (rows, series), NaN where missing
    steps: Array  # the first row of each step, and the number of rows
    chains: Array  # the first step of each chain, and the number of steps
    period: Array  # of each step
    values: Array
    n_live: int  # the values before this place depend on parameters
    T: Array  # entries, sorted by row
    Q: Array  # entries of both triangles
    Z: Array  # entries, sorted by row
    Z_starts: Array  # where each series' entries begin in Z, and their number
    H: Array  # one entry for each series
    mean: Array  # (chains, m) of the first state; one row serves all chains
    cov: Array  # (chains, m, m), likewise
    diffuse: Array  # (chains, own unknowns), likewise: the state that each adds to, or -1
    n_constant: int  # entries of b
    n_drifting: int
    known: Array  # for each common unknown, NaN, or the value that it is fixed at
    reach: Array  # (series, m): the rough size of each state's effect on each series
    spread: Array  # (series,): the rough variance of each series' changes

    @property
    def n_states(self) -> int:
        return self.mean.shape[1]

    @property
    def n_extended(self) -> int:
        """The length of (α, b)."""
        return self.n_states + self.n_constant + self.n_drifting

    @property
    def n_unknowns(self) -> int:
        """The diffuse unknowns that one chain sees."""
        return self.diffuse.shape[1] + len(self.known)

    @property
    def n_chains(self) -> int:
        return len(self.chains) - 1

    def step_of(self, rows: Array) -> Array:
        return self.steps.searchsorted(rows, "right") - 1


class Gradient(NamedTuple):
    """Derivatives by the live `values`, and by `mean` and `cov` in their shapes."""

    values: Array
    mean: Array
    cov: Array


class Moments(NamedTuple):
    """Distributions of (α, b), one on each first index.

    (α, b) = columns[..., -1] + columns[..., :-1] @ ξ + (ν, 0), with ξ standard normal and
    Var ν = cov. Where `vague` is set, that entry of ξ has infinite variance instead.
    """

    columns: Array  # (n, extended, unknowns + 1)
    cov: Array  # (n, m, m)
    vague: Array  # (n, unknowns)


@attrs.frozen
class Smoothed:
    """All that is known given all the data. The steps of one chain have the same ξ, and all
    chains agree in the part of it that belongs to the common unknowns."""

    states: Moments  # by step
    lag_cov: Array  # (steps, m, m): Cov(ν[step], ν[step-1]); zero at a chain's first step
    r: Array  # (steps, m): E[η] = Q r
    N: Array  # (steps, m, m): Var η = Q − Q N Q
    u: Array  # (rows, series): E[ε] = H u; zero where missing
    D: Array  # (rows, series): Var ε = H − H D H


class Solution(Protocol):
    """The diffuse log-likelihood is −(count·log 2π + logdet + quad) / 2.

    With V the covariance of the data and X the effect of the unknowns, logdet is
    log|V| + log|X′V⁻¹X| and quad the generalised sum of squares. Both are NaN where the data
    have no density; `singular` then gives a (row, series) at fault, if it can.
    """

    count: int  # observed cells, less the unknowns that they identify
    logdet: float
    quad: float
    singular: tuple[int, int] | None
    precise: bool  # False where the backend knows that rounding has cost it too many digits

    def unidentified(self) -> Array:
        """Which unknowns no chain tells apart from the unknowns before them."""

    def estimates(self) -> tuple[Array, Array]:
        """The means of the chains' own unknowns (chains, own), and of the common ones."""

    def gradient(self, weight: float = 1.0) -> Gradient:
        """The derivatives of −(logdet + weight·quad) / 2."""

    def smooth(self) -> Smoothed:
        """The states and disturbances given all the data."""


class Backend(Protocol):
    def __call__(self, system: NumericSystem, keep: bool = False) -> Solution:
        """Solves the system. `keep` says that a gradient or smoothing will follow."""


def loglike_of(solution: Solution) -> float:
    return -(solution.count * LOG_2PI + solution.logdet + solution.quad) / 2


def entry_values(system: NumericSystem, entries: Array, rows: Array) -> Array:
    """The values (rows, entries) of some entries at some rows."""
    return system.values[entries["at"] + entries["stride"] * rows[:, None]]


def is_live(system: NumericSystem, entries: Array) -> bool:
    """Whether any of the entries depends on parameters."""
    return any(ONE < at < system.n_live for at in entries["at"].tolist())
