"""The one Hessian, mostly by differences of the gradient, and the covariances of estimates."""

import contextlib
from typing import NamedTuple

import attrs
import numpy as np

from ssdsl import linalg
from ssdsl.errors import Infeasible, NotApplicable
from ssdsl.optimize.boundary import Boundary, Directions, OnBoundary, edges_at
from ssdsl.optimize.constants import DIFFERENCE, FLAT, NEAR, NO_INFORMATION, SHARP, SHORT_STEP
from ssdsl.optimize.differences import derivatives_along
from ssdsl.optimize.objective import Evaluation, Objective
from ssdsl.optimize.starts import Starts
from ssdsl.optimize.transform import Transform, at_limit

_LONGEST_STEP = 1e-2  # of a parameter's scale, for one that the data say little about
_SYMMETRIC = 1e-4  # a Hessian by differences whose triangles agree this well has digits enough
_STRETCHES = (1, 30, 900)  # factors on the steps, for measuring an asymmetric Hessian again
_CLEAR = 10  # times its own change with the step, for a difference to count as more than rounding
_DOUBTFUL = 1e3  # a variance inflation at which the last of the gradient may pass for curvature
_INFLATED = 1e6  # a variance inflation past which rounding shows in differences by axis
_MOST_INFLATED = 1e11  # a variance inflation that leaves five digits to an exact Hessian's inverse
_INVOLVED = 1e-3  # a parameter's part in a flat direction that is more than rounding
KINDS = ("hessian", "opg", "sandwich")

_MEASUREMENTS = 3  # of a curvature: along the axes, along a ridge, and along what that showed
_LEAST_SIZE = SHORT_STEP * DIFFERENCE  # the root of a curvature over one difference that is none
_LONGEST_MOVE = 1 / SHORT_STEP  # in coordinates, for a direction that hardly curves
_FAINT = _INVOLVED / _CLEAR**2  # a variance's part in a flat direction, beside those of far means
_LAST_DIGITS = NO_INFORMATION / _CLEAR**2  # an eigenvalue that no Hessian could bear out
_SCORE_STEP = 3 * _CLEAR * SHORT_STEP  # in standard errors; each score is a small part of the whole
_ROUGHER = 3  # times that step, for a second difference that shows the error of the first
_LEAST_NOISE = FLAT / _CLEAR  # in a singular value of standardised scores
_LARGE_PART = 1 / _CLEAR  # of an axis in a direction


class EstimateCovariance(NamedTuple):
    matrix: np.ndarray  # NaN for the parameters on a bound, and for those that are `flat`
    flat: np.ndarray  # which parameters the objective does not curve in


class Curved(Objective):
    """An objective that may know its second derivatives."""

    def hessian(self, theta: np.ndarray) -> np.ndarray | None:
        """The Hessian, or None where it must be found by differences."""
        raise NotImplementedError


