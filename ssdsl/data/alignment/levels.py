"""The levels of grouping columns. Unlike those of a categorical regressor, they may be new."""

import numpy as np
import pandas as pd

from ssdsl.data.observations import Observations
from ssdsl.data.tables.keys import key, unit_codes
from ssdsl.data.tables.table import Table


def level_codes(rows: Observations, table: Table) -> dict[str, np.ndarray]:
    """For each input that is a grouping, the number of the level in each row of the table, or NaN.
    New levels are added to `rows.levels`."""
    columns = {}
    for name, recipe in rows.needs.inputs.items():
        if not (recipe.is_grouping and table.has(recipe.column)):
            continue
        labels, codes = key(table, recipe.column, "grouping"), np.full(table.length, np.nan)
        named = ~labels.isna()
        if named.any():
            known = rows.levels.get(recipe.column)
            codes[named], levels = unit_codes(labels if named.all() else labels[named], known)
            rows.levels = {**rows.levels, recipe.column: levels}
        columns[name] = codes
    return columns


def grouping_input(column: str) -> str:
    """The name of the input that numbers a column's levels."""
    return f"level[{column}]"


def combined_codes(data: Observations, columns: tuple[str, ...]) -> np.ndarray:
    """Each row's combination of levels, numbered from 0 in their order. The rows that lack a level,
    which have no observation, share a last one."""
    keys = data.inputs[grouping_input(columns[0])]
    for column in columns[1:]:
        pairs = keys * len(data.levels.get(column, ())) + data.inputs[grouping_input(column)]
        keys = np.where(np.isnan(pairs), np.nan, np.unique(pairs, return_inverse=True)[1])
    codes = np.where(np.isnan(keys), np.fmax.reduce(keys, initial=0) + 1, keys).astype(int)
    return (np.cumsum(np.bincount(codes) > 0) - 1)[codes]


def first_rows(data: Observations, columns: tuple[str, ...]) -> tuple[np.ndarray, pd.Index]:
    """The first row of each combination of levels that occurs, and their labels."""
    rows = np.unique(combined_codes(data, columns), return_index=True)[1]
    codes = np.array([data.inputs[grouping_input(column)][rows] for column in columns])
    named = ~np.isnan(codes).any(axis=0)
    labels = [data.levels[x][k[named].astype(int)] for x, k in zip(columns, codes, strict=True)]
    return rows[named], pd.MultiIndex.from_arrays(labels) if len(labels) > 1 else labels[0]


def numbered_as(data: Observations, other: Observations, name: str) -> np.ndarray:
    """An input of the data; if it is a grouping, with the numbers that the `other` data give its
    levels."""
    values, recipe = data.inputs[name], data.needs.inputs[name]
    if not recipe.is_grouping:
        return values
    numbers = unit_codes(data.levels[recipe.column], other.levels[recipe.column])[0]
    return np.append(numbers, np.nan)[np.nan_to_num(values, nan=-1).astype(int)]
