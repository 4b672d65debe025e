"""Time labels as people write them, turned into numbers, periods or dates."""

import datetime
import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from ssdsl.data.parsing.values import PLAIN_NUMBER
from ssdsl.errors import DataError

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {"sept": 9} | {
    spelling: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for spelling in (name, name[:3])
}
_YEAR, _NAME, _GAP = r"(?P<year>\d{4})", r"(?P<month>[a-z]{3,9})\.?", r"[-/.,:\s]*"
_MONTH, _DAY = r"(?P<month>\d\d?)", r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,\s]+)?"
_CLOCK = (
    r"(?:[t,\s]+(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?"
    r"\s*(?P<half>[ap]m)?)?"
)
_OFFSET = re.compile(r"(?<=:\d\d)(\.\d+)?\s*(Z|[+-]\d\d(?::?\d\d)?)$")
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?\s*(Z|[+-]\d\d(:?\d\d)?)?)?")
_SHORT_YEAR = re.compile(r"(\d\d?[-/. ])?(\d\d?|[a-z]{3,9})[-/. ]\d\d?(,? \d\d)?(\s.*)?", re.I)

Fields = list[dict[str, str]]


def _quarters(fields: Fields) -> pd.Index:
    ordinals = [(int(f["year"]) - 1970) * 4 + int(f["quarter"]) - 1 for f in fields]
    return pd.PeriodIndex.from_ordinals(ordinals, freq="Q")


def _month_number(text: str) -> int:
    number = int(text) if text.isdigit() else _MONTHS.get(text.lower(), 0)
    if not 1 <= number <= 12:
        raise ValueError(f"{text!r} is not a month")
    return number


def _months(fields: Fields) -> pd.Index:
    ordinals = [(int(f["year"]) - 1970) * 12 + _month_number(f["month"]) - 1 for f in fields]
    return pd.PeriodIndex.from_ordinals(ordinals, freq="M")


def _weeks(fields: Fields) -> pd.Index:
    mondays = [datetime.date.fromisocalendar(int(f["year"]), int(f["week"]), 1) for f in fields]
    return pd.DatetimeIndex(np.array(mondays, "M8[s]")).to_period("W")


def _date(field: dict[str, str]) -> datetime.datetime:
    hour = int(field["hour"] or 0)
    if field["half"]:
        hour = hour % 12 + 12 * (field["half"].lower() == "pm")
    day = int(field["year"]), _month_number(field["month"]), int(field["day"])
    start = datetime.datetime(*day, hour, int(field["minute"] or 0))
    return start + datetime.timedelta(seconds=float(field["second"] or 0))


def _dates(fields: Fields) -> pd.Index:
    return pd.DatetimeIndex(np.array([_date(field) for field in fields], "M8[us]"))


_SPELLINGS: list[tuple[re.Pattern[str], Callable[[Fields], pd.Index]]] = [
    (re.compile(pattern, re.IGNORECASE | re.ASCII), build)
    for pattern, build in [
        (rf"{_YEAR}{_GAP}q(?P<quarter>[1-4])", _quarters),
        (rf"q(?P<quarter>[1-4]){_GAP}{_YEAR}", _quarters),
        (rf"(?P<quarter>[1-4])q{_GAP}{_YEAR}", _quarters),
        (rf"{_YEAR}(?:[-/]|{_GAP}m){_MONTH}", _months),
        (rf"{_MONTH}[-/]{_YEAR}", _months),
        (rf"{_NAME}{_GAP}{_YEAR}", _months),
        (rf"{_YEAR}{_GAP}{_NAME}", _months),
        (rf"{_YEAR}{_GAP}w(?P<week>\d\d?)", _weeks),
        (rf"{_YEAR}[-/.]{_MONTH}[-/.]{_DAY}{_CLOCK}", _dates),
        (rf"{_YEAR}{_GAP}{_NAME}{_GAP}{_DAY}{_CLOCK}", _dates),
        (rf"{_WEEKDAY}{_DAY}{_GAP}{_NAME}{_GAP}{_YEAR}{_CLOCK}", _dates),
        (rf"{_WEEKDAY}{_NAME}{_GAP}{_DAY}[-/,\s]+{_YEAR}{_CLOCK}", _dates),
        # The last two match the same texts, and give the two readings: day first, month first.
        (rf"{_DAY}[-/.] ?{_MONTH}[-/.] ?{_YEAR}{_CLOCK}", _dates),
        (rf"{_MONTH}[-/.] ?{_DAY}[-/.] ?{_YEAR}{_CLOCK}", _dates),
    ]
]


