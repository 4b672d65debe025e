"""The limit of the Kalman filter for x[t] = T x[t-1] + B e[t] and y[t] = Z x[t], in numbers.

A unit root that no shock reaches, or that no series shows, keeps the iteration from settling and
lets rounding decide. So those directions are taken out first.
"""

import contextlib
from typing import NamedTuple

import numpy as np
import scipy

from ssdsl import linalg
from ssdsl.errors import ModelError, listing
from ssdsl.symbolic.functions import matrix_function
from ssdsl.symbolic.moments.dynamics import StochasticPart
from ssdsl.symbolic.moments.values import Values
from ssdsl.symbolic.sparse import linked_groups

_DOUBLINGS = 100
_LAST_STEPS = 3  # of the plain recursion, which remove the effect of the added noise
_MOST_STEPS = 2000  # of the recursion in square roots
_STILL = 1e-10  # that recursion's last change in a covariance, on the scale of correlations
_SETTLED = 1e-13  # a doubling's change in a variance, as a share of it
_MISFIT = 1e-6  # the last step's change in a covariance, on the scale of correlations
_KNOWN = 1e-8  # a variance, as a share of that which one shock gives the state
_TRACE = 1e-13  # the noise added to a singular system, as a share of a series' variance
_NOTHING_NEW = 1e-10  # the share of a vector that lies outside a span
_ROUNDING = 1e-12
_ON_THE_CIRCLE = 1e-9
_CLUSTERS = (1e-7, 1e-5, 1e-4, 1e-3)  # how far rounding scatters a root that repeats 2 to 5 times


class WhiteNoiseSystem(NamedTuple):
    """A system with white shocks of variance 1, whose measurement noise is among its states."""

    T: np.ndarray
    B: np.ndarray
    Z: np.ndarray

    def transposed(self) -> "WhiteNoiseSystem":
        return WhiteNoiseSystem(self.T.T, self.Z.T, self.B.T)


class FilterLimit(NamedTuple):
    """The covariance of the predicted state, the gain, and the covariance of the innovation."""

    cov: np.ndarray
    gain: np.ndarray
    innovation_var: np.ndarray
    is_singular: bool  # whether some combination of the series is predicted without error


class Subsystem(NamedTuple):
    system: WhiteNoiseSystem
    projection: np.ndarray  # from the states to those that are kept
    lost_roots: np.ndarray


def detectable_part(system: WhiteNoiseSystem) -> Subsystem:
    """The system without the unstable directions of its state that never reach the series."""
    sizes = np.sqrt(_first_variances(system))
    return _reduced(system, system.Z / sizes[:, None])


def stabilizable_part(system: WhiteNoiseSystem) -> tuple[WhiteNoiseSystem, np.ndarray]:
    """The system without the unstable directions that no shock reaches, and the map back.

    Such directions come to be known exactly, unless they explode.
    """
    dual = _reduced(system.transposed(), system.B.T)
    if _is_explosive(dual.lost_roots).any():
        return system, np.eye(len(system.T))
    return dual.system.transposed(), dual.projection.T


def has_unstable_root(roots: np.ndarray) -> bool:
    return bool((np.abs(roots) > 1 - _ON_THE_CIRCLE).any())


def _reduced(system: WhiteNoiseSystem, rows: np.ndarray) -> Subsystem:
    """The system without the states, and the unstable directions, that never reach `rows`.

    Each such direction costs one state, which is folded into the others. Unlike a rotation, that
    keeps T's exact zeros and ones.
    """
    T, B, Z = system
    sizes = _sizes(T, rows)
    reached = np.flatnonzero(sizes)
    scale = sizes[reached]
    scaled = T[np.ix_(reached, reached)] * scale[:, None] / scale
    unseen = _undetectable_directions(scaled, rows[:, reached] / scale)
    folded, dropped = np.eye(len(reached)), np.zeros(0, int)
    if count := unseen.shape[1]:
        dropped = scipy.linalg.qr(unseen.T, mode="r", pivoting=True)[1][:count]
        shares = unseen @ np.linalg.inv(unseen[dropped])
        folded[:, dropped] = np.where(np.abs(shares) < _ROUNDING, 0, -shares)
    projection = np.zeros((len(reached) - count, len(T)))
    projection[:, reached] = np.delete(folded / scale[:, None] * scale, dropped, axis=0)
    kept = np.delete(reached, dropped)
    lost = np.setdiff1d(np.arange(len(T)), kept)
    hidden = T[np.ix_(lost, lost)] - T[np.ix_(lost, kept)] @ projection[:, lost]
    smaller = WhiteNoiseSystem(projection @ T[:, kept], projection @ B, Z[:, kept])
    return Subsystem(smaller, projection, np.linalg.eigvals(hidden))


