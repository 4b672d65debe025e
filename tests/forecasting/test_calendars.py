"""Holidays, trading days and Easter, against counts made day by day and against X-13."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import ssdsl as ss
from tests.cases import NOISE

LEVEL = ss.LocalLevel(1) + ss.MeasurementNoise(1)
pytest.importorskip("holidays")


def regressor(term, name, index):
    y = pd.Series(np.arange(len(index)) % 5.0, index)
    data = (LEVEL + term).condition(y, {})._conditioned.data
    return pd.Series(data.input(name), index)


def test_the_estimates_of_x13():
    """X-13ARIMA-SEATS 1.1, for the airline model with `tdnolpyear` and `easter[8]`."""
    air = pd.read_csv("examples/data/air_passengers.csv", index_col=0).passengers
    params = {"arima.theta1": -0.25879794, "arima.seasonal_theta1": -0.57050218, "arima.var": 1}
    model = (ss.ARIMA((0, 1, 1), (0, 1, 1, 12)) + ss.TradingDays() + ss.Easter()).transformed("log")
    x13 = [-0.0042249, -0.0078053, 0.0012471, -0.0033189, 0.0025710, 0.0013760, 0.0220962]
    assert model.condition(air, params).coefficients.estimate.tolist() == approx(x13, abs=2e-6)


@pytest.mark.parametrize("freq", ["MS", "ME", "BME", "QS", "QE"])
def test_weekdays_and_easter_whatever_date_names_the_period(freq):
    index = pd.date_range("2013-01-01", periods=48, freq=freq)
    days = pd.date_range("2013", "2025").to_series()
    periods = days.dt.to_period(freq.lstrip("B")[0])
    fridays = ((days.dt.day_of_week == 4) * 1 - (days.dt.day_of_week == 6)).groupby(periods).sum()
    assert (
        regressor(ss.TradingDays(), "trading_days.friday", index).tolist() == fridays[:48].tolist()
    )
    # Easter Sunday was 5 April 2015.
    share = regressor(ss.Easter(10), "easter.t", index)["2015"]
    assert share[share > 0].tolist() == approx([0.6, 0.4])


@pytest.mark.parametrize(
    ("freq", "expected"),
    [
        ("D", {"2022-10-02": 1, "2022-10-03": 1}),
        ("B", {"2022-10-03": 1}),
        ("W-SUN", {"2022-10-02": 1, "2022-10-09": 1}),
        ("MS", {"2022-10-01": 2}),
        ("12h", dict.fromkeys(pd.date_range("2022-10-02", periods=4, freq="12h"), 1)),
    ],
)
def test_the_days_of_a_holiday_in_each_period(freq, expected):
    index = pd.date_range("2022-04-01", "2023-03-01", freq=freq)
    days = regressor(ss.Holidays("DE", before=1), "holidays.German Unity Day", index)
    assert days[days > 0].to_dict() == {pd.Timestamp(k): x for k, x in expected.items()}


def test_a_holiday_follows_the_local_clock_and_its_observed_day():
    index = pd.date_range("2021-07-01", periods=240, freq="h", tz="America/Los_Angeles")
    hours = regressor(ss.Holidays("US"), "holidays.Independence Day", index)
    assert hours.tolist() == index.day.isin([4, 5]).tolist()


@pytest.mark.filterwarnings("error")
def test_holidays_that_repeat_the_season_have_no_effect(tmp_path):
    months = pd.period_range("2001-01", periods=120, freq="M")
    y = pd.Series(np.random.default_rng(0).normal(size=120), months)
    fit = (ss.LocalLevel() + ss.Seasonal(12, 0) + ss.Holidays("DE", "BY") + NOISE).fit(y)
    estimates = fit.coefficients.estimate
    assert np.isnan(estimates["Christmas Day"]) and np.isfinite(estimates["Good Friday"])
    fit.save(tmp_path / "fit.json")
    assert ss.load(tmp_path / "fit.json").forecast(24).mean.tolist() == approx(
        fit.forecast(24).mean.tolist()
    )


def test_refusals():
    for arguments, message in [(["de"], "'DE'"), (["DE", "XX"], "subdivision"), ([3], "codes")]:
        with pytest.raises(ss.ModelError, match=message):
            ss.Holidays(*arguments)
    with pytest.raises(ss.ModelError, match="days"):
        ss.Easter(0)
    with pytest.raises(ss.DataError, match="needs dates"):
        (LEVEL + ss.Holidays("DE")).fit(np.arange(30.0))
    for freq in ("W", "YS"):
        with pytest.raises(ss.DataError, match="months or quarters"):
            regressor(ss.TradingDays(), "", pd.date_range("2000", periods=30, freq=freq))


@pytest.mark.parametrize("kind", ["sum", "logarithms", "counts"])
def test_a_holiday_has_an_effect_from_the_update_that_sees_it(kind):
    days = pd.date_range("2022-02-01", "2023-09-30")
    y = pd.Series(np.random.default_rng(0).poisson(50 + 100 * (days == "2022-10-03")), days)
    model = ss.LocalLevel(1e-4) + ss.Holidays("DE")
    model += ss.Poisson() if kind == "counts" else ss.MeasurementNoise(0.02)
    model = model.transformed("log") if kind == "logarithms" else model
    early = model.condition(y[:"2022-09"], {})
    updated = early.update(y["2022-10":"2023-08"]).update(y["2023-09":])
    expected = model.condition(y, {}).forecast(4).mean
    assert updated.forecast(4).mean.tolist() == approx(expected.tolist())
    assert early.forecast(4).mean.max() < 60 and expected["2023-10-03"] > 120


def test_a_quarter_named_by_its_last_month_has_the_calendars_days():
    quarters = pd.period_range("2015Q1", periods=24, freq="Q")
    days = pd.date_range("2015", "2020-12-31")
    excess = pd.Series(1.0 * (days.day_of_week == 0) - (days.day_of_week == 6))
    found = regressor(ss.TradingDays(), "trading_days.monday", quarters.strftime("%b %Y"))
    assert found.tolist() == excess.groupby(days.to_period("Q")).sum().tolist()
    firsts = pd.to_datetime(quarters.strftime("%Y-%m-01"))
    with pytest.warns(UserWarning, match="2015-03-01 is taken to begin in that month"):
        regressor(ss.TradingDays(), "trading_days.monday", firsts)


def test_a_fortnight_dated_on_a_sunday_ends_then():
    index = pd.date_range("2021-01-03", periods=80, freq="2W")
    found = regressor(ss.Holidays("US"), "holidays.Thanksgiving Day", index)
    assert found[found > 0].index.astype(str).tolist() == ["2021-12-05", "2022-12-04", "2023-12-03"]
