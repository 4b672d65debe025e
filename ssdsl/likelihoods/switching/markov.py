"""The Markov chain of the regimes: reading its probabilities, and its stationary distribution."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import sympy as sp

from ssdsl.errors import ModelError, listing
from ssdsl.lowering.lowered import Infeasible
from ssdsl.symbolic.symbols import expression, inputs_in

Probabilities = tuple[sp.Expr, ...]
_ROUNDING = 1e-9


def read_transition(given: Any, labels: Sequence[Hashable]) -> Any:
    """A vector of probabilities, or a tuple of them with one for each previous regime."""
    if isinstance(given, pd.DataFrame):
        given = {label: given.loc[label] for label in given.index}
    if isinstance(given, sp.MatrixBase):
        given = list(given) if 1 in given.shape else given.tolist()
    rows = _by_regime(given, labels, "`transition`")
    if all(isinstance(row, sp.Expr) or not hasattr(row, "__len__") for row in rows):
        return read_probabilities(rows, labels, "`transition`")
    return tuple(
        read_probabilities(row, labels, f"Row {str(label)!r} of `transition`")
        for label, row in zip(labels, rows, strict=True)
    )


def read_probabilities(given: Any, labels: Sequence[Hashable], what: str) -> Probabilities:
    """Numbers or expressions in `Param`s, one for each regime, that sum to 1."""
    values = tuple(expression(x, f"{what}: a probability") for x in _by_regime(given, labels, what))
    for value in values:
        if inputs_in(value):
            raise ModelError(f"{what} may depend on parameters, but not on data as {value} does.")
        if value.is_number and not 0 <= value <= 1:
            raise ModelError(f"{what}: a probability must lie in [0, 1], not {float(value):g}.")
    total = sp.Add(*values)
    total = total if total.is_number else sp.simplify(sp.nsimplify(total, tolerance=1e-12))
    if not total.is_number:
        raise ModelError(
            f"{what}: the probabilities must sum to 1, but sum to {total}. Write one of them as 1 "
            "minus the others."
        )
    if abs(float(total) - 1) > _ROUNDING:
        raise ModelError(f"{what}: the probabilities must sum to 1, not {float(total):.10g}.")
    return values


def _by_regime(given: Any, labels: Sequence[Hashable], what: str) -> list[Any]:
    """Items in the order of the regimes. Those that have labels are matched by them."""
    if hasattr(given, "keys"):
        keys = list(given.keys())
        if len(keys) == len(labels) and set(keys) == set(labels):
            return [given[label] for label in labels]
        if keys != list(range(len(keys))):
            raise ModelError(f"{what} names {listing(keys)}; the regimes are {listing(labels)}.")
        given = [given[key] for key in keys]
    given = given.tolist() if isinstance(given, np.ndarray) else given
    given = list(given) if isinstance(given, sp.MatrixBase) else given
    if not isinstance(given, list | tuple) or len(given) != len(labels):
        raise ModelError(
            f"{what} needs an entry for each of the {len(labels)} regimes ({listing(labels)}), "
            f"not {given!r}."
        )
    return list(given)


def checked(values: np.ndarray, entries: Sequence[sp.Expr]) -> np.ndarray:
    """Rows of probabilities at some parameters, rid of their rounding."""
    if not (valid := (values > -1e-14) & (values < 1 + 1e-14)).all():
        at = int(valid.argmin())
        raise Infeasible(
            f"The probability {entries[at]} must lie in [0, 1], but is {values.flat[at]:g}."
        )
    values = np.maximum(values, 0)
    return values / values.sum(axis=-1, keepdims=True)


def stationary(transition: np.ndarray) -> np.ndarray:
    """The probabilities that the chain keeps. By the Markov chain tree theorem, each is
    proportional to the minor of I − R without that regime."""
    k = len(transition)
    leaving = transition * (1 - np.eye(k))
    flow = np.diag(leaving.sum(axis=1)) - leaving
    reached = np.linalg.matrix_power((leaving + np.eye(k)) > 0, k)
    recurrent = reached.all(axis=0)
    others = np.array([[j for j in range(k) if j != i] for i in range(k)], int).reshape(k, k - 1)
    minors = np.abs(np.linalg.det(flow[others[:, :, None], others[:, None]])) * recurrent
    if not minors.sum() > 0:
        raise Infeasible(
            "The regimes fall into groups that `transition` never leaves, so the chain has no one "
            "stationary distribution to start from. Give `initial`."
        )
    return minors / minors.sum()
