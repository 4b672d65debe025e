"""The moments of ordered and continuous columns given x, in two steps (Olsson 1979; Muthén 1984).

An ordered column is a normal y* = x′β + e with Var e = 1, cut at thresholds. Each column's own
moments maximise its likelihood, and then each correlation maximises that of its pair.

An estimate's error is about the sum of the rows' influences. For a column with the scores s, these
are (Σ s s′)⁻¹ s. For a correlation with the scores r, they are r less what the errors of its two
columns explain, over Σ r². Products of scores stand for all second derivatives, as in lavaan.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ssdsl import linalg
from ssdsl.errors import DataError
from ssdsl.optimize.constants import NO_INFORMATION
from ssdsl.optimize.hessian import curved_inverse

_FAR = 30.0  # standard deviations, which stand for an infinite threshold
_NEARLY_ZERO = 1e-100  # stands for a threshold of 0, which Owen's formula divides by
_LEAST_PROBABILITY = 1e-15  # of a rectangle; below this the difference of its corners is rounding
_STRONGEST = 0.999  # correlation that is told from 1
_WIDEST = 4.0  # atanh ρ, a little past that
_LEAST_INFORMATION = 1e-2  # of a correlation whose likelihood still falls towards ±1
_SETTLED = 1e-7  # a step in a correlation or a threshold
_MOST_STEPS = 60
_SIGNS = np.array([[-1.0], [1.0]])  # of the lower and the upper bound, in a probability
_CORNERS = (_SIGNS * _SIGNS.T)[:, :, None]


class Margin(NamedTuple):
    """A column's own moments. Rows are of one kind if they add the same to every likelihood: by
    category in an ordered column without covariates, and otherwise each row alone.

    A kind has two `features`: the bounds on e if the column is ordered, or else the standardised
    residual and log σ.
    """

    name: str
    is_ordered: bool
    is_tabled: bool  # whether the kinds are the categories, and one more for a missing cell
    estimate: np.ndarray  # the thresholds and then the slopes, or the slopes and then the variance
    kinds: np.ndarray  # by row
    seen: np.ndarray  # by kind
    features: np.ndarray  # (2, kinds)
    derivatives: np.ndarray  # of the features by the estimate: (2, kinds, moments)
    influence: np.ndarray  # (kinds, moments)


class Cells(NamedTuple):
    """The kinds of row in a pair of columns."""

    of_row: np.ndarray
    first: np.ndarray  # the kind in the first column
    second: np.ndarray
    used: np.ndarray  # the cells that have both columns
    counts: np.ndarray  # of the used cells


def _density(z: np.ndarray) -> np.ndarray:
    return np.exp(-z * z / 2) / np.sqrt(2 * np.pi)


def _between(bounds: np.ndarray) -> np.ndarray:
    """The normal probability between two bounds, from the tail in which it keeps its digits."""
    from scipy.special import ndtr

    side = np.where(bounds[0] > 0, -1, 1)
    return side * (ndtr(side * bounds[1]) - ndtr(side * bounds[0]))


def _probit_scores(bounds: np.ndarray) -> np.ndarray:
    """The derivatives of log(Φ(upper) − Φ(lower)) by the bounds."""
    return _SIGNS * _density(bounds) / np.maximum(_between(bounds), np.finfo(float).tiny)


def continuous_margin(name: str, y: np.ndarray, x: np.ndarray) -> Margin:
    seen = y == y
    slopes = linalg.least_squares(x[seen], y[seen])
    errors = np.where(seen, y - x @ slopes, 0)
    variance = errors @ errors / seen.sum()
    z, derivatives = errors / variance**0.5, np.zeros((2, len(y), len(slopes) + 1))
    derivatives[0] = np.column_stack([-x / variance**0.5, -z / variance / 2])
    derivatives[1, :, -1] = 1 / variance / 2
    scores = (-z[:, None] * derivatives[0] - derivatives[1]) * seen[:, None]
    influence = scores @ curved_inverse(scores.T @ scores, NO_INFORMATION)[0]
    features, estimate, kinds = np.array([z, 0 * z]), np.append(slopes, variance), np.arange(len(y))
    return Margin(name, False, False, estimate, kinds, seen, features, derivatives, influence)


def ordered_margin(name: str, y: np.ndarray, size: int, covariates: np.ndarray) -> Margin:
    """The probit regression of a column of `size` categories, by Newton's method."""
    from scipy.special import ndtri

    codes = np.where(y == y, y, size).astype(int)
    shares = np.bincount(codes)[:size].cumsum()
    estimate = np.append(ndtri(shares[:-1] / shares[-1]), np.zeros(covariates.shape[1]))
    kinds, is_tabled = np.arange(len(y)), not covariates.size
    if is_tabled:
        kinds, codes, covariates = codes, np.arange(size + 1), np.zeros((size + 1, 0))
    seen, at = codes < size, np.array([codes, codes + 1])
    counts = np.bincount(kinds, minlength=len(codes)) * seen
    by_threshold = at[:, :, None] == np.arange(1, size)
    is_open = (at == 0) | (at == size) | ~seen
    derivatives = np.concatenate([by_threshold, [-covariates] * 2], axis=2) * ~is_open[:, :, None]
    for _ in range(_MOST_STEPS):
        bounds = np.where(is_open, _FAR * _SIGNS, derivatives @ estimate)
        by_bound = _probit_scores(bounds)
        scores = (by_bound[:, :, None] * derivatives).sum(axis=0)
        products = (scores.T * counts) @ scores
        if not is_tabled:  # or else the start is the maximum
            bends = (
                derivatives.swapaxes(1, 2) * (counts * bounds * by_bound)[:, None]
            ) @ derivatives
            step = linalg.solve_semidefinite(products + bends.sum(axis=0), counts @ scores)
        if is_tabled or np.abs(derivatives @ step).max() < _SETTLED:
            influence = scores @ curved_inverse(products, NO_INFORMATION)[0]
            return Margin(
                name, True, is_tabled, estimate, kinds, seen, bounds, derivatives, influence
            )
        while (np.diff((estimate + step)[: size - 1]) <= 0).any():
            step /= 2
        estimate = estimate + step
    raise DataError(
        f"The exogenous columns tell some categories of {name!r} apart without error, so its "
        "thresholds have no estimate. Merge categories, or drop a predictor."
    )


