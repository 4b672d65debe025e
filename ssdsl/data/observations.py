"""The validated arrays that a model gets from its data."""

from typing import Any

import attrs
import numpy as np
import pandas as pd

from ssdsl.data.calendars.axis import Axis, Uneven
from ssdsl.data.calendars.choice import read_times, times_on
from ssdsl.data.calendars.kinds import as_dates
from ssdsl.data.keyed import NOTHING_STORED, Store
from ssdsl.data.needs import Needs
from ssdsl.data.tables.layout import NO_ROLES, ColumnRoles
from ssdsl.errors import DataError


@attrs.define(eq=False, repr=False)
class Observations:
    """Targets and inputs, in rows sorted by unit and period.

    A unit has a row in every period from its first to its last; those that the user did not
    give are fillers, with no target. The exception is an uneven axis under `Needs.own_times`.
    """

    y: np.ndarray  # (rows, series)
    series: tuple[str, ...]
    period: np.ndarray
    n_periods: int
    bounds: np.ndarray  # the rows of unit k are bounds[k]:bounds[k + 1]
    axis: Axis
    needs: Needs
    inputs: dict[str, np.ndarray]
    layout: ColumnRoles = NO_ROLES
    units: pd.Index | None = None
    span: np.ndarray | None = None
    given: np.ndarray | None = None  # None where the rows are the user's, in the user's order
    given_labels: pd.Index | None = None  # kept for repeated data
    earlier: np.ndarray | None = None  # each unit's first and last period before these rows, or -1
    store: Store = NOTHING_STORED

    @property
    def repeated(self) -> bool:
        """Whether a period may have several rows of one unit."""
        return self.layout.repeated

    @property
    def aggregate(self) -> str:
        """Whether an observation is the "sum" or the "mean" over its span."""
        return self.layout.aggregate

    @property
    def given_rows(self) -> np.ndarray:
        """The row number of each row that the user gave, in the user's order."""
        return np.arange(len(self.y)) if self.given is None else self.given

    def weight(self, series: int, lag: int, spans: np.ndarray) -> np.ndarray:
        """That of the period this far back, in a series' observations with these spans."""
        stated = self.layout.span_of(self.series[series])
        if isinstance(stated, tuple):
            weights = np.where(spans > 1, stated[-1 - lag], 1.0)
        else:
            weights = 1 / np.maximum(spans, 1) if self.aggregate == "mean" else np.ones(len(spans))
        return np.where(spans > lag, weights, 0)

    def aggregated(self, values: np.ndarray) -> np.ndarray:
        """Values by row and series, summed over each cell's span; NaN where it has none."""
        if self.span is None:
            return values
        total = np.where(self.span > 0, 0, np.nan)
        for series, spans in enumerate(self.span.T):
            for lag in range(spans.max()):
                rows = np.flatnonzero(spans > lag)
                weights = self.weight(series, lag, spans[rows])
                total[rows, series] += weights * values[rows - lag, series]
        return total

    def is_given(self) -> np.ndarray:
        """Which rows are the user's, and not fillers."""
        given = np.zeros(len(self.y), bool)
        given[self.given_rows] = True
        return given

    def given_index(self) -> pd.Index:
        """The labels of `given_rows`: for repeated data, those of the user's own frame."""
        return self.row_index(self.given) if self.given_labels is None else self.given_labels.copy()

    @property
    def description(self) -> str:
        """The frequency and the number of gaps. A period that an aggregate covers is no gap."""
        covered = ~np.isnan(self.y)
        if self.span is not None:
            rows = np.arange(len(self.y))[:, None]
            begins = np.where(covered, rows + 1 - self.span, len(rows))
            covered = np.minimum.accumulate(begins[::-1])[::-1] <= rows
        observed = np.logical_or.reduceat(covered.any(axis=1), np.flatnonzero(self.opens_period()))
        gaps = int((~observed).sum())
        return f"{self.axis.describe()}, {gaps or 'no'} gap{'' if gaps == 1 else 's'}"

    @property
    def skips_periods(self) -> bool:
        """Whether units have rows only at their own times."""
        return self.needs.own_times and isinstance(self.axis, Uneven)

    @property
    def are_chosen_times(self) -> bool:
        """Whether these rows continue an uneven axis, where only the given ones are wanted."""
        return self.earlier is not None and isinstance(self.axis, Uneven)

    def row_units(self) -> np.ndarray:
        """The number of each row's unit."""
        return np.repeat(np.arange(len(self.bounds) - 1), np.diff(self.bounds))

    def extent(self) -> np.ndarray:
        """Each unit's first and last period so far, as two rows."""
        present = np.diff(self.bounds) > 0
        extent = np.full((2, len(present)), -1) if self.earlier is None else self.earlier.copy()
        new = present & (extent[0] < 0)
        extent[0, new] = self.period[self.bounds[:-1][new]]
        extent[1, present] = self.period[self.bounds[1:][present] - 1]
        return extent

    def opens_period(self) -> np.ndarray:
        """Which rows are the first of their unit's period."""
        opens = np.append(True, self.period[1:] != self.period[:-1])
        opens[self.bounds[self.bounds < len(opens)]] = True
        return opens

    def elapsed(self) -> np.ndarray:
        """For each row, the time since its unit's previous period, with dates in days."""
        previous = self.period - 1
        if self.skips_periods:
            present = np.diff(self.bounds) > 0
            starts = self.bounds[:-1][present]
            last = np.full(len(starts), -1) if self.earlier is None else self.earlier[1, present]
            previous = np.roll(self.period, 1)
            previous[starts] = np.where(last < 0, self.period[starts] - 1, last)
            opens = self.opens_period()
            previous = previous[opens][np.cumsum(opens) - 1]
        return self.axis.distance(previous, self.period)

    def input(self, name: str) -> np.ndarray:
        """An input in each row, from the data or from the calendar."""
        if name in self.needs.timed:
            return self.needs.timed[name].values(self.axis, self.period)
        return self.inputs[name]

    def time_index(self) -> pd.Index:
        """The label of every period."""
        return self.axis.between(0, self.n_periods)

    def row_index(self, rows: Any = None) -> pd.Index:
        """The labels of these rows, or of all: times, or in a panel (unit, time) pairs."""
        rows = slice(None) if rows is None else rows
        periods = self.period[rows]
        if self.units is None:
            if len(periods) and (np.diff(periods) == 1).all():
                return self.axis.between(int(periods[0]), int(periods[-1]) + 1)
            return self.axis.labels(periods)
        return pd.MultiIndex(
            levels=[self.units, self.time_index()],
            codes=[self.row_units()[rows], periods],
            names=[self.units.name, self.axis.name],
        )

    def label(self, row: int) -> str:
        """A row in the words of a message."""
        time = self.axis.text(int(self.period[row]))
        if self.axis.bare:
            return f"row {time}"
        if self.units is None:
            return time
        unit = self.units[np.searchsorted(self.bounds, row % len(self.y), "right") - 1]
        return f"{time} of unit {str(unit)!r}"

    def locate(self, label: Any) -> int:
        """The number of the period with this time label."""
        is_time = pd.api.types.is_scalar(label) and not pd.isna(label)
        for search in (self._find_exactly, self._find_within) if is_time else ():
            try:
                found = search(label)
            except DataError:
                continue
            if len(found) == 1 and 0 <= found[0] < self.n_periods:
                return int(found[0])
        raise DataError(
            f"{label!r} is not one of the data's times, which run from {self.axis.text(0)} to "
            f"{self.axis.text(self.n_periods - 1)} ({self.axis.describe()})."
        )

    def _find_exactly(self, label: Any) -> np.ndarray:
        exact = label.asm8 if isinstance(label, pd.Timestamp) and label.tz is None else None
        labels = pd.Index([label] if exact is None else np.array([exact]))  # keeps the unit
        return self.axis.admit(times_on(self.axis, labels))[1]

    def _find_within(self, label: Any) -> np.ndarray:
        """The periods inside a year, quarter or month."""
        times, within = self.time_index(), read_times(pd.Index([str(label)])).times
        if within.dtype.kind == "i":
            within = pd.PeriodIndex.from_ordinals(within - 1970, freq="Y")
        dates = as_dates(times)
        if not isinstance(within, pd.PeriodIndex) or not isinstance(dates, pd.DatetimeIndex):
            return np.empty(0)
        return np.flatnonzero(dates.tz_localize(None).to_period(within.freq) == within[0])

    def __repr__(self) -> str:
        return f"<{len(self.y)} rows of {list(self.series)}: {self.description}>"
