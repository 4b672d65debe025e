"""Averages over draws of the parameters: from a posterior, a bootstrap or the likelihood."""

import functools
import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from statistics import NormalDist
from typing import TypeVar

import numpy as np

from ssdsl.backends.system import Normal
from ssdsl.errors import HeldWarning, held_warnings, warn
from ssdsl.optimize.progress import Progress
from ssdsl.posteriors.marginals import RunningMoments, Skewed, mixture_quantiles, quantile

_MOST_KEPT = 2_000_000  # cells of the parts, for their quantiles
_MOST_SKEWED = 128  # parts that are not normal, whose quantiles are slow
_SCORES = np.arange(-4.5, 4.5, 0.75)  # normal scores at which each of those is read,
_GOLDEN = (5**0.5 - 1) / 2  # shifted by multiples of this, which spread evenly
_NUMBER = re.compile(r"[-+]?\d[\d.,]*(e[-+]?\d+)?")

Value = TypeVar("Value")


def representatives(draws: np.ndarray, count: int) -> np.ndarray:
    """`count` of the draws, which stand for all far better than every k-th would: one from each of
    equal strata, made by halving at the median of one parameter after another."""
    if len(draws) <= count:
        return draws
    strata = [np.arange(len(draws))]
    for depth in range(count.bit_length() - 1):
        column = draws[:, depth % draws.shape[1]]
        strata = [half for at in strata for half in np.array_split(at[column[at].argsort()], 2)]
    rng = np.random.default_rng(0)
    # A stratum one draw larger than the others stands for that much more.
    order = np.concatenate([rng.permutation(at) for at in strata])
    chosen = order[((np.arange(count) + 0.5) * len(draws) / count).astype(int)]
    return draws[rng.permutation(chosen)]


def at_each(draws: np.ndarray, function: Callable[[np.ndarray], Value]) -> Iterator[Value]:
    """The function at each draw of the parameters. Warnings that differ only in their numbers are
    given once, with a count unless every draw gave them."""
    examples, counts = dict[str, HeldWarning](), Counter[str]()
    with Progress(None, "draws", len(draws)) as progress:
        for number, theta in enumerate(draws, 1):
            with held_warnings() as held:
                value = function(theta)
            if held:
                kinds = {_NUMBER.sub("", warning[0]): warning for warning in held}
                examples = kinds | examples
                counts.update(list(kinds))
            if number == len(draws):  # a caller that has every value need not ask for more
                for kind, (message, category) in examples.items():
                    if counts[kind] < number:
                        message = (
                            f"At {counts[kind]} of {number} draws of the parameters: {message}"
                        )
                    warn(message, category)
            progress.tick()
            yield value


def pooled_paths(
    draws: np.ndarray,
    sampler: Callable[[np.ndarray, int], np.ndarray],
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """`count` paths in random order, which the `sampler` gives in equal shares at the draws."""
    draws = rng.permutation(draws)[:count]
    shares = iter(np.bincount(np.arange(count) % len(draws)).tolist())
    paths = at_each(draws, lambda theta: sampler(theta, next(shares)))
    return rng.permutation(np.concatenate(list(paths)))


def mixed_moments(parts: Iterable[Normal]) -> Normal:
    moments = RunningMoments()
    for mean, var in parts:
        moments.add(mean, var)
    return moments.total


def mixed(parts: Iterator[Normal], count: int) -> Normal:
    """The mixture of `count` distributions of one shape, which need not fit in memory together."""
    first, moments = next(parts), RunningMoments()
    if count == 1:
        return first
    most = _MOST_KEPT // max(first.mean.size, 1)
    if isinstance(first, Skewed):
        most = min(most, _MOST_SKEWED)
    kept, stride = [first], math.ceil(count / max(most, 1))
    moments.add(*first)
    for number, part in enumerate(parts, 1):
        moments.add(*part)
        kept += [] if number % stride else [part]
    if isinstance(first, Skewed):
        return Skewed.of(moments.total, _PooledQuantiles(kept))
    return Skewed.of(moments.total, _NormalMixtureQuantiles(kept, moments.total))


def quantile_of(distribution: Normal, q: float) -> np.ndarray:
    if isinstance(distribution, Skewed):
        return distribution.quantile(q)
    return quantile(distribution, None, q)


class _NormalMixtureQuantiles:
    """Quantiles of a mixture of normals. If only some parts were kept, they give its shape."""

    def __init__(self, parts: Sequence[Normal], total: Normal) -> None:
        self._total = total
        self._means = np.array([part.mean.ravel() for part in parts], float)
        self._vars = np.array([part.var.ravel() for part in parts], float)

    def __call__(self, q: float) -> np.ndarray:
        means, count, (mean, var) = self._means, len(self._means), self._total
        weights, is_log = np.broadcast_to(1 / count, means.shape), np.zeros(count, bool)
        with np.errstate(all="ignore"):
            spread = np.sqrt(self._vars.mean(axis=0) + means.var(axis=0))
            centres, stds = (means - means.mean(axis=0)) / spread, np.sqrt(self._vars) / spread
            score = mixture_quantiles(weights, centres, stds, is_log, q).reshape(mean.shape)
            score[np.isnan(score)] = NormalDist().inv_cdf(q)
            return np.where(np.isinf(var), 0, mean) + score * np.sqrt(var)


class _PooledQuantiles:
    """Quantiles of any mixture, from those of its parts. So counts stay whole."""

    def __init__(self, parts: Sequence[Normal]) -> None:
        self._parts = parts

    @functools.cached_property
    def _pooled(self) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's values in order, and the probability up to each."""
        from scipy.special import ndtr

        shifts = (np.arange(len(self._parts)) * _GOLDEN + 0.5) % 1 * (_SCORES[1] - _SCORES[0])
        scores = shifts[:, None] + _SCORES
        pairs = zip(self._parts, ndtr(scores), strict=True)
        values = np.array([quantile_of(part, q) for part, row in pairs for q in row], float)
        weights, order = np.exp(-(scores.ravel() ** 2) / 2), values.argsort(axis=0)
        return np.take_along_axis(values, order, 0), (weights / weights.sum())[order].cumsum(axis=0)

    def __call__(self, q: float) -> np.ndarray:
        if len(self._parts) == 1:
            return quantile_of(self._parts[0], q)
        values, below = self._pooled
        at = np.minimum((below < q).sum(axis=0, keepdims=True), len(values) - 1)
        return np.take_along_axis(values, at, 0)[0]
