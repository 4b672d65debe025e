"""`backtest`: forecasts from origins in the past, scored against what followed."""

from __future__ import annotations

import threading
from collections.abc import Hashable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple, Unpack

import attrs
import numpy as np
import pandas as pd

from ssdsl import data as reading
from ssdsl.backends import ALL
from ssdsl.data import DataLike, Observations, boxcox, join
from ssdsl.data.calendars.axis import Grid
from ssdsl.data.own_lags import warn_of_disguised_lags, withheld
from ssdsl.data.reading.windows import of_unit, split_at
from ssdsl.data.timed import suggested_periods
from ssdsl.errors import (
    DataError,
    ModelError,
    held_warnings,
    listing,
    require_count,
    require_flag,
    warn,
)
from ssdsl.models.model import Model, with_observed_references
from ssdsl.models.switching import Switching
from ssdsl.posteriors import news
from ssdsl.results import labels, plots
from ssdsl.results.averaging import averaged
from ssdsl.results.estimate import Estimate, require_probability
from ssdsl.results.result import Result
from ssdsl.workflows import jobs
from ssdsl.workflows.auto.fit import AutoFit
from ssdsl.workflows.auto.model import Auto
from ssdsl.workflows.batch import FitOptions, job_for
from ssdsl.workflows.fits import Forecaster
from ssdsl.workflows.optional import asks_to_drop, with_constant_inputs, with_optional_terms

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@attrs.frozen(eq=False, repr=False)
class Backtest:
    """Forecasts from past origins, and their scores.

    Attributes
    ----------
    forecasts : DataFrame
        By (origin, step): `observed`, `mean`, `lower` and `upper`. Further levels name the unit of
        a panel, and the series where there are several.
    scores : DataFrame
        By step, and by series where there are several: `mae`, `rmse`, `mase`, `coverage`, and the
        `naive_mase` of repeating the last season.
    """

    forecasts: pd.DataFrame
    scores: pd.DataFrame
    _data: Observations
    _periods: np.ndarray  # that the forecasts are for
    _level: float

    def plot(self) -> Figure:
        """A matplotlib Figure of the data with each origin's forecast, and of the scores."""
        return plots.backtest(self._data, self.forecasts, self._periods, self.scores, self._level)

    def __repr__(self) -> str:
        origins = self.forecasts.index.get_level_values("origin").nunique()
        return f"Backtest from {origins} origins, with {self._level:.0%} intervals\n{self.scores}"

    def _repr_html_(self) -> str | None:
        return self.scores._repr_html_()


