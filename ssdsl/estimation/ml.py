"""Maximum likelihood."""

from typing import ClassVar

import attrs
import numpy as np

from ssdsl.backends.system import entry_values
from ssdsl.errors import DataError, EstimationError
from ssdsl.estimation import quick, starts
from ssdsl.estimation.chart import Chart
from ssdsl.estimation.climb import Climber, Summit
from ssdsl.estimation.likelihood import Likelihood
from ssdsl.estimation.method import Method, Optimum, a_count, a_tolerance
from ssdsl.estimation.progress import Progress
from ssdsl.estimation.roles import Roles, scale_powers
from ssdsl.estimation.sprint import END_PROMISE
from ssdsl.estimation.starts import Guess
from ssdsl.lowering.differenced import Differenced
from ssdsl.lowering.lowered import Infeasible
from ssdsl.lowering.plan import Layout
from ssdsl.lowering.stream import variance_of_changes
from ssdsl.lowering.structure import Structure

_SHARP = 1e-5  # the rounding error in the quick likelihood up to which its optimum stands
_WORK_FOR_STARTS = 2e7  # cells times matrix entries times parameters, over all default starts


@attrs.frozen
class ML(Method):
    """Maximum likelihood, by Newton-type steps from several starts.

    `starts` is their number, by default chosen from the model. A search ends when it expects to
    gain less than `tol` in the log-likelihood, or after `max_iter` iterations.
    """

    label: ClassVar[str] = "ML"
    starts: int | None = attrs.field(default=None, validator=attrs.validators.optional(a_count))
    max_iter: int = attrs.field(default=500, validator=a_count)
    tol: float = attrs.field(default=1e-9, validator=a_tolerance)

    def _estimate(
        self, likelihood: Likelihood, start: dict[int, float], progress: Progress
    ) -> Optimum:
        route, finish = quick.route_for(likelihood), None
        if route is not None:
            data, integrated = likelihood.data, likelihood.kind != "profile"
            differenced = route.form.differenced(data, data.y[:, 0], integrated)
            finish = differenced and self._race(route, differenced, likelihood, start, progress)
            if finish and finish.error < _SHARP and finish.best[END_PROMISE] < max(1e-4, self.tol):
                return _quick_optimum(route, finish, likelihood)
        guess = checked_guess(likelihood, start)
        summits = []
        if route is not None and (
            differenced := differenced or _filled_in(route, likelihood, guess)
        ):
            finish = finish or self._race(route, differenced, likelihood, start, progress)
            summits = (
                self._polished(route, differenced, finish, likelihood, progress) if finish else []
            )
        if start or not any(summit.converged for summit in summits):
            summits += self._climbed(likelihood, guess, bool(start), progress)
        if not summits:
            raise EstimationError(
                "The profile likelihood grows without bound as a variance vanishes, and has no "
                "maximum inside. Use likelihood='diffuse'."
            )
        best = max(summits, key=lambda summit: summit.loglike + 1e-4 * summit.converged)
        return Optimum(best.theta, best.converged, np.array(best.history), best.loglike)

    def _race(
        self,
        route: quick.Route,
        differenced: Differenced,
        likelihood: Likelihood,
        start: dict[int, float],
        progress: Progress,
    ) -> quick.Finish | None:
        structure = likelihood.structure
        concentrated = structure.derived(scale_powers) is not None
        if differenced.columns.shape[1] - len(differenced.columns) < len(structure.space.params):
            return None
        points = None if start else structure.derived(_points_for_any_data, self.starts)
        if points is None:
            spread = variance_of_changes(likelihood.data.y[:, 0])
            points = _points(structure, self.starts or (1 if start else None), spread, start)
        if route.chart.periods:
            points = points.copy()
            starts.aim_at_peaks(points, route.chart, differenced.columns[-1])
        integrated = likelihood.kind != "profile"
        return quick.race(
            route, differenced, points, integrated, concentrated, self.max_iter, self.tol, progress
        )

    def _climber(self, likelihood: Likelihood, chart: Chart, progress: Progress) -> Climber:
        powers = likelihood.structure.derived(scale_powers)
        return Climber(likelihood.at, chart, powers, self.max_iter, self.tol, progress)

    def _polished(
        self,
        route: quick.Route,
        differenced: Differenced,
        finish: quick.Finish,
        likelihood: Likelihood,
        progress: Progress,
    ) -> list[Summit]:
        """Climbs by the filter from the optima of a quick likelihood that is only nearly right."""
        climber, summits = self._climber(likelihood, route.chart, progress), list[Summit]()
        doubt = 3 + 0.05 * (likelihood.data.y.size - likelihood.nobs) + 10 * finish.error
        for x in quick.distinct_summits(finish, climber.powers, doubt)[:6]:
            there = quick.race(route, differenced, x[None], likelihood.kind != "profile")
            if there and (summit := climber.climb(x, there.information.copy(), _best_of(summits))):
                summits.append(summit)
        return [climber.finish(max(summits, key=lambda s: s.loglike))] if summits else []

    def _climbed(
        self, likelihood: Likelihood, guess: Guess, is_given: bool, progress: Progress
    ) -> list[Summit]:
        chart = Chart(likelihood.structure.space, guess.unit, rooted=True)
        count = self.starts or (1 if is_given else _affordable(likelihood, chart, guess))
        points = starts.scattered(chart, guess, count)
        if chart.periods:
            y = likelihood.data.y[:, 0]
            starts.aim_at_peaks(points, chart, np.diff(y) if _wanders(likelihood) else y)
        may_diverge = likelihood.kind == "profile" and _wanders(likelihood)
        if may_diverge and not is_given:
            diffuse = Likelihood(
                likelihood.structure, likelihood.data, likelihood.backend, "diffuse"
            )
            near = chart.coordinates(self._estimate(diffuse, {}, progress).theta, inset=1e-3)
            points = np.vstack([near, points])
        climber, summits = self._climber(likelihood, chart, progress), list[Summit]()
        for x in points:
            summit = climber.climb(x, to_beat=_best_of(summits))
            if summit and not (may_diverge and climber.diverges(summit)):
                summits.append(summit)
        if not summits and not may_diverge:
            raise EstimationError("No start has a likelihood and a gradient. Give other `start`s.")
        best = max(summits, key=lambda s: s.loglike + 1e-4 * s.converged, default=None)
        return [climber.finish(best)] if best else []


