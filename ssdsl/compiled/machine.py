"""Runs a recorded tape inside kernels, with derivatives in forward and in reverse mode.

An instruction is scalar arithmetic, or a matrix node. A node is three kernels of its own, which
read and write the machine's registers, tangents and adjoints.
"""

import numpy as np

from ssdsl.compiled import rows
from ssdsl.compiled.kernels import Calls, invoke_at, routine
from ssdsl.compiled.structs import Array, IndexMatrix, Indices, Matrix, Struct, Vector, struct

ADD, SUB, MUL, DIV, POW, EXP, LOG, SIN, COS, TANH, ABS, SIGN, EXPM1, NODE = range(14)
EVALUATE, PUSH_FORWARD, PULL_BACK = range(3)  # the order of a node's kernels
NO_RESULT = -1  # marks a link that stands for a node


@struct
class Machine(Struct):
    """The first registers are the parameters and then the other arguments."""

    code: IndexMatrix  # rows of: an operation, and the registers of its result and two arguments
    links: IndexMatrix  # the registers of a result, an argument of it, and the partial derivative
    outputs: Indices
    n_params: int
    registers: Vector
    adjoints: Vector
    tangents: Matrix  # by register; the parameters' own are given
    nodes: Calls  # a node's instruction and its link hold the number of its first call second


@routine
def _function(operation: int, a: float, b: float) -> float:
    if operation == POW:
        return a**b
    if operation == EXP:
        return np.exp(a)
    if operation == EXPM1:
        return np.expm1(a)
    if operation == LOG:
        return np.log(a)
    if operation == SIN:
        return np.sin(a)
    if operation == COS:
        return np.cos(a)
    if operation == TANH:
        return np.tanh(a)
    return abs(a) if operation == ABS else np.sign(a)


@routine
def evaluate(machine: Machine, params: Array) -> None:
    code, registers = machine.code, machine.registers
    for i in range(machine.n_params):
        registers[i] = params[i]
    for line in range(len(code)):
        operation, a, b = code[line, 0], registers[code[line, 2]], registers[code[line, 3]]
        if operation == MUL:
            result = a * b
        elif operation == ADD:
            result = a + b
        elif operation == SUB:
            result = a - b
        elif operation == DIV:
            result = a / b
        elif operation == NODE:
            invoke_at(machine.nodes, code[line, 1] + EVALUATE)
            continue
        else:
            result = _function(operation, a, b)
        registers[code[line, 1]] = result


@routine
def push_forward(machine: Machine) -> None:
    """After `evaluate`: the tangents of every register, from those of the parameters."""
    links, tangents = machine.links, machine.tangents
    rows.clear(tangents[machine.n_params :])
    for at in range(len(links)):
        result, source, partial = links[at, 0], links[at, 1], links[at, 2]
        if result == NO_RESULT:
            invoke_at(machine.nodes, source + PUSH_FORWARD)
        else:
            rows.add_row(tangents, result, machine.registers[partial], tangents, source)


@routine
def pull_back(machine: Machine, weights: Array, first: int, stride: int, total: Array) -> None:
    """After `evaluate`: adds to `total` the derivatives of Σ weights[first + stride·i]·output i."""
    links, adjoints = machine.links, machine.adjoints
    for at in range(len(adjoints)):
        adjoints[at] = 0.0
    for i in range(len(machine.outputs)):
        adjoints[machine.outputs[i]] += weights[first + stride * i]
    for at in range(len(links) - 1, -1, -1):
        result, source, partial = links[at, 0], links[at, 1], links[at, 2]
        if result == NO_RESULT:
            invoke_at(machine.nodes, source + PULL_BACK)
        else:
            adjoints[source] += adjoints[result] * machine.registers[partial]
    for i in range(machine.n_params):
        total[i] += adjoints[i]
