"""Closed forms, numeric moments and the filter's limit against 50-digit arithmetic."""

import itertools
from collections import Counter

import attrs
import numpy as np
import pytest
import sympy as sp
from pytest import approx
from scipy.linalg import solve_discrete_lyapunov
from scipy.signal import lfilter

import ssdsl as ss
from tests.symbolic import sums

NOISE = ss.MeasurementNoise()
k = sp.Symbol("k", integer=True, nonnegative=True)
a, b, u, v = (ss.Param(name) for name in "abuv")


def at(expression, model, params, **others):
    """As a user would substitute: floats, by `subs`."""
    known = {model.symbols[name]: x for name, x in params.items()}
    known |= {{"k": k, "omega": ss.omega}[name]: x for name, x in others.items()}
    return np.array(sp.Matrix([expression]).subs(known), float).squeeze()


def typical(model, seed=0):
    rng = np.random.default_rng(seed)

    def draw(name):
        if "period" in name:
            return rng.uniform(3, 12)
        if "var" in name or name in "uv":
            return rng.uniform(0.5, 2)
        return rng.uniform(0.5, 0.9) if "damping" in name else rng.uniform(-0.2, 0.2)

    return {name: draw(name) for name in model.parameters}


def vector_autoregression(size, order):
    T = {(i, j): ss.Param(f"phi{i}_{j}") for i in range(size) for j in range(size * order)}
    T |= {(i + size, i): 1 for i in range(size * (order - 1))}
    Q = {(i, i): ss.Param(f"var{i}") for i in range(size)}
    return ss.StateSpace(
        T=T, Z=np.eye(size, size * order), Q=Q, states=[f"x{i}" for i in range(size * order)]
    )


@pytest.mark.parametrize("seed", range(10, 23))  # the last has nested seasons
def test_moments_of_random_sums(seed):
    model, params, processes = sums.random_sum(seed)
    moments, expected = model.autocovariances(), sums.autocovariances(processes, 48)
    close = {"rel": 0, "abs": 1e-9 * expected[0]}
    assert moments.at(params, 48) == approx(expected, **close)
    assert [at(moments[lag], model, params) for lag in (1, 48)] == approx(
        expected[[1, 48]], **close
    )
    assert at(moments[k], model, params, k=2) == approx(expected[2], **close)
    assert sum(part.at(params, 48) for part in moments.parts.values()) == approx(expected, **close)
    found = at(model.spectrum(), model, params, omega=0.01)
    assert found == approx(sums.spectrum(processes, 0.01), rel=1e-9, abs=0)


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 4, 5, 78, 269])
def test_the_filters_limit_in_random_sums(seed):
    model, params, processes = sums.random_sum(seed)
    form = model.reduced_form(params)
    if len(form.ma) < 30:
        ma, var = sums.moving_average(processes, form)
        assert form.var == approx(var, rel=1e-9) and form.ma == approx(ma, abs=1e-9 * abs(ma).max())
    assert np.abs(np.roots(form.ma)).max(initial=0) < 1 + 1e-6
    sharing = Counter(f for process in processes for f in set(process.frequencies))
    if max(sharing.values(), default=0) > 1:
        with pytest.raises(ss.ModelError, match="grows without bound"):
            model.steady_state(params)
    else:
        assert model.steady_state(params).innovation_var.item() == approx(form.var, rel=1e-9)


def test_a_root_near_the_circle_keeps_its_digits_under_differencing():
    model, phi = ss.SmoothTrend(3, 0) + ss.AR(2, var=1), [2 * 0.9999, -(0.9999**2)]
    processes = [
        sums.Process([sums.Fraction(0)] * 3, [1], []),
        sums.Process([], [1, -phi[0], -phi[1]], [(1, [1])]),
    ]
    params = dict(zip(model.parameters, phi, strict=True))
    expected, moments = sums.autocovariances(processes, 9), model.autocovariances()
    assert moments.at(params, 9) == approx(expected, rel=0, abs=1e-13)
    assert at(moments[9], model, params) == approx(expected[9], rel=0, abs=1e-10)


