"""The autoregressions and cycles in a block, and whether its restrictions tell factors apart."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import sympy as sp

from ssdsl.errors import ModelError, listing
from ssdsl.symbolic.block import Block
from ssdsl.symbolic.constraints import LagMatrices
from ssdsl.symbolic.functions import Function
from ssdsl.symbolic.sparse import Sparse
from ssdsl.symbolic.symbols import Param, params_in, symbols_in

_ROUNDING = 1e-14
_NO_CHANGE = 1e-9  # a singular value of changes of unit norm
_NILPOTENT = 1e-8  # of the traces of the powers of a matrix of unit norm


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


def require_identified_factors(block: Block) -> None:
    """Refuses factors that could be rescaled or turned into each other with no change to the data.

    Adding earlier factors to later ones, as triangular loadings allow, changes neither their
    order nor their orthogonal shocks. That is left to the warning that any flat likelihood gets.
    """
    for process in (x for x in processes(block) if len(x.states) > 1):
        if any(map(params_in, process.loadings.flat)) and _can_rotate(process):
            raise ModelError(
                f"The loadings do not identify the factors "
                f"{listing(block.states[i] for i in process.states)}: rescaled or mixed, they "
                "would fit as well. Give each factor a series with the loading 1 on it and 0 on "
                "the others, as {'a': [1, 0], 'b': [0, 1], 'c': [None, None]}."
            )


def _can_rotate(process: Process) -> bool:
    """Whether the factors f can be rescaled or rotated with no change to the likelihood.

    Taking f to (I + D) f adds DΦ − ΦD to Φ, DΣ + ΣD′ to Σ and −ΛD to Λ. The data cannot tell if the
    free parameters can make those changes. A D whose eigenvalues are all 0 does not count.
    """
    size, rng = len(process.states), np.random.default_rng(0)
    lags, upper = np.concatenate([process.phi, process.theta]), np.triu_indices(size)
    entries = [*lags.flat, *process.cov[upper], *process.loadings.flat]
    uses = Counter(symbol for x in entries for symbol in symbols_in(x))
    symbols = sorted(uses, key=lambda symbol: symbol.name)
    point = rng.uniform(0.3, 0.7, len(symbols))
    values = Function([*lags.flat, *process.cov.flat, *process.loadings.flat], symbols)(point)
    phi, cov, loadings = np.split(
        values.reshape(-1, size), [size * len(lags), size * len(lags) + size]
    )
    phi = phi.reshape(lags.shape)
    changes = np.array(
        [
            [*(D @ phi - phi @ D).flat, *(D @ cov + cov @ D.T)[upper], *(-loadings @ D).flat]
            for D in np.eye(size**2).reshape(-1, size, size)
        ]
    ).T
    restricted = [at for at, x in enumerate(entries) if not (isinstance(x, Param) and uses[x] == 1)]
    changes = changes[restricted]
    if restricted:
        slopes = Function([entries[at] for at in restricted], symbols).jacobian(point)
        slopes = slopes[:, [isinstance(symbol, Param) for symbol in symbols]]
        sizes = np.linalg.norm(np.hstack([changes, slopes]), axis=1, keepdims=True)
        changes, slopes = (x / np.where(sizes > 0, sizes, 1) for x in (changes, slopes))
        changes -= slopes @ np.linalg.lstsq(slopes, changes, rcond=_NO_CHANGE)[0]
    _, strengths, directions = np.linalg.svd(np.vstack([changes, np.zeros((size**2,) * 2)]))
    unnoticed = directions[strengths < _NO_CHANGE]
    D = (rng.normal(size=len(unnoticed)) @ unnoticed).reshape(size, size)
    D /= np.linalg.norm(D) or 1
    return any(abs(np.linalg.matrix_power(D, n + 1).trace()) > _NILPOTENT for n in range(size))
