"""A short cut for the commonest data: numbers, one row for each period, in order.

What it cannot vouch for goes to the full reader.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ssdsl.data.calendars.axis import POSITIONS, Grid
from ssdsl.data.calendars.timeline import gapless_grid
from ssdsl.data.needs import Needs
from ssdsl.data.observations import Observations
from ssdsl.data.parsing.numbers import has_lost_thousands
from ssdsl.data.tables.headers import MADE_UP
from ssdsl.data.tables.source import Source
from ssdsl.data.tables.table import Table, counts_rows

_MOST_CELLS = 100_000  # past this the short cut saves nothing, and copying text would cost much


def read_quickly(data: Any, needs: Needs, sources: Sequence[Source]) -> Observations | None:
    """The observations, or None where the data need the full reader."""
    if type(data) is list and set(map(type, data)) <= {float, int}:
        data = np.array(data)
    if type(data) is np.ndarray:
        return _observations(data, None, POSITIONS, None, needs, sources)
    if type(data) is pd.Series:
        index, name = data.index, data.name
        return _observations(data.values, name, gapless_grid(index), index, needs, sources)
    if type(data) is pd.DataFrame:
        return _from_frame(data, needs, sources)
    if type(data) is Table and data.timeline is not None and data.timeline[1] is None:
        ((name, column),) = data.columns.items()
        return _observations(column, name, data.timeline[0], data.index, needs, sources)
    return None


def _from_frame(
    frame: pd.DataFrame, needs: Needs, sources: Sequence[Source]
) -> Observations | None:
    """For a frame that has the series and the inputs, and nothing else."""
    names = frame.columns.tolist()
    inputs = needs.columns().keys() - {name for source in sources for name in source.table.columns}
    series = list(needs.series) or [name for name in names if name not in inputs][:1]
    if set(map(type, names)) != {str} or not series or sorted(names) != sorted([*series, *inputs]):
        return None
    if frame.size > _MOST_CELLS or series[0].startswith(MADE_UP):
        return None
    if (grid := gapless_grid(frame.index)) is None:
        return None
    values = frame.to_numpy()
    if values.dtype.kind not in "fiub" or np.count_nonzero(np.isinf(values)):
        return None
    own = {name: values[:, names.index(name)].astype(float) for name in inputs}
    if any(map(has_lost_thousands, values.T)):
        return None
    y = values[:, [names.index(name) for name in series]]
    return _observations(y, series[0], grid, frame.index, needs, sources, own)


def _observations(
    values: Any,
    name: object,
    grid: Any,
    index: pd.Index | None,
    needs: Needs,
    sources: Sequence[Source],
    own: dict[str, np.ndarray] | None = None,
) -> Observations | None:
    if type(values) is not np.ndarray or values.dtype.kind not in "fiub" or type(grid) is not Grid:
        return None
    series = needs.series or ("y" if name is None else str(name),)
    n = len(values) if values.ndim in (1, 2) else 0
    if not n or values.size != n * len(series):
        return None
    y = values.astype(float, order="C").reshape(n, -1)
    if np.count_nonzero(np.isinf(y)) or (index is not None and has_lost_thousands(y)):
        return None
    inputs = _inputs(n, index, needs, sources, own or {}) if needs.inputs else {}
    if inputs is None:
        return None
    return Observations(y, series, np.arange(n), n, np.array((0, n)), grid, needs, inputs)


def _inputs(
    n: int, index: pd.Index | None, needs: Needs, sources: Sequence[Source], columns: dict[str, Any]
) -> dict[str, np.ndarray] | None:
    for source in sources:
        table = source.table
        if table.length != n or not _same_rows(table.index, index):
            return None
        columns |= table.columns
    inputs = {}
    for name, recipe in needs.inputs.items():
        values = columns.get(recipe.column)
        if recipe.lag or recipe.level is not None or type(values) is not np.ndarray:
            return None
        if recipe.column in needs.levels or np.count_nonzero(np.isnan(values)):
            return None
        inputs[name] = values.copy()
    return inputs


def _same_rows(theirs: pd.Index | None, ours: pd.Index | None) -> bool:
    if theirs is None or ours is None:
        return counts_rows(theirs)
    return theirs.is_(ours) or theirs.equals(ours)
