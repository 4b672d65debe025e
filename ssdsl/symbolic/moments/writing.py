"""Putting expressions into the shape in which a person would write them."""

import functools
from collections import Counter
from fractions import Fraction

import sympy as sp

from ssdsl.symbolic.moments.factors import Coefficients

L = sp.Symbol("L")
"""The lag operator."""

omega = sp.Symbol("omega", real=True)
"""The frequency, in radians per period."""

_LONGEST_FACTORED = 150  # terms; longer sums take long to factor, and seldom do
_HIGHEST_FACTORED = 30  # power


def ratio(numerator: sp.Expr, denominator: sp.Expr = sp.S.One) -> sp.Expr:
    """The quotient in factors that have positive constant terms, such as 1 − φ."""
    if numerator.is_Number and denominator.is_Number:
        return numerator / denominator
    factors = [*_factors(numerator), *(1 / x for x in _factors(denominator))]
    number = sp.Mul(*(x for x in factors if x.is_Number))
    rest = sp.Mul(*(x for x in factors if not x.is_Number))
    # sympy would multiply a number into a lone sum.
    keep_apart = rest.is_Add and number not in (0, 1)
    return sp.Mul(number, rest, evaluate=False) if keep_apart else number * rest


@functools.lru_cache(maxsize=256)
def _factors(value: sp.Expr) -> tuple[sp.Expr, ...]:
    # Functions stand in as symbols, so that their arguments are left as they are.
    hidden = {x: sp.Dummy() for x in value.atoms(sp.Function)}
    hidden |= {x: sp.Dummy() for x in value.atoms(sp.Pow) if not (x.exp.is_Integer and x.exp > 0)}
    shown = {dummy: x for x, dummy in hidden.items()}
    plain = sp.expand(value.xreplace(hidden))
    if not _is_worth_factoring(plain):
        return (plain.xreplace(shown),)
    number, found = sp.factor_list(plain)
    factors = []
    for base, power in found:
        sign = -1 if base.as_coeff_Add()[0] < 0 else 1
        number *= sign**power
        factors.append((sign * base).xreplace(shown) ** power)
    return (number, *factors)


def _is_worth_factoring(value: sp.Expr) -> bool:
    return (
        value.is_Add
        and not value.has(sp.Float)
        and len(value.args) <= _LONGEST_FACTORED
        and len(value.free_symbols) <= 8
        and all(x.exp <= _HIGHEST_FACTORED for x in value.atoms(sp.Pow))
    )


def in_lags(coefficients: Coefficients) -> sp.Expr:
    return sp.Add(*(x * L**k for k, x in enumerate(coefficients)))


def as_differences(operator: Coefficients, roots: Counter[Fraction]) -> sp.Expr:
    """The operator with each full set of its roots of unity written as 1 − Lˢ."""
    rest, differences = in_lags(operator), []
    if not all(x.is_Rational for x in operator):
        return rest
    for period in sorted({f.denominator for f in roots}, reverse=True):
        full = Counter(Fraction(j, period) for j in range(period // 2 + 1))
        while full <= roots:
            roots, rest = roots - full, sp.quo(rest, 1 - L**period, L)
            differences.append(1 - L**period)
    return sp.Mul(rest, *differences)