def checked_guess(likelihood: Likelihood, start: dict[int, float]) -> Guess:
    """Start values that have a likelihood, for data that leave something to estimate."""
    guess = starts.first_guess(likelihood, start)
    try:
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


def _feasible_near(likelihood: Likelihood, guess: Guess, error: Infeasible) -> Guess:
    chart = Chart(likelihood.structure.space, guess.unit, rooted=True)
    for x in starts.scattered(chart, guess, 100)[1:]:
        try:
            likelihood.at(chart.params(x))
        except Infeasible:
            continue
        return guess._replace(theta=chart.params(x))
    raise Infeasible(f"No valid start values were found; give some with `start`. {error}")


def _quick_optimum(route: quick.Route, finish: quick.Finish, likelihood: Likelihood) -> Optimum:
    structure = likelihood.structure
    theta = route.chart.params(quick.at_scale(finish.best, structure.derived(scale_powers)))
    history = finish.history
    if likelihood.kind == "marginal":  # here it differs from the diffuse one by a constant
        history = history + likelihood.at(theta).loglike - history[-1]
    return Optimum(theta, True, history, float(history[-1]) if finish.is_exact else None)


def _points(
    structure: Structure, count: int | None, spread: float, start: dict[int, float]
) -> np.ndarray:
    roles, route = structure.derived(Roles, Layout()), structure.derived(quick.route_of)
    assert route is not None
    sizes, given = np.ones(len(roles.program.inputs)), starts.with_declared(structure.space, start)
    guess = Guess(*roles.typical(sizes, np.array([spread]), given))
    return starts.scattered(route.chart, guess, count or starts.default_count(route.chart, guess))


def _points_for_any_data(structure: Structure, count: int | None) -> np.ndarray | None:
    """With the scale concentrated out, the starts need not know the data."""
    if structure.derived(scale_powers) is None or starts.with_declared(structure.space, {}):
        return None
    return _points(structure, count, 1.0, {})


def _filled_in(route: quick.Route, likelihood: Likelihood, guess: Guess) -> Differenced | None:
    """The data with their gaps interpolated, on which a quick search finds where to start."""
    y = likelihood.data.y[:, 0].copy()
    gaps = np.flatnonzero(np.isnan(y))
    if not 0 < len(gaps) < 0.4 * len(y):
        return None
    system = likelihood.lowered.at(guess.theta).system
    means = likelihood.solve(system, True).smooth().states.columns[gaps, :, -1]
    y[gaps] = (entry_values(system, system.Z, gaps) * means[:, system.Z["col"]]).sum(axis=1)
    return route.form.differenced(likelihood.data, y, likelihood.kind != "profile")


def _wanders(likelihood: Likelihood) -> bool:
    return len(likelihood.lowered.program.diffuse) > 0


def _best_of(summits: list[Summit]) -> float:
    return max((summit.loglike for summit in summits), default=-np.inf)


def _affordable(likelihood: Likelihood, chart: Chart, guess: Guess) -> int:
    """The default number of starts, cut down where each is costly."""
    program = likelihood.lowered.program
    entries = 30 + (program.n_states + len(program.plan.constants)) ** 2
    work = (likelihood.data.y.size + 300) * entries * len(guess.theta)
    return int(np.clip(_WORK_FOR_STARTS // work, 1, starts.default_count(chart, guess)))
