"""`AutoFit`: the models that `Auto` kept for one series, and their combined forecasts."""

from __future__ import annotations

import functools
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Generic, Protocol, Self, TypeVar

import attrs
import numpy as np
import pandas as pd

from ssdsl import data as reading
from ssdsl import storage
from ssdsl.backends.system import Normal
from ssdsl.data import DataLike, Observations, TableLike
from ssdsl.errors import DataError, ModelError, listing, require_flag
from ssdsl.posteriors.forecasts import SimulatedTotals
from ssdsl.posteriors.marginals import Skewed
from ssdsl.posteriors.residuals import ResidualKind
from ssdsl.posteriors.signals import EstimateKind
from ssdsl.posteriors.simulation import Seed
from ssdsl.results import labels
from ssdsl.results.ahead import TOTALS_TITLE
from ssdsl.results.estimate import Estimate, SeriesOrFrame
from ssdsl.results.result import Result
from ssdsl.results.summary import Summary
from ssdsl.workflows.auto import pool
from ssdsl.workflows.auto.breaks import (
    Breaks,
    breaks_in,
    closing_zeros,
    ends_in_jump,
    has_stopped,
    is_intermittent,
    never_observed,
    usually_zero,
)
from ssdsl.workflows.auto.members import Member, Preparation
from ssdsl.workflows.auto.pool import Occasional, Pool, weights_of
from ssdsl.workflows.auto.seasons import seasons_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STALE = 3  # last values, all zero, after which the models of logarithms no longer forecast
_EVENTS = 50  # recent errors that it takes to judge the variance of an intermittent series
_NAMED = 0.05  # the least weight of a model whose seasons the summary names


class AutoOptions(Protocol):
    """What a fit asks of the `Auto` that made it."""

    @property
    def nonnegative(self) -> bool | None: ...


ModelType = TypeVar("ModelType", bound=AutoOptions, covariant=True)


