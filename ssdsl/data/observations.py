"""The validated arrays that a model gets from its data."""

import contextlib
import re
from collections.abc import Mapping

import attrs
import numpy as np
import pandas as pd

from ssdsl.data.calendars.axis import Axis, Grid, Uneven
from ssdsl.data.calendars.dating import Dating, local_days
from ssdsl.data.calendars.timeline import periods_within, times_on
from ssdsl.data.keyed import NOTHING_STORED, Store
from ssdsl.data.needs import Needs
from ssdsl.data.tables.layout import NO_ROLES, ColumnRoles
from ssdsl.data.tables.table import Label
from ssdsl.errors import DataError, hint
from ssdsl.limits import MAX_PERIODS

_AS_TEXT = " If pandas has made one number of 2005.1 and 2005.10, read the file with dtype=str."


class NotLater(DataError):
    """Rows that were to follow the data lie among them."""


@attrs.frozen(eq=False)
class PlacedRows:
    """The period and unit of each of the user's rows."""

    axis: Axis
    periods: np.ndarray
    codes: np.ndarray  # positions among `units`; zeros for a single series
    units: pd.Index | None = None

    def label(self, row: int) -> str:
        """A row in the words of a message."""
        time = self.axis.text(int(self.periods[row]))
        if self.units is None:
            return f"row {time}" if self.axis.bare else time
        return f"{time} of unit {str(self.units[self.codes[row]])!r}"


