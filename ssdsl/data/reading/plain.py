"""A short cut for the commonest data: plain numbers, with a row for each period, in order."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ssdsl.data.alignment.inputs import (
    Columns,
)
from ssdsl.data.calendars.axis import POSITIONS, Axis, Grid
from ssdsl.data.calendars.timeline import gapless_grid
from ssdsl.data.needs import Needs
from ssdsl.data.observations import Observations
from ssdsl.data.parsing.numbers import has_lost_thousands
from ssdsl.data.tables.data import DataLike
from ssdsl.data.tables.headers import MADE_UP
from ssdsl.data.tables.source import Source
from ssdsl.data.tables.table import Table, counts_rows

_MOST_QUICK_CELLS = 100_000  # past this the short cut saves nothing, and copying text costs much


def read_plain(
    data: DataLike | int, needs: Needs, sources: Sequence[Source]
) -> Observations | None:
    """The observations, or None for data that need the whole reader."""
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
    if len(frame) * len(names) > _MOST_QUICK_CELLS or series[0].startswith(MADE_UP):
        return None
    if any(isinstance(frame[name].dtype, pd.CategoricalDtype) for name in inputs):
        return None
    values = frame.to_numpy()
    if values.dtype.kind not in "fiub" or np.count_nonzero(np.isinf(values)):
        return None
    if any(map(has_lost_thousands, values.T)):
        return None
    columns = {name: values[:, names.index(name)].astype(float) for name in inputs}
    if series != names:
        values = values[:, [names.index(name) for name in series]]
    return values, series[0], columns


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
