"""An SEM's likelihood as a kernel, so that neither a search nor a sampler returns to Python.

Over all the variables v = (η, y), the equations are v = A v + E x + u, with Var u = Ω. So for
F = (I − A)⁻¹, Var v = F Ω F′ and E v = F E x. Any one entry moves the moments by

    d Var v = a b′ + b a′        d E v = a d′x

where a is the column of F for the entry's equation. For a path, b is the covariance of its source
with v, and d′x is that source's mean. For an entry of Ω, b is a column of F and d is zero.

The data come as a triangular root for each pattern of missing cells, whatever the number of rows.
Groups have the same variables, so they take turns in one memory.
"""

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ssdsl import linalg
from ssdsl.backends.system import LOG_2PI
from ssdsl.compiled import (
    Array,
    Call,
    IndexMatrix,
    Indices,
    Matrix,
    Struct,
    Vector,
    bind,
    kernel,
    machine,
    padded,
    routine,
    rows,
    struct,
)
from ssdsl.compiled.machine import Machine
from ssdsl.errors import Infeasible
from ssdsl.likelihoods.sem.group import GroupLikelihood
from ssdsl.likelihoods.sem.numeric import EFFECT, PATH, ParameterTerms, PlainFunction
from ssdsl.likelihoods.sem.starts import PooledStarts
from ssdsl.optimize.hessian import Curved
from ssdsl.optimize.objective import CompiledObjective, Evaluator, Given, new_evaluator
from ssdsl.optimize.starts import Starts
from ssdsl.symbolic.functions import Function
from ssdsl.symbolic.sem import Specification
from ssdsl.workspace import Workspace

_SINGULAR = 1e-12  # the share of a variance that the other variables leave


@struct
class NormalDensity(Struct):
    """The memory of `score`. The caller sets the expressions' `values` and the terms' `slopes`."""

    values: Vector
    slopes: Vector
    groups: IndexMatrix  # rows of each group's first entry, term and pattern, and a row of the ends
    entries: IndexMatrix  # as in `Numeric`, with the groups' values one after the other
    terms: IndexMatrix  # rows of: the rows of a and of b in `directions`, and the parameter
    seen: Matrix  # by pattern, 1 for each variable that is observed
    counts: Vector
    firsts: Indices  # each pattern's first row in x and y, and the end of the last
    x: Matrix
    y: Matrix
    F: Matrix
    omega: Matrix
    directions: Matrix  # a row of b for each of η, y and x, and then F′
    means: Matrix  # the vectors d, as columns
    precision: Matrix
    G: Matrix  # twice the derivative of the value by Var v
    H: Matrix  # the derivative by the coefficients of x in E v
    half: Matrix
    products: Matrix  # of the directions, in the precision
    squares: Matrix  # the sums of r r′ over a pattern's rows, or their expectations
    scratch: Matrix
    least_pivot: float  # as a share of its diagonal entry
    is_observed: bool  # whether to give the observed information rather than the expected


def new_normal(groups: Sequence[GroupLikelihood], terms: Sequence[ParameterTerms]) -> NormalDensity:
    m, n, q = groups[0].numeric.m, groups[0].numeric.n_equations, len(groups[0].form.exogenous)
    size, firsts, entries, n_values = 2 * n + q, [[0, 0, 0]], [], 0
    for group, own in zip(groups, terms, strict=True):
        entries.append(group.numeric.entries.copy())
        entries[-1][:, 3] += n_values
        n_values += len(group.numeric.expressions)
        counts = len(entries[-1]), len(own.params), group.n_patterns
        firsts.append([first + count for first, count in zip(firsts[-1], counts, strict=True)])
    batches = [batch for group in groups for batch in group.moments]
    blocks = [block for batch in batches for block in batch.blocks]
    data, seen = np.concatenate(blocks), np.zeros((len(blocks), n))
    y = padded(len(data), n)
    y[:, m:n], seen[:, m:] = data[:, q:], np.concatenate([batch.seen for batch in batches])
    targets, sources, is_error, params, _ = terms[0] if len(terms) == 1 else np.hstack(terms)
    (F, omega, precision, G), (products, squares) = padded(4, n, n), padded(2, size, size)
    by_variable, by_direction = padded(2 * size + q, n), padded(q + 1, size)
    return NormalDensity(
        values=np.zeros(n_values),
        slopes=np.ones(len(params)),
        groups=np.array(firsts),
        entries=np.concatenate(entries),
        terms=np.array([targets + (n + q), sources + (n + q) * is_error, params]).T.copy(),
        seen=seen,
        counts=np.concatenate([batch.counts for batch in batches]),
        firsts=np.array([0, *itertools.accumulate(map(len, blocks))]),
        x=data[:, :q].copy(),
        y=y,
        F=F,
        omega=omega,
        directions=by_variable[:size],
        means=by_direction[:q],
        precision=precision,
        G=G,
        H=by_variable[2 * size :],
        half=by_variable[size : 2 * size],
        products=products,
        squares=squares,
        scratch=by_direction[q:],
    )


