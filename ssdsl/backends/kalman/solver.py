"""The filter for a search, which solves one system many times while its values change."""

import numpy as np

from ssdsl.backends.kalman import information, smoother
from ssdsl.backends.kalman.diffuse import place_of
from ssdsl.backends.kalman.filter import new_filter, run_filter
from ssdsl.backends.kalman.score import Score, new_score, run_score
from ssdsl.backends.system import NumericSystem, Tangents, Terms, score_needs_states, tangents_fit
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


def solver_has_information(system: NumericSystem, n_params: int) -> bool:
    if score_needs_states(system):
        return information.is_cheap(system, n_params)
    return tangents_fit(system, n_params)


def new_solver(system: NumericSystem, wanted: tuple[Tangents, Array] | None = None) -> Solver:
    """If the information is `wanted`, give the system's tangents and a padded matrix for it."""
    return solver_and_score(system, wanted)[0]


def solver_and_score(
    system: NumericSystem, wanted: tuple[Tangents, Array] | None
) -> tuple[Solver, Score]:
    """A solver, and its backward pass, of which the caller may want more than the score."""
    needs_states = score_needs_states(system)
    run = new_filter(system, True, needs_states)
    solve, inform = bind(run_filter, run), Call()
    backward = new_score(run, solve)
    if wanted and needs_states:
        inform = information.new_information(run, *wanted)
    elif wanted:
        inform = information.new_average(backward, *wanted)
    solver = Solver(
        terms=run.terms,
        solve=solve,
        score=bind(run_score, backward),
        information=inform,
        is_average=not needs_states,
    )
    return solver, backward


@struct
class Disturbances(Struct):
    """A solver that also smooths the noise ε. Matrices are by row and series."""

    solver: Solver
    smooth: Call  # solves, and fills u
    smooth_again: Call  # where only y has changed since; it may leave the terms as they were
    find_variances: Call  # after either, fills D
    u: Matrix  # E[ε] = H u
    D: Matrix  # Var ε = H − H D H


@struct
class _NoiseSmoother(Struct):
    back: smoother.Smoother
    run_filter: Call
    y: Matrix  # as of the last run
    u: Matrix
    D: Matrix
    b: Matrix  # one row: the estimate of (b, 1), or a change in the right side of its equations
    r: Vector
    r_later: Vector


def filtered_disturbances(
    system: NumericSystem, wanted: tuple[Tangents, Array] | None = None
) -> Disturbances:
    """By Koopman's (1993) smoother."""
    solver, backward = solver_and_score(system, wanted)
    task = _NoiseSmoother(
        back=backward.back,
        run_filter=solver.solve,
        **{name: np.zeros(system.y.shape) for name in "yuD"},
        b=padded(1, system.n_effects + 1),
        r=np.zeros(system.n_states),
        r_later=np.zeros(system.n_states),
    )
    return Disturbances(
        solver=solver,
        smooth=bind(_smooth_noise, task),
        smooth_again=bind(_smooth_again, task),
        find_variances=bind(_noise_variances, task),
        u=task.u,
        D=task.D,
    )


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
        task.u[row, series], task.y[row, series] = u, system.y[row, series]


@routine
def _pass_period(task: _NoiseSmoother, period: int, is_forward: bool) -> None:
    """r ← T′r, or T r"""
    system, r = task.back.run.system, task.r
    for i in range(len(r)):
        task.r_later[i], r[i] = r[i], 0.0
    for index in range(len(system.T)):
        e = system.T[index]
        if e.col < len(r):
            target, source = (e.row, e.col) if is_forward else (e.col, e.row)
            r[target] += (
                system.values[e.at + e.stride * system.periods[period]] * task.r_later[source]
            )


@routine
def _filter_change(task: _NoiseSmoother, row: int) -> None:
    """The change in y moves the innovation by v and the state by r ← r + K v."""
    run, system, r = task.back.run, task.back.run.system, task.r
    for series in range(system.y.shape[1]):
        if smoother.is_seen(run, row, series):
            at, v = row * run.stride + series, system.y[row, series] - task.y[row, series]
            for index in range(system.Z_starts[series], system.Z_starts[series + 1]):
                z = system.Z[index]
                if z.col < len(r):
                    v -= system.values[z.at + z.stride * row] * r[z.col]
            for i in range(len(r)):
                r[i] += run.K[at, i] * v
            rows.add_row(task.b, 0, v / run.F[at], run.e, at)
            run.e[at, len(task.back.W) - 1] += v


@routine
def _move_effects(task: _NoiseSmoother, unit: int, first: int, end: int) -> None:
    """Moves the last column of these rows of U, so that U′V⁻¹U moves by the sums in b."""
    effects = task.back.run.effects
    for j in range(first, end):
        at, total = place_of(effects, unit, j), task.b[0, j]
        rows.add_row(task.b, 0, -total, effects.U, at)
        effects.U[at, len(task.back.W) - 1] += effects.V[at] * total


@kernel
def _smooth_again(task: _NoiseSmoother) -> None:
    """Puts the change in y through the gains at hand, unless the score needs more of the run."""
    run, system, n_own = task.back.run, task.back.run.system, task.back.run.effects.n_own
    if run.spacing or run.n_exact or not run.terms.determined:
        invoke(task.run_filter)
    else:
        rows.clear(task.b)
        for unit in range(len(system.units) - 1):
            for i in range(len(task.r)):
                task.r[i] = 0.0
            for period in range(system.units[unit], system.units[unit + 1]):
                _pass_period(task, period, True)
                for row in range(system.periods[period], system.periods[period + 1]):
                    _filter_change(task, row)
            _move_effects(task, unit, 0, n_own)
        _move_effects(task, 0, n_own, len(task.back.W) - 1)
    _pass_back(task)


@kernel
def _smooth_noise(task: _NoiseSmoother) -> None:
    invoke(task.run_filter)
    _pass_back(task)


@routine
def _pass_back(task: _NoiseSmoother) -> None:
    """Smooths u. That needs neither N nor a column for each diffuse effect."""
    back, system = task.back, task.back.run.system
    for unit in range(len(system.units) - 2, -1, -1):
        smoother.begin_unit(back, unit, False, 1.0)
        for j in range(len(back.W)):
            task.b[0, j] = back.W[j, len(back.W) - 1]
        for i in range(len(task.r)):
            task.r[i] = 0.0
        for period in range(system.units[unit + 1] - 1, system.units[unit] - 1, -1):
            for row in range(system.periods[period + 1] - 1, system.periods[period] - 1, -1):
                _pass_row(task, row)
            _pass_period(task, period, False)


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
