"""Laplace's approximation to the likelihood of a model with distributions."""

import contextlib
import weakref
from collections.abc import Iterator
from contextlib import AbstractContextManager
from functools import cached_property, partial
from typing import Self

import numpy as np

from ssdsl.backends import ALL, StatePosterior, backend_named, solver_has_information
from ssdsl.backends.disturbances import SolvedDisturbances, compiled_disturbances
from ssdsl.backends.sparse import is_sparse
from ssdsl.backends.system import ONE, NumericSystem, pattern_of
from ssdsl.compiled import ENTRY, Call
from ssdsl.data import Observations
from ssdsl.errors import Infeasible, ModelError, listing, require_count
from ssdsl.likelihoods.gaussian import checks
from ssdsl.likelihoods.gaussian.roles import ridges, roles_of
from ssdsl.likelihoods.laplace.approximation import (
    Approximation,
    First,
    NewDisturbances,
    approximating,
    copy_of,
)
from ssdsl.likelihoods.laplace.densities import SeriesDensity, densities_of
from ssdsl.likelihoods.laplace.fixed_terms import as_regressions
from ssdsl.likelihoods.laplace.profile import ProfileApproximation
from ssdsl.likelihoods.laplace.sampling import Weighted
from ssdsl.likelihoods.laplace.starts import first_signals, start_values
from ssdsl.likelihoods.levels import require_distinct_levels
from ssdsl.likelihoods.state_space import (
    MARGINAL,
    MOST_SHARED,
    PYTHON_COST,
    Correction,
    StateSpaceLikelihood,
    filter_cost,
)
from ssdsl.lowering.structure import Structure
from ssdsl.memo import remembered
from ssdsl.optimize.differences import derivatives_along
from ssdsl.optimize.objective import (
    CompiledObjective,
    Evaluation,
    Evaluator,
    Given,
    Objective,
    StandIn,
)
from ssdsl.optimize.preparation import feasible, with_best_locations
from ssdsl.optimize.starts import Starts
from ssdsl.optimize.transform import Ridge
from ssdsl.workspace import Workspace

_RUNS = 8  # of the filter or the smoother, in an evaluation
_MOST_DRAWS = 10**7
_STEP = 1e-3  # of a parameter's scale; the correction is small, and bends slowly
_SHRUNK = (
    "The data say little of each random part, which biases the estimate of {} by more than its "
    "standard error. For the coefficients that maximise the likelihood, use likelihood='profile'."
)


@remembered
def _shared_memory(structure: Structure) -> Workspace[Approximation]:
    """For short data of one pattern after another. A likelihood has its loan for life."""
    return Workspace()


