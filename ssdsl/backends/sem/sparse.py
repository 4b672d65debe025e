"""The stacked equations of a system with many effects, solved as a sparse matrix.

Eliminating the states leaves Henderson's (1950) equations for the effects β,

    (X′V⁻¹X + J) β = X′V⁻¹y,

where V is block diagonal by cluster, and J has a one for each standard normal draw. With C the
inverse of that matrix, logdet = log|V| − log|C|. The score of the rest is the expectation of the
score given β, which is bilinear in the residuals: so it is a sum of products of two sets of
columns, [β̂, I] and [β̂, C], and needs C only within each cluster.
"""

import numpy as np

from ssdsl.backends.projection import Projection
from ssdsl.backends.sem import cholesky
from ssdsl.backends.sem.cholesky import SparseFactor, locate, new_factor
from ssdsl.backends.sem.clusters import (
    Clusters,
    Columns,
    add_entry,
    backward,
    clear,
    dot,
    forward,
    new_clusters,
    new_columns,
    smooth,
)
from ssdsl.backends.system import ONE, Gains, NumericSystem, Terms, score_needs_states
from ssdsl.compiled import (
    Array,
    Matrix,
    Struct,
    Vector,
    inlined,
    invoke,
    kernel,
    padded,
    routine,
    struct,
)

_ROUNDING = 20 * np.finfo(float).eps  # of a sum, for each square root of its number of terms
_PRECISE = 1e-9  # a pivot that is this share of its diagonal entry leaves seven digits
_COLLINEAR = 1e-5  # a share at which a constant's pivot has lost enough digits to do better
_NEGLIGIBLE = 1e-11  # of the length of a constant's column: a remainder this small is rounding
_VANISHING = 1e-100  # of the data's variance: stands in for a variance of zero, to be divided by
NO_RANK = 1e-15  # of a variance: what rounding leaves of it, given effects that determine it
_ESTIMABLE = 1e-7  # what is left of the terms of a function along an undetermined direction


@struct
class Sparse(Struct):
    """The equations of one system, as of the last `solve`. Vectors are by the effects' places."""

    clusters: Clusters
    matrix: SparseFactor
    terms: Terms
    is_inverted: bool
    estimate: Vector
    step: Vector
    free: Vector  # a direction that moves every undetermined effect, and no observation
    u: Matrix  # by row and series, at the estimate
    explained: Matrix  # by row and series, after `score`: the variance that β lends to u
    inverse_root: Matrix
    by_root: Matrix
    left: Columns  # [β̂, I]
    right: Columns  # [β̂, C]
    needs_states: bool  # for the score
    sums: Matrix  # two rows of scratch space


def new_sparse(system: NumericSystem, gains: Gains) -> Sparse:
    clusters = new_clusters(system, gains)
    size, width = len(clusters.places), clusters.most_slots
    rounding = np.full(size, _ROUNDING * np.sqrt(system.y.size))
    rounding[clusters.places[size - system.n_draws :]] = 0
    terms = Terms(
        with_logdet=True,
        quad_weight=1.0,
        by_values=np.zeros(system.n_dependent),
        by_mean=np.zeros(system.mean.shape),
        by_cov=np.zeros(system.cov.shape),
    )
    return Sparse(
        clusters=clusters,
        matrix=new_factor(clusters.starts, clusters.members, rounding),
        terms=terms,
        **{name: np.zeros(size) for name in ("estimate", "step", "free")},
        **{name: np.zeros(system.y.shape) for name in ("u", "explained")},
        **{name: np.eye(len(clusters.root)) for name in ("inverse_root", "by_root")},
        **{name: new_columns(clusters, width) for name in ("left", "right")},
        needs_states=score_needs_states(gains.system),
        sums=padded(2, width),
    )


