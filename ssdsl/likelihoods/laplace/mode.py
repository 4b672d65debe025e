"""Newton's method for the mode of the signals θ given the data.

With g and −w the first two derivatives of the log density, a Newton step is the smoother of a
Gaussian model with the observations θ + g/w and the noise variances 1/w (Durbin and Koopman,
2012). That smoother's u is the prior's pull on the signals: minus the slope of their log density.
The pull is linear along a step, so a line search needs no further run of the filter. Near the mode
the weights hardly change, so they are held for some steps, which then need no new gains either.
"""

import numpy as np

from ssdsl.backends.system import NumericSystem
from ssdsl.compiled import (
    Call,
    Flags,
    Indices,
    Matrix,
    Struct,
    Vector,
    invoke,
    kernel,
    routine,
    struct,
)
from ssdsl.compiled.kernels import Calls, invoke_at

FOUND, NOT_FOUND, AT_INFINITY = range(3)
LOG, SLOPE, CURVATURE, GROWTH = range(4)  # the parts of an expansion

_WARM_STEPS = 15  # from the last mode, before the search begins afresh
COLD_STEPS = 200  # far above an exponential's mode, a step gains 1
_EXACT = 1e-9  # a step this small, in errors and in the log of each weight, changes nothing
_NEAR = 1e-2  # a step within one error that changes no weight by this share needs no line search
_VERY_NEAR = 1e-6  # squared errors, within which only rounding leaves a step
_STALLED = 0.95  # as long as this share of the one before
_QUICK = 0.1  # weights are held only while each step is at most this share of the one before
_FAINT = 1e-10  # squared errors: a step that the data cannot feel,
_ADRIFT = 0.1  # and that yet changes a weight by this share, is on the way to infinity,
_FAINT_STEPS = 3  # if there are so many in a row
_ARMIJO = 0.1
_ROUNDING = 1e-14
_SHORTEST = 1e-30  # share of a step
_VANISHING = 1e-6  # the threshold's share where a weight can only vanish: it shows in no digit
_TURNING = 1e-2  # and where it turns negative: the join is then smooth enough for the search
_LEAST_SHARE = 1e-3  # of the threshold
_LEAST_WEIGHT = 1e-100  # which keeps 1/w finite where w underflows


@struct
class Mode(Struct):
    """The search. Vectors are by observation that has a distribution, one series after another."""

    system: NumericSystem  # the approximating one, which the search rewrites
    rows: Indices
    series: Indices
    expand: Calls  # by series; each fills its part of the expansion at the signal
    solve: Call  # fills `smoothed`
    solve_again: Call  # does so where only the observations have changed
    smoothed: Matrix  # u, by row and by any series
    first: Vector  # the signal at which a search begins afresh
    is_concave: Flags  # by any series: whether its log density is
    typical: Vector  # by any series: its usual weight, if it is concave
    signal: Vector
    expansion: Matrix
    weight: Vector  # w, made positive
    by_slope: Vector  # its derivatives by g, by w, and so by the signal
    by_curvature: Vector
    by_signal: Vector
    u: Vector  # as of the last step
    step: Vector
    origin: Vector  # of the step
    pull: Vector  # there
    size: float  # of the step: Σ weight·step²
    drift: float  # the largest change that it makes in the log of a weight,
    row: int  # and where
    pulled: float  # Σ step·pull
    bend: float  # the change in that over the step
    rounding: float  # in the sum of the log densities
    is_warm: bool  # whether the search may begin at the last mode
    status: int


@routine
def _weigh(task: Mode, i: int) -> None:
    """The filter needs a positive weight. Below the threshold τ = share·min(g², typical), it is
    τ² / (2τ − w), which joins w with the same slope. That also bounds g²/w, which cancels in the
    likelihood."""
    g, w = task.expansion[i, SLOPE], task.expansion[i, CURVATURE]
    typical = task.typical[task.series[i]]
    share = _VANISHING if task.is_concave[task.series[i]] else _TURNING
    threshold = share * min(g * g, typical)
    weight, by_w, by_g = w, 1.0, 0.0
    if w < threshold:
        weight = threshold * (threshold / (2 * threshold - w))
        by_w = weight / (2 * threshold - w)
        by_g = 2 * (weight - w * by_w) / g if 0 < g * g < typical else 0.0
    least = max(_LEAST_SHARE * threshold, _LEAST_WEIGHT)
    if weight < least:
        weight, by_w, by_g = least, 0.0, 0.0
    task.weight[i], task.by_slope[i], task.by_curvature[i] = weight, by_g, by_w
    task.by_signal[i] = by_w * task.expansion[i, GROWTH] - by_g * w