def _undetectable_directions(T: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Columns that span the unstable directions of T that never reach `rows`.

    They are sought at one root at a time, since rounding blurs the rank of many powers of T.
    """
    columns = [np.zeros((len(T), 0))]
    if not len(T):
        return columns[0]
    form, vectors = scipy.linalg.schur(T)
    # Of a complex pair in the real form, both stand for the root above the axis.
    heights = np.sqrt(np.abs(form.diagonal(1) * form.diagonal(-1)))
    roots = form.diagonal() + 1j * (np.pad(heights, (0, 1)) + np.pad(heights, (1, 0)))
    unstable = np.flatnonzero(np.abs(roots) > 1 - _CLUSTERS[-1])
    near = np.argwhere(np.abs(roots[unstable, None] - roots[unstable]) < 2 * _CLUSTERS[-1])
    lengths = np.linalg.norm(rows, axis=1)
    for cluster in linked_groups(unstable.tolist(), unstable[near].tolist()):
        chosen = np.isin(np.arange(len(T)), cluster).astype(np.int32)
        ordered, basis, _, _, count, *_ = scipy.linalg.lapack.dtrsen(chosen, form, vectors, job="N")
        seen = _span(ordered[:count, :count], rows @ basis[:, :count], lengths)
        columns.append(basis[:, :count] @ np.linalg.qr(seen.T, mode="complete")[0][:, len(seen) :])
    return np.hstack(columns)


def _sizes(T: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The largest weight that each state has in `rows`, `rows` T, …: a unit to measure it in."""
    sizes = np.abs(rows).max(axis=0, initial=0)
    for _ in range(len(T)):
        before, rows = np.count_nonzero(sizes), rows @ T
        sizes = np.maximum(sizes, np.abs(rows).max(axis=0, initial=0))
        if np.count_nonzero(sizes) == before and not T[sizes > 0][:, sizes == 0].any():
            break
    # A state whose effects cancel must still be measured, or it would drive the others unseen.
    while (driving := np.abs(T[:, sizes == 0]).T @ sizes).any():
        sizes[sizes == 0] = driving
    return sizes


def _span(T: np.ndarray, rows: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Orthonormal rows that span `rows`, `rows` T, …. What is tiny beside `lengths` is rounding."""
    basis, count = np.zeros((len(T), len(T))), 0
    pending = list(zip(rows, lengths, strict=True))
    for row, length in pending:
        if count == len(T):
            break
        for _ in range(2):  # once leaves too much of what is known
            row = row - basis[:count] @ row @ basis[:count]
        if (size := np.linalg.norm(row)) > _NOTHING_NEW * length:
            basis[count] = row / size
            pending.append((basis[count] @ T, np.linalg.norm(np.abs(basis[count]) @ np.abs(T))))
            count += 1
    return basis[:count]


def limit_of(system: WhiteNoiseSystem) -> FilterLimit:
    """P = T (P − P Z′(Z P Z′)⁻¹ Z P) T′ + B B′, for a system that is detectable."""
    T, B, Z = system
    with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
        # The variance of a state that is known exactly is all rounding, and never settles.
        floor = _KNOWN * _sizes(T.T, B.T) ** 2
        P = before = _by_doubling(system, floor)
        for _ in range(_LAST_STEPS if np.isfinite(P).all() else 0):
            left = T - T @ _with_gain(P, Z).gain @ Z
            before, P = P, left @ P @ left.T + B @ B.T
        if _is_near(P, before, floor, _MISFIT):
            return _with_gain((P + P.T) / 2, Z)
        if np.isfinite(P).all() and (settled := _by_square_roots(system, P, floor)) is not None:
            return _with_gain(settled, Z)
    raise ModelError("The filter's limit could not be found to working precision at these values.")


def _is_near(P: np.ndarray, other: np.ndarray, floor: np.ndarray, share: float) -> bool:
    sizes = np.sqrt(np.abs(P.diagonal()) + floor)
    return bool((np.abs(P - other) <= share * np.outer(sizes, sizes)).all())


def _by_square_roots(
    system: WhiteNoiseSystem, P: np.ndarray, floor: np.ndarray
) -> np.ndarray | None:
    """The Riccati recursion on a square root of P, which keeps more digits than P does."""
    (T, B, Z), root = system, linalg.root(P)
    for _ in range(_MOST_STEPS):
        updated = root - _with_gain(P, Z).gain @ (Z @ root)
        root = np.linalg.qr(np.hstack([T @ updated, B]).T).R.T
        before, P = P, root @ root.T
        if _is_near(P, before, floor, _STILL):
            return P
    return None


def _with_gain(P: np.ndarray, Z: np.ndarray) -> FilterLimit:
    F = Z @ P @ Z.T
    inverse, is_singular = _inverse(F)
    return FilterLimit(P, P @ Z.T @ inverse, F, is_singular)


def _inverse(cov: np.ndarray) -> tuple[np.ndarray, bool]:
    """A generalised inverse of a covariance matrix, and whether the matrix is singular."""
    root = linalg.root(cov, inverse=True)
    return root @ root.T, not root.any(axis=0).all()


def _by_doubling(system: WhiteNoiseSystem, floor: np.ndarray) -> np.ndarray:
    """Anderson's (1978) algorithm. NaN if it does not settle.

    The filtered covariance X solves the same equation for the observation Z T x + Z B e, whose
    noise is regular; a trace of noise makes it so where a shock takes longer to arrive.
    """
    T, B, Z = system
    identity, R = np.eye(len(T)), Z @ B @ (Z @ B).T
    precision, is_singular = _inverse(R)
    trace = np.diag(_TRACE * _first_variances(system) if is_singular else np.zeros(len(Z)))
    if is_singular:
        precision = np.linalg.inv(R + trace)
    gain = B @ (Z @ B).T @ precision
    unexplained = B - gain @ Z @ B
    A, G = (T - gain @ Z @ T).T, (Z @ T).T @ precision @ Z @ T
    X = unexplained @ unexplained.T + gain @ trace @ gain.T
    base = _explosive_covariance(A.T, G)
    step = np.linalg.inv(identity + G @ base)
    A, G = step @ A, step @ G
    for _ in range(_DOUBLINGS):
        step = np.linalg.inv(identity + G @ X)
        change = A.T @ X @ step @ A
        A, G, X = A @ step @ A, G + A @ step @ G @ A.T, X + (change + change.T) / 2
        P = T @ (base + X) @ T.T + B @ B.T
        if (np.abs(change.diagonal()) <= _SETTLED * (np.abs(P.diagonal()) + floor)).all():
            return P
    return np.full(T.shape, np.nan)


def _first_variances(system: WhiteNoiseSystem) -> np.ndarray:
    """The variance of the first shock to reach each series, or 1 if none does."""
    T, B, Z = system
    variances = np.zeros(len(Z))
    for _ in range(len(T)):
        variances, Z = np.where(variances > 0, variances, ((Z @ B) ** 2).sum(axis=1)), Z @ T
        if (variances > 0).all():
            break
    return np.where(variances > 0, variances, 1)


def _is_explosive(roots: np.ndarray) -> np.ndarray:
    """Which of a matrix's `roots` lie outside the unit circle.

    Rounding scatters a repeated root, but leaves the mean of its copies in place.
    """
    outside = np.abs(roots) > 1 + _ON_THE_CIRCLE
    for radius in _CLUSTERS:
        near = np.abs(roots[:, None] - roots) <= radius
        outside &= np.abs(near @ roots) > (1 + _ON_THE_CIRCLE) * near.sum(axis=1)
    return outside


def _explosive_covariance(A: np.ndarray, G: np.ndarray) -> np.ndarray:
    """The largest solution of X = A X (I + G X)⁻¹ A′.

    Doubling starts from a known state. In the directions that A expands, such as those of a
    non-invertible moving average, any uncertainty at the start lasts even without new shocks.
    """
    roots = np.linalg.eigvals(A)
    if not (explosive := _is_explosive(roots)).any():
        return np.zeros_like(A)
    form, vectors, count = scipy.linalg.schur(
        A, sort=lambda x, y: explosive[np.abs(roots - x - 1j * y).argmin()]
    )
    U, back = vectors[:, :count], np.linalg.inv(form[:count, :count]).T
    information = linalg.lyapunov(back, back @ U.T @ G @ U @ back.T)
    return U @ np.linalg.solve(information, U.T)


def linear_system(dynamics: StochasticPart, n_series: int, values: Values) -> WhiteNoiseSystem:
    """A block's dynamics in numbers, with the shocks' covariance factored as B B′."""
    size = len(dynamics.owners)
    symbols, point = list(values), np.array(list(values.values()), float)
    T, cov = (matrix_function(x, (size, size), symbols)(point) for x in (dynamics.T, dynamics.cov))
    Z = matrix_function(dynamics.Z, (n_series, size), symbols)(point)
    if not all(np.isfinite(matrix).all() for matrix in (T, Z, cov)):
        raise ModelError("The model's matrices are not finite and real at these parameter values.")
    B = np.zeros((size, size))
    for group in linked_groups(np.flatnonzero(cov.any(axis=0)).tolist(), dynamics.cov):
        part = cov[np.ix_(group, group)]
        if not linalg.is_semidefinite(part):
            names = dict.fromkeys(dynamics.owners[state] for state in group)
            raise ModelError(
                f"The covariance of the shocks of {listing(names)} is not positive semidefinite "
                "at these parameter values."
            )
        B[np.ix_(group, group)] = linalg.root(part)
    return WhiteNoiseSystem(T, B[:, B.any(axis=0)], Z)
