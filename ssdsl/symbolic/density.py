"""The density of a series given its signal, and its derivatives by the signal."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import attrs
import sympy as sp

from ssdsl.errors import ModelError
from ssdsl.symbolic.symbols import Input, Param, params_in

Y, SIGNAL = Input("y"), Input("signal")
_LARGEST_EXACT = 1000


@attrs.frozen
class Density:
    """The density of a series: `formula` is its logarithm in Y, SIGNAL and the `slots`.

    The slots are placeholders for the `values`, so that restricting or copying a block changes the
    values and never the formula.
    """

    formula: sp.Expr
    slots: tuple[Param, ...]
    values: tuple[sp.Expr, ...]
    source: Any = attrs.field(eq=False)  # the distribution, which can check and draw data
    series: int = 0

    @property
    def term(self) -> str:
        return self.source.name or self.source.default_name

    def mapped(self, function: Callable[[sp.Expr], sp.Expr]) -> "Density":
        return attrs.evolve(self, values=tuple(map(function, self.values)))

    def at(self, formula: sp.Expr, y: sp.Expr, signal: sp.Expr) -> sp.Expr:
        """A formula with the slots, Y and SIGNAL replaced by the values, `y` and `signal`."""
        values = dict(zip(self.slots, map(_quick_to_use, self.values), strict=True))
        return formula.xreplace(values | {Y: y, SIGNAL: signal})


def _quick_to_use(value: sp.Expr) -> sp.Expr:
    """A large exact number as a float, since sympy would work out its factorial in `loggamma`."""
    return sp.Float(value, 17) if value.is_Rational and abs(value) > _LARGEST_EXACT else value


class Derivatives(NamedTuple):
    """A log density is `varying` + `constant`, of which only the first has the signal in it."""

    varying: sp.Expr
    slope: sp.Expr
    curvature: sp.Expr  # minus the second derivative
    growth: sp.Expr  # the derivative of the curvature
    constant: sp.Expr


class _Softplus(sp.Function):
    """log(1 + exp x), whose derivatives sympy would write so that they overflow and cancel."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return _Logistic(self.args[0])


class _Logistic(sp.Function):
    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return self * _Logistic(-self.args[0])


@functools.lru_cache(maxsize=64)
def derivatives(formula: sp.Expr) -> Derivatives:
    """A log density split at the signal, with its first three derivatives by the signal."""
    constant, varying = formula.as_independent(SIGNAL, as_Add=True)
    orders = [varying.replace(sp.log, _logarithm)]
    for sign in (1, -1, 1):
        orders.append(sign * orders[-1].diff(SIGNAL))
    if any(x.has(sp.DiracDelta, sp.Derivative) for x in orders) or orders[2] == 0:
        raise ModelError(
            "Laplace's approximation needs a log density that curves in the signal, and has three "
            f"derivatives by it. {formula} is not one."
        )
    return Derivatives._make([*map(_spelt_out, orders), constant])


def _logarithm(argument: sp.Expr) -> sp.Expr:
    """log(a + b exp x) = log a + softplus(x + log(b / a)), where a and b are positive."""
    a, rest = argument.as_independent(SIGNAL, as_Add=True)
    b, power = rest.as_independent(SIGNAL, as_Add=False)
    signs = {p: sp.Dummy(positive=True) for p in params_in(argument) if p.bounds[0] >= 0}
    if isinstance(power, sp.exp) and all(x.xreplace(signs).is_positive for x in (a, b)):
        return sp.log(a) + _Softplus(power.args[0] + sp.log(b / a))
    return sp.log(argument)


def _spelt_out(value: sp.Expr) -> sp.Expr:
    def softplus(x: sp.Expr) -> sp.Expr:
        size = sp.Abs(x, evaluate=False)
        return x * (1 + sp.sign(x, evaluate=False)) / 2 + sp.log(1 + sp.exp(-size))

    return value.replace(_Softplus, softplus).replace(_Logistic, lambda x: 1 / (1 + sp.exp(-x)))
