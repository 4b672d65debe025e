"""Slower series beside faster ones, however they are dated."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import ssdsl as ss

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RNG = np.random.default_rng(0)
MONTHS = pd.Series(RNG.normal(size=48), pd.period_range("2020-01", periods=48, freq="M"))
QUARTERS = pd.Series(RNG.normal(size=16), pd.period_range("2020Q1", periods=16, freq="Q"))
MODEL = ss.LocalLevel(1).on("fast", "slow")


def dated(series, freq, days=0):
    """The series with dates that state no frequency, as from a file."""
    dates = pd.date_range("2020", periods=len(series), freq=freq) + pd.Timedelta(days=days)
    return series.set_axis(pd.DatetimeIndex(dates.to_numpy()))


def named(series, edge):
    return series.set_axis(series.index.asfreq("M", edge).strftime("%b-%Y"))


def assert_covers_its_quarters(result, slow):
    months = result.interpolate().mean.slow.to_numpy()
    assert months.reshape(-1, 3).sum(axis=1) == approx(QUARTERS.to_numpy())
    assert result.nowcast("slow", slow.index[5]).mean.iloc[0] == approx(QUARTERS.iloc[5])


FAST = [MONTHS, named(MONTHS, "end"), *(dated(MONTHS, x) for x in ("MS", "ME", "BMS", "BME"))]
SLOW = [
    *(dated(QUARTERS, freq) for freq in ("QS", "QE", "BQS", "BQE")),
    dated(QUARTERS, "QE", -14),
    named(QUARTERS, "start"),
    named(QUARTERS, "end"),
]


@pytest.mark.parametrize("slow", range(len(SLOW)))
def test_a_quarter_covers_its_months_and_answers_to_its_own_date(slow, tmp_path):
    for fast in (FAST[slow % len(FAST)], FAST[(slow + 3) % len(FAST)]):
        MODEL.condition({"fast": fast, "slow": SLOW[slow]}, {}).save(tmp_path / "result.json")
        assert_covers_its_quarters(ss.load(tmp_path / "result.json"), SLOW[slow])


@pytest.mark.parametrize("slow", [dated(QUARTERS, "QS-MAR"), dated(QUARTERS, "QS", 45)])
def test_doubtful_dates_are_the_calendars_quarters_with_a_warning(slow):
    slow = slow.set_axis(slow.index.map(lambda x: x.replace(day=min(x.day, 14))))
    with pytest.warns(UserWarning, match="taken to begin on 2020-01-01"):
        result = MODEL.condition({"fast": MONTHS, "slow": slow}, {})
    assert_covers_its_quarters(result, slow)


def test_a_stated_frequency_is_believed():
    seasons = QUARTERS.set_axis(pd.date_range("2020-03", periods=16, freq="QS-MAR"))
    assert ss.Data({"fast": MONTHS, "slow": seasons}).frame.slow.first_valid_index().month == 5
    spaced = {"fast": MONTHS, "slow": QUARTERS.set_axis(MONTHS.index[2::3])}
    with pytest.warns(UserWarning, match="only every 92 days"):
        assert ss.Data(spaced).span is None
    assert ss.Data(spaced, span={"slow": 3}).span == {"slow": 3}


@pytest.mark.parametrize(
    ("fast", "slow", "count"),
    [("15min", "h", 4), ("h", "D", 24), ("B", "W-FRI", 5), ("BQE", "YS", 4)],
)
def test_other_frequencies_nest(fast, slow, count):
    start = "2018-01-01"  # a Monday
    columns = {
        name: pd.Series(np.arange(n), pd.date_range(start, periods=n, freq=freq).to_numpy())
        for name, freq, n in [("fast", fast, 4 * count), ("slow", slow, 4)]
    }
    data = ss.Data(columns)
    assert data.span == {"slow": count} and data.frame.index.equals(columns["fast"].index)
    assert data.frame.slow.iloc[count - 1 :: count].tolist() == [0, 1, 2, 3]


def test_a_span_that_cannot_be_told_is_asked_for():
    with pytest.warns(UserWarning, match="only every 366 days"):
        ss.Data({"fast": dated(MONTHS, "MS"), "slow": dated(QUARTERS[:2], "YS")})
    frame = ss.Data({"fast": MONTHS, "slow": QUARTERS}).frame
    with pytest.warns(UserWarning, match="aggregate has no effect on 'slow'"):
        MODEL.loglike(ss.Data(frame, aggregate={"slow": "sum"}), {})


def test_months_dated_at_start_and_end_share_their_rows():
    data = ss.Data({"a": dated(MONTHS, "MS"), "b": dated(MONTHS, "BME")})
    assert data.span is None and data.frame.a.equals(data.frame.b) and len(data.frame) == 48


def test_later_values_of_a_slower_series():
    fast, slow = dated(MONTHS, "MS"), dated(QUARTERS, "QS")
    result = MODEL.condition({"fast": fast[:36], "slow": slow[:12]}, {})
    assert_covers_its_quarters(result.update({"fast": fast[36:], "slow": slow[12:]}), slow)
    with pytest.raises(ss.DataError, match="end of its period, 2023-03-01"):
        result.update(pd.DataFrame({"fast": fast[36:39], "slow": slow[12:13]}))


def test_each_series_has_its_own_way_to_aggregate(tmp_path):
    names = ["sum", "mean", "last"]
    columns = {"fast": MONTHS} | dict.fromkeys(names, QUARTERS)
    early = ss.Data({k: x[:"2022"] for k, x in columns.items()}, aggregate={x: x for x in names})
    ss.LocalLevel(1).on("fast", *names).condition(early, {}).save(tmp_path / "result.json")
    result = ss.load(tmp_path / "result.json").update({k: x["2023":] for k, x in columns.items()})
    quarters = result.interpolate().mean.groupby(MONTHS.index.asfreq("Q"))
    for name in names:
        assert quarters[name].agg(name).to_numpy() == approx(QUARTERS.to_numpy())
    with pytest.raises(ss.DataError, match="do not suit"):
        result.update(ss.Data(columns))
    with pytest.raises(ss.DataError, match="aggregate names 'slo'"):
        MODEL.loglike(ss.Data({"fast": MONTHS, "slow": QUARTERS}, aggregate={"slo": "mean"}), {})


def test_spans_follow_a_series_that_is_named_in_another_case():
    lower, upper = ({"fast": MONTHS, name: QUARTERS} for name in ("slow", "SLOW"))
    expected = MODEL.loglike(ss.Data(lower, aggregate="mean"), {})
    for key in ("slow", "SLOW"):
        assert MODEL.loglike(ss.Data(upper, aggregate={key: "mean"}), {}) == expected


def test_a_slower_column_that_is_no_series():
    data, level = ss.Data({"fast": MONTHS, "slow": QUARTERS}, "fast"), ss.LocalLevel(1)
    assert level.loglike(data, {}) == approx(level.loglike(MONTHS, {}))
    with pytest.raises(ss.DataError, match=r"regressor 'slow' is slower \(quarterly\)"):
        (level + ss.Regression("slow")).loglike(data, {})


@pytest.mark.parametrize("wrapped", [dict, ss.Data])
@pytest.mark.parametrize("months, quarters", [("MS", "QS"), ("MS", "QE"), ("BME", "BQE")])
def test_an_update_places_one_new_month_and_quarter_as_the_first_data(months, quarters, wrapped):
    fast, slow = dated(MONTHS, months), dated(QUARTERS, quarters)
    result = MODEL.condition({"fast": fast.iloc[:-1], "slow": slow.iloc[:-1]}, {})
    updated = result.update(wrapped({"fast": fast.iloc[-1:], "slow": slow.iloc[-1:]}))
    assert updated.loglike == approx(MODEL.loglike({"fast": MONTHS, "slow": QUARTERS}, {}))
