"""`Structure`: all that follows from a model's form, whatever its data and parameters."""

from collections.abc import Mapping
from functools import cached_property

import attrs
import sympy as sp

from ssdsl.data import Needs, Recipe
from ssdsl.data.alignment.levels import grouping_input
from ssdsl.data.timed import Timed
from ssdsl.errors import ModelError
from ssdsl.symbolic import sparse
from ssdsl.symbolic.block import Block, Start
from ssdsl.symbolic.initial import can_split_gaps
from ssdsl.symbolic.levels import groupings_of, require_no_levels
from ssdsl.symbolic.space import Space, space_of
from ssdsl.symbolic.symbols import ELAPSED, Input, column_and_lag, params_in, symbols_in
from ssdsl.symbolic.variation import Variation


@attrs.frozen(eq=False, slots=False)
class Structure:
    """A model's block, and how its inputs are made. Equal models share one, and its caches."""

    block: Block
    recipes: Mapping[str, Recipe] = attrs.field(factory=dict)  # for inputs that are not columns
    levels: Mapping[str, tuple[str, ...]] = attrs.field(factory=dict)
    source_names: tuple[tuple[str, ...], ...] = ()  # the columns of each table of regressors
    open_columns: tuple[str, ...] = ()  # regressors that the data may show to be categorical
    timed: Mapping[str, Timed] = attrs.field(factory=dict)  # inputs that the calendar supplies
    power: float | None = None  # of the Box–Cox transform of the data
    droppable: frozenset[str] = frozenset()  # the inputs of regressions that may lose columns
    dropped: tuple[str, ...] = ()  # the coefficients that they have lost
    spare: frozenset[str] = frozenset()  # the parameters that went with those
    variation: Variation | None = None  # of parameters between units; the block is the median's

    @cached_property
    def space(self) -> Space:
        if self.variation:
            return self.variation.widened(self.of_median_unit.space)
        return attrs.evolve(space_of(self.block), spare=self.spare)

    def with_space(self, space: Space) -> "Structure":
        """A copy whose parameters are those of a wider space. It cannot be pickled."""
        copy = attrs.evolve(self)
        vars(copy)["space"] = space
        return copy

    @cached_property
    def of_median_unit(self) -> "Structure":
        return attrs.evolve(self, variation=None) if self.variation else self

    @cached_property
    def inputs(self) -> dict[str, Input]:
        symbols = (s for s in self.block.free_symbols() if isinstance(s, Input))
        return {symbol.name: symbol for symbol in sorted(symbols, key=lambda s: s.name)}

    @cached_property
    def needs(self) -> Needs:
        columns = [name for name, symbol in self.inputs.items() if symbol != ELAPSED]
        levels = {level.name: level for level in groupings_of(self.block).values()}
        columns = [name for name in columns if name not in self.timed and name not in levels]
        by = (column for level in levels.values() for column in level.columns)
        groupings = {grouping_input(column): Recipe(column, is_grouping=True) for column in by}
        if self.dropped:  # the data are read as before
            columns = sorted({*columns, *self.droppable} - self.timed.keys())
        dynamic = {s.name for s in self.block.free_symbols(("T", "Q", "c", "mean", "cov"))}
        lags = {name: column_and_lag(u) for name, u in self.inputs.items() if self.block.equations}
        held = {name: Recipe(column, lag) for name, (column, lag) in lags.items() if lag}
        recipes = held | dict(self.recipes)
        timed, stepping = _moving_states(self.block)
        uneven, static = bool(timed) and stepping <= timed, not (timed or stepping)
        return Needs(
            series=self.block.series,
            likely_targets=tuple(x.variables[i] for x in self.block.equations for i in x.observed),
            inputs={name: recipes.get(name, Recipe(name)) for name in columns} | groupings,
            held=frozenset(held),
            per_period=frozenset(dynamic.intersection(columns)),
            levels=self.levels,
            uneven=uneven,
            own_times=(uneven or static) and not any(term.shared for term in self.block.terms),
            whole_gaps=ELAPSED.name in self.inputs and not can_split_gaps(self.block),
            static=static,
            timed=self.timed,
            power=self.power,
        )

    @cached_property
    def at_unit_spacing(self) -> Block:
        """The block for periods of length one, which is what its moments describe."""
        self.block.require_gaussian("Deriving moments or a stacked form")
        require_no_levels(self.block, "Deriving moments or a stacked form")
        if self.variation:
            raise ModelError(
                "With `vary`, each unit has its own moments. Ask the model without it."
            )
        return self.signal_at_unit_spacing

    @property
    def signal_at_unit_spacing(self) -> Block:
        """The block with rows one unit of time apart. In a model with a distribution it describes
        the signal, not the data."""
        return self.block.substituted({ELAPSED: sp.S.One} if ELAPSED.name in self.inputs else {})

    @cached_property
    def default_likelihood(self) -> str:
        """Marginal where a free parameter enters the effect of a diffuse state on the data.
        Laplace's approximation is to the diffuse likelihood, but with levels to the profile."""
        if self.variation:
            return "profile"
        if (block := self.block).densities:
            return "profile" if groupings_of(block) else "diffuse"
        diffuse = set(block.starting(Start.DIFFUSE, Start.DIFFUSE_BEFORE))
        moved = sparse.reachable(diffuse - set(block.conditional_states), block.T)
        entries = (x for matrix in (block.T, block.Z) for (_, j), x in matrix.items() if j in moved)
        return "marginal" if any(map(params_in, entries)) else "diffuse"

    @cached_property
    def has_conditional_start(self) -> bool:
        """Whether free parameters move the states that stand for the first observations."""
        states = set(self.block.conditional_states)
        return any(params_in(x) for (_, j), x in self.block.T.items() if j in states)

    @cached_property
    def start_can_repeat_a_term(self) -> bool:
        """Whether a conditional start lies beside other diffuse states. At a unit root it may stand
        in for one, as for an intercept, and the diffuse likelihood is infinite there."""
        diffuse = self.block.starting(Start.DIFFUSE, Start.DIFFUSE_BEFORE)
        return self.has_conditional_start and not {*diffuse} <= {*self.block.conditional_states}

    def __reduce__(self) -> tuple[type["Structure"], tuple[object, ...]]:
        return Structure, tuple(getattr(self, f.name) for f in attrs.fields(Structure))


def _moving_states(block: Block) -> tuple[set[int], set[int]]:
    """The states of terms that read the elapsed time, and all that change from step to step."""
    dynamic = (item for matrix in (block.T, block.Q, block.c) for item in matrix.items())
    reads_time = ELAPSED in block.free_symbols(("T", "Q", "c"))
    timed = {i for (i, _), x in dynamic if ELAPSED in symbols_in(x)} if reads_time else set()
    timed = {i for term in block.terms if timed.intersection(term.states) for i in term.states}
    carried = {i for (i, j), x in block.T.items() if i != j or x != 1}
    shocked = {i for i, _ in (*block.Q, *block.c) if (i, i) in block.T}
    return timed, carried | shocked
