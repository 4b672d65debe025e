import numpy as np
import pandas as pd
import pytest
import sympy as sp
from pytest import approx

import ssdsl as ss

P = ss.Param


def one_factor(marker):
    model = ss.SEM(
        Gamma=[[P("mean")]],
        Lambda=[[marker], [P("b")], [P("c")]],
        tau=[[0], [P("b0")], [P("c0")]],
        zeta_cov=[[P("var")]],
        eps_cov=sp.diag(P("e1"), P("e2"), P("e3")),
        observed=["y1", "y2", "y3"],
        exogenous=["intercept"],
    )
    rng = np.random.default_rng(0)
    values = rng.normal(size=(200, 1)) * [1, 0.8, 1.2] + 0.6 * rng.normal(size=(200, 3))
    return model, pd.DataFrame(values, columns=model.observed)


def test_a_shift_of_the_data_leaves_the_errors_of_loadings():
    model, frame = one_factor(1)
    near, far = model.fit(frame), model.fit(frame + 1e4)
    same = ["mean", "b", "c", "var", "e1"]
    for kind in ("hessian", "opg", "sandwich"):
        expected = np.diag(near.cov(kind).loc[same, same])
        assert np.diag(far.cov(kind).loc[same, same]) == approx(expected, rel=2e-3)


def test_a_shift_does_not_identify_the_scale_of_a_factor():
    model, frame = one_factor(P("a"))
    with pytest.warns(UserWarning, match="identify"):
        errors = model.fit(frame + 1e4).std_errors
    assert errors[["a", "b", "c", "var", "mean"]].isna().all()


def test_a_quadratic_in_calendar_years_has_the_errors_of_least_squares():
    year = np.arange(1980, 2010, 0.25)
    y = np.random.default_rng(0).normal(size=len(year))
    t = ss.Input("year")
    model = ss.StateSpace(d=[P("a") + P("b") * t + P("c") * t**2], H=[[P("var")]])
    fit = model.fit(pd.DataFrame({"y": y, "year": year}))
    _, R = np.linalg.qr(np.vander(year, 3, increasing=True))
    expected = np.sqrt(fit.params["var"]) * np.linalg.norm(np.linalg.inv(R), axis=1)
    assert fit.std_errors[["a", "b", "c"]].tolist() == approx(expected, rel=1e-3)


def test_als_keeps_the_relation_between_cointegrated_levels():
    rng = np.random.default_rng(0)
    trend = rng.normal(size=(150, 1)).cumsum(axis=0)
    frame = pd.DataFrame(trend * [1, 2] + rng.normal(size=(150, 2)), columns=["a", "b"])
    model = ss.Factor(ss.LocalLevel(), {"a": 1, "b": None}) + ss.MeasurementNoise()
    fit = model.fit(frame, method="als")
    assert fit.loglike == approx(model.fit(frame).loglike, abs=1e-3)
    assert "fewer unit roots" in fit.summary()._notes[0]


def test_an_identity_among_the_series_is_suspected():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 2)), columns=["a", "b"])
    model = ss.Intercept() + ss.MeasurementNoise().on("a", "b", "sum", correlated=True)
    with pytest.warns(ss.ConvergenceWarning, match="identity"):
        model.fit(frame.assign(sum=frame.a + frame.b))


@pytest.mark.parametrize("method", ["ml", "em"])
def test_a_search_follows_the_ridge_of_a_trend_in_calendar_years(method):
    year = np.arange(1960, 2010, 0.25)
    y = ss.AR(1).simulate(len(year), {"ar.phi1": 0.7, "ar.var": 1}, seed=0).to_numpy()
    frame, t = pd.DataFrame({"y": y + (year - 1980) ** 2 / 200, "year": year}), ss.Input("year")
    model = ss.StateSpace(d=[P("a") + P("b") * t + P("c") * t**2]) + ss.AR(1)
    centred = model.fit(frame.assign(year=year - 1985))
    assert model.fit(frame, method=method).loglike == approx(centred.loglike, abs=1e-5)


def test_an_autoregression_with_a_constant_ignores_the_level():
    y = ss.AR(1).simulate(200, {"ar.phi1": 0.7, "ar.var": 4}, seed=0)
    model = ss.StateSpace(T=[[P("phi")]], Z=[[1]], Q=[[P("var")]], c=[P("c")])
    assert model.fit(y + 1e6).params["phi"] == approx(model.fit(y).params["phi"], abs=1e-3)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_fixed_loading_on_a_common_level_may_convert_units(unit):
    rng = np.random.default_rng(0)
    level = 50 + rng.normal(size=(100, 1)).cumsum(axis=0)
    frame = pd.DataFrame(level * [1, 2] + rng.normal(size=(100, 2)), columns=["a", "b"])

    def fitted(unit):
        model = ss.Factor(ss.LocalLevel(), {"a": unit, "b": None}) + ss.MeasurementNoise()
        return model.fit(frame * [unit, 1], likelihood="diffuse").params / [1, 1, unit**2, 1]

    assert fitted(unit).to_numpy() == approx(fitted(1).to_numpy(), rel=1e-3)


@pytest.mark.parametrize("rise", [P("rise", lower=0), 10])
def test_a_variance_that_rises_late_is_not_taken_for_a_constant(rise):
    rng, t = np.random.default_rng(0), np.arange(200.0)
    y = rng.normal(size=200).cumsum() + rng.normal(size=200) * np.where(t < 100, 2, 5)
    data = ss.Data(pd.DataFrame({"y": y, "t": t}), target="y")
    variance = P("early", lower=0) + rise * (1 + sp.tanh(ss.Input("t") - 100))
    model = ss.LocalLevel() + ss.MeasurementNoise(variance)
    fit = model.fit(data)
    assert fit.loglike == approx(model.loglike(data, fit.params), abs=1e-8)
