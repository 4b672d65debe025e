"""How one shape of text writes a number: its sign, separators, unit and flag."""

import functools
import re
import unicodedata

import attrs

from ssdsl.data.parsing.cells import MISSING_MARK

_LONGEST = 400  # characters; more than any float needs
_MINUS = "-−–‒‐"
_PARTS = re.compile(
    r"(?P<before>[^9]*?)"
    r"(?P<body>(?:(?<![^\W\d])[.,])?9(?:[9.,'’\s]*9)?[.,]?)"
    r"(?P<exponent>[eE][+-]?9+)?"
    r"(?P<after>[^9]*)"
)
# Digits in threes, or in India's twos before the last three, under each decimal mark.
_BODIES = {
    mark: re.compile(rf"(?:9*|9{{1,3}}([{other}'’\s])(?:9{{2,3}}\1)*999)(?:[{mark}]9*)?")
    for mark, other in [(".", ","), (",", ".")]
}
# The letters with which offices mark a value as provisional, estimated, revised and so on.
_FLAG = re.compile(
    r"(?:\s+(?:[bcdefnprsuz]{1,3}|[EPR])|^[epr]|\s*[(\[][a-zA-Z]{1,2}[)\]]|\s*[*†‡]+)\s*$"
)
# Among numbers these can only mark a gap, though among labels they could be one.
_SUPPRESSED = re.compile(
    r"(?::|\.\.)\s*[a-z]{1,3}|[(\[][a-z]{1,2}[)\]]|\*+|x|n\.?[cdpr]\.?|n\.v\.(?:t\.?)?|s[./][do]\.?"
    r"|nan\s?%|unknown|suppressed|confidential|no data|not (?:available|applicable)"
    r"|(?-i:None)",  # Python's; a person's "none" is zero
    re.IGNORECASE,
)
_UNIT = re.compile(r"(?:°?[^\W\d_]|[$€£](?=/))(?:[^\W\d_]|[/. $€£])*|°")
_PER_CENT = ("%", "‰")
_CURRENCY_NAMES = (
    "aud brl cad chf cny czk dkk eur gbp hkd huf inr jpy krw mxn nok nzd pln ron rub sek sgd try "
    "usd zar aed ars clp cop idr ils myr ngn php sar thb twd uah vnd fr ft kč kr lei r rm rp rs s/ "
    "tl zł грн лв руб 円 元 원"
)


@attrs.frozen
class Notation:
    """What the rows of a shape have in common."""

    body: tuple[int, int]  # where the digits and their separators stand
    stop: int  # where the exponent ends
    decimal_marks: frozenset[str]  # those under which the body is a number
    sign: str  # "", "-", or "(" for an accountant's negative
    unit: str
    flag: str

    @property
    def has_words(self) -> bool:
        """Whether letters beside the number might make it a label."""
        return bool(self.flag) or not (self.unit in ("", *_PER_CENT) or is_currency(self.unit))


def marks_missing(text: str) -> bool:
    """Whether a text stands for a number that is not known, or is withheld."""
    return bool(MISSING_MARK.fullmatch(text.strip()) or _SUPPRESSED.fullmatch(text.strip()))


def is_currency(text: str) -> bool:
    """Whether a text is a currency's sign, such as € or US$, or its short name."""
    letters = [c for c in text if unicodedata.category(c) != "Sc"]
    if len(letters) == len(text) - 1:
        return bool(re.fullmatch(r"\s?[A-Z]{0,3}\s?", "".join(letters)))
    return text.casefold().removesuffix(".") in _CURRENCY_NAMES.split()


@functools.lru_cache(maxsize=1024)
def notation_of(shape: str) -> Notation | None:
    """How a shape writes a number, or None if it does not."""
    parts = _PARTS.fullmatch(shape) if len(shape) <= _LONGEST else None
    if parts is None:
        return None
    marks = frozenset(mark for mark, body in _BODIES.items() if body.fullmatch(parts["body"]))
    before, after, flag = parts["before"].lstrip("'\"= "), parts["after"].rstrip('" '), ""
    if flagged := _FLAG.search(after):
        after, flag = after[: flagged.start()], flagged[0].strip()
    if parts["body"][-1] in ".,":
        after = after.lstrip(_MINUS)  # 12.– is a round price
    if "+" in after:  # 65+ is a bound
        return None
    signs = [c for c in before + after if c in _MINUS + "+()"]
    sign = "".join("-" if c in _MINUS else c for c in signs)
    before, after = ("".join(c for c in side if c not in signs).strip() for side in (before, after))
    enclosed = sign == "()" and "(" in parts["before"] and ")" in parts["after"]
    if not marks or not (enclosed or sign in ("", "+", "-")) or (before and after):
        return None
    unit = before or after
    # Letters that touch the digits, or come first, are a slip of the finger or a label.
    is_word = bool(_UNIT.fullmatch(after)) and parts["after"][0] in " \xa0\u202f°"
    if unit and not (unit in _PER_CENT or is_currency(unit) or is_word):
        return None
    stop = max(parts.end("body"), parts.end("exponent"))
    return Notation(parts.span("body"), stop, marks, sign[:1].strip("+"), unit, flag)


def notation_of_text(text: str) -> Notation | None:
    """How one text writes a number, or None if it does not."""
    return notation_of(re.sub(r"\d", "9", text))
