"""The stacked SEM backend against the Kalman backend, on random models and on hard ones."""

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from pytest import approx

import ssdsl as ss
from ssdsl.backends.kalman.solution import KalmanSolution
from ssdsl.backends.sem import band
from ssdsl.backends.sem.solution import Stacked
from ssdsl.backends.system import ONE, loglike_of, whitened
from ssdsl.likelihoods.gaussian.likelihood import Gaussian
from ssdsl.models.model import bound_to
from tests.cases import CASES, NOISE, drawn, frame, random_params

STRUCTURAL = ss.LocalLinearTrend() + ss.Seasonal(4) + NOISE


def system_map(model, data, params=None):
    model = bound_to(model, data)
    params = random_params(model, np.random.default_rng(0)) | (params or {})
    likelihood = Gaussian(model._structure, model._read(data)[1], "sem", "diffuse")
    return likelihood.system_map.at(model._structure.space.vector(params))


def assert_same_likelihood(system, rel=1e-9):
    found, expected = Stacked(system), KalmanSolution(system)
    assert (found.count, found.singular) == (expected.count, None)
    assert loglike_of(found) == approx(loglike_of(expected), rel=rel)
    assert found.undetermined().tolist() == expected.undetermined().tolist()


def assert_same_states(system):
    found, expected = (backend(system).smooth().states for backend in (Stacked, KalmanSolution))
    assert (found.undetermined == expected.undetermined).all()
    moments = []
    for states in (found, expected):
        difference_var = states.columns[..., :-1]
        known = np.abs(difference_var * states.undetermined[:, None]).sum(axis=2) < 1e-9
        var = (difference_var**2).sum(axis=2)
        var[:, : system.n_states] += np.diagonal(states.cov, axis1=1, axis2=2)
        moments.append(np.where(known, [states.columns[..., -1], var], np.nan))
    np.testing.assert_allclose(*moments, atol=1e-6, rtol=1e-6)


def random_model(rng):
    """Dense matrices with singular covariances, roots on both sides of 1 and a mixed start."""
    m, p = rng.integers(1, 5), rng.integers(1, 3)
    shocks = rng.integers(-3, 4, (m, rng.integers(1, m + 1))) / 2
    shocks[0, 0] = 1
    names = [f"s{i}" for i in range(m)]
    diffuse = [name for name in names if rng.random() < 0.5]
    return ss.StateSpace(
        T=rng.normal(size=(m, m)) / np.sqrt(m),
        Z=rng.normal(size=(p, m)),
        Q=shocks @ shocks.T,
        H=np.diag([rng.choice([0, 0.5]), 1][:p]),
        c=list(rng.normal(size=m)),
        states=names,
        series=["a", "b"][:p],
        initial=ss.Known(list(rng.normal(size=m)), np.eye(m), diffuse=diffuse),
    ), ["a", "b"][:p]


@pytest.mark.parametrize("seed", range(12))
def test_random_models(seed):
    rng = np.random.default_rng(seed)
    model, target = random_model(rng)
    assert_same_likelihood(system_map(model, ss.Data(frame(rng, 80), target=target)))


@pytest.mark.parametrize("case", CASES)
def test_likelihood_estimates_and_score(case):
    system = system_map(*drawn(case, seed=5))
    assert_same_likelihood(system)
    found, expected = Stacked(system), KalmanSolution(system, True)
    for part, other in zip(found.estimates(), expected.estimates(), strict=True):
        assert part == approx(other, abs=1e-8)
    live = slice(ONE + 1, None)
    assert found.gradient().values[live] == approx(expected.gradient().values[live], 1e-5, 1e-5)


@pytest.mark.parametrize("width", [0, 1, 4])
def test_band_algebra(width):
    rng, n = np.random.default_rng(width), 30
    i, j = np.nonzero(np.abs(np.subtract.outer(range(n), range(n))) <= width)
    matrix, stored = np.zeros((n, n)), np.zeros((n, 3 * width + 1))
    matrix[i, j] = rng.normal(size=len(i))
    matrix += matrix.T
    stored[j, 2 * width + i - j] = matrix[i, j]
    factors = band.factored(stored, np.ones(n), np.zeros(n))
    assert band.log_determinant(factors) == approx(np.linalg.slogdet(matrix)[1])
    found = band.inverse_band(factors, 3 * width + 2)
    for lag in range(found.shape[1]):
        assert found[lag:, lag] == approx(np.linalg.inv(matrix).diagonal(lag))


