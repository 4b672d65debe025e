"""Start values and scales for a sum of components, in the data's units."""

import functools
import math

import attrs
import numpy as np

from ssdsl import linalg
from ssdsl.data import Observations
from ssdsl.likelihoods.gaussian.equation_starts import (
    PERSISTENCES,
    common_trend_starts,
    equation_starts,
)
from ssdsl.likelihoods.gaussian.regressions import (
    Regressed,
    ScaledValues,
    joint_processes,
    regression_starts,
)
from ssdsl.likelihoods.gaussian.roles import Roles, ridges, roles_of
from ssdsl.lowering.stream import input_size, variance_of_changes
from ssdsl.lowering.structure import Structure
from ssdsl.memo import remembered
from ssdsl.optimize.objective import Given
from ssdsl.optimize.pieces import Cholesky
from ssdsl.optimize.starts import Starts, inside, nearest, with_declared
from ssdsl.symbolic.block import Block, Start
from ssdsl.symbolic.constraints import Slopes
from ssdsl.symbolic.space import Space
from ssdsl.symbolic.symbols import symbols_in

_PERIOD = 8.0  # of a cycle: two years of quarters, and between the usual short and long ones
_PERSISTENCE = 0.5  # on the diagonal of T
_COUPLING = 0.02  # off it, in the states' scales: small, but it hides no parameter as 0 might
_DAMPING = 0.8  # of the range of a bounded parameter of T
_WEAK = 0.02  # a share of the first principal component too small to take the factor's scale from
_CORRELATED = 0.95  # of the data's correlations, which keeps a start from being singular


def start_values(structure: Structure, data: Observations, given: Given) -> Starts:
    """Neutral values at the data's scale, improved wherever a simple estimator applies."""
    roles, space = roles_of(structure), structure.space
    estimates = _two_stage_slopes(space, data) | (regressed := regression_starts(structure, data))
    estimates |= _principal_loadings(roles, structure.block, data, estimates)
    sizes = np.array([input_size(data, symbol) for symbol in roles.inputs])
    variances = variance_of_changes(data.y)
    starts = neutral_values(structure, sizes, variances, given, estimates)
    is_written = any(system.columns for system in structure.block.equations)
    if is_written and roles.dynamics + roles.loadings:
        trends = common_trend_starts(structure, data, starts, sizes, with_declared(space, given))
        others = [
            neutral_values(structure, sizes, variances, {**given, **trends}, estimates, x).theta
            for x in PERSISTENCES[1:]
        ]
        if trends:
            others.append(starts.theta)
            starts = neutral_values(structure, sizes, variances, {**given, **trends}, estimates)
        starts = attrs.evolve(starts, alternatives=others)
    is_open = len(estimates) < len(space.params) and not with_declared(space, given)
    if is_open and len(data.series) > 1 and len(data.y) > 2:
        _correlate(starts, roles, sizes, data, estimates)
    return Regressed.of(starts, structure, regressed) if regressed else starts


def _correlate(
    starts: Starts, roles: Roles, input_sizes: np.ndarray, data: Observations, known: ScaledValues
) -> None:
    """A free covariance matrix with a row for each of several series starts with the correlations
    of their changes."""
    matrices = [x for x in starts.transform(False).layout.of_kind(Cholesky) if x.at[0] not in known]
    if not matrices:
        return
    loads, series = roles.scales(input_sizes).T.tolist(), {}
    for name, i, variance in roles.diagonal:
        reached = [i] if name == "H" else [s for s, size in enumerate(loads[i]) if size > 0]
        series[variance] = reached[0] if len(reached) == 1 else -1
    shrunk = _CORRELATED * _correlations(data.y[1:] - data.y[:-1])[1]
    shrunk.flat[:: len(shrunk) + 1] = 1
    for matrix in matrices:
        rows = [series.get(roles.space.params[i], -1) for i in matrix.diagonal.tolist()]
        if min(rows) >= 0 and len(set(rows)) == len(rows):
            sizes = np.sqrt(starts.theta[matrix.diagonal])
            own = shrunk.take(rows, axis=0).take(rows, axis=1)
            starts.theta[matrix.places] = own * (sizes * sizes[:, None])


