"""The score by the system's values, from the backward pass (Koopman and Shephard, 1992)."""

import numpy as np

from ssdsl.backends.kalman.filter import Filter
from ssdsl.backends.kalman.smoother import (
    FLOOR,
    Smoother,
    begin_unit,
    disturbance,
    filtered_at,
    is_seen,
    new_smoother,
    pass_observation,
    pass_transition,
    smooth_state,
)
from ssdsl.backends.system import ONE
from ssdsl.compiled import (
    Array,
    Call,
    Cube,
    Indices,
    Matrix,
    Struct,
    Vector,
    inlined,
    invoke,
    kernel,
    routine,
    rows,
    struct,
)


@struct
class Score(Struct):
    """The backward pass that puts the derivatives into the filter's `terms`."""

    back: Smoother
    refilter: Call
    r: Matrix  # by period, at the estimates of the diffuse effects, if it is wanted
    u: Vector  # by observation, if it is wanted
    smoothed: Indices  # the entries of the state whose moments are wanted, by period:
    mean: Matrix  # times the root of `quad_weight`
    cov: Cube  # zero unless the score is `with_logdet`


@routine
def _score_loadings(back: Smoother, row: int, series: int) -> None:
    """∂/∂z = u x′ − (K − P N K)′, and then P as it was before the observation."""
    run, system, at = back.run, back.run.system, row * back.run.stride + series
    for index in range(system.Z_starts[series], system.Z_starts[series + 1]):
        z = system.Z[index]
        if ONE < z.at < system.n_dependent:
            derivative = rows.dot_rows(back.u, 0, back.x, z.col)
            if z.col < len(back.P) and run.terms.with_logdet:
                derivative += rows.dot_rows(back.P, z.col, back.NK, 0) - run.K[at, z.col]
            run.terms.by_values[z.at + z.stride * row] += derivative
    rows.add_outer(back.P, run.F[at], run.K, at, run.K, at)


@routine
def _score_transition(back: Smoother, period: int, P: Array) -> None:
    """∂/∂T = r x′ − N T P, with x and the filtered P from the period before."""
    system = back.run.system
    for index in range(len(system.T)):
        e = system.T[index]
        if ONE < e.at < system.n_dependent:
            derivative = rows.dot_rows(back.r_later, e.row, back.x, e.col)
            if e.col < len(P):
                derivative -= rows.dot_rows(back.T.XM, e.row, P, e.col)
            back.run.terms.by_values[e.at + e.stride * system.periods[period]] += derivative


@inlined
def _score_cov(back: Smoother, i: int, j: int) -> float:
    """∂/∂Q = (r r′ − N) / 2"""
    return (rows.dot_rows(back.r, i, back.r, j) - back.N[i, j]) / 2


@inlined
def _score_shocks(back: Smoother, period: int) -> None:
    system = back.run.system
    for index in range(len(system.Q)):
        e = system.Q[index]
        if ONE < e.at < system.n_dependent:
            at = e.at + e.stride * system.periods[period]
            back.run.terms.by_values[at] += _score_cov(back, e.row, e.col)


@routine
def _keep_moments(task: Score, period: int, P: Array) -> None:
    """The covariance is P − P N P, and what the diffuse effects add to that."""
    back, x, last = task.back, task.back.x, len(task.back.W) - 1
    for a in range(len(task.smoothed)):
        i = task.smoothed[a]
        is_random = i < len(P) and back.run.terms.with_logdet
        if is_random:
            rows.combine_rows(back.NK, 2, P, i, back.N)
        task.mean[period, a] = x[i, last]
        for b in range(len(task.smoothed)):
            j, cov = task.smoothed[b], 0.0
            if is_random and j < len(P):
                cov = P[i, j] - rows.dot_rows(back.NK, 2, P, j)
            for effect in range(last):
                cov += x[i, effect] * x[j, effect]
            task.cov[period, a, b] = cov


@routine
def _score_start(back: Smoother, unit: int) -> None:
    terms, last = back.run.terms, len(back.W) - 1
    mean, cov = terms.by_mean[unit % len(terms.by_mean)], terms.by_cov[unit % len(terms.by_cov)]
    for i in range(len(back.N)):
        mean[i] += back.r[i, last] * back.W[last, last]
        for j in range(len(back.N)):
            cov[i, j] += _score_cov(back, i, j)


@inlined
def _score_observations(task: Score, period: int) -> None:
    back, run, system = task.back, task.back.run, task.back.run.system
    last = len(back.W) - 1
    for row in range(system.periods[period + 1] - 1, system.periods[period] - 1, -1):
        for series in range(system.y.shape[1] - 1, -1, -1):
            if not is_seen(run, row, series):
                continue
            disturbance(back, row * run.stride + series, run.terms.with_logdet)
            noise = system.H[series]
            if ONE < noise.at < system.n_dependent:
                derivative = (rows.dot_rows(back.u, 0, back.u, 0) - back.D) / 2
                run.terms.by_values[noise.at + noise.stride * row] += derivative
            if back.by_Z:
                _score_loadings(back, row, series)
            if len(task.u):
                task.u[row * run.stride + series] = back.u[0, last]
            pass_observation(back, row, series)
    for i in range(task.r.shape[1]):
        task.r[period, i] = back.r[i, last]


def new_score(filtered: Filter, refilter: Call) -> Score:
    system, terms = filtered.system, filtered.terms
    terms.by_values = np.zeros(system.n_dependent)
    terms.by_mean, terms.by_cov = np.zeros(system.mean.shape), np.zeros(system.cov.shape)
    return Score(back=new_smoother(filtered), refilter=refilter)


@routine
def _clear_score(filtered: Filter) -> None:
    terms = filtered.terms
    for at in range(len(terms.by_values)):
        terms.by_values[at] = 0.0
    for i in range(terms.by_mean.shape[1]):
        for unit in range(len(terms.by_mean)):
            terms.by_mean[unit, i] = 0.0
        for unit in range(len(terms.by_cov)):
            for j in range(terms.by_mean.shape[1]):
                terms.by_cov[unit, i, j] = 0.0


@kernel
def run_score(task: Score) -> None:
    back, filtered = task.back, task.back.run
    system, terms = filtered.system, filtered.terms
    if filtered.n_exact:
        exact = terms.logdet, terms.quad
        filtered.floor = FLOOR
        invoke(task.refilter)
        filtered.floor, (terms.logdet, terms.quad) = 0.0, exact
    _clear_score(filtered)
    for unit in range(len(system.units) - 2, -1, -1):
        begin_unit(back, unit, terms.with_logdet, np.sqrt(terms.quad_weight))
        first, last = system.units[unit], system.units[unit + 1] - 1
        for period in range(last, first - 1, -1):
            if len(back.wanted):
                at = filtered_at(back, unit, period)
                smooth_state(back, filtered.kept_A[at], filtered.kept_P[at])
                if len(task.smoothed):
                    _keep_moments(task, period, filtered.kept_P[at])
                if back.by_T and period < last:
                    _score_transition(back, period + 1, filtered.kept_P[at])
                if back.by_Z:
                    rows.copy(back.P, filtered.kept_P[at])
            _score_observations(task, period)
            if period == first:
                _score_start(back, unit)
            else:
                _score_shocks(back, period)
                pass_transition(back, period)
