"""`Fits`: the results of a batch, which forecast, update and save as one."""

import os
from collections.abc import Hashable, Iterator, Mapping
from typing import TypeVar

import attrs
import pandas as pd

from ssdsl import storage
from ssdsl.data import NO_ROLES, ColumnRoles, DataLike, Table, TableLike, split, split_exog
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
from ssdsl.results.result import Result
from ssdsl.storage import Document
from ssdsl.storage.observations import from_layout, to_layout
from ssdsl.storage.plain import from_index, require, to_index, typed
from ssdsl.workflows.auto.fit import AutoFit
from ssdsl.workflows.batch_forecasts import BatchForecast, Forecaster, data_of, forecasts
from ssdsl.workflows.jobs import each_that_can

FitType = TypeVar("FitType", bound=Forecaster, covariant=True)

_KIND = "batch"
_ERRORS = {kind.__name__: kind for kind in (DataError, ModelError, EstimationError)}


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
        return forecasts(self._fits, steps, inputs, cumulative, unit)

    def update(self, data: DataLike) -> "Fits[Forecaster]":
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
