import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from pytest import approx
from scipy.optimize import minimize

import ssdsl as ss
from ssdsl.backends import BACKENDS
from tests.cases import CASES, NOISE, drawn

DATA = Path(__file__).parents[2] / "examples" / "data"
LEVEL = ss.LocalLevel() + NOISE
STRUCTURAL = ss.LocalLinearTrend() + ss.Seasonal(4) + NOISE
TRUTH = dict(zip(STRUCTURAL.parameters, [0.3, 0.01, 0.05, 1], strict=True))


def nile():
    return pd.read_csv(DATA / "nile.csv").flow.to_numpy(float)


def gain_nearby(fit, data):
    """What a derivative-free search from the estimate can still add to the log-likelihood."""

    def loss(values):
        try:
            return -fit.model.loglike(data, dict(zip(fit.params.index, values, strict=True)))
        except ss.ModelError:
            return np.inf

    found = minimize(loss, fit.params, method="Nelder-Mead", options={"maxfev": 60})
    return -found.fun - fit.loglike


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_nile(backend):
    """Durbin and Koopman (2012), section 2.10.3."""
    fit = LEVEL.fit(nile(), backend=backend)
    assert fit.converged
    assert fit.params.tolist() == approx([1469.1, 15099], rel=1e-3)
    assert (np.diff(fit.history.loglike) >= 0).all()
    assert fit.history.loglike.iloc[-1] == approx(fit.loglike, abs=1e-9)


def test_least_squares():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40, 2))
    y = 3 + X @ [1, -2] + rng.normal(size=40)
    b, (squares,), *_ = np.linalg.lstsq(np.c_[np.ones(40), X], y, rcond=None)
    model = ss.Intercept() + ss.Regression(X) + NOISE
    assert model.fit(y).coefficients.estimate.tolist() == approx(b)
    assert model.fit(y).params.item() == approx(squares / 37)
    assert model.fit(y, likelihood="profile").params.item() == approx(squares / 40)


@pytest.mark.filterwarnings("ignore:The model does not identify")
@pytest.mark.parametrize(
    "case", sorted(set(CASES) - {"custom", "arima", "arma", "trig", "headline"})
)
def test_no_better_point_lies_nearby(case):
    model, data, _ = drawn(case)
    fit = model.fit(data, method=ss.ML(starts=1))
    assert fit.converged and gain_nearby(fit, data) < 1e-4


@pytest.mark.parametrize("gaps", [0, 0.1, 0.5])
@pytest.mark.parametrize(("unit", "level"), [(1e-8, 0), (1e8, 0), (1, 1e7)])
def test_units_and_levels_change_nothing(unit, level, gaps):
    y = STRUCTURAL.simulate(120, TRUTH, seed=1).mask(np.random.default_rng(0).random(120) < gaps)
    expected = STRUCTURAL.fit(y).params * unit**2
    assert STRUCTURAL.fit(level + unit * y).params.tolist() == approx(expected.tolist(), 1e-3, 0)


@pytest.mark.parametrize("seed", range(4))
def test_the_quick_search_with_gaps_ends_where_the_other_backend_does(seed):
    y = STRUCTURAL.simulate(100, TRUTH, seed=seed)
    y[np.random.default_rng(seed).random(100) < 0.1 * (seed % 2)] = np.nan
    assert STRUCTURAL.fit(y).loglike == approx(STRUCTURAL.fit(y, backend="sem").loglike, abs=1e-6)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_variance_on_its_bound_is_exactly_zero(backend):
    y = np.diff(np.random.default_rng(0).normal(size=200))
    fit = LEVEL.fit(y, backend=backend)
    assert fit.params["level.var"] == 0 and np.isnan(fit.std_errors["level.var"])
    assert fit.params["noise.var"] == approx(y.var(ddof=1))


def test_an_autoregression_has_the_textbook_error():
    y = ss.AR(1).simulate(4000, {"ar.phi1": 0.6, "ar.var": 2}, seed=0)
    fit = ss.AR(1).fit(y)
    phi, var = fit.params
    assert fit.std_errors.tolist() == approx(np.sqrt([1 - phi**2, 2 * var**2]) / 4000**0.5, 0.01)


