"""The transfer functions Z (I − T L)⁻¹ of one series, a strongly connected group at a time."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping

import attrs
import sympy as sp
from sympy.polys.matrices import DomainMatrix

from ssdsl.symbolic import sparse
from ssdsl.symbolic.moments.algebra import Algebra, Polynomial
from ssdsl.symbolic.sparse import Sparse

Equation = dict[int, Polynomial]  # an unknown is the sum of these multiples of the others
_GIVEN = -1  # the key of an equation's constant term


@attrs.frozen
class Response:
    """A ratio of polynomials in the lag. The denominator is a product of determinants."""

    numerator: Polynomial
    determinants: Counter[Polynomial]

    def over(self, common: Counter[Polynomial]) -> Polynomial:
        """The numerator that goes with a multiple of the denominator."""
        return math.prod((common - self.determinants).elements(), start=self.numerator)


def common_denominator(responses: Iterable[Response]) -> Counter[Polynomial]:
    common: Counter[Polynomial] = Counter()
    for response in responses:
        common |= response.determinants
    return common


def responses_of(algebra: Algebra, T: Sparse, z: Mapping[int, sp.Expr]) -> dict[int, Response]:
    """How the series with loadings `z` responds to an impulse in each state that reaches it."""
    seen = sparse.reachable(list(z), sparse.transpose(T))
    drives: dict[int, Equation] = {state: {} for state in seen}
    for (driven, driver), value in T.items():
        if driven in seen:
            drives[driver][driven] = algebra.polynomial(value) * algebra.lag
    found: dict[int, Response] = {}
    # A group's response needs those of the groups that it drives.
    for group in reversed(sparse.strong_groups(sorted(seen), T)):
        common = common_denominator(found[i] for j in group for i in drives[j] if i in found)
        equations = {}
        for j in group:
            direct = Response(algebra.polynomial(z.get(j, sp.S.Zero)), Counter()).over(common)
            onward = (x * found[i].over(common) for i, x in drives[j].items() if i in found)
            equations[j] = {i: x for i, x in drives[j].items() if i not in found}
            equations[j][_GIVEN] = sum(onward, direct)
        numerators, determinant = _solve(algebra, equations)
        below = common if determinant == 1 else common + Counter([determinant])
        found |= {j: Response(numerators[j], below) for j in group}
    return found


def _solve(algebra: Algebra, equations: dict[int, Equation]) -> tuple[Equation, Polynomial]:
    """The numerators of the unknowns, and their denominator."""
    # An unknown that does not refer to itself goes without a division. That leaves one unknown
    # of a companion matrix, however large.
    substituted = []
    for state in list(equations):
        if state not in equations[state]:
            substituted.append((state, equations.pop(state)))
            _substitute(*substituted[-1], equations.values())
    solved = _solve_densely(algebra, equations)
    for state, equation in reversed(substituted):
        solved[state] = sum((x * solved[i] for i, x in equation.items()), algebra.ring.zero)
    return solved, algebra.simplified(solved.pop(_GIVEN))


def _substitute(state: int, value: Equation, equations: Iterable[Equation]) -> None:
    for equation in equations:
        if (weight := equation.pop(state, None)) is not None:
            for i, x in value.items():
                equation[i] = equation.get(i, 0) + weight * x


def _solve_densely(algebra: Algebra, equations: Mapping[int, Equation]) -> Equation:
    """Cramer's rule: the numerators, with the determinant under the constant term's key."""
    ring, size = algebra.ring, len(equations)
    if not size:
        return {_GIVEN: ring.one}
    rows = [[ring(int(i == j)) - row.get(i, 0) for i in equations] for j, row in equations.items()]
    adjugate, determinant = DomainMatrix(rows, (size, size), ring.to_domain()).adj_det()
    given = [equation[_GIVEN] for equation in equations.values()]
    return {_GIVEN: determinant} | {
        state: sum((x * y for x, y in zip(row, given, strict=True)), ring.zero)
        for state, row in zip(equations, adjugate.to_list(), strict=True)
    }
