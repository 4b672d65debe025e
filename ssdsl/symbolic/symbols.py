"""The two kinds of symbol that a model is written in, and the reading of expressions."""

import functools
import math
import numbers
import re
from collections.abc import Iterable, Mapping, Sequence
from operator import attrgetter
from typing import TypeAlias

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.printing.latex import LatexPrinter

from ssdsl.errors import ModelError

ExprLike: TypeAlias = float | np.integer | np.floating | sp.Expr
"""A number, or a sympy expression in `Param`s and `Input`s."""
VectorLike: TypeAlias = Sequence[ExprLike] | np.ndarray | sp.MatrixBase
"""A list, array or sympy matrix of numbers and expressions."""
MatrixLike: TypeAlias = (
    ExprLike | VectorLike | Sequence[VectorLike] | Mapping[tuple[int, int], ExprLike]
)
"""A matrix by its rows or by (row, column); or a vector or scalar where the shape is clear."""

_LONGEST_IN_A_MESSAGE = 120  # characters
_LATEX_ESCAPES = str.maketrans(
    {character: "\\" + character for character in "_{}$&#% "}
    | {"\\": r"\backslash{}", "^": r"\wedge{}", "~": r"\sim{}", "<": "{<}", ">": "{>}"}
)
_MOST_REMEMBERED = 8192  # symbols, and expressions whose symbols are known
_NAME = attrgetter("name")
_LAGGED = re.compile(r"(.+)\[-([0-9]{1,9})\]", re.DOTALL)
_BREAKS = str.maketrans("\n\r", "  ")


def plain_text(name: str) -> str:
    """A user's name on one line, with control characters spelt out."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in name)


def latex_text(name: str) -> str:
    """A user's name as upright LaTeX in which no character has a special meaning."""
    return rf"\mathrm{{{plain_text(name.translate(_BREAKS)).translate(_LATEX_ESCAPES)}}}"


def in_brief(value: object) -> str:
    """An expression as text for a message, with the middle of a long one left out."""
    text = str(value)
    if len(text) <= _LONGEST_IN_A_MESSAGE:
        return text
    half = _LONGEST_IN_A_MESSAGE // 2
    return f"{text[:half]} … {text[-half:]}"


def _require_name(kind: type, name: object) -> None:
    if not isinstance(name, str) or not name:
        raise ModelError(f"The name of a {kind.__name__} must be text, not {name!r}.")


def _fields_of(symbol: sp.Symbol) -> list[tuple[str, object]]:
    slots = (x for kind in type(symbol).__mro__ for x in getattr(kind, "__slots__", ()))
    return [(slot, getattr(symbol, slot)) for slot in slots]


# Copying these is several times as quick as sympy's constructor, and an SEM has many symbols.
_REAL, _set_field = _fields_of(sp.Symbol.__xnew__(sp.Symbol, "", real=True)), object.__setattr__


@functools.lru_cache(maxsize=_MOST_REMEMBERED)
def symbol_of(kind: type, name: str, **settings: float | None) -> sp.Symbol:
    """A symbol with these settings, cached so that equal symbols compare by identity."""
    # Without the settings here, sympy's cache would hand one model's bounds to another.
    content = name, repr(tuple(settings.values()))
    symbol: sp.Symbol = object.__new__(kind)
    for field, value in (*_REAL, *settings.items(), ("name", name), ("_content", content)):
        _set_field(symbol, field, value)
    return symbol


class _Named(sp.Symbol):
    __slots__ = ("_content",)
    _content: tuple[str, str]

    def __new__(cls, name: str) -> "_Named":
        _require_name(cls, name)
        return symbol_of(cls, name)  # type: ignore[arg-type]

    def _hashable_content(self) -> tuple[str, str]:
        return self._content

    def __setattr__(self, field: str, value: object) -> None:
        if field in ("name", "start", "lower", "upper") and hasattr(self, field):
            raise AttributeError(f"The `{field}` of {self.name!r} cannot be changed.")
        object.__setattr__(self, field, value)

    def __getnewargs_ex__(self) -> tuple[tuple[object, ...], dict[str, object]]:
        return (self.name,), {}

    def _latex(self, printer: LatexPrinter) -> str:
        return latex_text(self.name)


