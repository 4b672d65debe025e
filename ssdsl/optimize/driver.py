"""Sets up the compiled multi-start for an objective, and serves it until it ends."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ssdsl.compiled import Call
from ssdsl.errors import Infeasible
from ssdsl.optimize import multistart
from ssdsl.optimize.constants import (
    AIMED_BLOCK,
    BLOCK,
    CLOSE_ENOUGH,
    EVALUATIONS_A_START,
    FIRST_RADIUS,
    LEAST_SHARES,
    SHARES_A_PARAMETER,
    SPARE_STARTS,
    UNNOTICED_WORK,
    WELL_DETERMINED,
    WORK_BETWEEN_PAUSES,
    WORK_FOR_STARTS,
)
from ssdsl.optimize.multistart import Search, new_search, run_search
from ssdsl.optimize.objective import CompiledObjective, Evaluator, Objective, Optimum, new_evaluator
from ssdsl.optimize.progress import SILENT, Progress
from ssdsl.optimize.starts import Starts
from ssdsl.optimize.transform import Transform
from ssdsl.workspace import Workspace

_NO_CALL = Call()
_LONGEST = 1 << 60  # iterations, as a kernel can count them
_SEARCHES = Workspace[Search](32)  # enough for the models that are tried in turn on each series


class Settings(NamedTuple):
    """A search ends when it expects to gain less than `tol`, or after `max_iter` iterations."""

    max_iter: int = 500
    tol: float = 1e-8
    starts: int | None = None  # by default, as many as the model calls for
    progress: Progress = SILENT
    thorough: bool = False  # whether the spare starts are tried even where the first ones agree


def transform_for(objective: Objective, starts: Starts) -> Transform:
    return starts.transform(not objective.has_information)


def from_starts(objective: Objective, starts: Starts, settings: Settings) -> list[Optimum]:
    """The distinct maxima that the starts lead to, the highest first."""
    roots, transform = not objective.has_information, transform_for(objective, starts)
    guide, quota = objective.guide(starts, transform), settings.starts or 0
    most = quota
    if not quota:
        usual = max(starts.usual_count(roots), guide.least_starts if guide else 1)
        # Secant updates take about two more evaluations for each parameter.
        evaluations = EVALUATIONS_A_START + 2 * len(starts.theta) * roots
        affordable = int(WORK_FOR_STARTS / (evaluations * objective.cost))
        quota = min(usual, max(affordable, 2))
        most = min(SPARE_STARTS * usual, max(affordable, SPARE_STARTS))
        quota = most if settings.thorough else quota

    own, guide = 1 + len(starts.alternatives), guide if most > 1 else None
    may_stop = (
        (quota - own) * EVALUATIONS_A_START * objective.cost > UNNOTICED_WORK
        and not (settings.starts or settings.thorough or roots or guide)
        and starts.may_have_one_peak(roots)
    )

    def blocks(search: Search) -> Iterator[np.ndarray]:
        first = own if may_stop or guide else 0
        if first:
            yield starts.points(roots, 0, own)
        if may_stop and _least_distance(search, transform, starts.power) > WELL_DETERMINED:
            return
        size = AIMED_BLOCK if guide else BLOCK
        end = (most + first + 1) // 2 if guide else most  # there each is also tried aimed
        for begin in range(first, end, size):
            points = starts.points(roots, begin, min(begin + size, end))
            yield guide.aimed(points, _best_so_far(search)) if guide else points

    return _run(objective, starts, blocks, quota, quota if quota < most else 0, settings)


def _best_so_far(search: Search) -> tuple[np.ndarray, np.ndarray] | None:
    optima = search.optima
    return (optima.theta[optima.best], optima.best_x) if optima.count else None


def _least_distance(search: Search, transform: Transform, power: np.ndarray) -> float:
    """How many standard errors the best optimum is from a bound or a zero variance."""
    optima, box, x = search.optima, transform.layout.box, search.optima.best_x
    if not (optima.count and optima.decrease[optima.best] < CLOSE_ENOUGH):
        return 0.0
    room = np.minimum(x - transform.lower, transform.upper - x)
    is_size = (power > 0) & (box.owner == np.arange(len(x)))
    room[is_size] = np.minimum(room, np.abs(x) * box.degree)[is_size]
    try:
        factor = np.linalg.inv(np.linalg.cholesky(optima.best_B[:, : len(x)]))
    except np.linalg.LinAlgError:
        return 0.0
    return float((room / np.sqrt((factor * factor).sum(axis=0))).min())


def from_points(
    objective: Objective,
    starts: Starts,
    points: Iterable[np.ndarray],
    settings: Settings,
    inset: float = 0.0,
    curvature: np.ndarray | None = None,
) -> list[Optimum]:
    """Likewise from these parameters. `curvature` is minus the Hessian in the coordinates."""
    transform = transform_for(objective, starts)
    block = np.array([transform.coordinates(theta, inset) for theta in points])
    return _run(objective, starts, lambda _: [block], len(block), 0, settings, curvature)


def _run(
    objective: Objective,
    starts: Starts,
    blocks: Callable[[Search], Iterable[np.ndarray]],
    quota: int,
    patience: int,
    settings: Settings,
    curvature: np.ndarray | None = None,
) -> list[Optimum]:
    transform = transform_for(objective, starts)
    layout, size = transform.layout, len(starts.theta)
    if isinstance(objective, CompiledObjective):
        memory, powers = objective.compiled(), objective.powers
    else:
        memory, powers = contextlib.nullcontext((new_evaluator(size), _NO_CALL)), None
    with _SEARCHES.borrowed(lambda: new_search(layout), layout) as search, memory as lent:
        evaluator, call = lent
        _prepare(search, objective, starts, settings, curvature)
        search.quota, search.patience = quota, patience
        evaluator.concentrated = powers is not None and curvature is None
        search.powers[:] = powers if evaluator.concentrated else 0
        np.multiply(search.powers[search.owner], layout.box.degree, search.x_powers)
        for block in blocks(search):
            search.starts, search.position = block, 0
            _serve(search, objective, transform, evaluator, call, settings.progress)
            if search.quota <= 0:
                break
        return _optima(search, settings)


def _set_scales(search: Search, starts: Starts, transform: Transform) -> None:
    optimiser, box, n = search.optimiser, transform.layout.box, len(starts.theta)
    optimiser.lower[:], optimiser.upper[:] = transform.lower, transform.upper
    optimiser.is_open[:] = box.is_open
    if starts.open_bounds:
        optimiser.is_open[starts.open_bounds] = True
    search.transform.registers[n : 2 * n] = starts.scale
    np.multiply(starts.scale[box.owner], 2 * box.is_root, search.squares)


def _prepare(
    search: Search,
    objective: Objective,
    starts: Starts,
    settings: Settings,
    curvature: np.ndarray | None,
) -> None:
    n, search.optimiser.tolerance = len(starts.theta), settings.tol
    if vars(search).get("last_starts") is not starts:  # many series may share theirs
        _set_scales(search, starts, transform_for(objective, starts))
        vars(search)["last_starts"] = starts
    search.has_information = objective.has_information and curvature is None
    search.first_radius = (
        np.inf if objective.has_information or curvature is not None else FIRST_RADIUS
    )
    if curvature is None:  # the observations share their information among the parameters
        search.first_B.fill(0)
        search.first_B.flat[:: search.first_B.shape[1] + 1] = objective.nobs / max(
            LEAST_SHARES, n * SHARES_A_PARAMETER
        )
    else:
        search.first_B[:, :n] = curvature
    search.max_iter = min(settings.max_iter, _LONGEST)
    search.under_way = search.waiting = search.identified = False
    search.optima.count = search.optima.best = 0


def _serve(
    search: Search,
    objective: Objective,
    transform: Transform,
    evaluator: Evaluator,
    call: Call,
    progress: Progress,
) -> None:
    """Runs one block of starts."""
    budget, optimiser = 1 + int(WORK_BETWEEN_PAUSES / objective.cost), search.optimiser
    search.budget, shown = budget, 0
    while (status := run_search(search, evaluator, call)) != multistart.FINISHED:
        if optimiser.iterations not in (0, shown):
            progress.tick(-optimiser.value)
        search.budget, shown = budget, optimiser.iterations
        if status == multistart.EVALUATE:
            _evaluate(objective, transform, evaluator)
        elif optimiser.iterations == len(search.history):
            search.history = np.tile(search.history, 2)
            search.optima.history = np.tile(search.optima.history, 2)
    if search.optima.count:
        progress.tick(-search.optima.value[search.optima.best])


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
    optima, found = search.optima, []
    values, decreases = optima.value.tolist(), optima.decrease.tolist()
    for at in sorted(range(optima.count), key=lambda at: (at != optima.best, values[at])):
        is_best = at == optima.best
        history = optima.history[: optima.iterations[at]].copy() if is_best else -optima.value[[at]]
        # The others were left early, so they count as converged only if they are sure to be.
        converged = decreases[at] < (max(CLOSE_ENOUGH, settings.tol) if is_best else settings.tol)
        theta = optima.theta[at].copy()
        found.append(Optimum(theta, converged, history, -values[at], identified=search.identified))
    return found
