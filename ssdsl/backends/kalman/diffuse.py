"""Recursive least squares for the diffuse effects b, without square roots (Gentleman, 1973).

What is known of b is kept as independent information rows U[j]·(b, 1) ~ N(0, V[j]), with U unit
upper triangular. V[j] is infinite while effect j is undetermined, and zero where it is exact.

A row at a time, each effect waits for the one before it. Where only sums over the rows are wanted,
rows are therefore collected once every effect is determined, and taken in by Householder's
reflections, a block at a time.
"""

import numpy as np

from ssdsl.backends.system import NumericSystem
from ssdsl.compiled import (
    WIDTH,
    Array,
    Matrix,
    Struct,
    Vector,
    inlined,
    padded,
    routine,
    rows,
    struct,
)
from ssdsl.compiled.vectors import load, muladd, splat, store

LOST = 1e19  # an effect whose variance is inflated this much was determined by rounding alone
_NEGLIGIBLE = 1e-10  # of a column's largest entry; less than this is rounding
_NEARLY_EXACT = 1e-10  # of a series' usual variance; a row with less would swamp its block
_BLOCK = 32  # rows that are taken in together


@struct
class DiffuseEffects(Struct):
    """The information rows of each unit's own effects, unit by unit, and then the common ones."""

    U: Matrix
    V: Vector
    size: Vector  # the largest entry so far in each column
    n_own: int
    n_common: int
    n_draws: int  # the last common effects, whose prior is standard normal
    row: Matrix  # the one to take in next
    F: float  # its variance
    is_determined: bool  # whether every effect of the unit at hand is
    pending: Matrix  # rows that wait, each divided by its standard deviation
    n_pending: int
    squares: Matrix  # one row: their sums of squares, in units of their series
    column: Vector


def new_effects(system: NumericSystem, width: int) -> DiffuseEffects:
    """Columns past those of (b, 1), up to `width`, are carried along as further responses."""
    n_own, n_common = system.diffuse.shape[1], len(system.known)
    count = system.n_units * n_own + n_common
    return DiffuseEffects(
        U=padded(count, width),
        V=np.zeros(count),
        size=np.zeros(count),
        n_own=n_own,
        n_common=n_common,
        n_draws=system.n_draws,
        row=padded(1, width),
        pending=padded(_BLOCK, width),
        squares=padded(1, width),
        column=np.zeros(_BLOCK),
    )


@routine
def reset(effects: DiffuseEffects, known: Array) -> None:
    """Forgets all but the prior of the draws, and the common effects that are `known`."""
    rows.clear(effects.U)
    for at in range(len(effects.V)):
        effects.V[at], effects.size[at] = np.inf, 0.0
    for j in range(len(known) - effects.n_draws, len(known)):
        at = len(effects.V) - len(known) + j
        effects.U[at, effects.n_own + j], effects.V[at] = 1.0, 1.0
    for j in range(len(known)):
        if not np.isnan(known[j]):
            at = len(effects.V) - len(known) + j
            effects.U[at, effects.n_own + j], effects.V[at] = 1.0, 0.0
            effects.U[at, effects.n_own + len(known)] = -known[j]


@inlined
def _is_lost(effects: DiffuseEffects, at: int) -> bool:
    """Whether an effect is undetermined, or is determined by rounding or an overflow alone."""
    return not effects.V[at] * effects.size[at] * effects.size[at] < LOST


@routine
def are_determined(effects: DiffuseEffects) -> bool:
    determined = True
    for at in range(len(effects.V)):
        determined &= not _is_lost(effects, at)
    return determined


@routine
def are_swamped(effects: DiffuseEffects) -> bool:
    """Whether rounding has swamped what the rows said of some effect, as it does where a state
    without disturbances explodes."""
    swamped = False
    for at in range(len(effects.V)):
        swamped |= effects.V[at] != np.inf and _is_lost(effects, at)
    return swamped


@routine
def place_of(effects: DiffuseEffects, unit: int, j: int) -> int:
    """The row of U that holds a unit's effect j."""
    if j < effects.n_own:
        return unit * effects.n_own + j
    return len(effects.V) - effects.n_common + j - effects.n_own


@routine
def absorb(effects: DiffuseEffects, unit: int, usual_var: float) -> bool:
    """Takes in the row e·(b, 1) ~ N(0, F), eliminating one effect after another:

        F′ = F + e[j]² V[j]     U[j] ← (F U[j] + e[j] V[j] e) / F′
        e ← e − e[j] U[j]       V[j] ← V[j] F / F′

    That leaves an innovation in the last place of e, and its variance in F. But a row that
    determines an effect is in the diffuse phase: it gives True, and leaves e[j]² in F.
    Rows compare in units of their series, whose changes have the variance `usual_var`.
    """
    U, V, size, e, F = effects.U, effects.V, effects.size, effects.row, effects.F
    count, weight = effects.n_own + effects.n_common, 1 / np.sqrt(usual_var)
    for j in range(count):
        at = place_of(effects, unit, j)
        size[at] = max(size[at], abs(e[0, j]) * weight)
    for j in range(count):
        x, at = e[0, j], place_of(effects, unit, j)
        if x == 0:
            continue
        # Rounding must neither determine an effect, nor lend an exact row a variance.
        if (V[at] == np.inf or F == 0) and abs(x) * weight <= _NEGLIGIBLE * size[at]:
            continue
        if V[at] == np.inf:
            for i in range(j, U.shape[1]):
                U[at, i] = e[0, i] / x
            V[at], effects.F = F / (x * x), x * x
            return True
        widened, kept, gain = F + x * x * V[at], 1.0, 0.0
        if widened > 0:
            precision = 1 / widened
            kept, gain = F * precision, x * V[at] * precision
        i = j - j % WIDTH
        while i < U.shape[1]:
            new, pivot = load(e, (0, i)), load(U, (at, i))
            store(U, (at, i), muladd(gain, new, pivot * kept))
            store(e, (0, i), muladd(-x, pivot, new))
            i += WIDTH
        V[at] *= kept
        F = widened
    effects.F = F
    return False


