"""Robust, ordered and covariance fits against lavaan 0.6-14. `reports.R` wrote the answers."""

import json
import pickle
from functools import cache

import numpy as np
import pytest
from pytest import approx

import ssdsl as ss
from tests.sem.test_sem_lavaan import HERE, PUPILS, key

CASES = json.loads((HERE / "reports.json").read_text())
WEIGHTS = {"WLSMV": "model", "WLS": "sample", "ULSMV": "identity"}


def data_of(case):
    frame = PUPILS.assign(**{"class": PUPILS.index // 6})
    for name, cuts in case.get("cuts", {}).items():
        frame[name] = np.digitize(frame[name], np.atleast_1d(cuts))
    for k in range(2, 7) if case.get("gaps") else ():
        frame.loc[k - 1 :: k + 3, f"x{k}"] = np.nan
    if "means" not in case:
        return frame
    numbers = frame.drop(columns=["school", "class"])
    return ss.Covariance(numbers.cov(), 301, numbers.mean() if case["means"] else None)


@cache
def fitted(name, is_tied=True):
    case = CASES[name]
    options = {x: case[x] for x in ("group", "defaults", "cluster") if x in case}
    equal = case.get("equal", ()) if is_tied else ()
    sem = ss.SEM.from_text(case["text"], equal=equal, ordered=[*case.get("cuts", ())], **options)
    weights = WEIGHTS.get(case["estimator"])
    fit = sem.fit(data_of(case), ss.ALS(weights=weights) if weights else "ml")
    return fit.robust if case["estimator"] == "MLR" else fit


@pytest.mark.parametrize("name", CASES)
def test_table(name):
    fit, case = fitted(name), CASES[name]
    rows = {key(x.path, x.group): x for x in fit.table.itertuples()}
    assert fit.converged
    assert set(rows) == {key(*row[:2]) for row in case["table"]}
    for path, group, estimate, error, standardized in case["table"]:
        row = rows[key(path, group)]
        assert [row.estimate, row.standardized] == approx([estimate, standardized], 1e-3, 5e-4), (
            path
        )
        # lavaan gives no error for the residual variance that a scale factor implies.
        if not any(path == f"{x} ~~ {x}" for x in case.get("cuts", ())):
            assert row.std_error == approx(error, 2e-3, 2e-4), path


@pytest.mark.parametrize("name", CASES)
def test_indices(name):
    expected = {k: x for k, x in CASES[name]["indices"].items() if x != "NA"}
    assert fitted(name).indices[list(expected)].to_dict() == approx(expected, 3e-4, 1e-4)


@pytest.mark.parametrize("name", [name for name in CASES if "modifications" in CASES[name]])
def test_modifications(name):
    rows = {key(x.path, x.group): x for x in fitted(name).modifications().head(8).itertuples()}
    share = (
        300 / 301 if "cuts" in CASES[name] else 1
    )  # lavaan's information has n, its scores n − 1
    for path, group, *expected in CASES[name]["modifications"]:
        row = rows[key(path, group)]
        assert [share * row.statistic, share * row.change] == approx(expected, rel=1e-3), path


@pytest.mark.parametrize("name", [name for name in CASES if "difference" in CASES[name]])
def test_scaled_differences(name):
    test = fitted(name, False).lr_test(fitted(name))
    assert test[:2] == approx(CASES[name]["difference"], rel=2e-3)


@pytest.mark.parametrize(
    "name",
    [
        "growth_in_groups",
        "covariance",
        "robust_clusters",
        "items_given_predictors",
        "items_by_equal_weights",
    ],
)
def test_copies_report_the_same(name, tmp_path):
    fit = fitted(name)
    fit.save(tmp_path / "fit.json")
    for copy in (ss.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        assert str(copy.summary()) == str(fit.summary())
        assert copy.indices.tolist() == approx(fit.indices.tolist(), nan_ok=True)
