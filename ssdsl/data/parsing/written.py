"""Times written as text, read in each order of fields that suits the whole column."""

import datetime
import enum
import functools
import re
from typing import NamedTuple

import attrs
import numpy as np
import pandas as pd

from ssdsl.data.parsing import date_fields
from ssdsl.data.parsing.cells import Shape, fold, quoted, separator_advice, shapes_of
from ssdsl.data.parsing.date_fields import Fields, Reading, Support, other_numberings
from ssdsl.data.parsing.words import (
    ENGLISH,
    NUMERALS,
    TOKEN,
    Clock,
    Language,
    blanked,
    clock_in,
    ends_of_span,
    languages,
    without_asides,
    without_remarks,
)
from ssdsl.errors import DataError

# The orders in which fields are written. Those with the same fields compete. Otherwise the first
# that suits the whole column is taken, so 2005-1 is a quarter unless there is a 2005-5.
_ORDERS = "yf yfq qyf yh hy yq qy my ym yw wy ywu yj y dmy mdy ymd"
ORDERS = tuple(_ORDERS.split())
_LONGEST = 100
_FIELDS_BY_DIGITS = {1: "hqmdwuj", 2: "yfmdwj", 3: "j", 4: "yf"}
_NO_DATE = re.compile(r"[;\t|<>=+%?©®$€£]")


class DatePart(enum.Enum):
    """Which part of a label is its time. The first that serves a whole column is taken."""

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
    """How the texts of one shape write a time: its tokens, and the fields that each could be."""

    tokens: tuple[DateToken, ...]
    marked: str  # the fields that words announce
    orders: frozenset[str]  # those that the tokens could be in
    clock: Clock | None

    @property
    def is_time(self) -> bool:
        """Whether the shape is a date, or else a time of day alone."""
        return bool(self.orders) or (self.clock is not None and not self.tokens and not self.marked)


@functools.lru_cache(maxsize=4096)
def spelling_of(shape: str, language: Language, part: DatePart) -> Spelling | None:
    """How a shape writes a time in a language, or None if it does not."""
    if len(shape) > _LONGEST:
        return None
    shape = shape if part is DatePart.WHOLE else without_remarks(shape)
    if part in (DatePart.WHOLE, DatePart.OUTSIDE_BRACKETS):
        spelling = _spelling(shape, language)
    else:
        spelling = _end_of_span(shape, language, part)
    return spelling if spelling and spelling.is_time else None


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
    """The spelling of a whole shape, or None if a word or a sign has no place in a date."""
    date = without_asides(shape)
    if (clock := clock_in(date)) is not None:
        date = blanked(date, *clock.match.span())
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


_CONVERT = "Convert the labels with pandas.to_datetime(format=)"
_MINUTES_A_DAY = 24 * 60
_WESTERNMOST, _LONGEST_SPAN = -12 * 60, 3 * 60  # in minutes


@attrs.frozen(eq=False)
class _Group:
    """The labels of one shape, with the value of each token."""

    shape: Shape
    spelling: Spelling
    values: list[np.ndarray | int]

    @classmethod
    def of(cls, shape: Shape, spelling: Spelling) -> "_Group":
        values = [t.value or shape.number(t.start, t.stop) for t in spelling.tokens]
        return cls(shape, spelling, values)

    def order_like(self, order: str) -> str | None:
        """`order`, or the only one with its fields that the shape allows, as an ISO date does."""
        if order in self.spelling.orders:
            return order
        others = [other for other in self.spelling.orders if sorted(other) == sorted(order)]
        return others[0] if len(others) == 1 else None


