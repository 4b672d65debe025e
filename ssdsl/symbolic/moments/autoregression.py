"""Closed forms for Cov(u[t], v[t−k]), where left(L) u = right(L) v is noise of variance 1."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy as sp
from sympy.polys.matrices import DomainMatrix

from ssdsl.symbolic.moments.factors import Coefficients
from ssdsl.symbolic.moments.numbers import has_floats
from ssdsl.symbolic.moments.ring import Algebra, Polynomial
from ssdsl.symbolic.moments.sequence import is_stable
from ssdsl.symbolic.moments.writing import in_lags

# Past these sizes a formula is too long to derive or to read, and stays an `ARCov`.
_MOST_MONOMIALS = 260  # that a polynomial of the equations' degree could have
_MOST_DEGREE = 30
_MOST_GIVEN_TERMS = 12  # in either polynomial
_MOST_TERMS = 300
_MOST_LAGS = 1_000


class Autoregressions:
    """The covariances, as a numerator for each lag over one denominator."""

    def __init__(self, left: Coefficients, right: Coefficients) -> None:
        # Polynomials in a power of L, as seasonal ones are, have the moments of shorter ones.
        self._step = math.gcd(*(k for side in (left, right) for k, x in enumerate(side) if x != 0))
        self._left, self._right = left[:: self._step or 1], right[:: self._step or 1]
        self._rounded = has_floats(left + right)
        self._algebra = Algebra(left + right)
        self._known: dict[int, Polynomial] = {}
        self.denominator = sp.S.One
        self.numerator = functools.cache(self._numerator)
        if self._step and self._is_small():
            self._solve()

    def _numerator(self, lag: int) -> sp.Expr:
        if not self._step or lag % self._step:
            return sp.Integer(lag == 0)
        lag //= self._step
        lag = abs(lag) if self._left == self._right else lag
        side = self._left if lag > 0 else self._right
        if self._known and len(side) <= 2 and lag:
            return self.numerator(0) * (-sum(side[1:], sp.S.Zero)) ** abs(lag)
        if self._known and self._extend(side, lag):
            return self._algebra.expression(self._known[lag], self._rounded)
        return self.denominator * ARCov(lag, len(self._left), *self._left, *self._right)

    def _is_small(self) -> bool:
        degree = len(self._left) + (self._left != self._right) * len(self._right)
        unknowns = len(self._algebra.leaves)
        if not unknowns and self._rounded:
            return False
        terms = max(
            sum(len(self._algebra.polynomial(x)) for x in side)
            for side in (self._left, self._right)
        )
        return (
            degree <= _MOST_DEGREE
            and terms <= _MOST_GIVEN_TERMS
            and math.comb(degree - 1 + unknowns, unknowns) <= _MOST_MONOMIALS
        )

    def _solve(self) -> None:
        algebra, domain = self._algebra, self._algebra.ring.to_domain()
        left, right = ([algebra.polynomial(x) for x in side] for side in (self._left, self._right))
        lags, rows = _equations(left, right)
        matrix = DomainMatrix([[domain(x) for x in row] for row in rows], (len(rows),) * 2, domain)
        first = DomainMatrix.eye(len(rows), domain).to_dense()[:, :1]
        numerators, denominator = matrix.solve_den(first)
        self._known = dict(zip(lags, numerators.to_list_flat(), strict=True))
        if left == right:
            self._known |= {-lag: x for lag, x in self._known.items()}
        self.denominator = algebra.expression(denominator, self._rounded)

    def _extend(self, side: Coefficients, lag: int) -> bool:
        """Runs the recursion out to `lag`, unless the result would be too long."""
        sign = 1 if lag > 0 else -1
        if abs(lag) > _MOST_LAGS:
            return False
        for k in range(sign, lag + sign, sign):
            if k not in self._known:
                if len(self._known[k - sign]) > _MOST_TERMS:
                    return False
                self._known[k] = -sum(
                    self._algebra.polynomial(x) * self._known[k - sign * i]
                    for i, x in enumerate(side[1:], 1)
                )
        return True


def _equations(left: Sequence[Any], right: Sequence[Any]) -> tuple[range, list[list[Any]]]:
    """The lags of the unknown covariances, and Yule–Walker rows that equal (1, 0, 0, …)."""
    p, q = len(left) - 1, len(right) - 1
    symmetric = list(left) == list(right)
    lags = range(0 if symmetric else -p, q + 1)
    terms = [[(k - i, x) for i, x in enumerate(left)] for k in range(q + 1)]
    if not symmetric:
        terms += [[(k + j, x) for j, x in enumerate(right)] for k in range(-p, 0)]
    rows = [[0] * len(lags) for _ in lags]
    for row, equation in zip(rows, terms, strict=True):
        for lag, x in equation:
            row[lags.index(abs(lag) if symmetric else lag)] += x
    return lags, rows


class ARCov(sp.Function):
    """The covariance at a lag, left unevaluated until its arguments are numbers.

    They are the lag, the length of the left polynomial, and the coefficients of both.
    """

    @classmethod
    def eval(cls, *args: sp.Expr) -> sp.Expr | None:
        if all(arg.is_number for arg in args):
            return sp.Float(cls._imp_(*map(float, args)))
        return None

    @staticmethod
    def _imp_(lag: float, length: float, *coefficients: float) -> float:
        left, right = np.split(np.array(coefficients, float), [int(length)])
        if lag < 0:
            lag, left, right = -lag, right, left
        if not (is_stable(left) and is_stable(right)):
            return np.nan
        lags, rows = _equations(list(left), list(right))
        solved = np.linalg.solve(rows, np.eye(len(rows))[0])
        recent = solved[: len(left)] if lags[0] == 0 else solved[len(left) - 1 :: -1]
        companion = np.eye(len(left), k=-1)
        companion[0, :-1] = -left[1:]
        return float(np.linalg.matrix_power(companion, int(lag))[0] @ recent)

    def _sympystr(self, printer: Any) -> str:
        left, right = self._sides()
        sides = [left] if left == right else [left, right]
        return f"ARCov({', '.join(map(printer._print, [self.args[0], *sides]))})"

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        sides = ", ".join(map(printer._print, dict.fromkeys(self._sides())))
        power = f"^{{{exp}}}" if exp else ""
        return rf"\operatorname{{ARCov}}_{{{self.args[0]}}}{power}\left({sides}\right)"

    def _sides(self) -> tuple[sp.Expr, sp.Expr]:
        cut = 2 + int(self.args[1])
        return in_lags(self.args[2:cut]), in_lags(self.args[cut:])
