"""`Data(path)`: files as they were saved, against the frame that they were written from."""

import contextlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ssdsl as ss
from ssdsl.data import Needs, read

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TABLE = pd.DataFrame(
    {
        "month": [f"2020-{k:02}" for k in range(1, 9)],
        "Erlös": [1120, 2305, 1870, 1999, 3400, 2750, 1010, 1600],
        "price": [0.5, 1.25, np.nan, 2.125, 1.0, 3.5, 0.75, 2.0],
        "place": ["Köln, Süd", "a;b"] * 4,
    }
)
LEVEL = ss.LocalLevel(1) + ss.MeasurementNoise(1)


@pytest.fixture
def opened(tmp_path):
    def opened(text, encoding="utf-8", **roles):
        (tmp_path / "file.csv").write_bytes(text.encode(encoding))
        return ss.Data(tmp_path / "file.csv", **roles)

    return opened


def assert_is_table(frame):
    pd.testing.assert_frame_equal(frame, TABLE, check_dtype=False)


@pytest.mark.parametrize(
    "above", ["", "Sales, by month\n\n", "# one, two; three\n#\n", "sep=;\n", "Rows,8\n2020\n"]
)
@pytest.mark.parametrize(
    ("options", "encoding"),
    [
        ({}, "utf-8-sig"),
        ({"sep": ";", "decimal": ",", "lineterminator": "\r\n"}, "cp1252"),
        ({"sep": "\t"}, "utf-16"),
        ({"sep": "|", "lineterminator": "\r"}, "utf-16-le"),
        ({"sep": " ", "na_rep": "NA"}, "utf-8"),
        ({"decimal": ",", "quoting": 1}, "utf-8"),
    ],
)
def test_separators_encodings_and_titles(opened, options, encoding, above):
    text = above + TABLE.to_csv(index=False, **options) + "\nSource: the shop\n"
    assert_is_table(opened(text, encoding).frame)


def test_a_workbook(tmp_path):
    pytest.importorskip("openpyxl")
    dated = TABLE.assign(month=pd.to_datetime(TABLE.month))
    dated.to_excel(tmp_path / "book.xlsx", index=False, startrow=2)
    frame = ss.Data(str(tmp_path / "book.xlsx"), time="month").frame
    assert_is_table(frame.assign(month=frame.month.dt.strftime("%Y-%m")))


@pytest.mark.parametrize(("name", "encoding"), [("Выручка", "cp1251"), ("売上", "cp932")])
def test_the_names_asked_for_tell_the_code_page(opened, name, encoding):
    assert opened(f"t,{name}\n1,5\n2,6\n", encoding, target=name).frame[name].tolist() == [5, 6]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("y;x\n1.120;0,5\n2.305;1,5\n", [1120, 2305]),
        ("y;x\n1.120;0.5\n2.305;1.5\n", [1.12, 2.305]),
        ('y,x\n"1,120",0.5\n"2,305",1.5\n', [1120, 2305]),
        ("y;x\n1,120;1\n2,305;2\n", [1.12, 2.305]),
        ("y\n1,5\n\n2,25\n", [1.5, np.nan, 2.25]),
        ("A title\ny\n1\n2\n", [1, 2]),
        ("y,x\n1,2\n\n,\n# a comment\n3,4\n,\n", [1, np.nan, 3]),
        ("# y x\n  1   2\n 30   4\n", [1, 30]),
        ("# y\n1.0e+00\n3.0e+01\n", [1, 30]),
        ("1.5,2\n2.5,3\n", [1.5, 2.5]),
        (",0\n2020-01,4\n2020-02,5\n", [4, 5]),
        ("y,flag,flag\nTrue,a,b\nFalse,a,b\n", [1, 0]),
        ("y,x\n1,\n2,\n3,\n4,5\n", [1, 2, 3, 4]),
        ("y,NA,EU\n1,2,3\n4,5,6\n", [1, 4]),
        ("y;t\n1,234;01.2020\n2,345;02.2020\n", [1.234, 2.345]),
        ("y,0-4,65+\n1,2,3\n4,5,6\n", [1, 4]),
    ],
)
def test_the_first_column(opened, text, expected):
    np.testing.assert_array_equal(opened(text).frame.iloc[:, 0], expected)


def test_the_header_is_the_line_that_suits_the_columns(opened):
    assert list(opened("Sales, by month, in tonnes\nt,y\n1,2\n2,3\n").frame) == ["t", "y"]
    assert list(opened("y\n<5\n3\n4\n").frame) == ["y"]
    assert opened("Net sales\n1 234\n2 345\n", target="net sales").frame.shape == (2, 1)


def test_keys_stay_as_they_were_written(opened):
    text = "unit,t,y\n" + "".join(f"{u},2005.{k},{k}\n" for u in ("07", "7") for k in range(1, 13))
    rows = read(opened(text, time="t", unit="unit"), Needs())
    assert rows.units.tolist() == ["07", "7"] and rows.description == "monthly, no gaps"