@pytest.mark.parametrize("phi2", [-2, 1.5])
def test_explosive_dynamics(phi2):
    model = ss.AR(2, phi=[1, phi2], initial=ss.Known([0, 0], np.eye(2))) + NOISE
    assert_same_likelihood(system_map(model, frame(np.random.default_rng(0), 1000).a), 1e-11)


@pytest.mark.parametrize("zero", ["", "trend.level_var seasonal.var", "noise.var", "all shocks"])
def test_long_series(zero):
    rng = np.random.default_rng(0)
    names = STRUCTURAL.parameters[:-1] if zero == "all shocks" else zero.split()
    system = system_map(STRUCTURAL, frame(rng, 20_000).a, dict.fromkeys(names, 0))
    assert_same_likelihood(system)
    assert_same_likelihood(whitened(system))


@pytest.mark.parametrize("unit", [1e-8, 1e8])
@pytest.mark.parametrize("regressor_unit", [1e-8, 1e8])
def test_units_change_only_the_jacobian(unit, regressor_unit):
    table, model = frame(np.random.default_rng(0), 60), STRUCTURAL + ss.Regression("x")
    params = dict.fromkeys(model.parameters, 0.5)
    plain = Stacked(system_map(model, ss.Data(table, target="a"), params))
    table = table.assign(a=table.a * unit, x=table.x * regressor_unit)
    params = dict.fromkeys(model.parameters, 0.5 * unit**2)
    scaled = Stacked(system_map(model, ss.Data(table, target="a"), params))
    shift = plain.count * np.log(unit) + np.log(regressor_unit)
    assert loglike_of(scaled) + shift == approx(loglike_of(plain), rel=1e-11)


@pytest.mark.parametrize("base", [ss.LocalLevel(), ss.Intercept() + ss.AR(1)])
def test_large_levels_are_absorbed(base):
    table, model = frame(np.random.default_rng(0), 200), base + ss.Regression("x") + NOISE
    plain, raised = (
        Stacked(system_map(model, ss.Data(table[["a", "x"]] + level, target="a")))
        for level in (0, 1e7)
    )
    assert not raised.undetermined().any()
    assert loglike_of(raised) == approx(loglike_of(plain), rel=1e-8)


@pytest.mark.parametrize("ratio", [1e-6, 1e6])
@pytest.mark.parametrize("case", ["headline", "repeated", "panel levels", "shared"])
def test_lopsided_variances(case, ratio):
    model, data, params = drawn(case)
    assert_same_likelihood(system_map(model, data, params | {"noise.var": ratio}))


@pytest.mark.parametrize(
    ("model", "n", "lost"),
    [
        (ss.LocalLevel() + ss.Intercept(), 30, [0, 1]),
        (ss.LocalLevel() + ss.LocalLinearTrend(), 3000, [0, 1, 0]),
        (ss.LocalLinearTrend() + ss.Regression("t"), 20_000, [0, 0, 1]),
        (ss.Regression(["x", "zero", "thrice", "u"]), 30, [0, 1, 1, 0]),
        (ss.LocalLinearTrend() + ss.Regression(["x", "u"]), 3, [0, 0, 0, 1]),
        (ss.SmoothTrend(3), 2, [0, 0, 1]),
    ],
)
def test_undetermined(model, n, lost):
    table = frame(np.random.default_rng(0), n, gaps=0)
    table = table.assign(zero=0.0, thrice=table.x * 0.3, t=np.arange(n) * 0.1)
    solution = Stacked(system_map(model + NOISE, ss.Data(table, target="a")))
    assert solution.undetermined().tolist() == lost
    assert solution.count == n - lost.count(0)


