"""Categorical columns, covariance matrices and clusters: how they are read, and when refused."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.integrate import quad
from scipy.optimize import minimize_scalar
from scipy.stats import norm

import ssdsl as ss
from tests.random_models.sems import check_sems
from tests.sem.test_sem_lavaan import PUPILS

NAMES = ["x4", "x5", "x6", "x1"]
TEXT = "f =~ x4 + x5 + x6 + x1"
ITEMS = PUPILS.assign(**{x: pd.qcut(PUPILS[x], 3, labels=False) for x in NAMES})
COV = PUPILS[NAMES].cov()
BY_SCHOOL = {
    school: ss.Covariance(rows.cov(), len(rows), rows.mean())
    for school, rows in PUPILS[[*NAMES, "age"]].groupby(PUPILS.school, sort=False)
}
KEPT = Path(__file__).parents[1] / "storage/kept"
read = ss.SEM.from_text


@pytest.fixture(scope="module")
def items():
    return read(TEXT, ordered=NAMES).fit(ITEMS)


@pytest.mark.parametrize("first", [0, 3])
def test_random_models(first):
    assert sum(map(check_sems, range(first, first + 3))) >= 2


def test_dummies_are_those_of_least_squares(tmp_path):
    frame = PUPILS.assign(age=pd.Categorical(PUPILS.age.clip(12, 14), [13, 14, 12]))
    fit = read("x4 ~ age + a*age[12] + school").fit(frame)
    X = np.column_stack([frame.age == 14, frame.age == 12, frame.school == "Pasteur", np.ones(301)])
    names = ["x4 ~ age[14]", "a", "x4 ~ school[Pasteur]", "x4 ~ 1"]
    assert fit.params[names].tolist() == approx(np.linalg.lstsq(X, frame.x4)[0], abs=1e-5)
    fit.save(tmp_path / "fit.json")
    model, drawn = ss.load(tmp_path / "fit.json").model, fit.simulate(seed=0)
    assert drawn[["age", "school"]].astype(str).equals(frame[["age", "school"]].astype(str))
    error = frame.x4[0] - X[0] @ fit.params[names]  # one row has only some of the levels
    density = norm.logpdf(error, scale=fit.params["x4 ~~ x4"] ** 0.5)
    assert model.loglike(frame.head(1), fit.params) == approx(density)


def test_categories_in_any_spelling(items):
    words = pd.Categorical.from_codes(ITEMS.x4.replace(2, 3), ["low", "mid", "odd", "top"], True)
    frame = ITEMS.assign(x4=words, x5=(ITEMS.x5 * 5 + 5).astype(str), x6=ITEMS.x6 / 2 - 3)
    with pytest.warns(UserWarning, match="'x4' has an empty category"):
        fit = read(TEXT, ordered=["x5", "x6", "x1", "x9"]).fit(frame)
    assert fit.params.to_dict() == approx(items.params.to_dict())


def test_categoricals_that_state_no_order(items):
    numbers = (ITEMS.x5 * 5 + 5).astype(str).astype("category")  # "10", "15", "5"
    letters = ITEMS.x4.map(dict(enumerate("abc"))).astype("category")
    falling = pd.Categorical(2 - ITEMS.x6, [2, 1, 0])
    with pytest.warns(UserWarning, match="'x4' is not an ordered Categorical"):
        fit = read(TEXT, ordered=NAMES).fit(ITEMS.assign(x4=letters, x5=numbers, x6=falling))
    assert fit.params.to_dict() == approx(items.params.to_dict())


@pytest.mark.parametrize("weights", ["model", "sample"])
def test_nested_texts_may_name_their_columns_in_any_order(weights):
    def fitted(text, ordered=("x4", "x5")):
        return read(text, ordered=ordered).fit(ITEMS, ss.ALS(weights=weights))

    free = fitted(f"{TEXT}; f ~ age + x7; x4 ~~ x1")
    same, turned = fitted(f"{TEXT}; f ~ age + x7"), fitted("f =~ x6 + x5 + x1 + x4; f ~ x7 + age")
    assert free.lr_test(turned) == approx(free.lr_test(same), rel=1e-4)
    with pytest.raises(ss.ModelError, match="the same columns, `ordered`"):
        free.lr_test(fitted(f"{TEXT}; f ~ age + x7", ["x4"]))


def test_a_predictor_far_from_zero_moves_only_the_thresholds():
    sem = read(TEXT + "; x4 + x5 + x6 + x1 ~ age; x4 ~~ 0*x5", ordered=NAMES)
    near, far = (sem.fit(ITEMS.assign(age=ITEMS.age + x)).params for x in (0, 2000))
    assert far.filter(like="~").tolist() == approx(near.filter(like="~").tolist(), abs=1e-4)


def test_simulated_items_give_back_their_parameters(items):
    again = read(TEXT).fit(items.model.simulate(20_000, items.params, seed=0))
    assert (abs(again.params - items.params) < 4 * again.std_errors).all()
    assert again.indices.p_value_scaled > 0.01


def test_the_summary_and_diagram_of_items(items):
    assert all(x in str(items.summary()) for x in ("WLSMV", "scaled and shifted", "x4 | t2"))
    assert all(x in str(read(TEXT).fit(PUPILS).robust.summary()) for x in ("MLR", "Yuan"))
    cuts = f"τ {items.params['x4 | t1']:.2f} | {items.params['x4 | t2']:.2f}"
    assert any(cuts in x.get_text() for x in items.plot().axes[0].texts)


def test_the_bootstrap_and_derived_quantities_of_items():
    fit = read("f =~ x4 + a*x5 + b*x6; ab := a*b", ordered=NAMES).fit(ITEMS)
    row, drawn = fit.table.iloc[-1], fit.bootstrap(40)
    assert fit.derive("a*b").var.iloc[0] == approx(row.std_error**2)
    assert drawn.table.estimate.equals(fit.table.estimate)
    assert drawn.table.std_error.iloc[-1] == approx((drawn.draws.a * drawn.draws.b).std())
    assert drawn.table.std_error.iloc[-1] == approx(row.std_error, rel=0.4)


def test_the_sample_weights_of_continuous_data_are_brownes():
    """For the one restriction cov = 0 the χ² is Wald's, with the variance of the products."""
    products = np.prod(PUPILS[["x4", "x1"]] - PUPILS[["x4", "x1"]].mean(), axis=1)
    fit = read("x4 ~~ 0*x1").fit(PUPILS, ss.ALS(weights="sample"))
    wald = 301 * products.mean() ** 2 / products.var()
    assert fit.indices[["chi2", "chi2_scaled"]].tolist() == approx([wald, wald])


