"""The variances of random effects in a fit: their start values, those that the data cannot tell
apart, and those that end on a bound."""

import itertools
from collections import Counter
from typing import NamedTuple

import attrs
import numpy as np
import sympy as sp

from ssdsl import linalg
from ssdsl.backends.system import entry_values
from ssdsl.data import Observations
from ssdsl.data.alignment.levels import combined_codes
from ssdsl.errors import ModelError, listing
from ssdsl.likelihoods.edges import singular_covariances
from ssdsl.lowering.stream import variance_of_changes
from ssdsl.lowering.structure import Structure
from ssdsl.lowering.system_map import SystemMap
from ssdsl.memo import remembered
from ssdsl.optimize.objective import Given
from ssdsl.optimize.starts import Starts, with_declared
from ssdsl.symbolic.block import Block
from ssdsl.symbolic.levels import Level, drawn_once, groupings_of, without_indicators
from ssdsl.symbolic.symbols import Param, params_in, symbols_in


class _Effect(NamedTuple):
    """A random effect on one series, with a free variance that nothing else shares."""

    name: str
    level: Level | None  # None for the effect of a unit
    series: int
    loading: sp.Expr
    variance: Param


@remembered
def _free_variances(block: Block) -> tuple[list[_Effect], dict[int, Param]]:
    """The effects, and by series the noises, whose variance is a parameter used nowhere else."""
    uses = Counter(symbol for x in block.expressions() for symbol in symbols_in(x))
    single = {x for x, count in uses.items() if count == 1 and isinstance(x, Param)}
    effects, Z = [], without_indicators(block).Z
    for state in drawn_once(block):
        loadings = [(series, x) for (series, j), x in Z.items() if j == state]
        if len(loadings) == 1 and (variance := block.cov.get((state, state))) in single:
            level = groupings_of(block).get(state)
            effects.append(_Effect(block.term_of(state).name, level, *loadings[0], variance))
    return effects, {i: x for (i, j), x in block.H.items() if i == j and x in single}


def _observed_levels(effect: _Effect, data: Observations) -> np.ndarray:
    codes = combined_codes(data, effect.level.columns) if effect.level else data.row_units()
    return codes[~np.isnan(data.y[:, effect.series])]


def _determines(codes: np.ndarray, other: np.ndarray) -> bool:
    """Whether rows with the same level of one grouping have the same level of the other."""
    image = np.zeros(codes.max(initial=0) + 1, int)
    image[codes] = other
    return np.array_equal(image[codes], other)


def require_distinct_levels(structure: Structure, data: Observations) -> None:
    """Refuses two free variances of which the data show only the sum."""
    if not groupings_of(structure.block):
        return
    effects, noises = _free_variances(structure.block)
    codes = {effect: _observed_levels(effect, data) for effect in effects}
    grouping = {x: x.level.label if x.level else data.layout.unit for x in effects}
    for effect in effects:
        is_like_noise = effect.series in noises and effect.loading.is_number and data.span is None
        if is_like_noise and np.bincount(codes[effect]).max(initial=0) == 1:
            raise ModelError(
                f"The grouping {grouping[effect]!r} has a level for each observation, so the "
                f"effect {effect.name!r} cannot be told from the noise, whose variance is "
                f"{noises[effect.series].name!r}. Drop one of them."
            )
    for one, other in itertools.combinations(effects, 2):
        if (one.series, one.loading) != (other.series, other.loading):
            continue
        if _determines(codes[one], codes[other]) and _determines(codes[other], codes[one]):
            raise ModelError(
                f"The groupings {grouping[one]!r} and {grouping[other]!r} divide the observations "
                f"in the same way, so the effects {one.name!r} and {other.name!r} cannot be told "
                "apart. Drop one of them."
            )


