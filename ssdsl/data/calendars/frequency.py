"""Finding the grid that time labels lie on.

The grid is the one that the index states, or else the coarsest that fits: exactly, or but for
rounding, holidays, clock changes or a stray row.
"""

from collections.abc import Iterator

import attrs
import numpy as np
import pandas as pd

from ssdsl.data.calendars import kinds
from ssdsl.data.calendars.axis import JITTER, Grid, measure, show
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
    if not offset.n or (counted := _offset_calendar(offset, first)) is None:
        return None
    calendar, step = counted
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
        steps = ticks[1:] - ticks[:-1]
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
    unstated = pd.DatetimeIndex(times, freq=None)
    if freq := pd.DatetimeIndex(unstated, freq="infer").freqstr or _half_months(times):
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


# How far a date may miss its period's own, in days.
_CLOCK_CHANGE = 1 / 24 + JITTER
_LONG_WEEKEND = 3 + _CLOCK_CHANGE  # also covers the drift of a month's midpoint
_MONTH = 365.25 / 12

_FEWEST = 4  # times that show a grid which they nearly lie on
_FEWEST_WIDE = 8  # where the slack is so much of a step that fewer would fit by chance
_FEWEST_BESIDE_STRAY = 10
_ROWS_PER_STRAY = 25  # where more rows are off the grid, they are part of the design
# A grid is not just finer than the true one if this much is filled, and this many times adjoin.
_SPARSE, _ADJACENT = 0.4, 0.3
_STRAY_COST = 1.15  # by how much strays must lengthen the grid; a working week's is 7/5
_PUNCTUAL = 0.7  # the share of weekly dates that keep their weekday
_FULL = 0.9  # tenths with many gaps can look like anything rounded
_ROUND_SECONDS = (3600, 60, 10, 1, 0.1, 0.01, 1e-3, 1e-4, 1e-5, 1e-6)
_YEAR_RANGE = (1000, 3000)


@attrs.frozen(eq=False)
class ApproximateGrid:
    """A grid that labels may miss by a little, and the times that are off it even so."""

    grid: Grid
    n_periods: int
    strays: pd.Index
    miss: float  # of monthly dates, on average


def approximate_grid(
    times: pd.Index, units: np.ndarray | None, exact: tuple[Grid, np.ndarray] | None
) -> ApproximateGrid | None:
    """A grid coarser than the `exact` one that all or nearly all the rows are close to."""
    if exact is not None and not _may_be_too_fine(times, *exact):
        return None
    rows = pd.DataFrame({"unit": 0 if units is None else units, "time": times}).drop_duplicates()
    times, units = pd.Index(rows["time"]), rows["unit"].to_numpy()
    longest = times[units == _mode(units)].sort_values()
    if len(longest) < _FEWEST:
        return None
    as_exact = np.inf if exact is None else exact[1][-1] + 1
    fits = [_fit(grid, times, units) for grid in _proposals(longest)]
    useful = [
        fit
        for fit in fits
        if fit is not None and fit.n_periods * (_STRAY_COST if len(fit.strays) else 1) < as_exact
    ]
    return min(useful, key=lambda fit: (fit.n_periods, len(fit.strays), fit.miss), default=None)


def _may_be_too_fine(times: pd.Index, grid: Grid, periods: np.ndarray) -> bool:
    filled = len(periods) / (periods[-1] + 1)
    if filled <= _SPARSE or np.count_nonzero(np.diff(periods) == 1) < _ADJACENT * len(periods):
        return True
    if filled * _STRAY_COST > 1 or not isinstance(grid.calendar, kinds.Days):
        return False
    return np.sort(weekday_counts(times))[:2].sum() <= _most_strays(len(times))


