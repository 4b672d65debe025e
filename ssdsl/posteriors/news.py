"""Scenarios, nowcasts, and why those move from one vintage of the data to the next.

A nowcast is linear in the data. So a revision moves it by its weight in the old nowcast, and a new
value by its surprise times its weight in the new one (Bańbura and Modugno, 2014).
"""

from functools import partial
from typing import NamedTuple

import attrs
import numpy as np

from ssdsl.backends import ALL
from ssdsl.backends.system import Normal, dense, entry_values
from ssdsl.data import Label, Observations, boxcox
from ssdsl.data.reading.vintages import Cell, as_vintage, with_cell
from ssdsl.data.tables.table import TableLike
from ssdsl.errors import DataError, ModelError
from ssdsl.lowering.quasi_differences import quasi_differenced, undifferenced
from ssdsl.lowering.system_map import SystemMap
from ssdsl.posteriors.conditioned import ConditionedStates
from ssdsl.posteriors.fed_forecasts import FedForecast
from ssdsl.posteriors.marginals import Skewed, in_data_units, selected
from ssdsl.posteriors.signals import Signals
from ssdsl.posteriors.weights import weights_in


class Impacts(NamedTuple):
    """The cells that a vintage changes, and what each does to a nowcast."""

    data: Observations
    rows: np.ndarray
    series: np.ndarray
    numbers: dict[str, np.ndarray]  # by name, a value for each cell


def signals_with_spans(states: ConditionedStates, data: Observations, asked: np.ndarray) -> Signals:
    """The signals, with the spans of the `asked` cells laid out as if they had values too."""
    states.structure.block.require_gaussian("A nowcast from data with spans")
    system_map = SystemMap(states.structure, attrs.evolve(data, y=np.where(asked, 0, data.y)))
    system = system_map.at(states.theta)
    y = system.y.copy()
    y[: len(data.y), : len(data.series)] = data.y
    return Signals(system_map, states.likelihood.solved(system.replace(y=y), True))


def _only(data: Observations, cell: Cell) -> np.ndarray:
    chosen = np.zeros(data.y.shape, bool)
    chosen[cell] = True
    return chosen


def nowcast(
    states: ConditionedStates, series: str, at: Label, exog: TableLike | None
) -> tuple[Observations, np.ndarray, Normal]:
    """The data as far as `at`, the one row there, and its value of the series given the data."""
    states.require_smoother("A nowcast")
    data, cell = with_cell(states.data, series, at, exog)
    if data.span is None:
        signals = states.on(data).signals
    else:
        signals = signals_with_spans(states, data, _only(data, cell))
    predicted = signals.series("Z", signals.rows, ALL)
    if any(np.isnan(data.inputs[lag.name][cell.row]) for lag in states.own_lags):
        predicted = _fed_back(states, signals, cell)
    rows = np.array([cell.row])
    predicted = _with_known(predicted, data, ~np.isnan(data.y))
    return data, rows, selected(predicted, (rows, cell.series))


def _fed_back(states: ConditionedStates, signals: Signals, cell: Cell) -> Normal:
    """For a cell whose own lags are open, its row's forecast in every row."""
    data = signals.data
    if data.span is not None and data.span[cell] > 1:
        raise ModelError("A total over periods has no nowcast where the series' own lags are open.")
    fed = FedForecast(signals, states.theta, states.own_lags, np.array([cell.row]))
    one = fed.distribution(attrs.evolve(data, y=data.y[[cell.row]]))
    return selected(one, np.zeros(len(data.y), int))


def scenario(states: ConditionedStates, future: Observations) -> Normal:
    """The forecast of rows that have some values, in the data's units."""
    known = ~np.isnan(future.y) & (future.span is None or future.span == 1)
    return _with_known(states.forecast(future), future, known)


def _with_known(predicted: Normal, data: Observations, known: np.ndarray) -> Normal:
    """Predictions in the data's units, which are certain in the `known` cells."""
    predicted, values = in_data_units(predicted, data.needs.power), boxcox.original(data)
    moments = Normal(np.where(known, values, predicted.mean), np.where(known, 0.0, predicted.var))
    if not isinstance(predicted, Skewed):
        return moments
    return Skewed.of(moments, partial(_known_quantile, predicted, known, values))


