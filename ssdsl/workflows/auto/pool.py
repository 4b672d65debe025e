"""The weights of a combination's members, and the mixture of their forecasts."""

import math
from collections.abc import Sequence

import attrs
import numpy as np

from ssdsl.backends.system import Normal
from ssdsl.data import Observations, boxcox
from ssdsl.posteriors.marginals import mixture_quantiles
from ssdsl.workflows.auto.members import Member, offsets_of

TEMPERATURE = 6.0  # of AIC, set on M3; Akaike's 2 would take the best model for the true one
_WIDEST = 4.0  # the variance of a logarithm past which, at a given mean, its upper bounds fall
_NEGLIGIBLE = 1e-3  # a weight that counts only where no other member has a forecast
_LEAST_WEIGHT = 1e-9
_REMOTE = 8.0  # standard deviations from zero, past which a floor there changes nothing
_ROUNDING = 1e-15
_LEAST_SPREAD = 0.05  # the squared coefficient of variation of sizes that have all been alike


def weights_of(members: Sequence[Member]) -> np.ndarray:
    """The families weigh the same, and within one the members by their AIC."""
    aic, families = np.array([x.aic for x in members]), np.array([x.family for x in members])
    alike = families[:, None] == families
    weights = np.exp((np.where(alike, aic, np.inf).min(axis=1) - aic) / TEMPERATURE)
    weights /= alike @ weights
    return weights / weights.sum()


def pooled(
    members: Sequence[Member],
    future: Observations,
    season: int,
    floored: bool,
    stopped: bool = False,
) -> "Pool":
    """A seasonal model has no forecast for a season that was never observed, but others do."""
    weights = weights_of(members)
    at = np.flatnonzero(weights >= _NEGLIGIBLE)
    pool = Pool([members[i] for i in at.tolist()], weights[at], future, season, floored, stopped)
    if len(at) < len(members) and np.isnan(pool.moments.mean).any():
        return Pool(members, weights, future, season, floored, stopped)
    return pool


