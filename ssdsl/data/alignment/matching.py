"""Matching the rows of a table of regressors to the data's."""

import attrs
import numpy as np
import pandas as pd

from ssdsl.data.calendars.axis import Uneven, show
from ssdsl.data.calendars.choice import times_on
from ssdsl.data.calendars.kinds import Decimals, Integers
from ssdsl.data.observations import Observations
from ssdsl.data.parsing.cells import is_blank
from ssdsl.data.tables.keys import key, unit_codes
from ssdsl.data.tables.layout import ColumnRoles
from ssdsl.data.tables.parts import with_joined_times
from ssdsl.data.tables.table import Table, counts_rows
from ssdsl.errors import DataError, listing


@attrs.frozen(eq=False)
class ByRow:
    """A source's row for each of the user's rows, or -1."""

    found: np.ndarray
    onward: int = 0  # how many rows at its end continue the data, a period each
    waiting: np.ndarray | None = None  # rows whose labels the data do not have


@attrs.frozen(eq=False)
class ByTime:
    """The unit and place of those rows of a source that lie on the time axis."""

    kept: np.ndarray
    units: np.ndarray | None
    places: np.ndarray
    waiting: np.ndarray | None = None  # rows of units that the data do not have


def shares_rows(source: Table, table: Table) -> bool:
    """Whether a source begins with the table's own rows, in their order."""
    layout = table.layout
    if source.index is None or (table.index is None and counts_rows(source.index)):
        return layout.time is None or layout.time not in source.level_names()
    if table.index is None or (
        layout.time in table.columns and layout.time in source.level_names()
    ):
        return False
    if isinstance(table.index, pd.MultiIndex) and source.index.names != table.index.names:
        return False
    return source.index.equals(table.index)


def follow(source: Table, table: Table, kept: np.ndarray) -> Table:
    """What a source becomes when empty rows are dropped from the table."""
    if not shares_rows(source, table):
        return source
    if source.length < table.length:
        raise wrong_length(source, table.length)
    taken = source.take(np.append(kept, np.arange(table.length, source.length)))
    return attrs.evolve(taken, index=None)


def match(source: Table, table: Table, rows: Observations) -> ByRow | ByTime:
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


def _by_position(source: Table, table: Table, rows: Observations) -> ByRow:
    onward = source.length - table.length
    if onward < 0:
        raise wrong_length(source, table.length)
    simple = rows.given is None and rows.units is None and not rows.repeated
    if onward and (not simple or isinstance(rows.axis, Uneven)):
        why = ", and may run on only past one series with a row for each period, in order"
        raise wrong_length(source, table.length, why)
    return ByRow(np.arange(table.length), onward)


def _holds_row_labels(source: Table, table: Table, rows: Observations) -> bool:
    """Whether a source's index labels the table's rows, where a column holds the times."""
    index, own, time = source.index, table.index, rows.layout.time
    if index is None or own is None or time not in table.columns or time in source.level_names():
        return False
    if index.names != own.names:
        return False
    integers = index.dtype.kind in "iu" and own.dtype.kind in "iu"
    if integers and (rows.earlier is not None or not _is_numbered(rows)):
        return True
    return (integers or index.dtype == own.dtype) and bool(own.isin(index).any())


def _is_numbered(rows: Observations) -> bool:
    if isinstance(rows.axis, Uneven):
        return rows.axis.times.dtype.kind in "if"
    return isinstance(rows.axis.calendar, Integers | Decimals)


def refuse_row_numbers(table: Table, before: Observations) -> None:
    """Refuse to take row numbers for times, where the data had their times under a name."""
    time, index = before.layout.time, table.index
    if time is None or table.has(time) or index is None or not len(index):
        return
    unnamed_integers = index.name is None and index.dtype.kind in "iu"
    if unnamed_integers and index.min() <= 2 * (before.n_periods + len(index)):
        raise DataError(
            f"The new rows have no {time!r}, and their index could be times or row labels. "
            f"Add the column {time!r}, or give the index that name."
        )


def _by_row_label(source: Table, table: Table) -> ByRow:
    labels = source.labels()
    if not labels.is_unique or not table.labels().is_unique:
        raise DataError(
            f"The regressors {listing(source.columns)} are matched to the data by row label, but "
            "the labels are not unique. Give both the same index."
        )
    found = labels.get_indexer(table.labels())
    unused = np.setdiff1d(np.arange(source.length), found)
    if labels.dtype.kind in "iu":  # lower numbers would match new rows that count from 0 again
        unused = unused[labels[unused] > table.labels().max()]
    return ByRow(found, waiting=unused)


def keys_of(source: Table, layout: ColumnRoles) -> tuple[pd.Index | None, pd.Index]:
    """The unit labels, if it has them, and the time labels of a table of inputs."""
    source, units, times = with_joined_times(source, layout), None, None
    if layout.unit is not None and source.has(layout.unit):
        units = key(source, layout.unit, "unit")
    if layout.time is not None and source.has(layout.time):
        times = key(source, layout.time, "time")
    index = source.labels()
    if (
        index.nlevels == 2
        and layout.unit is not None
        and not (layout.time_parts and times is not None)
    ):
        names = [str(name) for name in index.names]
        unit_is_second = names[1] == layout.unit or names[0] == layout.time
        units = index.get_level_values(int(unit_is_second)) if units is None else units
        times = index.get_level_values(1 - unit_is_second) if times is None else times
    return units, index if times is None else times


def by_time(source: Table, rows: Observations) -> ByTime:
    """Place a source's rows on the time axis. Those off the grid are left out."""
    try:
        return _by_time(source, rows)
    except DataError as error:
        names = listing(name for name in source.columns if name not in rows.layout.key_columns())
        raise DataError(f"The regressors {names} cannot be aligned. {error}") from None


def _by_time(source: Table, rows: Observations) -> ByTime:
    units, labels = keys_of(source, rows.layout)
    if labels.nlevels > 1:
        raise DataError("Their index has levels that are not the data's unit and time.")
    kept = np.flatnonzero(~(is_blank(labels) | (False if units is None else is_blank(units))))
    if not len(kept):
        return ByTime(kept, None, np.empty(0))
    times = times_on(rows.axis, labels if len(kept) == len(labels) else labels[kept])
    places = rows.axis.places(times)
    usable, codes, waiting = ~np.isnan(places), None, None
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
    return ByTime(kept[usable], codes, places[usable], waiting)
