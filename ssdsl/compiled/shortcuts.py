"""The numba pass that writes LLVM code, with short forms for loops and for entries of arrays."""

from llvmlite import ir
from numba import types
from numba.core import cgutils, lowering, typed_passes
from numba.core.base import BaseContext
from numba.core.compiler_machinery import register_pass
from numba.core.ir import Expr, Var
from numba.core.typing import Signature
from numba.np import arrayobj


def is_item_of_tuple(kind: types.Type, place: types.Type) -> bool:
    """Whether these are a tuple of one type and a written-out place in it, as in `shape[1]`."""
    is_item = isinstance(kind, types.UniTuple) and isinstance(place, types.IntegerLiteral)
    return is_item and -len(kind) <= place.literal_value < len(kind)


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
        if is_item_of_tuple(kind, place):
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
class ShortLowering(typed_passes.NativeLowering):
    _name = "ssdsl_lowering"
    lowering_class = _Shortcuts
