"""Reading data into observations, at first and when more arrive."""

import numbers
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from ssdsl.data import boxcox
from ssdsl.data.alignment.inputs import Inputs, complete
from ssdsl.data.alignment.matching import follow, keys_of, refuse_row_numbers
from ssdsl.data.alignment.rows import Placed, lay_out, spread
from ssdsl.data.alignment.targets import choose_targets, read_spans
from ssdsl.data.calendars.axis import POSITIONS, Uneven
from ssdsl.data.calendars.choice import read_times, times_on
from ssdsl.data.calendars.timeline import find_timeline, gapless_grid, name_of
from ssdsl.data.keyed import NOTHING_STORED
from ssdsl.data.needs import Needs
from ssdsl.data.observations import Observations
from ssdsl.data.parsing.labels import levels_of
from ssdsl.data.parsing.numbers import as_numbers
from ssdsl.data.parsing.reading import Reading
from ssdsl.data.reading.quick import read_quickly
from ssdsl.data.reading.stray import question_row_order, question_unit_as_number
from ssdsl.data.tables.data import as_table, with_names
from ssdsl.data.tables.keys import check_row_labels, key, time_labels, unit_codes
from ssdsl.data.tables.layout import ColumnRoles
from ssdsl.data.tables.margins import data_rows, question_total, without_notes
from ssdsl.data.tables.source import Source
from ssdsl.data.tables.table import Table, counts_rows
from ssdsl.errors import DataError, require_count
from ssdsl.limits import MAX_PERIODS


def read(
    data: Any, needs: Needs, sources: Sequence[Source] = (), *, target_required: bool = True
) -> Observations:
    """The observations that a model with these needs and regressors finds in `data`.

    Without `target_required`, `data` gives only times, units and inputs, or just a length.
    """
    if target_required and (quick := read_quickly(data, needs, sources)) is not None:
        return boxcox.transformed(quick)
    table = as_table(data) if target_required else _without_target(data, sources)
    if needs.series or needs.inputs:
        table = with_names(table, table.layout, needs)
        question_unit_as_number(table, needs)
    table = only_data(table, [source.table for source in sources])
    question_total(table)
    tables = table.sources or ()
    targets = choose_targets(table, needs) if target_required else {}
    series = tuple(targets) or needs.series or table.layout.target or ("y",)
    placed = place(table, needs.uneven)
    question_row_order(table, needs)
    rows = lay_out(placed, series, _with_levels(needs, [*tables, table]), table.layout)
    _fill(rows, table, targets, placed)
    if needs.inputs:
        inputs = Inputs.of(rows, NOTHING_STORED)
        inputs.add_sources(tables, table)
        served = {name for source in tables for name in source.columns}
        inputs.add_columns(table, [c for c in needs.columns() if c not in served], placed.label)
        complete(inputs, every_row=not target_required)
    return boxcox.transformed(rows) if target_required else rows


def later(before: Observations, new: Any) -> Observations:
    """The rows that the `new` data add to those read `before`."""
    table, needs = later_table(before, new), before.needs
    targets = later_targets(table, before)
    placed = place_later(table, before)
    rows = lay_out(placed, before.series, needs, table.layout, before)
    _fill(rows, table, targets, placed)
    if needs.inputs:
        inputs = Inputs.of(rows, before.store)
        inputs.add_sources(before.store.waiting, table)
        inputs.add_columns(table, filter(table.has, needs.columns()), placed.label)
        complete(inputs, every_row=False)
    # Roles that only this table has would not suit the next.
    rows.layout = before.layout
    return boxcox.transformed(rows)


def later_table(before: Observations, new: Any) -> Table:
    """New data as a table with the roles of the earlier ones."""
    table = as_table([new] if isinstance(new, numbers.Real) else new, before.layout)
    return only_data(inheriting(table, before), [])


def later_targets(table: Table, before: Observations) -> dict[str, str]:
    """The column of each of the earlier series."""
    needs = attrs.evolve(before.needs, series=_series_wanted(table, before))
    return dict(zip(before.series, choose_targets(table, needs).values(), strict=True))


