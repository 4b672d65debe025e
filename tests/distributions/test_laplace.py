"""Laplace's approximation: published values, models with known answers, hard data and bad input."""

from pathlib import Path

import attrs
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import sympy as sp
from pytest import approx
from scipy import special, stats

import ssdsl as ss
from ssdsl.likelihoods.laplace.densities import without_log_gamma
from ssdsl.symbolic.functions import Function

DATA = Path(__file__).parents[2] / "examples" / "data"
VANS = pd.read_csv(DATA / "van_drivers.csv", index_col="month")
NILE = pd.read_csv(DATA / "nile.csv").iloc[:, 1].astype(float)
LEVEL = ss.LocalLevel()


@attrs.frozen
class Beta(ss.Distribution):
    """Its derivatives have polygammas, which kernels lack."""

    default_name = "beta"
    precision: float | None = None

    def log_density(self, y, signal):
        total = self.param("precision", lower=0)
        a, b = total / (1 + sp.exp(-signal)), total / (1 + sp.exp(signal))
        height = sp.loggamma(total) - sp.loggamma(a) - sp.loggamma(b)
        return height + (a - 1) * sp.log(y) + (b - 1) * sp.log(1 - y)


@attrs.frozen
class Normal(ss.Distribution):
    def log_density(self, y, signal):
        var = ss.Param("v", lower=0) / ss.Input("w")
        return -(sp.log(2 * sp.pi * var) + (y - signal) ** 2 / var) / 2


@pytest.mark.parametrize("backend", ["kalman", "sem"])
def test_the_van_drivers_are_as_in_kfas(backend):
    """KFAS 1.5.1."""
    model = LEVEL + ss.Seasonal(12, var=0) + ss.Regression(VANS[["law"]]) + ss.Poisson()
    result = model.condition(VANS.killed, {"level.var": 0.0006}, backend)
    assert result.loglike == approx(-488.870740419078, abs=1e-6)
    assert result.coefficients.loc["law"].tolist() == approx([-0.27600892, 0.14823617], rel=1e-6)
    fit = model.fit(VANS.killed, backend=backend)
    assert fit.converged and fit.params["level.var"] == approx(0.00059523, rel=1e-3)


@pytest.mark.parametrize(
    "term, family",
    [
        (ss.Poisson(), sm.families.Poisson()),
        (ss.NegativeBinomial(4), sm.families.NegativeBinomial(alpha=1 / 4)),
        (ss.Gamma(3), sm.families.Gamma(sm.families.links.Log())),
    ],
)
def test_a_constant_signal_is_a_glm(term, family):
    x = np.cos(np.arange(len(VANS)))
    result = (ss.Intercept() + ss.Regression(x) + term).condition(VANS.killed.to_numpy(), {})
    glm = sm.GLM(VANS.killed.to_numpy(), sm.add_constant(x), family).fit(tol=1e-13)
    assert result.coefficients.estimate.tolist() == approx(glm.params, rel=1e-6)
    assert result.interpolate().mean.tolist() == approx(glm.fittedvalues, rel=1e-6)


@pytest.mark.parametrize("kind", ["diffuse", "marginal"])
def test_a_normal_distribution_is_the_gaussian_model(kind):
    data = ss.Data(pd.DataFrame({"y": NILE, "w": 1 + NILE.index % 3}), target="y")
    own, usual = (
        (LEVEL + noise).fit(data, likelihood=kind)
        for noise in (Normal(), ss.MeasurementNoise(weights="w"))
    )
    assert own.loglike == approx(usual.loglike, abs=1e-6) and own.aic == approx(usual.aic)
    assert own.std_errors.tolist() == approx(usual.std_errors.tolist(), rel=1e-3)
    assert own.cov("sandwich").to_numpy() == approx(usual.cov("sandwich").to_numpy(), rel=1e-2)


def gradient_cases():
    rng = np.random.default_rng(0)
    walk = rng.normal(0, 0.2, 60).cumsum()
    returns = rng.normal(size=60) * (np.arange(60) % 5 > 0)
    pair = pd.DataFrame({"a": rng.poisson(np.exp(walk + 1)), "b": rng.poisson(np.exp(walk / 2))})
    factor = ss.Factor(ss.LocalLevel(), {"a": None, "b": 1}) + ss.Poisson()
    return {
        "outliers": (
            LEVEL + ss.StudentNoise(),
            walk + rng.standard_cauchy(60),
            [0.2, 0.5, 3],
            None,
        ),
        "zero returns": (ss.Intercept() + ss.AR(1) + ss.Volatility(), returns, [0.7, 0.3], None),
        "in Python": (LEVEL + Beta(), rng.beta(3, 5, 60), [0.1, 6], None),
        "own parameters": (
            LEVEL.on("a", "b") + ss.NegativeBinomial().on("a") + ss.Poisson().on("b"),
            pair.mask(rng.random(pair.shape) < 0.1),
            [0.05, 0.02, 4],
            None,
        ),
        "levels": (
            ss.AR(1) + ss.RandomEffect(by="day") + ss.Poisson(),
            ss.Data(pair.assign(day=np.arange(60) % 7), target="a"),
            [0.5, 0.1, 0.2],
            "diffuse",
        ),
        "marginal": (factor, pair, [1.5, 0.05], "marginal"),
    }


