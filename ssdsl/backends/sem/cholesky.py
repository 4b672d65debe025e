"""Cholesky's factor L of a sparse matrix that is a sum of small dense blocks, and the entries of
its inverse where L has any.

The first columns stay sparse. From where they have filled in, the rest is one dense square that
LAPACK factors (Bates and others, 2015). An unknown that is *held* has no row or column: it is
either known, or not told apart from those before it.
"""

import numpy as np

from ssdsl.compiled import Array, Flags, Indices, Struct, Vector, inlined, kernel, routine, struct
from ssdsl.compiled.lapack import address_of, on_triangle
from ssdsl.compiled.rows import add_row, clear_row, set_row
from ssdsl.errors import ModelError

MAX_DENSE = 8_000  # unknowns in the dense part, which then takes 1 GB
_FILLED = 0.2  # the share of a column's entries from which LAPACK is quicker than indexing them
_MOST_SPARSE = MAX_DENSE**2 // 2  # entries


@struct
class SparseFactor(Struct):
    """Column j has `count[j]` entries from the diagonal down. Their values begin at `first[j]`,
    and their rows at `first_row[j]`."""

    count: Indices
    first: Indices
    first_row: Indices
    rows: Indices
    n_sparse: int  # columns
    factor: Vector  # the matrix, until it is factored
    inverse: Vector
    diagonal: Vector  # of the matrix
    is_known: Flags
    is_held: Flags
    rounding: Vector  # the share of each diagonal entry up to which its pivot counts as zero
    floor: Vector  # a pivot up to this counts as zero too
    places: Indices  # from `locate`
    logdet: float
    least_pivot: float  # as a share of its diagonal entry
    potrf: int
    potri: int


@struct
class _Fill(Struct):
    """The blocks, and then the columns so far, as lists that wait for their first row's turn."""

    starts: Indices
    rows: Indices
    n_blocks: int
    head: Indices  # by column: the first list that waits for it, or -1
    following: Indices  # by list
    mark: Indices
    done: int  # columns
    is_full: bool  # whether `rows` must grow before the next one


@inlined
def _enqueue(fill: _Fill, at: int, skip: int) -> None:
    least = len(fill.head)
    for index in range(fill.starts[at] + skip, fill.starts[at + 1]):
        least = min(least, fill.rows[index])
    if least < len(fill.head):
        fill.following[at], fill.head[least] = fill.head[least], at


@kernel
def _find_fill(fill: _Fill) -> None:
    """A column's rows are those of the blocks that begin in it, and of its children's columns."""
    size = len(fill.head)
    for block in range(0 if fill.is_full else fill.n_blocks):
        _enqueue(fill, block, 0)
    for j in range(fill.done, size):
        begin = fill.starts[fill.n_blocks + j]
        fill.is_full = begin + size > len(fill.rows)
        if fill.is_full:
            return
        fill.rows[begin], end, at = j, begin + 1, fill.head[j]
        while at >= 0:
            for index in range(fill.starts[at], fill.starts[at + 1]):
                row = fill.rows[index]
                if row > j and fill.mark[row] != j:
                    fill.mark[row], fill.rows[end] = j, row
                    end += 1
            at = fill.following[at]
        if end - begin > _FILLED * (size - j):
            return
        fill.starts[fill.n_blocks + j + 1], fill.done = end, j + 1
        _enqueue(fill, fill.n_blocks + j, 1)


def _sparse_columns(starts: Array, members: Array, size: int) -> tuple[Array, Array]:
    """Where the sparse columns of L begin and end, and their rows in ascending order."""
    n_blocks = len(starts) - 1
    fill = _Fill(
        starts=np.concatenate([starts, np.zeros(size, int)]),
        rows=np.concatenate([members, np.zeros(len(members) + size, int)]),
        n_blocks=n_blocks,
        head=np.full(size, -1),
        following=np.zeros(n_blocks + size, int),
        mark=np.full(size, -1),
    )
    _find_fill(fill)
    while fill.is_full and len(fill.rows) - len(members) < _MOST_SPARSE:
        fill.rows = np.concatenate([fill.rows, np.zeros(len(fill.rows), int)])
        _find_fill(fill)
    bounds = fill.starts[n_blocks : n_blocks + fill.done + 1] - len(members)
    offsets = np.repeat(np.arange(fill.done) * size, np.diff(bounds))
    return bounds, np.sort(fill.rows[len(members) :][: bounds[-1]] + offsets) - offsets


