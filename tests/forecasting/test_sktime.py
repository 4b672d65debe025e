"""The sktime adapter, against the fits that it wraps and sktime's own checks."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import ssdsl as ss

pytest.importorskip("sktime")
from sktime.forecasting.base import ForecastingHorizon
from sktime.utils.estimator_checks import check_estimator

from ssdsl.sktime import Forecaster

LEVEL = ss.LocalLevel() + ss.MeasurementNoise()


def test_regressors_and_updates():
    rng, index = np.random.default_rng(0), pd.period_range("2000", periods=40, freq="Y")
    X = pd.DataFrame({"x": rng.normal(size=40)}, index)
    y = 2 * X.x + rng.normal(size=40).cumsum()
    forecaster, model = Forecaster(LEVEL).fit(y[:30], X[:30]), LEVEL + ss.Regression(X)
    kept = model.fit(y[:30]).update(y[30:35])
    for update_params, result in [(False, kept), (True, model.fit(y[:35]))]:
        forecaster.update(y[30:35], X[30:35], update_params)
        expected = result.forecast(3).to_frame(0.8).iloc[[0, 2]]
        assert forecaster.predict([1, 3], X[35:]).tolist() == approx(expected["mean"].tolist())
        bounds = forecaster.predict_interval([1, 3], X[35:], 0.8)
        assert bounds.to_numpy() == approx(expected[["lower", "upper"]].to_numpy())


def test_sktimes_checks_of_the_interface():
    """All of them take a minute: `check_estimator(Forecaster)`."""
    chosen = ["test_constructor", "test_clone", "test_fit_idempotent", "test_predict_quantiles"]
    results = check_estimator(Forecaster, tests_to_run=chosen, raise_exceptions=True, verbose=False)
    assert set(results.values()) == {"PASSED"}


def on_a_line(index):
    """A forecaster that continues 0, 2, 4, ... exactly."""
    model = ss.LocalLinearTrend(0, 0) + ss.MeasurementNoise(1)
    return Forecaster(model).fit(pd.Series(2.0 * np.arange(len(index)), index))


@pytest.mark.parametrize("index", [pd.RangeIndex(1800, 2010, 10), np.arange(1800, 2010, 10)])
def test_forecasts_on_integers_with_a_step_bear_their_own_times(index):
    forecaster, expected = on_a_line(index), {2010: 42, 2030: 46}
    for horizon in (ForecastingHorizon([2010, 2030], is_relative=False), [10, 30], [1, 3]):
        assert forecaster.predict(horizon).to_dict() == approx(expected)
        assert forecaster.predict_interval(horizon).mean(axis=1).to_dict() == approx(expected)
    with pytest.raises(ss.DataError, match="2015 is not on the data's grid"):
        forecaster.predict(ForecastingHorizon([2015], is_relative=False))


@pytest.mark.parametrize(("freq", "expected"), [("D", 22), ("12h", 26), ("2D", 20)])
def test_a_horizon_may_be_a_duration(freq, expected):
    index = pd.date_range("2000-01-01", periods=10, freq=freq)
    ahead = on_a_line(index).predict(pd.Timedelta(days=2))
    assert ahead.to_dict() == approx({index[-1] + pd.Timedelta(days=2): expected})
