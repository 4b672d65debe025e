"""The disturbance smoother (Koopman, 1993), for a system that is solved again and again."""

import numpy as np

from ssdsl.backends.kalman import information, score
from ssdsl.backends.kalman.filter import new_filter, run_filter
from ssdsl.backends.kalman.smoother import (
    Smoother,
    begin_unit,
    disturbance,
    is_seen,
    new_smoother,
    pass_observation,
    pass_transition,
)
from ssdsl.backends.system import Gradient, NumericSystem, Tangents
from ssdsl.compiled import (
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
class _Task(Struct):
    back: Smoother
    run_filter: Call
    u: Matrix
    D: Matrix
    b: Matrix  # one row: the estimate of (b, 1)
    r: Vector
    r_later: Vector


class FilteredDisturbances:
    """A `Disturbances` on the filter, whose `solve` a kernel can call."""

    def __init__(self, system: NumericSystem) -> None:
        run = new_filter(system, True, score.score_needs_states(system))
        self.u, self.terms = np.zeros(system.y.shape), run.terms
        self._task = _Task(
            back=new_smoother(run),
            run_filter=bind(run_filter, run),
            u=self.u,
            D=np.zeros(system.y.shape),
            b=padded(1, system.n_effects + 1),
            r=np.zeros(system.n_states),
            r_later=np.zeros(system.n_states),
        )
        self.terms.with_logdet, self.terms.quad_weight = True, 1.0
        self.solve = bind(_solve, self._task)
        self._score = bind(score.run_score, score.new_score(run, self._task.run_filter))

    @property
    def precise(self) -> bool:
        return self.terms.precise

    def variances(self) -> np.ndarray:
        _variances(self._task)
        return self._task.D

    def informer(self, tangents: Tangents, matrix: np.ndarray) -> Call:
        return information.new_information(self._task.back.run, tangents, matrix)

    def gradient(self) -> Gradient:
        terms = self.terms
        self._score()
        return Gradient(terms.by_values.copy(), terms.by_mean.copy(), terms.by_cov.copy())


@routine
def _pass_row(task: _Task, row: int) -> None:
    """u = e·(b, 1) / F − K′r,  r ← r + z′u"""
    run, system, r = task.back.run, task.back.run.system, task.r
    for series in range(system.y.shape[1] - 1, -1, -1):
        at, u = row * run.stride + series, 0.0
        if is_seen(run, row, series):
            u = rows.dot_rows(run.e, at, task.b, 0) / run.F[at]
            for i in range(len(r)):
                u -= run.K[at, i] * r[i]
            for index in range(system.Z_starts[series], system.Z_starts[series + 1]):
                z = system.Z[index]
                if z.col < len(r):
                    r[z.col] += system.values[z.at + z.stride * row] * u
        task.u[row, series] = u


@routine
def _pass_period(task: _Task, period: int) -> None:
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
def _solve(task: _Task) -> None:
    """The means alone need neither N nor a column for each diffuse effect."""
    back, system = task.back, task.back.run.system
    invoke(task.run_filter)
    for unit in range(len(system.units) - 2, -1, -1):
        begin_unit(back, unit, False, 1.0)
        for j in range(len(back.W)):
            task.b[0, j] = back.W[j, len(back.W) - 1]
        for i in range(len(task.r)):
            task.r[i] = 0.0
        for period in range(system.units[unit + 1] - 1, system.units[unit] - 1, -1):
            for row in range(system.periods[period + 1] - 1, system.periods[period] - 1, -1):
                _pass_row(task, row)
            _pass_period(task, period)


@kernel
def _variances(task: _Task) -> None:
    """D given the diffuse effects, less the variance that those lend to u."""
    back, run, system = task.back, task.back.run, task.back.run.system
    for unit in range(len(system.units) - 2, -1, -1):
        begin_unit(back, unit, True, 0.0)
        for period in range(system.units[unit + 1] - 1, system.units[unit] - 1, -1):
            for row in range(system.periods[period + 1] - 1, system.periods[period] - 1, -1):
                for series in range(system.y.shape[1] - 1, -1, -1):
                    if is_seen(run, row, series):
                        disturbance(back, row * run.stride + series, True)
                        task.D[row, series] = back.D - rows.dot_rows(back.u, 0, back.u, 0)
                        pass_observation(back, row, series)
            pass_transition(back, period)
