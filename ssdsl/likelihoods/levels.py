"""What a fit says of random effects that the data cannot tell apart, or that end on a bound."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import sympy as sp

from ssdsl.data import Observations
from ssdsl.data.alignment.levels import combined_codes
from ssdsl.errors import ModelError, listing
from ssdsl.likelihoods.edges import singular_covariances
from ssdsl.lowering.structure import Structure
from ssdsl.symbolic.block import Block
from ssdsl.symbolic.levels import drawn_once, groupings_of
from ssdsl.symbolic.symbols import Param, params_in, symbols_in

_VANISHED = 1e-8  # of a variance's scale


class _Effect(NamedTuple):
    """A random effect on one series, with a free variance that nothing else shares."""

    name: str
    grouping: str
    series: int
    loading: sp.Expr
    codes: np.ndarray  # its level in each observed row
    n_levels: int


def _is_own_param(block: Block, value: sp.Expr | None) -> bool:
    uses = (value in symbols_in(x) for x in block.expressions())
    return isinstance(value, Param) and sum(uses) == 1


def _effects(block: Block, data: Observations) -> Iterator[_Effect]:
    groupings = groupings_of(block)
    for state in drawn_once(block):
        loadings = [(series, x) for (series, j), x in block.Z.items() if j == state]
        if len(loadings) != 1 or not _is_own_param(block, block.cov.get((state, state))):
            continue
        ((series, loading),), level = loadings, groupings.get(state)
        if level is None:
            grouping, codes = data.layout.unit or "", data.row_units()
        else:
            grouping, codes = level.label, combined_codes(data, level.columns)
            loading = loading.xreplace({level: sp.S.One})
        codes = codes[~np.isnan(data.y[:, series])]
        n_levels = np.count_nonzero(np.bincount(codes))
        yield _Effect(block.term_of(state).name, grouping, series, loading, codes, n_levels)


def _have_the_same_levels(one: _Effect, other: _Effect) -> bool:
    if one.n_levels != other.n_levels:
        return False
    image = np.zeros(one.codes.max(initial=0) + 1, int)
    image[one.codes] = other.codes
    return np.array_equal(image[one.codes], other.codes)


def require_distinct_levels(structure: Structure, data: Observations) -> None:
    """Refuses two free variances of which the data show only the sum."""
    block = structure.block
    effects = list(_effects(block, data)) if groupings_of(block) else []
    for effect in effects:
        noise = block.H.get((effect.series, effect.series))
        is_by_row = effect.n_levels == len(effect.codes) and effect.loading.is_number
        if is_by_row and data.span is None and _is_own_param(block, noise):
            raise ModelError(
                f"The grouping {effect.grouping!r} has a level for each observation, so the effect "
                f"{effect.name!r} cannot be told from the noise {str(noise)!r}. Drop one of them."
            )
    for one, other in itertools.combinations(effects, 2):
        are_alike = (one.series, one.loading) == (other.series, other.loading)
        if are_alike and _have_the_same_levels(one, other):
            raise ModelError(
                f"The groupings {one.grouping!r} and {other.grouping!r} divide the observations "
                f"in the same way, so the effects {one.name!r} and {other.name!r} cannot be told "
                "apart. Drop one of them."
            )


def bound_warnings(structure: Structure, theta: np.ndarray, scale: np.ndarray) -> list[str]:
    """A sentence for each variance of effects by level that is zero, and for each perfect
    correlation between them."""
    block, space = structure.block, structure.space
    variances = (block.cov.get((state, state), sp.S.Zero) for state in groupings_of(block))
    names = {param.name for x in variances for param in params_in(x)}
    at = [i for i in sorted(space.variances) if space.names[i] in names]
    messages = []
    if zeros := [space.names[i] for i in at if theta[i] <= _VANISHED * scale[i]]:
        messages.append(
            f"The estimate of {listing(zeros)} is on its bound of 0: the levels differ no more "
            "than chance would make them. The model fits as well without that effect."
        )
    for linked in singular_covariances(space, theta):
        if names.intersection(linked) and not set(zeros).intersection(linked):
            messages.append(
                f"The effects with the variances {listing(linked)} are perfectly correlated, which "
                "is the bound of their covariances. The data do not support them all: drop one, "
                "or make them independent terms."
            )
    return messages
