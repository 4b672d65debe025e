"""The compiled way from the parameters to a numeric system, and its derivatives both ways."""

import numpy as np

from ssdsl import linalg
from ssdsl.backends.system import ONE, NumericSystem, Tangents, Terms
from ssdsl.compiled import (
    Array,
    Entries,
    Indices,
    Matrix,
    Struct,
    Vector,
    kernel,
    machine,
    routine,
    rows,
    struct,
)
from ssdsl.compiled.machine import Machine
from ssdsl.compiled.machine import pull_back as pull_back_tape
from ssdsl.linalg import Lyapunov

VALID, NOT_FINITE, OUT_OF_BOUNDS, INDEFINITE, UNSTABLE = range(5)
FIRST_SCALAR = ONE + 1  # the place of the first value that depends on parameters


@struct
class StartNode(Struct):
    """The entries that make the first state's moments, and the states that begin stationary.
    Their own T, c and Q have rows and columns numbered among them."""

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


@struct
class Lowering(Struct):
    """A system whose values and start follow the parameters `theta`."""

    system: NumericSystem
    start: StartNode
    theta: Vector
    scalars: Machine  # the values in parameters alone
    varying: Machine  # those in parameters and inputs
    inputs: Matrix  # (inputs, rows)
    bounded: Entries  # values that must keep within
    least: Vector
    most: Vector
    blocks: Entries  # of the covariance matrices that must be semidefinite, each numbered from 0
    block_starts: Indices
    block: Matrix  # scratch space for the largest
    status: int
    at: int  # the value, bound or block at fault
    row: int
    with_tangents: bool  # by the tangents of the machines' parameters
    tangents: Tangents
    terms: Terms  # derivatives to pull back
    gradient: Vector


@routine
def _fill(target: Array, entries: Array, values: Array, row: int) -> None:
    rows.clear(target)
    for index in range(len(entries)):
        e = entries[index]
        target[e.row, e.col] = values[e.at + e.stride * row]


@routine
def _refuse(task: Lowering, status: int, at: int, row: int) -> None:
    if task.status == VALID:
        task.status, task.at, task.row = status, at, row


@routine
def _check_values(task: Lowering) -> None:
    system, values = task.system, task.system.values
    for at in range(system.n_dependent):
        if not np.isfinite(values[at]):
            _refuse(task, NOT_FINITE, at, 0)
    for index in range(len(task.bounded)):
        e = task.bounded[index]
        for row in range(len(system.y) if e.stride else 1):
            if not task.least[index] <= values[e.at + row] <= task.most[index]:
                _refuse(task, OUT_OF_BOUNDS, index, row)
    for block in range(len(task.block_starts) - 1):
        entries = task.blocks[task.block_starts[block] : task.block_starts[block + 1]]
        varies, matrix = False, task.block[: entries[len(entries) - 1].row + 1]
        for index in range(len(entries)):
            varies |= entries[index].stride > 0
        for period in range(len(system.time) if varies else 1):
            _fill(matrix, entries, values, system.periods[period])
            if not linalg.semidefinite(matrix):
                _refuse(task, INDEFINITE, block, system.periods[period])


@routine
def _first_row(system: NumericSystem, unit: int) -> int:
    return system.periods[system.units[unit]]


@routine
def _set_start(task: Lowering, unit: int) -> None:
    """The stationary moments solve a = T a + c and P = T P T′ + Q."""
    system, start, row = task.system, task.start, _first_row(task.system, unit)
    values, mean, cov = system.values, system.mean[unit], system.cov[unit]
    for index in range(len(start.mean)):
        e = start.mean[index]
        mean[e.row] = values[e.at + e.stride * row]
    for index in range(len(start.cov)):
        e = start.cov[index]
        cov[e.row, e.col] = values[e.at + e.stride * row]
    _fill(start.solver.T, start.T, values, row)
    if not linalg.prepare(start.solver):
        _refuse(task, UNSTABLE, 0, row)
        return
    _fill(start.vector, start.c, values, row)
    _fill(start.matrix, start.Q, values, row)
    linalg.solve_mean(start.solver, start.vector, False)
    linalg.solve_cov(start.solver, start.matrix, False)
    states = start.stationary
    for i in range(len(states)):
        mean[states[i]] = start.vector[0, i]
        for j in range(len(states)):
            cov[states[i], states[j]] = (start.matrix[i, j] + start.matrix[j, i]) / 2


@routine
def _times_cov(task: Lowering, unit: int) -> None:
    """product = T P, for the stationary states."""
    start, states = task.start, task.start.stationary
    for i in range(len(states)):
        for j in range(len(states)):
            start.solver.half[i, j] = task.system.cov[unit, states[i], states[j]]
    rows.multiply_dense(start.product, start.solver.T, start.solver.half)


@routine
def _tangent(task: Lowering, at: int, stride: int, row: int, param: int) -> float:
    return task.tangents.values[at + stride * row, param] if at < task.system.n_dependent else 0.0


