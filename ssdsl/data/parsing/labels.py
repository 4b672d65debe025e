"""The reader of labels: the levels of a category, and the units of a panel."""

import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable

import numpy as np
import pandas as pd

from ssdsl.data.parsing.cells import MISSING_MARK, Column, Where, distinct, fold, holds_objects
from ssdsl.data.parsing.numbers import notation_of_text
from ssdsl.errors import DataError, listing, warn

# Codes as short as this may well differ by case alone, as the genotypes AA and Aa do.
_LONGEST_CODE = 2
_FEW_LEVELS = 10
_STARRED = re.compile(r"[-+−]?[\d.,\s]*\d\s*[*†]+")
# A number with signs around it, or with a unit such as µg/m3, or with a margin of error.
_MEASURED = re.compile(
    r"(?:[~≈$€£¥]\s*|(?=.*[^\d.,]))([-+−]?\d[\d.,]*+)\s*([^\d.,]*(?:(?<=m)[23])?)(?:(?<=±)\s*[\d.,]+)?"
)
_ORDINAL_ENDINGS = ("st", "nd", "rd", "th")


def levels_of(column: Column, name: str) -> tuple[str, ...] | None:
    """The levels that occur in a categorical column, or None for any other column."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        used = pd.Categorical(column).remove_unused_categories().categories
        return tuple(dict.fromkeys(text for cell in used if (text := _level_text(cell))))
    if not holds_objects(column):
        return None
    codes, cells = distinct(column)
    texts = [cell.strip() for cell in cells if isinstance(cell, str)]
    if len(texts) < len(cells):
        return None
    present = list(set(texts) - missing_marks(texts))
    if not present or _are_numbers_in_disguise(present, len(column)):
        return None
    spelling = usual_spellings(texts, codes, name)
    return tuple(sorted({spelling.get(text, text) for text in present}))


def as_codes(column: Column, levels: tuple[str, ...], name: str, where: Where) -> np.ndarray:
    """Each cell's position among `levels`, as a float so that it can be NaN."""
    codes, cells = distinct(column)
    texts = [_level_text(cell) for cell in cells]
    positions = positions_among(texts, levels).astype(float)
    for code in np.flatnonzero(positions < 0):
        if not MISSING_MARK.fullmatch(texts[code]):
            raise DataError(
                f"Column {name!r} has the new level {texts[code]!r} at "
                f"{where(int((codes == code).argmax()))}. The model knows {listing(levels)}."
            )
        positions[code] = math.nan
    return np.append(positions, math.nan)[codes]


def as_labels(column: Column, name: str, where: Where) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each cell's position among the labels, with -1 for a missing one. Numbers are labels too."""
    if (levels := levels_of(column, name)) is None:
        texts = list(map(_level_text, distinct(column)[1]))
        levels = tuple(dict.fromkeys(x for x in texts if not MISSING_MARK.fullmatch(x)))
    return np.nan_to_num(as_codes(column, levels, name, where), nan=-1).astype(int), levels


def positions_among(texts: list[str], known: Iterable[str]) -> np.ndarray:
    """Where each text is among the known labels, in their spelling or another; else -1."""
    exact = {label: k for k, label in enumerate(known)}
    positions = np.array([exact.get(text, -1) for text in texts], np.int64)
    if (positions < 0).any():
        alike = _by_key(exact)
        for k in np.flatnonzero(positions < 0):
            labels = alike.get(key := _key(texts[k]), [])
            if len(labels) == 1 and len(key) > _LONGEST_CODE:
                positions[k] = exact[labels[0]]
    return positions


def missing_marks(texts: list[str]) -> set[str]:
    """The texts of a column that stand for a missing label."""
    marks = set(filter(MISSING_MARK.fullmatch, texts))
    others = [text for text in texts if text not in marks] if marks else []
    if others and all(len(text) == 2 and text.isupper() for text in others):
        marks.discard("NA")  # Namibia, or North America
    if others and not any(character.isalnum() for text in others for character in text):
        marks &= {""}  # a minus beside a plus
    return marks


def usual_spellings(texts: list[str], codes: np.ndarray, name: str) -> dict[str, str]:
    """The commonest spelling of each text that others match but for a slip, such as of case.

    `codes` gives each row's text. Such texts draw a warning, as merging them is a judgement.
    """
    groups = _by_key(texts).items()
    alike = {key: same for key, same in groups if len(same) > 1 and not MISSING_MARK.fullmatch(key)}
    if not alike:
        return {}
    counts = pd.Series(np.bincount(codes[codes >= 0], minlength=len(texts))).groupby(texts).sum()
    spelling: dict[str, str] = {}
    remarks = []
    for key, same in alike.items():
        if len(key) <= _LONGEST_CODE:
            remarks.append(f"{listing(same)} are kept apart")
            continue
        usual = max(sorted(same), key=counts.get)
        spelling |= dict.fromkeys(same, usual)
        remarks.append(f"{listing(text for text in same if text != usual)} is read as {usual!r}")
    warn(
        f"Labels in {name!r} differ only by case, blanks, accents, width or a final stop: "
        f"{'; '.join(remarks[:5])}. "
        "Correct them, or make the column a pandas Categorical to take them as they are."
    )
    return spelling


def _key(text: str) -> str:
    """A label without what a slip of the hand or of the keyboard changes."""
    return fold(unicodedata.normalize("NFKC", text)).rstrip(".,;。")


def _by_key(texts: Iterable[str]) -> dict[str, list[str]]:
    groups = defaultdict(list)
    for text in dict.fromkeys(texts):
        groups[_key(text)].append(text)
    return groups


def _level_text(cell: object) -> str:
    if isinstance(cell, float | np.floating) and float(cell).is_integer():
        return str(int(cell))  # a gap turns a column of integers into floats
    return str(cell).strip()


def _are_numbers_in_disguise(texts: list[str], rows: int) -> bool:
    """Whether dummies for these texts would be a misreading of measurements or dates."""
    numbered = [text for text in texts if any(map(str.isdigit, text))]
    if len(numbered) == len(texts) > max(_FEW_LEVELS, rows // 2):
        return True
    for text in numbered:
        notation = notation_of_text(text)
        if _STARRED.fullmatch(text) or (notation is not None and not notation.has_words):
            return True
    # Measurements have more values than units. In "1 low, 2 high" each number has its own word.
    measured = [match.groups() for text in numbered if (match := _MEASURED.fullmatch(text))]
    values, units = {value for value, _ in measured}, {unit for _, unit in measured}
    if 2 * len(measured) <= len(texts) or all(unit[:2] in _ORDINAL_ENDINGS for unit in units):
        return False
    return len(values) > len(units) or not all(value.rstrip(".").isdigit() for value in values)
