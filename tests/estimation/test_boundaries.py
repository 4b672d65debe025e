"""An estimate on a curved boundary has the errors of the model that is written on that boundary."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.signal import lfilter

import ssdsl as ss
from ssdsl import Param

KINDS = ("hessian", "opg", "sandwich")


@pytest.mark.parametrize("kind", KINDS)
def test_a_moving_average_with_a_unit_root_keeps_its_other_root_free(kind):
    y = lfilter([1, -0.5, -0.5], [1], np.random.default_rng(0).normal(size=120))
    fit, other = ss.ARIMA((0, 0, 2)).fit(y), Param("other", start=0.4)
    assert fit.params.filter(like="theta").sum() == approx(-1, abs=1e-4)
    Z, Q = [[1, other - 1, -other]], np.diag([Param("var", lower=0), 0, 0])  # (1 − L)(1 + other L)
    on_it = ss.StateSpace(T=np.eye(3, k=-1), Z=Z, Q=Q).fit(y)
    expected = on_it.cov(kind).loc["other", "other"] * np.array([[1, -1], [-1, 1]])
    assert fit.cov(kind).filter(like="theta").iloc[:2].to_numpy() == approx(expected, rel=0.01)


def test_a_single_coefficient_at_a_unit_root_has_no_error():
    fit = ss.ARIMA((0, 1, 1)).fit(np.random.default_rng(1).normal(size=100))
    assert fit.std_errors.isna().to_dict() == {"arima.theta1": True, "arima.var": False}


@pytest.mark.parametrize("unit", [1, 1e6])
def test_a_singular_covariance_matrix_has_the_errors_of_one_common_shock(unit):
    rng = np.random.default_rng(2)
    y = np.outer(rng.normal(size=80).cumsum(), [1, 2]) + rng.normal(size=(80, 2))
    y = pd.DataFrame(y * [1, unit], columns=["a", "b"])
    fit = (ss.LocalLevel().on("a", "b", correlated=True) + ss.MeasurementNoise()).fit(y)
    assert "singular" in str(fit.summary())
    u, v, h, k = Param("u", start=1), Param("v", start=2), Param("h", lower=0), Param("k", lower=0)
    Q, H = [[u * u, u * v], [u * v, v * v]], [[h, 0], [0, k]]
    common = ss.StateSpace(T=np.eye(2), Z=np.eye(2), Q=Q, H=H, series=["a", "b"]).fit(y / [1, unit])
    u, v = common.params[["u", "v"]]
    slopes = np.array([[2 * u, 0], [v * unit, u * unit], [0, 2 * v * unit**2]])
    expected = slopes @ common.cov().loc[["u", "v"], ["u", "v"]].to_numpy() @ slopes.T
    names = ["level.var[a]", "level.cov[a,b]", "level.var[b]"]
    assert fit.cov().loc[names, names].to_numpy() == approx(expected, rel=0.01)


def test_a_var_on_trending_series_warns_and_has_about_the_errors_of_least_squares():
    rng = np.random.default_rng(0)
    growth = lfilter([1], [1, -0.4], rng.normal(size=(300, 2)), axis=0)
    y = pd.DataFrame({"a": 300 + (growth[:, 0] + 1).cumsum(), "b": growth[:, 1]})
    with pytest.warns(UserWarning, match='unit root.*initial="conditional"'):
        fit = (ss.VAR(["a", "b"], 2) + ss.Intercept()).fit(y)
    X, later = np.c_[y[1:-1], y[:-2], np.ones(298)], y.to_numpy()[2:]
    squares = np.linalg.lstsq(X, later, rcond=None)[1]
    errors = np.sqrt(np.outer(squares / 298, np.linalg.inv(X.T @ X).diagonal()[:4]))
    names = [f"var.phi{lag}[{i},{j}]" for i in "ab" for lag in (1, 2) for j in "ab"]
    assert fit.std_errors[names].to_numpy() == approx(errors.ravel(), rel=0.25)  # of another model


def test_als_also_holds_only_the_root_on_the_unit_circle():
    y = lfilter([1, -0.5, -0.5], [1], np.random.default_rng(1).normal(size=120))
    fit = ss.ARIMA((0, 0, 2)).fit(y, ss.ALS(lags=2))
    assert fit.params.filter(like="theta").sum() == approx(-1, abs=1e-3)
    other, var = Param("other", start=0.4), Param("var", lower=0)
    on_it = ss.StateSpace(T=np.eye(3, k=-1), Z=[[1, other - 1, -other]], Q=np.diag([var, 0, 0]))
    expected = on_it.fit(y, ss.ALS(lags=2)).std_errors["other"]
    assert fit.std_errors.filter(like="theta").tolist() == approx([expected] * 2, rel=0.02)
