"""Forecasts of series that have their own lags among the inputs.

In general they are simulated. Where the lags u have constant coefficients, the mean ŷ follows the
measurement equation itself, and to first order in the coefficients' errors e = y − ŷ follows

    e[t] = Z(û[t]) (x[t] − x̂[t]) + ε[t] + Σ g[t, k] e[t − k],    g = ∂Z/∂u x̂
"""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial

import numpy as np

from ssdsl.backends import ALL
from ssdsl.backends.simulation import backward_regressions
from ssdsl.backends.system import Normal
from ssdsl.data import Observations, boxcox
from ssdsl.data.own_lags import OwnLag
from ssdsl.errors import ModelError, listing
from ssdsl.posteriors.feedback import Feedback
from ssdsl.posteriors.forecasts import SimulatedForecasts
from ssdsl.posteriors.signals import Signals
from ssdsl.posteriors.simulation import generator, states_in

_DRAWS_FOR_MEANS = 4000  # fewer than a forecast needs for its tails


class FedForecast:
    """The series in some `rows` of the signals, where inputs there wait for earlier outcomes."""

    def __init__(
        self, signals: Signals, theta: np.ndarray, lags: Sequence[OwnLag], rows: np.ndarray
    ) -> None:
        if signals.posterior.regimes:
            raise ModelError(
                "With `vary`, or in a nowcast with regimes, own lags are not fed back; here "
                f"{listing(x.name for x in lags)}. Give their future values as exog, or write "
                "the lags as an AR term."
            )
        self._signals = signals
        self.feedback = Feedback(signals.system_map, theta, lags, signals.data)
        self._rows = self.feedback.reaching_back(rows)
        self._asked = self._rows.searchsorted(rows)
        self._periods = signals.system.period_of(self._rows)
        self.feedback.require_lags_of_observed()

    @cached_property
    def _undetermined(self) -> np.ndarray:
        """NaN by row and series where the data leave the signal open, and otherwise 0."""
        signals = self._signals
        entries, size = signals.system_map.entries("signal"), len(signals.data.series)
        return 0 * signals.posterior.linear(entries, size, self._rows, ALL).mean

    def _drawn(self, draws: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Draws of the extended state with a one, and of standard normal noise."""
        states = states_in(self._signals, self._periods, draws, rng)
        states = np.concatenate([states, np.ones((len(states), 1, draws))], axis=1)
        noise = rng.standard_normal((*self._undetermined.shape, draws))
        return states, noise + self._undetermined[..., None]

    def paths(self, draws: int, rng: np.random.Generator) -> np.ndarray:
        """Joint draws (rows, series, draws), on the model's scale."""
        return self.feedback.drawn(self._rows, *self._drawn(draws, rng), rng)[self._asked]

    def responses(self, moves: np.ndarray, on_noise: np.ndarray) -> Iterator[np.ndarray]:
        """For one shock after another, what it changes in each path (Koop, Pesaran and Potter,
        1996). It adds `moves` (rows, extended state, shocks) to the states, and `on_noise`
        (series, shocks) to the first row."""
        (states, noise), rows = self._drawn(_DRAWS_FOR_MEANS, generator(0)), self._rows
        usual, first = self.feedback.run(rows, states, noise, None), rows[self._asked[0]]

        def hit(size: np.ndarray, series: int, row: int, value: np.ndarray) -> np.ndarray:
            return value + size[series] if row == first else value

        for k in range(moves.shape[2]):
            moved = states.copy()
            moved[self._asked, :-1] += moves[..., k, None]
            paths = self.feedback.run(rows, moved, noise, partial(hit, on_noise[:, k]))
            yield (paths - usual)[self._asked]

    def distribution(self, rows: Observations) -> Normal:
        """The forecasts of the `rows`: normal where the model is linear, or else simulated."""
        if self.feedback.is_linear:
            return self.on_model_scale()
        return SimulatedForecasts(rows, self._in_data_units).moments()

    def on_model_scale(self) -> Normal:
        """The means and variances of the forecasts before any transform is undone."""
        if self.feedback.is_linear:
            return self.moments(np.zeros((), bool))[0]
        paths = self.paths(_DRAWS_FOR_MEANS, generator(0))
        with np.errstate(all="ignore"):
            return Normal(paths.mean(axis=2), np.nan_to_num(paths.var(axis=2), nan=np.inf))

    def _in_data_units(self, draws: int, rng: np.random.Generator) -> np.ndarray:
        return boxcox.inverse(self.paths(draws, rng), self._signals.data.needs.power)

    def moments(self, counted: np.ndarray) -> tuple[Normal, np.ndarray]:
        """For a linear model: the forecasts, and the variances of each unit's running totals over
        the `counted` cells."""
        smoothed, periods = self._signals.posterior.smoothed, self._periods
        columns, cov, undetermined = (part[periods] for part in smoothed.states)
        states = np.pad(columns[..., -1:], [(0, 0), (0, 1), (0, 0)], constant_values=1)
        mean = self.feedback.run(self._rows, states, self._undetermined[..., None], None)[..., 0]
        Z, H, gains = self.feedback.linearised(self._rows, states[..., 0], mean)
        on_effects = Z[..., :-1] @ columns[..., :-1] * ~undetermined[:, None]
        loadings = np.concatenate([on_effects, Z[..., : cov.shape[1]]], axis=2)
        is_counted, carried = np.zeros(mean.shape), backward_regressions(smoothed)[0][periods]
        is_counted[self._asked] = counted
        variances = np.zeros((2, *mean.shape))
        units = self._signals.data.row_units()[self._rows]
        for unit in np.split(np.arange(len(units)), np.flatnonzero(np.diff(units)) + 1):
            errors = _Errors(self.feedback.lags, on_effects.shape[2], cov.shape[1], mean.shape[1])
            for at in unit:
                errors.move_states(carried[at], cov[at])
                variances[:, at] = errors.add(loadings[at], H[at], gains[at], is_counted[at])
        mean, (each, totals) = mean[self._asked], variances[:, self._asked]
        return Normal(mean, np.where(np.isnan(mean), np.inf, each)), totals


class _Errors:
    """The covariance of one unit's (ξ, ν, running total of e, e[t], e[t−1], …), where the state's
    error is a sum of the diffuse effects' ξ and of the Markov chain ν."""

    def __init__(self, lags: Sequence[OwnLag], n_effects: int, n_states: int, p: int) -> None:
        self._lags, self._p, self._depth, self._step = lags, p, 1 + max(x.lag for x in lags), 0
        self._chain = slice(n_effects, n_effects + n_states)
        self._total = slice(self._chain.stop, self._chain.stop + p)
        self._cov = np.zeros((self._total.stop + p * self._depth,) * 2)
        self._cov[:n_effects, :n_effects] = np.eye(n_effects)

    def _place(self, lag: int) -> int:
        """Where e[t − lag] begins. The errors are kept in a ring."""
        return self._total.stop + self._p * ((self._step - lag) % self._depth)

    def _replace(self, part: slice, with_all: np.ndarray, with_itself: np.ndarray) -> None:
        self._cov[part], self._cov[:, part] = with_all, with_all.T
        self._cov[part, part] = with_itself

    def move_states(self, gain: np.ndarray, cov: np.ndarray) -> None:
        self._replace(self._chain, gain @ self._cov[self._chain], cov)

    def add(
        self, loadings: np.ndarray, noise: np.ndarray, gains: np.ndarray, counted: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Takes in the next row. Gives the variances of its errors and of the totals."""
        cov, total, now = self._cov, self._total, slice(self._place(0), self._place(0) + self._p)
        weights = np.zeros((self._p, len(cov)))
        weights[:, : loadings.shape[1]] = loadings
        for k, (_, series, lag) in enumerate(self._lags):
            weights[:, self._place(lag) + series] += gains[:, k]
        within = np.linalg.inv(np.eye(self._p) - weights[:, now])
        weights[:, now] = 0
        weights = within @ weights
        with_all = weights @ cov
        self._replace(now, with_all, with_all @ weights.T + (within * noise) @ within.T)
        cov[total] += counted[:, None] * cov[now]
        cov[:, total] += cov[:, now] * counted
        self._step += 1
        return cov.diagonal()[now].copy(), cov.diagonal()[total].copy()
