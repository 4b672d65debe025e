"""Switching models as users meet them: fits, updates, reports and refusals."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from pytest import approx
from scipy.optimize import minimize

import ssdsl as ss
from ssdsl.backends import switching

LEVEL = ss.LocalLevel() + ss.MeasurementNoise()
PARAMS = {"level.var": 0.1, "noise.var": 1.0}
TWO = {"calm": {}, "wild": {"noise.var": 25 * ss.Param("noise.var")}}
p, q = ss.Param("p"), ss.Param("q")


def shocked(n=60, seed=1):
    y = 0.3 * np.arange(n) + np.random.default_rng(seed).normal(size=n)
    y[20] += 12
    y[40:] += 12
    return pd.Series(y, pd.period_range("2000Q1", periods=n, freq="Q"), name="y")


def hidden_markov_loglike(y, means, var, stay):
    R = np.array([[stay[0], 1 - stay[0]], [1 - stay[1], stay[1]]])
    chances, total = np.array([R[1, 0], R[0, 1]]) / (R[1, 0] + R[0, 1]), 0.0
    for density in np.exp(-((y[:, None] - means) ** 2) / var / 2) / np.sqrt(2 * np.pi * var):
        total, chances = (
            total + np.log(chances @ density),
            chances * density @ R / (chances @ density),
        )
    return total


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_a_fit_finds_hamiltons_maximum_in_any_units(unit):
    rng = np.random.default_rng(3)
    y = 50 + 3 * (np.cumsum(rng.random(120) < 0.12) % 2) + rng.normal(size=120)
    base = ss.StateSpace(d=[ss.Param("mean")], H=[[ss.Param("var")]])
    regimes = {"low": {"mean": ss.Param("low")}, "high": {"mean": ss.Param("high")}}
    fit = ss.Switching(base, regimes, [[p, 1 - p], [1 - q, q]]).fit(y * unit, ss.ML(starts=1))
    best = minimize(
        lambda x: -hidden_markov_loglike(y, x[:2], x[2], x[3:]),
        [50, 53, 1, 0.9, 0.9],
        bounds=[(45, 55), (45, 55), (0.5, 2), (0.1, 0.99), (0.1, 0.99)],
        tol=1e-12,
    )
    assert fit.converged and fit.loglike + len(y) * np.log(unit) == approx(-best.fun, abs=1e-6)
    assert sorted(fit.params[["low", "high"]] / unit) == approx(best.x[:2], abs=1e-3)
    assert (fit.std_errors > 0).all()


def test_alike_regimes_give_the_plain_fit():
    y = shocked()
    fit, plain = ss.Switching(LEVEL, {"a": {}, "b": {}}, [0.5, 0.5]).fit(y), LEVEL.fit(y)
    assert fit.params.to_dict() == approx(plain.params.to_dict(), rel=1e-4)
    assert (fit.aic, fit.bic) == approx((plain.aic, plain.bic))
    for kind in ("hessian", "opg", "sandwich"):
        assert fit.cov(kind).to_numpy() == approx(plain.cov(kind).to_numpy(), rel=1e-3)


def test_harrison_stevens_does_not_depend_on_units():
    y, model = shocked(), ss.HarrisonStevens()
    fit, scaled = model.fit(y), model.fit(y * 1e-8)
    assert model.parameters == ("noise.var",)
    assert scaled.params.iloc[0] * 1e16 == approx(fit.params.iloc[0], rel=1e-4)
    likeliest = fit.regime_probabilities(lag=1).idxmax(axis=1)
    assert likeliest.iloc[[10, 20, 40]].tolist() == ["steady", "outlier", "level_shift"]


def test_an_override_without_its_series_applies_to_each_copy():
    frame = pd.DataFrame({"a": shocked(), "b": shocked(seed=2)})
    fit = ss.HarrisonStevens().fit(ss.Data(frame, ["a", "b"]), ss.ML(starts=1))
    assert list(fit.params.index) == ["noise.var[a]", "noise.var[b]"]
    assert fit.regime_probabilities(lag=1).outlier.iloc[20] > 0.9


def test_the_units_of_a_panel_switch_on_their_own():
    parts = {"a": shocked(), "b": shocked(seed=2)[25:]}
    frame = pd.concat(parts, names=["unit", "time"]).reset_index()
    model, early = ss.Switching(LEVEL, TWO, [0.9, 0.1], adaptive=True), frame.time < "2005Q1"
    result = model.condition(ss.Data(frame[early], "y", "time", "unit"), PARAMS).update(
        frame[~early]
    )
    alone = {unit: model.condition(y, PARAMS) for unit, y in parts.items()}
    assert result.loglike == approx(sum(one.loglike for one in alone.values()))
    for unit, one in alone.items():
        found = result.regime_probabilities(lag=1).loc[unit]
        assert found.to_numpy() == approx(one.regime_probabilities(lag=1).to_numpy())
        assert result.forecast(2).var.loc[unit].to_numpy() == approx(one.forecast(2).var.to_numpy())
    assert len(result.plot().axes) == 6 and "Learnt" in str(result.summary())


@pytest.mark.parametrize("adaptive", [False, True])
def test_updates_filter_only_the_new_rows(adaptive, monkeypatch):
    y, model = shocked(), ss.Switching(LEVEL, TWO, [[0.9, 0.1], [0.6, 0.4]], adaptive=adaptive)
    whole, first = model.condition(y, PARAMS), model.condition(y[:30], PARAMS)
    before, lengths, run = first.forecast(1).mean, [], switching.run_multistate
    monkeypatch.setattr(
        switching, "run_multistate", lambda x: lengths.append(len(x.system.y)) or run(x)
    )
    updated = first.update(y[30:59]).update(y[59:])
    assert updated.loglike == approx(whole.loglike, rel=1e-13)
    ahead = updated.forecast(3)
    assert set(lengths) == {29, 1, 3}
    pd.testing.assert_series_equal(ahead.var, whole.forecast(3).var)
    pd.testing.assert_frame_equal(updated.regime_probabilities(1), whole.regime_probabilities(1))
    pd.testing.assert_series_equal(first.forecast(1).mean, before)


def test_probabilities_with_labels_are_matched_by_them():
    table = pd.DataFrame([[0.4, 0.6], [0.1, 0.9]], ["wild", "calm"], ["wild", "calm"])
    for given in (table, sp.Matrix([[0.9, 0.1], [0.6, 0.4]])):
        result = ss.Switching(LEVEL, TWO, given, {"wild": 1, "calm": 0}).condition([1, 2], PARAMS)
        assert result.transition.to_numpy() == approx(np.array([[0.9, 0.1], [0.6, 0.4]]))
        assert result.regime_probabilities().wild[0] == 1


def test_an_update_with_spans_equals_conditioning_on_all():
    model, totals = ss.Switching(LEVEL, TWO, [0.9, 0.1]), shocked().where(np.arange(60) % 3 == 2)
    updated = model.condition(ss.Data(totals[:30], span=3), PARAMS).update(totals[30:])
    assert updated.loglike == approx(model.loglike(ss.Data(totals, span=3), PARAMS))


def test_fits_pickle_and_report():
    fit = ss.HarrisonStevens(ss.Seasonal(4, var=0)).fit(shocked())
    again = pickle.loads(pickle.dumps(fit))
    assert isinstance(again.model, ss.HarrisonStevens) and repr(again) == repr(fit)
    assert again.loglike == fit.loglike and str(again.summary()) == str(fit.summary())
    assert [ax.get_title() for ax in fit.plot().axes] == ["y", *fit.model.regimes]


@pytest.mark.parametrize(
    ("regimes", "transition", "message"),
    [
        (TWO, [0.5, 0.4], "sum to 1, not 0.9"),
        (TWO, [[0.5, 0.5], [0.9, 0.2]], "Row 'wild'"),
        (TWO, [1.5, -0.5], r"\[0, 1\]"),
        (TWO, [p, q], "1 minus the others"),
        (TWO, [1.0], "each of the 2 regimes"),
        (TWO, [np.nan, 1], "finite"),
        (TWO, np.eye(2), "Give `initial`"),
        (TWO, {"calm": 0.5, "mild": 0.5}, "the regimes are"),
        ({}, [], "must map labels"),
        ({"a": 3}, [1], "must map parameter names"),
        ({"a": {"noise.vr": 1}}, [1], "Did you mean 'noise.var'"),
        ({"a": {"noise.var": -1}}, [1], "regime 'a'"),
        ({"a": {"noise.var": ss.Input("w")}}, [1], "reads the data"),
    ],
)
def test_a_bad_model_is_refused(regimes, transition, message):
    with pytest.raises(ss.ModelError, match=message):
        ss.Switching(LEVEL, regimes, transition)


def test_what_cannot_work_says_so():
    y, model = shocked(), ss.Switching(LEVEL, TWO, [0.9, 0.1])
    result = model.condition(y, PARAMS)
    panel = ss.Data(
        pd.DataFrame({"y": y.to_numpy(), "t": [*range(30)] * 2, "u": [0] * 30 + [1] * 30}),
        "y",
        "t",
        "u",
    )
    pooled = ss.Switching(ss.Intercept() + ss.MeasurementNoise(), TWO, [0.9, 0.1])
    loaded = ss.StateSpace(T=[[1]], Z=[[p]], Q=[[1]], H=[[1]])
    blind = ss.Switching(loaded, {"a": {"p": 0}, "b": {"p": 1}}, [0.5, 0.5])
    attempts = {
        "filter alone": lambda: model.fit(y, backend="sem"),
        "'ml' only": lambda: model.fit(y, method="em"),
        "no profile": lambda: model.loglike(y, PARAMS, likelihood="profile"),
        "without a `lag`": lambda: result.states(lag=2),
        "0 or 1": lambda: result.regime_probabilities(2),
        "no state in common": lambda: pooled.loglike(panel, {"noise.var": 1}),
        "Known start": lambda: blind.loglike(y, {}),
        "singular": lambda: model.loglike(y, dict.fromkeys(PARAMS, 0)),
        "no observations": lambda: model.loglike(y * np.nan, PARAMS),
        "Too few": lambda: model.fit(y[:2]),
        "constant": lambda: model.fit(y * 0),
        "without bound": lambda: ss.HarrisonStevens().fit(np.arange(30.0)),
        "cannot tell": lambda: ss.HarrisonStevens(ss.Intercept()).fit(y),
    }
    for message, attempt in attempts.items():
        with pytest.raises(ss.SSDSLError, match=message):
            attempt()


def test_a_state_that_is_observed_has_the_noise_of_each_regime():
    y = shocked(30).to_frame()
    base = ss.Dynamics("y = z + shock(h); z = z[-1] + shock(q)", "y")
    model = ss.Switching(base, {"calm": {}, "wild": {"h": 25 * ss.Param("h")}}, [0.7, 0.3])
    result = model.condition(y, {"h": 1, "q": 1})
    predicted = result.states("predicted").to_frame().xs("dynamics.y", level=1)
    assert predicted.iloc[1:].to_numpy() == approx(result.predict().to_frame().iloc[1:].to_numpy())
    for end in result.states().interval():
        assert end["dynamics.y"].to_numpy() == approx(y.y.to_numpy(), abs=1e-6)


def test_a_conditional_start_whose_diffuse_likelihood_has_a_pole_is_refused():
    y = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 2)), columns=["a", "b"])
    model = ss.VAR(["a", "b"], initial="conditional")
    for base, data in [(model + ss.Intercept(), y), (model, y.assign(b=y.b[1:]))]:
        with pytest.raises(ss.ModelError, match="may have no maximum"):
            ss.Switching(base, {0: {}, 1: {}}, [0.5, 0.5]).fit(data)
