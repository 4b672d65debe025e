"""The paths that a text states, with their modifiers."""

import itertools
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import sympy as sp

from ssdsl.errors import ModelError, hint
from ssdsl.symbolic.sem import (
    COVARIES,
    INTERCEPT,
    MEAN,
    MEASURES,
    REGRESSES,
    SCALE,
    THRESHOLD,
    Variables,
    path_text,
)
from ssdsl.symbolic.text.arithmetic import FUNCTION_NAMES, evaluated
from ssdsl.symbolic.text.syntax import (
    CALL,
    NAME,
    NUMBER,
    PRODUCT,
    QUOTED,
    SUM,
    Node,
    Statement,
    Token,
)

MAX_PATHS = 20_000  # in all groups together
MAX_VARIABLES = 500
_NUMERIC = ("start", "lower", "upper")
_LABELLING = ("label", "equal")
_UNSUPPORTED = {"efa": "Exploratory blocks", "rv": "Random slopes", "prior": "Priors in the text"}
_THRESHOLD_NAME = re.compile(r"t[1-9][0-9]?")
_MOST_REPEATS = 1000

Key = tuple[str, str, str]  # left, operator, right
Setting: TypeAlias = sp.Expr | str | None  # a number, a label, or NA
Modifiers: TypeAlias = dict[str, list[Setting]]


class Element(NamedTuple):
    """A path. Its `modifiers` have one setting, or one for each group, under "value", "label",
    "start", "lower" and "upper". A value of None is free. "mixed" has the numbers that stand among
    labels, as in c(a, 1); there None leaves the value to the defaults."""

    key: Key
    token: Token
    modifiers: Modifiers
    default: sp.Expr | None = None  # the value where no modifier gives one

    @property
    def text(self) -> str:
        return path_text(*self.key)


def elements_of(statements: list[Statement]) -> tuple[list[Element], Variables, dict[str, Token]]:
    """The stated paths, their variables, and the token at which each variable is first named."""
    if not statements:
        raise ModelError("The model text has no paths, such as 'f =~ x1 + x2 + x3'.")
    stated, tokens = dict[Key, Element](), dict[str, Token]()
    for statement in statements:
        for element in _stated_in(statement, tokens):
            if earlier := stated.get(key := unordered(element.key)):
                raise element.token.error(
                    f"The path {element.text!r} is already stated at {earlier.token.place}."
                )
            stated[key] = element
            require_path_limit(len(stated))
    factors = [x.token.text for s in statements if s.operator.kind == MEASURES for x in _left(s)]
    elements = list(stated.values())
    return elements, _variables(elements, tuple(dict.fromkeys(factors)), tokens), tokens


def require_path_limit(paths: int) -> None:
    if paths > MAX_PATHS:
        raise ModelError(f"The model text gives more than {MAX_PATHS:,} paths, which is the limit.")


def unordered(key: Key) -> Key:
    """A key that is equal for all the ways to write one path."""
    left, operator, right = key
    if operator == MEASURES:
        return right, REGRESSES, left
    return (right, operator, left) if operator == COVARIES and right < left else key


def _terms(node: Node) -> tuple[Node, ...]:
    if node.kind != SUM:
        return (node,)
    if "-" in node.signs:
        raise node.parts[node.signs.index("-")].token.error("Join terms by `+`, as in + -1*x.")
    return node.parts


def _left(statement: Statement) -> tuple[Node, ...]:
    for node in (terms := _terms(statement.left)):
        if node.kind != NAME:
            _require_supported(node.token)
            raise node.token.error("Only names of variables can stand on the left of a path.")
    return terms


def _require_supported(token: Token) -> None:
    if token.text in _UNSUPPORTED:
        raise token.error(f"{_UNSUPPORTED[token.text]} (`{token.text}`) are not supported.")


def _stated_in(statement: Statement, tokens: dict[str, Token]) -> Iterator[Element]:
    """The paths of a statement. A variable may come twice on the right, for a second modifier."""
    lefts, rights = _left(statement), dict[tuple[str, str], tuple[Token, Modifiers]]()
    for node in lefts:
        tokens.setdefault(node.token.text, node.token)
    for term in _terms(statement.right):
        last = term.parts[-1] if term.kind == PRODUCT else term
        token, operator, modifiers = last.token, statement.operator.kind, _modifiers(term)
        constant = token.text if last.kind == NUMBER else None
        if (operator, constant) == (MEASURES, "0") and not modifiers:  # a factor without indicators
            continue
        if operator == REGRESSES and (constant == "1" or (constant == "0" and not modifiers)):
            key, modifiers = (MEAN, ""), modifiers if constant == "1" else {"value": [sp.S.Zero]}
        elif operator == THRESHOLD:
            if last.kind != NAME or not _THRESHOLD_NAME.fullmatch(token.text):
                raise token.error("Thresholds are called t1, t2 and so on, as in u | t1 + t2.")
            key = operator, token.text
        elif last.kind == NAME:
            key = operator, tokens.setdefault(token.text, token).text
        else:
            raise token.error("Expected a variable, with any modifier before it, as in 0.5*x.")
        _add(rights.setdefault(key, (token, {}))[1], modifiers, token)
    for node, ((operator, right), (token, modifiers)) in itertools.product(lefts, rights.items()):
        if node.token.text == right and operator in (MEASURES, REGRESSES):
            raise token.error("A variable cannot have a path to itself.")
        if node.token.text != right and operator == SCALE:
            raise token.error("A scale factor has one variable on both sides, as in u ~*~ u.")
        yield Element((node.token.text, operator, right), token, modifiers)


