"""The augmented Kalman filter (de Jong, 1991), one cell at a time.

Given the diffuse unknowns b, the extended state has mean A (b, 1) and α has covariance P.
"""

from typing import NamedTuple

import numpy as np

from ssdsl.backends.kalman.unknowns import Unknowns, absorb
from ssdsl.backends.system import NumericSystem
from ssdsl.compiled import rows
from ssdsl.compiled.vectors import Array, inlined, kernel, padded, routine

_ROUNDING = 1e-14  # a variance that one update shrinks by this much has become zero
_SETTLED = 1e-15  # a relative change in P below this is the steady state
_FADED = 1e-60  # a first state's effect below this is dropped, before it slows the arithmetic


class Trace(NamedTuple):
    """The filter's history. Where it is not kept, these hold one step or row."""

    A: Array  # (steps, extended + 1, unknowns + 1), filtered
    P: Array  # (steps, m, m), filtered
    e: Array  # (cells, unknowns + 1): the innovation is e·(b, 1)
    gain: Array  # (cells, m)
    F: Array  # (cells,): the innovation's variance given b


class Work(NamedTuple):
    """Scratch space."""

    A: Array
    P: Array
    vector: Array
    statement: Array
    settled: Array  # the diagonal of P a step ago
    extremes: Array  # by series: the largest z P z′, and the smallest where there is no noise


def new_trace(system: NumericSystem, keep: bool) -> Trace:
    m, width = system.n_states, system.n_unknowns + 1
    steps, cells = (len(system.period), system.y.size) if keep else (0, system.y.shape[1])
    return Trace(
        padded(steps, system.n_extended + 1, width),
        padded(steps, m, m),
        padded(cells, width),
        padded(cells, m),
        np.zeros(cells),
    )


def new_work(system: NumericSystem) -> Work:
    m, width = system.n_states, system.n_unknowns + 1
    scratch = padded(m, width), padded(m, m), padded(1, m), padded(1, width)
    return Work(*scratch, np.zeros(m), np.array([(0, np.inf)] * len(system.H)))


@routine
def _fresh_variance(system: NumericSystem, row: int, series: int) -> float:
    """Roughly, the variance that one period's disturbances add to a series."""
    noise = system.H[series]
    variance = system.values[noise.at + noise.stride * row]
    for index in range(len(system.Q)):
        e = system.Q[index]
        if e.row == e.col:
            variance += system.values[e.at + e.stride * row] * system.reach[series, e.row] ** 2
    return variance


@routine
def typical_variance(system: NumericSystem, row: int, series: int) -> float:
    """Roughly, the variance of an innovation in one series."""
    variance = _fresh_variance(system, row, series)
    return min(variance, system.spread[series]) if variance > 0 else system.spread[series]


@routine
def _strain(system: NumericSystem, work: Work) -> float:
    """How far the variances strayed from their usual size. P loses digits in proportion."""
    worst = 0.0
    for series in range(len(system.H)):
        usual = _fresh_variance(system, 0, series)
        if usual > 0:
            worst = max(worst, work.extremes[series, 0] / usual, usual / work.extremes[series, 1])
    return worst


@routine
def _ridge(system: NumericSystem, row: int, state: int) -> float:
    """A variance to add to a diffuse state. Its flat prior absorbs it, so no result changes, but
    the first innovations then have a variance even where there is no noise."""
    least = np.inf
    for series in range(len(system.H)):
        if system.reach[series, state] > 0:
            variance = typical_variance(system, row, series)
            least = min(least, variance / system.reach[series, state] ** 2)
    return least if least < np.inf else 0.0


