"""Inputs and seasons that follow from the calendar alone, and so are known for any period."""

import functools
import re
from typing import Protocol

import attrs
import numpy as np
import pandas as pd

from ssdsl.data.calendars.axis import Axis, Grid, Uneven, measure, show
from ssdsl.data.calendars.dating import Dating, local_days
from ssdsl.data.calendars.kinds import Days, Decimals, Instants, Offsets, kind_of
from ssdsl.data.calendars.timeline import read_times
from ssdsl.errors import DataError

Time = str | int | float
_YEAR = 365.25
_SAMPLE = 60  # periods: whole years of months or quarters, and whole weeks of business days
_NEARLY = 0.02  # by which unequal months, or a change of the clocks, move a whole period
_HALF_MONTH = 15  # days; longer steps are parts of a year, and shorter ones multiples of a day
_YEAR_FIRST = re.compile(r"\d{4}($|[-Q])")
_DAYS_BEFORE = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30])  # each month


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
        return self._shape(local_days(labels), *_extents(self.times, labels), 0)

    def _shape(self, at: np.ndarray, first: np.ndarray, last: np.ndarray, rise: int) -> np.ndarray:
        """A pulse, level shift or slope at the times `at`. A slope is `rise` at its first time."""
        first, last = np.sort(first), np.sort(last)
        begun = first.searchsorted(at, "right")
        if self.kind == "pulse":
            return (begun > last.searchsorted(at)).astype(float)
        if self.kind == "level":
            return begun.astype(float)
        return begun * (at + rise) - np.append(0.0, first.cumsum())[begun]


def _extents(times: tuple[Time, ...], like: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    """The first and last instant of each time, on the scale of `local_days`."""
    try:
        if isinstance(like, pd.PeriodIndex | pd.DatetimeIndex):
            starts, ends = zip(*(_dates_of(str(time), like) for time in times), strict=True)
            return local_days(pd.DatetimeIndex(starts)), local_days(pd.DatetimeIndex(ends))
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
        text = show(read[0])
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
    dating = Dating.usual(axis)
    first, last = dating.period_at(start), dating.period_at(end)
    if isinstance(axis.calendar, Days) and axis.step == 1:
        first += start >= dating.openings(first) + 1
    return first, last


def suggested_periods(axis: Axis) -> tuple[float, ...]:
    """The numbers of periods in a day, a week and a year, where those are at least two."""
    return _seasons_of(axis) if isinstance(axis, Grid) else ()


@functools.lru_cache(maxsize=256)
def _seasons_of(axis: Grid) -> tuple[float, ...]:
    calendar = axis.calendar
    if isinstance(calendar, Decimals):
        return _whole(1 / (axis.step * calendar.width))
    if isinstance(calendar, Offsets) and isinstance(calendar.offset, pd.offsets.BusinessHour):
        day = int(axis.labels(np.arange(_SAMPLE)).normalize().value_counts().max())
        week = day * calendar.week.count("1")
        return (*_whole(day), week, _YEAR * week / 7)
    if isinstance(calendar, Days) and calendar.holidays:
        axis = attrs.evolve(axis, calendar=attrs.evolve(calendar, holidays=()), moved=())
    ends = axis.labels(np.array([0, _SAMPLE]))
    ends = ends.to_timestamp() if isinstance(ends, pd.PeriodIndex) else ends
    if not isinstance(ends, pd.DatetimeIndex):
        return ()
    days = float(np.diff(measure(ends))[0]) / _SAMPLE
    if days > _HALF_MONTH:
        return _whole(_YEAR / days) or ((_YEAR / days,) if _YEAR / days >= 2 else ())
    if daily := _whole(1 / days):
        return daily[0], 7 * daily[0], _YEAR * daily[0]
    if weekly := _whole(7 / days):
        return weekly[0], _YEAR * weekly[0] / 7
    return (_YEAR / round(days),) if days >= 1 else ()


def _whole(period: float) -> tuple[int, ...]:
    nearest = round(period)
    return (nearest,) if nearest >= 2 and abs(period / nearest - 1) < _NEARLY else ()


def leaves_the_clock(axis: Axis) -> bool:
    """Whether a count of periods loses step with the day or the week: where clocks change, or the
    grid leaves out holidays."""
    calendar = axis.calendar if isinstance(axis, Grid) else None
    if isinstance(calendar, Instants):
        return calendar.zone is not None and not calendar.local
    return isinstance(calendar, Days) and bool(calendar.holidays)


def clock_positions(axis: Axis, periods: np.ndarray) -> np.ndarray:
    """Where periods lie by the local clock, in steps from the zero of their calendar, holidays
    included. So a time has the same position wherever the data begin."""
    if not isinstance(axis, Grid):
        raise DataError("A seasonal pattern needs a regular grid, but the times are uneven.")
    if not leaves_the_clock(axis):
        return axis.origin // axis.step + periods
    labels = axis.labels(periods)
    if isinstance(axis.calendar, Days):
        return attrs.evolve(axis.calendar, holidays=()).ticks(labels)[0] // axis.step
    return labels.tz_localize(None).asi8 // axis.step


def by_date(positions: np.ndarray, period: float | None) -> np.ndarray:
    """Positions for a cycle of this period. In a year of days they are moved by under a day, so
    that a date has the same place in every year. 29 February shares that of the 28th."""
    if period != _YEAR:
        return positions
    days = positions.astype("M8[D]")
    years, months = days.astype("M8[Y]"), days.astype("M8[M]")
    into_year = _DAYS_BEFORE[months.astype(int) % 12] + (days - months).astype(int)
    into_year -= (months.astype(int) % 12 == 1) & (into_year == _DAYS_BEFORE[2])
    return _YEAR * (years.astype(int) + into_year / int(_YEAR))


@attrs.frozen(eq=False)
class Curve:
    """Straight lines through some `heights` at clock positions. Beyond those `knots` the curve
    repeats if it has a `period`, and is flat if not."""

    knots: np.ndarray
    heights: np.ndarray
    period: float | None = None

    def at(self, positions: np.ndarray) -> np.ndarray:
        positions = by_date(positions, self.period)
        return np.interp(positions, self.knots, self.heights, period=self.period)

    def values(self, axis: Axis, periods: np.ndarray) -> np.ndarray:
        return self.at(clock_positions(axis, periods))
