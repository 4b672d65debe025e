"""A loaded or unpickled result answers exactly as the one that was saved."""

import datetime
import pickle
from decimal import Decimal
from fractions import Fraction

import attrs
import numpy as np
import pandas as pd
import pytest
import sympy as sp

import ssdsl as ss
from ssdsl.documents.sums import BUILT_IN
from tests.cases import CASES, NOISE, drawn, frame
from tests.storage.answers import DampedTrend, assert_equal, assert_same, market, reloaded
from tests.storage.kinds import LEVEL, conditioned

QUARTERS = pd.period_range("2000Q1", periods=40, freq="Q")


def walk(index=QUARTERS, seed=0):
    rng = np.random.default_rng(seed)
    return pd.Series(rng.normal(size=len(index)).cumsum() + rng.normal(size=len(index)), index)


@pytest.mark.parametrize("case", CASES)
def test_every_case(case, tmp_path):
    model, data, params = drawn(case)
    result = model.condition(data, params)
    copy = reloaded(result, tmp_path)
    assert_same(copy, result)
    assert repr(copy) == repr(result)
    assert copy.model.loglike(data, params) == result.loglike
    assert_equal(pickle.loads(pickle.dumps(result)).states(), result.states())
    assert pickle.loads(pickle.dumps(model)).loglike(data, params) == result.loglike


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "em"},
        {"method": "als"},
        {"backend": "sem"},
        {"likelihood": "marginal"},
    ],
    ids=str,
)
def test_fits(options, tmp_path):
    fit = LEVEL.fit(walk(), **options)
    for copy in (reloaded(fit, tmp_path), pickle.loads(pickle.dumps(fit))):
        assert_same(copy, fit)
        assert_equal(copy.forecast(3), fit.forecast(3))
        assert str(copy.summary()) == str(fit.summary())


def test_a_fit_that_did_not_converge_says_so(tmp_path):
    with pytest.warns(ss.ConvergenceWarning):
        fit = LEVEL.fit(walk(), method=ss.EM(max_iter=1))
    assert not reloaded(fit, tmp_path).converged


def test_saving_again_gives_the_same_file(tmp_path):
    model = (DampedTrend() + ss.Regression(walk(seed=1)) + NOISE).restrict({"noise.var": 2})
    copy = reloaded(conditioned(model, walk()), tmp_path)
    copy.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_bytes() == (tmp_path / "result.json").read_bytes()


@pytest.mark.parametrize(
    "index",
    [
        QUARTERS.rename("quarter"),
        pd.RangeIndex(1950, 2030, 2),
        pd.Index(1960 + np.arange(40) / 4),
        pd.date_range("2020-03-28", periods=40, freq="h", tz="Europe/London"),
        pd.date_range("2020-01-01", periods=40, freq="B"),
        pd.date_range("2020-01-31", periods=40, freq="ME", unit="s"),
        pd.date_range("2020-01-01", periods=40, freq="SMS"),
        pd.timedelta_range(0, periods=40, freq="5min"),
        pd.Index(pd.date_range("2020-01-01", periods=40, freq="W").strftime("%d/%m/%Y")),
    ],
    ids=range(9),
)
def test_updates_and_forecasts_continue_the_index(index, tmp_path):
    y = walk(index)
    result = conditioned(LEVEL, y.iloc[:30]).update(y.iloc[30:34])
    copy = reloaded(result, tmp_path)
    assert_same(copy, result)
    found, expected = (r.update(y.iloc[35:]).forecast(3).mean for r in (copy, result))
    pd.testing.assert_series_equal(found, expected, rtol=1e-12)


@pytest.mark.parametrize(
    "labels",
    [
        list("pqr"),
        [3, 1, 2],
        [0.5, 1.5, 2.0],
        pd.date_range("2020", periods=3),
        [datetime.date(2020, 1, day) for day in (1, 2, 3)],
        pd.Categorical(list("pqr")),
    ],
    ids=range(6),
)
def test_a_panel_keeps_its_units_through_updates(labels, tmp_path):
    table = frame(np.random.default_rng(0), 24, gaps=0)
    table = table.assign(unit=pd.Index(labels).repeat(8), t=np.r_[0:8, 0:8, 4:12])
    data = ss.Data(table[table.t < 4], target="a", time="t", unit="unit")
    result = conditioned(LEVEL + ss.Regression("x"), data).update(table[table.t.isin([4, 5])])
    copy, later = reloaded(result, tmp_path), table[table.t > 5]
    found, expected = (r.update(later).states().mean for r in (copy, result))
    assert found.to_csv(columns=[]) == expected.to_csv(columns=[])  # `date` labels return as text
    np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_regressors_that_run_on_serve_forecasts_updates_and_refits(tmp_path):
    X = pd.DataFrame({"x": walk(seed=1), "kind": np.random.default_rng(0).choice(list("uvw"), 40)})
    model, y = LEVEL + ss.Regression(X, lags=[0, 2], varying="x_lag2"), walk()
    result = conditioned(model, y.iloc[:30])
    copy = reloaded(result, tmp_path)
    assert_same(copy, result)
    assert_equal(*(r.forecast(10) for r in (copy, result)))
    assert_equal(*(r.update(y.iloc[30:35]).forecast(5) for r in (copy, result)))
    assert copy.model.loglike(y, result.params) == model.loglike(y, result.params)