@routine
def _stationary_tangent(task: Lowering, unit: int, param: int) -> None:
    """da = T da + dT a + dc,  dP = T dP T′ + dT (T P)′ + (T P) dT′ + dQ"""
    start, states, row = task.start, task.start.stationary, _first_row(task.system, unit)
    dc, dQ, moves = start.vector, start.matrix, False
    rows.clear(dc)
    rows.clear(dQ)
    for index in range(len(start.T)):
        e = start.T[index]
        change = _tangent(task, e.at, e.stride, row, param)
        if change != 0:
            moves = True
            dc[0, e.row] += change * task.system.mean[unit, states[e.col]]
            for j in range(len(states)):
                dQ[e.row, j] += change * start.product[j, e.col]
                dQ[j, e.row] += change * start.product[j, e.col]
    for index in range(len(start.c)):
        e = start.c[index]
        dc[0, e.col] += _tangent(task, e.at, e.stride, row, param)
    for index in range(len(start.Q)):
        e = start.Q[index]
        change = _tangent(task, e.at, e.stride, row, param)
        dQ[e.row, e.col] += change
        moves |= change != 0
    linalg.solve_mean(start.solver, dc, False)
    if moves:
        linalg.solve_cov(start.solver, dQ, False)
    m = task.system.mean.shape[1]
    for i in range(len(states)):
        task.tangents.mean[unit, states[i], param] = dc[0, i]
        for j in range(len(states)):
            task.tangents.cov[unit * m + states[i], states[j], param] = dQ[i, j]


@routine
def _set_start_tangents(task: Lowering, unit: int) -> None:
    system, start, tangents = task.system, task.start, task.tangents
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
        _times_cov(task, unit)
        for param in range(tangents.values.shape[1]):
            _stationary_tangent(task, unit, param)


@routine
def _run_tape(task: Lowering, tape: Machine, row: int) -> None:
    if row >= 0:
        for i in range(len(task.inputs)):
            tape.registers[tape.n_params + i] = task.inputs[i, row]
    machine.evaluate(tape, task.theta)


@routine
def _take_values(task: Lowering, tape: Machine, first: int, stride: int) -> None:
    for i in range(len(tape.outputs)):
        task.system.values[first + stride * i] = tape.registers[tape.outputs[i]]
    if task.with_tangents:
        machine.push_forward(tape)
        for i in range(len(tape.outputs)):
            at = first + stride * i
            rows.set_row(task.tangents.values, at, 1.0, tape.tangents, tape.outputs[i])


@routine
def _n_varying_rows(task: Lowering) -> int:
    return task.inputs.shape[1] if len(task.varying.outputs) else 0


@kernel
def lower(task: Lowering) -> None:
    """Sets the values, unless there is no `theta` because they are given, and then the start."""
    task.status, n_rows = VALID, _n_varying_rows(task)
    if len(task.theta):
        _run_tape(task, task.scalars, -1)
        _take_values(task, task.scalars, FIRST_SCALAR, 1)
        for row in range(n_rows):
            _run_tape(task, task.varying, row)
            _take_values(task, task.varying, FIRST_SCALAR + len(task.scalars.outputs) + row, n_rows)
    _check_values(task)
    for unit in range(len(task.system.mean)):
        if task.status == VALID:
            _set_start(task, unit)
        if task.status == VALID and task.with_tangents:
            _set_start_tangents(task, unit)


@routine
def _add(task: Lowering, at: int, stride: int, row: int, derivative: float) -> None:
    if at < task.system.n_dependent:
        task.terms.by_values[at + stride * row] += derivative


@routine
def _pull_back_stationary(task: Lowering, unit: int) -> None:
    """The derivatives by c and Q solve the same equations in T′. That by T is 2 Q̄ T P + c̄ a′."""
    system, start, terms, states = task.system, task.start, task.terms, task.start.stationary
    by_c, by_Q, row = start.vector, start.matrix, _first_row(system, unit)
    if len(system.mean) > 1:
        _fill(start.solver.T, start.T, system.values, row)
        linalg.prepare(start.solver)
    for i in range(len(states)):
        by_c[0, i] = terms.by_mean[unit, states[i]]
        for j in range(len(states)):
            by_Q[i, j] = terms.by_cov[unit, states[i], states[j]]
    linalg.solve_mean(start.solver, by_c, True)
    linalg.solve_cov(start.solver, by_Q, True)
    _times_cov(task, unit)
    for index in range(len(start.T)):
        e = start.T[index]
        derivative = by_c[0, e.row] * system.mean[unit, states[e.col]]
        for j in range(len(states)):
            derivative += (by_Q[e.row, j] + by_Q[j, e.row]) * start.product[j, e.col]
        _add(task, e.at, e.stride, row, derivative)
    for index in range(len(start.c)):
        e = start.c[index]
        _add(task, e.at, e.stride, row, by_c[0, e.col])
    for index in range(len(start.Q)):
        e = start.Q[index]
        _add(task, e.at, e.stride, row, by_Q[e.row, e.col])


@kernel
def pull_back(task: Lowering) -> None:
    """After `lower`: adds the derivatives by the start to those by the values, and then, if there
    is a `theta`, sets the `gradient`."""
    start, terms, n_rows = task.start, task.terms, _n_varying_rows(task)
    for unit in range(len(task.system.mean)):
        row = _first_row(task.system, unit)
        for index in range(len(start.mean)):
            e = start.mean[index]
            _add(task, e.at, e.stride, row, terms.by_mean[unit, e.row])
        for index in range(len(start.cov)):
            e = start.cov[index]
            _add(task, e.at, e.stride, row, terms.by_cov[unit, e.row, e.col])
        _pull_back_stationary(task, unit)
    if len(task.theta):
        for i in range(len(task.gradient)):
            task.gradient[i] = 0.0
        pull_back_tape(task.scalars, terms.by_values, FIRST_SCALAR, 1, task.gradient)
        for row in range(n_rows):
            _run_tape(task, task.varying, row)
            first = FIRST_SCALAR + len(task.scalars.outputs) + row
            pull_back_tape(task.varying, terms.by_values, first, n_rows, task.gradient)
