"""Initial conditions: stating them, choosing the default, and deriving the stationary one."""

from collections.abc import Iterable, Sequence
from typing import Literal, TypeAlias

import attrs
import numpy as np
import sympy as sp

from ssdsl.errors import ModelError, hint, listing, require_choice
from ssdsl.symbolic import sparse
from ssdsl.symbolic.block import Block, Start
from ssdsl.symbolic.exponential import LONG_GAP
from ssdsl.symbolic.solutions import solve_exactly, stationary_cov
from ssdsl.symbolic.sparse import Sparse
from ssdsl.symbolic.stability import can_be_stable, settles, steps_add_up
from ssdsl.symbolic.symbols import ELAPSED, ExprLike, MatrixLike, VectorLike, symbols_in

_LARGEST_CLOSED_FORM = 3  # states; the Lyapunov solution of more is left unevaluated


@attrs.frozen(init=False, repr=False)
class Known:
    """An initial state with this `mean` and `cov`, which may hold expressions.

    Parameters
    ----------
    mean, cov : vector and matrix
        Of numbers or expressions.
    diffuse : sequence of str
        The states that start diffuse, whatever `mean` and `cov` say of them.
    at : {1, 0}
        Whether `mean` and `cov` describe the first period, or the one before.
    """

    mean: sp.ImmutableMatrix
    cov: sp.ImmutableMatrix
    diffuse: tuple[str, ...]
    at: int

    def __init__(
        self, mean: VectorLike | ExprLike, cov: MatrixLike, diffuse: Sequence[str] = (), at: int = 1
    ) -> None:
        names = tuple(diffuse) if isinstance(diffuse, Iterable) else (diffuse,)
        names = (diffuse,) if isinstance(diffuse, str) else names
        if not all(isinstance(name, str) for name in names):
            raise ModelError(f"`diffuse` must list names of states, not {diffuse!r}.")
        if not isinstance(at, int | np.integer) or at not in (0, 1):
            raise ModelError(f"`at` is 1 for the first period or 0 for the one before, not {at!r}.")
        means, covs = sparse.read_matrix(mean, "mean"), sparse.read_matrix(cov, "cov")
        size = int(np.prod(means[1])) if means[1] else (covs[1] or (0,))[0]
        why = f"a mean of {size} states"
        variances = sparse.conform(covs, (size, size), "The initial cov", why)
        self.__attrs_init__(  # type: ignore[attr-defined]
            sparse.dense(sparse.conform(means, (size, 1), "The initial mean", why), size, 1),
            sparse.dense(sparse.require_symmetric(variances, "cov"), size, size),
            names,
            int(at),
        )
        for (i, j), value in variances.items():
            if i == j and value.is_Number and value < 0:
                raise ModelError(f"cov[{i}, {i}] is a variance and cannot be {float(value):g}.")

    def __repr__(self) -> str:
        options = f", diffuse={self.diffuse}" if self.diffuse else ""
        if self.at == 0:
            options += ", at=0"
        return f"Known({list(self.mean)}, {self.cov.tolist()}{options})"


InitialLike: TypeAlias = Literal["diffuse", "stationary"] | Known | None
"""What the argument `initial` takes. None leaves the choice to the model."""


def with_initial(block: Block, initial: InitialLike, owner: str = "") -> Block:
    """The block with the start that a user gave. None keeps the block's own."""
    if initial is None:
        return block
    if not isinstance(initial, Known):
        require_choice("initial condition", initial, ("diffuse", "stationary"))
        return attrs.evolve(block, starts=(Start(initial),) * block.n_states, mean={}, cov={})
    if len(initial.mean) != block.n_states:
        raise ModelError(
            f"The initial condition has {len(initial.mean)} states, but {owner or 'the system'} "
            f"has {block.n_states}: {listing(block.states)}."
        )
    diffuse = {_state_number(block, name, owner) for name in initial.diffuse}
    diffuse_start, known = (
        (Start.DIFFUSE, Start.KNOWN) if initial.at else (Start.DIFFUSE_BEFORE, Start.BEFORE)
    )
    return attrs.evolve(
        block,
        starts=tuple(diffuse_start if i in diffuse else known for i in range(block.n_states)),
        mean={at: x for at, x in initial.mean.todok().items() if at[0] not in diffuse},
        cov={at: x for at, x in initial.cov.todok().items() if not diffuse & set(at)},
    )


def _state_number(block: Block, name: str, owner: str) -> int:
    for spelling in (name, str(name).removeprefix(f"{owner}.")):
        if spelling in block.states:
            return block.states.index(spelling)
    raise ModelError(f"`diffuse` names the unknown state {name!r}. {hint(name, block.states)}")


def with_default_starts(block: Block) -> Block:
    """The block with each automatic start decided.

    A state starts diffuse if it is unstable whatever the parameters, or has no limit over a long
    gap, or is driven by such a state. The others start stationary.
    """
    automatic = block.starting(Start.AUTO)
    groups = sparse.strong_groups(automatic, block.T)
    unstable = [
        state
        for group, part in zip(groups, sparse.diagonal_blocks(block.T, groups), strict=True)
        if not _can_settle(block, group, part)
        for state in group
    ]
    diffuse = sparse.reachable(unstable, block.T)
    starts = list(block.starts)
    for state in automatic:
        starts[state] = Start.DIFFUSE if state in diffuse else Start.STATIONARY
    return attrs.evolve(block, starts=tuple(starts))


def _can_settle(block: Block, group: list[int], T: Sparse) -> bool:
    if not any(ELAPSED in symbols_in(x) for x in T.values()):
        return can_be_stable(T, len(group), block.constraints)
    added = [x for matrix in (block.c, block.Q) for at, x in matrix.items() if at[0] in group]
    return settles(T, len(group), added, block.constraints)


