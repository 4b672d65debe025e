"""The autocovariances of autoregressions: as formulas, in long decimals and in floats."""

import functools
import math
from collections.abc import Sequence
from decimal import Decimal

import numpy as np
import sympy as sp
from sympy.polys.matrices import DomainMatrix
from sympy.printing.printer import Printer

from ssdsl import linalg
from ssdsl.errors import ModelError
from ssdsl.symbolic.factoring import ratio
from ssdsl.symbolic.moments.factors import Coefficients, long_decimals, printed_in_lags
from ssdsl.symbolic.moments.polynomial import decimal_of

# Past these sizes a formula takes long to derive.
_HIGHEST_ORDER = 5  # of one polynomial, or of two different ones together
_MOST_TERMS = 300
_MOST_LAGS = 1_000

_LONGEST_RECURSION = 10_000  # lags; beyond, powers by squaring take fewer steps
_DIGITS_OF_FLOATS = 15
_SPARE_DIGITS = 3  # the digits that a sum of covariances may lose


class YuleWalker:
    """The Yule–Walker equations of polynomials in L^step, solved symbolically.

    Each lag has a numerator, and all have one denominator.
    """

    def __init__(self, left: Coefficients, right: Coefficients, step: int) -> None:
        self.step, self.is_symmetric = step, left == right
        values = [x for x in dict.fromkeys(left + right) if not x.is_Integer]
        ring, *stand_ins = sp.ring([sp.Dummy() for _ in values], sp.ZZ)
        known = dict(zip(values, stand_ins, strict=True))
        self._values, self._given = values, (left, right)
        self._left, self._right = (
            [known[x] if x in known else ring(int(x)) for x in side] for side in (left, right)
        )
        p, q = len(left) - 1, len(right) - 1
        lags = range(0 if self.is_symmetric else -p, q + 1)
        equations = [[(k - i, x) for i, x in enumerate(self._left)] for k in range(q + 1)]
        if not self.is_symmetric:
            equations += [[(k + j, x) for j, x in enumerate(self._right)] for k in range(-p, 0)]
        rows = [[ring.zero] * len(lags) for _ in lags]
        for row, equation in zip(rows, equations, strict=True):
            for lag, x in equation:
                row[lags.index(abs(lag) if self.is_symmetric else lag)] += x
        matrix = DomainMatrix(rows, (len(rows), len(rows)), ring.to_domain())
        first = DomainMatrix.eye(len(rows), ring.to_domain()).to_dense()[:, :1]
        numerators, denominator = matrix.solve_den(first)
        self._known = dict(zip(lags, numerators.to_list_flat(), strict=True))
        self.denominator = denominator.as_expr(*values)

    def numerator(self, lag: int) -> sp.Expr | None:
        """The numerator of the covariance at a lag, or None if it would be too long."""
        if lag % self.step:
            return sp.S.Zero
        lag = abs(lag // self.step) if self.is_symmetric else lag // self.step
        sign, side = (1, self._left) if lag >= 0 else (-1, self._right)
        if len(side) <= 2:
            root = -sum(self._given[lag < 0][1:], sp.S.Zero)
            return self._known[0].as_expr(*self._values) * root ** abs(lag)
        if abs(lag) > _MOST_LAGS:
            return None
        for k in range(sign, lag + sign, sign):
            if k not in self._known:
                if len(self._known[k - sign]) > _MOST_TERMS:
                    return None
                self._known[k] = -sum(
                    x * self._known[k - sign * i] for i, x in enumerate(side) if i
                )
        return self._known[lag].as_expr(*self._values)


def order_and_step(left: Coefficients, right: Coefficients) -> tuple[int, int]:
    """The order in L^step, and the step: a seasonal polynomial is a short one in a power of L."""
    step = math.gcd(*(k for side in (left, right) for k, x in enumerate(side) if x != 0)) or 1
    degree = len(left) - 1 if left == right else len(left) + len(right) - 2
    return degree // step, step


@functools.lru_cache(maxsize=64)
def yule_walker(left: Coefficients, right: Coefficients) -> YuleWalker | None:
    order, step = order_and_step(left, right)
    return YuleWalker(left[::step], right[::step], step) if order <= _HIGHEST_ORDER else None


class Autoregression:
    """Cov(u[t], v[t−lag]) by lag for numeric polynomials, in the current decimal context."""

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
        return sum(
            (x * self._autocovariance(abs(lag - k)) for k, x in self._weights.items()), Decimal(0)
        )

    def _autocovariance(self, lag: int) -> Decimal:
        known = self._known
        if lag > len(known) + _LONGEST_RECURSION:
            weights = _power_of_shift(self._ar, lag)
            return weights @ np.array(known[: len(weights)])
        if len(known) <= lag:
            # Other threads may be reading the list, so a longer copy replaces it.
            known, length = known.copy(), max(lag + 1, 2 * len(known))
            while len(known) < length:
                known.append(sum((x * known[-k] for k, x in self._recursion), Decimal(0)))
            self._known = known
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
    """The weights that give the autocovariance at `lag` from the first few autocovariances."""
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
    with long_decimals(0):
        ar = autoregression(tuple(coefficients[:length]), tuple(coefficients[length:]))
        if not ar.is_stable:
            return sp.nan
        # Differences of a near unit root's covariances cancel, so those keep more digits.
        extra = max(ar[0].adjusted() - _SPARE_DIGITS, 0)
        return sp.Float(str(ar[lag]), _DIGITS_OF_FLOATS + extra)


def covariance(lag: int | sp.Expr, left: Coefficients, right: Coefficients) -> sp.Expr:
    return ARCov(abs(lag) if left == right else lag, len(left), *left, *right)


class ARCov(sp.Function):
    """Cov(u[t], v[t−k]), where left(L) u = right(L) v is noise of variance 1.

    The arguments are the lag k, the length of the left polynomial, and the coefficients of both.
    The function stays unevaluated until they are numbers. `doit` writes it out in the coefficients,
    if that formula is short enough.
    """

    is_real = True

    @classmethod
    def eval(cls, lag: sp.Expr, length: sp.Expr, *coefficients: sp.Expr) -> sp.Expr | None:
        if not lag.is_number or not all(x.is_number for x in coefficients):
            return None
        if not float(lag).is_integer():
            raise ModelError(f"The lag of an autocovariance must be a whole number, not {lag}.")
        with long_decimals(0):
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

    def doit(self, **hints: object) -> sp.Expr:
        lag, equations = self.args[0], yule_walker(*self.sides)
        if equations is None or not lag.is_Integer:
            return self
        numerator = equations.numerator(int(lag))
        return self if numerator is None else ratio(numerator, equations.denominator)

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        """The derivative of 1 / left(L) by a coefficient is −Lᵏ / left(L)²."""
        if argindex <= 2:
            raise sp.core.function.ArgumentIndexError(self, argindex)
        (left, right), power = self.sides, argindex - 3
        if power < len(left):
            return -covariance(self.args[0] - power, tuple(np.convolve(left, left)), right)
        return -covariance(self.args[0] + power - len(left), left, tuple(np.convolve(right, right)))

    def _sympystr(self, printer: Printer) -> str:
        sides = [printed_in_lags(x, printer._print) for x in dict.fromkeys(self.sides)]
        return f"ARCov({', '.join([printer._print(self.args[0]), *sides])})"

    def _latex(self, printer: Printer, exp: str | None = None) -> str:
        sides = [printed_in_lags(x, printer._print) for x in dict.fromkeys(self.sides)]
        lag, power = printer._print(self.args[0]), f"^{{{exp}}}" if exp else ""
        return rf"\operatorname{{ARCov}}_{{{lag}}}{power}\left({', '.join(sides)}\right)"


def autocovariance_sequence(
    ar: np.ndarray, ma_autocovariances: np.ndarray, lags: int
) -> np.ndarray:
    """γ[0] … γ[lags] of w, where ar(L) w has the given autocovariances. NaN unless ar is stable.

    Nothing is conjugated, so complex-step derivatives pass through.
    """
    ar, c = np.asarray(ar) * 1.0, np.asarray(ma_autocovariances)
    q = len(c) - 1
    if not linalg.is_stable_polynomial(ar):
        return np.full((lags + 1, *c.shape[1:]), np.nan, np.result_type(ar, c))
    both_ways = np.concatenate([c[:0:-1].swapaxes(1, 2), c])
    distance = np.abs(np.arange(lags + 1)[:, None] - np.arange(-q, q + 1))
    return np.tensordot(_unit_autocovariances(ar, lags + q)[distance], both_ways, 1)


def _unit_autocovariances(ar: np.ndarray, lags: int) -> np.ndarray:
    """The autocovariances of x, where ar(L) x is noise of variance 1."""
    p = len(ar) - 1
    k = np.arange(p + 1)
    equations = np.zeros((p + 1, p + 1), ar.dtype)
    np.add.at(equations, (k[:, None], np.abs(k[:, None] - k)), ar[None, :].repeat(p + 1, 0))
    gamma = np.zeros(max(p, lags) + 1, ar.dtype)
    try:
        gamma[: p + 1] = np.linalg.solve(equations, (k == 0).astype(ar.dtype))
    except np.linalg.LinAlgError:  # a root within rounding of the circle
        return gamma + np.nan
    # The recursion goes a stride at a time: row s of `ahead` gives the value s + 1 lags on.
    ahead = np.vstack([np.eye(p), np.zeros((int(lags**0.5) + 1, p), ar.dtype)])
    for row in range(p, len(ahead)):
        ahead[row] = -ar[:0:-1] @ ahead[row - p : row]
    for lag in range(p + 1, lags + 1, stride := len(ahead) - p):
        gamma[lag : lag + stride] = (ahead[p:] @ gamma[lag - p : lag])[: lags + 1 - lag]
    return gamma
