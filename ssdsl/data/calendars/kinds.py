"""Calendars that count time labels in whole ticks, and turn ticks back into labels."""

import abc
import bisect
import datetime
import functools

import attrs
import numpy as np
import pandas as pd

from ssdsl.errors import DataError

PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
EVERY_DAY, WEEKDAYS = "1111111", "1111100"
_ZONED_SECONDS = np.array(["0001-01-03", "9999-12-30"], "M8[s]").astype(np.int64)  # as datetime
# What pandas' offsets raise, each in its own way, past the range of dates.
_BEYOND_DATES = (ValueError, OverflowError, NotImplementedError, TypeError)

Ticks = tuple[np.ndarray, np.ndarray]  # the counts, and which labels fall on one


def kind_of(times: pd.Index) -> str:
    """What a message calls these labels."""
    if isinstance(times, pd.PeriodIndex):
        return f"periods of frequency {times.freqstr}"
    if isinstance(times, pd.DatetimeIndex):
        return "dates" if times.tz is None else "dates with a time zone"
    return "durations" if isinstance(times, pd.TimedeltaIndex) else "numbers"


def require_kind(times: pd.Index, kind: str) -> None:
    """Refuse labels that cannot be compared with the data's own."""
    if kind_of(times) != kind:
        raise DataError(
            f"The index holds {kind_of(times)}, but the data's times are {kind}. "
            "Rows are matched by time, so give both the same kind of index."
        )


def in_unit(times: pd.Index, unit: str) -> pd.Index:
    """Dates or durations at this resolution."""
    if times.unit == unit:
        return times
    try:
        return times.as_unit(unit)
    except (pd.errors.OutOfBoundsDatetime, pd.errors.OutOfBoundsTimedelta):
        raise _out_of_range(unit) from None


def as_dates(times: pd.Index) -> pd.Index:
    """Periods as the dates on which they begin, and other times as they are."""
    try:
        return times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
    except pd.errors.OutOfBoundsDatetime:
        raise DataError("The periods lie outside the range of dates that pandas holds.") from None


def _out_of_range(unit: str) -> DataError:
    return DataError(f"The dates run past the last that the unit {unit!r} can hold.")


def _every(count: float, unit: str, names: dict[int, str]) -> str:
    return names.get(int(count), f"every {count} {unit}")


class Calendar(abc.ABC):
    """A way to count time."""

    __slots__ = ()

    @abc.abstractmethod
    def ticks(self, times: pd.Index) -> Ticks:
        """The tick of each label."""

    @abc.abstractmethod
    def labels(self, ticks: np.ndarray) -> pd.Index:
        """The label of each tick."""

    @abc.abstractmethod
    def describe(self, step: int) -> str:
        """The frequency of a grid with `step` ticks to a period."""


@attrs.frozen
class Integers(Calendar):
    """Whole numbers, which are their own ticks."""

    def ticks(self, times: pd.Index) -> Ticks:
        require_kind(times, "numbers")
        values = times.to_numpy()
        ticks = values.astype(np.int64, copy=False)
        return ticks, ticks == values

    def labels(self, ticks: np.ndarray) -> pd.Index:
        return pd.Index(ticks)

    def describe(self, step: int) -> str:
        return f"steps of {step}"


@attrs.frozen
class Decimals(Calendar):
    """Evenly spaced fractions, such as 1960.25."""

    start: float
    width: float

    def ticks(self, times: pd.Index) -> Ticks:
        require_kind(times, "numbers")
        exact = np.clip((times.to_numpy(float) - self.start) / self.width, -(2.0**60), 2.0**60)
        ticks = np.rint(exact)
        return ticks.astype(np.int64), np.abs(exact - ticks) < 1e-5

    def labels(self, ticks: np.ndarray) -> pd.Index:
        return pd.Index(self.start + self.width * ticks)

    def describe(self, step: int) -> str:
        return f"steps of {step * self.width:g}"


@attrs.frozen
class Periods(Calendar):
    """pandas periods. A date stands for the period that contains it."""

    freq: str

    @property
    def length(self) -> int:
        """The ticks in one period: 2 for the frequency 2Q."""
        return int(_period_type(self.freq).freq.n)

    def ticks(self, times: pd.Index) -> Ticks:
        if isinstance(times, pd.DatetimeIndex):
            times = times.tz_localize(None).to_period(self.freq)
        require_kind(times, f"periods of frequency {self.freq}")
        return times.asi8, np.ones(len(times), bool)

    def labels(self, ticks: np.ndarray) -> pd.Index:
        return pd.PeriodIndex(pd.arrays.PeriodArray(ticks, dtype=_period_type(self.freq)))

    def describe(self, step: int) -> str:
        base = self.freq.lstrip("0123456789").partition("-")[0]
        if months := {"Y": 12, "Q": 3, "M": 1}.get(base):
            return Months().describe(months * step)
        if days := {"W": 7, "D": 1}.get(base):
            return Days().describe(days * step)
        return _every(step, f"periods of {base}", {1: "hourly" if base == "h" else self.freq})


