"""The sparse symbolic system that every stage works on, and the sum of several."""

import enum
import itertools
import re
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import attrs
import sympy as sp

from ssdsl.errors import ModelError
from ssdsl.limits import MAX_STATES
from ssdsl.symbolic.constraints import Constraint
from ssdsl.symbolic.density import Density
from ssdsl.symbolic.equation_system import EquationSystem
from ssdsl.symbolic.operations import entries_in
from ssdsl.symbolic.solutions import StableSolution
from ssdsl.symbolic.sparse import Sparse, add, mapped, shifted
from ssdsl.symbolic.symbols import merge_by_name, symbols_in, symbols_of

MATRICES = ("T", "Z", "c", "d", "Q", "H", "S", "mean", "cov")
# What runs down and across each matrix: the states (m), the series (p) or a single column.
AXES = dict(zip(MATRICES, ("mm", "pm", "m1", "p1", "mm", "pp", "mp", "m1", "mm"), strict=True))
_SHOCK_STATE = re.compile(r"\.shock\((.*)\)", re.DOTALL)
_LISTS = ("states", "starts", "coefficients", "constraints", "terms", "densities", "equations")
_EVERYTHING = (*MATRICES, "arguments", "latent")


class Start(enum.StrEnum):
    """How a state begins."""

    AUTO = "auto"  # diffuse or stationary, as the roots of T decide
    DIFFUSE = "diffuse"
    STATIONARY = "stationary"
    KNOWN = "known"  # `mean` and `cov` describe the first period
    BEFORE = "before"  # `mean` and `cov` describe the period before the first
    DIFFUSE_BEFORE = "diffuse_before"


@attrs.frozen(eq=False)
class Term:
    """One component's part in a sum: its states, and its share of d, H and S."""

    name: str
    states: tuple[int, ...]
    d: Sparse
    H: Sparse
    S: Sparse
    shared: bool = False  # one process for all the units of a panel
    conditional: bool = False  # whether its diffuse states stand for the first observations


class Output(NamedTuple):
    """A sum of states and an offset, and of its term's noise in a series if it has that."""

    name: str
    term: str
    loadings: Mapping[int, sp.Expr]
    offset: sp.Expr = sp.S.Zero
    noise: int | None = None


