"""Processes in continuous time."""

import attrs
import sympy as sp

from ssdsl.components.arguments import Value
from ssdsl.components.base import Component
from ssdsl.errors import ModelError
from ssdsl.symbolic.initial import Known
from ssdsl.symbolic.symbols import ELAPSED
from ssdsl.symbolic.system import System


@attrs.frozen(repr=False, eq=False)
class OrnsteinUhlenbeck(Component):
    """dx = −rate·x dt + √var dW, exact at any times. Dates count in days.

    Parameters
    ----------
    rate : number, Param or expression, optional
        The speed of its return to zero. By default it is estimated.
    var : number, Param or expression, optional
        The variance of the disturbance over a unit of time. By default it is estimated.
    name, initial
        As in `Component`.
    """

    default_name = "ou"
    rate: Value = None
    var: Value = None

    def block(self) -> System:
        rate = self.param("rate", lower=0)
        if rate == 0:
            raise ModelError(f"The rate of {self.name!r} must be positive.")
        settled = self._variance(self.var, "var") / (2 * rate)
        return System(
            T=[[sp.exp(-rate * ELAPSED)]],
            Z=[[1]],
            Q=[[settled * (1 - sp.exp(-2 * rate * ELAPSED))]],
            initial=Known([0], [[settled]]),
            states=["value"],
        )
