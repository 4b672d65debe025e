"""Newton's method for the mode of the signals θ given the data.

With g and −w the first two derivatives of the log density, a Newton step is the smoother of a
Gaussian model with the observations θ + g/w and the noise variances 1/w (Durbin and Koopman,
2012). That smoother's u is the prior's pull on the signals: minus the slope of their log density.
The pull is linear along a step, so a line search needs no further run of the filter.
"""

import numpy as np

from ssdsl.backends.system import NumericSystem
from ssdsl.compiled import (
    Call,
    Cube,
    Indices,
    Matrix,
    Struct,
    Vector,
    interpreted,
    invoke,
    kernel,
    machine,
    routine,
    struct,
)
from ssdsl.compiled.machine import Machine

FOUND, NOT_FOUND, AT_INFINITY = range(3)
LOG, SLOPE, CURVATURE, GROWTH = range(4)  # the parts of an expansion

_EXACT = 1e-9  # a step this small, in errors and in the log of each weight, changes nothing
_NEAR = 1e-2  # a step within one error that changes no weight by this share needs no line search
_VERY_NEAR = 1e-6  # squared errors, within which only rounding leaves a step
_STALLED = 0.95  # as long as this share of the one before
_FAINT = 1e-10  # squared errors: a step that the data cannot feel,
_ADRIFT = 0.1  # and that yet changes a weight by this share, is on the way to infinity,
_FAINT_STEPS = 3  # if there are so many in a row
_ARMIJO = 0.1
_ROUNDING = 1e-14
_SHORTEST = 1e-30  # share of a step
_LEAST_SHARE = 1e-3  # of the threshold
_LEAST_WEIGHT = 1e-100  # which keeps 1/w finite where w underflows


@struct
class Mode(Struct):
    """The search. Matrices are by row and by series that has a distribution."""

    system: NumericSystem  # the approximating one, which the search rewrites
    series: Indices
    y: Matrix
    theta: Vector
    inputs: Matrix  # (inputs, rows)
    tape: Machine
    expand: Call  # fills the expansion at the signal
    solve: Call  # fills u
    u: Matrix  # by row and by any series
    share: Vector  # by series; see `_weigh`
    typical: Vector
    signal: Matrix
    expansion: Cube
    weight: Matrix  # w, made positive
    by_curvature: Matrix  # its derivative by w
    by_signal: Matrix
    step: Matrix
    origin: Matrix  # of the step
    pull: Matrix  # there
    size: float  # of the step: Σ weight·step²
    drift: float  # the largest change that it makes in the log of a weight,
    row: int  # and where
    pulled: float  # Σ step·pull
    bend: float  # the change in that over the step
    rounding: float  # in the sum of the log densities
    most_steps: int
    status: int


@kernel
def expand(task: Mode) -> None:
    registers, outputs, first = task.tape.registers, task.tape.outputs, len(task.theta)
    for i in range(first):
        registers[i] = task.theta[i]
    own = first + len(task.inputs)
    for row in range(len(task.y)):
        for i in range(len(task.inputs)):
            registers[first + i] = task.inputs[i, row]
        for k in range(len(task.series)):
            registers[own + 2 * k], registers[own + 2 * k + 1] = task.y[row, k], task.signal[row, k]
        machine.evaluate(task.tape, task.theta)
        for k in range(len(task.series)):
            for part in range(4):
                task.expansion[part, row, k] = registers[outputs[4 * k + part]]


@routine
def _weigh(task: Mode, row: int, k: int) -> None:
    """The filter needs a positive weight. Below the threshold τ = share·min(g², typical), it is
    τ² / (2τ − w), which joins w with the same slope. That also bounds g²/w, which cancels in the
    likelihood."""
    g, w = task.expansion[SLOPE, row, k], task.expansion[CURVATURE, row, k]
    threshold = task.share[k] * min(g * g, task.typical[k])
    weight, by_w, by_g = w, 1.0, 0.0
    if w < threshold:
        weight = threshold * (threshold / (2 * threshold - w))
        by_w = weight / (2 * threshold - w)
        by_g = 2 * (weight - w * by_w) / g if 0 < g * g < task.typical[k] else 0.0
    least = max(_LEAST_SHARE * threshold, _LEAST_WEIGHT)
    if weight < least:
        weight, by_w, by_g = least, 0.0, 0.0
    task.weight[row, k], task.by_curvature[row, k] = weight, by_w
    task.by_signal[row, k] = by_w * task.expansion[GROWTH, row, k] - by_g * w


