"""Structs: named arrays and numbers that Python and kernels share by reference.

numba copies a named tuple field by field into every call, which takes long to compile and to run,
and a kernel cannot change its numbers. A struct is one pointer. Its memory is a C structure that
holds the numbers, and references to the arrays.
"""

import ctypes
import zlib
from collections.abc import Callable
from typing import (
    Annotated,
    Any,
    ClassVar,
    Self,
    TypeAlias,
    TypeVar,
    get_args,
    get_type_hints,
)

import attrs
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.pythonapi import _UnboxContext
from numba.core.typing import Signature
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    typeof_impl,
    unbox,
)
from numba.np.numpy_support import as_dtype, from_dtype

from ssdsl.compiled.pipeline import unchanging

# A non-zero entry of a matrix. At a row of the data its value is values[at + stride * row].
ENTRY = np.dtype((np.record, [(name, np.int64) for name in ("row", "col", "at", "stride")]))
ZERO, ONE = 0, 1  # the places in `values` that hold these numbers

Array: TypeAlias = np.ndarray
Vector: TypeAlias = Annotated[np.ndarray, np.float64, 1]
Matrix: TypeAlias = Annotated[np.ndarray, np.float64, 2]
Cube: TypeAlias = Annotated[np.ndarray, np.float64, 3]
Array4: TypeAlias = Annotated[np.ndarray, np.float64, 4]
Array5: TypeAlias = Annotated[np.ndarray, np.float64, 5]
Indices: TypeAlias = Annotated[np.ndarray, np.int64, 1]
IndexMatrix: TypeAlias = Annotated[np.ndarray, np.int64, 2]
Flags: TypeAlias = Annotated[np.ndarray, np.bool_, 1]
Entries: TypeAlias = Annotated[np.ndarray, ENTRY, 1]
Pointer: TypeAlias = Annotated[np.ndarray, "floats that a caller in C passes, with no length"]

_NUMBERS = {
    float: (ctypes.c_double, types.float64),
    int: (ctypes.c_int64, types.int64),
    bool: (ctypes.c_bool, types.boolean),
}
# Places in an ndarray object, by numpy's stable binary interface: `data`, `nd`, `dimensions`.
_DATA = object.__basicsize__
_WORD = ctypes.sizeof(ctypes.c_void_p)
_SHAPE = _DATA + 2 * _WORD

Declared = TypeVar("Declared")


class Struct:
    """The base of a class that `struct` decorates. Numbers default to 0, arrays to empty, and
    nested structs to their own defaults."""

    _empty: ClassVar[dict[str, np.ndarray]]  # for each array, an empty one of its kind
    _blank: ClassVar[bytes]  # the memory of a struct that has those
    _nested: ClassVar[dict[str, type["Struct"]]]
    _names: ClassVar[tuple[str, ...]]
    _numba_type_: ClassVar[types.Type]

    def __new__(cls, **fields: Any) -> Self:
        return cls.from_buffer_copy(cls._blank)  # type: ignore[attr-defined]

    def __init__(self, **fields: Any) -> None:
        vars(self).update(self._empty)
        for name in self._nested:
            if name not in fields:
                fields[name] = self._nested[name]()
        super().__init__(**fields)

    def replace(self, **changes: Any) -> Self:
        """Another struct, which shares the arrays that are not changed."""
        return type(self)(**{name: getattr(self, name) for name in self._names} | changes)

    # Kernels read it, so it runs no Python code, in which a Ctrl-C could arrive.
    address = property(ctypes.addressof)


def numba_type(hint: type) -> types.Type:
    """The type in kernels of an annotation: a number, an array, a struct or a named tuple."""
    if hint in _NUMBERS:
        return _NUMBERS[hint][1]
    if hint == Pointer:
        return types.CPointer(types.float64)
    if hasattr(hint, "__metadata__"):
        _, dtype, ndim = get_args(hint)
        return types.Array(from_dtype(np.dtype(dtype)), ndim, "C")
    if issubclass(hint, Struct):
        return hint._numba_type_
    fields = get_type_hints(hint, include_extras=True).values()
    return types.BaseTuple.from_types([numba_type(field) for field in fields], hint)


def struct(declared: type[Declared]) -> type[Declared]:
    """Makes a struct of a class whose fields are annotated as numbers, arrays or structs.

    Kernels can assign to its numbers, but only read the other fields. Methods are Python's alone.
    """
    hints = get_type_hints(declared, include_extras=True)
    hints = {name: hints[name] for name in declared.__annotations__}
    places = {name: name if hint in _NUMBERS else f"{name}_address" for name, hint in hints.items()}
    namespace = {name: value for name, value in vars(declared).items() if name not in hints}
    namespace["_fields_"] = [
        (places[name], _NUMBERS[hint][0] if hint in _NUMBERS else ctypes.c_void_p)
        for name, hint in hints.items()
    ]
    made: Any = type(declared.__name__, (Struct, ctypes.Structure), namespace)
    made._names, made._empty, made._nested = (*hints,), {}, {}
    blank, fields = made.from_buffer_copy(bytes(ctypes.sizeof(made))), {}
    for name, hint in hints.items():
        field = getattr(made, places[name])
        fields[name] = field.offset, numba_type(hint)
        if hasattr(hint, "__metadata__"):
            dtype, ndim = hint.__metadata__
            made._empty[name] = np.zeros((0,) * ndim, dtype)
            setattr(made, name, _ArrayField(name, field.__set__, ndim, np.dtype(dtype)))
            setattr(blank, name, made._empty[name])
        elif hint not in _NUMBERS:
            made._nested[name] = hint
            setattr(made, name, _StructField(name, field.__set__))
    made._blank, made._numba_type_ = bytes(blank), _StructType(declared.__name__, fields)
    return made


