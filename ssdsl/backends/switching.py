"""Systems that switch between regimes: the filter for a search, and its `StatePosterior`."""

from collections.abc import Sequence
from functools import cached_property
from typing import NoReturn

import numpy as np

from ssdsl.backends import kim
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
    effect_sizes,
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
        return kim.smoothed_states(systems, *self.states(0), chances, self.run.backward)

    @cached_property
    def _smoothed_probabilities(self) -> Array:
        return kim.smoothed_probabilities(self.system, self.run.filtered, self.run.backward)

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
