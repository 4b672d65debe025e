"""Columns that seem to have another role than the one that the user gave them."""

import re

import numpy as np
import pandas as pd

from ssdsl.data.alignment.targets import spare_columns
from ssdsl.data.calendars.timeline import gapless_grid
from ssdsl.data.needs import Needs
from ssdsl.data.parsing.cells import Column, is_blank
from ssdsl.data.parsing.labels import levels_of
from ssdsl.data.parsing.reading import Support
from ssdsl.data.parsing.times import readings
from ssdsl.data.tables.table import Table, counts_rows
from ssdsl.errors import DataError, warn

_NO_DATE = re.compile(r"\d\d?\W+\d\d?|\d*[.,]?\d*")  # a range, or a number
_ADVICE = "Name it with Data(time=), or make it the index."


def refuse_dates_among_series(table: Table, needs: Needs) -> None:
    """A column of dates would fail as a series, and leave the others fitted in row order."""
    if not table.layout.target and (found := _unused_dates(table, needs)):
        raise DataError(f"Column {next(iter(found))!r} holds times, not a series. {_ADVICE}")


def question_row_order(table: Table, needs: Needs) -> None:
    """Warn where rows count as consecutive periods, though the dates beside them are not."""
    found = _unused_dates(table, needs)
    if found and not any(gapless_grid(times) for ways in found.values() for times in ways):
        warn(
            f"The rows are taken as consecutive periods, but the dates in {next(iter(found))!r} "
            f"have gaps or are out of order. {_ADVICE} To keep the rows as they are, drop it."
        )


def question_unit_as_number(table: Table, needs: Needs) -> None:
    """RandomEffect("firm") reads as an effect for each firm, but is a slope on its number."""
    unit = table.layout.unit
    if unit is None or unit in needs.levels or unit not in needs.columns():
        return
    message = (
        f"Column {unit!r} names the units, but the model takes it as a number to multiply by. "
        "For an effect of each unit, use RandomEffect() with no column; for dummies, make the "
        "column a pandas Categorical."
    )
    if levels_of(table.get(unit), unit) is not None:
        raise DataError(message)
    warn(message)


def _unused_dates(table: Table, needs: Needs) -> dict[str, list[pd.Index]]:
    """The readings of each spare column of dates, where nothing else gives the times."""
    if len(table.columns) < 2 or table.layout.time or table.timeline is not None:
        return {}
    names = spare_columns(table, needs) if counts_rows(table.index) else []
    return {name: ways for name in names if (ways := _as_dates(table.columns[name]))}


def _as_dates(column: Column) -> list[pd.Index]:
    if column.dtype.kind in "biufmScV" or not np.any(filled := ~is_blank(column)):
        return []
    if _NO_DATE.fullmatch(str(column[filled.argmax()])):
        return []
    try:
        ways = readings(pd.Index(column, tupleize_cols=False)[filled])
    except DataError:
        return []
    dates = [way.times for way in ways if way.support == Support.CERTAIN]
    return [times for times in dates if isinstance(times, pd.DatetimeIndex | pd.PeriodIndex)]
