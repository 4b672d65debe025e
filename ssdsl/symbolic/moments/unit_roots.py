"""Roots of unity by their frequencies, and numeric polynomials in long decimals.

A frequency f in [0, ½], in turns per period, stands for the real factor with roots exp(±2πi f).
Products of many such factors cancel heavily, hence the decimals. Polynomials are arrays with
the lowest power first.
"""

import decimal
import functools
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np
import sympy as sp

UnitRoots = Counter[Fraction]

_ROUNDING = 1e-13
_LONGEST_PERIOD = 10_000  # of a single pair of roots, in the lowest terms of its frequency


def precision(degree: int) -> AbstractContextManager[decimal.Context]:
    """Enough digits for products and quotients of this degree."""
    return decimal.localcontext(decimal.Context(prec=60 + 2 * degree // 3))


def decimals(row: Mapping[int, Any], first: int = 0) -> np.ndarray:
    """Rational coefficients by power as an array that begins at the power `first`."""
    array = np.full(max(row) - first + 1, Decimal(0))
    for power, x in row.items():
        array[power - first] = Decimal(int(x.numerator)) / int(x.denominator)
    return array


def polynomial_of(roots: UnitRoots) -> np.ndarray:
    digits = decimal.getcontext().prec
    factors = (_real_factor(frequency, digits) for frequency in roots.elements())
    return functools.reduce(np.convolve, factors, np.array([Decimal(1)]))


@functools.lru_cache(maxsize=4096)
def _real_factor(frequency: Fraction, digits: int) -> np.ndarray:
    if frequency.denominator <= 2:
        return np.array([Decimal(1), Decimal(1 if frequency else -1)])
    cosine = sp.cos(2 * sp.pi * sp.Rational(frequency), evaluate=False).evalf(digits, chop=True)
    return np.array([Decimal(1), -2 * Decimal(str(cosine)), Decimal(1)])


def quotient(dividend: np.ndarray, divisor: np.ndarray) -> np.ndarray:
    """The result of a division that is known to leave no remainder."""
    result = dividend[: len(dividend) - len(divisor) + 1].copy()
    for k in range(len(result)):
        reach = min(k, len(divisor) - 1)
        result[k] = (result[k] - divisor[reach:0:-1] @ result[k - reach : k]) / divisor[0]
    return result


def multiplicity(frequency: Fraction, rows: Iterable[Mapping[int, Any]], most: int) -> int:
    """How often, up to `most`, the frequency is a root of all these polynomials."""
    for row in rows:
        powers, values = np.array(list(row)), np.array([float(x) for x in row.values()])
        turns = powers * frequency.numerator % frequency.denominator / frequency.denominator
        terms, order = values * np.exp(2j * np.pi * turns), 0
        while order < most and abs(terms.sum()) < _ROUNDING * np.abs(terms).sum():
            terms, order = terms * powers, order + 1
        if not (most := order):
            break
    return most


def unit_roots_of(first: Mapping[int, Any], *others: Mapping[int, Any]) -> UnitRoots:
    """The roots of unity that polynomials have in common."""
    degree = max(first)
    roots = np.roots(decimals(first).astype(float))
    # Repeated roots are found only roughly, so these are no more than candidates.
    turns = np.abs(np.angle(roots[np.abs(np.abs(roots) - 1) < 0.2])) / (2 * np.pi)
    longest = _LONGEST_PERIOD if degree == 2 else 6 * degree
    candidates = {Fraction(0), *(Fraction(x).limit_denominator(longest) for x in turns)}
    return +Counter({f: multiplicity(f, (first, *others), degree) for f in sorted(candidates)})
