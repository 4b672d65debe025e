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
    that names every column. Of several, the first below the last empty row is taken."""
    usual = usual_kinds(columns)
    ranks: dict[int, tuple[int, ...]] = {}
    block, is_above_data, has_wanted = 0, True, not wanted
    for row in range(min(len(columns[0]), MOST_NOTES)):
        names = [_as_name(column[row]) for column in columns]
        kinds = [cell_kind(column[row]) for column in columns]
        pairs = list(zip(names, kinds, usual, strict=True))
        # The first column may be an index that has no name.
        is_whole = all(name or kind == CellKind.EMPTY for name, _, kind in pairs[1:]) and any(names)
        if CellKind.NUMBER in usual:
            has_words = any(a == CellKind.WORDS and b in _VALUES for _, a, b in pairs)
            is_data = kinds[0] == usual[0] in _VALUES or (
                CellKind.NUMBER in kinds and not has_words
            )
        else:
            is_data = any(rank[1] for rank in ranks.values())
        is_wanted = bool(wanted) and all(name_like(name, names) for name in wanted)
        if (is_wanted and (is_above_data or not is_data)) or (
            is_whole and is_above_data and not is_data
        ):
            given = list(filter(None, names))
            is_plain = len(set(given)) == len(given) and CellKind.NUMBER not in kinds
            # Nothing tells a title from the name of a single column but that the name is lower.
            order = row if is_wanted or len(columns) == 1 else -row
            ranks[row] = (is_wanted, is_whole, is_plain, block, order)
            has_wanted |= is_wanted and is_whole
        block += not any(names)
        if is_data and (is_whole or ranks):
            is_above_data = False
            if has_wanted:
                break
    return max(ranks, key=ranks.__getitem__, default=None)


def _as_name(cell: object) -> str:
    """A cell as the name of its column. Even x is one, which among numbers marks a gap."""
    if pd.api.types.is_scalar(cell) and pd.isna(cell):
        return ""
    return "" if MISSING_MARK.fullmatch(text := str(cell).strip()) else text


def under_header(columns: Sequence[Column], row: int) -> dict[str, Column]:
    """The cells below a row, by the names in it. Names that occur twice get their position."""
    names = [_as_name(column[row]) or f"{MADE_UP}{k}" for k, column in enumerate(columns)]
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
    if not is_title and all(name_like(name, list(map(str, names))) for name in absent):
        return table
    # A title with too few separators makes pandas put all columns but the last in the index.
    parts = [*(level.to_numpy() for level in levels), *table.columns.values()]
    if CellKind.NUMBER not in usual_kinds(parts) or (row := find_header(parts, absent)) is None:
        return table
    columns = under_header(parts, row)
    if not is_title and not all(name_like(name, columns) for name in absent):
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
