"""Switching models at fixed parameters, whose estimates are mixtures over the regimes."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NoReturn

import numpy as np

from ssdsl import linalg
from ssdsl.backends import ALL, PAST, Horizon, StatePosterior
from ssdsl.backends.switching import SwitchingPosterior
from ssdsl.backends.system import Normal, dense, entry_values
from ssdsl.data import Observations, boxcox
from ssdsl.errors import ModelError, NotApplicable
from ssdsl.likelihoods.switching.likelihood import SwitchingLikelihood
from ssdsl.likelihoods.switching.scheme import Scheme
from ssdsl.lowering.system_map import SystemMap
from ssdsl.posteriors import forecasts
from ssdsl.posteriors.conditioned import ConditionedStates, ForecastScores
from ssdsl.posteriors.marginals import Skewed, in_data_units
from ssdsl.posteriors.regime_paths import Mixture, Parts, over_paths
from ssdsl.posteriors.signals import Signals
from ssdsl.posteriors.simulation import require_room
from ssdsl.symbolic.system import System


class MixedSignals(Signals):
    """Signals whose distributions are mixtures over the regimes."""

    def mixture_of(
        self, rows: np.ndarray, horizon: Horizon, ask: Callable[[Signals], Normal]
    ) -> Normal:
        each = [ask(Signals(self.system_map, regime)) for regime in self.posterior.regimes]
        means, variances = (np.array(part) for part in zip(*each, strict=True))
        chances = self.posterior.probabilities(horizon)[self.system.period_of(rows)]
        weights = chances.T.reshape(*means.shape[:2], *[1] * (means.ndim - 2))
        make_parts = partial(Parts, weights, means, variances)
        return Mixture.of_parts(make_parts().moments(), make_parts)

    def interpolated(self) -> Normal:
        return self.mixture_of(self.rows, ALL, Signals.interpolated)

    def innovations(self) -> Normal:
        """The errors given earlier periods: the filter weighs a period's observations together."""
        mean, var = self.series("Z", self.rows, PAST)
        return Normal(self.data.y - mean, var)

    def linear(self, name: str, size: int, rows: np.ndarray, horizon: Horizon) -> Normal:
        return self.mixture_of(rows, horizon, lambda one: one.linear(name, size, rows, horizon))

    def series(self, name: str, rows: np.ndarray, horizon: int | None) -> Normal:
        return self.mixture_of(rows, horizon, lambda one: one.series(name, rows, horizon))

    def components(self, horizon: int | None) -> Normal:
        return self.mixture_of(self.rows, horizon, lambda one: one.components(horizon))


