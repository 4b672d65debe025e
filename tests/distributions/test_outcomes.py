"""What results say of y itself, against numerical integration and closed forms."""

import pickle

import attrs
import numpy as np
import pandas as pd
import pytest
import sympy as sp
from pytest import approx
from scipy import special, stats

import ssdsl as ss

LEVEL, AT = ss.LocalLevel(), {"level.var": 0.02}
LAWS = {
    ss.Poisson(3): lambda x: stats.poisson(3 * np.exp(x)),
    ss.Poisson(1e6): lambda x: stats.poisson(1e6 * np.exp(x)),
    ss.NegativeBinomial(4, 5): lambda x: stats.nbinom(4, 4 / (4 + 5 * np.exp(x))),
    ss.Binomial(20): lambda x: stats.binom(20, special.expit(x)),
    ss.Gamma(2): lambda x: stats.gamma(2, scale=np.exp(x) / 2),
    ss.StudentNoise(1e-4, 5): lambda x: stats.t(5, x, 1e-2),
    ss.Volatility(): lambda x: stats.norm(0, np.exp(x / 2)),
}
Z = np.linspace(-8, 8, 20_001)
WEIGHTS = stats.norm.pdf(Z) / stats.norm.pdf(Z).sum()


@attrs.frozen
class Counts(ss.Distribution):
    rate: float | None = None

    def log_density(self, y, signal):
        mean = self.param("rate", lower=0) * sp.exp(signal)
        return y * sp.log(mean) - mean - sp.loggamma(y + 1)

    def draw(self, rng, signal, rate):
        return rng.poisson(rate * np.exp(signal))


def conditioned(term, n=60, seed=0):
    model = LEVEL + term
    return model.condition(model.simulate(n, AT, seed), AT)


@pytest.mark.parametrize("term", LAWS, ids=repr)
def test_forecasts_are_the_mixture_over_the_signal(term):
    result = conditioned(term)
    last, forecast = result.states().to_frame().iloc[-1], result.forecast(3)
    law = LAWS[term](last["mean"] + np.sqrt(last["std"] ** 2 + 3 * 0.02) * Z)
    mean = WEIGHTS @ law.mean()
    assert forecast.mean.iloc[-1] == approx(mean, rel=1e-8, abs=1e-12)
    assert forecast.var.iloc[-1] == approx(WEIGHTS @ (law.var() + (law.mean() - mean) ** 2))
    for q in (0.001, 0.3, 0.95, 0.99999):
        found = forecast.quantile(q).iloc[-1]
        if hasattr(law.dist, "pmf"):
            assert WEIGHTS @ law.cdf(found - 1) - 1e-7 < q <= WEIGHTS @ law.cdf(found) + 1e-7
        else:
            assert WEIGHTS @ law.cdf(found) == approx(q, abs=1e-6)
    paths = result.sample_forecasts(3, 4000, seed=0)
    assert paths[:, -1].mean() == approx(mean, abs=4 * (forecast.var.iloc[-1] / 4000) ** 0.5)


@pytest.mark.parametrize("term", LAWS, ids=repr)
def test_quantile_residuals_are_standard_normal(term):
    residuals = conditioned(term, 400).residuals()
    assert residuals.isna().tolist() == [True] + [False] * 399
    assert stats.kstest(residuals.dropna(), "norm").pvalue > 0.01


def test_a_users_draw_gives_what_quadrature_does():
    y = (LEVEL + ss.Poisson(3)).simulate(30, AT, 0)
    own, usual = ((LEVEL + term).condition(y, AT) for term in (Counts(3), ss.Poisson(3)))
    assert own.loglike == approx(usual.loglike)
    for found, expected in (own.forecast(2), usual.forecast(2)), (own.predict(), usual.predict()):
        assert found.mean.tolist() == approx(expected.mean.tolist(), rel=0.03, nan_ok=True)
        assert found.quantile(0.9).tolist() == approx(expected.quantile(0.9).tolist(), abs=1)
    assert own.residuals()[1:].tolist() == approx(usual.residuals()[1:].tolist(), abs=0.2)
    assert own.interpolate().mean.tolist() == approx(usual.interpolate().mean.tolist(), rel=0.03)


