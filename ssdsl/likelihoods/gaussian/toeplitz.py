"""`Toeplitz`: the likelihood of the differenced data, by the Schur recursion."""

from functools import cached_property
from typing import cast

import numpy as np

from ssdsl import linalg
from ssdsl.backends import toeplitz
from ssdsl.backends.system import LOG_2PI
from ssdsl.backends.toeplitz import Schur, new_schur, rounding_error, run_schur
from ssdsl.compiled import WIDTH, Call, Matrix, Struct, bind, kernel, machine, routine, struct
from ssdsl.compiled.machine import Machine
from ssdsl.compiled.vectors import TANGENTS
from ssdsl.likelihoods.cycles import cycle_guide
from ssdsl.likelihoods.gaussian.differencing import (
    ArmaRegression,
    Differenced,
    arma_regression,
    is_one_series,
)
from ssdsl.likelihoods.gaussian.roles import roles_of, scale_powers
from ssdsl.likelihoods.gaussian.starts import neutral_values
from ssdsl.likelihoods.state_space import StateSpaceLikelihood
from ssdsl.lowering.stream import variance_of_changes
from ssdsl.lowering.structure import Structure
from ssdsl.memo import remembered
from ssdsl.optimize.objective import CompiledObjective, Evaluator, Given, Guide, new_evaluator
from ssdsl.optimize.starts import Starts, with_declared
from ssdsl.optimize.transform import Transform
from ssdsl.workspace import Loan, Workspace

_OVERHEAD = 8  # operations that a period takes, in lags


@struct
class _Task(Struct):
    evaluator: Evaluator
    moments: Machine
    work: Schur
    data: Matrix
    integrated: bool  # whether the coefficients are integrated out, or else at their best
    logdet: float  # that the differencing adds
    probe: bool  # whether only the rounding error is wanted


