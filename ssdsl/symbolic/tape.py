"""The one code generator: arithmetic and sympy expressions, recorded as a straight-line program.

A tape is data, so a new model compiles nothing, and users' names never become code. numpy runs it
here, on numbers or arrays, and kernels run it by `compiled.machine`.
"""

import operator
import threading
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, reduce
from typing import Any, TypeAlias

import numpy as np
import sympy as sp

from ssdsl.compiled import bind, machine, padded
from ssdsl.compiled.kernels import calls_of
from ssdsl.compiled.machine import (
    ABS,
    ADD,
    COS,
    DIV,
    EXP,
    EXPM1,
    LOG,
    MUL,
    NO_RESULT,
    NODE,
    POW,
    SIGN,
    SIN,
    SUB,
    TANH,
)
from ssdsl.errors import ModelError
from ssdsl.nodes import products
from ssdsl.symbolic.operations import Entry, Operation, Place, entries_in, with_entries_replaced
from ssdsl.symbolic.symbols import symbols_in

_BINARY = {
    ADD: operator.add,
    SUB: operator.sub,
    MUL: operator.mul,
    DIV: operator.truediv,
    POW: operator.pow,
}
_UNARY: dict[int, Callable[[Any], Any]] = {
    EXP: np.exp,
    EXPM1: np.expm1,
    LOG: np.log,
    SIN: np.sin,
    COS: np.cos,
    TANH: np.tanh,
    ABS: abs,
    SIGN: np.sign,
}
_FROM_SYMPY = {sp.exp: EXP, sp.log: LOG, sp.sin: SIN, sp.cos: COS, sp.tanh: TANH}
_FROM_SYMPY |= {sp.Abs: ABS, sp.sign: SIGN}
_INPUT, _CONSTANT, _OTHER, _RESULT = -1, -2, -3, -4
_NOISE = 16 * np.finfo(float).eps
_DIFFERENTIATING = threading.RLock()  # the derivatives are added to a tape when first asked for


class Traced:
    """A number on a tape, whose arithmetic adds instructions to it."""

    __slots__ = ("args", "has_root", "operation", "register", "tape", "varies")
    __array_ufunc__ = None

    def __init__(self, tape: "Tape", operation: int, args: Any, varies: bool = False) -> None:
        self.tape, self.operation, self.args = tape, operation, args
        self.varies = varies  # with the parameters
        self.has_root = False  # whether a fractional power goes into it
        self.register = len(tape.nodes)
        tape.nodes.append(self)

    def __add__(self, other: Any) -> Any:
        return self if other == 0 else self.tape.apply(ADD, self, other)

    def __sub__(self, other: Any) -> Any:
        return self if other == 0 else self.tape.apply(SUB, self, other)

    def __rsub__(self, other: Any) -> Any:
        return self.tape.apply(SUB, other, self)

    def __mul__(self, other: Any) -> Any:
        return self if other == 1 else self.tape.apply(MUL, self, other)

    def __neg__(self) -> Any:
        return self * -1

    def __truediv__(self, other: Any) -> Any:
        return self.tape.apply(DIV, self, other)

    def __rtruediv__(self, other: Any) -> Any:
        return self.tape.apply(DIV, other, self)

    def __pow__(self, power: Any) -> Any:
        if power in (1, 2):
            return self if power == 1 else self * self
        return 1 / self if power == -1 else self.tape.apply(POW, self, power)

    def __rpow__(self, base: Any) -> Any:
        return self.tape.apply(POW, base, self)

    __radd__, __rmul__ = __add__, __mul__


Number: TypeAlias = Traced | float  # for arithmetic that runs on floats, or is recorded


