"""What surrounds the data in a table: titles, units, footers and empty rows."""

import enum
import math
from collections.abc import Iterable

import attrs
import numpy as np
import pandas as pd

from ssdsl.data.parsing.cells import Column, as_integers, holds_objects, is_blank, quoted
from ssdsl.data.parsing.numbers import as_numbers, marks_missing, notation_of_text
from ssdsl.data.parsing.times import readings
from ssdsl.data.tables.keys import time_labels
from ssdsl.data.tables.table import Table, counts_rows
from ssdsl.errors import DataError, held_warnings, warn

MOST_NOTES = 1000  # rows at one end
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
