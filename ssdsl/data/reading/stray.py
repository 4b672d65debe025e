"""Columns of dates that the user did not name as the times."""

import warnings

import numpy as np
import pandas as pd

from ssdsl.data.alignment.targets import spare_columns
from ssdsl.data.calendars.timeline import gapless_grid
from ssdsl.data.guard import COMPLAINTS
from ssdsl.data.needs import Needs
from ssdsl.data.parsing.times import readings
from ssdsl.data.parsing.values import Column, is_blank
from ssdsl.data.tables.table import Table, counts_rows
from ssdsl.errors import DataError

_ADVICE = "Name it with Data(time=), or make it the index."


def refuse_dates_among_series(table: Table, needs: Needs) -> None:
    """A column of dates would fail as a series, and leave the others fitted in row order."""
    if not table.layout.target and (found := _unused_dates(table, needs)):
        raise DataError(f"Column {next(iter(found))!r} holds times, not a series. {_ADVICE}")


def question_row_order(table: Table, needs: Needs) -> None:
    """Warn where rows count as consecutive periods, though the dates beside them are not."""
    found = _unused_dates(table, needs)
    if found and not any(gapless_grid(times) for ways in found.values() for times in ways):
        warnings.warn(
            f"The rows are taken as consecutive periods, but the dates in {next(iter(found))!r} "
            f"have gaps or are out of order. {_ADVICE} To keep the rows as they are, drop it.",
            stacklevel=2,
        )


def _unused_dates(table: Table, needs: Needs) -> dict[str, list[pd.Index]]:
    """The readings of each spare column of dates, where nothing else gives the times."""
    if len(table.columns) < 2 or table.layout.time or table.timeline is not None:
        return {}
    names = spare_columns(table, needs) if counts_rows(table.index) else []
    return {name: ways for name in names if (ways := _as_dates(table.columns[name]))}


def _as_dates(column: Column) -> list[pd.Index]:
    if column.dtype.kind in "biufm" or not np.any(filled := ~is_blank(column)):
        return []
    try:
        ways = readings(pd.Index(column)[filled]).values()
    except (DataError, *COMPLAINTS):
        return []
    return [times for times in ways if isinstance(times, pd.DatetimeIndex | pd.PeriodIndex)]
