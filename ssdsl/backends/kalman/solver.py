"""The filter for a search, which solves one system many times while its values change."""

import numpy as np

from ssdsl.backends.kalman import information, smoother
from ssdsl.backends.kalman.filter import new_filter, run_filter
from ssdsl.backends.system import Gradient, NumericSystem, Tangents, Terms, tangents_fit
from ssdsl.compiled import (
    Array,
    Call,
    Matrix,
    Struct,
    Vector,
    bind,
    invoke,
    kernel,
    padded,
    routine,
    rows,
    struct,
)


@struct
class Solver(Struct):
    """Calls that a kernel can make, in this order, and the terms that they fill."""

    terms: Terms
    solve: Call
    score: Call
    information: Call
    is_average: bool  # whether the information is the average one, or else Harvey's


def no_solver() -> Solver:
    return Solver(terms=Terms(), solve=Call(), score=Call(), information=Call())


def solver_has_information(system: NumericSystem, n_params: int) -> bool:
    if smoother.score_needs_states(system):
        return information.is_cheap(system, n_params)
    return tangents_fit(system, n_params)


def new_solver(system: NumericSystem, wanted: tuple[Tangents, Array] | None = None) -> Solver:
    """If the information is `wanted`, give the system's tangents and a padded matrix for it."""
    needs_states = smoother.score_needs_states(system)
    run = new_filter(system, True, needs_states)
    solve, inform = bind(run_filter, run), Call()
    backward = smoother.new_score(run, solve)
    if wanted and needs_states:
        inform = information.new_information(run, *wanted)
    elif wanted:
        inform = information.new_average(backward, *wanted)
    return Solver(
        terms=run.terms,
        solve=solve,
        score=bind(smoother.run_score, backward),
        information=inform,
        is_average=not needs_states,
    )


@struct
class _NoiseSmoother(Struct):
    back: smoother.Smoother
    run_filter: Call
    u: Matrix
    D: Matrix
    b: Matrix  # one row: the estimate of (b, 1)
    r: Vector
    r_later: Vector


class FilteredDisturbances:
    """`Disturbances` by Koopman's (1993) smoother, whose `solve` a kernel can call."""

    def __init__(self, system: NumericSystem) -> None:
        run = new_filter(system, True, smoother.score_needs_states(system))
        self.u, self.terms = np.zeros(system.y.shape), run.terms
        self._task = _NoiseSmoother(
            back=smoother.new_smoother(run),
            run_filter=bind(run_filter, run),
            u=self.u,
            D=np.zeros(system.y.shape),
            b=padded(1, system.n_effects + 1),
            r=np.zeros(system.n_states),
            r_later=np.zeros(system.n_states),
        )
        self.terms.with_logdet, self.terms.quad_weight = True, 1.0
        self.solve = bind(_smooth_noise, self._task)
        self._score = bind(smoother.run_score, smoother.new_score(run, self._task.run_filter))

    @property
    def precise(self) -> bool:
        return self.terms.precise

    def variances(self) -> np.ndarray:
        _noise_variances(self._task)
        return self._task.D

    def informer(self, tangents: Tangents, matrix: np.ndarray) -> Call:
        return information.new_information(self._task.back.run, tangents, matrix)

    def gradient(self) -> Gradient:
        terms = self.terms
        self._score()
        return Gradient(terms.by_values.copy(), terms.by_mean.copy(), terms.by_cov.copy())


@routine
def _pass_row(task: _NoiseSmoother, row: int) -> None:
    """u = e·(b, 1) / F − K′r,  r ← r + z′u"""
    run, system, r = task.back.run, task.back.run.system, task.r
    for series in range(system.y.shape[1] - 1, -1, -1):
        at, u = row * run.stride + series, 0.0
        if smoother.is_seen(run, row, series):
            u = rows.dot_rows(run.e, at, task.b, 0) / run.F[at]
            for i in range(len(r)):
                u -= run.K[at, i] * r[i]
            for index in range(system.Z_starts[series], system.Z_starts[series + 1]):
                z = system.Z[index]
                if z.col < len(r):
                    r[z.col] += system.values[z.at + z.stride * row] * u
        task.u[row, series] = u


@routine
def _pass_period(task: _NoiseSmoother, period: int) -> None:
    """r ← T′r"""
    system, r = task.back.run.system, task.r
    for i in range(len(r)):
        task.r_later[i], r[i] = r[i], 0.0
    for index in range(len(system.T)):
        e = system.T[index]
        if e.col < len(r):
            value = system.values[e.at + e.stride * system.periods[period]]
            r[e.col] += value * task.r_later[e.row]


@kernel
def _smooth_noise(task: _NoiseSmoother) -> None:
    """Filters, and then smooths u. That needs neither N nor a column for each diffuse effect."""
    back, system = task.back, task.back.run.system
    invoke(task.run_filter)
    for unit in range(len(system.units) - 2, -1, -1):
        smoother.begin_unit(back, unit, False, 1.0)
        for j in range(len(back.W)):
            task.b[0, j] = back.W[j, len(back.W) - 1]
        for i in range(len(task.r)):
            task.r[i] = 0.0
        for period in range(system.units[unit + 1] - 1, system.units[unit] - 1, -1):
            for row in range(system.periods[period + 1] - 1, system.periods[period] - 1, -1):
                _pass_row(task, row)
            _pass_period(task, period)


@kernel
def _noise_variances(task: _NoiseSmoother) -> None:
    """D given the diffuse effects, less the variance that those lend to u."""
    back, run, system = task.back, task.back.run, task.back.run.system
    for unit in range(len(system.units) - 2, -1, -1):
        smoother.begin_unit(back, unit, True, 0.0)
        for period in range(system.units[unit + 1] - 1, system.units[unit] - 1, -1):
            for row in range(system.periods[period + 1] - 1, system.periods[period] - 1, -1):
                for series in range(system.y.shape[1] - 1, -1, -1):
                    if smoother.is_seen(run, row, series):
                        smoother.disturbance(back, row * run.stride + series, True)
                        task.D[row, series] = back.D - rows.dot_rows(back.u, 0, back.u, 0)
                        smoother.pass_observation(back, row, series)
            smoother.pass_transition(back, period)