@pytest.mark.parametrize("name", gradient_cases())
def test_the_gradient_is_exact(name):
    model, data, theta, kind = gradient_cases()[name]
    likelihood, theta = model._likelihood(data, "kalman", kind)[1], np.array(theta, float)
    moves = np.diag(theta * 1e-4)
    changes = [(likelihood.value(theta + x) - likelihood.value(theta - x)) / 2 for x in moves]
    forms = [likelihood, *likelihood.approximations()]
    assert len(forms) == (1 if name == "in Python" else 2)
    for form in forms:
        assert form.value(theta) == approx(likelihood.value(theta))
        assert moves @ form.evaluate(theta).gradient == approx(changes, rel=1e-4)


@pytest.mark.parametrize("kind", ["diffuse", "marginal", "profile"])
def test_fixed_terms_as_regressions_have_the_same_likelihood(kind):
    counts = pd.DataFrame(np.random.default_rng(0).poisson(4.0, (50, 2)), columns=["a", "b"])
    trend = ss.LocalLinearTrend(level_var=0, slope_var=0).on("b")
    signal = (LEVEL + ss.Seasonal(7, var=0)).on("a") + trend + ss.AR(1).on("b")
    likelihood = (signal + ss.Poisson())._likelihood(counts.mask(counts == 3), "kalman", kind)[1]
    quick, theta = [*likelihood.approximations()][-1], np.array([0.02, 0.5, 0.1])
    assert quick.system_map.template.n_states == 2
    exact, reduced = likelihood.evaluate(theta), quick.evaluate(theta)
    assert [reduced.value, *reduced.gradient] == approx([exact.value, *exact.gradient])


def test_a_fixed_season_that_is_never_observed_is_no_fault():
    counts = np.random.default_rng(0).poisson(8.0, 70) * np.tile([1, 1, 1, 1, 1, 1, np.nan], 10)
    model = LEVEL + ss.Seasonal(7, var=0) + ss.Poisson()
    fit = model.fit(counts)
    assert fit.converged and fit.loglike == approx(model.loglike(counts, fit.params))


def test_log_gamma_in_kernels_is_scipys():
    x, at = ss.Param("x"), np.geomspace(1e-8, 1e12, 41)
    function = Function([without_log_gamma(sp.loggamma(x))], [x])
    assert function.tape.is_compiled
    assert function(at[None])[0] == approx(special.loggamma(at), rel=1e-13, abs=1e-13)
    assert function.tape.pull_back([at], [1.0])[0] == approx(special.digamma(at), rel=1e-12)


def test_the_score_of_overdispersion_keeps_its_digits_near_the_poisson():
    """With a known mean μ, the derivative by 1/size tends to Σ ((y − μ)² − y) / 2."""
    y, size = np.random.default_rng(0).poisson(1, 50), 1e6
    model = ss.NegativeBinomial() + ss.AR(0, var=1e-12)
    gradient = model._likelihood(y, "kalman", None)[1].evaluate(np.array([size])).gradient
    assert -gradient[0] * size**2 == approx(((y - 1) ** 2 - y).sum() / 2, abs=0.01)


def test_a_density_that_kernels_lack_is_fitted():
    y = np.random.default_rng(0).beta(6, 14, 300)
    fit = (ss.Intercept() + Beta()).fit(y)
    a, b, *_ = stats.beta.fit(y, floc=0, fscale=1)
    assert fit.params["beta.precision"] == approx(a + b, rel=0.01)


def test_students_fit_follows_the_units_and_ignores_an_outlier():
    rng = np.random.default_rng(1)
    y = rng.normal(0, 0.3, 200).cumsum() + rng.standard_t(4, 200)
    y[50] = 1e6
    plain, tiny = ((LEVEL + ss.StudentNoise()).fit(y * unit) for unit in (1, 1e-9))
    assert plain.converged and np.abs(plain.states().mean.to_numpy()).max() < 20
    assert (tiny.params / [1e-18, 1e-18, 1]).tolist() == approx(plain.params.tolist(), rel=1e-3)
    assert plain.loglike == approx(plain.model.loglike(y, plain.params), abs=1e-8)


