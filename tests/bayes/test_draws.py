"""Draws against closed forms and quadrature, and the results that are averaged over them."""

import _thread
import functools
import importlib.util
import itertools
import pickle
import sys
import threading

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import ssdsl as ss
from ssdsl.methods.bayes import nuts
from ssdsl.methods.bayes.density import UnboundedDensity
from ssdsl.methods.bayes.method import default_priors
from ssdsl.optimize.progress import Progress
from ssdsl.results import averaging

pytestmark = pytest.mark.skipif(not importlib.util.find_spec("nutpie"), reason="needs nutpie")
LEVEL = ss.LocalLevel() + ss.MeasurementNoise()
TABLE = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 3)), columns=["a", "b", "c"])
WALK, SHORT = TABLE.a.cumsum() + TABLE.b, TABLE.a[:5] + 3
QUICK = ss.Bayes(draws=500, chains=2)


@pytest.fixture
def few(monkeypatch):
    monkeypatch.setattr(averaging, "MOST_DRAWS", 16)


def assert_mean(fit, name, expected):
    """Within four Monte Carlo errors."""
    error = fit.std_errors[name] / fit.convergence.ess[name] ** 0.5
    assert fit.params[name] == approx(expected, abs=4 * error)


@functools.cache
def conjugate():
    """A mean with a flat prior, and a variance whose posterior is this inverse gamma."""
    method = ss.Bayes({"ar.var": stats.invgamma(1, scale=2)})
    shape, scale = 1 + (len(SHORT) - 1) / 2, 2 + len(SHORT) * SHORT.var(ddof=0) / 2
    return (ss.Intercept() + ss.AR(0)).fit(SHORT, method), shape, scale


def test_draws_have_the_conjugate_distribution():
    fit, shape, scale = conjugate()
    assert type(fit) is ss.Fit and fit.converged and fit.draws.index.names == ["chain", "draw"]
    assert stats.kstest(fit.draws["ar.var"][::8], stats.invgamma(shape, scale=scale).cdf)[1] > 0.01
    assert fit.cov().to_numpy() == approx(fit.draws.cov().to_numpy())


def test_forecasts_and_coefficients_are_students_t():
    fit, shape, scale = conjugate()
    n, forecast = len(SHORT), fit.forecast(1)
    exact = stats.t(2 * shape, SHORT.mean(), np.sqrt(scale / shape * (1 + 1 / n)))
    for q in (0.005, 0.3, 0.975):
        assert forecast.quantile(q).iloc[0] - SHORT.mean() == approx(
            exact.ppf(q) - SHORT.mean(), rel=0.04
        )
    assert fit.coefficients.std_error.iloc[0] ** 2 == approx(fit.params["ar.var"] / n, rel=0.03)
    paths = fit.sample_forecasts(1, 3000, seed=0)
    assert paths.shape == (3000, 1) and stats.kstest(paths[:, 0], exact.cdf)[1] > 0.01


def test_default_priors_are_as_documented():
    """Half-t standard deviations and a uniform correlation, by importance sampling from them."""
    data, rng, count = TABLE[["a", "b"]][:6], np.random.default_rng(0), 400_000
    fit = ss.AR(0).on("a", "b", correlated=True).fit(data, "bayes")
    scales = [fit._optimum.priors[f"ar.var[{x}]"].arguments["scale"] for x in "ab"]
    a, b = rng.standard_t(3, (2, count)) ** 2 * np.c_[scales]
    c, S = rng.uniform(-1, 1, count) * np.sqrt(a * b), data.T.to_numpy() @ data.to_numpy()
    quad = (b * S[0, 0] + a * S[1, 1] - 2 * c * S[0, 1]) / (a * b - c * c)
    weights = np.exp(-quad / 2) / (a * b - c * c) ** (len(data) / 2)
    for name, values in {"ar.var[a]": a, "ar.var[b]": b, "ar.cov[a,b]": c}.items():
        assert_mean(fit, name, np.average(values, weights=weights))


