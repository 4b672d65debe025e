"""The reader of times: every way in which a column of labels can be numbers, periods or dates.

Numbers may be packed dates, such as 200501, 20050131 and 2005.01.
"""

import contextlib
import datetime
import itertools
import re
from collections.abc import Iterator
from string import digits

import attrs
import numpy as np
import pandas as pd

from ssdsl.data.parsing import date_fields
from ssdsl.data.parsing.cells import fold, quoted, worth_reading
from ssdsl.data.parsing.date_fields import SECOND, Fields, Reading, Support, other_numberings
from ssdsl.data.parsing.written import written_readings
from ssdsl.errors import DataError

_NUMBER = re.compile(r"\s*[+-]?(\d+([.,]\d*)?|\.\d+)([eE][+-]?\d+)?\s*")
# As text, 2005.1 and 2005.10 differ. As numbers they would not.
_DOTTED_PERIOD = re.compile(r"\s*(\d{4}[.,](1[0-2]|0?[1-9])|\d\d?[.,]\d{4})\s*")
_THOUSANDS = re.compile(r"\s*\d{1,3},\d{3}\s*")
# As pandas writes weekly periods and durations to a file.
_WEEK = re.compile(r"\d{4}-\d\d-\d\d/\d{4}-\d\d-\d\d")
_DURATION = re.compile(r"-?\d{1,4} days \+?\d\d:\d\d:\d\d(\.\d{1,9})?", re.ASCII)
_COUNTED = re.compile(r"\s*(?:day|week|month|period|wave|round|t)[\s_]*(\d{1,3})\s*", re.IGNORECASE)
_OF_FOUR = re.compile(r"\s*(\d{4})[ .년]+([1-4])/4(?:\s*분기)?\s*")  # Korea's quarters
_Written = np.ndarray | list[str]
_LARGEST = 2**62  # leaves room for differences


def readings(labels: pd.Index, since: int | None = None) -> list[Reading]:
    """The ways to read complete time labels. For numbers, the first is the numbers themselves.

    `since` is the first year of the data that the labels go with, if those have been read.
    """
    if isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        return [Reading(labels)]
    if isinstance(labels, pd.MultiIndex):
        raise DataError("The index has several levels. Name them with Data(time=, unit=).")
    if labels.dtype.kind in "iuf":
        return _from_numbers(labels.to_numpy(getattr(labels.dtype, "numpy_dtype", None)), since)
    codes, cells = worth_reading(labels)
    if (codes < 0).any():
        raise DataError(f"The time label at position {codes.argmin()} is missing. Drop its row.")
    ways = _from_cells(cells, since)
    if len(cells) == len(labels):
        return ways
    # A reading with an objection is never used, and may have left out the rows that it objects to.
    return [r if r.objection else attrs.evolve(r, times=r.times[codes]) for r in ways]


def _from_numbers(
    values: np.ndarray, since: int | None, texts: list[str] | None = None
) -> list[Reading]:
    """The readings of numbers. Messages quote the `texts` that they were written as, if any."""
    if not -_LARGEST < float(values.min()) <= float(values.max()) < _LARGEST:
        row = np.argmin(np.abs(values.astype(float)) < _LARGEST)
        raise DataError(f"The time label {(texts or values)[row]} is too large.")
    if values.dtype.kind != "f" or (values % 1 == 0).all():
        values = values.astype(np.int64, copy=False)
    plain = pd.Index(values.astype(float) if values.dtype.kind == "f" else values, copy=False)
    return [Reading(plain), *packed_readings(values, since, texts or values)]


def _from_cells(cells: list[object], since: int | None) -> list[Reading]:
    kinds = set(map(type, cells))
    # A spreadsheet may have converted only some of the texts.
    if kinds == {datetime.time} or any(issubclass(kind, str) for kind in kinds):
        return _from_texts(list(map(str, cells)), since)
    if all(issubclass(kind, datetime.date | np.datetime64) for kind in kinds):
        if len({str(getattr(cell, "tzinfo", None)) for cell in cells}) > 1:
            return _from_texts(list(map(str, cells)), since)
        try:
            return [Reading(pd.DatetimeIndex(cells))]
        except pd.errors.OutOfBoundsDatetime as error:
            raise DataError(f"A time lies outside the range that pandas holds: {error}") from None
    times = pd.Index(cells, tupleize_cols=False)
    if times.dtype.kind in "iufm" or isinstance(times, pd.PeriodIndex):
        return readings(times, since)
    odd = next((cell for cell in cells if type(cell) is not type(cells[0])), cells[-1])
    raise DataError(
        "Time labels must be all numbers, all dates or all periods of one frequency; "
        f"these include {quoted(cells[0])} and {quoted(odd)}."
    )


