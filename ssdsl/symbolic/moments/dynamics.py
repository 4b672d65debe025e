"""The part of a block that has autocovariances: no regression effects and no inputs."""

from collections.abc import Iterator

import attrs
import sympy as sp

from ssdsl.errors import ModelError, listing
from ssdsl.symbolic import sparse
from ssdsl.symbolic.block import Block, Start
from ssdsl.symbolic.sparse import Sparse
from ssdsl.symbolic.symbols import inputs_in


@attrs.frozen(eq=False)
class Dynamics:
    """x[t] = T x[t-1] + e[t] and y[t] = Z x[t], where x ends with the measurement noise."""

    T: Sparse
    Z: Sparse
    cov: Sparse  # of e
    started: frozenset[int]  # states with a start of their own, which the operator must remove
    effects: tuple[int, ...]

    @property
    def entries(self) -> list[sp.Expr]:
        return [*self.T.values(), *self.Z.values(), *self.cov.values()]

    def independent_parts(self) -> Iterator["Dynamics"]:
        """The systems whose signals add up to y, and that neither drive nor covary with another."""
        nodes = {i for at in (*self.T, *self.cov) for i in at} | {j for _, j in self.Z}
        for group in map(set, sparse.linked_groups(sorted(nodes), [*self.T, *self.cov])):
            T, Z, cov = (
                {at: x for at, x in matrix.items() if at[1] in group}
                for matrix in (self.T, self.Z, self.cov)
            )
            yield Dynamics(T, Z, cov, self.started & group, ())


def dynamics_of(block: Block) -> Dynamics:
    effects = _regression_effects(block)
    T, Z = (
        {at: x for at, x in part.items() if at[1] not in effects} for part in (block.T, block.Z)
    )
    _require_time_invariance(block, T, Z)
    m = block.n_states
    cross = sparse.shifted(block.S, 0, m)
    return Dynamics(
        T=T,
        Z=Z | {(i, m + i): sp.S.One for i in range(block.n_series)},
        cov=block.Q | cross | sparse.transpose(cross) | sparse.shifted(block.H, m, m),
        started=frozenset(range(m)) - effects - set(block.starting(Start.STATIONARY)),
        effects=tuple(sorted(effects)),
    )


def _regression_effects(block: Block) -> set[int]:
    """The coefficients that stay constant and act on nothing but y."""
    coefficients = {j for _, j in block.coefficient_map}
    coefficients |= {j for (_, j), x in block.Z.items() if inputs_in(x)}
    moving = {i for i, _ in (*block.Q, *block.S, *block.c)}
    moving |= {state for i, j in block.T if i != j for state in (i, j)}
    return {j for j in coefficients - moving if block.T.get((j, j)) == 1}


def _require_time_invariance(block: Block, T: Sparse, Z: Sparse) -> None:
    by_state = {"Z": sparse.transpose(Z), "T": T, "Q": block.Q, "S": block.S}
    for name, matrix in by_state.items():
        for (state, _), value in matrix.items():
            if inputs_in(value):
                owners = (term.name for term in block.terms if state in term.states)
                raise _varies(next(owners, block.states[state]), name, value)
    for owner, noise in [*((term.name, term.H) for term in block.terms), ("noise", block.H)]:
        for value in noise.values():
            if inputs_in(value):
                raise _varies(owner, "H", value)


def _varies(term: str, matrix: str, value: sp.Expr) -> ModelError:
    return ModelError(
        f"The model has no fixed autocovariances: {term!r} makes {matrix} depend on "
        f"{listing(inputs_in(value))}, which changes over time. To estimate it from its moments, "
        "use `ALS(stacked=True)`."
    )
