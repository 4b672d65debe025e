"""Matrices that equations determine: in formulas where those are short, and else by a node."""

import itertools

import numpy as np
import scipy
import sympy as sp
from sympy.polys.matrices import DomainMatrix

from ssdsl import linalg
from ssdsl.errors import ModelError
from ssdsl.limits import MAX_OPERATION_SIZE
from ssdsl.nodes import solutions
from ssdsl.symbolic import sparse
from ssdsl.symbolic.factoring import careful_factoring
from ssdsl.symbolic.operations import Operation, entries_in
from ssdsl.symbolic.sparse import Sparse

_SINGULAR = "The simultaneous equations are singular, so they do not determine their variables."
_LARGEST_LOOP = 3  # simultaneous equations that are solved in formulas
_MOST_LINKS = 10  # symbolic entries off the diagonal; each may double the length of a formula
_MOST_UNKNOWNS = 4  # coefficients of a stable solution that are solved for together, in formulas
_LARGEST_STABLE_FORMULA = 8  # variables


class LinearSolution(Operation):
    """M⁻¹ R"""

    kernel, n_arguments, n_slots = staticmethod(solutions.linear_solution), 2, 10
    titles = ("solve",)

    def why_no_value(self, values: np.ndarray) -> str:
        return _SINGULAR


class StationaryCov(Operation):
    """The solution P of P = T P T′ + Q."""

    kernel, n_arguments, n_slots = staticmethod(solutions.stationary_cov), 2, solutions.SLOTS
    titles = ("StationaryCov",)

    def why_no_value(self, values: np.ndarray) -> str:
        return (
            "The part of the model that starts from its stationary distribution has a root of "
            f"modulus {linalg.spectral_radius(self.dense_arguments(values)[0]):.6g}. Keep it "
            "below 1, or state the start."
        )


class InvariantSubspace(Operation):
    """The basis of the null space of p(T) that begins with an identity matrix."""

    kernel, n_arguments, n_slots = staticmethod(solutions.invariant_subspace), 1, 15
    titles = ("unit_root_directions",)

    def why_no_value(self, values: np.ndarray) -> str:
        return (
            "The start cannot be derived: a root that should be stationary is a unit root, or a "
            "trend has left the variable that it usually moves."
        )


class StableSolution(Operation):
    """The P with A P² + B P + C = 0 that has no explosive root."""

    kernel, n_arguments, n_slots = staticmethod(solutions.stable_solution), 3, solutions.SLOTS
    titles = ("stable_solution",)

    def why_no_value(self, values: np.ndarray) -> str:
        """Counts the roots of A z² + B z + C by the QZ decomposition (Klein, 2000)."""
        (A, B, C), one = self.dense_arguments(values), np.eye(self.size)
        pencil = np.block([[0 * one, one], [-C, -B]]), np.block([[one, 0 * one], [0 * one, A]])
        above, below = np.abs(scipy.linalg.eigvals(*pencil, homogeneous_eigvals=True))
        n_leads, n_without = np.count_nonzero(A.any(axis=0)), np.count_nonzero(~A.any(axis=0))
        n_outside = np.count_nonzero(above > solutions.EXPLOSIVE * below) - n_without
        counts = (
            f"the number of roots outside the unit circle is {n_outside}, and that of variables "
            f"with leads is {n_leads}"
        )
        if n_outside < n_leads:
            return f"The equations have many stable solutions, so are indeterminate: {counts}."
        if n_outside > n_leads:
            return f"The equations have no stable solution: {counts}."
        return (
            f"No stable solution was found, though {counts}. The equations do not determine the "
            "current values, or a root lies on the unit circle."
        )


def require_room(size: int) -> None:
    if size > MAX_OPERATION_SIZE:
        raise ModelError(
            f"The model needs {size} equations solved together, with their lags and leads; the "
            f"limit is {MAX_OPERATION_SIZE}."
        )


def solve_exactly(matrix: sp.MatrixBase, right: sp.MatrixBase) -> list[sp.Expr]:
    """The solution for one column on the `right`, in factored formulas."""
    # Entries such as cos(2π/period) stand in as plain symbols, to keep the algebra polynomial.
    opaque = {x: sp.Dummy() for x in {*matrix, *right} if not (x.is_Rational or x.is_Symbol)}
    both = DomainMatrix.from_Matrix(matrix.row_join(right).applyfunc(lambda x: opaque.get(x, x)))
    numerators, denominator = both[:, :-1].solve_den(both[:, -1:])
    restore = {dummy: x for x, dummy in opaque.items()}
    below = both.domain.to_sympy(denominator)
    above = list(numerators.to_Matrix())
    with careful_factoring():
        factored = {x: sp.factor(x / below).xreplace(restore) for x in dict.fromkeys(above)}
    return [factored[x] for x in above]


def solve(M: Sparse, R: Sparse, size: int) -> Sparse:
    """M⁻¹ R, for an M that is regular. The columns of R may have any numbers."""
    loops = sparse.strong_groups(range(size), M)
    n_links = sum(i != j and not x.is_number for (i, j), x in M.items())
    is_small = n_links <= _MOST_LINKS and all(len(loop) <= _LARGEST_LOOP for loop in loops)
    if not is_small or (n_links and any(map(entries_in, M.values()))):
        return _solve_by_node(M, R, size)
    solved: Sparse = {}
    for loop in loops:
        earlier = {(i, j): -x for (i, j), x in M.items() if i in loop and j not in loop}
        own = {at: x for at, x in R.items() if at[0] in loop}
        right = sparse.add(own, sparse.product(earlier, solved))
        inverse = _small_inverse(sparse.submatrix(M, loop, loop), len(loop))
        solved |= sparse.product(sparse.placed(inverse, loop, loop), right)
    return solved


