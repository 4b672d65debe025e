"""Random draws: of states given the data, and of whole data sets."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from ssdsl.backends import ALL
from ssdsl.backends.simulation import disturbances, propagate
from ssdsl.backends.system import NumericSystem, entry_values
from ssdsl.data import boxcox
from ssdsl.data.own_lags import own_lags, presample_values, withheld
from ssdsl.errors import ModelError, hint
from ssdsl.likelihoods.laplace.densities import densities_of
from ssdsl.lowering.system_map import SystemMap
from ssdsl.posteriors.feedback import Feedback
from ssdsl.posteriors.signals import Signals
from ssdsl.symbolic.symbols import finite_number

_MOST_DRAWN = 10**9  # values in one call

Seed: TypeAlias = int | np.integer | np.random.Generator | np.random.SeedSequence | None


def generator(seed: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise ModelError(f"`seed` must be a whole number or a numpy Generator: {error}") from None


def require_room(system: NumericSystem, draws: int) -> None:
    if (size := draws * len(system.time) * system.n_extended) > _MOST_DRAWN:
        raise ModelError(
            f"{draws:,} draws hold {size:,} values, and the limit is {_MOST_DRAWN:,}. Draw them in "
            "several calls, with different seeds."
        )


def smoothed_draws(signals: Signals, draws: int, rng: np.random.Generator) -> np.ndarray:
    require_room(signals.system, draws)
    rows = signals.period_rows
    states = _declared_states(signals.lowered, signals.posterior.draws(draws, rng), rows)
    states[np.isinf(signals.states(rows, ALL).var)] = np.nan
    return np.ascontiguousarray(np.moveaxis(states, 2, 0))


def _declared_states(lowered: SystemMap, paths: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The model's own states in these rows, from extended states by period."""
    plan, size = lowered.program.plan, lowered.structure.block.n_states
    column = np.array([plan.column[i] for i in range(size)], int)
    states = paths[lowered.template.period_of(rows)[:, None], column]
    if shared := [i for i in plan.shared if i < size]:
        twins = lowered.template.period_of(lowered.stream.n_given + lowered.data.period[rows])
        states[:, shared] = paths[twins[:, None], column[shared]]
    return states


def hand_over_shared(lowered: SystemMap, paths: np.ndarray) -> None:
    """Copies the shared processes, in extended states by period, to where the units read them."""
    plan, system = lowered.program.plan, lowered.template
    for unknown, state in zip(plan.drifting, plan.carried, strict=True):
        paths[:, plan.column[unknown]] = paths[system.units[-2] + system.time, plan.column[state]]


def signal_of(lowered: SystemMap, system: NumericSystem, paths: np.ndarray) -> np.ndarray:
    """Z x by row of the data and series, for extended states by period, without aggregation."""
    signal, Z = np.zeros(lowered.data.y.shape), lowered.entries("signal")
    rows = np.arange(len(signal))
    periods = system.period_of(rows)
    for at, (series, place, _, _) in enumerate(Z.tolist()):
        signal[:, series] += (
            entry_values(system, Z[at : at + 1], rows)[:, 0] * paths[periods, place]
        )
    return signal


class Simulation:
    """One draw of a model on the rows of some data. The diffuse states are 0, unless the `system`
    at these parameters is given with known values for them."""

    def __init__(
        self,
        lowered: SystemMap,
        theta: np.ndarray,
        rng: np.random.Generator,
        initial: Mapping[str, float] | None,
        system: NumericSystem | None = None,
    ) -> None:
        self._lowered, self._theta, self._rng = lowered, theta, rng
        self._system = system = lowered.at(theta) if system is None else system
        self._paths, n_units = disturbances(system, rng), len(lowered.data.bounds) - 1
        constants = np.nan_to_num(system.known[: system.n_constant])
        self._paths[:, system.n_states : system.n_states + len(constants)] = constants
        self._begin(initial)
        if lowered.program.plan.shared:
            propagate(system, n_units, n_units + 1, self._paths)
            hand_over_shared(lowered, self._paths)
        propagate(system, 0, n_units, self._paths)

    def _begin(self, initial: Mapping[str, float] | None) -> None:
        m, names = self._system.n_states, self._lowered.structure.block.states
        firsts, column = self._system.units[:-1], self._lowered.program.plan.column
        if initial is not None and not hasattr(initial, "items"):
            raise ModelError(f"`initial` must map state names to first values, not {initial!r}.")
        for name, value in () if initial is None else initial.items():
            if name not in names:
                raise ModelError(f"`initial` names the unknown state {name!r}. {hint(name, names)}")
            at = column[names.index(name)]
            self._paths[firsts if at < m else slice(None), at] = finite_number(value, repr(name))

    def series(self) -> np.ndarray:
        """The observations by row, on the model's scale. They are NaN where an input has no value,
        but the values that the first own lags stand for are kept."""
        system, lowered, data = self._system, self._lowered, self._lowered.data
        rows, noise = np.arange(len(data.y)), self._rng.standard_normal(data.y.shape)
        if lags := own_lags(data):
            feedback = Feedback(lowered, self._theta, lags, withheld(data))
            states = self._paths[system.period_of(rows), :, None]
            y = feedback.drawn(rows, states, noise[..., None], self._rng)[..., 0]
            first = boxcox.forward(presample_values(data), data.needs.power)
            return data.aggregated(np.where(np.isnan(first), y, first))
        y = np.sqrt(entry_values(system, system.H[: noise.shape[1]], rows)) * noise
        y += signal_of(lowered, system, self._paths)
        for absent in lowered.stream.unknown.values():
            y[absent] = np.nan
        for density in densities_of(lowered):
            known = np.flatnonzero(~np.isnan(y[:, density.series]))
            density.require_valid(self._theta, known, with_data=False)
            signal = y[known, density.series]
            y[known, density.series] = density.draw(self._theta, signal, known, self._rng)
        return data.aggregated(y)

    def states(self, rows: np.ndarray) -> np.ndarray:
        return _declared_states(self._lowered, self._paths, rows)
