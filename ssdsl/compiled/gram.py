"""Sums of outer products Σ x x′, taken a block of rows at a time so that they stay in registers."""

from ssdsl.compiled import rows
from ssdsl.compiled.kernels import inlined, routine
from ssdsl.compiled.structs import Array, Matrix, Struct, struct
from ssdsl.compiled.vectors import WIDTH, load, muladd, padded, splat, store

_BLOCK = 32
_STRIP = 4  # rows of the sum that are built together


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
def _add_lanes(matrix: Array, i: int, at: int, lanes: Array) -> None:
    if i < len(matrix):
        store(matrix, (i, at), load(matrix, (i, at)) + lanes)


@routine
def _flush(gram: Gram) -> None:
    """Adds the pending rows to the lower triangle."""
    x, matrix = gram.pending, gram.matrix
    for i in range(0, len(matrix), _STRIP):
        for at in range(0, i + 1, WIDTH):
            a, b, c, d = splat(0.0), splat(0.0), splat(0.0), splat(0.0)
            for row in range(gram.count):
                lanes = load(x, (row, at))
                a, b = muladd(x[row, i], lanes, a), muladd(x[row, i + 1], lanes, b)
                c, d = muladd(x[row, i + 2], lanes, c), muladd(x[row, i + 3], lanes, d)
            _add_lanes(matrix, i, at, a)
            _add_lanes(matrix, i + 1, at, b)
            _add_lanes(matrix, i + 2, at, c)
            _add_lanes(matrix, i + 3, at, d)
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
