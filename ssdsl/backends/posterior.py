"""`StatePosterior`: all that results ask of a solved system."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ssdsl.backends.kalman.solution import Checkpoint, KalmanSolution
from ssdsl.backends.projection import new_projection, project_moments
from ssdsl.backends.sem.solution import Stacked
from ssdsl.backends.simulation import smoothed_draws
from ssdsl.backends.sparse import SparseSolution, for_filter, is_sparse
from ssdsl.backends.system import (
    Normal,
    NumericSystem,
    Smoothed,
    Solution,
    StateMoments,
    loglike_of,
)
from ssdsl.compiled import Array
from ssdsl.errors import warn

ALL, PAST = None, -1  # horizons: all the data, or those before a state's own period
_PRECISE, _TOLERABLE = 2e-7, 1e-3  # relative errors of smoothed variances, at worst
_MOST_STACKED = 1 << 23  # periods times squared states that are worth stacking for more digits

Horizon = int | Array | None
Backend = Callable[[NumericSystem], Solution]


class StatePosterior:
    """The distribution of a system's states given its data.

    The `backend` gives the likelihood and the smoothed states, and by default that is the filter.
    A system with levels, or with many shared periods, has the sparse solve on any backend.
    What is sequential by nature comes from the filter on any backend, as does all of a system that
    goes on `after` another's end. `history` says that more than the likelihood will be asked for.
    """

    def __init__(
        self,
        system: NumericSystem,
        backend: Backend | None = None,
        history: bool = True,
        after: Checkpoint | None = None,
    ) -> None:
        self.system, self._backend, self._history = system, backend, history
        self._resumed = after is not None
        if after is not None:
            self.system = system.replace(difference_var=after.difference_var)
            self._filter = KalmanSolution(self.system, history, after)

    @cached_property
    def _filter(self) -> KalmanSolution:
        return KalmanSolution(for_filter(self.system), self._history)

    @cached_property
    def solution(self) -> Solution:
        """The backend's solution. The stacked one stands in for a filter that has lost digits."""
        if is_sparse(self.system):
            solution = SparseSolution(self.system)
            if solution.precise or self.system.n_draws:
                return solution
        if self._backend:
            return self._backend(self.system)
        return self._filter if self._filter.precise or self._resumed else Stacked(self.system)

    @cached_property
    def _smoother(self) -> Solution:
        """The solution to smooth with, since smoothing loses more digits than the likelihood."""
        system, solution = self.system, self.solution
        if not isinstance(solution, KalmanSolution) or not solution.smoothing_error > _PRECISE:
            return solution
        size = len(system.time) * system.n_extended * (system.n_states + system.n_effects)
        if size <= _MOST_STACKED and not self._resumed:
            return Stacked(system)
        if solution.smoothing_error > _TOLERABLE:
            warn(
                "Beside a long gap, the filter's smoothed variances may have lost most of their "
                "digits. backend='sem' keeps them, but needs more memory."
            )
        return solution

    @property
    def loglike(self) -> float:
        """The diffuse log-likelihood, or what this system adds to the one that it goes on from."""
        return loglike_of(self.solution)

    @property
    def can_continue(self) -> bool:
        """Whether the filter has kept enough digits to go on with."""
        return not self.system.n_draws and self._filter.precise

    @property
    def regimes(self) -> "list[StatePosterior]":
        """The posteriors that this one is a mixture of, if it is one."""
        return []

    def probabilities(self, horizon: Horizon) -> Array:
        """The probabilities of the `regimes`, by period."""
        return np.ones((len(self.system.time), 0))

    def continued(self, system: NumericSystem) -> "StatePosterior":
        """Goes on with the same model on later data."""
        return StatePosterior(system, after=self._filter.checkpoint())

    @property
    def innovations(self) -> Normal:
        """Each observation's error given those before it, and its variance. In the diffuse phase
        the error is NaN, and the log of the variance is the observation's share of logdet."""
        return self._filter.innovations

    @cached_property
    def smoothed(self) -> Smoothed:
        """Whole covariances of states and disturbances, which take periods × states² numbers."""
        return self._smoother.smooth()

    def moments(self, periods: Array, horizon: int) -> StateMoments:
        """The state in these periods, given the data up to `horizon` periods past each."""
        return self._filter.moments_as_of(periods, horizon)

    def linear(self, M: Array, size: int, rows: Array, horizon: Horizon) -> Normal:
        """The moments of M x at these `rows` of the data, for the sparse M with `size` rows."""
        if horizon is not ALL:
            return self._filter.as_of(rows, horizon, new_projection(self.system, M, size, rows))
        smoother = self._smoother
        if not isinstance(smoother, KalmanSolution | SparseSolution):
            projection = new_projection(self.system, M, size, rows)
            return project_moments(projection, self.smoothed.states, self.system.period_of(rows))
        if (rows[1:] < rows[:-1]).any():
            ordered, back = np.unique(rows, return_inverse=True)
            return Normal(
                *(part[back] for part in StatePosterior.linear(self, M, size, ordered, ALL))
            )
        return smoother.smoothed(new_projection(self.system, M, size, rows))

    def draws(self, count: int, rng: np.random.Generator) -> Array:
        """Paths (periods, extended state, draws) from the smoothing distribution."""
        return smoothed_draws(self.system, self.smoothed, count, rng)
