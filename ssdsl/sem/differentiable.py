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
    if value.has(sp.re, sp.im, sp.atan2):
        value = _without_parts(value)
    return value.replace(StationaryCov, lambda *args: Lyapunov(_VALUE, *args))


def _without_parts(value: sp.Expr) -> sp.Expr:
    """Sympy writes a matrix exponential with the real and imaginary parts of terms in √d.
    Once each root shows its i, the conjugate of such a term is the term with −i."""

    def angle(d: sp.Expr) -> sp.Expr:
        return sp.pi * (1 - sp.sign(d, evaluate=False)) / 2

    def is_root(x: sp.Expr) -> bool:
        fractional = x.is_Pow and x.exp.is_Rational and not x.exp.is_Integer
        return fractional and x.base.is_real and not x.base.is_nonnegative

    def polar(x: sp.Expr) -> sp.Expr:
        return sp.Abs(x.base) ** x.exp * sp.exp(sp.I * x.exp * angle(x.base), evaluate=False)

    def parts(z: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
        z = z.xreplace({x: polar(x) for x in z.atoms(sp.Pow) if is_root(x)})
        conjugate = z.xreplace({sp.I: -sp.I})
        return (z + conjugate) / 2, (z - conjugate) / (2 * sp.I)

    known = {x: angle(x.args[1]) for x in value.atoms(sp.atan2) if x.args[0] == 0}
    for x in value.atoms(sp.re, sp.im):
        roots = (power for power in x.atoms(sp.Pow) if not power.exp.is_Integer)
        if all(is_root(root) or root.is_real for root in roots):
            known[x] = parts(x.args[0])[isinstance(x, sp.im)]
    return value.xreplace(known)
