"""Time labels of every kind land on the right grid, or are refused."""

import json

import numpy as np
import pandas as pd
import pytest

from ssdsl.data import Data, Needs, future, join, later, read
from ssdsl.errors import DataError
from ssdsl.storage.observations import from_observations, to_observations

PLAIN, UNEVEN = Needs(), Needs(uneven=True)


def series(index):
    return pd.Series(np.arange(len(index), dtype=float), index)


def dates(freq, start="2019-01-01", periods=40, **options):
    return pd.date_range(start, periods=periods, freq=freq, **options)


def reloaded(rows):
    return to_observations(
        json.loads(json.dumps(from_observations(rows), allow_nan=False)), rows.needs
    )


INDEXES = {
    **{
        freq: dates(freq)
        for freq in [
            "MS",
            "ME",
            "BMS",
            "BME",
            "QS",
            "QE-NOV",
            "YS-APR",
            "YE",
            "W-WED",
            "2W",
            "D",
            "B",
            "3D",
        ]
    },
    **{freq: dates(freq) for freq in ["h", "15min", "250ms", "SMS", "SME"]},
    "mid-month": dates("MS") + pd.Timedelta(days=14, hours=12),
    "the 30th": pd.DatetimeIndex([d.replace(day=min(d.day, 30)) for d in dates("ME")]),
    "hours over a clock change": dates("h", "2021-10-30 12:00", tz="Europe/London"),
    "days over a clock change": dates("D", "2021-03-10", tz="America/New_York"),
    "no midnight": dates("D", "2018-10-20 12:00", tz="America/Sao_Paulo"),
    "local six hours": dates("6h", "2021-03-24").tz_localize("Europe/Berlin"),
    "seconds since 1500": dates("YS", "1500-01-01", unit="s"),
    "quarters": pd.period_range("1960Q1", periods=40, freq="Q-MAR"),
    "two months": pd.period_range("1960-01", periods=40, freq="2M"),
    "years": pd.Index(np.arange(1800, 2000, 5), name="year"),
    "fractions": pd.Index(1960 + np.arange(40) / 4),
    "durations": pd.to_timedelta(np.arange(40) * 90, unit="s"),
}


@pytest.mark.parametrize("kind", INDEXES)
def test_gaps_order_and_continuation(kind):
    index = INDEXES[kind]
    y = series(index)
    kept = np.random.default_rng(0).permutation(np.delete(np.arange(30), [7, 8, 20]))
    rows = read(y.iloc[kept], PLAIN)
    np.testing.assert_array_equal(rows.y[:, 0], y.where(y.isin(kept)).iloc[:30])
    assert "3 gaps" in rows.description and rows.locate(index[9]) == 9
    whole = read(y.iloc[:30], PLAIN)
    for copy in (rows, reloaded(rows), whole, reloaded(whole)):
        assert copy.time_index().tolist() == index[:30].tolist()
        assert future(copy, 10).row_index().tolist() == index[30:].tolist()
        assert later(copy, y.iloc[32:]).period.tolist() == list(range(30, 40))


@pytest.mark.parametrize(
    "freq",
    [
        "bh",
        "WOM-3FRI",
        "2B",
        "BQE",
        pd.offsets.CDay(holidays=["2019-01-21", "2019-02-18"]),
        pd.offsets.BusinessHour(start=["08:00", "14:00"], end=["12:00", "16:00"]),
        pd.offsets.CustomBusinessHour(2, weekmask="Tue Wed Sat", holidays=["2019-01-08"]),
        pd.offsets.CustomBusinessMonthBegin(holidays=["2020-01-01", "2021-09-01"]),
    ],
)
def test_stated_frequencies_continue(freq):
    index = dates(freq)
    for part in (index[:30], index[:30][::-1]):
        rows = reloaded(read(series(part), PLAIN))
        assert rows.n_periods == 30 and future(rows, 10).row_index().equals(index[30:])
    assert (rows.elapsed() > 0).all()
    axis, periods = read(series(index[24:]), PLAIN).axis, np.arange(-24, 16)
    assert axis.labels(periods).equals(index) and (axis.places(index) == periods).all()


@pytest.mark.parametrize("freq", ["bh", "cbh", "SMS", "CBME"])
def test_a_far_period_is_found_without_stepping_there(freq):
    axis = read(series(dates(freq)), PLAIN).axis
    for far in np.array([[-2500], [2500]]) * (200 if "bh" in freq else 1):
        assert axis.places(axis.labels(far)) == far
    with pytest.raises(DataError, match="range"):
        read(series(dates(freq).as_unit("ns")), PLAIN).axis.labels(np.array([10**6]))


def test_the_stated_frequency_is_kept():
    assert read(series(dates("QS")), PLAIN).time_index().freq == dates("QS").freq
    quarter_ends = pd.period_range("2000-01", periods=12, freq="M")[2::3]
    assert read(series(quarter_ends), PLAIN).n_periods == 10


def test_holidays_are_gaps_and_weekends_are_not():
    assert read(series(dates("B").delete(12)), PLAIN).description == "business days, 1 gap"


