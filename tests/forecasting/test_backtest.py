"""Backtests and batches, against the same fits and forecasts made one at a time."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import ssdsl as ss
from tests.cases import NOISE, drawn

LEVEL = ss.LocalLevel() + NOISE
QUARTERS = pd.period_range("2000Q1", periods=40, freq="Q")
SHOWN = ["mean", "lower", "upper"]


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    walks = 50 + rng.normal(size=(40, 3)).cumsum(axis=0) + rng.normal(size=(40, 3))
    return pd.DataFrame(walks, QUARTERS, list("abc"))


def long(frame):
    """Units that begin and end at different times."""
    rows = frame.rename_axis("t").melt(ignore_index=False, var_name="unit").reset_index()
    return rows.drop([*range(35, 40), *range(40, 50)])


MODELS = {
    "log with events": lambda frame: (LEVEL + ss.Events({"e": ["2003Q1", "2009Q3"]})).transformed(
        0
    ),
    "regressors": lambda frame: LEVEL + ss.Regression(frame.b, lags=[0, 1]),
    "switching": lambda frame: ss.Switching(LEVEL, {0: {}, 1: {"noise.var": 9}}, [0.9, 0.1]),
    "auto": lambda frame: ss.Auto(X=frame.b),
}


@pytest.mark.parametrize("refit", [True, False])
@pytest.mark.parametrize("name", MODELS)
def test_each_origin_sees_its_past(frame, name, refit):
    model, y = MODELS[name](frame), frame.a
    test = ss.backtest(model, y, 3, origins=2, step=4, refit=refit, level=0.8)
    result = model.fit(y[:37]) if refit else model.fit(y[:33]).update(y[33:37])
    found = test.forecasts.loc[QUARTERS[36]]
    assert found[SHOWN].to_numpy() == approx(result.forecast(3).to_frame(0.8)[SHOWN].to_numpy())
    assert found.observed.tolist() == approx(y[37:].tolist())


def test_scores(frame):
    y = frame.a.mask(QUARTERS[38] == QUARTERS)
    test = ss.backtest(ss.LocalLevel(1), y, 2, origins=3)
    errors = np.array([y.iloc[end + 2] - y.iloc[end] for end in (35, 37)])
    scales = [y.iloc[: end + 1].diff(4).abs().mean() for end in (35, 37)]
    covered = abs(errors) < 1.959964 * 2**0.5
    expected = [abs(errors), errors**2, abs(errors) / scales, covered]
    expected.append(np.abs([y.iloc[end + 2] - y.iloc[end - 2] for end in (35, 37)]) / scales)
    assert test.scores.loc[2].to_numpy() ** [1, 2, 1, 1, 1] == approx(np.mean(expected, axis=1))


def test_a_ragged_panel(frame):
    rows = long(frame)
    test = ss.backtest(LEVEL, ss.Data(rows, time="t", unit="unit"), 2, origins=3, step=15)
    for origin, units in [(QUARTERS[7], "ac"), (QUARTERS[37], "bc")]:
        past = ss.Data(rows[rows.t <= origin], time="t", unit="unit")
        expected, found = LEVEL.fit(past).forecast(2).mean, test.forecasts.loc[origin]["mean"]
        assert found.tolist() == approx(expected.loc[list(units)].tolist())
    assert len(test.plot().axes) == 4


@pytest.mark.parametrize("case", ["correlated", "repeated", "shared", "totals", "uneven"])
def test_other_layouts(case):
    model, data, params = drawn(case)
    test = ss.backtest(model.restrict(params), data, 2, origins=2)
    assert np.isfinite(test.forecasts[SHOWN]).all(axis=None) and test.scores.mae.notna().any()
    assert test.plot().axes


def test_refusals(frame):
    with pytest.raises(ss.DataError, match="at most 8 origins"):
        ss.backtest(LEVEL, frame.a, 4, origins=9, step=5)
    with pytest.raises(ss.DataError, match=r"origin 2000Q1: Too few.*Fewer `origins`"):
        ss.backtest(LEVEL, frame.a, 4, origins=8, step=5)
    with pytest.raises(ss.ModelError, match="cannot be pooled"):
        ss.backtest(ss.Auto(), ss.Data(long(frame), time="t", unit="unit"), 1, pooled=True)
    for options in ({"level": 95}, {"step": 0}, {"refit": "no"}, {"metod": "em"}):
        with pytest.raises(ss.ModelError):
            ss.backtest(LEVEL, frame.a, 1, **options)


@pytest.mark.parametrize("cumulative", [False, True])
@pytest.mark.parametrize(
    "model", [LEVEL + ss.Drift(), LEVEL.transformed(0.5), ss.Auto(1)], ids=repr
)
def test_a_batch_forecasts_as_its_fits_do(frame, model, cumulative):
    rows = long(frame.assign(d=frame.a + frame.b))
    fits = ss.fit_many(model, ss.Data(rows, time="t", unit="unit"))
    found = fits.forecast(2, cumulative=cumulative).to_frame()
    assert len(found) == 8
    for label, fit in fits.items():
        expected = fit.forecast(2, cumulative=cumulative).to_frame()
        assert found.xs(label, level=-1).index.equals(expected.index)
        assert found.xs(label, level=-1).to_numpy() == approx(expected.to_numpy())


def test_auto_and_backtests_on_a_cluster(frame):
    distributed = pytest.importorskip("distributed")
    options = {"processes": False, "n_workers": 1, "dashboard_address": None}
    options |= {"host": "127.0.0.1", "protocol": "tcp://"}
    with distributed.Client(**options) as client:
        fits = ss.fit_many(ss.Auto(), frame, client=client)
        test = ss.backtest(ss.Auto(), frame.a, 2, origins=2, client=client)
    assert fits["b"].models.equals(ss.Auto().fit(frame.b).models)
    assert test.forecasts.equals(ss.backtest(ss.Auto(), frame.a, 2, origins=2).forecasts)


@pytest.mark.filterwarnings("ignore:.*leaves out")
@pytest.mark.parametrize("refit", [True, False])
@pytest.mark.parametrize("kind", ["event", "regressor"])
def test_a_term_has_an_effect_from_the_origin_that_sees_it(frame, kind, refit):
    dummy = pd.Series(QUARTERS.isin(QUARTERS[[34, 38]]) * 1.0, QUARTERS, name="e")
    term = ss.Events({"e": QUARTERS[[34, 38]]}) if kind == "event" else ss.Regression(dummy)
    y = frame.a + 20 * dummy
    means = ss.backtest(LEVEL + term, y, 2, origins=2, step=4, refit=refit).forecasts["mean"]
    first = LEVEL.fit(y[:34])
    second = (LEVEL + term).fit(y[:38]) if refit else (LEVEL + term).condition(y[:38], first.params)
    assert means.tolist() == approx([*first.forecast(2).mean, *second.forecast(2).mean], rel=1e-5)


@pytest.mark.filterwarnings("ignore:.*leaves out")
@pytest.mark.parametrize("model", [LEVEL, ss.AR(1)], ids=repr)
def test_the_name_of_a_later_level_does_not_matter(frame, model):
    def means(name):
        state = pd.Series(np.tile(["open", "shut"], 20), QUARTERS, name="state")
        state.iloc[38] = name
        test = ss.backtest(model + ss.Regression(state), frame.a - 50, 2, origins=2)
        return test.forecasts["mean"].tolist()

    assert means("closed") == approx(means("strike"), rel=1e-6)


@pytest.mark.parametrize("refit", [True, False])
def test_units_fitted_apart_are_backtests_of_their_own(frame, refit):
    rows = long(frame.assign(d=1.0))
    data = ss.Data(rows, time="t", unit="unit")
    with (
        pytest.warns(UserWarning, match="no backtest of 'd at 2008Q4'.*constant"),
        pytest.warns(UserWarning, match="No origin lies within the data of 'a'"),
    ):
        test = ss.backtest(LEVEL, data, 2, 2, 2, refit, pooled=False)
    assert set(test.forecasts.index.get_level_values("unit")) == {"b", "c"}
    alone = ss.backtest(LEVEL, frame.b[10:], 2, 2, 2, refit).forecasts
    pd.testing.assert_frame_equal(test.forecasts.xs("b", level="unit"), alone)
    assert test.plot().axes


def test_a_slower_series_is_scored_by_its_totals():
    rng, months = np.random.default_rng(0), pd.period_range("2000-01", periods=48, freq="M")
    x = pd.Series(rng.normal(size=48).cumsum(), months)
    total = (x + rng.normal(size=48)).groupby(months.asfreq("Q")).sum()
    model = ss.LocalLevel(1).on("x", "total") + ss.MeasurementNoise(1)
    test = ss.backtest(model, ss.Data({"x": x, "total": total}), 4, origins=1)
    past = model.condition(ss.Data({"x": x[:44], "total": total[:14]}), {})
    for step, quarter in [(1, "2003Q3"), (4, "2003Q4")]:
        row = test.forecasts.xs((step, "total"), level=["step", "series"]).iloc[0]
        assert row[SHOWN].tolist() == approx(
            past.nowcast("total", quarter).to_frame()[SHOWN].iloc[0].tolist()
        )
        assert test.scores.mae[step, "total"] == approx(abs(total[quarter] - row["mean"]))
        assert np.isfinite(test.scores.loc[step, "total"]).all()


def test_the_targets_own_lags_are_withheld(frame):
    y, model = frame.a - 50, ss.Regression("a", lags=[1]) + NOISE
    means = ss.backtest(model, ss.Data(y.to_frame(), "a"), 3, origins=1).forecasts["mean"]
    past = y[:37].to_numpy()
    slope = past[1:] @ past[:-1] / (past[:-1] @ past[:-1])
    assert means.tolist() == approx(past[-1] * slope ** np.arange(1, 4))


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_lag_of_the_target_under_another_name_draws_a_warning(frame):
    data = ss.Data(frame.assign(earlier=frame.a.shift(2))[2:], "a")
    model = ss.Regression("earlier") + NOISE
    ss.backtest(model, data, 2, origins=1)  # two steps ahead it is still known
    with pytest.warns(UserWarning, match="'earlier' is 'a' at lag 2"):
        ss.backtest(model, data, 3, origins=1)
    with pytest.warns(UserWarning, match="Model 'm': The regressor 'earlier' is 'a' at lag 2"):
        ss.compare({"m": model}, data, horizon=3)
    with pytest.warns(UserWarning, match="at lag 1"):
        ss.backtest(ss.Regression(frame.a.to_numpy(), lags=[1]) + NOISE, frame.a.to_numpy(), 2, 1)


@pytest.mark.filterwarnings("ignore:The model does not identify")
def test_an_input_of_equations_that_has_been_constant_has_no_effect():
    y = np.random.default_rng(0).normal(50, 1, 60)
    frame = pd.DataFrame({"y": y, "price": np.where(np.arange(60) < 58, 5.0, 9.0)})
    model = ss.VAR(["y"], intercept=True, inputs=["price"], initial="conditional")
    line = np.poly1d(np.polyfit(y[:56], y[1:57], 1))
    expected = [line(y[56]), line(line(y[56])), line(line(line(y[56])))]
    assert ss.backtest(model, frame, 3, 1).forecasts["mean"].tolist() == approx(expected, rel=1e-4)
