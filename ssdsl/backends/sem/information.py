"""The average information of the sparse solve (Gilmour, Thompson and Cullis, 1995):

    I = w′(V⁻¹ − V⁻¹X C X′V⁻¹) w / 2

The *working variates* w are the derivatives of the fitted values Z x + H u while u stays as it is.
They follow the passes that make x from u, and so serve parameters in any matrix:

    dr ← T′dr + dT′r + dZ′u      dx ← T dx + dT x + Q dr + dQ r      w = Z dx + dZ x + dH u

A change in the mean counts √2 times, since its part in the information is not halved.
"""

import numpy as np

from ssdsl.backends.sem import cholesky
from ssdsl.backends.sem.clusters import (
    Columns,
    add,
    add_shocks,
    backward,
    clear,
    forward,
    new_columns,
    smooth,
)
from ssdsl.backends.sem.sparse import Sparse, load_values
from ssdsl.backends.system import ONE, NumericSystem, Tangents, is_dependent, tangents_fit
from ssdsl.compiled import (
    Array,
    Call,
    Matrix,
    Struct,
    bind,
    inlined,
    kernel,
    padded,
    routine,
    rows,
    struct,
)


@struct
class _Average(Struct):
    sparse: Sparse
    tangents: Tangents
    variates: Columns  # whose W stays zero
    by_draws: Matrix  # (entries of b, parameters): the change in b for each unit of a draw
    sides: Matrix  # X′V⁻¹w, by effect
    information: Matrix


def has_average(system: NumericSystem, n_params: int) -> bool:
    """The variates leave out how a parameter in the loading of a grouped entry moves its levels."""
    entries, first = np.concatenate([system.T, system.Z]), system.n_states + system.n_constant
    grouped = entries[(first <= entries["col"]) & (entries["col"] < first + system.draws.shape[1])]
    return tangents_fit(system, n_params) and not is_dependent(system, grouped)


def new_average(sparse: Sparse, tangents: Tangents, matrix: Matrix) -> Call:
    """A call that puts the average information into the padded `matrix`, after `solve`."""
    size = len(sparse.by_root)
    task = _Average(
        sparse=sparse,
        tangents=tangents,
        variates=new_columns(sparse.clusters, len(matrix)).replace(with_gram=True),
        by_draws=padded(size * size, len(matrix)),
        sides=padded(len(sparse.estimate), len(matrix)),
        information=matrix,
    )
    return bind(_run_average, task)


@routine
def _differentiate_draws(task: _Average) -> None:
    """A level's b = Λ draws is G times a pull, so that db = dG Λ′⁻¹ draws."""
    system, inverse = task.sparse.clusters.system, task.sparse.inverse_root
    rows.clear(task.by_draws)
    for index in range(len(system.G)):
        e = system.G[index]
        i, j = system.n_constant + e.row, system.n_constant + e.col
        for k in range(j, len(inverse) if ONE < e.at < system.n_dependent else j):
            at = i * len(inverse) + k
            rows.add_row(task.by_draws, at, inverse[k, j], task.tangents.values, e.at)


@inlined
def _add_change(
    task: _Average, target: Array, i: int, e: np.record, row: int, period: int, t: int
) -> None:
    """target[i] += the change in (an entry of T or Z) · (the entry of x that it multiplies)."""
    clusters, fitted, width = task.sparse.clusters, task.sparse.left, task.variates.width
    system, at, j = clusters.system, e.at + e.stride * row, e.col - fitted.x.shape[1]
    is_varied = ONE < e.at < system.n_dependent
    if j < 0:
        add(width, target, i, system.values[at], task.variates.x[t], e.col)
        if is_varied:
            add(width, target, i, fitted.x[t, e.col, 0], task.tangents.values, at)
    elif 0 <= j - system.n_constant < system.draws.shape[1]:
        for k in range(clusters.blocks[j, 0], clusters.blocks[j, 1]):
            weight = system.values[at] * fitted.W[clusters.slots[period, k], 0]
            add(width, target, i, weight, task.by_draws, j * len(clusters.root) + k)
    elif is_varied:
        for k in range(clusters.blocks[j, 0], clusters.blocks[j, 1]):
            weight = np.sqrt(2) * clusters.root[j, k] * fitted.W[clusters.slots[period, k], 0]
            add(width, target, i, weight, task.tangents.values, at)


