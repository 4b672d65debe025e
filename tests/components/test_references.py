"""Each component against closed forms, dense algebra, or statsmodels."""

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from scipy.linalg import expm, solve_continuous_lyapunov, toeplitz

import ssdsl as ss

t = np.arange(48)
y = np.sin(t * t / 7) + t / 10 + np.cos(t * np.pi / 2)
LAG = np.abs(t[:, None] - t)
NOISE = ss.MeasurementNoise(0.7)


def density(values, V, X=None):
    """log ∫ N(values; Xb, V) db."""
    X = np.zeros((len(values), 0)) if X is None else X
    information = X.T @ np.linalg.solve(V, X)
    left = values - X @ np.linalg.solve(information, X.T @ np.linalg.solve(V, values))
    logdet = np.linalg.slogdet(V)[1] + np.linalg.slogdet(information)[1]
    count = len(values) - X.shape[1]
    return -(count * np.log(2 * np.pi) + logdet + left @ np.linalg.solve(V, left)) / 2


# From statsmodels 0.15.0. The first three are UnobservedComponents(use_exact_diffuse=True).loglike,
# plus (d/2) log 2π for d diffuse states; the others are SARIMAX(simple_differencing=True).loglike.
RECORDED = [
    (ss.LocalLinearTrend(0.3, 0.1) + ss.Seasonal(4, 0.2) + NOISE, -77.85166919),
    (ss.LocalLevel(0.3) + ss.Seasonal(7.5, 0.2, harmonics=2) + NOISE, -80.28999132),
    (ss.SmoothTrend(2, 0.1) + NOISE, -84.30507227),
    (ss.ARIMA((1, 1, 1), (1, 1, 1, 4), 0.4, 0.3, -0.2, -0.5, 1.3), -108.68363200),
    (ss.ARMA(2, 2, [0.4, 0.2], [0.3, -0.2], 1.3), -99.83451226),
]


@pytest.mark.parametrize(("model", "expected"), RECORDED, ids=str)
def test_statsmodels(model, expected):
    assert model.loglike(y, {}) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("component", "cov"),
    [
        (ss.AR(0, var=2), 2.0 * (LAG == 0)),
        (ss.AR(1, 0.6, 2), 2 * 0.6**LAG / (1 - 0.36)),
        (ss.ARMA(0, 1, theta=0.5, var=2), 2.5 * (LAG == 0) + (LAG == 1)),
        (ss.Cycle(7.3, 0.8, 2), 2 / (1 - 0.64) * 0.8**LAG * np.cos(2 * np.pi * LAG / 7.3)),
        (ss.OrnsteinUhlenbeck(0.3, 2), 2 / 0.6 * np.exp(-0.3 * LAG)),
        (ss.RandomEffect(var=2), np.full(LAG.shape, 2.0)),
    ],
    ids=lambda x: "" if isinstance(x, np.ndarray) else str(x),
)
def test_stationary_covariances(component, cov):
    assert (component + NOISE).loglike(y, {}) == pytest.approx(density(y, cov + 0.7 * np.eye(48)))


@pytest.mark.parametrize(
    ("period", "harmonics"), [(4, [1, 2]), (5.5, [1, 2]), (12, [2, 5]), (365, [31, 141])]
)
@pytest.mark.filterwarnings("ignore:.*longer than the data")
def test_trigonometric_seasonals_are_waves_whose_amplitudes_walk(period, harmonics):
    angles = [2 * np.pi * k / period for k in harmonics]
    X = [f(a * t) for a in angles for f in (np.cos, np.sin) if f is np.cos or a < np.pi]
    V = 0.2 * np.minimum.outer(t, t) * sum(np.cos(a * LAG) for a in angles) + 0.7 * np.eye(48)
    model = ss.Seasonal(period, 0.2, harmonics=harmonics) + NOISE
    assert model.loglike(y, {}) == pytest.approx(density(y, V, np.transpose(X)))


def test_long_seasonals_have_the_entries_that_sympy_would_write():
    T = ss.Seasonal(365, harmonics=[31, 141]).system.T
    assert T.doit() == T
    assert T[2, 2:] == sp.Matrix([[f(282 * sp.pi / 365) for f in (sp.cos, sp.sin)]])


