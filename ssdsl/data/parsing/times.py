"""The reader of times: every way in which a column of labels can be numbers, periods or dates."""

import contextlib
import datetime
import re
from string import digits

import attrs
import numpy as np
import pandas as pd

from ssdsl.data.parsing.cells import fold, quoted, worth_reading
from ssdsl.data.parsing.packed import packed_readings
from ssdsl.data.parsing.reading import Reading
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
    found = _from_cells(cells, since)
    if len(cells) == len(labels):
        return found
    # A reading with an objection is never used, and may have left out the rows that it objects to.
    return [r if r.objection else attrs.evolve(r, times=r.times[codes]) for r in found]


def _from_numbers(values: np.ndarray, since: int | None) -> list[Reading]:
    if not -_LARGEST < float(values.min()) <= float(values.max()) < _LARGEST:
        row = np.argmin(np.abs(values.astype(float)) < _LARGEST)
        raise DataError(f"The time label {values[row]} is too large.")
    if values.dtype.kind != "f" or (values % 1 == 0).all():
        values = values.astype(np.int64, copy=False)
    plain = pd.Index(values.astype(float) if values.dtype.kind == "f" else values)
    return [Reading(plain), *packed_readings(values, since)]


def _from_cells(cells: list[object], since: int | None) -> list[Reading]:
    kinds = set(map(type, cells))
    if any(issubclass(kind, str) for kind in kinds):  # a spreadsheet may have converted only some
        return _from_texts(cells if kinds == {str} else list(map(str, cells)), since)  # type: ignore[arg-type]
    if all(issubclass(kind, datetime.date | np.datetime64) for kind in kinds):
        if len({str(getattr(cell, "tzinfo", None)) for cell in cells}) > 1:
            return _from_texts(list(map(str, cells)), since)
        try:
            return [Reading(pd.DatetimeIndex(cells))]
        except pd.errors.OutOfBoundsDatetime as error:
            raise DataError(f"A time lies outside the range that pandas holds: {error}") from None
    if kinds == {datetime.time}:
        return _from_texts(list(map(str, cells)), since)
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
    values = np.array([text.replace(",", ".") for text in texts], float)
    if (np.abs(values) > 2**53).any() and all(text.strip().isdecimal() for text in texts):
        values = np.array([min(int(text[:30]), _LARGEST) for text in texts])
    found = _from_numbers(values, since)
    if all(map(_DOTTED_PERIOD.fullmatch, texts)) and (since or np.ptp(values % 1) > 1e-6):
        with contextlib.suppress(DataError):
            return [found[0], *written_readings(texts, since)]
    return found
