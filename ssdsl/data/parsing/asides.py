"""What a label holds beside its time. It is blanked out, so that the rest keeps its positions."""

import re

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
    """A shape without what never says anything of the time."""
    return _ASIDE.sub(_blanks, shape)


def without_remarks(shape: str) -> str:
    """A shape without the words in brackets, as in 2005 (provisional), unless they
    complete the time, as in 1:30 (PM)."""
    return _REMARK.sub(_without_remark, shape)


def ends_of_span(shape: str) -> tuple[str, str] | None:
    """A shape without its second half and without its first, if it could be a span."""
    marks = ([found.span() for found in mark.finditer(shape)] for mark in _SPAN_MARKS)
    middle = len(shape.rstrip()) // 2
    halves = (middle, middle + 1) if shape[middle : middle + 1] == "-" else None
    if (cut := next((found[0] for found in marks if len(found) == 1), halves)) is None:
        return None
    return blanked(shape, cut[0], len(shape)), blanked(shape, 0, cut[1])


def _without_remark(found: re.Match[str]) -> str:
    words, before = found[0][1:-1], found.string[: found.start()]
    of_clock = _OF_THE_CLOCK.fullmatch(words) and _BARE_CLOCK.search(before)
    of_year = _OF_THE_YEAR.fullmatch(words) and before.strip() == "9999"
    return f" {words} " if of_clock or of_year else _blanks(found)


def _blanks(found: re.Match[str]) -> str:
    return " " * len(found[0])
