"""A density's formulas as calls that run over the observations of its series."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import numpy as np
import sympy as sp

from ssdsl.compiled import (
    Call,
    Matrix,
    Struct,
    Vector,
    bind,
    interpreted,
    kernel,
    machine,
    python_call,
    struct,
)
from ssdsl.compiled.machine import Machine
from ssdsl.symbolic.symbols import params_in
from ssdsl.symbolic.tape import Tape

Task = TypeVar("Task", bound=Struct)
_SHIFT, _TERMS = 8, 7  # of Stirling's series, which is then right to 1e-15


def without_log_gamma(value: sp.Expr) -> sp.Expr:
    """An expression with each log Γ of a positive variable in functions that kernels have.

    Those with parameters take their logarithms relative to one of them. So large terms cancel
    symbolically, and log Γ(y + size) − log Γ(size) keeps its digits for a large size.
    """
    calls = sorted((x for x in value.atoms(sp.loggamma) if x.free_symbols), key=sp.count_ops)
    free = [call.args[0] for call in calls if params_in(call)]
    return value.xreplace({x: _stirling(x.args[0], free[0] if params_in(x) else 0) for x in calls})


def _stirling(x: sp.Expr, near: sp.Expr) -> sp.Expr:
    z, base, series = x + _SHIFT, near + _SHIFT, sp.S.Zero
    for k in range(_TERMS, 0, -1):
        series = sp.bernoulli(2 * k) / (2 * k * (2 * k - 1)) + series / z**2
    of_base = sp.Add(*(term * sp.log(base) for term in sp.Add.make_args(z - sp.S.Half)))
    shifted = (z - sp.S.Half) * sp.log(z / base) + of_base - z + sp.log(2 * sp.pi) / 2 + series / z
    return shifted - sp.log(x) - sp.log(sp.prod(x + i for i in range(1, _SHIFT)))


@struct
class Run(Struct):
    """A tape whose arguments are the parameters, y, the signal and the inputs."""

    tape: Machine
    theta: Vector
    y: Vector
    signal: Vector
    inputs: Matrix  # (inputs, observations)
    values: Matrix  # (observations, results), if they are wanted
    weights: Matrix  # of that shape, if the derivatives of the weighted sum are wanted,
    gradient: Vector  # which are added to this


@kernel
def _run(run: Run) -> None:
    registers, outputs, first = run.tape.registers, run.tape.outputs, len(run.theta)
    for j in range(first):
        registers[j] = run.theta[j]
    for i in range(len(run.y)):
        registers[first], registers[first + 1] = run.y[i], run.signal[i]
        for j in range(len(run.inputs)):
            registers[first + 2 + j] = run.inputs[j, i]
        machine.evaluate(run.tape, run.theta)
        for j in range(run.values.shape[1]):
            run.values[i, j] = registers[outputs[j]]
        if len(run.weights):
            machine.pull_back(run.tape, run.weights[i], 0, 1, run.gradient)


def _run_in_python(tape: Tape, run: Run) -> None:
    arguments = [*run.theta, run.y, run.signal, *run.inputs]
    for column, value in zip(run.values.T, tape.values(arguments), strict=False):
        column[:] = value
    if len(run.weights):
        run.gradient[:] += [np.sum(x) for x in tape.pull_back(arguments, list(run.weights.T))]


def tape_call(tape: Tape, **arrays: np.ndarray) -> Call:
    """The call that runs a tape on these fields of a `Run`."""
    if tape.is_compiled:
        return bind(_run, Run(tape=tape.machine(0), **arrays))
    return python_call(partial(_run_in_python, tape, Run(**arrays)))


def kernel_call(function: Callable[[Task], None], task: Task, inner: Sequence[Call]) -> Call:
    """The call of a kernel, which runs as Python if one of the `inner` calls that it makes must."""
    if all(call.code for call in inner):
        return bind(function, task)
    return python_call(partial(np.errstate(all="ignore")(interpreted(function)), task))
