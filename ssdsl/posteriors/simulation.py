"""Random draws: of states given the data, and of whole data sets."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from ssdsl.backends import ALL
from ssdsl.backends.simulation import Disturber, propagate
from ssdsl.backends.system import NumericSystem, entry_values
from ssdsl.data import boxcox
from ssdsl.data.own_lags import own_lags, presample_values, withheld
from ssdsl.errors import ModelError, hint
from ssdsl.likelihoods.laplace.densities import densities_of
from ssdsl.lowering.system_map import SystemMap
from ssdsl.posteriors.feedback import Feedback
from ssdsl.posteriors.signals import Signals, shared_outputs
from ssdsl.symbolic.symbols import finite_number

_MOST_DRAWN = 10**9  # values in one call
_PIECE = 1 << 24  # values that are drawn at a time, where only some are kept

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


def states_in(
    signals: Signals, periods: np.ndarray, draws: int, rng: np.random.Generator
) -> np.ndarray:
    """Draws (periods, extended state, draws) given the data. All other periods are drawn too, so
    that is done in pieces."""
    require_room(system := signals.system, draws)
    size = max(_PIECE // max(len(system.time) * system.n_extended, 1), 1)
    counts = np.diff([*range(0, draws, size), draws]).tolist()
    return np.concatenate([signals.posterior.draws(n, rng)[periods] for n in counts], axis=2)


def smoothed_draws(signals: Signals, draws: int, rng: np.random.Generator) -> np.ndarray:
    require_room(signals.system, draws)
    rows = signals.period_rows
    paths = signals.posterior.draws(draws, rng)
    states = _outputs(signals.system_map, signals.system, paths, signals.data.y, rows, rng)
    states[np.isinf(signals.states(rows, ALL).var)] = np.nan
    return np.ascontiguousarray(np.moveaxis(states, 2, 0))


def _outputs(
    system_map: SystemMap,
    system: NumericSystem,
    paths: np.ndarray,
    y: np.ndarray,
    rows: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """The block's outputs (rows, outputs, draws), from extended states by period. An output's
    noise is drawn given what the states, and the outputs before it, leave of `y`."""
    block = system_map.structure.block

    def product(name: str, size: int, rows: np.ndarray) -> np.ndarray:
        entries, periods = system_map.entries(name), system.period_of(rows)
        entries, total = entries[entries["row"] < size], np.zeros((len(rows), size, paths.shape[2]))
        for (i, j, _, _), weights in zip(
            entries.tolist(), entry_values(system, entries, rows).T, strict=True
        ):
            total[:, i] += weights[:, None] * (paths[periods, j] if j < system.n_extended else 1)
        return total

    outputs = product("states", len(block.outputs), rows)
    if shared := shared_outputs(system_map):
        twins = system_map.stream.n_given + system_map.data.period[rows]
        outputs[:, shared] = product("states", len(block.outputs), twins)[:, shared]
    names, noises = [term.name for term in block.terms], system_map.entries("noise")
    noisy = [(at, x.term, x.noise) for at, x in enumerate(block.outputs) if x.noise is not None]
    if not noisy:
        return outputs
    left = y[rows, :, None] - product("Z", block.n_series, rows)
    open_var = entry_values(system, system.H[: block.n_series], rows)[..., None]
    for at, term, series in noisy:
        own = noises[noises["row"] == names.index(term) * block.n_series + series]
        var = entry_values(system, own, rows).sum(axis=1, keepdims=True)
        rest, whole = left[:, series], open_var[:, series]
        share = np.where(np.isnan(rest) | (whole <= 0), 0, var / np.where(whole > 0, whole, 1))
        noise = np.sqrt(var * (1 - share).clip(0)) * rng.standard_normal(rest.shape)
        noise += share * np.nan_to_num(rest)
        outputs[:, at] += noise
        rest -= noise
        whole -= var
    return outputs


def hand_over_shared(system_map: SystemMap, paths: np.ndarray) -> None:
    """Copies the shared processes, in extended states by period, to where the units read them."""
    plan, system = system_map.program.plan, system_map.template
    for unknown, state in zip(plan.drifting, plan.carried, strict=True):
        paths[:, plan.column[unknown]] = paths[system.units[-2] + system.time, plan.column[state]]


def signal_of(system_map: SystemMap, system: NumericSystem, paths: np.ndarray) -> np.ndarray:
    """Z x by row of the data and series, for extended states by period, without aggregation."""
    signal = np.zeros(system_map.data.y.shape)
    by_row = paths[system.period_of(np.arange(n := len(signal)))]
    for series, place, at, stride in system_map.entries("signal").tolist():
        signal[:, series] += system.values[at : at + 1 + stride * (n - 1)] * by_row[:, place]
    return signal


class Simulation:
    """One draw of a model on the rows of some data. The diffuse states are 0, unless a
    `disturber` is given whose system has known values for them."""

    def __init__(
        self,
        system_map: SystemMap,
        theta: np.ndarray,
        rng: np.random.Generator,
        initial: Mapping[str, float] | None,
        disturber: Disturber | None = None,
    ) -> None:
        self._system_map, self._theta, self._rng = system_map, theta, rng
        disturber = disturber or Disturber(system_map.at(theta))
        self._system = system = disturber.system
        self._paths, n_units = disturber.draw(rng), len(system_map.data.bounds) - 1
        if initial is not None:
            self._begin(initial)
        if system_map.program.plan.shared:
            propagate(system, n_units, n_units + 1, self._paths)
            hand_over_shared(system_map, self._paths)
        propagate(system, 0, n_units, self._paths)

    def _begin(self, initial: Mapping[str, float]) -> None:
        m, names = self._system.n_states, self._system_map.structure.block.states
        firsts, column = self._system.units[:-1], self._system_map.program.plan.column
        if not hasattr(initial, "items"):
            raise ModelError(f"`initial` must map state names to first values, not {initial!r}.")
        for name, value in initial.items():
            if name not in names:
                raise ModelError(f"`initial` names the unknown state {name!r}. {hint(name, names)}")
            at = column[names.index(name)]
            self._paths[firsts if at < m else slice(None), at] = finite_number(value, repr(name))

    def series(self) -> np.ndarray:
        """The observations by row, on the model's scale. They are NaN where an input has no value,
        but the values that the first own lags stand for are kept."""
        system, system_map, data = self._system, self._system_map, self._system_map.data
        rows, noise = np.arange(len(data.y)), self._rng.standard_normal(data.y.shape)
        if lags := own_lags(data):
            feedback = Feedback(system_map, self._theta, lags, withheld(data))
            states = self._paths[system.period_of(rows), :, None]
            y = feedback.drawn(rows, states, noise[..., None], self._rng)[..., 0]
            first = boxcox.forward(presample_values(data), data.needs.power)
            return data.aggregated(np.where(np.isnan(first), y, first))
        y = np.sqrt(entry_values(system, system.H[: noise.shape[1]], rows)) * noise
        y += signal_of(system_map, system, self._paths)
        for absent in system_map.stream.unknown.values():
            y[absent] = np.nan
        for density in densities_of(system_map):
            known = np.flatnonzero(~np.isnan(y[:, density.series]))
            density.require_valid(self._theta, known, with_data=False)
            signal = y[known, density.series]
            y[known, density.series] = density.draw(self._theta, signal, known, self._rng)
        return data.aggregated(y)

    def states(self, rows: np.ndarray, series: np.ndarray) -> np.ndarray:
        """The block's outputs in these rows, which agree with the `series` that were drawn."""
        paths = self._paths[..., None]
        return _outputs(self._system_map, self._system, paths, series, rows, self._rng)[..., 0]
