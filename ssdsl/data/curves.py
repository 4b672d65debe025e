"""Known functions of time, such as a seasonal pattern that was estimated beforehand."""

import attrs
import numpy as np

from ssdsl.data.calendars.axis import Axis, Grid
from ssdsl.data.calendars.kinds import Instants
from ssdsl.errors import DataError


def changes_clocks(axis: Axis) -> bool:
    """Whether the periods are of a fixed length in a time zone, whose clocks may change."""
    if not isinstance(axis, Grid) or not isinstance(axis.calendar, Instants):
        return False
    return axis.calendar.zone is not None and not axis.calendar.local


def clock_positions(axis: Axis, periods: np.ndarray) -> np.ndarray:
    """Where periods lie by the local clock, in steps from the zero of their calendar. So a time
    has the same position wherever the data begin."""
    if not isinstance(axis, Grid):
        raise DataError("A seasonal pattern needs a regular grid, but the times are uneven.")
    if changes_clocks(axis):
        return axis.labels(periods).tz_localize(None).asi8 // axis.step
    return axis.origin // axis.step + periods


@attrs.frozen(eq=False)
class Curve:
    """Straight lines through some `heights` at clock positions. Beyond those `knots` the curve
    repeats if it has a `period`, and is flat if not."""

    knots: np.ndarray
    heights: np.ndarray
    period: float | None = None

    def at(self, positions: np.ndarray) -> np.ndarray:
        return np.interp(positions, self.knots, self.heights, period=self.period)

    def values(self, axis: Axis, periods: np.ndarray) -> np.ndarray:
        return self.at(clock_positions(axis, periods))
