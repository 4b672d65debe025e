"""`ARCov`: Cov(u[t], v[t−k]), where left(L) u = right(L) v is noise of variance 1."""

import functools
import math
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import sympy as sp

from ssdsl.errors import ModelError
from ssdsl.symbolic.lags.factors import Coefficients
from ssdsl.symbolic.lags.numbers import decimal_of
from ssdsl.symbolic.lags.unit_roots import precision
from ssdsl.symbolic.lags.writing import printed_in_lags, ratio
from ssdsl.symbolic.moments.explicit import Explicit, explicit_covariances

_LONGEST_RECURSION = 10_000  # lags; beyond, powers by squaring take fewer steps
_DIGITS_OF_FLOATS = 15
_SPARE_DIGITS = 3  # that a sum of covariances may lose


class Autoregression:
    """The covariances for numeric polynomials, in the long decimals of the current context."""

    def __init__(self, left: np.ndarray, right: np.ndarray) -> None:
        # 1 / (l(L) r(1/L)) is r(L) l(1/L) times the function of the one autoregression l r.
        same = len(left) == len(right) and (left == right).all()
        self._ar = left if same else np.convolve(left, right)
        weights = np.ones(1, object) if same else np.convolve(right, left[::-1])
        self._weights = dict(enumerate(weights, 0 if same else 1 - len(left)))
        self._recursion = [(lag, -x) for lag, x in enumerate(self._ar) if lag and x]
        self._known = _by_levinson(self._ar)

    @property
    def is_stable(self) -> bool:
        return bool(self._known)

    def __getitem__(self, lag: int) -> Decimal:
        return sum((x * self._own(abs(lag - k)) for k, x in self._weights.items()), Decimal(0))

    def _own(self, lag: int) -> Decimal:
        known = self._known
        if lag > len(known) + _LONGEST_RECURSION:
            weights = _power_of_shift(self._ar, lag)
            return weights @ np.array(known[: len(weights)])
        while len(known) <= lag:
            known.append(sum((x * known[-k] for k, x in self._recursion), Decimal(0)))
        return known[lag]


def _by_levinson(ar: np.ndarray) -> list[Decimal]:
    """The autocovariances up to the order, or none if the polynomial is not stable."""
    lower, variance = [ar], Decimal(1)
    while len(rest := lower[-1]) > 1:
        if not (shrink := 1 - Decimal(rest[-1]) ** 2) > 0:
            return []
        lower.append((rest[:-1] - rest[-1] * rest[:0:-1]) / shrink)
        variance /= shrink
    known = [variance]
    for rest in reversed(lower[:-1]):
        known.append(-(rest[:0:-1] @ np.array(known)))
    return known


def _power_of_shift(ar: np.ndarray, lag: int) -> np.ndarray:
    """The weights of the first autocovariances in that at `lag`."""
    order, power = len(ar) - 1, np.ones(1, object)
    for bit in f"{lag:b}":
        power = np.concatenate([np.zeros(int(bit), object), np.convolve(power, power)])
        for top in range(len(power) - 1, order - 1, -1):
            power[top - order : top] -= power[top] * ar[:0:-1]
        power = power[: max(order, 1)]
    return power if order else 0 * power


@functools.lru_cache(maxsize=32)
def autoregression(left: tuple[Decimal, ...], right: tuple[Decimal, ...]) -> Autoregression:
    return Autoregression(np.array(left), np.array(right))


def _value(lag: int, length: int, coefficients: Sequence[Decimal]) -> sp.Expr:
    with precision(0):
        ar = autoregression(tuple(coefficients[:length]), tuple(coefficients[length:]))
        if not ar.is_stable:
            return sp.nan
        # Differences of a near unit root's covariances cancel, so those keep more digits.
        extra = max(ar[0].adjusted() - _SPARE_DIGITS, 0)
        return sp.Float(str(ar[lag]), _DIGITS_OF_FLOATS + extra)


def covariance(lag: Any, left: Coefficients, right: Coefficients) -> sp.Expr:
    return ARCov(abs(lag) if left == right else lag, len(left), *left, *right)


class ARCov(sp.Function):
    """The covariance at a lag, left unevaluated until its arguments are numbers.

    They are the lag, the length of the left polynomial, and the coefficients of both. `doit`
    writes it out in the coefficients, where that formula is of a size to derive.
    """

    is_real = True

    @classmethod
    def eval(cls, lag: sp.Expr, length: sp.Expr, *coefficients: sp.Expr) -> sp.Expr | None:
        if not lag.is_number or not all(x.is_number for x in coefficients):
            return None
        if not float(lag).is_integer():
            raise ModelError(f"The lag of an autocovariance must be a whole number, not {lag}.")
        with precision(0):
            numbers = [decimal_of(x) for x in coefficients]
        return _value(int(lag), int(length), numbers)

    @classmethod
    def _should_evalf(cls, argument: sp.Expr) -> int:
        return -1  # sympy would round the value to the digits of the arguments

    @staticmethod
    @np.vectorize
    def _imp_(lag: float, length: float, *coefficients: float) -> float:
        if not all(map(math.isfinite, coefficients)):
            return math.nan
        return float(_value(int(lag), int(length), [Decimal(float(x)) for x in coefficients]))

    @property
    def sides(self) -> tuple[Coefficients, Coefficients]:
        cut = 2 + int(self.args[1])
        return self.args[2:cut], self.args[cut:]

    def doit(self, **hints: Any) -> sp.Expr:
        found: Explicit | None = explicit_covariances(*self.sides)
        numerator = (
            found.numerator(int(self.args[0])) if found and self.args[0].is_Integer else None
        )
        return self if found is None or numerator is None else ratio(numerator, found.denominator)

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        """The derivative of 1 / left(L) by a coefficient is −Lᵏ / left(L)²."""
        if argindex <= 2:
            raise sp.core.function.ArgumentIndexError(self, argindex)
        (left, right), power = self.sides, argindex - 3
        if power < len(left):
            return -covariance(self.args[0] - power, tuple(np.convolve(left, left)), right)
        return -covariance(self.args[0] + power - len(left), left, tuple(np.convolve(right, right)))

    def _sympystr(self, printer: Any) -> str:
        sides = [printed_in_lags(x, printer._print) for x in dict.fromkeys(self.sides)]
        return f"ARCov({', '.join([printer._print(self.args[0]), *sides])})"

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        sides = [printed_in_lags(x, printer._print) for x in dict.fromkeys(self.sides)]
        lag, power = printer._print(self.args[0]), f"^{{{exp}}}" if exp else ""
        return rf"\operatorname{{ARCov}}_{{{lag}}}{power}\left({', '.join(sides)}\right)"