@attrs.frozen
class _StructField:
    """Gives kernels a nested struct's address. Python finds the struct among the attributes."""

    name: str
    store: Callable[[Struct, int], None]

    def __set__(self, owner: Struct, nested: Struct) -> None:
        self.store(owner, nested.address)
        owner.__dict__[self.name] = nested


@attrs.frozen
class _ArrayField:
    """Gives kernels an array object's address, and refuses one that they would misread."""

    name: str
    store: Callable[[Struct, int], None]
    ndim: int
    dtype: np.dtype

    def __set__(self, owner: Struct, array: np.ndarray) -> None:
        if array.ndim != self.ndim or array.dtype != self.dtype or not array.flags.c_contiguous:
            raise TypeError(
                f"{self.name!r} must be contiguous by rows, with {self.ndim} axes of {self.dtype}."
            )
        self.store(owner, id(array))
        owner.__dict__[self.name] = array


class _StructType(types.Type):
    """A struct's type in kernels. The name has a checksum of the fields, so that a cached kernel is
    never given another layout."""

    def __init__(self, name: str, fields: dict[str, tuple[int, types.Type]]) -> None:
        self.fields = fields
        super().__init__(f"{name}_{zlib.crc32(str(fields).encode()):08x}")


register_model(_StructType)(models.OpaqueModel)
typeof_impl.register(Struct)(lambda instance, context: instance._numba_type_)


@infer_getattr
class _Fields(AttributeTemplate):
    key = _StructType

    def generic_resolve(self, owner: _StructType, name: str) -> types.Type | None:
        return owner.fields[name][1] if name in owner.fields else None


@unbox(_StructType)
def _unbox(kind: types.Type, instance: ir.Value, c: _UnboxContext) -> NativeValue:
    address = c.pyapi.object_getattr_string(instance, "address")
    pointer = c.pyapi.long_as_voidptr(address)
    c.pyapi.decref(address)
    return NativeValue(pointer)


def _pointer(builder: ir.IRBuilder, base: ir.Value, offset: int, kind: ir.Type) -> ir.Value:
    return builder.bitcast(builder.gep(base, [cgutils.intp_t(offset)]), kind.as_pointer())


def _constant(builder: ir.IRBuilder, base: ir.Value, offset: int) -> ir.Value:
    """The pointer that lies at this offset from another, and that no kernel changes."""
    return unchanging(builder, builder.gep(base, [cgutils.intp_t(offset)]), cgutils.voidptr_t)


def _array_at(
    context: BaseContext, builder: ir.IRBuilder, kind: types.Type, instance: ir.Value
) -> ir.Value:
    """numba's array for an ndarray object. It has no owner, as kernels count no references."""
    model = context.data_model_manager[kind]
    item, field = context.get_data_type(kind.dtype), model.get_field_position
    lengths = _constant(builder, instance, _SHAPE)
    size = cgutils.intp_t(as_dtype(kind.dtype).itemsize)
    array = builder.insert_value(model.get_value_type()(None), size, field("itemsize"))
    count = cgutils.intp_t(1)
    for axis in reversed(range(kind.ndim)):
        place = builder.gep(lengths, [cgutils.intp_t(axis * _WORD)])
        length = unchanging(builder, place, cgutils.intp_t)
        array = builder.insert_value(array, length, [field("shape"), axis])
        array = builder.insert_value(array, builder.mul(count, size), [field("strides"), axis])
        count = builder.mul(count, length)
    array = builder.insert_value(array, count, field("nitems"))
    data = builder.bitcast(_constant(builder, instance, _DATA), item.as_pointer())
    return builder.insert_value(array, data, field("data"))


@lower_getattr_generic(_StructType)
def _get(
    context: BaseContext, builder: ir.IRBuilder, owner: _StructType, base: ir.Value, name: str
) -> ir.Value:
    offset, kind = owner.fields[name]
    if isinstance(kind, types.Array):
        return _array_at(context, builder, kind, _constant(builder, base, offset))
    if isinstance(kind, _StructType):
        return _constant(builder, base, offset)
    pointer = _pointer(builder, base, offset, context.get_data_type(kind))
    return context.unpack_value(builder, kind, pointer)


@lower_setattr_generic(_StructType)
def _set(
    context: BaseContext,
    builder: ir.IRBuilder,
    signature: Signature,
    args: list[ir.Value],
    name: str,
) -> None:
    offset, kind = signature.args[0].fields[name]
    if isinstance(kind, types.Array | _StructType):
        raise TypeError(f"A kernel cannot replace {name!r}.")
    value = context.cast(builder, args[1], signature.args[1], kind)
    pointer = _pointer(builder, args[0], offset, context.get_data_type(kind))
    context.pack_value(builder, kind, value, pointer)
