"""Matrix operations in sympy: expressions whose entries are computed numerically, by a node."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, lru_cache
from typing import ClassVar

import numpy as np
import sympy as sp
from sympy.printing.printer import Printer

from ssdsl.compiled import padded
from ssdsl.errors import ModelError
from ssdsl.nodes import products
from ssdsl.nodes.products import FIRST_ARGUMENT, IDENTITY, MatrixNode
from ssdsl.symbolic import sparse
from ssdsl.symbolic.sparse import Sparse
from ssdsl.symbolic.symbols import symbols_in

Place = tuple[int, int, int]  # the number of an argument or result, a row and a column
_LARGEST_SHOWN = 3  # rows of a matrix that is written out in each entry
_INFINITESIMAL = 1e-15  # an imaginary part that is a complex step, and no value


class Operation(sp.Basic):
    """A function of some square matrices, which all its `Entry`s share.

    Its sympy arguments are the size, the options, the flat places of the non-zero entries of the
    matrices, and those entries.
    """

    kernel: ClassVar["staticmethod[[MatrixNode], None]"]
    n_arguments: ClassVar[int]
    n_slots: ClassVar[int]
    titles: ClassVar[tuple[str, ...]]  # of its results
    _latest: tuple[dict[sp.Basic, sp.Basic], tuple[sp.Basic, bool]] | None = None

    @classmethod
    def of(cls, size: int, *matrices: Sparse, options: Sequence[float] = ()) -> "Operation":
        entries = {
            (k * size + i) * size + j: matrix[i, j]
            for k, matrix in enumerate(matrices)
            for i, j in sorted(matrix)
        }
        lists = (options, entries, entries.values())
        return cls(sp.Integer(size), *(sp.Tuple(*items) for items in lists))

    @property
    def size(self) -> int:
        return int(self.args[0])

    @property
    def values(self) -> tuple[sp.Expr, ...]:
        return self.args[3].args

    @cached_property
    def places(self) -> np.ndarray:
        """A row (argument, row, column) for each of the `values`."""
        flat = np.array(self.args[2].args, np.int64)
        return np.array(np.unravel_index(flat, (self.n_arguments, self.size, self.size))).T

    @cached_property
    def matrices(self) -> list[Sparse]:
        """The arguments of the function."""
        matrices: list[Sparse] = [{} for _ in range(self.n_arguments)]
        for (k, i, j), value in zip(self.places.tolist(), self.values, strict=True):
            matrices[k][i, j] = value
        return list(map(sparse.nonzero, matrices))

    @cached_property
    def symbols(self) -> frozenset[sp.Symbol]:
        return frozenset().union(*map(symbols_in, self.values))

    @property
    def free_symbols(self) -> set[sp.Symbol]:
        return set(self.symbols)

    def holds(self, kind: type["Operation"]) -> bool:
        """Whether the operation is of this kind, or has such a one among its arguments."""
        inner = {entry.operation for value in self.values for entry in entries_in(value)}
        return isinstance(self, kind) or any(operation.holds(kind) for operation in inner)

    def _xreplace(self, rule: Mapping[sp.Basic, sp.Basic]) -> tuple[sp.Basic, bool]:
        """Every entry asks for the same substitution in turn, so the latest is kept."""
        if not isinstance(rule, dict):  # sympy also passes rules that cannot be listed
            return super()._xreplace(rule)
        latest = self._latest
        if latest is None or latest[0] != rule:
            latest = self._latest = dict(rule), super()._xreplace(rule)
        return latest[1]

    def __getstate__(self) -> None:
        return None

    def node(
        self,
        inputs: Sequence[int],
        outputs: Mapping[Place, int],
        memory: tuple[np.ndarray, np.ndarray, np.ndarray],
    ) -> MatrixNode:
        """New memory for the kernels. `inputs` and `outputs` are places in the `memory`, which is
        a machine's registers, adjoints and tangents."""
        size, options = self.size, np.array(self.args[1].args, float)
        n_given, (registers, adjoints, tangents) = FIRST_ARGUMENT + self.n_arguments, memory
        slots = n_given + self.n_slots + 2 * len(options)
        values, varies = padded(slots, size, size), np.zeros(slots, bool)
        values[IDENTITY, :, :size], varies[FIRST_ARGUMENT:n_given] = np.eye(size), True
        cells = self.places + np.array([FIRST_ARGUMENT, 0, 0])
        return MatrixNode(
            registers=registers,
            adjoints=adjoints,
            tangents=tangents,
            inputs=np.ascontiguousarray(np.column_stack([cells, np.array(inputs, np.int64)])),
            outputs=np.array([(*at, x) for at, x in outputs.items()], np.int64).reshape(-1, 4),
            options=options,
            n_given=n_given,
            results=np.zeros(len(self.titles), np.int64),
            steps=np.zeros((slots, 3), np.int64),
            weights=np.zeros(slots),
            varies=varies,
            values=values,
            by_values=padded(slots, size, size),
            changes=padded(slots, size * size, tangents.shape[1]),
        )

    def _own_node(self, outputs: Sequence[Place], n_tangents: int = 0) -> MatrixNode:
        """A node whose registers are the `values`, and then the outputs."""
        first, count = len(self.values), len(self.values) + len(outputs)
        memory = np.zeros(count), np.zeros(count), padded(count, n_tangents)
        return self.node(range(first), dict(zip(outputs, range(first, count), strict=True)), memory)

    def evaluate(self, values: np.ndarray, outputs: Sequence[Place]) -> np.ndarray:
        """The outputs, with a row for each row of `values`. Equal rows are computed once. Tiny
        imaginary parts are carried as a complex step, and larger ones give NaN."""
        distinct, back = np.unique(values, axis=0, return_inverse=True)
        is_complex, first = np.iscomplexobj(values), values.shape[1]
        node = self._own_node(outputs, int(is_complex))
        results = np.empty((len(distinct), len(outputs)), values.dtype)
        for row, result in zip(distinct, results, strict=True):
            node.registers[:first] = row.real
            self.kernel(node)
            result[:] = node.registers[first:]
            if is_complex:
                node.tangents[:first, 0] = row.imag
                products.push_forward(node)
                is_step = (abs(row.imag) <= _INFINITESIMAL * (abs(row) + _INFINITESIMAL)).all()
                result += 1j * node.tangents[first:, 0] if is_step else np.nan
        return results[back.ravel()]

    def pull_back(
        self, values: np.ndarray, outputs: Sequence[Place], weights: np.ndarray
    ) -> np.ndarray:
        """Row by row, the derivatives by the `values` of Σ weights·outputs."""
        node, first = self._own_node(outputs), values.shape[1]
        derivatives = np.empty(values.shape)
        for at, row in enumerate(values):
            if at == 0 or (row != values[at - 1]).any():
                node.registers[:first] = row
                self.kernel(node)
            node.adjoints[:first], node.adjoints[first:] = 0, weights[at]
            products.pull_back(node)
            derivatives[at] = node.adjoints[:first]
        return derivatives

    @cached_property
    def numbers(self) -> np.ndarray:
        """The results (result, row, column) of an operation on numbers."""
        shape = (len(self.titles), self.size, self.size)
        values = np.array([[float(x) for x in self.values]])
        results = self.evaluate(values, list(np.ndindex(shape))).reshape(shape)  # type: ignore[arg-type]
        if not np.isfinite(results).all():
            raise ModelError(self.why_no_value(values[0]))
        return results

    def dense_arguments(self, values: np.ndarray) -> np.ndarray:
        """The arguments (argument, row, column) at these numbers for the `values`."""
        matrices = np.zeros((self.n_arguments, self.size, self.size))
        matrices[tuple(self.places.T)] = values
        return matrices

    def arguments_of(self, result: int) -> list[Sparse]:
        """The arguments that a result depends on."""
        return self.matrices

    def why_no_value(self, values: np.ndarray) -> str:
        """The message for numbers at which the kernel gives NaN."""
        raise NotImplementedError

    def derivative(self, place: Place, symbol: sp.Symbol) -> sp.Expr | None:
        """The derivative of an entry as an expression, where there is one."""
        return None

    def entries(self, result: int, cells: Sequence[tuple[int, int]]) -> Sparse:
        return sparse.nonzero({(i, j): Entry(self, result, i, j) for i, j in cells})


