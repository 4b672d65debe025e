"""`Fits`: the results of a batch, which forecast, update and save as one."""

from __future__ import annotations

import functools
import itertools
import os
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, TypeVar

import attrs
import numpy as np
import pandas as pd

from ssdsl import storage
from ssdsl.backends.system import Normal
from ssdsl.data import NO_ROLES, ColumnRoles, DataLike, Observations, Table, TableLike
from ssdsl.data.calendars.axis import Grid
from ssdsl.data.reading.windows import split, split_exog
from ssdsl.data.tables.data import as_table, with_names
from ssdsl.errors import (
    DataError,
    EstimationError,
    ModelError,
    NotApplicable,
    SSDSLError,
    held_warnings,
    listing,
    require_flag,
    warn,
)
from ssdsl.posteriors import marginals
from ssdsl.results.estimate import Estimate, side_by_side
from ssdsl.results.labels import lead_in
from ssdsl.results.result import Result
from ssdsl.storage import Document
from ssdsl.storage.observations import from_layout, to_layout
from ssdsl.storage.plain import from_index, require, to_index, typed
from ssdsl.workflows.auto.fit import AutoFit
from ssdsl.workflows.jobs import each_that_can

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Forecaster: TypeAlias = Result | AutoFit
FitType = TypeVar("FitType", bound=Forecaster, covariant=True)

_KIND = "batch"
_TITLE = "Forecasts"
_MOST_HISTORIES = 24  # a plot has no more panels
_ERRORS = {kind.__name__: kind for kind in (DataError, ModelError, EstimationError)}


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
        pasts = [lead_in(data, len(self.mean)) for data in self._histories]
        is_shown = all(past is not None for past in pasts)
        observed = pd.concat(pasts, axis=1, sort=True) if is_shown else None
        return Estimate.plot(attrs.evolve(self, observed=observed), ax)


class Fits(Mapping[Hashable, FitType]):
    """A mapping from label to fit. `errors` maps the labels that have none to the reason."""

    def __init__(
        self, outcomes: Mapping[Hashable, FitType | Exception], layout: ColumnRoles = NO_ROLES
    ) -> None:
        self._layout = layout
        self._fits = {k: fit for k, fit in outcomes.items() if not isinstance(fit, Exception)}
        self.errors = {k: error for k, error in outcomes.items() if isinstance(error, Exception)}

    def __getitem__(self, label: Hashable) -> FitType:
        if label in self.errors:
            raise KeyError(f"{label!r} has no fit: {self.errors[label]}")
        return self._fits[label]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    @property
    def params(self) -> pd.DataFrame:
        """The estimates, a row for each fit."""
        rows = []
        for fit in self._fits.values():
            if not isinstance(fit, Result):
                raise NotApplicable("A combination has no parameters of its own; see its `fits`.")
            theta = fit._conditioned.theta if fit._sample is None else fit.params.to_numpy()
            rows.append(dict(zip(fit.model.parameters, theta.tolist(), strict=True)))
        return pd.DataFrame(rows, pd.Index(list(self._fits)), dtype=float)

    def forecast(
        self, steps: int, exog: TableLike | None = None, *, cumulative: bool = False
    ) -> BatchForecast:
        """The forecasts of all the fits. One that cannot be made is named in a warning.

        Parameters
        ----------
        steps, cumulative
            As in `Result.forecast`.
        exog : DataFrame, Series or array, optional
            The inputs: each unit's own if it names the units as the data did, and otherwise the
            same for all.

        Returns
        -------
        Estimate
            A column for each fit. Its `to_frame()` has a row for each time and fit.
        """
        self._require_fits("forecast from")
        inputs = dict(zip(self, split_exog(exog, self._layout, list(self)), strict=True))
        cumulative, unit = require_flag("`cumulative`", cumulative), self._layout.unit or "unit"
        return _forecasts(self._fits, steps, inputs, cumulative, unit)

    def update(self, data: DataLike) -> Fits[Forecaster]:
        """A new batch with later observations added, at the same parameters.

        A unit that `data` leaves out stays as it was. So does one that cannot be updated, which
        is named in a warning.

        Parameters
        ----------
        data : DataFrame or Data
            In the form of the first data, and for each unit as in `Result.update`.

        Returns
        -------
        mapping
            As `fit_many` gives, with the same `errors`.
        """
        self._require_fits("update")
        pieces, known = self._pieces(data), {str(label): label for label in self}
        if not (updating := [known[name] for name in pieces if name in known]):
            raise DataError(f"The data have {listing(pieces)}, but the fits are {listing(self)}.")
        if strangers := [name for name in pieces if name not in known]:
            warn(f"There is no fit to update for {listing(strangers)}. Use `fit_many` for those.")
        updated = each_that_can(lambda k: self[k].update(pieces[str(k)]), updating, "update")
        outcomes: dict[Hashable, Forecaster | Exception] = {**self._fits, **updated, **self.errors}
        return Fits(outcomes, self._layout)

    def _pieces(self, data: DataLike) -> dict[str, Table]:
        """Each unit's later rows, by its label as text. Roles default to the first data's."""
        needs, table = data_of(next(iter(self.values()))).needs, as_table(data)
        if table.layout == NO_ROLES:
            table = with_names(table, self._layout, needs)
            target = tuple(filter(table.has, self._layout.target))
            table = attrs.evolve(table, layout=attrs.evolve(self._layout, target=target))
        with held_warnings():  # a few rows show no frequency; each fit places them on its own grid
            pieces = split(table, attrs.evolve(needs, uneven=True))
        return {str(label): piece for label, piece in pieces.items()}

    def _require_fits(self, purpose: str) -> None:
        if not self._fits:
            raise EstimationError(f"There is no fit to {purpose}; see `errors`.")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes all the fits and the `errors` as JSON, which `ssdsl.load` reads.

        Parameters
        ----------
        path : str or path
            The file, which keeps what it held until the new one is complete.
        """
        storage.save(self, path)

    def __repr__(self) -> str:
        failed = f"; none for {listing(self.errors)}" if self.errors else ""
        return f"<{len(self)} fits{failed}>"


def data_of(fit: Forecaster) -> Observations:
    return fit._data if isinstance(fit, AutoFit) else fit._with_states.data


def _forecasts(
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
    if not fit._has_normal_forecasts:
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


def _write(fits: Fits[Forecaster]) -> Document:
    return {
        "labels": from_index(pd.Index([*fits, *fits.errors])),
        "fits": [storage.document_of(fit) for fit in fits.values()],
        "errors": [[_kind_of(error), str(error)] for error in fits.errors.values()],
        "layout": from_layout(fits._layout),
    }


def _kind_of(error: Exception) -> str | None:
    return next((name for name, kind in _ERRORS.items() if isinstance(error, kind)), None)


def _read(document: Document) -> Fits[Forecaster]:
    outcomes: list[Forecaster | Exception] = []
    for saved in typed(document["fits"], list):
        require(typed(saved, dict)["kind"] != _KIND, "fits")
        fit = storage.result_in(saved)
        require(isinstance(fit, AutoFit) or fit._conditioned.over_time is not None, "fits")
        outcomes.append(fit)
    for kind, message in typed(document["errors"], list):
        outcomes.append(_ERRORS.get(kind, SSDSLError)(typed(message, str)))
    labels = to_index(document["labels"])
    require(len(labels) == len(outcomes) and labels.is_unique, "labels")
    return Fits(dict(zip(labels, outcomes, strict=True)), to_layout(document["layout"]))


storage.register(_KIND, Fits, _write, _read)
