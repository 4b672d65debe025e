"""What surrounds the data in a table: titles, the header with the columns' names, and footers."""

import enum
import math
from collections import Counter
from collections.abc import Collection, Iterable, Sequence

import attrs
import numpy as np
import pandas as pd

from ssdsl.data.parsing.cells import (
    MISSING_MARK,
    Column,
    as_integers,
    holds_objects,
    is_blank,
    name_like,
    quoted,
)
from ssdsl.data.parsing.numbers import as_numbers, marks_missing, notation_of_text
from ssdsl.data.parsing.times import readings
from ssdsl.data.tables.keys import time_labels
from ssdsl.data.tables.table import Table, counts_rows
from ssdsl.errors import DataError, held_warnings, warn

MOST_NOTES = 1000  # rows at one end
_FEWEST_SUMMED = 6  # rows, of which the last is no sum by chance
MADE_UP = "Unnamed: "  # how pandas begins the name of a column that has none
_SAMPLE = 30  # rows that show what a table's columns hold


class CellKind(enum.Enum):
    """What a cell holds, taken alone."""

    EMPTY = enum.auto()
    NUMBER = enum.auto()  # or any other value that is not text
    DIGITS = enum.auto()  # text that is mostly digits: a date, or a mistyped number
    WORDS = enum.auto()


_VALUES = (CellKind.NUMBER, CellKind.DIGITS)


def cell_kind(cell: object) -> CellKind:
    """What one cell holds."""
    if not isinstance(cell, str):
        is_missing = pd.api.types.is_scalar(cell) and pd.isna(cell)
        return CellKind.EMPTY if is_missing else CellKind.NUMBER
    if marks_missing(cell):
        return CellKind.EMPTY
    notation = notation_of_text(cell)
    if notation is not None and (notation.flag or not notation.has_words):
        return CellKind.NUMBER
    digits, letters = sum(map(str.isdigit, cell)), sum(map(str.isalpha, cell))
    return CellKind.DIGITS if digits > letters else CellKind.WORDS


def data_rows(table: Table) -> np.ndarray | None:
    """The rows that hold data, or None if all do. Each must have its time and unit."""
    layout = table.layout
    times = time_labels(table) if layout.time is None else table.get(layout.time, "time column")
    start, stop = between_notes(table)
    unit = None if layout.unit is None else table.get(layout.unit, "unit column")
    keys = {"time": times, "unit": unit}
    blanks = {role: is_blank(labels) for role, labels in keys.items() if labels is not None}
    suspects = np.flatnonzero(np.logical_or.reduce([*blanks.values()])) if blanks else np.empty(0)
    if not len(suspects) and stop - start == table.length:
        return None
    suspects = suspects[(suspects >= start) & (suspects < stop)].astype(np.int64)
    for name, column in table.columns.items():
        for row in suspects[~is_blank(column[suspects])]:
            if cell_kind(column[row]) != CellKind.EMPTY:
                role = next(role for role, blank in blanks.items() if blank[row])
                raise DataError(
                    f"The row at position {row} has no {role} label, but has "
                    f"{quoted(str(column[row]))} in column {name!r}. Label the row, or drop it."
                )
    return np.delete(np.arange(start, stop), suspects - start)


def without_notes(table: Table, kept: np.ndarray) -> Table:
    """A table's `kept` rows, with the units' labels as they would be without the other rows."""
    taken, unit = table.take(kept), table.layout.unit
    if unit is None or unit not in table.columns:
        return taken
    if is_blank(table.columns[unit][np.delete(np.arange(table.length), kept)]).all():
        return taken
    return attrs.evolve(taken, columns={**taken.columns, unit: as_integers(taken.columns[unit])})


def question_total(table: Table) -> None:
    """Warn of a last row that adds up the others, where no time label would give it away."""
    if table.length < _FEWEST_SUMMED or table.layout.time or not counts_rows(table.labels()):
        return
    columns = table.columns.values()
    if not any(holds_objects(x) and cell_kind(x[-1]) == CellKind.WORDS for x in columns):
        return
    if sum(_ends_in_sum(column) for column in columns if column.dtype.kind in "iuf") > 1:
        warn("The last row is the sum of the others. If it holds their totals, drop it.")


def _ends_in_sum(column: Column) -> bool:
    """Whether the last cell of a column is the total of the others."""
    try:
        with held_warnings():
            values = as_numbers(column, "", str)
    except DataError:
        return False
    last, others = values[-1], np.nan_to_num(values[:-1])
    is_largest = len(values) >= _FEWEST_SUMMED and last > np.abs(others).max()
    return bool(is_largest and math.isclose(last, others.sum(), rel_tol=1e-3))


