"""The rough size of each state's effect on each series, which relates their units."""

from collections.abc import Sequence

import numpy as np
import sympy as sp

from ssdsl.symbolic.functions import Function
from ssdsl.symbolic.operations import with_entries_replaced
from ssdsl.symbolic.sparse import Sparse
from ssdsl.symbolic.symbols import params_in

Loadings = dict[int, tuple[sp.Expr, float]]  # by series: a loading, and a factor on it


class LoadingScales:
    """A state has its own loadings, or else those of the nearest state that T links it to.

    A free loading says nothing of size, so it counts only for a state that has no other.
    `symbols` are the parameters and then the inputs.
    """

    def __init__(self, T: Sparse, Z: Sparse, p: int, m: int, symbols: Sequence[sp.Symbol]) -> None:
        sized = {j for (_, j), x in Z.items() if not params_in(x)}
        loadings: dict[int, Loadings] = {}
        for (series, j), x in Z.items():
            if j < m and not (j in sized and params_in(x)):
                # At arbitrary parameters, a matrix operation may give any size, or none.
                loadings.setdefault(j, {})[series] = (
                    with_entries_replaced(x, lambda _: sp.S.One),
                    1.0,
                )
        _follow_links(loadings, {(i, j): x for (i, j), x in T.items() if i != j and j < m})
        cells = [(s, j, *loading) for j in loadings for s, loading in loadings[j].items()]
        place = {x: at for at, x in enumerate(dict.fromkeys(x for _, _, x, _ in cells))}
        self._cells = np.array([(s, j, place[x]) for s, j, x, _ in cells], int).reshape(-1, 3).T
        self._factors = np.array([factor for *_, factor in cells])
        self._loadings, self._shape = Function(list(place), symbols), (p, m)
        self._generic = 1 + 0.37 * np.arange(len(symbols))  # values at which nothing cancels
        self._last: tuple[list[float], np.ndarray] | None = None

    def __call__(self, input_sizes: np.ndarray) -> np.ndarray:
        if (last := self._last) is None or last[0] != input_sizes.tolist():
            last = self._last = input_sizes.tolist(), self._at(input_sizes)
        return last[1]

    def _at(self, input_sizes: np.ndarray) -> np.ndarray:
        point = np.append(self._generic[: len(self._generic) - len(input_sizes)], input_sizes)
        sizes, scales = np.abs(self._loadings(point)), np.zeros(self._shape)
        rows, columns, places = self._cells
        scales[rows, columns] = (
            np.where((sizes > 0) & (sizes < np.inf), sizes, 1)[places] * self._factors
        )
        return scales


def _follow_links(loadings: dict[int, Loadings], T: Sparse) -> None:
    """Numbers in T convert units, so links through them come first; any other is taken for 1."""
    numbers = {at: abs(float(x)) for at, x in T.items() if x.is_number}
    exact: dict[int, list[tuple[int, float]]] = {}
    loose: dict[int, list[tuple[int, float]]] = {}
    for i, j in T:
        if (i, j) in numbers:
            factor = (numbers[i, j] / numbers[j, i]) ** 0.5 if (j, i) in numbers else numbers[i, j]
            exact.setdefault(i, []).append((j, factor))
            exact.setdefault(j, []).append((i, 1 / factor))
        else:
            loose.setdefault(i, []).append((j, 1.0))
    pending = list(loadings)
    while pending:
        for known in pending:  # it grows
            pending += _pass_on(loadings, known, exact)
        pending = [state for known in pending for state in _pass_on(loadings, known, loose)]


def _pass_on(
    loadings: dict[int, Loadings], known: int, links: dict[int, list[tuple[int, float]]]
) -> list[int]:
    reached = []
    for state, factor in links.get(known, ()):
        if state not in loadings:
            loadings[state] = {s: (x, size * factor) for s, (x, size) in loadings[known].items()}
            reached.append(state)
    return reached
