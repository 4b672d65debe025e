"""`fit_many`: one model, fitted to each of many series, on threads or on a Dask cluster."""

import itertools
import os
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cached_property
from typing import Any, NamedTuple

import attrs
import numpy as np
import pandas as pd

from ssdsl.backends import backend_named
from ssdsl.data import NO_ROLES, Layout, layout_of, split, split_exog
from ssdsl.errors import (
    ConvergenceWarning,
    Doubt,
    EstimationError,
    ModelError,
    SSDSLError,
    held_warnings,
    hint,
    listing,
    require_choice,
    require_count,
    warn,
)
from ssdsl.likelihoods.likelihood import KINDS
from ssdsl.methods import Method, method_named
from ssdsl.models.estimable import doubts, estimate
from ssdsl.models.model import Model
from ssdsl.models.switching import Switching
from ssdsl.optimize.objective import Optimum
from ssdsl.optimize.progress import Progress
from ssdsl.results.estimate import Estimate, side_by_side
from ssdsl.results.fit import Fit

_LARGEST_CHUNK = 100  # fits in one task
_GLANCE = 0.1  # seconds between looks for Ctrl-C, which not every system delivers to a wait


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
        pairs = ((fit.model.parameters, fit._optimum.theta.tolist()) for fit in self._fits.values())
        rows = [dict(zip(*pair, strict=True)) for pair in pairs]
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
        return side_by_side(each, "Forecasts")

    def __repr__(self) -> str:
        failed = f"; none for {listing(self.errors)}" if self.errors else ""
        return f"<{len(self)} fits{failed}>"


class _Outcome(NamedTuple):
    fit: Fit | Exception
    warnings: Sequence[Doubt] = ()


@attrs.frozen
class _Job:
    """A model and its options. Each piece of data ends in a value or in an exception."""

    model: Model | Switching
    method: Method
    backend: str = "kalman"
    likelihood: str | None = None
    start: Any = None

    def __attrs_post_init__(self) -> None:
        backend_named(self.backend)
        require_choice("likelihood", self.model._kind(self.likelihood), KINDS)

    def require_suitable_start(self, pieces: Iterable[Any]) -> None:
        """Parameters can depend on the data, so a `start` is wrong only if it suits no piece."""
        refusal = None
        for piece in pieces if self.start is not None else ():
            with held_warnings():
                found = _attempt(self.model._likelihood, piece, self.backend, self.likelihood)
            if not isinstance(found, Exception):
                refusal = _attempt(found[1].space.partial, self.start, "start")
                if not isinstance(refusal, Exception):
                    return
        if refusal is not None:
            raise refusal

    def outcome(
        self, piece: Any, optimum: Optimum | None = None, stop: threading.Event | None = None
    ) -> _Outcome:
        """With an `optimum`, only puts together the fit that was estimated elsewhere."""
        with held_warnings() as held:
            return _Outcome(_attempt(self._fit, piece, optimum, stop), held)

    def _fit(self, piece: Any, optimum: Optimum | None, stop: threading.Event | None) -> Fit:
        model, likelihood = self.model._likelihood(piece, self.backend, self.likelihood)
        optimum = optimum or estimate(likelihood, self.method, self.start, False, stop)
        return model._fit_at(likelihood, optimum, self.method)

    def optima(self, pieces: Sequence[Any]) -> list[Optimum | Exception]:
        """What a worker sends back: the estimates, without the data."""
        fits = (self.outcome(piece).fit for piece in pieces)
        return [fit._optimum if isinstance(fit, Fit) else fit for fit in fits]


