"""The limit of the filter's covariances in a time-invariant system."""

from typing import NamedTuple

import numpy as np

from ssdsl.errors import ModelError, listing
from ssdsl.lowering.functions import Function
from ssdsl.lowering.plan import constant_coefficients
from ssdsl.lowering.structure import Structure
from ssdsl.symbolic.symbols import inputs_in

_DOUBLINGS = 200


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
    return SteadyState(P[:m, :m], (P @ Z.T @ np.linalg.pinv(F, hermitian=True))[:m], F)


def _matrices(structure: Structure, theta: np.ndarray) -> list[np.ndarray]:
    """In the limit constant coefficients are known, so their regressors do not matter."""
    block, known = structure.block, constant_coefficients(structure.block)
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
    sizes = np.where(R.diagonal() > 0, R.diagonal(), max(Q.max(initial=0), 1e-300))
    precision = np.linalg.inv(R + 1e-13 * np.diag(sizes))
    gain = Q @ Z.T @ precision
    A, G, X = (T - gain @ Z @ T).T, T.T @ Z.T @ precision @ Z @ T, Q - gain @ Z @ Q
    with np.errstate(all="ignore"):
        for _ in range(_DOUBLINGS):
            try:
                step = np.linalg.inv(identity + G @ X)
            except np.linalg.LinAlgError:
                break
            change = A.T @ X @ step @ A
            A, G, X = A @ step @ A, G + A @ step @ G @ A.T, X + (change + change.T) / 2
            P = T @ X @ T.T + Q
            if (np.abs(change.diagonal()) <= 1e-12 * np.abs(P.diagonal()) + 1e-300).all():
                return P
    raise ModelError(
        "There is no steady state: the variance of an unobserved state grows without bound."
    )
