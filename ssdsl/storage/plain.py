"""Arrays, indexes and tables as JSON can hold them. What is read back is not trusted."""

import datetime
import math
import re
import sys
import zoneinfo
from collections.abc import Mapping
from typing import TypeVar, overload

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ssdsl.data.calendars.kinds import PER_SECOND
from ssdsl.data.tables.table import Table
from ssdsl.errors import DataError
from ssdsl.limits import MAX_PERIODS

# What Python, numpy and pandas raise when they meet entries of the wrong form.
COMPLAINTS = (
    ArithmeticError,
    AttributeError,
    LookupError,
    NotImplementedError,
    RecursionError,
    TypeError,
    ValueError,
)
Kind = TypeVar("Kind")
OtherKind = TypeVar("OtherKind")
_NOT_FINITE = {None: math.nan, "inf": math.inf, "-inf": -math.inf}
_ZONE_NAME = re.compile(r"(?!dateutil)[A-Za-z][\w+-]*(/[\w+-]+){0,2}", re.ASCII)


def require(condition: object, what: str) -> None:
    """Refuse saved data that do not meet a condition."""
    if not condition:
        raise DataError(f"The file is damaged: bad {what}.")


@overload
def typed(value: object, kind: type[Kind], /) -> Kind: ...
@overload
def typed(value: object, kind: type[Kind], none: None, /) -> Kind | None: ...
@overload
def typed(value: object, kind: type[Kind], other: type[OtherKind], /) -> Kind | OtherKind: ...
@overload
def typed(value: object, /, *kinds: type | None) -> object: ...
def typed(value: object, *kinds: type | None) -> object:
    """`value`, refused unless it has exactly one of these types. None allows a missing value."""
    kind = None if value is None else type(value)
    require(kind in kinds, f"value of type {type(value).__name__}")
    return value


def texts(saved: object) -> tuple[str, ...]:
    """A list of distinct texts."""
    names = tuple(typed(text, str) for text in typed(saved, list))
    require(len(set(names)) == len(names), "names")
    return names


def finite(saved: object) -> float:
    """A JSON number within the range of floats."""
    number: float = typed(saved, int, float)
    require(abs(number) <= sys.float_info.max, "number")
    return number


def from_numbers(values: ArrayLike) -> list[float | str | None]:
    """Floats row by row, with None for NaN and text for infinities."""
    floats = np.asarray(values, float).ravel().tolist()
    return [x if math.isfinite(x) else None if math.isnan(x) else str(x) for x in floats]


def to_numbers(saved: object, length: int | None = None) -> np.ndarray:
    """The array that `from_numbers` described."""
    saved = typed(saved, list)
    require(length in (None, len(saved)), "count of numbers")
    return np.array([_NOT_FINITE[x] if x in _NOT_FINITE else finite(x) for x in saved], float)


def without_empty(entries: Mapping[str, object]) -> dict[str, object]:
    """The entries but those that are None, False or [], which a reader supplies by default."""
    return {k: x for k, x in entries.items() if x is not None and x is not False and x != []}


def to_floats(saved: object, length: int | None = None) -> np.ndarray:
    """As `to_numbers` for long arrays, which may have NaN but no infinity."""
    require(set(map(type, typed(saved, list))) <= {float, int, type(None)}, "numbers")
    values = np.array(saved, float)
    require(length in (None, len(values)) and not np.isinf(values).any(), "numbers")
    return values


def to_integers(saved: object, length: int | None = None) -> np.ndarray:
    """A list of whole numbers as an array."""
    numbers = typed(saved, list)
    require(set(map(type, numbers)) <= {int}, "whole numbers")
    require(length in (None, len(numbers)), "length")
    return np.array(numbers, np.int64)


def from_zone(zone: datetime.tzinfo | None) -> str | int | None:
    """A time zone's name, or its offset in seconds."""
    if zone is None:
        return None
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    name = name or getattr(zone, "_filename", "").rpartition("zoneinfo/")[2]
    if _ZONE_NAME.fullmatch(name):
        return str(name)
    if (offset := zone.utcoffset(None)) is None:
        raise DataError(f"The time zone {zone} has no name to save. Use a zoneinfo time zone.")
    return int(offset.total_seconds())


