"""Scenarios, nowcasts, and why those move from one vintage of the data to the next.

A nowcast is linear in the data. So a revision moves it by its weight in the old nowcast, and a new
value by its surprise times its weight in the new one (Bańbura and Modugno, 2014).
"""

from functools import partial
from typing import Any

import attrs
import numpy as np
import pandas as pd

from ssdsl.backends import ALL
from ssdsl.backends.system import dense, entry_values
from ssdsl.data import Observations, boxcox
from ssdsl.data.reading.vintages import Cell, as_vintage, with_cell
from ssdsl.errors import DataError, ModelError
from ssdsl.lowering.quasi_differences import quasi_differenced, undifferenced
from ssdsl.lowering.system_map import SystemMap
from ssdsl.results import labels, plots
from ssdsl.results.estimate import Estimate
from ssdsl.results.signals import Signals
from ssdsl.results.state_space import ConditionedStates
from ssdsl.results.weights import weights_in


class News(pd.DataFrame):
    """The changed cells of a vintage. Called with no arguments, `plot` draws bars by series."""

    @property
    def plot(self) -> Any:
        return plots.OwnPlot(self, plots.news)


def _signals(own: ConditionedStates, data: Observations, asked: np.ndarray) -> Signals:
    """Given the data, with the spans of the `asked` cells laid out as if they had values too."""
    own.structure.block.require_gaussian("A nowcast from data with spans")
    lowered = SystemMap(own.structure, attrs.evolve(data, y=np.where(asked, 0, data.y)))
    system = lowered.at(own.theta)
    y = system.y.copy()
    y[: len(data.y), : len(data.series)] = data.y
    return Signals(lowered, own.likelihood.solved(system.replace(y=y), True))


def _only(data: Observations, cell: Cell) -> np.ndarray:
    chosen = np.zeros(data.y.shape, bool)
    chosen[cell] = True
    return chosen


def nowcast(own: ConditionedStates, series: Any, at: Any, exog: Any) -> Estimate:
    own.require_smoother("A nowcast")
    data, cell = with_cell(own.data, series, at, exog)
    signals = own.on(data).signals if data.span is None else _signals(own, data, _only(data, cell))
    found = labels.series_estimate(data, signals.series("Z", signals.rows, ALL), "Nowcast", None)
    return with_known(found, data, ~np.isnan(data.y), cell)


def scenario(own: ConditionedStates, future: Observations, past: Any) -> Estimate:
    """The forecast of rows that have some values."""
    found = labels.series_estimate(future, own.forecast(future), "Scenario", past)
    return with_known(
        found, future, ~np.isnan(future.y) & (future.span is None or future.span == 1)
    )


def with_known(
    found: Estimate, data: Observations, known: np.ndarray, cell: Cell | None = None
) -> Estimate:
    """An estimate of the series that is certain in the `known` cells; or one cell of that."""
    mask, values = (labels.by_observation(data, x) for x in (known, boxcox.original(data)))
    mean, var = (_masked(x, mask, y, cell) for x, y in ((found.mean, values), (found.var, 0.0)))
    quantile = partial(_masked_quantile, found, mask, values, cell)
    return attrs.evolve(found, mean=mean, var=var, quantile=found._quantile and quantile)


def _masked(part: Any, mask: Any, values: Any, cell: Cell | None) -> Any:
    part = part.mask(mask, values)
    return part if cell is None else pd.DataFrame(part).iloc[[cell.row], cell.series]


def _masked_quantile(found: Estimate, mask: Any, values: Any, cell: Cell | None, q: float) -> Any:
    return _masked(found.quantile(q), mask, values, cell)


def news(
    own: ConditionedStates, vintage: Observations, series: Any, at: Any, exog: Any
) -> pd.DataFrame:
    own.structure.block.require_gaussian("News")
    if own.structure.power is not None:
        raise ModelError(
            "The nowcast of a transformed model is no sum of impacts. Transform the data, and not "
            "the model."
        )
    earlier = as_vintage(own.data, vintage)
    new, cell = with_cell(vintage, series, at, exog)
    old = with_cell(earlier, series, at, exog)[0].y
    is_new, is_revised = np.isnan(old) & ~np.isnan(new.y), np.abs(new.y - old) > 0
    revised = attrs.evolve(new, y=np.where(is_new, np.nan, new.y))
    signals = _signals(own, revised, ~np.isnan(new.y) | _only(new, cell))

    expected, weights = old.copy(), np.zeros(old.shape)
    if is_new.any():
        rows = np.flatnonzero(is_new.any(axis=1))
        expected[is_new] = signals.series("Z", rows, ALL).mean[is_new[rows]]
        weights[is_new] = _weights(own, new, new.y, cell)[is_new]
    if is_revised.any():
        weights[is_revised] = _weights(own, new, old, cell)[is_revised]
    if np.isnan(old[cell]) and np.isnan(
        signals.series("Z", np.array([cell.row]), ALL).mean[0, cell.series]
    ):
        raise DataError(
            f"The earlier data do not determine {series!r} at {at!r}, so it has no news."
        )

    rows, columns = np.concatenate([np.argwhere(is_revised), np.argwhere(is_new)]).T
    surprises = (new.y - expected)[rows, columns]
    table = {
        "is_new": is_new[rows, columns] * 1.0,
        "observed": new.y[rows, columns],
        "expected": expected[rows, columns],
        "weight": weights[rows, columns],
        # The first value to show a diffuse effect has no expectation, and tells of nothing else.
        "impact": np.nan_to_num(surprises) * weights[rows, columns],
    }
    return pd.DataFrame(table, _index(new, rows, columns))


def labelled(table: pd.DataFrame) -> News:
    """A table of `news`, or a mean of several, as the user gets it."""
    table.insert(0, "kind", np.where(table.pop("is_new") > 0, "new", "revised"))
    return News(table)


def _weights(own: ConditionedStates, data: Observations, y: np.ndarray, cell: Cell) -> np.ndarray:
    """Of each value in the nowcast from data with the gaps of `y`."""
    if not np.isnan(y[cell]):
        return _only(data, cell) * 1.0
    ones = attrs.evolve(data, y=np.where(_only(data, cell), 1, 0 * y + 1))
    lean = quasi_differenced(own.structure, ones, cell.series) or (own.structure, ones)
    system, (n, p) = SystemMap(*lean).at(own.theta), y.shape
    values = system.y.copy()
    values[cell] = np.nan
    loadings = dense(system, system.Z, np.array([cell.row]), (p, system.n_extended))[0, cell.series]
    found = weights_in(own, system.replace(y=values), (n, p), cell.series, cell.row, loadings)
    # After a value of 1, a differenced series' constant is the share of it that is carried on.
    constants, carried = system.Z[system.Z["col"] == system.n_extended], np.zeros(y.shape)
    carried[:, constants["row"]] = entry_values(system, constants, np.arange(n))
    return undifferenced(found, lean[1], carried)


def _index(data: Observations, rows: np.ndarray, columns: np.ndarray) -> pd.MultiIndex:
    levels = {"time": data.axis.labels(data.period[rows])}
    if data.units is not None:
        levels = {"unit": data.units[data.row_units()[rows]]} | levels
    levels["series"] = pd.Index(data.series)[columns]
    return pd.MultiIndex.from_arrays(list(levels.values()), names=list(levels))
