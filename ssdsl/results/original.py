"""Normal predictions of transformed data, in the data's own units."""

from collections.abc import Callable
from statistics import NormalDist

import numpy as np

from ssdsl.backends.system import Normal
from ssdsl.data import boxcox

_SPACING = 0.25  # of the trapezoid rule, whose error under a normal density is then below rounding
_REACH = 8.0  # standard deviations
_REACH_BEFORE_POLE = 4.75  # all but a millionth of each tail
_ORDERS = 12  # of Mehler's series, whose terms fall factorially


class Skewed(Normal):
    """Means and variances, in the data's units, of outcomes that have `quantile`s of their own."""

    quantile: Callable[[float], np.ndarray]

    @classmethod
    def of(cls, mean: np.ndarray, var: np.ndarray, quantile: Callable) -> "Skewed":
        found = cls(mean, var)
        found.quantile = quantile
        return found


def moments(normal: Normal, power: float | None) -> Normal:
    """The mean and variance of y, where its transform is normal."""
    if power is None:
        return normal
    with np.errstate(over="ignore", invalid="ignore"):
        if power == 0:
            mean = np.exp(normal.mean + normal.var / 2)
            var = mean**2 * np.expm1(normal.var)
        else:
            mean, var = _by_quadrature(normal, power)
    known = np.isfinite(var)
    return Normal(np.where(known, mean, np.nan), np.where(known, var, np.inf))


def _nodes(power: float) -> tuple[np.ndarray, np.ndarray]:
    """Under a negative power, y is infinite far in the tail, so its moments leave that out."""
    reach = _REACH if power >= 0 else _REACH_BEFORE_POLE
    nodes = np.arange(-reach, reach + _SPACING / 2, _SPACING)
    weights = np.exp(-(nodes**2) / 2)
    return nodes, weights / weights.sum()


def _by_quadrature(normal: Normal, power: float) -> Normal:
    std, median = np.sqrt(normal.var), boxcox.inverse(normal.mean, power)
    first, second = np.zeros(std.shape), np.zeros(std.shape)
    for node, weight in zip(*_nodes(power), strict=True):
        gap = boxcox.inverse(normal.mean + node * std, power) - median
        first, second = first + weight * gap, second + weight * gap**2
    return Normal(median + first, np.maximum(second - first**2, 0))


def quantile(normal: Normal, power: float | None, q: float) -> np.ndarray:
    if isinstance(normal, Skewed):
        return normal.quantile(q)
    centre = np.where(np.isinf(normal.var), 0, normal.mean)
    with np.errstate(invalid="ignore"):
        return boxcox.inverse(centre + NormalDist().inv_cdf(q) * np.sqrt(normal.var), power)


class Covariances:
    """Those between values of y, from those between their transforms. Arrays are (rows, series).

    By Mehler's formula, Cov(y, y′) = Σ aₖ a′ₖ ρᵏ, where aₖ are y's coefficients on the normalised
    Hermite polynomials. For the logarithm the series has a closed form.
    """

    def __init__(self, normal: Normal, power: float | None) -> None:
        self._power, self._std = power, np.sqrt(normal.var)
        self.moments = moments(normal, power)
        if power:
            nodes, weights = _nodes(power)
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