@kernel
def _approximate(task: Mode) -> None:
    system = task.system
    for row in range(len(task.y)):
        for k in range(len(task.series)):
            if not np.isnan(task.y[row, k]):
                _weigh(task, row, k)
                series, variance = task.series[k], 1 / task.weight[row, k]
                noise = system.H[series]
                system.values[noise.at + noise.stride * row] = variance
                shift = task.expansion[SLOPE, row, k] * variance
                system.y[row, series] = task.signal[row, k] + shift


@kernel
def _find_step(task: Mode) -> None:
    task.size, task.drift, task.pulled, task.bend = 0.0, 0.0, 0.0, 0.0
    for row in range(len(task.y)):
        for k in range(len(task.series)):
            if not np.isnan(task.y[row, k]):
                u, weight = task.u[row, task.series[k]], task.weight[row, k]
                step = (task.expansion[SLOPE, row, k] - u) / weight
                task.step[row, k], task.origin[row, k] = step, task.signal[row, k]
                task.size += weight * step * step
                task.pulled += step * task.pull[row, k]
                task.bend += step * (u - task.pull[row, k])
                drift = abs(step * task.by_signal[row, k]) / weight
                if drift > task.drift:
                    task.drift, task.row = drift, row


@kernel
def _move(task: Mode, length: float) -> None:
    for row in range(len(task.y)):
        for k in range(len(task.series)):
            task.signal[row, k] = task.origin[row, k] + length * task.step[row, k]


@kernel
def _move_pull(task: Mode, length: float) -> None:
    for row in range(len(task.y)):
        for k in range(len(task.series)):
            pull = task.pull[row, k]
            task.pull[row, k] = (1 - length) * pull + length * task.u[row, task.series[k]]


@kernel
def _height(task: Mode) -> float:
    """The sum of the log densities, or −inf if an expansion is not finite."""
    total, parts, task.rounding = 0.0, task.expansion, 0.0
    for row in range(len(task.y)):
        for k in range(len(task.series)):
            if not np.isnan(task.y[row, k]):
                total += parts[LOG, row, k]
                task.rounding += _ROUNDING * (1 + abs(parts[LOG, row, k]))
                others = parts[SLOPE, row, k] + parts[CURVATURE, row, k] + parts[GROWTH, row, k]
                if not np.isfinite(total + others):
                    return -np.inf
    return total


@kernel
def _search(task: Mode) -> None:
    """The pull is known only once a whole step has been taken; until then any finite one does."""
    task.status, knows_pull, before, faint = NOT_FOUND, False, np.inf, 0
    invoke(task.expand)
    height = _height(task)
    for _ in range(task.most_steps if height > -np.inf else 0):
        _approximate(task)
        invoke(task.solve)
        _find_step(task)
        size, drift = task.size, task.drift
        is_near = size < 1 and drift < _NEAR
        is_exact = size < _EXACT**2 * task.y.size and drift < _EXACT
        if is_exact or (is_near and _STALLED * before <= size < _VERY_NEAR):
            task.status = FOUND
            return
        before, faint = size, faint + 1 if size < _FAINT and drift > _ADRIFT else 0
        if faint == _FAINT_STEPS:
            task.status = AT_INFINITY
            return
        length, origin = 2.0, height
        while True:
            length /= 2
            if length < _SHORTEST or not np.isfinite(size):
                return
            _move(task, length)
            invoke(task.expand)
            height = _height(task)
            gain = height - origin - length * (task.pulled + length * task.bend / 2)
            is_enough = gain >= _ARMIJO * length * size - task.rounding
            if height > -np.inf and (is_enough or is_near or not knows_pull):
                break
        _move_pull(task, length)
        knows_pull = knows_pull or length == 1


def find_mode(task: Mode) -> None:
    """From the signal at hand. The same search runs in Python if one of its calls must."""
    is_compiled = task.expand.code and task.solve.code
    with np.errstate(all="ignore"):
        (_search if is_compiled else interpreted(_search))(task)
