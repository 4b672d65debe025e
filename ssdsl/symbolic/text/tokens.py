"""A model's text as tokens, each of which knows where it stands."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from ssdsl.errors import ModelError

MAX_CHARACTERS = 100_000
PATHS = ("=~", "~~", "~")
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
_SYNONYMS = {"<=": "<", ">=": ">", "**": "^"}
_LACKING = {
    "|": "Thresholds (`|`), for ordinal variables,",
    "~*~": "Scaling factors (`~*~`), for ordinal variables,",
    "<~": "Formative factors (`<~`)",
    "%": "Group weights (`%`)",
}
_BLOCKS = {
    "level": "Multilevel models (`level:`) are not supported.",
    "group": "Blocks (`group:`) are not supported. Pass `group=`, and write c(a, b)* for a path.",
    "class": "Latent classes (`class:`) are not supported.",
}
_INTERACTION = "Interactions (`a:b`) are not supported. Add the product to the data as a column."
_ENDINGS = (NAME, NUMBER, QUOTED, ")")


class Token(NamedTuple):
    """Its `kind` is NAME, NUMBER, QUOTED, BREAK, or else the sign itself."""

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


def tokens_of(text: str) -> list[Token]:
    """The tokens, with a BREAK after each statement. A line continues the one before it, unless
    that one is complete and this one has an operator with something on its left."""
    if len(text) > MAX_CHARACTERS:
        raise ModelError(
            f"The model text has {len(text):,} characters; the limit is {MAX_CHARACTERS:,}."
        )
    found: list[Token] = []
    has_operator = False
    for number, line in enumerate(text.translate(_PLAIN).splitlines(), 1):
        for at, token in enumerate(tokens := list(_in_line(line, number))):
            is_complete = has_operator and found[-1].kind in _ENDINGS
            if at == 0 and is_complete and _begins_statement(tokens):
                found.append(_after(found[-1]))
            found.append(token)
            has_operator = token.kind in PATHS + RELATIONS or (has_operator and token.kind != BREAK)
    return [*found, _after(found[-1])] if found else []


def _after(token: Token) -> Token:
    return token._replace(kind=BREAK, column=token.column + len(token.text))


def _begins_statement(tokens: list[Token]) -> bool:
    for token in tokens:
        if token.kind in (BREAK, *PATHS, *RELATIONS):
            return token.kind != BREAK
    return tokens[0].kind == NAME


def _in_line(line: str, number: int) -> Iterator[Token]:
    end, before = 0, ""
    while match := _TOKEN.match(line, end):
        kind, end = str(match.lastgroup), match.end()
        text, column = match[kind], match.start(kind) + 1
        if kind == "sign":
            kind = BREAK if text == ";" else _SYNONYMS.get(text) or "".join(text.split())
        elif kind == QUOTED or text[0] == "`":
            text = text[1:-1]
        token = Token(kind, text, number, column)
        if kind in _LACKING:
            raise token.error(f"{_LACKING[kind]} are not supported.")
        if kind == ":":
            raise token.error(_BLOCKS.get(before.lower(), _INTERACTION))
        yield token
        before = text
