"""The Schur likelihood against the general filter and dense algebra."""

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.linalg import toeplitz
from scipy.stats import multivariate_normal

import ssdsl as ss
from ssdsl.likelihoods.gaussian.toeplitz import Toeplitz
from tests.cases import NOISE, random_params

TRENDS = [ss.LocalLevel(), ss.LocalLinearTrend(), ss.SmoothTrend(2), ss.Intercept()]
SEASONS = [ss.Seasonal(4), ss.Seasonal(6, form="trig"), ss.Seasonal(7.5, harmonics=2)]
STATIONARY = [ss.AR(1), ss.AR(3), ss.ARMA(1, 2), ss.Cycle()]
X = np.random.default_rng(0).normal(size=(70, 2))


def both_ways(model, y, params, kind="diffuse"):
    """The Toeplitz evaluation and its error, and the filter's evaluation."""
    likelihood = model._likelihood(y, "kalman", kind)[1]
    theta, quick = likelihood.space.vector(params), next(likelihood.approximations())
    assert isinstance(quick, Toeplitz)
    return quick.evaluate(theta), quick.error(theta), likelihood.evaluate(theta)


@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(
    terms=st.tuples(*(st.sampled_from([None, *kinds]) for kinds in (TRENDS, SEASONS, STATIONARY))),
    regressors=st.booleans(),
    gaps=st.integers(0, 6),
    seed=st.integers(0, 10**6),
)
def test_both_paths_give_one_likelihood_and_score(terms, regressors, gaps, seed):
    rng = np.random.default_rng(seed)
    model = sum([*filter(None, terms), *[ss.Regression(X)] * regressors, NOISE])
    y, params = rng.normal(size=70).cumsum(), random_params(model, rng)
    y[rng.choice(70, gaps)] = np.nan
    found, _, expected = both_ways(model, y, params)
    assert found.value == approx(expected.value, rel=1e-9)
    assert found.gradient == approx(expected.gradient, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("kind", ["diffuse", "profile"])
def test_more_parameters_than_one_vector_holds_and_missing_ends(kind):
    rng = np.random.default_rng(1)
    model = ss.Intercept() + ss.Regression(X) + ss.AR(9) + NOISE
    y = rng.normal(size=70)
    y[:3] = y[-2:] = np.nan
    params = {name: value / 3 for name, value in random_params(model, rng).items()}
    found, _, expected = both_ways(model, y, params, kind)
    assert found.value == approx(expected.value, rel=1e-11)
    assert found.gradient == approx(expected.gradient, rel=1e-8)


def test_the_airline_model_is_the_density_of_the_differences():
    y = np.random.default_rng(2).normal(size=60).cumsum()
    ma = np.convolve([1, -0.4], [1, 0, 0, 0, -0.6])
    gamma = np.append(2 * np.correlate(ma, ma, "full")[5:], np.zeros(49))
    expected = multivariate_normal(cov=toeplitz(gamma)).logpdf(np.diff(y[4:] - y[:-4]))
    params = {"arima.theta1": -0.4, "arima.seasonal_theta1": -0.6, "arima.var": 2}
    found, error, _ = both_ways(ss.ARIMA((0, 1, 1), (0, 1, 1, 4)), y, params)
    assert error < 1e-11 and found.value == approx(expected, rel=1e-12)


def test_the_filter_takes_over_where_digits_would_be_lost():
    model = ss.LocalLinearTrend() + ss.Seasonal(12) + NOISE
    y = np.random.default_rng(3).normal(size=5000)
    params = dict.fromkeys(model.parameters, 0) | {"noise.var": 1}
    found, error, expected = both_ways(model, y, params)
    assert error > 1e-8
    assert abs(found.value - expected.value) < 10 * error
    assert model.loglike(y, params) == expected.value


@pytest.mark.parametrize(
    "model",
    [
        ss.AR(1, initial="diffuse") + NOISE,
        ss.LocalLevel(initial=ss.Known([0], [[1]])) + NOISE,
        ss.Regression(X, varying=True) + NOISE,
        ss.LocalLevel() + ss.ARIMA((0, 1, 1)),
        ss.LocalLevel(var=ss.Param("a") - ss.Param("b")) + NOISE,
        ss.StateSpace(T=[[sp.erf(ss.Param("a"))]], Z=[[1]], Q=[[1]]),
        ss.StateSpace(T=[[0.5]], Z=[[1]], Q=[[1]], d=[ss.Param("mean")]),
    ],
)
def test_models_that_the_toeplitz_form_would_get_wrong_do_not_take_it(model):
    likelihood = model._likelihood(np.sin(np.arange(70.0) ** 2), "kalman", None)[1]
    assert not any(isinstance(x, Toeplitz) for x in likelihood.approximations())
