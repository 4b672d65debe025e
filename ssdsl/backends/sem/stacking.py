"""Writes the system as one symmetric saddle-point matrix K and its right-hand sides:

    [ Σζ       0    B−I ] [ r ]   [ −Γx    ]
    [ 0        Σε   Λ   ] [ u ] = [ y − τx ]
    [ (B−I)′   Λ′   0   ] [ η ]   [ 0      ]

Here x is (a unit's own diffuse effects, the common diffuse effects, 1), and each entry of it has a
right-hand side. Units do not touch each other, so their own effects can use the same columns.

The order of the equations makes K banded. A *node* holds m multipliers r for the state equations, a
multiplier u for each of a few observations, and the m states, in this order. A period is one node.
If it has many observations, it goes on in further nodes whose states copy the ones before.
"""

from typing import NamedTuple

import numpy as np

from ssdsl.backends.system import NumericSystem, dense
from ssdsl.compiled import Array, Flags, Indices, Matrix, Vector, inlined, kernel, padded, routine

_FEW_OBSERVATIONS = 4  # a node takes this many, or one for each state if that is more


class BandLayout(NamedTuple):
    """The places of the unknowns in K. Those from `size` on belong to the common effects and 1."""

    observations: Indices  # those that are not missing, as indexes into the flattened data
    node_obs: Indices  # the first of these in each node, and their number
    period_nodes: Indices  # the first node of each period, and the number of nodes
    m: int
    size: int
    width: int  # the diagonals on each side of the main one
    state_scale: Vector  # rough standard deviations, as powers of two
    series_scale: Vector


def layout_of(system: NumericSystem) -> BandLayout:
    m = system.n_states
    observations = np.flatnonzero(system.y == system.y)
    period_obs = observations.searchsorted(system.periods * system.y.shape[1])
    most = int((period_obs[1:] - period_obs[:-1]).max(initial=0))
    capacity = min(most, max(m, _FEW_OBSERVATIONS)) if m else most
    if capacity < most:
        node_obs, period_nodes = _split(period_obs, capacity)
    else:
        node_obs, period_nodes = period_obs, np.arange(len(period_obs))
    lag = int((system.T["row"] - system.T["col"]).max(initial=0))
    width = m + max(capacity, lag) if m else 0
    size = 2 * m * (len(node_obs) - 1) + len(observations)
    return BandLayout(observations, node_obs, period_nodes, m, size, width, *_scales(system))


def _split(period_obs: Array, capacity: int) -> tuple[Array, Array]:
    counts = np.maximum(1, -(-np.diff(period_obs) // capacity))
    period_nodes = np.concatenate([[0], counts.cumsum()])
    origins = np.repeat(period_obs[:-1] - capacity * period_nodes[:-1], counts)
    return np.append(origins + capacity * np.arange(len(origins)), period_obs[-1]), period_nodes


def _scales(system: NumericSystem) -> tuple[Array, Array]:
    """A series' scale is about the size of its innovations, and a state's scale has that effect."""
    squared_loadings = system.loading_scale**2
    shocks = _mean_diagonal(system, system.Q, system.n_states)
    series = _mean_diagonal(system, system.H, len(system.H)) + squared_loadings @ shocks
    series = np.where(series > 0, series, system.difference_var)
    precision = (squared_loadings / series[:, None]).max(axis=0)
    states = np.divide(1, precision, out=np.where(shocks > 0, shocks, 1), where=precision > 0)
    if system.n_drifting:  # the last series each observe one shared state
        series[-system.n_drifting :] = states[_shared_states(system)]
    return _root_as_power_of_two(states), _root_as_power_of_two(series)


def _shared_states(system: NumericSystem) -> Array:
    return system.Z["col"][system.Z_starts[-1 - system.n_drifting : -1]]


def shared_shocks(system: NumericSystem) -> Array:
    """For each shared state that units read, the variance of the first disturbances to reach it."""
    m, variances = system.n_states, _mean_diagonal(system, system.Q, system.n_states)
    T = dense(system, system.T, np.array([len(system.y) - 1]), (m, m))[0]
    shocks = np.zeros(system.n_drifting)
    for _ in range(m):
        shocks = np.where(shocks > 0, shocks, variances[_shared_states(system)])
        variances = T**2 @ variances
    return shocks


def _mean_diagonal(system: NumericSystem, entries: Array, size: int) -> Array:
    diagonal = np.zeros(size)
    for row, col, at, stride in entries.tolist():
        if row == col:
            values = system.values[at : at + len(system.y)]
            diagonal[row] = values.mean() if stride else values[0]
    return diagonal


def _root_as_power_of_two(variances: Array) -> Array:
    return np.ldexp(1.0, np.frexp(variances)[1] // 2)


@inlined
def r_place(layout: BandLayout, node: int) -> int:
    return 2 * layout.m * node + layout.node_obs[node]


@inlined
def u_place(layout: BandLayout, node: int, index: int) -> int:
    """The place of `observations[index]`."""
    return 2 * layout.m * node + layout.m + index


@inlined
def state_place(layout: BandLayout, node: int) -> int:
    return 2 * layout.m * node + layout.m + layout.node_obs[node + 1]


@inlined
def place_read(system: NumericSystem, layout: BandLayout, period: int, node: int, col: int) -> int:
    """The place of entry `col` of the extended state at a node of a period."""
    if col < layout.m:
        return state_place(layout, node) + col
    common = col - layout.m
    if common < system.n_constant:
        return layout.size + common
    if common < system.n_constant + system.n_drifting:
        return layout.size + common + system.time[period] * system.n_drifting
    return layout.size + len(system.known)


def r_places(layout: BandLayout, nodes: Array) -> Array:
    """The places (nodes, m) of the multipliers of the state equations."""
    return (2 * layout.m * nodes + layout.node_obs[nodes])[:, None] + np.arange(layout.m)


def state_places(layout: BandLayout, nodes: Array) -> Array:
    return r_places(layout, nodes + 1) - layout.m


def u_places(layout: BandLayout) -> Array:
    nodes = np.repeat(np.arange(len(layout.node_obs) - 1), np.diff(layout.node_obs))
    return layout.m * (2 * nodes + 1) + np.arange(len(layout.observations))


class Equations(NamedTuple):
    band: Matrix  # K[i, j] is at [j, 2·width + i − j], which leaves room for the fill of pivoting
    sides: Matrix  # (size, diffuse effects + 1)
    scale: Vector  # K[i, j]·scale[i]·scale[j] is free of units
    noiseless: Flags  # marks the observations with H = 0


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
