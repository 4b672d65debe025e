"""Arrays by row of the data, as pandas objects on the user's own labels."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ssdsl.data import Observations
from ssdsl.results.estimate import Estimate


def by_observation(data: Observations, values: np.ndarray, columns: Any = None) -> Any:
    """A row for each period, or for each of the user's rows where they are repeated.

    Without `columns` they are the series, and one series gives a Series.
    """
    if data.repeated:
        return by_row(data, values[data.given_rows], data.given_index(), columns)
    rows = np.sort(data.given_rows) if data.are_chosen_times else slice(None)
    return by_row(data, values[rows], data.row_index(rows), columns)


def by_row(data: Observations, values: np.ndarray, index: pd.Index, columns: Any = None) -> Any:
    if columns is None and len(data.series) == 1:
        return pd.Series(values[:, 0], index, name=data.series[0])
    return pd.DataFrame(values, index, list(data.series) if columns is None else columns)


def observation_estimate(
    data: Observations,
    found: Sequence[np.ndarray],
    title: str,
    columns: Any = None,
    observed: Any = None,
) -> Estimate:
    mean, var = (by_observation(data, part, columns) for part in found)
    times = data.row_index(data.given_rows) if data.repeated and data.earlier is None else None
    return Estimate(mean, var, title, observed, times)


def period_estimate(
    index: pd.Index, found: Sequence[np.ndarray], title: str, columns: Sequence[str]
) -> Estimate:
    mean, var = (pd.DataFrame(part, index, list(columns)) for part in found)
    return Estimate(mean, var, title)
