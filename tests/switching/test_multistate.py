"""The multi-state filter against enumeration, the plain filter, and a textbook recursion."""

import itertools

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.special import logsumexp
from scipy.stats import multivariate_normal, norm

import ssdsl as ss

R = np.array([[0.9, 0.1], [0.3, 0.7]])
START = np.array([0.75, 0.25])
RNG = np.random.default_rng(0)
N = 30
FRAME = pd.DataFrame(
    {
        "y": RNG.normal(size=N).cumsum(),
        "z": RNG.normal(size=N).cumsum(),
        "x": RNG.normal(size=N),
        "late": (np.arange(N) >= 12) * 1.0,
        "wave": np.sin(np.pi * np.arange(N) / 6) * (np.arange(N) >= 6),
    }
)
FRAME.loc[[0, 3, 17, 18], "y"] = np.nan
LEVEL = ss.LocalLevel() + ss.MeasurementNoise()


def paths(n):
    for path in map(np.array, itertools.product(range(2), repeat=n)):
        yield path, np.log(START[path[0]] * R[path[:-1], path[1:]].prod())


def enumerated_level(y, q, h, first_var):
    """Each path of a local level: the path, its log weight, and the last level's moments."""
    seen = ~np.isnan(y)
    for path, log_prior in paths(len(y)):
        drift = np.append(0, q[path[1:]]).cumsum()
        levels = np.minimum.outer(drift, drift) + (first_var or 0)
        V, cross, w = (levels + np.diag(h[path]))[np.ix_(seen, seen)], levels[-1, seen], y[seen]
        weights, var = np.linalg.solve(V, cross), levels[-1, -1]
        var -= weights @ cross
        if first_var:
            density = multivariate_normal(cov=V).logpdf(w)
        else:
            D, ones = np.diff(np.eye(len(w)), axis=0), np.linalg.solve(V, np.ones(len(w)))
            density = multivariate_normal(cov=D @ V @ D.T).logpdf(D @ w)
            left = 1 - weights.sum()
            weights, var = weights + left * ones / ones.sum(), var + left**2 / ones.sum()
        yield path, log_prior + density, weights @ w, var


def level_against_enumeration(y, q, h, first_var):
    start = ss.Known([0], [[first_var]]) if first_var else None
    regimes = {j: {"level.var": q[j], "noise.var": h[j]} for j in range(2)}
    model = ss.Switching(ss.LocalLevel(initial=start) + ss.MeasurementNoise(), regimes, R)
    result = model.condition(y, {})
    found = enumerated_level(np.array(y), np.array(q), np.array(h), first_var)
    path, logs, means, variances = map(np.array, zip(*found, strict=True))
    weights = np.exp(logs - logsumexp(logs))
    mean, level = weights @ means, result.states()
    exact = [logsumexp(logs), *(weights @ path[:, -2:]), mean]
    exact.append(weights @ (variances + (means - mean) ** 2))
    ours = [result.loglike, *result.regime_probabilities(lag=1)[1].iloc[-2:]]
    return [*ours, level.mean.iloc[-1, 0], level.var.iloc[-1, 0]], exact


@pytest.mark.parametrize("first_var", [None, 3.0])
def test_two_observations_are_exact(first_var):
    ours, exact = level_against_enumeration([0.4, 3.0], [0.0, 4.0], [1.0, 2.5], first_var)
    assert ours == approx(exact, rel=1e-11)


def test_exact_at_any_length_where_each_observation_reveals_the_state():
    ours, exact = level_against_enumeration([0.4, 3, 3.2, 2.9, 7, 7.1], [0.1, 9], [0, 0], 3.0)
    assert ours == approx(exact, abs=1e-11)


def test_collapsing_stays_near_enumeration():
    y = [0.1, -0.3, np.nan, 0.2, 6.0, 5.7, 6.4, 6.1]
    ours, exact = level_against_enumeration(y, [0.05, 9.0], [0.3, 0.3], None)
    assert ours == approx(exact, abs=0.02)


