"""Series of different frequencies, put on the rows of the fastest."""

import contextlib
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import attrs
import numpy as np
import pandas as pd

from ssdsl.data.calendars.axis import Axis, Grid
from ssdsl.data.calendars.dating import FRIDAY, Dating, in_months, local_days
from ssdsl.data.calendars.kinds import Days, Instants, Months, Offsets, Periods
from ssdsl.data.calendars.timeline import find_timeline, name_of, read_times
from ssdsl.data.tables.layout import ColumnRoles, OneSpan, periods_in
from ssdsl.errors import DataError, held_warnings, warn
from ssdsl.limits import MAX_PERIODS

_FEWEST = 3  # dates from which a frequency can be told
_ALIKE = 1.15  # the ratio by which periods of one frequency differ in length, as months do
_SLOWER = 1.5  # the ratio that parts two frequencies; business days last 7/5 days on average
_DATES = pd.DatetimeIndex | pd.PeriodIndex
_SAY_PERIODS = "To settle it, index the series by periods, such as 2005Q1."


class _Timed(NamedTuple):
    """A series' grid, and the period of each of its values."""

    dating: Dating
    periods: np.ndarray
    doubt: str  # what the labels leave open, should it matter


def on_fastest_rows(
    columns: object, layout: ColumnRoles, earlier: ColumnRoles, axis: Axis | None
) -> tuple[object, ColumnRoles]:
    """One frame and its spans, for Series of several frequencies. Other data pass unchanged.

    A slower value stands at its last fast period, and spans its own periods unless `layout` or
    else the `earlier` data say otherwise. Rows are added in front as far as the spans reach.
    A Series too short to show its frequency has that of the earlier data, whose `axis` this is.
    """
    if not isinstance(columns, Mapping) or not _differ_in_times(list(columns.values())):
        return columns, layout
    timed = _times_of(columns, earlier.dating, axis)
    shortest = min((x.dating.length for x in timed.values()), default=0)
    slow = [name for name, x in timed.items() if x.dating.length > _SLOWER * shortest]
    if layout.span is None and earlier.span is None:
        with contextlib.suppress(DataError):  # periods outside the range of dates
            _warn_of_spaced({name: x for name, x in columns.items() if name not in slow}, layout)
    if not timed:
        return columns, layout
    fast = next(name for name, x in timed.items() if x.dating.length < _ALIKE * shortest)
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


def with_short_series(columns: object) -> dict[Hashable, pd.Series] | None:
    """A copy of Series that differ in their times, if one may be too short to show a frequency."""
    if not isinstance(columns, Mapping) or not _differ_in_times(list(columns.values())):
        return None
    is_short = min(map(len, columns.values())) < _FEWEST
    return {name: series.copy() for name, series in columns.items()} if is_short else None


def _differ_in_times(columns: list[pd.Series]) -> bool:
    """Whether all the columns are Series, and not all on one index."""
    if not all(isinstance(x, pd.Series) and len(x) and x.index.nlevels == 1 for x in columns):
        return False
    return not all(x.index.equals(columns[0].index) for x in columns)


def _times_of(
    columns: Mapping[Hashable, pd.Series], slower: Mapping[str, Dating], axis: Axis | None
) -> dict[Hashable, _Timed]:
    """The times of each Series, if the frequency of all can be told; else nothing."""
    timed: dict[Hashable, _Timed] = {}
    labels, own = pd.Index([]), None
    for name, series in columns.items():
        times = None
        if slower and isinstance(axis, Grid) and len(series) < _FEWEST:
            times = _as_dated(series.index, slower.get(str(name), Dating.usual(axis)))
        if times is None and not series.index.equals(labels):
            try:
                labels, own = series.index, _timed(series.index)
            except DataError:  # reading the table says why
                return {}
        if (times := times or own) is None:
            return {}
        timed[name] = times
    return timed


def _as_dated(labels: pd.Index, dating: Dating) -> _Timed | None:
    """Labels on a known grid, if all lie on it."""
    with contextlib.suppress(DataError):
        if not np.isnan(places := dating.grid.places(read_times(labels).times)).any():
            return _Timed(dating, places.astype(int), "")
    return None


def _timed(labels: pd.Index) -> _Timed | None:
    if labels.hasnans:
        return None
    reading = read_times(labels)
    with held_warnings():  # of gaps, which reading the whole table repeats
        grid, periods = find_timeline(reading, name_of(labels), uneven=False)
    assert isinstance(grid, Grid)
    if isinstance(grid.calendar, Offsets) and getattr(labels, "freq", None):  # custom month ends
        return _timed(pd.DatetimeIndex(labels, freq=None))
    calendar, steps = grid.calendar, np.diff(np.unique(periods))
    is_stated = not reading.order and getattr(labels, "freq", None) is not None
    is_told = is_stated or (isinstance(calendar, Periods) and grid.step == calendar.length)
    if not is_told and len(steps) + 1 < _FEWEST:
        return None
    if isinstance(calendar, Months | Periods):
        dating, doubt = (Dating.usual(grid), "") if is_stated else in_months(grid)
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
    return _Timed(dating, periods, doubt)


def _are_alike(grid: Grid, other: Grid) -> bool:
    """Whether two series of one frequency can be lined up by their labels."""
    in_phase = isinstance(grid.calendar, Instants) or (grid.origin - other.origin) % grid.step == 0
    return grid.calendar == other.calendar and in_phase


def _warn_of_spaced(columns: Mapping[Hashable, pd.Series], layout: ColumnRoles) -> None:
    """Warn of a series that is spaced as a slower one would be, but is not known to be one."""
    dated = {name: x.index for name, x in columns.items() if isinstance(x.index, _DATES)}
    gaps = {name: np.diff(np.unique(local_days(x.dropna()))) for name, x in dated.items()}
    shortest = min((np.median(days) for days in gaps.values() if len(days)), default=0)
    for name, days in gaps.items():
        is_spaced = len(days) and _SLOWER * shortest < days.min() > days.max() / _ALIKE
        if is_spaced and layout.aggregate_of(str(name)) != "last":
            warn(
                f"{name!r} has a value only every {days[0]:.3g} days, but each is taken to cover "
                "one period of the other series. Say how many it covers with span=."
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
