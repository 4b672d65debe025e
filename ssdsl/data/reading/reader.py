"""The one route from a table to observations.

`place` finds the unit and period of each row of a table, `lay_out` makes empty rows for them, and
`fill_targets` and `fill_inputs` put the values in. First and later rows take all these steps here.
Future rows (`future.py`) have no targets, and revised ones (`vintages.py`) are laid out already.
"""

import contextlib
import numbers
from collections.abc import Callable, Sequence

import attrs
import numpy as np
import pandas as pd

from ssdsl.data import boxcox
from ssdsl.data.alignment.inputs import (
    Columns,
    check_inputs,
    check_observed,
    fill_inputs,
    follow,
    from_sources,
    from_table,
)
from ssdsl.data.alignment.targets import (
    choose_targets,
    fill_targets,
    forget,
    question_aggregate,
    question_row_order,
    question_unit_as_number,
    with_series_roles,
)
from ssdsl.data.calendars.axis import POSITIONS, Axis, Grid, Uneven
from ssdsl.data.calendars.kinds import Periods
from ssdsl.data.calendars.timeline import find_timeline, gapless_grid, name_of, read_times, times_on
from ssdsl.data.needs import Needs
from ssdsl.data.observations import Observations, PlacedRows, lay_out
from ssdsl.data.parsing.labels import levels_of
from ssdsl.data.parsing.numbers import has_lost_thousands
from ssdsl.data.parsing.weeks import Reading
from ssdsl.data.tables.data import DataLike, as_table, with_names
from ssdsl.data.tables.headers import MADE_UP
from ssdsl.data.tables.keys import check_row_labels, keys_of, time_labels, units_of
from ssdsl.data.tables.layout import ColumnRoles
from ssdsl.data.tables.margins import data_rows, question_total, without_notes
from ssdsl.data.tables.source import Source
from ssdsl.data.tables.table import Table, counts_rows
from ssdsl.errors import DataError, held_warnings, require_count
from ssdsl.limits import MAX_PERIODS

_MOST_QUICK_CELLS = 100_000  # past this the short cut saves nothing, and copying text costs much


def read(
    data: DataLike | int,
    needs: Needs,
    sources: Sequence[Source] = (),
    *,
    target_required: bool = True,
) -> Observations:
    """The observations that a model with these needs and regressors finds in `data`.

    Without `target_required`, `data` gives only times, units and inputs, or just a length.
    """
    if target_required and (quick := _read_quickly(data, needs, sources)) is not None:
        return boxcox.transformed(quick)
    table = as_table(data) if target_required else _without_target(data, sources)
    if needs.series or needs.inputs:
        table = with_names(table, table.layout, needs, [source.table for source in sources])
        question_unit_as_number(table, needs)
    table = only_data(table, [source.table for source in sources])
    question_total(table)
    tables = table.sources or ()
    targets = choose_targets(table, needs) if target_required else {}
    series = tuple(targets) or needs.series or table.layout.target or ("y",)
    if _has_no_times(table, needs):  # repeated rows keep their own labels
        table = attrs.evolve(table, layout=attrs.evolve(table.layout, repeated=True))
        placed = PlacedRows(POSITIONS, np.arange(table.length), *units_of(table))
    else:
        placed = place(table, needs)
    question_row_order(table, needs)
    table = with_series_roles(table, targets or {name: name for name in series}, needs)
    served = [name for source in tables for name in source.columns]
    for name in needs.columns():
        if name not in served:
            table.get(name, "input column")  # refuses a column that is absent
    rows = lay_out(placed, series, _with_levels(needs, [*tables, table]), table.layout)
    rows = _filled(rows, table, targets, tables, served)
    question_aggregate(rows)
    return rows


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
    rows = _filled(rows, table, targets, before.store.waiting)
    rows.layout = before.layout  # roles that only this table has would not suit the next
    return rows


def _filled(
    rows: Observations,
    table: Table,
    targets: dict[str, str],
    sources: Sequence[Table],
    served: Sequence[str] = (),
) -> Observations:
    """Empty rows with their values. The `served` columns come from the sources alone."""
    fill_targets(rows, table, targets)
    if rows.needs.inputs:
        regressors = from_sources(rows, sources, table)
        too_early = fill_inputs(rows, *regressors, from_table(rows, table, served))
        if targets:
            forget(rows, too_early)
            check_observed(rows)
        else:
            check_inputs(rows, rows.is_given() & ~too_early, "Every row needs it.")
    return boxcox.transformed(rows) if targets else rows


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


