"""`MatrixNode`: a matrix function as the products that compute it, recorded while it runs.

Each step fills a new *slot* with Z = W + α X Y, or with Z = W + X′. Derivatives follow the recorded
steps forwards or backwards, so a new function needs no derivative code of its own.
"""

import numpy as np

from ssdsl.compiled import (
    Cube,
    Flags,
    IndexMatrix,
    Indices,
    Matrix,
    Struct,
    Vector,
    kernel,
    routine,
    rows,
    struct,
)

ZERO, IDENTITY, FIRST_ARGUMENT = range(3)  # slots that every node has
TRANSPOSED = -1  # in place of Y


@struct
class MatrixNode(Struct):
    """All its matrices are square, and of one size."""

    registers: Vector  # these three are the machine's
    adjoints: Vector
    tangents: Matrix
    inputs: IndexMatrix  # rows of: an argument's slot, a row and a column of it, and the register
    outputs: IndexMatrix  # likewise, with the number of a result
    options: Vector
    n_given: int  # slots, up to the last argument's
    count: int  # slots in use
    results: Indices  # the slot of each
    steps: IndexMatrix  # by slot: W, X and Y
    weights: Vector  # by slot: α
    varies: Flags  # by slot: False for a matrix that derivatives take as constant
    values: Cube
    by_values: Cube
    changes: Cube  # (slots, cells, tangents)


@routine
def begin(node: MatrixNode) -> None:
    """Reads the arguments from the registers. Their other cells stay zero."""
    node.count, inputs = node.n_given, node.inputs
    for at in range(len(inputs)):
        node.values[inputs[at, 0], inputs[at, 1], inputs[at, 2]] = node.registers[inputs[at, 3]]


@routine
def finish(node: MatrixNode, is_valid: bool) -> None:
    """Writes the results to the registers, or NaN where the function has no value."""
    outputs = node.outputs
    for at in range(len(outputs)):
        value = node.values[node.results[outputs[at, 0]], outputs[at, 1], outputs[at, 2]]
        node.registers[outputs[at, 3]] = value if is_valid else np.nan


@routine
def constant(node: MatrixNode, source: int) -> int:
    """A new slot with a copy of a matrix. It has no derivatives, so it may be overwritten."""
    slot = node.count
    node.count, node.varies[slot] = slot + 1, False
    rows.copy(node.values[slot], node.values[source])
    return slot


@routine
def _recorded(node: MatrixNode, w: int, x: int, y: int) -> int:
    z = constant(node, w)
    node.steps[z, 0], node.steps[z, 1], node.steps[z, 2] = w, x, y
    node.varies[z] = node.varies[w] or node.varies[x] or (y != TRANSPOSED and node.varies[y])
    return z


@routine
def add_product(Z: Matrix, weight: float, X: Matrix, Y: Matrix) -> None:
    """Z += weight · X Y"""
    for i in range(len(Z)):
        for k in range(len(Z)):
            if X[i, k] != 0:
                rows.add_row(Z, i, weight * X[i, k], Y, k)


@routine
def product(node: MatrixNode, w: int, weight: float, x: int, y: int) -> int:
    """The slot of W + weight · X Y."""
    z = _recorded(node, w, x, y)
    node.weights[z] = weight
    add_product(node.values[z], weight, node.values[x], node.values[y])
    return z


@routine
def plus_transpose(node: MatrixNode, w: int, x: int) -> int:
    """The slot of W + X′."""
    z, values = _recorded(node, w, x, TRANSPOSED), node.values
    for i in range(values.shape[1]):
        for j in range(values.shape[1]):
            values[z, i, j] += values[x, j, i]
    return z


@routine
def largest(matrix: Matrix) -> float:
    """The largest absolute entry, or NaN if there is one."""
    most = 0.0
    for i in range(len(matrix)):
        for j in range(len(matrix)):
            if np.isnan(matrix[i, j]):
                return np.nan
            most = max(most, abs(matrix[i, j]))
    return most


@routine
def _push_step(node: MatrixNode, z: int) -> None:
    """dZ = dW + α (dX Y + X dY), or dZ = dW + dX′"""
    w, x, y, size = node.steps[z, 0], node.steps[z, 1], node.steps[z, 2], node.values.shape[1]
    dZ, dX, dY, weight = node.changes[z], node.changes[x], node.changes[y], node.weights[z]
    X, Y = node.values[x], node.values[y]
    rows.copy(dZ, node.changes[w if node.varies[w] else ZERO])
    for i in range(size):
        for k in range(size):
            if y == TRANSPOSED:
                if node.varies[x]:
                    rows.add_row(dZ, i * size + k, 1.0, dX, k * size + i)
                continue
            if node.varies[y] and X[i, k] != 0:
                for j in range(size):
                    rows.add_row(dZ, i * size + j, weight * X[i, k], dY, k * size + j)
            if node.varies[x] and Y[i, k] != 0:
                for j in range(size):
                    rows.add_row(dZ, j * size + k, weight * Y[i, k], dX, j * size + i)


@kernel
def push_forward(node: MatrixNode) -> None:
    """After the function has run: the tangents of its results, from those of its arguments."""
    inputs, outputs, size = node.inputs, node.outputs, node.values.shape[1]
    for at in range(len(inputs)):
        cell = inputs[at, 1] * size + inputs[at, 2]
        rows.set_row(node.changes[inputs[at, 0]], cell, 1.0, node.tangents, inputs[at, 3])
    for z in range(node.n_given, node.count):
        if node.varies[z]:
            _push_step(node, z)
    for at in range(len(outputs)):
        slot, cell = node.results[outputs[at, 0]], outputs[at, 1] * size + outputs[at, 2]
        source = node.changes[slot if node.varies[slot] else ZERO]
        rows.set_row(node.tangents, outputs[at, 3], 1.0, source, cell)


@routine
def _pull_step(node: MatrixNode, z: int) -> None:
    """W̄ += Z̄;  X̄ += α Z̄ Y′ and Ȳ += α X′ Z̄, or X̄ += Z̄′"""
    w, x, y, size = node.steps[z, 0], node.steps[z, 1], node.steps[z, 2], node.values.shape[1]
    by_Z, by_X, by_Y = node.by_values[z], node.by_values[x], node.by_values[y]
    X, Y, weight = node.values[x], node.values[y], node.weights[z]
    rows.add(node.by_values[w], 1.0, by_Z)
    for i in range(size):
        for k in range(size):
            if y == TRANSPOSED:
                by_X[k, i] += by_Z[i, k]
                continue
            if node.varies[x]:
                by_X[i, k] += weight * rows.dot_rows(by_Z, i, Y, k)
            if node.varies[y] and X[i, k] != 0:
                rows.add_row(by_Y, k, weight * X[i, k], by_Z, i)


@kernel
def pull_back(node: MatrixNode) -> None:
    """After the function has run: adds the adjoints of its results to those of its arguments."""
    inputs, outputs, by_values = node.inputs, node.outputs, node.by_values
    for slot in range(node.count):
        rows.clear(by_values[slot])
    for at in range(len(outputs)):
        slot = node.results[outputs[at, 0]]
        by_values[slot, outputs[at, 1], outputs[at, 2]] += node.adjoints[outputs[at, 3]]
    for z in range(node.count - 1, node.n_given - 1, -1):
        if node.varies[z]:
            _pull_step(node, z)
    for at in range(len(inputs)):
        node.adjoints[inputs[at, 3]] += by_values[inputs[at, 0], inputs[at, 1], inputs[at, 2]]
