"""The piece that keeps a polynomial of matrices stable (Ansley and Kohn, 1986).

A stationary autoregression corresponds one to one to its partial autocorrelations P, which are any
matrices with singular values below 1; and those to free matrices A, by P = B⁻¹A with BB′ = I + AA′.
The matrices here hold numbers, or the traced numbers of a tape.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ssdsl import linalg
from ssdsl.optimize.constants import ON_UNIT_CIRCLE, SINGULAR, UNIT_ROOT_MARGIN
from ssdsl.optimize.pieces import Box, Cholesky, Piece
from ssdsl.symbolic.constraints import Stable
from ssdsl.symbolic.space import Space
from ssdsl.symbolic.tape import Number, Tape

_MOST_DERIVATIVES = 1 << 24  # of the tape's steps by the parameters, which a search keeps


def is_recordable(polynomial: Stable, space: Space) -> bool:
    """Whether a polynomial is small enough for a piece. A search in a larger one goes by its own
    coefficients, and turns back where it is not stable."""
    steps = 4 * polynomial.order**2 * polynomial.size**3
    return steps * len(space.params) <= _MOST_DERIVATIVES


class MatrixPolynomial(Piece):
    """I + sign·(Θ₁L + Θ₂L² + …), for series whose scales are those of Θ₁'s first column."""

    def __init__(self, at: Sequence[int], space: Space, sign: int, size: int) -> None:
        super().__init__(at, space)
        self.sign, self.size = sign, size
        self.places = np.reshape(at, (-1, size, size))

    def confine(self, box: Box) -> None:
        self._set(box, -np.inf, np.inf, False)

    def record(self, tape: Tape, x: list[Number], scale: list[Number], theta: list[Number]) -> None:
        units = self._units(np.array(scale, object))
        phi = _coefficients(np.array(x, object)[self.places]) * units
        for i, value in zip(self.at, phi.flat, strict=True):
            theta[i] = value

    def invert(self, theta: np.ndarray, scale: np.ndarray, x: np.ndarray, inset: float) -> None:
        phi = theta[self.places] / self._units(scale)
        x[self.places] = _free_matrices(linalg.damped(phi, 1 - max(inset, UNIT_ROOT_MARGIN)))

    def is_on_edge(self, theta: np.ndarray) -> bool:
        return self.radius(theta) >= ON_UNIT_CIRCLE

    def radius(self, theta: np.ndarray) -> float:
        """The modulus of the largest root."""
        return linalg.spectral_radius(linalg.companion(-self.sign * theta[self.places]))

    def _units(self, scale: np.ndarray) -> np.ndarray:
        sizes = scale[self.places[0, :, 0]]
        return np.divide.outer(sizes * -self.sign, sizes)


class PolynomialFactors(NamedTuple):
    """Positions of the free parameters of some factors, each matrix row by row."""

    cov: tuple[int, ...]  # the lower triangle
    lags: tuple[int, ...]
    loadings: tuple[int, ...]


