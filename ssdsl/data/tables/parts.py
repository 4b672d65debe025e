"""Times that a table gives in several columns, such as year and month."""

import attrs
import numpy as np
import pandas as pd

from ssdsl.data.parsing.cells import Column, distinct, fold
from ssdsl.data.parsing.words import MARKERS
from ssdsl.data.tables.layout import ColumnRoles
from ssdsl.data.tables.table import Table

_CLOCK_NAMES = {"hour": "H", "hr": "H", "minute": "M", "min": "M", "second": "S", "sec": "S"}
_LARGEST_FIRST = "yhqmwdj HMS"


def with_joined_times(table: Table, layout: ColumnRoles) -> Table:
    """The table with the column `layout.time`, if it has all the parts of that.

    The parts are written out as text, such as "2005 m1", for the one reader of times.
    """
    parts = layout.time_parts
    if layout.time is None or not parts or table.has(layout.time) or not all(map(table.has, parts)):
        return table
    fields = {name: _field(name) for name in parts}
    if all(fields.values()):
        parts = tuple(sorted(parts, key=lambda name: _LARGEST_FIRST.index(fields[name])))
    columns = [_texts(table.get(name)) for name in parts]
    columns[:-1] = [_filled_down(*column, columns[-1]) for column in columns[:-1]]
    codes = np.zeros(table.length, np.int64)
    for own, texts in columns:
        codes = pd.factorize(codes * len(texts) + own % len(texts))[0]
    firsts = np.unique(codes, return_index=True)[1]
    order = [fields[name] for name in parts]
    labels = [_label([texts[own[row]] for own, texts in columns], order) for row in firsts]
    joined = np.array(labels, object)[codes]
    return attrs.evolve(table, columns=table.columns | {layout.time: joined})


def _field(name: str) -> str:
    """The field that a column's name announces, if it announces just one."""
    word = fold(name).replace("_", "")
    field = _CLOCK_NAMES.get(word) or MARKERS.get(word, "")
    return field if len(field) == 1 and len(word) > 1 else ""


def _texts(column: Column) -> tuple[np.ndarray, list[str]]:
    """Codes into the texts of a column's cells, of which the last is for a missing one."""
    codes, cells = distinct(column)
    texts = [str(cell).strip().removesuffix(".0").removesuffix(" 00:00:00") for cell in cells]
    return codes, [*texts, ""]


def _filled_down(
    codes: np.ndarray, texts: list[str], finest: tuple[np.ndarray, list[str]]
) -> tuple[np.ndarray, list[str]]:
    """A column that gives each year only beside its first month, as merged cells are saved."""
    blank, is_note = (
        np.array([not text for text in each])[at] for at, each in [(codes, texts), finest]
    )
    written = codes[~blank & ~is_note]
    if not len(written) or (written[1:] == written[:-1]).any():
        return codes, texts
    above = np.maximum.accumulate(np.where(blank | is_note, 0, np.arange(len(codes))))
    return np.where(blank & ~is_note, codes[above], codes), texts


def _label(texts: list[str], fields: list[str]) -> str:
    if not any(texts):
        return ""
    date, clock = [], []
    for k, (text, field) in enumerate(zip(texts, fields, strict=True)):
        if not text.isdecimal():
            date.append(text or "?")
        elif field.isupper() or k >= len("ymd"):
            clock.append(text.zfill(2))
        elif field == "y":
            date.append(text.zfill(2))
        elif field == "d" and "w" in fields:
            date.append(text)
        else:
            date.append(field.replace("j", "d") + text)
    if len(clock) == 1:
        clock.append("00")
    return " ".join([*date, ":".join(clock)]).strip()
