"""The decorators that compile functions, and calls from one kernel to another."""

import functools
import importlib
from collections.abc import Callable, Sequence
from pathlib import Path
from types import FunctionType
from typing import TypeVar, cast, get_type_hints

import numpy as np
from llvmlite import ir
from numba import config, njit, types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.dispatcher import Dispatcher
from numba.core.imputils import lower_builtin
from numba.core.typing import Signature
from numba.core.typing.templates import AbstractTemplate, infer_global

from ssdsl.compiled.cache import KernelCache
from ssdsl.compiled.pipeline import KernelPipeline, RoutinePipeline
from ssdsl.compiled.structs import IndexMatrix, Struct, numba_type, struct

Function = TypeVar("Function", bound=Callable[..., object])
Generator = Callable[[BaseContext, ir.IRBuilder, Signature, list[ir.Value]], ir.Value]

Argument = TypeVar("Argument", bound=Struct)

# Kernels allocate nothing, so they need no reference counts, which would dominate short loops.
# Nor do they have array expressions to rewrite.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_rewrites": True}

KERNELS: dict[tuple[str, str], Dispatcher] = {}  # those imported so far, by module and name


def kernel(function: Function) -> Function:
    """Compiles a function that Python calls, on first use, and keeps it on disk."""
    if config.DISABLE_JIT:
        return np.errstate(all="ignore")(function)
    compiled = njit(pipeline_class=KernelPipeline, **_OPTIONS)(function)
    compiled._cache = KernelCache(cast(FunctionType, function))
    KERNELS[function.__module__, function.__name__] = compiled
    return _without_literals(compiled)


def routine(function: Function, forceinline: bool = False) -> Function:
    """Compiles a function that only kernels call."""
    if config.DISABLE_JIT:
        return function
    private = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": forceinline}
    return _without_literals(njit(pipeline_class=RoutinePipeline, **private, **_OPTIONS)(function))


def _without_literals(compiled: Dispatcher) -> Dispatcher:
    """Keeps numba from compiling a function again for each constant that a caller writes out."""
    typed = compiled.get_call_template
    compiled.get_call_template = lambda args, kws: typed(tuple(map(types.unliteral, args)), kws)
    return compiled


def inlined(function: Function) -> Function:
    """Compiles a function that only kernels call, into its callers."""
    return routine(function, forceinline=True)


def instruction(
    function: Callable[..., object], returns: types.Type
) -> Callable[[Generator], None]:
    """Decorates the code generator that stands for a Python function inside kernels."""

    @infer_global(function)
    class _Typing(AbstractTemplate):
        def generic(self, args: tuple[types.Type, ...], kws: dict[str, types.Type]) -> Signature:
            return returns(*args)

    return lower_builtin(function, types.VarArg(types.Any))


@struct
class Call(Struct):
    """A kernel and its one argument, which another kernel can `invoke` without being compiled with
    it. So one search serves every objective. An empty call has no code."""

    code: int
    argument: int

    def __call__(self) -> None:
        vars(self)["function"]()

    @property
    def task(self) -> Struct:
        """The argument that the call was bound to."""
        return vars(self)["function"].args[0]


def bind(function: Callable[[Argument], object], argument: Argument) -> Call:
    """The call of a kernel that takes one struct and returns nothing."""
    call = Call(code=kernel_address(function, argument._numba_type_), argument=argument.address)
    vars(call)["function"] = functools.partial(function, argument)
    return call


@struct
class Calls(Struct):
    """Any number of calls, which a kernel makes by `invoke_at`."""

    addresses: IndexMatrix  # rows of a call's code and argument


def calls_of(calls: Sequence[Call]) -> Calls:
    addresses = np.array([(call.code, call.argument) for call in calls], np.int64)
    table = Calls(addresses=addresses.reshape(-1, 2))
    vars(table)["calls"] = calls
    return table


def python_call(function: Callable[[], object]) -> Call:
    """A call that only Python can make, so its `code` is 0."""
    call = Call()
    vars(call)["function"] = function
    return call


def interpreted(function: Function) -> Function:
    """A kernel or routine as plain Python."""
    return getattr(function, "py_func", function)


def declared_types(function: Dispatcher) -> tuple[types.Type, ...]:
    """The types of a kernel's arguments, from their annotations."""
    hints = get_type_hints(function.py_func, include_extras=True)
    return tuple(numba_type(hint) for name, hint in hints.items() if name != "return")


def compile_kernel(place: tuple[str, str]) -> Path:
    """Puts the kernel of this module and name into the cache, and gives the folder that has it."""
    function = getattr(importlib.import_module(place[0]), place[1])
    function.compile(kinds := declared_types(function))
    return function._cache.require_saved(kinds, function.targetctx)


@functools.cache
def kernel_address(function: Dispatcher, *kinds: types.Type) -> int:
    """The address of a kernel as a C function, by default for its declared types."""
    if config.DISABLE_JIT:
        return -1
    function.compile(kinds := kinds or declared_types(function))
    compiled = function.overloads[kinds]
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_cfunc_wrapper_name)


def invoke(call: Call) -> None:
    """Makes the call, from inside a kernel."""
    call()


def invoke_at(calls: Calls, number: int) -> None:
    """Makes one of the calls, from inside a kernel."""
    vars(calls)["calls"][number]()


def _jump(builder: ir.IRBuilder, code: ir.Value, argument: ir.Value) -> None:
    kind = ir.FunctionType(cgutils.voidptr_t, [cgutils.voidptr_t])
    builder.call(
        builder.inttoptr(code, kind.as_pointer()), [builder.inttoptr(argument, cgutils.voidptr_t)]
    )


@instruction(invoke, types.none)
def _invoke(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]
) -> ir.Value:
    owner = signature.args[0]
    code, argument = (
        context.get_getattr(owner, name)(context, builder, owner, args[0], name)
        for name in ("code", "argument")
    )
    _jump(builder, code, argument)
    return context.get_dummy_value()


@instruction(invoke_at, types.none)
def _invoke_at(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]
) -> ir.Value:
    owner, name = signature.args[0], "addresses"
    table = context.get_getattr(owner, name)(context, builder, owner, args[0], name)
    data = context.make_array(owner.fields[name][1])(context, builder, table).data
    row = builder.gep(data, [builder.add(args[1], args[1])])
    _jump(builder, builder.load(row), builder.load(builder.gep(row, [cgutils.intp_t(1)])))
    return context.get_dummy_value()
