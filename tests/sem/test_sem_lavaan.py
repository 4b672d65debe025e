"""Models in text against lavaan 0.6-14 with observed information. `lavaan.R` wrote the answers."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import ssdsl as ss

HERE = Path(__file__).parent
CASES = json.loads((HERE / "lavaan.json").read_text())
PUPILS = pd.read_csv(HERE.parents[1] / "examples/data/holzinger.csv")
GROUPS = {"": 1, "Pasteur": 1, "Grant-White": 2}


@cache
def fitted(name):
    case, frame = CASES[name], PUPILS.copy()
    for k in range(2, 10) if case.get("gaps") else ():
        frame.loc[k - 1 :: k + 3, f"x{k}"] = np.nan
    return ss.SEM.from_text(case["text"], case.get("group"), case.get("equal", ())).fit(frame)


def key(path, group):
    return frozenset(path.split(" ~~ ")), "~~" in path, GROUPS.get(group, group)


@pytest.mark.parametrize("name", CASES)
def test_table(name):
    fit, case = fitted(name), CASES[name]
    assert fit.converged
    assert fit.loglike == approx(case["loglike"], abs=1e-3)
    found = {key(x.path, x.group): x for x in fit.table.itertuples()}
    assert set(found) == {key(*row[:2]) for row in case["table"]}
    for path, group, *expected in case["table"]:
        row = found[key(path, group)]
        numbers = [row.estimate, row.std_error, row.standardized]
        if name == "nonlinear":  # lavaan's information leaves out the constraint's curvature
            del numbers[1], expected[1]
        expected = [np.nan if isinstance(x, str) else x for x in expected]
        assert numbers == approx(expected, rel=1e-3, abs=3e-4, nan_ok=True), path


@pytest.mark.parametrize("name", CASES)
def test_indices(name):
    found = fitted(name).indices.drop("p_value")
    assert found.tolist() == approx(CASES[name]["indices"], rel=1e-5, abs=1e-4)


@pytest.mark.parametrize("name", [name for name in CASES if "modifications" in CASES[name]])
def test_modifications(name):
    found = {key(x.path, x.group): x for x in fitted(name).modifications().head(8).itertuples()}
    for path, group, *expected in CASES[name]["modifications"]:
        row = found[key(path, group)]
        assert [row.statistic, row.change] == approx(expected, rel=1e-3), path
