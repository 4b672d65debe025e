"""The derivatives of the filter's step by the parameters (Harvey, 1989, section 3.4.5).

Each d-array is its namesake in `FilterState`, with the parameters on one more, padded axis.
"""

from ssdsl.backends.kalman.step import FilterState
from ssdsl.backends.system import ONE, NumericSystem
from ssdsl.compiled import (
    WIDTH,
    Array,
    Cube,
    Matrix,
    Struct,
    padded,
    products,
    routine,
    rows,
    struct,
)
from ssdsl.compiled.products import Congruence
from ssdsl.compiled.vectors import load, muladd, store


@struct
class Sensitivity(Struct):
    """Of the columns of A from `first` on; those before do not depend on the parameters."""

    first: int
    dA: Cube  # (columns, m, parameters)
    dP: Cube
    de: Matrix  # (columns, parameters)
    dPz: Matrix
    dK: Matrix
    dF: Matrix  # one row
    half: Cube  # scratch space, like dP
    column: Matrix  # likewise, like dK
    flat_dP: Matrix  # the same memory, with the last two axes as one
    flat_half: Matrix


def new_sensitivity(system: NumericSystem, n_params: int, n_columns: int) -> Sensitivity:
    m = system.n_states
    dP, half = padded(2, m, m, n_params)
    return Sensitivity(
        first=system.n_effects + 1 - n_columns,
        dA=padded(n_columns, m, n_params),
        dP=dP,
        de=padded(n_columns, n_params),
        dPz=padded(m, n_params),
        dK=padded(m, n_params),
        dF=padded(1, n_params),
        half=half,
        column=padded(m, n_params),
        flat_dP=dP.reshape(m, m * dP.shape[2]),
        flat_half=half.reshape(m, m * dP.shape[2]),
    )


@routine
def predict_mean(
    system: NumericSystem,
    values: Array,
    dvalues: Array,
    row: int,
    state: FilterState,
    d: Sensitivity,
) -> None:
    """dA ← T dA + dT A, before A moves on."""
    for column in range(len(d.dA)):
        dA = d.dA[column]
        products.premultiply(state.TPT.M, values, row, dA, d.column)
        for index in range(len(system.T)):
            e = system.T[index]
            if ONE < e.at < system.n_dependent:
                weight = state.A[e.col, d.first + column]
                rows.add_row(dA, e.row, weight, dvalues, e.at + e.stride * row)


@routine
def _scale(T: Congruence, dP: Array) -> None:
    """dP ← T dP T′, for a diagonal T."""
    if T.M.is_identity:
        return
    for i in range(len(dP)):
        for j in range(len(dP)):
            factor = T.diagonal[0, i] * T.diagonal[0, j]
            if factor != 1:
                rows.set_row(dP[i], j, factor, dP[i], j)


@routine
def _add_moved(system: NumericSystem, dvalues: Array, row: int, TP: Array, X: Array) -> None:
    """X += dT (T P)′ + (T P) dT′"""
    for index in range(len(system.T)):
        e = system.T[index]
        if ONE < e.at < system.n_dependent and e.col < len(X):
            i, col, at = e.row, e.col, 0
            while at < X.shape[2]:
                dT = load(dvalues, (e.at + e.stride * row, at))
                for j in range(len(X)):
                    store(X, (i, j, at), muladd(TP[j, col], dT, load(X, (i, j, at))))
                    store(X, (j, i, at), muladd(TP[j, col], dT, load(X, (j, i, at))))
                at += WIDTH


@routine
def predict_cov(
    system: NumericSystem, values: Array, dvalues: Array, row: int, T: Congruence, d: Sensitivity
) -> None:
    """dP ← T dP T′ + dT (T P)′ + (T P) dT′ + dQ, once the filter has formed T P."""
    dP = d.dP
    if T.M.is_diagonal:
        _scale(T, dP)
    else:
        products.multiply(d.flat_half, T.M, values, row, d.flat_dP)
        for i in range(len(dP)):
            products.multiply(dP[i], T.M, values, row, d.half[i])
        for i in range(len(dP)):
            for j in range(i):
                rows.set_row(dP[j], i, 1.0, dP[i], j)
    _add_moved(system, dvalues, row, T.MX, dP)
    for index in range(len(system.Q)):
        e = system.Q[index]
        if ONE < e.at < system.n_dependent:
            rows.add_row(dP[e.row], e.col, 1.0, dvalues, e.at + e.stride * row)


