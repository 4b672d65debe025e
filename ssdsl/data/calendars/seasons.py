"""The seasonal periods that a calendar suggests."""

import functools

import attrs
import numpy as np
import pandas as pd

from ssdsl.data.calendars.axis import Axis, Grid, measure
from ssdsl.data.calendars.kinds import Days, Decimals, Offsets

YEAR = 365.25
_SAMPLE = 60  # periods: whole years of months or quarters, and whole weeks of business days
_NEARLY = 0.02  # by which unequal months, or a change of the clocks, move a whole period
_HALF_MONTH = 15  # days; longer steps are parts of a year, and shorter ones multiples of a day


def suggested_periods(axis: Axis) -> tuple[float, ...]:
    """The numbers of periods in a day, a week and a year, where those are at least two."""
    return _of_grid(axis) if isinstance(axis, Grid) else ()


@functools.lru_cache(maxsize=256)
def _of_grid(axis: Grid) -> tuple[float, ...]:
    calendar = axis.calendar
    if isinstance(calendar, Decimals):
        return _whole(1 / (axis.step * calendar.width))
    if isinstance(calendar, Offsets) and isinstance(calendar.offset, pd.offsets.BusinessHour):
        day = int(axis.labels(np.arange(_SAMPLE)).normalize().value_counts().max())
        week = day * calendar.week.count("1")
        return (*_whole(day), week, YEAR * week / 7)
    if isinstance(calendar, Days) and calendar.holidays:
        axis = attrs.evolve(axis, calendar=attrs.evolve(calendar, holidays=()), moved=())
    ends = axis.labels(np.array([0, _SAMPLE]))
    ends = ends.to_timestamp() if isinstance(ends, pd.PeriodIndex) else ends
    if not isinstance(ends, pd.DatetimeIndex):
        return ()
    days = float(np.diff(measure(ends))[0]) / _SAMPLE
    if days > _HALF_MONTH:
        return _whole(YEAR / days) or ((YEAR / days,) if YEAR / days >= 2 else ())
    if daily := _whole(1 / days):
        return daily[0], 7 * daily[0], YEAR * daily[0]
    if weekly := _whole(7 / days):
        return weekly[0], YEAR * weekly[0] / 7
    return (YEAR / round(days),) if days >= 1 else ()


def _whole(period: float) -> tuple[int, ...]:
    return (
        (round(period),) if round(period) >= 2 and abs(period / round(period) - 1) < _NEARLY else ()
    )
