"""Regressors line up with the target in fits, forecasts and updates."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from ssdsl.data import (
    Data,
    Needs,
    Recipe,
    Source,
    categories,
    future,
    join,
    later,
    read,
)
from ssdsl.errors import DataError
from ssdsl.storage.observations import from_observations, to_observations
from ssdsl.storage.plain import from_table, to_table

INDEX = pd.period_range("2000Q1", periods=12, freq="Q")
Y = pd.Series(np.arange(12.0), INDEX, name="y")
X = (10 * Y).rename("x")
CURRENT = Needs(inputs={"x": Recipe("x")})
LAGGED = Needs(inputs={"x": Recipe("x"), "x_lag2": Recipe("x", 2)})


def source(values):
    saved = json.dumps(from_table(Source.of(values).renamed(["x"]).table), allow_nan=False)
    return [Source(to_table(json.loads(saved)))]


def reloaded(rows):
    return to_observations(
        json.loads(json.dumps(from_observations(rows), allow_nan=False)), rows.needs
    )


def test_names():
    assert (
        Source.of(np.ones((3, 2))).names == Source.of(pd.DataFrame(np.eye(2))).names == (None,) * 2
    )
    assert Source.of(X).names == ("x",)


@pytest.mark.parametrize(
    "values", [X, X[::-1], X.to_numpy(), X.to_timestamp(), X.set_axis(INDEX.astype(str))]
)
def test_sources_that_run_on_serve_forecasts_and_updates(values):
    rows = reloaded(read(Y[:6], LAGGED, source(values)))
    assert_array_equal(rows.y[:, 0], [np.nan, np.nan, 2, 3, 4, 5])
    assert future(rows, 3).inputs["x_lag2"].tolist() == [40, 50, 60]
    first = later(rows, Y[6:7])
    second = later(reloaded(first), Y[8:10])
    whole = read(Y[:10].where(Y != 7), LAGGED, source(values))
    assert_array_equal(join([rows, first, second]).y, whole.y)
    assert_array_equal(join([rows, first, second]).inputs["x_lag2"], whole.inputs["x_lag2"])
    assert future(second, 2).inputs["x"].tolist() == [100, 110]
    with pytest.raises(DataError, match=r"'x' has no value at 2003Q1.*exog"):
        future(second, 3)


def test_a_source_that_starts_early_supplies_the_lags():
    assert read(Y[2:], LAGGED, source(X)).y[0, 0] == 2


def test_a_series_too_short_for_its_lags_catches_up():
    frame = pd.concat([Y, X], axis=1)
    assert_array_equal(later(read(frame[:1], LAGGED), frame[1:4]).y[:, 0], [np.nan, 2, 3])


@pytest.mark.parametrize(
    "exog", [-X, -X[::-1].to_frame().assign(other=1), [-60, -70, -80], {"x": [-60, -70, -80]}]
)
def test_exog_comes_before_the_source_but_does_not_rewrite_the_past(exog):
    inputs = future(read(Y[:6], LAGGED, source(X)), 3, exog).inputs
    assert inputs["x"].tolist() == [-60, -70, -80] and inputs["x_lag2"].tolist() == [40, 50, -60]


@pytest.mark.parametrize(
    ("target", "values", "cause"),
    [
        (Y, X.drop(INDEX[4]), "'x' has no value at 2001Q1"),
        (Y, X.reset_index(drop=True), "same kind of index"),
        (Y.to_numpy(), X, "data have none"),
        (Y, X.to_numpy()[1:], "11 rows"),
        (Y.drop(INDEX[4]), X.to_numpy(), "by position"),
        (Y, pd.concat([X, X[:1]]), "More than one"),
        (Y.to_timestamp(), X.to_timestamp(how="end"), "not on the data's grid"),
    ],
)
def test_misalignment_is_refused(target, values, cause):
    with pytest.raises(DataError, match=cause):
        read(target, CURRENT, source(values))


@pytest.mark.parametrize(
    ("exog", "cause"),
    [
        (X[6:8].reset_index(drop=True), "same kind of index"),
        (X.to_numpy(), "12 rows for 2 steps"),
        (X.rename("z"), "'x'"),
        (np.ones((2, 2)), "2 unnamed columns"),
    ],
)
def test_bad_exog(exog, cause):
    with pytest.raises(DataError, match=cause):
        future(read(Y[:6], CURRENT, source(X[:6])), 2, exog)


def test_row_labels_are_not_taken_for_times():
    frame = pd.DataFrame({"t": np.arange(1, 13), "y": Y.to_numpy(), "x": X.to_numpy()})
    data = Data(frame[["t", "y"]][:6], time="t")
    for values in (frame.x, frame.set_index("t").x):
        rows = reloaded(read(data, CURRENT, source(values)))
        assert rows.inputs["x"].tolist() == X[:6].tolist()
        assert later(rows, frame[["t", "y"]][6:8]).inputs["x"].tolist() == [60, 70]
    assert future(rows, 2, frame[6:]).inputs["x"].tolist() == [60, 70]
    with pytest.raises(DataError, match="row labels"):
        future(rows, 2, frame[["x"]][6:])
    with pytest.raises(DataError, match="row labels"):
        later(rows, frame.y[7:])
    with pytest.raises(DataError, match="no value at 1"):
        read(data, CURRENT, source(frame.x[1:]))


def test_arrays_follow_the_users_rows():
    frame = pd.DataFrame({"t": [3, None, 1, 2], "y": [3, None, 1, 2]})
    rows = read(Data(frame, time="t"), CURRENT, source([30, np.nan, 10, 20]))
    assert rows.inputs["x"].tolist() == [10, 20, 30]


def test_only_state_inputs_are_needed_in_gaps():
    frame = pd.concat([Y, X], axis=1).drop(INDEX[4])
    assert np.isnan(read(frame, CURRENT).inputs["x"][4])
    with pytest.raises(DataError, match=r"2001Q1.*state equation"):
        read(frame, Needs(inputs=CURRENT.inputs, per_period=frozenset("x")))


def test_dummies():
    frame = Y[:3].to_frame().assign(kind=["b", "a ", "b"])
    levels = categories(frame, ["kind", "y", "absent"])
    assert levels == {"kind": ("a", "b")}
    rows = reloaded(read(frame, Needs(inputs={"b": Recipe("kind", level="b")}, levels=levels)))
    assert rows.inputs["b"].tolist() == [1, 0, 1]
    assert future(rows, 1, {"kind": ["b"]}).inputs["b"].tolist() == [1]
    with pytest.raises(DataError, match="new level 'c'"):
        future(rows, 1, {"kind": ["c"]})


def test_data_without_a_target():
    for data, sources in [(12, source(X)), (INDEX, source(X)), (X.to_frame(), [])]:
        rows = read(data, CURRENT, sources, target_required=False)
        assert np.isnan(rows.y).all() and rows.time_index().equals(INDEX)
        assert rows.inputs["x"].tolist() == X.tolist()
    with pytest.raises(DataError, match="'x' has no value"):
        read(13, CURRENT, source(X), target_required=False)


def test_new_rows_must_be_later():
    with pytest.raises(DataError, match="already run to 2001Q2"):
        later(read(Y[:6], Needs()), Y[5:])
    assert later(read(Y[:6], Needs()), 7.0).row_index()[0] == INDEX[6]
