"""Lowers a model to a regression with ARMA errors on the differenced data, where that is exact."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np
import sympy as sp

from ssdsl.data import Observations
from ssdsl.errors import ModelError
from ssdsl.lowering.plan import constant_coefficients
from ssdsl.lowering.structure import Structure
from ssdsl.memo import remembered
from ssdsl.symbolic import sparse
from ssdsl.symbolic.block import Block, Start
from ssdsl.symbolic.constraints import Bound
from ssdsl.symbolic.functions import Function, matrix_function, may_cancel
from ssdsl.symbolic.moments import arma_form
from ssdsl.symbolic.sparse import Sparse
from ssdsl.symbolic.symbols import Input, Param, inputs_in

MOST_REGRESSORS = 24  # past this the filter, which carries no derivatives, is faster
_MOST_STATES = 800  # past this the symbolic form takes longer than it saves
_COLLINEAR = 1e-7  # what the others leave of a regressor, where the filter had better judge
_PERFECT = 1e-22  # likewise for the square of what they leave of the target
_NO_GAPS = np.zeros(0, int)


class Differenced(NamedTuple):
    """The likelihood of y is that of `columns`, with `logdet` added to its own."""

    columns: np.ndarray  # orthonormal regressors, and last what they leave of the target
    logdet: float

    @property
    def n_free(self) -> int:
        """The periods that the regressors leave, less one for the scale."""
        return self.columns.shape[1] - self.columns.shape[0]


@attrs.frozen(eq=False)
class ArmaRegression:
    """ar(L) operator(L) (y − X b) is a moving average with autocovariances in `moments`."""

    operator: np.ndarray
    p: int  # the order of ar
    moments: Function  # ar from the first lag on, and then those autocovariances
    regressors: Function
    inputs: tuple[str, ...]
    start_logdet: float  # from the diffuse states' effect on the periods that differencing takes

    @property
    def q(self) -> int:
        """The order of the moving average."""
        return len(self.moments.expressions) - self.p - 1

    def differenced(self, data: Observations, integrated: bool) -> Differenced | None:
        """None where the filter must do the work, or name what is wrong. A gap is a regressor that
        is 1 there alone, since integrating out its coefficient integrates out the observation."""
        y, rows, gaps = data.y[:, 0], slice(None), _NO_GAPS
        if math.isnan(size := y.dot(y)):
            seen = np.flatnonzero(y == y)
            rows = slice(seen[0], seen[-1] + 1) if len(seen) else slice(0)
            gaps = np.flatnonzero(np.isnan(y[rows]))
            # The value before a gap fills it, which keeps the differences small.
            y = y[seen[seen.searchsorted(np.arange(len(y))[rows], "right") - 1]]
            size = y.dot(y)
        count = len(self.regressors.expressions) + len(gaps)
        if count > MOST_REGRESSORS or (len(gaps) and not integrated):
            return None
        if len(y) < len(self.operator) + count + 2 or (y[0] == y[-1] and y.min() == y.max()):
            return None
        w, logdet = self._filtered(y), self.start_logdet
        columns = w[None]
        if count:
            X = self._design(data, rows, len(y), gaps)
            basis, lengths = _orthonormal(np.array([self._filtered(x) for x in X]).T)
            if not (lengths > _COLLINEAR * np.linalg.norm(X, axis=1)).all():
                return None
            w = w - basis @ (w @ basis)
            columns = np.ascontiguousarray(np.vstack([basis.T, w]))
            logdet += 2 * float(np.log(lengths).sum()) * integrated
        return Differenced(columns, logdet) if w.dot(w) > _PERFECT * size else None

    def _filtered(self, x: np.ndarray) -> np.ndarray:
        return np.correlate(x, self.operator[::-1])

    def _design(self, data: Observations, rows: slice, n: int, gaps: np.ndarray) -> np.ndarray:
        X, columns = (
            np.zeros((len(gaps) + len(self.regressors.expressions), n)),
            [data.input(name)[rows] for name in self.inputs],
        )
        X[len(gaps) :] = self.regressors_of(columns)
        if len(gaps):
            X[:, gaps] = np.eye(len(X), len(gaps))
        return X

    def regressors_of(self, columns: Sequence[np.ndarray]) -> np.ndarray:
        """A row for each, from a column for each of the inputs. As a rule they are the inputs."""
        expressions = self.regressors.expressions
        if columns and len(columns) == len(expressions) and all(x.is_Symbol for x in expressions):
            return np.array(columns)
        values = self.regressors(np.zeros(0), columns)
        return values if columns else values[:, None]


def _orthonormal(X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Q and |diag R|. For one column, as a drift is, LAPACK's call would take most of the time."""
    if X.shape[1] == 1 and (length := np.sqrt(X[:, 0] @ X))[0] > 0:
        return X / length, length
    basis, triangle = np.linalg.qr(X)
    return basis, np.abs(triangle.diagonal())


def is_one_series(data: Observations) -> bool:
    """Whether the data have one unit, one row a period and no spans."""
    return data.units is None and data.span is None and not data.repeated


