"""What a block knows about its parameters that its matrices do not show.

Estimation reads these instead of asking which component it is looking at.
"""

import math
from collections.abc import Callable

import attrs
import sympy as sp

from ssdsl.errors import ModelError
from ssdsl.symbolic.symbols import symbols_in


@attrs.frozen
class Constraint:
    """A statement about some expressions, which follow the block through substitutions."""

    values: tuple[sp.Expr, ...]

    def mapped(self, function: Callable[[sp.Expr], sp.Expr]) -> "Constraint":
        return attrs.evolve(self, values=tuple(function(value) for value in self.values))


@attrs.frozen
class LagMatrices(Constraint):
    """The values are the coefficients of 1 + sign·(v₁L + v₂L² + …).

    The sign is −1 for an autoregression and +1 for a moving average. For several series each v is a
    matrix of this `size`, given row by row.
    """

    sign: int
    size: int = 1

    @property
    def order(self) -> int:
        return len(self.values) // self.size**2


@attrs.frozen
class Stable(LagMatrices):
    """The roots of the lag polynomial, or of its determinant, lie outside the unit circle."""


@attrs.frozen
class Period(Constraint):
    """The value is the period of a cycle."""


@attrs.frozen
class Inverse(Constraint):
    """The value gives a simpler model as it goes to infinity, as degrees of freedom do."""


@attrs.frozen
class CovarianceMatrix(Constraint):
    """The values are the lower triangle of a covariance matrix, row by row."""

    @property
    def size(self) -> int:
        return int((2 * len(self.values)) ** 0.5)

    @property
    def cells(self) -> list[tuple[int, int]]:
        return [(i, j) for i in range(self.size) for j in range(i + 1)]


@attrs.frozen
class Slopes(Constraint):
    """The values are the slopes of `target` on the `endogenous` series, in a structural equation.

    The equation also has the `included` inputs; two-stage least squares on the `instruments`
    estimates it. In both, None is the constant.
    """

    target: str
    endogenous: tuple[str, ...]
    included: tuple[str | None, ...]
    instruments: tuple[str | None, ...]


def _real(number: sp.Expr) -> float:
    return float(number) if number.is_extended_real else math.nan


@attrs.frozen
class Bound(Constraint):
    """The value stands for the parameter `name`, and must keep within that parameter's bounds."""

    name: str
    lower: float
    upper: float

    def require_met(self) -> None:
        """Refuses a number that lies outside the bounds."""
        (value,) = self.values
        if not value.is_number:
            return
        number = _real(value)
        if not self.lower <= number <= self.upper:
            name = self.name if " " in self.name else repr(self.name)
            raise ModelError(
                f"{name} must lie in [{self.lower:g}, {self.upper:g}], not {number:g}."
            )

    def on_symbol(self) -> tuple[sp.Symbol, float, float] | None:
        """The symbol θ with its lower and upper bound, if the value has the form a·θ + b."""
        (value,) = self.values
        if len(symbols_in(value)) != 1:
            return None
        (symbol,) = symbols_in(value)
        if value == symbol:
            return symbol, self.lower, self.upper
        if value.is_Pow and value.base == symbol and value.exp.is_Number:
            return None
        if not (slope := value.diff(symbol)).is_number:
            return None
        a, b = _real(slope), _real(value.subs(symbol, 0))
        if a == 0 or not (math.isfinite(a) and math.isfinite(b)):
            return None
        low, high = sorted((end - b) / a + 0.0 for end in (self.lower, self.upper))
        return symbol, low, high
