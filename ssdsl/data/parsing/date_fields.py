"""The fields of dates, checked and put together into an index, under any numbering of weeks.

Each field has a letter: y year, f the year in which a fiscal year or a span ends, h half-year,
q quarter, m month, d day of the month, w ISO week, u day of that week, j day of the year, and t
the time of day in nanoseconds.
"""

import datetime
import enum
from collections.abc import Iterator
from typing import NamedTuple

import attrs
import numpy as np
import pandas as pd


class Support(enum.Enum):
    """How far the spelling alone speaks for reading numbers as dates."""

    CERTAIN = enum.auto()  # plain numbers hardly ever look like this
    LIKELY = enum.auto()  # taken if it leaves fewer periods absent than the plain numbers do
    WEAK = enum.auto()  # taken if it leaves far fewer


@attrs.frozen(eq=False)
class Reading:
    """One way to read a column of time labels: the time of each row."""

    times: pd.Index
    order: str = ""  # of the fields, such as "dmy"; empty where the labels were times already
    support: Support = Support.CERTAIN
    objection: str = ""  # why the labels are refused, if this is what they mean
    numbering: str | None = None  # of weeks, where it is not ISO's

    @property
    def day_first(self) -> bool | None:
        """Whether the day comes before the month, where either might."""
        return {"dmy": True, "mdy": False}.get(self.order)


Fields = dict[str, np.ndarray]

SECOND = 10**9
DAY = 86_400 * SECOND
ISO = (0, 4)  # weeks begin on Monday, and the first holds 4 January
_EPOCH, _EPOCH_WEEKDAY = 1970, 3
_LARGEST = {"y": 9999, "h": 2, "q": 4, "m": 12, "d": 31, "w": 53, "u": 7, "j": 366}
_NANOSECOND_YEARS = (1678, 2261)  # all that pandas can count so finely


def invalid(fields: Fields) -> np.ndarray:
    """Which rows name no time."""
    year = fields["y"]
    bad = np.zeros(len(year), bool)
    for letter in fields.keys() & _LARGEST.keys():
        bad |= (fields[letter] < 1) | (fields[letter] > _LARGEST[letter])
    if "f" in fields:
        last = year + _years_ahead(year, fields["f"])
        bad |= (fields["f"] != last) & (fields["f"] != last % 100)
    if "t" in fields:
        bad |= (fields["t"] < 0) | (fields["t"] > DAY)
    # Only the last days and weeks can run over into the next month or year.
    for letter, always in [("d", 28), ("w", 52), ("j", 365)]:
        if letter in fields:
            rows = np.flatnonzero(~bad & (fields[letter] > always))
            late = {name: values[rows] for name, values in fields.items()}
            bigger = "m" if letter == "d" else "y"
            following = late | {bigger: late[bigger] + 1, letter: np.ones(len(rows), int)}
            bad[rows] = _days(late) >= _days(following)
    return bad


def _years_ahead(first: np.ndarray, last: np.ndarray) -> int:
    """The length of spans of years: 1 for fiscal years, and 4 for 1950-54 beside 1955-59."""
    if last.max() < 100 and not np.ptp(first):
        return 1
    return max(int(np.median((last - first) % 100)), 1)


def is_plausible(fields: Fields) -> bool:
    """Whether a number beside the year, which no word explains, shows what it counts.

    2005-06 alone is a month and no fiscal year, and 2005-13 among months is a slip and no week.
    """
    if "f" in fields:
        return bool(np.ptp(fields["y"]))
    if "h" in fields:
        return bool(np.ptp(fields["y"]) and np.ptp(fields["h"]))
    for letter, coarser in [("w", _LARGEST["m"]), ("j", _LARGEST["w"])]:
        if letter in fields:
            return len(np.unique(fields[letter][fields[letter] > coarser])) > 1
    return True


def as_times(fields: Fields) -> pd.Index:
    """Valid fields as dates, as periods, or as numbers where there are only years."""
    years = fields["y"] - _EPOCH
    if fields.keys() & {"d", "u", "j"}:
        return _dates(fields)
    if "w" in fields:
        return pd.DatetimeIndex(_days(fields).astype("M8[D]").astype("M8[s]")).to_period("W")
    if "m" in fields:
        return pd.PeriodIndex.from_ordinals(12 * years + fields["m"] - 1, freq="M")
    if "q" in fields:
        return pd.PeriodIndex.from_ordinals(4 * years + fields["q"] - 1, freq="Q")
    if "h" in fields:
        return pd.PeriodIndex.from_ordinals(4 * years + 2 * (fields["h"] - 1), freq="2Q")
    if "f" in fields:
        return pd.PeriodIndex.from_ordinals(years, freq="Y")
    return pd.Index(fields["y"])


