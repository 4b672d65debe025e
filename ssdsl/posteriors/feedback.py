"""Series that feed back into their own measurement equation, through inputs that are their lags.

Given its past such a series is Gaussian, or has its distribution, so its paths are drawn row by row
(Singer's conditionally Gaussian model).
"""

import graphlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp

from ssdsl.data import Observations, boxcox
from ssdsl.data.own_lags import OwnLag
from ssdsl.errors import ModelError, listing
from ssdsl.likelihoods.laplace.densities import densities_of
from ssdsl.lowering.program import Program
from ssdsl.lowering.system_map import SystemMap
from ssdsl.memo import remembered
from ssdsl.symbolic.functions import Function

# Makes a series, in a row, from draws of its signal with noise.
Outcome = Callable[[int, int, np.ndarray], np.ndarray]


class Measurement(NamedTuple):
    """One series' row of the measurement equation, as functions of the parameters and inputs."""

    series: int
    columns: list[int]  # of the extended state
    terms: Function  # the loadings on those, and then the noise variance
    slopes: Function  # the derivatives of the loadings, by one own lag after another
    reads: list[OwnLag]
    is_linear: bool  # whether the lags enter only with constant coefficients


@remembered
def equations_of(program: Program, lags: tuple[OwnLag, ...]) -> list[Measurement]:
    """The equations, each after those of the series whose current values it reads."""
    block, by_name = program.plan.block, {symbol.name: symbol for symbol in program.inputs}
    elsewhere = block.free_symbols(("T", "Q", "c", "mean", "cov", "arguments"))
    if names := sorted({x.name for x in lags} & {symbol.name for symbol in elsewhere}):
        raise ModelError(
            f"{listing(names)} is a lag of the model's own series, which is fed back only where it "
            "is a regressor. Here it also enters the state equation or a distribution's argument."
        )
    symbols = {lag: by_name.get(lag.name, sp.Dummy()) for lag in lags}  # a dropped one is absent
    equations = [_equation(program, series, symbols) for series in range(block.n_series)]
    current = {x.series: {lag.series for lag in x.reads if not lag.lag} for x in equations}
    try:
        return [equations[series] for series in graphlib.TopologicalSorter(current).static_order()]
    except graphlib.CycleError:
        raise ModelError(
            "The series are regressors of each other in the same period, so none can be drawn "
            "first. Write them as SimultaneousEquations."
        ) from None


def _equation(program: Program, series: int, symbols: dict[OwnLag, sp.Symbol]) -> Measurement:
    loadings = {j: x for (i, j), x in program.matrices["signal"].items() if i == series}
    noise, lagged = program.matrices["H"][series, series], list(symbols.values())
    slopes = [x.diff(symbol) for symbol in lagged for x in loadings.values()]
    drifting = {program.plan.column[i] for i in program.plan.drifting}
    moving = [x for j, x in loadings.items() if j < program.n_states or j in drifting]
    terms = [*loadings.values(), noise]
    return Measurement(
        series,
        list(loadings),
        Function(terms, program.params, program.inputs),
        Function(slopes, program.params, program.inputs),
        [lag for lag, symbol in symbols.items() if any(x.has(symbol) for x in terms)],
        not any(x.has(*lagged) for x in (*slopes, *moving, noise)),
    )


