"""From a list of components to one block: names, restrictions, and copies for several series."""

import itertools
import operator
import re
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import reduce
from typing import NamedTuple, Protocol

import attrs
import sympy as sp

from ssdsl.data import Observations, Recipe, Source
from ssdsl.data.timed import Timed
from ssdsl.errors import ModelError, listing
from ssdsl.lowering.structure import Structure
from ssdsl.symbolic.block import Block, Start, stack
from ssdsl.symbolic.constraints import Bound, Constraint, LagMatrices, Stable
from ssdsl.symbolic.initial import with_default_starts
from ssdsl.symbolic.series import copies
from ssdsl.symbolic.shocks import correlated
from ssdsl.symbolic.space import restricted
from ssdsl.symbolic.symbols import params_in, renamed

Levels = Mapping[str, tuple[str, ...]]


class Placement(NamedTuple):
    """Which series a component applies to, and whether the units of a panel share it."""

    series: tuple[str, ...] = ()
    correlated: bool = False
    shared: bool = False

    def spelling(self) -> str:
        """The calls that place a component so."""
        arguments = list(map(repr, self.series))
        if self.correlated:
            arguments.append("correlated=True")
        calls = f".on({', '.join(arguments)})" if arguments else ""
        return f"{calls}.shared()" if self.shared else calls


@attrs.frozen
class Restriction:
    """Replacements for parameters, made when the terms from `first` on had these names."""

    replacements: tuple[tuple[str, sp.Expr], ...]
    first: int
    names: tuple[tuple[str, ...], ...]
    on_copies: bool = False  # made when there were several series, so in the names of the copies
    correlated: tuple[str, ...] = ()  # states whose disturbances it lets covary instead

    def after(self, n_terms: int, n_columns: int, n_own_columns: int) -> "Restriction":
        """The restriction once other terms come first, whose array columns take x1, x2, …"""

        def shifted(match: re.Match[str]) -> str:
            number = int(match[1])
            return f"x{number + n_columns}" if number <= n_own_columns else match[0]

        def rename(name: str) -> str:
            return re.sub(r"(?<=[.\[,])x(\d+)(?=[_,\[\]])", shifted, name)

        replacements = tuple(self._renamed(rename).items())
        states = tuple(rename(f"{name},")[:-1] for name in self.correlated)
        first = self.first + n_terms
        return attrs.evolve(self, replacements=replacements, first=first, correlated=states)

    def under(self, names: Sequence[tuple[str, ...]]) -> dict[str, sp.Expr]:
        """The replacements in a larger sum, which may have numbered the terms anew."""
        return self._renamed(self._renaming(names))

    def states_under(self, names: Sequence[tuple[str, ...]]) -> list[str]:
        """The `correlated` states in a larger sum."""
        return list(map(self._renaming(names), self.correlated))

    def spelling(self, names: Sequence[tuple[str, ...]]) -> str:
        """The call that makes the restriction."""
        if self.correlated:
            return f".correlate({', '.join(map(repr, self.states_under(names)))})"
        return f".restrict({self.under(names)})"

    def _renaming(self, names: Sequence[tuple[str, ...]]) -> Callable[[str], str]:
        new = dict(zip(_flat(self.names), _flat(names[self.first :]), strict=False))

        def rename(name: str) -> str:
            if pair := re.fullmatch(r"cov\[(.+),([^,\[]+\..+)\]", name):
                return f"cov[{rename(pair[1])},{rename(pair[2])}]"
            old = max((old for old in new if name.startswith(f"{old}.")), key=len, default=None)
            return name if old is None else new[old] + name[len(old) :]

        return rename

    def _renamed(self, rename: Callable[[str], str]) -> dict[str, sp.Expr]:
        return {
            rename(name): value.xreplace({p: renamed(p, rename(p.name)) for p in params_in(value)})
            for name, value in self.replacements
        }


class Part(Protocol):
    """What a sum asks of a component."""

    @property
    def name(self) -> str | None: ...
    @property
    def _placement(self) -> Placement: ...
    @property
    def _is_conditional(self) -> bool: ...
    def _rederived(self, block: Block) -> Block: ...
    def _family(self) -> Sequence["Part"]: ...
    def _tables(self) -> Sequence[Source]: ...
    def _resolved(self, scope: "Scope") -> "Part": ...
    def _beside(self, terms: Sequence["Part"], series: tuple[str, ...]) -> Sequence["Part"]: ...
    def _named_block(self) -> Block: ...
    def _key(self) -> Hashable: ...
    def _check_data(self, data: Observations) -> None: ...
    def _spelling(self) -> str: ...
    def on(self, *series: str, correlated: bool = False) -> "Part": ...


class Scope:
    """The names taken so far in a sum, and what its regressors need from the data."""

    def __init__(self, terms: Sequence[Part], levels: Levels) -> None:
        given = [part.name for term in terms for part in term._family() if part.name]
        if twice := {name for name in given if given.count(name) > 1}:
            raise ModelError(f"Two terms are named {listing(twice)}. Give each its own `name`.")
        self.taken = set(given)
        self.levels = dict(levels)
        self.recipes: dict[str, Recipe] = {}
        self.timed: dict[str, Timed] = {}
        self.droppable: set[str] = set()
        self.source_names: list[tuple[str, ...]] = []
        self.open_columns: list[str] = []
        self._array_columns = (f"x{i}" for i in itertools.count(1))

    def numbered(self, default: str) -> str:
        choices = itertools.chain([default], (f"{default}{i}" for i in itertools.count(2)))
        name = next(choice for choice in choices if choice not in self.taken)
        self.taken.add(name)
        return name

    def columns_of(self, source: Source) -> tuple[str, ...]:
        """Takes in a table of regressors, naming the columns that have no name."""
        names = tuple(next(self._array_columns) if n is None else n for n in source.names)
        if twice := set(names).intersection(_flat(self.source_names)):
            raise ModelError(
                f"Two tables of regressors have a column {listing(twice)}. Rename one."
            )
        self.source_names.append(names)
        self.levels = source.renamed(names).levels | self.levels
        return names


