"""The rows of a forecast or a prediction, and their inputs."""

import numbers
from collections.abc import Iterable, Sequence

import attrs
import numpy as np
import pandas as pd

from ssdsl.data.alignment.inputs import (
    Columns,
    by_time,
    check_inputs,
    encoded,
    fill_inputs,
    from_keyed,
    from_table,
)
from ssdsl.data.alignment.levels import level_codes
from ssdsl.data.calendars.axis import POSITIONS, Uneven
from ssdsl.data.calendars.timeline import times_on
from ssdsl.data.needs import Recipe
from ssdsl.data.observations import (
    Observations,
    PlacedRows,
    extent_among,
    lay_out,
    lay_out_ahead,
    next_periods,
)
from ssdsl.data.own_lags import without_own_lags
from ssdsl.data.reading.later import (
    at_any_times,
    later_table,
    place_later,
    refuse_row_numbers,
    time_name,
)
from ssdsl.data.tables.data import DataLike, as_table, with_names
from ssdsl.data.tables.keys import keys_of, unit_codes, units_of
from ssdsl.data.tables.layout import ColumnRoles
from ssdsl.data.tables.table import Table, counts_rows
from ssdsl.errors import DataError, hint, listing, require_count, warn
from ssdsl.limits import MAX_HORIZON, MAX_PERIODS

_BY_POSITION = (
    "To give a row for each step instead, pass a list, an array or a dict of lists, such as "
    "exog.to_dict('list')."
)


def future(
    before: Observations,
    steps: int,
    exog: DataLike | float | None = None,
    regressors: Iterable[Recipe] = (),
) -> Observations:
    """The `steps` periods after each unit's last, or the items of `exog` within them.

    `regressors` are in the order in which the user listed them, as the columns of an array are.
    """
    steps = require_count("steps", steps, 1, DataError)
    if steps > MAX_HORIZON:
        raise DataError(f"A forecast of {steps:,} steps is past the limit of {MAX_HORIZON:,}.")
    order = list(dict.fromkeys(recipe.column for recipe in regressors))
    if exog is None:
        return _future(before, steps, None, order)
    return at_any_times(before, lambda rows: _future(rows, steps, exog, order))


def _future(
    before: Observations, steps: int, exog: DataLike | float | None, order: Sequence[str]
) -> Observations:
    table = None if exog is None else _as_exog(exog, before, steps, order)
    if table is not None and (before.repeated or isinstance(before.axis, Uneven)):
        items, placed, labels = _place_items(before, steps, table)
        rows = lay_out(placed, before.series, before.needs, before.layout, before)
        _require_within(rows, steps)
        rows.given_labels, given = labels if rows.repeated else None, from_table(rows, items)
    else:
        units = before.units if table is None else _with_new_units(before, steps, table)
        _require_room_ahead(before, steps * (1 if units is None else len(units)))
        rows = lay_out_ahead(before, steps, units)
        given = {} if table is None else _exog_by_period(rows, table, before)
    rows.span = None if before.span is None else np.ones(rows.y.shape, np.int64)
    if rows.needs.inputs:
        fill_inputs(rows, _units_as_levels(rows) | given, from_keyed(rows, rows.store.ahead))
        exogenous = without_own_lags(rows, before)
        check_inputs(exogenous, rows.is_given(), _advice(exogenous, table))
    return rows


def _units_as_levels(rows: Observations) -> Columns:
    """The levels of an effect `by` the panel's own units, which need no exog."""
    unit = rows.layout.unit
    if unit is None or rows.units is None or unit not in rows.levels:
        return {}
    labels = pd.Categorical(rows.units[rows.row_units()])
    return level_codes(rows, Table({unit: labels}, len(labels)))


def _advice(rows: Observations, table: Table | None) -> str:
    if table is None:
        return "Pass the future values as exog."
    absent = [name for name in rows.needs.columns() if not table.has(name)]
    if absent:
        return f"exog has no column {absent[0]!r}. {hint(absent[0], table.columns)}"
    advice = "exog is matched by time, and must cover every period of the forecast."
    return f"{advice} {_BY_POSITION}" if _only_counts(table, rows) else advice