@pytest.mark.parametrize("prior", [stats.norm(0.5, 0.3), stats.uniform(0.3, 2)])
def test_an_autoregression_against_quadrature(prior):
    """The uniform prior leaves the stationary triangle as an edge that paths run into."""
    model, y = ss.AR(2).restrict({"ar.var": 2}), WALK[:12]
    fit = model.fit(y, ss.Bayes({"ar.phi1": prior}))
    likelihood = fit._conditioned.likelihood
    grid = np.mgrid[-1.975:2:0.05, -0.98:1:0.04].reshape(2, -1).T
    grid = grid[np.abs(grid[:, 0]) < 1 - grid[:, 1] - 1e-9]
    weights = np.exp([likelihood.value(theta) for theta in grid]) * prior.pdf(grid[:, 0])
    for name, mean in zip(fit.params.index, weights @ grid / weights.sum(), strict=True):
        assert_mean(fit, name, mean)


def test_an_edge_is_no_divergence():
    """The data say nothing, and Q's covariance c ends where c² = 1, which only the model knows."""
    c = ss.Param("c")
    model = ss.StateSpace(T=np.zeros((2, 2)), Z=[[1, 0]], Q=[[1, 2 * c], [2 * c, 4]])
    fit = model.fit(TABLE.a, ss.Bayes({"c": stats.norm(0, 2)}, chains=2))
    assert not fit._sample.diverging.any() and fit.draws.c.abs().max() <= 1
    assert fit.std_errors.c == approx(stats.truncnorm(-0.5, 0.5, scale=2).std(), rel=0.1)


def test_a_distant_regressor_is_not_held_by_its_default_prior():
    rows = TABLE.assign(x=TABLE.b + 300, y=TABLE.a)
    entries = {"tau": [[ss.Param("mean"), ss.Param("slope")]], "eps_cov": [[ss.Param("var")]]}
    model = ss.SEM(**entries, observed=["y"], exogenous=["intercept", "x"])
    best = model.fit(rows)
    priors = default_priors(best._conditioned.likelihood, best.params.to_numpy(), [0, 1, 2])
    for at, name in enumerate(best.params.index):
        assert priors[at].arguments["scale"] > 10 * best.std_errors[name]


def test_correlated_coefficients_of_a_var_in_levels_have_their_least_squares_means():
    levels = TABLE[["a", "b"]] + 20
    model = ss.VAR(["a", "b"], 1, intercept=True, initial="conditional")
    fit, best = model.fit(levels, QUICK), model.fit(levels)
    for name in ("var.intercept[a]", "var.phi1[a,b]"):
        assert fit.params[name] == approx(best.params[name], abs=0.2 * best.std_errors[name])
    assert fit.convergence.ess.min() > 300


def test_a_density_in_python_gives_the_same_posterior():
    """A generalised gamma with c = 1 is a gamma, but has no compiled form."""
    fits = [
        ss.AR(0).fit(TABLE.a, ss.Bayes({"ar.var": prior}, draws=600, chains=1))
        for prior in (stats.gamma(3), stats.gengamma(3, 1))
    ]
    assert fits[1].params.iloc[0] == approx(fits[0].params.iloc[0], rel=0.08)


@pytest.mark.parametrize("kind", ["toeplitz", "filter", "counts", "sem"])
def test_draws_depend_on_the_seed_and_not_on_the_cores(monkeypatch, kind):
    model, data = {
        "toeplitz": (LEVEL, WALK),
        "filter": (ss.AR(0).on("a", "b", correlated=True), TABLE),
        "counts": (ss.LocalLevel() + ss.Poisson(), (WALK**2).round()),
        "sem": (ss.SEM.from_text("b ~ a"), TABLE),
    }[kind]
    monkeypatch.setattr(nuts, "worker_count", lambda: 2)
    first = model.fit(data, QUICK).draws
    monkeypatch.setattr(nuts, "worker_count", lambda: 1)
    assert model.fit(data, QUICK).draws.equals(first)
    assert not first.loc[0].equals(first.loc[1])
    assert not model.fit(data, ss.Bayes(draws=500, chains=2, seed=1)).draws.equals(first)


