"""What a block knows about its parameters that its matrices do not show.

Estimation reads these instead of asking which component it is looking at.
"""

from collections.abc import Callable

import attrs
import sympy as sp


@attrs.frozen
class Hint:
    """A statement about some expressions, which follow the block through substitutions."""

    values: tuple[sp.Expr, ...]

    def mapped(self, function: Callable[[sp.Expr], sp.Expr]) -> "Hint":
        return attrs.evolve(self, values=tuple(function(value) for value in self.values))


@attrs.frozen
class Stable(Hint):
    """1 + sign·(v₁L + v₂L² + …) has its roots outside the unit circle.

    The sign is −1 for an autoregression and +1 for a moving average.
    """

    sign: int


@attrs.frozen
class Period(Hint):
    """The one value is the period of a cycle."""


@attrs.frozen
class Covariance(Hint):
    """The values are the lower triangle of a covariance matrix, row by row."""

    @property
    def size(self) -> int:
        return int((2 * len(self.values)) ** 0.5)

    @property
    def cells(self) -> list[tuple[int, int]]:
        return [(i, j) for i in range(self.size) for j in range(i + 1)]


@attrs.frozen
class Slopes(Hint):
    """The values are the slopes of `target` on the `endogenous` series, in a structural equation.

    The equation also has the `included` inputs; two-stage least squares on the `instruments`
    estimates it. In both, None is the constant.
    """

    target: str
    endogenous: tuple[str, ...]
    included: tuple[str | None, ...]
    instruments: tuple[str | None, ...]


@attrs.frozen
class Within(Hint):
    """The one value replaced the parameter `name`, and must keep within its bounds."""

    name: str
    lower: float
    upper: float
