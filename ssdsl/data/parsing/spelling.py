"""How one shape of text writes a time: its tokens, and the fields that each could be."""

import functools
import re
from typing import NamedTuple

import attrs
import numpy as np

from ssdsl.data.parsing.cells import fold
from ssdsl.data.parsing.fields import SECOND, time_of_day
from ssdsl.data.parsing.shapes import Shape
from ssdsl.data.parsing.words import MARKERS, ORDINALS, ROMAN, Language, is_neutral

# The orders in which fields are written. Those with the same fields compete. Otherwise the first
# that suits the whole column is taken, so 2005-1 is a quarter unless there is a 2005-5.
_ORDERS = "yf yfq qyf yh hy yq qy my ym yw wy ywu yj y dmy mdy ymd"
ORDERS = tuple(_ORDERS.split())
_LONGEST = 80
_FIELDS_BY_DIGITS = {1: "hqmdwuj", 2: "yfmdwj", 3: "j", 4: "yf"}
_TOKEN = re.compile(r"9+|[年月日季周週第度]|(?:(?![年月日季周週第度])[^\W\d_])+")
_NO_DATE = re.compile(r"[;\t|<>=+%?©®$€£]")
# What stands around a time and says nothing of it: footnote marks, a repeat in brackets, "week
# ending", and the X that R puts before a name that is a number.
_ASIDE = re.compile(
    r"(?<=9)(?:\s*\[(?:yr|note)[^\]]*\]|\s*\[9{1,2}\]|\s9\)|[¹²³⁴⁵⁶⁷⁸⁹]+⁾?)\s*$"
    r"|^\s*(?:w/[ce]|week (?:of|end(?:ing|ed)|beginning|commencing)|x(?=9999))",
    re.IGNORECASE,
)
_ZONE = r"\s*(?P<zone>z|utc|gmt)?\s*(?:(?P<sign>[-+−])(?P<hours>99)(?::?(?P<minutes>99))?)?\s*$"
_FRACTION = r"(?:[.,](?P<fraction>9+))?"
_HALF_DAY = r"(?P<half>[ap])\.?\s?m\.?"
_CLOCKS = [
    re.compile(clock + _ZONE, re.IGNORECASE)
    for clock in (
        rf"(?:(?<=9)t|(?<=[^\W\d]9999:)|(?<![9:]))(?P<hour>99?):(?P<minute>99)(?::(?P<second>99){_FRACTION})?"
        rf"\s*(?:{_HALF_DAY}|uhr|h)?",
        rf"(?:(?<=-99)t|(?<=9{{8}})[t\s])(?P<hour>99)(?P<minute>99)?(?P<second>99)?{_FRACTION}",
        r"(?<=9{4}\s)(?P<hour>99?)[h.](?P<minute>99)(?:\.(?P<second>99))?",
        rf"(?<=\s)(?P<hour>99?)\s*{_HALF_DAY}",
    )
]


class Token(NamedTuple):
    """Digits at some positions, or a word that has one value in every row."""

    fields: str
    start: int = 0
    stop: int = 0
    value: int = 0


@attrs.frozen(eq=False)
class Spelling:
    """What the rows of a shape have in common."""

    tokens: tuple[Token, ...]
    marked: str  # the fields that words announce
    orders: frozenset[str]  # those that the tokens could be in
    clock: re.Match[str] | None

    @property
    def has_zone(self) -> bool:
        """Whether the time of day comes with its offset from UTC."""
        return self.clock is not None and bool(self.clock["zone"] or self.clock["sign"])

    def times_of_day(self, shape: Shape) -> np.ndarray:
        """Nanoseconds since midnight; negative where the text is no time."""
        hour, minute, second = (self._digits(shape, part) for part in ("hour", "minute", "second"))
        parts = {} if self.clock is None else self.clock.groupdict()
        nanoseconds = second * SECOND
        if self.clock is not None and parts.get("fraction"):
            start, stop = self.clock.span("fraction")
            stop = min(stop, start + 9)
            nanoseconds += shape.number(start, stop) * 10 ** (9 - (stop - start))
        if half := parts.get("half"):
            hour = np.where(hour > 12, hour, hour % 12 + (12 if half in "pP" else 0))
        return time_of_day(hour, minute, nanoseconds)

    def offsets(self, shape: Shape) -> np.ndarray:
        """Minutes ahead of UTC."""
        minutes = 60 * self._digits(shape, "hours") + self._digits(shape, "minutes")
        return minutes if self.clock is None or self.clock["sign"] == "+" else -minutes

    def _digits(self, shape: Shape, part: str) -> np.ndarray:
        if self.clock is None or not self.clock.groupdict().get(part):
            return np.zeros(len(shape.rows), np.int64)
        return shape.number(*self.clock.span(part))


@functools.lru_cache(maxsize=4096)
def spelling_of(shape: str, language: Language) -> Spelling | None:
    """How a shape writes a time in a language, or None if it does not."""
    if len(shape) > _LONGEST:
        return None
    shape = _ASIDE.sub(lambda aside: " " * len(aside[0]), shape)
    clock = next((found for pattern in _CLOCKS if (found := pattern.search(shape))), None)
    date = shape if clock is None else shape[: clock.start()]
    if _NO_DATE.search(date.strip()):
        return None
    matches = list(_TOKEN.finditer(date))
    words = [fold(match[0]) for match in matches]
    months = [k for k, word in enumerate(words) if word[:1] != "9" and language.month(word)]
    markers = [MARKERS[word] for k, word in enumerate(words) if word in MARKERS and k not in months]
    marked, tokens = "".join(markers), []
    for k, (match, word) in enumerate(zip(matches, words, strict=True)):
        if match[0][0] == "9":
            tokens += _numbers(*match.span(), marked)
        elif k in months[-1:]:  # an earlier one is a weekday, or begins a span such as Jan-Mar
            tokens.append(Token("m", value=language.month(word) or 0))
        elif word in ROMAN:
            tokens.append(Token("hqm", value=ROMAN[word]))
        elif word in ORDINALS:
            tokens.append(Token("hq", value=ORDINALS[word]))
        elif k not in months and not is_neutral(word):
            if not language.is_weekday(word):
                return None
            markers.append("du")
    orders = frozenset(order for order in ORDERS if _fits(order, tokens, markers, clock))
    only_clock = clock is not None and not matches
    return Spelling(tuple(tokens), marked, orders, clock) if orders or only_clock else None


def _numbers(start: int, stop: int, marked: str) -> list[Token]:
    digits = stop - start
    if digits == len("yyyymmdd"):
        month, day = start + 4, start + 6
        return [Token("y", start, month), Token("m", month, day), Token("d", day, stop)]
    if digits == len("wwu") and "w" in marked:
        return [Token("w", start, stop - 1), Token("u", stop - 1, stop)]
    fields = _FIELDS_BY_DIGITS.get(digits, "")
    if digits == 2:  # 01 is a quarter only where a word says so
        fields += "".join(field for field in "hq" if field in marked)
    return [Token(fields, start, stop)]


def _fits(order: str, tokens: list[Token], markers: list[str], clock: object) -> bool:
    if len(order) != len(tokens) or (clock is not None and not set(order) & set("duj")):
        return False
    if "u" in order and not markers:
        return False
    announced = all(set(marker) & set(order) for marker in markers)
    return announced and all(f in token.fields for f, token in zip(order, tokens, strict=True))
