"""The Kalman backend's `Solution`, and its answers about what was known when.

The filter runs unit by unit, but the units of a panel learn of their common effects together. So
innovations and filtered states come from replaying the filter's history in order of time.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ssdsl.backends.kalman import smoother
from ssdsl.backends.kalman.diffuse import (
    LOST,
    DiffuseEffects,
    absorb,
    new_effects,
    place_of,
    reset,
    solve_for,
)
from ssdsl.backends.kalman.filter import Filter, new_filter, predict, repeat_period, run_filter
from ssdsl.backends.kalman.score import new_score, run_score
from ssdsl.backends.kalman.step import FilterState, new_state
from ssdsl.backends.projection import Projection, project
from ssdsl.backends.system import Gradient, Normal, NumericSystem, Smoothed, StateMoments, Terms
from ssdsl.compiled import (
    Array,
    Call,
    Cube,
    Flags,
    Indices,
    Matrix,
    Struct,
    bind,
    kernel,
    padded,
    products,
    routine,
    rows,
    square,
    struct,
)


@struct
class Schedule(Struct):
    """When the observations of each period become known, and the effects as of some time."""

    run: Filter
    order: Indices  # the periods in that order
    time: Indices  # by period
    unit: Indices  # by period
    effects: DiffuseEffects
    innovations: Matrix  # by observation, if wanted: the error and its variance


@struct
class Queries(Struct):
    """Each query asks for the state in the period `about`, given its own unit's data up to the
    period `through` and all units' up to `time`. Queries are sorted by `time`."""

    about: Indices
    through: Indices
    time: Indices
    state: FilterState  # the state in question, as later observations revise it
    C: Matrix  # its covariance with the current state
    W: Matrix
    reached: Indices  # by unit: the period of its filtered moments below
    A: Cube
    P: Cube
    columns: Cube  # by query, if whole moments are wanted
    cov: Cube
    undetermined: Flags


@routine
def _absorb_period(schedule: Schedule, period: int) -> None:
    run, effects, out = schedule.run, schedule.effects, schedule.innovations
    first, end = run.system.periods[period], run.system.periods[period + 1]
    for row in range(first, end):
        for series in range(run.stride):
            if np.isnan(run.system.y[row, series]):
                continue
            at = row * run.stride + series
            rows.set_row(effects.row, 0, 1.0, run.e, at)
            effects.F = run.F[at]
            is_diffuse = absorb(effects, schedule.unit[period], run.system.difference_var[series])
            if len(out):
                error = effects.row[0, effects.n_own + effects.n_common]
                out[at, 0], out[at, 1] = np.nan if is_diffuse else error, effects.F


@kernel
def run_innovations(schedule: Schedule) -> None:
    """In the diffuse phase the error is NaN, and the variance is that row's factor in logdet."""
    if not len(schedule.run.first_A):
        reset(schedule.effects, schedule.run.system.known)
    for index in range(len(schedule.order)):
        _absorb_period(schedule, schedule.order[index])


@routine
def _recall(run: Filter, queries: Queries, unit: int, period: int) -> None:
    """Sets the state to the filtered one of a period, going on from the unit's last if it can."""
    state, first = queries.state, run.system.units[unit]
    if first <= queries.reached[unit] <= period:
        first = queries.reached[unit] + 1
        rows.copy(state.A, queries.A[unit])
        rows.copy(state.P, queries.P[unit])
    for later in range(first, period + 1):
        repeat_period(run, state, unit, later)
    queries.reached[unit] = period
    rows.copy(queries.A[unit], state.A)
    rows.copy(queries.P[unit], state.P)
    rows.copy(queries.C, state.P)


@routine
def _revise(run: Filter, queries: Queries, period: int) -> None:
    """The fixed-point smoother: C ← T C, and then for each observation, with w = z C,

    A += w′e / F        P −= w′w / F        C −= K w
    """
    system, state, C, w = run.system, queries.state, queries.C, queries.state.Pz
    products.premultiply(state.TPT.M, system.values, system.periods[period], C, state.scratch)
    for row in range(system.periods[period], system.periods[period + 1]):
        for series in range(run.stride):
            at = row * run.stride + series
            if run.F[at] == 0:
                continue
            rows.clear_row(w, 0)
            for index in range(system.Z_starts[series], system.Z_starts[series + 1]):
                z = system.Z[index]
                if z.col < len(C):
                    rows.add_row(w, 0, system.values[z.at + z.stride * row], C, z.col)
            rows.add_outer(state.A[: len(C)], 1 / run.F[at], w, 0, run.e, at)
            rows.add_outer(state.P, -1 / run.F[at], w, 0, w, 0)
            rows.add_outer(C, -1.0, run.K, at, w, 0)