def test_a_saved_distribution_keeps_its_density_but_no_draw(tmp_path):
    result = conditioned(Counts(3))
    result.save(tmp_path / "own.json")
    loaded = ss.load(tmp_path / "own.json")
    assert loaded.states().mean.to_numpy() == approx(result.states().mean.to_numpy())
    assert loaded.plot().axes and "draw" in str(loaded.summary())
    with pytest.raises(ss.ModelError, match="has no `draw"):
        loaded.forecast(1)


def test_forecasts_take_the_future_exposure():
    frame = pd.DataFrame({"y": [3, 5, 4, 6, 2, 7], "days": 2.0})
    result = (LEVEL + ss.Poisson("days")).condition(ss.Data(frame, target="y"), AT)
    short, long = (result.forecast(1, pd.DataFrame({"days": [x]}, [6])).mean for x in (1, 10))
    assert long.tolist() == approx((10 * short).tolist())
    with pytest.raises(ss.DataError, match="exposure is -1"):
        result.forecast(1, pd.DataFrame({"days": [-1]}, [6]))


def test_totals_have_the_variance_of_a_poisson_mixture():
    result = (ss.Intercept() + ss.Poisson()).condition([3, 5, 4, 6, 2, 7], {})
    one, total = result.forecast(1), result.forecast(4, cumulative=True)
    mean, spread = one.mean.iloc[0], one.var.iloc[0] - one.mean.iloc[0]
    assert total.mean.iloc[-1] == approx(4 * mean)
    assert total.var.iloc[-1] == approx(4 * mean + 16 * spread, rel=0.04)


def test_an_update_is_the_result_on_all_the_data():
    model = LEVEL + ss.Poisson(3)
    y = model.simulate(40, AT, 1)
    updated, whole = model.condition(y[:30], AT).update(y[30:]), model.condition(y, AT)
    assert updated.loglike == approx(whole.loglike)
    copy = pickle.loads(pickle.dumps(updated.forecast(2)))
    pd.testing.assert_frame_equal(copy.to_frame(), whole.forecast(2).to_frame())
    with pytest.raises(ss.DataError, match="negative"):
        whole.update([-1])


def test_a_series_without_a_distribution_stays_gaussian():
    model = LEVEL.on("a", "b") + ss.Poisson(3).on("a") + ss.MeasurementNoise().on("b")
    params = {"level.var[a]": 0.02, "level.var[b]": 1, "noise.var[b]": 2}
    data = model.simulate(30, params, 0).mask(np.arange(60).reshape(30, 2) % 7 == 3)
    both = model.condition(data, params)
    a = (LEVEL + ss.Poisson(3)).condition(data.a, AT)
    b = (LEVEL + ss.MeasurementNoise()).condition(data.b, {"level.var": 1, "noise.var": 2})
    assert both.loglike == approx(a.loglike + b.loglike)
    for ask in (lambda x: x.forecast(2), lambda x: x.predict(), lambda x: x.interpolate()):
        expected = np.c_[ask(a).quantile(0.9), ask(b).quantile(0.9)]
        assert ask(both).quantile(0.9).to_numpy() == approx(expected)
    assert both.residuals().b.tolist() == approx(b.residuals().tolist(), nan_ok=True)


def test_compare_and_fit_many_take_distributions():
    wide = LEVEL + ss.NegativeBinomial(exposure=20)
    y = wide.simulate(120, {"level.var": 0.002, "negative_binomial.size": 3}, 0)
    table = ss.compare({"poisson": LEVEL + ss.Poisson(20), "wide": wide}, y, horizon=2)
    assert table.index[0] == "wide" and table.forecast_loglike.idxmax() == "wide"
    fits = ss.fit_many(wide, pd.DataFrame({"y": y, "zeros": 0, "back": y.to_numpy()[::-1]}))
    assert list(fits.errors) == ["zeros"] and fits["y"].loglike == approx(wide.fit(y).loglike)
    assert fits.forecast(2).quantile(0.9).y.equals(fits["y"].forecast(2).quantile(0.9))


def test_a_backtest_and_a_scenario_forecast_as_their_own_data_would():
    model = ss.LocalLevel(var=0.02) + ss.Poisson(3)
    y = model.simulate(30, {}, 2)
    past = model.condition(y[:28], {})
    tested, expected = ss.backtest(model, y, 2, 1).forecasts, past.forecast(2).to_frame()
    columns = ["mean", "lower", "upper"]
    assert tested[columns].to_numpy() == approx(expected[columns].to_numpy())
    scenario = past.forecast(2, given=[9, np.nan]).mean
    assert scenario.tolist() == approx([9, past.update([9]).forecast(1).mean.iloc[0]])


