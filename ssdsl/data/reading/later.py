"""The rows that follow data already read, with the roles and the axis of those."""

import contextlib
import numbers
from collections.abc import Callable, Sequence

import attrs
import numpy as np
import pandas as pd

from ssdsl.data.alignment.targets import choose_targets, with_series_roles
from ssdsl.data.calendars.axis import Uneven
from ssdsl.data.calendars.kinds import Periods
from ssdsl.data.calendars.timeline import times_on
from ssdsl.data.observations import Observations, PlacedRows, lay_out
from ssdsl.data.reading.reader import fill, only_data
from ssdsl.data.tables.data import DataLike, as_table, with_names
from ssdsl.data.tables.keys import keys_of, time_labels, units_of
from ssdsl.data.tables.layout import ColumnRoles
from ssdsl.data.tables.table import Table, counts_rows
from ssdsl.errors import DataError


def later(before: Observations, new: DataLike | float) -> Observations:
    """The rows that the `new` data add to those read `before`."""
    return at_any_times(before, lambda rows: _later(rows, new))


def at_any_times(
    before: Observations, read: Callable[[Observations], Observations]
) -> Observations:
    """The rows that `read` finds after others. A model in continuous time leaves the grid that
    those happen to lie on, if the new rows do not keep to it."""
    try:
        return read(before)
    except DataError:
        if (uneven := _without_grid(before)) is not None:
            with contextlib.suppress(DataError):
                return read(uneven)
        raise


def _without_grid(rows: Observations) -> Observations | None:
    """Observations moved to an uneven axis, unless something in them counts periods."""
    grid, needs, store = rows.axis, rows.needs, rows.store
    if isinstance(grid, Uneven) or grid.bare or isinstance(grid.calendar, Periods):
        return None
    is_continuous = needs.uneven or (needs.whole_gaps and needs.own_times)
    if not is_continuous or needs.timed or rows.span is not None or store.ahead or store.waiting:
        return None
    axis = Uneven(grid.labels(np.arange(rows.n_periods)), grid.name, grid.day_first, grid.numbering)
    past = {name: x.moved(axis.places(axis.times)) for name, x in store.past.items()}
    return attrs.evolve(rows, axis=axis, store=attrs.evolve(store, past=past))


def _later(before: Observations, new: DataLike | float) -> Observations:
    table = later_table(before, new)
    targets = later_targets(table, before)
    rows = lay_out(place_later(table, before), before.series, before.needs, table.layout, before)
    rows = fill(rows, table, targets, before.store.waiting)
    rows.layout = before.layout  # roles that only this table has would not suit the next
    return rows


def later_table(before: Observations, new: object) -> Table:
    """New data as a table with the roles of the earlier ones."""
    table = as_table([new] if isinstance(new, numbers.Real) else new, before.layout, before.axis)
    return only_data(inheriting(table, before), [])


def later_targets(table: Table, before: Observations) -> dict[str, str]:
    """The column of each of the earlier series: by name, if the first data named theirs."""
    unnamed = before.series == ("y",) and not before.needs.series and not table.has("y")
    wanted = () if unnamed and len(table.layout.target) < 2 else before.series
    columns = choose_targets(table, attrs.evolve(before.needs, series=wanted)).values()
    return dict(zip(before.series, columns, strict=True))


def time_name(table: Table, before: Observations) -> str | None:
    """The name under which a table of new rows may hold its times."""
    return table.layout.time or before.layout.time or before.axis.name


def inheriting(table: Table, before: Observations) -> Table:
    """A table of later rows, with the roles of the earlier ones where it states none."""
    table = with_names(table, before.layout, before.needs)
    if table.layout.span is not None:
        table = with_series_roles(table, {name: name for name in before.series}, before.needs)
    new, old = table.layout, before.layout
    if new.unit is not None and old.unit is None:
        raise DataError("The new data are a panel, but the earlier data were not.")
    if new.repeated and not old.repeated:
        raise DataError("The new data have repeated=True, but the earlier data did not.")
    if new.span is not None and not _spans_agree(new, old, before.series):
        raise DataError("The new data's span and aggregate do not suit the earlier data's.")
    time, unit = time_name(table, before), new.unit or old.unit
    if time is not None and not table.has(time):
        refuse_row_numbers(table, before)
        if old.time is not None and table.index is None and table.named and not table.lone:
            table.get(time, "time column")
        time = None
    if unit is not None and not table.has(unit) and table.labels().nlevels == 2:
        units, times = keys_of(table, old)
        time = time or "time"
        index = pd.MultiIndex.from_arrays([units, times], names=[unit, time])
        table = attrs.evolve(table, index=index)
    target = new.target or (old.target if all(map(table.has, old.target)) else ())
    span = old.span if new.span is None or old.span is None else new.span
    parts = new.time_parts or (old.time_parts if time == old.time else ())
    layout = ColumnRoles(target, time, unit, old.repeated, span, old.aggregate, parts, old.dating)
    return attrs.evolve(table, layout=layout)


def refuse_row_numbers(table: Table, before: Observations) -> None:
    """Refuse to take row numbers for times, where the data had their times under a name."""
    time, index = before.layout.time, table.index
    if time is None or table.has(time) or index is None or not len(index):
        return
    unnamed_integers = index.name is None and index.dtype.kind in "iu"
    if unnamed_integers and index.min() <= 2 * (before.n_periods + len(index)):
        raise DataError(
            f"The new rows have no {time!r}, and their index could be times or row labels. "
            f"Add the column {time!r}, or give the index that name."
        )


def _spans_agree(new: ColumnRoles, old: ColumnRoles, series: Sequence[str]) -> bool:
    """Whether new spans suit the old ones: lengths may change, but not weights."""
    for name in series:
        spans = new.span_of(name), old.span_of(name)
        if spans == (1, 1):
            continue
        same_weights = spans[0] == spans[1] or tuple not in map(type, spans)
        if old.span is None or new.aggregate_of(name) != old.aggregate_of(name) or not same_weights:
            return False
    return True


def place_later(table: Table, before: Observations) -> PlacedRows:
    """The period and unit of each later row, on the axis of the earlier ones."""
    labels, axis = None if before.is_timeless else time_labels(table), before.axis
    # Whether rows without times can only be the next periods.
    follows = before.units is None and not before.repeated and not isinstance(axis, Uneven)
    if labels is None or (axis.bare and counts_rows(labels)):
        if not (follows or before.is_timeless):
            raise DataError("The new rows need their times. Give them as the earlier data did.")
        return PlacedRows(axis, before.n_periods + np.arange(table.length), *units_of(table))
    codes, units = units_of(table, before.units)
    try:
        axis, periods = axis.admit(times_on(axis, labels))
    except DataError as error:
        if counts_rows(labels) and follows:
            raise DataError(f"{error} A list or array is taken as the next periods.") from None
        raise
    return PlacedRows(axis, periods, codes, units)
