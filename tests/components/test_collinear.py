"""Regressors that the observed rows cannot determine: each case is the model without them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import ssdsl as ss

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
backends = pytest.mark.parametrize("backend", ["kalman", "sem"])

NOISE = ss.MeasurementNoise(0.5)
LEVEL = ss.LocalLevel(1) + NOISE
RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(44, 2)), columns=["x", "z"])
Y = pd.Series(RNG.normal(size=40).cumsum() + X.x[:40], name="y")


def dropping(X, **options):
    return ss.Regression(X, collinear="drop", **options)


def assert_same(found, clean, exog=None):
    assert found.loglike == approx(clean.loglike)
    kept = found.coefficients.loc[clean.coefficients.index]
    assert kept.to_numpy() == approx(clean.coefficients.to_numpy())
    ahead, expected = (x.forecast(2, exog).to_frame().to_numpy() for x in (found, clean))
    assert ahead == approx(expected)


@backends
@pytest.mark.parametrize("likelihood", ["diffuse", "marginal", "profile"])
@pytest.mark.parametrize(
    ("spare", "others"),
    [
        (0.0, LEVEL),
        (np.arange(44) >= 40, LEVEL),
        (1e9 * (X.x - 3 * X.z) + 1e9, LEVEL),
        (1e-9, ss.Intercept() + NOISE),
        (np.arange(44) % 4 == 1, LEVEL + ss.Seasonal(4, 0.1)),
        (np.arange(44.0), ss.ARIMA((0, 2, 0), var=1) + NOISE),
    ],
    ids=["zero", "later", "combination", "intercept", "season", "trend"],
)
def test_a_spare_column_is_left_out(spare, others, likelihood, backend):
    options = {"backend": backend, "likelihood": likelihood}
    with pytest.warns(UserWarning, match="leaves out 'spare':"):
        found = (dropping(X.assign(spare=spare)) + others).condition(Y, {}, **options)
    assert_same(found, (ss.Regression(X) + others).condition(Y, {}, **options))
    assert found.coefficients.loc["spare"].isna().all()
    with pytest.raises(ss.ModelError, match="collinear='drop'"):
        (ss.Regression(X.assign(spare=spare)) + others).condition(Y, {}, **options)


@pytest.mark.parametrize("method", ["ml", "em", "als"])
def test_a_fit_is_that_of_the_other_columns(method, tmp_path):
    level, table = ss.LocalLevel() + ss.MeasurementNoise(), X.assign(spare=2 * X.x)
    frame, later = table[:40].assign(y=Y), table[40:]
    with pytest.warns(UserWarning, match="'spare'"):
        fit = (level + dropping(list(table))).fit(frame, method)
    clean = (level + ss.Regression(list(X))).fit(frame.drop(columns="spare"), method)
    assert [fit.aic, *fit.params] == approx([clean.aic, *clean.params], rel=1e-4, abs=1e-6)
    fit.save(tmp_path / "fit.json")
    for copy in (ss.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        assert copy.forecast(4, later).mean.tolist() == approx(fit.forecast(4, later).mean.tolist())
        assert copy.update(later.assign(y=1.0)).coefficients.loc["spare"].isna().all()
    assert fit.model.fit(frame.assign(spare=np.cos(Y))).coefficients.notna().all(axis=None)


def test_only_a_regression_that_asks_loses_columns():
    with pytest.warns(UserWarning, match="leaves out 'twice':"):
        (dropping((2 * X.x).rename("twice")) + ss.Regression(X) + LEVEL).loglike(Y, {})
    with pytest.raises(ss.ModelError, match="intercept"):
        (dropping(X) + ss.Intercept() + LEVEL).loglike(Y, {})


@backends
@pytest.mark.parametrize("shared", [False, True])
def test_a_varying_column_in_a_panel(shared, backend):
    frame = X[:40].assign(y=Y, t=np.arange(40) // 4, unit=np.arange(40) % 4, one=1.0)
    data, results = ss.Data(frame, "y", "t", "unit"), []
    with pytest.warns(UserWarning, match="leaves out 'one':"):
        for columns in (["one", "x"], ["x"]):
            term = dropping(columns, varying=True, var=0.1)
            model = (term.shared() if shared else term) + LEVEL
            results.append(model.loglike(data, {}, backend))
    assert results[0] == approx(results[1])


def test_each_series_loses_its_own_columns():
    frame = X[:40].assign(a=Y, b=X.z[:40].where(X.x[:40] > 0), cut=X.x[:40].clip(upper=0))
    with pytest.warns(UserWarning, match=r"leaves out 'cut\[b\]':"):
        found = (dropping("cut") + LEVEL).on("a", "b").loglike(frame, {})
    alone = (ss.Regression(frame.cut) + LEVEL).loglike(frame.a, {}) + LEVEL.loglike(frame.b, {})
    assert found == approx(alone)


def test_a_switching_model_drops_them_too():
    def switching(term):
        model = ss.LocalLevel(1) + ss.MeasurementNoise() + term
        return ss.Switching(model, {0: {"noise.var": 1}, 1: {"noise.var": 9}}, [0.8, 0.2])

    with pytest.warns(UserWarning, match="'spare'"):
        found = switching(dropping(X.assign(spare=X.x))).condition(Y, {})
    assert_same(found, switching(ss.Regression(X)).condition(Y, {}))
    assert found.coefficients.loc["spare"].isna().all()


@backends
@pytest.mark.parametrize("by_name", [False, True])
@pytest.mark.parametrize("unseen", ["closed", "shut"])  # first in order, and last
def test_a_level_seen_only_where_the_target_is_missing(unseen, by_name, backend, tmp_path):
    def conditioned(last):
        day = pd.Series(["open", "sale", "open", last] * 11, name="day")
        y = Y.mask(Y.index % 4 == 3)
        data = pd.DataFrame({"y": y, "day": day[:40]}) if by_name else y
        return (LEVEL + ss.Regression("day" if by_name else day)).condition(data, {}, backend)

    found, exog = conditioned(unseen), {"day": ["sale", "open"]}
    found.save(tmp_path / "result.json")
    for result in (found, ss.load(tmp_path / "result.json")):
        assert_same(result, conditioned("open"), exog)
        assert np.isinf(result.forecast(1, {"day": [unseen]}).var).all()


@pytest.mark.parametrize("coming", ["fair", "strike"])
def test_a_level_that_only_the_future_has(coming):
    day = pd.Series(["open", "sale"] * 21 + [coming] * 2, name="day")
    found = (LEVEL + ss.Regression(day)).condition(Y, {})
    assert_same(found, (LEVEL + ss.Regression(day[:42])).condition(Y, {}))
    assert found.forecast(3).mean.isna().tolist() == [False, False, True]


DRIFTING = pd.Series(np.cumsum(RNG.normal(size=40)) * X.x[:40] + RNG.normal(size=40), name="y")
FREE = [[ss.Param(f"q{min(i, j)}{max(i, j)}") for j in range(3)] for i in range(3)]


@pytest.mark.parametrize(
    ("var", "kept"), [(None, None), (FREE, [row[:2] for row in FREE[:2]]), (FREE[0][0],) * 2]
)
def test_a_varying_column_takes_its_variance_along(var, kept, tmp_path):
    model = dropping(X.assign(spare=X.x), varying=True, var=var) + NOISE
    clean = (ss.Regression(X, varying=True, var=kept) + NOISE).fit(DRIFTING)
    given = dict.fromkeys(model.parameters, 0.0) | dict(clean.params)
    with pytest.warns(UserWarning, match="leaves out 'spare':"):
        fit, conditioned = model.fit(DRIFTING), model.condition(DRIFTING, given)
    assert fit.model.parameters == clean.model.parameters
    assert [fit.aic, conditioned.loglike] == approx([clean.aic, clean.loglike])
    fit.save(tmp_path / "fit.json")
    assert ss.load(tmp_path / "fit.json").aic == approx(clean.aic)


def test_a_regime_may_set_the_variance_of_a_dropped_column():
    def switching(term, *columns):
        values = {f"regression.{x}_var": ss.Param(f"{x}_high") for x in columns}
        return ss.Switching(term + NOISE, {0: {}, 1: values}, [0.8, 0.2])

    model = switching(dropping(X.assign(spare=X.x), varying=["x", "spare"]), "x", "spare")
    clean = switching(ss.Regression(X, varying=["x"]), "x")
    with pytest.warns(UserWarning, match="'spare'"):
        found = model.loglike(DRIFTING, dict.fromkeys(model.parameters, 0.3))
    assert found == approx(clean.loglike(DRIFTING, dict.fromkeys(clean.parameters, 0.3)))


@pytest.mark.parametrize("refit", [True, False])
def test_a_backtest_drops_what_is_spare_at_each_origin(refit):
    level, table = ss.LocalLevel() + NOISE, X.assign(late=1.0 * (X.index >= 37))
    with pytest.warns(UserWarning, match="'late'"):
        found = ss.backtest(level + dropping(table), Y, 1, 3, refit=refit).forecasts["mean"]
    without = ss.backtest(level + ss.Regression(X), Y, 1, 3, refit=refit).forecasts["mean"]
    last = (level + ss.Regression(table)).fit(Y[:39]).forecast(1).mean if refit else without
    assert [found.iloc[0], found.iloc[-1]] == approx([without.iloc[0], last.iloc[-1]], rel=1e-4)


def test_a_model_of_counts_drops_them_too():
    counts, level = np.exp(X.x[:40]).round().rename("y"), ss.LocalLevel(0.1) + ss.Poisson()
    with pytest.warns(UserWarning, match="leaves out 'spare':"):
        found = (level + dropping(X.assign(spare=X.x + 1))).condition(counts, {})
    assert_same(found, (level + ss.Regression(X)).condition(counts, {}))
    assert found.coefficients.loc["spare"].isna().all()
