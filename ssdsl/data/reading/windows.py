"""Data cut into pieces, by column, by unit or at a period, and pieces joined again."""

import numbers
from collections.abc import Iterable, Sequence

import attrs
import numpy as np
import pandas as pd

from ssdsl.data.alignment.inputs import check_observed, shares_rows, wrong_length
from ssdsl.data.alignment.targets import refuse_dates, spare_columns, with_series_roles
from ssdsl.data.calendars.axis import Grid
from ssdsl.data.calendars.frequency import coarsest_grid, stated_grid
from ssdsl.data.calendars.timeline import Timeline, are_times, as_read, name_of
from ssdsl.data.keyed import NOTHING_STORED
from ssdsl.data.needs import Needs
from ssdsl.data.observations import Observations, PlacedRows
from ssdsl.data.parsing.cells import is_blank, positions_of
from ssdsl.data.parsing.date_fields import Reading
from ssdsl.data.reading.reader import only_data, place, timeline_for, times_of
from ssdsl.data.tables.data import DataLike, as_table, with_names
from ssdsl.data.tables.keys import keys_of, time_labels, unit_codes, units_of
from ssdsl.data.tables.layout import NO_ROLES, ColumnRoles
from ssdsl.data.tables.source import Source
from ssdsl.data.tables.table import Label, Table
from ssdsl.errors import DataError, listing, warn


def split(data: DataLike, needs: Needs, sources: Sequence[Source] = ()) -> dict[Label, Table]:
    """A piece that `read` accepts for each unit of a panel, or else for each column."""
    whole, regressors = as_table(data), [source.table for source in sources]
    whole = with_names(whole, whole.layout, needs, regressors)
    table = only_data(whole, regressors)
    if table.layout.unit is not None:
        return _by_unit(table, *units_of(table), needs)
    placed = place(table, needs)
    if len(needs.series) > 1:
        raise DataError(
            f"The model has several series ({listing(needs.series)}), so it cannot be fitted "
            "column by column. Give a panel, with Data(unit=)."
        )
    names = table.layout.target or spare_columns(table, needs)
    if not names:
        raise DataError("The data have no columns to fit.")
    if not table.layout.target:
        refuse_dates(table, names)
    if table.length == whole.length:  # no row was dropped, so the model's own sources still fit
        table = attrs.evolve(table, sources=None)
    pieces = _by_column(table, names, placed, needs)
    if isinstance(data, pd.DataFrame):
        labels = {str(label): label for label in data.columns.tolist()}
        return {labels.get(name, name): piece for name, piece in pieces.items()}
    return {name if table.named else int(name): piece for name, piece in pieces.items()}


def split_exog(
    exog: DataLike | float | None, layout: ColumnRoles, units: Sequence[Label]
) -> list[DataLike | float | None]:
    """Each unit's rows of `exog`, or None where it has none, for data that had this layout. If
    `exog` names no units, each gets all of it."""
    if layout.unit is None or exog is None or isinstance(exog, numbers.Real | pd.Index):
        return [exog] * len(units)
    table = with_names(as_table(exog), layout)
    time = table.layout.time or layout.time
    layout = ColumnRoles(time=time, unit=table.layout.unit or layout.unit)
    labels, times = keys_of(table, layout)
    if labels is None:
        return [exog] * len(units)
    table = attrs.evolve(table, index=times if table.labels().nlevels > 1 else table.index)
    rows = _rows_by_unit(labels, pd.Index(units, tupleize_cols=False))
    fitted, others = rows[: len(units)], rows[len(units) :]
    if not any(map(len, fitted)):
        raise DataError(f"exog has no rows for {listing(units)} in {layout.unit!r}.")
    if new := [labels[at[0]] for at in others]:
        warn(f"exog has rows for {listing(new)}, which have no fit, and so no forecast.")
    table = attrs.evolve(table, layout=ColumnRoles(time=table.layout.time))
    return [table.take(at) if len(at) else None for at in fitted]


def _rows_by_unit(labels: pd.Index, units: pd.Index) -> list[np.ndarray]:
    """The rows of each of the `units`, and then of each other one. A blank label is no unit's."""
    named = np.flatnonzero(~is_blank(labels))
    return [named[at] for at in positions_of(unit_codes(labels[named], units)[0], len(units))]


def _by_column(
    table: Table, names: Sequence[str], placed: PlacedRows, needs: Needs
) -> dict[str, Table]:
    layout = table.layout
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
    layout = with_series_roles(table, {name: name for name in names}, needs).layout
    pieces = {}
    for name in names:
        roles_of_one = attrs.evolve(layout.of_series({name: name}), target=(name,))
        pieces[name] = Table(
            shared | {name: table.get(name)},
            table.length,
            table.index,
            layout=roles_of_one,
            timeline=(placed.axis, placed.periods),
            sources=table.sources,
        )
    return pieces


def _by_unit(table: Table, codes: np.ndarray, units: pd.Index, needs: Needs) -> dict[Label, Table]:
    layout, labels = table.layout, time_labels(table)
    columns = {name: column for name, column in table.columns.items() if name != layout.unit}
    index = labels if layout.time not in columns else table.index
    whole = attrs.evolve(
        table, columns=columns, index=index, layout=attrs.evolve(layout, unit=None)
    )
    groups = positions_of(codes)
    sources = [_cut(source, table, groups, units) for source in table.sources or ()]
    timelines = _unit_timelines(table, codes, groups, needs)
    return {
        unit: whole.take(groups[k], timelines[k], tuple(cut[k] for cut in sources))
        for k, unit in enumerate(units)
    }


