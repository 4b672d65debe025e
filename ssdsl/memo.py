"""`remembered`: what `functools.cached_property` is to a method, for a function of one object."""

import functools
from collections.abc import Callable, Hashable
from typing import Concatenate, ParamSpec, TypeVar

REMEMBERED = "_remembered"  # the attribute that holds the values

Owner = TypeVar("Owner")
Options = ParamSpec("Options")
Value = TypeVar("Value")


def remembered(
    function: Callable[Concatenate[Owner, Options], Value],
) -> Callable[Concatenate[Owner, Options], Value]:
    """Computes a function once for each first argument, and keeps the value on that object.

    Further arguments must be hashable. Threads that ask at the same time all get the same value.
    """

    @functools.wraps(function, updated=())
    def wrapper(owner: Owner, /, *options: Options.args, **named: Options.kwargs) -> Value:
        kept: dict[Hashable, Value] = owner.__dict__.setdefault(REMEMBERED, {})
        key = (function, options, *named.items()) if options or named else function
        if key in kept:
            return kept[key]
        return kept.setdefault(key, function(owner, *options, **named))

    return wrapper