def _add(modifiers: Modifiers, more: Modifiers, where: Token) -> None:
    for kind, settings in more.items():
        if modifiers.setdefault(kind, settings) != settings:
            raise where.error(f"The path is given more than one {kind}.")


def _modifiers(term: Node) -> Modifiers:
    if term.kind != PRODUCT:
        return {}
    if term.signs[-1] == "/":
        raise term.parts[-1].token.error("Put the number before the variable, as in 1/2*x.")
    modifiers: Modifiers = {}
    if "/" in term.signs:
        factors = Node(PRODUCT, term.token, term.parts[:-1], term.signs[:-1])
        term = Node(PRODUCT, term.token, (factors, term.parts[-1]), ("*", term.signs[-1]))
    for node, sign in zip(term.parts, term.signs[1:], strict=False):
        more = {"start": _each(node, _number)} if sign == "?" else _modifier(node)
        _add(modifiers, more, node.token)
    return modifiers


def _modifier(node: Node) -> Modifiers:
    name = node.token.text
    if node.kind == CALL and name in _NUMERIC + _LABELLING:
        kind, read = (name, _number) if name in _NUMERIC else ("label", _label)
        return {kind: [x for part in node.parts for x in _each(part, read)]}
    if node.kind == CALL:
        _require_supported(node.token)
    settings = _each(node, lambda x: _label(x) if x.kind in (NAME, QUOTED) else _number(x))
    labels: list[Setting] = [x if isinstance(x, str) else None for x in settings]
    if not any(isinstance(x, str) for x in settings):
        return {"value": settings}
    if all(isinstance(x, str) for x in settings):
        return {"label": labels}
    return {"label": labels, "mixed": [x if isinstance(x, sp.Expr) else None for x in settings]}


def _each(node: Node, read: Callable[[Node], Setting]) -> list[Setting]:
    """The settings in c(…) or rep(…), or the one setting. NA is None."""
    if (node.kind, node.token.text) == (CALL, "c"):
        return [x for part in node.parts for x in _each(part, read)]
    if (node.kind, node.token.text) != (CALL, "rep"):
        return [None if (node.kind, node.token.text) == (NAME, "NA") else read(node)]
    times = _number(node.parts[1]) if len(node.parts) == 2 else sp.S.Zero
    settings = _each(node.parts[0], read)
    if not (times.is_Integer and 0 < times * len(settings) <= _MOST_REPEATS):
        raise node.token.error(f"Write rep(x, times), for 1 to {_MOST_REPEATS} values in all.")
    return settings * int(times)


def _label(node: Node) -> str:
    if node.kind not in (NAME, QUOTED):
        raise node.token.error("Expected a label here.")
    return node.token.text


def _number(node: Node) -> sp.Expr:
    def refuse(token: Token) -> sp.Expr:
        raise token.error("Expected a number. To restrict a path, label it and use `==`.")

    name, known = node.token.text, ["c", "rep", *_NUMERIC, *_LABELLING]
    is_unknown = node.kind == CALL and name not in FUNCTION_NAMES
    if is_unknown and (advice := hint(name, known)).startswith("Did you"):
        raise node.token.error(f"This modifier is unknown, or out of place. {advice}")
    return evaluated(node, refuse)


def ends_of(elements: list[Element], operator: str, end: int) -> list[str]:
    return [x.key[end] for x in elements if x.key[1] == operator]


def _variables(
    elements: list[Element], factors: tuple[str, ...], tokens: dict[str, Token]
) -> Variables:
    if len(tokens) > MAX_VARIABLES:
        raise ModelError(f"The model has {len(tokens):,} variables; the limit is {MAX_VARIABLES}.")
    modelled = [*ends_of(elements, MEASURES, 2), *(x.key[0] for x in elements)]
    modelled += ends_of(elements, COVARIES, 2)
    observed = tuple(name for name in dict.fromkeys(modelled) if name not in factors)
    exogenous = tuple(name for name in tokens if name not in factors + observed)
    if not observed:
        raise ModelError("The model text has no observed variable that the model explains.")
    if INTERCEPT in observed + exogenous:
        raise tokens[INTERCEPT].error("Write `~ 1` for an intercept; a column needs another name.")
    return Variables(factors, observed, exogenous)
