"""Inputs that follow from the calendar alone, and so are known for any period."""

import functools
import re
from typing import Protocol

import attrs
import numpy as np
import pandas as pd

from ssdsl.data.calendars.axis import Axis, Grid, Uneven, measure
from ssdsl.data.calendars.kinds import Days, Months, as_dates, kind_of
from ssdsl.data.calendars.timeline import read_times
from ssdsl.errors import DataError

Time = str | int | float
_YEAR_FIRST = re.compile(r"\d{4}($|[-Q])")
_FRIDAY, _MONTH_END = 4, 28  # a date from these on names the week or month that it ends
_ROUNDING = 1e-9  # of a decimal time


class Timed(Protocol):
    """An input that has a value in any period of an axis."""

    def values(self, axis: Axis, periods: np.ndarray) -> np.ndarray: ...


@attrs.frozen
class TimeSinceStart:
    """The periods since the first; on uneven times, the time since then."""

    def values(self, axis: Axis, periods: np.ndarray) -> np.ndarray:
        if isinstance(axis, Uneven):
            return axis.distance(np.zeros_like(periods), periods)
        return periods.astype(float)


@attrs.frozen
class Event:
    """An intervention variable, as in Durbin and Koopman (2012, section 3.2.5)."""

    name: str
    times: tuple[Time, ...]
    kind: str
    before: int = 0
    after: int = 0

    def values(self, axis: Axis, periods: np.ndarray) -> np.ndarray:
        try:
            if isinstance(axis, Uneven):
                return self._on_uneven(axis.labels(periods))
            first, last = _periods_of(axis, self.times)
        except DataError as error:
            raise DataError(f"The event {self.name!r} cannot be placed. {error}") from None
        return self._shape(periods, first - self.before, last + self.after, 1)

    def _on_uneven(self, labels: pd.Index) -> np.ndarray:
        if self.before or self.after:
            raise DataError("`before` and `after` count periods, but the times are uneven.")
        return self._shape(_local_days(labels), *_extents(self.times, labels), 0)

    def _shape(self, at: np.ndarray, first: np.ndarray, last: np.ndarray, rise: int) -> np.ndarray:
        """A pulse, level shift or slope at the times `at`. A slope is `rise` at its first time."""
        first, last = np.sort(first), np.sort(last)
        begun = first.searchsorted(at, "right")
        if self.kind == "pulse":
            return (begun > last.searchsorted(at)).astype(float)
        if self.kind == "level":
            return begun.astype(float)
        return begun * (at + rise) - np.append(0.0, first.cumsum())[begun]


def _local_days(labels: pd.Index) -> np.ndarray:
    """Labels as numbers; dates in days by the local clock."""
    labels = as_dates(labels)
    if isinstance(labels, pd.DatetimeIndex):
        labels = labels.tz_localize(None).as_unit("us")
    return measure(labels)


def _extents(times: tuple[Time, ...], like: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    """The first and last instant of each time, on the scale of `_local_days`."""
    try:
        if isinstance(like, pd.PeriodIndex | pd.DatetimeIndex):
            starts, ends = zip(*(_dates_of(str(time), like) for time in times), strict=True)
            return _local_days(pd.DatetimeIndex(starts)), _local_days(pd.DatetimeIndex(ends))
        if isinstance(like, pd.TimedeltaIndex):
            instants = measure(pd.to_timedelta([str(time) for time in times]))
        else:
            instants = np.array([float(time) for time in times])
    except ValueError as error:
        raise DataError(f"The data's times are {kind_of(like)}: {error}") from None
    return instants, instants


def _dates_of(text: str, like: pd.Index) -> tuple[pd.Timestamp, pd.Timestamp]:
    """The first and last instant of a time, by its spelling: "2020-03" is all of March."""
    if not _YEAR_FIRST.match(text):
        read = read_times(pd.Index([text])).times
        if not isinstance(read, pd.PeriodIndex | pd.DatetimeIndex):
            raise ValueError(f"{text!r} is not a date.")
        text = str(read[0]).removesuffix(" 00:00:00")
    if ":" in text:
        instant, zone = pd.Timestamp(text), getattr(like, "tz", None)
        instant = instant.tz_convert(zone) if instant.tz and zone else instant
        return (instant.tz_localize(None),) * 2
    period = pd.Period(text)
    if isinstance(like, pd.PeriodIndex) and period.freqstr[:2] == like.freqstr[:2]:
        period = pd.Period(text, like.freq)  # years and quarters are the data's own, as fiscal ones
    return period.start_time, period.end_time.floor("s")


@functools.lru_cache(maxsize=256)
def _periods_of(axis: Grid, times: tuple[Time, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The first and last period that each time touches. One between two periods, as a Sunday
    among business days, has its first after its last."""
    start, end = _extents(times, axis.labels(np.zeros(1, int)))
    first, last = _period_at(axis, start), _period_at(axis, end)
    if isinstance(axis.calendar, Days) and axis.step == 1:
        first += start >= _openings(axis, first) + 1
    return first, last


def _period_at(axis: Grid, instants: np.ndarray) -> np.ndarray:
    """The last period to open by each instant, by bisection."""
    low, high = np.zeros(len(instants), int), np.ones(len(instants), int)
    while (late := _openings(axis, low) > instants).any():
        low[late] = 2 * low[late] - 1
    while (early := _openings(axis, high) <= instants).any():
        high[early] *= 2
    while (high - low > 1).any():
        middle = (low + high) // 2
        has_opened = _openings(axis, middle) <= instants
        low, high = np.where(has_opened, middle, low), np.where(has_opened, high, middle)
    return low


def _openings(axis: Grid, periods: np.ndarray) -> np.ndarray:
    """When each period begins, which the date that labels it need not be."""
    labels, calendar = axis.labels(periods), axis.calendar
    if isinstance(calendar, Months):
        months_before = axis.step - 1 if calendar.day_of_month >= _MONTH_END else 0
        return _local_days(labels.tz_localize(None).to_period("M") - months_before)
    if isinstance(calendar, Days):
        ends_its_week = axis.step == len(calendar.week) and labels[0].day_of_week >= _FRIDAY
        return np.floor(_local_days(labels)) - (axis.step - 1) * ends_its_week
    return _local_days(labels) - _ROUNDING * (labels.dtype.kind == "f")