@pytest.mark.parametrize("adaptive", [False, True, 7.5])
def test_a_textbook_recursion_with_a_switching_transition_equation(adaptive):
    y, phi, q, h = FRAME.y.to_numpy(), np.array([0.3, 0.9]), np.array([0.5, 2.0]), 0.4
    regimes = {j: {"ar.phi1": phi[j], "ar.var": q[j]} for j in range(2)}
    model = ss.Switching(ss.AR(1) + ss.MeasurementNoise(h), regimes, R, adaptive=adaptive)
    result = model.condition(y, {})
    a, P, p, learnt, loglike, filtered, predicted = (
        np.zeros(2),
        q / (1 - phi**2),
        START,
        R,
        0,
        [],
        [],
    )
    for t, value in enumerate(y):
        joint = p[:, None] * (learnt if t else np.eye(2))
        a, P = (a[:, None] * phi, P[:, None] * phi**2 + q) if t else (a, P)
        mean = (joint * a).sum()
        predicted.append([mean, (joint * (P + (a - mean) ** 2)).sum() + h])
        if not np.isnan(value):
            joint = joint * norm.pdf(value, a, np.sqrt(P + h))
            loglike, joint = loglike + np.log(joint.sum()), joint / joint.sum()
            a, P = a + P / (P + h) * (value - a), P * h / (P + h)
            if adaptive and t:
                learnt = learnt + (joint.sum(axis=1) - learnt) / max(adaptive, 2)
        p = joint.sum(axis=0)
        mean = (joint * a).sum(axis=0) / p
        a, P = mean, (joint * (P + (a - mean) ** 2)).sum(axis=0) / p
        filtered.append(p)
    assert result.loglike == approx(loglike, rel=1e-12)
    assert result.regime_probabilities().to_numpy() == approx(np.array(filtered))
    assert result.transition.to_numpy() == approx(learnt)
    assert np.column_stack([result.predict().mean, result.predict().var]) == approx(
        np.array(predicted)
    )


def test_a_model_without_states_is_a_hidden_markov_model():
    y, sd = FRAME.z[:6].to_numpy(), np.array([1.0, 3.0])
    regimes = {j: {"noise.var": sd[j] ** 2} for j in range(2)}
    logs = [prior + norm.logpdf(y, 0, sd[path]).sum() for path, prior in paths(6)]
    assert ss.Switching(ss.MeasurementNoise(), regimes, R).loglike(y, {}) == approx(logsumexp(logs))


def _in_units(y=1.0, x=1.0):
    return ss.Data(FRAME.assign(y=FRAME.y * y, x=FRAME.x * x, late=FRAME.late / x), "y")


