"""Cutting data into the pieces of separate fits."""

import numbers
from collections.abc import Hashable, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from ssdsl.data.alignment.matching import keys_of, shares_rows, wrong_length
from ssdsl.data.alignment.rows import Placed
from ssdsl.data.alignment.targets import spare_columns
from ssdsl.data.calendars.axis import Grid
from ssdsl.data.calendars.choice import read_times
from ssdsl.data.calendars.frequency import coarsest_grid, stated_grid
from ssdsl.data.calendars.timeline import Timeline, find_timeline, name_of
from ssdsl.data.needs import Needs
from ssdsl.data.parsing.cells import is_blank
from ssdsl.data.parsing.reading import Reading
from ssdsl.data.reading.reader import only_data, place, times_of
from ssdsl.data.reading.stray import refuse_dates_among_series
from ssdsl.data.tables.data import as_table, with_names
from ssdsl.data.tables.keys import key, time_labels, unit_codes
from ssdsl.data.tables.layout import NO_ROLES, ColumnRoles
from ssdsl.data.tables.source import Source
from ssdsl.data.tables.table import Table
from ssdsl.errors import DataError, listing


def split(data: Any, needs: Needs, sources: Sequence[Source] = ()) -> dict[Hashable, Table]:
    """A piece that `read` accepts for each unit of a panel, or else for each column."""
    whole = as_table(data)
    whole = with_names(whole, whole.layout, needs)
    table = only_data(whole, [source.table for source in sources])
    if table.layout.unit is not None:
        return _by_unit(table, *unit_codes(key(table, table.layout.unit, "unit")), needs)
    placed = place(table, needs.uneven)
    if len(needs.series) > 1:
        raise DataError(
            f"The model has several series ({listing(needs.series)}), so it cannot be fitted "
            "column by column. Give a panel, with Data(unit=)."
        )
    refuse_dates_among_series(table, needs)
    if table.length == whole.length:  # no row was dropped, so the model's own sources still fit
        table.sources = None
    pieces = _by_column(table, placed, needs)
    if isinstance(data, pd.DataFrame):
        labels = {str(label): label for label in data.columns.tolist()}
        return {labels.get(name, name): piece for name, piece in pieces.items()}
    return {name if table.named else int(name): piece for name, piece in pieces.items()}


def split_exog(exog: Any, layout: ColumnRoles, units: Sequence[Hashable]) -> list[Any]:
    """Each unit's rows of `exog`, for data that had this layout; all of it if it names no units."""
    if layout.unit is None or exog is None or isinstance(exog, numbers.Real | pd.Index):
        return [exog] * len(units)
    table = with_names(as_table(exog), layout)
    time = table.layout.time or layout.time
    layout = ColumnRoles(time=time, unit=table.layout.unit or layout.unit)
    labels, times = keys_of(table, layout)
    if labels is None:
        return [exog] * len(units)
    table = attrs.evolve(table, index=times if table.labels().nlevels > 1 else table.index)
    named = np.flatnonzero(~is_blank(labels))
    codes = unit_codes(labels[named], pd.Index(units, tupleize_cols=False))[0]
    rows = pd.Series(named).groupby(codes).indices
    if absent := [unit for k, unit in enumerate(units) if k not in rows]:
        raise DataError(f"exog has no rows for {listing(absent)} in {layout.unit!r}.")
    table.layout = ColumnRoles(time=table.layout.time)
    return [table.take(named[rows[k]]) for k in range(len(units))]


def _by_column(table: Table, placed: Placed, needs: Needs) -> dict[str, Table]:
    layout = table.layout
    names = layout.target or spare_columns(table, needs)
    if not names:
        raise DataError("The data have no columns to fit.")
    roles = {*layout.key_columns(), *needs.columns()}
    shared = {name: column for name, column in table.columns.items() if name in roles}
    gapless = np.array_equal(placed.periods, np.arange(table.length))
    if gapless and layout == NO_ROLES and not shared and table.sources is None:
        lone: Timeline = (placed.axis, None)
        return {
            name: Table(
                {name: table.columns[name]}, table.length, table.index, lone=True, timeline=lone
            )
            for name in names
        }
    pieces = {}
    for name in names:
        span = layout.span.get(name, 1) if isinstance(layout.span, dict) else layout.span
        roles_of_one = attrs.evolve(layout, target=(name,), span=span)
        pieces[name] = Table(
            shared | {name: table.get(name)},
            table.length,
            table.index,
            layout=roles_of_one,
            timeline=(placed.axis, placed.periods),
            sources=table.sources,
        )
    return pieces


