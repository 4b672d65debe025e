"""One group's likelihood as a kernel, for Fisher scoring that never returns to Python."""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np

from ssdsl.compiled import Call, Indices, Struct, bind, kernel, machine, struct
from ssdsl.compiled.machine import Machine
from ssdsl.errors import Infeasible
from ssdsl.likelihoods.sem.group import GroupLikelihood
from ssdsl.likelihoods.sem.normal import NormalDensity, ParameterTerms, new_normal, score
from ssdsl.likelihoods.sem.numeric import COVARIANCE, EFFECT, ERRORS, Numeric
from ssdsl.optimize.hessian import Curved
from ssdsl.optimize.objective import CompiledObjective, Evaluator, Given, new_evaluator
from ssdsl.optimize.starts import Starts
from ssdsl.workspace import Workspace

MOST_VARIABLES = 600  # past this, dense matrices lose to the sparse saddle-point system
_WELL_CONDITIONED = 1e-4  # a least pivot at which Var(y) loses no digit that matters
_EPSILON = np.finfo(float).eps


@struct
class _Task(Struct):
    evaluator: Evaluator
    entries: Machine
    places: Indices  # of each term, among the entries
    normal: NormalDensity


@kernel
def _evaluate(task: _Task) -> None:
    tape, normal = task.entries, task.normal
    machine.evaluate(tape, task.evaluator.theta)
    machine.push_forward(tape)
    for at in range(len(normal.values)):
        normal.values[at] = tape.registers[tape.outputs[at]]
    for at in range(len(task.places)):
        normal.slopes[at] = tape.tangents[tape.outputs[task.places[at]], normal.terms[at, 2]]
    score(normal, task.evaluator)


def terms_of(numeric: Numeric) -> tuple[ParameterTerms, np.ndarray]:
    """A term for each parameter in each entry, and the places of those entries."""
    found = []
    for kind, i, j, place in numeric.entries.tolist():
        if i <= j or kind != COVARIANCE:
            source, is_error = j + numeric.n_equations * (kind == EFFECT), kind in ERRORS
            for k in numeric.params_at[place]:
                found.append((i, source, is_error, k, place))
    *columns, places = np.array(found, int).reshape(-1, 5).T.copy()
    return ParameterTerms(*columns), places


class CompiledSEM(CompiledObjective, Curved):
    """It forms Var(y), so it loses digits where that is nearly singular."""

    has_information = True
    may_be_unbounded = True

    def __init__(self, exact: GroupLikelihood, starts: Callable[[Given], Starts]) -> None:
        self._exact, self._starts = exact, starts
        self._workspace = Workspace[tuple[_Task, Call]]()
        self.space, self.nobs = exact.space, exact.nobs
        with self._workspace.borrowed(self._new_task) as (task, _):
            patterns, n = len(task.normal.counts), exact.numeric.n_equations
            self.cost = patterns * (8 * n**3 + 8 * len(task.places) ** 2)

    @staticmethod
    def serves(exact: GroupLikelihood) -> bool:
        form = exact.form
        is_plain = not (form.inputs or form.constraints) and exact.numeric.function.tape.is_compiled
        return is_plain and exact.n_rows > 1 and len(form.equations) <= MOST_VARIABLES

    def _new_task(self) -> tuple[_Task, Call]:
        numeric, size = self._exact.numeric, len(self.space.params)
        terms, places = terms_of(numeric)
        task = _Task(
            evaluator=new_evaluator(size),
            entries=numeric.function.tape.machine(size),
            places=places,
            normal=new_normal(numeric, self._exact.moments, terms),
        )
        return task, bind(_evaluate, task)

    @contextlib.contextmanager
    def compiled(self) -> Iterator[tuple[Evaluator, Call]]:
        with self._workspace.borrowed(self._new_task) as (task, call):
            yield task.evaluator, call

    def hessian(self, theta: np.ndarray) -> np.ndarray | None:
        """The kernel leaves out the second derivatives of the entries themselves."""
        if not all(x.is_Atom for x in self._exact.numeric.expressions):
            return None
        with self._workspace.borrowed(self._new_task) as (task, call):
            task.normal.is_observed = True
            try:
                information = self.evaluate_in(task.evaluator, call, theta, True).information
            except Infeasible:
                return None
            finally:
                task.normal.is_observed = False
        return None if information is None else -information

    def starts(self, given: Given) -> Starts:
        return self._starts(given)

    def error(self, theta: np.ndarray) -> float:
        with contextlib.suppress(Infeasible), self._workspace.borrowed(self._new_task) as lent:
            task, call = lent
            self.evaluate_in(task.evaluator, call, theta)
            pivot = task.normal.least_pivot
            return 0.0 if pivot > _WELL_CONDITIONED else _EPSILON * self.nobs / pivot
        return np.inf

    def why_unbounded(self, names: list[str]) -> str:
        return self._exact.why_unbounded(names)
