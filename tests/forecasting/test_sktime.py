"""The sktime adapter, against the fits that it wraps and sktime's own checks."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import ssdsl as ss

pytest.importorskip("sktime")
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
