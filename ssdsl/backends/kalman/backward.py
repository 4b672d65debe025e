"""The backward pass, which gives the score or the smoothed states.

The unknowns are written as (b, 1) = W (ξ, 1) with ξ standard normal, and r has a column for each
entry of (ξ, 1). An expectation over b of a product is then a sum over the columns.
"""

from typing import NamedTuple

import numpy as np

from ssdsl.backends.kalman.forward import Trace
from ssdsl.backends.kalman.unknowns import Unknowns, solve_for
from ssdsl.backends.system import Gradient, NumericSystem
from ssdsl.compiled import rows
from ssdsl.compiled.vectors import Array, inlined, kernel, padded, routine


class Pass(NamedTuple):
    """The running quantities of the backward pass, and its scratch space."""

    W: Array
    r: Array
    N: Array
    r_later: Array  # r at the start of the step after
    NT: Array  # N there, times T
    x: Array  # the columns of the smoothed extended state
    P: Array  # P after the cell at hand
    u: Array  # two rows: u, and scratch
    NK: Array  # likewise


class Goal(NamedTuple):
    """Whether the pass differentiates −(logdet + weight·quad) / 2, and by which matrices too."""

    score: bool = False
    weight: float = 1.0
    live_T: bool = False
    live_Z: bool = False


class Output(NamedTuple):
    """The smoothed quantities of `Smoothed`, with rows padded."""

    columns: Array
    cov: Array
    lag_cov: Array
    r: Array
    N: Array
    u: Array
    D: Array


def new_pass(system: NumericSystem) -> Pass:
    m, k = system.n_states, system.n_unknowns + 1
    return Pass(
        W=padded(k, k),
        r=padded(m, k),
        N=padded(m, m),
        r_later=padded(m, k),
        NT=padded(m, m),
        x=padded(system.n_extended + 1, k),
        P=padded(m, m),
        u=padded(2, k),
        NK=padded(2, m),
    )


def new_output(system: NumericSystem, only_means: bool = False) -> Output:
    n, m, k = 0 if only_means else len(system.period), system.n_states, system.n_unknowns + 1
    return Output(
        columns=padded(len(system.period), system.n_extended + 1, k),
        cov=padded(n, m, m),
        lag_cov=padded(n, m, m),
        r=padded(n, m, k),
        N=padded(n, m, m),
        u=padded(system.y.size, k),
        D=np.zeros(system.y.size),
    )


NO_OUTPUT = Output._make(np.zeros((0,) * axes) for axes in (3, 3, 3, 3, 3, 2, 1))
NO_SCORE = Gradient._make(np.zeros((0,) * axes) for axes in (1, 2, 3))


@routine
def _smooth_state(A: Array, P: Array, back: Pass) -> None:
    """x = A W + P r, from the filtered A and P."""
    for i in range(len(A)):
        rows.combine_rows(back.x, i, A, i, back.W, len(back.W))
        if i < len(P):
            rows.combine_rows(back.u, 1, P, i, back.r, len(P))
            rows.add_row(back.x, i, 1.0, back.u, 1)


@inlined
def _disturbance(trace: Trace, cell: int, back: Pass) -> float:
    """u = e W / F − K′r, and NK. Gives D = 1/F + K′NK."""
    m, precision = len(back.N), 1 / trace.F[cell]
    rows.combine_rows(back.u, 0, trace.e, cell, back.W, len(back.W))
    rows.combine_rows(back.u, 1, trace.gain, cell, back.r, m)
    rows.set_row(back.u, 0, precision, back.u, 0)
    rows.add_row(back.u, 0, -1.0, back.u, 1)
    rows.combine_rows(back.NK, 0, trace.gain, cell, back.N, m)
    return precision + rows.dot_rows(trace.gain, cell, back.NK, 0)


@inlined
def _pass_cell(system: NumericSystem, row: int, series: int, D: float, back: Pass) -> None:
    """r ← r + z′u,  N ← N − z′w − w′z  with  w = (NK)′ − D z / 2"""
    m, w = len(back.N), back.NK
    first, last = system.Z_starts[series], system.Z_starts[series + 1]
    for index in range(first, last):
        z = system.Z[index]
        if z.col < m:
            w[0, z.col] -= D * system.values[z.at + z.stride * row] / 2
    for index in range(first, last):
        z = system.Z[index]
        if z.col < m:
            loading = system.values[z.at + z.stride * row]
            rows.add_row(back.r, z.col, loading, back.u, 0)
            rows.add_row(back.N, z.col, -loading, w, 0)
            for i in range(m):
                back.N[i, z.col] -= loading * w[0, i]


@inlined
def _pass_transition(system: NumericSystem, step: int, back: Pass) -> None:
    """r ← T′r,  N ← T′N T"""
    row = system.steps[step]
    rows.copy_rows(back.r_later, back.r, len(back.r))
    rows.multiply_transposed(back.r, system.T, system.values, row, back.r_later)
    rows.multiply_transposed(back.NT, system.T, system.values, row, back.N)
    rows.transpose(back.NT)
    rows.multiply_transposed(back.N, system.T, system.values, row, back.NT)
    rows.mirror(back.N)


