"""Symbolic matrices as dictionaries of their non-zero entries."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence

import numpy as np
import sympy as sp

from ssdsl.errors import ModelError
from ssdsl.limits import MAX_ENTRIES, MAX_STATES
from ssdsl.symbolic.symbols import expression, in_brief, is_plain

Sparse = dict[tuple[int, int], sp.Expr]
Shape = tuple[int, int]

_WHOLE = (int, np.integer)


def require_entries(count: int, what: str) -> None:
    if count > MAX_ENTRIES:
        raise ModelError(f"{what} needs {count:,} symbolic entries; the limit is {MAX_ENTRIES:,}.")


def require_shape(value: object, what: str) -> None:
    """Refuses an array or a list that no model has room for, before it is copied."""
    if isinstance(value, list | tuple | range):
        too_long = bool(value[MAX_STATES : MAX_STATES + 1])
    else:
        shape = getattr(value, "shape", ())
        too_long = isinstance(shape, tuple) and any(
            isinstance(size, int | sp.Integer) and size > MAX_STATES for size in shape
        )
    if too_long:
        raise ModelError(f"{what} has more rows or columns than the limit of {MAX_STATES:,}.")


def read_matrix(value: object, name: str) -> tuple[Sparse, Shape | None]:
    """The entries and shape of a user's matrix. A flat list is a column; a dict has no shape."""
    if value is None:
        return {}, None
    require_shape(value, name)
    shape: Shape | None = None
    if isinstance(value, sp.MatrixBase):
        entries, shape = value.todok(), value.shape
    elif isinstance(value, sp.MatrixExpr):
        entries, shape = value.as_explicit().todok(), value.shape
    elif not isinstance(value, Mapping):
        cells = np.asarray(value, dtype=object)
        if cells.ndim > 2 or any(isinstance(x, list | tuple | np.ndarray) for x in cells.flat):
            raise ModelError(f"{name} is not a matrix: give rows of equal length.")
        cells = cells if cells.ndim == 2 else cells.reshape(-1, 1)
        entries, shape = dict(np.ndenumerate(cells)), (cells.shape[0], cells.shape[1])
    else:
        entries = value
        for at in value:
            i, j = at if isinstance(at, tuple) and len(at) == 2 else (None, None)
            if not (isinstance(i, _WHOLE) and isinstance(j, _WHOLE) and i >= 0 and j >= 0):
                raise ModelError(f"The keys of {name} must be (row, column) from 0, not {at!r}.")
    read = {
        (int(i), int(j)): x if is_plain(x) else expression(x, f"{name}[{i}, {j}]")
        for (i, j), x in entries.items()
        if type(x) not in (int, float) or x != 0
    }
    return nonzero(read), shape


def conform(read: tuple[Sparse, Shape | None], shape: Shape, name: str, why: str) -> Sparse:
    """The entries of a matrix that must have `shape`. A vector may lie either way."""
    entries, given = read
    if given not in (None, shape) and 1 in shape and given == shape[::-1]:
        return transpose(entries)
    if not entries and given is None:
        return entries
    if given is None:
        rows, columns = zip((shape[0] - 1, shape[1] - 1), *entries, strict=True)
        given = max(rows) + 1, max(columns) + 1
    if given != shape and (0 not in given or 0 not in shape):
        raise ModelError(
            f"{name} is {given[0]}×{given[1]}, but must be {shape[0]}×{shape[1]} for {why}."
        )
    return entries


def require_symmetric(matrix: Sparse, name: str) -> Sparse:
    """A covariance matrix with its upper triangle mirrored, if the two agree up to rounding."""
    for (i, j), value in matrix.items():
        other = matrix.get((j, i), sp.S.Zero)
        if value is other or value == other:
            continue
        if value.is_number and other.is_number:
            size = abs(matrix.get((i, i), 0) * matrix.get((j, j), 0))
            agree = (value - other) ** 2 <= 1e-24 * (size if sp.S(size).is_number else value**2)
        else:
            agree = _differ_by_rounding(value, other) or sp.simplify(value - other) == 0
        if not agree:
            raise ModelError(
                f"{name} is a covariance and must be symmetric, but {name}[{i}, {j}] is "
                f"{in_brief(value)} and {name}[{j}, {i}] is {in_brief(other)}."
            )
    upper = {(i, j): value for (i, j), value in matrix.items() if i <= j}
    return upper | transpose(upper)


def _differ_by_rounding(value: sp.Expr, other: sp.Expr) -> bool:
    first, second = (sp.expand(x).as_coefficients_dict() for x in (value, other))
    return all(
        abs(first[key] - second[key]) <= 1e-12 * abs(first[key]) for key in {*first, *second}
    )


def nonzero(matrix: Mapping[tuple[int, int], sp.Expr]) -> Sparse:
    zero = sp.S.Zero
    return {at: x for at, x in matrix.items() if x is not zero and not (x.is_Float and not x)}


def mapped(matrix: Sparse, function: Callable[[sp.Expr], sp.Expr]) -> Sparse:
    return nonzero({at: function(value) for at, value in matrix.items()})


def identity(size: int) -> Sparse:
    return {(i, i): sp.S.One for i in range(size)}


def scaled(matrix: Sparse, factor: sp.Expr | int) -> Sparse:
    return mapped(matrix, lambda x: factor * x)


