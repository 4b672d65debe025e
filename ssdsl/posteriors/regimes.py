"""Switching models at fixed parameters, whose estimates are mixtures of normals: over the regimes,
or in a forecast over their paths."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import NamedTuple, NoReturn, Self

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
from ssdsl.posteriors import forecasts, marginals
from ssdsl.posteriors.conditioned import ConditionedStates, ForecastScores
from ssdsl.posteriors.feedback import Feedback
from ssdsl.posteriors.marginals import Skewed, in_data_units, mixture_quantiles
from ssdsl.posteriors.signals import Signals
from ssdsl.posteriors.simulation import require_room
from ssdsl.symbolic.system import System

_MOST_PATHS = 256  # that a forecast keeps apart
_MOST_CELLS = 10**7  # paths times forecasts
_FAR_TAIL = 1e-6  # the probability at which moments are cut off, before a negative power's pole
_FINEST, _COARSER = 0.01, 1.5  # the first width of the bins in which paths merge, and its growth
_REACH = 6.0  # of the trapezoid rule, in standard deviations
_LEAST_VARIANCE = 1e-4  # of a state's variance over all paths, for telling paths apart

# Row by row, the draws of the regime, and of the state with a one.
_Chains = Iterator[tuple[np.ndarray, np.ndarray]]


class Parts(NamedTuple):
    """Normal distributions and their weights, one on each first index."""

    weights: np.ndarray
    means: np.ndarray
    variances: np.ndarray

    def moments(self) -> Normal:
        weights = self.weights
        means, variances = (np.where(weights > 0, x, 0) for x in (self.means, self.variances))
        mean = (weights * means).sum(axis=0)
        var = (weights * (variances + (means - mean) ** 2)).sum(axis=0)
        return Normal(mean, np.where(np.isnan(mean), np.inf, var))


class Mixture(Skewed):
    """A mixture of normals on the model's scale. Its parts are made when they are first needed."""

    _make_parts: Callable[[], Parts]

    @classmethod
    def of_parts(cls, moments: Normal, make_parts: Callable[[], Parts]) -> Self:
        mixture = cls(*moments)
        mixture._make_parts = make_parts
        return mixture

    @cached_property
    def _parts(self) -> Parts:
        return Parts(*np.broadcast_arrays(*self._make_parts()))

    def quantile(self, q: float) -> np.ndarray:  # type: ignore[override]
        weights, means, variances = (x.reshape(len(x), -1) for x in self._parts)
        is_log = np.zeros(len(weights), bool)
        values = mixture_quantiles(weights, means, np.sqrt(variances), is_log, q)
        unknown = marginals.quantile(Normal(*self), None, q)
        return np.where(np.isfinite(self.var), values.reshape(self.var.shape), unknown)

    def in_data_units(self, power: float) -> Skewed:
        weights, means, variances = self._parts
        normal = Normal(means, variances)
        with np.errstate(invalid="ignore", over="ignore"):
            if power < 0:  # a rare part may reach the pole, although the mixture all but never does
                each = marginals.by_quadrature(normal, power, _REACH, self.quantile(1 - _FAR_TAIL))
            else:
                each = in_data_units(normal, power)
            mean, var = Parts(weights, *each).moments()
        moments = marginals.unless_unknown(mean, np.where(np.isfinite(self.var), var, np.inf))
        return Skewed.of(moments, partial(marginals.quantile, self, power))


