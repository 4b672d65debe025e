"""Turns terms without disturbances, such as a fixed seasonal, into regressions.

The signal of such a term is z Tᵗ α₁, so its diffuse first state is a vector of coefficients on the
columns z Tᵗ. The likelihood is the same, and the filter carries no covariance for them.
"""

import attrs
import numpy as np
import sympy as sp

from ssdsl.data import Observations, Recipe
from ssdsl.lowering.plan import constant_coefficients
from ssdsl.lowering.structure import Structure
from ssdsl.memo import remembered
from ssdsl.symbolic.block import Block, Start
from ssdsl.symbolic.symbols import Input

_LEAST_SAVING = 4  # states; fewer do not pay for loadings that differ by row


def as_regressions(
    structure: Structure, data: Observations
) -> tuple[Structure, Observations] | None:
    """A system with fewer states and the same likelihood, and the data with its inputs."""
    if data.units is not None or data.repeated or not (reduced := _reduced(structure)):
        return None
    structure, names, T, Z = reduced
    columns, n = Z[None], len(data.y)
    while len(columns) < n:
        columns, T = np.concatenate([columns, columns @ T]), T @ T
    inputs = {name: columns[:n, series, j] for (series, j), name in names.items()}
    return structure, attrs.evolve(data, inputs={**data.inputs, **inputs})


def _fixed_states(block: Block) -> list[int]:
    """The states of terms that begin diffuse, and then move by themselves by known numbers."""
    others = {i for i, _ in (*block.Q, *block.c, *block.S)} | set(constant_coefficients(block))
    others |= {j for matrix in (block.T, block.Z) for (_, j), x in matrix.items() if x.free_symbols}
    others |= {i for at in block.T if block.term_of(at[0]) is not block.term_of(at[1]) for i in at}
    free = set(block.starting(Start.DIFFUSE)) - others - {j for _, j in block.coefficient_map}
    return [i for term in block.terms if free.issuperset(term.states) for i in term.states]


@remembered
def _reduced(
    structure: Structure,
) -> tuple[Structure, dict[tuple[int, int], str], np.ndarray, np.ndarray] | None:
    """The new structure, the names of its inputs by series and fixed state, and their T and Z."""
    block = structure.block
    if len(states := _fixed_states(block)) < _LEAST_SAVING:
        return None
    T = np.array([[block.T.get((i, j), 0) for j in states] for i in states], float)
    Z = np.array([[block.Z.get((s, j), 0) for j in states] for s in range(block.n_series)], float)
    loaded = {(s, j) for s, i in block.Z if i in states for j in block.term_of(i).states}
    names = {(s, states.index(j)): f"\0{s} on {j}" for s, j in sorted(loaded)}
    first = len(block.coefficients)
    regressions = attrs.evolve(
        block,
        T={at: x for at, x in block.T.items() if at[0] not in states}
        | {(i, i): sp.S.One for i in states},
        Z=block.Z | {(s, states[j]): Input(name) for (s, j), name in names.items()},
        coefficients=(*block.coefficients, *(block.states[i] for i in states)),
        coefficient_map=block.coefficient_map
        | {(first + k, i): sp.S.One for k, i in enumerate(states)},
    )
    # Like a category's dummies, these columns may leave a season open that is never observed.
    recipes = {**structure.recipes, **{name: Recipe(name, level=name) for name in names.values()}}
    reduced = attrs.evolve(structure, block=regressions, recipes=recipes)
    return reduced.with_space(structure.space), names, T, Z
