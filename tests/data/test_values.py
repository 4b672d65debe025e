"""Cells, columns and files as people have them."""

import decimal
import io
import pickle

import numpy as np
import pandas as pd
import pytest

from ssdsl.data import Data, Needs, Recipe, Source, categories, read, split
from ssdsl.errors import DataError

PLAIN = Needs()
CLEAN = [1.0, np.nan, 3.0]

FORMS = {
    "list": [1, None, 3],
    "column": np.array(CLEAN, np.float32)[:, None],
    "masked": np.ma.masked_equal([1, -9, 3], -9),
    "nullable": pd.Series([1, pd.NA, 3], dtype="Int64"),
    "text": pd.Series([" 1 ", "", "3e0"]),
    "mixed": ["1", pd.NA, decimal.Decimal(3)],
    "categorical": pd.Series([1, None, 3], dtype="category"),
    "mapping": {"a": CLEAN},
}


@pytest.mark.parametrize("form", FORMS)
def test_forms(form):
    y = read(FORMS[form], PLAIN).y
    assert y.dtype == float and y.flags.c_contiguous and y.flags.writeable
    np.testing.assert_array_equal(y[:, 0], CLEAN)


def test_polars():
    pl = pytest.importorskip("polars")
    days = pd.date_range("2020-01-01", periods=3).date.tolist()
    kinds = pl.Series(["b", "a", "b"], dtype=pl.Enum(["b", "a"]))
    frame = pl.DataFrame({"t": days, "y": [1, None, 3], "kind": kinds})
    rows = read(Data(frame, "y", "t"), PLAIN)
    np.testing.assert_array_equal(rows.y[:, 0], CLEAN)
    assert rows.description == "daily, 1 gap" and read(frame["y"], PLAIN).series == ("y",)
    assert categories(frame, ["kind"]) == Source.of(frame["kind"]).levels == {"kind": ("b", "a")}


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (pd.Series(["1", "4x5"], [1990, 1991], name="gas"), "'gas' has '4x5' at 1991"),
        (np.array([1, np.inf]), "infinite.*row 1"),
        (np.ones((3, 2)), "2 columns"),
        (np.ones((3, 1, 1)), "dimensions"),
        ([[1], [1, 2]], "differ in length"),
        ([1j], "not a number"),
        ([], "no rows"),
        ({"a": [1], "b": [1, 2]}, "one length"),
        ("gas.csv", "not str"),
        (pd.DataFrame([[1, 2]], columns=["a", "a"]), "called 'a'"),
        (pd.DataFrame({"a": [1], "b": [2]}), "target="),
    ],
)
def test_refused(data, cause):
    with pytest.raises(DataError, match=cause):
        read(data, PLAIN)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"target": "prise"}, "Did you mean 'price'"),
        ({"target": "t", "time": "t"}, "both"),
        ({"span": 2, "repeated": True}, "repeated"),
        ({"span": 0}, "span"),
        ({"aggregate": "summ"}, "'sum'"),
    ],
)
def test_refused_roles(options, cause):
    with pytest.raises(DataError, match=cause):
        Data(pd.DataFrame({"t": [1], "price": [2]}), **options)


def test_series_are_found_by_name():
    frame = pd.DataFrame({"b": [2.0], "other": ["x"], "a": [1.0]})
    for data in (frame, Data(frame, ["b", "a"]), np.array([[1, 2]])):
        assert read(data, Needs(series=("a", "b"))).y.tolist() == [[1, 2]]


def test_later_changes_to_the_callers_data_change_nothing():
    frame, array = pd.DataFrame({"y": [1.0, 2], "x": [3.0, 4]}), np.ones(2)
    data, source, rows = Data(frame, "y"), Source.of(frame.x), read(array, PLAIN)
    frame.iloc[:], array[:] = 0, 0
    again = read(pickle.loads(pickle.dumps(data)), Needs(inputs={"x": Recipe("x")}), [source])
    assert again.y.sum() == 3 and again.inputs["x"].sum() == 7 and rows.y.sum() == 2


@pytest.mark.parametrize("cells", [["1", "none"], ["3#", "4#"], ["5kg", "6kg"], ["<3", "4"]])
def test_badly_written_numbers_do_not_become_dummies(cells):
    assert categories(pd.DataFrame({"x": cells}), ["x"]) == {}
    with pytest.raises(DataError, match="not a number"):
        Source.of(pd.DataFrame({"x": cells}))


CSV = "quarter,gas\n1960Q1,160.1\n1960Q2,129.7\n1960Q3,84.8\n1960Q4,120.1\n"


def from_csv(text):
    return read(Data(pd.read_csv(io.StringIO(text)), time="quarter"), PLAIN)


@pytest.mark.parametrize(
    "text",
    [
        CSV + ",\n , \n",
        CSV.replace("\n1960Q3", "\n,\n1960Q3"),
        CSV.replace("\n", ",\n"),
        CSV.replace("\n1", "\n 1").replace("Q", " Q"),
    ],
)
def test_spreadsheet_habits_give_the_clean_result(text):
    assert from_csv(text).y.tolist() == from_csv(CSV).y.tolist()


@pytest.mark.parametrize("text", [CSV.replace(",", ";"), CSV.replace(",", ";").replace(".", ",")])
def test_the_wrong_separator_is_named(text):
    with pytest.raises(DataError, match="separator"):
        from_csv(text)


@pytest.mark.parametrize("rows", [[0, 1, 2], [3, 0, 1]])
def test_one_bad_column_fails_alone(rows):
    index = pd.period_range("2000", periods=4, freq="Y")[rows]
    frame = pd.DataFrame({"a": [1.0, 2, 3], 7: [1, "two", 3]}, index)
    pieces = pickle.loads(pickle.dumps(split(frame, PLAIN)))
    np.testing.assert_array_equal(read(pieces["a"], PLAIN).y, read(frame.a, PLAIN).y)
    with pytest.raises(DataError, match="'7' has 'two'"):
        read(pieces[7], PLAIN)