@routine
def _answer(schedule: Schedule, queries: Queries, projection: Projection, at: int) -> None:
    state, W, unit = queries.state, queries.W, schedule.unit[queries.about[at]]
    same_time = at > 0 and queries.time[at] == queries.time[at - 1]
    solve_for(schedule.effects, unit, W, True, 1.0, same_time)
    undetermined = (
        queries.undetermined[at * (len(W) - 1) :] if len(queries.cov) else projection.undetermined
    )
    for j in range(len(W) - 1):
        undetermined[j] = schedule.effects.V[place_of(schedule.effects, unit, j)] == np.inf
    if len(queries.cov):
        rows.multiply_dense(queries.columns[at], state.A, W)
        rows.copy(queries.cov[at], state.P)
    else:
        project(projection, at, state.A, state.P, W, W[:0], W[:0])


@kernel
def run_queries(schedule: Schedule, queries: Queries, projection: Projection) -> None:
    """Answers the queries. One that follows another about the same state goes on from it."""
    run, absorbed, fixed, reached = schedule.run, 0, -1, -1
    if not len(run.first_A):
        reset(schedule.effects, run.system.known)
    for at in range(len(queries.about)):
        while (
            absorbed < len(schedule.order)
            and schedule.time[schedule.order[absorbed]] <= queries.time[at]
        ):
            _absorb_period(schedule, schedule.order[absorbed])
            absorbed += 1
        about, through = queries.about[at], queries.through[at]
        if through < about:
            _recall(run, queries, schedule.unit[about], through)
            predict(run, queries.state, schedule.unit[about], through + 1, False)
            if about > through + 1:  # a later row of the same time, which draws its own noise
                predict(run, queries.state, schedule.unit[about], about, False)
            fixed = -1
        else:
            if about != fixed or through < reached:
                _recall(run, queries, schedule.unit[about], about)
                fixed, reached = about, about
            for period in range(reached + 1, through + 1):
                _revise(run, queries, period)
            reached = through
        _answer(schedule, queries, projection, at)


def _unshared(run: Filter) -> Filter:
    """A run for one backward pass, which overwrites the moments between checkpoints."""
    if run.spacing == 1:
        return run
    state = new_state(run.system)
    return run.replace(state=state, kept_A=run.kept_A.copy(), kept_P=run.kept_P.copy())


class Checkpoint(NamedTuple):
    """All that a filter keeps of the past: each unit's `FilterState`, and the `DiffuseEffects`."""

    A: Array
    P: Array
    U: Array
    V: Array
    size: Array
    difference_var: Array