@routine
def _take_root(task: Sparse) -> None:
    """Cholesky's factor of G, with a tiny pivot in place of each zero, and its inverse."""
    system, root, inverse = task.clusters.system, task.clusters.root, task.inverse_root
    first, end = system.n_constant, system.n_constant + system.draws.shape[1]
    for i in range(first, end):
        for j in range(first, end):
            root[i, j] = 0.0
    for index in range(len(system.G)):
        e = system.G[index]
        if e.col <= e.row:
            root[first + e.row, first + e.col] = system.values[e.at]
    for i in range(first, end):
        begin = task.clusters.blocks[i, 0]
        least = NO_RANK * root[i, i] + _VANISHING * system.difference_var[0]
        for j in range(begin, i + 1):
            left = root[i, j]
            for k in range(begin, j):
                left -= root[i, k] * root[j, k]
            root[i, j] = left / root[j, j] if j < i else np.sqrt(max(left, least))
        for j in range(begin, i + 1):
            left = 1.0 if j == i else 0.0
            for k in range(j, i):
                left -= root[i, k] * inverse[k, j]
            inverse[i, j] = left / root[i, i]


@routine
def load_values(
    clusters: Clusters, columns: Columns, cluster: int, effects: Array, one: float, factor: float
) -> None:
    """Clears W, and puts factor·(one, effects) into its first column."""
    members = clusters.members[clusters.starts[cluster] : clusters.starts[cluster + 1]]
    clear(columns.width, columns.W, 0, len(members) + 1)
    columns.W[0, 0] = factor * one
    for a in range(len(members)):
        columns.W[a + 1, 0] = factor * effects[members[a]]


@routine
def _assemble(task: Sparse, effects: Array, one: float, with_matrix: bool) -> None:
    """step = X′V⁻¹(one·y − X effects); and adds X′V⁻¹X to the matrix, if asked."""
    clusters, columns, matrix = task.clusters, task.left, task.matrix
    for j in range(len(task.step)):
        task.step[j] = 0.0
    columns.with_gram = True
    for cluster in range(len(clusters.unit)):
        members = clusters.members[clusters.starts[cluster] : clusters.starts[cluster + 1]]
        columns.width = len(members) + 1 if with_matrix else 1
        load_values(clusters, columns, cluster, effects, one, 1.0)
        for slot in range(1, columns.width):
            columns.W[slot, slot] = 1.0
        smooth(clusters, columns, cluster, False)
        for a in range(len(members)):
            task.step[members[a]] += columns.gram[a + 1, 0]
        for a in range(columns.width - 1):
            locate(matrix, members, a)
            for b in range(a, len(members)):
                matrix.factor[matrix.places[b]] -= columns.gram[a + 1, b + 1]
    columns.with_gram = False


@routine
def _find_residuals(task: Sparse) -> None:
    """u, and the sum of squares. From the residuals, that loses no digits to the data's mean."""
    clusters, columns, system, terms = task.clusters, task.left, task.clusters.system, task.terms
    F, p, count, quad = clusters.gains.F, len(system.H), 0, 0.0
    columns.width = 1
    for cluster in range(len(clusters.unit)):
        first = system.periods[clusters.periods[cluster]]
        end = system.periods[clusters.periods[cluster + 1]]
        load_values(clusters, columns, cluster, task.estimate, 1.0, 1.0)
        forward(clusters, columns, cluster, True)
        for at in range(first * p, end * p):
            if F[at]:
                count, quad = count + 1, quad + columns.u[at - first * p, 0] ** 2 / F[at]
        backward(clusters, columns, cluster)
        for row in range(first, end):
            for series in range(p):
                is_seen = F[row * p + series] != 0
                task.u[row, series] = columns.u[(row - first) * p + series, 0] if is_seen else 0.0
    for j in range(len(task.estimate)):
        if not task.matrix.rounding[j]:
            quad += task.estimate[j] ** 2
        elif not task.matrix.is_held[j]:
            count -= 1
    terms.count, terms.quad = count, quad


@routine
def _are_determined(task: Sparse) -> bool:
    clusters, matrix, determined = task.clusters, task.matrix, True
    for index in range(len(clusters.members) if clusters.system.diffuse.shape[1] else 0):
        j = clusters.members[index]
        determined &= matrix.is_known[j] or not matrix.is_held[j]
    for index in range(len(clusters.places) - len(clusters.system.known), len(clusters.places)):
        determined &= matrix.is_known[index] or not matrix.is_held[index]
    return determined


