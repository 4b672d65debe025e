"""The Gaussian likelihood as one kernel: system, filter, score and information."""

import contextlib
from collections.abc import Hashable, Iterator
from functools import cached_property

import attrs
import numpy as np

from ssdsl.backends import Solver, new_solver, solver_has_information
from ssdsl.backends.system import LOG_2PI, NumericSystem, Terms, pattern_of
from ssdsl.compiled import Call, Struct, Vector, bind, invoke, kernel, routine, rows, struct
from ssdsl.errors import Infeasible
from ssdsl.likelihoods.gaussian.roles import scale_powers
from ssdsl.likelihoods.state_space import (
    MOST_SHARED,
    StateSpaceLikelihood,
    differentiate_logdet,
    filter_cost,
)
from ssdsl.lowering import evaluation
from ssdsl.lowering.condensed import condensed
from ssdsl.lowering.evaluation import VALID, Lowering
from ssdsl.lowering.program import Program
from ssdsl.lowering.quasi_differences import quasi_differenced
from ssdsl.lowering.system_map import SystemMap
from ssdsl.memo import remembered
from ssdsl.optimize.objective import CompiledObjective, Evaluator, StandIn, new_evaluator
from ssdsl.workspace import Workspace


@struct
class _Task(Struct):
    evaluator: Evaluator
    lowering: Lowering
    lower: Call
    pull_back: Call
    solver: Solver
    companion: Solver  # with no code where the likelihood is the diffuse one
    replaces_logdet: bool
    dropped: Vector  # by series: rows of zeros that condensing left out
    precise: bool  # whether every evaluation so far has been


Memory = Workspace[tuple[_Task, Call]]


@attrs.define(eq=False, slots=False)
class _Reduced:
    """A system for the filter, with its memory and what evaluations on it have shown."""

    system_map: SystemMap
    template: NumericSystem
    dropped: np.ndarray = attrs.field(factory=lambda: np.zeros(0))
    memory: Memory = attrs.field(factory=Workspace)
    was_evaluated: bool = False
    was_imprecise: bool = False

    @cached_property
    def has_information(self) -> bool:
        return solver_has_information(self.template, len(self.system_map.program.params))

    @cached_property
    def cost(self) -> float:
        return filter_cost(self.template, len(self.system_map.program.params))

    @cached_property
    def pattern(self) -> Hashable:
        return pattern_of(self.template)


@remembered
def quasi_differenced_map(likelihood: StateSpaceLikelihood) -> SystemMap | None:
    """The system without each series' own AR(1), where that saves many states."""
    # Differencing changes X′X, and renumbers the states that a profile likelihood may keep diffuse.
    is_conditional = likelihood.kind == "profile" and likelihood.structure.block.conditional_states
    if likelihood.kind == "marginal" or is_conditional or likelihood.first_gaps:
        return None
    smaller = quasi_differenced(likelihood.structure, likelihood.data)
    return None if smaller is None else SystemMap(*smaller)


def on_quasi_differences(likelihood: StateSpaceLikelihood) -> "FilterLikelihood | None":
    system_map = quasi_differenced_map(likelihood)
    return None if system_map is None else _on_filter(likelihood, _whole(likelihood, system_map))


def on_condensed_rows(likelihood: StateSpaceLikelihood) -> "FilterLikelihood | None":
    reduced = _condensed(likelihood)
    return None if reduced is None else _on_filter(likelihood, reduced)


def on_all_states(likelihood: StateSpaceLikelihood) -> "FilterLikelihood | None":
    return _on_filter(likelihood, _whole(likelihood, likelihood.system_map))


def _on_filter(likelihood: StateSpaceLikelihood, reduced: _Reduced) -> "FilterLikelihood | None":
    return FilterLikelihood(likelihood, reduced) if reduced.system_map.is_compiled else None


@remembered
def _whole(likelihood: StateSpaceLikelihood, system_map: SystemMap) -> _Reduced:
    return _Reduced(system_map, system_map.template)


@remembered
def _condensed(likelihood: StateSpaceLikelihood) -> _Reduced | None:
    fewer_rows = None if likelihood.first_gaps else condensed(likelihood.system_map)
    return None if fewer_rows is None else _Reduced(likelihood.system_map, *fewer_rows)


@remembered
def _shared_memory(program: Program) -> Memory:
    """For short data of one pattern after another, as in a batch."""
    return Workspace()


