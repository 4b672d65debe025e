"""Titles, units and footers around a table, times in several columns, and each unit's calendar."""

import io

import numpy as np
import pandas as pd
import pytest

import ssdsl as ss

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LEVEL = ss.LocalLevel(1) + ss.MeasurementNoise(1)
HEADER = "month,sales,price,kind\n"
BODY = "".join(f"2020-{k + 1:02},{k * k % 7},{k % 5}.5,{'ab'[k % 2]}\n" for k in range(12))
FILES = {
    "title": "Sales by month,,,\n,,,\n" + HEADER + BODY,
    "subtitle": "Sales,,,\n2020-01 to 2020-12,,,\n" + HEADER + BODY,
    "details": "Report,Sales,,\nExported,2021-03-04,,\n" + HEADER + BODY,
    "title and an empty column": ("Sales,,,\n" + HEADER + BODY).replace("\n", ",\n"),
    "units": HEADER + ",1000 t,EUR,type\n" + BODY,
    "footer": HEADER + BODY + ",,,\nSource: the office (2021),,,\n1) Provisional,,,see 2\n",
    "copyright": HEADER + BODY + "© 2021-03,,,\n",
    "blanks in the header": HEADER.replace(",", " , ") + BODY,
    "marks in an empty row": HEADER + BODY.replace("2020-05", ",-,-,-\n2020-05"),
}


def loglikes(text):
    frame, indexed = (pd.read_csv(io.StringIO(text), index_col=at) for at in (None, 0))
    model = LEVEL + ss.Regression(["price", "kind"])
    return [model.loglike(data, {}) for data in (ss.Data(frame, "sales", "month"), indexed)]


@pytest.mark.parametrize("form", FILES)
def test_rows_that_are_not_data_are_dropped(form):
    assert loglikes(FILES[form]) == loglikes(HEADER + BODY)


def test_regressors_taken_from_such_a_frame():
    found, clean = (
        (LEVEL + ss.Regression(frame[["price", "kind"]])).loglike(
            ss.Data(frame, "sales", "month"), {}
        )
        for frame in (pd.read_csv(io.StringIO(text)) for text in (FILES["units"], HEADER + BODY))
    )
    assert found == clean


@pytest.mark.parametrize("top", ["Firms,,\nfirm,year,y\n", "firm,year,y\nnumber,,tonnes\n"])
def test_a_note_does_not_turn_numbered_units_into_text(top):
    body = "".join(f"{firm},{2000 + t},{firm * t}\n" for firm in (1, 2, 10) for t in range(3))
    frames = (pd.read_csv(io.StringIO(head + body)) for head in (top, "firm,year,y\n"))
    found, clean = (LEVEL.condition(ss.Data(x, "y", "year", "firm"), {}) for x in frames)
    assert found.forecast(1).mean.equals(clean.forecast(1).mean)


def test_a_row_of_totals_among_rows_without_times():
    frame = pd.read_csv(io.StringIO(HEADER + BODY)).drop(columns="month")
    model = ss.MeasurementNoise(1).on("sales", "price")
    model.loglike(frame, {})
    frame.loc[len(frame)] = [frame.sales.sum(), frame.price.sum(), "Summe"]
    with pytest.warns(UserWarning, match="sum of the others"):
        model.loglike(frame, {})
    with pytest.warns(UserWarning, match="sum of the others"):
        ss.SEM.from_text("sales ~ price").fit(frame)


def test_the_header_is_the_row_with_the_names_asked_for():
    frame = pd.read_csv(io.StringIO("Sales,,,\nWhen,Amount,Cost,Other\n" + HEADER + BODY))
    model = LEVEL + ss.Regression(["price", "kind"])
    assert model.loglike(ss.Data(frame, "sales", "month"), {}) == loglikes(HEADER + BODY)[0]