_period_type = functools.cache(pd.PeriodDtype)  # parsing a frequency is slow


@attrs.frozen
class Durations(Calendar):
    """Time since some start."""

    unit: str = "us"

    def ticks(self, times: pd.Index) -> Ticks:
        require_kind(times, "durations")
        converted = in_unit(times, self.unit)
        return converted.asi8, np.asarray(converted == times)

    def labels(self, ticks: np.ndarray) -> pd.Index:
        return pd.TimedeltaIndex(ticks.astype(f"m8[{self.unit}]"))

    def describe(self, step: int) -> str:
        return Instants(self.unit).describe(step)


@attrs.frozen
class Dated(Calendar):
    """What calendars of dates share: a resolution and a time zone."""

    unit: str = "us"
    zone: datetime.tzinfo | None = None

    @property
    def day(self) -> int:
        """The length of a day, in the calendar's unit."""
        return 86_400 * PER_SECOND[self.unit]

    def converted(self, times: pd.Index) -> pd.Index:
        """Dates in the calendar's unit and time zone."""
        require_kind(times, "dates" if self.zone is None else "dates with a time zone")
        times = in_unit(times, self.unit)
        return times if self.zone is None else times.tz_convert(self.zone)

    def wall(self, times: pd.Index) -> np.ndarray:
        """What the local clock shows at these dates."""
        times = self.converted(times)
        return (times if self.zone is None else times.tz_localize(None)).asi8

    def from_wall(self, wall: np.ndarray) -> pd.Index:
        """The dates at which the local clock shows these values."""
        times = pd.DatetimeIndex(wall.astype(f"M8[{self.unit}]"))
        if self.zone is None:
            return times
        seconds = wall // PER_SECOND[self.unit]
        if len(wall) and not _ZONED_SECONDS[0] < seconds.min() <= seconds.max() < _ZONED_SECONDS[1]:
            raise DataError("Dates with a time zone must lie between the years 1 and 9999.")
        summer = np.ones(len(times), bool)
        return times.tz_localize(self.zone, ambiguous=summer, nonexistent="shift_forward")

    def from_days(self, days: np.ndarray, time: int) -> np.ndarray:
        """The local clock at a time of day on these days."""
        if np.abs(days).max(initial=0) >= 2**63 // self.day - 1:
            raise _out_of_range(self.unit)
        return days * self.day + time


@attrs.frozen
class Instants(Dated):
    """Fixed lengths of time, as they pass or else as the local clock shows them."""

    local: bool = False

    def ticks(self, times: pd.Index) -> Ticks:
        ticks = self.wall(times) if self.local else self.converted(times).asi8
        return ticks, np.ones(len(times), bool)

    def labels(self, ticks: np.ndarray) -> pd.Index:
        if self.local or self.zone is None:
            return self.from_wall(ticks)
        return pd.DatetimeIndex(ticks.astype(f"M8[{self.unit}]"), tz="UTC").tz_convert(self.zone)

    def describe(self, step: int) -> str:
        for seconds, name in [(86_400, "day"), (3600, "hour"), (60, "minute"), (1, "second")]:
            count, rest = divmod(step, seconds * PER_SECOND[self.unit])
            if not rest:
                return _every(
                    count, f"{name}s", {1: "hourly" if name == "hour" else f"every {name}"}
                )
        return f"every {step} {self.unit}"


@attrs.frozen
class Days(Dated):
    """Calendar or working days, at one time of day."""

    time: int = 0
    week: str = EVERY_DAY
    holidays: tuple[int, ...] = ()

    def _working_days(self) -> np.busdaycalendar:
        return np.busdaycalendar(self.week, np.array(self.holidays, "M8[D]"))

    def ticks(self, times: pd.Index) -> Ticks:
        wall = self.wall(times)
        days = wall // self.day
        if self.week != EVERY_DAY or self.holidays:
            calendar, epoch = self._working_days(), np.datetime64("0001-01-01")
            days = np.busday_count(epoch, days.astype("M8[D]"), busdaycal=calendar)
        return days, self.labels(days).asi8 == self.converted(times).asi8

    def labels(self, ticks: np.ndarray) -> pd.Index:
        if self.week != EVERY_DAY or self.holidays:
            calendar, epoch = self._working_days(), np.datetime64("0001-01-01")
            ticks = np.busday_offset(epoch, ticks, "forward", busdaycal=calendar).astype(np.int64)
        return self.from_wall(self.from_days(ticks, self.time))

    def describe(self, step: int) -> str:
        if self.week != EVERY_DAY:
            return _every(step, "business days", {1: "business days"})
        return _every(step, "days", {1: "daily", 7: "weekly"})


