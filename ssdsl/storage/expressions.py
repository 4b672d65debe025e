"""sympy expressions as trees over a fixed list of operations. No text is ever parsed.

sympy computes exactly, or with unbounded exponents, so 9**9**9 or sin(exp(exp(30))) never end.
Reading therefore bounds the size of each expression before sympy builds it.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import sympy as sp

from ssdsl.errors import DataError, ModelError
from ssdsl.limits import MAX_OPERATION_SIZE
from ssdsl.storage.plain import finite, require, typed
from ssdsl.symbolic import sparse
from ssdsl.symbolic.exponential import Exponential
from ssdsl.symbolic.operations import Entry
from ssdsl.symbolic.solutions import StationaryCov
from ssdsl.symbolic.symbols import Input, Param

MAX_BITS = 20_000  # of an exact number
MAX_TERMS = 100_000  # once products and powers are multiplied out
MAX_CALLS = 8  # functions within functions
_SMALL_BITS = 12  # a parameter is tried at values down to about 2**-12

_GROWING = {"exp", "sinh", "cosh", "erfc"}
_REPEATING = {"atan2", "mod", "floor", "ceiling", "arg"}  # these evaluate an argument many times
_FACTORIAL = {"gamma", "loggamma"}
_BOUNDED = {"sin", "cos", "tanh", "atan", "atan2", "erf", "sign", "heaviside", "arg", "sinc"}
_CHEAP_AT_ANY_SIZE = {"log", "abs", "sign", "min", "max", "piecewise", "lt", "le", "gt", "ge"}


class SizeBounds(NamedTuple):
    """Upper bounds for an expression, with its symbols at the values that sympy gives them."""

    size: float  # of its absolute value
    scale: float  # of the absolute value of its binary logarithm
    bits: float = 0.0  # of the exact numbers that it may turn into
    terms: float = 1.0
    calls: int = 0
    has_log: bool = False  # exp(n·log 2) is the exact power 2**n
    root: float = 1.0  # the denominator of its exact factors

    @property
    def exact_size(self) -> float:
        """The `size` of the part that is computed exactly, to which free symbols add nothing."""
        return max(min(self.size, _two_to(self.bits)), 1.0)


def _number_size(value: float, denominator: int = 1) -> SizeBounds:
    size = abs(value / denominator)
    scale = abs(math.log2(size)) if size else 0.0
    # Floats count too, since a whole one becomes an exact number.
    bits = max(int(value).bit_length(), denominator.bit_length(), min(scale, 53))
    return SizeBounds(size, scale, bits, root=float(denominator))


def _symbol_size(values: Sequence[float]) -> SizeBounds:
    """The bounds for a symbol that sympy tries at and around these values."""
    known = [_number_size(value) for value in values]
    scale = max([_SMALL_BITS, *(bounds.scale for bounds in known)])
    return SizeBounds(2 + max((bounds.size for bounds in known), default=0), scale)


def _widest(all_bounds: Sequence[SizeBounds]) -> SizeBounds:
    return SizeBounds(*map(max, zip(*all_bounds, strict=True)))


def _operation_size(name: str, parts: Sequence[SizeBounds]) -> SizeBounds:
    """The bounds for an operation on `parts`, refusing what is past the limits."""
    if name in ("add", "mul"):
        bounds = _sum(parts) if name == "add" else _product(parts)
    else:
        bounds = _power(*parts) if name == "pow" else _call(name, parts)
    if not (bounds.bits <= MAX_BITS and bounds.terms <= MAX_TERMS):
        raise DataError("An expression has a power or product too large to work with.")
    if bounds.calls > MAX_CALLS:
        raise DataError(f"An expression nests functions beyond the limit of {MAX_CALLS} levels.")
    return bounds


def _sum(parts: Sequence[SizeBounds]) -> SizeBounds:
    most, carry = _widest(parts), math.log2(len(parts))
    return most._replace(
        size=sum(part.size for part in parts),
        scale=most.scale + carry,
        bits=most.bits + carry,
        terms=sum(part.terms for part in parts),
    )


def _product(parts: Sequence[SizeBounds]) -> SizeBounds:
    return _widest(parts)._replace(
        size=math.prod(part.size or 1.0 for part in parts),
        scale=sum(part.scale for part in parts),
        bits=sum(part.bits for part in parts),
        terms=math.prod(part.terms for part in parts),
        root=math.prod(part.root for part in parts),
    )


def _power(base: SizeBounds, exponent: SizeBounds) -> SizeBounds:
    _require_finite(exponent, "a power")
    times, scale = exponent.exact_size, base.scale * exponent.size
    most = _widest([base, exponent])
    bits = max(base.bits, 1.0) * times * exponent.root
    # The number of monomials of degree k in n terms.
    n, k = int(base.terms), int(min(times, MAX_BITS))
    terms = min(math.comb(n + k - 1, k), MAX_TERMS + 1) if bits <= MAX_BITS else 1
    is_call = exponent.scale >= _SMALL_BITS or exponent.root > 1
    return most._replace(
        size=_two_to(scale), scale=scale, bits=bits, terms=terms, calls=most.calls + is_call
    )


def _call(name: str, parts: Sequence[SizeBounds]) -> SizeBounds:
    most = _widest(parts)
    if name not in _CHEAP_AT_ANY_SIZE:
        for part in parts:
            _require_finite(part, name)
    calls = most.calls + (3 if name in _REPEATING else 1)
    bounds = most._replace(calls=calls, has_log=most.has_log or name == "log")
    if name in _FACTORIAL:
        scale = most.size * math.log2(most.size + 2) + most.scale
        bits = most.exact_size * math.log2(most.exact_size + 2) + most.bits
        return bounds._replace(size=_two_to(scale), scale=scale, bits=bits)
    if name in _GROWING:
        scale = 1.5 * most.size * (most.size if name == "erfc" else 1)
        bits = max(most.bits, 1.0) * most.exact_size * most.root if most.has_log else most.bits
        return bounds._replace(size=_two_to(scale), scale=scale, bits=bits)
    if name in ("floor", "ceiling"):
        return bounds._replace(bits=math.log2(most.size + 2))
    if name == "log":
        return bounds._replace(size=most.scale + 4, scale=math.log2(most.scale + 4) + _SMALL_BITS)
    return bounds._replace(size=4.0) if name in _BOUNDED else bounds


def _require_finite(argument: SizeBounds, use: str) -> None:
    if not math.isfinite(argument.size):
        raise DataError(f"An expression has a number too large to work with in {use}.")


def _two_to(scale: float) -> float:
    return 2.0**scale if scale < 1000 else math.inf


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

_MATRIX_FUNCTIONS = {"exponential": Exponential, "stationary_cov": StationaryCov}


def _stationary_cov(i: sp.Expr, j: sp.Expr, *entries: sp.Expr) -> sp.Expr:
    """An entry as formats 1 and 2 list it, with all of T and then of Q."""
    size = math.isqrt(len(entries) // 2)
    require(2 * size**2 == len(entries) and {i, j} <= {*map(sp.Integer, range(size))}, "entry")
    T, Q = (sp.Matrix(size, size, entries[at:][: size**2]).todok() for at in (0, size**2))
    return Entry(StationaryCov.of(size, T, Q), 0, i, j)


# For each operation, what builds it and the least and most arguments that it takes.
OPERATIONS: dict[str, tuple[Callable[..., sp.Basic], int, float]] = {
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
    "stationary_cov": (_stationary_cov, 4, math.inf),
}
_NAMES = {build: name for name, (build, _, _) in OPERATIONS.items()}
_CONSTANT_NAMES = {value: name for name, value in _CONSTANTS.items()}
_SETTINGS = ("start", "lower", "upper")


def from_expression(value: sp.Basic) -> object:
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
    for name, kind in _MATRIX_FUNCTIONS.items():
        if isinstance(value, Entry) and isinstance(operation := value.operation, kind):
            cells = zip(operation.places.tolist(), operation.values, strict=True)
            arguments = [[*place, from_expression(x)] for place, x in cells]
            return {"entry": [name, operation.size, [*value.place], arguments]}
    if value.func not in _NAMES:
        raise ModelError(
            f"The model uses {type(value).__name__}, which a saved file cannot hold. Write it "
            "with elementary functions, or pickle the result."
        )
    parts = [x for piece in value.args for x in piece.args] if value.is_Piecewise else value.args
    return {_NAMES[value.func]: [from_expression(part) for part in parts]}


class Expressions:
    """Reads the trees of one model. Its size bounds allow for what restrictions will substitute."""

    def __init__(self) -> None:
        self._replaced: dict[str, SizeBounds] = {}

    def read(self, tree: object) -> sp.Expr:
        value, _ = self._node(tree)
        require(isinstance(value, sp.Expr), "expression")
        return value

    def replacements(self, *alternatives: object) -> list[tuple[tuple[str, sp.Expr], ...]]:
        """Lists of parameters' names and values. Read these before what they apply to."""
        replacements = [
            [(typed(name, str), *self._node(tree)) for name, tree in typed(saved, list)]
            for saved in alternatives
        ]
        for name, value, size in itertools.chain(*replacements):
            require(isinstance(value, sp.Expr), "expression")
            base = _base_name(name)
            self._replaced[base] = _widest([size, self._replaced.get(base, size)])
        return [tuple((name, value) for name, value, _ in pairs) for pairs in replacements]

    def _node(self, tree: object) -> tuple[sp.Basic, SizeBounds]:
        if type(tree) is not dict:
            number = finite(tree)
            exact = type(number) is int
            return sp.Integer(number) if exact else sp.Float(number), _number_size(number)
        if "param" in tree:
            return self._param(tree)
        require(len(tree) == 1, "expression")
        ((name, parts),) = tree.items()
        if name == "entry":
            return self._entry(*typed(parts, list))
        if name in _LEAVES:
            return _LEAVES[name](parts)
        if name not in OPERATIONS:
            raise DataError(f"The file is damaged: it has the unknown operation {name[:40]!r}.")
        build, least, most = OPERATIONS[name]
        require(least <= len(typed(parts, list)) <= most, f"arguments of {name}")
        values, sizes = zip(*map(self._node, parts), strict=True)
        size = _operation_size(name, sizes)
        _require_argument_kinds(name, values)
        if name == "piecewise":
            values = tuple(zip(values[::2], values[1::2], strict=True))
        value = build(*values)
        # sympy is very slow with functions of such constants as asin(9), and no model has them.
        if name not in _MAY_BE_COMPLEX and getattr(value, "is_number", False):
            require(not complex(value).imag, f"arguments of {name}, which is not real there")
        return value, size

    def _entry(
        self, name: str, size: int, at: list[int], cells: list[list[Any]]
    ) -> tuple[sp.Basic, SizeBounds]:
        """An entry of a matrix function, which is computed in floating point at any size."""
        kind = _MATRIX_FUNCTIONS[name]
        require(0 < typed(size, int) <= MAX_OPERATION_SIZE and len(cells) > 0, "size")

        def place(numbers: list[int], count: int) -> list[int]:
            ends = zip(numbers, (count, size, size), strict=True)
            require(all(0 <= typed(x, int) < end for x, end in ends), "place in a matrix")
            return numbers

        matrices: list[sparse.Sparse] = [{} for _ in range(kind.n_arguments)]
        sizes = []
        for *numbers, tree in typed(cells, list):
            k, i, j = place(numbers, kind.n_arguments)
            matrices[k][i, j], bounds = self._node(tree)
            require(isinstance(matrices[k][i, j], sp.Expr), "entry")
            sizes.append(bounds)
        entry = Entry(kind.of(size, *matrices), *place(at, len(kind.titles)))
        return entry, _operation_size("tanh", sizes)._replace(terms=1.0)

    def _param(self, tree: dict[str, object]) -> tuple[Param, SizeBounds]:
        require(set(tree) <= {"param", *_SETTINGS}, "parameter")
        settings = [finite(tree[name]) if name in tree else None for name in _SETTINGS]
        param = Param(typed(tree["param"], str), *settings)
        lower, upper = param.bounds
        size = _symbol_size([param.start or 0.0, min(max(0.0, lower), upper)])
        return param, _widest([size, self._replaced.get(_base_name(param.name), size)])


def _base_name(name: str) -> str:
    """The name that a parameter shares with its copies for several series."""
    return name.partition("[")[0]


def _require_argument_kinds(name: str, values: tuple[sp.Basic, ...]) -> None:
    """Conditions stand where conditions belong, and numbers everywhere else."""
    for at, value in enumerate(values):
        is_condition = name in ("and", "or", "not") or (name == "piecewise" and at % 2 == 1)
        require(isinstance(value, sp.Expr) != is_condition, f"arguments of {name}")
        require(name not in _ONLY_REAL or not value.has(sp.I), f"arguments of {name}")


def _ratio(saved: object) -> tuple[sp.Basic, SizeBounds]:
    above, below = (typed(finite(part), int) for part in typed(saved, list))
    require(below > 0, "ratio")
    return sp.Rational(above, below), _number_size(above, below)


_LEAVES: dict[str, Callable[[object], tuple[sp.Basic, SizeBounds]]] = {
    "input": lambda name: (Input(typed(name, str)), _symbol_size([])),
    "constant": lambda name: (_CONSTANTS[typed(name, str)], _number_size(math.pi)),
    "ratio": _ratio,
}