@pytest.mark.filterwarnings("ignore:.*far tail")
def test_totals_keep_the_variance_of_a_long_tail():
    result = (ss.LocalLevel(4) + ss.Poisson()).condition([3, 5, 4, 6], {})
    each, totals = result.forecast(3).var, result.forecast(3, cumulative=True).var
    assert totals.iloc[0] == approx(each.iloc[0])
    assert each.sum() < totals.iloc[-1] < np.sqrt(each).sum() ** 2


def test_a_tail_with_no_variance_has_paths_and_totals():
    result = conditioned(ss.StudentNoise(0.1, 1.5))
    assert np.isfinite(result.sample_forecasts(2, 10, seed=0)).all()
    totals = result.forecast(2, cumulative=True)
    assert np.isinf(totals.var).all()
    assert totals.quantile(0.9).iloc[0] == approx(
        result.forecast(1).quantile(0.9).iloc[0], abs=0.05
    )


def test_impulse_responses_are_those_of_the_signal():
    model = ss.AR(1, var=0.25) + ss.Poisson(5)
    fit = model.fit(model.simulate(200, {"ar.phi1": 0.7}, seed=0))
    responses = fit.impulse_responses(3)
    assert responses.mean.to_numpy().ravel() == approx(0.5 * fit.params.iloc[0] ** np.arange(4))
    assert responses.var.iloc[1, 0] == approx(0.25 * fit.std_errors.iloc[0] ** 2)


def lumpy_demand():
    rng = np.random.default_rng(1)
    return rng.poisson(4, 36) * (rng.random(36) < 0.3)


@pytest.mark.parametrize("cumulative", [False, True])
def test_a_mean_that_its_far_tail_decides_is_warned_of(cumulative):
    result = (ss.LocalLevel() + ss.Poisson()).condition(lumpy_demand(), {"level.var": 1})
    with pytest.warns(UserWarning, match="far tail.*quantile.*NegativeBinomial"):
        result.forecast(12, cumulative=cumulative)


@pytest.mark.filterwarnings("error")
def test_the_remedy_for_lumpy_demand_works():
    ahead = (ss.LocalLevel() + ss.NegativeBinomial()).fit(lumpy_demand()).forecast(12).mean
    assert ahead.max() < 2 * lumpy_demand().mean()


@pytest.mark.filterwarnings("error")
def test_a_model_of_logarithms_is_warned_of_once_the_mean_passes_the_ninth_decile():
    result = ss.LocalLevel().transformed("log").condition([1, 2, 3], {"level.var": 1})
    result.forecast(6)  # σ/2 < Φ⁻¹(0.9) up to σ² = 6.57
    with pytest.warns(UserWarning, match="far tail.*power nearer to 1"):
        result.forecast(7)


@pytest.mark.parametrize("size", [3e10, 1e14])
@pytest.mark.parametrize(
    "law", [ss.Poisson(), ss.NegativeBinomial(10**9), ss.Gamma(10**9)], ids=repr
)
def test_large_counts_reveal_the_signal_and_have_log_normal_intervals(law, size):
    counts = np.round(size * np.exp(0.05 * np.random.default_rng(0).normal(size=20).cumsum()))
    interval = (
        (ss.LocalLevel() + law).condition(counts, {"level.var": 0.003}).forecast(1).interval()
    )
    expected = counts[-1] * np.exp(stats.norm.ppf([0.025, 0.975]) * np.sqrt(0.003))
    assert np.ravel(interval) == approx(expected, rel=1e-3)


def test_very_many_trials_of_a_rare_event_are_poisson():
    y, trials, params = np.random.default_rng(0).poisson(50, 30), 10**8, {"level.var": 0.01}
    binomial, poisson = (ss.LocalLevel() + x for x in (ss.Binomial(trials), ss.Poisson(trials)))
    assert binomial.loglike(y, params) == approx(poisson.loglike(y, params), abs=1e-3)


@pytest.mark.parametrize(("power", "far"), [(-2, 1e6), (2, 1e-8)])
def test_a_power_that_flattens_the_data_asks_for_other_units(power, far):
    y = 10 + np.random.default_rng(0).normal(size=30)
    model = (ss.LocalLevel() + ss.MeasurementNoise()).transformed(power)
    with pytest.raises(ss.DataError, match="Rescale"):
        model.fit(far * y)