def time_of_day(hour: np.ndarray, minute: np.ndarray, nanoseconds: np.ndarray) -> np.ndarray:
    """Nanoseconds since midnight; negative where the minutes or seconds are too many."""
    time = (60 * hour + minute) * 60 * SECOND + nanoseconds
    return np.where((minute < 60) & (nanoseconds < 60 * SECOND), time, -1)


def with_century(years: np.ndarray, since: int | None) -> np.ndarray:
    """Two-digit years as one unbroken run of full years.

    The run ends in the past; or, beside data that begin in the year `since`, not before that year.
    """
    present = np.flatnonzero(np.bincount(years))
    gaps = np.diff(present, prepend=present[-1] - 100)
    starts = present[gaps == gaps.max()]
    # A full century has no gap, so only the order of the rows shows where it begins.
    runs = [(years - start) % 100 + start for start in starts if start in (years[0], years[-1])]
    ordered = (run for run in runs if pd.Index(run).is_monotonic_increasing)
    reverse = (run for run in runs if pd.Index(run).is_monotonic_decreasing)
    run = next(ordered, next(reverse, (years - starts[0]) % 100 + starts[0]))
    if since is None:
        return run + (datetime.date.today().year - run.max()) // 100 * 100
    return run - (run.max() - since) // 100 * 100


def new_year(years: np.ndarray) -> np.ndarray:
    """The day on which each year begins, counted from 1970."""
    return _days({"y": years})


def first_week(years: np.ndarray, weekday: int, day: int) -> np.ndarray:
    """The start of the week that holds a `day` of January, where weeks begin on a `weekday`."""
    held = new_year(years) + day - 1
    return held - (held + _EPOCH_WEEKDAY - weekday) % 7


def _days(fields: Fields) -> np.ndarray:
    """Days since 1970."""
    if "w" in fields:
        return first_week(fields["y"], *ISO) + 7 * (fields["w"] - 1) + fields.get("u", 1) - 1
    months = 12 * (fields["y"] - _EPOCH) + fields.get("m", 1) - 1
    if not len(months):
        return months
    every_month = np.arange(months.min(), months.max() + 1)  # converting each row is slow
    first = every_month.astype("M8[M]").astype("M8[D]").astype(np.int64)[months - every_month[0]]
    return first + fields.get("d", fields.get("j", 1)) - 1


def _dates(fields: Fields) -> pd.Index:
    days, time = _days(fields), fields.get("t", 0)
    earliest, latest = _NANOSECOND_YEARS
    if np.any(time % 1000) and earliest <= fields["y"].min() and fields["y"].max() <= latest:
        return pd.DatetimeIndex((days * DAY + time).view("M8[ns]"))
    return pd.DatetimeIndex((days * (DAY // 1000) + time // 1000).view("M8[us]"))


class Numbering(NamedTuple):
    """A rule for the first week of a year."""

    weekday: int  # on which a week begins, with 0 for Monday
    day: int  # of January, which the first week holds
    description: str


# Saved files hold these names. Of two that suit the labels equally well, the earlier is taken.
NUMBERINGS = {
    "MMWR": Numbering(6, 4, "from Sunday, with 4 January in week 1, as epidemiologists do"),
    "%W": Numbering(0, 7, "from the year's first Monday, as %W does"),
    "%U": Numbering(6, 7, "from the year's first Sunday, as %U does"),
    "WEEKNUM": Numbering(6, 1, "from Sunday, with 1 January in week 1, as spreadsheets do"),
    "WEEKNUM 2": Numbering(0, 1, "from Monday, with 1 January in week 1"),
}
_LAST_YEAR = 9998


def other_numberings(fields: Fields, order: str, support: Support) -> Iterator[Reading]:
    """The readings of years and weeks under each numbering that has all these weeks."""
    if fields.keys() != {"y", "w"} or not 0 < fields["y"].min() <= fields["y"].max() <= _LAST_YEAR:
        return
    years, weeks = fields["y"], fields["w"]
    count = len(pd.unique(100 * years + weeks))
    for name, (weekday, day, _) in NUMBERINGS.items():
        starts = first_week(years, weekday, day) + 7 * (weeks - 1)
        # A week belongs to the year of its middle day, or else to each year that it touches.
        first, last = (starts + 3, starts + 3) if day == ISO[1] else (starts, starts + 6)
        in_year = (last >= new_year(years)) & (first < new_year(years + 1))
        if in_year.all() and len(pd.unique(starts)) == count:
            dates = pd.DatetimeIndex(starts.astype("M8[D]").astype("M8[s]"))
            times = dates.to_period("W-SAT" if weekday else "W-SUN")
            yield Reading(times, order, support, numbering=name)
