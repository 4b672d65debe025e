"""The density that the sampler is given, against scipy and differences. It needs no sampler."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import ssdsl as ss
from ssdsl.methods.bayes.density import FINE, Coordinates, UnboundedDensity
from ssdsl.methods.bayes.method import default_priors
from ssdsl.methods.bayes.priors import LOG_DENSITIES, JointPrior, by_position, read_priors
from ssdsl.symbolic.space import space_for

NOISE = ss.MeasurementNoise()
LEVEL = ss.LocalLevel() + NOISE
TABLE = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 3)), columns=["a", "b", "c"])
WALK = TABLE.a.cumsum() + TABLE.b
SHAPES = {"truncnorm": (-1, np.inf), "loguniform": (0.1, 4), "reciprocal": (0.1, 4)}


@pytest.mark.parametrize("name", [*LOG_DENSITIES, "rayleigh"])
def test_a_family_is_scipys(name):
    family = getattr(stats, name)
    frozen = family(*SHAPES.get(name, (2.5, 1.7)[: family.numargs]), loc=-0.5, scale=3)
    space = space_for([ss.Param("x")])
    joint = JointPrior(space, by_position(read_priors({"x": frozen}), space))
    assert bool(joint.others) == (name == "rayleigh")
    points = frozen.ppf([0.02, 0.3, 0.6, 0.97])
    values, slopes = zip(*(joint.evaluate(np.array([x])) for x in points), strict=True)
    assert np.diff(values) == approx(np.diff(frozen.logpdf(points)), abs=1e-10)
    expected = (frozen.logpdf(points + 1e-6) - frozen.logpdf(points - 1e-6)) / 2e-6
    assert np.ravel(slopes) == approx(expected, rel=1e-5, abs=1e-8)


def test_a_users_family_is_not_mistaken_for_scipys():
    class Ramp(stats.rv_continuous):
        def _pdf(self, x):
            return 2 * x

    assert not read_priors({"x": Ramp(a=0, b=1, name="norm")()})["x"].is_compiled


def regimes():
    p, q = ss.Param("p"), ss.Param("q")
    wild = {"noise.var": 9 * LEVEL.symbols["noise.var"]}
    return ss.Switching(
        LEVEL, {"calm": {}, "wild": wild, "still": {"level.var": 0}}, [1 - p - q, p, q]
    )


def factor_analysis():
    return ss.SEM(
        Lambda=[[1], [ss.Param("loading", upper=5)], [0.5]],
        zeta_cov=[[ss.Param("var")]],
        eps_cov=np.diag([ss.Param("noise"), 1, 1]).tolist(),
        observed=["a", "b", "c"],
    )


THREE = ss.AR(0).on("a", "b", "c", correlated=True)
CASES = {
    "level": (LEVEL, WALK, {"level.var": stats.invgamma(3, scale=2)}),
    "other family": (LEVEL, WALK, {"noise.var": stats.rayleigh(0.1, 2)}),
    "arma": (ss.ARMA(4, 2), TABLE.a, {"arma.phi2": stats.norm(0, 0.3)}),
    "counts": (ss.LocalLevel() + ss.NegativeBinomial(), (WALK**2).round(), {}),
    "cycle": (ss.Cycle() + NOISE, WALK, {}),
    "cholesky": (THREE, TABLE, {"ar.cov[a,c]": stats.norm()}),
    "correlations": (THREE, TABLE, {"ar.var[b]": stats.uniform(0.2, 3)}),
    "switching": (regimes(), WALK, {"p": stats.beta(2, 8)}),
    "sem": (factor_analysis(), TABLE, {"loading": stats.t(4)}),
}


def log_prior(priors, names, theta):
    """From scipy alone."""
    value, total = dict(zip(names, theta, strict=True)), 0.0
    for at, prior in priors.items():
        if prior.arguments:
            total += getattr(stats, prior.family).logpdf(theta[at], **prior.arguments)
        else:
            owner, pair = names[at][:-1].split(".cov[")
            total -= sum(np.log(value[f"{owner}.var[{x}]"]) for x in pair.split(",")) / 2
    return total


@pytest.mark.parametrize("name", CASES)
def test_the_density_is_likelihood_times_priors_times_jacobian(name):
    model, data, given = CASES[name]
    likelihood = model._likelihood(data, "kalman", None)[1]
    space, starts = likelihood.space, likelihood.starts({})
    priors, n = by_position(read_priors(given), space), len(space.names)
    priors |= default_priors(likelihood, starts.theta, [i for i in range(n) if i not in priors])
    joint = JointPrior(space, priors)
    coordinates = Coordinates(joint.space, starts.scale)
    density = UnboundedDensity(next(likelihood.approximations(), likelihood), joint, coordinates)
    assert density.is_compiled == (name != "other family")

    def at(z):
        status, value, gradient = density.evaluate(z)
        assert status == FINE
        return np.concatenate([[value], density.memory.evaluator.theta, gradient])

    centre, gaps = coordinates.of(starts.theta), []
    assert at(centre)[1 : n + 1] == approx(starts.theta, abs=1e-9)
    for z in centre + np.random.default_rng(1).normal(0, 0.5, (3, n)):
        (value,), theta, gradient = np.split(at(z), [1, n + 1])
        slopes = np.array([at(z + step) - at(z - step) for step in 1e-6 * np.eye(n)]) / 2e-6
        assert gradient == approx(slopes[:, 0], rel=1e-5, abs=1e-5)
        jacobian = np.linalg.slogdet(slopes[:, 1 : n + 1])[1]
        expected = likelihood.value(theta) + log_prior(priors, space.names, theta) + jacobian
        gaps.append(value - expected)
    assert np.ptp(gaps) < 1e-6


@pytest.mark.parametrize("backend", ["kalman", "sem"])
@pytest.mark.parametrize("unit", [1, 1e-7])
def test_the_mode_of_a_conjugate_prior(backend, unit):
    y, shape, scale = TABLE.a * unit, 3, 20 * unit**2
    method = ss.ML(priors={"ar.var": stats.invgamma(shape, scale=scale)})
    fit = ss.AR(0).fit(y, method, backend)
    count = shape + len(y) / 2 + 1
    mode = (scale + (y**2).sum() / 2) / count
    assert fit.converged and fit.params["ar.var"] / mode == approx(1, rel=1e-4)
    assert fit.std_errors["ar.var"] / mode == approx(count**-0.5, rel=1e-3)
    assert fit.loglike == approx(ss.AR(0).loglike(y, fit.params))
    assert "ML with priors" in str(fit.summary()) and "invgamma(a=3" in str(fit.summary())
    assert not hasattr(fit, "draws") and not hasattr(fit, "optima")


def test_a_mode_stays_within_the_priors_support():
    fit = ss.AR(2).fit(WALK, ss.ML(priors={"ar.phi1": stats.uniform(-0.2, 0.3)}))
    held = ss.AR(2).restrict({"ar.phi1": 0.1}).fit(WALK)
    assert fit.params["ar.phi1"] == approx(0.1)
    assert fit.params[held.params.index].tolist() == approx(held.params.tolist(), rel=1e-3)


def test_priors_that_leave_a_corner_of_the_stationary_region_or_nothing():
    priors = {"ar.phi1": stats.uniform(1.6, 1)}
    assert ss.AR(2).fit(WALK, ss.ML(priors=priors)).params["ar.phi1"] == approx(1.6)
    with pytest.raises(ss.ModelError, match="mass together"):
        ss.AR(2).fit(WALK, ss.ML(priors=priors | {"ar.phi2": stats.uniform(0, 1)}))


def test_a_density_without_a_mode_says_so():
    with pytest.raises(ss.EstimationError, match=r"'level.var' vanishes"):
        LEVEL.fit(TABLE.c, ss.ML(priors={"level.var": stats.gamma(0.1)}))


@pytest.mark.parametrize("method", [ss.ML, ss.Bayes])
@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"ar.phi": stats.norm()}, "Did you mean 'ar.phi1'"),
        ({"ar.phi1": stats.uniform(1.5, 1)}, "no mass"),
        ({"ar.var": stats.norm(-100)}, "no mass"),
        ({"ar.var": stats.poisson(2)}, "discrete poisson"),
        ({"ar.var": stats.gamma}, "call it"),
        ({"ar.var": stats.gamma(-1)}, "not valid"),
        ({"ar.var": stats.gamma(2, scale=np.inf)}, "not valid"),
        ({"ar.var": stats.gamma([1, 2])}, "one number"),
        ({"ar.var": "gamma"}, "continuous frozen"),
        ([stats.norm()], "must map"),
    ],
)
def test_bad_priors(method, priors, message):
    with pytest.raises(ss.ModelError, match=message):
        ss.AR(1).fit(TABLE.a, method(priors=priors))


newer_scipy = pytest.mark.skipif(not hasattr(stats, "make_distribution"), reason="needs scipy 1.15")


@newer_scipy
@pytest.mark.parametrize(
    ("newer", "frozen"),
    [
        (lambda: stats.Normal(mu=2, sigma=0.1), stats.norm(2, 0.1)),
        (lambda: stats.Uniform(a=2, b=5), stats.uniform(2, 3)),
        (lambda: 3 * stats.make_distribution(stats.gamma)(a=4), stats.gamma(4, scale=3)),
        (lambda: stats.truncate(stats.Normal(), lb=1), stats.truncnorm(1, np.inf)),
        (lambda: stats.Mixture([stats.Normal(mu=2, sigma=0.1)] * 2), stats.norm(2, 0.1)),
    ],
)
def test_a_newer_distribution_is_the_prior_that_its_frozen_twin_is(newer, frozen, tmp_path):
    ours, twin = (LEVEL.fit(WALK, ss.ML(priors={"level.var": x})) for x in (newer(), frozen))
    assert ours.params.to_numpy() == approx(twin.params.to_numpy(), rel=1e-3)
    ours.save(tmp_path / "fit.json")
    assert str(ss.load(tmp_path / "fit.json").summary()) == str(ours.summary())


@newer_scipy
@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (lambda: stats.Normal, "call it with its arguments"),
        (lambda: stats.Normal(mu=[0, 1], sigma=1), "one number"),
        (lambda: stats.Normal(mu=0, sigma=-1), "not valid"),
        (
            lambda: (
                stats.Binomial(n=9, p=0.5) if hasattr(stats, "Binomial") else stats.binom(9, 0.5)
            ),
            "discrete",
        ),
    ],
)
def test_bad_newer_priors(prior, message):
    with pytest.raises(ss.ModelError, match=message):
        ss.Bayes({"level.var": prior()})
