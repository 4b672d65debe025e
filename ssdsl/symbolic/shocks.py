"""A block's distinct disturbances, and free covariances between them.

A disturbance is named after the first state that it enters. Later states may receive a multiple of
it, as those of a moving average do.
"""

import itertools
from collections.abc import Sequence

import attrs
import numpy as np
import sympy as sp

from ssdsl.errors import ModelError, hint, listing
from ssdsl.symbolic import sparse
from ssdsl.symbolic.block import Block
from ssdsl.symbolic.constraints import CovarianceMatrix
from ssdsl.symbolic.functions import generic_values
from ssdsl.symbolic.sparse import Sparse
from ssdsl.symbolic.symbols import Param, inputs_in, symbols_in

_ROUNDING = 1e-10  # a conditional variance below this share of the variance counts as zero
_EQUAL = 1e-14  # the relative difference at which two coefficients count as equal


def shocked_states(cov: Sparse) -> list[int]:
    """The rows of a covariance matrix that are not combinations of earlier rows."""
    states = []
    groups = sparse.linked_groups(sorted({i for i, _ in cov}), cov)
    for group, part in zip(groups, sparse.diagonal_blocks(cov, groups), strict=True):
        rows = independent_rows(_at_highest_rank(part, len(group))) if len(group) > 1 else [0]
        states += [group[i] for i in rows]
    return sorted(states)


def _at_highest_rank(cov: Sparse, size: int) -> np.ndarray:
    """A covariance matrix in numbers. A step in an input, as in t > 20, may switch a shock on, so
    the inputs are also tried at and beside each number that is written with them."""
    first = generic_values(cov, size)
    if len(independent_rows(first)) == size:
        return first
    written = {abs(float(n)) for x in cov.values() if inputs_in(x) for n in x.atoms(sp.Number)}
    places = sorted(sign * n + step for n in written for sign in (1, -1) for step in (-1, 0, 1))
    with np.errstate(all="ignore"):
        others = [generic_values(cov, size, at) for at in places]
    finite = (x for x in others if np.isfinite(x).all())
    return max([first, *finite], key=lambda x: len(independent_rows(x)))


def independent_rows(matrix: np.ndarray) -> list[int]:
    """The rows of a numeric covariance matrix that are not combinations of earlier rows."""
    pivots, least = [], _ROUNDING * np.abs(matrix.diagonal())
    for i in range(len(matrix)):
        if not abs(matrix[i, i]) <= least[i]:
            pivots.append(i)
            matrix = matrix - np.outer(matrix[i], matrix[i] / matrix[i, i])
    return pivots


def _loadings(cov: Sparse, shocked: Sequence[int], state: int) -> dict[int, sp.Expr]:
    """The multiple of this state's disturbance that each state gets."""
    group = sorted(sparse.reachable([state], cov))
    independent = [at for at, i in enumerate(group) if i in shocked]
    if len(independent) == len(group):
        return {state: sp.S.One}
    numbers = _at_highest_rank(sparse.submatrix(cov, group, group), len(group))
    sizes = np.sqrt(np.abs(numbers.diagonal()))
    numbers /= np.outer(sizes, sizes)
    enters = (
        np.abs(np.linalg.solve(numbers[np.ix_(independent, independent)], numbers[independent]))
        > _ROUNDING**0.5
    )
    loadings = {}
    for i, row in zip(group, enters.T, strict=True):
        if state in (sources := [group[at] for at in itertools.compress(independent, row)]):
            among = sparse.dense_part(cov, sources, sources)
            weights = among.LUsolve(sparse.dense_part(cov, sources, [i]))
            loadings[i] = sp.cancel(weights[sources.index(state)])
    return loadings


def shocks_of(cov: Sparse) -> list[tuple[sp.Expr, dict[int, sp.Expr]]]:
    """Independent shocks (variance, loading by row) that add up to `cov`: its LDL′ factors."""
    shocks = []
    rest = dict(cov)
    for k in sorted({i for i, _ in cov}):
        if (pivot := rest.get((k, k))) is None:
            continue
        column = {i: value for (i, j), value in rest.items() if j == k}
        loading = {i: _ratio(value, pivot) for i, value in column.items()}
        shocks.append((pivot, loading))
        for i, value in column.items():
            for j, weight in loading.items():
                left = rest.pop((i, j), sp.S.Zero) - value * weight
                if k not in (i, j) and left != 0 and (left := sp.cancel(left)) != 0:
                    rest[i, j] = left
    return shocks


