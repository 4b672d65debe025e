"""The matrix products of the filter: M X and the congruence M X M′ for a sparse M, and sums of
outer products Σ x x′, taken a block of rows at a time so that they stay in registers.
"""

import functools

import numpy as np

from ssdsl.compiled import rows
from ssdsl.compiled.kernels import inlined, routine
from ssdsl.compiled.structs import (
    ENTRY,
    ONE,
    ZERO,
    Array,
    Entries,
    Matrix,
    Struct,
    struct,
)
from ssdsl.compiled.vectors import WIDTH, load, muladd, padded, splat, square, store


@struct
class SparseRows(Struct):
    """A sparse matrix by rows. Most rows of a transition shift a state or rotate two, so each has a
    pair of entries, filled up with zeros, whose sum needs no loop."""

    pairs: Entries
    rest: Entries  # of the rows that have more, in fours
    is_diagonal: bool  # as for random walks, noise and first-order autoregressions
    is_identity: bool
    varies: bool  # by row of the data


def sparse_rows(entries: Array, height: int, width: int, transposed: bool = False) -> SparseRows:
    """The matrix with the entries that lie within this shape, or its transpose."""
    return _sparse_rows(entries.tobytes(), height, width, transposed)


@functools.lru_cache(maxsize=256)
def _sparse_rows(entries: bytes, height: int, width: int, transposed: bool) -> SparseRows:
    by_row: list[list[tuple[int, ...]]] = [[] for _ in range(width if transposed else height)]
    for i, j, at, stride in np.frombuffer(entries, ENTRY).tolist():
        if i < height and j < width:
            row, col = (j, i) if transposed else (i, j)
            by_row[row].append((row, col, at, stride))
    pairs, rest = [], []
    for i, own in enumerate(by_row):
        zero = (i, own[0][1] if own else i, ZERO, 0)
        pairs += [*own, zero, zero][:2]
        rest += own[2:] + [zero] * (-len(own[2:]) % 4)
    return SparseRows(
        pairs=np.array(pairs, ENTRY),
        rest=np.array(rest, ENTRY),
        is_diagonal=all(i == j for i, j, _, _ in pairs),
        varies=any(stride for *_, stride in pairs + rest),
        is_identity=all(own == [(i, i, ONE, 0)] for i, own in enumerate(by_row)),
    )


@inlined
def _term(entries: Array, index: int, values: Array, row: int) -> tuple[float, int]:
    e = entries[index]
    return values[e.at + e.stride * row], e.col


@inlined
def _multiply_at(
    target: Array, M: SparseRows, values: Array, row: int, X: Array, is_lower: bool
) -> None:
    """target = M X; if `is_lower`, only the tiles on and below the diagonal."""
    for i in range(len(target)):
        (a, j), (b, k) = _term(M.pairs, 2 * i, values, row), _term(M.pairs, 2 * i + 1, values, row)
        at = 0
        while at < (i + 1 if is_lower else target.shape[1]):
            store(target, (i, at), muladd(b, load(X, (k, at)), load(X, (j, at)) * a))
            at += WIDTH
    for index in range(0, len(M.rest), 4):
        (a, j), (b, k) = _term(M.rest, index, values, row), _term(M.rest, index + 1, values, row)
        (c, m), (d, n) = (
            _term(M.rest, index + 2, values, row),
            _term(M.rest, index + 3, values, row),
        )
        i, at = M.rest[index].row, 0
        while at < (i + 1 if is_lower else target.shape[1]):
            left = muladd(b, load(X, (k, at)), load(X, (j, at)) * a)
            right = muladd(d, load(X, (n, at)), load(X, (m, at)) * c)
            store(target, (i, at), load(target, (i, at)) + (left + right))
            at += WIDTH


@inlined
def _multiply(
    target: Array, M: SparseRows, values: Array, row: int, X: Array, is_lower: bool
) -> None:
    if M.varies:
        _multiply_at(target, M, values, row, X, is_lower)
    else:  # this copy of the loops reads no strides
        _multiply_at(target, M, values, 0, X, is_lower)


@routine
def multiply(target: Array, M: SparseRows, values: Array, row: int, source: Array) -> None:
    """target = M source, with M at this row of the data."""
    _multiply(target, M, values, row, source, False)