def _attempt(function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except (SSDSLError, ArithmeticError, np.linalg.LinAlgError) as error:
        return error.with_traceback(None)


def fit_many(
    model: Model | Switching,
    data: Any,
    workers: int | None = None,
    client: Any = None,
    **fit_options: Any,
) -> Fits:
    """Fits a model separately to each of many series.

    Parameters
    ----------
    model : Model or Switching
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
    if not isinstance(model, Model | Switching):
        raise ModelError(
            f"`fit_many` takes a sum of components or a Switching model, not {model!r}."
        )
    known = ("method", "backend", "likelihood", "start", "progress")
    for name in fit_options.keys() - known:
        raise ModelError(f"Unknown option {name!r}. {hint(name, known)}")
    wanted = fit_options.pop("progress", None)
    job = _Job(model, method_named(fit_options.pop("method", "ml")), **fit_options)
    base = model.model if isinstance(model, Switching) else model
    pieces = split(data, base._structure.needs, base._sources)
    job.require_suitable_start(pieces.values())
    with Progress(wanted, "fits", len(pieces)) as progress:
        if client is None:
            outcomes = _on_threads(
                job, list(pieces.values()), _thread_count(workers), progress.tick
            )
        else:
            outcomes = _on_cluster(job, list(pieces.values()), client, progress.tick)
    labelled = dict(zip(pieces, outcomes, strict=True))
    fits = Fits({label: outcome.fit for label, outcome in labelled.items()}, layout_of(data))
    for message, category in _shared_warnings(labelled) + _doubts(fits):
        warn(message, category)
    return fits


def _shared_warnings(outcomes: Mapping[Hashable, _Outcome]) -> list[Doubt]:
    """Each warning once, with the series that it is about."""
    about: dict[Doubt, list[Hashable]] = {}
    for label, outcome in outcomes.items():
        for doubt in dict.fromkeys(outcome.warnings):
            about.setdefault(doubt, []).append(label)
    return [(f"For {listing(labels)}: {text}", kind) for (text, kind), labels in about.items()]


def _doubts(fits: Fits) -> list[Doubt]:
    found: list[Doubt] = []
    if short := [label for label, fit in fits.items() if not fit.converged]:
        found.append((f"The fits of {listing(short)} did not converge.", ConvergenceWarning))
    for fit in itertools.islice((fit for fit in fits.values() if not fit._optimum.identified), 1):
        # Identification is the model's, so one fit speaks for all.
        found += [doubt for doubt in doubts(fit) if doubt[1] is not ConvergenceWarning]
    return found


def _thread_count(workers: int | None) -> int:
    if workers is not None:
        return require_count("`workers`", workers, 1)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _chunks(pieces: Sequence[Any], workers: int) -> list[Sequence[Any]]:
    size = min(max(len(pieces) // (8 * workers), 1), _LARGEST_CHUNK)
    return [pieces[first : first + size] for first in range(0, len(pieces), size)]


def _on_threads(
    job: _Job, pieces: Sequence[Any], workers: int, tick: Callable[..., None]
) -> list[_Outcome]:
    outcomes = [job.outcome(piece) for piece in pieces[:1]]  # lowers the model for all threads
    tick(done=len(outcomes))
    pool, stop = ThreadPoolExecutor(workers), threading.Event()

    def fit_chunk(chunk: Sequence[Any]) -> list[_Outcome]:
        return [job.outcome(piece, stop=stop) for piece in chunk if not stop.is_set()]

    try:
        for future in [pool.submit(fit_chunk, chunk) for chunk in _chunks(pieces[1:], workers)]:
            while not future.done():
                wait([future], _GLANCE)
            outcomes += future.result()
            tick(done=len(future.result()))
    finally:  # after Ctrl-C, the fits under way end by themselves at their next iteration
        stop.set()
        pool.shutdown(wait=False, cancel_futures=True)
    return outcomes


def _as_is(value: Any) -> Any:
    return value


def _on_cluster(
    job: _Job, pieces: Sequence[Any], client: Any, tick: Callable[..., None]
) -> list[_Outcome]:
    """Each chunk travels inside its task. The scheduler keeps that, so it can run the task again
    when a worker is lost, which scattered data would not allow."""
    if not hasattr(client, "submit") or not hasattr(client, "nthreads"):
        raise ModelError(f"`client` must be a dask.distributed.Client, not {client!r}.")
    chunks = _chunks(pieces, sum(client.nthreads().values()) or 1)
    shared = client.submit(_as_is, job, pure=False)
    futures = [client.submit(_Job.optima, shared, tuple(chunk), pure=False) for chunk in chunks]
    outcomes: list[_Outcome] = []
    try:
        for chunk, future in zip(chunks, futures, strict=True):
            error = future.exception()
            found = future.result() if error is None else [error] * len(chunk)
            for piece, one in zip(chunk, found, strict=True):
                outcomes.append(
                    _Outcome(one) if isinstance(one, Exception) else job.outcome(piece, one)
                )
            tick(done=len(chunk))
    finally:
        client.cancel(futures)
    return outcomes
