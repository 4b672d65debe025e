"""Reads the smoothed states and disturbances off the solution and the inverse.

The states' block of the inverse is minus their covariance, and the multipliers' holds N and D.
"""

import numpy as np

from ssdsl.backends.sem.band import BandFactors, inverse_band
from ssdsl.backends.sem.layout import BandLayout, r_places, state_places, u_places
from ssdsl.backends.sem.posterior import Border
from ssdsl.backends.system import NumericSystem, Smoothed, StateMoments
from ssdsl.compiled import Array


def smoothed(
    system: NumericSystem,
    layout: BandLayout,
    factors: BandFactors,
    border: Border,
    undetermined: Array,
) -> Smoothed:
    """`undetermined` has a row for each unit."""
    k, nodes = system.n_effects, layout.period_nodes[:-1]
    # The states of two neighbouring nodes lie further apart than any entry of the matrix.
    inverse = inverse_band(factors, layout.width + 2 * layout.m)
    r, states = r_places(layout, nodes), state_places(layout, nodes)
    extended = np.hstack([states, _common_places(system, layout)])
    moments = StateMoments(
        border.columns[:, : k + 1][extended],
        -_blocks(inverse, states, states),
        np.repeat(undetermined, np.diff(system.units), axis=0),
    )
    lag_cov = np.zeros_like(moments.cov)
    lag_cov[1:] = -_blocks(inverse, states[1:], state_places(layout, nodes[1:] - 1))
    lag_cov[system.units[:-1]] = 0
    at_r = border.columns[r]
    N = _blocks(inverse, r, r) - (at_r * border.weights) @ at_r.swapaxes(1, 2)
    u, D = _noise(system, layout, border, inverse)
    return Smoothed(moments, lag_cov, at_r[..., k].copy(), N, u, D)


def _blocks(inverse: Array, down: Array, across: Array) -> Array:
    i, j = down[:, :, None], across[:, None, :]
    return inverse[np.maximum(i, j), np.abs(i - j)]


def _common_places(system: NumericSystem, layout: BandLayout) -> Array:
    entries = np.arange(system.n_constant + system.n_drifting)
    stride = system.n_drifting * (entries >= system.n_constant)
    return layout.size + entries + system.time[:, None] * stride


def _noise(
    system: NumericSystem, layout: BandLayout, border: Border, inverse: Array
) -> tuple[Array, Array]:
    places, (u, D) = u_places(layout), np.zeros((2, system.y.size))
    at_u = border.columns[places]
    u[layout.observations] = at_u[:, system.n_effects]
    D[layout.observations] = inverse[places, 0] - at_u**2 @ border.weights
    return u.reshape(system.y.shape), D.reshape(system.y.shape)
