"""A conditioned model's shocks: the responses to them, their estimates, and what they have added.

With η = R e for orthogonal shocks e, the smoother's r and N give E e = R′ r and Var e = I − R′ N R.
Shocks of another kind are M e, and enter by R M⁻¹.
"""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from ssdsl import data as reading
from ssdsl.backends import ALL
from ssdsl.backends.simulation import propagate
from ssdsl.backends.system import Normal, dense
from ssdsl.data.own_lags import OwnLag, presample
from ssdsl.errors import DataError, ModelError, listing
from ssdsl.posteriors.coefficients import NO_COEFFICIENTS
from ssdsl.posteriors.conditioned import ConditionedStates
from ssdsl.posteriors.derived import ParameterCov, joint_of
from ssdsl.posteriors.feedback import Feedback, equations_of
from ssdsl.posteriors.responses import (
    Impulses,
    Orthogonal,
    Propagation,
    cholesky_impacts,
    long_run_rotation,
    propagation_of,
    response_variances,
)
from ssdsl.posteriors.signals import Signals
from ssdsl.posteriors.simulation import hand_over_shared, signal_of
from ssdsl.symbolic.symbols import ELAPSED

NOISE, INITIAL = "noise", "initial"


class Shocks:
    """The shocks of one kind. Where the series feed back through their own lags, their noise has
    lasting effects, and so has responses too."""

    def __init__(self, states: ConditionedStates, orthogonal: Orthogonal) -> None:
        self._states, self._orthogonal, self._lags = states, orthogonal, states.own_lags
        self._of_states = states.propagation()
        self._with_noise = propagation_of(states.structure, True)
        self._responding = self._with_noise if self._lags else self._of_states
        self.names, self._gains = self._responding.shocks, NO_COEFFICIENTS
        if not self._lags:
            return
        if orthogonal == "long_run":
            raise ModelError("For a long-run restriction, write the series' own lags as a VAR.")
        size = len(self._lags) * len(states.data.series)
        self._gains = states.linear_functions(partial(_gain_matrix, self._lags), size)

    @cached_property
    def _estimate(self) -> np.ndarray:
        """The parameters, followed by the coefficient of each own lag in each series."""
        return np.append(self._states.theta, self._gains.mean(self._states.theta))

    def _gains_by_lag(self, point: np.ndarray) -> np.ndarray:
        """(…, lags from 0, series, series), at a point like the estimate or at each row of one."""
        p, batch = len(self._states.data.series), point.shape[:-1]
        gains = np.zeros((*batch, 1 + max(x.lag for x in self._lags), p, p))
        by_input = point[..., len(self._states.theta) :].reshape(*batch, p, -1)
        for k, (_, series, lag) in enumerate(self._lags):
            gains[..., lag, :, series] += by_input[..., k]
        return gains

    def _impulses(self, propagation: Propagation, steps: int, point: np.ndarray) -> Impulses:
        impulses = propagation.impulses(point[..., : len(self._states.theta)], self._orthogonal)
        if not self._lags:
            return impulses
        return impulses.fed_back(self._gains_by_lag(point)[..., : steps + 1, :, :])

    def responses(self, steps: int, cumulative: bool) -> np.ndarray:
        """The responses as (steps + 1, shocks, series)."""
        _require_some(self.names, "nothing to respond to")
        if self._are_simulated:
            return self._simulated(steps, cumulative).mean
        effects = self._impulses(self._responding, steps, self._estimate).responses(steps)
        return (effects.cumsum(axis=0) if cumulative else effects).swapaxes(1, 2)

    def response_variances(
        self, steps: int, cumulative: bool, parameter_cov: Callable[[], ParameterCov | None]
    ) -> np.ndarray:
        """The variances by the delta method; of simulated responses, over their paths."""
        if self._are_simulated:
            return self._simulated(steps, cumulative).var
        if (cov := parameter_cov()) is None:
            return np.zeros((steps + 1, len(self.names), len(self._states.data.series)))
        joint = joint_of(self._states.theta, cov, self._gains)
        impulses_at = partial(self._impulses, self._responding, steps)
        unidentified = np.diag(np.where(joint.mean, joint.mean, 1))[:, joint.unknown]
        variances, by_unidentified = (
            response_variances(impulses_at, joint.mean, root, steps, cumulative)
            for root in (joint.root, unidentified)
        )
        return np.where(by_unidentified == 0, variances, np.nan).swapaxes(1, 2)

    @cached_property
    def _are_simulated(self) -> bool:
        states, lags = self._states, self._lags
        if not lags or states.structure.block.densities:
            return False
        return not Feedback(states.signals.system_map, states.theta, lags, states.data).is_linear

    def _simulated(self, steps: int, cumulative: bool) -> Normal:
        """The responses to shocks in the period after the data."""
        states, propagation = self._states, self._responding
        why = "The effect of a shock depends on the path after the data, which is simulated"
        if states.data.units is not None:
            raise ModelError(f"{why} for one unit, not for a panel.")
        try:
            future = reading.future(states.parts[-1], steps + 1)
        except DataError as error:
            raise ModelError(f"{why}, so the regressors must run on that far.") from error
        on_noise = propagation.impulses(states.theta, self._orthogonal, "noise")
        places = [states.signals.plan.column[i] for i in propagation.states]
        moves = np.zeros((steps + 1, states.signals.system.n_extended, len(self.names)))
        moves[:, places] = [moved[: len(places)] for moved in on_noise.states(steps)]
        paths = states.fed_forecast(future).responses(moves, on_noise.responses(0)[0])
        summed = (x.cumsum(axis=0) if cumulative else x for x in paths)
        return Normal(*np.stack([(x.mean(axis=2), x.var(axis=2)) for x in summed], axis=2))

    def variance_shares(self, steps: int) -> tuple[list[str], np.ndarray]:
        """The sources of the forecast variance, and their shares as (steps, series, sources)."""
        self._states.structure.block.require_gaussian("A variance decomposition")
        if not self._orthogonal:
            raise ModelError("Only orthogonal shocks have shares of a variance that add up.")
        impulses = self._impulses(self._with_noise, steps - 1, self._estimate)
        parts = (impulses.responses(steps - 1) ** 2).cumsum(axis=0)
        sources, k = list(self._of_states.shocks), len(self._of_states.shocks)
        if parts.shape[2] > k:
            sources.append(NOISE)
            parts = np.dstack([parts[..., :k], parts[..., k:].sum(axis=2)])
        with np.errstate(invalid="ignore"):  # where no shock has reached a series yet
            return sources, parts / parts.sum(axis=2, keepdims=True)

    def _history(self, shocked: list[int]) -> "_History":
        """The smoothed shocks of these states, as the plan numbers them."""
        states = self._states
        if states.likelihood.draws:
            raise ModelError("Importance sampling does not correct the shocks. Leave out `draws`.")
        if self._orthogonal != "long_run":
            M = np.eye(len(shocked)) if self._orthogonal else None
            return _History(states.signals, shocked, M)
        if ELAPSED.name in states.structure.inputs and (states.data.elapsed()[1:] != 1).any():
            raise ModelError(
                "A long-run restriction defines the shocks of one unit of time, and the data's "
                "rows are not that far apart. Use orthogonal=True."
            )
        rotation = long_run_rotation(self._of_states.impulses(states.theta, True))
        return _History(states.signals, shocked, rotation.T)

    def smoothed(self) -> Normal:
        """The shocks given all the data, as (periods of the units, shocks)."""
        _require_some(self.names, "no shock to estimate")
        signals, noisy = self._states.signals, self._responding.noisy
        carriers = [*self._responding.shocked, *(_noise_state(signals, s) for s in noisy)]
        of_states = self._history([i for i in carriers if i is not None]).shocks()
        if None not in carriers:
            return of_states
        is_state, first = [i is not None for i in carriers], len(self._responding.shocked)
        shocks = np.empty((2, len(signals.rows), len(carriers)))
        shocks[..., first:] = _independent_shocks(signals, bool(self._orthogonal))[..., noisy]
        shocks[..., is_state] = of_states
        return Normal(*shocks)

    def decomposition(self) -> tuple[list[str], np.ndarray]:
        """The sources of the interpolated series, and their parts as (rows, series, sources)."""
        self._states.structure.block.require_gaussian("A historical decomposition")
        data, parts = self._states.data, self._history(self._of_states.shocked).contributions()
        if self._lags:
            parts[presample(data)] = 0
            gains = self._gains_by_lag(self._estimate)
            units = np.split(parts, data.bounds[1:-1])
            parts = np.concatenate([_fed_back(direct, gains) for direct in units])
        initial = self._states.signals.interpolated().mean - parts.sum(axis=2)
        return [*self._of_states.shocks, NOISE, INITIAL], np.dstack([parts, initial])


