"""Impulse responses and variance decompositions, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx

import ssdsl as ss
from tests.cases import CASES, NOISE, drawn

Y = pd.Series(np.random.default_rng(0).normal(size=60))


def test_a_moving_average_has_one_shock():
    model = ss.ARMA(1, 1) + ss.LocalLevel() + ss.Intercept(name="c", initial=ss.Known([0], [[1]]))
    for var in (4, 0):
        params = {"arma.phi1": 0.5, "arma.theta1": 0.3, "arma.var": var, "level.var": 9}
        result = model.condition(Y, params)
        units, sized = (result.impulse_responses(2, flag).mean for flag in (False, True))
        assert units.columns.tolist() == [("arma.value", "y"), ("level.value", "y")]
        assert_allclose(units, [[1, 1], [0.8, 1], [0.4, 1]])
        assert_allclose(sized, units * [var**0.5, 3])


def test_varma_responses():
    model, data, params = drawn("varma")
    phi, theta = (
        np.array([[params[f"var.{kind}1[{a},{b}]"] for b in "ab"] for a in "ab"])
        for kind in ("phi", "theta")
    )
    found = model.condition(data, params).impulse_responses(2, orthogonal=False).mean
    expected = [np.eye(2), phi + theta, phi @ (phi + theta)]
    assert_allclose(found, [x.T.ravel() for x in expected], atol=1e-14)


def test_noise_that_moves_with_the_state_counts_as_its_shock():
    result = ss.StateSpace(T=1, Z=1, Q=4, H=3, S=2).condition(Y, {})
    assert_allclose(result.impulse_responses(1).mean, [[3], [2]])
    assert_allclose(result.variance_decomposition(2), [[9 / 11, 2 / 11], [13 / 15, 2 / 15]])


def test_squared_responses_are_the_forecast_variance_from_a_known_state():
    y = pd.DataFrame(np.random.default_rng(1).normal(size=(40, 2)), columns=["a", "b"]).cumsum()
    fit = ss.VAR(["a", "b"], 2).fit(y)
    squares = (fit.impulse_responses(3).mean ** 2).T.groupby("series").sum().T
    assert_allclose(squares.cumsum(), fit.forecast(4).var)
    assert_allclose(fit.variance_decomposition(4)["b"].sum(axis=1), 1)


def test_errors_follow_the_delta_method_in_any_units():
    fit = ss.AR(1).fit(Y.cumsum() * 1e-9)
    (phi, var), found = fit.params, fit.impulse_responses(3).var.iloc[3, 0]
    slopes = np.array([3 * phi**2 * var**0.5, phi**3 / (2 * var**0.5)])
    assert found == approx(slopes @ fit.cov().to_numpy() @ slopes, rel=1e-5, abs=0)


def test_unidentified_responses_have_no_variance():
    with pytest.warns(UserWarning, match="does not identify"):
        fit = (ss.AR(0) + NOISE).fit(Y)
    assert np.isnan(fit.impulse_responses(1).var.iloc[0, 0])


def test_what_has_no_responses_is_refused():
    for case, words in (("varying", "changes with 'x'"), ("least squares", "no state disturb")):
        with pytest.raises(ss.ModelError, match=words):
            CASES[case][0].condition(*drawn(case)[1:]).impulse_responses(2)


def test_plots():
    pytest.importorskip("matplotlib")
    model, data, params = drawn("factors")
    result = model.condition(data, params)
    assert len(result.impulse_responses(4).plot().axes) == 4
    assert len(result.variance_decomposition(4).plot().axes) == 2
    news = result.news(data.frame.fillna(0), "a", 30)
    widths = [bar.get_width() for bar in news.plot().axes[0].patches]
    assert sum(widths) == approx(news.impact.sum())


def test_a_posterior_of_responses_is_near_the_delta_method():
    y = pd.DataFrame(np.random.default_rng(2).normal(size=(200, 2)), columns=["a", "b"]) * [1, 1e4]
    fits = (ss.VAR(["a", "b"]).fit(y, method) for method in ("ml", ss.Bayes(draws=400, chains=2)))
    normal, drawn_from = (fit.impulse_responses(1).var.loc[1] for fit in fits)
    assert_allclose(drawn_from, normal, rtol=0.3)
