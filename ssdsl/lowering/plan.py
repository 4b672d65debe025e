"""Rewrites a block into the form that backends solve, for one layout of data.

Correlated noise moves into the state, constant coefficients move out of it, shared processes get
a unit of their own, and aggregation gets cumulators. All of it is symbolic and done once.
"""

import enum
from collections.abc import Iterable
from typing import NamedTuple

import attrs
import sympy as sp

from ssdsl.errors import ModelError, listing
from ssdsl.symbolic import sparse
from ssdsl.symbolic.block import Block, Start, Term, require_size
from ssdsl.symbolic.initial import at_first_period
from ssdsl.symbolic.levels import Level, groupings_of, moving_states, without_indicators
from ssdsl.symbolic.sparse import Sparse
from ssdsl.symbolic.symbols import inputs_in

_ONE = -1  # the column of the constants, until the columns get their final numbers
CUMULATED = -1


class DataShape(NamedTuple):
    """What the form of the data means for the system."""

    panel: bool = False
    repeated: bool = False
    # By series, where there are spans: the past periods that weighted or overlapping ones need,
    # or CUMULATED.
    spans: tuple[int, ...] = ()
    many_levels: bool = False  # whether one series has more levels than periods


class Flag(enum.Enum):
    """The columns that the rewrites read besides the user's inputs."""

    PREVIOUS = enum.auto()  # an input in the row before
    STEP = enum.auto()  # the elapsed time, which in a first row is that from the period before
    NEW_PERIOD = enum.auto()  # 1 in a period's first row
    CONTINUES = enum.auto()  # 1 inside a span, after its first period
    WEIGHT = enum.auto()  # in an observation, of the period this far back; 0 past its span


@attrs.define(eq=False)
class Plan:
    """A system on the extended state (α, b, 1), whose columns are numbered in that order."""

    block: Block  # with noise states added, and every start at the first period
    states: list[int]  # these three hold the block's states by their numbers there,
    constants: list[int]  # and larger numbers for the states that rewrites added
    grouped: dict[int, Level] = attrs.field(factory=dict)  # the states drawn for each level
    G: Sparse = attrs.field(factory=dict)  # their covariance
    drifting: list[int] = attrs.field(factory=list)
    T: Sparse = attrs.field(factory=dict)
    Q: Sparse = attrs.field(factory=dict)
    Z: Sparse = attrs.field(factory=dict)
    signal: Sparse = attrs.field(factory=dict)  # Z before aggregation
    components: Sparse = attrs.field(factory=dict)  # the part of the signal in row term·p + series
    coefficients: Sparse = attrs.field(factory=dict)
    shared: set[int] = attrs.field(factory=set)
    carried: list[int] = attrs.field(factory=list)  # the shared state that each drifting one equals
    flags: dict[sp.Symbol, tuple] = attrs.field(factory=dict)
    fresh: list[int] = attrs.field(factory=list)  # the columns of states drawn anew in each row
    period_per_row: bool = False
    size: int = 0

    @property
    def column(self) -> dict[int, int]:
        order = [*self.states, *self.constants, *self.grouped, *self.drifting, _ONE]
        return {number: at for at, number in enumerate(order)}

    def starting(self, start: Start) -> list[int]:
        """The columns of the states that begin in this way."""
        wanted = set(self.block.starting(start))
        return [at for at, number in enumerate(self.states) if number in wanted]

    def added(self, kind: list[int]) -> int:
        kind.append(self.size)
        self.size += 1
        return kind[-1]

    def flag(self, *meaning: object) -> sp.Symbol:
        known = (symbol for symbol, other in self.flags.items() if other == meaning)
        symbol = next(known, None) or sp.Dummy(real=True)
        self.flags[symbol] = meaning
        return symbol


