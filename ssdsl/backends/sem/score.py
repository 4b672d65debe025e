"""The score. If K z = w, the derivative of −(log|K| + weight·w′z) / 2 by an entry of K is half of
that entry of weight·z z′ − K⁻¹, and each entry of the system stands in a few places of K."""

from typing import NamedTuple

import numpy as np

from ssdsl.backends.sem.layout import BandLayout, place_read, r_place, u_place
from ssdsl.backends.sem.posterior import Border
from ssdsl.backends.system import ONE, Gradient, NumericSystem
from ssdsl.compiled import Array, inlined, kernel, routine


class EntryDerivatives(NamedTuple):
    """weight·z z′ − K⁻¹, as columns·diag(weights)·columns′ less the inverse of the band."""

    columns: Array
    weights: Array
    inverse: Array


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
    return (
        total - derivatives.inverse[last, abs(i - j)] if last < len(derivatives.inverse) else total
    )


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
