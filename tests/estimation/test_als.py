"""ALS from autocovariances, against explicit formulas, dense covariances and ML."""

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from pytest import approx
from scipy.linalg import toeplitz
from scipy.optimize import nnls

import ssdsl as ss
from ssdsl.likelihoods.gaussian.likelihood import Gaussian
from ssdsl.methods.als.sampling import SampleMoments, Weights, band_of, matrix_of, tukey
from ssdsl.methods.als.series import ImpliedMoments
from tests import cases

NOISE = ss.MeasurementNoise()
TREND, LEVEL = ss.LocalLinearTrend() + NOISE, ss.LocalLevel() + NOISE
TRUTH = {"trend.level_var": 0.1, "trend.slope_var": 0.01, "noise.var": 1.0}
PUBLISHED = ss.ALS(lags=8, weights="sample", window=6, nonnegative=False)


def steyns_terms(y, lags=8, window=6):
    """c, K and Ω, written out as in the paper."""
    w = np.diff(y, 2)
    c = np.array([w[k:] @ w[: len(w) - k] for k in range(max(lags, window) + 1)]) / len(w)
    K = np.zeros((lags + 1, 3))
    K[:3] = [[2, 1, 6], [-1, 0, -4], [0, 0, 1]]

    def g(k):
        return c[abs(k)] if abs(k) <= window else 0

    def bartlett(k, m):
        return sum(g(u) * g(u - k + m) + g(u + m) * g(u - k) for u in range(-30, 31))

    omega = np.array([[bartlett(k, m) for m in range(lags + 1)] for k in range(lags + 1)])
    return c[: lags + 1], K, omega / len(w)


def assert_near_ml(model, data, share=0.5):
    als, ml = model.fit(data, method="als"), model.fit(data)
    assert als.converged and "stacked" not in als._optimum.notes[0]
    assert ((als.params - ml.params).abs() < share * als.std_errors).all()
    assert als.std_errors.tolist() == approx(ml.std_errors.tolist(), rel=0.3)
    return als


@pytest.mark.parametrize("seed", range(3))
def test_the_published_estimator_is_aitkens_formula(seed):
    y = TREND.simulate(80, TRUTH, seed=seed)
    c, K, omega = steyns_terms(y)
    cov = np.linalg.inv(K.T @ np.linalg.solve(omega, K))
    theta = cov @ K.T @ np.linalg.solve(omega, c)
    fit = TREND.fit(y, method=PUBLISHED)
    assert fit.params.tolist() == approx(theta, rel=1e-6)
    assert fit.cov().to_numpy() == approx(cov, rel=1e-6)
    statistic = (c - K @ theta) @ np.linalg.solve(omega, c - K @ theta)
    assert fit.overidentification[:2] == approx((statistic, 6), rel=1e-6)
    W = np.linalg.inv(np.linalg.cholesky(omega))
    bounded = TREND.fit(y, method=ss.ALS(lags=8, weights="sample", window=6))
    assert bounded.params.tolist() == approx(nnls(W @ K, W @ c)[0], rel=1e-5, abs=1e-12)
    plain = TREND.fit(y, method=ss.ALS(lags=8, weights="identity", nonnegative=False))
    assert plain.params.tolist() == approx(np.linalg.solve(K[:3], c[:3]))


def test_a_linear_restriction_gives_restricted_least_squares():
    y, s = TREND.simulate(300, TRUTH, seed=1), TREND.symbols
    c, K, omega = steyns_terms(y)
    cov, B = np.linalg.inv(K.T @ np.linalg.solve(omega, K)), np.array([2, 0, 1])
    theta = cov @ K.T @ np.linalg.solve(omega, c)
    theta += cov @ B * (1.2 - B @ theta) / (B @ cov @ B)
    model = TREND.restrict([sp.Eq(2 * s["trend.level_var"] + s["noise.var"], 1.2)])
    found = model.fit(y, method=PUBLISHED).params
    assert found.tolist() == approx(pd.Series(theta, TRUTH)[found.index].tolist(), rel=1e-6)