def _regression_errors(system_map: SystemMap, series: int) -> np.ndarray:
    """The observed values of a series, less their least squares fit on the constant regressors."""
    system, y = system_map.template, system_map.data.y[:, series]
    Z, rows = system.Z[system.Z["row"] == series], np.flatnonzero(y == y)
    constants = Z[(Z["col"] >= system.n_states) & (Z["col"] < system.n_states + system.n_constant)]
    X = entry_values(system, constants[constants["stride"] > 0], rows)
    X, errors = X - X.mean(axis=0), y[rows] - y[rows].mean()
    return errors - X @ linalg.solve_semidefinite(X.T @ X, X.T @ errors) if X.size else errors


def _analysis_of_variance(system_map: SystemMap, series: int) -> dict[Param, float]:
    """A series' variances, from means that are taken out in turn: those of the periods for shared
    disturbances, and then those of each grouping from the coarsest on. What is left is noise."""
    block, data = system_map.structure.block, system_map.data
    (effects, noises), errors = _free_variances(block), _regression_errors(system_map, series)
    variances = {}
    if shared := [i for i in system_map.program.plan.shared if block.Z.get((series, i)) == 1]:
        periods = data.period[~np.isnan(data.y[:, series])]
        counts = np.bincount(periods)
        means = np.bincount(periods, errors) / np.maximum(counts, 1)
        errors, (changes,) = errors - means[periods], variance_of_changes(means[counts > 0, None])
        for i in shared:
            if isinstance(variance := block.Q.get((i, i)), Param):
                variances[variance] = changes if (i, i) in block.T else changes / 2
    intercepts = (x for x in effects if x.series == series and x.loading == 1)
    codes = {x.variance: _observed_levels(x, data) for x in intercepts}
    for variance in sorted(codes, key=lambda x: codes[x].max()):
        counts = np.bincount(codes[variance])
        if not 1 < (n_levels := np.count_nonzero(counts)) < len(errors):
            continue
        means = np.bincount(codes[variance], errors) / np.maximum(counts, 1)
        errors = errors - means[codes[variance]]
        between = counts @ means**2 / (n_levels - 1)
        within = errors @ errors / (len(errors) - n_levels)
        variances[variance] = max(between - within, within / 2) * n_levels / len(errors)
        if series in noises:
            variances[noises[series]] = within
    return variances


def with_level_starts(starts: Starts, system_map: SystemMap, given: Given) -> Starts:
    """Closer start values for the variances of levels and shared processes, which spare a search
    some of its sparse solves."""
    space, theta = starts.space, starts.theta.copy()
    fixed = with_declared(space, given)
    for series in np.flatnonzero(~np.isnan(system_map.data.y).all(axis=0)).tolist():
        for param, value in _analysis_of_variance(system_map, series).items():
            i = space.params.index(param)
            if i not in fixed and space.lower[i] < value < space.upper[i]:
                theta[i] = value
    return attrs.evolve(starts, theta=theta)


def bound_warnings(structure: Structure, theta: np.ndarray) -> list[str]:
    """A sentence for the variances between levels, or of the units' parameters, that are zero, and
    one for each set of them that is perfectly correlated."""
    block, space = structure.block, structure.space
    variances = [block.cov.get((state, state), sp.S.Zero) for state in groupings_of(block)]
    if structure.variation:
        variances += [x for (i, j), x in structure.variation.cov.items() if i == j]
    names = {param.name for x in variances for param in params_in(x)}
    at = [i for i in sorted(space.variances) if space.names[i] in names]
    messages = []
    if zeros := [space.names[i] for i in at if theta[i] == 0]:
        messages.append(
            f"The estimate of {listing(zeros)} is on its bound of 0: the groups differ no more "
            "than chance would make them. The model fits as well without that variation."
        )
    for linked in singular_covariances(space, theta):
        if names.intersection(linked) and not set(zeros).intersection(linked):
            messages.append(
                f"The effects with the variances {listing(linked)} are perfectly correlated, which "
                "is the bound of their covariances. The data do not support them all: drop one, "
                "or make them independent terms."
            )
    return messages
