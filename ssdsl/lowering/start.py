"""The matrix node that gives the first state's moments, with its derivatives both ways.

States that begin stationary have the moments that solve a = T a + c and P = T P T′ + Q.
"""

from ssdsl import linalg
from ssdsl.backends.system import NumericSystem, Tangents, Terms
from ssdsl.compiled import Array, Entries, Indices, Matrix, Struct, routine, rows, struct
from ssdsl.linalg import Lyapunov


@struct
class StartNode(Struct):
    """`mean` and `cov` are the stated moments. The `stationary` states' own T, c and Q have rows
    and columns numbered among those states."""

    system: NumericSystem
    mean: Entries
    cov: Entries
    stationary: Indices
    T: Entries
    c: Entries
    Q: Entries
    solver: Lyapunov
    vector: Matrix  # one row of scratch space
    matrix: Matrix
    product: Matrix


@routine
def fill(target: Array, entries: Array, values: Array, row: int) -> None:
    """Sets a dense matrix from its entries at one row of the data."""
    rows.clear(target)
    for index in range(len(entries)):
        e = entries[index]
        target[e.row, e.col] = values[e.at + e.stride * row]


@routine
def _first_row(system: NumericSystem, unit: int) -> int:
    return system.periods[system.units[unit]]


@routine
def evaluate(start: StartNode, unit: int) -> bool:
    """Sets a unit's first moments. False if the stationary states are not stable."""
    system, row = start.system, _first_row(start.system, unit)
    values, mean, cov = system.values, system.mean[unit], system.cov[unit]
    for index in range(len(start.mean)):
        e = start.mean[index]
        mean[e.row] = values[e.at + e.stride * row]
    for index in range(len(start.cov)):
        e = start.cov[index]
        cov[e.row, e.col] = values[e.at + e.stride * row]

    fill(start.solver.T, start.T, values, row)
    if not linalg.prepare(start.solver):
        return False
    fill(start.vector, start.c, values, row)
    fill(start.matrix, start.Q, values, row)
    linalg.solve_mean(start.solver, start.vector, False)
    linalg.solve_cov(start.solver, start.matrix, False)
    states = start.stationary
    for i in range(len(states)):
        mean[states[i]] = start.vector[0, i]
        for j in range(len(states)):
            cov[states[i], states[j]] = (start.matrix[i, j] + start.matrix[j, i]) / 2
    return True


@routine
def _times_cov(start: StartNode, unit: int) -> None:
    """product = T P, for the stationary states."""
    states = start.stationary
    for i in range(len(states)):
        for j in range(len(states)):
            start.solver.half[i, j] = start.system.cov[unit, states[i], states[j]]
    rows.multiply_dense(start.product, start.solver.T, start.solver.half)


@routine
def _tangent(tangents: Tangents, at: int, stride: int, row: int, param: int) -> float:
    return tangents.values[at + stride * row, param] if at < len(tangents.values) else 0.0


@routine
def _push_stationary(start: StartNode, tangents: Tangents, unit: int, param: int) -> None:
    """da = T da + dT a + dc,  dP = T dP T′ + dT (T P)′ + (T P) dT′ + dQ"""
    system, states, row = start.system, start.stationary, _first_row(start.system, unit)
    dc, dQ, moves = start.vector, start.matrix, False
    rows.clear(dc)
    rows.clear(dQ)
    for index in range(len(start.T)):
        e = start.T[index]
        change = _tangent(tangents, e.at, e.stride, row, param)
        if change != 0:
            moves = True
            dc[0, e.row] += change * system.mean[unit, states[e.col]]
            for j in range(len(states)):
                dQ[e.row, j] += change * start.product[j, e.col]
                dQ[j, e.row] += change * start.product[j, e.col]
    for index in range(len(start.c)):
        e = start.c[index]
        dc[0, e.col] += _tangent(tangents, e.at, e.stride, row, param)
    for index in range(len(start.Q)):
        e = start.Q[index]
        change = _tangent(tangents, e.at, e.stride, row, param)
        dQ[e.row, e.col] += change
        moves |= change != 0
    linalg.solve_mean(start.solver, dc, False)
    if moves:
        linalg.solve_cov(start.solver, dQ, False)
    m = system.mean.shape[1]
    for i in range(len(states)):
        tangents.mean[unit, states[i], param] = dc[0, i]
        for j in range(len(states)):
            tangents.cov[unit * m + states[i], states[j], param] = dQ[i, j]


@routine
def push_forward(start: StartNode, tangents: Tangents, unit: int) -> None:
    """After `evaluate`: the tangents of a unit's first moments, from those of the values."""
    system = start.system
    row, m = _first_row(system, unit), system.mean.shape[1]
    for index in range(len(start.mean)):
        e = start.mean[index]
        if e.at < system.n_dependent:
            rows.set_row(tangents.mean[unit], e.row, 1.0, tangents.values, e.at + e.stride * row)
    for index in range(len(start.cov)):
        e = start.cov[index]
        if e.at < system.n_dependent:
            target = tangents.cov[unit * m + e.row]
            rows.set_row(target, e.col, 1.0, tangents.values, e.at + e.stride * row)
    if len(start.stationary):
        _times_cov(start, unit)
        for param in range(tangents.values.shape[1]):
            _push_stationary(start, tangents, unit, param)


@routine
def _add(terms: Terms, at: int, stride: int, row: int, derivative: float) -> None:
    if at < len(terms.by_values):
        terms.by_values[at + stride * row] += derivative


@routine
def _pull_back_stationary(start: StartNode, terms: Terms, unit: int) -> None:
    """The derivatives by c and Q solve the same equations in T′. That by T is 2 Q̄ T P + c̄ a′."""
    system, states = start.system, start.stationary
    by_c, by_Q, row = start.vector, start.matrix, _first_row(system, unit)
    if len(system.mean) > 1:
        fill(start.solver.T, start.T, system.values, row)
        linalg.prepare(start.solver)
    for i in range(len(states)):
        by_c[0, i] = terms.by_mean[unit, states[i]]
        for j in range(len(states)):
            by_Q[i, j] = terms.by_cov[unit, states[i], states[j]]
    linalg.solve_mean(start.solver, by_c, True)
    linalg.solve_cov(start.solver, by_Q, True)
    _times_cov(start, unit)
    for index in range(len(start.T)):
        e = start.T[index]
        derivative = by_c[0, e.row] * system.mean[unit, states[e.col]]
        for j in range(len(states)):
            derivative += (by_Q[e.row, j] + by_Q[j, e.row]) * start.product[j, e.col]
        _add(terms, e.at, e.stride, row, derivative)
    for index in range(len(start.c)):
        e = start.c[index]
        _add(terms, e.at, e.stride, row, by_c[0, e.col])
    for index in range(len(start.Q)):
        e = start.Q[index]
        _add(terms, e.at, e.stride, row, by_Q[e.row, e.col])


@routine
def pull_back(start: StartNode, terms: Terms, unit: int) -> None:
    """After `evaluate`: adds the derivatives by a unit's first moments to those by the values."""
    row = _first_row(start.system, unit)
    for index in range(len(start.mean)):
        e = start.mean[index]
        _add(terms, e.at, e.stride, row, terms.by_mean[unit, e.row])
    for index in range(len(start.cov)):
        e = start.cov[index]
        _add(terms, e.at, e.stride, row, terms.by_cov[unit, e.row, e.col])
    _pull_back_stationary(start, terms, unit)
