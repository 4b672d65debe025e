"""The steady state, against closed forms and a long run of the filter."""

import numpy as np
import pytest
import sympy as sp
from pytest import approx

import ssdsl as ss
from tests.results.situations import LEVEL, NOISE, situation

V = ss.Param("v")
GOLDEN = (1 + 5**0.5) / 2


def moving_average(theta):
    shock = sp.Matrix([1, theta])
    return ss.StateSpace(T=[[0, 1], [0, 0]], Z=[[1, 0]], Q=V * shock * shock.T)


@pytest.mark.parametrize("v", [1e-16, 1, 1e16])
@pytest.mark.parametrize(
    ("model", "variance", "gain"),
    [
        (ss.LocalLevel(V) + ss.MeasurementNoise(V), 1 + GOLDEN, 1 / GOLDEN),
        (ss.LocalLinearTrend(0, 0) + ss.MeasurementNoise(V), 1, 0),
        (ss.LocalLinearTrend(0, V), 1, 1),
        (moving_average(2), 4, 1),  # the variance of the invertible form
        (moving_average(-1), 1, 1),
        (ss.StateSpace(T=[[2]], Z=[[1]], H=[[V]]), 4, 0.75),
    ],
)
def test_closed_forms(model, variance, gain, v):
    found = model.steady_state({"v": v})
    assert [found.innovation_var.item() / v, found.gain[0, 0]] == approx([variance, gain])


@pytest.mark.parametrize("name", ["smooth trend", "arima", "correlated", "S, known", "no states"])
def test_the_filter_ends_there(name):
    model, _, params = situation(name)
    found, result = (
        model.steady_state(params),
        model.condition(model.simulate(400, params, 0), params),
    )
    assert found.cov.diagonal() == approx(result.states("predicted").var.iloc[-1].values, abs=1e-9)
    assert found.innovation_var.diagonal() == approx(np.ravel(result.predict().var.iloc[-1]))


def test_series_of_very_different_sizes():
    model = LEVEL + NOISE.on("a", "b")
    params = {name: 1e-16 if "[a]" in name else 1e16 for name in model.parameters}
    assert model.steady_state(params).gain == approx(np.eye(2) / GOLDEN)


@pytest.mark.parametrize("v", [1e-16, 1, 1e16])
def test_two_random_walks_cannot_be_told_apart(v):
    model = ss.LocalLevel(V) + ss.LocalLevel(V) + ss.MeasurementNoise(V)
    with pytest.raises(ss.ModelError, match="grows without bound"):
        model.steady_state({"v": v})