@attrs.frozen(eq=False, slots=False)
class Block:
    """α[t] = T α[t-1] + c + η[t] and y[t] = Z α[t] + d + ε[t], by their non-zero entries."""

    states: tuple[str, ...]
    series: tuple[str, ...]  # empty for one series with no name
    starts: tuple[Start, ...]
    T: Sparse = attrs.field(factory=dict)
    Z: Sparse = attrs.field(factory=dict)
    c: Sparse = attrs.field(factory=dict)
    d: Sparse = attrs.field(factory=dict)
    Q: Sparse = attrs.field(factory=dict)
    H: Sparse = attrs.field(factory=dict)
    S: Sparse = attrs.field(factory=dict)
    mean: Sparse = attrs.field(factory=dict)
    cov: Sparse = attrs.field(factory=dict)
    coefficients: tuple[str, ...] = ()
    coefficient_map: Sparse = attrs.field(factory=dict)  # the coefficients are this times α
    constraints: tuple[Constraint, ...] = ()
    terms: tuple[Term, ...] = ()
    densities: tuple[Density, ...] = ()  # for a series with a density, Z α + d + ε is its signal
    equations: tuple[EquationSystem, ...] = ()  # that some of the states were derived from

    def __getstate__(self) -> dict[str, object]:
        """The fields alone, without the derivations that `remembered` keeps on the block."""
        return attrs.asdict(self, recurse=False)

    @property
    def n_states(self) -> int:
        return len(self.states)

    @property
    def n_series(self) -> int:
        return len(self.series) or 1

    @property
    def arguments(self) -> Sparse:
        """The arguments of each series' density, as a matrix with a row for each series."""
        return {(x.series, k): value for x in self.densities for k, value in enumerate(x.values)}

    @property
    def latent(self) -> Sparse:
        """A column of the equations' expressions that the other matrices may lack."""
        entries = (x for system in self.equations for x in system.latent_entries())
        return {(at, 0): x for at, x in enumerate(entries)}

    @cached_property
    def outputs(self) -> tuple[Output, ...]:
        """What `states()` shows: each state, or the variables of the equations that it serves."""
        systems = [system for system in self.equations if system.columns]
        hidden = {i for system in systems for i in system.states}
        term_of = {i: term.name for term in self.terms for i in term.states}
        outputs = [
            Output(name, term_of.get(i, ""), {i: sp.S.One})
            for i, name in enumerate(self.states)
            if i not in hidden
        ]
        for system in systems:
            term = term_of.get(system.states[0], "") if system.states else system.term
            for i, name in system.columns.items():
                loadings = {j: x for (row, j), x in system.loadings.items() if row == i}
                noise = system.observed.get(i) if i in system.noisy else None
                offset = system.offsets.get((i, 0), sp.S.Zero)
                outputs.append(Output(name, term, loadings, offset, noise))
        rank = {term.name: at for at, term in enumerate(self.terms)}
        return tuple(sorted(outputs, key=lambda x: rank.get(x.term, 0)) if systems else outputs)

    def shock_name(self, state: int) -> str:
        """What responses call the disturbance that first enters a state. A state that only holds
        an equation's shock lends it the variable's name."""
        return (
            _SHOCK_STATE.sub(r".\1", self.states[state]) if self.equations else self.states[state]
        )

    @property
    def output_names(self) -> tuple[str, ...]:
        return tuple(x.name for x in self.outputs) if self.equations else self.states

    def require_gaussian(self, what: str) -> None:
        if self.densities:
            raise ModelError(
                f"{what} needs a model that is linear and Gaussian, and the distribution "
                f"{self.densities[0].term!r} makes this one neither. Without that term, the model "
                "is that of the signal."
            )

    def require_formulas(self) -> None:
        """Refuses a block whose expectations have only a numeric solution."""
        entries = (x for value in self.expressions(("T", "Z")) for x in entries_in(value))
        if self.equations and any(x.operation.holds(StableSolution) for x in entries):
            raise ModelError(
                "These equations' expectations have no short closed form, so their solution is "
                "numeric. Give the parameters values, as in model.restrict(params), or read the "
                "`system` of a result."
            )

    def starting(self, *starts: Start) -> list[int]:
        """The states that begin in one of these ways."""
        return [i for i, start in enumerate(self.starts) if start in starts]

    @property
    def conditional_states(self) -> list[int]:
        """The diffuse states that stand for the first observations."""
        states = (i for term in self.terms if term.conditional for i in term.states)
        return [i for i in states if self.starts[i] == Start.DIFFUSE]

    def term_of(self, state: int) -> Term:
        return next(term for term in self.terms if state in term.states)

    def series_of(self, term: Term) -> set[int]:
        """The series that a term enters."""
        states = set(term.states)
        return {i for i, j in self.Z if j in states} | {i for i, _ in (*term.d, *term.H)}

    def expressions(self, matrices: Sequence[str] = _EVERYTHING) -> Iterator[sp.Expr]:
        """The entries of the named matrices, row by row."""
        for name in matrices:
            matrix = getattr(self, name)
            yield from map(matrix.__getitem__, sorted(matrix))

    def free_symbols(self, matrices: Sequence[str] = _EVERYTHING) -> set[sp.Symbol]:
        return set().union(*[self._symbols[name] for name in matrices])

    @cached_property
    def _symbols(self) -> dict[str, set[sp.Symbol]]:
        return {name: symbols_of(getattr(self, name).values()) for name in _EVERYTHING}

    @property
    def has_operations(self) -> bool:
        """Whether the state equation holds entries of matrix operations."""
        entries = itertools.chain(self.T.values(), self.c.values(), self.Q.values())
        return any(entries_in(x) for x in entries if not x.is_Atom)

    def key(self) -> tuple[Hashable, ...]:
        """A key that is equal for equal blocks."""
        matrices = [frozenset(getattr(self, n).items()) for n in (*MATRICES, "coefficient_map")]
        names = self.states, self.series, self.coefficients
        equations = tuple(system.key() for system in self.equations)
        return *names, self.starts, self.constraints, self.densities, equations, *matrices

    def mapped(self, function: Callable[[sp.Expr], sp.Expr]) -> "Block":
        """The block with `function` applied to every expression in it."""
        terms = [
            attrs.evolve(
                t, d=mapped(t.d, function), H=mapped(t.H, function), S=mapped(t.S, function)
            )
            for t in self.terms
        ]
        return attrs.evolve(
            self,
            **{n: mapped(getattr(self, n), function) for n in (*MATRICES, "coefficient_map")},  # type: ignore[arg-type]
            constraints=tuple(constraint.mapped(function) for constraint in self.constraints),
            terms=tuple(terms),
            densities=tuple(density.mapped(function) for density in self.densities),
            equations=tuple(system.mapped(function) for system in self.equations),
        )

    def substituted(self, replacements: Mapping[sp.Symbol, sp.Expr]) -> "Block":
        def substitute(value: sp.Expr) -> sp.Expr:
            untouched = replacements.keys().isdisjoint(symbols_in(value))
            return value if untouched else value.xreplace(replacements)

        return self.mapped(substitute) if replacements else self

    def as_term(self, name: str, shared: bool = False, conditional: bool = False) -> "Block":
        """The block as a sum of one term."""
        term = Term(name, tuple(range(self.n_states)), self.d, self.H, self.S, shared, conditional)
        return attrs.evolve(self, terms=(term,))

    def merged(self) -> "Block":
        """The block in which `Param`s of one name are one symbol."""
        return self.substituted(merge_by_name(self.free_symbols()))


