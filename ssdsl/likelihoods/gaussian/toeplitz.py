"""`Toeplitz`: the likelihood of the differenced data, by the Schur recursion."""

import contextlib
import threading
from collections.abc import Callable, Iterator

import numpy as np

from ssdsl import linalg
from ssdsl.backends import toeplitz
from ssdsl.backends.system import LOG_2PI
from ssdsl.backends.toeplitz import Schur, new_schur, rounding_error, run_schur
from ssdsl.compiled import Call, Matrix, Struct, bind, kernel, machine, routine, struct
from ssdsl.compiled.duals import TANGENTS
from ssdsl.compiled.machine import Machine
from ssdsl.data import Observations
from ssdsl.likelihoods.gaussian.differencing import ArmaRegression, Differenced, arma_regression
from ssdsl.likelihoods.gaussian.roles import roles_of, scale_powers
from ssdsl.likelihoods.gaussian.starts import frequencies_in, neutral_values
from ssdsl.lowering.stream import variance_of_changes
from ssdsl.lowering.structure import Structure
from ssdsl.memo import remembered
from ssdsl.optimize.objective import CompiledObjective, Evaluator, Given, new_evaluator
from ssdsl.optimize.starts import Starts, with_declared

_OVERHEAD = 8  # operations that a period takes, in lags


@struct
class _Task(Struct):
    evaluator: Evaluator
    moments: Machine
    work: Schur
    data: Matrix
    integrated: bool  # whether the coefficients are integrated out, or else at their best
    logdet: float  # that the differencing adds
    probe: bool  # whether to find the rounding error, in place of the value


def toeplitz_likelihood(
    structure: Structure, data: Observations, kind: str, log_gram: Callable[[np.ndarray], float]
) -> "Toeplitz | None":
    """None where the filter must do the work, or name what is wrong. `log_gram` gives log|X′X|."""
    plain = data.units is None and data.span is None and not data.repeated
    form = arma_regression(structure) if plain else None
    if form is None or (kind == "profile" and len(form.operator) > 1):
        return None
    differenced = form.differenced(data, kind != "profile")
    if differenced is None or differenced.n_free < len(structure.space.params):
        return None
    likelihood = Toeplitz(structure, form, data, differenced, kind != "profile")
    if kind == "marginal":  # here it differs from the diffuse one by a constant
        likelihood.logdet -= log_gram(likelihood.starts({}).theta)
    return likelihood


class Toeplitz(CompiledObjective):
    has_information = True

    def __init__(
        self,
        structure: Structure,
        form: ArmaRegression,
        data: Observations,
        differenced: Differenced,
        integrated: bool,
    ) -> None:
        self._structure, self._form, self._data, self._integrated = (
            structure,
            form,
            data,
            integrated,
        )
        self._columns, self.logdet = differenced
        self.space, self.nobs = structure.space, self._columns.shape[1]
        self.powers = scale_powers(structure)
        self.n_diffuse = len(form.operator) - 1 + len(form.regressors.expressions)
        lags = len(form.moments.expressions) + _OVERHEAD
        self.cost = (
            (self._columns.size + self.nobs) * lags * (1 + len(self.space.params) // TANGENTS)
        )

    def _task(self) -> tuple[_Task, Call]:
        """This thread's memory for the form, which spares a batch its allocations."""
        kept, width = _memory(self._structure).__dict__, len(self._columns)
        if kept.get("width") != width:
            form, n = self._form, len(self.space.params)
            work = new_schur(form.p, len(form.moments.expressions) - form.p - 1, n, width)
            task = _Task(
                evaluator=new_evaluator(n), moments=form.moments.tape.machine(n), work=work
            )
            kept.update(width=width, task=task, call=bind(_evaluate, task))
        task = kept["task"]
        task.data, task.integrated, task.logdet = self._columns, self._integrated, self.logdet
        task.probe = False
        return task, kept["call"]

    @contextlib.contextmanager
    def compiled(self) -> Iterator[tuple[Evaluator, Call]]:
        task, call = self._task()
        yield task.evaluator, call

    def error(self, theta: np.ndarray) -> float:
        task, call = self._task()
        task.evaluator.theta[:], task.probe = theta, True
        call()
        return abs(task.evaluator.value)

    def starts(self, given: Given) -> Starts:
        if not given and (starts := _starts_for_any_data(self._structure)):
            return starts
        return _starts(self._structure, variance_of_changes(self._data.y), given)

    def frequencies(self) -> np.ndarray:
        return frequencies_in(self._columns[-1])

    def missed_frequencies(self, theta: np.ndarray) -> np.ndarray:
        task, call = self._task()
        task.evaluator.theta[:], task.evaluator.informed = theta, False
        *X, e = task.work.standardized = np.zeros(self._columns.shape)
        call()
        task.work.standardized = np.zeros((0, 0))
        return frequencies_in(e - linalg.least_squares(np.transpose(X), e) @ X if X else e)


@remembered
def _memory(structure: Structure) -> threading.local:
    return threading.local()


def _starts(structure: Structure, difference_var: np.ndarray, given: Given) -> Starts:
    sizes = np.ones(len(roles_of(structure).inputs))  # they enter no variance
    return neutral_values(structure, sizes, difference_var, given)


@remembered
def _starts_for_any_data(structure: Structure) -> Starts | None:
    """With the scale concentrated out, the starts need not know the data."""
    if scale_powers(structure) is None or with_declared(structure.space, {}):
        return None
    return _starts(structure, np.ones(1), {})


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
    for i in range(tape.n_params, TANGENTS):  # a probe may have used the spare lanes
        moments[0, task.work.p, 1 + i] = 0.0


@kernel
def _evaluate(task: _Task) -> None:
    evaluator, work, last = task.evaluator, task.work, len(task.data) - 1
    job = toeplitz.WITH_INFORMATION if evaluator.informed else toeplitz.SCORE
    _set_moments(task)
    evaluator.value = -np.inf
    if not run_schur(task.data, task.integrated, toeplitz.PROBE if task.probe else job, work):
        return
    if task.probe:
        evaluator.value = rounding_error(work)
        return
    count, quad = task.data.shape[1] - last * task.integrated, work.products[0, last, last, 0]
    scale = evaluator.scale = quad / count if evaluator.concentrated else 1.0
    logdet = work.logdet[0, 0] + task.logdet
    evaluator.value = -(count * (LOG_2PI + np.log(scale)) + logdet + quad / scale) / 2
    for i in range(len(evaluator.theta)):
        bundle, lane = i // TANGENTS, 1 + i % TANGENTS
        of_quad = work.products[bundle, last, last, lane]
        evaluator.gradient[i] = -(work.logdet[bundle, lane] + of_quad / scale) / 2
        if evaluator.informed:
            for j in range(len(evaluator.theta)):
                parts = work.information[bundle, j]
                evaluator.information[i, j] = parts[0, lane] / scale + parts[1, lane] / 2
