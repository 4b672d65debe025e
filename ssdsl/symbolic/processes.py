"""The autoregressions and cycles in a block, recognised from its constraints and matrices."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import sympy as sp

from ssdsl.symbolic.block import Block
from ssdsl.symbolic.constraints import LagMatrices
from ssdsl.symbolic.sparse import Sparse

_ROUNDING = 1e-14


class Process(NamedTuple):
    """x[t] = Φ₁x[t-1] + … + η[t] + Θ₁η[t-1] + …, as arrays of expressions."""

    states: range  # the states that hold x[t]
    phi: np.ndarray  # (lags, size, size)
    theta: np.ndarray
    cov: np.ndarray
    loadings: np.ndarray  # (series, size)


def processes(block: Block) -> list[Process]:
    """The ARMA processes with a free coefficient whose matrices stand together in T."""
    cells: dict[sp.Expr, list[tuple[int, int]]] = {}
    for at, value in block.T.items():
        cells.setdefault(value, []).append(at)
    parts: dict[range, dict[int, np.ndarray]] = {}
    for part in dict.fromkeys(x for x in block.constraints if isinstance(x, LagMatrices)):
        matrices = np.array(part.values, object).reshape(-1, part.size, part.size)
        for first in _places(block, matrices, cells):
            parts.setdefault(range(first, first + part.size), {})[part.sign] = matrices
    recognised = []
    for states, by_sign in parts.items():
        none = np.zeros((0, len(states), len(states)), object)
        cov = [[block.Q.get((i, j), sp.S.Zero) for j in states] for i in states]
        loadings = [[block.Z.get((s, j), sp.S.Zero) for j in states] for s in range(block.n_series)]
        arrays = (np.array(cov, object), np.array(loadings, object))
        recognised.append(Process(states, by_sign.get(-1, none), by_sign.get(1, none), *arrays))
    return recognised


def _places(
    block: Block, matrices: np.ndarray, cells: dict[sp.Expr, list[tuple[int, int]]]
) -> Iterator[int]:
    """The first row of each copy of the matrices in T, side by side or, for several series, one
    below the other."""
    layouts = (np.hstack, np.vstack) if matrices.shape[1] > 1 else (np.hstack,)
    for layout in layouts if len(matrices) else ():
        wanted = dict(np.ndenumerate(layout(list(matrices))))
        for (a, b), value in [item for item in wanted.items() if not item[1].is_number][:1]:
            for i, j in cells.get(value, ()):
                entries = (block.T.get((i - a + r, j - b + c), sp.S.Zero) for r, c in wanted)
                if list(entries) == list(wanted.values()) and (i - a, i - a) in block.Q:
                    yield i - a


class Rotation(NamedTuple):
    """The matrix modulus · [[cos angle, sin angle], [−sin angle, cos angle]]."""

    modulus: sp.Expr
    angle: sp.Expr


def rotation_of(T: Sparse, first: int, second: int) -> Rotation | None:
    """The rotation by which T moves two states, or None if T is no rotation there."""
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
