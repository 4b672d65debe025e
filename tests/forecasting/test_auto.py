"""`Auto`: what it chooses on series of known form, and that its forecasts are one distribution."""

import pickle

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import ssdsl as ss
from ssdsl.data.timed import suggested_periods
from ssdsl.errors import EstimationError
from ssdsl.posteriors.marginals import mixture_quantiles as quantiles
from ssdsl.workflows.auto import model as auto_model

QUARTERS = pd.period_range("2000Q1", periods=64, freq="Q")
PATTERN = np.tile([0.3, -0.1, -0.3, 0.1], 16)


def quarterly(seed=0):
    rng = np.random.default_rng(seed)
    logs = 3 + (0.03 + rng.normal(0, 0.02, 64)).cumsum() + PATTERN + rng.normal(0, 0.01, 64)
    return pd.Series(np.exp(logs), QUARTERS, name="sales")


@pytest.fixture(scope="module")
def fit():
    return ss.Auto().fit(quarterly())


def table(estimate):
    return estimate.to_frame().to_numpy()


def test_it_finds_a_proportional_season(fit):
    models = fit.models
    assert models.weight[models.index.str.match("log .*season")].sum() > 0.99
    assert models.groupby("family").weight.sum().tolist() == approx([0.25] * 4)
    assert fit.best is fit.fits[models.index[0]]
    assert models.index[0] in str(fit.summary())


def test_its_criteria_are_those_of_compare(fit):
    chosen = ["drift", "drift + season", "log arima with drift + season"]
    compared = ss.compare({label: fit.fits[label].model for label in chosen}, quarterly()).aic
    assert np.diff(fit.models.aic[chosen]) == approx(np.diff(compared[chosen]), abs=0.01)


def test_moments_quantiles_and_paths_agree(fit):
    forecast, paths = fit.forecast(6), fit.sample_forecasts(6, 100_000, seed=1)
    assert paths.mean(axis=0) == approx(forecast.mean.to_numpy(), rel=2e-3)
    assert paths.var(axis=0) == approx(forecast.var.to_numpy(), rel=0.03)
    for q in (0.025, 0.5, 0.9):
        assert (paths < forecast.quantile(q).to_numpy()).mean(axis=0) == approx(q, abs=0.006)
    totals = fit.forecast(6, cumulative=True)
    assert totals.mean.tolist() == approx(forecast.mean.cumsum().tolist())
    assert totals.var.iloc[-1] == approx(paths.sum(axis=1).var(), rel=0.05)


def test_the_documented_mixture():
    y = np.random.default_rng(2).normal(size=40).cumsum()
    fit = ss.Auto().fit(y)
    lower, below, mean = fit.forecast(3).quantile(0.1).iloc[-1], 0, 0
    for label, weight in fit.models.weight.items():
        own, squares = fit.fits[label].forecast(3), fit.fits[label].residuals().dropna() ** 2
        widening = (squares.mean() + squares.iloc[-8:].mean()) / 2 * (1 + 14 / len(squares))
        below += weight * stats.norm.cdf(
            lower, own.mean.iloc[-1], (widening * own.var.iloc[-1]) ** 0.5
        )
        mean += weight * own.mean.iloc[-1]
    assert [below, fit.forecast(3).mean.iloc[-1]] == approx([0.1, mean])


@pytest.mark.parametrize("unit", [1e-8, 1e9])
def test_units_do_not_matter(fit, unit):
    assert table(ss.Auto().fit(unit * quarterly()).forecast(4)) / unit == approx(
        table(fit.forecast(4)), rel=1e-3
    )


EXACT = {
    "one value": ([-5.0], [-5, -5]),
    "constant with gaps": ([None, 2, None, 2, 2, None], [2, 2]),
    "line": (np.arange(9) * -0.1, [-0.9, -1]),
    "constant with a slip": ([5] * 9 + [500] + [5] * 9, [5, 5]),
    "pattern": ([1, 0, 7, 2] * 3, [1, 0]),
    "pattern on a line": (np.array([1, 0, 7, 2] * 3) + np.arange(12), [13, 13]),
}


@pytest.mark.parametrize("case", EXACT)
def test_series_without_noise(case):
    values, expected = EXACT[case]
    fit = ss.Auto(4).fit(np.array(values, float))
    assert fit.forecast(2).mean.tolist() == approx(expected)
    assert (fit.forecast(2).var < 1e-20).all() == (case != "one value")
    assert (
        np.isfinite(table(fit.forecast(2))).all() and np.isfinite(fit.sample_forecasts(2, 3)).all()
    )
    assert "random walk" in str(fit.summary())


