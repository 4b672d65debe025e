"""Climbs along narrow ridges, such as an intercept and a slope make on data far from zero."""

import contextlib

import attrs
import numpy as np

from ssdsl.estimation.climb import Climber, Summit
from ssdsl.estimation.likelihood import Likelihood
from ssdsl.estimation.roles import Roles
from ssdsl.lowering.lowered import Infeasible
from ssdsl.lowering.stream import layout_of

_ROUND = 100  # iterations of secant updates between two measurements of the curvature
_NARROW = 1e-5  # an eigenvalue of the standardised Hessian that may be an error of differencing


def ascent(climber: Climber, x: np.ndarray, curvature: np.ndarray | None = None) -> Summit | None:
    """Climbs in rounds. Each but the first begins with the measured curvature, because secant
    updates alone can take a narrow ridge for the top."""
    best, left = None, climber.max_iter
    while left > 0:
        summit = attrs.evolve(climber, max_iter=min(left, _ROUND)).climb(x, curvature)
        if summit is None:
            break
        left -= max(len(summit.history) - 1, 1)
        if best is not None and summit.loglike < best.loglike + max(1e-6, climber.tol):
            last = max(best, summit, key=lambda found: found.loglike)
            history = [*best.history[:-1], last.loglike]
            return last._replace(converged=summit.converged, history=history)
        best = summit._replace(history=best.history + summit.history[1:]) if best else summit
        x = climber.chart.coordinates(best.theta)
        curvature = _curvature(climber, x)
    return best


def followed(likelihood: Likelihood, climber: Climber, summit: Summit) -> Summit:
    """A finished summit, or a better one to which the measured curvature leads from there.

    Only a model with parameters of the mean is checked, as those make the ridges.
    """
    left = climber.max_iter + 1 - len(summit.history)
    if left < 1 or not likelihood.structure.derived(Roles, layout_of(likelihood.data)).locations:
        return summit
    climber = attrs.evolve(climber, powers=None, max_iter=left)
    x = climber.chart.coordinates(summit.theta)
    other = ascent(climber, x, _curvature(climber, x))
    if other is None or other.loglike < summit.loglike - 1e-6:
        return summit
    if other.loglike < summit.loglike + max(1e-6, climber.tol):
        return summit._replace(converged=summit.converged or other.converged)
    rises = [value for value in other.history if value > summit.loglike][-left:]
    return climber.finish(other._replace(history=summit.history + rises))


def _curvature(climber: Climber, x: np.ndarray) -> np.ndarray | None:
    """The Hessian of −loglike in the chart, with its eigenvalues made positive."""
    steps = np.where(x + 1e-6 < climber.chart.upper, 1e-6, -1e-6)
    try:
        found = _second_differences(climber, x, np.diag(steps))
        lengths = np.sqrt(np.abs(found.diagonal()))  # of the steps, in standard errors
        if lengths.max() > 1e-2:
            steps /= np.maximum(lengths / 1e-4, 1)
            found = _second_differences(climber, x, np.diag(steps))
    except Infeasible:
        return None
    hessian = found / np.outer(steps, steps)
    sizes = np.sqrt(np.maximum(np.abs(hessian.diagonal()), 1e-6))
    roots, vectors = np.linalg.eigh(hessian / np.outer(sizes, sizes))
    widths = np.sqrt(np.maximum(np.abs(roots), 1e-9))
    root = sizes[:, None] * vectors * widths
    if np.abs(roots).min() < _NARROW:  # measured again along the ridge, by longer steps
        with contextlib.suppress(Infeasible):
            moves = 1e-3 * (vectors / widths).T / sizes
            roots, vectors = np.linalg.eigh(_second_differences(climber, x, moves) / 1e-6)
            root = root @ vectors * np.sqrt(np.maximum(np.abs(roots), 1e-5))
    return root @ root.T


def _second_differences(climber: Climber, x: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """M H M′, for the Hessian H of −loglike and the rows M of `moves`."""
    chart, space = climber.chart, climber.chart.space

    def slope(point: np.ndarray) -> np.ndarray:
        theta = np.clip(chart.params(point), space.lower, space.upper)
        return -climber.evaluate(theta, True).gradient(1.0) @ chart.jacobian(point)

    with np.errstate(all="ignore"):
        found = (np.array([*map(slope, x + moves)]) - slope(x)) @ moves.T
    if not np.isfinite(found).all():
        raise Infeasible("The likelihood has no curvature here.")
    return (found + found.T) / 2
