"""`Transform`: free coordinates, in which a box is all that confines the parameters.

Each coordinate counts in its parameter's `scale`, which comes from the data. So rescaling the data
moves neither a start nor a step.
"""

import functools
from collections import Counter
from collections.abc import Hashable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np

from ssdsl import linalg
from ssdsl.optimize.constants import ON_UNIT_CIRCLE
from ssdsl.optimize.matrix_polynomial import (
    MatrixPolynomial,
    Orthogonal,
    PolynomialFactors,
    determinant,
    is_recordable,
)
from ssdsl.optimize.pieces import (
    Box,
    Cholesky,
    Correlations,
    DeterministicCycle,
    FrequencyPiece,
    Loadings,
    Piece,
    PolynomialPiece,
    Reciprocal,
    SquareRoots,
)
from ssdsl.symbolic.constraints import Constraint, CovarianceMatrix, Inverse, Period, Stable
from ssdsl.symbolic.functions import Function
from ssdsl.symbolic.space import Space
from ssdsl.symbolic.symbols import symbols_in
from ssdsl.symbolic.tape import Number, Tape

Kind = TypeVar("Kind", bound=Piece)


class Ridge(NamedTuple):
    """A variance that trades off against the `shapes` of a cycle, or a factor's `loadings`."""

    variance: int
    shapes: tuple[int, ...]
    loadings: tuple[int, ...]