@pytest.mark.parametrize("seed", range(24))
def test_any_short_series_has_a_forecast(seed):
    rng = np.random.default_rng(seed)
    y = [
        rng.normal(size=2 + seed),
        rng.poisson(0.7, 2 + seed) * 1.0,
        rng.lognormal(0, 3, 2 + seed),
    ][seed % 3]
    y[1:][rng.random(len(y) - 1) < 0.25 * (seed % 2)] = np.nan
    found = ss.Auto(4).fit(y).forecast(5).to_frame()
    assert np.isfinite(found).all(axis=None) and (found.lower <= found.upper).all()


def test_a_season_that_is_never_observed():
    forecast = ss.Auto().fit(quarterly().mask(QUARTERS.quarter == 2)).forecast(4)
    assert np.isnan(table(forecast)).all(axis=1).tolist() == [False, True, False, False]
    assert np.log(forecast.mean.iloc[0] / forecast.mean.iloc[2]) == approx(0.54, abs=0.08)


def test_outliers_are_gaps_unless_they_recur_or_have_a_cause():
    rng, t = np.random.default_rng(0), np.arange(120)
    y = 20 + rng.normal(size=120)
    slip = ss.Auto().fit(y + 90 * (t == 60))
    assert table(slip.forecast(2)) == approx(
        table(ss.Auto().fit(np.where(t == 60, np.nan, y)).forecast(2))
    )
    assert "row 60" in str(slip.summary())
    assert ss.Auto(24).fit(y + 90 * (t % 24 == 1)).forecast(2).mean.iloc[1] == approx(110, abs=3)
    offer = 1.0 * np.isin(t, [30, 71])
    assert ss.Auto(X=offer).fit(y + 90 * offer).forecast(1, [1]).mean.iloc[0] == approx(110, abs=3)


def test_regressors_by_name_with_categories(tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=64), "kind": rng.choice(["a", "b"], 64)}, QUARTERS)
    frame["y"] = 3 * frame.x + 5 * (frame.kind == "b") + rng.normal(0, 0.1, 64)
    fit = ss.Auto(1, ["x", "kind"]).fit(frame[:56]).update(frame[56:60])
    fit.save(tmp_path / "auto.json")
    for found in (fit, ss.load(tmp_path / "auto.json")):
        assert found.forecast(4, frame[60:]).mean.tolist() == approx(frame.y[60:].tolist(), abs=0.4)
    with pytest.raises(ss.DataError, match="exog"):
        fit.forecast(4)
    constant, plain = ss.Auto(1, np.ones(64)).fit(frame.y), ss.Auto(1).fit(frame.y)
    assert table(constant.forecast(1, [9])) == approx(table(plain.forecast(1)), rel=1e-3)


def test_update_keeps_estimates_and_drops_logarithms_if_it_must():
    y = quarterly()
    first = ss.Auto().fit(y[:60])
    later = first.update(y[60:])
    assert later.models.equals(first.models)
    expected = first.best.model.condition(y, first.best.params).forecast(2)
    assert table(later.best.forecast(2)) == approx(table(expected))
    assert later.forecast(1).mean.index[0] == QUARTERS[-1] + 1
    plain = later.update([-1.0])
    assert not plain.models.index.str.startswith("log").any()
    assert plain.models.weight.sum() == approx(1)


def test_save_and_pickle(fit, tmp_path):
    fit.save(tmp_path / "auto.json")
    for found in (ss.load(tmp_path / "auto.json"), pickle.loads(pickle.dumps(fit))):
        assert str(found.summary()) == str(fit.summary())
        assert table(found.forecast(4)) == approx(table(fit.forecast(4)))


def test_one_failure_loses_nothing(monkeypatch):
    estimate = auto_model.estimate

    def failing(likelihood, *options):
        if "trend.damping" in likelihood.space.names:
            raise EstimationError("It broke.")
        return estimate(likelihood, *options)

    monkeypatch.setattr(auto_model, "estimate", failing)
    fit = ss.Auto(1).fit(quarterly())
    assert fit.models.weight.tolist() == approx([1 / 3] * 3)
    assert "No fit of 'damped'. It broke." in str(fit.summary())


