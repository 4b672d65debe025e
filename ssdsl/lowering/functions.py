"""Numeric functions generated from sympy expressions."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from ssdsl.errors import ModelError

_ELEMENTARY = (sp.exp, sp.log, sp.sin, sp.cos, sp.tanh, sp.Abs, sp.sign)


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
        self.expressions, self._params, self._inputs = list(expressions), params, inputs

    @cached_property
    def _code(self) -> Any:
        dummies = {s: sp.Symbol(f"_{i}") for i, s in enumerate([*self._params, *self._inputs])}
        # sympy prints 15 digits unless the number asks for more.
        floats = {x: sp.Float(x, 17) for e in self.expressions for x in e.atoms(sp.Float)}
        bodies = [e.xreplace(dummies | floats) for e in self.expressions]
        special = any(
            not isinstance(call, _ELEMENTARY) for e in bodies for call in e.atoms(sp.Function)
        )
        modules = ["scipy", "numpy"] if special else ["numpy"]  # scipy is slow to import
        try:
            return sp.lambdify(list(dummies.values()), bodies, modules, cse=True, docstring_limit=0)
        except (NotImplementedError, ValueError, TypeError) as error:
            raise ModelError(f"An entry of the model cannot be evaluated: {error}") from error

    def __call__(self, theta: np.ndarray, columns: Sequence[np.ndarray] = ()) -> np.ndarray:
        """The values, by expression and then as the arguments broadcast; NaN where not real."""
        shape = np.broadcast(theta[0] if len(theta) else 0, *columns[:1]).shape
        with np.errstate(all="ignore"):
            values = self._stacked([*theta, *columns], shape)
            if values.dtype == float and not np.isnan(values).any():
                return values
            # A real entry may pass through complex roots, as a matrix exponential does.
            values = self._stacked([*(theta + 0j), *columns], shape)
            real = np.abs(values.imag) <= 1e-9 * np.abs(values.real) + 1e-14
        return np.where(real, values.real, np.nan)

    def _stacked(self, arguments: Sequence[Any], shape: tuple[int, ...]) -> np.ndarray:
        try:
            values = self._code(*arguments) if self.expressions else []
        except NameError as error:
            raise ModelError(f"The model uses a function with no numeric form: {error}") from error
        except TypeError:  # the function takes no complex argument
            values = [np.nan] * len(self.expressions)
        stacked = np.array([np.broadcast_to(x, shape) for x in values] if shape else values)
        return stacked.reshape(len(values), *shape).astype(
            np.result_type(stacked, float), copy=False
        )

    @cached_property
    def _slopes(self) -> tuple[np.ndarray, np.ndarray, "Function"]:
        position = {param: at for at, param in enumerate(self._params)}
        pairs = [
            (row, column)
            for row, value in enumerate(self.expressions)
            for column in sorted(position[s] for s in value.free_symbols if s in position)
        ]
        slopes = [self.expressions[row].diff(self._params[column]) for row, column in pairs]
        rows, columns = np.array(pairs, int).reshape(-1, 2).T
        return rows, columns, Function(slopes, self._params, self._inputs)

    def pull_back(
        self, weights: np.ndarray, theta: np.ndarray, columns: Sequence[np.ndarray] = ()
    ) -> np.ndarray:
        """The derivatives by the parameters of the sum of `weights` times the values."""
        rows, params, slopes = self._slopes
        terms = weights[rows] * slopes(theta, columns)
        return np.bincount(params, terms.sum(axis=1) if terms.ndim > 1 else terms, len(theta))

    def jacobian(self, theta: np.ndarray) -> np.ndarray:
        """The derivatives (expressions, parameters) of a function without inputs."""
        rows, params, slopes = self._slopes
        matrix = np.zeros((len(self.expressions), len(theta)))
        matrix[rows, params] = slopes(theta)
        return matrix