@routine
def _forget_basis(task: Sparse) -> None:
    n, floor = task.clusters.system.n_constant, task.matrix.floor
    for j in range(n):
        task.clusters.blocks[j, 1], floor[len(floor) - n + j] = j + 1, 0.0


@routine
def _change_basis(task: Sparse) -> bool:
    """Normal equations lose twice the digits to regressors that nearly repeat each other, as a year
    and its square do. Then the constants get the basis L′⁻¹ diag L, in which each is free of those
    before it, and whose determinant is 1. Tells whether they did."""
    clusters, matrix, n = task.clusters, task.matrix, task.clusters.system.n_constant
    origin, L, is_needed = len(matrix.count) - n, matrix.factor, False
    first, is_held, root = matrix.first[origin:], matrix.is_held[origin:], clusters.root
    for k in range(n):
        pivot, shared = L[first[k]] ** 2, 0.0
        for j in range(k - 1, -1, -1):
            shared += L[first[j] + k - j] ** 2
            total = 0.0
            for i in range(j + 1, k + 1):
                total += L[first[j] + i - j] * root[i, k]
            root[j, k] = 0.0 if is_held[k] else -total / L[first[j]]
        is_needed |= not is_held[k] and pivot < min(
            _COLLINEAR * matrix.diagonal[origin + k], shared
        )
    for j in range(n if is_needed else 0):
        clusters.blocks[j, 1] = n
        matrix.floor[origin + j] = _NEGLIGIBLE**2 * matrix.diagonal[origin + j]
    return is_needed


@routine
def _factor_equations(task: Sparse) -> None:
    matrix = task.matrix
    for at in range(len(matrix.factor)):
        matrix.factor[at] = 0.0
    for j in range(len(task.estimate)):
        matrix.factor[matrix.first[j]] = 0.0 if matrix.rounding[j] else 1.0
    _assemble(task, task.estimate, 1.0, True)
    cholesky.factorise(matrix)


@kernel
def solve(task: Sparse) -> None:
    """Fills the terms and u. The factor is kept if only the data have changed."""
    clusters, matrix, terms = task.clusters, task.matrix, task.terms
    gains, known = clusters.gains, clusters.system.known
    invoke(gains.solve)
    if not np.isfinite(gains.terms.logdet):
        terms.logdet, terms.quad, terms.precise = np.nan, np.nan, True
        for row in range(len(task.u)):
            task.u[row, 0] = np.nan
        return
    for j in range(len(task.estimate)):
        task.estimate[j] = 0.0
    for j in range(len(known)):
        place = clusters.places[len(clusters.places) - len(known) + j]
        matrix.is_known[place] = not np.isnan(known[j])
        task.estimate[place] = known[j] if matrix.is_known[place] else 0.0
    if gains.changed[0]:
        _take_root(task)
        _forget_basis(task)
        _factor_equations(task)
        if _change_basis(task):
            _factor_equations(task)
        task.is_inverted, terms.determined = False, _are_determined(task)
    else:
        _assemble(task, task.estimate, 1.0, False)
    cholesky.solve(matrix, task.step)
    for j in range(len(task.estimate)):
        task.estimate[j] += task.step[j]
    _find_residuals(task)
    terms.logdet = gains.terms.logdet + matrix.logdet
    terms.precise = gains.terms.precise and matrix.least_pivot > _PRECISE


@routine
def _load_both(task: Sparse, cluster: int, factor: float, with_spread: bool) -> None:
    """left = [factor·β̂, I] and right = [factor·β̂, C], or only their first columns."""
    clusters, matrix, left, right = task.clusters, task.matrix, task.left, task.right
    members = clusters.members[clusters.starts[cluster] : clusters.starts[cluster + 1]]
    if with_spread and not task.is_inverted:
        cholesky.invert(matrix)
        task.is_inverted = True
    left.width = right.width = len(members) + 1 if with_spread else 1
    load_values(clusters, left, cluster, task.estimate, 1.0, factor)
    load_values(clusters, right, cluster, task.estimate, 1.0, factor)
    for a in range(left.width - 1):
        left.W[a + 1, a + 1] = 1.0
        locate(matrix, members, a)
        for b in range(a, len(members)):
            right.W[a + 1, b + 1] = right.W[b + 1, a + 1] = matrix.inverse[matrix.places[b]]


