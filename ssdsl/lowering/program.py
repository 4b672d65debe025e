"""`Program`: a plan's entries as numbered values, and the functions that compute them."""

import itertools
from collections.abc import Iterable, Iterator
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import sympy as sp

from ssdsl.compiled import ENTRY
from ssdsl.errors import listing
from ssdsl.lowering.loadings import LoadingScales
from ssdsl.lowering.plan import DataShape, Plan, plan_for, renumber
from ssdsl.lowering.structure import Structure
from ssdsl.memo import remembered
from ssdsl.symbolic import sparse
from ssdsl.symbolic.block import Block, Start
from ssdsl.symbolic.constraints import Bound
from ssdsl.symbolic.exponential import with_diffusions
from ssdsl.symbolic.functions import Cancellations, Function
from ssdsl.symbolic.initial import after_a_long_gap
from ssdsl.symbolic.operations import Entry
from ssdsl.symbolic.sparse import Sparse
from ssdsl.symbolic.symbols import Param, in_brief, params_in, symbols_in, symbols_of

Placed = tuple[np.ndarray, dict[str, np.ndarray]]


class BoundedValue(NamedTuple):
    """A value that must keep within bounds, and how to name it if it does not."""

    value: sp.Expr
    lower: float
    upper: float
    owner: str
    is_variance: bool = False

    @property
    def name(self) -> str:
        return (
            f"The variance {in_brief(self.value)} of {self.owner!r}"
            if self.is_variance
            else self.owner
        )


class JointBlock(NamedTuple):
    """A block of Q or of the first state's covariance that has covariances."""

    states: list[int]
    matrix: Sparse
    label: str


