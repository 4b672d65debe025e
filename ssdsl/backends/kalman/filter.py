"""The augmented Kalman filter (de Jong, 1991).

Its history has a few vectors for each observation. The states' covariances would take far more
memory, so a long run keeps them only at checkpoints, from which they are computed again.
"""

import math

import numpy as np

from ssdsl.backends.kalman import step
from ssdsl.backends.kalman.diffuse import (
    DiffuseEffects,
    absorb,
    absorb_pending,
    are_determined,
    are_swamped,
    can_wait,
    new_effects,
    note_determined,
    postpone,
    reset,
)
from ssdsl.backends.kalman.step import FilterState, new_state
from ssdsl.backends.system import NumericSystem, Terms
from ssdsl.compiled import (
    Cube,
    Flags,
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

WHOLE_HISTORY = 1 << 26  # bytes of covariances up to which every period is a checkpoint
_SETTLED = 1e-15  # a relative change in P below this is the steady state
_FADED = 1e-60  # a first state's effect below this is dropped, before it slows the arithmetic
_FADING_PERIODS = 32  # between looks for such effects
_LOST_DIGITS = 1e10  # a variance this many times its usual size leaves six digits
_WIDE = 1e100  # a product of variances is kept within this and its inverse


@struct
class Filter(Struct):
    """A run of the filter. Without a history, `e`, `K` and `F` hold one row of the data."""

    system: NumericSystem
    state: FilterState
    effects: DiffuseEffects
    terms: Terms
    e: Matrix  # by observation
    K: Matrix
    F: Vector
    stride: int  # from one row's observations in these to the next
    spacing: int  # of the checkpoints, or 0 if there are none
    kept_A: Cube  # the filtered moments at the checkpoints, and then room for those between two
    kept_P: Cube
    first_A: Cube  # by unit, where the run goes on from an earlier one
    first_P: Cube
    last_A: Cube  # by unit, if they are wanted
    last_P: Cube
    invariant: bool  # whether P can settle
    steady: Flags  # by period, with a history: whether it had
    settled: Matrix  # P a period ago
    floor: float  # the share of a typical variance that stands in for an F of zero
    n_exact: int  # observations whose F is zero
    singular: int  # the first observation that has no density, or -1
    product: float  # of the variances that are not yet in logdet
    largest: Vector  # by series: z P z′
    smallest: Vector  # by series: F, where there is next to no noise
    precision_loss: float  # how far these strayed from their usual size


def new_filter(system: NumericSystem, history: bool, checkpoints: bool) -> Filter:
    state, p, n = new_state(system), system.y.shape[1], len(system.time)
    count, spacing, slots = system.y.size if history else p, 0, 0
    if checkpoints:
        is_small = n * (state.A.nbytes + state.P.nbytes) <= WHOLE_HISTORY
        spacing = 1 if is_small else math.isqrt(n) + 1
        slots = -(-n // spacing) + spacing - 1
    return Filter(
        system=system,
        state=state,
        effects=new_effects(system, system.n_effects + 1),
        terms=Terms(),
        e=padded(count, system.n_effects + 1),
        K=padded(count, system.n_states),
        F=np.zeros(count),
        stride=p if history else 0,
        spacing=spacing,
        kept_A=padded(slots, *state.A.shape),
        kept_P=padded(slots, *state.P.shape),
        invariant=_is_invariant(system),
        steady=np.zeros(n if history else 0, bool),
        settled=np.zeros((system.n_states,) * 2),
        largest=np.zeros(p),
        smallest=np.zeros(p),
    )


def _is_invariant(system: NumericSystem) -> bool:
    """Whether the entries that P depends on are the same at every row."""
    entries = system.T.tolist() + system.Q.tolist() + system.Z.tolist()
    varying = [col for _, col, _, stride in entries if stride]
    return not (min(varying, default=np.inf) < system.n_states or any(system.H["stride"].tolist()))


@inlined
def predict(run: Filter, state: FilterState, unit: int, period: int, steady: bool) -> None:
    """Moves the state on to a period, from the one before or from the unit's start."""
    system = run.system
    if period == system.units[unit]:
        if not len(run.first_A):
            step.begin(system, unit, state, 1.0)
            return
        rows.copy(state.A, run.first_A[unit])
        rows.copy(state.P, run.first_P[unit])
    step.predict_mean(system.values, system.periods[period], state)
    if system.n_drifting or system.n_draws:
        step.point_at_time(system, period, state.A)
    if not steady:
        step.predict_cov(system, system.values, system.periods[period], state)


@routine
def repeat_period(run: Filter, state: FilterState, unit: int, period: int) -> None:
    """Takes a filtered state through one more period, as the run did."""
    system = run.system
    predict(run, state, unit, period, False)
    for row in range(system.periods[period], system.periods[period + 1]):
        for series in range(system.y.shape[1]):
            if not np.isnan(system.y[row, series]):
                step.innovation_variance(system, system.values, row, series, state)
                step.innovation(system, system.values, row, series, state)
                step.update_cov(state)
                step.update_mean(state)


@inlined
def _is_complete(system: NumericSystem, period: int) -> bool:
    """Whether a period has one row, in which nothing is missing."""
    row = system.periods[period]
    complete = system.periods[period + 1] == row + 1
    for series in range(system.y.shape[1]):
        complete &= not np.isnan(system.y[row, series])
    return complete


@inlined
def _has_settled(run: Filter) -> bool:
    """Whether P is as it was a period ago. Its covariances count once its variances are."""
    P, before, settled = run.state.P, run.settled, True
    for i in range(len(P)):
        settled &= abs(P[i, i] - before[i, i]) <= _SETTLED * P[i, i]
        before[i, i] = P[i, i]
    for i in range(len(P) if settled else 0):
        for j in range(i):
            size = np.sqrt(P[i, i]) * np.sqrt(P[j, j])
            settled &= abs(P[i, j] - before[i, j]) <= _SETTLED * size
            before[i, j] = P[i, j]
    return settled


@routine
def _drop_faded(run: Filter) -> None:
    A = run.state.A
    for i in range(len(A)):
        for j in range(run.effects.n_own):
            if abs(A[i, j]) < _FADED:
                A[i, j] = 0.0


@inlined
def _update(run: Filter, row: int, series: int, steady: bool) -> None:
    """Takes an observation into the state. In the steady state F and K repeat the row before."""
    system, state, at = run.system, run.state, row * run.stride + series
    if steady:
        state.F = run.F[at - run.stride]
        rows.set_row(state.K, 0, 1.0, run.K, at - run.stride)
    else:
        step.innovation_variance(system, system.values, row, series, state)
        step.update_cov(state)
        run.largest[series] = max(run.largest[series], state.signal)
        if state.signal * (1 + 1 / _LOST_DIGITS) > state.F:
            run.smallest[series] = min(run.smallest[series], state.F)
    if state.F == 0:
        run.n_exact += 1
        state.F = run.floor * step.typical_variance(system, row, series)
    step.innovation(system, system.values, row, series, state)
    step.update_mean(state)
    run.F[at] = state.F
    rows.set_row(run.K, at, 1.0, state.K, 0)
    rows.set_row(run.e, at, 1.0, state.e, 0)


@routine
def _add_pending(run: Filter, unit: int) -> None:
    effects, terms, count = run.effects, run.terms, run.effects.n_pending
    terms.logdet += absorb_pending(effects, unit)
    terms.count += count
    for k in range(count):
        terms.quad += effects.pending[k, effects.n_own + effects.n_common] ** 2


@routine
def _add_at_once(run: Filter, unit: int, row: int, series: int) -> None:
    effects, terms = run.effects, run.terms
    _add_pending(run, unit)
    rows.set_row(effects.row, 0, 1.0, run.state.e, 0)
    if not absorb(effects, unit, run.system.difference_var[series]):
        terms.count += 1
        terms.quad += effects.row[0, effects.n_own + effects.n_common] ** 2 / effects.F
    if not effects.F > 0 and run.singular < 0:
        run.singular = row * run.system.y.shape[1] + series
    note_determined(effects, unit)


@inlined
def _add_to_likelihood(run: Filter, unit: int, row: int, series: int) -> None:
    effects, terms, usual_var = run.effects, run.terms, run.system.difference_var[series]
    effects.F = run.state.F
    if can_wait(effects, usual_var):
        postpone(effects, usual_var, run.state.e, 0, run.state.e)
        if effects.n_pending == len(effects.pending):
            _add_pending(run, unit)
    else:
        _add_at_once(run, unit, row, series)
    if 1 / _WIDE < run.product * effects.F < _WIDE:  # spares most logarithms
        run.product *= effects.F
    else:
        terms.logdet += np.log(run.product) + np.log(effects.F)
        run.product = 1.0


@routine
def _filter_unit(run: Filter, unit: int) -> None:
    system, state, p = run.system, run.state, run.system.y.shape[1]
    calm = 0  # the complete periods in a row that left P as it was
    for period in range(system.units[unit], system.units[unit + 1]):
        complete = run.invariant and _is_complete(system, period)
        steady = complete and calm > 1
        if run.stride:
            run.steady[period] = steady
        predict(run, state, unit, period, steady)
        for row in range(system.periods[period], system.periods[period + 1]):
            for series in range(p):
                if not np.isnan(system.y[row, series]):
                    _update(run, row, series, steady)
                    _add_to_likelihood(run, unit, row, series)
                elif run.stride:  # the memory may have served data with other gaps
                    run.F[row * p + series] = 0.0
        if not steady:
            calm = calm + 1 if complete and _has_settled(run) else 0
        if (period + 1) % _FADING_PERIODS == 0:
            _drop_faded(run)
        if run.spacing == 1 or (run.spacing and period % run.spacing == 0):
            rows.copy(run.kept_A[period // run.spacing], state.A)
            rows.copy(run.kept_P[period // run.spacing], state.P)


@routine
def _precision_loss(run: Filter) -> float:
    """P loses digits in proportion to how far the variances stray from their usual size."""
    worst = 0.0
    for series in range(len(run.largest)):
        usual = step.fresh_variance(run.system, 0, series)
        if usual == 0 and series < len(run.largest) - run.system.n_drifting:
            usual = run.system.difference_var[series]
        if usual > 0:
            worst = max(worst, run.largest[series] / usual, usual / run.smallest[series])
    return worst


@kernel
def run_filter(run: Filter) -> None:
    """Filters every unit. A run that goes on from another begins with that one's `effects`."""
    system, terms = run.system, run.terms
    terms.count, terms.logdet, terms.quad = 0, 0.0, 0.0
    run.n_exact, run.singular, run.product = 0, -1, 1.0
    for series in range(len(run.largest)):
        run.largest[series], run.smallest[series] = 0.0, np.inf
    if not len(run.first_A):
        reset(run.effects, system.known)
    for unit in range(len(system.units) - 1):
        if len(run.first_A):  # a unit may have no later periods
            rows.copy(run.state.A, run.first_A[unit])
            rows.copy(run.state.P, run.first_P[unit])
        note_determined(run.effects, unit)
        _filter_unit(run, unit)
        if run.effects.n_own or unit == len(system.units) - 2:
            _add_pending(run, unit)
        if len(run.last_A):
            rows.copy(run.last_A[unit], run.state.A)
            rows.copy(run.last_P[unit], run.state.P)
    terms.logdet += np.log(run.product)
    if run.singular >= 0:
        terms.logdet, terms.quad = np.nan, np.nan
    run.precision_loss, terms.determined = _precision_loss(run), are_determined(run.effects)
    terms.precise = not (run.precision_loss > _LOST_DIGITS or are_swamped(run.effects))
