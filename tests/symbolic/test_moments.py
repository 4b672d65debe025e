"""Closed-form moments against published formulas and against dense Gaussian algebra."""

import gc
import weakref

import attrs
import numpy as np
import pytest
import sympy as sp
from pytest import approx

import ssdsl as ss
from ssdsl.symbolic import sparse
from ssdsl.symbolic.block import Start
from ssdsl.symbolic.innovations import reduced_form
from ssdsl.symbolic.moments import (
    L,
    Moments,
    arma_form,
    autocovariance_sequence,
    identify,
    omega,
)
from ssdsl.symbolic.space import space_of

NOISE = ss.MeasurementNoise()
a, b, u, v = (ss.Param(name) for name in "abuv")


def block_of(model):
    return model._structure.block


def symbols_of(block):
    return {param.name: param for param in space_of(block).params}


def values_for(block, rng):
    """Values at which every autoregression here is well inside the stationary region."""

    def draw(name):
        if "period" in name:
            return rng.uniform(3, 12)
        if "var" in name or name in "uv":
            return rng.uniform(0.5, 2)
        return rng.uniform(0.3, 0.7) if "damping" in name else rng.uniform(0.05, 0.2) * sign()

    def sign():
        return rng.choice([-1, 1])

    return {param: sp.Float(draw(name)) for name, param in symbols_of(block).items()}


def numbers(value, values):
    return np.array(sp.Matrix([value]).xreplace(values), float)


def numeric_form(block, values):
    form, s = arma_form(block), block.n_series
    c = [numbers(sparse.dense(x, s, s), values) for x in form.ma_autocovariances]
    operator, ar = (numbers(list(x), values).ravel() for x in (form.operator, form.ar))
    return operator, ar, np.array(c)


def dense_moments(block, values, operator, lags, n=160):
    """Writes the last w as linear maps of all the disturbances, and of the start."""
    m, s, effects = block.n_states, block.n_series, arma_form(block).effects

    def matrix(entries, rows, columns):
        result = np.zeros((rows, columns))
        for at, x in entries.items():
            result[at] = x.xreplace(values)
        return result

    T, Q, S = matrix(block.T, m, m), matrix(block.Q, m, m), matrix(block.S, m, s)
    Z = matrix({at: x for at, x in block.Z.items() if at[1] not in effects}, s, m)
    joint = np.block([[Q, S], [S.T, matrix(block.H, s, s)]])
    state, y = np.zeros((m, n, m + s)), np.zeros((n, s, n, m + s))
    for t in range(n):
        state = np.tensordot(T, state, 1)
        state[:, t, :m] = np.eye(m)
        y[t] = np.tensordot(Z, state, 1)
        y[t, :, t, m:] = np.eye(s)
    w = [sum(x * y[n - 1 - k - i] for i, x in enumerate(operator)) for k in range(lags + 1)]
    assert np.abs(w[0][:, 0]).max() < 1e-6, "the operator leaves some of the start in w"
    return np.array([np.einsum("ita,jta->ij", w[0] @ joint, earlier) for earlier in w])


def check_against_dense_algebra(model, rng, closed_lags=(0, 1, 4)):
    block = block_of(model)
    values, moments = values_for(block, rng), Moments(block)
    operator, ar, c = numeric_form(block, values)
    expected = dense_moments(block, values, operator, 20)
    close = {"abs": 1e-8 * np.abs(expected).max()}
    assert autocovariance_sequence(ar, c, 20) == approx(expected, **close)
    for lag in closed_lags:
        assert numbers(moments[lag], values) == approx(expected[lag], **close)
    theta = sp.Matrix(
        len(names := moments.linear_parameters), 1, [symbols_of(block)[name] for name in names]
    )
    assert not moments.design(1).free_symbols & set(theta)
    linear = numbers(moments.design(1) * theta + moments.offset(1), values)
    assert linear.ravel() == approx(expected[:2].ravel(), **close)
    assert float(moments.operator.xreplace(values).subs(L, 0.7)) == approx(
        np.polyval(operator[::-1], 0.7)
    )


