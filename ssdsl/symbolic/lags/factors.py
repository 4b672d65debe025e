"""Lag polynomials with symbolic coefficients, and which of them a stationary process may keep."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

import attrs
import numpy as np
import sympy as sp

from ssdsl.symbolic.lags import unit_roots
from ssdsl.symbolic.lags.numbers import rational, tidy
from ssdsl.symbolic.lags.polynomial import ONE, Algebra, Polynomial, dot, of_row
from ssdsl.symbolic.lags.unit_roots import UnitRoots
from ssdsl.symbolic.stability import can_be_stable

Coefficients = tuple[sp.Expr, ...]  # lowest power first
Lags = dict[int, sp.Expr]  # the coefficients that are not zero; a lead is a negative lag


@attrs.frozen(cache_hash=True)
class LagFactor:
    """A factor of a determinant, other than its roots of unity."""

    coefficients: Coefficients
    stable: bool  # at some values of its parameters
    polynomial: Polynomial = attrs.field(eq=False)


def split(
    algebra: Algebra, determinant: Polynomial, rounded: bool
) -> tuple[UnitRoots, list[LagFactor]]:
    """The roots of unity that a determinant has whatever its parameters, and what is left."""
    rows = determinant.rows
    roots = unit_roots.unit_roots_of(tuple(sorted(rows[()].items())))
    roots = unit_roots.common_roots(roots, [row for monomial, row in rows.items() if monomial])
    if roots:
        divisor = unit_roots.polynomial_of(roots)
        if len(divisor) > determinant.degree:
            return roots, []
        left = {m: unit_roots.quotient(unit_roots.dense(row), divisor) for m, row in rows.items()}
        determinant = dot(
            (of_row(dict(enumerate(map(rational, tidy(list(values), rounded)))), monomial), ONE)
            for monomial, values in left.items()
        )
    if determinant.degree < 1:
        return roots, []
    parts = _by_stability(determinant) if len(rows) == 1 else [determinant]
    return roots, [_factor(algebra, part, rounded or len(parts) > 1) for part in parts]


def _by_stability(numeric: Polynomial) -> list[Polynomial]:
    """A numeric polynomial as its stable and its explosive part, if it has both."""
    eigenvalues = np.roots(unit_roots.dense(numeric.rows[()]).astype(float))
    stable = np.abs(eigenvalues) < 1 - 1e-10
    if stable.all() or not stable.any():
        return [numeric]
    return [
        of_row({k: rational(sp.Float(x)) for k, x in enumerate(np.poly(part).real)})
        for part in (eigenvalues[stable], eigenvalues[~stable])
    ]


def _factor(algebra: Algebra, polynomial: Polynomial, rounded: bool) -> LagFactor:
    by_lag = polynomial.by_lag()
    coefficients = coefficients_of({k: algebra.expression(x, rounded) for k, x in by_lag.items()})
    return LagFactor(coefficients, can_be_stable_polynomial(coefficients[1:]), polynomial)


def can_be_stable_polynomial(tail: Sequence[sp.Expr]) -> bool:
    """Judges the coefficients after the leading 1 by the rule that chooses default starts."""
    if tail[-1].is_number and abs(tail[-1]) >= 1:  # the product of the eigenvalues
        return False
    companion = {(0, k): -x for k, x in enumerate(tail) if x is not sp.S.Zero}
    companion |= {(k + 1, k): sp.S.One for k in range(len(tail) - 1)}
    return can_be_stable(companion, len(tail))


def of_kind(factors: Counter[LagFactor], stable: bool) -> Counter[LagFactor]:
    return Counter({factor: n for factor, n in factors.items() if factor.stable == stable})


def lags_of(coefficients: Iterable[sp.Expr]) -> Lags:
    return {lag: x for lag, x in enumerate(coefficients) if x != 0}


def coefficients_of(lags: Lags) -> Coefficients:
    return tuple(lags.get(lag, sp.S.Zero) for lag in range(max(lags) + 1))


def convolved(left: Mapping[int, sp.Expr], right: Mapping[int, sp.Expr]) -> Lags:
    """The product of two lag polynomials, with nothing multiplied out."""
    terms: dict[int, list[sp.Expr]] = {}
    for i, x in left.items():
        for j, y in right.items():
            terms.setdefault(i + j, []).append(x * y)
    return {lag: total for lag, parts in terms.items() if (total := sp.Add(*parts)) != 0}


def product_of(factors: Counter[LagFactor]) -> Lags:
    product = {0: sp.S.One}
    for factor in factors.elements():
        product = convolved(product, lags_of(factor.coefficients))
    return product


def two_sided(left: Counter[LagFactor], right: Counter[LagFactor]) -> Lags:
    """left(L) right(1/L)."""
    return convolved(product_of(left), {-lag: x for lag, x in product_of(right).items()})
