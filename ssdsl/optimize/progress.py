"""A progress bar that appears only for work that turns out to be slow."""

import threading
import time
from concurrent.futures import CancelledError
from typing import Any, Self

from ssdsl.errors import is_watched

_PATIENCE = 2.0  # seconds


class Progress:
    """A bar that shows if `wanted`; with None, after a while, in a terminal or a notebook.

    Ctrl-C reaches only the main thread. Work on another ends at its first tick after `stop` is set.
    """

    def __init__(
        self,
        wanted: bool | None,
        label: str,
        total: int | None = None,
        stop: threading.Event | None = None,
    ) -> None:
        self._wanted, self._label, self._total, self._stop = wanted, label, total, stop
        self._began, self._done = time.monotonic(), 0
        self._bar: Any = None  # tqdm has no types

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def expect(self, more: int) -> None:
        """Says that this many steps are still to come."""
        self._total = self._done + more
        if self._bar is not None:
            self._bar.total = self._total

    def tick(self, loglike: float | None = None, done: int = 1) -> None:
        if self._stop is not None and self._stop.is_set():
            raise CancelledError
        self._done += done
        if self._bar is None and self._is_due():
            from tqdm.auto import tqdm

            self._bar = tqdm(desc=self._label, total=self._total, initial=self._done - done)
        if self._bar is not None:
            if loglike is not None:
                self._bar.set_postfix_str(f"loglike {loglike:.4f}", refresh=False)
            self._bar.update(done)

    def _is_due(self) -> bool:
        if self._wanted is not None:
            return self._wanted
        return time.monotonic() - self._began >= _PATIENCE and is_watched()


SILENT = Progress(False, "")
