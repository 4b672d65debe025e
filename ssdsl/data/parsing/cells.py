"""The cells of a column, as the readers of times, numbers and labels see them.

The shape of a text is that text with a 9 for every digit. A million dates or numbers have a handful
of shapes, so Python parses each shape once, and numpy then reads the digits of all its rows.
"""

import re
import sys
import unicodedata
from collections.abc import Callable, Collection, Iterator
from typing import TypeAlias

import attrs
import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

Column: TypeAlias = np.ndarray | pd.api.extensions.ExtensionArray | pd.Index
Where = Callable[[int], str]  # describes a row for a message

# Punctuation, the abbreviations of "not available", and the errors of spreadsheets in any language.
MISSING_MARK = re.compile(
    r"[-–—−－.·•…:?/_\s]*|[(\[<]?(n/?a|n\.\s?[ad]\.?|n/d|н/д|k\.\s?a\.?|nan|null|missing)[)\]>]?"
    r"|#(n/?[avdb]|н/д|i/t|[¡¿]?[^\W\d_]+(/0)?[!?])|###+|err:\d{3}|\\n",
    re.IGNORECASE,
)
_ACCENTS: dict[int, int | None] = dict.fromkeys(range(0x300, 0x370))  # the combining marks
_ACCENTS |= str.maketrans("ØøŁłĐđı", "OoLlDdi")  # Unicode does not take these apart
_INTEGER = re.compile(r"(0|-?[1-9][0-9]{0,17})(\.0)?")
_PADDING = " \t\xa0\ufeff"
_LONGEST_SHOWN = 60
_LONG, _SAMPLE = 20_000, 4_000  # rows
_SELDOM = 0.95  # the share of a sample that is distinct


def holds_objects(column: Column) -> bool:
    """Whether the cells are text or other Python objects."""
    return column.dtype.kind in "OUT" and not isinstance(column.dtype, pd.PeriodDtype)


def distinct(column: Column) -> tuple[np.ndarray, list[object]]:
    """Codes into the distinct cells, with -1 for a missing one."""
    if getattr(column.dtype, "storage", None) == "python":
        column = np.asarray(column)  # spares a copy of the text
    try:
        codes, cells = pd.factorize(column)
    except TypeError:  # lists in cells: the caller will name the first
        return np.arange(len(column)), list(column)
    return codes, np.asarray(cells).tolist() if holds_objects(column) else list(cells)


def ranked(labels: pd.Index) -> tuple[np.ndarray, pd.Index]:
    """Codes into the distinct labels, which are in order."""
    if labels.dtype == np.int64 and len(labels):
        values = labels.to_numpy()
        low = int(values.min())
        if int(values.max()) - low < 2 * len(values):  # then counting is quicker than hashing
            offsets = values - low
            is_present = np.bincount(offsets) > 0
            present = pd.Index(is_present.nonzero()[0] + low, copy=False)
            return (is_present.cumsum() - 1)[offsets], present
    codes, cells = pd.factorize(labels.values if labels.dtype == object else labels, sort=True)
    return codes, cells if isinstance(cells, pd.Index) else pd.Index(cells, tupleize_cols=False)


def worth_reading(column: Column) -> tuple[np.ndarray, list[object]]:
    """Codes into the cells to parse: the distinct ones, or all if repeats are rare."""
    if len(column) > _LONG and holds_objects(column):
        sample = column[np.random.default_rng(0).choice(len(column), _SAMPLE, replace=False)]
        codes, cells = distinct(sample)
        if len(cells) > _SELDOM * (codes >= 0).sum() and set(map(type, cells)) == {str}:
            every = np.asarray(column, object)
            if pd.api.types.infer_dtype(every, skipna=False) == "string":
                return np.arange(len(every)), every.tolist()
            present = ~pd.isna(every)
            return np.where(present, np.cumsum(present) - 1, -1), every[present].tolist()
    return distinct(column)


def is_blank(column: Column) -> np.ndarray:
    """Which cells are missing or hold only spaces."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biu":
        return np.zeros(len(column), bool)
    if not holds_objects(column):
        return np.asarray(pd.isna(column))
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = pd.Categorical(column)
        return np.append(is_blank(column.categories), True)[column.codes]
    if getattr(column.dtype, "storage", None) == "pyarrow":  # spares making Python's strings
        texts = pd.Series(column, copy=False).fillna("")
        return (texts.str.isspace() | (texts == "")).to_numpy(bool)
    cells = np.asarray(column, object)
    all_text = pd.api.types.infer_dtype(cells, skipna=False) == "string"
    if all_text and all(map(str.strip, cells.tolist())):
        return np.zeros(len(cells), bool)
    spaces = [isinstance(cell, str) and not cell.strip() for cell in cells.tolist()]
    return pd.isna(cells) | np.array(spaces, bool)


def as_integers(column: Column) -> Column:
    """The integers that pandas would have read, had a note not made their column text."""
    if not holds_objects(column) or not len(column) or not _INTEGER.fullmatch(str(column[0])):
        return column
    codes, cells = distinct(column)
    if (codes < 0).any() or not all(isinstance(x, str) and _INTEGER.fullmatch(x) for x in cells):
        return column
    return np.array([str(x).removesuffix(".0") for x in cells], np.int64)[codes]


def fold(text: str) -> str:
    """A text without its letter case, accents and blanks."""
    if not text.isascii():
        text = unicodedata.normalize("NFD", text).translate(_ACCENTS)
        text = unicodedata.normalize("NFC", text)
    return "".join(text.casefold().split())


def name_like(name: str, names: Collection[str]) -> str | None:
    """The one of `names` that differs from a name only by padding, or else by case too."""
    alike = [x for x in names if x.strip(_PADDING) == name]
    alike = alike or [x for x in names if _caseless(x) == _caseless(name)]
    return alike[0] if len(alike) == 1 else None


def _caseless(name: str) -> str:
    return unicodedata.normalize("NFC", name).strip(_PADDING).casefold()


def quoted(cell: object) -> str:
    """A cell for a message."""
    text = str(cell)[:_LONGEST_SHOWN]
    return repr(text) if isinstance(cell, str) else text


def separator_advice(*texts: object) -> str | None:
    """Advice for a message, if names or cells look like whole lines of a file."""
    if any(isinstance(text, str) and re.search(r"[;\t|]", text) for text in texts):
        return (
            "The file seems to have been read with the wrong separator (sep=). Data(path) finds it."
        )
    return None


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
    shapes = []
    for rows in positions_of(pd.factorize(lengths)[0]):
        lines = sliding_window_view(characters, lengths[rows[0]])[starts[rows]]
        masked = np.maximum(lines, (lines - _ZERO < 10) * _NINE)  # unsigned, so "/" wraps round
        codes = np.zeros(len(rows), np.int64)
        for position in np.flatnonzero((masked != masked[0]).any(axis=0)):
            codes = pd.factorize(codes * _CODE_POINTS + masked[:, position])[0]
        shapes += [(rows[same], lines[same], masked[same[0]]) for same in positions_of(codes)]
    for rows, lines, first in sorted(shapes, key=lambda shape: shape[0][0]):
        yield Shape("".join(map(chr, first.tolist())), rows, lines)


def positions_of(codes: np.ndarray, fewest: int = 0) -> list[np.ndarray]:
    """The positions of each code from 0 up, for at least the `fewest` codes."""
    counts = np.bincount(codes, minlength=fewest)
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