@inlined
def premultiply(M: SparseRows, values: Array, row: int, X: Array, scratch: Array) -> None:
    """X ← M X. `scratch` has a row for each of M's."""
    if M.is_identity:
        return
    if M.is_diagonal:
        for i in range(len(scratch)):
            e = M.pairs[2 * i]
            if e.at != ONE:
                rows.set_row(X, i, values[e.at + e.stride * row], X, i)
    else:
        multiply(scratch, M, values, row, X)
        rows.copy(X, scratch)


@struct
class Congruence(Struct):
    """A symmetric X that becomes M X M′, and the two products on the way."""

    M: SparseRows
    X: Matrix
    diagonal: Matrix  # one row: M's, if that is all of it
    MX: Matrix
    XM: Matrix  # X M′
    scratch: Matrix


def new_congruence(M: SparseRows, X: Matrix) -> Congruence:
    if M.is_identity:
        return Congruence(M=M, X=X, MX=X, XM=X)
    MX, XM, scratch = (square(len(X)) for _ in range(3))
    return Congruence(M=M, X=X, diagonal=padded(1, len(X)), MX=MX, XM=XM, scratch=scratch)


@inlined
def _scale(by: Congruence, values: Array, row: int) -> None:
    X, diagonal, explosive = by.X, by.diagonal, False
    for i in range(len(X)):
        e = by.M.pairs[2 * i]
        value = values[e.at + e.stride * row]
        explosive |= abs(value) > 1
        if diagonal[0, i] != value:  # a store would stall the loads below
            diagonal[0, i] = value
    for at in range(0, X.shape[1], WIDTH):
        right = load(diagonal, (0, at))
        for i in range(len(X)):
            lanes, left = load(X, (i, at)), diagonal[0, i]
            store(by.MX, (i, at), lanes * left)
            store(by.XM, (i, at), lanes * right)
            store(X, (i, at), lanes * (right * left))
    if explosive:
        rows.symmetrise(X, by.scratch)


@routine
def _transform(by: Congruence, values: Array, row: int) -> None:
    if by.M.is_diagonal:
        _scale(by, values, row)
        return
    _multiply(by.MX, by.M, values, row, by.X, False)
    rows.transpose(by.XM, by.MX)
    _multiply(by.X, by.M, values, row, by.XM, True)
    rows.symmetrise(by.X, by.scratch)


@inlined
def transform(by: Congruence, values: Array, row: int) -> None:
    """X ← M X M′, with M at this row of the data."""
    if not by.M.is_identity:
        _transform(by, values, row)


_BLOCK = 64


@struct
class Gram(Struct):
    matrix: Matrix  # padded
    pending: Matrix
    count: int


def new_gram(matrix: Array) -> Gram:
    return Gram(matrix=matrix, pending=padded(_BLOCK, len(matrix)))


@routine
def begin_gram(gram: Gram) -> None:
    rows.clear(gram.matrix)
    gram.count = 0


@inlined
def add_tile(target: Array, i: int, at: int, left: Array, first: int, right: Array) -> None:
    """Adds to the tile of `target` at (i, at) that of left′ right at (first, at). A tile has eight
    sums, so that none waits for another."""
    a = b = c = d = e = f = g = h = splat(0.0)
    for row in range(len(right)):
        lanes, x = load(right, (row, at)), left[row][first:]
        a, b, c = muladd(x[0], lanes, a), muladd(x[1], lanes, b), muladd(x[2], lanes, c)
        d, e, f = muladd(x[3], lanes, d), muladd(x[4], lanes, e), muladd(x[5], lanes, f)
        g, h = muladd(x[6], lanes, g), muladd(x[7], lanes, h)
    tile = a, b, c, d, e, f, g, h
    for row in range(i, min(i + WIDTH, len(target))):
        store(target, (row, at), load(target, (row, at)) + tile[row - i])


@routine
def _flush(gram: Gram) -> None:
    """Adds the pending rows to the lower triangle."""
    x = gram.pending[: gram.count]
    for i in range(0, len(gram.matrix), WIDTH):
        for at in range(0, i + 1, WIDTH):
            add_tile(gram.matrix, i, at, x, i, x)
    gram.count = 0


@inlined
def add_to_gram(gram: Gram, factor: float, source: Array, j: int) -> None:
    """Takes in x = factor · source[j]."""
    rows.set_row(gram.pending, gram.count, factor, source, j)
    gram.count += 1
    if gram.count == _BLOCK:
        _flush(gram)


@routine
def finish_gram(gram: Gram) -> None:
    _flush(gram)
    for i in range(len(gram.matrix)):
        for j in range(i):
            gram.matrix[j, i] = gram.matrix[i, j]
