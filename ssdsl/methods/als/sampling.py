"""Sample autocovariances, and their mean and covariance under a Gaussian model.

With h[t] the taper, or 0 in a gap, the moments are c[k] = Σ h[t] w[t] h[t−k] w[t−k]′ / n.
"""

from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ssdsl.methods.als.implied import padded

LONGEST_MEMORY = 3000  # lags of a model that enter the covariance
_TAPERED_SHARE = 0.05  # of the data, at each end
_LONGEST_TAPER = 2000
_WORK_FOR_GAPS = 4e9  # products in counting how the gaps overlap
_MEMORY_FOR_GAPS = 4e6  # numbers kept of those counts


def lagged_products(x: np.ndarray, lags: int) -> np.ndarray:
    """Σ x[t] x[t−k]′ for k = 0 … lags."""
    n = len(x)
    if x.shape[1] == 1:
        return np.correlate(np.append(x, np.zeros(lags)), x[:, 0])[:, None, None]
    return np.array([x[k:].T @ x[: max(n - k, 0)] for k in range(lags + 1)])


def taper_length(n: int) -> int:
    return min(round(_TAPERED_SHARE * n), _LONGEST_TAPER)


def tukey(n: int) -> np.ndarray:
    """Ones that fall to zero along a cosine at both ends."""
    ends, h = taper_length(n), np.ones(n)
    h[:ends] = np.sin(np.pi / 2 * (np.arange(ends) + 0.5) / max(ends, 1)) ** 2
    h[n - ends :] = h[:ends][::-1]
    return h


