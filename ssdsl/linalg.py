"""The one test of stability, test of semidefiniteness, matrix root and Lyapunov solver.

None depends on the variables' units. The routines serve kernels, on padded matrices.
"""

import math

import numpy as np

from ssdsl.compiled import (
    Array,
    Cube,
    Flags,
    Matrix,
    Struct,
    Vector,
    interpreted,
    kernel,
    padded,
    routine,
    rows,
    square,
    struct,
)

_DOUBLINGS = 47  # enough for a root of 1 − 1e-12
_VANISHED = 1e-20  # the first power left out is the square of this, which suits any units
_INDEFINITE = 1e-9  # a negative eigenvalue of a correlation matrix that is more than rounding
_NO_RANK = 1e-11  # an eigenvalue of a correlation matrix that is only rounding
_LARGEST_UNBLOCKED = 300  # rows of a matrix that stays in the cache, so that LAPACK is no quicker


@routine
def step_down(coefficients: Array | list[float], most: float) -> bool:
    """Turns a₁ … aₚ of 1 + a₁L + … into their reflection coefficients, by Levinson's recursion run
    backwards. The roots are stable if all lie inside ±1. Gives whether they lie inside ±`most`,
    and clips the others to that range."""
    inside = True
    for order in range(len(coefficients) - 1, -1, -1):
        inside &= abs(coefficients[order]) < most
        k = coefficients[order] = min(max(coefficients[order], -most), most)
        for i in range((order + 1) // 2):
            low, high = coefficients[i], coefficients[order - 1 - i]
            coefficients[i] = (low - k * high) / (1 - k * k)
            coefficients[order - 1 - i] = (high - k * low) / (1 - k * k)
    return inside


_step_down = interpreted(step_down)  # a few numbers are not worth compiling for


def reflections(coefficients: Array, most: float) -> Array:
    """The reflection coefficients of 1 + a₁L + … + aₚLᵖ, clipped to ±`most`."""
    _step_down(values := coefficients.tolist(), most)
    return np.array(values)


def is_stable_polynomial(coefficients: Array) -> bool:
    """Whether 1 + a₁L + a₂L² + …, given from lag 0, has all its roots outside the unit circle."""
    return bool(_step_down(np.real(coefficients[1:]).tolist(), np.nextafter(1, 0).item()))


def spectral_radius(matrix: Array) -> float:
    """The largest modulus of an eigenvalue; infinite for a matrix that is not finite."""
    finite = np.isfinite(matrix).all()
    if finite and matrix.size == 1:
        return abs(matrix.item())
    return float(np.abs(np.linalg.eigvals(matrix)).max(initial=0)) if finite else np.inf


def companion(phi: Array) -> Array:
    """The transition matrix of an autoregression with the matrices `phi`, one for each lag."""
    order, size, _ = phi.shape
    return np.vstack([np.hstack(list(phi)), np.eye((order - 1) * size, order * size)])


def damped(phi: Array, most: float) -> Array:
    """The autoregression with all its roots shrunk alike, if one is larger than `most`."""
    radius = spectral_radius(companion(phi)) if len(phi) else 0
    return phi * (most / max(radius, most)) ** np.arange(1, len(phi) + 1)[:, None, None]


@struct
class Lyapunov(Struct):
    """The powers T, T², T⁴, … until they vanish, and scratch space."""

    T: Matrix
    powers: Cube
    transposes: Cube
    count: int
    half: Matrix
    term: Matrix


def new_lyapunov(size: int) -> Lyapunov:
    stacks = {name: padded(_DOUBLINGS, size, size) for name in ("powers", "transposes")}
    return Lyapunov(T=square(size), half=square(size), term=square(size), **stacks)


@routine
def _has_vanished(power: Array) -> bool:
    for i in range(len(power)):
        for j in range(len(power)):
            if not abs(power[i, j]) < _VANISHED:
                return False
    return True


@routine
def prepare(solver: Lyapunov) -> bool:
    """Squares T again and again. False if it is not stable."""
    rows.copy(solver.term, solver.T)
    for count in range(_DOUBLINGS):
        rows.copy(solver.powers[count], solver.term)
        rows.transpose(solver.half, solver.term)
        rows.copy(solver.transposes[count], solver.half)
        if _has_vanished(solver.term):
            solver.count = count + 1
            return True
        rows.multiply_dense(solver.term, solver.powers[count], solver.powers[count])
    return False


@routine
def solve_cov(solver: Lyapunov, Q: Array, transposed: bool) -> None:
    """Q ← Σ Tᵏ Q Tᵏ′, which solves P = T P T′ + Q; or the same with T′ for T."""
    left = solver.transposes if transposed else solver.powers
    right = solver.powers if transposed else solver.transposes
    for k in range(solver.count):
        rows.multiply_dense(solver.half, left[k], Q)
        rows.multiply_dense(solver.term, solver.half, right[k])
        rows.add(Q, 1.0, solver.term)


@routine
def solve_mean(solver: Lyapunov, c: Array, transposed: bool) -> None:
    """For a row c: c ← Σ Tᵏ c, which solves a = T a + c; or the same with T′ for T."""
    right = solver.powers if transposed else solver.transposes
    for k in range(solver.count):
        rows.combine_rows(solver.half, 0, c, 0, right[k])
        rows.add_row(c, 0, 1.0, solver.half, 0)


@kernel
def _solve(solver: Lyapunov, Q: Matrix) -> bool:
    stable = prepare(solver)
    if stable:
        solve_cov(solver, Q, False)
    return stable


def lyapunov(T: Array, Q: Array) -> Array:
    """The solution of P = T P T′ + Q; NaN where T is not stable."""
    size = len(T)
    solver, P = new_lyapunov(size), square(size)
    solver.T[:, :size], P[:, :size] = T, Q
    return (P[:, :size] + P[:, :size].T) / 2 if _solve(solver, P) else np.full(T.shape, np.nan)


@routine
def cholesky_rank(matrix: Array, least: float) -> int:
    """The rank of a symmetric matrix, or -1 if it is indefinite, by pivoted Cholesky.
    A variance that falls to the share `least` of what it was is zero. Overwrites the matrix."""
    size = len(matrix)
    for i in range(size):
        if not matrix[i, i] > 0:
            for j in range(size):
                if matrix[i, j] != 0:
                    return -1
    for i in range(size):
        for j in range(i):
            if matrix[i, j] != 0:
                matrix[i, j] /= np.sqrt(matrix[i, i]) * np.sqrt(matrix[j, j])
                matrix[j, i] = matrix[i, j]
    for i in range(size):
        matrix[i, i] = 1.0 if matrix[i, i] > 0 else 0.0
    for rank in range(size):
        pivot = 0
        for i in range(size):
            if matrix[i, i] > matrix[pivot, pivot]:
                pivot = i
        if not matrix[pivot, pivot] > least:
            for i in range(size):
                for j in range(size):
                    if not abs(matrix[i, j]) <= least + _INDEFINITE:
                        return -1
            return rank
        for i in range(size):
            if i != pivot and matrix[i, pivot] != 0:
                rows.add_row(matrix, i, -matrix[i, pivot] / matrix[pivot, pivot], matrix, pivot)
        rows.clear_row(matrix, pivot)
    return size


@routine
def semidefinite(matrix: Array) -> bool:
    """Whether a symmetric matrix is positive semidefinite. The matrix is overwritten."""
    return cholesky_rank(matrix, _NO_RANK) >= 0


@kernel
def _are_semidefinite(matrices: Cube, answers: Flags) -> None:
    for at in range(len(matrices)):
        answers[at] = semidefinite(matrices[at])


def is_semidefinite(matrices: Array) -> Array:
    """Whether a symmetric matrix, or each in a batch, is positive semidefinite."""
    size, answers = matrices.shape[-1], np.zeros(matrices.shape[:-2], bool)
    copies = padded(answers.size, size, size)
    copies[..., :size] = matrices.reshape(answers.size, size, size)
    _are_semidefinite(copies, answers.reshape(-1))
    return answers


@routine
def invert(matrix: Array, sizes: Array) -> tuple[float, float]:
    """Inverts in place, by Gauss and Jordan, on the rows whose size is not 0. Gives the log of the
    determinant, which is NaN after a negative pivot, and the least pivot as a share of its size."""
    logdet, least = 0.0, 1.0
    for k in range(len(matrix)):
        if sizes[k] == 0:
            continue
        pivot, matrix[k, k] = matrix[k, k], 1.0
        logdet, least = logdet + np.log(pivot), min(least, abs(pivot) / sizes[k])
        rows.set_row(matrix, k, 1 / pivot, matrix, k)
        for i in range(len(matrix)):
            if i != k and matrix[i, k] != 0:
                factor, matrix[i, k] = matrix[i, k], 0.0
                rows.add_row(matrix, i, -factor, matrix, k)
    return logdet, least


@kernel
def _inverse_trace(matrix: Matrix, diagonal: Vector) -> float:
    """Inverts a positive definite matrix, and gives the trace of its correlations' inverse."""
    trace = 0.0 if np.isfinite(invert(matrix, diagonal)[0]) else np.nan
    for i in range(len(matrix)):
        trace += matrix[i, i] * diagonal[i] if diagonal[i] > 0 else np.nan
        for j in range(i):
            matrix[j, i] = matrix[i, j]
    return trace


def clear_inverse(matrix: Array, least: float) -> Array | None:
    """The inverse of a symmetric matrix, if a bound shows that the eigenvalues of its correlations
    all exceed `least`. That spares most matrices a decomposition."""
    size = len(matrix)
    if size > _LARGEST_UNBLOCKED:
        return None
    inverse = padded(size, size)
    inverse[:, :size] = matrix
    trace = _inverse_trace(inverse, matrix.diagonal().copy())
    return inverse[:, :size] if trace * least < 1 else None


@kernel
def cholesky(matrix: Matrix) -> float:
    """Overwrites the lower triangle with its factor, and gives the least diagonal entry of that, or
    NaN. For small matrices, where calling LAPACK would take most of the time."""
    least = np.inf
    for i in range(len(matrix)):
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = rest / matrix[j, j] if j < i else np.sqrt(rest)
        if not matrix[i, i] >= least:
            least = matrix[i, i]
    return least


def root_mean_squares(columns: Array) -> Array:
    """Each column's root mean square, ignoring NaN; 1 where that would be 0."""
    flat, ones = columns.reshape(len(columns), math.prod(columns.shape[1:])), np.ones(len(columns))
    squares, counts = ones @ np.fmax(flat * flat, 0), ones @ (flat == flat)
    sizes = np.sqrt(squares / np.maximum(counts, 1)).reshape(columns.shape[1:])
    return np.where(sizes > 0, sizes, 1)


def standardized(covariances: Array, sizes: Array | None = None) -> tuple[Array, Array]:
    """Correlation matrices, and the standard deviations (or other `sizes`), with 1 for 0."""
    if sizes is None:
        sizes = np.sqrt(np.abs(np.diagonal(covariances, axis1=-2, axis2=-1)))
    sizes = np.where(sizes > 0, sizes, 1)
    return covariances / sizes[..., None] / sizes[..., None, :], sizes


def root(
    covariances: Array, sizes: Array | None = None, inverse: bool = False, continuous: bool = False
) -> Array:
    """R with R R′ = the covariance, or its generalised inverse, for a matrix or a batch of them.
    What is small beside the `sizes`, by default the standard deviations, counts as zero.
    A `continuous` root does not jump with the signs and order of the eigenvectors."""
    correlations, sizes = standardized(covariances, sizes)
    values, vectors = np.linalg.eigh(correlations)
    kept, power = values > _NO_RANK, -1 if inverse else 1
    scales = kept * np.where(kept, values, 1) ** (power / 2)
    varies = np.diagonal(covariances, axis1=-2, axis2=-1) != 0  # rounding gives a constant no root
    factor = (varies * sizes**power)[..., None] * vectors * scales[..., None, :]
    return factor @ vectors.swapaxes(-1, -2) if continuous else factor


def least_squares(X: Array, y: Array) -> Array:
    """Least squares, whatever the columns' units; the shortest solution if they are dependent."""
    sizes = np.linalg.norm(X, axis=0)
    sizes[sizes == 0] = 1
    return (np.linalg.lstsq(X / sizes, y, rcond=_NO_RANK)[0].T / sizes).T


def solve_semidefinite(matrix: Array, right: Array) -> Array:
    """A solution of normal equations, whatever the units."""
    if (inverse := clear_inverse(matrix, _NO_RANK**0.5)) is not None:
        return inverse @ right
    standard, sizes = standardized(matrix)
    return (np.linalg.lstsq(standard, (right.T / sizes).T, rcond=_NO_RANK / 100)[0].T / sizes).T
