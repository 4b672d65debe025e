"""Observations as the backends' stream of rows, periods and units, with a column for each input."""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
import sympy as sp

from ssdsl.compiled import Matrix, kernel, routine
from ssdsl.data import Observations
from ssdsl.data.alignment.levels import combined_codes
from ssdsl.errors import DataError
from ssdsl.lowering.plan import CUMULATED, DataShape, Flag, Plan
from ssdsl.symbolic.levels import Level
from ssdsl.symbolic.symbols import ELAPSED, symbols_of

_FEW_LEVELS = 100  # which cost little as a dense matrix
_ENOUGH = 1 << 16  # rows to judge a series' scale by


def shape_of(data: Observations) -> DataShape:
    spans = () if data.span is None else tuple(_past(data, s) for s in range(data.y.shape[1]))
    levels = max(map(len, data.levels.values()), default=0)
    many = data.units is None and data.repeated and levels > max(data.n_periods, _FEW_LEVELS)
    return DataShape(data.units is not None, bool(data.repeated), spans if any(spans) else (), many)


def _spans(data: Observations, series: int) -> np.ndarray:
    """The span of each observation, and 1 where there is none."""
    assert data.span is not None
    return np.where(np.isnan(data.y[:, series]), 1, data.span[:, series])


def _past(data: Observations, series: int) -> int:
    spans = _spans(data, series)
    ends = np.flatnonzero(spans > 1)
    if not len(ends):
        return 0
    overlaps = (ends[1:] - spans[ends[1:]] < ends[:-1]).any()
    is_weighted = isinstance(data.layout.span_of(data.series[series]), tuple)
    return int(spans.max()) - 1 if overlaps or is_weighted else CUMULATED


def _covered(data: Observations, series: int, skip: int) -> np.ndarray:
    """The rows that lie in an observation's span, apart from its first `skip`."""
    ends = np.flatnonzero(~np.isnan(data.y[:, series]))
    size = len(data.y) + 1
    opened = np.bincount(ends - _spans(data, series)[ends] + 1 + skip, minlength=size)
    return np.cumsum(opened - np.bincount(ends + 1, minlength=size))[:-1] > 0


class RowStream:
    """The rows of the data, followed by those of the shared processes' unit if there is one."""

    def __init__(self, data: Observations, plan: Plan) -> None:
        self.data, self._plan = data, plan
        self.n_given = len(data.y)
        self.n_shared = data.n_periods if plan.shared else 0
        self.y, period, bounds = data.y, data.period, data.bounds
        if plan.shared:
            p = data.y.shape[1]
            self.y = np.full((self.n_given + self.n_shared, p + len(plan.drifting)), np.nan)
            self.y[: self.n_given, :p], self.y[self.n_given :, p:] = data.y, 0
            period = np.concatenate([period, np.arange(self.n_shared)])
            bounds = np.append(bounds, len(period))
        self.opens_period = np.ones(len(period) + 1, bool)
        self.periods, self.units, self.time = np.arange(len(period) + 1), bounds, period
        if data.repeated:
            self.opens_period[1:-1] = period[1:] != period[:-1]
            self.opens_period[bounds] = True
            self.periods = np.flatnonzero(self.opens_period | plan.period_per_row)
            self.units, self.time = self.periods.searchsorted(bounds), period[self.periods[:-1]]
        self.unknown: dict[sp.Symbol, np.ndarray] = {}  # the rows where an input has no value

    def column(self, symbol: sp.Symbol) -> np.ndarray:
        """The values of an input or flag. Rows that have none, and need none, get another row's."""
        meaning = self._plan.flags.get(symbol)
        if meaning and meaning[0] == Flag.PREVIOUS:
            return np.roll(self.column(meaning[1]), 1)
        values = self._flag(*meaning) if meaning else self._input(symbol)
        if not self.n_shared:
            return values
        return np.concatenate([values, self._by_period(symbol, values)])

    def _input(self, symbol: sp.Symbol) -> np.ndarray:
        if symbol == ELAPSED:
            return np.where(self._in_first_period(), 0.0, self._flag(Flag.STEP))
        values = self.data.input(symbol.name)
        if not np.count_nonzero(absent := np.isnan(values)):
            return values
        self.unknown[symbol] = absent
        self._require_in_spans(symbol, absent)
        return np.where(absent, 1.0 if absent.all() else values[np.argmin(absent)], values)

    def _in_first_period(self) -> np.ndarray:
        """Which rows have no earlier one in their unit, here or in the data before these."""
        data, unit = self.data, self.data.row_units()
        is_first = data.period == data.period[data.bounds[unit]]
        return is_first if data.earlier is None else is_first & (data.earlier[1, unit] < 0)

    def _require_in_spans(self, symbol: sp.Symbol, absent: np.ndarray) -> None:
        for series in range(self.data.y.shape[1] if self.data.span is not None else 0):
            if (needed := absent & _covered(self.data, series, 0)).any():
                raise DataError(
                    f"{symbol.name!r} has no value at {self.data.label(int(needed.argmax()))}, "
                    "which lies in the span of an observation."
                )

    def _flag(self, flag: Flag, series: int = 0, lag: int = 0) -> np.ndarray:
        if flag == Flag.STEP:
            steps = self.data.elapsed()
            return np.where(steps > 0, steps, 1.0)
        if flag == Flag.NEW_PERIOD:
            return self.opens_period[: self.n_given].astype(float)
        if flag == Flag.CONTINUES:
            return _covered(self.data, series, 1).astype(float)
        return self.data.weight(series, lag, _spans(self.data, series))

    def _by_period(self, symbol: sp.Symbol, values: np.ndarray) -> np.ndarray:
        """An input for the shared unit. If the shared dynamics read it, the units must agree."""
        data, column = self.data, np.full(self.n_shared, values[0])
        if symbol not in self._read_by_shared or symbol in self._plan.flags:
            return column
        if symbol == ELAPSED:
            periods = np.arange(self.n_shared)
            return np.where(periods > 0, data.axis.distance(periods - 1, periods), 0.0)
        column[:] = np.nan
        column[data.period] = values
        if np.isnan(column).any():
            when = data.time_index()[int(np.isnan(column).argmax())]
            raise DataError(f"A shared component reads {symbol.name!r}, which {when} lacks.")
        if (differs := column[data.period] != values).any():
            raise DataError(
                f"A shared component reads {symbol.name!r}, so all units must agree on it, but "
                f"{data.label(int(differs.argmax()))} differs from another in that period."
            )
        return column

    @cached_property
    def _read_by_shared(self) -> set[sp.Symbol]:
        block, shared = self._plan.block, self._plan.shared
        matrices = (block.T, block.Q, block.c, block.mean, block.cov)
        entries = (x for matrix in matrices for (i, _), x in matrix.items() if i in shared)
        systems = (system for system in block.equations if shared.intersection(system.states))
        variables = (x for s in systems for x in (*s.loadings.values(), *s.offsets.values()))
        return symbols_of((*entries, *variables))

    @cached_property
    def spread(self) -> "Spread":
        return spread_of(self.data.y)

    @cached_property
    def difference_var(self) -> np.ndarray:
        """The variance of each series' changes. A shared state takes that of a series it enters."""
        variances, plan = self.spread.difference_var, self._plan
        columns = [plan.column[number] for number in plan.drifting]
        entered = [min((s for s, j in plan.signal if j == at), default=0) for at in columns]
        return np.append(variances, variances[entered]) if entered else variances


