"""The categorical columns of an SEM's data: predictors with levels, and ordered indicators."""

import attrs
import numpy as np
import pandas as pd

from ssdsl.data import Table, as_numbers
from ssdsl.data.parsing.cells import Column
from ssdsl.data.parsing.labels import as_codes, as_labels, levels_of
from ssdsl.errors import DataError, listing, warn
from ssdsl.symbolic.sem import Coding, Specification

MOST_CATEGORIES = 50


def coding_of(specification: Specification, table: Table, with_observed: bool = True) -> Coding:
    """The levels and categories in a table. Where it has only some of those that the specification
    knows, all of these are kept, so that a fitted model can read a few new rows."""
    script, known = specification.script, specification.coding
    if script is None or script.as_in_format_2:
        return Coding()
    levels = {}
    for name in dict.fromkeys(_predictor(name, table) for name in script.variables.exogenous):
        if table.has(name) and (seen := levels_of(table.get(name), name)) is not None:
            levels[name] = known.levels[name] if {*seen} <= {*known.levels.get(name, ())} else seen
            if len(levels[name]) < 2:
                raise DataError(f"The categorical predictor {name!r} has only one level.")
    if not with_observed:
        return attrs.evolve(known, levels=levels)
    if known.awaits_categories:
        for name in (name for name in script.ordered if name not in script.variables.observed):
            table.get(name, "ordered column")  # a misspelt name would leave an item continuous
    categories, earlier = {}, {} if known.awaits_categories else known.categories
    for name in filter(table.has, script.variables.observed):
        if name in script.ordered or getattr(table.get(name).dtype, "ordered", False):
            categories[name] = _categories(table, name, earlier.get(name, ()))
    return Coding(levels, categories)


def _predictor(name: str, table: Table) -> str:
    """The column that a predictor is read from: `arm` for the dummy `arm[drug]`."""
    return name if table.has(name) else name.partition("[")[0]


def _is_alphabetical(column: Column) -> bool:
    """Whether a Categorical has only the order that `astype("category")` gives to text."""
    if not isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.ordered:
        return False
    categories = column.dtype.categories
    return categories.inferred_type == "string" and categories.is_monotonic_increasing


def _in_order(table: Table, name: str) -> tuple[np.ndarray, tuple[str, ...]]:
    """An ordered column's labels from the lowest, and each cell's position among them. That of a
    missing cell is −1 or past the last."""
    column = table.get(name)
    if _is_alphabetical(column):
        plain = np.asarray(column, object)  # numbers kept as text would have "10" before "2"
        column = column if levels_of(plain, name) else plain
    if levels_of(column, name) is not None:
        return as_labels(column, name, table.label)
    values = as_numbers(column, name, table.label)
    rising = np.sort(values)
    distinct = rising[np.concatenate([[True], rising[1:] > rising[:-1]])]
    labels = tuple(str(int(x) if x.is_integer() else x) for x in distinct.tolist() if x == x)
    return distinct.searchsorted(values), labels


def _categories(table: Table, name: str, known: tuple[str, ...]) -> tuple[str, ...]:
    column, labels = table.get(name), _in_order(table, name)[1]
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    if not is_categorical and len(labels) > 2 and levels_of(column, name):
        raise DataError(
            f"The ordered column {name!r} holds text, whose order is unknown: {listing(labels)}. "
            "Make it a pandas Categorical with its categories in order."
        )
    if known and labels == tuple(x for x in known if x in labels):
        return known
    if not 2 <= len(labels) <= MOST_CATEGORIES:
        raise DataError(
            f"An ordered column needs from 2 to {MOST_CATEGORIES} categories, and {name!r} has "
            f"{len(labels)}."
        )
    if len(labels) > 2 and _is_alphabetical(column) and levels_of(np.asarray(column, object), name):
        warn(
            f"Column {name!r} is not an ordered Categorical, so its categories rise by the "
            f"alphabet: {listing(labels)}. Give it its categories in order, with ordered=True."
        )
    if is_categorical and len(labels) < len(pd.Categorical(column).categories):
        warn(
            f"Column {name!r} has an empty category, which is left out. Its thresholds lie between "
            f"{listing(labels)}."
        )
    return labels


def coded(coding: Coding, table: Table, name: str) -> np.ndarray:
    """A variable in numbers: a dummy as 0 or 1, and an ordered one as its category's position."""
    if name in coding.categories:
        codes, labels = _in_order(table, name)
        return np.array([*map(coding.categories[name].index, labels), np.nan])[codes]
    if table.has(name) or name not in (dummies := coding.dummies):
        return as_numbers(table.get(name), name, table.label)
    predictor, level = dummies[name]
    codes = as_codes(table.get(predictor), coding.levels[predictor], predictor, table.label)
    return np.where(np.isnan(codes), np.nan, codes == level)
