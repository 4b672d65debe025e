"""Arrays by row of the data, as pandas objects on the user's own labels."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import pandas as pd

from ssdsl.backends.system import Normal
from ssdsl.data import Observations, boxcox
from ssdsl.errors import ModelError, require_count
from ssdsl.posteriors.forecasts import Sampler
from ssdsl.posteriors.marginals import in_data_units, selected
from ssdsl.posteriors.news import Impacts
from ssdsl.posteriors.simulation import Seed, generator
from ssdsl.results import plots
from ssdsl.results.estimate import Estimate, SeriesOrFrame, Shown, estimate_of
from ssdsl.symbolic.block import Block

_MOST_VALUES = 10**9
_KEPT_INDEXES = 64


def index_of(names: Sequence[str]) -> pd.Index:
    """Names as labels. Making an index is slow beside copying one, so recent ones are kept."""
    return _kept_index(tuple(names)).copy()


@lru_cache(_KEPT_INDEXES)
def _kept_index(names: tuple[str, ...]) -> pd.Index:
    return pd.Index(list(names))


def by_observation(
    data: Observations, values: np.ndarray, columns: pd.Index | Sequence[str] | None = None
) -> SeriesOrFrame:
    """A row for each period, or for each of the user's rows where they are repeated.

    Without `columns` they are the series, and one series gives a Series.
    """
    rows = shown_rows(data)
    index = data.given_index() if data.repeated else data.row_index(rows)
    return by_row(data, values[rows], index, columns)


def shown_rows(data: Observations) -> np.ndarray | slice:
    if data.repeated:
        return data.given_rows
    return np.sort(data.given_rows) if data.are_chosen_times else slice(None)


def by_row(
    data: Observations,
    values: np.ndarray,
    index: pd.Index,
    columns: pd.Index | Sequence[str] | None = None,
) -> SeriesOrFrame:
    if columns is None and len(data.series) == 1:
        return pd.Series(values[:, 0], index, name=data.series[0])
    return pd.DataFrame(values, index, index_of(data.series) if columns is None else columns)


def observation_estimate(
    data: Observations,
    moments: Normal,
    title: str,
    columns: pd.Index | None = None,
    observed: Shown = None,
) -> Estimate:
    mean = by_observation(data, moments.mean, columns)
    times = data.row_index(data.given_rows) if data.repeated and data.earlier is None else None
    return estimate_of(mean, selected(moments, shown_rows(data)), title, observed, times)


def series_estimate(data: Observations, predicted: Normal, title: str, observed: Shown) -> Estimate:
    """Predictions of the series, from the model's scale to the data's units."""
    moments = in_data_units(predicted, data.needs.power)
    return observation_estimate(data, moments, title, observed=observed)


def period_estimate(
    index: pd.Index, moments: Normal, title: str, columns: Sequence[str]
) -> Estimate:
    return estimate_of(pd.DataFrame(moments.mean, index, index_of(columns)), moments, title)


def component_estimate(data: Observations, block: Block, effects: Normal, kind: str) -> Estimate:
    """From moments (rows, terms, series), a column for each term in each of its series."""
    pairs = sorted((s, at) for at, term in enumerate(block.terms) for s in block.series_of(term))
    series, terms = np.array(pairs, int).reshape(-1, 2).T
    columns = index_of([block.terms[at].name for _, at in pairs])
    if block.n_series > 1:
        levels = [[data.series[s] for s in series], columns]
        columns = pd.MultiIndex.from_arrays(levels, names=["series", "component"])
    chosen = selected(effects, np.s_[:, terms, series])
    return observation_estimate(data, chosen, f"{kind.title()} components", columns)


def observed(data: Observations) -> SeriesOrFrame:
    """The data, as far as a plot can show them beside estimates of single periods."""
    return by_observation(data, _unaggregated(data))


def lead_in(data: Observations, steps: int) -> SeriesOrFrame | None:
    """The latest data, which a plot shows before a forecast of this many steps."""
    if data.repeated:
        return None
    if data.units is not None:
        return observed(data)
    rows = np.arange(max(len(data.y) - max(8 * steps, 60), 0), len(data.y))
    return by_row(data, _unaggregated(data)[rows], data.row_index(rows))


def _unaggregated(data: Observations) -> np.ndarray:
    return boxcox.original(data) if data.span is None else np.where(data.span == 1, data.y, np.nan)


def sample_paths(future: Observations, sampler: Sampler, draws: int, seed: Seed) -> np.ndarray:
    """Paths (draws, rows of the forecast), with a last axis for several series."""
    draws = require_count("`draws`", draws, 1)
    if draws * future.y.size > _MOST_VALUES:
        raise ModelError(f"{draws:,} paths are past the limit of {_MOST_VALUES:,} values in all.")
    paths = sampler(draws, generator(seed))
    paths = np.moveaxis(paths[shown_rows(future)], 2, 0)
    return np.ascontiguousarray(paths[..., 0] if len(future.series) == 1 else paths)


def impact_table(impacts: Impacts) -> pd.DataFrame:
    """A row for each changed cell, by (time, series) or in a panel by (unit, time, series)."""
    data, rows = impacts.data, impacts.rows
    levels = {"time": data.axis.labels(data.period[rows])}
    if data.units is not None:
        levels = {"unit": data.units[data.row_units()[rows]]} | levels
    levels["series"] = pd.Index(data.series)[impacts.series]
    index = pd.MultiIndex.from_arrays(list(levels.values()), names=list(levels))
    return pd.DataFrame(impacts.numbers, index)


class News(pd.DataFrame):
    """The changed cells of a vintage. Called with no arguments, `plot` draws bars by series."""

    @property
    def plot(self) -> plots.FramePlot:
        return plots.FramePlot(self, plots.news)


class VarianceShares(pd.DataFrame):
    """A variance decomposition. Called with no arguments, `plot` stacks each series' shares."""

    @property
    def plot(self) -> plots.FramePlot:
        return plots.FramePlot(self, plots.shares)


class History(pd.DataFrame):
    """A historical decomposition. Called with no arguments, `plot` stacks each series' sources."""

    @property
    def plot(self) -> plots.FramePlot:
        return plots.FramePlot(self, plots.history)
