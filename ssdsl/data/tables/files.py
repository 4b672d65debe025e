"""A table from a text file or a workbook, read as it was saved."""

import contextlib
import csv
import io
import itertools
import json
import os
import re
import unicodedata
from collections.abc import Collection
from pathlib import Path

import attrs
import numpy as np
import pandas as pd

from ssdsl.data.calendars.timeline import read_times
from ssdsl.data.parsing.cells import Column, as_integers, distinct, holds_objects, is_blank, quoted
from ssdsl.data.parsing.numbers import as_numbers, decimal_marks
from ssdsl.data.tables.headers import (
    MADE_UP,
    MOST_NOTES,
    CellKind,
    cell_kind,
    data_rows,
    find_header,
    has_names,
    under_header,
    usual_kinds,
)
from ssdsl.data.tables.table import Table, counts_rows
from ssdsl.errors import DataError, held_warnings, warn

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # how .xlsx and .xls files begin
# What spreadsheets write where they do not write Unicode. Latin-1 decodes anything.
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp932", "gb18030", "cp949", "mac_roman", "latin-1")
_ONE_COLUMN = "\0"  # a separator that no text has
_SEPARATORS = ("\t", ";", "|", ",", " ", _ONE_COLUMN)  # the first of those that fit is taken
_COMMENT = re.compile(r"#+(?:[ \t]|$)")
_DOTTED = re.compile(r"(19|20)\d\d\.\d\d?|\d\d?\.(19|20)\d\d")  # a period, such as 01.2005
_DAY_ZERO, _DAY_NUMBERS = np.datetime64("1899-12-30"), (25_569, 58_441)  # from 1970 to 2060
_FLAGS = {"true": 1.0, "false": 0.0}


class NoWorkbookReader(DataError, ImportError):
    """The package that reads a kind of workbook is not installed."""


