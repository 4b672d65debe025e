"""Warnings of estimates whose roots explode, or whose expectations barely have one solution."""

import functools

import numpy as np
import sympy as sp

from ssdsl import linalg
from ssdsl.likelihoods.state_space import StateSpaceLikelihood
from ssdsl.symbolic import sparse
from ssdsl.symbolic.block import Start
from ssdsl.symbolic.constraints import Bound
from ssdsl.symbolic.functions import Function
from ssdsl.symbolic.operations import entries_in
from ssdsl.symbolic.solutions import StableSolution
from ssdsl.symbolic.space import Space
from ssdsl.symbolic.symbols import ELAPSED, inputs_in, params_in

_CLEAR_GROWTH = 10.0  # the logarithm of a root's power over the sample, far past a unit root's
_NEAR = 1e-3  # of a parameter's size: past the margin within which a root counts as a unit root


def root_warnings(likelihood: StateSpaceLikelihood, theta: np.ndarray) -> list[str]:
    return _explosive(likelihood, theta) + _at_edge_of_solutions(likelihood, theta)


def _explosive(likelihood: StateSpaceLikelihood, theta: np.ndarray) -> list[str]:
    """The marginal likelihood is nearly the same with time reversed, and so with a root of the
    diffuse states replaced by its reciprocal."""
    if likelihood.kind != "marginal":
        return []
    block, space, radius = likelihood.structure.block, likelihood.space, 1.0
    loops = sparse.strong_groups(block.starting(Start.DIFFUSE), block.T)
    for loop, T in zip(loops, sparse.diagonal_blocks(block.T, loops), strict=True):
        inputs = [*{u for x in T.values() for u in inputs_in(x)}]
        if any(map(params_in, T.values())) and inputs in ([], [ELAPSED]):
            gaps = [likelihood.system_map.stream.column(u).mean() for u in inputs]
            matrix = np.zeros((len(loop), len(loop)))
            matrix[*np.transpose([*T])] = Function([*T.values()], space.params, inputs)(theta, gaps)
            radius = max(radius, linalg.spectral_radius(matrix))
    if np.log(radius) * np.diff(likelihood.data.bounds).max() < _CLEAR_GROWTH:
        return []
    return [
        f"The estimates have an explosive root of modulus {radius:.4g}. From a diffuse start, the "
        f"marginal likelihood can hardly tell that from a root of {1 / radius:.4g}, whose "
        "forecasts are quite different. Unless the series do explode, give stable values as "
        '`start`, or use an `initial` that is "stationary", Known, or in a VAR "conditional".'
    ]


@functools.lru_cache(maxsize=256)
def _stable_solutions(space: Space) -> list[sp.Expr]:
    """The entries of stable solutions that the parameters' constraints read."""
    bounded = (x.values[0] for x in space.constraints if isinstance(x, Bound))
    entries = (entry for value in bounded for entry in entries_in(value))
    return [x for x in entries if isinstance(x.operation, StableSolution)]


def _at_edge_of_solutions(likelihood: StateSpaceLikelihood, theta: np.ndarray) -> list[str]:
    """Where a small step from `theta` leaves the expectations without one stable solution."""
    space = likelihood.space
    if not (checks := _stable_solutions(space)):
        return []
    steps = np.diag(_NEAR * theta)
    nearby = np.clip(theta + np.vstack([steps, -steps]), space.lower, space.upper)
    if np.isfinite(Function(checks, space.params)(nearby.T)).all():
        return []
    return [
        "The estimates are at the edge of the values for which the equations have just one stable "
        "solution, so their standard errors do not hold. Bound the parameters away from that edge, "
        "as with `psi > 1.01` for a policy rule, or change the model or the sample."
    ]
