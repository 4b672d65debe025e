"""Many fits at once, on a pool of threads that Ctrl-C stops."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

from ssdsl.errors import require_count

_LARGEST_CHUNK = 100  # fits in one task
_GLANCE = 0.1  # seconds between looks for Ctrl-C, which not every system delivers to a wait

Piece = TypeVar("Piece")
Value = TypeVar("Value")


def worker_count(workers: int | None = None) -> int:
    """The number asked for, or else the cores that this process may use."""
    if workers is not None:
        return require_count("`workers`", workers, 1)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_chunks(pieces: Sequence[Piece], workers: int) -> list[Sequence[Piece]]:
    size = min(max(len(pieces) // (8 * workers), 1), _LARGEST_CHUNK)
    return [pieces[first : first + size] for first in range(0, len(pieces), size)]


def on_threads(
    work: Callable[[Piece, threading.Event], Value],
    pieces: Sequence[Piece],
    workers: int | None,
    tick: Callable[..., None],
) -> list[Value]:
    """The work on each piece, by default on all cores. The event that it gets asks it to stop."""
    workers, stop = worker_count(workers), threading.Event()
    values = [work(piece, stop) for piece in pieces[:1]]  # lowers the model for all threads
    tick(done=len(values))
    pool = ThreadPoolExecutor(workers)

    def work_on(chunk: Sequence[Piece]) -> list[Value]:
        return [work(piece, stop) for piece in chunk if not stop.is_set()]

    try:
        for future in [pool.submit(work_on, chunk) for chunk in in_chunks(pieces[1:], workers)]:
            while not future.done():
                wait([future], _GLANCE)
            values += future.result()
            tick(done=len(future.result()))
    finally:  # after Ctrl-C, the fits under way end by themselves at their next iteration
        stop.set()
        pool.shutdown(wait=False, cancel_futures=True)
    return values
