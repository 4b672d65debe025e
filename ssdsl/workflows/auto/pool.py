"""The members of a combination, their weights, and the mixture of their forecasts."""

import functools
from collections.abc import Sequence

import attrs
import numpy as np

from ssdsl.backends.system import LOG_2PI, Normal
from ssdsl.data import Observations, boxcox
from ssdsl.models.model import Model
from ssdsl.posteriors.marginals import mixture_quantiles
from ssdsl.results.result import Result

# These four were set on the M3 competition's series.
TEMPERATURE = 6.0  # of AIC; Akaike's 2 would take the best model for the true one
WIDENING, WIDENING_A_STEP = 8.0, 2.0  # observations' worth of variance, for estimated parameters
_RECENT = 8  # errors, or a season's if that is more, which count as much as all the errors

_WIDEST = 4.0  # the variance of a logarithm past which, at a given mean, its upper bounds fall
_NEGLIGIBLE = 1e-3  # a weight that counts only where no other member has a forecast
_LEAST_WEIGHT = 1e-9


def rows_for(model: Model, data: Observations) -> Observations:
    """Data in their own units, as this model would have read them."""
    needs = model._structure.needs
    return attrs.evolve(data, y=boxcox.forward(data.y, needs.power), needs=needs)


@attrs.define(eq=False, slots=False)
class Member:
    family: str
    label: str
    result: Result
    aic: float = 0.0

    @property
    def is_log(self) -> bool:
        return self.result._with_states.structure.power is not None

    @functools.cached_property
    def innovations(self) -> Normal:
        return self.result._with_states.innovations()

    @functools.cached_property
    def squares(self) -> np.ndarray:
        """Of the standardised one-step errors."""
        squares = self.innovations.mean**2 / self.innovations.var
        return squares[squares == squares]

    def log_densities(self, y: np.ndarray) -> np.ndarray:
        """Those of the observations `y`, in their own units, each given the earlier ones."""
        errors, variances = self.innovations
        densities = -(LOG_2PI + np.log(variances) + errors**2 / variances) / 2
        return (densities - np.log(y) if self.is_log else densities)[:, 0]

    def widening(self, steps: int, season: int) -> np.ndarray:
        """The factor on the model's own variance at each step."""
        squares = self.squares
        if not len(squares):  # of a single value, the size is all that is known
            return np.full(steps, np.nansum(self.result._with_states.data.y**2))
        recent = squares[-max(season, _RECENT) :]
        scale = (squares.sum() / len(squares) + recent.sum() / len(recent)) / 2
        return scale * (1 + (WIDENING + WIDENING_A_STEP * np.arange(1, steps + 1)) / len(squares))


def weights_of(members: Sequence[Member]) -> np.ndarray:
    """The families weigh the same, and within one the members by their AIC."""
    aic, families = np.array([x.aic for x in members]), np.array([x.family for x in members])
    alike = families[:, None] == families
    weights = np.exp((np.where(alike, aic, np.inf).min(axis=1) - aic) / TEMPERATURE)
    weights /= alike @ weights
    return weights / weights.sum()


def pooled(
    members: Sequence[Member], weights: np.ndarray, future: Observations, season: int
) -> "Pool":
    """A seasonal model has no forecast for a season that was never observed, but others do."""
    at = np.flatnonzero(weights >= _NEGLIGIBLE)
    pool = Pool([members[i] for i in at.tolist()], weights[at], future, season)
    return Pool(members, weights, future, season) if np.isnan(pool.moments.mean).any() else pool


class Pool:
    """A mixture of normals and log-normals. Arrays are (members, steps).

    Each has its mean at the member's median. The mean of a log-normal follows its far tail, of
    which the data say little, and would let one vague member decide the forecast.
    """

    def __init__(
        self, members: Sequence[Member], weights: np.ndarray, future: Observations, season: int
    ) -> None:
        self._states = [x.result._with_states for x in members]
        self._futures = [attrs.evolve(future, needs=x.structure.needs) for x in self._states]
        each = [x.forecast(rows) for x, rows in zip(self._states, self._futures, strict=True)]
        self._own = own = Normal(*np.array(each)[..., 0].swapaxes(0, 1).copy())
        self._is_log = is_log = np.array([[x.is_log] for x in members])
        widening = np.array([x.widening(len(future.y), season) for x in members])
        with np.errstate(all="ignore"):
            var = np.minimum(own.var * widening, np.where(is_log, _WIDEST, np.inf))
            means = np.where(is_log, np.exp(own.mean), own.mean)
            spreads = np.where(is_log, means**2 * np.expm1(var), var)
            self._known = known = np.isfinite(means + spreads)
            shares = np.maximum(weights, _LEAST_WEIGHT)[:, None] * known
            self._shares = shares / shares.sum(axis=0)
            mean = self._average(means)
            total = self._average(spreads + (means - mean) ** 2)
        self._centres, self._stds = np.where(is_log, own.mean - var / 2, own.mean), np.sqrt(var)
        self.moments = Normal(mean[:, None], np.where(np.isnan(mean), np.inf, total)[:, None])

    def _average(self, values: np.ndarray) -> np.ndarray:
        return (self._shares * np.where(self._known, values, 0)).sum(axis=0)

    def quantile(self, q: float) -> np.ndarray:
        found = mixture_quantiles(self._shares, self._centres, self._stds, self._is_log[:, 0], q)
        return np.where(np.isfinite(found), found, np.inf if q > 0.5 else -np.inf)[:, None]

    def paths(self, draws: int, rng: np.random.Generator) -> np.ndarray:
        """Draws (steps, 1, draws). A path follows one member, wherever that has a forecast."""
        ends = np.nan_to_num(self._shares).cumsum(axis=0)
        chosen = (rng.random(draws) > ends[:-1, :, None]).sum(axis=0, dtype=np.int8)
        found = np.full(chosen.shape, np.nan)
        for at in np.unique(chosen):
            paths = np.flatnonzero((chosen == at).any(axis=0))
            drawn = self._paths_of(at, len(paths), rng)
            found[:, paths] = np.where(chosen[:, paths] == at, drawn, found[:, paths])
        return found[:, None]

    def _paths_of(self, at: int, draws: int, rng: np.random.Generator) -> np.ndarray:
        states, power = self._states[at], self._states[at].structure.power
        drawn = states.model_paths(self._futures[at], draws, rng)[:, 0].T
        scores = (drawn - self._own.mean[at]) / np.sqrt(self._own.var[at])
        return boxcox.inverse(self._centres[at] + self._stds[at] * scores, power).T
