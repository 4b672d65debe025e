"""Dual numbers in one vector: a value in the first lane, and seven derivatives in the others."""

from ssdsl.compiled.kernels import inlined
from ssdsl.compiled.vectors import WIDTH, Lanes, first, muladd, with_first, without_first

TANGENTS = WIDTH - 1


@inlined
def times(a: Lanes, b: Lanes) -> Lanes:
    return muladd(first(a), b, without_first(a) * first(b))


@inlined
def applied(a: Lanes, value: float, derivative: float) -> Lanes:
    """f(a), from the value and the derivative of f there."""
    return with_first(a * derivative, value)


@inlined
def inverse(a: Lanes) -> Lanes:
    value = 1 / first(a)
    return applied(a, value, -value * value)


@inlined
def plus(a: Lanes, number: float) -> Lanes:
    return with_first(a, first(a) + number)