@pytest.mark.parametrize(
    ("model", "target", "at_fault"),
    [
        (ss.LocalLevel(var=0), "a", (1, 0)),
        (ss.LocalLinearTrend(0, 0) + ss.Seasonal(4.5, var=0), "a", (6, 0)),
        (ss.Regression(["x", "u"]), "a", (2, 0)),
        (ss.Factor(ss.AR(1), {"a": 1, "b": 0.3}), ["a", "b"], (0, 1)),
        (ss.AR(1, initial=ss.Known([0], [[0]])), "a", (0, 0)),
    ],
)
def test_singular_data(model, target, at_fault):
    data = ss.Data(frame(np.random.default_rng(0), gaps=0), target=target)
    solution = Stacked(system_map(model, data))
    assert solution.singular == at_fault
    assert np.isnan([solution.logdet, solution.quad]).all()


def test_noiseless_cells_that_pin_only_coefficients():
    table = frame(np.random.default_rng(0), gaps=0)
    table.loc[[3, 11], "w"] = 0
    noise = ss.StateSpace(H=sp.Matrix([[ss.Param("h") * ss.Input("w")]]))
    model = ss.Intercept() + ss.Regression(["x", "u"]) + noise
    system = system_map(model, ss.Data(table, target="a"))
    assert_same_likelihood(system)
    assert_same_states(system)


@pytest.mark.parametrize("common", [ss.Regression("x"), ss.AR(1).shared()])
def test_units_too_short_for_their_states(common):
    lengths = [1, 12, 2, 3, 4, 9, 1]
    table = frame(np.random.default_rng(0), sum(lengths), gaps=0)
    table["unit"] = np.repeat(range(len(lengths)), lengths)
    table["t"] = np.concatenate([np.arange(length) for length in lengths])
    system = system_map(STRUCTURAL + common, ss.Data(table, target="a", time="t", unit="unit"))
    assert_same_likelihood(system)
    assert_same_states(system)


def test_many_rows_in_a_step_keep_the_band_narrow():
    rng = np.random.default_rng(0)
    table = frame(rng, 6000).assign(t=rng.integers(0, 12, 6000))
    data = ss.Data(table, target="a", time="t", repeated=True)
    system = system_map(ss.LocalLinearTrend() + ss.Regression(["x", "u"]) + NOISE, data)
    assert Stacked(system)._layout.width < 10
    assert_same_likelihood(system)
    assert_same_states(system)


def test_long_gaps_at_both_ends_change_nothing():
    y, model = np.random.default_rng(0).normal(size=100), ss.SmoothTrend(3) + NOISE
    plain, padded = (
        Stacked(system_map(model, pd.Series(np.pad(y, gap, constant_values=np.nan))))
        for gap in (0, 1500)
    )
    assert loglike_of(padded) == approx(loglike_of(plain), rel=1e-11)
    assert padded.smooth().N[1501:1600] == approx(plain.smooth().N[1:], abs=1e-9)


def test_an_explosive_root_across_a_long_gap():
    y = pd.Series(np.random.default_rng(0).normal(size=400))
    y[50:350] = np.nan
    seen, waits = y.dropna().to_numpy(), np.diff(y.dropna().index)
    errors, variances = seen[1:] - 1.5**waits * seen[:-1], (2.25**waits - 1) / 1.25
    expected = -(np.log(2 * np.pi * variances) + errors**2 / variances).sum() / 2
    system = system_map(ss.AR(1, phi=[1.5], var=1, initial="diffuse"), y)
    assert loglike_of(Stacked(system)) == approx(expected, rel=1e-12)


def test_a_large_first_variance_is_not_taken_for_singularity():
    y = np.random.default_rng(0).normal(size=20)
    model = ss.LocalLevel(var=1, initial=ss.Known([0], [[1e20]]))
    expected = -(20 * np.log(2 * np.pi) + np.log(1e20) + (np.diff(y) ** 2).sum()) / 2
    assert loglike_of(Stacked(system_map(model, y))) == approx(expected, rel=1e-12)


def test_a_long_regression_agrees_with_the_filter():
    rng = np.random.default_rng(0)
    model = (
        ss.LocalLevel(0.1) + ss.Regression(rng.normal(size=(20_000, 2))) + ss.MeasurementNoise(1)
    )
    y = rng.normal(size=20_000)
    assert model.loglike(y, {}, "sem") == pytest.approx(model.loglike(y, {}))
