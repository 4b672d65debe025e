"""The posterior in coordinates z without bounds, as kernels that a sampler calls.

Each z goes by an exponential or a logistic function into the box of the search's `Transform`, and
from there to θ. The density of z is that of θ times |det ∂θ/∂z|. That Jacobian comes from the
transform's own tape, so it holds for every piece.
"""

import contextlib
import functools
from collections.abc import Iterator

import numpy as np

from ssdsl import linalg
from ssdsl.compiled import (
    Array,
    Call,
    Indices,
    Matrix,
    Pointer,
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
from ssdsl.optimize.constants import ROUNDING
from ssdsl.optimize.objective import CompiledObjective, Evaluator, Objective, new_evaluator
from ssdsl.optimize.pieces import Box, Piece
from ssdsl.optimize.transform import Transform, TransformLayout
from ssdsl.symbolic.constraints import Bound
from ssdsl.symbolic.space import Space
from ssdsl.symbolic.tape import Number, Tape

# What a kernel tells the sampler. A negative number would stop it, but by a panic that it prints.
FINE, NO_DENSITY = 0, 1
_OFF_BOUND = 1e-4  # of its scale: where a chain begins whose maximum lies on a bound
_EXTREME = 30.0  # a coordinate beyond which a point with no density shows a divergence, not an edge


@struct
class ChainMemory(Struct):
    evaluator: Evaluator
    likelihood: Call
    prior: Machine
    transform: Machine  # its results: θ, lag coefficients to check, and its partial derivatives
    first_order: Machine  # the transform without the links of its partial derivatives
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
    stopped: bool  # then no point has a density, so that the draw under way ends at once


class _Shares(Piece):
    """Σ wᵢ(θᵢ − lowerᵢ) ≤ 1, as in a row of probabilities: each takes a share of what the others
    left. A search needs no such piece, but a sampler would keep running into the edge."""

    def __init__(self, at: list[int], space: Space, weights: np.ndarray) -> None:
        super().__init__(at, space)
        self._weights = weights

    def confine(self, box: Box) -> None:
        self._set(box, 0, 1, True)

    def record(self, tape: Tape, x: list[Number], scale: list[Number], theta: list[Number]) -> None:
        left: Number = 1
        for i, weight in zip(self.at, self._weights.tolist(), strict=True):
            theta[i] = x[i] * left / weight + float(self.space.lower[i])
            left = (1 - x[i]) * left

    def invert(self, theta: np.ndarray, scale: np.ndarray, x: np.ndarray, inset: float) -> None:
        taken = (theta - self.space.lower)[self.at] * self._weights
        x[self.at] = taken / np.maximum(1 - taken.cumsum() + taken, ROUNDING)


def _totals(space: Space) -> Iterator[_Shares]:
    """The bounds of the form c − Σ aᵢθᵢ ≥ 0 that imply the parameters' own upper bounds."""
    for bound in (x for x in space.constraints if isinstance(x, Bound)):
        (value,) = bound.values
        at = sorted(space.positions(list(value.free_symbols)) or ())
        slopes = [-value.diff(space.params[i]) for i in at]
        if len(at) < 2 or not all(x.is_number and x > 0 for x in slopes):
            continue
        lower, upper, sizes = space.lower[at], space.upper[at], np.array(slopes, float)
        room = float(value.subs({space.params[i]: 0 for i in at})) - bound.lower - sizes @ lower
        if 0 < room < np.inf and (sizes * (upper - lower) >= room * (1 - ROUNDING)).all():
            yield _Shares(at, space, sizes / room)


@functools.lru_cache(maxsize=64)
def _layout(space: Space) -> tuple[TransformLayout, int]:
    """A layout whose tape also gives its partial derivatives, and its number of links without."""
    layout = TransformLayout(space, False, ())
    for piece in _totals(space):
        if not any(set(piece.at) & set(other.at) for other in layout.pieces):
            layout.pieces.append(piece)
            piece.confine(layout.box)
    return layout, layout.tape.close_on_partials()


class Coordinates:
    """The map from parameters of this `scale` to the coordinates z."""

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


class UnboundedDensity(contextlib.ExitStack):
    """The log density of z for one chain, which borrows the likelihood's memory until closed."""

    def __init__(self, likelihood: Objective, prior: JointPrior, coordinates: Coordinates) -> None:
        super().__init__()
        self._likelihood, self._prior, self._transform = likelihood, prior, coordinates.transform
        layout, n = coordinates.layout, len(prior.space.params)
        is_on_tapes = not prior.others and all(x.tape.is_compiled for x, _ in layout.polynomials)
        evaluator, call, self.is_compiled = new_evaluator(n), Call(), False
        if is_on_tapes and isinstance(likelihood, CompiledObjective):
            (evaluator, call), self.is_compiled = self.enter_context(likelihood.compiled()), True
            evaluator.least = -np.inf  # a sampler needs the gradient however low the value
        transform = layout.tape.machine(n)
        transform.registers[n : 2 * n] = coordinates.transform.scale
        self.memory = ChainMemory(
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
        memory, value, gradient = self.memory, np.full(1, -np.inf), np.zeros(len(z))
        if memory.stopped:
            return NO_DENSITY, value[0], gradient
        if _set_theta(memory, z):
            if self.is_compiled:
                memory.likelihood()
            else:
                self._fill(memory.evaluator)
        return _add_priors(memory, z, gradient, value), value[0], gradient

    def _fill(self, evaluator: Evaluator) -> None:
        """Evaluates the likelihood, and the priors that no tape holds, in Python."""
        theta = evaluator.theta.copy()
        with contextlib.suppress(Infeasible, np.linalg.LinAlgError), np.errstate(all="ignore"):
            if self._transform.admits(theta):
                loglike, score, _ = self._likelihood.evaluate(theta)
                value, gradient = self._prior.evaluate_others(theta)
                evaluator.value, evaluator.gradient[:] = loglike + value, score + gradient


@kernel
def _set_theta(memory: ChainMemory, z: Vector) -> bool:
    """Sets θ, and tells whether it is valid. `z` may be a pointer, which has no length."""
    tape, evaluator, valid = memory.transform, memory.evaluator, True
    for i in range(len(memory.x)):
        lower, upper = memory.lower[i], memory.upper[i]
        if lower > -np.inf and upper < np.inf:
            tail = 1 / (1 + np.exp(abs(z[i])))
            room = (upper - lower) * tail
            memory.x[i] = lower + room if z[i] < 0 else upper - room
            memory.slopes[i] = room * (1 - tail)
        elif lower > -np.inf:
            memory.slopes[i] = np.exp(z[i])
            memory.x[i] = lower + memory.slopes[i]
        elif upper < np.inf:
            memory.slopes[i] = np.exp(-z[i])
            memory.x[i] = upper - memory.slopes[i]
        else:
            memory.x[i], memory.slopes[i] = z[i], 1.0
    machine.evaluate(tape, memory.x)
    for i in range(len(memory.x)):
        evaluator.theta[i] = tape.registers[tape.outputs[i]]
        valid &= np.isfinite(evaluator.theta[i])
    for check in range(len(memory.checks) - 1):
        first, order = memory.checks[check], memory.checks[check + 1] - memory.checks[check]
        for lag in range(order):
            memory.weights[lag] = tape.registers[tape.outputs[first + lag]]
        valid &= linalg.step_down(memory.weights[:order], 1.0)
    evaluator.value, evaluator.informed, evaluator.concentrated = -np.inf, False, False
    return valid


@routine
def _invert(matrix: Array, inverse: Array) -> float:
    """Sets `inverse` and gives log|det|, by Gauss–Jordan elimination, which destroys the matrix."""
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
def _log_jacobian(memory: ChainMemory) -> float:
    """log|det J| for J = ∂θ/∂x. Its derivatives by the tape's partial derivatives go into the
    weights: d log|det J| = tr J⁻¹dJ, taken back through the sweep that made J."""
    tape, back, n = memory.first_order, memory.by_tangents, len(memory.x)
    machine.push_forward(tape)
    for i in range(n):
        rows.set_row(memory.jacobian, i, 1.0, tape.tangents, tape.outputs[i])
    logdet = _invert(memory.jacobian, memory.inverse)
    rows.clear(back)
    for i in range(n):
        for j in range(n):
            back[tape.outputs[i], j] += memory.inverse[j, i]
    first = len(memory.weights) - len(tape.links)
    for at in range(len(tape.links) - 1, -1, -1):
        result, source = tape.links[at, 0], tape.links[at, 1]
        memory.weights[first + at] = rows.dot_rows(back, result, tape.tangents, source)
        rows.add_row(back, source, tape.registers[tape.links[at, 2]], back, result)
    return logdet


@kernel
def _add_priors(memory: ChainMemory, z: Vector, gradient: Vector, value: Vector) -> int:
    """Adds the priors and the Jacobians to the likelihood that the evaluator holds."""
    evaluator, weights, n = memory.evaluator, memory.weights, len(memory.x)
    memory.at_edge = not evaluator.value > -np.inf
    if memory.at_edge:
        for i in range(n):
            memory.at_edge &= abs(np.log(memory.slopes[i])) < _EXTREME
        return NO_DENSITY
    machine.evaluate(memory.prior, evaluator.theta)
    weights[0] = 1.0
    machine.pull_back(memory.prior, weights, 0, 1, evaluator.gradient)
    for i in range(memory.checks[-1]):
        weights[i] = evaluator.gradient[i] if i < n else 0.0
    total = (
        evaluator.value + memory.prior.registers[memory.prior.outputs[0]] + _log_jacobian(memory)
    )
    for i in range(n):
        memory.by_x[i] = 0.0
    machine.pull_back(memory.transform, weights, 0, 1, memory.by_x)
    valid = True
    for i in range(n):
        sides = int(memory.lower[i] > -np.inf), int(memory.upper[i] < np.inf)
        bend = -np.tanh(z[i] / 2) if sides[0] and sides[1] else float(sides[0] - sides[1])
        gradient[i] = memory.by_x[i] * memory.slopes[i] + bend
        total += np.log(memory.slopes[i])
        valid &= np.isfinite(gradient[i])
    value[0] = total
    return FINE if valid and np.isfinite(total) else NO_DENSITY


@kernel
def log_density(
    size: int, z: Pointer, gradient: Pointer, value: Pointer, memory: ChainMemory
) -> int:
    """`UnboundedDensity.evaluate`, with the arguments that nutpie passes to a C function."""
    if memory.stopped:
        return NO_DENSITY
    if _set_theta(memory, z):
        invoke(memory.likelihood)
    return _add_priors(memory, z, gradient, value)


@kernel
def record(size: int, n_kept: int, z: Pointer, kept: Pointer, memory: ChainMemory) -> int:
    """Keeps the parameters of a draw, and whether its path ended at an edge, for nutpie."""
    _set_theta(memory, z)
    for i in range(len(memory.x)):
        kept[i] = memory.evaluator.theta[i]
    kept[len(memory.x)] = memory.at_edge
    memory.n_draws += 1
    return FINE