@attrs.define(eq=False, repr=False)
class Observations:
    """Targets and inputs, in rows sorted by unit and period.

    A unit has a row in every period from its first to its last; those that the user did not
    give are fillers, with no target. The exception is an uneven axis under `Needs.own_times`.
    Only the function that builds an instance assigns to it, so threads may share it afterwards.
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
    levels: Mapping[str, pd.Index] = attrs.field(factory=dict)  # of each grouping column, so far

    @property
    def repeated(self) -> bool:
        """Whether a period may have several rows of one unit."""
        return self.layout.repeated

    @property
    def is_timeless(self) -> bool:
        """Whether the rows have labels but no times, so that any new ones simply follow them."""
        is_one_list = self.axis.bare and self.units is None
        return self.needs.takes_any_order and self.repeated and is_one_list

    @property
    def aggregate(self) -> str:
        """The word for what the observations are over their spans, such as "sum" or "mean"."""
        layout = self.layout
        ways = {layout.aggregate_of(name) for name in self.series if layout.span_of(name) != 1}
        return ways.pop() if len(ways) == 1 else "aggregate"

    @property
    def given_rows(self) -> np.ndarray:
        """The row number of each row that the user gave, in the user's order."""
        return np.arange(len(self.y)) if self.given is None else self.given

    @property
    def given_places(self) -> np.ndarray | slice:
        """`given_rows` as an index into arrays, where a slice is much quicker."""
        return slice(None) if self.given is None else self.given

    def weight(self, series: int, lag: int, spans: np.ndarray) -> np.ndarray:
        """The weight of the period `lag` steps back in each aggregated observation."""
        stated = self.layout.span_of(self.series[series])
        if isinstance(stated, tuple):
            weights = np.where(spans > 1, stated[-1 - lag], 1.0)
        elif self.layout.aggregate_of(self.series[series]) == "mean":
            weights = 1 / np.maximum(spans, 1)
        else:
            weights = np.ones(len(spans))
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
        given[self.given_places] = True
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
    def sample_text(self) -> str:
        """The first and last time with the `description`, as a summary shows them."""
        return f"{self.axis.text(0)} to {self.axis.text(self.n_periods - 1)} ({self.description})"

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
        return np.arange(len(self.bounds) - 1).repeat(self.bounds[1:] - self.bounds[:-1])

    def extent(self) -> np.ndarray:
        """Each unit's first and last period so far, as two rows."""
        firsts, lasts = self.bounds[:-1], self.bounds[1:] - 1
        extent = np.where(firsts <= lasts, self.period.take([firsts, lasts], mode="clip"), -1)
        if self.earlier is not None:
            extent[0] = np.where(self.earlier[0] < 0, extent[0], self.earlier[0])
            extent[1] = np.maximum(extent[1], self.earlier[1])
        return extent

    def periods_so_far(self) -> np.ndarray:
        """For each row, the number of periods from its unit's first up to its own."""
        return self.period - self.extent()[0, self.row_units()] + 1

    def spread(self, values: np.ndarray) -> np.ndarray:
        """A new array with a value for each of the user's rows, and NaN in the fillers."""
        result = np.full(len(self.y), np.nan)
        result[self.given_places] = values
        return result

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

    def row_index(self, rows: np.ndarray | slice | None = None) -> pd.Index:
        """The labels of these rows, or of all: times, or in a panel (unit, time) pairs."""
        rows = slice(None) if rows is None else rows
        periods = self.period[rows]
        if self.units is None:
            if len(periods) and not np.count_nonzero(periods[1:] - periods[:-1] - 1):
                return self.axis.between(int(periods[0]), int(periods[-1]) + 1)
            return self.axis.labels(periods)
        return pd.MultiIndex(
            levels=[self.units.copy(deep=True), self.time_index()],
            codes=[self.row_units()[rows], periods],
            names=[self.units.name, self.axis.name],
        )

    def label(self, row: int) -> str:
        """A row in the words of a message."""
        return PlacedRows(self.axis, self.period, self.row_units(), self.units).label(row)

    def given_label(self, row: int) -> str:
        """One of the user's rows, counted in the user's order, in the words of a message."""
        return self.label(int(self.given_rows[row]))

    def locate(self, label: Label) -> int:
        """The number of the period with this time label."""
        is_time = pd.api.types.is_scalar(label) and not pd.isna(label)
        for search in (self._period_labelled, self.periods_within) if is_time else ():
            with contextlib.suppress(DataError):
                periods = search(label)
                if len(periods) == 1 and 0 <= periods[0] < self.n_periods:
                    return int(periods[0])
        raise DataError(
            f"{label!r} is not one of the data's times, which run from {self.axis.text(0)} to "
            f"{self.axis.text(self.n_periods - 1)} ({self.axis.describe()})."
        )

    def unit_number(self, label: Label) -> int:
        """The place of a unit among those of a panel."""
        assert self.units is not None
        if label not in (units := self.units.copy(deep=True)):  # its own lookup table, for threads
            raise DataError(f"The panel has no unit {label!r}. {hint(label, units)}")
        return int(units.get_loc(label))

    def periods_within(self, label: Label) -> np.ndarray:
        """The periods inside the year, quarter or month that a label names, if it names one."""
        return periods_within(self.axis, label, self.n_periods)

    def slower_period(self, series: str, times: pd.Index) -> tuple[np.ndarray, np.ndarray]:
        """The first and last period within the slower series' own period around each time."""
        assert isinstance(self.axis, Grid)
        dating = self.layout.dating[series]
        return Dating.usual(self.axis).within(dating, dating.period_at(local_days(times)))

    def _period_labelled(self, label: Label) -> np.ndarray:
        exact = label.asm8 if isinstance(label, pd.Timestamp) and label.tz is None else None
        labels = pd.Index([label] if exact is None else np.array([exact]))  # keeps the unit
        return self.axis.admit(times_on(self.axis, labels))[1]

    def __repr__(self) -> str:
        return f"<{len(self.y)} rows of {list(self.series)}: {self.description}>"