@routine
def absorb_beside(
    effects: DiffuseEffects, unit: int, usual_var: float, e: Array, at: int, responses: Array
) -> bool:
    """`absorb` for the row e[at], which also takes the effects out of one row of `responses`."""
    first = e.shape[1]
    if effects.n_own + effects.n_common == 0:
        return False
    for i in range(0, first, WIDTH):
        store(effects.row, (0, i), load(e, (at, i)))
    for i in range(0, responses.shape[1], WIDTH):
        store(effects.row, (0, first + i), load(responses, (0, i)))
    is_diffuse = absorb(effects, unit, usual_var)
    for i in range(0, responses.shape[1], WIDTH):
        store(responses, (0, i), load(effects.row, (0, first + i)))
    return is_diffuse


@routine
def note_determined(effects: DiffuseEffects, unit: int) -> None:
    effects.is_determined = True
    for j in range(effects.n_own + effects.n_common):
        effects.is_determined &= effects.V[place_of(effects, unit, j)] < np.inf


@inlined
def can_wait(effects: DiffuseEffects, usual_var: float) -> bool:
    """Whether a row with the variance F will neither determine an effect nor all but fix one."""
    return effects.is_determined and _NEARLY_EXACT * usual_var < effects.F < np.inf


@inlined
def postpone(effects: DiffuseEffects, usual_var: float, e: Array, at: int, v: Array) -> None:
    """Keeps the row e[at] for `absorb_pending`, with the responses in v[0], if it has any."""
    weight, k, first = 1 / np.sqrt(effects.F), effects.n_pending, e.shape[1]
    for i in range(0, first, WIDTH):
        lanes, squares = load(e, (at, i)), load(effects.squares, (0, i))
        store(effects.pending, (k, i), lanes * weight)
        store(effects.squares, (0, i), muladd(lanes * (1 / usual_var), lanes, squares))
    for i in range(0, effects.pending.shape[1] - first, WIDTH):
        store(effects.pending, (k, first + i), load(v, (0, i)) * weight)
    effects.n_pending = k + 1


@routine
def absorb_pending(effects: DiffuseEffects, unit: int) -> float:
    """Takes in the rows X that have waited, by one reflection for each effect. With x = X[:, j],

        g = 1 + V[j] x′x          U[j] ← (U[j] + V[j] x′X) / g         V[j] ← V[j] / g
        X ← X − x (new U[j] + old U[j] / √g) / (1 + 1 / √g)

    That leaves rows with the innovations' sums of squares and products, and gives Σ log g, which
    they add to the log determinant.
    """
    X, U, V, x, n = effects.pending, effects.U, effects.V, effects.column, effects.n_pending
    logdet, effects.n_pending = 0.0, 0
    for j in range(effects.n_own + effects.n_common if n else 0):
        at, length, first = place_of(effects, unit, j), 0.0, j - j % WIDTH
        for k in range(n):
            x[k] = X[k, j]
            length += x[k] * x[k]
        kept = 1 / (1 + V[at] * length)
        root = np.sqrt(kept)
        for i in range(first, U.shape[1], WIDTH):
            products, old = splat(0.0), load(U, (at, i))
            for k in range(n):
                products = muladd(x[k], load(X, (k, i)), products)
            new = muladd(V[at], products, old) * kept
            store(U, (at, i), new)
            mirror = muladd(root, old, new) * (-1 / (1 + root))
            for k in range(n):
                store(X, (k, i), muladd(x[k], mirror, load(X, (k, i))))
        for i in range(first, j + 1):  # rounding has reached the unit triangle
            U[at, i] = i == j
        V[at], logdet = V[at] * kept, logdet - np.log(kept)
        effects.size[at] = max(effects.size[at], np.sqrt(effects.squares[0, j] / n))
    rows.clear(effects.squares)
    return logdet


@routine
def solve_for(
    effects: DiffuseEffects, unit: int, W: Array, random: bool, scale: float, only_own: bool
) -> None:
    """W = U⁻¹ diag(√V, scale), so that (b, 1) = W (ξ, 1/scale) with ξ standard normal.

    An undetermined effect gets 1 for its infinite √V, and all get 0 unless they are `random`.
    `only_own` keeps the rows of the common effects from the call before.
    """
    count = effects.n_own + effects.n_common
    rows.clear_row(W, count)
    W[count, count] = scale
    for j in range((effects.n_own if only_own else count) - 1, -1, -1):
        at = place_of(effects, unit, j)
        rows.clear_row(W, j)
        if random:
            W[j, j] = 1.0 if effects.V[at] == np.inf else np.sqrt(effects.V[at])
        for i in range(j + 1, count + 1):
            if effects.U[at, i] != 0:
                rows.add_row(W, j, -effects.U[at, i], W, i)
