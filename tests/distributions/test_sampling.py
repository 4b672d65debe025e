"""Importance sampling, against a filter and smoother on a fine grid."""

import numpy as np
import pytest
from pytest import approx
from scipy import optimize, special, stats

import ssdsl as ss

GRID = np.linspace(-12, 12, 601)
WINS = np.array([1, 0, 0, 1, 1, 3, 2, 3, 3, 2, 0, 1, 0, 0, 0, 2, 1, 3, 3, 3])
MODEL, AT = ss.LocalLevel() + ss.Binomial(3), {"level.var": 0.5}


def on_grid(densities, var):
    """A level's diffuse log-likelihood, and its posterior in each period."""
    step = stats.norm.pdf(GRID[:, None] - GRID, scale=var**0.5) * (GRID[1] - GRID[0])
    forward, backward = [densities[0]], [np.ones(len(GRID))]
    for earlier, later in zip(densities[:0:-1], densities[1:], strict=True):
        forward.append(step @ forward[-1] * later)
        backward.insert(0, step @ (backward[0] * earlier))
    posterior = np.array(forward) * backward
    return np.log(forward[-1].sum() * (GRID[1] - GRID[0])), posterior / posterior.sum(axis=1)[
        :, None
    ]


SHARES = stats.binom.pmf(WINS[:, None], 3, special.expit(GRID))


@pytest.mark.parametrize("backend", ["kalman", "sem"])
def test_sampling_corrects_the_likelihood_and_the_states(backend):
    loglike, posterior = on_grid(SHARES, 0.5)
    mean, var = posterior @ GRID, posterior @ GRID**2 - (posterior @ GRID) ** 2
    plain, result = (MODEL.condition(WINS, AT, backend, draws=n) for n in (None, 20_000))
    assert abs(plain.loglike - loglike) > 0.05 and result.loglike == approx(loglike, abs=0.015)
    assert result.states().mean["level.value"].tolist() == approx(mean, abs=0.04)
    assert result.states().var["level.value"].tolist() == approx(var, rel=0.15)
    assert result.sample_states(4000, seed=0).mean(axis=0)[:, 0] == approx(mean, abs=0.08)
    assert result.interpolate().mean.tolist() == approx(
        3 * posterior @ special.expit(GRID), abs=0.03
    )
    assert 5000 < result.effective_draws < 20_000 and not hasattr(plain, "effective_draws")


def test_sampling_corrects_students_t():
    y = np.array([0.1, -0.4, 0.3, 0.9, 6.0, 0.6, 1.2, 0.2, -2.0, 0.8])
    loglike = on_grid(stats.t.pdf(y[:, None], 4, GRID), 0.1)[0]
    model = ss.LocalLevel(var=0.1) + ss.StudentNoise(1, 4)
    assert model.loglike(y, {}, draws=20_000) == approx(loglike, abs=0.03)


def test_a_sampled_fit_is_at_the_true_maximum_and_is_saved(tmp_path):
    best = optimize.minimize_scalar(lambda var: -on_grid(SHARES, var)[0], bounds=(0.1, 5))
    fit = MODEL.fit(WINS, ss.ML(draws=20_000))
    assert fit.converged and fit.params["level.var"] == approx(best.x, rel=0.05)
    assert fit.loglike == approx(MODEL.loglike(WINS, fit.params, draws=20_000), abs=1e-8)
    fit.save(tmp_path / "fit.json")
    loaded = ss.load(tmp_path / "fit.json")
    assert loaded.states().mean.to_numpy() == approx(fit.states().mean.to_numpy())
    assert "20,000 draws" in str(loaded.summary())


def test_a_poor_sample_warns():
    model, params = ss.LocalLevel() + ss.Binomial(), {"level.var": 3}
    with pytest.warns(UserWarning, match="effective sample size"):
        model.loglike(np.random.default_rng(0).integers(2, size=1000), params, draws=500)


@pytest.mark.parametrize("draws", [0, 2.5, True, 10**9])
def test_bad_draws(draws):
    with pytest.raises(ss.ModelError, match="draws"):
        MODEL.loglike(WINS, AT, draws=draws)


def test_a_gaussian_model_takes_no_draws():
    with pytest.raises(ss.ModelError, match="with a distribution"):
        (ss.LocalLevel() + ss.MeasurementNoise()).fit(WINS, ss.ML(draws=100))