def readings(labels: pd.Index) -> dict[bool | None, pd.Index]:
    """The ways to read complete time labels, keyed by whether the day comes first.

    The key is None where the question does not arise.
    """
    if isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex | pd.RangeIndex):
        return {None: labels}
    if isinstance(labels, pd.MultiIndex):
        raise DataError("The index has several levels. Name them with Data(time=, unit=).")
    if labels.dtype.kind in "iuf":
        return {None: _numbers(labels.to_numpy(getattr(labels.dtype, "numpy_dtype", None)))}
    codes, distinct = pd.factorize(labels)
    cells = list(distinct)
    if all(isinstance(cell, str) for cell in cells):
        found = _from_texts([cell.strip() for cell in cells])
    else:
        found = {None: _from_objects(cells)}
    return {order: times[codes] for order, times in found.items()}


def _numbers(values: np.ndarray) -> pd.Index:
    if values.dtype.kind == "i" and np.abs(values.astype(float)).max(initial=0) < 2**62:
        return pd.Index(values.astype(np.int64, copy=False))
    sizes = np.abs(values.astype(float))
    if not (sizes < 2**62).all():
        raise DataError(f"The time label {values[np.argmin(sizes < 2**62)]} is too large.")
    return pd.Index(values.astype(np.int64 if (values % 1 == 0).all() else float))


def _from_objects(cells: list[object]) -> pd.Index:
    if all(isinstance(cell, datetime.date | np.datetime64) for cell in cells):
        zones = {str(getattr(cell, "tzinfo", None)) for cell in cells}
        if len(zones) > 1 and "None" not in zones:
            return _from_iso([str(cell) for cell in cells])
        if len(zones) == 1:
            return pd.DatetimeIndex(cells)
    times = pd.Index(cells, tupleize_cols=False)
    if times.dtype.kind in "iufm" or isinstance(times, pd.PeriodIndex):
        return readings(times)[None]
    odd = next((cell for cell in cells if type(cell) is not type(cells[0])), cells[-1])
    raise DataError(
        f"Time labels must be all numbers, all dates or all periods of one frequency; "
        f"these include {cells[0]!r} and {odd!r}."
    )


def _from_texts(texts: list[str]) -> dict[bool | None, pd.Index]:
    if all(PLAIN_NUMBER.fullmatch(text) for text in texts):
        return {None: _numbers(pd.to_numeric(np.array(texts, object)))}
    if all(_ISO.fullmatch(text) for text in texts):
        return {None: _from_iso(texts)}
    found: dict[bool | None, pd.Index] = {}
    failures: list[str] = []
    for position, (pattern, build) in enumerate(_SPELLINGS, -len(_SPELLINGS)):
        if pattern.fullmatch(texts[0]):
            try:
                found[{-2: True, -1: False}.get(position)] = _build(texts, pattern, build)
            except ValueError:
                failures.append(_first_failure(texts, pattern, build))
    if len(found) == 2 and found[True].equals(found[False]):
        return {None: found[True]}
    if not found:
        numeric = PLAIN_NUMBER.fullmatch(texts[0])
        odd = next(text for text in texts if not (numeric and PLAIN_NUMBER.fullmatch(text)))
        raise _unreadable(max(failures, key=texts.index, default=odd), texts[0])
    return found


def _build(
    texts: list[str], pattern: re.Pattern[str], build: Callable[[Fields], pd.Index]
) -> pd.Index:
    fields = [match.groupdict() for text in texts if (match := pattern.fullmatch(text))]
    if len(fields) < len(texts):
        raise ValueError("mixed spellings")
    return build(fields)


def _first_failure(
    texts: list[str], pattern: re.Pattern[str], build: Callable[[Fields], pd.Index]
) -> str:
    while len(texts) > 1:
        half = texts[: len(texts) // 2]
        try:
            _build(half, pattern, build)
            texts = texts[len(half) :]
        except ValueError:
            texts = half
    return texts[0]


def _from_iso(texts: list[str]) -> pd.Index:
    offsets = {match[2] if (match := _OFFSET.search(text)) else None for text in texts}
    if len(offsets) > 1 and None in offsets:
        raise DataError("Some time labels have a time zone and some do not. Give all or none one.")
    times = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=len(offsets) > 1)
    if times.hasnans:
        raise _unreadable(texts[times.isna().argmax()], texts[0])
    if len(offsets) > 1:
        # Days across a clock change are regular only on the local clock.
        local = pd.to_datetime([_OFFSET.sub(r"\1", text) for text in texts], format="ISO8601")
        if local.is_unique and (local - local.normalize()).nunique() == 1:
            return local
    return times


def _unreadable(text: str, first: str) -> DataError:
    advice = "Convert the labels with pandas.to_datetime(format=), or name the column of times."
    if ";" in text or "\t" in text:
        advice = "The file seems to have been read with the wrong separator (sep=)."
    elif _SHORT_YEAR.fullmatch(text):
        advice = "Years need four digits. Convert the labels with pandas.to_datetime(format=)."
    like = "" if text == first else f" like {first!r}"
    return DataError(
        f"The time label {text[:60]!r} is not a date, period or number{like}. {advice}"
    )
