"""One group's likelihood as a kernel, for Fisher scoring that never returns to Python."""

import contextlib
import threading
from collections.abc import Callable

import numpy as np

from ssdsl.compiled import Call, Indices, Struct, bind, kernel, machine, struct
from ssdsl.compiled.machine import Machine
from ssdsl.errors import Infeasible
from ssdsl.likelihoods.sem.group import GroupLikelihood
from ssdsl.likelihoods.sem.normal import Normal, Terms, new_normal, score
from ssdsl.likelihoods.sem.numeric import COVARIANCE, EFFECT, ERRORS, Numeric
from ssdsl.optimize.hessian import Curved
from ssdsl.optimize.objective import CompiledObjective, Evaluator, Given, new_evaluator
from ssdsl.optimize.starts import Starts

MOST_VARIABLES = 600  # past this, dense matrices lose to the sparse saddle-point system
_WELL_CONDITIONED = 1e-4  # a least pivot at which Var(y) loses no digit that matters
_EPSILON = np.finfo(float).eps


@struct
class _Task(Struct):
    evaluator: Evaluator
    entries: Machine
    places: Indices  # of each term, among the entries
    normal: Normal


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


def terms_of(numeric: Numeric) -> tuple[Terms, np.ndarray]:
    """A term for each parameter in each entry, and the places of those entries."""
    found = []
    for kind, i, j, place in numeric.entries.tolist():
        if i <= j or kind != COVARIANCE:
            source, is_error = j + numeric.n_equations * (kind == EFFECT), kind in ERRORS
            for k in numeric.params_at[place]:
                found.append((i, source, is_error, k, place))
    *columns, places = np.array(found, int).reshape(-1, 5).T.copy()
    return Terms(*columns), places


class CompiledSEM(CompiledObjective, Curved):
    """It forms Var(y), so it loses digits where that is nearly singular."""

    has_information = True
    may_be_unbounded = True

    def __init__(self, exact: GroupLikelihood, starts: Callable[[Given], Starts]) -> None:
        self._exact, self._starts = exact, starts
        self._memory = threading.local()  # the chains of a posterior share this objective
        self.space, self.nobs = exact.space, exact.nobs
        patterns, n = len(self._task.normal.counts), exact.numeric.n_equations
        self.cost = patterns * (8 * n**3 + 8 * len(self._task.places) ** 2)

    @staticmethod
    def serves(exact: GroupLikelihood) -> bool:
        form = exact.form
        is_plain = not (form.inputs or form.constraints) and exact.numeric.function.tape.is_compiled
        return is_plain and exact.n_rows > 1 and len(form.equations) <= MOST_VARIABLES

    @property
    def _task(self) -> _Task:
        if not hasattr(self._memory, "task"):
            self._memory.task = task = self._new_task()
            self._memory.call = bind(_evaluate, task)
        return self._memory.task

    def _new_task(self) -> _Task:
        numeric, size = self._exact.numeric, len(self.space.params)
        terms, places = terms_of(numeric)
        return _Task(
            evaluator=new_evaluator(size),
            entries=numeric.function.tape.machine(size),
            places=places,
            normal=new_normal(numeric, self._exact.moments, terms),
        )

    def compiled(self) -> tuple[Evaluator, Call]:
        return self._task.evaluator, self._memory.call

    def hessian(self, theta: np.ndarray) -> np.ndarray | None:
        """The kernel leaves out the second derivatives of the entries themselves."""
        if not all(x.is_Atom for x in self._exact.numeric.expressions):
            return None
        normal = self._task.normal
        normal.is_observed = True
        try:
            return -self.evaluate(theta, True).information  # type: ignore[operator]
        except Infeasible:
            return None
        finally:
            normal.is_observed = False

    def starts(self, given: Given) -> Starts:
        return self._starts(given)

    def error(self, theta: np.ndarray) -> float:
        with contextlib.suppress(Infeasible):
            self.value(theta)
            pivot = self._task.normal.least_pivot
            return 0.0 if pivot > _WELL_CONDITIONED else _EPSILON * self.nobs / pivot
        return np.inf

    def why_unbounded(self, names: list[str]) -> str:
        return self._exact.why_unbounded(names)
