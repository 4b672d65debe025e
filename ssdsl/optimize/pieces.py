"""The pieces of a `Transform`: one for each kind of constraint.

A piece owns the parameters `at` some positions, and the free coordinates at the same ones. It
records the way from those to the parameters on a tape, and knows the way back.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ssdsl import linalg
from ssdsl.limits import NEARLY_INFINITE
from ssdsl.optimize.constants import INSET, ON_UNIT_CIRCLE, SINGULAR, UNIT_ROOT_MARGIN
from ssdsl.symbolic.constraints import CovarianceMatrix
from ssdsl.symbolic.functions import Function
from ssdsl.symbolic.space import Space
from ssdsl.symbolic.tape import Number, Tape

_DETERMINISTIC = 1 - 1e-5  # the largest damping of a cycle in a sum; more would cost digits
_PERFECT_CORRELATION = 1 - 1e-12  # the root of 1 − r² must keep a derivative
_LONGEST_PERIOD = 1e7  # longer than any data
Numbers = list[Number] | np.ndarray


class Box(NamedTuple):
    """The bounds and the nature of each coordinate. Pieces fill in their own."""

    lower: np.ndarray  # in the parameter's units where it is `scaled`
    upper: np.ndarray
    scaled: np.ndarray
    is_open: np.ndarray  # whether a step must stop short of the bounds
    is_root: np.ndarray  # whether its square is a term of its owner
    owner: np.ndarray  # the parameter that the coordinate is proportional to a power of
    degree: np.ndarray  # that power


class Piece:
    def __init__(self, at: Sequence[int], space: Space) -> None:
        self.at, self.space = list(at), space

    def confine(self, box: Box) -> None:
        """Sets the box of the piece's coordinates."""

    def record(self, tape: Tape, x: list[Number], scale: list[Number], theta: list[Number]) -> None:
        """Sets the piece's parameters in `theta`, which holds those of earlier pieces."""

    def invert(self, theta: np.ndarray, scale: np.ndarray, x: np.ndarray, inset: float) -> None:
        """Sets the piece's coordinates, at least `inset` from where their gradient vanishes."""

    def is_on_edge(self, theta: np.ndarray) -> bool:
        return False

    def _set(
        self, box: Box, lower: ArrayLike, upper: ArrayLike, is_open: bool, degree: float = 0
    ) -> None:
        at = np.array(self.at, int)
        box.lower[at], box.upper[at], box.scaled[at] = lower, upper, False
        box.is_open[at], box.degree[at] = is_open, degree


class SquareRoots(Piece):
    """Variances by their square roots, in which secant updates do better."""

    def confine(self, box: Box) -> None:
        self._set(box, -np.inf, np.inf, False, 0.5)
        box.is_root[self.at] = True

    def record(self, tape: Tape, x: list[Number], scale: list[Number], theta: list[Number]) -> None:
        for i in self.at:
            theta[i] = x[i] * x[i] * scale[i] + float(self.space.lower[i])

    def invert(self, theta: np.ndarray, scale: np.ndarray, x: np.ndarray, inset: float) -> None:
        above = (theta - self.space.lower)[self.at] / scale[self.at]
        x[self.at] = np.sqrt(np.maximum(above, inset**2))


class Loadings(Piece):
    """A factor's variance, and then its free loadings, by their effects in its standard deviation.

    Beside a weak fixed loading the others are huge, and can change sign only through infinity.
    In these coordinates that is an ordinary point.
    """

    def confine(self, box: Box) -> None:
        self._set(box, -np.inf, np.inf, False, 0.5)
        box.owner[self.at] = self.at[0]

    def record(self, tape: Tape, x: list[Number], scale: list[Number], theta: list[Number]) -> None:
        variance, *loadings = self.at
        theta[variance] = x[variance] * x[variance] * scale[variance]
        for i in loadings:
            theta[i] = x[i] * scale[i] / x[variance]

    def invert(self, theta: np.ndarray, scale: np.ndarray, x: np.ndarray, inset: float) -> None:
        shares = theta[self.at] / scale[self.at]
        size = np.sqrt(shares[0]) or max(inset, SINGULAR)
        x[self.at] = np.append(1, shares[1:]) * size