class Pool:
    """A mixture of normals and log-normals, in which a negative outcome is zero if it is `floored`.
    Arrays are (members, steps).

    Each member counts in the mean with its median. The mean of a log-normal or of a floored normal
    rises with its variance, and would let one vague member decide the forecast.
    """

    def __init__(
        self,
        members: Sequence[Member],
        weights: np.ndarray,
        future: Observations,
        season: int,
        floored: bool,
        stopped: bool,
    ) -> None:
        self._states = [x.adjusted._with_states for x in members]
        self._futures = [attrs.evolve(future, needs=x.structure.needs) for x in self._states]
        each = [x.forecast(rows) for x, rows in zip(self._states, self._futures, strict=True)]
        self._adjusted = Normal(*np.array(each)[..., 0].swapaxes(0, 1).copy())
        self._is_log = is_log = np.array([[x.is_log] for x in members])
        self._floor = 0.0 if floored else -np.inf
        centres = self._adjusted.mean + [offsets_of(x.curves, future)[:, 0] for x in members]
        if stopped:  # a season would go on around zero
            centres = np.where(is_log, centres, 0.0)
        widening = np.array([x.widening(len(future.y), season) for x in members])
        shifts = np.array([x.shift_variance(len(future.y)) for x in members])
        with np.errstate(all="ignore"):
            var = self._adjusted.var * widening + shifts
            var = np.where(is_log, np.minimum(var, _WIDEST), var)
            means = np.where(is_log, np.exp(centres), np.maximum(centres, self._floor))
            spreads = _floored_variance(np.where(is_log, np.inf, centres), var) if floored else var
            spreads = np.where(is_log, means**2 * np.expm1(var), spreads)
            self._known = known = np.isfinite(means + spreads)
            shares = np.maximum(weights, _LEAST_WEIGHT)[:, None] * known
            self._shares = shares / shares.sum(axis=0)
            mean = self._average(means)
            total = self._average(spreads + (means - mean) ** 2)
        self._centres, self._stds = np.where(is_log, centres - var / 2, centres), np.sqrt(var)
        self.moments = Normal(mean[:, None], np.where(np.isnan(mean), np.inf, total)[:, None])

    def _average(self, values: np.ndarray) -> np.ndarray:
        return (self._shares * np.where(self._known, values, 0)).sum(axis=0)

    def quantile(self, q: float) -> np.ndarray:
        values = mixture_quantiles(self._shares, self._centres, self._stds, self._is_log[:, 0], q)
        values = np.where(np.isfinite(values), values, np.inf if q > 0.5 else -np.inf)
        return np.maximum(values, self._floor)[:, None]

    def paths(self, draws: int, rng: np.random.Generator) -> np.ndarray:
        """Draws (steps, 1, draws)."""
        chosen, scores = self.scores(draws, rng)
        steps = np.arange(len(chosen))[:, None]
        paths = self._centres[chosen, steps] + self._stds[chosen, steps] * scores
        is_log = self._is_log[chosen, 0]
        paths[is_log] = boxcox.inverse(paths[is_log], 0)
        return np.maximum(paths, self._floor)[:, None]

    def scores(self, draws: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """By step and draw: a member, and a standard normal score with that member's correlations.
        A path follows one member, wherever that has a forecast."""
        ends = np.nan_to_num(self._shares).cumsum(axis=0)
        chosen = (rng.random(draws) > ends[:-1, :, None]).sum(axis=0, dtype=np.int8)
        scores = np.full(chosen.shape, np.nan)
        for at in np.unique(chosen):
            paths = np.flatnonzero((chosen == at).any(axis=0))
            drawn = self._states[at].model_paths(self._futures[at], len(paths), rng)[:, 0].T
            drawn = (drawn - self._adjusted.mean[at]) / np.sqrt(self._adjusted.var[at])
            scores[:, paths] = np.where(chosen[:, paths] == at, drawn.T, scores[:, paths])
        return chosen, scores


def _floored_variance(mean: np.ndarray, var: np.ndarray) -> np.ndarray:
    """The variance of max(x, 0) for a normal x."""
    if not (near := mean < _REMOTE * np.sqrt(var)).any():
        return var
    from scipy.special import ndtr

    z = np.nan_to_num(mean / np.sqrt(var)).clip(-_REMOTE, _REMOTE)
    above, density = ndtr(z), np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)
    first, second = z * above + density, (z**2 + 1) * above + z * density
    return np.where(near, var * np.maximum(second - first**2, 0), var)


class Occasional:
    """The forecast of an intermittent series: with the chance p a gamma variable of mean m, which
    varies as the past `sizes` have, and otherwise zero. It has the pool's moments,

        mean = p m,    var + mean² = p m² (1 + c),    c = Var size / (E size)²

    unless m would then exceed the past sizes' mean: the variance falls where events grow rare.
    """

    def __init__(self, pool: Pool, sizes: np.ndarray) -> None:
        self._pool, mean = pool, np.maximum(pool.moments.mean, 0)
        square = pool.moments.var + mean**2
        spread = max(sizes.var() / sizes.mean() ** 2, _LEAST_SPREAD)
        with np.errstate(all="ignore"):
            chance = np.fmax(mean**2 * (1 + spread) / square, mean / sizes.mean()).clip(max=1)
            spread = np.where(chance < 1, spread, np.maximum(square / mean**2 - 1, _ROUNDING))
            size = np.where(chance > 0, mean / chance, 0)
        self._chance, self._shape, self._scale = chance, 1 / spread, size * spread
        var = np.where(chance < 1, mean * size * (1 + spread - chance), pool.moments.var)
        self.moments = Normal(mean, np.where(np.isnan(mean), np.inf, var))

    def quantile(self, q: float | np.ndarray) -> np.ndarray:
        from scipy.special import gammainccinv

        tail, chance, shape, scale = np.broadcast_arrays(
            1 - q, self._chance, self._shape, self._scale
        )
        values, occurs = np.where(np.isnan(chance), np.nan, 0), tail < chance
        values[occurs] = scale[occurs] * gammainccinv(shape[occurs], tail[occurs] / chance[occurs])
        return values

    def paths(self, draws: int, rng: np.random.Generator) -> np.ndarray:
        """Draws (steps, 1, draws), whose ranks are correlated as the members' errors are."""
        from scipy.special import ndtr

        return self.quantile(ndtr(self._pool.scores(draws, rng)[1]))[:, None]
