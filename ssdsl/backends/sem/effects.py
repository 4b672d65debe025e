"""Least squares for the diffuse effects: first each unit's own, and then the common ones.

With Σ = L L′ and λ = (r, u), the sum of squares is |L′λ|², and λ is linear in the diffuse effects.
Working on the rows L′λ rather than on their cross products keeps nearly collinear terms apart.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ssdsl.backends.sem.stacking import BandLayout, r_place, u_place
from ssdsl.backends.system import NumericSystem
from ssdsl.compiled import Array, Cube, Indices, Matrix, Vector, inlined, kernel, padded, routine
from ssdsl.compiled.rows import add_row, clear_row
from ssdsl.errors import Infeasible

_NEGLIGIBLE = 1e-11  # what is left of a column is rounding, if it is this share of its length
_ROUNDING = 1e-14  # what is left of a variance is rounding, if it is this share of it
_LEAST_PIVOT = 1e-8  # of an exact row: ignoring less errs by no more than dividing by it would
_CHUNK = 256  # rows that stay in the cache while they are triangulated


class Own(NamedTuple):
    """The units' own effects: with x = (own, common, 1), x[j] + U[unit, j]·x ~ N(0, 1/length²).

    U is zero up to its diagonal, and the length is zero for an unknown that is not told apart.
    """

    U: Cube
    length: Matrix


class Scratch(NamedTuple):
    root: Matrix  # (m, m): L′ of the covariance at hand
    diagonal: Vector
    rows: Matrix
    squares: Vector  # of each column of the rows, before anything was projected out


def whitened(system: NumericSystem, layout: BandLayout, solved: Array) -> tuple[Own, Array, Array]:
    """The own diffuse effects, the rows (·, common + 1) that are left when they are projected out,
    and the squared lengths of these columns before that."""
    m, n_own, n_units, k = layout.m, system.diffuse.shape[1], system.n_units, system.n_effects
    own = Own(padded(n_units, n_own, k + 1), np.zeros((n_units, n_own)))
    rows = np.empty((len(layout.observations) + m * len(system.time), solved.shape[1]))
    work, count = (
        Scratch(np.zeros((m, m)), np.zeros(m), rows, np.zeros(k + 1)),
        np.zeros(1, np.int64),
    )
    _whiten(system, layout, solved, bool(system.Q["stride"].any()), own, work, count)
    return own, _shortened(rows[: count[0]], n_own, k + 1), work.squares[n_own:]


def _shortened(rows: Array, first: int, end: int) -> Array:
    """Few rows with the same cross products in the columns from `first` to `end`."""
    chunk = max(_CHUNK, 4 * (end - first))
    while len(rows) > 2 * chunk:
        triangles = padded(-(-len(rows) // chunk), end, end)
        _triangulate(rows, chunk, first, triangles)
        rows = triangles[:, first:].reshape(-1, rows.shape[1])
    return rows[:, first:end].copy()


@routine
def _take_root(work: Scratch) -> None:
    """Cholesky's factor in the upper triangle, with a zero diagonal where the rank falls short."""
    root, m = work.root, len(work.root)
    for i in range(m):
        work.diagonal[i] = root[i, i]
    for i in range(m):
        # An error in a small pivot grows in the later ones, so the test is lenient below zero.
        if -1e-6 * work.diagonal[i] <= root[i, i] <= _ROUNDING * work.diagonal[i]:
            root[i, i] = 0.0
            continue
        pivot = np.sqrt(root[i, i])
        for j in range(i, m):
            root[i, j] /= pivot
        for j in range(i + 1, m):
            if root[i, j] != 0:
                for c in range(j, m):
                    root[j, c] -= root[i, j] * root[i, c]


@routine
def _root_of_start(system: NumericSystem, layout: BandLayout, unit: int, work: Scratch) -> None:
    for i in range(layout.m):
        for j in range(layout.m):
            work.root[i, j] = system.cov[unit % len(system.cov), i, j]
    for j in range(system.diffuse.shape[1]):
        state = system.diffuse[unit % len(system.diffuse), j]
        if state >= 0:
            work.root[state, state] += layout.state_scale[state] ** 2
    _take_root(work)


@routine
def _root_of_shocks(system: NumericSystem, row: int, work: Scratch) -> None:
    for i in range(len(work.root)):
        for j in range(len(work.root)):
            work.root[i, j] = 0.0
    for index in range(len(system.Q)):
        e = system.Q[index]
        work.root[e.row, e.col] += system.values[e.at + e.stride * row]
    _take_root(work)