class FrequencyPiece(Piece):
    """A cycle's period by its inverse."""

    def confine(self, box: Box) -> None:
        longest = np.minimum(self.space.upper[self.at], _LONGEST_PERIOD)
        self._set(box, 1 / longest, 1 / self.space.lower[self.at], True)

    def record(self, tape: Tape, x: list[Number], scale: list[Number], theta: list[Number]) -> None:
        theta[self.at[0]] = 1 / x[self.at[0]]

    def invert(self, theta: np.ndarray, scale: np.ndarray, x: np.ndarray, inset: float) -> None:
        x[self.at] = 1 / theta[self.at]


class Reciprocal(Piece):
    """A parameter whose limit at infinity is a model, by the inverse of its share of its scale."""

    def confine(self, box: Box) -> None:
        self._set(box, 1 / NEARLY_INFINITE, np.inf, False)

    def record(self, tape: Tape, x: list[Number], scale: list[Number], theta: list[Number]) -> None:
        """x = 1/N + scale·(1/θ − 1/N), so that the box ends at θ = N whatever the scale."""
        (i,), least = self.at, 1 / NEARLY_INFINITE
        theta[i] = 1 / ((x[i] - least) / scale[i] + least)

    def invert(self, theta: np.ndarray, scale: np.ndarray, x: np.ndarray, inset: float) -> None:
        least = 1 / NEARLY_INFINITE
        x[self.at] = least + scale[self.at] * (1 / theta[self.at] - least)

    def is_on_edge(self, theta: np.ndarray) -> bool:
        return bool(theta[self.at[0]] > NEARLY_INFINITE / 2)


class PolynomialPiece(Piece):
    """1 + sign·(θ₁L + θ₂L² + …), kept stable by its partial autocorrelations."""

    def __init__(self, at: Sequence[int], space: Space, sign: int) -> None:
        super().__init__(at, space)
        self.sign = sign

    def confine(self, box: Box) -> None:
        self._set(box, UNIT_ROOT_MARGIN - 1, 1 - UNIT_ROOT_MARGIN, True)

    def record(self, tape: Tape, x: list[Number], scale: list[Number], theta: list[Number]) -> None:
        """Levinson's recursion: φ ← (φ − k·reversed φ, k)."""
        phi: list[Number] = []
        for k in (x[i] for i in self.at):
            phi = [*(a - k * b for a, b in zip(phi, reversed(phi), strict=True)), k]
        for i, coefficient in zip(self.at, phi, strict=True):
            theta[i] = coefficient * -self.sign

    def invert(self, theta: np.ndarray, scale: np.ndarray, x: np.ndarray, inset: float) -> None:
        x[self.at] = -linalg.reflections(
            self.sign * theta[self.at], 1 - max(inset, UNIT_ROOT_MARGIN)
        )

    def is_on_edge(self, theta: np.ndarray) -> bool:
        stretched = self.sign * theta[self.at] / ON_UNIT_CIRCLE ** np.arange(1, len(self.at) + 1)
        return not linalg.is_stable_polynomial(np.append(1, stretched))


class DeterministicCycle(Piece):
    """The disturbance variance θ of a cycle that becomes deterministic as its `shapes` k reach ±1.
    The coordinate is the cycle's variance θ / Π(1 − k²), which straightens the ridge to there."""

    def __init__(self, variance: int, shapes: Sequence[int], space: Space) -> None:
        super().__init__(shapes, space)
        self.variance = variance

    def confine(self, box: Box) -> None:
        self._set(box, np.maximum(box.lower[self.at], -_DETERMINISTIC), _DETERMINISTIC, True)

    def record(self, tape: Tape, x: list[Number], scale: list[Number], theta: list[Number]) -> None:
        for i in self.at:
            theta[self.variance] = theta[self.variance] * (1 - x[i] * x[i])

    def share(self, x: np.ndarray) -> float:
        return math.prod(1 - min(abs(x.item(i)), _DETERMINISTIC) ** 2 for i in self.at)