class Orthogonal(Piece):
    """Loadings and lag matrices by those of the factors' orthogonal form, M⁻¹f for Cholesky's M.

    Similar anchors make factors all but collinear, and these coordinates do not show it. Other
    pieces record the orthogonal form first, and get it to invert.
    """

    def __init__(self, factors: PolynomialFactors, cov: Cholesky) -> None:
        super().__init__(factors.loadings, cov.space)
        self.cov, size = cov, len(cov.diagonal)
        self.loadings = np.reshape(factors.loadings, (-1, size))
        self.lags = np.array(factors.lags, int).reshape(-1, size, size)

    def confine(self, box: Box) -> None:
        box.owner[self.at], box.degree[self.at] = self.cov.diagonal[0], 0.5

    def _basis(self, x: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """Cholesky's factor M, scaled so that the orthogonal factors keep their units."""
        sizes = scale[self.cov.diagonal] ** 0.5
        basis = np.zeros((len(sizes), len(sizes)), x.dtype)
        for at, i, j in zip(self.cov.at, self.cov.rows, self.cov.columns, strict=True):
            basis[i, j] = x[at] * sizes[i] / sizes[j]
        return basis

    def record(self, tape: Tape, x: list[Number], scale: list[Number], theta: list[Number]) -> None:
        basis = self._basis(np.array(x, object), np.array(scale, object))
        values, inverse = np.array(theta, object), _inverse(basis)
        values[self.loadings] = _product(values[self.loadings], inverse)
        for at in self.lags:
            values[at] = _product(_product(basis, values[at]), inverse)
        theta[:] = values

    def undone(self, theta: np.ndarray, scale: np.ndarray, inset: float) -> np.ndarray:
        """The parameters, with the loadings and lag matrices in the orthogonal form."""
        x, theta = np.zeros(len(theta)), theta.copy()
        self.cov.invert(theta, scale, x, inset)
        basis = self._basis(x, scale)
        np.fill_diagonal(basis, np.maximum(basis.diagonal(), SINGULAR))
        theta[self.loadings] = theta[self.loadings] @ basis
        theta[self.lags] = np.linalg.inv(basis) @ theta[self.lags] @ basis
        return theta


def _coefficients(free: np.ndarray) -> np.ndarray:
    """Whittle's recursion on the forward and backward errors, scaled to unit variance:

        F(L) ← B F(L) − A L G(L),    G(L) ← C′(L G(L) − P′F(L)),    CC′ = I + A′A.

    The result is the autoregression of F(0) times the series, whose innovations have variance I.
    """
    order, size, _ = free.shape
    forward = backward = np.eye(size, dtype=object)
    for lag, A in enumerate(free, 1):
        B, (F, G) = _root_of_one_plus_square(A), _aligned(forward, backward)
        forward = _product(B, F) - _product(A, G)
        if lag < order:
            C = _root_of_one_plus_square(A.T)
            backward = _product(C.T, G - _product(_product(_inverse(B), A).T, F))
    first, *rest = np.hsplit(forward, order + 1)
    undo = -_inverse(first)
    return np.array([_product(matrix, undo) for matrix in rest])


def _free_matrices(phi: np.ndarray) -> np.ndarray:
    """The inverse of `_coefficients`. P is the covariance of the forward and backward errors, and
    B⁻¹ the root of I − PP′."""
    order, size, _ = phi.shape
    T = linalg.companion(np.concatenate([phi, np.zeros((1, size, size))]))
    joint = linalg.lyapunov(T, np.diag(np.arange(len(T)) < size) * 1.0)
    forward = backward = np.linalg.inv(_root(joint[:size, :size]))
    free, identity = [], np.eye(size)
    for _ in range(order):
        F, G = _aligned(forward, backward)
        P = F @ joint[: F.shape[1], : F.shape[1]] @ G.T
        B = np.linalg.inv(_root(identity - P @ P.T))
        free.append(A := B @ P)
        forward, backward = B @ F - A @ G, _root(identity + A.T @ A).T @ (G - P.T @ F)
    return np.array(free)


def _root(matrix: np.ndarray) -> np.ndarray:
    """Cholesky's factor, also where rounding has taken a root onto the unit circle."""
    values, vectors = np.linalg.eigh(np.nan_to_num(matrix))
    least = UNIT_ROOT_MARGIN**2 * max(values[-1], 1)
    upper = np.linalg.qr((vectors * np.sqrt(np.maximum(values, least))).T).R
    return upper.T * np.sign(upper.diagonal())


def _aligned(forward: np.ndarray, backward: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """F(L) and L G(L), each with its matrices side by side."""
    zeros = np.zeros((len(forward),) * 2, forward.dtype)
    return np.hstack([forward, zeros]), np.hstack([zeros, backward])


def _dot(left: Iterable[Number], right: Iterable[Number]) -> Number:
    """An inner product that records no product with zero on the tape."""
    return sum(a * b for a, b in zip(left, right, strict=True) if a != 0 and b != 0)


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    columns = right.T.tolist()
    return np.array([[_dot(row, column) for column in columns] for row in left.tolist()], object)


def _root_of_one_plus_square(A: np.ndarray) -> np.ndarray:
    """Cholesky's factor of I + AA′."""
    root = np.zeros(A.shape, object)
    for i, j in zip(*np.tril_indices(len(A)), strict=True):
        left = _dot(A[i], A[j]) - _dot(root[i, :j], root[j, :j])
        root[i, j] = (1 + left) ** 0.5 if i == j else left / root[j, j]
    return root


def _inverse(lower: np.ndarray) -> np.ndarray:
    inverse = np.zeros(lower.shape, object)
    for i in range(len(lower)):
        inverse[i, i] = 1 / lower[i, i]
        for j in range(i):
            inverse[i, j] = _dot(lower[i, :i], inverse[:i, j]) * -inverse[i, i]
    return inverse


def determinant(values: Sequence[Number] | np.ndarray, size: int) -> list[Number]:
    """a₁, a₂, … of det(I + Θ₁L + …) = 1 + a₁L + …, by the recursion of Faddeev and LeVerrier."""
    if size == 1:
        return list(values)
    top = -np.hstack(list(np.array(values, object).reshape(-1, size, size)))
    identity, coefficients = np.eye(top.shape[1], dtype=object), []
    adjugate = identity
    for power in range(1, len(identity) + 1):
        adjugate = np.vstack([_product(top, adjugate), adjugate[:-size]])
        coefficients.append(adjugate.trace() * (-1 / power))
        adjugate[identity == 1] += np.full(1, coefficients[-1], object)
    return coefficients
