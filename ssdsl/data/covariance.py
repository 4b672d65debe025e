"""`Covariance`: a sample that is known only by its moments."""

import numpy as np
import pandas as pd

from ssdsl import linalg
from ssdsl.data.parsing.numbers import as_numbers
from ssdsl.data.tables.table import counts_rows, unique_names
from ssdsl.errors import DataError, listing, require_count

_ASYMMETRY = 1e-8  # in a correlation, that is only rounding


class Covariance:
    """A sample covariance matrix, as the data of an `SEM`. A model with groups takes a mapping from
    each group's label to its `Covariance`.

    Parameters
    ----------
    matrix : DataFrame
        The covariances with the divisor n − 1, labelled by the variables. One triangle may be
        missing. They are rescaled by (n − 1)/n, so the fit is that of the rows.
    n : int
        The number of rows that they come from.
    mean : Series or mapping, optional
        The means, by label. Without them, the model has no means or intercepts.
    """

    def __init__(
        self, matrix: pd.DataFrame, n: int, mean: pd.Series | dict[str, float] | None = None
    ) -> None:
        self._n = require_count("`n`", n, 2, DataError)
        self._names, self._cov = _read_matrix(matrix)
        self._mean = None if mean is None else _read_mean(mean, self._names)

    def __repr__(self) -> str:
        means = "without" if self._mean is None else "with"
        return f"Covariance of {listing(self._names)} in {self._n:,} rows, {means} means"

    def _rows(self) -> pd.DataFrame:
        """Rows with exactly these moments: the mean, plus and minus each column of a root."""
        size = len(self._names)
        root = linalg.root(self._cov * size * (self._n - 1) / self._n).T
        mean = 0 if self._mean is None else self._mean
        return pd.DataFrame(mean + np.vstack([root, -root] * 2), columns=self._names)


def _read_matrix(matrix: object) -> tuple[list[str], np.ndarray]:
    if not isinstance(matrix, pd.DataFrame) or counts_rows(matrix.columns):
        raise DataError(
            "A covariance matrix needs labels. Give a DataFrame with the variables as its columns."
        )
    names, rows = unique_names(matrix.columns), unique_names(matrix.index)
    if counts_rows(matrix.index) and len(rows) == len(names):
        rows = names
    if set(rows) != set(names):
        raise DataError(
            f"A covariance matrix is square, with the same labels on both sides, but this one has "
            f"the rows {listing(rows)} and the columns {listing(names)}."
        )
    columns = [as_numbers(x.array, str(k), lambda i: f"row {rows[i]}") for k, x in matrix.items()]
    cov = np.array(columns)[:, pd.Index(rows).get_indexer(names)]
    cov = np.where(np.isnan(cov), cov.T, cov)
    sizes = np.sqrt(np.abs(cov.diagonal()))
    faults = {
        "has no entry": np.isnan(cov),
        "is not symmetric": np.abs(cov - cov.T) > _ASYMMETRY * np.outer(sizes, sizes),
        "is not positive definite: it has no positive variance": np.diag(cov.diagonal() <= 0),
    }
    for fault, cells in faults.items():
        for i, j in np.argwhere(cells)[:1]:
            raise DataError(f"The covariance matrix {fault} at ({names[i]!r}, {names[j]!r}).")
    if not linalg.is_semidefinite(cov):
        raise DataError(
            "The matrix is not positive definite, so no sample has it as its covariance. Look for "
            "a mistyped entry. Covariances that were taken pairwise can also be like this."
        )
    return names, (cov + cov.T) / 2


def _read_mean(mean: object, names: list[str]) -> np.ndarray:
    if not hasattr(mean, "items"):
        raise DataError("`mean` needs labels. Give a Series, or a mapping from the variables.")
    given = {str(name): value for name, value in mean.items()}
    cells = np.fromiter((given.get(name) for name in names), object)
    values = as_numbers(cells, "mean", lambda i: repr(names[i]))
    if np.isnan(values).any():
        raise DataError(f"`mean` has no value for {listing(np.array(names)[np.isnan(values)])}.")
    return values
