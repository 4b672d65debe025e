"""The order of the stacked equations, which makes their matrix banded, and their natural units.

A *node* holds m multipliers r for the state equations, a multiplier u for each of a few observed
observations, and the m states, in this order. A period is one node. If it has many observations, it
goes on in further nodes whose states copy the ones before, so the band is as narrow as with few.
"""

from typing import NamedTuple

import numpy as np

from ssdsl.backends.system import NumericSystem, dense
from ssdsl.compiled import Array, inlined

_FEW_OBSERVATIONS = 4  # a node takes this many, or one for each state if that is more


class BandLayout(NamedTuple):
    """Where everything stands. The places from `size` on are those of the common effects and 1."""

    observations: Array  # the observed ones, as indexes into the flattened data
    node_obs: Array  # the first of these in each node, and their number
    period_nodes: Array  # the first node of each period, and the number of nodes
    m: int
    size: int
    width: int  # the diagonals on each side of the main one
    state_scale: Array  # rough standard deviations, as powers of two
    series_scale: Array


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
        series[-system.n_drifting :] = states[_carried(system)]
    return _root_as_power_of_two(states), _root_as_power_of_two(series)


def _carried(system: NumericSystem) -> Array:
    return system.Z["col"][system.Z_starts[-1 - system.n_drifting : -1]]


def shared_shocks(system: NumericSystem) -> Array:
    """For each shared state that units read, the variance of the first disturbances to reach it."""
    m, variances = system.n_states, _mean_diagonal(system, system.Q, system.n_states)
    T = dense(system, system.T, np.array([len(system.y) - 1]), (m, m))[0]
    found = np.zeros(system.n_drifting)
    for _ in range(m):
        found = np.where(found > 0, found, variances[_carried(system)])
        variances = T**2 @ variances
    return found


def _mean_diagonal(system: NumericSystem, entries: Array, size: int) -> Array:
    diagonal = np.zeros(size)
    for row, col, at, stride in entries.tolist():
        if row == col:
            diagonal[row] = (
                system.values[at : at + len(system.y)].mean() if stride else system.values[at]
            )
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
