"""The curved boundaries of a space: unit roots, singular covariance matrices, and inequalities.

An estimate on one can still move along it. The boundary is c(θ) = c(θ̂) for a few functions c, which
fix as many *dependent* parameters, given the others. `OnBoundary` is the objective of those others.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Self

import numpy as np

from ssdsl import linalg
from ssdsl.optimize.constants import DIFFERENCE, ON_UNIT_CIRCLE, SINGULAR
from ssdsl.optimize.objective import Evaluation, Objective, StandIn
from ssdsl.optimize.starts import Starts
from ssdsl.optimize.transform import at_limit
from ssdsl.symbolic.constraints import Bound, Constraint, CovarianceMatrix, Stable
from ssdsl.symbolic.functions import Function
from ssdsl.symbolic.space import Space

_SAME_ROOT = 1e-3  # roots this close move as a cluster, since alone they are hardly differentiable
_NO_SLOPE = 1e-7  # a derivative in units of scale that is rounding
_REACHED, _CLEAR = 1e-7, 1e-11  # shares of the terms of an inequality: on it, and just inside it
_NEWTON_STEPS = 3  # back onto the boundary, from as far as a difference goes

# From a constraint's values to the functions c, and their derivatives by those values.
Edge = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def _is_free(constraint: Constraint) -> bool:
    return any(value.free_symbols for value in constraint.values)


@functools.lru_cache(maxsize=256)
def _bounded(space: Space) -> list[tuple[Constraint, Function]]:
    curved = (
        x for x in space.constraints if isinstance(x, Stable | CovarianceMatrix) and _is_free(x)
    )
    return [(x, Function(x.values, space.params)) for x in curved]


def _companion(polynomial: Stable, values: np.ndarray) -> np.ndarray:
    return linalg.companion(-polynomial.sign * values.reshape(-1, polynomial.size, polynomial.size))


def with_unit_roots(space: Space, theta: np.ndarray) -> list[Stable]:
    """The lag polynomials that have a root on the unit circle."""
    return [
        x
        for x, values in _bounded(space)
        if isinstance(x, Stable)
        and linalg.spectral_radius(_companion(x, values(theta))) >= ON_UNIT_CIRCLE
    ]


def _root_edges(polynomial: Stable, values: np.ndarray) -> Iterator[Edge]:
    """An edge for each cluster of roots on the unit circle, and its conjugate."""
    roots = np.linalg.eigvals(_companion(polynomial, values))
    is_left = np.abs(roots) >= ON_UNIT_CIRCLE
    while is_left.any():
        root = roots[is_left][0]
        is_left &= np.abs(roots[:, None] - [root, root.conjugate()]).min(axis=1) >= _SAME_ROOT
        yield _RootCluster(polynomial, values, root, int((abs(roots - root) < _SAME_ROOT).sum()))


class _RootCluster:
    """The companion matrix T on the invariant subspace of some roots: S = W T V with W V = I, so
    that dS = W dT V. A cluster keeps all of S, and a single root only its modulus."""

    def __init__(self, polynomial: Stable, values: np.ndarray, root: complex, count: int) -> None:
        from scipy.linalg import matrix_balance

        self._polynomial, self._root, self._count = polynomial, root, count
        T = _companion(polynomial, values)
        self._units = matrix_balance(T, permute=False, separate=True)[1][0]
        self._first_basis = self._subspace(T / self._units[:, None] * self._units)

    def _subspace(self, T: np.ndarray) -> np.ndarray:
        from scipy.linalg import schur

        distances = np.sort(np.append(np.abs(np.linalg.eigvals(T) - self._root), np.inf))
        reach = distances[self._count - 1 : self._count + 1].mean()
        return schur(T, "complex", sort=lambda z: abs(z - self._root) < reach)[1][:, : self._count]

    def __call__(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        units, size = self._units, self._polynomial.size
        T = _companion(self._polynomial, values) / units[:, None] * units
        V, W = self._subspace(T), self._subspace(T.T).T
        V = V @ np.linalg.inv(self._first_basis.conj().T @ V)
        W = np.linalg.solve(W @ V, W)
        S, by_lag = (W @ T @ V).ravel(), (V * units[:, None]).reshape(-1, size, V.shape[1])
        slopes = -self._polynomial.sign * np.einsum("ai,ljb->ablij", (W / units)[:, :size], by_lag)
        slopes = slopes.reshape(len(S), -1)
        if len(S) == 1:
            return np.abs(S), (slopes * np.abs(S) / S).real
        return np.append(S.real, S.imag), np.vstack([slopes.real, slopes.imag])


def _singular_edges(matrix: CovarianceMatrix, values: np.ndarray) -> Iterator[Edge]:
    """The covariances of what has no variance stay zero. So does W′ΣW for the rest of Σ, where the
    columns of W span the directions in which that is singular."""
    rows, columns = np.array(matrix.cells).T
    whole = np.empty((matrix.size, matrix.size))
    whole[rows, columns] = whole[columns, rows] = values
    if linalg.clear_inverse(whole, SINGULAR) is not None:
        return
    has_variance = values[rows == columns] > 0
    is_kept = has_variance[rows] & has_variance[columns]
    if not is_kept.all():
        yield lambda values: (values[~is_kept], np.eye(len(values))[~is_kept])
    sizes, kept = np.sqrt(values[rows == columns][has_variance]), np.ix_(has_variance, has_variance)

    def standardized(values: np.ndarray) -> np.ndarray:
        cov = np.zeros((matrix.size, matrix.size))
        cov[rows, columns] = cov[columns, rows] = values
        return cov[kept] / np.outer(sizes, sizes)

    eigenvalues, vectors = np.linalg.eigh(standardized(values))
    if not (count := np.count_nonzero(eigenvalues <= SINGULAR)):
        return

    def edge(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        null = np.linalg.eigh(standardized(values))[1][:, :count]
        W = np.zeros((matrix.size, count))
        W[has_variance] = null @ np.linalg.inv(vectors[:, :count].T @ null) / sizes[:, None]
        slopes = np.einsum("ca,cb->abc", W[rows], W[columns])
        slopes = (slopes + slopes.swapaxes(0, 1) * (rows != columns)).reshape(count**2, -1)
        return slopes @ values, slopes

    yield edge


def edges_at(space: Space, theta: np.ndarray) -> list[tuple[Function, Edge]]:
    """The edges that `theta` lies on, each with the values that it is a function of."""
    edges = []
    for constraint, function in _bounded(space):
        values = function(theta)
        if isinstance(constraint, Stable):
            edges += [(function, edge) for edge in _root_edges(constraint, values)]
        elif isinstance(constraint, CovarianceMatrix) and constraint.size > 1:
            edges += [(function, edge) for edge in _singular_edges(constraint, values)]
    return edges + inequalities_at(space, theta)


def inequalities_at(space: Space, theta: np.ndarray) -> list[tuple[Function, Edge]]:
    """The edges of the bounds on several parameters, as a + b < 1, that `theta` has reached."""
    edges: list[tuple[Function, Edge]] = []
    for bound, function in _joint_bounds(space):
        (value,) = function(theta)
        if min(value - bound.lower, bound.upper - value) <= _REACHED * _size(function, theta):
            edges.append((function, lambda values: (values, np.eye(1))))
    return edges


@functools.lru_cache(maxsize=256)
def _joint_bounds(space: Space) -> list[tuple[Bound, Function]]:
    bounds = (x for x in space.constraints if isinstance(x, Bound) and _is_free(x))
    finite = (x for x in bounds if np.isfinite([x.lower, x.upper]).any() and not x.on_symbol())
    fixed = (x for x in finite if x.values[0].free_symbols <= set(space.params))
    return [(x, Function(x.values, space.params)) for x in fixed]


def _size(function: Function, theta: np.ndarray) -> float:
    """The size of the terms in an expression, which sets that of its rounding."""
    return float(np.nan_to_num(np.abs(function.jacobian(theta)[0]) @ np.abs(theta), posinf=0))


def off_inequalities(space: Space, theta: np.ndarray, movable: np.ndarray) -> np.ndarray:
    """`theta` moved inside the bounds that it has reached, by a little more than rounding."""
    for bound, function in _joint_bounds(space):
        (value,), margin = function(theta), _CLEAR * _size(function, theta)
        slopes = function.jacobian(theta)[0]
        move = np.where(movable, slopes * theta**2, 0)
        change = np.clip(value, bound.lower + margin, bound.upper - margin) - value
        if change and move.any():
            theta = theta + change * move / (move @ slopes)
    return theta


class Boundary:
    """The `edges` through `theta`, along which the `movable` parameters of this `scale` can go."""

    def __init__(
        self,
        edges: list[tuple[Function, Edge]],
        theta: np.ndarray,
        movable: np.ndarray,
        scale: np.ndarray,
    ) -> None:
        from scipy.linalg import qr

        self._edges, self.movable, self.scale = edges, movable, scale
        self._target, slopes = self._conditions(theta)
        self._weights = 1 / np.maximum(np.abs(slopes).max(axis=1), 1)
        triangle, pivots = qr(slopes * self._weights[:, None], mode="r", pivoting=True)
        self.dependent = pivots[: np.count_nonzero(np.abs(triangle.diagonal()) > _NO_SLOPE)]

    def _conditions(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """c(θ), and its derivatives in units of scale."""
        values, slopes = [], []
        for function, edge in self._edges:
            value, by_values = edge(function(theta))
            values.append(value)
            slopes.append(by_values @ np.where(self.movable, function.jacobian(theta), 0))
        return np.concatenate(values), np.vstack(slopes) * self.scale

    def _solver(self, slopes: np.ndarray) -> np.ndarray:
        """From changes in c to those in the dependent parameters that undo them."""
        return -np.linalg.pinv(slopes[:, self.dependent] * self._weights[:, None]) * self._weights

    def restored(self, theta: np.ndarray) -> np.ndarray:
        """`theta`, with the dependent parameters that put it on the boundary."""
        theta, at = theta.copy(), self.dependent
        for _ in range(_NEWTON_STEPS):
            values, slopes = self._conditions(theta)
            theta[at] += self._solver(slopes) @ (values - self._target) * self.scale[at]
        return theta

    def tangents(self, theta: np.ndarray) -> np.ndarray:
        """The derivatives of `restored` by the movable parameters, at a point on the boundary."""
        slopes, tangents, at = self._conditions(theta)[1], np.eye(len(theta)), self.dependent
        follows = self._solver(slopes) @ slopes
        follows[np.abs(follows) < _NO_SLOPE] = 0
        tangents[at] = follows * self.scale[at, None] / self.scale
        tangents[:, at] = 0
        return tangents * self.movable


class Directions:
    """The ways in which an estimate can move: by each `free` parameter, with those that follow it
    along a boundary. `tangents` has a column for each parameter."""

    def __init__(self, tangents: np.ndarray) -> None:
        self.free = np.flatnonzero(tangents.diagonal())
        self._columns = tangents[:, self.free]

    @classmethod
    def at(cls, starts: Starts, theta: np.ndarray, involved: np.ndarray | bool = True) -> Self:
        """The directions that leave the estimate on its bounds, and move only the `involved`."""
        movable = involved & ~at_limit(starts.space, theta)
        if edges := edges_at(starts.space, theta):
            return cls(
                Boundary(edges, theta, movable, starts.steps(theta) / DIFFERENCE).tangents(theta)
            )
        return cls(np.diag(movable * 1.0))

    def slopes(self, derivatives: np.ndarray) -> np.ndarray:
        """From a column of derivatives for each parameter, one for each direction."""
        moves = self._columns.any(axis=1)  # at a limit, a derivative may be infinite
        return derivatives[:, moves] @ self._columns[moves]

    def moved_by(self, directions: np.ndarray) -> np.ndarray:
        return np.asarray(self._columns[:, directions].any(axis=1))

    def covariance(self, cov: np.ndarray, flat: np.ndarray) -> np.ndarray:
        """The parameters' covariance from the directions'. It is NaN for a parameter that is held,
        or that a `flat` direction moves."""
        matrix = self._columns @ np.nan_to_num(cov) @ self._columns.T
        unknown = self.moved_by(flat) | ~self._columns.any(axis=1)
        matrix[unknown], matrix[:, unknown] = np.nan, np.nan
        return matrix


class OnBoundary(StandIn):
    """An objective at the `restored` parameters, so that the dependent ones have no effect. It
    gives no information matrix: near a unit root that is too large across the boundary to leave
    any digits along it."""

    def __init__(self, exact: Objective, boundary: Boundary) -> None:
        super().__init__(exact)
        self._boundary, self.powers = boundary, getattr(exact, "powers", None)

    def contributions(self, theta: np.ndarray) -> np.ndarray:
        return self.exact.contributions(self._boundary.restored(theta))

    def evaluate(self, theta: np.ndarray, informed: bool = False) -> Evaluation:
        theta = self._boundary.restored(theta)
        value, gradient, _ = self.exact.evaluate(theta)
        gradient = np.where(self._boundary.movable, gradient, 0)  # at a limit it may be infinite
        return Evaluation(value, gradient @ self._boundary.tangents(theta))