MODELS = {
    "noise alone": NOISE,
    "headline": ss.LocalLinearTrend() + ss.Seasonal(4) + ss.AR(2) + ss.Regression(["x"]) + NOISE,
    "airline": ss.ARIMA((0, 1, 1), seasonal=(0, 1, 1, 12)),
    "seasonal ARIMA": ss.ARIMA((1, 1, 1), seasonal=(1, 1, 0, 4)) + ss.LocalLevel(),
    "long AR": ss.AR(6) + ss.LocalLevel(),
    "shared roots": ss.Seasonal(12, harmonics=2) + ss.Seasonal(6) + ss.Seasonal(4, form="trig"),
    "fractional period": ss.Seasonal(7.3, harmonics=2) + ss.Seasonal(np.e * 2, harmonics=1),
    "undamped cycle": ss.Cycle(damping=1) + ss.LocalLevel() + ss.AR(1),
    "fixed values": ss.Cycle(period=7) + ss.AR(2, phi=[0.5, -0.3], var=0.7) + ss.LocalLevel(0.1),
    "tied roots": ss.AR(1, phi=[a]) + ss.AR(1, phi=[a]) + NOISE,
    "correlated noises": ss.StateSpace(
        T=[[1, 1], [0, a]], Z=[[1, 2]], Q=[[u, 0], [0, 1]], H=[[v]], S=[[b], [0.1]]
    ),
    "roots in one block": ss.StateSpace(T=[[1 + a, -a], [1, 0]], Z=[[1, b]], Q=sp.diag(u, 0)),
    "rounded roots": ss.StateSpace(
        T=[[2.3, -1.6, 0.3], [1, 0, 0], [0, 1, 0]], Z=[[1, 0, 0]], Q=sp.diag(u, 0, 0), H=[[v]]
    ),
    "VAR": ss.StateSpace(T=[[a, 0.3], [b, 0.4]], Z=np.eye(2), Q=[[u, 0.2], [0.2, v]]),
    "factor": ss.Factor(ss.AR(2), {"p": 1, "q": None}) + ss.LocalLevel().on("p") + NOISE,
    "correlated copies": ss.ARMA(1, 1).on("p", "q", correlated=True)
    + ss.Seasonal(3, form="trig").on("p", "q", correlated=True)
    + ss.LocalLevel().on("q"),
}


@pytest.mark.parametrize("name", MODELS)
def test_moments_match_dense_algebra(name):
    check_against_dense_algebra(MODELS[name], np.random.default_rng(0))


@pytest.mark.parametrize("seed", range(12))
def test_random_sums_match_dense_algebra(seed):
    rng = np.random.default_rng(seed)
    terms = [
        ss.LocalLevel(),
        ss.LocalLinearTrend(),
        ss.SmoothTrend(int(rng.integers(1, 4))),
        ss.Seasonal(int(rng.integers(2, 8))),
        ss.Seasonal(int(rng.integers(2, 8)), form="trig"),
        ss.Cycle(),
        ss.ARMA(int(rng.integers(2)), int(rng.integers(3))),
        ss.ARIMA((int(rng.integers(2)), 1, 1)),
        ss.Intercept(),
        NOISE,
    ]
    model = sum(terms[k] for k in rng.choice(len(terms), 3, replace=False))
    check_against_dense_algebra(model, rng, closed_lags=(int(rng.integers(6)),))


def test_steyns_formulas():
    block = block_of(ss.LocalLinearTrend() + NOISE)
    moments, (level, slope, noise) = Moments(block), symbols_of(block).values()
    expected = [slope + 2 * level + 6 * noise, -level - 4 * noise, noise, 0]
    assert [moments[k] for k in range(4)] == expected
    assert moments.operator == (1 - L) ** 2 and moments.order == 2
    assert moments.linear_parameters == ("trend.level_var", "trend.slope_var", "noise.var")
    assert moments.design(2).tolist() == [[2, 1, 6], [-1, 0, -4], [0, 0, 1]]
    assert "γ(2) = noise.var\nγ(k) = 0 for k > 2" in repr(moments)
    assert r"\mathrm{trend.level\_var}" in moments._repr_latex_()


def test_autoregressions_are_written_as_a_person_would():
    moments = Moments(block_of(ss.AR(1, phi=[a], var=v)))
    assert moments.order is None and moments[10**6] == v * a ** (10**6) / ((1 - a) * (1 + a))
    assert Moments(block_of(ss.AR(1, phi=[a], var=v) + ss.LocalLevel(0)))[0] == 2 * v / (1 + a)
    distant = Moments(block_of(ss.AR(2, phi=[a, b], var=1)))[2_000]
    expected = autocovariance_sequence([1, -1.5, 0.501], np.ones((1, 1, 1)), 2_000)[-1].item()
    assert float(distant.subs({a: 1.5, b: -0.501})) == approx(expected)


