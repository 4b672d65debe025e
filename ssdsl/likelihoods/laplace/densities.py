"""The density of each series as a numeric function of its signal, for numpy and for kernels."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import NamedTuple, TypeAlias

import numpy as np
import sympy as sp

from ssdsl.compiled import Call, Matrix, Struct, Vector, bind, kernel, machine, python_call, struct
from ssdsl.compiled.machine import Machine
from ssdsl.errors import DataError, ModelError
from ssdsl.lowering.structure import Structure
from ssdsl.lowering.system_map import SystemMap
from ssdsl.memo import remembered
from ssdsl.symbolic.density import derivatives
from ssdsl.symbolic.functions import Function
from ssdsl.symbolic.symbols import Input, inputs_in, params_in
from ssdsl.symbolic.tape import Tape

Values: TypeAlias = np.ndarray | float
_Y, _SIGNAL = sp.Dummy(real=True), sp.Dummy(real=True)
_MOST_CLIMBS = 60  # steps towards an observation's own signal, which far away gain 1 each
_PROBED = 64  # observations at which a density is tried for concavity,
_PROBES = np.outer([-1, 1], 2.0 ** np.arange(-2, 14)).reshape(-1, 1)  # these many errors away
_ROUNDING = 1e-9  # of the curvature at the top
_SHIFT, _TERMS = 8, 7  # of Stirling's series, which is then right to 1e-15


class _Functions(NamedTuple):
    """What sympy makes of a density. Each takes the parameters, y, the signal and the `inputs`."""

    inputs: list[Input]
    expansion: Function  # the first four `Derivatives`
    varying: Function
    curvature: Function
    constant: Function
    arguments: Function
    free_expansion: Function  # the first three, with derivatives by the parameters
    free_constant: Function  # with derivatives too


@remembered
def _functions_of(structure: Structure, at: int) -> _Functions:
    density, params = structure.block.densities[at], structure.space.params
    inputs = sorted({u for x in density.values for u in inputs_in(x)}, key=str)
    *expansion, constant = (density.at(x, _Y, _SIGNAL) for x in derivatives(density.formula))
    others = [_Y, _SIGNAL, *inputs]
    plain = partial(Function, params=(), inputs=[*params, *others])
    return _Functions(
        inputs=inputs,
        expansion=plain(expansion),
        varying=plain(expansion[:1]),
        curvature=plain(expansion[2:3]),
        constant=plain([constant]),
        arguments=plain(density.values),
        free_expansion=Function(expansion[:3], params, others),
        free_constant=Function([without_log_gamma(constant)], params, others),
    )


class SeriesDensity:
    """One series and its density. Arrays have the chosen `rows` on their last axis."""

    def __init__(self, system_map: SystemMap, at: int) -> None:
        structure, self.data = system_map.structure, system_map.data
        self.density, self.functions = structure.block.densities[at], _functions_of(structure, at)
        self.series, self.source = self.density.series, self.density.source
        self.y, n = self.data.y[:, self.series], len(self.data.y)
        self.inputs = [system_map.stream.column(symbol)[:n] for symbol in self.functions.inputs]
        self.has_params = any(map(params_in, self.density.values))
        self.is_known = np.ones(n, bool)  # whether its own inputs are
        for symbol in self.functions.inputs:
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
    count = len(system_map.structure.block.densities)
    return [SeriesDensity(system_map, at) for at in range(count)]


def without_log_gamma(value: sp.Expr) -> sp.Expr:
    """An expression with each log Γ of a positive variable in functions that kernels have.

    Those with parameters take their logarithms relative to one of them. So large terms cancel
    symbolically, and log Γ(y + size) − log Γ(size) keeps its digits for a large size.
    """
    calls = sorted((x for x in value.atoms(sp.loggamma) if x.free_symbols), key=sp.count_ops)
    free = [call.args[0] for call in calls if params_in(call)]
    return value.xreplace({x: _stirling(x.args[0], free[0] if params_in(x) else 0) for x in calls})


def _stirling(x: sp.Expr, near: sp.Expr) -> sp.Expr:
    z, base, series = x + _SHIFT, near + _SHIFT, sp.S.Zero
    for k in range(_TERMS, 0, -1):
        series = sp.bernoulli(2 * k) / (2 * k * (2 * k - 1)) + series / z**2
    of_base = sp.Add(*(term * sp.log(base) for term in sp.Add.make_args(z - sp.S.Half)))
    shifted = (z - sp.S.Half) * sp.log(z / base) + of_base - z + sp.log(2 * sp.pi) / 2 + series / z
    return shifted - sp.log(x) - sp.log(sp.prod(x + i for i in range(1, _SHIFT)))


@struct
class Run(Struct):
    """A tape whose arguments are the parameters, y, the signal and the inputs."""

    tape: Machine
    theta: Vector
    y: Vector
    signal: Vector
    inputs: Matrix  # (inputs, observations)
    values: Matrix  # (observations, results), if they are wanted
    weights: Matrix  # of that shape, if the derivatives of the weighted sum are wanted,
    gradient: Vector  # which are added to this


@kernel
def _run(run: Run) -> None:
    registers, outputs, first = run.tape.registers, run.tape.outputs, len(run.theta)
    for j in range(first):
        registers[j] = run.theta[j]
    for i in range(len(run.y)):
        registers[first], registers[first + 1] = run.y[i], run.signal[i]
        for j in range(len(run.inputs)):
            registers[first + 2 + j] = run.inputs[j, i]
        machine.evaluate(run.tape, run.theta)
        for j in range(run.values.shape[1]):
            run.values[i, j] = registers[outputs[j]]
        if len(run.weights):
            machine.pull_back(run.tape, run.weights[i], 0, 1, run.gradient)


def _run_in_python(tape: Tape, run: Run) -> None:
    arguments = [*run.theta, run.y, run.signal, *run.inputs]
    for column, value in zip(run.values.T, tape.values(arguments), strict=False):
        column[:] = value
    if len(run.weights):
        run.gradient[:] += [np.sum(x) for x in tape.pull_back(arguments, list(run.weights.T))]


def tape_call(tape: Tape, **arrays: np.ndarray) -> Call:
    """The call that runs a tape on these fields of a `Run`."""
    if tape.is_compiled:
        return bind(_run, Run(tape=tape.machine(0), **arrays))
    return python_call(partial(_run_in_python, tape, Run(**arrays)))