class TransformLayout:
    """A transform apart from its scales, which are the last arguments of its tape.

    With `roots`, variances go by their square roots; otherwise they can reach zero exactly. With
    `plain_lags`, a vector autoregression goes by its own coefficients.
    The tape gives the parameters, and then the coefficients of the polynomials that no piece keeps
    stable, each from one of the `checks` to the next.
    """

    def __init__(
        self,
        space: Space,
        roots: bool,
        ridges: tuple[Ridge, ...],
        factors: tuple[PolynomialFactors, ...] = (),
        plain_lags: bool = False,
    ) -> None:
        self.space, self._taken, n = space, set[int](), len(space.params)
        self._plain_lags = plain_lags
        self.pieces: list[Piece] = []
        rest = [constraint for constraint in space.constraints if not self._place(constraint)]
        tied = [piece for matrix in rest if (piece := self._correlations(matrix))]
        for at in ([x.variance, *x.loadings] for x in ridges if x.loadings):
            if self._are_free(at):
                self.pieces.append(Loadings(at, space))
                self._taken.update(at)
        variances = {i for i in space.variances - self._taken if space.upper[i] == np.inf}
        if not roots:  # a covariance in proportion to a root would have no derivative at zero
            matrices = (c for c in rest if isinstance(c, CovarianceMatrix) and tied)
            variances &= {i for c in matrices for x in c.values for i in space.positions([x]) or ()}
        self.pieces += [SquareRoots(sorted(variances), space)] if variances else []
        self.pieces += [*self._cycles(ridges), *tied, *self._orthogonal(factors)]
        bounds = space.lower.copy(), space.upper.copy()
        flags = np.ones(n, bool), np.zeros(n, bool), np.zeros(n, bool)
        self.box = Box(*bounds, *flags, np.arange(n), np.ones(n))
        for each in self.pieces:
            each.confine(self.box)
        # A vector autoregression needs no check: one that is not stable has no stationary start.
        unplaced = (c for c in rest if isinstance(c, Stable) and (c.size == 1 or c.sign > 0))
        self.polynomials = [
            (Function([c.sign * x for x in c.values], space.params), c.size) for c in unplaced
        ]

    def of_kind(self, kind: type[Kind]) -> list[Kind]:
        return [piece for piece in self.pieces if isinstance(piece, kind)]

    def _are_free(self, at: list[int]) -> bool:
        space = self.space
        usual = [(0 if i in space.variances else -np.inf, np.inf) for i in at]
        bounds = [(space.lower.item(i), space.upper.item(i)) for i in at]
        return self._taken.isdisjoint(at) and usual == bounds

    def _is_positive(self, i: int) -> bool:
        """Whether being positive is all that confines a parameter."""
        space, is_free = self.space, i not in self._taken and i not in self.space.variances
        return is_free and (space.lower[i], space.upper[i]) == (0, np.inf)

    def _place(self, constraint: Constraint) -> bool:
        """Gives the constraint's parameters their own coordinates, if they are free for that."""
        space, at = self.space, self.space.positions(constraint.values)
        if not at:
            return False
        if isinstance(constraint, Period) and space.lower[at[0]] > 0 and at[0] not in self._taken:
            self.pieces.append(FrequencyPiece(at, space))
        elif isinstance(constraint, Inverse) and self._is_positive(at[0]):
            self.pieces.append(Reciprocal(at, space))
        elif isinstance(constraint, Stable) and self._are_free(at):
            if constraint.size == 1:
                self.pieces.append(PolynomialPiece(at, space, constraint.sign))
            elif not self._plain_lags and is_recordable(constraint, space):
                self.pieces.append(MatrixPolynomial(at, space, constraint.sign, constraint.size))
            else:
                return False
        elif isinstance(constraint, CovarianceMatrix) and self._are_free(at):
            self.pieces.append(Cholesky(at, space))
        else:
            return False
        self._taken.update(at)
        return True

    def _correlations(self, matrix: Constraint) -> Correlations | None:
        """A piece for the matrix's covariances that are parameters of their own, if any are."""
        if not isinstance(matrix, CovarianceMatrix):
            return None
        at, uses = [], Counter(x for value in matrix.values for x in symbols_in(value))
        for (i, j), value in zip(matrix.cells, matrix.values, strict=True):
            place = self.space.positions([value])
            if i != j and place and uses[value] == 1 and self._are_free(place):
                at += place
        if not at or not Function(matrix.values, self.space.params).tape.is_compiled:
            return None
        self._taken.update(at)
        return Correlations(at, self.space, matrix)

    def _cycles(self, ridges: tuple[Ridge, ...]) -> Iterator[DeterministicCycle]:
        partials = {i for piece in self.of_kind(PolynomialPiece) for i in piece.at}
        matrices = (c for c in self.space.constraints if isinstance(c, CovarianceMatrix))
        correlated = {x for c in matrices if len(c.values) > 1 for x in c.values}
        for variance, shapes, _ in ridges:
            if self.space.params[variance] in correlated:  # its covariances would not follow it
                continue
            if shapes and all(i in partials or self.space.upper[i] == 1 for i in shapes):
                yield DeterministicCycle(variance, shapes, self.space)

    def _orthogonal(self, factors: tuple[PolynomialFactors, ...]) -> Iterator[Orthogonal]:
        matrices = {tuple(piece.at): piece for piece in self.of_kind(Cholesky)}
        whole = {i for piece in self.of_kind(MatrixPolynomial) for i in piece.at}
        for each in factors:
            if each.cov in matrices and self._are_free(list(each.loadings)):
                lags = each.lags if whole.issuperset(each.lags) else ()
                yield Orthogonal(each._replace(lags=lags), matrices[each.cov])

    @functools.cached_property
    def pattern(self) -> Hashable:
        """Equal for layouts that have the same tape and bounds, whatever models they are of."""
        if self.polynomials or not all(isinstance(x, Cholesky | SquareRoots) for x in self.pieces):
            return self
        bounds = self.space.lower.tobytes(), self.space.upper.tobytes()
        return bounds, *((type(piece), *piece.at) for piece in self.pieces)

    @property
    def checks(self) -> np.ndarray:
        compiled = [(f, size) for f, size in self.polynomials if f.tape.is_compiled]
        degrees = (len(f.expressions) // size for f, size in compiled)
        return np.cumsum([len(self.space.params), *degrees])

    @functools.cached_property
    def tape(self) -> Tape:
        n = len(self.space.params)
        tape = Tape(n, n)
        x, scale = list[Number](tape.arguments[:n]), list[Number](tape.arguments[n:])
        theta: list[Number] = [x[i] * scale[i] if self.box.scaled[i] else x[i] for i in range(n)]
        for piece in self.pieces:
            piece.record(tape, x, scale, theta)
        symbols = dict(zip(self.space.params, theta, strict=True))
        compiled = [
            determinant(tape.trace(f.expressions, symbols), size)
            for f, size in self.polynomials
            if f.tape.is_compiled
        ]
        return tape.close(theta + [c for each in compiled for c in each])


_layout = functools.lru_cache(maxsize=256)(TransformLayout)


def layout_of(
    space: Space,
    roots: bool = False,
    ridges: tuple[Ridge, ...] = (),
    factors: tuple[PolynomialFactors, ...] = (),
    plain_lags: bool = False,
) -> TransformLayout:
    """The cached layout, which is one object whether the defaults are stated or left out."""
    return _layout(space, roots, ridges, factors, plain_lags)


class Transform:
    def __init__(self, layout: TransformLayout, scale: np.ndarray) -> None:
        self.layout, self.space, self.scale, box = layout, layout.space, scale, layout.box
        self._divisors = np.where(box.scaled, scale, 1.0)
        self.lower, self.upper = box.lower / self._divisors, box.upper / self._divisors

    def params(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            theta = np.array(self.layout.tape.values([*x, *self.scale])[: len(x)])
        return np.clip(theta, self.space.lower, self.space.upper)  # against rounding

    def pull_back(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """A gradient by the parameters as one by the coordinates."""
        tape = self.layout.tape
        with np.errstate(all="ignore"):
            weights = [*gradient, *[0.0] * (len(tape.outputs) - len(x))]
            return np.array(tape.pull_back([*x, *self.scale], weights), float)

    def coordinates(self, theta: np.ndarray, inset: float = 0.0) -> np.ndarray:
        """The point of the box nearest to `theta`, `inset` from where gradients vanish."""
        for basis in self.layout.of_kind(Orthogonal):
            theta = basis.undone(theta, self.scale, inset)
        x, box = theta / self._divisors, self.layout.box
        for piece in self.layout.pieces:
            piece.invert(theta, self.scale, x, inset)
            if isinstance(piece, DeterministicCycle):
                x /= np.where(box.owner == piece.variance, piece.share(x) ** box.degree, 1)
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def admits(self, theta: np.ndarray) -> bool:
        """Whether the polynomials that the box does not keep stable are so."""
        each = (determinant(f(theta), size) for f, size in self.layout.polynomials)
        return all(linalg.is_stable_polynomial(np.array([1, *values])) for values in each)


def at_limit(space: Space, theta: np.ndarray) -> np.ndarray:
    """Which parameters lie at an end of their own range."""
    edge = (theta <= space.lower) | (theta >= space.upper)
    edge |= (space.upper == 1) & (theta > ON_UNIT_CIRCLE)
    for piece in layout_of(space).of_kind(Reciprocal):
        edge[piece.at] |= piece.is_on_edge(theta)
    return edge


def on_bound(space: Space, theta: np.ndarray) -> np.ndarray:
    """Which parameters lie at a limit, or belong to a polynomial or a matrix on its boundary."""
    edge = at_limit(space, theta)
    for piece in layout_of(space).pieces:
        edge[piece.at] |= piece.is_on_edge(theta)
    return edge