@pytest.mark.parametrize(
    ("model", "operator"),
    [
        (ss.LocalLinearTrend() + ss.Seasonal(12), (1 - L) * (1 - L**12)),
        (ss.LocalLevel() + ss.ARIMA((1, 1, 0)), 1 - L),
        (ss.LocalLevel() + ss.Seasonal(12) + ss.Seasonal(4, form="trig"), 1 - L**12),
        (ss.LocalLinearTrend(0, 0) + NOISE, (1 - L) ** 2),
        (ss.Intercept() + ss.Regression(["x"]) + ss.AR(1), 1),
        (ss.StateSpace(T=[[1, 1], [0, 1]], Z=[[0, 1]], Q=np.eye(2)), 1 - L),
        (ss.StateSpace(T=[[0, 1], [1, 0]], Z=[[1, 1]], Q=np.eye(2)), 1 - L),
        (ss.AR(2, phi=[2.5, -1]), 1 - 2 * L),
    ],
)
def test_the_operator_is_minimal(model, operator):
    difference = sp.Poly(Moments(block_of(model)).operator - operator, L)
    assert max(map(abs, difference.all_coeffs())) < 1e-12


def test_a_full_set_of_harmonics_gives_whole_numbers():
    form = arma_form(block_of(ss.LocalLinearTrend() + ss.Seasonal(52, form="trig") + NOISE))
    assert form.operator == (1, -1, *[0] * 50, -1, 1)
    values = [x for c in form.ma_autocovariances for x in c.values()]
    assert all(number.is_Integer for x in values for number in x.atoms(sp.Number))


def test_effects_are_left_out_and_other_inputs_are_refused():
    block = block_of(ss.LocalLevel() + ss.Regression(["x", "z"]) + ss.Intercept())
    assert arma_form(block).effects == (1, 2, 3)
    for term in (
        ss.Regression(["x"], varying=True, name="it"),
        ss.MeasurementNoise(weights="x", name="it"),
    ):
        with pytest.raises(ss.ModelError, match=r"'it'.*'x'.*ALS\(stacked=True\)"):
            Moments(block_of(ss.LocalLevel() + term))


@pytest.mark.parametrize("lag", [-1, 1.5, "1", slice(2)])
def test_a_lag_is_a_count(lag):
    with pytest.raises(ss.ModelError, match="whole number"):
        Moments(block_of(NOISE))[lag]


def test_results_are_kept_only_while_their_block_lives():
    block = attrs.evolve(block_of(ss.AR(1)), starts=(Start.STATIONARY,))
    assert arma_form(block) is arma_form(block) and Moments(block)[0] and identify(block)
    alive = weakref.ref(block)
    del block
    gc.collect()
    assert alive() is None


def test_the_sequence_takes_complex_steps_and_marks_unstable_roots():
    gamma = autocovariance_sequence(np.array([1, -0.5 - 1e-20j]), np.ones((1, 1, 1)), 2)
    assert gamma[0].item().imag / 1e-20 == approx(1 / 0.75**2)
    assert np.isnan(autocovariance_sequence(np.array([1, -1.0]), np.ones((1, 1, 1)), 2)).all()


@pytest.mark.parametrize("name", ["headline", "undamped cycle", "correlated copies"])
def test_the_spectrum_transforms_the_autocovariances(name):
    block = block_of(MODELS[name])
    values = values_for(block, np.random.default_rng(1))
    gamma = autocovariance_sequence(*numeric_form(block, values)[1:], 100)
    half = np.tensordot(np.exp(-0.8j * np.arange(101)), gamma, 1)
    found = sp.Matrix([Moments(block).spectrum()]).xreplace(values | {omega: sp.Float(0.8)})
    assert np.array(found, complex) == approx((half + half.conj().T - gamma[0]) / (2 * np.pi))


