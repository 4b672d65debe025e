"""Stacked ALS: least squares of yy′ on the covariance V = V₀ + Σ θᵢVᵢ of all the observations.

With P the inverse of a weighting covariance, less the diffuse effects, the normal equations are

    Σⱼ tr(P Vᵢ P Vⱼ) θⱼ = y′P Vᵢ P y − tr(P Vᵢ P V₀).

No matrix of that size is formed. A backend's gradient holds y′P Vᵢ P y and tr(P Vᵢ), and the
derivative of the latter by θⱼ is −tr(P Vᵢ P Vⱼ), so the work is linear in n.
"""

from collections.abc import Callable
from functools import partial

import attrs
import numpy as np

from ssdsl.errors import EstimationError, ModelError, listing
from ssdsl.estimation import starts
from ssdsl.estimation.chart import Chart
from ssdsl.estimation.likelihood import Likelihood
from ssdsl.estimation.search import checked_guess
from ssdsl.lowering.lowered import Infeasible
from ssdsl.lowering.structure import Structure
from ssdsl.methods.als.descent import Local, Region, covariance_of, least_squares, signed
from ssdsl.methods.als.implied import all_affine
from ssdsl.methods.method import Optimum
from ssdsl.methods.ml import ML
from ssdsl.optimize.progress import Progress
from ssdsl.symbolic.symbols import params_in

_STEP = 1e-4  # the change in log|V| over which traces are differenced
_CELLS_FOR_STARTS = 20_000  # observations times starts
_MOST_SCORED = 20  # parameters; each costs a pass through the data in every step

Traces = Callable[[np.ndarray], np.ndarray]


def nonlinear_parameters(structure: Structure) -> list[str]:
    """The parameters that keep V from being linear, or that move the mean."""
    block = structure.block
    found = block.free_symbols(("T", "Z", "c", "d", "mean"))
    for value in set(block.expressions(("Q", "H", "S", "cov"))):
        found |= set() if all_affine([value]) else set(params_in(value))
    return [param.name for param in structure.space.params if param in found]


