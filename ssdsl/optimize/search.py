"""`maximize`: from start values to the highest maximum, through an objective's approximations."""

import contextlib
import itertools
from collections.abc import Sequence

import attrs
import numpy as np

from ssdsl.errors import EstimationError, Infeasible
from ssdsl.optimize import hessian
from ssdsl.optimize.constants import (
    DIVERGING,
    EXACT,
    INSET,
    NEARLY_ON_BOUND,
    NEGLIGIBLE_GAIN,
    RIVALS,
    ROUND,
    ROUNDING,
    SAME_HEIGHT,
    SHARP,
    UNRELIABLE,
    VANISHED,
    VANISHING,
)
from ssdsl.optimize.driver import Settings, from_points, from_starts, transform_for
from ssdsl.optimize.objective import Given, Objective, Optimum
from ssdsl.optimize.starts import Starts


def maximize(
    objective: Objective, given: Given, settings: Settings, interior: bool = False
) -> Optimum:
    """The highest maximum, or the highest `interior` one. With `given` start values the search
    begins only there, unless the settings ask for more starts."""
    if given and not settings.starts:
        settings = settings._replace(starts=1)
    if interior:  # the maximum that is wanted may be far below the best
        settings = settings._replace(thorough=True)
    optima, error = list[Optimum](), 0.0
    for stage in itertools.chain(objective.approximations(), [objective]):
        if optima and error < SHARP and optima[0].converged and stage is not objective:
            continue
        starts = stage.starts(given)
        optima = _explored(stage, starts, optima, error, settings)
        optima = _chosen(
            stage, starts, optima, settings, objective if interior else None, stage is objective
        )
        if not optima or stage is objective:
            continue
        best, error = optima[0], stage.error(optima[0].theta)
        is_final = best.converged or len(best.history) > settings.max_iter
        if error < SHARP and is_final and not objective.needs_confirming:
            if not error <= EXACT * objective.nobs:
                optima[0] = attrs.evolve(best, loglike=None)
            break
    best, *others = optima
    if given and not interior and (first := stage.value(starts.theta)) > _height(best):
        # A search begins a little inside its bounds, and may not have got back.
        converged = best.converged and first < _height(best) + SAME_HEIGHT
        best = attrs.evolve(
            best, theta=starts.theta, converged=converged, history=np.array([first]), loglike=None
        )
    return attrs.evolve(best, others=tuple(x.theta for x in others)) if others else best


def _explored(
    objective: Objective, starts: Starts, earlier: list[Optimum], error: float, settings: Settings
) -> list[Optimum]:
    """The maxima from the start values, or from those of an approximation with this error."""
    if not earlier:
        return from_starts(objective, starts, settings)
    reach = SAME_HEIGHT if error < SHARP else RIVALS + min(error, UNRELIABLE)
    rivals = [x for x in earlier if _height(x) > _height(earlier[0]) - reach]
    inset = 0.0 if error < SHARP else INSET
    optima = from_points(objective, starts, [x.theta for x in rivals], settings, inset)
    if optima:
        optima[0] = _after(earlier[0], optima[0])
    if not optima or not error < UNRELIABLE:
        optima = sorted(
            optima + from_starts(objective, starts, settings), key=_height, reverse=True
        )
    return optima + earlier[len(rivals) :] if optima else []


def _height(optimum: Optimum) -> float:
    return float(optimum.history[-1])


def _after(earlier: Optimum, later: Optimum) -> Optimum:
    """The later optimum with the whole way to it, if it began where the earlier one ended."""
    history = later.history
    if abs(history[0] - _height(earlier)) < SAME_HEIGHT:
        history = np.concatenate([np.minimum(earlier.history[:-1], history[0]), history])
    return attrs.evolve(later, history=history, identified=earlier.identified or later.identified)


def _chosen(
    objective: Objective,
    starts: Starts,
    optima: Sequence[Optimum],
    settings: Settings,
    judge: Objective | None,
    is_last: bool,
) -> list[Optimum]:
    """The optima, with the one to report finished and first. A `judge` wants an interior one.
    Where there is none, an approximation gives nothing, and the last objective an error."""
    passed, vanishing = list[Optimum](), list[str]()
    for at, optimum in enumerate(optima):
        if names := _unbounded_in(objective, starts, optimum, settings):
            vanishing = names
            continue
        if judge is None or judge.is_interior(optimum.theta):
            optimum = finished(objective, starts, optimum, settings)
            if names := _unbounded_in(objective, starts, optimum, settings):
                vanishing = names
                continue
            has_ended = optimum.converged or len(optimum.history) > settings.max_iter
            if judge is None or (has_ended and judge.is_interior(optimum.theta)):
                return [optimum, *passed, *optima[at + 1 :]]
        passed.append(optimum)
    if passed:
        raise EstimationError(
            "At every maximum that was found, a stationary autoregression or cycle has a root on "
            "the unit circle. Keep it inside by bounds, such as Cycle(damping=Param('damping', "
            "lower=0, upper=0.95)), or ask for more `starts`."
        )
    if not is_last:
        return []
    if vanishing:
        raise EstimationError(objective.why_unbounded(vanishing))
    objective.value(starts.theta)  # it may say why
    raise EstimationError("No start has a likelihood and a gradient. Give other `start`s.")


