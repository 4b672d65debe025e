"""The models that an SEM is judged against. The saturated one is y = C x + e, with C and Var e
free; in the baseline, the observed variables are independent of x and of one another."""

from typing import NamedTuple

import numpy as np

from ssdsl import linalg
from ssdsl.backends.system import LOG_2PI
from ssdsl.compiled import Matrix, kernel, padded, rows
from ssdsl.likelihoods.sem.group import GroupLikelihood
from ssdsl.likelihoods.sem.moments import ImpliedRegression
from ssdsl.likelihoods.sem.sample import Batch, batches
from ssdsl.memo import remembered

_MOST_ITERATIONS = 2000
_DEPENDENT = 1e-12  # the share of a column's length that is only rounding, given the others
_SINGULAR = 1e-11  # an eigenvalue or a pivot of the residuals' correlations


class Rival(NamedTuple):
    """The maximum of the saturated or the baseline model."""

    loglike: float
    size: int  # its free parameters
    moments: ImpliedRegression | None = None  # only for the saturated model


@remembered
def has_constant(group: GroupLikelihood) -> bool:
    """Whether the exogenous columns span a constant, so that the means are free."""
    x = group.known_x if group.is_complete else group.known_x[group.is_used]
    if (x == 1).all(axis=0).any():
        return True
    return bool(x.size) and np.allclose(x @ linalg.least_squares(x, np.ones(len(x))), 1)


def baseline(group: GroupLikelihood) -> Rival:
    has_means, counts = has_constant(group), group.seen.sum(axis=0)
    y = group.y if group.is_complete else np.where(group.seen, group.y, 0)
    errors = (y - y.sum(axis=0) / counts) * group.seen if has_means else y
    variances = (errors * errors).sum(axis=0) / counts
    loglike = -counts @ (LOG_2PI + 1 + np.log(variances)) / 2
    return Rival(float(group.weight * loglike), 2 * len(counts) if has_means else len(counts))


def saturated(group: GroupLikelihood) -> Rival | None:
    """The saturated model, or None where it has no maximum or does not contain the SEM."""
    if group.form.inputs or group.n_rows < len(group.form.observed):
        return None
    return _by_least_squares(group) if group.is_complete else _by_em(group)


def orthonormal(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An orthonormal basis of the space that the columns span, and the C for which it is x C."""
    sizes = np.sqrt((x * x).sum(axis=0))
    sizes[sizes == 0] = 1
    basis, lengths, turn = np.linalg.svd(x / sizes, False)
    rank = np.count_nonzero(lengths > _DEPENDENT)
    return basis[:, :rank], turn[:rank].T / lengths[:rank] / sizes[:, None]


class LinearFit(NamedTuple):
    """Arrays have a row for each column of y."""

    slopes: np.ndarray  # zero on a column of x that those before it span
    residuals: np.ndarray
    squares: np.ndarray  # the sums of y², and of the squared residuals
    rank: int  # of x


def regression(x: np.ndarray, y: np.ndarray) -> LinearFit:
    """Least squares of each column of y on x, where neither has gaps."""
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
                if squares[k, 1] > _DEPENDENT**2 * squares[k, 0]:
                    slope = rows.dot_rows(columns, i, columns, k) / squares[k, 1]
                    rows.add_row(columns, i, -slope, columns, k)
                    weights[i, k] += slope
                    for j in range(k):
                        weights[i, j] -= slope * weights[k, j]
        squares[i, 1] = rows.dot_rows(columns, i, columns, i)
        rank += i < weights.shape[1] and squares[i, 1] > _DEPENDENT**2 * squares[i, 0]
    return rank


def _by_least_squares(group: GroupLikelihood) -> Rival | None:
    """The saturated maximum on complete data."""
    from scipy.linalg.lapack import dpotrf

    fit, (n, p) = regression(group.known_x, group.y), group.y.shape
    root, has_failed = dpotrf(cov := fit.residuals @ fit.residuals.T / n)
    if has_failed or ((pivots := root.diagonal() ** 2) < _SINGULAR * cov.diagonal()).any():
        return None
    loglike = -group.weight * n * (p * (LOG_2PI + 1) + np.log(pivots).sum()) / 2
    return Rival(
        float(loglike), p * (p + 1) // 2 + p * fit.rank, ImpliedRegression(fit.slopes, cov)
    )


def _by_em(group: GroupLikelihood) -> Rival | None:
    (basis, to_basis), y = orthonormal(group.known_x[group.is_used]), group.y[group.is_used]
    if (maximum := _iterated(group, basis, y)) is None:
        return None
    loglike, (slopes, cov) = maximum
    # A covariance counts only if some row has both of its variables.
    patterns = np.concatenate([batch.seen for batch in group.moments])
    size = (int(np.count_nonzero(patterns.T @ patterns)) + len(cov)) // 2 + slopes.size
    return Rival(group.weight * loglike, size, ImpliedRegression(slopes @ to_basis.T, cov))


def _iterated(
    group: GroupLikelihood, basis: np.ndarray, y: np.ndarray
) -> tuple[float, ImpliedRegression] | None:
    """The saturated maximum by EM on standardised residuals."""
    seen, y, first = y == y, y.copy(), np.zeros((y.shape[1], basis.shape[1]))
    for column, at, slopes in zip(y.T, seen.T, first, strict=True):
        if at.sum() <= basis.shape[1]:
            return None
        slopes[:] = regression(basis[at], column[at, None]).slopes[0]
        column -= basis @ slopes
    sizes = np.sqrt(np.nanmean(y * y, axis=0))
    if not sizes.all():
        return None
    x = np.pad(basis, [(0, 0), (0, group.x.shape[1] - basis.shape[1])])
    groups = list(batches(group.form, np.hstack([x, y / sizes]), compressed=True))
    C, V, before = np.zeros((y.shape[1], x.shape[1])), np.eye(y.shape[1]), -np.inf
    for _ in range(_MOST_ITERATIONS):
        parts = [_expectations(batch, C, V) for batch in groups]
        loglike, cross, squares = (np.sum(part, axis=0) for part in zip(*parts, strict=True))
        if loglike - before < 1e-8:
            slopes = first + sizes[:, None] * C[:, : basis.shape[1]]
            moments = ImpliedRegression(slopes, V * np.outer(sizes, sizes))
            return float(loglike - seen.sum(axis=0) @ np.log(sizes)), moments
        C, V, before = C + cross, (squares - cross @ cross.T) / len(y), loglike
        if np.linalg.eigvalsh(V)[0] < _SINGULAR:
            break
    return None


def _expectations(
    batch: Batch, C: np.ndarray, V: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """The log-likelihood, and the expected sums of e x′ and e e′ given the cells seen."""
    both = batch.seen[:, :, None] & batch.seen[:, None]
    padded = np.where(both, V, np.eye(len(V)))
    precision, errors = np.linalg.inv(padded) * both, batch.y - C @ batch.x
    weighted = precision @ errors
    constants = batch.seen.sum(axis=1) * LOG_2PI + np.linalg.slogdet(padded)[1]
    filled = V @ weighted
    left = batch.counts.sum() * V - V @ np.tensordot(batch.counts, precision, 1) @ V
    return (
        -(batch.counts @ constants + (weighted * errors).sum()) / 2,
        np.tensordot(filled, batch.x, ([0, 2], [0, 2])),
        np.tensordot(filled, filled, ([0, 2], [0, 2])) + left,
    )
