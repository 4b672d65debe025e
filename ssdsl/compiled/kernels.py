"""The decorators that compile functions, and calls from one kernel to another."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, njit, types
from numba.core import cgutils
from numba.core.imputils import lower_builtin
from numba.core.typing.templates import AbstractTemplate, infer_global

from ssdsl.compiled.cache import KernelCache
from ssdsl.compiled.pipeline import KernelPipeline, RoutinePipeline
from ssdsl.compiled.structs import Struct, struct

Function = Callable[..., Any]

# Kernels allocate nothing, so they need no reference counts, which would dominate short loops.
# Nor do they have array expressions to rewrite.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_rewrites": True}


def kernel(function: Function) -> Any:
    """Compiles a function that Python calls, on first use, and keeps it on disk."""
    if config.DISABLE_JIT:
        return np.errstate(all="ignore")(function)
    compiled = njit(pipeline_class=KernelPipeline, **_OPTIONS)(function)
    compiled._cache = KernelCache(function)
    return compiled


def routine(function: Function, forceinline: bool = False) -> Any:
    """Compiles a function that only kernels call."""
    if config.DISABLE_JIT:
        return function
    private = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": forceinline}
    compiled = njit(pipeline_class=RoutinePipeline, **private, **_OPTIONS)(function)
    # numba would compile it again for each whole number that a caller writes out.
    typed = compiled.get_call_template
    compiled.get_call_template = lambda args, kws: typed(tuple(map(types.unliteral, args)), kws)
    return compiled


def inlined(function: Function) -> Any:
    """Compiles a function that only kernels call, into its callers."""
    return routine(function, forceinline=True)


def instruction(function: Function, returns: Any) -> Callable[[Function], None]:
    """Decorates the code generator that stands for a Python function inside kernels."""

    @infer_global(function)
    class Typing(AbstractTemplate):
        def generic(self, args: Any, kws: Any) -> Any:
            return returns(*args)

    return lower_builtin(function, types.VarArg(types.Any))


@struct
class Call(Struct):
    """A kernel and its one argument, which another kernel can `invoke` without being compiled with
    it. So one search serves every objective. An empty call has no code."""

    code: int
    argument: int

    def __call__(self) -> None:
        self.bound()  # type: ignore[attr-defined]


def bind(function: Any, argument: Struct) -> Call:
    """The call of a kernel that takes one struct and returns nothing."""
    call: Any = Call(code=_address(function, argument._numba_type_), argument=argument.address)
    call.bound = functools.partial(function, argument)
    return call


@functools.cache
def _address(function: Any, kind: Any) -> int:
    if config.DISABLE_JIT:
        return -1
    compiled = function.get_compile_result(types.none(kind))
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_cfunc_wrapper_name)


def invoke(call: Call) -> None:
    """Makes the call, from inside a kernel."""
    call()


@instruction(invoke, types.none)
def _invoke(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    kind = ir.FunctionType(cgutils.voidptr_t, [cgutils.voidptr_t])
    code, argument = (
        context.get_getattr(signature.args[0], name)(
            context, builder, signature.args[0], args[0], name
        )
        for name in ("code", "argument")
    )
    builder.call(
        builder.inttoptr(code, kind.as_pointer()), [builder.inttoptr(argument, cgutils.voidptr_t)]
    )
    return context.get_dummy_value()