def plan_for(block: Block, layout: DataShape) -> Plan:
    declared, grouped = block.n_states, groupings_of(block)
    block, G = _split_by_level(block)
    block = _with_noise_states(block, layout)
    step = sp.Dummy(real=True)
    block = _with_white_starts(at_first_period(block, step))
    constant = constant_coefficients(block)
    pooled = [i for i in constant if block.starts[i] == Start.DIFFUSE]
    effects = {*pooled, *grouped}
    plan = Plan(block, [i for i in range(block.n_states) if i not in effects], pooled, grouped, G)
    plan.size, plan.flags[step] = block.n_states, (Flag.STEP,)
    plan.T = {at: x for at, x in block.T.items() if at[0] not in effects} | _constants(block.c)
    plan.Q, plan.coefficients = dict(block.Q), dict(block.coefficient_map)
    plan.Z = block.Z | _constants(block.d)
    plan.components = _components(block)
    if layout.many_levels and grouped:
        _share(plan, {*range(declared), *_of_shared(block)} - effects)
    elif layout.panel:
        terms = (t for t in block.terms if t.shared or (t.states and {*t.states} <= {*constant}))
        _share(plan, {i for term in terms for i in term.states} - effects)
    noise = set(range(declared, block.n_states)) - _of_shared(block)
    if layout.repeated and (noise or grouped):
        _hold_within_periods(plan, noise)
    plan.signal = {at: x for at, x in plan.Z.items() if at[0] < block.n_series}
    for series, past in enumerate(layout.spans):
        _aggregate(plan, series, past)
    require_size(len(plan.states), "With these data the model")
    return _renumbered(plan)


def _split_by_level(block: Block) -> tuple[Block, Sparse]:
    """The block with 1 for the indicator of each level; and the covariance G of its grouped
    states, numbered in the order of `groupings_of`."""
    if not (groupings := groupings_of(block)):
        return block, {}
    place, G = {state: at for at, state in enumerate(groupings)}, {}
    for (i, j), x in block.cov.items():
        if i not in place:
            continue
        names = listing(dict.fromkeys(block.term_of(state).name for state in (i, j)))
        if j not in place or set(groupings[i].columns) != set(groupings[j].columns):
            raise ModelError(f"{names} have different groupings, so they cannot be correlated.")
        if inputs_in(x):
            raise ModelError(
                f"The variance of {names} belongs to a level, so it cannot read a column. To scale "
                "the effect row by row, give that expression as its `column`."
            )
        G[place[i], place[j]] = x
    return without_indicators(block), G


def _of_shared(block: Block) -> set[int]:
    return {i for term in block.terms if term.shared for i in term.states}


def _constants(vector: Sparse) -> Sparse:
    return {(i, _ONE): x for (i, _), x in vector.items()}


def _with_noise_states(block: Block, layout: DataShape) -> Block:
    """Backends take independent noise, new in each row. Any other becomes white states, and so
    does noise within the signal of a distribution."""
    signals = {density.series for density in block.densities}
    for at, term in enumerate(block.terms):
        if term.S and layout.repeated:
            raise ModelError(
                f"{term.name!r} correlates its noise with the state's disturbance, which has no "
                "meaning with several observations a period."
            )
        correlated = term.S or any(i != j for i, j in term.H)
        series = {i for i, _ in term.H} | {j for _, j in term.S}
        if not (correlated or term.shared):
            series = {i for i in series if i in signals or (layout.spans and layout.spans[i])}
        if term.H and series:
            block = _noise_into_state(block, at, term, sorted(series))
        elif term.S:
            raise ModelError(
                f"{term.name!r} has S but no H: noise of no variance has no covariance."
            )
    return attrs.evolve(block, H=sparse.add(*(term.H for term in block.terms)), S={})


def _noise_into_state(block: Block, at: int, term: Term, series: list[int]) -> Block:
    state = {s: block.n_states + k for k, s in enumerate(series)}
    cross = {(i, state[s]): x for (i, s), x in term.S.items()}
    noise = {(state[a], state[b]): x for (a, b), x in term.H.items() if a in state}
    left = {(a, b): x for (a, b), x in term.H.items() if a not in state}
    moved = attrs.evolve(term, states=(*term.states, *state.values()), H=left, S={})
    labels = [f"[{block.series[s]}]" if block.n_series > 1 else "" for s in series]
    return attrs.evolve(
        block,
        states=(*block.states, *(term.name + label for label in labels)),
        starts=block.starts + (Start.STATIONARY,) * len(series),
        Z=block.Z | dict.fromkeys(state.items(), sp.S.One),
        Q=block.Q | noise | cross | sparse.transpose(cross),
        terms=(*block.terms[:at], moved, *block.terms[at + 1 :]),
    )