@routine
def _invert(normal: NormalDensity, matrix: Array) -> float:
    """Inverts in place, and gives log det. The scale of each row must be in `scratch`."""
    logdet, least = linalg.invert(matrix, normal.scratch[0])
    normal.least_pivot = min(normal.least_pivot, least)
    return logdet


@routine
def _imply(normal: NormalDensity, entries: Array) -> bool:
    """Sets the directions and the means. False if Ω is no covariance matrix."""
    F, n, q = normal.F, len(normal.F), len(normal.H)
    rows.clear(F)
    rows.clear(normal.omega)
    for i in range(n):
        F[i, i] = normal.scratch[0, i] = 1.0
    for at in range(len(entries)):
        i, j, value = entries[at, 1], entries[at, 2], normal.values[entries[at, 3]]
        if entries[at, 0] == PATH:
            F[i, j] -= value
        elif entries[at, 0] != EFFECT:
            normal.omega[i, j] = value
    _invert(normal, F)
    for i in range(n):
        for j in range(n):
            normal.directions[n + q + j, i] = F[i, j]
    rows.multiply_dense(normal.half[:n], normal.omega, normal.directions[n + q :])
    rows.multiply_dense(normal.directions[:n], F, normal.half[:n])
    rows.clear(normal.means)
    for at in range(len(entries)):
        if entries[at, 0] == EFFECT:
            i, j, value = entries[at, 1], entries[at, 2], normal.values[entries[at, 3]]
            for k in range(n):
                normal.means[j, k] += value * F[k, i]
    for j in range(q):
        normal.means[j, n + j] = 1.0
    return linalg.semidefinite(normal.omega)


@routine
def _set_residuals(normal: NormalDensity, row: int) -> None:
    """The first rows of `half` become e = y − E y and w = P e, for the precision P."""
    rows.set_row(normal.half, 0, 1.0, normal.y, row)
    for j in range(len(normal.H)):
        rows.add_row(normal.half, 0, -normal.x[row, j], normal.means, j)
    rows.combine_rows(normal.half, 1, normal.half, 0, normal.precision)


@routine
def _add_pattern(normal: NormalDensity, pattern: int) -> float:
    """The deviance of a pattern of missing cells. For each row, G += w w′ − P and H += x w′."""
    P, seen, half, n = normal.precision, normal.seen[pattern], normal.half, len(normal.F)
    rows.clear(P)  # a pivot of zero leaves NaN in the padding
    for i in range(n):
        for j in range(n):
            P[i, j] = normal.directions[i, j] * seen[i] * seen[j]
        normal.scratch[0, i] = P[i, i]
        if seen[i] and not P[i, i] > 0:
            return np.inf
    deviance = normal.counts[pattern] * _invert(normal, P)
    rows.add(normal.G, -normal.counts[pattern], P)
    for row in range(normal.firsts[pattern], normal.firsts[pattern + 1]):
        _set_residuals(normal, row)
        deviance += rows.dot_rows(half, 0, half, 1)
        rows.add_outer(normal.G, 1.0, half, 1, half, 1)
        rows.add_outer(normal.H, 1.0, normal.x, row, half, 1)
    for i in range(n):
        deviance += normal.counts[pattern] * seen[i] * LOG_2PI
    return deviance


@routine
def _set_products(normal: NormalDensity, pattern: int) -> None:
    """Sets `products` and `squares`. In a row, direction b has the residual r = b′w + d′x."""
    Q, Z, r = normal.products, normal.squares, normal.scratch
    rows.multiply_dense(normal.half, normal.directions, normal.precision)
    for i in range(len(Q)):
        for j in range(i + 1):
            Q[i, j] = Q[j, i] = rows.dot_rows(normal.half, i, normal.directions, j)
    for i in range(len(Z)):
        rows.set_row(Z, i, 0.0 if normal.is_observed else normal.counts[pattern], Q, i)
    for row in range(normal.firsts[pattern], normal.firsts[pattern + 1]):
        rows.combine_rows(r, 0, normal.x, row, normal.means)
        if normal.is_observed:
            _set_residuals(normal, row)
            for i in range(len(Z)):
                r[0, i] += rows.dot_rows(normal.directions, i, normal.half, 1)
        for i in range(len(Z)):
            if r[0, i] != 0:
                rows.add_row(Z, i, r[0, i], r, 0)


