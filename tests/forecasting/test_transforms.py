"""Box–Cox transforms, against scipy's transform and its quadrature."""

import pickle

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import special, stats

import ssdsl as ss
from tests.cases import NOISE

LEVEL = ss.LocalLevel() + NOISE
PARAMS = {"level.var": 0.004, "noise.var": 0.002}
POWERS = [0, 0.3, 0.5, 1, -0.5]


@pytest.fixture
def y():
    rng = np.random.default_rng(3)
    values = 2 * np.exp(rng.normal(0, 0.06, 60).cumsum() + rng.normal(0, 0.05, 60))
    values[[7, 30]] = np.nan
    return pd.Series(values, pd.period_range("2000-01", periods=60, freq="M"), name="y")


@pytest.mark.parametrize("power", POWERS)
def test_likelihood_moments_and_quantiles(y, power):
    result = LEVEL.transformed(power).condition(y, PARAMS)
    inner = LEVEL.condition(special.boxcox(y, power), PARAMS)
    assert result.loglike == approx(inner.loglike + (power - 1) * np.log(y).sum())
    assert LEVEL.transformed(power).loglike(y, PARAMS) == approx(result.loglike)
    assert result.states().mean.to_numpy() == approx(inner.states().mean.to_numpy())
    for ask, at in [
        (lambda r: r.forecast(6), 5),
        (ss.Result.predict, 9),
        (ss.Result.interpolate, 7),
    ]:
        found, normal = ask(result), ask(inner)
        law = stats.norm(normal.mean.iloc[at], normal.var.iloc[at] ** 0.5)
        ends = {"lb": law.ppf(1e-12), "ub": law.isf(1e-12)}
        mean, square = (
            law.expect(lambda z, k=k: special.inv_boxcox(z, power) ** k, **ends) for k in (1, 2)
        )
        assert found.mean.iloc[at] == approx(mean, rel=1e-5)
        assert found.var.iloc[at] == approx(square - mean**2, rel=1e-3 if power < 0 else 1e-6)
        assert found.quantile(0.9).iloc[at] == approx(special.inv_boxcox(law.ppf(0.9), power))
    assert result.interpolate().mean[y.notna()].tolist() == approx(y.dropna().tolist())


@pytest.mark.parametrize("power", POWERS)
def test_totals_are_those_of_the_paths(y, power):
    result = LEVEL.transformed(power).condition(y, PARAMS)
    totals = result.forecast(5, cumulative=True)
    paths = result.sample_forecasts(5, 200_000, seed=2).cumsum(axis=1)
    assert totals.mean.tolist() == approx(paths.mean(axis=0), rel=1e-3)
    assert totals.var.tolist() == approx(paths.var(axis=0), rel=0.012)
    assert totals.quantile(0.95).tolist() == approx(np.quantile(paths, 0.95, axis=0), rel=0.01)


def test_totals_of_a_power_of_one_are_the_plain_ones(y):
    found = LEVEL.transformed(1).condition(y, PARAMS).forecast(5, cumulative=True)
    assert found.var.tolist() == approx(
        LEVEL.condition(y, PARAMS).forecast(5, cumulative=True).var.tolist()
    )


@pytest.mark.parametrize("method", ["ml", "em"])
def test_a_fit_reports_one_likelihood(y, method):
    fit = LEVEL.transformed("log").fit(y, method)
    assert fit.params.tolist() == approx(LEVEL.fit(np.log(y), method).params.tolist())
    assert [fit.history.loglike.iloc[-1], fit.optima.loglike[0]] == approx([fit.loglike] * 2)
    assert "logarithm" in str(fit.summary())


def test_update_save_and_pickle(y, tmp_path):
    model = LEVEL.transformed(0.5)
    whole, updated = model.condition(y, PARAMS), model.condition(y[:40], PARAMS).update(y[40:])
    updated.save(tmp_path / "r.json")
    for result in (updated, ss.load(tmp_path / "r.json"), pickle.loads(pickle.dumps(updated))):
        assert result.model == model != LEVEL
        assert result.loglike == approx(whole.loglike)
        assert result.forecast(3).to_frame().to_numpy() == approx(
            whole.forecast(3).to_frame().to_numpy()
        )
    with pytest.raises(ss.DataError, match="2005-01"):
        whole.update([-1.0])


def test_simulation_and_switching(y):
    draw = LEVEL.transformed("log").simulate(20, PARAMS, seed=0)
    assert np.log(draw).tolist() == approx(LEVEL.simulate(20, PARAMS, seed=0).tolist())
    model = ss.Switching(LEVEL, {0: {}, 1: {"noise.var": 0.1}}, [0.9, 0.1])
    expected = model.loglike(np.log(y), PARAMS) - np.log(y).sum()
    assert model.transformed("log").loglike(y, PARAMS) == approx(expected)


def test_the_ranking_of_transforms_is_free_of_units(y):
    models = {
        "plain": LEVEL,
        "log": LEVEL.transformed(0),
        "root": (LEVEL + ss.Drift()).transformed(0.5),
    }
    one, other = (ss.compare(models, unit * y, horizon=2).sort_index() for unit in (1, 1e4))
    assert (one.aic - other.aic).tolist() == approx([(one.aic - other.aic).iloc[0]] * 3, abs=1e-3)
    assert other.forecast_mse.tolist() == approx((1e8 * one.forecast_mse).tolist(), rel=1e-3)


def test_a_negative_power_has_no_mean_near_its_pole(y):
    forecast = (
        LEVEL.transformed(-1).condition(y, {"level.var": 0.01, "noise.var": 0.01}).forecast(30)
    )
    assert np.isnan(forecast.mean.iloc[-1]) and np.isinf(forecast.var.iloc[-1])
    assert np.isfinite(forecast.quantile(0.5)).all()


def test_refusals(y):
    for power in ("sqrt", True, np.nan, None):
        with pytest.raises(ss.ModelError, match="power"):
            LEVEL.transformed(power)
    with pytest.raises(ss.ModelError, match="already"):
        LEVEL.transformed(0).transformed(0)
    with pytest.raises(ss.ModelError, match="not two"):
        LEVEL.transformed(0) + ss.AR(1).transformed(0.5)
    with pytest.raises(ss.ModelError, match="spans"):
        LEVEL.transformed(0).fit(ss.Data(y.mask(np.arange(60) < 2), span=2))
    with pytest.raises(ss.DataError, match=r"-2 at 2000-03"):
        LEVEL.transformed(0).fit(y.mask(y.index >= "2000-03", -2))
    assert repr(LEVEL.transformed(0) + ss.AR(1)).endswith("AR(p=1)).transformed('log')")


def test_a_fit_of_logarithms_is_not_tested_against_a_transformed_model(y):
    restricted = ss.LocalLevel().transformed("log").fit(y)
    with pytest.raises(ss.DataError, match="their transform"):
        LEVEL.fit(np.log(y)).lr_test(restricted)
    by_hand = LEVEL.fit(np.log(y)).lr_test(ss.LocalLevel().fit(np.log(y)))
    assert LEVEL.transformed("log").fit(y).lr_test(restricted) == approx(by_hand)
