"""The time and unit labels of a table's rows. A time may come in parts, such as year and month."""

import attrs
import numpy as np
import pandas as pd

from ssdsl.data.parsing.cells import Column, distinct, fold, ranked
from ssdsl.data.parsing.labels import missing_marks, positions_among, usual_spellings
from ssdsl.data.parsing.words import MARKERS
from ssdsl.data.tables.layout import ColumnRoles
from ssdsl.data.tables.table import Table
from ssdsl.errors import DataError, warn


def key(table: Table, name: str, role: str) -> pd.Index:
    """A column or index level as labels."""
    labels = table.get(name, f"{role} column")
    if isinstance(labels, pd.Index):
        return labels
    if labels.dtype == np.float16:  # which no index can hold
        labels = labels.astype(float)
    if labels.dtype.kind in "ScV":
        raise DataError(f"The {role} column {name!r} holds {labels.dtype}, which are no labels.")
    return pd.Index(labels, name=name, copy=False, tupleize_cols=False)


def time_labels(table: Table) -> pd.Index | None:
    """The rows' times as the user wrote them, or None where rows have only positions."""
    layout = table.layout
    if layout.time is not None:
        return key(table, layout.time, "time")
    index = table.index
    if not isinstance(index, pd.MultiIndex):
        if layout.unit is not None and layout.unit not in table.columns:
            raise DataError("The index holds the units, so name the times with Data(time=).")
        return index
    others = [k for k, name in enumerate(index.names) if name is None or str(name) != layout.unit]
    if len(others) != 1:
        raise DataError("The index has several levels. Name them with Data(time=, unit=).")
    return index.get_level_values(others[0])


def units_of(table: Table, known: pd.Index | None = None) -> tuple[np.ndarray, pd.Index | None]:
    """The `unit_codes` of a table's rows; zeros and None where the table is no panel."""
    if table.layout.unit is None:
        return np.zeros(table.length, np.int64), None
    return unit_codes(key(table, table.layout.unit, "unit"), known)


def unit_codes(labels: pd.Index, known: pd.Index | None = None) -> tuple[np.ndarray, pd.Index]:
    """The number of each label's unit, and all the units: the known ones, then the new ones."""
    name = str(labels.name or "unit")
    try:
        codes, units = ranked(labels)
    except TypeError:
        raise DataError(
            f"The units in {name!r} must be all text, all numbers or all dates."
        ) from None
    stated = isinstance(units, pd.CategoricalIndex)
    if stated:
        units = pd.Index(np.asarray(units))
    if units.dtype.kind == "f" and (abs(units.to_numpy()) < 2**53).all() and not any(units % 1):
        units = units.astype(np.int64)  # an empty row turns a column of integers into floats
    if units.inferred_type == "string":
        texts = [text.strip() for text in units.tolist()]
        texts = texts if stated else _without_slips(texts, codes, name)
        merged, units = pd.factorize(pd.Index(texts))
        codes = merged[codes]
    if known is not None:
        # Compared as text too, since that is how a saved fit keeps labels that JSON lacks.
        positions = known.copy(deep=True).get_indexer(units)  # its own lookup table, for threads
        is_exact = stated and known.inferred_type == units.inferred_type == "string"
        if (positions < 0).any() and not is_exact:
            as_text = positions_among(list(map(str, units)), map(str, known))
            positions = np.where(positions < 0, as_text, positions)
        new = positions < 0
        positions[new] = len(known) + np.arange(new.sum())
        return positions[codes], known.append(units[new]).rename(known.name) if new.any() else known
    return codes.astype(np.int64, copy=False), units.rename(labels.name)


def _without_slips(texts: list[str], codes: np.ndarray, name: str) -> list[str]:
    if marks := missing_marks(texts):
        raise DataError(
            f"Column {name!r} has {min(marks)!r} in place of a unit. Label those rows or drop "
            "them; or, if it is a unit, make the column a pandas Categorical."
        )
    spelling = usual_spellings(texts, codes, name)
    return [spelling.get(text, text) for text in texts]


def check_row_labels(labels: pd.Index, units: np.ndarray | None, repeated: bool) -> None:
    """Refuse or question an unnamed integer index, which may number rows rather than times."""
    if labels.name is not None or labels.dtype.kind not in "iu":
        return
    values = labels.to_numpy(np.int64)
    if units is None:
        steps = np.diff(values)
    else:
        order = np.argsort(units, kind="stable")
        steps = np.diff(values[order])[np.diff(units[order]) == 0]
    advice = "Name the index if it holds times, name the times with Data(time=)"
    if (steps < 0).any() or (not repeated and (steps == 0).any()):
        raise DataError(
            "The index is unnamed integers that do not increase, so it could be times or row "
            f"labels. {advice}, or call reset_index(drop=True) to take the rows as they come."
        )
    if units is not None and labels.is_unique and (steps > 1).any():
        raise DataError(f"The index numbers the rows of all the units together. {advice}.")
    if len(steps := steps[steps > 0]) and steps.min() < steps.max():
        warn(
            "The index is unnamed integers with gaps, which count as missing periods. "
            f"{advice}, or call reset_index(drop=True) if the rows are consecutive."
        )


_CLOCK_NAMES = {"hour": "H", "hr": "H", "minute": "M", "min": "M", "second": "S", "sec": "S"}
_LARGEST_FIRST = "yhqmwdj HMS"


def with_joined_times(table: Table, layout: ColumnRoles) -> Table:
    """The table with the column `layout.time` put together from its parts, if it has them all.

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
    for cells, texts in columns:
        codes = pd.factorize(codes * len(texts) + cells % len(texts))[0]
    firsts = np.unique(codes, return_index=True)[1]
    order = [fields[name] for name in parts]
    labels = [_label([texts[cells[row]] for cells, texts in columns], order) for row in firsts]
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
    """A column with its blanks filled from above, as where merged cells were saved."""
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


def keys_of(source: Table, layout: ColumnRoles) -> tuple[pd.Index | None, pd.Index]:
    """The unit labels, if it has them, and the time labels of a table of inputs."""
    source, units, times = with_joined_times(source, layout), None, None
    if layout.unit is not None and source.has(layout.unit):
        units = key(source, layout.unit, "unit")
    if layout.time is not None and source.has(layout.time):
        times = key(source, layout.time, "time")
    index = source.labels()
    has_joined_times = bool(layout.time_parts) and times is not None
    if index.nlevels == 2 and layout.unit is not None and not has_joined_times:
        names = [str(name) for name in index.names]
        unit_is_second = names[1] == layout.unit or names[0] == layout.time
        units = index.get_level_values(int(unit_is_second)) if units is None else units
        times = index.get_level_values(1 - unit_is_second) if times is None else times
    return units, index if times is None else times
