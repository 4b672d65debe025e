"""Arrays by row of the data, as pandas objects on the user's own labels."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import attrs
import numpy as np
import pandas as pd

from ssdsl.backends.system import Normal
from ssdsl.data import Observations, boxcox
from ssdsl.results import original
from ssdsl.results.estimate import Estimate
from ssdsl.symbolic.block import Block


def by_observation(data: Observations, values: np.ndarray, columns: Any = None) -> Any:
    """A row for each period, or for each of the user's rows where they are repeated.

    Without `columns` they are the series, and one series gives a Series.
    """
    rows = shown_rows(data)
    index = data.given_index() if data.repeated else data.row_index(rows)
    return by_row(data, values[rows], index, columns)


def shown_rows(data: Observations) -> Any:
    if data.repeated:
        return data.given_rows
    return np.sort(data.given_rows) if data.are_chosen_times else slice(None)


def by_row(data: Observations, values: np.ndarray, index: pd.Index, columns: Any = None) -> Any:
    if columns is None and len(data.series) == 1:
        return pd.Series(values[:, 0], index, name=data.series[0])
    return pd.DataFrame(values, index, list(data.series) if columns is None else columns)


def observation_estimate(
    data: Observations,
    found: Sequence[np.ndarray],
    title: str,
    columns: Any = None,
    observed: Any = None,
) -> Estimate:
    mean = by_observation(data, found[0], columns)
    var = by_row(data, found[1][shown_rows(data)], mean.index, getattr(mean, "columns", None))
    times = data.row_index(data.given_rows) if data.repeated and data.earlier is None else None
    return Estimate(mean, var, title, observed, times)


def series_estimate(data: Observations, found: Normal, title: str, observed: Any) -> Estimate:
    """Predictions of the series, from the model's scale to the data's units."""
    moments = original.moments(found, data.needs.power)
    estimate = observation_estimate(data, moments, title, observed=observed)
    if data.needs.power is None and not isinstance(found, original.Skewed):
        return estimate
    return attrs.evolve(estimate, quantile=partial(_original_quantile, data, found))


def _original_quantile(data: Observations, found: Normal, q: float) -> Any:
    return by_observation(data, original.quantile(found, data.needs.power, q))


def period_estimate(
    index: pd.Index, found: Sequence[np.ndarray], title: str, columns: Sequence[str]
) -> Estimate:
    mean, var = (pd.DataFrame(part, index, list(columns)) for part in found)
    return Estimate(mean, var, title)


def component_estimate(
    data: Observations, block: Block, effects: Sequence[np.ndarray], kind: str
) -> Estimate:
    """From moments (rows, terms, series), a column for each term in each of its series."""
    pairs = sorted((s, at) for at, term in enumerate(block.terms) for s in block.series_of(term))
    series, terms = np.array(pairs, int).reshape(-1, 2).T
    columns: Any = [block.terms[at].name for at in terms]
    if block.n_series > 1:
        levels = [[data.series[s] for s in series], columns]
        columns = pd.MultiIndex.from_arrays(levels, names=["series", "component"])
    chosen = [part[:, terms, series] for part in effects]
    return observation_estimate(data, chosen, f"{kind.title()} components", columns)


def observed(data: Observations) -> Any:
    """The data, as far as a plot can show them beside estimates of single periods."""
    return by_observation(data, _unaggregated(data))


def lead_in(data: Observations, steps: int) -> Any:
    """The latest data, which a plot shows before a forecast of this many steps."""
    if data.repeated:
        return None
    if data.units is not None:
        return observed(data)
    rows = np.arange(max(len(data.y) - max(8 * steps, 60), 0), len(data.y))
    return by_row(data, _unaggregated(data)[rows], data.row_index(rows))


def _unaggregated(data: Observations) -> np.ndarray:
    return boxcox.original(data) if data.span is None else np.where(data.span == 1, data.y, np.nan)
