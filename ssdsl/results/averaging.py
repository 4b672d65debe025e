"""Averages over draws of the parameters, which may come from a posterior or from anywhere else.

A method of a result is written once, for given parameters. `@averaged` runs it at each of
the result's draws, where it has any.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from statistics import NormalDist
from typing import Any, Concatenate, ParamSpec, Protocol, TypeVar

import attrs
import numpy as np
import pandas as pd

from ssdsl.backends.system import Normal
from ssdsl.errors import held_warnings, warn
from ssdsl.optimize.progress import Progress
from ssdsl.posteriors.marginals import RunningMoments, mixture_quantiles
from ssdsl.results.estimate import Estimate, SeriesOrFrame

MOST_DRAWS = 512  # that a result is averaged over
_MOST_KEPT = 2_000_000  # cells of the parts, for their quantiles
_MOST_SKEWED = 128  # parts that are not normal, whose quantiles are slow
_SCORES = np.arange(-4.5, 4.5, 0.75)  # normal scores at which each of those is read,
_GOLDEN = (5**0.5 - 1) / 2  # shifted by multiples of this, which spread evenly


class Averageable(Protocol):
    """A result that may have draws of its parameters (draws, parameters) to average over."""

    @property
    def _draws(self) -> np.ndarray | None: ...
    def _at(self, theta: np.ndarray) -> "Averageable": ...


Owner = TypeVar("Owner", bound=Averageable)
Options = ParamSpec("Options")
Value = TypeVar("Value")


def representatives(draws: np.ndarray) -> np.ndarray:
    """Some of the draws, which stand for all far better than every k-th would: one from each of
    equal strata, made by halving at the median of one parameter after another."""
    if len(draws) <= MOST_DRAWS:
        return draws
    strata = [np.arange(len(draws))]
    for depth in range(MOST_DRAWS.bit_length() - 1):
        column = draws[:, depth % draws.shape[1]]
        strata = [half for at in strata for half in np.array_split(at[column[at].argsort()], 2)]
    rng = np.random.default_rng(0)
    # A stratum one draw larger than the others stands for that much more.
    order = np.concatenate([rng.permutation(at) for at in strata])
    chosen = order[((np.arange(MOST_DRAWS) + 0.5) * len(draws) / MOST_DRAWS).astype(int)]
    return draws[rng.permutation(chosen)]


def at_each(draws: np.ndarray, function: Callable[[np.ndarray], Value]) -> Iterator[Value]:
    """The function at each draw of the parameters. Only the first draw's warnings are given."""
    with Progress(None, "draws", len(draws)) as progress:
        for number, theta in enumerate(draws):
            with held_warnings() as held:
                value = function(theta)
            for warning in held if number == 0 else ():
                warn(*warning)
            progress.tick()
            yield value


def average(
    draws: np.ndarray, function: Callable[[np.ndarray], Estimate | pd.DataFrame]
) -> Estimate | pd.DataFrame:
    """The mixture of estimates, or of tables of `estimate` and `std_error`; or a table's mean."""
    parts = at_each(draws, function)
    first = next(parts)
    parts = itertools.chain([first], parts)
    if isinstance(first, Estimate):
        return mixture(parts, len(draws))
    tables = (np.asarray(part, float) for part in parts)
    if list(first.columns) != ["estimate", "std_error"]:
        return shaped_as(first, sum(tables, np.zeros(first.shape)) / len(draws))
    mean, var = mixed_moments(Normal(table[:, 0], table[:, 1] ** 2) for table in tables)
    return pd.DataFrame({"estimate": mean, "std_error": np.sqrt(var)}, first.index)


def mixed_moments(parts: Iterable[Normal]) -> Normal:
    moments = RunningMoments()
    for mean, var in parts:
        moments.add(mean, var)
    return moments.total


def averaged(
    method: Callable[Concatenate[Owner, Options], Value],
) -> Callable[Concatenate[Owner, Options], Value]:
    """Averages a method that gives an estimate or a table."""

    @functools.wraps(method)
    def wrapper(self: Any, /, *args: Options.args, **options: Options.kwargs) -> Any:
        if self._draws is None:
            return method(self, *args, **options)
        return average(self._draws, lambda theta: method(self._at(theta), *args, **options))

    return wrapper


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


def mixture(parts: Iterator[Estimate], count: int) -> Estimate:
    """The mixture of `count` estimates of one shape, which need not fit in memory together."""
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
    quantile = (
        _NormalMixtureQuantiles(kept, moments.total)
        if first._quantile is None
        else _PooledQuantiles(kept)
    )
    return attrs.evolve(first, mean=mean, var=var, quantile=quantile)


def shaped_as(like: SeriesOrFrame, values: np.ndarray) -> SeriesOrFrame:
    shaped = like.astype(float)
    shaped.iloc[:] = values
    return type(like)(shaped)


class _NormalMixtureQuantiles:
    """Quantiles of a mixture of normals. If only some parts were kept, they give its shape."""

    def __init__(self, parts: Sequence[Estimate], total: Normal) -> None:
        self._like, self._total = parts[0].mean, total
        self._means = np.array([part.mean.to_numpy().ravel() for part in parts], float)
        self._vars = np.array([part.var.to_numpy().ravel() for part in parts], float)

    def __call__(self, q: float) -> SeriesOrFrame:
        means, count = self._means, len(self._means)
        weights, is_log = np.broadcast_to(1 / count, means.shape), np.zeros(count, bool)
        with np.errstate(all="ignore"):
            spread = np.sqrt(self._vars.mean(axis=0) + means.var(axis=0))
            centres, stds = (means - means.mean(axis=0)) / spread, np.sqrt(self._vars) / spread
            score = mixture_quantiles(weights, centres, stds, is_log, q).reshape(self._like.shape)
            score[np.isnan(score)] = NormalDist().inv_cdf(q)
            mean, var = self._total
            return shaped_as(self._like, np.where(np.isinf(var), 0, mean) + score * np.sqrt(var))


class _PooledQuantiles:
    """Quantiles of any mixture, from those of its parts. So counts stay whole."""

    def __init__(self, parts: Sequence[Estimate]) -> None:
        self._parts = parts

    @functools.cached_property
    def _pooled(self) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's values in order, and the probability up to each."""
        from scipy.special import ndtr

        shifts = (np.arange(len(self._parts)) * _GOLDEN + 0.5) % 1 * (_SCORES[1] - _SCORES[0])
        scores = shifts[:, None] + _SCORES
        pairs = zip(self._parts, ndtr(scores), strict=True)
        values = np.array([part.quantile(q).to_numpy() for part, row in pairs for q in row], float)
        weights, order = np.exp(-(scores.ravel() ** 2) / 2), values.argsort(axis=0)
        return np.take_along_axis(values, order, 0), (weights / weights.sum())[order].cumsum(axis=0)

    def __call__(self, q: float) -> SeriesOrFrame:
        if len(self._parts) == 1:
            return self._parts[0].quantile(q)
        values, below = self._pooled
        at = np.minimum((below < q).sum(axis=0, keepdims=True), len(values) - 1)
        return shaped_as(self._parts[0].mean, np.take_along_axis(values, at, 0)[0])