def test_averages_are_mixtures_of_conditioned_results(few):
    fit = LEVEL.fit(WALK[:25], QUICK).update(WALK[25:])
    parts = [LEVEL.condition(WALK, dict(zip(LEVEL.parameters, x, strict=True))) for x in fit._draws]
    for ask in (lambda r: r.states("filtered"), ss.Result.components, lambda r: r.forecast(2)):
        found, each = ask(fit), list(map(ask, parts))
        means, variances = (np.array([getattr(x, k) for x in each]) for k in ("mean", "var"))
        assert found.mean.to_numpy() == approx(means.mean(axis=0))
        assert found.var.to_numpy() == approx(variances.mean(axis=0) + means.var(axis=0))
        below = stats.norm.cdf(found.quantile(0.1), means, variances**0.5).mean(axis=0)
        assert below == approx(0.1)
    assert np.isinf(fit.states("predicted").interval()[1].iloc[0, 0])
    assert (fit.interpolate().interval()[0] == WALK).all()
    assert fit.sample_states(5, seed=1) == approx(fit.sample_states(seed=1, draws=5))


def test_quantiles_of_skewed_and_discrete_mixtures():
    sizes = np.random.default_rng(0).normal(3, 0.5, 512)
    for family, tolerance in ((lambda x: stats.lognorm(0.5, scale=x), 0.02), (stats.poisson, 0)):
        parts = (
            ss.Estimate(*map(pd.Series, x.stats()), quantile=lambda q, x=x: pd.Series(x.ppf(q)))
            for x in map(family, sizes)
        )
        found = averaging.mixture(parts, len(sizes))
        for q in (0.025, 0.5, 0.95):
            x = found.quantile(q).iloc[0]
            assert family(sizes).cdf(x * (1 - tolerance) - 1e-9).mean() < q
            assert family(sizes).cdf(x * (1 + tolerance)).mean() > q


def test_regimes_are_averaged(few):
    wild, p = {"noise.var": 9 * LEVEL.symbols["noise.var"]}, ss.Param("p")
    model = ss.Switching(LEVEL, {"calm": {}, "wild": wild}, [1 - p, p])
    fit = model.fit(WALK, ss.Bayes({"p": stats.beta(2, 8)}, chains=2))
    each = [fit._at(theta).regime_probabilities(1) for theta in fit._draws]
    assert fit.regime_probabilities(lag=1).to_numpy() == approx(np.mean(each, axis=0))


def test_an_sem_averages_its_defined_paths_and_scores(few):
    rows = TABLE.assign(b=TABLE.a + TABLE.b, c=TABLE.a + TABLE.b + TABLE.c)
    text = "b ~ x*a; f =~ 1*c; c ~~ 0.2*c; f ~ y*b; both := x*y"
    fit = ss.SEM.from_text(text).fit(rows, QUICK)
    x, y = fit._draws.T[[fit.params.index.get_loc(name) for name in "xy"]]
    both = fit.table.set_index("path").loc["both"]
    assert (both.estimate, both.std_error) == approx(((x * y).mean(), (x * y).std()))
    means = [fit._at(theta).scores().mean for theta in fit._draws]
    assert fit.scores().mean.to_numpy() == approx(np.mean(means, axis=0))
    assert "rhat" in str(fit.summary())


def test_an_sems_chains_share_no_memory_and_keep_the_first_loading_positive(monkeypatch):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.normal(size=(200, 1)) + rng.normal(size=(200, 3)), columns=[*"abc"])
    sem = ss.SEM.from_text("f =~ NA*start(-1)*a + start(-1)*b + start(-1)*c; f ~~ 1*f")
    monkeypatch.setattr(nuts, "worker_count", lambda: 2)
    fit = sem.fit(rows, ss.Bayes(chains=2))
    best = sem.fit(rows)
    assert (abs(fit.params - best.params) < best.std_errors).all()
    monkeypatch.setattr(nuts, "worker_count", lambda: 1)
    assert sem.fit(rows, ss.Bayes(chains=2)).draws.equals(fit.draws)