def test_a_small_variance_at_its_best_is_not_taken_for_one_that_vanishes():
    """A smooth trend: the slope's variance is tiny, and the others end at zero."""
    counts = np.random.default_rng(3).poisson(np.exp(1 + np.sin(np.arange(400) / 130)))
    smooth = ss.LocalLinearTrend(level_var=0) + ss.NegativeBinomial()
    fit = (ss.LocalLinearTrend() + ss.Seasonal(4) + ss.NegativeBinomial()).fit(counts)
    assert fit.loglike >= (smooth + ss.Seasonal(4, var=0)).fit(counts).loglike - 1e-4


def test_counts_without_overdispersion_end_at_the_poisson():
    wide, poisson = ((LEVEL + x).fit(VANS.killed) for x in (ss.NegativeBinomial(), ss.Poisson()))
    assert wide.converged and wide.loglike == approx(poisson.loglike, abs=1e-4)
    assert np.isnan(wide.std_errors["negative_binomial.size"])


@pytest.mark.parametrize("term", [ss.Poisson(), ss.NegativeBinomial()], ids=repr)
@pytest.mark.parametrize(
    "counts",
    [
        [0] * 600 + [1, 0, 4] + [0] * 600,
        [10**9 + 10**6 * (i % 7) for i in range(50)],
        [0, 10**9] * 10,
    ],
    ids=["zeros", "huge", "both"],
)
def test_hard_counts_have_a_mode(term, counts):
    """Under a flat prior on the level, the log density's slopes at the mode sum to zero."""
    fit, y = (LEVEL + term).fit(counts), np.array(counts)
    mean, size = fit.interpolate().mean.to_numpy(), fit.params.get("negative_binomial.size", np.inf)
    slopes = (y - mean) / (1 + mean / size)
    assert fit.converged and abs(slopes.sum()) < 1e-4 * np.abs(slopes).sum()


def test_log_odds_far_out_keep_their_digits():
    x = np.append(np.linspace(-2, 2, 40), [-900, 900])
    y = np.append(np.random.default_rng(0).binomial(5, 1 / (1 + np.exp(-x[:40]))), [0, 5])
    far, near = (
        (ss.Intercept() + ss.Regression(x[:n]) + ss.Binomial(5)).loglike(y[:n], {})
        for n in (42, 40)
    )
    assert far == approx(near, abs=1e-8)


STEP = np.linspace(-1, 1, 40)


@pytest.mark.parametrize(
    "model, y",
    [
        (LEVEL + ss.Poisson(), [0] * 30),
        (LEVEL + ss.NegativeBinomial(), [0] * 30),
        (LEVEL + ss.Binomial(5), [5] * 30),
        (LEVEL + ss.Seasonal(3, var=0) + ss.Poisson(), [3, 0, 5, 1, 0, 2] * 4),
        (ss.Intercept() + ss.Regression(STEP) + ss.Binomial(), 1 * (STEP > 0)),
        (LEVEL + ss.Binomial(), 1 * (STEP > 0)),
    ],
)
def test_no_finite_mode(model, y):
    with pytest.raises(ss.SSDSLError, match="no finite mode"):
        model.fit(y)


@pytest.mark.parametrize(
    "term, column, value, cause",
    [
        (ss.Poisson(), "y", -1, "-1 is negative"),
        (ss.NegativeBinomial(), "y", 2.5, "2.5 is not a whole"),
        (ss.Poisson("n"), "n", 0, "exposure is 0"),
        (ss.NegativeBinomial(exposure="n"), "n", -2, "exposure is -2"),
        (ss.Binomial("n"), "y", 31, "31 successes are more than the 30"),
        (ss.Binomial("n"), "n", 29.5, "no number of trials"),
        (ss.Gamma(), "y", 0, "0 is not positive"),
    ],
)
def test_bad_data_are_named_by_row(term, column, value, cause):
    frame = pd.DataFrame({"y": VANS.killed * 1.0, "n": 30.0})
    frame.loc["1970-04", column] = value
    with pytest.raises(ss.DataError, match=f"1970-04.*{cause}"):
        (LEVEL + term).fit(ss.Data(frame, target="y"))


def test_a_value_outside_a_users_density_is_named():
    with pytest.raises(ss.DataError, match="row 2"):
        (LEVEL + Beta()).fit([0.2, 0.4, 1.5, 0.3, 0.5])


@attrs.frozen
class Kinked(ss.Distribution):
    def log_density(self, y, signal):
        return -sp.Abs(y - signal)


COUNTS, Y, AT = LEVEL + ss.Poisson(), VANS.killed, {"level.var": 0.001}


