"""All contact with numba: decorators, structs, vectors and the kernel cache."""

from ssdsl.compiled.kernels import Call, bind, inlined, invoke, kernel, routine
from ssdsl.compiled.structs import (
    ENTRY,
    Array,
    Array4,
    Array5,
    Cube,
    Entries,
    Flags,
    IndexMatrix,
    Indices,
    Matrix,
    Struct,
    Vector,
    struct,
)
from ssdsl.compiled.vectors import WIDTH, padded, square

__all__ = [
    "ENTRY",
    "WIDTH",
    "Array",
    "Array4",
    "Array5",
    "Call",
    "Cube",
    "Entries",
    "Flags",
    "IndexMatrix",
    "Indices",
    "Matrix",
    "Struct",
    "Vector",
    "bind",
    "inlined",
    "invoke",
    "kernel",
    "padded",
    "routine",
    "square",
    "struct",
]
