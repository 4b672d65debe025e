"""Many series that load on few states, collapsed in each row to one observation for each of those
states (Jungbacker and Koopman, 2015).

Divide the series seen in a row by the standard deviations of their noise, and factor their loadings
as X = Q R. Then Q′y = R x + ε has unit noise, and says all that the row does about the state x. The
filter takes these few observations, and the rest of y adds its sum of squares.

The score by X and H comes from the smoothed moments of x. The information is Harvey's for Q′y with
Q held fixed, plus that of the rest of y, which is a regression on the smoothed x.
"""

from collections import Counter

import numpy as np

from ssdsl.backends.kalman.score import Score
from ssdsl.backends.kalman.solver import (
    Solver,
    new_solver,
    solver_and_score,
    solver_has_information,
)
from ssdsl.backends.system import NumericSystem, Tangents, score_needs_states
from ssdsl.compiled import (
    ENTRY,
    ONE,
    WIDTH,
    ZERO,
    Array,
    Call,
    Entries,
    IndexMatrix,
    Indices,
    Matrix,
    Struct,
    bind,
    inlined,
    invoke,
    kernel,
    padded,
    routine,
    rows,
    struct,
)
from ssdsl.compiled.products import Gram, add_to_gram, begin_gram, finish_gram, new_gram
from ssdsl.compiled.vectors import load, muladd, splat, store

_MANY_SERIES = 8  # that load on a state, for it to count as common
_LEAST_SAVING = 3  # times fewer observations
_LEAST_NOISE = 1e-7  # of the variance of a series' changes; dividing by less would cost digits
_FAR = 4.0  # a mean square of standardized errors that shows the parameters to be far off
_SPANNED = 1e-24  # the share of a column's sum of squares that those before it leave, as rounding


@struct
class _Collapse(Struct):
    """Matrices with a column for each collapsed series are padded, and hold the row at hand."""

    system: NumericSystem
    whole: Solver  # of that system, for where a series has next to no noise; its terms are filled
    small: NumericSystem  # with the k collapsed observations, and then the series that are `kept`
    solver: Solver  # of the small system
    backward: Score
    is_collapsed: bool  # at the values of the last solve
    series: Indices  # those that are collapsed
    kept: Indices
    sources: Indices  # of each value of the small system among the system's; ZERO for those of R
    entries: Entries  # by series, of each of the k columns of Z and then of H
    varies: bool  # whether any of those differs by row
    given: Matrix  # their values
    noise: Matrix  # two rows: 1/√h and log h
    X: Matrix  # the k columns and y, each divided by √h; then 1/√h. All are zero at a gap
    Q: Matrix  # the k columns, and the rest of y
    by_entries: Matrix  # the score


@struct
class _Information(Struct):
    task: _Collapse
    tangents: Tangents  # of the system
    small: Matrix  # the tangents of the small system's values
    matrix: Matrix
    n_params: Indices  # by series: how many parameters its entries have
    params: IndexMatrix  # by series: which
    change: Matrix  # two rows, by those parameters: in the series' mean, and in log h
    mean: Matrix  # one row: the derivatives of an entry of R x
    regression: Matrix  # the information of the series as a regression on x
    spanned: Gram  # the part of it that the collapsed observations hold


def _common_series(system: NumericSystem) -> tuple[list[int], list[int]]:
    """The series to collapse, which have noise and load only on entries of the extended state that
    many series share; and those entries."""
    places = [(s, j) for s, j, _, _ in system.Z.tolist()]
    counts = Counter(j for _, j in places)
    apart = {s for s, j in places if counts[j] < _MANY_SERIES}
    series = {s for s, _, at, _ in system.H.tolist() if at != ZERO} - apart
    return sorted(series), sorted({j for s, j in places if s in series})


