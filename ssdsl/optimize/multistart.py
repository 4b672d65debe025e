"""The one multi-start loop, in compiled code: start after start through the local optimiser.

It calls a compiled objective itself, and returns to Python for each evaluation of any other.
"""

import numpy as np

from ssdsl import linalg
from ssdsl.compiled import (
    Call,
    Indices,
    Matrix,
    Struct,
    Vector,
    invoke,
    kernel,
    machine,
    padded,
    routine,
    rows,
    struct,
)
from ssdsl.compiled.machine import Machine
from ssdsl.optimize import newton
from ssdsl.optimize.constants import (
    CAPTURED,
    CONTENDER,
    FIRST_HISTORY,
    LEAST_CURVATURE,
    LEVEL,
    MOST_EVALUATIONS,
    MOST_OPTIMA,
    NEAR,
    NO_INFORMATION,
    QUADRATIC,
    ROUGH,
    ROUNDING,
    SAME_HEIGHT,
)
from ssdsl.optimize.newton import Optimiser, new_optimiser
from ssdsl.optimize.objective import Evaluator
from ssdsl.optimize.transform import TransformLayout

FINISHED, PAUSED, EVALUATE = range(3)


@struct
class Optima(Struct):
    """The distinct minima so far, at their best scale, and in no order."""

    count: int
    best: int
    x: Matrix
    theta: Matrix
    value: Vector
    decrease: Vector  # that was still predicted
    iterations: Indices
    history: Vector  # the values on the way to the best,
    best_x: Vector  # where the optimiser left that,
    best_B: Matrix  # and its curvature there


@struct
class Search(Struct):
    """The state of a search, so that it can pause."""

    optimiser: Optimiser
    transform: Machine
    lower: Vector  # of the parameters
    upper: Vector
    checks: Indices  # as in the transform's `TransformLayout`
    owner: Indices  # as in its `Box`
    squares: Vector  # by coordinate: the second derivative of its owner, where that is a square
    powers: Vector  # of a concentrated scale, in each parameter
    x_powers: Vector  # and in each coordinate
    has_information: bool
    first_B: Matrix  # where that is not so,
    first_radius: float  # and how far it is trusted
    max_iter: int
    starts: Matrix  # the block at hand
    position: int  # in that block
    quota: int  # the starts that are left to try,
    patience: int  # and how many each further contender adds
    under_way: bool
    waiting: bool  # for the evaluator
    budget: int  # evaluations until the next pause
    evaluations: int  # of this start
    theta: Vector  # at the optimiser's x
    scale: float
    history: Vector
    optima: Optima
    identified: bool
    scratch: Matrix
    coefficients: Vector


def new_search(layout: TransformLayout) -> Search:
    n, tape = len(layout.space.params), layout.tape
    optima = Optima(
        **{name: np.zeros((MOST_OPTIMA, n)) for name in ("x", "theta")},
        **{name: np.zeros(MOST_OPTIMA) for name in ("value", "decrease")},
        iterations=np.zeros(MOST_OPTIMA, int),
        history=np.zeros(FIRST_HISTORY),
        best_x=np.zeros(n),
        best_B=padded(n, n),
    )
    return Search(
        optimiser=new_optimiser(n),
        transform=tape.machine(n),
        lower=layout.space.lower,
        upper=layout.space.upper,
        checks=layout.checks,
        owner=layout.box.owner,
        first_B=padded(n, n),
        history=np.zeros(FIRST_HISTORY),
        optima=optima,
        scratch=padded(n, n),
        coefficients=np.zeros(len(tape.outputs) - n),
        **{name: np.zeros(n) for name in ("squares", "powers", "x_powers", "theta")},
    )


