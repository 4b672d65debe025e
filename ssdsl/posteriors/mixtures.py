"""Averages over draws of the parameters: from a posterior, a bootstrap or the likelihood."""

import functools
import itertools
import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from statistics import NormalDist
from typing import TypeVar

import numpy as np
import scipy

from ssdsl.backends.system import Normal
from ssdsl.errors import HeldWarning, held_warnings, warn
from ssdsl.optimize.progress import Progress
from ssdsl.posteriors.marginals import Skewed, mixture_quantiles, quantile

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
    """A mixture's mean, and its variance E[var] + Var[mean], in one pass (Welford, 1962)."""
    count, mean, total, is_unknown = 0, np.zeros(()), np.zeros(()), np.zeros((), bool)
    for count, part in enumerate(parts, 1):
        gap = part.mean - mean
        mean = mean + gap / count
        total = total + part.var + gap**2 * (1 - 1 / count)
        is_unknown = np.isinf(part.var) | is_unknown
    return Normal(mean, np.where(is_unknown, np.inf, total / count))


def mixed(parts: Iterator[Normal], count: int) -> Normal:
    """The mixture of `count` distributions of one shape, which need not fit in memory together."""
    first = next(parts)
    if count == 1:
        return first
    most = _MOST_KEPT // max(first.mean.size, 1)
    if isinstance(first, Skewed):
        most = min(most, _MOST_SKEWED)
    kept, stride = [], math.ceil(count / max(most, 1))

    def keeping_some() -> Iterator[Normal]:
        for number, part in enumerate(itertools.chain([first], parts)):
            if number % stride == 0:
                kept.append(part)
            yield part

    total = mixed_moments(keeping_some())
    if isinstance(first, Skewed):
        return Skewed.of(total, _PooledQuantiles(kept))
    means, variances = np.array(kept, float).reshape(len(kept), 2, first.mean.size).swapaxes(0, 1)
    return Skewed.of(total, functools.partial(_quantile_of_normals, means, variances, total))


def _quantile_of_normals(
    means: np.ndarray, variances: np.ndarray, total: Normal, q: float
) -> np.ndarray:
    """A quantile of a mixture of normals with the moments `total`. The parts that were kept, in
    arrays (parts, cells), give its shape."""
    weights, is_log = np.broadcast_to(1 / len(means), means.shape), np.zeros(len(means), bool)
    with np.errstate(all="ignore"):
        spread = np.sqrt(variances.mean(axis=0) + means.var(axis=0))
        centres, stds = (means - means.mean(axis=0)) / spread, np.sqrt(variances) / spread
        score = mixture_quantiles(weights, centres, stds, is_log, q).reshape(total.mean.shape)
        score[np.isnan(score)] = NormalDist().inv_cdf(q)
        return np.where(np.isinf(total.var), 0, total.mean) + score * np.sqrt(total.var)


class _PooledQuantiles:
    """Quantiles of any mixture, from those of its parts. So counts stay whole."""

    def __init__(self, parts: Sequence[Normal]) -> None:
        self._parts = parts

    @functools.cached_property
    def _pooled(self) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's values in order, and the probability up to each."""
        shifts = (np.arange(len(self._parts)) * _GOLDEN + 0.5) % 1 * (_SCORES[1] - _SCORES[0])
        scores = shifts[:, None] + _SCORES
        pairs = zip(self._parts, scipy.special.ndtr(scores), strict=True)
        values = np.array([quantile(part, None, q) for part, row in pairs for q in row], float)
        weights, order = np.exp(-(scores.ravel() ** 2) / 2), values.argsort(axis=0)
        return np.take_along_axis(values, order, 0), (weights / weights.sum())[order].cumsum(axis=0)

    def __call__(self, q: float) -> np.ndarray:
        if len(self._parts) == 1:
            return quantile(self._parts[0], None, q)
        values, below = self._pooled
        at = np.minimum((below < q).sum(axis=0, keepdims=True), len(values) - 1)
        return np.take_along_axis(values, at, 0)[0]
