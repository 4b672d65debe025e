"""Matrix exponentials, the elapsed time and `ContinuousVAR`, against scipy and dense algebra."""

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from pytest import approx
from scipy import linalg, stats

import ssdsl as ss
from ssdsl.symbolic.functions import Function

NAMES = ["a11", "a12", "a21", "a22"]
A = sp.Matrix(2, 2, list(map(ss.Param, NAMES)))
COV = np.array([[1, 0.3], [0.3, 0.6]])
DRIFTS = {
    "complex roots": [[-0.3, 1.2], [-0.9, -0.2]],
    "one way": [[-0.6, 0], [0.15, -0.4]],
    "a repeated root": [[-0.5, 0.4], [0, -0.5]],
    "stiff": [[-300, 2], [1, -0.02]],
    "unlike units": [[-0.6, 2e8], [1e-9, -0.4]],
}


def times_of(n, seed=0):
    return pd.Index(np.random.default_rng(seed).exponential(size=n).cumsum(), name="time")


def pair(n=20):
    y = np.random.default_rng(1).normal(size=(n, 2))
    y[[3, 7], [0, 1]] = np.nan
    return pd.DataFrame(y, times_of(n), ["x", "y"])


def dense_loglike(y, drift):
    settled = linalg.solve_continuous_lyapunov(drift, -COV)
    padded = np.pad(drift, (0, 1))  # the 2 × 2 formula of older scipys overflows for a stiff drift
    later = [[linalg.expm(padded * abs(t - s))[:2, :2] @ settled for s in y.index] for t in y.index]
    blocks = [[x if j <= i else x.T for j, x in enumerate(row)] for i, row in enumerate(later)]
    seen = y.notna().to_numpy().ravel()
    cov = (np.block(blocks) + 0.2 * np.eye(y.size))[np.ix_(seen, seen)]
    return stats.multivariate_normal(cov=cov).logpdf(y.to_numpy().ravel()[seen])


@pytest.mark.parametrize("drift", DRIFTS)
def test_entries_and_derivatives_are_scipys(drift):
    values, entries = np.array(DRIFTS[drift], float), Function(list(ss.expm(A)), list(A))
    assert entries(values.ravel()) == approx(linalg.expm(values).ravel(), rel=1e-11, abs=0)
    by_each = [linalg.expm_frechet(values, x.reshape(2, 2))[1].ravel() for x in np.eye(4)]
    assert entries.jacobian(values.ravel()) == approx(np.array(by_each).T, rel=1e-7)


def test_entries_are_expressions():
    F, at = ss.expm(A), dict(zip(A, [-0.3, 1.2, -0.9, -0.2], strict=True))
    values = np.array(A.subs(at), float)
    assert np.array(F.subs(at), float) == approx(linalg.expm(values))
    slope = linalg.expm_frechet(values, np.array([[0, 1.0], [0, 0]]))[1]
    assert np.array(F.diff(A[1]).subs(at), float) == approx(slope)
    assert Function([sp.erf(F[1])], list(A))(values.ravel()) == approx(float(sp.erf(F[1].subs(at))))
    assert ss.expm([[A[0], A[1]], [0, 0]])[:, 0] == sp.Matrix([sp.exp(A[0]), 0])
    with pytest.raises(ss.ModelError, match="square"):
        ss.expm([[1, 2]])
    with pytest.raises(ss.ModelError, match="overflows"):
        ss.expm([[1000, 1], [1, 0]])
    assert "[[-k]], [[q]]" in str(ss.Dynamics("d(x) = -k*x + shock(q)", "x").autocovariances())


@pytest.mark.parametrize("backend", ["kalman", "sem"])
@pytest.mark.parametrize("drift", list(DRIFTS)[:4])
def test_likelihood_and_gradient_at_uneven_times(drift, backend):
    model, y = ss.ContinuousVAR(["x", "y"], A, COV) + ss.MeasurementNoise(0.2), pair()
    likelihood, values = model._likelihood(y, backend, None)[1], np.array(DRIFTS[drift], float)
    assert likelihood.value(values.ravel()) == approx(dense_loglike(y, values), abs=1e-8)
    steps = 1e-4 * np.eye(4).reshape(4, 2, 2)
    slopes = [(dense_loglike(y, values + x) - dense_loglike(y, values - x)) / 2e-4 for x in steps]
    for objective in (likelihood, likelihood.on_filter):
        assert objective.evaluate(values.ravel(), True).gradient == approx(slopes, 1e-4, 1e-5)


