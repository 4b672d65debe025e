"""Laplace's approximation over the random parts alone, at the diffuse effects β that maximise it.

Given β, the approximating model has no diffuse effects. The slope of its likelihood in β is that of
the Gaussian likelihood of the observations ỹ + λ/w̃, whose `load` λ allows for the move of the
mode. So the generalised least squares estimate from those is a step towards the maximum, and the
last few steps together give a better one (Anderson, 1965).
"""

from collections.abc import Callable
from functools import cached_property

import attrs
import numpy as np

from ssdsl.backends import ALL, Horizon, StatePosterior
from ssdsl.backends.disturbances import Disturbances, SolvedDisturbances
from ssdsl.backends.posterior import Backend
from ssdsl.backends.sparse import SparseDisturbances, is_sparse
from ssdsl.backends.system import (
    Gradient,
    Normal,
    NumericSystem,
    Smoothed,
    loglike_of,
    without_diffuse_effects,
)
from ssdsl.likelihoods.laplace import mode
from ssdsl.likelihoods.laplace.approximation import COLD_STEPS, Approximation, First, copy_of
from ssdsl.likelihoods.laplace.densities import SeriesDensity
from ssdsl.lowering.system_map import SystemMap

_MOST_STEPS = 60
_MEMORY = 6  # steps that are combined
_SETTLED = 1e-14  # squared standard errors by which a step would move the signals
_STALLED = 1e-9  # and below which a step that is no shorter than the last is rounding
_ROUNDING = 1e-11  # of the likelihood


class ProfileApproximation(Approximation):
    """An approximation whose `system` is given the diffuse effects; the `whole` one has them."""

    def __init__(
        self,
        system_map: SystemMap,
        densities: list[SeriesDensity],
        first: First,
        solver: Callable[[NumericSystem], Disturbances],
        n_tangents: int,
    ) -> None:
        super().__init__(system_map, densities, first, solver, n_tangents)
        whole = self.whole = self.point.system
        self._joint = (
            SparseDisturbances(whole) if is_sparse(whole) else SolvedDisturbances(whole, None)
        )
        self._joint_mode = self.mode.replace(solve=self._joint.solve, u=self._joint.u)
        diffuse = np.broadcast_to(whole.diffuse, (whole.n_units, whole.diffuse.shape[1]))
        self._is_own = diffuse >= 0
        self._own_states = self._is_own.nonzero()[0], diffuse[self._is_own]
        self._effects = np.zeros(0)

    def _to_solve(self, system: NumericSystem) -> NumericSystem:
        n_starts = system.n_units if system.diffuse.size else len(system.mean)
        return without_diffuse_effects(system).replace(mean=np.zeros((n_starts, system.n_states)))

    def _estimates(self) -> np.ndarray:
        own, common = self._joint.estimates()
        return np.concatenate([common[: self.whole.n_constant], own[self._is_own]])

    def _find_mode(self) -> None:
        """From the last effects, or else from those at the joint mode."""
        task, joint = self.mode, self._joint_mode
        if task.status == mode.FOUND and self._first.is_concave.all():
            self._maximise()
            if task.status == mode.FOUND:
                return
        self._begin_afresh()
        joint.most_steps = COLD_STEPS
        mode.find_mode(joint)
        task.status, task.row = joint.status, joint.row
        if task.status == mode.FOUND:
            self._effects = self._estimates()
            self._maximise()

    def _given(self, effects: np.ndarray) -> float:
        """Finds the mode given these effects. Gives the likelihood, but for its constants."""
        n_constant, self._effects = self.whole.n_constant, effects
        self.system.known[:n_constant], self.system.mean[:] = effects[:n_constant], self.whole.mean
        self.system.mean[self._own_states] += effects[n_constant:]
        self._search_mode(True)
        if self.mode.status != mode.FOUND:
            return -np.inf
        return loglike_of(self.solver.terms) + float(self._varying_corrections()[self._seen].sum())

    def _step(self) -> tuple[np.ndarray, np.ndarray]:
        """The next effects, and how far they would move each signal, in its standard errors."""
        task, y = self.mode, self.system.y[self._cells].copy()
        tilt = self.tilt()
        moved = y + tilt.noise * tilt.load
        self.system.y[self._cells] = moved
        self._joint.solve()
        self.system.y[self._cells] = y
        signal = moved - tilt.noise * self._joint.u[self._cells]
        moves = (signal - task.signal - tilt.response) * np.sqrt(task.weight)
        return self._estimates(), moves[self._seen]

    def _maximise(self) -> None:
        value, before = self._given(self._effects), np.inf
        targets, moves = list[np.ndarray](), list[np.ndarray]()
        for _ in range(_MOST_STEPS if value > -np.inf else 0):
            origin, (target, move) = self._effects, self._step()
            size = move @ move
            if size < _SETTLED or before <= size < _STALLED:
                self.solver.solve()
                return
            if not np.isfinite(size):
                break
            before, targets, moves = size, [*targets[-_MEMORY:], target], [*moves[-_MEMORY:], move]
            least = value - _ROUNDING * abs(value)
            if len(moves) > 1:
                weights = np.linalg.lstsq(np.diff(moves, axis=0).T, move, rcond=None)[0]
                if (value := self._given(target - weights @ np.diff(targets, axis=0))) >= least:
                    continue
                targets, moves = targets[-1:], moves[-1:]
            while (value := self._given(target)) < least and size > _SETTLED:
                target, size = (origin + target) / 2, size / 4
        self.mode.status = mode.NOT_FOUND

    def gradient(self) -> tuple[Gradient, np.ndarray]:
        """At their maximum, the move of the effects adds nothing."""
        by_system, by_densities = super().gradient()
        if len(self.whole.mean) == 1:
            by_system = by_system._replace(mean=by_system.mean.sum(axis=0, keepdims=True))
        return by_system, by_densities

    def posterior(self, backend: Backend | None) -> StatePosterior:
        return Profiled(copy_of(self.whole), backend, super().posterior(backend))


class Profiled(StatePosterior):
    """Given all the data, the means are the mode `given` the diffuse effects at their maximum. The
    variances allow for the errors of those effects."""

    def __init__(
        self, system: NumericSystem, backend: Backend | None, given: StatePosterior
    ) -> None:
        super().__init__(system, backend, False)
        self._given = given

    @property
    def can_continue(self) -> bool:
        return False

    def linear(self, M: np.ndarray, size: int, rows: np.ndarray, horizon: Horizon) -> Normal:
        joint = super().linear(M, size, rows, horizon)
        if horizon is not ALL:
            return joint
        mean = self._given.linear(M, size, rows, ALL).mean
        return Normal(np.where(np.isnan(joint.mean), np.nan, mean), joint.var)

    @cached_property
    def smoothed(self) -> Smoothed:
        joint, given = self._smoother.smooth(), self._given.smoothed
        joint.states.columns[..., -1] = given.states.columns[..., -1]
        return attrs.evolve(joint, r=given.r, u=given.u)
