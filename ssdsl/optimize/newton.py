"""The one local optimiser: Newton-type steps within exact bounds, and a backtracking line search.

The optimiser minimises, and its caller drives it one evaluation at a time. The curvature is the
information while the optimum is far, if the objective has one, and otherwise follows damped BFGS.
"""

import numpy as np

from ssdsl.compiled import (
    WIDTH,
    Array,
    Flags,
    Matrix,
    Struct,
    Vector,
    padded,
    products,
    routine,
    rows,
    struct,
)
from ssdsl.compiled.vectors import load, muladd, store
from ssdsl.optimize.constants import NEAR, ROUNDING

_ARMIJO = 1e-4  # the share of the linear fall that a step must achieve (Nocedal and Wright, 3.1)
_SHORTEST_BACKTRACK = 0.25  # of a failed step: a parabola through one trial is trusted this far
_LONGEST_BACKTRACK = 0.5  # a failed step is at least halved
_DAMPING = 0.2  # Powell's: the least share of its curvature that a secant update leaves
_LEAST_PIVOT = 1e-13  # of its diagonal entry: just above rounding, so that ridges are followed
_TO_OPEN_BOUND = 0.6  # of the way to a bound where the gradient vanishes by symmetry
_TO_FAR_BOUND = 0.9  # of the way, if the last step was held too, or a closed bound is far away
_FAR = 0.5  # squared standard errors, past which the quadratic model is not trusted
GOING, CONVERGED, STALLED, INFEASIBLE = range(4)


@struct
class Optimiser(Struct):
    """A run begins with a `trial`, no `iterations`, a `radius`, and B unless it is `informed`."""

    lower: Vector
    upper: Vector
    is_open: Flags  # bounds that a step must stop short of
    tolerance: float
    trial: Vector  # where to evaluate next, and what the caller found there
    trial_value: float
    trial_gradient: Vector
    informed: bool
    information: Matrix
    x: Vector
    value: float
    gradient: Vector
    B: Matrix
    step: Vector
    model_gradient: Vector  # gradient + B step, padded
    active: Vector  # −1 or 1 where the step is held at a bound
    length: float  # of the trial, as a share of the step
    radius: float  # the longest move of any coordinate
    slope: float  # of the objective along the step
    decrease: float  # that the quadratic model predicts of the step
    iterations: int
    factor: Matrix
    reciprocals: Vector  # of the factor's pivots, or 0 for an active coordinate
    multipliers: Matrix  # by row of the factor: −U[i, j] / U[i, i], for a tile's j
    scratch: Matrix


def new_optimiser(size: int) -> Optimiser:
    vectors = ("lower", "upper", "trial", "trial_gradient", "x", "gradient", "step", "active")
    return Optimiser(
        is_open=np.zeros(size, bool),
        scratch=padded(3, size),
        model_gradient=padded(size),
        reciprocals=np.zeros(size),
        multipliers=padded(size, WIDTH),
        **{name: np.zeros(size) for name in vectors},
        **{name: padded(size, size) for name in ("information", "B", "factor")},
    )


@routine
def _factor_inactive(opt: Optimiser) -> None:
    """B = U′ D⁻¹ U on the inactive coordinates, with U upper triangular and D its diagonal, which
    is kept away from zero:  U[j] = B[j] − Σ (U[i, j] / U[i, i]) U[i]  over the rows i before j."""
    U, multipliers = opt.factor, opt.multipliers
    for j in range(len(U)):
        first = j - j % WIDTH
        if j == first:  # the rows before a tile reach all of its rows at once
            for i in range(j):
                store(multipliers, i, load(U, (i, j)) * -opt.reciprocals[i])
            for at in range(j, U.shape[1], WIDTH):
                for i in range(j, min(j + WIDTH, len(U))):
                    store(U, (i, at), load(opt.B, (i, at)))
                if j:
                    products.add_tile(U, j, at, multipliers, 0, U[:j])
        pivot = max(U[j, j], _LEAST_PIVOT * opt.B[j, j]) if opt.B[j, j] > 0 else 1.0
        opt.reciprocals[j] = 1 / pivot if opt.active[j] == 0 else 0.0
        for i in range(j + 1, min(first + WIDTH, len(U))):
            multiplier = -U[j, i] * opt.reciprocals[j]
            for at in range(first, U.shape[1], WIDTH):
                store(U, (i, at), muladd(multiplier, load(U, (j, at)), load(U, (i, at))))


@routine
def _solve_inactive(opt: Optimiser, right: Array) -> None:
    """right ← B⁻¹ right on the inactive coordinates, and 0 on the others."""
    U, n = opt.factor, len(opt.x)
    _factor_inactive(opt)
    for i in range(n):
        multiplier = right[i] * opt.reciprocals[i]
        for j in range(i + 1, n):
            right[j] -= multiplier * U[i, j]
    for i in range(n - 1, -1, -1):
        total = right[i]
        for j in range(i + 1, n):
            total -= U[i, j] * right[j]
        right[i] = total * opt.reciprocals[i]


@routine
def _set_model_gradient(opt: Optimiser) -> None:
    total = opt.model_gradient
    for i in range(len(opt.x)):
        total[i] = opt.gradient[i]
    for j in range(len(opt.x)):
        for at in range(0, len(total), WIDTH):
            store(total, at, muladd(opt.step[j], load(opt.B, (j, at)), load(total, at)))


