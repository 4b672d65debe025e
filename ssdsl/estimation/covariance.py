"""Covariance matrices of estimates: from the Hessian, from outer products of scores, or both."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ssdsl.backends.kalman import Filtered
from ssdsl.backends.system import NumericSystem
from ssdsl.estimation.chart import Chart
from ssdsl.estimation.likelihood import Likelihood, fixed_at_estimates, whitened
from ssdsl.lowering.lowered import Infeasible

KINDS = ("hessian", "opg", "sandwich")
_FLAT = 1e-7  # an eigenvalue of the standardised information below this is rounding
_INFLATED = 1e6  # a variance inflation past which rounding shows in differences by axis
_SHORT = 1e-3  # a step, in standard errors

Vector = Callable[[np.ndarray], np.ndarray]


class Covariance(NamedTuple):
    matrix: np.ndarray  # NaN for the parameters on a bound, and for those that are `flat`
    flat: np.ndarray  # which parameters the likelihood does not curve in


def covariance(
    kind: str, theta: np.ndarray, chart: Chart, score: Vector, contributions: Vector
) -> Covariance:
    """`contributions` gives the log-likelihood in uncorrelated parts, and `score` its gradient."""
    free = np.flatnonzero(~chart.on_bound(theta))
    is_variance = np.isin(np.arange(len(theta)), list(chart.space.variances))
    sizes = np.where(is_variance, theta, np.maximum(chart.unit, 1e-6 * np.abs(theta)))
    room = 0.1 * np.minimum(theta - chart.space.lower, chart.space.upper - theta)
    fine, longest = (np.minimum(share * sizes, room)[free] for share in (1e-5, 1e-2))
    axes = np.eye(len(theta))[free]
    matrix, flat = _along(kind, theta, axes, fine, score, contributions)
    if flat.any() or _inflation(matrix) > _INFLATED:
        # Parameters may only be strongly correlated, as a slope and an intercept are when the
        # data lie far from zero. Along uncorrelated directions rounding does not hide that.
        directions, level = _uncorrelated(theta, axes, flat, (fine, longest), contributions)
        if len(directions):
            short = np.full(len(directions), _SHORT)
            inner, lost = _along(kind, theta, directions @ axes, short, score, contributions)
            if not lost.any():
                matrix, flat = directions.T @ inner @ directions, level
    found = Covariance(np.full((len(theta), len(theta)), np.nan), np.zeros(len(theta), bool))
    found.matrix[np.ix_(free, free)] = matrix
    found.flat[free] = flat
    found.matrix[found.flat], found.matrix[:, found.flat] = np.nan, np.nan
    return found


def _inflation(matrix: np.ndarray) -> float:
    """The inverse of the least eigenvalue of the estimates' correlations."""
    sizes = np.sqrt(np.maximum(matrix.diagonal(), 1e-300))
    correlations = np.nan_to_num(matrix / sizes / sizes[:, None])
    return 1 / max(np.linalg.eigvalsh(correlations).min(initial=1), 1e-300)


def _along(
    kind: str,
    theta: np.ndarray,
    directions: np.ndarray,
    steps: np.ndarray,
    score: Vector,
    contributions: Vector,
) -> tuple[np.ndarray, np.ndarray]:
    """The covariance of the distances along `directions`, and which of them are flat."""
    if kind != "hessian":
        scores = _slopes_along(contributions, theta, directions, steps)
        if kind == "opg":
            return curved_inverse(scores @ scores.T)
    moved = directions.any(axis=0)  # on a bound the score need not be finite
    inverse, flat = curved_inverse(
        -_slopes_along(lambda x: directions[:, moved] @ score(x)[moved], theta, directions, steps)
    )
    return inverse @ scores @ scores.T @ inverse if kind == "sandwich" else inverse, flat


