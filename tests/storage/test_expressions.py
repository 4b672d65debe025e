"""Expressions come back equal, and a tree that sympy could not finish is never built."""

import json

import pytest
import sympy as sp

import ssdsl as ss
from ssdsl.storage.expressions import OPERATIONS, Expressions, from_expression
from tests.storage.answers import document_of, loaded_from
from tests.storage.kinds import KEPT

a, b, x = ss.Param("a", start=0.5, lower=0, upper=1e12), ss.Param("b", upper=1), ss.Input("x")
USUAL = [
    *(build(a / x) for name, (build, *n) in OPERATIONS.items() if n[0] == 1 and name != "not"),
    *(f(a, x) for f in (sp.Pow, sp.Mod, sp.atan2, sp.Min, sp.Max)),
    sp.Heaviside(x - 1),
    sp.Piecewise((a, (x > 0) & ~((x <= b) | sp.Eq(x, 2))), (b, sp.Ne(x, 1) | (x < a)), (0, True)),
    sp.cos(2 * sp.pi * 3 / sp.Rational(36525, 100)) + sp.E,
    sp.exp(sp.I * a) + 1 / 3,
    1e-300 * a + 10**30 * b,
    sp.exp(-sp.exp(b) * x) * (1 - sp.exp(-(10**8) * a * x)),
    sp.exp(-sp.exp(1e-8 * b) * x / 1e8),
    1 / (1 + sp.exp(-1000 * (x - b))),
    sp.log(1 + sp.exp(1000 * b)),
    sp.exp(a + b * sp.log(x)) + sp.exp(-(((x - b) / a) ** 2)) + sp.cos(2 * sp.pi / (2 + sp.exp(b))),
    a**365 + a ** sp.Rational(1, 365) + x**0.37 + x ** (2 * b) + 10**b + a ** (x / 365),
    sum(sp.exp(b * k + a * k**2) for k in range(1, 30)) ** -1,
    sum(ss.Param(f"w{k}") for k in range(200)) ** -2,
    (a**b + x**b + 2) ** (1 / b) + x ** (1 / b**2),
    ss.AR(3).system.initial.cov[0, 0],
    ss.AR(4).system.initial.cov[0, 1],
]


@pytest.mark.parametrize("value", USUAL, ids=range(len(USUAL)))
def test_usual_expressions(value):
    assert Expressions().read(json.loads(json.dumps(from_expression(value)))) == value


def nested(operation, depth, inner, *others):
    for _ in range(depth):
        inner = {operation: [inner, *others]}
    return inner


P, HALF = {"param": "p"}, {"ratio": [1, 2]}
ENDLESS = [
    {"pow": [9, {"pow": [9, {"pow": [9, 9]}]}]},
    {"pow": [2, -(10**12)]},
    {"pow": [{"ratio": [10**9 + 1, 10**9]}, 10**9]},
    {"pow": [{"mul": [2, P]}, 10**12]},
    {"pow": [12, {"ratio": [10**12 - 1, 10**12]}]},
    {"pow": [{"add": [P, {"param": "q"}, {"param": "r"}, {"param": "s"}]}, 1000]},
    nested("pow", 30, 3, 9),
    nested("exp", 5, 3.0),
    nested("exp", 3, {"param": "p", "start": 50}),
    {"exp": [{"mul": [10**12, {"log": [2]}]}]},
    {"sin": [{"exp": [1e9]}]},
    {"floor": [{"exp": [10**9]}]},
    {"gamma": [10**9]},
    {"atan2": [{"constant": "i"}, {"gamma": [P]}]},
    {"atan2": [1, {"mul": [{"tan": [{"atanh": [-(2**63)]}]}, P]}]},
    {"pow": [{"constant": "pi"}, nested("exp", 2, 30.0)]},
    {"pow": [3, {"floor": [{"exp": [25]}]}]},
    nested("abs", 40, P),
    {"max": [1] * 1000},
    10**400,
]
NONSENSE = [
    "__import__('os').getcwd()",
    {"sympify": ["1"]},
    {"exp": ["1"]},
    {"exp": []},
    {"add": [1, {"constant": "true"}]},
    {"piecewise": [1, P]},
    {"ratio": [1, 0]},
    {"pow": [0, -1]},
    {"constant": "oo"},
    {"param": "p", "lower": 1, "upper": 0},
]


@pytest.mark.parametrize("tree", ENDLESS + NONSENSE, ids=range(len(ENDLESS + NONSENSE)))
def test_trees_that_are_refused(tree, tmp_path):
    document = document_of(KEPT / "v1_fit_ml.json")
    document["model"]["terms"].append({"component": "StateSpace", "T": [[tree]], "Z": [[1]]})
    with pytest.raises(ss.DataError, match="edited") as caught:
        loaded_from(document, tmp_path)
    assert "no value for" not in str(caught.value)


@pytest.mark.parametrize(
    "steps",
    [
        [[["level.var", {"pow": [9, P]}]], [["p", 10**12]]],
        [
            [[f"level.var{'_' * k}", {"pow": [{"param": f"level.var_{'_' * k}"}, 99]}]]
            for k in range(9)
        ],
    ],
)
def test_restrictions_count_toward_the_limits(steps, tmp_path):
    document = document_of(KEPT / "v1_fit_ml.json")
    document["model"]["restrictions"] = steps
    with pytest.raises(ss.DataError, match="too large"):
        loaded_from(document, tmp_path)
