"""Factors the saddle-point matrices of a batch: together if small, and sparsely if large."""

from functools import cached_property
from typing import Any

import numpy as np

_LARGEST_DENSE = 150
_LARGEST_SINGULAR = 1000  # the size up to which a null space is sought
_COLUMNS_AT_ONCE = 128


class Singular(Exception):
    """A matrix of the batch has no inverse."""


class DenseFactors:
    def __init__(self, matrices: np.ndarray) -> None:
        self.logdet = np.linalg.slogdet(matrices)[1]
        if not np.isfinite(self.logdet).all():
            raise Singular
        self._inverse = np.linalg.inv(matrices)

    def solve(self, right: np.ndarray) -> np.ndarray:
        return self._inverse @ right

    def inverse_at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self._inverse[:, rows, columns]


class SparseFactors:
    def __init__(self, matrices: "Saddles") -> None:
        from scipy.sparse import csc_array
        from scipy.sparse.linalg import splu

        self._size, self._factors = matrices.size, list[Any]()
        for entries in matrices.entries:
            matrix = csc_array((entries, matrices.where), shape=(self._size, self._size))
            try:
                self._factors.append(splu(matrix))
            except RuntimeError:
                raise Singular from None
        self.logdet = np.log(np.abs([lu.U.diagonal() for lu in self._factors])).sum(axis=1)

    def solve(self, right: np.ndarray) -> np.ndarray:
        return np.array([lu.solve(part) for lu, part in zip(self._factors, right, strict=True)])

    def inverse_at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        rows, columns = np.maximum(rows, columns), np.minimum(rows, columns)
        needed, rank = np.unique(columns, return_inverse=True)
        found = np.empty((len(self._factors), len(rows)))
        for first in range(0, len(needed), _COLUMNS_AT_ONCE):
            some = needed[first : first + _COLUMNS_AT_ONCE]
            wanted = (rank >= first) & (rank < first + len(some))
            units = (np.arange(self._size) == some[:, None]).T.astype(float)
            for target, lu in zip(found, self._factors, strict=True):
                target[wanted] = lu.solve(units)[rows[wanted], rank[wanted] - first]
        return found


class Saddles:
    """Equilibrated matrices with one pattern. `observed` are the rows of the measurements."""

    def __init__(
        self, entries: np.ndarray, where: tuple[np.ndarray, np.ndarray], size: int, observed: slice
    ) -> None:
        self.entries, self.where, self.size, self._observed = entries, where, size, observed
        self.null_spaces: dict[int, np.ndarray] = {}

    @cached_property
    def _dense(self) -> np.ndarray:
        count, cells = len(self.entries), self.size**2
        places = self.where[0] * self.size + self.where[1] + cells * np.arange(count)[:, None]
        flat = np.bincount(places.ravel(), self.entries.ravel(), count * cells)
        return flat.reshape(count, self.size, self.size)

    def factored(self, is_regular: bool) -> DenseFactors | SparseFactors:
        """Where Var(y) has the null space N, the factors are those for Var(y) + N N′."""
        try:
            is_small = self.size <= _LARGEST_DENSE
            factors = DenseFactors(self._dense) if is_small else SparseFactors(self)
            if is_regular or not self._nearly_singular(factors).any():
                return factors
            if self.size > _LARGEST_SINGULAR:
                raise Singular
        except Singular:
            if is_regular or self.size > _LARGEST_SINGULAR:
                raise
        roots, vectors = np.linalg.eigh(self._dense)
        null = np.abs(roots) < 1e-14 * np.abs(roots).max(axis=1, keepdims=True)
        for group in np.flatnonzero(null.any(axis=1)).tolist():
            basis, lengths, _ = np.linalg.svd(vectors[group, self._observed][:, null[group]], False)
            self.null_spaces[group] = basis = basis[:, lengths > 1e-6]
            self._dense[group, self._observed, self._observed] += basis @ basis.T
        return DenseFactors(self._dense)

    def _nearly_singular(self, factors: DenseFactors | SparseFactors) -> np.ndarray:
        """Whether Var(y)⁻¹ blows up a vector of no special direction."""
        probe = np.zeros((len(self.entries), self.size, 1))
        probe[:, self._observed, 0] = np.sin(np.arange(1, self.size + 1) ** 2)[self._observed]
        return ~(np.abs(factors.solve(probe)[:, self._observed]).max(axis=(1, 2)) < 1e11)