def _uncorrelated(
    theta: np.ndarray,
    axes: np.ndarray,
    flat: np.ndarray,
    limits: tuple[np.ndarray, np.ndarray],
    contributions: Vector,
) -> tuple[np.ndarray, np.ndarray]:
    """Combinations of the `axes` whose scores are orthonormal, and the axes that have a part in
    one with no score. A score counts if it stands well above its change with the step.

    There are none if the scores are blind to axes that are not `flat`, as in a tiny sample.
    """
    fine, longest = limits

    def scores_by(steps: np.ndarray) -> np.ndarray:
        return np.nan_to_num(_slopes_along(contributions, theta, axes, steps))

    scores = scores_by(fine)
    if scores.shape[1] <= len(axes):
        return axes[:0], flat
    sizes = np.linalg.norm(scores, axis=1)
    sizes[sizes == 0] = 1
    steps = np.minimum(30 * _SHORT / sizes, longest)
    scores, rougher = scores_by(steps), scores_by(3 * steps)
    vectors, values, _ = np.linalg.svd(scores / sizes[:, None], full_matrices=False)
    directions = vectors.T / sizes
    noise = np.maximum(10 * np.linalg.norm(directions @ (scores - rougher), axis=1), 1e-8)
    real = values > noise
    parts = np.abs(vectors[:, ~real])
    if (parts[~flat] > 0.1).any():
        return axes[:0], flat
    doubt = np.outer(np.linalg.norm(vectors[:, real] / values[real], axis=1), noise[~real])
    return directions[real] / values[real, None], (parts > np.minimum(doubt, 1e-3)).any(axis=1)


def central_slopes(
    function: Vector, theta: np.ndarray, steps: np.ndarray, free: np.ndarray
) -> np.ndarray:
    """Central differences, a row for each free parameter; one-sided at the edge of the model."""
    return _slopes_along(function, theta, np.eye(len(theta))[free], steps[free])


def _slopes_along(
    function: Vector, theta: np.ndarray, directions: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    rows, centre = [], function(theta)
    for move, step in zip(directions * steps[:, None], steps, strict=True):
        sides = []
        for sign in (1, -1):
            try:
                sides.append(sign * (function(theta + sign * move) - centre) / step)
            except Infeasible:
                continue
        rows.append(np.mean(sides, axis=0) if sides else np.zeros_like(centre))
    return np.reshape(rows, (len(steps), len(centre)))


def curved_inverse(information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverse on the directions that curve, and which parameters the others involve."""
    information = np.nan_to_num(information + information.T) / 2
    sizes = np.sqrt(np.abs(information.diagonal()))
    sizes[sizes == 0] = 1
    values, vectors = np.linalg.eigh(information / np.outer(sizes, sizes))
    curved = values > _FLAT
    root = vectors[:, curved] / np.sqrt(values[curved]) / sizes[:, None]
    return root @ root.T, (np.abs(vectors[:, ~curved]) > 1e-3).any(axis=1)


def contributions(likelihood: Likelihood, theta: np.ndarray) -> np.ndarray:
    """The log-likelihood by row, or in a panel by unit, up to constants.

    The scores sum to zero, so no more units than parameters could not give their covariance.
    """
    lowered, data = likelihood.lowered, likelihood.data
    system = lowered.at(theta).system

    def parts(system: NumericSystem) -> tuple[np.ndarray, np.ndarray]:
        errors, variances = Filtered(system, True).innovations(lowered.stream.times)
        return np.nan_to_num(np.log(variances)), np.nan_to_num(errors**2 / variances)

    if likelihood.kind == "profile":
        system = fixed_at_estimates(system, likelihood.solved(system))
    logdet, quad = parts(system)
    if likelihood.kind == "marginal":
        logdet -= parts(whitened(system, data.y.shape[1]))[0]
    by_row = -(logdet + quad)[: lowered.stream.n_given].sum(axis=1) / 2
    clustered = data.units is not None and len(data.units) > max(len(theta), 1)
    return np.bincount(data.row_units(), by_row) if clustered else by_row