class Feedback:
    """The measurement equation of `system_map`, on `data` that lack the inputs to be fed back."""

    def __init__(
        self, system_map: SystemMap, theta: np.ndarray, lags: Sequence[OwnLag], data: Observations
    ) -> None:
        self._system_map, self._theta, self.data, self.lags = system_map, theta, data, list(lags)
        self.equations = equations_of(system_map.program, tuple(lags))
        # By own lag and row: the row that the input is read from, or -1 where it is given.
        self.sources = np.array(
            [np.where(np.isnan(data.inputs[x.name]), x.sources(data), -1) for x in lags]
        )
        inputs, n = system_map.program.inputs, len(data.y)
        self._columns = np.array([column[:n] for column in system_map.columns]).reshape(-1, n)
        for symbol, absent in system_map.stream.unknown.items():
            self._columns[inputs.index(symbol), absent] = np.nan
        names = [symbol.name for symbol in inputs]
        self._places = {k: names.index(x.name) for k, x in enumerate(lags) if x.name in names}

    @property
    def is_linear(self) -> bool:
        structure = self._system_map.structure
        is_normal = structure.power is None and not structure.block.densities
        return is_normal and all(equation.is_linear for equation in self.equations)

    def require_lags_of_observed(self) -> None:
        """Refuses a value, as a scenario may give one, whose own lags are left open."""
        data = self.data
        for series, lag in ((x.series, lag) for x in self.equations for lag in x.reads):
            if (blind := ~np.isnan(data.y[:, series]) & np.isnan(data.inputs[lag.name])).any():
                raise ModelError(
                    f"{data.series[series]!r} has a value at {data.label(int(blind.argmax()))}, "
                    f"but its regressor {lag.name!r} is open there. Give the values before it too."
                )

    def reaching_back(self, rows: np.ndarray) -> np.ndarray:
        """Each unit's rows from the earliest whose value the inputs of these rows depend on."""
        numbers, unit = np.arange(len(self.data.y)), self.data.row_units()
        earliest = np.where(self.sources < 0, numbers, self.sources).min(axis=0)
        first = self.data.bounds[1:].copy()
        while True:
            np.minimum.at(first, unit[rows], earliest[rows])
            reached = np.flatnonzero(numbers >= first[unit])
            if len(reached) == len(rows):
                return reached
            rows = reached

    def drawn(
        self, rows: np.ndarray, states: np.ndarray, noise: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Paths (rows, series, draws) on the model's scale, from draws of the extended state
        (rows, state and a one, draws) and of standard normal `noise`."""
        densities = {x.series: x for x in densities_of(self._system_map)}

        def outcome(series: int, row: int, signal: np.ndarray) -> np.ndarray:
            if series not in densities or np.isnan(signal).any():
                return signal
            return densities[series].draw(self._theta, signal[:, None], np.array([row]), rng)[:, 0]

        return self.run(rows, states, noise, outcome)

    def run(
        self,
        rows: np.ndarray,
        states: np.ndarray,
        noise: np.ndarray,
        outcome: Outcome | None,
        regimes: np.ndarray | None = None,
    ) -> np.ndarray:
        """The recursion, over rows that `reaching_back` gave. Observed values stay as they are.
        Any `regimes` (rows, draws) say which column of the parameters holds."""
        y, power = np.empty(noise.shape), self._system_map.structure.power
        y[:] = self.data.y[rows, :, None]
        with np.errstate(all="ignore"):
            for at, row in enumerate(rows.tolist()):
                theta = self._theta if regimes is None else self._theta[:, regimes[at]]
                for series, columns, terms, *_ in self.equations:
                    if not np.isnan(self.data.y[row, series]):
                        continue
                    inputs = np.repeat(self._columns[:, row, None], noise.shape[-1], axis=1)
                    for k, place in self._places.items():
                        if self.sources[k, row] >= 0:
                            _, source, lag = self.lags[k]
                            inputs[place] = boxcox.inverse(y[at - lag, source], power)
                    values = terms(theta, list(inputs)).reshape(len(columns) + 1, -1)
                    signal = (values[:-1] * states[at, columns]).sum(axis=0)
                    signal = signal + np.sqrt(values[-1]) * noise[at, series]
                    y[at, series] = signal if outcome is None else outcome(series, row, signal)
        return y

    def linearised(
        self, rows: np.ndarray, states: np.ndarray, y: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Z, H and the gains g (rows, series, own lags), about one path of states and series.
        All are zero for an observed value, and so is the gain of an input that is given."""
        inputs, is_fed = self._columns[:, rows], (self.sources[:, rows] >= 0).T
        for k, place in self._places.items():
            lagged = np.roll(y[:, self.lags[k].series], self.lags[k].lag)
            inputs[place] = np.where(is_fed[:, k], lagged, inputs[place])
        Z, H = np.zeros((*y.shape, states.shape[1])), np.zeros(y.shape)
        gains = np.zeros((*y.shape, len(self.lags)))
        for series, columns, terms, slopes, *_ in self.equations:
            values = terms(self._theta, list(inputs)).T
            Z[:, series, columns], H[:, series] = values[..., :-1], values[..., -1]
            by_lag = slopes(self._theta, list(inputs)).reshape(len(self.lags), len(columns), -1)
            gains[:, series] = (by_lag * states[:, columns].T).sum(axis=1).T * is_fed
        is_open = np.isnan(self.data.y[rows]) & np.isfinite(y)
        for part in (Z, H, gains):
            part[~is_open] = 0
        return Z, H, gains
