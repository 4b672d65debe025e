"""The kernels of a `SystemMap`: they run its nodes in order, and pull derivatives back in reverse.

The nodes are the tape of the values in parameters alone, the tape of the values that also read
inputs, which runs once for each row, and the start. A tape may hold matrix nodes of its own.
"""

import numpy as np

from ssdsl import linalg
from ssdsl.backends.system import ONE, NumericSystem, Tangents, Terms
from ssdsl.compiled import (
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
from ssdsl.lowering import start
from ssdsl.lowering.start import StartNode

VALID, NOT_FINITE, OUT_OF_BOUNDS, INDEFINITE, UNSTABLE = range(5)
FIRST_SCALAR = ONE + 1  # the place of the first value that depends on parameters


@struct
class Lowering(Struct):
    """A system whose values and start follow the parameters `theta`."""

    system: NumericSystem
    theta: Vector
    runs_tapes: bool  # or else Python has set the values
    scalars: Machine  # the values in parameters alone
    varying: Machine  # the values in parameters and inputs
    inputs: Matrix  # (inputs, rows)
    first_alike: Indices  # by row, the first with the same inputs; empty if each is computed anew
    start: StartNode

    bounded: Entries  # values that must lie from `least` to `most`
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
            start.fill(matrix, entries, values, system.periods[period])
            if not linalg.semidefinite(matrix):
                _refuse(task, INDEFINITE, block, system.periods[period])


@routine
def _run_at_row(task: Lowering, row: int) -> None:
    tape = task.varying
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
def _source_of(task: Lowering, row: int) -> int:
    return task.first_alike[row] if len(task.first_alike) else row


@routine
def _copy_values(task: Lowering, first: int, stride: int, source: int, row: int) -> None:
    for at in range(first, first + stride * len(task.varying.outputs), stride):
        task.system.values[at + row] = task.system.values[at + source]
        if task.with_tangents:
            rows.set_row(task.tangents.values, at + row, 1.0, task.tangents.values, at + source)


@routine
def _n_varying_rows(task: Lowering) -> int:
    return task.inputs.shape[1] if len(task.varying.outputs) else 0


@kernel
def lower(task: Lowering) -> None:
    """Sets the system at `theta`, or the `status` that says why there is none."""
    task.status, n_rows = VALID, _n_varying_rows(task)
    first = FIRST_SCALAR + len(task.scalars.outputs)
    if task.runs_tapes:
        machine.evaluate(task.scalars, task.theta)
        _take_values(task, task.scalars, FIRST_SCALAR, 1)
        for row in range(n_rows):
            source = _source_of(task, row)
            if source < row:
                _copy_values(task, first, n_rows, source, row)
            else:
                _run_at_row(task, row)
                _take_values(task, task.varying, first + row, n_rows)
    _check_values(task)
    for unit in range(len(task.system.mean)):
        if task.status == VALID and not start.evaluate(task.start, unit):
            _refuse(task, UNSTABLE, 0, 0)
        if task.status == VALID and task.with_tangents:
            start.push_forward(task.start, task.tangents, unit)


@kernel
def pull_back(task: Lowering) -> None:
    """After `lower`: adds the derivatives by the start to those by the values, and, if the kernel
    runs the tapes, sets the `gradient`."""
    by_values, n_rows = task.terms.by_values, _n_varying_rows(task)
    for unit in range(len(task.system.mean)):
        start.pull_back(task.start, task.terms, unit)
    if task.runs_tapes:
        for i in range(len(task.gradient)):
            task.gradient[i] = 0.0
        machine.pull_back(task.scalars, by_values, FIRST_SCALAR, 1, task.gradient)
        first = FIRST_SCALAR + len(task.scalars.outputs)
        for row in range(n_rows - 1, -1, -1):
            source = _source_of(task, row)
            if source < row:
                for at in range(first, first + n_rows * len(task.varying.outputs), n_rows):
                    by_values[at + source] += by_values[at + row]
            else:
                _run_at_row(task, row)
                machine.pull_back(task.varying, by_values, first + row, n_rows, task.gradient)
