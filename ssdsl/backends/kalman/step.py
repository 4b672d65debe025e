"""One step of the Kalman filter, an observation at a time. Every filter here is made of these.

Given the diffuse effects b, the extended state has mean A (b, 1) and α has covariance P.
"""

import numpy as np

from ssdsl.backends.system import ONE, NumericSystem
from ssdsl.compiled import (
    WIDTH,
    Array,
    Matrix,
    Struct,
    inlined,
    padded,
    products,
    routine,
    rows,
    square,
    struct,
)
from ssdsl.compiled.products import Congruence, SparseRows, new_congruence, sparse_rows
from ssdsl.compiled.vectors import Lanes, load, store

_ROUNDING = 1e-14  # a variance that one update shrinks by this much has become zero
_NOISELESS = 1e-8  # noise below this share of F may leave a state exactly known


@struct
class FilterState(Struct):
    """The moments of the state, and what the last step worked out on the way."""

    A: Matrix  # (extended + 1, effects + 1)
    P: Matrix
    e: Matrix  # one row: the innovation is e·(b, 1)
    Pz: Matrix  # one row
    K: Matrix  # one row: the gain
    signal: float  # z P z′, or zero if that is only rounding
    F: float  # the innovation's variance given b
    TA: Matrix
    T: SparseRows  # with the columns of the extended state
    TPT: Congruence
    scratch: Matrix  # like P


def new_state(system: NumericSystem) -> FilterState:
    m, width = system.n_states, system.n_effects + 1
    P = square(m)
    return FilterState(
        A=padded(system.n_extended + 1, width),
        P=P,
        e=padded(1, width),
        Pz=padded(1, m),
        K=padded(1, m),
        TA=padded(m, width),
        T=sparse_rows(system.T, m, system.n_extended + 1),
        TPT=new_congruence(sparse_rows(system.T, m, m), P),
        scratch=square(m),
    )


@routine
def fresh_variance(system: NumericSystem, row: int, series: int) -> float:
    """Roughly, the variance that one period's disturbances add to a series."""
    noise = system.H[series]
    variance = system.values[noise.at + noise.stride * row]
    for index in range(len(system.Q)):
        e = system.Q[index]
        if e.row == e.col:
            shock = system.values[e.at + e.stride * row]
            variance += shock * system.loading_scale[series, e.row] ** 2
    return variance


@routine
def typical_variance(system: NumericSystem, row: int, series: int) -> float:
    """Roughly, the variance of an innovation in one series."""
    variance, of_changes = fresh_variance(system, row, series), system.difference_var[series]
    return min(variance, of_changes) if variance > 0 else of_changes


@routine
def _ridge(system: NumericSystem, row: int, state: int) -> float:
    """A variance to add to a diffuse state. Its flat prior absorbs it, so no result changes, but
    the first innovations then have a variance even where there is no noise. A `whitened` series
    needs none, and with loadings of any size would only lose digits to it."""
    least = np.inf
    for series in range(len(system.H)):
        is_whitened = system.H[series].at == ONE and not len(system.Q)
        if system.loading_scale[series, state] > 0 and not is_whitened:
            variance = typical_variance(system, row, series)
            least = min(least, variance / system.loading_scale[series, state] ** 2)
    return least if least < np.inf else 0.0


@routine
def begin(system: NumericSystem, unit: int, state: FilterState, ridges: float) -> None:
    """The distribution of a unit's first state, with this many ridges on the diffuse ones."""
    A, P, m, n_own = state.A, state.P, len(state.P), system.diffuse.shape[1]
    last, period = n_own + len(system.known), system.units[unit]
    mean, cov = system.mean[unit % len(system.mean)], system.cov[unit % len(system.cov)]
    rows.clear(A)
    for i in range(m):
        A[i, last] = mean[i]
        for j in range(m):
            P[i, j] = cov[i, j]
    for j in range(n_own):
        i = system.diffuse[unit % len(system.diffuse), j]
        if i >= 0:
            A[i, j] = 1
            P[i, i] += ridges * _ridge(system, system.periods[period], i)
    for j in range(system.n_constant):
        A[m + j, n_own + j] = 1
    A[len(A) - 1, last] = 1
    point_at_time(system, period, A)


