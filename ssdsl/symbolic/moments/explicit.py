"""The covariances of short autoregressions, as ratios of polynomials in their coefficients."""

import functools
import math

import sympy as sp
from sympy.polys.matrices import DomainMatrix

from ssdsl.symbolic.lags.factors import Coefficients

# Past these sizes a formula takes long to derive.
_HIGHEST_ORDER = 5  # of one polynomial, or of two different ones together
_MOST_TERMS = 300
_MOST_LAGS = 1_000


class Explicit:
    """Solves the Yule–Walker equations of polynomials in L^step: a numerator for each lag, over
    one denominator. Coefficients that are not whole numbers stand in as plain symbols."""

    def __init__(self, left: Coefficients, right: Coefficients, step: int) -> None:
        self.step, self.is_symmetric = step, left == right
        self.order = len(left) - 1 if self.is_symmetric else len(left) + len(right) - 2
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
        """None where it would be too long."""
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
    """Polynomials in a power of L, as seasonal ones are, have the moments of shorter ones."""
    step = math.gcd(*(k for side in (left, right) for k, x in enumerate(side) if x != 0)) or 1
    degree = len(left) - 1 if left == right else len(left) + len(right) - 2
    return degree // step, step


@functools.lru_cache(maxsize=64)
def explicit_covariances(left: Coefficients, right: Coefficients) -> Explicit | None:
    order, step = order_and_step(left, right)
    return Explicit(left[::step], right[::step], step) if order <= _HIGHEST_ORDER else None
