"""Stacked ALS: least squares of yy′ on the covariance V = V₀ + Σ θᵢVᵢ of all the observations.

With P the inverse of a weighting covariance, less the diffuse effects, the normal equations are

    Σⱼ tr(P Vᵢ P Vⱼ) θⱼ = y′P Vᵢ P y − tr(P Vᵢ P V₀).

No matrix of that size is formed. A backend's gradient holds y′P Vᵢ P y and tr(P Vᵢ), and the
derivative of the latter by θⱼ is −tr(P Vᵢ P Vⱼ), so the work is linear in n.
"""

from collections.abc import Callable

import attrs
import numpy as np

from ssdsl import linalg
from ssdsl.errors import EstimationError, ModelError, listing
from ssdsl.likelihoods.gaussian.likelihood import Gaussian
from ssdsl.lowering.structure import Structure
from ssdsl.memo import remembered
from ssdsl.methods.als.region import Region
from ssdsl.methods.als.series import all_affine
from ssdsl.optimize.boundary import Directions
from ssdsl.optimize.differences import derivatives_along
from ssdsl.optimize.hessian import curved_inverse
from ssdsl.optimize.multistart import Settings
from ssdsl.optimize.objective import Given, Optimum
from ssdsl.optimize.pieces import Cholesky
from ssdsl.optimize.progress import Progress
from ssdsl.optimize.search import maximize
from ssdsl.optimize.starts import Starts
from ssdsl.optimize.transform import on_bound
from ssdsl.symbolic.symbols import params_in

_STEP = 1e-4  # the change in log|V| over which traces are differenced
_OTHER_STEP = 1e-6  # for a parameter that is no variance, as a share of its scale
_DEPTH = 1e4  # to which a quadratic is scaled, since the search's tolerances are absolute
_TO_ROUNDING = Settings(tol=1e-16)
_MOST_TENFOLDS = 40  # of the added noise, until the traces are near their limit
_NEAR_LIMIT = 1e-6  # the relative change in noise × traces when the noise doubles
_TINY = 1e-100  # stands for a quadratic form of zero


@remembered
def _nonlinear_parameters(structure: Structure) -> list[str]:
    """The parameters that keep V from being linear, or that move the mean."""
    block = structure.block
    nonlinear = block.free_symbols(("T", "Z", "c", "d", "mean"))
    for value in set(block.expressions(("Q", "H", "S", "cov"))):
        if not all_affine([value]):
            nonlinear |= set(params_in(value))
    return [param.name for param in structure.space.params if param in nonlinear]


def weighted(likelihood: Gaussian, start: Given, nonnegative: bool, progress: Progress) -> Optimum:
    """Stacked ALS with the model's weights, iterated. That is Fisher scoring, whose fixed point
    is found as ML's is. A linear model's errors are from the normal equations."""
    optimum = maximize(likelihood, start, Settings(progress=progress))
    optimum = attrs.evolve(optimum, notes=("Stacked ALS, with iterated model weights.",))
    if _nonlinear_parameters(likelihood.structure):
        return optimum
    starts, theta = likelihood.starts(start), optimum.theta
    information = _normal_matrix(lambda x: -likelihood.terms(x, True).gradient(0.0), theta, starts)
    if not nonnegative and on_bound(starts.space, theta).any():
        region = Region(starts).with_negative_variances()  # with the valid estimate's weights
        gradient = -likelihood.evaluate(theta).gradient
        theta = _quadratic_minimum(region, theta, gradient, information, theta)
        starts = region.starts
    directions = Directions.at(starts, theta)
    cov = directions.covariance(
        *curved_inverse(directions.slopes(directions.slopes(information).T))
    )
    return attrs.evolve(optimum, theta=theta, history=np.zeros(0), loglike=None, cov=cov, others=())


def _normal_matrix(
    traces: Callable[[np.ndarray], np.ndarray], theta: np.ndarray, starts: Starts
) -> np.ndarray:
    """Minus the derivatives of the traces, along directions that keep covariance matrices valid."""
    centre = traces(theta)
    is_variance = np.isin(np.arange(len(theta)), list(starts.space.variances)) & (centre > 0)
    sizes = _OTHER_STEP * starts.scale
    sizes[is_variance] = _STEP / centre[is_variance]
    moves = np.diag(sizes)
    for piece in starts.transform(False).layout.of_kind(Cholesky):
        ends = zip(piece.at, piece.diagonal[piece.rows], piece.diagonal[piece.columns], strict=True)
        for i, a, b in ends:
            if a != b:
                sizes[i] = np.sqrt(sizes[a]) * np.sqrt(sizes[b])
                moves[i, [i, a, b]] = sizes[[i, a, b]]
    changes = derivatives_along(traces, theta, moves)
    matrix = np.linalg.solve(moves / sizes, -changes) / sizes[:, None]
    return (matrix + matrix.T) / 2


