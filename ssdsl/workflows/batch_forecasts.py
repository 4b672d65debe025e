"""The forecasts of a batch of fits, as one estimate."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import attrs
import numpy as np
import pandas as pd

from ssdsl.backends.system import Normal
from ssdsl.data import Observations, TableLike
from ssdsl.data.calendars.axis import Grid
from ssdsl.posteriors import marginals
from ssdsl.results import labels
from ssdsl.results.estimate import Estimate, side_by_side
from ssdsl.results.result import Result
from ssdsl.workflows.auto.fit import AutoFit
from ssdsl.workflows.jobs import each_that_can

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Forecaster: TypeAlias = Result | AutoFit

_TITLE = "Forecasts"
_MOST_HISTORIES = 24  # a plot has no more panels


@attrs.frozen(eq=False, repr=False)
class BatchForecast(Estimate):
    """An estimate with a column for each fit of a batch."""

    _histories: Sequence[Observations] = attrs.field(kw_only=True)  # of the first columns
    _unit: str = attrs.field(kw_only=True)  # what the labels of the fits are called

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """The forecasts in long form.

        Parameters
        ----------
        level : float
            The coverage of the interval.

        Returns
        -------
        DataFrame
            `mean`, `std`, `lower` and `upper`, by time and unit. Both levels have the names that
            the data gave them, or else "time" and "unit", so `reset_index()` makes them columns.
        """
        table = Estimate.to_frame(self, level)
        if self.mean.shape[1] == 1:
            table = table.set_index(self.mean.columns.repeat(len(table)), append=True)
        time, unit, *others = table.index.names
        return table.rename_axis([time or "time", unit or self._unit, *others])

    def plot(self, ax: Axes | None = None) -> Figure:
        """A matplotlib Figure with a panel for each series: its latest data, and its forecast."""
        pasts = [labels.lead_in(data, len(self.mean)) for data in self._histories]
        is_shown = all(past is not None for past in pasts)
        observed = pd.concat(pasts, axis=1, sort=True) if is_shown else None
        return Estimate.plot(attrs.evolve(self, observed=observed), ax)


def data_of(fit: Forecaster) -> Observations:
    return fit._data if isinstance(fit, AutoFit) else fit._with_states.data


def forecasts(
    fits: Mapping[Hashable, Forecaster],
    steps: int,
    inputs: Mapping[Hashable, TableLike | None],
    cumulative: bool,
    unit: str,
) -> BatchForecast:
    """The forecast of each fit that can give one. The others are named in a warning."""
    plain = {
        label: fit for label, fit in fits.items() if isinstance(fit, Result) and _is_plain(fit)
    }
    if cumulative or len(plain) < len(fits):
        each = each_that_can(
            lambda label: fits[label].forecast(steps, inputs[label], cumulative=cumulative),
            fits,
            "forecast",
        )
        whole = side_by_side(each, _TITLE)
        shown: Sequence[Hashable] = list(each)
    else:
        whole = _stacked_forecasts(plain, steps, inputs)
        shown = whole.mean.columns
    histories = [data_of(fits[label]) for label in itertools.islice(shown, _MOST_HISTORIES)]
    return BatchForecast(
        whole.mean,
        whole.var,
        _TITLE,
        quantile=whole._quantile,
        is_ragged=True,
        histories=histories,
        unit=unit,
    )


def _is_plain(fit: Result) -> bool:
    """Whether the forecast is of one series on a grid, and normal on the model's scale."""
    if not fit._has_normal_forecasts or fit._with_states.own_lags:
        return False
    data = fit._with_states.parts[0]
    return type(data.axis) is Grid and len(data.series) == 1 and not data.repeated


class _Group(NamedTuple):
    """Fits of one model that end in the same period, and so share the rows of their forecasts."""

    future: Observations
    places: list[int]  # among the forecasts
    forecasts: list[Normal]


def _stacked_forecasts(
    fits: Mapping[Hashable, Result], steps: int, inputs: Mapping[Hashable, TableLike | None]
) -> Estimate:
    """Forecasts stay arrays until all are made, since pandas would take far longer than they do."""
    groups: dict[Hashable, _Group] = {}
    places = itertools.count()

    def add(label: Hashable) -> None:
        fit, exog = fits[label], inputs[label]
        data = fit._with_states.parts[-1]
        group = groups.get(key := (data.axis, data.n_periods, data.needs.power))
        is_shared = exog is None and not data.inputs
        future = group.future if group and is_shared else fit._future(steps, exog)
        forecast = fit._with_states.forecast(future)
        group = group or groups.setdefault(key, _Group(future, [], []))
        group.places.append(next(places))
        group.forecasts.append(forecast)

    columns = pd.Index(list(each_that_can(add, fits, "forecast")))
    return _Stacked(list(groups.values()), columns).estimate()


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
