"""sympy expressions as numeric functions."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
import sympy as sp

from ssdsl.symbolic.operations import Entry, entries_in
from ssdsl.symbolic.sparse import Shape, Sparse
from ssdsl.symbolic.symbols import Input, in_brief, symbols_of
from ssdsl.symbolic.tape import Tape

_LEAST_ACCURACY = 1e-5  # of an entry under the tape's noise, which is 16 times that of rounding
_NEARBY = 1e-3  # a relative move of the parameters, which shows the size of an entry that is 0
_NOISY_RUNS = 2
_USE_EXPM = " If it comes from sympy's A.exp(), write ssdsl.expm(A), which is right everywhere."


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

    @cached_property
    def _positions(self) -> np.ndarray | None:
        """Where the expressions are among the parameters, if they all are. That needs no tape."""
        position = {param: at for at, param in enumerate(self._params)}
        places = [position.get(x) for x in self.expressions]
        return None if None in places else np.array(places, int)

    def __reduce__(self) -> tuple[Any, ...]:
        return Function, (self.expressions, self._params, self._inputs)

    def __call__(self, theta: np.ndarray, columns: Sequence[np.ndarray] = ()) -> np.ndarray:
        """The values, by expression and then as the arguments broadcast; NaN where not real."""
        if not len(columns) and self._positions is not None:
            return np.asarray(theta)[self._positions] * 1.0
        shape = np.broadcast(theta[0] if len(theta) else 0, *columns[:1]).shape
        if not self.expressions:
            return np.zeros((0, *shape))
        return _real_values(self.tape.values, theta, columns, shape)

    def pull_back(
        self, weights: np.ndarray, theta: np.ndarray, columns: Sequence[np.ndarray] = ()
    ) -> np.ndarray:
        """The derivatives by the parameters of the sum of `weights` times the values."""
        by_row = self._pulled_back(weights, theta, columns)
        return by_row.sum(axis=1) if by_row.ndim > 1 else by_row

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


def matrix_function(
    matrix: Sparse, shape: Shape, symbols: Sequence[sp.Symbol]
) -> Callable[[np.ndarray], np.ndarray]:
    """The function from the symbols' values to a symbolic matrix in numbers."""
    distinct = {x: k for k, x in enumerate(dict.fromkeys(matrix.values()))}
    cells = tuple(np.array(list(matrix), int).reshape(-1, 2).T)
    entries, which = Function(list(distinct), symbols), [distinct[x] for x in matrix.values()]

    def at(point: np.ndarray) -> np.ndarray:
        numbers = np.zeros(shape)
        numbers[cells] = entries(point)[which]
        return numbers

    return at


def generic_values(matrix: Sparse, size: int, inputs_at: float | None = None) -> np.ndarray:
    """A symbolic matrix in numbers, at random values of its symbols, where nothing cancels. Its
    inputs may all be given one value instead."""
    symbols = sorted(symbols_of(matrix.values()), key=lambda s: s.name)
    point = np.random.default_rng(0).uniform(0.3, 0.7, len(symbols))
    if inputs_at is not None:
        point[[isinstance(x, Input) for x in symbols]] = inputs_at
    return matrix_function(matrix, (size, size), symbols)(point)


class Cancellations:
    """Finds an entry whose formula has lost its digits, as (eᵃ − eᵇ)/(a − b) does near a = b.

    Only entries that divide by a sum and are not rational can. They are computed again with a
    little noise on every step, which must hardly change them or their divisors.
    """

    def __init__(
        self,
        expressions: Sequence[sp.Expr],
        params: Sequence[sp.Symbol],
        inputs: Sequence[sp.Symbol] = (),
    ) -> None:
        self.entries = {x: entry for entry in expressions for x in _fragile_parts(entry)}
        self._parts = Function(list(self.entries), params, inputs)

    def complaint(self, theta: np.ndarray, columns: Sequence[np.ndarray] = ()) -> str | None:
        """The message for the first entry that has too few digits left, if any has."""
        if not self.entries:
            return None
        tape, shifts = self._parts.tape, 1 + _NEARBY * np.cos(np.arange(len(theta)))
        values, nearby = self._parts(theta, columns), self._parts(theta * shifts, columns)
        allowed = _LEAST_ACCURACY * np.fmax(np.abs(values), np.abs(nearby))
        for seed in range(_NOISY_RUNS):
            code = partial(tape.values, rng=np.random.default_rng(seed))
            noisy = _real_values(code, theta, columns, values.shape[1:])
            is_lost = (np.abs(noisy - values) > allowed).reshape(len(values), -1).any(axis=1)
            if is_lost.any():
                entry = in_brief(list(self.entries.values())[is_lost.argmax()])
                return f"The entry {entry} cancels to rounding errors at these values.{_USE_EXPM}"
        return None


def may_cancel(value: sp.Expr) -> bool:
    """Whether an expression both divides by a sum, and has a root or a function."""
    return not value.is_Atom and bool(_fragile_parts(value))


@lru_cache(maxsize=4096)
def _fragile_parts(value: sp.Expr) -> tuple[sp.Expr, ...]:
    """An expression that may cancel, and the sums that it divides by; or nothing."""
    divisors, is_rational, pending = set(), True, [value]
    while pending:
        part = pending.pop()
        if part.is_Atom or isinstance(part, Entry):
            continue
        if part.is_Pow and part.exp.is_negative and part.base.has(sp.Add):
            divisors.add(part.base)
        is_rational &= part.is_Add or part.is_Mul or bool(part.is_Pow and part.exp.is_Integer)
        pending += part.args
    reciprocals = (sp.Pow(x, -1, evaluate=False) for x in sorted(divisors, key=sp.count_ops))
    return (value, *reciprocals) if divisors and not is_rational else ()


def why_not_finite(value: sp.Expr, point: Mapping[sp.Symbol, float], where: str) -> str:
    """The message for an expression that has no value at a point, which `where` describes."""
    numbers = np.array(list(point.values()), float)
    for entry in entries_in(value):
        arguments = Function(entry.operation.values, list(point))(numbers)
        if not (is_finite := np.isfinite(arguments)).all():
            return why_not_finite(entry.operation.values[is_finite.argmin()], point, where)
        if not np.isfinite(Function([entry], list(point))(numbers)).all():
            return entry.operation.why_no_value(arguments)
    advice = _USE_EXPM if may_cancel(value) else ""
    return f"The entry {in_brief(value)} is not a finite number{where}.{advice}"
