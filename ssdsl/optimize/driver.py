"""Chooses the starts that a search tries: how many, in which order, and when to stop."""

from collections.abc import Iterable, Iterator

import numpy as np

from ssdsl.optimize.constants import AIMED_BLOCK, CLOSE_ENOUGH
from ssdsl.optimize.hessian import curved_inverse
from ssdsl.optimize.multistart import Search, Settings, run_starts, transform_for
from ssdsl.optimize.objective import Objective, Optimum
from ssdsl.optimize.starts import Starts
from ssdsl.optimize.transform import Transform

_BLOCK = 64  # starts that are laid out at a time, so that a huge number takes no memory
_SPARE_STARTS = 6  # times the usual number, where starts keep ending at different maxima
_WORK_FOR_STARTS = 2e8  # operations, about 0.1 s, that further starts may take unasked
_UNNOTICED_WORK = 1e6  # about what Python adds to a fit; starts that take less are always tried
_WELL_DETERMINED = 1.0  # standard errors from every bound; local maxima arise where parts vanish
_EVALUATIONS_A_START = 10  # as a rule, since most soon reach a known maximum's basin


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
