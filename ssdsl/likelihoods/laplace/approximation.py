"""The Gaussian model that agrees with the true one at the mode, and the memory that finds it."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from ssdsl.backends import Solver, new_solver
from ssdsl.backends.disturbances import Disturbances, Wanted
from ssdsl.backends.posterior import Backend, StatePosterior
from ssdsl.backends.sparse import SparseSolution, may_yield_to_filter
from ssdsl.backends.system import Gradient, NumericSystem, Terms
from ssdsl.compiled import Call, Struct, bind, interpreted, python_call
from ssdsl.compiled.kernels import calls_of
from ssdsl.errors import Infeasible
from ssdsl.likelihoods.laplace import mode, score
from ssdsl.likelihoods.laplace.densities import SeriesDensity, tape_call
from ssdsl.likelihoods.laplace.mode import Mode
from ssdsl.likelihoods.state_space import MARGINAL
from ssdsl.lowering import evaluation
from ssdsl.lowering.system_map import SystemMap, SystemPoint
from ssdsl.optimize.objective import Evaluation, new_evaluator

NewDisturbances = Callable[[NumericSystem, Wanted], Disturbances]
Task = TypeVar("Task", bound=Struct)


class First(NamedTuple):
    """Where searches begin, and the data as they would be on the signal's scale."""

    signals: list[np.ndarray]  # these four are by series that has a distribution
    weights: list[np.ndarray]  # the curvatures at those signals
    constants: list[np.ndarray]  # the rest of the log densities, unless those have parameters
    is_concave: np.ndarray
    working: np.ndarray  # the data, with a Newton step from each signal in the place of its value
    difference_var: np.ndarray  # of the changes in those, for every series of the system


def approximating(
    system: NumericSystem, densities: list[SeriesDensity], first: First
) -> NumericSystem:
    """A copy of the system in which these series have a noise variance for each row, of zero."""
    n, H = len(system.y), system.H.copy()
    for k, density in enumerate(densities):
        H["at"][density.series], H["stride"][density.series] = len(system.values) + k * n, 1
    values = np.concatenate([system.values, np.zeros(n * len(densities))])
    return system.replace(
        H=H, values=values, y=system.y.copy(), difference_var=first.difference_var
    )


def _kernel_call(function: Callable[[Task], None], task: Task, inner: Sequence[Call]) -> Call:
    """The call of a kernel, which runs as Python if one of the `inner` calls that it makes must."""
    if all(call.code for call in inner):
        return bind(function, task)
    return python_call(partial(np.errstate(all="ignore")(interpreted(function)), task))


def copy_of(system: NumericSystem) -> NumericSystem:
    """A copy of an approximating model, which later searches leave alone."""
    changing = ("y", "values", "mean", "cov", "known")
    return system.replace(**{name: getattr(system, name).copy() for name in changing})