@inlined
def _score_entry(
    task: Sparse, e: np.record, row: int, multipliers: Array, i: int, x: Array, period: int
) -> None:
    """The derivative by an entry of T or Z is E[r x′] or E[u x′], and so is that by G's root."""
    clusters, system, right = task.clusters, task.clusters.system, task.right
    at, j, derivative = e.at + e.stride * row, e.col - len(x), 0.0
    is_wanted = ONE < e.at < system.n_dependent
    if j < 0 and is_wanted:
        derivative = dot(right.width, multipliers, i, x, e.col)
    elif j >= 0 and (is_wanted or 0 <= j - system.n_constant < system.draws.shape[1]):
        for k in range(clusters.blocks[j, 0], clusters.blocks[j, 1]):
            product = dot(right.width, multipliers, i, right.W, clusters.slots[period, k])
            task.by_root[j, k] += system.values[at] * product
            derivative += clusters.root[j, k] * product
    if is_wanted:
        task.terms.by_values[at] += derivative


@routine
def _score_states(task: Sparse, cluster: int, period: int) -> None:
    """∂/∂Q = E[r r′] / 2"""
    system, terms, left, right = task.clusters.system, task.terms, task.left, task.right
    t, unit = period - task.clusters.periods[cluster], task.clusters.unit[cluster]
    r, row, width = left.r[t], system.periods[period], left.width
    for i in range(0 if t else len(r)):
        terms.by_mean[unit % len(terms.by_mean), i] += r[i, 0] * right.W[0, 0]
        for j in range(len(r)):
            terms.by_cov[unit % len(terms.by_cov), i, j] += dot(width, r, i, right.r[t], j) / 2
    for index in range(len(system.Q) if t else 0):
        e = system.Q[index]
        if ONE < e.at < system.n_dependent:
            terms.by_values[e.at + e.stride * row] += dot(width, r, e.row, right.r[t], e.col) / 2
    for index in range(len(system.T) if t else 0):
        e = system.T[index]
        _score_entry(task, e, row, r, e.row, right.x[t - 1], period - 1)


@routine
def _score_cluster(task: Sparse, cluster: int) -> None:
    """∂/∂H = E[u²] / 2"""
    clusters, system, u = task.clusters, task.clusters.system, task.left.u
    first, p = clusters.periods[cluster], len(system.H)
    for period in range(first, clusters.periods[cluster + 1]):
        x = task.right.x[period - first]
        if len(x):
            _score_states(task, cluster, period)
        for row in range(system.periods[period], system.periods[period + 1]):
            for series in range(p):
                if not clusters.gains.F[row * p + series]:
                    continue
                at, noise = (row - system.periods[first]) * p + series, system.H[series]
                task.explained[row, series] = square = dot(task.left.width, u, at, task.right.u, at)
                if ONE < noise.at < system.n_dependent:
                    task.terms.by_values[noise.at + noise.stride * row] += square / 2
                for index in range(system.Z_starts[series], system.Z_starts[series + 1]):
                    _score_entry(task, system.Z[index], row, u, at, x, period)


@routine
def _begin_score(task: Sparse) -> None:
    """The derivatives of −log|V| / 2, if they are wanted."""
    terms, given, wanted = task.terms, task.clusters.gains.terms, task.terms.with_logdet
    if wanted:
        invoke(task.clusters.gains.score)
    for at in range(len(terms.by_values)):
        terms.by_values[at] = given.by_values[at] if wanted else 0.0
    for i in range(terms.by_mean.shape[1]):
        for unit in range(len(terms.by_mean)):
            terms.by_mean[unit, i] = 0.0
        for unit in range(len(terms.by_cov)):
            for j in range(terms.by_mean.shape[1]):
                terms.by_cov[unit, i, j] = given.by_cov[unit, i, j] if wanted else 0.0
    for j in range(len(task.by_root)):
        for k in range(len(task.by_root)):
            task.by_root[j, k] = 0.0


