"""The information matrix from the innovations v and their variances F (Harvey, 1989, 3.4.69):

    I = Σ dv dv′ / F + dF dF′ / (2 F²)

The diffuse effects are held at their estimates. A unit's own get a large variance, and the common
ones are projected out of dv, so that neither passes for information on the parameters.
"""

import numpy as np

from ssdsl.backends.kalman import sensitivity, step
from ssdsl.backends.kalman.diffuse import (
    DiffuseEffects,
    absorb_beside,
    new_effects,
    reset,
    solve_for,
)
from ssdsl.backends.kalman.filter import Filter
from ssdsl.backends.kalman.sensitivity import Sensitivity, new_sensitivity
from ssdsl.backends.kalman.step import FilterState
from ssdsl.backends.system import NumericSystem, Tangents, tangents_fit
from ssdsl.compiled import (
    WIDTH,
    Call,
    Cube,
    Matrix,
    Struct,
    bind,
    kernel,
    padded,
    routine,
    rows,
    struct,
)
from ssdsl.compiled.products import Gram, add_to_gram, begin_gram, finish_gram, new_gram

_LARGE = 1e6  # typical variances: diffuse enough for a step, and it leaves ten digits
_MOST_DERIVATIVES = 1 << 18  # in dP. More leave the cache, and secant updates are then quicker


@struct
class _Information(Struct):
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
    """Shared processes are held fixed like coefficients, which overstates their information."""
    is_small = system.n_states**2 * max(n_params, WIDTH) <= _MOST_DERIVATIVES
    return is_small and tangents_fit(system, n_params) and not system.n_drifting


def new_information(filtered: Filter, tangents: Tangents, matrix: Matrix) -> Call:
    """The call that fills the padded `matrix`, after the filter has run."""
    system, width = filtered.system, filtered.system.n_effects + 1
    task = _Information(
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
    return bind(_run, task)


@routine
def _begin(task: _Information, state: FilterState, unit: int) -> None:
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
def _add_innovation(task: _Information, state: FilterState, unit: int, series: int) -> None:
    effects, d, usual_var = task.effects, task.d, task.run.system.difference_var[series]
    effects.F = state.F
    if effects.n_common and absorb_beside(effects, unit, usual_var, state.e, 0, d.de):
        return
    add_to_gram(task.gram, np.sqrt(task.run.terms.quad_weight / effects.F), d.de, 0)


@routine
def _observe(task: _Information, unit: int, row: int, series: int, steady: bool) -> None:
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
def _run(task: _Information) -> None:
    system, state, d = task.run.system, task.run.state, task.d
    values, dvalues = system.values, task.tangents.values
    reset(task.effects, system.known)
    begin_gram(task.gram)
    for unit in range(len(system.units) - 1):
        _begin(task, state, unit)
        for period in range(system.units[unit], system.units[unit + 1]):
            first, steady = system.periods[period], task.run.steady[period]
            if period > system.units[unit]:
                sensitivity.predict_mean(system, values, dvalues, first, state.A, d)
                step.predict_mean(system, values, first, state)
                if not steady:
                    step.predict_cov(system, values, first, state)
                    sensitivity.predict_cov(system, values, dvalues, first, state.T, d)
            for row in range(first, system.periods[period + 1]):
                for series in range(system.y.shape[1]):
                    if not np.isnan(system.y[row, series]):
                        _observe(task, unit, row, series, steady)
    finish_gram(task.gram)
