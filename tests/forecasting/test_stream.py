"""A stream gives what `update` does. tests/random_models checks it against dense algebra."""

import copy

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import ssdsl as ss
from tests import cases
from tests.cases import NOISE

LEVEL = ss.LocalLevel() + NOISE
DAYS = pd.date_range("2024-03-01", periods=40)


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"y": rng.uniform(1, 2, 40), "x": rng.normal(size=40)}, DAYS)
    table.iloc[[5, 31], 0] = np.nan
    return table.assign(w=rng.uniform(0.5, 2, 40), kind=np.tile(["a", "b", "c", "b"], 10))


def assert_is_at(stream, result):
    states = result.states("filtered")
    assert stream.loglike == approx(result.loglike)
    assert stream.mean == approx(states.mean.iloc[-1].to_numpy(), nan_ok=True)
    assert stream.cov.diagonal() == approx(states.var.iloc[-1].to_numpy())


MODELS = {
    "lags and levels": LEVEL + ss.Regression(["x", "kind"], lags=[0, 2], collinear="drop"),
    "calendar": (LEVEL + ss.Drift() + ss.Events({"e": DAYS[[9, 33, 38]]})).transformed("log"),
    "inputs in every matrix": cases.everything_free(),
    "equations": ss.Dynamics("y = m + c + 2*x + shock(u); m = a*m[-1] + shock(v)", ["y"], ["x"])
    + NOISE,
    "differential equation": ss.Dynamics("d(m) = -a*m + b*x + shock(v); y = m", ["y"], ["x"])
    + NOISE,
    "continuous time": ss.OrnsteinUhlenbeck() + NOISE,
}


@pytest.mark.filterwarnings("ignore:.*leaves out")
@pytest.mark.parametrize("name", MODELS)
def test_steps_equal_an_update(frame, name):
    model = MODELS[name]
    params = cases.random_params(model, np.random.default_rng(1))
    result = model.condition(ss.Data(frame[:30], "y"), params)
    columns, stream = list(result.model._structure.needs.columns()), result.stream()
    errors = [stream.step(row.y, row[columns]) for _, row in frame[30:36].iterrows()]
    updated, stream = result.update(frame[30:36]), copy.deepcopy(stream)
    assert errors == approx(updated.residuals().iloc[30:].tolist(), nan_ok=True)
    exog = frame[columns][36:] if columns else None
    pd.testing.assert_frame_equal(*(x.forecast(4, exog).to_frame() for x in (stream, updated)))
    assert_is_at(stream, updated)


def test_the_models_own_tables_and_its_own_lags_supply_inputs(frame):
    frame = frame.fillna(1.5)
    model = ss.Regression(frame.x) + ss.Regression("y", lags=[1]) + NOISE
    result = model.condition(ss.Data(frame[["y"]][:30], "y"), {"noise.var": 1})
    stream, updated = result.stream(), result.update(frame[["y"]][30:36])
    for y in frame.y[30:36]:
        stream.step(y)
    assert_is_at(stream, updated)
    assert stream.forecast(1).mean.to_dict() == approx(updated.forecast(1).mean.to_dict())


def test_uneven_times(frame):
    y = frame.y.set_axis(DAYS + pd.to_timedelta(np.arange(40) ** 2 % 997, "s") * 61)
    model, params = ss.OrnsteinUhlenbeck() + ss.Drift(), {"ou.rate": 0.3, "ou.var": 1}
    stream, whole = model.condition(y[:30], params).stream(), model.condition(y[:38], params)
    with pytest.raises(ss.DataError, match="needs `elapsed`"):
        stream.step(1.0)
    for t in range(30, 38):
        stream.step(y.iloc[t], elapsed=y.index[t] - y.index[t - 1])
    assert_is_at(stream, whole)
    forecasts = (x.forecast(2, y.index[38:]).to_frame().to_numpy() for x in (stream, whole))
    assert next(forecasts) == approx(next(forecasts))


def test_a_state_that_the_data_have_not_shown_is_determined_by_a_step():
    y = np.where(np.arange(9) % 3 == 0, np.nan, np.arange(9.0) ** 2)
    result = (ss.LocalLevel(1) + ss.Seasonal(3, 1)).condition(y, {})
    stream = result.stream()
    assert np.isnan(stream.mean[0]) and np.isinf(stream.cov[0, 0])
    assert np.isnan(stream.forecast(2).mean).tolist() == [True, False]
    assert np.isnan(stream.step(70))
    assert_is_at(stream, result.update([70]))


def test_a_refused_step_changes_nothing(frame):
    model = (ss.LocalLevel(1) + ss.Regression(["x", "kind"])).transformed("log")
    result, good = model.condition(ss.Data(frame, "y"), {}), {"x": 1, "kind": "b"}
    stream = result.stream()
    for y, inputs, elapsed, message in [
        (0, good, None, "positive"),
        (np.inf, good, None, "infinite"),
        ([1, 2], good, None, "a value for each"),
        ({"z": 1}, good, None, "no series 'z'"),
        (1, {"kind": "b"}, None, "'x' has no value"),
        (1, good | {"kind": "new"}, None, "new level"),
        (1, [1, 2], None, "must map"),
        (1, good, 2.0, "continuous time"),
    ]:
        with pytest.raises(ss.SSDSLError, match=message):
            stream.step(y, inputs, elapsed)
    assert_is_at(stream, result)
    assert np.isnan(stream.step(None)) and repr(stream) == "<Stream at 2024-04-10>"


@pytest.mark.parametrize("case", ["panel", "repeated", "totals"])
def test_layouts_that_have_no_stream(case):
    model, data, params = cases.drawn(case)
    with pytest.raises(ss.ModelError, match="one row a period"):
        model.condition(data, params).stream()


def test_models_that_have_no_stream():
    level = ss.LocalLevel(1)
    for model in (level + ss.Poisson(), ss.Switching(level, {0: {}, 1: {}}, [0.5, 0.5])):
        with pytest.raises(ss.ModelError, match="Gaussian model"):
            model.condition([1, 3, 2, 4], {}).stream()


def test_a_calendar_is_read_for_as_long_as_the_stream_runs():
    days = pd.date_range("2024", periods=420)
    y = pd.Series(np.random.default_rng(0).normal(size=420), days)
    model = LEVEL + ss.Drift() + ss.Events({"e": days[[9, 127, 128, 256, 400]]})
    result = model.condition(y[:30], {"level.var": 0.1, "noise.var": 1})
    stream = result.stream()
    for value in y[30:]:
        stream.step(value)
    assert_is_at(stream, result.update(y[30:]))
