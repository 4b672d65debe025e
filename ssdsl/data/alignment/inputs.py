"""The model's inputs: regressors matched to the rows, then lagged or turned into dummies."""

from collections.abc import Iterable
from typing import NamedTuple

import attrs
import numpy as np
import pandas as pd

from ssdsl.data.alignment.levels import level_codes
from ssdsl.data.alignment.targets import needed_rows
from ssdsl.data.calendars.axis import Uneven, show
from ssdsl.data.calendars.kinds import kind_of
from ssdsl.data.calendars.timeline import times_on
from ssdsl.data.keyed import KeyedColumn, Store
from ssdsl.data.needs import Needs, Recipe
from ssdsl.data.observations import Observations
from ssdsl.data.parsing.cells import Where, is_blank
from ssdsl.data.parsing.labels import as_codes
from ssdsl.data.parsing.numbers import as_numbers
from ssdsl.data.tables.keys import keys_of, unit_codes
from ssdsl.data.tables.table import Table, counts_rows
from ssdsl.errors import DataError, listing

Columns = dict[str, np.ndarray]  # numbers, or positions among levels, with NaN where unknown
_NO_ROWS = np.empty(0, np.int64)


class RowMatch(NamedTuple):
    """How the rows of a table of regressors, a source, line up with the observations."""

    by_row: np.ndarray | None = None  # the source's row for each of the user's, or -1
    by_time: np.ndarray = _NO_ROWS  # the source's rows that lie at `units` and `places`
    units: np.ndarray | None = None
    places: np.ndarray = np.empty(0)
    waiting: np.ndarray = _NO_ROWS  # the source's rows whose unit or row label is yet to come

    def keyed(self, values: np.ndarray) -> KeyedColumn:
        """The values of a column of the source, by unit and time."""
        return KeyedColumn.of(self.units, self.places, values[self.by_time])


def encoded(table: Table, needs: Needs, where: Where, but: Iterable[str] = ()) -> Columns:
    """Each input column that a table has, as floats."""
    columns = {}
    for name in (name for name in needs.regressors() if table.has(name) and name not in but):
        column = table.get(name)
        if name in needs.levels:
            columns[name] = as_codes(column, needs.levels[name], name, where)
        elif isinstance(column.dtype, pd.CategoricalDtype):
            raise _not_numbers(name)
        else:
            columns[name] = as_numbers(column, name, where)
    return columns


def _not_numbers(name: str) -> DataError:
    return DataError(
        f"Column {name!r} is categorical, but the model needs numbers. For an effect of each "
        f"level, use Regression or RandomEffect(by={name!r}); to use the labels as numbers, "
        "convert them with astype(float)."
    )


def from_table(rows: Observations, table: Table, but: Iterable[str] = ()) -> Columns:
    """The input columns of the user's table, in the rows that were laid out for that table."""
    columns = encoded(table, rows.needs, rows.given_label, but) | level_codes(rows, table)
    return {name: rows.spread(values) for name, values in columns.items()}


def from_keyed(rows: Observations, columns: dict[str, KeyedColumn]) -> Columns:
    """The values of keyed columns at the rows' units and times."""
    return {name: keyed.at(*_keys(rows)) for name, keyed in columns.items()}


def from_sources(rows: Observations, sources: Iterable[Table], table: Table) -> list[Columns]:
    """The model's own regressors in the rows. Values for other times go to the rows' store."""
    by_row, ahead, waiting = {}, dict(rows.store.ahead), []
    for whole in sources:
        wanted = {name: x for name, x in whole.columns.items() if name in rows.needs.columns()}
        if not wanted:
            continue
        source = attrs.evolve(whole, columns=wanted)
        matched = match(source, table, rows)
        for name, values in encoded(source, rows.needs, source.label, source.level_names()).items():
            if matched.by_row is not None:
                by_row[name] = rows.spread(np.append(values, np.nan)[matched.by_row])
            if len(matched.by_time):
                ahead[name] = matched.keyed(values).merged(ahead.get(name))
        if len(matched.waiting):
            waiting.append(source.take(matched.waiting))
    rows.store = Store(ahead, rows.store.past, tuple(waiting))
    return [from_keyed(rows, ahead), by_row]