class Input(_Named):
    """The symbol of the data column `name`, read at the current row.

    Parameters
    ----------
    name : str
        The column.
    """

    __slots__ = ()


class Param(_Named):
    """A free parameter. The same name is the same parameter, which is how to tie two.

    Parameters
    ----------
    name : str
        What results call it.
    start : float, optional
        Where a search begins.
    lower, upper : float, optional
        Bounds on the estimate.
    """

    __slots__ = ("lower", "start", "upper")
    start: float | None
    lower: float | None
    upper: float | None

    def __new__(
        cls,
        name: str,
        start: float | None = None,
        lower: float | None = None,
        upper: float | None = None,
    ) -> "Param":
        _require_name(cls, name)
        if start is None and lower is None and upper is None:
            return symbol_of(cls, name, start=None, lower=None, upper=None)  # type: ignore[arg-type]
        self = symbol_of(
            cls,  # type: ignore[arg-type]
            name,
            start=None if start is None else finite_number(start, f"The start of {name!r}") + 0.0,
            lower=_bound(lower, -math.inf, f"The lower bound of {name!r}"),
            upper=_bound(upper, math.inf, f"The upper bound of {name!r}"),
        )
        low, high = self.bounds
        if low >= high:
            raise ModelError(f"The bounds of {name!r} leave no room: {low} to {high}.")
        if self.start is not None and not low <= self.start <= high:
            raise ModelError(f"The start of {name!r}, {start}, lies outside its bounds.")
        return self

    @property
    def bounds(self) -> tuple[float, float]:
        """The lower and upper bound, infinite where there is none."""
        return (
            -math.inf if self.lower is None else self.lower,
            math.inf if self.upper is None else self.upper,
        )

    def __getnewargs_ex__(self) -> tuple[tuple[object, ...], dict[str, object]]:
        return (self.name, self.start, self.lower, self.upper), {}


_ATOMS = (_Named, sp.Rational)

ELAPSED = Input("Δt")
"""The time since a unit's previous row, and 0 in its first. It comes from the time axis."""


def lagged_input(column: str, lag: int) -> Input:
    """The symbol of a column `lag` periods back. Before the data, it has the first value."""
    return Input(f"{column}[-{lag}]" if lag else column)


def column_and_lag(symbol: sp.Symbol) -> tuple[str, int]:
    """The inverse of `lagged_input`."""
    match = _LAGGED.fullmatch(symbol.name)
    return (match[1], int(match[2])) if match else (symbol.name, 0)


def a_period_earlier(value: sp.Expr) -> sp.Expr:
    """An expression with each column read one period further back."""
    lags = {u: column_and_lag(u) for u in inputs_in(value) if u != ELAPSED}
    earlier = {u: lagged_input(column, lag + 1) for u, (column, lag) in lags.items()}
    return value.xreplace(earlier) if earlier else value


def finite_number(value: object, what: str) -> float:
    """`value` as a float, refusing text, NaN and infinities."""
    number = math.nan
    if hasattr(value, "__float__") and not isinstance(value, str | bytes | np.complexfloating):
        try:
            number = float(value)
        except (TypeError, ValueError, OverflowError):
            number = math.nan
    if not math.isfinite(number):
        raise ModelError(f"{what} must be a finite number, not {in_brief(repr(value))}.")
    return number


def _bound(value: float | None, unbounded: float, what: str) -> float | None:
    is_open = value is None or (isinstance(value, numbers.Real) and value == unbounded)
    return None if is_open else finite_number(value, what) + 0.0


def renamed(param: Param, name: str) -> Param:
    """The parameter with the same settings under another name."""
    return Param(name, param.start, param.lower, param.upper)


