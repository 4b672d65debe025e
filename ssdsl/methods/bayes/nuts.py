"""Runs chains of nutpie's No-U-Turn sampler. No other module knows nutpie."""

import contextlib
import ctypes
import functools
import importlib
import inspect
import math
import warnings
from collections.abc import Iterable, Sequence
from concurrent import futures
from dataclasses import MISSING, fields
from types import ModuleType, SimpleNamespace

import numpy as np
from numba.core.dispatcher import Dispatcher

from ssdsl.compiled.kernels import kernel_address
from ssdsl.errors import EstimationError, Infeasible, SSDSLError
from ssdsl.likelihoods.likelihood import Likelihood
from ssdsl.methods.bayes import density as kernels
from ssdsl.methods.bayes.density import FINE, NO_DENSITY, Coordinates, UnboundedDensity
from ssdsl.methods.bayes.priors import JointPrior
from ssdsl.optimize.constants import SAME_LOGLIKE
from ssdsl.optimize.objective import Objective
from ssdsl.optimize.parallel import worker_count
from ssdsl.optimize.progress import Progress

_WARM_UP = 500  # draws in which a chain tunes its steps, and which are left out
_ACCEPTANCE = (0.9, 0.99)  # rates that steps are tuned to; the second, only after a divergence
_APART = 2.0  # standard errors, roughly, by which chains begin away from a maximum
_MOST_DROP = 10.0  # for each parameter, in the log density from the maximum to such a start
_HALVINGS = 40  # of that distance, in search of such a start
_CHECKED_DRAWS = 16  # at which an approximation is compared with the likelihood
_PAUSE = 0.1  # seconds between looks at the progress

# The C functions that nutpie calls take sizes and then addresses.
_LogDensity = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_size_t, *[ctypes.c_void_p] * 4)
_Record = ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.c_size_t] * 2, *[ctypes.c_void_p] * 3)

Draws = tuple[np.ndarray, np.ndarray]  # the parameters, and whether each draw diverged


class NoSampler(SSDSLError, ImportError):
    """Draws were asked for without the `bayes` extra."""


