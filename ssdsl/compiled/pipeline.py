"""A numba pipeline for kernels, which compiles them sooner than numba's own, into quicker code.

It uses private parts of numba, so `pyproject.toml` allows only the versions that it was tried on.
"""

import copy
import functools
import gc
import operator
from collections.abc import Sequence
from types import FunctionType

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils, typed_passes
from numba.core.codegen import CodeLibrary
from numba.core.compiler import Compiler, CompileResult
from numba.core.compiler_machinery import PassManager
from numba.core.typing import Context, Signature

from ssdsl.compiled.shortcuts import ShortLowering, is_item_of_tuple

# Kernels have no closures, `with` blocks, exceptions, unrolled tuples, branches on types,
# references to release, or functions that numba must inline. Nobody reads a listing of their types.
_NEEDLESS = {
    "with_lifting",
    "inline_closure_likes",
    "inline_inlinables",
    "inline_overloads",
    "literal_unroll",
    "LiteralPropagation",
    "find_literally",
    "dead_branch_prune",
    "rewrite_semantic_constants",
    "Rewrite dynamic raises",
    "make_function_op_code_to_jit_function",
    "ir_legalization",
    "annotate_types",
}


class _Attributes(ir.values.FunctionAttributes):
    _known = frozenset({"speculatable", "readnone", "nounwind", "willreturn"})


def _reader(module: ir.Module, kind: ir.Type) -> ir.Function:
    name = "ssdsl.pointer" if kind == cgutils.voidptr_t else "ssdsl.length"
    return cgutils.get_or_insert_function(module, ir.FunctionType(kind, [cgutils.voidptr_t]), name)


def unchanging(builder: ir.IRBuilder, address: ir.Value, kind: ir.Type) -> ir.Value:
    """Reads a pointer or a length that no kernel changes, such as those of a struct's arrays.

    LLVM leaves a load inside a loop unless it can prove the address valid. So while it optimises,
    this is a call to a pure function, which it may move anywhere. `_optimise` then makes it a load.
    """
    reader = _reader(builder.module, kind)
    reader.attributes = _Attributes(_Attributes._known)
    return builder.call(reader, [address])


def _readers() -> binding.ModuleRef:
    module = ir.Module()
    for kind in (cgutils.voidptr_t, cgutils.intp_t):
        reader = _reader(module, kind)
        reader.linkage = "linkonce_odr"
        reader.attributes.add("alwaysinline")
        builder = ir.IRBuilder(reader.append_basic_block())
        value = builder.load(builder.bitcast(reader.args[0], kind.as_pointer()))
        value.set_metadata("invariant.load", module.add_metadata([]))
        builder.ret(value)
    return binding.parse_assembly(str(module))


def _pass_builder(library: CodeLibrary, level: int) -> binding.PassBuilder:
    """Most loops are short, so unrolled they would be slower, and take long to compile."""
    options = binding.create_pipeline_tuning_options(speed_level=level)
    options.loop_unrolling = options.loop_interleaving = options.slp_vectorization = False
    return binding.create_pass_builder(library.codegen._tm, options)


def _simplify(module: binding.ModuleRef, library: CodeLibrary) -> None:
    """Takes a function's variables out of memory, before it is copied into its callers."""
    module.data_layout = library.codegen._data_layout
    passes = binding.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_instruction_combine_pass()
    passes.add_simplify_cfg_pass()
    passes.run(module, _pass_builder(library, 0))


def _optimise(library: CodeLibrary) -> None:
    builder = _pass_builder(library, 2)
    builder.getModulePassManager().run(library._final_module, builder)
    library._final_module.link_in(_readers())
    inliner = binding.create_new_module_pass_manager()
    inliner.add_always_inliner_pass()
    inliner.run(library._final_module, _pass_builder(library, 0))


@functools.cache
def _remembering(context: Context) -> Context:
    """A view of numba's typing context that works out the type of each kind of call only once."""
    view, known = copy.copy(context), dict[tuple[object, ...], Signature | None]()

    def resolve(function: object, args: Sequence[types.Type], kws: dict) -> Signature | None:
        if kws or isinstance(function, types.Dispatcher):
            return context.resolve_function_type(function, args, kws)
        if function is operator.getitem and is_item_of_tuple(*args):
            return args[0].dtype(*args)  # numba would compile a function for it
        if known.get(key := (function, *args)) is None:
            known[key] = context.resolve_function_type(function, args, kws)
        return known[key]

    view.resolve_function_type = resolve
    return view


class KernelPipeline(Compiler):
    _finish = staticmethod(_optimise)

    def define_pipelines(self) -> list[PassManager]:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [
            (ShortLowering if step is typed_passes.NativeLowering else step, description)
            for step, description in pipeline.passes
            if step.name() not in _NEEDLESS
        ]
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, function: FunctionType) -> CompileResult:
        library = self.state.targetctx.codegen().create_library(function.__qualname__)
        library.enable_object_caching()
        library._optimize_final_module = lambda: self._finish(library)
        library._optimize_functions = lambda module: _simplify(module, library)
        self.state.library, self.state.type_annotation = library, None
        self.state.typingctx = _remembering(self.state.typingctx)
        # The garbage collector would go through all that sympy and pandas hold, again and again.
        collects = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if collects:
                gc.enable()


def _set_aside(library: CodeLibrary) -> None:
    """Keeps the code for callers, and leaves the engine only the variables that numba sets."""
    code = library._shared_module = library._final_module
    for function in code.functions:
        if not function.is_declaration and function.linkage == binding.Linkage.external:
            function.linkage = "linkonce_odr"
    kept = (str(v) for v in code.global_variables if v.linkage == binding.Linkage.common)
    library._final_module = binding.parse_assembly("\n".join(kept))
    library._final_module.name = code.name


class RoutinePipeline(KernelPipeline):
    """numba optimises a function and makes machine code of it, and does both again in each
    caller. For a function that only kernels call, this skips the first round."""

    _finish = staticmethod(_set_aside)
