"""Jobs that make a fit of each piece of work, and their running here or on a Dask cluster."""

import threading
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from concurrent.futures import Future
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from ssdsl.data import DataLike, Observations
from ssdsl.errors import HeldWarning, ModelError, SSDSLError, held_warnings, listing, warn
from ssdsl.models.model import Model
from ssdsl.optimize.parallel import Work, in_chunks, in_parallel
from ssdsl.optimize.progress import Progress

_MOST_REASONS = 3  # in one warning
_MOST_WARNINGS = 20  # different ones from one batch

Piece = TypeVar("Piece")
Fitted = TypeVar("Fitted")
Estimates = TypeVar("Estimates")


class Client(Protocol):
    """What is used of a `dask.distributed.Client`."""

    def submit(self, function: Callable[..., object], *arguments: object, pure: bool) -> Future: ...
    def nthreads(self) -> Mapping[str, int]: ...
    def cancel(self, futures: Sequence[Future]) -> None: ...


class Outcome(NamedTuple, Generic[Fitted]):
    fit: Fitted | Exception
    warnings: Sequence[HeldWarning] = ()


class Job(Work[Piece, Outcome[Fitted], Outcome[Estimates]], Generic[Piece, Fitted, Estimates]):
    """Each piece ends in a fit or in an exception."""

    def fit(
        self, piece: Piece, estimates: Estimates | None, stop: threading.Event | None
    ) -> Fitted:
        """With `estimates`, only puts together the fit that was estimated elsewhere."""
        raise NotImplementedError

    def estimates_of(self, fit: Fitted) -> Estimates:
        """What a worker sends back: the estimates, without the model and the data."""
        raise NotImplementedError

    def value(self, piece: Piece, stop: threading.Event | None) -> Outcome[Fitted]:
        with held_warnings() as held:
            return Outcome(attempt(self.fit, piece, None, stop), held)

    def report(self, value: Outcome[Fitted]) -> Outcome[Estimates]:
        fit, held = value
        return Outcome(fit if isinstance(fit, Exception) else self.estimates_of(fit), held)

    def rebuilt(self, piece: Piece, report: Outcome[Estimates]) -> Outcome[Fitted]:
        if isinstance(report.fit, Exception):
            return Outcome(report.fit, report.warnings)
        with held_warnings():  # the worker has met them all
            return Outcome(attempt(self.fit, piece, report.fit, None), report.warnings)

    def reports(self, pieces: Sequence[Piece]) -> list[Outcome[Estimates]]:
        return [self.report(self.value(piece, None)) for piece in pieces]


class ModelJob(Job[DataLike | Observations, Fitted, Estimates]):
    """Fits one model, with its options, to each piece of data."""

    @property
    def reader(self) -> Model:
        """A sum of components that needs of the data what the job's model does."""
        raise NotImplementedError

    def with_reader(self, reader: Model) -> Self:
        """The job after a change to its `reader`."""
        raise NotImplementedError

    def reading(self, data: DataLike) -> tuple[Self, Observations]:
        """The job with what only the data can tell of its model, and their rows."""
        raise NotImplementedError

    def check(self, pieces: Iterable[DataLike | Observations]) -> None:
        """Refuses options that suit no piece."""

    def batch_warnings(self, fits: Mapping[Hashable, Fitted]) -> list[HeldWarning]:
        """What the user should be warned of, once all are done."""
        return []

    def give_warnings(self, outcomes: Mapping[Hashable, Outcome[Fitted]]) -> None:
        """Gives the warnings that the fits have held, and those about the whole batch."""
        fits = {label: x.fit for label, x in outcomes.items() if not isinstance(x.fit, Exception)}
        for message, category in _shared_warnings(outcomes) + self.batch_warnings(fits):
            warn(message, category)


def attempt(function: Callable[..., Fitted], *arguments: object) -> Fitted | Exception:
    try:
        return function(*arguments)
    except (SSDSLError, ArithmeticError, np.linalg.LinAlgError) as error:
        return error.with_traceback(None)


def each_that_can(
    function: Callable[[Hashable], Fitted], labels: Iterable[Hashable], what: str
) -> dict[Hashable, Fitted]:
    """The function of each label for which it works. A warning names the others, and `what` they
    lack. If it works for none, that is an error."""
    outcomes = {label: attempt(function, label) for label in labels}
    errors = {label: x for label, x in outcomes.items() if isinstance(x, Exception)}
    if errors and len(errors) == len(outcomes):
        label, error = next(iter(errors.items()))
        raise reworded(error, f"In the {what} of {label!r}: {error}") from None
    warn_of_failures(errors, what)
    return {label: x for label, x in outcomes.items() if not isinstance(x, Exception)}


def reworded(error: Exception, message: str) -> SSDSLError:
    return type(error)(message) if isinstance(error, SSDSLError) else SSDSLError(message)


def warn_of_failures(errors: Mapping[Hashable, Exception], what: str) -> None:
    if errors:
        reasons = [f"{label!r}: {error}" for label, error in errors.items()][:_MOST_REASONS]
        warn(f"There is no {what} of {listing(errors, len(errors))}. For " + " For ".join(reasons))


def _shared_warnings(outcomes: Mapping[Hashable, Outcome[Fitted]]) -> list[HeldWarning]:
    """Each warning once, with the series that it is about."""
    about: dict[HeldWarning, list[Hashable]] = {}
    for label, outcome in outcomes.items():
        for warning in dict.fromkeys(outcome.warnings):
            about.setdefault(warning, []).append(label)
    warnings = [(f"For {listing(labels)}: {text}", kind) for (text, kind), labels in about.items()]
    if len(warnings) <= _MOST_WARNINGS:
        return warnings
    others = dict.fromkeys(x for labels in [*about.values()][_MOST_WARNINGS:] for x in labels)
    more = f"There are further warnings for {listing(others)}. Fit one alone to see its own."
    return [*warnings[:_MOST_WARNINGS], (more, UserWarning)]


def run(
    job: Job[Piece, Fitted, Estimates],
    pieces: Sequence[Piece],
    workers: int | None = None,
    client: Client | None = None,
    progress: bool | None = None,
) -> list[Outcome[Fitted]]:
    with Progress(progress, "fits", len(pieces)) as bar:
        if client is None:
            return in_parallel(job, pieces, workers, bar.tick)
        return _on_cluster(job, pieces, client, bar.tick)


def _as_is(value: Piece) -> Piece:
    return value


def _on_cluster(
    job: Job[Piece, Fitted, Estimates],
    pieces: Sequence[Piece],
    client: Client,
    tick: Callable[..., None],
) -> list[Outcome[Fitted]]:
    """Each chunk travels inside its task. The scheduler keeps that, so it can run the task again
    when a worker is lost, which scattered data would not allow."""
    if not hasattr(client, "submit") or not hasattr(client, "nthreads"):
        raise ModelError(f"`client` must be a dask.distributed.Client, not {client!r}.")
    chunks = in_chunks(pieces, sum(client.nthreads().values()) or 1)
    shared = client.submit(_as_is, job, pure=False)
    futures = [client.submit(Job.reports, shared, tuple(chunk), pure=False) for chunk in chunks]
    outcomes: list[Outcome[Fitted]] = []
    try:
        for chunk, future in zip(chunks, futures, strict=True):
            error = future.exception()
            if isinstance(error, Exception):
                outcomes += [Outcome(error)] * len(chunk)
            else:
                outcomes += map(job.rebuilt, chunk, future.result())
            tick(done=len(chunk))
    finally:
        client.cancel(futures)
    return outcomes