class Spread(NamedTuple):
    """How each series varies. One without observations has an empty range. A variance of
    changes that is 0 gives way to their mean square, then to that of the values, and then to 1."""

    difference_var: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray


def spread_of(y: np.ndarray) -> Spread:
    spread = np.empty((len(Spread._fields), y.shape[1]))
    _measure_spread(
        y if y.flags.carray and y.dtype == float else np.array(y, float, order="C"), spread
    )
    return Spread(*spread)


def variance_of_changes(y: np.ndarray) -> np.ndarray:
    return spread_of(y).difference_var


@routine
def _mean_squares(y: Matrix, series: int, drift: float) -> tuple[float, float, float]:
    """The mean of a series' changes, their mean square about a `drift`, and that of its values."""
    count, first, last, of_changes, of_values = 0, 0.0, 0.0, 0.0, 0.0
    for row in range(len(y)):
        value = y[row, series]
        if row >= _ENOUGH and count > 2:
            break
        if np.isnan(value):
            continue
        if count:
            of_changes += (value - last - drift) ** 2
        else:
            first = value
        count, last, of_values = count + 1, value, of_values + value * value
    n_changes = max(count - 1, 1)
    return (last - first) / n_changes, of_changes / n_changes, of_values / max(count, 1)


@kernel
def _measure_spread(y: Matrix, spread: Matrix) -> None:
    for series in range(y.shape[1]):
        drift, of_changes, of_values = _mean_squares(y, series, 0.0)
        spread[0, series], centred = 1.0, of_changes - drift * drift
        if centred < of_changes / 2:  # the difference has lost digits
            centred = _mean_squares(y, series, drift)[1]
        for variance in (of_values, of_changes, centred):
            if variance > 0:
                spread[0, series] = variance
        lowest, highest = np.inf, -np.inf
        for row in range(len(y)):
            value = y[row, series]
            lowest = value if value < lowest else lowest
            highest = value if value > highest else highest
        spread[1, series], spread[2, series] = lowest, highest


def input_size(data: Observations, symbol: sp.Symbol) -> float:
    """The root mean square of an input."""
    if isinstance(symbol, Level):
        return 1.0
    values = data.elapsed() if symbol == ELAPSED else data.input(symbol.name)
    values = values[values == values]
    return (float(values @ values) / max(len(values), 1)) ** 0.5 or 1.0


def draws_of(data: Observations, groupings: Mapping[int, Level]) -> tuple[np.ndarray, list[int]]:
    """The number of the draw that each grouped state reads in each row, and each draw's state."""
    draws, states = np.zeros((len(data.y), len(groupings)), int), list[int]()
    codes = {level: combined_codes(data, level.columns) for level in set(groupings.values())}
    for at, (state, level) in enumerate(groupings.items()):
        draws[:, at] = len(states) + codes[level]
        states += [state] * (codes[level].max() + 1)
    return draws, states
