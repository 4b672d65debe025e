"""Reading the arguments that several components share."""

from typing import Any, TypeAlias

import numpy as np
import sympy as sp

from ssdsl.errors import ModelError
from ssdsl.symbolic.symbols import Input, expression

Value: TypeAlias = float | sp.Expr | None  # fixed, an expression, or free


def snapshot(value: Any) -> Any:
    """Lists, arrays and mappings as copies that the caller cannot change."""
    if isinstance(value, np.ndarray):
        return snapshot(value.tolist())
    if isinstance(value, sp.MatrixBase):
        return value.as_immutable()
    if hasattr(value, "to_numpy") and getattr(value, "ndim", 1) == 2:
        return snapshot(value.to_numpy())
    if hasattr(value, "items"):
        return {key: snapshot(item) for key, item in value.items()}
    return tuple(map(snapshot, value)) if isinstance(value, list | tuple | range) else value


def one_each(values: Any, count: int, what: str) -> tuple[Any, ...]:
    """`count` values from a sequence. None stands for all free, and one may come alone."""
    if values is None:
        return (None,) * count
    values = tuple(values.values()) if isinstance(values, dict) else values
    values = tuple(values) if isinstance(values, tuple | sp.MatrixBase) else (values,)
    if len(values) != count:
        raise ModelError(f"{what} must have {count} values, not {len(values)}.")
    return values


def column_input(column: Any, what: str) -> sp.Expr:
    """The input that a column's name stands for, or 1 where there is none."""
    if isinstance(column, sp.Expr):
        return expression(column, f"`{what}`")
    if column is not None and not isinstance(column, str):
        raise ModelError(
            f"`{what}` must be the name of a column in the data, not a {type(column).__name__}."
        )
    return sp.S.One if column is None else Input(column)