def test_a_moving_average_stays_invertible_when_a_coefficient_is_fixed():
    y = np.convolve(np.random.default_rng(0).normal(size=300), [1, 2.5, 0.2], "valid")
    fit = ss.ARMA(0, 2, theta=[None, 0.2]).fit(y)
    assert np.abs(np.roots([1, fit.params["arma.theta1"], 0.2])).max() <= 1


def test_a_cycle_is_found_at_its_peak():
    model = ss.LocalLevel() + ss.Cycle() + NOISE
    truth = dict(zip(model.parameters, [0.05, 3.3, 0.97, 0.1, 1], strict=True))
    assert model.fit(model.simulate(400, truth, seed=0)).params["cycle.period"] == approx(3.3, 0.03)


def test_parameters_in_other_guises():
    log_var, sd, mean = ss.Param("log_var"), ss.Param("sd"), ss.Param("mean")
    expected = LEVEL.fit(nile()).loglike
    assert (ss.LocalLevel(sp.exp(log_var)) + ss.MeasurementNoise(sd**2)).fit(
        nile()
    ).loglike == approx(expected)
    shifted = (ss.AR(1) + ss.StateSpace(d=[mean])).fit(nile() + 1e7)
    plain = (ss.AR(1) + ss.Intercept()).fit(nile() + 1e7, likelihood="profile")
    assert shifted.loglike == approx(plain.loglike, abs=1e-6)


def test_the_profile_likelihood_gives_its_interior_maximum_or_says_that_it_has_none():
    fit = LEVEL.fit(nile(), likelihood="profile")
    assert fit.converged and fit.params["noise.var"] == approx(15099, rel=0.05)
    walk = np.convolve(np.random.default_rng(0).normal(size=80), [1, 0.8]).cumsum()
    with pytest.raises(ss.EstimationError, match="without bound"):
        LEVEL.fit(walk, likelihood="profile")


def test_a_search_that_is_cut_short_warns():
    with pytest.warns(ss.ConvergenceWarning):
        assert not STRUCTURAL.fit(nile(), method=ss.ML(starts=1, max_iter=1)).converged


def test_unidentified_parameters_are_named():
    with pytest.warns(UserWarning, match="arma.theta1"):
        (ss.ARMA(1, 1) + NOISE).fit(nile() - 900)
    with warnings.catch_warnings(action="error"):
        (ss.AR(1) + NOISE).fit(nile() - 900)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    ("model", "y", "cause"),
    [
        (LEVEL, np.full(30, 2.5), "constant"),
        (ss.AR(1), np.full(30, 2.5), "constant"),
        (STRUCTURAL, 0.1 * np.arange(30) + np.arange(30) % 4, "perfectly"),
        (STRUCTURAL, np.arange(7.0) ** 2, "Too few"),
        (STRUCTURAL, np.arange(3.0), "Too few"),
        (LEVEL, np.full(9, np.nan), "missing"),
        (LEVEL + ss.Intercept(), np.sin(np.arange(30)), "intercept"),
        (LEVEL + ss.Regression(np.zeros(30)), np.sin(np.arange(30)), "x1"),
        (STRUCTURAL + ss.Regression(0.3 * np.arange(30)), np.sin(np.arange(30)), "x1"),
    ],
)
def test_data_that_leave_nothing_to_estimate(model, y, cause, backend):
    with pytest.raises(ss.SSDSLError, match=cause):
        model.fit(y, backend=backend)


def test_progress_is_silent_in_a_pipe_unless_asked_for(capsys):
    LEVEL.fit(nile(), backend="sem")
    assert capsys.readouterr().err == ""
    LEVEL.fit(nile(), backend="sem", progress=True)
    assert "ML" in capsys.readouterr().err


def test_a_start_is_found_where_a_fixed_coefficient_leaves_little_room():
    y = ss.AR(2, [1.6, -0.8], 1).simulate(2000, {}, seed=0)
    assert ss.AR(2, [1.6, None]).fit(y).params["ar.phi2"] == approx(-0.8, abs=0.03)


def test_a_covariance_with_a_constant_is_named():
    model = ss.LocalLevel().on("a", "b", correlated=True) + NOISE
    with pytest.raises(ss.ModelError, match=r"level.cov\[a,b\]"):
        model.restrict({"level.var[a]": 0}).fit(drawn("correlated")[1])
