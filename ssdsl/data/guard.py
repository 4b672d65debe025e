"""The boundary at which complaints from pandas and numpy become `DataError`."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

from ssdsl.errors import DataError, SSDSLError

Function = TypeVar("Function", bound=Callable[..., Any])

COMPLAINTS = (
    ArithmeticError,
    AttributeError,
    LookupError,
    NotImplementedError,
    RecursionError,
    TypeError,
    ValueError,
)


def refusing(what: str) -> Callable[[Function], Function]:
    """Decorate an entry point, so that input which no check foresaw is still a `DataError`."""

    def decorate(function: Function) -> Function:
        @functools.wraps(function)
        def guarded(*args: Any, **options: Any) -> Any:
            try:
                return function(*args, **options)
            except SSDSLError:
                raise
            except COMPLAINTS as error:
                raise DataError(f"Cannot read {what}: {error}") from error

        return cast(Function, guarded)

    return decorate
