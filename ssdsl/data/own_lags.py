"""Inputs that are lags of the model's own series, and so are unknown wherever those are."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

from ssdsl.data import boxcox
from ssdsl.data.observations import Observations
from ssdsl.errors import warn

_SAME = 1e-9  # the relative difference that a transform and its inverse may leave


class OwnLag(NamedTuple):
    """An input that repeats one of the series, `lag` periods back. With several series the lag
    may be 0."""

    name: str
    series: int
    lag: int

    def sources(self, data: Observations) -> np.ndarray:
        """For each row, the row that it repeats, or -1 if that lies before these rows."""
        rows = np.arange(len(data.y)) - self.lag
        return np.where(rows >= data.bounds[data.row_units()], rows, -1)

    def read_from(self, data: Observations, y: np.ndarray) -> np.ndarray:
        """The input that these values of the series make; NaN where its source is no row."""
        return np.append(y[:, self.series], np.nan)[self.sources(data)]


def own_lags(data: Observations) -> list[OwnLag]:
    """The inputs that bear the name of a series, and agree with it wherever both are known."""
    named = [
        OwnLag(name, data.series.index(recipe.column), recipe.lag)
        for name, recipe in data.needs.inputs.items()
        if recipe.column in data.series and recipe.level is None
    ]
    return [lag for lag in named if _repeats_its_series(data, lag)]


def lacks_any(data: Observations, lags: Sequence[OwnLag]) -> bool:
    """Whether one of these lags is unknown in some row, and so has to be fed back."""
    return any(np.isnan(data.inputs[lag.name]).any() for lag in lags)


def _repeats_its_series(data: Observations, lag: OwnLag) -> bool:
    if data.repeated or (lag.lag == 0 and len(data.series) == 1):
        return False
    if data.span is not None and (data.span[:, lag.series] > 1).any():
        return False
    return not _differ(lag.read_from(data, boxcox.original(data)), data.inputs[lag.name])


def _differ(copies: np.ndarray, values: np.ndarray) -> bool:
    """Whether they do so in any row where both are known."""
    return bool((np.abs(copies - values) > _SAME * np.abs(values)).any())


def without_own_lags(rows: Observations, before: Observations) -> Observations:
    """The rows of a forecast with only those inputs that the user must give for it."""
    fed_back = {lag.name for lag in own_lags(before)} - rows.needs.per_period
    if not fed_back:
        return rows
    recipes = {name: x for name, x in rows.needs.inputs.items() if name not in fed_back}
    inputs = {name: x for name, x in rows.inputs.items() if name not in fed_back}
    return attrs.evolve(rows, needs=attrs.evolve(rows.needs, inputs=recipes), inputs=inputs)


def presample(data: Observations) -> np.ndarray:
    """Which rows the model takes as given, since their own lags lie before the data."""
    rows = np.zeros(len(data.y), bool)
    for lag in own_lags(data):
        rows |= np.isnan(data.inputs[lag.name]) & (lag.sources(data) < 0)
    return rows


def presample_values(data: Observations) -> np.ndarray:
    """The series in the presample, as later rows' inputs recall them; NaN in all other cells."""
    values, is_given = np.full(data.y.shape, np.nan), np.append(presample(data), False)
    for lag in own_lags(data):
        sources = lag.sources(data)
        values[sources[is_given[sources]], lag.series] = data.inputs[lag.name][is_given[sources]]
    return values


def withheld(rows: Observations) -> Observations:
    """The rows without their observations, and without the inputs that repeat those."""
    inputs, is_modelled = dict(rows.inputs), np.append(~presample(rows), False)
    for lag in own_lags(rows):
        inputs[lag.name] = np.where(is_modelled[lag.sources(rows)], np.nan, inputs[lag.name])
    return attrs.evolve(rows, y=np.full(rows.y.shape, np.nan), inputs=inputs)


def with_known_lags(rows: Observations, lags: list[OwnLag]) -> Observations:
    """The rows with each missing input filled in, where the value that it repeats is observed."""
    inputs, y = dict(rows.inputs), boxcox.original(rows)
    for lag in lags:
        given = inputs[lag.name]
        inputs[lag.name] = np.where(np.isnan(given), lag.read_from(rows, y), given)
    return attrs.evolve(rows, inputs=inputs)


def with_series(data: Observations, y: np.ndarray) -> Observations:
    """The data with other values in their observed cells, and so in their own lags."""
    new = attrs.evolve(withheld(data), y=np.where(np.isnan(data.y), np.nan, y))
    return with_known_lags(new, own_lags(data))


def _lag_copied_by(name: str, data: Observations, y: np.ndarray, horizon: int) -> OwnLag | None:
    values = data.inputs[name]
    if len(known := np.flatnonzero(~np.isnan(values))) < 2 or np.ptp(values[known]) == 0:
        return None
    earlier = y[: known[-1]][::-1][: horizon - 1]  # only lags that explain the last value are tried
    for back, series in np.argwhere(np.isclose(earlier, values[known[-1]], _SAME, 0)).tolist():
        lag = OwnLag(name, series, back + 1)
        if not _differ(lag.read_from(data, y), values):
            return lag
    return None


def warn_of_disguised_lags(data: Observations, horizon: int) -> None:
    """Warn of inputs that repeat a series from fewer than `horizon` periods back, as a column made
    by `shift` does, but under another name. Nothing withholds them, so a workflow that scores
    forecasts with the true future of the inputs would read the series' future too."""
    if data.repeated:
        return
    named = {lag.name for lag in own_lags(data)}
    scales = [data.y] if data.needs.power is None else [data.y, boxcox.original(data)]
    for name, y in itertools.product(data.inputs, scales):
        if name not in named and (lag := _lag_copied_by(name, data, y, horizon)):
            series = data.series[lag.series]
            warn(
                f"The regressor {name!r} is {series!r} at lag {lag.lag}, so forecasts past step "
                f"{lag.lag} read the future, and score too well. To have the lag fed back, write "
                f"Regression({series!r}, lags=[{lag.lag}]), with the series as a named column."
            )