def test_one_triangle_in_any_order_for_any_number_of_rows():
    plain = read(TEXT).fit(ss.Covariance(COV, 301))
    triangle = COV.where(np.tri(4) > 0).iloc[::-1]
    huge = read(TEXT).fit(ss.Covariance(triangle * 300 / 301, 10**9))
    assert huge.params.tolist() == approx(plain.params.tolist(), rel=1e-4)
    assert huge.indices.chi2 / 10**9 == approx(plain.indices.chi2 / 301, rel=1e-5)


def test_a_covariance_for_each_group_gives_the_fit_of_its_rows(tmp_path):
    sem = read(TEXT + "; f ~ age", "school", ["loadings", "intercepts"])
    rows, moments = sem.fit(PUPILS), sem.fit(BY_SCHOOL)
    moments.save(tmp_path / "fit.json")
    for fit in (moments, ss.load(tmp_path / "fit.json")):
        pd.testing.assert_frame_equal(fit.table, rows.table, atol=1e-4)
        assert fit.indices.tolist() == approx(rows.indices.tolist(), rel=1e-5)
    backwards = dict(reversed(BY_SCHOOL.items()))
    assert rows.model.loglike(backwards, rows.params) == approx(rows.loglike)


def test_the_baseline_of_normal_weights_has_its_own():
    """With them, independent columns miss by n times the sum of the squared correlations."""
    indices = read(TEXT + " + x9").fit(PUPILS, "als").indices
    worst = 301 * np.sum(np.tril(PUPILS[[*NAMES, "x9"]].corr(), -1) ** 2)
    assert indices.cfi == approx(1 - (indices.chi2 - 5) / (worst - 10))


