"""The matrix exponential, and the exact discrete model of a system in continuous time."""

import math
from typing import NamedTuple

import numpy as np
import sympy as sp

from ssdsl.errors import ModelError
from ssdsl.limits import MAX_EXPONENTIAL_SIZE
from ssdsl.nodes import exponential
from ssdsl.nodes.exponential import COVARIANCE, INTEGRAL, TRANSITION
from ssdsl.symbolic import sparse
from ssdsl.symbolic.operations import Entry, Operation, Place, with_entries_replaced
from ssdsl.symbolic.sparse import Sparse
from ssdsl.symbolic.symbols import MatrixLike

LONG_GAP = 2.0**100  # in any units, a time after which a stable process has forgotten its past
NOT_STABLE = (
    "A process in continuous time starts from its stationary distribution, but its drift is not "
    "stable at these values: the real part of a root is not negative."
)
_LONGEST_SERIES = 4  # states of a nilpotent drift whose power series is written out


class Exponential(Operation):
    """exp(A), ∫ exp(A s) ds and ∫ exp(A s) G exp(A s)′ ds, over s from 0 to 1."""

    kernel, n_arguments, n_slots = staticmethod(exponential.exponential), 2, exponential.SLOTS
    titles = ("expm", "expm_integral", "expm_covariance")

    def arguments_of(self, result: int) -> list[Sparse]:
        return self.matrices if result == COVARIANCE else self.matrices[:1]

    def why_no_value(self, values: np.ndarray) -> str:
        return "A matrix exponential overflows: its argument has a root with a large real part."

    def derivative(self, place: Place, symbol: sp.Symbol) -> sp.Expr | None:
        """The upper right block of the exponential of [[A, dA], [0, A]]."""
        (result, i, j), A, size = place, self.matrices[0], self.size
        if result != TRANSITION:
            return None
        dA = sparse.shifted(sparse.mapped(A, lambda x: x.diff(symbol)), 0, size)
        doubled = Exponential.of(2 * size, A | dA | sparse.shifted(A, size, size))
        return Entry(doubled, TRANSITION, i, size + j) if dA else sp.S.Zero


class Discretised(NamedTuple):
    """x[t] = T x[t-1] + c + η[t], with Var η = Q."""

    T: Sparse
    c: Sparse
    Q: Sparse


def discretised(A: Sparse, b: Sparse, G: Sparse, size: int, gap: sp.Expr) -> Discretised:
    """The exact model at the end of a `gap` of dx = (A x + b) dt + dW, where Var dW = G dt."""
    A, b, G = (sparse.scaled(matrix, gap) for matrix in (A, b, G))
    whole = Discretised({}, {}, {})
    for group in sparse.linked_groups(range(size), [*A, *G]):
        if len(group) > MAX_EXPONENTIAL_SIZE:
            raise ModelError(
                f"A matrix exponential of {len(group)} linked rows is past the limit of "
                f"{MAX_EXPONENTIAL_SIZE}."
            )
        own_A, own_G = (sparse.submatrix(matrix, group, group) for matrix in (A, G))
        T, c, Q = _over_unit_time(own_A, sparse.submatrix(b, group, [0]), own_G, len(group))
        whole.T.update(sparse.placed(T, group, group))
        whole.c.update(sparse.placed(c, group, [0]))
        whole.Q.update(sparse.placed(Q, group, group))
    return whole


def _over_unit_time(A: Sparse, b: Sparse, G: Sparse, size: int) -> Discretised:
    """Entries that the pattern of A decides are written out, so that zeros and unit roots show."""
    if size <= _LONGEST_SERIES and sparse.is_acyclic(size, A):
        return _by_power_series(A, b, G, size)
    loops = sparse.strong_groups(range(size), A)
    operation, driven = Exponential.of(size, A, G), [sparse.reachable([j], A) for j in range(size)]
    cells = [(i, j) for j in range(size) for i in driven[j]]
    alone = {(i, i): sp.exp(A.get((i, i), 0)) for i, *others in loops if not others}
    T = operation.entries(TRANSITION, [at for at in cells if at not in alone]) | alone
    if sparse.transpose(A) == A:  # so that the exponential can serve as a covariance
        T = {(i, j): T[min(i, j), max(i, j)] for i, j in T if (j, i) in T}
    J = operation.entries(INTEGRAL, [(i, j) for i, j in cells if (j, 0) in b])
    upper = {(i, j) for k, n in G for i in driven[k] for j in driven[n] if i <= j}
    Q = operation.entries(COVARIANCE, sorted(upper))
    return Discretised(T, sparse.product(J, b), Q | sparse.transpose(Q))


def _by_power_series(A: Sparse, b: Sparse, G: Sparse, size: int) -> Discretised:
    """For a nilpotent A, with Pₖ = Aᵏ/k!:  T = ΣPₖ,  c = ΣPₖb/(k+1),  Q = ΣPₖGPₙ′/(k+n+1)."""

    def over(matrix: Sparse, divisor: int) -> Sparse:
        return sparse.mapped(matrix, lambda x: x / divisor)

    powers = [sparse.identity(size)]
    while following := sparse.product(A, powers[-1]):
        powers.append(following)
    terms = [over(power, math.factorial(k)) for k, power in enumerate(powers)]
    c = (over(sparse.product(term, b), k + 1) for k, term in enumerate(terms))
    Q = (
        over(sparse.product(sparse.product(left, G), sparse.transpose(right)), k + n + 1)
        for k, left in enumerate(terms)
        for n, right in enumerate(terms)
    )
    return Discretised(sparse.add(*terms), sparse.add(*c), sparse.add(*Q))


def expm(A: MatrixLike) -> sp.ImmutableMatrix:
    """The exponential of a square matrix of expressions.

    Its entries serve wherever an expression does. They are computed numerically, with exact
    derivatives, so they are right also where sympy's `A.exp()` divides zero by zero.

    Parameters
    ----------
    A : matrix
        Nested lists, an array or a sympy matrix, of numbers and expressions.

    Returns
    -------
    sympy.ImmutableMatrix
    """
    entries, shape = sparse.read_matrix(A, "A")
    if shape is None or shape[0] != shape[1]:
        given = "a matrix without a shape" if shape is None else f"one of {shape[0]}×{shape[1]}"
        raise ModelError(f"`expm` takes a square matrix, not {given}.")
    return sparse.dense(discretised(entries, {}, {}, shape[0], sp.S.One).T, *shape)


def spans_a_long_gap(value: sp.Expr) -> bool:
    """Whether an expression has `LONG_GAP` in place of the elapsed time."""
    return any(abs(x) > LONG_GAP**0.5 for x in value.atoms(sp.Float))


def to_first_order(value: sp.Expr) -> sp.Expr:
    """The expression with Euler's I + A, I and G for the results of exponentials. These show what
    each parameter does, which the exact entries hide."""
    return with_entries_replaced(value, _first_order)


def with_diffusions(value: sp.Expr) -> sp.Expr:
    """The expression with G for each integrated covariance. One is semidefinite if the other is."""
    return with_entries_replaced(
        value, lambda x: _first_order(x) if x.place[0] == COVARIANCE else x
    )


def _first_order(entry: Entry) -> sp.Expr:
    if not isinstance(entry.operation, Exponential):
        return entry
    result, i, j = entry.place
    if result == COVARIANCE:
        return entry.operation.matrices[1].get((i, j), sp.S.Zero)
    drift = entry.operation.matrices[0].get((i, j), sp.S.Zero) if result == TRANSITION else 0
    return sp.Integer(i == j) + drift
