"""The rows of a forecast, and their inputs."""

import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from ssdsl.data.alignment.inputs import Inputs, check_inputs, encode
from ssdsl.data.alignment.matching import ByTime, by_time, refuse_row_numbers
from ssdsl.data.alignment.rows import Placed, lay_out, spread
from ssdsl.data.calendars.axis import Uneven
from ssdsl.data.keyed import KeyedColumn
from ssdsl.data.needs import Recipe
from ssdsl.data.observations import Observations
from ssdsl.data.reading.reader import inheriting, only_data, place_later
from ssdsl.data.tables.data import as_table, with_names
from ssdsl.data.tables.keys import key, unit_codes
from ssdsl.data.tables.table import Table, counts_rows
from ssdsl.errors import DataError, hint, listing, require_count
from ssdsl.limits import MAX_HORIZON, MAX_PERIODS

_BY_POSITION = (
    "To give a row for each step instead, pass a list, an array or a dict of lists, such as "
    "exog.to_dict('list')."
)


def future(
    before: Observations, steps: int, exog: Any = None, regressors: Iterable[Recipe] = ()
) -> Observations:
    """The `steps` periods after each unit's last, or the items of `exog` within them.

    `regressors` are in the order in which the user listed them, as the columns of an array are.
    """
    steps = require_count("steps", steps, 1, DataError)
    if steps > MAX_HORIZON:
        raise DataError(f"A forecast of {steps:,} steps is past the limit of {MAX_HORIZON:,}.")
    order = list(dict.fromkeys(recipe.column for recipe in regressors))
    table = None if exog is None else _as_exog(exog, before, steps, order)
    if table is not None and (before.repeated or isinstance(before.axis, Uneven)):
        inputs = _at_given_rows(before, steps, table)
    else:
        inputs = Inputs.of(_lay_out(before, _next_periods(before, steps)), before.store)
        if table is not None:
            _add_exog(inputs, table, before)
    rows = inputs.rows
    inputs.waiting = list(before.store.waiting)
    inputs.make_inputs()
    check_inputs(rows, rows.is_given(), _advice(rows, table))
    return rows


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
    time = table.layout.time or rows.layout.time or rows.axis.name
    timed = time is not None and table.has(time)
    indexed = table.index is not None and counts_rows(table.index)
    return indexed and not (timed or rows.units is not None or rows.repeated)


def _as_exog(exog: Any, before: Observations, steps: int, order: Sequence[str]) -> Table:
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


def _next_periods(before: Observations, steps: int) -> Placed:
    if isinstance(before.axis, Uneven):
        raise DataError(
            "The times are uneven, so there is no next one. Pass the times to forecast as exog: "
            "an Index, or a DataFrame laid out like the data."
        )
    last = before.extent()[1]
    _require_size(len(last) * steps)
    periods = (last[:, None] + np.arange(1, steps + 1)).ravel()
    codes = None if before.units is None else np.repeat(np.arange(len(last)), steps)
    return Placed(before.axis, periods, codes, before.units)


def _require_size(rows: int) -> None:
    if rows > MAX_PERIODS:
        raise DataError(f"The forecast has {rows:,} rows, and the limit is {MAX_PERIODS:,}.")


def _lay_out(before: Observations, placed: Placed) -> Observations:
    rows = lay_out(placed, before.series, before.needs, before.layout, before)
    rows.span = None if before.span is None else np.ones(rows.y.shape, np.int64)
    return rows


def _has_times(table: Table, before: Observations) -> bool:
    """Whether exog says when its rows are, rather than merely counting them."""
    time = table.layout.time or before.layout.time or before.axis.name
    if time is not None and table.has(time):
        return True
    if table.index is None or (before.axis.bare and counts_rows(table.index)):
        return False
    if before.repeated and table.index.nlevels == 1:  # items may have labels of their own
        dated = isinstance(table.index, pd.PeriodIndex) or table.index.dtype.kind in "mM"
        return dated or (before.layout.time is None and not counts_rows(table.index))
    return True


def _add_exog(inputs: Inputs, table: Table, before: Observations) -> None:
    rows = inputs.rows
    names = [name for name in rows.needs.columns() if table.has(name)]
    if not names:
        wanted = listing(rows.needs.columns())
        raise DataError(f"exog has none of the model's inputs, which are {wanted}.")
    columns = {name: encode(table.get(name), name, rows.needs, table.label) for name in names}
    if not _has_times(table, before):
        if rows.units is not None:
            raise DataError("For a panel, exog needs its rows' times, as the data had them.")
        if table.length != len(rows.y):
            raise DataError(
                f"exog has {table.length} rows for {len(rows.y)} steps. Without an index it is "
                "matched by position, so give a row for each step."
            )
    else:
        at = _aligned(table, rows, before)
        keyed_columns = {
            name: KeyedColumn.of(at.units, at.places, v[at.kept]) for name, v in columns.items()
        }
        columns = {
            name: keyed.at(inputs.units, inputs.places) for name, keyed in keyed_columns.items()
        }
    for name, values in columns.items():
        inputs.override(name, values)


def _aligned(table: Table, rows: Observations, before: Observations) -> ByTime:
    time = table.layout.time or rows.layout.time or rows.axis.name
    layout = attrs.evolve(rows.layout, time=time, unit=table.layout.unit or rows.layout.unit)
    try:
        if table.layout.time is None:
            refuse_row_numbers(table, before)
        return by_time(table, attrs.evolve(rows, layout=layout))
    except DataError as error:
        if _only_counts(table, rows):
            raise DataError(f"{error} {_BY_POSITION}") from None
        raise


def _at_given_rows(before: Observations, steps: int, table: Table) -> Inputs:
    """The inputs where each row of exog is a row to forecast."""
    if _has_times(table, before):
        table = only_data(inheriting(table, before), [])
        placed = place_later(table, before)
        labels = table.labels()
    else:
        table, placed, labels = _in_every_period(before, steps, table)
    rows = _lay_out(before, placed)
    _require_within(rows, steps)
    rows.given_labels = labels if rows.repeated else None
    inputs = Inputs.of(rows, before.store)
    for name in filter(table.has, rows.needs.columns()):
        inputs.override(name, spread(rows, encode(table.get(name), name, rows.needs, table.label)))
    return inputs


def _in_every_period(
    before: Observations, steps: int, items: Table
) -> tuple[Table, Placed, pd.Index]:
    """Items that have no times, once for each step."""
    if isinstance(before.axis, Uneven) or not items.length:
        raise DataError("exog must have a row, with its time, for each value to forecast.")
    _require_size(items.length * steps)
    table = items.take(np.tile(np.arange(items.length), steps))
    codes, units, last = None, None, before.extent()[1]
    if before.layout.unit is not None:
        codes, units = unit_codes(key(table, before.layout.unit, "unit"), before.units)
        last = np.append(last, np.full(len(units) - len(last), before.n_periods - 1))[codes]
    periods = last + np.repeat(np.arange(1, steps + 1), items.length)
    labels = items.labels()
    if steps > 1:
        item = np.tile(labels.to_flat_index(), steps)
        labels = pd.MultiIndex.from_arrays([before.axis.labels(periods), item])
    return table, Placed(before.axis, periods, codes, units), labels


def _require_within(rows: Observations, steps: int) -> None:
    counted = rows.opens_period()
    if isinstance(rows.axis, Uneven):
        counted &= rows.is_given()
    units = rows.row_units()
    longest = int(np.bincount(units[counted]).max())
    if longest > steps or (longest < steps and isinstance(rows.axis, Uneven)):
        raise DataError(f"The times in exog run {longest} steps ahead, but steps is {steps}.")
