"""The posterior in coordinates z without bounds, as kernels that a sampler calls.

Each z goes by an exponential or a logistic function into the box of the search's `Transform`, and
import contextlib
from there to θ. The density of z is that of θ times |det ∂θ/∂z|. That Jacobian comes from the
transform's own tape, so it holds for every piece.
"""

import contextlib
import functools

import numpy as np

from ssdsl import linalg
from ssdsl.compiled import (
    Array,
    Call,
    Indices,
    Matrix,
    Struct,
    Vector,
    invoke,
    kernel,
    machine,
    padded,
    routine,
    rows,
    struct,
)
from ssdsl.compiled.machine import Machine
from ssdsl.errors import Infeasible
from ssdsl.methods.bayes.priors import JointPrior
from ssdsl.methods.bayes.shares import add_shares
from ssdsl.optimize.objective import CompiledObjective, Evaluator, Objective, new_evaluator
from ssdsl.optimize.transform import Transform, TransformLayout
from ssdsl.symbolic.space import Space

# What a kernel tells the sampler, which goes on after a positive number and stops at a negative.
FINE, NO_DENSITY, STOP = 0, 1, -1
_OFF_BOUND = 1e-4  # of its scale: where a chain begins whose maximum lies on a bound
_EXTREME = 30.0  # a coordinate beyond which a point with no density shows a divergence, not an edge


@struct
class Task(Struct):
    evaluator: Evaluator
    likelihood: Call
    prior: Machine
    transform: Machine  # its results: θ, lag coefficients to check, and its partial derivatives
    first_order: Machine  # the same, without the links of those derivatives
    checks: Indices  # as in the transform's `TransformLayout`
    lower: Vector  # of the box
    upper: Vector
    x: Vector
    slopes: Vector  # dx/dz
    weights: Vector  # on the results of the transform
    by_x: Vector
    jacobian: Matrix
    inverse: Matrix
    by_tangents: Matrix
    at_edge: bool  # whether the last point lay outside the space
    n_draws: int  # so far
    stopped: bool


@functools.lru_cache(maxsize=64)
def _layout(space: Space) -> tuple[TransformLayout, int]:
    """One of its own, since its tape grows. And how many links that had before."""
    layout = TransformLayout(space, False, ())
    add_shares(layout)
    return layout, layout.tape.close_on_partials()


class Coordinates:
    """The way from parameters to z, for those that have this `scale`."""

    def __init__(self, space: Space, scale: np.ndarray) -> None:
        self.layout, self.n_links = _layout(space)
        self.transform, box = Transform(self.layout, scale), self.layout.box
        # The sign of a root would give each θ twice.
        is_diagonal = box.is_root & (box.owner == np.arange(len(scale)))
        self.lower = np.where(is_diagonal, 0.0, self.transform.lower)
        self.upper = self.transform.upper

    def of(self, theta: np.ndarray) -> np.ndarray:
        x, least = self.transform.coordinates(theta), np.minimum(self.upper - self.lower, 1)
        above, below = (np.maximum(d, _OFF_BOUND * least) for d in (x - self.lower, self.upper - x))
        logs = [np.where(np.isinf(d), 0, np.log(d)) for d in (above, below)]
        return np.where(np.isinf(above) & np.isinf(below), x, logs[0] - logs[1])


