"""Errors that say why a model has no Gaussian likelihood, and warnings of its estimates' roots."""

import functools

import numpy as np
import sympy as sp

from ssdsl import linalg
from ssdsl.backends import StatePosterior
from ssdsl.backends.system import Solution, whitened
from ssdsl.data import Observations
from ssdsl.errors import DataError, Infeasible, ModelError, listing
from ssdsl.likelihoods.gaussian.starts import start_values
from ssdsl.likelihoods.state_space import StateSpaceLikelihood
from ssdsl.lowering.structure import Structure
from ssdsl.lowering.system_map import SystemMap
from ssdsl.memo import remembered
from ssdsl.symbolic import sparse
from ssdsl.symbolic.block import Block, Start
from ssdsl.symbolic.constraints import Bound, CovarianceMatrix
from ssdsl.symbolic.functions import Function, matrix_function
from ssdsl.symbolic.operations import entries_in
from ssdsl.symbolic.processes import require_identified_factors
from ssdsl.symbolic.shocks import shocked_states
from ssdsl.symbolic.solutions import StableSolution
from ssdsl.symbolic.space import Space
from ssdsl.symbolic.symbols import ELAPSED, Param, inputs_in, params_in

_SHARES = (1e-8, 1e-9)  # that are left of the vanishing variances
_GAIN = np.log(10) / 2  # of one exact observation, from one share to the next
_TOLERANCE = 0.1
_CLEAR_GROWTH = 10.0  # the logarithm of a root's power over the sample, far past a unit root's
_NEAR = 1e-3  # of a parameter's size: past the margin within which a root counts as a unit root

PREDICTS_A_ROW = (
    "The likelihood has no maximum on these data. With free dynamics and a free covariance matrix "
    "for the coefficients, the model can predict one row exactly, and the likelihood grows without "
    "bound as the variance of that prediction vanishes. Use dynamics='random_walk', or hold the "
    "noise's variances above zero, or stop early with a small `max_iter`."
)


def require_distinct_terms(system_map: SystemMap, nobs: int, posterior: StatePosterior) -> None:
    """A diffuse direction may be left undetermined by gaps, as a season that is never observed is.
    So may one that loads on nothing. One that repeats others even in complete data is an error,
    and so is a numeric regressor."""
    if not nobs:
        raise DataError("There are no observations: every value of the target is missing.")
    solution, system = posterior.solution, posterior.system
    if solution.singular or not (lost := solution.undetermined()).any():
        return
    names = system_map.effect_names()
    if solution.count == 0 and nobs < len(set(names)):
        raise DataError(
            f"Too few observations: {nobs}, for a model with {len(set(names))} diffuse "
            "states that each take one."
        )
    y, (n, p) = system.y.copy(), system_map.data.y.shape
    y[:n, :p] = 0
    complete = StatePosterior(whitened(system).replace(y=y), history=False).solution
    repeats = complete.undetermined() & np.isin(names, _loaded_states(system_map))
    lost &= (repeats & ~np.isin(names, _mere_lags(system_map))) | np.isin(
        names, _numeric_regressors(system_map)
    )
    if lost.any():
        lost_names = dict.fromkeys(name for name, gone in zip(names, lost, strict=True) if gone)
        raise ModelError(
            f"The observations cannot tell {listing(lost_names)} apart from the model's other "
            "terms: it is collinear with them, or zero wherever the target is observed. Drop it, "
            "or the term that it duplicates. Regression(collinear='drop') does so for regressors."
        )


def _loaded_states(system_map: SystemMap) -> list[str]:
    """The states that reach a series, at once or through others."""
    block, inputs = system_map.structure.block, system_map.program.inputs
    zeros = {
        u: sp.S.Zero for u, size in zip(inputs, system_map.input_sizes, strict=True) if not size
    }
    loaded = [j for (_, j), x in block.Z.items() if x.xreplace(zeros) != 0]
    return [block.states[j] for j in sparse.reachable(loaded, sparse.transpose(block.T))]


def _mere_lags(system_map: SystemMap) -> list[str]:
    """The states that copy another's last value. Their first values are only the past's."""
    block, rows = system_map.structure.block, dict[int, list[int]]()
    for i, j in block.T:
        rows.setdefault(i, []).append(j)
    shocked = {i for i, _ in block.Q}
    copies = (i for i, (j, *others) in rows.items() if j != i and not others and block.T[i, j] == 1)
    return [block.states[i] for i in copies if not (i in shocked or _keeps_a_unit_root(block, i))]


def _keeps_a_unit_root(block: Block, state: int) -> bool:
    """Whether a state lies in a loop of numbers, as the lags of a season do."""
    loop = sparse.reachable([state], block.T) & sparse.reachable([state], sparse.transpose(block.T))
    return len(loop) > 1 and all(x.is_number for (i, j), x in block.T.items() if {i, j} <= loop)