def solve_column(M: Sparse, column: Sparse, size: int) -> Sparse:
    """M⁻¹ times a column, which stays out of any node so that its parameters remain linear."""
    return sparse.product(solve(M, {(i, i): sp.S.One for i, _ in column}, size), column)


def _small_inverse(M: Sparse, size: int) -> Sparse:
    if size == 1 and M:
        return {(0, 0): 1 / M[0, 0]}
    matrix = sparse.dense(M, size, size)
    if (determinant := matrix.det(method="berkowitz")) == 0:
        raise ModelError(_SINGULAR)
    return sparse.mapped(matrix.adjugate().todok(), lambda x: x / determinant)


def _solve_by_node(M: Sparse, R: Sparse, size: int) -> Sparse:
    require_room(size)
    reached = {j: sparse.reachable([i for i, k in R if k == j], M) for j in {j for _, j in R}}
    solved: Sparse = {}
    columns = sorted(reached)
    for first in range(0, len(columns), size):  # a node's matrices are square
        part = columns[first : first + size]
        operation = LinearSolution.of(size, M, sparse.submatrix(R, range(size), part))
        cells = [(i, k) for k, j in enumerate(part) for i in sorted(reached[j])]
        solved |= sparse.placed(operation.entries(0, cells), range(size), part)
    return solved


def stationary_cov(T: Sparse, Q: Sparse, size: int) -> Sparse:
    """The solution P of P = T P T′ + Q: a finite sum for a nilpotent T, and otherwise a node's."""
    if sparse.is_acyclic(size, T):
        total: Sparse = {}
        while Q:
            total, Q = sparse.add(total, Q), sparse.sandwich(T, Q)
        return total
    shocked = sorted(sparse.reachable({i for i, _ in Q}, T))
    cells = list(itertools.combinations_with_replacement(shocked, 2))
    half = StationaryCov.of(size, T, Q).entries(0, cells)
    return half | sparse.transpose(half)


def stable_solution(
    A: Sparse, B: Sparse, C: Sparse, size: int, by_parts: bool
) -> tuple[Sparse, sp.Expr]:
    """The P of the stable solution x[t] = P x[t-1] + … of A E x[t+1] + B x[t] + C x[t-1] = …, and
    an expression that has a value only where there is exactly one such solution. Formulas need
    a model that can be solved `by_parts`, each loop of equations before those that read it."""
    require_room(size)
    operation, links = StableSolution.of(size, A, B, C), [*A, *B, *C]
    if not by_parts:
        links += [(j, i) for i, j in links]
    check = operation.entries(0, [(0, 0)]).get((0, 0), sp.S.Zero)
    if by_parts and operation.symbols and (P := _stable_formulas(A, B, C, size)) is not None:
        return P, check
    cells = [
        (i, j)
        for j in sorted({j for _, j in C})
        for i in sorted(sparse.reachable([i for i, k in C if k == j], links))
    ]
    return operation.entries(0, cells), check


def _stable_formulas(A: Sparse, B: Sparse, C: Sparse, size: int) -> Sparse | None:
    """P by undetermined coefficients, one group of variables after those that it depends on. Given
    the group's own block, each of its other blocks solves a linear equation."""
    if size > _LARGEST_STABLE_FORMULA:
        return None
    P: Sparse = {}
    groups, lagged = sparse.strong_groups(range(size), [*A, *B, *C]), {j for _, j in C}
    for at, group in enumerate(groups):
        a, b, c = (sparse.dense_part(matrix, group, group) for matrix in (A, B, C))
        if (own := _own_block(a, b, c)) is None:
            return None
        P |= sparse.placed(own.todok(), group, group)
        for earlier in reversed(groups[:at]):
            columns = [j for j in earlier if j in lagged]
            known = sparse.add(sparse.product(sparse.add(sparse.product(A, P), B), P), C)
            if (right := -sparse.dense_part(known, group, columns)).is_zero_matrix:
                continue
            if len(right) > _MOST_UNKNOWNS:
                return None
            # (a P_own + b) X + a X P_earlier = right, row by row
            system = sp.kronecker_product(a * own + b, sp.eye(len(columns)))
            system += sp.kronecker_product(a, sparse.dense_part(P, columns, columns).T)
            if system.det(method="berkowitz") == 0:
                return None
            X = solve_exactly(system, right.reshape(len(right), 1))
            P |= sparse.nonzero(dict(zip(itertools.product(group, columns), X, strict=True)))
    return P


def _own_block(a: sp.MatrixBase, b: sp.MatrixBase, c: sp.MatrixBase) -> sp.MatrixBase | None:
    """The solution with the least roots of a P² + b P + c = 0, if it has a short formula."""
    if not any(x != 0 for x in c):
        return c
    if b.rows > _LARGEST_LOOP or b.det(method="berkowitz") == 0:
        return None
    if not any(x != 0 for x in a):
        return -b.adjugate() * c / b.det(method="berkowitz")
    if b.rows > 1:
        return None
    return -2 * c / b[0] / (1 + sp.sqrt(1 - 4 * a[0] * c[0] / b[0] ** 2))
