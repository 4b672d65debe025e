"""One-step errors and forecasts at the cost of one Toeplitz likelihood, where a model has one."""

import threading
from typing import Any, NamedTuple

import numpy as np

from ssdsl.backends.prediction import Prediction, predict
from ssdsl.backends.system import Normal
from ssdsl.backends.toeplitz import new_schur
from ssdsl.compiled import Call, Struct, Vector, bind, kernel, machine, struct
from ssdsl.compiled.machine import Machine
from ssdsl.data import Observations
from ssdsl.likelihoods.gaussian.differencing import MOST_REGRESSORS, ArmaRegression, arma_regression
from ssdsl.lowering.structure import Structure
from ssdsl.memo import remembered

_MOST_STEPS = 2000  # the joint distribution takes their square
_MOST_PERIODS = 100_000  # past this, the filter's last state is worth keeping
_PRECISE = 1e-8  # the rounding in the log-likelihood, and about that of a standardised forecast


class Predictions(NamedTuple):
    innovations: Normal  # by row of the data; NaN at gaps and in the diffuse phase
    mean: np.ndarray  # by step
    loadings: np.ndarray  # (independent standard normal shocks, steps)

    @property
    def forecast(self) -> Normal:
        return Normal(self.mean[:, None], np.square(self.loadings).sum(axis=0)[:, None])


@struct
class _Task(Struct):
    prediction: Prediction
    moments: Machine
    theta: Vector


def predictions(
    structure: Structure, theta: np.ndarray, data: Observations, future: Observations | None = None
) -> Predictions | None:
    """None where the filter must do the work."""
    plain = data.units is None and data.span is None and not data.repeated
    form = arma_regression(structure) if plain and len(data.y) <= _MOST_PERIODS else None
    if form is None:
        return None
    y, steps = data.y[:, 0], 0 if future is None else len(future.y)
    seen = (y == y).nonzero()[0]
    if len(seen) < len(form.operator):
        return None
    first, end = int(seen[0]), int(seen[-1]) + 1
    ahead, n_gaps = len(y) - end + steps if steps else 0, end - first - len(seen)
    if ahead > _MOST_STEPS or n_gaps + len(form.regressors.expressions) > MOST_REGRESSORS:
        return None
    levels = _levels(form, data, future, seen, ahead)
    task, call = _task(structure, form, len(levels))
    own = task.prediction
    found = np.full((len(y), 2), np.nan)
    own.loadings = loadings = np.zeros((len(levels) - 1 + ahead, ahead))
    own.mean = mean = np.empty(ahead)
    task.theta, own.levels, own.innovations = theta.copy(), levels, found[first:end]
    call()
    if not own.error < _PRECISE:
        return None
    wanted = slice(ahead - steps, None)
    return Predictions(Normal(found[:, :1], found[:, 1:]), mean[wanted], loadings[:, wanted])


def _levels(
    form: ArmaRegression,
    data: Observations,
    future: Observations | None,
    seen: np.ndarray,
    ahead: int,
) -> np.ndarray:
    """The regressors, a dummy for each gap, and the target, from the first value on."""
    first, end, k = int(seen[0]), int(seen[-1]) + 1, len(form.regressors.expressions)
    n = end - first
    levels = np.zeros((k + n - len(seen) + 1, n + ahead))
    if k:
        parts = [data] if future is None else [data, future]
        columns = [np.concatenate([part.input(name) for part in parts]) for name in form.inputs]
        levels[:k] = form.regressors_of([column[first : end + ahead] for column in columns])
    levels[-1, :n] = data.y[first:end, 0]
    if len(seen) < n:  # the value before a gap fills it, which keeps the differences small
        gaps = np.flatnonzero(np.isnan(levels[-1]))
        levels[:, gaps] = levels[:, seen[seen.searchsorted(first + gaps) - 1] - first]
        levels[k + np.arange(len(gaps)), gaps] = 1
    return levels


@remembered
def _memory(structure: Structure) -> threading.local:
    return threading.local()


def _task(structure: Structure, form: ArmaRegression, width: int) -> tuple[_Task, Call]:
    """This thread's memory for the form, which spares a batch its allocations."""
    kept: dict[Any, Any] = _memory(structure).__dict__
    if width not in kept:
        lags = np.flatnonzero(form.operator)[1:]
        prediction = Prediction(
            work=new_schur(form.p, len(form.moments.expressions) - form.p - 1, 0, width),
            lags=lags,
            weights=form.operator[lags],
            w=np.zeros((width, 1)),
            x=np.zeros(width),
            R=np.zeros((width, width)),
            sizes=np.zeros(width),
        )
        task = _Task(prediction=prediction, moments=form.moments.tape.machine(0))
        kept[width] = task, bind(_run, task)
    return kept[width]


@kernel
def _run(task: _Task) -> None:
    tape = task.moments
    machine.evaluate(tape, task.theta)
    for j in range(len(tape.outputs)):
        task.prediction.work.moments[0, j, 0] = tape.registers[tape.outputs[j]]
    predict(task.prediction)
