"""Results at other scales, in long or crowded data, and after updates."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import ssdsl as ss
from ssdsl.backends.kalman import filter
from ssdsl.posteriors import conditioned
from tests.results.oracle import Oracle
from tests.results.situations import LEVEL, NOISE, X, assert_close, result_of, situation


@pytest.mark.parametrize("name", ["headline", "panel levels", "shared spans", "short units"])
@pytest.mark.parametrize(("x", "y"), [(1e-8, 1e8), (1e8, 1e-8), (1e8, 1e8)])
def test_units_change_nothing_else(name, x, y):
    model, table, params = situation(name)
    scaled = replace(table, frame=table.frame.eval(f"x = x * {x}\na = a * {y}"))
    params = {k: v * y**2 if k.endswith("var") else v for k, v in params.items()}
    found, plain = model.condition(scaled.data(), params), result_of(name)
    for kind in ("predicted", "filtered", "smoothed"):
        assert np.isinf(found.states(kind).var).equals(np.isinf(plain.states(kind).var))
        assert_close(found.components(kind).var / y**2, plain.components(kind).var)
    for kind in ("symmetric", "auxiliary"):
        assert_close(found.residuals(kind), plain.residuals(kind), 1e-5)


@pytest.mark.parametrize(
    "name",
    [
        "headline",
        "no noise",
        "custom",
        "own noise",
        "factor",
        "repeated pairs",
        "totals",
        "short units",
        "shared",
    ],
)
def test_checkpoints_give_what_the_whole_history_does(name, monkeypatch):
    def answers(result):
        found = [result.states(kind) for kind in ("smoothed", "filtered", "predicted")]
        found += [result.components(), result.interpolate(), result.coefficient_paths()]
        found += [result.states(lag=7), result.revisions(6), result.predict()]
        found += [] if result.model._structure.inputs else [result.forecast(12)]
        residuals = [result.residuals(kind) for kind in ("symmetric", "auxiliary")]
        return [[each.mean, each.var] for each in found] + residuals

    (model, table, params), expected = situation(name), answers(result_of(name))
    monkeypatch.setattr(filter, "WHOLE_HISTORY", 0)
    for found, wanted in zip(answers(model.condition(table.data(), params)), expected, strict=True):
        assert_close(found, wanted)


def test_symmetric_residuals_of_a_crowded_period():
    rng, n = np.random.default_rng(0), 350
    frame = pd.DataFrame({"t": 0, "y": rng.normal(size=n), "w": rng.uniform(0.1, 9, n)})
    model = ss.AR(1, phi=0.6, var=0.64) + ss.MeasurementNoise(1, weights="w")
    result = model.condition(ss.Data(frame, "y", "t", repeated=True), {})
    values, vectors = np.linalg.eigh(1 + np.diag(1 / frame["w"]))
    assert_close(result.residuals("symmetric"), vectors / values**0.5 @ vectors.T @ frame["y"])


@pytest.mark.parametrize("kind", ["diffuse", "marginal", "profile"])
def test_updates_and_their_forecasts_do_not_read_the_past(kind, monkeypatch):
    model = ss.LocalLinearTrend(0.3, 0.1) + ss.MeasurementNoise(1)
    y = model.simulate(40, {}, seed=0).to_numpy()
    whole = model.condition(y, {}, likelihood=kind)
    result = model.condition(y[:30], {}, likelihood=kind)
    monkeypatch.delattr(conditioned, "join")
    for value in y[30:]:
        result = result.update([value])
    assert result.loglike == approx(whole.loglike)
    assert_close(result.forecast(3).to_frame(), whole.forecast(3).to_frame())


def test_a_new_unit_joins_a_panel():
    for name in ("panel levels", "shared", "uneven panel"):
        model, table, params = situation(name)
        frame = table.frame.assign(t=table.frame["t"] + 10 * (table.frame["unit"] == "r"))
        table, new = replace(table, frame=frame), frame["unit"] == "r"
        found = model.condition(table.where(~new).data(), params).update(frame[new])
        whole = model.condition(table.data(), params)
        assert found.loglike == approx(whole.loglike)
        pd.testing.assert_frame_equal(found.states().to_frame(), whole.states().to_frame())


@pytest.mark.parametrize("backend", ["kalman", "sem"])
def test_a_forecast_for_a_unit_not_yet_seen(backend):
    model, table, params = situation("shared repeated")
    items = pd.DataFrame({"unit": ["z", "p"], "x": [1.0, 2], "t": [8, 6]}, [1, 3])
    oracle = Oracle(model, replace(table, frame=pd.concat([table.frame, items])), params)
    expected = oracle.shown(oracle.given(oracle.signal))[:, -2:]
    assert_close(result_of("shared repeated", backend).forecast(1, items), expected)


def test_simulation_starts_where_it_is_told():
    model = ss.LocalLinearTrend(0, 0) + X
    data = pd.DataFrame({"x": [1.0, -1, 2, 0]})
    initial = {"trend.level": 5, "trend.slope": 2, "regression.x": 10}
    assert model.simulate(data, {}, initial=initial).tolist() == [15, -3, 29, 11]
    assert model.simulate(data, {}).tolist() == [0, 0, 0, 0]


def test_simulation_aggregates_over_spans():
    data = ss.Data(pd.DataFrame({"k": [2, np.nan, 3, 1, 2]}), span="k")
    y, states = LEVEL.simulate(data, {"level.var": 1}, 0, states=True)
    x = states["level.value"]
    assert_close(y, [np.nan, np.nan, x[:3].sum(), x[3], x[3:].sum()])


def test_a_long_simulation_has_the_implied_moments():
    y = (ss.AR(1) + NOISE).simulate(10**6, {"ar.phi1": 0.8, "ar.var": 0.36, "noise.var": 2}, 0)
    assert [y.var(), y.cov(y.shift()), y.cov(y.shift(2))] == approx([3, 0.8, 0.64], abs=0.02)


def test_too_many_draws_are_refused():
    result = (ss.LocalLevel(1) + ss.MeasurementNoise(1)).condition([1.0, 2.0], {})
    with pytest.raises(ss.ModelError, match="2,000,000,000,000 values"):
        result.sample_states(10**12)