@pytest.mark.parametrize(
    "call, cause",
    [
        (lambda: (COUNTS + ss.Gamma()).parameters, "one distribution"),
        (lambda: ss.Poisson(exposure=0), "positive"),
        (lambda: ss.Poisson(exposure=Y), "name of a column"),
        (lambda: ss.Binomial(2.5), "whole number"),
        (lambda: ss.Poisson().shared(), "share"),
        (lambda: ss.Factor(ss.Poisson(), {"a": 1}).parameters, "cannot be a factor"),
        (lambda: (LEVEL + Kinked()).parameters, "three derivatives"),
        (lambda: COUNTS.fit(Y, "em"), "Gaussian"),
        (lambda: COUNTS.fit(Y, "als"), "Gaussian"),
        (lambda: COUNTS.fit(Y, ss.ML(draws=50), likelihood="profile"), "`draws` needs"),
        (lambda: COUNTS.fit(ss.Data(Y.where(np.arange(192) % 3 == 2), span=3)), "single periods"),
        (lambda: COUNTS.autocovariances(), "linear and Gaussian"),
        (lambda: COUNTS.steady_state(AT), "linear and Gaussian"),
        (lambda: COUNTS.to_sem(3), "linear and Gaussian"),
        (lambda: COUNTS.transformed("log").fit(Y), "linear and Gaussian"),
        (lambda: ss.Switching(COUNTS, {0: {}}, [[1]]), "linear and Gaussian"),
        (lambda: COUNTS.condition(Y, AT).weights("level", "1970-01"), "linear and Gaussian"),
        (lambda: COUNTS.condition(Y, AT).autocovariances(2), "linear and Gaussian"),
        (lambda: COUNTS.condition(Y, AT).variance_decomposition(2), "linear and Gaussian"),
    ],
)
def test_what_has_no_meaning_says_why(call, cause):
    with pytest.raises(ss.ModelError, match=cause):
        call()


def test_parameters_are_named_copied_and_restricted_like_any_others():
    model = (LEVEL + ss.StudentNoise()).on("a", "b")
    tied = model.restrict({"noise.df[b]": ss.Param("noise.df[a]"), "noise.var[b]": 2})
    assert tied.parameters == ("level.var[a]", "level.var[b]", "noise.var[a]", "noise.df[a]")


def test_a_model_is_described_by_its_distribution():
    text = repr((LEVEL + ss.Poisson("people")).describe()).splitlines()
    assert text[:2] == ["y[t] ~ Poisson(mean: people[t] exp(θ[t]))", "θ[t] = μ[t]"]
    assert repr((LEVEL + Beta()).describe()).startswith("log p(y[t] | θ[t]) = ")
    assert len(COUNTS.describe().equations) == 3


def test_inference_after_the_profile_likelihood_is_about_its_own_coefficients():
    """lme4's `glmer` gives the coefficients and the Wald statistic, from vcov() of the fit."""
    herds = pd.read_csv(DATA / "cbpp.csv", dtype={"period": "category"})
    model = ss.Intercept() + ss.Regression("period") + ss.RandomEffect(by="herd")
    fit = (model + ss.Binomial("size")).fit(ss.Data(herds, target="incidence"))
    glmers = [-1.39853, -0.99233, -1.12867, -1.58031]
    assert fit.derive("exp(intercept)").mean.item() == approx(np.exp(glmers[0]), rel=1e-4)
    assert fit.wald_test("period").statistic == approx(24.95, rel=1e-2)
    simulated_at = fit._conditioned.posterior.solution.estimates()[1][:4]
    assert simulated_at == approx(glmers, abs=1e-4)


def test_memory_that_other_data_have_left_gives_the_same_digits():
    rng = np.random.default_rng(5)
    model = ss.LocalLevel() + ss.Regression("x") + ss.Poisson("w")

    def counts(size, gap):
        frame = pd.DataFrame({"x": rng.normal(0, size, 40), "w": rng.uniform(1, 3, 40)})
        signal = rng.normal(0, 0.2, 40).cumsum() + frame.x / size
        frame["y"] = np.where(
            frame.index == gap, np.nan, rng.poisson(frame.w * size * np.exp(signal))
        )
        return ss.Data(frame, target="y")

    data, alike, unlike = counts(2, 7), counts(300, 7), counts(2, 8)
    model.fit(unlike)
    fresh = model.fit(data)
    model.fit(alike)
    again = model.fit(data)
    assert (again.loglike, *again.params) == (fresh.loglike, *fresh.params)
    assert again.loglike == pytest.approx(
        model.condition(data, again.params, "sem").loglike, abs=1e-7
    )


def test_a_lagged_signal_is_at_the_mode_of_the_profile_likelihood():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.normal(size=20), "y": rng.poisson(2, 20)})
    model = ss.LocalLevel(0.5) + ss.Regression("x") + ss.Poisson()
    result = model.condition(ss.Data(rows, "y"), {}, likelihood="profile")
    level, lagged = result.signal("level"), result.signal("level[-1]")
    np.testing.assert_allclose(lagged.mean, level.mean.shift(), atol=1e-8)
    np.testing.assert_allclose(lagged.var, level.var.shift(), atol=1e-8)
