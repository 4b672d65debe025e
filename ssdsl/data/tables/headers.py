"""The names of a table's columns: the header below any titles, and names in another case."""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence

import attrs
import pandas as pd

from ssdsl.data.parsing.cells import (
    MISSING_MARK,
    Column,
    as_integers,
    holds_objects,
    is_blank,
    name_like,
)
from ssdsl.data.tables.margins import MOST_NOTES, CellKind, cell_kind
from ssdsl.data.tables.table import Table, counts_rows

MADE_UP = "Unnamed: "  # how pandas begins the name of a column that has none
_SAMPLE = 30  # rows that show what a table's columns hold
_VALUES = (CellKind.NUMBER, CellKind.DIGITS)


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
