"""The multi-state filter (Harrison and Stevens, 1976), with an exact diffuse start and its score.

Given its regime, the state is x = A (ξ, 1) + ν, with Var ν = P and a flat prior on ξ. Each period
takes every regime i of the period before through every regime j:

    q(i, j) ∝ p(i) R(i, j) N(y; i, j)        p(j) = Σᵢ q(i, j)

and collapses the K Gaussians that end in j to one with their mean and covariance. Probabilities
are kept in logs. An observation that an entry of ξ enters determines it, which clears its column
of A. Collapsing leaves no exact backward pass, so derivatives go forward beside the values.
"""

import numpy as np

from ssdsl.backends.kalman import sensitivity, step
from ssdsl.backends.kalman.sensitivity import Sensitivity
from ssdsl.backends.kalman.step import FilterState
from ssdsl.backends.system import LOG_2PI, ZERO, NumericSystem, Tangents
from ssdsl.compiled import (
    WIDTH,
    Array,
    Array4,
    Cube,
    Indices,
    Matrix,
    Struct,
    Vector,
    inlined,
    kernel,
    padded,
    routine,
    rows,
    struct,
)
from ssdsl.compiled.products import Gram, add_to_gram, begin_gram, finish_gram
from ssdsl.compiled.vectors import load, muladd, splat, store

_MISALIGNMENT = 1e-9  # a relative difference in the effect of a diffuse state that is not rounding
_NEGLIGIBLE = 1e-9  # of the typical effect of a diffuse state; less than this is rounding
_UNLIKELY = 1e-280  # a probability to which terms that underflow may matter
_ROUNDING = 1e-14  # of the value that an innovation is the error in

NOTHING, PREDICTED, FILTERED = range(3)  # which moments a run keeps
FINE, SINGULAR, UNALIGNED = range(3)  # how a run ends


@struct
class Gaussians(Struct):
    """The moments of `FilterState` and `Sensitivity`, one set on each first index."""

    A: Cube
    P: Cube
    dA: Array4
    dP: Array4


def new_gaussians(count: int, state: FilterState, d: Sensitivity) -> Gaussians:
    parts = {"A": state.A, "P": state.P, "dA": d.dA, "dP": d.dP}
    return Gaussians(**{name: padded(count, *part.shape) for name, part in parts.items()})


@routine
def _copy_each(target: Array, source: Array) -> None:
    for i in range(len(source)):
        rows.copy(target[i], source[i])


@routine
def _recall(stored: Gaussians, at: int, state: FilterState, d: Sensitivity) -> None:
    rows.copy(state.A, stored.A[at])
    rows.copy(state.P, stored.P[at])
    _copy_each(d.dA, stored.dA[at])
    _copy_each(d.dP, stored.dP[at])


@routine
def _save(stored: Gaussians, at: int, state: FilterState, d: Sensitivity) -> None:
    rows.copy(stored.A[at], state.A)
    rows.copy(stored.P[at], state.P)
    _copy_each(stored.dA[at], d.dA)
    _copy_each(stored.dP[at], d.dP)


@inlined
def _log_sum(
    logs: Array, dlogs: Array, first: int, stride: int, weights: Array, dsum: Array, at: int
) -> float:
    """log Σ exp(logs[first + stride·i]), over as many terms as there are `weights`. Each term's
    share goes to `weights`, and the derivatives of the result to dsum[at]."""
    largest, total = -np.inf, 0.0
    for i in range(len(weights)):
        largest = max(largest, logs[first + stride * i])
    for i in range(len(weights)):
        log = logs[first + stride * i]
        if log == -np.inf:
            weights[i] = 0.0
        else:
            weights[i] = 1.0 if log == largest else np.exp(log - largest)
        total += weights[i]
    rows.clear_row(dsum, at)
    for i in range(len(weights)):
        if weights[i] > 0:
            weights[i] /= total
            rows.add_row(dsum, at, weights[i], dlogs, first + stride * i)
    return largest + np.log(total)