def finished(objective: Objective, starts: Starts, optimum: Optimum, settings: Settings) -> Optimum:
    """An optimum taken to the top, and with parameters that belong on a bound exactly there.

    Secant updates can take a narrow ridge for the top, so a search without information, or one
    that stalled, starts again from the measured Hessian for as long as that gains anything.
    """
    transform = transform_for(objective, starts)
    is_sure = objective.has_information or objective.is_large
    measured = not is_sure
    while (
        not (optimum.converged and is_sure)
        and (left := settings.max_iter + 1 - len(optimum.history)) > 0
    ):
        curvature = hessian.curvature(objective, transform, optimum.theta) if measured else None
        one_round = settings._replace(max_iter=min(left, ROUND))
        again = from_points(objective, starts, [optimum.theta], one_round, curvature=curvature)
        if not again or _height(again[0]) < _height(optimum) - NEGLIGIBLE_GAIN:
            break
        gain, optimum = _height(again[0]) - _height(optimum), _after(optimum, again[0])
        if measured and gain < max(NEGLIGIBLE_GAIN, settings.tol):
            break
        measured = True
    at = [*starts.open_bounds, *transform.layout.box.is_root.nonzero()[0].tolist()]
    return _onto_bounds(objective, starts, optimum, at) if at else optimum


def _onto_bounds(objective: Objective, starts: Starts, optimum: Optimum, at: list[int]) -> Optimum:
    """The coordinates of these parameters only ever come near their bounds."""
    space, theta, height = starts.space, optimum.theta, _height(optimum)
    nearest = np.where(theta - space.lower < space.upper - theta, space.lower, space.upper)
    distance = np.abs(theta - nearest) / starts.scale
    for i in sorted((i for i in at if 0 < distance[i] < NEARLY_ON_BOUND), key=distance.__getitem__):
        trial = np.where(np.arange(len(theta)) == i, nearest, theta)
        with contextlib.suppress(Infeasible):
            if (found := objective.value(trial)) >= height - NEGLIGIBLE_GAIN - ROUNDING * abs(
                height
            ):
                theta, height = trial, found
    if theta is optimum.theta:
        return optimum
    history = np.minimum(np.append(optimum.history[:-1], height), height)
    return attrs.evolve(optimum, theta=theta, history=history, loglike=height)


def _unbounded_in(
    objective: Objective, starts: Starts, optimum: Optimum, settings: Settings
) -> list[str]:
    """The variances whose vanishing, or growth, the likelihood only goes on rising with."""
    if not objective.may_be_unbounded:
        return []
    space, shares = starts.space, optimum.theta / starts.scale
    huge = [i for i in sorted(space.variances) if shares[i] * VANISHING > 1]
    if huge and _rises_with(objective, optimum, huge):
        return [space.names[i] for i in huge]
    at = [i for i in sorted(space.variances) if space.lower[i] == 0 < shares[i] < VANISHING]
    if not at:
        return []
    shrunk = optimum.theta.copy()
    shrunk[at] /= 10
    try:
        change = objective.value(shrunk) - _height(optimum)
    except Infeasible:
        change = -np.inf
    # A search after a vanishing variance stalls, or finds a false top among rounding errors.
    stalled = not optimum.converged and 1 < len(optimum.history) <= settings.max_iter
    is_doubtful = stalled or shares[at].min() < VANISHED
    diverges = change > DIVERGING or (is_doubtful and change < -DIVERGING)
    return [space.names[i] for i in at] if diverges else []


def _rises_with(objective: Objective, optimum: Optimum, at: list[int]) -> bool:
    """Whether these variances, made tenfold, give a higher value or overflow it."""
    grown = optimum.theta.copy()
    grown[at] *= 10
    if (grown > objective.space.upper).any():
        return False
    try:
        return objective.value(grown) > _height(optimum)
    except Infeasible:
        return True


def all_maxima(objective: Objective, optimum: Optimum) -> list[tuple[float, np.ndarray]]:
    """The values and places of the optimum and of the others that its search found, each taken to
    its top, the highest first."""
    found = [(objective.value(optimum.theta), optimum.theta)]
    for theta in optimum.others:
        with contextlib.suppress(EstimationError, Infeasible):
            other = maximize(objective, dict(enumerate(theta.tolist())), Settings())
            value = objective.value(other.theta)
            if other.converged and all(abs(value - known) >= SAME_HEIGHT for known, _ in found):
                found.append((value, other.theta))
    return sorted(found, key=lambda x: -x[0])
