"""The switching likelihood as one kernel, with its exact gradient and outer product of scores."""

from typing import cast

import numpy as np

from ssdsl.backends import Solver, new_solver
from ssdsl.backends.switching import (
    FINE,
    Multistate,
    new_multistate,
    run_multistate,
    scale_diffuse_states,
    set_regime,
)
from ssdsl.backends.system import pattern_of
from ssdsl.compiled import (
    Array,
    Call,
    Struct,
    Vector,
    bind,
    invoke,
    kernel,
    machine,
    routine,
    rows,
    struct,
)
from ssdsl.compiled.machine import Machine
from ssdsl.likelihoods.correction import differentiate_logdet
from ssdsl.likelihoods.state_space import MOST_SHARED, StateSpaceLikelihood, filter_cost
from ssdsl.likelihoods.switching.markov import ROUNDING
from ssdsl.likelihoods.switching.scheme import Scheme
from ssdsl.lowering import evaluation
from ssdsl.lowering.evaluation import VALID, Lowering
from ssdsl.lowering.program import Program
from ssdsl.memo import remembered
from ssdsl.optimize.objective import CompiledObjective, Evaluator, StandIn, new_evaluator
from ssdsl.workspace import Loan, Workspace


@struct
class _Task(Struct):
    evaluator: Evaluator
    scheme: Machine  # gives the base's parameters by regime, the transition matrix, and `initial`
    lower_bounds: Vector  # of the base's parameters
    upper_bounds: Vector
    lowering: Lowering
    lower: Call
    run: Multistate
    filter: Call
    companion: Solver  # for log|X′X|, in the marginal likelihood


@remembered
def _memory(owner: StateSpaceLikelihood | Program) -> Workspace[tuple[Evaluator, Call]]:
    """A program's memory serves short data of one pattern after another, as in a batch."""
    return Workspace()


class CompiledSwitching(StandIn, CompiledObjective):
    has_information = True
    may_be_unbounded = True

    def __init__(self, exact: StateSpaceLikelihood, scheme: Scheme) -> None:
        super().__init__(exact)
        self._likelihood, self._scheme = exact, scheme
        self.cost = len(scheme.labels) ** 2 * filter_cost(
            exact.system_map.template, len(self.space.params)
        )

    def compiled(self) -> Loan[tuple[Evaluator, Call]]:
        likelihood, system_map = self._likelihood, self._likelihood.system_map
        template = system_map.template
        if likelihood.correction or template.n_constant or self.cost > MOST_SHARED:
            return _memory(likelihood).borrowed(self._new_task)
        pattern = self._scheme, pattern_of(template)
        loan = _memory(system_map.program).borrowed(self._new_task, pattern)
        task = cast(_Task, loan.memory[1].task)
        system_map.refill(task.lowering, template)
        scale_diffuse_states(task.run)
        return loan

    def _new_task(self) -> tuple[Evaluator, Call]:
        scheme, system_map, n = self._scheme, self._likelihood.system_map, len(self.space.params)
        evaluator, lowering = new_evaluator(n), system_map.compiled_lowering(system_map.template, n)
        lowering.with_tangents, correction = True, self._likelihood.correction
        run = new_multistate(
            lowering.system, len(scheme.labels), scheme.memory, evaluator.information
        )
        task = _Task(
            evaluator=evaluator,
            scheme=scheme.tape.machine(n),
            lower_bounds=scheme.base.space.lower,
            upper_bounds=scheme.base.space.upper,
            lowering=lowering,
            lower=bind(evaluation.lower, lowering),
            run=run,
            filter=bind(run_multistate, run),
            companion=new_solver(correction.companion(lowering.system)) if correction else Solver(),
        )
        return evaluator, bind(_evaluate, task)


@routine
def _lower_regime(task: _Task, j: int) -> bool:
    scheme, lowering = task.scheme, task.lowering
    for i in range(len(lowering.theta)):
        register = scheme.outputs[j * len(lowering.theta) + i]
        lowering.theta[i] = scheme.registers[register]
        if not task.lower_bounds[i] <= lowering.theta[i] <= task.upper_bounds[i]:
            return False
        rows.set_row(lowering.scalars.tangents, i, 1.0, scheme.tangents, register)
        rows.set_row(lowering.varying.tangents, i, 1.0, scheme.tangents, register)
    invoke(task.lower)
    set_regime(task.run, j, lowering.system, lowering.tangents)
    return lowering.status == VALID


@routine
def _take_logs(scheme: Machine, first: int, logs: Array, dlogs: Array) -> bool:
    for at in range(len(logs)):
        register = scheme.outputs[first + at]
        chance = scheme.registers[register]
        if not -ROUNDING < chance < 1 + ROUNDING:
            return False
        logs[at] = np.log(max(chance, 0.0))
        rows.set_row(dlogs, at, 1 / chance if chance > 0 else 0.0, scheme.tangents, register)
    return True


@routine
def _add_log_gram(task: _Task) -> None:
    """X is the same in every regime, so the last one serves."""
    terms, tangents = task.companion.terms, task.lowering.tangents.values
    invoke(task.companion.solve)
    differentiate_logdet(task.companion)
    task.run.loglike += terms.logdet / 2
    for at in range(len(tangents)):
        rows.add_row(task.run.gradient, 0, -terms.by_values[at], tangents, at)


@kernel
def _evaluate(task: _Task) -> None:
    evaluator, scheme, run, k = task.evaluator, task.scheme, task.run, len(task.run.values)
    evaluator.value, first = -np.inf, k * len(task.lowering.theta)
    machine.evaluate(scheme, evaluator.theta)
    machine.push_forward(scheme)
    valid = _take_logs(scheme, first, run.first_R.logs, run.first_R.d)
    valid &= _take_logs(scheme, first + k * k, run.first_p.logs, run.first_p.d)
    for j in range(k):
        valid = valid and _lower_regime(task, j)
    if not valid:
        return
    invoke(task.filter)
    if run.status != FINE:
        return
    if task.companion.solve.code:
        _add_log_gram(task)
    evaluator.value = run.loglike
    for i in range(len(evaluator.theta)):
        evaluator.gradient[i] = run.gradient[0, i]