def test_rows_without_times():
    found, clean = (
        (LEVEL + ss.Regression("x")).loglike(
            pd.read_csv(io.StringIO(f"y,x\n{a}1,2\n4,3\n2,7\n{b}")), {}
        )
        for a, b in [("tonnes,%\n", ",\nSource: us,\n"), ("", "")]
    )
    assert found == clean


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("Total,33,,\n", "Total"),
        ("2O21-01,3,1.5,a\n", "2O21"),
        ("2021-01,three,1.5,a\n", "three"),
        ("2O21-01,7A0,,\n", "2O21"),
        (",3,1.5,a\n", "no time label"),
        ("Revised from here,,,\n2021-01,3,1.5,a\n", "Revised"),
    ],
)
def test_a_bad_row_is_never_dropped(row, cause):
    with pytest.raises(ss.DataError, match=cause):
        loglikes(HEADER + BODY + row)


def test_times_in_two_columns_serve_forecasts_and_updates_after_saving(tmp_path):
    months = pd.period_range("2019-03", periods=20, freq="M")
    clean = pd.DataFrame({"y": np.arange(20.0) % 7, "x": np.sin(np.arange(20))}, months)
    frame = clean.reset_index(drop=True).assign(year=months.year, month=months.month)
    data, model = ss.Data(frame[:16], time=["year", "month"]), LEVEL + ss.Regression("x")
    assert data.time == ["year", "month"] and data.frame.equals(frame[:16])
    model.condition(data, {}).save(tmp_path / "result.json")
    result, expected = ss.load(tmp_path / "result.json"), model.condition(clean[:16], {})
    forecast = result.forecast(4, frame[::-1].drop(columns="y")).mean
    assert forecast.to_dict() == expected.forecast(4, clean[["x"]]).mean.to_dict()
    assert result.update(frame[16:]).loglike == pytest.approx(model.loglike(clean, {}))
    own = LEVEL + ss.Regression(frame.set_index(["year", "month"]).x)
    own_forecast = own.condition(ss.Data(frame[:16], "y", ["year", "month"]), {}).forecast(4).mean
    assert own_forecast.to_dict() == forecast.to_dict()


def test_a_year_in_merged_cells_serves_the_rows_below():
    text = "year,quarter,y\n2019,3,1\n,4,2\n2020,1,3\n,2,4\n,4,5\nSource: us,,\n"
    data = ss.Data(pd.read_csv(io.StringIO(text)), time=["year", "quarter"])
    assert LEVEL.loglike(data, {}) == LEVEL.loglike([1, 2, 3, 4, None, 5], {})


def test_each_unit_keeps_its_own_calendar():
    calendars = {
        "mondays": pd.date_range("2020-01-06", periods=20, freq="7D"),
        "quarters": pd.date_range("2005", periods=20, freq="QS").delete(3),
        "stray": pd.date_range("2005", periods=20, freq="MS").insert(1, pd.Timestamp("2005-01-15")),
    }
    series = {
        k: pd.Series(np.arange(len(t)) % 7.0, t.tolist(), name="y") for k, t in calendars.items()
    }
    frame = pd.concat(series, names=["unit", "time"]).reset_index()
    fits = ss.fit_many(LEVEL, ss.Data(frame, "y", "time", "unit"))
    assert list(fits.errors) == ["stray"] and "2005-01-15" in str(fits.errors["stray"])
    for unit, fit in fits.items():
        alone = LEVEL.condition(series[unit], {}).forecast(2).mean
        assert fit.forecast(2).mean.to_dict() == alone.to_dict()


@pytest.mark.parametrize("above", ["sep=,\n", "When,What,Inputs,Inputs\n"])
def test_the_header_is_found_under_another_line(above):
    found, clean = (
        LEVEL.loglike(ss.Data(pd.read_csv(io.StringIO(text + HEADER + BODY)), "sales", "month"), {})
        for text in (above, "")
    )
    assert found == clean


