"""The manual runs as printed, its links lead somewhere, and the public names are documented."""

import inspect
import re
import runpy
import shutil
import sys
import types
from functools import cached_property
from pathlib import Path

import matplotlib
import pytest

import ssdsl as ss

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))
SMALLER = {"steyn_als.py": ["3"], "new_keynesian.py": ["0"]}  # command-line arguments
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.DOTALL | re.MULTILINE)
PUBLIC = {name: getattr(ss, name) for name in ss.__all__}

every_page = pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
# What a reader runs should not greet them with a warning.
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    """A working directory with a copy of the examples, so that the real one stays clean."""
    matplotlib.use("Agg")
    shutil.copytree(
        ROOT / "examples", tmp_path / "examples", ignore=shutil.ignore_patterns("output")
    )
    monkeypatch.chdir(tmp_path)
    return tmp_path


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ (.*)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    """The (file, anchor) of each relative link."""
    for target in re.findall(r"\]\(([^)\s]+)\)", re.sub(r"`[^`\n]*`", "", prose(page))):
        if "://" not in target:
            path, _, anchor = target.partition("#")
            yield (page.parent / path).resolve() if path else page, anchor


def public_members(cls):
    """The names of the methods and properties that ssdsl gives a class."""
    kinds = (types.FunctionType, property, cached_property, classmethod, staticmethod)
    bases = [base for base in cls.__mro__ if base.__module__.startswith("ssdsl")]
    members = (item for base in bases for item in vars(base).items())
    return {name for name, member in members if name[0] != "_" and isinstance(member, kinds)}


@every_page
def test_code_blocks_run(page, checkout, monkeypatch):
    text, module = page.read_text(encoding="utf-8"), types.ModuleType("page")
    monkeypatch.setitem(sys.modules, "page", module)
    for block in FENCE.finditer(text):
        if block[1] == "python":
            padding = "\n" * text.count("\n", 0, block.start(2))  # for true lines in a traceback
            exec(compile(padding + block[2], str(page), "exec"), vars(module))


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.name)
def test_example_runs_and_draws(example, checkout, monkeypatch, capsys):
    script = checkout / "examples" / example.name
    monkeypatch.setattr(sys, "argv", [str(script), *SMALLER.get(example.name, [])])
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out
    assert list((checkout / "examples" / "output").glob("*.png"))


@every_page
def test_links_resolve(page):
    for path, anchor in links(page):
        assert path.exists()
        assert not anchor or anchor in anchors(path)


def test_readme_lists_every_page():
    assert set(PAGES[1:]) <= {path for path, _ in links(PAGES[0])}


def test_reference_names_the_whole_interface():
    members = (public_members(cls) for cls in (ss.Component, ss.Fit, ss.Estimate))
    mentioned = re.findall(r"`(\w+)", prose(ROOT / "docs" / "reference.md"))
    assert set(PUBLIC).union(*members) <= set(mentioned)


def returned_classes():
    """The classes that users meet as answers, though they never import them."""
    y = ss.AR(0).simulate(12, {"ar.var": 1}, seed=0).rename("y")
    model = ss.LocalLevel() + ss.MeasurementNoise()
    sem = ss.SEM(eps_cov=[[ss.Param("v")]], observed=["y"])
    fit = model.fit(y)
    answers = [
        fit.summary(),
        model.autocovariances(),
        model.identification(),
        model.reduced_form(fit.params),
        model.steady_state(fit.params),
        ss.fit_many(model, y.to_frame()),
        ss.HarrisonStevens().fit(y),
        sem.fit(y.to_frame()),
    ]
    return [type(answer) for answer in answers]


def test_public_names_have_docstrings():
    # `L` and `omega` are sympy symbols, which cannot carry their own.
    named = [x for x in PUBLIC.values() if inspect.isclass(x) or inspect.isfunction(x)]
    named += returned_classes()
    missing = [x.__name__ for x in named if not x.__doc__]
    for cls in filter(inspect.isclass, named):
        for name in public_members(cls):
            owners = (base for base in cls.__mro__ if name in vars(base))
            if not any(getattr(base, name).__doc__ for base in owners):
                missing.append(f"{cls.__name__}.{name}")
    assert not missing
