"""The inverse of the saddle-point matrix K, and the score and smoothed moments that it holds.

K⁻¹ is the inverse of the band less a part of low rank. Its block for the states is minus their
covariance, and that for the multipliers holds N and D. If K z = w, the derivative of
−(log|K| + weight·w′z) / 2 by an entry of K is half of that entry of weight·z z′ − K⁻¹.
"""

from typing import NamedTuple

import numpy as np

from ssdsl.backends.sem.band import BandFactors, inverse_band, solve_in_place
from ssdsl.backends.sem.effects import Common
from ssdsl.backends.sem.stacking import (
    BandLayout,
    place_read,
    r_place,
    r_places,
    state_places,
    u_place,
    u_places,
)
from ssdsl.backends.system import ONE, Gradient, NumericSystem, Smoothed, StateMoments
from ssdsl.compiled import Array, Matrix, Vector, inlined, kernel, padded, routine


class Border(NamedTuple):
    """The whole inverse is the band's − columns·diag(weights)·columns′.

    `columns` has a row for each place, those of (b, 1) included. Its first columns multiply the ξ
    of the diffuse effects, and the next one, whose weight is zero, is the solution.
    """

    columns: Array
    weights: Array


def border_of(solved: Array, n_own: int, common: Common, repeats: Array) -> Border:
    """The border, from the solved equations after `standardise_own`, and the `null_vectors`."""
    size, n_exact, end = len(solved), repeats.shape[1], n_own + len(common.W)
    columns = np.zeros((size + len(common.W), end + 2 * n_exact))
    columns[:size, :n_own] = solved[:, :n_own]
    np.matmul(solved[:, n_own:end], common.W, out=columns[:size, n_own:end])
    columns[size:, n_own:end] = common.W
    weights = np.concatenate([np.ones(n_own), ~common.undetermined, np.zeros(1 + 2 * n_exact)])
    border = Border(columns, weights)
    if n_exact:
        _undo_mending(border, solved[:, n_own:end], common, repeats)
    return border


def null_vectors(factors: BandFactors, places: Array, scale: Array) -> Array:
    """For each mended observation, the combination of equations that shows it to repeat others."""
    if not len(places):
        return np.zeros((len(scale), 0))
    sides = padded(len(scale), len(places))
    sides[places, np.arange(len(places))] = 1 / scale[places]
    solve_in_place(factors, sides)
    return sides[:, : len(places)]


def _undo_mending(border: Border, R: Array, common: Common, V: Array) -> None:
    """Takes the limit in which the variance given to the mended observations goes back to zero.

    With G the responses and S the cross products of the rows, the inverse loses Y V′ + V Y′, where
    Y = R G − V (G′S G + I) / 2, and the solution gains V times the multipliers of the exact rows.
    """
    size, n_exact = V.shape
    G = common.responses()
    moved = common.rows @ G
    Y = np.concatenate([R @ G - V @ (moved.T @ moved + np.eye(n_exact)) / 2, G])
    V = np.concatenate([V, np.zeros_like(G)])
    first = len(border.weights) - 2 * n_exact
    border.columns[:size, first - 1] -= V[:size] @ (moved.T @ common.residual)
    border.columns[:, first:] = np.hstack([Y + V, Y - V])
    border.weights[first:] = np.repeat([0.5, -0.5], n_exact)


class EntryDerivatives(NamedTuple):
    """weight·z z′ − K⁻¹, as columns·diag(weights)·columns′ less the inverse of the band."""

    columns: Matrix
    weights: Vector
    inverse: Matrix


def score_of(
    system: NumericSystem, layout: BandLayout, border: Border, inverse: Array, weight: float
) -> Gradient:
    weights = border.weights.copy()
    weights[system.n_effects] = weight
    score = Gradient(
        np.zeros(system.n_dependent), np.zeros_like(system.mean), np.zeros_like(system.cov)
    )
    _score(system, layout, EntryDerivatives(border.columns, weights, inverse), score)
    return score


@routine
def _derivative(derivatives: EntryDerivatives, i: int, j: int) -> float:
    total, last = 0.0, max(i, j)
    for c in range(len(derivatives.weights)):
        total += derivatives.weights[c] * derivatives.columns[i, c] * derivatives.columns[j, c]
    if last < len(derivatives.inverse):
        total -= derivatives.inverse[last, abs(i - j)]
    return total


@inlined
def _score_start(
    system: NumericSystem,
    layout: BandLayout,
    derivatives: EntryDerivatives,
    unit: int,
    score: Gradient,
) -> None:
    r, one = r_place(layout, layout.period_nodes[system.units[unit]]), len(derivatives.columns) - 1
    for i in range(layout.m):
        score.mean[unit % len(score.mean), i] += _derivative(derivatives, r + i, one)
        for j in range(layout.m):
            score.cov[unit % len(score.cov), i, j] += _derivative(derivatives, r + i, r + j) / 2


@inlined
def _score_move(
    system: NumericSystem,
    layout: BandLayout,
    derivatives: EntryDerivatives,
    period: int,
    score: Array,
) -> None:
    node, row = layout.period_nodes[period], system.periods[period]
    r = r_place(layout, node)
    for index in range(len(system.Q)):
        e = system.Q[index]
        if ONE < e.at < system.n_dependent:
            score[e.at + e.stride * row] += _derivative(derivatives, r + e.row, r + e.col) / 2
    for index in range(len(system.T)):
        e = system.T[index]
        if ONE < e.at < system.n_dependent:
            source = place_read(system, layout, period - 1, node - 1, e.col)
            score[e.at + e.stride * row] += _derivative(derivatives, r + e.row, source)


@inlined
def _score_observations(
    system: NumericSystem,
    layout: BandLayout,
    derivatives: EntryDerivatives,
    period: int,
    node: int,
    score: Array,
) -> None:
    for index in range(layout.node_obs[node], layout.node_obs[node + 1]):
        row, series = divmod(layout.observations[index], system.y.shape[1])
        u, noise = u_place(layout, node, index), system.H[series]
        if ONE < noise.at < system.n_dependent:
            score[noise.at + noise.stride * row] += _derivative(derivatives, u, u) / 2
        for at in range(system.Z_starts[series], system.Z_starts[series + 1]):
            z = system.Z[at]
            if ONE < z.at < system.n_dependent:
                source = place_read(system, layout, period, node, z.col)
                score[z.at + z.stride * row] += _derivative(derivatives, u, source)


@kernel
def _score(
    system: NumericSystem, layout: BandLayout, derivatives: EntryDerivatives, score: Gradient
) -> None:
    for unit in range(len(system.units) - 1):
        for period in range(system.units[unit], system.units[unit + 1]):
            if period == system.units[unit]:
                _score_start(system, layout, derivatives, unit, score)
            else:
                _score_move(system, layout, derivatives, period, score.values)
            for node in range(layout.period_nodes[period], layout.period_nodes[period + 1]):
                _score_observations(system, layout, derivatives, period, node, score.values)


def smoothed(
    system: NumericSystem,
    layout: BandLayout,
    factors: BandFactors,
    border: Border,
    undetermined: Array,
) -> Smoothed:
    """The smoothed states and disturbances. `undetermined` has a row for each unit."""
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
