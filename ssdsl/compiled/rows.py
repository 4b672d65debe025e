"""Operations on matrices whose rows are padded to whole vectors."""

from ssdsl.compiled.kernels import inlined, routine
from ssdsl.compiled.structs import Array
from ssdsl.compiled.vectors import WIDTH, Lanes, load, muladd, splat, store, total, transpose_tile


@inlined
def add_row(target: Array, i: int, factor: float, source: Array, j: int) -> None:
    """target[i] += factor · source[j]"""
    at = 0
    while at < target.shape[1]:
        store(target, (i, at), muladd(factor, load(source, (j, at)), load(target, (i, at))))
        at += WIDTH


@inlined
def set_row(target: Array, i: int, factor: float, source: Array, j: int) -> None:
    """target[i] = factor · source[j]"""
    at = 0
    while at < target.shape[1]:
        store(target, (i, at), load(source, (j, at)) * factor)
        at += WIDTH


@inlined
def clear_row(target: Array, i: int) -> None:
    at = 0
    while at < target.shape[1]:
        store(target, (i, at), 0.0)
        at += WIDTH


@inlined
def dot_rows(left: Array, i: int, right: Array, j: int) -> float:
    products, at = splat(0.0), 0
    while at < left.shape[1]:
        products = muladd(load(left, (i, at)), load(right, (j, at)), products)
        at += WIDTH
    return total(products)


@inlined
def combination(weights: Array, j: int, source: Array, at: int) -> Lanes:
    """The lanes from `at` on of weights[j] @ source."""
    lanes = splat(0.0)
    for row in range(len(source)):
        lanes = muladd(weights[j, row], load(source, (row, at)), lanes)
    return lanes


@inlined
def combine_rows(target: Array, i: int, weights: Array, j: int, source: Array) -> None:
    """target[i] = weights[j] @ source"""
    at = 0
    while at < target.shape[1]:
        store(target, (i, at), combination(weights, j, source, at))
        at += WIDTH


@inlined
def sparse_combination(
    entries: Array, first: int, end: int, values: Array, row: int, source: Array, at: int
) -> Lanes:
    """The lanes from `at` on of z @ source, as far as `source` has rows. The vector z has the
    entries from `first` to `end`, at a row of the data. The sum stays in a register, since a store
    would delay each term."""
    lanes = splat(0.0)
    for index in range(first, end):
        e = entries[index]
        if e.col < len(source):
            lanes = muladd(values[e.at + e.stride * row], load(source, (e.col, at)), lanes)
    return lanes


@inlined
def add_outer(target: Array, factor: float, left: Array, i: int, right: Array, j: int) -> None:
    """target += factor · left[i]′ right[j]"""
    at = 0
    while at < target.shape[1]:
        lanes = load(right, (j, at)) * factor
        for row in range(len(target)):
            store(target, (row, at), muladd(left[i, row], lanes, load(target, (row, at))))
        at += WIDTH


@inlined
def add(target: Array, factor: float, source: Array) -> None:
    """target += factor · source"""
    at = 0
    while at < target.shape[1]:
        for i in range(len(target)):
            store(target, (i, at), muladd(factor, load(source, (i, at)), load(target, (i, at))))
        at += WIDTH


@inlined
def copy(target: Array, source: Array) -> None:
    """target[: len(source)] = source"""
    at = 0
    while at < target.shape[1]:
        for i in range(len(source)):
            store(target, (i, at), load(source, (i, at)))
        at += WIDTH


@routine
def clear(target: Array) -> None:
    for row in range(len(target)):
        clear_row(target, row)


@routine
def transpose(target: Array, source: Array) -> None:
    """target = source′, for two matrices from `square`."""
    for i in range(0, len(source), WIDTH):
        for j in range(0, len(source), WIDTH):
            transpose_tile(target, source, i, j)


@routine
def symmetrise(matrix: Array, scratch: Array) -> None:
    """Mirrors the tiles below the diagonal, and averages those on it with their transposes. An
    explosive T would amplify any rounding that is not symmetric."""
    for i in range(0, len(matrix), WIDTH):
        for j in range(0, i, WIDTH):
            transpose_tile(matrix, matrix, i, j)
        transpose_tile(scratch, matrix, i, i)
        for row in range(i, min(i + WIDTH, len(matrix))):
            store(matrix, (row, i), (load(matrix, (row, i)) + load(scratch, (row, i))) * 0.5)


@routine
def multiply_dense(target: Array, left: Array, right: Array) -> None:
    """target = left @ right"""
    for i in range(len(target)):
        clear_row(target, i)
        for j in range(len(right)):
            if left[i, j] != 0:
                add_row(target, i, left[i, j], right, j)
