"""`maximize`: from start values to the highest maximum. It chooses the starts to try, and goes
through an objective's approximations."""

import contextlib
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence

import attrs
import numpy as np

from ssdsl.errors import EstimationError, Infeasible
from ssdsl.optimize import hessian
from ssdsl.optimize.boundary import Boundary, OnBoundary, inequalities_at, off_inequalities
from ssdsl.optimize.constants import (
    AIMED_BLOCK,
    CLOSE_ENOUGH,
    CONTENDING,
    EXACT,
    INSET,
    ROUNDING,
    SAME_LOGLIKE,
    SHARP,
)
from ssdsl.optimize.hessian import curved_inverse
from ssdsl.optimize.multistart import Search, Settings, run_starts, transform_for
from ssdsl.optimize.objective import Given, Objective, Optimum
from ssdsl.optimize.starts import Starts
from ssdsl.optimize.transform import Transform, at_limit

_UNRELIABLE = 1.0  # with a larger error than this, an approximation may have missed a maximum
_NEGLIGIBLE_GAIN = 1e-6  # ends the restarts from a measured Hessian
_ROUND = 100  # secant updates between two measurements of the Hessian, which they drift from
_MOST_EDGES = 8  # times that a search turns along an inequality
_NEARLY_ON_BOUND = 1e-4  # of its scale: a parameter that only nears its bound is tried on it
_VANISHING = 1e-6  # of its scale: a variance that may be on the way to an infinite likelihood
_VANISHED = 1e-14  # of its scale: a variance that is zero but for rounding
_DIVERGING = 0.1  # the change when such variances shrink tenfold; one exact observation gives 1.15
_BLOCK = 64  # starts that are laid out at a time, so that a huge number takes no memory
_SPARE_STARTS = 6  # times the usual number, where starts keep ending at different maxima
_WORK_FOR_STARTS = 2e8  # operations, about 0.1 s, that further starts may take unasked
_UNNOTICED_WORK = 1e6  # about what Python adds to a fit; starts that take less are always tried
_WELL_DETERMINED = 1.0  # standard errors from every bound; local maxima arise where parts vanish
_EVALUATIONS_A_START = 10  # as a rule, since most soon reach a known maximum's basin


def maximize(
    objective: Objective, given: Given, settings: Settings, interior: bool = False
) -> Optimum:
    """The highest maximum, or the highest `interior` one. With `given` start values the search
    begins only there, unless the settings ask for more starts."""
    objective = objective.centred()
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
        judge = objective if interior else None
        optima = _chosen(stage, starts, optima, settings, judge, stage is objective)
        if not optima or stage is objective:
            continue
        best = optima[0]
        error = stage.error(best.theta) if math.isnan(best.error) else best.error
        is_final = best.converged or len(best.history) > settings.max_iter
        if error < SHARP and is_final and not objective.needs_confirming:
            if not error <= EXACT * objective.nobs:
                optima[0] = attrs.evolve(best, loglike=None)
            break
    best, *others = optima
    if given and not interior and (first := stage.value(starts.theta)) > _value(best):
        # A search begins a little inside its bounds, and may not have got back.
        converged = best.converged and first < _value(best) + SAME_LOGLIKE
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
    reach = SAME_LOGLIKE if error < SHARP else CONTENDING + min(error, _UNRELIABLE)
    contenders = [x for x in earlier if _value(x) > _value(earlier[0]) - reach]
    inset = 0.0 if error < SHARP else INSET
    optima = from_points(objective, starts, [x.theta for x in contenders], settings, inset)
    if optima:
        optima[0] = _after(earlier[0], optima[0])
    if not optima or not error < _UNRELIABLE:
        optima = sorted(optima + from_starts(objective, starts, settings), key=_value, reverse=True)
    if optima and not optima[0].converged:  # rounding may have misled it, as near a unit root
        with contextlib.suppress(Infeasible):
            if (value := objective.value(earlier[0].theta)) > _value(optima[0]) + SAME_LOGLIKE:
                history = np.append(np.minimum(earlier[0].history[:-1], value), value)
                optima.insert(0, Optimum(earlier[0].theta, False, history, value))
    return optima + earlier[len(contenders) :] if optima else []


def _value(optimum: Optimum) -> float:
    return float(optimum.history[-1])


def _after(earlier: Optimum, later: Optimum) -> Optimum:
    """The later optimum with the whole way to it, if it began where the earlier one ended."""
    history = later.history
    if abs(history[0] - _value(earlier)) < SAME_LOGLIKE:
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
    """The optima, with the one to report refined and first. It must be interior for the `judge`,
    if there is one. Where none will do, an approximation gives [], and the last stage an error."""
    passed, vanishing = list[Optimum](), list[str]()
    for at, optimum in enumerate(optima):
        if names := _unbounded_in(objective, starts, optimum, settings):
            vanishing = names
            continue
        if judge is None or judge.is_interior(optimum.theta):
            optimum = _finished(objective, starts, optimum, settings)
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