@kernel
def score(task: Sparse) -> None:
    """After `solve`, puts the derivatives into the terms. With G = Λ Λ′, ∂/∂G = (∂/∂Λ) Λ⁻¹ / 2."""
    clusters, system, terms = task.clusters, task.clusters.system, task.terms
    _begin_score(task)
    for cluster in range(len(clusters.unit)):
        _load_both(task, cluster, np.sqrt(terms.quad_weight), terms.with_logdet)
        smooth(clusters, task.left, cluster, False)
        smooth(clusters, task.right, cluster, task.needs_states)
        _score_cluster(task, cluster)
    for index in range(len(system.G)):
        e = system.G[index]
        i, j = system.n_constant + e.row, system.n_constant + e.col
        for k in range(j, clusters.blocks[j, 1] if ONE < e.at < system.n_dependent else j):
            terms.by_values[e.at] += task.by_root[i, k] * task.inverse_root[k, j] / 2


@routine
def _find_free_direction(task: Sparse) -> None:
    """Each undetermined effect moves by its own amount, and the others make up for it."""
    matrix, free = task.matrix, task.free
    for j in range(len(free)):
        is_free = matrix.is_held[j] and not matrix.is_known[j]
        size = 1 / np.sqrt(matrix.diagonal[j]) if matrix.diagonal[j] > 0 else 1.0
        free[j] = size * (2 + np.sin(j)) if is_free else 0.0
    _assemble(task, free, 0.0, False)
    cholesky.solve(matrix, task.step)
    for j in range(len(free)):
        if abs(task.step[j]) * np.sqrt(matrix.diagonal[j]) > _ESTIMABLE:
            free[j] += task.step[j]


@routine
def _project_row(task: Sparse, projection: Projection, cluster: int, period: int, at: int) -> None:
    clusters, left, right, sums = task.clusters, task.left, task.right, task.sums
    M, row, t, end = projection.M, projection.rows[at], period - clusters.periods[cluster], 0
    members = clusters.members[clusters.starts[cluster] : clusters.starts[cluster + 1]]
    while end < len(M):
        i = M[end].row
        clear(left.width, sums, 0, 2)
        while end < len(M) and M[end].row == i:
            value, col = projection.values[M[end].at + M[end].stride * row], M[end].col
            add_entry(clusters, left, sums, 0, value, left.x[t], period, col)
            add_entry(clusters, right, sums, 1, value, right.x[t], period, col)
            end += 1
        mean, moved, gross = sums[0, 0], 0.0, 0.0
        for a in range(0 if task.terms.determined else len(members)):
            term = sums[0, a + 1] * task.free[members[a]]
            moved, gross = moved + term, gross + abs(term)
        sums[0, 0] = 0.0
        if abs(moved) > _ESTIMABLE * gross:
            projection.mean[at, i], projection.var[at, i] = np.nan, np.inf
        else:
            projection.mean[at, i] = mean
            projection.var[at, i] += max(dot(left.width, sums, 0, sums, 1), 0.0)


@kernel
def project(task: Sparse, projection: Projection) -> None:
    """After `solve`: the means of M x in ascending rows, and the variance that β adds to them."""
    clusters, system, at = task.clusters, task.clusters.system, 0
    if not task.terms.determined:
        _find_free_direction(task)
    for cluster in range(len(clusters.unit)):
        first, end = clusters.periods[cluster], clusters.periods[cluster + 1]
        if at < len(projection.rows) and projection.rows[at] < system.periods[end]:
            _load_both(task, cluster, 1.0, True)
            smooth(clusters, task.left, cluster, True)
            smooth(clusters, task.right, cluster, True)
        for period in range(first, end):
            while at < len(projection.rows) and projection.rows[at] < system.periods[period + 1]:
                _project_row(task, projection, cluster, period, at)
                at += 1
