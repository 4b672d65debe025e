"""Records arithmetic, or sympy expressions, on a tape for the compiled likelihood."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from ssdsl.backends.kalman import duals
from ssdsl.backends.kalman.duals import Tape

_CALLS = {sp.sin: duals.SIN, sp.cos: duals.COS, sp.exp: duals.EXP}


class Untraceable(Exception):
    """The expression uses a function that tapes do not have."""


class Traced:
    """A number on a recorder, with arithmetic that adds instructions to it."""

    def __init__(self, recorder: "Recorder", kind: int, index: int) -> None:
        self.recorder, self.kind, self.index = recorder, kind, index

    def __add__(self, other: Any) -> "Traced":
        return self.recorder.instruction(duals.ADD, self, other)

    def __mul__(self, other: Any) -> "Traced":
        return self if other == 1 else self.recorder.instruction(duals.MULTIPLY, self, other)

    def __sub__(self, other: Any) -> "Traced":
        return self + other * -1

    def __rtruediv__(self, other: Any) -> "Traced":
        return self.recorder.instruction(duals.DIVIDE, other, self)

    def __pow__(self, power: float) -> "Traced":
        if power == -1:
            return 1 / self
        return self * self if power == 2 else self.recorder.instruction(duals.POWER, self, power)

    __radd__, __rmul__ = __add__, __mul__


class Recorder:
    _INPUT, _CONSTANT, _RESULT = range(3)

    def __init__(self, n_inputs: int) -> None:
        self.inputs = np.array([Traced(self, self._INPUT, i) for i in range(n_inputs)], object)
        self._constants: dict[float, Traced] = {}
        self._results: dict[tuple[int, Traced, Traced], Traced] = {}

    def _operand(self, value: Any) -> Traced:
        if isinstance(value, Traced):
            return value
        new = Traced(self, self._CONSTANT, len(self._constants))
        return self._constants.setdefault(float(value), new)

    def instruction(self, operation: int, a: Any, b: Any) -> Traced:
        new = Traced(self, self._RESULT, len(self._results))
        return self._results.setdefault((operation, self._operand(a), self._operand(b)), new)

    def evaluate(self, expressions: Sequence[sp.Expr], symbols: Mapping[sp.Symbol, Any]) -> list:
        @functools.cache
        def trace(value: sp.Expr) -> Any:
            if value in symbols:
                return symbols[value]
            if value.is_number:
                return float(value)
            parts = [trace(part) for part in value.args]
            if value.is_Add or value.is_Mul:
                return functools.reduce(lambda a, b: a + b if value.is_Add else a * b, parts)
            if value.is_Pow and value.exp.is_number:
                return parts[0] ** parts[1]
            if value.func in _CALLS:
                return self.instruction(_CALLS[value.func], parts[0], parts[0])
            raise Untraceable(value)

        return [trace(value) for value in expressions]

    def tape(self, outputs: Sequence[Any]) -> Tape:
        results = [self._operand(value) for value in outputs]
        first = (0, len(self.inputs), len(self.inputs) + len(self._constants))

        def register(value: Traced) -> int:
            return first[value.kind] + value.index

        instructions = [(op, register(a), register(b)) for op, a, b in self._results]
        return Tape(
            np.array(list(self._constants), float),
            np.array(instructions, np.int64).reshape(-1, 3),
            np.array([register(value) for value in results], np.int64),
        )
