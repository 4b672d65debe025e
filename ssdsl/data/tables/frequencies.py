"""Series of different frequencies, put on the rows of the fastest."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import attrs
import numpy as np
import pandas as pd

from ssdsl.data.calendars.axis import Grid
from ssdsl.data.calendars.dating import FRIDAY, MONTH_END, Dating
from ssdsl.data.calendars.kinds import Days, Instants, Months, Periods
from ssdsl.data.calendars.timeline import find_timeline, name_of, read_times
from ssdsl.data.tables.layout import ColumnRoles, OneSpan, periods_in
from ssdsl.errors import DataError, held_warnings, warn
from ssdsl.limits import MAX_PERIODS

_FEWEST = 3  # dates from which a frequency can be told
_MONTH_START = 4  # the last day on which a month's first business day falls
_SLOWER = 1.5  # the ratio of lengths that parts two frequencies; business days are 7/5 days
_SAY_PERIODS = "To settle it, index the series by periods, such as 2005Q1."


class _Timed(NamedTuple):
    """A series' grid, and the period of each of its values."""

    dating: Dating
    periods: np.ndarray
    length: float  # of a period, in days
    doubt: str  # what the labels leave open, should it matter


def on_fastest_rows(
    columns: object, layout: ColumnRoles, earlier: ColumnRoles
) -> tuple[object, ColumnRoles]:
    """One frame and its spans, for Series of several frequencies. Other data pass unchanged.

    A slower value stands at its last fast period, and spans its own periods unless `layout` or
    else the `earlier` data say otherwise. Rows are added in front as far as the spans reach.
    """
    if not isinstance(columns, Mapping) or not (timed := _times_of(columns)):
        return columns, layout
    shortest = min(x.length for x in timed.values())
    fast = next(name for name, x in timed.items() if x.length < 1.1 * shortest)
    slow = [name for name, x in timed.items() if x.length > _SLOWER * shortest]
    if layout.span is None and earlier.span is None:
        _question_spaced(timed, slow, layout)
    grid = timed[fast].dating.grid
    if not slow and all(_are_alike(x.dating.grid, grid) for x in timed.values()):
        return columns, layout
    spans: dict[str, OneSpan] = {}
    if isinstance(earlier.span, dict):
        spans |= {name: x for name, x in earlier.span.items() if not isinstance(x, str)}
    if (span := layout.span) is not None:
        spans |= span if isinstance(span, dict) else dict.fromkeys(map(str, slow), span)

    frame, used = {}, []
    for name, series in columns.items():
        if timed[name].doubt:
            warn(f"{name!r} {timed[name].doubt}. {_SAY_PERIODS}")
        ends, counts = _places(timed, name, fast, name in slow)
        frame[name] = series.set_axis(ends)
        used.append(ends)
        if name not in slow:
            continue
        if str(name) not in spans and len(set(counts)) > 1:
            spans[str(name)] = f"{name} span"
            frame[f"{name} span"] = pd.Series(counts, ends)
        its_span = spans.setdefault(str(name), int(counts[0]))
        used.append(ends + 1 - (counts if isinstance(its_span, str) else periods_in(its_span)))
    start, stop = int(min(map(np.min, used))), int(max(map(np.max, used))) + 1
    if stop - start > MAX_PERIODS:
        raise DataError(f"On the rows of {fast!r} the data have over {MAX_PERIODS:,} periods.")
    labels = grid.between(start, stop)
    if isinstance(labels, pd.PeriodIndex) and timed[fast].dating.names_parts:
        labels = labels.astype(str)  # as periods, they would state a finer grid
    dating = {str(name): timed[name].dating for name in slow}
    layout = attrs.evolve(layout, span=spans if slow else span, dating=dating)
    return pd.DataFrame(frame).reindex(range(start, stop)).set_axis(labels), layout


def _times_of(columns: Mapping[Hashable, pd.Series]) -> dict[Hashable, _Timed]:
    """The times of each column, if all are Series whose frequency can be told; else nothing."""
    values = list(columns.values())
    if not all(isinstance(x, pd.Series) and len(x) and x.index.nlevels == 1 for x in values):
        return {}
    if all(x.index.equals(values[0].index) for x in values):
        return {}
    timed, last = {}, None
    for name, series in columns.items():
        if last is not None and series.index.equals(columns[last].index):
            timed[name] = timed[last]
        elif (times := _timed(series.index)) is not None:
            timed[name], last = times, name
        else:
            return {}
    return timed