@routine
def innovation(
    system: NumericSystem,
    values: Array,
    dvalues: Array,
    row: int,
    series: int,
    A: Array,
    d: Sensitivity,
) -> None:
    """de = −z dA − dz A"""
    for column in range(len(d.de)):
        rows.clear_row(d.de, column)
        for index in range(system.Z_starts[series], system.Z_starts[series + 1]):
            z = system.Z[index]
            at = z.at + z.stride * row
            if z.col < len(d.dP):
                rows.add_row(d.de, column, -values[at], d.dA[column], z.col)
            if ONE < z.at < system.n_dependent:
                rows.add_row(d.de, column, -A[z.col, d.first + column], dvalues, at)


@routine
def innovation_variance(
    system: NumericSystem,
    values: Array,
    dvalues: Array,
    row: int,
    series: int,
    state: FilterState,
    d: Sensitivity,
) -> None:
    """dPz = dP z′ + P dz′,  dF = z dPz + dz Pz + dh"""
    m, noise = len(state.P), system.H[series]
    first, end = system.Z_starts[series], system.Z_starts[series + 1]
    rows.clear(d.dPz)
    rows.clear_row(d.dF, 0)
    for index in range(first, end):
        z = system.Z[index]
        if z.col < m:
            at = z.at + z.stride * row
            rows.add(d.dPz, values[at], d.dP[z.col])
            if ONE < z.at < system.n_dependent:
                rows.add_outer(d.dPz, 1.0, state.P, z.col, dvalues, at)
                rows.add_row(d.dF, 0, state.Pz[0, z.col], dvalues, at)
    for index in range(first, end):
        z = system.Z[index]
        if z.col < m:
            rows.add_row(d.dF, 0, values[z.at + z.stride * row], d.dPz, z.col)
    if ONE < noise.at < system.n_dependent:
        rows.add_row(d.dF, 0, 1.0, dvalues, noise.at + noise.stride * row)


@routine
def optimal_gain(state: FilterState, dK: Array, d: Sensitivity) -> None:
    """dK = (dPz − K dF) / F"""
    precision = 1 / state.F
    for at in range(0, dK.shape[1], WIDTH):
        dF = load(d.dF, (0, at))
        for i in range(len(dK)):
            store(dK, (i, at), muladd(-state.K[0, i], dF, load(d.dPz, (i, at))) * precision)


@routine
def subtract_symmetric(dP: Array, v: Array, dv: Array) -> None:
    """dP[i, j] −= v[i] dv[j] + dv[i] v[j], for a row v."""
    at = 0
    while at < dP.shape[2]:
        for i in range(len(dP)):
            own, weight = load(dv, (i, at)) * -1.0, -v[0, i]
            for j in range(len(dP)):
                lanes = muladd(weight, load(dv, (j, at)), load(dP, (i, j, at)))
                store(dP, (i, j, at), muladd(v[0, j], own, lanes))
        at += WIDTH


@routine
def update_mean(state: FilterState, dK: Array, d: Sensitivity) -> None:
    """dA += dK e + K de"""
    for column in range(len(d.dA)):
        dA, e = d.dA[column], state.e[0, d.first + column]
        for at in range(0, dA.shape[1], WIDTH):
            de = load(d.de, (column, at))
            for i in range(len(dA)):
                lanes = muladd(e, load(dK, (i, at)), load(dA, (i, at)))
                store(dA, (i, at), muladd(state.K[0, i], de, lanes))


@routine
def update_cov(state: FilterState, d: Sensitivity) -> None:
    """dP −= K g′ + g K′  with  g = dPz − K dF / 2"""
    rows.add_outer(d.dPz, -0.5, state.K, 0, d.dF, 0)
    subtract_symmetric(d.dP, state.K, d.dPz)