def _only_counts(table: Table, rows: Observations) -> bool:
    """Whether exog, for one series, has pandas' default index and no column of times."""
    timed = (time := time_name(table, rows)) is not None and table.has(time)
    indexed = table.index is not None and counts_rows(table.index)
    return indexed and not (timed or rows.units is not None or rows.repeated)


def _as_exog(exog: object, before: Observations, steps: int, order: Sequence[str]) -> Table:
    """`exog` as a table whose columns have the inputs' names. Unnamed ones come in `order`."""
    if isinstance(exog, pd.Index):
        return Table({}, len(exog), exog if exog.nlevels > 1 else exog.rename(before.axis.name))
    table = as_table([exog] if isinstance(exog, numbers.Real) else exog)
    table = with_names(table, before.layout, before.needs)
    wanted = before.needs.columns()
    names = list(dict.fromkeys([*(name for name in order if name in wanted), *wanted]))
    if not names and not before.repeated and not isinstance(before.axis, Uneven):
        raise DataError("exog was given, but the model has no regressors or inputs.")
    if table.named or not names:
        return table
    others = [name for name in names if name in without_own_lags(before, before).needs.columns()]
    if len(table.columns) == len(others):  # the series' own lags are left to be fed back
        names = others
    if len(names) > 1 and (others := [name for name in names if name not in order]):
        raise DataError(
            f"The columns of exog have no names, and {listing(others)} has no place among the "
            f"model's regressors. Pass a dict of lists or a DataFrame, with {listing(names)}."
        )
    columns = list(table.columns.values())
    if steps == 1 and table.index is None and len(columns) == 1 and table.length == len(names):
        columns = [columns[0][j : j + 1] for j in range(len(names))]
    if len(columns) != len(names):
        raise DataError(
            f"exog has {len(columns)} unnamed columns, but the model needs {listing(names)}."
        )
    named = dict(zip(names, columns, strict=True))
    return Table(named, len(columns[0]), table.index, layout=table.layout)


def _require_room_ahead(before: Observations, count: int) -> None:
    if isinstance(before.axis, Uneven):
        raise DataError(
            "The times are uneven, so there is no next one. Pass the times to forecast as exog: "
            "an Index, or a DataFrame laid out like the data."
        )
    if count > MAX_PERIODS:
        raise DataError(f"The forecast has {count:,} rows, and the limit is {MAX_PERIODS:,}.")


def _with_new_units(before: Observations, steps: int, table: Table) -> pd.Index | None:
    """A panel's units, and then the new ones that exog has in every period of the forecast."""
    if before.units is None or not _has_times(table, before):
        return before.units
    rows = attrs.evolve(before, layout=_exog_layout(table, before))
    labels, times = keys_of(table, rows.layout)
    if labels is None or not len(waiting := by_time(table, rows).waiting):
        return before.units
    ahead = rows.axis.places(times_on(rows.axis, times[waiting])) - rows.n_periods
    labels = labels[waiting]
    is_whole = labels[(ahead >= 0) & (ahead < steps)].value_counts() >= steps
    has_lags = any(recipe.lag for recipe in rows.needs.inputs.values())
    is_whole = labels.isin(is_whole.index[is_whole]) & (not has_lags)
    if not is_whole.all():
        warn(
            f"exog has rows for {listing(labels[~is_whole].unique())}, which the data lack and the "
            "forecast leaves out. A new unit needs a row of exog in each step; with lagged inputs, "
            "it also needs earlier rows in the data, whose target may be missing."
        )
    return unit_codes(labels[is_whole], before.units)[1]


def _exog_layout(table: Table, rows: Observations) -> ColumnRoles:
    unit = table.layout.unit or rows.layout.unit
    return attrs.evolve(rows.layout, time=time_name(table, rows), unit=unit)


def _has_times(table: Table, before: Observations) -> bool:
    """Whether exog says when its rows are, rather than merely counting them."""
    if (time := time_name(table, before)) is not None and table.has(time):
        return True
    if table.index is None or (before.axis.bare and counts_rows(table.index)):
        return False
    if before.repeated and table.index.nlevels == 1:  # items may have labels of their own
        dated = isinstance(table.index, pd.PeriodIndex) or table.index.dtype.kind in "mM"
        return dated or (before.layout.time is None and not counts_rows(table.index))
    return True


