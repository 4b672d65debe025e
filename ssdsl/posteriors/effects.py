"""Later observations against what the model would have expected of them."""

from functools import partial
from typing import NamedTuple

import attrs
import numpy as np
import scipy

from ssdsl import data as reading
from ssdsl.backends.system import Normal
from ssdsl.data import DataLike, Observations, TableLike, boxcox
from ssdsl.data.calendars.axis import Uneven
from ssdsl.data.own_lags import withheld, without_own_lags
from ssdsl.data.reading.later import later_table
from ssdsl.data.reading.vintages import rows_at
from ssdsl.errors import DataError, ModelError
from ssdsl.posteriors import forecasts
from ssdsl.posteriors.conditioned import ConditionedStates
from ssdsl.posteriors.forecasts import SimulatedForecasts, SimulatedTotals
from ssdsl.posteriors.marginals import Skewed, in_data_units, quantile
from ssdsl.posteriors.mixtures import at_each, mixed, pooled_paths


class Counterfactual(NamedTuple):
    """Forecasts of the later rows and of their running totals, in the data's units."""

    each: Normal
    totals: Normal
    tails: np.ndarray  # the probability of a total beyond the observed one, on its side


def later_rows(
    states: ConditionedStates, data: DataLike, exog: TableLike | None
) -> tuple[Observations, Observations]:
    """The later observations, and the same rows as a forecast may see them."""
    before = states.parts[-1]
    forecasts.require_one_row_a_period(before)
    if exog is None and not states.own_lags:
        later = reading.later(before, data)
        future = withheld(later)
    else:
        later, future = _with_inputs_apart(states, data, exog)
    if later.span is not None and (later.span[~np.isnan(later.y)] > 1).any():
        raise ModelError("An effect compares single periods, so the later data can have no spans.")
    if np.isnan(later.y).all():
        raise DataError("The later data have no observations: every value is missing.")
    return later, future


def _with_inputs_apart(
    states: ConditionedStates, data: DataLike, exog: TableLike | None
) -> tuple[Observations, Observations]:
    before = states.parts[-1]
    bare = attrs.evolve(before, needs=attrs.evolve(before.needs, inputs={}), inputs={})
    later, table = reading.later(bare, data), later_table(before, data)
    is_uneven = isinstance(later.axis, Uneven)
    counted = later.is_given() if is_uneven else slice(None)
    steps = int(np.bincount(later.row_units()[counted]).max())
    has_inputs = any(map(table.has, without_own_lags(before, before).needs.columns()))
    given = table if exog is None and has_inputs else exog
    ahead = reading.future(before, steps, given, states.structure.recipes.values())
    if exog is None:
        ahead = withheld(ahead)
    rows = rows_at(ahead, later.row_units(), later.period)
    if (rows < 0).any() or (is_uneven and not later.time_index().equals(ahead.time_index())):
        raise DataError("exog must have the units and times of the later data.")
    inputs = {name: values[rows] for name, values in ahead.inputs.items()}
    return later, attrs.evolve(later, y=np.nan * later.y, needs=before.needs, inputs=inputs)


def counterfactual(
    states: ConditionedStates, later: Observations, future: Observations, draws: np.ndarray | None
) -> Counterfactual:
    """The forecasts, averaged over any draws of the parameters. Totals leave out the gaps."""
    seen = ~np.isnan(later.y)
    observed = forecasts.running(future, boxcox.original(later), seen)
    exact = states.exact_totals(future, seen) if states.structure.power is None else None
    if exact is None:
        return _simulated(states, future, seen, observed, draws)
    pairs = [exact]
    if draws is not None:
        at_draws = at_each(draws, lambda theta: states.at(theta).exact_totals(future, seen))
        pairs = list(filter(None, at_draws))
    each, totals = (mixed(iter(parts), len(pairs)) for parts in zip(*pairs, strict=True))
    with np.errstate(divide="ignore", invalid="ignore"):
        scores = np.array([(observed - mean) / np.sqrt(var) for _, (mean, var) in pairs])
    below, above = scipy.special.ndtr([scores, -scores]).mean(axis=1)
    return Counterfactual(each, totals, np.minimum(below, above))


def _simulated(
    states: ConditionedStates,
    future: Observations,
    seen: np.ndarray,
    observed: np.ndarray,
    draws: np.ndarray | None,
) -> Counterfactual:
    if draws is None:
        sampler = partial(states.paths, future)
        each = in_data_units(states.forecast(future), states.structure.power)
    else:
        sampler = partial(_pooled_paths, states, future, draws)
        each = SimulatedForecasts(future, sampler).moments()
    totals = SimulatedTotals(future, sampler, seen)
    distribution = totals.distribution(each)
    return Counterfactual(each, distribution, totals.tails(observed) + 0 * distribution.mean)


def _pooled_paths(
    states: ConditionedStates,
    future: Observations,
    draws: np.ndarray,
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    def paths(theta: np.ndarray, share: int) -> np.ndarray:
        return np.moveaxis(states.at(theta).paths(future, share, rng), 2, 0)

    return np.moveaxis(pooled_paths(draws, paths, count, rng), 0, 2)


def differences(
    observed: np.ndarray, forecast: Normal, divisor: np.ndarray | float = 1.0
) -> Skewed:
    """The distribution of (observed − forecast) / divisor."""
    with np.errstate(divide="ignore", invalid="ignore"):
        mean, var = (observed - forecast.mean) / divisor, forecast.var / np.square(divisor)
    moments = Normal(mean, np.where(np.isnan(observed), np.nan, var))
    return Skewed.of(moments, partial(_quantile_of_difference, observed, forecast, divisor))


def _quantile_of_difference(
    observed: np.ndarray, forecast: Normal, divisor: np.ndarray | float, q: float
) -> np.ndarray:
    ends = quantile(forecast, None, 1 - q)
    if np.any(divisor < 0):
        ends = np.where(divisor < 0, quantile(forecast, None, q), ends)
    with np.errstate(divide="ignore", invalid="ignore"):
        return (observed - ends) / divisor
