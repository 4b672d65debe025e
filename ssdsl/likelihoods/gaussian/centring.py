"""Centres each series whose diffuse states absorb any constant.

That changes no likelihood. It matters where a parameter loads on such a state: on data far from
zero, a change in the loading and its offset by the other states cancel in all but the last digits.
"""

import attrs
import numpy as np

from ssdsl import linalg
from ssdsl.likelihoods.state_space import StateSpaceLikelihood
from ssdsl.lowering.structure import Structure
from ssdsl.memo import remembered
from ssdsl.symbolic.block import Start
from ssdsl.symbolic.functions import matrix_function
from ssdsl.symbolic.symbols import inputs_in, params_in

_ROUNDING = 1e-12  # of a shift in one series: what the constant states leave of it, if nothing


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
    generic = np.sqrt(np.arange(len(params)) + 2.5) % 1
    Z = matrix_function(entries, (block.n_series, block.n_states), params)(generic)
    if not np.isfinite(Z).all():
        return [False] * block.n_series
    Z /= linalg.root_mean_squares(Z.T)[:, None]  # or else a large loading would hide the others
    shifts = np.eye(block.n_series)
    return (np.abs(shifts - Z @ linalg.least_squares(Z, shifts)).max(axis=0) < _ROUNDING).tolist()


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
