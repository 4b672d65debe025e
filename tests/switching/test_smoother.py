"""Kim's smoother, mixtures' quantiles and Lawson's memory, against enumeration of the paths."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import ssdsl as ss

STICKY, START = np.array([[0.9, 0.1], [0.3, 0.7]]), np.array([0.6, 0.4])
LEVEL = ss.LocalLevel() + ss.MeasurementNoise()


def paths(n, transition=STICKY, start=START):
    """Every path of two regimes, and its probability."""
    every = np.array(list(itertools.product(range(2), repeat=n)))
    return every, start[every[:, 0]] * transition[every[:, :-1], every[:, 1:]].prod(axis=1)


def enumerated(y, transition, covariance_of, noise):
    """The smoothed probability of regime 1, and moments of a signal that each path makes normal."""
    every, weights = paths(len(y), transition)
    seen, parts = ~np.isnan(y), []
    for at, path in enumerate(every):
        signal = covariance_of(path)
        V = (signal + np.diag(noise[path]))[np.ix_(seen, seen)]
        gain = np.linalg.solve(V, signal[seen]).T
        weights[at] *= stats.multivariate_normal(cov=V).pdf(y[seen])
        mean = gain @ y[seen]
        parts.append([path, mean, mean**2 + (signal - gain @ signal[seen]).diagonal()])
    second, mean, square = np.average(parts, axis=0, weights=weights)
    return second, mean, square - mean**2


@pytest.mark.parametrize(
    ("transition", "phi", "noise", "gap"),
    [
        (STICKY, [0.8, -0.3], 0, 0),
        (STICKY, [0, 0], 0.5, np.nan),
        (np.eye(2), [0.8, -0.3], 0.5, np.nan),
    ],
    ids=["the data reveal the state", "the state has no memory", "the regime stays"],
)
def test_the_smoother_where_it_is_exact(transition, phi, noise, gap):
    y, phi, q = np.array([0.3, 1.1, 2.4, gap, -1.9, 1.0]), np.array(phi), np.array([1.0, 4])

    def covariance_of(path):
        shocks = q[path] / np.r_[1 - phi[path[0]] ** 2, np.ones(5)]
        root = np.linalg.solve(np.eye(6) - np.diag(phi[path[1:]], -1), np.diag(shocks**0.5))
        return root @ root.T

    regimes = {j: {"ar.phi1": phi[j], "ar.var": q[j]} for j in range(2)}
    model = ss.Switching(ss.AR(1) + ss.MeasurementNoise(noise), regimes, transition, START)
    result = model.condition(y, {})
    states = result.states("smoothed")
    ours = result.regime_probabilities(lag=None)[1], states.mean["ar.value"], states.var["ar.value"]
    exact = enumerated(y, transition, covariance_of, np.full(2, noise))
    assert np.array(ours) == approx(np.array(exact), abs=1e-9)


def test_the_smoother_is_near_the_truth_for_shifts_and_outliers():
    y, q, h = (
        np.array([0.2, -0.4, 0.1, 5.2, 4.6, 5.1, 11, 4.9]),
        np.array([0, 9.0]),
        np.array([1, 4.0]),
    )
    regimes = {j: {"level.var": q[j], "noise.var": h[j]} for j in range(2)}
    base, independent = (
        ss.LocalLevel(initial=ss.Known([0], [[4]])) + ss.MeasurementNoise(),
        STICKY[[0, 0]],
    )
    result = ss.Switching(base, regimes, independent, START).condition(y, {})

    def covariance_of(path):
        drift = np.append(4, q[path[1:]]).cumsum()
        return np.minimum.outer(drift, drift)

    second, mean, var = enumerated(y, independent, covariance_of, h)
    errors = [
        np.abs(result.regime_probabilities(lag=lag)[1] - second).max() for lag in (None, 1, 0)
    ]
    assert errors[0] < errors[1] < errors[2]
    level = result.states("smoothed").mean["level.value"]
    assert (np.abs(level - mean) / np.sqrt(var)).max() < 0.3


def test_the_smoother_is_stable_for_a_moving_average_without_noise():
    """Inverting each branch's predicted covariance would multiply errors by 1/θ each period."""
    y = np.array([0.4, -0.8, 0.3, 1.2, -0.1, 5.0, np.nan, -4.2, 0.6, 0.2])
    q, start = np.array([1.0, 16]), ss.Known([0, 0], [[1, 0.2], [0.2, 0.04]])
    v = ss.Param("v")
    Q = [[v, v / 5], [v / 5, v / 25]]
    base = ss.StateSpace(T=[[0.5, 1], [0, 0]], Z=[[1, 0]], Q=Q, initial=start)
    result = ss.Switching(base, {j: {"v": q[j]} for j in range(2)}, STICKY, START).condition(y, {})
    effects = np.linalg.solve(np.eye(10) - np.eye(10, k=-1) / 2, np.eye(10) + np.eye(10, k=-1) / 5)
    _, mean, var = enumerated(
        y, STICKY, lambda path: effects * np.append(1, q[path[1:]]) @ effects.T, np.zeros(2)
    )
    filled = result.interpolate()
    assert filled.mean[6] == approx(mean[6], abs=0.05 * var[6] ** 0.5)
    assert filled.var[6] == approx(var[6], rel=0.1)
    assert (result.states("smoothed").var.to_numpy() < q[1]).all()


