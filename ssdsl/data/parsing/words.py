"""What a written time holds beside the digits of its date: words, remarks and a time of day.

Remarks are blanked out, so that the rest of a label keeps its positions.
"""

import functools
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping

import attrs
import numpy as np

from ssdsl.data.parsing.cells import Shape, fold
from ssdsl.data.parsing.date_fields import SECOND, time_of_day

# The fields, by their letters in `Fields`, that a word may announce.
_MARKERS = {
    "y": "fy cy sy ay y ye a yr year annual jahr annee ano anno rok ar jaar год года г 年 년",
    "h": "h s hy hj half halbjahr halvar halfjaar polrocze pololeti felev sem semester semestre "
    "полугодие 半期",
    "q": "q qfy qtr qrt qr quarter quartal vj vierteljahr t tr trim trimestre trimestrul k kv "
    "kvartal kvartalet kw kwartal kwartaal ctvrtleti negyedev neljannes ceyrek triwulan кв квартал "
    "季 분기",
    "m": "m mm month monat mois mes mese maand manad maned месяц 月 月份 월",
    "w": "w wk kw cw week woche s se sem semaine semana settimana u uke uge vecka неделя 周 週 주",
    "d": "d day tag jour dia giorno dag 日 일",
    "j": "d doy dayofyear",
}
MARKERS: dict[str, str] = {}
for _field, _words in _MARKERS.items():
    for _word in _words.split():
        MARKERS[_word] = MARKERS.get(_word, "") + _field

# Chinese and Japanese put no blanks between their words.
_SIGNS = "年月日季周週第度"
TOKEN = re.compile(rf"9+|[{_SIGNS}]|(?:(?![{_SIGNS}])[^\W\d_])+")

# Endings of ordinals, joining words, and the flags of provisional or revised periods.
_FILLERS = (
    "st nd rd th er e eme o º ª of the at to de del den um kl p r f est prov mid end ending ended "
    "period 第 度 份 期"
)
_NUMERALS = ("i ii iii iv v vi vii viii ix x xi xii", "一 二 三 四 五 六 七 八 九 十 十一 十二")
NUMERALS = {word: k for words in _NUMERALS for k, word in enumerate(words.split(), 1)}
_ORDINALS = (
    "first second third fourth",
    "primer segundo tercer cuarto",
    "上半 下半",
    "上半期 下半期",
)

_ENGLISH_MONTHS = (
    "january february march april may june july august september october november december"
)
_ENGLISH_WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday"
_LANGUAGES = (
    "de de_AT fr es pt it nl sv da nb fi is pl cs sk sl hr sr sr_Latn hu ro bg ru uk el tr et lv "
    "lt ca eu gl ga cy mt sq mk id ms sw af bs be az kk ka hy fil vi ja zh ko ar ar_MA he fa"
)
_UNITS = {"y": "year", "q": "quarter", "w": "week"}
_SPREADSHEET_MONTHS = {"mrz": 3}  # German Excel's, which Unicode's tables lack
_SHORTEST_ABBREVIATION = 3


@attrs.frozen(eq=False)
class Language:
    """A language's words for dates, in full and abbreviated, without case or accents."""

    months: dict[str, int]
    weekdays: frozenset[str]
    ordinals: dict[str, int]  # of quarters and halves
    fillers: frozenset[str]
    markers: dict[str, str] = attrs.field(factory=dict)  # beside those of every language

    def marks(self, word: str) -> str:
        """The fields that a word may announce."""
        return MARKERS.get(word, "") + self.markers.get(word, "")

    def month(self, word: str) -> int | None:
        """The month that a word names, or begins the name of."""
        if word in self.months or len(word) < _SHORTEST_ABBREVIATION:
            return self.months.get(word)
        months = {month for name, month in self.months.items() if name.startswith(word)}
        return months.pop() if len(months) == 1 else None

    def is_weekday(self, word: str) -> bool:
        """Whether a word names a day of the week."""
        begins_one = len(word) > 1 and any(name.startswith(word) for name in self.weekdays)
        return begins_one or word in self.weekdays


ENGLISH = Language(
    {name: k for k, name in enumerate(_ENGLISH_MONTHS.split(), 1)},
    frozenset(_ENGLISH_WEEKDAYS.split()),
    {word: k for words in _ORDINALS for k, word in enumerate(words.split(), 1)},
    frozenset(_FILLERS.split()),
)


def languages() -> Iterator[Language]:
    """English, and then the others, which are loaded only if they are asked for."""
    yield ENGLISH
    yield from map(_language, _LANGUAGES.split())


