"""Improves start values, by evaluating the objective near them."""

import contextlib
import itertools

import attrs
import numpy as np

from ssdsl import linalg
from ssdsl.errors import Infeasible
from ssdsl.optimize import hessian
from ssdsl.optimize.objective import Objective
from ssdsl.optimize.starts import Starts, inside

_FEASIBLE_TRIES = 200  # directions in which to look for a valid model, if the first start is none
_WIDER_DISTANCES = (1, 2, 5, 20)  # multiples of the usual distance to look at
_WIDER_VARIANCES = (1, 10, 1e3, 1e6)  # factors to try first: variances may be short of a covariance


def feasible(objective: Objective, starts: Starts) -> Starts:
    """The start values, or else some around them that have a value."""
    with contextlib.suppress(Infeasible):
        if starts.transform(False).admits(starts.theta):
            objective.value(starts.theta)
            return starts
    transform, complaint = starts.transform(True), None
    centre, *others = starts.points(True, 0, _FEASIBLE_TRIES)
    wider = (transform.params(centre) * factor**starts.power for factor in _WIDER_VARIANCES)
    moves = (multiple * (other - centre) for multiple in _WIDER_DISTANCES for other in others)
    around = (transform.params((centre + x).clip(transform.lower, transform.upper)) for x in moves)
    for theta in itertools.chain([starts.theta], wider, around):
        try:
            if transform.admits(theta):
                objective.value(theta)
                return attrs.evolve(starts, theta=theta)
        except Infeasible as error:
            complaint = complaint or error
    raise Infeasible(f"No valid start values were found; give some with `start`. {complaint or ''}")


def with_best_locations(objective: Objective, starts: Starts, locations: list[int]) -> Starts:
    """Parameters of the mean alone make a likelihood quadratic, so one Newton step fits them.
    Their standard deviation for one observation becomes their scale."""
    theta, scale, at = starts.theta.copy(), starts.scale.copy(), np.array(locations)
    try:
        here = objective.evaluate(theta, True)
        if here.information is None:
            curvature = hessian.along(objective, theta, np.diag(scale)[at])
            curvature /= np.outer(scale[at], scale[at])
        else:
            curvature = here.information[at[:, None], at]
        if not (np.isfinite(curvature).all() and (curvature.diagonal() > 0).all()):
            return starts
        theta[at] += linalg.solve_semidefinite(curvature, here.gradient[at])
        theta[at] = inside(theta, starts.space)[at]
        scale[at] = np.sqrt(objective.nobs / curvature.diagonal())
        is_better = objective.value(theta) >= here.value
    except Infeasible:
        return starts
    theta = theta if is_better else starts.theta
    others = [other.copy() for other in starts.alternatives]
    for other in others:
        other[at] = theta[at]
    return attrs.evolve(starts, theta=theta, scale=scale, alternatives=others)