class Sampling:
    """Which moments are taken of a series with gaps where `seen` is false, and how they vary.

    `reach` is how far apart two products may be for the gaps between them to matter. Untapered
    moments are Steyn's: they divide by n, and take no account of the bias that this brings.
    """

    def __init__(self, seen: np.ndarray, lags: int, tapered: bool, reach: int) -> None:
        self.n, self.n_series = n, p = seen.shape
        self.lags, self._tapered, self._reach = lags, tapered, min(reach, n - 1)
        self.has_gaps = not seen.all()
        self._taper = tukey(n) if tapered else np.ones(n)
        self._h = self._taper[:, None] * seen if self.has_gaps else self._taper[:, None]
        self.shrinkage = self._shrinkage()
        taken = np.broadcast_to(self.shrinkage, (lags + 1, p, p)) > 0
        taken[0] = np.tril(taken[0])
        self.cells = np.nonzero(taken)  # the lag and the two series of each moment

    def _shrinkage(self) -> np.ndarray:
        """E c[k] / γ[k]."""
        if self.has_gaps:
            pairs = lagged_products(self._h, self.lags) / self.n
        else:
            pairs = self._taper_overlap[: self.lags + 1]
        possible = 1 - np.arange(self.lags + 1)[:, None, None] / self.n
        return pairs if self._tapered else pairs / possible

    @cached_property
    def _taper_overlap(self) -> np.ndarray:
        """Σ h[t] h[t−k] / n without gaps. The flat middle of a long taper just adds its length."""
        lags = min(max(self.lags, LONGEST_MEMORY), self.n - 1)
        half, h = _LONGEST_TAPER + lags, self._taper
        short = h if self.n <= 2 * half else np.concatenate([h[:half], h[-half:]])
        return (lagged_products(short[:, None], lags) + self.n - len(short)) / self.n

    def products(self, w: np.ndarray, lags: int) -> np.ndarray:
        """c[0] … c[lags]."""
        x = w * self._h
        return lagged_products(np.nan_to_num(x) if self.has_gaps else x, lags) / self.n

    def autocovariances(self, w: np.ndarray, lags: int) -> np.ndarray:
        """The usual estimates of γ[0] … γ[lags], for untapered moments."""
        lags = min(lags, self.n - 1)
        if not self.has_gaps:
            return self.products(w, lags)
        possible = 1 - np.arange(lags + 1)[:, None, None] / self.n
        pairs = np.maximum(lagged_products(self._h, lags), 1) / self.n
        return self.products(w, lags) * possible / pairs

    def expected(self, gamma: np.ndarray) -> np.ndarray:
        """The mean of the moments as a vector, or its derivatives if `gamma` has a fourth axis."""
        shrinkage = self.shrinkage.reshape(*self.shrinkage.shape, *[1] * (gamma.ndim - 3))
        return (shrinkage * gamma[: self.lags + 1])[self.cells]

    def covariance(self, gamma: np.ndarray) -> np.ndarray:
        """Ω, for a series whose autocovariances are `gamma` and then zero."""
        if self.has_gaps:
            return self._with_gaps(gamma)
        if not self._tapered:
            return self._bartlett(gamma) / self.n
        # The moments vary as much as the spectrum that the ends of the sample blur. The model's
        # own may be zero, and would then claim a precision that the data do not have.
        overlap = self._taper_overlap[: len(gamma)]
        return self._bartlett(gamma[: len(overlap)] * overlap / overlap[0]) * self._fourth_power

    @cached_property
    def _fourth_power(self) -> float:
        squares = self._taper**2
        return float(squares @ squares) / self.n**2

    def _bartlett(self, gamma: np.ndarray) -> np.ndarray:
        """Σᵤ γᵢₐ(u) γⱼᵦ(u − k + l) + γᵢᵦ(u + l) γⱼₐ(u − k), for moments (k, i, j) and (l, a, b)."""
        p, far = self.n_series, 2 * self.lags
        flat = _two_sided(gamma).reshape(-1, p * p)
        shifted = sliding_window_view(np.pad(flat, ((far, self.lags), (0, 0))), len(flat), axis=0)
        sums = (shifted @ flat).ravel()  # [far + d, jb, ia] is Σᵤ γᵢₐ(u) γⱼᵦ(u + d)
        direct, crossed = self._places
        return sums[direct] + sums[crossed]

    @cached_property
    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        (k, i, j), (m, a, b) = (x[:, None] for x in self.cells), self.cells
        p, far = self.n_series, 2 * self.lags
        direct = (((far - k + m) * p + j) * p + b) * p * p + i * p + a
        return direct, (((far - k - m) * p + j) * p + a) * p * p + i * p + b

    def _with_gaps(self, gamma: np.ndarray) -> np.ndarray:
        """Bartlett's sum, with each term counted as often as all four of its values are seen."""
        (k, i, j), (m, a, b) = (x[:, None] for x in self.cells), self.cells
        share, excess = self._overlaps
        reach = len(excess) - 1
        both, zero = _two_sided(padded(gamma, reach + self.lags * 2 + 1)), reach + self.lags * 2
        total = np.outer(share, share) * self._bartlett(gamma)
        for u in range(reach + 1):
            at = zero + u
            term = both[at, i, a] * both[at - k + m, j, b] + both[at + m, i, b] * both[at - k, j, a]
            term *= excess[u]
            total += term + term.T if u else term
        return total / self.n

    @cached_property
    def _overlaps(self) -> tuple[np.ndarray, np.ndarray]:
        """The share of each moment's products that are seen; and by their distance u, how much
        more often two products are both seen than if that were independent."""
        (k, i, j), h = self.cells, self._h
        share = (lagged_products(h, self.lags) / self.n)[self.cells]
        reach = int(min(self._reach, _MEMORY_FOR_GAPS // len(k) ** 2))
        most = max(int(_WORK_FOR_GAPS / len(k) ** 2 / (reach + 1)), 2000)
        most = min(most, int(5 * _MEMORY_FOR_GAPS) // len(k))
        rows = np.arange(self.n)
        if self.n > most:  # evenly spread stretches stand for a long series
            firsts = np.linspace(0, self.n - most // 8, 8).astype(int)
            rows = (firsts[:, None] + np.arange(most // 8)).ravel()
        earlier = rows[:, None] - k
        seen = h[rows[:, None], i] * h[earlier, j] * (earlier >= 0)
        # A moment that the stretches miss is taken to be seen evenly.
        seen[:, ~seen.any(axis=0)] = 1
        seen *= share / seen.mean(axis=0)
        both = [seen[u:].T @ seen[: len(seen) - u] / len(seen) for u in range(reach + 1)]
        return share, np.array(both) - np.outer(share, share)


def _two_sided(gamma: np.ndarray) -> np.ndarray:
    return np.concatenate([gamma[:0:-1].transpose(0, 2, 1), gamma])


def toeplitz(gamma: np.ndarray) -> np.ndarray:
    """The covariance matrix of consecutive periods."""
    times, size = np.arange(len(gamma)), len(gamma) * gamma.shape[1]
    blocks = _two_sided(gamma)[len(gamma) - 1 + times[:, None] - times]
    return blocks.swapaxes(1, 2).reshape(size, size)


def whitener(omega: np.ndarray) -> np.ndarray:
    """Lower triangular W with W′W = Ω⁻¹. A ridge makes up for rounding, or a cut-off sum."""
    from scipy.linalg.lapack import dpotrf, dtrtri

    sizes = np.abs(omega.diagonal())
    sizes = np.sqrt(np.maximum(sizes, 1e-30 * sizes.max() or 1.0))
    standard = omega / sizes / sizes[:, None]
    for ridge in 10.0 ** np.arange(-14, 5):
        if not dpotrf(standard + ridge * np.eye(len(sizes)), lower=1)[1]:
            break
    root = dpotrf(standard + 10 * ridge * np.eye(len(sizes)), lower=1)[0]
    return dtrtri(root, lower=1)[0] / sizes
