"""From time labels to an axis and period numbers.

Labels that can be read in several ways are taken in the way that leaves the fewest periods absent.
"""

from typing import TypeVar

import attrs
import numpy as np
import pandas as pd

from ssdsl.data.calendars.axis import Axis, Grid, Uneven, show
from ssdsl.data.calendars.frequency import (
    ApproximateGrid,
    approximate_grid,
    coarsest_grid,
    refuse_doubtful,
    stated_grid,
    uneven_times,
)
from ssdsl.data.calendars.kinds import Integers, Periods, as_dates, kind_of
from ssdsl.data.parsing.cells import quoted, ranked
from ssdsl.data.parsing.date_fields import NUMBERINGS, Reading, Support
from ssdsl.data.parsing.times import SMALLEST_DATE, readings
from ssdsl.errors import DataError, held_warnings, warn
from ssdsl.limits import MAX_PERIODS

# One reading is far better if another leaves this many times as many absent, and this many more.
_FAR_TIMES, _FAR_MORE = 5, 10
_FEWEST = 5  # fewer numbers fit some spelling of dates by chance


def read_times(labels: pd.Index) -> Reading:
    """What a column of complete time labels means."""
    candidates = readings(labels)
    renumbered = _with_fewest_absent([reading for reading in candidates if reading.numbering])
    candidates = [reading for reading in candidates if not reading.numbering]
    if renumbered and not any(_is_iso(reading) and not reading.objection for reading in candidates):
        candidates = [r for r in candidates if not _is_iso(r)] + renumbered[:1]
    if len(candidates) == 1:
        best = candidates[0]
    elif kind_of(candidates[0].times) == "numbers":
        best = _dates_or_numbers(candidates[0], candidates[1:], labels)
    else:
        best = _choose_order(candidates, labels)
    if renumbered and "w" in best.order:
        _warn_of_weeks(best, renumbered)
    return best


def are_times(labels: pd.Index) -> bool:
    """Whether a column of labels can be read as times."""
    try:
        with held_warnings():
            read_times(labels)
    except DataError:
        return False
    return True


def _is_iso(reading: Reading) -> bool:
    return sorted(reading.order) == ["w", "y"] and not reading.numbering


def _with_fewest_absent(candidates: list[Reading]) -> list[Reading]:
    absent = [_absent(reading.times) for reading in candidates]
    return [r for r, count in zip(candidates, absent, strict=True) if count == min(absent)]


def _warn_of_weeks(taken: Reading, others: list[Reading]) -> None:
    """Warn where the labels leave a doubt as to how their weeks are numbered."""
    names = [str(other.numbering) for other in others]
    cure = "convert them to dates with pandas.to_datetime(format=)"
    if taken.numbering:
        doubt = f" They suit {' and '.join(names[1:])} as well." if names[1:] else ""
        warn(
            "The weeks are not ISO's, and are taken to be numbered "
            f"{NUMBERINGS[names[0]].description}.{doubt} If that is wrong, {cure}."
        )
    elif _absent(others[0].times) < _absent(taken.times):
        warn(
            "The weeks are taken to be ISO's, so a week at the turn of a year is missing. It is "
            f"not if they are numbered as by {' or '.join(names)}. In that case, {cure}."
        )


def times_on(axis: Axis, labels: pd.Index) -> pd.Index:
    """Further labels, read in the way that suits an axis already known."""
    if isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        return labels
    first = axis.labels(np.zeros(1, np.int64))
    candidates = readings(labels, getattr(first[0], "year", None))
    candidates = [r for r in candidates if "w" not in r.order or r.numbering == axis.numbering]
    suited = [reading for reading in candidates if kind_of(reading.times) == kind_of(first)]
    if isinstance(getattr(axis, "calendar", None), Periods):
        dates = [r for r in candidates if r.times.dtype.kind == "M" and r.support != Support.WEAK]
        suited = suited or dates
    if len(suited) > 1:
        suited = [r for r in suited if not np.isnan(axis.places(r.times)).any()] or suited
        suited = [r for r in suited if r.support == Support.CERTAIN] or suited
        suited = [r for r in suited if r.day_first == axis.day_first] or suited
    if len(suited) > 1:
        return _choose_order(suited, labels).times
    if suited:
        return suited[0].times
    with held_warnings():
        reading = read_times(labels)
    if "w" in reading.order and reading.numbering != axis.numbering:
        raise DataError(
            f"The weeks from {quoted(labels[0])} on are not numbered as the data's own are. "
            "Correct them, or give dates."
        )
    return reading.times