@attrs.frozen
class Months(Dated):
    """One date in each month."""

    time: int = 0
    day_of_month: int = 1  # a short month's last day stands in for a later one
    roll: str = ""  # "forward" or "backward" from a weekend

    def ticks(self, times: pd.Index) -> Ticks:
        months = (self.wall(times) // self.day).astype("M8[D]").astype("M8[M]").astype(np.int64)
        return months, self.labels(months).asi8 == self.converted(times).asi8

    def labels(self, ticks: np.ndarray) -> pd.Index:
        first, following = ((ticks + k).astype("M8[M]").astype("M8[D]") for k in (0, 1))
        days = np.minimum(first + np.timedelta64(self.day_of_month, "D"), following)
        days = days - np.timedelta64(1, "D")
        if self.roll:
            days = np.busday_offset(days, 0, "forward" if self.roll == "forward" else "backward")
        return self.from_wall(self.from_days(days.astype(np.int64), self.time))

    def describe(self, step: int) -> str:
        return _every(step, "months", {1: "monthly", 3: "quarterly", 12: "yearly"})


@attrs.frozen
class Offsets(Dated):
    """Any other pandas frequency, such as half months or business hours."""

    freq: str = "SMS"
    start: int = 0
    # What the name of a custom business frequency leaves out.
    week: str = WEEKDAYS
    holidays: tuple[int, ...] = ()
    hours: tuple[int, ...] = ()  # the minutes of the day at which business opens and closes

    @property
    def offset(self) -> pd.DateOffset:
        """The step from one tick to the next."""
        named = pd.tseries.frequencies.to_offset(self.freq)
        options: dict[str, object] = {}
        if type(named).__name__.startswith("Custom"):
            options |= {"weekmask": self.week, "holidays": list(np.array(self.holidays, "M8[D]"))}
        if self.hours:
            hours = [datetime.time(*divmod(minutes, 60)) for minutes in self.hours]
            options |= {"start": hours[::2], "end": hours[1::2]}
        return type(named)(named.n, **options) if options else named

    def _label(self, tick: int, offset: pd.DateOffset) -> pd.Timestamp:
        start = self.from_wall(np.array([self.start]))[0]
        if tick < 0:  # a step back to an opening hour would land on the closing hour before it
            return start + (tick - 1) * offset + offset
        return start + tick * offset if tick else start

    def _tick_until(self, time: pd.Timestamp, offset: pd.DateOffset) -> int:
        """The last tick at or before a time, found by bisection because pandas steps slowly."""

        def is_later(tick: int) -> bool:
            try:
                return bool(self._label(tick, offset) > time)
            except _BEYOND_DATES:
                return tick > 0

        reach = 1
        while is_later(-reach) or not is_later(reach):
            reach *= 2
        return bisect.bisect(range(-reach, reach), False, key=is_later) - reach - 1

    def _run(self, tick: int, offset: pd.DateOffset, **until: int | pd.Timestamp) -> pd.Index:
        try:
            return pd.date_range(self._label(tick, offset), freq=offset, **until).as_unit(self.unit)
        except _BEYOND_DATES:
            raise DataError(
                f"The dates leave the range in which pandas can count steps of {self.freq!r}."
            ) from None

    def ticks(self, times: pd.Index) -> Ticks:
        times, offset = self.converted(times), self.offset
        if not len(times):
            return np.zeros(0, np.int64), np.zeros(0, bool)
        low = self._tick_until(times.min(), offset)
        positions = self._run(low, offset, end=times.max()).get_indexer(times)
        return positions + low, positions >= 0

    def labels(self, ticks: np.ndarray) -> pd.Index:
        low, high = (int(ticks.min()), int(ticks.max())) if len(ticks) else (0, 0)
        return self._run(low, self.offset, periods=high - low + 1)[ticks - low]

    def describe(self, step: int) -> str:
        return _every(step, f"periods of {self.freq}", {1: self.freq})
