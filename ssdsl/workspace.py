"""`Workspace`: the memory that kernels work in, lent to one call at a time."""

import os
import threading
from collections import deque
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

Memory = TypeVar("Memory")

_MOST_IDLE = 2 * (os.cpu_count() or 1)  # for one key; a search on each core may hold two


class Workspace(Generic[Memory]):
    """Keeps memory between calls, since for short data laying it out takes as long as a search.

    Nothing else in the library is written to after it is built, apart from caches of values. So any
    model or result may be read from any thread. Idle memory is kept for the newest `most_keys`
    keys, and is freed with the workspace. A pickled workspace is empty.
    """

    def __init__(self, most_keys: int = 1) -> None:
        self._most_keys, self._lock = most_keys, threading.RLock()
        self._idle: dict[Hashable, deque[Memory]] = {}

    def borrowed(self, build: Callable[[], Memory], key: Hashable = None) -> "Loan[Memory]":
        """Idle memory that was built for this key, or else new memory. It holds whatever its last
        borrower left in it."""
        if (idle := self._idle.get(key)) is None:
            with self._lock:
                idle = self._idle.setdefault(key, deque(maxlen=_MOST_IDLE))
                if len(self._idle) > self._most_keys:
                    del self._idle[next(iter(self._idle))]
        try:
            return Loan(idle.pop(), idle)  # one step, so no two threads get the same memory
        except IndexError:
            pass
        return Loan(build(), idle)

    def __reduce__(self) -> tuple[type["Workspace[Memory]"], tuple[int]]:
        return Workspace, (self._most_keys,)


class Loan(Generic[Memory]):
    """A context that gives the memory, and returns it to the idle ones at its end."""

    def __init__(self, memory: Memory, idle: deque[Memory]) -> None:
        self.memory, self._idle = memory, idle

    def __enter__(self) -> Memory:
        return self.memory

    def __exit__(self, *_: object) -> None:
        self._idle.append(self.memory)