def periods_within(axis: Axis, label: object, n_periods: int) -> np.ndarray:
    """The periods of an axis of dates that end inside the year, quarter or month `label`.

    There are none if the label is another kind of time, or the axis has no dates.
    """
    first = axis.labels(np.zeros(1, np.int64))
    if as_dates(first).dtype.kind != "M":
        return np.empty(0, np.int64)
    whole = read_times(pd.Index([label if isinstance(label, pd.Period) else str(label)])).times
    if whole.dtype.kind == "i" and 0 < whole[0] < SMALLEST_DATE:
        whole = pd.PeriodIndex.from_ordinals(whole - 1970, freq="Y")
    if not isinstance(whole, pd.PeriodIndex):
        return np.empty(0, np.int64)
    is_periods = isinstance(first, pd.PeriodIndex)
    if is_periods and whole.freqstr[:2] == first.freqstr[:2]:  # the data's own, perhaps fiscal
        period = label if isinstance(label, pd.Period) else pd.Period(str(whole[0]), first.freq)
        return axis.admit(pd.Index([period]))[1]
    while True:
        times = axis.between(0, n_periods)
        dates = times.end_time if is_periods else times.tz_localize(None)
        if isinstance(axis, Uneven) or dates[-1] > whole[0].end_time:
            break
        n_periods *= 2
    if not len(inside := np.flatnonzero(dates.to_period(whole.freq) == whole[0])):
        raise DataError(f"No period of the data lies in {whole[0]}; they begin at {axis.text(0)}.")
    return inside


def _dates_or_numbers(plain: Reading, dates: list[Reading], labels: pd.Index) -> Reading:
    as_numbers = _absent(plain.times)
    absent = {reading: _absent(reading.times) for reading in dates}
    dates = [reading for reading in dates if _is_supported(reading, absent[reading], as_numbers)]
    if not dates:
        return plain
    best = min(dates, key=absent.__getitem__)
    if best.objection:
        raise DataError(best.objection)
    if best.day_first is None:
        return best
    return _choose_order([r for r in dates if r.day_first is not None and not r.objection], labels)


def _is_supported(reading: Reading, absent: float, as_numbers: float) -> bool:
    if reading.support == Support.CERTAIN:
        return True
    count = reading.times.nunique()
    if absent > count:
        return False
    if reading.support == Support.WEAK:
        return count >= _FEWEST and as_numbers >= _FAR_TIMES * absent + _FAR_MORE
    # Consecutive numbers stay numbers, unless they stop just where a year does.
    last = reading.times.max()
    following = last + (1 if isinstance(last, pd.Period) else pd.Timedelta(days=1))
    ends_its_year = reading.times.min().year == last.year < following.year
    return absent < as_numbers or (absent == as_numbers and ends_its_year)


def _choose_order(candidates: list[Reading], labels: pd.Index) -> Reading:
    """Choose among orders of day, month and year."""
    absent = {reading: _absent(reading.times, approximately=True) for reading in candidates}
    best, count = min(candidates, key=absent.__getitem__), labels.nunique()
    limit = _FAR_TIMES * absent[best] + max(count, _FAR_MORE) if absent[best] <= count else np.inf
    plausible = [r for r in candidates if absent[r] < limit or limit == np.inf]
    # A year of two digits comes last, unless the dates say otherwise.
    best, *others = [reading for reading in plausible if reading.order[-1] == "y"] or plausible
    other = next((reading for reading in others if not reading.times.equals(best.times)), None)
    if other is None:
        return best
    row = int((best.times != other.times).argmax())
    raise DataError(
        f"The date {quoted(labels[row])} is ambiguous: it could be {show(best.times[row])} or "
        f"{show(other.times[row])}, and the other dates do not settle whether the day or the "
        "month comes first. Convert them with pandas.to_datetime(format=)."
    )


def _absent(times: pd.Index, approximately: bool = False) -> float:
    """How many periods of their grid the times leave empty."""
    distinct = times.unique().sort_values()
    exact = coarsest_grid(distinct)
    periods = np.inf if exact is None else float(exact[1][-1] + 1)
    if approximately and (near := approximate_grid(distinct, None, exact)) is not None:
        periods = near.n_periods
    return max(periods - len(distinct), 0)


# The axis, and the period of each row: None where the rows are the periods, in order.
Timeline = tuple[Axis, np.ndarray | None]
AxisType = TypeVar("AxisType", bound=Axis)

# Many series share one index, and finding its grid costs as much as a fit.
_KNOWN_GRIDS: dict[tuple[object, ...], Grid | None] = {}
_MOST_KNOWN, _LONGEST_KNOWN = 32, 20_000