class Laplace(StateSpaceLikelihood):
    """The likelihood with the signals integrated out about their mode. The profile likelihood
    maximises over the diffuse states, and the others integrate those out too."""

    advice = "Fix or tie some with `restrict`."
    may_be_unbounded = True
    _has_distinct_terms = False  # known once a mode has been sought

    @property
    def correction(self) -> Correction | None:
        """The profile likelihood needs none, as its approximating model has no diffuse effects."""
        return MARGINAL if self.kind == "marginal" else None

    @property
    def ridges(self) -> tuple[Ridge, ...]:
        return ridges(self.structure)

    def why_unbounded(self, names: list[str]) -> str:
        return (
            f"The likelihood grows without bound as {listing(names)} goes to infinity or to 0. The "
            "states can fit the data perfectly, as a level does that separates a run of failures "
            "from a run of successes, so the signal has no finite mode. Fix that variance."
        )

    def sampled(self, draws: int) -> "Sampled":
        return Sampled(self.structure, self.data, self.backend, self.integrated().kind, draws)

    @cached_property
    def densities(self) -> list[SeriesDensity]:
        return densities_of(self.system_map)

    @cached_property
    def _first(self) -> First:
        return first_signals(self.system_map, self.densities)

    @cached_property
    def _quicker(self) -> "Laplace | None":
        """This likelihood on the filter and with the fewest states; None if it is so already."""
        reduced = None if self.has_levels else as_regressions(self.structure, self.data)
        if not (reduced or self.needs_confirming):
            return None
        return Laplace(*(reduced or (self.structure, self.data)), "kalman", self.kind)

    def approximations(self) -> Iterator[Objective]:
        if self._quicker:
            yield from self._quicker.approximations()
            yield self._quicker
            return
        is_compiled = self.system_map.is_compiled and all(x.is_compiled for x in self.densities)
        if is_compiled and self.kind != "profile":  # whose search for the effects is in Python
            yield CompiledLaplace(self)

    @cached_property
    def has_information(self) -> bool:  # type: ignore[override]
        """Whether the approximating model gives the information. It cannot where a distribution has
        free parameters."""
        if not self.system_map.is_compiled or any(x.has_params for x in self.densities):
            return False
        return solver_has_information(self.system_map.template, len(self.space.params))

    @cached_property
    def cost(self) -> float:  # type: ignore[override]
        return PYTHON_COST + _RUNS * filter_cost(self.system_map.template, 0)

    @cached_property
    def _memory(self) -> Workspace[Approximation]:
        return Workspace(2)  # in kernels, and on any backend

    def borrowed(self, in_kernels: bool) -> AbstractContextManager[Approximation]:
        """Lends the memory of an approximating model, at whatever mode it last found."""
        return self._memory.borrowed(
            self._in_kernels if in_kernels else self._on_backend, in_kernels
        )

    def _new_memory(self, solver: NewDisturbances) -> Approximation:
        kind = ProfileApproximation if self.kind == "profile" else Approximation
        wanted = self.has_information, self.kind == "marginal"
        return kind(self.system_map, self.densities, self._first, solver, *wanted)

    def _on_backend(self) -> Approximation:
        backend = backend_named(self.backend)
        return self._new_memory(lambda x, wanted: SolvedDisturbances(x, backend).calls(wanted))

    def _in_kernels(self) -> Approximation:
        """For short data, laying memory out takes as long as a search. So it passes from one
        likelihood to the next of the same pattern, as in a batch."""
        template, first = self.system_map.template, self._first
        is_plain = (
            self.kind == "diffuse" and self.system_map.is_compiled and not is_sparse(template)
        )
        if not is_plain or self.cost > _RUNS * MOST_SHARED:
            return self._new_memory(compiled_disturbances)
        pattern = pattern_of(template), np.isnan(template.y).tobytes(), first.is_concave.tobytes()
        build = partial(self._new_memory, compiled_disturbances)
        loan = _shared_memory(self.structure).borrowed(build, pattern)
        loan.memory.refill(self.system_map, self.densities, first)
        weakref.finalize(self, loan.__exit__)
        return loan.memory

    @contextlib.contextmanager
    def at_mode(self, theta: np.ndarray) -> Iterator[Approximation]:
        """Lends the approximating model at these parameters. Where the kernels lose digits,
        it is solved again by a backend that keeps them."""
        is_stacked = backend_named(self.backend) is not None and not self.has_levels
        for in_kernels in (False,) if is_stacked else (True, False):
            with self.borrowed(in_kernels) as approximation:
                approximation.find(theta)
                if not (self._has_distinct_terms or approximation.is_determined):
                    self._count(self.system_map.at(theta))
                self._has_distinct_terms = True
                if approximation.is_precise and not (in_kernels and approximation.is_rough):
                    approximation.require_mode()
                    yield approximation
                    return

    def _count(self, system: NumericSystem) -> int:
        """The observations that the diffuse states leave, if the data tell those apart."""
        series, sizes = [x.series for x in self.densities], self._first.difference_var
        noisy = approximating(system, self.densities, self._first)
        noisy.values[len(system.values) :] = np.repeat(sizes[series], len(system.y))
        posterior = StatePosterior(noisy, history=False)
        checks.require_distinct_terms(self.system_map, self.nobs, posterior)
        return posterior.solution.count

    def value(self, theta: np.ndarray) -> float:
        with self.at_mode(theta) as approximation:
            return approximation.loglike()

    def evaluate(self, theta: np.ndarray, informed: bool = False) -> Evaluation:
        with self.at_mode(theta) as approximation:
            return approximation.evaluate(informed and self.has_information)

    def posterior(self, theta: np.ndarray) -> StatePosterior:
        """The approximating model's posterior, whose smoothed states are the mode."""
        with self.at_mode(theta) as approximation:
            return approximation.posterior(backend_named(self.backend))

    def log_densities(self, theta: np.ndarray) -> np.ndarray:
        """Each observation's term in the likelihood; NaN if it is missing or diffuse."""
        with self.at_mode(theta) as approximation:
            approximation.loglike()
            system, task = copy_of(approximation.system), approximation.task
            cells, corrections = (task.mode.rows, task.mode.series), task.corrections.copy()
        n, p = self.data.y.shape
        errors, variances = (x[:n, :p] for x in StatePosterior(system, history=False).innovations)
        terms = -(np.log(2 * np.pi * variances) + errors**2 / variances) / 2
        terms[cells] += corrections
        return terms

    def contributions(self, theta: np.ndarray) -> np.ndarray:
        return self._clustered(np.nansum(self.log_densities(theta), axis=1), self.data.row_units())

    def n_diffuse(self, theta: np.ndarray) -> int:
        return self.nobs - self._count(self.system_map.at(theta))

    def warnings(self, theta: np.ndarray) -> list[str]:
        messages = super().warnings(theta)
        has_coefficients = bool(self.structure.block.coefficients)
        if has_coefficients and self.is_default and self.kind != "profile" and not self.draws:
            shrunk = (self._quicker or self)._shrunk(theta)
            names = [name for name in self.structure.block.coefficients if name in shrunk]
            messages += [_SHRUNK.format(listing(names))] if names else []
        return messages

    def _shrunk(self, theta: np.ndarray) -> list[str]:
        """The coefficients that a first step towards the profile likelihood's moves by more than
        their errors. No combination of the states moves by more than the root of λ′Σλ errors."""
        if not (n_constant := self.system_map.template.n_constant):
            return []
        with self.borrowed(True) as approximation:
            task = approximation.task
            if approximation.is_tilted_at(theta) and task.load @ task.response <= 1:
                return []
        with self.at_mode(theta) as approximation:
            approximation.tilt()
            task, system = approximation.task, copy_of(approximation.system)
            moved = system.y.copy()
            moved[task.mode.rows, task.mode.series] += task.load / task.mode.weight
        M = np.array([(j, system.n_states + j, ONE, 0) for j in range(n_constant)], ENTRY)
        at_mode, tilted = (
            StatePosterior(x).linear(M, n_constant, np.zeros(1, int), ALL)
            for x in (system, system.replace(y=moved))
        )
        is_far = (tilted.mean - at_mode.mean)[0] ** 2 > at_mode.var[0]
        plan = self.system_map.program.plan
        far = {state for state, x in zip(plan.constants, is_far, strict=True) if x}
        return [plan.block.coefficients[i] for i, j in plan.block.coefficient_map if j in far]

    def _unexplained(self, theta: np.ndarray | None) -> np.ndarray:
        return self._without_trend(self._first.working[:, 0])

    def _new_starts(self, given: Given) -> Starts:
        if self._quicker:
            return self._quicker.starts(given)
        checks.require_estimable(self.structure)
        require_distinct_levels(self.structure, self.data)
        self._require_variation(False)
        starts = start_values(self.structure, self.densities, self._first, given)
        try:
            with self.borrowed(True) as approximation:
                approximation.point.move_to(starts.theta)
        except Infeasible:
            if len(given) == len(starts.theta):
                raise
            starts = feasible(self, starts)
        with self.at_mode(starts.theta) as approximation:
            count = approximation.task.noise.solver.terms.count
        # Constant counts are no fault, unless their spread is to be estimated.
        rigid = [x.series for x in self.densities if not x.has_params]
        has_spread = np.array([i not in rigid for i in range(len(self.data.series))])
        self._require_variation(has_spread, "spread")
        self._require_enough(count)
        if at := [i for i in roles_of(self.structure).locations if i not in given]:
            starts = with_best_locations(self, starts, at)
        return starts