@routine
def point_at_time(system: NumericSystem, period: int, A: Array) -> None:
    """Makes the grouped and drifting entries of b read the effects of this period."""
    for j in range(system.draws.shape[1]):
        i = system.mean.shape[1] + system.n_constant + j
        rows.clear_row(A, i)
        for k in range(j + 1):
            A[i, system.diffuse.shape[1] + system.draws[period, k]] = system.G_root[j, k]
    first = system.diffuse.shape[1] + system.n_constant + system.time[period] * system.n_drifting
    for j in range(system.n_drifting):
        i = len(A) - 1 - system.n_drifting + j
        rows.clear_row(A, i)
        A[i, first + j] = 1


@inlined
def predict_mean(values: Array, row: int, state: FilterState) -> None:
    """A ← T A"""
    products.premultiply(state.T, values, row, state.A, state.TA)


@inlined
def predict_cov(system: NumericSystem, values: Array, row: int, state: FilterState) -> None:
    """P ← T P T′ + Q"""
    P = state.P
    products.transform(state.TPT, values, row)
    for index in range(len(system.Q)):
        e = system.Q[index]
        P[e.row, e.col] += values[e.at + e.stride * row]


@inlined
def loaded(system: NumericSystem, values: Array, row: int, series: int, X: Array, at: int) -> Lanes:
    """The lanes from `at` on of z X, as far as X has rows. z is a series' row of Z."""
    first, end = system.Z_starts[series], system.Z_starts[series + 1]
    return rows.sparse_combination(system.Z, first, end, values, row, X, at)


@inlined
def innovation(
    system: NumericSystem, values: Array, row: int, series: int, state: FilterState
) -> None:
    """e = (0, y) − z A"""
    A, at = state.A, 0
    while at < A.shape[1]:
        observed = load(A, (len(A) - 1, at)) * system.y[row, series]
        store(state.e, (0, at), observed - loaded(system, values, row, series, A, at))
        at += WIDTH


@inlined
def innovation_variance(
    system: NumericSystem, values: Array, row: int, series: int, state: FilterState
) -> None:
    """F = z P z′ + h,  K = P z′ / F.  F is zero for an exact observation."""
    P, Pz, noise = state.P, state.Pz, system.H[series]
    at = 0
    while at < P.shape[1]:
        store(Pz, (0, at), loaded(system, values, row, series, P, at))
        at += WIDTH
    signal, gross = 0.0, 0.0
    for index in range(system.Z_starts[series], system.Z_starts[series + 1]):
        z = system.Z[index]
        if z.col < len(P):
            loading = values[z.at + z.stride * row]
            signal += loading * Pz[0, z.col]
            gross += loading * loading * P[z.col, z.col]
    state.F = values[noise.at + noise.stride * row]
    if signal <= _ROUNDING * gross:
        state.signal = 0.0
        rows.clear_row(state.K, 0)
    else:
        state.signal, state.F = signal, state.F + signal
        rows.set_row(state.K, 0, 1 / state.F, Pz, 0)


@inlined
def update_mean(state: FilterState) -> None:
    """A ← A + K e"""
    rows.add_outer(state.A[: len(state.P)], 1.0, state.K, 0, state.e, 0)


@inlined
def update_cov(state: FilterState) -> None:
    """P ← P − K F K′, without the rounding that is left of a state that has been revealed."""
    P = state.P
    rows.add_outer(P, -1.0, state.K, 0, state.Pz, 0)
    if state.signal > (1 - _NOISELESS) * state.F:
        for i in range(len(P)):
            if P[i, i] <= _ROUNDING * state.K[0, i] ** 2 * state.F:
                rows.clear_row(P, i)
                for j in range(len(P)):
                    P[j, i] = 0.0
