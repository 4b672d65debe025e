"""The tokens of a model's text, and its grammar:

statement = sum operator sum
sum       = product {("+" | "-") product}
product   = signed {("*" | "/" | "?") signed}
signed    = ("+" | "-") signed | atom ["^" signed]
atom      = number | quoted | name ["(" sum {"," sum} ")"] | "(" sum ")"
"""

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from ssdsl.errors import ModelError

MAX_CHARACTERS = 100_000
PATHS = ("=~", "~~", "~", "|", "~*~")
RELATIONS = (":=", "==", "<", ">")
NAME, NUMBER, QUOTED, BREAK = "name", "number", "quoted", "break"

# What typesetting makes of a tilde, a minus and quotes, in text that was copied from a paper.
_PLAIN = str.maketrans("˜∼−“”‘’\ufeff", "~~-\"\"'' ")
_LETTER = r"[^\x00-\x40\x5b-\x5e\x60\x7b-\xa0\s]"  # marks too, which \w leaves out
_TOKEN = re.compile(
    rf"""(?:\s|[#!].*)*+(?:
        (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
        | (?P<name>(?:{_LETTER}|\.)(?:{_LETTER}|[.0-9])*|`[^`]+`)
        | (?P<quoted>"[^"]*"|'[^']*')
        | (?P<sign>=\s*~|~\*~|~~|:=|==|<~|[<>]=|\*\*|.)
    )""",
    re.VERBOSE,
)
_LEVEL = re.compile(r"\[[^\[\]]+\]")
_SYNONYMS = {"<=": "<", ">=": ">", "**": "^"}
_UNSUPPORTED = {
    "<~": "Formative factors (`<~`)",
    "%": "Group weights (`%`)",
}
_BLOCKS = {
    "level": "Multilevel models (`level:`) are not supported.",
    "group": "Blocks (`group:`) are not supported. Pass `group=`, and write c(a, b)* for a path.",
    "class": "Latent classes (`class:`) are not supported.",
}
_INTERACTION = "Interactions (`a:b`) are not supported. Add the product to the data as a column."
_ENDINGS = (NAME, NUMBER, QUOTED, ")", "]")


class Token(NamedTuple):
    """A piece of text and its place. `kind` is NAME, NUMBER, QUOTED, BREAK, or the sign itself."""

    kind: str
    text: str
    line: int
    column: int

    @property
    def place(self) -> str:
        return f"line {self.line}, column {self.column}"

    def error(self, message: str) -> ModelError:
        near = f", near {self.text[:40]!r}" if self.text else ""
        return ModelError(f"The model text, at {self.place}{near}: {message}")


def tokens_of(
    text: str, operators: tuple[str, ...] = PATHS + RELATIONS, with_levels: bool = False
) -> list[Token]:
    """The tokens, with a BREAK after each statement. A line continues the one before it, unless
    that one is complete and this one has an operator with something on its left. `with_levels`
    makes one name of a dummy such as arm[drug]."""
    if len(text) > MAX_CHARACTERS:
        raise ModelError(
            f"The model text has {len(text):,} characters; the limit is {MAX_CHARACTERS:,}."
        )
    stream: list[Token] = []
    has_operator = False
    for number, line in enumerate(text.translate(_PLAIN).splitlines(), 1):
        for at, token in enumerate(tokens := list(_in_line(line, number, with_levels))):
            is_complete = has_operator and stream[-1].kind in _ENDINGS
            if at == 0 and is_complete and _begins_statement(tokens, operators):
                stream.append(_break_after(stream[-1]))
            stream.append(token)
            has_operator = token.kind in operators or (has_operator and token.kind != BREAK)
    return [*stream, _break_after(stream[-1])] if stream else []


def _break_after(token: Token) -> Token:
    return token._replace(kind=BREAK, column=token.column + len(token.text))


def _begins_statement(tokens: list[Token], operators: tuple[str, ...]) -> bool:
    for token in tokens:
        if token.kind in (BREAK, *operators):
            return token.kind != BREAK
    return tokens[0].kind == NAME


