"""The sparse solve, for a system with levels or with shared periods, on any backend.

The filter factors each unit given the effects, and the stacked equations of the effects are then a
sparse matrix. The classes here give that pair the same interfaces as the filter alone has.
"""

import threading

import numpy as np

from ssdsl.backends.kalman import solver as filtered
from ssdsl.backends.kalman.collapse import collapsing_solver
from ssdsl.backends.kalman.gains import new_gains
from ssdsl.backends.kalman.solution import KalmanSolution
from ssdsl.backends.kalman.solver import Solver
from ssdsl.backends.projection import Projection, new_projection
from ssdsl.backends.sem import sparse
from ssdsl.backends.sem.information import has_average, new_average
from ssdsl.backends.system import (
    ZERO,
    Gradient,
    Normal,
    NumericSystem,
    Smoothed,
    Tangents,
    dense,
    score_needs_states,
)
from ssdsl.compiled import WIDTH, Array, Call, bind
from ssdsl.errors import ModelError

_WORTH_IT = 2e5  # operations of the filter on shared periods, below which a fit takes no time
_FEW_EFFECTS = 20  # which the filter carries along more quickly
_QUICKLY_FILTERED = 1e8  # operations on the effects in one run of the filter, about 30 ms
_MOST_FILTERED = 3e10  # and about ten seconds
_MOST_HISTORY = 1 << 26  # numbers that it keeps of them
_OVERHEAD = 500  # operations that an observation takes however small the model
_PASSES = 8  # over the columns of each cluster
_ROUGH = 1e-5  # a pivot that is this share of its diagonal entry leaves eleven digits


def _filter_operations(system: NumericSystem) -> float:
    return len(system.y) * (len(system.H) - system.n_drifting) * float(system.n_effects) ** 2


def is_sparse(system: NumericSystem) -> bool:
    """Whether the sparse solve is the one to use. Beside shared periods the filter has no
    information on parameters in T and Z, so its search for those is the slower at any width."""
    if system.n_draws:
        return True
    if not system.n_drifting or _filter_operations(system) <= _WORTH_IT:
        return False
    is_quicker = system.n_effects > _FEW_EFFECTS or score_needs_states(system)
    return is_quicker and _has_noise_given_effects(system)


def _has_noise_given_effects(system: NumericSystem) -> bool:
    """Whether each series has noise, or a disturbed state of its unit. The sparse solve divides by
    that variance, while the filter also takes exact observations."""
    disturbed = system.Z["row"][np.isin(system.Z["col"], system.Q["row"])]
    H = system.H[: len(system.H) - system.n_drifting]
    return bool(((H["at"] != ZERO) | np.isin(H["row"], disturbed)).all())