def new_factor(starts: Array, members: Array, rounding: Array) -> SparseFactor:
    """Room for a matrix whose block k has the rows `members[starts[k] : starts[k + 1]]`."""
    size = len(rounding)
    bounds, rows = _sparse_columns(starts, members, size)
    n_sparse = len(bounds) - 1
    if (n_dense := size - n_sparse) > MAX_DENSE:
        raise ModelError(
            f"The design links {n_dense:,} levels, coefficients and shared periods into one dense "
            f"matrix, and the limit is {MAX_DENSE:,}. Crossed groupings link all but the largest, "
            "and a unit's own process links the levels that the unit meets. Drop or coarsen one."
        )
    dense, n_values = np.arange(n_dense), len(rows) + n_dense**2
    return SparseFactor(
        count=np.concatenate([np.diff(bounds), n_dense - dense]),
        first=np.concatenate([bounds[:-1], len(rows) + dense * (n_dense + 1)]),
        first_row=np.concatenate([bounds[:-1], len(rows) + dense]),
        rows=np.concatenate([rows, n_sparse + dense]),
        n_sparse=n_sparse,
        factor=np.zeros(n_values),
        inverse=np.zeros(n_values),
        diagonal=np.zeros(size),
        is_known=np.zeros(size, bool),
        is_held=np.zeros(size, bool),
        rounding=rounding,
        floor=np.zeros(size),
        places=np.zeros(size, int),
        potrf=address_of("dpotrf"),
        potri=address_of("dpotri"),
    )


@inlined
def locate(matrix: SparseFactor, block: Array, a: int) -> None:
    """Sets `places[b]` to that of the entry (block[b], block[a]), for each b from a on."""
    j, places = block[a], matrix.places
    if j >= matrix.n_sparse:
        for b in range(a, len(block)):
            places[b] = matrix.first[j] + block[b] - j
        return
    at = matrix.first[j]
    for b in range(a, len(block)):
        end = matrix.first[j] + matrix.count[j]
        while matrix.rows[at] != block[b]:  # bisection, unless it is the next entry
            middle = (at + end) // 2
            if matrix.rows[middle] > block[b]:
                end = middle
            else:
                at = middle
        places[b] = at
        at += 1


@inlined
def _is_lost(matrix: SparseFactor, j: int, pivot: float) -> bool:
    return not pivot > matrix.rounding[j] * matrix.diagonal[j] + matrix.floor[j]


@routine
def _clear_column(matrix: SparseFactor, j: int) -> None:
    for at in range(matrix.count[j]):
        matrix.factor[matrix.first[j] + at] = 0.0 if at else 1.0


@routine
def _eliminate(matrix: SparseFactor, j: int) -> None:
    """Scales a sparse column l, and subtracts l l′ from the columns after it."""
    first, end, factor = matrix.first[j], matrix.first[j] + matrix.count[j], matrix.factor
    matrix.is_held[j] |= _is_lost(matrix, j, factor[first])
    if matrix.is_held[j]:
        _clear_column(matrix, j)
        return
    rows, column = matrix.rows[first + 1 : end], factor[first + 1 : end]
    factor[first] = root = np.sqrt(factor[first])
    for a in range(len(rows)):
        column[a] /= root
    for a in range(len(rows)):
        locate(matrix, rows, a)
        for b in range(a, len(rows)):
            factor[matrix.places[b]] -= column[a] * column[b]


@routine
def _copy_dense(matrix: SparseFactor, target: Array, source: Array) -> None:
    for j in range(matrix.n_sparse, len(matrix.count)):
        for at in range(matrix.first[j], matrix.first[j] + matrix.count[j]):
            target[at] = source[at]


@routine
def _try_dense(matrix: SparseFactor) -> int:
    """Factors the dense part without its held unknowns. Gives the first that is lost, or -1."""
    begin, size = matrix.n_sparse, len(matrix.count)
    for j in range(begin, size):
        if matrix.is_held[j]:
            _clear_column(matrix, j)
            for k in range(begin, j):
                matrix.factor[matrix.first[k] + j - k] = 0.0
    failed = on_triangle(matrix.potrf, matrix.factor[matrix.first[begin] :], size - begin) - 1
    for j in range(begin, size):
        is_lost = j - begin == failed or _is_lost(matrix, j, matrix.factor[matrix.first[j]] ** 2)
        if is_lost and not matrix.is_held[j]:
            return j
    return -1