def _series_wanted(table: Table, before: Observations) -> tuple[str, ...]:
    """The series to look for by name, or none where the first data did not name theirs."""
    unnamed = before.series == ("y",) and not before.needs.series and not table.has("y")
    return () if unnamed and len(table.layout.target) < 2 else before.series


def inheriting(table: Table, before: Observations) -> Table:
    """A table of later rows, with the roles of the earlier ones where it states none."""
    new, old = table.layout, before.layout
    table = with_names(table, old, before.needs)
    if new.unit is not None and old.unit is None:
        raise DataError("The new data are a panel, but the earlier data were not.")
    if new.repeated and not old.repeated:
        raise DataError("The new data have repeated=True, but the earlier data did not.")
    if new.span is not None and not _spans_agree(new, old, before.series):
        raise DataError("The new data's span and aggregate do not suit the earlier data's.")
    time, unit = new.time or old.time or before.axis.name, new.unit or old.unit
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
    span = old.span if new.span is None else new.span
    parts = new.time_parts or (old.time_parts if time == old.time else ())
    layout = ColumnRoles(target, time, unit, old.repeated, span, old.aggregate, parts)
    return attrs.evolve(table, layout=layout)


def _spans_agree(new: ColumnRoles, old: ColumnRoles, series: Sequence[str]) -> bool:
    """Their lengths may change, but not their weights."""
    pairs = ((new.span_of(name), old.span_of(name)) for name in series)
    same_weights = all(a == b or tuple not in (type(a), type(b)) for a, b in pairs)
    return old.span is not None and new.aggregate == old.aggregate and same_weights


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


def place(table: Table, uneven: bool) -> Placed:
    """The period and unit of each row."""
    layout = table.layout
    if table.timeline is not None:
        axis, periods = table.timeline
        return Placed(axis, np.arange(table.length) if periods is None else periods)
    codes = units = None
    if layout.unit is not None:
        codes, units = unit_codes(key(table, layout.unit, "unit"))
    labels = time_labels(table)
    if labels is None and units is None:
        return Placed(POSITIONS, np.arange(table.length))
    labels = table.labels() if labels is None else labels
    if (grid := gapless_grid(labels)) is not None and units is None:
        return Placed(grid, np.arange(table.length))
    reading = times_of(table, labels, codes)
    if grid is not None:
        return Placed(grid, np.arange(table.length), codes, units)
    return Placed(*find_timeline(reading, name_of(labels), uneven, codes), codes, units)


def times_of(table: Table, labels: pd.Index, units: np.ndarray | None) -> Reading:
    """What the labels of a table's rows mean as times."""
    reading = read_times(labels)
    if table.layout.time is None and not reading.order:
        check_row_labels(labels, units, table.layout.repeated)
    return reading


def place_later(table: Table, before: Observations) -> Placed:
    """The period and unit of each later row, on the axis of the earlier ones."""
    layout = table.layout
    labels = time_labels(table)
    if labels is None or (before.axis.bare and counts_rows(labels)):
        if not _takes_bare_rows(before):
            raise DataError("The new rows need their times. Give them as the earlier data did.")
        return Placed(before.axis, before.n_periods + np.arange(table.length))
    codes = units = None
    if layout.unit is not None:
        codes, units = unit_codes(key(table, layout.unit, "unit"), before.units)
    try:
        axis, periods = before.axis.admit(times_on(before.axis, labels))
    except DataError as error:
        if counts_rows(labels) and _takes_bare_rows(before):
            raise DataError(f"{error} A list or array is taken as the next periods.") from None
        raise
    return Placed(axis, periods, codes, units)


def _takes_bare_rows(before: Observations) -> bool:
    """Whether rows without times can only be the next periods."""
    return before.units is None and not before.repeated and not isinstance(before.axis, Uneven)


def _fill(rows: Observations, table: Table, targets: dict[str, str], placed: Placed) -> None:
    for j, (series, column) in enumerate(targets.items()):
        name = column if table.named else series
        rows.y[:, j] = spread(rows, as_numbers(table.get(column, "target"), name, placed.label))
    rows.span = read_spans(rows, table, placed.label, strict=bool(targets))
    if rows.repeated:
        rows.given_labels = table.labels()


def _without_target(data: Any, sources: Sequence[Source]) -> Table:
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
