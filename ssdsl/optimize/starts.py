"""Start values: one from the data, and more that spread over the places where maxima lie."""

import functools
from collections.abc import Callable, Mapping, Sequence

import attrs
import numpy as np
from sympy import Sieve

from ssdsl.optimize.constants import DIFFERENCE, INSET
from ssdsl.optimize.matrix_polynomial import PolynomialFactors
from ssdsl.optimize.pieces import Cholesky, PolynomialPiece, Reciprocal
from ssdsl.optimize.transform import Ridge, Transform, TransformLayout, layout_of
from ssdsl.symbolic.space import Space

_SHRUNK = 1e-4  # the share of its start at which a variance is as good as absent
_INSIDE = 0.01  # of a coordinate's range, which starts keep from its ends
_MOST_USUAL = 8  # starts for a model with several variances, as long as they agree
_MOST_USUAL_ARMA = 12  # starts for a model with a single variance, which are cheaper
_MOST_KEPT = 64  # starts whose coordinates are kept, since some serve any data

# Sizes in any units, and their logarithms, for a parameter that stands in an exponent.
_MAGNITUDES = np.concatenate([10 ** np.arange(-30, 30, 0.2), np.arange(3, 70.0)])


@attrs.frozen(eq=False, slots=False)
class Starts:
    """Start values in the data's units, and what a search needs to know of their scales."""

    space: Space
    theta: np.ndarray
    scale: np.ndarray  # a typical distance to move each
    power: np.ndarray  # 1 for a variance, ½ for a standard deviation, else 0
    ridges: tuple[Ridge, ...] = ()
    alternatives: Sequence[np.ndarray] = ()  # other values, to try second
    open_bounds: Sequence[int] = ()  # parameters that have no gradient on their bounds
    factors: tuple[PolynomialFactors, ...] = ()  # these two are as in `TransformLayout`
    plain_lags: bool = False
    _kept: dict = attrs.field(factory=dict, init=False)

    @staticmethod
    def near(
        space: Space, theta: np.ndarray, scale: np.ndarray, given: Mapping[int, float]
    ) -> "Starts":
        """Starts at `theta`, moved inside the bounds, except where the user has `given` values."""
        theta, given = inside(np.array(theta, float), space), with_declared(space, given)
        theta[list(given)] = list(given.values())
        power = np.array([i in space.variances for i in range(len(theta))], float)
        return Starts(space, theta, np.array(scale, float), power)

    def transform(self, roots: bool) -> Transform:
        if roots not in self._kept:
            layout = layout_of(self.space, roots, self.ridges, self.factors, self.plain_lags)
            self._kept[roots] = Transform(layout, self.scale)
        return self._kept[roots]

    def steps(self, theta: np.ndarray, share: float = DIFFERENCE) -> np.ndarray:
        """Steps for differences at `theta`. A variance's own size is its scale, unless it is 0."""
        space, scale = self.space, np.maximum(self.scale, DIFFERENCE * np.abs(theta) / 10)
        room = np.minimum(theta - space.lower, space.upper - theta)
        for i in (*space.variances, *(x.at[0] for x in layout_of(space).of_kind(Reciprocal))):
            if room[i] > 0:
                scale[i] = abs(theta[i])
        return np.minimum(share * scale, np.where(room > 0, room / 10, np.inf))

    def usual_count(self, roots: bool) -> int:
        """How many starts the form of a model calls for, if they all end at one maximum."""
        if (key := ("count", roots)) not in self._kept:
            self._kept[key] = self._usual_count(roots)
        return self._kept[key]

    def _usual_count(self, roots: bool) -> int:
        n_sizes = int(np.count_nonzero(self.power))
        polynomials = self.transform(roots).layout.of_kind(PolynomialPiece)
        n_shapes = len(self.power) - n_sizes
        ar, ma = (sum(len(x.at) for x in polynomials if x.sign == sign) for sign in (-1, 1))
        if n_sizes > 1:
            count = min(n_sizes + 1 + 2 * n_shapes, _MOST_USUAL)
        elif ar == n_shapes:  # an autoregression has one maximum
            count = 1
        else:
            count = min(2 + ar * ma + n_shapes - ar - ma, _MOST_USUAL_ARMA)
        return count + len(self.alternatives)

    def may_have_one_peak(self, roots: bool) -> bool:
        """Whether a sharp maximum can be taken for the highest: not with a moving average."""
        return not any(x.sign > 0 for x in self.transform(roots).layout.of_kind(PolynomialPiece))

    def points(self, roots: bool, first: int, end: int) -> np.ndarray:
        """The starts with these numbers, in the transform's coordinates; number 0 is `theta`."""
        if (roots, first, end) in self._kept:
            return self._kept[roots, first, end]
        transform = self.transform(roots)
        if (key := ("suggested", roots)) not in self._kept:
            self._kept[key] = [
                transform.coordinates(x, INSET) for x in (self.theta, *self.alternatives)
            ]
        suggested = self._kept[key]
        numbers = max(first - len(suggested), 0) + 1, max(end - len(suggested), 0) + 1
        points = np.array(suggested[first:end]).reshape(-1, len(self.theta))
        if end > len(suggested):
            spread = _quasi_random(transform, suggested[0], tuple(self.power.tolist()), *numbers)
            points = np.concatenate([points, spread])
        if end <= _MOST_KEPT:
            self._kept[roots, first, end] = points
        return points


