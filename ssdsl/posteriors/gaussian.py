"""A Gaussian state space model at fixed parameters: what its linearity gives in closed form."""

import numpy as np

from ssdsl.backends import StatePosterior
from ssdsl.backends.system import Normal
from ssdsl.data import Label, Observations
from ssdsl.data.own_lags import withheld
from ssdsl.data.reading.windows import split_at
from ssdsl.errors import DataError
from ssdsl.likelihoods.gaussian.likelihood import Gaussian
from ssdsl.optimize.objective import Given
from ssdsl.posteriors import forecasts
from ssdsl.posteriors.conditioned import ConditionedStates
from ssdsl.posteriors.weights import component_weights
from ssdsl.symbolic.symbols import inputs_in


class ConditionedGaussian(ConditionedStates[Gaussian]):
    """A Gaussian state space model at fixed parameters, whose estimates are linear in the data."""

    def weights(self, name: str | tuple[str, str], at: Label) -> dict[str, np.ndarray]:
        return component_weights(self.likelihood, self.signals, name, at)

    def starts_of_refits(self) -> list[Given]:
        """The usual starts too, since new data often have their highest maximum elsewhere.
        Variances have no signs or labels to keep, so for them the usual starts are enough."""
        are_variances = len(self.structure.space.variances) == len(self.theta)
        return [{}] if are_variances else [*super().starts_of_refits(), {}]

    def exact_totals(
        self, future: Observations, counted: np.ndarray
    ) -> tuple[Normal, Normal] | None:
        if fed := self._fed(future):
            if not fed.feedback.is_linear:
                return None
            each, var = fed.moments(counted)
        elif quick := self.structure.power is None and self._quick_predictions(future):
            each = quick.forecast
            var = np.square((quick.loadings * counted.T).cumsum(axis=1)).sum(axis=0)[:, None]
        else:
            signals, rows, each = self._ahead(future)
            return each, forecasts.totals(signals, rows, future, each, counted)
        return each, forecasts.with_totals(future, each.mean, var, counted)

    def predictions_at_horizon(self, horizon: int) -> Normal:
        """Own lags that are unknown at the origin are fed back, and levels that are unseen there
        are drawn anew. Either takes a forecast from each origin."""
        reads_later_levels = horizon > 1 and self._first.has_levels
        if not (reads_later_levels or any(lag.lag < horizon for lag in self.own_lags)):
            return super().predictions_at_horizon(horizon)
        data = self.data
        ahead = Normal(np.full(data.y.shape, np.nan), np.full(data.y.shape, np.inf))
        first, known = data.extent()[0, data.row_units()], self._lag_coefficients()
        for origin in range(data.period[~np.isnan(data.y).all(1)].min(), data.n_periods - horizon):
            rows = np.flatnonzero((data.period == origin + horizon) & (first <= origin))
            if not len(rows):
                continue
            past, future = split_at(data, origin, horizon)
            try:
                forecast = self._forecast_after(past, withheld(future), known)
            except DataError:  # too few data yet to tell the terms apart
                continue
            for whole, part in zip(ahead, forecast, strict=True):
                whole[rows] = part[future.period == origin + horizon]
        return ahead

    def _forecast_after(
        self, past: Observations, future: Observations, known: np.ndarray
    ) -> Normal:
        """The forecast on the model's scale, with the coefficients that are `known` held there."""
        then = self.on(past)
        system = then.likelihood.system_map.at(self.theta)
        system.known = np.append(known, system.known[len(known) :])
        then.posterior = StatePosterior(system)
        return fed.on_model_scale() if (fed := then._fed(future)) else then.forecast(future)

    def _lag_coefficients(self) -> np.ndarray:
        """The estimates of the constant coefficients of own lags, and NaN for the other ones. They
        count as parameters, as an autoregression's do, and so come from all the data."""
        system, lags = self.posterior.system, {lag.name for lag in self.own_lags}
        loadings = self.signals.plan.signal.items()
        columns = [j for (_, j), x in loadings if any(u.name in lags for u in inputs_in(x))]
        is_of_lag = np.isin(system.n_states + np.arange(system.n_constant), columns)
        return np.where(is_of_lag, self.posterior.solution.estimates()[1][: len(is_of_lag)], np.nan)
