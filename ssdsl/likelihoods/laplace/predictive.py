"""The distribution of y where its signal is normal: moments, quantiles and probabilities.

Each function takes a signal for each of the `rows`. A distribution that scipy has is integrated
numerically, and any other goes by its own draws.
"""

import functools
from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import numpy as np
import scipy

from ssdsl.likelihoods.laplace.densities import SeriesDensity, Values

_SEED = 1996
_DRAWS = 20_000
_NODES = 128  # for moments; they reach 21 standard deviations, since exp 2θ has its mass far out
_NODES_BY_DRAWS = 7
_BATCH = 1 << 19  # nodes or draws at a time
_SIGNAL_STEPS = np.arange(-9.0, 10)
_OWN_STEPS = np.outer([-1, 1], [0.5, 1.5, 2.5, 3.5, 5, 7, 10, 16, 32, 100, 500]).ravel()
_LEGENDRE = np.polynomial.legendre.leggauss(4)
_MOST_TRIALS = 200
_CLOSE = 1e-9  # in a normal quantile
_FAR = 37.0  # the normal quantile past which a probability underflows
_UPPER_TAIL = 1 - 1e-4  # past which 1 − F would lose digits


def _in_batches(method: Callable[..., np.ndarray]) -> Callable[..., np.ndarray]:
    """For a method of (rows, mean, standard deviation, …) whose answer ends in the rows' axis."""

    @functools.wraps(method)
    def batched(self: "Predictive", *arguments: Values) -> np.ndarray:
        arrays = np.broadcast_arrays(*arguments)
        size = _BATCH // self.width
        with np.errstate(all="ignore"):
            parts = [
                method(self, *(x[first : first + size] for x in arrays))
                for first in range(0, max(len(arrays[0]), 1), size)
            ]
        return np.concatenate(parts, axis=-1)

    return batched