def test_months_may_miss_their_day_a_little():
    index = dates("BMS").map(lambda day: day + pd.offsets.BDay() if day.month == 1 else day)
    rows = read(series(index[:30]), PLAIN)
    assert rows.description == "monthly, no gaps"
    assert reloaded(join([rows, later(rows, series(index[30:]))])).time_index().equals(index)


def test_moved_weeks_keep_their_labels():
    usual = dates("W-THU")
    index = usual + pd.to_timedelta(np.isin(range(40), [0, 11, 33]) * -1 + (usual.day == 4), "D")
    rows = reloaded(read(series(index[:30]), PLAIN))
    assert rows.description == "weekly, no gaps"
    whole = reloaded(join([rows, later(rows, series(index[30:]))]))
    assert whole.time_index().tolist() == index.tolist()
    assert future(whole, 1).row_index()[0] == usual[-1] + pd.Timedelta(days=7)


@pytest.mark.parametrize("freq", ["D", "B", "W", "MS", "QE"])
@pytest.mark.parametrize(
    "zone", ["Europe/London", "Europe/Berlin", "America/Chicago", "Asia/Tokyo"]
)
@pytest.mark.parametrize("stored", ["UTC", None])
def test_local_midnights_stored_as_utc(freq, zone, stored):
    index = pd.DatetimeIndex(dates(freq, "2019-03-04", tz=zone).tz_convert(stored).tolist())
    rows = reloaded(read(series(index[:39]).drop(index[7]), PLAIN))
    assert rows.n_periods == 39 and rows.given_index().equals(index[:39].delete(7))
    assert abs(future(rows, 1).row_index()[0] - index[39]) <= pd.Timedelta(hours=1)