def test_a_negative_variance_is_reported_and_named():
    y = np.diff(np.random.default_rng(0).normal(size=300)).cumsum().cumsum()
    fit = LEVEL.fit(y + 0.8 * np.roll(y, 1) * (np.arange(299) > 0), method=PUBLISHED)
    assert fit.params["noise.var"] < 0 < fit.std_errors["noise.var"]
    with pytest.raises(ss.ModelError, match=r"noise\.var"):
        fit.states()


@pytest.mark.parametrize("missing", [0, 0.2])
def test_the_mean_and_covariance_of_matrix_moments_are_those_of_quadratic_forms(missing):
    rng, n = np.random.default_rng(0), 200
    A, B = rng.normal(size=(2, 2, 2))
    gamma = np.array([A @ A.T + B @ B.T, B @ A.T])
    V = np.kron(np.eye(n), gamma[0]) + np.kron(np.eye(n, k=-1), gamma[1])
    V += np.kron(np.eye(n, k=1), gamma[1].T)
    seen = rng.random((n, 2)) >= missing
    sampling, h = SampleMoments(seen, 2, True, 1), (tukey(n)[:, None] * seen).ravel()
    forms = []
    for k, i, j in zip(*sampling.cells, strict=True):
        form = np.kron(np.eye(n, k=-k), np.outer(np.eye(2)[i], np.eye(2)[j])) * np.outer(h, h)
        forms.append((form + form.T) @ V / (2 * n))
    exact = 2 * np.einsum("aij,bji->ab", forms, forms)
    assert sampling.expected(np.r_[gamma, 0 * gamma]) == approx(np.einsum("aii->a", forms))
    error = 1e-12 if missing else 5e-3
    assert matrix_of(sampling.covariance(gamma)) == approx(exact, abs=error * exact.max())


def test_derivatives_of_the_moments():
    implied = ImpliedMoments((ss.LocalLevel() + ss.ARMA(1, 1) + ss.Cycle())._structure, 1.0)
    theta = np.array([0.5, 0.6, 0.3, 1.0, 7.0, 0.8, 0.4])
    moves = [implied.at(theta + e, 9) - implied.at(theta - e, 9) for e in 1e-6 * np.eye(7)]
    assert implied.derivatives(theta, 9) == approx(np.stack(moves, -1) / 2e-6, abs=1e-6)


@pytest.mark.parametrize(
    ("model", "truth"),
    [
        (TREND + ss.Seasonal(4), TRUTH | {"seasonal.var": 0.1}),
        (ss.ARIMA((1, 1, 1)), {"arima.phi1": 0.6, "arima.theta1": 0.4, "arima.var": 2}),
        (
            ss.Cycle() + NOISE,
            {"cycle.period": 11, "cycle.damping": 0.85, "cycle.var": 1, "noise.var": 1},
        ),
        (
            ss.Factor(ss.AR(1), {"a": 1, "b": None}) + NOISE,
            {"ar.phi1": 0.7, "ar.var": 1, "factor.loading[b]": -2}
            | {"noise.var[a]": 1, "noise.var[b]": 2},
        ),
        (
            ss.LocalLevel().on("a", "b", correlated=True) + NOISE,
            {"level.var[a]": 1, "level.cov[a,b]": 5e3, "level.var[b]": 1e8}
            | {"noise.var[a]": 1, "noise.var[b]": 1e8},
        ),
    ],
)
def test_estimates_and_errors_are_near_those_of_ml(model, truth):
    assert_near_ml(model, model.simulate(1500, truth, seed=0), share=0.8)


def test_gaps():
    y = LEVEL.simulate(3000, {"level.var": 0.5, "noise.var": 1}, seed=0)
    assert_near_ml(LEVEL, y.mask(np.random.default_rng(1).random(3000) < 0.05), share=1.5)


