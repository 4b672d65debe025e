"""X ← M X M′, for a symmetric X and a sparse M."""

from ssdsl.compiled import rows
from ssdsl.compiled.kernels import routine
from ssdsl.compiled.structs import Array, Entries, Matrix, Struct, struct
from ssdsl.compiled.vectors import WIDTH, load, padded, square, store


@struct
class Congruence(Struct):
    """M, and the two products on the way. Entries in columns past those of X are left out."""

    entries: Entries
    is_diagonal: bool  # as for random walks, noise and first-order autoregressions
    diagonal: Matrix  # one row: M's, if that is all of it
    MX: Matrix
    XM: Matrix  # X M′
    scratch: Matrix


def new_congruence(entries: Array, size: int) -> Congruence:
    return Congruence(
        entries=entries,
        is_diagonal=all(i == j or j >= size for i, j, _, _ in entries.tolist()),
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
    rows.multiply(X, by.entries, values, row, by.XM)
    rows.symmetrise(X, by.scratch)
