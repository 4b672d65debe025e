"""Known functions of time, such as a seasonal pattern that was estimated beforehand."""

import attrs
import numpy as np

from ssdsl.data.calendars.axis import Axis, Grid
from ssdsl.data.calendars.kinds import Days, Instants
from ssdsl.data.calendars.seasons import YEAR
from ssdsl.errors import DataError

_DAYS_BEFORE = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30])  # each month


def leaves_the_clock(axis: Axis) -> bool:
    """Whether a count of periods loses step with the day or the week: where clocks change, or the
    grid leaves out holidays."""
    calendar = axis.calendar if isinstance(axis, Grid) else None
    if isinstance(calendar, Instants):
        return calendar.zone is not None and not calendar.local
    return isinstance(calendar, Days) and bool(calendar.holidays)


def clock_positions(axis: Axis, periods: np.ndarray) -> np.ndarray:
    """Where periods lie by the local clock, in steps from the zero of their calendar, holidays
    included. So a time has the same position wherever the data begin."""
    if not isinstance(axis, Grid):
        raise DataError("A seasonal pattern needs a regular grid, but the times are uneven.")
    if not leaves_the_clock(axis):
        return axis.origin // axis.step + periods
    labels = axis.labels(periods)
    if isinstance(axis.calendar, Days):
        return attrs.evolve(axis.calendar, holidays=()).ticks(labels)[0] // axis.step
    return labels.tz_localize(None).asi8 // axis.step


def by_date(positions: np.ndarray, period: float | None) -> np.ndarray:
    """Positions for a cycle of this period. In a year of days they are moved by under a day, so
    that a date has the same place in every year. 29 February shares that of the 28th."""
    if period != YEAR:
        return positions
    days = positions.astype("M8[D]")
    years, months = days.astype("M8[Y]"), days.astype("M8[M]")
    into_year = _DAYS_BEFORE[months.astype(int) % 12] + (days - months).astype(int)
    into_year -= (months.astype(int) % 12 == 1) & (into_year == _DAYS_BEFORE[2])
    return YEAR * (years.astype(int) + into_year / int(YEAR))


@attrs.frozen(eq=False)
class Curve:
    """Straight lines through some `heights` at clock positions. Beyond those `knots` the curve
    repeats if it has a `period`, and is flat if not."""

    knots: np.ndarray
    heights: np.ndarray
    period: float | None = None

    def at(self, positions: np.ndarray) -> np.ndarray:
        positions = by_date(positions, self.period)
        return np.interp(positions, self.knots, self.heights, period=self.period)

    def values(self, axis: Axis, periods: np.ndarray) -> np.ndarray:
        return self.at(clock_positions(axis, periods))