def test_regressors_and_a_parameter_of_the_mean():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=800), "u": rng.normal(size=800).cumsum()})
    table["y"] = TREND.simulate(800, TRUTH, seed=1) + 30 * table.x - 2 * table.u
    assert_near_ml(TREND + ss.Regression(["x", "u"]), table, share=0.8)
    phi, drift, var = map(ss.Param, ("phi", "drift", "var"))
    model = ss.StateSpace(T=[[phi]], Z=[[1]], c=[drift], Q=[[var]])
    y = model.simulate(800, {"phi": 0.5, "drift": 0.3, "var": 1}, seed=0)
    assert model.fit(y, method="als").params.tolist() == approx(model.fit(y).params, abs=0.03)


def test_even_steps_of_any_length():
    times = pd.DataFrame({"y": np.nan}, index=np.arange(1000) * 0.25)
    model = ss.OrnsteinUhlenbeck()
    assert_near_ml(model, model.simulate(times, {"ou.rate": 2, "ou.var": 1}, seed=0))


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_units_and_backend_change_nothing(unit):
    y = TREND.simulate(150, TRUTH, seed=4)
    scaled = TREND.fit(y * unit, method="als", backend="sem").params / unit**2
    assert scaled.tolist() == approx(TREND.fit(y, method="als").params, rel=1e-5)


def test_no_likelihood_is_computed_until_asked_for(monkeypatch):
    y = TREND.simulate(300, TRUTH, seed=0)
    with monkeypatch.context() as patch:
        patch.setattr(Gaussian, "solved", None)
        fit = TREND.fit(y, method="als")
        assert fit.std_errors.notna().all()
    w, (level, slope, noise) = np.diff(y, 2), fit.params
    V = toeplitz(np.r_[slope + 2 * level + 6 * noise, -level - 4 * noise, noise, np.zeros(295)])
    dense = -(np.linalg.slogdet(2 * np.pi * V)[1] + w @ np.linalg.solve(V, w)) / 2
    assert fit.loglike == approx(dense)


def test_an_outlier_under_the_taper_is_not_ignored():
    y = TREND.simulate(200, TRUTH, seed=0)
    y.iloc[-1] += 60
    best = TREND.fit(y).loglike
    assert TREND.fit(y, method=ss.ALS(lags=56)).loglike < best - 100
    assert TREND.fit(y, method="als").loglike == approx(best, abs=1e-3)


@pytest.mark.parametrize(
    ("period", "harmonics", "n"),
    [(52.18, 3, 520), (365.25, 2, 1200), (24, 3, 5500), (52, None, 300)],
)
def test_crowded_unit_roots_lose_nothing_against_ml(period, harmonics, n):
    model = TREND + ss.Seasonal(period, harmonics=harmonics)
    y = model.simulate(n, TRUTH | {"trend.slope_var": 1e-5, "seasonal.var": 1e-4}, seed=0)
    fit = model.fit(y, method="als")
    assert fit.loglike == approx(model.fit(y).loglike, abs=0.01)
    assert "too close together" in str(fit.summary())


def test_a_variance_too_small_for_the_lags_loses_nothing_against_ml():
    model = TREND + ss.Seasonal(12)
    y = model.simulate(6000, TRUTH | {"trend.slope_var": 1e-5, "seasonal.var": 1e-4}, seed=0)
    best, fit = model.fit(y).loglike, model.fit(y, method="als")
    assert model.fit(y, method=ss.ALS(window=13)).loglike < best - 10  # an option: no guard
    assert fit.loglike == approx(best, abs=0.01)
    assert "small variance" in str(fit.summary())


def test_the_guard_sees_past_a_fixed_season_in_any_units():
    model = TREND + ss.Seasonal(12, var=0)
    y = model.simulate(6000, dict(zip(model.parameters, [1, 1e-5, 1], strict=True)), seed=0)
    for unit in (1, 0.11, 0.7, 13, 1e-6):
        assert "small variance" in str(model.fit(unit * y, method="als").summary())


@pytest.mark.parametrize("model", [TREND + ss.Seasonal(12), ss.SmoothTrend(4) + NOISE])
def test_a_short_season_or_a_repeated_root_is_not_crowded(model):
    assert_near_ml(model, model.simulate(1500, dict.fromkeys(model.parameters, 1), seed=0), 0.8)


