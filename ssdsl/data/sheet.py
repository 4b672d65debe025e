"""`Data`: a table together with the roles of its columns."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from ssdsl.data.guard import refusing
from ssdsl.data.table import Table, snapshot, unique_names
from ssdsl.data.timeline import Timeline
from ssdsl.errors import DataError, require_choice, require_count
from ssdsl.limits import MAX_PERIODS

Span = int | str | dict[str, int | str] | None


@attrs.frozen
class Layout:
    """Which columns hold what."""

    target: tuple[str, ...] = ()
    time: str | None = None
    unit: str | None = None
    repeated: bool = False
    span: Span = None
    aggregate: str = "sum"

    def span_columns(self) -> list[str]:
        """The columns that hold spans."""
        spans = self.span.values() if isinstance(self.span, dict) else [self.span]
        return [span for span in spans if isinstance(span, str)]

    def key_columns(self) -> list[str]:
        """The columns that place an observation, and so are not one."""
        return [name for name in (self.time, self.unit) if name is not None] + self.span_columns()


NO_ROLES = Layout()


@attrs.define(eq=False)
class Sheet:
    """Data in the one form that the reader takes."""

    table: Table
    layout: Layout = NO_ROLES
    timeline: Timeline | None = None  # where it is shared with other sheets
    sources: tuple[Table, ...] | None = None  # where the model's own were cut to these rows


class Data:
    """A table of observations, with the roles of its columns.

    The table is copied, so changing it afterwards changes nothing here.

    Parameters
    ----------
    frame
        A pandas or Polars DataFrame or Series, an array or a list.
    target
        The observed column, or a list of them. It may be left out when the model names its
        series, or when one column is left.
    time
        The column or index level of times; by default the index. Rows may come in any order,
        and an absent period is a missing value.
    unit
        The column or index level that names the units of a panel.
    repeated
        Whether a period may have any number of rows, all measuring that period's state.
    span
        The number of periods, ending at its own, that an observation covers: a number, a
        column name, or a mapping from series to either.
    aggregate
        Whether such an observation is the "sum" or the "mean" over its span.
    """

    __slots__ = ("_sheet",)

    @refusing("the data")
    def __init__(
        self,
        frame: Any,
        target: str | Sequence[str] | None = None,
        time: str | None = None,
        unit: str | None = None,
        repeated: bool = False,
        span: int | str | Mapping[str, int | str] | None = None,
        aggregate: str = "sum",
    ) -> None:
        require_choice("aggregate", aggregate, ("sum", "mean"), DataError)
        if not isinstance(repeated, bool | np.bool_):
            raise DataError(f"repeated must be True or False, not {repeated!r}.")
        if repeated and span is not None:
            raise DataError("span cannot be combined with repeated=True.")
        roles = _targets(target), _name("time", time), _name("unit", unit)
        layout = Layout(*roles, bool(repeated), checked_span(span), aggregate)
        self._sheet = Sheet(snapshot(frame), layout)
        _check_roles(self._sheet.table, layout)

    @property
    def frame(self) -> pd.DataFrame:
        """A copy of the table."""
        table = self._sheet.table
        return pd.DataFrame(table.columns, table.labels().copy(), copy=True)

    @property
    def target(self) -> str | list[str] | None:
        """The observed column, or a list where there are several."""
        names = self._sheet.layout.target
        return list(names) if len(names) > 1 else next(iter(names), None)

    @property
    def time(self) -> str | None:
        """The column or index level of times."""
        return self._sheet.layout.time

    @property
    def unit(self) -> str | None:
        """The column or index level of a panel's units."""
        return self._sheet.layout.unit

    @property
    def repeated(self) -> bool:
        """Whether a period may have any number of rows."""
        return self._sheet.layout.repeated

    @property
    def span(self) -> Span:
        """The periods that an observation covers."""
        span = self._sheet.layout.span
        return dict(span) if isinstance(span, dict) else span

    @property
    def aggregate(self) -> str:
        """Whether an observation is the "sum" or the "mean" over its span."""
        return self._sheet.layout.aggregate

    def __repr__(self) -> str:
        roles = [
            f", {name}={getattr(self, name)!r}"
            for name in attrs.fields_dict(Layout)
            if getattr(self._sheet.layout, name) != getattr(NO_ROLES, name)
        ]
        return f"Data(<{self._sheet.table.length} rows>{''.join(roles)})"


def as_sheet(data: Any) -> Sheet:
    """Any data as a sheet."""
    if isinstance(data, Data):
        return data._sheet
    return data if isinstance(data, Sheet) else Sheet(snapshot(data))


def checked_span(span: object) -> Span:
    """A span as plain numbers and names."""
    if isinstance(span, Mapping):
        return {str(series): _one_span(value) for series, value in span.items()}
    return None if span is None else _one_span(span)


def _one_span(span: object) -> int | str:
    if isinstance(span, str):
        return span
    count = require_count("A span that is not a column name", span, 1, DataError)
    if count > MAX_PERIODS:
        raise DataError(f"A span of {count:,} periods is past the limit of {MAX_PERIODS:,}.")
    return count


def _name(role: str, name: object) -> str | None:
    if name is not None and not isinstance(name, str | int | np.integer):
        raise DataError(f"{role} must be the name of one column, not a {type(name).__name__}.")
    return None if name is None else str(name)


def _targets(target: object) -> tuple[str, ...]:
    if not isinstance(target, list | tuple | pd.Index):
        return () if target is None else (str(_name("target", target)),)
    if not len(target):
        raise DataError("target is an empty list. Name at least one column.")
    return tuple(unique_names(target))


def _check_roles(table: Table, layout: Layout) -> None:
    roles = [("target", name) for name in layout.target]
    roles += [("span", name) for name in dict.fromkeys(layout.span_columns())]
    taken: dict[str, str] = {}
    for role, name in [*roles, ("time", layout.time), ("unit", layout.unit)]:
        if name is None:
            continue
        table.get(name, f"{role} column")
        if taken.setdefault(name, role) != role:
            raise DataError(f"Column {name!r} cannot be both the {taken[name]} and the {role}.")