def _small_system(
    system: NumericSystem, kept: list[int], columns: list[int]
) -> tuple[NumericSystem, Array]:
    """The collapsed system, and the place among the system's values of each of its own. Those of
    R come last among the dependent ones."""
    k, n_rows = len(columns), len(system.y)
    Z, H = system.Z[np.isin(system.Z["row"], kept)], system.H[kept]
    parts = T, Q, Z, H = system.T.copy(), system.Q.copy(), Z, H
    is_used = np.arange(len(system.values)) <= ONE
    for _, _, at, stride in np.concatenate(parts).tolist():
        is_used[at : at + 1 + stride * (n_rows - 1)] = True
    used, size = np.flatnonzero(is_used), k * k * n_rows
    first = used.searchsorted(system.n_dependent)
    for part in parts:
        part["at"] = used.searchsorted(part["at"]) + size * (part["at"] >= system.n_dependent)
    Z["row"] = k + np.searchsorted(kept, Z["row"])
    H["row"] = H["col"] = k + np.arange(len(kept))
    cells = [(i, j) for i in range(k) for j in columns]
    R = [(*cell, first + at * n_rows, 1) for at, cell in enumerate(cells)]
    Z = np.concatenate([np.array(R, ENTRY), Z]).view(ENTRY)
    H = np.concatenate([np.array([(i, i, ONE, 0) for i in range(k)], ENTRY), H]).view(ENTRY)
    small = system.replace(
        y=np.zeros((n_rows, len(H))),
        values=np.zeros(len(used) + size),
        n_dependent=first + size,
        T=T,
        Q=Q,
        Z=Z,
        Z_starts=Z["row"].searchsorted(np.arange(len(H) + 1)),
        H=H,
        loading_scale=np.zeros((len(H), system.n_states)),
        difference_var=np.zeros(len(H)),
    )
    return small, np.insert(used, first, np.full(size, ZERO))


def collapsing_solver(
    system: NumericSystem, wanted: tuple[Tangents, Array] | None = None
) -> Solver | None:
    """A solver as `new_solver` gives, or None where collapsing would not pay."""
    if len(system.H) < _MANY_SERIES or system.n_drifting or system.n_draws:
        return None
    series, columns = _common_series(system)
    k, kept = len(columns), sorted(set(range(len(system.H))) - set(series))
    if not (k and _LEAST_SAVING * k <= len(series) and score_needs_states(system)):
        return None
    small, sources = _small_system(system, kept, columns)
    small_wanted = None
    if wanted:
        tangents, matrix = wanted
        if not solver_has_information(small, len(matrix)):
            return None
        small_wanted = tangents.replace(values=padded(small.n_dependent, len(matrix))), matrix
    whole, (solver, backward) = new_solver(system, wanted), solver_and_score(small, small_wanted)
    whole.terms.by_mean, whole.terms.by_cov = solver.terms.by_mean, solver.terms.by_cov
    backward.smoothed, backward.mean = np.array(columns), np.zeros((len(system.time), k))
    backward.cov = np.zeros((len(system.time), k, k))
    entries = np.zeros((len(system.H), k + 1), ENTRY)
    loadings = system.Z[np.isin(system.Z["row"], series)]
    entries[loadings["row"], np.searchsorted(columns, loadings["col"])] = loadings
    entries[:, k] = system.H
    task = _Collapse(
        system=system,
        whole=whole,
        small=small,
        solver=solver,
        backward=backward,
        series=np.array(series),
        kept=np.array(kept, np.int64),
        sources=sources,
        entries=entries[series].ravel(),
        varies=entries[series]["stride"].any(),
        noise=padded(2, len(series)),
        X=padded(k + 2, len(series)),
        **{name: padded(k + 1, len(series)) for name in ("given", "Q", "by_entries")},
    )
    information = _new_information(task, tangents, *small_wanted) if small_wanted else Call()
    return whole.replace(
        solve=bind(_solve, task), score=bind(_score, task), information=information
    )


def _new_information(task: _Collapse, tangents: Tangents, small: Tangents, matrix: Array) -> Call:
    size = len(matrix)
    work = _Information(
        task=task,
        tangents=tangents,
        small=small.values,
        matrix=matrix,
        n_params=np.zeros(len(task.series), np.int64),
        params=np.zeros((len(task.series), size), np.int64),
        change=np.zeros((2, size)),
        mean=padded(1, size),
        regression=padded(size, size),
        spanned=new_gram(padded(size, size)),
    )
    return bind(_inform, work)


@inlined
def _place(task: _Collapse, s: int, j: int, row: int) -> int:
    """The place among the system's values of a series' j-th loading, or for j = k of its noise."""
    e = task.entries[s * len(task.given) + j]
    return e.at + e.stride * row


@inlined
def _place_in_R(task: _Collapse, i: int, j: int, row: int) -> int:
    return task.small.Z[task.small.Z_starts[i] + j].at + row


@routine
def _read_values(task: _Collapse, row: int) -> None:
    system, k = task.system, len(task.given) - 1
    for s in range(len(task.series)):
        for j in range(k):
            task.given[j, s] = system.values[_place(task, s, j, row)]
        h = system.values[_place(task, s, k, row)]
        is_noisy = h > _LEAST_NOISE * system.difference_var[task.series[s]]
        task.is_collapsed &= is_noisy or (task.varies and np.isnan(system.y[row, task.series[s]]))
        if h != task.given[k, s] and h > 0:
            task.given[k, s], task.noise[0, s], task.noise[1, s] = h, 1 / np.sqrt(h), np.log(h)


