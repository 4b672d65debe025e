"""The part of a block that has autocovariances, and its transfer functions Z (I − T L)⁻¹."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import attrs
import sympy as sp

from ssdsl.errors import ModelError, listing
from ssdsl.symbolic import sparse
from ssdsl.symbolic.block import Block, Start
from ssdsl.symbolic.moments.polynomial import LAG, ONE, ZERO, Algebra, Polynomial
from ssdsl.symbolic.sparse import Sparse
from ssdsl.symbolic.symbols import Input, inputs_in

_NO_MOMENTS = (
    "The model has no fixed autocovariances: {cause}. To estimate it from its moments, use "
    "`ALS(stacked=True)`."
)

Equation = dict[int, Polynomial]  # an unknown is the sum of these multiples of the others
PolynomialMatrix = dict[tuple[int, int], Polynomial]
_GIVEN = -1  # the key of an equation's constant term


@attrs.frozen(eq=False)
class StochasticPart:
    """x[t] = T x[t-1] + e[t] and y[t] = Z x[t], where x ends with each term's measurement noise."""

    T: Sparse
    Z: Sparse
    cov: Sparse  # of e
    owners: Mapping[int, str]  # the name of each state's term
    started: frozenset[int]  # states with a start of their own, which the operator must remove
    effects: tuple[int, ...] = ()

    @property
    def entries(self) -> list[sp.Expr]:
        return [*self.T.values(), *self.Z.values(), *self.cov.values()]

    @property
    def name(self) -> str:
        """The names of the terms that own the states, joined by plus signs."""
        return " + ".join(dict.fromkeys(self.owners.values()))

    def seen_by(self, series: int) -> list[int]:
        """The states that reach a series."""
        loaded = [j for i, j in self.Z if i == series]
        return sorted(sparse.reachable(loaded, sparse.transpose(self.T)))

    def independent_parts(self) -> Iterator["StochasticPart"]:
        """The systems whose signals add up to y, and that neither drive nor covary with another."""
        groups = sparse.linked_groups(list(self.owners), [*self.T, *self.cov])
        place = {state: at for at, group in enumerate(groups) for state in group}
        matrices: list[tuple[Sparse, Sparse, Sparse]] = [({}, {}, {}) for _ in groups]
        for which, matrix in enumerate((self.T, self.Z, self.cov)):
            for at, x in matrix.items():
                matrices[place[at[1]]][which][at] = x
        for group, (T, Z, cov) in zip(groups, matrices, strict=True):
            if Z:
                owners = {state: self.owners[state] for state in group}
                yield StochasticPart(T, Z, cov, owners, self.started.intersection(group))


def dynamics_of(block: Block, refusal: str = _NO_MOMENTS) -> StochasticPart:
    """A block without its regression effects, and with its measurement noise as states.

    `refusal` is the message, with a place for the cause, if the matrices vary over time.
    """
    effects = _regression_effects(block)
    T, Z = (
        {at: x for at, x in part.items() if at[1] not in effects} for part in (block.T, block.Z)
    )
    terms = block.terms or block.as_term("custom").terms
    owners = dict(sorted((state, term.name) for term in terms for state in term.states))
    cov = dict(block.Q)
    for term in terms:
        series = sorted({i for i, _ in term.H} | {j for _, j in term.S})
        noise = {i: state for state, i in enumerate(series, len(owners))}
        owners |= dict.fromkeys(noise.values(), term.name)
        Z |= dict.fromkeys(noise.items(), sp.S.One)
        cov |= {(noise[i], noise[j]): x for (i, j), x in term.H.items()}
        for (state, j), x in term.S.items():
            cov[state, noise[j]] = cov[noise[j], state] = x
    started = frozenset(range(block.n_states)) - effects - set(block.starting(Start.STATIONARY))
    dynamics = StochasticPart(T, Z, cov, owners, started, tuple(sorted(effects)))
    if any(isinstance(symbol, Input) for symbol in block.free_symbols()):
        _require_time_invariance(dynamics, block.n_states, refusal)
    return dynamics


def _regression_effects(block: Block) -> set[int]:
    """The coefficients that stay constant and act on nothing but y."""
    coefficients = {j for _, j in block.coefficient_map}
    coefficients |= {j for (_, j), x in block.Z.items() if inputs_in(x)}
    moving = {i for i, _ in (*block.Q, *block.S, *block.c)}
    moving |= {state for i, j in block.T if i != j for state in (i, j)}
    return {j for j in coefficients - moving if block.T.get((j, j)) == 1}


def _require_time_invariance(dynamics: StochasticPart, n_states: int, refusal: str) -> None:
    for name, matrix in {"Z": dynamics.Z, "T": dynamics.T, "Q": dynamics.cov}.items():
        for (i, j), value in matrix.items():
            if inputs := inputs_in(value):
                if name == "Q" and max(i, j) >= n_states:
                    name = "H" if min(i, j) >= n_states else "S"
                cause = (
                    f"{dynamics.owners[j]!r} makes {name} depend on {listing(inputs)}, which "
                    "changes over time"
                )
                raise ModelError(refusal.format(cause=cause))


class Response(NamedTuple):
    """A ratio of polynomials in the lag. The denominator is a product of determinants."""

    numerator: Polynomial
    determinants: Counter[Polynomial]

    def over(self, algebra: Algebra, common: Counter[Polynomial]) -> Polynomial:
        """The numerator when the denominator is extended to `common`, a multiple of it."""
        if common is self.determinants or common.items() == self.determinants.items():
            return self.numerator
        lacking = common - self.determinants if self.determinants else common
        return algebra.product([self.numerator, *lacking.elements()])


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
            drives[driver][driven] = (
                LAG if value is sp.S.One else algebra.polynomial(value).lagged(1)
            )
    known: dict[int, Response] = {}
    # A group's response needs those of the groups that it drives.
    for group in reversed(sparse.strong_groups(sorted(seen), T)):
        common = common_denominator(known[i] for j in group for i in drives[j] if i in known)
        equations = {}
        for j in group:
            solved = [i for i in drives[j] if i in known]
            terms = [(drives[j][i], known[i].over(algebra, common)) for i in solved]
            if j in z:
                terms.append((algebra.polynomial(z[j]), algebra.product(common.elements())))
            equations[j] = {i: x for i, x in drives[j].items() if i not in known}
            equations[j][_GIVEN] = algebra.dot(terms) if terms else ZERO
        numerators, determinant = _solve(algebra, equations)
        below = common if determinant == ONE else common + Counter([determinant])
        known |= {j: Response(numerators[j], below) for j in group}
    return known


def _solve(algebra: Algebra, equations: dict[int, Equation]) -> tuple[Equation, Polynomial]:
    """The numerators of the unknowns, and their denominator."""
    # An unknown that does not depend on itself is substituted away, with no division. Of a
    # companion matrix, however large, that leaves one unknown.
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
) -> tuple[PolynomialMatrix, Polynomial]:
    """The adjugate and determinant of I − A(L), by Faddeev and LeVerrier's recursion."""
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

    def summed(coefficients: Iterable[Polynomial]) -> Polynomial:
        return algebra.dot((x.lagged(lag), ONE) for lag, x in enumerate(coefficients))

    return {cell: summed(matrix[cell] for matrix in B) for cell in cells}, summed(d)
