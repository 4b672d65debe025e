"""Single values that are too far from both their neighbours to say anything of the future."""

import math
from collections.abc import Sequence

import attrs
import numpy as np

from ssdsl import linalg
from ssdsl.data import Observations

_FAR = 6.0  # times the upper quartile of the absolute changes: 7 standard deviations of normal ones
_FEWEST = 8  # values from which to judge the changes
_RARE = 0.05  # any larger share of spikes is part of the pattern,
_INTERMITTENT = 0.2  # and so are all spikes in a series with this share of zeros
_ROUNDING = 1e-12


def without_outliers(data: Observations, periods: Sequence[float]) -> Observations:
    """The data with gaps for their outliers. The last value may begin a new level, so it stays."""
    seen = np.flatnonzero(~np.isnan(data.y[:, 0]))
    y = data.y[seen, 0]
    if len(y) < _FEWEST or np.count_nonzero(y == 0) > _INTERMITTENT * len(y):
        return data
    changes = _unexplained_changes(data, seen)
    usual = np.sort(np.abs(changes))[3 * (len(changes) - 1) // 4]
    rise, fall = np.append(-changes[0], changes[:-1]), -changes
    spikes = np.zeros(len(data.y))
    spikes[seen[:-1]] = np.where(rise * fall > 0, np.minimum(np.abs(rise), np.abs(fall)), 0)
    spikes[seen[0]] -= spikes[seen[1]]  # which the first value's only change may be part of
    limit = _FAR * usual + _ROUNDING * np.abs(y).max()
    found = [
        at for at in np.flatnonzero(spikes > limit).tolist() if not _recurs(spikes, at, periods)
    ]
    if not 0 < len(found) <= max(_RARE * len(y), 1):
        return data
    cleaned = data.y.copy()
    cleaned[found] = np.nan
    return attrs.evolve(data, y=cleaned)


def _unexplained_changes(data: Observations, seen: np.ndarray) -> np.ndarray:
    changes = np.diff(data.y[seen, 0])
    if data.inputs:
        X = np.diff(np.array(list(data.inputs.values())).T[seen], axis=0)
        changes = changes - X @ linalg.least_squares(X, changes)
    return changes - np.sort(changes)[len(changes) // 2]


def _recurs(spikes: np.ndarray, at: int, periods: Sequence[float]) -> bool:
    """Whether there is a like spike one season earlier or later."""
    lags = {
        f(sign * period) for period in periods for sign in (1, -1) for f in (math.floor, math.ceil)
    }
    return any(0 <= at + lag < len(spikes) and spikes[at + lag] > spikes[at] / 3 for lag in lags)
