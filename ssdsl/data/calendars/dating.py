"""The stretch of time that each label of a grid stands for."""

import functools

import attrs
import numpy as np
import pandas as pd

from ssdsl.data.calendars.axis import Grid, measure
from ssdsl.data.calendars.kinds import Days, Months, Periods, as_dates

FRIDAY, MONTH_END = 4, 28  # a date from these on names the week or month that it ends
_MONTH_START = 4  # the last day on which a month's first business day falls
_ROUNDING = 1e-9  # of a decimal time


def local_days(labels: pd.Index) -> np.ndarray:
    """Labels as numbers; dates in days by the local clock."""
    labels = as_dates(labels)
    if isinstance(labels, pd.DatetimeIndex):
        labels = labels.tz_localize(None).as_unit("us")
    return measure(labels)


@attrs.frozen
class Dating:
    """A grid whose periods begin `lead` ticks before their labels, as a quarter that is dated
    31 March begins two months earlier. Instants are on the scale of `local_days`."""

    grid: Grid
    lead: int = 0

    @classmethod
    def usual(cls, grid: Grid) -> "Dating":
        """A date at the end of a month or a week closes its period, and any other opens it."""
        calendar, closes = grid.calendar, False
        if isinstance(calendar, Months):
            closes = calendar.day_of_month >= MONTH_END
        elif isinstance(calendar, Days) and grid.step == len(calendar.week):
            closes = grid.labels(np.zeros(1, int))[0].day_of_week >= FRIDAY
        return cls(grid, grid.step - 1 if closes else 0)

    @property
    def names_parts(self) -> bool:
        """Whether a label names only a part of its period, as a date does, and 2005Q1 does not."""
        calendar = self.grid.calendar
        return not isinstance(calendar, Periods) or self.grid.step > calendar.length

    @functools.cached_property
    def length(self) -> float:
        """The mean length of a period, in days."""
        return float(np.ptp(self.openings(np.array([0, 10])))) / 10

    def openings(self, periods: np.ndarray) -> np.ndarray:
        """When each period begins."""
        labels, calendar = self.grid.labels(periods), self.grid.calendar
        if isinstance(calendar, Months):
            return local_days(labels.tz_localize(None).to_period("M") - self.lead)
        if isinstance(calendar, Days):
            return np.floor(local_days(labels)) - self.lead
        if self.lead:
            labels = labels - self.lead
        return local_days(labels) - _ROUNDING * (labels.dtype.kind == "f")

    def period_at(self, instants: np.ndarray) -> np.ndarray:
        """The last period to open by each instant, by bisection."""
        low, high = np.zeros(len(instants), int), np.ones(len(instants), int)
        while (late := self.openings(low) > instants).any():
            low[late] = 2 * low[late] - 1
        while (early := self.openings(high) <= instants).any():
            high[early] *= 2
        while (high - low > 1).any():
            middle = (low + high) // 2
            has_opened = self.openings(middle) <= instants
            low, high = np.where(has_opened, middle, low), np.where(has_opened, high, middle)
        return low

    def within(self, slower: "Dating", periods: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first and the last period to open within each of these `slower` periods."""
        edges = slower.openings(np.append(periods, periods + 1))
        first, last = np.split(self.period_at(np.nextafter(edges, -np.inf)), 2)
        return first + 1, last


def in_months(grid: Grid) -> tuple[Dating, str]:
    """The months that a date stands for, or the name of a month, and any doubt about them."""
    day = getattr(grid.calendar, "day_of_month", 0)  # 0 for a name
    place = grid.origin % grid.step  # within the calendar's own quarter, half or year
    is_last, is_early = place == grid.step - 1, 0 < day <= _MONTH_START
    if day >= MONTH_END or not place or 12 % grid.step or (is_early and not is_last):
        return Dating.usual(grid), ""
    if not Dating(grid).names_parts:
        return Dating(grid), ""
    dating = Dating(grid, place)
    if is_last and not is_early:
        return dating, ""
    start = np.datetime64(int(dating.openings(np.zeros(1, int))[0]), "D")
    return dating, f"is dated {grid.text(0)} for a period that is taken to begin on {start}"
