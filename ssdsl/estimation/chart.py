"""`Chart`: coordinates for a search, in which a box is all that confines the parameters."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ssdsl.symbolic.constraints import Constraint, Covariance, Period, Stable
from ssdsl.symbolic.functions import Function
from ssdsl.symbolic.space import Space
from ssdsl.symbolic.symbols import Param

_MARGIN = 1e-7  # that a partial autocorrelation keeps from ±1
_WAVE = 1 - 1e-5  # the nearest that a process comes to a fixed wave

Waves = Sequence[tuple[int, list[int]]]


class Chart:
    """Stable polynomials by their partial autocorrelations, periods by their frequencies,
    covariance matrices by Cholesky factors, and the rest in multiples of their `unit`.

    With `rooted`, variances go by their square roots, in which secant updates do better.
    Each of the `waves` pairs a variance with coordinates k at whose ±1 its process becomes a fixed
    wave. That variance goes by the size of the wave, θ / Π(1 − k²), which straightens the ridge.
    """

    def __init__(self, space: Space, unit: np.ndarray, rooted: bool, waves: Waves = ()) -> None:
        self.space, self.unit = space, np.array(unit, float)
        self.polynomials: list[tuple[list[int], int]] = []
        self.matrices: list[tuple[list[int], tuple[np.ndarray, ...]]] = []
        self.periods: list[int] = []
        self._taken: set[int] = set()
        self.lower, self.upper = space.lower / self.unit, space.upper / self.unit
        self.soft = np.zeros(len(unit), bool)
        unplaced = [constraint for constraint in space.constraints if not self._place(constraint)]
        open_ended = [i for i in sorted(space.variances - self._taken) if space.upper[i] == np.inf]
        self.roots = open_ended if rooted else []
        self.lower[self.roots] = -np.inf
        partials = {i for at, _ in self.polynomials for i in at}
        self._waves = [w for w in waves if all(i in partials or space.upper[i] == 1 for i in w[1])]
        for at in (at for _, at in self._waves):
            self.unit[at], self.soft[at] = 1, True
            self.lower[at], self.upper[at] = np.maximum(space.lower[at], -_WAVE), _WAVE
        self._checks = [
            (_coefficients(constraint, space.params), constraint.sign)
            for constraint in unplaced
            if isinstance(constraint, Stable)
        ]

    def _place(self, constraint: Constraint) -> bool:
        """Gives the constraint's parameters their own coordinates, if they are free to take them."""
        space = self.space
        at = isinstance(constraint, Stable | Period | Covariance) and space.positions(
            constraint.values
        )
        if not at or not self._taken.isdisjoint(at):
            return False
        unbounded = all(
            space.upper[i] == np.inf and space.lower[i] == (0 if i in space.variances else -np.inf)
            for i in at
        )
        if isinstance(constraint, Period) and space.lower[at[0]] > 0:
            self.periods += at
            self.lower[at] = 1 / np.minimum(space.upper[at], 1e7)
            self.upper[at], self.soft[at] = 1 / space.lower[at], True
        elif isinstance(constraint, Stable) and unbounded:
            self.polynomials.append((at, constraint.sign))
            self.lower[at], self.upper[at], self.soft[at] = _MARGIN - 1, 1 - _MARGIN, True
        elif isinstance(constraint, Covariance) and unbounded:
            self.matrices.append((at, np.tril_indices(constraint.size)))
            self.lower[at] = -np.inf
        else:
            return False
        self._taken.update(at)
        return True

    def params(self, x: np.ndarray) -> np.ndarray:
        """The parameters at x. Its entries may be numbers, rows of numbers, or traced values."""
        unit = self.unit.reshape(-1, *[1] * (x.ndim - 1))
        theta = x * unit
        if at := self.roots:
            theta[at] = theta[at] * x[at] + self.space.lower[at].reshape(unit[at].shape)
        for i in self.periods:
            theta[i] = 1 / x[i]
        for at, sign in self.polynomials:
            for i, coefficient in zip(at, _from_partials([x[i] for i in at]), strict=True):
                theta[i] = coefficient * -sign
        for variance, at in self._waves:
            for i in at:
                theta[variance] = theta[variance] * (x[i] * x[i] * -1 + 1)
        for at, (rows, columns) in self.matrices:
            factor = np.zeros((rows[-1] + 1, rows[-1] + 1, *x.shape[1:]), x.dtype)
            factor[rows, columns] = x[at] * np.sqrt(unit[at][rows == columns])[rows]
            theta[at] = (factor[rows] * factor[columns]).sum(axis=1)
        return theta

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """∂θ/∂x, by complex steps."""
        return self.params(x[:, None] + 1e-30j * np.eye(len(x))).imag * 1e30

    def coordinates(self, theta: np.ndarray, inset: float = 0.0) -> np.ndarray:
        """The point of the box nearest to `theta`; `inset` keeps it from where slopes vanish."""
        x = theta / self.unit
        x[self.periods] = 1 / theta[self.periods]
        for at, sign in self.polynomials:
            x[at] = _to_partials(-sign * theta[at], 1 - max(inset, _MARGIN))
        for variance, at in self._waves:
            x[variance] /= np.prod(1 - np.clip(x[at], -_WAVE, _WAVE) ** 2)
        at = self.roots
        above = np.maximum(x[at] - self.space.lower[at] / self.unit[at], 0)
        x[at] = np.maximum(np.sqrt(above), inset)
        for at, (rows, columns) in self.matrices:
            sizes = np.sqrt(self.unit[at][rows == columns])
            matrix = np.zeros((len(sizes), len(sizes)))
            matrix[rows, columns] = theta[at] / sizes[rows] / sizes[columns]
            values, vectors = np.linalg.eigh(matrix)
            root = vectors * np.sqrt(np.maximum(values, inset**2))
            x[at] = np.linalg.qr(root.T)[1].T[rows, columns]
        return np.clip(x, self.lower, self.upper)

    def admits(self, theta: np.ndarray) -> bool:
        """Whether the polynomials that the box does not keep stable are so."""
        return all(is_stable(sign * values(theta)) for values, sign in self._checks)

    @property
    def is_a_box(self) -> bool:
        return not self._checks

    def on_bound(self, theta: np.ndarray) -> np.ndarray:
        """Which parameters lie on the edge of their space."""
        lower, upper = self.space.lower, self.space.upper
        edge = (theta <= lower) | (theta >= upper) | ((upper == 1) & (theta > 1 - 1e-4))
        x = self.coordinates(theta)
        for at, _ in self.polynomials:
            edge[at] |= (np.abs(x[at]) > 1 - 2e-4).any()
        for at, (rows, columns) in self.matrices:
            diagonal = np.array(at)[rows == columns]
            edge[at] |= (x[diagonal] ** 2 <= 1e-7 * theta[diagonal] / self.unit[diagonal]).any()
        return edge


@functools.lru_cache(maxsize=256)
def _coefficients(constraint: Stable, params: tuple[Param, ...]) -> Function:
    """Every fit makes new charts, which must not each generate this code again."""
    return Function(constraint.values, params)


def is_stable(coefficients: np.ndarray) -> bool:
    """Whether 1 + a₁L + a₂L² + … has no root inside the unit circle."""
    finite = np.isfinite(coefficients).all()
    return bool(finite and np.abs(np.roots([1, *coefficients])).max(initial=0) <= 1)


def _from_partials(partials: Sequence[Any]) -> list[Any]:
    """Levinson's recursion: φ ← (φ − k·reversed φ, k)."""
    phi: list[Any] = []
    for k in partials:
        phi = [*(a - k * b for a, b in zip(phi, reversed(phi), strict=True)), k]
    return phi


def _to_partials(phi: np.ndarray, most: float) -> np.ndarray:
    partials = np.zeros(len(phi))
    for order in reversed(range(len(phi))):
        partials[order] = k = min(max(phi[order], -most), most)
        phi = (phi[:order] + k * phi[:order][::-1]) / (1 - k * k)
    return partials