class Tape:
    """Do arithmetic on its `arguments`, of which the first `n_params` get derivatives, and then
    `close` it on the results."""

    def __init__(self, n_params: int, n_inputs: int = 0) -> None:
        self.nodes: list[Traced] = []
        self.n_params, self._has_kernel_functions = n_params, True
        self.arguments = [Traced(self, _INPUT, i, i < n_params) for i in range(n_params + n_inputs)]
        self._known: dict[Any, Traced] = {}
        self._operations: list[_MatrixStep] = []
        self._known_links: list[tuple[int, int, int]] | None = None

    def apply(self, operation: int, a: Any, b: Any = None) -> Traced:
        a = self._node(a)
        b = a if b is None else self._node(b)
        if (node := self._known.get(key := (operation, a, b))) is None:
            node = self._known[key] = Traced(self, operation, (a, b), a.varies or b.varies)
            is_root = operation == POW and (b.operation != _CONSTANT or b.args.real % 1 != 0)
            if is_root or a.has_root or b.has_root:
                node.has_root = True
                # Such a function may be real where the root is not, as a matrix exponential is.
                self._has_kernel_functions &= operation not in _UNARY
        return node

    def _node(self, value: Any) -> Traced:
        if isinstance(value, Traced):
            return value
        if (node := self._known.get(value)) is None:
            self._has_kernel_functions &= not isinstance(value, complex)
            number = np.complex128(value) if isinstance(value, complex) else np.float64(value)
            node = self._known[value] = Traced(self, _CONSTANT, number)
        return node

    def trace(self, expressions: Sequence[sp.Expr], symbols: Mapping[sp.Symbol, Any]) -> list[Any]:
        """Records the expressions, where each symbol stands for a traced number."""
        known: dict[sp.Expr, Any] = dict(symbols)

        def traced(value: sp.Expr) -> Any:
            if (number := known.get(value)) is None:
                number = known[value] = self._expression(value, traced)
            return number

        return [traced(value) for value in expressions]

    def _expression(self, value: sp.Expr, traced: Callable[[sp.Basic], Any]) -> Any:
        if value.is_Number:
            return float(value.p) if value.is_Integer and abs(value.p) < 2**53 else float(value)
        if value.is_Mul:
            return reduce(operator.mul, map(traced, value.args))
        if isinstance(value, Operation):
            return self._matrix_step(value, [self._node(traced(x)) for x in value.values])
        if isinstance(value, Entry):
            return self._result(traced(value.operation), value.place)
        if value.is_Add and (power := _power_less_one(value)) is not None:
            return self.apply(EXPM1, traced(power)) * -float(value.args[0])
        if value.is_Add:
            return reduce(operator.add, map(traced, value.args))
        if not symbols_in(value):
            number = complex(value)
            return number if number.imag else number.real
        if value.is_Pow:
            return traced(value.base) ** traced(value.exp)
        if value.func in _FROM_SYMPY:
            return self.apply(_FROM_SYMPY[value.func], traced(value.args[0]))
        if (
            isinstance(value, sp.re | sp.im | sp.atan2)
            and (plain := _without_complex_parts(value)) != value
        ):
            return traced(plain)
        if value.is_Symbol:
            raise KeyError(value)
        stand_ins = {entry: sp.Dummy() for entry in entries_in(value)}
        value = with_entries_replaced(value, stand_ins.__getitem__)
        meanings = {dummy: entry for entry, dummy in stand_ins.items()}
        symbols = sorted(value.free_symbols, key=sp.default_sort_key)
        return self._other(value, {x: self._node(traced(meanings.get(x, x))) for x in symbols})

    def _matrix_step(self, operation: Operation, arguments: list[Traced]) -> Traced:
        step = _MatrixStep(operation, arguments, first_call=3 * len(self._operations))
        self._operations.append(step)
        return Traced(self, NODE, step, any(x.varies for x in arguments))

    def _result(self, matrix_step: Traced, place: Place) -> Traced:
        outputs = matrix_step.args.outputs
        result = Traced(self, _RESULT, (matrix_step, len(outputs)), matrix_step.varies)
        outputs[place] = result.register
        return result

    @property
    def has_operations(self) -> bool:
        return bool(self._operations)

    def _other(self, value: sp.Expr, arguments: dict[sp.Symbol, Traced]) -> Traced:
        """A function that kernels do not have, which sympy writes for scipy."""
        self._has_kernel_functions = False
        varies = any(node.varies for node in arguments.values())
        return Traced(self, _OTHER, _Other(value, arguments), varies)

    def close(self, results: Sequence[Any]) -> "Tape":
        self.outputs = [self._node(value).register for value in results]
        self._n_values, self.is_compiled = len(self.nodes), self._has_kernel_functions
        return self

    def close_on_partials(self) -> int:
        """Adds the partial derivative of each link to the results, so that a Jacobian has
        derivatives too. It gives the number of those links, which stay the first."""
        if self.has_operations:
            raise ModelError("A lag polynomial that is sampled cannot hold entries of `expm`.")
        links = self._links
        self.close([self.nodes[at] for at in (*self.outputs, *(link[2] for link in links))])
        self._known_links = None
        return len(links)

    @property
    def _links(self) -> list[tuple[int, int, int]]:
        """The registers of a result, an argument of it, and the partial derivative, in order. A
        matrix step has one link, with its first call and its own register."""
        with _DIFFERENTIATING:
            if self._known_links is None:
                self._known_links = self._new_links()
            return self._known_links

    def _new_links(self) -> list[tuple[int, int, int]]:
        links = []
        for node in (x for x in self.nodes[: self._n_values] if x.varies):
            if node.operation == NODE:
                links.append((NO_RESULT, node.args.first_call, node.register))
            else:
                pairs = self._partials(node)
                links += [(node.register, x.register, self._node(y).register) for x, y in pairs]
        return links

    def _partials(self, node: Traced) -> list[tuple[Traced, Any]]:
        if node.operation in (_INPUT, _RESULT):
            return []
        if node.operation == _OTHER:
            arguments = node.args.arguments
            varying = ((s, x) for s, x in arguments.items() if x.varies)
            return [(x, self._other(node.args.derivative(s), arguments)) for s, x in varying]
        (a, b), rules = node.args, _DERIVATIVES[node.operation]
        return [(x, rule(a, b, node)) for x, rule in zip((a, b), rules, strict=False) if x.varies]

    def _registers(
        self, arguments: Sequence[Any], count: int, rng: np.random.Generator | None = None
    ) -> list[Any]:
        values = list(arguments)
        for node in self.nodes[len(values) : count]:
            operation, args = node.operation, node.args
            if operation in _BINARY:
                value = _BINARY[operation](values[args[0].register], values[args[1].register])
            elif operation in _UNARY:
                value = _UNARY[operation](values[args[0].register])
            elif operation == _RESULT:
                value = values[args[0].register][args[1]]
            else:
                value = args if operation == _CONSTANT else args(values)
            if rng and operation >= 0:  # whole numbers, as exp(0) is, have no rounding
                value = value * (1 + _NOISE * rng.normal() * (value != np.round(value)))
            values.append(value)
        return values

    def values(self, arguments: Sequence[Any], rng: np.random.Generator | None = None) -> list[Any]:
        """The results. The arguments are numpy's numbers, or arrays that broadcast. An `rng` makes
        each step's rounding error larger."""
        registers = self._registers(arguments, self._n_values, rng)
        return [registers[at] for at in self.outputs]

    def pull_back(self, arguments: Sequence[Any], weights: Sequence[Any]) -> list[Any]:
        """The derivatives by the parameters of Σ weights·results, in reverse mode."""
        links = self._links
        registers = self._registers(arguments, len(self.nodes))
        adjoints: list[Any] = [0.0] * self._n_values
        for at, weight in zip(self.outputs, weights, strict=True):
            adjoints[at] = adjoints[at] + weight
        for result, source, partial in reversed(links):
            if result == NO_RESULT:
                self.nodes[partial].args.pull_back(registers, adjoints)
            else:
                adjoints[source] = adjoints[source] + adjoints[result] * registers[partial]
        return adjoints[: self.n_params]

    @cached_property
    def _program(self) -> dict[str, np.ndarray]:
        links, nodes = self._links, self.nodes
        code = [
            (NODE, x.args.first_call, 0, 0)
            if x.operation == NODE
            else (x.operation, x.register, x.args[0].register, x.args[1].register)
            for x in nodes
            if x.operation >= 0
        ]
        return {
            "code": np.array(code, np.int64).reshape(-1, 4),
            "links": np.array(links, np.int64).reshape(-1, 3),
            "outputs": np.array(self.outputs, np.int64),
            "registers": np.array(
                [x.args if x.operation == _CONSTANT else 0.0 for x in nodes], float
            ),
        }

    def machine(self, n_tangents: int) -> machine.Machine:
        """New memory for a kernel to run the tape in, with tangents by the first parameters."""
        program, tangents = self._program, padded(self._n_values, n_tangents)
        seeds = range(min(n_tangents, self.n_params))
        tangents[seeds, seeds] = 1
        registers, adjoints, calls = program["registers"].copy(), np.zeros(self._n_values), []
        for step in self._operations:
            inputs = [x.register for x in step.arguments]
            node = step.operation.node(inputs, step.outputs, (registers, adjoints, tangents))
            kernels = (step.operation.kernel, products.push_forward, products.pull_back)
            calls += [bind(kernel, node) for kernel in kernels]
        return machine.Machine(
            **program | {"registers": registers},
            n_params=self.n_params,
            adjoints=adjoints,
            tangents=tangents,
            nodes=calls_of(calls) if calls else _NO_CALLS,
        )


