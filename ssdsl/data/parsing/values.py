"""Cells as numbers or as the levels of a category."""

import decimal
import math
import numbers
import re
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from ssdsl.errors import DataError, listing

Column = Any  # a one-dimensional numpy or pandas array
Where = Callable[[int], str]  # describes a row for a message

PLAIN_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?", re.ASCII)
# Decimal commas, thousands separators, currency and percent signs, footnote marks.
_DRESSED_NUMBER = re.compile(r"[-+−(\s$€£¥.,]*\d[\d\s.,'’]*([eE][+-]?\d+)?[-)%*$€£¥]*\s*\**")
_MISSING_TEXTS = frozenset({"", "na", "nan", "n/a", "#n/a"})


def as_numbers(column: Column, name: str, where: Where) -> np.ndarray:
    """A column as floats, with NaN where a cell is missing. It may be the column itself."""
    kind = column.dtype.kind
    if kind in "biuf" and isinstance(column, np.ndarray):
        values = column.astype(float, copy=False)
    elif kind in "biuf":
        values = column.to_numpy(dtype=float, na_value=np.nan)
    elif kind in "mM":
        raise DataError(f"Column {name!r} holds times, not numbers. Name it with Data(time=).")
    else:
        values = _parsed(column, name, where)
    infinite = np.isinf(values)
    if np.count_nonzero(infinite):
        row = int(infinite.argmax())
        raise DataError(
            f"Column {name!r} is infinite ({values[row]}) at {where(row)}. "
            "Correct it, or make it NaN if it is missing."
        )
    return values


def levels_of(column: Column) -> tuple[str, ...] | None:
    """The levels that occur in a categorical column, or None for any other column."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        used = pd.Categorical(column).remove_unused_categories().categories
        return tuple(dict.fromkeys(text for cell in used if (text := _level_text(cell))))
    if column.dtype.kind not in "OUT":
        return None
    cells = [cell for cell in _distinct(column)[1] if _level_text(cell)]
    if not cells or not all(isinstance(cell, str) for cell in cells):
        return None
    texts = sorted({_level_text(cell) for cell in cells})
    return None if _are_numbers_in_disguise(texts, len(column)) else tuple(texts)


def as_codes(column: Column, levels: tuple[str, ...], name: str, where: Where) -> np.ndarray:
    """Each cell's position among `levels`, as a float so that it can be NaN."""
    codes, cells = _distinct(column)
    position = {"": math.nan} | {level: float(k) for k, level in enumerate(levels)}
    texts = [_level_text(cell) for cell in cells]
    for code, text in enumerate(texts):
        if text not in position:
            raise DataError(
                f"Column {name!r} has the new level {text!r} at "
                f"{where(int((codes == code).argmax()))}. The model knows {listing(levels)}."
            )
    return np.array([*(position[text] for text in texts), math.nan])[codes]


def is_blank(column: Column) -> np.ndarray:
    """Which cells are missing or hold only spaces."""
    if column.dtype.kind not in "OUT" or isinstance(column.dtype, pd.PeriodDtype):
        return np.asarray(pd.isna(column))
    codes, cells = _distinct(column)
    return np.array([*(isinstance(cell, str) and not cell.strip() for cell in cells), True])[codes]


def _distinct(column: Column) -> tuple[np.ndarray, list[object]]:
    """Codes into the distinct cells, with -1 for a missing one."""
    try:
        codes, cells = pd.factorize(column)
    except TypeError:  # lists in cells: the caller will name the first
        return np.arange(len(column)), list(column)
    return codes, list(cells)


def _level_text(cell: object) -> str:
    if isinstance(cell, float | np.floating) and float(cell).is_integer():
        return str(int(cell))  # a gap turns a column of integers into floats
    return str(cell).strip()


def _are_numbers_in_disguise(texts: list[str], rows: int) -> bool:
    """Whether dummies for these texts would be a misreading of measurements or dates."""
    if any(_DRESSED_NUMBER.fullmatch(text.replace(" ", "")[:100]) for text in texts):
        return True
    mostly_distinct = len(texts) > max(10, rows // 2)
    return mostly_distinct and all(any(map(str.isdigit, text)) for text in texts)


def _parsed(column: Column, name: str, where: Where) -> np.ndarray:
    codes, cells = _distinct(column)
    values = [_number(cell) for cell in cells]
    if None in values:
        code = values.index(None)
        _refuse(cells[code], name, where(int((codes == code).argmax())))
    return np.array([*values, math.nan])[codes]


def _number(cell: object) -> float | None:
    if isinstance(cell, str):
        text = cell.strip()
        if PLAIN_NUMBER.fullmatch(text):
            return float(text)
        return math.nan if text.lower() in _MISSING_TEXTS else None
    if isinstance(cell, np.timedelta64):
        return None
    if isinstance(cell, numbers.Real | decimal.Decimal | np.bool_):
        try:
            return float(cell)
        except OverflowError:
            return math.inf
    return math.nan if cell is None or cell is pd.NA or cell is np.ma.masked else None


def _refuse(cell: object, name: str, place: str) -> NoReturn:
    advice = "Correct it, or make it NaN if it is missing."
    if isinstance(cell, str) and (";" in cell or "\t" in cell):
        advice = "The file seems to have been read with the wrong separator (sep=)."
    elif isinstance(cell, str) and "," in cell:
        advice = "Say what the comma means when reading the file (decimal= or thousands=)."
    shown = repr(str(cell)[:60]) if isinstance(cell, str) else str(cell)[:60]
    raise DataError(f"Column {name!r} has {shown} at {place}, which is not a number. {advice}")
