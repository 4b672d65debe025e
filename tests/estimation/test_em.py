"""EM: its steps against textbook formulas, and where it ends against other optimisers."""

import warnings

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from pytest import approx
from scipy.linalg import block_diag

import ssdsl as ss
from ssdsl.likelihoods.gaussian.likelihood import Gaussian
from ssdsl.methods.em.steps import ClosedForms
from ssdsl.optimize.progress import Progress
from tests.cases import CASES, NOISE, drawn

BACKENDS = pytest.mark.parametrize("backend", ["kalman", "sem"])
LEVEL = ss.LocalLevel() + NOISE


def closed_forms(model, data, backend="kalman", kind="diffuse"):
    model, observations = model._read(data)
    likelihood = Gaussian(model._structure, observations, backend, kind)
    return ClosedForms(likelihood), likelihood


def m_step(model, data, params, backend, kind="diffuse"):
    closed, likelihood = closed_forms(model, data, backend, kind)
    space = likelihood.structure.space
    theta = space.vector(params)
    moved = theta + closed.move(theta, likelihood.terms(theta, True).gradient(1.0))
    return dict(zip(space.names, moved, strict=True))


def never_falls(fit):
    return (np.diff(fit.history.loglike) >= 0).all() and fit.history.loglike.iloc[-1] == fit.loglike


def wandering(seed=0, n=80):
    rng = np.random.default_rng(seed)
    return rng.normal(size=n).cumsum() + rng.normal(size=n)


def posterior(T, Q, Z, H, mean, cov, y):
    """The states' means (n, m) and second moments (n, n, m, m), by dense conditioning."""
    n, m, seen = len(y), len(T), ~np.isnan(y.ravel())
    spread = np.linalg.inv(np.eye(n * m) - np.kron(np.eye(n, k=-1), T))
    prior, V = spread[:, :m] @ mean, spread @ block_diag(cov, *[Q] * (n - 1)) @ spread.T
    Z, H = np.kron(np.eye(n), Z)[seen], np.kron(np.eye(n), H)[np.ix_(seen, seen)]
    gain = V @ Z.T @ np.linalg.inv(Z @ V @ Z.T + H)
    x = prior + gain @ (y.ravel()[seen] - Z @ prior)
    second = V - gain @ Z @ V + np.outer(x, x)
    return x.reshape(n, m), second.reshape(n, m, n, m).swapaxes(1, 2)


def symbols(name, shape, symmetric=False):
    def entry(i, j):
        return ss.Param(f"{name}{min(i, j)}{max(i, j)}" if symmetric else f"{name}{i}{j}")

    return sp.Matrix(*shape, entry)


def by_name(*pairs):
    return {str(s): x for matrix, values in pairs for s, x in zip(matrix, values.flat, strict=True)}


@BACKENDS
def test_m_steps_are_shumway_and_stoffers(backend):
    rng, n = np.random.default_rng(0), 15
    y = np.where(rng.random((n, 3)) < 0.2, np.nan, rng.normal(size=(n, 3)))
    T, Z, mean = rng.normal(0, 0.4, (2, 2)), rng.normal(size=(3, 2)), rng.normal(size=2)
    Q, h = np.array([[1, 0.3], [0.3, 0.5]]), rng.uniform(0.5, 1, 3)
    Ts, Qs, Zs = symbols("t", (2, 2)), symbols("q", (2, 2), True), symbols("z", (3, 2))
    hs, means = symbols("h", (3, 1)), symbols("m", (2, 1))
    model = ss.StateSpace(
        T=Ts, Q=Qs, Z=Zs, H=sp.diag(*hs), initial=ss.Known(list(means), np.eye(2)), series=[*"abc"]
    )
    x, second = posterior(T, Q, Z, np.diag(h), mean, np.eye(2), y)
    own = second[range(n), range(n)]
    before, now, cross = own[:-1].sum(0), own[1:].sum(0), second[range(1, n), range(n - 1)].sum(0)
    new_Q = (now - cross @ T.T - T @ cross.T + T @ before @ T.T) / (n - 1)
    new_Z, new_h = np.zeros((3, 2)), np.zeros(3)
    for s, seen in enumerate(~np.isnan(y.T)):
        xx, xy = own[seen].sum(0), y[seen, s] @ x[seen]
        new_Z[s] = np.linalg.solve(xx, xy)
        new_h[s] = (y[seen, s] @ y[seen, s] - 2 * Z[s] @ xy + Z[s] @ xx @ Z[s]) / seen.sum()
    params = by_name((Ts, T), (Qs, Q), (Zs, Z), (hs, h), (means, mean))
    new_T = cross @ np.linalg.inv(before)
    expected = by_name((Ts, new_T), (Qs, new_Q), (Zs, new_Z), (hs, new_h), (means, x[0]))
    assert m_step(model, pd.DataFrame(y, columns=[*"abc"]), params, backend) == approx(expected)