class CompiledLaplace(StandIn, CompiledObjective):
    """Laplace's approximation as one kernel. It has no stacked solve to fall back on, so its
    `error` is infinite where the filter loses digits."""

    may_be_unbounded = True

    def __init__(self, exact: Laplace) -> None:
        super().__init__(exact)
        self._exact, self.has_information = exact, exact.has_information
        self.cost = exact.cost - PYTHON_COST

    @contextlib.contextmanager
    def compiled(self) -> Iterator[tuple[Evaluator, Call]]:
        with self._exact.borrowed(True) as approximation:
            yield approximation.evaluator, approximation.compiled()

    def error(self, theta: np.ndarray) -> float:
        if self._exact.system_map.cancellation(theta):
            return np.inf
        with contextlib.suppress(Infeasible), self._exact.borrowed(True) as approximation:
            if not approximation.is_tilted_at(theta):
                approximation.find(theta)
            return 0.0 if approximation.is_precise else np.inf
        return np.inf


class Sampled(Laplace):
    """Laplace's likelihood and states, corrected by importance sampling."""

    draws: int

    def __init__(
        self, structure: Structure, data: Observations, backend: str, kind: str, draws: int
    ) -> None:
        super().__init__(structure, data, backend, kind)
        if kind == "profile":
            raise ModelError(
                "Importance sampling integrates over the coefficients too, so `draws` needs "
                "likelihood='diffuse' or 'marginal'."
            )
        self.needs_confirming = True
        self.draws = require_count("`draws`", draws, 2)
        if self.draws > _MOST_DRAWS:
            raise ModelError(f"`draws` is {draws:,}; the limit is {_MOST_DRAWS:,}.")

    def on(self, data: Observations) -> Self:
        return type(self)(self.structure, data, self.backend, self.kind, self.draws)

    @cached_property
    def _latest(self) -> dict[bytes, Weighted]:
        return {}

    def posterior(self, theta: np.ndarray) -> Weighted:
        if (known := self._latest.get(key := theta.tobytes())) is None:
            with self.at_mode(theta) as approximation:
                known = Weighted(approximation, self.backend, self.draws)
            self._latest = {key: known}
        return known

    def _log_mean_weight(self, theta: np.ndarray) -> float:
        return self.posterior(theta).log_mean_weight

    def value(self, theta: np.ndarray) -> float:
        return super().value(theta) + self._log_mean_weight(theta)

    def evaluate(self, theta: np.ndarray, informed: bool = False) -> Evaluation:
        value, gradient, information = super().evaluate(theta, informed)
        steps = self.starts({}).steps(theta, _STEP)
        slopes = derivatives_along(self._log_mean_weight, theta, np.diag(steps)) / steps
        return Evaluation(value + self._log_mean_weight(theta), gradient + slopes, information)