def read_file(path: str | os.PathLike[str], wanted: Collection[str]) -> tuple[Table, str]:
    """The cells of a file under its header, which has the `wanted` names; and its separator."""
    name = repr(os.fspath(path)[:200])
    try:
        content = Path(path).expanduser().read_bytes()
    except (OSError, ValueError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise DataError(f"The file {name} cannot be read: {reason}.") from error
    if content.startswith(_WORKBOOKS):
        columns, separator = _first_sheet(content, name), ""
    else:
        lines = _lines(_decoded(content, wanted, name))
        try:
            separator = max(_SEPARATORS, key=lambda x: _fit(lines[: 2 * MOST_NOTES], x, wanted))
            columns = _split(lines, separator, name)
        except csv.Error as error:
            raise DataError(f"The file {name} is no table: {error}. Is a quote unclosed?") from None
    if not columns:
        raise DataError(f"The file {name} is empty.")
    return _with_header(columns, wanted), separator


def _first_sheet(content: bytes, name: str) -> list[Column]:
    try:
        sheet = pd.read_excel(io.BytesIO(content), header=None, dtype=object, na_filter=False)
    except ImportError as error:
        raise NoWorkbookReader(
            f"Reading the workbook {name} needs the extra: pip install 'ssdsl[excel]'. {error}"
        ) from error
    except Exception as error:  # a damaged workbook can fail anywhere in its reader
        raise DataError(f"The file {name} cannot be read as a workbook: {error}") from error
    return list(np.frompyfunc(_composed, 1, 1)(sheet.to_numpy(object)).T)


def _composed(cell: object) -> object:
    """Text with each accented letter as one character, as keyboards write it."""
    return unicodedata.normalize("NFC", cell) if isinstance(cell, str) else cell


def _decoded(content: bytes, wanted: Collection[str], name: str) -> str:
    """Unicode in any form, or else the first code page in which the `wanted` names occur."""
    texts = []
    for encoding in (json.detect_encoding(content), *_CODE_PAGES):
        with contextlib.suppress(UnicodeError):
            texts.append(text := content.decode(encoding))
            if encoding.startswith("utf") or all(x.casefold() in text.casefold() for x in wanted):
                break
    else:
        text = texts[0]
    if "\0" in text:
        raise DataError(f"The file {name} is neither text nor a workbook. Is it compressed?")
    return unicodedata.normalize("NFC", text)


def _lines(text: str) -> list[str]:
    """The lines without comments. Those at the top stay as titles, since one may be the header."""
    lines = re.split(r"\r*\n|\r", text.rstrip().removesuffix("\x1a"))
    top = list(itertools.takewhile(lambda x: _COMMENT.match(x) or not x.strip(), lines))
    rest = [line for line in lines[len(top) :] if not _COMMENT.match(line)]
    if top and rest and cell_kind(rest[0]) != CellKind.NUMBER:
        top.append("")  # a header below an empty line comes before those above it
    return [*(line.lstrip("#") for line in top), *rest]


def _split(lines: list[str], separator: str, name: str | None = None) -> list[Column]:
    """The columns of text, with None past the end of a line. Given the file's `name`, a quote
    that swallows the last lines is refused."""
    lines = [" ".join(line.split()) for line in lines] if separator == " " else lines
    ended = (line + "\n" for line in [*lines, ""])
    rows = list(csv.reader(ended, delimiter=separator, skipinitialspace=True))
    if (last := rows.pop()) and name:
        raise DataError(f"In the file {name}, a quote before {quoted(last[-1])} is never closed.")
    return [np.array(cells, object) for cells in itertools.zip_longest(*rows)]


def _fit(lines: list[str], separator: str, wanted: Collection[str]) -> tuple[bool, ...]:
    """How well a separator parts the lines: into the `wanted` columns, or into several, with
    numbers, below a header."""
    if not (columns := _split(lines, separator)):
        return ()
    usual, row = usual_kinds(columns), find_header(columns, wanted)
    names = () if row is None else under_header([column[: row + 1] for column in columns], row)
    is_split = separator == _ONE_COLUMN or any(kind != CellKind.EMPTY for kind in usual[1:])
    is_split |= len(columns) > 1 and pd.notna(columns[1]).mean() > 0.5
    return has_names(names, wanted), is_split, CellKind.NUMBER in usual, row is not None


def _with_header(columns: list[Column], wanted: Collection[str]) -> Table:
    row = find_header(columns, wanted)
    first, counts = [x[0] for x in columns], [str(k) for k in range(len(columns))]
    if row is None and first == ["", *counts[:-1]]:  # as pandas saves columns without names
        row = 0
    if len(columns) > 1:  # an empty line is no gap, as a line of bare separators is
        is_kept = ~(pd.isna(columns[1]) & is_blank(columns[0]))
        is_kept[: row or 0] = True
        columns = [column[is_kept] for column in columns]
    if row is None:
        if first == counts:
            warn(f"The file's first line, {', '.join(counts)}, is taken as data, not as a header.")
        return Table(dict(zip(counts, columns, strict=True)), len(columns[0]), named=False)
    cells, length = under_header(columns, row), len(columns[0]) - row - 1
    name, labels = next(iter(cells.items()))
    is_unnamed = name.startswith(MADE_UP) and name not in wanted
    if is_unnamed and length and usual_kinds([labels]) == (CellKind.DIGITS,):  # a saved index
        return Table(cells, length, pd.Index(cells.pop(name), tupleize_cols=False))
    return Table(cells, length, pd.RangeIndex(length))


def with_values(table: Table, separator: str) -> Table:
    """A file's rows of data, with numbers in the columns that hold nothing else. Other columns
    stay text, and are judged where they are used."""
    parts = [*table.columns.values(), *([] if counts_rows(table.index) else [table.labels()])]
    filled = np.flatnonzero(~np.logical_and.reduce([is_blank(part) for part in parts]))
    if not len(filled):
        raise DataError("The file has no rows of data.")
    kept = data_rows(table.take(np.arange(filled[-1] + 1)))
    is_counted = table.index is not None and counts_rows(table.index)
    table = table.take(np.arange(filled[-1] + 1) if kept is None else kept)
    if is_counted:
        table = attrs.evolve(table, index=pd.RangeIndex(table.length))
    if separator:
        _refuse_overflow(table, separator)
    columns = {
        name: _typed(column)
        for name, column in table.columns.items()
        if not (name.startswith(MADE_UP) and is_blank(column).all())
    }
    layout = table.layout
    if layout.time is not None and layout.time in columns:
        columns[layout.time] = _dated(columns[layout.time], layout.time)
    keys = {layout.time, layout.unit, *layout.time_parts}  # in which 2005.10 is not 2005.1
    keys |= {name for name, x in columns.items() if all(map(_DOTTED.fullmatch, map(str, x)))}
    texts = {name: x for name, x in columns.items() if name not in keys and holds_objects(x)}
    return attrs.evolve(table, columns=columns | _numbers_among(texts, separator))


def _dated(times: Column, name: str) -> Column:
    """Times as dates, if they look like a spreadsheet's numbers for days or weeks, and would
    otherwise be taken for counts."""
    first, last = _DAY_NUMBERS
    if times.dtype.kind != "i" or not first <= times.min() < times.max() < last:
        return times
    labels = pd.Index(np.unique(times))
    if np.diff(labels).min() not in (1, 7) or read_times(labels).times.dtype.kind != "i":
        return times
    dates = _DAY_ZERO + np.asarray(times).astype("m8[D]")
    warn(
        f"The times in {name!r} are read as a spreadsheet's days, so {times[0]} is {dates[0]}. If "
        "they are plain counts, read the file with pandas."
    )
    return dates.astype("M8[us]")


def _refuse_overflow(table: Table, separator: str) -> None:
    """Refuse numbers to the right of the header, where a separator within a value pushes them."""
    unnamed = itertools.takewhile(lambda name: name.startswith(MADE_UP), reversed(table.columns))
    for column in (table.columns[name] for name in unnamed):
        for row in np.flatnonzero(~is_blank(column)):
            if cell_kind(column[row]) == CellKind.NUMBER:
                line = separator.join(str(x[row] or "") for x in table.columns.values())
                raise DataError(
                    f"The line {quoted(line)} has more values than the header has names. Name "
                    f"every column, and put any value that holds {separator!r} in quotes."
                )


def _typed(column: Column) -> Column:
    """A column as integers, dates or flags, where all its cells are such."""
    cells = np.array(column, object)
    cells[is_blank(column)] = None
    codes, texts = distinct(cells)
    if texts and all(str(text).strip().lower() in _FLAGS for text in texts):
        return np.array([*(_FLAGS[str(text).strip().lower()] for text in texts), np.nan])[codes]
    return as_integers(pd.Series(cells, dtype=object).infer_objects().to_numpy())


def _numbers_among(texts: dict[str, Column], separator: str) -> dict[str, Column]:
    """The columns that are numbers. A decimal mark that some prove holds for the others too."""
    proved = {mark for column in texts.values() for mark in decimal_marks(column)}
    # Semicolons are used where the comma marks decimals, but not only there.
    is_guess = separator == ";" and not proved
    mark = "," if is_guess else min(proved) if len(proved) == 1 else None
    numbers: dict[str, Column] = {}
    for name, column in texts.items():
        if (values := _plain_numbers(column, mark)) is None:
            continue
        if is_guess and (alone := _plain_numbers(column, None)) is not None:
            for row in np.flatnonzero(np.abs(values - alone) > 0)[:1]:
                raise DataError(
                    f"Column {name!r} has {quoted(column[row])}, where the mark could be for "
                    "decimals or thousands, and nothing in the file settles it. Say which, with "
                    "pandas.read_csv(sep=';', decimal=, thousands=)."
                )
        numbers[name] = values
    return numbers


def _plain_numbers(column: Column, mark: str | None) -> np.ndarray | None:
    """A column's numbers, or None if they would draw an error or a warning, or there are none."""
    with held_warnings() as doubts, contextlib.suppress(DataError):
        values = as_numbers(column, "", str, mark)
        return None if doubts or (np.isnan(values).all() and any(column)) else values
    return None
