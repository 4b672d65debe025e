"""Finding the grid that time labels lie on: the stated one, or else the coarsest that fits."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ssdsl.data.calendars import kinds
from ssdsl.data.calendars.axis import Grid, show
from ssdsl.errors import DataError, warn

# Months in a period, day of the month and roll from a weekend, by the name of a pandas offset.
_MONTHLY_OFFSETS = {
    f"{business}{span}{edge}": (months, day, roll if business else "")
    for span, months in [("Month", 1), ("Quarter", 3), ("HalfYear", 6), ("Year", 12)]
    for edge, day, roll in [("Begin", 1, "forward"), ("End", 31, "backward")]
    for business in ("", "B", "Business")
}
_SHORTEST_MONTH = 22  # days from one month's date to the next's, where weekends move both
_HALF_MONTH = 13  # from 15 February to its end
# The weeks that dates are seen to follow, with the number of dates that it takes. Other weeks,
# such as a shop's six days, are daily data with gaps unless the index states them.
WORKING_WEEKS = {kinds.WEEKDAYS: 0, "1111001": 15}


def stated_grid(times: pd.Index) -> Grid | None:
    """The grid of an index that states its frequency."""
    offset = getattr(times, "freq", None)
    if offset is None:
        return None
    if isinstance(times, pd.PeriodIndex):
        origin = int(times.asi8.min())
        on_grid = offset.n == 1 or not ((times.asi8 - origin) % offset.n).any()
        return Grid(kinds.Periods(times.freqstr), origin, offset.n if on_grid else 1)
    first = times[-1:] if offset.n < 0 else times[:1]
    offset = -offset if offset.n < 0 else offset
    if not offset.n or (found := _offset_calendar(offset, first)) is None:
        return None
    calendar, step = found
    grid = Grid(calendar, int(calendar.ticks(first)[0][0]), step, freq=offset.freqstr)
    ends = np.sort(grid.places(times[[0, -1]]))
    return grid if ends.tolist() == [0, len(times) - 1] else None


def _offset_calendar(offset: pd.DateOffset, first: pd.Index) -> tuple[kinds.Calendar, int] | None:
    kind, unit = type(offset).__name__, first.unit
    if isinstance(first, pd.TimedeltaIndex):
        return kinds.Durations(unit), max(1, offset.nanos * kinds.PER_SECOND[unit] // 10**9)
    dated = kinds.Instants(unit, first.tz)
    start = int(dated.wall(first)[0])
    time = start % dated.day
    if kind in ("Day", "Week"):
        return kinds.Days(unit, first.tz, time), offset.n * (7 if kind == "Week" else 1)
    if isinstance(offset, pd.offsets.Tick):
        return dated, max(1, offset.nanos * kinds.PER_SECOND[unit] // 10**9)
    if kind == "BusinessDay":
        return kinds.Days(unit, first.tz, time, kinds.WEEKDAYS), offset.n
    if kind == "CustomBusinessDay":
        return kinds.Days(unit, first.tz, time, *_working_days(offset)), offset.n
    if kind in _MONTHLY_OFFSETS:
        months, day, roll = _MONTHLY_OFFSETS[kind]
        return kinds.Months(unit, first.tz, time, day, roll), months * offset.n
    if kind.startswith("CustomBusiness") or kind == "BusinessHour":
        bounds = zip(getattr(offset, "start", ()), getattr(offset, "end", ()), strict=True)
        hours = tuple(60 * bound.hour + bound.minute for pair in bounds for bound in pair)
        name = f"{offset.n}{offset.rule_code}" if offset.n > 1 else offset.rule_code
        return kinds.Offsets(unit, first.tz, name, start, *_working_days(offset), hours), 1
    try:
        nameable = pd.tseries.frequencies.to_offset(offset.freqstr) == offset
    except ValueError:
        nameable = False
    return (kinds.Offsets(unit, first.tz, offset.freqstr, start), 1) if nameable else None


def _working_days(offset: pd.DateOffset) -> tuple[str, tuple[int, ...]]:
    """The week and the holidays of a business frequency."""
    calendar = getattr(offset, "calendar", None) or np.busdaycalendar()
    week = "".join(str(int(working)) for working in calendar.weekmask)
    return week, tuple(calendar.holidays.astype(np.int64).tolist())


def weekday_counts(times: pd.DatetimeIndex) -> np.ndarray:
    """How many dates fall on each day of the week, from Monday."""
    clock = kinds.Instants(times.unit, times.tz)
    return np.bincount((clock.wall(times) // clock.day + 3) % 7, minlength=7)


def coarsest_grid(times: pd.Index) -> tuple[Grid, np.ndarray] | None:
    """The grid with the fewest periods for distinct times in order, and their periods on it."""
    best = None
    for calendar in _candidates(times):
        ticks, on_grid = calendar.ticks(times)
        steps = np.diff(ticks)
        if not on_grid.all() or (steps <= 0).any() or int(ticks[-1]) - int(ticks[0]) >= 2**63:
            continue
        step = int(np.gcd.reduce(steps)) if len(steps) else 1
        periods = (ticks - ticks[0]) // step
        if best is None or periods[-1] < best[1][-1]:
            best = Grid(calendar, int(ticks[0]), step), periods
        if periods[-1] == len(times) - 1 or isinstance(calendar, kinds.Months):
            break
    return best


def _candidates(times: pd.Index) -> Iterator[kinds.Calendar]:
    if isinstance(times, pd.PeriodIndex):
        yield kinds.Periods(times.freqstr)
    elif isinstance(times, pd.TimedeltaIndex):
        yield kinds.Durations(times.unit)
    elif isinstance(times, pd.DatetimeIndex):
        yield from _date_candidates(times)
    elif times.dtype.kind == "i":
        yield kinds.Integers()
    else:
        values = times.to_numpy()
        extent = float(values[-1] - values[0])
        count = round(min(extent / float(np.diff(values).min()), 1e15)) if extent else 0
        yield kinds.Decimals(float(values[0]), extent / count if count else 1.0)


def _date_candidates(times: pd.Index) -> Iterator[kinds.Calendar]:
    unit, zone = times.unit, times.tz
    instants = kinds.Instants(unit, zone)
    days, time_of_day = np.divmod(instants.wall(times), instants.day)
    time, shortest = int(np.median(time_of_day[:1001].astype(float))), np.diff(days).min(initial=99)
    time = int(time_of_day[np.abs(time_of_day - time).argmin()])
    monthly = len(times) > 1 and shortest >= _SHORTEST_MONTH
    if monthly:
        latest = int(times.day.max())
        for day, roll in [(31, ""), (latest, ""), (31, "backward"), (1, "forward")]:
            yield kinds.Months(unit, zone, time, day, roll)
    if shortest >= 1:
        yield kinds.Days(unit, zone, time)
    if 1 <= shortest <= 3:
        worked = weekday_counts(times) > 0
        for week, fewest in WORKING_WEEKS.items():
            if len(times) >= fewest and not any(worked[[day == "0" for day in week]]):
                yield kinds.Days(unit, zone, time, week)
    yield instants
    if zone is not None:
        yield kinds.Instants(unit, zone, local=True)
    # Other offsets are finer than a day, or at least half a month long.
    if len(times) < 6 or 0 < shortest < _HALF_MONTH:
        return
    if freq := pd.DatetimeIndex(times, freq="infer").freqstr or _half_months(times):
        offset = pd.tseries.frequencies.to_offset(freq)
        if isinstance(offset, _OTHER_OFFSETS):
            yield kinds.Offsets(unit, zone, freq, int(instants.wall(times[:1])[0]))


_OTHER_OFFSETS = (
    pd.offsets.BusinessHour,
    pd.offsets.SemiMonthBegin,
    pd.offsets.SemiMonthEnd,
    pd.offsets.WeekOfMonth,
)


def _half_months(times: pd.Index) -> str | None:
    others = times[times.day != 15]
    if 0 < len(others) < len(times):
        return "SMS" if (others.day == 1).all() else "SME" if others.is_month_end.all() else None
    return None


def refuse_doubtful(grid: Grid, times: pd.Index, periods: np.ndarray) -> None:
    """Refuse an inferred grid with gaps that is more likely an accident than the user's meaning."""
    steps = np.diff(periods)
    usual = np.median(steps)
    counted = isinstance(grid.calendar, kinds.Integers | kinds.Decimals | kinds.Periods)
    regular = len(steps) >= 4 and (np.abs(steps - usual) <= 0.11 * usual).mean() >= 0.6
    # Numbers a month or more apart may count days from some epoch, so they are suspect too.
    long = usual >= 28
    if regular and (long or not counted) and np.count_nonzero(steps == 1) <= long:
        stray = times[int(np.abs(steps - usual).argmax()) + 1]
        raise DataError(
            f"The times are nearly but not quite evenly spaced, as around {show(stray)}, so the "
            f"only grid that fits ({grid.describe()}) is mostly gaps. Correct them, or state "
            "the frequency with a PeriodIndex."
        )
    if not counted and len(steps) >= 2 and steps.min() > 1 and usual > 500:
        raise uneven_times(times)
    if not counted and len(steps) >= 4 and usual >= 10:
        warn(
            f"The coarsest grid that fits the dates ({grid.describe()}) is nearly all gaps. "
            "If a coarser one is meant, state it with a PeriodIndex."
        )


def uneven_times(times: pd.Index) -> DataError:
    """The error for times that lie on no grid, where the model needs one."""
    sample = ", ".join(show(time) for time in times[:4])
    return DataError(
        f"The times ({sample}, ...) are uneven, but the model needs a regular grid. Round them "
        "to one, or use only components that take uneven times, such as OrnsteinUhlenbeck."
    )