def backtest(
    model: Model | Switching | Auto,
    data: DataLike,
    horizon: int,
    origins: int = 10,
    step: int = 1,
    refit: bool = True,
    level: float = 0.95,
    pooled: bool | None = None,
    *,
    workers: int | None = None,
    client: jobs.Client | None = None,
    **options: Unpack[FitOptions],
) -> Backtest:
    """Forecasts from origins in the past, each of which sees only the data up to it.

    Parameters
    ----------
    model : Model, Switching or Auto
        The model to test.
    data : list, array, Series, DataFrame or Data
        As for the model's `fit`. The future values of regressors are taken as known, but
        not the target's own lags. An event or level not yet seen has no effect, nor has a
        regressor that has been constant.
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
    pooled : bool, optional
        Whether the units of a panel share one fit, as they do by default for any model but `Auto`.
        Otherwise a unit that cannot be fitted at an origin is named in a warning, and left out.
    workers, client, **options
        Those of `fit_many`, such as `progress` and `method`.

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
    is_auto = isinstance(model, Auto)
    pooled = not is_auto if pooled is None else require_flag("`pooled`", pooled)
    job = job_for(model, options)
    job, rows = job.with_reader(with_optional_terms(job.reader)).reading(data)
    if is_auto and pooled and rows.units is not None:
        raise ModelError("Auto fits each unit by itself, so it cannot be pooled.")
    warn_of_disguised_lags(rows, horizon)
    ends, by_unit = _origins(rows, horizon, origins, step), rows.units is not None and not pooled
    cases = list(_cases(job, data, rows, ends.tolist(), horizon, by_unit, refit))
    if by_unit and cases and rows.units is not None:
        tested = {case.unit for case in cases}
        if untested := [unit for unit in rows.units if unit not in tested]:
            warn(f"No origin lies within the data of {listing(untested)}, so they have no scores.")
    results = _results(job, cases, refit, workers, client, options.get("progress"))
    table = _table(cases, results, level).sort_values("origin", kind="stable")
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


class _Case(NamedTuple):
    """One fit and its forecast."""

    job: jobs.ModelJob
    past: Observations
    future: Observations
    origin: int  # the last period seen, on the axis of all the data
    skipped: int  # the periods of that axis before the first of the case's own
    unit: Hashable | None  # None where the fit is of all the data

    @property
    def label(self) -> str:
        time = self.past.axis.text(self.origin - self.skipped)
        return time if self.unit is None else f"{self.unit} at {time}"


def _cases(
    job: jobs.ModelJob,
    data: DataLike,
    rows: Observations,
    ends: Sequence[int],
    horizon: int,
    by_unit: bool,
    refit: bool,
) -> Iterator[_Case]:
    """A case for each origin, or for each unit at each origin that lies inside its data."""
    readings = {job.reader._sum.levels: (job, rows)}
    firsts, lasts = rows.extent()
    for unit in range(len(firsts)) if by_unit else [None]:
        label = None if unit is None or rows.units is None else rows.units[unit]
        inside = ends if unit is None else [x for x in ends if firsts[unit] <= x < lasts[unit]]
        alone, skipped = _one_unit(rows, unit)
        for end in inside:
            past, future = split_at(alone, end - skipped, horizon)
            if refit or end == inside[0]:
                # Effects are measured from the first level of a category that the past has.
                reader = with_observed_references(job.reader, past) or job.reader
            if (levels := reader._sum.levels) not in readings:
                with held_warnings():  # they have been given
                    recoded = reading.read(data, reader._structure.needs, reader._sources)
                readings[levels] = job.with_reader(reader), recoded
            case_job, recoded = readings[levels]
            if recoded is not rows:
                past, future = split_at(_one_unit(recoded, unit)[0], end - skipped, horizon)
            case_job = case_job.with_reader(with_optional_terms(case_job.reader, past))
            future = with_constant_inputs(case_job.reader, past, future)
            yield _Case(case_job, past, future, end, skipped, label)


def _one_unit(rows: Observations, unit: int | None) -> tuple[Observations, int]:
    """A unit's rows as a series of their own, and the periods before it that its axis skips."""
    if unit is None:
        return rows, 0
    own = of_unit(rows, unit)
    axis, skipped = own.axis, 0
    if isinstance(axis, Grid):
        axis, skipped = axis.from_period(int(own.period[0])), int(own.period[0])
    layout, period = attrs.evolve(own.layout, unit=None), own.period - skipped
    return attrs.evolve(own, period=period, axis=axis, layout=layout, units=None), skipped


@attrs.frozen
class _CaseJob(jobs.Job[_Case, Forecaster, object]):
    """Fits each case by its own variant of a job."""

    job: jobs.ModelJob

    def fit(self, piece: _Case, estimates: object, stop: threading.Event | None) -> Forecaster:
        return piece.job.fit(piece.past, estimates, stop)

    def estimates_of(self, fit: Forecaster) -> object:
        return self.job.estimates_of(fit)


def _results(
    job: jobs.ModelJob,
    cases: Sequence[_Case],
    refit: bool,
    workers: int | None,
    client: jobs.Client | None,
    progress: bool | None,
) -> Iterator[Forecaster | Exception]:
    """Each case's result. Without `refit`, a unit keeps the estimates of its first case."""
    firsts = {case.unit: case for case in reversed(cases)}
    fitted = [case for case in cases if refit or case is firsts[case.unit]]
    job.check(case.past for case in fitted)
    outcomes = jobs.run(_CaseJob(job), fitted, workers, client, progress)
    job.give_warnings({case.label: x for case, x in zip(fitted, outcomes, strict=True)})
    remaining = iter(outcomes)
    for case in cases:
        if refit or case is firsts[case.unit]:
            yield (fit := next(remaining).fit)
        else:
            yield fit if isinstance(fit, Exception) else jobs.attempt(_carried, job, fit, case.past)


def _carried(job: jobs.ModelJob, fit: Forecaster, past: Observations) -> Forecaster:
    """The first origin's estimates on a later past. A term comes in once the past determines it,
    but what the user's `collinear="drop"` left out stays out, as in `update`."""
    if isinstance(fit, AutoFit) or asks_to_drop(job.reader):
        return fit._on(past)
    return fit._carried_to(past)


