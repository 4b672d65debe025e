"""A vector of eight floats for the kernels' inner loops.

The rows of our matrices are short, so the set-up of an auto-vectorised loop would cost more than
its work. Rows are padded to a multiple of `WIDTH` instead, and handled `WIDTH` entries at a time.
LLVM splits the vector on machines with narrower registers. No fast-math flag is set.

Each operation is a Python function, which runs where compilation is off, and its instructions.
A *dual number* is one vector with a value in the first lane, and seven derivatives in the others.
"""

import ctypes
import math
import operator
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.imputils import lower_builtin
from numba.core.typing import Signature
from numba.core.typing.templates import ConcreteTemplate, infer_global
from numba.extending import models, register_model

from ssdsl.compiled.kernels import inlined, instruction
from ssdsl.compiled.shortcuts import entry_pointer
from ssdsl.compiled.structs import Array

Lanes: TypeAlias = np.ndarray  # of `WIDTH` floats, as Python sees a vector
Index: TypeAlias = int | tuple[int, ...]

WIDTH = 8
TANGENTS = WIDTH - 1


def padded(*shape: int) -> Array:
    """Zeros of this shape, with rows lengthened to whole vectors that each fill a cache line."""
    shape = (*shape[:-1], -(-shape[-1] // WIDTH) * WIDTH)
    memory = np.zeros(math.prod(shape) + WIDTH)
    start = ctypes.addressof(ctypes.c_char.from_buffer(memory))  # type: ignore[arg-type]
    return np.ndarray(shape, float, memory, -start % (WIDTH * memory.itemsize))


def square(size: int) -> Array:
    """A padded matrix with `size` rows, and memory for whole tiles behind them."""
    return padded(-(-size // WIDTH) * WIDTH, size)[:size]


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _LanesType()
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INDEX = ir.IntType(32)


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, lanes: types.Type) -> None:
        super().__init__(manager, lanes, _VECTOR)


def _lanes_at(array: Array, index: Index) -> Array:
    index = index if isinstance(index, tuple) else (index,)
    return array[index] if len(index) < array.ndim else array[index[:-1]][index[-1] :][:WIDTH]


def _address(
    context: BaseContext,
    builder: ir.IRBuilder,
    kind: types.Type,
    value: ir.Value,
    index: list[ir.Value],
) -> ir.Value:
    if len(index) < kind.ndim:  # a constant length spares the loops a stride
        shape = context.data_model_manager[kind].get_field_position("shape")
        value = builder.insert_value(value, cgutils.intp_t(WIDTH), [shape, kind.ndim - 1])
    pointer = entry_pointer(context, builder, kind, value, index)
    return builder.bitcast(pointer, _VECTOR.as_pointer())


def _indexed(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]
) -> ir.Value:
    """The address of the lanes in the first argument, at the index in the second."""
    kind = signature.args[1]
    if isinstance(kind, types.BaseTuple):
        given = zip(cgutils.unpack_tuple(builder, args[1]), kind, strict=True)
    else:
        given = zip([args[1]], [kind], strict=True)
    index = [context.cast(builder, value, own, types.intp) for value, own in given]
    return _address(context, builder, signature.args[0], args[0], index)


def _broadcast(
    context: BaseContext, builder: ir.IRBuilder, value: ir.Value, kind: types.Type
) -> ir.Value:
    if kind == _LANES:
        return value
    value = context.cast(builder, value, kind, types.float64)
    one = builder.insert_element(ir.Constant(_VECTOR, ir.Undefined), value, _INDEX(0))
    return _shuffled(builder, one, one, [0] * WIDTH)


def _shuffled(
    builder: ir.IRBuilder, first: ir.Value, second: ir.Value, order: list[int]
) -> ir.Value:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INDEX, WIDTH), order))


def load(array: Array, index: Index) -> Lanes:
    """The `WIDTH` entries of `array` from `index` on. A last axis of just that length may be
    left out of the index."""
    return _lanes_at(array, index).copy()


@instruction(load, _LANES)
def _load(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]
) -> ir.Value:
    return builder.load(_indexed(context, builder, signature, args), align=8)


def store(array: Array, index: Index, value: Lanes | float) -> None:
    """Writes lanes, or one number in every lane, to `array` from `index` on."""
    _lanes_at(array, index)[:] = value


@instruction(store, types.none)
def _store(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]
) -> ir.Value:
    lanes = _broadcast(context, builder, args[2], signature.args[2])
    builder.store(lanes, _indexed(context, builder, signature, args), align=8)
    return context.get_dummy_value()


def splat(value: float) -> Lanes:
    """One number in every lane."""
    return np.full(WIDTH, value)


@instruction(splat, _LANES)
def _splat(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]
) -> ir.Value:
    return _broadcast(context, builder, args[0], signature.args[0])


