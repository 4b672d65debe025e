"""Roots of unity by their frequencies, and numeric polynomials in whole numbers or long decimals.

A frequency f in [0, ½], in turns per period, stands for the real factor with roots exp(±2πi f).
Products of many such factors cancel heavily, hence the decimals. Polynomials are arrays with
the lowest power first.
"""

import decimal
import functools
import math
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager
from decimal import Decimal
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import sympy as sp
from sympy.polys.factortools import dup_zz_cyclotomic_poly

from ssdsl.symbolic.lags.numbers import Number, whole_or_decimal


class Frequency(NamedTuple):
    """`turns` in every `period`, in lowest terms. A Fraction is slow to hash."""

    turns: int
    period: int


UnitRoots = Counter[Frequency]

_ROUNDING = 1e-13
_NEAR_A_ROOT = 1e-10
_LONGEST_PERIOD = 10_000  # of a single pair of roots
_PERIODS_PER_DEGREE = 6  # n ≤ 6 φ(n) for every n below 2·10⁸
_LEAST_DIGITS = 60


def precision(order: int) -> AbstractContextManager[decimal.Context]:
    """Enough digits for products and quotients of this order."""
    return decimal.localcontext(decimal.Context(prec=_LEAST_DIGITS + 2 * order // 3))


def precision_for(*each: UnitRoots) -> AbstractContextManager[decimal.Context]:
    """Enough digits for the polynomials with these roots. Whole coefficients need none."""
    return precision(max(degree(_whole_sets(roots)[1]) for roots in each))


def dense(row: Mapping[int, Number], first: int = 0) -> np.ndarray:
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


def degree(roots: UnitRoots) -> int:
    return sum(1 if frequency.period <= 2 else 2 for frequency in roots.elements())


def polynomial_of(roots: UnitRoots) -> np.ndarray:
    return _polynomial(frozenset(roots.items()), decimal.getcontext().prec)


@functools.lru_cache(maxsize=4096)
def _polynomial(roots: frozenset[tuple[Frequency, int]], digits: int) -> np.ndarray:
    periods, rest = _whole_sets(Counter(dict(roots)))
    factors = [_cyclotomic(period) for period in periods]
    factors += [np.array([1, -2 * _cosine(f, digits), 1]) for f in sorted(rest.elements())]
    return functools.reduce(np.convolve, factors, np.ones(1, object))


def _whole_sets(roots: UnitRoots) -> tuple[list[int], UnitRoots]:
    """All the roots of one period make a cyclotomic polynomial, whose coefficients are whole.
    These are the periods of such sets, and the roots that they leave."""
    periods, rest = [], dict(roots)
    for period, present in Counter([f.period for f in roots]).items():
        if _PERIODS_PER_DEGREE * 2 * present >= period and present == len(primitive(period)):
            sets = min(roots[f] for f in primitive(period))
            rest |= {f: roots[f] - sets for f in primitive(period)}
            periods += [period] * sets
    return periods, Counter({f: count for f, count in rest.items() if count})


def _cyclotomic(period: int) -> np.ndarray:
    # From the highest power down, which reads the same, and gives 1 − L its sign.
    return np.array([int(x) for x in dup_zz_cyclotomic_poly(period, sp.ZZ)], object)


def _cosine(frequency: Frequency, digits: int) -> Decimal:
    angle = 2 * sp.pi * sp.Rational(*frequency)
    return Decimal(str(sp.cos(angle, evaluate=False).evalf(digits)))


def quotient(dividend: np.ndarray, divisor: np.ndarray) -> np.ndarray:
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
    """Those of the candidates that are roots of all these polynomials, as often as they are."""
    for row in sorted(rows, key=len):
        if not candidates or len(row) == 1:
            return Counter()
        powers, values = np.array(list(row)), np.array([float(x) for x in row.values()])
        turns, periods = np.array(list(candidates)).T[:, :, None]
        waves = np.exp(2j * np.pi * (powers * turns % periods) / periods)
        found: UnitRoots = Counter()
        vanishes = np.ones(len(candidates), bool)
        for _ in range(max(candidates.values())):
            vanishes &= np.abs(waves @ values) < _ROUNDING * np.abs(values).sum()
            if not vanishes.any():
                break
            found.update(f for f, root in zip(candidates, vanishes, strict=True) if root)
            values = values * powers
        candidates = candidates & found
    return candidates


@functools.lru_cache(maxsize=256)
def unit_roots_of(row: tuple[tuple[int, Number], ...]) -> UnitRoots:
    """The roots of unity of the polynomial with these powers and coefficients."""
    polynomial = dict(row)
    if not (order := max(polynomial)):
        return Counter()
    longest = _PERIODS_PER_DEGREE * order
    if all(type(x) is int for x in polynomial.values()):  # it has all roots of a period, or none
        periods, values = np.arange(1, longest + 1), dense(polynomial).astype(float)
        sizes = np.abs(np.polyval(values, np.exp(2j * np.pi / periods))) / np.abs(values).sum()
        candidates = {f for period in periods[sizes < _NEAR_A_ROOT] for f in primitive(int(period))}
    else:
        roots = np.roots(dense(polynomial).astype(float))
        # Repeated roots are found only roughly, so these are no more than candidates.
        turns = np.abs(np.angle(roots[np.abs(np.abs(roots) - 1) < 0.2])) / (2 * np.pi)
        near = (
            Fraction(x).limit_denominator(_LONGEST_PERIOD if order == 2 else longest)
            for x in (0, *turns)
        )
        candidates = {Frequency(*x.as_integer_ratio()) for x in near}
    return common_roots(Counter(dict.fromkeys(sorted(candidates), order)), [polynomial])
