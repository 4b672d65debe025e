"""Time axes: the map between period numbers and the user's labels."""

import contextlib

import attrs
import numpy as np
import pandas as pd

from ssdsl.data.calendars.kinds import (
    PER_SECOND,
    Calendar,
    Dated,
    Days,
    Integers,
    Months,
    Periods,
    in_unit,
    kind_of,
    require_kind,
)
from ssdsl.errors import DataError

JITTER = 30 / 86_400  # days by which a clock may be off


@attrs.frozen
class Grid:
    """Evenly spaced periods, without end."""

    calendar: Calendar
    origin: int = 0  # the tick of period 0
    step: int = 1
    name: str | None = None
    freq: str | None = None  # as the user's index stated it
    day_first: bool | None = None  # how dates given as text were read
    bare: bool = False  # the data had no index, only positions
    slack: float = 0  # by how much a label may miss its period's, on the scale of `measure`
    moved: tuple[tuple[int, int], ...] = ()  # (tick, local clock) of dates off their usual day
    numbering: str | None = None  # how weeks given as text were read, if not as ISO's

    def places(self, times: pd.Index) -> np.ndarray:
        """Where labels lie, as floats that order them: period numbers, or NaN off the grid."""
        ticks, on_grid = self.calendar.ticks(times)
        periods, rest = np.divmod(ticks - self.origin, self.step)
        places = np.where(on_grid & (rest == 0), periods, np.nan)
        if self.slack and (off := np.isnan(places)).any():
            periods, miss = self.nearest(times[off])
            places[off] = np.where(miss <= self.slack, periods, np.nan)
        return places

    def nearest(self, times: pd.Index) -> tuple[np.ndarray, np.ndarray]:
        """The period whose usual label is nearest to each of these, and how far off it is."""
        around = (self.calendar.ticks(times)[0] - self.origin) // self.step + np.c_[[-1, 0, 1]]
        usual = measure(self.calendar.labels(self.origin + self.step * around.ravel()))
        misses = np.abs(usual.reshape(around.shape) - measure(times))
        return around[0] + misses.argmin(axis=0), misses.min(axis=0)

    def places_of(self, periods: np.ndarray) -> np.ndarray:
        """The `places` of these periods."""
        return periods.astype(float)

    def admit(self, times: pd.Index) -> tuple["Grid", np.ndarray]:
        """The axis that has these labels too, and their periods."""
        places = self.places(times)
        if np.isnan(places).any():
            raise DataError(
                f"The time {show(times[np.isnan(places).argmax()])} is not on the data's grid "
                f"({self.describe()}, from {self.text(0)})."
            )
        periods = places.clip(-(2.0**60), 2.0**60).astype(np.int64)
        return self._keeping(times, periods) if self.slack else self, periods

    def _keeping(self, times: pd.Index, periods: np.ndarray) -> "Grid":
        """This grid, remembering the dates that a holiday or a clock change has moved."""
        if not isinstance(self.calendar, Days | Months):
            return self
        ticks = self.origin + self.step * periods
        off = np.abs(measure(self.calendar.labels(ticks)) - measure(times)) > JITTER
        walls = self.calendar.wall(times[off])
        moved = dict(zip(ticks[off].tolist(), walls.tolist(), strict=True)) | dict(self.moved)
        return attrs.evolve(self, moved=tuple(sorted(moved.items())))

    def labels(self, periods: np.ndarray) -> pd.Index:
        """The labels of these periods."""
        return self._labels(periods, int(periods.min(initial=0)), int(periods.max(initial=0)))

    def _labels(self, periods: np.ndarray, *ends: int) -> pd.Index:
        for end in ends:
            if abs(self.origin + self.step * end) >= 2**63:
                raise DataError(f"Period {end} lies past the last time that the index can hold.")
        ticks = self.origin + self.step * periods
        labels = self.calendar.labels(ticks)
        if self.moved and isinstance(self.calendar, Dated):
            moved, walls = np.array(self.moved).T
            at = np.searchsorted(moved, ticks).clip(max=len(moved) - 1)
            usual = self.calendar.wall(labels)
            labels = self.calendar.from_wall(np.where(moved[at] == ticks, walls[at], usual))
        return labels if self.name is None else labels.rename(self.name)

    def between(self, start: int, stop: int) -> pd.Index:
        """The labels of a run of periods, with the frequency that the user's index stated."""
        if isinstance(self.calendar, Integers):
            first, last = (self.origin + self.step * end for end in (start, stop))
            return pd.RangeIndex(first, last, self.step, name=self.name)
        labels = self._labels(np.arange(start, stop), start, stop - 1)
        if self.freq is not None and not isinstance(self.calendar, Periods):
            with contextlib.suppress(ValueError):  # the name leaves out a calendar's holidays
                return type(labels)(labels, freq=self.freq)
        return labels

    def text(self, period: int) -> str:
        """A period's label for a message."""
        return show(self.labels(np.array([period]))[0])

    def distance(self, earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
        """The time between periods: dates in days, anything else in its own count."""
        if isinstance(self.calendar, Integers | Periods):
            return (later - earlier) * float(self.step)
        return _difference(self.labels(earlier), self.labels(later))

    def describe(self) -> str:
        """The frequency in words."""
        return self.calendar.describe(self.step)

    def from_period(self, period: int) -> "Grid":
        """This grid, shifted so that `period` is its first."""
        return attrs.evolve(self, origin=self.origin + self.step * period) if period else self


@attrs.frozen(eq=False)
class Uneven:
    """The times that occur, in order, each of them a period."""

    times: pd.Index
    name: str | None = None
    day_first: bool | None = None
    numbering: str | None = None
    bare = False

    def places(self, times: pd.Index) -> np.ndarray:
        """Where labels lie, as floats that order them."""
        require_kind(times, kind_of(self.times))
        if times.dtype.kind in "mM":
            return in_unit(times, "us").asi8.astype(float)
        return times.to_numpy(float)

    def places_of(self, periods: np.ndarray) -> np.ndarray:
        """The `places` of these periods."""
        return self.places(self.times[periods])

    def admit(self, times: pd.Index) -> tuple["Uneven", np.ndarray]:
        """The axis that has these labels too, and their periods."""
        require_kind(times, kind_of(self.times))
        if getattr(times, "tz", None) is not None:
            times = times.tz_convert(self.times.tz)
        if times.dtype.kind in "mM":
            finer = max(times.unit, self.times.unit, key=PER_SECOND.__getitem__)
            times, _ = in_unit(times, finer), in_unit(self.times, finer)  # both must fit in it
        new = times[times > self.times[-1]].unique().sort_values()
        known = self.times.append(new) if len(new) else self.times
        periods = known.copy(deep=True).get_indexer(times)  # its own lookup table, for threads
        if (periods < 0).any():
            raise DataError(
                f"The time {show(times[periods.argmin()])} is not later than the data's last, "
                f"{show(self.times[-1])}. Condition on all the data instead."
            )
        return attrs.evolve(self, times=known), periods.astype(np.int64)

    def labels(self, periods: np.ndarray) -> pd.Index:
        """The labels of these periods."""
        return self.times[periods].rename(self.name)

    def between(self, start: int, stop: int) -> pd.Index:
        """The labels of a run of periods."""
        return self.times[start:stop].rename(self.name)

    def text(self, period: int) -> str:
        """A period's label for a message."""
        return show(self.times[period])

    def distance(self, earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
        """The time between periods. The first has none before it, and repeats the first step."""
        if len(self.times) == 1:
            return np.ones(len(later))
        first = earlier < 0
        return _difference(self.times[earlier + first], self.times[later + first])

    def describe(self) -> str:
        """The frequency in words."""
        return "uneven times"


Axis = Grid | Uneven

POSITIONS = Grid(Integers(), bare=True)


def show(label: object) -> str:
    """A time label for a message."""
    return str(label).removesuffix(" 00:00:00")


def measure(times: pd.Index) -> np.ndarray:
    """Labels as floats: dates and durations in days, anything else in its own count."""
    if times.dtype.kind in "mM":
        return times.asi8 / (86_400 * PER_SECOND[times.unit])
    return times.asi8.astype(float) if isinstance(times, pd.PeriodIndex) else times.to_numpy(float)


def _difference(earlier: pd.Index, later: pd.Index) -> np.ndarray:
    if later.dtype.kind in "mM":
        return (later.asi8 - earlier.asi8) / (86_400 * PER_SECOND[later.unit])
    return (later.to_numpy() - earlier.to_numpy()).astype(float)
