"""The transfer functions Z (I − T L)⁻¹ of one series, a strongly connected group at a time."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import sympy as sp

from ssdsl.symbolic import sparse
from ssdsl.symbolic.lags.polynomial import ONE, ZERO, Algebra, Polynomial
from ssdsl.symbolic.sparse import Sparse

Equation = dict[int, Polynomial]  # an unknown is the sum of these multiples of the others
Square = dict[tuple[int, int], Polynomial]
_GIVEN = -1  # the key of an equation's constant term


class Response(NamedTuple):
    """A ratio of polynomials in the lag. The denominator is a product of determinants."""

    numerator: Polynomial
    determinants: Counter[Polynomial]

    def over(self, algebra: Algebra, common: Counter[Polynomial]) -> Polynomial:
        """The numerator that goes with a multiple of the denominator."""
        if common is self.determinants:
            return self.numerator
        return algebra.product([self.numerator, *(common - self.determinants).elements()])


def common_denominator(responses: Iterable[Response]) -> Counter[Polynomial]:
    common: Counter[Polynomial] = Counter()
    for response in responses:
        if response.determinants is not common:
            common = common | response.determinants if common else response.determinants
    return common


def responses_of(algebra: Algebra, T: Sparse, z: Mapping[int, sp.Expr]) -> dict[int, Response]:
    """How the series with loadings `z` responds to an impulse in each state that reaches it."""
    seen = sparse.reachable(list(z), sparse.transpose(T))
    drives: dict[int, Equation] = {state: {} for state in seen}
    for (driven, driver), value in T.items():
        if driven in seen:
            drives[driver][driven] = algebra.polynomial(value).lagged(1)
    found: dict[int, Response] = {}
    # A group's response needs those of the groups that it drives.
    for group in reversed(sparse.strong_groups(sorted(seen), T)):
        common = common_denominator(found[i] for j in group for i in drives[j] if i in found)
        equations = {}
        for j in group:
            terms = [
                (x, found[i].over(algebra, common)) for i, x in drives[j].items() if i in found
            ]
            if j in z:
                terms.append((algebra.polynomial(z[j]), algebra.product(common.elements())))
            equations[j] = {i: x for i, x in drives[j].items() if i not in found}
            equations[j][_GIVEN] = algebra.dot(terms) if terms else ZERO
        numerators, determinant = _solve(algebra, equations)
        below = common if determinant == ONE else common + Counter([determinant])
        found |= {j: Response(numerators[j], below) for j in group}
    return found


def _solve(algebra: Algebra, equations: dict[int, Equation]) -> tuple[Equation, Polynomial]:
    """The numerators of the unknowns, and their denominator."""
    if len(equations) == 1:
        solved = _by_cramers_rule(algebra, equations, 1)
        return solved, solved.pop(_GIVEN)
    # An unknown that does not refer to itself goes without a division. That leaves one unknown
    # of a companion matrix, however large.
    size, substituted = len(equations), []
    for state in reversed(list(equations)):
        if state not in equations[state] and len(equations) > 1:
            substituted.append((state, equations.pop(state)))
            _substitute(algebra, *substituted[-1], equations.values())
    solved = _by_cramers_rule(algebra, equations, size)
    for state, equation in reversed(substituted):
        solved[state] = algebra.dot([(x, solved[i]) for i, x in equation.items()])
    return solved, solved.pop(_GIVEN)


def _substitute(
    algebra: Algebra, state: int, value: Equation, equations: Iterable[Equation]
) -> None:
    for equation in equations:
        if (weight := equation.pop(state, None)) is not None:
            for i, x in value.items():
                if x:
                    equation[i] = algebra.dot([(equation.get(i, ZERO), ONE), (weight, x)])


def _by_cramers_rule(algebra: Algebra, equations: Mapping[int, Equation], degree: int) -> Equation:
    """The numerators, with the determinant under the constant term's key."""
    if len(equations) == 1:
        ((j, equation),) = equations.items()
        return {j: equation[_GIVEN], _GIVEN: ONE - equation[j] if j in equation else ONE}
    adjugate, determinant = _adjugate(algebra, equations, degree)
    return {_GIVEN: determinant} | {
        i: algebra.dot([(adjugate[i, j], equations[j][_GIVEN]) for j in equations])
        for i in equations
    }


def _adjugate(
    algebra: Algebra, equations: Mapping[int, Equation], degree: int
) -> tuple[Square, Polynomial]:
    """Of I − A(L), with its determinant, by Faddeev and LeVerrier's recursion over the lags."""
    columns = {
        j: [(i, k, x) for i, row in equations.items() for k, x in row.get(j, ZERO).by_lag().items()]
        for j in equations
    }
    cells = [(i, j) for i in equations for j in equations]
    B, d = [{(i, j): ONE if i == j else ZERO for i, j in cells}], [ONE]
    for lag in range(1, degree + 1):
        trace = algebra.dot(
            (B[lag - k][j, i], x.times(-k))
            for j, column in columns.items()
            for i, k, x in column
            if k <= lag
        )
        d.append(trace.divided_by(lag))
        if lag < degree:
            products = {
                (row, j): algebra.dot((B[lag - k][row, i], x) for i, k, x in columns[j] if k <= lag)
                for row, j in cells
            }
            B.append(products | {(i, i): products[i, i] + d[lag] for i in equations})

    def in_lags(coefficients: Iterable[Polynomial]) -> Polynomial:
        return algebra.dot((x.lagged(lag), ONE) for lag, x in enumerate(coefficients))

    return {cell: in_lags(matrix[cell] for matrix in B) for cell in cells}, in_lags(d)
