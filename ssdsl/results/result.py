"""`Result`: a model conditioned on data, at given parameters."""

import os
from collections.abc import Callable
from functools import cached_property, partial, wraps
from typing import Any

import numpy as np
import pandas as pd

from ssdsl import data as reading
from ssdsl import storage
from ssdsl.backends import PAST
from ssdsl.errors import ModelError, NotApplicable, require_choice, require_count, require_flag
from ssdsl.methods.bayes.posterior import PosteriorSample
from ssdsl.results import forecasts, labels, news, plots, residuals, responses, simulation
from ssdsl.results.averaging import average, averaged, averaged_plot, representatives, sampled
from ssdsl.results.conditioned import Conditioned
from ssdsl.results.diagnostics import diagnostics
from ssdsl.results.estimate import Estimate
from ssdsl.results.moments import Comparison
from ssdsl.results.signals import horizon_of
from ssdsl.results.state_space import ConditionedStates
from ssdsl.results.summary import Sections, Summary
from ssdsl.results.weights import weights
from ssdsl.symbolic.system import System


class Result:
    """What the data say of a model at fixed parameters. All is computed on demand.

    `Model.condition` gives one, and a `Fit` is one. That of a `Switching` model also has
    `regime_probabilities` and `transition`, and no smoother. That of an `SEM` has `scores`, and
    nothing that needs states. After `Bayes`, estimates and paths are averaged over the draws.
    """

    def __init__(
        self, model: Any, conditioned: Conditioned, sample: PosteriorSample | None = None
    ) -> None:
        self._model, self._conditioned, self._sample = model, conditioned, sample

    @cached_property
    def _draws(self) -> np.ndarray | None:
        """The parameters to average over."""
        return None if self._sample is None else representatives(self._sample.pooled)

    def _at(self, theta: np.ndarray) -> "Result":
        own = self._conditioned
        return Result(self._model, type(own)(own.likelihood, theta, None))

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and name in self._conditioned.extras:
            found = getattr(self._conditioned, name)
            if self._sample is not None and name in self._conditioned.averaged:
                return wraps(found)(partial(self._averaged_extra, name))
            return found
        return object.__getattribute__(self, name)  # for its error

    def _averaged_extra(self, name: str, *args: Any, **options: Any) -> Any:
        return average(self, lambda result: getattr(result, name)(*args, **options))

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._conditioned.extras]

    @property
    def _with_states(self) -> ConditionedStates:
        if not isinstance(self._conditioned, ConditionedStates):
            raise NotApplicable(f"A {self._conditioned.title.lower()} has no states over time.")
        return self._conditioned

    @property
    def model(self) -> Any:
        """The model."""
        return self._model

    @property
    def params(self) -> pd.Series:
        """The values of the free parameters; after `Bayes`, their posterior means."""
        theta = self._conditioned.theta if self._sample is None else self._sample.pooled.mean(0)
        return pd.Series(theta.copy(), list(self._model.parameters), float)

    @property
    def loglike(self) -> float:
        """The log-likelihood, of the kind that `likelihood` names."""
        return self._conditioned.loglike + self._conditioned.log_jacobian

    @property
    def likelihood(self) -> str:
        """Which likelihood this is: "diffuse", "marginal", "profile", or an SEM's "exact" one."""
        return self._conditioned.kind

    @property
    def nobs(self) -> int:
        """The number of observed values."""
        return self._conditioned.nobs

    @property
    def system(self) -> System:
        """The model's system, with the parameters replaced by their values."""
        return self._with_states.system

    def _kind(self, kind: str | None) -> str:
        return self._with_states.usual_kind if kind is None else kind

    @averaged
    def states(self, kind: str | None = None, lag: int | None = None) -> Estimate:
        """The states in each period.

        Parameters
        ----------
        kind : {"smoothed", "filtered", "predicted"}, optional
            Given all the data, those up to the period, or those before it. The default is
            "smoothed", and for a switching model "filtered".
        lag : int, optional
            Smooths each state by the data up to this many periods after it.

        Returns
        -------
        Estimate
            A column for each state.
        """
        kind = "smoothed" if kind is None and lag is not None else self._kind(kind)
        horizon, signals = horizon_of(kind), self._with_states.signals
        if lag is not None:
            if kind != "smoothed":
                raise ModelError(f"`lag` is for smoothed states, not for {kind} ones.")
            horizon = min(require_count("`lag`", lag), signals.data.n_periods)
        rows = signals.period_rows
        return self._of_states(rows, signals.states(rows, horizon), f"{kind.title()} states")

    @averaged
    def revisions(self, at: Any) -> Estimate:
        """The state at one time, as it is estimated then and later: the fixed-point smoother.

        Parameters
        ----------
        at : label
            One of the data's times.

        Returns
        -------
        Estimate
            A row for each time from `at` on, and a column for each state.
        """
        signals, data = self._with_states.signals, self._with_states.data
        period, rows = data.locate(at), signals.period_rows
        unit, fixed = data.row_units(), np.full(len(data.bounds) - 1, -1)
        then = rows[data.period[rows] == period]
        fixed[unit[then]] = then
        rows = rows[(data.period[rows] >= period) & (fixed[unit[rows]] >= 0)]
        found = signals.states(fixed[unit[rows]], data.period[rows] - period)
        return self._of_states(rows, found, f"The state at {at}, as of each later time")

    def _of_states(self, rows: np.ndarray, found: Any, title: str) -> Estimate:
        index, block = self._with_states.data.row_index(rows), self._with_states.structure.block
        return labels.period_estimate(index, found, title, block.states)

    @averaged
    def components(self, kind: str | None = None) -> Estimate:
        """What each component adds to the data, noise included.

        Parameters
        ----------
        kind : {"smoothed", "filtered", "predicted"}, optional
            As in `states`.

        Returns
        -------
        Estimate
            A column for each component, or with several series for each (series, component).
        """
        own, kind = self._with_states, self._kind(kind)
        found = own.signals.components(horizon_of(kind))
        return labels.component_estimate(own.data, own.structure.block, found, kind)

    def weights(self, name: str | tuple[str, str], at: Any) -> Any:
        """The weight of each observation in a smoothed component.

        Parameters
        ----------
        name : str or (str, str)
            The component, or with several series its (series, component).
        at : label
            One of the data's times, or in a panel a (unit, time).

        Returns
        -------
        Series or DataFrame
            Shaped as the data, and 0 at gaps. Where `name` is part of several series, a first level
            of columns says in which.
        """
        return weights(self._with_states, name, at)

    @property
    @averaged
    def coefficients(self) -> pd.DataFrame:
        """Each regression coefficient at the last period, and its standard error given the
        parameters, or over their draws. Where they vary by unit, rows are (unit, coefficient)."""
        return self._with_states.coefficients.copy()

    @averaged
    def coefficient_paths(self, kind: str | None = None) -> Estimate:
        """The regression coefficients over time.

        Parameters
        ----------
        kind : {"smoothed", "filtered", "predicted"}, optional
            As in `states`.

        Returns
        -------
        Estimate
            A column for each coefficient.
        """
        signals, kind = self._with_states.signals, self._kind(kind)
        rows, names = signals.period_rows, self._with_states.structure.block.coefficients
        found = signals.linear("coefficients", len(names), rows, horizon_of(kind))
        title = f"{kind.title()} coefficients"
        return labels.period_estimate(signals.data.row_index(rows), found, title, names)

    @averaged
    def predict(self) -> Estimate:
        """Each observation given those of earlier periods."""
        signals = self._with_states.signals
        return self._of_series(signals.series("Z", signals.rows, PAST), "One-step predictions")

    @averaged
    def interpolate(self) -> Estimate:
        """The series given all the data: gaps are filled, and aggregates are split."""
        return self._of_series(self._with_states.signals.interpolated(), "Interpolated values")

    def _of_series(self, found: Any, title: str) -> Estimate:
        data = self._with_states.data
        return labels.series_estimate(data, found, title, labels.observed(data))

    @averaged
    def forecast(
        self, steps: int, exog: Any = None, *, cumulative: bool = False, given: Any = None
    ) -> Estimate:
        """The series in the periods after the data.

        Parameters
        ----------
        steps : int
            How many periods.
        exog : DataFrame, Series or array, optional
            Their inputs, unless the model's regressors run on that far. With repeated data its
            rows are the items to value.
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
        own, future = self._with_states, self._future(steps, exog)
        if given is not None:
            if require_flag("`cumulative`", cumulative):
                raise ModelError("A scenario has no running totals. Sum its means instead.")
            own.require_smoother("A scenario")
            future = reading.scenario(own.data, future, given)
            return news.scenario(own, future, labels.lead_in(own.data, steps))
        if require_flag("`cumulative`", cumulative):
            return own.totals(future)
        return self._forecast(future, labels.lead_in(own.parts[-1], steps))

    def _future(self, steps: int, exog: Any) -> reading.Observations:
        own = self._with_states
        return reading.future(own.parts[-1], steps, exog, own.structure.recipes.values())

    @averaged
    def _forecast(self, future: reading.Observations, past: Any = None) -> Estimate:
        return labels.series_estimate(future, self._with_states.forecast(future), "Forecast", past)

    @sampled
    def sample_forecasts(
        self, steps: int, draws: int, exog: Any = None, seed: Any = None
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
        return forecasts.sample(future, partial(self._with_states.paths, future), draws, seed)

    @averaged
    def nowcast(self, series: str, at: Any, exog: Any = None) -> Estimate:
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
        return news.nowcast(self._with_states, series, at, exog)

    def news(self, data: Any, series: str, at: Any, exog: Any = None) -> pd.DataFrame:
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
        own = self._with_states
        own.require_smoother("News")
        vintage = self.model._read(reading.with_roles(data, own.data))[1]
        table = self._averaged(lambda x: news.news(x._with_states, vintage, series, at, exog))
        return news.labelled(table)

    def impulse_responses(self, steps: int, orthogonal: bool = True) -> Estimate:
        """The effect of each state disturbance on each series, then and later.

        Parameters
        ----------
        steps : int
            How many periods after the shock.
        orthogonal : bool
            Whether the shocks are uncorrelated and of one standard deviation, by Cholesky's factor
            in the states' order. Otherwise each is of size 1, with the others at 0.

        Returns
        -------
        Estimate
            With rows 0 … `steps` and columns (shock, series). A shock is named by the first state
            that it enters. A Fit's `var` is by the delta method, or over the draws of `Bayes`.
        """
        found = self._averaged(
            lambda x: responses.impulse_responses(x._with_states, steps, orthogonal, x._doubt)
        )
        return responses.Responses.of(found)

    def _averaged(self, function: Callable[["Result"], Any]) -> Any:
        return function(self) if self._draws is None else average(self, function)

    def _doubt(self) -> tuple[np.ndarray, np.ndarray]:
        """The parameters' covariance, and which of them are not identified."""
        return np.zeros((0, 0)), np.zeros(0, bool)

    def variance_decomposition(self, steps: int) -> pd.DataFrame:
        """Each orthogonal shock's share of the variance of a forecast from a known state.

        Parameters
        ----------
        steps : int
            The longest horizon.

        Returns
        -------
        DataFrame
            With rows 1 … `steps` and columns (series, shock), among them any measurement `noise`.
            `plot()` stacks them.
        """
        found = self._averaged(lambda x: responses.variance_decomposition(x._with_states, steps))
        return responses.VarianceShares(found)

    def residuals(self, kind: str = "standardized") -> Any:
        """The one-step errors, or the smoothed disturbances.

        Parameters
        ----------
        kind : {"standardized", "raw", "symmetric", "auxiliary"}
            "symmetric" standardises a period's errors together, by F^-½. "auxiliary" gives a column
            for each smoothed disturbance, in which outliers and breaks stand out.

        Returns
        -------
        Series or DataFrame
            NaN where an observation is missing or in the diffuse phase.
        """
        require_choice("kind of residual", kind, residuals.KINDS)
        data, found = self._with_states.data, getattr(residuals, kind)(self._with_states.signals)
        if kind != "auxiliary":
            return labels.by_observation(data, found)
        values = np.array(list(found.values())).reshape(len(found), len(data.y)).T
        return labels.by_observation(data, values, list(found))

    def diagnostics(self, kind: str = "standardized") -> pd.DataFrame:
        """Tests of the residuals for serial correlation, normality and constant variance.

        Parameters
        ----------
        kind : {"standardized", "raw", "symmetric"}
            The residuals to test.

        Returns
        -------
        DataFrame
            A `statistic` and a `p_value` for each test, by series where there are several.
        """
        return diagnostics(self._with_states.signals, kind)

    def autocovariances(self, lags: int) -> pd.DataFrame:
        """The autocovariances that the model implies, beside those of the differenced data.

        Parameters
        ----------
        lags : int
            The last lag.

        Returns
        -------
        DataFrame
            By lag, or for several series by (lag, series, lagged): `implied`, `sample`, and the
            sample's `std_error` by Bartlett's formula under the model.
        """
        return Comparison(self._with_states.signals, self._conditioned.theta).frame(lags)

    @sampled
    def sample_states(self, draws: int, seed: Any = None) -> np.ndarray:
        """Paths of the states from the smoothing distribution.

        Parameters
        ----------
        draws : int
            How many paths.
        seed : int or numpy.random.Generator, optional
            The source of randomness.

        Returns
        -------
        ndarray
            Of shape (draws, periods, states).
        """
        draws, rng = require_count("`draws`", draws, 1), simulation.generator(seed)
        return simulation.smoothed_draws(self._with_states.signals, draws, rng)

    def update(self, data: Any) -> "Result":
        """The result with later observations added, at the same parameters or draws.

        Parameters
        ----------
        data : Series, DataFrame, array or Data
            The observations that follow, in the form of the first. They may also fill gaps in
            earlier periods, and repeat known values, but not change them.

        Returns
        -------
        Result
        """
        own = self._with_states
        try:
            return self._extended(reading.later(own.parts[-1], data))
        except reading.NotLater:
            if own.parts[-1].repeated:
                raise
        return Result(self.model, own.filled(data), self._sample)

    def _extended(self, later: reading.Observations) -> "Result":
        return Result(self.model, self._with_states.extended(later), self._sample)

    def _on(self, data: reading.Observations) -> "Result":
        """The result of other data, at the same parameters."""
        own = self._with_states
        return Result(self.model, type(own)(own.likelihood.on(data), own.theta, None), self._sample)

    def summary(self) -> Summary:
        """Estimates, criteria and checks, which print as text and as HTML."""
        sections = Sections()
        self._conditioned.describe_data(sections)
        title = self._describe_parameters(sections)
        with sections.attempt("likelihood, coefficients or diagnostics"):
            self._describe_likelihood(sections)
            self._conditioned.describe_findings(self, sections)
        return Summary(title, sections.facts, sections.tables, tuple(sections.notes))

    def _describe_parameters(self, sections: Sections) -> str:
        """Gives the summary's title."""
        sections.tables["Parameters"] = self.params.to_frame("value")
        return f"{self._conditioned.title} at given parameters"

    def _describe_likelihood(self, sections: Sections) -> None:
        sections.facts["Log-likelihood"] = f"{self.loglike:.3f} ({self.likelihood})"

    def plot(self) -> Any:
        """A matplotlib Figure of the data and their smoothed components, or their regimes."""
        return self._conditioned.plot() if self._draws is None else averaged_plot(self)

    def plot_diagnostics(self) -> Any:
        """A matplotlib Figure of the residuals: over time, their density, QQ plot, correlogram."""
        return plots.diagnostics(self._with_states.signals)

    def plot_moments(self) -> Any:
        """A matplotlib Figure of the implied against the sample autocovariances, with bands, and
        of the spectrum against the periodogram."""
        return plots.moments(Comparison(self._with_states.signals, self._conditioned.theta))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the model, data and estimates as JSON, which `ssdsl.load` reads.

        Parameters
        ----------
        path : str or path
            The file, which keeps what it held until the new one is complete.
        """
        storage.save(self, path)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self.model._in_brief()} on {self.nobs} observations>"