_NO_CALLS = calls_of([])


def _power_less_one(value: sp.Expr) -> sp.Expr | None:
    """x, if the sum is ±(exp(x) − 1), which would lose the digits of a small x."""
    if len(value.args) == 2 and value.args[0].is_Integer and value.args[0] in (1, -1):
        sign, power = value.args[1].as_coeff_Mul()
        if sign == -value.args[0] and isinstance(power, sp.exp):
            return power.args[0]
    return None


class _MatrixStep:
    """An operation on some registers. `outputs` has the register of each entry that is wanted."""

    def __init__(self, operation: Operation, arguments: list[Traced], first_call: int) -> None:
        self.operation, self.arguments, self.first_call = operation, arguments, first_call
        self.outputs: dict[Place, int] = {}

    def __call__(self, registers: Sequence[Any]) -> np.ndarray:
        values = np.stack(np.broadcast_arrays(*(registers[x.register] for x in self.arguments)), -1)
        rows = values.reshape(-1, len(self.arguments)) * 1.0
        return self.operation.evaluate(rows, [*self.outputs]).T.reshape(-1, *values.shape[:-1])

    def pull_back(self, registers: Sequence[Any], adjoints: list[Any]) -> None:
        """Adds the adjoints of the outputs to those of the arguments."""
        values = [registers[x.register] for x in self.arguments]
        both = np.broadcast_arrays(*values, *(adjoints[at] for at in self.outputs.values()))
        rows = np.stack(both, -1).reshape(-1, len(both)).real * 1.0
        derivatives = self.operation.pull_back(
            rows[:, : len(values)], [*self.outputs], rows[:, len(values) :]
        )
        for x, column in zip(self.arguments, derivatives.T, strict=True):
            adjoints[x.register] = adjoints[x.register] + column.reshape(both[0].shape)


