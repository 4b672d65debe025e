"""`Data`: a table together with the roles of its columns."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

import attrs
import numpy as np
import pandas as pd

from ssdsl.data.calendars.axis import Axis
from ssdsl.data.needs import Needs
from ssdsl.data.tables.files import read_file, with_values
from ssdsl.data.tables.frequencies import on_fastest_rows, with_short_series
from ssdsl.data.tables.headers import answering_to, below_title
from ssdsl.data.tables.keys import with_joined_times
from ssdsl.data.tables.layout import (
    NO_ROLES,
    Aggregate,
    Aggregates,
    ColumnRoles,
    Span,
    checked_aggregate,
    checked_span,
)
from ssdsl.data.tables.table import Table, TableLike, snapshot, unique_names
from ssdsl.errors import DataError


class Data:
    """A table of observations, with the roles of its columns.

    The table is copied, so changing it afterwards changes nothing here. A name also finds the one
    column that differs from it only by case.

    Parameters
    ----------
    frame : DataFrame, Series, array, list, mapping or path
        The table, from pandas, Polars, Arrow or numpy. A mapping may hold Series of different
        frequencies: a slower value then stands at its last fast period, and by default spans its
        own periods. A path names a text file with any usual separator, encoding and decimal mark,
        below any titles or comments; or, with the extra `excel`, a workbook, whose first sheet
        is read.
    target : str or list of str, optional
        The observed column, or a list of them. It may be left out when the model names its
        series, or when one column is left.
    time : str or list of str, optional
        The column or index level of times; by default the index. A list names their parts: a
        year with a quarter, month or week, or with month and day. Rows may come in any order,
        and an absent period is a missing value.
    unit : str, optional
        The column or index level that names the units of a panel.
    repeated : bool, default False
        Whether a period may have any number of rows, all measuring that period's state.
    span : int, str, list or mapping, optional
        The number of periods, ending at its own, that an observation covers: a number, a
        column name, or a list of the periods' weights, oldest first; or a mapping from series to
        any of these.
    aggregate : {"sum", "mean", "last"} or mapping, default "sum"
        Whether such an observation is the "sum" or the "mean" over its span, or the value in its
        "last" period; or a mapping from series to these. Weights count as they are given.
    """

    __slots__ = ("_short", "_table")

    def __init__(
        self,
        frame: TableLike | str | os.PathLike[str],
        target: str | Sequence[str] | None = None,
        time: str | Sequence[str] | None = None,
        unit: str | None = None,
        repeated: bool = False,
        span: int | str | Sequence[float] | Mapping[str, int | str | Sequence[float]] | None = None,
        aggregate: Aggregate | Mapping[str, Aggregate] = "sum",
    ) -> None:
        if not isinstance(repeated, bool | np.bool_):
            raise DataError(f"repeated must be True or False, not {repeated!r}.")
        times = _names("time", time)
        layout = ColumnRoles(
            target=_names("target", target),
            time=", ".join(times) if times else None,
            unit=_name("unit", unit),
            repeated=bool(repeated),
            span=checked_span(span),
            aggregate=checked_aggregate(aggregate),
            time_parts=times if len(times) > 1 else (),
        )
        self._table = _with_roles(frame, layout, NO_ROLES)
        self._short = with_short_series(frame), layout  # which earlier data may yet place

    @property
    def frame(self) -> pd.DataFrame:
        """A copy of the table."""
        table = self._table
        frame = pd.DataFrame(table.columns, table.labels().copy(), copy=True)
        return frame.drop(columns=table.layout.time) if table.layout.time_parts else frame

    @property
    def target(self) -> str | list[str] | None:
        """The observed column, or a list where there are several."""
        names = self._table.layout.target
        return list(names) if len(names) > 1 else next(iter(names), None)

    @property
    def time(self) -> str | list[str] | None:
        """The column or index level of times, or a list where they have several parts."""
        return list(self._table.layout.time_parts) or self._table.layout.time

    @property
    def unit(self) -> str | None:
        """The column or index level of a panel's units."""
        return self._table.layout.unit

    @property
    def repeated(self) -> bool:
        """Whether a period may have any number of rows."""
        return self._table.layout.repeated

    @property
    def span(self) -> Span:
        """The periods that an observation covers."""
        span = self._table.layout.span
        return dict(span) if isinstance(span, dict) else span

    @property
    def aggregate(self) -> Aggregates:
        """Whether an observation is the "sum", the "mean" or the "last" value over its span."""
        ways = self._table.layout.aggregate
        return dict(ways) if isinstance(ways, dict) else ways

    def __repr__(self) -> str:
        roles = [
            f", {name}={getattr(self, name)!r}"
            for name in ("target", "time", "unit", "repeated", "span", "aggregate")
            if getattr(self._table.layout, name) != getattr(NO_ROLES, name)
        ]
        return f"Data(<{self._table.length} rows>{''.join(roles)})"