class KalmanSolution:
    """A run of the filter. With `after`, it goes on from where another ended. `history` says
    that more than the likelihood will be asked for, which otherwise takes a second run."""

    def __init__(
        self, system: NumericSystem, history: bool = False, after: Checkpoint | None = None
    ) -> None:
        self.system, self._start = system, after
        self._run: Filter = self._filtered(history)
        terms, singular = self._run.terms, self._run.singular
        self.count, self.logdet, self.quad = terms.count, terms.logdet, terms.quad
        self.singular = divmod(singular, system.y.shape[1]) if singular >= 0 else None
        self.precise = terms.precise
        # Smoothed variances lose the square of the filter's loss of precision.
        self.smoothing_error = np.finfo(float).eps * min(self._run.precision_loss, 1e100) ** 2

    def _filtered(self, history: bool, floor: float = 0.0) -> Filter:
        run, units = new_filter(self.system, history, history), self.system.n_units
        run.last_A = padded(units, *run.state.A.shape)
        run.last_P = padded(units, *run.state.P.shape)
        run.floor = floor
        if self._start:
            run.first_A, run.first_P = self._start.A, self._start.P
            self._restore(run.effects)
        run_filter(run)
        return run

    def _restore(self, effects: DiffuseEffects) -> DiffuseEffects:
        if earlier := self._start:
            effects.U[:], effects.V[:], effects.size[:] = earlier.U, earlier.V, earlier.size
        return effects

    def checkpoint(self) -> Checkpoint:
        """The end of the run."""
        run, effects, scale = self._run, self._run.effects, self.system.difference_var
        return Checkpoint(run.last_A, run.last_P, effects.U, effects.V, effects.size, scale)

    @cached_property
    def _history(self) -> Filter:
        return self._run if self._run.stride else self._filtered(True)

    def undetermined(self) -> Array:
        effects, system = self._run.effects, self.system
        if self._run.terms.determined:
            return np.zeros(system.n_effects, bool)
        with np.errstate(invalid="ignore", over="ignore"):
            lost = ~(effects.V * effects.size**2 < LOST)
        first_common = len(lost) - effects.n_common
        own = lost[:first_common].reshape(system.n_units, effects.n_own).all(axis=0)
        return np.concatenate([own & (system.diffuse >= 0).any(axis=0), lost[first_common:]])

    def estimates(self) -> tuple[Array, Array]:
        effects = self._run.effects
        U, n_own, n_common = effects.U, effects.n_own, effects.n_common
        own = U[: len(U) - n_common].reshape(self.system.n_units, n_own, U.shape[1])
        b = np.zeros((self.system.n_units, n_own + n_common + 1))
        b[:, -1] = 1
        for j in reversed(range(n_own + n_common)):
            row = own[:, j] if j < n_own else U[None, j - n_own - n_common]
            b[:, j] = -(row[:, j + 1 : b.shape[1]] * b[:, j + 1 :]).sum(axis=1)
        return b[:, :n_own], b[0, n_own:-1]

    def gradient(self, weight: float = 1.0) -> Gradient:
        # With exact observations the score filters again, which would overwrite the history.
        run = self._filtered(True) if self._run.n_exact else _unshared(self._history)
        run = run.replace(terms=Terms(with_logdet=True, quad_weight=weight))
        run_score(new_score(run, bind(run_filter, run) if run.n_exact else Call()))
        return Gradient(run.terms.by_values, run.terms.by_mean, run.terms.by_cov)

    def smooth(self) -> Smoothed:
        system, m, k = self.system, self.system.n_states, self.system.n_effects
        run = self._filtered(True, smoother.FLOOR) if self._run.n_exact else self._history
        back, out = self._smoother(run), smoother.new_output(system)
        smoother.run_smoother(back, Projection(), out)
        own, common = np.split(np.isinf(run.effects.V), [system.n_units * run.effects.n_own])
        by_unit = np.hstack([own.reshape(system.n_units, -1), np.tile(common, (system.n_units, 1))])
        undetermined = np.repeat(by_unit, np.diff(system.units), axis=0)
        r, u = out.r[..., :k], out.u[:, :k]
        return Smoothed(
            StateMoments(out.columns[:, :-1, : k + 1], out.cov[..., :m], undetermined),
            out.lag_cov[..., :m],
            out.r[..., k].copy(),
            out.N[..., :m] - r @ r.swapaxes(1, 2),
            out.u[:, k].reshape(system.y.shape),
            (out.D - np.einsum("ij,ij->i", u, u)).reshape(system.y.shape),
        )

    def _smoother(self, run: Filter) -> smoother.Smoother:
        return smoother.new_smoother(_unshared(run), np.arange(self.system.n_extended + 1))

    def smoothed(self, projection: Projection) -> Normal:
        """The projection given all the data, for rows in ascending order."""
        smoother.run_smoother(self._smoother(self._history), projection, smoother.SmootherOutput())
        return Normal(projection.mean, projection.var)

    @cached_property
    def innovations(self) -> Normal:
        """Each observation's error given those before it, and that error's variance."""
        out, shape = np.full((self.system.y.size, 2), np.nan), self.system.y.shape
        run_innovations(self._schedule(out))
        return Normal(out[:, 0].reshape(shape), out[:, 1].reshape(shape))

    def as_of(self, rows: Array, horizon: int | Array, projection: Projection) -> Normal:
        """The projection given the data up to `horizon` periods past each row's own."""
        queries, order = self._queries(self.system.period_of(rows), horizon)
        run_queries(self._schedule(), queries, projection.replace(rows=projection.rows[order]))
        back = np.argsort(order)
        return Normal(projection.mean[back], projection.var[back])

    def moments_as_of(self, periods: Array, horizon: int) -> StateMoments:
        """The state's distribution in these periods, given the data up to `horizon` past each."""
        system, n, m, k = self.system, len(periods), self.system.n_states, self.system.n_effects
        queries, order = self._queries(periods, horizon)
        queries.columns, queries.cov = padded(n, system.n_extended, k + 1), padded(n, m, m)
        queries.undetermined = np.zeros(n * k, bool)
        run_queries(self._schedule(), queries, Projection())
        back, undetermined = np.argsort(order), queries.undetermined.reshape(n, k)
        return StateMoments(
            queries.columns[back, :, : k + 1], queries.cov[back, :, :m], undetermined[back]
        )

    def _queries(self, periods: Array, horizon: int | Array) -> tuple[Queries, Array]:
        """A query for each period, sorted by time, and the order that sorts the periods so."""
        system, state = self.system, new_state(self.system)
        unit, size = self._unit_by_period, system.time.max() + 2
        until = np.minimum(system.time[periods] + horizon, size - 2)
        keys = unit * size + system.time
        through = keys.searchsorted(unit[periods] * size + until, "right") - 1
        ahead = until < system.time[periods]
        time = 2 * until + 1 + ahead
        order = np.argsort(time, kind="stable")
        queries = Queries(
            about=periods[order],
            through=through[order],
            time=time[order],
            state=state,
            C=square(system.n_states),
            W=padded(system.n_effects + 1, system.n_effects + 1),
            reached=np.full(system.n_units, -1),
            A=padded(system.n_units, *state.A.shape),
            P=padded(system.n_units, *state.P.shape),
        )
        return queries, order

    @cached_property
    def _unit_by_period(self) -> Array:
        return np.repeat(np.arange(self.system.n_units), np.diff(self.system.units))

    def _schedule(self, innovations: Array | None = None) -> Schedule:
        """The periods in order of time; the shared processes move before a time's data arrive."""
        system, unit = self.system, self._unit_by_period
        time = 2 * system.time + 1
        if system.n_drifting:
            time -= unit == system.n_units - 1
        return Schedule(
            run=self._history,
            order=np.argsort(time, kind="stable"),
            time=time,
            unit=unit,
            effects=self._restore(new_effects(system, system.n_effects + 1)),
            innovations=np.zeros((0, 2)) if innovations is None else innovations,
        )
