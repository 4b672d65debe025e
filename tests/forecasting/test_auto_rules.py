"""`Auto` on untidy series, whose truth is known: breaks, closed periods, zeros, and added terms."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import ssdsl as ss

SHAPES = {"QS": (40, [4]), "MS": (72, [12]), "D": (900, [7, 365.25]), "h": (700, [24, 168])}


def dated(values, freq="D"):
    return pd.Series(values, pd.date_range("2015", periods=len(values), freq=freq), float)


def seasonal(freq, size=0.2):
    """The truth for the data and for 12 more periods, and the data."""
    n, periods = SHAPES[freq]
    truth = 100 * np.exp(sum(size * np.sin(2 * np.pi * np.arange(n + 12) / x + 1) for x in periods))
    return truth, truth[:n] * np.random.default_rng(0).lognormal(0, 0.04, n)


def table(estimate):
    return estimate.to_frame().to_numpy()


@pytest.mark.parametrize("size", [0, 0.2])
@pytest.mark.parametrize("fault", ["closure", "codes", "shift"])
@pytest.mark.parametrize("freq", SHAPES)
def test_a_break_neither_hides_a_season_nor_makes_one(freq, fault, size):
    truth, y = seasonal(freq, size)
    first = int(0.7 * len(y))
    if fault == "shift":
        y[first:], truth[first:] = 2 * y[first:], 2 * truth[first:]
    else:
        y[first : first + len(y) // 15] = 0 if fault == "closure" else -999
    fit = ss.Auto().fit(dated(y, freq))
    assert fit.forecast(12).mean.to_numpy() == approx(truth[-12:], rel=0.06)
    facts = fit.summary()._facts
    named = facts["Level shifts" if fault == "shift" else "Outliers left out"]
    assert str(dated(y, freq).index[first].date()) in named


@pytest.mark.parametrize("freq", ["QS", "MS"])
def test_a_last_jump_may_or_may_not_last(freq):
    truth, y = seasonal(freq)
    y[-1] *= 2
    fit = ss.Auto().fit(dated(y, freq))
    forecast, (lower, upper) = fit.forecast(12), fit.forecast(12).interval()
    assert (forecast.mean / truth[-12:]).between(1.25, 1.75).all()
    assert (lower < truth[-12:]).all() and (upper > 2 * truth[-12:]).all()
    assert "halfway" in str(fit.summary())
    settled = fit.update(truth[-12:-10]).forecast(10).mean
    assert settled.to_numpy() == approx(truth[-10:], rel=0.06)


def test_the_summary_names_only_the_seasons_in_use():
    assert ss.Auto().fit(dated(seasonal("D")[1][:400])).summary()._facts["Seasonal periods"] == "7"
    assert (
        ss.Auto().fit(dated(seasonal("MS", 0)[1], "MS")).summary()._facts["Seasonal periods"]
        == "none"
    )


@pytest.mark.parametrize(
    ("freq", "n", "is_closed"),
    [
        ("h", 600, lambda t: (t.hour < 8) | (t.day_of_week == 6)),
        ("D", 1200, lambda t: t.month == 5),
        ("W", 170, lambda t: t.month == 5),
    ],
)
def test_closed_periods_have_no_forecast_and_add_nothing(freq, n, is_closed):
    y = dated(np.random.default_rng(0).normal(50, 1, n), freq)
    fit = ss.Auto().fit(y.mask(is_closed(y.index)))
    mean, totals = fit.forecast(96).mean, fit.forecast(96, cumulative=True)
    assert mean.isna().tolist() == is_closed(mean.index).tolist() and mean.isna().any()
    assert np.isnan(fit.sample_forecasts(96, 1)[0]).tolist() == mean.isna().tolist()
    assert totals.mean.tolist() == approx(mean.fillna(0).cumsum().tolist())
    assert totals.quantile(0.5).iloc[-1] == approx(mean.sum(), rel=0.01)


def test_seasons_follow_the_local_clock(tmp_path):
    times = pd.date_range("2024-10-01", "2024-11-06", freq="h", tz="America/New_York")
    truth = pd.Series(100 + 50 * (times.hour == 9), times)
    y = truth + np.random.default_rng(0).normal(0, 2, len(times))
    ss.Auto().fit(y[:"2024-11-01"]).save(tmp_path / "auto.json")
    fit = ss.load(tmp_path / "auto.json")
    for each in (fit, fit.best, fit.update(y["2024-11-02":"2024-11-03"])):
        mean = each.forecast(48).mean
        assert mean.tolist() == approx(truth[mean.index].tolist(), abs=4)


def test_a_floor_at_zero_censors_the_distribution():
    y = np.linspace(40, 3, 40) + np.random.default_rng(0).normal(size=40)
    floored, free = (ss.Auto(nonnegative=x).fit(y) for x in (None, False))
    for q in (0.1, 0.9):
        assert floored.forecast(6).quantile(q).tolist() == approx(
            free.forecast(6).quantile(q).clip(0).tolist()
        )
    paths = floored.sample_forecasts(6, 20_000, seed=0)
    assert paths == approx(free.sample_forecasts(6, 20_000, seed=0).clip(0))
    assert paths.var(axis=0)[:3] == approx(floored.forecast(3).var.to_numpy(), rel=0.05)
    assert free.forecast(6).mean.min() < 0 <= floored.forecast(6).mean.min()
    assert floored.update([-1]).forecast(6).mean.min() < 0


@pytest.mark.parametrize("unit", [1, 1e-7])
def test_an_intermittent_series_has_the_distribution_of_its_kind(unit):
    rng = np.random.default_rng(0)
    fit = ss.Auto(1).fit(unit * rng.gamma(2, 3, 2000) * (rng.random(2000) < 0.3))
    forecast, paths = fit.forecast(3), fit.sample_forecasts(3, 20_000, seed=0)
    assert forecast.mean.iloc[-1] / unit == approx(1.8, rel=0.15)
    assert (forecast.quantile(0.5) == 0).all()
    assert forecast.quantile(0.97).iloc[-1] / unit == approx(
        stats.gamma(2, scale=3).ppf(0.9), rel=0.2
    )
    assert paths.mean(axis=0) == approx(forecast.mean.to_numpy(), rel=0.05)
    assert paths.var(axis=0) == approx(forecast.var.to_numpy(), rel=0.1)


def test_models_of_logarithms_take_a_zero_as_a_gap_until_the_series_stops():
    truth, y = seasonal("MS", 0.6)
    fit, later = ss.Auto().fit(dated(y, "MS")), truth[-12:-6]
    assert fit.models.index[0].startswith("log")
    zero, gap = (fit.update(np.r_[later[:2], x, later[3:]]) for x in (0, np.nan))
    assert table(zero.best.forecast(3)) == approx(table(gap.best.forecast(3)))
    stopped = fit.update(np.zeros(12)).forecast(12)
    assert (stopped.mean == 0).all() and (stopped.interval()[1] > 0).all()


def test_terms_reach_every_model_and_take_effect_once_seen(tmp_path):
    rng, days = np.random.default_rng(0), pd.date_range("2015", periods=230)
    promo = pd.Series(1.0 * ((days.day_of_week == 5) & (rng.random(230) < 0.6)), days, name="promo")
    truth = 6 * (days.day_of_week > 4) + 20 * promo + 40 * days.isin(days[[205, 222]]) - 3
    y, auto = (
        truth + rng.normal(size=230),
        ss.Events({"fair": days[[205, 222]]}) + ss.Auto() + ss.Regression(promo),
    )
    auto.fit(y[:200]).save(tmp_path / "auto.json")
    fit = ss.load(tmp_path / "auto.json")
    assert repr(fit.model) == repr(auto)
    assert fit.forecast(7).mean.tolist() == approx(
        (truth[200:207] - 40 * (days[200:207] == days[205])).tolist(), abs=1.5
    )
    later = fit.update(y[200:216])
    assert later.forecast(14).mean.tolist() == approx(truth[216:].tolist(), abs=3)
    assert later.coefficients.estimate[["fair", "promo"]].tolist() == approx([40, 20], abs=3)


def test_what_auto_does_not_take():
    moving = [ss.AR(1), ss.Regression("x", varying=True), ss.Seasonal(4, 0)]
    for terms in (
        *moving,
        ss.MeasurementNoise(1),
        ss.Poisson(),
        ss.Drift(),
        ss.Easter().transformed(0),
        ss.Easter,
    ):
        with pytest.raises(ss.ModelError):
            ss.Auto() + terms
    frame = pd.DataFrame({"y": np.arange(30.0) % 7})
    with pytest.raises(ss.ModelError, match="lags"):
        (ss.Auto() + ss.Regression("y", lags=[1])).fit(ss.Data(frame, "y"))
    with pytest.raises(ss.ModelError, match="`given`"):
        ss.Auto().fit(frame).forecast(2, given=[1, 2])


def test_a_unit_on_a_coarser_grid_is_named():
    days = pd.date_range("2024", periods=30)
    frame = pd.DataFrame(
        {"shop": ["a"] * 30 + ["b"] * 3, "day": [*days, *days[::14]], "y": np.arange(33) % 4}
    )
    with pytest.warns(UserWarning, match="times of 'b' are further apart"):
        ss.fit_many(ss.Auto(), ss.Data(frame, "y", "day", "shop"))


@pytest.mark.parametrize(
    ("freq", "n", "is_closed"),
    [
        ("h", 700, lambda t: (t.hour < 8) | (t.day_of_week == 6)),
        ("D", 900, lambda t: t.day_of_week > 4),
        ("MS", 72, lambda t: t.month < 4),
    ],
)
def test_regular_zeros_are_closing_times(freq, n, is_closed, tmp_path):
    truth, y = seasonal(freq)
    is_open = ~is_closed(dated(truth, freq).index)
    y, truth = dated(y * is_open[:n], freq), truth * is_open
    ss.Auto().fit(y[:-5]).save(tmp_path / "auto.json")
    fit = ss.load(tmp_path / "auto.json").update(y[-5:])
    forecast, totals = fit.forecast(12), fit.forecast(12, cumulative=True)
    assert forecast.mean.to_numpy() == approx(truth[n:], rel=0.06)
    for values in (forecast.var, forecast.interval()[1], fit.sample_forecasts(12, 1)[0]):
        assert (values > 0).tolist() == is_open[n:].tolist()
    assert totals.mean.iloc[-1] == approx(forecast.mean.sum())
    assert fit.summary()._facts["Outliers left out"] == "none"


@pytest.mark.parametrize(("openings", "expected"), [(1, 0), (2, 100)])
def test_a_closed_day_stays_so_until_it_has_opened_twice_in_a_row(openings, expected):
    y = dated(np.random.default_rng(0).normal(100, 2, 298))  # it ends on a Sunday
    y[(y.index.day_of_week == 6) & (y.index <= y.index[-1 - 7 * openings])] = 0
    for fit in (ss.Auto().fit(y), ss.Auto().fit(y[:200]).update(y[200:])):
        assert fit.forecast(7).mean.tolist() == approx([100] * 6 + [expected], abs=4)


@pytest.mark.parametrize("closed", [0, np.nan])
def test_an_exact_week_with_closed_days_is_no_line(closed):
    week = [1, 2, 3, 4, 5, closed, closed]
    forecast = ss.Auto().fit(dated(np.tile(week, 10))).forecast(7)
    assert forecast.mean.tolist() == approx(week, nan_ok=True) and not (forecast.var > 1e-20).any()


def test_rare_events_make_no_closing_times():
    y = dated(np.isin(np.arange(200), [3, 50, 120, 171]))
    assert (ss.Auto().fit(y).forecast(14).var > 0).all()


@pytest.mark.parametrize(
    "times",
    [
        pd.DatetimeIndex(pd.date_range("2024-01-01", periods=400, freq="bh"), freq=None),
        pd.bdate_range(
            "2024-01-01", periods=200, freq="C", holidays=pd.date_range("2024", "2025", freq="17D")
        ),
    ],
    ids=["office hours", "working days"],
)
def test_seasons_of_business_time(times):
    truth = pd.Series(100 + 30 * (times.hour == 12) + 20 * (times.day_of_week == 4), times)
    y = truth + np.random.default_rng(0).normal(size=len(times))
    assert ss.Auto().fit(y[:-40]).forecast(40).mean.tolist() == approx(truth[-40:].tolist(), abs=3)


def test_a_date_keeps_its_place_in_the_year():
    days = pd.date_range("2015", "2020-12-31")
    y = dated(np.random.default_rng(0).normal(100, 2, len(days))) + 200 * (
        days.strftime("%m-%d") == "12-24"
    )
    for year in ("2019", "2020"):
        mean = ss.Auto().fit(y[: f"{year}-12-20"]).forecast(7).mean
        assert mean.tolist() == approx([100, 100, 100, 300, 100, 100, 100], rel=0.15)


@pytest.mark.parametrize(("freq", "n"), [("D", 500), ("W", 200)])
def test_frequent_data_keep_a_clear_drift_but_not_a_chance_one(freq, n):
    rng, line = np.random.default_rng(0), 100 + np.arange(n + 50.0)
    mean = ss.Auto().fit(dated(line[:n] + rng.normal(0, 3, n), freq)).forecast(50).mean
    assert mean.iloc[-1] == approx(line[-1], abs=10)
    walk = ss.Auto().fit(dated(rng.normal(size=n).cumsum(), freq))
    assert "drift" not in set(walk.models.family)


@pytest.mark.parametrize(
    "rows, value",
    [
        (np.r_[30:48], 0),
        (np.r_[30:44], 0),
        (np.r_[20:28, 38:47], 0),
        (np.r_[69:72], -999),
        (np.r_[20:35], 9999),
    ],
)
def test_a_long_closure_and_a_run_of_codes_of_any_length_are_gaps(rows, value):
    truth, y = seasonal("MS")
    y[rows] = value
    assert ss.Auto().fit(dated(y, "MS")).forecast(12).mean.to_numpy() == approx(truth[-12:], 0.06)


@pytest.mark.parametrize("closed", [0, 3, 6])
@pytest.mark.parametrize("weeks", [2, 3])
def test_three_whole_weeks_show_a_closed_day_wherever_it_lies(weeks, closed):
    y = dated(np.random.default_rng(0).normal(50, 1, 7 * weeks))
    y.iloc[closed::7] = np.nan
    mean = ss.Auto().fit(y).forecast(7).mean
    assert np.flatnonzero(mean.isna()).tolist() == ([closed] if weeks == 3 else [])


def test_a_level_that_one_unit_has_not_seen_has_no_effect_there():
    frame = pd.DataFrame({"shop": np.repeat(["a", "b"], 40), "t": np.tile(np.arange(40), 2)})
    frame["promo"] = ["no", "no", "no", "yes"] * 10 + ["no"] * 40
    frame["y"] = np.random.default_rng(0).normal(50, 1, 80) + 10 * (frame.promo == "yes")
    fits = ss.fit_many(ss.Auto(X=["promo"]), ss.Data(frame, "y", "t", "shop"))
    mean = fits.forecast(2, {"promo": ["no", "yes"]}).mean
    assert [*mean.a, *mean.b] == approx([50, 60, 50, 50], abs=1.5)
