"""Matrices that equations determine: a linear system, a stationary covariance, a stable solution
and an invariant subspace.

Most are found without derivatives. One step of Newton's method is then recorded, which changes the
value only by rounding, and has the derivatives of the implicit function.
"""

import numpy as np

from ssdsl.compiled import Matrix, kernel, routine, rows
from ssdsl.nodes.products import (
    FIRST_ARGUMENT,
    IDENTITY,
    ZERO,
    MatrixNode,
    add_product,
    begin,
    constant,
    finish,
    largest,
    plus_transpose,
    product,
)

EXPLOSIVE = 1 + 1e-5  # a root past this is more than a repeated unit root's rounding
_SINGULAR = 1e-13  # the share of a pivot that elimination leaves, if only by rounding
_MOST_DOUBLINGS = 47  # enough for a root of 1 − 1e-12
_VANISHED = 1e-20  # the first power left out is the square of this, which suits any units
SLOTS = 4 * _MOST_DOUBLINGS + 30  # and two for each of the options


@routine
def _swap(matrix: Matrix, i: int, j: int) -> None:
    for k in range(len(matrix)):
        matrix[i, k], matrix[j, k] = matrix[j, k], matrix[i, k]


@routine
def _eliminate(M: Matrix, X: Matrix, sizes: Matrix, first: int) -> bool:
    """Gauss and Jordan's elimination on the columns of M from `first` on, with the same row
    operations on X. False if those columns are dependent. `sizes` is scratch space, which follows
    the largest term that has gone into each entry."""
    size = len(M)
    for i in range(size):
        for j in range(size):
            sizes[i, j] = abs(M[i, j])
    for k in range(size - 1, first - 1, -1):
        pivot, best = -1, 0.0
        for i in range(k + 1):
            if abs(M[i, k]) > max(best, _SINGULAR * sizes[i, k]):
                pivot, best = i, abs(M[i, k])
        if pivot < 0:
            return False
        _swap(M, k, pivot)
        _swap(X, k, pivot)
        _swap(sizes, k, pivot)
        rows.set_row(X, k, 1 / M[k, k], X, k)
        rows.set_row(M, k, 1 / M[k, k], M, k)
        for i in range(size):
            factor = M[i, k]
            if i != k and factor != 0:
                rows.add_row(X, i, -factor, X, k)
                rows.add_row(M, i, -factor, M, k)
                for j in range(k if i < k else 0):
                    sizes[i, j] = max(sizes[i, j], abs(factor * M[k, j]))
    return True


@routine
def _invert(node: MatrixNode, source: int, target: int, first: int) -> bool:
    """Sets a constant slot to the inverse of a matrix. From `first` on, its rows are a left inverse
    of the matrix's columns from `first` on."""
    work, sizes = node.values[constant(node, source)], node.values[constant(node, ZERO)]
    node.count -= 2
    rows.copy(node.values[target], node.values[IDENTITY])
    return _eliminate(work, node.values[target], sizes, first)


@routine
def _fixed_product(node: MatrixNode, weight: float, x: int, y: int) -> int:
    """A constant slot with weight · X Y."""
    slot = constant(node, ZERO)
    add_product(node.values[slot], weight, node.values[x], node.values[y])
    return slot


@kernel
def linear_solution(node: MatrixNode) -> None:
    """X = M⁻¹ R"""
    begin(node)
    M, R, inverse = FIRST_ARGUMENT, FIRST_ARGUMENT + 1, constant(node, ZERO)
    is_regular = _invert(node, M, inverse, 0)
    X = _fixed_product(node, 1.0, inverse, R)
    node.results[0] = product(node, X, 1.0, inverse, product(node, R, -1.0, M, X))
    finish(node, is_regular)


@kernel
def stationary_cov(node: MatrixNode) -> None:
    """P = Σ Tᵏ Q Tᵏ′, by doubling:  P ← P + T P T′,  T ← T²"""
    begin(node)
    T, P = FIRST_ARGUMENT, FIRST_ARGUMENT + 1
    for _ in range(_MOST_DOUBLINGS):
        if not _VANISHED <= largest(node.values[T]) < np.inf:
            break
        P = product(node, P, 1.0, T, plus_transpose(node, ZERO, product(node, ZERO, 1.0, T, P)))
        T = product(node, ZERO, 1.0, T, T)
    node.results[0] = P
    finish(node, largest(node.values[T]) < _VANISHED)


@routine
def _set_product(target: Matrix, weight: float, X: Matrix, Y: Matrix) -> None:
    rows.clear(target)
    add_product(target, weight, X, Y)


