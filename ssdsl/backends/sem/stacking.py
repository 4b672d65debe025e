"""Writes the system as one symmetric saddle-point matrix K and its right-hand sides:

    [ Σζ       0    B−I ] [ r ]   [ −Γx    ]
    [ 0        Σε   Λ   ] [ u ] = [ y − τx ]
    [ (B−I)′   Λ′   0   ] [ η ]   [ 0      ]

Here x is (a unit's own diffuse effects, the common diffuse effects, 1), and each entry of it has a
right-hand side. Units do not touch each other, so their own diffuse effects can use the same
columns.
"""

from typing import NamedTuple

import numpy as np

from ssdsl.backends.sem.layout import BandLayout, place_read, r_place, state_place, u_place
from ssdsl.backends.system import NumericSystem
from ssdsl.compiled import Array, inlined, kernel, padded, routine


class Equations(NamedTuple):
    band: Array  # K[i, j] is at [j, 2·width + i − j], which leaves room for the fill of pivoting
    sides: Array  # (size, diffuse effects + 1)
    scale: Array  # K[i, j]·scale[i]·scale[j] is free of units
    noiseless: Array  # marks the observations with H = 0


def stacked(system: NumericSystem, layout: BandLayout) -> Equations:
    size = layout.size
    band, sides = np.zeros((size, 3 * layout.width + 1)), padded(size, system.n_effects + 1)
    equations = Equations(band, sides, np.empty(size), np.zeros(size, bool))
    _stack(system, layout, equations)
    return equations


@inlined
def _add(layout: BandLayout, equations: Equations, i: int, j: int, value: float) -> None:
    equations.band[j, 2 * layout.width + i - j] += value


@inlined
def _add_term(
    system: NumericSystem, layout: BandLayout, equations: Equations, i: int, j: int, value: float
) -> None:
    """Adds to equation i a multiple of what stands at place j."""
    if j < layout.size:
        _add(layout, equations, i, j, value)
        _add(layout, equations, j, i, value)
    else:
        equations.sides[i, system.diffuse.shape[1] + j - layout.size] -= value


@routine
def _stack_start(
    system: NumericSystem, layout: BandLayout, equations: Equations, unit: int
) -> None:
    """A diffuse state also gets a variance. The flat prior of its unknown absorbs that, so no
    result changes, but K is then regular however little the unit tells of the state."""
    r, n_own = r_place(layout, layout.period_nodes[system.units[unit]]), system.diffuse.shape[1]
    mean = system.mean[unit % len(system.mean)]
    for i in range(layout.m):
        equations.sides[r + i, n_own + len(system.known)] = -mean[i]
        for j in range(layout.m):
            _add(layout, equations, r + i, r + j, system.cov[unit % len(system.cov), i, j])
    for j in range(n_own):
        state = system.diffuse[unit % len(system.diffuse), j]
        if state >= 0:
            equations.sides[r + state, j] = -1
            _add(layout, equations, r + state, r + state, layout.state_scale[state] ** 2)


@inlined
def _stack_move(
    system: NumericSystem, layout: BandLayout, equations: Equations, period: int
) -> None:
    node, row = layout.period_nodes[period], system.periods[period]
    r = r_place(layout, node)
    for index in range(len(system.Q)):
        e = system.Q[index]
        _add(layout, equations, r + e.row, r + e.col, system.values[e.at + e.stride * row])
    for index in range(len(system.T)):
        e = system.T[index]
        source = place_read(system, layout, period - 1, node - 1, e.col)
        value = system.values[e.at + e.stride * row]
        _add_term(system, layout, equations, r + e.row, source, value)


@inlined
def _stack_observation(
    system: NumericSystem,
    layout: BandLayout,
    equations: Equations,
    period: int,
    node: int,
    index: int,
) -> None:
    row, series = divmod(layout.observations[index], system.y.shape[1])
    u, noise = u_place(layout, node, index), system.H[series]
    variance = system.values[noise.at + noise.stride * row]
    _add(layout, equations, u, u, variance)
    equations.scale[u], equations.noiseless[u] = 1 / layout.series_scale[series], variance == 0
    equations.sides[u, system.diffuse.shape[1] + len(system.known)] = system.y[row, series]
    for at in range(system.Z_starts[series], system.Z_starts[series + 1]):
        z = system.Z[at]
        source = place_read(system, layout, period, node, z.col)
        _add_term(system, layout, equations, u, source, system.values[z.at + z.stride * row])


@inlined
def _stack_states(
    system: NumericSystem, layout: BandLayout, equations: Equations, node: int, copied: bool
) -> None:
    r, state = r_place(layout, node), state_place(layout, node)
    for i in range(layout.m):
        scale = layout.state_scale[i]
        equations.scale[r + i], equations.scale[state + i] = 1 / scale, scale
        _add_term(system, layout, equations, r + i, state + i, -1.0)
        if copied:
            _add_term(system, layout, equations, r + i, r - layout.m + i, 1.0)


@kernel
def _stack(system: NumericSystem, layout: BandLayout, equations: Equations) -> None:
    for unit in range(len(system.units) - 1):
        for period in range(system.units[unit], system.units[unit + 1]):
            if period == system.units[unit]:
                _stack_start(system, layout, equations, unit)
            else:
                _stack_move(system, layout, equations, period)
            for node in range(layout.period_nodes[period], layout.period_nodes[period + 1]):
                _stack_states(system, layout, equations, node, node > layout.period_nodes[period])
                for index in range(layout.node_obs[node], layout.node_obs[node + 1]):
                    _stack_observation(system, layout, equations, period, node, index)
