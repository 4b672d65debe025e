"""Every backend, on every case, against dense Gaussian algebra and finite differences."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from ssdsl.backends import BACKENDS
from ssdsl.likelihoods.gaussian.likelihood import Gaussian
from ssdsl.likelihoods.likelihood import KINDS
from tests.cases import CASES, drawn
from tests.dense import dense, matrix

every_backend = pytest.mark.parametrize("backend", BACKENDS)
every_case = pytest.mark.parametrize("case", CASES)
SINGULAR_GIVEN_THE_START = {"no noise", "arima", "exact start"}


def prepared(case, backend, seed=0, kind="diffuse"):
    model, data, params = drawn(case, seed)
    likelihood = Gaussian(model._structure, model._read(data)[1], backend, kind)
    return likelihood, model._structure.space.vector(params)


def mean_and_cov(moments, at):
    spread = moments.columns[at, :, :-1] * ~moments.undetermined[at]
    cov = spread @ spread.T
    m = moments.cov.shape[1]
    cov[:m, :m] += moments.cov[at]
    return moments.columns[at, :, -1], cov


@every_backend
@every_case
@settings(max_examples=4, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 10**6))
def test_likelihood(case, backend, seed):
    likelihood, theta = prepared(case, backend, seed)
    expected = dense(likelihood.system_map.at(theta)).loglike()
    assert likelihood.terms(theta).loglike == approx(expected, rel=1e-9)


@every_backend
@every_case
def test_marginal_and_profile(case, backend):
    likelihood, theta = prepared(case, backend, kind="marginal")
    if likelihood.system_map.program.plan.shared:
        pytest.skip("The tests of panels check a shared process against its definition.")
    oracle = dense(likelihood.system_map.at(theta))
    X, G, y = oracle.observed()
    marginal = oracle.loglike() + np.linalg.slogdet(X.T @ X)[1] / 2
    assert likelihood.terms(theta).loglike == approx(marginal, rel=1e-9)
    if case not in SINGULAR_GIVEN_THE_START:
        root = np.linalg.cholesky(G @ oracle.shocks @ G.T)
        wX, wy = np.linalg.solve(root, X), np.linalg.solve(root, y)
        left = wy - wX @ np.linalg.lstsq(wX, wy, rcond=None)[0]
        profile = -(len(y) * np.log(2 * np.pi) + left @ left) / 2 - np.log(root.diagonal()).sum()
        assert prepared(case, backend, kind="profile")[0].terms(theta).loglike == approx(profile)


@every_backend
@pytest.mark.parametrize(
    ("case", "kind"),
    [(c, k) for c in CASES for k in KINDS if k != "profile" or c not in SINGULAR_GIVEN_THE_START],
)
def test_score(case, backend, kind):
    likelihood, theta = prepared(case, backend, kind=kind)

    def value(point):
        found = likelihood.terms(point)
        return -(found.logdet + 0.7 * found.quad) / 2

    expected = [(value(theta + h) - value(theta - h)) / 2e-5 for h in 1e-5 * np.eye(len(theta))]
    assert likelihood.terms(theta, history=True).gradient(0.7) == approx(
        expected, rel=2e-5, abs=2e-5
    )


@every_backend
@every_case
def test_smoothing(case, backend):
    likelihood, theta = prepared(case, backend)
    system = likelihood.system_map.at(theta)
    oracle, found = dense(system), likelihood.solved(system, True).smoothed
    m, M = system.n_states, system.n_extended
    for period in set(range(len(system.time))) - set(system.units):
        mean, cov = oracle.given(np.vstack([oracle.states[period], oracle.states[period - 1]]))
        for at, part in ((period, slice(0, M)), (period - 1, slice(M, None))):
            assert mean_and_cov(found.states, at)[0] == approx(mean[part], abs=1e-6)
            assert mean_and_cov(found.states, at)[1] == approx(cov[part, part], abs=1e-6)
        spread = found.states.columns[period - 1 : period + 1, :m, :-1]
        assert found.lag_cov[period] + spread[1] @ spread[0].T == approx(
            cov[:m, M : M + m], abs=1e-6
        )
        Q = matrix(system, system.Q, system.periods[period], (m, m))
        shock = np.eye(oracle.states.shape[2])[oracle.n_effects + period * m :][:m]
        mean, cov = oracle.given(shock)
        assert Q @ found.r[period] == approx(mean, abs=1e-6)
        assert Q - Q @ found.N[period] @ Q == approx(cov, abs=1e-6)
    H = system.values[system.H["at"] + system.H["stride"] * np.arange(len(system.y))[:, None]]
    mean, cov = oracle.given(np.eye(oracle.states.shape[2])[-1 - H.size : -1])
    assert (H * found.u).ravel() == approx(mean, abs=1e-6)
    assert (H - H * H * found.D).ravel() == approx(cov.diagonal(), abs=1e-6)