@routine
def _cyclic_reduction(node: MatrixNode, a: int, b: int, c: int) -> int:
    """The slot of A P + B, where P is the solution of A P² + B P + C = 0 with the least roots; or
    ZERO if it is not found. Each round eliminates every other period (Bini and Meini, 1996):

        M ← M − A B⁻¹ C     B ← B − A B⁻¹ C − C B⁻¹ A     A ← −A B⁻¹ A     C ← −C B⁻¹ C
    """
    values, m, b = node.values, constant(node, b), constant(node, b)
    A, C, inverse = values[constant(node, a)], values[constant(node, c)], constant(node, ZERO)
    to_A, to_C = values[constant(node, ZERO)], values[constant(node, ZERO)]
    change = values[constant(node, ZERO)]
    for _ in range(_MOST_DOUBLINGS):
        if not _invert(node, b, inverse, 0):
            return ZERO
        _set_product(to_A, -1.0, values[inverse], A)
        _set_product(to_C, -1.0, values[inverse], C)
        _set_product(change, 1.0, A, to_C)
        rows.add(values[m], 1.0, change)
        rows.add(values[b], 1.0, change)
        add_product(values[b], 1.0, C, to_A)
        if largest(change) < _VANISHED and largest(to_A) * largest(to_C) < _VANISHED**0.5:
            return m
        _set_product(change, 1.0, A, to_A)
        rows.copy(A, change)
        _set_product(change, 1.0, C, to_C)
        rows.copy(C, change)
    return ZERO


@routine
def _roots_are_inside(node: MatrixNode, slot: int, radius: float) -> bool:
    """Whether the powers of a matrix over `radius` vanish."""
    power = node.values[_fixed_product(node, 1 / radius, IDENTITY, slot)]
    square = node.values[constant(node, ZERO)]
    node.count -= 2
    for _ in range(_MOST_DOUBLINGS):
        size = largest(power)
        if not _VANISHED <= size < np.inf:
            return size < _VANISHED
        _set_product(square, 1.0, power, power)
        rows.copy(power, square)
    return False


@kernel
def stable_solution(node: MatrixNode) -> None:
    """The P for which x[t] = P x[t-1] + … is the one solution of A E x[t+1] + B x[t] + C x[t-1] = …
    that does not explode.

    With M = A P + B, the equation's other roots are the reciprocals of those of S = −M⁻¹A. Newton's
    step solves X = S X P − M⁻¹(A P² + B P + C), by doubling.
    """
    begin(node)
    A, B, C = FIRST_ARGUMENT, FIRST_ARGUMENT + 1, FIRST_ARGUMENT + 2
    inverse = constant(node, ZERO)
    is_valid = _invert(node, _cyclic_reduction(node, A, B, C), inverse, 0)
    P, S = _fixed_product(node, -1.0, inverse, C), _fixed_product(node, -1.0, inverse, A)
    if not (is_valid and _roots_are_inside(node, P, EXPLOSIVE) and _roots_are_inside(node, S, 1.0)):
        finish(node, False)
        return

    residual = product(node, C, 1.0, product(node, B, 1.0, A, P), P)
    X, power = product(node, ZERO, -1.0, inverse, residual), P
    for _ in range(_MOST_DOUBLINGS):
        is_valid = largest(node.values[S]) * largest(node.values[power]) < _VANISHED
        if is_valid:
            break
        X = product(node, X, 1.0, S, product(node, ZERO, 1.0, X, power))
        S, power = _fixed_product(node, 1.0, S, S), _fixed_product(node, 1.0, power, power)
    node.results[0] = product(node, X, 1.0, IDENTITY, P)
    finish(node, is_valid)


@kernel
def invariant_subspace(node: MatrixNode) -> None:
    """The basis U of the null space of p(T) whose first d rows are the identity.

    The options are d, and then the coefficients of p after its leading 1.
    """
    begin(node)
    T, d, values = FIRST_ARGUMENT, int(node.options[0]), node.values
    N = IDENTITY
    for k in range(1, len(node.options)):
        N = product(node, _fixed_product(node, node.options[k], IDENTITY, IDENTITY), 1.0, T, N)
    inverse, leading = constant(node, ZERO), constant(node, ZERO)
    is_regular = _invert(node, N, inverse, d)
    for i in range(d):
        rows.clear_row(values[inverse], i)
        values[leading, i, i] = 1.0
    U = constant(node, product(node, leading, -1.0, inverse, _fixed_product(node, 1.0, N, leading)))
    node.results[0] = product(node, U, -1.0, inverse, product(node, ZERO, 1.0, N, U))
    finish(node, is_regular)
