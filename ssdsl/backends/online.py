"""The Kalman filter of one unit, taken a period at a time, with no history."""

import numpy as np

from ssdsl.backends.kalman import step
from ssdsl.backends.kalman.diffuse import DiffuseEffects, absorb, new_effects, solve_for
from ssdsl.backends.kalman.solution import Checkpoint
from ssdsl.backends.kalman.step import FilterState, new_state
from ssdsl.backends.posterior import StatePosterior
from ssdsl.backends.system import NumericSystem, StateMoments, Terms
from ssdsl.compiled import Matrix, Struct, Vector, kernel, padded, struct


def checkpoint_after(posterior: StatePosterior) -> Checkpoint:
    """The end of the filter's run through a system of one unit."""
    return posterior._filter.checkpoint()


@struct
class OnlineFilter(Struct):
    """A filter that reads each new period from the `row` of its system."""

    system: NumericSystem
    row: int
    state: FilterState
    effects: DiffuseEffects
    terms: Terms  # of the likelihood, since the checkpoint
    errors: Vector  # by series, standardized; NaN at a gap and in the diffuse phase
    W: Matrix  # from `solve_for`

    def checkpoint(self) -> Checkpoint:
        state, effects, scale = self.state, self.effects, self.system.difference_var
        parts = state.A[None], state.P[None], effects.U, effects.V, effects.size, scale
        return Checkpoint(*(part.copy() for part in parts))

    def moments(self) -> StateMoments:
        """The distribution of the extended state, given all the periods so far."""
        system, (m, k) = self.system, (self.system.n_states, self.system.n_effects)
        _solve(self)
        columns = padded(1, system.n_extended, k + 1)
        columns[0] = self.state.A[:-1, : k + 1] @ self.W
        return StateMoments(
            columns[..., : k + 1], self.state.P[None, :, :m].copy(), np.isinf(self.effects.V)[None]
        )


def resumed(system: NumericSystem, checkpoint: Checkpoint) -> OnlineFilter:
    """A filter that goes on from a checkpoint. It shares the system's `y` and `values`."""
    system, width = system.replace(difference_var=checkpoint.difference_var), system.n_effects + 1
    state, effects = new_state(system), new_effects(system, width)
    state.A[:], state.P[:], effects.U[:], effects.V[:], effects.size[:], _ = checkpoint
    errors, W = np.zeros(system.y.shape[1]), padded(width, width)
    return OnlineFilter(system=system, state=state, effects=effects, errors=errors, W=W)


@kernel
def advance(run: OnlineFilter) -> None:
    """Predicts the state, and takes in the row's observations one by one."""
    system, state, effects, row = run.system, run.state, run.effects, run.row
    step.predict_mean(system.values, row, state)
    step.predict_cov(system, system.values, row, state)
    for series in range(len(run.errors)):
        run.errors[series] = np.nan
        if np.isnan(system.y[row, series]):
            continue
        step.innovation_variance(system, system.values, row, series, state)
        step.update_cov(state)
        step.innovation(system, system.values, row, series, state)
        step.update_mean(state)
        for j in range(state.e.shape[1]):
            effects.row[0, j] = state.e[0, j]
        effects.F = state.F
        if not absorb(effects, 0, system.difference_var[series]):
            error = effects.row[0, effects.n_own + effects.n_common] / np.sqrt(effects.F)
            run.errors[series] = error
            run.terms.count += 1
            run.terms.quad += error * error
        run.terms.logdet += np.log(effects.F)


@kernel
def _solve(run: OnlineFilter) -> None:
    solve_for(run.effects, 0, run.W, True, 1.0, False)
