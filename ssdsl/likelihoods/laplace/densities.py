"""The density of each series as a numeric function of its signal."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import NamedTuple, TypeAlias

import numpy as np
import sympy as sp

from ssdsl.errors import DataError, ModelError
from ssdsl.likelihoods.laplace.tapes import without_log_gamma
from ssdsl.lowering.structure import Structure
from ssdsl.lowering.system_map import SystemMap
from ssdsl.memo import remembered
from ssdsl.symbolic.density import Density, derivatives
from ssdsl.symbolic.functions import Function
from ssdsl.symbolic.symbols import inputs_in, params_in

Values: TypeAlias = np.ndarray | float
_Y, _SIGNAL = sp.Dummy(real=True), sp.Dummy(real=True)
_MOST_CLIMBS = 60  # steps towards an observation's own signal, which far away gain 1 each
_PROBED = 64  # observations at which a density is tried for concavity,
_PROBES = np.outer([-1, 1], 2.0 ** np.arange(-2, 14)).reshape(-1, 1)  # these many errors away
_ROUNDING = 1e-9  # of the curvature at the top


class Formulas:
    """What sympy makes of a structure's densities. Each `Function` takes the parameters, and then
    y, the signal and the `inputs`."""

    def __init__(self, structure: Structure) -> None:
        densities, self._params = structure.block.densities, structure.space.params
        inputs = {u for density in densities for x in density.values for u in inputs_in(x)}
        self.inputs = sorted(inputs, key=str)
        self.each = [self._functions(density) for density in densities]

    def _functions(self, density: Density) -> "_Functions":
        *expansion, constant = (density.at(x, _Y, _SIGNAL) for x in derivatives(density.formula))
        params, others = self._params, [_Y, _SIGNAL, *self.inputs]
        plain = partial(Function, params=(), inputs=[*params, *others])
        return _Functions(
            expansion=plain(expansion),
            varying=plain(expansion[:1]),
            curvature=plain(expansion[2:3]),
            constant=plain([constant]),
            arguments=plain(density.values),
            free_expansion=Function(expansion[:3], params, others),
            free_constant=Function([without_log_gamma(constant)], params, others),
        )


formulas_of = remembered(Formulas)


class _Functions(NamedTuple):
    expansion: Function  # the first four `Derivatives`
    varying: Function
    curvature: Function
    constant: Function
    arguments: Function
    free_expansion: Function  # the first three, with derivatives by the parameters
    free_constant: Function  # with derivatives too


class SeriesDensity:
    """One series and its density. Arrays have the chosen `rows` on their last axis."""

    def __init__(self, system_map: SystemMap, at: int) -> None:
        formulas, self.data = formulas_of(system_map.structure), system_map.data
        self.density, self.functions = system_map.structure.block.densities[at], formulas.each[at]
        self.series, self.source = self.density.series, self.density.source
        self.y, n = self.data.y[:, self.series], len(self.data.y)
        self.inputs = [system_map.stream.column(symbol)[:n] for symbol in formulas.inputs]
        self.has_params = any(map(params_in, self.density.values))
        self.is_known = np.ones(n, bool)  # whether its own inputs are
        for symbol in {u for x in self.density.values for u in inputs_in(x)}:
            self.is_known &= ~system_map.stream.unknown.get(symbol, np.False_)

    @cached_property
    def seen(self) -> np.ndarray:
        return np.flatnonzero(self.y == self.y)

    @property
    def can_draw(self) -> bool:
        return self.source._can_draw

    @property
    def is_compiled(self) -> bool:
        """Whether kernels have every function that the likelihood needs of the density."""
        needed = [self.functions.expansion]
        if self.has_params:
            needed.append(self.functions.free_constant)
        return all(function.tape.is_compiled for function in needed)

    def sample(self, size: int) -> np.ndarray:
        """Places among the observations, spread evenly."""
        return np.arange(0, len(self.seen), len(self.seen) // size + 1)

    def _values(
        self, function: Function, theta: np.ndarray, y: Values, signal: Values, rows: np.ndarray
    ) -> list[np.ndarray]:
        with np.errstate(all="ignore"):
            return function.tape.values([*theta, y, signal, *(x[rows] for x in self.inputs)])

    def expansion(
        self, theta: np.ndarray, y: Values, signal: Values, rows: np.ndarray
    ) -> Sequence[np.ndarray]:
        """The part of the log density that has the signal in it, its slope and its curvature."""
        values = self._values(self.functions.expansion, theta, y, signal, rows)
        zeros = np.zeros(np.broadcast(y, signal).shape)
        return [x + zeros for x in values[:3]]

    def varying(self, theta: np.ndarray, y: Values, signal: Values, rows: np.ndarray) -> np.ndarray:
        """The part of the log density that has the signal in it; −inf where it is no number."""
        (values,) = self._values(self.functions.varying, theta, y, signal, rows)
        return np.where(np.isfinite(values), values, -np.inf)

    def constant(self, theta: np.ndarray, y: Values, rows: np.ndarray) -> np.ndarray:
        """The part of the log density that has no signal in it."""
        return self._values(self.functions.constant, theta, y, np.nan, rows)[0] + 0 * y

    def params(self, theta: np.ndarray, rows: np.ndarray) -> dict[str, np.ndarray]:
        """The distribution's own arguments, by name."""
        values = self._values(self.functions.arguments, theta, np.nan, np.nan, rows)
        return {slot.name: x for slot, x in zip(self.density.slots, values, strict=True)}

    def draw(
        self, theta: np.ndarray, signal: np.ndarray, rows: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        try:
            with np.errstate(over="ignore"):
                values = self.source.draw(rng, signal, **self.params(theta, rows))
        except ValueError as error:
            if isinstance(error, ModelError):
                raise
            raise ModelError(
                f"{self.density.term!r} cannot be drawn for signals from {signal.min():.3g} to "
                f"{signal.max():.3g}: {error}"
            ) from error
        if np.shape(values) != signal.shape:
            raise ModelError(
                f"`draw` of {self.density.term!r} must give an array in the signal's shape "
                f"{signal.shape}, not {np.shape(values)}."
            )
        return np.asarray(values, float)

    def require_valid(self, theta: np.ndarray, rows: np.ndarray, with_data: bool = True) -> None:
        """Refuses data that the distribution cannot have made, in these rows."""
        if self.data.span is not None and (self.data.span[rows, self.series] > 1).any():
            raise ModelError(
                f"{self.density.term!r} describes single periods, so its series can have no "
                "`span`. For counts over periods of different lengths, give an `exposure`."
            )
        values = {"y": self.y[rows] if with_data else np.nan * rows} | self.params(theta, rows)
        for broken, template in self.source._faults(**values):
            if len(rows) and np.count_nonzero(broken):
                at = int(np.argmax(broken))
                shown = {k: f"{np.broadcast_to(x, rows.shape)[at]:.15g}" for k, x in values.items()}
                raise self.refusal(rows[at], template.format(**shown))

    def refusal(self, row: int, reason: str) -> DataError:
        return DataError(
            f"Series {self.data.series[self.series]!r} does not suit {self.density.term!r} at "
            f"{self.data.label(int(row))}: {reason}."
        )

    def best_signals(self, theta: np.ndarray, y: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """For each y, a signal within a standard error of the one that suits it best. That exists
        even for a count of 0, which has no best one. It is NaN where the search finds none."""
        with np.errstate(all="ignore"):
            trials = np.array([np.log(np.abs(y)), y, 0 * y, 0 * y + 1])
            best = self.varying(theta, y, trials, rows).argmax(axis=0)
            signal, radius = trials[best, np.arange(len(y))], np.ones(len(y))
            left = np.arange(len(y))
            for _ in range(_MOST_CLIMBS):
                value, slope, curvature = self.expansion(theta, y[left], signal[left], rows[left])
                if not (far := ~(slope**2 <= curvature)).any():
                    return signal
                left, value, step = left[far], value[far], (slope / np.abs(curvature))[far]
                moved = signal[left] + np.clip(step, -radius[left], radius[left])
                is_higher = self.varying(theta, y[left], moved, rows[left]) > value
                signal[left] = np.where(is_higher, moved, signal[left])
                radius[left] *= np.where(is_higher, 2, 0.25)
        signal[left] = np.nan
        return signal

    def first_signals(self, theta: np.ndarray) -> np.ndarray:
        """By observation, where the search for the mode begins."""
        y = self.y[self.seen]
        signal = self.best_signals(theta, y, self.seen)
        if (lost := np.isnan(signal)).any():
            signal[lost] = 0.0 if lost.all() else np.median(signal[~lost])
        return signal

    def require_finite(self, log_densities: np.ndarray) -> None:
        if not (finite := np.isfinite(log_densities)).all():
            row = self.seen[finite.argmin()]
            raise self.refusal(row, f"{self.y[row]:.15g} has no finite log density")

    def is_concave(self, theta: np.ndarray, signal: np.ndarray, curvature: np.ndarray) -> bool:
        """Whether the log density curves downwards, as near these signals so far from them."""
        at = self.sample(_PROBED)
        rows, top = self.seen[at], curvature[at]
        with np.errstate(all="ignore"):
            probes = signal[at] + _PROBES / np.sqrt(np.abs(top))
        (far,) = self._values(self.functions.curvature, theta, self.y[rows], probes, rows)
        return not (far < -_ROUNDING * np.abs(top)).any()


def densities_of(system_map: SystemMap) -> list[SeriesDensity]:
    return [
        SeriesDensity(system_map, at) for at in range(len(system_map.structure.block.densities))
    ]
