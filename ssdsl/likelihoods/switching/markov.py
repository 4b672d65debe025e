"""The Markov chain of the regimes: reading its probabilities, and its stationary distribution."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import sympy as sp

from ssdsl.errors import Infeasible, ModelError, listing
from ssdsl.symbolic.symbols import expression, inputs_in

Probabilities = tuple[sp.Expr, ...]
ROUNDING = 1e-14  # in a probability that a formula gives
_TYPED = 1e-9  # in a sum of probabilities that someone wrote down
_NEVER = 1e-100  # a chance that keeps the chain irreducible, and shows in no result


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
    if abs(float(total) - 1) > _TYPED:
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
    if not (valid := (values > -ROUNDING) & (values < 1 + ROUNDING)).all():
        at = int(valid.argmin())
        raise Infeasible(
            f"The probability {entries[at]} must lie in [0, 1], but is {values.flat[at]:g}."
        )
    values = np.maximum(values, 0)
    return values / values.sum(axis=-1, keepdims=True)


def stationary(transition: Sequence[Sequence[Any]] | np.ndarray) -> list[Any]:
    """The probabilities that the chain keeps, by the elimination of Grassmann, Taksar and Heyman
    (1985). It never subtracts, and takes numbers or those of a tape."""
    R = [[chance + _NEVER for chance in row] for row in transition]
    for last in range(len(R) - 1, 0, -1):
        leaving = sum(R[last][:last])
        for i in range(last):
            R[i][last] = R[i][last] / leaving
            for j in range(last):
                R[i][j] = R[i][j] + R[i][last] * R[last][j]
    shares: list[Any] = [1.0]
    for j in range(1, len(R)):
        shares.append(sum(share * R[i][j] for i, share in enumerate(shares)))
    return [share / sum(shares) for share in shares]


def recurrent(transition: np.ndarray) -> np.ndarray:
    """The regimes that the chain keeps coming back to, from wherever it starts."""
    reaches = np.linalg.matrix_power(transition + np.eye(len(transition)) > 0, len(transition))
    if not (is_recurrent := reaches.all(axis=0)).any():
        raise Infeasible(
            "The regimes fall into groups that `transition` never leaves, so the chain has no one "
            "stationary distribution to start from. Give `initial`."
        )
    return np.asarray(is_recurrent)