REGRESSION = ss.LocalLinearTrend() + ss.Regression(["x", "late"]) + ss.MeasurementNoise()
TOTALS = FRAME.assign(y=FRAME.z.where(FRAME.index % 3 == 2))
ALIKE = {
    "seasonal": (LEVEL + ss.Seasonal(6, form="trig") + ss.AR(1), FRAME.y),
    "no noise": (ss.ARIMA((1, 2, 1)), FRAME.y),
    "regressors": (REGRESSION, _in_units()),
    "large regressor": (REGRESSION, _in_units(x=1e8)),
    "small regressor": (REGRESSION, _in_units(x=1e-8)),
    "varying": (LEVEL + ss.Regression(["x"], varying=True), _in_units()),
    "marginal": (ss.AR(1, initial="diffuse") + ss.MeasurementNoise(), FRAME.y),
    "two series": (
        ss.LocalLevel().on("y", "z") + ss.MeasurementNoise(weights="w"),
        FRAME.assign(w=1 + FRAME.late),
    ),
    "correlated": (
        ss.LocalLevel() + ss.MeasurementNoise().on("y", "z", correlated=True),
        FRAME[["y", "z"]],
    ),
    "repeated": (LEVEL, ss.Data(FRAME.assign(t=FRAME.index // 4), "y", "t", repeated=True)),
    "panel": (LEVEL, ss.Data(FRAME.assign(t=FRAME.index // 2, u=FRAME.index % 2), "y", "t", "u")),
    "spans": (LEVEL, ss.Data(TOTALS, "y", span=3)),
    "uneven": (ss.OrnsteinUhlenbeck(), ss.Data(FRAME.assign(t=FRAME.index**1.3), "y", "t")),
}


@pytest.mark.parametrize("case", ALIKE)
def test_alike_regimes_give_the_plain_filter(case):
    model, data = ALIKE[case]
    params = {name: 0.2 if "cov" in name else 0.6 for name in model.parameters}
    plain = model.condition(data, params)
    result = ss.Switching(model, {"a": {}, "b": {}}, R).condition(data, params)
    assert (result.likelihood, result.loglike) == (plain.likelihood, approx(plain.loglike, 1e-10))
    assert result.regime_probabilities(lag=1).a.to_numpy() == approx(START[0])
    pairs = [(result.predict(), plain.predict())]
    for name, kind in itertools.product(
        ["states", "components", "coefficient_paths"], ["filtered", "predicted"]
    ):
        pairs.append((getattr(result, name)(kind), getattr(plain, name)(kind)))
    if case != "uneven":
        exog = FRAME[["x", "late"]][:2].assign(w=2.0).set_axis([N, N + 1])
        exog = exog if model._structure.needs.inputs else None
        pairs.append((result.forecast(2, exog), plain.forecast(2, exog)))
    for ours, theirs in pairs:
        for a, b in [(ours.mean, theirs.mean), (ours.var, theirs.var)]:
            pd.testing.assert_frame_equal(pd.DataFrame(a), pd.DataFrame(b), rtol=1e-7, atol=1e-11)


def test_a_regressor_that_begins_with_rounding_is_not_told_apart_by_it():
    model, params = LEVEL + ss.Regression(FRAME.wave), {"level.var": 1, "noise.var": 2}
    alike = ss.Switching(model, {"a": {}, "b": {}}, R)
    assert alike.loglike(FRAME.y, params) == approx(model.loglike(FRAME.y, params), rel=1e-12)


def test_a_diffuse_start_is_the_limit_of_wide_ones():
    def condition(initial):
        model = ss.LocalLinearTrend(0, initial=initial) + ss.MeasurementNoise()
        regimes = {"a": {"trend.slope_var": 0, "noise.var": 1}, "b": {"noise.var": 9}}
        return ss.Switching(model, regimes, R).condition(FRAME.y, {"trend.slope_var": 0.5})

    exact, wide = condition(None), condition(ss.Known([0, 0], 1e8 * np.eye(2)))
    assert exact.loglike == approx(wide.loglike + np.log(2 * np.pi * 1e8), abs=1e-5)
    assert exact.states().mean[2:].to_numpy() == approx(wide.states().mean[2:].to_numpy(), abs=1e-5)


@pytest.mark.parametrize("size", [1e3, 1e6])
def test_a_huge_outlier_does_not_underflow(size):
    y = FRAME.x.mask(FRAME.index == 15, size)
    result = ss.HarrisonStevens().condition(y, {"noise.var": 1})
    assert np.isfinite(result.loglike) and np.isfinite(result.states().mean[1:]).all(axis=None)
    assert result.regime_probabilities(lag=1).sum(axis=1).to_numpy() == approx(1)
    assert result.components().mean.sum(axis=1).to_numpy() == approx(y, abs=1e-8)


def test_a_regime_that_cannot_occur_changes_nothing():
    params, regimes = {"level.var": 1, "noise.var": 2}, {"a": {}, "b": {"noise.var": 50}}
    result = ss.Switching(LEVEL, regimes, [1, 0]).condition(FRAME.y, params)
    plain = LEVEL.condition(FRAME.y, params)
    assert result.loglike == approx(plain.loglike)
    pd.testing.assert_frame_equal(result.states().var, plain.states("filtered").var)
