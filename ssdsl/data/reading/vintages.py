"""Values for periods that the data have or will have: ragged edges, scenarios and vintages."""

from typing import NamedTuple

import attrs
import numpy as np
import pandas as pd

from ssdsl.data import boxcox
from ssdsl.data.alignment.inputs import check_observed, fill_inputs, from_table
from ssdsl.data.alignment.levels import numbered_as
from ssdsl.data.alignment.targets import fill_targets, forget
from ssdsl.data.calendars.axis import Axis, Uneven
from ssdsl.data.calendars.kinds import as_dates
from ssdsl.data.calendars.timeline import times_on
from ssdsl.data.keyed import NOTHING_STORED
from ssdsl.data.observations import Observations
from ssdsl.data.parsing.numbers import as_numbers
from ssdsl.data.reading.future import future
from ssdsl.data.reading.later import inheriting, later, later_table, later_targets, place_later
from ssdsl.data.reading.windows import join
from ssdsl.data.tables.data import DataLike, as_table
from ssdsl.data.tables.layout import periods_in
from ssdsl.data.tables.table import Label, Table
from ssdsl.errors import DataError, ModelError, hint, listing


class Cell(NamedTuple):
    """The position of one value in `Observations.y`."""

    row: int
    series: int


def rows_at(data: Observations, units: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """The row of each unit in each period, or -1."""
    keys, wanted = data.row_units() * data.n_periods + data.period, units * data.n_periods + periods
    rows = keys.searchsorted(wanted).clip(max=len(keys) - 1)
    return np.where((keys[rows] == wanted) & (periods >= 0) & (periods < data.n_periods), rows, -1)


def _require_one_row_a_period(data: Observations, what: str) -> None:
    if data.repeated:
        raise ModelError(f"{what} needs one observation a period, but the data are repeated.")


def _read_into(
    data: Observations, rows: np.ndarray, table: Table, columns: dict[str, str]
) -> Observations:
    """A copy of the data that has only the table's values and spans, at these `rows`."""
    if len(set(rows.tolist())) < len(rows):
        twice = int(np.bincount(rows).argmax())
        raise DataError(f"More than one row is at {data.label(twice)}. Drop the copies.")
    empty = np.full(data.y.shape, np.nan)
    revised = attrs.evolve(data, y=empty, given=rows, layout=table.layout, store=NOTHING_STORED)
    fill_targets(revised, table, columns)
    return boxcox.transformed(revised)


def _overlaid(data: Observations, new: Observations) -> Observations:
    """The data with the new values in their gaps."""
    fills = np.isnan(data.y) & ~np.isnan(new.y)
    span = None if new.span is None or data.span is None else np.where(fills, new.span, data.span)
    return attrs.evolve(data, y=np.where(fills, new.y, data.y), span=span)


def filled(data: Observations, new: DataLike | float) -> tuple[Observations, Observations | None]:
    """The data with the gaps that `new` fills, and the rows that it adds after them."""
    table = later_table(data, new)
    placed = place_later(table, data)
    units, last = placed.codes, np.append(data.extent()[1], -1)
    is_later = placed.periods > last[units.clip(max=len(last) - 1)]
    rows = rows_at(data, units, placed.periods)
    columns = later_targets(table, data)
    for column in columns.values():
        values = as_numbers(table.get(column), column, placed.label)
        if (lost := (rows < 0) & ~is_later & ~np.isnan(values)).any():
            raise DataError(
                f"The data have no row at {placed.label(int(lost.argmax()))}, and new rows must be "
                "later. Condition on all the data instead."
            )
    early, rows = table.take(np.flatnonzero(rows >= 0)), rows[rows >= 0]
    revised = _read_into(data, rows, early, columns)
    for row, series in np.argwhere(np.abs(revised.y - data.y) > 0)[:1]:
        known, other = (boxcox.original(x)[row, series] for x in (data, revised))
        raise DataError(
            f"{data.series[series]!r} at {data.label(row)} is {known:.15g}, and an "
            f"update cannot change it to {other:.15g}. An update fills gaps and adds "
            "later rows; for revised data use `condition`, or `news`."
        )
    fill_inputs(revised, from_table(revised, early))
    data = attrs.evolve(_overlaid(data, revised), inputs=dict(data.inputs), levels=revised.levels)
    if data.given is not None:
        data.given = np.append(data.given, np.setdiff1d(rows, data.given))
    for name, values in revised.inputs.items():
        _require_same_input(data, name, values)
        data.inputs[name] = values = np.where(np.isnan(values), data.inputs[name], values)
        # As in the first reading, an observation is dropped if its lag precedes the data.
        forget(data, np.isnan(values) & (data.periods_so_far() <= data.needs.inputs[name].lag))
    check_observed(data)
    return data, later(data, table.take(np.flatnonzero(is_later))) if is_later.any() else None


def _require_same_input(data: Observations, name: str, values: np.ndarray) -> None:
    for row in np.flatnonzero(np.abs(values - data.inputs[name]) > 0)[:1]:
        raise DataError(
            f"The input {data.needs.inputs[name].column!r} at {data.label(row)} has changed, which "
            "makes it another model. Condition on the new data instead."
        )


def scenario(data: Observations, ahead: Observations, given: DataLike) -> Observations:
    """The rows `ahead` of the data, with the `given` values of some of the series."""
    _require_one_row_a_period(data, "A scenario")
    table = as_table(given, data.layout, data.axis)
    has_no_times = table.index is None and not table.has(data.layout.time or data.axis.name or "")
    if has_no_times and (isinstance(data.axis, Uneven) or table.length > len(ahead.y)):
        raise DataError(
            f"`given` has {table.length} rows with no times, for a horizon of {len(ahead.y)}."
        )
    table = later_table(data, table)
    placed = place_later(table, ahead if isinstance(data.axis, Uneven) else data)
    rows = rows_at(ahead, placed.codes, placed.periods)
    if (rows < 0).any():
        raise DataError(
            f"`given` has a row at {placed.label(int(rows.argmin()))}, outside the forecast's "
            f"horizon, which runs from {ahead.label(0)} to {ahead.label(len(ahead.y) - 1)}."
        )
    if table.named and not (table.lone and len(data.series) == 1):
        roles = {*table.layout.key_columns(), *data.needs.columns(), *data.series}
        for name in (name for name in table.columns if name not in roles):
            raise DataError(f"`given` has no series {name!r}. {hint(name, data.series)}")
        columns = {name: name for name in data.series if table.has(name)}
    else:
        columns = later_targets(table, data)
    if isinstance(spans := table.layout.span, dict):
        of_given = {name: span for name, span in spans.items() if name in columns}
        table = attrs.evolve(table, layout=attrs.evolve(table.layout, span=of_given))
    return _overlaid(ahead, _read_into(ahead, rows, table, columns))


def with_cell(
    data: Observations, series: str, at: Label, exog: DataLike | float | None
) -> tuple[Observations, Cell]:
    """The data, continued as far as the time `at` if need be, and the series' cell there.

    A missing cell gets the span that an observation would have.
    """
    _require_one_row_a_period(data, "A nowcast")
    if not isinstance(series, str) or series not in data.series:
        raise DataError(f"The model has no series {series!r}. {hint(series, data.series)}")
    unit, time = _unit_and_time(data, at)
    if not pd.api.types.is_scalar(time) or pd.isna(time):
        raise DataError(f"`at` must be one time, not {time!r}.")
    axis, periods = _periods_named(data, series, time)
    period, count = int(periods[-1]), len(periods)
    if (steps := period - data.extent()[1, unit]) > 0:
        if isinstance(axis, Uneven):
            steps, exog = 1, axis.labels(np.array([period])) if exog is None else exog
        data = join([data, future(data, int(steps), exog, data.needs.inputs.values())])
    row = int(rows_at(data, np.array([unit]), np.array([period]))[0])
    if row < 0:
        raise DataError(
            f"{at!r} lies before the data, which begin at {data.label(data.bounds[unit])}."
        )
    cell = Cell(row, data.series.index(series))
    if data.span is not None and np.isnan(data.y[cell]):
        spans = data.span.copy()
        spans[cell] = span = _span_at(data, cell, count)
        data = attrs.evolve(data, span=spans)
        if span > row - data.bounds[unit] + 1:
            raise DataError(f"The span of {series!r} at {at!r} reaches before the data begin.")
    return data, cell


def _periods_named(data: Observations, series: str, time: Label) -> tuple[Axis, np.ndarray]:
    """The periods that a time stands for. For a slower series, a date names its own period."""
    axis, periods = data.axis, np.empty(0, int)
    if isinstance(time, str | pd.Period) and not isinstance(axis, Uneven):
        periods = data.periods_within(time)
    dating = data.layout.dating.get(series)
    if len(periods) and (dating is None or not dating.names_parts):
        return axis, periods
    times = axis.labels(periods[-1:]) if len(periods) else times_on(axis, pd.Index([time]))
    if dating is None or as_dates(times).dtype.kind != "M":
        return axis.admit(times)
    first, last = data.slower_period(series, times)
    return axis, np.arange(first[0], last[0] + 1)


def _unit_and_time(data: Observations, at: Label) -> tuple[int, Label]:
    if data.units is None:
        return 0, at
    if not isinstance(at, tuple) or len(at) != 2:
        raise DataError(f"In a panel `at` is a pair (unit, time), not {at!r}.")
    return data.unit_number(at[0]), at[1]


def _span_at(data: Observations, cell: Cell, count: int) -> int:
    """The span that a missing cell would have, if its time was named as `count` periods."""
    assert data.span is not None
    name = data.series[cell.series]
    span = data.layout.span_of(name)
    if not isinstance(span, str):
        return periods_in(span)
    known = data.span[~np.isnan(data.y[:, cell.series]), cell.series]
    if count > 1 or not len(known) or known[-1] == 1:
        return count
    if len(set(known.tolist())) > 1:
        raise DataError(
            f"The spans of {name!r} vary, so give `at` as a whole period, as '2024-02'."
        )
    return int(known[0])


def with_roles(vintage: DataLike, old: Observations) -> Table:
    """A whole vintage as a table, with the roles of the earlier data where it states none."""
    table = inheriting(as_table(vintage, old.layout, old.axis), old)
    if table.named and not table.lone and old.needs.series:
        for name in (name for name in old.series if not table.has(name)):
            raise DataError(f"The vintage must have the same series, but it lacks {name!r}.")
    return table


def as_vintage(old: Observations, new: Observations) -> Observations:
    """The old values on the rows of a `new` vintage, which must have all that they have."""
    _require_one_row_a_period(old, "News")
    if new.series != old.series or (new.units is None) != (old.units is None):
        raise DataError(
            f"The vintage must have the same series and units: it has {listing(new.series)}, and "
            f"the earlier data have {listing(old.series)}."
        )
    if _spans(new) != _spans(old):
        raise DataError("The vintage must have the same spans as the earlier data.")
    rows = new.row_index().get_indexer(old.row_index())
    y = np.full(new.y.shape, np.nan)
    y[rows[rows >= 0]] = old.y[rows >= 0]
    lost = ~np.isnan(old.y) & ((rows < 0)[:, None] | np.isnan(new.y[rows]))
    for row, series in np.argwhere(lost)[:1]:
        raise DataError(
            f"The vintage has a shorter history than the earlier data: it lacks "
            f"{old.series[series]!r} at {old.label(row)}. Give the whole data, not the change."
        )
    if (rows[old.bounds[:-1]] != new.bounds[new.row_units()[rows[old.bounds[:-1]]]]).any():
        raise DataError(f"The vintage must begin where the earlier data do, at {old.label(0)}.")
    for name in old.inputs:
        _require_same_input(
            old, name, np.where(rows >= 0, numbered_as(new, old, name)[rows], np.nan)
        )
    if new.span is not None and ((new.span[rows] != old.span) & ~np.isnan(old.y)).any():
        raise DataError("The vintage must have the same spans as the earlier data.")
    return attrs.evolve(new, y=y)


def _spans(data: Observations) -> list[object]:
    """What two vintages must share for each series: its weights, or its way to aggregate."""
    spans = {name: data.layout.span_of(name) for name in data.series}
    return [
        span if isinstance(span, tuple) or span == 1 else data.layout.aggregate_of(name)
        for name, span in spans.items()
    ]