def expression(value: object, what: str) -> sp.Expr:
    """A number or an expression in `Param`s and `Input`s. Text is never parsed."""
    if is_plain(value):
        return value
    if isinstance(value, int) and abs(value) < 2**53:
        return sp.Integer(int(value))
    if not isinstance(value, sp.Expr) or value.is_Float:
        number = finite_number(value, what)
        whole = number.is_integer() and abs(number) < 2**53
        return sp.Integer(int(number)) if whole else sp.Float(number)
    if value.is_Matrix or value.has(sp.nan, sp.zoo) or _is_infinite(value):
        raise ModelError(f"{what} must be a finite scalar, not {in_brief(value)}.")
    for symbol in value.free_symbols:
        if not isinstance(symbol, _Named):
            name = str(symbol)
            raise ModelError(
                f"{what} uses the plain sympy symbol {name!r}. Write Param({name!r}) for a "
                f"parameter, or Input({name!r}) for a data column."
            )
    if value.has(AppliedUndef) and not all(hasattr(f, "_imp_") for f in value.atoms(AppliedUndef)):
        raise ModelError(f"{what} uses a function with no numeric form: {in_brief(value)}.")
    if _is_complex(value):
        raise ModelError(f"{what} must be real, not {in_brief(value)}.")
    return value


def is_plain(value: sp.Expr) -> bool:
    """Whether a value has only rationals, `Param`s and `Input`s in sums, products and squares."""
    if isinstance(value, _ATOMS):
        return True
    if type(value) is sp.Pow:
        return value.exp == 2 and is_plain(value.base)
    return (type(value) is sp.Mul or type(value) is sp.Add) and all(map(is_plain, value.args))


def _is_complex(value: sp.Expr) -> bool:
    if not value.is_number:
        return sp.I in sp.Mul.make_args(value) and bool((value / sp.I).is_real)
    waves_only = all(isinstance(x, sp.cos | sp.sin) for x in value.atoms(sp.Function, sp.Pow))
    return (value.has(sp.I) or not waves_only) and complex(value).imag != 0


def _is_infinite(value: sp.Expr) -> bool:
    factors = (x for term in sp.Add.make_args(value) for x in sp.Mul.make_args(term))
    return any(x is sp.oo or x is sp.S.NegativeInfinity for x in factors)


@functools.lru_cache(maxsize=_MOST_REMEMBERED)
def symbols_in(value: sp.Expr) -> frozenset[sp.Symbol]:
    """An expression's `free_symbols`, cached because sympy works them out anew each time."""
    if value.is_Add or value.is_Mul:
        return frozenset().union(*map(symbols_in, value.args))
    return frozenset(value.free_symbols)


def symbols_of(values: Iterable[sp.Expr]) -> set[sp.Symbol]:
    """The symbols in any of these expressions."""
    return set().union(*[symbols_in(x) for x in values if not x.is_Number])


def params_in(value: sp.Expr) -> list[Param]:
    """The parameters of an expression, sorted by name."""
    if value.is_Atom:
        return [value] if isinstance(value, Param) else []
    return sorted([s for s in symbols_in(value) if isinstance(s, Param)], key=_NAME)


def inputs_in(value: sp.Expr) -> list[Input]:
    """The inputs of an expression, sorted by name."""
    if value.is_Atom:
        return [value] if isinstance(value, Input) else []
    return sorted([s for s in symbols_in(value) if isinstance(s, Input)], key=_NAME)


def merge_by_name(symbols: Iterable[sp.Symbol]) -> dict[sp.Symbol, sp.Symbol]:
    """The substitution that makes one `Param` of all those that share a name."""
    groups: dict[str, set[sp.Symbol]] = {}
    for symbol in symbols:
        groups.setdefault(symbol.name, set()).add(symbol)
    merged: dict[sp.Symbol, sp.Symbol] = {}
    for name, group in groups.items():
        if len(group) == 1:
            continue
        if any(isinstance(symbol, Input) for symbol in group):
            raise ModelError(f"{name!r} names both a parameter and a data column. Rename one.")
        settings = [_agreed(name, field, group) for field in ("start", "lower", "upper")]
        merged |= dict.fromkeys(group, Param(name, *settings))
    return merged


def _agreed(name: str, setting: str, group: Iterable[Param]) -> float | None:
    values = {getattr(param, setting) for param in group} - {None}
    if len(values) > 1:
        raise ModelError(f"Parameter {name!r} has conflicting `{setting}`s: {sorted(values)}.")
    return values.pop() if values else None
