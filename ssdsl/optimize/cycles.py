"""Starts whose cycles are aimed at frequencies that the data suggest.

A sharp cycle has a narrow maximum at each peak of the periodogram, which spread starts seldom hit.
"""

import numpy as np

from ssdsl.optimize.constants import SHARP_CYCLE, WIDE_CYCLE
from ssdsl.optimize.pieces import Frequency, Polynomial, Wave
from ssdsl.optimize.transform import Layout, Transform


def can_cycle(layout: Layout) -> bool:
    """Whether `aimed` has anything to aim."""
    return bool(layout.of_kind(Frequency) or _waves(layout) or _cancelling(layout))


def _waves(layout: Layout) -> list[Polynomial]:
    """The autoregressions in a sum that can have complex roots."""
    shapes = {i for piece in layout.of_kind(Wave) for i in piece.at}
    return [x for x in layout.of_kind(Polynomial) if shapes.intersection(x.at)]


def _cancelling(layout: Layout) -> list[Polynomial]:
    """An autoregression and a moving average whose roots, by nearly cancelling, can make a peak."""
    long = {x.sign: x for x in reversed(layout.of_kind(Polynomial)) if len(x.at) > 1}
    return [long[-1], long[1]] if len(long) == 2 else []


def aimed(points: np.ndarray, transform: Transform, frequencies: np.ndarray) -> np.ndarray:
    """The starts, with the cycles of every other one at these frequencies in turn."""
    points, layout = points.copy(), transform.layout
    rows = points[::2]
    for order, piece in enumerate(layout.of_kind(Frequency)):
        (i,) = piece.at
        allowed = (frequencies > transform.lower[i]) & (frequencies < transform.upper[i])
        own = frequencies[allowed][order:][: len(rows)]
        rows[: len(own), i] = own
    for order, lags in enumerate(_waves(layout)):
        _place_roots(rows, lags, frequencies[order:], SHARP_CYCLE)
    for lags, modulus in zip(_cancelling(layout), (SHARP_CYCLE, WIDE_CYCLE), strict=False):
        _place_roots(rows, lags, frequencies, modulus)
    return points


def _place_roots(rows: np.ndarray, lags: Polynomial, frequencies: np.ndarray, r: float) -> None:
    """The partial autocorrelations of 1 − 2r cos(λ) L + r² L²."""
    angles = 2 * np.pi * frequencies[: len(rows)]
    rows[: len(angles), lags.at] = 0
    rows[: len(angles), lags.at[0]] = 2 * r * np.cos(angles) / (1 + r * r)
    rows[: len(angles), lags.at[1]] = -r * r
