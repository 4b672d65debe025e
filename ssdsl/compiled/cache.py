"""The kernels' cache on disk, keyed on all that a kernel is made from.

A compiled kernel holds copies of the functions that it calls and of the constants that they read,
but numba's own cache looks only at the date of the kernel's file.
"""

import contextlib
import functools
import hashlib
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import numpy as np
from numba.core.caching import FunctionCache, NullCache

_PACKAGE = __name__.partition(".")[0]


class KernelCache(NullCache):
    """Opens at a kernel's first call. Where no folder can be written, nothing is kept."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    @functools.cached_property
    def _files(self) -> Any:
        try:
            files = FunctionCache(self._function)
        except RuntimeError:  # numba found no folder
            return NullCache()
        files._cache_file._source_stamp = _machinery(), _digest(self._function)
        return files

    def load_overload(self, signature: Any, context: Any) -> Any:
        with contextlib.suppress(Exception):  # a damaged file is compiled again
            return self._files.load_overload(signature, context)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(Exception):  # a full disk or a damaged index costs only time
            self._files.save_overload(signature, compiled)


@functools.cache
def _machinery() -> str:
    """The files of this folder, which decide how everything is compiled."""
    files = sorted(Path(__file__).parent.glob("*.py*"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def _digest(kernel: Any) -> str:
    """Of a kernel and of all that it reaches. A name may lead back to a function that was met."""
    functions, parts = [kernel], []
    for function in functions:  # it grows
        code = function.__code__
        parts += [function.__defaults__, code.co_code, code.co_names, code.co_consts]
        for value in _named(code, function.__globals__):
            parts.append(_described(value))
            if hasattr(value, "py_func") and value.py_func not in functions:
                functions.append(value.py_func)
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _named(code: CodeType, namespace: dict[str, Any]) -> Iterator[Any]:
    """The values that the code may name, in the package's modules too."""
    for value in (namespace[name] for name in code.co_names if name in namespace):
        if isinstance(value, ModuleType) and value.__name__.startswith(_PACKAGE):
            yield from (getattr(value, name, None) for name in code.co_names)
        else:
            yield value


def _described(value: Any) -> Any:
    if hasattr(value, "py_func"):
        return value.py_func.__qualname__, value.targetoptions.get("forceinline")
    if isinstance(value, np.ndarray):
        return value.tobytes()
    return value if isinstance(value, int | float | tuple | np.generic) else None
