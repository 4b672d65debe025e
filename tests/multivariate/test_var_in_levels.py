"""VARs with constants, inputs and a conditional or diffuse start, against least squares."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import optimize, stats
from statsmodels.tsa.api import VAR
from statsmodels.tsa.arima.model import ARIMA

import ssdsl as ss


def levels(n=150, seed=0):
    shocks = np.random.default_rng(seed).normal(size=(n, 3))
    frame = pd.DataFrame(300 + (0.2 + shocks[:, :2]).cumsum(axis=0), columns=["a", "b"])
    return frame.assign(b=1e3 * (frame.b + frame.a / 2), x=shocks[:, 2])


@pytest.mark.parametrize("backend", ["kalman", "sem"])
@pytest.mark.parametrize("p", [1, 3])
def test_conditional_estimates_are_those_of_least_squares(p, backend):
    data = levels()
    peer = VAR(data[["a", "b"]].to_numpy(), exog=data[["x"]].to_numpy()).fit(p)
    model = ss.VAR(["a", "b"], p, intercept=True, inputs=["x"], initial="conditional")
    fit = model.fit(data, backend=backend)
    names = ["var.intercept[b]", "var.input[b,x]", "var.phi1[b,a]", "var.phi1[b,b]"]
    assert fit.converged and fit.loglike == approx(peer.llf, abs=1e-6)
    assert fit.params[names].tolist() == approx(peer.params[:4, 1], rel=1e-5)
    shrunk = peer.stderr[:4, 1] * np.sqrt(peer.df_resid / peer.nobs)
    assert fit.std_errors[names].tolist() == approx(shrunk, rel=1e-3)
    ahead = fit.forecast(3, exog={"x": [1.0, 0, 2]}).mean
    expected = peer.forecast(data[["a", "b"]].to_numpy(), 3, np.array([[1.0], [0], [2]]))
    assert ahead.to_numpy() == approx(expected, rel=1e-7)


def test_a_conditional_start_allows_any_roots_and_a_singular_last_lag():
    y, phi = levels(8)[["a"]], [[[1.2]], [[0]]]
    model = ss.VAR(["a"], 2, phi=phi, cov=[[4]], initial="conditional")
    errors = y.a.to_numpy()[2:] - 1.2 * y.a.to_numpy()[1:-1]
    assert model.loglike(y, {}) == approx(stats.norm.logpdf(errors, 0, 2).sum())


def test_conditional_fits_compare_by_their_likelihood_ratio():
    data, model = levels()[["a", "b"]], ss.VAR(["a", "b"], 2, intercept=True, initial="conditional")
    whole = model.fit(data)
    nested = model.restrict({"var.phi1[a,b]": 0, "var.phi2[a,b]": 0}).fit(data)
    assert whole.lr_test(nested).statistic == approx(2 * (whole.loglike - nested.loglike))


def test_a_stationary_start_has_the_mean_that_the_constant_implies():
    y, params = levels(30)[["x"]], {"var.phi1[x,x]": 0.5, "var.var[x]": 1}
    expected = ss.VAR(["x"]).loglike(y - 4, params)
    assert ss.VAR(["x"], intercept=True).loglike(y, params | {"var.intercept[x]": 2}) == approx(
        expected
    )


def test_a_diffuse_start_with_several_lags():
    data = levels(300)[["a", "b"]] / [1, 1e3]
    fit, peer = ss.VAR(["a", "b"], 2, initial="diffuse").fit(data), VAR(data).fit(2, trend="n")
    assert fit.converged and fit.params["var.phi1[a,a]"] == approx(peer.coefs[0, 0, 0], abs=0.03)


def test_lagged_copies_of_trends_are_no_duplicates_but_two_trends_are():
    T, Q = np.kron(np.eye(2), [[1, 0], [1, 0]]), np.diag([1, 0, 1, 0])
    y = levels(30)[["a", "x"]]
    lagged = ss.StateSpace(T, [[1, 0.5, 1, 0.5], [1, 0, 0, 0]], Q, np.eye(2), series=["a", "x"])
    assert np.isfinite(lagged.loglike(y, {}))
    with pytest.raises(ss.ModelError, match="apart"):
        ss.StateSpace(T, [[1, 0.5, 1, 0.5]], Q, [[1]]).loglike(y.a, {})


@pytest.mark.parametrize("backend", ["kalman", "sem"])
def test_the_profile_likelihood_of_integrated_errors_is_that_of_the_differences(backend):
    data = levels(80)
    peer = ARIMA(data.a.diff()[1:], data.x.diff()[1:], (1, 0, 0), trend="n").fit()
    model = ss.ARIMA((1, 1, 0)) + ss.Regression("x")
    fit = model.fit(ss.Data(data, "a"), likelihood="profile", backend=backend)
    assert fit.loglike == approx(peer.llf, abs=1e-5)
    assert fit.params.tolist() == approx(peer.params[1:].tolist(), abs=1e-3)
    assert np.isfinite(fit.cov("sandwich")).all(axis=None)
    earlier = model.condition(ss.Data(data.iloc[:70], "a"), fit.params, likelihood="profile")
    assert earlier.update(data.iloc[70:]).loglike == approx(fit.loglike)


def test_the_profile_likelihood_keeps_its_values_where_the_first_observation_has_a_variance():
    y = levels(10).a.to_numpy()
    cov = np.minimum.outer(*2 * [np.arange(10.0)]) + np.eye(10)
    weights = np.linalg.solve(cov, np.ones(10))
    expected = stats.multivariate_normal(cov=cov).logpdf(y - weights @ y / weights.sum())
    model = ss.ARIMA((0, 1, 0), var=1) + ss.MeasurementNoise(1)
    assert model.loglike(y, {}, likelihood="profile") == approx(expected)


def test_empty_rows_before_the_first_are_not_conditioned_on():
    data, model = levels()[["a", "b"]], ss.VAR(["a", "b"], 2, intercept=True, initial="conditional")
    data.iloc[:4] = np.nan
    fit, peer = model.fit(data), VAR(data.to_numpy()[4:]).fit(2)
    assert fit.converged and fit.loglike == approx(peer.llf, abs=1e-6)
    assert fit.forecast(1).mean.index.tolist() == [len(data)]
    models = {"var": model, "walks": ss.LocalLevel().on("a", "b")}
    for horizon in (1, 2):
        whole, trimmed = (ss.compare(models, x, horizon=horizon) for x in (data, data[4:]))
        assert whole.to_numpy() == approx(trimmed.to_numpy())


@pytest.mark.parametrize("likelihood", [None, "profile"])
@pytest.mark.parametrize("backend", ["kalman", "sem"])
def test_a_gap_in_the_first_periods_takes_its_likeliest_value(backend, likelihood):
    whole, model = (
        levels(60)[["a", "b"]],
        ss.VAR(["a", "b"], 2, intercept=True, initial="conditional"),
    )
    data = whole.copy()
    data.loc[0, "a"] = np.nan
    fit = model.fit(data, backend=backend, likelihood=likelihood)

    def least_squares(first):
        return -VAR(data.fillna(first).to_numpy()).fit(2).llf

    best = optimize.minimize_scalar(least_squares, whole.a[0] + np.array([-1, 1]))
    assert fit.converged and fit.loglike == approx(-best.fun, abs=1e-5)
    earlier = model.condition(data[:50], fit.params, likelihood=likelihood)
    assert earlier.update(data[50:]).loglike == approx(fit.loglike)
    stream = earlier.stream()
    for row in data[50:].to_numpy():
        stream.step(row)
    assert stream.loglike == approx(fit.loglike)


@pytest.mark.parametrize("likelihood", ["diffuse", "profile"])
def test_orders_that_condition_on_different_periods_have_no_likelihood_ratio(likelihood):
    data = levels()[["a", "b"]]
    short, long = (ss.VAR(["a", "b"], p, intercept=True, initial="conditional") for p in (1, 2))
    fit = long.fit(data, likelihood=likelihood)
    with pytest.raises(ss.ModelError, match="do not compare"):
        fit.lr_test(short.fit(data, likelihood=likelihood))
    nested = long.restrict({name: 0 for name in long.parameters if "phi2" in name})
    expected = 2 * (VAR(data.to_numpy()).fit(2).llf - VAR(data.to_numpy()[1:]).fit(1).llf)
    test = fit.lr_test(nested.fit(data, likelihood=likelihood))
    assert (test.statistic, test.df) == (approx(expected, abs=1e-5), 4)


def test_a_diffuse_fit_warns_of_a_root_that_may_be_its_reciprocal():
    y, model = levels().x.rolling(4).sum().dropna().to_numpy(), ss.AR(1, initial="diffuse")
    stable = model.fit(y[::-1])  # the same model, with time reversed
    with pytest.warns(UserWarning, match="explosive root"):
        mirrored = model.fit(y, start={"ar.phi1": 1.5})
    assert mirrored.params["ar.phi1"] == approx(1 / stable.params["ar.phi1"], rel=1e-4)
    assert mirrored.loglike == approx(stable.loglike)


def test_als_refuses_a_var_in_levels():
    with pytest.raises(ss.ModelError, match="VAR in levels"):
        ss.VAR(["a", "b"], initial="conditional").fit(levels(), method="als")


def test_a_variance_on_its_bound_gives_its_responses_no_error_in_any_units():
    data = 1e-7 * levels(60)[["a", "b"]].diff().dropna() / [1, 1e3]
    text = "a = l + g; l = l[-1] + shock(v); g = r*g[-1] + shock(w); b = m + k*g + shock(z)"
    fit = ss.Dynamics(text, ["a", "b"]).fit(data)
    assert fit.params["v"] == 0
    assert (fit.impulse_responses(2).var["dynamics.l"] == 0).all(axis=None)


@pytest.mark.parametrize(("seed", "method"), [(0, "ml"), (1, "em")])
def test_an_intercept_beside_a_conditional_start_is_not_drawn_to_a_unit_root(seed, method):
    data = levels(60, seed)[["a", "b"]].diff().dropna().ewm(alpha=0.2).mean()
    model = ss.VAR(["a", "b"], initial="conditional") + ss.Intercept().on("a", "b")
    fit, peer = model.fit(data, method=method), VAR(data.to_numpy()).fit(1)
    assert fit.converged and fit.loglike == approx(peer.llf, abs=1e-6)
    assert fit.forecast(3).mean.to_numpy() == approx(peer.forecast(data.to_numpy(), 3), rel=1e-3)


@pytest.mark.parametrize("seed", [4, 5, 6, 7])
def test_a_drift_beside_a_conditional_var_reaches_least_squares_with_a_trend(seed):
    rng = np.random.default_rng(seed)
    y = pd.DataFrame((rng.normal(size=(120, 2)) + 0.3).cumsum(axis=0), columns=["a", "b"])
    fit = (ss.VAR(["a", "b"], intercept=True, initial="conditional") + ss.Drift()).fit(y)
    X, later = np.column_stack([np.ones(119), np.arange(119), y[:-1]]), y[1:].to_numpy()
    errors = later - X @ np.linalg.lstsq(X, later, rcond=None)[0]
    logdet = np.linalg.slogdet(errors.T @ errors / 119)[1]
    assert fit.loglike == approx(-119 / 2 * (2 * np.log(2 * np.pi) + 2 + logdet))
