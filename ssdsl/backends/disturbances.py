"""The smoothed noise of a system whose arrays change between solves, on every backend."""

import numpy as np

from ssdsl.backends.kalman.solver import Disturbances, Solver, filtered_disturbances
from ssdsl.backends.posterior import Backend, StatePosterior
from ssdsl.backends.sem import sparse
from ssdsl.backends.sparse import SparseDisturbances, is_sparse
from ssdsl.backends.system import NumericSystem, Tangents, Terms
from ssdsl.compiled import Array, Call, Matrix, Struct, bind, invoke, kernel, python_call, struct

__all__ = ["Disturbances", "SolvedDisturbances", "Wanted", "compiled_disturbances"]

Wanted = tuple[Tangents, Array] | None  # for the information: tangents, and a padded matrix to fill


def compiled_disturbances(system: NumericSystem, wanted: Wanted) -> Disturbances:
    """By the sparse solve, or by the filter alone."""
    if not is_sparse(system):
        return filtered_disturbances(system, wanted)
    equations = SparseDisturbances(system)
    task, solver = equations.task, equations.solver(wanted)
    variances = _SparseVariances(task=task, score=solver.score, D=np.zeros(system.y.shape))
    if system.n_states:
        variances = variances.replace(given=filtered_disturbances(task.clusters.gains.system))
    return Disturbances(
        solver=solver,
        smooth=equations.solve,
        smooth_again=equations.solve,
        find_variances=bind(_find_sparse_variances, variances),
        u=task.u,
        D=variances.D,
    )


@struct
class _SparseVariances(Struct):
    task: sparse.Sparse
    score: Call
    given: Disturbances  # of the units given their effects, if they have states
    D: Matrix


@kernel
def _find_sparse_variances(variances: _SparseVariances) -> None:
    """D given the effects, less the variance that those lend to u."""
    task, given, D = variances.task, variances.given, variances.D
    task.terms.with_logdet, task.terms.quad_weight = True, 0.0
    invoke(variances.score)
    if len(given.D):
        invoke(given.solver.solve)
        invoke(given.find_variances)
    for row in range(len(D)):
        for series in range(D.shape[1]):
            F = task.clusters.gains.F[row * D.shape[1] + series]
            if F > 0:
                whole = given.D[row, series] if len(given.D) else 1 / F
                D[row, series] = whole - task.explained[row, series]


class SolvedDisturbances:
    """The smoothed noise on any backend, solved from Python."""

    def __init__(self, system: NumericSystem, backend: Backend | None) -> None:
        self._system, self._backend, self._terms = system, backend, Terms(precise=True)
        self.u, self._D = np.zeros(system.y.shape), np.zeros(system.y.shape)
        self.solve = python_call(self._solve)

    def calls(self, wanted: Wanted) -> Disturbances:
        """The information only guides steps, so the filter's digits are enough for it."""
        quick = compiled_disturbances(self._system, wanted).solver if wanted else Solver()

        def inform() -> None:
            quick.terms.with_logdet, quick.terms.quad_weight = True, 1.0
            for call in (quick.solve, quick.score, quick.information):
                call()

        score, variances = python_call(self._score), python_call(self._find_variances)
        solver = Solver(terms=self._terms, score=score, information=python_call(inform))
        return Disturbances(
            solver=solver,
            smooth=self.solve,
            smooth_again=self.solve,
            find_variances=variances,
            u=self.u,
            D=self._D,
        )

    def _solve(self) -> None:
        self._posterior = StatePosterior(self._system, self._backend)
        terms, solution = self._terms, self._posterior.solution
        terms.count, terms.logdet, terms.quad = solution.count, solution.logdet, solution.quad
        self.u[:] = self._posterior.smoothed.u if np.isfinite(terms.quad) else np.nan

    def _find_variances(self) -> None:
        self._D[:] = self._posterior.smoothed.D

    def _score(self) -> None:
        terms, gradient = self._terms, self._posterior.solution.gradient()
        terms.by_values, terms.by_mean, terms.by_cov = map(np.ascontiguousarray, gradient)

    def estimates(self) -> tuple[Array, Array]:
        return self._posterior.solution.estimates()