def only_data(table: Table, sources: Sequence[Table]) -> Table:
    """A table without its empty rows and notes, and its sources to match."""
    tables = tuple(sources) if table.sources is None else table.sources
    kept = data_rows(table) if table.timeline is None else None
    if kept is not None:
        tables = tuple(follow(source, table, kept) for source in tables)
        table = without_notes(table, kept)
    if not table.length:
        raise DataError("The data have no rows, so there are no observations.")
    return attrs.evolve(table, sources=tables)


def _has_no_times(table: Table, needs: Needs) -> bool:
    """Whether the model needs no times, and the index only labels the rows."""
    layout, index = table.layout, table.index
    if not needs.takes_any_order or index is None or layout.time or layout.unit or layout.repeated:
        return False
    if index.name is None and index.dtype.kind in "iu":  # the numbers of some rows, in any order
        return gapless_grid(index) is None
    if index.is_unique:
        with held_warnings(), contextlib.suppress(DataError):
            read_times(index)
            return False
    return True


def place(table: Table, needs: Needs) -> PlacedRows:
    """The period and unit of each row."""
    (codes, units), in_order = units_of(table), np.arange(table.length)
    if table.timeline is not None:
        axis, periods = table.timeline
        return PlacedRows(axis, in_order if periods is None else periods, codes)
    labels = time_labels(table)
    if labels is None and units is None:
        return PlacedRows(POSITIONS, in_order, codes)
    labels, panel = table.labels() if labels is None else labels, None if units is None else codes
    if (grid := gapless_grid(labels)) is not None and units is None:
        return PlacedRows(grid, in_order, codes)
    reading = times_of(table, labels, panel, needs)
    if grid is not None:
        return PlacedRows(grid, in_order, codes, units)
    return PlacedRows(*timeline_for(needs, reading, name_of(labels), panel), codes, units)


def timeline_for(
    needs: Needs, reading: Reading, name: str | None, units: np.ndarray | None = None
) -> tuple[Axis, np.ndarray]:
    """The axis that suits a model, and the period of each time on it."""
    times = reading.times
    if needs.whole_gaps and needs.own_times and not isinstance(times, pd.PeriodIndex):
        with held_warnings():
            periods = find_timeline(reading, name, True, units)[1]
        by_unit = pd.Series(periods).groupby(np.zeros(len(times)) if units is None else units)
        if (by_unit.max() - by_unit.min() >= by_unit.nunique()).any():
            return Uneven(times.unique().sort_values(), name, **reading.conventions).admit(times)
    if needs.takes_any_order and name is None and times.dtype.kind in "iu":  # rows' numbers
        return Uneven(times.unique().sort_values(), name, **reading.conventions).admit(times)
    if needs.static:  # a grid gives forecasts their times, but its gaps do no harm
        with held_warnings(), contextlib.suppress(DataError):
            return find_timeline(reading, name, False, units)
    return find_timeline(reading, name, needs.uneven or needs.static, units)


def times_of(table: Table, labels: pd.Index, units: np.ndarray | None, needs: Needs) -> Reading:
    """What the labels of a table's rows mean as times."""
    reading = read_times(labels)
    is_harmless = needs.takes_any_order and labels.is_unique
    if table.layout.time is None and not reading.order and not is_harmless:
        check_row_labels(labels, units, table.layout.repeated)
    return reading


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


def _without_target(data: object, sources: Sequence[Source]) -> Table:
    if isinstance(data, pd.Index):
        return Table({}, len(data), data.copy())
    if not isinstance(data, numbers.Number):
        return as_table(data)
    n = require_count("The number of periods", data, 1, DataError)
    if n > MAX_PERIODS:
        raise DataError(f"{n:,} periods are past the limit of {MAX_PERIODS:,}.")
    for source in sources:  # regressors with times of their own say which periods are meant
        index = source.table.index
        if index is not None and not counts_rows(index):
            axis, _ = find_timeline(read_times(index), name_of(index), uneven=False)
            return Table({}, n, axis.between(0, n))
    return Table({}, n)