@routine
def factorise(matrix: SparseFactor) -> None:
    """Replaces the matrix by L. `logdet` is NaN if an unknown with no `rounding` is lost."""
    size, matrix.logdet, matrix.least_pivot = len(matrix.count), 0.0, 1.0
    for j in range(size):
        matrix.diagonal[j] = matrix.factor[matrix.first[j]]
        matrix.is_held[j] = matrix.is_known[j] or matrix.diagonal[j] == 0
        if not np.isfinite(matrix.diagonal[j]):
            matrix.logdet = np.nan
            return
    for j in range(matrix.n_sparse):
        _eliminate(matrix, j)
    _copy_dense(matrix, matrix.inverse, matrix.factor)
    lost = _try_dense(matrix) if matrix.n_sparse < size else -1
    while lost >= 0:
        matrix.is_held[lost] = True
        _copy_dense(matrix, matrix.factor, matrix.inverse)
        lost = _try_dense(matrix) if matrix.rounding[lost] else -1
    for j in range(size):
        pivot = matrix.factor[matrix.first[j]] ** 2
        if not matrix.is_held[j]:
            matrix.logdet += np.log(pivot)
            matrix.least_pivot = min(matrix.least_pivot, pivot / matrix.diagonal[j])
        elif not matrix.rounding[j]:
            matrix.logdet = np.nan


@routine
def solve_forward(matrix: SparseFactor, sides: Array) -> None:
    """sides ← L⁻¹ sides, for padded rows."""
    for j in range(len(matrix.count)):
        if matrix.is_held[j]:
            clear_row(sides, j)
        set_row(sides, j, 1 / matrix.factor[matrix.first[j]], sides, j)
        rows, column = matrix.rows[matrix.first_row[j] :], matrix.factor[matrix.first[j] :]
        for a in range(1, matrix.count[j]):
            add_row(sides, rows[a], -column[a], sides, j)


@routine
def solve(matrix: SparseFactor, side: Array) -> None:
    """side ← (L L′)⁻¹ side, for a vector."""
    for j in range(len(side)):
        rows, column = matrix.rows[matrix.first_row[j] :], matrix.factor[matrix.first[j] :]
        side[j] = value = 0.0 if matrix.is_held[j] else side[j] / column[0]
        for a in range(1, matrix.count[j]):
            side[rows[a]] -= column[a] * value
    for j in range(len(side) - 1, -1, -1):
        rows, column = matrix.rows[matrix.first_row[j] :], matrix.factor[matrix.first[j] :]
        value = side[j]
        for a in range(1, matrix.count[j]):
            value -= column[a] * side[rows[a]]
        side[j] = value / column[0]


@routine
def _invert_column(matrix: SparseFactor, j: int) -> None:
    """With d on the diagonal and l below:  C[:, j] = −C l / d,  C[j, j] = (1/d − l′C[:, j]) / d"""
    C, first, end = matrix.inverse, matrix.first[j], matrix.first[j] + matrix.count[j]
    rows, column = matrix.rows[first + 1 : end], matrix.factor[first + 1 : end]
    d = matrix.factor[first]
    for at in range(matrix.count[j]):
        C[first + at] = 0.0
    diagonal = 0.0 if matrix.is_held[j] else 1 / d
    for a in range(len(rows)):
        locate(matrix, rows, a)
        total = C[first + 1 + a] + C[matrix.places[a]] * column[a]
        for b in range(a + 1, len(rows)):
            total += C[matrix.places[b]] * column[b]
            C[first + 1 + b] += C[matrix.places[b]] * column[a]
        C[first + 1 + a] = -total / d
        diagonal += column[a] * total / d
    C[first] = diagonal / d


@routine
def invert(matrix: SparseFactor) -> None:
    """The inverse where L has entries, by the recursion of Takahashi, Fagan and Chin (1973)."""
    begin, size = matrix.n_sparse, len(matrix.count)
    if begin < size:
        _copy_dense(matrix, matrix.inverse, matrix.factor)
        on_triangle(matrix.potri, matrix.inverse[matrix.first[begin] :], size - begin)
    for j in range(size - 1, -1, -1):
        if j < begin:
            _invert_column(matrix, j)
        elif matrix.is_held[j]:
            matrix.inverse[matrix.first[j]] = 0.0