@remembered
def arma_regression(structure: Structure) -> ArmaRegression | None:
    """The form, if the diffuse states are just what differencing and the regressors remove."""
    block = structure.block
    effects = [i for i in constant_coefficients(block) if block.starts[i] == Start.DIFFUSE]
    diffuse = [i for i in block.starting(Start.DIFFUSE) if i not in effects]
    if not _is_plain(block, effects) or structure.default_likelihood != "diffuse":
        return None
    if not _is_valid_within_bounds(structure):
        return None
    try:
        form = arma_form(block)
    except ModelError:
        return None
    numeric = all(x.is_number for x in form.operator)
    if set(form.effects) != set(effects) or len(form.operator) != len(diffuse) + 1 or not numeric:
        return None
    operator = np.array(form.operator, float)
    if (start_logdet := _start_logdet(block, diffuse, operator)) is None:
        return None
    loadings = [block.Z.get((0, j), sp.S.Zero) for j in effects]
    inputs: list[Input] = list(dict.fromkeys(u for x in loadings for u in inputs_in(x)))
    if not {u.name for u in inputs} <= {*structure.needs.inputs, *structure.timed}:
        return None
    ma = (c.get((0, 0), sp.S.Zero) for c in form.ma_autocovariances)
    moments = Function([*form.ar[1:], *ma], structure.space.params)
    regressors, names = Function(loadings, (), inputs), tuple(u.name for u in inputs)
    if not moments.tape.is_compiled:
        return None
    return ArmaRegression(operator, len(form.ar) - 1, moments, regressors, names, start_logdet)


def _is_plain(block: Block, effects: list[int]) -> bool:
    diffuse = set(block.starting(Start.DIFFUSE))
    return (
        block.n_series == 1
        and block.n_states <= _MOST_STATES
        and len(effects) <= MOST_REGRESSORS
        and not (block.c or block.d)
        and not any(map(may_cancel, block.expressions()))
        and set(block.starts) <= {Start.DIFFUSE, Start.STATIONARY}
        and sparse.reachable(diffuse, block.T) == diffuse
        and sparse.reachable(effects, block.T) == set(effects)
    )


def _is_valid_within_bounds(structure: Structure) -> bool:
    """Whether the parameters' own bounds keep the model valid. The moments alone would not tell:
    a sum can have a proper spectrum while one of its terms has a negative variance."""
    block, space = structure.block, structure.space
    if block.S or any(
        isinstance(h, Bound) and not _is_affine(h.values[0]) for h in space.constraints
    ):
        return False
    groups = sparse.linked_groups(sorted({i for i, _ in block.Q}), block.Q)
    variances = {block.Q.get((group[0], group[0]), -sp.S.One) for group in groups}
    variances |= {x for term in block.terms for x in term.H.values()}
    signed = {p for p, lower in zip(space.params, space.lower, strict=True) if lower >= 0}
    one_shock_each = all(_has_rank_one(block.Q, group, space.params) for group in groups)
    return one_shock_each and all(x in signed or _is_nonnegative(x, signed) for x in variances)


def _is_nonnegative(value: sp.Expr, signed: set[Param]) -> bool:
    known = {
        s: sp.Dummy(nonnegative=True) if s in signed else sp.Dummy(real=True)
        for s in value.free_symbols
    }
    return bool(value.xreplace(known).is_nonnegative)


def _is_affine(value: sp.Expr) -> bool:
    symbols = list(value.free_symbols)
    return not symbols or (len(symbols) == 1 and value.diff(symbols[0]).is_number)


def _has_rank_one(Q: Sparse, group: list[int], params: Sequence[Param]) -> bool:
    """At a point with nothing special about it, and so at almost all."""
    if len(group) == 1:
        return True
    entries = sparse.submatrix(Q, group, group)
    if any(map(inputs_in, entries.values())):
        return False
    point = 0.5 + 0.2 * np.sin(np.arange(len(params)) ** 2)
    matrix = matrix_function(entries, (len(group), len(group)), params)(point)
    return np.allclose(matrix * matrix[0, 0], np.outer(matrix[0], matrix[0]), 1e-12, 0)


def _start_logdet(block: Block, diffuse: list[int], operator: np.ndarray) -> float | None:
    """2 log|det| of the first rows of the diffuse states' effect, if the operator removes it."""
    size = len(diffuse)
    T, z = np.zeros((size, size)), np.zeros((1, size))
    for target, matrix, rows in ((T, block.T, diffuse), (z, block.Z, [0])):
        for at, value in sparse.submatrix(matrix, rows, diffuse).items():
            if not value.is_number:
                return None
            target[at] = value
    effect = [z[0]]
    for _ in range(size):
        effect.append(effect[-1] @ T)
    X = np.array(effect)
    removed = (
        np.abs(operator[::-1] @ X).max(initial=0) < 1e-10 and abs(abs(operator[-1]) - 1) < 1e-12
    )
    if not removed or (size and np.linalg.cond(X[:-1]) > 1e7):
        return None
    return 2 * float(np.linalg.slogdet(X[:-1])[1])