def weighted(
    likelihood: Likelihood,
    start: dict[int, float],
    nonnegative: bool,
    progress: Progress,
    near: np.ndarray | None = None,
) -> Optimum:
    """Weights from the model, iterated. That is Fisher scoring, and ends where ML does.

    An estimate that is `near` saves trying several starts.
    """
    structure, notes = likelihood.structure, ("Stacked ALS, with iterated model weights.",)
    is_linear = not structure.derived(nonlinear_parameters)
    if not is_linear:
        # The iteration's fixed point solves the score equations, which ML's search does too.
        return attrs.evolve(ML()._estimate(likelihood, start, progress), notes=notes)
    guess = checked_guess(likelihood, start)
    chart = Chart(structure.space, guess.unit, rooted=False)
    objective = partial(_scoring, likelihood, chart, progress)
    count = min(starts.default_count(chart, guess), _CELLS_FOR_STARTS // likelihood.nobs)
    ends = []
    if likelihood.kind != "profile" and len(guess.theta) <= _MOST_SCORED:
        points = starts.scattered(chart, guess, 1 if start else max(count, 1))
        firsts = [chart.params(x) for x in points] if near is None else [near]
        ends = [Region(chart).minimum(objective, x, 1e-10) for x in firsts]
    theta, _, converged = min(ends, key=lambda end: end[1], default=(guess.theta, np.inf, False))
    if not converged:  # ML's search copes with singular covariances and unbounded likelihoods
        found = ML()._estimate(likelihood, start, progress)
        theta, converged = found.theta, found.converged
    information, free = _information(likelihood, chart, theta), ~chart.on_bound(theta)
    if not nonnegative and not free.all():  # the weights stay those of the valid estimate
        chart = Chart(signed(structure.space), guess.unit, rooted=False)
        slope = -likelihood.at(theta, keep=True).gradient(1.0)
        theta = _solved(Region(chart), theta, slope, information)
        free = ~chart.on_bound(theta)
    return Optimum(theta, converged, np.zeros(0), cov=covariance_of(information, free), notes=notes)


def _scoring(
    likelihood: Likelihood, chart: Chart, progress: Progress, theta: np.ndarray
) -> Local | None:
    """Minus the log-likelihood. Its slope and information are halves of the normal equations."""
    try:
        found = likelihood.at(theta, keep=True)
    except Infeasible:
        return None
    progress.tick(found.loglike)
    information = partial(_information, likelihood, chart, theta)
    return Local(-found.loglike, lambda: -found.gradient(1.0), information)


def _information(likelihood: Likelihood, chart: Chart, theta: np.ndarray) -> np.ndarray:
    return _normal_matrix(lambda x: -2 * likelihood.at(x, True).gradient(0.0), theta, chart) / 2


def _normal_matrix(traces: Traces, theta: np.ndarray, chart: Chart) -> np.ndarray:
    """tr(P Vᵢ P Vⱼ), by differences along directions that keep covariance matrices valid."""
    centre = traces(theta)
    is_variance = np.isin(np.arange(len(theta)), list(chart.space.variances)) & (centre > 0)
    sizes = _STEP * np.where(is_variance, 1 / np.where(is_variance, centre, 1), chart.unit / 100)
    moves = np.diag(sizes)
    for at, (rows, columns) in chart.matrices:
        diagonal = np.array(at)[rows == columns]
        for i, a, b in zip(at, diagonal[rows], diagonal[columns], strict=True):
            if a != b:
                sizes[i] = np.sqrt(sizes[a]) * np.sqrt(sizes[b])
                moves[i, [i, a, b]] = sizes[[i, a, b]]
    falls = np.array([_fall(traces, theta, centre, move) for move in moves])
    matrix = np.linalg.solve(moves / sizes, falls) / sizes[:, None]
    return (matrix + matrix.T) / 2


def _fall(traces: Traces, theta: np.ndarray, centre: np.ndarray, move: np.ndarray) -> np.ndarray:
    """Minus the derivative along `move`, to second order, from the side that is valid."""
    for sign in (1, -1):
        try:
            near, far = (traces(theta + sign * k * move) - centre for k in (1, 2))
        except Infeasible:
            continue
        return sign * (far / 2 - 2 * near)
    return np.zeros(len(theta))


def _solved(
    region: Region,
    theta: np.ndarray,
    slope: np.ndarray,
    matrix: np.ndarray,
    at: np.ndarray | None = None,
) -> np.ndarray:
    """The minimum in the region of the quadratic with this `slope` at `theta`; a search for it
    begins `at` a valid point."""
    sizes = np.sqrt(np.abs(matrix.diagonal()))
    sizes[sizes == 0] = 1
    step = least_squares(matrix / sizes[:, None], -slope / sizes)
    if region.holds(theta + step):
        return theta + step
    scale = 1e4 / abs(step @ slope)  # the search's tolerances are absolute

    def objective(x: np.ndarray) -> Local:
        there = scale * matrix @ (x - theta - step)
        return Local(there @ (x - theta - step) / 2, lambda: there, lambda: scale * matrix)

    return region.minimum(objective, theta if at is None else at, 1e-16)[0]


def unweighted(
    likelihood: Likelihood, start: dict[int, float], nonnegative: bool, progress: Progress
) -> Optimum:
    """Steyn's estimator without weights, in which P only takes out the diffuse effects.

    That P is the limit of c·P for the model with noise of a large variance c added.
    """
    space = likelihood.structure.space
    _require_a_linear_covariance(likelihood)
    guess = checked_guess(likelihood, start)
    chart = Chart(space, guess.unit, rooted=False)
    base = np.clip(0.0, space.lower, space.upper)
    base = base if Region(chart, likelihood.lowered).holds(base) else guess.theta
    noise = float(likelihood.lowered.stream.spread.max())
    for _ in range(40):
        (traces, forms), (far_traces, far_forms) = (
            _with_noise(likelihood, k * noise, base) for k in (1, 2)
        )
        if (
            np.abs((2 * far_traces - traces) * chart.unit).sum()
            <= 1e-6 * np.abs(traces) @ chart.unit
        ):
            break
        noise *= 10
    else:
        raise EstimationError("The model's covariance overflows. Use weights='model'.")
    # Each term is extrapolated to infinite noise, and all are left divided by its square.
    slope = 2 * (2 * far_traces - traces) - (8 * far_forms - forms)
    matrix = _normal_matrix(lambda x: _with_noise(likelihood, noise, x)[0], base, chart)
    valid = Region(chart, likelihood.lowered)
    region = valid if nonnegative else Region(Chart(signed(space), guess.unit, rooted=False))
    theta = _solved(region, base, slope, matrix, guess.theta)
    note = "Stacked ALS without weights, which gives no standard errors."
    return Optimum(theta, True, np.zeros(0), cov=np.full(matrix.shape, np.nan), notes=(note,))


def _require_a_linear_covariance(likelihood: Likelihood) -> None:
    if names := likelihood.structure.derived(nonlinear_parameters):
        raise ModelError(
            f"Stacked ALS without weights needs a covariance that is linear in the parameters, "
            f"which {listing(names)} prevent. Fix them, or use weights='model'."
        )
    if likelihood.lowered.program.plan.drifting:  # its traces lose their digits under much noise
        raise ModelError("Stacked ALS of a model with a shared process needs weights='model'.")


def _with_noise(
    likelihood: Likelihood, noise: float, theta: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """tr(P Vᵢ) and y′P Vᵢ P y, where P weights by V(θ) + noise·I."""
    lowered = likelihood.lowered
    point = lowered.at(theta)
    system, H = point.system, point.system.H.copy()
    rows = np.arange(len(system.y) if H["stride"].any() else 1)
    places = H["at"][:, None] + H["stride"][:, None] * rows
    added = system.values[places] + noise * (H["row"] < likelihood.data.y.shape[1])[:, None]
    H["at"], H["stride"] = len(system.values) + len(rows) * np.arange(len(H)), len(rows) > 1
    values = np.concatenate([system.values, added.ravel()])
    solution = likelihood.solved(system._replace(values=values, n_live=len(values), H=H), True)

    def gradient(weight: float) -> np.ndarray:
        found = solution.gradient(weight)
        total, by_noise = np.split(found.values.copy(), [len(system.values)])
        np.add.at(total, places.ravel(), by_noise)
        return lowered.pull_back(point, found._replace(values=total[: system.n_live]))

    # A large weight keeps the digits of the quadratic forms, which the noise makes small.
    weight = max(1.0, solution.count / max(solution.quad, 1e-100))
    traces = -2 * gradient(0.0)
    return traces, (2 * gradient(weight) + traces) / weight
