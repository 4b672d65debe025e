"""`Stream`: a result's filter, which goes on a period at a time."""

import datetime
import math
import numbers
from collections import deque
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import attrs
import numpy as np
import pandas as pd

from ssdsl import data as reading
from ssdsl.backends import StatePosterior, online
from ssdsl.backends.online import Checkpoint
from ssdsl.backends.projection import new_projection, project_moments
from ssdsl.backends.system import LOG_2PI, dense
from ssdsl.data import Observations, TableLike, as_numbers, boxcox
from ssdsl.data.calendars.axis import Axis, Uneven
from ssdsl.data.keyed import KeyedColumn
from ssdsl.data.own_lags import lacks_any, own_lags
from ssdsl.data.parsing.labels import as_codes
from ssdsl.errors import DataError, ModelError, hint, listing
from ssdsl.likelihoods.state_space import Correction
from ssdsl.lowering.structure import Structure
from ssdsl.lowering.system_map import SystemMap
from ssdsl.posteriors.conditioned import ConditionedStates
from ssdsl.posteriors.fed_forecasts import FedForecast
from ssdsl.posteriors.gaussian import ConditionedGaussian
from ssdsl.posteriors.signals import Signals
from ssdsl.results import labels
from ssdsl.results.estimate import Estimate
from ssdsl.symbolic.symbols import ELAPSED

Values: TypeAlias = float | Sequence[float] | np.ndarray | Mapping[str, float] | pd.Series | None
Inputs: TypeAlias = Mapping[str, object] | pd.Series
Duration: TypeAlias = float | datetime.timedelta | np.timedelta64

_ROW = np.zeros(1, int)
_BLOCK = 128  # periods of a calendar's inputs that cost about as much to find as one


@attrs.define(eq=False)
class _Position:
    """Where a stream stands in time, and the values of its input columns that lags still need."""

    last: Observations  # the last row of the result's data
    axis: Axis  # if uneven, only its first time and its latest are kept
    period: int
    recent: dict[str, deque[float]]  # the latest last
    _block: int | None = attrs.field(default=None, init=False)
    _timed: dict[str, list[float]] = attrs.field(factory=dict, init=False)  # in that block

    def rows(self) -> Observations:
        """The latest period, as data that a forecast can continue."""
        periods, past = np.array([self.period]), {}
        for column, values in self.recent.items():
            places = _last_places(self.axis, self.period, len(values))
            past[column] = KeyedColumn.of(None, places, np.array(values, float))
        store = attrs.evolve(self.last.store, past=past)
        return attrs.evolve(
            self.last, axis=self.axis, period=periods, n_periods=self.period + 1, store=store
        )

    def next_time(self, elapsed: Duration | None) -> tuple[Axis, int]:
        """The axis and the period of the next row."""
        if elapsed is None:
            if isinstance(self.axis, Uneven):
                raise DataError("The times are uneven, so each step needs `elapsed`.")
            return self.axis, self.period + 1
        first, latest = self.axis.labels(np.array([0, self.period]))
        takes_any_times = self.last.needs.uneven or isinstance(self.axis, Uneven)
        if not takes_any_times or isinstance(latest, pd.Period):
            raise ModelError(
                "`elapsed` is for a model in continuous time, on dates or numbers. Step through "
                "a gap with NaN."
            )
        days = _length_of(elapsed)
        time = latest + (days if isinstance(latest, numbers.Real) else pd.Timedelta(days=days))
        return Uneven(pd.Index([first, time]), self.axis.name), 1

    def columns(self, inputs: Inputs, axis: Axis, period: int) -> dict[str, float]:
        """Each input column in the next row, as given or else from the model's own tables."""
        needs, values = self.last.needs, {}
        for column in self.recent:
            if column in inputs:
                values[column] = _encoded(inputs[column], column, needs.levels.get(column))
            elif (stored := self.last.store.ahead.get(column)) is not None:
                values[column] = float(stored.at(None, axis.places_of(np.array([period])))[0])
            else:
                values[column] = math.nan
        return values

    def input(self, name: str, columns: Mapping[str, float], axis: Axis, period: int) -> float:
        """One of the model's inputs in the next row, whose columns these are."""
        needs = self.last.needs
        if name in needs.timed:
            return self._from_calendar(name, axis, period)
        recipe = needs.inputs[name]
        value = self.recent[recipe.column][-recipe.lag] if recipe.lag else columns[recipe.column]
        if recipe.level is None or math.isnan(value):
            return value
        return float(needs.levels[recipe.column][int(value)] == recipe.level)

    def _from_calendar(self, name: str, axis: Axis, period: int) -> float:
        timed = self.last.needs.timed
        if isinstance(axis, Uneven):
            return float(timed[name].values(axis, np.array([period]))[0])
        block, at = divmod(period, _BLOCK)
        if block != self._block:
            periods = block * _BLOCK + np.arange(_BLOCK)
            self._timed = {key: x.values(axis, periods).tolist() for key, x in timed.items()}
            self._block = block
        return self._timed[name][at]


