"""Reading the arguments that several components share."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import NoReturn, TypeAlias, TypeVar

import attrs
import numpy as np
import pandas as pd
import sympy as sp

from ssdsl.errors import ModelError, hint, listing
from ssdsl.symbolic.sparse import require_shape
from ssdsl.symbolic.symbols import ExprLike, Input, expression

Value: TypeAlias = ExprLike | None
"""A fixed number, an expression, or None for a free parameter."""
Values: TypeAlias = Value | Sequence[Value] | np.ndarray | Mapping[str, Value] | pd.Series
"""Several values, in order or by name. One may come alone, and None leaves all free."""
ValueMatrix: TypeAlias = (
    Sequence[Values] | np.ndarray | sp.MatrixBase | Mapping[str, Values] | pd.DataFrame | None
)
"""A matrix of values, by rows that are in order or named."""
Key = TypeVar("Key")
Item = TypeVar("Item")


class Frozen(dict[Key, Item]):
    """A mapping that cannot be changed."""

    def _refuse(self, *args: object, **keywords: object) -> NoReturn:
        raise TypeError("The arguments of a component cannot be changed.")

    __setitem__ = __delitem__ = __ior__ = _refuse
    clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[type, tuple[dict[Key, Item]]]:
        return Frozen, (dict(self),)


def copied(default: Item) -> Item:
    """An attrs field with this default, which holds a `snapshot` of the argument."""
    return attrs.field(default=default, converter=snapshot)


def snapshot(value: object) -> object:
    """Lists, arrays and mappings as copies that the caller cannot change."""
    if value is None or type(value) in (int, float, str, bool):
        return value
    if isinstance(value, set | frozenset):
        raise ModelError(
            f"Give a list in place of the set of {listing(value)}, which has no order."
        )
    require_shape(value, "An argument")
    if isinstance(value, sp.MatrixBase):
        if isinstance(value, sp.Basic):
            return value
        kind: type = type(value)
        return _immutable(kind, *value.shape, tuple(value.todok().items()))
    if isinstance(value, np.ndarray | np.generic):
        plain = value.tolist()  # a long double stays what it is
        return plain if isinstance(plain, np.generic) else snapshot(plain)
    is_series = hasattr(value, "items") and getattr(value, "ndim", 0) == 1
    if hasattr(value, "to_numpy") and not is_series:
        return snapshot(value.to_numpy())
    if hasattr(value, "items"):
        return Frozen({key: snapshot(item) for key, item in value.items()})
    return tuple(map(snapshot, value)) if isinstance(value, list | tuple | range) else value


@functools.lru_cache(maxsize=64)
def _immutable(
    kind: type[sp.MatrixBase],
    rows: int,
    columns: int,
    entries: tuple[tuple[tuple[int, int], sp.Expr], ...],
) -> sp.MatrixBase:
    """Equal matrices are one object: sympy is slow to build, hash and compare them."""
    return kind.from_dok(rows, columns, dict(entries)).as_immutable()


def matrix_snapshot(value: object) -> object:
    """A `snapshot` in which a DataFrame with named rows and columns is a mapping of mappings."""
    if isinstance(value, pd.DataFrame) and all(isinstance(x, str) for x in (*value.index, *value)):
        return Frozen({name: snapshot(row) for name, row in value.iterrows()})
    return snapshot(value)


def names_in(mapping: object) -> list[str]:
    """The keys of a mapping or Series if all are names, and otherwise an empty list."""
    keys = list(mapping.keys()) if hasattr(mapping, "keys") else []
    return keys if all(isinstance(key, str) and key for key in keys) else []


def distinct_names(given: Iterable[str], what: str, least: int) -> tuple[str, ...]:
    listed = hasattr(given, "__iter__") and not isinstance(given, str | set | frozenset)
    names = tuple(given) if listed else (None,)
    if (
        len(names) < least
        or not all(isinstance(x, str) and x for x in names)
        or len({*names}) < len(names)
    ):
        raise ModelError(f"{what} a list of distinct names, as ['a', 'b'], not {given!r}.")
    return tuple(map(str, names))


def input_names(inputs: str | Iterable[str]) -> tuple[str, ...]:
    return distinct_names([inputs] if isinstance(inputs, str) else inputs, "`inputs` takes", 0)


def one_each(values: object, count: int, what: str) -> tuple[object, ...]:
    """`count` values from a sequence. None stands for all free, and one may come alone."""
    if values is None:
        return (None,) * count
    values = tuple(values) if isinstance(values, tuple | sp.MatrixBase) else (values,)
    if len(values) != count:
        raise ModelError(f"{what} must have {count} values, not {len(values)}.")
    return values


def by_name(values: Mapping[str, object], names: Sequence[str], what: str) -> tuple[object, ...]:
    """The values of a mapping in the order of `names`; one that it leaves out is None."""
    for key in values:
        if key not in names:
            raise ModelError(f"{what} has no place for {key!r}. {hint(key, names)}")
    return tuple(values.get(name) for name in names)


def column_input(column: object, what: str) -> sp.Expr:
    """The input that a column's name stands for, or 1 where there is none."""
    if isinstance(column, sp.Expr):
        return expression(column, f"`{what}`")
    if column is not None and not isinstance(column, str):
        raise ModelError(
            f"`{what}` must be the name of a column in the data, not a {type(column).__name__}."
        )
    return sp.S.One if column is None else Input(column)
