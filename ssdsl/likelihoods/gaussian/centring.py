"""Centres each series whose diffuse states absorb any constant.

That changes no likelihood. It matters where a parameter loads on such a state: on data far from
zero, a change in the loading and its offset by the other states cancel in all but the last digits.
"""

import attrs
import numpy as np

from ssdsl.likelihoods.state_space import StateSpaceLikelihood
from ssdsl.lowering.structure import Structure
from ssdsl.memo import remembered
from ssdsl.symbolic.block import Start
from ssdsl.symbolic.functions import Function
from ssdsl.symbolic.symbols import inputs_in, params_in

_ABSORBED = 1 - 1e-10  # the leverage of a series that lies in the span of the constant states


@remembered
def _absorbed_series(structure: Structure) -> list[bool]:
    """Which series the diffuse states can shift alone, at parameters with nothing special. None is
    named unless some parameter loads on those states."""
    block, params = structure.block, structure.space.params
    constant = {i for i in block.starting(Start.DIFFUSE) if block.T.get((i, i)) == 1}
    constant -= {j for i, j in block.T if i != j}
    constant -= {j for (_, j), x in block.Z.items() if inputs_in(x)}
    entries = {at: x for at, x in block.Z.items() if at[1] in constant}
    if not any(map(params_in, entries.values())):
        return [False] * block.n_series
    Z, generic = np.zeros((block.n_series, block.n_states)), np.sqrt(np.arange(len(params)) + 2.5)
    Z[tuple(np.array(list(entries)).T)] = Function(list(entries.values()), params)(generic % 1)
    if not np.isfinite(Z).all():
        return [False] * block.n_series
    return ((Z @ np.linalg.pinv(Z)).diagonal() > _ABSORBED).tolist()


def centred(likelihood: StateSpaceLikelihood) -> StateSpaceLikelihood | None:
    """The likelihood of the centred data, or None where there is nothing to gain."""
    if any(_absorbed_series(likelihood.structure)) and likelihood.data.span is None:
        return _centred(likelihood)
    return None


@remembered
def _centred(likelihood: StateSpaceLikelihood) -> StateSpaceLikelihood | None:
    data, absorbed = likelihood.data, _absorbed_series(likelihood.structure)
    lowest, highest = np.fmin.reduce(data.y), np.fmax.reduce(data.y)
    shift = np.where(np.array(absorbed) & ((lowest > 0) | (highest < 0)), (lowest + highest) / 2, 0)
    return likelihood.on(attrs.evolve(data, y=data.y - shift)) if shift.any() else None