def written_readings(texts: list[str], since: int | None) -> list[Reading]:
    """The ways to read texts.

    `since` is the first year of the data that they go with. Those data have a frequency, so then
    every valid reading is given, and not just the likeliest kind.
    """
    groups = [_Group.of(*pair) for pair in _spellings(texts)]
    clock = _times_of_day(groups, len(texts))
    if not any(group.values for group in groups):
        if clock is not None and (clock < 0).any():
            raise _unreadable(texts[int((clock < 0).argmax())])
        return [Reading(pd.to_timedelta(clock, unit="ns"), "t")]
    ways: list[Reading] = []
    renumbered: list[Reading] = []
    faults = np.ones(len(texts), bool)
    written = frozenset().union(*(group.spelling.orders for group in groups))
    for order in (order for order in ORDERS if order in written):
        if since is None and any(sorted(order) != sorted(r.order) for r in ways + renumbered):
            break
        fields, short = _fields(groups, order, len(texts), since)
        if clock is not None and set(order) & set("duj"):
            fields["t"] = clock
        explained = since is not None or _is_explained(groups, order, fields)
        if not (explained or date_fields.is_plausible(fields)):
            continue
        if not short:
            renumbered += other_numberings(fields, order, Support.CERTAIN)
        if (bad := date_fields.invalid(fields)).any():
            faults = bad if bad.sum() < faults.sum() else faults
            continue
        if short and since is None:
            _refuse_days_without_year(fields, texts)
        for times in _with_offsets(date_fields.as_times(fields), groups, texts, since is not None):
            same = next((k for k, other in enumerate(ways) if other.times.equals(times)), None)
            if same is None:
                ways.append(Reading(times, order))
            else:  # the labels say nothing about which comes first
                ways[same] = Reading(times, "".join(sorted(order, key="yfhqmwduj".index)))
    if not ways and not renumbered:
        raise _unreadable(texts[int(faults.argmax())], texts[int(faults.argmin())])
    return ways + renumbered


def _spellings(texts: list[str]) -> list[tuple[Shape, Spelling]]:
    """The spelling of each shape, in a language that knows all their words."""
    shapes, furthest = list(shapes_of(texts)), 0
    for part in DatePart:
        candidates, read = _languages_of(shapes, part)
        if candidates:
            return _agreed(shapes, candidates, part, texts)
        furthest = max(furthest, read)
    raise _unreadable(texts[shapes[furthest].rows[0]], texts[0])


def _languages_of(shapes: list[Shape], part: DatePart) -> tuple[list[Language], int]:
    """The languages in which all the shapes are times, and how many shapes are so in any."""
    candidates = [ENGLISH]
    for k, shape in enumerate(shapes):
        known = [one for one in candidates if spelling_of(shape.text, one, part)]
        # A foreign date has a word and a year; other text is not worth loading languages for.
        foreign = "99" in shape.text and any(map(str.isalpha, shape.text))
        if not known and foreign and candidates == [ENGLISH]:
            so_far = shapes[k::-1]
            known = [x for x in languages() if all(spelling_of(s.text, x, part) for s in so_far)]
        if not (candidates := known):
            return [], k
    return candidates, len(shapes)


def _agreed(
    shapes: list[Shape], candidates: list[Language], part: DatePart, texts: list[str]
) -> list[tuple[Shape, Spelling]]:
    pairs = []
    for shape in shapes:
        spelling, *others = filter(None, (spelling_of(shape.text, x, part) for x in candidates))
        if candidates[0] is not ENGLISH and any(x.tokens != spelling.tokens for x in others):
            raise DataError(
                f"The month in {quoted(texts[shape.rows[0]])} is another in another language, and "
                "the other labels do not settle which is meant. Write the months as numbers."
            )
        pairs.append((shape, spelling))
    return pairs


def _fields(groups: list[_Group], order: str, n: int, since: int | None) -> tuple[Fields, bool]:
    """The fields, 0 in rows that do not have them, and whether any year has only two digits."""
    fields = {letter: np.zeros(n, np.int64) for letter in order}
    short = np.zeros(n, bool)
    for group in groups:
        if its_order := group.order_like(order):
            rows = group.shape.rows if len(groups) > 1 else slice(None)
            for letter, values in zip(its_order, group.values, strict=True):
                fields[letter][rows] = values
            year = group.spelling.tokens[its_order.index("y")]
            short[rows] = year.digits == 2
    if short.any():
        full = fields["y"][~short & (fields["y"] > 0)]
        since = int(full.min()) if len(full) and since is None else since
        fields["y"][short] = date_fields.with_century(fields["y"][short], since)
    return fields, bool(short.any())


