"""The Gaussian likelihood as one kernel: lowering, filter, score and information."""

import contextlib
import weakref
from collections.abc import Callable, Hashable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ssdsl.backends import Solver, new_solver, no_solver, solver_has_information
from ssdsl.backends.system import (
    LOG_2PI,
    NumericSystem,
    Terms,
    pattern_of,
    whitened,
    without_diffuse_effects,
)
from ssdsl.compiled import WIDTH, Call, Struct, Vector, bind, invoke, kernel, routine, rows, struct
from ssdsl.errors import Infeasible
from ssdsl.likelihoods.gaussian.roles import scale_powers
from ssdsl.lowering import evaluation
from ssdsl.lowering.condensed import condensed
from ssdsl.lowering.evaluation import VALID, Lowering
from ssdsl.lowering.structure import Structure
from ssdsl.memo import remembered
from ssdsl.optimize.objective import CompiledObjective, Evaluator, Given, new_evaluator
from ssdsl.optimize.starts import Starts

if TYPE_CHECKING:
    from ssdsl.likelihoods.gaussian.likelihood import Gaussian

_OVERHEAD = 1000  # operations that an observation takes however small the model
_MOST_KEPT = 1e7  # operations in an evaluation, past which memory is too large to keep
_PASSES = 4  # over the covariance of the states, forwards and backwards


class Companion(NamedTuple):
    """The marginal and profile likelihoods take the logdet of a second system."""

    system: Callable[[NumericSystem], NumericSystem]
    keeps_own: bool  # whether the first system's logdet counts too
    sign: float


COMPANIONS = {
    "marginal": Companion(whitened, True, -1.0),
    "profile": Companion(without_diffuse_effects, False, 1.0),
}


@struct
class _Task(Struct):
    evaluator: Evaluator
    lowering: Lowering
    lower: Call
    pull_back: Call
    own: Solver
    other: Solver  # of the companion, if there is one
    keeps_own: bool
    sign: float
    dropped: Vector  # by series: rows of zeros that condensing left out
    precise: bool  # whether every evaluation so far has been


class CompiledGaussian(CompiledObjective):
    """It runs on the filter alone, so it stands for a likelihood only while that is precise."""

    def __init__(self, exact: "Gaussian") -> None:
        self._exact, self.space, self.nobs = exact, exact.space, exact.nobs
        self._system, self._dropped = condensed(exact.lean)
        self.has_information = solver_has_information(self._system, len(self.space.params))
        self.may_be_unbounded = exact.may_be_unbounded
        self.cost = self.cost_of(self._system, len(self.space.params))
        if self.has_information:  # secant updates would be lost along the scale
            self.powers = scale_powers(exact.structure)

    @staticmethod
    def cost_of(system: NumericSystem, n_params: int) -> float:
        size = system.n_states + system.n_effects
        return system.y.size * (_OVERHEAD + _PASSES * size**2 * (WIDTH + n_params) / WIDTH)

    @cached_property
    def _memory(self) -> tuple[_Task, Call]:
        """For short data, laying out memory takes as long as the search. So once its call is
        dropped it is kept for the next data of the same pattern."""
        lowered, system = self._exact.lowered, self._system
        if self._exact.kind in COMPANIONS or self.cost > _MOST_KEPT:
            task = self._new_task()
            return task, bind(_evaluate, task)
        spare, key = _spare_task(lowered.structure), (lowered.program, pattern_of(system))
        if task := spare.pop(key, None):  # type: ignore[arg-type]
            lowered.refill(task.lowering, system)
            task.dropped, task.precise, task.evaluator.value = self._dropped, True, 0.0
        else:
            task = self._new_task()
        spare.clear()
        call = bind(_evaluate, task)
        weakref.finalize(call, spare.__setitem__, key, task).atexit = False
        return task, call

    @property
    def _task(self) -> _Task:
        return self._memory[0]

    def _new_task(self) -> _Task:
        n, evaluator = len(self.space.params), new_evaluator(len(self.space.params))
        lowering = self._exact.lean.lowering(self._system, n if self.has_information else 0)
        wanted = (lowering.tangents, evaluator.information) if self.has_information else None
        own, other, keeps_own, sign = new_solver(lowering.system, wanted), no_solver(), True, 0.0
        if companion := COMPANIONS.get(self._exact.kind):
            changed, keeps_own, sign = companion
            other = new_solver(changed(lowering.system))
        shared = {"terms": own.terms, "theta": evaluator.theta, "gradient": evaluator.gradient}
        lowering = lowering.replace(**shared)
        return _Task(
            evaluator=evaluator,
            lowering=lowering,
            lower=bind(evaluation.lower, lowering),
            pull_back=bind(evaluation.pull_back, lowering),
            own=own,
            other=other,
            keeps_own=keeps_own,
            sign=sign,
            dropped=self._dropped,
            precise=True,
        )

    @contextlib.contextmanager
    def compiled(self) -> Iterator[tuple[Evaluator, Call]]:
        yield self._task.evaluator, self._memory[1]

    def starts(self, given: Given) -> Starts:
        return self._exact.starts(given)

    def regular_terms(self, theta: np.ndarray) -> Terms | None:
        """The filter's terms, if it finds nothing amiss that an error would have to name."""
        evaluator, call = self._task.evaluator, self._memory[1]
        evaluator.theta[:], evaluator.concentrated, evaluator.least = theta, False, np.inf
        evaluator.informed = False
        call()
        terms = self._task.own.terms
        is_regular = np.isfinite(evaluator.value) and terms.precise and terms.determined
        return terms if is_regular and terms.count >= len(theta) else None  # condensing drops rows

    def frequencies(self) -> np.ndarray:
        return self._exact.frequencies()

    def missed_frequencies(self, theta: np.ndarray) -> np.ndarray:
        return self._exact.missed_frequencies(theta)

    def error(self, theta: np.ndarray) -> float:
        if self._task.precise and self._task.evaluator.value:
            return 0.0
        self._task.precise = True
        try:
            self.evaluate(theta)
        except Infeasible:
            return np.inf
        return 0.0 if self._task.precise else np.inf


