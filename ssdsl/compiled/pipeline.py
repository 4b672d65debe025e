"""A numba pipeline that nearly halves the wait for a first fit."""

from typing import Any

import numba
from llvmlite import binding
from numba.core.compiler import Compiler

_TRIED = ((0, 60), (0, 68))  # the versions of numba whose code library `_ForLinking` knows


class _ForLinking(Compiler):
    """numba optimises a function and makes machine code of it, and does both again in each
    caller. For a function that only kernels call, this skips the first round."""

    def compile_extra(self, function: Any) -> Any:
        library = self.state.targetctx.codegen().create_library(function.__qualname__)
        library.enable_object_caching()
        library._optimize_final_module = lambda: _set_aside(library)
        self.state.library = library
        return super().compile_extra(function)


def _set_aside(library: Any) -> None:
    """Keeps the code for callers, and leaves the engine only the variables that numba sets."""
    code = library._shared_module = library._final_module
    for function in code.functions:
        if not function.is_declaration and function.linkage == binding.Linkage.external:
            function.linkage = "linkonce_odr"
    kept = (str(v) for v in code.global_variables if v.linkage == binding.Linkage.common)
    library._final_module = binding.parse_assembly("\n".join(kept))
    library._final_module.name = code.name


RoutinePipeline = _ForLinking if _TRIED[0] <= numba.version_info.short <= _TRIED[1] else Compiler
