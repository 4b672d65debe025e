"""The forecasts of a batch of fits, as one estimate."""

import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssdsl.backends.system import Normal
from ssdsl.data import Observations
from ssdsl.data.calendars.axis import Grid
from ssdsl.errors import SSDSLError
from ssdsl.posteriors import marginals
from ssdsl.results.estimate import Estimate, side_by_side

_TITLE = "Forecasts"


class _Group(NamedTuple):
    """Fits of one model that end in the same period, and so share the rows of their forecasts."""

    future: Observations
    places: list[int]  # in the batch
    forecasts: list[Normal]


def forecasts(
    fits: Mapping[Hashable, Any], steps: int, inputs: Sequence[Any], cumulative: bool
) -> Estimate:
    """Normal forecasts of single series stay arrays until all are made, since pandas would take
    far longer than they do."""
    if cumulative or not all(map(_is_plain, fits.values())):
        each = {
            label: _about(label, fit.forecast, steps, exog, cumulative=cumulative)
            for (label, fit), exog in zip(fits.items(), inputs, strict=True)
        }
        return side_by_side(each, _TITLE)
    groups: dict[Hashable, _Group] = {}
    for place, ((label, fit), exog) in enumerate(zip(fits.items(), inputs, strict=True)):
        data = fit._conditioned.parts[0]
        group = groups.get(key := (data.axis, data.n_periods, data.needs.power))
        is_shared = group is not None and exog is None and not data.inputs
        future = group.future if group and is_shared else _about(label, fit._future, steps, exog)
        group = group or groups.setdefault(key, _Group(future, [], []))
        group.places.append(place)
        group.forecasts.append(_about(label, fit._conditioned.forecast, future))
    return _Stacked(list(groups.values()), pd.Index(list(fits))).estimate()


def _is_plain(fit: Any) -> bool:
    if not fit._has_normal_forecasts:
        return False
    data = fit._with_states.parts[0]
    return type(data.axis) is Grid and len(data.series) == 1 and not data.repeated


def _about(label: Hashable, function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    try:
        return function(*arguments, **options)
    except SSDSLError as error:
        raise type(error)(f"In the forecast of {label!r}: {error}") from None


class _Stacked:
    def __init__(self, groups: Sequence[_Group], columns: pd.Index) -> None:
        self._normals = [Normal(*map(np.hstack, zip(*x.forecasts, strict=True))) for x in groups]
        self._powers = [x.future.needs.power for x in groups]
        self._indexes, self._columns = [x.future.row_index() for x in groups], columns
        self._order = np.argsort(np.concatenate([x.places for x in groups]))

    def estimate(self) -> Estimate:
        moments = map(marginals.in_data_units, self._normals, self._powers)
        mean, var = map(self._frame, zip(*moments, strict=True))
        is_normal = all(power is None for power in self._powers)
        quantile = None if is_normal else self._quantile
        return Estimate(mean, var, _TITLE, quantile=quantile, is_ragged=True)

    def _quantile(self, q: float) -> pd.DataFrame:
        quantile = functools.partial(marginals.quantile, q=q)
        return self._frame(list(map(quantile, self._normals, self._powers)))

    def _frame(self, parts: Sequence[np.ndarray]) -> pd.DataFrame:
        frames = map(pd.DataFrame, parts, self._indexes)
        whole = pd.concat(frames, axis=1, sort=True)
        return pd.DataFrame(whole.to_numpy()[:, self._order], whole.index, self._columns)