def transpose(matrix: Sparse) -> Sparse:
    return {(j, i): value for (i, j), value in matrix.items()}


def shifted(matrix: Sparse, rows: int, columns: int) -> Sparse:
    return {(i + rows, j + columns): value for (i, j), value in matrix.items()}


def add(*matrices: Sparse) -> Sparse:
    total: Sparse = {}
    for matrix in matrices:
        if total.keys().isdisjoint(matrix):
            total |= matrix
            continue
        for at, value in matrix.items():
            total[at] = total[at] + value if at in total else value
    return nonzero(total)


def product(left: Sparse, right: Sparse) -> Sparse:
    rows: dict[int, list[tuple[int, sp.Expr]]] = {}
    for (k, j), value in right.items():
        rows.setdefault(k, []).append((j, value))
    terms: dict[tuple[int, int], list[sp.Expr]] = {}
    for (i, k), a in left.items():
        for j, b in rows.get(k, ()):
            terms.setdefault((i, j), []).append(
                b if a is sp.S.One else a if b is sp.S.One else a * b
            )
    return nonzero({at: sp.Add(*summands) for at, summands in terms.items()})


def sandwich(outer: Sparse, inner: Sparse) -> Sparse:
    """outer · inner · outer′"""
    return product(product(outer, inner), transpose(outer))


def submatrix(matrix: Sparse, rows: Iterable[int], columns: Iterable[int]) -> Sparse:
    """The given rows and columns, numbered from zero."""
    row, column = ({old: new for new, old in enumerate(kept)} for kept in (rows, columns))
    return {(row[i], column[j]): x for (i, j), x in matrix.items() if i in row and j in column}


def placed(matrix: Sparse, rows: Sequence[int], columns: Sequence[int]) -> Sparse:
    """A submatrix moved back to the given rows and columns of the whole."""
    return {(rows[i], columns[j]): x for (i, j), x in matrix.items()}


def diagonal_blocks(matrix: Sparse, groups: Sequence[Sequence[int]]) -> list[Sparse]:
    """The submatrix of each group with itself, in one pass."""
    place = {old: (k, new) for k, group in enumerate(groups) for new, old in enumerate(group)}
    blocks: list[Sparse] = [{} for _ in groups]
    for (i, j), value in matrix.items():
        if i in place and j in place and place[i][0] == place[j][0]:
            blocks[place[i][0]][place[i][1], place[j][1]] = value
    return blocks


def dense(matrix: Sparse, rows: int, columns: int) -> sp.ImmutableMatrix:
    return sp.ImmutableMatrix(sp.SparseMatrix(rows, columns, matrix))


def dense_part(matrix: Sparse, rows: Sequence[int], columns: Sequence[int]) -> sp.ImmutableMatrix:
    return dense(submatrix(matrix, rows, columns), len(rows), len(columns))


def reachable(sources: Iterable[int], transition: Iterable[tuple[int, int]]) -> set[int]:
    """`sources`, and every state that they drive through the entries (driven, driver)."""
    drives: dict[int, list[int]] = {}
    for driven, driver in transition:
        drives.setdefault(driver, []).append(driven)
    reached, pending = set(sources), list(sources)
    while pending:
        for driven in drives.get(pending.pop(), ()):
            if driven not in reached:
                reached.add(driven)
                pending.append(driven)
    return reached


def linked_groups(nodes: Sequence[int], links: Iterable[tuple[int, int]]) -> list[list[int]]:
    """The connected components of the graph with these nodes and links, in order."""
    group = {node: [node] for node in nodes}
    for a, b in links:
        if a in group and b in group and group[a] is not group[b]:
            small, large = group[a], group[b]
            if len(small) > len(large):
                small, large = large, small
            large += small
            for node in small:
                group[node] = large
    return sorted(map(sorted, {id(members): members for members in group.values()}.values()))


def strong_groups(nodes: Sequence[int], links: Iterable[tuple[int, int]]) -> list[list[int]]:
    """A graph's strongly connected components, each after those that it links to (Kosaraju)."""
    forward: dict[int, list[int]] = {node: [] for node in nodes}
    backward: dict[int, list[int]] = {node: [] for node in nodes}
    for i, j in links:
        if i != j and i in forward and j in forward:
            forward[i].append(j)
            backward[j].append(i)
    # A search takes each node's links away, which marks it as visited.
    finished = [node for start in reversed(nodes) for node in _depth_first(start, backward)]
    groups = (_depth_first(start, forward) for start in reversed(finished))
    return [sorted(group) for group in groups if group]


def is_acyclic(size: int, links: Collection[tuple[int, int]]) -> bool:
    """Whether no node leads back to itself, so that a matrix with these entries is nilpotent."""
    return all(i != j for i, j in links) and len(strong_groups(range(size), links)) == size


def lower_triangle(matrix: Sparse, rows: Sequence[int]) -> tuple[sp.Expr, ...]:
    """The entries among these rows and columns, row by row up to the diagonal."""
    return tuple(matrix.get((i, j), sp.S.Zero) for k, i in enumerate(rows) for j in rows[: k + 1])


def _depth_first(start: int, links: dict[int, list[int]]) -> list[int]:
    finished, path = [], [(start, links.pop(start))] if start in links else []
    while path:
        node, onward = path[-1]
        if not onward:
            finished.append(node)
            path.pop()
        elif (following := onward.pop()) in links:
            path.append((following, links.pop(following)))
    return finished
