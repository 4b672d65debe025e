"""Least squares of an SEM's observed columns on its exogenous ones."""

from typing import NamedTuple

import numpy as np

from ssdsl.compiled import Matrix, kernel, padded, rows

DEPENDENT = 1e-12  # the share of a column's length that is only rounding, given the others


class LinearFit(NamedTuple):
    """Arrays have a row for each column of y."""

    slopes: np.ndarray  # zero on a column of x that those before it span
    residuals: np.ndarray
    squares: np.ndarray  # the sums of y², and of the squared residuals
    rank: int  # of x


def regression(x: np.ndarray, y: np.ndarray) -> LinearFit:
    """For columns without gaps."""
    (n, q), size = x.shape, x.shape[1] + y.shape[1]
    columns, weights, squares = padded(size, n), np.zeros((size, q)), np.zeros((size, 2))
    columns[:q, :n], columns[q:, :n] = x.T, y.T
    rank = _take_out(columns, weights, squares)
    return LinearFit(weights[q:], columns[q:, :n], squares[q:].T, rank)


@kernel
def _take_out(columns: Matrix, weights: Matrix, squares: Matrix) -> int:
    """Takes each column of x out of all later ones, by Gram and Schmidt, and gives the rank of x.
    A column has then lost its `weights` times x. The second pass removes the first's rounding."""
    rank = 0
    for i in range(len(columns)):
        squares[i, 0] = rows.dot_rows(columns, i, columns, i)
        for _ in range(2):
            for k in range(min(i, weights.shape[1])):
                if squares[k, 1] > DEPENDENT**2 * squares[k, 0]:
                    slope = rows.dot_rows(columns, i, columns, k) / squares[k, 1]
                    rows.add_row(columns, i, -slope, columns, k)
                    weights[i, k] += slope
                    for j in range(k):
                        weights[i, j] -= slope * weights[k, j]
        squares[i, 1] = rows.dot_rows(columns, i, columns, i)
        rank += i < weights.shape[1] and squares[i, 1] > DEPENDENT**2 * squares[i, 0]
    return rank