def along(objective: Objective, theta: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """−M H M′, for the Hessian H and the rows M of `moves`."""
    moved = moves.any(axis=0)  # on a bound the gradient need not be finite

    def gradient(point: np.ndarray) -> np.ndarray:
        return moves[:, moved] @ objective.evaluate(point).gradient[moved]

    best, least = np.full((len(moves), len(moves)), np.nan), np.inf
    for stretch in _STRETCHES:  # rounding in the gradient shows as asymmetry
        matrix = -derivatives_along(gradient, theta, stretch * moves).reshape(best.shape) / stretch
        standard = linalg.standardized(matrix)[0]
        asymmetry = np.fmax.reduce(np.abs(standard - standard.T), None, initial=0)
        if not asymmetry < least / _CLEAR:
            break
        best, least = (matrix + matrix.T) / 2, asymmetry
        if asymmetry < _SYMMETRIC:
            break
    return best


class _InCoordinates(Objective):
    def __init__(self, objective: Objective, transform: Transform) -> None:
        self._objective, self._transform = objective, transform

    def evaluate(self, theta: np.ndarray, informed: bool = False) -> Evaluation:
        transform = self._transform
        if (theta < transform.lower).any() or (theta > transform.upper).any():
            raise Infeasible("The point lies outside the box.")
        value, gradient, _ = self._objective.evaluate(transform.params(theta))
        return Evaluation(value, transform.pull_back(theta, gradient))


def curvature(objective: Objective, transform: Transform, theta: np.ndarray) -> np.ndarray | None:
    """Minus the Hessian in the coordinates, with its eigenvalues made positive.

    The Hessian is measured along the axes, and again along its eigenvectors if it shows a ridge.
    """
    inner, x = _InCoordinates(objective, transform), transform.coordinates(theta)
    moves = np.eye(len(x)) * DIFFERENCE
    with np.errstate(all="ignore"), contextlib.suppress(Infeasible):
        for _ in range(_MEASUREMENTS):
            if not np.isfinite(matrix := along(inner, x, moves)).all():
                return None
            sizes = np.sqrt(np.maximum(np.abs(matrix.diagonal()), _LEAST_SIZE**2))
            values, vectors = np.linalg.eigh(linalg.standardized(matrix, sizes)[0])
            widths = np.sqrt(np.maximum(np.abs(values), FLAT))
            moves = SHORT_STEP * (vectors / widths).T / sizes @ moves
            if np.abs(values).min() > 1 / _INFLATED and sizes.max() < _CLEAR * SHORT_STEP:
                break
            moves /= np.maximum(np.abs(moves).max(axis=1, keepdims=True) / _LONGEST_MOVE, 1)
        root = SHORT_STEP * np.linalg.pinv(moves, 0)
        return root @ root.T
    return None


def covariance(objective: Objective, theta: np.ndarray, kind: str) -> EstimateCovariance:
    """The covariance of the estimate `theta`: from the Hessian, the scores, or both. An estimate
    on the boundary of its space is held to that, and is free in every direction along it."""
    objective = objective.centred()
    exact = (x for x in objective.approximations() if x.error(theta) < SHARP * DIFFERENCE)
    approximation = objective if objective.needs_confirming else next(exact, objective)
    is_free = ~at_limit(objective.space, theta)
    if edges := edges_at(objective.space, theta):
        steps = _at_the_scale_of(theta, approximation).steps(theta)
        boundary = Boundary(edges, theta, is_free, steps / DIFFERENCE)
        if len(boundary.dependent):
            return _along_boundary(objective, approximation, theta, kind, boundary)
    return _of_free(objective, approximation, theta, kind, np.flatnonzero(is_free))


def _along_boundary(
    objective: Objective, approximation: Objective, theta: np.ndarray, kind: str, boundary: Boundary
) -> EstimateCovariance:
    """The covariance of the parameters that can move along the boundary, carried over to those
    that follow them. Near a unit root rounding is heavy, so steps in standard errors are long."""
    restricted, directions = OnBoundary(objective, boundary), Directions(boundary.tangents(theta))
    free = directions.free
    moves = np.diag(DIFFERENCE * boundary.scale)[free]
    # The form that has the most digits in its value may have none in its gradient.
    forms = [x for x in objective.approximations() if not _is_rough(x, objective, theta)]
    for form in (approximation, *forms) if len(free) else ():
        curved = OnBoundary(form, boundary)
        root, level = _inverse_root(along(curved, theta, moves), FLAT)
        if not level.any() and _are_errors(curved, theta, root.T @ moves, _SCORE_STEP):
            moves = _SCORE_STEP * root.T @ moves
            matrix = moves.T @ _estimate(restricted, curved, kind, theta, moves)[0] @ moves
            flat = np.zeros(len(theta), bool)
            break
    else:
        matrix, flat = _of_free(restricted, OnBoundary(approximation, boundary), theta, kind, free)
    matrix = directions.covariance(matrix[np.ix_(free, free)], flat[free])
    return EstimateCovariance(matrix, directions.moved_by(flat[free]))


def _is_rough(approximation: Objective, objective: Objective, theta: np.ndarray) -> bool:
    with contextlib.suppress(Infeasible):
        return not abs(approximation.value(theta) - objective.value(theta)) < NEAR
    return True


def _of_free(
    objective: Objective, approximation: Objective, theta: np.ndarray, kind: str, free: np.ndarray
) -> EstimateCovariance:
    """The covariance of the `free` parameters, with the others held."""
    matrix = _in_closed_form(approximation, theta, free) if kind == "hessian" else None
    if matrix is not None:
        return _among_all(matrix, np.zeros(len(free), bool), free, len(theta))
    starts, axes = _at_the_scale_of(theta, approximation), np.eye(len(theta))[free]
    fine, longest = (starts.steps(theta, share)[free] for share in (DIFFERENCE, _LONGEST_STEP))
    matrix, flat = _estimate(objective, approximation, kind, theta, axes * fine[:, None])
    matrix *= np.outer(fine, fine)
    if flat.any() or _is_inflated(matrix, _DOUBTFUL):
        # Parameters may only be strongly correlated, as a slope and an intercept are when the
        # data lie far from zero. Along uncorrelated directions rounding does not hide that.
        directions, level = _uncorrelated(
            objective, approximation, theta, axes, flat, (fine, longest)
        )
        if len(directions) and (flat.any() or level.any() or _is_inflated(matrix, _INFLATED)):
            directions *= SHORT_STEP
            inner, lost = _estimate(objective, approximation, kind, theta, directions @ axes)
            if not lost.any():
                matrix, flat = directions.T @ inner @ directions, level
    return _among_all(matrix, flat, free, len(theta))


def curves_everywhere(objective: Objective, theta: np.ndarray) -> bool:
    """Whether the objective's own Hessian shows that no direction is flat."""
    return _in_closed_form(objective, theta, np.arange(len(theta))) is not None


def _in_closed_form(objective: Objective, theta: np.ndarray, free: np.ndarray) -> np.ndarray | None:
    """The covariance from the objective's own Hessian, if it has a clearly definite one."""
    if not isinstance(objective, Curved) or (known := objective.hessian(theta)) is None:
        return None
    curvature = -known if len(free) == len(known) else -known[np.ix_(free, free)]
    if not objective.is_large:
        matrix, flat = curved_inverse(curvature)
        if not (flat.any() or _is_inflated(matrix, _DOUBTFUL)):
            return matrix
    # Strongly correlated estimates, as of a VAR in levels, are real if the information bears
    # their curvature out.
    information = objective.evaluate(theta, True).information
    if information is None or (root := _clear_root(curvature, 1 / _MOST_INFLATED)) is None:
        return None
    margin = _CLEAR * information[np.ix_(free, free)] - curvature
    return None if _clear_root(margin, 1 / _MOST_INFLATED) is None else root @ root.T


def _clear_root(curvature: np.ndarray, least: float) -> np.ndarray | None:
    """R with R R′ the inverse, if no standardised eigenvalue can be below `least`."""
    from scipy.linalg.lapack import dtrtri

    standard, sizes = linalg.standardized(curvature)
    with contextlib.suppress(np.linalg.LinAlgError):
        root = dtrtri(np.linalg.cholesky(standard), lower=True)[0].T
        if np.square(root).sum() * least < 1:
            return root / sizes[:, None]
    return None


def _among_all(
    matrix: np.ndarray, flat: np.ndarray, free: np.ndarray, size: int
) -> EstimateCovariance:
    if len(free) == size and not flat.any():
        return EstimateCovariance(matrix, flat)
    whole = EstimateCovariance(np.full((size, size), np.nan), np.zeros(size, bool))
    whole.matrix[np.ix_(free, free)] = matrix
    whole.flat[free] = flat
    whole.matrix[whole.flat], whole.matrix[:, whole.flat] = np.nan, np.nan
    return whole


def _at_the_scale_of(theta: np.ndarray, objective: Objective) -> Starts:
    """Starts rescaled to `theta`. With the scale concentrated out, they may be in other units."""
    starts, powers = objective.starts({}), getattr(objective, "powers", None)
    if powers is None or not (at := (powers > 0) & (theta != 0)).any():
        return starts
    factor = (np.abs(theta / starts.scale)[at] ** (1 / powers[at])).max()
    return attrs.evolve(starts, scale=starts.scale * factor**powers)


def _is_inflated(matrix: np.ndarray, most: float) -> bool:
    """Whether the inverse of the estimates' correlations has an eigenvalue above `most`."""
    return bool(curved_inverse(matrix, 1 / most)[1].any())


def _estimate(
    objective: Objective, approximation: Objective, kind: str, theta: np.ndarray, moves: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The covariance of the multiples of the `moves`, and which of them are flat."""
    if not len(moves):
        return np.zeros((0, 0)), np.zeros(0, bool)
    if kind != "hessian":
        scores = derivatives_along(objective.contributions, theta, moves)
        if kind == "opg":
            return curved_inverse(scores @ scores.T)
    inverse, flat = curved_inverse(along(approximation, theta, moves))
    return inverse @ scores @ scores.T @ inverse if kind == "sandwich" else inverse, flat


def _uncorrelated(
    objective: Objective,
    approximation: Objective,
    theta: np.ndarray,
    axes: np.ndarray,
    flat: np.ndarray,
    limits: tuple[np.ndarray, np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """Combinations of the `axes` that are orthonormal in the information, and the axes that have a
    part in one with no information. There are none if that cannot be told."""
    whole = (
        approximation.evaluate(theta, True).information if approximation.has_information else None
    )
    if whole is not None:
        information = axes @ whole @ axes.T
        if np.isfinite(information).all():
            root, level = _inverse_root(information, NO_INFORMATION)
            if level.any() and objective.is_far_from_zero:
                # What looks like rounding is information if the Hessian bears it out.
                level = _inverse_root(information, NO_INFORMATION, _FAINT)[1]
                faint, left = _inverse_root(information, _LAST_DIGITS, _FAINT)
                if len(faint.T) and _are_errors(approximation, theta, faint.T @ axes):
                    return faint.T, left
            return root.T, level
    with contextlib.suppress(NotApplicable):
        return _by_scores(objective, theta, axes, flat, limits)
    return axes[:0], flat


def _are_errors(
    objective: Objective, theta: np.ndarray, directions: np.ndarray, step: float = SHORT_STEP
) -> bool:
    """Whether the Hessian makes the directions about uncorrelated and one standard error long."""
    matrix = np.nan_to_num(along(objective, theta, step * directions)) / step**2
    values = np.linalg.eigvalsh(matrix)
    return bool(values[0] > 1 / _CLEAR and values[-1] < _CLEAR)


def _by_scores(
    objective: Objective,
    theta: np.ndarray,
    axes: np.ndarray,
    flat: np.ndarray,
    limits: tuple[np.ndarray, np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """`_uncorrelated` with the outer products of the scores for the information. In a tiny sample
    these miss axes that are not `flat`, and then no directions are given."""
    fine, longest = limits

    def scores_by(steps: np.ndarray) -> np.ndarray:
        changes = derivatives_along(objective.contributions, theta, axes * steps[:, None])
        return np.nan_to_num(changes / steps[:, None])

    scores = scores_by(fine)
    if scores.shape[1] <= len(axes):
        return axes[:0], flat
    sizes = np.linalg.norm(scores, axis=1)
    sizes[sizes == 0] = 1
    steps = np.minimum(_SCORE_STEP / sizes, longest)
    scores, rougher = scores_by(steps), scores_by(_ROUGHER * steps)
    vectors, values, _ = np.linalg.svd(scores / sizes[:, None], full_matrices=False)
    directions = vectors.T / sizes
    noise = np.maximum(
        _CLEAR * np.linalg.norm(directions @ (scores - rougher), axis=1), _LEAST_NOISE
    )
    real = values > noise
    parts = np.abs(vectors[:, ~real])
    if (parts[~flat] > _LARGE_PART).any() and flat.any():
        return axes[:0], flat
    error = np.outer(np.linalg.norm(vectors[:, real] / values[real], axis=1), noise[~real])
    return directions[real] / values[real, None], (parts > np.minimum(error, _INVOLVED)).any(axis=1)


def _inverse_root(
    information: np.ndarray, least: float, involved: float = _INVOLVED
) -> tuple[np.ndarray, np.ndarray]:
    standard, sizes = linalg.standardized(np.nan_to_num(information + information.T) / 2)
    values, vectors = np.linalg.eigh(standard)
    curved = values > least
    root = vectors[:, curved] / np.sqrt(values[curved]) / sizes[:, None]
    return root, (np.abs(vectors[:, ~curved]) > involved).any(axis=1)


def curved_inverse(information: np.ndarray, least: float = FLAT) -> tuple[np.ndarray, np.ndarray]:
    """The inverse on the directions that curve, and which parameters the others involve."""
    if (inverse := linalg.clear_inverse((information + information.T) / 2, least)) is not None:
        return inverse, np.zeros(len(inverse), bool)
    if (root := _clear_root((information + information.T) / 2, least)) is not None:
        return root @ root.T, np.zeros(len(root), bool)
    root, flat = _inverse_root(information, least)
    return root @ root.T, flat