# Whatever may be passed as data. A `Table` is a piece that the library cut from the user's data.
DataLike: TypeAlias = Data | TableLike | Table


def as_table(data: object, earlier: ColumnRoles = NO_ROLES, axis: Axis | None = None) -> Table:
    """Any data as a table. Series of different frequencies keep the spans of `earlier` data, whose
    `axis` this is."""
    if isinstance(data, Data):
        if earlier.dating and data._short[0]:
            return _with_roles(*data._short, earlier, axis)
        return data._table
    if isinstance(data, Table):
        return data
    if isinstance(data, Mapping):
        return _with_roles(data, ColumnRoles(aggregate=earlier.aggregate), earlier, axis)
    return below_title(snapshot(data))


def _with_roles(
    frame: object, layout: ColumnRoles, earlier: ColumnRoles, axis: Axis | None = None
) -> Table:
    frame, layout = on_fastest_rows(frame, layout, earlier, axis)
    if layout.repeated and layout.span is not None:
        raise DataError("span cannot be combined with repeated=True.")
    times = layout.time_parts or [layout.time]
    named = [*layout.target, *filter(None, [*times, layout.unit])]
    if isinstance(frame, str | os.PathLike):
        table, separator = read_file(frame, named)
        return with_values(_checked(table, layout), separator)
    return _checked(below_title(snapshot(frame), named), layout)


def with_names(
    table: Table, layout: ColumnRoles, needs: Needs | None = None, sources: Iterable[Table] = ()
) -> Table:
    """The table with its columns under the names that a layout and a model ask for. The model
    does not ask for the regressors that its `sources` hold."""
    wanted = [*layout.target, *layout.key_columns()]
    if needs is not None:
        served = {name for source in sources for name in source.columns}
        wanted += [*needs.series, *(name for name in needs.columns() if name not in served)]
    return with_joined_times(answering_to(table, wanted), layout)


def layout_of(data: object) -> ColumnRoles:
    """The roles that `data` gives its columns."""
    return data._table.layout if isinstance(data, Data) else NO_ROLES


def _name(role: str, name: object) -> str | None:
    if name is not None and not isinstance(name, str | int | np.integer):
        raise DataError(f"{role} must be the name of one column, not a {type(name).__name__}.")
    return None if name is None else str(name)


def _names(role: str, names: object) -> tuple[str, ...]:
    if not isinstance(names, list | tuple | pd.Index):
        return () if names is None else (str(_name(role, names)),)
    if not len(names):
        raise DataError(f"{role} is an empty list. Name at least one column.")
    return tuple(unique_names(names))


def _checked(table: Table, layout: ColumnRoles) -> Table:
    """The table with these roles, each of which must have a column of its own."""
    table = with_names(attrs.evolve(table, layout=layout), layout)
    roles = [("target", name) for name in layout.target]
    roles += [("span", name) for name in dict.fromkeys(layout.span_columns())]
    taken: dict[str, str] = {}
    roles += [("time", name) for name in layout.time_parts]
    for role, name in [*roles, ("time", layout.time), ("unit", layout.unit)]:
        if name is None:
            continue
        table.get(name, f"{role} column")
        if taken.setdefault(name, role) != role:
            raise DataError(f"Column {name!r} cannot be both the {taken[name]} and the {role}.")
    return table