def _exog_by_period(rows: Observations, table: Table, before: Observations) -> Columns:
    """The columns of exog in the rows of a forecast that has one for each unit and step."""
    if not (columns := encoded(table, rows.needs, table.label) | level_codes(rows, table)):
        wanted = listing(rows.needs.columns())
        raise DataError(f"exog has none of the model's inputs, which are {wanted}.")
    if not _has_times(table, before):
        if rows.units is not None:
            raise DataError("For a panel, exog needs its rows' times, as the data had them.")
        if table.length != len(rows.y):
            raise DataError(
                f"exog has {table.length} rows for {len(rows.y)} steps. Without an index it is "
                "matched by position, so give a row for each step."
            )
        return columns
    try:
        if table.layout.time is None:
            refuse_row_numbers(table, before)
        matched = by_time(table, attrs.evolve(rows, layout=_exog_layout(table, rows)))
    except DataError as error:
        if _only_counts(table, rows):
            raise DataError(f"{error} {_BY_POSITION}") from None
        raise
    return from_keyed(rows, {name: matched.keyed(values) for name, values in columns.items()})


def _place_items(
    before: Observations, steps: int, items: Table
) -> tuple[Table, PlacedRows, pd.Index]:
    """The rows to forecast, where each row of exog is one. Rows with no times are in every step."""
    if before.is_timeless or _has_times(items, before):
        items = later_table(before, items)
        return items, place_later(items, before), items.labels()
    if isinstance(before.axis, Uneven) or not items.length:
        raise DataError("exog must have a row, with its time, for each value to forecast.")
    codes, units = units_of(attrs.evolve(items, layout=before.layout), before.units)
    _require_room_ahead(before, items.length * steps)
    periods = next_periods(before, extent_among(before, units))[codes] + np.arange(steps)[:, None]
    placed = PlacedRows(before.axis, periods.ravel(), np.tile(codes, steps), units)
    labels = items.labels()
    if steps > 1:
        item = np.tile(labels.to_flat_index(), steps)
        labels = pd.MultiIndex.from_arrays([before.axis.labels(placed.periods), item])
    return items.take(np.tile(np.arange(items.length), steps)), placed, labels


def _require_within(rows: Observations, steps: int) -> None:
    counted = rows.opens_period()
    if isinstance(rows.axis, Uneven):
        counted &= rows.is_given()
    units = rows.row_units()
    longest = int(np.bincount(units[counted]).max())
    if longest > steps or (longest < steps and isinstance(rows.axis, Uneven)):
        raise DataError(f"The times in exog run {longest} steps ahead, but steps is {steps}.")


def timeless_rows(before: Observations, rows: DataLike, by_unit: bool) -> Observations:
    """The `rows` as periods that follow their units' last, for a model in which time plays no part.
    They name their units only if the model is `by_unit`."""
    table = with_names(as_table(rows), before.layout, before.needs)
    if not table.length:
        raise DataError("There are no rows to predict.")
    for name in before.needs.columns():
        table.get(name, "input column")  # refuses a column that is absent
    codes, units = np.zeros(table.length, np.int64), before.units
    if by_unit:
        codes, units = units_of(attrs.evolve(table, layout=before.layout), before.units)
    following = next_periods(before, extent_among(before, units))[codes]
    periods = following + pd.Series(codes).groupby(codes).cumcount().to_numpy()
    placed = PlacedRows(POSITIONS, periods, codes, units)
    ahead = lay_out(placed, before.series, before.needs, before.layout, before)
    ahead.span = None if before.span is None else np.ones(ahead.y.shape, np.int64)
    ahead.given_labels = table.labels()
    columns = from_table(ahead, table)
    for name, recipe in before.needs.inputs.items():
        values = columns[name if recipe.is_grouping else recipe.column][ahead.given_rows]
        for row in np.flatnonzero(np.isnan(values))[:1]:
            raise DataError(f"Column {recipe.column!r} has no value at {table.label(row)}.")
    fill_inputs(ahead, columns)
    return ahead