def test_saving_keeps_draws_and_priors(tmp_path, few):
    fit = LEVEL.fit(WALK, ss.Bayes({"level.var": stats.truncnorm(0, np.inf)}, 500, 2))
    fit.save(tmp_path / "fit.json")
    for back in (ss.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        assert back.draws.equals(fit.draws) and str(back.summary()) == str(fit.summary())
    assert "truncnorm(a=0, b=inf)" in str(fit.summary()) and "default" in str(fit.summary())
    (later := fit.update([1.0])).save(tmp_path / "later.json")
    assert ss.load(tmp_path / "later.json").forecast(1).var.iloc[0] == approx(
        later.forecast(1).var.iloc[0]
    )


def test_pictures_and_arviz(few):
    fit = LEVEL.fit(WALK, QUICK)
    assert [ax.get_title() for ax in fit.plot_posterior().axes[::2]] == list(LEVEL.parameters)
    level = fit.plot().axes[1].lines[0].get_ydata()
    assert level == approx(fit.components().mean.level.to_numpy())
    trace = fit.to_arviz()
    assert trace.posterior["noise.var"][1].to_numpy() == approx(fit.draws["noise.var"][1])
    assert trace.sample_stats.diverging.shape == (2, 500)


def test_arviz_takes_a_name_with_a_slash():
    model = ss.MeasurementNoise(var=ss.Param("USD/EUR", lower=0))
    (draws,) = model.fit(TABLE.a, QUICK).to_arviz().posterior.data_vars.values()
    assert draws.shape == (2, 500)


def test_many_fits():
    fits = ss.fit_many(LEVEL, TABLE.cumsum(), method=QUICK)
    assert fits["b"].draws.equals(LEVEL.fit(TABLE.b.cumsum(), QUICK).draws)


@pytest.mark.parametrize("shape", [(1, 1), (3, 2), (30, 1)])
def test_too_few_draws_warn(shape):
    with pytest.warns(ss.ConvergenceWarning, match="effective draws"):
        fit = LEVEL.fit(WALK, ss.Bayes(None, *shape))
    assert not fit.converged and "effective draws" in str(fit.summary())


def test_divergences_warn(monkeypatch):
    monkeypatch.setattr(nuts, "_ACCEPTANCE", (0.15,))
    with pytest.warns(ss.ConvergenceWarning, match="divergence"):
        assert not LEVEL.fit(WALK, QUICK).converged


@pytest.mark.parametrize("priors", [None, {"level.var": stats.rayleigh()}])
def test_ctrl_c_gives_no_fit_and_leaves_no_chain(monkeypatch, capfd, priors):
    def tick(self, loglike=None, done=1):
        if done > 1:
            _thread.interrupt_main()

    monkeypatch.setattr(Progress, "tick", tick)
    before = threading.active_count()
    with pytest.raises(KeyboardInterrupt):
        LEVEL.fit(WALK, ss.Bayes(priors, draws=10**6))
    assert threading.active_count() == before and not capfd.readouterr().err


def test_an_error_in_a_prior_reaches_the_caller(monkeypatch, capfd):
    calls, evaluate = itertools.count(), UnboundedDensity.evaluate

    def failing(self, z):
        if next(calls) == 500:
            raise ZeroDivisionError
        return evaluate(self, z)

    monkeypatch.setattr(UnboundedDensity, "evaluate", failing)
    with pytest.raises(ZeroDivisionError):
        LEVEL.fit(WALK, ss.Bayes({"level.var": stats.rayleigh()}))
    assert not capfd.readouterr().err


def test_without_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "nutpie", None)
    nuts.extra.cache_clear()
    with pytest.raises(ImportError, match=r"ssdsl\[bayes\]"):
        LEVEL.fit(WALK, "bayes")


def test_refusals():
    with pytest.raises(ss.ModelError, match="profile"):
        LEVEL.fit(WALK, "bayes", likelihood="profile")
    with pytest.raises(ss.ModelError, match="no free parameter"):
        ss.LocalLevel(var=1).fit(WALK, "bayes")
    with pytest.raises(ss.ModelError, match="method='bayes'"):
        LEVEL.fit(WALK).plot_posterior()
    with pytest.raises(ss.ModelError, match="no maximum"):
        conjugate()[0].lr_test(conjugate()[0])
    for option in ({"draws": 0}, {"chains": 1.5}, {"seed": -1}):
        with pytest.raises(ss.ModelError, match=next(iter(option))):
            ss.Bayes(**option)
