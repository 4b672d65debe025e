"""Sorting the user's rows by unit and period, and filling the periods between them."""

import re

import attrs
import numpy as np
import pandas as pd

from ssdsl.data.calendars.axis import Axis, Uneven
from ssdsl.data.needs import Needs
from ssdsl.data.observations import Observations
from ssdsl.data.tables.layout import ColumnRoles
from ssdsl.errors import DataError
from ssdsl.limits import MAX_PERIODS

_AS_TEXT = " If pandas has made one number of 2005.1 and 2005.10, read the file with dtype=str."


class NotLater(DataError):
    """Rows that were to follow the data lie among them."""


@attrs.frozen(eq=False)
class Placed:
    """The period and unit of each of the user's rows."""

    axis: Axis
    periods: np.ndarray
    codes: np.ndarray | None = None
    units: pd.Index | None = None

    def label(self, row: int) -> str:
        """A row in the words of a message."""
        time = self.axis.text(int(self.periods[row]))
        if self.codes is None or self.units is None:
            return f"row {time}" if self.axis.bare else time
        return f"{time} of unit {str(self.units[self.codes[row]])!r}"


def lay_out(
    placed: Placed,
    series: tuple[str, ...],
    needs: Needs,
    layout: ColumnRoles,
    before: Observations | None = None,
) -> Observations:
    """Observations with a row for each of the user's and for each gap, all still empty."""
    n_units = 1 if placed.units is None else len(placed.units)
    codes = np.zeros(len(placed.periods), np.int64) if placed.codes is None else placed.codes
    earlier = np.full((2, n_units), -1)
    if before is not None:
        earlier[:, : len(before.bounds) - 1] = before.extent()
        _require_later(placed, earlier[1, codes])
    n_periods = max(int(placed.periods.max()) + 1, before.n_periods if before else 0)
    if n_periods > MAX_PERIODS:
        raise _too_long(n_periods)
    keys = codes * n_periods + placed.periods
    order = np.argsort(keys, kind="stable") if (keys[1:] < keys[:-1]).any() else None
    periods = placed.periods if order is None else placed.periods[order]
    starts = np.append(0, np.cumsum(np.bincount(codes, minlength=n_units)))
    steps = _steps(periods, starts, earlier[1])
    if not layout.repeated and not steps.all():
        row = int(steps.argmin())
        label = placed.label(row if order is None else order[row])
        raise DataError(
            f"More than one row is at {label}. Drop the copies, or use Data(repeated=True) for "
            "several observations a period, or Data(unit=) for a panel."
            + (_AS_TEXT if re.fullmatch(r"\d{4}\.1", label) else "")
        )
    skipping = needs.own_times and isinstance(placed.axis, Uneven)
    period, ends = _filled(periods, steps.clip(1, 1 if skipping else None))
    given = None if order is None and len(period) == len(periods) else ends - 1
    if order is not None and given is not None:
        given[order] = ends - 1
    return Observations(
        y=np.full((len(period), len(series)), np.nan),
        series=series,
        period=period,
        n_periods=n_periods,
        bounds=np.append(0, ends)[starts],
        axis=placed.axis,
        needs=needs,
        inputs={},
        layout=layout,
        units=placed.units,
        given=given,
        earlier=None if before is None else earlier,
    )


def spread(rows: Observations, values: np.ndarray) -> np.ndarray:
    """A new array with the values of the user's rows in their places, and NaN in the fillers."""
    if rows.given is None:
        return values.copy()
    placed = np.full(len(rows.y), np.nan)
    placed[rows.given] = values
    return placed


def _steps(periods: np.ndarray, starts: np.ndarray, last: np.ndarray) -> np.ndarray:
    """How many periods each sorted row lies after the one before it in its unit."""
    steps = np.diff(periods, prepend=0)
    present = np.diff(starts) > 0
    first_rows, last = starts[:-1][present], last[present]
    steps[first_rows] = np.where(last < 0, 1, periods[first_rows] - last)
    return steps


def _filled(periods: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The periods with fillers, where each row ends a run of `counts`, and the runs' ends."""
    ends = np.cumsum(counts)
    total = int(ends[-1])
    if total == len(periods):
        return periods.astype(np.int64), ends
    if total > max(MAX_PERIODS, 2 * len(periods)):
        raise _too_long(total)
    return np.repeat(periods - ends + 1, counts) + np.arange(total), ends


def _too_long(count: int) -> DataError:
    return DataError(
        f"With their gaps the data span {count:,} periods, and the limit is {MAX_PERIODS:,}. "
        "Is a time mistyped?"
    )


def _require_later(placed: Placed, last: np.ndarray) -> None:
    if (early := placed.periods <= last).any():
        row = int(early.argmax())
        limit = "the first period is" if last[row] < 0 else "the data already run to"
        raise NotLater(
            f"New rows must be later, but one is at {placed.label(row)} and {limit} "
            f"{placed.axis.text(max(int(last[row]), 0))}."
        )