def neutral_values(
    structure: Structure,
    input_sizes: np.ndarray,
    variances: np.ndarray,
    given: Given,
    estimates: ScaledValues | None = None,
    persistence: float = PERSISTENCES[0],
) -> Starts:
    """For inputs of these sizes, and series whose changes have these variances."""
    roles, space, n = roles_of(structure), structure.space, len(structure.space.params)
    estimates, given = estimates or {}, with_declared(space, given)
    if structure.block.equations:
        of_equations = equation_starts(structure, input_sizes, variances, given, persistence)
        estimates = estimates | of_equations
    fixed = {i: value for i, (value, _) in estimates.items()} | given
    point = np.concatenate([_plain_values(roles), input_sizes])
    scale, power = np.ones(n), np.zeros(n)
    for i, value in fixed.items():
        point[i] = value
    loadings, series_scale = roles.scales(input_sizes), np.sqrt(variances)
    if roles.dynamics or roles.locations or joint_processes(structure):
        effects = (loadings / series_scale[:, None]).max(axis=0)
        state_scale = 1 / np.where(effects > 0, effects, 1 / series_scale.max())
    if roles.dynamics:
        _moderate_dynamics(roles, point, scale, state_scale, fixed, estimates)
    if roles.sizes and estimates.keys() >= set(roles.sizes):  # those are plain variances
        power[roles.sizes] = 1
    elif roles.sizes:
        _equal_shares(roles, point, scale, power, loadings, variances)
    for i, free, size in roles.covariances:
        scale[i] = size * math.prod(scale[at] ** 0.5 for at in free)
    for i in roles.locations:
        name, row = roles.mean_rows[i]
        scale[i] = series_scale[row] if name == "d" else state_scale[row]
    for process in joint_processes(structure):
        sizes = state_scale[process.states]
        places = np.concatenate([process.phi.places, process.theta.places])
        _, rows, columns = cells = (places >= 0).nonzero()
        scale[places[cells]] = sizes[rows] / sizes[columns]
    for i, (_, spread) in estimates.items():
        scale[i] = spread
    theta = inside(point[:n], space)
    for i, value in fixed.items():
        theta[i] = value
    theta = np.minimum(np.maximum(theta, space.lower), space.upper)
    return Starts(space, theta, scale, power, ridges(structure))


@remembered
def _plain_values(roles: Roles) -> np.ndarray:
    theta = np.zeros(len(roles.space.params))
    theta[[*roles.loadings, *roles.sizes, *roles.dynamics]], theta[roles.periods] = 1, _PERIOD
    return inside(theta, roles.space)


def _moderate_dynamics(
    roles: Roles,
    point: np.ndarray,
    scale: np.ndarray,
    state_scale: np.ndarray,
    fixed: Given,
    estimates: ScaledValues,
) -> None:
    """The values that make each state persist a little, and hardly move the others."""
    space, (rows, columns) = roles.space, np.array(list(roles.moving)).T
    units = state_scale[rows] / state_scale[columns]
    targets = np.where(rows == columns, _PERSISTENCE, _COUPLING) * units
    entries = list(roles.moving.values())
    for i in (i for i in roles.dynamics if i not in estimates):
        param, width = space.params[i], space.upper[i] - space.lower[i]
        moved = roles.moved_by[i]
        if np.isfinite(width):
            value, scale[i] = space.lower[i] + _DAMPING * width, width
        elif entries[moved[0]] == param:
            value, scale[i] = targets[moved[0]], units[moved[0]]
        else:
            misses = functools.partial(_misses_in_transition, roles, moved, targets, units)
            value = nearest(space, point, i, misses)
            scale[i] = abs(value) / (targets[moved] / units[moved]).max()
        point[i] = fixed.get(i, value)


def _misses_in_transition(
    roles: Roles, moved: list[int], targets: np.ndarray, units: np.ndarray, trials: np.ndarray
) -> np.ndarray:
    return np.abs(roles.transition(trials)[moved].T - targets[moved]) @ (1 / units[moved])


def _equal_shares(
    roles: Roles,
    point: np.ndarray,
    scale: np.ndarray,
    power: np.ndarray,
    loadings: np.ndarray,
    variances: np.ndarray,
) -> None:
    """The values at which the variances that reach a series share that of its changes."""
    at, values = np.array(roles.sizes), tuple(point[roles.in_variances].tolist())
    shares, of_variances, powers = _shares(roles, values, loadings.tobytes(), len(loadings))
    sizes = (shares * variances).min(axis=1)
    sizes[sizes == np.inf] = min(variances.tolist())
    point[at] = scale[at] = sizes**powers
    power[at] = powers
    for i in at[powers == 0]:
        with np.errstate(all="ignore"):
            wanted = (of_variances * variances).min(axis=1)
            _place_in_exponent(roles, point, scale, i, wanted, at[powers > 0])


