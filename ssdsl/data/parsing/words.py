"""The words in dates: the names of months and weekdays, and those that say what a number counts."""

import functools
import re
from collections.abc import Iterator

import attrs

from ssdsl.data.parsing.cells import fold

# The fields, by their letters in `fields.py`, that a word may announce.
_MARKERS = {
    "y": "fy cy a yr year jahr annee ano anno rok ar jaar год года г 年 년",
    "h": "h s hy hj half halbjahr sem semester semestre 半期",
    "q": "q qtr qrt qr quarter quartal vj t tr trim trimestre trimestrul k kv kvartal kvartalet "
    "kw kwartal kwartaal ctvrtleti negyedev neljannes ceyrek кв квартал 季 분기",
    "m": "m mm month monat mois mes mese maand manad maned месяц 月 월",
    "w": "w wk kw cw week woche sem semaine semana settimana uke uge vecka неделя 周 週 주",
    "d": "d day tag jour dia giorno dag 日 일",
    "j": "d doy dayofyear",
}
MARKERS: dict[str, str] = {}
for _field, _words in _MARKERS.items():
    for _word in _words.split():
        MARKERS[_word] = MARKERS.get(_word, "") + _field

# Endings of ordinals, joining words, and the flags of provisional or revised periods.
_FILLERS = "st nd rd th er e eme o º ª of the at de del den um p r mid end 第 度"
FILLERS = frozenset(_FILLERS.split())
_ROMAN = "i ii iii iv v vi vii viii ix x xi xii"
ROMAN = {word: number for number, word in enumerate(_ROMAN.split(), 1)}
ORDINALS = {"first": 1, "second": 2, "third": 3, "fourth": 4}

_ENGLISH_MONTHS = (
    "january february march april may june july august september october november december"
)
_ENGLISH_WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday"
_LANGUAGES = (
    "de de_AT fr es pt it nl sv da nb fi is pl cs sk sl hr sr sr_Latn hu ro bg ru uk el tr et lv "
    "lt ca eu gl ga cy mt sq mk id ms sw af"
)
_SPREADSHEET_MONTHS = {"mrz": 3}  # German Excel's, which Unicode's tables lack
_SHORTEST_ABBREVIATION = 3


@attrs.frozen(eq=False)
class Language:
    """Folded names, in full and as they are abbreviated."""

    months: dict[str, int]
    weekdays: frozenset[str]

    def month(self, word: str) -> int | None:
        """The month that a word names, or begins the name of."""
        if word in self.months or len(word) < _SHORTEST_ABBREVIATION:
            return self.months.get(word)
        found = {month for name, month in self.months.items() if name.startswith(word)}
        return found.pop() if len(found) == 1 else None

    def is_weekday(self, word: str) -> bool:
        """Whether a word names a day of the week."""
        return len(word) > 1 and any(name.startswith(word) for name in self.weekdays)


ENGLISH = Language(
    {name: k for k, name in enumerate(_ENGLISH_MONTHS.split(), 1)},
    frozenset(_ENGLISH_WEEKDAYS.split()),
)


def is_neutral(word: str) -> bool:
    """Whether a word means the same whatever the language of the months."""
    return word in MARKERS or word in FILLERS or word in ROMAN


def languages() -> Iterator[Language]:
    """English, and then the others, which are loaded only if they are asked for."""
    yield ENGLISH
    yield from map(_language, _LANGUAGES.split())


@functools.cache
def _language(code: str) -> Language:
    from babel import Locale

    locale = Locale.parse(code)
    months = dict(_SPREADSHEET_MONTHS) if code.startswith("de") else {}
    weekdays: set[str] = set()
    for context in ("format", "stand-alone"):
        for width in ("wide", "abbreviated"):
            for month, name in locale.months[context][width].items():
                months[max(_words_in(name), key=len, default="")] = month
            for name in locale.days[context][width].values():
                weekdays.update(_words_in(name))
    return Language(months, frozenset(weekdays))


def _words_in(name: str) -> list[str]:
    return [fold(word) for word in re.findall(r"[^\W\d_]+", name)]
