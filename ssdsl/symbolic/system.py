"""`System`: a block's matrices in sympy, as users write and read them."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import attrs
import sympy as sp

from ssdsl.errors import ModelError
from ssdsl.symbolic import printing, sparse
from ssdsl.symbolic.block import AXES, Block, Start, require_size
from ssdsl.symbolic.initial import (
    InitialLike,
    Known,
    initial_condition,
    with_default_starts,
    with_initial,
)
from ssdsl.symbolic.symbols import MatrixLike


def _matrix(name: str, doc: str) -> cached_property[sp.ImmutableMatrix]:
    def build(self: "System") -> sp.ImmutableMatrix:
        sizes = {"m": self._block.n_states, "p": self._block.n_series, "1": 1}
        return sparse.dense(getattr(self._block, name), *(sizes[axis] for axis in AXES[name]))

    build.__doc__ = doc
    return cached_property(build)


class System:
    """A state space system in sympy.

        α[t] = T α[t-1] + c + η[t]      Var η = Q
        y[t] = Z α[t]   + d + ε[t]      Var ε = H,  Cov(η[t], ε[t]) = S

    A matrix left out is zero.

    Parameters
    ----------
    T, Z, Q, H, c, d, S : matrix, optional
        Nested lists, arrays, sympy matrices, or dicts from (row, column) to entry.
    states, series : sequence of str, optional
        Their names.
    initial : {"diffuse", "stationary"} or Known, optional
        The first state.
    """

    _block: Block

    def __init__(
        self,
        T: MatrixLike | None = None,
        Z: MatrixLike | None = None,
        Q: MatrixLike | None = None,
        H: MatrixLike | None = None,
        c: MatrixLike | None = None,
        d: MatrixLike | None = None,
        S: MatrixLike | None = None,
        initial: InitialLike = None,
        states: Sequence[str] | None = None,
        series: Sequence[str] | None = None,
    ) -> None:
        given = {"T": T, "Z": Z, "Q": Q, "H": H, "c": c, "d": d, "S": S}
        read = {name: sparse.read_matrix(value, name) for name, value in given.items()}
        states, series = _names(states, "states"), _names(series, "series")
        m, p = _sizes({name: shape for name, (_, shape) in read.items() if shape}, states, series)
        m = m or max((max(at) + 1 for name in "TQ" for at in read[name][0]), default=0)
        require_size(m, "The system")
        sizes, why = {"m": m, "p": p, "1": 1}, f"{m} states and {p} series"
        matrices = {
            name: sparse.conform(matrix, (sizes[AXES[name][0]], sizes[AXES[name][1]]), name, why)
            for name, matrix in read.items()
        }
        for name in "QH":
            matrices[name] = sparse.require_symmetric(matrices[name], name)
        block = Block(
            states=states or tuple(f"state{i + 1}" for i in range(m)),
            series=series or (tuple(f"y{i + 1}" for i in range(p)) if p > 1 else ()),
            starts=(Start.AUTO,) * m,
            **matrices,  # type: ignore[arg-type]
        )
        object.__setattr__(self, "_block", with_initial(block, initial))

    T = _matrix("T", "The transition matrix.")
    Z = _matrix("Z", "The loadings of the series on the states.")
    Q = _matrix("Q", "The covariance of the state disturbances.")
    H = _matrix("H", "The covariance of the measurement noise.")
    c = _matrix("c", "The constant of the state equation.")
    d = _matrix("d", "The constant of the measurement equation.")
    S = _matrix("S", "The covariance of the state disturbances with the measurement noise.")

    @property
    def states(self) -> tuple[str, ...]:
        """The names of the states."""
        return self._block.states

    @property
    def series(self) -> tuple[str, ...]:
        """The names of the observed series."""
        return self._block.series or ("y",)

    @cached_property
    def initial(self) -> Known:
        """The initial condition, with the moments of stationary states derived."""
        return initial_condition(with_default_starts(self._block))

    def __setattr__(self, name: str, value: object) -> None:
        raise attrs.exceptions.FrozenInstanceError

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, System):
            return NotImplemented
        return self._block.key() == other._block.key()

    def __hash__(self) -> int:
        return hash(self._block.key())

    def __repr__(self) -> str:
        return printing.system_text(with_default_starts(self._block))

    def _repr_latex_(self) -> str:
        return printing.system_latex(with_default_starts(self._block))


def system_of(block: Block) -> System:
    system = object.__new__(System)
    object.__setattr__(system, "_block", block)
    return system


def block_of(system: System) -> Block:
    return system._block


def annotated(system: System, **fields: Any) -> System:
    """The system with constraints, densities or regression coefficients set on its block."""
    return system_of(attrs.evolve(system._block, **fields))


def _names(names: Any, what: str) -> tuple[str, ...]:
    if names is None:
        return ()
    listed = isinstance(names, Iterable) and not isinstance(names, str | set | frozenset)
    names = tuple(names) if listed else (names,)
    if not all(isinstance(name, str) and name for name in names) or len(set(names)) < len(names):
        raise ModelError(f"`{what}` must be distinct names, not {names!r}.")
    return names


def _sizes(
    shapes: dict[str, sparse.Shape], states: Sequence[str], series: Sequence[str]
) -> tuple[int, int]:
    """The numbers of states and series, from the first argument that shows each."""
    m = len(states) or next((shapes[name][0] for name in "TQ" if name in shapes), 0)
    if not m and "Z" in shapes:
        m = shapes["Z"][1]
    rows = [shapes["Z"][0]] if "Z" in shapes and shapes["Z"][1] == m else []
    rows += [max(shapes[name]) for name in "Hd" if name in shapes]
    return m, len(series) or next(iter(rows), 1)
