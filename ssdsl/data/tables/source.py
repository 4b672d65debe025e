"""Regressors that the model carries, and the categorical ones among the data's columns."""

from collections.abc import Iterable, Sequence

import attrs
import numpy as np
import pandas as pd

from ssdsl.data.parsing.cells import holds_objects
from ssdsl.data.parsing.labels import as_codes, levels_of
from ssdsl.data.parsing.numbers import as_numbers
from ssdsl.data.tables.data import as_table
from ssdsl.data.tables.headers import answering_to, below_title, between_notes
from ssdsl.data.tables.table import Table, TableLike, snapshot, unique_names
from ssdsl.errors import DataError


@attrs.frozen(eq=False, repr=False)
class Source:
    """A copy of a table of regressors, each column either floats or categorical."""

    table: Table

    @classmethod
    def of(cls, X: "TableLike | Source") -> "Source":
        """Copy a DataFrame, Series, array or list."""
        if isinstance(X, Source):
            return X
        table = snapshot(X)
        if any(map(holds_objects, table.columns.values())):
            table = _without_notes(below_title(table))
        if not table.columns or not table.length:
            raise DataError("The regressors are empty. Give at least one row and one column.")
        columns = {}
        for name, column in table.columns.items():
            shown = name if table.named else f"x{int(name) + 1}"
            if (levels := levels_of(column, shown)) is None:
                columns[name] = as_numbers(column, shown, table.label)
            else:
                codes = np.nan_to_num(as_codes(column, levels, shown, table.label), nan=-1)
                columns[name] = pd.Categorical.from_codes(codes.astype(int), levels)
        return cls(attrs.evolve(table, columns=columns))

    @property
    def names(self) -> tuple[str | None, ...]:
        """The names of the columns, None for those that have none."""
        return tuple(name if self.table.named else None for name in self.table.columns)

    @property
    def levels(self) -> dict[str, tuple[str, ...]]:
        """The levels of each categorical column."""
        return {
            name: tuple(column.categories)
            for name, column in self.table.columns.items()
            if not isinstance(column, np.ndarray)
        }

    def renamed(self, names: Sequence[str]) -> "Source":
        """A copy whose columns have these names."""
        columns = dict(zip(unique_names(names), self.table.columns.values(), strict=True))
        return Source(Table(columns, self.table.length, self.table.index))

    def content(self) -> tuple[object, ...]:
        """The names, cells and labels, in a form that `==` compares."""
        table, index = self.table, self.table.index
        cells = [
            pd.Series(c).to_numpy(object, na_value=None).tolist() for c in table.columns.values()
        ]
        labels = None if index is None else (index.names, str(index.dtype), list(map(str, index)))
        return self.names, self.levels, cells, labels

    def __repr__(self) -> str:
        return f"<{self.table.length} rows of {list(self.names)}>"


def categories(data: object, columns: Iterable[str]) -> dict[str, tuple[str, ...]]:
    """The levels of each of the named columns that is categorical."""
    if isinstance(data, np.ndarray | list | tuple | int | np.integer | pd.Series | pd.Index):
        return {}
    if not (wanted := list(columns)):
        return {}
    frame: pd.DataFrame = data
    is_plain = isinstance(data, pd.DataFrame) and frame.index.names == [None]
    if is_plain and all(x.kind in "biuf" for x in frame.dtypes.tolist()):
        return {}
    table = answering_to(as_table(data), wanted)
    texts = [name for name in wanted if table.has(name) and holds_objects(table.get(name))]
    table = _without_notes(table) if texts else table
    by_column = {name: levels_of(table.get(name), name) for name in texts}
    return {name: levels for name, levels in by_column.items() if levels is not None}


def _without_notes(table: Table) -> Table:
    """A table without its rows of units and footers, which would become levels."""
    start, stop = between_notes(table)
    return table if stop - start == table.length else table.take(np.arange(start, stop))
