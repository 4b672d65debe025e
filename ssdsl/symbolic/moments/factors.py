"""Lag polynomials with symbolic coefficients, and which of them a stationary process may keep."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

import attrs
import numpy as np
import sympy as sp

from ssdsl.symbolic.block import Block, Start
from ssdsl.symbolic.initial import with_default_starts
from ssdsl.symbolic.moments import unit_roots
from ssdsl.symbolic.moments.algebra import Algebra, Polynomial, by_monomial, rational, tidy
from ssdsl.symbolic.moments.unit_roots import UnitRoots

Coefficients = tuple[sp.Expr, ...]  # lowest power first
Lags = dict[int, sp.Expr]  # the coefficients that are not zero; a lead is a negative lag


@attrs.frozen(cache_hash=True)
class Factor:
    """A factor of a determinant, other than its roots of unity."""

    coefficients: Coefficients
    stable: bool  # at some values of its parameters
    polynomial: Polynomial = attrs.field(eq=False)


def split(
    algebra: Algebra, determinant: Polynomial, rounded: bool
) -> tuple[UnitRoots, list[Factor]]:
    """The roots of unity that a determinant has whatever its parameters, and what is left."""
    rows = by_monomial(determinant)
    constant = (0,) * len(algebra.leaves)
    roots = unit_roots.unit_roots_of(rows[constant], *rows.values())
    if roots:
        divisor = unit_roots.polynomial_of(roots)
        determinant = algebra.ring(
            {
                (lag, 0, *powers): rational(x)
                for powers, row in rows.items()
                for lag, x in enumerate(
                    tidy(list(unit_roots.quotient(unit_roots.decimals(row), divisor)), rounded)
                )
            }
        )
    if determinant.degree(0) < 1:
        return roots, []
    parts = _by_stability(algebra, determinant) if len(rows) == 1 else [determinant]
    return roots, [_factor(algebra, part, rounded or len(parts) > 1) for part in parts]


def _by_stability(algebra: Algebra, numeric: Polynomial) -> list[Polynomial]:
    """A numeric polynomial as its stable and its explosive part, if it has both."""
    (row,) = by_monomial(numeric).values()
    eigenvalues = np.roots(unit_roots.decimals(row).astype(float))
    stable = np.abs(eigenvalues) < 1 - 1e-10
    if stable.all() or not stable.any():
        return [numeric]
    return [
        sum(algebra.lag**k * rational(sp.Float(x)) for k, x in enumerate(np.poly(part).real))
        for part in (eigenvalues[stable], eigenvalues[~stable])
    ]


def _factor(algebra: Algebra, polynomial: Polynomial, rounded: bool) -> Factor:
    degree = polynomial.degree(0)
    coefficients = [
        algebra.expression(polynomial.coeff_wrt(0, k), rounded) for k in range(degree + 1)
    ]
    return Factor(tuple(coefficients), _can_be_stable(coefficients[1:]), polynomial)


def _can_be_stable(tail: Sequence[sp.Expr]) -> bool:
    """Judges the coefficients after the leading 1 by the rule that chooses default starts."""
    if tail[-1].is_number and abs(tail[-1]) >= 1:  # the product of the eigenvalues
        return False
    companion = {(0, k): -x for k, x in enumerate(tail) if x != 0}
    companion |= {(k + 1, k): sp.S.One for k in range(len(tail) - 1)}
    block = Block(("",) * len(tail), (), (Start.AUTO,) * len(tail), T=companion)
    return Start.DIFFUSE not in with_default_starts(block).starts


def of_kind(factors: Counter[Factor], stable: bool) -> Counter[Factor]:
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


def product_of(factors: Counter[Factor]) -> Lags:
    product = {0: sp.S.One}
    for factor in factors.elements():
        product = convolved(product, lags_of(factor.coefficients))
    return product


def two_sided(left: Counter[Factor], right: Counter[Factor]) -> Lags:
    """left(L) right(1/L)."""
    return convolved(product_of(left), {-lag: x for lag, x in product_of(right).items()})