@remembered
def _spare_task(structure: Structure) -> dict[Hashable, _Task]:
    return {}


@routine
def _add_derivatives(total: Terms, sign: float, other: Terms, with_start: bool) -> None:
    for at in range(len(total.by_values)):
        total.by_values[at] += sign * other.by_values[at]
    if with_start:
        for unit in range(len(total.by_cov)):
            for i in range(total.by_cov.shape[1]):
                for j in range(total.by_cov.shape[1]):
                    total.by_cov[unit, i, j] += sign * other.by_cov[unit, i, j]


@routine
def _add_dropped_rows(task: _Task, with_information: bool) -> None:
    """Each adds log H to logdet. The average information has theirs in the sum of squares."""
    system, tangents = task.lowering.system, task.lowering.tangents.values
    for series in range(len(task.dropped)):
        at, count = system.H[series].at, task.dropped[series]
        if at < system.n_dependent and count > 0:
            task.own.terms.by_values[at] -= count / system.values[at] / 2
            if with_information:
                weight = count / system.values[at] ** 2 / 2
                rows.add_outer(task.evaluator.information, weight, tangents, at, tangents, at)


@kernel
def _evaluate(task: _Task) -> None:
    evaluator, own, other, system = (
        task.evaluator,
        task.own.terms,
        task.other.terms,
        task.lowering.system,
    )
    evaluator.value, task.lowering.with_tangents = -np.inf, evaluator.informed
    invoke(task.lower)
    if task.lowering.status != VALID:
        return
    invoke(task.own.solve)
    count, logdet = float(own.count), own.logdet
    if task.sign != 0:
        invoke(task.other.solve)
        if not task.keeps_own:
            count, logdet = float(other.count), 0.0
        logdet += task.sign * other.logdet
    if task.sign >= 0:  # in the marginal likelihood's companion their variance is 1
        task.precise &= task.sign == 0 or other.precise
    for series in range(len(task.dropped)):
        if task.dropped[series] > 0:
            count += task.dropped[series]
            logdet += task.dropped[series] * np.log(system.values[system.H[series].at])
    scale = evaluator.scale = own.quad / count if evaluator.concentrated else 1.0
    value = -(count * (LOG_2PI + np.log(scale)) + logdet + own.quad / scale) / 2
    if not np.isfinite(value):
        return
    task.precise &= own.precise
    evaluator.value = value
    if value < evaluator.least:
        return
    own.with_logdet, own.quad_weight = task.keeps_own, 1 / scale
    invoke(task.own.score)
    if task.sign != 0:
        other.with_logdet, other.quad_weight = True, 0.0
        invoke(task.other.score)
        _add_derivatives(own, task.sign, other, not task.keeps_own)
    if evaluator.informed:
        invoke(task.own.information)
    _add_dropped_rows(task, evaluator.informed and not task.own.is_average)
    invoke(task.pull_back)
