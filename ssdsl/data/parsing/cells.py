"""What the readers of times, numbers and labels share: distinct cells, and marks for missing."""

import re
import unicodedata
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

Column = Any  # a one-dimensional numpy or pandas array
Where = Callable[[int], str]  # describes a row for a message

# Punctuation, the abbreviations of "not available", and the errors of spreadsheets in any language.
MISSING_MARK = re.compile(
    r"[-–—−－.·•…:?/_\s]*|[(\[<]?(n/?a|n\.\s?[ad]\.?|n/d|н/д|k\.\s?a\.?|nan|null|missing)[)\]>]?"
    r"|#(n/?[avdb]|н/д|i/t|[¡¿]?[^\W\d_]+(/0)?[!?])|###+|err:\d{3}|\\n",
    re.IGNORECASE,
)
_ACCENTS: dict[int, int | None] = dict.fromkeys(range(0x300, 0x370))  # the combining marks
_ACCENTS |= str.maketrans("ØøŁłĐđı", "OoLlDdi")  # Unicode does not take these apart
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
_LONGEST_SHOWN = 60
_LONG, _SAMPLE = 20_000, 4_000  # rows
_SELDOM = 0.95  # the share of a sample that is distinct


def holds_objects(column: Column) -> bool:
    """Whether the cells are text or other Python objects."""
    return column.dtype.kind in "OUT" and not isinstance(column.dtype, pd.PeriodDtype)


def distinct(column: Column) -> tuple[np.ndarray, list[Any]]:
    """Codes into the distinct cells, with -1 for a missing one."""
    if getattr(column.dtype, "storage", None) == "python":
        column = np.asarray(column)  # spares a copy of the text
    try:
        codes, cells = pd.factorize(column)
    except TypeError:  # lists in cells: the caller will name the first
        return np.arange(len(column)), list(column)
    return codes, np.asarray(cells).tolist() if holds_objects(column) else list(cells)


def worth_reading(column: Column) -> tuple[np.ndarray, list[Any]]:
    """As `distinct`, but long columns of text that seldom repeats are not searched for repeats."""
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
    return np.array(list(map(int, cells)), np.int64)[codes]


def fold(text: str) -> str:
    """A text without its letter case, accents and blanks."""
    if not text.isascii():
        text = unicodedata.normalize("NFD", text).translate(_ACCENTS)
        text = unicodedata.normalize("NFC", text)
    return "".join(text.casefold().split())


def quoted(cell: object) -> str:
    """A cell for a message."""
    text = str(cell)[:_LONGEST_SHOWN]
    return repr(text) if isinstance(cell, str) else text


def separator_advice(*texts: object) -> str | None:
    """The cure, where names or cells look like whole lines of a file."""
    if any(isinstance(text, str) and re.search(r"[;\t|]", text) for text in texts):
        return "The file seems to have been read with the wrong separator (sep=)."
    return None
