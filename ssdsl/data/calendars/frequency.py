"""Finding the grid that time labels lie on: the stated one, or else the coarsest that fits."""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ssdsl.data.calendars import kinds
from ssdsl.data.calendars.axis import Grid, show
from ssdsl.errors import DataError

# Months in a period, day of the month and roll from a weekend, by the name of a pandas offset.
_MONTHLY_OFFSETS = {
    f"{business}{span}{edge}": (months, day, roll if business else "")
    for span, months in [("Month", 1), ("Quarter", 3), ("HalfYear", 6), ("Year", 12)]
    for edge, day, roll in [("Begin", 1, "forward"), ("End", 31, "backward")]
    for business in ("", "B", "Business")
}
_SLACK_DAYS = 3  # a long weekend, or the drift of a month's midpoint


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
        week = "".join(str(int(working)) for working in offset.calendar.weekmask)
        holidays = tuple(offset.calendar.holidays.astype(np.int64).tolist())
        return kinds.Days(unit, first.tz, time, week, holidays), offset.n
    if kind in _MONTHLY_OFFSETS:
        months, day, roll = _MONTHLY_OFFSETS[kind]
        return kinds.Months(unit, first.tz, time, day, roll), months * offset.n
    try:
        nameable = pd.tseries.frequencies.to_offset(offset.freqstr) == offset
    except ValueError:
        nameable = False
    return (kinds.Offsets(unit, first.tz, offset.freqstr, start), 1) if nameable else None


def coarsest_grid(times: pd.Index, exact: bool) -> tuple[Grid, np.ndarray] | None:
    """The grid with the fewest periods for distinct times in order, and their periods on it.

    Unless `exact`, monthly dates may miss their day by a little.
    """
    best = None
    for calendar in _candidates(times, exact):
        ticks, on_grid = calendar.ticks(times)
        steps = np.diff(ticks)
        if not on_grid.all() or (steps <= 0).any() or int(ticks[-1]) - int(ticks[0]) >= 2**63:
            continue
        step = int(np.gcd.reduce(steps)) if len(steps) else 1
        periods = (ticks - ticks[0]) // step
        if best is None or periods[-1] < best[1][-1]:
            best = Grid(calendar, int(ticks[0]), step), periods
        if periods[-1] == len(times) - 1:
            break
    return best


def _candidates(times: pd.Index, exact: bool) -> Iterator[kinds.Calendar]:
    if isinstance(times, pd.PeriodIndex):
        yield kinds.Periods(times.freqstr)
    elif isinstance(times, pd.TimedeltaIndex):
        yield kinds.Durations(times.unit)
    elif isinstance(times, pd.DatetimeIndex):
        yield from _date_candidates(times, exact)
    elif times.dtype.kind == "i":
        yield kinds.Integers()
    else:
        values = times.to_numpy()
        extent = float(values[-1] - values[0])
        count = round(min(extent / float(np.diff(values).min()), 1e15)) if extent else 0
        yield kinds.Decimals(float(values[0]), extent / count if count else 1.0)


def _date_candidates(times: pd.Index, exact: bool) -> Iterator[kinds.Calendar]:
    unit, zone = times.unit, times.tz
    instants = kinds.Instants(unit, zone)
    days, time_of_day = np.divmod(instants.wall(times), instants.day)
    time, shortest = int(np.median(time_of_day[:1001].astype(float))), np.diff(days).min(initial=99)
    time = int(time_of_day[np.abs(time_of_day - time).argmin()])
    monthly = len(times) > 1 and shortest >= 28 - 2 * _SLACK_DAYS
    if monthly:
        latest = int(times.day.max())
        for day, roll in [(31, ""), (latest, ""), (31, "backward"), (1, "forward")]:
            yield kinds.Months(unit, zone, time, day, roll)
    if shortest >= 1:
        yield kinds.Days(unit, zone, time)
    if 1 <= shortest <= 3:
        yield kinds.Days(unit, zone, time, kinds.WEEKDAYS)
    yield instants
    if zone is not None:
        yield kinds.Instants(unit, zone, local=True)
    if len(times) >= 6 and (freq := _inferred(times) or _half_months(times)):
        offset = pd.tseries.frequencies.to_offset(freq)
        if isinstance(offset, _OTHER_OFFSETS):
            yield kinds.Offsets(unit, zone, freq, int(instants.wall(times[:1])[0]))
    if monthly and not exact and len(times) >= 4:
        for day in (31, int(np.median(times.day))):
            yield kinds.Months(unit, zone, time, day, slack=_SLACK_DAYS).keeping(times)


def _inferred(times: pd.DatetimeIndex) -> str | None:
    """pandas' guess as text, whether this version gives text or an offset."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "A future version of pandas")
        found = pd.infer_freq(times)
    return getattr(found, "freqstr", found)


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
    if isinstance(grid.calendar, kinds.Integers):
        _refuse_packed_dates(times.to_numpy(), times[0])
    elif isinstance(grid.calendar, kinds.Decimals):
        for scale in (10, 100):  # such as 1960.4 for a quarter, or 1960.12 for a month
            if np.isclose(grid.calendar.width * scale, 1):
                _refuse_packed_dates(np.rint(times.to_numpy() * scale), times[0])
    steps = np.diff(periods)
    usual = np.median(steps)
    counted = isinstance(grid.calendar, kinds.Integers | kinds.Decimals | kinds.Periods)
    regular = len(steps) >= 4 and (np.abs(steps - usual) <= 0.11 * usual).mean() >= 0.6
    # Spreadsheets count dates in days, so numbers a month or more apart are suspect too.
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
        warnings.warn(
            f"The coarsest grid that fits the dates ({grid.describe()}) is nearly all gaps. "
            "If a coarser one is meant, state it with a PeriodIndex.",
            stacklevel=2,
        )


def uneven_times(times: pd.Index) -> DataError:
    """The error for times that lie on no grid, where the model needs one."""
    sample = ", ".join(show(time) for time in times[:4])
    return DataError(
        f"The times ({sample}, ...) are uneven, but the model needs a regular grid. Round them "
        "to one, or use only components that take uneven times, such as OrnsteinUhlenbeck."
    )


def _refuse_packed_dates(values: np.ndarray, example: object) -> None:
    for spelling, scale in [("YYYYQ", 10), ("YYYYMM", 100), ("YYYYMMDD", 10_000)]:
        years, rest = np.divmod(values, scale)
        if scale == 10_000:
            valid = (rest >= 101) & (rest <= 1231) & (rest % 100 >= 1) & (rest % 100 <= 31)
        else:
            valid = (rest >= 1) & (rest <= (4 if scale == 10 else 53))
        if 1500 <= years[0] < years[-1] + (scale == 10_000) <= 2500 and valid.all():
            raise DataError(
                f"Times such as {example} look like dates written as {spelling}, which are not "
                "evenly spaced as numbers. Convert them to dates or periods."
            )
