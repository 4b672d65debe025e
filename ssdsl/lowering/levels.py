"""Random effects by level as the backends take them: one standard normal draw for each."""

from collections.abc import Mapping

import numpy as np

from ssdsl.data import Observations
from ssdsl.data.alignment.levels import combined_codes
from ssdsl.errors import ModelError, listing
from ssdsl.symbolic.block import Block
from ssdsl.symbolic.levels import Level, groupings_of, without_indicators
from ssdsl.symbolic.sparse import Sparse
from ssdsl.symbolic.symbols import inputs_in


def split_by_level(block: Block) -> tuple[Block, Sparse]:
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


def draws_of(data: Observations, groupings: Mapping[int, Level]) -> tuple[np.ndarray, list[int]]:
    """The number of the draw that each grouped state reads in each row, and each draw's state."""
    draws, states = np.zeros((len(data.y), len(groupings)), int), list[int]()
    codes = {level: combined_codes(data, level.columns) for level in set(groupings.values())}
    for at, (state, level) in enumerate(groupings.items()):
        draws[:, at] = len(states) + codes[level]
        states += [state] * (codes[level].max() + 1)
    return draws, states