def fill_inputs(rows: Observations, *candidates: Columns) -> np.ndarray:
    """Set the rows' inputs and store, taking each value from the first candidate that has it.

    Returns which rows have a lag that lies before its column begins.
    """

    def known(name: str) -> np.ndarray:
        offered = [columns[name] for columns in candidates if name in columns]
        return _first_known(offered) if offered else np.full(len(rows.y), np.nan)

    needs, too_early = rows.needs, np.zeros(len(rows.y), bool)
    regressors = {name: x for name, x in needs.inputs.items() if not x.is_grouping}
    inputs: Columns = {name: known(name) for name in needs.inputs.keys() - regressors}
    ahead, past = {}, {}
    for column, longest in needs.columns().items():
        recipes = {name: x for name, x in regressors.items() if x.column == column}
        history, lagged = [], {0: known(column)}
        if needs.uneven and (held := needs.held.intersection(recipes)):  # in continuous time
            lagged[1], past[column] = _of_previous_row(rows, column, lagged[0])
            inputs |= {name: _made(lagged[1], recipes.pop(name), needs) for name in held}
            longest = max((recipe.lag for recipe in recipes.values()), default=0)
        if longest:
            history.append(_recent(rows, column, lagged[0]))
            past[column] = _within_reach(history[0], rows, longest)
        if (stored := rows.store.ahead.get(column)) is not None:
            history.append(stored)
            # A unit that joins a panel later may start at any time, so shared values all stay.
            keeps_all = rows.earlier is not None or (rows.units is not None and not stored.by_unit)
            ahead[column] = stored if keeps_all else _within_reach(stored, rows, longest)
        for lag in {recipe.lag for recipe in recipes.values()} - {0}:
            units, places = _keys(rows)
            lagged[lag] = _first_known([keyed.at(units, places - lag) for keyed in history])
            early = _before_start(rows, history, lag)
            for name in [name for name, x in recipes.items() if x.lag == lag]:
                if name in needs.held:
                    values = np.where(early, history[0].first(units), lagged[lag])
                    inputs[name] = _made(values, recipes.pop(name), needs)
                else:
                    too_early |= early
        inputs |= {name: _made(lagged[x.lag], x, needs) for name, x in recipes.items()}
    rows.inputs = {name: inputs[name] for name in needs.inputs}
    rows.store = Store({k: x for k, x in ahead.items() if len(x.keys)}, past, rows.store.waiting)
    return too_early


def _within_reach(keyed: KeyedColumn, rows: Observations, lag: int) -> KeyedColumn:
    """The values that rows after these can read, with lags of up to `lag`."""
    return keyed.after(rows.axis.places_of(rows.extent()[1]) - lag)


def _keys(rows: Observations) -> tuple[np.ndarray | None, np.ndarray]:
    return None if rows.units is None else rows.row_units(), rows.axis.places_of(rows.period)


def _recent(rows: Observations, column: str, current: np.ndarray) -> KeyedColumn:
    """A column's values in the rows and in the periods just before them."""
    if isinstance(rows.axis, Uneven):
        raise DataError(f"Lags of {column!r} need a regular grid, but the times are uneven.")
    _require_one_per_period(rows, column, current)
    return KeyedColumn.of(*_keys(rows), current).merged(rows.store.past.get(column))


def _of_previous_row(
    rows: Observations, column: str, current: np.ndarray
) -> tuple[np.ndarray, KeyedColumn]:
    """A column's value in each unit's latest earlier row, or in its first row itself; and the last
    values, to keep. The rows that only fill a grid do not count."""
    _require_one_per_period(rows, column, current)
    (units, places), numbers, unit = _keys(rows), np.arange(len(current)), rows.row_units()
    is_given = ~np.isnan(current)
    is_given[rows.given_rows] = True
    latest = np.maximum.accumulate(np.where(is_given, numbers, -1))
    previous = np.append(-1, latest)[np.maximum.accumulate(numbers * rows.opens_period())]
    before = current[rows.bounds[unit]]
    if rows.earlier is not None and (past := rows.store.past.get(column)) is not None:
        then = rows.earlier[1, unit]
        before = np.where(then < 0, before, past.at(units, rows.axis.places_of(then.clip(0))))
    lasts = rows.bounds[1:][np.diff(rows.bounds) > 0] - 1
    kept = KeyedColumn.of(None if units is None else units[lasts], places[lasts], current[lasts])
    values = np.where(previous >= rows.bounds[unit], current[previous], before)
    return values, kept.merged(rows.store.past.get(column))