@routine
def _read_row(task: _Collapse, row: int) -> tuple[int, float]:
    """Sets X. Gives the number of series that are seen, and the sum of their log h."""
    X, k, count, logdet = task.X, len(task.given) - 1, 0, 0.0
    if row == 0 or task.varies:
        _read_values(task, row)
    for s in range(len(task.series)):
        y = task.system.y[row, task.series[s]]
        is_seen = not np.isnan(y)
        X[k, s] = y * task.noise[0, s] if is_seen else 0.0
        X[k + 1, s] = task.noise[0, s] * is_seen
        count, logdet = count + is_seen, logdet + task.noise[1, s] * is_seen
    for at in range(0, X.shape[1], WIDTH):
        for j in range(k):
            store(X, (j, at), load(task.given, (j, at)) * load(X, (k + 1, at)))
    return count, logdet


@routine
def _factor(task: _Collapse, row: int) -> None:
    """X = Q R by modified Gram–Schmidt. The small system gets R and Q′y; Q keeps the rest of y."""
    Q, small, k = task.Q, task.small, len(task.Q) - 1
    rows.copy(Q, task.X[: k + 1])
    for i in range(k):
        square = rows.dot_rows(Q, i, Q, i)
        is_new = square > _SPANNED * rows.dot_rows(task.X, i, task.X, i)
        small.values[_place_in_R(task, i, i, row)] = np.sqrt(square) if is_new else 0.0
        rows.set_row(Q, i, 1 / np.sqrt(square) if is_new else 0.0, Q, i)
        for j in range(i + 1, k + 1):
            part = rows.dot_rows(Q, i, Q, j)
            rows.add_row(Q, j, -part, Q, i)
            if j < k:
                small.values[_place_in_R(task, i, j, row)] = part
            else:
                small.y[row, i] = part


@routine
def _set_scales(task: _Collapse) -> None:
    """Sets the rough sizes of the small system's observations, from those of their series."""
    system, small, k = task.system, task.small, len(task.Q) - 1
    for i in range(len(small.H)):
        small.difference_var[i] = 1.0 if i < k else system.difference_var[task.kept[i - k]]
        for state in range(small.loading_scale.shape[1]):
            small.loading_scale[i, state] = (
                0.0 if i < k else system.loading_scale[task.kept[i - k], state]
            )
    for s in range(len(task.series)):
        series, weight = task.series[s], task.noise[0, s]
        for i in range(k):
            small.difference_var[i] += system.difference_var[series] * weight**2
            for state in range(small.loading_scale.shape[1]):
                size = system.loading_scale[series, state] * weight
                small.loading_scale[i, state] = max(small.loading_scale[i, state], size)


@kernel
def _solve(task: _Collapse) -> None:
    system, small, k = task.system, task.small, len(task.Q) - 1
    count, logdet, quad, task.is_collapsed = 0, 0.0, 0.0, True
    for at in range(len(task.sources)):
        small.values[at] = system.values[task.sources[at]]
    for row in range(len(system.y)):
        n_seen, log_h = _read_row(task, row)
        if not task.is_collapsed:
            invoke(task.whole.solve)
            return
        _factor(task, row)
        count, logdet = count + n_seen - k, logdet + log_h
        quad += rows.dot_rows(task.Q, k, task.Q, k)
        for i in range(len(task.kept)):
            small.y[row, k + i] = system.y[row, task.kept[i]]
    _set_scales(task)
    invoke(task.solver.solve)
    terms, inner = task.whole.terms, task.solver.terms
    terms.count, terms.logdet = count + inner.count, logdet + inner.logdet
    terms.quad, terms.precise, terms.determined = quad + inner.quad, inner.precise, inner.determined


@routine
def _score_row(task: _Collapse, period: int) -> None:
    """With the smoothed mean x and covariance V, and the errors e = y − X x:

    ∂/∂z = (e x′ − X V) / √h        ∂/∂h = (e² + X V X′ − 1) / 2h
    """
    X, k, terms, by = task.X, len(task.Q) - 1, task.whole.terms, task.by_entries
    x, V = task.backward.mean, task.backward.cov[period]
    for at in range(0, X.shape[1], WIDTH):
        e = load(X, (k, at)) * np.sqrt(terms.quad_weight) - rows.combination(x, period, X[:k], at)
        weight, variance = load(X, (k + 1, at)), splat(0.0)
        for j in range(k):
            XV = rows.combination(V, j, X[:k], at)
            variance = muladd(load(X, (j, at)), XV, variance)
            store(by, (j, at), muladd(e * x[period, j] - XV, weight, load(by, (j, at))))
        excess = muladd(e, e, variance) - (1.0 if terms.with_logdet else 0.0)
        store(by, (k, at), muladd(excess, weight * weight * 0.5, load(by, (k, at))))


