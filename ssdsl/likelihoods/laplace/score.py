"""Kernels for the value and the exact gradient of Laplace's approximation, from the mode θ̂.

    log L = log g(ỹ) + Σ log p(y | θ̂) − Σ log N(ỹ; θ̂, 1/w)

Here g is the diffuse likelihood of the Gaussian model that agrees with the true one at the mode,
and ỹ are its observations. A kernel that makes calls also runs as Python, where one of those must.
"""

import numpy as np

from ssdsl.backends import Solver
from ssdsl.backends.disturbances import Disturbances
from ssdsl.backends.system import LOG_2PI, Terms
from ssdsl.compiled import Call, Matrix, Struct, Vector, invoke, kernel, struct
from ssdsl.compiled.kernels import Calls, invoke_at
from ssdsl.likelihoods.laplace.mode import COLD_STEPS, CURVATURE, FOUND, LOG, SLOPE, Mode
from ssdsl.likelihoods.state_space import differentiate_logdet
from ssdsl.lowering.evaluation import VALID, Lowering
from ssdsl.optimize.objective import Evaluator

_SETTLED = 1e-10  # of the mode's response


@struct
class Task(Struct):
    """The memory of an evaluation. Vectors are by observation, as in `Mode`."""

    evaluator: Evaluator
    lowering: Lowering  # its terms collect the derivatives by the system
    mode: Mode
    search: Call
    may_go_on: bool  # from the last mode; with several modes the value would depend on the past
    noise: Disturbances
    companion: Solver  # with code only for the marginal likelihood
    set_constants: Calls  # by density that has parameters; each adds to `by_densities`
    constants: Vector  # the parts of the log densities that have no signal in them
    corrections: Vector  # log p(y | θ̂) − log N(ỹ; θ̂, 1/w)
    is_tilted: bool  # whether the next three are those of this mode
    var: Vector  # of the signal
    load: Vector  # λ
    response: Vector  # Σ λ
    weights: Matrix  # the derivatives by the log density, its slope and its curvature
    pull_densities: Calls  # by density that has parameters; each adds to `by_densities`
    by_densities: Vector  # by parameter


@kernel
def find_mode(task: Task) -> None:
    """Searches from the last mode where it may, and afresh if that fails."""
    mode, task.is_tilted = task.mode, False
    mode.is_warm = task.may_go_on and mode.status == FOUND
    invoke(task.search)
    if mode.is_warm and mode.status != FOUND:
        mode.is_warm = False
        invoke(task.search)


@kernel
def _correct(task: Task) -> float:
    mode, total = task.mode, 0.0
    for i in range(len(mode.rows)):
        normal = np.log(mode.weight[i]) - LOG_2PI - mode.expansion[i, SLOPE] ** 2 / mode.weight[i]
        task.corrections[i] = mode.expansion[i, LOG] - normal / 2 + task.constants[i]
        total += task.corrections[i]
    return total


@kernel
def set_value(task: Task) -> None:
    terms = task.noise.solver.terms
    for j in range(len(task.by_densities)):
        task.by_densities[j] = 0.0
    for k in range(len(task.set_constants.addresses)):
        invoke_at(task.set_constants, k)
    value = _correct(task) - (terms.count * LOG_2PI + terms.logdet + terms.quad) / 2
    if task.companion.solve.code:
        invoke(task.companion.solve)
        value += task.companion.terms.logdet / 2
    task.evaluator.value = value if np.isfinite(value) else -np.inf


@kernel
def shift_data(task: Task, length: float) -> None:
    """Makes the observations ỹ + length·λ/w̃."""
    mode = task.mode
    for i in range(len(mode.rows)):
        pull = mode.expansion[i, SLOPE] + (length * task.load[i] if length else 0.0)
        mode.system.y[mode.rows[i], mode.series[i]] = mode.signal[i] + pull / mode.weight[i]


@kernel
def _begin_load(task: Task) -> None:
    mode = task.mode
    for i in range(len(mode.rows)):
        noise = 1 / mode.weight[i]
        task.var[i] = noise * (1 - noise * task.noise.D[mode.rows[i], mode.series[i]])
        task.load[i] = -task.var[i] * mode.by_signal[i] / 2


