"""The grammar of a model's text:

statement = sum operator sum
sum       = product {("+" | "-") product}
product   = signed {("*" | "/" | "?") signed}
signed    = "-" signed | atom ["^" signed]
atom      = number | quoted | name ["(" sum {"," sum} ")"] | "(" sum ")"
"""

from collections.abc import Callable
from typing import NamedTuple

from ssdsl.errors import ModelError
from ssdsl.symbolic.text.tokens import (
    BREAK,
    NAME,
    NUMBER,
    PATHS,
    QUOTED,
    RELATIONS,
    Token,
    tokens_of,
)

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
    if not (found := _Parser(tokens_of(text)).statements()):
        raise ModelError("The model text is empty. Write paths, such as 'f =~ x1 + x2 + x3'.")
    return found


class _Parser:
    def __init__(self, tokens: list[Token]) -> None:
        self._left, self._depth = tokens[::-1], 0

    def _takes(self, *kinds: str) -> Token | None:
        return self._left.pop() if self._left[-1].kind in kinds else None

    def _needs(self, what: str, *kinds: str) -> Token:
        if token := self._takes(*kinds):
            return token
        found = self._left[-1]
        ends = ", but the statement ends" if found.kind == BREAK else " here"
        raise found.error(f"Expected {what}{ends}.")

    def statements(self) -> list[Statement]:
        found = []
        while self._left:
            if not self._takes(BREAK):
                left = self._sum()
                operator = self._needs("one of =~, ~, ~~, :=, ==, < or >", *PATHS, *RELATIONS)
                found.append(Statement(left, operator, self._sum()))
                self._needs("`+`, `;` or a new line", BREAK)
        return found

    def _chain(self, kind: str, part: Callable[[], Node], *signs: str) -> Node:
        parts, found = [part()], [signs[0]]
        while sign := self._takes(*signs):
            parts.append(part())
            found.append(sign.kind)
        return Node(kind, parts[0].token, (*parts,), (*found,)) if parts[1:] else parts[0]

    def _sum(self) -> Node:
        return self._chain(SUM, self._product, "+", "-")

    def _product(self) -> Node:
        return self._chain(PRODUCT, self._signed, "*", "/", "?")

    def _signed(self) -> Node:
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise self._left[-1].error(f"The expression is nested more than {MAX_DEPTH} deep.")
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