def require_size(n_states: float, what: str) -> None:
    if n_states > MAX_STATES:
        count = f"{n_states:,.0f}" if n_states < 1e15 else "far more"
        raise ModelError(f"{what} needs {count} states; the limit is {MAX_STATES:,}.")


def stack(blocks: Sequence[Block], series: tuple[str, ...]) -> Block:
    """The sum of independent blocks: states side by side, and their signals added by series."""
    require_size(sum(block.n_states for block in blocks), "The model")
    placed, first_state, first_coefficient = [], 0, 0
    row_of = {name: row for row, name in enumerate(series)}
    for block in blocks:
        rows = [row_of[name] for name in block.series] or [0]
        placed.append(_placed(block, first_state, first_coefficient, rows))
        first_state += block.n_states
        first_coefficient += len(block.coefficients)
    joined = {
        name: tuple(item for block in placed for item in getattr(block, name)) for name in _LISTS
    }
    _require_one_density_each(joined["densities"], series)
    for kind in ("coefficients", "states"):
        for name, count in Counter(joined[kind]).items():
            if count > 1:
                raise ModelError(f"The model has {count} {kind} named {name!r}. Rename one.")
    added = {n: add(*(getattr(b, n) for b in placed)) for n in (*MATRICES, "coefficient_map")}
    return Block(series=series, **joined, **added)  # type: ignore[arg-type]


def _require_one_density_each(densities: Sequence[Density], series: tuple[str, ...]) -> None:
    for one, other in itertools.combinations(densities, 2):
        if one.series == other.series:
            raise ModelError(
                f"{repr(series[one.series]) if series else 'A series'} can have one distribution, "
                f"not {one.term!r} and {other.term!r}. For several series, give each its own by "
                "`.on`."
            )


def _placed(block: Block, state: int, coefficient: int, rows: Sequence[int]) -> Block:
    """The block with its entries renumbered to their places in a sum."""
    if not state and not coefficient and rows == [0]:
        return block

    def measurement(part: Block | Term) -> dict[str, Sparse]:
        return {
            "d": {(rows[i], 0): x for (i, _), x in part.d.items()},
            "H": {(rows[i], rows[j]): x for (i, j), x in part.H.items()},
            "S": {(i + state, rows[j]): x for (i, j), x in part.S.items()},
        }

    terms = [
        attrs.evolve(term, states=tuple(i + state for i in term.states), **measurement(term))  # type: ignore[arg-type]
        for term in block.terms
    ]
    return attrs.evolve(
        block,
        **{name: shifted(getattr(block, name), state, state) for name in ("T", "Q", "cov")},  # type: ignore[arg-type]
        **{name: shifted(getattr(block, name), state, 0) for name in ("c", "mean")},  # type: ignore[arg-type]
        **measurement(block),  # type: ignore[arg-type]
        Z={(rows[i], j + state): x for (i, j), x in block.Z.items()},
        coefficient_map=shifted(block.coefficient_map, coefficient, state),
        densities=tuple(attrs.evolve(x, series=rows[x.series]) for x in block.densities),
        equations=tuple(system.placed(state, rows) for system in block.equations),
        terms=tuple(terms),
    )