@attrs.frozen(eq=False, repr=False, slots=False)
class AutoFit(Generic[ModelType]):
    """A combination of fitted models. `Auto.fit` gives one.

    Attributes
    ----------
    model : Auto
        What made it.
    """

    model: ModelType
    _data: Observations  # in their own units, with their outliers
    _periods: tuple[float, ...]
    _members: Sequence[Member]
    _failures: Mapping[str, str]  # by label
    _breaks: Breaks
    _is_always_open: bool = False  # as a fit was before version 3 of the format, whatever its gaps

    @property
    def models(self) -> pd.DataFrame:
        """By label, each model's `family`, `weight` and `aic`, the lowest AIC first. As in
        `compare`, the AICs are of the observations that no model spends on a diffuse state."""
        rows = [(x.label, x.family, x.aic) for x in self._members]
        table = pd.DataFrame(rows, columns=["model", "family", "aic"]).set_index("model")
        table.insert(1, "weight", weights_of(self._members))
        return table.sort_values("aic", kind="stable")

    @property
    def fits(self) -> dict[str, Result]:
        """Each model's `Fit`, by label. After an `update` they are results at those estimates."""
        return {x.label: x.result for x in self._members}

    @property
    def best(self) -> Result:
        """The fit of the lowest AIC, to inspect. The combination forecasts better, as a rule."""
        return min(self._members, key=lambda x: x.aic).result

    @property
    def coefficients(self) -> pd.DataFrame:
        """The coefficients of `best`, which are of logarithms if that model is."""
        return self.best.coefficients

    def components(self, kind: EstimateKind | None = None) -> Estimate:
        """What each component of `best` adds to the data, on that model's scale.

        Parameters
        ----------
        kind : {"smoothed", "filtered", "predicted"}, optional
            As in `Result.components`.

        Returns
        -------
        Estimate
        """
        return self.best.components(kind)

    def residuals(self, kind: ResidualKind = "standardized") -> SeriesOrFrame:
        """The residuals of `best`.

        Parameters
        ----------
        kind : {"standardized", "raw", "symmetric", "auxiliary"}
            As in `Result.residuals`.

        Returns
        -------
        Series or DataFrame
        """
        return self.best.residuals(kind)

    def plot(self) -> Figure:
        """A matplotlib Figure of the data and of the smoothed components of `best`."""
        return self.best.plot()

    def forecast(
        self,
        steps: int,
        exog: TableLike | None = None,
        *,
        cumulative: bool = False,
        given: None = None,
    ) -> Estimate:
        """The series in the periods after the data.

        Parameters
        ----------
        steps, exog, cumulative
            As in `Result.forecast`. The variance and quantiles of running totals are simulated.
        given : None
            A scenario is refused, since it would change the weights too. `best` takes one.

        Returns
        -------
        Estimate
            Its intervals allow for the uncertainty of the model and of its parameters.
        """
        if given is not None:
            raise ModelError("Auto's forecast takes no `given`. Use `update`, or `best.forecast`.")
        future = self._future(steps, exog)
        if not require_flag("`cumulative`", cumulative):
            return self._forecast(future, labels.lead_in(self._data, steps))
        pooled, is_open = self._pool(future), self._openings(future) == 1
        totals = SimulatedTotals(future, pooled.paths, is_open).distribution(pooled.moments)
        return labels.observation_estimate(future, totals, TOTALS_TITLE)

    def sample_forecasts(
        self, steps: int, draws: int, exog: TableLike | None = None, seed: Seed = None
    ) -> np.ndarray:
        """Joint paths of the future, each from one model, which is drawn by its weight.

        Parameters
        ----------
        steps, draws, exog, seed
            As in `Result.sample_forecasts`.

        Returns
        -------
        ndarray
            Of shape (draws, steps).
        """
        future = self._future(steps, exog)
        paths = labels.sample_paths(future, self._pool(future).paths, draws, seed)
        return _where_open(paths, self._openings(future).T)

    def _future(self, steps: int, exog: TableLike | None) -> Observations:
        recipes = self._members[0].adjusted._with_states.structure.recipes
        return reading.future(self._data, steps, exog, recipes.values())

    @functools.cached_property
    def _is_floored(self) -> bool:
        nonnegative = self.model.nonnegative
        return not (self._data.y < 0).any() if nonnegative is None else nonnegative

    @functools.cached_property
    def _is_intermittent(self) -> bool:
        y = self._breaks.data.y
        return self._is_floored and is_intermittent(y) and bool((y > 0).any())

    @property
    def _season(self) -> int:
        return round(min(self._periods, default=1))

    @functools.cached_property
    def _has_stopped(self) -> bool:
        return self._is_floored and has_stopped(self._data.y, self._season)

    @functools.cached_property
    def _closing_zeros(self) -> np.ndarray:
        """The rows that the models take as gaps because the business was closed."""
        return closing_zeros(self._data) & np.isnan(self._breaks.data.y[:, 0])

    def _openings(self, future: Observations) -> np.ndarray:
        """A column that is 1 where the business is open, and elsewhere what the data have at such
        times: NaN or 0."""
        if self._is_always_open:
            return np.ones((len(future.y), 1))
        openings = np.where(never_observed(self._data, future.period), np.nan, 1.0)
        if self._closing_zeros.any():
            openings *= ~usually_zero(self._data, future.period)
        return openings[:, None]

    def _pool(self, future: Observations) -> Pool | Occasional:
        season, y, members = self._season, self._breaks.data.y, self._members
        if not y[~np.isnan(y)][-_STALE:].any():
            members = [x for x in members if not x.is_log] or members
        if self._has_stopped:
            return pool.pooled(members, future, season, True, stopped=True)
        if self._is_intermittent:
            return Occasional(pool.pooled(members, future, max(season, _EVENTS), False), y[y > 0])
        return pool.pooled(members, future, season, self._is_floored)

    def _forecast(self, future: Observations, past: SeriesOrFrame | None = None) -> Estimate:
        pooled, openings = self._pool(future), self._openings(future)
        moments = Normal(*(_where_open(part, openings) for part in pooled.moments))
        mixture = Skewed.of(moments, functools.partial(_quantile, pooled, openings))
        return labels.observation_estimate(future, mixture, "Forecast", observed=past)

    def update(self, data: DataLike) -> Self:
        """The combination with later observations added, at the same parameters and weights.

        Parameters
        ----------
        data : Series, DataFrame, array or Data
            As in `Result.update`. The models of logarithms take a zero as a gap, and leave at a
            negative value.

        Returns
        -------
        AutoFit
        """
        earlier, later = reading.filled(self._data, data)
        return self._on(earlier if later is None else reading.join([earlier, later]))

    def _on(self, data: Observations) -> Self:
        breaks = breaks_in(data, self._periods)
        series, members = Preparation(breaks, seasons_of(data, self._periods)), []
        for member in self._members:
            model = member.adjusted.model
            if member.is_log and (breaks.data.y < 0).any():
                continue
            patterns = [curve for curve in member.curves if curve.period is not None]
            curves = (*patterns, *series.shifts(model._structure.power))
            adjusted = member.adjusted._carried_to(series.rows_for(model, curves))
            members.append(attrs.evolve(member, adjusted=adjusted, curves=curves))
        if not members:
            raise DataError("All the models take logarithms, but a value is negative. Fit again.")
        return attrs.evolve(self, data=data, members=members, breaks=breaks)

    def summary(self) -> Summary:
        """What was chosen and why, which prints as text and as HTML."""
        data, table, breaks = self._data, self.models, self._breaks
        rows = np.flatnonzero(~np.isnan(data.y[:, 0]) & ~self._closing_zeros)
        facts = {
            "Series": data.series[0],
            "Sample": data.sample_text,
            "Seasonal periods": ", ".join(f"{x:g}" for x in self._periods_used()) or "none",
            "Outliers left out": _runs(data, rows, np.isnan(breaks.data.y[rows, 0])) or "none",
            "Level shifts": ", ".join(map(data.label, breaks.shifts)) or "none",
            "Lowest AIC": f"{table.index[0]}: {self.best.model!r}",
        }
        return Summary("Automatic forecast", facts, {"Models": table}, tuple(self._notes()))

    def _periods_used(self) -> list[float]:
        """The periods that some model with a weight worth naming has a season of."""
        weights = weights_of(self._members).tolist()
        pairs = zip(self._members, weights, strict=True)
        used = {period for x, weight in pairs if weight >= _NAMED for period in x.periods}
        return [x for x in self._periods if any(period % x == 0 for period in used)]

    def _notes(self) -> list[str]:
        if not self.best.model.parameters:
            notes = [
                "A random walk stands in: it leaves no errors, or the data allow nothing more. Its "
                "variance is that of its errors."
            ]
        else:
            notes = [
                "Each family of models has the same weight, since an average forecasts better than "
                f"the best fit. Within one, weights fall as exp(-AIC / {pool.TEMPERATURE:g}).",
                "The first family tries every version: plain, seasonal and in logarithms. Another "
                f"may lack those that were more than {pool.TEMPERATURE:g} above its lowest AIC.",
                "Intervals are those of the mixture of the models, whose variances are widened for "
                "the uncertainty of their parameters.",
            ]
        shown = seasons_of(self._data, self._periods).periods
        if unseen := [f"{x:g}" for x in self._periods if x not in shown]:
            notes.append(f"No model has a season of {' or '.join(unseen)}: that takes two cycles.")
        has_logs = any(x.is_log for x in self._members)
        if self._periods and not has_logs and (self._breaks.data.y <= 0).any():
            notes.append("Some values are not positive, which rules out logarithms.")
        if ends_in_jump(self._breaks.data.y, self._breaks.shifts):
            notes.append(
                "The last value is a jump, which may be an outlier or a new level. Forecasts lie "
                "halfway, and their intervals allow for both. If it is an error, make it a gap."
            )
        if self._closing_zeros.any():
            notes.append(
                "Some times of day, weekdays or months are nearly always zero. The models leave "
                "those zeros out, and the forecast for such times is zero."
            )
        if self._has_stopped:
            notes.append(
                "The series has stopped, so forecasts are zero, and bounds allow for more."
            )
        elif self._is_intermittent:
            notes.append(
                "The series is intermittent, so a forecast is zero or else a gamma variable."
            )
        elif self._is_floored:
            notes.append("Forecasts, bounds and paths stop at zero.")
        return notes + [f"No fit of {label!r}. {why}" for label, why in self._failures.items()]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the models, data and estimates as JSON, which `ssdsl.load` reads.

        Parameters
        ----------
        path : str or path
            The file, which keeps what it held until the new one is complete.
        """
        storage.save(self, path)

    def __repr__(self) -> str:
        count = np.count_nonzero(~np.isnan(self._data.y))
        return f"<AutoFit of {len(self._members)} models on {count} observations>"


def _where_open(values: np.ndarray, openings: np.ndarray) -> np.ndarray:
    return np.where(openings == 1, values, openings)


def _quantile(pooled: Pool | Occasional, openings: np.ndarray, q: float) -> np.ndarray:
    return _where_open(pooled.quantile(q), openings)


def _runs(data: Observations, rows: np.ndarray, chosen: np.ndarray) -> str:
    """The times of those `rows` that are `chosen`, with neighbours as one range."""
    at = np.flatnonzero(chosen)
    runs = np.split(rows[at], np.flatnonzero(np.diff(at) > 1) + 1) if len(at) else []
    ends = (dict.fromkeys(data.label(int(run[end])) for end in (0, -1)) for run in runs)
    return listing(" to ".join(pair) for pair in ends).replace("'", "")