def _timed(labels: pd.Index) -> _Timed | None:
    if labels.hasnans:
        return None
    try:
        reading = read_times(labels)
        with held_warnings():  # of gaps, which reading the whole table repeats
            grid, periods = find_timeline(reading, name_of(labels), uneven=False)
    except DataError:  # reading the table says why
        return None
    assert isinstance(grid, Grid)
    calendar, steps = grid.calendar, np.diff(np.unique(periods))
    is_stated = not reading.order and getattr(labels, "freq", None) is not None
    is_told = is_stated or (isinstance(calendar, Periods) and grid.step == calendar.length)
    if not is_told and len(steps) + 1 < _FEWEST:
        return None
    if isinstance(calendar, Months | Periods):
        dating, doubt = _in_months(grid, is_stated)
    elif not isinstance(calendar, Days | Instants) or not (is_told or np.median(steps) == 1):
        return None
    elif isinstance(calendar, Days) and grid.step == len(calendar.week):
        dating, first = Dating(grid, grid.step - 1), reading.times[0]
        is_clear = is_stated or first.day_of_week >= FRIDAY
        doubt = "" if is_clear else f"is taken to cover the weeks that end on {first.day_name()}s"
    elif isinstance(calendar, Days) and grid.step > 1:
        return None
    else:
        dating, doubt = Dating(grid), ""
    first, tenth = dating.openings(np.array([0, 10]))
    return _Timed(dating, periods, (tenth - first) / 10, doubt)


def _in_months(grid: Grid, is_stated: bool) -> tuple[Dating, str]:
    """The months that a date stands for, or the name of a month, and any doubt about them."""
    day = getattr(grid.calendar, "day_of_month", 0)  # 0 for a name
    place = grid.origin % grid.step  # within the calendar's own quarter, half or year
    is_last, is_early = place == grid.step - 1, 0 < day <= _MONTH_START
    if is_stated or day >= MONTH_END or not place or 12 % grid.step or (is_early and not is_last):
        return Dating.usual(grid), ""
    if not Dating(grid).names_parts:
        return Dating(grid), ""
    dating = Dating(grid, place)
    if is_last and not is_early:
        return dating, ""
    start = np.datetime64(int(dating.openings(np.zeros(1, int))[0]), "D")
    return dating, f"is dated {grid.text(0)} for a period that is taken to begin on {start}"


def _are_alike(grid: Grid, other: Grid) -> bool:
    """Whether two series of one frequency can be lined up by their labels."""
    in_phase = isinstance(grid.calendar, Instants) or (grid.origin - other.origin) % grid.step == 0
    return grid.calendar == other.calendar and in_phase


def _question_spaced(
    timed: dict[Hashable, _Timed], slow: list[Hashable], layout: ColumnRoles
) -> None:
    """Warn of a series that states the others' frequency, but has values as a slower one does."""
    steps = {name: np.diff(np.unique(x.periods)) for name, x in timed.items() if name not in slow}
    if not any((x == 1).any() for x in steps.values()):
        return
    for name, x in steps.items():
        if (
            len(x) >= _FEWEST
            and x.min() == x.max() > 1
            and layout.aggregate_of(str(name)) != "last"
        ):
            warn(
                f"{name!r} has a value in one period of every {x[0]}, and each is taken to cover "
                f"that period alone. Say what it covers with span={{{name!r}: {x[0]}}}, or 1."
            )


def _places(
    timed: dict[Hashable, _Timed], name: Hashable, fast: Hashable, is_slow: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The last fast period in each of a series' own, and the number of them."""
    (dating, periods, *_), fastest = timed[name], timed[fast].dating
    if len(np.unique(periods)) < len(periods):
        raise DataError(f"{name!r} must have one value for each of its periods.")
    if dating == fastest:
        return periods, np.ones_like(periods)
    firsts, ends = fastest.within(dating, periods)
    edges = dating.openings(np.append(periods, periods + 1))
    nests = (fastest.openings(np.append(firsts, ends + 1)) == edges).all()
    is_daily = isinstance(fastest.grid.calendar, Days) and fastest.grid.step == 1
    if not (nests or is_daily) or (ends < firsts).any():  # a month may begin on a Sunday
        raise DataError(
            f"The frequencies do not nest: the periods of {name!r} ({dating.grid.describe()}) are "
            f"not made of whole periods of {fast!r} ({fastest.grid.describe()}). Resample one."
        )
    return ends if is_slow else firsts, ends + 1 - firsts
