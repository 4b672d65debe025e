"""`remembered`: what `functools.cached_property` is to a method, for a function of one object."""

import functools
from collections.abc import Callable, Hashable
from typing import TypeVar, TypeVarTuple

REMEMBERED = "_remembered"  # the attribute that holds the values

Owner = TypeVar("Owner")
Options = TypeVarTuple("Options")
Value = TypeVar("Value")


def remembered(function: Callable[[Owner, *Options], Value]) -> Callable[[Owner, *Options], Value]:
    """Computes a function once for each first argument, and keeps the value on that object.

    Further arguments must be hashable. Threads that ask at the same time all get the same value.
    """

    @functools.wraps(function, updated=())
    def wrapper(owner: Owner, /, *options: *Options) -> Value:
        kept: dict[Hashable, Value] = owner.__dict__.setdefault(REMEMBERED, {})
        key = (function, options) if options else function
        if key in kept:
            return kept[key]
        return kept.setdefault(key, function(owner, *options))

    return wrapper
