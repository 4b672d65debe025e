"""Fits of SEMs, against estimators that have closed forms."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import sympy as sp
from pytest import approx

import ssdsl as ss
from ssdsl import Param


def params(stem, n):
    return [Param(f"{stem}{i}") for i in range(n)]


@cache
def one_factor(variance=None):
    """Four indicators. The factor's scale is its `variance`, or else the first loading."""
    loadings = params("l", 4)
    return ss.SEM(
        Lambda=loadings if variance else [1, *loadings[1:]],
        tau=params("m", 4),
        zeta_cov=variance or Param("psi"),
        eps_cov=sp.diag(*params("v", 4)),
        observed=[*"abcd"],
        exogenous=["intercept"],
    )


def indicators(rows=200):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(rows, 1)) * [1, -0.8, 1.5, 0.6] + rng.normal(size=(rows, 4)) + 50
    return pd.DataFrame(values, 10 + np.arange(rows), [*"abcd"])


def test_a_regression_is_least_squares_with_whites_errors():
    frame = indicators()
    sem = ss.SEM(tau=params("b", 2), eps_cov=Param("v"), observed="a", exogenous=["intercept", "b"])
    fit, ols = sem.fit(frame), sm.OLS(frame.a, sm.add_constant(frame.b)).fit()
    assert fit.loglike == approx(ols.llf)
    assert fit.aic == approx(ols.aic + 2)
    assert fit.params[:2].tolist() == approx(ols.params.tolist())
    assert fit.std_errors[:2].tolist() == approx((ols.bse * (198 / 200) ** 0.5).tolist(), rel=1e-4)
    assert fit.cov("sandwich").iloc[:2, :2].to_numpy() == approx(ols.cov_HC0, rel=1e-4)
    assert not hasattr(fit, "overidentification")


@pytest.mark.parametrize("variance", [None, 1])
def test_units_change_nothing(variance):
    frame, units = indicators(), np.array([1e-8, 1e8, 1, 1e4])
    plain, scaled = one_factor(variance).fit(frame), one_factor(variance).fit(frame * units)
    assert scaled.loglike + 200 * np.log(units).sum() == approx(plain.loglike, abs=1e-6)
    z = (plain.params / plain.std_errors).tolist()
    assert (scaled.params / scaled.std_errors).tolist() == approx(z, rel=1e-3)
    assert scaled.overidentification == approx(plain.overidentification, rel=1e-5)


def test_chi_square_is_the_discrepancy_function():
    frame = indicators()
    fit = one_factor().fit(frame, ss.ML(starts=1))
    ratio = np.linalg.solve(fit.model.implied_cov(fit.params), frame.cov(ddof=0))
    expected = 200 * (np.trace(ratio) - np.linalg.slogdet(ratio)[1] - 4)
    assert fit.overidentification[:2] == approx((expected, 2), rel=1e-5)
    assert "χ²" in str(fit.summary())


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_chi_square_with_gaps_against_a_fitted_cholesky_factor(unit):
    frame = indicators().mask(np.random.default_rng(1).random((200, 4)) < 0.2) * unit
    root = sp.Matrix(4, 4, lambda i, j: Param(f"g{i}{j}") if j <= i else 0)
    saturated = ss.SEM(
        tau=params("m", 4), eps_cov=root * root.T, observed=[*"abcd"], exogenous=["intercept"]
    )
    fit = one_factor().fit(frame, ss.ML(starts=1))
    expected = 2 * (saturated.fit(frame, ss.ML(starts=1)).loglike - fit.loglike)
    assert fit.overidentification.statistic == approx(expected, abs=1e-5)


def test_a_loop_is_instrumental_variables():
    rng = np.random.default_rng(2)
    b, g, (v1, c, v2) = params("b", 2), params("g", 2), params("s", 3)
    sem = ss.SEM(
        B=[[0, b[0]], [b[1], 0]],
        Gamma=sp.diag(*g),
        Lambda=sp.eye(2),
        zeta_cov=[[v1, c], [c, v2]],
        observed=["q", "p"],
        exogenous=["x", "z"],
    )
    truth = dict(zip(sem.parameters, [-1, 0.5, 1, 1, 1, 0.3, 1], strict=True))
    frame = sem.simulate(pd.DataFrame(rng.normal(size=(200, 2)), columns=["x", "z"]), truth, 0)
    W = frame[["x", "z"]].T
    expected = np.linalg.solve(W @ frame[["p", "x"]], W @ frame.q)
    assert sem.fit(frame).params[["b0", "g0"]].tolist() == approx(expected, rel=1e-5)


def test_a_heywood_case_ends_on_its_bound():
    cov = [[1, 0.8, 0.8], [0.8, 1, 0.5], [0.8, 0.5, 1]]
    frame = pd.DataFrame(np.random.default_rng(3).multivariate_normal([0] * 3, cov, 300))
    sem = ss.SEM(
        Lambda=params("l", 3), zeta_cov=1, eps_cov=sp.diag(*params("v", 3)), observed=frame
    )
    fit = sem.fit(frame)
    assert fit.params["v0"] == 0
    assert fit.params["l0"] ** 2 == approx((frame[0] ** 2).mean(), rel=1e-4)
    assert fit.std_errors.isna().tolist() == [name == "v0" for name in sem.parameters]


def test_troubles_are_reported():
    frame = indicators()
    with pytest.warns(UserWarning, match="does not identify 'l0'.*'psi'"):
        one_factor(Param("psi")).fit(frame, ss.ML(starts=1))
    with pytest.warns(ss.ConvergenceWarning):
        one_factor().fit(frame, ss.ML(max_iter=1))
    with pytest.raises(ss.EstimationError, match=r"without bound.*'v3'"):
        one_factor().fit(frame.assign(d=1.0), ss.ML(starts=1))
    with pytest.raises(ss.DataError, match="Too few"):
        one_factor().fit(frame[:2])


def test_pickles():
    fit = one_factor().fit(indicators(), ss.ML(starts=1))
    copy = pickle.loads(pickle.dumps(fit))
    assert str(copy.summary()) == str(fit.summary())
    assert copy.scores().mean.equals(fit.scores().mean)
    assert copy.scores().mean.index[0] == 10
    assert copy.model.Lambda == fit.model.Lambda
