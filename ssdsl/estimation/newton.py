"""A Newton-type minimiser with exact bounds, which its caller drives one evaluation at a time.

Compiled and Python objectives therefore share it. The curvature is the information matrix where
the objective has one and the optimum is still far, and otherwise follows damped BFGS updates.
"""

from typing import NamedTuple

import numpy as np

from ssdsl.compiled.vectors import Array, kernel, routine

GOING, CONVERGED, STALLED, INFEASIBLE = range(4)
VALUE, LENGTH, DESCENT, PROMISE, RADIUS, ITERATIONS = range(6)  # the places in `Search.numbers`
NEAR = 0.1  # a fall in the objective below this leaves the information for secant updates


class Search(NamedTuple):
    lower: Array
    upper: Array
    soft: Array  # bounds at which the slope vanishes by symmetry, so that a step must stop short
    trial: Array  # where to evaluate next
    x: Array
    slope: Array
    step: Array
    ridge: Array  # a direction in which nothing changes; the model curves by its square there
    B: Array
    factor: Array
    scratch: Array
    held: Array  # −1 or 1 where the step is held at a bound
    numbers: Array  # PROMISE is the fall that the quadratic model expects of the step


def new_search(lower: Array, upper: Array, soft: Array) -> Search:
    n = len(lower)
    shapes = [(n,), (n,), (n,), (n,), (n,), (n, n), (n, n), (3, n), (n,), (6,)]
    return Search(lower, upper, soft, *[np.zeros(shape) for shape in shapes])


@routine
def _curvature(s: Search, i: int, j: int) -> float:
    return s.B[i, j] + s.ridge[i] * s.ridge[j]


@routine
def _solve_free(s: Search, right: Array) -> None:
    """right ← B⁻¹ right on the free coordinates, by a Cholesky factor whose pivots are kept up."""
    n, L = len(right), s.factor
    for i in range(n):
        for j in range(i + 1):
            total = _curvature(s, i, j) if s.held[i] == 0 and s.held[j] == 0 else 0.0
            for k in range(j):
                total -= L[i, k] * L[j, k]
            if j < i:
                L[i, j] = total / L[j, j]
            else:
                L[i, i] = np.sqrt(max(total, 1e-11 * s.B[i, i])) if s.B[i, i] > 0 else 1.0
        total = right[i] if s.held[i] == 0 else 0.0
        for k in range(i):
            total -= L[i, k] * right[k]
        right[i] = total / L[i, i]
    for i in range(n - 1, -1, -1):
        for k in range(i + 1, n):
            right[i] -= L[k, i] * right[k]
        right[i] /= L[i, i]


@routine
def _model_slope(s: Search, i: int) -> float:
    total = s.slope[i]
    for j in range(len(s.step)):
        total += _curvature(s, i, j) * s.step[j]
    return total


@routine
def _move_to_first_bound(s: Search, move: Array, low: Array, high: Array) -> bool:
    """Adds as much of `move` to the step as the bounds allow. True if one got in the way."""
    share, blocker = 1.0, -1
    for i in range(len(move)):
        room = (high[i] if move[i] > 0 else low[i]) - s.step[i]
        if s.held[i] == 0 and move[i] != 0 and room / move[i] < share:
            share, blocker = room / move[i], i
    for i in range(len(move)):
        s.step[i] += share * move[i]
    if blocker >= 0:
        s.held[blocker] = 1 if move[blocker] > 0 else -1
        s.step[blocker] = high[blocker] if move[blocker] > 0 else low[blocker]
    return blocker >= 0


@routine
def _room(s: Search, i: int, bound: float) -> float:
    """How far a step may go towards a bound. It stops short of one that is soft, or so many
    standard errors away that the quadratic model cannot be trusted there."""
    distance = bound - s.x[i]
    if s.soft[i]:
        return distance * (0.9 if s.held[i] * distance > 0 else 0.6)
    return 0.9 * distance if distance**2 * s.B[i, i] > 0.5 else distance


