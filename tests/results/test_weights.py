"""Smoothing weights against the Hodrick–Prescott filter, and against moving the data."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import ssdsl as ss
from tests.results.situations import LEVEL, NAMES, NOISE, result_of, situation


def test_the_hodrick_prescott_filter():
    y = pd.Series(np.arange(30.0) ** 1.5, pd.period_range("2001Q1", periods=30, freq="Q"))
    result = (ss.SmoothTrend(var=1) + ss.MeasurementNoise(1600)).condition(y, {})
    D = np.diff(np.eye(30), 2, axis=0)
    smoother = np.linalg.inv(np.eye(30) + 1600 * D.T @ D)
    assert result.weights("trend", "2001Q1").to_numpy() == approx(smoother[0])
    found = result.weights("noise", y.index[12])
    assert found.index.equals(y.index) and found.to_numpy() == approx((np.eye(30) - smoother)[12])


@pytest.mark.parametrize("backend", ["kalman", "sem"])
@pytest.mark.parametrize("name", [x for x in NAMES if not situation(x)[1].repeated])
def test_weights_give_the_change_in_a_component_when_the_data_move(name, backend):
    model, table, params = situation(name)
    frame, target = table.frame.copy(), list(table.target)
    frame[target] += np.random.default_rng(1).normal(size=(len(frame), len(target)))
    before = result_of(name, backend)
    after = model.condition(replace(table, frame=frame).data(), params, backend)
    moved = np.nan_to_num(after._with_states.data.y - before._with_states.data.y)
    change = after.components().mean - before.components().mean
    at = change.index[len(change) // 2]
    for column in change:
        weights = np.array(before.weights(column, at)).reshape(moved.shape)
        assert (weights * moved).sum() == approx(change.loc[at, column], abs=1e-7, nan_ok=True)
        assert not weights[moved == 0].any()


def test_a_component_of_several_series_has_columns_for_each():
    y = pd.DataFrame(np.random.default_rng(0).normal(size=(12, 2)), columns=["a", "b"])
    result = (ss.Factor(ss.AR(1, [0.5], 1), {"a": 1, "b": 2}) + ss.MeasurementNoise(1)).condition(
        y, {}
    )
    found = result.weights("factor", 4)
    assert found["b"].equals(result.weights(("b", "factor"), 4))
    assert (found["b"] * y).sum().sum() == approx(result.components().mean["b", "factor"][4])


def test_repeated_rows_have_weights_on_their_own_labels():
    frame = pd.DataFrame({"t": [1, 0, 1, 3, 0], "y": [2.0, 1, 4, 5, 0]}, list("vwxyz"))
    data = ss.Data(frame, target="y", time="t", repeated=True)
    result = (ss.LocalLevel(1) + ss.MeasurementNoise(2)).condition(data, {})
    assert result.weights("level", 1) @ frame.y == approx(result.states().mean.iloc[1, 0])
    with pytest.raises(ss.ModelError, match="differs between the 2 rows"):
        result.weights("noise", 1)


def test_a_shared_process_needs_no_unit():
    result = result_of("shared, with a hole")
    unit = result.components().mean.index[0][0]
    assert result.weights("ar", 2).to_numpy() == approx(result.weights("ar", (unit, 2)).to_numpy())
    with pytest.raises(ss.ModelError, match=r"\(unit, time\)"):
        result_of("panel pairs").weights("level", 5)


def test_bad_requests_name_their_cause():
    y = [1.0, 3, 2, 5, 4, 6]
    result = (LEVEL + NOISE).condition(y, {"level.var": 1, "noise.var": 1})
    with pytest.raises(ss.ModelError, match="Did you mean 'level'"):
        result.weights("levl", 2)
    with pytest.raises(ss.DataError, match="not one of the data's times"):
        result.weights("level", 6)
    with pytest.raises(ss.DataError, match="no unit 'z'"):
        result_of("panel pairs").weights("level", ("z", 5))
    with pytest.raises(ss.ModelError, match="not linear"):
        ss.HarrisonStevens().condition(y, {"noise.var": 1}).weights("trend", 2)
