"""Errors that say why a model has no Gaussian likelihood on some data."""

import numpy as np
import sympy as sp

from ssdsl.backends import StatePosterior
from ssdsl.backends.system import Solution, whitened
from ssdsl.data import Observations
from ssdsl.errors import DataError, ModelError, listing
from ssdsl.lowering.lowered import Lowered
from ssdsl.lowering.structure import Structure
from ssdsl.memo import remembered
from ssdsl.symbolic import sparse
from ssdsl.symbolic.constraints import Covariance
from ssdsl.symbolic.rotations import require_identified_factors
from ssdsl.symbolic.space import Space
from ssdsl.symbolic.symbols import inputs_in


def require_distinct_terms(lowered: Lowered, nobs: int, posterior: StatePosterior) -> None:
    """A diffuse direction may be left undetermined by gaps, as a season that is never observed is.
    So may one that loads on nothing. One that repeats others even in complete data is an error,
    and so is a numeric regressor."""
    if not nobs:
        raise DataError("There are no observations: every value of the target is missing.")
    solution, system = posterior.solution, posterior.system
    if solution.singular or not (lost := solution.undetermined()).any():
        return
    names = lowered.effect_names()
    if solution.count == 0 and nobs < len(set(names)):
        raise DataError(
            f"Too few observations: {nobs}, for a model with {len(set(names))} diffuse "
            "states that each take one."
        )
    y, (n, p) = system.y.copy(), lowered.data.y.shape
    y[:n, :p] = 0
    complete = StatePosterior(whitened(system).replace(y=y), history=False).solution
    repeats = complete.undetermined() & np.isin(names, _loaded_states(lowered))
    lost &= repeats | np.isin(names, _numeric_regressors(lowered))
    if lost.any():
        lost_names = dict.fromkeys(name for name, gone in zip(names, lost, strict=True) if gone)
        raise ModelError(
            f"The observations cannot tell {listing(lost_names)} apart from the model's other "
            "terms: it is collinear with them, or zero wherever the target is observed. Drop it, "
            "or the term that it duplicates. Regression(collinear='drop') does so for regressors."
        )


def _loaded_states(lowered: Lowered) -> list[str]:
    """The states that reach a series, at once or through others."""
    block, inputs = lowered.structure.block, lowered.program.inputs
    zeros = {u: sp.S.Zero for u, size in zip(inputs, lowered.input_sizes, strict=True) if not size}
    loaded = [j for (_, j), x in block.Z.items() if x.xreplace(zeros) != 0]
    return [block.states[j] for j in sparse.reachable(loaded, sparse.transpose(block.T))]


def _numeric_regressors(lowered: Lowered) -> list[str]:
    """The states that load through an input, unless that marks a level of a category."""
    block, recipes = lowered.structure.block, lowered.structure.needs.inputs
    numeric = {name for name, recipe in recipes.items() if recipe.level is None}
    loadings = block.Z.items()
    return [block.states[j] for (_, j), x in loadings if numeric & {u.name for u in inputs_in(x)}]


def diffuse_inputs(lowered: Lowered) -> list[int]:
    """The places of the inputs through which diffuse states load."""
    block, diffuse = lowered.structure.block, set(lowered.effect_names())
    used = {u for (_, j), x in block.Z.items() if block.states[j] in diffuse for u in inputs_in(x)}
    return [at for at, symbol in enumerate(lowered.program.inputs) if symbol in used]


def why_singular(data: Observations, solution: Solution, kind: str) -> str:
    row = solution.singular[0] if solution.singular else len(data.y)
    where = f" at {data.label(row)}" if row < len(data.y) else ""
    if kind == "profile":
        return (
            f"The profile likelihood does not exist: given the diffuse states, the observation"
            f"{where} has no variance. Add MeasurementNoise, or use likelihood='diffuse'."
        )
    return (
        f"The covariance of the data is singular{where}: the model predicts an observation "
        "exactly, or overflows. Give it a positive variance, such as MeasurementNoise."
    )


@remembered
def require_identified(structure: Structure) -> None:
    require_identified_factors(structure.block)


def require_room_for_covariances(space: Space) -> None:
    for matrix in (x for x in space.constraints if isinstance(x, Covariance)):
        value = dict(zip(matrix.cells, matrix.values, strict=True))
        fixed = {a for (a, b), x in value.items() if a == b and x.is_Number and not x}
        if stuck := [x for (a, b), x in value.items() if x.is_Symbol and fixed & {a, b}]:
            raise ModelError(
                f"{listing(stuck)} can only be 0, as the covariance with something whose variance "
                "is fixed at 0. Restrict it to 0 too."
            )