@functools.cache
def _language(code: str) -> Language:
    """A language's words for dates, from Unicode's tables."""
    from babel import Locale
    from babel.dates import tokenize_pattern
    from babel.units import format_unit

    locale = Locale.parse(code)
    months = dict(_SPREADSHEET_MONTHS) if code.startswith("de") else {}
    ordinals = dict(ENGLISH.ordinals)
    markers: dict[str, set[str]] = defaultdict(set)
    for field, table, named in [("m", locale.months, months), ("q", locale.quarters, ordinals)]:
        for names in _in_each_form(table):
            distinctive, common = _distinctive_and_common_words(names)
            named |= distinctive
            markers[field] |= common
    for field, unit in _UNITS.items():
        for length in ("long", "short"):
            markers[field] |= {
                *_words_in(format_unit(1, f"duration-{unit}", length, locale=locale))
            }
    days = (name for names in _in_each_form(locale.days) for name in names.values())
    patterns = (tokenize_pattern(form.pattern) for form in locale.date_formats.values())
    literals = (text for pattern in patterns for kind, text in pattern if kind == "chars")
    fillers = ENGLISH.fillers.union(*map(_words_in, literals))
    marked = set().union(*markers.values()) - fillers
    return Language(
        months,
        frozenset().union(*map(_words_in, days)),
        ordinals,
        fillers,
        {word: "".join(field for field in markers if word in markers[field]) for word in marked},
    )


def _in_each_form(
    table: Mapping[str, Mapping[str, Mapping[int, str]]],
) -> Iterator[Mapping[int, str]]:
    for context in ("format", "stand-alone"):
        for width in ("wide", "abbreviated"):
            yield table[context][width]


def _distinctive_and_common_words(names: Mapping[int, str]) -> tuple[dict[str, int], set[str]]:
    """The word that tells each name from the others, unless a number does, and the other words."""
    words = {k: _words_in(name) for k, name in names.items()}
    counts = Counter(word for in_name in words.values() for word in in_name)
    distinctive = {
        max(in_name, key=lambda word: (counts[word] == 1, len(word))): k
        for k, in_name in words.items()
        if in_name and NUMERALS.keys().isdisjoint(in_name) and not any(map(str.isdigit, names[k]))
    }
    return distinctive, counts.keys() - distinctive.keys() - NUMERALS.keys()


def _words_in(name: str) -> list[str]:
    return [fold(word) for word in TOKEN.findall(name) if not word.isdigit()]


# Footnote marks, "week ending", the X that R puts before a name that is a number, a spreadsheet's
# ="text", the zone of a whole day, and the first month of a Japanese quarter, as in 1-3月.
_ASIDE = re.compile(
    r"(?<=9)(?:\s*\[(?:yr|note)[^\]]*\]|\s*\[9{1,2}\]|\s9\)|[¹²³⁴⁵⁶⁷⁸⁹]+⁾?|jj99)\s*$"
    r"|(?<=9999)9\)\s*$"
    r"|^\s*(?:w/?[ce]\b|week (?:of|end(?:ing|ed)|beginning|commencing|starting)|x(?=9999)|=(?=\"))"
    r"|(?<=^9999-99-99)(?:z|\+99:99)$"
    r"|(?<=年)9+\s*[-~〜]\s*(?=9+月)",
    re.IGNORECASE,
)
_REMARK = re.compile(r"[(\[][^()\[\]]*[^\W\d_][^()\[\]]*[)\]]")
_OF_THE_YEAR = re.compile(r"b\.?c\.?e?\.?|spring|summer|autumn|fall|winter", re.IGNORECASE)
_OF_THE_CLOCK = re.compile(r"[ap]\.?\s?m\.?|(?:utc|gmt)[-+−][9:]+", re.IGNORECASE)
_BARE_CLOCK = re.compile(r"(?<![-+−:9])99?(?::99){1,2}\s*$")
# From the surest sign of a span to the least sure.
_SPAN_MARKS = [
    re.compile(mark, re.IGNORECASE)
    for mark in (r"\s(?:-|to|bis|à|au|al?|t/m)\s", "[–—~〜]", "-", "/")
]


def blanked(shape: str, start: int, stop: int) -> str:
    """A shape with blanks at these positions."""
    return shape[:start] + " " * (stop - start) + shape[stop:]


def without_asides(shape: str) -> str:
    """A shape without footnote marks and the like, which never say anything of the time."""
    return _ASIDE.sub(_blanks, shape)


def without_remarks(shape: str) -> str:
    """A shape without the words in brackets, as in 2005 (provisional), unless they
    complete the time, as in 1:30 (PM)."""
    return _REMARK.sub(_without_remark, shape)


def ends_of_span(shape: str) -> tuple[str, str] | None:
    """A shape without its second half and without its first, if it could be a span."""
    marks = ([hit.span() for hit in mark.finditer(shape)] for mark in _SPAN_MARKS)
    middle = len(shape.rstrip()) // 2
    halves = (middle, middle + 1) if shape[middle : middle + 1] == "-" else None
    if (cut := next((hits[0] for hits in marks if len(hits) == 1), halves)) is None:
        return None
    return blanked(shape, cut[0], len(shape)), blanked(shape, 0, cut[1])


