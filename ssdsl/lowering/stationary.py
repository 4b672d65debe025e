"""The stationary distribution of some states, and its derivatives. Arrays are batches."""

from typing import NamedTuple

import numpy as np

_DOUBLINGS = 45  # enough for a root of 1 − 1e-12


class Stationary(NamedTuple):
    T: np.ndarray
    powers: list[np.ndarray]  # T, T², T⁴, … until they vanish
    mean: np.ndarray  # a column
    cov: np.ndarray


def stationary(T: np.ndarray, c: np.ndarray, Q: np.ndarray) -> Stationary | None:
    """Σ Tᵏc and Σ TᵏQTᵏ′ by doubling, or None where T is not stable."""
    powers = [T]
    with np.errstate(over="ignore", invalid="ignore"):
        while not (size := np.abs(powers[-1]).max()) < 1e-12:
            if len(powers) > _DOUBLINGS or not size < 1e100:
                return None
            powers.append(powers[-1] @ powers[-1])
    return Stationary(T, powers, *_sums(powers, c, Q))


def pull_back(
    found: Stationary, by_mean: np.ndarray, by_cov: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Derivatives by T, c and Q from those by the moments: the same sums, in T′."""
    by_c, by_Q = _sums([power.swapaxes(1, 2) for power in found.powers], by_mean, by_cov)
    return 2 * by_Q @ found.T @ found.cov + by_c @ found.mean.swapaxes(1, 2), by_c, by_Q


def _sums(powers: list[np.ndarray], c: np.ndarray, Q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    shifted = c.any()
    for power in powers:
        Q = Q + power @ Q @ power.swapaxes(1, 2)
        c = c + power @ c if shifted else c
    return c, (Q + Q.swapaxes(1, 2)) / 2
