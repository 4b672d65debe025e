"""The sample's side of an SEM's moments: their estimates, and the covariance of those."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ssdsl import linalg
from ssdsl.errors import DataError, listing
from ssdsl.likelihoods.sem.group import GroupLikelihood
from ssdsl.likelihoods.sem.margins import continuous_margin, probit_margin, tabled_margin
from ssdsl.likelihoods.sem.moments import MomentLayout, layout_of
from ssdsl.likelihoods.sem.polychoric import FEWEST_TOGETHER, covariances
from ssdsl.optimize.constants import NO_INFORMATION
from ssdsl.optimize.hessian import curved_inverse

_MOST_MOMENTS = 6000
_MOST_INFLUENCES = 250_000_000  # moments times rows


class Statistics(NamedTuple):
    """The moments that a group's rows estimate. Each is divided by its standard error, `sizes`."""

    places: np.ndarray  # in the `MomentLayout`
    values: np.ndarray
    cov: np.ndarray
    sizes: np.ndarray
    n_rows: int


def statistics_of(group: GroupLikelihood, categories: Mapping[str, tuple[str, ...]]) -> Statistics:
    """Each moment from all the rows that have its one or two columns."""
    layout, rows = layout_of(group.numeric), group.is_used
    x, y, size = group.known_x[rows], group.y[rows], len(layout.first)
    if size > _MOST_MOMENTS or size * len(y) > _MOST_INFLUENCES:
        raise DataError(
            f"There are {size:,} moments in {len(y):,} rows. The limits are {_MOST_MOMENTS:,} "
            f"moments, and {_MOST_INFLUENCES:,} moments times rows."
        )
    for name, column in zip(group.form.observed, y.T, strict=True):
        if name not in categories or x.shape[1] > 1:
            _require_unrelated(group, name, column, x)
    values, influence = np.full(size, np.nan), np.zeros((size, len(y)))
    if categories:
        _set_two_step(group, x, y, categories, values, influence)
    else:
        _set_products(layout, x, y, values, influence)
    places = np.flatnonzero(values == values)
    if group.clusters is None:
        cov = influence @ influence.T * (len(y) / (len(y) - 1))
    else:
        by_row = np.zeros((len(rows), size))
        by_row[rows] = influence.T
        sums = group.by_cluster(by_row)
        cov = sums.T @ sums
    standard, sizes = linalg.standardized(cov if len(places) == size else cov[places][:, places])
    return Statistics(places, values[places] / sizes, standard, sizes, len(y))


def _require_unrelated(group: GroupLikelihood, name: str, y: np.ndarray, x: np.ndarray) -> None:
    columns = np.column_stack([x, y])[y == y]
    if (tied := curved_inverse(columns.T @ columns, NO_INFORMATION)[1]).any():
        names = np.array([*group.form.exogenous, name])[tied]
        raise DataError(
            f"In the rows that have {name!r}, {listing(names)} are constant or exactly related, so "
            "its moments have no estimate."
        )


def _set_two_step(
    group: GroupLikelihood,
    x: np.ndarray,
    y: np.ndarray,
    categories: Mapping[str, tuple[str, ...]],
    values: np.ndarray,
    influence: np.ndarray,
) -> None:
    layout, names, margins = layout_of(group.numeric), group.form.observed, []
    for i, name in enumerate(names):
        if name in categories:
            margin = tabled_margin(y[:, i], categories[name], name)
            if x.shape[1] > 1:
                margin = probit_margin(margin, x[:, 1:], name)
            at = np.concatenate([(layout.cut == i).nonzero()[0], layout.slopes[i, 1:]])
        else:
            margin = continuous_margin(y[:, i], x)
            at = np.append(layout.slopes[i], layout.cov[i, i])
        values[at], influence[at] = margin.estimate, margin.influence.T.take(margin.kinds, axis=1)
        margins.append(margin)
    seen = (y == y).astype(float)
    for i, j, value, by_row in covariances(margins, names, seen.T @ seen):
        values[layout.cov[i, j]], influence[layout.cov[i, j]] = value, by_row


def _set_products(
    layout: MomentLayout, x: np.ndarray, y: np.ndarray, values: np.ndarray, influence: np.ndarray
) -> None:
    """Least squares for each column, and the mean products of their residuals (Browne 1984)."""
    errors = y.T.copy()
    for at, error in zip(layout.slopes, errors, strict=True):
        seen = error == error
        weights = curved_inverse(x[seen].T @ x[seen], NO_INFORMATION)[0] @ x.T * seen
        values[at] = weights @ np.nan_to_num(error)
        error -= x @ values[at]
        influence[at] = weights * np.nan_to_num(error)
    for i, j in zip(*np.tril_indices(len(errors)), strict=True):
        products, at = errors[i] * errors[j], layout.cov[i, j]
        if (count := np.count_nonzero(products == products)) >= FEWEST_TOGETHER:
            values[at] = np.nanmean(products)
            influence[at] = np.nan_to_num(products - values[at]) / count
