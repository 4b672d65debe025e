import inspect
import warnings

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import ssdsl as ss
from ssdsl.models.model import bound_to
from ssdsl.posteriors.forecasts import predictions_at_horizon
from tests import cases
from tests.dense import dense

NOISE = ss.MeasurementNoise()
LEVEL, TREND = ss.LocalLevel() + NOISE, ss.LocalLinearTrend() + NOISE
CRITERIA = ["loglike", "aic", "bic", "forecast_mse", "forecast_loglike"]


def walk(seed=0, n=60):
    rng = np.random.default_rng(seed)
    return pd.Series(rng.normal(size=n).cumsum() + rng.normal(size=n))


def weighted_pairs(rng):
    noise = ss.StateSpace(H=ss.Input("w") * np.array([[1, 0.5], [0.5, 2]]), series=["a", "b"])
    return ss.LocalLevel() + noise, cases.repeated(rng, ["a", "b"])


def shared_totals(rng):
    table = cases.frame(rng, 24, gaps=0).assign(unit=np.repeat([1, 2], 12), t=np.arange(24) % 12)
    table.loc[::2, "a"] = np.nan
    model = ss.LocalLevel().shared() + ss.AR(1) + NOISE
    return model, ss.Data(table, target="a", time="t", unit="unit", span=2)


def assert_dense_predictions(result, horizon):
    signals = result._conditioned.signals
    data, oracle, found = (
        signals.data,
        dense(signals.system),
        predictions_at_horizon(signals, horizon),
    )
    n, p = data.y.shape
    for period in data.n_periods - np.array([1, 2]):
        seen, rows = np.ones(oracle.y.shape, bool), np.flatnonzero(data.period == period)
        seen[:n] = (data.period <= period - horizon)[:, None]
        cells = oracle.observations[rows, :p].reshape(-1, oracle.observations.shape[2])
        mean, cov = oracle.given(cells, seen)
        assert found.mean[rows].ravel() == approx(mean, rel=1e-6, abs=1e-7)
        assert found.var[rows].ravel() == approx(cov.diagonal(), rel=1e-6)


@pytest.mark.parametrize("case", cases.CASES)
def test_predictions_from_every_origin_equal_dense_algebra(case):
    model, data, params = cases.drawn(case)
    for horizon in (2, 4):
        assert_dense_predictions(model.condition(data, params), horizon)


@pytest.mark.parametrize("make", [weighted_pairs, shared_totals])
def test_predictions_where_features_meet(make):
    rng = np.random.default_rng(1)
    model, data = make(rng)
    params = cases.random_params(bound_to(model, data), rng)
    assert_dense_predictions(model.condition(data, params, backend="sem"), 3)


def test_forecast_scores_are_those_of_forecasts_from_cut_data():
    y, models = walk(n=30), {"level": LEVEL, "trend": TREND}
    table = ss.compare(models, y, horizon=3)
    for label, model in models.items():
        params = model.fit(y).params
        ahead = [model.condition(y[:end], params).forecast(3) for end in range(2, 28)]
        errors = y[4:].to_numpy() - [x.mean.iloc[-1] for x in ahead]
        density = stats.norm.logpdf(errors, scale=np.sqrt([x.var.iloc[-1] for x in ahead]))
        assert table.forecast_mse[label] == approx(np.mean(errors**2))
        assert table.forecast_loglike[label] == approx(density.sum())


def test_like_models_keep_the_figures_of_their_fits():
    y, base = walk(), ss.LocalLevel() + ss.Seasonal(4)
    models = {p: base + ss.AR(p) for p in (0, 1)}
    table = ss.compare(models, y)
    assert table.columns.tolist() == CRITERIA
    for label, model in models.items():
        fit = model.fit(y)
        assert table.loc[label, CRITERIA[:3]].tolist() == approx([fit.loglike, fit.aic, fit.bic])


def test_unlike_models_are_conditioned_on_the_same_observations():
    y, models = walk(), {"ar": ss.AR(1), "level": LEVEL, "trend": TREND}
    table = ss.compare(models, y)
    for label, model in models.items():
        fit = model.fit(y)
        assert table.loglike[label] == approx(fit.loglike - model.loglike(y[:2], fit.params))
        assert table.aic[label] == approx(2 * (len(fit.params) + 2) - 2 * table.loglike[label])


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_units_of_data_and_regressors_move_every_model_alike(unit):
    def table(unit):
        x, step = walk(1).rename("x") / unit, pd.Series(np.arange(60) >= 40, name="step") * unit
        models = {"level": LEVEL, "trend": TREND, "step": LEVEL + ss.Regression(step)}
        return ss.compare(models | {"lags": LEVEL + ss.Regression(x, lags=[0, 2])}, y * unit, 2)

    y = walk().mask(np.arange(60) % 11 == 7)
    plain, scaled = table(1.0), table(unit)
    assert scaled.index.tolist() == plain.index.tolist()
    assert (scaled.forecast_mse / unit**2).tolist() == approx(plain.forecast_mse.tolist(), rel=1e-3)
    assert (scaled - plain).drop(columns="forecast_mse").std().max() < 1e-2


