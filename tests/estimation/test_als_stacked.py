"""Stacked ALS, against its normal equations in dense matrices."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.linalg import null_space
from scipy.optimize import nnls

import ssdsl as ss
from tests import cases

N = 60


def drifting_slope(seed, noise=1.0, curve=0.0):
    """Data with gaps, and for their contrasts: the values, and each variance's covariance."""
    rng = np.random.default_rng(seed)
    x, (level, slope) = rng.normal(size=N), 0.4 * rng.normal(size=(2, N)).cumsum(axis=1)
    y = level + slope * x + noise * rng.normal(size=N) + curve * np.sin(np.arange(N) / 3)
    y[[3, 20, 21]] = np.nan
    seen, walk = ~np.isnan(y), np.minimum.outer(np.arange(N), np.arange(N))
    A = np.eye(N)[:, seen] @ null_space(np.array([np.ones(N), x])[:, seen])
    parts = [A.T @ V @ A for V in (walk, walk * np.outer(x, x), np.eye(N))]
    return pd.DataFrame({"y": y, "x": x}), A.T @ np.nan_to_num(y), np.array(parts)


def model(noise=None):
    return ss.LocalLevel() + ss.Regression("x", varying=True) + ss.MeasurementNoise(noise)


def normal_equations(z, parts, P):
    weighted = P @ parts
    return np.einsum("aij,bji->ab", weighted, weighted), weighted @ P @ z @ z


@pytest.mark.parametrize("backend", ["kalman", "sem"])
def test_the_estimate_solves_the_equations_with_its_own_weights(backend):
    table, z, parts = drifting_slope(0)
    fit = model().fit(table, method=ss.ALS(stacked=True), backend=backend)
    matrix, forms = normal_equations(z, parts, np.linalg.inv(np.tensordot(fit.params, parts, 1)))
    assert fit.params.tolist() == approx(np.linalg.solve(matrix, forms), rel=1e-4)
    assert fit.cov().to_numpy() == approx(2 * np.linalg.inv(matrix), rel=1e-4)


def test_a_negative_variance_takes_its_weights_from_the_valid_estimate():
    table, z, parts = drifting_slope(2, noise=0.0, curve=3.0)
    valid = model().fit(table, method=ss.ALS(stacked=True)).params
    signed = model().fit(table, method=ss.ALS(stacked=True, nonnegative=False)).params
    matrix, forms = normal_equations(z, parts, np.linalg.inv(np.tensordot(valid, parts, 1)))
    assert valid["noise.var"] == 0 > signed["noise.var"]
    assert signed.tolist() == approx(np.linalg.solve(matrix, forms), rel=1e-4)


@pytest.mark.parametrize("backend", ["kalman", "sem"])
@pytest.mark.parametrize("seed", range(3))
def test_without_weights_it_is_least_squares_on_the_products(backend, seed):
    table, z, parts = drifting_slope(seed, noise=0.3)
    X, products = parts.reshape(3, -1).T, np.outer(z, z).ravel()

    def fitted(model, nonnegative):
        method = ss.ALS(stacked=True, weights="identity", nonnegative=nonnegative)
        return approx(model.fit(table, method, backend).params.tolist(), rel=1e-4, abs=1e-5)

    assert np.linalg.lstsq(X, products)[0].tolist() == fitted(model(), False)
    assert nnls(X, products)[0].tolist() == fitted(model(), True)
    rest = np.linalg.lstsq(X[:, :2], products - 0.5 * X[:, 2])[0]
    assert rest.tolist() == fitted(model(0.5), False)


@pytest.mark.parametrize("case", ["correlated", "shared", "repeated pairs", "means", "uneven"])
def test_any_layout_reaches_ml(case):
    model, data, _ = cases.drawn(case)
    fit = model.fit(data, method=ss.ALS(stacked=True))
    assert fit.loglike == approx(model.fit(data).loglike, abs=1e-3)


def test_without_weights_it_names_what_is_not_linear():
    with pytest.raises(ss.ModelError, match=r"ar\.phi1"):
        ss.AR(1).fit([1.0, 3, 2, 5], method=ss.ALS(stacked=True, weights="identity"))