def between_notes(table: Table) -> tuple[int, int]:
    """The first row of data, and the row after the last, between any notes."""
    n, columns, time = table.length, list(table.columns.values()), table.layout.time
    index = table.labels()
    level = -1 if str(index.names[-1]) != table.layout.unit else 0
    times = index.get_level_values(level) if time is None else table.get(time)
    if not n or not any(map(holds_objects, [*columns, times])):
        return 0, n
    if time is not None or not counts_rows(times):
        others = [c for name, c in table.columns.items() if name != table.layout.time]
        start = _notes_beside_times(others, times, range(n)[:MOST_NOTES])
        stop = n - _notes_beside_times(others, times, range(n)[::-1][:MOST_NOTES])
        if start < stop and not any(map(str.isdigit, str(times[stop - 1]))):  # as "Total"
            stop -= any(_ends_in_sum(column[start:stop]) for column in others)
    else:
        start = _notes_among_numbers(columns, range(n)[:MOST_NOTES])
        stop = n - _notes_among_numbers(columns, range(n)[::-1][:MOST_NOTES])
    return (start, stop) if start < stop else (0, n)


def _notes_beside_times(columns: list[Column], times: Column, rows: Iterable[int]) -> int:
    """How many of these rows come before the first that has a time or a number."""
    for count, row in enumerate(rows):
        kinds, label = {cell_kind(column[row]) for column in columns}, cell_kind(times[row])
        if CellKind.NUMBER in kinds or label == CellKind.NUMBER:
            return count
        if label == CellKind.DIGITS and kinds - {CellKind.EMPTY}:  # a mistyped row, and not a note
            return count
        if label != CellKind.EMPTY and _is_like(times[row], times[len(times) // 2]):
            return count
    return 0


def _notes_among_numbers(columns: list[Column], rows: Iterable[int]) -> int:
    """How many of these rows come before the first with a number, if any has words in its place.

    Rows without times are periods by their position, so the empty ones alone are not dropped.
    """
    worded: set[int] = set()
    for count, row in enumerate(rows if len(columns) > 1 else ()):
        kinds = [cell_kind(column[row]) for column in columns]
        if values := {
            j for j, kind in enumerate(kinds) if kind in (CellKind.NUMBER, CellKind.DIGITS)
        }:
            return count if worded & values else 0
        worded |= {j for j, kind in enumerate(kinds) if kind == CellKind.WORDS}
    return 0


def _is_like(label: object, usual: object) -> bool:
    """Whether a label is a time like a `usual` one. A subtitle may be a time of another kind."""
    return _are_times(label) and (_are_times(label, usual) or not _are_times(usual))


def _are_times(*labels: object) -> bool:
    try:
        return bool(readings(pd.Index(labels, tupleize_cols=False), since=2000))
    except DataError:
        return False


def usual_kinds(columns: Sequence[Column]) -> tuple[CellKind, ...]:
    """What the cells of a typical row of data hold."""
    length = len(columns[0])
    sample = range(length)[:: -max(1, length // _SAMPLE)]
    rows = [tuple(cell_kind(column[row]) for column in columns) for row in sample]
    return Counter([row for row in rows if CellKind.NUMBER in row] or rows).most_common(1)[0][0]


def find_header(columns: Sequence[Column], wanted: Collection[str]) -> int | None:
    """The row that names the columns: one with the `wanted` names, or else one above the data
    that names every column."""
    usual = usual_kinds(columns)
    ranks: dict[int, tuple[int, ...]] = {}
    empty_rows, is_above_data, has_wanted, has_whole = 0, True, not wanted, False
    for row in range(min(len(columns[0]), MOST_NOTES)):
        names, kinds = _names(columns, row), [cell_kind(column[row]) for column in columns]
        # The first column may be an index that has no name.
        unnamed = [kind for name, kind in zip(names[1:], usual[1:], strict=True) if not name]
        is_whole = any(names) and set(unnamed) <= {CellKind.EMPTY}
        is_data = _are_data(kinds, usual) if CellKind.NUMBER in usual else has_whole
        is_wanted = bool(wanted) and has_names(names, wanted)
        is_title_row = is_above_data and not is_data
        if (is_whole and is_title_row) or (is_wanted and (is_above_data or not is_data)):
            # Of equals, the first below an empty row is above the units. A title can only be told
            # from the name of a single column, or from a name that is wanted, by being higher.
            order = row if is_wanted or len(columns) == 1 else -row
            ranks[row] = (is_wanted, is_whole, -_faults(columns, row), empty_rows, order)
            has_wanted, has_whole = has_wanted or (is_wanted and is_whole), has_whole or is_whole
        empty_rows += not any(names)
        if is_data and (is_whole or ranks):
            if has_wanted:
                break
            is_above_data = False
    return max(ranks, key=ranks.__getitem__, default=None)


def has_names(names: Collection[str], wanted: Iterable[str]) -> bool:
    """Whether each wanted name finds one of these."""
    return all(name_like(name, names) for name in wanted)


def _are_data(kinds: Sequence[CellKind], usual: Sequence[CellKind]) -> bool:
    """Whether a row begins as the data do, or has a number and no words in place of one."""
    has_words = any(a == CellKind.WORDS and b in _VALUES for a, b in zip(kinds, usual, strict=True))
    return kinds[0] == usual[0] in _VALUES or (CellKind.NUMBER in kinds and not has_words)


def _faults(columns: Sequence[Column], row: int) -> int:
    """In how many ways a row is an odd header: names repeat, are values, or head no data."""
    names = _names(columns, row)
    given = list(filter(None, names))
    is_used = [not is_blank(column[row + 1 : row + MOST_NOTES]).all() for column in columns]
    values = _VALUES if len(columns) == 1 else (CellKind.NUMBER,)
    has_values = any(cell_kind(column[row]) in values for column in columns)
    return (len(set(given)) < len(given)) + has_values + (list(map(bool, names))[1:] != is_used[1:])


def _names(columns: Sequence[Column], row: int) -> list[str]:
    """A row's cells as names. A mark for a missing value is none, but for NA beside other names."""
    cells = (column[row] for column in columns)
    texts = ["" if pd.api.types.is_scalar(x) and pd.isna(x) else str(x).strip() for x in cells]
    names = ["" if MISSING_MARK.fullmatch(text) else text for text in texts]
    if sum(map(bool, names)) < 2:
        return names
    return [text if text == "NA" else name for text, name in zip(texts, names, strict=True)]


def under_header(columns: Sequence[Column], row: int) -> dict[str, Column]:
    """The cells below a row, by the names in it. Names that occur twice get their position."""
    names = [name or f"{MADE_UP}{k}" for k, name in enumerate(_names(columns, row))]
    counts = Counter(names)
    return {
        name if counts[name] == 1 else f"{name} (column {k + 1})": as_integers(column[row + 1 :])
        for k, (name, column) in enumerate(zip(names, columns, strict=True))
    }


def below_title(table: Table, wanted: Collection[str] = ()) -> Table:
    """The table under its true header, where pandas took a title for that.

    A title leaves most columns without a name, or leaves out those that are `wanted`.
    """
    if not table.named or not table.length or not any(map(holds_objects, table.columns.values())):
        return table
    if not all(holds_objects(x) or is_blank(x).all() for x in table.columns.values()):
        return table
    index = None if counts_rows(table.index) else table.index
    levels = [] if index is None else [index.get_level_values(k) for k in range(index.nlevels)]
    names = [level.name for level in levels] + list(table.columns)
    given = [name is not None and not str(name).startswith(MADE_UP) for name in names]
    is_title = not all(given) and sum(given) <= max(1, len(names) // 2)
    absent = [name for name in wanted if not table.has(name)]
    if not is_title and has_names(list(map(str, names)), absent):
        return table
    # A title with too few separators makes pandas put all columns but the last in the index.
    parts = [*(level.to_numpy() for level in levels), *table.columns.values()]
    if CellKind.NUMBER not in usual_kinds(parts) or (row := find_header(parts, absent)) is None:
        return table
    columns = under_header(parts, row)
    if not is_title and not has_names(columns, absent):
        return table
    # A column that was asked for by its cell of the title keeps that name.
    columns = {
        old if old in wanted and not name_like(old, columns) else new: column
        for old, (new, column) in zip(names, columns.items(), strict=True)
    }
    length = table.length - row - 1
    if len(levels) != 1:
        return Table(columns, length, pd.RangeIndex(length))
    first = next(iter(columns))
    return Table(columns, length, pd.Index(columns.pop(first), name=first))


def answering_to(table: Table, wanted: Iterable[str]) -> Table:
    """The table with the `wanted` name for each column that alone differs from it only by padding
    or case. Names that come earlier in `wanted` have the first claim."""
    wanted = list(wanted)
    if all(map(table.has, wanted)):
        return table
    names = [*table.columns, *table.level_names()]
    new: dict[str, str] = {}
    for name in (name for name in wanted if not table.has(name)):
        if (alike := name_like(name, names)) is not None and alike not in wanted:
            new.setdefault(alike, name)
    if not new:
        return table
    index = table.index
    if index is not None:
        index = index.set_names([new.get(str(name), name) for name in index.names])
    columns = {new.get(name, name): column for name, column in table.columns.items()}
    return attrs.evolve(table, columns=columns, index=index)
