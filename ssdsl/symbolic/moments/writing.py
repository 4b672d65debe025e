"""Putting expressions into the shape in which a person would write them."""

import functools
from collections import Counter

import sympy as sp

from ssdsl.symbolic.moments.factors import Coefficients
from ssdsl.symbolic.moments.numbers import has_floats
from ssdsl.symbolic.moments.ring import Algebra, Polynomial
from ssdsl.symbolic.moments.unit_roots import UnitRoots, primitive

L = sp.Symbol("L")
"""The lag operator."""

omega = sp.Symbol("omega", real=True)
"""The frequency, in radians per period."""

# Larger numerators take long to factor, and gain little from it.
_LONGEST_FACTORED = 16  # terms
_HIGHEST_FACTORED = 12  # the sum of the highest powers
_MOST_SYMBOLS = 6
_LONGEST_CANCELLED = 150  # terms

Factored = list[tuple[sp.Expr, int]]


def ratio(numerator: sp.Expr, denominator: sp.Expr = sp.S.One) -> sp.Expr:
    """The quotient in factors that have positive constant terms, such as 1 − φ."""
    if numerator.is_Number and denominator.is_Number:
        return numerator / denominator
    below = _factored_denominator(denominator)
    algebra = Algebra([numerator, *(base for base, _ in below)])
    shared, above = _shared_and_rest(algebra.polynomial(numerator))
    factors = []
    for base, power in below:
        while power and not base.is_number and len(above) <= _LONGEST_CANCELLED:
            quotient, remainder = divmod(above, algebra.polynomial(base))
            if remainder:
                break
            above, power = quotient, power - 1
        factors.append((base, -power))
    factors += _factored(algebra, shared * above, has_floats([numerator]), thorough=False)
    number = sp.Mul(*(base**power for base, power in factors if base.is_Number))
    rest = sp.Mul(*(base**power for base, power in factors if not base.is_Number))
    # sympy would multiply a number into a lone sum.
    keep_apart = rest.is_Add and number not in (0, 1)
    return sp.Mul(number, rest, evaluate=False) if keep_apart else number * rest


@functools.lru_cache(maxsize=64)
def _factored_denominator(value: sp.Expr) -> Factored:
    algebra = Algebra([value])
    return _factored(algebra, algebra.polynomial(value), has_floats([value]), thorough=True)


def _factored(algebra: Algebra, value: Polynomial, rounded: bool, thorough: bool) -> Factored:
    if rounded or len(value) < 2:
        return [(algebra.expression(value, rounded), 1)]
    shared, rest = _shared_and_rest(value)
    small = len(rest) <= _LONGEST_FACTORED and sum(rest.degrees()) <= _HIGHEST_FACTORED
    small &= len(algebra.leaves) <= _MOST_SYMBOLS
    number, found = rest.factor_list() if small or thorough else (1, [(rest, 1)])
    factors = []
    for base, power in found:
        sign = -1 if base.coeff(1) < 0 else 1
        number *= sign**power
        factors.append((algebra.expression(sign * base, rounded), power))
    scale = algebra.expression(shared * number, rounded)
    return [(x, 1) for x in sp.Mul.make_args(scale)] + factors


def _shared_and_rest(value: Polynomial) -> tuple[Polynomial, Polynomial]:
    """The largest single term that divides a polynomial, and the quotient."""
    if not value:
        return value.ring.one, value
    term = (tuple(map(min, zip(*value, strict=True))), value.content())
    return value.ring([term]), value.quo_term(term)


def in_lags(coefficients: Coefficients) -> sp.Expr:
    return sp.Add(*(x * L**k for k, x in enumerate(coefficients)))


def as_differences(operator: Coefficients, roots: UnitRoots) -> sp.Expr:
    """The operator with each full set of its roots of unity written as 1 − Lˢ."""
    rest, differences = in_lags(operator), []
    if not all(x.is_Rational for x in operator):
        return rest
    for period in sorted({f.period for f in roots}, reverse=True):
        full = Counter(f for n in sp.divisors(period) for f in primitive(n))
        while full <= roots:
            roots, rest = roots - full, sp.quo(rest, 1 - L**period, L)
            differences.append(1 - L**period)
    return sp.Mul(rest, *differences)
