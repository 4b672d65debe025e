"""Operations on matrices whose rows are padded to whole vectors."""

from ssdsl.compiled.vectors import WIDTH, Array, inlined, load, muladd, splat, store, total


@inlined
def add_row(target: Array, i: int, factor: float, source: Array, j: int) -> None:
    """target[i] += factor · source[j]"""
    for at in range(0, target.shape[1], WIDTH):
        store(target, (i, at), muladd(factor, load(source, (j, at)), load(target, (i, at))))


@inlined
def set_row(target: Array, i: int, factor: float, source: Array, j: int) -> None:
    """target[i] = factor · source[j]"""
    for at in range(0, target.shape[1], WIDTH):
        store(target, (i, at), load(source, (j, at)) * factor)


@inlined
def dot_rows(left: Array, i: int, right: Array, j: int) -> float:
    products = splat(0.0)
    for at in range(0, left.shape[1], WIDTH):
        products = muladd(load(left, (i, at)), load(right, (j, at)), products)
    return total(products)


@inlined
def combine_rows(target: Array, i: int, weights: Array, j: int, source: Array, count: int) -> None:
    """target[i] = weights[j, :count] @ source[:count]"""
    for at in range(0, target.shape[1], WIDTH):
        lanes = splat(0.0)
        for row in range(count):
            lanes = muladd(weights[j, row], load(source, (row, at)), lanes)
        store(target, (i, at), lanes)


@inlined
def add_outer(
    target: Array, factor: float, left: Array, i: int, right: Array, j: int, count: int
) -> None:
    """target[:count] += factor · left[i]′ right[j]"""
    for at in range(0, target.shape[1], WIDTH):
        lanes = load(right, (j, at)) * factor
        for row in range(count):
            store(target, (row, at), muladd(left[i, row], lanes, load(target, (row, at))))


@inlined
def copy_rows(target: Array, source: Array, count: int) -> None:
    for at in range(0, target.shape[1], WIDTH):
        for row in range(count):
            store(target, (row, at), load(source, (row, at)))


@inlined
def clear(target: Array) -> None:
    for at in range(0, target.shape[1], WIDTH):
        for row in range(target.shape[0]):
            store(target, (row, at), 0.0)


@inlined
def transpose(matrix: Array) -> None:
    for i in range(matrix.shape[0]):
        for j in range(i):
            matrix[i, j], matrix[j, i] = matrix[j, i], matrix[i, j]


@inlined
def mirror(matrix: Array) -> None:
    """Makes a matrix exactly symmetric. An explosive T would amplify any rounding that is not."""
    for i in range(matrix.shape[0]):
        for j in range(i):
            matrix[j, i] = matrix[i, j]


@inlined
def multiply(target: Array, entries: Array, values: Array, row: int, source: Array) -> None:
    """target = M source, for the entries of M at a row of the data, as far as `source` has rows."""
    clear(target)
    for at in range(0, target.shape[1], WIDTH):
        lanes, current = splat(0.0), -1
        for index in range(len(entries)):
            e = entries[index]
            if e.col < source.shape[0]:
                if e.row != current:
                    lanes, current = splat(0.0), e.row
                lanes = muladd(values[e.at + e.stride * row], load(source, (e.col, at)), lanes)
                store(target, (e.row, at), lanes)


@inlined
def multiply_transposed(
    target: Array, entries: Array, values: Array, row: int, source: Array
) -> None:
    """target = M′ source, as far as `target` has rows."""
    clear(target)
    for index in range(len(entries)):
        e = entries[index]
        if e.col < target.shape[0]:
            add_row(target, e.col, values[e.at + e.stride * row], source, e.row)