@kernel
def _improve_load(task: Task) -> bool:
    """Sets the response to the load, and tells whether that has left the load as it was."""
    mode, is_settled = task.mode, True
    for i in range(len(mode.rows)):
        weight, moved = mode.weight[i], task.noise.u[mode.rows[i], mode.series[i]] - mode.u[i]
        task.response[i] = (task.load[i] - 2 * moved) / weight
        excess = weight - mode.expansion[i, CURVATURE]
        load = excess * task.response[i] - task.var[i] * mode.by_signal[i] / 2
        is_settled &= (load - task.load[i]) ** 2 <= _SETTLED**2 * weight
        task.load[i] = load
    return is_settled


@kernel
def tilt(task: Task) -> None:
    """A move of the mode changes the determinant at the rate s = −Var θ · w′/2. The load is
    λ = s + (w̃ − w) Σ λ, for the smoother's covariance Σ and its weights w̃. The system and its
    solver are left at the observations ỹ + λ/(2w̃), from which Σ λ comes."""
    invoke(task.noise.find_variances)
    _begin_load(task)
    task.is_tilted = True
    for _ in range(COLD_STEPS):
        shift_data(task, 0.5)
        invoke(task.noise.smooth_again)
        if _improve_load(task):
            return


@kernel
def _collect(total: Terms, added: Terms, factor: float, is_first: bool) -> None:
    """total ← total + factor·added, whose start may be by unit where the total's is not."""
    for at in range(len(total.by_values)):
        before = 0.0 if is_first else total.by_values[at]
        total.by_values[at] = before + factor * added.by_values[at]
    for i in range(total.by_mean.shape[1]):
        for unit in range(len(total.by_mean) if is_first else 0):
            total.by_mean[unit, i] = 0.0
            for j in range(total.by_mean.shape[1]):
                total.by_cov[unit, i, j] = 0.0
        for unit in range(len(added.by_mean)):
            total.by_mean[unit % len(total.by_mean), i] += factor * added.by_mean[unit, i]
        for unit in range(len(added.by_cov)):
            for j in range(total.by_mean.shape[1]):
                total.by_cov[unit, i, j] += factor * added.by_cov[unit, i, j]


@kernel
def _weigh_densities(task: Task) -> None:
    """The densities' own parameters give Σ ∂log p − Var θ · ∂w̃/2 + Σλ · ∂g."""
    mode = task.mode
    for i in range(len(task.weights)):
        task.weights[i, LOG] = 1.0
        task.weights[i, SLOPE] = task.response[i] - task.var[i] * mode.by_slope[i] / 2
        task.weights[i, CURVATURE] = -task.var[i] * mode.by_curvature[i] / 2


@kernel
def _subtract_companion(task: Task) -> None:
    differentiate_logdet(task.companion)
    for at in range(len(task.lowering.terms.by_values)):
        task.lowering.terms.by_values[at] -= task.companion.terms.by_values[at]


@kernel
def differentiate(task: Task) -> None:
    """After `set_value` and `tilt`: the derivatives by the system and by the densities, and the
    approximating model's information if it is wanted.

    Beside the Gaussian score S there is the mode's move, whose part is the derivative of S as ỹ
    moves along λ/w̃. S is quadratic in ỹ, so the sum of both is (4 S(½) − S(−1)) / 3.
    """
    solver = task.noise.solver
    solver.terms.with_logdet, solver.terms.quad_weight = True, 1.0
    invoke(solver.score)
    _collect(task.lowering.terms, solver.terms, 4 / 3, True)
    if task.evaluator.informed:
        invoke(solver.information)
    shift_data(task, -1.0)
    invoke(task.noise.smooth_again)
    invoke(solver.score)
    _collect(task.lowering.terms, solver.terms, -1 / 3, False)
    if task.companion.solve.code:
        _subtract_companion(task)
    _weigh_densities(task)
    for k in range(len(task.pull_densities.addresses)):
        invoke_at(task.pull_densities, k)


@struct
class Steps(Struct):
    """The calls of a whole evaluation, in order."""

    task: Task
    lower: Call
    find_mode: Call
    set_value: Call
    tilt: Call
    differentiate: Call
    pull_back: Call


@kernel
def evaluate(steps: Steps) -> None:
    task, evaluator = steps.task, steps.task.evaluator
    evaluator.value, task.lowering.with_tangents = -np.inf, evaluator.informed
    invoke(steps.lower)
    if task.lowering.status != VALID:
        return
    invoke(steps.find_mode)
    if task.mode.status != FOUND:
        return
    invoke(steps.set_value)
    if evaluator.value == -np.inf or evaluator.value < evaluator.least:
        return
    invoke(steps.tilt)
    invoke(steps.differentiate)
    invoke(steps.pull_back)
    for j in range(len(evaluator.gradient)):
        evaluator.gradient[j] += task.by_densities[j]
