"""Numeric autocovariances of an ARMA process. Nothing here conjugates, so complex steps pass."""

import numpy as np

from ssdsl import linalg


def autocovariance_sequence(
    ar: np.ndarray, ma_autocovariances: np.ndarray, lags: int
) -> np.ndarray:
    """γ[0] … γ[lags] of w, where ar(L) w has the given autocovariances. NaN unless ar is stable."""
    ar, c = np.asarray(ar) * 1.0, np.asarray(ma_autocovariances)
    q = len(c) - 1
    if not linalg.is_stable_polynomial(ar):
        return np.full((lags + 1, *c.shape[1:]), np.nan, np.result_type(ar, c))
    both_ways = np.concatenate([c[:0:-1].swapaxes(1, 2), c])
    distance = np.abs(np.arange(lags + 1)[:, None] - np.arange(-q, q + 1))
    return np.tensordot(_unit_autocovariances(ar, lags + q)[distance], both_ways, 1)


def _unit_autocovariances(ar: np.ndarray, lags: int) -> np.ndarray:
    """Those of ar(L) x = e, with Var e = 1."""
    p = len(ar) - 1
    k = np.arange(p + 1)
    yule_walker = np.zeros((p + 1, p + 1), ar.dtype)
    np.add.at(yule_walker, (k[:, None], np.abs(k[:, None] - k)), ar[None, :].repeat(p + 1, 0))
    gamma = np.zeros(max(p, lags) + 1, ar.dtype)
    try:
        gamma[: p + 1] = np.linalg.solve(yule_walker, (k == 0).astype(ar.dtype))
    except np.linalg.LinAlgError:  # a root within rounding of the circle
        return gamma + np.nan
    # The recursion goes a stride at a time: row s of `ahead` gives the value s + 1 lags on.
    ahead = np.vstack([np.eye(p), np.zeros((int(lags**0.5) + 1, p), ar.dtype)])
    for row in range(p, len(ahead)):
        ahead[row] = -ar[:0:-1] @ ahead[row - p : row]
    for lag in range(p + 1, lags + 1, stride := len(ahead) - p):
        gamma[lag : lag + stride] = (ahead[p:] @ gamma[lag - p : lag])[: lags + 1 - lag]
    return gamma