@routine
def _collapse(
    parts: Gaussians,
    weights: Array,
    dlogs: Array,
    dsum: Array,
    target: Gaussians,
    at: int,
    state: FilterState,
    d: Sensitivity,
) -> None:
    """A = Σ wᵢ Aᵢ,  P = Σ wᵢ (Pᵢ + δᵢ δᵢ′), where δᵢ is the mean of part i less that of the whole.

    The derivatives of the weights are dwᵢ = wᵢ (dlogs[i] − dsum[0]). `state` and `d` are scratch.
    """
    A, P, dA, dP = target.A[at], target.P[at], target.dA[at], target.dP[at]
    m, last, delta, dw = len(P), d.first + len(dA) - 1, state.Pz, d.dF
    rows.clear(A)
    rows.clear(P)
    for column in range(len(dA)):
        rows.clear(dA[column])
    for row in range(m):
        rows.clear(dP[row])
    for i in range(len(weights)):
        if weights[i] > 0:
            rows.add(A[:m], weights[i], parts.A[i])
    A[m, last] = 1
    for i in range(len(weights)):
        if not weights[i] > 0:
            continue
        rows.set_row(dw, 0, weights[i], dlogs, i)
        rows.add_row(dw, 0, -weights[i], dsum, 0)
        for row in range(m):
            delta[0, row] = parts.A[i, row, last] - A[row, last]
        rows.copy(state.scratch, parts.P[i])
        rows.add_outer(state.scratch, 1.0, delta, 0, delta, 0)
        rows.add(P, weights[i], state.scratch)
        for column in range(len(dA)):
            rows.add(dA[column], weights[i], parts.dA[i, column])
            for row in range(m):
                j = d.first + column
                rows.add_row(dA[column], row, parts.A[i, row, j] - A[row, j], dw, 0)
        for row in range(m):
            rows.add(dP[row], weights[i], parts.dP[i, row])
            rows.add_outer(dP[row], 1.0, state.scratch, row, dw, 0)
        rows.set_row(delta, 0, -weights[i], delta, 0)
        sensitivity.subtract_symmetric(dP, delta, parts.dA[i, len(dA) - 1])


@routine
def _is_aligned(parts: Gaussians, weights: Array, A: Array, count: int) -> bool:
    """Whether the parts just collapsed to A agree in the effect of the undetermined states.
    If they do not, their means differ by an infinite amount, and no Gaussian stands for them."""
    for j in range(count):
        size = 0.0
        for row in range(len(A)):
            size = max(size, abs(A[row, j]))
        for i in range(len(weights)):
            if weights[i] > 0 and size > 0:
                for row in range(len(A)):
                    if abs(parts.A[i, row, j] - A[row, j]) > _MISALIGNMENT * size:
                        return False
    return True


@struct
class Probabilities(Struct):
    """Logs of probabilities with their derivatives, a row for each."""

    logs: Vector
    d: Matrix


@struct
class Multistate(Struct):
    """A run of the filter. All that is by regime has the regime as its fastest index."""

    system: NumericSystem  # with no constants outside the state
    values: Matrix  # by regime
    dvalues: Cube
    scale: Vector  # of each column of A, which makes its effect about a usual change in the data
    memory: float  # of Lawson's scheme, in periods; 0 where the transition matrix is fixed
    resumed: bool  # whether the first moments are those of the period before
    first: Gaussians  # by unit, or one for all, and regime
    first_p: Probabilities
    first_R: Probabilities  # (units or one, from, to)
    last: Gaussians  # by unit and regime, if they are wanted
    last_p: Vector
    last_R: Vector
    state: FilterState
    d: Sensitivity
    current: Gaussians
    branches: Gaussians  # the paths from each regime into the one at hand
    collapsed: Gaussians
    p: Probabilities
    R: Probabilities
    p_now: Vector  # p without the logarithms, so that the least may underflow
    R_now: Vector  # likewise R, as it was at the start
    q: Probabilities  # (this regime, the one before)
    sums: Probabilities  # by regime, and then the period's total
    weights: Vector
    noise: Cube  # by regime and series: the last h, and its logarithm
    keep: int
    kept: Gaussians  # by period and regime
    predicted: Matrix  # (periods, regimes): the probabilities before the period's data
    filtered: Matrix  # after the period's data
    backward: Cube  # (periods, regimes, regimes): of the one before, given this one and its data
    loglikes: Vector  # by period
    n_diffuse: Indices  # by period: the observations in the diffuse phase
    loglike: float
    gradient: Matrix  # one row
    outer: Gram  # of the periods' scores
    status: int
    row: int  # of the data, where a run that failed stopped


