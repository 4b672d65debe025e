"""Switching models at fixed parameters, whose estimates are mixtures over the regimes."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import NoReturn

import numpy as np

from ssdsl import linalg
from ssdsl.backends import ALL, PAST, Horizon, StatePosterior
from ssdsl.backends.switching import SwitchingPosterior
from ssdsl.backends.system import Normal, dense, entry_values
from ssdsl.data import Observations, boxcox
from ssdsl.data.own_lags import lacks_any, presample_values, with_known_lags, withheld
from ssdsl.errors import ModelError, NotApplicable
from ssdsl.likelihoods.switching.likelihood import SwitchingLikelihood
from ssdsl.likelihoods.switching.scheme import Scheme
from ssdsl.lowering.system_map import SystemMap
from ssdsl.posteriors import forecasts
from ssdsl.posteriors.conditioned import ConditionedStates, ForecastScores
from ssdsl.posteriors.feedback import Feedback
from ssdsl.posteriors.marginals import in_data_units
from ssdsl.posteriors.regime_paths import Mixture, Parts, over_paths
from ssdsl.posteriors.signals import Signals
from ssdsl.posteriors.simulation import require_room
from ssdsl.symbolic.system import System

# Row by row, the draws of the regime, and of the state with a one.
_Chains = Iterator[tuple[np.ndarray, np.ndarray]]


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

    def states(self, rows: np.ndarray, horizon: Horizon) -> Normal:
        return self.mixture_of(rows, horizon, lambda one: one.states(rows, horizon))

    def series(self, name: str, rows: np.ndarray, horizon: int | None) -> Normal:
        return self.mixture_of(rows, horizon, lambda one: one.series(name, rows, horizon))

    def without_noise(self) -> Normal:
        return self.mixture_of(self.rows, ALL, Signals.without_noise)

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
        if lacks_any(future, self.own_lags):
            return forecasts.SimulatedForecasts(future, partial(self.paths, future)).moments()
        forecast = super().forecast(future)
        if not isinstance(forecast, Mixture) or not self.latest.run.system.n_states:
            return forecast
        return Mixture.of_parts(forecast, partial(self._over_paths, future))

    def _over_paths(self, future: Observations) -> Parts:
        return over_paths(*self._ahead(future)[:2])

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
        signals, data = self.signals, self.data
        if self.own_lags:
            chains = _chains(signals, signals.rows, 1, rng, self._first_states)
            y = _fed_back(self._feedback(signals, withheld(data)), signals.rows, chains, rng)[
                ..., 0
            ]
            first = boxcox.forward(presample_values(data), data.needs.power)
            y = np.where(np.isnan(first), y, first)
        else:
            y = self._paths(signals, signals.rows, 1, rng, self._first_states)[..., 0]
        return np.where(self._gaps, np.nan, data.aggregated(y))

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
        p = signals.data.y.shape[1]
        paths = np.empty((len(rows), p, draws))
        for at, (regime, state) in enumerate(_chains(signals, rows, draws, rng, first_states)):
            for j, posterior in enumerate(signals.posterior.regimes):
                system, chosen, row = posterior.system, regime == j, rows[at : at + 1]
                signal = forecasts.signal_loadings(signals, system, row)[0] @ state[:, chosen]
                noise = np.sqrt(entry_values(system, system.H[:p], row)).T
                paths[at][:, chosen] = signal + noise * rng.standard_normal(signal.shape)
        return paths

    def model_paths(self, future: Observations, draws: int, rng: np.random.Generator) -> np.ndarray:
        if not lacks_any(future, self.own_lags):
            return super().model_paths(future, draws, rng)
        signals, asked, _ = self._ahead(with_known_lags(future, self.own_lags))
        feedback = self._feedback(signals, signals.data)
        rows = feedback.reaching_back(asked)
        if not np.isnan(signals.data.y[rows]).all():
            raise ModelError(
                "A switching model feeds back its own lags only after its last observation. Give "
                "their values as exog, or write the lags as an AR term."
            )
        return _fed_back(feedback, rows, _chains(signals, rows, draws, rng), rng)[
            rows.searchsorted(asked)
        ]

    def _feedback(self, signals: Signals, data: Observations) -> Feedback:
        by_regime = np.transpose(self.scheme.regimes_at(self.theta))
        return Feedback(signals.system_map, by_regime, self.own_lags, data)


def _fed_back(
    feedback: Feedback, rows: np.ndarray, chains: _Chains, rng: np.random.Generator
) -> np.ndarray:
    regimes, states = map(np.array, zip(*chains, strict=True))
    noise = rng.standard_normal((len(rows), len(feedback.data.series), regimes.shape[1]))
    return feedback.run(rows, states, noise, None, regimes)


def _chains(
    signals: Signals,
    rows: np.ndarray,
    draws: int,
    rng: np.random.Generator,
    first_states: np.ndarray | None = None,
) -> _Chains:
    """A unit's first regime and state are drawn from the filter's prediction, and later ones from
    the chain and from that regime's state equation. Diffuse states begin at any `first_states`."""
    mixture = signals.posterior
    assert isinstance(mixture, SwitchingPosterior)
    chances, transitions = mixture.probabilities(PAST), mixture.transitions
    system = mixture.regimes[0].system
    periods, m = system.period_of(rows), system.n_states
    require_room(system, draws)
    state, regime, last_unit = np.ones((m + 1, draws)), np.zeros(draws, int), -1
    for at, (period, unit) in enumerate(zip(periods, system.unit_of(periods), strict=True)):
        row, moves = rows[at : at + 1], at == 0 or period != periods[at - 1]
        if moves:
            odds = transitions[unit, regime] if unit == last_unit else chances[period, None]
            regime = (rng.random((draws, 1)) > odds.cumsum(axis=1)[:, :-1]).sum(axis=1)
        for j, posterior in enumerate(mixture.regimes if moves and m else ()):
            in_regime, chosen = posterior.system, np.flatnonzero(regime == j)
            if unit != last_unit:
                first = posterior.moments(periods[at : at + 1], PAST)
                mean, cov = first.columns[0, :, -1:], first.cov[0]
                if first_states is not None:
                    mean[in_regime.diffuse[0], 0] = first_states[unit, in_regime.diffuse[0]]
            else:
                mean = dense(in_regime, in_regime.T, row, (m, m + 1))[0] @ state[:, chosen]
                cov = dense(in_regime, in_regime.Q, row, (m, m))[0]
            state[:m, chosen] = mean + linalg.root(cov) @ rng.standard_normal((m, len(chosen)))
        last_unit = unit
        yield regime, state.copy()
