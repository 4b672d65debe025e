"""Data as people have it, turned into the validated arrays that estimation needs."""

from ssdsl.data.needs import Needs, Recipe
from ssdsl.data.observations import NotLater, Observations
from ssdsl.data.parsing.numbers import as_numbers
from ssdsl.data.reading.future import future
from ssdsl.data.reading.later import later
from ssdsl.data.reading.reader import read
from ssdsl.data.reading.vintages import filled, scenario, with_roles
from ssdsl.data.reading.windows import join, split, split_exog
from ssdsl.data.tables.data import Data, DataLike, layout_of
from ssdsl.data.tables.layout import NO_ROLES, ColumnRoles
from ssdsl.data.tables.source import Source, categories
from ssdsl.data.tables.table import Label, Table, TableLike, snapshot

__all__ = [
    "NO_ROLES",
    "ColumnRoles",
    "Data",
    "DataLike",
    "Label",
    "Needs",
    "NotLater",
    "Observations",
    "Recipe",
    "Source",
    "Table",
    "TableLike",
    "as_numbers",
    "categories",
    "filled",
    "future",
    "join",
    "later",
    "layout_of",
    "read",
    "scenario",
    "snapshot",
    "split",
    "split_exog",
    "with_roles",
]
