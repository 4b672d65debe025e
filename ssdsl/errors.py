"""The exceptions and warnings, and nearest-name hints for their messages."""

import contextlib
import difflib
import multiprocessing
import numbers
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextvars import ContextVar

import numpy as np


class SSDSLError(Exception):
    """The root of every error that ssdsl raises."""


class ModelError(SSDSLError, ValueError):
    """The model, its parameters or an option cannot be used as given."""


class Infeasible(ModelError):
    """The parameters do not describe a valid model."""


class NotApplicable(ModelError, AttributeError):
    """This kind of result has no such part; `hasattr` sees that too."""


class DataError(SSDSLError, ValueError):
    """The data cannot be read, or do not suit the model."""


class EstimationError(SSDSLError):
    """No estimate could be found."""


class ConvergenceWarning(UserWarning):
    """A fit stopped before it reached an optimum."""


HeldWarning = tuple[str, type[Warning]]
_HELD: ContextVar[list[HeldWarning] | None] = ContextVar("held", default=None)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warns at the user's own line, unless warnings are being held."""
    if (held := _HELD.get()) is not None:
        held.append((message, category))
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == __package__:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, level)


@contextlib.contextmanager
def held_warnings() -> Iterator[list[HeldWarning]]:
    """Collects what this thread would `warn` of. Python's own filters are common to all threads."""
    held: list[HeldWarning] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


def is_watched() -> bool:
    """Whether messages reach someone at a terminal or in a notebook. A worker's do not."""
    if multiprocessing.parent_process() is not None:
        return False
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


def listing(names: Iterable[object], most: int = 8) -> str:
    """Quoted names for a message, cut short where there are many."""
    quoted = [repr(str(name)) for name in names]
    more = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + more


def hint(name: object, known: Iterable[object]) -> str:
    """A sentence that gives the nearest known name, or else lists them."""
    choices = [str(choice) for choice in known]
    if nearest := difflib.get_close_matches(str(name), choices, n=1):
        return f"Did you mean {nearest[0]!r}?"
    return f"Choose from {listing(choices)}." if choices else "There are none."


def require_choice(
    what: str, value: object, choices: Collection[str], error: type[SSDSLError] = ModelError
) -> None:
    """Refuse a `value` that is not one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise error(f"Unknown {what} {value!r}. {hint(value, choices)}")


def require_count(
    what: str, value: object, least: int = 0, error: type[SSDSLError] = ModelError
) -> int:
    """`value` as an int, refusing anything but a whole number from `least` up."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise error(f"{what} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def require_flag(what: str, value: object) -> bool:
    """`value` as a bool, refusing text and containers, which Python would take for true."""
    if not isinstance(value, numbers.Integral | np.bool_) or value not in (0, 1):
        raise ModelError(f"{what} must be True or False, not {value!r}.")
    return bool(value)
