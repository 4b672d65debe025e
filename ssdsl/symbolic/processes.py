"""The autoregressions in a block, found from its constraints and matrices."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import sympy as sp

from ssdsl.symbolic.block import Block
from ssdsl.symbolic.constraints import Stable


class Process(NamedTuple):
    """x[t] = Φ₁x[t-1] + … + η[t] + Θ₁η[t-1] + …, as arrays of expressions."""

    states: range  # those of x
    phi: np.ndarray  # (lags, size, size)
    theta: np.ndarray
    cov: np.ndarray
    loadings: np.ndarray  # (series, size)


def processes(block: Block) -> list[Process]:
    """Those with a free coefficient, whose lags stand side by side in their own rows of T."""
    cells: dict[sp.Expr, list[tuple[int, int]]] = {}
    for at, value in block.T.items():
        cells.setdefault(value, []).append(at)
    parts: dict[range, dict[int, np.ndarray]] = {}
    for part in dict.fromkeys(x for x in block.constraints if isinstance(x, Stable)):
        matrices = np.array(part.values, object).reshape(-1, part.size, part.size)
        for first in _places(block, matrices, cells):
            parts.setdefault(range(first, first + part.size), {})[part.sign] = matrices
    found = []
    for states, own in parts.items():
        none = np.zeros((0, len(states), len(states)), object)
        cov = [[block.Q.get((i, j), sp.S.Zero) for j in states] for i in states]
        loadings = [[block.Z.get((s, j), sp.S.Zero) for j in states] for s in range(block.n_series)]
        arrays = (np.array(cov, object), np.array(loadings, object))
        found.append(Process(states, own.get(-1, none), own.get(1, none), *arrays))
    return found


def _places(
    block: Block, matrices: np.ndarray, cells: dict[sp.Expr, list[tuple[int, int]]]
) -> Iterator[int]:
    """The first row of each copy of the matrices in T."""
    wanted = dict(np.ndenumerate(np.hstack(list(matrices)))) if len(matrices) else {}
    for (a, b), value in [item for item in wanted.items() if not item[1].is_number][:1]:
        for i, j in cells.get(value, ()):
            entries = (block.T.get((i - a + r, j - b + c), sp.S.Zero) for r, c in wanted)
            if list(entries) == list(wanted.values()) and (i - a, i - a) in block.Q:
                yield i - a
