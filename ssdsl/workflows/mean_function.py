"""An empirical-likelihood test that a regression function has a given form."""

import math
import reprlib
from collections.abc import Callable, Iterator

import attrs
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ssdsl.data import as_numbers
from ssdsl.errors import DataError, ModelError
from ssdsl.symbolic.symbols import finite_number

_RANGE = (0.025, 0.975)  # the quantiles of x between which the bins lie
_ROUNDING = 1e-13  # a residual this small beside y has no sign


@attrs.frozen(repr=False)
class MeanFunctionTest:
    """The outcome of `mean_function_test`.

    `nobs` counts the complete pairs. `empty_bins` and `one_sided_bins` hold the midpoints, in
    the units of `x`, of the bins that needed special treatment; `notes` says what that was.
    """

    statistic: float
    df: int
    p_value: float
    normal_p_value: float
    nobs: int
    empty_bins: tuple[float, ...]
    one_sided_bins: tuple[float, ...]

    @property
    def notes(self) -> tuple[str, ...]:
        """A sentence for each kind of bin that has no empirical likelihood."""
        kinds = {
            "Empty bins at x = {} were left out, with their degrees of freedom.": self.empty_bins,
            "One-sided bins at x = {} have every y on one side of the mean, and so no empirical "
            "likelihood; each adds its squared standardized residual instead.": self.one_sided_bins,
        }
        return tuple(text.format(_positions(bins)) for text, bins in kinds.items() if bins)

    def __repr__(self) -> str:
        figures = (
            f"MeanFunctionTest(statistic={self.statistic:.4g}, df={self.df}, "
            f"p_value={self.p_value:.4g}, normal_p_value={self.normal_p_value:.4g})"
        )
        return "\n".join([figures, *self.notes])


def mean_function_test(
    x: ArrayLike, y: ArrayLike, mean: Callable[[np.ndarray], ArrayLike], bandwidth: float = 0.1
) -> MeanFunctionTest:
    """Tests that E[y | x] = mean(x), by empirical likelihood in bins along `x`.

    Two pandas arguments are paired by index, and pairs with a missing value are dropped. The
    p-values take `mean` as given, not as estimated from these data.

    Parameters
    ----------
    x, y : array or Series
        The pairs.
    mean : callable
        The function under test, which takes an array.
    bandwidth : float
        A bin's half-width, as a share of the range that holds the central 95% of `x`.

    Returns
    -------
    statistic, df, p_value, normal_p_value
    """
    from scipy.special import chdtrc, ndtr

    x, y = _pairs(x, y)
    bandwidth = _bandwidth(bandwidth, len(x))
    terms, empty, one_sided = [], [], []
    for midpoint, q in _bins(x, y, _hypothesis(mean, x), bandwidth):
        if not len(q):
            empty.append(midpoint)
        elif not q.any():
            terms.append(0.0)
        elif q.min() < 0 < q.max():
            terms.append(_log_ratio(q))
        else:
            # Dropping the bin would hide the worst misfits, and the exact ratio, infinity, would
            # reject on a single point. This is the ratio's quadratic approximation.
            one_sided.append(midpoint)
            terms.append(float(q.sum() ** 2 / (q @ q)))
    if not terms:
        raise DataError("Every bin is empty: `x` has too few distinct values for this test.")
    statistic, df = math.fsum(terms), len(terms)
    p_values = float(chdtrc(df, statistic)), float(ndtr((df - statistic) / math.sqrt(2 * df)))
    return MeanFunctionTest(statistic, df, *p_values, len(x), tuple(empty), tuple(one_sided))


def _positions(midpoints: tuple[float, ...], most: int = 8) -> str:
    more = f" and {len(midpoints) - most} more" if len(midpoints) > most else ""
    return ", ".join(f"{midpoint:.4g}" for midpoint in midpoints[:most]) + more


