"""The distributions of single predictions: normal, skewed by a Box–Cox transform, or mixtures."""

import math
from collections.abc import Callable
from functools import partial
from statistics import NormalDist
from typing import Self

import numpy as np

from ssdsl.backends.system import Normal
from ssdsl.compiled import Array, Flags, Matrix, Vector, kernel, routine
from ssdsl.data import boxcox

_STANDARD = NormalDist()
_SPACING = 0.25  # of the trapezoid rule, whose error under a normal density is then below rounding
_REACH = 8.0  # standard deviations
_REACH_BEFORE_POLE = 4.75  # all but a millionth of each tail
_ORDERS = 12  # of Mehler's series, whose terms fall factorially
_MOST_STEPS = 120  # enough where every other one is a bisection
_TOLERANCE = 1e-10  # of the probability in the nearer tail

Cells = np.ndarray | slice | tuple[np.ndarray | slice | int, ...]  # an index into arrays


class Skewed(Normal):
    """The means and variances of outcomes that are not normal, with their quantile function. All
    are in the data's units."""

    quantile: Callable[[float], np.ndarray]

    @classmethod
    def of(cls, moments: Normal, quantile: Callable[[float], np.ndarray]) -> Self:
        skewed = cls(*moments)
        skewed.quantile = quantile
        return skewed

    def in_data_units(self, power: float) -> "Skewed":
        """The distribution itself, unless a subclass is on the scale of a Box–Cox transform."""
        return self


def selected(distribution: Normal, cells: Cells) -> Normal:
    """The distributions in these cells."""
    moments = Normal(distribution.mean[cells], distribution.var[cells])
    if not isinstance(distribution, Skewed):
        return moments
    return Skewed.of(moments, partial(_quantile_in, distribution, cells))


def _quantile_in(whole: Skewed, cells: Cells, q: float) -> np.ndarray:
    return whole.quantile(q)[cells]


def unless_unknown(mean: np.ndarray, var: np.ndarray) -> Normal:
    """The moments, with NaN and infinity wherever the variance is not finite."""
    known = np.isfinite(var)
    return Normal(np.where(known, mean, np.nan), np.where(known, var, np.inf))


def in_data_units(normal: Normal, power: float | None) -> Normal:
    """The distribution of y, where its Box–Cox transform with this power is normal."""
    if power is None:
        return normal
    if isinstance(normal, Skewed):
        return normal.in_data_units(power)
    return Skewed.of(_moments(normal, power), partial(quantile, normal, power))


def _moments(normal: Normal, power: float) -> Normal:
    with np.errstate(over="ignore", invalid="ignore"):
        if power == 0:
            mean = np.exp(normal.mean + normal.var / 2)
            var = mean**2 * np.expm1(normal.var)
        else:
            mean, var = by_quadrature(normal, power, _reach(power))
    return unless_unknown(mean, var)


def _reach(power: float) -> float:
    """Under a negative power, y is infinite far in the tail, so its moments leave that out."""
    return _REACH if power >= 0 else _REACH_BEFORE_POLE


def _nodes(reach: float) -> tuple[np.ndarray, np.ndarray]:
    nodes = np.arange(-reach, reach + _SPACING / 2, _SPACING)
    weights = np.exp(-(nodes**2) / 2)
    return nodes, weights / weights.sum()


def by_quadrature(
    normal: Normal, power: float, reach: float, top: np.ndarray | float = np.inf
) -> Normal:
    """The moments of y, from its normal transform within `reach` standard deviations and held
    below `top`."""
    std, median = np.sqrt(normal.var), boxcox.inverse(np.minimum(normal.mean, top), power)
    first, second = np.zeros(std.shape), np.zeros(std.shape)
    for node, weight in zip(*_nodes(reach), strict=True):
        gap = boxcox.inverse(np.minimum(normal.mean + node * std, top), power) - median
        first, second = first + weight * gap, second + weight * gap**2
    return Normal(median + first, np.maximum(second - first**2, 0))


def quantile(distribution: Normal, power: float | None, q: float) -> np.ndarray:
    """A quantile of y, whose Box–Cox transform with this power has the distribution."""
    if isinstance(distribution, Skewed):
        return boxcox.inverse(distribution.quantile(q), power)
    centre = np.where(np.isinf(distribution.var), 0, distribution.mean)
    with np.errstate(invalid="ignore"):
        return boxcox.inverse(centre + _STANDARD.inv_cdf(q) * np.sqrt(distribution.var), power)


class Covariances:
    """Covariances of y, from those of its normal transform. Arrays are (rows, series).

    By Mehler's formula, Cov(y, y′) = Σ aₖ a′ₖ ρᵏ, where aₖ are y's coefficients on the normalised
    Hermite polynomials. For the logarithm the series has a closed form.
    """

    def __init__(self, normal: Normal, power: float | None) -> None:
        self._power, self._std = power, np.sqrt(normal.var)
        self.moments = in_data_units(normal, power)
        if power:
            nodes, weights = _nodes(_reach(power))
            orders = np.arange(1, _ORDERS + 1)
            hermite = np.polynomial.hermite_e.hermevander(nodes, _ORDERS)[:, 1:]
            y = boxcox.inverse(normal.mean[..., None] + self._std[..., None] * nodes, power)
            gaps = (y - self.moments.mean[..., None]) * weights
            self._hermite = gaps @ hermite / np.sqrt(orders.cumprod())

    def between(self, earlier: slice, row: int, cov: np.ndarray) -> np.ndarray:
        if self._power is None:
            return cov
        if self._power == 0:
            return self.moments.mean[earlier] * self.moments.mean[row] * np.expm1(cov)
        scale = self._std[earlier] * self._std[row]
        powers = (cov / np.where(scale > 0, scale, 1))[..., None] ** np.arange(1, _ORDERS + 1)
        return (self._hermite[earlier] * self._hermite[row] * powers).sum(axis=-1)


def mixture_quantiles(
    weights: np.ndarray, centres: np.ndarray, stds: np.ndarray, is_log: np.ndarray, q: float
) -> np.ndarray:
    """A quantile of the mixture in each column of arrays (parts, cells), or NaN where it is not
    known. Each part is normal or log-normal."""
    quantiles = np.empty(centres.shape[1])
    weights, centres, stds = (np.array(x.T, float, order="C") for x in (weights, centres, stds))
    _quantiles(weights, centres, stds, is_log, q, _STANDARD.inv_cdf(q), quantiles)
    return quantiles


@kernel
def _quantiles(
    weights: Matrix,
    centres: Matrix,
    stds: Matrix,
    is_log: Flags,
    q: float,
    score: float,
    out: Vector,
) -> None:
    """Newton's steps on the distribution function. They are kept between the parts' own quantiles,
    which have this normal `score`, and give way to bisection where they do not shrink."""
    for cell in range(len(out)):
        low, high, x = np.inf, -np.inf, 0.0
        for i in range(len(is_log)):
            if weights[cell, i] > 0:
                of_part = centres[cell, i] + score * stds[cell, i]
                of_part = np.exp(of_part) if is_log[i] else of_part
                low, high, x = min(low, of_part), max(high, of_part), x + weights[cell, i] * of_part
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
