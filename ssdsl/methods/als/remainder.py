"""Estimates the parameters that the autocovariances do not hold."""

import attrs
import numpy as np

from ssdsl.errors import EstimationError, listing
from ssdsl.estimation import covariance
from ssdsl.estimation.chart import Chart
from ssdsl.estimation.climb import Climber
from ssdsl.estimation.likelihood import Likelihood
from ssdsl.estimation.starts import Guess
from ssdsl.methods.als.implied import USE_STACKED, Implied
from ssdsl.methods.method import Optimum
from ssdsl.optimize.progress import Progress


def with_the_rest(
    likelihood: Likelihood, found: Optimum, implied: Implied, guess: Guess
) -> Optimum:
    """Autocovariances say nothing of the mean or the start. Given the other parameters, theirs
    come from generalised least squares, which is the likelihood's maximum."""
    space, held = likelihood.structure.space, implied.involved
    lower, upper = (np.where(held, found.theta, x) for x in (space.lower, space.upper))
    rest = {p for p, is_held in zip(space.params, held, strict=True) if not is_held}
    constraints = tuple(
        constraint for constraint in space.constraints if rest.issuperset(constraint.values)
    )
    chart = Chart(
        attrs.evolve(space, lower=lower, upper=upper, constraints=constraints), guess.unit, False
    )
    likelihood.at(found.theta)  # says why, if the model is not valid
    climber = Climber(likelihood.at, chart, None, 500, 1e-9, Progress(False, "ALS"))
    summit = climber.climb(chart.coordinates(found.theta, inset=1e-3))
    if summit is None:
        raise EstimationError(f"{listing(rest)} cannot be estimated from here. {USE_STACKED}")
    theta = np.clip(summit.theta, lower, upper)
    own = covariance.covariance(
        "hessian", theta, chart, lambda x: likelihood.at(x, True).gradient(1.0), np.asarray
    ).matrix
    assert found.cov is not None
    cov = np.nan_to_num(found.cov) + np.nan_to_num(own)
    unknown = np.isnan(np.where(held, found.cov.diagonal(), own.diagonal()))
    cov[unknown], cov[:, unknown] = np.nan, np.nan
    names = [name for name, is_held in zip(space.names, held, strict=True) if not is_held]
    note = f"Only in the mean or the start, and fitted given the rest: {listing(names)}."
    converged = found.converged and summit.converged
    return attrs.evolve(
        found, theta=theta, cov=cov, converged=converged, notes=(*found.notes, note)
    )