def _fed_back(direct: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """e[t] = direct[t] + Σ gains[k] e[t − k], for effects (t, series, sources)."""
    within, effects = np.linalg.inv(np.eye(gains.shape[1]) - gains[0]), direct.copy()
    lags = [k for k in range(1, len(gains)) if gains[k].any()]
    for t in range(len(effects)):
        effects[t] = within @ (direct[t] + sum(gains[k] @ effects[t - k] for k in lags if k <= t))
    return effects


def _noise_state(signals: Signals, series: int) -> int | None:
    """The state that holds a series' noise, or None if the filter takes that as independent."""
    block, declared = signals.plan.block, signals.system_map.structure.block.n_states
    states = [j for i, j in block.Z if i == series and j >= declared]
    if len(states) + ((series, series) in block.H) > 1:
        raise ModelError(
            f"The noise of {signals.data.series[series]!r} is a sum of terms, some of them "
            "correlated, so it has no estimate as one shock. See `components`."
        )
    return states[0] if states else None


def _independent_shocks(signals: Signals, standardized: bool) -> np.ndarray:
    """The mean and variance (2, rows, series) of the independent noise, given all the data."""
    (n, p), smoothed = signals.data.y.shape, signals.posterior.smoothed
    H = signals.noise("H", p, signals.rows)
    mean, var = np.sqrt(H) * smoothed.u[:n, :p], np.maximum(1 - H * smoothed.D[:n, :p], 0)
    moments = np.array([mean, var] if standardized else [mean * np.sqrt(H), var * H])
    moments[:, signals.data.bounds[:-1]] = np.nan
    return moments


def _require_some(shocks: list[str], consequence: str) -> None:
    if not shocks:
        raise ModelError(f"The model has no state disturbances, so there is {consequence}.")


def _gain_matrix(lags: list[OwnLag], signals: Signals, theta: np.ndarray) -> np.ndarray:
    """The coefficient of each own lag in each series, as rows on the extended state."""
    program, structure = signals.system_map.program, signals.system_map.structure
    matrix = np.zeros((len(signals.data.series), len(lags), signals.system.n_extended + 1))
    is_linear = structure.power is None and not structure.block.densities
    for equation in equations_of(program, tuple(lags)):
        slopes = equation.slopes(theta, list(np.full(len(program.inputs), np.nan)))
        matrix[equation.series][:, equation.columns] = slopes.reshape(len(lags), -1)
        is_linear &= equation.is_linear and np.isfinite(slopes).all()
    if not is_linear:
        raise ModelError(
            f"The effect of a shock has no one value here: the model is not linear in "
            f"{listing(x.name for x in lags)}. Compare forecasts under scenarios instead."
        )
    return matrix.reshape(-1, matrix.shape[2])


class _History:
    """The smoothed shocks M e of the `shocked` states. Without an M they are the disturbances
    themselves. Arrays go by period, or have one row for all periods."""

    def __init__(self, signals: Signals, shocked: list[int], M: np.ndarray | None) -> None:
        self._signals, system, plan = signals, signals.system, signals.plan
        self._is_shared = np.isin(shocked, list(plan.shared))
        places, m = [plan.column[i] for i in shocked], system.n_states
        rows = system.periods[: -1 if system.Q["stride"].any() else 1]
        self._R = cholesky_impacts(dense(system, system.Q, rows, (m, m))[..., places], places)
        self._M = self._R[:, places] if M is None else M
        self._smoothed = signals.posterior.smoothed
        self._mean = (self._M @ self._R.swapaxes(1, 2) @ self._smoothed.r[..., None])[..., 0]
        self._mean[system.units[:-1]] = 0  # a unit's first state holds no shock

    def shocks(self) -> Normal:
        """By period of the data's units, and shock. A unit's first period has NaN."""
        signals, system, R, M = self._signals, self._signals.system, self._R, self._M
        cov = np.eye(R.shape[2]) - R.swapaxes(1, 2) @ self._smoothed.N @ R
        var = np.maximum((M @ cov * M).sum(axis=-1), 0)
        periods = np.repeat(system.period_of(signals.period_rows)[:, None], R.shape[2], axis=1)
        if self._is_shared.any():
            periods[:, self._is_shared] = system.units[-2] + system.time[periods[:, :1]]
        is_first = np.isin(periods, system.units)
        parts = (np.take_along_axis(part, periods, 0) for part in (self._mean, var))
        return Normal(*(np.where(is_first, np.nan, part) for part in parts))

    def contributions(self) -> np.ndarray:
        """(rows, series, sources): what each shock, and last the noise, adds to the series, as if
        all inputs were given."""
        # A shock of no variance has a zero column in M, and any size.
        identity = np.eye(self._R.shape[2])
        impacts = self._R @ np.linalg.inv(self._M + identity * ~self._M.any(axis=-2, keepdims=True))
        signals, system = self._signals, self._signals.system
        declared = signals.system_map.structure.block.n_states
        noise_states = [at for at, i in enumerate(signals.plan.states) if i >= declared]
        of_noise = self._smoothed.states.columns[:, noise_states, -1]
        parts = []
        for k in range(len(identity)):
            paths = np.zeros((len(system.time), system.n_extended + 1))
            paths[:, : system.n_states] = impacts[..., k] * self._mean[:, k, None]
            of_noise = of_noise - paths[:, noise_states]  # a shock may explain some of the noise
            propagate(system, 0, system.n_units, paths)
            parts.append(self._signal(paths))
        paths = np.zeros((len(system.time), system.n_extended + 1))
        paths[:, noise_states] = of_noise
        return np.stack([*parts, self._signal(paths) + self._independent_noise()], axis=2)

    def _signal(self, paths: np.ndarray) -> np.ndarray:
        hand_over_shared(self._signals.system_map, paths)
        return signal_of(self._signals.system_map, self._signals.system, paths)

    def _independent_noise(self) -> np.ndarray:
        signals, p = self._signals, len(self._signals.data.series)
        left = signals.interpolated().mean - signals.linear("signal", p, signals.rows, ALL).mean
        return np.where(signals.noise("H", p, signals.rows) > 0, np.nan_to_num(left), 0)
