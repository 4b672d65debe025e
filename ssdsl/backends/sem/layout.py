"""The order of the stacked equations, which makes their matrix banded, and their natural units.

A *node* holds m multipliers r for the state equations, a multiplier u for each of a few observed
cells, and the m states, in this order. A step is one node. If it has many cells, it goes on in
further nodes whose states copy the ones before, so the band is as narrow as with few.
"""

from typing import NamedTuple

import numpy as np

from ssdsl.backends.system import NumericSystem
from ssdsl.compiled.vectors import Array, inlined

_FEW_CELLS = 4  # a node takes this many, or one for each state if that is more


class Layout(NamedTuple):
    """Where everything stands. The places from `size` on are those of the common unknowns and 1."""

    cells: Array  # the observed ones, as indexes into the flattened data
    node_cells: Array  # the first of these in each node, and their number
    step_nodes: Array  # the first node of each step, and the number of nodes
    m: int
    size: int
    width: int  # the diagonals on each side of the main one
    state_unit: Array  # rough standard deviations, as powers of two
    series_unit: Array


def layout_of(system: NumericSystem) -> Layout:
    m = system.n_states
    cells = np.flatnonzero(system.y == system.y)
    step_cells = cells.searchsorted(system.steps * system.y.shape[1])
    most = int((step_cells[1:] - step_cells[:-1]).max(initial=0))
    capacity = min(most, max(m, _FEW_CELLS)) if m else most
    if capacity < most:
        node_cells, step_nodes = _split(step_cells, capacity)
    else:
        node_cells, step_nodes = step_cells, np.arange(len(step_cells))
    lag = int((system.T["row"] - system.T["col"]).max(initial=0))
    width = m + max(capacity, lag) if m else 0
    size = 2 * m * (len(node_cells) - 1) + len(cells)
    return Layout(cells, node_cells, step_nodes, m, size, width, *_units(system))


def _split(step_cells: Array, capacity: int) -> tuple[Array, Array]:
    counts = np.maximum(1, -(-np.diff(step_cells) // capacity))
    step_nodes = np.concatenate([[0], counts.cumsum()])
    origins = np.repeat(step_cells[:-1] - capacity * step_nodes[:-1], counts)
    return np.append(origins + capacity * np.arange(len(origins)), step_cells[-1]), step_nodes


def _units(system: NumericSystem) -> tuple[Array, Array]:
    """A series' unit is about the size of its innovations, and a state's unit has that effect."""
    squared_reach = system.reach**2
    shocks = _mean_diagonal(system, system.Q, system.n_states)
    series = _mean_diagonal(system, system.H, len(system.H)) + squared_reach @ shocks
    series = np.where(series > 0, series, system.spread)
    precision = (squared_reach / series[:, None]).max(axis=0)
    states = np.divide(1, precision, out=np.where(shocks > 0, shocks, 1), where=precision > 0)
    if system.n_drifting:  # the last series each observe one shared state
        carried = system.Z["col"][system.Z_starts[-1 - system.n_drifting : -1]]
        series[-system.n_drifting :] = states[carried]
    return _root_as_power_of_two(states), _root_as_power_of_two(series)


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
def r_place(layout: Layout, node: int) -> int:
    return 2 * layout.m * node + layout.node_cells[node]


@inlined
def u_place(layout: Layout, node: int, index: int) -> int:
    """The place of `cells[index]`."""
    return 2 * layout.m * node + layout.m + index


@inlined
def state_place(layout: Layout, node: int) -> int:
    return 2 * layout.m * node + layout.m + layout.node_cells[node + 1]


@inlined
def place_read(system: NumericSystem, layout: Layout, step: int, node: int, col: int) -> int:
    """The place of entry `col` of the extended state at a node of a step."""
    if col < layout.m:
        return state_place(layout, node) + col
    common = col - layout.m
    if common < system.n_constant:
        return layout.size + common
    if common < system.n_constant + system.n_drifting:
        return layout.size + common + system.period[step] * system.n_drifting
    return layout.size + len(system.known)


def r_places(layout: Layout, nodes: Array) -> Array:
    """The places (nodes, m) of the multipliers of the state equations."""
    return (2 * layout.m * nodes + layout.node_cells[nodes])[:, None] + np.arange(layout.m)


def state_places(layout: Layout, nodes: Array) -> Array:
    return r_places(layout, nodes + 1) - layout.m


def u_places(layout: Layout) -> Array:
    nodes = np.repeat(np.arange(len(layout.node_cells) - 1), np.diff(layout.node_cells))
    return layout.m * (2 * nodes + 1) + np.arange(len(layout.cells))