def _unit_timelines(
    table: Table, codes: np.ndarray, groups: list[np.ndarray], needs: Needs
) -> list[Timeline | None]:
    """Each unit's times on its own calendar; None where `read` is left to report an error."""
    labels = time_labels(table)
    labels = table.labels() if labels is None else labels
    try:
        reading = times_of(table, labels, codes, needs)
    except DataError:
        # Units may spell their times in different ways, or one may have a slip.
        if labels.dtype.kind in "iu" and labels.name is None:
            raise
        if not any(are_times(labels[rows]) for rows in groups):
            raise
        return [None] * len(groups)
    shared, periods = _shared_grid(reading, name_of(labels))
    timelines: list[Timeline | None] = []
    for rows in groups:
        unit_periods = periods[rows]
        first = int(unit_periods.min())
        # Most units fill a run of the shared grid, and then no coarser one can suit them.
        is_run = unit_periods.max() - first == len(rows) - 1 and not table.layout.repeated
        if shared is not None and is_run:
            timelines.append((shared.from_period(first), unit_periods - first))
            continue
        alone = attrs.evolve(reading, times=reading.times[rows])
        try:
            timelines.append(timeline_for(needs, alone, name_of(labels)))
        except DataError:
            timelines.append(None)
    return timelines


def _shared_grid(reading: Reading, name: str | None) -> tuple[Grid | None, np.ndarray]:
    """The grid that all the units' times lie on exactly, if there is one, and their periods."""
    grid = None if reading.order else stated_grid(reading.times)
    if grid is None and (coarsest := coarsest_grid(reading.times.unique().sort_values())):
        grid = coarsest[0]
    if grid is None:
        return None, np.zeros(len(reading.times), np.int64)
    return as_read(grid, reading, name).admit(reading.times)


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
    return [timed.take(rows) for rows in _rows_by_unit(labels, units)[: len(units)]]


def take(
    rows: Observations, at: np.ndarray | slice, units: np.ndarray | slice, bounds: np.ndarray
) -> Observations:
    """The rows `at`, which the `bounds` divide among these `units`. All count as the user's."""
    return attrs.evolve(
        rows,
        y=rows.y[at],
        period=rows.period[at],
        bounds=bounds,
        inputs={name: values[at] for name, values in rows.inputs.items()},
        units=None if rows.units is None else rows.units[units],
        span=None if rows.span is None else rows.span[at],
        given=None,
        given_labels=None,
        store=NOTHING_STORED,
    )


def of_unit(rows: Observations, unit: int) -> Observations:
    """The rows of one unit of a panel."""
    first, end = rows.bounds[unit : unit + 2]
    alone = take(rows, slice(first, end), slice(unit, unit + 1), np.array([0, end - first]))
    alone.earlier = None
    return alone


def split_at(rows: Observations, last: int, horizon: int) -> tuple[Observations, Observations]:
    """The rows up to the period `last`, and those of the next `horizon` periods. A unit that has
    not begun by then is in neither."""
    has_begun = rows.extent()[0] <= last
    past = _window(rows, has_begun, rows.period <= last)
    future = _window(rows, has_begun, (rows.period > last) & (rows.period <= last + horizon))
    future.earlier = past.extent()
    return past, future


def _window(rows: Observations, units: np.ndarray, wanted: np.ndarray) -> Observations:
    unit = rows.row_units()
    at = np.flatnonzero(wanted & units[unit])
    counts = np.bincount(unit[at], minlength=len(units))[units]
    window = take(rows, at, units, np.append(0, counts.cumsum()))
    window.n_periods = int(window.period.max(initial=0)) + 1
    return window


def join(parts: Iterable[Observations]) -> Observations:
    """One set of observations from a first and what `later` or `future` gave in turn."""
    parts = list(parts)
    first, last = parts[0], parts[-1]
    if len(parts) == 1:
        return first
    n_units = len(last.bounds) - 1
    units = np.concatenate([part.row_units() for part in parts])
    # Each unit's periods already rise from part to part.
    order = np.argsort(units, kind="stable") if n_units > 1 else None

    def stacked(arrays: list[np.ndarray]) -> np.ndarray:
        return np.concatenate(arrays) if order is None else np.concatenate(arrays)[order]

    spans = [part.span for part in parts if part.span is not None]
    joined = attrs.evolve(
        last,
        y=stacked([part.y for part in parts]),
        period=stacked([part.period for part in parts]),
        bounds=np.append(0, np.cumsum(np.bincount(units, minlength=n_units))),
        inputs={name: stacked([part.inputs[name] for part in parts]) for name in first.inputs},
        span=stacked(spans) if spans else None,
        given=_given(parts, order),
        given_labels=None,
        earlier=None,
    )
    if first.earlier is not None:
        new_units = n_units - first.earlier.shape[1]
        joined.earlier = np.pad(first.earlier, [(0, 0), (0, new_units)], constant_values=-1)
    if first.repeated:
        labels = [part.given_index() for part in parts]
        if len({index.nlevels for index in labels}) > 1:
            labels = [index.to_flat_index() for index in labels]
        joined.given_labels = labels[0].append(labels[1:])
    if spans and joined.inputs:  # a new span may reach back into periods that needed no inputs
        check_observed(joined)
    return joined


def _given(parts: list[Observations], order: np.ndarray | None) -> np.ndarray | None:
    if order is None and all(part.given is None for part in parts):
        return None
    starts = np.cumsum([0, *(len(part.y) for part in parts)])
    given = np.concatenate([p.given_rows + start for p, start in zip(parts, starts, strict=False)])
    return given if order is None else np.argsort(order)[given]
