"""`Result`: a model conditioned on data, at given parameters."""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import attrs
import numpy as np
import pandas as pd

from ssdsl import storage
from ssdsl.backends import PAST
from ssdsl.backends.system import Normal
from ssdsl.data import DataLike, Label, Observations, boxcox
from ssdsl.errors import ModelError, NotApplicable, held_warnings, require_count
from ssdsl.methods.bayes.posterior import PosteriorSample
from ssdsl.posteriors import residuals, simulation
from ssdsl.posteriors.combinations import Combination
from ssdsl.posteriors.conditioned import Conditioned, ConditionedStates
from ssdsl.posteriors.mixtures import at_each, mixed_moments
from ssdsl.posteriors.resampling import Sample
from ssdsl.posteriors.residuals import ResidualKind, TestedResidual
from ssdsl.posteriors.signals import EstimateKind, Signals, horizon_of
from ssdsl.posteriors.simulation import Seed
from ssdsl.results import labels, levels, plots
from ssdsl.results.ahead import LookingAhead
from ssdsl.results.averaging import ModelType, averaged
from ssdsl.results.estimate import Estimate, SeriesOrFrame
from ssdsl.results.shocks import TracingShocks
from ssdsl.results.stream import Stream, stream_after
from ssdsl.results.summary import Sections, Summary, estimates_table
from ssdsl.symbolic.system import System
from ssdsl.symbolic.text.arithmetic import Expression

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result(LookingAhead[ModelType], TracingShocks[ModelType]):
    """What the data say of a model at fixed parameters. All is computed on demand.

    `Model.condition` gives one, and a `Fit` is one. The result of a `Switching` model also has
    `regime_probabilities` and `transition`. The result of an `SEM` has `scores`,
    and nothing that needs states. After `Bayes` or `bootstrap`, estimates and paths are averaged
    over the draws.
    """

    def _with(self, conditioned: Conditioned, sample: Sample | None) -> Result[ModelType]:
        """Another result of this model, of the class that suits it."""
        return self._model._result_class(self._model, conditioned, sample)

    @property
    def model(self) -> ModelType:
        """The model."""
        return self._model

    @property
    def params(self) -> pd.Series:
        """The values of the free parameters; after `Bayes`, their posterior means."""
        theta = self._conditioned.theta
        if isinstance(self._sample, PosteriorSample):
            theta = self._sample.pooled.mean(axis=0)
        return self._by_parameter(theta)

    def _by_parameter(self, values: np.ndarray) -> pd.Series:
        names = labels.index_of(self._model.parameters)
        return pd.Series(np.array(values, float), names, copy=False)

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

    @property
    def effective_draws(self) -> float:
        """The effective sample size of importance sampling: 1 / Σ w² for weights that sum to 1."""
        return self._conditioned.effective_draws

    def _kind(self, kind: EstimateKind | None) -> EstimateKind:
        return self._with_states.default_kind if kind is None else kind

    @averaged
    def states(self, kind: EstimateKind | None = None, lag: int | None = None) -> Estimate:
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
    def revisions(self, at: Label) -> Estimate:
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
        rows, moments = self._with_states.signals.revisions(self._with_states.data.locate(at))
        return self._of_states(rows, moments, f"The state at {at}, as of each later time")

    def _of_states(self, rows: np.ndarray, moments: Normal, title: str) -> Estimate:
        index, block = self._with_states.data.row_index(rows), self._with_states.structure.block
        return labels.period_estimate(index, moments, title, block.output_names)

    @averaged
    def components(self, kind: EstimateKind | None = None) -> Estimate:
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
        states, kind = self._with_states, self._kind(kind)
        effects = states.signals.components(horizon_of(kind))
        return labels.component_estimate(states.data, states.structure.block, effects, kind)

    def signal(self, expression: Expression, kind: EstimateKind = "smoothed") -> Estimate:
        """Anything that is linear in the series, components and states, and in their lags.

        Parameters
        ----------
        expression : str
            Such as "y - seasonal" or "trend.level - trend.level[-4]". One series is `y`, and has
            its noise at a gap. Among several, a component is written in backticks, as `level[a]`.
            All are on the scale of any transform.
        kind : {"smoothed", "filtered", "predicted"}
            Given all the data, those up to the period, or those before it.

        Returns
        -------
        Estimate
            Over time. It is NaN where a lag lies before the data.
        """
        return self._signal(Combination(self._with_states.signals, expression), kind)

    @averaged
    def _signal(self, combination: Combination, kind: EstimateKind) -> Estimate:
        states = self._with_states
        moments = combination.moments(states.signals, states.likelihood, horizon_of(kind))
        named = attrs.evolve(states.data, series=(combination.text,))
        return labels.observation_estimate(named, moments, f"{kind.title()} signal")

    def weights(self, name: str | tuple[str, str], at: Label) -> SeriesOrFrame:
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
        data, weights = self._with_states.data, self._with_states.weights(name, at)
        by_series = {series: labels.by_observation(data, x) for series, x in weights.items()}
        if len(by_series) == 1:
            return by_series.popitem()[1]
        return pd.concat(by_series, axis=1, names=["component of", "series"])

    @property
    @averaged
    def coefficients(self) -> pd.DataFrame:
        """Each regression coefficient at the last period, and its standard error given the
        parameters, or over their draws. Where they vary by unit, rows are (unit, coefficient)."""
        states, index = self._with_states, list(self._with_states.structure.block.coefficients)
        if states.coefficients_vary_by_unit:
            index = pd.MultiIndex.from_product([states.data.units, index])
        mean, var = states.coefficients
        return pd.DataFrame({"estimate": mean.flatten(), "std_error": np.sqrt(var.ravel())}, index)

    @averaged
    def coefficient_paths(self, kind: EstimateKind | None = None) -> Estimate:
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
        moments = signals.linear("coefficients", len(names), rows, horizon_of(kind))
        title = f"{kind.title()} coefficients"
        return labels.period_estimate(signals.data.row_index(rows), moments, title, names)

    @averaged
    def random_effects(self, name: str) -> Estimate:
        """The draws of a `RandomEffect`, given all the data.

        Parameters
        ----------
        name : str
            The term's name.

        Returns
        -------
        Estimate
            By level, or without `by` by unit; with columns for correlated effects or several
            series. Variances allow for the coefficients' errors. `plot()` draws them in order.
        """
        return levels.random_effects(self._with_states, name)

    @property
    def unit_params(self) -> Estimate:
        """The parameters that `vary`, on their own scale, with a row for each unit, given the data.
        `plot()` draws them in order."""
        return levels.unit_params(self._with_states)

    def predict(self, rows: DataLike | None = None) -> Estimate:
        """Each observation given those of earlier periods, or any `rows` given all the data.

        Parameters
        ----------
        rows : DataFrame, optional
            Inputs and levels, for a model in which nothing moves in time. A level or unit that
            the data lack has a new draw.

        Returns
        -------
        Estimate
            Of the series, noise included; on the index of the `rows`.
        """
        if rows is None:
            return self._one_step_predictions()
        return self._predictions(levels.rows_to_predict(self._with_states, rows))

    @averaged
    def _predictions(self, rows: Observations) -> Estimate:
        in_any_order = attrs.evolve(rows, layout=attrs.evolve(rows.layout, repeated=True))
        predicted = self._with_states.forecast(rows)
        return labels.series_estimate(in_any_order, predicted, "Predictions", None)

    @averaged
    def _one_step_predictions(self) -> Estimate:
        signals = self._with_states.signals
        return self._of_series(signals.series("Z", signals.rows, PAST), "One-step predictions")

    @averaged
    def interpolate(self) -> Estimate:
        """The series given all the data: gaps are filled, and aggregates are split."""
        return self._of_series(self._with_states.signals.interpolated(), "Interpolated values")

    def _of_series(self, predicted: Normal, title: str) -> Estimate:
        data = self._with_states.data
        return labels.series_estimate(data, predicted, title, partial(labels.observed, data))

    def residuals(self, kind: ResidualKind = "standardized") -> SeriesOrFrame:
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
        states, data = self._with_states, self._with_states.data
        if kind != "auxiliary":
            return labels.by_observation(data, residuals.of_observations(states, kind))
        by_name = residuals.auxiliary(states.signals)
        values = np.array(list(by_name.values())).reshape(len(by_name), len(data.y)).T
        return labels.by_observation(data, values, list(by_name))

    def diagnostics(self, kind: TestedResidual = "standardized") -> pd.DataFrame:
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
        series, index = self._with_states.data.series, pd.Index(residuals.TESTS)
        rows = residuals.diagnostics(self._with_states, kind)
        if len(series) > 1:
            index = pd.MultiIndex.from_product([series, index], names=["series", "test"])
        return pd.DataFrame(rows, index, ["statistic", "p_value"], float)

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
        comparison = self._with_states.moment_comparison()
        values = np.reshape(comparison.autocovariances(lags), (3, -1)).T
        index, series = pd.RangeIndex(lags + 1, name="lag"), comparison.series
        if len(series) > 1:
            index = pd.MultiIndex.from_product(
                [index, series, series], names=["lag", "series", "lagged"]
            )
        return pd.DataFrame(values, index, ["implied", "sample", "std_error"])

    def plot_diagnostics(self) -> Figure:
        """A matplotlib Figure of the residuals: over time, their density, QQ plot, correlogram."""
        return plots.diagnostics(self._with_states.signals)

    def plot_moments(self) -> Figure:
        """A matplotlib Figure of the implied against the sample autocovariances, with bands, and
        of the spectrum against the periodogram."""
        return plots.moments(self._with_states.moment_comparison())

    def sample_states(self, draws: int, seed: Seed = None) -> np.ndarray:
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

        def paths(states: ConditionedStates, count: int, rng: np.random.Generator) -> np.ndarray:
            return simulation.smoothed_draws(states.signals, count, rng)

        return self._sampled(paths, draws, seed)

    def simulate(self, seed: Seed = None) -> SeriesOrFrame:
        """New data from the model, with the old index, inputs and gaps.

        Coefficients and other diffuse first states take their estimates. All that the model gives
        a distribution, such as a stationary first state or a random effect, is drawn anew.

        Parameters
        ----------
        seed : int or numpy.random.Generator, optional
            Makes the draw repeat.

        Returns
        -------
        Series or DataFrame
        """
        rng, states = simulation.generator(seed), self._with_states
        if isinstance(self._sample, PosteriorSample):
            states = states.at(rng.choice(self._sample.pooled))
        y = boxcox.inverse(states.simulated(rng), states.structure.power)
        return labels.by_observation(states.data, y)

    def update(self, data: DataLike) -> Result[ModelType]:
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
        states = self._with_states.updated(data)
        structure, latest = states.structure, states.parts[-1]
        calendar = structure.droppable & structure.timed.keys() if structure.dropped else ()
        if any(latest.input(name).any() for name in calendar):  # perhaps a holiday's first time
            return self._carried_to(states.data)
        return self._with(states, self._sample)

    def stream(self) -> Stream:
        """A filter that goes on from the end of the data, a `step` at a time.

        Returns
        -------
        Stream
            With `step`, `forecast`, the `loglike` of all the data, and the filtered state's `mean`
            and `cov`. Its time and memory do not grow with the data.
        """
        if self._draws is not None:
            raise ModelError(
                "A stream runs at one value of the parameters, not at their draws. Use "
                "fit.model.condition(data, fit.params).stream()."
            )
        return stream_after(self._with_states, self.loglike)

    def _on(self, data: Observations) -> Result[ModelType]:
        """The result of other data, at the same parameters."""
        return self._with(self._with_states.on(data), self._sample)

    def _carried_to(self, data: Observations) -> Result[ModelType]:
        """As `_on`, but a coefficient that was left out comes back if these data determine it."""
        states = self._with_states
        if states.structure.dropped:
            with held_warnings():  # the fit has given them
                model, likelihood = self._model._likelihood(
                    data, states._first.backend, states.kind
                )
            if model.parameters == self._model.parameters:
                conditioned = model._conditioned(likelihood, states.theta, None)
                return model._result_class(model, conditioned, self._sample)
        return self._on(data)

    def summary(self) -> Summary:
        """Estimates, criteria and checks, which print as text and as HTML."""
        sections = Sections()
        with sections.attempt("description of the data"):
            sections.facts.update(self._conditioned.facts())
        title = self._describe_parameters(sections)
        with sections.attempt("likelihood, coefficients or diagnostics"):
            self._describe_likelihood(sections)
            self._describe_findings(sections)
        return Summary(title, sections.facts, sections.tables, tuple(sections.notes))

    def _describe_parameters(self, sections: Sections) -> str:
        """Adds the table of parameters, and gives the summary's title."""
        sections.tables["Parameters"] = self.params.to_frame("value")
        return f"{self._conditioned.title} at given parameters"

    def _describe_likelihood(self, sections: Sections) -> None:
        sections.facts["Log-likelihood"] = f"{self.loglike:.3f} ({self.likelihood})"

    def _describe_findings(self, sections: Sections) -> None:
        """Adds the tables and notes that follow the parameters."""
        sections.notes += self._conditioned.warnings()
        if (states := self._conditioned.over_time) is None:
            return
        if states.structure.block.coefficients:
            with sections.attempt("coefficients"):
                table, note = self.coefficients, "Coefficients are those of the last period"
                if self._draws is None:
                    table = estimates_table(table.estimate, table.std_error)
                    note += "; their errors take the parameters as known"
                sections.tables["Coefficients"] = table
                sections.notes.append(f"{note}.")
        sections.facts.update(levels.level_counts(states))
        if not levels.has_row_order(states.structure.block):
            return
        with sections.attempt("diagnostics"):
            sections.tables["Diagnostics"] = tests = self.diagnostics()
            if tests.statistic.isna().any():
                sections.notes.append(
                    f"A test is left out where a series has under {residuals.FEWEST} residuals, or "
                    "where no unit has them in two periods."
                )

    def plot(self) -> Figure:
        """A matplotlib Figure of the data and their smoothed components, or their regimes."""
        if (states := self._conditioned.over_time) is None:
            raise NotApplicable(f"A {self._conditioned.title.lower()} has no plot.")

        def moments(ask: Callable[[Signals], Normal]) -> Normal:
            if self._draws is None:
                return ask(states.signals)
            return mixed_moments(at_each(self._draws, lambda theta: ask(states.at(theta).signals)))

        return plots.components(states.data, states.structure.block, moments)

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
