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
    steps = 1e-5 * np.minimum(
        sizes, 1e4 * np.minimum(theta - chart.space.lower, chart.space.upper - theta)
    )
    outer = np.zeros((len(free), len(free)))
    if kind != "hessian":
        scores = central_slopes(contributions, theta, steps, free)
        outer = scores @ scores.T
    if kind == "opg":
        inverse, flat = curved_inverse(outer)
    else:
        inverse, flat = curved_inverse(
            -central_slopes(lambda x: score(x)[free], theta, steps, free)
        )
    found = Covariance(np.full((len(theta), len(theta)), np.nan), np.zeros(len(theta), bool))
    found.matrix[np.ix_(free, free)] = inverse @ outer @ inverse if kind == "sandwich" else inverse
    found.flat[free] = flat
    found.matrix[found.flat], found.matrix[:, found.flat] = np.nan, np.nan
    return found


def central_slopes(
    function: Vector, theta: np.ndarray, steps: np.ndarray, free: np.ndarray
) -> np.ndarray:
    """Central differences, a row for each free parameter; one-sided at the edge of the model."""
    rows, centre = [], function(theta)
    for move, step in zip(np.diag(steps)[free], steps[free], strict=True):
        sides = []
        for sign in (1, -1):
            try:
                sides.append(sign * (function(theta + sign * move) - centre) / step)
            except Infeasible:
                continue
        rows.append(np.mean(sides, axis=0) if sides else np.zeros_like(centre))
    return np.reshape(rows, (len(free), len(centre)))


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
