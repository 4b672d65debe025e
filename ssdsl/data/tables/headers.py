"""The names of a table's columns, where the file's first line did not give them cleanly."""

from collections.abc import Iterable

import attrs
import pandas as pd

from ssdsl.data.parsing.cells import holds_objects
from ssdsl.data.tables.margins import Cell, cell_kind
from ssdsl.data.tables.table import Table, counts_rows

MADE_UP = "Unnamed: "  # how pandas begins the name of a column that has none
_MOST_TITLE_ROWS = 30
_PADDING = " \t\xa0\ufeff"


def below_title(table: Table, wanted: Iterable[str] = ()) -> Table:
    """The table under its true header, where pandas took a title for that.

    A title leaves most columns without a name, or leaves out those that are `wanted`.
    """
    if not table.named or not table.columns or not all(map(holds_objects, table.columns.values())):
        return table
    index = None if counts_rows(table.index) else table.index
    levels = [] if index is None else [index.get_level_values(k) for k in range(index.nlevels)]
    names = [level.name for level in levels] + list(table.columns)
    given = [name is not None and not str(name).startswith(MADE_UP) for name in names]
    is_title = not all(given) and sum(given) <= max(1, len(names) // 2)
    absent = {name for name in wanted if not table.has(name)}
    if not is_title and not absent:
        return table
    for row in range(min(table.length, _MOST_TITLE_ROWS)):
        cells = [column[row] for column in (*levels, *table.columns.values())]
        kinds = {cell_kind(cell) for cell in cells}
        if Cell.NUMBER in kinds:
            break
        following = [column[row + 1 : row + 3] for column in table.columns.values()]
        over_data = any(cell_kind(cell) == Cell.NUMBER for cells in following for cell in cells)
        if kinds == {Cell.WORDS} and over_data and len(set(cells)) == len(cells):
            header = [str(cell).strip() for cell in cells]
            if is_title or absent <= set(header):
                return _under(table, row, header, levels)
    return table


def _under(table: Table, row: int, header: list[str], levels: list[pd.Index]) -> Table:
    # A title with too few separators makes pandas put all columns but the last in the index.
    parts = [*(level.to_numpy() for level in levels), *table.columns.values()]
    columns = {name: part[row + 1 :] for name, part in zip(header, parts, strict=True)}
    length = table.length - row - 1
    if len(levels) != 1:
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