# For each operation, the derivatives of its result r by its arguments a and b.
_DERIVATIVES: dict[int, tuple[Callable[[Any, Any, Any], Any], ...]] = {
    ADD: (lambda a, b, r: 1, lambda a, b, r: 1),
    SUB: (lambda a, b, r: 1, lambda a, b, r: -1),
    MUL: (lambda a, b, r: b, lambda a, b, r: a),
    DIV: (lambda a, b, r: 1 / b, lambda a, b, r: -r / b),
    POW: (lambda a, b, r: b * a ** (b - 1), lambda a, b, r: r * r.tape.apply(LOG, a)),
    EXP: (lambda a, b, r: r,),
    EXPM1: (lambda a, b, r: r.tape.apply(EXP, a),),
    LOG: (lambda a, b, r: 1 / a,),
    SIN: (lambda a, b, r: r.tape.apply(COS, a),),
    COS: (lambda a, b, r: -r.tape.apply(SIN, a),),
    TANH: (lambda a, b, r: 1 - r * r,),
    ABS: (lambda a, b, r: r.tape.apply(SIGN, a),),
    SIGN: (),
}


class _Other:
    """A sympy expression as a function of some registers."""

    def __init__(self, value: sp.Expr, arguments: dict[sp.Symbol, Traced]) -> None:
        self.value, self.arguments = value, arguments
        self._real = {symbol: sp.Dummy(real=True) for symbol in arguments}

    def derivative(self, symbol: sp.Symbol) -> sp.Expr:
        """Kinks count as real, with no impulse."""
        slope = self.value.xreplace(self._real).diff(self._real[symbol])
        slope = slope.replace(sp.DiracDelta, lambda *_: sp.S.Zero)
        return slope.xreplace({dummy: given for given, dummy in self._real.items()})

    @cached_property
    def _code(self) -> Callable[..., Any]:
        # sympy prints 15 digits unless the number asks for more.
        numbers = (x for x in self.value.atoms(sp.Number) if x.is_Float or abs(x) >= 2**53)
        body = self.value.xreplace(
            self._real | {x: sp.Float(x, 17) for x in numbers if x.is_finite}
        )
        return sp.lambdify(list(self._real.values()), body, ["scipy", "numpy"], docstring_limit=0)

    def __call__(self, registers: Sequence[Any]) -> Any:
        try:
            code = self._code
        except (NotImplementedError, ValueError, TypeError) as error:
            raise ModelError(f"An entry of the model cannot be evaluated: {error}") from error
        try:
            return code(*(registers[node.register] for node in self.arguments.values())) * 1.0
        except NameError as error:
            raise ModelError(f"The model uses a function with no numeric form: {error}") from error


