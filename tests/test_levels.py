"""Nested, crossed and correlated effects.

The expected estimates are those of lme4 1.1-31 from the formula beside each.
Dense algebra checks the rest, here and in `random_models`.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import special

import ssdsl as ss
from ssdsl.backends import sparse
from ssdsl.backends.sem import cholesky
from ssdsl.likelihoods.gaussian import filter as on_filter
from tests.random_models.levels import dense_loglike, kriging, same

DATA = Path(__file__).parent.parent / "examples" / "data"
NOISE, MEAN = ss.MeasurementNoise(), ss.Intercept()
CROSSED = MEAN + ss.RandomEffect(by="plate") + ss.RandomEffect(by="sample") + NOISE
GROWTH = MEAN + ss.Regression(["age", "female"]) + ss.RandomEffect([1, "age"], by="child") + NOISE
PARAMS = {"plate.var": 0.7, "sample.var": 4, "noise.var": 0.3}


def table(name):
    return pd.read_csv(DATA / f"{name}.csv")


def assay(frame=None):
    return ss.Data(table("penicillin") if frame is None else frame, target="diameter")


def test_nested_effects_are_lmers():
    """strength ~ (1 | batch / cask)"""
    model = MEAN + ss.RandomEffect(by="batch") + ss.RandomEffect(by=["batch", "cask"]) + NOISE
    fit = model.fit(ss.Data(table("pastes"), target="strength"))
    assert fit.loglike == approx(-123.4953729, abs=1e-6)
    expected = {"batch.var": 1.657309, "batch:cask.var": 8.433667, "noise.var": 0.678}
    assert dict(fit.params) == approx(expected, rel=1e-3)
    assert fit.coefficients.iloc[0].tolist() == approx([60.053333, 0.67687], rel=1e-4)
    casks = fit.random_effects("batch:cask").mean
    assert casks.index.names == ["batch", "cask"] and casks["A", "b"] == approx(0.332651, abs=1e-3)


@pytest.mark.parametrize(
    ("likelihood", "loglike", "params"),
    [
        ("diffuse", -217.6169287, [7.823326, 0.0512695, -0.485029, 1.716204]),
        ("profile", -216.4175805, [6.994624, 0.0461926, -0.432106, 1.716204]),
    ],
)
def test_correlated_effects_are_lmers(likelihood, loglike, params):
    """distance ~ age + female + (age | child), by REML and by ML"""
    fit = GROWTH.fit(ss.Data(table("orthodont"), target="distance"), likelihood=likelihood)
    names = ["child.var[1]", "child.var[age]", "child.cov[1,age]", "noise.var"]
    assert fit.loglike == approx(loglike, abs=1e-6)
    assert fit.params[names].tolist() == approx(params, rel=1e-3)
    assert fit.random_effects("child").mean.columns.tolist() == [1, "age"]


@pytest.mark.parametrize("by", [None, "firm"])
def test_an_autoregression_within_units_is_nlmes(by):
    """nlme 3.1-162: lme(log(inv) ~ log(value), random = ~ 1 | firm, correlation = corAR1())"""
    firms = table("grunfeld").eval("inv = log(inv)").eval("value = log(value)")
    model = MEAN + ss.Regression("value") + ss.RandomEffect(by=by) + ss.AR(1)
    fit = model.fit(ss.Data(firms, target="inv", time="year", unit="firm"))
    assert fit.loglike == approx(-7.6452864, abs=1e-6)
    expected = [0.388207, 0.922398, 0.360966 * (1 - 0.922398**2)]
    assert fit.params.tolist() == approx(expected, rel=2e-3)
    assert fit.coefficients.loc["value"].tolist() == approx([0.693094, 0.0741475], rel=1e-3)


def test_filtered_and_shuffled_rows_keep_their_labels():
    rows = table("penicillin").query("index % 7 > 0")
    in_order = CROSSED.condition(assay(rows.reset_index(drop=True)), PARAMS)
    shuffled = CROSSED.condition(assay(rows.sample(frac=1, random_state=0)), PARAMS)
    assert shuffled.loglike == approx(in_order.loglike)
    noise = shuffled.components().mean.noise.sort_index()
    assert noise.index.tolist() == rows.index.tolist()
    assert noise.tolist() == approx(in_order.components().mean.noise.tolist())


def test_binomial_effects_are_glmers():
    """cbind(incidence, size - incidence) ~ factor(period) + (1 | herd), binomial"""
    data = ss.Data(table("cbpp").astype({"period": "category"}), target="incidence")
    steady = MEAN + ss.RandomEffect(by="herd") + ss.Binomial("size")
    fit = (steady + ss.Regression("period")).fit(data)
    assert fit.likelihood == "profile" and fit.loglike == approx(-92.0262819, abs=1e-5)
    assert fit.params["herd.var"] == approx(0.4125, rel=1e-3)
    expected = [-1.398532, -0.992333, -1.128672, -1.580314]
    assert fit.coefficients.estimate.tolist() == approx(expected, abs=1e-4)
    assert fit.lr_test(steady.fit(data))[:2] == approx((25.61, 3), abs=0.01)
    # glmer's errors also allow for the variance, as the delta method's do.
    derived = fit.derive("2 * `period[4]`")
    assert derived.mean.iloc[0] == approx(2 * expected[3], abs=1e-3)
    assert derived.var.iloc[0] ** 0.5 == approx(2 * 0.4274, rel=0.02)
    assert steady.condition(data, fit.params, draws=20).likelihood == "diffuse"


def test_nested_counts_are_glmers():
    """ticks ~ factor(year) + height + (1 | location) + (1 | brood) + (1 | chick), poisson"""
    frame = table("grouseticks").astype({"year": "category"}).eval("height = height / 100 - 4.6")
    effects = sum(ss.RandomEffect(by=column) for column in ("location", "brood", "chick"))
    model = MEAN + ss.Regression(["year", "height"]) + effects + ss.Poisson()
    fit = model.fit(ss.Data(frame, target="ticks"))
    assert fit.loglike == approx(-890.27133, abs=1e-4)
    assert fit.params.tolist() == approx([0.279545, 0.562551, 0.293232], rel=2e-3)
    expected = [0.426022, 1.18041, -0.978695, -2.376058]
    assert fit.coefficients.estimate.tolist() == approx(expected, abs=1e-3)


def test_a_default_that_shrinks_coefficients_says_so():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": np.repeat(range(600), 4)})
    frame["y"] = rng.random(2400) < special.expit(np.repeat(rng.normal(-1.5, 2, 600), 4))
    model, data = MEAN + ss.RandomEffect() + ss.Binomial(), ss.Data(frame, target="y", unit="id")
    with pytest.warns(UserWarning, match="'intercept'.*profile"):
        model.fit(data)
    by_unit = model.fit(data, likelihood="profile")
    by_level = (MEAN + ss.RandomEffect(by="id") + ss.Binomial()).fit(ss.Data(frame, target="y"))
    assert by_unit.loglike == approx(by_level.loglike, abs=1e-6)
    pd.testing.assert_frame_equal(by_unit.coefficients, by_level.coefficients, rtol=1e-3)


def test_any_rows_are_predicted_with_new_draws_for_new_levels():
    frame, n = table("penicillin"), 144
    rows = pd.DataFrame({"plate": ["b", "new", "new"], "sample": ["C", "C", "G"]}, list("qpq"))
    both = pd.concat([frame, rows])
    V = 0.7 * same(both.plate) + 4 * same(both["sample"]) + 0.3 * np.eye(n + 3)
    ones = np.ones((n + 3, 1))
    expected = kriging(frame.diameter, V[:n, :n], ones[:n], V[n:, :n], V.diagonal()[n:], ones[n:])
    predicted = CROSSED.condition(assay(), PARAMS).predict(rows)
    assert predicted.mean.index.tolist() == list("qpq")
    np.testing.assert_allclose([predicted.mean, predicted.var], expected)


def test_rows_name_their_units_in_a_panel():
    frame, params = table("orthodont"), {"child.var": 4, "noise.var": 2}
    rows = pd.DataFrame({"child": ["new", "M02", "F01", "M02"], "age": [9, 20, 9.5, 3]})
    line = MEAN + ss.Regression("age") + NOISE
    panel = ss.Data(frame, target="distance", time="age", unit="child")
    by_unit = (line + ss.RandomEffect(name="child")).condition(panel, params)
    by_level = (line + ss.RandomEffect(by="child")).condition(panel, params)
    for read in (lambda x: x.predict(rows), lambda x: x.random_effects("child")):
        pd.testing.assert_frame_equal(read(by_unit).to_frame(), read(by_level).to_frame())


def test_later_rows_bring_new_levels_that_are_saved(tmp_path):
    frame = table("penicillin").iloc[::-1].reset_index(drop=True)
    updated = CROSSED.condition(assay(frame[:100]), PARAMS).update(frame[100:])
    updated.save(tmp_path / "result.json")
    whole, loaded = CROSSED.condition(assay(frame), PARAMS), ss.load(tmp_path / "result.json")
    assert loaded.loglike == approx(whole.loglike)
    effects = [x.random_effects("plate").to_frame().sort_index() for x in (loaded, whole)]
    pd.testing.assert_frame_equal(*effects)


def test_many_levels_beside_few_periods_stay_sparse():
    """Houses that sell more than once, beside an index of prices."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"t": rng.integers(12, size=400), "house": rng.integers(200, size=400)})
    frame["y"], t = rng.normal(size=400), frame.t.to_numpy()
    model = ss.LocalLevel(var=0.1) + ss.RandomEffect(by="house", var=2) + ss.MeasurementNoise(1)
    result = model.condition(ss.Data(frame, target="y", time="t", repeated=True), {})
    V = 0.1 * np.minimum.outer(t, t) + 2 * same(frame.house) + np.eye(400)
    assert result.loglike == approx(dense_loglike(frame.y, V, np.ones((400, 1)), "diffuse"))
    assert len(result.states().mean) == 12
    matrix = result._conditioned.posterior.solution.task.matrix
    assert len(matrix.count) - matrix.n_sparse < 40


