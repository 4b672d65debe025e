"""The likelihood of a scheme on some data, by the multi-state filter; also as one kernel, with its
exact gradient and outer product of scores."""

from collections.abc import Iterator
from functools import cached_property
from typing import Self, cast

import numpy as np

from ssdsl.backends import Solver, StatePosterior, new_solver
from ssdsl.backends.switching import (
    FINE,
    UNALIGNED,
    Multistate,
    SwitchingPosterior,
    new_multistate,
    run_multistate,
    scale_diffuse_states,
    set_regime,
)
from ssdsl.backends.system import NumericSystem, pattern_of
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
from ssdsl.data import Observations
from ssdsl.errors import DataError, Infeasible, ModelError, listing
from ssdsl.likelihoods.gaussian.likelihood import Gaussian
from ssdsl.likelihoods.state_space import (
    MOST_SHARED,
    StateSpaceLikelihood,
    differentiate_logdet,
    filter_cost,
)
from ssdsl.likelihoods.switching.scheme import ROUNDING, Scheme
from ssdsl.likelihoods.switching.starts import start_values
from ssdsl.lowering import evaluation
from ssdsl.lowering.evaluation import VALID, Lowering
from ssdsl.lowering.program import Program
from ssdsl.lowering.system_map import SystemMap, require_within_bounds
from ssdsl.memo import remembered
from ssdsl.optimize.objective import (
    CompiledObjective,
    Evaluator,
    Given,
    Objective,
    StandIn,
    new_evaluator,
)
from ssdsl.optimize.starts import Starts
from ssdsl.symbolic.levels import require_no_levels
from ssdsl.workspace import Loan, Workspace


class SwitchingLikelihood(StateSpaceLikelihood):
    """The gradient is exact in the compiled form, and by differences where there is none."""

    may_be_unbounded = True

    def __init__(self, scheme: Scheme, data: Observations, kind: str) -> None:
        super().__init__(scheme.base, data, "kalman", kind)
        self.scheme, self.space = scheme, scheme.space

    def on(self, data: Observations) -> Self:
        return type(self)(self.scheme, data, self.kind)

    @cached_property
    def _plain(self) -> Gaussian:
        """The likelihood of the base model, without regimes."""
        return Gaussian(self.scheme.base, self.data, self.backend, "diffuse")

    @cached_property
    def system_map(self) -> SystemMap:
        plan, block = self._plain.system_map.program.plan, self.scheme.base.block
        require_no_levels(block, "Switching")
        if self.structure.variation:
            raise ModelError("A switching model cannot have parameters that vary by unit.")
        if self.data.units is not None and (common := [*plan.constants, *sorted(plan.shared)]):
            raise ModelError(
                "Each unit of a panel switches on its own, so the units can have no state in "
                f"common, as {listing(plan.block.states[i] for i in common)} is. Drop it, or "
                "filter the units one by one."
            )
        if plan.period_per_row:
            raise ModelError("Switching cannot take correlated noise in repeated rows.")
        measured = block.expressions(("Z", "d"))
        if self.data.span is not None and (names := self.scheme.switches_in(measured)):
            raise ModelError(
                f"With spans, the measurement equation cannot switch, as {listing(names)} makes "
                "it. Variances and the state equation can."
            )
        return self._plain.system_map

    @property
    def has_information(self) -> bool:  # type: ignore[override]
        return self.system_map.is_compiled and self.scheme.tape.is_compiled

    def approximations(self) -> Iterator[Objective]:
        if self.has_information:
            yield CompiledSwitching(self)

    def posterior(self, theta: np.ndarray) -> SwitchingPosterior:
        """The filter's run, or an error that says why there is none."""
        posterior = self.continued(theta, None, self.system_map)
        if posterior.run.n_diffuse.sum() < len(posterior.run.scale) or not self.nobs:
            self._plain.solved(posterior.system)  # it names a state that the data leave open
        return posterior

    def continued(
        self, theta: np.ndarray, earlier: StatePosterior | None, later: SystemMap
    ) -> SwitchingPosterior:
        """The posterior of data that follow those of an `earlier` one, if there is one."""
        assert earlier is None or isinstance(earlier, SwitchingPosterior)
        scheme, systems = self.scheme, []
        require_within_bounds(self.space, theta)
        for label, values in zip(scheme.labels, scheme.regimes_at(theta), strict=True):
            try:
                systems.append(later.at(values))
            except Infeasible as error:
                raise Infeasible(f"In regime {str(label)!r}: {error}") from None
        posterior = SwitchingPosterior(systems, *scheme.chain_at(theta), scheme.memory, earlier)
        if (status := posterior.run.status) == FINE:
            return posterior
        where = later.data.label(posterior.run.row)
        if status == UNALIGNED:
            raise Infeasible(
                f"At {where} the regimes disagree in how the diffuse states reach the data, "
                f"through {listing(scheme.switches_on_diffuse_states())}. Give those states a "
                "Known start."
            )
        raise Infeasible(
            f"The covariance of the data is singular at {where}: the model predicts an observation "
            "exactly, or overflows. Give it a positive variance, such as MeasurementNoise."
        )

    def system_at(self, theta: np.ndarray) -> NumericSystem:
        """X is the same in every regime, so the first one serves."""
        return self.system_map.at(self.scheme.regimes_at(theta)[0])

    def value(self, theta: np.ndarray) -> float:
        return self.posterior(theta).loglike + (self.log_gram(theta) / 2 if self.correction else 0)

    def contributions(self, theta: np.ndarray) -> np.ndarray:
        """The diffuse log-likelihood by period, or in a panel by unit if there are enough."""
        posterior = self.posterior(theta)
        by_period = posterior.run.loglikes
        return self._clustered(by_period, posterior.system.unit_of(np.arange(len(by_period))))

    def n_diffuse(self, theta: np.ndarray) -> int:
        return int(self.posterior(theta).run.n_diffuse.sum())

    def is_interior(self, theta: np.ndarray) -> bool:
        return all(map(self._plain.is_interior, self.scheme.regimes_at(theta)))

    def why_unbounded(self, names: list[str]) -> str:
        return (
            "A regime fits some of the data perfectly, so the likelihood grows without bound as "
            f"{listing(names)} vanishes. Fix that variance, or give it a `lower` bound."
        )

    def _new_starts(self, given: Given) -> Starts:
        n_diffuse, n_params = len(self.system_map.effect_names()), len(self.space.params)
        if self.nobs < n_diffuse + n_params:
            raise DataError(
                f"Too few observations: {self.nobs}, for {n_diffuse} diffuse states and "
                f"{n_params} parameters."
            )
        self._require_variation(bool(self.space.variances))
        starts, base = start_values(self.scheme, self._plain, given)
        if n_diffuse:
            self._plain.terms(base)  # it names terms that duplicate each other
        return starts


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
def _memory(owner: SwitchingLikelihood | Program) -> Workspace[tuple[Evaluator, Call]]:
    """A program's memory serves short data of one pattern after another, as in a batch."""
    return Workspace()


class CompiledSwitching(StandIn, CompiledObjective):
    has_information = True
    may_be_unbounded = True

    def __init__(self, exact: SwitchingLikelihood) -> None:
        super().__init__(exact)
        self._likelihood, self._scheme = exact, exact.scheme
        of_one = filter_cost(exact.system_map.template, len(self.space.params))
        self.cost = len(exact.scheme.labels) ** 2 * of_one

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