def _with_white_starts(block: Block) -> Block:
    """The stationary distribution of states with no past is that of their disturbances."""
    groups = sparse.linked_groups(block.starting(Start.STATIONARY), [*block.T, *block.Q])
    driven = {i for i, _ in block.T}
    white = {i for group in groups if not driven.intersection(group) for i in group}
    return attrs.evolve(
        block,
        starts=tuple(Start.KNOWN if i in white else s for i, s in enumerate(block.starts)),
        mean=block.mean | {at: x for at, x in block.c.items() if at[0] in white},
        cov=block.cov | {at: x for at, x in block.Q.items() if white.issuperset(at)},
    )


def constant_coefficients(block: Block) -> list[int]:
    return sorted({j for _, j in block.coefficient_map} - moving_states(block))


def _components(block: Block) -> Sparse:
    owner = {i: at for at, term in enumerate(block.terms) for i in term.states}
    p = block.n_series
    components = {(owner[j] * p + s, j): x for (s, j), x in block.Z.items()}
    for at, term in enumerate(block.terms):
        components |= {(at * p + s, _ONE): x for (s, _), x in term.d.items()}
    return components


def _share(plan: Plan, shared: set[int]) -> None:
    """Units read a shared state through an unknown for each period. One more unit, which holds
    the process, observes without noise that state − unknown = 0."""
    read = sorted(shared & {j for _, j in (*plan.Z, *plan.coefficients)})
    through = {state: plan.added(plan.drifting) for state in read}
    for name in ("Z", "components", "coefficients"):
        matrix = getattr(plan, name)
        setattr(plan, name, {(i, through.get(j, j)): x for (i, j), x in matrix.items()})
    for series, state in enumerate(read, plan.block.n_series):
        plan.Z |= {(series, state): sp.S.One, (series, through[state]): -sp.S.One}
    plan.shared, plan.carried = shared, read


def _hold_within_periods(plan: Plan, noise: set[int]) -> None:
    """Each row becomes a step that draws the noise states anew; the rest move once a period."""
    new = plan.flag(Flag.NEW_PERIOD)
    held = {(i, i): 1 - new for i in plan.states if i not in noise}
    plan.T = sparse.add(sparse.mapped(plan.T, lambda x: new * x), held)
    plan.Q = {at: x if at[0] in noise else new * x for at, x in plan.Q.items()}
    plan.fresh = [at for at, i in enumerate(plan.states) if i in noise]
    plan.period_per_row = True


def _aggregate(plan: Plan, series: int, past: int) -> None:
    """Adds to a series its own past: a running sum where plain spans do not overlap, or lags."""
    if not past:
        return
    row = {j: x for (s, j), x in plan.signal.items() if s == series}
    before = {
        j: x.xreplace({u: plan.flag(Flag.PREVIOUS, u) for u in inputs_in(x)})
        for j, x in row.items()
    }
    require_size(len(plan.states) + past, "With these overlapping spans the model")
    memory = [plan.added(plan.states) for _ in range(abs(past))]
    if past == CUMULATED:
        keep = plan.flag(Flag.CONTINUES, series)
        before = {j: keep * x for j, x in before.items()} | {memory[0]: keep}
    plan.T |= {(memory[0], j): x for j, x in before.items()}
    plan.T |= dict.fromkeys(zip(memory[1:], memory, strict=False), sp.S.One)
    plan.Z |= {(series, j): plan.flag(Flag.WEIGHT, series, 0) * x for j, x in row.items()}
    plan.Z |= {(series, j): plan.flag(Flag.WEIGHT, series, lag) for lag, j in enumerate(memory, 1)}


def _renumbered(plan: Plan) -> Plan:
    column = plan.column
    for name in ("T", "Q"):
        setattr(plan, name, renumber(getattr(plan, name).items(), column, column))
    for name in ("Z", "signal", "components", "coefficients"):
        setattr(plan, name, renumber(getattr(plan, name).items(), None, column))
    return plan


def renumber(
    entries: Iterable[tuple[tuple[int, int], sp.Expr]],
    rows: dict[int, int] | None,
    columns: dict[int, int] | None,
) -> Sparse:
    return {(rows[i] if rows else i, columns[j] if columns else j): x for (i, j), x in entries}
