"""The factors of a lag polynomial: its roots of unity, and its stable and unstable parts.

A frequency f in [0, ½], in turns per period, stands for the real factor with roots exp(±2πi f).
Products of many such factors cancel heavily, so they are taken in whole numbers or long decimals.
Coefficients run from the lowest power up.
"""

import decimal
import functools
import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from decimal import Decimal
from fractions import Fraction
from typing import NamedTuple

import attrs
import numpy as np
import sympy as sp
from sympy.polys.factortools import dup_zz_cyclotomic_poly

from ssdsl.symbolic.moments.polynomial import (
    ONE,
    Algebra,
    Number,
    Polynomial,
    dot,
    of_row,
    rational,
    tidy,
    whole_or_decimal,
)
from ssdsl.symbolic.stability import can_be_stable

L = sp.Symbol("L")
"""The lag operator."""

Coefficients = tuple[sp.Expr, ...]  # lowest power first
Lags = dict[int, sp.Expr]  # the coefficients that are not zero; a lead is a negative lag


class Frequency(NamedTuple):
    """`turns` in every `period`, in lowest terms. A Fraction is slow to hash."""

    turns: int
    period: int


UnitRoots = Counter[Frequency]

_ROUNDING = 1e-13
_NEAR_A_ROOT = 1e-10
_LONGEST_PERIOD = 10_000  # that a single pair of roots is recognised to have
_PERIODS_PER_DEGREE = 6  # n ≤ 6 φ(n) for every n below 2·10⁸
_LEAST_DIGITS = 60