@pytest.mark.parametrize(("extra", "most"), [("", 1e-3), ("; f ~ age", 1.5)])
def test_normal_weights_settle_near_ml_where_the_model_fits_badly(extra, most):
    sem = read("f =~ " + " + ".join(f"x{k}" for k in range(1, 10)) + extra, "school")
    fit, matched = sem.fit(PUPILS), sem.fit(PUPILS, "als")
    assert matched.converged
    assert (abs(matched.params - fit.params) < most * fit.std_errors).all()


def rows_of(table):
    return pd.DataFrame(np.argwhere(table).repeat(table[table > 0], axis=0), columns=["a", "b"])


def test_a_stray_row_has_its_whole_pull_on_a_correlation():
    """Its probability is far below the rounding of a difference between corners."""
    table = np.array([[900, 40, 0], [40, 900, 40], [1, 40, 900]])
    a, b = (norm.ppf(np.r_[0, table.sum(k).cumsum()] / table.sum()).clip(-8, 8) for k in (1, 0))

    def deviance(rho):
        def strip(z, j):
            return norm._pdf(z) * np.diff(norm._cdf((b - rho * z) / (1 - rho**2) ** 0.5))[j]

        cells = np.argwhere(table)
        shares = [quad(strip, *a[i : i + 2], (j,), epsabs=0, epsrel=1e-7)[0] for i, j in cells]
        return -table[table > 0] @ np.log(shares)

    best = minimize_scalar(deviance, bounds=(0.98, 0.995), options={"xatol": 1e-8}).x
    fit = read("a ~~ b", ordered=["a", "b"]).fit(rows_of(table))
    assert fit.params["a ~~ b"] == approx(best, abs=1e-6)


def test_a_table_that_gives_no_error():
    table = np.array([[0, 8, 0], [4, 18, 2], [0, 3, 0], [0, 5, 0]])
    with pytest.raises(ss.DataError, match="too sparse"):
        read("a ~~ b", ordered=["a", "b"]).fit(rows_of(table))


def test_modifications_move_along_a_singular_covariance():
    """Two factors that end with a correlation of 1 are one factor."""
    with pytest.warns(UserWarning, match="'f ~~ f', 'g ~~ g' has ended singular"):
        two = read("f =~ x1 + x4 + x7; g =~ x3 + x5 + x8").fit(PUPILS)
    one = read("f =~ x1 + x4 + x7 + x3 + x5 + x8").fit(PUPILS)
    assert two.loglike == approx(one.loglike)
    expected, found = (x.modifications().set_index("path").statistic for x in (one, two))
    assert found[expected.index].tolist() == approx(expected.tolist(), rel=1e-3, abs=1e-3)