@attrs.frozen
class Wave(ss.Component):
    """A cycle that turns the other way, and is read off both its states."""

    def block(self):
        cos, sin = a * sp.cos(b), a * sp.sin(b)
        return ss.System(T=[[cos, -sin], [sin, cos]], Z=[[1, 2]], Q=v * sp.eye(2))


def test_a_cycle_is_a_damped_wave():
    model = ss.Cycle(period=a, damping=b, var=v)
    expected = v * b**k * sp.cos(2 * sp.pi * k / a) / (1 - b**2)
    assert model.autocovariances()[k] == expected
    assert model.autocovariances()[48] == expected.subs(k, 48)
    assert Wave().autocovariances()[k] == 5 * v * a**k * sp.cos(b * k) / (1 - a**2)


SEVERAL = {
    "leading cycle": ss.StateSpace(T=[[a, b], [-b, a]], Z=[[1, 0], [0.5, 2]], Q=v * sp.eye(2)),
    "similar cycles": ss.Cycle(period=6, damping=a).on("p", "q", correlated=True),
    "unlike cycles": ss.Cycle().on("p", "q", correlated=True),
    "unlike roots": ss.AR(1).on("p", "q", correlated=True) + ss.LocalLevel().on("p"),
    "one root": ss.StateSpace(T=[[a, 0], [0, 0]], Z=np.eye(2), Q=[[u, b], [b, v]]),
    "seasonal root": ss.ARIMA((0, 0, 1), seasonal=(1, 0, 0, 3)).on("p", "q", correlated=True),
    "VAR": vector_autoregression(2, 2),
}


def by_lyapunov(model, params, lags):
    system = model.system
    T, Z, Q = (np.atleast_2d(at(x, model, params)) for x in (system.T, system.Z, system.Q))
    P = solve_discrete_lyapunov(T, Q)
    return np.array([Z @ np.linalg.matrix_power(T, lag) @ P @ Z.T for lag in range(lags + 1)])


@pytest.mark.parametrize("name", SEVERAL)
def test_several_series_at_any_lag(name):
    model = SEVERAL[name]
    params, moments = {x: abs(y) for x, y in typical(model).items()}, model.autocovariances()
    expected = moments.at(params, 4)
    if moments.operator == 1:
        assert expected == approx(by_lyapunov(model, params, 4))
    for lag in (0, 1, 4):
        assert at(moments[lag], model, params) == approx(expected[lag])
        assert at(moments[k], model, params, k=lag) == approx(expected[lag])


def test_parts_are_the_terms_own_moments_under_one_operator():
    model = ss.LocalLevel(u) + ss.AR(0, var=a) + ss.Regression("x") + ss.MeasurementNoise(v)
    parts = model.autocovariances().parts
    assert list(parts) == ["level", "ar", "regression", "noise"]
    assert [part[0] for part in parts.values()] == [u, 2 * a, 0, 2 * v]
    assert [part.order for part in parts.values()] == [0, 1, 0, 1]
    assert {part.operator for part in parts.values()} == {1 - ss.L}
    two = (ss.MeasurementNoise(u) + ss.MeasurementNoise(v)).autocovariances().parts
    assert (two["noise"][0], two["noise2"][0]) == (u, v)


def test_an_autoregressions_own_covariances_can_be_written_out_and_differentiated():
    form, point = ss.AR(2, phi=[a, b], var=1).autocovariances()[7], {a: 0.5, b: -0.3}
    psi = lfilter([1], [1, -0.5, 0.3], np.eye(200)[0])
    written = form.doit()
    assert written.is_rational_function(a, b) and not form.is_rational_function(a, b)
    assert float(written.subs(point)) == approx(psi[7:] @ psi[:-7])
    assert float(form.diff(b).subs(point)) == approx(float(written.diff(b).subs(point)))
    assert sp.lambdify([a, b], form)(np.array([0.5, 0.0]), -0.3) == approx([psi[7:] @ psi[:-7], 0])
    far = ss.AR(2, phi=[a, b], var=1).autocovariances()[10**6].subs({a: 1, b: -1 + 2**-20})
    assert float(far) == approx(
        by_lyapunov(ss.AR(2, [1, -1 + 2**-20], 1), {}, 0)[0].item()
        * _cosine_wave(-1 + 2**-20, 10**6)
    )