@pytest.mark.parametrize(
    "shared", [ss.AR(1, name="common"), ss.LocalLinearTrend(), ss.Seasonal(4, var=0)], ids=str
)
def test_shared_terms_are_the_same_by_the_sparse_solve(shared, monkeypatch):
    firms = table("grunfeld").query("index % 7 > 0").eval("inv = log(inv)").eval("x = log(value)")
    data = ss.Data(firms, target="inv", time="year", unit="firm")
    model = shared.shared() + ss.Regression("x") + ss.RandomEffect() + ss.AR(1)
    monkeypatch.setattr(on_filter, "MOST_SHARED", 0)  # the two fits must not share their memory
    filtered = model.fit(data)
    states = filtered.states().to_frame()
    monkeypatch.setattr(sparse, "_WORTH_IT", 0)
    assert model.fit(data).loglike == approx(filtered.loglike, abs=1e-5)
    assert model.loglike(data, filtered.params) == approx(filtered.loglike, abs=1e-10)
    monkeypatch.setattr(sparse, "_QUICKLY_FILTERED", 0)  # so the filter no longer steps in
    result = model.condition(data, filtered.params)
    assert isinstance(result._conditioned.posterior.solution, sparse.SparseSolution)
    pd.testing.assert_frame_equal(result.states().to_frame(), states, atol=1e-4)


