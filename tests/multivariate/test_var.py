"""VARs, factors and correlated disturbances: their forms, coordinates and fits."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx

import ssdsl as ss
from ssdsl import linalg
from ssdsl.likelihoods.gaussian.likelihood import Gaussian
from ssdsl.optimize.matrix_polynomial import MatrixPolynomial, Orthogonal, determinant
from ssdsl.optimize.transform import Transform, layout_of
from tests.cases import NOISE, random_params

ANCHORS = {"y0": [1, 0], "y1": [0, 1]}


def simulated(model, n=150, seed=0):
    params = random_params(model, np.random.default_rng(seed))
    return model.simulate(n, params, seed=seed), params


def many(count, own):
    return ss.Factor(ss.VAR(["f", "g"]), {f"y{i}": None for i in range(count)} | ANCHORS) + own


@pytest.mark.parametrize(("size", "order"), [(2, 1), (3, 2), (2, 4)])
def test_coordinates_are_one_to_one_with_stable_polynomials(size, order):
    model, rng = ss.VAR(list("abc"[:size]), order, 1), np.random.default_rng(order)
    space = model._structure.space
    transform = Transform(layout_of(space), 10 ** rng.uniform(-3, 3, len(space.names)))
    x = rng.normal(size=len(space.names))
    theta, pieces = transform.params(x), transform.layout.of_kind(MatrixPolynomial)
    assert len(pieces) == 2
    for piece in pieces:
        assert linalg.spectral_radius(linalg.companion(-piece.sign * theta[piece.places])) < 1
        assert_allclose(transform.coordinates(theta)[piece.at], x[piece.at], rtol=1e-6)


def test_determinant_of_a_matrix_polynomial():
    theta = np.random.default_rng(0).normal(size=(2, 3, 3))
    expected = np.linalg.det(np.eye(3) + 0.7 * theta[0] + 0.49 * theta[1])
    assert np.polyval([1, *determinant(theta.ravel(), 3)][::-1], 0.7) == approx(expected)


def test_orthogonal_coordinates_lead_back():
    y, _ = simulated(model := many(10, NOISE))
    starts = model._likelihood(y * np.logspace(-4, 4, 10), "kalman", None)[1].starts({})
    transform = starts.transform(True)
    assert transform.layout.of_kind(Orthogonal)
    assert_allclose(transform.params(transform.coordinates(starts.theta)), starts.theta, rtol=1e-7)


@pytest.mark.parametrize("panel", [False, True])
def test_cross_products_give_the_filters_likelihood(panel):
    model = ss.VAR(list("abc"), 2).restrict(
        {"var.phi1[a,b]": 0.1, "var.phi2[a,a]": ss.Param("var.phi2[b,b]")}
    )
    y, params = simulated(model, 40)
    data = ss.Data(y.assign(u=y.index // 20, t=y.index % 20), time="t", unit="u") if panel else y
    likelihood = model._likelihood(data, "kalman", None)[1]
    theta = likelihood.space.vector(params)
    quick, exact = next(likelihood.approximations()).evaluate(theta), likelihood.evaluate(theta)
    assert quick.value == approx(exact.value, rel=1e-12)
    assert_allclose(quick.gradient, exact.gradient, rtol=1e-8)


@pytest.mark.parametrize("root", [0.5, 0.98, 1.0, 1.02])
def test_a_var_ends_at_a_stationary_maximum_however_near_the_unit_circle(root):
    y = np.random.default_rng(0).normal(size=(300, 2))
    for t in range(1, len(y)):
        y[t] += np.array([[root, 0.1], [0, 0.4]]) @ y[t - 1]
    model, y = ss.VAR(["a", "b"], 2), pd.DataFrame(y, columns=["a", "b"])
    fit = model.fit(y)
    assert fit.converged
    assert fit.loglike == approx(model.condition(y, fit.params, backend="sem").loglike, abs=1e-5)
    assert fit.loglike >= model.fit(y, method=ss.ML(starts=5)).loglike - 1e-4


@pytest.mark.parametrize("backend", ["kalman", "sem"])
def test_quasi_differences_keep_the_likelihood_with_few_states(backend):
    model, rng = many(30, ss.AR(1) + ss.Regression("x").on("y3", "y4")), np.random.default_rng(0)
    y = pd.DataFrame(rng.normal(size=(24, 30))).add_prefix("y").mask(rng.random((24, 30)) < 0.05)
    y.loc[:6, "y5"] = y.loc[20:, "y6"] = y.loc[3:15, "y7"] = y.loc[:1, "y8"] = np.nan
    data = ss.Data(y.assign(x=rng.normal(size=24)), span={"y8": 3})
    lean = model._likelihood(data, backend, None)[1]
    full = Gaussian(lean.structure, lean.data, backend, lean.kind)
    full._reduced_map = full.system_map
    assert lean._reduced_map.template.n_states < 16 < 32 < full._reduced_map.template.n_states
    theta = lean.space.vector(random_params(model, rng))
    found, expected = lean.evaluate(theta), full.evaluate(theta)
    assert found.value == approx(expected.value, rel=1e-10)
    assert_allclose(found.gradient, expected.gradient, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("written", ["factor", "errors"])
def test_quasi_differences_of_terms_written_as_equations(written):
    names, rng = [f"y{i}" for i in range(20)], np.random.default_rng(0)
    terms = {"errors": ss.AR(1, name="errors"), "factor": ss.AR(1, name="common")}
    terms[written] = ss.Dynamics("x = rho*x[-1] + shock(v)", observed=["x"])
    model = terms["errors"].on(*names) + ss.Factor(terms["factor"], dict.fromkeys(names, 1))
    y = pd.DataFrame(rng.normal(size=(24, 20)), columns=names)
    likelihood = model._likelihood(y, "kalman", None)[1]
    theta = likelihood.starts({}).theta
    assert likelihood._reduced_map.template.n_states == 2
    assert likelihood.value(theta) == approx(likelihood.posterior(theta).loglike, rel=1e-10)


@pytest.mark.parametrize("series", ["y2", "y8"])
def test_news_of_many_series_sum_to_the_change(series):
    (new, params), rng = simulated(model := many(30, ss.AR(1)), 20), np.random.default_rng(0)
    new = new.mask(rng.random(new.shape) < 0.05)
    new.loc[:1, "y8"] = np.nan
    old = (new + (rng.random(new.shape) < 0.1)).mask(rng.random(new.shape) < 0.05)[:-2]
    before, after = (model.condition(ss.Data(y, span={"y8": 3}), params) for y in (old, new))
    change = after.nowcast(series, 20).mean - before.nowcast(series, 20).mean
    assert before.news(new, series, 20).impact.sum() == approx(change.iloc[0])


FITTED = {
    "var": ss.VAR(["a", "b"], 2) + ss.Intercept(),
    "varma": ss.VAR(
        ["a", "b"], q=1, phi=[[[None, 0], [0, None]]], theta=[[[None, 0.3], [None, None]]]
    ),
    "diagonal": ss.VAR(["a", "b"], cov=[[None, 0], [0, 1]]),
    "factors": many(8, NOISE),
    "correlated": (ss.LocalLevel() + ss.AR(2, phi=[1.2, -0.7])).correlate(),
}


@pytest.mark.parametrize("name", FITTED)
def test_methods_and_backends_reach_one_maximum(name):
    y, params = simulated(model := FITTED[name])
    best = model.fit(y, start=params).loglike
    for options in ({}, {"method": "em"}, {"backend": "sem"}):
        fit = model.fit(y, **options)
        assert fit.converged and fit.loglike == approx(best, abs=1e-3), options


@pytest.mark.parametrize("name", ["var", "correlated"])
def test_als_is_near_the_maximum(name):
    y, _ = simulated(model := FITTED[name], 600)
    assert model.fit(y, method="als").loglike > model.fit(y).loglike - 2


def test_a_fit_with_gaps_does_not_depend_on_units():
    y, _ = simulated(model := ss.VAR(["a", "b"], q=1))
    y.iloc[::7] = np.nan
    assert model.fit(y * [1e7, 1e-7]).loglike == approx(model.fit(y).loglike, abs=1e-4)


def test_explosive_and_overdifferenced_data_give_roots_within_the_circle():
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(80, 2)), columns=["a", "b"])
    growing = ss.VAR(["a", "b"]).fit(noise.add(1.06 ** np.arange(80), axis=0))
    assert linalg.spectral_radius(growing.params.to_numpy()[:4].reshape(2, 2)) < 1
    moving = ss.VAR(["a", "b"], 0, 1).fit(noise.diff())
    assert 0.9 < linalg.spectral_radius(moving.params.to_numpy()[:4].reshape(2, 2)) <= 1


@pytest.mark.parametrize(
    "loadings",
    [
        {"a": None, "b": None, "c": None},
        {"a": [1, 1], "b": None, "c": None},
        {"a": [1, None], "b": [None, 1], "c": None},
        {"a": [1, 0], "b": [0, None], "c": None},
    ],
)
def test_loadings_must_identify_the_factors(loadings):
    y, _ = simulated(model := ss.Factor(ss.VAR(["f", "g"]), loadings) + NOISE)
    with pytest.raises(ss.ModelError, match="do not identify the factors"):
        model.fit(y)


def test_unit_shocks_identify_triangular_loadings():
    loadings = {"a": [None, 0], "b": None, "c": None, "d": None, "e": None}
    y, params = simulated(model := ss.Factor(ss.VAR(["f", "g"], cov=np.eye(2)), loadings) + NOISE)
    assert model.fit(y).loglike > model.loglike(y, params)


def test_matrices_may_have_names():
    phi = pd.DataFrame([[0.1, 0.2], [0.3, 0.4]], ["b", "a"], ["b", "a"])
    assert ss.VAR(["a", "b"], phi=[phi]).system.T.tolist() == [[0.4, 0.3], [0.2, 0.1]]


def test_correlations_follow_their_terms_into_a_sum():
    pair = (ss.LocalLevel() + ss.AR(1)).correlate("level.value", "ar.value")
    assert "cov[level.value,ar2.value]" in (ss.AR(2) + pair).parameters
    fixed = ss.AR(2) + pair.restrict({"cov[level.value,ar.value]": 0.2})
    assert fixed.system.Q[2, 3] == 0.2
    assert "cov[level.value[b],ar.value[b]]" in pair.on("a", "b").parameters


def test_a_moving_average_is_correlated_through_its_shock():
    model = (ss.LocalLevel() + ss.ARMA(1, 1)).correlate()
    cov, theta = (model.symbols[x] for x in ("cov[level.value,arma.value]", "arma.theta1"))
    assert model.system.Q[0, 1:].tolist() == [[cov, cov * theta]]


def test_random_effects_are_correlated_in_their_draw():
    model = (ss.RandomEffect() + ss.RandomEffect("x") + NOISE).correlate()
    assert model.system.initial.cov[0, 1] == model.symbols["cov[effect.value,effect2.value]"]


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: ss.VAR("ab"), "distinct names"),
        (lambda: ss.VAR(["a", "b"], phi=[[0, 0], [0, 0]]), "a matrix for each lag"),
        (lambda: ss.VAR(["a", "b"], phi=[[[0, 0, 0], [0, 0]]]), "2×2"),
        (lambda: ss.VAR(["a", "b"], cov=[[1, 0.1], [0.2, 1]]), "symmetric"),
        (lambda: ss.Factor(ss.VAR(["f", "g"]), {"a": 1}), "a loading for each"),
        (lambda: ss.AR(1).correlate(), "two disturbances"),
        (lambda: (ss.AR(2) + ss.LocalLevel()).correlate("ar.lag1", "level.value"), "of its own"),
        (lambda: (ss.AR(1) + ss.LocalLevel()).correlate("ar.value", "level"), "'level.value'"),
        (lambda: (ss.AR(1) + ss.RandomEffect()).correlate("ar.value", "effect.value"), "once"),
    ],
)
def test_bad_models_are_refused(build, words):
    with pytest.raises(ss.ModelError, match=words):
        build()


@pytest.mark.parametrize("seed", range(3))
def test_two_lags_of_a_slower_series_are_fitted_from_a_sound_start(seed):
    model = ss.VAR(["a", "b"], 2)
    truth = dict.fromkeys(model.parameters, 0.0) | {"var.var[a]": 1, "var.var[b]": 1}
    truth |= {"var.phi1[a,a]": 0.5, "var.phi1[b,a]": 0.3, "var.phi1[b,b]": 0.6}
    y = model.simulate(240, truth, seed=seed)
    y["b"] = y.b.rolling(3).mean().where(y.index % 3 == 2)
    data = ss.Data(y, span={"b": 3}, aggregate="mean")
    assert model.fit(data).loglike > model.fit(data, start=truth).loglike - 1e-3