@pytest.mark.parametrize(
    ("text", "columns", "message"),
    [
        ("", {"x5": 2 - ITEMS.x4}, "'x4' and 'x5' is -1"),
        ("", {"x5": ITEMS.x4 > 0}, "'x4' and 'x5' is 1"),
        ("", {"x5": 1}, "'x5' has 1"),
        ("", {"x5": ITEMS.index}, "'x5' has 301"),
        ("", {"x5": ITEMS.x5.map({0: "no", 1: "some", 2: "all"})}, "order is unknown"),
        ("f ~ z", {"z": PUPILS.x5}, "categories of 'x5' apart"),
        ("f ~ z", {"z": 1.0}, "'intercept', 'z' are constant"),
        ("f ~ z", {"z": "one"}, "only one level"),
        ("f ~ a*z", {"z": pd.Categorical(PUPILS.age)}, "Label each dummy"),
        ("x4 | t3", {}, "has 3 categories"),
        ("x7 | t1", {}, "'x7' is not ordered"),
    ],
)
def test_bad_items(text, columns, message):
    with pytest.raises(ss.SSDSLError, match=message):
        read(f"{TEXT}; {text}", ordered=NAMES).fit(ITEMS.assign(**columns))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: read(TEXT, ordered=["x44"]).fit(ITEMS), "no ordered column 'x44'"),
        (
            lambda: read(TEXT, "school", ordered=NAMES).fit(ITEMS.query("x1 != 1 or index > 155")),
            "'Pasteur'.*'1' of 'x1' is empty",
        ),
        (lambda: read(TEXT, ordered=NAMES).fit(ITEMS, "bayes"), "no likelihood"),
        (lambda: read(TEXT, ordered=NAMES).fit(ITEMS).scores(), "no scores"),
        (lambda: read(TEXT, ordered=NAMES).simulate(5, {}), "categories of 'x4' are unknown"),
        (lambda: read(TEXT).simulate(10**13, {}), "limit"),
        (lambda: read(TEXT).fit(PUPILS, ss.ALS(lags=2)), "only option"),
        (lambda: read(TEXT).fit(PUPILS).robust.derive("`f =~ x5`", "profile"), "no profile"),
        (lambda: read(TEXT, "school", cluster="school").fit(PUPILS), "Too few clusters"),
        (lambda: read(TEXT, defaults="cfa"), "Choose from 'sem'"),
        (lambda: ss.Covariance(COV.to_numpy(), 301), "needs labels"),
        (lambda: ss.Covariance(COV.iloc[:2], 301), "is square"),
        (lambda: ss.Covariance(COV + np.tri(4), 301), "not symmetric"),
        (lambda: ss.Covariance(COV + 2 - 2 * np.eye(4), 301), "not positive definite"),
        (lambda: ss.Covariance(COV, 301, {"x4": 1}), "no value for 'x5'"),
        (lambda: read(TEXT).fit(ss.Covariance(COV, 4)), "more rows"),
        (lambda: read(TEXT + "; f ~ 1").fit(ss.Covariance(COV, 301)), "a `mean`"),
        (lambda: read(TEXT, "school").fit(ss.Covariance(COV, 301)), "a mapping"),
        (lambda: read(TEXT).fit(BY_SCHOOL), "a mapping"),
        (lambda: read(TEXT, "school").fit(BY_SCHOOL | {"new": COV}), "each needs"),
        (lambda: read(TEXT, "school").fit(BY_SCHOOL | {"new": ss.Covariance(COV, 9)}), "of none"),
        (lambda: read(TEXT, "school", ["means"]).fit({"a": ss.Covariance(COV, 9)}), "a `mean`"),
        (lambda: read(TEXT, cluster="age").fit(ss.Covariance(COV, 301)), "needs the rows"),
        (lambda: read(TEXT).fit(ss.Covariance(COV, 301)).scores(), "has no rows"),
        (lambda: read(TEXT).fit(ss.Covariance(COV, 301)).cov("sandwich"), "has no rows"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ss.SSDSLError, match=message):
        call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: read(TEXT, cluster="age").fit(PUPILS), "Too few clusters: 6"),
        (lambda: read("x4 ~ x5").fit(COV), "Covariance"),
        (lambda: read("f =~ x4 + 3*x5", ordered=NAMES).fit(ITEMS), "'x5' is negative"),
        (lambda: read("f =~ x4 + c(1, 2)*x5", "school", ["loadings"]), "the first holds"),
    ],
)
def test_warnings(call, message):
    with pytest.warns(UserWarning, match=message):
        call()


@pytest.mark.parametrize("case", ["label_beside_na", "fixed_in_one_group", "start_on_marker"])
def test_a_text_of_format_2_keeps_its_reading_when_it_is_saved_again(case, tmp_path):
    old = ss.load(KEPT / f"v2_sem_{case}.json")
    old.save(tmp_path / "again.json")
    assert ss.load(tmp_path / "again.json").table.equals(old.table)
    script = old.model._specification.script
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        today = read(script.text, script.group, script.equal).fit(PUPILS)
    assert not today.table.estimate.round(3).equals(old.model.fit(PUPILS).table.estimate.round(3))
