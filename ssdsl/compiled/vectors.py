"""How kernels are compiled, and a vector of eight floats for their inner loops.

The rows of our matrices are short, so the set-up of an auto-vectorised loop would cost more than
its work. Rows are padded to a multiple of `WIDTH` instead, and handled `WIDTH` entries at a time.
LLVM splits the vector on machines with narrower registers. No fast-math flag is set.
"""

import ctypes
import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.core.imputils import lower_builtin
from numba.core.typing.templates import ConcreteTemplate, infer_global
from numba.extending import intrinsic, models, register_model

from ssdsl.compiled.pipeline import RoutinePipeline

Array: TypeAlias = np.ndarray
Lanes: TypeAlias = Any
WIDTH = 8

# Kernels allocate nothing, so they need no reference counts, which would dominate short loops.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_OPTIONS["no_rewrites"] = True  # there is no array expression to rewrite


def kernel(function: Callable[..., Any]) -> Any:
    """Compiles a function that Python calls, on first use, and keeps it on disk."""
    return njit(cache=True, **_OPTIONS)(function)


def routine(function: Callable[..., Any]) -> Any:
    """Compiles a function that only kernels call."""
    return njit(no_cpython_wrapper=True, pipeline_class=RoutinePipeline, **_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Compiles a function that only kernels call, into its callers."""
    return njit(
        no_cpython_wrapper=True, pipeline_class=RoutinePipeline, forceinline=True, **_OPTIONS
    )(function)


def padded(*shape: int) -> Array:
    """Zeros of this shape, with rows lengthened to whole vectors that each fill a cache line."""
    shape = (*shape[:-1], -(-shape[-1] // WIDTH) * WIDTH)
    memory = np.zeros(math.prod(shape) + WIDTH)
    skip = -ctypes.addressof(ctypes.c_char.from_buffer(memory.data)) // memory.itemsize % WIDTH
    return memory[skip : skip - WIDTH].reshape(shape)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _LanesType()
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INDEX = ir.IntType(32)


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Any) -> None:
        super().__init__(manager, lanes, _VECTOR)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, args[0])
    if isinstance(index_type, types.BaseTuple):
        given = zip(cgutils.unpack_tuple(builder, args[1]), index_type, strict=True)
    else:
        given = zip([args[1]], [index_type], strict=True)
    index = [context.cast(builder, value, kind, types.intp) for value, kind in given]
    shape = cgutils.unpack_tuple(builder, array.shape)
    if len(index) < array_type.ndim:  # a constant length spares the loops a stride
        index, shape[-1] = [*index, cgutils.intp_t(0)], cgutils.intp_t(WIDTH)
    strides = cgutils.unpack_tuple(builder, array.strides)
    pointer = cgutils.get_item_pointer2(
        context, builder, array.data, shape, strides, array_type.layout, index
    )
    return builder.bitcast(pointer, _VECTOR.as_pointer())


def _keep_rolled(builder: Any) -> None:
    """An empty instruction, which stops LLVM from unrolling the loop that it is in. For rows this
    short the unrolled forms are slower, and take long to compile."""
    builder.asm(ir.FunctionType(ir.VoidType(), []), "", "", [], side_effect=True)


def _spread(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _LANES:
        return value
    value = context.cast(builder, value, kind, types.float64)
    one = builder.insert_element(ir.Constant(_VECTOR, ir.Undefined), value, _INDEX(0))
    return builder.shuffle_vector(one, one, ir.Constant(ir.VectorType(_INDEX, WIDTH), None))


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """The `WIDTH` entries of `array` from `index` on. A last axis of just that length may be
    left out of the index."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        _keep_rolled(builder)
        return builder.load(_address(context, builder, signature, args), align=8)

    return _LANES(array, index), emit


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Writes lanes, or one number in every lane, to `array` from `index` on."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = _spread(context, builder, args[2], signature.args[2])
        _keep_rolled(builder)
        builder.store(lanes, _address(context, builder, signature, args), align=8)
        return context.get_dummy_value()

    return types.none(array, index, value), emit


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    """One number in every lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _spread(context, builder, args[0], signature.args[0])

    return _LANES(value), emit


@intrinsic
def lane(typing: Any, lanes: Any, which: Any) -> Any:
    """The number in one lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.extract_element(*args)

    return types.float64(lanes, types.intp), emit


@intrinsic
def with_first(typing: Any, lanes: Any, value: Any) -> Any:
    """The lanes with the first one replaced."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.insert_element(args[0], args[1], _INDEX(0))

    return _LANES(lanes, types.float64), emit


@intrinsic
def total(typing: Any, lanes: Any) -> Any:
    """The sum of the lanes, by halves."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (value,), shift = args, WIDTH // 2
        while shift:
            order = [(i + shift) % WIDTH for i in range(WIDTH)]
            mask = ir.Constant(ir.VectorType(_INDEX, WIDTH), order)
            value = builder.fadd(value, builder.shuffle_vector(value, value, mask))
            shift //= 2
        return builder.extract_element(value, _INDEX(0))

    return types.float64(lanes), emit


@intrinsic
def muladd(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c, in one instruction where the machine has it. Any of them may be a number."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        fused = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{WIDTH}f64")
        pairs = zip(args, signature.args, strict=True)
        return builder.call(fused, [_spread(context, builder, *pair) for pair in pairs])

    return _LANES(a, b, c), emit


def _define(operation: Callable[..., Any], instruction: str) -> None:
    operands = [(_LANES, _LANES), (_LANES, types.float64), (types.float64, _LANES)]

    @infer_global(operation)
    class Typing(ConcreteTemplate):
        cases = [_LANES(*pair) for pair in operands]  # noqa: RUF012

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(args, signature.args, strict=True)
        return getattr(builder, instruction)(*(_spread(context, builder, *p) for p in pairs))

    for pair in operands:
        lower_builtin(operation, *pair)(emit)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