class FilterLikelihood(StandIn, CompiledObjective):
    """A Gaussian likelihood on the compiled filter. It has no stacked solve to fall back on, so its
    `error` is infinite where the filter loses digits."""

    def __init__(self, exact: StateSpaceLikelihood, reduced: _Reduced) -> None:
        super().__init__(exact)
        self._reduced, self._correction = reduced, exact.correction
        self.has_information = reduced.has_information
        self.may_be_unbounded = exact.may_be_unbounded
        self.cost = reduced.cost
        if self.has_information:  # secant updates would be lost along the scale
            self.powers = scale_powers(exact.structure)

    @contextlib.contextmanager
    def _borrowed(self) -> Iterator[tuple[_Task, Call]]:
        reduced = self._reduced
        memory, key = reduced.memory, None
        if self._correction is None and self.cost <= MOST_SHARED:
            memory, key = _shared_memory(reduced.system_map.program), reduced.pattern
        with memory.borrowed(self._new_task, key) as (task, call):
            if key is not None:
                reduced.system_map.refill(task.lowering, reduced.template)
            task.dropped, task.precise, task.evaluator.value = reduced.dropped, True, 0.0
            yield task, call
            reduced.was_evaluated = reduced.was_evaluated or task.evaluator.value != 0
            if not task.precise:
                reduced.was_imprecise = True

    def call_that_fills(self, evaluator: Evaluator) -> Call:
        """An evaluation in new memory, which reads and fills the caller's evaluator."""
        return self._new_task(evaluator)[1]

    def _new_task(self, evaluator: Evaluator | None = None) -> tuple[_Task, Call]:
        size, correction = len(self.space.params), self._correction
        n_tangents = size if self.has_information and evaluator is None else 0
        evaluator = evaluator or new_evaluator(size)
        lowering = self._reduced.system_map.compiled_lowering(self._reduced.template, n_tangents)
        wanted = (lowering.tangents, evaluator.information) if n_tangents else None
        solver = new_solver(lowering.system, wanted)
        lowering = lowering.replace(
            terms=solver.terms, theta=evaluator.theta, gradient=evaluator.gradient
        )
        task = _Task(
            evaluator=evaluator,
            lowering=lowering,
            lower=bind(evaluation.lower, lowering),
            pull_back=bind(evaluation.pull_back, lowering),
            solver=solver,
            companion=new_solver(correction.companion(lowering.system)) if correction else Solver(),
            replaces_logdet=bool(correction and correction.replaces_logdet),
        )
        return task, bind(_evaluate, task)

    @contextlib.contextmanager
    def compiled(self) -> Iterator[tuple[Evaluator, Call]]:
        with self._borrowed() as (task, call):
            yield task.evaluator, call

    def regular_terms(self, theta: np.ndarray) -> tuple[int, float, float] | None:
        """The filter's count, logdet and quad, if it finds nothing that an error must name."""
        with self._borrowed() as (task, call):
            evaluator, terms = task.evaluator, task.solver.terms
            evaluator.theta[:], evaluator.concentrated, evaluator.least = theta, False, np.inf
            evaluator.informed = False
            call()
            is_regular = np.isfinite(evaluator.value) and terms.precise and terms.determined
            has_enough = terms.count >= len(theta)  # condensing drops rows from the count
            return (terms.count, terms.logdet, terms.quad) if is_regular and has_enough else None

    def error(self, theta: np.ndarray) -> float:
        if self._reduced.system_map.cancellation(theta):
            return np.inf
        if self._reduced.was_evaluated and not self._reduced.was_imprecise:
            return 0.0
        with contextlib.suppress(Infeasible), self._borrowed() as (task, call):
            self.evaluate_in(task.evaluator, call, theta)
            return 0.0 if task.precise else np.inf
        return np.inf


@routine
def _add_companion(task: _Task) -> None:
    """Adds the derivatives of the companion's logdet to the system's, or subtracts them."""
    total, added = task.solver.terms, task.companion.terms
    differentiate_logdet(task.companion)
    sign = 1.0 if task.replaces_logdet else -1.0
    for at in range(len(total.by_values)):
        total.by_values[at] += sign * added.by_values[at]
    if task.replaces_logdet:  # the marginal likelihood's companion has a start of its own
        for unit in range(len(total.by_cov)):
            for i in range(total.by_cov.shape[1]):
                for j in range(total.by_cov.shape[1]):
                    total.by_cov[unit, i, j] += added.by_cov[unit, i, j]


@routine
def _add_dropped_rows(task: _Task, with_information: bool) -> None:
    """Each adds log H to logdet. The average information has theirs in the sum of squares."""
    system, tangents = task.lowering.system, task.lowering.tangents.values
    for series in range(len(task.dropped)):
        at, count = system.H[series].at, task.dropped[series]
        if at < system.n_dependent and count > 0:
            task.solver.terms.by_values[at] -= count / system.values[at] / 2
            if with_information:
                weight = count / system.values[at] ** 2 / 2
                rows.add_outer(task.evaluator.information, weight, tangents, at, tangents, at)


@routine
def _count_and_logdet(task: _Task, terms: Terms) -> tuple[float, float]:
    """With the correction, and with the rows that condensing dropped."""
    count, logdet, system = float(terms.count), terms.logdet, task.lowering.system
    if task.companion.solve.code:
        invoke(task.companion.solve)
        task.precise &= task.companion.terms.precise
        if task.replaces_logdet:
            count, logdet = float(task.companion.terms.count), task.companion.terms.logdet
        else:
            logdet -= task.companion.terms.logdet
    for series in range(len(task.dropped)):
        if task.dropped[series] > 0:
            count += task.dropped[series]
            logdet += task.dropped[series] * np.log(system.values[system.H[series].at])
    return count, logdet


@kernel
def _evaluate(task: _Task) -> None:
    evaluator, terms = task.evaluator, task.solver.terms
    evaluator.value, task.lowering.with_tangents = -np.inf, evaluator.informed
    invoke(task.lower)
    if task.lowering.status != VALID:
        return

    invoke(task.solver.solve)
    count, logdet = _count_and_logdet(task, terms)
    scale = evaluator.scale = terms.quad / count if evaluator.concentrated else 1.0
    value = -(count * (LOG_2PI + np.log(scale)) + logdet + terms.quad / scale) / 2
    if not np.isfinite(value):
        return
    task.precise &= terms.precise
    evaluator.value = value
    if value < evaluator.least:
        return

    terms.with_logdet, terms.quad_weight = not task.replaces_logdet, 1 / scale
    invoke(task.solver.score)
    if task.companion.solve.code:
        _add_companion(task)
    if evaluator.informed:
        invoke(task.solver.information)
    _add_dropped_rows(task, evaluator.informed and not task.solver.is_average)
    invoke(task.pull_back)
