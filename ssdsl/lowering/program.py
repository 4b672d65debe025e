"""`Program`: a plan's entries as numbered values, and the functions that compute them."""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import sympy as sp

from ssdsl.backends.system import ENTRY
from ssdsl.errors import listing
from ssdsl.lowering.plan import Layout, plan_for, renumber
from ssdsl.lowering.structure import Structure
from ssdsl.symbolic import sparse
from ssdsl.symbolic.block import Start
from ssdsl.symbolic.constraints import Bound
from ssdsl.symbolic.functions import Function
from ssdsl.symbolic.sparse import Sparse
from ssdsl.symbolic.symbols import Param, params_in


class BoundedValue(NamedTuple):
    """A value that must keep within bounds, and how to name it if it does not."""

    value: sp.Expr
    lower: float
    upper: float
    name: str


class Program:
    """Each distinct expression has a place in one array of values, in this order: 0 and 1, those
    in parameters, those in parameters and inputs, other numbers, and those in inputs. One that
    has inputs takes as many places as there are rows."""

    def __init__(self, structure: Structure, layout: Layout) -> None:
        self.plan = plan = plan_for(structure.block, layout)
        block, column = plan.block, plan.column
        self.params = structure.space.params
        self.n_states, self.n_series = len(plan.states), block.n_series + len(plan.drifting)
        self.matrices: dict[str, Sparse] = {
            name: getattr(plan, name)
            for name in ("T", "Q", "Z", "signal", "effects", "coefficients")
        }
        self.matrices |= {
            "H": {(s, s): block.H.get((s, s), sp.S.Zero) for s in range(self.n_series)},
            "mean": renumber(block.mean.items(), column, None),
            "cov": renumber(block.cov.items(), column, column),
            "states": {(i, column[i]): sp.S.One for i in range(structure.block.n_states)},
            "noise": {
                (at * block.n_series + s, 0): x
                for at, term in enumerate(block.terms)
                for (s, _), x in term.H.items()
            },
        }
        self.matrices["others"] = self._others()
        self.bounds = list(self._bounds())
        self.matrices["bounds"] = {(i, 0): bound.value for i, bound in enumerate(self.bounds)}
        self._number_values()
        self._templates = {name: self._template(m) for name, m in self.matrices.items()}
        self.stationary = np.array(plan.starting(Start.STATIONARY), int)
        self.diffuse = np.array(plan.starting(Start.DIFFUSE), int)

    def _others(self) -> Sparse:
        """For each row of the effects whose term has noise too, the rest of the signal."""
        effects, p = self.matrices["effects"], self.plan.block.n_series
        mixed = {i for i, _ in effects} & {i for i, _ in self.matrices["noise"]}
        return sparse.add(
            *(
                {(i, j): x}
                for i in mixed
                for (k, j), x in effects.items()
                if k != i and k % p == i % p
            )
        )

    def _bounds(self) -> Iterable[BoundedValue]:
        """The bounds that those on single parameters do not already ensure."""
        block = self.plan.block
        for constraint in block.constraints:
            if isinstance(constraint, Bound) and not constraint.values[0].is_number:
                yield BoundedValue(
                    constraint.values[0], constraint.lower, constraint.upper, repr(constraint.name)
                )
        diagonals = [(t.name, x) for t in block.terms for x in t.H.values()]
        for matrix in (block.Q, block.cov):
            diagonals += [(block.term_of(i).name, x) for (i, j), x in matrix.items() if i == j]
        for name, value in dict.fromkeys(diagonals):
            if not (value.is_number or isinstance(value, Param)):
                yield BoundedValue(value, 0, np.inf, f"The variance {value} of {name!r}")

    def _number_values(self) -> None:
        distinct = dict.fromkeys(x for matrix in self.matrices.values() for x in matrix.values())
        kinds: dict[tuple[bool, bool], list[sp.Expr]] = {
            (live, varying): [] for live in (True, False) for varying in (False, True)
        }
        for value in distinct:
            if value not in (sp.S.Zero, sp.S.One):
                live = {isinstance(s, Param) for s in value.free_symbols}
                kinds[True in live, False in live].append(value)
        symbols = {s for value in distinct for s in value.free_symbols if not isinstance(s, Param)}
        self.inputs = sorted(symbols, key=sp.default_sort_key)
        self.scalars = Function(kinds[True, False], self.params)
        self.varying = Function(kinds[True, True], self.params, self.inputs)
        self.numbers = np.array([float(x) for x in kinds[False, False]])
        self.given = Function(kinds[False, True], (), self.inputs)
        self.values = [sp.S.Zero, sp.S.One, *(x for kind in kinds.values() for x in kind)]
        self._place = {value: at for at, value in enumerate(self.values)}
        self._strides = np.array([0, 0, *(v for (_, v), xs in kinds.items() for _ in xs)], np.int64)

    def _template(self, matrix: Sparse) -> np.ndarray:
        places = [(i, j, self._place[matrix[i, j]]) for i, j in sorted(matrix)]
        return np.array([(i, j, at, self._strides[at]) for i, j, at in places], ENTRY)

    def offsets(self, n_rows: int) -> np.ndarray:
        """Where each value begins, and where the last ends."""
        return np.concatenate([[0], np.cumsum(1 + self._strides * (n_rows - 1))])

    def entries(self, name: str, offsets: np.ndarray) -> np.ndarray:
        entries = self._templates[name].copy()
        entries["at"] = offsets[entries["at"]]
        return entries

    @cached_property
    def joint_blocks(self) -> list[tuple[str, np.ndarray, str]]:
        """The blocks of Q and cov that have covariances: the matrix, its states, and a name."""
        found = []
        for name in ("Q", "cov"):
            matrix = self.matrices[name]
            for group in sparse.linked_groups(sorted({i for i, _ in matrix}), matrix):
                if len(group) > 1:
                    entries = sparse.submatrix(matrix, group, group).values()
                    params = sorted({p.name for x in entries for p in params_in(x)})
                    label = listing(self.terms_of(group)) + f" ({listing(params)})" * bool(params)
                    found.append((name, np.array(group), label))
        return found

    def terms_of(self, columns: Iterable[int]) -> list[str]:
        block = self.plan.block
        return list(dict.fromkeys(block.term_of(self.plan.states[i]).name for i in columns))

    def reach(self, input_sizes: np.ndarray) -> np.ndarray:
        """The rough size of each state's effect on each series."""
        cells, loadings = self._routes
        sizes = np.abs(
            loadings(np.concatenate([1 + 0.37 * np.arange(len(self.params)), input_sizes]))
        )
        reach = np.zeros((self.n_series, self.n_states))
        reach[cells[0], cells[1]] = np.where((sizes > 0) & (sizes < np.inf), sizes, 1)[cells[2]]
        return reach

    @cached_property
    def _routes(self) -> tuple[np.ndarray, Function]:
        """The loading through which a state, or one that it drives, reaches a series.

        A free loading says nothing of size, so it counts only for a state that has no other.
        """
        plan, m = self.plan, self.n_states
        column = plan.column
        carried = {column[d]: column[s] for d, s in zip(plan.drifting, plan.carried, strict=True)}
        direct = {(s, carried.get(j, j)): x for (s, j), x in plan.signal.items()}
        sized = {j for (_, j), x in direct.items() if not params_in(x)}
        routes = {
            (s, j): x for (s, j), x in direct.items() if j < m and not (j in sized and params_in(x))
        }
        drivers: dict[int, list[int]] = {i: [] for i in range(m)}
        for i, j in plan.T:
            drivers[i] += [j] * (j < m)
        pending = list(routes)
        for series, state in pending:
            found = [(series, j) for j in drivers[state] if (series, j) not in routes]
            routes |= dict.fromkeys(found, routes[series, state])
            pending += found
        place = {x: at for at, x in enumerate(dict.fromkeys(routes.values()))}
        cells = np.array([(s, j, place[x]) for (s, j), x in routes.items()], int).reshape(-1, 3)
        return cells.T, Function(list(place), [*self.params, *self.inputs])
