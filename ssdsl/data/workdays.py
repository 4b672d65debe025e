"""Inputs that count the days in each period: holidays, weekdays, and the days before Easter.

Days are numbered from 1 January 1970, by the local clock.
"""

import functools
import re

import attrs
import numpy as np
import pandas as pd

from ssdsl.data.calendars.axis import Axis, Grid, Uneven
from ssdsl.data.calendars.dating import FRIDAY, Dating, in_months, local_days
from ssdsl.data.calendars.kinds import Days, Months, Periods
from ssdsl.errors import DataError, ModelError, hint

_EPOCH_WEEKDAY, _SUNDAY = 3, 6  # with Monday as 0
_QUARTER = 92  # days, at most
_SAMPLE = np.arange(13)  # periods from which to tell their length
_REMARK = re.compile(r"(\s*\([^()]*\))+$")  # as "(observed)", which is no holiday of its own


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
    return np.diff(_first_days(axis, _SAMPLE))