def test_a_row_of_totals_is_dropped(opened):
    text = TABLE.to_csv(index=False) + f"Total,{TABLE['Erlös'].sum()},,\n"
    assert_is_table(opened(text, time="month").frame)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("t;y\n1;1.120\n2;2.305\n", "decimals or thousands"),
        ("t,y\n1,963\n2,1,120\n3,870\n", "'2,1,120' has more values"),
        ('t,y\n1,5\n"2,6\n3,7\n', "never closed"),
        ("t,y\n", "no rows"),
        (" \n", "empty"),
        ("\x1f\x08\0\0\0\0\0", "neither text nor a workbook"),
        ("PK\x03\x04", "as a workbook"),
    ],
)
def test_refused_files(opened, text, cause):
    with pytest.raises(ss.DataError, match=cause):
        opened(text)


def test_a_path_that_is_no_file(tmp_path):
    for path in (tmp_path / "absent.csv", tmp_path):
        with pytest.raises(ss.DataError, match="cannot be read"):
            ss.Data(path)
    with pytest.raises(ss.DataError, match=r"Data\(path\)"):
        LEVEL.fit("sales.csv")


PIECES = [*',;\t "\n\n\n#.-y', "1", "2020", "1,5", "NA", "\ufeff", "\0"]


@settings(max_examples=100, deadline=None, derandomize=True, database=None)
@given(st.lists(st.sampled_from(PIECES), max_size=20), st.sampled_from([None, "y"]))
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_any_text_is_read_or_refused(tmp_path_factory, pieces, target):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_bytes("".join(pieces).encode())
    with contextlib.suppress(ss.DataError):
        assert not np.isinf(read(ss.Data(path, target), Needs()).y).any()


def test_a_name_finds_the_one_column_in_another_case():
    frame = pd.DataFrame({"T": range(6), "Y": [1.0, 3, 2, 5, 4, 6], "X": [0.0, 1, 0, 2, 1, 1]})
    model, lower = LEVEL + ss.Regression("x"), frame.rename(columns=str.lower)
    ahead, expected = (
        model.condition(ss.Data(rows[:5], "y", "t"), {}).forecast(1, rows[5:]).mean
        for rows in (frame, lower)
    )
    assert ahead.equals(expected)
    with pytest.raises(ss.DataError, match="no target column 'ab'"):
        ss.Data({"AB": [1, 2], "Ab": [3, 4]}, "ab")


def test_a_regressor_of_the_model_does_not_claim_the_target_in_another_case():
    frame, x = pd.DataFrame({"X": ["1", "3", "2"]}), pd.Series([0.0, 1, 3], name="x")
    model = LEVEL + ss.Regression(x)
    assert model.loglike(frame, {}) == model.loglike([1, 3, 2], {})


def test_arrow_tables_and_columns():
    pa = pytest.importorskip("pyarrow")
    days = pd.date_range("2020", periods=8).delete(3)
    frame = pd.DataFrame({"day": days.date, "y": np.arange(7.0) % 4, "kind": [1, 2, 3, 1, 2, 3, 3]})
    frame["kind"], model = frame.kind.astype("category"), LEVEL + ss.Regression("kind")
    table = pa.Table.from_pandas(frame)
    backed = table.to_pandas(types_mapper=pd.ArrowDtype)
    for data in (ss.Data(table, "y", "day"), ss.Data(backed, "y", "day"), backed.set_index("day")):
        assert model.loglike(data, {}) == model.loglike(ss.Data(frame, "y", "day"), {})
    assert LEVEL.loglike(table["y"], {}) == LEVEL.loglike(frame.y, {})


def test_an_old_workbook():
    """The file is TABLE below a title, with dates for its months, as xlwt 1.3 wrote it."""
    pytest.importorskip("xlrd")
    frame = ss.Data(Path(__file__).with_name("table.xls"), time="month").frame
    assert_is_table(frame.assign(month=frame.month.dt.strftime("%Y-%m")))


def test_accents_in_a_workbook_are_composed(tmp_path):
    pytest.importorskip("openpyxl")
    apart = TABLE.replace("ö", "o\u0308", regex=True).rename(columns={"Erlös": "Erlo\u0308s"})
    apart.to_excel(tmp_path / "book.xlsx", index=False)
    assert_is_table(ss.Data(tmp_path / "book.xlsx", time="month").frame)


@pytest.mark.parametrize("days", [[0, 1, 2], [0, 1, 3], [0, 7, 14]])
def test_a_spreadsheets_day_numbers_are_dates(opened, days):
    with pytest.warns(UserWarning, match="45292 is 2024-01-01"):
        frame = opened("day,y\n" + "".join(f"{45292 + k},5\n" for k in days), time="day").frame
    assert frame.day.tolist() == pd.date_range("2024-01-01", periods=15)[days].tolist()
    assert opened("day,y\n1001,1\n1002,4\n", time="day").frame.day.tolist() == [1001, 1002]
