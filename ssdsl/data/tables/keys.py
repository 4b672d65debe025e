"""The time and unit labels of a table's rows."""

import numpy as np
import pandas as pd

from ssdsl.data.parsing.labels import missing_marks, positions_among, usual_spellings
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


def unit_codes(labels: pd.Index, known: pd.Index | None = None) -> tuple[np.ndarray, pd.Index]:
    """The number of each label's unit, and all the units: the known ones, then the new ones."""
    name = str(labels.name or "unit")
    try:
        codes, cells = pd.factorize(labels.values if labels.dtype == object else labels, sort=True)
    except TypeError:
        raise DataError(
            f"The units in {name!r} must be all text, all numbers or all dates."
        ) from None
    units = cells if isinstance(cells, pd.Index) else pd.Index(cells, tupleize_cols=False)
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
        found = known.get_indexer(units)
        if (found < 0).any() and not (stated and known.inferred_type == "string"):
            as_text = positions_among(list(map(str, units)), map(str, known))
            found = np.where(found < 0, as_text, found)
        new = found < 0
        found[new] = len(known) + np.arange(new.sum())
        return found[codes], known.append(units[new]).rename(known.name) if new.any() else known
    return codes.astype(np.int64), units.rename(labels.name)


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
