"""Least squares for the common diffuse effects b, where some combinations may be known exactly."""

from functools import cached_property

import numpy as np

from ssdsl.backends.sem.whitening import NEGLIGIBLE
from ssdsl.compiled import Array

_LEAST_PIVOT = 1e-8  # of an exact row: ignoring less errs by no more than dividing by it would


class Common:
    """Minimises |rows·(b, 1)|² subject to exact·(b, 1) = 0, taking the effects in their order.

    What is learnt is U[j]·(b, 1) ~ N(0, sd[j]²), with U scale upper triangular. An unknown is
    `undetermined` if those before it leave nothing of its column, beside the length in `sizes`.
    """

    def __init__(self, rows: Array, exact: Array, sizes: Array, known: Array) -> None:
        k = len(known)
        self.rows, self.exact = rows, exact
        self.U, self.sd, self.undetermined = np.eye(k + 1), np.zeros(k + 1), np.zeros(k, bool)
        self.logdet, self.n_identified = 0.0, 0
        self._weights = np.divide(1, sizes, out=np.zeros(k), where=sizes > 0)
        self.pinned: list[int] = []
        self.unused = list(range(len(exact)))  # the exact rows that have not pinned an unknown
        self._left = np.concatenate([exact, self.rows])
        for j, value in enumerate(known.tolist()):
            if value == value:
                self.U[j, -1] = -value
                self._left[:, -1] += value * self._left[:, j]
                self._left[:, j] = 0
        for j in np.flatnonzero(known != known).tolist():
            self._eliminate(j, NEGLIGIBLE * sizes[j])
        self.residual = self._left[len(exact) :, -1]
        self.quad = float(self.residual @ self.residual)

    def _eliminate(self, j: int, floor: float) -> None:
        left = self._left[:, j:]
        found = self._by_exact_row(j, floor) or self._by_projection(j, floor)
        if found is None:
            self.undetermined[j], self.sd[j] = True, 1
            return
        self.U[j, j:], square = found
        left -= left[:, :1] * self.U[j, j:]
        self.logdet += np.log(square)
        self.n_identified += 1

    def _by_exact_row(self, j: int, floor: float) -> tuple[Array, float] | None:
        if not self.unused:
            return None
        left = np.abs(self._left[self.unused, :-1])
        entries, largest = left[:, j], (left * self._weights).max(axis=1)
        entries[entries * self._weights[j] <= _LEAST_PIVOT * largest] = 0
        if not entries.max() > floor:
            return None
        # The earliest of the large ones, so that a row that is left over repeats earlier rows.
        row = self._left[self.unused.pop(int(np.argmax(entries >= entries.max() / 8))), j:]
        self.pinned.append(j)
        return row / row[0], row[0] ** 2

    def _by_projection(self, j: int, floor: float) -> tuple[Array, float] | None:
        left = self._left[len(self.exact) :, j:]
        products = left[:, 0] @ left
        if products[0] <= floor * floor:
            return None
        self.sd[j] = products[0] ** -0.5
        return products / products[0], products[0]

    @cached_property
    def W(self) -> Array:
        """(b, 1) = W (ξ, 1), with ξ standard normal."""
        W = np.diag(self.sd)
        W[-1, -1] = 1
        for j in reversed(range(len(W) - 1)):
            W[j] -= self.U[j, j + 1 :] @ W[j + 1 :]
        return W

    def responses(self) -> Array:
        """The changes (common + 1, exact rows) in (b, 1) that move one exact row by 1 and the
        others not at all, at the least cost in the sum of squares."""
        G = np.zeros(self.exact.shape[::-1])
        G[self.pinned] = np.linalg.inv(self.exact[:, self.pinned])
        free = self.W[:, :-1][:, ~self.undetermined]
        return G - free @ ((self.rows @ free).T @ (self.rows @ G))