def _from_texts(texts: list[str], since: int | None) -> list[Reading]:
    if all(map(_WEEK.fullmatch, texts)):
        ends = written_readings([text.partition("/")[2] for text in texts], since)[0].times
        weeks = ends.to_period(f"W-{ends[0].day_name()[:3].upper()}")
        if weeks.astype(str).tolist() == texts:
            return [Reading(weeks, "yw")]
    if all(map(_DURATION.fullmatch, texts)):
        return [Reading(pd.to_timedelta(texts), "t")]
    if all(map(_COUNTED.fullmatch, texts)) and len({fold(x).strip(digits) for x in texts}) == 1:
        return [Reading(pd.Index([int(_COUNTED.sub(r"\1", text)) for text in texts]))]
    if all(map(_OF_FOUR.fullmatch, texts)):
        return written_readings([_OF_FOUR.sub(r"\1Q\2", text) for text in texts], since)
    if not all(map(_NUMBER.fullmatch, texts)):
        return written_readings(texts, since)
    if all(map(_THOUSANDS.fullmatch, texts)):
        raise DataError(
            f"In the time label {quoted(texts[0])} the comma could mark decimals or thousands. "
            "Say which when reading the file (decimal= or thousands=)."
        )
    values = np.array([text.strip().replace(",", ".") for text in texts], float)
    if (np.abs(values) > 2**53).any() and all(text.strip().isdecimal() for text in texts):
        values = np.array([min(int(text[:30]), _LARGEST) for text in texts])
    ways = _from_numbers(values, since, texts)
    if all(map(_DOTTED_PERIOD.fullmatch, texts)) and (since or np.ptp(values % 1) > 1e-6):
        with contextlib.suppress(DataError):
            return [ways[0], *written_readings(texts, since)]
    return ways


# A letter for each digit, as for `Fields`, with H, M and S for the time of day. Of two
# spellings that fit equally well, the earlier is taken.
_SPELLINGS = {
    "yyyyff": Support.CERTAIN,
    "yyyymm": Support.CERTAIN,
    "yyyymmdd": Support.CERTAIN,
    "yyyymm00": Support.LIKELY,
    "yyyymmddHH": Support.CERTAIN,
    "yyyymmddHHMM": Support.CERTAIN,
    "yyyymmddHHMMSS": Support.CERTAIN,
    "yyyyq": Support.LIKELY,
    "yyyyh": Support.LIKELY,
    "yyyyww": Support.LIKELY,
    "yyyyjjj": Support.LIKELY,
    "mmyyyy": Support.LIKELY,
    "ddmmyyyy": Support.LIKELY,
    "mmddyyyy": Support.LIKELY,
    "yymmdd": Support.WEAK,
    "ddmmyy": Support.WEAK,
    "mmddyy": Support.WEAK,
}
# These could as well be years or counts with gaps, so they are named and never guessed.
_DOUBTFUL = ("yymm", "mmyy", "yyq", "yyww", "yyjjj", "mmdd", "HHMM", "HHMMSS")
_SPELLINGS |= dict.fromkeys(_DOUBTFUL, Support.WEAK)
# The spellings that also occur with a point, and the digits after it.
_FRACTIONS = {"yyyyq": 1, "yyyyh": 1, "yyyymm": 2, "yyyyww": 2, "mmyyyy": 4, "yymm": 2}
# Counts from an epoch: the range in which they are recognised, their seconds, and the epoch's.
_COUNTS = {
    "a spreadsheet's days": (10**4, 10**5, 86_400, -2_209_161_600),
    "Unix seconds": (10**8, 5 * 10**9, 1, 0),
    "Unix milliseconds": (10**11, 5 * 10**12, 1e-3, 0),
}
_YEARS = (1500, 2200)
_LEAP_YEAR = 2000
_DAY_SLACK = 0.2  # of a day: the rounding of a year to three decimals
_MOST_FAULTS = 0.1  # the share of labels that may be mistyped in a column still seen as dates
_SAMPLE = 64  # labels that are tried before all are
_FEW_GAPS = 8  # small numbers with no more are surely plain, which spares trying the rest
SMALLEST_DATE = 10_000  # smaller whole numbers are at most doubtful


