"""The expressions that results are asked about: arithmetic on names, each perhaps with a lag."""

from collections.abc import Collection
from typing import NamedTuple, TypeAlias

import sympy as sp

from ssdsl.errors import ModelError, hint
from ssdsl.symbolic.symbols import Param, expression
from ssdsl.symbolic.text.arithmetic import evaluated
from ssdsl.symbolic.text.syntax import NAME, NUMBER, Token, sum_in, tokens_of

Expression: TypeAlias = str | sp.Expr

_LAG = ["[", "-", NUMBER, "]"]
_MOST_DIGITS = 9  # of a lag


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