def at_first_period(block: Block, elapsed: sp.Expr = ELAPSED) -> Block:
    """The block with each start that describes the period before moved on by one transition, which
    takes this `elapsed` time."""
    known, diffuse_ones = block.starting(Start.BEFORE), block.starting(Start.DIFFUSE_BEFORE)
    if not known and not diffuse_ones:
        return block
    if driven := sparse.reachable(diffuse_ones, block.T) & set(known):
        names = listing(block.states[i] for i in sorted(driven))
        raise ModelError(
            f"With at=0, a diffuse state drives {names}, whose first value is then not known. "
            "Make it diffuse too, or use at=1."
        )
    moved, stationary = set(known), set(block.starting(Start.STATIONARY))
    step = {at: x for at, x in block.T.items() if at[0] in moved}
    shocks = {
        at: x for at, x in block.Q.items() if moved & set(at) and set(at) <= moved | stationary
    }
    mean = sparse.add(
        {at: x for at, x in block.mean.items() if at[0] not in moved},
        sparse.product(step, block.mean),
        {at: x for at, x in block.c.items() if at[0] in moved},
    )
    cov = sparse.add(
        {at: x for at, x in block.cov.items() if at[0] not in moved},
        sparse.sandwich(step, block.cov),
        shocks,
    )
    mean, cov = (sparse.mapped(x, lambda x: x.xreplace({ELAPSED: elapsed})) for x in (mean, cov))
    later = {Start.BEFORE: Start.KNOWN, Start.DIFFUSE_BEFORE: Start.DIFFUSE}
    starts = tuple(later.get(start, start) for start in block.starts)
    return attrs.evolve(block, starts=starts, mean=mean, cov=cov)


def initial_condition(block: Block) -> Known:
    """The start of a block whose defaults are decided, with stationary moments derived."""
    # Stationary moments hold for the period before the first too.
    before = set(block.starts) - {Start.STATIONARY} == {Start.BEFORE}
    block = block if before else at_first_period(block)
    mean, cov = dict(block.mean), dict(block.cov)
    for group in sparse.linked_groups(block.starting(Start.STATIONARY), [*block.T, *block.Q]):
        size = len(group)
        T, Q = (sparse.submatrix(matrix, group, group) for matrix in (block.T, block.Q))
        parts = sparse.strong_groups(range(size), T)
        for part, inner in zip(parts, sparse.diagonal_blocks(T, parts), strict=True):
            if not can_be_stable(inner, len(part), block.constraints):
                raise ModelError(
                    f"{listing(block.states[group[i]] for i in part)} cannot start stationary: "
                    "T has a root on or outside the unit circle. Use initial='diffuse' or a Known."
                )
        _, Q, constant = after_a_long_gap(T, Q, sparse.submatrix(block.c, group, [0]))
        T = {at: x for at, x in T.items() if ELAPSED not in symbols_in(x)}  # the rest has vanished
        cov |= sparse.placed(_stationary_cov(T, Q, size), group, group)
        if constant:
            level = solve_exactly(
                sp.eye(size) - sparse.dense(T, size, size), sparse.dense(constant, size, 1)
            )
            mean |= {(state, 0): x for state, x in zip(group, level, strict=True)}
    size, at = block.n_states, 0 if before else 1
    diffuse = [block.states[i] for i in block.starting(Start.DIFFUSE)]
    return Known(sparse.dense(mean, size, 1), sparse.dense(cov, size, size), diffuse, at)


def _stationary_cov(T: Sparse, Q: Sparse, size: int) -> Sparse:
    """The solution P of P = T P T′ + Q, in formulas for a few states."""
    if sparse.is_acyclic(size, T) or size > _LARGEST_CLOSED_FORM:
        return stationary_cov(T, Q, size)
    step, shocks = sparse.dense(T, size, size), sparse.dense(Q, size, size)
    system = sp.eye(size**2) - sp.kronecker_product(step, step)
    solution = solve_exactly(system, shocks.reshape(size**2, 1))
    cells = ((i, j) for i in range(size) for j in range(size))
    return sparse.nonzero({(i, j): solution[min(i, j) * size + max(i, j)] for i, j in cells})


def after_a_long_gap(T: Sparse, *others: Sparse) -> list[Sparse]:
    """T, and c or Q, of some stationary states, for the equations that give their first moments.
    Where the elapsed time is in T, those moments are the limit for a long gap."""
    timed = {i for (i, _), x in T.items() if ELAPSED in symbols_in(x)}
    long = {ELAPSED: sp.Float(LONG_GAP)}
    return [
        sparse.nonzero({at: x.xreplace(long) if at[0] in timed else x for at, x in matrix.items()})
        for matrix in (T, *others)
    ]


def can_split_gaps(block: Block) -> bool:
    """Whether a row without observations, inside a gap, leaves the model as it is. That needs one
    step over the gap to equal two over its parts, as in a process in continuous time."""
    if ELAPSED in block.free_symbols(("Z", "d", "H", "S", "arguments")):
        return False
    derived = {i for system in block.equations for i in system.states}
    entries = (item for matrix in (block.T, block.c, block.Q) for item in matrix.items())
    timed = {i for (i, _), x in entries if ELAPSED in symbols_in(x)} - derived
    groups = sparse.linked_groups(range(block.n_states), block.T) if timed else ()
    states = [i for group in groups if not timed.isdisjoint(group) for i in group]
    T, Q = (sparse.submatrix(matrix, states, states) for matrix in (block.T, block.Q))
    c = sparse.submatrix(block.c, states, [0])
    return not states or steps_add_up(T, c, Q, len(states), block.constraints)