class UnboundedDensity:
    """One chain's memory for it. The likelihood is the chain's alone, too."""

    def __init__(self, likelihood: Objective, prior: JointPrior, coordinates: Coordinates) -> None:
        self._likelihood, self._prior, self._transform = likelihood, prior, coordinates.transform
        layout, n = coordinates.layout, len(prior.space.params)
        self.is_compiled = (
            isinstance(likelihood, CompiledObjective)
            and not prior.others
            and all(x.tape.is_compiled for x, _ in layout.polynomials)
        )
        evaluator, call = new_evaluator(n), Call()
        if self.is_compiled and isinstance(likelihood, CompiledObjective):
            self._loan = contextlib.ExitStack()  # the chain keeps the memory for its whole life
            evaluator, call = self._loan.enter_context(likelihood.compiled())
            evaluator.least = -np.inf  # a sampler needs the gradient however low the value
        transform = layout.tape.machine(n)
        transform.registers[n : 2 * n] = coordinates.transform.scale
        self.task = Task(
            evaluator=evaluator,
            likelihood=call,
            prior=prior.tape.machine(0),
            transform=transform,
            first_order=transform.replace(links=transform.links[: coordinates.n_links]),
            checks=layout.checks,
            lower=coordinates.lower,
            upper=coordinates.upper,
            weights=np.zeros(len(transform.outputs)),
            by_tangents=padded(len(transform.tangents), n),
            **{name: np.zeros(n) for name in ("x", "slopes", "by_x")},
            **{name: padded(n, n) for name in ("jacobian", "inverse")},
        )

    def evaluate(self, z: np.ndarray) -> tuple[int, float, np.ndarray]:
        """The status, the log density and its gradient, from Python."""
        task, value, gradient = self.task, np.full(1, -np.inf), np.zeros(len(z))
        if task.stopped:
            return STOP, value[0], gradient
        if propose(task, z):
            task.likelihood() if self.is_compiled else self._fill(task.evaluator)
        return complete(task, z, gradient, value), value[0], gradient

    def _fill(self, evaluator: Evaluator) -> None:
        theta = evaluator.theta.copy()
        try:
            with np.errstate(all="ignore"):
                if self._transform.admits(theta):
                    own, others = (
                        self._likelihood.evaluate(theta),
                        self._prior.evaluate_others(theta),
                    )
                    evaluator.gradient[:] = own.gradient + others[1]
                    evaluator.value = own.value + others[0]
        except (Infeasible, np.linalg.LinAlgError):
            return


@kernel
def propose(task: Task, z: Array) -> bool:
    """Sets θ, and tells whether it is valid. `z` may be a pointer, which has no length."""
    tape, evaluator, valid = task.transform, task.evaluator, True
    for i in range(len(task.x)):
        lower, upper = task.lower[i], task.upper[i]
        if lower > -np.inf and upper < np.inf:
            tail = 1 / (1 + np.exp(abs(z[i])))
            room = (upper - lower) * tail
            task.x[i] = lower + room if z[i] < 0 else upper - room
            task.slopes[i] = room * (1 - tail)
        elif lower > -np.inf:
            task.slopes[i] = np.exp(z[i])
            task.x[i] = lower + task.slopes[i]
        elif upper < np.inf:
            task.slopes[i] = np.exp(-z[i])
            task.x[i] = upper - task.slopes[i]
        else:
            task.x[i], task.slopes[i] = z[i], 1.0
    machine.evaluate(tape, task.x)
    for i in range(len(task.x)):
        evaluator.theta[i] = tape.registers[tape.outputs[i]]
        valid &= np.isfinite(evaluator.theta[i])
    for check in range(len(task.checks) - 1):
        first, order = task.checks[check], task.checks[check + 1] - task.checks[check]
        for lag in range(order):
            task.weights[lag] = tape.registers[tape.outputs[first + lag]]
        valid &= linalg.step_down(task.weights[:order], 1.0)
    evaluator.value, evaluator.informed, evaluator.concentrated = -np.inf, False, False
    return valid