def _quadratic_minimum(
    region: Region, theta: np.ndarray, gradient: np.ndarray, hessian: np.ndarray, valid: np.ndarray
) -> np.ndarray:
    """The minimum in the region of the quadratic with this `gradient` at `theta`. If that takes a
    search, it begins at the point `valid`."""
    step = linalg.solve_semidefinite(hessian, -gradient)
    if region.holds(theta + step):
        return theta + step
    K = linalg.root(hessian * _DEPTH / abs(step @ gradient)).T
    best = region.minimum(lambda x: (K @ (theta + step - x), lambda: K), valid, _TO_ROUNDING)
    return best.theta if best else valid


def unweighted(
    likelihood: Gaussian, start: Given, nonnegative: bool, progress: Progress
) -> Optimum:
    """Steyn's estimator without weights, in which P only takes out the diffuse effects.

    That P is the limit of c·P for the model with noise of a large variance c added.
    """
    if names := _nonlinear_parameters(likelihood.structure):
        raise ModelError(
            f"Stacked ALS without weights needs a covariance that is linear in the parameters, "
            f"which {listing(names)} prevent. Fix them, or use weights='model'."
        )
    if likelihood.system_map.program.plan.drifting:  # its traces lose their digits under much noise
        raise ModelError("Stacked ALS of a model with a shared process needs weights='model'.")
    space, starts = likelihood.structure.space, likelihood.starts(start)
    valid = Region(starts, likelihood.system_map)
    base = np.clip(0.0, space.lower, space.upper)
    base = base if valid.holds(base) else starts.theta
    noise = float(likelihood.system_map.stream.difference_var.max())
    for _ in range(_MOST_TENFOLDS):
        traces, forms = _with_noise(likelihood, noise, base)
        far_traces, far_forms = _with_noise(likelihood, 2 * noise, base)
        change = np.abs(2 * far_traces - traces) @ starts.scale
        if change <= _NEAR_LIMIT * np.abs(traces) @ starts.scale:
            break
        noise *= 10
    else:
        raise EstimationError("The model's covariance overflows. Use weights='model'.")
    # Each term is extrapolated to infinite noise, and all are left divided by its square.
    gradient = 2 * (2 * far_traces - traces) - (8 * far_forms - forms)
    matrix = _normal_matrix(lambda x: _with_noise(likelihood, noise, x)[0], base, starts)
    region = valid if nonnegative else valid.with_negative_variances()
    theta = _quadratic_minimum(region, base, gradient, matrix, starts.theta)
    note = "Stacked ALS without weights, which gives no standard errors."
    return Optimum(theta, True, np.zeros(0), cov=np.full(matrix.shape, np.nan), notes=(note,))


def _with_noise(
    likelihood: Gaussian, noise: float, theta: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """tr(P Vᵢ) and y′P Vᵢ P y, where P weights by V(θ) + noise·I."""
    system_map = likelihood.system_map
    point = system_map.point(theta)
    system, H = point.system, point.system.H.copy()
    rows = np.arange(len(system.y) if H["stride"].any() else 1)
    places = H["at"][:, None] + H["stride"][:, None] * rows
    added = system.values[places] + noise * (H["row"] < likelihood.data.y.shape[1])[:, None]
    H["at"], H["stride"] = len(system.values) + len(rows) * np.arange(len(H)), len(rows) > 1
    values = np.concatenate([system.values, added.ravel()])
    noisy = system.replace(values=values, n_dependent=len(values), H=H)
    solution = likelihood.solved(noisy, True).solution

    def gradient(weight: float) -> np.ndarray:
        adjoint = solution.gradient(weight)
        total, by_noise = np.split(adjoint.values.copy(), [len(system.values)])
        np.add.at(total, places.ravel(), by_noise)
        return point.pull_back(adjoint._replace(values=total[: system.n_dependent]))

    # A large weight keeps the digits of the quadratic forms, which the noise makes small.
    weight = max(1.0, solution.count / max(solution.quad, _TINY))
    traces = -2 * gradient(0.0)
    return traces, (2 * gradient(weight) + traces) / weight