def test_series_may_come_in_any_order_and_unit():
    frame = pd.DataFrame({"a": walk(1), "b": walk(2)})
    models = {"".join(s): ss.LocalLevel().on(*s) + NOISE.on(*s) for s in ("ab", "ba")}
    table = ss.compare(models, frame, horizon=2)
    assert table.index.tolist() == ["ab", "ba"]
    assert table.loc["ab"].tolist() == approx(table.loc["ba"].tolist(), rel=1e-4)
    rescaled = ss.compare(models, frame * [1e4, 1], horizon=2)
    assert rescaled.forecast_mse.tolist() == approx(table.forecast_mse.tolist(), rel=1e-3)


@pytest.mark.parametrize("by", CRITERIA)
def test_best_comes_first(by):
    table = ss.compare({"noise": ss.Intercept() + NOISE, "level": LEVEL}, walk(), by=by)
    assert table.index.tolist() == ["level", "noise"]


@pytest.mark.parametrize(
    ("models", "options", "message"),
    [
        ([LEVEL], {}, "map labels"),
        ({}, {}, "map labels"),
        ({"a": "level"}, {}, "'a' is of the type str"),
        ({"a": LEVEL}, {"by": "aicc"}, "Did you mean 'aic'"),
        ({"a": LEVEL}, {"horizon": 0}, "horizon"),
        ({"a": LEVEL}, {"horizon": 10**9}, "too short"),
        ({"a": LEVEL, "twice": LEVEL + ss.Intercept()}, {}, "Model 'twice'"),
    ],
)
def test_refusals(models, options, message):
    with pytest.raises(ss.SSDSLError, match=message):
        ss.compare(models, walk(), **options)


def test_models_of_different_series_are_refused():
    frame = pd.DataFrame({"a": walk(1), "b": walk(2)})
    with pytest.raises(ss.ModelError, match="same series"):
        ss.compare({s: ss.LocalLevel().on(s) for s in "ab"}, frame)


def test_warnings_name_their_model():
    with pytest.warns(UserWarning, match="Model 'two': .*identify"):
        ss.compare({"two": LEVEL + NOISE}, walk())


def test_a_switching_model_with_like_regimes_scores_as_the_plain_one():
    y = walk().mask(lambda y: y.index == 20)
    alike = ss.Switching(LEVEL, {"a": {}, "b": {}}, [0.3, 0.7])
    table = ss.compare({"plain": LEVEL, "alike": alike, "trend": TREND}, y)
    assert table.loc["alike"].to_numpy() == approx(table.loc["plain"].to_numpy(), rel=1e-4)
    with pytest.raises(ss.ModelError, match="horizon=1"):
        ss.compare({"alike": alike}, y, horizon=2)
    with pytest.raises(ss.ModelError, match="repeated rows"):
        ss.compare({"alike": alike}, ss.Data(y.set_axis(y.index // 2), repeated=True))


def test_a_switching_model_wins_on_outliers_in_any_units():
    y = walk() + 25 * (np.arange(60) % 17 == 9)
    models = {"level": LEVEL, "robust": ss.HarrisonStevens()}
    tables = [ss.compare(models, scale * y) for scale in (1, 1e6)]
    assert list(tables[0].index) == ["robust", "level"]
    assert np.diff(tables[1].aic) == approx(np.diff(tables[0].aic), abs=1e-3)


def test_the_warning_filters_are_left_alone(monkeypatch):
    y = walk()
    y.index = pd.date_range("2001", periods=len(y), freq="WOM-2TUE").tolist()
    ss.compare({"level": LEVEL}, y)  # imports may set filters
    for name in ("simplefilter", "filterwarnings"):
        monkeypatch.setattr(warnings, name, from_outside_only(getattr(warnings, name)))
    with pytest.warns(UserWarning, match="Model 'two'"):
        ss.compare({"two": LEVEL + NOISE}, y)


def from_outside_only(function):
    def checked(*arguments, **options):
        assert not inspect.currentframe().f_back.f_globals["__name__"].startswith("ssdsl")
        return function(*arguments, **options)

    return checked


def trial():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": np.repeat(range(12), 3), "t": np.tile(range(3), 12)})
    frame["arm"], frame["visit"] = frame.id % 2, frame.t.astype("category")
    frame["y"] = frame.arm + 2 * frame.t + np.repeat(rng.normal(size=12), 3) + rng.normal(size=36)
    null = ss.Intercept() + ss.RandomEffect() + NOISE
    return frame, {"null": null} | {x: null + ss.Regression(x) for x in ("arm", "visit")}


def test_the_labels_of_units_do_not_matter():
    frame, models = trial()
    renamed = frame.assign(id=(5 * frame.id + 3) % 12, y=1e3 * frame.y).sort_values(["id", "t"])
    tables = [ss.compare(models, ss.Data(x, "y", "t", "id")) for x in (frame, renamed)]
    assert tables[0].index[0] == "visit"
    assert np.diff(tables[0].aic) == approx(np.diff(tables[1].aic), abs=1e-3)


def test_a_coefficient_for_each_period_leaves_no_forecast():
    frame, models = trial()
    assert ss.compare(models, ss.Data(frame, "y", "t", "id")).forecast_mse.isna().all()
    with pytest.raises(ss.DataError, match="can be forecast"):
        ss.compare(models, ss.Data(frame, "y", "t", "id"), by="forecast_mse")
