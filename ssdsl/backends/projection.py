"""The means and variances of linear functions M x of the extended state.

They are all that most results need, and take far less memory than the state's covariances.
"""

import numpy as np

from ssdsl.backends.system import Normal, NumericSystem, StateMoments, effect_sizes
from ssdsl.compiled import (
    Array,
    Cube,
    Entries,
    Flags,
    Indices,
    Matrix,
    Struct,
    Vector,
    kernel,
    padded,
    routine,
    rows,
    struct,
)

_ROUNDING = 1e-11  # of the largest effect that an undetermined direction has on any state


@struct
class Projection(Struct):
    """The matrix M, the rows of the data at which to read it, and room for the answers."""

    M: Entries  # sorted by row
    values: Vector
    rows: Indices
    mean: Matrix  # (rows, rows of M)
    var: Matrix
    sizes: Vector  # from `effect_sizes`
    least: Vector  # by diffuse effect: its size in its own period, if it has one
    undetermined: Flags  # by diffuse effect
    largest: Matrix  # two rows of scratch space
    MA: Matrix  # three rows of scratch space
    MP: Matrix  # two rows of scratch space


def new_projection(system: NumericSystem, M: Array, size: int, at: Array) -> Projection:
    sizes, least = effect_sizes(system), np.zeros(system.n_effects)
    if count := system.n_drifting:
        drifting = least[system.diffuse.shape[1] + system.n_constant :]
        drifting[: len(drifting) - system.n_draws].reshape(-1, count)[:] = sizes[-1 - count : -1]
    return Projection(
        M=M,
        values=system.values,
        rows=np.ascontiguousarray(at),
        mean=np.zeros((len(at), size)),
        var=np.zeros((len(at), size)),
        sizes=sizes,
        least=least,
        undetermined=np.zeros(system.n_effects, bool),
        largest=np.zeros((2, system.n_effects)),
        MA=padded(3, system.n_effects + 1),
        MP=padded(2, system.n_states),
    )


@routine
def _measure_directions(task: Projection, A: Array, W: Array) -> None:
    """The largest effect of each column of A, and then of A W, on the data."""
    of_A, of_AW = task.largest[0], task.largest[1]
    for j in range(len(of_A)):
        of_A[j] = task.least[j]
        for i in range(len(A)):
            of_A[j] = max(of_A[j], abs(A[i, j]) * task.sizes[i])
    for j in range(len(of_A)):
        of_AW[j] = 0.0
        for i in range(j + 1):
            of_AW[j] = max(of_AW[j], of_A[i] * abs(W[i, j]))


@routine
def _is_undetermined(task: Projection, first: int, end: int, row: int) -> bool:
    """Whether the function with these entries moves along an undetermined direction."""
    weight = 0.0
    for index in range(first, end):
        e = task.M[index]
        if task.sizes[e.col] > 0:
            weight += abs(task.values[e.at + e.stride * row]) / task.sizes[e.col]
    for j in range(len(task.undetermined)):
        if task.undetermined[j] and abs(task.MA[1, j]) > _ROUNDING * weight * task.largest[1, j]:
            return True
    return False


@routine
def project(task: Projection, at: int, A: Array, P: Array, W: Array, r: Array, N: Array) -> None:
    """The moments of M x, for x = (A W + P r)(ξ, 1) + ν with Var ν = P − P N P.
    r and N may be empty."""
    MA, MP, row, last = task.MA, task.MP, task.rows[at], len(W) - 1
    any_undetermined, end = False, 0
    for j in range(last):
        any_undetermined |= task.undetermined[j]
    if any_undetermined:
        _measure_directions(task, A, W)
    while end < len(task.M):
        first, i = end, task.M[end].row
        rows.clear_row(MA, 0)
        rows.clear_row(MP, 0)
        while end < len(task.M) and task.M[end].row == i:
            e = task.M[end]
            rows.add_row(MA, 0, task.values[e.at + e.stride * row], A, e.col)
            if e.col < len(P):
                rows.add_row(MP, 0, task.values[e.at + e.stride * row], P, e.col)
            end += 1
        rows.combine_rows(MA, 1, MA, 0, W)
        if any_undetermined and _is_undetermined(task, first, end, row):
            task.mean[at, i], task.var[at, i] = np.nan, np.inf
            continue
        rows.combine_rows(MA, 2, MP, 0, r)
        rows.combine_rows(MP, 1, MP, 0, N)
        var = -rows.dot_rows(MP, 0, MP, 1)
        for index in range(first, end):
            e = task.M[index]
            if e.col < len(P):
                var += task.values[e.at + e.stride * row] * MP[0, e.col]
        for j in range(last):
            if not task.undetermined[j]:
                var += (MA[1, j] + MA[2, j]) ** 2
        task.mean[at, i], task.var[at, i] = MA[1, last] + MA[2, last], max(var, 0.0)


@struct
class _Stored(Struct):
    task: Projection
    which: Indices
    columns: Cube
    cov: Cube
    undetermined: Flags
    A: Matrix
    P: Matrix
    W: Matrix


@kernel
def _project_stored(job: _Stored) -> None:
    task, A, P, last = job.task, job.A, job.P, len(job.W) - 1
    for at in range(len(job.which)):
        one = job.which[at]
        for i in range(len(A) - 1):
            for j in range(last + 1):
                A[i, j] = job.columns[one, i, j]
        for i in range(len(P)):
            for j in range(len(P)):
                P[i, j] = job.cov[one, i, j]
        for j in range(last):
            task.undetermined[j] = job.undetermined[one * last + j]
        project(task, at, A, P, job.W, P[:0], P[:0])


def project_moments(task: Projection, moments: StateMoments, which: Array) -> Normal:
    """Projects stored moments. `which` gives their index for each of the projection's rows."""
    _, extended, width = moments.columns.shape
    A, W, m = padded(extended + 1, width), padded(width, width), moments.cov.shape[1]
    A[-1, width - 1], W[:, :width] = 1, np.eye(width)
    wide = {"undetermined": np.zeros(width - 1, bool), "largest": np.zeros((2, width - 1))}
    stored = _Stored(
        task=task.replace(MA=padded(3, width), **wide),
        which=np.ascontiguousarray(which),
        columns=np.ascontiguousarray(moments.columns),
        cov=np.ascontiguousarray(moments.cov),
        undetermined=moments.undetermined.ravel(),
        A=A,
        P=padded(m, m),
        W=W,
    )
    _project_stored(stored)
    return Normal(task.mean, task.var)
