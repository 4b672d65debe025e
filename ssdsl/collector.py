"""Pauses Python's garbage collector for work that it would only slow."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def lasting_objects() -> Iterator[None]:
    """For work that makes many objects and no garbage, as importing does. The collector would
    search them again and again, for a quarter of the time, so it waits and takes them as old."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
        if not gc.get_freeze_count():  # what a program has frozen must stay so
            gc.freeze()
            gc.unfreeze()  # into the oldest generation
    finally:
        if was_enabled:
            gc.enable()