@pytest.mark.parametrize(
    ("labels", "following"),
    [
        (["1990 [YR1990]", "1991 [YR1991]", "1992 [YR1992]"], "1993"),
        (["1990", "1991 [note 3]", "1992 1)", "1993²"], "1994"),
        (["1950-54", "1955-59", "1960-64"], "1965"),
        (["1990-1992", "1991-1993", "1992-1994"], "1993"),
        (["X1990", "X1991", "X1992"], "1993"),
        (["Mid-1990", "Mid-1991", "Mid-1992"], "1993"),
        (["VIII 1990", "IX 1990", "X 1990"], "1990-11"),
        (["Third quarter 1998", "Fourth quarter 1998", "First quarter 1999"], "1999Q2"),
        (["w/c 14/01/2019", "w/c 21/01/2019", "w/c 28/01/2019"], "2019-02-04 00:00:00"),
        ([f"27Mar2021:0{hour}:00:00" for hour in range(3)], "2021-03-27 03:00:00"),
        (["Week 9", "Week 10", "Week 11"], "12"),
    ],
)
def test_times_with_asides(labels, following):
    result = LEVEL.condition(pd.Series(np.arange(len(labels)), labels), {})
    assert str(result.forecast(1).mean.index[0]) == following


def test_months_that_pandas_read_as_tenths_get_their_cure():
    text = "t,y\n" + "".join(f"2005.{month},{month}\n" for month in range(1, 13))
    with pytest.raises(ss.DataError, match="dtype=str"):
        LEVEL.loglike(pd.read_csv(io.StringIO(text), index_col=0), {})
    as_text = ss.Data(pd.read_csv(io.StringIO(text), dtype=str), time="t")
    assert LEVEL.loglike(as_text, {}) == pytest.approx(LEVEL.loglike(np.arange(1, 13), {}))


@pytest.mark.parametrize("name", ["x", "X", "nc"])
def test_a_column_under_a_title_may_be_named_like_a_gap(name):
    body = f"t,y,{name}\n" + "".join(f"{2000 + t},{t * t % 7},{t % 3}\n" for t in range(12))
    frames = (pd.read_csv(io.StringIO(top + body)) for top in ("A title,,\n", ""))
    found, clean = ((LEVEL + ss.Regression(name)).loglike(ss.Data(x, "y", "t"), {}) for x in frames)
    assert found == clean


@pytest.mark.parametrize("name", ["AGE 25-49", "25-49", "65+"])
def test_a_header_may_have_an_age_band(name):
    text = "Visits,,,\n" + HEADER.replace("price", name) + BODY
    data = ss.Data(pd.read_csv(io.StringIO(text)), name, "month")
    assert LEVEL.loglike(data, {}) == LEVEL.loglike(np.arange(12) % 5 + 0.5, {})


def test_columns_may_be_asked_for_by_their_cells_of_the_title():
    frame = pd.read_csv(io.StringIO(FILES["title"]))
    data = ss.Data(frame, frame.columns[1], frame.columns[0])
    assert LEVEL.loglike(data, {}) == LEVEL.loglike(np.arange(12) ** 2 % 7, {})


def test_a_refusal_quotes_a_time_as_it_was_written():
    labels = pd.period_range("2004-02", "2008-12", freq="M").strftime("%y%m")
    with pytest.raises(ss.DataError, match="such as 0402"):
        LEVEL.loglike(pd.Series(1.0, labels.rename("time")), {})


def test_a_frequency_that_has_no_name():
    easters = pd.date_range("2000", periods=20, freq=pd.offsets.Easter())
    with pytest.raises(ss.DataError, match="evenly spaced"):
        LEVEL.loglike(pd.Series(1.0, easters), {})


def test_a_control_character_beside_a_time_is_a_blank(tmp_path):
    (path := tmp_path / "table.csv").write_text("t,y\n1,5\n2\x1d,6\n3.0,7\n")
    assert LEVEL.loglike(ss.Data(path, "y", "t"), {}) == LEVEL.loglike([5, 6, 7], {})
