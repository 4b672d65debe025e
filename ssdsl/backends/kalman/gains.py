"""The filter's part in the sparse solve: the gains and log|V| of the units, given their effects."""

import numpy as np

from ssdsl.backends.kalman import step
from ssdsl.backends.kalman.filter import Filter, new_filter, run_filter
from ssdsl.backends.kalman.score import new_score, run_score
from ssdsl.backends.system import Gains, NumericSystem, score_needs_states
from ssdsl.compiled import Array, Call, Flags, Struct, Vector, bind, invoke, kernel, routine, struct

# Noise for a shared state that is known exactly, as a share of the variance with which the units
# measure it. Each period's likelihood errs by this share, and by rounding divided by it.
_FLOOR = 1e-8


@struct
class _Task(Struct):
    system: NumericSystem
    run: Filter
    run_filter: Call
    changed: Flags
    cov: Vector  # the system's, as of the last run
    shared_noise: Vector


def _without_effects(system: NumericSystem) -> NumericSystem:
    """A system with its own arrays, and a last value for the noise of each shared state."""
    m, n_shared, H = system.n_states, system.n_drifting, system.H.copy()
    H["at"][len(H) - n_shared :] = len(system.values) + np.arange(n_shared)
    Z = system.Z[system.Z["col"] < m]
    return system.replace(
        y=np.zeros(system.y.shape),
        values=np.full(len(system.values) + n_shared, np.nan),
        T=system.T[system.T["col"] < m],
        Z=Z,
        Z_starts=Z["row"].searchsorted(np.arange(len(H) + 1)),
        H=H,
        mean=np.zeros(system.mean.shape),
        cov=np.zeros(system.cov.shape),
        diffuse=np.zeros((1, 0), int),
        draws=np.zeros((0, 0), int),
        G=system.G[:0],
        known=np.zeros(0),
        n_constant=0,
        n_drifting=0,
        n_draws=0,
    )


def new_gains(system: NumericSystem) -> Gains:
    plain = _without_effects(system)
    run = new_filter(plain, True, score_needs_states(plain))
    run.terms.with_logdet, run.terms.quad_weight = True, 0.0
    refilter = bind(run_filter, run)
    score = bind(run_score, new_score(run, refilter))
    task = _Task(
        system=system,
        run=run,
        run_filter=refilter,
        changed=np.ones(1, bool),
        cov=np.zeros(system.cov.size),
        shared_noise=plain.values[len(system.values) :],
    )
    return Gains(
        system=plain,
        K=run.K,
        F=run.F,
        terms=run.terms,
        changed=task.changed,
        solve=bind(_run_gains, task),
        score=score,
    )


@routine
def _copied(target: Array, source: Array) -> bool:
    """Copies a vector, and tells whether that changed anything."""
    changed = False
    for at in range(len(source)):
        changed |= target[at] != source[at]
        target[at] = source[at]
    return changed


@routine
def _take_system(task: _Task) -> bool:
    """Copies all that V depends on, and tells whether any of it has changed."""
    system, plain, m = task.system, task.run.system, task.system.mean.shape[1]
    changed = _copied(plain.values, system.values)
    for row in range(len(system.y)):
        for series in range(system.y.shape[1]):
            is_missing = np.isnan(system.y[row, series])
            changed |= is_missing != np.isnan(plain.y[row, series])
            plain.y[row, series] = np.nan if is_missing else 0.0
    for unit in range(len(system.cov)):
        for i in range(m):
            changed |= _copied(task.cov[(unit * m + i) * m :], system.cov[unit, i])
    return changed


@routine
def _start_with_ridges(task: _Task) -> None:
    """A diffuse state also gets a variance, which its flat prior absorbs."""
    system, cov = task.system, task.run.system.cov
    for unit in range(len(cov)):
        for i in range(cov.shape[1]):
            _copied(cov[unit, i], system.cov[unit, i])
        for j in range(system.diffuse.shape[1]):
            i = max(system.diffuse[0, j], system.diffuse[len(system.diffuse) - 1, j])
            if i >= 0:
                cov[unit, i, i] += step._ridge(system, 0, i)


@routine
def _floor_shared(task: _Task, j: int) -> bool:
    """Gives a shared state some noise, if the units measure it too roughly to do without."""
    system, F, p = task.system, task.run.F, len(task.system.H)
    own, first_row = p - system.n_drifting + j, system.periods[system.units[len(system.units) - 2]]
    col, precision, least = system.Z[system.Z_starts[own + 1] - 1].col, 0.0, np.inf
    for index in range(system.Z_starts[p - system.n_drifting]):
        z = system.Z[index]
        for row in range(first_row if z.col == col else 0):
            if F[row * p + z.row]:
                precision += system.values[z.at + z.stride * row] ** 2 / F[row * p + z.row]
    for row in range(first_row, len(system.y)):
        least = min(least, F[row * p + own])
    variance = (len(system.y) - first_row) / precision if precision else system.difference_var[own]
    task.shared_noise[j] = _FLOOR * variance if least < _FLOOR * variance else 0.0
    return task.shared_noise[j] > 0


@kernel
def _run_gains(task: _Task) -> None:
    task.changed[0] = _take_system(task)
    if not task.changed[0]:
        return
    _start_with_ridges(task)
    for j in range(len(task.shared_noise)):
        task.shared_noise[j] = 0.0
    invoke(task.run_filter)
    is_floored = False
    for j in range(len(task.shared_noise)):
        is_floored |= _floor_shared(task, j)
    if is_floored:
        invoke(task.run_filter)