def gapless_grid(index: pd.Index) -> Grid | None:
    """The grid of an index that plainly has one row for each period, in order."""
    # pandas also makes a range of a column such as 199501, 199502, ...
    if type(index) is pd.RangeIndex and (index.name is None or index.start < SMALLEST_DATE):
        if index.step < 0 or abs(index.start) + abs(index.stop) >= 2**62:
            return None
        return Grid(Integers(), index.start, index.step, name_of(index))
    kind: tuple[object, ...]
    if isinstance(index, pd.PeriodIndex):
        ticks, kind = index.asi8, (index.freq,)
    elif isinstance(index, pd.DatetimeIndex):
        ticks, kind = index.asi8, (repr(index.tz), index.unit, index.freq)
    elif index.dtype == np.int64:
        ticks, kind = index.values, ()
    else:
        return None
    if len(ticks) > _LONGEST_KNOWN:
        return _find_gapless(index, ticks)
    entry = (kind, name_of(index), ticks.tobytes())
    try:
        return _KNOWN_GRIDS[entry]
    except KeyError:
        if len(_KNOWN_GRIDS) >= _MOST_KNOWN:
            _KNOWN_GRIDS.clear()
        return _KNOWN_GRIDS.setdefault(entry, _find_gapless(index, ticks))


def _find_gapless(index: pd.Index, ticks: np.ndarray) -> Grid | None:
    if not len(ticks) or not index.is_monotonic_increasing or (ticks[1:] == ticks[:-1]).any():
        return None
    if (grid := stated_grid(index)) is not None:
        gapless = grid.places(index[-1:])[0] == len(index) - 1
        return attrs.evolve(grid, name=name_of(index)) if gapless else None
    reading = read_times(index)
    exact = coarsest_grid(reading.times)  # None if packed dates turn out not to be in order
    if exact is None or exact[1][-1] != len(index) - 1:
        return None
    return as_read(exact[0], reading, name_of(index))


def as_read(axis: AxisType, reading: Reading, name: str | None) -> AxisType:
    """An axis with its name, and with what it takes to read later labels in the same way."""
    return attrs.evolve(axis, name=name, day_first=reading.day_first, numbering=reading.numbering)


def name_of(index: pd.Index) -> str | None:
    """An index's name as text."""
    return None if index.name is None else str(index.name)


def find_timeline(
    reading: Reading, name: str | None, uneven: bool, units: np.ndarray | None = None
) -> tuple[Axis, np.ndarray]:
    """The axis of the rows' times, and their periods: uneven only if allowed and no grid suits."""
    times = reading.times
    # Text such as 2020-01 becomes periods, but does not state that the data are monthly.
    axis: Axis | None = None if reading.order else stated_grid(times)
    if axis is None:
        ticks = times.to_numpy() if times.dtype.kind in "if" else times.asi8
        is_ordered = not np.count_nonzero(ticks[1:] <= ticks[:-1])
        ranks, distinct = (np.arange(len(times)), times) if is_ordered else ranked(times)
        exact = coarsest_grid(distinct)
        if exact is not None and exact[1][-1] < len(distinct):  # there are no gaps
            return as_read(exact[0], reading, name), ranks
        axis = _with_gaps(times, units, distinct, exact, uneven)
    axis, periods = as_read(axis, reading, name).admit(times)
    _check_length(axis, int(periods.max()) + 1, times)
    return axis, periods


def _with_gaps(
    rows: pd.Index,
    units: np.ndarray | None,
    times: pd.Index,
    exact: tuple[Grid, np.ndarray] | None,
    uneven: bool,
) -> Axis:
    """The axis of the rows' distinct `times`, which do not fill the `exact` grid."""
    sparse = exact is None or exact[1][-1] >= 2 * len(times)
    if uneven and sparse and not isinstance(times, pd.PeriodIndex):
        return Uneven(times)
    if not uneven and (near := approximate_grid(rows, units, exact)) is not None:
        if len(near.strays):
            raise _stray_times(near)
        return near.grid
    if exact is None:
        raise uneven_times(times)
    if not uneven:
        refuse_doubtful(exact[0], times, exact[1])
    return exact[0]


def _stray_times(near: ApproximateGrid) -> DataError:
    count = len(near.strays)
    more = f", as are {count - 1} more" if count > 1 else ""
    return DataError(
        f"The time {show(near.strays[0])} is off the grid that the others lie on "
        f"({near.grid.describe()}){more}. Correct it or drop its row; or, if a finer grid is "
        "meant, state it with a PeriodIndex or give a row for each of its periods."
    )


def _check_length(axis: Axis, n_periods: int, times: pd.Index) -> None:
    """Refuse a grid too long to hold, and warn of one that a single gap dominates."""
    if n_periods <= 10 * len(times) or isinstance(axis, Uneven):
        return
    places = np.unique(np.append(axis.places(times), 0)).astype(np.int64)
    at = int(np.diff(places).argmax())
    gap = f"between {axis.text(int(places[at]))} and {axis.text(int(places[at + 1]))}"
    if n_periods > MAX_PERIODS:
        raise DataError(
            f"The times span {n_periods:,} periods ({axis.describe()}), and the limit is "
            f"{MAX_PERIODS:,}. The longest gap is {gap}: is one of them mistyped?"
        )
    if len(places) > 10 and places[at + 1] - places[at] > 0.9 * n_periods:
        warn(f"The data have no rows {gap}. Is one of them mistyped?")