@BACKENDS
def test_a_tied_loading_is_gls_under_correlated_noise(backend):
    rng, n, k = np.random.default_rng(1), 15, ss.Param("k")
    y = np.where(rng.random((n, 2)) < 0.2, np.nan, rng.normal(size=(n, 2)))
    H, A = np.array([[1, 0.6], [0.6, 2]]), np.array([1.0, -2.0])
    model = ss.StateSpace(
        T=[[0.5]], Q=[[1]], Z=[[k], [-2 * k]], H=H, initial=ss.Known([0], [[1]]), series=[*"ab"]
    )
    one = np.eye(1)
    x, second = posterior(0.5 * one, one, 0.7 * A[:, None], H, np.zeros(1), one, y)
    top = bottom = 0
    for t, seen in enumerate(~np.isnan(y)):
        weighted = np.linalg.solve(H[np.ix_(seen, seen)], A[seen])
        top += weighted @ y[t, seen] * x[t, 0]
        bottom += weighted @ A[seen] * second[t, t, 0, 0]
    found = m_step(model, pd.DataFrame(y, columns=[*"ab"]), {"k": 0.7}, backend)
    assert found["k"] == approx(top / bottom)


@pytest.mark.parametrize("kind", ["diffuse", "profile"])
def test_a_variance_step_counts_the_observed_cells(kind):
    y = wandering(n=12)
    y[[2, 7]] = np.nan
    squares = np.nansum((y - np.nanmean(y)) ** 2) + 3.0 * (kind == "diffuse")
    found = m_step(ss.Intercept() + NOISE, y, {"noise.var": 3.0}, "kalman", kind)
    assert found["noise.var"] == approx(squares / 10)


@pytest.mark.parametrize(
    ("case", "numerical"),
    [
        ("headline", set()),
        ("correlated", set()),
        ("factor", set()),
        ("known before", set()),
        ("trig", {"cycle.period"}),
        ("uneven", {"ou.rate"}),
    ],
)
def test_only_parameters_without_a_closed_form_are_searched(case, numerical):
    model, data, _ = drawn(case)
    groups = closed_forms(model, data)[0].groups
    assert {groups.space.names[i] for i in groups.others} == numerical


@pytest.mark.parametrize("case", CASES)
def test_every_kind_of_model_climbs_alike_on_both_backends(case):
    model, data, params = drawn(case)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        fit = model.fit(data, ss.EM(max_iter=2), start=params)
    assert never_falls(fit)
    assert fit.history.loglike[0] == approx(model.loglike(data, params))
    assert fit.history.loglike[1] > fit.history.loglike[0]
    assert fit.loglike == approx(model.loglike(data, fit.params))
    steps = [m_step(model, data, params, backend) for backend in ("kalman", "sem")]
    assert steps[0] == approx(steps[1], rel=1e-5, abs=1e-6)


