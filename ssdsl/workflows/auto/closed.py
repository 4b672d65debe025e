"""Times of day, weekdays and months at which a business is closed, as its gaps or zeros show."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ssdsl.data import Observations
from ssdsl.data.calendars.axis import Axis
from ssdsl.data.calendars.seasons import suggested_periods
from ssdsl.data.curves import clock_positions

_FEWEST_CYCLES = 3
_NEARLY_ALL = 0.9  # of a weekday's values, so that a shop may open on a few Sundays
_MONTHS = 12
_DATED = (pd.DatetimeIndex, pd.PeriodIndex)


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
        is_whole = (occasions[~is_usual] >= _FEWEST_CYCLES).all()
        is_usual &= occasions + is_whole >= _FEWEST_CYCLES
        found |= is_usual[asked] & ((since[asked] < 2) | (periods <= last_flagged[asked]))
    return found


def _calendars(axis: Axis, periods: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For the day, the week and the year: the cycle of each period, and its slot in that."""
    seasons = suggested_periods(axis)
    for season in (x for x in seasons[:2] if x == int(x)):
        yield np.divmod(clock_positions(axis, periods), int(season))
    if max(seasons, default=0) > _MONTHS and isinstance(times := axis.labels(periods), _DATED):
        yield times.year.to_numpy(), times.month.to_numpy()