@routine
def _score_loadings(
    system: NumericSystem, row: int, series: int, trace: Trace, back: Pass, score: Array
) -> None:
    """∂/∂z = u x′ − (K − P N K)′."""
    cell, m = row * system.y.shape[1] + series, len(back.N)
    for index in range(system.Z_starts[series], system.Z_starts[series + 1]):
        z = system.Z[index]
        if z.at < system.n_live:
            slope = rows.dot_rows(back.u, 0, back.x, z.col)
            if z.col < m:
                slope += rows.dot_rows(back.P, z.col, back.NK, 0) - trace.gain[cell, z.col]
            score[z.at + z.stride * row] += slope


@routine
def _score_transition(system: NumericSystem, step: int, P: Array, back: Pass, score: Array) -> None:
    """∂/∂T = r x′ − N T P, with x and the filtered P from the step before."""
    for index in range(len(system.T)):
        e = system.T[index]
        if 1 < e.at < system.n_live:
            slope = rows.dot_rows(back.r_later, e.row, back.x, e.col)
            if e.col < len(P):
                slope -= rows.dot_rows(back.NT, e.row, P, e.col)
            score[e.at + e.stride * system.steps[step]] += slope


@inlined
def _score_cov(back: Pass, i: int, j: int) -> float:
    """∂/∂Q = (r r′ − N) / 2"""
    return (rows.dot_rows(back.r, i, back.r, j) - back.N[i, j]) / 2


@routine
def _score_start(chain: int, back: Pass, score: Gradient) -> None:
    last = len(back.W) - 1
    for i in range(len(back.N)):
        score.mean[chain % len(score.mean), i] += back.r[i, last] * back.W[last, last]
        for j in range(len(back.N)):
            score.cov[chain % len(score.cov), i, j] += _score_cov(back, i, j)


@inlined
def _score_shocks(system: NumericSystem, step: int, back: Pass, score: Array) -> None:
    for index in range(len(system.Q)):
        e = system.Q[index]
        if e.at < system.n_live:
            score[e.at + e.stride * system.steps[step]] += _score_cov(back, e.row, e.col)


@routine
def _subtract_product(target: Array, left: Array, middle: Array, right: Array, back: Pass) -> None:
    """target −= left · middle · right, for square matrices."""
    m = len(target)
    for i in range(m):
        rows.combine_rows(back.NK, 0, left, i, middle, m)
        rows.combine_rows(back.NK, 1, back.NK, 0, right, m)
        rows.add_row(target, i, -1.0, back.NK, 1)


@routine
def _keep_state(
    system: NumericSystem, step: int, is_last: bool, P: Array, back: Pass, out: Output
) -> None:
    """Var ν = P − P N P with the filtered P, and Cov(ν[t+1], ν[t]) = (I − P′N′) T P, where the
    primes mark the start of the next step."""
    rows.copy_rows(out.columns[step], back.x, len(back.x))
    if not len(out.cov):
        return
    rows.copy_rows(out.cov[step], P, len(P))
    _subtract_product(out.cov[step], P, back.N, P, back)
    if not is_last:
        rows.multiply(out.lag_cov[step + 1], system.T, system.values, system.steps[step + 1], P)
        _subtract_product(out.lag_cov[step + 1], back.P, back.NT, P, back)


@inlined
def _pass_cells(
    system: NumericSystem,
    step: int,
    trace: Trace,
    back: Pass,
    goal: Goal,
    score: Array,
    out: Output,
) -> None:
    p, m = system.y.shape[1], len(back.N)
    for row in range(system.steps[step + 1] - 1, system.steps[step] - 1, -1):
        for series in range(p - 1, -1, -1):
            cell, noise = row * p + series, system.H[series]
            if trace.F[cell] == 0:
                continue
            D = _disturbance(trace, cell, back)
            if len(out.cov):
                out.D[cell] = D
                rows.set_row(out.u, cell, 1.0, back.u, 0)
            if goal.score and noise.at < system.n_live:
                slope = (rows.dot_rows(back.u, 0, back.u, 0) - D) / 2
                score[noise.at + noise.stride * row] += slope
            if goal.live_Z:
                _score_loadings(system, row, series, trace, back, score)
            if goal.live_Z or len(out.cov):  # P as it was before the cell
                rows.add_outer(back.P, trace.F[cell], trace.gain, cell, trace.gain, cell, m)
            _pass_cell(system, row, series, D, back)


@kernel
def run_backward(
    system: NumericSystem,
    known: Unknowns,
    trace: Trace,
    back: Pass,
    goal: Goal,
    score: Gradient,
    out: Output,
) -> None:
    """Adds to `score` if the goal is that, and fills as much of `out` as has room."""
    m = len(back.N)
    for chain in range(len(system.chains) - 1):
        solve_for(known, chain, back.W, np.sqrt(goal.weight), chain > 0)
        rows.clear(back.r)
        rows.clear(back.N)
        first, last = system.chains[chain], system.chains[chain + 1] - 1
        for step in range(last, first - 1, -1):
            if goal.live_T or goal.live_Z or len(out.columns):
                _smooth_state(trace.A[step], trace.P[step], back)
                if len(out.columns):
                    _keep_state(system, step, step == last, trace.P[step], back, out)
                rows.copy_rows(back.P, trace.P[step], m)
            if goal.live_T and step < last:
                _score_transition(system, step + 1, back.P, back, score.values)
            _pass_cells(system, step, trace, back, goal, score.values, out)
            if len(out.cov):
                rows.copy_rows(out.r[step], back.r, m)
                rows.copy_rows(out.N[step], back.N, m)
            if goal.score and step == first:
                _score_start(chain, back, score)
            elif goal.score:
                _score_shocks(system, step, back, score.values)
            _pass_transition(system, step, back)