TRUTHS = {
    "cycle": (ss.Cycle() + NOISE, [7, 0.9, 1, 1]),
    "arma": (ss.Intercept() + ss.ARMA(1, 1), [0.6, 0.4, 2]),
    "level and ar": (LEVEL.restrict({"noise.var": 0.2}) + ss.AR(1), [0.3, -0.6, 1]),
}


@pytest.mark.parametrize(
    ("case", "backend", "kind"),
    [
        ("cycle", "kalman", "diffuse"),
        ("arma", "sem", "profile"),
        ("level and ar", "sem", "marginal"),
    ],
)
def test_ends_where_ml_does(case, backend, kind):
    model, values = TRUTHS[case]
    y = model.simulate(120, dict(zip(model.parameters, values, strict=True)), seed=1)
    y.iloc[[5, 40, 41]] = np.nan
    fit, best = (model.fit(y, method, backend, kind) for method in ("em", "ml"))
    assert fit.converged
    assert never_falls(fit)
    assert fit.loglike == approx(best.loglike, abs=1e-6)


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_units_change_nothing(unit):
    y = wandering()
    expected = LEVEL.fit(y).params.to_numpy()
    assert LEVEL.fit(y * unit, "em").params.to_numpy() / unit**2 == approx(expected, rel=1e-3)


def test_tied_variances_stay_tied():
    v, y = ss.Param("v"), wandering()
    model = ss.LocalLevel(var=v / 2) + ss.MeasurementNoise(var=v)
    changes = np.diff(y)
    cov = 2.5 * np.eye(79) - np.eye(79, k=1) - np.eye(79, k=-1)
    expected = changes @ np.linalg.solve(cov, changes) / 79
    assert model.fit(y, "em").params["v"] == approx(expected, rel=1e-6)


def test_a_variance_ends_exactly_on_its_bound():
    y = np.tile([1.0, -1.0], 20)
    fit = LEVEL.fit(y, "em")
    assert fit.params["level.var"] == 0
    assert fit.params["noise.var"] == approx(y.var(ddof=1))


def test_leaves_a_start_at_zero():
    y = wandering()
    fit = LEVEL.fit(y, "em", start={"level.var": 0})
    assert never_falls(fit)
    assert fit.loglike == approx(LEVEL.fit(y).loglike, abs=1e-6)


def test_a_coefficient_keeps_to_its_bounds():
    model = ss.AR(1, phi=[ss.Param("phi", lower=0, upper=0.3)])
    assert model.fit(wandering(), "em").params["phi"] == approx(0.3)


def test_the_profile_likelihood_gives_its_interior_maximum_or_says_that_it_has_none():
    y = wandering()
    best = LEVEL.fit(y, likelihood="profile")
    assert LEVEL.fit(y, "em", likelihood="profile").loglike == approx(best.loglike, abs=1e-6)
    with pytest.raises(ss.EstimationError, match="without bound"):
        LEVEL.fit(y.cumsum(), "em", likelihood="profile", start={"noise.var": 1})


def test_each_iteration_is_counted_and_reported(monkeypatch):
    ticks = []
    monkeypatch.setattr(Progress, "tick", lambda _, loglike: ticks.append(loglike))
    with pytest.warns(ss.ConvergenceWarning, match="EM"):
        fit = LEVEL.fit(wandering(), ss.EM(max_iter=3), start={"level.var": 1e3})
    assert not fit.converged
    assert len(fit.history) == 4
    assert all(approx(value) in ticks for value in fit.history.loglike[1:])


def test_few_iterations_are_not_taken_for_divergence():
    with pytest.warns(ss.ConvergenceWarning):
        LEVEL.fit(wandering(), ss.EM(max_iter=1), likelihood="profile")


@pytest.mark.parametrize("options", [{"max_iter": 0}, {"max_iter": 2.5}, {"tol": 0}, {"tol": "a"}])
def test_bad_options_are_named(options):
    with pytest.raises(ss.ModelError, match=next(iter(options))):
        ss.EM(**options)