class Predictive:
    """The distribution of y by simulation, which serves any density that has a `draw`."""

    width, _nodes = _DRAWS, _NODES_BY_DRAWS

    def __init__(self, density: SeriesDensity, theta: np.ndarray) -> None:
        self.density, self.theta = density, theta

    def _drawn(self, rows: np.ndarray, mean: np.ndarray, sd: Values) -> np.ndarray:
        z = scipy.special.ndtri((np.arange(_DRAWS) + 0.5) / _DRAWS)[:, None]
        return self.density.draw(self.theta, mean + sd * z, rows, np.random.default_rng(_SEED))

    def _given(self, rows: np.ndarray, signal: np.ndarray) -> np.ndarray:
        """The mean of y given the signal."""
        return np.array([self._drawn(rows, one, 0).mean(axis=0) for one in signal])

    @_in_batches
    def moments(self, rows: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        drawn = self._drawn(rows, mean, sd)
        return np.array([drawn.mean(axis=0), drawn.var(axis=0)])

    @_in_batches
    def quantile(self, rows: np.ndarray, mean: np.ndarray, sd: np.ndarray, q: Values) -> np.ndarray:
        drawn = np.sort(self._drawn(rows, mean, sd), axis=0)
        return drawn[np.ceil(q * _DRAWS).astype(int) - 1, np.arange(len(rows))]

    @_in_batches
    def residuals(
        self, rows: np.ndarray, mean: np.ndarray, sd: np.ndarray, u: Values
    ) -> np.ndarray:
        """Normal quantiles of the data's probabilities. Within the step of a discrete distribution
        they lie at the share `u` (Dunn and Smyth, 1996)."""
        drawn, y = self._drawn(rows, mean, sd), self.density.y[rows]
        rank = (drawn < y).sum(axis=0) + u * ((drawn == y).sum(axis=0) + 1)
        return scipy.special.ndtri(rank / (_DRAWS + 1))

    @_in_batches
    def mean_given(self, rows: np.ndarray, signal: np.ndarray) -> np.ndarray:
        return self._given(rows, signal[None])[0]

    @_in_batches
    def moments_of_mean(self, rows: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """The moments of y's mean given the signal."""
        z, weights = _hermite(self._nodes)
        return _mixed(weights, self._given(rows, mean + sd * z), 0)

    def quantile_of_mean(self, rows: np.ndarray, mean: Values, sd: Values, q: float) -> np.ndarray:
        """A quantile of y's mean given the signal. That mean may rise or fall with the signal."""
        z = NormalDist().inv_cdf(q)
        both = [self.mean_given(rows, mean + side * z * sd) for side in (-1, 1)]
        return np.maximum(*both) if z > 0 else np.minimum(*both)

    @_in_batches
    def log_density(self, rows: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """The log density of the data, which needs no draws."""
        density, y = self.density, self.density.y[rows]
        signal, weights = self._panels(rows, mean, sd, y)
        logs = density.varying(self.theta, y, signal, rows)
        return scipy.special.logsumexp(logs, 0, weights) + density.constant(self.theta, y, rows)

    def _panels(
        self, rows: np.ndarray, mean: np.ndarray, sd: Values, y: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Signals and their weights, to integrate what changes where the signal suits y. That can
        be far narrower than the signal's own spread, so Gauss's panels are laid over both."""
        centre = self.density.best_signals(self.theta, y, rows)
        width = np.abs(self.density.expansion(self.theta, y, centre, rows)[2]) ** -0.5
        near_y = np.nan_to_num((centre + width * _OWN_STEPS[:, None] - mean) / sd)
        steps = np.repeat(_SIGNAL_STEPS[:, None], len(rows), axis=1)
        ends = np.sort(np.vstack([steps, near_y.clip(steps[0], steps[-1])]), axis=0)
        lengths, (nodes, shares) = np.diff(ends, axis=0), (x[:, None, None] for x in _LEGENDRE)
        z = ends[:-1] + lengths * (nodes + 1) / 2
        weights = np.vstack(shares * lengths * np.exp(-z * z / 2))
        return mean + sd * np.vstack(z), weights / weights.sum(axis=0)


class ByQuadrature(Predictive):
    """The distribution of y by numerical integration, where scipy has it given the signal."""

    width, _nodes = 4 * (len(_SIGNAL_STEPS) + len(_OWN_STEPS)), _NODES

    def _law(self, rows: np.ndarray, signal: np.ndarray) -> Any:
        return self.density.source._law(signal, **self.density.params(self.theta, rows))

    def _given(self, rows: np.ndarray, signal: np.ndarray) -> np.ndarray:
        return self._law(rows, signal).mean()

    @_in_batches
    def moments(self, rows: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        z, weights = _hermite(_NODES)
        return _mixed(weights, *self._law(rows, mean + sd * z).stats(moments="mv"))

    def _normal_score(
        self, rows: np.ndarray, mean: np.ndarray, sd: Values, y: np.ndarray, u: Values = 1.0
    ) -> np.ndarray:
        """Φ⁻¹(P(Y < y) + u P(Y = y))"""
        signal, weights = self._panels(rows, mean, sd, y)
        law = self._law(rows, signal)
        rest = (1 - u) * np.nan_to_num(law.pmf(y)) if _is_discrete(law) and np.any(u < 1) else 0
        below = (weights * (np.nan_to_num(law.cdf(y)) - rest)).sum(axis=0)
        score = scipy.special.ndtri(below.clip(0, 1))
        if (high := below > _UPPER_TAIL).any():
            beyond = self._law(rows[high], signal[:, high]).sf(y[high])
            beyond = np.nan_to_num(beyond, nan=1) + (rest + 0 * signal)[:, high]
            score[high] = -scipy.special.ndtri((weights[:, high] * beyond).sum(axis=0))
        return score.clip(-_FAR, _FAR)

    @_in_batches
    def residuals(
        self, rows: np.ndarray, mean: np.ndarray, sd: np.ndarray, u: Values
    ) -> np.ndarray:
        return self._normal_score(rows, mean, sd, self.density.y[rows], u)

    @_in_batches
    def quantile(self, rows: np.ndarray, mean: np.ndarray, sd: np.ndarray, q: Values) -> np.ndarray:
        law, wanted = self._law(rows, mean), scipy.special.ndtri(q)
        centre, scale = _centre_and_scale(law)
        least, most = (np.broadcast_to(x, rows.shape) for x in law.support())

        def miss(y: np.ndarray, at: np.ndarray) -> np.ndarray:
            score = np.where(y < most[at], -_FAR, _FAR)
            if (inside := (least[at] <= y) & (y < most[at])).any():
                i = at[inside]
                score[inside] = self._normal_score(rows[i], mean[i], sd[i], y[inside])
            return score - wanted[at]

        return _first_above(miss, centre, scale, _is_discrete(law))


def predictive(density: SeriesDensity, theta: np.ndarray) -> Predictive:
    law = density.source._law(np.zeros(1), **density.params(theta, np.zeros(1, int)))
    return Predictive(density, theta) if law is None else ByQuadrature(density, theta)


def _is_discrete(law: Any) -> bool:
    return hasattr(law.dist, "pmf")


def _centre_and_scale(law: Any) -> tuple[np.ndarray, np.ndarray]:
    """Where a search for a quantile begins. Counts go by their moments, since scipy finds no
    quantiles of large ones; other laws may have no moments."""
    if _is_discrete(law):
        mean, var = law.stats(moments="mv")
        return np.round(mean), 2 * np.sqrt(var) + 1
    lower, centre, upper = law.ppf(np.array([[0.1], [0.5], [0.9]]))
    return centre, upper - lower


@functools.cache
def _hermite(count: int) -> tuple[np.ndarray, np.ndarray]:
    z, weights = np.polynomial.hermite_e.hermegauss(count)
    return z[:, None], weights / weights.sum()


def _mixed(weights: np.ndarray, means: np.ndarray, variances: Values) -> np.ndarray:
    """The mean and variance of a mixture. Those that overflow are infinite."""
    mean = weights @ means
    var = weights @ (variances + (means - mean) ** 2)
    return np.array([mean, np.where(np.isnan(var), np.inf, var)])


def _first_above(miss: Callable, centre: np.ndarray, scale: np.ndarray, whole: bool) -> np.ndarray:
    """The least y at which a rising function is not negative. The search doubles its reach until
    it has a bracket, and then goes by false position with the Illinois rule, both in the
    coordinate asinh((y − centre) / scale)."""
    ends = np.outer([-np.inf, np.inf], np.ones(len(centre)))
    misses, last = np.zeros(ends.shape), np.full(len(centre), -1)
    left = np.flatnonzero(np.isfinite(centre + scale))
    for _ in range(_MOST_TRIALS):
        if not len(left):
            break
        (low, high), (under, over) = np.arcsinh((ends - centre) / scale)[:, left], misses[:, left]
        between = (low * over - high * under) / (over - under)
        outward = np.where(np.isinf(high), 2 * low + 1, 2 * high - 1)
        trial = np.where(np.isfinite(high - low), between, np.where(last[left] < 0, 0, outward))
        y = centre[left] + scale[left] * np.sinh(trial)
        if whole:
            y = np.clip(np.round(y), ends[0, left] + 1, ends[1, left] - 1)
        is_open = (ends[0, left] < y) & (y < ends[1, left])
        if not whole:  # rounding has closed these brackets
            ends[1, left[~is_open]] = y[~is_open]
        left, y = left[is_open], y[is_open]
        missed = miss(y, left)
        is_close = (np.abs(missed) < _CLOSE) & (not whole)
        side = ((missed >= 0) | is_close).astype(int)
        misses[1 - side, left] /= np.where(side == last[left], 2, 1)
        ends[side, left], misses[side, left], last[left] = y, missed, side
        left = left[~is_close]
    return ends[1]
