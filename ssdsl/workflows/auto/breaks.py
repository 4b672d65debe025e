"""Jumps and closing times, which say nothing of the future, and would hide a season or make one.

A jump is a change far larger than is usual, with no like change a season earlier or later. If the
series comes back, the values between are left out. If it does not, the jump is a level shift.
Gaps or zeros show the times of day, weekdays and months at which a business is closed.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import attrs
import numpy as np
import pandas as pd

from ssdsl import linalg
from ssdsl.data import Observations
from ssdsl.data.calendars.axis import Axis
from ssdsl.data.timed import Curve, clock_positions, suggested_periods

_FAR = 6.0  # times the upper quartile of the absolute changes: 7 standard deviations of normal ones
_FEWEST = 8  # values from which to judge the changes
_FEWEST_CYCLES = 4  # from which to judge those of each slot of a season
_NEARBY = 12  # changes on each side, whose median a jump must also exceed that many times
_RARE = 0.1  # any larger share of jumps is part of the pattern
_INTERMITTENT = 0.2  # the share of zeros in a series of occasional events
_STOPPED = 3  # times the longest earlier run of zeros
_LIKE = 1 / 3  # of a jump's size: a change as large is like it, and a gap as small is closed
_SHORTEST_RUN = 3  # values that may be left out in a row, or else a cycle's,
_LONGEST_RUN = 0.25  # but at most this share of the data
_CLOSURES = 2  # more runs of zeros are part of the pattern
_DRIFTING = 26  # a recurring jump may move by this fraction of its period: two weeks in a year
_AROUND = 5  # periods on each side from which the size of a shift is judged
_ROUNDING = 1e-12
_FEWEST_CLOSINGS = 3  # cycles that show a closing time
_NEARLY_ALL = 0.9  # of a weekday's values, so that a shop may open on a few Sundays
_MONTHS = 12
_DATED = (pd.DatetimeIndex, pd.PeriodIndex)


class Breaks(NamedTuple):
    data: Observations  # with gaps for the values left out
    shifts: tuple[int, ...] = ()  # the first row of each new level


def is_intermittent(y: np.ndarray) -> bool:
    """Whether many values are zero since the first that is not, and none is negative."""
    y = y[~np.isnan(y)]
    y = y[np.argmax(y != 0) :]
    return bool(y.min() == 0 and np.count_nonzero(y == 0) > _INTERMITTENT * len(y))


def has_stopped(y: np.ndarray, season: int) -> bool:
    """Whether the series ends in zeros: a whole season of them, and far more than ever before."""
    y = y[~np.isnan(y)]
    if y[-1] != 0 or not y.any():
        return False
    *earlier, last = np.diff(np.flatnonzero(y), append=len(y)) - 1
    return last >= max(season, _FEWEST, _STOPPED * max(earlier, default=last))


def closing_zeros(data: Observations) -> np.ndarray:
    """Which rows are the zeros of regular closing times. There are none unless the other times
    have nearly all the business, and have it steadily, since rare events leave any time empty."""
    y, none = data.y[:, 0], np.zeros(len(data.y), bool)
    if not (y == 0).any() or (y < 0).any():
        return none
    is_closed, has_business = usually_zero(data, data.period), y > 0
    if not is_closed.any() or is_closed[has_business].mean() > _RARE:
        return none
    return none if is_intermittent(y[~is_closed]) else is_closed & (y == 0)


def breaks_in(data: Observations, periods: Sequence[float]) -> Breaks:
    if (zeros := closing_zeros(data)).any():
        data = with_gaps(data, zeros)
    seen = np.flatnonzero(~np.isnan(data.y[:, 0]))
    y = data.y[seen, 0]
    if (closed := _long_closures(y, periods)).any():
        return breaks_in(with_gaps(data, seen[closed]), periods)
    if len(y) < _FEWEST or is_intermittent(y):
        return Breaks(data)
    changes = _unexplained_changes(data, seen, periods)
    limit = _FAR * _usual(changes)
    large = np.flatnonzero(np.abs(changes) > limit * np.sqrt(np.diff(seen)))
    for value in {y.min(), y.max()} & {*y[large], *y[large + 1]} if limit else ():
        if _is_code(value, y):
            return breaks_in(with_gaps(data, seen[y == value]), periods)
    if not 0 < len(large) <= max(_RARE * len(y), 2):
        return Breaks(data)
    by_row = np.zeros(len(data.y))
    by_row[seen[1:]] = changes
    alone = (at for at in large.tolist() if _stands_alone(changes, at))
    jumps = [at for at in alone if not _recurs(by_row, seen[at + 1], periods)]
    is_seasonal = any(2 * period <= len(data.y) for period in periods)
    left_out, shifts = _sorted_out(changes, jumps, periods, is_seasonal)
    return Breaks(with_gaps(data, seen[left_out]), tuple(seen[shifts].tolist()))


def with_gaps(data: Observations, rows: np.ndarray) -> Observations:
    """The data with the values of these rows left out."""
    y = data.y.copy()
    y[rows] = np.nan
    return attrs.evolve(data, y=y)


def _long_closures(y: np.ndarray, periods: Sequence[float]) -> np.ndarray:
    """Which values are the only zeros of a steady business: one or two long runs that have ended,
    are not a season apart, and are too many for a jump and its return."""
    business, none = np.flatnonzero(y), np.zeros(len(y), bool)
    lengths = np.diff(business) - 1
    starts, lengths = business[:-1][lengths > 0], lengths[lengths > 0]
    if not 0 < len(starts) <= _CLOSURES or len(business) < _FEWEST or (y < 0).any() or not y[-1]:
        return none
    recurs = any(abs(np.ptp(starts) - period) < lengths.min() / 2 for period in periods)
    if lengths.min() <= _SHORTEST_RUN or (len(starts) > 1 and recurs):
        return none
    is_long = lengths.max() > _longest_run(len(y), periods) or is_intermittent(y)
    return (y == 0) & (np.arange(len(y)) > business[0]) if is_long else none


def _longest_run(count: int, periods: Sequence[float]) -> int:
    return int(min(max([*periods, _SHORTEST_RUN]), _LONGEST_RUN * count))


def _is_code(value: float, y: np.ndarray) -> bool:
    """Whether a value is repeated exactly where no measurement could lie, as −999 and 9999 are."""
    others = y[y != value]
    is_outside = value < 0 <= others.min() or value > _FAR * np.abs(others).max()
    return bool(is_outside and ((y[1:] == value) & (y[:-1] == value)).any())


def _usual(changes: np.ndarray) -> float:
    return float(np.sort(np.abs(changes))[3 * (len(changes) - 1) // 4])


def _unexplained_changes(
    data: Observations, seen: np.ndarray, periods: Sequence[float]
) -> np.ndarray:
    """The changes less their regressors' and those usual for their season. They are those of the
    logarithms where that makes them more alike at high and low values."""
    y, X = data.y[seen, 0], np.diff(regressors_of(data)[seen], axis=0)
    whole = (int(x) for x in periods if x == int(x) and _FEWEST_CYCLES * x <= len(y))
    slots = clock_positions(data.axis, data.period) % max(whole, default=1)

    def unexplained(values: np.ndarray) -> np.ndarray:
        changes = np.diff(values)
        if X.size:
            changes -= X @ linalg.least_squares(X, changes - _seasonal(changes, seen, slots))
        changes -= _seasonal(changes, seen, slots)
        return changes * (np.abs(changes) > _ROUNDING * np.abs(values).max())

    if y.min() <= 0:
        return unexplained(y)
    order, scales = np.argsort(y[1:] + y[:-1]), (unexplained(y), unexplained(np.log(y)))
    (low, high), (log_low, log_high) = (map(_usual, np.array_split(x[order], 2)) for x in scales)
    return scales[int(high * log_high > low * log_low)]


def _seasonal(changes: np.ndarray, seen: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """The median change into each row's slot, summed over any gap before the row. A gap that
    recurs, as a night does, has its own median."""
    size, ends, is_next = slots.max() + 1, slots[seen[1:]], np.diff(seen) == 1
    usual = np.diff(_medians(changes[is_next], ends[is_next], size)[slots].cumsum()[seen])
    if not is_next.all():
        rest, ends = (changes - usual)[~is_next], ends[~is_next]
        recurs = np.bincount(ends, minlength=size) >= _FEWEST_CYCLES
        usual[~is_next] += (_medians(rest, ends, size) * recurs)[ends]
    return usual


def _medians(values: np.ndarray, groups: np.ndarray, size: int) -> np.ndarray:
    """The median of each group, or 0 for an empty one."""
    ordered = np.append(values[np.lexsort([values, groups])], 0)
    counts = np.bincount(groups, minlength=size)
    firsts = counts.cumsum() - counts
    return (ordered[firsts + (counts - 1) // 2] + ordered[firsts + counts // 2]) / 2 * (counts > 0)


def regressors_of(data: Observations) -> np.ndarray:
    """The inputs (rows, inputs), from the data and from the calendar."""
    columns = [data.input(name) for name in (*data.inputs, *data.needs.timed)]
    return np.array(columns).reshape(len(columns), len(data.y)).T


def _stands_alone(changes: np.ndarray, at: int) -> bool:
    """Whether a change is also far above those around it, as the changes within a wave are not."""
    nearby = np.abs(changes[max(at - _NEARBY, 0) : at + _NEARBY + 1])
    return bool(abs(changes[at]) > _FAR * np.median(nearby))


def _recurs(changes: np.ndarray, row: int, periods: Sequence[float]) -> bool:
    """Whether there is a like change about one season earlier or later."""
    for period in periods:
        for centre in (row - period, row + period):
            first, last = round(centre - period / _DRIFTING), round(centre + period / _DRIFTING)
            if (changes[max(first, 0) : max(last + 1, 0)] / changes[row] > _LIKE).any():
                return True
    return False


def _sorted_out(
    changes: np.ndarray, jumps: Sequence[int], periods: Sequence[float], is_seasonal: bool
) -> tuple[list[int], list[int]]:
    """The values to leave out, and those that begin a new level. Without a season, a model's own
    level follows a shift."""
    path, left_out, shifts = np.append(0, changes.cumsum()), list[int](), list[int]()
    longest = _longest_run(len(path), periods)
    for before in jumps:
        first = before + 1
        if left_out and before <= left_out[-1]:
            continue
        away = (path[first : first + longest + 1] - path[before]) / changes[before]
        if (back := away < _LIKE).any():
            left_out += range(first, first + int(back.argmax()))
        elif before == 0:
            left_out.append(0)
        elif is_seasonal:
            shifts.append(first)
    return left_out, shifts


def shift_curve(y: np.ndarray, rows: Sequence[int], positions: np.ndarray, lag: int) -> Curve:
    """The level of each period against the last. A shift's size is that of the step in the changes
    over `lag` periods, which have no season. A jump in the last value is as likely to be an outlier
    as to last, so after it the curve goes halfway back."""
    is_in_doubt = ends_in_jump(y, rows)
    y, reach, sizes = y.copy(), min(lag, _AROUND), []
    for row, end in zip(rows, [*rows[1:], len(y)], strict=True):
        changes = np.append(np.full(lag, np.nan), y[lag:] - y[:-lag])
        sides = changes[max(row - reach, 0) : row], changes[row : min(row + reach, end)]
        before, after = (side[~np.isnan(side)] for side in sides)
        if len(before) and len(after):
            sizes.append(np.median(after) - np.median(before))
        else:
            sizes.append(y[row:][~np.isnan(y[row:])][0] - y[:row][~np.isnan(y[:row])][-1])
        y[row:] -= sizes[-1]
    levels = np.cumsum([0, *sizes]) - np.sum(sizes)
    knots = positions[list(rows), None] + [-0.5, 0]
    heights = np.column_stack([levels[:-1], levels[1:]])
    if is_in_doubt:
        return Curve(np.append(knots, knots[-1, -1] + 0.5), np.append(heights, -sizes[-1] / 2))
    return Curve(knots.ravel(), heights.ravel())


def ends_in_jump(y: np.ndarray, shifts: Sequence[int]) -> bool:
    """Whether the last value begins a new level, and the one before it does not."""
    seen = np.flatnonzero(~np.isnan(y))
    return bool(shifts) and shifts[-1] == seen[-1] and seen[-2] not in shifts


def never_observed(data: Observations, periods: np.ndarray) -> np.ndarray:
    """Which periods lie at a time of day, weekday or month that is a gap in every cycle."""
    is_gap = np.isnan(data.y[:, 0])
    first, last = np.flatnonzero(~is_gap)[[0, -1]]
    rows = np.arange(first, last + 1)
    return _where_usual(is_gap[rows], 1, data.axis, data.period[rows], periods)


def usually_zero(data: Observations, periods: np.ndarray) -> np.ndarray:
    """Which periods lie at a time of day, weekday or month that has nearly always been zero since
    the first positive value."""
    y = data.y[:, 0]
    rows = np.flatnonzero(~np.isnan(y) & np.logical_or.accumulate(y > 0))
    return _where_usual(y[rows] == 0, _NEARLY_ALL, data.axis, data.period[rows], periods)


def _where_usual(
    flags: np.ndarray, share: float, axis: Axis, past: np.ndarray, periods: np.ndarray
) -> np.ndarray:
    """Which `periods` have a slot in some cycle where this share of the `past` periods is flagged.
    Two exceptions in a row at the end put a stop to that, for the periods after them."""
    found, n = np.zeros(len(periods), bool), len(past)
    if not flags.any():
        return found
    for cycles, slots in _calendars(axis, np.append(past, periods)):
        size, own, asked = slots.max() + 1, slots[:n], slots[n:]
        last_flagged = np.full(size, -1)
        np.maximum.at(last_flagged, own[flags], past[flags])
        counts, flagged, since = (
            np.bincount(own, x, minlength=size) for x in (None, flags, past > last_flagged[own])
        )
        occasions = np.bincount(np.unique(cycles[:n] * size + own) % size, minlength=size)
        is_usual = flagged >= share * counts
        # Whole cycles that begin or end while the business is closed show one closing fewer.
        is_whole = (occasions[~is_usual] >= _FEWEST_CLOSINGS).all()
        is_usual &= occasions + is_whole >= _FEWEST_CLOSINGS
        found |= is_usual[asked] & ((since[asked] < 2) | (periods <= last_flagged[asked]))
    return found


def _calendars(axis: Axis, periods: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For the day, the week and the year: the cycle of each period, and its slot in that."""
    seasons = suggested_periods(axis)
    for season in (x for x in seasons[:2] if x == int(x)):
        yield np.divmod(clock_positions(axis, periods), int(season))
    if max(seasons, default=0) > _MONTHS and isinstance(times := axis.labels(periods), _DATED):
        yield times.year.to_numpy(), times.month.to_numpy()