class Stream:
    """A filter that goes on from the end of a result's data, in constant time and memory.

    `Result.stream` gives one. A step changes it, so only one thread should use it at a time.
    """

    def __init__(
        self,
        structure: Structure,
        theta: np.ndarray,
        correction: Correction | None,
        position: _Position,
        checkpoints: Sequence[Checkpoint],
        loglike: float,
        inputs: Sequence[float] = (),
    ) -> None:
        """A corrected likelihood has a second checkpoint, of its companion system. A stream that
        has moved on has the `inputs` of its latest step."""
        self._structure, self._theta, self._correction = structure, theta, correction
        self._position, self._earlier_loglike = position, loglike
        self._map = SystemMap(structure, position.last, resumed=True)
        self._map.columns = [column.copy() for column in self._map.columns]
        self._point = self._map.point(theta)
        system = self._point.system
        system.y = self._y = system.y.copy()
        systems = [system, correction.companion(system)] if correction else [system]
        self._filters = list(map(online.resumed, systems, checkpoints))
        self._errors, self._is_single = self._filters[0].errors, system.y.size == 1
        program = self._map.program
        # None stands for the time since the last row.
        self._input_names = [
            None if x == ELAPSED or x in program.plan.flags else x.name for x in program.inputs
        ]
        has_inputs = self._map.columns or position.recent or isinstance(position.axis, Uneven)
        self._is_plain = self._is_single and not has_inputs and structure.power is None
        if inputs:
            self._set_inputs(inputs)

    def __reduce__(self) -> tuple[type["Stream"], tuple[object, ...]]:
        recent = {column: values.copy() for column, values in self._position.recent.items()}
        last = attrs.evolve(self._position.last, y=self._y.copy())
        position = attrs.evolve(self._position, last=last, recent=recent)
        state = position, [run.checkpoint() for run in self._filters], self.loglike
        inputs = [float(column[0]) for column in self._map.columns]
        return Stream, (self._structure, self._theta, self._correction, *state, inputs)

    def step(
        self, y: Values, inputs: Inputs | None = None, elapsed: Duration | None = None
    ) -> float | np.ndarray:
        """Takes in the next period. After an error the stream is as it was.

        Parameters
        ----------
        y : float, sequence or mapping
            The value of each series, in their order or by name, with NaN for a gap.
        inputs : mapping, optional
            The value of each input column, unless the model's own regressors run on that far.
        elapsed : float or timedelta, optional
            For a model in continuous time, the time since the last row, with dates in days.

        Returns
        -------
        float or ndarray
            The standardized error, as in `Result.residuals`; for several series, that of each.
        """
        is_number = isinstance(y, float) and not math.isinf(y)
        if is_number and self._is_plain and inputs is None and elapsed is None:
            self._y[0, 0] = y
            self._position.period += 1
        else:
            self._move_on(self._values(y), {} if inputs is None else inputs, elapsed)
        for run in self._filters:
            online.advance(run)
        return self._errors.item() if self._is_single else self._errors.copy()

    def _values(self, y: Values) -> list[float]:
        """A number for each series, in the data's units."""
        series = self._position.last.series
        if self._is_single and isinstance(y, float | int):
            return [_encoded(y, series[0])]
        cells = np.ravel(np.array(y, object))
        if isinstance(y, Mapping | pd.Series):
            for name in (name for name in dict(y) if name not in series):
                raise DataError(f"There is no series {name!r}. {hint(name, series)}")
            cells = np.array([y.get(name) for name in series], object)
        if len(cells) != len(series):
            raise DataError(f"A step takes a value for each of {listing(series)}, not {y!r:.60}.")
        return [_encoded(*pair) for pair in zip(cells, series, strict=True)]

    def _move_on(self, y: list[float], inputs: Inputs, elapsed: Duration | None) -> None:
        """Sets the system of the next period, and then the position and the observations."""
        if (power := self._structure.power) is not None and any(value <= 0 for value in y):
            raise DataError(f"The model's transform needs positive values, not {np.nanmin(y):g}.")
        position = self._position
        if not isinstance(inputs, Mapping | pd.Series):
            raise DataError(f"`inputs` must map columns to values, not {inputs!r:.60}.")
        if len(inputs) and not position.recent:
            raise DataError("`inputs` were given, but the model has no regressors or inputs.")
        axis, period = position.next_time(elapsed)
        columns = position.columns(inputs, axis, period)
        for series, value in zip(position.last.series, y, strict=True):
            if math.isnan(columns.get(series, 0.0)):  # its own lags are regressors
                columns[series] = value
        values = []
        for name in self._input_names:
            if name is not None:
                value = position.input(name, columns, axis, period)
                values.append(self._stand_in(name, y) if math.isnan(value) else value)
            elif elapsed is None:
                values.append(axis.distance(np.array([period - 1]), np.array([period]))[0])
            else:
                values.append(_length_of(elapsed))
        if values:
            self._set_inputs(values)
        position.axis, position.period, self._y[0] = axis, period, y
        for name, value in columns.items():
            position.recent[name].append(value)
        if power is not None:
            self._y[:] = boxcox.forward(self._y, power)
            self._earlier_loglike += sum((power - 1) * math.log(value) for value in y if value > 0)

    def _stand_in(self, name: str, y: list[float]) -> float:
        """Any number for an input that is missing, provided that the step does not depend on it."""
        needs = self._structure.needs
        if np.isnan(y).all() and name not in needs.per_period:
            return 1.0
        recipe = needs.inputs[name]
        when = f"{recipe.lag} periods before this step" if recipe.lag else "in `inputs`"
        raise DataError(f"The input {recipe.column!r} has no value {when}. Give it, or a gap.")

    def _set_inputs(self, inputs: Sequence[float]) -> None:
        for column, value in zip(self._map.columns, inputs, strict=True):
            column[0] = value
        program, values = self._map.program, self._point.system.values
        given = program.given(np.zeros(0), self._map.columns).ravel()
        if not np.isfinite(given).all():
            raise DataError("With these inputs, an entry of the model is not a finite number.")
        values[len(values) - len(given) :] = given
        if program.varying.expressions or program.bounds:
            self._point.move_to(self._theta)

    @property
    def loglike(self) -> float:
        """The log-likelihood of all the data, of the result's kind."""
        terms = self._filters[0].terms
        count, logdet = terms.count, terms.logdet
        if self._correction:
            count, logdet = self._correction.terms(terms, self._filters[1].terms)
        return self._earlier_loglike - (count * LOG_2PI + logdet + terms.quad) / 2

    @property
    def mean(self) -> np.ndarray:
        """The filtered state, in the order of `Result.states`; NaN where it is undetermined."""
        return self._filtered()[0]

    @property
    def cov(self) -> np.ndarray:
        """The covariance matrix of the filtered state."""
        return self._filtered()[1]

    def _filtered(self) -> tuple[np.ndarray, np.ndarray]:
        system, moments = self._point.system, self._filters[0].moments()
        entries, size = self._map.entries("states"), len(self._structure.block.outputs)
        M, m = dense(system, entries, _ROW, (size, system.n_extended + 1))[0], system.n_states
        noise = self._add_noise(M)
        columns = M[:, :-1] @ moments.columns[0]
        spread = columns[:, :-1] * ~moments.undetermined[0]
        mean = columns[:, -1] + M[:, -1]
        cov = spread @ spread.T + M[:, :m] @ moments.cov[0] @ M[:, :m].T + noise
        if moments.undetermined.any():
            var = project_moments(new_projection(system, entries, size, _ROW), moments, _ROW).var
            at = np.flatnonzero(np.isinf(var))
            mean[at], cov[at], cov[:, at], cov[at, at] = np.nan, np.nan, np.nan, np.inf
        return mean, cov

    def _add_noise(self, M: np.ndarray) -> np.ndarray:
        """An observed variable of `Dynamics` includes noise, which is its share of y − Z x. This
        adds that to the loadings M on (x, 1), and gives the covariance that remains."""
        system, block = self._point.system, self._structure.block
        names, p = [term.name for term in block.terms], block.n_series
        variances = dense(system, self._map.entries("noise"), _ROW, (len(names) * p, 1))
        variances, own = variances.reshape(-1, p), np.zeros((len(M), p))
        for at, (_, term, _, _, series) in enumerate(block.outputs):
            if series is not None:
                own[at, series] = variances[names.index(term), series]
        y, whole = self._y[0], variances.sum(axis=0)
        shares = np.divide(own, whole, out=np.zeros(own.shape), where=(own > 0) & ~np.isnan(y))
        M -= shares @ dense(system, system.Z, _ROW, (p, M.shape[1]))[0]
        M[:, -1] += shares @ np.nan_to_num(y)
        return np.diag(own.sum(axis=1)) - shares @ own.T

    def forecast(self, steps: int, exog: TableLike | None = None) -> Estimate:
        """The series in the periods after the last step. The stream stays as it is.

        Parameters
        ----------
        steps, exog
            As in `Result.forecast`.

        Returns
        -------
        Estimate
        """
        recipes = self._structure.recipes.values()
        future = reading.future(self._position.rows(), steps, exog, recipes)
        system_map = SystemMap(self._structure, future, resumed=True)
        posterior = StatePosterior(system_map.at(self._theta), after=self._filters[0].checkpoint())
        signals, lags = Signals(system_map, posterior), own_lags(future)
        if not lacks_any(future, lags):
            forecast = signals.series("signal", signals.rows, 0)
        elif any(np.isnan(future.inputs[lag.name][: lag.lag]).any() for lag in lags):
            raise ModelError("The forecast needs a lag of the target that is a gap. Use `update`.")
        else:
            forecast = FedForecast(signals, self._theta, lags, signals.rows).distribution(future)
        return labels.series_estimate(future, forecast, "Forecast", None)

    def __repr__(self) -> str:
        return f"<Stream at {self._position.axis.text(self._position.period)}>"


