"""Results that are kept for as long as their block lives."""

import functools
import weakref
from collections.abc import Callable
from typing import TypeVar

from ssdsl.symbolic.block import Block

Result = TypeVar("Result")


def per_block(derive: Callable[[Block], Result]) -> Callable[[Block], Result]:
    """Remembers what `derive` gives. That must not refer to the block, or neither is freed."""
    results: weakref.WeakKeyDictionary[Block, Result] = weakref.WeakKeyDictionary()

    @functools.wraps(derive)
    def remembered(block: Block) -> Result:
        if block not in results:
            results[block] = derive(block)
        return results[block]

    return remembered