class _Paths(NamedTuple):
    """Paths of regimes since the data ended, each with the normal distribution of its state."""

    weights: np.ndarray
    regimes: np.ndarray  # the current one
    means: np.ndarray
    covs: np.ndarray

    def branched(self, transition: np.ndarray, steps: np.ndarray, Q: np.ndarray) -> "_Paths":
        """Each path through each regime that can follow it. `steps` has each regime's (T, c)."""
        path, regimes = np.nonzero(self.weights[:, None] * transition[self.regimes])
        T, c = steps[regimes, :, :-1], steps[regimes, :, -1]
        return _Paths(
            self.weights[path] * transition[self.regimes[path], regimes],
            regimes,
            np.einsum("pab,pb->pa", T, self.means[path]) + c,
            T @ self.covs[path] @ T.swapaxes(1, 2) + Q[regimes],
        )

    def _features(self) -> np.ndarray:
        """What sets a path apart, free of units: its states' log variances and their z scores."""
        variances, gaps = self.covs.diagonal(0, 1, 2), self.means - self.weights @ self.means
        total = self.weights @ (variances + gaps**2)
        total = np.where(total > 0, total, 1)
        shares = np.maximum(variances / total, _LEAST_VARIANCE)
        logs = np.log(shares)
        return np.nan_to_num(
            np.hstack([logs - self.weights @ logs, gaps / np.sqrt(shares * total)])
        )

    def merged(self, most: int) -> "_Paths":
        """At most so many paths. Those in one regime whose states are most alike become one, with
        their mean and covariance."""
        if len(self.weights) <= most:
            return self
        group, width, features = np.arange(len(self.weights)), _FINEST, self._features()
        while group.max() >= most:
            keys = np.column_stack([self.regimes, np.round(features / width)])
            group = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
            width *= _COARSER
        members = (group == np.arange(group.max() + 1)[:, None]) * 1.0
        weights = members @ self.weights
        shares = members * self.weights / weights[:, None]
        means = shares @ self.means
        gaps = self.means - means[group]
        covs = np.tensordot(shares, self.covs + gaps[:, :, None] * gaps[:, None], 1)
        regimes = self.regimes[members.argmax(axis=1)]
        return _Paths(weights, regimes, means, covs)


def _paths_by_row(mixture: SwitchingPosterior, rows: np.ndarray, most: int) -> Iterator[_Paths]:
    """A unit's paths begin at the filter's prediction, and branch in each later period."""
    systems, chances = [x.system for x in mixture.regimes], mixture.probabilities(PAST)
    periods, m, k = systems[0].period_of(rows), systems[0].n_states, len(systems)
    units = systems[0].unit_of(periods)
    for at, (period, unit) in enumerate(zip(periods, units, strict=True)):
        if at == 0 or unit != units[at - 1]:
            firsts = [x.moments(periods[at : at + 1], PAST) for x in mixture.regimes]
            means, covs = [x.columns[0, :, -1] for x in firsts], [x.cov[0] for x in firsts]
            paths = _Paths(chances[period], np.arange(k), np.array(means), np.array(covs))
        elif period != periods[at - 1]:
            row = rows[at : at + 1]
            steps = np.concatenate([dense(x, x.T, row, (m, m + 1)) for x in systems])
            Q = np.concatenate([dense(x, x.Q, row, (m, m)) for x in systems])
            paths = paths.branched(mixture.transitions[unit], steps, Q).merged(most)
        yield paths


def _over_paths(signals: Signals, rows: np.ndarray) -> Parts:
    """The series in these future rows, as a mixture over the paths of regimes that lead there."""
    mixture, p = signals.posterior, signals.data.y.shape[1]
    assert isinstance(mixture, SwitchingPosterior)
    systems = [x.system for x in mixture.regimes]
    most = max(min(_MOST_PATHS, _MOST_CELLS // (len(rows) * p)), len(systems))
    parts = Parts(*np.zeros((3, most, len(rows), p)))
    for at, paths in enumerate(_paths_by_row(mixture, rows, most)):
        row, count = rows[at : at + 1], len(paths.weights)
        loadings = np.concatenate([forecasts.signal_loadings(signals, x, row) for x in systems])
        noise = np.concatenate([entry_values(x, x.H[:p], row) for x in systems])[paths.regimes]
        Z, d = loadings[paths.regimes, :, :-1], loadings[paths.regimes, :, -1]
        parts.weights[:count, at] = paths.weights[:, None]
        parts.means[:count, at] = np.einsum("psa,pa->ps", Z, paths.means) + d
        parts.variances[:count, at] = np.maximum((Z @ paths.covs * Z).sum(axis=2), 0) + noise
    return parts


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
        return Mixture.of_parts(forecast, partial(self._parts_ahead, future))

    def _parts_ahead(self, future: Observations) -> Parts:
        return _over_paths(*self._ahead(future)[:2])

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
            feedback = self._feedback(signals, withheld(data))
            y = _fed_back(feedback, signals.rows, chains, rng)[..., 0]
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
        paths = _fed_back(feedback, rows, _chains(signals, rows, draws, rng), rng)
        return paths[rows.searchsorted(asked)]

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
