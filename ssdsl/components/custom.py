"""A component given by its matrices."""

from typing import Any

import attrs

from ssdsl.components.arguments import snapshot
from ssdsl.components.base import Component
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

    T: Any = attrs.field(default=None, converter=snapshot)
    Z: Any = attrs.field(default=None, converter=snapshot)
    Q: Any = attrs.field(default=None, converter=snapshot)
    H: Any = attrs.field(default=None, converter=snapshot)
    c: Any = attrs.field(default=None, converter=snapshot)
    d: Any = attrs.field(default=None, converter=snapshot)
    S: Any = attrs.field(default=None, converter=snapshot)
    states: Any = attrs.field(default=None, converter=snapshot)
    series: Any = attrs.field(default=None, converter=snapshot)

    def block(self) -> System:
        matrices = (self.T, self.Z, self.Q, self.H, self.c, self.d, self.S)
        return System(*matrices, states=self.states, series=self.series)
