"""Results that are kept for as long as their block lives."""

import copy
import functools
import weakref
from collections.abc import Callable
from typing import TypeVar

from ssdsl.errors import ModelError
from ssdsl.symbolic.block import Block

Result = TypeVar("Result")


def per_block(derive: Callable[[Block], Result]) -> Callable[[Block], Result]:
    """Remembers what `derive` gives, or that it refused, which can take as long.

    The result must not refer to the block, or neither is freed.
    """
    results: weakref.WeakKeyDictionary[Block, Result | ModelError] = weakref.WeakKeyDictionary()

    @functools.wraps(derive)
    def remembered(block: Block) -> Result:
        if block not in results:
            try:
                results[block] = derive(block)
            except ModelError as error:
                results[block] = copy.copy(error)  # without its traceback, which holds the block
        if isinstance(found := results[block], ModelError):
            raise copy.copy(found)
        return found

    return remembered
