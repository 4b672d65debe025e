"""Factoring expressions into the shape in which a person would write them."""

import contextlib
import functools
import math
import threading
from collections.abc import Iterable, Iterator

import sympy as sp
from sympy.polys import polyconfig
from sympy.polys.rings import PolyElement

from ssdsl.symbolic.symbols import symbols_in

_SETTING = "EEZ_NUMBER_OF_CONFIGS"
_POINTS = 12
_SETTING_LOCK = threading.RLock()  # sympy's settings are shared by all threads

# Larger polynomials take long to factor, and gain little from it.
_LONGEST_EXPANDED = 150  # terms
_LONGEST_FACTORED = 16
_HIGHEST_FACTORED = 12  # the sum of the highest powers
_MOST_SYMBOLS = 6
_LARGEST_WHOLE = 9  # in a model with floats, larger coefficients are written as decimals

Factored = list[tuple[sp.Expr, int]]


@contextlib.contextmanager
def careful_factoring() -> Iterator[None]:
    """Makes sympy try more points when it factors a polynomial in several symbols.

    Wang's algorithm counts the factors at three random points with entries such as 0 and ±1. An
    autoregression's polynomials often split further there. If they do at all three, it spends many
    minutes lifting factors that do not exist. More points cost next to nothing.
    """
    with _SETTING_LOCK:
        before = polyconfig.query(_SETTING)
        polyconfig.setup(_SETTING, _POINTS)
        try:
            yield
        finally:
            polyconfig.setup(_SETTING, before)


@functools.lru_cache(maxsize=4096)
def ratio(numerator: sp.Expr, denominator: sp.Expr = sp.S.One) -> sp.Expr:
    """The quotient in factors that have positive constant terms, such as 1 − φ."""
    if denominator.is_Number and not _may_factor(numerator):
        return numerator / denominator
    if not is_algebraic(numerator) or not is_algebraic(denominator):
        return numerator / denominator
    if floats := numerator.atoms(sp.Float) | denominator.atoms(sp.Float):
        exact = {x: sp.Rational(repr(float(x))) for x in floats}
        return _in_floats(ratio(numerator.xreplace(exact), denominator.xreplace(exact)))
    below = _factored_denominator(denominator)
    _, (above, *divisors) = sp.sring([numerator, *(base for base, _ in below)], domain=sp.QQ)
    shared, above = _shared_and_rest(above)
    factors = []
    for (base, power), divisor in zip(below, divisors, strict=True):
        while power and not base.is_number:
            quotient, remainder = divmod(above, divisor)
            if remainder:
                break
            above, power = quotient, power - 1
        factors.append((base, -power))
    return product(base**power for base, power in factors + _factored(shared * above, False))


def _may_factor(value: sp.Expr) -> bool:
    is_short = 1 < length_of(value) <= _LONGEST_FACTORED and len(symbols_in(value)) <= _MOST_SYMBOLS
    return is_short and not has_floats([value])


def _in_floats(value: sp.Expr) -> sp.Expr:
    """A factored expression with decimals restored where large whole numbers stood for them."""

    def decimal(number: sp.Expr) -> sp.Expr:
        return number if number.is_Integer else sp.Float(number)

    number, factors = sp.S.One, []
    for base, power in (x.as_base_exp() for x in sp.Mul.make_args(value)):
        terms = base.as_coefficients_dict()
        if base.is_Number:
            number *= base**power
        elif max(map(abs, terms.values())) > _LARGEST_WHOLE:
            unit = abs(terms.get(sp.S.One) or max(terms.values(), key=abs))
            number *= unit**power
            scaled = sp.Add(*(decimal(x / unit) * term for term, x in terms.items()))
            factors.append(scaled**power)
        else:
            factors.append(base**power)
    return product([decimal(number), *factors])


def product(factors: Iterable[sp.Expr]) -> sp.Expr:
    """The product, without the number that sympy would multiply into a lone sum."""
    parts = [part for factor in factors for part in sp.Mul.make_args(factor)]
    number = sp.Mul(*(x for x in parts if x.is_Number))
    rest = sp.Mul(*(x for x in parts if not x.is_Number))
    keep_apart = rest.is_Add and number not in (0, 1)
    return sp.Mul(number, rest, evaluate=False) if keep_apart else number * rest


@functools.lru_cache(maxsize=1 << 16)
def length_of(value: sp.Expr) -> int:
    """The number of terms that an expression prints with, counting repeated parts each time."""
    if value.is_Add:
        return sum(map(length_of, value.args))
    return max(sum(length_of(x) for x in value.args if not x.is_Atom), 1) if value.is_Mul else 1


def is_algebraic(value: sp.Expr) -> bool:
    """Whether an expression is a short polynomial in symbols, their inverses and exponentials."""
    return _terms_when_expanded(value) <= _LONGEST_EXPANDED


def _terms_when_expanded(value: sp.Expr) -> float:
    if value.is_Symbol or value.is_Rational or value.is_Float:
        return 1
    is_power = value.is_Pow and value.base.is_Symbol and value.exp.is_Integer
    if is_power or isinstance(value, sp.exp):
        return math.inf if value.is_number or value.has(sp.Float) else 1
    if value.is_Pow and value.exp.is_Integer and value.exp > 0:
        terms = _terms_when_expanded(value.base)
        return terms ** min(int(value.exp), _HIGHEST_FACTORED)
    if value.is_Add:
        return sum(map(_terms_when_expanded, value.args))
    if value.is_Mul:
        return math.prod(map(_terms_when_expanded, value.args))
    return math.inf


@functools.lru_cache(maxsize=64)
def _factored_denominator(value: sp.Expr) -> Factored:
    return _factored(sp.sring(value, domain=sp.QQ)[1], thorough=True)


def _factored(value: PolyElement, thorough: bool) -> Factored:
    if len(value) < 2:
        return [(x, 1) for x in sp.Mul.make_args(value.as_expr())]
    shared, rest = _shared_and_rest(value)
    degrees = [degree for degree in rest.degrees() if degree]
    small = len(rest) <= _LONGEST_FACTORED and sum(degrees) <= _HIGHEST_FACTORED
    small &= len(degrees) <= _MOST_SYMBOLS
    with careful_factoring():
        number, bases = rest.factor_list() if small or thorough else (1, [(rest, 1)])
    factors = []
    for base, power in bases:
        sign = -1 if base.coeff(1) < 0 else 1
        number *= sign**power
        factors.append(((sign * base).as_expr(), power))
    return [(x, 1) for x in sp.Mul.make_args((shared * number).as_expr())] + factors


def _shared_and_rest(value: PolyElement) -> tuple[PolyElement, PolyElement]:
    """The largest single term that divides a polynomial, and the quotient."""
    if not value:
        return value.ring.one, value
    term = (tuple(min(powers) for powers in zip(*value, strict=True)), value.content())
    return value.ring([term]), value.quo_term(term)


def has_floats(expressions: Iterable[sp.Expr]) -> bool:
    return any(not value.is_Symbol and _has_float(value) for value in set(expressions))


def _has_float(value: sp.Expr) -> bool:
    return value.is_Float or any(map(_has_float, value.args))