@pytest.mark.parametrize(("origin", "unit"), [(1e6, 1), (0, 1e-9), (0, 1e9)])
def test_smoothing_through_a_diffuse_start_does_not_depend_on_origin_or_units(origin, unit):
    y = np.random.default_rng(0).normal(size=30) + 8 * (np.arange(30) > 3)
    y[1], model = np.nan, ss.HarrisonStevens(ss.Seasonal(4, var=0))
    usual = model.condition(y, {"noise.var": 1}).states("smoothed")
    moved = model.condition(origin + unit * y, {"noise.var": unit**2}).states("smoothed")
    level = (moved.mean["trend.level"] - origin) / unit
    assert level.to_numpy() == approx(usual.mean["trend.level"].to_numpy(), abs=1e-5)
    assert moved.var.to_numpy() / unit**2 == approx(usual.var.to_numpy(), rel=1e-5)


def test_each_unit_of_a_panel_is_smoothed_alone():
    rows = pd.DataFrame({"unit": np.repeat(["a", "b"], 8), "t": np.tile(range(8), 2)})
    rows["y"] = np.random.default_rng(0).standard_t(2, 16).cumsum()
    model = ss.Switching(LEVEL, {0: {}, 1: {"level.var": 9}}, STICKY)
    params = {"level.var": 0.1, "noise.var": 1}
    panel = model.condition(ss.Data(rows, "y", "t", "unit"), params)
    alone = model.condition(rows.y[:5], params).update(rows.y[5:8])
    for read in (lambda x: x.regime_probabilities(lag=None), lambda x: x.states("smoothed").var):
        assert read(panel).loc["a"].to_numpy() == approx(read(alone).to_numpy())


@pytest.mark.parametrize("steps", [1, 4, 13])
@pytest.mark.parametrize("power", [None, "log"])
def test_a_forecast_is_the_mixture_over_the_paths_of_regimes(steps, power):
    """The level is known at the end, so a path's forecast is normal with its shocks' variance."""
    q, z = np.array([0.001, 0.2]), np.array([0, 0.02, -0.01, 0.3])
    model = ss.Switching(ss.LocalLevel(), {j: {"level.var": q[j]} for j in range(2)}, STICKY)
    result = model.transformed(power).condition(np.exp(z), {}) if power else model.condition(z, {})
    forecast = pickle.loads(pickle.dumps(result.forecast(steps)))
    every, weights = paths(steps, start=result.regime_probabilities().to_numpy()[-1] @ STICKY)
    variances = q[every].sum(axis=1)
    for share in (0.01, 0.3, 0.975):
        quantile = forecast.quantile(share).iloc[-1]
        below = stats.norm.cdf(np.log(quantile) if power else quantile, 0.3, variances**0.5)
        assert weights @ below == approx(share, rel=1e-6)
    if power:
        mean, square = (weights @ np.exp(k * 0.3 + k * k * variances / 2) for k in (1, 2))
        assert (forecast.mean.iloc[-1], forecast.var.iloc[-1]) == approx((mean, square - mean**2))


def test_a_rare_regime_near_a_negative_powers_pole_leaves_the_mean_finite():
    base = ss.StateSpace(d=[0.5], H=[[ss.Param("v")]]).transformed(-1)  # y = 1 / (1 − z)
    model = ss.Switching(base, {0: {"v": 0.01**2}, 1: {"v": 0.12**2}}, [0.99, 0.01])
    result = model.condition([2, 2.01], {})
    draws = result.sample_forecasts(1, 200_000, seed=0)
    assert result.forecast(1).mean.item() == approx(draws.mean(), rel=1e-3)


def test_a_long_forecast_of_four_regimes_has_the_quantiles_of_its_paths():
    y = np.random.default_rng(0).normal(size=40)
    result = ss.HarrisonStevens().condition(y, {"noise.var": 1})
    draws, forecast = result.sample_forecasts(24, 100_000, seed=0), result.forecast(24)
    for share in (0.025, 0.25, 0.9):
        below = (draws < forecast.quantile(share).to_numpy()).mean(axis=0)
        assert below == approx(share, abs=0.006)


def test_predictions_states_and_components_have_the_quantiles_of_their_mixtures():
    regimes, y = {0: {"ar.var": 0.1}, 1: {"ar.var": 9}}, np.array([0.5, np.nan, 3.0])
    result = ss.Switching(ss.AR(0), regimes, [0.9, 0.1]).condition(y, {})
    estimates = (
        result.predict(),
        result.interpolate(),
        result.states(),
        result.components("smoothed"),
    )
    for estimate in estimates:
        quantile = np.ravel(estimate.quantile(0.99))[1]
        assert stats.norm.cdf(quantile, 0, [0.1**0.5, 3]) @ [0.9, 0.1] == approx(0.99)


def test_a_long_memory_finds_a_second_shift_after_a_long_calm(tmp_path):
    y, usual = np.random.default_rng(0).normal(size=400), ss.HarrisonStevens()
    y[30:] += 8
    y[350:] += 8

    def monitor(memory):
        model = ss.Switching(usual.model, usual.regimes, usual.transition, adaptive=memory)
        return model.condition(y, {"noise.var": 1})

    assert monitor(True).regime_probabilities(lag=1).level_shift[350] < 0.01
    monitor(100).save(tmp_path / "monitor.json")
    shifts = ss.load(tmp_path / "monitor.json").regime_probabilities(lag=1).level_shift
    assert shifts.index[shifts > 0.5].tolist() == [30, 350]
    assert monitor(2).loglike == monitor(True).loglike


@pytest.mark.parametrize("memory", [0.5, -3, np.inf, np.nan, "long", None, [2]])
def test_a_bad_memory_is_refused(memory):
    with pytest.raises(ss.ModelError, match="a memory of more than 1 period"):
        ss.Switching(LEVEL, {0: {}, 1: {}}, STICKY, adaptive=memory)
