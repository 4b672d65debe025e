"""Rewrites the entries that generated code could not otherwise evaluate and differentiate."""

from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp

from ssdsl.lowering.stationary import stationary
from ssdsl.symbolic.initial import StationaryCov

_VALUE = -1


@lru_cache(maxsize=4096)
def _solution(by: int, entries: tuple[float, ...]) -> np.ndarray:
    """P = T P T′ + Q, or its derivative by one entry: dP = T dP T′ + dT P T′ + T P dT′ + dQ."""
    size = round((len(entries) / 2) ** 0.5)
    T, Q = np.reshape(entries, (2, size, size))
    if by != _VALUE:
        dT, dQ = (np.arange(len(entries)) == by).reshape(2, size, size)
        half = dT @ _solution(_VALUE, entries) @ T.T
        Q = half + half.T + dQ
    found = stationary(T[None], np.zeros((1, size, 1)), Q[None])
    return found.cov[0] if found else np.full((size, size), np.nan)


def _entry(by: int, i: int, j: int, *entries: Any) -> np.ndarray:
    points = np.stack(np.broadcast_arrays(*entries), axis=-1).real.astype(float)
    values = [_solution(by, tuple(x))[i, j] for x in points.reshape(-1, len(entries)).tolist()]
    return np.reshape(values, points.shape[:-1])


class Lyapunov(sp.Function):
    """The arguments of `StationaryCov`, after the entry to differentiate by, if any."""

    _imp_ = staticmethod(_entry)

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return Lyapunov(argindex - 4, *self.args[1:])


def differentiable(value: sp.Expr) -> sp.Expr:
    """The same function of real arguments, in a form that has numeric derivatives."""
    return value.replace(StationaryCov, lambda *args: Lyapunov(_VALUE, *args))
