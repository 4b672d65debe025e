"""`Events` and `Drift` are regressions on columns that one could write out."""

import datetime

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import ssdsl as ss

N = 40
LEVEL = ss.LocalLevel(1) + ss.MeasurementNoise(1)
T = np.arange(N + 5)


def dates(freq, **options):
    return pd.date_range("2020-01-01", periods=N + 5, freq=freq, **options)


# The index, the event's times and options, and the regressor.
EVENTS = {
    "day in a month": (dates("MS").to_period("M"), "2020-03-15", {}, T == 2),
    "month ends": (dates("ME"), ["2020-03-01", "2023-06"], {}, np.isin(T, [2, 41])),
    "quarter ends": (dates("QE"), pd.Timestamp("2020-04-02"), {}, T == 1),
    "quarter starts": (dates("QS"), datetime.date(2020, 6, 30), {}, T == 1),
    "a year of months": (dates("MS"), 2021, {}, (T >= 12) & (T < 24)),
    "fiscal years": (pd.period_range("2020", periods=N + 5, freq="Y-JUN"), "2023", {}, T == 3),
    "a month of days": (dates("D"), pd.Period("2020-02"), {}, T >= 31),
    "in words": (dates("D"), "5 January 2020", {"before": 1, "after": 2}, (T >= 3) & (T <= 6)),
    "overlapping": (dates("D"), dates("D")[[4, 5]], {"after": 1}, (T >= 4) & (T <= 6)),
    "before the data": (dates("D"), "2019-12-31", {"after": 2}, T < 2),
    "weeks that end": (dates("W-SUN"), "2020-01-08", {}, T == 1),
    "weeks that begin": (dates("W-MON"), "2020-01-15", {}, T == 1),
    "a weekend": (dates("B"), ["2020-01-04", "2020-01-07"], {}, T == 4),
    "after a weekend": (dates("B"), "2020-01-04", {"kind": "level"}, T >= 3),
    "a day of hours": (dates("h", tz="Asia/Tokyo"), "2020-01-02", {}, T >= 24),
    "another zone": (dates("h", tz="Asia/Tokyo"), "2020-01-01 00:30Z", {}, T == 9),
    "two steps": (pd.RangeIndex(N + 5), [3, 42], {"kind": "level"}, 1.0 * (T >= 3) + (T >= 42)),
    "slope": (pd.Index(1900 + T), "1910", {"kind": "slope"}, np.maximum(T - 9, 0)),
    "decimal": (pd.Index(1900 + T / 12), 1900 + 7 / 12, {}, T == 7),
    "durations": (pd.to_timedelta(T, "min"), pd.Timedelta("3min"), {}, T == 3),
}


def assert_same(model, expected, y, tmp_path):
    rows = getattr(y, "iloc", y)  # pandas 2 slices decimal times by label
    result, other = model.condition(rows[:-3], {}).update(rows[-3:]), expected.condition(y, {})
    result.save(tmp_path / "r.json")
    for found in (result, ss.load(tmp_path / "r.json")):
        assert found.loglike == approx(other.loglike)
        assert found.coefficients.to_numpy() == approx(other.coefficients.to_numpy())
        assert found.forecast(5).to_frame().to_numpy() == approx(
            other.forecast(5).to_frame().to_numpy()
        )


@pytest.mark.parametrize("case", EVENTS)
def test_an_event_is_its_regressor(case, tmp_path):
    index, times, options, x = EVENTS[case]
    y = pd.Series(np.random.default_rng(0).normal(size=N), index[:N])
    expected = LEVEL + ss.Regression(pd.Series(1.0 * x, index, name="e"))
    assert_same(LEVEL + ss.Events({"e": times}, **options), expected, y, tmp_path)


def test_drift_is_a_regression_on_time(tmp_path):
    y = np.random.default_rng(0).normal(size=N)
    assert_same(LEVEL + ss.Drift(), LEVEL + ss.Regression(1.0 * T), y, tmp_path)


def test_uneven_times():
    rng = np.random.default_rng(0)
    times = rng.exponential(size=N).cumsum()
    y, base = pd.Series(rng.normal(size=N), times), ss.OrnsteinUhlenbeck(1, 1)
    X = pd.DataFrame({"drift": times - times[0], "e": 1.0 * (times >= 9)}, times)
    found = (base + ss.Drift() + ss.Events({"e": 9}, "level")).condition(y, {}).coefficients
    assert found.to_numpy() == approx(
        (base + ss.Regression(X)).condition(y, {}).coefficients.to_numpy()
    )


def test_refusals():
    y = pd.Series(np.random.default_rng(0).normal(size=N), dates("MS")[:N])
    for time, kind in [("2030-01", "pulse"), ("2030-01", "level"), ("2020-05", "pulse")]:
        with pytest.raises(ss.DataError, match="never see the event 'e'"):
            (LEVEL + ss.Events({"e": time}, kind)).fit(y.mask(y.index == "2020-05-01"))
    for time, data in [("Easter", y), (3, y), ("2020-05", y.to_numpy()), ("01/02/2020", y)]:
        with pytest.raises(ss.DataError, match="'e' cannot be placed"):
            (LEVEL + ss.Events({"e": time})).fit(data)
    for given in (["2020"], {}, {"e": []}, {"e": None}, {1: "2020"}, {"e": [["2020"]]}):
        with pytest.raises(ss.ModelError):
            ss.Events(given)
    with pytest.raises(ss.ModelError, match="widen a pulse"):
        ss.Events({"e": "2020"}, "level", after=1)
