"""Jobs that make a fit of each piece of work, and their running on threads or on a Dask cluster."""

import os
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import numpy as np

from ssdsl.errors import HeldWarning, ModelError, SSDSLError, held_warnings, require_count
from ssdsl.optimize.progress import Progress

_LARGEST_CHUNK = 100  # fits in one task
_GLANCE = 0.1  # seconds between looks for Ctrl-C, which not every system delivers to a wait


class Outcome(NamedTuple):
    fit: Any  # or the exception that stands for it
    warnings: Sequence[HeldWarning] = ()


class Job:
    """Each piece ends in a fit or in an exception."""

    def fit(self, piece: Any, estimates: Any, stop: threading.Event | None) -> Any:
        """With `estimates`, only puts together the fit that was estimated elsewhere."""
        raise NotImplementedError

    def estimates_of(self, fit: Any) -> Any:
        """What a worker sends back: the estimates, without the model and the data."""
        raise NotImplementedError

    def check(self, pieces: Iterable[Any]) -> None:
        """Refuses options that suit no piece."""

    def doubts(self, fits: Mapping[Any, Any]) -> list[HeldWarning]:
        """What the user should be warned of, once all are done."""
        return []

    def outcome(
        self, piece: Any, estimates: Any = None, stop: threading.Event | None = None
    ) -> Outcome:
        with held_warnings() as held:
            return Outcome(attempt(self.fit, piece, estimates, stop), held)

    def estimates(self, pieces: Sequence[Any]) -> list[Any]:
        fits = (self.outcome(piece).fit for piece in pieces)
        return [fit if isinstance(fit, Exception) else self.estimates_of(fit) for fit in fits]


def attempt(function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except (SSDSLError, ArithmeticError, np.linalg.LinAlgError) as error:
        return error.with_traceback(None)


def run(
    job: Job,
    pieces: Sequence[Any],
    workers: int | None = None,
    client: Any = None,
    progress: bool | None = None,
) -> list[Outcome]:
    with Progress(progress, "fits", len(pieces)) as bar:
        if client is None:
            return _on_threads(job, pieces, _thread_count(workers), bar.tick)
        return _on_cluster(job, pieces, client, bar.tick)


def _thread_count(workers: int | None) -> int:
    if workers is not None:
        return require_count("`workers`", workers, 1)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _chunks(pieces: Sequence[Any], workers: int) -> list[Sequence[Any]]:
    size = min(max(len(pieces) // (8 * workers), 1), _LARGEST_CHUNK)
    return [pieces[first : first + size] for first in range(0, len(pieces), size)]


def _on_threads(
    job: Job, pieces: Sequence[Any], workers: int, tick: Callable[..., None]
) -> list[Outcome]:
    outcomes = [job.outcome(piece) for piece in pieces[:1]]  # lowers the model for all threads
    tick(done=len(outcomes))
    pool, stop = ThreadPoolExecutor(workers), threading.Event()

    def fit_chunk(chunk: Sequence[Any]) -> list[Outcome]:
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
    job: Job, pieces: Sequence[Any], client: Any, tick: Callable[..., None]
) -> list[Outcome]:
    """Each chunk travels inside its task. The scheduler keeps that, so it can run the task again
    when a worker is lost, which scattered data would not allow."""
    if not hasattr(client, "submit") or not hasattr(client, "nthreads"):
        raise ModelError(f"`client` must be a dask.distributed.Client, not {client!r}.")
    chunks = _chunks(pieces, sum(client.nthreads().values()) or 1)
    shared = client.submit(_as_is, job, pure=False)
    futures = [client.submit(Job.estimates, shared, tuple(chunk), pure=False) for chunk in chunks]
    outcomes: list[Outcome] = []
    try:
        for chunk, future in zip(chunks, futures, strict=True):
            error = future.exception()
            found = future.result() if error is None else [error] * len(chunk)
            for piece, one in zip(chunk, found, strict=True):
                outcomes.append(
                    Outcome(one) if isinstance(one, Exception) else job.outcome(piece, one)
                )
            tick(done=len(chunk))
    finally:
        client.cancel(futures)
    return outcomes
