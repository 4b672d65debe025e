"""The derivatives of the filter's step by the parameters (Harvey, 1989, section 3.4.5).

Each d-array is its namesake in `FilterState`, with the parameters on one more, padded axis.
"""

from ssdsl.backends.kalman.step import FilterState
from ssdsl.backends.system import ONE, NumericSystem
from ssdsl.compiled import WIDTH, Array, Cube, Matrix, Struct, padded, routine, rows, struct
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


def new_sensitivity(system: NumericSystem, n_params: int, n_columns: int) -> Sensitivity:
    m = system.n_states
    return Sensitivity(
        first=system.n_effects + 1 - n_columns,
        dA=padded(n_columns, m, n_params),
        dP=padded(m, m, n_params),
        de=padded(n_columns, n_params),
        dPz=padded(m, n_params),
        dK=padded(m, n_params),
        dF=padded(1, n_params),
        half=padded(m, m, n_params),
        column=padded(m, n_params),
    )


@routine
def predict_mean(
    system: NumericSystem, values: Array, dvalues: Array, row: int, A: Array, d: Sensitivity
) -> None:
    """dA ← T dA + dT A, before A moves on."""
    for column in range(len(d.dA)):
        rows.multiply(d.column, system.T, values, row, d.dA[column])
        for index in range(len(system.T)):
            e = system.T[index]
            if ONE < e.at < system.n_dependent:
                weight = A[e.col, d.first + column]
                rows.add_row(d.column, e.row, weight, dvalues, e.at + e.stride * row)
        rows.copy(d.dA[column], d.column)


@routine
def predict_cov(
    system: NumericSystem, values: Array, dvalues: Array, row: int, TP: Array, d: Sensitivity
) -> None:
    """dP ← T dP T′ + dT (T P)′ + (T P) dT′ + dQ, once the filter has formed T P."""
    dP, m = d.dP, len(TP)
    for i in range(m):
        rows.multiply(d.column, system.T, values, row, dP[i])
        for j in range(m):
            rows.set_row(d.half[j], i, 1.0, d.column, j)
    for i in range(m):
        rows.multiply(dP[i], system.T, values, row, d.half[i])
    for index in range(len(system.T)):
        e = system.T[index]
        if ONE < e.at < system.n_dependent and e.col < m:
            for j in range(m):
                rows.add_row(dP[e.row], j, TP[j, e.col], dvalues, e.at + e.stride * row)
                rows.add_row(dP[j], e.row, TP[j, e.col], dvalues, e.at + e.stride * row)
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
    state: FilterState,
    d: Sensitivity,
) -> None:
    """de = −z dA − dz A,  dPz = dP z′ + P dz′,  dF = z dPz + dz Pz + dh"""
    m, noise = len(state.P), system.H[series]
    first, end = system.Z_starts[series], system.Z_starts[series + 1]
    rows.clear(d.de)
    rows.clear(d.dPz)
    rows.clear_row(d.dF, 0)
    for index in range(first, end):
        z = system.Z[index]
        at = z.at + z.stride * row
        if z.col < m:
            rows.add(d.dPz, values[at], d.dP[z.col])
            for column in range(len(d.de)):
                rows.add_row(d.de, column, -values[at], d.dA[column], z.col)
        if ONE < z.at < system.n_dependent:
            for column in range(len(d.de)):
                rows.add_row(d.de, column, -state.A[z.col, d.first + column], dvalues, at)
            if z.col < m:
                rows.add_outer(d.dPz, 1.0, state.P, z.col, dvalues, at)
                rows.add_row(d.dF, 0, state.Pz[0, z.col], dvalues, at)
    for index in range(first, end):
        z = system.Z[index]
        if z.col < m:
            rows.add_row(d.dF, 0, values[z.at + z.stride * row], d.dPz, z.col)
    if ONE < noise.at < system.n_dependent:
        rows.add_row(d.dF, 0, 1.0, dvalues, noise.at + noise.stride * row)


@routine
def optimal_gain(state: FilterState, d: Sensitivity) -> None:
    """dK = (dPz − K dF) / F"""
    precision = 1 / state.F
    for i in range(len(d.dK)):
        rows.set_row(d.dK, i, precision, d.dPz, i)
        rows.add_row(d.dK, i, -precision * state.K[0, i], d.dF, 0)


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
def update(state: FilterState, d: Sensitivity) -> None:
    """dA += dK e + K de,  dP −= K g′ + g K′  with  g = dPz − K dF / 2"""
    for column in range(len(d.dA)):
        rows.add(d.dA[column], state.e[0, d.first + column], d.dK)
        rows.add_outer(d.dA[column], 1.0, state.K, 0, d.de, column)
    rows.add_outer(d.dPz, -0.5, state.K, 0, d.dF, 0)
    subtract_symmetric(d.dP, state.K, d.dPz)