def _with_levels(needs: Needs, tables: Sequence[Table]) -> Needs:
    """`needs`, with the levels of every column that it makes dummies from."""
    lacking = {r.column for r in needs.inputs.values() if r.level is not None} - set(needs.levels)
    if not lacking:
        return needs
    levels = dict(needs.levels)
    for name in lacking:
        table = next((table for table in tables if table.has(name)), tables[-1])
        levels[name] = levels_of(table.get(name, "input column"), name) or ()
    return attrs.evolve(needs, levels=levels)


def _read_quickly(
    data: DataLike | int, needs: Needs, sources: Sequence[Source]
) -> Observations | None:
    """A short cut for plain numbers with a row for each period, in order; None for other data."""
    if type(data) is list and set(map(type, data)) <= {float, int}:
        data = np.array(data)
    columns: Columns = {}
    grid: Axis | None
    if type(data) is np.ndarray:
        values, name, grid, index = data, None, POSITIONS, None
    elif isinstance(data, pd.Series):
        values, name, grid, index = data.values, data.name, gapless_grid(data.index), data.index
    elif isinstance(data, pd.DataFrame) and (plain := _plain_frame(data, needs, sources)):
        (values, name, columns), grid, index = plain, gapless_grid(data.index), data.index
    elif type(data) is Table and data.timeline is not None and data.timeline[1] is None:
        ((name, values),), grid, index = data.columns.items(), data.timeline[0], data.index
    else:
        return None
    if type(values) is not np.ndarray or values.dtype.kind not in "fiub" or type(grid) is not Grid:
        return None
    series = needs.series or ("y" if name is None else str(name),)
    n = len(values) if values.ndim in (1, 2) else 0
    if not n or values.size != n * len(series):
        return None
    y = values.astype(float, order="C").reshape(n, -1)
    if np.count_nonzero(np.isinf(y)) or (index is not None and has_lost_thousands(y)):
        return None
    inputs = _plain_inputs(n, index, needs, sources, columns) if needs.inputs else {}
    if inputs is None:
        return None
    return Observations(y, series, np.arange(n), n, np.array((0, n)), grid, needs, inputs)


def _plain_frame(
    frame: pd.DataFrame, needs: Needs, sources: Sequence[Source]
) -> tuple[np.ndarray, str, Columns] | None:
    """The series, the first one's name and the input columns, if a frame has nothing else."""
    names = frame.columns.tolist()
    inputs = needs.columns().keys() - {name for source in sources for name in source.table.columns}
    series = list(needs.series) or [name for name in names if name not in inputs][:1]
    if set(map(type, names)) != {str} or not series or sorted(names) != sorted([*series, *inputs]):
        return None
    if frame.size > _MOST_QUICK_CELLS or series[0].startswith(MADE_UP):
        return None
    if any(isinstance(frame[name].dtype, pd.CategoricalDtype) for name in inputs):
        return None
    values = frame.to_numpy()
    if (
        values.dtype.kind not in "fiub"
        or np.isinf(values).any()
        or any(map(has_lost_thousands, values.T))
    ):
        return None
    columns = {name: values[:, names.index(name)].astype(float) for name in inputs}
    return values[:, [names.index(name) for name in series]], series[0], columns


def _plain_inputs(
    n: int, index: pd.Index | None, needs: Needs, sources: Sequence[Source], columns: Columns
) -> Columns | None:
    """The inputs, if all are complete numeric columns on the data's own rows, with no lag."""
    for source in sources:
        table = source.table
        by_position = table.index is None or index is None
        if table.length != n or not (
            counts_rows(table.index) if by_position else table.labels().equals(index)
        ):
            return None
        columns |= table.columns
    inputs = {}
    for name, recipe in needs.inputs.items():
        values = columns.get(recipe.column)
        if recipe.lag or recipe.level is not None or type(values) is not np.ndarray:
            return None
        if (
            recipe.is_grouping
            or recipe.column in needs.levels
            or np.count_nonzero(np.isnan(values))
        ):
            return None
        inputs[name] = values.copy()
    return inputs