def stream_after(states: ConditionedStates, loglike: float) -> Stream:
    """The stream that goes on from some data, whose log-likelihood this is."""
    data, correction = states.parts[-1], states._first.correction
    if not isinstance(states, ConditionedGaussian):
        raise ModelError(
            "A stream is the Kalman filter of a Gaussian model, without regimes or a distribution. "
            "Use `update`."
        )
    if data.units is not None or data.repeated or data.span is not None:
        raise ModelError(
            "A stream takes one row a period, without units, repeated rows or spans. Use `update`, "
            "or stream each fit of `fit_many`."
        )
    if data.levels:
        raise ModelError("A stream cannot add levels to a RandomEffect with `by`. Use `update`.")
    if not states.latest.can_continue:
        raise ModelError(
            "On these data the filter has lost too many digits to go on. Use `update`."
        )
    posteriors = [states.latest, states._companion] if correction else [states.latest]
    checkpoints = [online.checkpoint_after(posterior) for posterior in posteriors]
    return Stream(states.structure, states.theta, correction, _end_of(data), checkpoints, loglike)


def _end_of(data: Observations) -> _Position:
    axis, period, recent = data.axis, data.n_periods - 1, {}
    for column, lags in data.needs.columns().items():
        places = _last_places(axis, period, lags)
        recent[column] = deque(data.store.past[column].at(None, places) if lags else (), lags)
    if isinstance(axis, Uneven):
        times = axis.times[[0, period]].unique()
        axis, period = attrs.evolve(axis, times=times), len(times) - 1
    last = attrs.evolve(
        data,
        y=data.y[-1:].copy(),
        period=np.array([period]),
        n_periods=period + 1,
        bounds=np.array([0, 1]),
        axis=axis,
        inputs={name: values[-1:].copy() for name, values in data.inputs.items()},
        given=None,
        earlier=np.array([[0], [period - 1]]),
    )
    return _Position(last, axis, period, recent)


def _last_places(axis: Axis, period: int, count: int) -> np.ndarray:
    return axis.places_of(np.arange(period - count + 1, period + 1))


def _encoded(value: object, column: str, levels: tuple[str, ...] | None = None) -> float:
    """One cell as a number, or as its position among the `levels` of its column."""
    if levels is None and isinstance(value, float | int) and not math.isinf(value):
        return float(value)
    if levels is not None and isinstance(value, str) and value in levels:
        return levels.index(value)
    cells = np.empty(1, object)
    cells[0] = value
    if levels is None:
        return float(as_numbers(cells, column, lambda _: "this step")[0])
    return float(as_codes(cells, levels, column, lambda _: "this step")[0])


def _length_of(elapsed: Duration) -> float:
    if isinstance(elapsed, datetime.timedelta | np.timedelta64):
        elapsed = pd.Timedelta(elapsed) / pd.Timedelta(days=1)
    if not (isinstance(elapsed, numbers.Real) and 0 < elapsed < math.inf):
        raise DataError(f"`elapsed` must be a positive time, not {elapsed!r:.60}.")
    return float(elapsed)
