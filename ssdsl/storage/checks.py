"""Small parts of a saved file. What is read back is not trusted."""

import math
import sys
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from ssdsl.storage.plain import require, typed

_NOT_FINITE = {None: math.nan, "inf": math.inf, "-inf": -math.inf}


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