def _before_start(rows: Observations, history: list[KeyedColumn], lag: int) -> np.ndarray:
    """Which rows lie fewer than `lag` periods after a column's first value, if it has any."""
    units, places = _keys(rows)
    early = ~np.logical_or.reduce([keyed.has_begun(units, places - lag) for keyed in history])
    if rows.earlier is not None:  # only the end of the past is kept, not where it began
        early &= rows.periods_so_far() <= lag
    return early & any(len(keyed.keys) for keyed in history)


def _first_known(candidates: list[np.ndarray]) -> np.ndarray:
    result, *others = candidates
    for values in others:
        result = np.where(np.isnan(result), values, result)
    return result


def _made(values: np.ndarray, recipe: Recipe, needs: Needs) -> np.ndarray:
    """An input from its column: the numbers themselves, or the dummy of a level."""
    if recipe.level is None and recipe.column in needs.levels:
        raise _not_numbers(recipe.column)
    if recipe.level is None:
        return values
    levels = needs.levels[recipe.column]
    code = levels.index(recipe.level) if recipe.level in levels else -1
    return np.where(np.isnan(values), np.nan, values == code)


def _require_one_per_period(rows: Observations, name: str, values: np.ndarray) -> None:
    if not rows.repeated:
        return
    known = ~np.isnan(values)
    groups, present = np.cumsum(rows.opens_period())[known], values[known]
    if (differ := (groups[1:] == groups[:-1]) & (present[1:] != present[:-1])).any():
        at = int(differ.argmax())
        raise DataError(
            f"{name!r} belongs to the period, but the rows at "
            f"{rows.label(int(np.flatnonzero(known)[at]))} disagree: "
            f"{present[at]:g} and {present[at + 1]:g}."
        )


def check_inputs(rows: Observations, needed: np.ndarray, advice: str) -> None:
    """Refuse inputs that are missing in the `needed` rows, or in any row if the state uses them."""
    for name, values in rows.inputs.items():
        recipe, per_period = rows.needs.inputs[name], name in rows.needs.per_period
        missing = np.isnan(values) if per_period else np.isnan(values) & needed
        if missing.any():
            row, count = int(missing.argmax()), int(missing.sum())
            lagged = f", lagged by {recipe.lag}," if recipe.lag else ""
            more = f" (and in {count - 1} more rows)" if count > 1 else ""
            why = (
                advice if needed[row] else "It enters the state equation, so every period needs it."
            )
            if recipe.lag and recipe.column in rows.series and rows.earlier is None:
                why += " A model of a series' own lags that allows gaps is an AR, or Dynamics."
            raise DataError(
                f"The input {recipe.column!r}{lagged} has no value at {rows.label(row)}{more}. "
                + why
            )
        if per_period:
            _require_one_per_period(rows, recipe.column, values)


def check_observed(rows: Observations) -> None:
    """Refuse inputs that are missing where an observation needs them."""
    check_inputs(rows, needed_rows(rows), "Supply it, or make the target missing there too.")


def shares_rows(source: Table, table: Table) -> bool:
    """Whether a source begins with the table's own rows, in their order."""
    layout = table.layout
    is_timed = layout.time in source.level_names()
    if source.index is None or (table.index is None and counts_rows(source.index)):
        return not is_timed
    if table.index is None or (layout.time in table.columns and is_timed):
        return False
    if isinstance(table.index, pd.MultiIndex) and source.index.names != table.index.names:
        return False
    return source.index.equals(table.index)


def follow(source: Table, table: Table, kept: np.ndarray) -> Table:
    """A source without the rows that were dropped from the table, if it shares its rows."""
    if not shares_rows(source, table):
        return source
    if source.length < table.length:
        raise wrong_length(source, table.length)
    taken = source.take(np.append(kept, np.arange(table.length, source.length)))
    return attrs.evolve(taken, index=None)


