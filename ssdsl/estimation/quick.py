"""The quick route: the Schur likelihood and its compiled search, for the models that have them."""

import threading
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ssdsl.backends.kalman.schur import new_schur
from ssdsl.estimation import sprint
from ssdsl.estimation.chart import Chart
from ssdsl.estimation.likelihood import Likelihood
from ssdsl.estimation.newton import Search, new_search
from ssdsl.estimation.roles import scale_powers, waves
from ssdsl.estimation.sprint import END_ERROR, END_POINT, END_SCALE, END_VALUE, Objective, Race
from ssdsl.lowering.differenced import ArmaRegression, Differenced, arma_regression
from ssdsl.lowering.structure import Structure
from ssdsl.lowering.tracing import Recorder, Untraceable
from ssdsl.optimize.progress import Progress

_EXACT = 1e-12  # the rounding error for each observation that a reported likelihood may have
_WORK_BETWEEN_PAUSES = 20_000_000  # periods times lags: a fraction of a second


class Route:
    """A structure's moments on a tape whose inputs are the coordinates of `chart`."""

    def __init__(self, structure: Structure, form: ArmaRegression) -> None:
        self.form, space = form, structure.space
        self.chart = Chart(space, np.ones(len(space.params)), False, structure.derived(waves))
        self.powers = structure.derived(scale_powers)
        recorder = Recorder(len(space.params))
        symbols = dict(zip(space.params, self.chart.params(recorder.inputs), strict=True))
        self.tape = recorder.tape(recorder.evaluate([*form.ar, *form.ma], symbols))
        self._memory = threading.local()

    def memory(self, integrated: bool, concentrated: bool) -> tuple[Objective, Search]:
        """This thread's working memory."""
        kept, key = self._memory.__dict__, f"{integrated:d}{concentrated:d}"
        if key not in kept:
            n, chart = len(self.chart.unit), self.chart
            work = new_schur(
                self.tape, n, len(self.form.ar), len(self.form.regressors.expressions) + 1
            )
            room = np.zeros(n), np.zeros((n, n)), np.zeros(1)
            powers = self.powers if concentrated and self.powers is not None else np.zeros(0)
            goal = Objective(self.tape, work, *room, powers, integrated)
            kept[key] = goal, new_search(chart.lower, chart.upper, chart.soft)
        return kept[key]


def route_of(structure: Structure) -> Route | None:
    try:
        form = arma_regression(structure)
        route = form and Route(structure, form)
    except Untraceable:
        return None
    return route if route and route.chart.is_a_box and not route.chart.matrices else None


def route_for(likelihood: Likelihood) -> Route | None:
    data = likelihood.data
    plain = data.units is None and data.span is None and not data.repeated
    route = (
        likelihood.structure.derived(route_of) if plain and likelihood.backend == "kalman" else None
    )
    if route and likelihood.kind == "profile" and len(route.form.operator) > 1:
        return None
    return route


class Finish(NamedTuple):
    """How a race ended."""

    ends: np.ndarray
    best: np.ndarray  # one of them
    history: np.ndarray  # of the log-likelihood on the way to it
    is_exact: bool

    @property
    def error(self) -> float:
        return self.best[END_ERROR]


class Rules(NamedTuple):
    """How to race. With `patience`, that many starts do unless they end at different optima."""

    integrated: bool
    concentrated: bool = False
    max_iter: int = 0
    tol: float = 1.0
    patience: int = 0


def races(
    route: Route,
    batch: Sequence[Differenced],
    points: Sequence[np.ndarray],
    rules: Rules,
    progress: Progress | None = None,
) -> list[Finish | None]:
    """Climbs on each of several series of one length, from each of its points in turn.

    A series gets None if none of its points has a likelihood.
    """
    goal, search = route.memory(rules.integrated, rules.concentrated)
    data = np.array([one.columns for one in batch]) if len(batch) > 1 else batch[0].columns[None]
    (count, n), patience = points[0].shape, rules.patience
    state = Race(
        np.zeros((len(batch), count, END_POINT + n)),
        np.empty((len(batch), 2, rules.max_iter + 1)),
        np.array([(0, -1, 0, patience or count, patience)] * len(batch)),
    )
    state.ends[:, :, END_POINT:] = points
    budget = 1 + _WORK_BETWEEN_PAUSES // (batch[0].columns.size * (len(route.form.ma) + 8))
    while not sprint.run_races(goal, data, search, state, rules.tol, budget):
        if progress:
            progress.tick(done=budget)
    return [_finish(state, k, differenced) for k, differenced in enumerate(batch)]


def _finish(state: Race, k: int, differenced: Differenced) -> Finish | None:
    n_run, winner, *_ = state.counters[k].tolist()
    if winner < 0:
        return None
    best = state.ends[k, winner]
    history = -differenced.logdet / 2 - state.history[k, 1, : int(best[sprint.END_ITERATIONS])]
    is_exact = best[END_ERROR] < _EXACT * differenced.columns.shape[1]
    return Finish(state.ends[k, :n_run], best, history, is_exact)


def evaluate(
    route: Route, differenced: Differenced, x: np.ndarray, integrated: bool
) -> tuple[Finish | None, np.ndarray]:
    """The likelihood at x, as a race of no steps, and the information there."""
    (finish,) = races(route, [differenced], [x[None]], Rules(integrated))
    return finish, route.memory(integrated, False)[0].information.copy()


def loglike(likelihood: Likelihood, theta: np.ndarray) -> float:
    """The log-likelihood, by the quick route where that keeps its digits."""
    route = route_for(likelihood) if likelihood.kind != "marginal" else None
    if route is not None:
        x, integrated = route.chart.coordinates(theta), likelihood.kind != "profile"
        if np.allclose(route.chart.params(x), theta, rtol=1e-14, atol=1e-300):
            differenced = route.form.differenced(
                likelihood.data, likelihood.data.y[:, 0], integrated
            )
            finish = differenced and evaluate(route, differenced, x, integrated)[0]
            if finish and finish.is_exact:
                return float(finish.history[-1])
    return likelihood.at(theta).loglike


def distinct_summits(finish: Finish, powers: np.ndarray | None, within: float) -> list[np.ndarray]:
    """The different ends that come `within` so much of the best, best first and at their scale."""
    ends = finish.ends[np.argsort(finish.ends[:, END_VALUE], kind="stable")]
    ends = ends[ends[:, END_VALUE] <= ends[0, END_VALUE] + within]
    apart = np.append(True, np.diff(ends[:, END_VALUE]) > 0.01)
    return [at_scale(end, powers) for end in ends[apart]]


def at_scale(end: np.ndarray, powers: np.ndarray | None) -> np.ndarray:
    return end[END_POINT:] if powers is None else end[END_POINT:] * end[END_SCALE] ** powers
