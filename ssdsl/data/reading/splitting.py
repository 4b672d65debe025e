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
from ssdsl.data.calendars.timeline import Timeline, find_timeline
from ssdsl.data.guard import refusing
from ssdsl.data.needs import Needs
from ssdsl.data.parsing.values import is_blank
from ssdsl.data.reading.reader import place, without_empty_rows
from ssdsl.data.reading.stray import refuse_dates_among_series
from ssdsl.data.tables.data import as_table
from ssdsl.data.tables.keys import time_labels, unit_codes
from ssdsl.data.tables.layout import NO_ROLES, Layout
from ssdsl.data.tables.source import Source
from ssdsl.data.tables.table import Table
from ssdsl.errors import DataError, listing


@refusing("the data")
def split(data: Any, needs: Needs, sources: Sequence[Source] = ()) -> dict[Hashable, Table]:
    """A piece that `read` accepts for each unit of a panel, or else for each column."""
    whole = as_table(data)
    table = without_empty_rows(whole, [source.table for source in sources])
    placed = place(table, needs.uneven)
    if placed.units is not None:
        return _by_unit(table, placed, needs)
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
        labels = dict(zip(table.columns, data.columns.tolist(), strict=True))
        return {labels[name]: piece for name, piece in pieces.items()}
    return {name if table.named else int(name): piece for name, piece in pieces.items()}


@refusing("exog")
def split_exog(exog: Any, layout: Layout, units: Sequence[Hashable]) -> list[Any]:
    """Each unit's rows of `exog`, for data that had this layout; all of it if it names no units."""
    if layout.unit is None or exog is None or isinstance(exog, numbers.Real | pd.Index):
        return [exog] * len(units)
    table = as_table(exog)
    time = table.layout.time or layout.time
    layout = Layout(time=time, unit=table.layout.unit or layout.unit)
    labels, times = keys_of(table, layout)
    if labels is None:
        return [exog] * len(units)
    table = attrs.evolve(table, index=times if table.labels().nlevels > 1 else table.index)
    named = np.flatnonzero(~is_blank(labels))
    codes = unit_codes(labels[named], pd.Index(units, tupleize_cols=False))[0]
    rows = pd.Series(named).groupby(codes).indices
    if absent := [unit for k, unit in enumerate(units) if k not in rows]:
        raise DataError(f"exog has no rows for {listing(absent)} in {layout.unit!r}.")
    table.layout = Layout(time=table.layout.time)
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


def _by_unit(table: Table, placed: Placed, needs: Needs) -> dict[Hashable, Table]:
    assert placed.units is not None and placed.codes is not None
    layout, labels = table.layout, time_labels(table)
    columns = {name: column for name, column in table.columns.items() if name != layout.unit}
    index = labels if layout.time not in columns else table.index
    whole = attrs.evolve(
        table, columns=columns, index=index, layout=attrs.evolve(layout, unit=None)
    )
    sources = [_cut(source, table, placed) for source in table.sources or ()]
    pieces = {}
    for k, (unit, rows) in enumerate(zip(placed.units, _groups(placed.codes, placed), strict=True)):
        periods = placed.periods[rows]
        if isinstance(placed.axis, Grid):
            first = int(periods.min())
            timeline: Timeline = placed.axis.from_period(first), periods - first
        else:
            timeline = find_timeline(placed.axis.labels(periods), needs.uneven)
        pieces[unit] = attrs.evolve(
            whole.take(rows), timeline=timeline, sources=tuple(cut[k] for cut in sources)
        )
    return pieces


def _groups(codes: np.ndarray, placed: Placed) -> list[np.ndarray]:
    """The rows of each of the panel's units, in their order."""
    assert placed.units is not None
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.searchsorted(codes[order], np.arange(len(placed.units)) + 1))[:-1]


def _cut(source: Table, table: Table, placed: Placed) -> list[Table]:
    """A source as each unit sees it."""
    assert placed.units is not None and placed.codes is not None
    if shares_rows(source, table):
        if source.length != table.length:
            raise wrong_length(source, table.length)
        bare = attrs.evolve(source, index=None)
        return [bare.take(rows) for rows in _groups(placed.codes, placed)]
    units, times = keys_of(source, table.layout)
    if units is None:
        return [source] * len(placed.units)
    timed = attrs.evolve(source, index=times.rename(table.layout.time or times.name))
    return [timed.take(rows) for rows in _groups(unit_codes(units, placed.units)[0], placed)]
