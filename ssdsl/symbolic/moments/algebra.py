"""Expressions as sparse polynomials, whose arithmetic is far quicker than sympy's trees.

Irrational numbers are carried to many digits, and the exact values of results are recognised
afterwards: sympy cannot tell in good time that a sum over harmonics is a whole number.
"""

import functools
import operator
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from fractions import Fraction
from typing import Any, TypeAlias

import sympy as sp
from sympy.polys.rings import PolyElement, PolyRing

Polynomial: TypeAlias = PolyElement
Powers = tuple[int, ...]

_DIGITS = 45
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
            return self.ring(rational(value))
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


def by_monomial(polynomial: Polynomial) -> dict[Powers, dict[int, Any]]:
    """For each product of leaves, its rational coefficients by lag. A lead is a negative lag."""
    rows: dict[Powers, dict[int, Any]] = {}
    for at, value in polynomial.items():
        row, lag = rows.setdefault(at[2:], {}), at[0] - at[1]
        row[lag] = row.get(lag, 0) + value
    return {powers: row for powers, row in rows.items() if any(row.values())}


def rational(number: sp.Expr) -> Any:
    """A number in the field of rationals. A float counts as the decimal that it prints as."""
    if number.is_Rational:
        return sp.QQ(number.p, number.q)
    digits = repr(float(number)) if number.is_Float else str(sp.re(number.evalf(_DIGITS)))
    return sp.QQ(*Decimal(digits).as_integer_ratio())


def has_floats(expressions: Iterable[sp.Expr]) -> bool:
    return any(value.has(sp.Float) for value in set(expressions))


def tidy(values: Sequence[Any], rounded: bool) -> list[sp.Expr]:
    """Decimals or rationals as sympy numbers, exact where they are within error of that.

    `rounded` says that they come from floats, so that only whole numbers are recognised.
    """
    fractions = [
        Fraction(x) if isinstance(x, Decimal) else Fraction(int(x.numerator), int(x.denominator))
        for x in values
    ]
    error = max(map(abs, fractions), default=0) * Fraction(1, 10**14 if rounded else 10**32)
    return [_recognised(x, error, rounded) for x in fractions]


def _number(value: Any, rounded: bool) -> sp.Expr:
    return sp.Integer(value.numerator) if value.denominator == 1 else tidy([value], rounded)[0]


def _recognised(value: Fraction, error: Fraction, rounded: bool) -> sp.Expr:
    if abs(value) <= error:
        return sp.S.Zero
    if abs(value - round(value)) <= error < 1e-3:
        return sp.Integer(round(value))
    if not rounded and abs(value - (near := value.limit_denominator(10**9))) <= error:
        return sp.Rational(near.numerator, near.denominator)
    return sp.Float(float(value))