@routine
def set_regime(run: Multistate, j: int, system: NumericSystem, tangents: Tangents) -> None:
    """Takes the values and the start of a regime, and their derivatives if the run has any."""
    first, k, m, last = run.first, len(run.values), system.mean.shape[1], len(run.scale)
    for at in range(len(system.values)):
        run.values[j, at] = system.values[at]
    rows.copy(run.dvalues[j], tangents.values)
    for start in range(0 if run.resumed else len(system.mean)):
        at = start * k + j
        for i in range(m):
            first.A[at, i, last] = system.mean[start, i]
            for other in range(m):
                first.P[at, i, other] = system.cov[start, i, other]
            rows.copy(first.dP[at, i], tangents.cov[start * m + i])
        rows.copy(first.dA[at, first.dA.shape[1] - 1], tangents.mean[start])


@routine
def _pivot(run: Multistate, values: Array, row: int, series: int) -> int:
    """The diffuse effect that enters the innovation most, or -1 if none does."""
    system, A, e = run.system, run.state.A, run.state.e
    best, largest = -1, _NEGLIGIBLE * np.sqrt(system.difference_var[series])
    for j in range(len(run.scale)):
        if abs(e[0, j]) > largest * (1 + _NEGLIGIBLE):
            gross = 0.0
            for index in range(system.Z_starts[series], system.Z_starts[series + 1]):
                z = system.Z[index]
                gross += abs(values[z.at + z.stride * row] * A[z.col, j])
            if abs(e[0, j]) > _NEGLIGIBLE * gross:
                best, largest = j, abs(e[0, j])
    return best


@routine
def _diffuse_gain(run: Multistate, j: int, branch: int) -> float:
    """K = −A[:, j] / e[j], which is not the gain that P alone would give. With h = P z′ − F K,
    dP then also loses h dK′ + dK h′. Gives the observation's log density."""
    state, d, column, e = run.state, run.d, j - run.d.first, run.state.e[0, j]
    for i in range(len(state.P)):
        state.K[0, i] = -state.A[i, j] / e
    rows.clear(d.dK)
    if column >= 0:
        rows.add(d.dK, -1 / e, d.dA[column])
        rows.add_outer(d.dK, -1 / e, state.K, 0, d.de, column)
        rows.add_row(run.q.d, branch, -1 / e, d.de, column)
        rows.set_row(state.scratch, 0, -state.F, state.K, 0)
        rows.add_row(state.scratch, 0, 1.0, state.Pz, 0)
        sensitivity.subtract_symmetric(d.dP, state.scratch, d.dK)
    return -np.log(abs(e) / run.scale[j])


@routine
def _density(run: Multistate, branch: int) -> float:
    """log N(e; 0, F), whose derivatives go to the branch."""
    d, F, e = run.d, run.state.F, run.state.e[0, len(run.scale)]
    rows.add_row(run.q.d, branch, (e * e / F - 1) / F / 2, d.dF, 0)
    rows.add_row(run.q.d, branch, -e / F, d.de, len(d.de) - 1)
    sensitivity.optimal_gain(run.state, d.dK, d)
    return -(LOG_2PI + np.log(F) + e * e / F) / 2


@inlined
def _exact_density(error: float, y: float) -> float:
    """An exact prediction rules its branch out if it misses, and otherwise has no density."""
    return -np.inf if abs(error) > _ROUNDING * abs(y) else np.nan


@routine
def _update_cov(run: Multistate, values: Array, row: int, series: int) -> None:
    """P ← (I − K z) P (I − K z)′ + K h K′. This form holds for any gain, and keeps its accuracy
    where an observation takes most of a variance."""
    system, state, P, rest = run.system, run.state, run.state.P, run.state.scratch
    rows.add_outer(P, -1.0, state.Pz, 0, state.K, 0)
    rows.set_row(rest, 0, values[system.H[series].at + system.H[series].stride * row], state.K, 0)
    for index in range(system.Z_starts[series], system.Z_starts[series + 1]):
        z = system.Z[index]
        if z.col < len(P):
            rows.add_row(rest, 0, -values[z.at + z.stride * row], P, z.col)
    rows.add_outer(P, 1.0, state.K, 0, rest, 0)
    rows.symmetrise(P, state.scratch)


