"""Mixed frequencies, ragged edges, scenarios, nowcasts and news."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx

import ssdsl as ss
from tests.cases import NOISE, random_params

RNG = np.random.default_rng(0)
MONTHS = pd.Series(RNG.normal(size=24), pd.period_range("2020-01", periods=24, freq="M"))
QUARTERS = pd.Series(RNG.normal(size=8), pd.period_range("2020Q1", periods=8, freq="Q"))
WEIGHTS = {"b": [0.1, 0.7, 1, 0.6, 0.3]}
MODEL = ss.VAR(["a", "b"]) + ss.Intercept() + NOISE
PARAMS = random_params(MODEL, RNG)


def vintage(months=24, quarters=8, span=WEIGHTS):
    return ss.Data({"a": MONTHS[:months], "b": QUARTERS[:quarters]}, span=span)


@pytest.mark.parametrize(
    "relabel",
    [
        lambda x: x,
        lambda x: x.to_timestamp(),
        lambda x: pd.DatetimeIndex(x.end_time.normalize().tolist()),
        lambda x: x.to_timestamp().tz_localize("Europe/Paris"),
        lambda x: x.astype(str),
    ],
)
def test_a_quarter_spans_its_months(relabel):
    columns = {"a": MONTHS, "b": QUARTERS}
    columns = {name: x.set_axis(relabel(x.index)) for name, x in columns.items()}
    by_hand = pd.DataFrame({"a": MONTHS, "b": QUARTERS.set_axis(MONTHS.index[2::3])})
    expected = MODEL.loglike(ss.Data(by_hand, span={"b": 3}), PARAMS)
    result = MODEL.condition(columns, PARAMS)
    assert result.loglike == approx(expected)
    assert result.nowcast("b", "2021Q4").mean.iloc[0] == QUARTERS.iloc[-1]
    ahead = result.forecast(3).mean.b.sum()
    assert result.nowcast("b", "2022Q1").mean.iloc[0] == approx(ahead)


def test_months_of_business_days_vary_in_length():
    days = pd.bdate_range("2021-01-01", "2021-04-30").drop("2021-04-02")
    data = ss.Data({"a": pd.Series(RNG.normal(size=len(days)), days), "b": MONTHS[12:15]})
    result = MODEL.condition(data, PARAMS)
    daily = result.interpolate().mean.b
    assert_allclose(daily.resample("ME").sum()[:3], MONTHS[12:15])
    assert result.nowcast("b", "2021-04").mean.iloc[0] == approx(daily["2021-04"].sum())


@pytest.mark.parametrize("labels", [("2020-01-01", "MS", "6MS"), ("2020-06-30", "ME", "6ME")])
def test_half_years_span_six_months(labels):
    first, fast, slow = labels
    halves = pd.Series([1.0, 2, 3, 4], pd.date_range(first, periods=4, freq=slow))
    data = ss.Data(
        {"a": MONTHS.set_axis(pd.date_range("2020", periods=24, freq=fast)), "b": halves}
    )
    assert data.span == {"b": 6} and data.frame.b.iloc[5::6].tolist() == [1, 2, 3, 4]


def test_an_update_may_repeat_all_the_data():
    frame, model = pd.DataFrame({"y": MONTHS, "x": MONTHS**2}), ss.Regression("x", lags=[1]) + NOISE
    result = model.condition(frame[:-2], {"noise.var": 1}).update(frame)
    assert result.loglike == approx(model.loglike(frame, {"noise.var": 1}))


def test_rows_are_added_for_the_first_weights():
    assert vintage().frame.index[0] == pd.Period("2019-11")


def test_simulation_and_saving_keep_the_weights(tmp_path):
    series, states = ss.VAR(["a", "b"]).simulate(
        vintage(), random_params(ss.VAR(["a", "b"]), RNG), seed=0, states=True
    )
    assert series.b.iloc[-1] == approx(states["var.value[b]"].iloc[-5:] @ WEIGHTS["b"])
    (result := MODEL.condition(vintage(), PARAMS)).save(tmp_path / "result.json")
    loaded = ss.load(tmp_path / "result.json")
    assert loaded.nowcast("b", "2022Q1").mean.equals(result.nowcast("b", "2022Q1").mean)


def test_updates_and_news_take_mixed_frequencies():
    old, new = (MODEL.condition(x, PARAMS) for x in (vintage(22, 6), vintage()))
    assert old.update({"a": MONTHS[20:], "b": QUARTERS[6:]}).loglike == approx(new.loglike)
    news = old.news({"a": MONTHS, "b": QUARTERS}, "b", "2022Q1")
    change = new.nowcast("b", "2022Q1").mean - old.nowcast("b", "2022Q1").mean
    assert len(news) == 4 and news.impact.sum() == approx(change.iloc[0])


def test_the_nowcasts_own_release_is_all_the_news():
    old = MODEL.condition(vintage(22, 7), PARAMS)
    news = old.news(vintage(), "b", "2021Q4")
    assert news.weight.tolist() == [0, 0, 1]
    assert news.expected.iloc[-1] == approx(old.nowcast("b", "2021Q4").mean.iloc[0])
    assert old.news(vintage(22, 7), "b", "2021Q4").empty


def test_an_update_fills_inputs_too():
    frame = pd.DataFrame({"y": MONTHS, "x": RNG.normal(size=24)})
    model, old = (ss.Regression("x") + NOISE).transformed(1), frame.copy()
    frame["y"] = old["y"] = np.exp(frame.y)
    old.iloc[-2:] = np.nan
    result = model.condition(old, {"noise.var": 1}).update(frame[-3:])
    assert result.loglike == approx(model.loglike(frame, {"noise.var": 1}))


@pytest.mark.parametrize("given", [[np.nan, 2], {"y": [np.nan, 2]}, pd.Series([2], [4])])
def test_a_random_walk_heads_straight_for_a_given_value(given):
    found = ss.LocalLevel(1).condition([3.0, 1.0, 0.0], {}).forecast(3, given=given)
    assert_allclose([found.mean, found.var], [[1, 2, 2], [0.5, 0, 1]], atol=1e-12)


WEEKS = pd.Series(1.0, pd.period_range("2020-01-06", periods=30, freq="W"))
LATE = pd.DataFrame({"a": 1}, [pd.Period("2022-04")])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda _: ss.Data({"a": WEEKS, "b": MONTHS}), "do not nest"),
        (lambda _: ss.Data(MONTHS, span=[1, np.nan]), "weights of a span"),
        (lambda r: r.forecast(3, given=LATE), "outside the forecast's horizon"),
        (lambda r: r.forecast(3, given=MONTHS[-1:].to_frame("a")), "outside the forecast's"),
        (lambda r: r.forecast(4, given=LATE.rename(columns={"a": "c"})), "no series 'c'"),
        (lambda r: r.news(vintage(20), "b", "2022Q1"), "shorter history"),
        (lambda r: r.news({"a": MONTHS, "c": QUARTERS}, "b", "2022Q1"), "same series"),
        (lambda r: r.news(vintage(span={"b": [1, 2]}), "b", "2022Q1"), "span"),
        (lambda r: r.nowcast("c", "2022Q1"), "no series 'c'"),
        (lambda r: r.nowcast("a", "2010-01"), "before the data"),
        (lambda r: r.update({"a": MONTHS[-3:] + 1, "b": QUARTERS[-1:]}), "cannot change"),
    ],
)
def test_bad_data_are_refused(call, words):
    with pytest.raises(ss.DataError, match=words):
        call(MODEL.condition(vintage(), PARAMS))