@kernel
def _approximate(task: Mode, is_held: bool) -> None:
    system = task.system
    for i in range(len(task.rows)):
        if not is_held:
            _weigh(task, i)
        row, series, variance = task.rows[i], task.series[i], 1 / task.weight[i]
        system.values[system.H[series].at + row] = variance
        system.y[row, series] = task.signal[i] + task.expansion[i, SLOPE] * variance


@kernel
def _find_step(task: Mode) -> None:
    task.size, task.drift, task.pulled, task.bend = 0.0, 0.0, 0.0, 0.0
    for i in range(len(task.rows)):
        u, weight = task.smoothed[task.rows[i], task.series[i]], task.weight[i]
        step = (task.expansion[i, SLOPE] - u) / weight
        task.u[i], task.step[i], task.origin[i] = u, step, task.signal[i]
        task.size += weight * step * step
        task.pulled += step * task.pull[i]
        task.bend += step * (u - task.pull[i])
        drift = abs(step * task.by_signal[i]) / weight
        if drift > task.drift:
            task.drift, task.row = drift, task.rows[i]


@kernel
def _move(task: Mode, origin: Vector, length: float) -> None:
    """A length of zero reads no step, which a failed search may have left infinite."""
    for i in range(len(task.rows)):
        task.signal[i] = origin[i] + length * task.step[i] if length else origin[i]


@kernel
def _move_pull(task: Mode, length: float) -> None:
    for i in range(len(task.rows)):
        task.pull[i] = (1 - length) * task.pull[i] + length * task.u[i]


@kernel
def _begin_afresh(task: Mode) -> None:
    """Clears the pull, and sets each typical weight to the geometric mean of the first ones."""
    total, count = 0.0, 0
    for i in range(len(task.rows)):
        task.pull[i], series, w = 0.0, task.series[i], task.expansion[i, CURVATURE]
        if w > 0 and task.is_concave[series]:
            total, count = total + np.log(w), count + 1
        if i + 1 == len(task.rows) or task.series[i + 1] != series:
            task.typical[series] = np.exp(total / count) if count else np.inf
            total, count = 0.0, 0


@kernel
def _log_density(task: Mode) -> float:
    """The sum of the log densities, or −inf if an expansion is not finite."""
    total, parts, task.rounding = 0.0, task.expansion, 0.0
    for i in range(len(parts)):
        total += parts[i, LOG]
        task.rounding += _ROUNDING * (1 + abs(parts[i, LOG]))
        if not np.isfinite(total + parts[i, SLOPE] + parts[i, CURVATURE] + parts[i, GROWTH]):
            return -np.inf
    return total


@kernel
def search(task: Mode) -> None:
    """From the last mode if it `is_warm`. The pull is known only once a whole step has been taken;
    until then any finite one does."""
    task.status, knows_pull, before, faint = NOT_FOUND, False, np.inf, 0
    if not task.is_warm:
        _move(task, task.first, 0.0)
    for k in range(len(task.expand.addresses)):
        invoke_at(task.expand, k)
    if not task.is_warm:
        _begin_afresh(task)
    value, most_steps = _log_density(task), _WARM_STEPS if task.is_warm else COLD_STEPS
    is_held, moved = False, 0.0  # moved: the drift since the weights were set
    for _ in range(most_steps if value > -np.inf else 0):
        _approximate(task, is_held)
        invoke(task.solve_again if is_held else task.solve)
        _find_step(task)
        size, drift = task.size, task.drift
        is_near = size < 1 and drift < _NEAR
        is_exact = size <= _EXACT**2 * len(task.rows) and drift < _EXACT
        if not is_held and (is_exact or (is_near and _STALLED * before <= size < _VERY_NEAR)):
            task.status = FOUND
            return
        moved = moved + drift if is_held else drift
        is_held = is_near and size < _QUICK**2 * before and drift * moved > _EXACT
        before, faint = size, faint + 1 if size < _FAINT and drift > _ADRIFT else 0
        if faint == _FAINT_STEPS:
            task.status = AT_INFINITY
            return
        length, origin = 2.0, value
        while True:
            length /= 2
            if length < _SHORTEST or not np.isfinite(size):
                return
            _move(task, task.origin, length)
            for k in range(len(task.expand.addresses)):
                invoke_at(task.expand, k)
            value = _log_density(task)
            gain = value - origin - length * (task.pulled + length * task.bend / 2)
            is_enough = gain >= _ARMIJO * length * size - task.rounding
            if value > -np.inf and (is_enough or is_near or not knows_pull):
                break
        _move_pull(task, length)
        knows_pull = knows_pull or length == 1
