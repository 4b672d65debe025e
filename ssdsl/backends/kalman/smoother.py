"""The backward pass, for the smoothed states and disturbances (de Jong, 1991).

The diffuse effects are written as (b, 1) = W (ξ, 1) with ξ standard normal, and r has a column for
each entry of (ξ, 1). An expectation over b of a product is then a sum over the columns.
"""

import numpy as np

from ssdsl.backends.kalman.diffuse import place_of, solve_for
from ssdsl.backends.kalman.filter import Filter, repeat_period
from ssdsl.backends.projection import Projection, project
from ssdsl.backends.system import ONE, NumericSystem, is_dependent
from ssdsl.compiled import (
    WIDTH,
    Array,
    Cube,
    Indices,
    Matrix,
    Struct,
    Vector,
    inlined,
    kernel,
    padded,
    products,
    routine,
    rows,
    square,
    struct,
)
from ssdsl.compiled.products import Congruence, new_congruence, sparse_rows
from ssdsl.compiled.vectors import load, muladd, store

# The backward pass divides by F. For an exact observation this share of a typical variance stands
# in, which balances the bias against the rounding.
FLOOR = 1e-9


@struct
class Smoother(Struct):
    """The running quantities of the backward pass, and its scratch space."""

    run: Filter
    T: Congruence  # by T′, which leaves N T from the start of the period after
    W: Matrix
    r: Matrix
    N: Matrix
    r_later: Matrix  # r at the start of the period after, if the score is wanted by T
    moved: Matrix  # scratch, like r
    u: Matrix  # two rows: u, and scratch
    NK: Matrix  # three rows: N K, and scratch
    D: float
    x: Matrix  # the columns of the smoothed extended state, in the `wanted` rows
    P: Matrix  # P after the observation at hand
    wanted: Indices
    loaded: int  # the checkpoint whose periods are at hand
    by_T: bool  # whether the score is wanted by these matrices too
    by_Z: bool


def new_smoother(filtered: Filter, wanted: Array | None = None) -> Smoother:
    """A backward pass for the `wanted` entries of the state; by default those the score needs."""
    system = filtered.system
    m, width = system.n_states, system.n_effects + 1
    if wanted is None:
        both = (*system.T.tolist(), *system.Z.tolist())
        wanted = np.array([*{col for _, col, at, _ in both if ONE < at < system.n_dependent}], int)
    N = square(m)
    return Smoother(
        run=filtered,
        T=new_congruence(sparse_rows(system.T, m, m, transposed=True), N),
        W=padded(width, width),
        r=padded(m, width),
        N=N,
        r_later=padded(m, width),
        moved=padded(m, width),
        u=padded(2, width),
        NK=padded(3, m),
        x=padded(system.n_extended + 1, width),
        P=square(m),
        wanted=wanted,
        by_T=is_dependent(system, system.T),
        by_Z=is_dependent(system, system.Z),
    )


@routine
def begin_unit(back: Smoother, unit: int, random: bool, scale: float) -> None:
    later = unit < len(back.run.system.units) - 2
    solve_for(back.run.effects, unit, back.W, random, scale, later)
    rows.clear(back.r)
    rows.clear(back.N)
    if not later:
        back.loaded = -1


@routine
def filtered_at(back: Smoother, unit: int, period: int) -> int:
    """The place of a period's filtered moments. Those between two checkpoints are computed again,
    once, since periods are asked for from the last to the first."""
    run, spacing = back.run, back.run.spacing
    if spacing == 1:
        return period
    checkpoint, state, room = period // spacing, run.state, len(run.kept_A) - spacing
    first = checkpoint * spacing
    if back.loaded != checkpoint:
        back.loaded = checkpoint
        rows.copy(state.A, run.kept_A[checkpoint])
        rows.copy(state.P, run.kept_P[checkpoint])
        while run.system.units[unit] > first:
            unit -= 1
        for later in range(first + 1, period + 1):
            while run.system.units[unit + 1] <= later:
                unit += 1
            repeat_period(run, state, unit, later)
            rows.copy(run.kept_A[room + later - first], state.A)
            rows.copy(run.kept_P[room + later - first], state.P)
    return checkpoint if period == first else room + period - first


@routine
def smooth_state(back: Smoother, A: Array, P: Array) -> None:
    """x = A W + P r, from the filtered A and P."""
    for index in range(len(back.wanted)):
        i = back.wanted[index]
        rows.combine_rows(back.x, i, A, i, back.W)
        if i < len(P):
            rows.combine_rows(back.u, 1, P, i, back.r)
            rows.add_row(back.x, i, 1.0, back.u, 1)


@inlined
def disturbance(back: Smoother, at: int, with_logdet: bool) -> None:
    """u = e W / F − K′r,  D = 1/F + K′N K"""
    run, precision = back.run, 1 / back.run.F[at]
    for j in range(0, back.u.shape[1], WIDTH):
        scaled = rows.combination(run.e, at, back.W, j) * precision
        store(back.u, (0, j), scaled - rows.combination(run.K, at, back.r, j))
    rows.combine_rows(back.NK, 0, run.K, at, back.N)
    back.D = precision + rows.dot_rows(run.K, at, back.NK, 0) if with_logdet else 0.0


