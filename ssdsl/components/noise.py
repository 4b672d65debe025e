"""Measurement noise and random effects."""

import attrs

from ssdsl.components.arguments import Value, column_input
from ssdsl.components.base import Component
from ssdsl.symbolic.initial import Known
from ssdsl.symbolic.system import System


@attrs.frozen(repr=False, eq=False)
class MeasurementNoise(Component):
    """White noise on the observations. With a column of `weights`, H = var / weight.

    Parameters
    ----------
    var : number, Param or expression, optional
        Its variance. By default it is estimated.
    weights : str, optional
        A column that divides the variance, row by row.
    name, initial
        As in `Component`.
    """

    default_name = "noise"
    var: Value = None
    weights: str | None = None

    def block(self) -> System:
        weight = column_input(self.weights, "weights")
        return System(H=[[self._variance(self.var, "var") / weight]])


@attrs.frozen(repr=False, eq=False)
class RandomEffect(Component):
    """A constant drawn once for each unit of a panel; a slope on `column` if that is given.

    Parameters
    ----------
    column : str, optional
        The input that it multiplies.
    var : number, Param or expression, optional
        Its variance between units. By default it is estimated.
    name, initial
        As in `Component`.
    """

    default_name = "effect"
    column: str | None = None
    var: Value = None

    def block(self) -> System:
        drawn = Known([0], [[self._variance(self.var, "var")]])
        loading = column_input(self.column, "column")
        return System(T=[[1]], Z=[[loading]], initial=drawn, states=["value"])