def _without_complex_parts(value: sp.Expr) -> sp.Expr:
    """The expression without real and imaginary parts, which a tape cannot take at complex roots.

    Sympy writes a matrix exponential with those of terms in √d. Once each root shows its i, the
    conjugate of such a term is the term with −i.
    """
    if not value.has(sp.re, sp.im, sp.atan2):
        return value

    def angle(d: sp.Expr) -> sp.Expr:
        return sp.pi * (1 - sp.sign(d, evaluate=False)) / 2

    def is_root(x: sp.Expr) -> bool:
        fractional = x.is_Pow and x.exp.is_Rational and not x.exp.is_Integer
        return fractional and x.base.is_real and not x.base.is_nonnegative

    def polar(x: sp.Expr) -> sp.Expr:
        return sp.Abs(x.base) ** x.exp * sp.exp(sp.I * x.exp * angle(x.base), evaluate=False)

    def parts(z: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
        z = z.xreplace({x: polar(x) for x in z.atoms(sp.Pow) if is_root(x)})
        conjugate = z.xreplace({sp.I: -sp.I})
        return (z + conjugate) / 2, (z - conjugate) / (2 * sp.I)

    known = {x: angle(x.args[1]) for x in value.atoms(sp.atan2) if x.args[0] == 0}
    for x in value.atoms(sp.re, sp.im):
        roots = (power for power in x.atoms(sp.Pow) if not power.exp.is_Integer)
        if all(is_root(root) or root.is_real for root in roots):
            known[x] = parts(x.args[0])[isinstance(x, sp.im)]
    return value.xreplace(known)