def sparse_cost(system: NumericSystem) -> float:
    """Roughly, the operations of a likelihood and its derivatives. The fill is not counted."""
    width = system.n_extended + WIDTH
    if system.n_states:
        width += min(len(system.known), len(system.y) // system.n_units)
    return len(system.y) * float(_OVERHEAD + _PASSES * (len(system.Z) + len(system.T)) * width)


def can_filter(system: NumericSystem) -> bool:
    """Whether the filter, which carries every effect along, is affordable."""
    history = system.y.size * system.n_effects
    is_small = _filter_operations(system) <= _MOST_FILTERED and history <= _MOST_HISTORY
    return is_small or not system.n_draws


def may_yield_to_filter(system: NumericSystem) -> bool:
    """Whether the system has the sparse solve, and yet is quick to filter. A shared state with no
    variance of its own leaves that solve seven digits: enough for a search, but not a result."""
    is_quick = not system.n_draws and _filter_operations(system) <= _QUICKLY_FILTERED
    return is_quick and is_sparse(system)


def grouped_root(system: NumericSystem) -> Array:
    """Cholesky's factor of G, with a zero column for each effect that earlier ones determine."""
    size = system.draws.shape[1]
    G, root = dense(system, system.G, np.zeros(1, int), (size, size))[0], np.zeros((size, size))
    for j in range(size):
        column = G[j:, j] - root[j:] @ root[j]
        if column[0] > sparse.NO_RANK * G[j, j]:
            root[j:, j] = column / np.sqrt(column[0])
    return root


def for_filter(system: NumericSystem) -> NumericSystem:
    """The system as the filter takes it, or an error if it has too many levels for that."""
    if not system.n_draws:
        return system
    if not can_filter(system):
        raise ModelError(
            "Residuals, filtered states, running totals and joint draws carry every effect through "
            f"the filter, and {system.n_draws:,} random effects in {len(system.y):,} rows are past "
            "its limit. Smoothed estimates, `random_effects`, `predict(rows)` and forecasts have "
            "no such limit."
        )
    return system.replace(G_root=grouped_root(system))


class SparseDisturbances:
    """The smoothed noise by the sparse solve, whose `solve` a kernel can call."""

    def __init__(self, system: NumericSystem) -> None:
        self.task = task = sparse.new_sparse(system, new_gains(system))
        self.u, self.terms, self.solve = task.u, task.terms, bind(sparse.solve, task)

    def solver(self, wanted: tuple[Tangents, Array] | None) -> Solver:
        return Solver(
            terms=self.terms,
            solve=self.solve,
            score=bind(sparse.score, self.task),
            information=new_average(self.task, *wanted) if wanted else Call(),
            is_average=True,
        )

    def gradient(self, weight: float = 1.0) -> Gradient:
        terms = self.terms
        terms.with_logdet, terms.quad_weight = True, weight
        sparse.score(self.task)
        terms.quad_weight = 1.0
        return Gradient(terms.by_values.copy(), terms.by_mean.copy(), terms.by_cov.copy())

    def estimates(self) -> tuple[Array, Array]:
        own, common = _own_and_common(self.task, self.task.estimate)
        clusters = self.task.clusters
        for j, (first, end) in enumerate(clusters.blocks[: clusters.system.n_constant]):
            common[j] = clusters.root[j, first:end] @ common[first:end]
        return own, common


def solver_has_information(system: NumericSystem, n_params: int) -> bool:
    has = has_average if is_sparse(system) else filtered.solver_has_information
    return has(system, n_params)


def new_solver(system: NumericSystem, wanted: tuple[Tangents, Array] | None = None) -> Solver:
    """The calls for a search, on the sparse solve or on the filter alone. If the information is
    `wanted`, give the system's tangents and a padded matrix for it."""
    if not is_sparse(system):
        return collapsing_solver(system, wanted) or filtered.new_solver(system, wanted)
    return SparseDisturbances(system).solver(wanted)


def _own_and_common(task: sparse.Sparse, by_place: Array) -> tuple[Array, Array]:
    system = task.clusters.system
    shape = system.n_units, system.diffuse.shape[1]
    own, common = np.split(by_place[task.clusters.places], [shape[0] * shape[1]])
    return own.reshape(shape), common


class SparseSolution(SparseDisturbances):
    """A `Solution` by the sparse solve. Threads take turns at its memory."""

    def __init__(self, system: NumericSystem) -> None:
        super().__init__(system)
        self.system, self._lock = system, threading.Lock()
        self.solve()
        terms, self._gains = self.terms, self.task.clusters.gains
        self.count, self.logdet, self.quad = terms.count, terms.logdet, terms.quad
        is_rough = self.task.matrix.least_pivot < _ROUGH and may_yield_to_filter(system)
        self.precise, self.singular = terms.precise and not is_rough, None
        if not np.isfinite(self.logdet + self.quad):
            exact = np.flatnonzero(~(self._gains.F > 0) & ~np.isnan(system.y.ravel()))
            self.logdet, self.quad, self.precise = np.nan, np.nan, False
            self.singular = divmod(int(exact[0]) if len(exact) else system.y.size, len(system.H))

    def undetermined(self) -> Array:
        matrix = self.task.matrix
        own, common = _own_and_common(self.task, matrix.is_held & ~matrix.is_known)
        return np.concatenate([own.all(axis=0) & (self.system.diffuse >= 0).any(axis=0), common])

    def gradient(self, weight: float = 1.0) -> Gradient:
        with self._lock:
            return super().gradient(weight)

    def smooth(self) -> Smoothed:
        """Whole covariances have a column for every effect, which only the filter carries."""
        return KalmanSolution(for_filter(self.system), True).smooth()

    def smoothed(self, projection: Projection) -> Normal:
        """The projection given all the data, for rows in ascending order."""
        plain, M = self._gains.system, projection.M
        if len(of_states := M[M["col"] < plain.n_states]):
            given = new_projection(plain, of_states, projection.var.shape[1], projection.rows)
            given.values = projection.values  # which may hold more than the system's
            projection.var[:] = KalmanSolution(plain, True).smoothed(given).var
        with self._lock:
            sparse.project(self.task, projection)
        return Normal(projection.mean, projection.var)