def test_equal_gaps_share_their_exponential_and_keep_their_derivatives():
    y = pair().set_axis(pd.Index(np.cumsum([0.7, 1.9, 0.7, np.pi] * 5), name="time"))
    y.index = pd.Index(np.round(y.index * 64) / 64 + (y.index > 20) / 1000, name="time")
    model = ss.ContinuousVAR(["x", "y"], A, COV) + ss.MeasurementNoise(0.2)
    likelihood, theta = model._likelihood(y, "kalman", None)[1], np.ravel(DRIFTS["complex roots"])
    assert len(set(likelihood.system_map._first_alike)) < 10
    steps = 1e-6 * np.eye(4)
    slopes = [dense_loglike(y, (theta + x).reshape(2, 2)) - likelihood.value(theta) for x in steps]
    assert likelihood.evaluate(theta).gradient == approx(np.array(slopes) / 1e-6, rel=1e-3)


def test_one_series_is_ornstein_uhlenbeck():
    peer = ss.OrnsteinUhlenbeck() + ss.MeasurementNoise()
    y = peer.simulate(
        pd.Series(0.0, times_of(80)), {"ou.rate": 0.4, "ou.var": 1, "noise.var": 0.2}, 0
    )
    fit, expected = (ss.ContinuousVAR(["x"]) + ss.MeasurementNoise()).fit(y), peer.fit(y)
    assert fit.loglike == approx(expected.loglike, abs=1e-6)
    assert fit.std_errors["continuous.drift[x,x]"] == approx(expected.std_errors["ou.rate"], 1e-2)


def test_an_unstable_drift_is_named():
    with pytest.raises(ss.ModelError, match="not stable"):
        ss.ContinuousVAR(["x", "y"], A, COV).loglike(
            pair(), dict(zip(NAMES, [0.1, 0, 0, -1], strict=True))
        )
    with pytest.raises(ss.ModelError, match="not stable"):
        ss.ContinuousVAR(["x"], [[0]])


def test_a_users_own_exponential_starts_from_its_limit_and_is_saved(tmp_path):
    drift, F = np.array(DRIFTS["complex roots"]), ss.expm(A * ss.elapsed)
    settled = sp.Matrix(linalg.solve_continuous_lyapunov(drift, -COV))
    Q = (settled - F * settled * F.T).applyfunc(sp.expand)
    model = ss.StateSpace(F, sp.eye(2), Q, 0.2 * np.eye(2), series=["x", "y"])
    result = model.condition(pair(), dict(zip(NAMES, drift.ravel(), strict=True)))
    assert result.loglike == approx(dense_loglike(pair(), drift))
    result.save(tmp_path / "result.json")
    assert ss.load(tmp_path / "result.json").model.loglike(pair(), result.params) == approx(
        result.loglike
    )


def test_a_process_without_a_limit_starts_diffuse():
    rate = ss.Param("rate", lower=0)
    fading = sp.exp(-rate * ss.elapsed)
    assert ss.StateSpace([[fading]], [[1]], [[ss.elapsed]]).system.initial.diffuse
    assert not ss.StateSpace([[fading]], [[1]], [[1 - fading**2]]).system.initial.diffuse
    large = sp.Matrix(6, 6, [ss.Param(f"a{i}") for i in range(36)])
    assert not ss.StateSpace(
        ss.expm(large * ss.elapsed), np.eye(6), np.eye(6)
    ).system.initial.diffuse


def test_the_elapsed_time_is_zero_in_each_units_first_row():
    rows = pd.DataFrame({"u": [0, 0, 0, 1, 1], "t": [0.3, 1.0, 2.9, 1.0, 5.23], "y": 0.0})
    model = ss.StateSpace(d=[ss.elapsed], H=[[1]])
    result = model.condition(ss.Data(rows, "y", "t", "u"), {})
    assert result.components().mean.to_numpy().ravel() == approx(0)
    assert -result.residuals("raw").to_numpy().ravel() == approx([0, 0.7, 1.9, 0, 4.23])
    later = result.update(pd.DataFrame({"u": [0], "t": [7.0], "y": 0.0}))
    assert later.loglike - result.loglike == approx(stats.norm.logpdf(4.1))


