"""`Disturbances`: the smoothed noise of a system whose arrays change from one solve to the next."""

from typing import Protocol

import numpy as np

from ssdsl.backends.kalman.solver import FilteredDisturbances
from ssdsl.backends.posterior import Backend, StatePosterior
from ssdsl.backends.system import Gradient, LikelihoodTerms, NumericSystem, Tangents
from ssdsl.compiled import Array, Call, python_call

__all__ = ["Disturbances", "FilteredDisturbances", "SolvedDisturbances"]


class Disturbances(Protocol):
    """The smoothed noise of a system, and its likelihood, as of the last call of `solve`."""

    solve: Call
    u: Array  # (rows, series): E[ε] = H u

    @property
    def terms(self) -> LikelihoodTerms: ...

    @property
    def precise(self) -> bool:
        """False where rounding has cost too many digits."""

    def variances(self) -> Array:
        """D by row and series: Var ε = H − H D H."""

    def informer(self, tangents: Tangents, matrix: Array) -> Call:
        """The call that puts the information into a padded matrix."""

    def gradient(self) -> Gradient:
        """The gradient of the diffuse log-likelihood."""


class SolvedDisturbances:
    """`Disturbances` on any backend, solved from Python."""

    precise = True

    def __init__(self, system: NumericSystem, backend: Backend | None) -> None:
        self._system, self._backend = system, backend
        self.u, self.solve = np.zeros(system.y.shape), python_call(self._solve)

    def _solve(self) -> None:
        self._posterior = StatePosterior(self._system, self._backend)
        self.terms = self._posterior.solution
        self.u[:] = self._posterior.smoothed.u if np.isfinite(self.terms.quad) else np.nan

    def variances(self) -> Array:
        return self._posterior.smoothed.D

    def informer(self, tangents: Tangents, matrix: Array) -> Call:
        """The information only guides steps, so the filter's digits are enough for it."""
        filtered = FilteredDisturbances(self._system)
        fill = filtered.informer(tangents, matrix)

        def solve_and_fill() -> None:
            filtered.solve()
            fill()

        return python_call(solve_and_fill)

    def gradient(self) -> Gradient:
        return self.terms.gradient()

    def estimates(self) -> tuple[Array, Array]:
        return self.terms.estimates()