def _is_explained(groups: list[_Group], order: str, fields: Fields) -> bool:
    """Whether a word, or the number of digits, says what the number beside the year counts."""
    spelling = groups[0].spelling
    if "f" in order:
        return len(order) > 2 or all(token.digits == 4 for token in spelling.tokens)
    if "w" in order and set(spelling.marked) & set("hq") and np.ptp(fields["y"]):
        return False  # 2005-S3 among halves is a slip
    announced = set(spelling.marked) & set(order) - {"y"}
    return bool(announced) or any(token.fields == "j" for token in spelling.tokens)


def _refuse_days_without_year(fields: Fields, texts: list[str]) -> None:
    """Jan-30, Jan-31, Feb-01 are days in order, though they could be months out of order."""
    if fields.keys() != {"y", "m"} or (fields["y"] % 100).max() > 31:
        return
    as_days = np.diff(32 * fields["m"] + fields["y"] % 100)
    as_months = np.diff(12 * fields["y"] + fields["m"])
    turns = [min((steps < 0).sum(), (steps > 0).sum()) for steps in (as_days, as_months)]
    if turns[0] <= 1 and turns[1] > turns[0] and (np.abs(as_months) >= 12).mean() > 0.5:
        raise DataError(f"Dates such as {quoted(texts[0])} seem to have no year. Add it.")


def _times_of_day(groups: list[_Group], n: int) -> np.ndarray | None:
    if not any(group.spelling.clock for group in groups):
        return None
    times = np.zeros(n, np.int64)
    for group in groups:
        if clock := group.spelling.clock:
            times[group.shape.rows] = clock.times_of_day(group.shape)
    return times


def _with_offsets(
    local: pd.Index, groups: list[_Group], texts: list[str], are_later: bool
) -> list[pd.Index]:
    """Dates with the offsets from UTC that their labels state, unless 03:00-04:00 is a span."""
    zoned = [(g.shape, clock) for g in groups if (clock := g.spelling.clock) and clock.has_zone]
    if not zoned:
        return [local]
    if len(zoned) < len(groups):
        raise DataError("Some time labels have a time zone and some do not. Give all or none one.")
    offsets = np.empty(len(local), np.int64)
    for shape, clock in zoned:
        offsets[shape.rows] = clock.offsets(shape)
    lengths = (-offsets - 60 * local.hour - local.minute) % _MINUTES_A_DAY
    if all(clock.match["sign"] == "-" for _, clock in zoned) and -offsets.min() <= _MINUTES_A_DAY:
        are_no_zones = (offsets < _WESTERNMOST).mean() > 1 / 3
        if are_no_zones or (np.ptp(offsets) and _are_spans(local, lengths)):
            return [local]
        if are_later and not np.ptp(lengths) and lengths[0] <= _LONGEST_SPAN:
            return [_in_zone(local, offsets, texts), local]
    return [_in_zone(local, offsets, texts)]


def _are_spans(starts: pd.Index, minutes: pd.Index) -> bool:
    """Whether spans of these lengths are all equal, or never overlap and often meet."""
    if not np.ptp(minutes):
        return True
    begins, first = np.unique(starts.to_numpy(), return_index=True)
    ends = begins + minutes.to_numpy()[first].astype("m8[m]")
    meeting = np.count_nonzero(ends[:-1] == begins[1:])
    return bool((ends[:-1] <= begins[1:]).all() and 3 * meeting >= len(begins))


def _in_zone(local: pd.Index, offsets: np.ndarray, texts: list[str]) -> pd.Index:
    if (bad := (offsets < _WESTERNMOST) | (offsets >= _MINUTES_A_DAY)).any():
        raise _unreadable(texts[int(bad.argmax())])
    if not np.ptp(offsets):
        return local.tz_localize(datetime.timezone(datetime.timedelta(minutes=int(offsets[0]))))
    # Days across a clock change are regular only on the local clock.
    if local.is_unique and (local - local.normalize()).nunique() == 1:
        return local
    return pd.DatetimeIndex(local.to_numpy() - offsets.astype("m8[m]"), tz="UTC")


def _unreadable(text: str, readable: str | None = None) -> DataError:
    like = "" if readable in (None, text) else f" like {quoted(readable)}"
    advice = f"Correct it or drop its row. {_CONVERT} if all are so, or name the column of times."
    return DataError(
        f"The time label {quoted(text)} is not a date, period or number{like}. "
        + (separator_advice(text) or advice)
    )
