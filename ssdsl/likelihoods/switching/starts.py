"""Start values for a switching model: regimes around the base model's own start."""

import functools

import numpy as np

from ssdsl.likelihoods.gaussian.likelihood import Gaussian
from ssdsl.likelihoods.gaussian.roles import roles_of
from ssdsl.likelihoods.gaussian.starts import start_values as base_values
from ssdsl.likelihoods.switching.scheme import Scheme
from ssdsl.optimize.objective import Given
from ssdsl.optimize.preparation import with_best_locations
from ssdsl.optimize.starts import Starts, inside, nearest, with_declared
from ssdsl.symbolic.symbols import params_in

_CONTRASTS = (1.0, 2.5, -1.0)  # how far apart regimes start, since alike ones are a saddle
_PERSISTENCE = 0.8  # the chance of staying in a regime, on top of an equal share of the rest
_MAD_TO_SD = 1.4826
_NEWTON_STEPS = 8  # for probabilities that are not linear in their parameters


def start_values(scheme: Scheme, plain: Gaussian, given: Given) -> tuple[Starts, np.ndarray]:
    """Values that put the regimes further and less far apart, and those of the base model."""
    space, base, given = scheme.space, _base_starts(plain), with_declared(scheme.space, given)
    cells, in_chain = _first_uses(scheme)
    first = _chain_values(scheme).copy()
    scale, power = np.ones(len(first)), np.zeros(len(first))
    first[list(given)] = list(given.values())
    thetas = []
    for contrast in _CONTRASTS:
        thetas.append(theta := first.copy())
        for at, (regime, i, shift) in cells.items():
            target = base.theta[i] + 0.5 * contrast * shift * base.scale[i]
            if base.power[i]:
                target = base.theta[i] * 4 ** (contrast * shift * base.power[i])
            if not base.space.lower[i] < target < base.space.upper[i]:
                target = inside(np.full(len(base.theta), target), base.space)[i]
            derivative = _solve(scheme, theta, at, regime, i, target)
            scale[at] = base.scale[i] / derivative if 0 < derivative < np.inf else 1
            power[at] = base.power[i] if space.lower[at] >= 0 else 0
            theta[at] = given.get(at, theta[at])
    theta, *others = {x.tobytes(): x for x in thetas}.values()
    return Starts(space, theta, scale, power, (), others, in_chain), base.theta


def _base_starts(plain: Gaussian) -> Starts:
    """The base model's start, at the scale of the usual changes and not of the largest."""
    starts, ratios = base_values(plain.structure, plain.data, {}), []
    if at := roles_of(plain.structure).locations:
        starts = with_best_locations(plain.on_filter, starts, at)
    for column, variance in zip(
        plain.data.y.T, plain.system_map.stream.difference_var, strict=True
    ):
        if len(changes := np.diff(column[column == column])) > 4:
            usual = (_MAD_TO_SD * _median(np.abs(changes - _median(changes)))) ** 2
            ratios += [usual / variance] if usual > 1e-20 * variance else []
    factors = min(max(ratios, default=1), 1) ** starts.power
    theta = inside(starts.theta * factors, starts.space)
    return Starts(starts.space, theta, starts.scale * factors, starts.power)


def _median(values: np.ndarray) -> float:
    """As numpy's, which takes ten times as long on short data."""
    ordered = np.sort(values)
    return (ordered.item(len(values) // 2) + ordered.item((len(values) - 1) // 2)) / 2


@functools.lru_cache(maxsize=64)
def _first_uses(scheme: Scheme) -> tuple[dict[int, tuple[int, int, float]], list[int]]:
    """For each parameter of the regimes: the regime and the base's parameter that it first enters,
    and how far that regime lies from the usual one. And the parameters of the chain alone."""
    params, k = scheme.base.space.params, len(scheme.labels)
    uses: dict[int, tuple[int, int, float]] = {}
    cells = [(j, i, x) for j, row in enumerate(scheme.values) for i, x in enumerate(row)]
    for j, i, value in sorted(cells, key=lambda cell: str(cell[2]) != params[cell[1]].name):
        kept = [r for r, row in enumerate(scheme.values) if str(row[i]) == params[i].name]
        shift = 0 if j in kept else j - (kept[0] if kept else (k - 1) / 2)
        for at in scheme.space.positions(params_in(value)) or ():
            uses.setdefault(at, (j, i, shift))
    return uses, [i for i in range(len(scheme.space.params)) if i not in uses]


def _solve(scheme: Scheme, theta: np.ndarray, at: int, regime: int, i: int, target: float) -> float:
    """Moves a parameter to where a regime's value is near `target`; gives the derivative there."""
    space, entry = scheme.space, regime * len(scheme.values[0]) + i
    if scheme.values[regime][i] == space.params[at] and space.lower[at] < target < space.upper[at]:
        theta[at] = target
        return 1.0
    theta[at] = nearest(space, theta, at, lambda x: np.abs(scheme.in_regimes(x)[entry] - target))
    derivative = scheme.in_regimes.jacobian(theta)[entry, at]
    with np.errstate(all="ignore"):
        closer = theta[at] - (scheme.in_regimes(theta)[entry] - target) / derivative
    if space.lower[at] < closer < space.upper[at]:
        theta[at] = closer
    return abs(derivative)


@functools.lru_cache(maxsize=64)
def _chain_values(scheme: Scheme) -> np.ndarray:
    """Aims the chain's parameters at regimes that persist, or at a first regime that is usual."""
    space, k, at = scheme.space, len(scheme.labels), _first_uses(scheme)[1]
    theta = inside(np.ones(len(space.params)), space)
    theta[at] = inside(np.zeros(len(theta)), space)[at]
    usual = np.eye(k) if scheme.is_markov else np.eye(k)[[0] * k]
    target = np.append(_PERSISTENCE * usual + (1 - _PERSISTENCE) / k, np.full(k, 1 / k))
    for _ in range(_NEWTON_STEPS if at else 0):
        values, jacobian = scheme.probabilities(theta), scheme.probabilities.jacobian(theta)[:, at]
        if not np.isfinite(values.sum() + jacobian.sum()):
            break
        # Fixed entries leave the free ones of their row only the rest to share.
        free = jacobian.any(axis=1).reshape(-1, k)
        shares = target[: len(values)].reshape(-1, k) * free
        left = (values.reshape(-1, k) * free).sum(axis=1)
        aim = shares * (left / np.maximum(shares.sum(axis=1), 1e-300))[:, None]
        theta[at] += np.linalg.lstsq(jacobian, aim.ravel() - values, rcond=None)[0]
        theta[at] = inside(theta, space)[at]
    return theta