class _Shared:
    """What the Toeplitz likelihoods of one structure have in common, whatever their data."""

    def __init__(self, structure: Structure, form: ArmaRegression) -> None:
        self.form, self.powers = form, scale_powers(structure)
        self.n_diffuse = len(form.operator) - 1 + len(form.regressors.expressions)
        lags = len(form.moments.expressions) + _OVERHEAD
        self.cost = lags * (1 + len(structure.space.params) // TANGENTS)  # of a column's period
        self.memory = Workspace[tuple[Evaluator, Call]]()
        self._structure = structure

    @cached_property
    def starts(self) -> Starts | None:
        """With the scale concentrated out, the starts need not know the data."""
        if self.powers is None or with_declared(self._structure.space, {}):
            return None
        return _starts(self._structure, np.ones(1), {})


@remembered
def _shared(structure: Structure) -> _Shared | None:
    form = arma_regression(structure)
    return None if form is None else _Shared(structure, form)


@remembered
def toeplitz_likelihood(exact: StateSpaceLikelihood) -> "Toeplitz | None":
    """None where the filter must do the work, or name what is wrong."""
    structure, data, kind = exact.structure, exact.data, exact.kind
    shared = _shared(structure) if is_one_series(data) else None
    if shared is None or (kind == "profile" and len(shared.form.operator) > 1):
        return None
    differenced = shared.form.differenced(data, kind != "profile")
    if differenced is None or differenced.n_free < len(structure.space.params):
        return None
    if kind == "marginal":  # here the correction is a constant
        log_gram = exact.log_gram(_starts(structure, variance_of_changes(data.y), {}).theta)
        differenced = differenced._replace(logdet=differenced.logdet - log_gram)
    return Toeplitz(exact, shared, differenced)


class Toeplitz(CompiledObjective):
    has_information = True

    def __init__(
        self, exact: StateSpaceLikelihood, shared: _Shared, differenced: Differenced
    ) -> None:
        self._structure, self._data, self._shared = exact.structure, exact.data, shared
        self._integrated = exact.kind != "profile"
        self._columns, self._logdet = differenced
        self.space, self.nobs = exact.space, self._columns.shape[1]
        self.powers, self.n_diffuse = shared.powers, shared.n_diffuse
        self.cost = (self._columns.size + self.nobs) * shared.cost

    def _new_task(self) -> tuple[Evaluator, Call]:
        form, n = self._shared.form, len(self.space.params)
        work = new_schur(form.p, form.q, n, len(self._columns))
        task = _Task(evaluator=new_evaluator(n), moments=form.moments.tape.machine(n), work=work)
        return task.evaluator, bind(_evaluate, task)

    def compiled(self) -> Loan[tuple[Evaluator, Call]]:
        loan = self._shared.memory.borrowed(self._new_task, len(self._columns))
        task = cast(_Task, loan.memory[1].task)
        task.data, task.integrated, task.logdet = self._columns, self._integrated, self._logdet
        task.probe = False
        return loan

    def error(self, theta: np.ndarray) -> float:
        with self.compiled() as (evaluator, call):
            evaluator.theta[:], cast(_Task, call.task).probe = theta, True
            call()
            return evaluator.error

    def starts(self, given: Given) -> Starts:
        if not given and self._shared.starts:
            return self._shared.starts
        return _starts(self._structure, variance_of_changes(self._data.y), given)

    def guide(self, starts: Starts, transform: Transform) -> Guide | None:
        return cycle_guide(starts, transform, self.nobs, self._unexplained)

    def _unexplained(self, theta: np.ndarray | None) -> np.ndarray:
        """The differenced series, or its standardized residuals at these parameters."""
        if theta is None:
            return self._columns[-1]
        with self.compiled() as (_, call):
            task = cast(_Task, call.task)
            task.evaluator.theta[:], task.evaluator.informed = theta, False
            standardized = task.work.standardized = np.zeros(self._columns.shape)
            try:
                call()
            finally:
                task.work.standardized = np.zeros((0, 0))
        X, e = standardized[:-1], standardized[-1]
        return e - linalg.solve_semidefinite(X @ X.T, X @ e) @ X if len(X) else e


def _starts(structure: Structure, difference_var: np.ndarray, given: Given) -> Starts:
    sizes = np.ones(len(roles_of(structure).inputs))  # they enter no variance
    return neutral_values(structure, sizes, difference_var, given)


@routine
def _set_moments(task: _Task) -> None:
    tape, moments = task.moments, task.work.moments
    machine.evaluate(tape, task.evaluator.theta)
    machine.push_forward(tape)
    for j in range(len(tape.outputs)):
        for bundle in range(len(moments)):
            moments[bundle, j, 0] = tape.registers[tape.outputs[j]]
        for i in range(tape.n_params):
            moments[i // TANGENTS, j, 1 + i % TANGENTS] = tape.tangents[tape.outputs[j], i]


@kernel
def _evaluate(task: _Task) -> None:
    evaluator, work, last = task.evaluator, task.work, len(task.data) - 1
    job = toeplitz.WITH_INFORMATION if evaluator.informed else toeplitz.SCORE
    job = toeplitz.PROBE if task.probe else job
    _set_moments(task)
    evaluator.value, evaluator.error = -np.inf, np.inf
    if not run_schur(task.data, task.integrated, job, work):
        return
    evaluator.error = rounding_error(work) if toeplitz.is_probing(job, work) else np.nan
    if task.probe:
        return
    count = task.data.shape[1] - last if task.integrated else task.data.shape[1]
    quad = work.products[0, last, last, 0]
    scale = evaluator.scale = quad / count if evaluator.concentrated else 1.0
    logdet = work.logdet[0, 0] + task.logdet
    evaluator.value = -(count * (LOG_2PI + np.log(scale)) + logdet + quad / scale) / 2
    for i in range(len(evaluator.theta)):
        bundle, lane = i // TANGENTS, 1 + i % TANGENTS
        of_quad = work.products[bundle, last, last, lane]
        evaluator.gradient[i] = -(work.logdet[bundle, lane] + of_quad / scale) / 2
        if evaluator.informed:
            for j in range(len(evaluator.theta)):
                parts = work.information[bundle, j // TANGENTS * WIDTH + 1 + j % TANGENTS]
                evaluator.information[i, j] = parts[0, lane] / scale + parts[1, lane] / 2
