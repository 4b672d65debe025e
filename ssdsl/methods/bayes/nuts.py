"""All contact with nutpie and ArviZ: one chain of the No-U-Turn sampler, and its diagnostics."""

import contextlib
import ctypes
import functools
import importlib
import threading
import warnings
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from numba import types

from ssdsl.errors import EstimationError, SSDSLError
from ssdsl.methods.bayes import density as kernels
from ssdsl.methods.bayes.density import FINE, STOP, Task, UnboundedDensity

WARM_UP = 500  # draws in which a chain tunes its steps, and which are left out
_FEWEST = 4  # draws in a chain, for which ArviZ has diagnostics
_ARVIZ = threading.Lock()

_Doubles = ctypes.POINTER(ctypes.c_double)
_LogDensity = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_size_t, *[_Doubles] * 3, ctypes.c_void_p)
_Record = ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.c_size_t] * 2, *[_Doubles] * 2, ctypes.c_void_p)


class NoSampler(SSDSLError, ImportError):
    """Draws were asked for without the `bayes` extra."""


class Chain(NamedTuple):
    draws: np.ndarray
    diverging: np.ndarray


@functools.cache
def extra(name: str) -> Any:
    """A module that the `bayes` extra brings."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # ArviZ announces its next version
            return importlib.import_module(name)
    except ImportError as error:
        advice = "This needs nutpie and ArviZ: pip install 'ssdsl[bayes]'."
        raise NoSampler(f"{advice} Importing {name} failed: {error}") from error


def run_chain(
    density: UnboundedDensity, start: np.ndarray, draws: int, seed: int, accept: float
) -> Chain:
    """`accept` is the mean acceptance probability that the step size is tuned to."""
    nutpie, callbacks = extra("nutpie"), _Callbacks(density)
    try:
        trace = nutpie.sample(
            _model(callbacks, density.task, start),
            draws=draws,
            tune=WARM_UP,
            chains=1,
            cores=1,
            seed=seed,
            target_accept=accept,
            progress_bar=False,
            return_raw_trace=True,
        )
    except RuntimeError as error:
        raise callbacks.error or EstimationError(f"The sampler failed: {error}") from None
    (values,), (statistics,) = trace.get_arrow_trace()
    kept = (
        extra("pyarrow")
        .array(values.column("kept"))
        .flatten()
        .to_numpy()
        .reshape(-1, len(start) + 1)[WARM_UP:]
    )
    if len(kept) != draws:
        raise callbacks.error or EstimationError("The sampler stopped before its last draw.")
    # nutpie also counts a path that ends at an edge of the space, which is harmless.
    diverging = statistics.column("diverging").to_numpy()[WARM_UP:] & (kept[:, -1] == 0)
    return Chain(kept[:, :-1], diverging)


class _Callbacks:
    """The two C functions of a chain: kernels where the density is compiled, or else Python."""

    def __init__(self, density: UnboundedDensity) -> None:
        self._density = density
        self.error: BaseException | None = None
        self._kept = _LogDensity(self._log_density), _Record(self._record)
        self.addresses = [ctypes.cast(x, ctypes.c_void_p).value for x in self._kept]
        if density.is_compiled and hasattr(kernels.record, "get_compile_result"):
            self.addresses = [_address(kernels.log_density, 1, 3), _address(kernels.record, 2, 2)]

    def _log_density(self, size: int, z: Any, gradient: Any, value: Any, _: Any) -> int:
        try:
            status, value[0], found = self._density.evaluate(np.array(z[:size]))
        except BaseException as error:  # it cannot pass through the sampler
            self.error = error
            return STOP
        ctypes.memmove(gradient, found.ctypes.data, found.nbytes)
        return status

    def _record(self, size: int, n_kept: int, z: Any, kept: Any, _: Any) -> int:
        found = np.empty(n_kept)
        kernels.record(size, n_kept, np.array(z[:size]), found, self._density.task)
        ctypes.memmove(kept, found.ctypes.data, found.nbytes)
        return FINE


@functools.cache
def _address(kernel: Any, n_sizes: int, n_pointers: int) -> int:
    arguments = [types.uintp] * n_sizes + [types.CPointer(types.float64)] * n_pointers
    compiled = kernel.get_compile_result(types.int64(*arguments, Task._numba_type_))
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_cfunc_wrapper_name)


def _model(callbacks: _Callbacks, task: Task, start: np.ndarray) -> Any:
    """nutpie takes C functions through the class that it has for PyMC, which needs no PyMC."""
    size, (log_density, record) = len(start), callbacks.addresses
    return extra("nutpie.compile_pymc").CompiledPyMCModel(
        compiled_logp_func=SimpleNamespace(address=log_density),
        compiled_expand_func=SimpleNamespace(address=record),
        user_data=np.ctypeslib.as_array((ctypes.c_uint8 * 1).from_address(task.address)),
        initial_point_func=lambda seed: start.copy(),
        shape_info=(["kept"], [slice(size + 1)], [(size + 1,)]),
        n_expanded=size + 1,
        _n_dim=size,
        _shapes={"kept": (size + 1,)},
        shared_data={},
        **dict.fromkeys(("dims", "_coords", "logp_func", "expand_func")),
    )


def diagnostics(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rank-normalised split R̂ and bulk effective sample size (Vehtari and others, 2021), for draws
    (chains, draws, parameters). They are NaN for too few draws."""
    arviz, half = extra("arviz"), draws.shape[1] // 2
    if len(draws) == 1:  # ArviZ wants two chains
        draws = np.stack([draws[0, :half], draws[0, half : 2 * half]])
    if draws.shape[1] < _FEWEST:
        return np.full(draws.shape[2], np.nan), np.full(draws.shape[2], np.nan)
    # ArviZ takes a range under 1e-15 for a constant, whatever the units.
    columns = np.moveaxis(draws / np.abs(draws).max(axis=(0, 1)), 2, 0)
    with np.errstate(all="ignore"), _without_numba(arviz):
        rhat, ess = np.array([(arviz.rhat(x), arviz.ess(x)) for x in columns], float).T
    return rhat, ess


@contextlib.contextmanager
def _without_numba(arviz: Any) -> Iterator[None]:
    """ArviZ would spend seconds of every process on compiling a variance."""
    with _ARVIZ:
        before, arviz.Numba.numba_flag = arviz.Numba.numba_flag, False
        try:
            yield
        finally:
            arviz.Numba.numba_flag = before