def test_the_airline_model_is_a_moving_average_of_the_differences():
    w = np.diff(y[4:] - y[:-4])
    ma = np.r_[np.convolve([1, -0.4], [1, 0, 0, 0, -0.6]), np.zeros(len(w) - 6)]
    V = 2 * toeplitz(np.correlate(ma, ma, "full")[len(w) - 1 :])
    model = ss.ARIMA((0, 1, 1), (0, 1, 1, 4), theta=-0.4, seasonal_theta=-0.6, var=2)
    assert model.loglike(y, {}) == pytest.approx(density(w, V))


@pytest.mark.parametrize("order", [1, 2, 3])
def test_a_smooth_trend_is_the_hodrick_prescott_filter(order):
    D = np.diff(np.eye(48), order, axis=0)
    result = (ss.SmoothTrend(order, 1 / 1600) + ss.MeasurementNoise(1)).condition(y, {})
    expected = np.linalg.solve(np.eye(48) + 1600 * D.T @ D, y)
    np.testing.assert_allclose(result.states().mean["trend.level"], expected, atol=1e-7)


def test_weighted_least_squares_with_lags_and_categories():
    x, group, w = np.cos(t * 1.3), np.array(list("pqr"))[t % 3], 1.0 + t % 4
    frame = pd.DataFrame({"y": y, "x": x, "g": group, "w": w})
    regressors = ss.Regression("x", lags=[0, 2]) + ss.Regression("g")
    model = ss.Intercept() + regressors + ss.MeasurementNoise(weights="w")
    fit = model.fit(ss.Data(frame, target="y"))
    root = np.sqrt(w[2:])
    X = np.c_[t * 0 + 1, x, np.roll(x, 2), group == "q", group == "r"][2:] * root[:, None]
    b, squares = np.linalg.lstsq(X, y[2:] * root, rcond=None)[:2]
    errors = np.sqrt(squares / (46 - 5) * np.diag(np.linalg.inv(X.T @ X)))
    assert list(fit.coefficients.index) == ["intercept", "x", "x_lag2", "g[q]", "g[r]"]
    np.testing.assert_allclose(fit.coefficients, np.c_[b, errors], rtol=1e-6)


def test_varying_coefficients_read_their_covariance_by_name():
    X = pd.DataFrame({"u": np.cos(t * 1.3), "v": np.sin(t * 0.4)})
    steps = pd.DataFrame([[0.3, 0.1], [0.1, 0.2]], list("uv"), list("uv"))
    V = np.minimum.outer(t, t) * (X @ steps @ X.T).to_numpy() + 0.7 * np.eye(48)
    for var in (steps.to_numpy(), steps.iloc[::-1, ::-1]):
        model = ss.Regression(X, varying=True, var=var) + NOISE
        assert model.loglike(y, {}) == pytest.approx(density(y, V, X.to_numpy()))


def test_correlated_diffusions_are_exact_at_uneven_times():
    times = np.cumsum(np.random.default_rng(0).exponential(size=12))
    A, drive = -np.diag([0.2, 1.5]), np.array([[1.0, 0.6], [0.6, 2.0]])
    P = solve_continuous_lyapunov(A, -drive)
    V = np.block(
        [[expm(A * (r - s)) @ P if r > s else P @ expm(A * (s - r)) for s in times] for r in times]
    )
    frame = pd.DataFrame(y[:24].reshape(12, 2), times, ["a", "b"])
    model = ss.OrnsteinUhlenbeck().on("a", "b", correlated=True)
    params = {"ou.rate[a]": 0.2, "ou.rate[b]": 1.5, "ou.var[a]": 1, "ou.var[b]": 2}
    assert model.loglike(frame, params | {"ou.cov[a,b]": 0.6}) == pytest.approx(density(y[:24], V))


def test_correlated_random_effects():
    frame = pd.DataFrame(y.reshape(24, 2), columns=["a", "b"])
    model = ss.RandomEffect().on("a", "b", correlated=True) + NOISE
    params = {"effect.var[a]": 1, "effect.var[b]": 2, "effect.cov[a,b]": 0.6}
    V = np.kron(np.ones((24, 24)), [[1, 0.6], [0.6, 2]]) + 0.7 * np.eye(48)
    assert model.loglike(frame, params) == pytest.approx(density(y, V))