@routine
def _observe(run: Multistate, regime: int, branch: int, row: int, series: int) -> bool:
    """Takes an observation into the state and the branch. True in the diffuse phase."""
    system, state, values, dvalues = run.system, run.state, run.values[regime], run.dvalues[regime]
    step.innovation_variance(system, values, row, series, state)
    step.innovation(system, values, row, series, state)
    sensitivity.innovation_variance(system, values, dvalues, row, series, state, run.d)
    sensitivity.innovation(system, values, dvalues, row, series, state.A, run.d)
    j = _pivot(run, values, row, series)
    if j < 0 and state.F == 0:
        run.q.logs[branch] = _exact_density(state.e[0, len(run.scale)], system.y[row, series])
        return False
    run.q.logs[branch] += _diffuse_gain(run, j, branch) if j >= 0 else _density(run, branch)
    sensitivity.update_mean(state, run.d.dK, run.d)
    sensitivity.update_cov(state, run.d)
    step.update_mean(state)
    _update_cov(run, values, row, series)
    if j >= 0:
        for i in range(len(state.P)):
            state.A[i, j] = 0.0
    return j >= 0


@inlined
def _open_branch(run: Multistate, j: int, i: int, opening: bool) -> None:
    """The log probability of the way from regime i to j, before the data."""
    k, q = len(run.values), run.q
    q.logs[j * k + i] = run.p.logs[i]
    rows.set_row(q.d, j * k + i, 1.0, run.p.d, i)
    if not opening:
        q.logs[j * k + i] += run.R.logs[i * k + j]
        rows.add_row(q.d, j * k + i, 1.0, run.R.d, i * k + j)
    elif i != j:
        q.logs[j * k + i] = -np.inf


@routine
def _branch_out(run: Multistate, period: int, j: int, i: int, opening: bool) -> None:
    """The state on the way from regime i to j, and its log probability, before the data."""
    system, state, row = run.system, run.state, run.system.periods[period]
    _open_branch(run, j, i, opening)
    _recall(run.current, i, state, run.d)
    if not opening:
        values, dvalues = run.values[j], run.dvalues[j]
        sensitivity.predict_mean(system, values, dvalues, row, state, run.d)
        step.predict_mean(values, row, state)
        step.predict_cov(system, values, row, state)
        sensitivity.predict_cov(system, values, dvalues, row, state.TPT, run.d)


@routine
def _weigh(run: Multistate, period: int, j: int, i: int) -> int:
    """Takes a period's data into the branch. Gives how many were in the diffuse phase."""
    system, branch, n_diffuse = run.system, j * len(run.values) + i, 0
    for row in range(system.periods[period], system.periods[period + 1]):
        for series in range(system.y.shape[1]):
            if run.q.logs[branch] > -np.inf and not np.isnan(system.y[row, series]):
                n_diffuse += _observe(run, j, branch, row, series)
    return n_diffuse


@inlined
def _plain_density(run: Multistate, j: int, row: int, series: int) -> float:
    """log N(y; d, h) in a model without states. Its derivatives are added to sums.d[j]."""
    system, values, dvalues = run.system, run.values[j], run.dvalues[j]
    y, noise, first = system.y[row, series], system.H[series], system.Z_starts[series]
    of_h, of_d = noise.at + noise.stride * row, ZERO
    if first < system.Z_starts[series + 1]:
        of_d = system.Z[first].at + system.Z[first].stride * row
    e, h = y - values[of_d], values[of_h]
    if h == 0:
        return _exact_density(e, y)
    if h != run.noise[j, series, 0]:  # spares most logarithms
        run.noise[j, series, 0], run.noise[j, series, 1] = h, np.log(h)
    precision = 1 / h
    scaled = e * precision
    if of_d < len(dvalues):
        rows.add_row(run.sums.d, j, scaled, dvalues, of_d)
    if of_h < len(dvalues):
        rows.add_row(run.sums.d, j, (e * scaled - 1) * precision / 2, dvalues, of_h)
    return -(LOG_2PI + run.noise[j, series, 1] + e * scaled) / 2