def match(source: Table, table: Table, rows: Observations) -> RowMatch:
    """How a source lines up with the user's table, whose rows are laid out as `rows`."""
    if rows.earlier is None and shares_rows(source, table):
        return _by_position(source, table, rows)
    if rows.axis.bare:
        raise DataError(
            f"The regressors {listing(source.columns)} have an index but the data have none, so "
            "their rows cannot be matched. Give the data that index too, or pass both as arrays."
        )
    if _holds_row_labels(source, table, rows):
        return _by_row_label(source, table)
    return by_time(source, rows)


def wrong_length(source: Table, length: int, why: str = "") -> DataError:
    """The error for regressors without an index that do not match the data row for row."""
    return DataError(
        f"The regressors {listing(source.columns)} have {source.length} rows and the data have "
        f"{length}. Without an index they are matched by position{why}."
    )


def _by_position(source: Table, table: Table, rows: Observations) -> RowMatch:
    onward = source.length - table.length
    if onward < 0:
        raise wrong_length(source, table.length)
    simple = rows.given is None and rows.units is None and not rows.repeated
    if onward and (not simple or isinstance(rows.axis, Uneven)):
        why = ", and may run on only past one series with a row for each period, in order"
        raise wrong_length(source, table.length, why)
    places = rows.period[-1] + np.arange(1.0, onward + 1)  # further rows continue the series
    return RowMatch(np.arange(table.length), np.arange(table.length, source.length), None, places)


def _holds_row_labels(source: Table, table: Table, rows: Observations) -> bool:
    """Whether a source's index labels the table's rows, where a column holds the times."""
    index, data_index, time = source.index, table.index, rows.layout.time
    if index is None or data_index is None or index.names != data_index.names:
        return False
    if time not in table.columns or time in source.level_names():
        return False
    integers = index.dtype.kind in "iu" and data_index.dtype.kind in "iu"
    if integers and (rows.earlier is not None or kind_of(rows.axis.between(0, 1)) != "numbers"):
        return True
    return (integers or index.dtype == data_index.dtype) and bool(data_index.isin(index).any())


def _by_row_label(source: Table, table: Table) -> RowMatch:
    labels = source.labels().copy(deep=True)  # with its own lookup table, for threads
    if not labels.is_unique or not table.labels().is_unique:
        raise DataError(
            f"The regressors {listing(source.columns)} are matched to the data by row label, but "
            "the labels are not unique. Give both the same index."
        )
    positions = labels.get_indexer(table.labels())
    unused = np.setdiff1d(np.arange(source.length), positions)
    if labels.dtype.kind in "iu":  # lower numbers would match new rows that count from 0 again
        unused = unused[labels[unused] > table.labels().max()]
    return RowMatch(positions, waiting=unused)


def by_time(source: Table, rows: Observations) -> RowMatch:
    """Place a source's rows on the time axis. Those off the grid are left out."""
    try:
        return _on_axis(*keys_of(source, rows.layout), rows)
    except DataError as error:
        names = listing(name for name in source.columns if name not in rows.layout.key_columns())
        raise DataError(f"The regressors {names} cannot be aligned. {error}") from None


def _on_axis(units: pd.Index | None, labels: pd.Index, rows: Observations) -> RowMatch:
    if labels.nlevels > 1:
        raise DataError("Their index has levels that are not the data's unit and time.")
    kept = np.flatnonzero(~(is_blank(labels) | (False if units is None else is_blank(units))))
    if not len(kept):
        return RowMatch()
    times = times_on(rows.axis, labels if len(kept) == len(labels) else labels[kept])
    places = rows.axis.places(times)
    usable, codes, waiting = ~np.isnan(places), None, _NO_ROWS
    if not usable.any():
        raise DataError(
            f"Their times, such as {show(times[0])}, are not on the data's grid "
            f"({rows.axis.describe()}, from {rows.axis.text(0)})."
        )
    if units is not None and rows.units is not None:
        codes = unit_codes(units[kept], rows.units)[0]
        waiting = kept[usable & (codes >= len(rows.units))]
        usable &= codes < len(rows.units)
        codes = codes[usable]
    pairs = pd.Index(places[usable]) if codes is None else pd.Index(codes + 1j * places[usable])
    if not pairs.is_unique:
        twice = show(times[usable][pairs.duplicated().argmax()])
        raise DataError(f"More than one of their rows falls in the period of {twice}.")
    return RowMatch(None, kept[usable], codes, places[usable], waiting)
