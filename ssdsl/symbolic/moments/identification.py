"""Which parameters the autocovariances pin down, from the rank of the spectrum's Jacobian."""

from collections import Counter
from collections.abc import Mapping

import attrs
import numpy as np
import sympy as sp

from ssdsl.errors import ModelError
from ssdsl.symbolic.block import Block
from ssdsl.symbolic.moments.caching import per_block
from ssdsl.symbolic.moments.factors import Factor, lags_of
from ssdsl.symbolic.moments.generating import GeneratingFunction, Piece, generating_function
from ssdsl.symbolic.space import space_of
from ssdsl.symbolic.symbols import Param

_POINTS = 3  # the rank is the same almost everywhere, but can be hard to see at one point
_DRAWS = 50
_NO_RANK = 1e-11
_NO_PART = 1e-5


@attrs.frozen(repr=False)
class Identification:
    """Whether the autocovariances pin down the parameters, locally and at almost all values.

    `unidentified` names those that can move without changing the moments. `unchecked` names
    those that enter only the mean or the start, of which autocovariances say nothing.
    """

    unidentified: tuple[str, ...]
    unchecked: tuple[str, ...] = ()
    restrictions_needed: int = 0

    @property
    def identified(self) -> bool:
        """Whether no parameter is unidentified."""
        return not self.unidentified

    def __repr__(self) -> str:
        lines = ["Identified: the moments pin down the parameters."]
        if self.unidentified:
            lines = [
                f"Not identified: the moments do not pin down {', '.join(self.unidentified)}.",
                f"Fix or tie {self.restrictions_needed} of them, with `restrict`.",
            ]
        if self.unchecked:
            lines.append(
                f"Not checked (only in the mean or the start): {', '.join(self.unchecked)}."
            )
        return "\n".join(lines)


@per_block
def identify(block: Block) -> Identification:
    """The parameters of a time-invariant block that its second moments leave open."""
    function, space = generating_function(block), space_of(block)
    present = set().union(*(value.free_symbols for value in function.dynamics.entries))
    checked = [at for at, param in enumerate(space.params) if param in present]
    unchecked = tuple(param.name for param in space.params if param not in present)
    if not checked:
        return Identification((), unchecked)
    params = [space.params[at] for at in checked]
    rng, flat = np.random.default_rng(0), list[np.ndarray]()
    for draw in range(_DRAWS):
        values = [
            _draw(space.params[k], space.lower[k], space.upper[k], draw, rng) for k in checked
        ]
        jacobian = _jacobian(function, _Point(dict(zip(params, values, strict=True))), rng)
        if np.isfinite(jacobian).all():
            flat.append(_null_space(jacobian))
        if len(flat) == _POINTS or (flat and not len(flat[-1])):
            break
    if not flat:
        raise ModelError("No values with finite moments were found. Give the `Param`s bounds.")
    fewest = min(map(len, flat))
    part = np.max([np.linalg.norm(x, axis=0) for x in flat if len(x) == fewest], axis=0)
    names = tuple(param.name for param, x in zip(params, part, strict=True) if x > _NO_PART)
    return Identification(names, unchecked, fewest)


def _draw(param: Param, lower: float, upper: float, draw: int, rng: np.random.Generator) -> sp.Expr:
    """A value with nothing special about it. Every second one lies near the user's start."""
    share = rng.uniform(0.2, 0.8)
    if param.start and draw % 2 and lower < (near := param.start * (0.9 + share / 5)) < upper:
        return sp.Float(near)
    if np.isfinite(lower):
        return sp.Float(lower + share * min(upper - lower, max(1, 4 * abs(lower))))
    return sp.Float(upper - share if np.isfinite(upper) else share * rng.choice([-1, 1]))


@attrs.frozen(eq=False)
class _Point:
    """Evaluates to arrays whose first entry is a value, and whose others are its gradient."""

    values: Mapping[Param, sp.Expr]

    def of(self, value: sp.Expr) -> np.ndarray:
        symbols = value.free_symbols
        slopes = [value.diff(param) if param in symbols else sp.S.Zero for param in self.values]
        numbers = np.array([complex(x.xreplace(self.values)) for x in (value, *slopes)])
        return np.where(numbers.imag == 0, numbers.real, np.nan)

    def product(self, factors: Counter[Factor], z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The product at each z, and the gradient of its logarithm."""
        value, slope = np.ones_like(z), np.zeros((len(self.values), len(z)), complex)
        for factor in factors.elements():
            lags = lags_of(factor.coefficients)
            part = np.sum([np.outer(self.of(x), z**k) for k, x in lags.items()], axis=0)
            value, slope = value * part[0], slope + part[1:] / part[0]
        return value, slope


def _jacobian(function: GeneratingFunction, point: _Point, rng: np.random.Generator) -> np.ndarray:
    """Of the spectrum at enough frequencies, and of the operator, which may hold parameters too."""
    count = 4 * len(point.values) + 2 * len(function.operator) + 16
    z = np.exp(1j * rng.uniform(0, np.pi, count))
    cells: dict[tuple[int, int], np.ndarray] = {}
    with np.errstate(all="ignore"):
        for piece in function.pieces:
            cells[piece.cell] = cells.get(piece.cell, 0) + _gradient(piece, point, z)
    rows = [part.T for slope in cells.values() for part in (slope.real, slope.imag)]
    return np.vstack([*rows, *(point.of(x)[1:] for x in function.operator)])


def _gradient(piece: Piece, point: _Point, z: np.ndarray) -> np.ndarray:
    above = np.zeros((len(point.values) + 1, len(z)), complex)
    for monomial, lags in piece.weights.items():
        above += np.outer(point.of(monomial), sum(float(x) * z**k for k, x in lags.items()))
    left, left_slope = point.product(piece.left, z)
    right, right_slope = point.product(piece.right, 1 / z)
    return (above[1:] - above[0] * (left_slope + right_slope)) / (left * right)


def _null_space(jacobian: np.ndarray) -> np.ndarray:
    """Rows that span the directions in which nothing changes, whatever the parameters' units."""
    lengths = np.linalg.norm(jacobian, axis=0)
    scaled = np.linalg.qr(jacobian / np.where(lengths > 0, lengths, 1), mode="r")
    _, singular, directions = np.linalg.svd(scaled)
    return directions[np.count_nonzero(singular > _NO_RANK) :]
