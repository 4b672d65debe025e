"""The text's arithmetic as sympy expressions, each step of which is kept small and finite."""

from collections.abc import Callable, Mapping
from typing import Any

import sympy as sp

from ssdsl.errors import hint
from ssdsl.symbolic.symbols import expression
from ssdsl.symbolic.text.roots import Root
from ssdsl.symbolic.text.syntax import CALL, MAX_DEPTH, NEGATIVE, POWER, PRODUCT, SUM, Node
from ssdsl.symbolic.text.tokens import NAME, NUMBER, Token

_MOST_PARTS = 500  # of one expression, with definitions and constraints written out
_MOST_CALLS = 4  # functions and powers within one another; sympy takes exponential time over them
_HIGHEST_POWER = 100
_LARGEST = 1e300
_HALF = sp.Float(0.5)
_FUNCTIONS = {"exp": sp.exp, "log": sp.log, "abs": sp.Abs, "sin": sp.sin, "cos": sp.cos}
_FUNCTIONS |= {"tanh": sp.tanh}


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
    if node.kind == CALL and token.text not in (known := ["sqrt", *_FUNCTIONS]):
        raise token.error(f"There is no such function. {hint(token.text, known)}")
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
    """As `xreplace`, which would set out to compute 9^9^9^9 for a^a^a^a."""
    if not value.args:
        return known.get(value, value)
    parts = [substituted(part, known, where) for part in value.args]
    if tuple(parts) == value.args:
        return value
    if isinstance(value, Root):  # its derivative writes the equation out, so the limits hold there
        substituted(value.gap.expressions[0], dict(zip(value.others, parts, strict=True)), where)
    return applied(value.func, parts, where)


def applied(function: Any, parts: list[sp.Expr], where: Token) -> sp.Expr:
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
    _require_modest(value, where)
    return expression(float(value), "A number") if value.is_Number else value


def _require_modest(value: sp.Expr, where: Token) -> None:
    left = [(value, 0, 0)]
    for _ in range(_MOST_PARTS + 1):
        if not left:
            return
        part, depth, calls = left.pop()
        if not (part.args or part.is_Symbol or _is_ordinary(part)):
            raise where.error("The expression is not a finite real number.")
        calls += bool(part.is_Function or (part.is_Pow and not part.exp.is_Integer))
        if depth > MAX_DEPTH or calls > _MOST_CALLS:
            raise where.error("The expression is nested too deeply, once it is written out.")
        left += [(x, depth + 1, calls) for x in part.args]
    raise where.error(f"The expression has more than {_MOST_PARTS} parts, once it is written out.")


def _is_ordinary(atom: sp.Expr) -> bool:
    if atom.is_Rational:
        return max(abs(atom.p), atom.q) < _LARGEST
    return bool(atom.is_Float and (atom.is_zero or 1 / _LARGEST < abs(float(atom)) < _LARGEST))
