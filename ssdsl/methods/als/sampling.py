"""Sample autocovariances, with their mean and their covariance Ω under a Gaussian model.

With h[t] the taper, or 0 in a gap, the moments are c[k] = Σ h[t] w[t] h[t−k] w[t−k]′ / n. Ω is
kept as its band, band[c, d] = Ω[c + d, c]. Without an autoregression that is narrow, so new
weights cost little more than the number of moments.
"""

from functools import cached_property, lru_cache
from typing import Literal

import numpy as np

from ssdsl.compiled import Array, Cube, IndexMatrix, Matrix, Struct, Vector, kernel, routine, struct
from ssdsl.compiled.vectors import WIDTH, load, muladd, splat, total
from ssdsl.methods.als.series import resized

LONGEST_MEMORY = 3000  # lags of a model that enter the covariance
_TAPERED_SHARE = 0.05  # of the data, at each end
_LONGEST_TAPER = 2000
_WORK_FOR_GAPS = 4e9  # products in counting how the gaps overlap
_MOST_COUNTS, _MOST_INDICATORS = 4_000_000, 20_000_000  # numbers kept of those, and held meanwhile
_STRETCHES, _FEWEST_ROWS = 8, 2000  # in which the gaps of a long series are counted
Weighting = Literal["model", "sample", "identity"]

_LEAST_RIDGE, _MOST_RIDGE = 1e-13, 1e5  # shares of the diagonal of Ω
_LEAST_VARIANCE = 1e-30  # as a share of the largest


def _lagged_products(x: np.ndarray, lags: int) -> np.ndarray:
    """Σ x[t] x[t−k]′ for k = 0 … lags."""
    n = len(x)
    if x.shape[1] == 1:
        return np.correlate(np.concatenate([x[:, 0], np.zeros(lags)]), x[:, 0])[:, None, None]
    return np.array([x[k:].T @ x[: max(n - k, 0)] for k in range(lags + 1)])


def taper_length(n: int) -> int:
    return min(round(_TAPERED_SHARE * n), _LONGEST_TAPER)


def tukey(n: int) -> np.ndarray:
    """Ones that fall to zero along a cosine at both ends."""
    ends, h = taper_length(n), np.ones(n)
    h[:ends] = np.sin(np.pi / 2 * (np.arange(ends) + 0.5) / max(ends, 1)) ** 2
    h[n - ends :] = h[:ends][::-1]
    return h


def _pairs(n: int, lags: int) -> np.ndarray:
    """(n − k) / n: the share of n periods that have another k before them."""
    return 1 - np.arange(lags + 1)[:, None, None] / n


@lru_cache(maxsize=64)
def _overlap(n: int, tapered: bool, lags: int) -> np.ndarray:
    """Σ h[t] h[t−k] / n without gaps. The flat middle of a long taper just adds its length."""
    half, h = _LONGEST_TAPER + lags, tukey(n) if tapered else np.ones(n)
    short = h if n <= 2 * half else np.concatenate([h[:half], h[-half:]])
    return (_lagged_products(short[:, None], lags) + n - len(short)) / n


@lru_cache(maxsize=16)
def without_gaps(n: int, n_series: int, lags: int, tapered: bool) -> "SampleMoments":
    """The moments of a series without gaps, which all series of one length can share."""
    return SampleMoments(np.broadcast_to(True, (n, n_series)), lags, tapered, 0)


@struct
class Bartlett(Struct):
    cells: IndexMatrix  # the lag and the two series of each moment
    factors: Vector  # on γ, by lag
    both: Matrix  # γ at lags of both signs
    sums: Cube  # [d, ia, jb] is Σᵤ γᵢₐ(u) γⱼᵦ(u − d)
    band: Matrix