@inlined
def _whiten_period(
    system: NumericSystem, layout: BandLayout, solved: Array, period: int, work: Scratch, count: int
) -> int:
    """Writes a row for each shock and noise that has a variance, and gives the new count."""
    r = r_place(layout, layout.period_nodes[period])
    for i in range(layout.m):
        if work.root[i, i] != 0:
            clear_row(work.rows, count)
            for j in range(i, layout.m):
                if work.root[i, j] != 0:
                    add_row(work.rows, count, work.root[i, j], solved, r + j)
            count += 1
    for node in range(layout.period_nodes[period], layout.period_nodes[period + 1]):
        for index in range(layout.node_obs[node], layout.node_obs[node + 1]):
            row, series = divmod(layout.observations[index], system.y.shape[1])
            variance = system.values[system.H[series].at + system.H[series].stride * row]
            if variance != 0:
                clear_row(work.rows, count)
                add_row(work.rows, count, np.sqrt(variance), solved, u_place(layout, node, index))
                count += 1
    return count


@routine
def _project_out(rows: Array, j: int, floor: float, U: Array) -> float:
    """A step of modified Gram-Schmidt: U[j] = aⱼ′A / aⱼ′aⱼ and A ← A − aⱼ U[j], for the columns
    after j. Gives |aⱼ|, or does nothing and gives 0 if that is no more than `floor`."""
    for i in range(len(rows)):
        add_row(U, j, rows[i, j], rows, i)
    square = U[j, j]
    if square <= floor * floor:
        clear_row(U, j)
        return 0.0
    for c in range(U.shape[1]):
        U[j, c] = U[j, c] / square if c > j else 0.0
    for i in range(len(rows)):
        add_row(rows, i, -rows[i, j], U, j)
    return np.sqrt(square)


@kernel
def _triangulate(rows: Matrix, chunk: int, first: int, triangles: Cube) -> None:
    """The R of each chunk's QR factorisation, from column `first` on."""
    for at in range(len(triangles)):
        R = triangles[at]
        for j in range(first, len(R)):
            length = _project_out(rows[at * chunk : (at + 1) * chunk], j, 0.0, R)
            R[j, j] = 1.0
            for c in range(j, len(R)):
                R[j, c] *= length


@kernel
def _whiten(
    system: NumericSystem,
    layout: BandLayout,
    solved: Matrix,
    shocks_vary: bool,
    own: Own,
    work: Scratch,
    total: Indices,
) -> None:
    count, n_own = 0, system.diffuse.shape[1]
    for unit in range(len(system.units) - 1):
        first, begun = system.units[unit], count
        for period in range(first, system.units[unit + 1]):
            if period == first:
                _root_of_start(system, layout, unit, work)
            elif shocks_vary or period == first + 1:
                _root_of_shocks(system, system.periods[period], work)
            count = _whiten_period(system, layout, solved, period, work, count)
        rows = work.rows[begun:count]
        for i in range(len(rows)):
            for j in range(n_own, len(work.squares)):
                work.squares[j] += rows[i, j] ** 2
        for j in range(n_own):
            state = system.diffuse[unit % len(system.diffuse), j]
            if state >= 0:
                floor = _NEGLIGIBLE / layout.state_scale[state]
                own.length[unit, j] = _project_out(rows, j, floor, own.U[unit])
    total[0] = count


@kernel
def standardise_own(own: Own, bounds: Indices, solved: Matrix) -> None:
    """Repeats the projections on the solved equations, whose own columns then multiply standard
    normals. `bounds` are the first places of the units, and the size."""
    for unit in range(len(bounds) - 1):
        U = own.U[unit]
        for i in range(bounds[unit], bounds[unit + 1]):
            for j in range(len(U)):
                add_row(solved, i, -solved[i, j], U, j)
                if own.length[unit, j] > 0:
                    solved[i, j] /= own.length[unit, j]


class Common:
    """The common effects b, which minimise |rows·(b, 1)|² subject to exact·(b, 1) = 0.

    What is learnt is U[j]·(b, 1) ~ N(0, sd[j]²), with U unit upper triangular. An effect is
    `undetermined` if those before it leave nothing of its column, relative to its entry of `sizes`.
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
            self._eliminate(j, _NEGLIGIBLE * sizes[j])
        self.residual = self._left[len(exact) :, -1]
        self.quad = float(self.residual @ self.residual)

    def _eliminate(self, j: int, floor: float) -> None:
        left = self._left[:, j:]
        pivot = self._by_exact_row(j, floor) or self._by_projection(j, floor)
        if pivot is None:
            self.undetermined[j], self.sd[j] = True, 1
            return
        self.U[j, j:], square = pivot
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
        try:
            G[self.pinned] = np.linalg.inv(self.exact[:, self.pinned])
        except np.linalg.LinAlgError:
            raise Infeasible(
                "The covariance of the data is singular but for rounding at these parameters."
            ) from None
        free = self.W[:, :-1][:, ~self.undetermined]
        return G - free @ ((self.rows @ free).T @ (self.rows @ G))
