"""The limit of the filter's covariances in a time-invariant system."""

import contextlib
from typing import NamedTuple

import numpy as np

from ssdsl.errors import ModelError, listing
from ssdsl.lowering.plan import constant_coefficients
from ssdsl.lowering.structure import Structure
from ssdsl.symbolic.functions import Function
from ssdsl.symbolic.symbols import inputs_in

_DOUBLINGS = 100
_DOUBLINGS_IF_HIDDEN = 22  # after more, rounding would seem to reveal what the data cannot
_NONE = "There is no steady state: the variance of an unobserved state grows without bound."


class SteadyState(NamedTuple):
    """The covariance of the predicted state, the gain that turns an innovation into the update of
    that state, and the innovation's covariance."""

    cov: np.ndarray
    gain: np.ndarray
    innovation_var: np.ndarray


def steady_state(structure: Structure, theta: np.ndarray) -> SteadyState:
    T, Z, Q, H, S = _matrices(structure, theta)
    m, p = S.shape
    # With the noise as a state the system has no S and no H.
    T, Z = np.pad(T, (0, p)), np.hstack([Z, np.eye(p)])
    P = _riccati(T, Z, np.block([[Q, S], [S.T, H]]))
    F = Z @ P @ Z.T
    sizes = np.sqrt(np.where(F.diagonal() > 0, F.diagonal(), np.inf))
    inverse = np.linalg.pinv(F / np.outer(sizes, sizes), 1e-12, True) / np.outer(sizes, sizes)
    return SteadyState(P[:m, :m], (P @ Z.T @ inverse)[:m], F)


def _matrices(structure: Structure, theta: np.ndarray) -> list[np.ndarray]:
    """In the limit constant coefficients are known, so their regressors do not matter."""
    block, known = structure.at_unit_spacing, constant_coefficients(structure.block)
    m, p = block.n_states, block.n_series
    found = []
    for name, shape in {"T": (m, m), "Z": (p, m), "Q": (m, m), "H": (p, p), "S": (m, p)}.items():
        entries = {
            at: x for at, x in getattr(block, name).items() if name != "Z" or at[1] not in known
        }
        if inputs := {u.name for x in entries.values() for u in inputs_in(x)}:
            raise ModelError(
                f"There is no steady state: {name} changes with {listing(sorted(inputs))}."
            )
        matrix = np.zeros(shape)
        rows, columns = np.array(list(entries), int).reshape(-1, 2).T
        matrix[rows, columns] = Function(list(entries.values()), structure.space.params)(theta)
        found.append(matrix)
    return found


def _riccati(T: np.ndarray, Z: np.ndarray, Q: np.ndarray) -> np.ndarray:
    """P = T (P − P Z′(Z P Z′)⁻¹ Z P) T′ + Q, by the doubling algorithm (Anderson, 1978).

    The filtered covariance X solves the same equation for the observation Z T α + Z η, whose
    noise is regular; a trace of noise makes it so where a shock takes longer to arrive.
    """
    identity, R = np.eye(len(T)), Z @ Q @ Z.T
    precision = np.linalg.inv(R + 1e-13 * np.diag(_first_variances(T, Z, Q)))
    gain = Q @ Z.T @ precision
    A, G, X = (T - gain @ Z @ T).T, T.T @ Z.T @ precision @ Z @ T, Q - gain @ Z @ Q
    with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
        base = _lasting_doubt(A.T, G)
        step = np.linalg.inv(identity + G @ base)
        A, G = step @ A, step @ G
        for _ in range(_DOUBLINGS_IF_HIDDEN if _hides_a_unit_root(T, Z) else _DOUBLINGS):
            step = np.linalg.inv(identity + G @ X)
            change = A.T @ X @ step @ A
            A, G, X = A @ step @ A, G + A @ step @ G @ A.T, X + (change + change.T) / 2
            P = T @ (base + X) @ T.T + Q
            if (np.abs(change.diagonal()) <= 1e-12 * np.abs(P.diagonal()) + 1e-300).all():
                return P
    raise ModelError(_NONE)


def _first_variances(T: np.ndarray, Z: np.ndarray, Q: np.ndarray) -> np.ndarray:
    """The variance of the first shock to reach each series, or 1 if none does."""
    found = np.zeros(len(Z))
    for _ in range(len(T)):
        found, Z = np.where(found > 0, found, (Z @ Q * Z).sum(axis=1)), Z @ T
        if (found > 0).all():
            break
    return np.where(found > 0, found, 1)


def _lasting_doubt(A: np.ndarray, G: np.ndarray) -> np.ndarray:
    """The largest solution of X = A X (I + G X)⁻¹ A′.

    Doubling starts from a known state. In the directions that A expands, such as those of a
    non-invertible moving average, any doubt at the start lasts even without new shocks.
    """
    from scipy.linalg import schur, solve_discrete_lyapunov

    form, vectors, count = schur(A, sort=lambda x, y: np.hypot(x, y) > 1 + 1e-6)
    if not count:
        return np.zeros_like(A)
    U, back = vectors[:, :count], np.linalg.inv(form[:count, :count]).T
    information = solve_discrete_lyapunov(back, back @ U.T @ G @ U @ back.T)
    return U @ np.linalg.solve(information, U.T)


def _hides_a_unit_root(T: np.ndarray, Z: np.ndarray) -> bool:
    """Whether some mix of the states neither reaches the data nor dies away."""
    seen, pending = np.zeros((0, len(T))), list(Z)
    for row in pending:
        new = row - seen @ row @ seen
        new -= seen @ new @ seen
        if (size := np.linalg.norm(new)) > 1e-10 * np.linalg.norm(row):
            seen = np.vstack([seen, new / size])
            pending.append(seen[-1] @ T)
    hidden = np.eye(len(T)) - seen.T @ seen
    return bool(np.abs(np.linalg.eigvals(hidden @ T @ hidden)).max() > 1 - 1e-9)
