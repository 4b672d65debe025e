"""Expressions as sparse polynomials, whose arithmetic is far quicker than sympy's trees.

Irrational numbers are carried to many digits, and the exact values of results are recognised
afterwards: sympy cannot tell in good time that a sum over harmonics is a whole number.
"""

import functools
import operator
from collections.abc import Iterable, Iterator
from fractions import Fraction
from typing import Any, TypeAlias

import sympy as sp
from sympy.polys.rings import PolyElement, PolyRing

from ssdsl.symbolic.moments.numbers import rational, tidy

Polynomial: TypeAlias = PolyElement
Powers = tuple[int, ...]

_LAG, _LEAD = sp.Dummy("lag"), sp.Dummy("lead")


class Algebra:
    """Polynomials in a lag, a lead, and whatever the given expressions are polynomials in."""

    def __init__(self, expressions: Iterable[sp.Expr]) -> None:
        found = {leaf for value in set(expressions) for leaf in leaves(value)}
        # Sines come first, so that a remainder replaces their squares and not the cosines'.
        self.leaves = sorted(found, key=lambda x: (x.func != sp.sin, sp.default_sort_key(x)))
        names = [sp.Symbol(f"x{k}") for k in range(len(self.leaves))]
        self.ring = PolyRing([_LAG, _LEAD, *names], sp.QQ)
        self.lag = self.ring.gens[0]
        self._known = dict(zip(self.leaves, self.ring.gens[2:], strict=True))
        self._identities = [
            self._known[x] ** 2 + self._known[cosine] ** 2 - 1
            for x in self.leaves
            if x.func == sp.sin and (cosine := sp.cos(x.args[0])) in found
        ]

    def polynomial(self, value: sp.Expr) -> Polynomial:
        if value not in self._known:
            self._known[value] = self._converted(value)
        return self._known[value]

    def _converted(self, value: sp.Expr) -> Polynomial:
        if value.is_number:
            return self.ring(sp.QQ(*rational(value).as_integer_ratio()))
        if value.is_Pow:
            return self.polynomial(value.base) ** int(value.exp)
        parts = map(self.polynomial, value.args)
        return self._sum(parts) if value.is_Add else functools.reduce(operator.mul, parts)

    def _sum(self, parts: Iterable[Polynomial]) -> Polynomial:
        # The built-in sum would copy the total for each part.
        total: dict[Powers, Any] = {}
        for part in parts:
            for powers, x in part.items():
                total[powers] = total[powers] + x if powers in total else x
        return self.ring(total)

    def simplified(self, polynomial: Polynomial) -> Polynomial:
        """The polynomial with sin² + cos² = 1 applied."""
        return polynomial.rem(self._identities) if self._identities else polynomial

    def reflected(self, polynomial: Polynomial) -> Polynomial:
        """The polynomial with leads for its lags."""
        return self.ring({(0, lag, *rest): x for (lag, _, *rest), x in polynomial.items()})

    def monomial(self, powers: Powers) -> sp.Expr:
        return sp.Mul(*(x**n for x, n in zip(self.leaves, powers, strict=True) if n))

    def expression(self, polynomial: Polynomial, rounded: bool) -> sp.Expr:
        """A polynomial without lags as an expression."""
        return sp.Add(
            *(_number(x, rounded) * self.monomial(at[2:]) for at, x in polynomial.items())
        )


def leaves(value: sp.Expr) -> Iterator[sp.Expr]:
    """The symbols and the functions of symbols that `value` is a polynomial in."""
    if value.is_number:
        return
    if value.is_Add or value.is_Mul or (value.is_Pow and value.exp.is_Integer and value.exp > 0):
        for part in value.args:
            yield from leaves(part)
    else:
        yield value


def _number(value: Any, rounded: bool) -> sp.Expr:
    exact = Fraction(int(value.numerator), int(value.denominator))
    return sp.Integer(exact.numerator) if exact.denominator == 1 else tidy([exact], rounded)[0]
