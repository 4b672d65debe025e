"""Dual numbers in one vector: a value in the first lane, and seven derivatives in the others.

A `Tape` is a straight-line program on them. It turns a model's formulas into data, so that a
compiled search can evaluate them and a new model compiles nothing.
"""

from typing import NamedTuple

import numpy as np

from ssdsl.compiled.vectors import (
    WIDTH,
    Array,
    Lanes,
    inlined,
    lane,
    load,
    muladd,
    routine,
    store,
    with_first,
)

TANGENTS = WIDTH - 1
ADD, MULTIPLY, DIVIDE, POWER, SIN, COS, EXP = range(7)


class Tape(NamedTuple):
    """The registers are the inputs, the constants, and then the result of each instruction."""

    constants: Array
    instructions: Array  # rows (operation, register, register)
    outputs: Array  # registers


@inlined
def times(a: Lanes, b: Lanes) -> Lanes:
    return muladd(lane(a, 0), b, with_first(a, 0.0) * lane(b, 0))


@inlined
def applied(a: Lanes, value: float, slope: float) -> Lanes:
    """f(a), from the value and the slope of f there."""
    return with_first(a * slope, value)


@inlined
def inverse(a: Lanes) -> Lanes:
    value = 1 / lane(a, 0)
    return applied(a, value, -value * value)


@inlined
def plus(a: Lanes, number: float) -> Lanes:
    return with_first(a, lane(a, 0) + number)


@routine
def _execute(operation: int, a: Lanes, b: Lanes) -> Lanes:
    x, power = lane(a, 0), lane(b, 0)
    if operation == ADD:
        return a + b
    if operation == MULTIPLY:
        return times(a, b)
    if operation == DIVIDE:
        return times(a, inverse(b))
    if operation == POWER:
        return applied(a, x**power, power * x ** (power - 1))
    if operation == SIN:
        return applied(a, np.sin(x), np.cos(x))
    if operation == COS:
        return applied(a, np.cos(x), -np.sin(x))
    return applied(a, np.exp(x), np.exp(x))


@routine
def play(tape: Tape, x: Array, first: int, registers: Array) -> None:
    """Runs the tape at x, with derivatives by the inputs from `first` on."""
    for i in range(len(x) + len(tape.constants)):
        store(registers, i, 0.0)
        registers[i, 0] = x[i] if i < len(x) else tape.constants[i - len(x)]
    for i in range(first, min(first + TANGENTS, len(x))):
        registers[i, 1 + i - first] = 1
    for i in range(len(tape.instructions)):
        a, b = load(registers, tape.instructions[i, 1]), load(registers, tape.instructions[i, 2])
        store(registers, len(x) + len(tape.constants) + i, _execute(tape.instructions[i, 0], a, b))