@routine
def _add_information(
    normal: NormalDensity, first: int, end: int, count: float, information: Array
) -> None:
    """For each pair of terms and row, adds u′P u − ½ tr(P dV P dV), where u = dV w + d E v."""
    Q, Z, terms = normal.products, normal.squares, normal.terms
    for s in range(first, end):
        a, b, slope = terms[s, 0], terms[s, 1], normal.slopes[s] * _share(terms, s)
        for t in range(first, s + 1):
            c, d = terms[t, 0], terms[t, 1]
            both = Q[a, c] * (Z[b, d] - count * Q[b, d]) + Q[b, d] * Z[a, c]
            both += Q[a, d] * (Z[b, c] - count * Q[b, c]) + Q[b, c] * Z[a, d]
            both *= slope * normal.slopes[t] * _share(terms, t)
            information[terms[s, 2], terms[t, 2]] += both
            if t < s:
                information[terms[t, 2], terms[s, 2]] += both


@routine
def _add_second_derivatives(
    normal: NormalDensity, first: int, end: int, information: Array
) -> None:
    """Adds the part of the observed information that comes from the moments' second derivatives."""
    K, terms = normal.products, normal.terms
    for i in range(len(K)):
        for j in range(len(K)):
            K[i, j] = rows.dot_rows(normal.directions, i, normal.half, j)
    for s in range(first, end):
        a, b, slope = terms[s, 0], terms[s, 1], normal.slopes[s] * _share(terms, s)
        for t in range(first, end):
            c, d = terms[t, 0], terms[t, 1]
            both = _element(normal, a, d) * K[c, b] + _element(normal, b, d) * K[a, c]
            both += _element(normal, b, c) * K[a, d]
            information[terms[s, 2], terms[t, 2]] -= (
                both * slope * normal.slopes[t] * _share(terms, t)
            )


@routine
def _element(normal: NormalDensity, i: int, j: int) -> float:
    """Where one of two directions is a variable's, the other's element for that variable."""
    return normal.directions[max(i, j), min(i, j)] if min(i, j) < len(normal.F) else 0.0


@routine
def _share(terms: Array, at: int) -> float:
    """The weight of a term: a variance stands once in Ω, where a covariance stands twice."""
    return 0.5 if terms[at, 0] == terms[at, 1] else 1.0


@routine
def _add_group(normal: NormalDensity, group: int, evaluator: Evaluator) -> float:
    """A group's deviance. Its derivatives go to the evaluator; that by a term is a′(G b + H′d)."""
    here, after = normal.groups[group], normal.groups[group + 1]
    if not _imply(normal, normal.entries[here[0] : after[0]]):
        return np.inf
    rows.clear(normal.G)
    rows.clear(normal.H)
    deviance, first, end, half, terms = 0.0, here[1], after[1], normal.half, normal.terms
    for pattern in range(here[2], after[2]):
        deviance += _add_pattern(normal, pattern)
        if not (deviance < np.inf and normal.least_pivot > _SINGULAR):
            return np.inf
        if evaluator.informed:
            _set_products(normal, pattern)
            _add_information(normal, first, end, normal.counts[pattern], evaluator.information)
    rows.multiply_dense(half, normal.directions, normal.G)
    for j in range(len(normal.H)):
        rows.add_outer(half, 1.0, normal.means, j, normal.H, j)
    for at in range(first, end):
        by_entry = rows.dot_rows(normal.directions, terms[at, 0], half, terms[at, 1])
        evaluator.gradient[terms[at, 2]] += by_entry * normal.slopes[at] * _share(terms, at)
    if evaluator.informed and normal.is_observed:
        _add_second_derivatives(normal, first, end, evaluator.information)
    return deviance


@kernel
def score(normal: NormalDensity, evaluator: Evaluator) -> None:
    """Fills the evaluator with the sum over the groups."""
    evaluator.value, normal.least_pivot = 0.0, 1.0
    for i in range(len(evaluator.gradient)):
        evaluator.gradient[i] = 0.0
    if evaluator.informed:
        rows.clear(evaluator.information)
    for group in range(len(normal.groups) - 1):
        evaluator.value -= _add_group(normal, group, evaluator) / 2


MOST_VARIABLES = 600  # past this, dense matrices lose to the sparse saddle-point system
_WELL_CONDITIONED = 1e-4  # a least pivot at which Var(y) loses no digit that matters
_EPSILON = np.finfo(float).eps


@struct
class _Task(Struct):
    evaluator: Evaluator
    alone: IndexMatrix  # as in `PlainFunction`
    formulas: Machine  # gives the other values, and then the margins of the inequalities
    places: Indices  # of those values
    outputs: Indices  # by term, if there are formulas: the number of its own, or −1
    normal: NormalDensity


