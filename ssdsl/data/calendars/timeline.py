"""From time labels to an axis and period numbers."""

import warnings

import attrs
import numpy as np
import pandas as pd

from ssdsl.data.calendars.axis import Axis, Grid, Uneven, show
from ssdsl.data.calendars.frequency import coarsest_grid, refuse_doubtful, stated_grid, uneven_times
from ssdsl.data.calendars.kinds import Integers
from ssdsl.data.parsing.times import readings
from ssdsl.errors import DataError
from ssdsl.limits import MAX_PERIODS

# The axis, and the period of each row: None where the rows are the periods, in order.
Timeline = tuple[Axis, np.ndarray | None]

# Many series share one index, and finding its grid costs as much as a fit.
_KNOWN_GRIDS: dict[tuple[object, ...], Grid | None] = {}
_MOST_KNOWN, _LONGEST_KNOWN = 32, 20_000


def gapless_grid(index: pd.Index) -> Grid | None:
    """The grid of an index that plainly has one row for each period, in order."""
    if type(index) is pd.RangeIndex:
        if index.step < 0 or abs(index.start) + abs(index.stop) >= 2**62:
            return None
        return Grid(Integers(), index.start, index.step, _name(index))
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        ticks, freq = index.asi8, index.freq
    elif index.dtype == np.int64:
        ticks, freq = index.to_numpy(), None
    else:
        return None
    if len(ticks) > _LONGEST_KNOWN:
        return _find_gapless(index, ticks)
    key = (type(index), repr(getattr(index, "tz", None)), getattr(index, "unit", None))
    entry = (*key, freq, _name(index), ticks.tobytes())
    try:
        return _KNOWN_GRIDS[entry]
    except KeyError:
        if len(_KNOWN_GRIDS) >= _MOST_KNOWN:
            _KNOWN_GRIDS.clear()
        grid = _KNOWN_GRIDS[entry] = _find_gapless(index, ticks)
        return grid


def _find_gapless(index: pd.Index, ticks: np.ndarray) -> Grid | None:
    if not len(ticks) or not index.is_monotonic_increasing or (ticks[1:] == ticks[:-1]).any():
        return None
    grid = stated_grid(index)
    if grid is None and (found := coarsest_grid(readings(index)[None], exact=True)):
        grid = found[0]
    if grid is None or grid.places(index[-1:])[0] != len(index) - 1:
        return None
    return attrs.evolve(grid, name=_name(index))


def _name(index: pd.Index) -> str | None:
    return None if index.name is None else str(index.name)


def find_timeline(labels: pd.Index, uneven: bool) -> tuple[Axis, np.ndarray]:
    """The axis of complete time labels. It is uneven only if that is allowed and no grid suits."""
    day_first, times = _settle(readings(labels), labels)
    # Text such as 2020-01 becomes periods, but does not state that the data are monthly.
    spelled = labels.dtype.kind == "O" and isinstance(labels[0], str)
    axis: Axis | None = None if spelled else stated_grid(times)
    if axis is None:
        axis = _infer(times.unique().sort_values(), uneven)
    axis, periods = attrs.evolve(axis, name=_name(labels), day_first=day_first).admit(times)
    check_length(axis, int(periods.max()) + 1, times)
    return axis, periods


def _infer(times: pd.Index, uneven: bool) -> Axis:
    found = coarsest_grid(times, exact=uneven)
    sparse = found is None or found[1][-1] >= 2 * len(times)
    if uneven and sparse and not isinstance(times, pd.PeriodIndex):
        return Uneven(times)
    if found is None:
        raise uneven_times(times)
    grid, periods = found
    if periods[-1] >= len(times) and not uneven:
        refuse_doubtful(grid, times, periods)
    return grid


def check_length(axis: Axis, n_periods: int, times: pd.Index) -> None:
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
        warnings.warn(f"The data have no rows {gap}. Is one of them mistyped?", stacklevel=2)


def times_on(axis: Axis, labels: pd.Index) -> pd.Index:
    """Further labels, read in the way that suits an axis already known."""
    found = readings(labels)
    if len(found) > 1:
        fitting = {k: times for k, times in found.items() if not np.isnan(axis.places(times)).any()}
        found = fitting or found
    if len(found) > 1 and axis.day_first is not None:
        return found[axis.day_first]
    return _settle(found, labels)[1]


def _settle(found: dict[bool | None, pd.Index], labels: pd.Index) -> tuple[bool | None, pd.Index]:
    """Choose between day first and month first by the periods that each leaves absent."""
    if len(found) == 1:
        return next(iter(found.items()))
    absent = {order: _absent_periods(times) for order, times in found.items()}
    better, worse = sorted(absent, key=absent.__getitem__)
    distinct = labels.nunique()
    if absent[better] <= distinct and absent[worse] >= 5 * absent[better] + max(distinct, 10):
        return better, found[better]
    row = int((found[True] != found[False]).argmax())
    raise DataError(
        f"The date {labels[row]!r} is ambiguous: {show(found[True][row])} if the day comes first, "
        f"{show(found[False][row])} if the month does, and the other dates do not settle it. "
        "Convert them with pandas.to_datetime(format=)."
    )


def _absent_periods(times: pd.Index) -> float:
    distinct = times.unique().sort_values()
    found = coarsest_grid(distinct, exact=False)
    return np.inf if found is None else float(found[1][-1] + 1 - len(distinct))