@routine
def _move_to_first_bound(opt: Optimiser, move: Array, low: Array, high: Array) -> bool:
    """Adds as much of `move` to the step as the bounds allow. True if one got in the way."""
    share, blocker = 1.0, -1
    for i in range(len(opt.x)):
        room = (high[i] if move[i] > 0 else low[i]) - opt.step[i]
        if move[i] != 0 and room / move[i] < share:
            share, blocker = room / move[i], i
    for i in range(len(opt.x)):
        opt.step[i] += share * move[i]
    if blocker >= 0:
        opt.active[blocker] = 1 if move[blocker] > 0 else -1
        opt.step[blocker] = high[blocker] if move[blocker] > 0 else low[blocker]
    return blocker >= 0


@routine
def _room(opt: Optimiser, i: int, bound: float) -> float:
    """How far a step may go towards a bound."""
    distance = bound - opt.x[i]
    if opt.is_open[i]:
        return distance * (_TO_FAR_BOUND if opt.active[i] * distance > 0 else _TO_OPEN_BOUND)
    return _TO_FAR_BOUND * distance if distance * distance * opt.B[i, i] > _FAR else distance


@routine
def _plan_step(opt: Optimiser) -> None:
    """Minimises gradient·d + d′Bd/2 within the bounds, by the active-set method."""
    n, move, low, high = len(opt.x), opt.scratch[0], opt.scratch[1], opt.scratch[2]
    for i in range(n):
        low[i], high[i] = _room(opt, i, opt.lower[i]), _room(opt, i, opt.upper[i])
        opt.step[i], opt.active[i], opt.model_gradient[i] = 0, 0, opt.gradient[i]
        if high[i] <= 0 and opt.gradient[i] < 0:
            opt.active[i] = 1
        elif low[i] >= 0 and opt.gradient[i] > 0:
            opt.active[i] = -1
    for _ in range(3 * n):  # each bound may be met, left and met again
        for i in range(n):
            move[i] = -opt.model_gradient[i]
        _solve_inactive(opt, move)
        is_blocked = _move_to_first_bound(opt, move, low, high)
        _set_model_gradient(opt)
        if is_blocked:
            continue
        freed = False
        for i in range(n):
            if not freed and opt.active[i] * opt.model_gradient[i] > 0:
                opt.active[i], freed = 0, True
        if not freed:
            break
    opt.slope, opt.decrease, opt.length = 0.0, 0.0, 1.0
    for i in range(n):
        opt.slope += opt.gradient[i] * opt.step[i]
        opt.decrease -= (opt.gradient[i] + opt.model_gradient[i]) * opt.step[i] / 2
        if abs(opt.step[i]) * opt.length > opt.radius:
            opt.length = opt.radius / abs(opt.step[i])


@routine
def _update_by_secant(opt: Optimiser) -> None:
    """B ← B − B d d′B / d′B d + y y′ / d′y, with y moved towards B d to keep B definite."""
    Bd, y, expected, actual = opt.scratch[0], opt.scratch[1], 0.0, 0.0
    for i in range(len(opt.x)):
        Bd[i] = (opt.model_gradient[i] - opt.gradient[i]) * opt.length
        y[i] = opt.trial_gradient[i] - opt.gradient[i]
        expected += Bd[i] * opt.step[i] * opt.length
        actual += y[i] * opt.step[i] * opt.length
    if not expected > 0:
        return
    if actual < _DAMPING * expected:
        share = (1 - _DAMPING) * expected / (expected - actual)
        rows.set_row(opt.scratch, 1, share, opt.scratch, 1)
        rows.add_row(opt.scratch, 1, 1 - share, opt.scratch, 0)
        actual = _DAMPING * expected
    rows.add_outer(opt.B, 1 / actual, opt.scratch, 1, opt.scratch, 1)
    rows.add_outer(opt.B, -1 / expected, opt.scratch, 0, opt.scratch, 0)


@routine
def _accept(opt: Optimiser) -> None:
    is_first = opt.iterations == 0
    if opt.informed and (is_first or opt.value - opt.trial_value > NEAR):
        rows.copy(opt.B, opt.information)
    elif not is_first:
        _update_by_secant(opt)
    for i in range(len(opt.x)):
        if is_first:
            opt.active[i] = 0
        else:
            opt.radius = max(opt.radius, 2 * abs(opt.trial[i] - opt.x[i]))
        opt.x[i], opt.gradient[i] = opt.trial[i], opt.trial_gradient[i]
    opt.value = opt.trial_value
    opt.iterations += 1


@routine
def iterate(opt: Optimiser) -> int:
    """Takes the evaluation at `trial`, and sets the next one."""
    value, linear_fall = opt.trial_value, -opt.length * opt.slope
    for i in range(len(opt.x)):
        if not np.isfinite(opt.trial_gradient[i] + value):
            value = np.inf
    if opt.iterations == 0 and value == np.inf:
        return INFEASIBLE
    if opt.iterations == 0 or value <= opt.value - _ARMIJO * linear_fall:
        _accept(opt)
        _plan_step(opt)
        if not abs(opt.decrease) > max(opt.tolerance, ROUNDING * abs(value)):
            return CONVERGED
        if not opt.slope < 0:
            return STALLED
    else:
        parabola = linear_fall / (2 * (value - opt.value + linear_fall))
        opt.length *= min(max(parabola, _SHORTEST_BACKTRACK), _LONGEST_BACKTRACK)
        if linear_fall < max(opt.tolerance, ROUNDING * abs(opt.value)):
            return STALLED
    for i in range(len(opt.x)):
        opt.trial[i] = min(max(opt.x[i] + opt.length * opt.step[i], opt.lower[i]), opt.upper[i])
    return GOING
