"""Inputs and seasons that follow from the calendar alone, and so are known for any period.

Days are numbered from 1 January 1970, by the local clock.
"""

import functools
import re
from typing import Protocol

import attrs
import numpy as np
import pandas as pd

from ssdsl.data.calendars.axis import Axis, Grid, Uneven, measure, show
from ssdsl.data.calendars.dating import FRIDAY, Dating, in_months, local_days
from ssdsl.data.calendars.kinds import Days, Decimals, Instants, Months, Offsets, Periods, kind_of
from ssdsl.data.calendars.timeline import read_times
from ssdsl.errors import DataError, ModelError, hint

Time = str | int | float
_YEAR = 365.25
_SAMPLE = 60  # periods: whole years of months or quarters, and whole weeks of business days
_NEARLY = 0.02  # by which unequal months, or a change of the clocks, move a whole period
_HALF_MONTH = 15  # days; longer steps are parts of a year, and shorter ones multiples of a day
_YEAR_FIRST = re.compile(r"\d{4}($|[-Q])")
_DAYS_BEFORE = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30])  # each month
_EPOCH_WEEKDAY, _SUNDAY = 3, 6  # with Monday as 0
_QUARTER = 92  # days, at most
_FIRST_PERIODS = np.arange(13)  # periods from which to tell their length
_REMARK = re.compile(r"(\s*\([^()]*\))+$")  # as "(observed)", which is no holiday of its own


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


@attrs.frozen
class HolidayDays:
    """The days of one holiday in each period. In a period of a day or less, that is 0 or 1."""

    name: str
    country: str
    subdiv: str | None
    before: int
    after: int

    def values(self, axis: Axis, periods: np.ndarray) -> np.ndarray:
        dates = public_holidays(self.country, self.subdiv)[self.name]
        days = np.unique(dates[:, None] + np.arange(-self.before, self.after + 1))
        return _count(days, *_days_of(axis, periods, "Holidays"))


@attrs.frozen
class WeekdayExcess:
    """How many more of one weekday than of Sundays each period has."""

    name: str
    weekday: int

    def values(self, axis: Axis, periods: np.ndarray) -> np.ndarray:
        first, end = _months_of(axis, periods, "TradingDays")

        def count(weekday: int) -> np.ndarray:
            shift = _EPOCH_WEEKDAY + 6 - weekday
            return (end + shift) // 7 - (first + shift) // 7

        return (count(self.weekday) - count(_SUNDAY)).astype(float)


@attrs.frozen
class EasterShare:
    """The share of the `days` days before Easter Sunday that lie in each period."""

    days: int

    def values(self, axis: Axis, periods: np.ndarray) -> np.ndarray:
        first, end = _months_of(axis, periods, "Easter")
        years = np.unique(np.append(first, end).astype("M8[D]").astype("M8[Y]")).astype("M8[s]")
        sundays = [pd.Timestamp(year) + pd.offsets.Easter() for year in years]
        days = np.array(sundays, "M8[D]").astype(int)[:, None] + np.arange(-self.days, 0)
        return _count(days.ravel(), first, end) / self.days


@functools.lru_cache(maxsize=64)
def public_holidays(country: str, subdiv: str | None) -> dict[str, np.ndarray]:
    """The days of each holiday, by its English name, in all the years that the package covers."""
    try:
        import holidays
    except ImportError as error:
        raise ModelError("Holidays needs a package: pip install 'ssdsl[holidays]'.") from error
    if country not in (countries := holidays.list_supported_countries()):
        raise ModelError(f"Unknown country code {country!r}. {hint(country.upper(), countries)}")
    try:
        calendar = holidays.country_holidays(country, subdiv, language="en_US")
    except NotImplementedError:
        advice = hint(subdiv, countries[country])
        raise ModelError(f"{country!r} has no subdivision {subdiv!r}. {advice}") from None
    years = range(calendar.start_year, calendar.end_year + 1)
    calendar = holidays.country_holidays(country, subdiv, years, expand=False, language="en_US")
    dates: dict[str, list[object]] = {}
    for date in sorted(calendar):
        for name in calendar.get_list(date):
            dates.setdefault(_REMARK.sub("", name), []).append(date)
    # Of two holidays that the data cannot tell apart the first stays, so regular ones go first.
    names = sorted(dates, key=lambda name: -len(dates[name]))
    return {name: np.array(dates[name], "M8[D]").astype(int) for name in names}


def _count(days: np.ndarray, first: np.ndarray, end: np.ndarray) -> np.ndarray:
    return (days.searchsorted(end) - days.searchsorted(first)).astype(float)


def _days_of(axis: Axis, periods: np.ndarray, term: str) -> tuple[np.ndarray, np.ndarray]:
    """The first day of each period, and the day after its last."""
    if not isinstance(axis.labels(np.zeros(1, int)), pd.DatetimeIndex | pd.PeriodIndex):
        raise DataError(f"{term} needs dates, but the data have none ({axis.describe()}).")
    if isinstance(axis, Uneven):
        first = np.floor(local_days(axis.labels(periods))).astype(int)
        return first, first + 1
    first = _first_days(axis, periods)
    return first, _first_days(axis, periods + 1) if _lengths(axis).min() > 1 else first + 1


def _months_of(axis: Axis, periods: np.ndarray, term: str) -> tuple[np.ndarray, np.ndarray]:
    """`_days_of` for periods that must be months or quarters."""
    first, end = _days_of(axis, periods, term)
    openings = np.append(first, end).astype("M8[D]")
    if (openings != openings.astype("M8[M]")).any() or (end - first > _QUARTER).any():
        raise DataError(f"{term} is for months or quarters, but the data are {axis.describe()}.")
    return first, end


def _first_days(axis: Grid, periods: np.ndarray) -> np.ndarray:
    return np.floor(dating_of(axis)[0].openings(periods)).astype(int)


@functools.lru_cache(maxsize=64)
def dating_of(axis: Grid) -> tuple[Dating, str]:
    """The days that the labels stand for, and any doubt about them. A quarter named by its last
    month is the calendar's, and a fortnight dated at the end of a week ends then."""
    calendar, usual = axis.calendar, Dating.usual(axis)
    if isinstance(calendar, Months) or calendar == Periods("M"):
        dating, doubt = (usual, "") if axis.freq else in_months(axis)
        if doubt:
            return usual, f"The period dated {axis.text(0)} is taken to begin in that month."
        return dating, ""
    is_weeks = isinstance(calendar, Days) and len(calendar.week) == 7 and axis.step % 7 == 0
    if is_weeks and axis.labels(np.zeros(1, int))[0].day_of_week >= FRIDAY:
        return Dating(axis, axis.step - 1), ""
    return usual, ""


@functools.lru_cache(maxsize=64)
def _lengths(axis: Grid) -> np.ndarray:
    """The days from each of the first periods to the next."""
    return np.diff(_first_days(axis, _FIRST_PERIODS))
