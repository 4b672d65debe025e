"""Maximum likelihood."""

from collections.abc import Sequence
from typing import ClassVar

import attrs
import numpy as np

from ssdsl.backends.kalman import Filtered
from ssdsl.backends.system import entry_values
from ssdsl.estimation import quick, ridges, search, starts
from ssdsl.estimation.chart import Chart
from ssdsl.estimation.climb import Climber, Summit
from ssdsl.estimation.likelihood import Likelihood
from ssdsl.estimation.roles import Roles, scale_powers
from ssdsl.estimation.sprint import END_PROMISE
from ssdsl.estimation.starts import Guess
from ssdsl.lowering.differenced import Differenced
from ssdsl.lowering.lowered import Infeasible
from ssdsl.lowering.plan import Layout
from ssdsl.lowering.stream import variance_of_changes
from ssdsl.lowering.structure import Structure
from ssdsl.methods.method import Method, Optimum, a_count, a_tolerance
from ssdsl.optimize.progress import Progress

_SHARP = 1e-5  # the rounding error in the quick likelihood up to which its optimum stands
_SPARE = 3  # times the default number of starts, where they keep ending at different optima


@attrs.frozen
class ML(Method):
    """Maximum likelihood, by Newton-type steps from several starts.

    `starts` is their number, by default chosen from the model. A search ends when it expects to
    gain less than `tol` in the log-likelihood, or after `max_iter` iterations.
    """

    label: ClassVar[str] = "ML"
    starts: int | None = attrs.field(default=None, validator=attrs.validators.optional(a_count))
    max_iter: int = attrs.field(default=500, validator=a_count)
    tol: float = attrs.field(default=1e-8, validator=a_tolerance)

    def _estimate(
        self, likelihood: Likelihood, start: dict[int, float], progress: Progress
    ) -> Optimum:
        route, data = quick.route_for(likelihood), likelihood.data
        differenced = finish = None
        if route:
            differenced = route.form.differenced(data, data.y[:, 0], likelihood.kind != "profile")
        if route and differenced:
            (finish,) = self._races(route, [differenced], [likelihood], start, progress)
            if found := self._accepted(route, finish, likelihood):
                return found
        guess, summits = search.checked_guess(likelihood, start), []
        if route and not differenced:
            differenced, finish = self._race_with_gaps(route, likelihood, guess, start, progress)
        if route and differenced and finish:
            summits = self._polished(route, differenced, finish, likelihood, progress)
        if not any(_confirms_its_start(summit, likelihood) for summit in summits):
            summits.append(self._climbed(likelihood, guess, bool(start), progress))
        best = search.highest(summits)
        return Optimum(best.theta, best.converged, np.array(best.history), best.loglike)

    def _estimate_together(
        self, likelihoods: Sequence[Likelihood]
    ) -> dict[Likelihood, Optimum | None]:
        batches: dict[tuple, dict[Likelihood, Differenced]] = {}
        for one in likelihoods:
            route, y = quick.route_for(one), one.data.y[:, 0]
            if route and (ready := route.form.differenced(one.data, y, one.kind != "profile")):
                batches.setdefault((route, ready.columns.shape), {})[one] = ready
        return {
            one: self._accepted(route, finish, one)
            for (route, _), batch in batches.items()
            for one, finish in zip(
                batch, self._races(route, [*batch.values()], [*batch], {}), strict=True
            )
        }

    def _races(
        self,
        route: quick.Route,
        batch: Sequence[Differenced],
        likelihoods: Sequence[Likelihood],
        start: dict[int, float],
        progress: Progress | None = None,
    ) -> list[quick.Finish | None]:
        n_columns, n = batch[0].columns.shape
        if n - n_columns < len(route.chart.unit):
            return [None] * len(batch)
        points = [self._starts(route, *one, start) for one in zip(batch, likelihoods, strict=True)]
        integrated, concentrated = likelihoods[0].kind != "profile", route.powers is not None
        patience = 0 if self.starts else -(-len(points[0]) // _SPARE)
        rules = quick.Rules(integrated, concentrated, self.max_iter, float(self.tol), patience)
        return quick.races(route, batch, points, rules, progress)

    def _starts(
        self,
        route: quick.Route,
        ready: Differenced,
        likelihood: Likelihood,
        start: dict[int, float],
    ) -> np.ndarray:
        structure = likelihood.structure
        points = None if start else structure.derived(_points_for_any_data, self.starts)
        if points is None:
            spread = variance_of_changes(likelihood.data.y[:, 0])
            points = _points(structure, self.starts or (1 if start else None), spread, start)
        if route.chart.periods:
            points = points.copy()
            starts.aim_at_peaks(points, route.chart, ready.columns[-1])
        return points

    def _accepted(
        self, route: quick.Route, finish: quick.Finish | None, likelihood: Likelihood
    ) -> Optimum | None:
        """The quick optimum, if the search converged and rounding cannot have moved it."""
        if not (
            finish and finish.error < _SHARP and finish.best[END_PROMISE] < max(1e-4, self.tol)
        ):
            return None
        theta, history = (
            route.chart.params(quick.at_scale(finish.best, route.powers)),
            finish.history,
        )
        if likelihood.kind == "marginal":  # here it differs from the diffuse one by a constant
            history = history + likelihood.at(theta).loglike - history[-1]
        return Optimum(theta, True, history, float(history[-1]) if finish.is_exact else None)

    def _race_with_gaps(
        self,
        route: quick.Route,
        likelihood: Likelihood,
        guess: Guess,
        start: dict[int, float],
        progress: Progress,
    ) -> tuple[Differenced | None, quick.Finish | None]:
        """A race on the data with their gaps filled in. The guess knows nothing of the shape of
        an ARMA part, so a model with one fills them again from the first result."""
        theta, differenced, finish = guess.theta, None, None
        for _ in range(2 if route.chart.polynomials or route.chart.periods else 1):
            differenced = _filled_in(route, likelihood, theta)
            finish = (
                differenced and self._races(route, [differenced], [likelihood], start, progress)[0]
            )
            if not finish:
                break
            theta = route.chart.params(quick.at_scale(finish.best, route.powers))
        return differenced, finish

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
            there, information = quick.evaluate(route, differenced, x, likelihood.kind != "profile")
            if there and (summit := climber.climb(x, information, search.height_of(summits))):
                summits.append(summit)
        return [climber.finish(search.highest(summits))] if summits else []

    def _climbed(
        self, likelihood: Likelihood, guess: Guess, is_given: bool, progress: Progress
    ) -> Summit:
        def estimate(other: Likelihood) -> np.ndarray:
            return self._estimate(other, {}, progress).theta

        climber = self._climber(likelihood, search.chart_for(likelihood, guess), progress)
        count = self.starts or (1 if is_given else None)
        points = search.start_points(
            likelihood, climber.chart, guess, count, None if is_given else estimate
        )
        best = search.best_summit(
            likelihood, climber, points, lambda _, x, to_beat: climber.climb(x, to_beat=to_beat)
        )
        return ridges.followed(likelihood, climber, best)


def _confirms_its_start(summit: Summit, likelihood: Likelihood) -> bool:
    """Many gaps, or a long climb, make the quick likelihood a poor guide to where optima lie."""
    n_gaps = likelihood.data.y.size - likelihood.nobs
    near = summit.loglike - summit.history[0] < 5 + 0.25 * n_gaps
    return summit.converged and near and n_gaps < 0.3 * likelihood.nobs


def _points(
    structure: Structure, count: int | None, spread: float, start: dict[int, float]
) -> np.ndarray:
    roles, route = structure.derived(Roles, Layout()), structure.derived(quick.route_of)
    assert route is not None
    sizes, given = np.ones(len(roles.program.inputs)), starts.with_declared(structure.space, start)
    guess = Guess(*roles.typical(sizes, np.array([spread]), given))
    return starts.scattered(
        route.chart, guess, count or _SPARE * starts.default_count(route.chart, guess)
    )


def _points_for_any_data(structure: Structure, count: int | None) -> np.ndarray | None:
    """With the scale concentrated out, the starts need not know the data."""
    if structure.derived(scale_powers) is None or starts.with_declared(structure.space, {}):
        return None
    return _points(structure, count, 1.0, {})


def _filled_in(route: quick.Route, likelihood: Likelihood, theta: np.ndarray) -> Differenced | None:
    """The data with their gaps interpolated, on which a quick search finds where to start."""
    y = likelihood.data.y[:, 0].copy()
    gaps = np.flatnonzero(np.isnan(y))
    if not 0 < len(gaps) < 0.4 * len(y):
        return None
    try:
        system = likelihood.lowered.at(theta).system
    except Infeasible:
        return None
    means = Filtered(system, True).smoothed_means()[gaps]
    y[gaps] = (entry_values(system, system.Z, gaps) * means[:, system.Z["col"]]).sum(axis=1)
    return route.form.differenced(likelihood.data, y, likelihood.kind != "profile")
