"""What is particular to the filter: its steady state, its memory, and its limits."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from pytest import approx

import ssdsl as ss
from ssdsl.backends.kalman.solution import KalmanSolution
from ssdsl.backends.system import loglike_of
from tests.cases import NOISE


def system_of(model, y, theta=()):
    return model._likelihood(y, "kalman", None)[1].system_map.at(np.array(theta, float))


def test_entering_and_leaving_the_steady_state_changes_nothing():
    y = np.random.default_rng(0).normal(size=3000).cumsum()
    y[[700, 701, 2000]] = np.nan
    model = ss.LocalLinearTrend(1, 0.1) + ss.AR(1, [0.5], 1)
    settling = KalmanSolution(system_of(model + ss.MeasurementNoise(1), y), True)
    weighted = model + ss.MeasurementNoise(1, weights="w")  # an input to H rules it out
    plain = KalmanSolution(system_of(weighted, pd.DataFrame({"y": y, "w": 1.0})), True)
    assert loglike_of(settling) == approx(loglike_of(plain), rel=1e-13)
    np.testing.assert_allclose(settling.smooth().states.cov, plain.smooth().states.cov, atol=1e-9)


def test_a_row_of_enormous_weight_is_an_exact_restriction():
    rng, is_exact = np.random.default_rng(0), np.arange(100) == 20
    x = rng.normal(size=100)
    y = 100 + x + np.where(is_exact, 0, rng.normal(size=100))
    frame = pd.DataFrame({"y": y, "x": x, "w": np.where(is_exact, 1e24, 1)})
    model = ss.Intercept() + ss.Regression(["x"]) + ss.MeasurementNoise(1, weights="w")
    # The line passes through that row, which leaves a regression through the origin.
    dx, dy = x - x[is_exact], y - y[is_exact]
    quad = dy @ dy - (dx @ dy) ** 2 / (dx @ dx)
    expected = -(98 * np.log(2 * np.pi) + np.log(dx @ dx) + quad) / 2
    assert model.loglike(ss.Data(frame, target="y"), {}) == approx(expected, abs=1e-9)


def test_a_likelihood_keeps_nothing_for_each_period():
    y = np.random.default_rng(0).normal(size=100_000)
    system = system_of(ss.LocalLinearTrend(1, 1) + ss.Seasonal(4, 1) + ss.MeasurementNoise(1), y)
    KalmanSolution(system)
    tracemalloc.start()
    KalmanSolution(system)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50_000


@pytest.mark.parametrize("gap", [10, 100])
def test_an_explosive_process_across_a_gap(gap):
    y = np.random.default_rng(0).normal(size=200)
    y[50 : 50 + gap] = np.nan
    seen = np.flatnonzero(~np.isnan(y))
    steps = np.diff(seen)
    errors, variances = y[seen[1:]] - 1.5**steps * y[seen[:-1]], (2.25**steps - 1) / 1.25
    expected = -(np.log(2 * np.pi * variances) + errors**2 / variances).sum() / 2
    assert ss.AR(1, [1.5], 1, initial="diffuse").loglike(y, {}) == approx(expected, rel=1e-10)


def test_a_long_wait_for_the_first_observation_changes_nothing():
    y = np.random.default_rng(0).normal(size=200)
    y[9] = np.nan
    model, params = ss.SmoothTrend(3) + NOISE, {"trend.var": 1, "noise.var": 1}
    late = np.concatenate([np.full(1500, np.nan), y])
    assert model.loglike(late, params) == approx(model.loglike(y, params), rel=1e-9)


def test_data_that_have_no_density_are_refused():
    twice = ss.Factor(ss.AR(2, [0.5, 0.2], 1), {"a": 1, "b": 0.3})
    y = np.random.default_rng(0).normal(size=(20, 2))
    with pytest.raises(ss.ModelError, match="singular"):
        twice.loglike(pd.DataFrame(y, columns=["a", "b"]), {})


@pytest.mark.parametrize(("phi", "n"), [((1, 1), 45), ((2, 1), 45), ((5, 6), 45), ((5, -6), 400)])
def test_the_marginal_correction_keeps_its_digits_at_an_explosive_root(phi, n):
    """The first states' effect X has whole numbers, so log|X′X| is known exactly."""
    T = sp.Matrix([phi, (1, 0)])
    X = sp.Matrix([(T**t)[0, :] for t in range(n)])
    model = ss.StateSpace(T=T, Z=[[1, 0]], Q=[[1, 0], [0, 0]], H=[[1]], initial="diffuse")
    y = np.random.default_rng(0).normal(size=n).cumsum()
    marginal, diffuse = (model.loglike(y, {}, likelihood=x) for x in ("marginal", "diffuse"))
    assert marginal - diffuse == pytest.approx(float(sp.log((X.T * X).det())) / 2, abs=1e-6)