@routine
def _propose(search: Search, evaluator: Evaluator) -> bool:
    """Sets the parameters of the trial. False if they break a constraint."""
    tape, opt, valid = search.transform, search.optimiser, True
    machine.evaluate(tape, opt.trial)
    for i in range(len(opt.trial)):
        value, lower, upper = tape.registers[tape.outputs[i]], search.lower[i], search.upper[i]
        if value - lower <= ROUNDING * abs(value):
            value = lower
        elif upper - value <= ROUNDING * abs(value):
            value = upper
        evaluator.theta[i] = value
        valid &= np.isfinite(value)
    for check in range(len(search.checks) - 1):
        first, order = search.checks[check], search.checks[check + 1] - search.checks[check]
        for lag in range(order):
            search.coefficients[lag] = tape.registers[tape.outputs[first + lag]]
        valid &= linalg.step_down(search.coefficients[:order], 1.0)
    is_far = opt.iterations == 0 or opt.decrease > NEAR * len(opt.x)
    evaluator.informed = search.has_information and is_far
    evaluator.least = -opt.value if opt.iterations else -np.inf
    return valid


@routine
def _transform_information(search: Search, evaluator: Evaluator) -> None:
    """J′ I J, and the curvature of a square where that holds its variance at zero."""
    tape, B, half = search.transform, search.optimiser.information, search.scratch
    rows.clear(B)
    for a in range(len(B)):
        rows.clear_row(half, a)
        for b in range(len(B)):
            rows.add_row(half, a, evaluator.information[a, b], tape.tangents, tape.outputs[b])
        for i in range(len(B)):
            if tape.tangents[tape.outputs[a], i] != 0:
                rows.add_row(B, i, tape.tangents[tape.outputs[a], i], half, a)
    for i in range(len(B)):
        B[i, i] += max(-search.squares[i] * evaluator.gradient[search.owner[i]], 0.0)
        B[i, i] += LEAST_CURVATURE / max(1.0, search.optimiser.trial[i] ** 2)
        search.optimiser.informed &= np.isfinite(B[i, i])
    if not search.identified:
        rows.copy(half, evaluator.information)
        search.identified = linalg.cholesky_rank(half, NO_INFORMATION) == len(B)
        n_scaled = 0
        for i in range(len(B)):
            n_scaled += search.powers[i] != 0
        for i in range(len(B)):  # the information overlooks what a diffuse effect absorbs
            is_concentrated = n_scaled == 1 and search.powers[i] != 0
            search.identified &= is_concentrated or abs(search.optimiser.trial_gradient[i]) > LEVEL


@routine
def _hand_over(search: Search, evaluator: Evaluator) -> None:
    """The evaluation, as that of minus the objective in the coordinates."""
    opt, tape = search.optimiser, search.transform
    opt.trial_value, opt.informed = -evaluator.value, evaluator.informed
    if not np.isfinite(evaluator.value):
        opt.trial_value = np.inf
    if opt.trial_value == np.inf or evaluator.value < evaluator.least:
        return
    machine.push_forward(tape)
    for i in range(len(opt.x)):
        opt.trial_gradient[i] = 0.0
    for a in range(len(opt.x)):
        for i in range(len(opt.x)):
            opt.trial_gradient[i] -= evaluator.gradient[a] * tape.tangents[tape.outputs[a], i]
    if opt.informed:
        _transform_information(search, evaluator)


@routine
def _captor(search: Search) -> int:
    """The known minimum that the next step lands well within a standard error of, or -1."""
    opt, optima, apart = search.optimiser, search.optima, search.optimiser.scratch[0]
    if not opt.decrease < QUADRATIC:
        return -1
    for at in range(optima.count):
        expected = opt.value - opt.decrease
        if opt.value < optima.value[at] or abs(expected - optima.value[at]) > QUADRATIC * CAPTURED:
            continue
        distance = 0.0
        for i in range(len(opt.x)):
            known = optima.x[at, i] / search.scale ** search.x_powers[i]
            apart[i] = opt.x[i] + opt.step[i] - known
        for i in range(len(opt.x)):
            for j in range(len(opt.x)):
                distance += apart[i] * opt.B[i, j] * apart[j]
        if distance < CAPTURED:
            return at
    return -1


