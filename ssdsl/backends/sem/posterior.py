"""The inverse of the whole saddle-point matrix, as that of its band less a part of low rank."""

from typing import NamedTuple

import numpy as np

from ssdsl.backends.sem.band import BandFactors, solve_in_place
from ssdsl.backends.sem.common import Common
from ssdsl.compiled import Array, padded


class Border(NamedTuple):
    """The whole inverse is the band's − columns·diag(weights)·columns′.

    `columns` has a row for each place, those of (b, 1) included. Its first columns multiply the ξ
    of the diffuse effects, and the next one, whose weight is zero, is the solution.
    """

    columns: Array
    weights: Array


def border_of(solved: Array, n_own: int, common: Common, repeats: Array) -> Border:
    """`solved` has its own columns standardised, and `repeats` is from `null_vectors`."""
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