def test_what_the_data_leave_open_has_an_infinite_variance():
    frame = table("penicillin").assign(kind=np.tile(list("uuv"), 48))
    frame.loc[:5, ["kind", "diameter"]] = "w", np.nan
    filled = (CROSSED + ss.Regression("kind")).condition(assay(frame), PARAMS).components()
    assert np.isinf(filled.var.regression[:6]).all() and np.isfinite(filled.var.plate).all()
    assert np.isfinite(filled.var.regression[6:]).all()
    with pytest.raises(ss.ModelError, match="twice"):
        doubled = frame.dropna().reset_index().eval("twice = 2 * index")
        (CROSSED + ss.Regression(["index", "twice"])).fit(assay(doubled))


def test_a_year_and_its_square_keep_their_digits():
    model = CROSSED + ss.Regression(["year", "square"])
    frames = (table("penicillin").eval(f"year = index % 11 + {first}") for first in (0, 2000))
    near, far = (model.condition(assay(x.eval("square = year**2")), PARAMS) for x in frames)
    assert far.loglike == approx(near.loglike, abs=1e-7)
    assert far.coefficients.loc["square"].tolist() == approx(near.coefficients.loc["square"])


def test_simulated_rows_share_their_levels_draws():
    params = PARAMS | {"sample.var": 0, "noise.var": 0}
    drawn = CROSSED.simulate(assay(), params, seed=0).groupby(table("penicillin").plate)
    assert (drawn.nunique() == 1).all() and drawn.first().var() == approx(0.7, rel=0.6)


def test_effects_are_described_with_subscripts():
    text = repr(GROWTH.describe())
    assert "α[child] + β₄[child] age[t]" in text and "drawn for each child" in text
    assert r"\beta_{4,\mathrm{child}}" in GROWTH.describe()._repr_latex_()


def test_effects_are_plotted_in_order():
    effects = CROSSED.condition(assay(), PARAMS).random_effects("sample")
    (ax,) = effects.plot().axes
    assert [x.get_text() for x in ax.get_yticklabels()] == effects.mean.sort_values().index.tolist()
    assert ax.lines[0].get_xdata() == approx(np.sort(effects.mean))


@pytest.mark.parametrize(
    ("change", "error", "cause"),
    [
        (lambda x: x.plate.mask(x.index == 9), ss.DataError, "'plate' has no value"),
        (lambda x: "a", ss.DataError, "'plate' has only one level"),
        (lambda x: x.index, ss.ModelError, "'plate' has a level for each observation"),
        (lambda x: x["sample"].str.lower(), ss.ModelError, "'plate' and 'sample' divide"),
    ],
)
def test_groupings_that_cannot_be_used_are_named(change, error, cause):
    with pytest.raises(error, match=cause):
        CROSSED.fit(assay(table("penicillin").assign(plate=change)))