def _by_unit(
    table: Table, codes: np.ndarray, units: pd.Index, needs: Needs
) -> dict[Hashable, Table]:
    layout, labels = table.layout, time_labels(table)
    columns = {name: column for name, column in table.columns.items() if name != layout.unit}
    index = labels if layout.time not in columns else table.index
    whole = attrs.evolve(
        table, columns=columns, index=index, layout=attrs.evolve(layout, unit=None)
    )
    groups = _groups(codes, len(units))
    sources = [_cut(source, table, groups, units) for source in table.sources or ()]
    timelines = _own_timelines(table, codes, groups, needs.uneven)
    pieces = {}
    for k, (unit, rows) in enumerate(zip(units, groups, strict=True)):
        piece = pieces[unit] = whole.take(rows)
        piece.timeline, piece.sources = timelines[k], tuple(cut[k] for cut in sources)
    return pieces


def _own_timelines(
    table: Table, codes: np.ndarray, groups: list[np.ndarray], uneven: bool
) -> list[Timeline | None]:
    """Each unit's times on its own calendar. None leaves them, and their error, to `read`."""
    labels = time_labels(table)
    labels = table.labels() if labels is None else labels
    try:
        reading = times_of(table, labels, codes)
    except DataError:
        # Units may spell their times in different ways, or one may have a slip.
        if labels.dtype.kind in "iu" and labels.name is None:
            raise
        if not any(_is_readable(labels[rows]) for rows in groups):
            raise
        return [None] * len(groups)
    shared, periods = _shared_grid(reading, name_of(labels))
    timelines: list[Timeline | None] = []
    for rows in groups:
        own = periods[rows]
        first = int(own.min())
        # Most units fill a run of the shared grid, and then no coarser one can suit them.
        if shared is not None and own.max() - first == len(rows) - 1 and not table.layout.repeated:
            timelines.append((shared.from_period(first), own - first))
            continue
        alone = attrs.evolve(reading, times=reading.times[rows])
        try:
            timelines.append(find_timeline(alone, name_of(labels), uneven))
        except DataError:
            timelines.append(None)
    return timelines


def _is_readable(labels: pd.Index) -> bool:
    try:
        read_times(labels)
    except DataError:
        return False
    return True


def _shared_grid(reading: Reading, name: str | None) -> tuple[Grid | None, np.ndarray]:
    """The grid that all the units' times lie on exactly, if there is one, and their periods."""
    grid = None if reading.order else stated_grid(reading.times)
    if grid is None and (found := coarsest_grid(reading.times.unique().sort_values())):
        grid = found[0]
    if grid is None:
        return None, np.zeros(len(reading.times), np.int64)
    return attrs.evolve(grid, name=name, **reading.conventions).admit(reading.times)


def _groups(codes: np.ndarray, count: int) -> list[np.ndarray]:
    """The rows of each of the first `count` units, in their order."""
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.searchsorted(codes[order], np.arange(count) + 1))[:-1]


def _cut(source: Table, table: Table, groups: list[np.ndarray], units: pd.Index) -> list[Table]:
    """A source as each unit sees it."""
    if shares_rows(source, table):
        if source.length != table.length:
            raise wrong_length(source, table.length)
        bare = attrs.evolve(source, index=None)
        return [bare.take(rows) for rows in groups]
    labels, times = keys_of(source, table.layout)
    if labels is None:
        return [source] * len(units)
    timed = attrs.evolve(source, index=times.rename(table.layout.time or times.name))
    return [timed.take(rows) for rows in _groups(unit_codes(labels, units)[0], len(units))]
