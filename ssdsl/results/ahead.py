"""The part of a `Result` that looks past its data: forecasts, nowcasts, news and effects."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

from ssdsl import data as reading
from ssdsl.data import DataLike, Label, Observations
from ssdsl.data.tables.table import TableLike
from ssdsl.errors import ModelError, require_flag
from ssdsl.posteriors import effects, forecasts, news
from ssdsl.posteriors.conditioned import ConditionedStates
from ssdsl.posteriors.forecasts import transformed_back
from ssdsl.posteriors.simulation import Seed
from ssdsl.results import labels
from ssdsl.results.averaging import ModelType, ResultBase, averaged
from ssdsl.results.effect import Effect, effect_of
from ssdsl.results.estimate import Estimate, Shown, estimate_of

TOTALS_TITLE = "Forecast of running totals"


class LookingAhead(ResultBase[ModelType]):
    """What a result says of later periods and later data."""

    @averaged
    def forecast(
        self,
        steps: int,
        exog: TableLike | None = None,
        *,
        cumulative: bool = False,
        given: DataLike | None = None,
    ) -> Estimate:
        """The series in the periods after the data.

        Parameters
        ----------
        steps : int
            How many periods.
        exog : DataFrame, Series or array, optional
            Their inputs, unless the model's regressors run on that far. Lags of the series itself
            are fed back, unless they are given here. With repeated data its rows are the items
            to value.
        cumulative : bool
            Whether to give the running totals from the first step on.
        given : DataFrame, Series or mapping, optional
            A scenario: some future values of the series, with their spans, as `update` would
            read them. NaN leaves a value open.

        Returns
        -------
        Estimate
            On the continued time index.
        """
        states, future = self._with_states, self._future(steps, exog)
        if require_flag("`cumulative`", cumulative):
            if given is not None:
                raise ModelError("A scenario has no running totals. Sum its means instead.")
            forecasts.require_one_row_a_period(future)
            return labels.observation_estimate(future, states.totals(future), TOTALS_TITLE)
        if given is None:
            return self._forecast(future, partial(labels.lead_in, states.parts[-1], steps))
        states.require_smoother("A scenario")
        future = reading.scenario(states.data, future, given)
        scenario, past = news.scenario(states, future), partial(labels.lead_in, states.data, steps)
        return labels.observation_estimate(future, scenario, "Scenario", observed=past)

    @property
    def _has_normal_forecasts(self) -> bool:
        """Whether forecasts on the model's scale have the quantiles of a normal distribution."""
        states = self._with_states
        return self._draws is None and states.has_normal_forecasts and not states.own_lags

    def _future(self, steps: int, exog: TableLike | None) -> Observations:
        states = self._with_states
        return reading.future(states.parts[-1], steps, exog, states.structure.recipes.values())

    @averaged
    def _forecast(self, future: Observations, past: Shown = None) -> Estimate:
        forecast = transformed_back(future, self._with_states.forecast(future))
        return labels.series_estimate(future, forecast, "Forecast", past)

    def sample_forecasts(
        self, steps: int, draws: int, exog: TableLike | None = None, seed: Seed = None
    ) -> np.ndarray:
        """Joint paths of the series in the periods after the data, in the data's units.

        Parameters
        ----------
        steps, exog
            As in `forecast`.
        draws : int
            How many paths.
        seed : int or numpy.random.Generator, optional
            The source of randomness.

        Returns
        -------
        ndarray
            Of shape (draws, steps), with a last axis for several series. For a panel or repeated
            data, the second axis has the rows of `forecast`.
        """
        future = self._future(steps, exog)

        def paths(states: ConditionedStates, count: int, rng: np.random.Generator) -> np.ndarray:
            return labels.sample_paths(future, partial(states.paths, future), count, rng)

        return self._sampled(paths, draws, seed)

    @averaged
    def nowcast(self, series: str, at: Label, exog: TableLike | None = None) -> Estimate:
        """One observation, past or future, with its span, given all the data.

        Parameters
        ----------
        series : str
            Its series.
        at : label
            Its time; in a panel, (unit, time). A longer period, such as "2024Q1" among months,
            stands for its last.
        exog : DataFrame, Series or array, optional
            The inputs up to a future time, as in `forecast`.

        Returns
        -------
        Estimate
            Of one row.
        """
        data, rows, moments = news.nowcast(self._with_states, series, at, exog)
        mean = pd.Series(moments.mean, data.row_index(rows), name=series)
        return estimate_of(mean, moments, "Nowcast")

    def news(
        self, data: DataLike, series: str, at: Label, exog: TableLike | None = None
    ) -> pd.DataFrame:
        """Why a nowcast moves on a later vintage of the data, at the same parameters.

        Parameters
        ----------
        data : Series, DataFrame, array or Data
            The whole vintage, in the form of the first data.
        series, at, exog
            As in `nowcast`.

        Returns
        -------
        DataFrame
            By (time, series) of each changed cell: its `kind`, "revised" or "new", and `observed`,
            `expected`, `weight` and `impact`. Revisions come first, and expect the old value. The
            impacts sum to the change, and `plot()` draws them.
        """
        states = self._with_states
        states.require_smoother("News")
        vintage = self._model._observations(reading.with_roles(data, states.data))
        table = self._impacts(vintage, series, at, exog)
        table.insert(0, "kind", np.where(table.pop("is_new") > 0, "new", "revised"))
        return labels.News(table)

    @averaged
    def _impacts(
        self, vintage: Observations, series: str, at: Label, exog: TableLike | None
    ) -> pd.DataFrame:
        return labels.impact_table(news.impacts(self._with_states, vintage, series, at, exog))

    def effect(self, data: DataLike, exog: TableLike | None = None) -> Effect:
        """Later observations against their forecast: the effect of an event after the data's end.

        A Fit's forecast is averaged over its draws, or else over the likelihood with a prior that
        is flat in standard deviations, so that its intervals hold their level.

        Parameters
        ----------
        data : Series, DataFrame, array or Data
            The observations that follow, as `update` would read them.
        exog : DataFrame, Series or array, optional
            Their inputs, unless `data` has them or the model's regressors run on that far.

        Returns
        -------
        Effect
            With `pointwise`, `cumulative`, `relative`, `p_value`, `summary()` and `plot()`.
        """
        states = self._with_states
        (later, future), (draws, how) = effects.later_rows(states, data, exog), self._uncertain()
        expected = effects.counterfactual(states, later, future, draws)
        return effect_of(states.parts[-1], later, expected, how)