class ConditionedRegimes(ConditionedStates[SwitchingLikelihood]):
    """A switching model at fixed parameters. By default its estimates use the data up to each
    period."""

    title = "Switching model"
    default_kind = "filtered"
    has_normal_forecasts = False
    posterior: SwitchingPosterior
    latest: SwitchingPosterior

    def _signals(self, system_map: SystemMap, posterior: StatePosterior) -> Signals:
        return MixedSignals(system_map, posterior)

    @property
    def scheme(self) -> Scheme:
        return self._first.scheme

    @cached_property
    def system(self) -> System:
        raise NotApplicable("A switching model has a system for each regime; see `model.model`.")

    def require_smoother(self, what: str) -> None:
        raise NotApplicable(
            f"{what} needs a smoother of several periods jointly, which a switching model lacks."
        )

    def propagation(self) -> NoReturn:
        raise ModelError(
            "The effect of a shock depends on the regimes that follow it. Condition on one "
            "regime's model instead."
        )

    def moment_comparison(self) -> NoReturn:
        raise NotApplicable("A switching model has autocovariances only within a regime.")

    def forecast(self, future: Observations) -> Normal:
        """With states, a forecast depends on the whole path of regimes, and not only on its end."""
        forecast = super().forecast(future)
        if not isinstance(forecast, Mixture) or not self.latest.run.system.n_states:
            return forecast
        return Mixture.of_parts(forecast, partial(self._over_paths, future))

    def _over_paths(self, future: Observations) -> Parts:
        return over_paths(*self._ahead(future)[:2])

    def totals(self, future: Observations) -> Skewed:
        return self._simulated_totals(future)

    def forecast_scores(self, horizon: int) -> ForecastScores:
        """The densities are those of the mixture, not of a normal with its moments."""
        data, run = self.data, self.posterior.run
        if data.repeated or len(data.series) > 1:
            raise ModelError(
                "A switching filter gives a density to a period as a whole, so `compare` takes it "
                "only on one series without repeated rows."
            )
        scored = ~np.isnan(data.y) & (run.n_diffuse == 0)[:, None]
        density = np.where(scored, run.loglikes[:, None], np.nan)
        density += boxcox.log_jacobian(data.y, data.needs.power)
        predicted = self.signals.series("Z", self.signals.rows, PAST)
        errors = boxcox.original(data) - in_data_units(predicted, data.needs.power).mean
        return ForecastScores(density, errors, np.where(np.isnan(errors), np.nan, density))

    def simulated(self, rng: np.random.Generator) -> np.ndarray:
        if self.own_lags:
            raise NotApplicable("A switching model draws no data with its own lags as regressors.")
        y = self._paths(self.signals, self.signals.rows, 1, rng, self._first_states)[..., 0]
        return np.where(np.isnan(self.data.y), np.nan, self.data.aggregated(y))

    @cached_property
    def _first_states(self) -> np.ndarray:
        """The smoothed mean of each unit's first state."""
        firsts = self.posterior.system.units[:-1]
        means = self.posterior.states(ALL)[0][firsts, :, :, -1]
        return np.einsum("uk,ukm->um", self.posterior.probabilities(ALL)[firsts], means)

    def _paths(
        self,
        signals: Signals,
        rows: np.ndarray,
        draws: int,
        rng: np.random.Generator,
        first_states: np.ndarray | None = None,
    ) -> np.ndarray:
        """A unit's first regime and state are drawn from the filter's prediction, and later ones
        from the chain and from that regime's state equation. Diffuse states begin at any
        `first_states`."""
        mixture = signals.posterior
        assert isinstance(mixture, SwitchingPosterior)
        regimes, chances = mixture.regimes, mixture.probabilities(PAST)
        transitions = mixture.transitions
        system, p = regimes[0].system, signals.data.y.shape[1]
        periods, m = system.period_of(rows), system.n_states
        require_room(system, draws)
        paths, state = np.empty((len(rows), p, draws)), np.ones((m + 1, draws))
        regime, last_unit = np.zeros(draws, int), -1
        for at, (period, unit) in enumerate(zip(periods, system.unit_of(periods), strict=True)):
            row, moves = rows[at : at + 1], at == 0 or period != periods[at - 1]
            if moves:
                odds = transitions[unit, regime] if unit == last_unit else chances[period, None]
                regime = (rng.random((draws, 1)) > odds.cumsum(axis=1)[:, :-1]).sum(axis=1)
            for j, posterior in enumerate(regimes):
                in_regime, chosen = posterior.system, np.flatnonzero(regime == j)
                if unit != last_unit:
                    first = posterior.moments(periods[at : at + 1], PAST)
                    mean, cov = first.columns[0, :, -1:], first.cov[0]
                    if first_states is not None:
                        mean[in_regime.diffuse[0], 0] = first_states[unit, in_regime.diffuse[0]]
                else:
                    mean = dense(in_regime, in_regime.T, row, (m, m + 1))[0] @ state[:, chosen]
                    cov = dense(in_regime, in_regime.Q, row, (m, m))[0]
                if moves and m:
                    state[:m, chosen] = mean + linalg.root(cov) @ rng.standard_normal(
                        (m, len(chosen))
                    )
                noise = np.sqrt(entry_values(in_regime, in_regime.H[:p], row)).T
                paths[at][:, chosen] = (
                    forecasts.signal_loadings(signals, in_regime, row)[0] @ state[:, chosen]
                )
                paths[at][:, chosen] += noise * rng.standard_normal((p, len(chosen)))
            last_unit = unit
        return paths
