"""Calls from kernels to LAPACK's routines for a dense positive definite matrix."""

import ctypes
import functools

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import get_cython_function_address

from ssdsl.compiled.kernels import instruction
from ssdsl.compiled.structs import Array

_INTEGER = ir.IntType(32)


@functools.cache
def address_of(name: str) -> int:
    """The address of "dpotrf" or "dpotri" in the LAPACK that comes with scipy."""
    return get_cython_function_address("scipy.linalg.cython_lapack", name)


def on_triangle(address: int, matrix: Array, size: int) -> int:
    """Runs a routine in place on the lower triangle of a flat matrix, which is stored column by
    column. Gives LAPACK's `info`."""
    function = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 5)(address)
    order, info = np.array([size], np.int32), np.zeros(1, np.int32)
    function(b"L", order.ctypes.data, matrix.ctypes.data, order.ctypes.data, info.ctypes.data)
    return int(info[0])


@instruction(on_triangle, types.int64)
def _on_triangle(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]
) -> ir.Value:
    address, matrix, size = args
    data = context.make_array(signature.args[1])(context, builder, matrix).data
    lower = cgutils.alloca_once_value(builder, ir.IntType(8)(ord("L")))
    order = cgutils.alloca_once_value(builder, builder.trunc(size, _INTEGER))
    info = cgutils.alloca_once_value(builder, _INTEGER(0))
    pointers = [lower, order, data, order, info]
    kind = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
    builder.call(builder.inttoptr(address, kind.as_pointer()), pointers)
    return builder.sext(builder.load(info), ir.IntType(64))
