"""`fit_many`: one model, fitted to each of many series, on threads or on a Dask cluster."""

import os
import threading
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from itertools import takewhile
from typing import Any

import attrs
import numpy as np
import pandas as pd

from ssdsl.backends import backend_named
from ssdsl.data import NO_ROLES, Layout, layout_of, split, split_exog
from ssdsl.errors import (
    ConvergenceWarning,
    EstimationError,
    ModelError,
    SSDSLError,
    hint,
    listing,
    require_choice,
    require_count,
)
from ssdsl.estimation import fitting
from ssdsl.estimation.likelihood import KINDS, Likelihood
from ssdsl.methods.method import Method, Optimum
from ssdsl.models.model import Model
from ssdsl.optimize.progress import Progress
from ssdsl.results.estimate import Estimate
from ssdsl.results.fit import Fit

_LARGEST_CHUNK = 100  # fits in one task
_SHORT = 2000  # observations


class Fits(Mapping[Hashable, Fit]):
    """A mapping from label to `Fit`. `errors` maps the labels that have none to the reason."""

    def __init__(
        self, outcomes: Mapping[Hashable, Fit | Exception], layout: Layout = NO_ROLES
    ) -> None:
        self._layout = layout
        self._fits = {k: fit for k, fit in outcomes.items() if isinstance(fit, Fit)}
        self.errors = {k: error for k, error in outcomes.items() if isinstance(error, Exception)}

    def __getitem__(self, label: Hashable) -> Fit:
        if label in self.errors:
            raise KeyError(f"{label!r} has no fit: {self.errors[label]}")
        return self._fits[label]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    @cached_property
    def params(self) -> pd.DataFrame:
        """The estimates, a row for each fit."""
        records = (fit._record for fit in self._fits.values())
        rows = [dict(zip(r.structure.space.names, r.theta.tolist(), strict=True)) for r in records]
        return pd.DataFrame(rows, pd.Index(list(self._fits)), dtype=float)

    def forecast(self, steps: int, exog: Any = None) -> Estimate:
        """The forecasts, a column for each fit. `exog` gives the inputs: each unit's own if it
        names the units as the data did, and otherwise the same for all."""
        if not self._fits:
            raise EstimationError("There is no fit to forecast from; see `errors`.")
        each, inputs = {}, split_exog(exog, self._layout, list(self._fits))
        for (label, fit), own in zip(self._fits.items(), inputs, strict=True):
            try:
                each[label] = fit.forecast(steps, own)
            except SSDSLError as error:
                raise type(error)(f"In the forecast of {label!r}: {error}") from None
        mean, var = (
            pd.concat({k: getattr(e, part) for k, e in each.items()}, axis=1, sort=True)
            for part in ("mean", "var")
        )
        return Estimate(mean, var, "Forecasts")

    def __repr__(self) -> str:
        failed = f"; none for {listing(self.errors)}" if self.errors else ""
        return f"<{len(self)} fits{failed}>"


@attrs.frozen
class _Job:
    """A model and its options. Each piece of data ends in a value or in an exception."""

    model: Model
    method: Method
    backend: str = "kalman"
    likelihood: str | None = None
    start: Any = None

    def __attrs_post_init__(self) -> None:
        backend_named(self.backend)
        require_choice("likelihood", self.model._likelihood(self.likelihood), KINDS)

    def fits(
        self, pieces: Sequence[Any], found: Sequence[Optimum | Exception] | None = None
    ) -> Iterator[Fit | Exception]:
        """With `found`, only puts together the fits that were estimated elsewhere."""
        read = [_attempt(self.model._problem, x, self.backend, self.likelihood) for x in pieces]
        problems = [one[1] for one in read if not isinstance(one, Exception)]
        known = {} if found else self._together(problems)
        for at, one in enumerate(read):
            if isinstance(one, Exception):
                yield one
                continue
            model, problem = one
            optimum = found[at] if found else known.get(problem)
            optimum = optimum or _attempt(fitting.estimate, problem, self.method, self.start, False)
            if isinstance(optimum, Exception):
                yield optimum
            else:
                yield Fit._at(model, problem, optimum, self.method.label)

    def _together(self, problems: Sequence[Likelihood]) -> Mapping[Likelihood, Optimum | None]:
        """Short series gain from a batch. Long ones gain nothing, and would delay a Ctrl-C."""
        structure = self.model._structure
        short = [p for p in problems if p.structure is structure and p.data.y.size <= _SHORT]
        if not short or not structure.space.params or self.start is not None:
            return {}
        found = _attempt(self.method._estimate_together, short)
        return {} if isinstance(found, Exception) else found

    def optima(self, pieces: Sequence[Any]) -> list[Optimum | Exception]:
        """What a worker sends back: the estimates, without the data."""
        return [fit._optimum if isinstance(fit, Fit) else fit for fit in self.fits(pieces)]


