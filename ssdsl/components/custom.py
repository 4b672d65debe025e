"""A component given by its matrices."""

# ruff: noqa: RUF009  (`copied` makes an attrs field)

from collections.abc import Sequence

import attrs

from ssdsl.components.arguments import copied
from ssdsl.components.base import Component
from ssdsl.symbolic.symbols import MatrixLike
from ssdsl.symbolic.system import System


@attrs.frozen(repr=False, eq=False)
class StateSpace(Component):
    """Any system, by its matrices. Entries are numbers, or expressions in `Param`s and `Input`s.

        α[t] = T α[t-1] + c + η[t]      Var η = Q
        y[t] = Z α[t]   + d + ε[t]      Var ε = H,  Cov(η[t], ε[t]) = S

    A matrix left out is zero.

    Parameters
    ----------
    T, Z, Q, H, c, d, S : matrix, optional
        Nested lists, arrays, sympy matrices, or dicts from (row, column) to entry.
    states, series : sequence of str, optional
        Their names.
    name, initial
        As in `Component`.
    """

    T: MatrixLike | None = copied(None)
    Z: MatrixLike | None = copied(None)
    Q: MatrixLike | None = copied(None)
    H: MatrixLike | None = copied(None)
    c: MatrixLike | None = copied(None)
    d: MatrixLike | None = copied(None)
    S: MatrixLike | None = copied(None)
    states: Sequence[str] | None = copied(None)
    series: Sequence[str] | None = copied(None)

    def block(self) -> System:
        matrices = (self.T, self.Z, self.Q, self.H, self.c, self.d, self.S)
        return System(*matrices, states=self.states, series=self.series)
