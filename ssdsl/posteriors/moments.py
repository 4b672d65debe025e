"""The autocovariances and the spectrum that a model implies, beside those of its data."""

from functools import cached_property

import numpy as np
import sympy as sp

from ssdsl.backends import ALL
from ssdsl.backends.simulation import propagate
from ssdsl.backends.system import entry_values
from ssdsl.errors import DataError, ModelError, require_count
from ssdsl.lowering.stream import shape_of
from ssdsl.posteriors.signals import Signals
from ssdsl.symbolic.block import Block
from ssdsl.symbolic.moments.dynamics import dynamics_of
from ssdsl.symbolic.moments.values import Evaluated
from ssdsl.symbolic.symbols import ELAPSED

_VARIES = "The model has no fixed autocovariances: {cause}."
_FIRST_MEMORY = 64  # lags; doubled until the autocovariances have died away
_DIED_AWAY = 1e-4  # an autocorrelation
_EVEN = 1e-6  # the steps between times may differ by this share


class MomentComparison:
    """The differenced series w of each unit, and the model's moments of it."""

    def __init__(self, signals: Signals, theta: np.ndarray) -> None:
        signals.plan.block.require_gaussian("Comparing autocovariances")
        self._signals, self.series = signals, signals.data.series
        block, params = _evenly_spaced(signals), signals.system_map.structure.space.params
        self._effects = dynamics_of(block, _VARIES).effects
        self.implied = Evaluated(block, dict(zip(params, theta, strict=True)))
        self.longest = max(len(w) for w in self._differences)
        if not any(np.isfinite(w).any() for w in self._differences):
            raise DataError("Differencing leaves no values: the series is too short, or too gappy.")

    @cached_property
    def _differences(self) -> list[np.ndarray]:
        """Each unit's differences (periods, series), NaN wherever a missing value enters."""
        data, operator = self._signals.data, self.implied.operator()
        degree, by_unit = len(operator) - 1, []
        for y in np.split(data.y - self._mean(), data.bounds[1:-1]):
            length = max(len(y) - degree, 0)
            lagged = (operator[k] * y[degree - k :][:length] for k in np.flatnonzero(operator))
            by_unit.append(sum(lagged, np.zeros((length, y.shape[1]))))
        return by_unit

    def _mean(self) -> np.ndarray:
        """What the constants make of the series, and the estimated regression effects."""
        signals, (n, p) = self._signals, self._signals.data.y.shape
        system, Z = signals.system, signals.system.Z
        paths = np.zeros((n, system.n_extended + 1))
        paths[system.units[:-1], : system.n_states], paths[:, -1] = system.mean, 1
        propagate(system, 0, system.n_units, paths)
        is_effect = np.isin(Z["col"], [signals.plan.column[state] for state in self._effects])
        rest = Z[~is_effect]
        terms = entry_values(system, rest, signals.rows) * paths[:, rest["col"]]
        mean = terms @ np.eye(p)[rest["row"]]
        if is_effect.any():
            mean += signals.posterior.linear(Z[is_effect], p, signals.rows, ALL).mean
        return mean

    def autocovariances(self, lags: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Implied, sample, and the sample's standard errors, each (lags + 1, series, series)."""
        if require_count("`lags`", lags) >= self.longest:
            raise DataError(f"`lags` must be less than the {self.longest} differences, not {lags}.")
        p, total = len(self.series), sum(map(len, self._differences))
        products, pairs = np.zeros((2, lags + 1, p, p))
        possible = np.zeros((lags + 1, 1, 1))
        for w in self._differences:
            seen, values = np.isfinite(w) * 1.0, np.nan_to_num(w)
            for k in range(min(lags + 1, len(w))):
                products[k] += values[k:].T @ values[: len(w) - k]
                pairs[k] += seen[k:].T @ seen[: len(w) - k]
                possible[k] += len(w) - k
        # Gaps shorten the series by the share of each lag's products that they take.
        length = np.where(pairs > 0, total * pairs / possible, np.nan)
        gamma = self._until_died_away(lags)
        return gamma[: lags + 1], products / length, np.sqrt(_bartlett(gamma, lags) / length)

    def _until_died_away(self, lags: int) -> np.ndarray:
        memory = max(_FIRST_MEMORY, 2 * self.implied.function.ma_order, 2 * len(self.implied.ar()))
        while True:
            gamma = self.implied.autocovariances(lags + min(memory, self.longest))
            diagonals = np.abs(np.diagonal(gamma, axis1=1, axis2=2))
            has_died_away = (diagonals[-memory // 2 :] <= _DIED_AWAY * diagonals[0]).all()
            if has_died_away or memory >= self.longest:
                return gamma
            memory *= 2

    def periodogram(self) -> tuple[np.ndarray, np.ndarray]:
        """The frequencies above 0, and the power (frequencies, series). Gaps count as zeros."""
        transforms = (
            np.fft.rfft(np.nan_to_num(w), self.longest, 0) for w in self._differences if len(w)
        )
        seen = sum(np.isfinite(w).sum(axis=0) for w in self._differences)
        power = np.sum([np.abs(x) ** 2 for x in transforms], axis=0) / np.maximum(seen, 1)
        return 2 * np.pi * np.fft.rfftfreq(self.longest)[1:], power[1:] / (2 * np.pi)


def _evenly_spaced(signals: Signals) -> Block:
    """The block for the data's spacing, if they have sample autocovariances."""
    data, structure = signals.data, signals.system_map.structure
    steps = data.elapsed()[np.diff(data.period, prepend=data.period[0]) > 0]
    is_timed = ELAPSED.name in structure.inputs and len(steps) > 0
    obstacles = {
        "repeated rows": data.repeated,
        "spans": bool(shape_of(data).spans),
        "uneven times": is_timed and np.ptp(steps) > _EVEN * steps.max(),
        "a process that the units share": bool(signals.plan.shared),
    }
    for obstacle, is_there in obstacles.items():
        if is_there:
            raise ModelError(
                "Sample autocovariances need independent series with one value in each evenly "
                f"spaced period, which rules out {obstacle}."
            )
    if not is_timed:
        return structure.at_unit_spacing
    return structure.block.substituted({ELAPSED: sp.Float(steps.mean())})


def _bartlett(gamma: np.ndarray, lags: int) -> np.ndarray:
    """Σᵤ γᵢᵢ(u) γⱼⱼ(u) + γᵢⱼ(u + k) γⱼᵢ(u − k): the length times the variance of each moment."""
    both_ways = np.concatenate([gamma[:0:-1].swapaxes(1, 2), gamma])
    diagonals, size = np.diagonal(both_ways, axis1=1, axis2=2), len(both_ways)
    crossed = [
        np.einsum("uij,uji->ij", both_ways[2 * k :], both_ways[: size - 2 * k])
        for k in range(lags + 1)
    ]
    return np.maximum(diagonals.T @ diagonals + np.array(crossed), 0)