@inlined
def _enter_without_states(run: Multistate, period: int, j: int, opening: bool) -> None:
    """Without states, the density is the same on every path into regime j (Hamilton, 1989)."""
    system, k, q, sums, density = run.system, len(run.values), run.q, run.sums, 0.0
    rows.clear_row(sums.d, j)
    for row in range(system.periods[period], system.periods[period + 1]):
        for series in range(system.y.shape[1]):
            if density > -np.inf and not np.isnan(system.y[row, series]):
                density += _plain_density(run, j, row, series)
    needs_branches = opening or run.memory > 0 or len(run.filtered) > 0
    if not needs_branches and density > -np.inf and _add_chance(run, j, density):
        run.n_diffuse[period] = 0
        return
    for i in range(k):
        _open_branch(run, j, i, opening)
        if q.logs[j * k + i] > -np.inf:
            q.logs[j * k + i] += density
            rows.add_row(q.d, j * k + i, 1.0, sums.d, j)
        _judge(run, period, j * k + i, 0)
    sums.logs[j] = _log_sum(q.logs, q.d, j * k, 1, run.weights, sums.d, j)


@inlined
def _add_chance(run: Multistate, j: int, density: float) -> bool:
    """sums[j] = density + log Σᵢ p(i) R(i, j), unless that probability is too small to sum so."""
    k, chance, at = len(run.values), 0.0, 0
    for i in range(k):
        chance += run.p_now[i] * run.R_now[i * k + j]
    if chance < _UNLIKELY:
        return False
    run.sums.logs[j] = density + np.log(chance)
    while at < run.sums.d.shape[1]:
        change = splat(0.0)
        for i in range(k):
            both = load(run.p.d, (i, at)) + load(run.R.d, (i * k + j, at))
            change = muladd(run.p_now[i] * run.R_now[i * k + j], both, change)
        store(run.sums.d, (j, at), muladd(1 / chance, change, load(run.sums.d, (j, at))))
        at += WIDTH
    return True


@inlined
def _judge(run: Multistate, period: int, branch: int, n_diffuse: int) -> None:
    """Every possible branch must have a density, and the same diffuse phase."""
    if np.isnan(run.q.logs[branch]):
        run.status = SINGULAR
    elif run.q.logs[branch] > -np.inf:
        if 0 <= run.n_diffuse[period] != n_diffuse:
            run.status = UNALIGNED
        run.n_diffuse[period] = n_diffuse


@routine
def _merge(run: Multistate, j: int, target: Gaussians, at: int) -> None:
    """Sums the branches that end in regime j, and collapses them."""
    k, q, sums = len(run.values), run.q, run.sums
    sums.logs[j] = _log_sum(q.logs, q.d, j * k, 1, run.weights, sums.d, j)
    _collapse(run.branches, run.weights, q.d[j * k :], sums.d[j:], target, at, run.state, run.d)


@routine
def _keep_prediction(run: Multistate, period: int, j: int, opening: bool) -> None:
    k = len(run.values)
    for i in range(k):
        _branch_out(run, period, j, i, opening)
        _save(run.branches, i, run.state, run.d)
    _merge(run, j, run.kept, period * k + j)
    run.predicted[period, j] = np.exp(run.sums.logs[j])


@routine
def _enter(run: Multistate, period: int, j: int, opening: bool) -> None:
    """Takes each regime of the period before into regime j, and collapses the results."""
    k = len(run.values)
    for i in range(k):
        _branch_out(run, period, j, i, opening)
        _judge(run, period, j * k + i, _weigh(run, period, j, i))
        _save(run.branches, i, run.state, run.d)
    _merge(run, j, run.collapsed, j)
    if not _is_aligned(run.branches, run.weights, run.collapsed.A[j], len(run.scale)):
        run.status = UNALIGNED
    if run.keep == FILTERED:
        _merge(run, j, run.kept, period * k + j)


