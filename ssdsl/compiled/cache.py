"""The kernels' cache on disk: one file for each kernel and signature, named by what it is made of.

numba's own cache looks only at the date of the kernel's file, though a compiled kernel holds copies
of the functions that it calls and of the constants that they read. It also keeps an index beside
the machine code, and the two disagree after a failed write or with two writers. Here a file's name
says all that went into it, and the file appears whole or not at all.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import sys
import uuid
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType

import numba
import numpy as np
from numba.core import serialize
from numba.core.base import BaseContext
from numba.core.caching import FunctionCache, NullCache
from numba.core.compiler import CompileResult
from numba.core.dispatcher import Dispatcher

from ssdsl.errors import SSDSLError, is_watched

_PACKAGE = __name__.partition(".")[0]
_CHECKSUM_BYTES = hashlib.sha256().digest_size

Signature = tuple[numba.types.Type, ...]


class KernelCache(NullCache):
    """Opens at a kernel's first call. Where no folder can be written, nothing is kept."""

    def __init__(self, function: FunctionType) -> None:
        self._function = function

    def load_overload(self, signature: Signature, context: BaseContext) -> CompileResult | None:
        context.refresh()
        for path in self._readable(signature, context):
            with contextlib.suppress(Exception):  # a missing or damaged file is compiled again
                stored = path.read_bytes()
                checksum, payload = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
                if hashlib.sha256(payload).digest() == checksum:
                    return CompileResult._rebuild(context, *pickle.loads(payload))
        announce_compiling()
        return None

    def save_overload(self, signature: Signature, compiled: CompileResult) -> None:
        if compiled.library.has_dynamic_globals:  # the code holds addresses of this process
            return
        with contextlib.suppress(OSError, RuntimeError):  # a full disk, or no folder, costs time
            payload = serialize.dumps(compiled._reduce())
            path = self._folder / self._name(signature, compiled.target_context)
            _write_whole(path, hashlib.sha256(payload).digest() + payload)

    def require_saved(self, signature: Signature, context: BaseContext) -> Path:
        """The folder that holds a compiled kernel, or an error if it could not be written."""
        for path in self._readable(signature, context):
            if os.path.isfile(path):
                return path.parent
        raise SSDSLError(
            "The compiled kernels could not be saved. Set NUMBA_CACHE_DIR to a folder that can be "
            "written and has room."
        )

    @functools.cached_property
    def _folder(self) -> Path:
        if numba.config.CACHE_DIR:
            return Path(numba.config.CACHE_DIR) / _PACKAGE
        return Path(FunctionCache(self._function).cache_path)

    def _readable(self, signature: Signature, context: BaseContext) -> Iterator[Path]:
        """Where the kernel may be. An image may be built by one user, and run by another who can
        only read the files beside the code."""
        name = self._name(signature, context)
        if not numba.config.CACHE_DIR:
            yield Path(self._function.__code__.co_filename).with_name("__pycache__") / name
        with contextlib.suppress(RuntimeError):  # numba finds no folder that can be written
            yield self._folder / name

    def _name(self, signature: Signature, context: BaseContext) -> str:
        function = self._function
        arguments = getattr(signature, "args", signature)
        made_of = (
            (sys.implementation.cache_tag, numba.__version__, context.codegen().magic_tuple()),
            (numba.config.BOUNDSCHECK, _machinery()),
            (function.__module__, _digest(function), [str(kind) for kind in arguments]),
        )
        key = hashlib.sha256(repr(made_of).encode()).hexdigest()
        return f"{function.__name__}-{key[:32]}.nbc"


@functools.cache
def announce_compiling() -> None:
    """Tells someone who is waiting why, once in a process."""
    if is_watched():
        print(
            "ssdsl is compiling kernels for this machine, which takes some seconds and is kept for "
            "later runs. `python -m ssdsl compile` does all of them at once.",
            file=sys.stderr,
            flush=True,
        )


def _write_whole(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f"{path.name}.{uuid.uuid4().hex}")
    try:
        draft.write_bytes(content)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


@functools.cache
def _machinery() -> str:
    """A hash of the files of this folder, which decide how everything is compiled."""
    files = sorted(Path(__file__).parent.glob("*.py*"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def _digest(kernel: FunctionType) -> str:
    """A hash of a kernel's code, and of every routine and constant that it reaches."""
    functions = [kernel]
    parts: list[object] = []
    for function in functions:  # the list grows as routines are found
        code = function.__code__
        constants = [None if value == function.__doc__ else value for value in code.co_consts]
        parts += [function.__defaults__, code.co_code, code.co_names, constants]
        enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
        for value in [*enclosed, *_named(code, function.__globals__)]:
            parts.append(_described(value))
            if isinstance(value, Dispatcher) and value.py_func not in functions:
                functions.append(value.py_func)
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _named(code: CodeType, namespace: dict[str, object]) -> Iterator[object]:
    """The global values that the code may name, in the package's modules too."""
    for value in (namespace[name] for name in code.co_names if name in namespace):
        if isinstance(value, ModuleType) and value.__name__.startswith(_PACKAGE):
            yield from (getattr(value, name, None) for name in code.co_names)
        else:
            yield value


def _described(value: object) -> object:
    """What of a global value enters a kernel's machine code."""
    if isinstance(value, Dispatcher):
        return value.py_func.__qualname__, value.targetoptions.get("forceinline")
    if isinstance(value, np.ndarray):
        return value.tobytes()
    return value if isinstance(value, int | float | tuple | np.generic) else None
