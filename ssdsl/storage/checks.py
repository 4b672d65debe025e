"""Small parts of a saved file. What is read back is not trusted."""

import math
import sys
from typing import Any

import numpy as np

from ssdsl.errors import DataError
from ssdsl.storage.plain import typed

_NOT_FINITE = {None: math.nan, "inf": math.inf, "-inf": -math.inf}


def require(condition: object, what: str) -> None:
    if not condition:
        raise DataError(f"The file is damaged: bad {what}.")


def finite(saved: Any) -> Any:
    """A JSON number within the range of floats."""
    require(abs(typed(saved, int, float)) <= sys.float_info.max, "number")
    return saved


def from_numbers(values: Any) -> list[float | str | None]:
    """Floats row by row, with None for NaN and text for infinities."""
    floats = np.asarray(values, float).ravel().tolist()
    return [x if math.isfinite(x) else None if math.isnan(x) else str(x) for x in floats]


def to_numbers(saved: Any, length: int | None = None) -> np.ndarray:
    """The array that `from_numbers` described."""
    require(length in (None, len(typed(saved, list))), "count of numbers")
    return np.array([_NOT_FINITE[x] if x in _NOT_FINITE else finite(x) for x in saved], float)


def without_empty(entries: dict[str, Any]) -> dict[str, Any]:
    """The entries that say something. A reader takes the others to be empty, or false."""
    return {k: x for k, x in entries.items() if x is not None and x is not False and x != []}