def _cosine_wave(phi2, lag):
    """The autocorrelation of an AR(2) with φ₁ = 1 and complex roots."""
    modulus = np.sqrt(-phi2)
    angle = np.arccos(1 / (2 * modulus))
    phase = np.arctan((1 - phi2) / (1 + phi2) * np.tan(angle))
    return modulus**lag * np.sin(lag * angle + phase) / np.sin(phase)


def test_a_large_model_is_refused_in_symbols_and_answered_in_numbers():
    model = vector_autoregression(5, 2)
    params, moments = typical(model), model.autocovariances()
    for call in (lambda: moments[1], model.spectrum):
        with pytest.raises(ss.ModelError, match=r"\.at\(params, lags\)"):
            call()
    assert moments.operator == 1 and moments.order is None and "too large" in repr(moments)
    assert moments.at(params, 3) == approx(by_lyapunov(model, params, 3))
    assert model.reduced_form(params).var == approx(np.diag([params[f"var{i}"] for i in range(5)]))
    assert model.identification().identified
    with pytest.raises(ss.ModelError, match="not stationary"):
        moments.at(params | {"phi0_0": 3}, 3)


def test_a_large_model_keeps_the_unit_roots_of_its_other_terms():
    stationary = vector_autoregression(5, 2)
    model = stationary + ss.LocalLevel(0).on("y1") + ss.Cycle(damping=1, var=0).on("y2")
    params = typical(stationary) | {"cycle.period[y2]": 6}
    gamma = by_lyapunov(stationary, typical(stationary), 3)
    gain = np.convolve([1, -2, 2, -1], [-1, 2, -2, 1])  # of (1 − L)(1 − L + L²)
    expected = sum(x * (gamma[j] if j >= 0 else gamma[-j].T) for j, x in enumerate(gain, -3))
    assert model.autocovariances().at(params, 0)[0] == approx(expected)


def test_bad_requests_name_their_cause():
    model = ss.AR(1, phi=[a], var=v)
    moments = model.autocovariances()
    refusals = {
        "values of 'a'": lambda: moments.at({"a": 1, "v": 1}, 2),
        "no value for 'v'": lambda: moments.at({"a": 0.1}, 2),
        "`lags`": lambda: moments.at({"a": 0.1, "v": 1}, -1),
        "symbol of its own": lambda: moments[a],
        "Did you mean 'ar'": lambda: model.frequency_response("arr"),
        "one series": lambda: model.on("p", "q").frequency_response("ar"),
        "too large": lambda: moments.design(10**7),
        "not positive semidefinite": lambda: SEVERAL["one root"].steady_state(
            {"a": 0, "b": 2, "u": 1, "v": 1}
        ),
    }
    for message, call in refusals.items():
        with pytest.raises(ss.ModelError, match=message):
            call()


WITH_CLOSED_FORMS = {
    "noise": NOISE,
    "level": ss.LocalLevel() + ss.Regression("x") + NOISE,
    "AR(1)": ss.AR(1) + NOISE,
    "AR(2)": ss.AR(2) + NOISE,
    "trend": ss.LocalLinearTrend() + NOISE,
    "smooth trend": ss.SmoothTrend() + NOISE,
    "trend alone": ss.SmoothTrend(),
    "cycle": ss.Cycle(),
    "level and AR": ss.LocalLevel() + ss.AR(1),
    "airline": ss.ARIMA((1, 1, 1), seasonal=(0, 1, 1, 4)),
    "smoothing": ss.ARIMA((0, 1, 1)),
    "airline without AR": ss.ARIMA((0, 1, 1), seasonal=(0, 1, 1, 4)),
    "not invertible": ss.ARMA(0, 1, theta=[2]),
    "correlated noise": ss.StateSpace(
        T=[[1, 1], [0, a]], Z=[[1, 0]], Q=sp.diag(1, u), H=[[v]], S=[b, 0.1]
    ),
}