def _without_remark(remark: re.Match[str]) -> str:
    words, before = remark[0][1:-1], remark.string[: remark.start()]
    of_clock = _OF_THE_CLOCK.fullmatch(words) and _BARE_CLOCK.search(before)
    of_year = _OF_THE_YEAR.fullmatch(words) and before.strip() == "9999"
    return f" {words} " if of_clock or of_year else _blanks(remark)


def _blanks(match: re.Match[str]) -> str:
    return " " * len(match[0])


_ZONES_BY_OFFSET = {
    -8: "pst",
    -7: "pdt mst",
    -6: "mdt cst",
    -5: "cdt est",
    -4: "edt",
    0: "z utc gmt wet",
    1: "bst west cet mez",
    2: "cest mesz eet",
    3: "eest msk",
    9: "jst kst",
    10: "aest",
    11: "aedt",
    12: "nzst",
    13: "nzdt",
}
_HOURS_AHEAD = {name: hours for hours, names in _ZONES_BY_OFFSET.items() for name in names.split()}
_ZONE = (
    rf"\s*(?P<zone>{'|'.join(_HOURS_AHEAD)})?"
    r"\s*(?:(?P<sign>[-+−])(?P<hours>99|(?<=[ct].)9)(?::?(?P<minutes>99))?(?:\s[a-z]{3,4}$)?)?"
)
_FRACTION = r"(?:[.,](?P<fraction>9+))?"
_HALF_DAY = r"(?P<half>[ap])\.?\s?m\.?"
_MORNING, _AFTERNOON = ("a", "上午", "午前", "오전"), ("p", "下午", "午後", "오후")
_EASTERN_HALF_DAY = rf"(?P<half>{'|'.join(_MORNING[1:] + _AFTERNOON[1:])})\s*"
_WITH_COLONS = rf"(?P<hour>99?):(?P<minute>99)(?::(?P<second>99){_FRACTION})?"
_LAST = rf"{_ZONE}\s*$"
_CLOCKS = [
    re.compile(clock, re.IGNORECASE)
    for clock in (
        rf"{_EASTERN_HALF_DAY}{_WITH_COLONS}{_LAST}",
        # Only this one is plain enough to be known before the date, or in the middle of it.
        rf"(?:(?<=9)t|(?<=[^\W\d]9999:)|(?<=^9{{8}})|(?<![9:])){_WITH_COLONS}"
        rf"\s*(?:{_HALF_DAY}|uhr|h)?{_ZONE}(?=,?\s.*9|\s*$)",
        rf"(?:(?<=-99)t|(?<=9{{8}})[t\s:_])(?P<hour>99)(?P<minute>99)?(?P<second>99)?{_FRACTION}{_LAST}",
        r"(?:(?<=9{4}[\s_])|(?<=[-./]99[\s_])|klo?\.?\s)(?P<hour>99?)[-h.](?P<minute>99)"
        rf"(?:[-.](?P<second>99){_FRACTION})?\s*(?:{_HALF_DAY})?{_LAST}",
        rf"(?<=\s)(?P<hour>99?)\s*{_HALF_DAY}{_LAST}",
        rf"(?<!9)(?P<hour>99?)[時时시点](?:\s*(?P<minute>99?)[分분])?{_LAST}",
        rf"(?:(?<=9999-99-99\s)|(?<=99[./]99[./]9999\s))(?P<hour>99?)\s*(?:h|uhr)?{_LAST}",
    )
]


@attrs.frozen(eq=False)
class Clock:
    """Where a shape has its time of day."""

    match: re.Match[str]

    @property
    def has_zone(self) -> bool:
        """Whether the time of day comes with its offset from UTC."""
        return bool(self.match["zone"] or self.match["sign"])

    def times_of_day(self, shape: Shape) -> np.ndarray:
        """Nanoseconds since midnight; negative where the text is no time."""
        hour, minute, second = (self._digits(shape, part) for part in ("hour", "minute", "second"))
        parts, nanoseconds = self.match.groupdict(), second * SECOND
        if parts.get("fraction"):
            start, stop = self.match.span("fraction")
            stop = min(stop, start + 9)
            nanoseconds += shape.number(start, stop) * 10 ** (9 - (stop - start))
        if half := parts.get("half"):
            hour = np.where(hour > 12, hour, hour % 12 + (12 if half.lower() in _AFTERNOON else 0))
        return time_of_day(hour, minute, nanoseconds)

    def offsets(self, shape: Shape) -> np.ndarray | int:
        """Minutes ahead of UTC."""
        if not self.match["sign"]:
            return 60 * _HOURS_AHEAD[self.match["zone"].casefold()]
        minutes = 60 * self._digits(shape, "hours") + self._digits(shape, "minutes")
        return minutes if self.match["sign"] == "+" else -minutes

    def _digits(self, shape: Shape, part: str) -> np.ndarray:
        if not self.match.groupdict().get(part):
            return np.zeros(len(shape.rows), np.int64)
        return shape.number(*self.match.span(part))


def clock_in(shape: str) -> Clock | None:
    """The time of day that a shape has, if any."""
    return next((Clock(match) for pattern in _CLOCKS if (match := pattern.search(shape))), None)