@routine
def _add_to_score(task: _Collapse, row: int) -> None:
    for s in range(len(task.series)):
        for j in range(len(task.given)):
            at = _place(task, s, j, row)
            if ONE < at < task.system.n_dependent:
                task.whole.terms.by_values[at] += task.by_entries[j, s]
    rows.clear(task.by_entries)


@kernel
def _score(task: _Collapse) -> None:
    system, terms, inner = task.system, task.whole.terms, task.solver.terms
    if not task.is_collapsed:
        invoke(task.whole.score)
        return
    inner.with_logdet, inner.quad_weight = terms.with_logdet, terms.quad_weight
    invoke(task.solver.score)
    for at in range(len(terms.by_values)):
        terms.by_values[at] = 0.0
    for at in range(len(inner.by_values)):
        if task.sources[at] > ONE:
            terms.by_values[task.sources[at]] = inner.by_values[at]
    for period in range(len(system.time)):
        for row in range(system.periods[period], system.periods[period + 1]):
            _read_row(task, row)
            _score_row(task, period)
            if task.varies or row == len(system.y) - 1:
                _add_to_score(task, row)


@routine
def _find_params(work: _Information, row: int) -> None:
    """Lists the parameters that move each series' entries, which as a rule are few."""
    task, dvalues = work.task, work.tangents.values
    for s in range(len(task.series)):
        work.n_params[s] = 0
        for param in range(len(work.matrix)):
            moves = False
            for j in range(len(task.given)):
                at = _place(task, s, j, row)
                moves |= at < len(dvalues) and dvalues[at, param] != 0
            if moves:
                work.params[s, work.n_params[s]] = param
                work.n_params[s] += 1


@inlined
def _tangent(work: _Information, s: int, j: int, row: int, param: int) -> float:
    at = _place(work.task, s, j, row)
    return work.tangents.values[at, param] if at < len(work.tangents.values) else 0.0


@routine
def _differentiate_series(work: _Information, period: int, row: int, s: int) -> None:
    """Adds the series' part to dR = Q′dX. With the changes dX x in its mean and (1 − X V X′) dh / h
    in its variance, it also adds its information as a regression on x."""
    task, change, params = work.task, work.change, work.params[s]
    X, k, V, weight = task.X, len(task.Q) - 1, task.backward.cov[period], task.X[len(task.Q), s]
    share = 1.0
    for i in range(k):
        for j in range(k):
            share -= X[i, s] * V[i, j] * X[j, s]
    for a in range(work.n_params[s]):
        change[0, a] = 0.0
        change[1, a] = share * weight**2 * _tangent(work, s, k, row, params[a])
        for j in range(k):
            dX = weight * _tangent(work, s, j, row, params[a])
            change[0, a] += dX * task.backward.mean[period, j]
            for i in range(k if dX != 0 else 0):
                work.small[_place_in_R(task, i, j, row), params[a]] += task.Q[i, s] * dX
    for a in range(work.n_params[s]):
        for b in range(work.n_params[s]):
            both = change[0, a] * change[0, b] + change[1, a] * change[1, b] / 2
            work.regression[params[a], params[b]] += both


@kernel
def _inform(work: _Information) -> None:
    task, system, k = work.task, work.task.system, len(work.task.Q) - 1
    is_far = task.whole.terms.quad > _FAR * task.whole.terms.count
    if task.is_collapsed and is_far:  # Harvey's for whole rows allows for the size of the errors
        invoke(task.whole.solve)
    if is_far or not task.is_collapsed:
        invoke(task.whole.information)
        return
    for at in range(len(work.small)):
        rows.set_row(work.small, at, 1.0, work.tangents.values, task.sources[at])
    rows.clear(work.regression)
    begin_gram(work.spanned)
    for period in range(len(system.time)):
        for row in range(system.periods[period], system.periods[period + 1]):
            if row == 0 or task.varies:
                _find_params(work, row)
            _read_row(task, row)
            _factor(task, row)
            for s in range(len(task.series)):
                if task.X[k + 1, s] != 0:
                    _differentiate_series(work, period, row, s)
            for i in range(k):
                rows.clear(work.mean)
                for j in range(k):
                    at = _place_in_R(task, i, j, row)
                    rows.add_row(work.mean, 0, task.backward.mean[period, j], work.small, at)
                add_to_gram(work.spanned, 1.0, work.mean, 0)
    finish_gram(work.spanned)
    invoke(task.solver.information)
    rows.add(work.matrix, 1.0, work.regression)
    rows.add(work.matrix, -1.0, work.spanned.matrix)
