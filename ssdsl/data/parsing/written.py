"""Times written as text, read in each order of fields that suits the whole column."""

import datetime

import attrs
import numpy as np
import pandas as pd

from ssdsl.data.parsing import fields as date_fields
from ssdsl.data.parsing.cells import quoted, separator_advice
from ssdsl.data.parsing.fields import Fields
from ssdsl.data.parsing.reading import Reading
from ssdsl.data.parsing.shapes import Shape, shapes_of
from ssdsl.data.parsing.spelling import ORDERS, Spelling, spelling_of
from ssdsl.data.parsing.words import ENGLISH, languages
from ssdsl.errors import DataError

_CONVERT = "Convert the labels with pandas.to_datetime(format=)"
_MINUTES_A_DAY = 24 * 60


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
    faults = np.ones(len(texts), bool)
    written = frozenset().union(*(group.spelling.orders for group in groups))
    for order in (order for order in ORDERS if order in written):
        if found and since is None and sorted(order) != sorted(found[0].order):
            break
        fields, short = _fields(groups, order, len(texts), since)
        if clock is not None and set(order) & set("duj"):
            fields["t"] = clock
        explained = since is not None or _is_explained(groups, order)
        if not (explained or date_fields.is_plausible(fields)):
            continue
        if (bad := date_fields.invalid(fields)).any():
            faults = bad if bad.sum() < faults.sum() else faults
            continue
        if short and since is None:
            _refuse_days_without_year(fields, texts)
        times = _in_zone(date_fields.as_times(fields), groups, texts)
        same = next((k for k, other in enumerate(found) if other.times.equals(times)), None)
        if same is None:
            found.append(Reading(times, order))
        else:  # the labels say nothing about which comes first
            found[same] = Reading(times, "".join(sorted(order, key="yfhqmwduj".index)))
    if not found:
        raise _unreadable(texts[int(faults.argmax())], texts[int(faults.argmin())])
    return found


def _spellings(texts: list[str]) -> list[tuple[Shape, Spelling]]:
    """The spelling of each shape, in a language that knows all their words."""
    shapes, candidates = [], [ENGLISH]
    for shape in shapes_of(texts):
        shapes.append(shape)
        candidates = [one for one in candidates if spelling_of(shape.text, one)]
        # A foreign date has a word and a year; other text is not worth loading languages for.
        if not candidates and "99" in shape.text and any(map(str.isalpha, shape.text)):
            candidates = [x for x in languages() if all(spelling_of(s.text, x) for s in shapes)]
        if not candidates:
            raise _unreadable(texts[shape.rows[0]], texts[0])
    pairs = []
    for shape in shapes:
        spelling, *others = filter(None, (spelling_of(shape.text, one) for one in candidates))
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
            short[rows] = year.stop - year.start == 2
    if short.any():
        full = fields["y"][~short & (fields["y"] > 0)]
        since = int(full.min()) if len(full) and since is None else since
        fields["y"][short] = date_fields.with_century(fields["y"][short], since)
    return fields, bool(short.any())


def _is_explained(groups: list[_Group], order: str) -> bool:
    """Whether a word, or the number of digits, says what the number beside the year counts."""
    spelling = groups[0].spelling
    if "f" in order:
        return len(order) > 2 or all(token.stop - token.start == 4 for token in spelling.tokens)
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
    times = np.empty(n, np.int64)
    for group in groups:
        times[group.shape.rows] = group.spelling.times_of_day(group.shape)
    return times


def _in_zone(local: pd.Index, groups: list[_Group], texts: list[str]) -> pd.Index:
    """Dates with the offsets from UTC that their labels state."""
    zoned = [group.spelling.has_zone for group in groups]
    if not any(zoned):
        return local
    if not all(zoned):
        raise DataError("Some time labels have a time zone and some do not. Give all or none one.")
    offsets = np.empty(len(local), np.int64)
    for group in groups:
        offsets[group.shape.rows] = group.spelling.offsets(group.shape)
    if (bad := np.abs(offsets) >= _MINUTES_A_DAY).any():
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
