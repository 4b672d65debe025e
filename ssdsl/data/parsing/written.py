"""Times written as text, read in each order of fields that suits the whole column."""

import datetime

import attrs
import numpy as np
import pandas as pd

from ssdsl.data.parsing import fields as date_fields
from ssdsl.data.parsing.cells import quoted, separator_advice
from ssdsl.data.parsing.fields import Fields
from ssdsl.data.parsing.reading import Reading, Support
from ssdsl.data.parsing.shapes import Shape, shapes_of
from ssdsl.data.parsing.spelling import ORDERS, DatePart, Spelling, spelling_of
from ssdsl.data.parsing.weeks import other_numberings
from ssdsl.data.parsing.words import ENGLISH, Language, languages
from ssdsl.errors import DataError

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

    def own_order(self, order: str) -> str | None:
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
    found: list[Reading] = []
    renumbered: list[Reading] = []
    faults = np.ones(len(texts), bool)
    written = frozenset().union(*(group.spelling.orders for group in groups))
    for order in (order for order in ORDERS if order in written):
        if since is None and any(sorted(order) != sorted(r.order) for r in found + renumbered):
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
            same = next((k for k, other in enumerate(found) if other.times.equals(times)), None)
            if same is None:
                found.append(Reading(times, order))
            else:  # the labels say nothing about which comes first
                found[same] = Reading(times, "".join(sorted(order, key="yfhqmwduj".index)))
    if not found and not renumbered:
        raise _unreadable(texts[int(faults.argmax())], texts[int(faults.argmin())])
    return found + renumbered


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
        if own := group.own_order(order):
            rows = group.shape.rows if len(groups) > 1 else slice(None)
            for letter, values in zip(own, group.values, strict=True):
                fields[letter][rows] = values
            year = group.spelling.tokens[own.index("y")]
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
    if all(clock.found["sign"] == "-" for _, clock in zoned) and -offsets.min() <= _MINUTES_A_DAY:
        are_no_zones = (offsets < _WESTERNMOST).mean() > 1 / 3
        if are_no_zones or (np.ptp(offsets) and _are_spans(local, lengths)):
            return [local]
        if are_later and not np.ptp(lengths) and lengths[0] <= _LONGEST_SPAN:
            return [_in_zone(local, offsets, texts), local]
    return [_in_zone(local, offsets, texts)]


def _are_spans(starts: pd.Index, minutes: pd.Index) -> bool:
    """Whether these would be spans of one length, or ones that never overlap and often meet."""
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
