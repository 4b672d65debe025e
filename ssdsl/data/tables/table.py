"""A private copy of whatever the user passed, as named columns and an optional index."""

import os
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import attrs
import numpy as np
import pandas as pd

from ssdsl.data.calendars.timeline import Timeline
from ssdsl.data.parsing.cells import Column, fold, separator_advice
from ssdsl.data.tables.layout import NO_ROLES, ColumnRoles
from ssdsl.errors import DataError, hint, listing

_PLAIN_FRAMES = ({np.dtype(np.float64)}, {np.dtype(np.int64)})  # by the types of their columns
_FEW_COLUMNS = 5  # asking pandas for the types costs as much as copying these


class ForeignTable(Protocol):
    """A frame or column of another library, such as Polars or Arrow, that numpy can convert."""

    def __array__(self) -> np.ndarray: ...


# A table whose columns have no roles yet.
TableLike: TypeAlias = (
    pd.Series
    | pd.DataFrame
    | pd.Index
    | np.ndarray
    | Sequence[object]
    | Mapping[str, object]
    | ForeignTable
)
# The label of a time or a unit: text, a number, a date, a pandas Period, or a tuple of these.
Label: TypeAlias = Hashable


@attrs.frozen(eq=False)
class Table:
    """Columns of one length. Nothing writes to them, so tables and threads may share them."""

    columns: dict[str, Column]
    length: int
    index: pd.Index | None = None  # None where rows have only positions
    named: bool = True  # False where the names are only column numbers
    lone: bool = False  # a Series, whose one column is meant whatever its name
    layout: ColumnRoles = NO_ROLES
    timeline: Timeline | None = None  # of a piece, whose times were read with the whole table
    sources: "tuple[Table, ...] | None" = None  # the model's regressors, cut to these rows

    def level_names(self) -> list[str]:
        """The names of the index levels that have one."""
        names = () if self.index is None else self.index.names
        return [str(name) for name in names if name is not None]

    def has(self, name: str) -> bool:
        """Whether a column or an index level has this name."""
        return name in self.columns or name in self.level_names()

    def get(self, name: str, role: str = "column") -> Column:
        """The column, or else the index level, of this name."""
        if name in self.columns:
            return self.columns[name]
        if self.index is not None:
            for position, level in enumerate(self.index.names):
                if level is not None and str(level) == name:
                    return self.index.get_level_values(position)
        known = [*self.columns, *self.level_names()] if self.named else self.level_names()
        advice = hint(name, known) if known else "Pass a DataFrame that has it."
        if alike := [other for other in known if fold(other) == fold(name)]:
            advice = f"Did you mean {alike[0]!r}?"
        if cure := separator_advice(*known):
            advice += f" {cure}"
        raise DataError(f"The data have no {role} {name!r}. {advice}")

    def labels(self) -> pd.Index:
        """The index, or row numbers where there is none."""
        return pd.RangeIndex(self.length) if self.index is None else self.index

    def label(self, row: int) -> str:
        """A row as the user would look it up."""
        return f"row {row if self.index is None else self.index[row]}"

    def take(
        self,
        rows: np.ndarray,
        timeline: Timeline | None = None,
        sources: "tuple[Table, ...] | None" = None,
    ) -> "Table":
        """The rows at these positions, with their `timeline` and `sources` if those are known."""
        columns = {name: column[rows] for name, column in self.columns.items()}
        index = None if self.index is None else self.index[rows]
        return Table(
            columns, len(rows), index, self.named, self.lone, self.layout, timeline, sources
        )


def counts_rows(index: pd.Index | None) -> bool:
    """Whether an index is the one pandas makes up: 0, 1, 2 and so on, with no name."""
    if index is None:
        return True
    if isinstance(index, pd.RangeIndex):
        return index.name is None and range(index.start, index.stop, index.step) == range(
            len(index)
        )
    unnamed_integers = index.name is None and index.dtype.kind in "iu"
    return unnamed_integers and index.equals(pd.RangeIndex(len(index)))


def snapshot(data: object) -> Table:
    """Copy a list, array, mapping, pandas, Polars or Arrow object."""
    if isinstance(data, np.ndarray):
        return _from_array(data)
    if isinstance(data, pd.Series):
        named = data.name is not None
        columns = {str(data.name) if named else "0": _copied(data)}
        return Table(columns, len(data), _copied_index(data.index), named, lone=True)
    if isinstance(data, pd.DataFrame):
        return _from_frame(data)
    if isinstance(data, Mapping):
        frame = _as_frame(data)
        indexed = any(isinstance(column, pd.Series) for column in data.values())
        return attrs.evolve(_from_frame(frame), index=frame.index if indexed else None)
    if (library := type(data).__module__.partition(".")[0]) == "polars":
        return _from_polars(data)
    if library == "pyarrow" and hasattr(data, "to_pandas"):
        table = snapshot(data.to_pandas(date_as_object=False))
        return attrs.evolve(table, index=None) if counts_rows(table.index) else table
    if isinstance(data, pd.Index | pd.api.extensions.ExtensionArray):
        return Table({"0": _copied(pd.Series(data))}, len(data), named=False)
    if isinstance(data, list | tuple | range) or hasattr(data, "__array__"):
        return _from_array(_as_array(data))
    advice = " To read a file, pass Data(path)." if isinstance(data, str | os.PathLike) else ""
    raise DataError(
        f"Data must be a list, array, Series, DataFrame or Data, not {type(data).__name__}.{advice}"
    )