class Entry(sp.Expr):
    """An entry of an operation's result. Its arguments are the operation, and the entry's place."""

    is_commutative = is_real = is_finite = True

    def __new__(cls, operation: Operation, *place: int | sp.Integer) -> sp.Expr:  # type: ignore[misc]
        if operation.symbols:
            return super().__new__(cls, operation, *map(sp.Integer, place))
        number = float(operation.numbers[tuple(map(int, place))])
        return (
            sp.Integer(number) if number.is_integer() and abs(number) < 2**53 else sp.Float(number)
        )

    @property
    def operation(self) -> Operation:
        return self.args[0]

    @property
    def place(self) -> Place:
        result, row, column = map(int, self.args[1:])
        return result, row, column

    @property
    def free_symbols(self) -> set[sp.Symbol]:
        return self.operation.free_symbols

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr | None:
        return self.operation.derivative(self.place, symbol)

    def _shown(self, write: Callable[[sp.MatrixBase], str]) -> str:
        """The arguments that it depends on, or only the first if they would make it long."""
        size, arguments = self.operation.size, self.operation.arguments_of(self.place[0])
        count = len(arguments) if size == 1 else int(size <= _LARGEST_SHOWN)
        shown = [write(sparse.dense(matrix, size, size)) for matrix in arguments[:count]]
        return ", ".join(shown if count == len(arguments) else [*shown, "…"])

    def _sympystr(self, printer: Printer) -> str:
        result, row, column = self.place
        inside = self._shown(lambda matrix: printer._print(matrix.tolist()))
        return f"{self.operation.titles[result]}({inside})[{row}, {column}]"

    def _latex(self, printer: Printer) -> str:
        result, row, column = self.place
        title = self.operation.titles[result].replace("_", r"\_")
        inside = self._shown(printer._print)
        return rf"{{\operatorname{{{title}}}\left({inside}\right)_{{{row},{column}}}}}"


@lru_cache(maxsize=4096)
def entries_in(value: sp.Expr) -> frozenset[Entry]:
    """The entries of operations in an expression, without those in the operations' arguments."""
    if isinstance(value, Entry):
        return frozenset([value])
    return frozenset().union(*map(entries_in, value.args))


def with_entries_replaced(value: sp.Expr, replacement: Callable[[Entry], sp.Expr]) -> sp.Expr:
    if not entries_in(value):
        return value
    if isinstance(value, Entry):
        return replacement(value)
    parts = [with_entries_replaced(part, replacement) for part in value.args]
    return (
        value if all(a is b for a, b in zip(parts, value.args, strict=True)) else value.func(*parts)
    )
