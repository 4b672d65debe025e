"""Arithmetic in text as sympy expressions, each step of which is kept small and finite: that of a
model, and the quantities that results are asked about."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import sympy as sp

from ssdsl.errors import ModelError, hint
from ssdsl.symbolic.functions import Function
from ssdsl.symbolic.symbols import Param, expression, params_in
from ssdsl.symbolic.text.syntax import (
    CALL,
    MAX_DEPTH,
    NAME,
    NEGATIVE,
    NUMBER,
    POWER,
    PRODUCT,
    SUM,
    Node,
    Token,
    sum_in,
    tokens_of,
)

_DISTANCES = np.geomspace(1e-12, 1e12, 241)  # from the guess, in any units
_OFFSETS = np.concatenate([-_DISTANCES[::-1], _DISTANCES])
_SHARES, _ROUNDS = np.linspace(0, 1, 65), 9  # each round gains six bits
_PROBES = np.geomspace(0.01, 30, 12)
Expression: TypeAlias = str | sp.Expr

_LAG = ["[", "-", NUMBER, "]"]
_MOST_DIGITS = 9  # of a lag


class Root(sp.Function):
    """A label that an equation determines, though no rearranging gets it alone on one side.

    A subclass states the equation as `residual` = 0. The value is the solution for `unknown` that
    is nearest to `guess`, or NaN where there is none. The arguments stand for the `others`.
    """

    residual: Function
    unknown: Param
    others: list[Param]
    guess: float

    @classmethod
    def _residuals(cls, points: np.ndarray, others: Sequence[np.ndarray]) -> np.ndarray:
        arguments = np.broadcast_arrays(points, *(x[..., None] for x in others))
        return cls.residual(np.array(arguments))[0]

    @classmethod
    def crossings(cls, *others: np.ndarray) -> np.ndarray:
        """Whether the residual changes its sign between each two neighbouring offsets."""
        residuals = cls._residuals(cls.guess + _OFFSETS, others)
        is_finite = np.isfinite(residuals)
        return np.diff(residuals > 0) & is_finite[..., 1:] & is_finite[..., :-1]

    @classmethod
    def _imp_(cls, *given: float | np.ndarray) -> np.ndarray:
        others = np.broadcast_arrays(*(np.asarray(np.real(x), float) for x in given))
        crossings = cls.crossings(*others)
        at = np.where(crossings, np.abs(_OFFSETS[1:]), np.inf).argmin(axis=-1)
        low, width = cls.guess + _OFFSETS[at], np.diff(_OFFSETS)[at]
        for _ in range(_ROUNDS):
            signs = cls._residuals(low[..., None] + width[..., None] * _SHARES, others) > 0
            width = width * _SHARES[1]
            low = low + width * (signs[..., 1:] != signs[..., :1]).argmax(axis=-1)
        return np.where(crossings.any(axis=-1), low, np.nan)[()]

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        """The derivative by an argument, from the implicit function theorem."""
        (residual,) = self.residual.expressions
        here = dict(zip(self.others, self.args, strict=True))
        slope = -residual.diff(self.others[argindex - 1]) / residual.diff(self.unknown)
        return slope.xreplace(here | {self.unknown: self})


def root_of(residual: sp.Expr, unknown: Param, guess: float | None) -> sp.Expr | None:
    """The solution of residual = 0. Without a guess, None unless trials find no other."""
    others = [x for x in params_in(residual) if x != unknown]
    settings = {
        "residual": Function([residual], [unknown, *others]),
        "unknown": unknown,
        "others": others,
    }
    # sympy would take the name "root" for mpmath's function.
    kind: type[Root] = type("solution", (Root,), settings | {"guess": guess or 0.0})
    trials = (np.roll(_PROBES, 5 * k) for k in range(len(others)))
    if guess is None and kind.crossings(*trials).sum(axis=-1).max() != 1:
        return None
    if others:
        return kind(*others)
    return sp.Float(value) if np.isfinite(value := kind._imp_()) else None


_MOST_PARTS = 500  # of one expression, with definitions and constraints written out
_MOST_CALLS = 4  # functions and powers within one another; sympy takes exponential time over them
_HIGHEST_POWER = 100
_LARGEST = 1e300
_HALF = sp.Float(0.5)
_FUNCTIONS = {"exp": sp.exp, "log": sp.log, "abs": sp.Abs, "sin": sp.sin, "cos": sp.cos}
_FUNCTIONS |= {"tanh": sp.tanh}
FUNCTION_NAMES = ("sqrt", *_FUNCTIONS)


def number(token: Token) -> sp.Expr:
    if not (value := float(token.text)) < _LARGEST:
        raise token.error("The number is too large.")
    return expression(value, "A number")


def evaluated(node: Node, value_of: Callable[[Token], sp.Expr]) -> sp.Expr:
    """The expression that a node states, given what each name stands for."""
    token = node.token
    if node.kind == NUMBER:
        return number(token)
    if node.kind == NAME:
        return value_of(token)
    if node.kind == CALL and token.text not in FUNCTION_NAMES:
        raise token.error(f"There is no such function. {hint(token.text, FUNCTION_NAMES)}")
    parts = [evaluated(part, value_of) for part in node.parts]
    if node.kind == NEGATIVE:
        return -parts[0]
    if node.kind == POWER:
        return applied(sp.Pow, parts, token)
    if node.kind == SUM:
        terms = [-x if sign == "-" else x for sign, x in zip(node.signs, parts, strict=True)]
        return applied(sp.Add, terms, token)
    if node.kind == PRODUCT and "?" not in node.signs:
        pairs = zip(node.signs, parts, strict=True)
        return applied(sp.Mul, [inverse(x, token) if s == "/" else x for s, x in pairs], token)
    if node.kind != CALL:
        raise token.error("Expected arithmetic on numbers and labels here.")
    if len(parts) > 1:
        raise token.error("The function takes one argument.")
    if token.text == "sqrt":
        return applied(sp.Pow, [*parts, _HALF], token)
    return applied(_FUNCTIONS[token.text], parts, token)


def inverse(value: sp.Expr, where: Token) -> sp.Expr:
    return applied(sp.Pow, [value, sp.S.NegativeOne], where)


def substituted(value: sp.Expr, known: Mapping[sp.Expr, sp.Expr], where: Token) -> sp.Expr:
    """`xreplace` with a check of each step, so that a^a^a^a never computes 9^9^9^9."""
    if not value.args:
        return known.get(value, value)
    parts = [substituted(part, known, where) for part in value.args]
    if tuple(parts) == value.args:
        return value
    if isinstance(value, Root):  # its derivative writes the equation out, so the limits hold there
        substituted(
            value.residual.expressions[0], dict(zip(value.others, parts, strict=True)), where
        )
    return applied(value.func, parts, where)


def applied(function: Callable[..., sp.Expr], parts: list[sp.Expr], where: Token) -> sp.Expr:
    """function(*parts), refused at `where` if the result is too large or not a finite number."""
    if len(parts) > _MOST_PARTS:
        raise where.error(f"The expression has more than {_MOST_PARTS} parts.")
    if all(part.is_Number for part in parts):
        parts = [sp.Float(float(part)) for part in parts]
    elif function is sp.Pow and parts[1].is_Number and abs(parts[1]) > _HIGHEST_POWER:
        raise where.error(f"A power may be at most {_HIGHEST_POWER}.")
    elif function is sp.Pow and parts[0].is_Number and parts[0] <= 0:
        raise where.error("Only a positive number can be raised to the power of a label.")
    try:
        value = function(*parts)
    except ZeroDivisionError:
        value = sp.nan
    except (OverflowError, RecursionError):  # sympy's own rewriting, which need not end
        raise where.error("The expression is too involved, once it is written out.") from None
    _require_within_limits(value, where)
    return expression(float(value), "A number") if value.is_Number else value


def _require_within_limits(value: sp.Expr, where: Token) -> None:
    pending = [(value, 0, 0)]
    for _ in range(_MOST_PARTS + 1):
        if not pending:
            return
        part, depth, calls = pending.pop()
        if not (part.args or part.is_Symbol or _is_ordinary(part)):
            raise where.error("The expression is not a finite real number.")
        calls += bool(part.is_Function or (part.is_Pow and not part.exp.is_Integer))
        if depth > MAX_DEPTH or calls > _MOST_CALLS:
            raise where.error("The expression is nested too deeply, once it is written out.")
        pending += [(x, depth + 1, calls) for x in part.args]
    raise where.error(f"The expression has more than {_MOST_PARTS} parts, once it is written out.")


def _is_ordinary(atom: sp.Expr) -> bool:
    if atom.is_Rational:
        return max(abs(atom.p), atom.q) < _LARGEST
    return bool(atom.is_Float and (atom.is_zero or 1 / _LARGEST < abs(float(atom)) < _LARGEST))


class Reference(NamedTuple):
    """A name in an expression, and how many periods back it is read."""

    name: str
    lag: int = 0


class Quantity(NamedTuple):
    """An expression in symbols of its own, and what each of those refers to."""

    text: str
    value: sp.Expr
    references: dict[sp.Symbol, Reference]


def read_quantity(given: Expression, names: Collection[str], what: str) -> Quantity:
    """Parses text, which is never run, or takes a sympy expression. `what` says what kind of thing
    the known `names` are, as in "parameter or coefficient"."""
    symbols: dict[Reference, sp.Symbol] = {}

    def symbol_of(reference: Reference) -> sp.Symbol:
        if reference.name not in names:
            advice = hint(reference.name, names)
            if any(name.startswith(f"{reference.name}[") for name in names):
                advice += " A name with brackets stands in backticks."
            raise ModelError(f"{reference.name!r} is no {what} of this model. {advice}")
        return symbols.setdefault(reference, Param(f"x{len(symbols)}"))

    if isinstance(given, sp.Expr):
        used = sorted(given.free_symbols, key=str)
        value = given.xreplace({symbol: symbol_of(Reference(symbol.name)) for symbol in used})
        value = expression(value, "The expression")
    elif isinstance(given, str):
        try:
            tokens, lags = _without_lags(tokens_of(given))
            value = evaluated(
                sum_in(tokens), lambda x: symbol_of(Reference(x.text, lags.get(x, 0)))
            )
        except ModelError as error:  # the tokeniser's messages speak of a model's text
            raise ModelError(str(error).replace("The model text", "The expression", 1)) from None
    else:
        raise ModelError(f"An expression is text or a sympy expression, not {given!r}.")
    references = {symbol: x for x, symbol in symbols.items() if value.has(symbol)}
    return Quantity(str(given), value, references)


def _without_lags(tokens: list[Token]) -> tuple[list[Token], dict[Token, int]]:
    """The tokens without each "[-4]", and the lag of the name that it followed."""
    if not tokens:
        raise ModelError("The expression is empty.")
    kept, lags, at = list[Token](), dict[Token, int](), 0
    while at < len(tokens):
        kept.append(token := tokens[at])
        at += 1
        if token.kind == NAME and tokens[at].kind == "[":
            following = tokens[at : at + len(_LAG)]
            is_lag = [x.kind for x in following] == _LAG and following[2].text.isdecimal()
            if not is_lag or len(following[2].text) > _MOST_DIGITS:
                raise tokens[at].error(
                    "A lag is written as x[-1]. A name with brackets stands in backticks, as "
                    "`level[a]`."
                )
            lags[token], at = int(following[2].text), at + len(_LAG)
    return kept, lags
