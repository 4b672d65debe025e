"""Predictions of a regression with ARIMA errors, from the Schur recursion of its likelihood.

The recursion whitens the differenced regressors and target, and Givens rotations without square
roots (Gentleman, 1973) regress the one on the others as the rows arrive. Past the data each column
goes on with innovations of zero, and an innovation's effect on later periods is U(z) / a(z).
"""

import numpy as np

from ssdsl.backends import toeplitz
from ssdsl.backends.toeplitz import Schur
from ssdsl.compiled import Array, Indices, Matrix, Struct, Vector, routine, struct

_ROUNDING = 1e-9  # of a regressor's size so far: what the others leave of it, where that is nothing


@struct
class Prediction(Struct):
    """The data and results of `predict`. The target is the last column, and 0 in the future."""

    work: Schur
    lags: Indices  # the positive lags at which the differencing operator has a weight
    weights: Vector
    levels: Matrix  # (columns, periods); the future is overwritten by its forecast
    w: Matrix  # (columns, 1): one period's differences
    x: Vector
    R: Matrix  # a unit triangle, with each row's weight on the diagonal
    sizes: Vector
    innovations: Matrix  # (periods seen, 2): errors and their variances, where there are any
    mean: Vector  # by future period
    loadings: Matrix  # (independent shocks, future periods)
    error: float  # about how far rounding moves the log-likelihood; inf where nothing was found


@routine
def _past_part(task: Prediction, values: Array, t: int) -> float:
    """What the differencing operator takes from before period t."""
    total = 0.0
    for k in range(len(task.lags)):
        if task.lags[k] <= t:
            total += task.weights[k] * values[t - task.lags[k]]
    return total


@routine
def _regress(task: Prediction, weight: float) -> float:
    """Takes in the row x. Gives the weight that is left to the residual in its last place, which
    is 0 where the row went to determine a coefficient."""
    x, R = task.x, task.R
    for j in range(len(x) - 1):
        task.sizes[j] = max(task.sizes[j], abs(x[j]))
    for j in range(len(x) - 1):
        if weight > 0 and (R[j, j] > 0 or abs(x[j]) > _ROUNDING * task.sizes[j]):
            total = R[j, j] + weight * x[j] * x[j]
            gain, weight, R[j, j] = weight * x[j] / total, weight * R[j, j] / total, total
            for k in range(j + 1, len(x)):
                left = x[k] - x[j] * R[j, k]
                R[j, k], x[k] = R[j, k] + gain * left, left
    return weight


@routine
def _observe(task: Prediction, t: int) -> bool:
    work = task.work
    for j in range(len(task.x)):
        task.w[j, 0] = task.levels[j, t] + _past_part(task, task.levels[j], t)
    precision = 1 / work.U[0, 0, 0]
    valid = toeplitz.run_period(task.w, work)
    for j in range(len(task.x)):
        task.x[j] = work.e[0, j, 0, 0]
    weight = _regress(task, precision)
    if weight > 0:
        task.innovations[t, 0], task.innovations[t, 1] = task.x[len(task.x) - 1], 1 / weight
    return valid


@routine
def _respond(task: Prediction, effect: Array) -> None:
    """The effect of the next innovation, of one standard deviation, from its own period on."""
    U, a = task.work.U[0], task.work.a[0]
    for t in range(len(effect)):
        effect[t] = U[t, 0] / np.sqrt(U[0, 0]) if t < len(U) else 0.0
        for j in range(1, min(task.work.p, t) + 1):
            effect[t] -= a[j, 0] * effect[t - j]
    for t in range(len(effect)):
        effect[t] -= _past_part(task, effect, t)


@routine
def _forecast(task: Prediction, step: int) -> bool:
    x, R, t, last = task.x, task.R, len(task.innovations) + step, len(task.x) - 1
    for j in range(len(x)):
        task.w[j, 0] = -task.work.ahead[0, j, 0, 0]
        expected = task.w[j, 0] - _past_part(task, task.levels[j], t)
        x[j], task.levels[j, t] = task.levels[j, t] - expected, expected
    for j in range(last):
        task.loadings[j, step] = x[j] / np.sqrt(R[j, j])
        for k in range(j + 1, len(x)):
            x[k] -= x[j] * R[j, k]
    task.mean[step] = -x[last]
    _respond(task, task.loadings[last + step, step:])
    return np.isfinite(x[last]) and toeplitz.run_period(task.w, task.work)


@routine
def predict(task: Prediction) -> None:
    """Fills in the innovations and forecasts, once the caller has set the moments in `work`."""
    task.error = np.inf
    for j in range(len(task.x)):
        task.sizes[j] = 0.0
        for k in range(len(task.x)):
            task.R[j, k] = 0.0
    valid = toeplitz.set_up(toeplitz.PROBE, task.work)
    first = task.lags[len(task.lags) - 1] if len(task.lags) else 0
    for t in range(first, len(task.innovations)):
        valid = valid and _observe(task, t)
    for j in range(len(task.x) - 1):
        valid = valid and task.R[j, j] > 0
    error = toeplitz.rounding_error(task.work)
    for step in range(len(task.mean)):
        valid = valid and _forecast(task, step)
    if valid:
        task.error = error
