"""Coefficients as parameters, for profiles where the likelihood is not quadratic in them."""

import attrs
import numpy as np
import sympy as sp

from ssdsl.posteriors.conditioned import ConditionedStates
from ssdsl.posteriors.derived import Derived, ParameterCov, joint_of
from ssdsl.symbolic.block import Block, Start
from ssdsl.symbolic.symbols import Param


def with_coefficients_as_parameters(
    derived: Derived, cov: ParameterCov
) -> tuple[Derived, ParameterCov]:
    """Derived quantities in a model whose parameters include the coefficients that they name.
    Nothing changes unless the estimates are a maximum of that model's likelihood."""
    states, names = derived.conditioned.over_time, derived.coefficient_names
    if states is None or not names or not _is_joint_maximum(states):
        return derived, cov
    joint = joint_of(states.theta, cov, derived.coefficients)
    block = _started_at_parameters(states.structure.block, names)
    if block is None or np.isnan(joint.mean).any():
        return derived, cov
    old = states.likelihood
    new = type(old)(attrs.evolve(states.structure, block=block), old.data, old.backend, "profile")
    at = [[*old.space.names, *names].index(name) for name in new.space.names]
    matrix = joint.root @ joint.root.T + np.diag(np.where(joint.held, np.nan, 0))
    wider = Derived(type(states)(new, joint.mean[at], None), derived.expressions)
    return wider, ParameterCov(matrix[np.ix_(at, at)], joint.unknown[at])


def _is_joint_maximum(states: ConditionedStates) -> bool:
    """With `vary` or a distribution: for the profile likelihood, and for a plain GLM's."""
    block = states.structure.block
    is_plain = not (len(states.theta) or block.Q or block.cov or block.H)
    is_quadratic = not (block.densities or states.structure.variation)
    return not is_quadratic and (states.kind == "profile" or is_plain)


def _started_at_parameters(block: Block, names: list[str]) -> Block | None:
    """None unless each of these coefficients is one diffuse state."""
    cells = {at: x for at, x in block.coefficient_map.items() if block.coefficients[at[0]] in names}
    params = {j: Param(block.coefficients[i]) for i, j in cells}
    is_diffuse = all(block.starts[j] == Start.DIFFUSE for j in params)
    if not (is_diffuse and len(params) == len(names) and set(cells.values()) == {sp.S.One}):
        return None
    return attrs.evolve(
        block,
        starts=tuple(Start.KNOWN if j in params else x for j, x in enumerate(block.starts)),
        mean=block.mean | {(j, 0): x for j, x in params.items()},
        coefficient_map={at: x for at, x in block.coefficient_map.items() if at not in cells},
    )
