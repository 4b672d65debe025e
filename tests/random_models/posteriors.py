"""The density that a random model gives the sampler, under its default priors."""

import warnings

import numpy as np
from pytest import approx

import ssdsl as ss
from ssdsl.methods.bayes.density import FINE, Coordinates, UnboundedDensity
from ssdsl.methods.bayes.method import default_priors
from ssdsl.methods.bayes.priors import JointPrior
from ssdsl.models.model import bound_to
from tests.random_models.cases import Case
from tests.random_models.checks import REGULAR

STEP = 1e-5
OFF_EDGE = -4  # a true covariance may be singular, where differences would be rounding


def _density(case):
    """It, and the coordinates of the true parameters."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        likelihood = case.model._likelihood(case.data, "kalman", "diffuse")[1]
    space, scale = likelihood.space, likelihood.starts({}).scale
    theta = space.vector(case.in_units(case.params))
    prior = JointPrior(space, default_priors(likelihood, theta, list(range(len(theta)))))
    coordinates = Coordinates(space, scale)
    compiled = [likelihood, *likelihood.approximations()][-1]
    return UnboundedDensity(compiled, prior, coordinates), coordinates.of(theta)


def check_posterior(seed):
    """It holds the oracle's likelihood, its gradient is its own, and the units have no say."""
    case, plain = Case(seed, (25, 35)), Case(seed, (25, 35), scaled=False)
    truth = case.given(*case.variables(case.params)[:2])
    if truth.conditioning("diffuse") < REGULAR or truth.rank < truth.X.shape[1] or not case.params:
        return False
    try:
        (density, z), (unscaled, same) = _density(case), _density(plain)
    except ss.DataError:
        return False
    assert same == approx(z, abs=1e-6)
    z = np.maximum(z, OFF_EDGE)
    status, _, gradient = density.evaluate(z)
    assert status == FINE
    names = bound_to(case.model, case.data).parameters
    params = dict(zip(names, density.memory.evaluator.theta, strict=True))
    given = case.given(*case.variables(case.in_units(params, -1))[:2])
    expected = given.loglike("diffuse") + case.log_jacobian(truth, "diffuse")
    assert density.memory.evaluator.value == approx(expected, abs=1e-5)
    move = STEP * np.random.default_rng(seed).normal(size=len(z))
    change = (density.evaluate(z + move)[1] - density.evaluate(z - move)[1]) / 2
    assert gradient @ move == approx(change, rel=1e-4, abs=1e-3 * STEP)
    assert unscaled.evaluate(z)[2] == approx(gradient, rel=1e-4, abs=1e-4)
    return True