def test_categorical_columns_keep_their_levels(tmp_path):
    table = pd.DataFrame({"y": walk(), "kind": np.random.default_rng(0).choice(list("uvw"), 40)})
    result = conditioned(LEVEL + ss.Regression("kind", lags=[0, 1]), ss.Data(table, "y"))
    copy = reloaded(result, tmp_path)
    assert_same(copy, result)
    assert_equal(*(r.forecast(2, ["w", "w"]) for r in (copy, result)))
    with pytest.raises(ss.DataError, match="new"):
        copy.forecast(1, ["new"])


@attrs.frozen
class Wrapped(ss.Component):
    """Its block carries a built-in component's knowledge of its parameters."""

    inner: ss.Component

    def block(self):
        return self.inner.block()


class Doubled(ss.Regression):
    def block(self):
        system = super().block()
        return ss.System(T=system.T, Z=2 * system.Z, states=system.states)


k, x = ss.Param("k", start=0.5, lower=0, upper=2), ss.Input("x")
MODELS = {
    "equations": market("constant"),
    "drifting equations": market("random_walk"),
    "restricted": LEVEL.restrict({"level.var": k * ss.Param("noise.var")}).restrict({"k": 0.1}),
    "restricted, then renumbered": ss.AR(1) + ss.AR(2).restrict({"ar.phi1": 0.25}),
    "restricted copy": LEVEL.restrict({"level.var": 1}) + ss.AR(1).on("a", "b"),
    "arrays": ss.Regression(np.arange(24.0)) + ss.Regression(np.cos(np.arange(24))) + NOISE,
    "odd numbers": ss.AR(np.int64(2), np.array([0.1, 0.2]), Fraction(1, 3))
    + ss.AR(0, var=Decimal(2)),
    "covariance": ss.Regression(["x", "u"], True, var=sp.diag(k, 1)) + NOISE,
    "sparse": ss.StateSpace(T={(0, 0): k / 3}, Z={(0, 0): 1}, Q=sp.Identity(1), states=["s"]),
    "functions": ss.StateSpace(H=[[sp.Piecewise((k, x > 0), (sp.Max(1, x) * sp.exp(-k), True))]]),
    "own": DampedTrend(var=k, initial="diffuse") + NOISE,
    "own twice": DampedTrend() + DampedTrend(initial=ss.Known([0, 0], sp.eye(2))) + NOISE,
    "own factor": ss.Factor(DampedTrend(), {"b": 1, "a": None}) + NOISE,
    "own copies": DampedTrend().on("a", "b", correlated=True) + NOISE,
    "own wrapper": Wrapped(ss.ARMA(1, 1)) + Wrapped(ss.Cycle()),
    "own equations": Wrapped(market("constant").terms[0]) + NOISE,
    "own regression": Doubled(np.cos(np.arange(24)), lags=[0, 1]) + NOISE,
}


@pytest.mark.parametrize("name", MODELS)
def test_models(name, tmp_path):
    model = MODELS[name]
    data = ss.Data(frame(np.random.default_rng(0)), list(model._structure.block.series) or "a")
    result = conditioned(model, data)
    copy = reloaded(result, tmp_path)
    assert_same(copy, result)
    assert copy.model.symbols == model.symbols
    assert copy.model._structure.space.constraints == model._structure.space.constraints
    for twin in (copy.model, pickle.loads(pickle.dumps(copy.model))):
        assert twin.loglike(data, result.params) == result.loglike


def test_a_loaded_model_of_ones_own_works_as_the_original(tmp_path):
    model, y = DampedTrend() + NOISE, walk()
    loaded = reloaded(conditioned(model, y), tmp_path).model
    assert repr(loaded) == "DampedTrend(<saved>) + MeasurementNoise()"
    assert (DampedTrend() + loaded).parameters == (DampedTrend() + model).parameters
    assert loaded.autocovariances()[1] == model.autocovariances()[1]
    changed = (
        (m + ss.Seasonal(4, var=0)).restrict({"damped.damping": 0.5}) for m in (loaded, model)
    )
    assert_same(*(m.fit(y) for m in changed))


def test_every_public_component_is_saved_by_name():
    public = [getattr(ss, name) for name in ss.__all__]
    components = {c for c in public if isinstance(c, type) and issubclass(c, ss.Component)}
    assert components - {ss.Component, ss.Distribution} <= set(BUILT_IN.values())
