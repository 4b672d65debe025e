"""What a column of text means is decided by all its cells, or it is refused by name."""

import warnings

import pandas as pd
import pytest

from ssdsl.data import Data, Needs, read
from ssdsl.errors import DataError


def numbers(cells):
    return read(pd.Series(cells, name="x", dtype=object), Needs()).y[:, 0].tolist()


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1,120", "963"], [1120, 963]),
        (["1.120", "963"], [1120, 963]),
        (["1.120", "2.500"], [1.12, 2.5]),
        (["1.125", "963"], [1.125, 963]),
        (["1,120", "0,963"], [1.12, 0.963]),
        (["1,120", "2,5"], [1.12, 2.5]),
        (["1,120", "2.5"], [1120, 2.5]),
        (["1,120", 2.5], [1120, 2.5]),
        (["1.120", "1.000.000"], [1120, 1e6]),
        (["$1,120", "2,121"], [1120, 2121]),
        (["4.5%", "0"], [4.5, 0]),
        (["Fr. 12.–", "Fr. 3.50"], [12, 3.5]),
        (["３１７．６", "٣"], [317.6, 3]),
        (["\u200e4.5", "7\u200b"], [4.5, 7]),
        (["٣٫٥", "١٬٢٠٠"], [3.5, 1200]),
        (["Rs.99", "Rs.5"], [99, 5]),
    ],
)
def test_the_column_decides(cells, values):
    assert numbers(cells) == values


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (["2,121", "1,120"], "'2,121' at row 0|'2,121' at 0"),
        (["1,125", "2"], "decimals or thousands"),
        (["1,125", "1963", "963"], "decimals or thousands"),
        (["1.5", "2,5"], "mixes decimal marks.*'1.5'.*'2,5'"),
        ([1.5, "2,5"], "mixes decimal marks"),
        (["$3", "€4"], r"currencies.*'\$3'.*'€4'"),
        (["4.5%", "0.045"], "mixes units"),
        (["500 g", "1 kg"], "mixes units"),
        (["320", "<315"], "'<315'.*bound"),
        (["2", "3+"], r"'3\+'.*bound"),
        (["-3", "(4)"], "brackets"),
        (["1", "315²"], "315²"),
        (["1", "1.2.3"], "1.2.3"),
        (["1", "12 34"], "12 34"),
        (["1", "74O"], "74O"),
        (["1", "2-3"], "2-3"),
        (["1", "1e999"], "infinite"),
    ],
)
def test_refused(cells, cause):
    with pytest.raises(DataError, match=cause):
        numbers(cells)


@pytest.mark.parametrize(
    "cells", [["12.5 p", "7"], ["12,5 (e)", "7"], ["12.5*", "7"], ["12.5 $/t", "7 $/t"]]
)
def test_flags_and_units_are_left_out_with_a_warning(cells):
    with pytest.warns(UserWarning, match="'x' has letters or marks after its numbers, as in '12"):
        assert numbers(cells) == [12.5, 7]


@pytest.mark.parametrize("mark", ["*", "x", "ND", "None", "no data", "#NAME?", "#¡DIV/0!", "####"])
def test_marks_for_a_withheld_number(mark):
    assert numbers(["1", mark]) == pytest.approx([1, float("nan")], nan_ok=True)


def test_thousands_that_pandas_took_for_decimals_are_questioned():
    flow = pd.Series([1.12, 1.16, 963, 1.21, 813, 1.0], name="flow")
    for data in (flow, flow.to_frame(), Data(flow)):
        with pytest.warns(UserWarning, match="'flow'.*thousands"):
            read(data, Needs())
    with warnings.catch_warnings(action="error"):
        assert read(pd.Series([1.5, 20.5, 99.5, 150, 300]), Needs()).y.max() == 300