def _pairs(given_x: ArrayLike, given_y: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The complete pairs, in the order of x."""
    x, y = _column(given_x, "x"), _column(given_y, "y")
    if isinstance(x, pd.Series) and isinstance(y, pd.Series):
        x, y = _aligned(x, y)
    if len(x) != len(y):
        raise DataError(f"`x` has {len(x)} values and `y` has {len(y)}. They must come in pairs.")
    x, y = _numbers(x, "x"), _numbers(y, "y")
    complete = np.flatnonzero(~np.isnan(x) & ~np.isnan(y))
    if len(complete) < 2:
        raise DataError(f"Too few pairs in which neither `x` nor `y` is missing: {len(complete)}.")
    order = complete[np.argsort(x[complete], kind="stable")]
    return x[order], y[order]


def _column(values: ArrayLike, name: str) -> pd.Series | np.ndarray:
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        return values.iloc[:, 0]
    if isinstance(values, pd.Series):
        return values
    if isinstance(values, np.ma.MaskedArray):
        values = values.tolist()  # masked cells become None
    array = np.asarray(values, dtype=object if isinstance(values, list | tuple) else None)
    if array.ndim == 0 or array.shape[1:] not in ((), (1,)):
        raise DataError(
            f"`{name}` must be one column of numbers, not a {type(values).__name__} "
            f"of shape {array.shape}."
        )
    return array.ravel()


def _aligned(x: pd.Series, y: pd.Series) -> tuple[pd.Series, pd.Series]:
    if x.index.equals(y.index):
        return x, y
    if not (x.index.is_unique and y.index.is_unique):
        raise DataError(
            "The indexes of `x` and `y` differ and repeat labels, so they cannot be paired. "
            "Pass arrays to pair them by position."
        )
    comparable = x.index.nlevels == y.index.nlevels
    rows = y.index.get_indexer(x.index) if comparable else np.full(len(x), -1)
    if not (rows >= 0).any():
        raise DataError(
            "The indexes of `x` and `y` have no label in common. "
            "Pass arrays to pair them by position."
        )
    return x[rows >= 0], y.iloc[rows[rows >= 0]]


def _numbers(column: pd.Series | np.ndarray, name: str) -> np.ndarray:
    if isinstance(column, pd.Series):
        labels, column = column.index, column.array
    else:
        labels = range(len(column))
    if column.dtype.kind in "mM":
        raise DataError(f"`{name}` holds times. Convert them to numbers, such as days.")
    return as_numbers(column, name, lambda row: f"row {labels[row]}")


def _bandwidth(given: float, nobs: int) -> float:
    bandwidth = finite_number(given, "`bandwidth`")
    if not 0 < bandwidth <= 0.5:
        raise ModelError(
            f"`bandwidth` is a share of the range of `x`, above 0 and at most 0.5, not {given}."
        )
    if 2 * bandwidth * (nobs + 1) <= 1:
        raise DataError(
            f"A `bandwidth` of {bandwidth:g} gives more bins than the {nobs} observations. "
            "Use a larger one."
        )
    return bandwidth


def _hypothesis(mean: Callable[[np.ndarray], ArrayLike], x: np.ndarray) -> np.ndarray:
    """mean(x), checked to be a finite number for each x."""
    if not callable(mean):
        raise ModelError(
            f"`mean` must be a function of x, as lambda x: 2 * x, not {reprlib.repr(mean)}."
        )
    try:
        values = np.asarray(mean(x.copy()))
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"`mean` failed on an array of x: {error}. If it takes one number at a time, "
            "wrap it in numpy.vectorize."
        ) from error
    if values.dtype.kind not in "biuf" or values.shape not in ((), x.shape, (len(x), 1)):
        raise ModelError(
            f"`mean` must return a real number for each of the {len(x)} values of x, "
            f"not {values.dtype} values of shape {values.shape}."
        )
    values = np.broadcast_to(values.astype(float).ravel(), x.shape)
    if (bad := ~np.isfinite(values)).any():
        raise ModelError(f"`mean` is {values[bad][0]} at x = {x[bad][0]:g}. It must be finite.")
    return values


def _bins(
    x: np.ndarray, y: np.ndarray, expected: np.ndarray, bandwidth: float
) -> Iterator[tuple[float, np.ndarray]]:
    """Each bin's midpoint, and its kernel-weighted residuals scaled to at most 1."""
    low, high = np.quantile(x, _RANGE)
    if low == high:
        raise DataError(f"`x` hardly varies: its central 95% of values all equal {low:g}.")
    scaled = (x - low) / (high - low)
    count = math.floor(0.5 / bandwidth + 1e-9)
    for t in (np.arange(count) + 0.5) / count:
        near = np.arange(*np.searchsorted(scaled, [t - bandwidth, t + bandwidth]))
        distance = (scaled[near] - t) / bandwidth
        inside = np.abs(distance) < 1 - 1e-9  # a point on the edge has no weight but rounding's
        weights, near = (1 - distance[inside] ** 2) ** 2, near[inside]
        yield float(low + t * (high - low)), _weighted(y[near], expected[near], weights)


def _weighted(y: np.ndarray, expected: np.ndarray, weights: np.ndarray) -> np.ndarray:
    if not len(y):
        return y
    # The hypothesis is smoothed like the data, which cancels the kernel's bias.
    residuals = y - np.average(expected, weights=weights)
    q = np.where(np.abs(residuals) > _ROUNDING * np.abs(y), weights * residuals, 0)
    return q / (np.abs(q).max() or 1)


def _log_ratio(q: np.ndarray) -> float:
    """−2 log of the empirical likelihood ratio for E q = 0, where q takes both signs."""
    from scipy.optimize import brentq

    # No point has a probability above 1, so at the root every 1 + λq is at least 1/n.
    edge = 0.5 / len(q) - 1
    root = brentq(lambda at: (q / (1 + at * q)).sum(), edge / q.max(), edge / q.min(), maxiter=2000)
    return max(2 * float(np.log1p(root * q).sum()), 0.0)
