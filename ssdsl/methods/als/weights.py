"""Weights from a covariance matrix, and least squares under them.

A symmetric Ω is kept as its band: band[c, d] = Ω[c + d, c]. Without an autoregression that is
narrow, so new weights cost little more than the number of moments.
"""

import numpy as np

from ssdsl.compiled import WIDTH, Array, kernel, routine
from ssdsl.compiled.vectors import load, muladd, splat, total
from ssdsl.optimize.newton import GOING, Optimiser, iterate

_LEAST_RIDGE, _MOST_RIDGE = 1e-13, 1e5  # shares of the diagonal
_LEAST_VARIANCE = 1e-30  # of the largest
_MOST_STEPS = 100  # one reaches the minimum, and each further one comes ten times nearer a bound


class Weights:
    """W = L⁻¹, where L L′ = Ω. A ridge makes up for rounding, or for a sum that was cut off."""

    def __init__(self, band: np.ndarray) -> None:
        self.root = np.empty(band.shape)
        factorise(band, self.root)

    def __matmul__(self, columns: np.ndarray) -> np.ndarray:
        weighted = columns.T.copy()
        _whiten_rows(self.root, weighted if weighted.ndim > 1 else weighted[None])
        return weighted.T


@routine
def _cholesky(band: Array, ridge: float, least: float, root: Array) -> bool:
    """L[r, c] = (Ω[r, c] − Σₖ L[r, k] L[c, k]) / L[c, c]. False if Ω is not positive definite."""
    for c in range(len(band)):
        column = root[c, : len(band) - c]
        for d in range(len(column)):
            column[d] = band[c, d]
        column[0] += ridge * max(abs(column[0]), least)
        for back in range(1, min(c + 1, band.shape[1])):
            earlier = root[c - back, back:]
            factor = earlier[0]
            for d in range(min(len(earlier), len(column))):
                column[d] -= factor * earlier[d]
        if not column[0] > 0:
            return False
        inverse = 1 / np.sqrt(column[0])
        for d in range(len(column)):
            column[d] *= inverse
    return True


@kernel
def factorise(band: Array, root: Array) -> None:
    largest, ridge = 0.0, _LEAST_RIDGE
    for c in range(len(band)):
        largest = max(largest, abs(band[c, 0]))
    least, is_final = _LEAST_VARIANCE * largest if largest else 1.0, True
    while ridge < _MOST_RIDGE:
        suffices = _cholesky(band, ridge, least, root)
        if suffices and is_final:
            return
        # A ridge that only just suffices would give some moments huge weights.
        ridge, is_final = 10 * ridge, suffices
    for c in range(len(band)):
        root[c, 0] = np.nan


@routine
def whiten(root: Array, x: Array) -> None:
    """x ← L⁻¹ x"""
    for c in range(len(x)):
        value = x[c] / root[c, 0]
        x[c], later, column = value, x[c + 1 :], root[c, 1:]
        for d in range(min(len(column), len(later))):
            later[d] -= column[d] * value


@kernel
def _whiten_rows(root: Array, rows: Array) -> None:
    for row in range(len(rows)):
        whiten(root, rows[row])


def band_of(matrix: np.ndarray) -> np.ndarray:
    """The whole of a symmetric matrix as a band."""
    at = np.arange(len(matrix))
    return np.pad(matrix, ((0, 0), (0, len(at))))[at[:, None], at[:, None] + at]


def matrix_of(band: np.ndarray) -> np.ndarray:
    """The symmetric matrix with this band."""
    at = np.arange(len(band))
    distance = np.abs(at[:, None] - at)
    return np.pad(band, ((0, 0), (0, len(at))))[np.minimum(at[:, None], at), distance]


@routine
def dot(short: Array, long: Array) -> float:
    """Σ short[i] long[i]"""
    whole, lanes = len(short) // WIDTH * WIDTH, splat(0.0)
    for at in range(0, whole, WIDTH):
        lanes = muladd(load(short, (at,)), load(long, (at,)), lanes)
    result = total(lanes)
    for at in range(whole, len(short)):
        result += short[at] * long[at]
    return result


@routine
def _evaluate(opt: Optimiser, columns: Array) -> None:
    size = len(opt.x)
    opt.trial_value = 0.0
    for i in range(size):
        opt.trial_gradient[i] = 0.0
    for row in range(columns.shape[1]):
        misfit = columns[size, row]
        for i in range(size):
            misfit -= columns[i, row] * opt.trial[i]
        opt.trial_value += misfit * misfit / 2
        for i in range(size):
            opt.trial_gradient[i] -= columns[i, row] * misfit


@kernel
def bounded_least_squares(opt: Optimiser, columns: Array, theta: Array) -> float:
    """Moves θ to the minimum of |y − X θ|² within the optimiser's bounds, and gives that minimum.
    `columns` has those of X, and then y, as its rows."""
    for i in range(len(theta)):
        opt.trial[i] = theta[i]
        for j in range(i + 1):
            opt.information[i, j] = opt.information[j, i] = dot(columns[i], columns[j])
    opt.iterations, opt.informed, opt.radius = 0, True, np.inf
    for _ in range(_MOST_STEPS):
        _evaluate(opt, columns)
        if iterate(opt) != GOING:
            break
    if not opt.iterations:
        return np.inf
    for i in range(len(theta)):
        theta[i] = opt.x[i]
    return 2 * opt.value
