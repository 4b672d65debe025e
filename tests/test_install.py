"""The declared requirements fit what is installed, and what users install beside them."""

import tomllib
from importlib import metadata
from pathlib import Path

import pytest
from packaging.requirements import Requirement

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
BAYES = {x.name: x for x in map(Requirement, PROJECT["optional-dependencies"]["bayes"])}


@pytest.mark.parametrize(
    "wanted", [*map(Requirement, PROJECT["dependencies"]), *BAYES.values()], ids=str
)
def test_the_tests_run_on_versions_that_are_allowed(wanted):
    pytest.importorskip(wanted.name)
    assert wanted.specifier.contains(metadata.version(wanted.name), prereleases=True)


@pytest.mark.parametrize("arviz", ["0.23.4", "1.1.0"], ids=["beside PyMC 5", "beside PyMC 6"])
def test_the_bayes_extra_allows_the_arviz_that_pymc_needs(arviz):
    assert arviz in BAYES["arviz"].specifier
