"""`fit_many`: one model, fitted to each of many series, on threads or on a Dask cluster."""

import functools
import itertools
import threading
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any

import attrs
import pandas as pd

from ssdsl.backends import backend_named
from ssdsl.data import NO_ROLES, ColumnRoles, Observations, layout_of, split, split_exog
from ssdsl.errors import (
    ConvergenceWarning,
    EstimationError,
    HeldWarning,
    ModelError,
    NotApplicable,
    held_warnings,
    hint,
    listing,
    require_choice,
    require_flag,
    warn,
)
from ssdsl.likelihoods.likelihood import KINDS
from ssdsl.methods import Method, method_named
from ssdsl.models.estimable import estimate, fit_warnings
from ssdsl.models.model import Model
from ssdsl.models.switching import Switching
from ssdsl.optimize.objective import Optimum
from ssdsl.results.estimate import Estimate
from ssdsl.results.fit import Fit
from ssdsl.workflows.ahead import forecasts
from ssdsl.workflows.jobs import Job, Outcome, attempt, run


class Fits(Mapping[Hashable, Fit]):
    """A mapping from label to `Fit`. `errors` maps the labels that have none to the reason."""

    def __init__(
        self, outcomes: Mapping[Hashable, Fit | Exception], layout: ColumnRoles = NO_ROLES
    ) -> None:
        self._layout = layout
        self._fits = {k: fit for k, fit in outcomes.items() if not isinstance(fit, Exception)}
        self.errors = {k: error for k, error in outcomes.items() if isinstance(error, Exception)}

    def __getitem__(self, label: Hashable) -> Fit:
        if label in self.errors:
            raise KeyError(f"{label!r} has no fit: {self.errors[label]}")
        return self._fits[label]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    @functools.cached_property
    def params(self) -> pd.DataFrame:
        """The estimates, a row for each fit."""
        if not all(isinstance(fit, Fit) for fit in self._fits.values()):
            raise NotApplicable("A combination has no parameters of its own; see its `fits`.")
        pairs = ((fit.model.parameters, fit._optimum.theta.tolist()) for fit in self._fits.values())
        rows = [dict(zip(*pair, strict=True)) for pair in pairs]
        return pd.DataFrame(rows, pd.Index(list(self._fits)), dtype=float)

    def forecast(self, steps: int, exog: Any = None, *, cumulative: bool = False) -> Estimate:
        """The forecasts of all the fits.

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
        if not self._fits:
            raise EstimationError("There is no fit to forecast from; see `errors`.")
        inputs = split_exog(exog, self._layout, list(self._fits))
        return forecasts(self._fits, steps, inputs, require_flag("`cumulative`", cumulative))

    def __repr__(self) -> str:
        failed = f"; none for {listing(self.errors)}" if self.errors else ""
        return f"<{len(self)} fits{failed}>"


@attrs.frozen
class _Job(Job):
    """A model and its options."""

    model: Model | Switching
    method: Method
    backend: str = "kalman"
    likelihood: str | None = None
    start: Any = None

    def __attrs_post_init__(self) -> None:
        backend_named(self.backend)
        require_choice("likelihood", self.model._kind(self.likelihood), KINDS)

    @property
    def reader(self) -> Model:
        return self.model.model if isinstance(self.model, Switching) else self.model

    def reading(self, data: Any) -> tuple["_Job", Observations]:
        """The job with what only the data can tell of its model, and their rows."""
        model, likelihood = self.model._likelihood(data, self.backend, self.likelihood)
        return attrs.evolve(self, model=model), likelihood.data

    def check(self, pieces: Iterable[Any]) -> None:
        """Parameters can depend on the data, so a `start` is wrong only if it suits no piece."""
        refusal = None
        for piece in pieces if self.start is not None else ():
            with held_warnings():
                found = attempt(self.model._likelihood, piece, self.backend, self.likelihood)
            if not isinstance(found, Exception):
                refusal = attempt(found[1].space.partial, self.start, "start")
                if not isinstance(refusal, Exception):
                    return
        if refusal is not None:
            raise refusal

    def fit(self, piece: Any, estimates: Optimum | None, stop: threading.Event | None) -> Fit:
        model, likelihood = self.model._likelihood(piece, self.backend, self.likelihood)
        optimum = estimates or estimate(likelihood, self.method, self.start, False, stop)
        return model._fit_at(likelihood, optimum, self.method)

    def estimates_of(self, fit: Fit) -> Optimum:
        return fit._optimum

    def doubts(self, fits: Mapping[Any, Fit]) -> list[HeldWarning]:
        found: list[HeldWarning] = []
        if short := [label for label, fit in fits.items() if not fit.converged]:
            found.append((f"The fits of {listing(short)} did not converge.", ConvergenceWarning))
        for fit in itertools.islice((x for x in fits.values() if not x._optimum.identified), 1):
            # Identification is the model's, so one fit speaks for all.
            found += [held for held in fit_warnings(fit) if held[1] is not ConvergenceWarning]
        return found


@functools.singledispatch
def job_for(model: Any, options: Mapping[str, Any]) -> Any:
    """The job that fits a `model` with these options. Its `reader` says what data it needs."""
    raise ModelError(
        f"The model must be a sum of components, a Switching model or Auto(), not {model!r}."
    )


@job_for.register
def _(model: Model | Switching, options: Mapping[str, Any]) -> _Job:
    known = ("method", "backend", "likelihood", "start", "progress")
    for name in options.keys() - known:
        raise ModelError(f"Unknown option {name!r}. {hint(name, known)}")
    return _Job(model, **{**options, "method": method_named(options.get("method", "ml"))})


def fit_many(
    model: Any,
    data: Any,
    workers: int | None = None,
    client: Any = None,
    **fit_options: Any,
) -> Fits:
    """Fits a model separately to each of many series.

    Parameters
    ----------
    model : Model, Switching or Auto
        The model for all of them.
    data : DataFrame or Data
        A series in each column, or in each unit.
    workers : int, optional
        The number of threads, by default one for each core.
    client : dask.distributed.Client, optional
        A cluster to run on instead.
    **fit_options
        Those of `Model.fit`.

    Returns
    -------
    mapping
        From label to `Fit`, with `params`, `forecast`, and the `errors` of the series that could
        not be fitted.
    """
    progress = fit_options.pop("progress", None)
    job = job_for(model, fit_options)
    pieces = split(data, job.reader._structure.needs, job.reader._sources)
    return fit_each(job, pieces, workers, client, progress, layout_of(data))


def fit_each(
    job: Job,
    pieces: Mapping[Hashable, Any],
    workers: int | None,
    client: Any,
    progress: bool | None,
    layout: ColumnRoles = NO_ROLES,
) -> Fits:
    job.check(pieces.values())
    outcomes = run(job, list(pieces.values()), workers, client, progress)
    labelled = dict(zip(pieces, outcomes, strict=True))
    fits = Fits({label: outcome.fit for label, outcome in labelled.items()}, layout)
    for message, category in _shared_warnings(labelled) + job.doubts(fits):
        warn(message, category)
    return fits


def _shared_warnings(outcomes: Mapping[Hashable, Outcome]) -> list[HeldWarning]:
    """Each warning once, with the series that it is about."""
    about: dict[HeldWarning, list[Hashable]] = {}
    for label, outcome in outcomes.items():
        for doubt in dict.fromkeys(outcome.warnings):
            about.setdefault(doubt, []).append(label)
    return [(f"For {listing(labels)}: {text}", kind) for (text, kind), labels in about.items()]
