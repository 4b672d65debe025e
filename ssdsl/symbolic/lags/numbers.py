"""The numbers inside lag polynomials, and the way back from them to sympy's.

Irrational numbers are carried to many digits, and the exact values of results are recognised
afterwards: sympy cannot tell in good time that a sum over harmonics is a whole number.
"""

from collections.abc import Iterable, Sequence
from decimal import Decimal
from fractions import Fraction
from typing import Any

import sympy as sp

from ssdsl.errors import ModelError

Number = Any  # an int, a Fraction, or a long Decimal

DIGITS = 45
_ERROR_OF_FLOATS = Decimal("1e-14")
_ERROR_OF_DIGITS = Decimal("1e-32")
_LARGEST_DENOMINATOR = 10**9


def rational(number: sp.Expr) -> int | Fraction:
    """A sympy number as a rational. A float counts as the decimal that it prints as."""
    if number.is_Rational:
        return number.p if number.q == 1 else Fraction(number.p, number.q)
    digits = repr(float(number)) if number.is_Float else str(sp.re(number.evalf(DIGITS)))
    return Fraction(Decimal(digits))


def whole_or_decimal(value: Number) -> Number:
    """The number in a type that mixes with decimals. Whole numbers stay exact and quick."""
    if type(value) is not Fraction:
        return value
    return (
        value.numerator if value.denominator == 1 else Decimal(value.numerator) / value.denominator
    )


def decimal_of(number: sp.Expr) -> Decimal:
    """A sympy number to many digits. A float counts as the binary number that it is."""
    value = number.evalf(DIGITS) if not number.is_Float else sp.Float(number, DIGITS)
    if not (value.is_Number and value.is_finite):
        raise ModelError("The model's matrices are not finite and real at these parameter values.")
    return Decimal(str(value))


def has_floats(expressions: Iterable[sp.Expr]) -> bool:
    return any(not value.is_Symbol and _has_float(value) for value in set(expressions))


def _has_float(value: sp.Expr) -> bool:
    return value.is_Float or any(map(_has_float, value.args))


def tidy(values: Sequence[Number], rounded: bool) -> list[sp.Expr]:
    """The values as sympy numbers, exact where they are within error of that.

    `rounded` says that they come from floats, so that only whole numbers are recognised.
    """
    if all(type(x) is int for x in values):
        return [sp.Integer(x) for x in values]
    largest = max(abs(whole_or_decimal(x)) for x in values)
    error = Fraction(largest * (_ERROR_OF_FLOATS if rounded else _ERROR_OF_DIGITS))
    return [_recognised(Fraction(x), error, rounded) for x in values]


def _recognised(value: Fraction, error: Fraction, rounded: bool) -> sp.Expr:
    if abs(value) <= error:
        return sp.S.Zero
    if abs(value - round(value)) <= error < 1e-3:
        return sp.Integer(round(value))
    if (
        not rounded
        and abs(value - (near := value.limit_denominator(_LARGEST_DENOMINATOR))) <= error
    ):
        return sp.Rational(near.numerator, near.denominator)
    return sp.Float(float(value))