def _finished(
    objective: Objective, starts: Starts, optimum: Optimum, settings: Settings
) -> Optimum:
    """An optimum refined until it converges, with parameters that belong on a bound exactly there.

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
        one_round = settings._replace(max_iter=min(left, _ROUND))
        again = from_points(objective, starts, [optimum.theta], one_round, curvature=curvature)
        if not again or _value(again[0]) < _value(optimum) - _NEGLIGIBLE_GAIN:
            break
        gain, optimum = _value(again[0]) - _value(optimum), _after(optimum, again[0])
        if measured and gain < max(_NEGLIGIBLE_GAIN, settings.tol):
            break
        measured = True
    if not optimum.converged:
        optimum = _along_inequalities(objective, starts, optimum, settings)
    if not optimum.identified:  # a search that begins at the maximum cannot tell
        identified = hessian.curves_everywhere(objective, optimum.theta)
        optimum = attrs.evolve(optimum, identified=identified)
    at = [*starts.open_bounds, *transform.layout.box.is_root.nonzero()[0].tolist()]
    return _onto_bounds(objective, starts, optimum, at) if at else optimum


def _along_inequalities(
    objective: Objective, starts: Starts, optimum: Optimum, settings: Settings
) -> Optimum:
    """A search stalls at a bound on several parameters. It goes on along those that it has reached,
    and then freely again, until leaving them gains nothing."""
    space = objective.space
    for _ in range(_MOST_EDGES):
        if optimum.converged or not (edges := inequalities_at(space, optimum.theta)):
            break
        movable = ~at_limit(space, optimum.theta)
        theta = off_inequalities(space, optimum.theta, movable)
        boundary = Boundary(edges, theta, movable, starts.scale)
        if not (along := from_points(OnBoundary(objective, boundary), starts, [theta], settings)):
            break
        optimum = _after(optimum, attrs.evolve(along[0], theta=boundary.restored(along[0].theta)))
        free = from_points(objective, starts, [optimum.theta], settings)
        if free and _value(free[0]) > _value(optimum) + _NEGLIGIBLE_GAIN:
            optimum = _after(optimum, free[0])
    return optimum


def _onto_bounds(objective: Objective, starts: Starts, optimum: Optimum, at: list[int]) -> Optimum:
    """Tries the parameters `at` these places on their bounds, which a search can only approach."""
    space, theta, value = starts.space, optimum.theta, _value(optimum)
    nearest = np.where(theta - space.lower < space.upper - theta, space.lower, space.upper)
    distance = np.abs(theta - nearest) / starts.scale
    for i in sorted(
        (i for i in at if 0 < distance[i] < _NEARLY_ON_BOUND), key=distance.__getitem__
    ):
        trial = np.where(np.arange(len(theta)) == i, nearest, theta)
        with contextlib.suppress(Infeasible):
            trial_value = objective.value(trial)
            if trial_value >= value - _NEGLIGIBLE_GAIN - ROUNDING * abs(value):
                theta, value = trial, trial_value
    if theta is optimum.theta:
        return optimum
    history = np.minimum(np.append(optimum.history[:-1], value), value)
    return attrs.evolve(optimum, theta=theta, history=history, loglike=value, error=np.nan)


def _unbounded_in(
    objective: Objective, starts: Starts, optimum: Optimum, settings: Settings
) -> list[str]:
    """The variances whose vanishing, or growth, the likelihood only goes on rising with."""
    if not objective.may_be_unbounded:
        return []
    space, shares = starts.space, optimum.theta / starts.scale
    huge = [i for i in sorted(space.variances) if shares[i] * _VANISHING > 1]
    if huge and _rises_with(objective, optimum, huge):
        return [space.names[i] for i in huge]
    at = [i for i in sorted(space.variances) if space.lower[i] == 0 < shares[i] < _VANISHING]
    if not at:
        return []
    # A search after a vanishing variance stalls, or finds a false top among rounding errors.
    stalled = not optimum.converged and 1 < len(optimum.history) <= settings.max_iter
    doubtful = [i for i in at if stalled or shares[i] < _VANISHED]
    diverges = _gain_by_shrinking(objective, optimum, at) > _DIVERGING
    if doubtful and not diverges:  # without the others, which may be small and yet at their best
        diverges = _gain_by_shrinking(objective, optimum, doubtful) < -_DIVERGING
    return [space.names[i] for i in at] if diverges else []


def _gain_by_shrinking(objective: Objective, optimum: Optimum, at: list[int]) -> float:
    shrunk = optimum.theta.copy()
    shrunk[at] /= 10
    try:
        return objective.value(shrunk) - _value(optimum)
    except Infeasible:
        return -np.inf


def _rises_with(objective: Objective, optimum: Optimum, at: list[int]) -> bool:
    """Whether these variances, made tenfold, give a higher value or overflow it."""
    grown = optimum.theta.copy()
    grown[at] *= 10
    if (grown > objective.space.upper).any():
        return False
    try:
        return objective.value(grown) > _value(optimum)
    except Infeasible:
        return True


def all_maxima(objective: Objective, optimum: Optimum) -> list[tuple[float, np.ndarray]]:
    """The values and places of the optimum and of the others that its search found, each taken to
    its top, the highest first."""
    maxima = [(objective.value(optimum.theta), optimum.theta)]
    for theta in optimum.others:
        with contextlib.suppress(EstimationError, Infeasible):
            other = maximize(objective, dict(enumerate(theta.tolist())), Settings())
            value = objective.value(other.theta)
            if other.converged and all(abs(value - known) >= SAME_LOGLIKE for known, _ in maxima):
                maxima.append((value, other.theta))
    return sorted(maxima, key=lambda x: -x[0])


def from_starts(objective: Objective, starts: Starts, settings: Settings) -> list[Optimum]:
    """The distinct maxima that the starts lead to, the highest first."""
    roots, transform = not objective.has_information, transform_for(objective, starts)
    guide, quota = objective.guide(starts, transform), settings.starts or 0
    most = quota
    if not quota:
        usual = max(starts.usual_count(roots), guide.least_starts if guide else 1)
        # Secant updates take about two more evaluations for each parameter.
        evaluations = _EVALUATIONS_A_START + (2 * len(starts.theta) if roots else 0)
        affordable = int(_WORK_FOR_STARTS / (evaluations * objective.cost))
        quota = min(usual, max(affordable, 2))
        most = min(_SPARE_STARTS * usual, max(affordable, _SPARE_STARTS))
        quota = most if settings.thorough else quota

    n_suggested, guide = 1 + len(starts.alternatives), guide if most > 1 else None
    may_stop = (
        (quota - n_suggested) * _EVALUATIONS_A_START * objective.cost > _UNNOTICED_WORK
        and not (settings.starts or settings.thorough or roots or guide)
        and starts.may_have_one_peak(roots)
    )

    def blocks(search: Search) -> Iterator[np.ndarray]:
        first = n_suggested if may_stop or guide else 0
        if first:
            yield starts.points(roots, 0, n_suggested)
        if may_stop and _least_distance(search, transform, starts.power) > _WELL_DETERMINED:
            return
        size = AIMED_BLOCK if guide else _BLOCK
        end = (most + first + 1) // 2 if guide else most  # a guide doubles each start
        for begin in range(first, end, size):
            points = starts.points(roots, begin, min(begin + size, end))
            yield guide.aimed(points, _best_so_far(search)) if guide else points

    return run_starts(objective, starts, blocks, quota, quota if quota < most else 0, settings)


def _best_so_far(search: Search) -> tuple[np.ndarray, np.ndarray] | None:
    optima = search.optima
    return (optima.theta[optima.best], optima.best_x) if optima.count else None


def _least_distance(search: Search, transform: Transform, power: np.ndarray) -> float:
    """How many standard errors the best optimum is from a bound or a zero variance."""
    optima, box, x = search.optima, transform.layout.box, search.optima.best_x
    if not (optima.count and optima.decrease[optima.best] < CLOSE_ENOUGH):
        return 0.0
    inverse, flat = curved_inverse(optima.best_B[:, : len(x)], 0.0)
    if flat.any():
        return 0.0
    room = np.minimum(x - transform.lower, transform.upper - x)
    is_size = (power > 0) & (box.owner == np.arange(len(x)))
    room[is_size] = np.minimum(room, np.abs(x) * box.degree)[is_size]
    return float((room / np.sqrt(inverse.diagonal())).min())


def from_points(
    objective: Objective,
    starts: Starts,
    points: Iterable[np.ndarray],
    settings: Settings,
    inset: float = 0.0,
    curvature: np.ndarray | None = None,
) -> list[Optimum]:
    """The distinct maxima that these parameters lead to, the highest first. `curvature` is minus
    the Hessian in the coordinates."""
    transform = transform_for(objective, starts)
    block = np.array([transform.coordinates(theta, inset) for theta in points])
    return run_starts(objective, starts, lambda _: [block], len(block), 0, settings, curvature)
