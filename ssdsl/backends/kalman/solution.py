"""The Kalman backend's answer to a numeric system."""

from functools import cached_property

import numpy as np

from ssdsl.backends.kalman import score, sequential, smoother
from ssdsl.backends.kalman.diffuse import LOST, DiffuseEffects, new_effects
from ssdsl.backends.kalman.filter import Filter, new_filter, run_filter
from ssdsl.backends.kalman.step import new_state
from ssdsl.backends.projection import Projection
from ssdsl.backends.system import Gradient, Normal, NumericSystem, Smoothed, StateMoments
from ssdsl.compiled import Array, Call, bind, padded, square


class KalmanSolution:
    """A run of the filter. With `after`, it goes on from where that one ended. `history` says
    that more than the likelihood will be asked for, which otherwise takes a second run."""

    def __init__(
        self, system: NumericSystem, history: bool = False, after: "KalmanSolution | None" = None
    ) -> None:
        self.system = system
        self._start: tuple[Array, Array, DiffuseEffects] | None = None
        if after:
            self._start = after._run.last_A, after._run.last_P, after._run.effects
        self._run: Filter = self._filtered(history)
        terms, singular = self._run.terms, self._run.singular
        self.count, self.logdet, self.quad = terms.count, terms.logdet, terms.quad
        self.singular = divmod(singular, system.y.shape[1]) if singular >= 0 else None
        self.precise = terms.precise
        # Smoothed variances lose the square of the filter's loss of precision.
        self.smoothing_error = np.finfo(float).eps * min(self._run.precision_loss, 1e100) ** 2

    def _filtered(self, history: bool, floor: float = 0.0) -> Filter:
        run, units = new_filter(self.system, history, history), self.system.n_units
        run.last_A, run.last_P = (
            padded(units, *run.state.A.shape),
            padded(units, *run.state.P.shape),
        )
        run.floor = floor
        if self._start:
            run.first_A, run.first_P, _ = self._start
            self._restore(run.effects)
        run_filter(run)
        return run

    def _restore(self, effects: DiffuseEffects) -> DiffuseEffects:
        if self._start:
            earlier = self._start[2]
            effects.U[:], effects.V[:], effects.size[:] = earlier.U, earlier.V, earlier.size
        return effects

    @cached_property
    def _history(self) -> Filter:
        return self._run if self._run.stride else self._filtered(True)

    def undetermined(self) -> Array:
        effects, system = self._run.effects, self.system
        with np.errstate(invalid="ignore", over="ignore"):
            lost = ~(effects.V * effects.size**2 < LOST)
        first_common = len(lost) - effects.n_common
        own = lost[:first_common].reshape(system.n_units, effects.n_own).all(axis=0)
        return np.concatenate([own & (system.diffuse >= 0).any(axis=0), lost[first_common:]])

    def estimates(self) -> tuple[Array, Array]:
        U, n_own, n_common = (
            self._run.effects.U,
            self.system.diffuse.shape[1],
            len(self.system.known),
        )
        own = U[: len(U) - n_common].reshape(self.system.n_units, n_own, U.shape[1])
        b = np.zeros((self.system.n_units, n_own + n_common + 1))
        b[:, -1] = 1
        for j in reversed(range(n_own + n_common)):
            row = own[:, j] if j < n_own else U[None, j - n_own - n_common]
            b[:, j] = -(row[:, j + 1 : b.shape[1]] * b[:, j + 1 :]).sum(axis=1)
        return b[:, :n_own], b[0, n_own:-1]

    def gradient(self, weight: float = 1.0) -> Gradient:
        run = self._filtered(True) if self._run.n_exact else self._history  # it is run again
        run.terms.with_logdet, run.terms.quad_weight = True, weight
        score.run_score(score.new_score(run, bind(run_filter, run) if run.n_exact else Call()))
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
        if run.spacing > 1:  # it writes between the checkpoints, and threads may share a result
            kept = {"kept_A": run.kept_A.copy(), "kept_P": run.kept_P.copy()}
            run = run.replace(state=new_state(self.system), **kept)
        return smoother.new_smoother(run, np.arange(self.system.n_extended + 1))

    def smoothed(self, task: Projection) -> Normal:
        """The answers given all the data, for rows in ascending order."""
        smoother.run_smoother(self._smoother(self._history), task, smoother.Output())
        return Normal(task.mean, task.var)

    @cached_property
    def innovations(self) -> Normal:
        """Each observation's error given those before it, and that error's variance."""
        out, shape = np.full((self.system.y.size, 2), np.nan), self.system.y.shape
        sequential.run_innovations(self._timetable(out))
        return Normal(out[:, 0].reshape(shape), out[:, 1].reshape(shape))

    def as_of(self, rows: Array, horizon: int | Array, task: Projection) -> Normal:
        """The answers given the data up to `horizon` periods past each row's own."""
        asked, order = self._questions(self.system.period_of(rows), horizon)
        sequential.run_questions(self._timetable(), asked, task.replace(rows=task.rows[order]))
        back = np.argsort(order)
        return Normal(task.mean[back], task.var[back])

    def moments_as_of(self, periods: Array, horizon: int) -> StateMoments:
        """Likewise, the whole distribution of the state in these periods."""
        system, n, m, k = self.system, len(periods), self.system.n_states, self.system.n_effects
        asked, order = self._questions(periods, horizon)
        asked.columns, asked.cov = padded(n, system.n_extended, k + 1), padded(n, m, m)
        asked.undetermined = np.zeros(n * k, bool)
        sequential.run_questions(self._timetable(), asked, Projection())
        back, undetermined = np.argsort(order), asked.undetermined.reshape(n, k)
        return StateMoments(
            asked.columns[back, :, : k + 1], asked.cov[back, :, :m], undetermined[back]
        )

    def _questions(
        self, periods: Array, horizon: int | Array
    ) -> tuple[sequential.Questions, Array]:
        """In order of time, and that order."""
        system, state = self.system, new_state(self.system)
        unit, size = self._unit_by_period, system.time.max() + 2
        until = np.minimum(system.time[periods] + horizon, size - 2)
        through = (unit * size + system.time).searchsorted(
            unit[periods] * size + until, "right"
        ) - 1
        ahead = until < system.time[periods]
        time = 2 * until + 1 + ahead
        order = np.argsort(time, kind="stable")
        asked = sequential.Questions(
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
        return asked, order

    @cached_property
    def _unit_by_period(self) -> Array:
        return np.repeat(np.arange(self.system.n_units), np.diff(self.system.units))

    def _timetable(self, innovations: Array | None = None) -> sequential.Timetable:
        """At each time, the shared processes move before the data arrive."""
        system, unit = self.system, self._unit_by_period
        time = 2 * system.time + 1
        if system.n_drifting:
            time -= unit == system.n_units - 1
        return sequential.Timetable(
            run=self._history,
            order=np.argsort(time, kind="stable"),
            time=time,
            unit=unit,
            effects=self._restore(new_effects(system, system.n_effects + 1)),
            innovations=np.zeros((0, 2)) if innovations is None else innovations,
        )