@kernel
def _evaluate(task: _Task) -> None:
    tape, normal, theta = task.formulas, task.normal, task.evaluator.theta
    machine.evaluate(tape, theta)
    for at in range(len(task.places), len(tape.outputs)):
        if not tape.registers[tape.outputs[at]] >= 0:
            task.evaluator.value = -np.inf
            return
    machine.push_forward(tape)
    for at in range(task.alone.shape[1]):
        normal.values[task.alone[0, at]] = theta[task.alone[1, at]]
    for at in range(len(task.places)):
        normal.values[task.places[at]] = tape.registers[tape.outputs[at]]
    for at in range(len(task.outputs)):
        if task.outputs[at] >= 0:
            normal.slopes[at] = tape.tangents[tape.outputs[task.outputs[at]], normal.terms[at, 2]]
    score(normal, task.evaluator)


class _Measured(NamedTuple):
    """What is known of the point that was last asked about, which is usually the estimate."""

    theta: bytes
    least_pivot: float
    hessian: np.ndarray | None = None


class CompiledSEM(CompiledObjective, Curved):
    """The likelihood from each group's Var(y). It loses digits where one is nearly singular."""

    has_information = True
    may_be_unbounded = True

    def __init__(
        self,
        specification: Specification,
        groups: Sequence[GroupLikelihood],
        starts: PooledStarts,
    ) -> None:
        self._groups, self._starts = groups, starts
        self.space, self.nobs = specification.space, sum(x.nobs for x in groups)
        self._plain = groups[0].numeric.plain
        if groups[1:]:
            values = [value for x in groups for value in x.numeric.expressions]
            self._plain = PlainFunction(values, self.space.params)
        formulas = [*self._plain.formulas.values(), *specification.margins]
        self._tape = Function(formulas, self.space.params).tape if formulas else None
        self._latest: _Measured | None = None
        self._workspace = Workspace[tuple[_Task, Call]]()
        self.cost = sum(
            8 * x.n_patterns * (x.numeric.n_equations**3 + len(x.numeric.terms.params) ** 2)
            for x in groups
        )

    @property
    def is_possible(self) -> bool:
        return self._tape is None or self._tape.is_compiled

    @staticmethod
    def serves(group: GroupLikelihood) -> bool:
        form = group.form
        is_plain = not (form.inputs or form.constraints or group.numeric.cancellations.entries)
        return is_plain and group.n_rows > 1 and len(form.equations) <= MOST_VARIABLES

    def _terms(self) -> Iterator[ParameterTerms]:
        """Each group's terms, in the parameters and places of all groups."""
        first = 0
        for numeric in (group.numeric for group in self._groups):
            terms = numeric.terms
            if self._groups[1:]:
                positions = np.array(self.space.positions(numeric.form.params), int)
                terms = terms._replace(params=positions[terms.params], places=first + terms.places)
            first += len(numeric.expressions)
            yield terms

    def _new_task(self) -> tuple[_Task, Call]:
        terms, size, plain = list(self._terms()), len(self.space.params), self._plain
        normal = new_normal(self._groups, terms)
        normal.values[:] = plain.numbers
        task = _Task(evaluator=new_evaluator(size), alone=plain.alone, normal=normal)
        if self._tape is not None:
            places, outputs = np.array([*plain.formulas], int), np.full(len(plain.numbers), -1)
            outputs[places] = range(len(places))
            by_term = outputs[np.concatenate([x.places for x in terms])]
            task = task.replace(formulas=self._tape.machine(size), places=places, outputs=by_term)
        return task, bind(_evaluate, task)

    @contextlib.contextmanager
    def compiled(self) -> Iterator[tuple[Evaluator, Call]]:
        with self._workspace.borrowed(self._new_task) as (task, call):
            yield task.evaluator, call

    def _measured(self, theta: np.ndarray, with_hessian: bool) -> _Measured | None:
        """None where there is no likelihood."""
        known, key = self._latest, theta.tobytes()
        if known and known.theta == key and not (with_hessian and known.hessian is None):
            return known
        with self._workspace.borrowed(self._new_task) as (task, call):
            task.normal.is_observed = True
            try:
                observed = self.evaluate_in(task.evaluator, call, theta, with_hessian).information
            except Infeasible:
                return None
            finally:
                task.normal.is_observed = False
            hessian = None if observed is None else -observed
            self._latest = known = _Measured(key, task.normal.least_pivot, hessian)
        return known

    def hessian(self, theta: np.ndarray) -> np.ndarray | None:
        """None unless each entry is an atom: the kernel has no second derivatives of entries."""
        measured = None if self._plain.formulas else self._measured(theta, True)
        return None if measured is None else measured.hessian

    def starts(self, given: Given) -> Starts:
        return self._starts.improved(self, given)

    def error(self, theta: np.ndarray) -> float:
        if (measured := self._measured(theta, False)) is None:
            return np.inf
        pivot = measured.least_pivot
        return 0.0 if pivot > _WELL_CONDITIONED else _EPSILON * self.nobs / pivot

    def why_unbounded(self, names: list[str]) -> str:
        return self._groups[0].why_unbounded(names)