def shock_loadings(cov: Sparse) -> dict[int, tuple[int, sp.Expr]]:
    """For each disturbed state, (first, weight): its disturbance is weight times that of `first`.

    So the disturbances of an ARMA's states are one shock, with the weights 1, θ₁, θ₂, ….
    """
    rows: dict[int, list[int]] = {}
    for i, j in sorted(cov):
        rows.setdefault(i, []).append(j)
    loadings: dict[int, tuple[int, sp.Expr]] = {}
    for i, row in rows.items():
        firsts = (j for j in row if j < i and loadings[j][0] == j)
        first = next((j for j in firsts if _perfectly_correlated(cov, i, j)), i)
        loadings[i] = (first, sp.S.One if first == i else _ratio(cov[i, first], cov[first, first]))
    return loadings


def _perfectly_correlated(cov: Sparse, i: int, j: int) -> bool:
    """Whether disturbances i and j have the correlation ±1 whatever the parameters."""
    if (i, i) not in cov or (j, j) not in cov:
        return False
    if symbols_in(cov[i, j]) - symbols_in(cov[i, i]) - symbols_in(cov[j, j]):
        return False
    whole, shared = cov[i, i] * cov[j, j], cov[i, j] ** 2
    if whole == shared:
        return True
    terms = sp.expand(whole).as_coefficients_dict()
    return all(
        abs(x) <= _EQUAL * abs(terms.get(term, 0))
        for term, x in sp.expand(whole - shared).as_coefficients_dict().items()
    )


def _ratio(value: sp.Expr, variance: sp.Expr) -> sp.Expr:
    ratio = value / variance
    return ratio if sp.denom(sp.together(ratio)).is_number else sp.cancel(ratio)


def disturbed(block: Block) -> list[list[str]]:
    """The states that have a disturbance of their own, in the groups that can be correlated."""
    groups: dict[tuple[str, bool], list[str]] = {}
    for state, matrix in _sources(block).items():
        groups.setdefault((matrix, block.term_of(state).shared), []).append(block.states[state])
    return list(groups.values())


def _sources(block: Block) -> dict[int, str]:
    """For each state with a disturbance, the matrix that holds its variance.

    That is "Q", or "cov" for a constant state, which is drawn only at the start.
    """
    moving = {i for (i, j), x in block.T.items() if i != j or x != 1} | {i for i, _ in block.Q}
    draws = {at: x for at, x in block.cov.items() if moving.isdisjoint(at)}
    return dict.fromkeys(shocked_states(block.Q), "Q") | dict.fromkeys(shocked_states(draws), "cov")


def correlated(block: Block, names: Sequence[str]) -> Block:
    """The block with a free covariance for each pair of these states' disturbances that has none.
    States that have since been copied for several series are correlated within each."""
    copies = [[f"{name}[{series}]" for name in names] for series in block.series]
    for group in [x for x in copies if set(x) <= set(block.states)] or [list(names)]:
        block = _with_covariances(block, _correlatable(block, group))
    return block


def _correlatable(block: Block, names: Sequence[str]) -> list[int]:
    groups = disturbed(block)
    known = [name for group in groups for name in group]
    for name in names:
        if name not in known:
            fault = "has no disturbance of its own" if name in block.states else "is no state"
            raise ModelError(f"{name!r} {fault}, so it cannot be correlated. {hint(name, known)}")
    if not any(set(names) <= set(group) for group in groups):
        raise ModelError(
            f"{listing(names)} cannot be correlated: they must all be drawn once or all in every "
            "period, and all be shared by a panel's units or none."
        )
    return [block.states.index(name) for name in names]


def _with_covariances(block: Block, states: Sequence[int]) -> Block:
    sources = _sources(block)
    matrix = sources[states[0]]
    cov, shocked = getattr(block, matrix), [i for i in sources if sources[i] == matrix]
    for i in states:
        if inputs := inputs_in(cov[i, i]):
            raise ModelError(
                f"The variance of {block.states[i]!r} changes with {listing(inputs)}, so a "
                "constant covariance does not suit it. Write the system as a StateSpace."
            )
    loadings, cross = {i: _loadings(cov, shocked, i) for i in states}, []
    for a, b in itertools.combinations(states, 2):
        if (a, b) not in cov:
            free = Param(f"cov[{block.states[a]},{block.states[b]}]")
            pairs = itertools.product(loadings[a].items(), loadings[b].items())
            half = {(i, j): free * x * y for (i, x), (j, y) in pairs}
            cross += [half, sparse.transpose(half)]
    cov = sparse.add(cov, *cross)
    joined = sorted(sparse.reachable(states, cov).intersection(shocked))
    lower = sparse.lower_triangle(cov, joined)
    # The joint matrix takes the place of those within it.
    others = [
        x
        for x in block.constraints
        if not (isinstance(x, CovarianceMatrix) and {*x.values} <= {*lower})
    ]
    block = attrs.evolve(block, Q=cov) if matrix == "Q" else attrs.evolve(block, cov=cov)
    return attrs.evolve(block, constraints=(*others, CovarianceMatrix(lower)))
