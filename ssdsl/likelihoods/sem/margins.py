"""The first of two steps to the moments of ordered and continuous columns: each column's own.

An ordered column is a normal y* = x′β + e with Var e = 1, cut at thresholds. Its moments maximise
its likelihood. Their error is about the sum of the rows' influences, which for the scores s are
(Σ s s′)⁻¹ s: products of scores stand for second derivatives, as in lavaan.
"""

import functools

import numpy as np

from ssdsl import linalg
from ssdsl.compiled import Cube, Flags, Indices, Matrix, Struct, Vector, struct
from ssdsl.errors import DataError
from ssdsl.optimize.constants import NO_INFORMATION
from ssdsl.optimize.hessian import curved_inverse

FAR = 30.0  # standard deviations, which stand for an infinite threshold
_SETTLED = 1e-7  # a step in a threshold
_MOST_STEPS = 60
_STEPS = np.array([0, 1])[:, None, None]  # from a category to the number of each of its thresholds
_SIGNS = np.array([[-1.0], [1.0]])  # of the lower and the upper bound, in a probability


@struct
class Margin(Struct):
    """A column's own moments. Rows are of one kind if they add the same to every likelihood: by
    category in an ordered column without covariates, and otherwise each row alone.

    A kind has two `features`: the bounds on e if the column is ordered, or else the standardised
    residual and log σ.
    """

    is_ordered: bool
    is_tabled: bool  # whether the kinds are the categories, and one more for a missing cell
    estimate: Vector  # the thresholds and then the slopes, or the slopes and then the variance
    kinds: Indices  # by row
    seen: Flags  # by kind
    features: Matrix  # (2, kinds)
    derivatives: Cube  # of the features by the estimate: (2, kinds, moments)
    influence: Matrix  # (kinds, moments)


def continuous_margin(y: np.ndarray, x: np.ndarray) -> Margin:
    seen = y == y
    slopes = linalg.least_squares(x[seen], y[seen])
    errors = np.where(seen, y - x @ slopes, 0)
    variance = errors @ errors / seen.sum()
    z, derivatives = errors / variance**0.5, np.zeros((2, len(y), len(slopes) + 1))
    derivatives[0] = np.column_stack([-x / variance**0.5, -z / variance / 2])
    derivatives[1, :, -1] = 1 / variance / 2
    scores = (-z[:, None] * derivatives[0] - derivatives[1]) * seen[:, None]
    return Margin(
        estimate=np.append(slopes, variance),
        kinds=np.arange(len(y)),
        seen=seen,
        features=np.array([z, 0 * z]),
        derivatives=derivatives,
        influence=scores @ curved_inverse(scores.T @ scores, NO_INFORMATION)[0],
    )


@functools.cache
def _of_categories(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By kind: whether it is seen, which thresholds it lies below, and which are its bounds."""
    kinds, cuts = np.arange(size + 1), np.arange(1, size)
    return kinds < size, kinds[:, None] < cuts, 1.0 * (kinds[:, None] + _STEPS == cuts)


def tabled_margin(y: np.ndarray, categories: tuple[str, ...], name: str) -> Margin:
    """An ordered column without covariates. Its thresholds are the normal quantiles of the shares
    of rows below them."""
    from scipy.special import ndtri

    size = len(categories)
    kinds, (seen, is_below, derivatives) = np.fmin(y, size).astype(int), _of_categories(size)
    if not (counts := np.bincount(kinds, minlength=size)[:size]).all():
        raise DataError(
            f"The category {categories[counts.argmin()]!r} of {name!r} is empty, so a threshold "
            "has no estimate. Merge it with a neighbouring category."
        )
    below = counts.cumsum()
    thresholds = ndtri(shares := below[:-1] / below[-1])
    influence = (is_below - shares) / (below[-1] * _density(thresholds))
    influence[size] = 0
    bounds = [-FAR, *thresholds.tolist(), FAR, FAR]
    return Margin(
        is_ordered=True,
        is_tabled=True,
        estimate=thresholds,
        kinds=kinds,
        seen=seen,
        features=np.array([bounds[:-1], bounds[1:]]),
        derivatives=derivatives,
        influence=influence,
    )


def probit_margin(tabled: Margin, covariates: np.ndarray, name: str) -> Margin:
    """The probit regression of an ordered column, by Newton's method from its margin without."""
    cuts, seen = len(tabled.estimate), tabled.seen[tabled.kinds]
    by_threshold = tabled.derivatives[:, tabled.kinds]
    is_inner = by_threshold.any(axis=2) & seen
    derivatives = np.concatenate([by_threshold, [-covariates] * 2], axis=2) * is_inner[:, :, None]
    estimate = np.append(tabled.estimate, np.zeros(covariates.shape[1]))
    for _ in range(_MOST_STEPS):
        bounds = np.where(is_inner, derivatives @ estimate, FAR * _SIGNS)
        by_bound = _SIGNS * _density(bounds) / np.maximum(_between(bounds), np.finfo(float).tiny)
        scores = (by_bound[:, :, None] * derivatives).sum(axis=0)
        products = scores.T @ scores
        bends = (derivatives.swapaxes(1, 2) * (bounds * by_bound)[:, None]) @ derivatives
        step = linalg.solve_semidefinite(products + bends.sum(axis=0), scores.sum(axis=0))
        if np.abs(derivatives @ step).max() < _SETTLED:
            return Margin(
                is_ordered=True,
                estimate=estimate,
                kinds=np.arange(len(seen)),
                seen=seen,
                features=np.ascontiguousarray(bounds),
                derivatives=np.ascontiguousarray(derivatives),
                influence=scores @ curved_inverse(products, NO_INFORMATION)[0],
            )
        while (np.diff((estimate + step)[:cuts]) <= 0).any():
            step /= 2
        estimate = estimate + step
    raise DataError(
        f"The exogenous columns tell some categories of {name!r} apart without error, so its "
        "thresholds have no estimate. Merge categories, or drop a predictor."
    )


def _density(z: np.ndarray) -> np.ndarray:
    return np.exp(z * z / -2) / (2 * np.pi) ** 0.5


def _between(bounds: np.ndarray) -> np.ndarray:
    """The normal probability between two bounds, from the tail in which it keeps its digits."""
    from scipy.special import ndtr

    side = np.where(bounds[0] > 0, -1, 1)
    return side * (ndtr(side * bounds[1]) - ndtr(side * bounds[0]))
