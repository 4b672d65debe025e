"""Many fits at once: on threads, or in forked processes where Python's lock would hold them up."""

import contextlib
import multiprocessing
import os
import sys
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from multiprocessing.connection import Connection
from typing import Generic, TypeVar, cast

from ssdsl.errors import require_count

_LARGEST_CHUNK = 100  # fits in one task
_GLANCE = 0.1  # seconds between looks for Ctrl-C, which not every system delivers to a wait
_SLOW = 0.1  # seconds from which a fit runs mostly in kernels, which release Python's lock
_INSTANT = 1e-3  # seconds below which threads would only wait for that lock
_WORTH_A_FORK = 0.05  # seconds of work for each process
_BETWEEN_REPORTS = 0.005  # seconds of work that a process sends back at a time

Piece = TypeVar("Piece")
Value = TypeVar("Value")
Report = TypeVar("Report")
Tick = Callable[..., None]


class Work(Generic[Piece, Value, Report]):
    """What to do with each piece, and how its value travels from another process."""

    def value(self, piece: Piece, stop: threading.Event | None) -> Value:
        """The event asks the work to stop."""
        raise NotImplementedError

    def report(self, value: Value) -> Report:
        """What a worker sends back, which leaves out all that the caller has already."""
        return cast(Report, value)

    def rebuilt(self, piece: Piece, report: Report) -> Value:
        return cast(Value, report)


def worker_count(workers: int | None = None) -> int:
    """The number asked for, or else the cores that this process may use."""
    if workers is not None:
        return require_count("`workers`", workers, 1)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_chunks(pieces: Sequence[Piece], workers: int) -> list[Sequence[Piece]]:
    size = min(max(len(pieces) // (8 * workers), 1), _LARGEST_CHUNK)
    return [pieces[first : first + size] for first in range(0, len(pieces), size)]


def in_parallel(
    work: Work[Piece, Value, Report], pieces: Sequence[Piece], workers: int | None, tick: Tick
) -> list[Value]:
    """The value of each piece, by default on all cores."""
    workers, values, seconds = worker_count(workers), [], _SLOW
    # The first piece lowers the model for all workers. Among many, the second shows the pace.
    for piece in pieces[: 2 if len(pieces) > 2 * workers else 1]:
        began = time.thread_time()
        values.append(work.value(piece, None))
        seconds = time.thread_time() - began if len(values) > 1 else _SLOW
        tick()
    rest = pieces[len(values) :]
    n_processes = min(workers, int(seconds * len(rest) / _WORTH_A_FORK))
    if seconds < _SLOW and n_processes > 1 and _can_fork():
        return values + _in_forks(work, rest, n_processes - 1, seconds, tick)
    if workers > 1 and seconds > _INSTANT:
        return values + _on_threads(work, rest, workers, tick)
    for piece in rest:
        values.append(work.value(piece, None))
        tick()
    return values


def _on_threads(
    work: Work[Piece, Value, Report], pieces: Sequence[Piece], workers: int, tick: Tick
) -> list[Value]:
    pool, stop, values = ThreadPoolExecutor(workers), threading.Event(), []

    def work_on(chunk: Sequence[Piece]) -> list[Value]:
        return [work.value(piece, stop) for piece in chunk if not stop.is_set()]

    try:
        for future in [pool.submit(work_on, chunk) for chunk in in_chunks(pieces, workers)]:
            while not future.done():
                wait([future], _GLANCE)
            values += future.result()
            tick(done=len(future.result()))
    finally:  # after Ctrl-C, the fits under way end by themselves at their next iteration
        stop.set()
        pool.shutdown(wait=False, cancel_futures=True)
    return values


def _can_fork() -> bool:
    """Only Linux forks safely. Another program's worker keeps to its own process; Celery's has no
    parent that Python knows of, but is a daemon."""
    is_main = threading.current_thread() is threading.main_thread()
    is_worker = multiprocessing.parent_process() or multiprocessing.current_process().daemon
    return sys.platform == "linux" and is_main and not is_worker


def _in_forks(
    work: Work[Piece, Value, Report],
    pieces: Sequence[Piece],
    n_forks: int,
    seconds: float,
    tick: Tick,
) -> list[Value]:
    """The forks share out the pieces from the first on, while this process works back from the last
    until they meet. So it never waits for a fork, and makes up for one that hangs or is killed."""
    context, values = multiprocessing.get_context("fork"), dict[int, Value]()
    with contextlib.ExitStack() as stack:
        inboxes: list[Connection] = []
        size = 1 + int(_BETWEEN_REPORTS / max(seconds, _INSTANT / _LARGEST_CHUNK))
        with contextlib.suppress(OSError):  # with no room for another process, fewer do the work
            for first in range(n_forks):
                inbox, outbox = map(stack.enter_context, context.Pipe(duplex=False))
                share = range(first, len(pieces), n_forks)
                arguments = work, pieces, share, size, outbox, [*inboxes, inbox]
                fork = context.Process(target=_serve, args=arguments)
                fork.start()
                stack.callback(fork.join)
                stack.callback(fork.kill)
                outbox.close()
                inboxes.append(inbox)
        for at in reversed(range(len(pieces))):
            before = len(values)
            for inbox in inboxes if at % size == 0 else ():
                reports: list[tuple[int, Report]] = _received(inbox)
                for place, report in reports:
                    if place not in values:
                        values[place] = work.rebuilt(pieces[place], report)
            if at not in values:
                values[at] = work.value(pieces[at], None)
            tick(done=len(values) - before)
    return [values[at] for at in range(len(pieces))]


def _serve(
    work: Work[Piece, Value, Report],
    pieces: Sequence[Piece],
    share: range,
    size: int,
    outbox: Connection,
    inboxes: Sequence[Connection],
) -> None:
    """Runs in a fork. At any error it ends in silence: the caller will meet that piece itself."""
    with contextlib.suppress(BaseException):
        for inbox in inboxes:  # or else a fork would wait for ever to send to a caller that died
            inbox.close()
        for first in range(0, len(share), size):
            places = share[first : first + size]
            outbox.send([(at, work.report(work.value(pieces[at], None))) for at in places])


def _received(inbox: Connection) -> list[tuple[int, Report]]:
    """The reports that have arrived. A fork that has ended sends no more."""
    reports = []
    with contextlib.suppress(EOFError, OSError):
        while inbox.poll():
            reports += inbox.recv()
    return reports
