"""One estimate from those at many draws of the parameters: their mixture, with equal weights."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import attrs
import numpy as np

from ssdsl.backends.system import Normal
from ssdsl.results.estimate import Estimate

_MOST_KEPT = 2_000_000  # cells of the parts, for their quantiles
_MOST_SKEWED = 128  # parts that are not normal, whose quantiles are slow
_SCORES = np.arange(-4.5, 4.5, 0.75)  # normal scores at which each of those is read,
_GOLDEN = (5**0.5 - 1) / 2  # shifted by multiples of this, which spread evenly
_NEWTON_STEPS = 60  # enough for bisection alone
_TOLERANCE = 1e-9  # in standard deviations


class Moments:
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
    first, moments = next(parts), Moments()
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
        self._means = np.array([part.mean.to_numpy() for part in parts], float)
        self._vars = np.array([part.var.to_numpy() for part in parts], float)

    def __call__(self, q: float) -> Any:
        from scipy.special import ndtri

        with np.errstate(all="ignore"):
            spread = np.sqrt(self._vars.mean(axis=0) + self._means.var(axis=0))
            means = (self._means - self._means.mean(axis=0)) / spread
            score = _solved(means, np.sqrt(self._vars) / spread, q)
            score = np.where(np.isfinite(score), score, ndtri(q))
            mean, var = self._total
            return shaped_as(self._like, np.where(np.isinf(var), 0, mean) + score * np.sqrt(var))


def _solved(means: np.ndarray, stds: np.ndarray, q: float) -> np.ndarray:
    """Newton's steps on the distribution function, kept between the parts' own quantiles."""
    from scipy.special import ndtr, ndtri

    own, stds = means + ndtri(q) * stds, np.maximum(stds, _TOLERANCE)
    low, high, x = own.min(axis=0), own.max(axis=0), own.mean(axis=0)
    for _ in range(_NEWTON_STEPS):
        z = (x - means) / stds
        excess = ndtr(z).mean(axis=0) - q
        density = (np.exp(-z * z / 2) / stds).mean(axis=0) / math.sqrt(2 * math.pi)
        low, high = np.where(excess < 0, x, low), np.where(excess < 0, high, x)
        last, x = x, x - excess / density
        x = np.where((x >= low) & (x <= high), x, (low + high) / 2)
        if not (np.abs(x - last) > _TOLERANCE).any():
            break
    return x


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
