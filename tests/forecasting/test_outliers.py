"""`fit.outliers`, against generalised least squares and against models with the events put in."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import ssdsl as ss
from tests.cases import NOISE

LEVEL = ss.LocalLevel() + NOISE
T = np.arange(60)


def walk(seed):
    rng = np.random.default_rng(seed)
    return rng.normal(0, 0.3, 60).cumsum() + rng.normal(size=60)


@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.parametrize("unit", [1, 1e-9])
def test_sizes_and_statistics_are_those_of_least_squares(noise, unit):
    X = np.column_stack([np.ones(60), T == 20, T >= 41])
    y, seen = walk(0) + X @ [0, 15, -15], T % 8 != 0
    cov = 2 * np.minimum.outer(T + 1, T + 1) + noise * np.eye(60)
    weighted = np.linalg.solve(cov[np.ix_(seen, seen)], X[seen])
    spread = np.linalg.inv(X[seen].T @ weighted)
    sizes = spread @ weighted.T @ y[seen]
    model = ss.LocalLevel(2 * unit**2) + ss.MeasurementNoise(noise * unit**2)
    table = model.fit(np.where(seen, unit * y, np.nan)).outliers(5)
    assert table.kind.to_dict() == {20: "pulse", 41: "level"}
    assert (table["size"] / unit).tolist() == approx(sizes[1:])
    assert table.statistic.tolist() == approx((sizes / np.sqrt(spread.diagonal()))[1:])


def test_the_parameters_are_estimated_again():
    months = pd.period_range("2000-01", periods=60, freq="M")
    y = pd.Series(np.exp((walk(1) + 40 * (T == 10) + 7 * (T == 59)) / 10), months)
    model = (LEVEL + ss.Holidays("DE")).transformed("log")
    table, events = model.fit(y).outliers(), ss.Events({"a": months[10], "b": months[59]})
    assert table.kind.to_dict() == {months[10]: "pulse", months[59]: "pulse"}
    expected = (model + events).fit(y).coefficients.loc[["a", "b"]]
    assert table.statistic.tolist() == approx(
        (expected.estimate / expected.std_error).tolist(), rel=1e-3
    )


def test_an_outlier_belongs_to_one_series_of_one_unit():
    frame = pd.DataFrame({"unit": np.repeat(["p", "q"], 60), "t": np.tile(T, 2)})
    frame["a"] = np.r_[walk(1) + 12 * (T >= 30), walk(2)]
    frame["b"] = np.r_[walk(3), walk(4) - 12 * (T == 0)]
    table = LEVEL.fit(ss.Data(frame, ["a", "b"], "t", "unit")).outliers()
    assert table[["series", "kind"]].T.to_dict("list") == {
        ("p", 30): ["a", "level"],
        ("q", 0): ["b", "pulse"],
    }
    assert table["size"].tolist() == approx([12, -12], abs=3)


def test_a_clean_series_has_none_and_a_noiseless_one_its_slip():
    assert LEVEL.fit(walk(5)).outliers().empty
    assert LEVEL.fit(5.0 + (T == 7)).outliers()["size"].to_dict() == approx({7: 1})


def test_refusals():
    fit = LEVEL.fit(walk(0)[:20])
    for threshold in (0, "3", np.nan):
        with pytest.raises(ss.ModelError, match="threshold"):
            fit.outliers(threshold)
    with pytest.raises(ss.DataError, match="Raise `threshold`"):
        fit.outliers(0.01)
    level = ss.LocalLevel(1)
    for model in (level + ss.Poisson(), ss.Switching(level, {0: {}, 1: {}}, [0.5, 0.5])):
        with pytest.raises(ss.ModelError, match="utliers"):
            model.fit([1, 3, 2, 4]).outliers()
