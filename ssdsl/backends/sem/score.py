"""The score. If K z = w, the derivative of −(log|K| + weight·w′z) / 2 by an entry of K is half of
that entry of weight·z z′ − K⁻¹, and each entry of the system stands in a few places of K."""

from typing import NamedTuple

import numpy as np

from ssdsl.backends.sem.layout import Layout, place_read, r_place, u_place
from ssdsl.backends.sem.posterior import Border
from ssdsl.backends.system import ONE, Gradient, NumericSystem
from ssdsl.compiled.vectors import Array, inlined, kernel, routine


class Slopes(NamedTuple):
    """weight·z z′ − K⁻¹, as columns·diag(weights)·columns′ less the inverse of the band."""

    columns: Array
    weights: Array
    inverse: Array


def score_of(
    system: NumericSystem, layout: Layout, border: Border, inverse: Array, weight: float
) -> Gradient:
    weights = border.weights.copy()
    weights[system.n_unknowns] = weight
    score = Gradient(np.zeros(system.n_live), np.zeros_like(system.mean), np.zeros_like(system.cov))
    _score(system, layout, Slopes(border.columns, weights, inverse), score)
    return score


@routine
def _slope(slopes: Slopes, i: int, j: int) -> float:
    total, last = 0.0, max(i, j)
    for c in range(len(slopes.weights)):
        total += slopes.weights[c] * slopes.columns[i, c] * slopes.columns[j, c]
    return total - slopes.inverse[last, abs(i - j)] if last < len(slopes.inverse) else total


@inlined
def _score_start(
    system: NumericSystem, layout: Layout, slopes: Slopes, chain: int, score: Gradient
) -> None:
    r, one = r_place(layout, layout.step_nodes[system.chains[chain]]), len(slopes.columns) - 1
    for i in range(layout.m):
        score.mean[chain % len(score.mean), i] += _slope(slopes, r + i, one)
        for j in range(layout.m):
            score.cov[chain % len(score.cov), i, j] += _slope(slopes, r + i, r + j) / 2


@inlined
def _score_move(
    system: NumericSystem, layout: Layout, slopes: Slopes, step: int, score: Array
) -> None:
    node, row = layout.step_nodes[step], system.steps[step]
    r = r_place(layout, node)
    for index in range(len(system.Q)):
        e = system.Q[index]
        if ONE < e.at < system.n_live:
            score[e.at + e.stride * row] += _slope(slopes, r + e.row, r + e.col) / 2
    for index in range(len(system.T)):
        e = system.T[index]
        if ONE < e.at < system.n_live:
            source = place_read(system, layout, step - 1, node - 1, e.col)
            score[e.at + e.stride * row] += _slope(slopes, r + e.row, source)


@inlined
def _score_cells(
    system: NumericSystem, layout: Layout, slopes: Slopes, step: int, node: int, score: Array
) -> None:
    for index in range(layout.node_cells[node], layout.node_cells[node + 1]):
        row, series = divmod(layout.cells[index], system.y.shape[1])
        u, noise = u_place(layout, node, index), system.H[series]
        if ONE < noise.at < system.n_live:
            score[noise.at + noise.stride * row] += _slope(slopes, u, u) / 2
        for at in range(system.Z_starts[series], system.Z_starts[series + 1]):
            z = system.Z[at]
            if ONE < z.at < system.n_live:
                source = place_read(system, layout, step, node, z.col)
                score[z.at + z.stride * row] += _slope(slopes, u, source)


@kernel
def _score(system: NumericSystem, layout: Layout, slopes: Slopes, score: Gradient) -> None:
    for chain in range(len(system.chains) - 1):
        for step in range(system.chains[chain], system.chains[chain + 1]):
            if step == system.chains[chain]:
                _score_start(system, layout, slopes, chain, score)
            else:
                _score_move(system, layout, slopes, step, score.values)
            for node in range(layout.step_nodes[step], layout.step_nodes[step + 1]):
                _score_cells(system, layout, slopes, step, node, score.values)
