"""A conditional VAR's likelihood from cross products, against the filter and least squares."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import ssdsl as ss
from ssdsl.likelihoods.gaussian.gram import gram_likelihood
from ssdsl.optimize import hessian

pytestmark = pytest.mark.filterwarnings("error")
TIED = ss.Param("tied")
OPTIONS = {
    "plain": {},
    "inputs": {"intercept": True, "inputs": ["x"]},
    "restricted": {"phi": [[[TIED, 0], [None, TIED]], None], "cov": [[None, 0.1], [0.1, 2]]},
}


@pytest.mark.parametrize("unit", [None, "unit"])
@pytest.mark.parametrize("name", OPTIONS)
def test_value_gradient_and_hessian_are_the_filters(name, unit):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(60, 3)).cumsum(axis=0), columns=["a", "b", "x"])
    table = table.assign(unit=np.arange(60) // 25, t=np.arange(60))
    model = ss.VAR(["a", "b"], 2, initial="conditional", **OPTIONS[name])
    fit = model.fit(ss.Data(table, ["a", "b"], "t", unit))
    exact, theta = fit._conditioned.likelihood, 1.05 * fit.params.to_numpy()
    gram = gram_likelihood(exact)
    assert gram.value(theta) == approx(exact.terms(theta).loglike, rel=1e-10)
    assert gram.evaluate(theta).gradient == approx(exact.evaluate(theta).gradient, rel=1e-6)
    by_differences = -hessian.along(exact, theta, 1e-5 * np.eye(len(theta))) / 1e-10
    assert gram.hessian(theta) == approx(by_differences, rel=1e-4, abs=1e-3)


def test_many_lags_of_trending_series_have_the_errors_of_least_squares():
    k, p, n = 5, 7, 300
    y = 1000 + (0.2 + np.random.default_rng(0).normal(size=(n, k))).cumsum(axis=0)
    names = list("abcde")
    fit = ss.VAR(names, p, intercept=True, initial="conditional").fit(
        pd.DataFrame(y, columns=names)
    )
    X = np.column_stack([*(y[p - lag : n - lag] for lag in range(1, p + 1)), np.ones(n - p)])
    squares = np.linalg.lstsq(X, y[p:, 0], rcond=None)[1]
    expected = np.sqrt(squares / (n - p)) * np.linalg.norm(np.linalg.pinv(X), axis=1)
    labels = [f"var.phi{lag}[a,{b}]" for lag in range(1, p + 1) for b in names]
    assert fit.std_errors[[*labels, "var.intercept[a]"]].to_numpy() == approx(expected, rel=1e-4)


def test_a_repeated_input_is_not_identified_in_a_large_var():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 6)), columns=list("abcdex"))
    model = ss.VAR(list("abcde"), 6, inputs=["x", "z"], initial="conditional")
    with pytest.warns(UserWarning, match=r"does not identify 'var.input\[a,x\]'"):
        model.fit(table.assign(z=2 * table.x))
