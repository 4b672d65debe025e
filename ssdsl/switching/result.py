"""`SwitchingResult` and `SwitchingFit`: a switching model conditioned on data."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssdsl import data as reading
from ssdsl.backends.kalman.beliefs import Belief, Run
from ssdsl.data import Observations, join
from ssdsl.errors import ModelError, require_count
from ssdsl.estimation import covariance
from ssdsl.estimation.chart import Chart
from ssdsl.methods.method import Optimum
from ssdsl.results import labels
from ssdsl.results.common import Conditioned, Estimated
from ssdsl.results.estimate import Estimate
from ssdsl.results.inference import ALL, PAST, Normal, horizon_of
from ssdsl.switching import search
from ssdsl.switching.filtering import Filter

_NO_SMOOTHER = (
    "A switching model has no smoother. Use kind='filtered' or 'predicted', or "
    "regime_probabilities(lag=1) for one period of hindsight."
)


class _Ending(NamedTuple):
    """The filter at the end of the data, and their diffuse log-likelihood."""

    belief: Belief
    loglike: float


class SwitchingResult(Conditioned):
    """What the data say of the regimes and states at fixed parameters, as of each period.

    Estimates are the means and variances of mixtures over the regimes. `parts` holds the first
    observations and then each update, and `theta` the values of `model.parameters`.
    """

    def __init__(
        self,
        model: Any,
        parts: Sequence[Observations],
        theta: np.ndarray,
        likelihood: str | None = None,
    ) -> None:
        self._model, self._parts, self._theta = model, tuple(parts), np.array(theta, float)
        self._kind: str = model._likelihood(likelihood)

    @property
    def params(self) -> pd.Series:
        """The values of the free parameters."""
        return pd.Series(self._theta.copy(), list(self._model.parameters), float)

    @property
    def loglike(self) -> float:
        """The log-likelihood, of the kind that `likelihood` names."""
        if self._kind == "diffuse":
            return self._ending.loglike
        return self._ending.loglike + self._filter.correction(self._theta, self._kind)

    @property
    def likelihood(self) -> str:
        """Which likelihood this is: "diffuse" or "marginal"."""
        return self._kind

    @property
    def transition(self) -> pd.DataFrame:
        """The transition matrix, a row for each previous regime. An adaptive one is as learnt
        by the last period, and in a panel has rows (unit, regime)."""
        scheme, matrices = self._model._scheme, np.exp(self._ending.belief.log_R)
        regimes = pd.Index(scheme.labels, tupleize_cols=False)
        if not scheme.adaptive or self._parts[0].units is None:
            return pd.DataFrame(matrices[0], regimes, regimes)
        index = pd.MultiIndex.from_product([self._data.units, regimes])
        return pd.DataFrame(np.vstack(matrices), index, regimes)

    @cached_property
    def _data(self) -> Observations:
        return self._parts[0] if len(self._parts) == 1 else join(self._parts)

    @cached_property
    def _filter(self) -> Filter:
        return Filter(self._model._scheme, self._data)

    @cached_property
    def _run(self) -> Run:
        return self._filter.run(self._theta)

    @cached_property
    def _ending(self) -> _Ending:
        return _Ending(self._run.ending, float(self._run.history.loglike.sum()))

    @cached_property
    def _period_rows(self) -> np.ndarray:
        return np.flatnonzero(self._data.opens_period())

    def regime_probabilities(self, lag: int = 0) -> pd.DataFrame:
        """The probability of each regime in each period, given the data up to it. With `lag=1`
        a row also uses the next period, if there is one, which tells a shift from an outlier."""
        if require_count("`lag`", lag) > 1:
            raise ModelError(f"`lag` must be 0 or 1, not {lag}: the filter keeps two periods.")
        history = self._run.history
        found = history.filtered.copy()
        if lag:
            lasts = self._filter.lowered.stream.chains[1:] - 1
            found[:-1], found[lasts] = history.previous[1:], history.filtered[lasts]
        regimes = pd.Index(self._model._scheme.labels, tupleize_cols=False)
        found /= found.sum(axis=1, keepdims=True)
        return pd.DataFrame(found, self._data.row_index(self._period_rows), regimes)

    def states(self, kind: str = "filtered", lag: int | None = None) -> Estimate:
        """The states, "filtered" or "predicted"."""
        if lag is not None:
            raise ModelError(_NO_SMOOTHER)
        return self._by_period("states", self._model._scheme.base.block.states, kind)

    def coefficient_paths(self, kind: str = "filtered") -> Estimate:
        """The regression coefficients over time, "filtered" or "predicted"."""
        return self._by_period("coefficients", self._model._scheme.base.block.coefficients, kind)

    def _by_period(self, matrix: str, names: Sequence[str], kind: str) -> Estimate:
        horizon, rows = _horizon(kind), self._period_rows
        found = self._filter.mixture(
            self._theta, horizon, rows, lambda one: one.linear(matrix, len(names), rows, horizon)
        )
        index = self._data.row_index(rows)
        return labels.period_estimate(index, found, f"{kind.title()} {matrix}", names)

    def components(self, kind: str = "filtered") -> Estimate:
        """What each component adds to the data, noise included: "filtered" or "predicted"."""
        horizon, data, block = _horizon(kind), self._data, self._model._scheme.base.block
        rows = np.arange(len(data.y))
        found = self._filter.mixture(self._theta, horizon, rows, lambda one: one.effects(horizon))
        return labels.component_estimate(data, block, found, kind)

    def predict(self) -> Estimate:
        """Each observation given those of earlier periods."""
        found = self._series(self._filter, "Z", np.arange(len(self._data.y)))
        seen = labels.observed(self._data)
        return labels.observation_estimate(self._data, found, "One-step predictions", observed=seen)

    def forecast(self, steps: int, exog: Any = None) -> Estimate:
        """The next `steps` periods. `exog` gives their inputs, unless the model's regressors
        run on that far. With repeated data its rows are the items to value."""
        scheme = self._model._scheme
        future = reading.future(self._parts[-1], steps, exog, scheme.base.recipes.values())
        if self._resumes(future):
            filter, rows = Filter(scheme, future, self._ending.belief), np.arange(len(future.y))
        else:
            filter = Filter(scheme, whole := join((self._data, future)))
            rows = np.flatnonzero(whole.period > self._data.extent()[1, whole.row_units()])
        found, seen = self._series(filter, "signal", rows), labels.lead_in(self._parts[-1], steps)
        return labels.observation_estimate(future, found, "Forecast", observed=seen)

    def _series(self, filter: Filter, matrix: str, rows: np.ndarray) -> Normal:
        return filter.mixture(self._theta, PAST, rows, lambda one: one.series(matrix, rows, PAST))

    def update(self, data: Any) -> "SwitchingResult":
        """The result with later observations added, at the same parameters."""
        later = reading.later(self._parts[-1], data)
        result = SwitchingResult(self._model, (*self._parts, later), self._theta, self._kind)
        if self._resumes(later):
            run = Filter(self._model._scheme, later, self._ending.belief).run(self._theta)
            loglike = self._ending.loglike + float(run.history.loglike.sum())
            result._ending = _Ending(run.ending, loglike)
        elif later.span is not None:
            result._data  # noqa: B018 (a span that reaches a missing input is refused now)
        return result

    def _resumes(self, later: Observations) -> bool:
        """Spans and new units change the system, so the filter has to begin again."""
        return later.span is None and len(later.bounds) - 1 == len(self._ending.belief.log_p)

    def summary(self) -> Any:
        """Estimates, criteria and the share of each regime, which print as text and as HTML."""
        from ssdsl.switching.report import summary

        return summary(self)

    def plot(self) -> Any:
        """A matplotlib Figure of the data, and of each regime's probability with `lag=1`."""
        from ssdsl.switching.report import plot

        return plot(self)


class SwitchingFit(SwitchingResult, Estimated):
    """A `SwitchingResult` at estimated parameters, with their uncertainty."""

    def __init__(
        self,
        model: Any,
        parts: Sequence[Observations],
        optimum: Optimum,
        likelihood: str | None = None,
    ) -> None:
        super().__init__(model, parts, optimum.theta, likelihood)
        self._optimum = optimum

    def _new_covariance(self, kind: str) -> covariance.Covariance:
        unit = next(search.first_guesses(self._filter, {})).unit
        chart = Chart(self._model._scheme.space, unit, rooted=False)
        objective = search.Objective(self._filter, self._kind, unit)
        return covariance.covariance(
            kind, self._theta, chart, objective.score, objective.contributions
        )

    @property
    def _n_estimated(self) -> int:
        return len(self._theta) + int(self._run.history.spent.sum())


def _horizon(kind: str) -> int:
    if (horizon := horizon_of(kind)) is ALL:
        raise ModelError(_NO_SMOOTHER)
    return horizon