class Cholesky(Piece):
    """A covariance matrix whose entries are all free, by its lower triangular factor."""

    def __init__(self, at: Sequence[int], space: Space) -> None:
        super().__init__(at, space)
        size = int((2 * len(at)) ** 0.5)
        self.rows, self.columns = np.array([(i, j) for i in range(size) for j in range(i + 1)]).T
        self.places = np.empty((size, size), int)  # of each entry's parameter
        self.places[self.rows, self.columns] = self.places[self.columns, self.rows] = at
        self.diagonal = self.places.diagonal().copy()

    def confine(self, box: Box) -> None:
        self._set(box, -np.inf, np.inf, False, 0.5)
        box.is_root[self.at] = True
        box.owner[self.at] = self.diagonal[self.rows]

    def record(self, tape: Tape, x: list[Number], scale: list[Number], theta: list[Number]) -> None:
        factor: list[list[Number]] = [[] for _ in self.diagonal]
        for i, row in zip(self.at, self.rows, strict=True):
            factor[row].append(x[i] * scale[self.diagonal[row]] ** 0.5)
        for i, row, column in zip(self.at, self.rows, self.columns, strict=True):
            theta[i] = sum(a * b for a, b in zip(factor[row], factor[column], strict=False))

    def matrix(self, theta: np.ndarray) -> np.ndarray:
        return theta[self.places]

    def invert(self, theta: np.ndarray, scale: np.ndarray, x: np.ndarray, inset: float) -> None:
        sizes = np.sqrt(scale[self.diagonal])
        matrix = self.matrix(theta) / sizes / sizes[:, None]
        if linalg.cholesky(factor := matrix.copy()) > INSET:
            x[self.at] = factor[self.rows, self.columns]
            return
        values, vectors = np.linalg.eigh(matrix)
        upper = np.linalg.qr((vectors * np.sqrt(np.maximum(values, inset**2))).T).R
        x[self.at] = (upper.T * np.where(upper.diagonal() < 0, -1, 1))[self.rows, self.columns]

    def is_on_edge(self, theta: np.ndarray) -> bool:
        if linalg.clear_inverse(matrix := self.matrix(theta), SINGULAR) is not None:
            return False
        return bool(np.linalg.eigvalsh(linalg.standardized(matrix)[0])[0] <= SINGULAR)


class Correlations(Piece):
    """The free covariances of a matrix whose other entries are tied, fixed or bounded.

    Row by row of the correlations' Cholesky factor, each takes a share in [−1, 1] of the length
    that is left to the row. The other entries take what they need.
    """

    def __init__(self, at: Sequence[int], space: Space, matrix: CovarianceMatrix) -> None:
        super().__init__(at, space)
        self._entries, self._cells = Function(matrix.values, space.params), matrix.cells
        places = {space.params[i]: i for i in at}
        self._free = [places.get(value) for value in matrix.values]

    def confine(self, box: Box) -> None:
        self._set(box, -_PERFECT_CORRELATION, _PERFECT_CORRELATION, False)

    def _walk(
        self, entries: Numbers, x: Numbers, theta: Numbers, most: float | None = None
    ) -> None:
        """Sets the covariances from x; or, with the `most` that a share may be, x from them."""
        sizes = [entry**0.5 for entry, (i, j) in zip(entries, self._cells, strict=True) if i == j]
        factor: list[list[Number]] = [[] for _ in sizes]
        for (i, j), entry, at in zip(self._cells, entries, self._free, strict=True):
            left = (1 - sum(a * a for a in factor[i])) ** 0.5
            if i == j:
                factor[i].append(left)
                continue
            known = sum(a * b for a, b in zip(factor[i], factor[j], strict=False))
            if at is None or most is not None:
                wanted = -known if entry == 0 else entry / (sizes[i] * sizes[j]) - known
                needed = wanted / factor[j][j]
            if at is not None and most is not None:
                x[at] = np.clip(np.nan_to_num(needed / left), -most, most)
            factor[i].append(needed if at is None else x[at] * left)
            if at is not None and most is None:
                theta[at] = sizes[i] * sizes[j] * (known + factor[i][j] * factor[j][j])

    def record(self, tape: Tape, x: list[Number], scale: list[Number], theta: list[Number]) -> None:
        symbols = dict(zip(self.space.params, theta, strict=True))
        self._walk(tape.trace(self._entries.expressions, symbols), x, theta)

    def invert(self, theta: np.ndarray, scale: np.ndarray, x: np.ndarray, inset: float) -> None:
        with np.errstate(all="ignore"):
            self._walk(self._entries(theta), x, theta, _PERFECT_CORRELATION - inset)

    def is_on_edge(self, theta: np.ndarray) -> bool:
        x = np.zeros(len(theta))
        self.invert(theta, x, x, 0.0)
        return bool((1 - x**2 <= SINGULAR).any())
