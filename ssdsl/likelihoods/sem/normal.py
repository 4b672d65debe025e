"""The normal density of an SEM from its implied moments, with the score and the information.

Over all the variables v = (η, y), the equations are v = A v + E x + u, with Var u = Ω. So for
F = (I − A)⁻¹, Var v = F Ω F′ and E v = F E x. Any one entry moves the moments by

    d Var v = a b′ + b a′        d E v = a d′x

where a is the column of F for the entry's equation. For a path, b is the covariance of its source
with v, and d′x is that source's mean. For an entry of Ω, b is a column of F and d is zero.

The data come as a triangular root for each pattern of missing cells, whatever the number of rows.
"""

from typing import NamedTuple

import numpy as np

from ssdsl import linalg
from ssdsl.backends.system import LOG_2PI
from ssdsl.compiled import (
    Array,
    IndexMatrix,
    Indices,
    Matrix,
    Struct,
    Vector,
    kernel,
    padded,
    routine,
    rows,
    square,
    struct,
)
from ssdsl.likelihoods.sem.numeric import EFFECT, PATH, Numeric
from ssdsl.likelihoods.sem.sample import Batch
from ssdsl.optimize.objective import Evaluator

_SINGULAR = 1e-12  # the share of a variance that the other variables leave


class ParameterTerms(NamedTuple):
    """The entries that parameters move; a covariance comes once. Ends count in (η, y, x)."""

    targets: np.ndarray
    sources: np.ndarray
    is_error: np.ndarray
    params: np.ndarray


@struct
class NormalDensity(Struct):
    """The caller sets the `values` of the model's expressions, and the terms' `slopes`."""

    values: Vector
    slopes: Vector
    entries: IndexMatrix  # as in `Numeric`
    terms: IndexMatrix  # rows of: the rows of a and of b in `directions`, and the parameter
    seen: Matrix  # by pattern, 1 for each variable that is observed
    counts: Vector
    ends: Indices  # of each pattern's rows in x and y
    x: Matrix
    y: Matrix
    F: Matrix
    omega: Matrix
    directions: Matrix  # a row of b for each of η, y and x, and then F′
    means: Matrix  # the same for d, as columns
    precision: Matrix
    G: Matrix  # the derivative of the value by Var v, doubled,
    H: Matrix  # and that by the coefficients of x in E v
    half: Matrix
    products: Matrix  # of the directions, in the precision
    squares: Matrix  # the sums of r r′ over a pattern's rows, or their expectations
    scratch: Matrix
    least_pivot: float  # as a share of its diagonal entry
    is_observed: bool  # whether the information is that, rather than the expected one


def new_normal(numeric: Numeric, batches: list[Batch], terms: ParameterTerms) -> NormalDensity:
    m, n, q = numeric.m, numeric.n_equations, len(numeric.form.exogenous)
    size = 2 * n + q
    filled = [b.x.any(axis=1) | b.y.any(axis=1) for b in batches]
    pairs = list(zip(batches, filled, strict=True))
    x = np.concatenate([b.x.swapaxes(1, 2)[kept] for b, kept in pairs])
    counts = np.concatenate([b.counts for b in batches]).astype(float)
    y, seen = padded(len(x), n), np.zeros((len(counts), n))
    y[:, m:n] = np.concatenate([b.y.swapaxes(1, 2)[kept] for b, kept in pairs])
    seen[:, m:] = np.concatenate([b.seen for b in batches])
    ends = terms.targets + n + q, terms.sources + (n + q) * terms.is_error
    return NormalDensity(
        values=np.zeros(len(numeric.expressions)),
        slopes=np.zeros(len(terms.params)),
        entries=numeric.entries,
        terms=np.array([*ends, terms.params]).T.copy(),
        seen=seen,
        counts=counts,
        ends=np.concatenate([kept.sum(axis=1) for kept in filled]).cumsum(),
        x=np.ascontiguousarray(x),
        y=y,
        **{name: square(n) for name in ("F", "omega", "precision", "G")},
        **{name: padded(size, n) for name in ("directions", "half")},
        **{name: padded(size, size) for name in ("products", "squares")},
        means=padded(q, size),
        H=padded(q, n),
        scratch=padded(1, size),
    )


@routine
def _invert(normal: NormalDensity, matrix: Array) -> float:
    """Its rows have their sizes in the scratch space. Gives log det."""
    logdet, least = linalg.invert(matrix, normal.scratch[0])
    normal.least_pivot = min(normal.least_pivot, least)
    return logdet


