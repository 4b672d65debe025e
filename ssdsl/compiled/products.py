"""Two matrix products of the filter: the congruence X ← M X M′ for a symmetric X and a sparse M,
and sums of outer products Σ x x′, taken a block of rows at a time so that they stay in registers.
"""

from ssdsl.compiled import rows
from ssdsl.compiled.kernels import inlined, routine
from ssdsl.compiled.structs import Array, Entries, Matrix, Struct, struct
from ssdsl.compiled.vectors import WIDTH, Lanes, load, muladd, padded, splat, square, store


@struct
class Congruence(Struct):
    """M, and the two products on the way. Entries in columns past those of X are left out."""

    entries: Entries
    is_diagonal: bool  # as for random walks, noise and first-order autoregressions
    is_whole: bool  # whether no entry is left out
    diagonal: Matrix  # one row: M's, if that is all of it
    MX: Matrix
    XM: Matrix  # X M′
    scratch: Matrix


def new_congruence(entries: Array, size: int) -> Congruence:
    places = entries.tolist()
    return Congruence(
        entries=entries,
        is_diagonal=all(i == j or j >= size for i, j, _, _ in places),
        is_whole=all(j < size for _, j, _, _ in places),
        diagonal=padded(1, size),
        MX=square(size),
        XM=square(size),
        scratch=square(size),
    )


@routine
def _scale(by: Congruence, values: Array, row: int, X: Array) -> None:
    diagonal, explosive = by.diagonal, False
    for index in range(len(by.entries)):
        e = by.entries[index]
        if e.row == e.col:
            value = values[e.at + e.stride * row]
            explosive |= abs(value) > 1
            if diagonal[0, e.row] != value:  # a store would stall the loads below
                diagonal[0, e.row] = value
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
def transform(by: Congruence, values: Array, row: int, X: Array) -> None:
    """With M at this row of the data."""
    if by.is_diagonal:
        _scale(by, values, row, X)
        return
    rows.multiply(by.MX, by.entries, values, row, X)
    rows.transpose(by.XM, by.MX)
    rows.multiply_lower(X, by.entries, values, row, by.XM)
    rows.symmetrise(X, by.scratch)


@inlined
def premultiply(by: Congruence, values: Array, row: int, X: Array, scratch: Array) -> None:
    """X ← M X, with every entry of M. `scratch` has a row for each of M's."""
    if not (by.is_diagonal and by.is_whole):
        rows.multiply(scratch, by.entries, values, row, X)
        rows.copy(X, scratch)
        return
    index = 0
    for i in range(len(scratch)):
        if index == len(by.entries) or by.entries[index].row != i:
            rows.clear_row(X, i)
            continue
        value = values[by.entries[index].at + by.entries[index].stride * row]
        if value != 1:
            rows.set_row(X, i, value, X, i)
        index += 1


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
def _add_rows(matrix: Array, first: int, at: int, tile: tuple[Lanes, ...]) -> None:
    for i in range(first, min(first + WIDTH, len(matrix))):
        store(matrix, (i, at), load(matrix, (i, at)) + tile[i - first])


@routine
def _flush(gram: Gram) -> None:
    """Adds the pending rows to the lower triangle."""
    x, matrix = gram.pending, gram.matrix
    for i in range(0, len(matrix), WIDTH):
        for at in range(0, i + 1, WIDTH):  # a tile has eight sums, so that none waits for another
            a = b = c = d = e = f = g = h = splat(0.0)
            for row in range(gram.count):
                lanes = load(x, (row, at))
                a, b = muladd(x[row, i], lanes, a), muladd(x[row, i + 1], lanes, b)
                c, d = muladd(x[row, i + 2], lanes, c), muladd(x[row, i + 3], lanes, d)
                e, f = muladd(x[row, i + 4], lanes, e), muladd(x[row, i + 5], lanes, f)
                g, h = muladd(x[row, i + 6], lanes, g), muladd(x[row, i + 7], lanes, h)
            _add_rows(matrix, i, at, (a, b, c, d, e, f, g, h))
    gram.count = 0


@routine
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