@functools.lru_cache(maxsize=64)
def _shares(
    roles: Roles, values: tuple[float, ...], loadings: bytes, n_series: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By series, the share of its variance at which each of the `sizes` adds as much to it as the
    others do, or infinity; the same for each variance; and the sizes' powers."""
    series, squares = np.eye(n_series), np.frombuffer(loadings).reshape(n_series, -1).T ** 2
    weights = np.array([series[i] if name == "H" else squares[i] for name, i, _ in roles.diagonal])
    first, powers = _effects_on_variances(roles, values)
    with np.errstate(all="ignore"):
        effect = (first[:, :, None] * weights[:, None]).max(axis=0)
        sharing = np.maximum((effect > 0).sum(axis=0), 1)
        return np.where(effect > 0, 1 / sharing / effect, np.inf), 1 / sharing / weights, powers


@functools.lru_cache(maxsize=64)
def _effects_on_variances(roles: Roles, values: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    """What each variance gains as each of the `sizes` goes from 0 to 1, and the power of a variance
    that each is, or 0. The other symbols in the variances have these `values`."""
    at, k = np.array(roles.sizes), len(roles.sizes)

    def changes(others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Also the degree, from going on to 2."""
        trials = np.zeros((len(roles.space.params) + len(roles.inputs), k, 3))
        trials[roles.in_variances] = np.reshape(values, (-1, 1, 1))
        trials[at] = others[:, None, None]
        trials[at, np.arange(k)] = [0, 1, 2]
        tried = roles.variances(trials)
        first, second = (np.abs(tried[..., end] - tried[..., 0]) for end in (1, 2))
        return first, np.log2(second.sum(axis=0) / first.sum(axis=0)).round(6)

    with np.errstate(all="ignore"):
        is_variance = np.array([i in roles.space.variances for i in roles.sizes])
        first, degree = changes(is_variance * 1.0)
        if not is_variance.all():  # a standard deviation is 1 too, and one in an exponent is 0
            first, degree = changes(np.where(is_variance | np.isnan(degree), 1, degree % 1 == 0))
        return first, np.where((degree == 1) | (degree == 2), 1 / degree, 0)


def _place_in_exponent(
    roles: Roles,
    point: np.ndarray,
    scale: np.ndarray,
    i: int,
    wanted: np.ndarray,
    sizes: np.ndarray,
) -> None:
    """A parameter that a variance is no power of starts at 0, if another sets that variance."""
    space, entries = roles.space, [symbols_in(x) for *_, x in roles.diagonal]
    rows = [at for at, symbols in enumerate(entries) if space.params[i] in symbols]
    point[i] = inside(np.zeros(len(scale)), space)[i]
    if (
        not any(space.params[j] in entries[at] for j in sizes for at in rows)
        and np.isfinite(wanted[rows]).all()
    ):
        point[i] = nearest(
            space,
            point,
            i,
            lambda x: np.abs(np.log(roles.variances(x)[rows].T / wanted[rows])).sum(axis=1),
        )
    growth = np.abs(roles.variances.jacobian(point)[rows, i] / roles.variances(point)[rows]).max()
    scale[i] = 1 / growth if 0 < growth < np.inf else 1


def _two_stage_slopes(space: Space, data: Observations) -> ScaledValues:
    estimates = {}
    for equation in (x for x in space.constraints if isinstance(x, Slopes)):
        columns = dict(zip(data.series, data.y.T, strict=True)) | data.inputs
        groups = (
            (equation.target,),
            (*equation.endogenous, *equation.included),
            equation.instruments,
        )
        if not all(name is None or name in columns for group in groups for name in group):
            continue
        ones = np.ones(len(data.y))
        y, X, W = (np.array([ones if n is None else columns[n] for n in g]).T for g in groups)
        whole = ~np.isnan(np.hstack([y, X, W])).any(axis=1)
        if whole.sum() <= W.shape[1]:
            continue
        y, X, basis = y[whole, 0], X[whole], np.linalg.qr(W[whole])[0]
        slopes = linalg.least_squares(basis.T @ X, basis.T @ y)
        for value, slope, column in zip(equation.values, slopes, X.T, strict=False):
            if (at := space.positions([value])) and column.std() * y.std() > 0:
                estimates[at[0]] = (slope, y.std() / column.std())
    return estimates


def _principal_loadings(
    roles: Roles, block: Block, data: Observations, known: ScaledValues
) -> ScaledValues:
    """Free loadings on the k-th state that has any, from the k-th principal component."""
    position, estimates = {roles.space.params[i]: i for i in roles.loadings if i not in known}, {}
    states = sorted({j for (_, j), x in block.Z.items() if x in position}) if position else []
    for rank, state in enumerate(states if len(data.y) > 2 else ()):
        wanders = block.starts[state] == Start.DIFFUSE
        sizes, correlations = _correlations(np.diff(data.y, axis=0) if wanders else data.y)
        direction = np.linalg.eigh(correlations)[1][:, -1 - rank % len(sizes)]
        direction = direction * np.copysign(1, direction[np.abs(direction).argmax()])
        column, factor = {s: x for (s, j), x in block.Z.items() if j == state}, 1.0
        if anchors := [s for s, x in column.items() if x.is_number]:
            anchor = max(anchors, key=lambda s: abs(direction[s]))
            part = np.copysign(max(abs(direction[anchor]), _WEAK), direction[anchor])
            factor = float(column[anchor]) / (part * sizes[anchor])
        for s, x in column.items():
            if x in position:
                spread = factor * sizes[s]
                estimates[position[x]] = spread * direction[s], abs(spread) / len(sizes) ** 0.5
    return estimates


def _correlations(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Standard deviations, and correlations that gaps shrink but leave semidefinite."""
    seen, ones = y == y, np.ones(len(y))
    counts, y = np.maximum(ones @ seen, 1), np.where(seen, y, 0)
    centred = (y - ones @ y / counts) * seen
    products = centred.T @ centred
    sizes = np.sqrt(products.diagonal() / counts)
    sizes[sizes == 0] = 1
    return sizes, products / (sizes * sizes[:, None] * len(y))
