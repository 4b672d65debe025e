"""The invertible moving average with given autocovariances, by Wilson's (1969) Newton iteration.

Residuals are taken in long decimals, so that roots near the unit circle keep their digits.
"""

import contextlib
from decimal import Decimal

import numpy as np

from ssdsl.symbolic.lags import unit_roots

_SETTLED = 1e-15  # a step, as a share of the largest coefficient


def misfit_of(theta: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """moments[k] − Σⱼ θ[j + k] θ[j]"""
    return (moments - np.convolve(theta, theta[::-1])[len(theta) - 1 :]).astype(float)


def factored(moments: np.ndarray, first: np.ndarray, steps: int) -> np.ndarray | None:
    """θ for moments in decimals, from an invertible `first` one. None if it does not settle."""
    lags, theta = np.arange(len(moments)), _decimals(first)
    with unit_roots.precision(len(moments)), contextlib.suppress(np.linalg.LinAlgError):
        for _ in range(steps):
            near = np.concatenate([theta.astype(float), np.zeros(len(lags))])
            jacobian = near[lags + lags[:, None]] + near[lags - lags[:, None]]
            step = np.linalg.solve(jacobian, misfit_of(theta, moments))
            if not np.isfinite(step).all():
                break
            theta = theta + _decimals(step)
            if np.abs(step).max() <= _SETTLED * np.abs(near).max():
                return theta.astype(float)
    return None


def _decimals(values: np.ndarray) -> np.ndarray:
    return np.array([Decimal(x) for x in values.tolist()])
