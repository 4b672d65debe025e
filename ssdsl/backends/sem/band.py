"""Gaussian elimination with row exchanges on a band, and the band of the inverse.

The storage is LAPACK's. Its own routine will not do, because a column that depends on those
before it has to be mended before the elimination goes on.
"""

from typing import NamedTuple

import numpy as np

from ssdsl.compiled import WIDTH, Array, Flags, Indices, Matrix, Vector, inlined, kernel, routine
from ssdsl.compiled.rows import add_row
from ssdsl.compiled.vectors import load, store

_FADED = 1e-250  # effects that decay below this are dropped before they slow the arithmetic


class BandFactors(NamedTuple):
    """Column j of `band` holds U down to the diagonal, and then the multipliers of step j."""

    band: Matrix
    pivots: Indices  # the row that step j exchanged with row j
    mended: Flags  # marks the columns whose diagonal got 1/scale² added
    width: int


def factored(band: Array, scale: Array, least: Array) -> BandFactors:
    """Factors a matrix in place. Pivots are compared in the units that `scale` gives, and a
    column whose pivot would be below its `least` is mended."""
    size, height = band.shape
    factors = BandFactors(band, np.empty(size, np.int64), np.zeros(size, bool), height // 3)
    _factor(factors, scale, scale.copy(), least, np.empty(height))
    return factors


def log_determinant(factors: BandFactors) -> float:
    """The logarithm of the determinant's absolute value."""
    return float(np.log(np.abs(factors.band[:, 2 * factors.width])).sum())


def inverse_band(factors: BandFactors, width: int) -> Array:
    """The inverse of a symmetric matrix, with entry (i, j ≥ i) at [j, j − i], up to j − i = width,
    which is no less than the matrix's own."""
    side = max(WIDTH, 1 << max(2 * factors.width, width).bit_length())
    inverse = np.zeros((len(factors.band), width + 1))
    _invert(factors, np.zeros((side, side)), inverse)
    return inverse


@inlined
def _catch_up(factors: BandFactors, j: int, column: Array) -> None:
    """Applies the steps before j to a column that is stored like column j."""
    w = factors.width
    for i in range(max(0, j - 2 * w), j):
        here, other = 2 * w + i - j, 2 * w + factors.pivots[i] - j
        value = column[other]
        column[other], column[here] = column[here], value
        if value != 0:
            below, multipliers = column[here + 1 :], factors.band[i, 2 * w + 1 :]
            for at in range(w):
                below[at] -= value * multipliers[at]


@inlined
def _best_pivot(candidates: Array, row_scale: Array) -> tuple[int, float]:
    best, largest = 0, 0.0
    for at in range(min(len(candidates), len(row_scale))):
        size = abs(candidates[at]) * row_scale[at]
        if size > largest:
            best, largest = at, size
    return best, largest


@routine
def _mend(factors: BandFactors, j: int, amount: float, change: Array) -> None:
    """Makes column j what it would be by now, had its diagonal been larger by `amount`."""
    for at in range(len(change)):
        change[at] = amount if at == 2 * factors.width else 0.0
    _catch_up(factors, j, change)
    for at in range(len(change)):
        factors.band[j, at] += change[at]
    factors.mended[j] = True


@kernel
def _factor(
    factors: BandFactors, scale: Vector, row_scale: Vector, least: Vector, work: Vector
) -> None:
    """Column by column: catch up with the steps so far, exchange rows, and divide by the pivot."""
    w = factors.width
    for j in range(len(scale)):
        column = factors.band[j]
        _catch_up(factors, j, column)
        lower = column[2 * w :]
        best, size = _best_pivot(lower, row_scale[j:])
        if size * scale[j] < least[j]:
            _mend(factors, j, 1 / scale[j] ** 2, work)
            best, size = _best_pivot(lower, row_scale[j:])
        factors.pivots[j] = j + best
        lower[0], lower[best] = lower[best], lower[0]
        row_scale[j + best] = row_scale[j]
        for at in range(1, w + 1):
            if lower[at] != 0:
                multiplier = lower[at] / lower[0]
                lower[at] = 0.0 if abs(multiplier) < _FADED else multiplier


@kernel
def solve_in_place(factors: BandFactors, sides: Matrix) -> None:
    """Forward and back substitution, for all the columns of the padded `sides` at once."""
    band, w, size = factors.band, factors.width, len(factors.band)
    for j in range(size):
        for at in range(0, sides.shape[1], WIDTH):
            # Adding a number and taking it away again rounds what is far smaller to zero.
            row = load(sides, (factors.pivots[j], at)) + _FADED - _FADED
            store(sides, (factors.pivots[j], at), load(sides, (j, at)))
            store(sides, (j, at), row)
        for i in range(j + 1, min(size, j + w + 1)):
            if band[j, 2 * w + i - j] != 0:
                add_row(sides, i, -band[j, 2 * w + i - j], sides, j)
    for j in range(size - 1, -1, -1):
        for at in range(0, sides.shape[1], WIDTH):
            store(sides, (j, at), load(sides, (j, at)) * (1 / band[j, 2 * w]) + _FADED - _FADED)
        for i in range(max(0, j - 2 * w), j):
            if band[j, 2 * w + i - j] != 0:
                add_row(sides, i, -band[j, 2 * w + i - j], sides, j)


@inlined
def _undo_step(factors: BandFactors, j: int, X: Array) -> None:
    """With pivot d, its row u and its multipliers l, the inverse X of what step j left grows by

        X[j, j+1:] = −u X / d        X[j:, j] = e₀ / d − X[j:, j+1:] l

    and then its columns are exchanged as the rows were. Indexes wrap around the window X.
    """
    band, w, wrap = factors.band, factors.width, len(X) - 1
    end, here, reciprocal = min(len(band), j + 2 * w + 1), j & wrap, 1 / band[j, 2 * w]
    for at in range(0, len(X), WIDTH):
        store(X, (here, at), 0.0)
    for i in range(j + 1, end):
        if band[i, 2 * w + j - i] != 0:
            add_row(X, here, -band[i, 2 * w + j - i] * reciprocal, X, i & wrap)
    for i in range(j, end):
        X[i & wrap, here] = reciprocal if i == j else 0.0
    for c in range(j + 1, min(end, j + w + 1)):
        multiplier = band[j, 2 * w + c - j]
        if multiplier != 0:
            for i in range(j, end):
                X[i & wrap, here] -= X[i & wrap, c & wrap] * multiplier
    other = factors.pivots[j] & wrap
    if other != here:
        for i in range(j, end):
            X[i & wrap, here], X[i & wrap, other] = X[i & wrap, other], X[i & wrap, here]


@kernel
def _invert(factors: BandFactors, window: Matrix, inverse: Matrix) -> None:
    """Undoes the steps from the last. A column is final once no earlier exchange can reach it."""
    size, width, wrap = len(inverse), inverse.shape[1] - 1, len(window) - 1
    for j in range(size - 1, -width - 1, -1):
        if j >= 0:
            _undo_step(factors, j, window)
        final = j + width
        if final < size:
            for i in range(max(j, 0), final + 1):
                inverse[final, final - i] = window[i & wrap, final & wrap]
