"""The names of a table's columns, where the file's first line did not give them cleanly."""

from collections.abc import Iterable, Iterator

import attrs
import pandas as pd

from ssdsl.data.parsing.cells import Column, as_integers, holds_objects, is_blank
from ssdsl.data.tables.margins import CellKind, cell_kind
from ssdsl.data.tables.table import Table, counts_rows

MADE_UP = "Unnamed: "  # how pandas begins the name of a column that has none
_MOST_TITLE_ROWS = 30
_PADDING = " \t\xa0\ufeff"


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
    found = list(_headers(parts, table.length))
    fitting = [(row, header) for row, header in found if absent <= set(header)]
    if fitting or (found and is_title):
        return _under(parts, *(fitting or found)[0], len(levels) == 1)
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
    """Whether a cell could name a column. So can x, though among numbers it marks a gap."""
    return cell_kind(cell) == CellKind.WORDS or (isinstance(cell, str) and cell.strip().isalpha())


def _under(parts: list[Column], row: int, header: list[str], indexed: bool) -> Table:
    below = (as_integers(part[row + 1 :]) for part in parts)
    columns = dict(zip(header, below, strict=True))
    length = len(parts[0]) - row - 1
    if not indexed:
        return Table(columns, length, pd.RangeIndex(length))
    return Table(columns, length, pd.Index(columns.pop(header[0]), name=header[0]))


def answering_to(table: Table, wanted: Iterable[str]) -> Table:
    """The table with these names for the columns that have them but for blanks around them."""
    absent = {name for name in wanted if not table.has(name)}
    if not absent:
        return table
    names = [*table.columns, *table.level_names()]
    bare = [name.strip(_PADDING) for name in names]
    new = {n: b for n, b in zip(names, bare, strict=True) if b in absent and bare.count(b) == 1}
    if not new:
        return table
    index = table.index
    if index is not None:
        index = index.set_names([new.get(str(name), name) for name in index.names])
    columns = {new.get(name, name): column for name, column in table.columns.items()}
    return attrs.evolve(table, columns=columns, index=index)
