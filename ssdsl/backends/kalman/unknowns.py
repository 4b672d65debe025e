"""Recursive least squares for the diffuse unknowns b, without square roots (Gentleman, 1973).

What is known of b is kept as independent statements U[j]·(b, 1) ~ N(0, V[j]), with U unit upper
triangular. V[j] is infinite until a cell has told unknown j apart, and zero where it is exact.
"""

from typing import NamedTuple

import numpy as np

from ssdsl.backends.system import NumericSystem
from ssdsl.compiled.rows import add_row, clear
from ssdsl.compiled.vectors import WIDTH, Array, load, muladd, padded, routine, store

_NEGLIGIBLE = 1e-10  # of a column's largest entry; less than this is rounding


class Unknowns(NamedTuple):
    """The statements on each chain's own unknowns, chain by chain, and then on the common ones."""

    U: Array
    V: Array
    size: Array  # the largest entry so far in each column
    n_own: int
    n_common: int


def nothing_known(system: NumericSystem) -> Unknowns:
    n_own, n_common = system.diffuse.shape[1], len(system.known)
    first_common = system.n_chains * n_own
    U = padded(first_common + n_common, system.n_unknowns + 1)
    V = np.full(len(U), np.inf)
    if (fixed := np.flatnonzero(system.known == system.known)).size:
        U[first_common + fixed, n_own + fixed] = 1
        U[first_common + fixed, system.n_unknowns] = -system.known[fixed]
        V[first_common + fixed] = 0
    return Unknowns(U, V, np.zeros(len(U)), n_own, n_common)


@routine
def place_of(known: Unknowns, chain: int, j: int) -> int:
    """The row of U that holds a chain's unknown j."""
    if j < known.n_own:
        return chain * known.n_own + j
    return len(known.V) - known.n_common + j - known.n_own


@routine
def absorb(known: Unknowns, chain: int, e: Array, F: float) -> tuple[bool, float]:
    """Takes in the statement e[0]·(b, 1) ~ N(0, F), eliminating one unknown after another:

        F′ = F + e[j]² V[j]     U[j] ← (F U[j] + e[j] V[j] e) / F′
        e ← e − e[j] U[j]       V[j] ← V[j] F / F′

    Gives (False, F), with the innovation that has this variance left in the last place of e; or
    (True, e[j]²) where the statement is spent on an unknown that nothing had told apart.
    """
    U, V, size = known.U, known.V, known.size
    count = known.n_own + known.n_common
    for j in range(count):
        at = place_of(known, chain, j)
        size[at] = max(size[at], abs(e[0, j]))
    for j in range(count):
        x, at = e[0, j], place_of(known, chain, j)
        if x == 0:
            continue
        if V[at] == np.inf:
            if abs(x) <= _NEGLIGIBLE * size[at]:
                continue
            for i in range(j, count + 1):
                U[at, i] = e[0, i] / x
            V[at] = F / (x * x)
            return True, x * x
        widened = F + x * x * V[at]
        kept, gain = (F / widened, x * V[at] / widened) if widened > 0 else (1.0, 0.0)
        for i in range(j - j % WIDTH, U.shape[1], WIDTH):
            statement, pivot = load(e, (0, i)), load(U, (at, i))
            store(U, (at, i), muladd(gain, statement, pivot * kept))
            store(e, (0, i), muladd(-x, pivot, statement))
        V[at] *= kept
        F = widened
    return False, F


@routine
def solve_for(known: Unknowns, chain: int, W: Array, scale: float, only_own: bool) -> None:
    """W = U⁻¹ diag(√V, scale), so that (b, 1) = W (ξ, 1/scale) with ξ standard normal.

    An unknown that is not told apart gets 1 for its infinite √V. `only_own` keeps the rows of the
    common unknowns from the call before.
    """
    count = known.n_own + known.n_common
    clear(W[: known.n_own if only_own else count + 1])
    W[count, count] = scale
    for j in range((known.n_own if only_own else count) - 1, -1, -1):
        at = place_of(known, chain, j)
        W[j, j] = 1.0 if known.V[at] == np.inf else np.sqrt(known.V[at])
        for i in range(j + 1, count + 1):
            if known.U[at, i] != 0:
                add_row(W, j, -known.U[at, i], W, i)