def with_declared(space: Space, given: Mapping[int, float]) -> dict[int, float]:
    """The starts that the user gave, with those that `Param`s declare."""
    return {i: p.start for i, p in enumerate(space.params) if p.start is not None} | dict(given)


def inside(theta: np.ndarray, space: Space) -> np.ndarray:
    """`theta`, with each value that is on or past a bound moved a little way inside it."""
    below, above = theta <= space.lower, theta >= space.upper
    if not np.count_nonzero(below | above):
        return theta
    width, nearest = space.upper - space.lower, np.clip(theta, space.lower, space.upper)
    step = np.where(np.isfinite(width), width / 4, np.where(nearest == 0, 1, np.abs(nearest) / 2))
    return nearest + step * below - step * above


def nearest(
    space: Space, point: np.ndarray, i: int, misses: Callable[[np.ndarray], np.ndarray]
) -> float:
    """The value of one parameter, of any magnitude, at which `misses` is least.
    `misses` takes a column for each trial of the point."""
    lower, upper = space.lower[i], space.upper[i]
    between = np.linspace(lower, upper, 12) if np.isfinite(upper - lower) else ()
    grid = np.concatenate(
        [_MAGNITUDES, -_MAGNITUDES, between, lower + _MAGNITUDES, upper - _MAGNITUDES]
    )
    grid = grid[(grid > lower) & (grid < upper)]
    trials = np.repeat(point[:, None], len(grid), axis=1)
    trials[i] = grid
    with np.errstate(all="ignore"):
        return float(grid[np.nan_to_num(misses(trials), nan=np.inf).argmin()])


def _quasi_random(
    transform: Transform, centre: np.ndarray, power: tuple[float, ...], first: int, end: int
) -> np.ndarray:
    factors, cube, shapes = _design(transform.layout, power, first, end)
    points, width = centre * factors, transform.upper - transform.lower
    if shapes.any():
        with np.errstate(invalid="ignore"):
            across = transform.lower + width * (_INSIDE + (1 - 2 * _INSIDE) * cube)
        points = np.where(shapes, np.where(width < np.inf, across, centre + cube - 0.5), points)
    return np.minimum(np.maximum(points, transform.lower), transform.upper)


@functools.lru_cache(maxsize=256)
def _design(
    layout: TransformLayout, power: tuple[float, ...], first: int, end: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Factors on the variances' coordinates, points of the unit cube, and which coordinates take
    those. Parameters count in the order of their names, so that the order of terms has no say.

    Maxima differ mostly in which variances are near zero, so the first starts shrink each in turn.
    The rest follow multiples of the square roots of primes, which cover the cube evenly.
    """
    names, box, powers = layout.space.names, layout.box, np.array(power)
    order, numbers = sorted(range(len(names)), key=names.__getitem__), np.arange(first, end)
    primes = Sieve()[1 : len(names) + 1]  # sympy's global sieve is not safe between threads
    cube = np.empty((len(numbers), len(names)))
    cube[:, order] = (0.5 + numbers[:, None] * np.sqrt(primes)) % 1
    factors, sizes = _SHRUNK ** (cube**2), [i for i in order if power[i]]
    if 1 < len(sizes) < _MOST_USUAL:
        for row in np.flatnonzero(numbers <= len(sizes)):
            factors[row] = 1
            factors[row, sizes[numbers[row] - 1]] = _SHRUNK
    shapes = powers == 0
    for matrix in layout.of_kind(Cholesky):
        shapes[matrix.at] = False
    # Roots near the unit circle make sharp maxima, so partial autocorrelations crowd towards ±1.
    partials = [i for piece in layout.of_kind(PolynomialPiece) for i in piece.at]
    cube[:, partials] = np.sin(np.pi * cube[:, partials] / 2) ** 2
    return factors[:, box.owner] ** (powers[box.owner] * box.degree), cube, shapes
