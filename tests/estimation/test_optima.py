"""The search among several maxima, and standard errors where rounding is large."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import ssdsl as ss

NOISE = ss.MeasurementNoise()
TREND = {"trend.level_var": 0.1, "trend.slope_var": 0.001, "noise.var": 1}


@pytest.mark.parametrize("period", [12, 30])
def test_a_cycle_that_the_trend_could_pass_for(period):
    model = ss.LocalLinearTrend() + ss.Cycle() + NOISE
    truth = TREND | {"cycle.period": period, "cycle.damping": 0.98, "cycle.var": 0.1}
    series = [model.simulate(200, truth, seed=seed) for seed in range(100, 110)]
    gains = [model.fit(y).loglike - model.fit(y, start=truth).loglike for y in series]
    assert np.count_nonzero(np.less(gains, -0.01)) <= 1


def test_an_arma_model_puts_its_peak_on_a_hidden_wave():
    rng, t = np.random.default_rng(0), np.arange(240)
    fit = ss.ARMA(2, 2).fit(0.8 * np.sin(2 * np.pi * t / 5) + rng.normal(size=len(t)))
    roots = np.roots([1, -fit.params["arma.phi1"], -fit.params["arma.phi2"]])
    assert 2 * np.pi / abs(np.angle(roots[0])) == approx(5, rel=0.01)


def test_the_optima_are_listed_and_an_interior_one_can_be_asked_for():
    rng, t = np.random.default_rng(0), np.arange(200)
    y = ss.AR(2).simulate(200, {"ar.phi1": 1.5, "ar.phi2": -0.7, "ar.var": 0.3}, seed=rng)
    y += 2 * np.sin(2 * np.pi * t / 3.3) + rng.normal(size=200)
    model = ss.LocalLevel() + ss.Cycle() + NOISE
    fit, inside = model.fit(y), model.fit(y, ss.ML(interior=True))
    assert fit.optima.loglike.is_monotonic_decreasing
    assert (fit.optima.loglike[0], fit.optima.interior[0]) == (approx(fit.loglike), False)
    assert inside.params["cycle.damping"] < 0.99 and inside.loglike < fit.loglike


@pytest.mark.parametrize("trend", [ss.LocalLevel(), ss.SmoothTrend()])
@pytest.mark.parametrize("backend", ["kalman", "sem"])
@pytest.mark.parametrize("origin", [2e6, 1e9])
def test_loadings_and_their_errors_do_not_depend_on_the_origin(trend, backend, origin):
    rng, loadings = np.random.default_rng(1), {"a": 1, "b": None, "c": None}
    y = pd.DataFrame(np.outer(rng.normal(size=60).cumsum(), [1, 2, -0.5]), columns=list(loadings))
    y += rng.normal(size=y.shape)
    model = ss.Factor(trend, loadings) + ss.Intercept().on("b", "c") + NOISE
    near, far = (model.fit(y + shift, backend=backend) for shift in (0, origin))
    assert far.params.tolist() == approx(near.params.tolist(), rel=1e-3)
    assert far.std_errors.tolist() == approx(near.std_errors.tolist(), rel=1e-3)


def test_series_whose_constant_no_state_absorbs_keep_their_origin():
    rng = np.random.default_rng(1)
    y = np.outer(50 + rng.normal(size=60).cumsum(), [1, 2]) + rng.normal(size=(60, 2))
    y = pd.DataFrame(y, columns=["a", "b"])
    model = ss.Factor(ss.LocalLevel(), {"a": 1, "b": None}) + NOISE
    fit = model.fit(y)
    assert fit.loglike == approx(model.loglike(y, fit.params))


@pytest.mark.parametrize("seed", [98, 227])
def test_a_level_and_a_cycle_find_the_best_fixed_wave(seed):
    rng, model = np.random.default_rng(seed), ss.LocalLevel() + ss.Cycle() + NOISE
    y = 0.1 * rng.normal(size=100).cumsum() + rng.normal(size=100)
    wave = {"level.var": 0.01, "cycle.damping": 0.999, "cycle.var": 1e-4, "noise.var": 1}
    waves = (model.fit(y, start=wave | {"cycle.period": 200 / k}) for k in range(1, 100))
    assert model.fit(y).loglike > max(fit.loglike for fit in waves) - 0.01


@pytest.mark.parametrize("seed", [3, 26, 37])
def test_the_backends_agree_on_a_singular_shared_covariance(seed):
    rng, names = np.random.default_rng(seed), list("abc")
    root, (unit, t) = rng.normal(size=(3, 2)), np.divmod(np.arange(48), 16)
    table = pd.DataFrame(rng.normal(size=(48, 3)), columns=names).assign(unit=unit, t=t)
    params = {
        f"trend.var[{a}]" if a == b else f"trend.cov[{a},{b}]": root[i] @ root[j]
        for i, a in enumerate(names)
        for j, b in enumerate(names[i:], i)
    }
    model = ss.SmoothTrend().on(*names, correlated=True).shared() + ss.MeasurementNoise(var=1)
    data = ss.Data(table, target=names, time="t", unit="unit")
    assert model.loglike(data, params, "sem") == approx(model.loglike(data, params), abs=1e-6)


@pytest.mark.parametrize("component", [ss.AR(2), ss.Cycle()])
def test_a_fit_of_correlated_cycles_can_start_from_its_own_estimates(component):
    rng, model = np.random.default_rng(0), component.on("a", "b", correlated=True) + NOISE
    common = ss.AR(2).simulate(120, {"ar.phi1": 1.4, "ar.phi2": -0.8, "ar.var": 1}, seed=1)
    y = pd.DataFrame({name: common + rng.normal(size=120) for name in "ab"})
    fit = model.fit(y)
    assert model.fit(y, start=fit.params).loglike == approx(fit.loglike, abs=0.01)


def test_a_tiny_floor_under_a_variance_counts():
    rng = np.random.default_rng(0)
    y = 1e-4 * (rng.normal(size=200).cumsum() + 2 * rng.normal(size=200))
    floored = ss.LocalLevel() + ss.MeasurementNoise(ss.Param("h", lower=0) + 1e-8)
    fit, free = floored.fit(y), (ss.LocalLevel() + NOISE).fit(y)
    assert fit.loglike == approx(free.loglike)
    assert fit.params["h"] + 1e-8 == approx(free.params["noise.var"], rel=1e-3, abs=0)


@pytest.mark.parametrize("size", [1e-9, 1e9])
def test_errors_of_standard_deviations_follow_the_units(size):
    rng = np.random.default_rng(0)
    y = rng.normal(size=200).cumsum() + 2 * rng.normal(size=200)
    model = ss.LocalLevel(ss.Param("q") ** 2) + ss.MeasurementNoise(ss.Param("h") ** 2)
    scaled = model.fit(y * size).std_errors / size
    assert scaled.tolist() == approx(model.fit(y).std_errors.tolist(), rel=1e-4)


def test_a_slow_stationary_autoregression_is_not_on_a_bound():
    truth = {"ar.phi1": 1.97, "ar.phi2": -(0.985**2), "ar.var": 1}
    errors = ss.AR(2).fit(ss.AR(2).simulate(3000, truth, seed=0)).std_errors
    assert errors["ar.phi2"] == approx(np.sqrt((1 - truth["ar.phi2"] ** 2) / 3000), rel=0.2)


@pytest.mark.parametrize("diffuse", [ss.LocalLevel(), ss.Intercept()])
def test_a_variance_that_a_diffuse_state_absorbs_is_not_identified(diffuse):
    with pytest.warns(UserWarning, match="does not identify 'effect.var':"):
        (diffuse + ss.RandomEffect() + NOISE).fit(np.random.default_rng(0).normal(size=60))


def test_a_tiny_shared_variance_counts_on_both_backends():
    unit, t = np.divmod(np.arange(600), 200)
    table = pd.DataFrame({"unit": unit, "t": t, "y": np.random.default_rng(0).normal(size=600)})
    model = ss.SmoothTrend().shared() + ss.MeasurementNoise(var=1)
    given = ss.Data(table, "y", "t", "unit"), {"trend.var": 1e-9}
    assert model.loglike(*given, "sem") == approx(model.loglike(*given), abs=1e-4)


def test_a_start_far_too_large_is_no_perfect_fit():
    y, model = np.random.default_rng(0).normal(size=80).cumsum(), ss.AR(1).on("a", "b")
    table, start = pd.DataFrame({"a": y, "b": y[::-1]}), {"ar.var[a]": 1e40, "ar.var[b]": 1e40}
    assert model.fit(table, start=start).loglike == approx(model.fit(table).loglike)