@pytest.mark.parametrize(
    ("model", "unidentified"),
    [
        (MODELS["headline"], set()),
        (MODELS["airline"], set()),
        (MODELS["factor"], set()),
        (ss.ARMA(4, 4), set()),
        (ss.Cycle() + ss.LocalLinearTrend() + ss.Seasonal(12, form="trig") + NOISE, set()),
        (ss.Cycle(damping=1, var=0) + NOISE, set()),
        (ss.ARMA(1, 1) + NOISE, {"arma.theta1", "arma.var", "noise.var"}),
        (ss.LocalLevel(u) + ss.LocalLevel(v) + NOISE, {"u", "v"}),
        (
            ss.ARIMA((1, 0, 0), (0, 1, 1, 12)) + MODELS["airline"] + ss.AR(0, var=u) + NOISE,
            {"u", "noise.var"},
        ),
        (ss.StateSpace(T=[[a]], Z=[[b]], Q=[[v]]), {"b", "v"}),
        (ss.StateSpace(T=[[1]], Z=[[1]], Q=[[u]], H=[[v]], S=[[a]]), {"a", "v"}),
    ],
)
def test_identification(model, unidentified):
    report = identify(block_of(model))
    assert set(report.unidentified) == unidentified and report.identified == (not unidentified)
    assert all(name in repr(report) for name in unidentified)


@pytest.mark.parametrize(
    "others",
    [
        ss.Seasonal(365.25, harmonics=12),
        ss.Seasonal(365.25, harmonics=2) + ss.Cycle(),
        ss.Seasonal(12) + ss.Seasonal(8766, harmonics=4) + ss.AR(2),
    ],
)
@pytest.mark.parametrize("term", [ss.ARMA(1, 1, name="x"), ss.ARIMA((0, 1, 1), name="x")])
def test_the_rounding_beside_a_long_seasons_poles_does_not_identify(others, term):
    report = (others + term + ss.MeasurementNoise()).identification()
    assert set(report.unidentified) == {"x.theta1", "x.var", "noise.var"}


def test_a_parameter_of_the_mean_is_not_judged():
    report = identify(block_of(ss.StateSpace(T=[[a]], Z=[[1]], Q=[[v]], c=[b])))
    assert report.identified and report.unchecked == ("b",)


@pytest.mark.parametrize("name", MODELS)
def test_the_reduced_form_has_the_same_moments_and_is_invertible(name):
    block = block_of(MODELS[name])
    values, s = values_for(block, np.random.default_rng(2)), block.n_series
    (operator, ar, c), form = numeric_form(block, values), reduced_form(block, values)
    ma, var = form.ma.reshape(-1, s, s), np.reshape(form.var, (s, s))
    implied = [np.einsum("mia,ab,mjb", ma[k:], var, ma[: len(ma) - k]) for k in range(len(ma))]
    assert form.ar == approx(np.convolve(operator, ar)) and ma[0] == approx(np.eye(s))
    assert np.array(implied) == approx(c, abs=1e-10 * c.max())
    if len(ma) > 1:
        companion = np.vstack([-np.hstack(ma[1:]), np.eye((len(ma) - 2) * s, (len(ma) - 1) * s)])
        assert np.abs(np.linalg.eigvals(companion)).max() < 1 + 1e-6


def test_the_reduced_form_with_roots_on_the_circle():
    block = block_of(ss.LocalLinearTrend(a, b) + ss.Seasonal(12, u) + ss.MeasurementNoise(v))
    form = reduced_form(block, {a: 0, b: 0, u: 0, v: 3})
    assert form.ma == approx(form.ar, abs=1e-12) and form.var == approx(3)
    form = reduced_form(block, {a: 0.5, b: 0, u: 0, v: 1})
    assert form.ma == approx(np.convolve([1, -0.5], [1, *[0] * 11, -1]), abs=1e-12)
    assert reduced_form(block, dict.fromkeys([a, b, u, v], 0)).var == 0
    form = reduced_form(block_of(ss.ARMA(0, 2, theta=[a, b], var=1)), {a: 0.3, b: 1})
    assert form.ma == approx([1, 0.3, 1], abs=1e-6)


def test_series_that_determine_each_other_have_no_reduced_form():
    block = block_of(ss.Factor(ss.AR(1, phi=[0.5], var=1), {"p": 1, "q": 2}))
    with pytest.raises(ss.ModelError, match="without error"):
        reduced_form(block, {})