def lay_out(
    placed: PlacedRows,
    series: tuple[str, ...],
    needs: Needs,
    layout: ColumnRoles,
    before: Observations | None = None,
) -> Observations:
    """Observations with a row for each of the user's and for each gap, all still empty."""
    codes, earlier = placed.codes, None if before is None else extent_among(before, placed.units)
    if earlier is not None:
        _require_later(placed, earlier[1, codes])
    n_periods = _counted(placed.periods, before)
    keys = codes * n_periods + placed.periods
    order = keys.argsort(kind="stable") if np.count_nonzero(keys[1:] < keys[:-1]) else None
    period = (placed.periods if order is None else placed.periods[order]).astype(np.int64)
    n_units = 1 if placed.units is None else len(placed.units)
    bounds = (codes if order is None else codes[order]).searchsorted(np.arange(n_units + 1))
    steps = _steps(period, bounds, earlier)
    if not layout.repeated and np.count_nonzero(steps) < len(steps):
        row = int(steps.argmin())
        label = placed.label(row if order is None else order[row])
        raise DataError(
            f"More than one row is at {label}. Drop the copies, or use Data(repeated=True) for "
            "several observations a period, or Data(unit=) for a panel."
            + (_AS_TEXT if re.fullmatch(r"\d{4}\.1", label) else "")
        )
    given = None if order is None else np.arange(len(order))
    if steps.max() > 1 and not (needs.own_times and isinstance(placed.axis, Uneven)):
        period, ends = _with_fillers(period, np.maximum(steps, 1))
        bounds, given = np.append(0, ends)[bounds], ends - 1
        if needs.whole_gaps:
            raise DataError(
                "The rows skip periods of their grid, so `elapsed` could be the whole gap or one "
                "period, and this model tells those apart. Give each period a row, with NaN for a "
                "gap, or give the gaps as a column and use that in place of `elapsed`."
            )
    if order is not None and given is not None:
        given[order] = given.copy()
    return Observations(
        y=np.full((len(period), len(series)), np.nan),
        series=series,
        period=period,
        n_periods=n_periods,
        bounds=bounds,
        axis=placed.axis,
        needs=needs,
        inputs={},
        layout=layout,
        units=placed.units,
        given=given,
        earlier=earlier,
        store=NOTHING_STORED if before is None else before.store,
        levels={} if before is None else before.levels,
    )


def lay_out_ahead(before: Observations, steps: int, units: pd.Index | None) -> Observations:
    """Empty rows for the `steps` periods after each unit's last."""
    earlier = extent_among(before, units)
    period = (next_periods(before, earlier)[:, None] + np.arange(steps)).ravel()
    return Observations(
        y=np.full((len(period), len(before.series)), np.nan),
        series=before.series,
        period=period,
        n_periods=_counted(period, before),
        bounds=np.arange(0, len(period) + 1, steps),
        axis=before.axis,
        needs=before.needs,
        inputs={},
        layout=before.layout,
        units=units,
        earlier=earlier,
        store=before.store,
        levels=before.levels,
    )


def extent_among(before: Observations, units: pd.Index | None) -> np.ndarray:
    """The `extent` of the earlier data, with -1 for those of these units that are new."""
    extent = before.extent()
    if units is None or len(units) == extent.shape[1]:
        return extent
    return np.hstack([extent, np.full((2, len(units) - extent.shape[1]), -1)])


def next_periods(before: Observations, extent: np.ndarray) -> np.ndarray:
    """The period after each unit's last. A new unit starts after the data."""
    following = extent[1] + 1
    following[len(before.bounds) - 1 :] = before.n_periods
    return following


def _counted(periods: np.ndarray, before: Observations | None) -> int:
    """The number of periods up to the last of these, or of the earlier data."""
    count = max(int(periods.max()) + 1, before.n_periods if before else 0)
    if count > MAX_PERIODS:
        raise _too_long(count)
    return count


def _steps(periods: np.ndarray, bounds: np.ndarray, earlier: np.ndarray | None) -> np.ndarray:
    """How many periods each sorted row lies after the one before it in its unit."""
    steps, present = periods.copy(), bounds[1:] > bounds[:-1]
    steps[1:] -= periods[:-1]
    firsts = bounds[:-1][present]
    if earlier is None:
        steps[firsts] = 1
    else:
        last = earlier[1, present]
        steps[firsts] = np.where(last < 0, 1, periods[firsts] - last)
    return steps


def _with_fillers(periods: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The periods with `counts - 1` fillers before each row, and where each such run ends."""
    ends = np.cumsum(counts)
    total = int(ends[-1])
    if total > max(MAX_PERIODS, 2 * len(periods)):
        raise _too_long(total)
    return np.repeat(periods - ends + 1, counts) + np.arange(total), ends


def _too_long(count: int) -> DataError:
    return DataError(
        f"With their gaps the data span {count:,} periods, and the limit is {MAX_PERIODS:,}. "
        "Is a time mistyped?"
    )


def _require_later(placed: PlacedRows, last: np.ndarray) -> None:
    if (early := placed.periods <= last).any():
        row = int(early.argmax())
        limit = "the first period is" if last[row] < 0 else "the data already run to"
        raise NotLater(
            f"New rows must be later, but one is at {placed.label(row)} and {limit} "
            f"{placed.axis.text(max(int(last[row]), 0))}."
        )