@routine
def begin(system: NumericSystem, chain: int, A: Array, P: Array) -> None:
    """Sets A and P to the distribution of a chain's first state."""
    m, n_own = len(P), system.diffuse.shape[1]
    last, step = n_own + len(system.known), system.chains[chain]
    rows.clear(A)
    for i in range(m):
        A[i, last] = system.mean[chain % len(system.mean), i]
        for j in range(m):
            P[i, j] = system.cov[chain % len(system.cov), i, j]
    for j in range(n_own):
        state = system.diffuse[chain % len(system.diffuse), j]
        if state >= 0:
            A[state, j] = 1
            P[state, state] += _ridge(system, system.steps[step], state)
    for j in range(system.n_constant):
        A[m + j, n_own + j] = 1
    A[len(A) - 1, last] = 1
    _point_at_period(system, step, A)


@routine
def _point_at_period(system: NumericSystem, step: int, A: Array) -> None:
    """Makes the drifting entries of b read the unknowns of this step's period."""
    drifting = A[len(A) - 1 - system.n_drifting : len(A) - 1]
    first = system.diffuse.shape[1] + system.n_constant + system.period[step] * system.n_drifting
    rows.clear(drifting)
    for j in range(system.n_drifting):
        drifting[j, first + j] = 1


@inlined
def advance_mean(system: NumericSystem, step: int, A: Array, work: Work) -> None:
    """A ← T A"""
    rows.multiply(work.A, system.T, system.values, system.steps[step], A)
    rows.copy_rows(A, work.A, len(work.A))
    if system.n_drifting:
        _point_at_period(system, step, A)


@inlined
def advance_cov(system: NumericSystem, step: int, P: Array, work: Work) -> None:
    """P ← T P T′ + Q"""
    row = system.steps[step]
    rows.multiply(work.P, system.T, system.values, row, P)
    rows.transpose(work.P)
    rows.multiply(P, system.T, system.values, row, work.P)
    for index in range(len(system.Q)):
        e = system.Q[index]
        P[e.row, e.col] += system.values[e.at + e.stride * row]
    rows.mirror(P)


@inlined
def _observe_cov(
    system: NumericSystem, row: int, series: int, P: Array, gain: Array, cell: int, work: Work
) -> float:
    """F = z P z′ + h,  K = P z′ / F,  P ← P − K F K′.  Gives F, which is 0 for an exact cell."""
    Pz, values = work.vector, system.values
    first, last = system.Z_starts[series], system.Z_starts[series + 1]
    rows.clear(Pz)
    for index in range(first, last):
        z = system.Z[index]
        if z.col < len(P):
            rows.add_row(Pz, 0, values[z.at + z.stride * row], P, z.col)
    signal, gross = 0.0, 0.0
    for index in range(first, last):
        z = system.Z[index]
        if z.col < len(P):
            loading = values[z.at + z.stride * row]
            signal += loading * Pz[0, z.col]
            gross += loading * loading * P[z.col, z.col]
    noise = values[system.H[series].at + system.H[series].stride * row]
    if signal <= _ROUNDING * gross:
        rows.clear(gain[cell : cell + 1])
        return noise
    F = signal + noise
    work.extremes[series, 0] = max(work.extremes[series, 0], signal)
    rows.set_row(gain, cell, 1 / F, Pz, 0)
    rows.add_outer(P, -1.0, gain, cell, Pz, 0, len(P))
    if noise < 1e-8 * F:
        work.extremes[series, 1] = min(work.extremes[series, 1], F)
        _zero_what_is_known(P, gain, cell, F)
    return F


@routine
def _zero_what_is_known(P: Array, gain: Array, cell: int, F: float) -> None:
    """Clears the rounding that is left of the variance of a state that the cell has revealed."""
    for i in range(len(P)):
        if P[i, i] <= _ROUNDING * gain[cell, i] ** 2 * F:
            for j in range(len(P)):
                P[i, j] = P[j, i] = 0.0


@inlined
def _observe_mean(
    system: NumericSystem, row: int, series: int, A: Array, trace: Trace, cell: int, m: int
) -> None:
    """e = (0, y) − z A,  A ← A + K e"""
    rows.clear(trace.e[cell : cell + 1])
    for index in range(system.Z_starts[series], system.Z_starts[series + 1]):
        z = system.Z[index]
        rows.add_row(trace.e, cell, -system.values[z.at + z.stride * row], A, z.col)
    rows.add_row(trace.e, cell, system.y[row, series], A, len(A) - 1)
    rows.add_outer(A, 1.0, trace.gain, cell, trace.e, cell, m)