@routine
def _differentiate_r(task: _Average, cluster: int) -> None:
    clusters, fitted, dr = task.sparse.clusters, task.sparse.left, task.variates.r
    system, width, dvalues = clusters.system, task.variates.width, task.tangents.values
    first, last, p = clusters.periods[cluster], clusters.periods[cluster + 1] - 1, len(system.H)
    for period in range(last, first - 1, -1):
        t, m = period - first, dr.shape[1]
        clear(width, dr[t], 0, m)
        for index in range(len(system.T) if period < last else 0):
            e = system.T[index]
            at = e.at + e.stride * system.periods[period + 1]
            if e.col < m:
                add(width, dr[t], e.col, system.values[at], dr[t + 1], e.row)
            if e.col < m and ONE < e.at < system.n_dependent:
                add(width, dr[t], e.col, fitted.r[t + 1, e.row, 0], dvalues, at)
        for row in range(system.periods[period], system.periods[period + 1]):
            for index in range(len(system.Z)):
                z = system.Z[index]
                is_seen = clusters.gains.F[row * p + z.row] != 0
                if is_seen and z.col < m and ONE < z.at < system.n_dependent:
                    u = fitted.u[(row - system.periods[first]) * p + z.row, 0]
                    add(width, dr[t], z.col, u, dvalues, z.at + z.stride * row)


@routine
def _differentiate_states(task: _Average, cluster: int, period: int) -> None:
    clusters, fitted, tangents = task.sparse.clusters, task.sparse.left, task.tangents
    system, t, width = clusters.system, period - clusters.periods[cluster], task.variates.width
    dx, row = task.variates.x[t], system.periods[period]
    start = clusters.unit[cluster] % len(tangents.mean)
    clear(width, dx, 0, len(dx))
    for i in range(0 if t else len(dx)):
        add(width, dx, i, np.sqrt(2) * fitted.W[0, 0], tangents.mean[start], i)
        for j in range(len(dx)):
            add(width, dx, i, fitted.r[0, j, 0], tangents.cov[start * len(dx) + i], j)
    for index in range(len(system.T) if t else 0):
        _add_change(task, dx, system.T[index].row, system.T[index], row, period - 1, t - 1)
    for index in range(len(system.Q) if t else 0):
        e = system.Q[index]
        if ONE < e.at < system.n_dependent:
            add(width, dx, e.row, fitted.r[t, e.col, 0], tangents.values, e.at + e.stride * row)
    if task.sparse.needs_states:
        add_shocks(clusters, task.variates, cluster, period)


@routine
def _make_variates(task: _Average, cluster: int) -> None:
    clusters, w, width = task.sparse.clusters, task.variates.u, task.variates.width
    system, first, p = clusters.system, clusters.periods[cluster], len(clusters.system.H)
    if task.sparse.needs_states:
        _differentiate_r(task, cluster)
    for period in range(first, clusters.periods[cluster + 1]):
        if system.mean.shape[1]:
            _differentiate_states(task, cluster, period)
        for row in range(system.periods[period], system.periods[period + 1]):
            for series in range(p):
                if not clusters.gains.F[row * p + series]:
                    continue
                at, noise = (row - system.periods[first]) * p + series, system.H[series]
                clear(width, w, at, at + 1)
                if ONE < noise.at < system.n_dependent:
                    u = task.sparse.left.u[at, 0]
                    add(width, w, at, u, task.tangents.values, noise.at + noise.stride * row)
                for index in range(system.Z_starts[series], system.Z_starts[series + 1]):
                    _add_change(task, w, at, system.Z[index], row, period, period - first)


@kernel
def _run_average(task: _Average) -> None:
    sparse, variates, clusters = task.sparse, task.variates, task.sparse.clusters
    system, F, w = clusters.system, clusters.gains.F, variates.u
    factor, sparse.left.width = np.sqrt(sparse.terms.quad_weight), 1
    _differentiate_draws(task)
    rows.clear(task.information)
    rows.clear(task.sides)
    for cluster in range(len(clusters.unit)):
        load_values(clusters, sparse.left, cluster, sparse.estimate, 1.0, factor)
        smooth(clusters, sparse.left, cluster, sparse.needs_states)
        _make_variates(task, cluster)
        if system.mean.shape[1]:  # without states the variates are their own innovations
            forward(clusters, variates, cluster, False)
        origin = system.periods[clusters.periods[cluster]] * len(system.H)
        for at in range(system.periods[clusters.periods[cluster + 1]] * len(system.H) - origin):
            if F[origin + at]:
                rows.add_outer(task.information, 0.5 / F[origin + at], w, at, w, at)
        backward(clusters, variates, cluster)
        members = clusters.members[clusters.starts[cluster] : clusters.starts[cluster + 1]]
        for a in range(len(members)):
            rows.add_row(task.sides, members[a], 1.0, variates.gram, a + 1)
    cholesky.solve_forward(sparse.matrix, task.sides)
    for j in range(len(task.sides)):
        rows.add_outer(task.information, -0.5, task.sides, j, task.sides, j)
