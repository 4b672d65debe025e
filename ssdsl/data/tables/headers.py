"""The names of a table's columns, where the file's first line did not give them cleanly."""

from collections.abc import Iterable

import attrs
import numpy as np
import pandas as pd

from ssdsl.data.parsing.cells import holds_objects
from ssdsl.data.tables.margins import Cell, cell_kind
from ssdsl.data.tables.table import Table, counts_rows

MADE_UP = "Unnamed: "  # how pandas begins the name of a column that has none
_MOST_TITLE_ROWS = 30
_PADDING = " \t\xa0\ufeff"


def below_title(table: Table) -> Table:
    """The table under its true header, where pandas took a title for that."""
    if not table.named or not table.columns or not all(map(holds_objects, table.columns.values())):
        return table
    index = None if counts_rows(table.index) else table.index
    levels = [] if index is None else [index.get_level_values(k) for k in range(index.nlevels)]
    names = [level.name for level in levels] + list(table.columns)
    given = [name is not None and not str(name).startswith(MADE_UP) for name in names]
    if all(given) or sum(given) > max(1, len(names) // 2):
        return table
    for row in range(min(table.length, _MOST_TITLE_ROWS)):
        cells = [column[row] for column in (*levels, *table.columns.values())]
        kinds = {cell_kind(cell) for cell in cells}
        if Cell.NUMBER in kinds:
            break
        following = [column[row + 1 : row + 3] for column in table.columns.values()]
        over_data = any(cell_kind(cell) == Cell.NUMBER for cells in following for cell in cells)
        if kinds == {Cell.WORDS} and over_data and len(set(cells)) == len(cells):
            return _under(table, row, [str(cell).strip() for cell in cells])
    return table


def _under(table: Table, header: int, names: list[str]) -> Table:
    body = table.take(np.arange(header + 1, table.length))
    n_levels = len(names) - len(body.columns)
    index = body.labels().set_names(names[:n_levels]) if n_levels else pd.RangeIndex(body.length)
    columns = dict(zip(names[n_levels:], body.columns.values(), strict=True))
    return attrs.evolve(body, columns=columns, index=index)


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