class _Polychoric:
    """Two ordered columns: a cell's likelihood is the normal probability of a rectangle. Its
    corners are shared with other cells, and each distinct one is worked out once."""

    def __init__(self, a: np.ndarray, b: np.ndarray, pairs: np.ndarray) -> None:
        from scipy.special import ndtr

        corners = np.array(np.broadcast_arrays(a[:, None], b[None], pairs)).reshape(3, -1)
        order = np.lexsort(corners)
        is_new = np.append(True, np.diff(corners[:, order]).any(axis=0))
        self._at = np.empty((2, 2, len(pairs)), int)
        self._at.flat[order] = is_new.cumsum() - 1
        h, k, pairs = corners[:, order[is_new]]
        self._hk, self._pairs = np.where([h, k], [h, k], _NEARLY_ZERO), pairs.astype(int)
        self._is_inner, below = (np.abs(self._hk) < _FAR).all(axis=0), ndtr(self._hk)
        inner = (below.sum(axis=0) - (self._hk.prod(axis=0) < 0)) / 2
        self._without_rho = np.where(self._is_inner, inner, below.prod(axis=0))
        self._densities = _density(self._hk)

    def _parts(self, rho: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each corner's sign over its rectangle's probability, by Owen's (1956) T function; and
        k standardised given h, with h standardised given k."""
        from scipy.special import owens_t

        given = (self._hk[::-1] - rho * self._hk) / np.sqrt(1 - rho * rho)
        T = owens_t(self._hk, given / self._hk, where=self._is_inner, out=np.zeros(given.shape))
        rectangles = (_CORNERS * (self._without_rho - T[0] - T[1])[self._at]).sum(axis=(0, 1))
        return _CORNERS / np.maximum(rectangles, _LEAST_PROBABILITY), given

    def by_rho(self, rhos: np.ndarray) -> np.ndarray:
        weights, given = self._parts(rho := rhos[self._pairs])
        densities = self._densities[0] * _density(given[0]) / np.sqrt(1 - rho * rho)
        return (weights * densities[self._at]).sum(axis=(0, 1))

    def by_features(self, rhos: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        from scipy.special import ndtr

        weights, given = self._parts(rhos[self._pairs])
        by_h, by_k = weights * (self._densities * ndtr(given))[:, self._at]
        return by_h.sum(axis=1), by_k.sum(axis=0)


class _Polyserial:
    """A continuous and an ordered column: the first's density, times the second's probability."""

    def __init__(self, a: np.ndarray, b: np.ndarray) -> None:
        self._z, self._bounds = a[0], b

    def _by_bounds(self, rho: np.ndarray) -> np.ndarray:
        spread = np.sqrt(1 - rho * rho)
        return _probit_scores((self._bounds - rho * self._z) / spread) / spread

    def by_rho(self, rho: np.ndarray) -> np.ndarray:
        return (self._by_bounds(rho) * (rho * self._bounds - self._z)).sum(axis=0) / (1 - rho * rho)

    def by_features(self, rho: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        by_bounds, by_size = self._by_bounds(rho), -np.ones(len(self._z))
        return np.array([-self._z - rho * by_bounds.sum(axis=0), by_size]), by_bounds


class _Pearson:
    """Two continuous columns: the bivariate normal density."""

    def __init__(self, a: np.ndarray, b: np.ndarray) -> None:
        self._z = np.array([a[0], b[0]])

    def _by_z(self, rho: np.ndarray) -> np.ndarray:
        return (rho * self._z[::-1] - self._z) / (1 - rho * rho)

    def by_rho(self, rho: np.ndarray) -> np.ndarray:
        return self._by_z(rho).prod(axis=0) + rho / (1 - rho * rho)

    def by_features(self, rho: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (first, second), by_size = self._by_z(rho), -np.ones(self._z.shape[1])
        return np.array([first, by_size]), np.array([second, by_size])


def _cells(a: Margin, b: Margin) -> Cells:
    if a.is_tabled and b.is_tabled:
        of_row = a.kinds * len(b.seen) + b.kinds
        first, second = np.divmod(np.arange(len(a.seen) * len(b.seen)), len(b.seen))
    else:
        of_row, first, second = np.arange(len(a.kinds)), a.kinds, b.kinds
    used = np.flatnonzero(a.seen[first] & b.seen[second])
    return Cells(of_row, first, second, used, np.bincount(of_row, minlength=len(first))[used])


def _without_a_zero(counts: np.ndarray, a: Margin, b: Margin) -> np.ndarray:
    """The counts of a table. Where one of 2 × 2 has one empty cell, which would give ρ = ±1, half a
    row moves into it and the margins stay, as in lavaan and Mplus."""
    if a.is_tabled and b.is_tabled and len(counts) == 4 and np.count_nonzero(counts) == 3:
        shift = np.array([0.5, -0.5, -0.5, 0.5])
        return counts + shift * np.sign(shift[counts.argmin()])
    return counts


def _maxima(
    scores_at: Callable[[np.ndarray], np.ndarray], pairs: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The correlation at which each pair's scores sum to zero, and those scores. Secants are taken
    in atanh ρ, in which that sum is nearly straight, and are kept within a bracket."""
    z = before = earlier = np.zeros(pairs[-1] + 1)
    low, high = z - _WIDEST, z + _WIDEST
    for _ in range(_MOST_STEPS):
        rho = np.tanh(z)
        scores, stretch = scores_at(rho), 1 - rho * rho
        total = np.bincount(pairs, counts * scores) * stretch
        products = np.bincount(pairs, counts * scores * scores) * stretch**2
        low, high = np.where(total > 0, z, low), np.where(total < 0, z, high)
        with np.errstate(all="ignore"):
            secant = (earlier - total) / (z - before)
            trial = z + total / np.where(np.isfinite(secant) & (secant > 0), secant, products)
        trial = np.where((trial >= low) & (trial <= high), trial, (low + high) / 2)
        if not (is_open := np.abs(trial - z) > _SETTLED).any():
            break
        before, earlier = np.where(is_open, z, before), np.where(is_open, total, earlier)
        z = np.where(is_open, trial, z)
    return rho, scores


def _correlations(pairs: Sequence[tuple[Margin, Margin]]) -> Iterator[tuple[float, np.ndarray]]:
    """The correlations of one pair, or of several ordered ones, with their influences by row. In a
    pair, a continuous column comes first."""
    tables = [(a, b, _cells(a, b)) for a, b in pairs]
    firsts = np.hstack([a.features[:, x.first[x.used]] for a, _, x in tables])
    seconds = np.hstack([b.features[:, x.second[x.used]] for _, b, x in tables])
    counts = np.concatenate([_without_a_zero(x.counts, a, b) for a, b, x in tables])
    sizes = [len(x.used) for *_, x in tables]
    at = np.repeat(np.arange(len(pairs)), sizes)
    density: _Polychoric | _Polyserial | _Pearson
    if pairs[0][0].is_ordered:
        density = _Polychoric(firsts, seconds, at)
    else:
        density = (_Polyserial if pairs[0][1].is_ordered else _Pearson)(firsts, seconds)
    rhos, scores_by_rho = _maxima(density.by_rho, at, counts)
    scores, end = (scores_by_rho, *density.by_features(rhos)), 0
    for (a, b, cells), rho, size in zip(tables, rhos.tolist(), sizes, strict=True):
        end += size
        by_rho, *by_features = (x[..., end - size : end] for x in scores)
        weights, influence = cells.counts * by_rho, np.zeros(len(cells.first))
        if abs(rho) > _STRONGEST or not (information := weights @ by_rho) > _LEAST_INFORMATION:
            raise DataError(
                f"The correlation of {a.name!r} and {b.name!r} is {np.sign(rho):.0f}, or cannot be "
                "told from it: no rows order them differently. Drop one, or combine the two."
            )
        influence[cells.used] = by_rho
        for margin, kinds, by in zip((a, b), cells[1:3], by_features, strict=True):
            shared = np.einsum("fc,fcm->m", weights * by, margin.derivatives[:, kinds[cells.used]])
            influence -= (margin.influence @ shared)[kinds]
        yield rho, (influence / information)[cells.of_row]


def covariances(
    margins: Sequence[Margin], overlaps: np.ndarray
) -> Iterator[tuple[int, int, float, np.ndarray]]:
    """Each pair of columns that `overlaps`, with their covariance and its influence by row."""
    order = sorted(range(len(margins)), key=lambda i: margins[i].is_ordered)
    pairs = [(i, j) for i, j in itertools.combinations(order, 2) if overlaps[i, j]]
    tabled = {(i, j): None for i, j in pairs if margins[i].is_tabled and margins[j].is_tabled}
    for batch in filter(None, [[*tabled], *([x] for x in pairs if x not in tabled)]):
        estimates = _correlations([(margins[i], margins[j]) for i, j in batch])
        for (i, j), (value, influence) in zip(batch, estimates, strict=True):
            for margin in (x for x in (margins[i], margins[j]) if not x.is_ordered):
                variance, by_variance = margin.estimate[-1], margin.influence[:, -1]
                influence = (influence + value * by_variance / variance / 2) * variance**0.5
                value *= variance**0.5
            yield i, j, value, influence