@pytest.mark.parametrize("name", WITH_CLOSED_FORMS)
def test_symbolic_limits_agree_with_the_riccati_equation(name):
    model = WITH_CLOSED_FORMS[name]
    params, form = typical(model), model.reduced_form()
    expected = model.reduced_form(params)
    for field in ("ar", "ma", "var"):
        assert at(getattr(form, field), model, params) == approx(
            np.squeeze(getattr(expected, field))
        )
    for found, numbers in zip(model.steady_state(), model.steady_state(params), strict=True):
        assert found.shape == numbers.shape
        assert at(found, model, params).ravel() == approx(numbers.ravel(), abs=1e-10)


def test_muths_weight():
    model = ss.LocalLevel(u) + ss.MeasurementNoise(1)
    muth = (sp.sqrt(u**2 + 4 * u) - 2 - u) / 2
    for q in (sp.Rational(1, 2), sp.Rational(9, 4)):
        assert sp.simplify((model.reduced_form().ma[1] - muth).subs(u, q)) == 0
        assert sp.simplify((model.steady_state().gain[0] - 1 - muth).subs(u, q)) == 0


@pytest.mark.parametrize(
    "model",
    [
        ss.LocalLinearTrend() + ss.Seasonal(4) + NOISE,
        ss.LocalLevel().on("p", "q"),
        ss.SmoothTrend(3) + NOISE,
    ],
)
def test_without_a_closed_form_the_error_points_to_the_numbers(model):
    for call in ("reduced_form", "steady_state"):
        with pytest.raises(ss.ModelError, match=rf"{call}\(params\)"):
            getattr(model, call)()


@pytest.mark.parametrize("ratio", [1e-8, 1e-16, 1e-24, 1e8, 1e16])
@pytest.mark.parametrize("order", [1, 2, 3])
def test_stiff_and_loose_trends(order, ratio):
    """The roots of z + 1/z = 2 − (−ratio)^(1/order) are those of the spectrum."""
    with sums.mp.workdps(sums.DIGITS):
        middles = [1 - sums.mp.root(-sums.mp.mpf(ratio), order, j) / 2 for j in range(order)]
        roots = [min((x + s * sums.mp.sqrt(x * x - 1) for s in (1, -1)), key=abs) for x in middles]
        ma, var = np.poly(np.array(roots, complex)).real, float(1 / abs(sums.mp.fprod(roots)))
    form = (ss.SmoothTrend(order, ratio) + ss.MeasurementNoise(1)).reduced_form({})
    assert form.var == approx(var, rel=1e-9)
    assert np.pad(form.ma, (0, order + 1 - len(form.ma))) == approx(ma, rel=0, abs=1e-9)


def test_stiff_trends_in_several_series():
    parts = [
        ss.SmoothTrend(2, 1e-16),
        ss.Seasonal(365.25, 0.01, harmonics=2),
        ss.MeasurementNoise(1),
    ]
    one, two = sum(parts).reduced_form({}), sum(parts).on("p", "q").reduced_form({})
    assert two.ma == approx(one.ma[:, None, None] * np.eye(2), abs=1e-9)


@pytest.mark.parametrize(
    "zeros", [*itertools.combinations(range(5), 1), *itertools.combinations(range(5), 2)]
)
def test_steady_states_with_variances_of_zero(zeros):
    """A root that no shock reaches comes to be known, so it drops out of the spectrum."""
    variances = [0 if i in zeros else x for i, x in enumerate([0.1, 0.01, 0.3, 1.0, 10.0])]
    level, slope, season, shock, noise = variances
    model = (
        ss.LocalLinearTrend(level, slope) + ss.Seasonal(4, season) + ss.AR(2, [1.2, -0.5], shock)
    )
    # Kolmogorov's formula: unit roots add nothing to the mean of the spectrum's logarithm.
    z = np.exp(2j * np.pi * (np.arange(4096) + 0.5) / 4096)
    trend, sums_of_four = abs(1 - z) ** 2, abs(1 + z + z**2 + z**3) ** 2
    spectrum = level / trend + slope / trend**2 + season / sums_of_four + noise
    spectrum += shock / abs(1 - 1.2 * z + 0.5 * z**2) ** 2
    spectrum *= trend ** (2 if slope else 1 if level else 0) * sums_of_four ** bool(season)
    found = (model + ss.MeasurementNoise(noise)).steady_state({})
    assert found.innovation_var.item() == approx(np.exp(np.log(spectrum).mean()), rel=1e-9)
    assert found.cov[1].any() == bool(slope)


