"""Laplace's approximation over the random parts alone, at the diffuse effects β that maximise it.

Given β, the approximating model has no diffuse effects. The slope of its likelihood in β is that of
the Gaussian likelihood of the observations ỹ + λ/w̃, whose `load` λ allows for the move of the
mode. So the generalised least squares estimate from those is a step towards the maximum, and the
last few steps together give a better one (Anderson, 1965).
"""

import copy
from functools import cached_property

import attrs
import numpy as np

from ssdsl.backends import ALL, Horizon, StatePosterior
from ssdsl.backends.disturbances import SolvedDisturbances
from ssdsl.backends.posterior import Backend
from ssdsl.backends.sparse import SparseDisturbances, is_sparse
from ssdsl.backends.system import Normal, NumericSystem, Smoothed, without_diffuse_effects
from ssdsl.likelihoods.laplace import mode, score
from ssdsl.likelihoods.laplace.approximation import Approximation, copy_of

_MOST_STEPS = 60
_MEMORY = 6  # steps that are combined
_SETTLED = 1e-14  # squared standard errors by which a step would move the signals
_STALLED = 1e-9  # and below which a step that is no shorter than the last is rounding
_ROUNDING = 1e-11  # of the likelihood


class ProfileApproximation(Approximation):
    """An approximation whose `system` is given the diffuse effects; the `whole` one has them."""

    _effects: np.ndarray

    @cached_property
    def whole(self) -> NumericSystem:
        return self.point.system

    @cached_property
    def _joint(self) -> SparseDisturbances | SolvedDisturbances:
        whole = self.whole
        return SparseDisturbances(whole) if is_sparse(whole) else SolvedDisturbances(whole, None)

    @cached_property
    def _diffuse(self) -> np.ndarray:
        """By unit, the state that each of its own effects adds to, or −1."""
        diffuse = self.whole.diffuse
        return np.broadcast_to(diffuse, (self.whole.n_units, diffuse.shape[1]))

    def _to_solve(self, system: NumericSystem) -> NumericSystem:
        n_starts = system.n_units if system.diffuse.size else len(system.mean)
        return without_diffuse_effects(system).replace(mean=np.zeros((n_starts, system.n_states)))

    def _estimates(self) -> np.ndarray:
        own, common = self._joint.estimates()
        return np.concatenate([common[: self.whole.n_constant], own[self._diffuse >= 0]])

    def _find_mode(self) -> None:
        """From the last effects, or else from those at the joint mode."""
        task = self.mode
        if task.status == mode.FOUND and self._has_one_mode:
            self._maximise()
            if task.status == mode.FOUND:
                return
        solve = self._joint.solve
        joint = task.replace(solve=solve, solve_again=solve, smoothed=self._joint.u, is_warm=False)
        self.search_of(joint)()
        task.status, task.row = joint.status, joint.row
        if task.status == mode.FOUND:
            self._effects = self._estimates()
            self._maximise()

    def _given(self, effects: np.ndarray) -> float:
        """Finds the mode given these effects, from the last one, and gives the likelihood."""
        n_constant, is_own, self._effects = self.whole.n_constant, self._diffuse >= 0, effects
        self.system.known[:n_constant], self.system.mean[:] = effects[:n_constant], self.whole.mean
        self.system.mean[is_own.nonzero()[0], self._diffuse[is_own]] += effects[n_constant:]
        self.task.may_go_on = True
        self._steps.find_mode()
        if self.mode.status != mode.FOUND:
            return -np.inf
        self._steps.set_value()
        return self.evaluator.value

    def _step(self) -> tuple[np.ndarray, np.ndarray]:
        """The next effects, and how far they would move each signal, in its standard errors."""
        task, cells = self.mode, (self.mode.rows, self.mode.series)
        self._steps.tilt()
        score.shift_data(self.task, 1.0)
        self._joint.solve()
        signal = self.system.y[cells] - self._joint.u[cells] / task.weight
        score.shift_data(self.task, 0.0)
        moves = (signal - task.signal - self.task.response) * np.sqrt(task.weight)
        return self._estimates(), moves

    def _maximise(self) -> None:
        value, before = self._given(self._effects), np.inf
        targets, moves = list[np.ndarray](), list[np.ndarray]()
        for _ in range(_MOST_STEPS if value > -np.inf else 0):
            origin, (target, move) = self._effects, self._step()
            size = move @ move
            if size < _SETTLED or before <= size < _STALLED:
                self.task.noise.smooth()
                return
            if not np.isfinite(size):
                break
            before, targets, moves = size, [*targets[-_MEMORY:], target], [*moves[-_MEMORY:], move]
            least = value - _ROUNDING * abs(value) - self.mode.rounding
            if len(moves) > 1:
                weights = np.linalg.lstsq(np.diff(moves, axis=0).T, move, rcond=None)[0]
                if (value := self._given(target - weights @ np.diff(targets, axis=0))) >= least:
                    continue
                targets, moves = targets[-1:], moves[-1:]
            while (value := self._given(target)) < least and size > _SETTLED:
                target, size = (origin + target) / 2, size / 4
        self.mode.status = mode.NOT_FOUND

    def posterior(self, backend: Backend | None) -> StatePosterior:
        """The whole system gets the observations ỹ + λ/w̃, whose estimates are these effects."""
        given = super().posterior(backend)
        self._steps.tilt()
        score.shift_data(self.task, 1.0)
        return Profiled(copy_of(self.whole), backend, given)


class Profiled(StatePosterior):
    """Given all the data, the means are the mode `given` the diffuse effects at their maximum. The
    variances allow for the errors of those effects."""

    def __init__(
        self, system: NumericSystem, backend: Backend | None, given: StatePosterior
    ) -> None:
        super().__init__(system, backend, False)
        self.given = given

    @property
    def can_continue(self) -> bool:
        return False

    def linear(self, M: np.ndarray, size: int, rows: np.ndarray, horizon: Horizon) -> Normal:
        joint = super().linear(M, size, rows, horizon)
        if horizon is not ALL:
            return joint
        given = self.given
        if len(self.system.values) > len(given.system.values):  # M brings values of its own
            given = copy.copy(given)
            given.system = given.system.replace(values=self.system.values)
        mean = given.linear(M, size, rows, ALL).mean
        return Normal(np.where(np.isnan(joint.mean), np.nan, mean), joint.var)

    @cached_property
    def smoothed(self) -> Smoothed:
        joint, given = self._smoother.smooth(), self.given.smoothed
        joint.states.columns[..., -1] = given.states.columns[..., -1]
        return attrs.evolve(joint, r=given.r, u=given.u)
