"""`backtest`: forecasts from origins in the past, scored against what followed."""

from typing import Any

import attrs
import numpy as np
import pandas as pd

from ssdsl.data import Observations, boxcox
from ssdsl.data.calendars.seasons import suggested_periods
from ssdsl.data.reading.windows import split_at
from ssdsl.errors import DataError, SSDSLError, require_count, require_flag
from ssdsl.results import plots
from ssdsl.results.estimate import require_probability
from ssdsl.workflows.batch import fit_each, job_for


@attrs.frozen(eq=False, repr=False)
class Backtest:
    """Forecasts from past origins, and their scores.

    Attributes
    ----------
    forecasts : DataFrame
        By (origin, step): `observed`, `mean`, `lower` and `upper`. Further levels name the unit of
        a panel, and the series where there are several.
    scores : DataFrame
        By step, and by series where there are several: `mae`, `rmse`, `mase` and `coverage`.
    """

    forecasts: pd.DataFrame
    scores: pd.DataFrame
    _data: Observations
    _periods: np.ndarray  # that the forecasts are for
    _level: float

    def plot(self) -> Any:
        """A matplotlib Figure of the data with each origin's forecast, and of the scores."""
        return plots.backtest(self._data, self.forecasts, self._periods, self.scores, self._level)

    def __repr__(self) -> str:
        origins = self.forecasts.index.get_level_values("origin").nunique()
        return f"Backtest from {origins} origins, with {self._level:.0%} intervals\n{self.scores}"

    def _repr_html_(self) -> str | None:
        return self.scores._repr_html_()


def backtest(
    model: Any,
    data: Any,
    horizon: int,
    origins: int = 10,
    step: int = 1,
    refit: bool = True,
    level: float = 0.95,
    **options: Any,
) -> Backtest:
    """Forecasts from origins in the past, each of which sees only the data up to it.

    Parameters
    ----------
    model : Model, Switching or Auto
        The model to test.
    data : list, array, Series, DataFrame or Data
        As for the model's `fit`. The future values of regressors are taken as known.
    horizon : int
        The number of periods to forecast from each origin.
    origins : int
        The number of origins. The last has `horizon` periods after it, up to the last value.
    step : int
        The periods from one origin to the next.
    refit : bool
        Whether to estimate anew at each origin, or to keep the estimates of the first.
    level : float
        The coverage of the intervals.
    **options
        Those of `fit_many`, such as `workers`, `client`, `progress` and `method`.

    Returns
    -------
    Backtest
        With `forecasts`, `scores` and `plot()`. `mase` is the mean of the absolute errors, each
        over that of the naive forecast before its origin. The naive forecast is the value one
        season earlier, where the dates suggest a season, and else the previous value.
    """
    horizon = require_count("`horizon`", horizon, 1)
    origins, step = require_count("`origins`", origins, 1), require_count("`step`", step, 1)
    refit = require_flag("`refit`", refit)
    level = require_probability(level, "`level`")
    running = {name: options.pop(name, None) for name in ("workers", "client", "progress")}
    job, rows = job_for(model, options).reading(data)
    ends = _origins(rows, horizon, origins, step)
    labels = rows.axis.labels(ends)
    pasts, futures = zip(*(split_at(rows, int(end), horizon) for end in ends), strict=True)
    pieces = dict(zip(labels, pasts if refit else pasts[:1], strict=False))
    fits = fit_each(job, pieces, **running)
    for label, error in fits.errors.items():
        kind = type(error) if isinstance(error, SSDSLError) else SSDSLError
        advice = " Fewer `origins` would leave it more data." * (label == labels[0] and origins > 1)
        raise kind(f"At the origin {label}: {error}{advice}") from error
    results = fits.values() if refit else map(fits[labels[0]]._on, pasts)
    cases = zip(results, pasts, futures, ends, strict=True)
    table = pd.concat([_scored(*case, level) for case in cases], ignore_index=True)
    periods = (table.origin + table.step).to_numpy()
    table["origin"] = rows.axis.labels(table.origin.to_numpy())
    series = ["series"] * (len(rows.series) > 1)
    keys = ["origin", "step", *["unit"] * (rows.units is not None), *series]
    forecasts = table.set_index(keys)[["observed", "mean", "lower", "upper"]]
    return Backtest(forecasts, _scores(table, ["step", *series]), rows, periods, level)


def _origins(rows: Observations, horizon: int, count: int, step: int) -> np.ndarray:
    """The last period that each origin sees."""
    seen = rows.period[~np.isnan(rows.y).all(axis=1)]
    if not len(seen):
        raise DataError("There are no observations: every value of the target is missing.")
    last = int(seen.max()) - horizon
    if count > (room := max((last - int(seen.min())) // step + 1, 0)):
        raise DataError(
            f"The data span {np.ptp(seen) + 1} periods, which allow at most {room} origins {step} "
            f"apart with {horizon} periods after them, not {count}."
        )
    return last - step * np.arange(count)[::-1]


def _scored(
    result: Any, past: Observations, future: Observations, origin: int, level: float
) -> pd.DataFrame:
    """A row for each future value."""
    blank = attrs.evolve(future, y=np.full(future.y.shape, np.nan))
    if future.span is not None:
        blank.span = np.ones_like(future.span)
    forecast, (n, p) = result._forecast(blank), future.y.shape
    parts = dict(zip(("lower", "upper"), forecast.interval(level), strict=True))
    units = future.row_units()
    columns = {
        "origin": origin,
        "step": np.repeat(future.period - origin, p),
        "unit": 0 if future.units is None else future.units[np.repeat(units, p)],
        "series": np.tile(future.series, n),
        "observed": _single_periods(future).ravel(),
        "scale": _naive_errors(past)[units].ravel(),
        "mean": np.ravel(forecast.mean),
    }
    return pd.DataFrame(columns | {name: np.ravel(part) for name, part in parts.items()})


def _single_periods(rows: Observations) -> np.ndarray:
    """Forecasts are of single periods, which an aggregate cannot score."""
    y = boxcox.original(rows)
    return y if rows.span is None else np.where(rows.span == 1, y, np.nan)


def _naive_errors(past: Observations) -> np.ndarray:
    """For each unit, the mean absolute error of each series' naive forecast: MASE's scale."""
    season = round(next(iter(suggested_periods(past.axis)), 1))
    y = pd.DataFrame(_single_periods(past)).groupby([past.row_units(), past.period]).mean()
    seasonal, plain = (
        y.groupby(level=0).diff(lag).abs().groupby(level=0).mean() for lag in (season, 1)
    )
    errors = seasonal.fillna(plain)
    return errors.where(errors > 0).to_numpy()


def _scores(table: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    error = (table.observed - table["mean"]).abs()
    covered = table.observed.between(table.lower, table.upper).astype(float).where(error.notna())
    each = {"mae": error, "rmse": error**2, "mase": error / table.scale, "coverage": covered}
    scores = pd.DataFrame(each).groupby([table[key] for key in by]).mean()
    return scores.assign(rmse=np.sqrt(scores.rmse))
