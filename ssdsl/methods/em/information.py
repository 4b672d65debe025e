"""The information that the complete data hold on linear coefficients.

An equation z = A(θ) x + e, with Var e = R and A linear in θ, gives

    I[k, l] = Σₜ E[ x′ (∂A/∂θₖ)′ R⁻¹ (∂A/∂θₗ) x ]

which are the normal equations of generalised least squares with smoothed second moments.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp

from ssdsl.backends.system import StateMoments
from ssdsl.lowering.system_map import SystemMap
from ssdsl.methods.em.groups import Groups
from ssdsl.symbolic.functions import Function

_CHUNK = 1 << 19  # products held at once
_RIDGE = 1e-12  # on a unit diagonal, so that a singular matrix can be solved


class Occasions(NamedTuple):
    """Where an equation holds in some data."""

    rows: np.ndarray  # at which its entries are read
    periods: np.ndarray  # whose state is its x
    drawn: np.ndarray  # (occasions, states or series): which of its rows count


def occasions_in(lowered: SystemMap) -> dict[str, Occasions]:
    """Missing cells are no part of the complete data, nor are states outside their own unit."""
    stream, plan = lowered.stream, lowered.program.plan
    rows, starts = np.arange(lowered.n_rows), stream.periods[:-1]
    is_shared = np.array([state in plan.shared for state in plan.states], bool)
    own = is_shared == (starts >= stream.n_given)[:, None]
    first = stream.units[:-1]
    later = np.setdiff1d(np.arange(len(starts)), first)
    return {
        "T": Occasions(starts[later], later - 1, own[later]),
        "Z": Occasions(rows, starts.searchsorted(rows, "right") - 1, ~np.isnan(stream.y)),
        "mean": Occasions(starts[first], first, own[first]),
    }


class CompleteDataRegression:
    """One equation's share of the information, as a sum over pairs of entries of ∂A/∂θ."""

    def __init__(self, groups: Groups, name: str) -> None:
        self.name, self._size = name, len(groups.coefficients)
        self._place: dict[sp.Expr, int] = {}
        by_row: dict[int, list[tuple[int, int, sp.Expr]]] = {}
        for k, i in enumerate(groups.coefficients):
            for (row, column), x in groups.derivatives[i].get(name, {}).items():
                by_row.setdefault(row, []).append((k, column, x))
        blocks = [rows for rows in groups.regular[name] if by_row.keys() & rows]
        blocks.sort(key=len)
        # Blocks of one size are inverted together: their rows, and the places of their entries.
        self._batches = [
            self._batch(groups, [rows for rows in blocks if len(rows) == size])
            for size in sorted({*map(len, blocks)})
        ]
        pairs, offset = [np.zeros((7, 0), int)], 0
        for rows in blocks:
            found = [(r, *entry) for r, row in enumerate(rows) for entry in by_row.get(row, ())]
            entries = np.array([(r, k, j, *self._places([x])) for r, k, j, x in found]).T
            left, right = entries.repeat(len(found), axis=1), np.tile(entries, len(found))
            pairs.append(np.vstack([offset + left[0] * len(rows) + right[0], left[1:], right[1:]]))
            offset += len(rows) ** 2
        self._pairs = np.hstack(pairs)  # the weight; then twice: coefficient, column, slope
        self._columns = np.unique(self._pairs[2])
        self._pairs[[2, 5]] = self._columns.searchsorted(self._pairs[[2, 5]])
        self._values = Function(list(self._place), groups.space.params, groups.program.inputs)

    def __bool__(self) -> bool:
        return bool(self._batches)

    def _places(self, values: Iterable[sp.Expr]) -> list[int]:
        return [self._place.setdefault(x, len(self._place)) for x in values]

    def _batch(self, groups: Groups, blocks: list[list[int]]) -> tuple[np.ndarray, np.ndarray]:
        noise = groups.noise[self.name]
        places = [
            [self._places(noise.get((i, j), sp.S.Zero) for j in rows) for i in rows]
            for rows in blocks
        ]
        return np.array(blocks), np.array(places)

    def information(
        self,
        theta: np.ndarray,
        inputs: Sequence[np.ndarray],
        where: Occasions,
        states: StateMoments,
    ) -> np.ndarray:
        weight, k, column_k, slope_k, other, column_other, slope_other = self._pairs
        values = self._values(theta, [column[where.rows] for column in inputs])
        values = np.broadcast_to(values.T, (len(where.rows), len(values)))
        total, length = np.zeros(len(k)), max(_CHUNK // len(k), 1)
        for first in range(0, len(values), length):
            part = slice(first, first + length)
            weights = self._precisions(values[part], where.drawn[part])
            moments = self._second_moments(states, where.periods[part])
            slopes = values[part, slope_k] * values[part, slope_other]
            total += (slopes * weights[:, weight] * moments[:, column_k, column_other]).sum(axis=0)
        size = self._size
        return np.bincount(k * size + other, total, size * size).reshape(size, size)

    def _precisions(self, values: np.ndarray, drawn: np.ndarray) -> np.ndarray:
        """R⁻¹ on the rows that are drawn, block after block along the second axis."""
        found = []
        for rows, places in self._batches:
            kept = drawn[:, rows]
            noise = values[:, places] * kept[..., None] * kept[..., None, :]
            found.append(inverse(noise).reshape(len(values), -1))
        return np.hstack(found)

    def _second_moments(self, states: StateMoments, periods: np.ndarray) -> np.ndarray:
        """E[x x′] for the columns in use. The column after the last stands for 1."""
        if self.name == "mean":
            return np.ones((len(periods), 1, 1))
        extended, m = states.columns.shape[1], states.cov.shape[1]
        random, inner = self._columns[self._columns < extended], self._columns[self._columns < m]
        root = np.zeros((len(periods), len(self._columns), states.columns.shape[2]))
        root[:, : len(random)] = states.columns[periods[:, None], random]
        root[:, len(random) :, -1] = 1
        root[..., :-1] *= ~states.undetermined[periods, None]
        moments = root @ root.swapaxes(1, 2)
        moments[:, : len(inner), : len(inner)] += states.cov[np.ix_(periods, inner, inner)]
        return moments


def inverse(matrices: np.ndarray) -> np.ndarray:
    """Of semidefinite matrices in any units, with zeros where they have a zero diagonal."""
    diagonal = np.diagonal(matrices, axis1=-2, axis2=-1)
    scale = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
    outer = scale[..., None] * scale[..., None, :]
    if matrices.shape[-1] == 1:
        return outer
    eye = np.eye(matrices.shape[-1], dtype=bool)
    return np.linalg.inv(np.where(eye, 1 + _RIDGE, matrices * outer)) * outer
