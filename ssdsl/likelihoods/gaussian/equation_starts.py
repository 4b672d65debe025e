"""Start values for models written as equations, from where each parameter stands in them."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import sympy as sp

from ssdsl.data import Observations
from ssdsl.lowering.structure import Structure
from ssdsl.memo import remembered
from ssdsl.optimize.objective import Given
from ssdsl.optimize.starts import Starts, inside, nearest
from ssdsl.symbolic import sparse
from ssdsl.symbolic.block import Start
from ssdsl.symbolic.constraints import Bound, Stable
from ssdsl.symbolic.equation_system import EquationSystem, Link
from ssdsl.symbolic.functions import Function
from ssdsl.symbolic.operations import Entry, entries_in
from ssdsl.symbolic.symbols import ELAPSED, params_in

# The sizes that coefficients start at, in units of their variables' typical changes.
PERSISTENCES = (0.5, 0.9)  # on a variable's own first lag and lead together, in two starts
_FAR_LAG = 0.02
_COUPLING = 0.1  # on another variable's lag
_SIMULTANEOUS = 0.3  # on another variable's current or expected value
_SHARE = 0.25  # of the variance of a variable's changes, for its own shock
_REPAIRS = (1.5, 3.0, -1.5, 0.9, 0.1, -0.1, 10.0)  # multiples of a scale, to try for a parameter
_RANDOM_REPAIRS = 500
_BATCH = 50  # repairs that are tried in one evaluation
_GAUSS_NEWTON_STEPS = 4
_NO_EFFECT = 1e-6  # of the largest: a slope or a singular value that is rounding


class _Aim(NamedTuple):
    """An expression should start at `share` times `unit`. Its sign matters only if it `is_own`,
    the weight of a variable on itself. Otherwise the parameter starts positive."""

    expression: sp.Expr
    share: float
    unit: float
    is_own: bool = False


def equation_starts(
    structure: Structure,
    input_sizes: np.ndarray,
    difference_var: np.ndarray,
    given: Given,
    persistence: float,
) -> dict[int, tuple[float, float]]:
    """Values and scales by position, at which the model is stable if such values are found."""
    space, scales, settled = structure.space, dict[int, float](), set(given)
    symbols = _symbols(structure)
    point = np.concatenate([inside(np.full(len(space.params), 0.5), space), input_sizes])
    point[list(given)] = list(given.values())
    step = point[symbols.index(ELAPSED)] if ELAPSED in symbols else 1.0
    in_polynomials = {x for h in space.constraints if isinstance(h, Stable) for x in h.values}
    for system in (x for x in structure.block.equations if x.columns):
        for aim in _aims(system, np.sqrt(difference_var), step, persistence):
            for i in space.positions(params_in(aim.expression)) or ():
                if i in scales or (space.params[i] in in_polynomials and not _has_leads(system)):
                    continue
                value, scales[i] = _aimed(structure, point, i, aim)
                point[i] = given.get(i, value)
                if aim.is_own or i in space.variances:
                    settled.add(i)
    point = _stabilised(structure, point, {i: scales[i] for i in sorted(scales.keys() - settled)})
    return {i: (point[i], scale) for i, scale in scales.items()}


def _symbols(structure: Structure) -> list[sp.Symbol]:
    """What the entries of a point stand for."""
    return [*structure.space.params, *structure.inputs.values()]


def _has_leads(system: EquationSystem) -> bool:
    return any(link.shift > 0 for link in system.coefficients)


def _sizes(
    system: EquationSystem, series: np.ndarray, step: float
) -> tuple[dict[int, float], set[Link]]:
    """The size of each variable's changes, passed on from the series through the equations; and
    the links that passed one from an equation to a variable in it."""
    sizes = {i: float(series[row]) for i, row in system.observed.items()} or {
        0: float(series.max())
    }
    by_numbers = sorted(system.coefficients.items(), key=lambda item: not item[1].is_number)
    loadings = set[Link]()
    while crossing := [(at, x) for at, x in by_numbers if (at[0] in sizes) != (at[1] in sizes)]:
        link, value = crossing[0]
        factor = abs(float(value)) if value.is_number else 1.0
        factor *= step if link.equation in system.rates and value.is_number else 1.0
        if link.equation in sizes:
            sizes[link.variable] = sizes[link.equation] / factor
            loadings.add(link)
        else:
            sizes[link.equation] = sizes[link.variable] * factor
    return dict.fromkeys(range(len(system.variables)), float(series.max())) | sizes, loadings


def _aims(
    system: EquationSystem, series: np.ndarray, step: float, persistence: float
) -> Iterator[_Aim]:
    """Own lags come first, since a parameter takes the first aim that it has."""
    sizes, loadings = _sizes(system, series, step)
    aims = []
    for link, value in system.coefficients.items():
        i, j, shift = link
        unit = sizes[i] / sizes[j] / (step if i in system.rates else 1.0)
        if i == j and i in system.rates:
            aims.append((0, _Aim(value, persistence - 1, unit, True)))
        elif i == j and abs(shift) == 1:
            has_both = Link(i, j, -shift) in system.coefficients
            aims.append((0, _Aim(value, persistence * (0.5 if has_both else 1), unit, True)))
        elif i == j:
            aims.append((1, _Aim(value, _FAR_LAG, unit)))
        else:
            share = 1.0 if link in loadings else _COUPLING if shift < 0 else _SIMULTANEOUS
            aims.append((1, _Aim(value, share, unit)))
    aims.sort(key=lambda pair: (pair[0], len(params_in(pair[1].expression))))
    yield from (aim for _, aim in aims)
    # Where numbers alone lead from the shocks to the series, the rule for any sum applies.
    if any(map(params_in, (*system.loadings.values(), *system.weights.values()))):
        for (i, _), weight in system.weights.items():
            variance = weight**2 * system.cov.get((i, i), sp.S.Zero)
            yield _Aim(variance, _SHARE, sizes[i] ** 2 / (step if i in system.rates else 1.0))


def _aimed(structure: Structure, point: np.ndarray, i: int, aim: _Aim) -> tuple[float, float]:
    """The value of one parameter that comes nearest to an aim, and its scale."""
    space, target = structure.space, aim.share * aim.unit
    width = space.upper[i] - space.lower[i]
    if aim.expression == space.params[i] and space.lower[i] < target < space.upper[i]:
        return target, min(width, target if i in space.variances else aim.unit)
    function = _function(structure, (aim.expression,))

    def misses(trials: np.ndarray) -> np.ndarray:
        values = function(trials)[0] / target
        return np.abs(np.log(values if aim.is_own else np.abs(values))).round(6)

    value = nearest(space, point, i, misses)
    room = min(value - space.lower[i], space.upper[i] - value)
    if room < _FAR_LAG * min(width, abs(value)) or not np.isfinite(misses(_moved(point, i, value))):
        edge = space.lower[i] if room == value - space.lower[i] else space.upper[i]
        value = inside(np.full(len(space.params), edge if np.isfinite(edge) else 0.0), space)[i]
    slope = abs(function.jacobian(_moved(point, i, value))[0, i])
    scale = aim.unit / slope if 0 < slope < np.inf else abs(value) or 1.0
    return value, min(width, value if i in space.variances else scale)


@remembered
def _function(structure: Structure, values: tuple[sp.Expr, ...]) -> Function:
    return Function(values, _symbols(structure))


def _moved(point: np.ndarray, i: int, value: float) -> np.ndarray:
    return np.where(np.arange(len(point)) == i, value, point)


@remembered
def _stability_checks(structure: Structure) -> tuple[Entry, ...]:
    """Values that are finite only where any expectations have one stable solution, and a derived
    start has its stationary part."""
    bounds = [x.values[0] for x in structure.space.constraints if isinstance(x, Bound)]
    entries = (x for value in (*bounds, *structure.block.cov.values()) for x in entries_in(value))
    return tuple({entry.operation: entry for entry in entries}.values())


def _stabilised(structure: Structure, point: np.ndarray, scales: dict[int, float]) -> np.ndarray:
    """The point, or else the first stable one as parameters are changed: each in sign, as an error
    correction may need; each in size, as a policy rule may; and then several at random."""
    space, checks = structure.space, _function(structure, _stability_checks(structure))
    if np.isfinite(checks(point)).all():
        return point

    def repairs() -> Iterator[np.ndarray]:
        yield from (_moved(point, i, -point[i]) for i in scales)
        for multiple in _REPAIRS:
            yield from (_moved(point, i, multiple * scale) for i, scale in scales.items())
        rng = np.random.default_rng(0)
        for _ in range(_RANDOM_REPAIRS if scales else 0):
            trial = point.copy()
            for i, scale in scales.items():
                trial[i] = rng.choice(_REPAIRS) * scale if rng.random() < 1 / 3 else trial[i]
            yield trial

    n = len(space.params)
    trials = (x for x in repairs() if ((space.lower <= x[:n]) & (x[:n] <= space.upper)).all())
    while batch := list(itertools.islice(trials, _BATCH)):
        if (is_stable := np.isfinite(checks(np.transpose(batch))).all(axis=0)).any():
            return batch[is_stable.argmax()]
    return point


def common_trend_starts(
    structure: Structure, data: Observations, starts: Starts, input_sizes: np.ndarray, given: Given
) -> dict[int, float]:
    """Where several series share fewer trends, the values at which those trends move the series as
    their leading principal components do. A search from afar may miss such a relation."""
    block, space = structure.block, structure.space
    Z = sparse.submatrix(block.Z, range(block.n_series), block.starting(Start.DIFFUSE))
    at = space.positions([*{x: None for value in Z.values() for x in params_in(value)}]) or ()
    at, y = [i for i in at if i not in given], data.y[~np.isnan(data.y).any(axis=1)]
    if not at or not 1 < block.n_series < len(y) or not (sizes := np.diff(y, axis=0).std(0)).all():
        return {}
    function, point = _function(structure, tuple(Z.values())), np.append(starts.theta, input_sizes)
    rows, columns = np.transpose(list(Z))

    def directions(entries: np.ndarray) -> np.ndarray:
        """A Z for each column of `entries`, in units of the series' changes."""
        matrices = np.zeros((block.n_series, columns.max() + 1, entries.shape[1]))
        matrices[rows, columns] = entries / sizes[rows, None]
        return matrices

    first = directions(np.column_stack([function(point), function.jacobian(point)[:, at]]))
    if not np.isfinite(first).all():
        return {}
    least = _NO_EFFECT * np.abs(first[..., 0]).max()
    at = [*itertools.compress(at, np.abs(first[..., 1:]).max((0, 1)) * starts.scale[at] > least)]
    components = np.linalg.svd((y - y.mean(axis=0)) / sizes, full_matrices=False)[2]
    relations = components[np.linalg.matrix_rank(first[..., 0], least) :]
    if not len(relations):
        return {}

    def share_in_relations(trials: np.ndarray) -> np.ndarray:
        trends = directions(function(trials))
        return (np.tensordot(relations, trends, 1) ** 2).sum((0, 1)) / (trends**2).sum((0, 1))

    for i in at:  # a direction may hold 1/k, whose sign no local step can change
        point[i] = nearest(space, point, i, share_in_relations)
    for _ in range(_GAUSS_NEWTON_STEPS if at else 0):
        slopes = function.jacobian(point)[:, at] * starts.scale[at]
        terms = np.tensordot(relations, directions(np.column_stack([function(point), slopes])), 1)
        if not np.isfinite(terms := terms.reshape(-1, 1 + len(at))).all():
            return {}
        point[at] -= np.linalg.lstsq(terms[:, 1:], terms[:, 0], _NO_EFFECT)[0] * starts.scale[at]
    theta = inside(point[: len(space.params)], space)
    return {i: theta[i] for i in at}