def test_estimates_on_a_bound_are_named():
    frame = table("penicillin")
    flat = frame.diameter - frame.groupby("plate").diameter.transform("mean")
    with pytest.warns(UserWarning, match="'plate.var' is on its bound"):
        CROSSED.fit(assay(frame.assign(diameter=flat)))
    frame = table("orthodont")
    spread = pd.factorize(frame.child)[0] * frame.age / 20
    frame["distance"] = spread + np.tile([1, -1, -1, 1], 27) * np.resize([1, 2, 3], 108)
    with pytest.warns(UserWarning, match=r"child.var\[age\].*perfectly correlated"):
        GROWTH.fit(ss.Data(frame, target="distance"))


def test_designs_past_a_limit_are_refused(monkeypatch):
    monkeypatch.setattr(sparse, "_MOST_FILTERED", 1000)
    with pytest.raises(ss.ModelError, match="30 random effects"):
        CROSSED.condition(assay(), PARAMS).residuals()
    monkeypatch.setattr(cholesky, "MAX_DENSE", 5)
    with pytest.raises(ss.ModelError, match="the limit is 5"):
        CROSSED.loglike(assay(), PARAMS)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: ss.RandomEffect(by=["a", "a"]), "`by` takes"),
        (lambda: ss.RandomEffect([1, 1]), "distinct columns"),
        (lambda: ss.RandomEffect(by="a", initial="diffuse"), "no `initial`"),
        (lambda: CROSSED.fit(assay(), "em"), "EM cannot take 'plate'"),
        (lambda: CROSSED.autocovariances(), "cannot take 'plate'"),
        (lambda: CROSSED.correlate().fit(assay()), "different groupings"),
        (lambda: CROSSED.fit(assay()).random_effects("dish"), "no random effect 'dish'"),
        (lambda: ss.AR(1).fit([1, 3, 2, 5, 3]).predict(table("pastes")), "moves in time"),
    ],
)
def test_what_has_no_meaning_says_why(call, cause):
    with pytest.raises(ss.ModelError, match=cause):
        call()


@pytest.mark.parametrize(
    "labels", [np.arange(144) % 5, np.arange(144)[::-1], [f"dish {k}" for k in range(144)]]
)
def test_row_labels_need_not_be_times(labels, tmp_path):
    rows, whole = table("penicillin").set_axis(labels), CROSSED.condition(assay(), PARAMS)
    CROSSED.condition(assay(rows[:100]), PARAMS).save(tmp_path / "first.json")
    first = ss.load(tmp_path / "first.json")
    fitted = first.update(rows[100:]).components().mean
    assert fitted.index.equals(rows.index)
    assert fitted.to_numpy() == approx(whole.components().mean.to_numpy())
    later = rows[100:103].reset_index(drop=True)
    assert first.forecast(3, later).mean.tolist() == approx(first.predict(later).mean.tolist())


def test_levels_that_are_saved_as_text_are_still_found(tmp_path):
    rows = table("penicillin").assign(plate=pd.cut(np.arange(144), 24))
    result = CROSSED.condition(assay(rows), PARAMS)
    result.save(tmp_path / "binned.json")
    predicted = ss.load(tmp_path / "binned.json").predict(rows)
    assert predicted.mean.tolist() == approx(result.predict(rows).mean.tolist())


def test_an_effect_by_the_panels_units_needs_no_exog():
    data = ss.Data(table("grunfeld"), "inv", "year", "firm")
    by, own = (
        (MEAN + ss.RandomEffect(var=900, by=x) + NOISE).condition(data, {"noise.var": 400})
        for x in ("firm", None)
    )
    assert by.forecast(2).to_frame().to_numpy() == approx(own.forecast(2).to_frame().to_numpy())


def test_news_match_levels_by_label_when_a_vintage_adds_one():
    y = np.random.default_rng(0).normal(size=24)
    rows = pd.DataFrame({"g": list("bccb" * 5 + "abcb"), "y": np.append(y[:-1], np.nan)})
    model, params = ss.RandomEffect(by="g") + ss.AR(1), {"g.var": 1, "ar.phi1": 0.5, "ar.var": 1}
    news = model.condition(rows[:20], params).news(rows, "y", 23)
    cov = (
        np.equal.outer(*[rows.g.to_numpy()] * 2)
        + 0.5 ** abs(np.subtract.outer(*[range(24)] * 2)) / 0.75
    )
    before, after = (cov[23, :n] @ np.linalg.solve(cov[:n, :n], y[:n]) for n in (20, 23))
    assert news.impact.sum() == approx(after - before)
