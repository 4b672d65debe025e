"""A numba pipeline for kernels, which compiles them sooner than numba's own, into quicker code.

It uses private parts of numba, so `pyproject.toml` allows only the versions that it was tried on.
"""

import copy
import functools
import gc
from collections.abc import Sequence
from types import FunctionType

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils, lowering, typed_passes
from numba.core.base import BaseContext
from numba.core.codegen import CodeLibrary
from numba.core.compiler import Compiler, CompileResult
from numba.core.compiler_machinery import PassManager, register_pass
from numba.core.ir import Expr, Var
from numba.core.typing import Context, Signature
from numba.np import arrayobj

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


class _Shortcuts(lowering.Lower):
    """Lowers loops and entries of arrays in a few instructions. numba's own way counts each loop's
    rounds beforehand, and allows for negative indices at every access, which kernels may have only
    as a written-out number."""

    def lower_expr(self, resty: types.Type, expr: Expr) -> ir.Value:
        if expr.op == "getiter" and self.typeof(expr.value.name) == types.range_state64_type:
            return self._begin_range(resty, self.loadvar(expr.value.name))
        if expr.op == "iternext" and self.typeof(expr.value.name) == types.range_iter64_type:
            return self._next_in_range(resty, self.loadvar(expr.value.name))
        return super().lower_expr(resty, expr)

    def _begin_range(self, kind: types.Type, bounds: ir.Value) -> ir.Value:
        """The iterator has the place of the next value, the stop and the step."""
        start, stop, step = cgutils.unpack_tuple(self.builder, bounds, 3)
        return self._packed(kind, cgutils.alloca_once_value(self.builder, start), stop, step)

    def _next_in_range(self, kind: types.Type, iterator: ir.Value) -> ir.Value:
        """The next value, and whether it is still in the range."""
        builder = self.builder
        place, stop, step = cgutils.unpack_tuple(builder, iterator, 3)
        value, rises = builder.load(place), builder.icmp_signed(">", step, step.type(0))
        builder.store(builder.add(value, step, flags=["nsw"]), place)
        is_below, is_above = (builder.icmp_signed(sign, value, stop) for sign in "<>")
        return self._packed(kind, value, builder.select(rises, is_below, is_above))

    def _packed(self, kind: types.Type, *fields: ir.Value) -> ir.Value:
        whole = self.context.get_constant_null(kind)
        for at, field in enumerate(fields):
            whole = self.builder.insert_value(whole, field, at)
        return whole

    def lower_getitem(
        self, resty: types.Type, expr: Expr, value: Var, index: Var, signature: Signature
    ) -> ir.Value:
        kind, place = self.typeof(value.name), self.typeof(index.name)
        if isinstance(kind, types.UniTuple) and isinstance(place, types.IntegerLiteral):
            item = self.builder.extract_value(
                self.loadvar(value.name), place.literal_value % len(kind)
            )
        elif pointer := self._pointer(value, index):
            item = arrayobj.load_item(self.context, self.builder, kind, pointer)
        else:
            return super().lower_getitem(resty, expr, value, index, signature)
        return self.context.cast(self.builder, item, kind.dtype, resty)

    def lower_setitem(self, target: Var, index: Var, value: Var, signature: Signature) -> None:
        if not (pointer := self._pointer(target, index)):
            return super().lower_setitem(target, index, value, signature)
        kind = self.typeof(target.name)
        return arrayobj.store_item(
            self.context, self.builder, kind, self._cast_var(value, kind.dtype), pointer
        )

    def _pointer(self, array: Var, index: Var) -> ir.Value | None:
        kind, place = self.typeof(array.name), self.typeof(index.name)
        is_tuple = isinstance(place, types.BaseTuple)
        places = tuple(place) if is_tuple else (place,)
        if not (isinstance(kind, types.Array) and kind.layout == "C" and kind.ndim == len(places)):
            return None
        if any(
            types.unliteral(x) != types.intp or getattr(x, "literal_value", 0) < 0 for x in places
        ):
            return None
        given = self.loadvar(index.name)
        indices = cgutils.unpack_tuple(self.builder, given, len(places)) if is_tuple else [given]
        return entry_pointer(self.context, self.builder, kind, self.loadvar(array.name), indices)


def entry_pointer(
    context: BaseContext,
    builder: ir.IRBuilder,
    kind: types.Type,
    array: ir.Value,
    indices: list[ir.Value],
) -> ir.Value:
    """The address of an entry of an array, or of the first with these leading indices."""
    if kind.layout != "C":
        view = context.make_array(kind)(context, builder, array)
        return cgutils.get_item_pointer(context, builder, kind, view, indices)
    field = context.data_model_manager[kind].get_field_position
    offset = indices[0]
    for axis in range(1, kind.ndim):
        offset = builder.mul(offset, builder.extract_value(array, [field("shape"), axis]))
        if axis < len(indices):
            offset = builder.add(offset, indices[axis])
    return builder.gep(builder.extract_value(array, field("data")), [offset])


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name = "ssdsl_lowering"
    lowering_class = _Shortcuts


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
            (_Lowering if step is typed_passes.NativeLowering else step, description)
            for step, description in pipeline.passes
            if step.name() not in _NEEDLESS
        ]
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, function: FunctionType) -> CompileResult:
        """The collector would go through all that sympy and pandas hold, again and again."""
        library = self.state.targetctx.codegen().create_library(function.__qualname__)
        library.enable_object_caching()
        library._optimize_final_module = lambda: self._finish(library)
        library._optimize_functions = lambda module: _simplify(module, library)
        self.state.library, self.state.type_annotation = library, None
        self.state.typingctx = _remembering(self.state.typingctx)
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
