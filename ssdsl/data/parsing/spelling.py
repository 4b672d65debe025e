"""How one shape of text writes a time: its tokens, and the fields that each could be."""

import enum
import functools
import re
from typing import NamedTuple

import attrs

from ssdsl.data.parsing.asides import blanked, ends_of_span, without_asides, without_remarks
from ssdsl.data.parsing.cells import fold
from ssdsl.data.parsing.clocks import Clock, clock_in
from ssdsl.data.parsing.words import NUMERALS, TOKEN, Language

# The orders in which fields are written. Those with the same fields compete. Otherwise the first
# that suits the whole column is taken, so 2005-1 is a quarter unless there is a 2005-5.
_ORDERS = "yf yfq qyf yh hy yq qy my ym yw wy ywu yj y dmy mdy ymd"
ORDERS = tuple(_ORDERS.split())
_LONGEST = 100
_FIELDS_BY_DIGITS = {1: "hqmdwuj", 2: "yfmdwj", 3: "j", 4: "yf"}
_NO_DATE = re.compile(r"[;\t|<>=+%?©®$€£]")


class DatePart(enum.Enum):
    """What of a label is its time. The first that serves a whole column is taken."""

    WHOLE = enum.auto()
    OUTSIDE_BRACKETS = enum.auto()
    START_OF_SPAN = enum.auto()
    END_OF_SPAN = enum.auto()  # where only that has the year, as in 26.09. - 02.10.2022


class DateToken(NamedTuple):
    """Digits at some positions, or a word that has one value in every row."""

    fields: str
    start: int = 0
    stop: int = 0
    value: int = 0

    @property
    def digits(self) -> int:
        return self.stop - self.start


@attrs.frozen(eq=False)
class Spelling:
    """What the rows of a shape have in common."""

    tokens: tuple[DateToken, ...]
    marked: str  # the fields that words announce
    orders: frozenset[str]  # those that the tokens could be in
    clock: Clock | None

    @property
    def is_time(self) -> bool:
        """Whether it is a date, or else a time of day alone."""
        return bool(self.orders) or (self.clock is not None and not self.tokens and not self.marked)


@functools.lru_cache(maxsize=4096)
def spelling_of(shape: str, language: Language, part: DatePart) -> Spelling | None:
    """How a shape writes a time in a language, or None if it does not."""
    if len(shape) > _LONGEST:
        return None
    shape = shape if part is DatePart.WHOLE else without_remarks(shape)
    if part in (DatePart.WHOLE, DatePart.OUTSIDE_BRACKETS):
        found = _spelling(shape, language)
    else:
        found = _end_of_span(shape, language, part)
    return found if found and found.is_time else None


def _end_of_span(shape: str, language: Language, part: DatePart) -> Spelling | None:
    start, end = (_spelling(half, language) for half in ends_of_span(shape) or ("", ""))
    if start is None or end is None or not end.is_time:
        return None
    if part is DatePart.END_OF_SPAN:
        return end if start.tokens and any("d" in order for order in end.orders) else None
    # Sep 26 has an order in common with 30, 2022, but no year.
    years = {any(token.digits == len("yyyy") for token in x.tokens) for x in (start, end)}
    return start if not end.tokens or (start.orders & end.orders and len(years) == 1) else None


def _spelling(shape: str, language: Language) -> Spelling | None:
    """None where a word or a sign has no place in a date."""
    date = without_asides(shape)
    if (clock := clock_in(date)) is not None:
        date = blanked(date, *clock.found.span())
    if _NO_DATE.search(date.strip()):
        return None
    matches = list(TOKEN.finditer(date))
    words = [fold(match[0]) for match in matches]
    months = [k for k, word in enumerate(words) if word[:1] != "9" and language.month(word)]
    announced = {k: language.marks(word) for k, word in enumerate(words) if k not in months}
    marked, markers, tokens = "".join(announced.values()), [], []
    for k, (match, word) in enumerate(zip(matches, words, strict=True)):
        if match[0][0] == "9":
            tokens += _numbers(*match.span(), marked)
        elif k in months:  # all but the last are weekdays, or begin a span such as Jan-Mar
            if k == months[-1]:
                tokens.append(DateToken("m", value=language.month(word) or 0))
        elif announced[k]:  # "June quarter" names a quarter by its last month
            others = ("m" if months else "") + ("du" if language.is_weekday(word) else "")
            markers.append(announced[k] + others)
        elif word in NUMERALS:
            tokens.append(DateToken("hqm", value=NUMERALS[word]))
        elif word in language.ordinals:
            tokens.append(DateToken("hq", value=language.ordinals[word]))
        elif word not in language.fillers:
            if not language.is_weekday(word):
                return None
            markers.append("du")
    if [bool(token.value) for token in tokens] == [False, False, True] and tokens[0].digits == 4:
        tokens[1:] = tokens[2], tokens[1]  # the day came first, as in 2020. gada 24. dec.
    orders = frozenset(order for order in ORDERS if _fits(order, tokens, markers, clock))
    return Spelling(tuple(tokens), marked, orders, clock)


def _numbers(start: int, stop: int, marked: str) -> list[DateToken]:
    digits = stop - start
    if digits == len("yyyymmdd"):
        month, day = start + 4, start + 6
        return [DateToken("y", start, month), DateToken("m", month, day), DateToken("d", day, stop)]
    if digits == len("wwu") and "w" in marked:
        return [DateToken("w", start, stop - 1), DateToken("u", stop - 1, stop)]
    fields = _FIELDS_BY_DIGITS.get(digits, "")
    if digits == 2:  # 01 is a quarter only where a word says so
        fields += "".join(field for field in "hq" if field in marked)
    return [DateToken(fields, start, stop)]


def _fits(order: str, tokens: list[DateToken], markers: list[str], clock: Clock | None) -> bool:
    if len(order) != len(tokens) or (clock is not None and not set(order) & set("duj")):
        return False
    if "u" in order and not markers:
        return False
    announced = all(set(marker) & set(order) for marker in markers)
    return announced and all(f in token.fields for f, token in zip(order, tokens, strict=True))