def unique_names(names: Iterable[object]) -> list[str]:
    """Column names as text, refusing any that occurs twice."""
    texts = [str(name) for name in names]
    if len(set(texts)) < len(texts):
        twice = [name for name, count in Counter(texts).items() if count > 1]
        raise DataError(f"More than one column is called {listing(twice)}. Rename them.")
    return texts


def _copied(series: pd.Series) -> Column:
    if isinstance(series.dtype, np.dtype):
        return series.to_numpy(copy=True)
    if isinstance(series.dtype, pd.ArrowDtype):  # dictionaries become categories, and so on
        return _copied(series.array.__arrow_array__().to_pandas(date_as_object=False))
    return series.array.copy()


def _copied_index(index: pd.Index) -> pd.Index:
    if isinstance(index.dtype, pd.ArrowDtype):
        return pd.Index(_copied(index.to_series()), name=index.name)
    if isinstance(index, pd.MultiIndex):
        return index.set_levels([_copied_index(level) for level in index.levels])
    return index.copy()


def _as_frame(columns: Mapping[Hashable, object]) -> pd.DataFrame:
    try:
        return pd.DataFrame(dict(columns))
    except (TypeError, ValueError) as error:  # only pandas runs here, on the user's own objects
        raise DataError(
            f"The columns {listing(columns)} do not make a table: {error}. "
            "Give each as a list, array or Series, all of one length."
        ) from None


def _as_array(data: object) -> np.ndarray:
    try:
        array = np.asarray(data)
    except ValueError:
        raise DataError("The rows of the data differ in length.") from None
    # numpy would turn the numbers of a mixed list into text.
    return np.array(data, dtype=object) if array.dtype.kind in "US" else array


def _from_array(array: np.ndarray) -> Table:
    if array.dtype.names and array.ndim == 1:
        fields = {name: _unmasked(array[name]).copy() for name in array.dtype.names}
        return Table(fields, len(array))
    if array.ndim not in (1, 2):
        raise DataError(f"Data must have one or two dimensions, not the shape {array.shape}.")
    array = _unmasked(array)
    block = array[None].copy() if array.ndim == 1 else array.T.copy()
    return Table({str(j): block[j] for j in range(len(block))}, len(array), None, False)


def _unmasked(array: np.ndarray) -> np.ndarray:
    if type(array) is np.ndarray or not isinstance(array, np.ma.MaskedArray):
        return np.asarray(array)
    plain = np.array(array.data, dtype=float if array.dtype.kind in "biuf" else object)
    plain[np.ma.getmaskarray(array)] = np.nan
    return plain


def _from_frame(frame: pd.DataFrame) -> Table:
    names = unique_names(frame.columns.tolist())
    # One copy, rather than a Series for each column.
    if len(names) > _FEW_COLUMNS and {*frame.dtypes.tolist()} in _PLAIN_FRAMES:
        columns = list(frame.to_numpy().T.copy())
    else:
        columns = [_copied(series) for _, series in frame.items()]
    named = not (names and names[0] == "0" and counts_rows(frame.columns))
    return Table(
        dict(zip(names, columns, strict=True)), len(frame), _copied_index(frame.index), named
    )


def _from_polars(data: Any) -> Table:
    if hasattr(data, "collect"):
        raise DataError("The data are a Polars LazyFrame. Call its collect() first.")
    if hasattr(data, "get_columns"):
        columns = {series.name: _polars_column(series) for series in data.get_columns()}
        return Table(columns, len(data))
    return Table({data.name or "0": _polars_column(data)}, len(data), None, bool(data.name), True)


def _polars_column(series: Any) -> Column:
    kind = type(series.dtype).__name__
    if kind in ("Categorical", "Enum"):
        order = series.dtype.categories.to_list() if kind == "Enum" else None
        return pd.Categorical(series.to_list(), categories=order)
    values = np.array(series.to_numpy())
    if zone := getattr(series.dtype, "time_zone", None):
        return pd.DatetimeIndex(values).tz_localize("UTC").tz_convert(zone).array
    return values
