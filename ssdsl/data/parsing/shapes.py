"""Texts grouped by their shape, which is the text with a 9 for every digit.

A column of a million dates or numbers has a handful of shapes. So each shape is understood once,
in Python, and its digits are then read for all its rows at once, by numpy.
"""

import unicodedata
from collections.abc import Iterator

import attrs
import numpy as np
import pandas as pd

_END = "\x1f"  # ASCII's separator of fields
_TO_NINES = bytes.maketrans(b"012345678", b"999999999")


@attrs.frozen(eq=False)
class Shape:
    """The rows of a column that differ only in their digits."""

    text: str
    rows: np.ndarray
    characters: np.ndarray  # code points, a line for each row

    def number(self, start: int, stop: int) -> np.ndarray:
        """The whole number that each row has at these positions."""
        digits = self.characters[:, start:stop] - ord("0")
        return np.einsum("ij,j->i", digits, 10 ** np.arange(stop - start - 1, -1, -1))


def shapes_of(texts: list[str]) -> Iterator[Shape]:
    """The shapes of some texts, in the order in which they first occur."""
    if not texts:
        return
    joined = _END.join(texts) + _END
    if joined.count(_END) > len(texts):
        joined = _END.join(text.replace(_END, " ") for text in texts) + _END
    if joined.isascii():
        characters = np.frombuffer(joined.encode(), np.uint8)
    else:
        joined, characters = _with_plain_digits(joined)
    masked = joined.encode().translate(_TO_NINES).decode()
    first = masked[: len(texts[0]) + 1]
    if len(masked) == len(first) * len(texts) and masked == first * len(texts):
        yield Shape(first[:-1], np.arange(len(texts)), characters.reshape(len(texts), -1))
        return
    codes, shapes = pd.factorize(np.array(masked.split(_END)[:-1], object))
    starts = np.append(0, np.flatnonzero(characters == ord(_END)) + 1)
    order = np.argsort(codes.astype(np.min_scalar_type(len(shapes))), kind="stable")
    bounds = np.append(0, np.cumsum(np.bincount(codes)))
    for k, text in enumerate(shapes):
        rows = order[bounds[k] : bounds[k + 1]]
        windows = np.lib.stride_tricks.sliding_window_view(characters, len(text) + 1)
        yield Shape(text, rows, windows[starts[rows]])


def _with_plain_digits(text: str) -> tuple[str, np.ndarray]:
    """A text with 0 to 9 for the digits of other scripts, and its code points."""
    characters = np.frombuffer(text.encode("utf-32-le", "replace"), np.uint32)
    for code in pd.unique(characters[characters > 127]).tolist():
        if (digit := unicodedata.decimal(chr(code), None)) is not None:
            characters = np.where(characters == code, np.uint32(ord("0") + digit), characters)
    return characters.tobytes().decode("utf-32-le"), characters
