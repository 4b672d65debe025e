"""Tests of whether residuals are independent, normal and of constant variance."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from ssdsl.data import Observations
from ssdsl.errors import DataError, ModelError, require_choice
from ssdsl.results import residuals
from ssdsl.results.signals import Signals

TESTS = ("ljung_box", "normality", "heteroskedasticity")
FEWEST = 5  # residuals that a series needs to be tested


class Correlogram(NamedTuple):
    """Autocorrelations, and their standard errors if the residuals are independent."""

    lags: np.ndarray  # in periods
    values: np.ndarray
    errors: np.ndarray


def diagnostics(signals: Signals, kind: str = "standardized") -> pd.DataFrame:
    """Each test's statistic and p value; NaN for a series with too few residuals."""
    require_choice("kind of residual", kind, residuals.KINDS)
    if kind == "auxiliary":
        raise ModelError(
            "Auxiliary residuals are serially correlated even when the model is right, so these "
            "tests do not apply to them. Use kind='standardized' or 'symmetric'."
        )
    data, columns = signals.data, getattr(residuals, kind)(signals).T
    require_testable(columns)
    rows = [row for column in columns for row in _tests(data, column)]
    by_series = pd.MultiIndex.from_product([data.series, TESTS], names=["series", "test"])
    index = by_series if len(columns) > 1 else list(TESTS)
    return pd.DataFrame(rows, index, ["statistic", "p_value"], float)


def is_testable(column: np.ndarray) -> bool:
    """Whether there are enough residuals, and they vary."""
    seen = column[np.isfinite(column)]
    return len(seen) >= FEWEST and bool(np.ptp(seen) > 0)


def require_testable(columns: np.ndarray) -> None:
    """Refuses residuals (series, rows) of which no series can be tested."""
    if not any(map(is_testable, columns)):
        raise DataError(
            f"Residual checks need at least {FEWEST} residuals that are not all equal, and there "
            f"are {np.isfinite(columns).sum(axis=1).max()}. Each diffuse state takes one."
        )


def _tests(data: Observations, column: np.ndarray) -> list[tuple[float, float]]:
    if not is_testable(column):
        return [(math.nan, math.nan)] * len(TESTS)
    in_time = column[np.argsort(data.period, kind="stable")]
    in_time = in_time[np.isfinite(in_time)]
    in_time = in_time / np.abs(in_time).max()
    return [ljung_box(correlogram(data, column)), normality(in_time), heteroskedasticity(in_time)]


def correlogram(data: Observations, column: np.ndarray) -> Correlogram:
    """Correlations between periods of one unit, from the pairs that were both observed.

    With n residuals and m pairs the variance is m / (n (n + 2)), as in Stoffer and Toloi (1992).
    Lags go up in the data's own spacing, so yearly totals of quarters give 4, 8, ….
    """
    values, places, units = _by_period(data, column)
    n, apart = len(values), np.diff(places)[np.diff(units) == 0]
    if not len(apart) or not np.ptp(values):
        return Correlogram(np.zeros(0, int), np.zeros(0), np.zeros(0))
    most = max(1, min(int(10 * math.log10(n)), n // 4))
    lags = np.gcd.reduce(apart) * np.arange(1, most + 1)
    places = places + units * lags[-1]  # so that no lag reaches into another unit
    centred, present = np.zeros((2, places[-1] + lags[-1] + 1))
    centred[places], present[places] = values - values.mean(), 1
    products, pairs = (np.array([x[k:] @ x[:-k] for k in lags]) for x in (centred, present))
    kept = pairs > 0
    errors = np.sqrt(pairs[kept] / (n * (n + 2)))
    return Correlogram(lags[kept], products[kept] / (centred @ centred), errors)


def _by_period(data: Observations, column: np.ndarray) -> tuple[np.ndarray, ...]:
    """One residual for each observed period of each unit, its place in time, and its unit.

    Repeated rows give their sum over the root of their number, which keeps their variance.
    """
    firsts, seen = np.flatnonzero(data.opens_period()), np.isfinite(column)
    counts = np.add.reduceat(seen.astype(int), firsts)
    sums, places = np.add.reduceat(np.where(seen, column, 0), firsts), np.flatnonzero(counts)
    return sums[places] / np.sqrt(counts[places]), places, data.row_units()[firsts[places]]


def ljung_box(found: Correlogram) -> tuple[float, float]:
    """The sum of the squared, standardized autocorrelations: χ², with a degree for each lag."""
    from scipy.special import chdtrc

    if not len(found.lags):
        return math.nan, math.nan
    statistic = float(((found.values / found.errors) ** 2).sum())
    return statistic, float(chdtrc(len(found.lags), statistic))


def normality(values: np.ndarray) -> tuple[float, float]:
    """n (skewness² / 6 + (kurtosis − 3)² / 24), which is χ² with two degrees of freedom."""
    z = (values - values.mean()) / values.std()
    statistic = float(len(z) * (np.mean(z**3) ** 2 / 6 + (np.mean(z**4) - 3) ** 2 / 24))
    return statistic, math.exp(-statistic / 2)


def heteroskedasticity(values: np.ndarray) -> tuple[float, float]:
    """The last third's sum of squares over the first's, against both tails of F(h, h)."""
    from scipy.special import fdtr

    h = round(len(values) / 3)
    first, last = float(values[:h] @ values[:h]), float(values[-h:] @ values[-h:])
    if first == last:
        return 1.0, 1.0
    p_value = 2 * fdtr(h, h, min(first, last) / max(first, last))
    return last / first if first else math.inf, float(p_value)