@functools.cache
def extra(name: str) -> ModuleType:
    """Imports a module that the `bayes` extra brings."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # ArviZ announces its next version
            return importlib.import_module(name)
    except ImportError as error:
        advice = "This needs nutpie and ArviZ: pip install 'ssdsl[bayes]'."
        raise NoSampler(f"{advice} Importing {name} failed: {error}") from error


class Chains:
    """Chains that begin near the `maxima` in turn. The seed alone decides their draws. If the
    parameters `are_correlated`, steps are tuned to their correlations as well as their scales."""

    def __init__(
        self,
        likelihood: Likelihood,
        prior: JointPrior,
        maxima: Sequence[np.ndarray],
        seed: int,
        are_correlated: bool,
    ) -> None:
        self._options: dict[str, object] = {}
        if "adaptation" in inspect.signature(extra("nutpie").sample).parameters:
            self._options["adaptation"] = "low_rank" if are_correlated else "diag"
        else:  # as nutpie 0.16.8 has it
            self._options["low_rank_modified_mass_matrix"] = are_correlated
        self._likelihood, self._prior, self._maxima, self._seed = likelihood, prior, maxima, seed
        self._coordinates = Coordinates(prior.space, likelihood.starts({}).scale)

    def sample(self, n_chains: int, n_draws: int, progress: Progress) -> Draws:
        """Samples on the quickest approximation that is accurate wherever the chains go."""
        # By their cost, since one that suits a search may be slow in Python for a small model.
        approximations = sorted(self._likelihood.approximations(), key=lambda x: x.cost)
        for objective in (*approximations, self._likelihood):
            if not self._is_accurate(objective, self._maxima):
                continue
            for acceptance in _ACCEPTANCE:
                draws, diverging = self._run(objective, n_chains, n_draws, acceptance, progress)
                if not diverging.any():
                    break
            pooled = draws.reshape(-1, draws.shape[2])
            if self._is_accurate(objective, pooled[:: math.ceil(len(pooled) / _CHECKED_DRAWS)]):
                break
        space = self._prior.space
        return np.clip(draws, space.lower, space.upper), diverging  # against rounding

    def _is_accurate(self, objective: Objective, points: Iterable[np.ndarray]) -> bool:
        errors = (abs(objective.value(x) - self._likelihood.value(x)) for x in points)
        with contextlib.suppress(Infeasible):
            return objective is self._likelihood or all(error < SAME_LOGLIKE for error in errors)
        return False

    def _run(
        self, objective: Objective, n_chains: int, n_draws: int, accept: float, progress: Progress
    ) -> Draws:
        def chain(number: int, density: UnboundedDensity) -> Draws:
            rng = np.random.default_rng(np.random.SeedSequence(self._seed, spawn_key=[number]))
            start = self._start(density, self._maxima[number % len(self._maxima)], rng)
            options = {"seed": int(rng.integers(2**63)), "target_accept": accept}
            return _run_chain(density, start, n_draws, self._options | options)

        progress.expect(n_chains * (_WARM_UP + n_draws))
        with contextlib.ExitStack() as stack:
            parts = objective, self._prior, self._coordinates
            densities = [stack.enter_context(UnboundedDensity(*parts)) for _ in range(n_chains)]
            # Python's lock would make several threads slower than one. No chain runs on this
            # thread, where nutpie would take Ctrl-C for a wish for fewer draws.
            workers = worker_count() if densities[0].is_compiled else 1
            pool = stack.enter_context(futures.ThreadPoolExecutor(workers))
            for density in densities:
                stack.callback(setattr, density.memory, "stopped", True)
            chains = [pool.submit(chain, *numbered) for numbered in enumerate(densities)]
            running, shown = set(chains), 0
            while running:
                done, running = futures.wait(running, _PAUSE, futures.FIRST_EXCEPTION)
                for future in done:
                    future.result()  # raises a chain's error at once
                count = sum(density.memory.n_draws for density in densities)
                progress.tick(done=count - shown)
                shown = count
        draws, diverging = zip(*(future.result() for future in chains), strict=True)
        return np.array(draws), np.array(diverging)

    def _start(
        self, density: UnboundedDensity, theta: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """A point some way from a maximum, so that R̂ can tell whether the chains have met."""
        centre, distance = self._coordinates.of(theta), _APART / self._likelihood.nobs**0.5
        least = density.evaluate(centre)[1] - _MOST_DROP * len(centre)
        for halvings in range(_HALVINGS):
            z = centre + distance / 2**halvings * rng.standard_normal(len(centre))
            status, value, _ = density.evaluate(z)
            if status == FINE and value > least:
                return z
        raise EstimationError(
            "The posterior has no density around its start. See that the priors allow a valid "
            "model, or give a `start`."
        )


def _run_chain(
    density: UnboundedDensity, start: np.ndarray, n_draws: int, options: dict[str, object]
) -> Draws:
    callbacks = _Callbacks(density)
    sampler = extra("nutpie").sample(
        callbacks.model(start),
        draws=n_draws,
        tune=_WARM_UP,
        chains=1,
        cores=1,
        progress_bar=False,
        return_raw_trace=True,
        blocking=False,
        **options,
    )
    trace = None
    try:
        while trace is None and not density.memory.stopped:
            with contextlib.suppress(TimeoutError):
                trace = sampler.wait(timeout=_PAUSE)
        if trace is None:
            sampler.cancel()
    except RuntimeError as error:
        raise callbacks.error or EstimationError(f"The sampler failed: {error}") from None
    if trace is None or density.memory.stopped:
        raise callbacks.error or EstimationError("The sampler stopped before its last draw.")
    (values,), (statistics,) = trace.get_arrow_trace()
    recorded = extra("pyarrow").array(values.column("kept")).flatten().to_numpy()
    kept = recorded.reshape(-1, len(start) + 1)[_WARM_UP:]
    # nutpie also counts a path that ends at an edge of the space, which is harmless.
    return kept[:, :-1], statistics.column("diverging").to_numpy()[_WARM_UP:] & (kept[:, -1] == 0)


class _Callbacks:
    """The two C functions of a chain: kernels where the density is compiled, or else Python."""

    def __init__(self, density: UnboundedDensity) -> None:
        self._density = density
        self.error: BaseException | None = None
        self._alive = _LogDensity(self._log_density), _Record(self._record)
        self._addresses = [ctypes.cast(x, ctypes.c_void_p).value for x in self._alive]
        if isinstance(kernels.record, Dispatcher):  # or else compiling is off
            self._addresses[1] = kernel_address(kernels.record)
            if density.is_compiled:
                self._addresses[0] = kernel_address(kernels.log_density)

    def _log_density(self, size: int, z: int, gradient: int, value: int, _: int) -> int:
        try:
            status, *results = self._density.evaluate(_doubles(z, size))
        except BaseException as error:  # it cannot pass through the sampler
            self.error, self._density.memory.stopped = error, True
            return NO_DENSITY
        _doubles(value, 1)[:], _doubles(gradient, size)[:] = results
        return status

    def _record(self, size: int, n_kept: int, z: int, kept: int, _: int) -> int:
        memory = self._density.memory
        return kernels.record(size, n_kept, _doubles(z, size), _doubles(kept, n_kept), memory)

    def model(self, start: np.ndarray) -> object:
        """nutpie takes C functions only through the class that it has for PyMC, which needs no
        PyMC. Its public `from_pyfunc` would hold Python's lock at every step."""
        size, (log_density, record) = len(start), self._addresses
        model_class = extra("nutpie.compile_pymc").CompiledPyMCModel
        needed = {
            "compiled_logp_func": SimpleNamespace(address=log_density),
            "compiled_expand_func": SimpleNamespace(address=record),
            "user_data": _doubles(self._density.memory.address, 1).view(np.uint8),
            "initial_point_func": lambda seed: start.copy(),
            "shape_info": (["kept"], [slice(size + 1)], [(size + 1,)]),
            "n_expanded": size + 1,
            "_n_dim": size,
            "_shapes": {"kept": (size + 1,)},
        }
        # The other fields describe a PyMC model, and differ between releases.
        required = (x.name for x in fields(model_class) if x.default is MISSING)
        return model_class(**dict.fromkeys(required) | needed)


def _doubles(address: int, size: int) -> np.ndarray:
    return np.ctypeslib.as_array((ctypes.c_double * size).from_address(address))