def test_a_long_season_is_a_pattern(tmp_path):
    rng, t = np.random.default_rng(0), np.arange(280)
    truth = 4 * np.sin(2 * np.pi * t * 7 / 365.25) + np.cos(2 * np.pi * 5 * t * 7 / 365.25)
    y = pd.Series(truth + rng.normal(0, 0.3, 280), pd.date_range("2015", periods=280, freq="W"))
    fit = ss.Auto().fit(y[:250])
    assert fit.components().mean.pattern52.to_numpy() == approx(truth[:250], abs=0.35)
    assert fit.best.forecast(30).mean.to_numpy() == approx(truth[250:], abs=0.45)
    fit.best.save(tmp_path / "best.json")
    assert ss.load(tmp_path / "best.json").loglike == approx(
        fit.best.model.loglike(y[:250], fit.best.params)
    )
    assert fit.forecast(30).mean.to_numpy() == approx(truth[250:], abs=0.35)
    fit.save(tmp_path / "auto.json")
    assert table(ss.load(tmp_path / "auto.json").forecast(3)) == approx(table(fit.forecast(3)))


@pytest.mark.parametrize(
    ("freq", "periods"),
    {
        "YS": [],
        "QE": [4],
        "MS": [12],
        "SMS": [24],
        "W": [52.18],
        "2W": [26.09],
        "D": [7, 365.25],
        "B": [5, 260.9],
        "bh": [8, 40, 2087],
        "30min": [48, 336, 17532],
    }.items(),
)
def test_periods_that_dates_suggest(freq, periods):
    y = pd.Series(1.0, pd.date_range("2021-03-27", periods=9, freq=freq, tz="Europe/Paris"))
    assert suggested_periods(ss.Auto()._read(y)[1].axis) == approx(periods, rel=1e-3)


def test_a_strong_daily_wave_does_not_hide_the_week():
    rng, t = np.random.default_rng(0), np.arange(798)
    truth = 9 * np.sin(2 * np.pi * t / 24) * (1 + 0.5 * (t % 168 < 48))
    fit = ss.Auto([24, 168]).fit(truth[:750] + rng.normal(size=750))
    assert np.abs(fit.forecast(48).mean - truth[750:]).mean() < 0.6


def test_refusals():
    for periods in (0, 1.5, "12", [4, None], True):
        with pytest.raises(ss.ModelError, match="seasonal period"):
            ss.Auto(periods)
    with pytest.raises(ss.DataError, match="no observations"):
        ss.Auto().fit([np.nan] * 3)
    frame = pd.DataFrame({"a": [1, 2, 4.0], "b": [2, 1, 3.0]})
    with pytest.raises(ss.ModelError, match="fit_many"):
        ss.Auto().fit(ss.Data(frame, target=["a", "b"]))
    with pytest.raises(ss.ModelError, match="no option 'method'"):
        ss.fit_many(ss.Auto(), frame, method="em")


def test_update_fills_gaps_and_changes_no_value():
    y = quarterly()
    first = ss.Auto().fit(y[:60].mask(QUARTERS[:60] == QUARTERS[58]))
    expected = first.best.model.condition(y, first.best.params).forecast(2)
    for later in (first.update(y[57:]), first.update(y[58:59]).update(y[60:].tolist())):
        assert table(later.best.forecast(2)) == approx(table(expected))
    with pytest.raises(ss.DataError, match="cannot change"):
        first.update(y[59:] + 1)


def test_other_families_skip_the_versions_that_the_first_finds_far_worse(fit):
    assert fit.models.family.value_counts().to_dict() == {
        "drift": 3, "damped": 1, "arima": 1, "arima with drift": 1,
    }  # fmt: skip
    noise = ss.Auto(4).fit(100 + np.random.default_rng(0).normal(size=64)).models
    close = noise.aic[noise.family == "drift"].pipe(lambda aic: aic[aic <= aic.min() + 6])
    assert {*noise.index[noise.family == "damped"]} == {*close.index.str.replace("drift", "damped")}


@pytest.mark.parametrize("q", [1e-6, 0.025, 0.3, 0.5, 0.975])
@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_quantiles_of_mixtures(q, unit):
    rng, is_log = np.random.default_rng(0), np.array([False, False, True])
    weights, centres = rng.dirichlet([0.5] * 3, 200).T, rng.normal(0, 3, (3, 200))
    stds = rng.lognormal(-1, 1, (3, 200))
    centres[:2], centres[2], stds[:2] = (
        centres[:2] * unit,
        centres[2] + np.log(unit),
        stds[:2] * unit,
    )
    x = quantiles(weights, centres, stds, is_log, q)
    below = [
        *stats.norm.cdf(x, centres[:2], stds[:2]),
        stats.lognorm.cdf(x, stds[2], 0, np.exp(centres[2])),
    ]
    assert (weights * below).sum(axis=0) == approx(q, rel=1e-8)
    atoms = np.array([[0.4], [0.6]]), np.array([[unit], [2 * unit]]), np.zeros((2, 1))
    assert quantiles(*atoms, is_log[:2], q) / unit == approx(1 + (q > 0.4))
