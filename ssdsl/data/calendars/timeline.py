"""From time labels to an axis and period numbers."""

import attrs
import numpy as np
import pandas as pd

from ssdsl.data.calendars.axis import Axis, Grid, Uneven, show
from ssdsl.data.calendars.choice import read_times
from ssdsl.data.calendars.frequency import coarsest_grid, refuse_doubtful, stated_grid, uneven_times
from ssdsl.data.calendars.kinds import Integers
from ssdsl.data.calendars.tolerance import Loose, loose_grid
from ssdsl.data.parsing.packed import SMALLEST_DATE
from ssdsl.data.parsing.reading import Reading
from ssdsl.errors import DataError, warn
from ssdsl.limits import MAX_PERIODS

# The axis, and the period of each row: None where the rows are the periods, in order.
Timeline = tuple[Axis, np.ndarray | None]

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
        grid = _KNOWN_GRIDS[entry] = _find_gapless(index, ticks)
        return grid


def _find_gapless(index: pd.Index, ticks: np.ndarray) -> Grid | None:
    if not len(ticks) or not index.is_monotonic_increasing or (ticks[1:] == ticks[:-1]).any():
        return None
    if (grid := stated_grid(index)) is not None:
        gapless = grid.places(index[-1:])[0] == len(index) - 1
        return attrs.evolve(grid, name=name_of(index)) if gapless else None
    reading = read_times(index)
    found = coarsest_grid(reading.times)  # None if packed dates turn out not to be in order
    if found is None or found[1][-1] != len(index) - 1:
        return None
    return attrs.evolve(found[0], name=name_of(index), **reading.conventions)


def name_of(index: pd.Index) -> str | None:
    """An index's name as text."""
    return None if index.name is None else str(index.name)


def find_timeline(
    reading: Reading, name: str | None, uneven: bool, units: np.ndarray | None = None
) -> tuple[Axis, np.ndarray]:
    """The axis of the rows' times. It is uneven only if that is allowed and no grid suits."""
    times = reading.times
    # Text such as 2020-01 becomes periods, but does not state that the data are monthly.
    axis: Axis | None = None if reading.order else stated_grid(times)
    if axis is None:
        ticks = times.to_numpy() if times.dtype.kind in "if" else times.asi8
        ordered = bool((ticks[1:] > ticks[:-1]).all())
        distinct = times if ordered else times.unique().sort_values()
        exact = coarsest_grid(distinct)
        if exact is None or exact[1][-1] >= len(distinct):
            axis = _with_gaps(times, units, distinct, exact, uneven)
        elif ordered:
            return attrs.evolve(exact[0], name=name, **reading.conventions), exact[1]
        else:
            axis = exact[0]
    axis, periods = attrs.evolve(axis, name=name, **reading.conventions).admit(times)
    check_length(axis, int(periods.max()) + 1, times)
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
    if not uneven and (loose := loose_grid(rows, units, exact)) is not None:
        if len(loose.strays):
            raise _stray_times(loose)
        return loose.grid
    if exact is None:
        raise uneven_times(times)
    if not uneven:
        refuse_doubtful(exact[0], times, exact[1])
    return exact[0]


def _stray_times(loose: Loose) -> DataError:
    count = len(loose.strays)
    more = f", as are {count - 1} more" if count > 1 else ""
    return DataError(
        f"The time {show(loose.strays[0])} is off the grid that the others lie on "
        f"({loose.grid.describe()}){more}. Correct it or drop its row; or, if a finer grid is "
        "meant, state it with a PeriodIndex or give a row for each of its periods."
    )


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
        warn(f"The data have no rows {gap}. Is one of them mistyped?")
