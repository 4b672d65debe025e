"""Parameters that vary by unit, against the linear mixed model that some of them make."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import ssdsl as ss


def growth(units=30, n=6, scale=1):
    rng = np.random.default_rng(0)
    unit, t = np.divmod(np.arange(units * n), n)
    a, b = rng.multivariate_normal([2, 0.5], [[1, 0.2], [0.2, 0.2]], units).T
    rows = pd.DataFrame({"unit": unit, "t": t, "age": t * 1.0, "x": rng.normal(size=len(t))})
    y = a[unit] + b[unit] * t + rows.x + rng.normal(size=len(t))
    return ss.Data(rows.assign(y=scale * y), "y", "t", "unit")


def line():
    mean = ss.StateSpace(d=[ss.Param("a") + ss.Param("b") * ss.Input("age")])
    return mean + ss.Regression("x") + ss.MeasurementNoise()


@pytest.fixture(scope="module")
def fits():
    terms = ss.Intercept() + ss.Regression(["age", "x"]) + ss.RandomEffect([1, "age"])
    mixed = (terms + ss.MeasurementNoise()).fit(growth(), likelihood="profile")
    return line().vary("a", "b", correlated=True).fit(growth()), mixed


def test_a_varying_line_is_a_linear_mixed_model(fits):
    fit, mixed = fits
    assert fit.converged and fit.loglike == approx(mixed.loglike, abs=1e-5)
    ours = ["unit_var[a]", "unit_var[b]", "unit_cov[a,b]"]
    theirs = ["effect.var[1]", "effect.var[age]", "effect.cov[1,age]"]
    assert fit.params[ours].tolist() == approx(mixed.params[theirs].tolist(), rel=1e-2)
    assert fit.std_errors[ours].tolist() == approx(mixed.std_errors[theirs].tolist(), rel=2e-2)
    assert fit.coefficients.loc["x"].tolist() == approx(mixed.coefficients.loc["x"].tolist(), 1e-2)
    assert fit.derive("2*x").var.iloc[0] == approx(mixed.derive("2*x").var.iloc[0], rel=2e-2)
    slopes = mixed.random_effects("effect").mean["age"] + mixed.coefficients.estimate["age"]
    assert fit.unit_params.mean["b"].tolist() == approx(slopes.tolist(), abs=2e-3)


def test_a_varying_constant_has_the_dense_likelihood():
    y = np.array([[1.0, 2.5, 1.5], [-1.0, 0.5, 0.0]])
    data = ss.Data(
        pd.DataFrame({"unit": [0] * 3 + [1] * 3, "t": [0, 1, 2] * 2, "y": y.ravel()}),
        "y",
        "t",
        "unit",
    )
    model = (ss.StateSpace(d=[ss.Param("a")]) + ss.MeasurementNoise()).vary("a")
    result = model.condition(data, {"a": 0.5, "unit_var[a]": 2, "noise.var": 0.7})
    dense = stats.multivariate_normal([0.5] * 3, 2 + 0.7 * np.eye(3))
    assert result.loglike == approx(dense.logpdf(y).sum())


def test_forecasts_and_paths_allow_for_the_units_parameters(fits):
    fit = fits[0]
    exog = pd.DataFrame({"unit": range(30), "t": 6, "age": 6.0, "x": 0.0})
    ours, theirs = (x.forecast(1, exog=exog) for x in fits)
    assert ours.mean.tolist() == approx(theirs.mean.tolist(), abs=5e-3)
    paths = np.reshape(fit.sample_forecasts(1, 3000, exog=exog, seed=0), (3000, 30))
    assert paths.var(axis=0) == approx(ours.var.to_numpy(), rel=0.12)
    assert "unit_cov[a,b]" in str(fit.summary()) and fit.unit_params.plot().axes


def test_the_variation_can_be_restricted_and_tested(fits):
    fit = fits[0]
    apart = fit.model.restrict({"unit_cov[a,b]": 0}).fit(growth())
    assert apart.loglike == approx(line().vary("a", "b").fit(growth()).loglike, abs=1e-5)
    assert fit.lr_test(apart).df == 1
    assert eval(repr(ss.AR(1).vary("ar.phi1")), vars(ss)) == ss.AR(1).vary("ar.phi1")


def test_units_do_not_matter():
    model = line().vary("a")
    assert model.fit(growth(scale=1e6)).loglike + 180 * np.log(1e6) == approx(
        model.fit(growth()).loglike
    )


def test_it_is_saved_pickled_updated_and_read_from_threads(fits, tmp_path):
    fit = fits[0]
    fit.save(tmp_path / "fit.json")
    for copy in (ss.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        with ThreadPoolExecutor(3) as pool:
            for mean in pool.map(lambda x: x.unit_params.mean.to_numpy(), [copy] * 3):
                assert mean == approx(fit.unit_params.mean.to_numpy(), abs=1e-5)
    rows = growth().frame
    earlier = fit.model.condition(ss.Data(rows[rows.t < 4], "y", "t", "unit"), fit.params)
    assert earlier.update(rows[rows.t >= 4]).loglike == approx(fit.loglike)


def test_simulated_units_draw_their_own_parameters():
    params = {"a": 1, "b": 0, "noise.var": 1e-6, "unit_var[a]": 4}
    y = line().vary("a").simulate(growth(1000, 2), params, seed=0).to_numpy().reshape(-1, 2)
    assert y[:, 0] == approx(y[:, 1], abs=0.01) and y.var() == approx(4, rel=0.15)


@pytest.mark.parametrize("horizon", [1, 2])
def test_without_variation_compare_scores_it_as_the_plain_model(horizon):
    plain = ss.Intercept() + ss.Regression(["age", "x"]) + ss.AR(1)
    params = {"ar.phi1": 0.5, "ar.var": 2}
    same = plain.vary("ar.phi1").condition(growth(), params | {"unit_var[ar.phi1]": 0})
    results = same, plain.condition(growth(), params)
    np.testing.assert_allclose(*(x._with_states.forecast_scores(horizon) for x in results), 0, 1e-5)


def test_compare_charges_for_the_coefficients_as_in_the_mixed_model():
    rest = ss.Regression("x") + ss.MeasurementNoise(1)
    rest += ss.StateSpace(d=[ss.Param("a") + ss.Param("b") * ss.Input("age")])
    table = ss.compare({"mixed": rest + ss.RandomEffect(), "varying": rest.vary("a")}, growth())
    assert table.aic["varying"] == approx(table.aic["mixed"], abs=0.01)


def test_the_diffuse_likelihood_is_the_mixed_models_reml():
    rest = ss.Intercept() + ss.Regression(["age", "x"]) + ss.MeasurementNoise()
    varying = rest + ss.StateSpace(d=[ss.Param("a")])
    mixed = (rest + ss.RandomEffect()).fit(growth())
    params = {"noise.var": mixed.params["noise.var"], "unit_var[a]": mixed.params["effect.var"]}
    loglike = varying.vary("a").loglike(growth(), params | {"a": 0}, likelihood="diffuse")
    assert loglike == approx(mixed.loglike, abs=1e-5)


def test_the_diffuse_likelihoods_gradient_is_that_of_its_value():
    model = (ss.Intercept() + ss.Regression("age") + ss.AR(1)).vary("ar.var")
    likelihood = model._likelihood(growth(8), "kalman", "diffuse")[1]
    theta, steps = np.array([0.5, 2.0, 0.3]), 1e-3 * np.eye(3)
    slopes = [(likelihood.value(theta + x) - likelihood.value(theta - x)) / 2e-3 for x in steps]
    assert likelihood.evaluate(theta).gradient == approx(slopes, abs=5e-3)


def test_a_units_interval_is_near_its_posteriors_and_within_the_bounds():
    params, rows = {"noise.var": 9, "unit_var[noise.var]": 2}, growth(4, 3)
    model = ss.MeasurementNoise().vary("noise.var")
    lower, upper = pickle.loads(pickle.dumps(model.condition(rows, params).unit_params)).interval()
    deviations = np.linspace(-8, 8, 2001)
    var = 9 * np.exp(deviations)
    weights = np.exp(-(deviations**2) / 4 - (rows.frame.y[:3] ** 2).sum() / (2 * var)) / var**1.5
    expected = np.interp([0.025, 0.975], weights.cumsum() / weights.sum(), var)
    assert [lower.iloc[0, 0], upper.iloc[0, 0]] == approx(expected, rel=0.2)


def test_likely_values_without_a_valid_model_are_named():
    model = ss.AR(2).vary("ar.phi1")
    likelihood = model._likelihood(growth(5), "kalman", None)[1]
    params = {"ar.phi1": 0.7, "ar.phi2": 0.1, "ar.var": 3}
    wide, narrow = (likelihood.space.vector(params | {"unit_var[ar.phi1]": x}) for x in (0.1, 1e-4))
    assert "no valid model" in likelihood.warnings(wide)[0] and not likelihood.warnings(narrow)


def test_bayes_integrates_the_coefficients_out():
    likelihood = line().vary("a")._likelihood(growth(), "kalman", None)[1]
    assert ss.Bayes()._maximised(likelihood).kind == "diffuse"


def test_a_variation_that_ends_at_zero_is_named():
    rows = growth().frame.assign(
        y=lambda rows: np.tile([1.0, -1, 2, 0, -2, 1], 30) * (1 + rows.unit / 99)
    )
    with pytest.warns(UserWarning, match=r"'unit_var\[noise.var\]' is on its bound"):
        ss.MeasurementNoise().vary("noise.var").fit(ss.Data(rows, "y", "t", "unit"))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: ss.AR(1).vary("ar.phi2"), "Did you mean 'ar.phi1'"),
        (lambda: ss.AR(1).vary("ar.phi1").fit(np.arange(9.0) % 4), "panel"),
        (lambda: ss.AR(1) + ss.AR(1).vary("ar.phi1"), "renames"),
        (lambda: ss.AR(1).vary("ar.phi1") + ss.AR(2, name="ar"), "renames"),
        (lambda: ss.AR(5).vary(*ss.AR(5).parameters), "At most 4"),
        (lambda: ss.AR(1).vary("ar.var").fit(growth(), likelihood="marginal"), "profile"),
        (lambda: (ss.LocalLevel().shared() + ss.AR(1)).vary("ar.var").fit(growth()), "share"),
        (lambda: ss.AR(1).vary("ar.var").autocovariances(), "own moments"),
        (lambda: ss.AR(1).vary("ar.var").fit(growth(), method="em"), "EM|profile"),
        (lambda: ss.AR(1).vary("ar.var").fit(growth(), method="als"), "ALS|moments"),
        (lambda: ss.AR(1).fit(growth()).unit_params, "vary"),
    ],
)
def test_what_has_no_meaning_says_why(call, cause):
    with pytest.raises(ss.SSDSLError, match=cause):
        call()


def test_predictions_have_each_units_own_noise():
    fit = (ss.Intercept() + ss.MeasurementNoise()).vary("noise.var").fit(growth())
    predicted = fit.predict(pd.DataFrame({"unit": [7, 2, 7]}))
    assert predicted.var.tolist() == approx(fit.unit_params.mean["noise.var"][[7, 2, 7]].tolist())


@pytest.mark.parametrize("likelihood", ["profile", "diffuse"])
def test_the_model_without_variation_is_a_restriction(likelihood):
    varied = line().vary("a")
    models = varied, line(), varied.restrict({"unit_var[a]": 0})
    free, plain, restricted = (x.fit(growth(), likelihood=likelihood) for x in models)
    assert free.lr_test(plain)[:2] == approx(free.lr_test(restricted)[:2])


def test_a_term_with_noise_of_its_own_is_plotted():
    model = ss.Dynamics("y = z + shock(h); z = 0.5*z[-1] + shock(1)", "y").vary("h")
    figure = model.condition(growth(3), {"h": 1, "unit_var[h]": 0.3}).plot()
    assert figure.axes[1].get_title() == "dynamics signal"


def test_a_fit_simulates_new_units_around_its_coefficients(fits):
    fit, rows = fits[0], growth().frame
    p, slope = fit.params, fit.coefficients.estimate["x"]
    draws = np.array([fit.simulate(seed).to_numpy() for seed in range(100)])
    left = (draws - (p["a"] + p["b"] * rows.age + slope * rows.x).to_numpy()).reshape(-1, 6)
    Z = np.column_stack([np.ones(6), np.arange(6)])
    G = [[p["unit_var[a]"], p["unit_cov[a,b]"]], [p["unit_cov[a,b]"], p["unit_var[b]"]]]
    assert left.T @ left / len(left) == approx(Z @ G @ Z.T + p["noise.var"] * np.eye(6), rel=0.15)


def test_drawn_states_have_the_smoothed_moments():
    model = (ss.AR(1) + ss.MeasurementNoise()).vary("ar.phi1")
    params = {"ar.phi1": 0.5, "ar.var": 1, "noise.var": 2, "unit_var[ar.phi1]": 0.3}
    result = model.condition(growth(4), params)
    draws, states = np.asarray(result.sample_states(4000, seed=0)), result.states()
    draws, mean, std = draws.reshape(4000, -1), states.mean.squeeze(), states.var.squeeze() ** 0.5
    assert ((draws.mean(axis=0) - mean) / std).abs().max() < 0.07
    assert draws.std(axis=0) == approx(std.to_numpy(), rel=0.05)


def two_series(gaps):
    rng = np.random.default_rng(0)
    unit, t = np.divmod(np.arange(60), 10)
    rows = pd.DataFrame(
        {"unit": unit, "t": t, "a": rng.normal(size=60), "b": rng.normal(size=60).cumsum()}
    )
    rows.loc[gaps, "b"] = np.nan
    return ss.Data(rows, time="t", unit="unit")


VAR_PARAMS = {"var.var[a]": 1, "var.var[b]": 1.5, "var.cov[a,b]": 0.2} | {
    f"var.phi1[{cell}]": x for cell, x in {"a,a": 0.3, "a,b": 0.1, "b,a": 0.2, "b,b": 0.8}.items()
}


@pytest.mark.parametrize("gaps", [[], [0, 20, 25]])
def test_a_conditional_start_stays_conditional(gaps):
    plain, data = ss.VAR(["a", "b"], initial="conditional"), two_series(gaps)
    params = VAR_PARAMS | {"unit_var[var.phi1[b,b]]": 0}
    assert plain.vary("var.phi1[b,b]").loglike(data, params) == approx(
        plain.loglike(data, VAR_PARAMS)
    )


def test_forecasts_mix_over_the_units_parameters_where_the_first_period_has_gaps():
    model, data = ss.VAR(["a", "b"], initial="conditional"), two_series([0, 20])
    result = model.vary("var.phi1[b,b]").condition(
        data, VAR_PARAMS | {"unit_var[var.phi1[b,b]]": 0.3}
    )
    last, own = data.frame.query("t == 9"), result.unit_params.mean["var.phi1[b,b]"].to_numpy()
    assert result.forecast(1).mean.b.tolist() == approx((0.2 * last.a + own * last.b).tolist())


def test_a_marginal_likelihood_of_the_units_is_not_tested_against_a_diffuse_one():
    trend = ss.Factor(ss.LocalLevel(), {"a": 1, "b": None}) + ss.MeasurementNoise()
    truth = {"factor.loading[b]": 2, "level.var": 1, "noise.var[a]": 1, "noise.var[b]": 1}
    varying = trend.vary("noise.var[a]")
    rows = varying.simulate(two_series([]), truth | {"unit_var[noise.var[a]]": 2}, seed=3)
    data = ss.Data(rows.reset_index(), time="t", unit="unit")
    plain, varied = (model.fit(data, likelihood="diffuse") for model in (trend, varying))
    with pytest.raises(ss.ModelError, match="different kinds"):
        varied.lr_test(plain)
