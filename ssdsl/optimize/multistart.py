"""The one multi-start loop, in compiled code: start after start through the local optimiser.

The kernel calls a compiled objective itself, and returns to Python to evaluate any other.
"""

import contextlib
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from ssdsl import linalg
from ssdsl.compiled import (
    Call,
    Flags,
    Indices,
    Matrix,
    Struct,
    Vector,
    inlined,
    invoke,
    kernel,
    machine,
    padded,
    routine,
    rows,
    struct,
)
from ssdsl.compiled.machine import Machine
from ssdsl.errors import Infeasible
from ssdsl.optimize import newton
from ssdsl.optimize.constants import (
    CLOSE_ENOUGH,
    LEVEL,
    MOST_OPTIMA,
    NEAR,
    NO_INFORMATION,
    ROUNDING,
    SAME_LOGLIKE,
)
from ssdsl.optimize.newton import Optimiser, new_optimiser
from ssdsl.optimize.objective import CompiledObjective, Evaluator, Objective, Optimum, new_evaluator
from ssdsl.optimize.progress import SILENT, Progress
from ssdsl.optimize.starts import Starts
from ssdsl.optimize.transform import Transform, TransformLayout
from ssdsl.workspace import Workspace

_LEAST_CURVATURE = 1e-9  # in units of scale, so that rounding moves no parameter that has no effect
_FIRST_RADIUS = 0.5  # in units of scale, for steps that know nothing of the curvature yet
_LEAST_SHARES, _SHARES_A_PARAMETER = 8, 0.25  # nobs / shares is the first guess at a curvature
_MOST_EVALUATIONS = 4  # for each iteration allowed, which ends line searches that go nowhere
_ROUGH = 2e-3  # the predicted gain at which a start that cannot win is left; under SAME_LOGLIKE / 2
_BASIN = 0.1  # squared standard errors from a known maximum, within which a start ends there
_QUADRATIC = 0.5  # a predicted gain that is small enough for the quadratic model to hold
_CONTENDER = 10.0  # a new maximum within this of the best calls for more starts
_WORK_BETWEEN_PAUSES = 2e8  # operations before Python may show progress or take a Ctrl-C
_FIRST_HISTORY = 512  # iterations that there is room for, until more are needed
_LONGEST = 1 << 60  # iterations, as a kernel can count them

FINISHED, PAUSED, EVALUATE = range(3)  # why the kernel returns
_NO_CALL = Call()


class Settings(NamedTuple):
    """A search ends when it expects to gain less than `tol`, or after `max_iter` iterations."""

    max_iter: int = 500
    tol: float = 1e-8
    starts: int | None = None  # by default, as many as the model calls for
    progress: Progress = SILENT
    thorough: bool = False  # whether the spare starts are tried even where the first ones agree


def transform_for(objective: Objective, starts: Starts) -> Transform:
    return starts.transform(not objective.has_information)


@struct
class Optima(Struct):
    """The distinct minima so far, at their best scale, and in no order."""

    count: int
    best: int
    x: Matrix
    theta: Matrix
    value: Vector
    decrease: Vector  # the fall that the quadratic model still predicted
    error: Vector
    iterations: Indices
    history: Vector  # the values on the way to the best
    best_x: Vector  # the best one's coordinates, before its scale was applied
    best_B: Matrix  # the curvature at the best


@struct
class Search(Struct):
    """The state of a search, so that it can pause."""

    optimiser: Optimiser
    transform: Machine
    lower: Vector  # of the parameters
    upper: Vector
    checks: Indices  # as in the transform's `TransformLayout`
    owner: Indices  # as in its `Box`
    is_root: Flags
    degree: Vector
    powers: Vector  # of a concentrated scale, in each parameter
    has_information: bool
    has_first_B: bool
    first_B: Matrix  # the first curvature, for an objective without information
    first_curvature: float  # or else, a guess at it in every coordinate
    first_radius: float  # how far the first curvature is trusted
    max_iter: int
    starts: Matrix  # the block at hand
    position: int  # in that block
    quota: int  # the starts that are left to try
    patience: int  # the starts that each new maximum near the best adds
    under_way: bool
    waiting: bool  # for the evaluator
    budget: int  # evaluations until the next pause
    evaluations: int  # of this start
    theta: Vector  # at the optimiser's x
    scale: float
    error: float
    history: Vector
    optima: Optima
    identified: bool
    scratch: Matrix
    coefficients: Vector
    weights: Vector  # of the transform's outputs, in the value that is minimised


