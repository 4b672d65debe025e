"""Start values, from the data as they would be on the signal's scale."""

import attrs
import numpy as np

from ssdsl.likelihoods.gaussian.starts import ScaledValues, neutral_values
from ssdsl.likelihoods.laplace.approximation import First
from ssdsl.likelihoods.laplace.densities import SeriesDensity
from ssdsl.limits import NEARLY_INFINITE
from ssdsl.lowering.stream import input_size, variance_of_changes
from ssdsl.lowering.structure import Structure
from ssdsl.lowering.system_map import SystemMap
from ssdsl.optimize.objective import Given
from ssdsl.optimize.starts import Starts, inside, nearest, with_declared
from ssdsl.symbolic.block import MATRICES
from ssdsl.symbolic.constraints import Inverse
from ssdsl.symbolic.space import Space
from ssdsl.symbolic.symbols import params_in

_SAMPLE = 200  # observations that give a distribution's own parameters their start
_LEAST_SHARE = 0.02  # of the variance of the changes, that is left to the signal
_LEAST_SHAPE = 0.1  # neighbours that say nothing of each other would give a shape of 0
_OUTLYING = 10  # median changes; a change is cut to this, since the noise may have no variance


def _neutral(space: Space) -> np.ndarray:
    """Parameters with which a density has its usual form."""
    return inside(np.ones(len(space.params)), space)


def first_signals(system_map: SystemMap, densities: list[SeriesDensity]) -> First:
    theta = _neutral(system_map.structure.space)
    for density in densities:
        density.require_valid(theta, density.seen)
    y, signals, weights, constants, is_concave = system_map.data.y.copy(), [], [], [], []
    for density in densities:
        rows, signal = density.seen, density.first_signals(theta)
        value, slope, curvature = density.expansion(theta, density.y[rows], signal, rows)
        constants.append(density.constant(theta, density.y[rows], rows))
        density.require_finite(value + constants[-1])
        is_close = (curvature > 0) & (slope**2 <= curvature)
        y[rows, density.series] = signal + np.divide(slope, curvature, 0 * signal, where=is_close)
        signals.append(signal)
        weights.append(curvature)
        is_concave.append(density.is_concave(theta, signal, curvature))
    changes = variance_of_changes(y)
    # The series that observes a shared state takes the scale of a series that the state enters.
    given = system_map.stream.difference_var
    sizes = changes[[given.tolist().index(x) for x in given[len(changes) :]]]
    return First(signals, weights, constants, np.array(is_concave), y, np.append(changes, sizes))


def start_values(
    structure: Structure, densities: list[SeriesDensity], first: First, given: Given
) -> Starts:
    space, data, theta = structure.space, densities[0].data, _neutral(structure.space)
    given = with_declared(space, given)
    theta[list(given)] = list(given.values())
    changes, estimates = first.difference_var[: len(data.series)].copy(), ScaledValues()
    for density, weights, is_concave in zip(
        densities, first.weights, first.is_concave, strict=True
    ):
        working = first.working[density.seen, density.series]
        if len(working) < 3:
            continue
        estimates |= _own_params(structure, density, working, theta, given)
        if not is_concave and (typical := np.median(np.abs(np.diff(working)))) > 0:
            cut = np.clip(np.diff(working), -_OUTLYING * typical, _OUTLYING * typical)
            changes[density.series] = cut.var() or changes[density.series]
        if not density.has_params:  # the noise in the changes is known, and no part of the signal
            whole, noise = changes[density.series], 2 * np.mean(1 / np.maximum(weights, 1e-300))
            changes[density.series] = max(whole - noise, _LEAST_SHARE * whole)
    sizes = np.array([input_size(data, symbol) for symbol in structure.inputs.values()])
    starts = neutral_values(structure, sizes, changes, given, estimates)
    is_variance = [i in estimates and i in space.variances for i in range(len(theta))]
    return attrs.evolve(starts, power=np.where(is_variance, 1.0, starts.power))


def _own_params(
    structure: Structure,
    density: SeriesDensity,
    working: np.ndarray,
    theta: np.ndarray,
    given: Given,
) -> ScaledValues:
    """The distribution's parameters that suit each observation best if its signal is the mean of
    its neighbours'. They are also put into `theta`."""
    space, at = structure.space, density.sample(_SAMPLE)
    params = {p for x in density.density.values for p in params_in(x)}
    free = sorted(space.positions(list(params - structure.block.free_symbols(MATRICES))) or ())
    if not free:
        return {}
    padded = np.pad(working, 1, "reflect")
    signal, rows = (padded[at] + padded[at + 2]) / 2, density.seen[at]
    inverted = [space.positions(x.values) for x in space.constraints if isinstance(x, Inverse)]

    def misses(trials: np.ndarray) -> np.ndarray:
        trial, y = trials[..., None], density.y[rows]
        logs = density.varying(trial, y, signal, rows) + density.constant(trial, y, rows)
        is_extreme = (trials[i] < _LEAST_SHAPE) | (trials[i] > NEARLY_INFINITE / 10)
        is_extreme &= [i] in inverted
        return np.where(is_extreme | ~np.isfinite(logs).all(axis=1), np.inf, -logs.sum(axis=1))

    sought = [i for i in free if i not in given]
    for i in sought * min(len(sought), 2):
        theta[i] = nearest(space, theta, i, misses)
    return {i: (theta[i], abs(theta[i]) or 1.0) for i in free}
