"""`fit_many`: one model, fitted to each of many series, on this machine or on a Dask cluster."""

import itertools
import threading
from collections.abc import Hashable, Iterable, Mapping
from typing import TypedDict, Unpack, overload

import attrs

from ssdsl.backends import backend_named
from ssdsl.data import DataLike, Observations, categories, layout_of, split
from ssdsl.errors import (
    ConvergenceWarning,
    HeldWarning,
    ModelError,
    held_warnings,
    hint,
    listing,
    require_choice,
    warn,
)
from ssdsl.likelihoods.likelihood import KINDS
from ssdsl.methods import Method, MethodName, method_named
from ssdsl.models.binding import named_targets
from ssdsl.models.estimable import (
    LikelihoodKind,
    Params,
    estimate,
    estimate_warnings,
    identification_warnings,
)
from ssdsl.models.model import Model
from ssdsl.models.switching import Switching
from ssdsl.optimize.objective import Optimum
from ssdsl.results.fit import Fit
from ssdsl.results.switching import SwitchingFit
from ssdsl.workflows.auto.fit import AutoFit
from ssdsl.workflows.auto.model import Auto, AutoJob
from ssdsl.workflows.fits import Fits
from ssdsl.workflows.jobs import Client, ModelJob, attempt, run


class FitOptions(TypedDict, total=False):
    """The options of `Model.fit`."""

    method: MethodName | Method
    backend: str
    likelihood: LikelihoodKind | None
    start: Params | None
    progress: bool | None


@attrs.frozen
class _Job(ModelJob[Fit, Optimum]):
    """A model and its options."""

    model: Model | Switching
    method: Method
    backend: str = "kalman"
    likelihood: str | None = None
    start: Params | None = None

    def __attrs_post_init__(self) -> None:
        backend_named(self.backend)
        require_choice("likelihood", self.model._kind(self.likelihood), KINDS)

    @property
    def reader(self) -> Model:
        return self.model.model if isinstance(self.model, Switching) else self.model

    def with_reader(self, reader: Model) -> "_Job":
        if reader is self.reader:
            return self
        if isinstance(self.model, Switching):
            return attrs.evolve(self, model=attrs.evolve(self.model, model=reader))
        return attrs.evolve(self, model=reader)

    def reading(self, data: DataLike) -> tuple["_Job", Observations]:
        model, likelihood = self.model._likelihood(data, self.backend, self.likelihood)
        return attrs.evolve(self, model=model), likelihood.data

    def check(self, pieces: Iterable[DataLike | Observations]) -> None:
        """Parameters can depend on the data, so a `start` is wrong only if it suits no piece."""
        refusal = None
        for piece in pieces if self.start is not None else ():
            with held_warnings():
                bound = attempt(self.model._likelihood, piece, self.backend, self.likelihood)
            if not isinstance(bound, Exception):
                refusal = attempt(bound[1].space.partial, self.start, "start")
                if not isinstance(refusal, Exception):
                    return
        if isinstance(refusal, Exception):
            raise refusal

    def fit(
        self,
        piece: DataLike | Observations,
        estimates: Optimum | None,
        stop: threading.Event | None,
    ) -> Fit:
        model, likelihood = self.model._likelihood(piece, self.backend, self.likelihood)
        optimum = estimates or estimate(likelihood, self.method, self.start, False, stop)
        fit = model._fit_at(likelihood, optimum, self.method)
        for message in estimate_warnings(fit, likelihood) if estimates is None else ():
            warn(message)
        return fit

    def estimates_of(self, fit: Fit) -> Optimum:
        return fit._optimum

    def batch_warnings(self, fits: Mapping[Hashable, Fit]) -> list[HeldWarning]:
        warnings: list[HeldWarning] = []
        if short := [label for label, fit in fits.items() if not fit.converged]:
            warnings.append((f"The fits of {listing(short)} did not converge.", ConvergenceWarning))
        for fit in itertools.islice((x for x in fits.values() if not x._optimum.identified), 1):
            # Identification is the model's, so one fit speaks for all.
            messages = identification_warnings(fit, fit._conditioned.likelihood)
            warnings += [(message, UserWarning) for message in messages]
        return warnings


def job_for(model: Model | Switching | Auto, options: FitOptions) -> ModelJob:
    """The job that fits a model with these options."""
    if not isinstance(model, Model | Switching | Auto):
        raise ModelError(
            f"The model must be a sum of components, a Switching model or Auto(), not {model!r}."
        )
    if isinstance(model, Auto):
        for name in options.keys() - {"progress"}:
            raise ModelError(f"Auto has no option {name!r}. {hint(name, ['progress'])}")
        return AutoJob(model)
    for name in options.keys() - FitOptions.__optional_keys__:
        raise ModelError(f"Unknown option {name!r}. {hint(name, FitOptions.__annotations__)}")
    method, backend = method_named(options.get("method", "ml")), options.get("backend", "kalman")
    return _Job(model, method, backend, options.get("likelihood"), options.get("start"))


@overload
def fit_many(
    model: Model,
    data: DataLike,
    workers: int | None = ...,
    client: Client | None = ...,
    **fit_options: Unpack[FitOptions],
) -> Fits[Fit[Model]]: ...
@overload
def fit_many(
    model: Switching,
    data: DataLike,
    workers: int | None = ...,
    client: Client | None = ...,
    **fit_options: Unpack[FitOptions],
) -> Fits[SwitchingFit[Switching]]: ...
@overload
def fit_many(
    model: Auto,
    data: DataLike,
    workers: int | None = ...,
    client: Client | None = ...,
    **fit_options: Unpack[FitOptions],
) -> Fits[AutoFit[Auto]]: ...
def fit_many(
    model: Model | Switching | Auto,
    data: DataLike,
    workers: int | None = None,
    client: Client | None = None,
    **fit_options: Unpack[FitOptions],
) -> Fits:
    """Fits a model separately to each of many series.

    Parameters
    ----------
    model : Model, Switching or Auto
        The model for all of them.
    data : DataFrame or Data
        A series in each column, or in each unit.
    workers : int, optional
        The number of cores to use, by default all.
    client : dask.distributed.Client, optional
        A cluster to run on instead.
    **fit_options
        Those of `Model.fit`.

    Returns
    -------
    mapping
        From label to `Fit`, with `params`, `forecast`, `update`, `save`, and the `errors` of the
        series that could not be fitted.
    """
    job = job_for(model, fit_options)
    if layout_of(data).unit is not None and (targets := named_targets(job.reader._structure, data)):
        job = job.with_reader(attrs.evolve(job.reader._sum, targets=targets))
    if isinstance(model, Auto) and layout_of(data).unit is not None:
        # With the table's levels, one that a unit has not seen has no effect in its forecasts.
        levels = tuple(categories(data, job.reader._structure.open_columns).items())
        job = job.with_reader(attrs.evolve(job.reader._sum, levels=levels)) if levels else job
    pieces = split(data, job.reader._structure.needs, job.reader._sources)
    job.check(pieces.values())
    outcomes = run(job, list(pieces.values()), workers, client, fit_options.get("progress"))
    labelled = dict(zip(pieces, outcomes, strict=True))
    job.give_warnings(labelled)
    return Fits({label: outcome.fit for label, outcome in labelled.items()}, layout_of(data))
