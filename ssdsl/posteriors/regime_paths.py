"""A switching model's estimates as mixtures of normals: over its regimes, or their paths."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np

from ssdsl.backends import PAST
from ssdsl.backends.switching import SwitchingPosterior
from ssdsl.backends.system import Normal, dense, entry_values
from ssdsl.posteriors import forecasts, marginals
from ssdsl.posteriors.marginals import Skewed, in_data_units, mixture_quantiles
from ssdsl.posteriors.signals import Signals

_MOST_PATHS = 256  # that a forecast keeps apart
_MOST_CELLS = 10**7  # paths times forecasts
_FAR_TAIL = 1e-6  # the probability at which moments are cut off, before a negative power's pole
_FINEST, _COARSER = 0.01, 1.5  # the first width of the bins in which paths merge, and its growth
_REACH = 6.0  # of the trapezoid rule, in standard deviations
_LEAST_VARIANCE = 1e-4  # of a state's variance over all paths, for telling paths apart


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


def over_paths(signals: Signals, rows: np.ndarray) -> Parts:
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