class Approximation:
    """The memory in which one call finds the mode. All is as of the last call of `find`."""

    def __init__(
        self,
        system_map: SystemMap,
        densities: list[SeriesDensity],
        first: First,
        disturbances: NewDisturbances,
        has_information: bool,
        is_marginal: bool,
    ) -> None:
        self.densities, self._data = densities, system_map.data
        self._has_one_mode = bool(first.is_concave.all())
        size = len(system_map.structure.space.params)
        self.evaluator = evaluator = new_evaluator(size)
        template = approximating(system_map.template, densities, first)
        if system_map.is_compiled:
            lowering = system_map.compiled_lowering(template, size if has_information else 0)
        else:
            lowering = system_map.lowering(template)
        total = Terms(
            by_values=np.zeros(template.n_dependent),
            by_mean=np.zeros(template.mean.shape),
            by_cov=np.zeros(template.cov.shape),
        )
        lowering = lowering.replace(terms=total, theta=evaluator.theta, gradient=evaluator.gradient)
        self.point = SystemPoint(system_map, lowering)
        self.system = self._to_solve(lowering.system)
        wanted = (lowering.tangents, evaluator.information) if has_information else None
        noise = disturbances(self.system, wanted)
        self._observed = [np.zeros((1 + len(x.inputs), len(x.seen))) for x in densities]
        self.mode, self._expand = self._new_mode(first, noise)
        companion = new_solver(MARGINAL.companion(self.system)) if is_marginal else Solver()
        self.task, inner = self._new_task(noise, companion)
        kernels = (score.find_mode, score.set_value, score.tilt, score.differentiate)
        self._steps = score.Steps(
            task=self.task,
            lower=bind(evaluation.lower, lowering),
            pull_back=bind(evaluation.pull_back, lowering),
            **{kernel.__name__: _kernel_call(kernel, self.task, inner) for kernel in kernels},
        )
        self._take_data(first)

    def refill(self, system_map: SystemMap, densities: list[SeriesDensity], first: First) -> None:
        """Makes compiled memory that served other data of the same pattern serve these."""
        lowering = self.point.lowering
        system_map.refill(lowering, approximating(system_map.template, densities, first))
        lowering.runs_tapes, self.mode.status, self.task.is_tilted = True, mode.NOT_FOUND, False
        self.densities, self._data = densities, system_map.data
        self.point = SystemPoint(system_map, lowering)
        self._take_data(first)

    def _take_data(self, first: First) -> None:
        self.mode.first[:] = np.concatenate(first.signals)
        self.task.constants[:] = np.concatenate(first.constants)
        for density, observed in zip(self.densities, self._observed, strict=True):
            observed[:] = [column[density.seen] for column in (density.y, *density.inputs)]

    def _to_solve(self, system: NumericSystem) -> NumericSystem:
        """The system whose mode is sought, which shares the arrays of the lowered one."""
        return system

    def places(self) -> Iterator[tuple[SeriesDensity, slice]]:
        """Each density, and where its observations lie in the vectors of the search."""
        ends = itertools.accumulate((len(x.seen) for x in self.densities), initial=0)
        return zip(self.densities, itertools.starmap(slice, itertools.pairwise(ends)), strict=True)

    def _arguments(self, density: SeriesDensity, signal: np.ndarray) -> dict[str, np.ndarray]:
        observed = self._observed[self.densities.index(density)]
        y, inputs = observed[0], observed[1:]
        return {"theta": self.evaluator.theta, "y": y, "signal": signal, "inputs": inputs}

    def _new_mode(self, first: First, noise: Disturbances) -> tuple[Mode, list[Call]]:
        densities, rows = self.densities, np.concatenate([x.seen for x in self.densities])
        signal, expansion = np.zeros(len(rows)), np.zeros((len(rows), 4))
        expand = [
            tape_call(
                x.functions.expansion.tape, values=expansion[at], **self._arguments(x, signal[at])
            )
            for x, at in self.places()
        ]
        is_concave = np.zeros(len(self.system.H), bool)
        is_concave[[x.series for x in densities]] = first.is_concave
        weights = ("weight", "by_slope", "by_curvature", "by_signal")
        steps = ("first", "u", "step", "origin", "pull")
        task = Mode(
            system=self.system,
            rows=rows,
            series=np.concatenate([np.full(len(x.seen), x.series) for x in densities]),
            expand=calls_of(expand),
            solve=noise.smooth,
            solve_again=noise.smooth_again,
            smoothed=noise.u,
            is_concave=is_concave,
            typical=np.zeros(len(is_concave)),
            signal=signal,
            expansion=expansion,
            status=mode.NOT_FOUND,
            **{name: np.zeros(len(rows)) for name in (*weights, *steps)},
        )
        return task, expand

    def search_of(self, task: Mode) -> Call:
        return _kernel_call(mode.search, task, [task.solve, *self._expand])

    def _new_task(self, noise: Disturbances, companion: Solver) -> tuple[score.Task, list[Call]]:
        """The task, and the calls in it that may need Python."""
        n, theta, set_constants, pull = len(self.mode.rows), self.evaluator.theta, [], []
        constants, by_densities = np.zeros(n), np.zeros(len(theta))
        weights = np.zeros((n if any(x.has_params for x in self.densities) else 0, 3))
        for density, at in self.places():
            if not density.has_params:
                continue
            arrays = self._arguments(density, self.mode.signal[at]) | {"gradient": by_densities}
            values, functions = constants[at, None], density.functions
            ones = np.ones(values.shape)
            set_constants.append(
                tape_call(functions.free_constant.tape, values=values, weights=ones, **arrays)
            )
            pull.append(tape_call(functions.free_expansion.tape, weights=weights[at], **arrays))
        task = score.Task(
            evaluator=self.evaluator,
            lowering=self.point.lowering,
            mode=self.mode,
            search=self.search_of(self.mode),
            may_go_on=self._has_one_mode,
            noise=noise,
            companion=companion,
            set_constants=calls_of(set_constants),
            constants=constants,
            weights=weights,
            pull_densities=calls_of(pull),
            by_densities=by_densities,
            **{name: np.zeros(n) for name in ("corrections", "var", "load", "response")},
        )
        return task, [task.search, *set_constants, *pull]

    def compiled(self) -> Call:
        """A whole evaluation as one kernel, if the system and the densities allow that."""
        self.point.lowering.runs_tapes = True
        return bind(score.evaluate, self._steps)

    @property
    def is_precise(self) -> bool:
        """False where rounding has cost the solver digits that another would keep."""
        return self.task.noise.solver.terms.precise or self.system.n_draws > 0

    @property
    def is_rough(self) -> bool:
        """Whether the sparse solve keeps enough digits for a search here, but not for a result."""
        return may_yield_to_filter(self.system) and not SparseSolution(self.system).precise

    @property
    def is_determined(self) -> bool:
        """Whether the solver is sure that the data determine every diffuse state."""
        is_solved = self.system is self.point.system and self.mode.status == mode.FOUND
        return is_solved and self.task.noise.solver.terms.determined

    def is_tilted_at(self, theta: np.ndarray) -> bool:
        """Whether the last gradient was taken here, as it usually is when a search has ended."""
        return self.task.is_tilted and (self.evaluator.theta == theta).all()

    def find(self, theta: np.ndarray) -> None:
        self.point.move_to(theta)
        self.evaluator.theta[:] = theta
        self._find_mode()

    def _find_mode(self) -> None:
        self._steps.find_mode()

    def require_mode(self) -> None:
        if self.mode.status == mode.AT_INFINITY:
            raise Infeasible(
                f"The signal has no finite mode: near {self._data.label(self.mode.row)} the data "
                "fit ever better as it goes to infinity. That happens if a series, a season or a "
                "category has only zeros or only successes, or if a regressor separates successes "
                "from failures. Drop the term concerned, or give it a Known start."
            )
        if self.mode.status != mode.FOUND:
            raise Infeasible(
                "The mode of the signal was not found at these parameters: a density is not "
                "finite, or the model predicts an observation exactly."
            )

    def posterior(self, backend: Backend | None) -> StatePosterior:
        """The approximating model's posterior, whose smoothed states are the mode."""
        return StatePosterior(copy_of(self.system), backend, False)

    def loglike(self) -> float:
        """The likelihood. This also fills the task's corrections."""
        self._steps.set_value()
        if self.evaluator.value == -np.inf:
            raise Infeasible("The data have no finite density at these parameters.")
        return self.evaluator.value

    def tilt(self) -> None:
        """Fills the task's load and response."""
        self._steps.tilt()
        score.shift_data(self.task, 0.0)

    def evaluate(self, informed: bool) -> Evaluation:
        """The steps of `score.evaluate` that follow the mode, with the lowering left to Python."""
        evaluator, terms = self.evaluator, self.point.lowering.terms
        value, evaluator.informed = self.loglike(), informed
        if informed:
            self.point.set_tangents()
        self._steps.tilt()
        self._steps.differentiate()
        by_system = self.point.pull_back(Gradient(terms.by_values, terms.by_mean, terms.by_cov))
        information = evaluator.information[:, : len(by_system)].copy() if informed else None
        return Evaluation(value, by_system + self.task.by_densities, information)
