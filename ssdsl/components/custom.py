"""A component given by its matrices."""

from typing import Any

import attrs

from ssdsl.components.arguments import snapshot
from ssdsl.model import Component
from ssdsl.symbolic.system import System


def _optional() -> Any:
    return attrs.field(default=None, converter=snapshot)


@attrs.frozen(repr=False)
class StateSpace(Component):
    """Any system, by its matrices. Entries are numbers, or expressions in `Param`s and `Input`s.

        α[t] = T α[t-1] + c + η[t]      Var η = Q
        y[t] = Z α[t]   + d + ε[t]      Var ε = H,  Cov(η[t], ε[t]) = S

    A matrix left out is zero. `states` and `series` are names.
    """

    T: Any = _optional()
    Z: Any = _optional()
    Q: Any = _optional()
    H: Any = _optional()
    c: Any = _optional()
    d: Any = _optional()
    S: Any = _optional()
    states: Any = _optional()
    series: Any = _optional()

    def block(self) -> System:
        matrices = (self.T, self.Z, self.Q, self.H, self.c, self.d, self.S)
        return System(*matrices, states=self.states, series=self.series)
