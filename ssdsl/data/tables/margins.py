"""What surrounds the data in a table: titles, a misplaced header, units, footers and empty rows."""

import enum
import math
from collections.abc import Iterable, Iterator

import attrs
import numpy as np
import pandas as pd

from ssdsl.data.parsing.cells import Column, as_integers, holds_objects, is_blank, name_like, quoted
from ssdsl.data.parsing.numbers import marks_missing, notation_of_text
from ssdsl.data.parsing.times import readings
from ssdsl.data.tables.keys import time_labels
from ssdsl.data.tables.table import Table, counts_rows
from ssdsl.errors import DataError, warn

_MOST_NOTES = 1000  # rows at one end
_FEWEST_SUMMED = 6  # rows, of which the last is no sum by chance


class CellKind(enum.Enum):
    """What a cell holds, taken alone."""

    EMPTY = enum.auto()
    NUMBER = enum.auto()  # or any other value that is not text
    DIGITS = enum.auto()  # text that is mostly digits: a date, or a mistyped number
    WORDS = enum.auto()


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
    columns, sums = table.columns.values(), 0
    if not any(holds_objects(x) and cell_kind(x[-1]) == CellKind.WORDS for x in columns):
        return
    for column in (x for x in columns if x.dtype.kind in "iuf" and not pd.isna(x[-1])):
        last, others = float(column[-1]), pd.Series(column[:-1]).astype(float)
        sums += last > others.abs().max() and math.isclose(last, others.sum(), rel_tol=1e-3)
    if sums > 1:
        warn("The last row is the sum of the others. If it holds their totals, drop it.")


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
        start = _notes_beside_times(others, times, range(n)[:_MOST_NOTES])
        stop = n - _notes_beside_times(others, times, range(n)[::-1][:_MOST_NOTES])
    else:
        start = _notes_among_numbers(columns, range(n)[:_MOST_NOTES])
        stop = n - _notes_among_numbers(columns, range(n)[::-1][:_MOST_NOTES])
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


MADE_UP = "Unnamed: "  # how pandas begins the name of a column that has none
_MOST_TITLE_ROWS = 30


def below_title(table: Table, wanted: Iterable[str] = ()) -> Table:
    """The table under its true header, where pandas took a title for that.

    A title leaves most columns without a name, or leaves out those that are `wanted`.
    """
    if not table.named or not any(map(holds_objects, table.columns.values())):
        return table
    if not all(holds_objects(x) or is_blank(x).all() for x in table.columns.values()):
        return table
    index = None if counts_rows(table.index) else table.index
    levels = [] if index is None else [index.get_level_values(k) for k in range(index.nlevels)]
    names = [level.name for level in levels] + list(table.columns)
    given = [name is not None and not str(name).startswith(MADE_UP) for name in names]
    is_title = not all(given) and sum(given) <= max(1, len(names) // 2)
    absent = {name for name in wanted if not table.has(name)}
    if not is_title and not absent:
        return table
    # A title with too few separators makes pandas put all columns but the last in the index.
    parts = [*(level.to_numpy() for level in levels), *table.columns.values()]
    headers = list(_headers(parts, table.length))
    fitting = [(row, header) for row, header in headers if absent <= set(header)]
    if fitting or (headers and is_title):
        return _under(parts, *(fitting or headers)[0], len(levels) == 1)
    return table


def _headers(columns: list[Column], length: int) -> Iterator[tuple[int, list[str]]]:
    """The rows just above the first numbers that give each column a name of its own."""
    for row in range(min(length, _MOST_TITLE_ROWS)):
        if any(cell_kind(column[row]) == CellKind.NUMBER for column in columns):
            return
        following = (cell for column in columns for cell in column[row + 1 : row + 3])
        if not any(cell_kind(cell) == CellKind.NUMBER for cell in following):
            continue
        named = [_is_name(column[row]) for column in columns]
        header = [
            str(column[row]).strip() if named[k] else f"{MADE_UP}{k}"
            for k, column in enumerate(columns)
        ]
        unnamed = (column for k, column in enumerate(columns) if not named[k])
        is_whole = all(is_blank(column[row:]).all() for column in unnamed)
        if is_whole and len(set(header)) == len(header):
            yield row, header


def _is_name(cell: object) -> bool:
    """Whether a cell could name a column, as even x can, which among numbers marks a gap."""
    return cell_kind(cell) == CellKind.WORDS or (isinstance(cell, str) and cell.strip().isalpha())


def _under(parts: list[Column], row: int, header: list[str], indexed: bool) -> Table:
    below = (as_integers(part[row + 1 :]) for part in parts)
    columns = dict(zip(header, below, strict=True))
    length = len(parts[0]) - row - 1
    if not indexed:
        return Table(columns, length, pd.RangeIndex(length))
    return Table(columns, length, pd.Index(columns.pop(header[0]), name=header[0]))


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
