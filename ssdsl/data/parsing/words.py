"""The words in dates: the names of months and weekdays, and those that say what a number counts."""

import functools
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import attrs

from ssdsl.data.parsing.cells import fold

# The fields, by their letters in `fields.py`, that a word may announce.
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
    """Folded names, in full and as they are abbreviated."""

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
        found = {month for name, month in self.months.items() if name.startswith(word)}
        return found.pop() if len(found) == 1 else None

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
    """From Unicode's tables."""
    from babel import Locale
    from babel.dates import tokenize_pattern
    from babel.units import format_unit

    locale = Locale.parse(code)
    months = dict(_SPREADSHEET_MONTHS) if code.startswith("de") else {}
    ordinals = dict(ENGLISH.ordinals)
    markers: dict[str, set[str]] = defaultdict(set)
    for field, table, named in [("m", locale.months, months), ("q", locale.quarters, ordinals)]:
        for names in _in_each_form(table):
            own, common = _own_and_common_words(names)
            named |= own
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


def _in_each_form(table: Any) -> Iterator[Mapping[int, str]]:
    for context in ("format", "stand-alone"):
        for width in ("wide", "abbreviated"):
            yield table[context][width]


def _own_and_common_words(names: Mapping[int, str]) -> tuple[dict[str, int], set[str]]:
    """The word that tells each name from the others, unless a number does, and the other words."""
    words = {k: _words_in(name) for k, name in names.items()}
    counts = Counter(word for found in words.values() for word in found)
    own = {
        max(found, key=lambda word: (counts[word] == 1, len(word))): k
        for k, found in words.items()
        if found and NUMERALS.keys().isdisjoint(found) and not any(map(str.isdigit, names[k]))
    }
    return own, counts.keys() - own.keys() - NUMERALS.keys()


def _words_in(name: str) -> list[str]:
    return [fold(word) for word in TOKEN.findall(name) if not word.isdigit()]
