"""Bounds on the work that sympy would put into an expression, found before it is built.

sympy computes exactly, or with unbounded exponents, so 9**9**9 or sin(exp(exp(30))) never end.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ssdsl.errors import DataError

MAX_BITS = 20_000  # of an exact number
MAX_TERMS = 100_000  # once products and powers are multiplied out
MAX_CALLS = 8  # functions within functions
_SMALL_BITS = 12  # a parameter is tried at values down to about 2**-12

_GROWING = {"exp", "sinh", "cosh", "erfc"}
_REPEATING = {"atan2", "mod", "floor", "ceiling", "arg"}  # these evaluate an argument many times
_FACTORIAL = {"gamma", "loggamma"}
_BOUNDED = {"sin", "cos", "tanh", "atan", "atan2", "erf", "sign", "heaviside", "arg", "sinc"}
_CHEAP_AT_ANY_SIZE = {"log", "abs", "sign", "min", "max", "piecewise", "lt", "le", "gt", "ge"}


class Bulk(NamedTuple):
    """Upper bounds for an expression, with its symbols at the values that sympy gives them."""

    size: float  # of its absolute value
    scale: float  # of the absolute value of its binary logarithm
    bits: float = 0.0  # of the exact numbers that it may turn into
    terms: float = 1.0
    calls: int = 0
    has_log: bool = False  # exp(n·log 2) is the exact power 2**n
    root: float = 1.0  # the denominator of its exact factors

    @property
    def exact_size(self) -> float:
        """As `size`, for the part that is computed exactly: free symbols add nothing to it."""
        return max(min(self.size, _two_to(self.bits)), 1.0)


def of_number(value: float, denominator: int = 1) -> Bulk:
    size = abs(value / denominator)
    scale = abs(math.log2(size)) if size else 0.0
    # Floats count too, since a whole one becomes an exact number.
    bits = max(int(value).bit_length(), denominator.bit_length(), min(scale, 53))
    return Bulk(size, scale, bits, root=float(denominator))


def of_symbol(values: Sequence[float]) -> Bulk:
    """For a symbol that is tried at and around these values."""
    known = [of_number(value) for value in values]
    scale = max([_SMALL_BITS, *(bulk.scale for bulk in known)])
    return Bulk(2 + max((bulk.size for bulk in known), default=0), scale)


def widest(bulks: Sequence[Bulk]) -> Bulk:
    return Bulk(*map(max, zip(*bulks, strict=True)))


def of_operation(name: str, parts: Sequence[Bulk]) -> Bulk:
    """The bulk of an operation on `parts`, refusing what is past the limits."""
    if name in ("add", "mul"):
        bulk = _sum(parts) if name == "add" else _product(parts)
    else:
        bulk = _power(*parts) if name == "pow" else _call(name, parts)
    if not (bulk.bits <= MAX_BITS and bulk.terms <= MAX_TERMS):
        raise DataError("An expression has a power or product too large to work with.")
    if bulk.calls > MAX_CALLS:
        raise DataError(f"An expression nests functions beyond the limit of {MAX_CALLS} levels.")
    return bulk


def _sum(parts: Sequence[Bulk]) -> Bulk:
    most, carry = widest(parts), math.log2(len(parts))
    return most._replace(
        size=sum(part.size for part in parts),
        scale=most.scale + carry,
        bits=most.bits + carry,
        terms=sum(part.terms for part in parts),
    )


def _product(parts: Sequence[Bulk]) -> Bulk:
    return widest(parts)._replace(
        size=math.prod(part.size or 1.0 for part in parts),
        scale=sum(part.scale for part in parts),
        bits=sum(part.bits for part in parts),
        terms=math.prod(part.terms for part in parts),
        root=math.prod(part.root for part in parts),
    )


def _power(base: Bulk, exponent: Bulk) -> Bulk:
    _require_finite(exponent, "a power")
    times, scale = exponent.exact_size, base.scale * exponent.size
    most = widest([base, exponent])
    bits = max(base.bits, 1.0) * times * exponent.root
    # The number of monomials of degree k in n terms.
    n, k = int(base.terms), int(min(times, MAX_BITS))
    terms = min(math.comb(n + k - 1, k), MAX_TERMS + 1) if bits <= MAX_BITS else 1
    is_call = exponent.scale >= _SMALL_BITS or exponent.root > 1
    return most._replace(
        size=_two_to(scale), scale=scale, bits=bits, terms=terms, calls=most.calls + is_call
    )


def _call(name: str, parts: Sequence[Bulk]) -> Bulk:
    most = widest(parts)
    if name not in _CHEAP_AT_ANY_SIZE:
        for part in parts:
            _require_finite(part, name)
    calls = most.calls + (3 if name in _REPEATING else 1)
    bulk = most._replace(calls=calls, has_log=most.has_log or name == "log")
    if name in _FACTORIAL:
        scale = most.size * math.log2(most.size + 2) + most.scale
        bits = most.exact_size * math.log2(most.exact_size + 2) + most.bits
        return bulk._replace(size=_two_to(scale), scale=scale, bits=bits)
    if name in _GROWING:
        scale = 1.5 * most.size * (most.size if name == "erfc" else 1)
        bits = max(most.bits, 1.0) * most.exact_size * most.root if most.has_log else most.bits
        return bulk._replace(size=_two_to(scale), scale=scale, bits=bits)
    if name in ("floor", "ceiling"):
        return bulk._replace(bits=math.log2(most.size + 2))
    if name == "log":
        return bulk._replace(size=most.scale + 4, scale=math.log2(most.scale + 4) + _SMALL_BITS)
    return bulk._replace(size=4.0) if name in _BOUNDED else bulk


def _require_finite(argument: Bulk, use: str) -> None:
    if not math.isfinite(argument.size):
        raise DataError(f"An expression has a number too large to work with in {use}.")


def _two_to(scale: float) -> float:
    return 2.0**scale if scale < 1000 else math.inf
