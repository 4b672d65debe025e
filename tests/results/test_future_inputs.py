"""`exog` without names or times reaches the regressor and the unit that it is meant for."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import ssdsl as ss

MONTHS = pd.date_range("2020", periods=40, freq="MS")
NOISE = ss.MeasurementNoise()


def sample(k):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40, k))
    return X, pd.Series(X @ np.arange(1, k + 1) + rng.normal(size=40), MONTHS, name="y")


@pytest.mark.parametrize("names", [None, ["price", "income", "adverts"]])
@pytest.mark.parametrize("switches", [False, True])
def test_an_array_has_its_columns_in_the_order_of_the_regressors(names, switches, tmp_path):
    X, y = sample(len(names) if names else 11)
    model = ss.Regression(pd.DataFrame(X, MONTHS, names) if names else X) + NOISE
    if switches:
        model = ss.Switching(model, {"a": {}, "b": {}}, [0.5, 0.5])
    result = model.condition(y, {"noise.var": 1})
    result.save(tmp_path / "saved.json")
    expected = X[:2] @ np.linalg.lstsq(X, y, rcond=None)[0]
    for each in (result, ss.load(tmp_path / "saved.json")):
        assert each.forecast(2, X[:2]).mean.to_numpy() == approx(expected)
        assert each.forecast(1, X[0]).mean.iloc[0] == approx(expected[0])


def test_inputs_that_have_no_order_need_names():
    X, y = sample(1)
    model = ss.Regression("x") + ss.MeasurementNoise(1, weights="w")
    result = model.condition(pd.DataFrame({"y": y, "x": X[:, 0], "w": 1.0}), {})
    with pytest.raises(ss.DataError, match="'w' has no place"):
        result.forecast(1, [[1, 2]])
    assert result.forecast(1, {"x": [0], "w": [2]}).var.iloc[0] == approx(0.5)


@pytest.mark.parametrize("times", [MONTHS, range(1980, 2020)])
@pytest.mark.parametrize("in_column", [False, True])
def test_a_default_index_is_refused_with_advice_that_works(times, in_column):
    X, y = sample(1)
    frame = pd.DataFrame({"t": times, "y": y.to_numpy(), "x": X[:, 0]})
    data = ss.Data(frame, time="t") if in_column else frame.set_index("t")
    result = (ss.Regression("x") + NOISE).condition(data, {"noise.var": 1})
    exog, slope = pd.DataFrame({"x": [1.0, 2.0]}), X[:, 0] @ y / (X**2).sum()
    with pytest.raises(ss.DataError, match="a list, an array or a dict"):
        result.forecast(2, exog)
    assert result.forecast(2, exog.to_dict("list")).mean.tolist() == approx([slope, 2 * slope])
    assert result.forecast(1, 3.0).mean.iloc[0] == approx(3 * slope)


@pytest.mark.parametrize("indexed", [False, True])
def test_separate_fits_take_their_own_rows_of_exog(indexed):
    X, y = sample(1)
    one = pd.DataFrame({"t": MONTHS, "y": y.to_numpy(), "x": X[:, 0]})
    panel = pd.concat([one.assign(shop="a"), one.assign(shop="b")], ignore_index=True)
    fits = ss.fit_many(ss.Regression("x") + NOISE, ss.Data(panel, time="t", unit="shop"))
    exog = pd.DataFrame({"shop": ["b", "a"], "t": pd.Timestamp("2023-05"), "x": [10.0, 1.0]})
    exog, slope = exog.set_index(["shop", "t"]) if indexed else exog, X[:, 0] @ y / (X**2).sum()
    assert fits.forecast(1, exog).mean.iloc[0].tolist() == approx([slope, 10 * slope])
    assert fits.forecast(1, [2.0]).mean.iloc[0].tolist() == approx([2 * slope] * 2)
    with pytest.warns(UserWarning, match="no forecast of 'a'"):
        assert fits.forecast(1, exog[:1]).mean["b"].item() == approx(10 * slope)


def test_a_panel_resumes_after_it_has_gained_a_unit():
    panel = pd.DataFrame({"u": list("aaaaabbb"), "t": [1, 2, 3, 4, 5, 3, 4, 5]})
    panel["y"] = np.random.default_rng(0).normal(size=8)
    model = ss.LocalLevel(1) + ss.MeasurementNoise(1)
    first = model.condition(ss.Data(panel[panel.t < 3], time="t", unit="u"), {})
    latest = first.update(panel[panel.t.isin([3, 4])]).update(panel[panel.t == 5])
    whole = model.condition(ss.Data(panel, time="t", unit="u"), {})
    assert latest.loglike == approx(whole.loglike)
    assert latest.forecast(2).var.to_numpy() == approx(whole.forecast(2).var.to_numpy())
    assert "data" not in vars(latest._conditioned)  # the parts were never joined


@pytest.mark.parametrize("switches", [False, True])
def test_an_update_whose_span_reaches_a_missing_input_is_refused_at_once(switches):
    frame = pd.DataFrame({"y": [1, 3, np.nan, 4], "x": [1, 2, np.nan, 1], "k": [1, 1, 1, 2]})
    model = ss.Regression("x") + ss.MeasurementNoise(1)
    model = ss.Switching(model, {"a": {}, "b": {}}, [0.5, 0.5]) if switches else model
    result = model.condition(ss.Data(frame[:3], span="k"), {})
    with pytest.raises(ss.DataError, match="'x' has no value"):
        result.update(frame[3:])
