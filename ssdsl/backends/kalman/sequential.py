"""The filter's history in order of time, for what was known when.

The filter runs unit by unit, but the units of a panel learn of their common effects together.
"""

import numpy as np

from ssdsl.backends.kalman.diffuse import DiffuseEffects, absorb, place_of, reset, solve_for
from ssdsl.backends.kalman.filter import Filter, predict, repeat_period
from ssdsl.backends.kalman.step import FilterState
from ssdsl.backends.projection import Projection, project
from ssdsl.compiled import Cube, Flags, Indices, Matrix, Struct, kernel, routine, rows, struct


@struct
class Timetable(Struct):
    """When the observations of each period become known, and the effects as of some time."""

    run: Filter
    order: Indices  # the periods in that order
    time: Indices  # by period
    unit: Indices  # by period
    effects: DiffuseEffects
    innovations: Matrix  # by observation, if wanted: the error and its variance


@struct
class Questions(Struct):
    """For each, the state in the period `about`, given its own unit up to the period `through`
    and all units up to `time`. They come in order of time."""

    about: Indices
    through: Indices
    time: Indices
    state: FilterState  # the one asked about, as later observations revise it
    C: Matrix  # its covariance with the current state
    W: Matrix
    reached: Indices  # by unit: the period of its filtered moments below
    A: Cube
    P: Cube
    columns: Cube  # by question, if whole moments are wanted
    cov: Cube
    undetermined: Flags


@routine
def _absorb_period(table: Timetable, period: int) -> None:
    run, effects, out = table.run, table.effects, table.innovations
    first, end = run.system.periods[period], run.system.periods[period + 1]
    for row in range(first, end):
        for series in range(run.stride):
            if np.isnan(run.system.y[row, series]):
                continue
            at = row * run.stride + series
            rows.set_row(effects.row, 0, 1.0, run.e, at)
            effects.F = run.F[at]
            is_diffuse = absorb(effects, table.unit[period], run.system.difference_var[series])
            if len(out):
                error = effects.row[0, effects.n_own + effects.n_common]
                out[at, 0], out[at, 1] = np.nan if is_diffuse else error, effects.F


@kernel
def run_innovations(table: Timetable) -> None:
    """In the diffuse phase the error is NaN, and the variance is that row's factor in logdet."""
    if not len(table.run.first_A):
        reset(table.effects, table.run.system.known)
    for index in range(len(table.order)):
        _absorb_period(table, table.order[index])


@routine
def _recall(run: Filter, asked: Questions, unit: int, period: int) -> None:
    """Sets the state to the filtered one of a period, going on from the unit's last if it can."""
    state, first = asked.state, run.system.units[unit]
    if first <= asked.reached[unit] <= period:
        first = asked.reached[unit] + 1
        rows.copy(state.A, asked.A[unit])
        rows.copy(state.P, asked.P[unit])
    for later in range(first, period + 1):
        repeat_period(run, state, unit, later)
    asked.reached[unit] = period
    rows.copy(asked.A[unit], state.A)
    rows.copy(asked.P[unit], state.P)
    rows.copy(asked.C, state.P)


@routine
def _revise(run: Filter, asked: Questions, period: int) -> None:
    """The fixed-point smoother: C ← T C, and then for each observation, with w = z C,

    A += w′e / F        P −= w′w / F        C −= K w
    """
    system, state, C, w = run.system, asked.state, asked.C, asked.state.Pz
    rows.multiply(state.scratch, system.T, system.values, system.periods[period], C)
    rows.copy(C, state.scratch)
    for row in range(system.periods[period], system.periods[period + 1]):
        for series in range(run.stride):
            at = row * run.stride + series
            if run.F[at] == 0:
                continue
            rows.clear_row(w, 0)
            for index in range(system.Z_starts[series], system.Z_starts[series + 1]):
                z = system.Z[index]
                if z.col < len(C):
                    rows.add_row(w, 0, system.values[z.at + z.stride * row], C, z.col)
            rows.add_outer(state.A[: len(C)], 1 / run.F[at], w, 0, run.e, at)
            rows.add_outer(state.P, -1 / run.F[at], w, 0, w, 0)
            rows.add_outer(C, -1.0, run.K, at, w, 0)


@routine
def _answer(table: Timetable, asked: Questions, task: Projection, at: int) -> None:
    state, W, unit = asked.state, asked.W, table.unit[asked.about[at]]
    same_time = at > 0 and asked.time[at] == asked.time[at - 1]
    solve_for(table.effects, unit, W, True, 1.0, same_time)
    undetermined = asked.undetermined[at * (len(W) - 1) :] if len(asked.cov) else task.undetermined
    for j in range(len(W) - 1):
        undetermined[j] = table.effects.V[place_of(table.effects, unit, j)] == np.inf
    if len(asked.cov):
        rows.multiply_dense(asked.columns[at], state.A, W)
        rows.copy(asked.cov[at], state.P)
    else:
        project(task, at, state.A, state.P, W, W[:0], W[:0])


@kernel
def run_questions(table: Timetable, asked: Questions, task: Projection) -> None:
    """Answers the questions. One that follows another about the same state goes on from it."""
    run, absorbed, fixed, reached = table.run, 0, -1, -1
    if not len(run.first_A):
        reset(table.effects, run.system.known)
    for at in range(len(asked.about)):
        while absorbed < len(table.order) and table.time[table.order[absorbed]] <= asked.time[at]:
            _absorb_period(table, table.order[absorbed])
            absorbed += 1
        about, through = asked.about[at], asked.through[at]
        if through < about:
            _recall(run, asked, table.unit[about], through)
            predict(run, asked.state, table.unit[about], through + 1, False)
            if about > through + 1:  # a later row of the same time, which draws its own noise
                predict(run, asked.state, table.unit[about], about, False)
            fixed = -1
        else:
            if about != fixed or through < reached:
                _recall(run, asked, table.unit[about], about)
                fixed, reached = about, about
            for period in range(reached + 1, through + 1):
                _revise(run, asked, period)
            reached = through
        _answer(table, asked, task, at)