@routine
def _plan_step(s: Search) -> None:
    """Minimises slope·d + d′Bd/2 within the bounds, by the active-set method."""
    n, move, low, high = len(s.x), s.scratch[0], s.scratch[1], s.scratch[2]
    for i in range(n):
        low[i], high[i] = _room(s, i, s.lower[i]), _room(s, i, s.upper[i])
        s.step[i] = 0
        s.held[i] = int(high[i] <= 0 and s.slope[i] < 0) - int(low[i] >= 0 and s.slope[i] > 0)
    for _ in range(3 * n):
        for i in range(n):
            move[i] = -_model_slope(s, i)
        _solve_free(s, move)
        if _move_to_first_bound(s, move, low, high):
            continue
        freed = False
        for i in range(n):
            if not freed and s.held[i] * _model_slope(s, i) > 0:
                s.held[i], freed = 0, True
        if not freed:
            break
    descent, promise, longest = 0.0, 0.0, 1e-300
    for i in range(n):
        descent += s.slope[i] * s.step[i]
        promise -= (s.slope[i] + _model_slope(s, i)) * s.step[i] / 2
        longest = max(longest, abs(s.step[i]))
    s.numbers[DESCENT], s.numbers[PROMISE] = descent, promise
    s.numbers[LENGTH] = min(1.0, s.numbers[RADIUS] / longest)


@routine
def _update_by_secant(s: Search, slope: Array) -> None:
    """B ← B − B d d′B / d′B d + y y′ / d′y, with y moved towards B d to keep B definite."""
    n, Bd, y = len(slope), s.scratch[0], s.scratch[1]
    expected, found = 0.0, 0.0
    for i in range(n):
        Bd[i] = 0
        for j in range(n):
            Bd[i] += s.B[i, j] * s.step[j] * s.numbers[LENGTH]
        y[i] = slope[i] - s.slope[i]
        expected += Bd[i] * s.step[i] * s.numbers[LENGTH]
        found += y[i] * s.step[i] * s.numbers[LENGTH]
    if not expected > 0:
        return
    share = 0.8 * expected / (expected - found) if found < 0.2 * expected else 1.0
    found = share * found + (1 - share) * expected
    for i in range(n):
        y[i] = share * y[i] + (1 - share) * Bd[i]
    for i in range(n):
        for j in range(n):
            s.B[i, j] += y[i] * y[j] / found - Bd[i] * Bd[j] / expected


@routine
def _accept(s: Search, value: float, slope: Array, information: Array) -> None:
    n, first = len(slope), s.numbers[ITERATIONS] == 0
    if len(information) and (first or s.numbers[VALUE] - value > NEAR):
        for i in range(n):
            for j in range(n):
                s.B[i, j] = information[i, j]
    elif not first:
        _update_by_secant(s, slope)
    for i in range(n):
        if first:
            s.held[i] = 0
        else:
            s.numbers[RADIUS] = max(s.numbers[RADIUS], 2 * abs(s.trial[i] - s.x[i]))
        s.x[i], s.slope[i] = s.trial[i], slope[i]
    s.numbers[VALUE] = value
    s.numbers[ITERATIONS] += 1


@kernel
def advise(s: Search, value: float, slope: Array, information: Array, tolerance: float) -> int:
    """Takes the evaluation at `trial`, and sets the next one. `information` may be empty.

    A search begins with ITERATIONS at zero, a RADIUS for its first steps, and B.
    """
    numbers = s.numbers
    for i in range(len(slope)):
        value = value if np.isfinite(slope[i] + value) else np.inf
    linear_fall = numbers[LENGTH] * numbers[DESCENT]
    if numbers[ITERATIONS] == 0 and value == np.inf:
        return INFEASIBLE
    if numbers[ITERATIONS] == 0 or value <= numbers[VALUE] + 1e-4 * linear_fall:
        _accept(s, value, slope, information)
        _plan_step(s)
        if not numbers[PROMISE] > max(tolerance, 1e-14 * abs(value)):
            return CONVERGED
    else:
        parabola = linear_fall / (2 * (numbers[VALUE] + linear_fall - value))
        numbers[LENGTH] *= min(max(parabola, 0.25), 0.5) if value < np.inf else 0.3
        if -linear_fall < max(tolerance, 1e-14 * abs(numbers[VALUE])):
            return STALLED
    for i in range(len(slope)):
        s.trial[i] = min(max(s.x[i] + numbers[LENGTH] * s.step[i], s.lower[i]), s.upper[i])
    return GOING
