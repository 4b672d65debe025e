"""The empirical-likelihood test of a mean function."""

import math

import attrs
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import optimize, stats

from ssdsl import DataError, ModelError, mean_function_test


def sample(n=300, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-2, 2, n)
    return x, np.sin(x) + rng.normal(0, 0.5, n)


def best_log_ratio(q):
    """−2 Σ log(n p), minimised over the probabilities p themselves."""
    n = len(q)
    found = optimize.minimize(
        lambda shares: -2 * np.log(shares).sum(),
        np.ones(n),
        jac=lambda shares: -2 / shares,
        bounds=[(1e-6, n)] * n,
        constraints=optimize.LinearConstraint([np.ones(n), q], [n, 0], [n, 0]),
        method="SLSQP",
        tol=1e-12,
    )
    return found.fun


def test_the_statistic_is_the_constrained_optimum():
    x, y = sample(80)
    low, high = np.quantile(x, [0.025, 0.975])
    expected = 0
    for t in (0.25, 0.75):
        w = np.clip(1 - ((t - (x - low) / (high - low)) / 0.2) ** 2, 0, None) ** 2
        expected += best_log_ratio((w * (y - w @ np.sin(x) / w.sum()))[w > 0])
    found = mean_function_test(x, y, np.sin, bandwidth=0.2)
    assert (found.statistic, found.df, found.notes) == (approx(expected, rel=1e-6), 2, ())
    assert found.p_value == approx(stats.chi2.sf(found.statistic, 2))
    assert found.normal_p_value == approx(stats.norm.sf((found.statistic - 2) / 2))


@pytest.mark.parametrize(("shift", "low", "high"), [(0, 0.02, 0.09), (0.15, 0.7, 1)])
def test_size_and_power(shift, low, high):
    samples = (sample(seed=seed) for seed in range(300))
    rejected = [mean_function_test(x, y + shift, np.sin).p_value < 0.05 for x, y in samples]
    assert low <= np.mean(rejected) <= high


@pytest.mark.parametrize("unit", [1e-150, 1e150])
def test_units_do_not_matter(unit):
    x, y = sample()
    found = mean_function_test(x * unit, y * unit, lambda x: unit * np.sin(x / unit))
    assert found.statistic == approx(mean_function_test(x, y, np.sin).statistic)


def test_an_empty_bin_loses_its_degree_of_freedom():
    x, y = sample()
    found = mean_function_test(x[abs(x) > 0.5], y[abs(x) > 0.5], np.sin)
    assert (found.df, found.empty_bins) == (4, approx((0,), abs=0.1))
    assert "left out" in str(found)


def test_a_mean_that_misses_all_the_data_is_rejected():
    x, y = sample()
    found = mean_function_test(x, y + 100, np.sin)
    assert len(found.one_sided_bins) == found.df == 5
    assert math.isfinite(found.statistic) and found.p_value < 1e-10
    assert "One-sided" in str(found)


def test_a_lone_point_in_a_bin_does_not_reject():
    x, y = sample()
    apart = abs(x) > 0.5
    without = mean_function_test(x[apart], y[apart], np.sin)
    found = mean_function_test([*x[apart], 0], [*y[apart], 1], np.sin)
    assert found.statistic == approx(without.statistic + 1, abs=0.1)


def test_an_exact_constant_fit_is_accepted():
    assert mean_function_test(sample()[0], [0.1] * 300, lambda x: 0.1).p_value == 1


def test_pandas_pairs_by_index_and_drops_missing_values():
    x, y = sample()
    shuffled = (
        pd.Series(y, dtype="Float64").mask(np.arange(300) == 0).sample(frac=1, random_state=0)
    )
    found = mean_function_test(pd.DataFrame({"x": x[:-1]}), shuffled, np.sin)
    assert found == mean_function_test(x[1:-1], y[1:-1], np.sin)
    assert found.nobs == 298


def test_the_result_is_frozen():
    with pytest.raises(attrs.exceptions.FrozenInstanceError):
        mean_function_test(*sample(), np.sin).df = 1


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"x": np.arange(5)}, DataError, "5 values"),
        ({"x": np.ones(300)}, DataError, "hardly varies"),
        ({"x": np.ones((300, 2))}, DataError, "one column"),
        ({"x": np.arange(300) % 2}, DataError, "Every bin is empty"),
        ({"x": pd.date_range("2000", periods=300)}, DataError, "times"),
        ({"y": ["a"] * 300}, DataError, "not a number"),
        ({"y": np.full(300, np.inf)}, DataError, "infinite"),
        ({"y": [None] * 300}, DataError, "Too few"),
        ({"x": pd.Series([1, 2]), "y": pd.Series([1, 2], [5, 6])}, DataError, "in common"),
        ({"x": pd.Series([1, 2]), "y": pd.Series([1, 2], [0, 0])}, DataError, "repeat"),
        ({"bandwidth": 1e-12}, DataError, "more bins"),
        ({"bandwidth": 0.6}, ModelError, "at most 0.5"),
        ({"bandwidth": "wide"}, ModelError, "finite number"),
        ({"mean": 0}, ModelError, "function"),
        ({"mean": math.sin}, ModelError, "vectorize"),
        ({"mean": lambda x: x[1:]}, ModelError, "shape"),
        ({"mean": lambda x: x * np.nan}, ModelError, "finite"),
    ],
)
def test_bad_input_is_refused(changes, error, message):
    x, y = sample()
    with pytest.raises(error, match=message):
        mean_function_test(**{"x": x, "y": y, "mean": np.sin} | changes)
