"""Implied beside sample moments, against direct sums and against simulation."""

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from pytest import approx
from scipy.signal import lfilter, periodogram

import ssdsl as ss
from tests.results.situations import result_of

LEVEL = ss.LocalLevel(1) + ss.MeasurementNoise(2)


def products(w, lags):
    return np.array([w[k:] @ w[: len(w) - k] for k in range(lags + 1)])


def test_a_local_level():
    y = np.random.default_rng(0).normal(size=51).cumsum()
    frame = LEVEL.condition(y, {}).autocovariances(3)
    assert frame.index.name == "lag" and frame.implied.tolist() == approx([5, -2, 0, 0])
    assert frame["sample"].to_numpy() == approx(products(np.diff(y), 3) / 50)
    assert (50 * frame.std_error**2).tolist() == approx([2 * 33, 33 + 4, 33, 33])


def test_regression_effects_and_constants_come_out_first():
    y, x = np.random.default_rng(1).normal(size=(2, 60))
    drifting = ss.StateSpace(T=[[1]], Z=[[1]], Q=[[1]], c=[0.3], d=[7])
    result = (drifting + ss.Regression(x)).condition(y + 5 * x, {})
    w = np.diff(y + (5 - result.coefficients.estimate.item()) * x) - 0.3
    assert result.autocovariances(2)["sample"].to_numpy() == approx(products(w, 2) / 59)


def test_a_panel_pools_its_units():
    y = np.random.default_rng(2).normal(size=30)
    frame = pd.DataFrame({"y": y, "unit": np.repeat([0, 1], [20, 10]), "t": np.r_[0:20, 5:15]})
    found = LEVEL.condition(ss.Data(frame, "y", "t", "unit"), {}).autocovariances(2)["sample"]
    assert found.to_numpy() == approx(
        (products(np.diff(y[:20]), 2) + products(np.diff(y[20:]), 2)) / 28
    )


def test_continuous_time_takes_the_datas_spacing():
    y = pd.Series(np.random.default_rng(3).normal(size=20), 0.25 + 0.5 * np.arange(20))
    found = ss.OrnsteinUhlenbeck(2, 8).condition(y, {}).autocovariances(2).implied
    assert found.to_numpy() == approx(2 * np.exp(-np.arange(3)))


@pytest.mark.parametrize("gaps", [0, 0.1])
def test_errors_are_the_spread_of_the_sample_moments(gaps):
    """One series leads the other, so that the two orders of a pair differ."""
    rng, n = np.random.default_rng(4), 400
    model = ss.StateSpace(T=[[0.6, 0], [1, 0]], Z=np.eye(2), Q=sp.diag(1, 0.5), series=["a", "b"])
    missing, frames = rng.random((n, 2)) < gaps, []
    for _ in range(150):
        a = lfilter([1], [1, -0.6], rng.normal(size=n + 21))[20:]
        y = np.column_stack([a[1:], a[:-1] + rng.normal(0, 0.5**0.5, n)])
        y = pd.DataFrame(np.where(missing, np.nan, y), columns=["a", "b"])
        frames.append(model.condition(y, {}).autocovariances(1))
    samples, first = np.array([frame["sample"] for frame in frames]), frames[0]
    assert first.implied[1, "b", "a"] == approx(1 / 0.64)
    assert samples.mean(axis=0) == approx(first.implied.to_numpy(), abs=0.06)
    assert samples.std(axis=0) == approx(first.std_error.to_numpy(), rel=0.2)


def test_the_plot_draws_the_spectrum_and_the_periodogram():
    y = np.random.default_rng(5).normal(size=101).cumsum()
    _, right = LEVEL.condition(y, {}).plot_moments().axes
    (omega, power), (grid, density) = (line.get_data() for line in right.lines)
    assert density == approx((5 - 4 * np.cos(grid)) / (2 * np.pi))
    expected = periodogram(np.diff(y), 2 * np.pi, detrend=False, return_onesided=False)
    assert omega[:-1] == approx(expected[0][1:50]) and power == approx(expected[1][1:51])


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("crowds", "repeated rows"),
        ("overlapping", "spans"),
        ("uneven panel", "uneven times"),
        ("shared, with a hole", "share"),
        ("two noises", "changes over time"),
    ],
)
def test_data_without_sample_moments_are_refused(name, cause):
    with pytest.raises(ss.ModelError, match=cause):
        result_of(name).autocovariances(1)


def test_too_many_lags_are_refused():
    with pytest.raises(ss.DataError, match="less than the 3 differences"):
        LEVEL.condition([1, 2, 4, 3], {}).autocovariances(3)


def test_the_implied_mean_of_an_sem_with_feedback():
    a, b, x = ss.Param("a"), ss.Param("b"), ss.Input("x")
    matrices = {"B": [[0, a], [b, 0]], "Gamma": [[1, 2], [0, 3]], "tau": [[0, 0], [5, 0]]}
    sem = ss.SEM(
        **matrices,
        Lambda=sp.eye(2),
        zeta_cov=sp.eye(2),
        observed=["m", "y"],
        exogenous=["intercept", "x"],
    )
    B, Gamma, tau = map(sp.Matrix, matrices.values())
    expected = ((sp.eye(2) - B).inv() * Gamma + tau) * sp.Matrix([1, x])
    assert sp.simplify(sem.implied_mean - expected).is_zero_matrix