def long_decimals(order: int) -> AbstractContextManager[decimal.Context]:
    """This thread's decimal context, with enough digits for polynomials of this order."""
    return decimal.localcontext(decimal.Context(prec=_LEAST_DIGITS + 2 * order // 3))


def long_decimals_for(*each: UnitRoots) -> AbstractContextManager[decimal.Context]:
    """A decimal context with enough digits for the polynomials with these roots."""
    return long_decimals(max(degree_of(_whole_sets(frozenset(x.items()))[1]) for x in each))


def as_array(row: Mapping[int, Number], first: int = 0) -> np.ndarray:
    """Coefficients by power as an array that begins at the power `first`."""
    array = np.zeros(max(row) - first + 1, object)
    for power, x in row.items():
        array[power - first] = whole_or_decimal(x)
    return array


@functools.cache
def primitive(period: int) -> tuple[Frequency, ...]:
    """The frequencies that repeat after `period` and no sooner."""
    turns = range(period // 2 + 1)
    return tuple(Frequency(k, period) for k in turns if math.gcd(k, period) == 1)


def degree_of(roots: UnitRoots) -> int:
    return sum(1 if frequency.period <= 2 else 2 for frequency in roots.elements())


def polynomial_of(roots: UnitRoots) -> np.ndarray:
    return _polynomial(frozenset(roots.items()), decimal.getcontext().prec)


@functools.lru_cache(maxsize=4096)
def _polynomial(roots: frozenset[tuple[Frequency, int]], digits: int) -> np.ndarray:
    periods, rest = _whole_sets(roots)
    factors = [_cyclotomic(period) for period in periods]
    factors += [np.array([1, -2 * _cosine(f, digits), 1]) for f in sorted(rest.elements())]
    return functools.reduce(np.convolve, factors, np.ones(1, object))


@functools.lru_cache(maxsize=4096)
def _whole_sets(counts: frozenset[tuple[Frequency, int]]) -> tuple[list[int], UnitRoots]:
    """The periods whose roots are all present, and the roots that are left over.

    All the roots of one period make a cyclotomic polynomial, whose coefficients are whole numbers.
    """
    periods, roots, rest = [], Counter(dict(counts)), dict(counts)
    for period, present in Counter([f.period for f in roots]).items():
        if _PERIODS_PER_DEGREE * 2 * present >= period and present == len(primitive(period)):
            sets = min(roots[f] for f in primitive(period))
            rest |= {f: roots[f] - sets for f in primitive(period)}
            periods += [period] * sets
    return periods, Counter({f: count for f, count in rest.items() if count})


def _cyclotomic(period: int) -> np.ndarray:
    # sympy lists the highest power first. The coefficients are symmetric, and L − 1 becomes 1 − L.
    return np.array([int(x) for x in dup_zz_cyclotomic_poly(period, sp.ZZ)], object)


def _cosine(frequency: Frequency, digits: int) -> Decimal:
    angle = 2 * sp.pi * sp.Rational(*frequency)
    return Decimal(str(sp.cos(angle, evaluate=False).evalf(digits)))


def exact_quotient(dividend: np.ndarray, divisor: np.ndarray) -> np.ndarray:
    """The result of a division that is known to leave no remainder. The divisor begins with ±1."""
    result = list(dividend[: len(dividend) - len(divisor) + 1] * divisor[0])
    weights = [(lag, x * divisor[0]) for lag, x in enumerate(divisor) if lag and x]
    for k, value in enumerate(result):
        if value:
            for lag, x in weights:
                if k + lag < len(result):
                    result[k + lag] -= x * value
    return np.array(result, object)


def common_roots(candidates: UnitRoots, rows: Iterable[Mapping[int, Number]]) -> UnitRoots:
    """The candidates that are roots of all these polynomials, with their multiplicities."""
    for row in sorted(rows, key=len):
        if not candidates or len(row) == 1:
            return Counter()
        powers, values = np.array(list(row)), np.array([float(x) for x in row.values()])
        turns, periods = np.array(list(candidates)).T[:, :, None]
        waves = np.exp(2j * np.pi * (powers * turns % periods) / periods)
        present: UnitRoots = Counter()
        vanishes = np.ones(len(candidates), bool)
        for _ in range(max(candidates.values())):
            vanishes &= np.abs(waves @ values) < _ROUNDING * np.abs(values).sum()
            if not vanishes.any():
                break
            present.update(f for f, root in zip(candidates, vanishes, strict=True) if root)
            values = values * powers
        candidates = candidates & present
    return candidates


@functools.lru_cache(maxsize=256)
def unit_roots_of(row: tuple[tuple[int, Number], ...]) -> UnitRoots:
    """The roots of unity of the polynomial with these powers and coefficients."""
    polynomial = dict(row)
    if not (order := max(polynomial)):
        return Counter()
    longest = _PERIODS_PER_DEGREE * order
    # With whole coefficients, it has all of a period's roots or none.
    if all(type(x) is int for x in polynomial.values()):
        periods, values = np.arange(1, longest + 1), as_array(polynomial).astype(float)
        sizes = np.abs(np.polyval(values, np.exp(2j * np.pi / periods))) / np.abs(values).sum()
        candidates = {f for period in periods[sizes < _NEAR_A_ROOT] for f in primitive(int(period))}
    else:
        roots = np.roots(as_array(polynomial).astype(float))
        # Repeated roots are found only roughly, so these are no more than candidates.
        turns = np.abs(np.angle(roots[np.abs(np.abs(roots) - 1) < 0.2])) / (2 * np.pi)
        near = (
            Fraction(x).limit_denominator(_LONGEST_PERIOD if order == 2 else longest)
            for x in (0, *turns)
        )
        candidates = {Frequency(*x.as_integer_ratio()) for x in near}
    return common_roots(Counter(dict.fromkeys(sorted(candidates), order)), [polynomial])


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
    roots = unit_roots_of(tuple(sorted(rows[()].items())))
    roots = common_roots(roots, [row for monomial, row in rows.items() if monomial])
    if roots:
        divisor = polynomial_of(roots)
        if len(divisor) > determinant.degree:
            return roots, []
        left = {m: exact_quotient(as_array(row), divisor) for m, row in rows.items()}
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
    eigenvalues = np.roots(as_array(numeric.rows[()]).astype(float))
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
    """Whether 1 + tail[0] L + tail[1] L² + … is stable for some values of its parameters."""
    if tail[-1].is_number and abs(tail[-1]) >= 1:  # the product of the eigenvalues
        return False
    companion = {(0, k): -x for k, x in enumerate(tail) if x is not sp.S.Zero}
    companion |= {(k + 1, k): sp.S.One for k in range(len(tail) - 1)}
    return can_be_stable(companion, len(tail))


def of_kind(factors: Counter[LagFactor], stable: bool) -> Counter[LagFactor]:
    return Counter({factor: n for factor, n in factors.items() if factor.stable == stable})


def degree_of_factors(factors: Counter[LagFactor]) -> int:
    return sum(factor.polynomial.degree for factor in factors.elements())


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


def in_lags(coefficients: Sequence[sp.Expr]) -> sp.Expr:
    return sp.Add(*(x * L**k for k, x in enumerate(coefficients) if x != 0))


def signed_sum(terms: Iterable[str]) -> str:
    """Printed terms as a sum, in their own order."""
    first, *rest = list(terms) or ["0"]
    return first + "".join(f" - {x[1:].lstrip()}" if x[0] == "-" else f" + {x}" for x in rest)


def printed_in_lags(coefficients: Sequence[sp.Expr], show: Callable[[sp.Expr], str]) -> str:
    """Lowest power first, where sympy would order the terms by their parameters' names."""
    return signed_sum(show(x * L**k) for k, x in enumerate(coefficients) if x != 0)


def roots_of_difference(period: int) -> UnitRoots:
    """The roots of 1 − L^period."""
    return Counter(f for divisor in sp.divisors(period) for f in primitive(divisor))


def differences_in(roots: UnitRoots) -> tuple[list[int], UnitRoots]:
    """The periods s of the factors 1 − Lˢ, longest first, and the roots that they leave."""
    periods = []
    for period in sorted({f.period for f in roots}, reverse=True):
        while period <= 2 * len(roots) and (full := roots_of_difference(period)) <= roots:
            roots = roots - full
            periods.append(period)
    return periods, roots