def _numeric_regressors(system_map: SystemMap) -> list[str]:
    """The states that load through an input, unless that marks a level of a category."""
    block, recipes = system_map.structure.block, system_map.structure.needs.inputs
    numeric = {name for name, recipe in recipes.items() if recipe.level is None}
    loadings = block.Z.items()
    return [block.states[j] for (_, j), x in loadings if numeric & {u.name for u in inputs_in(x)}]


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
def require_enough_shocks(structure: Structure) -> None:
    """Refuses equations that tie their series together exactly, so that data have no density. In
    continuous time, one shock can move several series apart."""
    block = structure.block
    if not block.equations or block.densities or any(x.rates for x in block.equations):
        return
    derived = {i for system in block.equations for i in system.states}
    others = shocked_states({at: x for at, x in block.Q.items() if derived.isdisjoint(at)})
    written = {system.term for system in block.equations}
    noises = [i for term in block.terms if term.name not in written for i, j in term.H if i == j]
    count = sum(len(system.weights) for system in block.equations) + len(others) + len(noises)
    if count < block.n_series:
        raise ModelError(
            f"The model has more observed series ({block.n_series}) than shocks ({count}), so the "
            "data have no density. Add a shock to an equation, or MeasurementNoise."
        )


@remembered
def require_estimable(structure: Structure) -> None:
    """Refuses a model whose form alone leaves parameters with no estimate."""
    _require_room_for_covariances(structure.space)
    require_identified_factors(structure.block)


def _require_room_for_covariances(space: Space) -> None:
    for matrix in (x for x in space.constraints if isinstance(x, CovarianceMatrix)):
        value = dict(zip(matrix.cells, matrix.values, strict=True))
        fixed = {a for (a, b), x in value.items() if a == b and x.is_Number and not x}
        if stuck := [x for (a, b), x in value.items() if x.is_Symbol and fixed & {a, b}]:
            raise ModelError(
                f"{listing(stuck)} can only be 0, as the covariance with something whose variance "
                "is fixed at 0. Restrict it to 0 too."
            )


def can_predict_a_row(likelihood: StateSpaceLikelihood, theta: np.ndarray) -> bool:
    """Whether the likelihood of coefficients with a free VAR grows without bound.

    Take T = 0, and a combination a of the series that is on its mean in the last row. As the noise
    vanishes, and the shocks too in the direction Z′a, that row is predicted exactly. The other rows
    have other loadings Z, so their densities stay finite. Other parameters are as in `theta`.
    """
    structure, y = likelihood.structure, likelihood.data.y
    block, space = structure.block, structure.space
    whole = np.flatnonzero((y == y).all(axis=1))
    entries = [*block.T.values(), *block.Q.values(), *block.H.values()]
    is_free = len(block.Q) == block.n_states**2 and all(isinstance(x, Param) for x in entries)
    if not (is_free and block.n_states > block.n_series > 1 and len(whole)):
        return False
    T, Q, H = (
        {cell: space.params.index(x) for cell, x in matrix.items()}
        for matrix in (block.T, block.Q, block.H)
    )
    typical, theta = start_values(structure, likelihood.data, {}).theta, theta.copy()
    theta[list(T.values())] = 0
    inputs, stream = list(structure.inputs.values()), likelihood.system_map.stream
    point = np.append(theta, [stream.column(u)[whole[-1]] for u in inputs])
    Z, d = (
        matrix_function(matrix, (block.n_series, width), [*space.params, *inputs])(point)
        for matrix, width in ((block.Z, block.n_states), (block.d, 1))
    )
    first, second = (y[whole[-1]] - d[:, 0])[:2]
    sizes = np.sqrt([typical[Q[i, i]] for i in range(block.n_states)])
    direction = (second * Z[0] - first * Z[1]) * sizes

    def loglike(share: float) -> float:
        lost = (1 - share) * np.outer(direction, direction) / (direction @ direction)
        cov = (np.eye(len(sizes)) - lost) * np.outer(sizes, sizes)
        theta[list(Q.values())] = [cov[max(cell), min(cell)] for cell in Q]
        theta[list(H.values())] = share * typical[list(H.values())]
        if not ((theta >= space.lower) & (theta <= space.upper)).all():
            raise Infeasible("The bounds keep the variances from vanishing.")
        return likelihood.value(theta)

    try:
        with np.errstate(invalid="ignore"):
            return bool(abs(loglike(_SHARES[1]) - loglike(_SHARES[0]) - _GAIN) < _TOLERANCE)
    except Infeasible:
        return False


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
            matrix = matrix_function(T, (len(loop), len(loop)), [*space.params, *inputs])
            radius = max(radius, linalg.spectral_radius(matrix(np.append(theta, gaps))))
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