def _known_quantile(
    predicted: Skewed, known: np.ndarray, values: np.ndarray, q: float
) -> np.ndarray:
    return np.where(known, values, predicted.quantile(q))


def impacts(
    states: ConditionedStates, vintage: Observations, series: str, at: Label, exog: TableLike | None
) -> Impacts:
    states.structure.block.require_gaussian("News")
    if states.structure.power is not None:
        raise ModelError(
            "The nowcast of a transformed model is no sum of impacts. Transform the data, and not "
            "the model."
        )
    earlier = as_vintage(states.data, vintage)
    new, cell = with_cell(vintage, series, at, exog)
    old = with_cell(earlier, series, at, exog)[0].y
    is_new, is_revised = np.isnan(old) & ~np.isnan(new.y), np.abs(new.y - old) > 0
    _require_settled_lags(states, new, is_new | is_revised, cell)
    revised = attrs.evolve(new, y=np.where(is_new, np.nan, new.y))
    signals = signals_with_spans(states, revised, ~np.isnan(new.y) | _only(new, cell))

    expected, weights = old.copy(), np.zeros(old.shape)
    if is_new.any():
        rows = np.flatnonzero(is_new.any(axis=1))
        expected[is_new] = signals.series("Z", rows, ALL).mean[is_new[rows]]
        weights[is_new] = _weights(states, new, new.y, cell)[is_new]
    if is_revised.any():
        weights[is_revised] = _weights(states, new, old, cell)[is_revised]
    if np.isnan(old[cell]) and np.isnan(
        signals.series("Z", np.array([cell.row]), ALL).mean[0, cell.series]
    ):
        raise DataError(
            f"The earlier data do not determine {series!r} at {at!r}, so it has no news."
        )

    rows, columns = np.concatenate([np.argwhere(is_revised), np.argwhere(is_new)]).T
    surprises = (new.y - expected)[rows, columns]
    numbers = {
        "is_new": is_new[rows, columns] * 1.0,
        "observed": new.y[rows, columns],
        "expected": expected[rows, columns],
        "weight": weights[rows, columns],
        # The first value to show a diffuse effect has no expectation, and tells of nothing else.
        "impact": np.nan_to_num(surprises) * weights[rows, columns],
    }
    return Impacts(new, rows, columns, numbers)


def _require_settled_lags(
    states: ConditionedStates, new: Observations, is_changed: np.ndarray, cell: Cell
) -> None:
    """Weights take the regressors as given, so own lags must be known, and the same as before."""
    is_read = (~np.isnan(new.y) | _only(new, cell)).any(axis=1)
    for lag in states.own_lags:
        is_unsettled = np.isnan(new.inputs[lag.name]) | (lag.read_from(new, is_changed) > 0)
        for row in np.flatnonzero(is_read & is_unsettled)[:1]:
            raise ModelError(
                f"The nowcast is no sum of impacts, since the regressor {lag.name!r} repeats a "
                f"series, and at {new.label(row)} it is open, new or revised. Write that link as "
                "an AR term, a VAR or Dynamics."
            )


def _weights(
    states: ConditionedStates, data: Observations, y: np.ndarray, cell: Cell
) -> np.ndarray:
    """The weight of each value in the nowcast from data with the gaps of `y`."""
    if not np.isnan(y[cell]):
        return _only(data, cell) * 1.0
    ones = attrs.evolve(data, y=np.where(_only(data, cell), 1, 0 * y + 1))
    reduced = quasi_differenced(states.structure, ones, cell.series) or (states.structure, ones)
    system, (n, p) = SystemMap(*reduced).at(states.theta), y.shape
    values = system.y.copy()
    values[cell] = np.nan
    loadings = dense(system, system.Z, np.array([cell.row]), (p, system.n_extended))[0, cell.series]
    weights = weights_in(
        states.likelihood, system.replace(y=values), (n, p), cell.series, cell.row, loadings
    )
    # After a value of 1, a differenced series' constant is the share of it that is carried on.
    constants, carried = system.Z[system.Z["col"] == system.n_extended], np.zeros(y.shape)
    carried[:, constants["row"]] = entry_values(system, constants, np.arange(n))
    return undifferenced(weights, reduced[1], carried)