@routine
def _has_settled(P: Array, before: Array) -> bool:
    settled = True
    for i in range(len(P)):
        settled &= abs(P[i, i] - before[i]) <= _SETTLED * P[i, i]
        before[i] = P[i, i]
    return settled


@routine
def _is_complete(system: NumericSystem, step: int) -> bool:
    """Whether a step has one row, in which no cell is missing."""
    row = system.steps[step]
    complete = system.steps[step + 1] == row + 1
    for series in range(system.y.shape[1]):
        complete &= not np.isnan(system.y[row, series])
    return complete


@routine
def _drop_faded(A: Array, n_own: int) -> None:
    for i in range(len(A)):
        for j in range(n_own):
            if abs(A[i, j]) < _FADED:
                A[i, j] = 0.0


@inlined
def _observe_step(
    system: NumericSystem,
    chain: int,
    step: int,
    A: Array,
    P: Array,
    known: Unknowns,
    trace: Trace,
    work: Work,
    steady: bool,
    floor: float,
    totals: Array,
) -> None:
    """Takes in the cells of one step. In the steady state F and K repeat the row before."""
    p, last = system.y.shape[1], known.n_own + known.n_common
    stride = p if len(trace.A) else 0
    for row in range(system.steps[step], system.steps[step + 1]):
        for series in range(p):
            if np.isnan(system.y[row, series]):
                continue
            cell = row * stride + series
            if steady:
                F = trace.F[cell - stride]
                rows.set_row(trace.gain, cell, 1.0, trace.gain, cell - stride)
            else:
                F = _observe_cov(system, row, series, P, trace.gain, cell, work)
            if F == 0:
                totals[N_EXACT] += 1
                F = floor * typical_variance(system, row, series) if floor else 0.0
            trace.F[cell] = F
            _observe_mean(system, row, series, A, trace, cell, len(P))
            rows.set_row(work.statement, 0, 1.0, trace.e, cell)
            spent, F = absorb(known, chain, work.statement, F)
            totals[LOGDET] += np.log(F)
            if not spent:
                totals[COUNT] += 1
                totals[QUAD] += work.statement[0, last] ** 2 / F
            if not F > 0 and totals[SINGULAR] == 0:
                totals[SINGULAR] = 1 + row * p + series


COUNT, LOGDET, QUAD, N_EXACT, SINGULAR, STRAIN = range(6)  # the places in `totals`


@kernel
def run_filter(
    system: NumericSystem,
    means: Array,
    covs: Array,
    known: Unknowns,
    trace: Trace,
    work: Work,
    resumed: bool,
    invariant: bool,
    floor: float,
    totals: Array,
) -> None:
    """Filters every chain, and leaves its last A and P in `means` and `covs`.

    A `resumed` filter goes on from these. `invariant` says that P can settle, and a `floor` is
    the share of a typical variance that stands in for an F of zero.
    """
    for chain in range(len(system.chains) - 1):
        A, P = means[chain], covs[chain]
        calm = 0  # the complete steps in a row that left P as it was
        for step in range(system.chains[chain], system.chains[chain + 1]):
            complete = invariant and _is_complete(system, step)
            steady = complete and calm > len(P) + 1
            if step == system.chains[chain] and not resumed:
                begin(system, chain, A, P)
            else:
                advance_mean(system, step, A, work)
                if not steady:
                    advance_cov(system, step, P, work)
            _observe_step(system, chain, step, A, P, known, trace, work, steady, floor, totals)
            if not steady:
                calm = calm + 1 if complete and _has_settled(P, work.settled) else 0
            if step % 32 == 31:
                _drop_faded(A, known.n_own)
            if len(trace.A):
                rows.copy_rows(trace.A[step], A, len(A))
                rows.copy_rows(trace.P[step], P, len(P))
    totals[STRAIN] = _strain(system, work)