def _in_line(line: str, number: int, with_levels: bool) -> Iterator[Token]:
    end, before = 0, ""
    while match := _TOKEN.match(line, end):
        kind, end = str(match.lastgroup), match.end()
        text, column = match[kind], match.start(kind) + 1
        if kind == "sign":
            kind = BREAK if text == ";" else _SYNONYMS.get(text) or "".join(text.split())
        elif kind == QUOTED or text[0] == "`":
            text = text[1:-1]
        elif kind == NAME and with_levels and (level := _LEVEL.match(line, end)):
            text, end = text + level[0], level.end()
        token = Token(kind, text, number, column)
        if kind in _UNSUPPORTED:
            raise token.error(f"{_UNSUPPORTED[kind]} are not supported.")
        if kind == ":":
            raise token.error(_BLOCKS.get(before.lower(), _INTERACTION))
        yield token
        before = text


MAX_DEPTH = 20
SUM, PRODUCT, POWER, NEGATIVE, CALL = "sum", "product", "power", "negative", "call"


class Node(NamedTuple):
    """A token alone, or an operation on `parts`. In a sum or product, `signs` precede them."""

    kind: str
    token: Token
    parts: tuple["Node", ...] = ()
    signs: tuple[str, ...] = ()


class Statement(NamedTuple):
    left: Node
    operator: Token
    right: Node


def statements_of(text: str) -> list[Statement]:
    if not (statements := Parser(tokens_of(text, with_levels=True)).statements()):
        raise ModelError("The model text is empty. Write paths, such as 'f =~ x1 + x2 + x3'.")
    return statements


def sum_in(tokens: list[Token]) -> Node:
    """The one expression that the tokens state."""
    return Parser(tokens).expression()


class Parser:
    def __init__(self, tokens: list[Token]) -> None:
        self._remaining, self._depth = tokens[::-1], 0

    def _takes(self, *kinds: str) -> Token | None:
        return self._remaining.pop() if self._remaining[-1].kind in kinds else None

    def _needs(self, what: str, *kinds: str) -> Token:
        if token := self._takes(*kinds):
            return token
        following = self._remaining[-1]
        ends = ", but the statement ends" if following.kind == BREAK else " here"
        raise following.error(f"Expected {what}{ends}.")

    def statements(self) -> list[Statement]:
        statements = []
        while self._remaining:
            if not self._takes(BREAK):
                left = self._sum()
                operator = self._needs(
                    "one of =~, ~, ~~, |, ~*~, :=, ==, < or >", *PATHS, *RELATIONS
                )
                statements.append(Statement(left, operator, self._sum()))
                self._needs("`+`, `;` or a new line", BREAK)
        return statements

    def expression(self) -> Node:
        node = self._sum()
        if any(token.kind != BREAK for token in self._remaining):
            raise self._remaining[-1].error("Expected an operator here, or the end.")
        return node

    def _chain(self, kind: str, part: Callable[[], Node], *signs: str) -> Node:
        parts, operators = [part()], [signs[0]]
        while sign := self._takes(*signs):
            parts.append(part())
            operators.append(sign.kind)
        return Node(kind, parts[0].token, (*parts,), (*operators,)) if parts[1:] else parts[0]

    def _sum(self) -> Node:
        return self._chain(SUM, self._product, "+", "-")

    def _product(self) -> Node:
        return self._chain(PRODUCT, self._signed, "*", "/", "?")

    def _signed(self) -> Node:
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise self._remaining[-1].error(f"The expression is nested more than {MAX_DEPTH} deep.")
        while self._takes("+"):
            pass
        node = (
            Node(NEGATIVE, sign, (self._signed(),)) if (sign := self._takes("-")) else self._atom()
        )
        if self._takes("^"):
            node = Node(POWER, node.token, (node, self._signed()))
        self._depth -= 1
        return node

    def _atom(self) -> Node:
        token = self._needs("a name or a number", NAME, NUMBER, QUOTED, "(")
        if token.kind == "(":
            node = self._sum()
        elif token.kind == NAME and self._takes("("):
            arguments = [self._sum()]
            while self._takes(","):
                arguments.append(self._sum())
            node = Node(CALL, token, tuple(arguments))
        else:
            return Node(token.kind, token)
        self._needs("`)`", ")")
        return node
