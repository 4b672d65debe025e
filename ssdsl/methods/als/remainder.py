"""Estimates the parameters that the autocovariances do not hold."""

import attrs
import numpy as np

from ssdsl.errors import listing
from ssdsl.likelihoods.gaussian.likelihood import Gaussian
from ssdsl.optimize.conditional import Conditional
from ssdsl.optimize.driver import Settings
from ssdsl.optimize.hessian import covariance
from ssdsl.optimize.objective import Optimum
from ssdsl.optimize.search import maximize
from ssdsl.optimize.starts import Starts


def with_the_rest(
    likelihood: Gaussian, found: Optimum, held: np.ndarray, starts: Starts
) -> Optimum:
    """Autocovariances say nothing of the mean or the start. Given the other parameters, theirs
    come from generalised least squares, which is the likelihood's maximum."""
    likelihood.value(found.theta)  # says why, if the model is not valid
    at = np.flatnonzero(~held).tolist()
    rest = Conditional(likelihood, at, attrs.evolve(starts, theta=found.theta))
    best = maximize(rest, {}, Settings(starts=1))
    assert found.cov is not None
    cov = found.cov.copy()
    cov[at], cov[:, at] = 0, 0
    cov[np.ix_(at, at)] = covariance(rest, best.theta, "hessian").matrix
    unknown = np.isnan(cov.diagonal())
    cov[unknown], cov[:, unknown] = np.nan, np.nan
    note = f"Only in the mean or the start, and fitted given the rest: {listing(rest.space.names)}."
    return attrs.evolve(
        found,
        theta=rest.whole(best.theta),
        cov=cov,
        converged=found.converged and best.converged,
        notes=(*found.notes, note),
    )