@routine
def _cannot_win(search: Search) -> bool:
    """Whether a start has all but ended, and no better than the best before it."""
    opt, optima = search.optimiser, search.optima
    if optima.count == 0 or not opt.decrease < ROUGH:
        return False
    return opt.value - 2 * opt.decrease > optima.value[optima.best] - ROUGH


@routine
def _record(search: Search) -> None:
    """Puts the end of a start among the optima, unless there is no room and all are better."""
    opt, optima, at = search.optimiser, search.optima, search.optima.count
    for known in range(optima.count):
        if abs(opt.value - optima.value[known]) < SAME_HEIGHT:
            at = known
    if at == len(optima.value):
        at = 0
        for known in range(optima.count):
            if optima.value[known] > optima.value[at]:
                at = known
        if opt.value > optima.value[at]:
            return
    elif at == optima.count:
        optima.count += 1
    elif opt.value + opt.decrease >= optima.value[at] + optima.decrease[at] - opt.tolerance:
        return
    if optima.count == 1 or at == optima.best or opt.value < optima.value[optima.best]:
        optima.best = at
        for i in range(opt.iterations):
            optima.history[i] = search.history[i]
        for i in range(len(opt.x)):
            optima.best_x[i] = opt.x[i]
        rows.copy(optima.best_B, opt.B)
    optima.value[at], optima.decrease[at] = opt.value, abs(opt.decrease)
    optima.iterations[at] = opt.iterations
    for i in range(len(opt.x)):
        optima.x[at, i] = opt.x[i] * search.scale ** search.x_powers[i]
        optima.theta[at, i] = search.theta[i] * search.scale ** search.powers[i]


@routine
def _advance(search: Search, evaluator: Evaluator) -> None:
    """Takes an evaluation, which may end the start."""
    opt, optima = search.optimiser, search.optima
    before, known, best = opt.iterations, optima.count, optima.value[optima.best]
    _hand_over(search, evaluator)
    status, at = newton.iterate(opt), -1
    search.evaluations += 1
    if opt.iterations > before:
        search.history[before], search.scale = evaluator.value, evaluator.scale
        for i in range(len(opt.x)):
            search.theta[i] = evaluator.theta[i]
        at = _captor(search)
    limit = search.max_iter + 1
    exhausted = opt.iterations >= limit or search.evaluations > MOST_EVALUATIONS * (
        limit + len(opt.x)
    )
    if status != newton.INFEASIBLE and at < 0:
        if status == newton.GOING and not exhausted and not _cannot_win(search):
            return
        _record(search)
    search.under_way = False
    search.quota -= 1
    if not optima.count or (optima.count > max(known, 1) and abs(opt.value - best) < CONTENDER):
        search.quota += search.patience


@routine
def _begin(search: Search) -> None:
    opt = search.optimiser
    for i in range(len(opt.x)):
        opt.trial[i] = search.starts[search.position, i]
    rows.copy(opt.B, search.first_B)
    opt.iterations, opt.radius = 0, search.first_radius
    search.position, search.evaluations, search.under_way = search.position + 1, 0, True


@kernel
def run_search(search: Search, evaluator: Evaluator, call: Call) -> int:
    """Goes on until the block or the quota of starts is used up, or Python is needed."""
    while True:
        if search.waiting:
            search.waiting = False
            _advance(search, evaluator)
        if not search.under_way:
            if search.position == len(search.starts) or search.quota <= 0:
                return FINISHED
            _begin(search)
        if search.budget == 0 or search.optimiser.iterations == len(search.history):
            return PAUSED
        search.budget -= 1
        search.waiting = True
        if not _propose(search, evaluator):
            evaluator.value = -np.inf
        elif call.code:
            invoke(call)
        else:
            return EVALUATE
