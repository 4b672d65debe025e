"""One-step errors and forecasts at the cost of one Toeplitz likelihood, where a model has one."""

import numpy as np

from ssdsl.backends.prediction import Prediction, predict
from ssdsl.backends.system import Normal
from ssdsl.backends.toeplitz import new_schur
from ssdsl.compiled import Call, Struct, Vector, bind, kernel, machine, struct
from ssdsl.compiled.machine import Machine
from ssdsl.data import Observations
from ssdsl.likelihoods.gaussian.differencing import (
    MOST_REGRESSORS,
    ArmaRegression,
    arma_regression,
    is_one_series,
)
from ssdsl.likelihoods.state_space import Predictions
from ssdsl.lowering.structure import Structure
from ssdsl.memo import remembered
from ssdsl.workspace import Workspace

_MOST_STEPS = 2000  # the joint distribution takes their square
_MOST_PERIODS = 100_000  # past this, the filter's last state is worth keeping
_MOST_WIDTHS = 8  # numbers of gaps and regressors whose memory is kept
_PRECISE = 1e-8  # the rounding in the log-likelihood, and about that of a standardised forecast


@struct
class _Task(Struct):
    prediction: Prediction
    moments: Machine
    theta: Vector


def toeplitz_predictions(
    structure: Structure, theta: np.ndarray, data: Observations, future: Observations | None = None
) -> Predictions | None:
    """None where the filter must do the work."""
    is_suitable = is_one_series(data) and len(data.y) <= _MOST_PERIODS
    form = arma_regression(structure) if is_suitable else None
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
    errors, mean = np.full((len(y), 2), np.nan), np.empty(ahead)
    loadings = np.zeros((len(levels) - 1 + ahead, ahead))
    with _memory(structure).borrowed(lambda: _new_task(form, len(levels)), len(levels)) as lent:
        task, call = lent
        task.prediction.loadings, task.prediction.mean = loadings, mean
        task.prediction.levels, task.prediction.innovations = levels, errors[first:end]
        task.theta = theta.copy()
        call()
        if not task.prediction.error < _PRECISE:
            return None
    wanted = slice(ahead - steps, None)
    return Predictions(Normal(errors[:, :1], errors[:, 1:]), mean[wanted], loadings[:, wanted])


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
def _memory(structure: Structure) -> Workspace[tuple[_Task, Call]]:
    return Workspace(_MOST_WIDTHS)


def _new_task(form: ArmaRegression, width: int) -> tuple[_Task, Call]:
    lags = np.flatnonzero(form.operator)[1:]
    prediction = Prediction(
        work=new_schur(form.p, form.q, 0, width),
        lags=lags,
        weights=form.operator[lags],
        w=np.zeros((width, 1)),
        x=np.zeros(width),
        R=np.zeros((width, width)),
        sizes=np.zeros(width),
    )
    task = _Task(prediction=prediction, moments=form.moments.tape.machine(0))
    return task, bind(_run, task)


@kernel
def _run(task: _Task) -> None:
    tape = task.moments
    machine.evaluate(tape, task.theta)
    for j in range(len(tape.outputs)):
        task.prediction.work.moments[0, j, 0] = tape.registers[tape.outputs[j]]
    predict(task.prediction)