@inlined
def pass_observation(back: Smoother, row: int, series: int) -> None:
    """r ← r + z′u,  N ← N − z′w − w′z  with  w = (N K)′ − D z / 2"""
    system, N, scratch = back.run.system, back.N, back.NK
    rows.clear_row(scratch, 1)
    for index in range(system.Z_starts[series], system.Z_starts[series + 1]):
        z = system.Z[index]
        if z.col < len(N):
            scratch[1, z.col] = system.values[z.at + z.stride * row]
            rows.add_row(back.r, z.col, scratch[1, z.col], back.u, 0)
    rows.add_row(scratch, 0, -back.D / 2, scratch, 1)
    at = 0
    while at < N.shape[1]:
        w, loadings = load(scratch, (0, at)) * -1.0, load(scratch, (1, at)) * -1.0
        for i in range(len(N)):
            lanes = muladd(scratch[1, i], w, load(N, (i, at)))
            store(N, (i, at), muladd(scratch[0, i], loadings, lanes))
        at += WIDTH


@inlined
def pass_transition(back: Smoother, period: int) -> None:
    """r ← T′r,  N ← T′N T"""
    values, row = back.run.system.values, back.run.system.periods[period]
    if back.by_T:
        rows.copy(back.r_later, back.r)
    products.premultiply(back.T.M, values, row, back.r, back.moved)
    products.transform(back.T, values, row)


@inlined
def is_seen(run: Filter, row: int, series: int) -> bool:
    """Whether an observation informs the state. One that is missing or exact has F = 0."""
    return run.F[row * run.stride + series] != 0


@struct
class SmootherOutput(Struct):
    """The quantities of `Smoothed`, with rows padded. They are empty if they are not wanted."""

    columns: Cube
    cov: Cube
    lag_cov: Cube
    r: Cube
    N: Cube
    u: Matrix
    D: Vector


def new_output(system: NumericSystem) -> SmootherOutput:
    n, m, width = len(system.time), system.n_states, system.n_effects + 1
    return SmootherOutput(
        columns=padded(n, system.n_extended + 1, width),
        cov=padded(n, m, m),
        lag_cov=padded(n, m, m),
        r=padded(n, m, width),
        N=padded(n, m, m),
        u=padded(system.y.size, width),
        D=np.zeros(system.y.size),
    )


@routine
def _subtract_product(back: Smoother, target: Array, left: Array, mid: Array, right: Array) -> None:
    """target −= left · mid · right"""
    for i in range(len(target)):
        rows.combine_rows(back.NK, 0, left, i, mid)
        rows.combine_rows(back.NK, 1, back.NK, 0, right)
        rows.add_row(target, i, -1.0, back.NK, 1)


@routine
def _keep_state(back: Smoother, period: int, is_last: bool, at: int, out: SmootherOutput) -> None:
    """Var ν = P − P N P with the filtered P, and Cov(ν[t+1], ν[t]) = (I − P′N′) T P, where the
    primes mark the start of the next period."""
    system, P = back.run.system, back.run.kept_P[at]
    smooth_state(back, back.run.kept_A[at], P)
    rows.copy(out.columns[period], back.x)
    rows.copy(out.cov[period], P)
    _subtract_product(back, out.cov[period], P, back.N, P)
    if not is_last:
        lag_cov = out.lag_cov[period + 1]
        products.multiply(
            lag_cov, back.run.state.TPT.M, system.values, system.periods[period + 1], P
        )
        _subtract_product(back, lag_cov, back.P, back.T.XM, P)
    rows.copy(back.P, P)


@routine
def _smooth_observations(back: Smoother, period: int, out: SmootherOutput) -> None:
    run, system = back.run, back.run.system
    for row in range(system.periods[period + 1] - 1, system.periods[period] - 1, -1):
        for series in range(system.y.shape[1] - 1, -1, -1):
            if not is_seen(run, row, series):
                continue
            at = row * run.stride + series
            disturbance(back, at, True)
            if len(out.D):
                out.D[at] = back.D
                rows.set_row(out.u, at, 1.0, back.u, 0)
                rows.add_outer(back.P, run.F[at], run.K, at, run.K, at)
            pass_observation(back, row, series)


@kernel
def run_smoother(back: Smoother, projection: Projection, out: SmootherOutput) -> None:
    """Fills the projection, whose rows are in ascending order, and the output."""
    run, system, pending = back.run, back.run.system, len(projection.rows)
    for unit in range(len(system.units) - 2, -1, -1):
        begin_unit(back, unit, True, 1.0)
        for j in range(len(projection.undetermined)):
            projection.undetermined[j] = run.effects.V[place_of(run.effects, unit, j)] == np.inf
        first, last = system.units[unit], system.units[unit + 1] - 1
        for period in range(last, first - 1, -1):
            if not (pending or len(out.D)):
                return
            at = filtered_at(back, unit, period)
            while pending and projection.rows[pending - 1] >= system.periods[period]:
                pending -= 1
                project(projection, pending, run.kept_A[at], run.kept_P[at], back.W, back.r, back.N)
            if len(out.D):
                _keep_state(back, period, period == last, at, out)
            _smooth_observations(back, period, out)
            if len(out.D):
                rows.copy(out.r[period], back.r)
                rows.copy(out.N[period], back.N)
            pass_transition(back, period)