@routine
def _imply(normal: NormalDensity) -> bool:
    """Sets the directions and the means. False if Ω is no covariance matrix."""
    F, n, q, entries = normal.F, len(normal.F), len(normal.H), normal.entries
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
def _add_pattern(normal: NormalDensity, pattern: int, first: int) -> float:
    """Gives its deviance. For each row, G += w w′ − P and H += x w′."""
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
    for row in range(first, normal.ends[pattern]):
        _set_residuals(normal, row)
        deviance += rows.dot_rows(half, 0, half, 1)
        rows.add_outer(normal.G, 1.0, half, 1, half, 1)
        rows.add_outer(normal.H, 1.0, normal.x, row, half, 1)
    for i in range(n):
        deviance += normal.counts[pattern] * seen[i] * LOG_2PI
    return deviance


@routine
def _set_products(normal: NormalDensity, pattern: int, first: int) -> None:
    """In a row of the data, each direction b has the residual r = b′w + d′x."""
    Q, Z, r = normal.products, normal.squares, normal.scratch
    rows.multiply_dense(normal.half, normal.directions, normal.precision)
    for i in range(len(Q)):
        for j in range(i + 1):
            Q[i, j] = Q[j, i] = rows.dot_rows(normal.half, i, normal.directions, j)
    for i in range(len(Z)):
        rows.set_row(Z, i, 0.0 if normal.is_observed else normal.counts[pattern], Q, i)
    for row in range(first, normal.ends[pattern]):
        rows.combine_rows(r, 0, normal.x, row, normal.means)
        if normal.is_observed:
            _set_residuals(normal, row)
            for i in range(len(Z)):
                r[0, i] += rows.dot_rows(normal.directions, i, normal.half, 1)
        for i in range(len(Z)):
            if r[0, i] != 0:
                rows.add_row(Z, i, r[0, i], r, 0)


@routine
def _add_information(normal: NormalDensity, count: float, information: Array) -> None:
    """Of two terms, from each row: u′P u − ½ tr(P dV P dV), where u = dV w + d E v."""
    Q, Z, terms = normal.products, normal.squares, normal.terms
    for s in range(len(terms)):
        a, b, slope = terms[s, 0], terms[s, 1], normal.slopes[s] * _share(terms, s)
        for t in range(len(terms)):
            c, d = terms[t, 0], terms[t, 1]
            both = Q[a, c] * (Z[b, d] - count * Q[b, d]) + Q[b, d] * Z[a, c]
            both += Q[a, d] * (Z[b, c] - count * Q[b, c]) + Q[b, c] * Z[a, d]
            information[terms[s, 2], terms[t, 2]] += (
                both * slope * normal.slopes[t] * _share(terms, t)
            )


@routine
def _add_bending(normal: NormalDensity, information: Array) -> None:
    """The rest of the observed information: one term (c, d) also turns another's a, b and mean."""
    K, terms = normal.products, normal.terms
    for i in range(len(K)):
        for j in range(len(K)):
            K[i, j] = rows.dot_rows(normal.directions, i, normal.half, j)
    for s in range(len(terms)):
        a, b, slope = terms[s, 0], terms[s, 1], normal.slopes[s] * _share(terms, s)
        for t in range(len(terms)):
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
    """A variance stands once in Ω, where a covariance stands twice."""
    return 0.5 if terms[at, 0] == terms[at, 1] else 1.0


@kernel
def score(normal: NormalDensity, evaluator: Evaluator) -> None:
    """Fills the evaluator; the derivative by a term is a′(G b + H′d)."""
    evaluator.value, normal.least_pivot = -np.inf, 1.0
    if not _imply(normal):
        return
    rows.clear(normal.G)
    rows.clear(normal.H)
    if evaluator.informed:
        rows.clear(evaluator.information)
    deviance, first = 0.0, 0
    for pattern in range(len(normal.counts)):
        deviance += _add_pattern(normal, pattern, first)
        if not (deviance < np.inf and normal.least_pivot > _SINGULAR):
            return
        if evaluator.informed:
            _set_products(normal, pattern, first)
            _add_information(normal, normal.counts[pattern], evaluator.information)
        first = normal.ends[pattern]
    half, terms = normal.half, normal.terms
    rows.multiply_dense(half, normal.directions, normal.G)
    for j in range(len(normal.H)):
        rows.add_outer(half, 1.0, normal.means, j, normal.H, j)
    for i in range(len(evaluator.gradient)):
        evaluator.gradient[i] = 0.0
    for at in range(len(terms)):
        by_entry = rows.dot_rows(normal.directions, terms[at, 0], half, terms[at, 1])
        evaluator.gradient[terms[at, 2]] += by_entry * normal.slopes[at] * _share(terms, at)
    if evaluator.informed and normal.is_observed:
        _add_bending(normal, evaluator.information)
    evaluator.value = -deviance / 2