def packed_readings(values: np.ndarray, since: int | None, labels: _Written) -> Iterator[Reading]:
    """The ways in which numbers could be dates. Objections quote their `labels`."""
    low, high = values.min(), values.max()
    if low < 0:
        return
    if values.dtype.kind == "f":
        for spelling, places in _FRACTIONS.items():
            if (packed := _shifted(values, places, len(spelling))) is not None:
                yield from _unpacked(packed, spelling, labels, since)
        if _YEARS[0] <= low and high < _YEARS[1]:
            yield from _days_of_years(values.astype(float))
    elif since or high >= SMALLEST_DATE or _has_many_gaps(values, low, high):
        if since is None and high <= 99 and (np.abs(np.diff(values)) == 99).any():
            yield Reading(pd.Index(date_fields.with_century(values, None)), "y", Support.WEAK)
        for spelling in _SPELLINGS:
            zeros = 3 if since and spelling == "yymmdd" else 1  # leading ones, which numbers lose
            if len(spelling) - zeros <= len(str(high)) <= len(spelling):
                yield from _unpacked(values, spelling, labels, since)
    for name, (least, most, seconds, epoch) in _COUNTS.items():
        if least <= low and high < most:
            milliseconds = np.rint((values * float(seconds) + epoch) * 1000).astype(np.int64)
            yield Reading(
                pd.DatetimeIndex((milliseconds * 1000).view("M8[us]")), name, Support.WEAK
            )


def _has_many_gaps(values: np.ndarray, low: int, high: int) -> bool:
    return bool(high - low > np.count_nonzero(np.bincount(values)) + _FEW_GAPS)


def _days_of_years(values: np.ndarray) -> Iterator[Reading]:
    """Decimal years that count midnights or noons, whose steps are shorter in leap years."""
    years = np.floor(values)
    first, following = (
        (years + k - 1970).astype(np.int64).astype("M8[Y]").astype("M8[D]") for k in (0, 1)
    )
    for noon in (0, 0.5):
        days = (values - years) * (following - first).astype(float) - noon
        if np.abs(days - np.rint(days)).max() <= _DAY_SLACK:
            dates = first + np.rint(days).astype("m8[D]")
            yield Reading(pd.DatetimeIndex(dates.astype("M8[us]")), "decimal years", Support.WEAK)


def _shifted(values: np.ndarray, places: int, digits: int) -> np.ndarray | None:
    """The digits of fractions as whole numbers, if they have no more than these."""
    if not 10.0 ** (digits - places - 2) <= values.max() < 10.0 ** (digits - places):
        return None
    scaled = values.astype(float) * 10**places
    exact = np.abs(scaled - np.rint(scaled)) <= 2 * np.spacing(values) * 10**places
    return np.rint(scaled).astype(np.int64) if exact.all() else None


def _unpacked(
    packed: np.ndarray, spelling: str, labels: _Written, since: int | None
) -> Iterator[Reading]:
    sample = packed[:: max(1, len(packed) // _SAMPLE)]
    if len(sample) < len(packed) and _invalid(_fields(sample, spelling, since)).mean() > 0.5:
        return
    fields = _fields(packed, spelling, since)
    bad = _invalid(fields)
    # Three digits after the year can only be its day.
    plausible = since is not None or "j" in fields or date_fields.is_plausible(fields)
    support, objection, shown = _SPELLINGS[spelling], "", spelling.upper().replace("J", "D")
    order = "".join(letter for letter, _ in itertools.groupby(spelling))
    if plausible and spelling not in _DOUBTFUL and bad.mean() < 1:
        yield from other_numberings(fields, order, support)
    if bad.mean() > _MOST_FAULTS or not plausible:
        return
    if spelling in _DOUBTFUL:
        objection = (
            f"Times such as {labels[0]} look like {shown}, but could be plain numbers with gaps. "
            "Convert them with pandas.to_datetime(format=), or add a row for each absent number."
        )
    elif bad.any():
        support = Support.WEAK
        objection = (
            f"The times are dates written as {shown}, but {labels[bad.argmax()]} is none. "
            "Correct it, or drop its row."
        )
    if objection and since is not None:
        return
    fields = {letter: values[~bad] for letter, values in fields.items()}
    times = date_fields.as_times(fields) if "y" in fields else pd.Index(fields["t"].view("m8[ns]"))
    yield Reading(times, order, support, objection)


def _fields(packed: np.ndarray, spelling: str, since: int | None) -> Fields:
    fields: Fields = {}
    for letter, run in itertools.groupby(reversed(spelling)):
        packed, fields[letter] = np.divmod(packed, 10 ** len(list(run)))
    if spelling.count("y") == 2:
        fields["y"] = date_fields.with_century(fields["y"], since)
    if "d" in fields and "y" not in fields:
        fields["y"] = np.full_like(packed, _LEAP_YEAR)
    if "H" in fields:
        none = np.zeros_like(packed)
        hour, minute, second = (fields.pop(letter, none) for letter in "HMS")
        fields["t"] = date_fields.time_of_day(hour, minute, second * SECOND)
    return fields


def _invalid(fields: Fields) -> np.ndarray:
    if "y" not in fields:
        return (fields["t"] < 0) | (fields["t"] > date_fields.DAY)
    far = (fields["y"] < _YEARS[0]) | (fields["y"] > _YEARS[1])
    return date_fields.invalid(fields) | far | (fields.get("0", 0) > 0)
