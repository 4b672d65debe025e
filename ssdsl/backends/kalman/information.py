"""Two information matrices from a run of the filter, whose innovations v have variances F.

Harvey's (1989, 3.4.69) serves every parameter, and carries the derivatives of P:

    I = Σ dv dv′ / F + dF dF′ / (2 F²)

The diffuse effects are held at their estimates. A unit's own get a large variance, and the common
ones are projected out of dv, so that neither passes for information on the parameters.

The average information (Gilmour, Thompson and Cullis, 1995) serves parameters that are in neither T
nor Z. It is the mean of the observed and the expected information, and needs no derivative of P:

    I = Σ w w′ / (2 F)

Here w are the innovations of the *working variates* dV V⁻¹ (y − E y). The system makes these from
the disturbances dQ r and the noise dH u, and the filter's gains serve them as they serve y.
"""

import numpy as np

from ssdsl.backends.kalman import sensitivity, step
from ssdsl.backends.kalman.diffuse import (
    DiffuseEffects,
    absorb_beside,
    absorb_pending,
    can_wait,
    new_effects,
    note_determined,
    postpone,
    reset,
    solve_for,
)
from ssdsl.backends.kalman.filter import Filter
from ssdsl.backends.kalman.score import Score
from ssdsl.backends.kalman.sensitivity import Sensitivity, new_sensitivity
from ssdsl.backends.kalman.smoother import is_seen
from ssdsl.backends.kalman.step import FilterState
from ssdsl.backends.system import ONE, NumericSystem, Tangents, tangents_fit
from ssdsl.compiled import (
    WIDTH,
    Call,
    Cube,
    Matrix,
    Struct,
    Vector,
    bind,
    inlined,
    kernel,
    padded,
    products,
    routine,
    rows,
    struct,
)
from ssdsl.compiled.products import Gram, add_to_gram, begin_gram, finish_gram, new_gram
from ssdsl.compiled.vectors import load, muladd, store

_LARGE = 1e6  # typical variances: diffuse enough for a step, and it leaves ten digits
_MOST_DERIVATIVES = 1 << 18  # in dP. More leave the cache, and secant updates are then quicker


@struct
class _Harvey(Struct):
    run: Filter
    tangents: Tangents
    d: Sensitivity
    effects: DiffuseEffects  # with dv as further responses
    dK: Cube  # by series
    dF: Matrix
    W: Matrix
    b: Matrix  # one row: the estimates, and 1
    gram: Gram


def is_cheap(system: NumericSystem, n_params: int) -> bool:
    """Whether Harvey's information is worth its cost. With shared processes it is not: it holds
    them fixed like coefficients, and so overstates the information."""
    is_small = system.n_states**2 * max(n_params, WIDTH) <= _MOST_DERIVATIVES
    return is_small and tangents_fit(system, n_params) and not system.n_drifting


def new_information(filtered: Filter, tangents: Tangents, matrix: Matrix) -> Call:
    """A call that puts Harvey's information into the padded `matrix`, after the filter has run."""
    system, width = filtered.system, filtered.system.n_effects + 1
    task = _Harvey(
        run=filtered,
        tangents=tangents,
        d=new_sensitivity(system, len(matrix), 1),
        effects=new_effects(system, filtered.e.shape[1] + len(matrix)),
        dK=padded(len(system.H), system.n_states, len(matrix)),
        dF=padded(len(system.H), len(matrix)),
        W=padded(width, width),
        b=padded(1, width),
        gram=new_gram(matrix),
    )
    return bind(_run_harvey, task)


@routine
def _begin_derivatives(task: _Harvey, state: FilterState, unit: int) -> None:
    system, d, A, last = task.run.system, task.d, state.A, len(task.W) - 1
    step.begin(system, unit, state, _LARGE)
    solve_for(task.run.effects, unit, task.W, False, 1.0, unit > 0)
    for j in range(last + 1):
        task.b[0, j] = task.W[j, last]
    for i in range(len(A)):
        A[i, last] = rows.dot_rows(A, i, task.b, 0)
        for j in range(task.effects.n_own):
            A[i, j] = 0.0
    start, m = unit % len(task.tangents.mean), len(state.P)
    rows.copy(d.dA[0], task.tangents.mean[start])
    for i in range(m):
        rows.copy(d.dP[i], task.tangents.cov[start * m + i])


@routine
def _add_innovation(task: _Harvey, state: FilterState, unit: int, series: int) -> None:
    effects, d, usual_var = task.effects, task.d, task.run.system.difference_var[series]
    effects.F = state.F
    if effects.n_common and absorb_beside(effects, unit, usual_var, state.e, 0, d.de):
        return
    add_to_gram(task.gram, np.sqrt(task.run.terms.quad_weight / effects.F), d.de, 0)


@routine
def _observe_derivatives(task: _Harvey, unit: int, row: int, series: int, steady: bool) -> None:
    """In the steady state the gain and the variance repeat, and so do their derivatives."""
    run, system, state, d = task.run, task.run.system, task.run.state, task.d
    values, dvalues, at = system.values, task.tangents.values, row * run.stride + series
    if steady:
        state.F = run.F[at]
        rows.set_row(state.K, 0, 1.0, run.K, at)
    else:
        step.innovation_variance(system, values, row, series, state)
    if not state.F > 0:
        return
    if not steady:
        sensitivity.innovation_variance(system, values, dvalues, row, series, state, d)
        sensitivity.optimal_gain(state, task.dK[series], d)
        rows.set_row(task.dF, series, 1.0, d.dF, 0)
        sensitivity.update_cov(state, d)
        step.update_cov(state)
    step.innovation(system, values, row, series, state)
    sensitivity.innovation(system, values, dvalues, row, series, state.A, d)
    sensitivity.update_mean(state, task.dK[series], d)
    step.update_mean(state)
    add_to_gram(task.gram, np.sqrt(0.5) / state.F, task.dF, series)
    _add_innovation(task, state, unit, series)


