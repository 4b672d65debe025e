"""A search from several starts on any likelihood, as ML and EM both make it."""

import contextlib
import itertools
from collections.abc import Callable

import numpy as np

from ssdsl.errors import DataError, EstimationError, ModelError, listing
from ssdsl.estimation import starts
from ssdsl.estimation.chart import Chart
from ssdsl.estimation.climb import Climber, Summit
from ssdsl.estimation.likelihood import Likelihood
from ssdsl.estimation.roles import scale_powers, waves
from ssdsl.estimation.starts import INSET, Guess
from ssdsl.lowering.lowered import Infeasible
from ssdsl.symbolic.constraints import Covariance
from ssdsl.symbolic.space import Space

_WORK_FOR_STARTS = 4e7  # cells times matrix entries times parameters, over all default starts
_ROUNDING = 1e-6  # in a log-likelihood

# A climb, given a start's rank, its point, and the value to beat.
Run = Callable[[int, np.ndarray, float], Summit | None]


def chart_for(likelihood: Likelihood, guess: Guess) -> Chart:
    structure = likelihood.structure
    return Chart(structure.space, guess.unit, True, structure.derived(waves))


def start_points(
    likelihood: Likelihood,
    chart: Chart,
    guess: Guess,
    count: int | None,
    estimate: Callable[[Likelihood], np.ndarray] | None,
) -> np.ndarray:
    """`count` points, or as many as the model calls for and its cost allows.

    Where a profile likelihood may have no bound, its interior maximum lies near the diffuse
    likelihood's, so `estimate` finds that as the first start.
    """
    points = starts.scattered(chart, guess, count or _affordable(likelihood, chart, guess))
    if chart.periods:
        y = likelihood.data.y[:, 0]
        starts.aim_at_peaks(points, chart, np.diff(y) if _wanders(likelihood) else y)
    if estimate and _may_diverge(likelihood):
        diffuse = Likelihood(likelihood.structure, likelihood.data, likelihood.backend, "diffuse")
        points = np.vstack([chart.coordinates(estimate(diffuse), INSET), points])
    return points


def best_summit(likelihood: Likelihood, climber: Climber, points: np.ndarray, run: Run) -> Summit:
    summits, diverged = list[Summit](), False
    for rank, x in enumerate(points):
        summit = run(rank, x, height_of(summits))
        if summit and _may_diverge(likelihood) and climber.diverges(summit):
            diverged = True
        elif summit:
            summits.append(summit)
    if not summits:
        raise EstimationError(
            "The profile likelihood grows without bound as a variance vanishes, and has no "
            "maximum inside. Use likelihood='diffuse'."
            if diverged
            else "No start has a likelihood and a gradient. Give other `start`s."
        )
    return climber.finish(highest(summits))


def height_of(summits: list[Summit]) -> float:
    return max((summit.loglike for summit in summits), default=-np.inf)


def highest(summits: list[Summit]) -> Summit:
    """Of those that reach the top, the first that converged."""
    heights = np.array([summit.loglike + 1e-4 * summit.converged for summit in summits])
    return summits[int(np.argmax(heights > heights.max() - _ROUNDING))]


def _wanders(likelihood: Likelihood) -> bool:
    return len(likelihood.lowered.program.diffuse) > 0


def _may_diverge(likelihood: Likelihood) -> bool:
    return likelihood.kind == "profile" and _wanders(likelihood)


def _affordable(likelihood: Likelihood, chart: Chart, guess: Guess) -> int:
    program = likelihood.lowered.program
    entries = 30 + (program.n_states + likelihood.lowered.blank.n_unknowns) ** 2 / 2
    work = (likelihood.data.y.size + 500) * entries * (5 + len(guess.theta))
    wanted = starts.default_count(chart, guess) * (2 if chart.periods or chart.polynomials else 1)
    return int(np.clip(_WORK_FOR_STARTS // work, 1, wanted))


def checked_guess(likelihood: Likelihood, start: dict[int, float]) -> Guess:
    """Start values that have a likelihood, for data that leave something to estimate."""
    _require_room_for_covariances(likelihood.structure.space)
    guess = starts.first_guess(likelihood, start)
    try:
        if not start and not chart_for(likelihood, guess).admits(guess.theta):
            raise Infeasible("A lag polynomial has a root inside the unit circle.")
        found = likelihood.at(guess.theta)
    except Infeasible as error:
        if start or likelihood.kind == "profile":
            raise
        guess = _feasible_near(likelihood, guess, error)
        found = likelihood.at(guess.theta)
    n_params, y = len(guess.theta), likelihood.data.y
    if found.count < n_params:
        raise DataError(
            f"Too few observations: {likelihood.nobs}, of which the diffuse states leave "
            f"{found.count} for {n_params} parameters."
        )
    for name, column in zip(likelihood.data.series, y.T, strict=True):
        seen = column[column == column]
        if not len(seen):
            raise DataError(f"Series {name!r} has no observations: every value is missing.")
        if guess.power.any() and len(seen) > 1 and seen.min() == seen.max():
            raise DataError(f"Series {name!r} is constant, so there is no variance to estimate.")
    explained = (
        found.quad / found.count * likelihood.lowered.stream.spread / np.nanmean(y * y, axis=0)
    )
    if likelihood.structure.derived(scale_powers) is not None and explained.max() < 1e-27:
        raise DataError(
            "The model fits the data perfectly with no disturbances, so its variances are zero "
            "and the likelihood has no maximum."
        )
    return guess


def _require_room_for_covariances(space: Space) -> None:
    for constraint in (
        constraint for constraint in space.constraints if isinstance(constraint, Covariance)
    ):
        value = dict(zip(constraint.cells, constraint.values, strict=True))
        stuck = [
            x for (a, b), x in value.items() if x.is_Symbol and 0 in (value[a, a], value[b, b])
        ]
        if stuck:
            raise ModelError(
                f"{listing(stuck)} can only be 0, as the covariance with something whose variance "
                "is fixed at 0. Restrict it to 0 too."
            )


def _feasible_near(likelihood: Likelihood, guess: Guess, error: Infeasible) -> Guess:
    chart = Chart(likelihood.structure.space, guess.unit, rooted=True)
    centre, *others = starts.scattered(chart, guess, 200)
    for reach, other in itertools.product((1, 2, 5, 20), others):
        theta = chart.params(np.clip(centre + reach * (other - centre), chart.lower, chart.upper))
        with contextlib.suppress(Infeasible):
            if chart.admits(theta):
                likelihood.at(theta)
                return guess._replace(theta=theta)
    raise Infeasible(f"No valid start values were found; give some with `start`. {error}")
