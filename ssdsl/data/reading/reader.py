"""The one route from a table to observations.

`place` finds the unit and period of each row of a table, `lay_out` makes empty rows for them, and
`fill` puts the values in. Later rows (`later.py`) take all these steps too. Future rows
(`future.py`) have no targets, and revised ones (`vintages.py`) are laid out already.
"""

import contextlib
import numbers
from collections.abc import Sequence

import attrs
import numpy as np
import pandas as pd

from ssdsl.data import boxcox
from ssdsl.data.alignment.inputs import (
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
from ssdsl.data.calendars.axis import POSITIONS, Axis, Uneven
from ssdsl.data.calendars.timeline import (
    are_times,
    as_read,
    find_timeline,
    gapless_grid,
    name_of,
    read_times,
)
from ssdsl.data.needs import Needs
from ssdsl.data.observations import Observations, PlacedRows, lay_out
from ssdsl.data.parsing.date_fields import Reading
from ssdsl.data.parsing.labels import levels_of
from ssdsl.data.reading.plain import read_plain
from ssdsl.data.tables.data import DataLike, as_table, with_names
from ssdsl.data.tables.headers import data_rows, question_total, without_notes
from ssdsl.data.tables.keys import check_row_labels, time_labels, units_of
from ssdsl.data.tables.source import Source
from ssdsl.data.tables.table import Table, counts_rows
from ssdsl.errors import DataError, held_warnings, require_count
from ssdsl.limits import MAX_PERIODS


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
    if target_required and (quick := read_plain(data, needs, sources)) is not None:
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
    rows = fill(rows, table, targets, tables, served)
    question_aggregate(rows)
    return rows


def fill(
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
    return not (index.is_unique and are_times(index))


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
    is_uneven = needs.takes_any_order and name is None and times.dtype.kind in "iu"  # rows' numbers
    if needs.whole_gaps and needs.own_times and not isinstance(times, pd.PeriodIndex):
        with held_warnings():
            periods = find_timeline(reading, name, True, units)[1]
        by_unit = pd.Series(periods).groupby(np.zeros(len(times)) if units is None else units)
        is_uneven |= (by_unit.max() - by_unit.min() >= by_unit.nunique()).any()
    if is_uneven:
        return as_read(Uneven(times.unique().sort_values()), reading, name).admit(times)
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