def _attempt(function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except (SSDSLError, ArithmeticError, np.linalg.LinAlgError) as error:
        return error.with_traceback(None)


def fit_many(
    model: Model, data: Any, workers: int | None = None, client: Any = None, **fit_options: Any
) -> Fits:
    """Fits `model` separately to each column of a DataFrame, or to each unit of a `Data`.

    It runs on `workers` threads, by default one for each core, or on the cluster of a
    `dask.distributed.Client`. The options are those of `Model.fit`. A series that cannot be
    fitted goes to the result's `errors`, and the others are kept.
    """
    if not isinstance(model, Model):
        raise ModelError(f"`fit_many` takes a sum of components, not {model!r}.")
    known = ("method", "backend", "likelihood", "start", "progress")
    for name in fit_options.keys() - known:
        raise ModelError(f"Unknown option {name!r}. {hint(name, known)}")
    wanted = fit_options.pop("progress", None)
    job = _Job(model, fitting.method_named(fit_options.pop("method", "ml")), **fit_options)
    pieces = split(data, model._structure.needs, model._sources)
    with Progress(wanted, "fits", len(pieces)) as progress:
        if client is None:
            outcomes = _on_threads(
                job, list(pieces.values()), _thread_count(workers), progress.tick
            )
        else:
            outcomes = _on_cluster(job, list(pieces.values()), client, progress.tick)
    fits = Fits(dict(zip(pieces, outcomes, strict=True)), layout_of(data))
    if short := [label for label, fit in fits.items() if not fit.converged]:
        warnings.warn(f"The fits of {listing(short)} did not converge.", ConvergenceWarning, 2)
    return fits


def _thread_count(workers: int | None) -> int:
    if workers is not None:
        return require_count("`workers`", workers, 1)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _chunks(pieces: Sequence[Any], workers: int) -> list[Sequence[Any]]:
    size = min(max(len(pieces) // (8 * workers), 1), _LARGEST_CHUNK)
    return [pieces[first : first + size] for first in range(0, len(pieces), size)]


def _on_threads(
    job: _Job, pieces: Sequence[Any], workers: int, tick: Callable[..., None]
) -> list[Fit | Exception]:
    outcomes = list(job.fits(pieces[:1]))  # lowers the model once, for all threads
    tick(done=len(outcomes))
    stopped = threading.Event()

    def fit_chunk(chunk: Sequence[Any]) -> list[Fit | Exception]:
        if stopped.is_set():
            return []
        return list(takewhile(lambda _: not stopped.is_set(), job.fits(chunk)))

    with ThreadPoolExecutor(workers) as pool:
        try:
            for done in pool.map(fit_chunk, _chunks(pieces[1:], workers)):
                outcomes += done
                tick(done=len(done))
        finally:
            stopped.set()  # so that Ctrl-C waits for one fit, not for all
    return outcomes


def _as_is(value: Any) -> Any:
    return value


def _on_cluster(
    job: _Job, pieces: Sequence[Any], client: Any, tick: Callable[..., None]
) -> list[Fit | Exception]:
    """Each chunk travels inside its task. The scheduler keeps that, so it can run the task again
    when a worker is lost, which scattered data would not allow."""
    if not hasattr(client, "submit") or not hasattr(client, "nthreads"):
        raise ModelError(f"`client` must be a dask.distributed.Client, not {client!r}.")
    chunks = _chunks(pieces, sum(client.nthreads().values()) or 1)
    shared = client.submit(_as_is, job, pure=False)
    futures = [client.submit(_Job.optima, shared, tuple(chunk), pure=False) for chunk in chunks]
    outcomes: list[Fit | Exception] = []
    try:
        for chunk, future in zip(chunks, futures, strict=True):
            error = future.exception()
            found = future.result() if error is None else [error] * len(chunk)
            outcomes += job.fits(chunk, found)
            tick(done=len(chunk))
    finally:
        client.cancel(futures)
    return outcomes
