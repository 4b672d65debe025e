"""The filter's history played again in order of time, for what was known when.

The filter runs chain by chain, but the chains of a panel learn of their common unknowns together.
"""

from typing import NamedTuple

import numpy as np

from ssdsl.backends.kalman.forward import Trace, Work, advance_cov, advance_mean, begin
from ssdsl.backends.kalman.unknowns import Unknowns, absorb, place_of, solve_for
from ssdsl.backends.system import Moments, NumericSystem
from ssdsl.compiled import rows
from ssdsl.compiled.vectors import Array, kernel, routine


class Timetable(NamedTuple):
    """When the cells of each step become known."""

    order: Array  # the steps in that order
    time: Array  # by step
    chain: Array  # by step


class Questions(NamedTuple):
    """For each, the state at step `about`, given its own chain up to the step `through` and all
    chains up to `time`. They come in order of time."""

    about: Array
    through: Array
    time: Array


class Anchor(NamedTuple):
    """A past state as later cells revise it: A and P, and its covariance C with the current one."""

    A: Array
    P: Array
    C: Array


@routine
def _absorb_step(
    system: NumericSystem,
    step: int,
    chain: int,
    known: Unknowns,
    trace: Trace,
    work: Work,
    out: Array,
) -> None:
    """Writes each cell's innovation and its variance to `out`, unless that is empty."""
    p = system.y.shape[1]
    for cell in range(system.steps[step] * p, system.steps[step + 1] * p):
        if trace.F[cell] > 0:
            rows.set_row(work.statement, 0, 1.0, trace.e, cell)
            spent, F = absorb(known, chain, work.statement, trace.F[cell])
            if len(out):
                out[cell, 0] = np.nan if spent else work.statement[0, known.n_own + known.n_common]
                out[cell, 1] = F


@kernel
def run_innovations(
    system: NumericSystem, table: Timetable, known: Unknowns, trace: Trace, work: Work, out: Array
) -> None:
    """Each cell's innovation and its variance; NaN and its share of logdet's factor if spent."""
    for index in range(len(table.order)):
        step = table.order[index]
        _absorb_step(system, step, table.chain[step], known, trace, work, out)


@routine
def _drop_anchor(
    system: NumericSystem, chain: int, step: int, ahead: bool, trace: Trace, work: Work, at: Anchor
) -> None:
    """Anchors the filtered state of a step, or its prediction from the step before."""
    if ahead and step == system.chains[chain]:
        begin(system, chain, at.A, at.P)
        return
    rows.copy_rows(at.A, trace.A[step - ahead], len(at.A))
    rows.copy_rows(at.P, trace.P[step - ahead], len(at.P))
    rows.copy_rows(at.C, at.P, len(at.P))
    if ahead:
        advance_mean(system, step, at.A, work)
        advance_cov(system, step, at.P, work)


@routine
def _revise(system: NumericSystem, step: int, trace: Trace, work: Work, at: Anchor) -> None:
    """C ← T C; then for each cell, with w = z C:  A += w′e/F,  P −= w′w/F,  C −= K w."""
    p, m, w = system.y.shape[1], len(at.P), work.vector
    rows.multiply(work.P, system.T, system.values, system.steps[step], at.C)
    rows.copy_rows(at.C, work.P, m)
    for cell in range(system.steps[step] * p, system.steps[step + 1] * p):
        if trace.F[cell] == 0:
            continue
        row, series = divmod(cell, p)
        rows.clear(w)
        for index in range(system.Z_starts[series], system.Z_starts[series + 1]):
            z = system.Z[index]
            if z.col < m:
                rows.add_row(w, 0, system.values[z.at + z.stride * row], at.C, z.col)
        rows.add_outer(at.A, 1 / trace.F[cell], w, 0, trace.e, cell, m)
        rows.add_outer(at.P, -1 / trace.F[cell], w, 0, w, 0, m)
        rows.add_outer(at.C, -1.0, trace.gain, cell, w, 0, m)


@kernel
def run_questions(
    system: NumericSystem,
    table: Timetable,
    asked: Questions,
    known: Unknowns,
    trace: Trace,
    work: Work,
    at: Anchor,
    W: Array,
    out: Moments,
) -> None:
    """Answers the questions. One that follows another about the same state goes on from it."""
    absorbed, anchored, reached = 0, -1, -1
    for q in range(len(asked.about)):
        while absorbed < len(table.order) and table.time[table.order[absorbed]] <= asked.time[q]:
            step = table.order[absorbed]
            _absorb_step(system, step, table.chain[step], known, trace, work, work.statement[:0])
            absorbed += 1
        about, through = asked.about[q], asked.through[q]
        chain = table.chain[about]
        if about != anchored or through < reached:
            _drop_anchor(system, chain, about, through < about, trace, work, at)
            anchored, reached = -1 if through < about else about, about
        for step in range(reached + 1, through + 1):
            _revise(system, step, trace, work, at)
            reached = step
        solve_for(known, chain, W, 1.0, q > 0 and asked.time[q] == asked.time[q - 1])
        for i in range(len(at.A) - 1):
            rows.combine_rows(out.columns[q], i, at.A, i, W, len(W))
        rows.copy_rows(out.cov[q], at.P, len(at.P))
        for j in range(len(W) - 1):
            out.vague[q, j] = known.V[place_of(known, chain, j)] == np.inf
