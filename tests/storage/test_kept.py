"""Files that earlier releases wrote load to the numbers that their results gave before saving.

The files in kept/ are never changed or written again. A new format version adds files.
"""

import json
import pickle

import numpy as np
import pytest

import ssdsl as ss
from tests.storage.answers import reloaded
from tests.storage.kinds import KEPT, KINDS, numbers_of


@pytest.mark.parametrize("path", sorted(KEPT.glob("*.json")), ids=lambda path: path.stem)
def test_kept_files(path):
    found, expected = (
        numbers_of(ss.load(path)),
        json.loads(path.with_suffix(".expected").read_text()),
    )
    assert found.keys() >= expected.keys()
    for name, then in expected.items():
        assert found[name]["labels"] == then["labels"]
        rtol = 1e-4 if name == "std_errors" else 1e-8  # a Hessian by differences has fewer digits
        values = (np.array(numbers["values"], float) for numbers in (found[name], then))
        np.testing.assert_allclose(*values, rtol=rtol, atol=1e-12, err_msg=name)


def test_every_kind_has_a_kept_file():
    assert {path.stem.partition("_")[2] for path in KEPT.glob("*.json")} >= set(KINDS)


@pytest.mark.parametrize("kind", ["switching", "switching_fit", "sem_fit", "sem_stacked"])
def test_switching_and_sem_results(kind, tmp_path):
    result = KINDS[kind]()
    expected = numbers_of(result)
    for copy in (reloaded(result, tmp_path), pickle.loads(pickle.dumps(result))):
        assert (type(copy), type(copy.model)) == (type(result), type(result.model))
        assert repr(copy.model) == repr(result.model)
        assert str(copy.summary()) == str(result.summary())
        found = numbers_of(copy)
        # An update adds its log-likelihood to the earlier one; a loaded result sums them at once.
        assert found["loglike"]["values"] == pytest.approx(expected["loglike"]["values"], 1e-14)
        assert found | {"loglike": None} == expected | {"loglike": None}
