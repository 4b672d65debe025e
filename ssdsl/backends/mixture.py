"""`UnitMixture`: a panel in which each unit follows one of several systems throughout."""

from collections.abc import Callable
from functools import cached_property
from typing import NoReturn

import numpy as np
import scipy

from ssdsl.backends.posterior import ALL, Horizon, StatePosterior
from ssdsl.backends.system import LOG_2PI
from ssdsl.compiled import Array
from ssdsl.errors import ModelError

_NO_SYSTEM = (
    "With `vary`, each unit has a mixture of systems, which gives no shocks, auxiliary residuals, "
    "outliers or revisions. Ask the model without `vary`."
)


class UnitMixture(StatePosterior):
    """`log_priors` (units, systems) are the weights before the data. The systems' common effects
    must be known, so that the units are independent."""

    def __init__(self, each: list[StatePosterior], log_priors: Array) -> None:
        super().__init__(each[len(each) // 2].system)
        self._each, self._log_priors = each, log_priors

    @property
    def regimes(self) -> list[StatePosterior]:
        return self._each

    @property
    def _filter(self) -> NoReturn:
        raise ModelError(_NO_SYSTEM)

    @property
    def can_continue(self) -> bool:
        return all(posterior.can_continue for posterior in self._each)

    @cached_property
    def _log_weights(self) -> Array:
        """(observations + units, systems): each unit's prior, and then its weights after each of
        its observations, without their normalisation."""
        errors, variances = (
            np.array(x).reshape(len(x), -1).T
            for x in zip(*(p.innovations for p in self._each), strict=True)
        )
        terms = np.nan_to_num(np.log(variances)) + np.nan_to_num(LOG_2PI + errors**2 / variances)
        firsts = self.system.periods[self.system.units] * self.system.y.shape[1]
        units = zip(self._log_priors, np.split(-terms / 2, firsts[1:-1]), strict=True)
        return np.vstack([np.vstack([prior, own]).cumsum(axis=0) for prior, own in units])

    def _after(self, periods: Array, units: Array) -> Array:
        """The log weights given each unit's data before a period."""
        return self._log_weights[self.system.periods[periods] * self.system.y.shape[1] + units]

    @property
    def last_log_weights(self) -> Array:
        return self._after(self.system.units[1:], np.arange(self.system.n_units))

    @property
    def loglike(self) -> float:
        return float(scipy.special.logsumexp(self.last_log_weights, axis=1).sum())

    def probabilities(self, horizon: Horizon) -> Array:
        if isinstance(horizon, np.ndarray):
            raise ModelError(_NO_SYSTEM)
        periods = np.arange(len(self.system.time))
        units = self.system.unit_of(periods)
        firsts, ends = self.system.units[units], self.system.units[units + 1]
        seen = ends if horizon is ALL else np.clip(periods + horizon + 1, firsts, ends)
        return scipy.special.softmax(self._after(seen, units), axis=1)

    def log_densities(self) -> Array:
        """Each observation's log density given the earlier ones, as (rows, series). A unit's first
        also takes up the part of the prior that the systems do not cover."""
        totals, system = scipy.special.logsumexp(self._log_weights, axis=1), self.system
        priors = system.periods[system.units[:-1]] * system.y.shape[1] + np.arange(system.n_units)
        totals[priors] = 0
        return np.delete(np.diff(totals, prepend=0), priors).reshape(system.y.shape)

    def chosen(self, count: int, rng: np.random.Generator) -> Array:
        """A system for each unit and draw, given all the data."""
        edges = scipy.special.softmax(self.last_log_weights, axis=1).cumsum(axis=1)[:, :-1]
        return np.array([row.searchsorted(rng.random(count)) for row in edges])

    def draws(self, count: int, rng: np.random.Generator) -> Array:
        units = self.system.unit_of(np.arange(len(self.system.time)))
        return picked(self.chosen(count, rng)[units], lambda k, n: self._each[k].draws(n, rng))


def picked(chosen: Array, draw: Callable[[int, int], Array]) -> Array:
    """Draws (rows, ·, draws), each from the system that is `chosen` for its row and draw.
    `draw(k, n)` gives n draws from system k."""
    result = None
    for k in np.unique(chosen).tolist():
        rows, places = np.nonzero(is_own := chosen == k)
        ranks = is_own.cumsum(axis=1)[rows, places] - 1
        drawn = draw(k, int(ranks.max()) + 1)
        result = np.empty((*drawn.shape[:2], chosen.shape[1])) if result is None else result
        result[rows, :, places] = drawn[rows, :, ranks]
    assert result is not None
    return result