def _new_search(layout: TransformLayout) -> Search:
    n, tape = len(layout.space.params), layout.tape
    optima = Optima(
        **{name: np.zeros((MOST_OPTIMA, n)) for name in ("x", "theta")},
        **{name: np.zeros(MOST_OPTIMA) for name in ("value", "decrease", "error")},
        iterations=np.zeros(MOST_OPTIMA, int),
        history=np.zeros(_FIRST_HISTORY),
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
        is_root=layout.box.is_root,
        degree=layout.box.degree,
        history=np.zeros(_FIRST_HISTORY),
        optima=optima,
        first_B=padded(n, n),
        scratch=padded(n, n),
        weights=np.zeros(len(tape.outputs)),
        coefficients=np.zeros(len(tape.outputs) - n),
        powers=np.zeros(n),
        theta=np.zeros(n),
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
def _pull_back_rows(tape: Machine, target: Matrix, source: Matrix) -> None:
    """target = J′ source, for the Jacobian J of the transform, which is mostly zeros."""
    rows.clear(target)
    for a in range(len(target)):
        for i in range(len(target)):
            if tape.tangents[tape.outputs[a], i] != 0:
                rows.add_row(target, i, tape.tangents[tape.outputs[a], i], source, a)


@routine
def _transform_information(search: Search, evaluator: Evaluator) -> None:
    """J′ I J, and the curvature of a square where that holds its variance at zero."""
    tape, B, half = search.transform, search.optimiser.information, search.scratch
    _pull_back_rows(tape, half, evaluator.information)
    for i in range(len(B)):
        for j in range(i):
            half[i, j], half[j, i] = half[j, i], half[i, j]
    _pull_back_rows(tape, B, half)
    for i in range(len(B)):
        if search.is_root[i]:
            scale = tape.registers[len(B) + search.owner[i]]
            B[i, i] += max(-2 * scale * evaluator.gradient[search.owner[i]], 0.0)
        B[i, i] += _LEAST_CURVATURE / max(1.0, search.optimiser.trial[i] ** 2.0)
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
    """Gives the optimiser the evaluation, negated and pulled back to the coordinates."""
    opt, tape = search.optimiser, search.transform
    opt.trial_value, opt.informed = -evaluator.value, evaluator.informed
    if not np.isfinite(evaluator.value):
        opt.trial_value = np.inf
    if opt.trial_value == np.inf or evaluator.value < evaluator.least:
        return
    for i in range(len(opt.x)):
        opt.trial_gradient[i], search.weights[i] = 0.0, -evaluator.gradient[i]
    machine.pull_back(tape, search.weights, 0, 1, opt.trial_gradient)
    if opt.informed:
        machine.push_forward(tape)
        _transform_information(search, evaluator)


@inlined
def _scaling(search: Search, i: int) -> float:
    """The factor that the concentrated scale puts on a coordinate."""
    return search.scale ** (search.powers[search.owner[i]] * search.degree[i])


@routine
def _basin(search: Search) -> int:
    """The known minimum whose basin the next step enters, well within a standard error; or -1."""
    opt, optima, apart = search.optimiser, search.optima, search.optimiser.scratch[0]
    if not opt.decrease < _QUADRATIC:
        return -1
    for at in range(optima.count):
        expected = opt.value - opt.decrease
        if opt.value < optima.value[at] or abs(expected - optima.value[at]) > _QUADRATIC * _BASIN:
            continue
        distance = 0.0
        for i in range(len(opt.x)):
            known = optima.x[at, i] / _scaling(search, i)
            apart[i] = opt.x[i] + opt.step[i] - known
        for i in range(len(opt.x)):
            for j in range(len(opt.x)):
                distance += apart[i] * opt.B[i, j] * apart[j]
        if distance < _BASIN:
            return at
    return -1


@routine
def _cannot_win(search: Search) -> bool:
    """Whether a start has all but ended, and no better than the best before it."""
    opt, optima = search.optimiser, search.optima
    if optima.count == 0 or not opt.decrease < _ROUGH:
        return False
    return opt.value - 2 * opt.decrease > optima.value[optima.best] - _ROUGH


@routine
def _record(search: Search) -> None:
    """Puts the end of a start among the optima, unless there is no room and all are better."""
    opt, optima, at = search.optimiser, search.optima, search.optima.count
    for known in range(optima.count):
        if abs(opt.value - optima.value[known]) < SAME_LOGLIKE:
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
    optima.iterations[at], optima.error[at] = opt.iterations, search.error
    for i in range(len(opt.x)):
        optima.x[at, i] = opt.x[i] * _scaling(search, i)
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
        search.history[before] = evaluator.value
        search.scale, search.error = evaluator.scale, evaluator.error
        for i in range(len(opt.x)):
            search.theta[i] = evaluator.theta[i]
        at = _basin(search)
    limit = search.max_iter + 1
    most_evaluations = _MOST_EVALUATIONS * (limit + len(opt.x))
    exhausted = opt.iterations >= limit or search.evaluations > most_evaluations
    if status != newton.INFEASIBLE and at < 0:
        if status == newton.GOING and not exhausted and not _cannot_win(search):
            return
        _record(search)
    search.under_way = False
    search.quota -= 1
    if not optima.count or (optima.count > max(known, 1) and abs(opt.value - best) < _CONTENDER):
        search.quota += search.patience


@routine
def _begin(search: Search) -> None:
    opt = search.optimiser
    for i in range(len(opt.x)):
        opt.trial[i] = search.starts[search.position, i]
    rows.clear(opt.B)
    for i in range(len(opt.x)):
        opt.B[i, i] = search.first_curvature
    if search.has_first_B:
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


_SEARCHES = Workspace[Search](32)  # enough for the models that are tried in turn on each series


def run_starts(
    objective: Objective,
    starts: Starts,
    blocks: Callable[[Search], Iterable[np.ndarray]],
    quota: int,
    patience: int,
    settings: Settings,
    curvature: np.ndarray | None = None,
) -> list[Optimum]:
    """The distinct maxima, the highest first, from the first `quota` starts in the `blocks`. Each
    new maximum near the best adds `patience` starts to the quota."""
    transform = transform_for(objective, starts)
    layout, size = transform.layout, len(starts.theta)
    if isinstance(objective, CompiledObjective):
        memory, powers = objective.compiled(), objective.powers
    else:
        memory, powers = contextlib.nullcontext((new_evaluator(size), _NO_CALL)), None
    with _SEARCHES.borrowed(lambda: _new_search(layout), layout.pattern) as search, memory as lent:
        evaluator, call = lent
        _prepare(search, objective, settings, curvature)
        search.quota, search.patience = quota, patience
        evaluator.concentrated = powers is not None and curvature is None
        _take_scales(search, starts, transform, powers if evaluator.concentrated else None)
        for block in blocks(search):
            search.starts, search.position = np.ascontiguousarray(block), 0
            _serve(search, objective, transform, evaluator, call, settings.progress)
            if search.quota <= 0:
                break
        return _optima(search, settings)


def _prepare(
    search: Search, objective: Objective, settings: Settings, curvature: np.ndarray | None
) -> None:
    """Clears borrowed memory for a new search."""
    n = len(search.theta)
    search.has_information = objective.has_information and curvature is None
    knows_curvature = objective.has_information or curvature is not None
    search.first_radius = np.inf if knows_curvature else _FIRST_RADIUS
    # The observations share their information among the parameters.
    search.first_curvature = objective.nobs / max(_LEAST_SHARES, n * _SHARES_A_PARAMETER)
    search.has_first_B = curvature is not None
    if curvature is not None:
        search.first_B[:, :n] = curvature
    search.optimiser.tolerance, search.max_iter = settings.tol, min(settings.max_iter, _LONGEST)
    search.under_way = search.waiting = search.identified = False
    search.optima.count = search.optima.best = 0


def _take_scales(
    search: Search, starts: Starts, transform: Transform, powers: np.ndarray | None
) -> None:
    """Gives a search its scales and bounds. `powers` are those of a concentrated scale."""
    optimiser, box, n = search.optimiser, transform.layout.box, len(starts.theta)
    optimiser.lower[:], optimiser.upper[:] = transform.lower, transform.upper
    optimiser.is_open[:] = box.is_open
    if starts.open_bounds:
        optimiser.is_open[starts.open_bounds] = True
    search.transform.registers[n : 2 * n] = starts.scale
    search.powers[:] = 0 if powers is None else powers


def _serve(
    search: Search,
    objective: Objective,
    transform: Transform,
    evaluator: Evaluator,
    call: Call,
    progress: Progress,
) -> None:
    """Runs one block of starts, and does the work for which the kernel returns to Python."""
    budget, optimiser = 1 + int(_WORK_BETWEEN_PAUSES / objective.cost), search.optimiser
    search.budget, shown = budget, 0
    while (status := run_search(search, evaluator, call)) != FINISHED:
        if optimiser.iterations not in (0, shown):
            progress.tick(-optimiser.value)
        search.budget, shown = budget, optimiser.iterations
        if status == EVALUATE:
            _evaluate(objective, transform, evaluator)
        elif optimiser.iterations == len(search.history):
            search.history = np.tile(search.history, 2)
            search.optima.history = np.tile(search.optima.history, 2)
    if search.optima.count:
        progress.tick(-search.optima.value.item(search.optima.best))


def _evaluate(objective: Objective, transform: Transform, evaluator: Evaluator) -> None:
    theta, evaluator.value = evaluator.theta.copy(), -np.inf
    try:
        with np.errstate(all="ignore"):
            if not transform.admits(theta):
                return
            evaluator.value, evaluator.gradient[:], information = objective.evaluate(
                theta, evaluator.informed
            )
    except Infeasible:
        return
    evaluator.informed = information is not None
    if information is not None:
        evaluator.information[:, : len(theta)] = information


def _optima(search: Search, settings: Settings) -> list[Optimum]:
    optima, best, tol = search.optima, search.optima.best, settings.tol

    def optimum(at: int, history: np.ndarray, tol: float) -> Optimum:
        theta, converged = optima.theta[at].copy(), optima.decrease.item(at) < tol
        loglike, error = -optima.value.item(at), optima.error.item(at)
        return Optimum(
            theta, converged, history, loglike, identified=search.identified, error=error
        )

    if not optima.count:
        return []
    history = optima.history[: optima.iterations.item(best)].copy()
    maxima = [optimum(best, history, max(CLOSE_ENOUGH, tol))]
    # The others were left early, so they count as converged only if they are sure to be.
    for at in sorted(range(optima.count), key=optima.value.item):
        if at != best:
            maxima.append(optimum(at, -optima.value[at : at + 1], tol))
    return maxima
