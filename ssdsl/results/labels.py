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
    index = data.given_index() if data.repeated else data.row_index()
    return by_row(data, values[data.given_rows] if data.repeated else values, index, columns)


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
    return Estimate(mean, var, title, observed)


def period_estimate(
    index: pd.Index, found: Sequence[np.ndarray], title: str, columns: Sequence[str]
) -> Estimate:
    mean, var = (pd.DataFrame(part, index, list(columns)) for part in found)
    return Estimate(mean, var, title)
