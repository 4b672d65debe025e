"""The average information (Gilmour, Thompson and Cullis, 1995), for parameters that are in neither
T nor Z. It is the mean of the observed and the expected one, and takes no derivative of P:

    I = Σ v v′ / (2 F)

Here v are the innovations of the *working variates* dV V⁻¹ (y − E y). The system makes those from
the disturbances dQ r and the noise dH u, and the filter's gains serve them as they serve y.
"""

import numpy as np

from ssdsl.backends.kalman.diffuse import DiffuseEffects, absorb_beside, new_effects, reset
from ssdsl.backends.kalman.filter import Filter
from ssdsl.backends.kalman.score import Score
from ssdsl.backends.kalman.smoother import is_seen
from ssdsl.backends.system import ONE, Tangents
from ssdsl.compiled import Call, Matrix, Struct, Vector, bind, kernel, padded, routine, rows, struct
from ssdsl.compiled.products import Gram, add_to_gram, begin_gram, finish_gram, new_gram


@struct
class _Average(Struct):
    run: Filter
    r: Matrix  # by period
    u: Vector  # by observation
    tangents: Tangents
    error: Matrix  # (m, parameters): the variates' states, less their filtered means
    moved: Matrix  # scratch space, like it
    v: Matrix  # one row
    effects: DiffuseEffects  # with v as further responses
    gram: Gram


def new_average(score: Score, tangents: Tangents, matrix: Matrix) -> Call:
    """The call that fills the padded `matrix`, after the score has run."""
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
        effects=new_effects(system, run.e.shape[1] + n_params),
        gram=new_gram(matrix),
    )
    return bind(_run, task)


@routine
def _begin(task: _Average, unit: int, period: int) -> None:
    """error = dP r + √2 da, since a mean's part in the information is not halved."""
    tangents, m = task.tangents, len(task.error)
    start, weight = unit % len(tangents.mean), np.sqrt(2 * task.run.terms.quad_weight)
    for i in range(m):
        rows.combine_rows(task.error, i, task.r, period, tangents.cov[start * m + i])
    rows.add(task.error, weight, tangents.mean[start])


@routine
def _predict(task: _Average, period: int) -> None:
    """error ← T error + dQ r"""
    system = task.run.system
    row = system.periods[period]
    rows.multiply(task.moved, system.T, system.values, row, task.error)
    rows.copy(task.error, task.moved)
    for index in range(len(system.Q)):
        e = system.Q[index]
        if ONE < e.at < system.n_dependent:
            at = e.at + e.stride * row
            rows.add_row(task.error, e.row, task.r[period, e.col], task.tangents.values, at)


@routine
def _observe(task: _Average, unit: int, row: int, series: int) -> None:
    """v = z error + dh u,  error ← error − K v"""
    run, system, v, at = task.run, task.run.system, task.v, row * task.run.stride + series
    noise = system.H[series]
    rows.clear_row(v, 0)
    if ONE < noise.at < system.n_dependent:
        rows.set_row(v, 0, task.u[at], task.tangents.values, noise.at + noise.stride * row)
    for index in range(system.Z_starts[series], system.Z_starts[series + 1]):
        z = system.Z[index]
        if z.col < len(task.error):
            rows.add_row(v, 0, system.values[z.at + z.stride * row], task.error, z.col)
    rows.add_outer(task.error, -1.0, run.K, at, v, 0)
    task.effects.F = run.F[at]
    if not absorb_beside(task.effects, unit, system.difference_var[series], run.e, at, v):
        add_to_gram(task.gram, np.sqrt(0.5 / task.effects.F), v, 0)


@kernel
def _run(task: _Average) -> None:
    system = task.run.system
    reset(task.effects, system.known)
    begin_gram(task.gram)
    for unit in range(len(system.units) - 1):
        for period in range(system.units[unit], system.units[unit + 1]):
            if period == system.units[unit]:
                _begin(task, unit, period)
            else:
                _predict(task, period)
            for row in range(system.periods[period], system.periods[period + 1]):
                for series in range(system.y.shape[1]):
                    if is_seen(task.run, row, series):
                        _observe(task, unit, row, series)
    finish_gram(task.gram)
