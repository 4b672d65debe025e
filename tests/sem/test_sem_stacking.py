"""Stacked forms, against the Kalman filter."""

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from pytest import approx

import ssdsl as ss
from tests import cases

NOISE = ss.MeasurementNoise()
SINGER = ss.AR(2, initial=ss.Known([0, 0], np.eye(2))) + ss.MeasurementNoise(0.01)
MODELS = {
    name: cases.CASES[name][0]
    for name in ("headline", "known before", "custom", "uneven", "correlated", "factor")
} | {"no closed form": ss.AR(4) + NOISE, "arma": ss.ARMA(1, 2), "noise": NOISE}


def as_row(frame):
    cells = {f"{name}_{t}": x for name in frame for t, x in enumerate(frame[name], 1)}
    return pd.DataFrame([cells | {f"y{t}": x for t, x in enumerate(frame.iloc[:, 0], 1)}])


@pytest.mark.parametrize("name", MODELS)
def test_equals_the_filter_with_diffuse_states_at_their_estimates(name):
    model, rng = MODELS[name], np.random.default_rng(0)
    frame, params = cases.frame(rng, 12), cases.random_params(model, rng)
    data = ss.Data(frame, target=["a", "b"][: len(model.system.series)])
    result, sem = model.condition(data, params, likelihood="profile"), model.to_sem(12)
    states = result.states().mean
    params |= {f"initial.{state}": states[state][0] for state in model.system.initial.diffuse}
    assert sem.parameters == tuple(params)
    assert sem.loglike(as_row(frame), params) == approx(result.loglike, rel=1e-9)
    likelihood = sem._likelihood(as_row(frame), "", None)[1]
    theta = np.array([*params.values()])
    assert likelihood.latent(theta)[0][0] == approx(states.to_numpy().ravel(), abs=1e-8)
    step = 1e-6 * rng.normal(size=len(theta))
    change = likelihood.value(theta + step) - likelihood.value(theta - step)
    assert 2 * likelihood.evaluate(theta).gradient @ step == approx(change, rel=1e-5)


@pytest.mark.parametrize("n", [30, 300])
@pytest.mark.parametrize("model", [SINGER, SINGER.terms[0]], ids=["noisy", "exact"])
def test_explosive_dynamics(model, n):
    y = pd.DataFrame(np.random.default_rng(1).normal(size=n))
    params = {"ar.phi1": 1, "ar.phi2": 1.5, "ar.var": 1}
    assert model.to_sem(n).loglike(as_row(y), params) == approx(model.loglike(y, params), rel=1e-11)


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_fits_from_one_row(unit):
    model = ss.Intercept() + ss.AR(2)
    y = unit * model.simulate(40, {"ar.phi1": 1, "ar.phi2": -0.5, "ar.var": 1}, seed=0)
    fit = model.to_sem(40).fit(as_row(y.to_frame()), ss.ML(starts=1))
    expected = model.fit(y, likelihood="profile")
    assert fit.loglike == approx(expected.loglike, abs=1e-6)
    assert fit.std_errors[:3].tolist() == approx(expected.std_errors.tolist(), rel=1e-3)
    assert "No χ² test" in str(fit.summary())


def test_one_row_has_outer_products_by_cell():
    y = SINGER.simulate(20, {"ar.phi1": 1, "ar.phi2": -0.5, "ar.var": 1}, seed=0)
    fit = SINGER.to_sem(20).fit(as_row(y.to_frame()), ss.ML(starts=1))
    assert fit.cov("opg").to_numpy() == approx(SINGER.fit(y).cov("opg").to_numpy(), rel=1e-3)


def test_inputs_that_enter_linearly_are_exogenous():
    sem = cases.everything_free().to_sem(2)
    assert set(sem.exogenous) == {"intercept", "x_1", "x_2", "w_1", "w_2"}
    assert sem.Lambda[1, 3] == sem.symbols["k"] * ss.Input("x_2")


def test_a_step_in_an_input_is_kept():
    x = ss.Input("x")
    d = ss.Param("step") * sp.Piecewise((1, x > 0), (0, True)) + ss.Param("slope") * x
    model = ss.StateSpace(T=[[0.5]], Z=[[1]], Q=[[1]], H=[[1]], d=[d])
    frame = pd.DataFrame({"y": [1.0, 2, 3], "x": [1.0, -1, 2]})
    params = dict.fromkeys(model.parameters, 2.0)
    expected = model.loglike(ss.Data(frame, target="y"), params)
    assert model.to_sem(3).loglike(as_row(frame), params) == approx(expected)
