"""Forecasts as users get them: estimates of each period or of running totals, and sample paths."""

import functools
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from ssdsl.backends.system import Normal
from ssdsl.data import Observations
from ssdsl.errors import ModelError, require_count
from ssdsl.results import labels
from ssdsl.results.estimate import Estimate
from ssdsl.results.joint import running
from ssdsl.results.simulation import generator

# Draws (rows, series, draws) of the future, in the data's units.
Sampler = Callable[[int, np.random.Generator], np.ndarray]
_DRAWS = 20_000  # which put a 95% bound within about 2% of a standard deviation
_SEED = 0
_MOST_VALUES = 10**9


def sample(future: Observations, sampler: Sampler, draws: Any, seed: Any) -> np.ndarray:
    """Paths (draws, rows of the forecast), with a last axis for several series."""
    draws = require_count("`draws`", draws, 1)
    if draws * future.y.size > _MOST_VALUES:
        raise ModelError(f"{draws:,} paths are past the limit of {_MOST_VALUES:,} values in all.")
    found = sampler(draws, generator(seed))
    found = np.moveaxis(found[labels.shown_rows(future)], 2, 0)
    return np.ascontiguousarray(found[..., 0] if len(future.series) == 1 else found)


def require_one_row_a_period(future: Observations) -> None:
    if future.repeated:
        raise ModelError(
            "Running totals need one row a period, but these data are repeated. Sum the items of "
            "`sample_forecasts` instead."
        )


@attrs.frozen(slots=False)
class SimulatedTotals:
    """Running totals that are not normal, by simulation with a fixed seed."""

    future: Observations
    sampler: Sampler

    @functools.cached_property
    def draws(self) -> np.ndarray:
        """Of each period."""
        return self.sampler(_DRAWS, generator(_SEED))

    def quantile(self, q: float) -> Any:
        found = np.quantile(running(self.future, self.draws), q, axis=2, method="inverted_cdf")
        unknown = np.inf if q > 0.5 else -np.inf
        return labels.by_observation(self.future, np.where(np.isnan(found), unknown, found))

    def moments(self, each: Normal) -> Normal:
        """From the exact moments of each period. The draws give only the correlations, since they
        miss most of a long tail's variance."""
        with np.errstate(all="ignore"):
            scaled = self.draws * np.sqrt(each.var / self.draws.var(axis=2))[..., None]
            scaled[~np.isfinite(scaled)] = 0
            missed = running(self.future, each.var - scaled.var(axis=2))
            var = running(self.future, scaled).var(axis=2) + missed
        mean = running(self.future, each.mean)
        return Normal(mean, np.where(np.isnan(mean + var), np.inf, var))


def of_totals(future: Observations, moments: Normal, simulated: SimulatedTotals | None) -> Estimate:
    found = labels.observation_estimate(future, moments, "Forecast of running totals")
    return attrs.evolve(found, quantile=simulated and simulated.quantile)