@pytest.mark.parametrize(
    ("freq", "seconds"), [("D", 9), ("B", 9), ("h", 5), ("min", 3), ("s", 0.02)]
)
@pytest.mark.parametrize("units", [1, 3])
def test_times_that_miss_their_grid_go_onto_it(freq, seconds, units):
    index = dates(freq)
    off = np.random.default_rng(1).uniform(-seconds, seconds, 40 * units)
    times = pd.DatetimeIndex(np.tile(index, units)) + pd.to_timedelta(off, "s")
    frame = pd.DataFrame({"u": np.arange(40 * units) // 40, "t": times, "y": 1.0})
    rows = reloaded(read(Data(frame, "y", "t", "u"), PLAIN))
    assert rows.time_index().tolist() == index.tolist() and len(rows.y) == 40 * units


@pytest.mark.parametrize("start", [1, 1901, 10_001, 43_831, 200_001, 200_495, 2_000_001])
def test_consecutive_integers_stay_integers(start):
    for index in (pd.RangeIndex(start, start + 30), pd.Index(np.arange(start, start + 30))):
        assert future(read(series(index.rename("t")), PLAIN), 1).row_index()[0] == start + 30


def test_two_digit_years_are_one_run_in_the_past():
    for first, n in [("1920", 240), ("1995", 240), ("1871", 1200)]:
        index = pd.period_range(first, periods=n, freq="M")
        read_as = read(series(index.strftime("%b-%y")), PLAIN).time_index()
        assert read_as.equals(index)
    years = pd.Index(np.arange(1980, 2020), name="year")
    assert read(series(years % 100), PLAIN).time_index().equals(years)


def test_a_six_day_week_is_daily_unless_it_is_stated():
    index = pd.DatetimeIndex([day for day in dates("D", "2019-01-07", 69) if day.weekday() < 6])
    assert read(series(index), PLAIN).description == "daily, 9 gaps"


@pytest.mark.parametrize(
    "pattern",
    [
        "%Y-%m-%d",
        "%d.%m.%Y",
        "%m/%d/%Y",
        "%d/%m/%Y %H:%M",
        "%Y/%m/%d",
        "%d-%b-%Y",
        "%B %d, %Y",
        "%a, %d %b %Y",
        "%Y-%m",
        "%YM%m",
        "%m/%Y",
        "%b %Y",
        " %Y-%m-%dT%H:%M:%SZ ",
        "%m/%d/%Y %I:%M:%S %p",
    ],
)
def test_dates_as_text(pattern):
    rows = read(series(dates("MS").strftime(pattern)).iloc[:30], PLAIN)
    assert rows.description == "monthly, no gaps"
    assert later(rows, series(dates("MS").strftime(pattern)).iloc[30:31]).period.tolist() == [30]
    assert rows.label(1).startswith("2019-02")


@pytest.mark.parametrize("freq", ["h", "D"])
def test_text_with_changing_offsets(freq):
    index = dates(freq, "2021-03-27", tz="Europe/London")
    assert read(series(index.astype(str)), PLAIN).n_periods == 40


def test_durations_as_pandas_writes_them():
    index = INDEXES["durations"]
    assert read(series(index.astype(str)), PLAIN).time_index().tolist() == index.tolist()


def test_date_objects():
    assert read(series(pd.Index(dates("W").date)), PLAIN).description == "weekly, no gaps"


REFUSED = {
    "ambiguous": dates("MS", periods=12).strftime("%d/%m/%Y"),
    "'Total'": pd.Index([*dates("MS").strftime("%Y-%m"), "Total"]),
    "31.02.2019": pd.Index(["31.01.2019", "31.02.2019", "31.03.2019"]),
    "YYYYMM, but 202013": pd.Index([*dates("MS").strftime("%Y%m").astype(int), 202013], name="t"),
    "'2020-13'": pd.Index([*dates("MS").strftime("%Y-%m"), "2020-13"]),
    "1901 look like YYMM": pd.Index(dates("MS").strftime("%y%m").astype(int), name="t"),
    "look like YYQ": pd.Index(dates("QS").to_period().strftime("%y%q").astype(int), name="t"),
    "look like MMYY": pd.Index(dates("MS").strftime("%m%y").astype(int), name="t"),
    "look like HHMM": pd.Index(dates("15min").strftime("%H%M").astype(int), name="t"),
    "'Jan-01' seem to have no year": dates("D", periods=70).strftime("%b-%d"),
    "another language": pd.Index(["listopad 2019", "listopad 2020"]),
    "2019-10-10 is off": dates("MS").delete(9).insert(9, pd.Timestamp("2019-10-10")),
    "2019-01-16 is off": dates("W-MON").insert(2, pd.Timestamp("2019-01-16")),
    "03:20:00 is off": dates("h").insert(4, pd.Timestamp("2019-01-01 03:20")),
    "1852 is off": pd.Index([*range(1800, 2000, 5), 1852], name="year"),
    "1961.3 is off": pd.Index([*(1960 + np.arange(40) / 4), 1961.3]),
    "2019-05 is off": pd.Index([*dates("QS").strftime("%Y-%m"), "2019-05"]),
    "mostly gaps": pd.Index((dates("MS") - pd.Timestamp("2018-01-01")).days, name="days"),
    "uneven": pd.Index([0.0, 0.31, 1.7, 2.25]),
    "mistyped": pd.Index([1, 2, 3, 10**12], name="t"),
    "repeated=True": dates("D")[[0, 1, 1, 2]],
    "row labels": pd.Index([2, 1, 0]),
    "no time label": pd.DatetimeIndex(["2020-01-01", None]),
    "several levels": pd.MultiIndex.from_product([["a"], [1, 2]]),
    "all numbers, all dates": pd.Index([1, pd.Timestamp("2020")]),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_refused_times(cause):
    with pytest.raises(DataError, match=cause):
        read(series(REFUSED[cause]), PLAIN)


def test_doubtful_gaps_draw_a_warning():
    with pytest.warns(UserWarning, match="unnamed integers"):
        assert read(series(pd.Index([0, 1, 3])), PLAIN).n_periods == 4
    with pytest.warns(UserWarning, match="2990"):
        read(series(pd.Index([*range(1960, 1990), 2990], name="year")), PLAIN)


def test_uneven_times():
    rows = reloaded(read(series(pd.Index([0.5, 0.0, 1.7, 2.25])), UNEVEN))
    assert rows.y[:, 0].tolist() == [1, 0, 2, 3]
    assert rows.elapsed()[1:] == pytest.approx([0.5, 1.2, 0.55])
    assert future(rows, 2, pd.Index([3.0, 5.5])).elapsed().tolist() == [0.75, 2.5]
    assert later(rows, series(pd.Index([4.0]))).period.tolist() == [4]
    with pytest.raises(DataError, match="times to forecast"):
        future(rows, 1)
    assert read(series(dates("MS")), UNEVEN).elapsed()[:3].tolist() == [31, 31, 28]


def test_uneven_panels():
    data = Data({"u": [1, 1, 2, 2], "t": [0.0, 2.1, 1.3, 3.7], "y": 1.0}, time="t", unit="u")
    assert read(data, UNEVEN).period.tolist() == [0, 1, 2, 1, 2, 3]
    own = reloaded(read(data, Needs(uneven=True, own_times=True)))
    assert own.period.tolist() == [0, 2, 1, 3]
    assert own.elapsed()[[1, 3]] == pytest.approx([2.1, 2.4])


def test_locate():
    rows = read(series(pd.period_range("1871", periods=40, freq="Y")), PLAIN)
    assert rows.locate(1899) == rows.locate("1899") == 28
    assert read(series(dates("QE")), PLAIN).locate("2020Q1") == 4
    with pytest.raises(DataError, match="1871 to 1910"):
        rows.locate("1999")


def test_the_horizon_is_limited():
    with pytest.raises(DataError, match="limit"):
        future(read([1.0], PLAIN), 10**9)
    with pytest.raises(DataError, match="past the last"):
        future(read(series(dates("YS", unit="ns")), PLAIN), 1000).row_index()


def test_a_model_in_which_nothing_moves_takes_any_times():
    static = Needs(static=True, own_times=True)
    ages = Data({"u": [1, 1, 2, 2], "t": [8.1, np.pi**2, 8.77, 13.0], "y": 1.0}, time="t", unit="u")
    assert reloaded(read(ages, static)).period.tolist() == [0, 2, 1, 3]
    assert future(read(series(pd.Index([1, 2, 9], name="t")), static), 1).period.tolist() == [9]
