"""A piece of a `Transform` for parameters that share a total, as a row of probabilities does.

A search only backs away from the edge where nothing is left. A sampler would keep running into it.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ssdsl.optimize.constants import ROUNDING
from ssdsl.optimize.pieces import Box, Piece
from ssdsl.optimize.transform import TransformLayout
from ssdsl.symbolic.constraints import Bound
from ssdsl.symbolic.space import Space
from ssdsl.symbolic.tape import Tape


class Shares(Piece):
    """Σ wᵢ(θᵢ − lowerᵢ) ≤ 1, by breaking a stick: each takes a share of what the others left."""

    def __init__(self, at: list[int], space: Space, weights: np.ndarray) -> None:
        super().__init__(at, space)
        self._weights = weights

    def confine(self, box: Box) -> None:
        self._set(box, 0, 1, True)

    def record(self, tape: Tape, x: list[Any], scale: list[Any], theta: list[Any]) -> None:
        left: Any = 1
        for i, weight in zip(self.at, self._weights.tolist(), strict=True):
            theta[i] = x[i] * left / weight + float(self.space.lower[i])
            left = (1 - x[i]) * left

    def invert(self, theta: np.ndarray, scale: np.ndarray, x: np.ndarray, inset: float) -> None:
        taken = (theta - self.space.lower)[self.at] * self._weights
        x[self.at] = taken / np.maximum(1 - taken.cumsum() + taken, ROUNDING)


def add_shares(layout: TransformLayout) -> None:
    """Gives the layout such a piece for each total whose parameters have none yet."""
    for piece in _totals(layout.space):
        if not any(set(piece.at) & set(other.at) for other in layout.pieces):
            layout.pieces.append(piece)
            piece.confine(layout.box)


def _totals(space: Space) -> Iterator[Shares]:
    """The bounds of the form c − Σ aᵢθᵢ ≥ 0 that leave the parameters' upper ones no say."""
    for bound in (x for x in space.constraints if isinstance(x, Bound)):
        (value,) = bound.values
        at = sorted(space.positions(list(value.free_symbols)) or ())
        slopes = [-value.diff(space.params[i]) for i in at]
        if len(at) < 2 or not all(x.is_number and x > 0 for x in slopes):
            continue
        lower, upper, sizes = space.lower[at], space.upper[at], np.array(slopes, float)
        room = float(value.subs({space.params[i]: 0 for i in at})) - bound.lower - sizes @ lower
        if 0 < room < np.inf and (sizes * (upper - lower) >= room * (1 - ROUNDING)).all():
            yield Shares(at, space, sizes / room)
