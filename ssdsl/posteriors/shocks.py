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
from ssdsl.posteriors.conditioned import ConditionedStates
from ssdsl.posteriors.derived import ParameterCov, delta_variances, joint_of
from ssdsl.posteriors.feedback import Feedback, equations_of
from ssdsl.posteriors.responses import (
    Orthogonal,
    Propagation,
    cholesky_impacts,
    fed_back,
    propagation_of,
)
from ssdsl.posteriors.signals import Signals
from ssdsl.posteriors.simulation import hand_over_shared, signal_of

NOISE, INITIAL = "noise", "initial"


class Shocks:
    """The shocks of one kind. Where the series feed back through their own lags, their noise has
    lasting effects, and so has responses too."""

    def __init__(self, states: ConditionedStates, orthogonal: Orthogonal) -> None:
        self._states, self._orthogonal, self._lags = states, orthogonal, states.own_lags
        self._of_states = states.propagation()
        self._with_noise = propagation_of(states.structure, True)
        self._responding = self._with_noise if self._lags else self._of_states
        self.names, self.responding = self._of_states.shocks, self._responding.shocks
        self._gains = states.linear_functions(
            partial(_gain_matrix, self._lags), len(self._lags) * len(states.data.series)
        )
        if self._lags and orthogonal == "long_run":
            raise ModelError("For a long-run restriction, write the series' own lags as a VAR.")

    @cached_property
    def _estimate(self) -> np.ndarray:
        """The parameters, followed by the coefficient of each own lag in each series."""
        return np.append(self._states.theta, self._gains.mean(self._states.theta))

    def _gains_by_lag(self, point: np.ndarray) -> np.ndarray:
        p = len(self._states.data.series)
        gains = np.zeros((1 + max(x.lag for x in self._lags), p, p))
        by_input = point[len(self._states.theta) :].reshape(p, -1).T
        for (_, series, lag), of_input in zip(self._lags, by_input, strict=True):
            gains[lag, :, series] += of_input
        return gains

    def _effects(self, propagation: Propagation, steps: int, point: np.ndarray) -> np.ndarray:
        direct = propagation.responses(point[: len(self._states.theta)], steps, self._orthogonal)
        return fed_back(direct, self._gains_by_lag(point)) if self._lags else direct

    def _responses_at(self, point: np.ndarray, steps: int, cumulative: bool) -> np.ndarray:
        effects = self._effects(self._responding, steps, point).swapaxes(1, 2)
        return effects.cumsum(axis=0) if cumulative else effects

    def responses(self, steps: int, cumulative: bool) -> np.ndarray:
        """(steps + 1, shocks, series)"""
        _require_some(self.responding, "nothing to respond to")
        if self._are_simulated:
            return self._simulated(steps, cumulative).mean
        return self._responses_at(self._estimate, steps, cumulative)

    def response_variances(
        self, steps: int, cumulative: bool, parameter_cov: Callable[[], ParameterCov | None]
    ) -> np.ndarray:
        """By the delta method, or where the responses are simulated, over their paths."""
        if self._are_simulated:
            return self._simulated(steps, cumulative).var
        if (cov := parameter_cov()) is None:
            return np.zeros((steps + 1, len(self.responding), len(self._states.data.series)))
        responses = partial(self._responses_at, steps=steps, cumulative=cumulative)
        joint = joint_of(theta := self._states.theta, cov, self._gains)
        if self._lags or not joint.root.size:
            return delta_variances(responses, joint)
        unknown = delta_variances(responses, joint._replace(root=joint.root[:, :0]))  # NaN or 0
        options = steps, self._orthogonal, cumulative
        variances = self._responding.response_variances(theta, joint.root, *options)
        return unknown + variances.swapaxes(1, 2)

    @cached_property
    def _are_simulated(self) -> bool:
        if not self._lags or self._states.structure.block.densities:
            return False
        states, lags = self._states, self._lags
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
        moved, on_noise = propagation.moves(states.theta, steps, self._orthogonal)
        column, system = states.signals.plan.column, states.signals.system
        moves = np.zeros((steps + 1, system.n_extended, len(self.responding)))
        moves[:, [column[i] for i in propagation.states]] = list(moved)
        paths = states.fed_forecast(future).responses(moves, on_noise)
        summed = (x.cumsum(axis=0) if cumulative else x for x in paths)
        return Normal(*np.stack([(x.mean(axis=2), x.var(axis=2)) for x in summed], axis=2))

    def variance_shares(self, steps: int) -> tuple[list[str], np.ndarray]:
        """The sources of the forecast variance, and their shares as (steps, series, sources)."""
        self._states.structure.block.require_gaussian("A variance decomposition")
        if not self._orthogonal:
            raise ModelError("Only orthogonal shocks have shares of a variance that add up.")
        parts = (self._effects(self._with_noise, steps - 1, self._estimate) ** 2).cumsum(axis=0)
        sources, k = list(self.names), len(self.names)
        if parts.shape[2] > k:
            sources.append(NOISE)
            parts = np.dstack([parts[..., :k], parts[..., k:].sum(axis=2)])
        with np.errstate(invalid="ignore"):  # where no shock has reached a series yet
            return sources, parts / parts.sum(axis=2, keepdims=True)

    def _history(self) -> "_History":
        states = self._states
        if states.likelihood.draws:
            raise ModelError("Importance sampling does not correct the shocks. Leave out `draws`.")
        return _History(states.signals, self._of_states, states.theta, self._orthogonal)

    def smoothed(self) -> Normal:
        """(periods of the units, shocks)"""
        _require_some(self.names, "no shock to estimate")
        return self._history().shocks()

    def decomposition(self) -> tuple[list[str], np.ndarray]:
        """The sources of the interpolated series, and their parts as (rows, series, sources)."""
        self._states.structure.block.require_gaussian("A historical decomposition")
        data, parts = self._states.data, self._history().contributions()
        if self._lags:
            parts[presample(data)] = 0
            gains = self._gains_by_lag(self._estimate)
            parts = np.concatenate([fed_back(x, gains) for x in np.split(parts, data.bounds[1:-1])])
        initial = self._states.signals.interpolated().mean - parts.sum(axis=2)
        return [*self.names, NOISE, INITIAL], np.dstack([parts, initial])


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
    """The smoothed shocks of one kind. Arrays go by period, or have one row for all periods."""

    def __init__(
        self, signals: Signals, propagation: Propagation, theta: np.ndarray, orthogonal: Orthogonal
    ) -> None:
        self._signals, system, plan = signals, signals.system, signals.plan
        self._is_shared = np.isin(propagation.shocked, list(plan.shared))
        places, m = [plan.column[i] for i in propagation.shocked], system.n_states
        rows = system.periods[: -1 if system.Q["stride"].any() else 1]
        self._R = cholesky_impacts(dense(system, system.Q, rows, (m, m))[..., places], places)
        self._M = np.eye(len(places))
        if orthogonal == "long_run":
            self._M = propagation.long_run_rotation(theta).T
        elif not orthogonal:
            self._M = self._R[:, places]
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
