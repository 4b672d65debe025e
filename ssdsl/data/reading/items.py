"""Rows to predict that have no place in time."""

import attrs
import numpy as np
import pandas as pd

from ssdsl.data.alignment.inputs import fill_inputs, from_table
from ssdsl.data.calendars.axis import POSITIONS
from ssdsl.data.observations import Observations, PlacedRows, lay_out
from ssdsl.data.tables.data import DataLike, as_table, with_names
from ssdsl.data.tables.keys import units_of
from ssdsl.errors import DataError


def items(before: Observations, rows: DataLike, by_unit: bool) -> Observations:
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
    last = np.append(before.extent()[1], before.n_periods - 1).take(codes, mode="clip")
    periods = last + 1 + pd.Series(codes).groupby(codes).cumcount().to_numpy()
    placed = PlacedRows(POSITIONS, periods, codes, units)
    future = lay_out(placed, before.series, before.needs, before.layout, before)
    future.span = None if before.span is None else np.ones(future.y.shape, np.int64)
    future.given_labels = table.labels()
    columns = from_table(future, table)
    for name, recipe in before.needs.inputs.items():
        values = columns[name if recipe.is_grouping else recipe.column][future.given_rows]
        for row in np.flatnonzero(np.isnan(values))[:1]:
            raise DataError(f"Column {recipe.column!r} has no value at {table.label(row)}.")
    fill_inputs(future, columns)
    return future