@kernel
def _run_harvey(task: _Harvey) -> None:
    system, state, d = task.run.system, task.run.state, task.d
    values, dvalues = system.values, task.tangents.values
    reset(task.effects, system.known)
    begin_gram(task.gram)
    for unit in range(len(system.units) - 1):
        _begin_derivatives(task, state, unit)
        for period in range(system.units[unit], system.units[unit + 1]):
            first, steady = system.periods[period], task.run.steady[period]
            if period > system.units[unit]:
                sensitivity.predict_mean(system, values, dvalues, first, state, d)
                step.predict_mean(values, first, state)
                if not steady:
                    step.predict_cov(system, values, first, state)
                    sensitivity.predict_cov(system, values, dvalues, first, state.TPT, d)
            for row in range(first, system.periods[period + 1]):
                for series in range(system.y.shape[1]):
                    if not np.isnan(system.y[row, series]):
                        _observe_derivatives(task, unit, row, series, steady)
    finish_gram(task.gram)


@struct
class _Average(Struct):
    run: Filter
    r: Matrix  # by period
    u: Vector  # by observation
    tangents: Tangents
    error: Matrix  # (m, parameters): the variates' states, less their filtered means
    moved: Matrix  # scratch space of the same shape
    v: Matrix  # one row: the variates' innovations
    left: Matrix  # one row: what the diffuse effects leave of them
    effects: DiffuseEffects  # with v as further responses
    gram: Gram


def new_average(score: Score, tangents: Tangents, matrix: Matrix) -> Call:
    """A call that puts the average information into the padded `matrix`, after the score."""
    run = score.back.run
    system, n_params = run.system, len(matrix)
    score.r, score.u = np.zeros((len(system.time), system.n_states)), np.zeros(system.y.size)
    task = _Average(
        run=run,
        r=score.r,
        u=score.u,
        tangents=tangents,
        error=padded(system.n_states, n_params),
        moved=padded(system.n_states, n_params),
        v=padded(1, n_params),
        left=padded(1, n_params),
        effects=new_effects(system, run.e.shape[1] + n_params),
        gram=new_gram(matrix),
    )
    return bind(_run_average, task)


@routine
def _begin_variates(task: _Average, unit: int, period: int) -> None:
    """error = dP r + √2 da, since a mean's part in the information is not halved."""
    tangents, m = task.tangents, len(task.error)
    start, weight = unit % len(tangents.mean), np.sqrt(2 * task.run.terms.quad_weight)
    for i in range(m):
        rows.combine_rows(task.error, i, task.r, period, tangents.cov[start * m + i])
    rows.add(task.error, weight, tangents.mean[start])


@inlined
def _predict_variates(task: _Average, period: int) -> None:
    """error ← T error + dQ r"""
    system = task.run.system
    row = system.periods[period]
    products.premultiply(task.run.state.TPT.M, system.values, row, task.error, task.moved)
    for index in range(len(system.Q)):
        e = system.Q[index]
        if ONE < e.at < system.n_dependent:
            at = e.at + e.stride * row
            rows.add_row(task.error, e.row, task.r[period, e.col], task.tangents.values, at)


@routine
def _absorb_variates(task: _Average, unit: int) -> None:
    """Adds what the diffuse effects leave of the rows that have waited."""
    pending, count, first = task.effects.pending, task.effects.n_pending, task.run.e.shape[1]
    absorb_pending(task.effects, unit)
    for k in range(count):
        for j in range(0, task.left.shape[1], WIDTH):
            store(task.left, (0, j), load(pending, (k, first + j)))
        add_to_gram(task.gram, np.sqrt(0.5), task.left, 0)


@inlined
def _observe_variates(task: _Average, unit: int, row: int, series: int) -> None:
    """v = z error + dh u,  error ← error − K v"""
    run, system, v, at = task.run, task.run.system, task.v, row * task.run.stride + series
    effects, noise, usual_var = task.effects, system.H[series], system.difference_var[series]
    for j in range(0, v.shape[1], WIDTH):
        lanes = step.loaded(system, system.values, row, series, task.error, j)
        if ONE < noise.at < system.n_dependent:
            dh = load(task.tangents.values, (noise.at + noise.stride * row, j))
            lanes = muladd(task.u[at], dh, lanes)
        store(v, (0, j), lanes)
    rows.add_outer(task.error, -1.0, run.K, at, v, 0)
    effects.F = run.F[at]
    if can_wait(effects, usual_var):
        postpone(effects, usual_var, run.e, at, v)
        if effects.n_pending == len(effects.pending):
            _absorb_variates(task, unit)
        return
    _absorb_variates(task, unit)
    if not absorb_beside(effects, unit, usual_var, run.e, at, v):
        add_to_gram(task.gram, np.sqrt(0.5 / effects.F), v, 0)
    note_determined(effects, unit)


@kernel
def _run_average(task: _Average) -> None:
    system = task.run.system
    reset(task.effects, system.known)
    begin_gram(task.gram)
    for unit in range(len(system.units) - 1):
        for period in range(system.units[unit], system.units[unit + 1]):
            if period == system.units[unit]:
                note_determined(task.effects, unit)
                _begin_variates(task, unit, period)
            else:
                _predict_variates(task, period)
            for row in range(system.periods[period], system.periods[period + 1]):
                for series in range(system.y.shape[1]):
                    if is_seen(task.run, row, series):
                        _observe_variates(task, unit, row, series)
        if task.effects.n_own or unit == len(system.units) - 2:
            _absorb_variates(task, unit)
    finish_gram(task.gram)
