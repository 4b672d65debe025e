"""Trends."""

import attrs

from ssdsl.components.arguments import Value
from ssdsl.components.base import Component
from ssdsl.errors import require_count
from ssdsl.symbolic.block import require_size
from ssdsl.symbolic.system import System


@attrs.frozen(repr=False, eq=False)
class LocalLevel(Component):
    """A random walk whose steps have variance `var`.

    Parameters
    ----------
    var : number, Param or expression, optional
        The variance of a step. By default it is estimated.
    name, initial
        As in `Component`.
    """

    default_name = "level"
    var: Value = None

    def block(self) -> System:
        return System(T=[[1]], Z=[[1]], Q=[[self._variance(self.var, "var")]], states=["value"])


@attrs.frozen(repr=False, eq=False)
class LocalLinearTrend(Component):
    """A level that moves by a slope, where both also take random steps.

    Parameters
    ----------
    level_var, slope_var : number, Param or expression, optional
        The variances of the steps of the level and the slope. By default they are estimated.
    name, initial
        As in `Component`.
    """

    default_name = "trend"
    level_var: Value = None
    slope_var: Value = None

    def block(self) -> System:
        level = self._variance(self.level_var, "level_var")
        slope = self._variance(self.slope_var, "slope_var")
        Q = [[level, 0], [0, slope]]
        return System(T=[[1, 1], [0, 1]], Z=[[1, 0]], Q=Q, states=["level", "slope"])


@attrs.frozen(repr=False, eq=False)
class DampedTrend(Component):
    """A level that moves by a slope, which shrinks by the factor `damping` in each period.

    Parameters
    ----------
    damping : number, Param or expression, optional
        Between 0 and 1. By default it is estimated.
    level_var, slope_var : number, Param or expression, optional
        The variances of the steps of the level and the slope. By default they are estimated.
    name, initial
        As in `Component`.
    """

    default_name = "trend"
    damping: Value = None
    level_var: Value = None
    slope_var: Value = None

    def block(self) -> System:
        T = [[1, 1], [0, self.param("damping", lower=0, upper=1)]]
        level = self._variance(self.level_var, "level_var")
        slope = self._variance(self.slope_var, "slope_var")
        return System(T=T, Z=[[1, 0]], Q=[[level, 0], [0, slope]], states=["level", "slope"])


@attrs.frozen(repr=False, eq=False)
class SmoothTrend(Component):
    """A trend whose difference of the given `order` is white noise of variance `var`.

    Parameters
    ----------
    order : int
        The number of differences.
    var : number, Param or expression, optional
        The variance of the disturbance. By default it is estimated.
    name, initial
        As in `Component`.
    """

    default_name = "trend"
    order: int = 2
    var: Value = None

    def _check(self) -> None:
        super()._check()
        require_size(require_count("The order of a trend", self.order, 1), "SmoothTrend")

    def block(self) -> System:
        size = int(self.order)
        T = {(i, j): 1 for i in range(size) for j in (i, i + 1) if j < size}
        Q = {(size - 1, size - 1): self._variance(self.var, "var")}
        states = ["level", "slope", *(f"difference{k}" for k in range(2, size))][:size]
        return System(T=T, Z={(0, 0): 1}, Q=Q, states=states)