@routine
def _invert(matrix: Array, inverse: Array) -> float:
    """log|det|, by Gauss–Jordan elimination, which uses the matrix up. Most entries are zero."""
    rows.clear(inverse)
    for i in range(len(matrix)):
        inverse[i, i] = 1.0
    logdet = 0.0
    for j in range(len(matrix)):
        best = j
        for i in range(j + 1, len(matrix)):
            best = i if abs(matrix[i, j]) > abs(matrix[best, j]) else best
        for k in range(len(matrix) if best != j else 0):
            matrix[j, k], matrix[best, k] = matrix[best, k], matrix[j, k]
            inverse[j, k], inverse[best, k] = inverse[best, k], inverse[j, k]
        logdet += np.log(abs(matrix[j, j]))
        rows.set_row(inverse, j, 1 / matrix[j, j], inverse, j)
        rows.set_row(matrix, j, 1 / matrix[j, j], matrix, j)
        for i in range(len(matrix)):
            if i != j and matrix[i, j] != 0:
                rows.add_row(inverse, i, -matrix[i, j], inverse, j)
                rows.add_row(matrix, i, -matrix[i, j], matrix, j)
    return logdet


@routine
def _log_jacobian(task: Task) -> float:
    """log|det J| for J = ∂θ/∂x. It sets the weights of the tape's partial derivatives to its own
    derivatives by them: d log|det J| = tr J⁻¹dJ, taken back through the sweep that made J."""
    tape, back, n = task.first_order, task.by_tangents, len(task.x)
    machine.push_forward(tape)
    for i in range(n):
        rows.set_row(task.jacobian, i, 1.0, tape.tangents, tape.outputs[i])
    logdet = _invert(task.jacobian, task.inverse)
    rows.clear(back)
    for i in range(n):
        for j in range(n):
            back[tape.outputs[i], j] += task.inverse[j, i]
    first = len(task.weights) - len(tape.links)
    for at in range(len(tape.links) - 1, -1, -1):
        result, source = tape.links[at, 0], tape.links[at, 1]
        task.weights[first + at] = rows.dot_rows(back, result, tape.tangents, source)
        rows.add_row(back, source, tape.registers[tape.links[at, 2]], back, result)
    return logdet


@kernel
def complete(task: Task, z: Array, gradient: Array, value: Array) -> int:
    """Adds the priors and the Jacobians to the likelihood that the evaluator holds."""
    evaluator, weights, n = task.evaluator, task.weights, len(task.x)
    task.at_edge = not evaluator.value > -np.inf
    if task.at_edge:
        for i in range(n):
            task.at_edge &= abs(np.log(task.slopes[i])) < _EXTREME
        return NO_DENSITY
    machine.evaluate(task.prior, evaluator.theta)
    weights[0] = 1.0
    machine.pull_back(task.prior, weights, 0, 1, evaluator.gradient)
    for i in range(task.checks[-1]):
        weights[i] = evaluator.gradient[i] if i < n else 0.0
    total = evaluator.value + task.prior.registers[task.prior.outputs[0]] + _log_jacobian(task)
    for i in range(n):
        task.by_x[i] = 0.0
    machine.pull_back(task.transform, weights, 0, 1, task.by_x)
    valid = True
    for i in range(n):
        sides = int(task.lower[i] > -np.inf), int(task.upper[i] < np.inf)
        bend = -np.tanh(z[i] / 2) if sides[0] and sides[1] else float(sides[0] - sides[1])
        gradient[i] = task.by_x[i] * task.slopes[i] + bend
        total += np.log(task.slopes[i])
        valid &= np.isfinite(gradient[i])
    value[0] = total
    return FINE if valid and np.isfinite(total) else NO_DENSITY


@kernel
def log_density(size: int, z: Array, gradient: Array, value: Array, task: Task) -> int:
    """`Density.evaluate`, with the arguments that nutpie passes to a C function."""
    if task.stopped:
        return STOP
    if propose(task, z):
        invoke(task.likelihood)
    return complete(task, z, gradient, value)


@kernel
def record(size: int, n_kept: int, z: Array, kept: Array, task: Task) -> int:
    """The parameters of a draw, and whether its path ended at an edge. nutpie calls it for each."""
    propose(task, z)
    for i in range(len(task.x)):
        kept[i] = task.evaluator.theta[i]
    kept[len(task.x)] = task.at_edge
    task.n_draws += 1
    return FINE
