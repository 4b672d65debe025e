"""Reading the arguments that several components share."""

import functools
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import sympy as sp

from ssdsl.errors import ModelError, hint, listing
from ssdsl.symbolic.sparse import require_shape
from ssdsl.symbolic.symbols import Input, expression

Value: TypeAlias = float | sp.Expr | None  # fixed, an expression, or free


class Frozen(dict[Any, Any]):
    """A mapping that cannot be changed."""

    def _refuse(self, *args: Any, **keywords: Any) -> Any:
        raise TypeError("The arguments of a component cannot be changed.")

    __setitem__ = __delitem__ = __ior__ = _refuse
    clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return Frozen, (dict(self),)


def snapshot(value: Any) -> Any:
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
        kind: Any = type(value)
        return _immutable(kind, *value.shape, tuple(value.todok().items()))
    if isinstance(value, np.ndarray | np.generic):
        plain = value.tolist()  # a long double stays what it is
        return plain if isinstance(plain, np.generic) else snapshot(plain)
    if hasattr(value, "to_numpy") and not (hasattr(value, "items") and value.ndim == 1):
        return snapshot(value.to_numpy())
    if hasattr(value, "items"):
        return Frozen({key: snapshot(item) for key, item in value.items()})
    return tuple(map(snapshot, value)) if isinstance(value, list | tuple | range) else value


@functools.lru_cache(maxsize=64)
def _immutable(kind: Any, rows: int, columns: int, entries: tuple[Any, ...]) -> sp.MatrixBase:
    """Equal matrices are one object: sympy is slow to build, hash and compare them."""
    return kind.from_dok(rows, columns, dict(entries)).as_immutable()


def one_each(values: Any, count: int, what: str) -> tuple[Any, ...]:
    """`count` values from a sequence. None stands for all free, and one may come alone."""
    if values is None:
        return (None,) * count
    values = tuple(values) if isinstance(values, tuple | sp.MatrixBase) else (values,)
    if len(values) != count:
        raise ModelError(f"{what} must have {count} values, not {len(values)}.")
    return values


def by_name(values: dict[Any, Any], names: Sequence[str], what: str) -> tuple[Any, ...]:
    """The values of a mapping in the order of `names`; one that it leaves out is None."""
    for key in values:
        if key not in names:
            raise ModelError(f"{what} has no place for {key!r}. {hint(key, names)}")
    return tuple(values.get(name) for name in names)


def column_input(column: Any, what: str) -> sp.Expr:
    """The input that a column's name stands for, or 1 where there is none."""
    if isinstance(column, sp.Expr):
        return expression(column, f"`{what}`")
    if column is not None and not isinstance(column, str):
        raise ModelError(
            f"`{what}` must be the name of a column in the data, not a {type(column).__name__}."
        )
    return sp.S.One if column is None else Input(column)