@pytest.mark.parametrize(
    "values", [(-0.6, 0, 0.15, -0.4), (-0.4, 0.25, 0, -0.6), (-0.5, 0.2, 1e-17, -0.5)]
)
def test_a_formula_that_cancels_is_refused_in_brief(values):
    def loglike(F):
        start = ss.Known([0, 0], np.eye(2))
        model = ss.StateSpace(F, sp.eye(2), sp.eye(2), series=["x", "y"], initial=start)
        return model.loglike(pair().reset_index(drop=True), dict(zip(NAMES, values, strict=True)))

    expected = loglike(ss.expm(A))
    try:
        assert loglike(A.exp()) == approx(expected)
    except ss.ModelError as error:
        assert "expm" in str(error) and len(str(error)) < 400


def test_a_slow_rate_keeps_its_digits():
    y = pd.Series([0.0, 1e-3, 3e-3], times_of(3))
    steps = stats.norm.logpdf(np.diff(y), 0, np.sqrt(np.diff(y.index))).sum()
    expected = steps + stats.norm.logpdf(0, 0, (2e-14) ** -0.5)
    assert ss.OrnsteinUhlenbeck(var=1).loglike(y, {"ou.rate": 1e-14}) == approx(expected, abs=1e-8)


def test_gaps_are_not_split_where_that_would_change_the_model():
    y = pd.Series(np.cos(np.arange(8)), pd.Index([0, 1, 2, 5, 6, 8, 9, 10], name="day"))
    gaps, fading = np.diff(y.index, prepend=0), sp.exp(-ss.elapsed / 2)
    noise = ss.StateSpace(H=[[1 + ss.elapsed]])
    assert noise.loglike(y, {}) == approx(stats.norm.logpdf(y, 0, np.sqrt(1 + gaps)).sum())
    errors = y - np.exp(-gaps / 2) * y.shift(fill_value=0)
    one_shock_a_row = ss.StateSpace([[fading]], [[1]], [[1]])
    assert one_shock_a_row.loglike(y, {}) == approx(stats.norm.logpdf(errors).sum())
    assert len(ss.OrnsteinUhlenbeck(1, 1).condition(y, {}).states().mean) == 11
    with pytest.raises(ss.DataError, match="whole gap or one period"):
        (ss.LocalLevel(1) + noise).loglike(y, {})


def test_an_exponential_is_a_covariance_in_an_sem():
    rows = pd.DataFrame(np.random.default_rng(0).multivariate_normal([0, 0], COV, 200))
    log_cov = [[A[0], A[1]], [A[1], A[3]]]
    fit = ss.SEM(eps_cov=ss.expm(log_cov), observed=["x", "y"]).fit(rows.set_axis([*"xy"], axis=1))
    expected = linalg.logm(rows.T @ rows / 200)[np.triu_indices(2)]
    assert fit.params[["a11", "a12", "a22"]].tolist() == approx(expected, abs=1e-4)
    with pytest.raises(ss.ModelError, match="no `elapsed`"):
        ss.SEM(eps_cov=[[1 + ss.elapsed]], observed=["x"]).fit(rows.set_axis([*"xy"], axis=1))


def test_a_drift_without_loops_gives_the_integrated_wiener_process():
    """With a constant acceleration g, x has the mean g t²/2 and, for s ≤ t, the covariance
    q s² (3t − s) / 6."""
    text = "d(x) = v; d(v) = g + shock(q); y = x + shock(r); initial x = 0; initial v = 0"
    y = pair().x.dropna()
    t = (y.index - y.index[0]).to_numpy()
    first, last = np.minimum.outer(t, t), np.maximum.outer(t, t)
    cov = 1.5 * first**2 * (3 * last - first) / 6 + 0.3 * np.eye(len(t))
    expected = stats.multivariate_normal(0.2 * t**2 / 2, cov).logpdf(y)
    model = ss.Dynamics(text, observed=["y"])
    assert model.loglike(y.rename("y"), {"g": 0.2, "q": 1.5, "r": 0.3}) == approx(expected)
