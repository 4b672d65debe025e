"""Systems that switch between regimes: the filter for a search, and its `StatePosterior`.

The smoother follows Kim (1994). With i the regime in period t, and j that in t + 1, each period
takes every j back to every i, and collapses the results of each i:

    p(i, j | all) = p(j | all) p(i | j, the data up to t + 1)
    rᵢ = Σⱼ p(j | i, all) rᵢⱼ        x̃ᵢ = xᵢ + Pᵢ rᵢ        P̃ᵢ = Pᵢ − Pᵢ (Nᵢ − Eᵢ) Pᵢ

Here r and N are those of the disturbance smoother, Nᵢ is the mean of the Nᵢⱼ, and Eᵢ the variance
of the rᵢⱼ. This differs from Kim's recursion in two ways, and is exact wherever his is. He
conditions the first line on the data up to t only, so that independent regimes learn nothing from
hindsight. And he inverts each branch's predicted covariance, which explodes where that is nearly
singular, as in an ARMA model.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, NoReturn

import numpy as np

from ssdsl.backends.kalman import multistate
from ssdsl.backends.kalman.multistate import (
    FINE,
    UNALIGNED,
    Multistate,
    Probabilities,
    new_gaussians,
    run_multistate,
    set_regime,
)
from ssdsl.backends.kalman.sensitivity import new_sensitivity
from ssdsl.backends.kalman.step import new_state
from ssdsl.backends.posterior import ALL, PAST, Horizon, StatePosterior
from ssdsl.backends.projection import new_projection, project_moments
from ssdsl.backends.system import (
    ONE,
    Normal,
    NumericSystem,
    StateMoments,
    Tangents,
    dense,
    effect_sizes,
    entry_values,
    new_tangents,
    score_needs_states,
)
from ssdsl.compiled import ENTRY, Array, kernel, padded
from ssdsl.compiled.products import new_gram
from ssdsl.errors import ModelError
from ssdsl.memo import remembered

__all__ = [
    "FINE",
    "UNALIGNED",
    "Multistate",
    "SwitchingPosterior",
    "new_multistate",
    "run_multistate",
    "scale_diffuse_states",
    "set_regime",
]

NO_SMOOTHER = (
    "A switching model smooths each period by all the data, and has no joint distribution of "
    "several periods. Use states('smoothed'), without a `lag`."
)
_SHORT_OF_EXACT = 1 - 1e-12  # keeps a branch solvable that later data rule out exactly
_UNDETERMINED = 1e-11  # information on a diffuse effect, whose scale is a usual change in the data
_ROUNDING = 1e-5  # what is left of such an effect on a state that the data determine


def _with_constants_as_states(system: NumericSystem) -> NumericSystem:
    """What is known of a coefficient depends on the regimes, so it is collapsed like a state."""
    m, size = system.n_states, system.n_extended
    if m == size:
        return system
    held = np.array([(i, i, ONE, 0) for i in range(m, size)], ENTRY)
    added = [(0, 0), (0, size - m), (0, size - m)]
    scale = np.sqrt(system.difference_var)[:, None] * effect_sizes(system)[m:size]
    return system.replace(
        T=np.concatenate([system.T, held]),
        mean=np.pad(system.mean, added[:2]),
        cov=np.pad(system.cov, added),
        diffuse=np.append(system.diffuse[0], np.arange(m, size))[None],
        n_constant=0,
        known=np.zeros(0),
        loading_scale=np.hstack([system.loading_scale, scale]),
    )


def new_multistate(system: NumericSystem, k: int, memory: float, information: Array) -> Multistate:
    """A run for k regimes, and for as many parameters as the padded `information` has rows."""
    system, n_params = _with_constants_as_states(system), len(information)
    state, states = new_state(system), system.diffuse[0]
    d = new_sensitivity(system, n_params, len(states) + 1 if score_needs_states(system) else 1)
    first = new_gaussians(k * len(system.mean), state, d)
    first.A[:, -1, len(states)] = state.A[-1, len(states)] = 1

    def probabilities(count: int) -> Probabilities:
        return Probabilities(logs=np.zeros(count), d=padded(count, n_params))

    counts = {"first_p": k, "first_R": k * k, "p": k, "R": k * k, "q": k * k, "sums": k + 1}
    run = Multistate(
        system=system,
        values=np.zeros((k, len(system.values))),
        dvalues=padded(k, system.n_dependent, n_params),
        scale=np.ones(len(states)),
        memory=memory,
        first=first,
        state=state,
        d=d,
        weights=np.zeros(k),
        p_now=np.zeros(k),
        R_now=np.zeros(k * k),
        noise=np.zeros((k, len(system.H), 2)),
        loglikes=np.zeros(len(system.time)),
        n_diffuse=np.zeros(len(system.time), int),
        gradient=padded(1, n_params),
        outer=new_gram(information),
        **{name: probabilities(count) for name, count in counts.items()},
        **{name: new_gaussians(k, state, d) for name in ("current", "branches", "collapsed")},
        **dict.fromkeys(("last", "kept"), new_gaussians(0, state, d)),
    )
    scale_diffuse_states(run)
    return run


def scale_diffuse_states(run: Multistate) -> None:
    """Scales each diffuse state so that its effect is about a usual change in the data."""
    if len(states := run.system.diffuse[0]):
        sizes = effect_sizes(run.system)[states]
        run.scale[:] = 1 / np.where(sizes > 0, sizes, 1)
        run.first.A[:, states, np.arange(len(states))] = run.scale


@kernel
def _set_regime(run: Multistate, j: int, system: NumericSystem, tangents: Tangents) -> None:
    set_regime(run, j, system, tangents)


class SwitchingPosterior(StatePosterior):
    """The filter's mixture over `systems` that differ only in their values and starts. The chain
    has the probabilities `initial` and the matrix `transition`, unless it goes on `after`
    another. Lawson's scheme learns that matrix, if it has a `memory` above 0."""

    def __init__(
        self,
        systems: Sequence[NumericSystem],
        initial: Array,
        transition: Array,
        memory: float,
        after: "SwitchingPosterior | None" = None,
    ) -> None:
        super().__init__(systems[0])
        self._systems, self._chain, self._memory = systems, (initial, transition), memory
        self._after = after and after.run
        self.run: Multistate = self._filtered(multistate.NOTHING)

    @remembered
    def _filtered(self, keep: int) -> Multistate:
        system, k = self.system, len(self._systems)
        run = new_multistate(system, k, self._memory, padded(0, 0))
        n, units = len(system.time), system.n_units
        with np.errstate(divide="ignore"):
            logs = [np.log(part).ravel() for part in self._chain]
        if after := self._after:
            logs = [after.last_p, after.last_R]
            sized = run.system.replace(difference_var=after.system.difference_var)
            run = run.replace(system=sized, first=after.last, scale=after.scale, resumed=True)
        run.first_p.logs, run.first_R.logs = logs
        run = run.replace(
            keep=keep,
            kept=new_gaussians(n * k if keep else 0, run.state, run.d),
            last=new_gaussians(units * k, run.state, run.d),
            last_p=np.zeros(units * k),
            last_R=np.zeros(units * k * k),
            backward=np.zeros((n, k, k)),
            **{name: np.zeros((n, k)) for name in ("predicted", "filtered")},
        )
        for j, regime in enumerate(self._systems):
            _set_regime(run, j, regime, new_tangents(regime, 0))
        run_multistate(run)
        return run

    def _keeping(self, horizon: Horizon) -> Multistate:
        if horizon is ALL or np.ndim(horizon) or horizon > 0:
            raise ModelError(NO_SMOOTHER)
        return self._filtered(multistate.PREDICTED if horizon == PAST else multistate.FILTERED)

    def states(self, horizon: Horizon) -> tuple[Array, Array]:
        """The columns A and the covariance P of the state, by period and regime."""
        if horizon is ALL:
            return self._smoothed_states
        kept, system = self._keeping(horizon).kept, self.run.system
        shape, m = (len(system.time), len(self._systems)), system.n_states
        A, P = (x.reshape(*shape, *x.shape[1:]) for x in (kept.A, kept.P))
        return A[:, :, :m, : system.n_effects + 1], P[..., :m]

    @cached_property
    def _smoothed_states(self) -> tuple[Array, Array]:
        systems, chances = [x.system for x in self.regimes], self.probabilities(ALL)
        if not systems[0].n_states:
            return self.states(0)
        return smoothed_states(systems, *self.states(0), chances, self.run.backward)

    @cached_property
    def _smoothed_probabilities(self) -> Array:
        return smoothed_probabilities(self.system, self.run.filtered, self.run.backward)

    @property
    def _filter(self) -> NoReturn:
        raise ModelError(NO_SMOOTHER)

    @property
    def can_continue(self) -> bool:
        return True

    @property
    def loglike(self) -> float:
        return self.run.loglike

    @property
    def transitions(self) -> Array:
        """Each unit's transition matrix, as learnt by its last period."""
        k = len(self._systems)
        return np.exp(self.run.last_R).reshape(-1, k, k)

    @cached_property
    def regimes(self) -> list[StatePosterior]:
        return [_InRegime(self, j) for j in range(len(self._systems))]

    def probabilities(self, horizon: Horizon) -> Array:
        """The regimes' probabilities. With a horizon of 1 they also use the next period's data."""
        if horizon is ALL:
            return self._smoothed_probabilities.copy()
        if np.ndim(horizon) or horizon == PAST:
            return self._keeping(horizon).predicted
        filtered = self.run.filtered
        shares, lasts = filtered.copy(), self.system.units[1:] - 1
        if horizon:
            shares[:-1] = np.einsum("tj,tji->ti", filtered[1:], self.run.backward[1:])
            shares[lasts] = filtered[lasts]
        return shares / shares.sum(axis=1, keepdims=True)


class _InRegime(StatePosterior):
    """The distribution of the states given that regime j holds."""

    def __init__(self, whole: SwitchingPosterior, j: int) -> None:
        super().__init__(whole.run.system.replace(values=whole.run.values[j]))
        self._whole, self._j = whole, j

    def _all_moments(self, horizon: Horizon) -> StateMoments:
        columns, cov = (x[:, self._j] for x in self._whole.states(horizon))
        return StateMoments(columns, cov, np.asarray(columns[..., :-1].any(axis=1)))

    def moments(self, periods: Array, horizon: int) -> StateMoments:
        return StateMoments(*(part[periods] for part in self._all_moments(horizon)))

    def linear(self, M: Array, size: int, rows: Array, horizon: Horizon) -> Normal:
        task = new_projection(self.system, M, size, rows)
        return project_moments(task, self._all_moments(horizon), self.system.period_of(rows))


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