class Program:
    """Each distinct expression has a place in one array of values, in this order: 0 and 1, those
    in parameters, those in parameters and inputs, other numbers, and those in inputs. One that
    has inputs takes as many places as there are rows."""

    def __init__(self, structure: Structure, layout: DataShape) -> None:
        self.plan = plan = plan_for(structure.block, layout)
        block, column = plan.block, plan.column
        self.params = structure.space.params
        self.n_states, self.n_series = len(plan.states), block.n_series + len(plan.drifting)
        self.matrices: dict[str, Sparse] = {
            name: getattr(plan, name)
            for name in ("T", "Q", "Z", "G", "signal", "components", "coefficients")
        }
        cov = ((at, x) for at, x in block.cov.items() if at[0] not in plan.grouped)
        self.matrices |= {
            "H": {(s, s): block.H.get((s, s), sp.S.Zero) for s in range(self.n_series)},
            "mean": renumber(block.mean.items(), column, None),
            "cov": renumber(cov, column, column),
            "states": _outputs(structure.block, plan),
            "noise": {
                (at * block.n_series + s, 0): x
                for at, term in enumerate(block.terms)
                for (s, _), x in term.H.items()
            },
        }
        self.matrices["others"] = self._others()
        self.bounds = list(self._bounds())
        self.matrices["bounds"] = {(i, 0): bound.value for i, bound in enumerate(self.bounds)}
        self.limits = np.array([[x.lower for x in self.bounds], [x.upper for x in self.bounds]])
        self.stationary = np.array(plan.starting(Start.STATIONARY), int)
        self.diffuse = np.array(plan.starting(Start.DIFFUSE), int)
        self.matrices |= self._stationary_system()
        self.joint_blocks = list(self._joint_blocks())
        self._number_values()
        self._list_entries()

    def _stationary_system(self) -> dict[str, Sparse]:
        """T, c and Q of the states that begin stationary, numbered among those; c is a row."""
        inner, one = self.stationary.tolist(), len(self.plan.column) - 1
        T, Q = (sparse.submatrix(self.matrices[name], inner, inner) for name in "TQ")
        T, c, Q = after_a_long_gap(T, sparse.submatrix(self.matrices["T"], inner, [one]), Q)
        return {"stationary T": T, "stationary c": sparse.transpose(c), "stationary Q": Q}

    def _others(self) -> Sparse:
        """For each row of the components whose term has noise too, the rest of the signal."""
        components, p = self.matrices["components"], self.plan.block.n_series
        mixed = {i for i, _ in components} & {i for i, _ in self.matrices["noise"]}
        return sparse.add(
            *(
                {(i, j): x}
                for i in mixed
                for (k, j), x in components.items()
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
        for name, value in dict.fromkeys((name, with_diffusions(x)) for name, x in diagonals):
            if not (value.is_number or isinstance(value, Param | Entry)):
                yield BoundedValue(value, 0, np.inf, name, True)

    def _number_values(self) -> None:
        matrices = [*self.matrices.values(), *(block.matrix for block in self.joint_blocks)]
        distinct = dict.fromkeys(x for matrix in matrices for x in matrix.values())
        kinds: dict[tuple[bool, bool], list[sp.Expr]] = {
            (dependent, varying): [] for dependent in (True, False) for varying in (False, True)
        }
        for value in distinct:
            if value not in (sp.S.Zero, sp.S.One):
                dependent = {isinstance(s, Param) for s in symbols_in(value)}
                kinds[True in dependent, False in dependent].append(value)
        symbols = {s for s in symbols_of(distinct) if not isinstance(s, Param)}
        self.inputs = sorted(symbols, key=sp.default_sort_key)
        self.scalars = Function(kinds[True, False], self.params)
        self.varying = Function(kinds[True, True], self.params, self.inputs)
        self.cancellations = Cancellations(list(distinct), self.params, self.inputs)
        self.numbers = np.array([float(x) for x in kinds[False, False]])
        self.given = Function(kinds[False, True], (), self.inputs)
        self.values = [sp.S.Zero, sp.S.One, *(x for kind in kinds.values() for x in kind)]
        self._place = {value: at for at, value in enumerate(self.values)}
        self._strides = np.array([0, 0, *(v for (_, v), xs in kinds.items() for _ in xs)], np.int64)

    def _list_entries(self) -> None:
        """All the matrices' entries in one array, each with the number of its value."""
        parts = {name: [matrix] for name, matrix in self.matrices.items()}
        parts["blocks"] = [block.matrix for block in self.joint_blocks]
        strides, entries, self.slices = self._strides.tolist(), list[tuple](), {}
        for name, matrices in parts.items():
            first = len(entries)
            places = [(i, j, self._place[m[i, j]]) for m in matrices for i, j in sorted(m)]
            entries += [(i, j, at, strides[at]) for i, j, at in places]
            self.slices[name] = slice(first, len(entries))
        self._entries = listed = np.array(entries, ENTRY)
        self.block_starts = np.cumsum([0, *map(len, parts["blocks"])])
        self._has_strides = any(strides)
        self.Z_starts = listed[self.slices["Z"]]["row"].searchsorted(np.arange(self.n_series + 1))
        of_start = ("mean", "cov", "stationary T", "stationary c", "stationary Q")
        self.start_varies = any(listed[self.slices[name]]["stride"].any() for name in of_start)

    def placed(self, n_rows: int) -> Placed:
        """Where each value begins and the last ends, and each matrix's entries at those places."""
        return _placed(self, n_rows if self._has_strides else 1)

    def _placed_afresh(self, n_rows: int) -> Placed:
        offsets = np.concatenate([[0], np.cumsum(1 + self._strides * (n_rows - 1))])
        entries = self._entries.copy()
        entries["at"] = offsets[entries["at"]]
        entries.flags.writeable = False
        return offsets, {name: entries[part] for name, part in self.slices.items()}

    def _joint_blocks(self) -> Iterator[JointBlock]:
        """A derived covariance is semidefinite if what it is derived from is."""
        cov = self.matrices["cov"]
        derived = {self.plan.column[i] for x in self.plan.block.equations for i in x.states}
        joined = sparse.reachable(derived, cov)
        stated = {at: x for at, x in cov.items() if at[0] not in joined}
        first = self.n_states + len(self.plan.constants)
        G = sparse.shifted(self.plan.G, first, first)
        for matrix in (sparse.mapped(self.matrices["Q"], with_diffusions), stated, G):
            for group in sparse.linked_groups(sorted({i for i, _ in matrix}), matrix):
                if len(group) > 1:
                    entries = sparse.submatrix(matrix, group, group)
                    params = sorted({p.name for x in entries.values() for p in params_in(x)})
                    label = listing(self.terms_of(group))
                    if params:
                        label += f" ({listing(params)})"
                    yield JointBlock(group, entries, label)

    def terms_of(self, columns: Iterable[int]) -> list[str]:
        block, numbers = self.plan.block, list(self.plan.column)
        return list(dict.fromkeys(block.term_of(numbers[i]).name for i in columns))

    @cached_property
    def loading_scale(self) -> LoadingScales:
        """Shared states load through the effects that carry them, and sums through a weight."""
        plan, column = self.plan, self.plan.column
        carried = {column[d]: column[s] for d, s in zip(plan.drifting, plan.carried, strict=True)}
        Z = {(s, carried.get(j, j)): x for (s, j), x in plan.signal.items()}
        sums = (column[i] for i in plan.states if i >= plan.block.n_states)
        Z |= dict.fromkeys(
            set(itertools.product(range(self.n_series), sums)) & plan.Z.keys(), sp.S.One
        )
        return LoadingScales(plan.T, Z, self.n_series, self.n_states, [*self.params, *self.inputs])


_placed = lru_cache(maxsize=64)(Program._placed_afresh)


def _outputs(block: Block, plan: Plan) -> Sparse:
    """The block's outputs as a matrix on the extended state, whose last entry is 1. One with noise
    is its term's part of a series, which has that noise if it has become a state."""
    column, terms = plan.column, [term.name for term in block.terms]
    matrix: Sparse = {}
    for i, output in enumerate(block.outputs):
        if output.noise is None:
            matrix |= {(i, column[j]): x for j, x in output.loadings.items()}
            matrix[i, len(column) - 1] = output.offset
        else:
            row = terms.index(output.term) * block.n_series + output.noise
            matrix |= {(i, j): x for (k, j), x in plan.components.items() if k == row}
    return sparse.nonzero(matrix)


program_of = remembered(Program)
