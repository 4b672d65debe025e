"""Mixtures: their quantiles, and one estimate from those at many draws of the parameters."""

import functools
import math
from collections.abc import Iterator, Sequence
from statistics import NormalDist
from typing import Any

import attrs
import numpy as np

from ssdsl.backends.system import Normal
from ssdsl.compiled import Array, kernel, routine
from ssdsl.results.estimate import Estimate

_MOST_KEPT = 2_000_000  # cells of the parts, for their quantiles
_MOST_SKEWED = 128  # parts that are not normal, whose quantiles are slow
_SCORES = np.arange(-4.5, 4.5, 0.75)  # normal scores at which each of those is read,
_GOLDEN = (5**0.5 - 1) / 2  # shifted by multiples of this, which spread evenly
_MOST_STEPS = 120  # enough where every other one is a bisection
_TOLERANCE = 1e-10  # of the probability in the nearer tail


class RunningMoments:
    """The running mean and variance of a mixture (Welford, 1962): E[var] + Var[mean]."""

    def __init__(self) -> None:
        self._count, self._mean, self._sum = 0, np.zeros(()), np.zeros(())
        self._unknown = np.zeros((), bool)

    def add(self, mean: Any, var: Any) -> None:
        self._count += 1
        gap = np.asarray(mean, float) - self._mean
        self._mean = self._mean + gap / self._count
        self._sum = self._sum + np.asarray(var, float) + gap**2 * (1 - 1 / self._count)
        self._unknown = np.isinf(var) | self._unknown

    @property
    def total(self) -> Normal:
        return Normal(self._mean, np.where(self._unknown, np.inf, self._sum / self._count))


def mixture(parts: Iterator[Estimate], count: int) -> Estimate:
    """Of `count` estimates of one shape, which need not fit in memory together."""
    first, moments = next(parts), RunningMoments()
    most = _MOST_KEPT // max(first.mean.size, 1)
    if first._quantile is not None:
        most = min(most, _MOST_SKEWED)
    kept, stride = [first], math.ceil(count / max(most, 1))
    moments.add(first.mean.to_numpy(), first.var.to_numpy())
    for number, part in enumerate(parts, 1):
        moments.add(part.mean.to_numpy(), part.var.to_numpy())
        kept += [] if number % stride else [part]
    mean, var = (shaped_as(first.mean, x) for x in moments.total)
    quantile = _OfNormals(kept, moments.total) if first._quantile is None else _OfOthers(kept)
    return attrs.evolve(first, mean=mean, var=var, quantile=quantile)


def shaped_as(like: Any, values: Any) -> Any:
    found = like.astype(float)
    found.iloc[:] = values
    return found


class _OfNormals:
    """Quantiles of a mixture of normals. If only some parts were kept, they give its shape."""

    def __init__(self, parts: Sequence[Estimate], total: Normal) -> None:
        self._like, self._total = parts[0].mean, total
        self._means = np.array([part.mean.to_numpy().ravel() for part in parts], float)
        self._vars = np.array([part.var.to_numpy().ravel() for part in parts], float)

    def __call__(self, q: float) -> Any:
        means, count = self._means, len(self._means)
        weights, is_log = np.broadcast_to(1 / count, means.shape), np.zeros(count, bool)
        with np.errstate(all="ignore"):
            spread = np.sqrt(self._vars.mean(axis=0) + means.var(axis=0))
            centres, stds = (means - means.mean(axis=0)) / spread, np.sqrt(self._vars) / spread
            score = quantiles(weights, centres, stds, is_log, q).reshape(self._like.shape)
            score[np.isnan(score)] = NormalDist().inv_cdf(q)
            mean, var = self._total
            return shaped_as(self._like, np.where(np.isinf(var), 0, mean) + score * np.sqrt(var))


class _OfOthers:
    """Quantiles of any mixture, from those of its parts. So counts stay whole."""

    def __init__(self, parts: Sequence[Estimate]) -> None:
        self._parts = parts

    @functools.cached_property
    def _pooled(self) -> tuple[np.ndarray, np.ndarray]:
        """By cell, values in order and the probability up to each."""
        from scipy.special import ndtr

        shifts = (np.arange(len(self._parts)) * _GOLDEN + 0.5) % 1 * (_SCORES[1] - _SCORES[0])
        scores = shifts[:, None] + _SCORES
        pairs = zip(self._parts, ndtr(scores), strict=True)
        values = np.array([part.quantile(q).to_numpy() for part, row in pairs for q in row], float)
        weights, order = np.exp(-(scores.ravel() ** 2) / 2), values.argsort(axis=0)
        return np.take_along_axis(values, order, 0), (weights / weights.sum())[order].cumsum(axis=0)

    def __call__(self, q: float) -> Any:
        if len(self._parts) == 1:
            return self._parts[0].quantile(q)
        values, below = self._pooled
        at = np.minimum((below < q).sum(axis=0, keepdims=True), len(values) - 1)
        return shaped_as(self._parts[0].mean, np.take_along_axis(values, at, 0)[0])


def quantiles(
    weights: np.ndarray, centres: np.ndarray, stds: np.ndarray, is_log: np.ndarray, q: float
) -> np.ndarray:
    """Of a mixture in each column of arrays (parts, cells), or NaN where it is not known. A part is
    normal, or its logarithm is."""
    found = np.empty(centres.shape[1])
    weights, centres, stds = (np.array(x.T, float, order="C") for x in (weights, centres, stds))
    _quantiles(weights, centres, stds, is_log, q, NormalDist().inv_cdf(q), found)
    return found


@kernel
def _quantiles(
    weights: Array, centres: Array, stds: Array, is_log: Array, q: float, score: float, out: Array
) -> None:
    """Newton's steps on the distribution function. They are kept between the parts' own quantiles,
    which have this normal `score`, and give way to bisection where they do not shrink."""
    for cell in range(len(out)):
        low, high, x = np.inf, -np.inf, 0.0
        for i in range(len(is_log)):
            if weights[cell, i] > 0:
                own = centres[cell, i] + score * stds[cell, i]
                own = np.exp(own) if is_log[i] else own
                low, high, x = min(low, own), max(high, own), x + weights[cell, i] * own
        if not (low <= high and np.isfinite(x)):
            out[cell] = np.nan
            continue
        x, step = min(max(x, low), high), np.inf
        for _ in range(_MOST_STEPS):
            below, density = _distribution(x, weights[cell], centres[cell], stds[cell], is_log)
            if step == 0 or abs(below - q) < _TOLERANCE * min(q, 1 - q):
                break
            low, high = (x, high) if below < q else (low, x)
            after = x - (below - q) / density if density > 0 else np.inf
            if not (low <= after <= high and 2 * abs(after - x) < step):
                after = (low + high) / 2
            x, step = after, abs(after - x)
        out[cell] = x


@routine
def _distribution(
    x: float, weights: Array, centres: Array, stds: Array, is_log: Array
) -> tuple[float, float]:
    """A mixture's probability up to x, and its density there."""
    below, density = 0.0, 0.0
    for i in range(len(weights)):
        if weights[i] > 0 and (x > 0 or not is_log[i]):
            gap = (math.log(x) if is_log[i] else x) - centres[i]
            if stds[i] > 0:
                z = gap / stds[i]
                below += weights[i] * math.erfc(-z / math.sqrt(2)) / 2
                density += weights[i] * math.exp(-z * z / 2) / stds[i] / (x if is_log[i] else 1.0)
            elif gap >= 0:
                below += weights[i]
    return below, density / math.sqrt(2 * math.pi)
