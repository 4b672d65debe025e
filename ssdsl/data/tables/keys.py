"""The time and unit labels of a table's rows."""

import warnings

import numpy as np
import pandas as pd

from ssdsl.data.parsing.values import is_blank
from ssdsl.data.tables.table import Table
from ssdsl.errors import DataError


def key(table: Table, name: str, role: str) -> pd.Index:
    """A column or index level as labels."""
    labels = table.get(name, f"{role} column")
    return labels if isinstance(labels, pd.Index) else pd.Index(labels, name=name)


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
    codes, units = pd.factorize(labels, sort=True)
    if isinstance(units, pd.CategoricalIndex):
        units = pd.Index(np.asarray(units))
    if units.dtype.kind == "f" and (units.to_numpy() % 1 == 0).all() and abs(units).max() < 2**53:
        units = units.astype(np.int64)  # an empty row turns a column of integers into floats
    if units.inferred_type == "string":
        merged, units = pd.factorize(units.str.strip())
        codes = merged[codes]
    if known is not None:
        # Compared as text too, since that is how a saved fit keeps labels that JSON lacks.
        found = known.get_indexer(units)
        if (found < 0).any() and known.inferred_type != units.inferred_type:
            texts = {str(unit): k for k, unit in enumerate(known)}
            found = np.where(found < 0, [texts.get(str(unit), -1) for unit in units], found)
        new = found < 0
        found[new] = len(known) + np.arange(new.sum())
        return found[codes], known.append(units[new]).rename(known.name) if new.any() else known
    return codes.astype(np.int64), units.rename(labels.name)


def filled_rows(table: Table) -> np.ndarray | None:
    """The rows that are not empty, or None if all are. Each must have its time and unit."""
    layout = table.layout
    unit = None if layout.unit is None else key(table, layout.unit, "unit")
    keys = {"time": time_labels(table), "unit": unit}
    blanks = {role: is_blank(labels) for role, labels in keys.items() if labels is not None}
    suspects = np.flatnonzero(np.logical_or.reduce([*blanks.values()])) if blanks else ()
    if not len(suspects):
        return None
    for name, column in table.columns.items():
        if (filled := ~is_blank(column[suspects])).any():
            row = int(suspects[filled.argmax()])
            role = next(role for role, blank in blanks.items() if blank[row])
            raise DataError(
                f"The row at position {row} has no {role} label, but has "
                f"{str(column[row])!r} in column {name!r}. Label the row, or drop it."
            )
    return np.delete(np.arange(table.length), suspects)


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
        warnings.warn(
            "The index is unnamed integers with gaps, which count as missing periods. "
            f"{advice}, or call reset_index(drop=True) if the rows are consecutive.",
            stacklevel=2,
        )
