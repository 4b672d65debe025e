"""Seasonal patterns and cycles."""

# ruff: noqa: RUF009  (`copied` makes an attrs field)

import math
from collections.abc import Sequence
from typing import Literal, Self, get_args

import attrs
import numpy as np
import sympy as sp

from ssdsl.components.arguments import Value, copied
from ssdsl.components.base import Component
from ssdsl.data import Observations
from ssdsl.errors import ModelError, require_choice, require_count, warn
from ssdsl.models.composition import Part
from ssdsl.symbolic.block import require_size
from ssdsl.symbolic.constraints import Period
from ssdsl.symbolic.sparse import Sparse
from ssdsl.symbolic.symbols import finite_number
from ssdsl.symbolic.system import System, annotated

SeasonalForm = Literal["dummy", "trig"]
_SAME_FREQUENCY = 1e-12  # periods such as 365.25 / 7 are rounded


def _cos_sin(share: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """cos and sin of π·share. sympy is slow to find that a large denominator has no closed form."""
    if not (share.is_Rational and share.q > 120 and 0 < share < 1):
        return sp.cos(sp.pi * share), sp.sin(sp.pi * share)
    sign, acute = (1, share) if 2 * share.p < share.q else (-1, 1 - share)
    return sign * sp.cos(sp.pi * acute, evaluate=False), sp.sin(sp.pi * acute, evaluate=False)


def _rotation(share: sp.Expr, at: int = 0) -> Sparse:
    """The rotation of the states `at` and `at + 1` by the angle π·share."""
    cos, sin = _cos_sin(share)
    return {(at, at): cos, (at, at + 1): sin, (at + 1, at): -sin, (at + 1, at + 1): cos}


@attrs.frozen(repr=False, eq=False)
class Seasonal(Component):
    """A pattern that repeats every `period` steps and changes with variance `var`.

    Parameters
    ----------
    period : float
        At least 2, and not necessarily whole.
    var : number, Param or expression, optional
        The variance of the disturbance. By default it is estimated.
    form : {"dummy", "trig"}, optional
        By default "dummy", unless the period is fractional or `harmonics` is given. Beside a
        shorter season on the same series it is "trig", without the frequencies that they share.
    harmonics : int or sequence of int, optional
        How many harmonics to keep, or which.
    name, initial
        As in `Component`.
    """

    default_name = "seasonal"
    period: float
    var: Value = None
    form: SeasonalForm | None = None
    harmonics: int | Sequence[int] | np.ndarray | None = copied(None)

    def _check(self) -> None:
        super()._check()
        period = finite_number(self.period, "A seasonal period")
        if period < 2:
            raise ModelError(f"A seasonal period must be at least 2, not {self.period}.")
        if self.form is not None:
            require_choice("seasonal form", self.form, get_args(SeasonalForm))
        if self.form == "dummy" and self._needs_trig:
            raise ModelError("A fractional period or `harmonics` needs form='trig'.")
        kept = () if self.harmonics is None else self._harmonics
        count = kept.stop - 1 if isinstance(kept, range) else len(kept)
        size = period - 1 if self.harmonics is None else 2 * count
        require_size(size, f"Seasonal({self.period})")

    @property
    def _needs_trig(self) -> bool:
        return self.harmonics is not None or self.period != int(self.period)

    @property
    def _harmonics(self) -> Sequence[int]:
        most = int(self.period // 2)
        given = most if self.harmonics is None else self.harmonics
        listed = given if isinstance(given, tuple) else (given,)
        kept = [require_count("`harmonics`", k, 1) for k in listed]
        if not kept or max(kept) > most or len(set(kept)) < len(kept):
            raise ModelError(f"Period {self.period} has the harmonics 1 to {most}, not {given}.")
        return kept if isinstance(given, tuple) else range(1, kept[0] + 1)

    @property
    def _is_diffuse(self) -> bool:
        return self.initial in (None, "diffuse")

    def _beside(self, terms: Sequence[Part], series: tuple[str, ...]) -> Sequence[Self]:
        """The season without the frequencies of shorter ones on the same series, since two diffuse
        harmonics of one frequency cannot be told apart."""
        seasons = (x for x in terms if isinstance(x, Seasonal) and x._is_diffuse)
        if not self._is_diffuse or not (shorter := [x for x in seasons if x.period < self.period]):
            return (self,)
        placement, groups = self._placement, dict[tuple[int, ...], list[str]]()
        for name in placement.series or series or ("",):
            on_series = [x for x in shorter if name in (x._placement.series or (name,))]
            groups.setdefault(self._harmonics_beside(on_series), []).append(name)
        if len(groups) == 1:
            return (self._keeping(*groups),)
        if placement.correlated:  # its copies must be alike, so the fit will name the duplicates
            return (self,)
        return [
            self._keeping(kept)._with(_placement=placement._replace(series=tuple(names)))
            for kept, names in groups.items()
        ]

    def _harmonics_beside(self, shorter: Sequence["Seasonal"]) -> tuple[int, ...]:
        """The harmonics whose frequencies none of the shorter seasons has."""
        places = (k * self.period / x.period for x in shorter for k in x._harmonics)
        taken = {round(k) for k in places if math.isclose(k, round(k), rel_tol=_SAME_FREQUENCY)}
        return tuple(k for k in self._harmonics if k not in taken)

    def _keeping(self, harmonics: tuple[int, ...]) -> Self:
        """The season with only these harmonics. With none it stays whole, to be refused later."""
        if len(harmonics) in (0, len(self._harmonics)):
            return self
        return self._with(form="trig", harmonics=harmonics)

    def _check_data(self, data: Observations) -> None:
        if self.period > data.n_periods:
            warn(
                f"Seasonal({self.period}) is longer than the data ({data.axis.describe()}), so "
                "they never show it repeat. Its period counts their steps, not days: a year of "
                "readings 16 days apart is 365.25 / 16."
            )

    def block(self) -> System:
        var = self._variance(self.var, "var")
        return self._trig(var) if self.form == "trig" or self._needs_trig else self._dummy(var)

    def _dummy(self, var: sp.Expr) -> System:
        size = int(self.period) - 1
        T = {(0, j): -1 for j in range(size)} | {(i, i - 1): 1 for i in range(1, size)}
        states = ["value", *(f"lag{k}" for k in range(1, size))]
        return System(T=T, Z={(0, 0): 1}, Q={(0, 0): var}, states=states)

    def _trig(self, var: sp.Expr) -> System:
        period = sp.Rational(repr(float(self.period)))
        T: Sparse = {}
        Z, states = {}, list[str]()
        for k in self._harmonics:
            at = len(states)
            Z[0, at] = 1
            # At half the period the second state of the pair never reaches the data.
            T |= {(at, at): -1} if 2 * k == period else _rotation(2 * k / period, at)
            states += [f"cos{k}"] if 2 * k == period else [f"cos{k}", f"sin{k}"]
        Q = {(i, i): var for i in range(len(states))}
        return System(T=T, Z=Z, Q=Q, states=["value", *states[1:]])


@attrs.frozen(repr=False, eq=False)
class Cycle(Component):
    """A stochastic cycle: a pair of states that turns once a `period` and shrinks by `damping`.

    Parameters
    ----------
    period, damping : number, Param or expression, optional
        The period is at least 2, and the damping between 0 and 1. By default both are estimated.
    var : number, Param or expression, optional
        The variance of each state's disturbance. By default it is estimated.
    name, initial
        As in `Component`.
    """

    default_name = "cycle"
    period: Value = None
    damping: Value = None
    var: Value = None

    def block(self) -> System:
        period, damping = self.param("period", lower=2), self.param("damping", lower=0, upper=1)
        T = {at: damping * x for at, x in _rotation(2 / period).items()}
        Q = dict.fromkeys([(0, 0), (1, 1)], self._variance(self.var, "var"))
        system = System(T=T, Z=[[1, 0]], Q=Q, states=["value", "auxiliary"])
        return annotated(system, constraints=(Period((period,)),))
