"""A label that an equation determines, though no rearranging gets it alone on one side."""

from typing import Any

import numpy as np
import sympy as sp

from ssdsl.symbolic.functions import Function
from ssdsl.symbolic.symbols import Param, params_in

_DISTANCES = np.geomspace(1e-12, 1e12, 241)  # from the guess, in any units
_OFFSETS = np.concatenate([-_DISTANCES[::-1], _DISTANCES])
_SHARES, _ROUNDS = np.linspace(0, 1, 65), 9  # each round gains six bits
_PROBES = np.geomspace(0.01, 30, 12)


class Root(sp.Function):
    """The zero of a subclass's `gap` in its `unknown` that is nearest to its `guess`; NaN where
    there is none. The arguments stand for the gap's other parameters."""

    gap: Function
    unknown: Param
    others: list[Param]
    guess: float

    @classmethod
    def _gaps(cls, points: np.ndarray, others: Any) -> np.ndarray:
        return cls.gap(np.array(np.broadcast_arrays(points, *(x[..., None] for x in others))))[0]

    @classmethod
    def crossings(cls, *others: np.ndarray) -> np.ndarray:
        """Between which of the offsets the gap changes its sign."""
        gaps = cls._gaps(cls.guess + _OFFSETS, others)
        return np.diff(gaps > 0) & np.isfinite(gaps[..., 1:]) & np.isfinite(gaps[..., :-1])

    @classmethod
    def _imp_(cls, *given: Any) -> Any:
        others = np.broadcast_arrays(*(np.asarray(np.real(x), float) for x in given))
        crossings = cls.crossings(*others)
        at = np.where(crossings, np.abs(_OFFSETS[1:]), np.inf).argmin(axis=-1)
        low, width = cls.guess + _OFFSETS[at], np.diff(_OFFSETS)[at]
        for _ in range(_ROUNDS):
            signs = cls._gaps(low[..., None] + width[..., None] * _SHARES, others) > 0
            width = width * _SHARES[1]
            low = low + width * (signs[..., 1:] != signs[..., :1]).argmax(axis=-1)
        return np.where(crossings.any(axis=-1), low, np.nan)[()]

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        """By the implicit function theorem."""
        (gap,), here = self.gap.expressions, dict(zip(self.others, self.args, strict=True))
        slope = -gap.diff(self.others[argindex - 1]) / gap.diff(self.unknown)
        return slope.xreplace(here | {self.unknown: self})


def root_of(gap: sp.Expr, unknown: Param, guess: float | None) -> sp.Expr | None:
    """The solution of gap = 0. Without a guess, None unless trials find it to be the only one."""
    others = [x for x in params_in(gap) if x != unknown]
    settings = {"gap": Function([gap], [unknown, *others]), "unknown": unknown, "others": others}
    # sympy would take the name "root" for mpmath's function.
    kind: Any = type("solution", (Root,), settings | {"guess": guess or 0.0})
    trials = (np.roll(_PROBES, 5 * k) for k in range(len(others)))
    if guess is None and kind.crossings(*trials).sum(axis=-1).max() != 1:
        return None
    if others:
        return kind(*others)
    return sp.Float(value) if np.isfinite(value := kind._imp_()) else None
