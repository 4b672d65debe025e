"""The guide prints what it says it does, and the notebook derives what it claims."""

import ast
import json

import sympy as sp

import ssdsl as ss
from tests.test_docs import FENCE, ROOT


def test_the_guides_output_is_current(capsys, monkeypatch):
    monkeypatch.chdir(ROOT)
    names, printed = {}, ""
    for language, text in FENCE.findall((ROOT / "docs" / "mathematics.md").read_text("utf-8")):
        if language == "python":
            exec(text, names)
            printed = capsys.readouterr().out
        else:
            assert printed == text


def test_the_notebook_runs_and_each_cell_shows_mathematics():
    notebook, names = json.loads((ROOT / "examples" / "mathematics.ipynb").read_text("utf-8")), {}
    for cell in (x for x in notebook["cells"] if x["cell_type"] == "code"):
        *statements, last = ast.parse("".join(cell["source"])).body
        exec(compile(ast.Module(statements, []), cell["id"], "exec"), names)
        shown = eval(compile(ast.Expression(last.value), cell["id"], "eval"), names)
        assert shown._repr_latex_().startswith("$")
    assert names["moments"].design(2).tolist() == [[2, 1, 6], [-1, 0, -4], [0, 0, 1]]
    assert names["difference"] == 1
    hodrick_prescott = 1 / (1 + 4 * names["smoothing"] * (1 - sp.cos(ss.omega)) ** 2)
    assert sp.simplify(names["response"] - hodrick_prescott) == 0
    assert names["market"].restrictions.theta.shape == (8, 5)
