"""Texts grouped by their shape, which is the text with a 9 for every digit.

A column of a million dates or numbers has a handful of shapes. So each shape is understood once,
in Python, and its digits are then read for all its rows at once, by numpy.
"""

import sys
import unicodedata
from collections.abc import Iterator

import attrs
import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

_ZERO, _NINE = np.uint8(ord("0")), np.uint8(ord("9"))
_ARABIC_MARKS = {"\N{ARABIC DECIMAL SEPARATOR}": ".", "\N{ARABIC THOUSANDS SEPARATOR}": "'"}
_CODE_POINTS = sys.maxunicode + 1


@attrs.frozen(eq=False)
class Shape:
    """The rows of a column that differ only in their digits."""

    text: str
    rows: np.ndarray
    characters: np.ndarray  # code points, a line for each row

    def number(self, start: int, stop: int) -> np.ndarray:
        """The whole number that each row has at these positions."""
        digits = self.characters[:, start:stop] - _ZERO
        return np.einsum("ij,j->i", digits, 10 ** np.arange(stop - start - 1, -1, -1))


def shapes_of(texts: list[str]) -> Iterator[Shape]:
    """The shapes of some texts, in the order in which they first occur."""
    characters = _code_points("".join(texts))
    lengths = np.fromiter(map(len, texts), np.int64, len(texts))
    starts = np.cumsum(lengths) - lengths
    found = []
    for rows in _alike(pd.factorize(lengths)[0]):
        lines = sliding_window_view(characters, lengths[rows[0]])[starts[rows]]
        masked = np.maximum(lines, (lines - _ZERO < 10) * _NINE)  # unsigned, so "/" wraps round
        codes = np.zeros(len(rows), np.int64)
        for position in np.flatnonzero((masked != masked[0]).any(axis=0)):
            codes = pd.factorize(codes * _CODE_POINTS + masked[:, position])[0]
        found += [(rows[same], lines[same], masked[same[0]]) for same in _alike(codes)]
    for rows, lines, first in sorted(found, key=lambda shape: shape[0][0]):
        yield Shape("".join(map(chr, first.tolist())), rows, lines)


def _alike(codes: np.ndarray) -> list[np.ndarray]:
    """The positions of each code."""
    counts = np.bincount(codes)
    # numpy sorts small types in linear time.
    order = np.argsort(codes.astype(np.min_scalar_type(len(counts))), kind="stable")
    return np.split(order, np.cumsum(counts))[:-1]


def _code_points(text: str) -> np.ndarray:
    """The characters as numbers, with ASCII for full-width ones and other scripts' digits."""
    if text.isascii():
        return np.frombuffer(text.encode(), np.uint8)
    characters = np.frombuffer(text.encode("utf-32-le", "replace"), np.uint32)
    for code in pd.unique(characters[characters > 127]).tolist():
        if (plain := _plain(chr(code))) != chr(code):
            characters = np.where(characters == code, np.uint32(ord(plain)), characters)
    return characters.astype(np.min_scalar_type(characters.max()))


def _plain(character: str) -> str:
    if character.isdecimal():
        return str(unicodedata.decimal(character))
    if character in _ARABIC_MARKS:
        return _ARABIC_MARKS[character]
    if unicodedata.category(character) == "Cf":  # invisible, and copied from web pages
        return " "
    # Normalising every character would turn the footnote of 315² into a digit.
    if unicodedata.decomposition(character).startswith("<wide>"):
        return unicodedata.normalize("NFKC", character)[0]
    return character
