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
from ssdsl.estimation import quick
from tests.cases import NOISE, random_params

TRENDS = [ss.LocalLevel(), ss.LocalLinearTrend(), ss.SmoothTrend(2), ss.Intercept()]
SEASONS = [ss.Seasonal(4), ss.Seasonal(6, form="trig"), ss.Seasonal(7.5, harmonics=2)]
STATIONARY = [ss.AR(1), ss.AR(3), ss.ARMA(1, 2), ss.Cycle()]
X = np.random.default_rng(0).normal(size=(70, 2))


def both_ways(model, y, params, kind="diffuse"):
    """The quick route's evaluation and its gradient, and the filter's."""
    problem = model._problem(y, "kalman", kind)[1]
    route, theta = quick.route_for(problem), problem.structure.space.vector(params)
    x, integrated = route.chart.coordinates(theta), kind != "profile"
    differenced = route.form.differenced(problem.data, problem.data.y[:, 0], integrated)
    finish = quick.evaluate(route, differenced, x, integrated)[0]
    slope = route.memory(integrated, False)[0].slope
    general = problem.at(theta, keep=True)
    return finish, -slope, general.loglike, general.gradient(1.0) @ route.chart.jacobian(x)


@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(
    terms=st.tuples(*(st.sampled_from([None, *kinds]) for kinds in (TRENDS, SEASONS, STATIONARY))),
    regressors=st.booleans(),
    seed=st.integers(0, 10**6),
)
def test_both_paths_give_one_likelihood_and_score(terms, regressors, seed):
    rng = np.random.default_rng(seed)
    model = sum([*filter(None, terms), *[ss.Regression(X)] * regressors, NOISE])
    y, params = rng.normal(size=70).cumsum(), random_params(model, rng)
    finish, slope, loglike, expected_slope = both_ways(model, y, params)
    assert finish.history[-1] == approx(loglike, rel=1e-9)
    assert slope == approx(expected_slope, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("kind", ["diffuse", "profile"])
def test_more_parameters_than_one_vector_holds_and_missing_ends(kind):
    rng = np.random.default_rng(1)
    model = ss.Intercept() + ss.Regression(X) + ss.AR(9) + NOISE
    y = rng.normal(size=70)
    y[:3] = y[-2:] = np.nan
    params = {name: value / 3 for name, value in random_params(model, rng).items()}
    finish, slope, loglike, expected_slope = both_ways(model, y, params, kind)
    assert finish.history[-1] == approx(loglike, rel=1e-11)
    assert slope == approx(expected_slope, rel=1e-8)


def test_the_airline_model_is_the_density_of_the_differences():
    y = np.random.default_rng(2).normal(size=60).cumsum()
    ma = np.convolve([1, -0.4], [1, 0, 0, 0, -0.6])
    gamma = np.append(2 * np.correlate(ma, ma, "full")[5:], np.zeros(49))
    expected = multivariate_normal(cov=toeplitz(gamma)).logpdf(np.diff(y[4:] - y[:-4]))
    params = {"arima.theta1": -0.4, "arima.seasonal_theta1": -0.6, "arima.var": 2}
    finish = both_ways(ss.ARIMA((0, 1, 1), (0, 1, 1, 4)), y, params)[0]
    assert finish.is_exact and finish.history[-1] == approx(expected, rel=1e-12)


def test_the_filter_takes_over_where_digits_would_be_lost():
    model = ss.LocalLinearTrend() + ss.Seasonal(12) + NOISE
    y = np.random.default_rng(3).normal(size=5000)
    params = dict.fromkeys(model.parameters, 0) | {"noise.var": 1}
    finish, _, loglike, _ = both_ways(model, y, params)
    assert not finish.is_exact
    assert abs(finish.history[-1] - loglike) < 10 * finish.error
    assert model.loglike(y, params) == loglike


@pytest.mark.parametrize(
    "model",
    [
        ss.AR(1, initial="diffuse") + NOISE,
        ss.LocalLevel(initial=ss.Known([0], [[1]])) + NOISE,
        ss.Regression(X, varying=True) + NOISE,
        ss.LocalLevel() + ss.ARIMA((0, 1, 1)),
        ss.LocalLevel(var=ss.Param("a") - ss.Param("b")) + NOISE,
        ss.StateSpace(T=[[sp.tanh(ss.Param("a"))]], Z=[[1]], Q=[[1]]),
        ss.StateSpace(T=[[0.5]], Z=[[1]], Q=[[1]], d=[ss.Param("mean")]),
    ],
)
def test_models_that_the_quick_route_would_get_wrong_do_not_take_it(model):
    assert quick.route_for(model._problem(np.arange(70.0), "kalman", None)[1]) is None
