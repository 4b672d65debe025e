"""The part of a block that has autocovariances: no regression effects and no inputs."""

from collections.abc import Iterator, Mapping

import attrs
import sympy as sp

from ssdsl.errors import ModelError, listing
from ssdsl.symbolic import sparse
from ssdsl.symbolic.block import Block, Start
from ssdsl.symbolic.sparse import Sparse
from ssdsl.symbolic.symbols import inputs_in

_NO_MOMENTS = (
    "The model has no fixed autocovariances: {cause}. To estimate it from its moments, use "
    "`ALS(stacked=True)`."
)


@attrs.frozen(eq=False)
class Dynamics:
    """x[t] = T x[t-1] + e[t] and y[t] = Z x[t], where x ends with each term's measurement noise."""

    T: Sparse
    Z: Sparse
    cov: Sparse  # of e
    owners: Mapping[int, str]  # the name of each state's term
    started: frozenset[int]  # states with a start of their own, which the operator must remove
    effects: tuple[int, ...] = ()

    @property
    def entries(self) -> list[sp.Expr]:
        return [*self.T.values(), *self.Z.values(), *self.cov.values()]

    @property
    def name(self) -> str:
        """That of its term, or of all those that it joins."""
        return " + ".join(dict.fromkeys(self.owners.values()))

    def seen_by(self, series: int) -> list[int]:
        """The states that reach a series."""
        loaded = [j for i, j in self.Z if i == series]
        return sorted(sparse.reachable(loaded, sparse.transpose(self.T)))

    def independent_parts(self) -> Iterator["Dynamics"]:
        """The systems whose signals add up to y, and that neither drive nor covary with another."""
        groups = sparse.linked_groups(list(self.owners), [*self.T, *self.cov])
        place = {state: at for at, group in enumerate(groups) for state in group}
        matrices: list[tuple[Sparse, Sparse, Sparse]] = [({}, {}, {}) for _ in groups]
        for which, matrix in enumerate((self.T, self.Z, self.cov)):
            for at, x in matrix.items():
                matrices[place[at[1]]][which][at] = x
        for group, (T, Z, cov) in zip(groups, matrices, strict=True):
            if Z:
                owners = {state: self.owners[state] for state in group}
                yield Dynamics(T, Z, cov, owners, self.started.intersection(group))


def dynamics_of(block: Block, refusal: str = _NO_MOMENTS) -> Dynamics:
    """`refusal` is the message, with a place for the cause, if the matrices vary over time."""
    effects = _regression_effects(block)
    T, Z = (
        {at: x for at, x in part.items() if at[1] not in effects} for part in (block.T, block.Z)
    )
    terms = block.terms or block.as_term("custom").terms
    owners = dict(sorted((state, term.name) for term in terms for state in term.states))
    cov = dict(block.Q)
    for term in terms:
        series = sorted({i for i, _ in term.H} | {j for _, j in term.S})
        noise = {i: state for state, i in enumerate(series, len(owners))}
        owners |= dict.fromkeys(noise.values(), term.name)
        Z |= dict.fromkeys(noise.items(), sp.S.One)
        cov |= {(noise[i], noise[j]): x for (i, j), x in term.H.items()}
        for (state, j), x in term.S.items():
            cov[state, noise[j]] = cov[noise[j], state] = x
    started = frozenset(range(block.n_states)) - effects - set(block.starting(Start.STATIONARY))
    dynamics = Dynamics(T, Z, cov, owners, started, tuple(sorted(effects)))
    _require_time_invariance(dynamics, block.n_states, refusal)
    return dynamics


def _regression_effects(block: Block) -> set[int]:
    """The coefficients that stay constant and act on nothing but y."""
    coefficients = {j for _, j in block.coefficient_map}
    coefficients |= {j for (_, j), x in block.Z.items() if inputs_in(x)}
    moving = {i for i, _ in (*block.Q, *block.S, *block.c)}
    moving |= {state for i, j in block.T if i != j for state in (i, j)}
    return {j for j in coefficients - moving if block.T.get((j, j)) == 1}


def _require_time_invariance(dynamics: Dynamics, n_states: int, refusal: str) -> None:
    for name, matrix in {"Z": dynamics.Z, "T": dynamics.T, "Q": dynamics.cov}.items():
        for (i, j), value in matrix.items():
            if inputs := inputs_in(value):
                if name == "Q" and max(i, j) >= n_states:
                    name = "H" if min(i, j) >= n_states else "S"
                cause = (
                    f"{dynamics.owners[j]!r} makes {name} depend on {listing(inputs)}, which "
                    "changes over time"
                )
                raise ModelError(refusal.format(cause=cause))