@routine
def _learn(run: Multistate) -> None:
    """Lawson's scheme with the memory m: R(i, j) ← ((m − 1) R(i, j) + Σₖ q(j, k)) / m."""
    k, R, sums, inertia = len(run.values), run.R, run.sums, np.log(run.memory - 1)
    for j in range(k):
        seen = _log_sum(run.q.logs, run.q.d, j, k, run.weights, sums.d, j) - sums.logs[k]
        rows.add_row(sums.d, j, -1.0, sums.d, k)
        for at in range(j, k * k, k):
            both = np.logaddexp(R.logs[at] + inertia, seen)
            if both > -np.inf:
                rows.set_row(R.d, at, np.exp(R.logs[at] + inertia - both), R.d, at)
                rows.add_row(R.d, at, np.exp(seen - both), sums.d, j)
            R.logs[at] = both - np.log(run.memory)


@inlined
def _conclude(run: Multistate, period: int) -> None:
    """Normalises the period's probabilities, and makes the collapsed states the current ones."""
    k, sums = len(run.values), run.sums
    total = sums.logs[k] = _log_sum(sums.logs, sums.d, 0, 1, run.p_now, sums.d, k)
    run.loglikes[period] = total
    run.loglike += total
    rows.add_row(run.gradient, 0, 1.0, sums.d, k)
    add_to_gram(run.outer, 1.0, sums.d, k)
    for j in range(k):
        run.p.logs[j] = sums.logs[j] - total
        rows.set_row(run.p.d, j, 1.0, sums.d, j)
        rows.add_row(run.p.d, j, -1.0, sums.d, k)
        if len(run.state.P):
            _recall(run.collapsed, j, run.state, run.d)
            _save(run.current, j, run.state, run.d)
        if len(run.filtered):
            run.filtered[period, j] = run.p_now[j]
            for i in range(k if sums.logs[j] > -np.inf else 0):
                run.backward[period, j, i] = np.exp(run.q.logs[j * k + i] - sums.logs[j])


@routine
def _n_seen(system: NumericSystem, period: int) -> int:
    count = 0
    for row in range(system.periods[period], system.periods[period + 1]):
        for series in range(system.y.shape[1]):
            count += not np.isnan(system.y[row, series])
    return count


@routine
def _begin_unit(run: Multistate, unit: int) -> None:
    k = len(run.values)
    for j in range(k):
        _recall(run.first, (unit * k + j) % len(run.first.A), run.state, run.d)
        _save(run.current, j, run.state, run.d)
        run.p.logs[j] = run.first_p.logs[(unit * k + j) % len(run.first_p.logs)]
        run.p_now[j] = np.exp(run.p.logs[j])
    for at in range(k * k):
        run.R.logs[at] = run.first_R.logs[(unit * k * k + at) % len(run.first_R.logs)]
        run.R_now[at] = np.exp(run.R.logs[at])
    rows.copy(run.p.d, run.first_p.d)
    rows.copy(run.R.d, run.first_R.d)


@routine
def _end_unit(run: Multistate, unit: int) -> None:
    k = len(run.values)
    for j in range(k):
        _recall(run.current, j, run.state, run.d)
        _save(run.last, unit * k + j, run.state, run.d)
        run.last_p[unit * k + j] = run.p.logs[j]
    for at in range(k * k):
        run.last_R[unit * k * k + at] = run.R.logs[at]


@kernel
def run_multistate(run: Multistate) -> None:
    """Filters every unit, or stops at the first `row` that leaves a `status` other than FINE."""
    system = run.system
    run.status, run.loglike = FINE, 0.0
    rows.clear(run.gradient)
    begin_gram(run.outer)
    for unit in range(len(system.units) - 1):
        _begin_unit(run, unit)
        for period in range(system.units[unit], system.units[unit + 1]):
            opening = period == system.units[unit] and not run.resumed
            run.row, run.n_diffuse[period] = system.periods[period], -1
            for j in range(len(run.values)):
                if run.keep == PREDICTED:
                    _keep_prediction(run, period, j, opening)
                if len(run.state.P):
                    _enter(run, period, j, opening)
                else:
                    _enter_without_states(run, period, j, opening)
            if run.n_diffuse[period] < 0:
                run.status = SINGULAR
            if run.status != FINE:
                return
            _conclude(run, period)
            if run.memory > 0 and not opening and _n_seen(system, period) > run.n_diffuse[period]:
                _learn(run)
        if len(run.last_p):
            _end_unit(run, unit)
    finish_gram(run.outer)
