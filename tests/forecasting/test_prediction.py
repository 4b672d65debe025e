"""The Schur recursion's predictions, against dense Gaussian algebra and the filter."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import ssdsl as ss
from ssdsl.likelihoods.gaussian.prediction import toeplitz_predictions as predictions
from tests.cases import NOISE, random_params
from tests.forecasting.test_joint import STEPS, inputs_for, joint_of

MODELS = {
    "noise": ss.Intercept() + NOISE,
    "structural": ss.LocalLinearTrend() + ss.Seasonal(4) + ss.AR(2) + ss.Regression("x") + NOISE,
    "damped": ss.DampedTrend() + ss.Seasonal(5, form="trig") + NOISE,
    "arima": ss.ARIMA((1, 0, 1), (1, 1, 1, 3)) + ss.Drift(),
    "event": ss.LocalLevel() + ss.Events({"e": [12, 31]}, "level") + ss.Drift() + NOISE,
}


@pytest.mark.parametrize("gaps", [[], [0, 2, 9, 10, 28, 29]])
@pytest.mark.parametrize("name", MODELS)
def test_predictions(name, gaps):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(50 + rng.normal(size=(30, 2)), columns=["y", "x"])
    frame.loc[gaps, "y"] = np.nan
    result = MODELS[name].condition(ss.Data(frame, "y"), random_params(MODELS[name], rng))
    own, exog = result._with_states, inputs_for(result)
    found = predictions(own.structure, own.theta, own.data, result._future(STEPS, exog))
    mean, cov, _ = joint_of(result, exog)
    assert found.mean == approx(mean[:, 0])
    assert found.loadings.T @ found.loadings == approx(cov)
    errors, variances = own.signals.innovations()
    assert found.innovations.mean == approx(errors, nan_ok=True)
    assert found.innovations.var == approx(variances + 0 * errors, nan_ok=True)


def test_a_season_never_seen_is_left_to_the_filter():
    y = np.random.default_rng(0).normal(size=20)
    y[1::4] = np.nan
    own = (ss.Seasonal(4, 1) + ss.LocalLevel(1)).condition(y, {})._with_states
    assert predictions(own.structure, own.theta, own.data) is None


def test_a_new_unit_in_exog_has_a_new_effect():
    """In a balanced panel the intercept is the grand mean, of variance (2 + 1/5) / 4."""
    rows = pd.DataFrame({"u": np.repeat(range(4), 5), "t": np.tile(range(5), 4), "w": 1.0})
    rows["y"] = np.random.default_rng(0).normal(size=20)
    model = ss.Intercept() + ss.RandomEffect(var=2) + ss.MeasurementNoise(1, weights="w")
    result = model.condition(ss.Data(rows, "y", "t", "u"), {})
    forecast = result.forecast(1, pd.DataFrame({"u": range(5), "t": 5, "w": 1.0}))
    assert [forecast.mean[4, 5], forecast.var[4, 5]] == approx([rows.y.mean(), 2.2 / 4 + 2 + 1])