def first(lanes: Lanes) -> float:
    """The number in the first lane."""
    return lanes[0]


@instruction(first, types.float64)
def _first(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]
) -> ir.Value:
    return builder.extract_element(args[0], _INDEX(0))


def with_first(lanes: Lanes, value: float) -> Lanes:
    """The lanes with the first one replaced."""
    return np.append(value, lanes[1:])


@instruction(with_first, _LANES)
def _with_first(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]
) -> ir.Value:
    return builder.insert_element(args[0], args[1], _INDEX(0))


def without_first(lanes: Lanes) -> Lanes:
    """The lanes with zero in the first."""
    return with_first(lanes, 0.0)


@instruction(without_first, _LANES)
def _without_first(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]
) -> ir.Value:
    """By a mask, which takes one instruction where inserting a number takes two slow ones."""
    bits = ir.VectorType(ir.IntType(64), WIDTH)
    mask = ir.Constant(bits, [0] + [-1] * (WIDTH - 1))
    return builder.bitcast(builder.and_(builder.bitcast(args[0], bits), mask), _VECTOR)


def total(lanes: Lanes) -> float:
    """The sum of the lanes."""
    return lanes.sum()


@instruction(total, types.float64)
def _total(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]
) -> ir.Value:
    (value,), shift = args, WIDTH // 2
    while shift:
        order = [(i + shift) % WIDTH for i in range(WIDTH)]
        value = builder.fadd(value, _shuffled(builder, value, value, order))
        shift //= 2
    return builder.extract_element(value, _INDEX(0))


def muladd(a: Lanes | float, b: Lanes | float, c: Lanes | float) -> Lanes:
    """a·b + c, in one instruction where the machine has it. Any of them may be a number."""
    return np.full(WIDTH, a * b + c)


@instruction(muladd, _LANES)
def _muladd(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]
) -> ir.Value:
    kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
    fused = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{WIDTH}f64")
    pairs = zip(args, signature.args, strict=True)
    return builder.call(fused, [_broadcast(context, builder, *pair) for pair in pairs])


def transpose_tile(target: Array, source: Array, i: int, j: int) -> None:
    """Writes the transpose of the tile of `source` at (i, j) to `target` at (j, i). Both come
    from `square`."""
    tile = source[i : i + WIDTH, j : min(j + WIDTH, len(source))].T.copy()
    target[j : j + tile.shape[0], i : i + tile.shape[1]] = tile


@instruction(transpose_tile, types.none)
def _transpose_tile(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]
) -> ir.Value:
    def row(matrix: ir.Value, top: ir.Value, left: ir.Value, down: int) -> ir.Value:
        index = [builder.add(top, cgutils.intp_t(down)), left]
        return _address(context, builder, signature.args[0], matrix, index)

    target, source, i, j = args
    rows = [builder.load(row(source, i, j, down), align=8) for down in range(WIDTH)]
    for size in (1, 2, 4):  # exchanges the off-diagonal blocks of each size in turn
        upper = [k - size + WIDTH if k & size else k for k in range(WIDTH)]
        lower = [k + WIDTH if k & size else k + size for k in range(WIDTH)]
        for top in (k for k in range(WIDTH) if not k & size):
            pair = rows[top], rows[top + size]
            rows[top], rows[top + size] = (_shuffled(builder, *pair, x) for x in (upper, lower))
    for down, lanes in enumerate(rows):
        builder.store(lanes, row(target, j, i, down), align=8)
    return context.get_dummy_value()


def _define(operation: Callable[[Lanes, Lanes], Lanes], name: str) -> None:
    operands = [(_LANES, _LANES), (_LANES, types.float64), (types.float64, _LANES)]

    @infer_global(operation)
    class _Typing(ConcreteTemplate):
        cases = [_LANES(*pair) for pair in operands]  # noqa: RUF012

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]
    ) -> ir.Value:
        pairs = zip(args, signature.args, strict=True)
        return getattr(builder, name)(*(_broadcast(context, builder, *pair) for pair in pairs))

    for pair in operands:
        lower_builtin(operation, *pair)(emit)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


@inlined
def times(a: Lanes, b: Lanes) -> Lanes:
    """The product of two dual numbers."""
    return muladd(first(a), b, without_first(a) * first(b))


@inlined
def applied(a: Lanes, value: float, derivative: float) -> Lanes:
    """f(a) of a dual number, from the value and the derivative of f there."""
    return with_first(a * derivative, value)


@inlined
def inverse(a: Lanes) -> Lanes:
    """1 / a, of a dual number."""
    value = 1 / first(a)
    return applied(a, value, -value * value)


@inlined
def plus(a: Lanes, number: float) -> Lanes:
    """A dual number plus a constant."""
    return with_first(a, first(a) + number)