@pytest.mark.parametrize("theta", [[-1], [-2, 1], [-3, 3, -1], [-0.5, -0.5]])
def test_unit_roots_of_a_moving_average_that_cancel_the_differences(theta):
    model = ss.ARIMA((0, len(theta), len(theta)), theta=theta, var=2)
    assert model.steady_state({}).innovation_var.item() == approx(2, rel=1e-9)
    assert model.reduced_form({}).ma == approx([1, *theta], abs=1e-9)


def test_frequency_responses_are_those_of_the_smoother():
    model = ss.LocalLinearTrend() + ss.Seasonal(6) + ss.Cycle() + NOISE
    params, n = typical(model), 801
    impulse = np.eye(n)[n // 2]
    weights = model.condition(impulse, params).components().mean
    for name, omega in itertools.product(weights, (0, 0.4, np.pi / 3, np.pi)):
        expected = weights[name] @ np.cos(omega * (np.arange(n) - n // 2))
        found = at(model.frequency_response(name), model, params, omega=omega)
        assert found == approx(expected, abs=1e-7)


@pytest.mark.parametrize("period", [365.25, 8766, 87_660])
def test_long_seasons_are_identified_in_any_order(period):
    terms = ss.LocalLinearTrend(), ss.Seasonal(period, harmonics=3), ss.Cycle() + ss.AR(1) + NOISE
    for order in (terms, terms[::-1]):
        assert sum(order).identification().identified
        twice = sum(order) + ss.Seasonal(period, harmonics=3, name="again")
        assert set(twice.identification().unidentified) == {"seasonal.var", "again.var"}
        level = sum(order) + ss.LocalLevel()
        assert set(level.identification().unidentified) == {"trend.level_var", "level.var"}


def test_many_autoregressions_are_told_apart():
    many = sum(ss.AR(2, name=f"ar{i}") for i in range(15)) + NOISE
    assert many.identification().identified
    assert set((many + ss.AR(0)).identification().unidentified) == {"ar.var", "noise.var"}


@pytest.mark.parametrize("period", [525_600, 5_256_000])
def test_a_very_long_season_is_told_from_two_trends(period):
    rest = ss.LocalLinearTrend() + ss.Seasonal(period, harmonics=2) + NOISE
    assert (rest + ss.SmoothTrend(3, name="other")).identification().identified
    found = (rest + ss.SmoothTrend(2, name="other")).identification()
    assert set(found.unidentified) == {"trend.slope_var", "other.var"}


@pytest.mark.parametrize("order", [8, 10, 12, 14])
@pytest.mark.parametrize("ratio", [1, 0.01])
def test_the_reduced_form_under_many_differences(order, ratio):
    """The roots solve (2 − z − 1/z)^order = −ratio."""
    half = 1 - ratio ** (1 / order) * np.exp(1j * np.pi * (2 * np.arange(order) + 1) / order) / 2
    roots = half + np.sqrt(half**2 - 1)
    inner = np.where(np.abs(roots) < 1, roots, 1 / roots)
    model = ss.SmoothTrend(order, var=ratio) + ss.MeasurementNoise(1)
    form = model.reduced_form({})
    assert model.steady_state({}).innovation_var.item() == approx(form.var, rel=1e-6)
    assert form.var == approx(1 / np.abs(inner).prod(), rel=1e-10)
    assert form.ma == approx(np.poly(inner).real, rel=1e-9)