def _most_strays(rows: int) -> int:
    return 0 if rows < _FEWEST_BESIDE_STRAY else max(1, rows // _ROWS_PER_STRAY)


def _fit(grid: Grid, times: pd.Index, units: np.ndarray) -> ApproximateGrid | None:
    periods, miss = grid.nearest(times)
    # Of a unit's rows in one period, all but the nearest are strays.
    order = np.lexsort((miss, periods, units))
    stray = miss > grid.slack
    stray[order[1:]] |= (np.diff(periods[order]) == 0) & (np.diff(units[order]) == 0)
    if stray.sum() > _most_strays(len(times)):
        return None
    weekly = isinstance(grid.calendar, kinds.Days) and grid.slack == _LONG_WEEKEND
    if weekly and (miss > _CLOCK_CHANGE).any():
        punctual = (miss <= _CLOCK_CHANGE).mean() >= _PUNCTUAL
        if not punctual or len(times) < _FEWEST_WIDE:
            return None
    first, last = int(periods[~stray].min()), int(periods[~stray].max())
    # Only a month's day is chosen by the miss. Otherwise the first and roundest grid is wanted.
    usual_miss = float(miss[~stray].mean()) if isinstance(grid.calendar, kinds.Months) else 0.0
    return ApproximateGrid(
        grid.from_period(first), last - first + 1, times[stray].sort_values(), usual_miss
    )


def _proposals(times: pd.Index) -> Iterator[Grid]:
    """The grids that most of these distinct, ordered times suggest."""
    if isinstance(times, pd.PeriodIndex):
        yield _usual_grid(kinds.Periods(times.freqstr), times, _mode(np.diff(times.asi8)), 0)
    elif times.dtype.kind == "i":
        yield _usual_grid(kinds.Integers(), times, _mode(np.diff(times)), 0)
    elif times.dtype.kind == "f":
        yield from _rounded_fractions(times.to_numpy())
    else:
        days = float(np.median(np.diff(measure(times))))
        if times.dtype.kind == "M" and days >= 1 - _CLOCK_CHANGE:
            yield from _whole_days(times, days)
        if times.dtype.kind == "m" or abs(days - max(round(days), 1)) > _CLOCK_CHANGE:
            yield from _fixed_lengths(times)


def _usual_grid(calendar: kinds.Calendar, times: pd.Index, step: int, slack: float) -> Grid:
    ticks = calendar.ticks(times)[0]
    usual = ticks % step == _mode(ticks % step)
    return Grid(calendar, int(ticks[usual][0]), step, slack=slack)


def _whole_days(times: pd.Index, days: float) -> Iterator[Grid]:
    unit, zone = times.unit, times.tz
    clock = kinds.Instants(unit, zone)
    time = _usual_phase(clock.wall(times), clock.day, JITTER * clock.day, unit)
    months = round(days / _MONTH)
    if months and abs(days - months * _MONTH) <= 2 * _LONG_WEEKEND:
        # East of Greenwich, a month's last midnight falls on the day before in UTC.
        dates = [(time, 31), (time, _mode(times.day)), (time, int(np.median(times.day)))]
        for hour, day in dict.fromkeys([*dates, (time - clock.day, 31)]):
            for step in dict.fromkeys([months, 1]):
                yield _usual_grid(kinds.Months(unit, zone, hour, day), times, step, _LONG_WEEKEND)
    step = round(days)
    slack = _CLOCK_CHANGE if step % 7 else _LONG_WEEKEND
    yield _usual_grid(kinds.Days(unit, zone, time), times, step, slack)
    if step == 1:
        for week, fewest in WORKING_WEEKS.items():
            if len(times) >= fewest:
                yield _usual_grid(kinds.Days(unit, zone, time, week), times, 1, _CLOCK_CHANGE)


def _fixed_lengths(times: pd.Index) -> Iterator[Grid]:
    unit, ticks = times.unit, times.asi8
    calendar = kinds.Durations(unit) if times.dtype.kind == "m" else kinds.Instants(unit, times.tz)
    day, usual = kinds.Instants(unit).day, max(1, round(np.median(np.diff(ticks))))
    for step in dict.fromkeys([_roundest(usual, min(usual / 10, JITTER * day), unit), usual]):
        slack = min(step / 5, JITTER * day)
        phase = _usual_phase(ticks, step, slack, unit)
        origin = int(ticks[0]) - (int(ticks[0]) - phase) % step
        yield Grid(calendar, origin, step, slack=slack / day)


def _usual_phase(ticks: np.ndarray, step: int, slack: float, unit: str) -> int:
    """Where in a step most ticks fall, as round a time as their scatter allows."""
    trials = ticks[:: max(1, len(ticks) // _FEWEST_BESIDE_STRAY)]
    misses = {int(t): (ticks - t + step // 2) % step - step // 2 for t in trials}
    near = {t: miss[np.abs(miss) <= 2 * slack] for t, miss in misses.items()}
    trial = max(near, key=lambda t: len(near[t]))
    middle = round(np.median(near[trial]))
    scatter = 4 * np.median(np.abs(near[trial] - middle))
    return _roundest((trial + middle) % step, min(float(scatter), slack), unit) % step


def _roundest(ticks: int, within: float, unit: str) -> int:
    for seconds in _ROUND_SECONDS:
        size = round(seconds * kinds.PER_SECOND[unit])
        if size and abs((rounded := (ticks + size // 2) // size * size) - ticks) <= within:
            return rounded
    return ticks


def _rounded_fractions(values: np.ndarray) -> Iterator[Grid]:
    """Grids of fractions that were rounded, such as 1995.08 and 1995.17 for twelfths."""
    in_years = _YEAR_RANGE[0] < values[0] < _YEAR_RANGE[1]
    steps = np.diff(values)
    middle = np.sort(steps)[len(steps) // 2]
    usual = steps[np.abs(steps - middle) <= 0.6 * middle].mean()
    if values[-1] - values[0] > 2 * len(values) * usual:
        return
    counts = np.append(0, np.cumsum(np.rint(steps / usual)))
    fitted = float(np.polyfit(counts, values - values[0], 1)[0])
    digit = next((10.0**-k for k in range(1, 9) if np.array_equal(values.round(k), values)), 0)
    nearly_full = counts[-1] < len(values) / _FULL
    if len(values) < _FEWEST_WIDE and not (in_years and nearly_full):
        return
    # A stray upsets the count of steps, but not the usual one.
    for width in dict.fromkeys([1 / max(round(1 / fitted), 1), float(middle), fitted]):
        in_months = in_years and 12 * width > 0.9  # which are not quite of one length
        slack = max(width / 100, _LONG_WEEKEND / 365 if in_months else 0)
        needs_rounding = digit and abs(width / digit - round(width / digit)) > 1e-3
        if needs_rounding and (in_years or (nearly_full and width > 2 * digit)):
            slack = max(slack, 0.75 * digit)  # covers labels that were cut off, too
        slack = min(slack, 0.3 * width)
        phase = np.angle(np.exp(2j * np.pi * values / width).sum()) / (2 * np.pi)
        for share in dict.fromkeys([round(2 * phase) / 2, phase]):
            start = (round(values[0] / width - share) + share) * width
            yield Grid(kinds.Decimals(float(start), width), slack=slack)


def _mode(values: np.ndarray) -> int:
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()])
