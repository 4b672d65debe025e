"""Numeric functions generated from sympy expressions."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from ssdsl.errors import ModelError
from ssdsl.symbolic.complex_parts import without_parts

_ELEMENTARY = (sp.exp, sp.log, sp.sin, sp.cos, sp.tanh, sp.Abs, sp.sign)

Steps = list[tuple[sp.Symbol, sp.Expr]]  # assignments, each of which may use those before it


class Function:
    """Expressions in `params` and `inputs`, and their derivatives by the `params`.

    The generated code has positional dummies in the place of users' names.
    """

    def __init__(
        self,
        expressions: Sequence[sp.Expr],
        params: Sequence[sp.Symbol],
        inputs: Sequence[sp.Symbol] = (),
    ) -> None:
        self.expressions, self._n_params = list(expressions), len(params)
        self._dummies = {s: sp.Symbol(f"_{i}", real=True) for i, s in enumerate([*params, *inputs])}

    def __call__(self, theta: np.ndarray, columns: Sequence[np.ndarray] = ()) -> np.ndarray:
        """The values, by expression and then as the arguments broadcast; NaN where not real."""
        shape = np.broadcast(theta[0] if len(theta) else 0, *columns[:1]).shape
        if not self.expressions:
            return np.zeros((0, *shape))
        return _real_values(self._values, theta, columns, shape)

    def pull_back(
        self, weights: np.ndarray, theta: np.ndarray, columns: Sequence[np.ndarray] = ()
    ) -> np.ndarray:
        """The derivatives by the parameters of the sum of `weights` times the values."""
        slopes = _real_values(self._adjoint, theta, [*columns, *weights], weights.shape[1:])
        return slopes.sum(axis=1) if slopes.ndim > 1 else slopes

    def jacobian(self, theta: np.ndarray) -> np.ndarray:
        """The derivatives (expressions, parameters) of a function without inputs."""
        size = len(self.expressions)
        return _real_values(self._adjoint, theta, list(np.eye(size)), (size,)).T

    @cached_property
    def _program(self) -> tuple[Steps, list[sp.Expr]]:
        # sympy prints 15 digits unless the number asks for more.
        floats = {x: sp.Float(x, 17) for e in self.expressions for x in e.atoms(sp.Float)}
        # numpy would keep a whole number that is too long for it as an object.
        whole = (x for e in self.expressions for x in e.atoms(sp.Integer))
        floats |= {x: sp.Float(x, 17) for x in whole if abs(x.p) >= 2**53}
        bodies = [without_parts(e).xreplace(self._dummies | floats) for e in self.expressions]
        if any(e.has(sp.Piecewise) for e in bodies):  # a condition cannot be differentiated
            return [], bodies
        return sp.cse(bodies, sp.numbered_symbols("_t"), order="none")

    @cached_property
    def _values(self) -> Callable[..., Any]:
        return _compiled(list(self._dummies.values()), *self._program)

    @cached_property
    def _adjoint(self) -> Callable[..., Any]:
        """Reverse-mode differentiation, step by step. Whole expressions would take sympy long."""
        (steps, outputs), arguments = self._program, list(self._dummies.values())
        weights = [sp.Symbol(f"_w{i}") for i in range(len(outputs))]
        terms: dict[sp.Symbol, list[sp.Expr]] = {s: [] for s in arguments[: self._n_params]}
        for name, value in steps:
            terms |= {name: []} if value.free_symbols & terms.keys() else {}

        def pass_on(weight: sp.Symbol, value: sp.Expr) -> None:
            for symbol in sorted(value.free_symbols & terms.keys(), key=str):
                terms[symbol].append(weight * _derivative(value, symbol))

        for weight, value in zip(weights, outputs, strict=True):
            pass_on(weight, value)
        backward = []
        for name, value in reversed([step for step in steps if step[0] in terms]):
            backward.append((sp.Symbol(f"_d{name}"), sp.Add(*terms[name])))
            pass_on(backward[-1][0], value)
        slopes = [sp.Add(*terms[s]) for s in arguments[: self._n_params]]
        return _compiled([*arguments, *weights], steps + backward, slopes)


def _derivative(value: sp.Expr, symbol: sp.Symbol) -> sp.Expr:
    """Only the parts that hold the symbol go to sympy. Kinks count as real, with no impulse."""
    if value == symbol:
        return sp.S.One
    if value.is_Add:
        return sp.Add(*(_derivative(part, symbol) for part in value.args if part.has(symbol)))
    if value.is_Mul:
        parts = value.args
        held = (i for i, part in enumerate(parts) if part.has(symbol))
        return sp.Add(
            *(sp.Mul(*parts[:i], _derivative(parts[i], symbol), *parts[i + 1 :]) for i in held)
        )
    if value.is_Pow and not value.exp.has(symbol):
        return value.exp * value.base ** (value.exp - 1) * _derivative(value.base, symbol)
    real = {s: sp.Dummy(real=True) for s in value.free_symbols}
    slope = value.xreplace(real).diff(real[symbol]).replace(sp.DiracDelta, lambda *_: sp.S.Zero)
    return slope.xreplace({dummy: s for s, dummy in real.items()})


def _compiled(arguments: Sequence[sp.Symbol], steps: Steps, outputs: Sequence[sp.Expr]) -> Any:
    calls = (
        call for e in (*outputs, *(value for _, value in steps)) for call in e.atoms(sp.Function)
    )
    elementary = all(isinstance(call, _ELEMENTARY) for call in calls)
    modules = ["numpy"] if elementary else ["scipy", "numpy"]  # scipy is slow to import
    try:
        return sp.lambdify(
            arguments, list(outputs), modules, cse=lambda same: (steps, same), docstring_limit=0
        )
    except (NotImplementedError, ValueError, TypeError) as error:
        raise ModelError(f"An entry of the model cannot be evaluated: {error}") from error


def _real_values(
    code: Callable[..., Any], theta: np.ndarray, rest: Sequence[Any], shape: tuple[int, ...]
) -> np.ndarray:
    with np.errstate(all="ignore"):
        values = _stacked(code, [*theta, *rest], shape)
        if values.dtype == float and not np.isnan(values).any():
            return values
        # A real entry may pass through complex roots, as a matrix exponential does.
        try:
            values = _stacked(code, [*(theta + 0j), *rest], shape)
        except TypeError:  # a function in it takes no complex argument
            return values.real
        real = np.abs(values.imag) <= 1e-9 * np.abs(values.real) + 1e-14
    return np.where(real, values.real, np.nan)


def _stacked(
    code: Callable[..., Any], arguments: Sequence[Any], shape: tuple[int, ...]
) -> np.ndarray:
    try:
        values = code(*arguments)
    except NameError as error:
        raise ModelError(f"The model uses a function with no numeric form: {error}") from error
    if not shape:
        return np.array(values) * 1.0
    stacked = np.empty((len(values), *shape), np.result_type(float, *map(np.asarray, values)))
    for row, value in enumerate(values):
        stacked[row] = value
    return stacked
