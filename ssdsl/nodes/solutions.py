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
_RESIDUAL, _HUGE = 1e-6, 1e8  # in the variables' units; Newton's step squares the first
_SWEEPS = 10  # which find those units to within a small factor
_A, _B, _C = range(FIRST_ARGUMENT, FIRST_ARGUMENT + 3)  # the slots of A P² + B P + C = 0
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
def _set_product(target: Matrix, X: Matrix, Y: Matrix) -> None:
    rows.clear(target)
    add_product(target, 1.0, X, Y)


@routine
def _doubling(node: MatrixNode, P: Matrix) -> bool:
    """Takes a guess P to the limit of P ← −(A P + B)⁻¹ C. Each round of the structure-preserving
    doubling algorithm doubles the steps that X = P − guess has taken. With W = (I − X Y)⁻¹:

        X ← X + F W X E     Y ← Y + E Y W F     E ← E E + E Y W X E     F ← F W F
    """
    values, work, inverse = node.values, constant(node, _B), constant(node, ZERO)
    add_product(values[work], 1.0, values[_A], P)
    if not _invert(node, work, inverse, 0):
        return False
    e, f = _fixed_product(node, -1.0, inverse, _C), _fixed_product(node, -1.0, inverse, _A)
    E, F, X, Y = values[e], values[f], values[constant(node, e)], values[constant(node, f)]
    W, WXE, WF = values[inverse], values[constant(node, ZERO)], values[constant(node, ZERO)]
    rows.add(X, -1.0, P)
    for _ in range(_MOST_DOUBLINGS):
        if largest(E) * largest(F) < _VANISHED:
            rows.add(P, 1.0, X)
            return True
        rows.copy(values[work], values[IDENTITY])
        add_product(values[work], -1.0, X, Y)
        if not _invert(node, work, inverse, 0):
            return False
        _set_product(values[work], X, E)
        _set_product(WXE, W, values[work])
        _set_product(WF, W, F)
        add_product(X, 1.0, F, WXE)
        _set_product(values[work], F, WF)
        rows.copy(F, values[work])
        EY = W  # which is no longer needed
        _set_product(EY, E, Y)
        add_product(Y, 1.0, EY, WF)
        _set_product(values[work], E, E)
        add_product(values[work], 1.0, EY, WXE)
        rows.copy(E, values[work])
    return False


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
        _set_product(square, power, power)
        rows.copy(power, square)
    return False


@routine
def _set_units(node: MatrixNode, ratios: Matrix) -> None:
    """The ratios u[i] / u[j] of the variables' units, in which the logarithms of the coefficients
    that link them are nearest to zero."""
    values, size = node.values, node.values.shape[1]
    logs, counts = values[constant(node, ZERO)], values[constant(node, ZERO)]
    u = values[constant(node, ZERO), 0]
    node.count -= 3
    for slot in range(_A, _C + 1):
        for i in range(size):
            for j in range(size):
                if i != j and values[slot, i, j] != 0:
                    logs[i, j] += np.log(abs(values[slot, i, j]))
                    counts[i, j] += 1
    for _ in range(_SWEEPS):
        for i in range(size):
            total, count = 0.0, 0.0
            for j in range(size):
                total += logs[i, j] - logs[j, i] + (counts[i, j] + counts[j, i]) * u[j]
                count += counts[i, j] + counts[j, i]
            u[i] = total / max(count, 1.0)
    for i in range(size):
        for j in range(size):
            ratios[i, j] = np.exp(u[i] - u[j])


@routine
def _is_small(matrix: Matrix, share: float, units: Matrix, beside: Matrix) -> bool:
    is_small = True
    for i in range(len(matrix)):
        for j in range(len(matrix)):
            is_small &= abs(matrix[i, j]) < share * (units[i, j] + abs(beside[i, j]))
    return is_small


@routine
def _is_solved_from(node: MatrixNode, inverse: int, guess: int, units: Matrix) -> bool:
    """Whether `_doubling` ends at a P that solves the equation and does not explode, while the
    other roots all do. If so, it sets a constant slot to the `inverse` of A P + B."""
    values, count = node.values, node.count
    P, M, residual = values[constant(node, guess)], constant(node, _B), values[constant(node, _C)]
    is_solved = _doubling(node, P)
    add_product(values[M], 1.0, values[_A], P)
    add_product(residual, 1.0, values[M], P)
    is_solved = (
        is_solved
        and _is_small(residual, _RESIDUAL, units, P)
        and _invert(node, M, inverse, 0)
        and _roots_are_inside(node, _fixed_product(node, 1.0, inverse, _C), EXPLOSIVE)
        and _roots_are_inside(node, _fixed_product(node, 1.0, inverse, _A), 1.0)
    )
    node.count = count
    return is_solved


@routine
def _is_solved_from_anywhere(node: MatrixNode, inverse: int, units: Matrix) -> bool:
    """Whether a guess that has no pattern leads to the stable solution. Its rounding may hide that
    A P + B is singular, and then leaves a huge inverse."""
    values, size, guess = node.values, len(units), constant(node, ZERO)
    for i in range(size):
        for j in range(size):
            values[guess, i, j] = np.sin((1.0 + i * size + j) ** 2) * units[i, j] / size
    is_solved = _is_solved_from(node, inverse, guess, units)
    return is_solved and _is_small(values[inverse], _HUGE, units, values[ZERO])


@kernel
def stable_solution(node: MatrixNode) -> None:
    """The P for which x[t] = P x[t-1] + … is the one solution of A E x[t+1] + B x[t] + C x[t-1] = …
    that does not explode.

    With M = A P + B, the equation's other roots are the reciprocals of those of S = −M⁻¹A. Newton's
    step solves X = S X P − M⁻¹(A P² + B P + C), by doubling.
    """
    begin(node)
    inverse, units = constant(node, ZERO), node.values[constant(node, ZERO)]
    _set_units(node, units)
    # Zero is the quickest guess. It fails where B is singular, and where a variable must respond to
    # one that its equation never reads, as consumption does to wealth.
    is_valid = _is_solved_from(node, inverse, ZERO, units)
    if not (is_valid or _is_solved_from_anywhere(node, inverse, units)):
        finish(node, False)
        return

    P, S = _fixed_product(node, -1.0, inverse, _C), _fixed_product(node, -1.0, inverse, _A)
    residual = product(node, _C, 1.0, product(node, _B, 1.0, _A, P), P)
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
