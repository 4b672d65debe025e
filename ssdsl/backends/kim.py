"""The backward pass of a switching model (Kim, 1994), on the multi-state filter's moments.

With i the regime in period t, and j that in t + 1, each period takes every j back to every i, and
collapses the results of each i:

    p(i, j | all) = p(j | all) p(i | j, the data up to t + 1)
    rᵢ = Σⱼ p(j | i, all) rᵢⱼ        x̃ᵢ = xᵢ + Pᵢ rᵢ        P̃ᵢ = Pᵢ − Pᵢ (Nᵢ − Eᵢ) Pᵢ

Here r and N are those of the disturbance smoother, Nᵢ is the mean of the Nᵢⱼ, and Eᵢ the variance
of the rᵢⱼ. This differs from Kim's recursion in two ways, and is exact wherever his is. He
conditions the first line on the data up to t only, so that independent regimes learn nothing from
hindsight. And he inverts each branch's predicted covariance, which explodes where that is nearly
singular, as in an ARMA model.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ssdsl.backends.system import NumericSystem, dense, effect_sizes, entry_values
from ssdsl.compiled import Array

_SHORT_OF_EXACT = 1 - 1e-12  # keeps a branch solvable that later data rule out exactly
_UNDETERMINED = 1e-11  # information on a diffuse effect, whose scale is a usual change in the data
_ROUNDING = 1e-5  # what is left of such an effect on a state that the data determine


def smoothed_probabilities(system: NumericSystem, filtered: Array, backward: Array) -> Array:
    """p(i | all) by period. `backward` has p(i | j, the data up to j's period), as (t, j, i)."""
    smoothed, lasts = filtered.copy(), system.units[1:] - 1
    for t in np.setdiff1d(np.arange(len(filtered)), lasts)[::-1]:
        smoothed[t] = smoothed[t + 1] @ backward[t + 1]
    return smoothed


class _Hindsight(NamedTuple):
    """What later data say of a state whose filtered moments are x and P. Vectors are columns."""

    x: Array
    P: Array
    r: Array
    N: Array
    E: Array


def _transposed(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


class _Branches:
    """The regimes' matrices, as (periods or rows, j, 1, …), so that they broadcast over i."""

    def __init__(self, systems: Sequence[NumericSystem]) -> None:
        self._system = system = systems[0]
        (n, p), m, firsts = system.y.shape, system.n_states, system.periods[:-1]
        self._T, self._Q, self._Z, self._H = (
            np.stack(by_regime, axis=1)[:, :, None]
            for by_regime in (
                [dense(x, x.T, firsts, (m, m + 1)) for x in systems],
                [dense(x, x.Q, firsts, (m, m)) for x in systems],
                [dense(x, x.Z, np.arange(n), (p, m + 1)) for x in systems],
                [entry_values(x, x.H, np.arange(n)) for x in systems],
            )
        )
        sizes = effect_sizes(system)[:m]
        self.sizes = np.where(sizes > 0, sizes, 1)[:, None]

    def back(self, t: int, x: Array, P: Array, later: _Hindsight) -> tuple[Array, Array, Array]:
        """r, N and E by (j, i), for the states (x, P) in period t. Each branch is filtered through
        the next period, while L gathers the effect of the state in t on that in t + 1."""
        system, T, c = self._system, self._T[t + 1, ..., :-1], self._T[t + 1, ..., -1:]
        x, P = T @ x + c, T @ P @ _transposed(T) + self._Q[t + 1]
        L, r, N, first = T, np.zeros(x.shape), np.zeros(P.shape), system.periods[t + 1]
        for row, at in np.argwhere(~np.isnan(system.y[first : system.periods[t + 2]])):
            loadings = self._Z[first + row, ..., at, None, :]
            z, d, h = loadings[..., :-1], loadings[..., -1:], self._H[first + row, ..., at]
            zP, zL, error = z @ P, z @ L, system.y[first + row, at] - d - z @ x
            F = zP @ _transposed(z) + h[..., None, None]
            F = np.where(F > 0, F, np.inf)
            r, N = r + _transposed(zL) * error / F, N + _transposed(zL) * zL / F
            K = _transposed(zP) / F
            x, P, L = x + K * error, P - K * zP, L - K * zL
        # What is known of the collapsed state j is carried over to the branch's own moments.
        collapsed = _Hindsight(*(part[:, None] for part in later))
        change = np.eye(len(self.sizes)) + _SHORT_OF_EXACT * (P - collapsed.P) @ collapsed.N
        G = np.linalg.solve(self.sizes * change / self.sizes.T, self.sizes * L) / self.sizes
        r = r + _transposed(G) @ (collapsed.r - collapsed.N @ (x - collapsed.x))
        N = N + _transposed(G) @ collapsed.N @ L
        return r, (N + _transposed(N)) / 2, _transposed(G) @ collapsed.E @ G


def smoothed_states(
    systems: Sequence[NumericSystem], A: Array, P: Array, smoothed: Array, backward: Array
) -> tuple[Array, Array]:
    """Smoothed moments (periods, regimes, …) from filtered ones, given the `smoothed`
    probabilities. A state is A (ξ, 1) + ν, with Var ν = P and a flat prior on ξ.

    Where some ξ is still diffuse it is given a variance of 1, which its flat prior absorbs, and is
    then estimated by generalised least squares from r and N.
    """
    branches, lasts = _Branches(systems), set((systems[0].units[1:] - 1).tolist())
    A, P = A.copy(), P.copy()
    for t in reversed(range(len(A))):
        B, x = A[t, :, :, :-1].copy(), A[t, :, :, -1:].copy()
        cov = P[t] + B @ _transposed(B)
        if t in lasts:
            later = _Hindsight(x, cov, 0 * x, 0 * cov, 0 * cov)
            continue
        shares = smoothed[t + 1, :, None] * backward[t + 1]
        shares = (shares / np.where(smoothed[t] > 0, smoothed[t], 1))[..., None, None]
        each_r, each_N, each_E = branches.back(t, x, cov, later)
        N, gain = (shares * each_N).sum(axis=0), cov
        if B.any():
            inverse, undetermined = _split(_transposed(B) @ N @ B)
            shift = B @ inverse @ _transposed(B) @ (shares * each_r).sum(axis=0)
            x, each_r, left = x + shift, each_r - each_N @ shift, B - cov @ N @ B
            effects, gain = B @ undetermined, cov + left @ inverse @ _transposed(B)
            A[t, :, :, :-1] = effects * (np.abs(effects) * branches.sizes > _ROUNDING)
        r = (shares * each_r).sum(axis=0)
        E = (shares * (each_E + (each_r - r) * _transposed(each_r - r))).sum(axis=0)
        A[t, :, :, -1:], P[t] = x + cov @ r, cov - cov @ N @ cov + gain @ E @ _transposed(gain)
        if B.any():
            P[t] += left @ inverse @ _transposed(left)
        later = _Hindsight(x, cov, r, N, E)
    return A, P


def _split(information: Array) -> tuple[Array, Array]:
    """The inverse in the directions that have information, and the projection on the others."""
    values, vectors = np.linalg.eigh(information)
    is_known = (values > _UNDETERMINED)[..., None, :]
    inverse = vectors / np.where(is_known, values[..., None, :], np.inf) @ _transposed(vectors)
    return inverse, (vectors * ~is_known) @ _transposed(vectors)