def term_names(terms: Sequence[Part]) -> tuple[tuple[str, ...], ...]:
    """The final name of each term, and of the components inside it."""
    scope = Scope(terms, {})
    return tuple(_names(term._resolved(scope)) for term in terms)


def unnamed_columns(terms: Sequence[Part]) -> int:
    """How many of the names x1, x2, … the terms take."""
    return sum(table.names.count(None) for table in tables_of(terms))


def tables_of(terms: Sequence[Part]) -> list[Source]:
    """The tables of regressors that the terms carry, in order."""
    return [table for term in terms for part in term._family() for table in part._tables()]


def compose(
    terms: Sequence[Part],
    restrictions: Sequence[Restriction],
    levels: Levels,
    targets: tuple[str, ...],
) -> Structure:
    """The sum of `terms`. The `targets` are its series if no term names any."""
    scope = Scope(terms, levels)
    terms = [term._resolved(scope) for term in terms]
    names = [_names(term) for term in terms]
    replacements = [step.under(names) for step in restrictions]
    blocks = [term._named_block() for term in terms]
    named = (term._placement.series or b.series for term, b in zip(terms, blocks, strict=True))
    series = tuple(dict.fromkeys(_flat(named))) or targets
    parts = [part for term in terms for part in term._beside(terms, series)]
    if any(map(operator.is_not, parts, terms)):
        terms, blocks = parts, [part._named_block() for part in parts]
    # A restriction may name a parameter as it is before its copies are made, or one of the copies.
    pending = [set(step) for step in replacements]
    early = [k for k, restriction in enumerate(restrictions) if not restriction.on_copies]
    blocks = _restrict(blocks, [replacements[k] for k in early], [pending[k] for k in early])
    if early:
        blocks = [term._rederived(block) for term, block in zip(terms, blocks, strict=True)]
    blocks = _spread(terms, blocks, series)
    blocks = _restrict(blocks, replacements, pending) if series else blocks
    block = stack(blocks, series)
    if joined := [step.states_under(names) for step in restrictions if step.correlated]:
        (block,) = _restrict([reduce(correlated, joined, block)], replacements, pending)
    if lost := set().union(*pending):
        raise ModelError(
            f"This sum renames the restricted {listing(lost)}. Restrict it afterwards."
        )
    block = _without_idle_constraints(with_default_starts(block.merged()))
    columns = tuple(scope.source_names), tuple(scope.open_columns)
    return Structure(
        block,
        scope.recipes,
        scope.levels,
        *columns,
        timed=scope.timed,
        droppable=frozenset(scope.droppable),
    )


def _names(term: Part) -> tuple[str, ...]:
    return tuple(str(part.name) for part in term._family())


def _flat(groups: Iterable[Iterable[str]]) -> list[str]:
    return [name for group in groups for name in group]


def _restrict(
    blocks: list[Block], steps: Sequence[Mapping[str, sp.Expr]], pending: Sequence[set[str]]
) -> list[Block]:
    for replacements, unused in zip(steps, pending, strict=True):
        unused -= {symbol.name for block in blocks for symbol in block.free_symbols()}
        blocks = [restricted(block, replacements) for block in blocks]
    return blocks


def _spread(terms: Sequence[Part], blocks: Sequence[Block], series: tuple[str, ...]) -> list[Block]:
    """Each block as a term on the series that it applies to."""
    on = [
        term._placement.series or (series if len(series) > 1 and not block.series else ())
        for term, block in zip(terms, blocks, strict=True)
    ]
    copied = _flat(_names(term) for term, labels in zip(terms, on, strict=True) if labels)
    spread = []
    for term, block, labels in zip(terms, blocks, on, strict=True):
        name, placement = str(term.name), term._placement
        if labels and block.n_series > 1:
            raise ModelError(f"{name!r} already describes several series, so it takes no `.on`.")
        if labels:
            block = copies(block, name, labels, copied, placement.correlated, series)
        spread.append(block.as_term(name, placement.shared, term._is_conditional))
    return spread


def _without_idle_constraints(block: Block) -> Block:
    """An autoregression need be stable only where it starts from its stationary distribution,
    and a value that the matrices have lost needs no bounds."""
    derived = {i for system in block.equations for i in system.states}
    stationary = {
        *block.starting(Start.STATIONARY),
        *derived.intersection(block.starting(Start.KNOWN)),
    }
    bound = {p for (i, _), x in block.T.items() if i in stationary for p in params_in(x)}
    present = block.free_symbols()

    def idle(constraint: Constraint) -> bool:
        if isinstance(constraint, Bound):
            return not constraint.values[0].free_symbols <= present
        free = {p for value in constraint.values for p in params_in(value)}
        return isinstance(constraint, Stable) and not (
            free & bound if constraint.sign < 0 else free
        )

    kept = [constraint for constraint in block.constraints if not idle(constraint)]
    lifted = (
        x for x in block.constraints if isinstance(x, Stable) and x.size > 1 and x not in kept
    )
    unrestricted = [LagMatrices(x.values, x.sign, x.size) for x in lifted if x.sign < 0]
    return attrs.evolve(block, constraints=(*kept, *unrestricted))
