"""Panels, repeated observations and spans."""

import json
import pickle

import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from ssdsl.data import Data, Needs, Recipe, Source, future, join, later, read, split
from ssdsl.errors import DataError
from ssdsl.storage.observations import from_observations, to_observations

CURRENT = Needs(inputs={"x": Recipe("x")})
LAGGED = Needs(inputs={"x": Recipe("x"), "x_lag1": Recipe("x", 1)})
FULL = pd.DataFrame(
    [(unit, t, k + t / 10, 10 * k + t) for k, unit in enumerate("abc") for t in range(1, 9)],
    columns=["unit", "t", "y", "x"],
)
FIRST = FULL.query("(unit == 'a' and t in (1, 2, 4)) or (unit == 'b' and t in (2, 3))")
SECOND = FULL.query("(unit == 'b' and t in (5, 6)) or (unit == 'c' and t in (3, 4))")


def panel(frame):
    return Data(frame[["unit", "t", "y"]], time="t", unit="unit")


def reloaded(rows):
    return to_observations(
        json.loads(json.dumps(from_observations(rows), allow_nan=False)), rows.needs
    )


def test_an_unbalanced_panel():
    for data in (panel(FIRST[::-1]), Data(FIRST.set_index(["t", "unit"]), "y", unit="unit")):
        rows = pickle.loads(pickle.dumps(read(data, Needs())))
        assert rows.bounds.tolist() == [0, 4, 6] and rows.period.tolist() == [0, 1, 2, 3, 1, 2]
        assert rows.label(4) == "2 of unit 'b'"
        assert future(rows, 1).row_index().tolist() == [("a", 5), ("b", 4)]


@pytest.mark.parametrize(
    "X",
    [FULL.set_index(["unit", "t"]).x, FULL.set_index(["t", "unit"]).x, FULL.set_index("t").x[:8]],
)
def test_updating_a_panel_equals_reading_it_whole(X):
    sources = [Source.of(X)]
    rows = reloaded(read(panel(FIRST), LAGGED, sources))
    more = reloaded(later(rows, SECOND[["unit", "t", "y"]]))
    assert more.bounds.tolist() == [0, 0, 3, 5]
    joined, whole = join([rows, more]), read(panel(pd.concat([FIRST, SECOND])), LAGGED, sources)
    for got, expected in [(joined, whole), (future(reloaded(joined), 2), future(whole, 2))]:
        assert got.row_index().equals(expected.row_index())
        assert_array_equal(got.y, expected.y)
        assert_array_equal(got.given_rows, expected.given_rows)
        assert_array_equal(got.inputs["x_lag1"], expected.inputs["x_lag1"])


def test_panel_exog():
    rows = read(Data(FIRST.query("t != 4"), "y", "t", "unit"), LAGGED)
    for exog in (FULL, FULL.set_index(["unit", "t"])):
        with pytest.warns(UserWarning, match="exog has rows for 'c', which the data lack"):
            assert future(rows, 2, exog).inputs["x_lag1"].tolist() == [2, 3, 13, 14]


@pytest.mark.parametrize("X", [FIRST.x.to_numpy(), FULL.x, FULL.set_index(["unit", "t"]).x])
def test_units_split_with_their_regressors(X):
    sources = [Source.of(X).renamed(["x"])]
    pieces = split(panel(FIRST), CURRENT, sources)
    rows = read(pieces["b"], CURRENT, sources)
    assert list(pieces) == ["a", "b"] and rows.units is None
    assert rows.inputs["x"].tolist() == [12, 13] and rows.time_index().tolist() == [2, 3]


SALES = pd.DataFrame(
    {"month": ["2020-04", "2020-01", "2020-04", "2020-02"], "y": [1, 2, 3, 4], "x": [5, 6, 7, 8]},
    list("pqrs"),
)


def test_repeated_rows():
    rows = reloaded(read(Data(SALES, time="month", repeated=True), CURRENT))
    assert rows.period.tolist() == [0, 1, 2, 3, 3] and rows.description == "monthly, 1 gap"
    assert rows.y[rows.given_rows, 0].tolist() == [1, 2, 3, 4]
    assert rows.given_index().tolist() == list("pqrs")
    with pytest.raises(DataError, match="2020-04 disagree: 5 and 7"):
        needs = Needs(inputs=CURRENT.inputs, per_period=frozenset("x"))
        read(Data(SALES.iloc[[0, 2]], time="month", repeated=True), needs)


def test_items_to_value():
    rows = read(Data(SALES, time="month", repeated=True), CURRENT)
    dated = pd.DataFrame({"month": ["2020-07", "2020-05"], "x": [1, 2]}, ["u", "v"])
    ahead = future(rows, 3, dated)
    assert ahead.period[ahead.given_rows].tolist() == [6, 4]
    assert join([rows, ahead]).given_index().tolist() == list("pqrsuv")
    undated = future(rows, 2, dated[["x"]])
    assert undated.period.tolist() == [4, 4, 5, 5] and undated.inputs["x"].tolist() == [1, 2, 1, 2]
    assert len(join([rows, undated]).given_index()) == 8
    with pytest.raises(DataError, match="3 steps ahead"):
        future(rows, 2, dated)


TOTALS = pd.DataFrame({"y": [None, None, 6, 4, None], "k": [None, 9, 3, 1, 1], "x": 1.0})


def test_spans():
    rows = reloaded(read(Data(TOTALS, span="k", aggregate="mean"), CURRENT))
    assert rows.span[:, 0].tolist() == [1, 1, 3, 1, 1] and rows.aggregate == "mean"
    more = later(rows, pd.DataFrame({"y": 1, "k": 2, "x": 1}, [5]))
    assert join([rows, more, future(more, 1, [1])]).span[5:, 0].tolist() == [2, 1]
    both = read(Data(TOTALS, ["y", "x"], span={"y": 2}), Needs())
    assert both.span[3].tolist() == [2, 1]


@pytest.mark.parametrize(
    ("frame", "cause"),
    [
        (TOTALS[1:], "at 2 is 3, which reaches before"),
        (TOTALS.assign(k=1.5), "whole number"),
        (TOTALS[["y", "k"]].assign(x=[None, 1, 1, 1, 1]), "'x' has no value at 0"),
    ],
)
def test_bad_spans(frame, cause):
    with pytest.raises(DataError, match=cause):
        read(Data(frame, span="k"), CURRENT)


def test_a_new_span_needs_the_inputs_of_old_periods():
    rows = read(Data(TOTALS.assign(x=[1, 1, 1, 1, None]), span="k"), CURRENT)
    with pytest.raises(DataError, match="'x' has no value at 4"):
        join([rows, later(rows, pd.DataFrame({"y": 1, "k": 2, "x": 1}, [5]))])
