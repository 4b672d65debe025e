"""sympy expressions as trees over a fixed list of operations. No text is ever parsed."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import sympy as sp

from ssdsl.errors import DataError, ModelError
from ssdsl.storage import bulk
from ssdsl.storage.bulk import Bulk
from ssdsl.storage.checks import finite, require
from ssdsl.storage.plain import typed
from ssdsl.symbolic.initial import StationaryCov
from ssdsl.symbolic.symbols import Input, Param

_CONSTANTS = {"pi": sp.pi, "e": sp.E, "i": sp.I, "true": sp.true, "false": sp.false}
_UNARY = (
    *("exp", "log", "sin", "cos", "tan", "cot", "asin", "acos", "atan", "sinh", "cosh", "tanh"),
    *("asinh", "acosh", "atanh", "sinc", "erf", "erfc", "gamma", "loggamma", "Abs", "sign"),
    *("floor", "ceiling", "re", "im", "arg", "conjugate", "Not"),
)
_BINARY = ("Pow", "Mod", "atan2", "Heaviside", "Eq", "Ne", "Lt", "Le", "Gt", "Ge")
_MAY_BE_COMPLEX = ("add", "mul", "pow", "exp")
_ONLY_REAL = ("atan2", "mod", "floor", "ceiling")
_MOST_COMPARED = 100  # sympy compares each pair of the arguments of these

# For each operation, what builds it and the least and most arguments that it takes.
OPERATIONS: dict[str, tuple[Any, int, float]] = {
    **{name.lower(): (getattr(sp, name), 1, 1) for name in _UNARY},
    **{name.lower(): (getattr(sp, name), 2, 2) for name in _BINARY},
    "add": (sp.Add, 2, math.inf),
    "mul": (sp.Mul, 2, math.inf),
    "min": (sp.Min, 2, _MOST_COMPARED),
    "max": (sp.Max, 2, _MOST_COMPARED),
    "and": (sp.And, 2, _MOST_COMPARED),
    "or": (sp.Or, 2, _MOST_COMPARED),
    "piecewise": (sp.Piecewise, 2, 2 * _MOST_COMPARED),
    "lambertw": (sp.LambertW, 1, 2),
    "stationary_cov": (StationaryCov, 4, math.inf),
}
_NAMES = {build: name for name, (build, _, _) in OPERATIONS.items()}
_CONSTANT_NAMES = {value: name for name, value in _CONSTANTS.items()}
_SETTINGS = ("start", "lower", "upper")


def from_expression(value: sp.Basic) -> Any:
    """The tree of an expression."""
    if isinstance(value, Param):
        settings = {name: getattr(value, name) for name in _SETTINGS}
        return {"param": value.name} | {k: x for k, x in settings.items() if x is not None}
    if isinstance(value, Input):
        return {"input": value.name}
    if value.is_Integer or value.is_Float:
        return int(value) if value.is_Integer else float(value)
    if value.is_Rational:
        return {"ratio": [int(value.p), int(value.q)]}
    if value in _CONSTANT_NAMES:
        return {"constant": _CONSTANT_NAMES[value]}
    if value.func not in _NAMES:
        raise ModelError(
            f"The model uses {type(value).__name__}, which a saved file cannot hold. Write it "
            "with elementary functions, or pickle the result."
        )
    parts = [x for piece in value.args for x in piece.args] if value.is_Piecewise else value.args
    return {_NAMES[value.func]: [from_expression(part) for part in parts]}


class Expressions:
    """Reads the trees of one model, bearing in mind what will be substituted into them."""

    def __init__(self) -> None:
        self._replaced: dict[str, Bulk] = {}

    def read(self, tree: Any) -> sp.Expr:
        value, _ = self._node(tree)
        require(isinstance(value, sp.Expr), "expression")
        return value

    def replacements(self, *alternatives: Any) -> list[tuple[tuple[str, sp.Expr], ...]]:
        """Lists of parameters' names and values. Read these before what they apply to."""
        found = [
            [(typed(name, str), *self._node(tree)) for name, tree in typed(saved, list)]
            for saved in alternatives
        ]
        for name, value, size in itertools.chain(*found):
            require(isinstance(value, sp.Expr), "expression")
            stem = _stem(name)
            self._replaced[stem] = bulk.widest([size, self._replaced.get(stem, size)])
        return [tuple((name, value) for name, value, _ in pairs) for pairs in found]

    def _node(self, tree: Any) -> tuple[sp.Basic, Bulk]:
        if type(tree) is not dict:
            number = finite(tree)
            exact = type(number) is int
            return sp.Integer(number) if exact else sp.Float(number), bulk.of_number(number)
        if "param" in tree:
            return self._param(tree)
        require(len(tree) == 1, "expression")
        ((name, parts),) = tree.items()
        if name in _LEAVES:
            return _LEAVES[name](parts)
        if name not in OPERATIONS:
            raise DataError(f"The file is damaged: it has the unknown operation {name[:40]!r}.")
        build, least, most = OPERATIONS[name]
        require(least <= len(typed(parts, list)) <= most, f"arguments of {name}")
        values, bulks = zip(*map(self._node, parts), strict=True)
        found = bulk.of_operation(name, bulks)
        _require_sorts(name, values)
        if name == "piecewise":
            values = tuple(zip(values[::2], values[1::2], strict=True))
        value = build(*values)
        # sympy is very slow with functions of such constants as asin(9), and no model has them.
        if name not in _MAY_BE_COMPLEX and getattr(value, "is_number", False):
            require(not complex(value).imag, f"arguments of {name}, which is not real there")
        return value, found

    def _param(self, tree: dict[str, Any]) -> tuple[Param, Bulk]:
        require(set(tree) <= {"param", *_SETTINGS}, "parameter")
        settings = [finite(tree[name]) if name in tree else None for name in _SETTINGS]
        param = Param(typed(tree["param"], str), *settings)
        lower, upper = param.bounds
        own = bulk.of_symbol([param.start or 0.0, min(max(0.0, lower), upper)])
        return param, bulk.widest([own, self._replaced.get(_stem(param.name), own)])


def _stem(name: str) -> str:
    """The name that a parameter shares with its copies for several series."""
    return name.partition("[")[0]


def _require_sorts(name: str, values: tuple[sp.Basic, ...]) -> None:
    """Conditions stand where conditions belong, and numbers everywhere else."""
    for at, value in enumerate(values):
        is_condition = name in ("and", "or", "not") or (name == "piecewise" and at % 2 == 1)
        require(isinstance(value, sp.Expr) != is_condition, f"arguments of {name}")
        require(name not in _ONLY_REAL or not value.has(sp.I), f"arguments of {name}")


def _ratio(saved: Any) -> tuple[sp.Basic, Bulk]:
    above, below = (typed(finite(part), int) for part in typed(saved, list))
    require(below > 0, "ratio")
    return sp.Rational(above, below), bulk.of_number(above, below)


_LEAVES: dict[str, Callable[[Any], tuple[sp.Basic, Bulk]]] = {
    "input": lambda name: (Input(typed(name, str)), bulk.of_symbol([])),
    "constant": lambda name: (_CONSTANTS[typed(name, str)], bulk.of_number(math.pi)),
    "ratio": _ratio,
}
