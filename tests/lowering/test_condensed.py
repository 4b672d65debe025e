"""The likelihood of many rows a period, from their condensed form."""

import numpy as np
import pytest
from pytest import approx

import ssdsl as ss
from ssdsl.lowering.condensed import condensed
from tests.cases import random_params
from tests.results.oracle import Oracle
from tests.results.situations import LEVEL, NOISE, X, units

TIMES = np.repeat([0, 1, 2], [70, 2, 40])
UNEVEN = [np.arange(n) for n in (50, 2, 3, 20)]  # of units whose states never move


@pytest.mark.parametrize("kind", ["diffuse", "marginal", "profile"])
@pytest.mark.parametrize(
    ("model", "make"),
    [
        (ss.AR(1) + ss.Intercept() + X + NOISE, units(TIMES, repeated=True)),
        (LEVEL + NOISE, units(TIMES, target=("a", "b"), repeated=True)),
        (LEVEL.shared() + ss.RandomEffect() + NOISE, units(TIMES, TIMES, repeated=True)),
        (ss.Intercept() + X + ss.RandomEffect() + ss.RandomEffect("x") + NOISE, units(*UNEVEN)),
        (ss.LocalLevel(0) + X + NOISE, units(*UNEVEN, target=("a", "b"))),
    ],
)
def test_likelihood_and_score(model, make, kind):
    rng = np.random.default_rng(0)
    table = make(rng)
    model, likelihood = model._likelihood(table.data(), "kalman", kind)
    params = random_params(model, rng)
    theta, direction = np.array(list(params.values())), rng.normal(size=len(params))
    found = likelihood.on_filter.evaluate(theta)
    assert condensed(likelihood.system_map).dropped.any()
    assert found.value == approx(Oracle(model, table, params).loglike(kind), rel=1e-9)
    up, down = (likelihood.terms(theta + h * direction).loglike for h in (1e-6, -1e-6))
    assert found.gradient @ direction == approx((up - down) / 2e-6, rel=1e-5)