@pytest.mark.parametrize("model", [TREND + ss.Seasonal(4), ss.AR(1, phi=[0.6]) + LEVEL])
@pytest.mark.parametrize("seed", range(3))
def test_the_rounds_are_the_same_in_one_kernel_as_from_python(model, seed, monkeypatch):
    y = model.simulate(120, dict.fromkeys(model.parameters, 0.02) | {"noise.var": 1}, seed=seed)
    compiled = model.fit(y, method=ss.ALS(lags=30)).params
    monkeypatch.setattr("ssdsl.methods.als.matching._LARGEST_COMPILED", 0)
    assert compiled.tolist() == approx(model.fit(y, method=ss.ALS(lags=30)).params.tolist())


@pytest.mark.parametrize("width", [1, 4, 30])
def test_weights_are_the_inverse_of_choleskys_factor(width):
    rng = np.random.default_rng(width)
    root = np.triu(np.tril(rng.normal(size=(30, 30))), 1 - width) + 6 * np.eye(30)
    columns, W = rng.normal(size=(30, 3)), Weights(band_of(root @ root.T)[:, :width].copy())
    assert W @ columns == approx(np.linalg.solve(root, columns))
    assert W @ columns[:, 0] == approx(np.linalg.solve(root, columns[:, 0]))


@pytest.mark.parametrize("case", ["panel", "repeated", "totals", "uneven", "varying", "trig"])
def test_what_has_no_autocovariances_points_to_stacked_als(case):
    model, data, _ = cases.drawn(case)
    with pytest.raises(ss.SSDSLError, match=r"stacked=True"):
        model.fit(data, method="als")


@pytest.mark.parametrize(
    ("y", "method", "message"),
    [
        (np.ones(30), ss.ALS(), "constant"),
        (np.arange(30.0), ss.ALS(), "perfectly"),
        ([1.0, 3, 2], ss.ALS(), "Too few"),
        (np.where(np.arange(60) % 2, np.nan, np.cos(np.arange(60) ** 2)), ss.ALS(), "stacked"),
        (np.cos(np.arange(30) ** 2), ss.ALS(lags=1), "2 moments for 3"),
        (np.cos(np.arange(30) ** 2), ss.ALS(lags=28), "only 28 periods"),
    ],
)
def test_data_that_give_no_estimate(y, method, message):
    with pytest.raises(ss.SSDSLError, match=message):
        TREND.fit(y, method=method)


@pytest.mark.parametrize(
    "options",
    [
        {"weights": "modle"},
        {"lags": -1},
        {"window": 2.5},
        {"nonnegative": "no"},
        {"stacked": True, "weights": "sample"},
        {"stacked": True, "lags": 3},
    ],
)
def test_bad_options(options):
    with pytest.raises(ss.ModelError):
        ss.ALS(**options)


def test_a_mean_in_parameters_is_taken_out_as_a_regression_is():
    rng = np.random.default_rng(0)
    x, errors = rng.normal(size=400), ss.AR(1).simulate(400, {"ar.phi1": 0.5, "ar.var": 1}, rng)
    rows = pd.DataFrame({"x": x, "y": 3 + 2 * x + errors})
    line = ss.StateSpace(d=[ss.Param("a") + ss.Param("b") * ss.Input("x")])
    ours = (line + ss.AR(1)).fit(rows, method="als").params
    phi = ours["ar.phi1"]
    X, precision = np.column_stack([x**0, x]), np.linalg.inv(toeplitz(phi ** np.arange(400)))
    gls = np.linalg.solve(X.T @ precision @ X, X.T @ precision @ rows.y)
    assert ours[["a", "b"]].tolist() == approx(gls, rel=1e-5)
    regression = ss.Intercept() + ss.Regression("x") + ss.AR(1)
    assert phi == approx(regression.fit(rows, method="als").params["ar.phi1"], abs=0.005)
