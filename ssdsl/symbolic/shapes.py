"""Shapes that textbooks have names for, recognised in a system's matrices."""

import math
from typing import NamedTuple

import sympy as sp

from ssdsl.symbolic.sparse import Sparse

_ROUNDING = 1e-14


class Rotation(NamedTuple):
    """The matrix modulus · [[cos angle, sin angle], [−sin angle, cos angle]]."""

    modulus: sp.Expr
    angle: sp.Expr


def rotation_of(T: Sparse, first: int, second: int) -> Rotation | None:
    """The rotation by which two states move, if they do."""
    a, b, c, d = (T.get((i, j), sp.S.Zero) for i in (first, second) for j in (first, second))
    if a != d or b != -c or b == 0:
        return None
    for wave in (x for x in sp.Mul.make_args(b) if isinstance(x, sp.sin)):
        modulus, angle = b / wave, wave.args[0]
        if modulus.could_extract_minus_sign():
            modulus, angle = -modulus, -angle
        for turned in (angle, sp.pi - angle):  # sympy keeps a known angle acute
            if a == modulus * sp.cos(turned):
                return Rotation(modulus, turned)
    y, scale = b.as_independent(*b.free_symbols, as_Add=False)
    if not (x := a / scale).is_number:
        return Rotation(sp.sqrt(a**2 + b**2), sp.atan2(b, a))
    size, angle = math.hypot(x, y), math.atan2(y, x)
    return Rotation(_exact_if_simple(size) * scale, _exact_if_simple(angle / math.pi) * sp.pi)


def _exact_if_simple(value: float) -> sp.Expr:
    near = sp.Rational(value).limit_denominator(1000)
    return near if abs(float(near) - value) <= _ROUNDING * abs(value) else sp.Float(value)


def shock_loadings(cov: Sparse) -> dict[int, tuple[int, sp.Expr]]:
    """Each disturbance as (first, weight): a multiple of the first that it moves in step with.

    So the disturbances of an ARMA's states are one shock, with the weights 1, θ₁, θ₂, ….
    """
    rows: dict[int, list[int]] = {}
    for i, j in sorted(cov):
        rows.setdefault(i, []).append(j)
    loadings: dict[int, tuple[int, sp.Expr]] = {}
    for i, row in rows.items():
        firsts = (j for j in row if j < i and loadings[j][0] == j)
        first = next((j for j in firsts if _in_step(cov, i, j)), i)
        loadings[i] = (first, sp.S.One if first == i else _ratio(cov[i, first], cov[first, first]))
    return loadings


def _in_step(cov: Sparse, i: int, j: int) -> bool:
    """Whether the correlation is ±1 whatever the parameters."""
    if (
        (i, i) not in cov
        or (j, j) not in cov
        or cov[i, j].free_symbols - (cov[i, i].free_symbols | cov[j, j].free_symbols)
    ):
        return False
    whole, shared = cov[i, i] * cov[j, j], cov[i, j] ** 2
    if whole == shared:
        return True
    terms = sp.expand(whole).as_coefficients_dict()
    return all(
        abs(x) <= _ROUNDING * abs(terms.get(term, 0))
        for term, x in sp.expand(whole - shared).as_coefficients_dict().items()
    )


def _ratio(value: sp.Expr, variance: sp.Expr) -> sp.Expr:
    ratio = value / variance
    return ratio if sp.denom(sp.together(ratio)).is_number else sp.cancel(ratio)
