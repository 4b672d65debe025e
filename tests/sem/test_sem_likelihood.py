"""The likelihood, its gradient and the latent scores, against the dense normal formulas."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from pytest import approx
from scipy.linalg import expm
from scipy.stats import multivariate_normal

import ssdsl as ss
from ssdsl import Input, Param
from ssdsl.errors import Infeasible
from ssdsl.optimize.objective import CompiledObjective

a, b, g, k, v, s = (Param(name) for name in "abgkvs")
PARAMS = {"a": 0.4, "b": -0.7, "g": 1.2, "k": 0.8, "v": 0.9, "s": 0.2}


@cache
def feedback(loading=k):
    """Every matrix is in use: a loop in B, and errors correlated within and across equations."""
    return ss.SEM(
        B=[[0, a], [b, 0]],
        Gamma=[[g, 1], [0, a * g]],
        Lambda=[[1, 0], [loading, 0.5], [0, 1]],
        tau=[[0, 0], [k, 0], [1, b]],
        zeta_cov=[[v, s], [s, 1]],
        eps_cov=[[1, 0, s / 2], [0, v**2, 0], [s / 2, 0, 2]],
        cross_cov=[[0, s, 0], [0, 0, 0.1]],
        observed=["p", "q", "r"],
        exogenous=["intercept", "x"],
    )


def data(rows=30):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(rows, 4)), columns=[*"pqrx"])
    frame[[*"pqr"]] = frame[[*"pqr"]].mask(rng.random((rows, 3)) < 0.25)
    return frame.assign(w=rng.integers(1, 4, rows))


def dense(sem, row):
    """The log-density of a row, and the mean and variance of η given it."""
    values = {symbol: {**PARAMS, **row}[name] for name, symbol in sem.symbols.items()}
    B, Gamma, Lambda, tau, zeta, eps, cross = (
        np.array(getattr(sem, name).xreplace(values), float)
        for name in ("B", "Gamma", "Lambda", "tau", "zeta_cov", "eps_cov", "cross_cov")
    )
    x, y, total = np.array([1, row["x"]]), row[[*"pqr"]].to_numpy(), np.linalg.inv(np.eye(2) - B)
    to_latent = np.hstack([total, np.zeros((2, 3))])
    to_y, seen = np.hstack([Lambda @ total, np.eye(3)])[y == y], y == y
    errors = np.block([[zeta, cross], [cross.T, eps]])
    left = (y - Lambda @ total @ Gamma @ x - tau @ x)[seen]
    V, C = to_y @ errors @ to_y.T, to_latent @ errors @ to_y.T
    var = to_latent @ errors @ to_latent.T - C @ np.linalg.solve(V, C.T)
    loglike = multivariate_normal(cov=V).logpdf(left) if seen.any() else 0
    return loglike, total @ Gamma @ x + C @ np.linalg.solve(V, left), np.diag(var)


def likelihood_of(sem, frame):
    return sem._likelihood(frame, "", None)[1].parts[0]


@pytest.mark.parametrize("largest_dense", [150, 0])
@pytest.mark.parametrize("loading", [k, k * Input("w")])
def test_equals_the_dense_formulas(monkeypatch, loading, largest_dense):
    monkeypatch.setattr("ssdsl.likelihoods.sem.group._LARGEST_DENSE", largest_dense)
    sem, frame = feedback(loading), data()
    loglikes, means, variances = zip(*(dense(sem, row) for _, row in frame.iterrows()), strict=True)
    likelihood, theta = likelihood_of(sem, frame), sem._form.space.vector(PARAMS)
    assert sem.loglike(frame, PARAMS) == approx(sum(loglikes), rel=1e-12)
    assert likelihood.by_row(theta) == approx(np.array(loglikes))
    assert likelihood.by_cell(theta).sum() == approx(sum(loglikes))
    assert np.array(likelihood.latent(theta)) == approx(np.array([means, variances]))
    slopes = [
        (likelihood.value(theta + step) - likelihood.value(theta - step)) / 2e-6
        for step in 1e-6 * np.eye(len(theta))
    ]
    assert likelihood.evaluate(theta).gradient == approx(slopes, rel=1e-6)


def test_the_work_does_not_grow_with_the_rows():
    moments = likelihood_of(feedback(), data(20_000)).moments
    assert sum(batch.y.shape[0] * batch.y.shape[2] for batch in moments) <= 2**3 * 5


def test_simulation_has_the_implied_covariance():
    sem = feedback()
    frame = sem.simulate(pd.DataFrame({"x": np.ones(100_000)}), PARAMS, seed=1)
    assert list(frame) == [*"pqrx"]
    assert frame[[*"pqr"]].cov().to_numpy() == approx(sem.implied_cov(PARAMS), abs=0.03)
    row = frame.iloc[:1].assign(**frame.mean())
    peak = multivariate_normal(cov=sem.implied_cov(PARAMS)).logpdf(np.zeros(3))
    assert sem.loglike(row, PARAMS) == approx(peak, abs=1e-3)


def test_implied_covariance_in_closed_form():
    sem = ss.SEM(Lambda=[1, k], zeta_cov=v, eps_cov=sp.diag(a, b), observed=["p", "q"])
    assert sem.implied_cov == sp.Matrix([[v + a, k * v], [k * v, k**2 * v + b]])


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
def test_singular_normal_density(unit):
    loadings = np.array([[1, 0], [0, 2], [1, 3]]) * unit
    sem = ss.SEM(Lambda=loadings, zeta_cov=sp.diag(v, 1), observed=[*"pqr"])
    frame, cov = sem.simulate(9, {"v": 2}, seed=0), loadings @ np.diag([2, 1]) @ loadings.T
    frame.iloc[0, 1] = np.nan
    expected = multivariate_normal(cov=cov, allow_singular=True).logpdf(frame[1:]).sum()
    expected += multivariate_normal(cov=cov[::2, ::2]).logpdf(frame.iloc[0, ::2])
    assert sem.loglike(frame, {"v": 2}) == approx(expected)
    assert sem.fit(frame, ss.ML(starts=1)).params["v"] == approx(
        (frame.p**2).mean() / unit**2, rel=1e-5
    )
    with pytest.raises(ss.ModelError, match=r"singular.*'p', 'q', 'r'"):
        sem.loglike(frame.assign(r=frame.r + unit), {"v": 2})


@pytest.fixture(scope="module")
def oscillator():
    step = sp.Matrix([[0, 1], [-a, -b]]).exp()
    B = sp.Matrix(sp.BlockMatrix([[sp.zeros(2), sp.zeros(2)], [step, sp.zeros(2)]]))
    return ss.SEM(B=B, Lambda=sp.eye(4), zeta_cov=sp.diag(1, 1, v, v), observed=[*"pqrs"])


@pytest.mark.parametrize("drift", [(1.0, 3.0), (4.0, 0.5)], ids=["real", "complex"])
def test_matrix_exponential(oscillator, drift):
    sem, truth = oscillator, {"a": drift[0], "b": drift[1], "v": 0.01}
    frame = sem.simulate(300, truth, seed=0)
    before, after = np.hsplit(frame.to_numpy(), 2)
    shocks = after - before @ expm(np.array([[0, 1], [-drift[0], -drift[1]]])).T
    expected = multivariate_normal(cov=np.diag([1, 1, 0.01, 0.01])).logpdf(np.c_[before, shocks])
    assert sem.loglike(frame, truth) == approx(expected.sum())
    fit = sem.fit(frame, ss.ML(starts=1))
    assert (abs(fit.params - pd.Series(truth)) < 4 * fit.std_errors).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"B": [[0, 1], [1, 0]]}, "I − B is singular.*'eta1', 'eta2'"),
        ({"B": sp.zeros(3), "Lambda": sp.eye(2)}, "Lambda is 2×2, but must be 2×3"),
        ({"tau": [1, 2]}, "tau is 2×1.*0 exogenous"),
        ({"eps_cov": [[1, a], [b, 1]]}, "eps_cov .* symmetric"),
        ({"eps_cov": [[1, 2], [2, 1]]}, "eps_cov is not positive semidefinite in 'p', 'q'"),
        ({"exogenous": ["p"]}, "'p' cannot be both"),
        ({"latent": ["f", "f"]}, "'f' more than once"),
    ],
)
def test_bad_models_are_named(arguments, message):
    with pytest.raises(ss.ModelError, match=message):
        ss.SEM(**arguments, observed=["p", "q"])


def test_bad_data_and_parameters_are_named():
    sem, frame = feedback(), data()
    with pytest.raises(ss.DataError, match="no column 'q'"):
        sem.loglike(frame.drop(columns="q"), PARAMS)
    with pytest.raises(ss.DataError, match="'x' is missing at row 0"):
        sem.loglike(frame.assign(x=np.nan), PARAMS)
    with pytest.raises(ss.DataError, match="no column 'x'"):
        sem.simulate(5, PARAMS)
    with pytest.raises(ss.ModelError, match="I − B is singular"):
        sem.loglike(frame, PARAMS | {"a": 2, "b": 0.5})
    with pytest.raises(ss.ModelError, match="semidefinite"):
        sem.loglike(frame, PARAMS | {"s": 5})


def test_one_row_in_any_form():
    sem, cells = ss.SEM(eps_cov=sp.diag(1, 4), observed=["p", "q"]), {"q": 2.0, "p": 0.5}
    expected = multivariate_normal(cov=np.diag([1, 4])).logpdf([0.5, 2])
    for row in (cells, pd.Series(cells), pd.DataFrame([cells]), [0.5, 2], [[0.5, 2]]):
        assert sem.loglike(row, {}) == approx(expected)
    assert f"{expected:.3f}" in str(sem.fit(cells).summary())


def test_fits_through_complex_roots():
    root = sp.sqrt(a**2 - 4 * b)
    mean = (sp.exp((root - a) / 2) - sp.exp((-root - a) / 2)) / root
    sem = ss.SEM(tau=[mean, a], eps_cov=sp.eye(2) / 1e4, observed=[*"pq"], exogenous="intercept")
    frame = sem.simulate(50, {"a": 0.5, "b": 3}, seed=0)
    fit = sem.fit(frame, ss.ML(starts=1))
    assert fit.params["a"] == approx(frame.q.mean())
    assert fit.std_errors["a"] == approx(0.01 / 50**0.5, rel=1e-4)


@pytest.mark.parametrize("group", [None, "half"])
def test_hessian_in_closed_form_away_from_the_maximum(group):
    text = "f =~ p + k*q + r; g =~ k*u + w; f ~ g + x; g ~ f; p ~~ q + f; u ~ x; g ~ 1; w ~ m*1"
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(40, 5)), columns=[*"pqruw"])
    frame = frame.mask(rng.random(frame.shape) < 0.2).assign(x=np.arange(40) % 3, half=[0, 1] * 20)
    exact = ss.SEM.from_text(text, group)._likelihood(frame, "", None)[1]
    theta = rng.uniform(0.1, 0.4, len(exact.space.params))
    theta[list(exact.space.variances)] += 1
    differences = [
        (exact.evaluate(theta + step).gradient - exact.evaluate(theta - step).gradient) / 2e-5
        for step in 1e-5 * np.eye(len(theta))
    ]
    assert next(exact.approximations()).hessian(theta) == approx(np.array(differences), abs=1e-6)


def test_one_kernel_sums_the_groups_and_keeps_the_inequalities():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(60, 3)), columns=[*"pqr"])
    frame = frame.mask(rng.random(frame.shape) < 0.1).assign(third=[0, 1, 2] * 20)
    sem = ss.SEM.from_text("f =~ p + a*q + c(b, 1, d)*r; d == exp(b); a^2 < 1", "third")
    exact = sem._likelihood(frame)[1]
    quick, theta = next(exact.approximations()), rng.uniform(0.3, 0.9, len(exact.space.params))
    assert isinstance(quick, CompiledObjective)
    assert quick.value(theta) == approx(exact.value(theta))
    assert quick.evaluate(theta).gradient == approx(exact.evaluate(theta).gradient)
    theta[exact.space.names.index("a")] = 1.1
    with pytest.raises(Infeasible):
        quick.value(theta)