class SampleMoments:
    """Which moments are taken of a series with gaps where `seen` is false, and how they vary.

    `reach` is how far apart two products may be for the gaps between them to matter. Untapered
    moments are Steyn's: they divide by n, and take no account of the bias that this brings.
    """

    def __init__(self, seen: np.ndarray, lags: int, tapered: bool, reach: int) -> None:
        self.n, self.n_series = n, p = seen.shape
        self.lags, self._tapered, self._reach = lags, tapered, min(reach, n - 1)
        self.count = int(np.count_nonzero(seen))
        self.has_gaps = self.count < seen.size
        taper = tukey(n) if tapered else np.ones(n)
        self._h = taper[:, None] * seen if self.has_gaps else taper[:, None]
        self._fourth_power = float(taper**2 @ taper**2) / n**2
        pairs = _lagged_products(self._h, lags) / n if self.has_gaps else _overlap(n, tapered, lags)
        shrinkage = np.broadcast_to(pairs if tapered else pairs / _pairs(n, lags), (lags + 1, p, p))
        taken = shrinkage > 0
        taken[0] = np.tril(taken[0])
        self._cells = np.ascontiguousarray(np.argwhere(taken))
        self.cells = tuple(self._cells.T)  # the lag and the two series of each moment
        self.size, self.places = len(self._cells), np.flatnonzero(taken)
        self.shrinkage = shrinkage[self.cells]  # E c / γ

    def products(self, w: np.ndarray, lags: int) -> np.ndarray:
        """The sample moments c[0] … c[lags] of the series w."""
        x = w * self._h
        return _lagged_products(np.nan_to_num(x) if self.has_gaps else x, lags) / self.n

    def autocovariances(self, w: np.ndarray, lags: int) -> np.ndarray:
        """The usual estimates of γ[0] … γ[lags], for untapered moments."""
        lags = min(lags, self.n - 1)
        if not self.has_gaps:
            return self.products(w, lags)
        seen = np.maximum(_lagged_products(self._h, lags), 1) / self.n
        return self.products(w, lags) * _pairs(self.n, lags) / seen

    def expected(self, gamma: np.ndarray) -> np.ndarray:
        """The mean of the moments as a vector, or its derivatives if `gamma` has a fourth axis."""
        if gamma.ndim == 3:
            return self.shrinkage * gamma.take(self.places)
        return self.shrinkage[:, None] * gamma.reshape(-1, gamma.shape[3])[self.places]

    def covariance(self, gamma: np.ndarray) -> np.ndarray:
        """The band of Ω, for a series whose autocovariances are `gamma` and then zero."""
        return band_of(self._with_gaps(gamma)) if self.has_gaps else self._band(gamma)

    def weights(self, gamma: np.ndarray) -> "Weights":
        return Weights(self.covariance(gamma))

    def _band(self, gamma: np.ndarray) -> np.ndarray:
        work = self.bartlett(len(gamma))
        fill_band(work, np.ascontiguousarray(gamma))
        return work.band

    def bartlett(self, length: int) -> Bartlett:
        """Memory for Bartlett's formula with this many autocovariances."""
        factors = self._factors(length)
        p, count, far = self.n_series, self.size, 2 * len(factors) - 1
        return Bartlett(
            cells=self._cells,
            factors=factors,
            both=np.zeros((p * p, far)),
            sums=np.zeros((min(far, 2 * self.lags + 1), p * p, p * p)),
            band=np.zeros((count, min(far * p * p, count))),
        )

    def _factors(self, length: int) -> np.ndarray:
        if self.has_gaps or not self._tapered:
            return np.full(length, self.n**-0.5)
        # The moments vary as much as the spectrum that the ends of the sample blur. The model's
        # own may be zero, and would then claim a precision that the data do not have.
        lags = self.lags if length <= self.lags + 1 else min(LONGEST_MEMORY, self.n - 1)
        overlap = _overlap(self.n, True, max(lags, self.lags))[:length, 0, 0]
        return overlap * (self._fourth_power**0.5 / overlap.item(0))

    def _with_gaps(self, gamma: np.ndarray) -> np.ndarray:
        """Bartlett's sum, with each term counted as often as all four of its values are seen."""
        (k, i, j), (m, a, b) = (x[:, None] for x in self.cells), self.cells
        share, excess = self._overlaps
        reach = len(excess) - 1
        zero = reach + 2 * self.lags
        ahead = resized(gamma, zero + 1)
        both = np.concatenate([ahead[:0:-1].transpose(0, 2, 1), ahead])  # at lags of both signs
        omega = np.outer(share, share) * matrix_of(self._band(gamma)) * self.n
        for u in range(reach + 1):
            at = zero + u
            term = both[at, i, a] * both[at - k + m, j, b] + both[at + m, i, b] * both[at - k, j, a]
            term *= excess[u]
            omega += term + term.T if u else term
        return omega / self.n

    @cached_property
    def _overlaps(self) -> tuple[np.ndarray, np.ndarray]:
        """The share of each moment's products that are seen; and by their distance u, how much
        more often two products are both seen than if that were independent."""
        (k, i, j), h = self.cells, self._h
        share = (_lagged_products(h, self.lags) / self.n)[self.cells]
        reach = min(self._reach, _MOST_COUNTS // self.size**2)
        most = max(int(_WORK_FOR_GAPS / self.size**2 / (reach + 1)), _FEWEST_ROWS)
        most = min(most, _MOST_INDICATORS // self.size)
        rows = np.arange(self.n)
        if self.n > most:  # evenly spread stretches stand for a long series
            firsts = np.linspace(0, self.n - most // _STRETCHES, _STRETCHES).astype(int)
            rows = (firsts[:, None] + np.arange(most // _STRETCHES)).ravel()
        earlier = rows[:, None] - k
        seen = h[rows[:, None], i] * h[earlier, j] * (earlier >= 0)
        # A moment that the stretches miss is taken to be seen evenly.
        seen[:, ~seen.any(axis=0)] = 1
        seen *= share / seen.mean(axis=0)
        both = [seen[u:].T @ seen[: len(seen) - u] / len(seen) for u in range(reach + 1)]
        return share, np.array(both) - np.outer(share, share)


@kernel
def fill_band(work: Bartlett, gamma: Cube) -> None:
    """Σᵤ γᵢₐ(u) γⱼᵦ(u − k + m) + γᵢᵦ(u + m) γⱼₐ(u − k), for the moments (k, i, j) and (m, a, b)."""
    cells, both, sums, band = work.cells, work.both, work.sums, work.band
    p, zero = gamma.shape[1], len(work.factors) - 1
    for u, factor in enumerate(work.factors):
        for i in range(p):
            for j in range(p):
                both[i * p + j, zero + u] = both[j * p + i, zero - u] = factor * gamma[u, i, j]
    for d in range(len(sums)):
        for x in range(p * p):
            for y in range(p * p):
                sums[d, x, y] = dot(both[x, d:], both[y])
    for c in range(len(band)):
        m, a, b = cells[c, 0], cells[c, 1], cells[c, 2]
        for d in range(min(band.shape[1], len(band) - c)):
            k, i, j = cells[c + d, 0], cells[c + d, 1], cells[c + d, 2]
            if k - m < len(sums):
                band[c, d] = sums[k - m, i * p + a, j * p + b]
            if k + m < len(sums):
                band[c, d] += sums[k + m, i * p + b, j * p + a]


class Weights:
    """W = L⁻¹, where L L′ = Ω. A ridge makes up for rounding, or for a sum that was cut off."""

    def __init__(self, band: np.ndarray) -> None:
        self.root: np.ndarray = np.empty(band.shape)
        factorise(band, self.root)

    def __matmul__(self, columns: np.ndarray) -> np.ndarray:
        if self.root.shape[1] == 1:  # a diagonal
            return np.divide(columns.T, self.root[:, 0], order="C").T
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
def factorise(band: Matrix, root: Matrix) -> None:
    """Sets `root` to the band of the Cholesky factor, with the least ridge that is safe."""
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
def _whiten_rows(root: Matrix, rows: Matrix) -> None:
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