def _table(
    cases: Sequence[_Case], results: Iterator[Forecaster | Exception], level: float
) -> pd.DataFrame:
    """The forecasts of all the cases. Only among units that are fitted apart may some fail."""
    tables, errors = [], dict[Hashable, Exception]()
    for case, result in zip(cases, results, strict=True):
        table = (
            result if isinstance(result, Exception) else jobs.attempt(_scored, result, case, level)
        )
        if isinstance(table, Exception):
            errors[case.label] = table
        else:
            tables.append(table)
    if errors and (not tables or cases[0].unit is None):
        label, error = next(iter(errors.items()))
        is_early = label == cases[0].label and len(cases) > 1 and not isinstance(error, ModelError)
        advice = " Fewer `origins` would leave it more data." if is_early else ""
        raise jobs.reworded(error, f"At the origin {label}: {error}{advice}") from error
    if not tables:
        raise DataError("No unit has data both up to an origin and after it.")
    jobs.warn_of_failures(errors, "backtest")
    return pd.concat(tables, ignore_index=True)


def _scored(result: Forecaster, case: _Case, level: float) -> pd.DataFrame:
    """A row for each future value."""
    past, future, (n, p) = case.past, case.future, case.future.y.shape
    observed, blank = boxcox.original(future), withheld(future)
    singles = attrs.evolve(blank, span=None if blank.span is None else np.ones_like(blank.span))
    parts = _bounds(result._forecast(singles), level)
    if future.span is not None and (is_total := (future.span > 1) & ~np.isnan(observed)).any():
        if isinstance(result, Result) and result._with_states.has_normal_forecasts:
            totals = _aggregates(result, blank, is_total)
            parts = np.where(is_total.ravel(), _bounds(totals, level), parts)
        else:
            observed = np.where(is_total, np.nan, observed)
    units = future.row_units()
    naive, scale = _naive(past, future)
    columns = {
        "origin": case.origin,
        "step": np.repeat(future.period + case.skipped - case.origin, p),
        "unit": [case.unit] * (n * p) if future.units is None else future.units[units.repeat(p)],
        "series": np.tile(future.series, n),
        "observed": observed.ravel(),
        "naive": naive.ravel(),
        "scale": scale[units].ravel(),
    }
    return pd.DataFrame(columns | dict(zip(("mean", "lower", "upper"), parts, strict=True)))


def _bounds(forecast: Estimate, level: float) -> np.ndarray:
    """The means and the ends of their intervals, as three rows."""
    return np.array([np.ravel(part) for part in (forecast.mean, *forecast.interval(level))])


@averaged
def _aggregates(result: Result, future: Observations, asked: np.ndarray) -> Estimate:
    """The forecasts of the `asked` cells over their spans, which may begin before the origin."""
    states = result._with_states
    data = join([states.data, future])
    assert future.earlier is not None
    rows = np.flatnonzero(data.period > future.earlier[1, data.row_units()])
    cells = np.zeros(data.y.shape, bool)
    cells[rows] = asked
    moments = news.signals_with_spans(states, data, cells).series("Z", rows, ALL)
    return labels.observation_estimate(future, moments, "Forecast")


def _naive(past: Observations, future: Observations) -> tuple[np.ndarray, np.ndarray]:
    """The forecast that repeats the last season, or else the last value, in each future row; and
    for each unit the mean absolute error of such forecasts in the past, which is MASE's scale."""
    season = round(next(iter(suggested_periods(past.axis)), 1))
    y = pd.DataFrame(boxcox.original(past)).groupby([past.row_units(), past.period]).mean()
    unit, period = (y.index.get_level_values(k) for k in (0, 1))
    by_unit, ahead = y.groupby(unit), [future.row_units(), future.period % season]
    seasonal = y.groupby([unit, period % season]).last().reindex(pd.MultiIndex.from_arrays(ahead))
    last = by_unit.last().to_numpy()[future.row_units()]
    changes = by_unit.diff(season), y - by_unit.ffill().groupby(unit).shift()
    over_season, over_step = (x.abs().groupby(unit).mean() for x in changes)
    scale = over_season.fillna(over_step)
    return np.where(seasonal.isna(), last, seasonal), scale.where(scale > 0).to_numpy()


def _scores(table: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    error = (table.observed - table["mean"]).abs()
    each = {
        "mae": error,
        "rmse": error**2,
        "mase": error / table.scale,
        "coverage": table.observed.between(table.lower, table.upper).astype(float),
        "naive_mase": (table.observed - table.naive).abs() / table.scale,
    }
    scored = pd.DataFrame(each).where(error.notna(), axis=0)
    scores = scored.groupby([table[key] for key in by]).mean()
    return scores.assign(rmse=np.sqrt(scores.rmse))
