import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import ssdsl as ss
from ssdsl.results.estimate import side_by_side

MEAN = pd.DataFrame({"a": [1.0, np.nan, 3], "b": [4.0, 5, 6]}, list("xxy"))
VAR = pd.DataFrame({"a": [4.0, np.inf, 0], "b": [1.0, 9, 16]}, list("xxy"))


@pytest.mark.parametrize("q", [1e-6, 0.3, 0.5, 0.9])
def test_quantiles_are_the_normal_ones(q):
    found = ss.Estimate(MEAN, VAR).quantile(q)
    assert found.b.tolist() == approx(stats.norm.ppf(q, [4, 5, 6], [1, 3, 4]))
    unknown = np.nan if q == 0.5 else np.sign(q - 0.5) * np.inf
    assert found.a.tolist()[1:] == approx([unknown, 3], nan_ok=True)


@pytest.mark.parametrize("q", [0, 1, 90, np.nan, "0.5", [0.1, 0.9]])
def test_a_quantile_needs_a_probability(q):
    with pytest.raises(ss.ModelError, match="`q`"):
        ss.Estimate(MEAN, VAR).quantile(q)


def test_several_columns_make_a_long_frame():
    estimate = ss.Estimate(MEAN, VAR)
    frame = estimate.to_frame(0.5)
    assert frame.index.tolist() == [(row, column) for row in "xxy" for column in "ab"]
    assert frame.iloc[-1].tolist() == approx([6, 4, *stats.norm.interval(0.5, 6, 4)])
    assert str(estimate.to_frame()) in repr(estimate)
    assert ss.Estimate(MEAN[["b"]], VAR[["b"]]).to_frame().index.equals(MEAN.index)


def test_every_level_of_the_columns_joins_the_index():
    y = pd.DataFrame(np.random.default_rng(0).normal(size=(5, 2)), columns=["a", "b"])
    model = (ss.LocalLevel(var=1) + ss.MeasurementNoise(var=1)).on("a", "b")
    parts = model.condition(y, {}).components()
    frame = parts.to_frame()
    assert frame.index.names[1:] == ["series", "component"]
    assert frame["mean"][3, "b", "level"] == parts.mean.loc[3, ("b", "level")]


def test_skewed_estimates_keep_their_quantiles_side_by_side():
    ones = pd.Series([1.0, 1.0])
    skewed = ss.Estimate(ones, ones, quantile=lambda q: ones * stats.expon.ppf(q))
    frame = side_by_side({"skewed": skewed, "normal": ss.Estimate(ones, ones)}, "").to_frame(0.8)
    assert frame.upper[0].tolist() == approx([np.log(10), stats.norm.ppf(0.9, 1)])
