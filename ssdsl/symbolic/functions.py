"""sympy expressions as numeric functions."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from ssdsl.symbolic.tape import Tape


class Function:
    """Expressions in `params` and `inputs`, and their derivatives by the `params`."""

    def __init__(
        self,
        expressions: Sequence[sp.Expr],
        params: Sequence[sp.Symbol],
        inputs: Sequence[sp.Symbol] = (),
    ) -> None:
        self.expressions, self._params, self._inputs = list(expressions), params, inputs

    @cached_property
    def tape(self) -> Tape:
        tape = Tape(len(self._params), len(self._inputs))
        symbols = dict(zip([*self._params, *self._inputs], tape.arguments, strict=True))
        return tape.close(tape.trace(self.expressions, symbols))

    def __reduce__(self) -> tuple[Any, ...]:
        return Function, (self.expressions, self._params, self._inputs)

    def __call__(self, theta: np.ndarray, columns: Sequence[np.ndarray] = ()) -> np.ndarray:
        """The values, by expression and then as the arguments broadcast; NaN where not real."""
        shape = np.broadcast(theta[0] if len(theta) else 0, *columns[:1]).shape
        if not self.expressions:
            return np.zeros((0, *shape))
        return _real_values(self.tape.values, theta, columns, shape)

    def pull_back(
        self, weights: np.ndarray, theta: np.ndarray, columns: Sequence[np.ndarray] = ()
    ) -> np.ndarray:
        """The derivatives by the parameters of the sum of `weights` times the values."""
        found = self._pulled_back(weights, theta, columns)
        return found.sum(axis=1) if found.ndim > 1 else found

    def jacobian(self, theta: np.ndarray) -> np.ndarray:
        """The derivatives (expressions, parameters) of a function without inputs."""
        return self._pulled_back(np.eye(len(self.expressions)), theta, ()).T

    def _pulled_back(
        self, weights: np.ndarray, theta: np.ndarray, columns: Sequence[np.ndarray]
    ) -> np.ndarray:
        def code(arguments: Sequence[Any]) -> list[Any]:
            return self.tape.pull_back(arguments, list(weights))

        return _real_values(code, theta, columns, weights.shape[1:])


def _real_values(
    code: Callable[..., Any], theta: np.ndarray, rest: Sequence[Any], shape: tuple[int, ...]
) -> np.ndarray:
    with np.errstate(all="ignore"):
        values = _stacked(code([*theta, *rest]), shape)
        if values.dtype == float and not np.isnan(values).any():
            return values
        # A real entry may pass through complex roots, as a matrix exponential does.
        try:
            values = _stacked(code([*(theta + 0j), *rest]), shape)
        except TypeError:  # a function in it takes no complex argument
            return values.real
        real = np.abs(values.imag) <= 1e-9 * np.abs(values.real) + 1e-14
    return np.where(real, values.real, np.nan)


def _stacked(values: Sequence[Any], shape: tuple[int, ...]) -> np.ndarray:
    if not shape:
        return np.array(values) * 1.0
    stacked = np.empty((len(values), *shape), np.result_type(float, *map(np.asarray, values)))
    for row, value in enumerate(values):
        stacked[row] = value
    return stacked