def to_zone(saved: object) -> datetime.tzinfo | None:
    """The time zone that `from_zone` described."""
    if saved is None:
        return None
    if type(saved) is int:
        return datetime.timezone(datetime.timedelta(seconds=saved))
    saved = typed(saved, str)
    require(_ZONE_NAME.fullmatch(saved), "time zone")
    try:
        zoneinfo.ZoneInfo(saved)
    except OSError:
        require(False, "time zone")
    return pd.DatetimeTZDtype(tz=saved).tz


def from_index(index: pd.Index) -> dict[str, object]:
    """An index of any kind. Labels that JSON lacks are kept as text."""
    if isinstance(index, pd.MultiIndex):
        levels = [from_index(index.get_level_values(k)) for k in range(index.nlevels)]
        return {"kind": "levels", "levels": levels}
    saved: dict[str, object] = {"name": None if index.name is None else str(index.name)}
    if isinstance(index, pd.RangeIndex):
        return saved | {"kind": "range", "values": [index.start, index.stop, index.step]}
    if isinstance(index, pd.PeriodIndex):
        return saved | {"kind": "periods", "freq": index.freqstr, "values": index.asi8.tolist()}
    if isinstance(index, pd.DatetimeIndex):
        saved |= {"kind": "dates", "zone": from_zone(index.tz)}
    elif isinstance(index, pd.TimedeltaIndex):
        saved |= {"kind": "durations"}
    else:
        return saved | {"kind": "labels", "values": [_label(cell) for cell in index.tolist()]}
    return saved | {"unit": index.unit, "values": index.asi8.tolist()}


def _label(cell: object) -> str | float | None:
    cell = cell.item() if isinstance(cell, np.number | np.bool_) else cell
    if pd.isna(cell) is True:
        return None
    if isinstance(cell, int) or (isinstance(cell, float) and math.isfinite(cell)):
        return cell
    return str(cell)


def to_index(saved: object) -> pd.Index:
    """The index that `from_index` described."""
    saved = typed(saved, dict)
    kind = saved["kind"]
    if kind == "levels":
        require(all(level["kind"] != "levels" for level in saved["levels"]), "index")
        return pd.MultiIndex.from_arrays([to_index(level) for level in saved["levels"]])
    name, values = typed(saved["name"], str, None), typed(saved["values"], list)
    if kind == "labels":
        require(set(map(type, values)) <= {str, int, float, bool, type(None)}, "labels")
        return pd.Index(values, name=name)
    ticks = to_integers(values, 3 if kind == "range" else None)
    if kind == "range":
        require(len(range(*values)) <= MAX_PERIODS, "index")
        return pd.RangeIndex(*values, name=name)
    if kind == "periods":
        return pd.PeriodIndex.from_ordinals(ticks, freq=typed(saved["freq"], str), name=name)
    require(kind in ("dates", "durations") and saved["unit"] in PER_SECOND, "index")
    if kind == "durations":
        return pd.TimedeltaIndex(ticks.astype(f"m8[{saved['unit']}]"), name=name)
    dates = pd.DatetimeIndex(ticks.astype(f"M8[{saved['unit']}]"), name=name)
    zone = to_zone(saved["zone"])
    return dates if zone is None else dates.tz_localize("UTC").tz_convert(zone)


def from_table(table: Table) -> dict[str, object]:
    """A table whose columns are floats or categorical."""
    columns = [
        {"name": name, "values": from_numbers(column)}
        if isinstance(column, np.ndarray)
        else {"name": name, "values": column.codes.tolist(), "levels": list(column.categories)}
        for name, column in table.columns.items()
    ]
    index = None if table.index is None else from_index(table.index)
    return {"columns": columns, "index": index, "named": table.named}


def to_table(saved: object) -> Table:
    """The table that `from_table` described."""
    saved = typed(saved, dict)
    names = texts([column["name"] for column in typed(saved["columns"], list)])
    length = len(saved["columns"][0]["values"])
    columns = [
        pd.Categorical.from_codes(to_integers(column["values"], length), texts(column["levels"]))
        if "levels" in column
        else to_floats(column["values"], length)
        for column in saved["columns"]
    ]
    index = None if saved["index"] is None else to_index(saved["index"])
    require(index is None or len(index) == length, "index")
    return Table(dict(zip(names, columns, strict=True)), length, index, typed(saved["named"], bool))
