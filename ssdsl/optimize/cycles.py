"""Starts whose cycles are aimed at frequencies that the data suggest.

A sharp cycle has a narrow maximum at each peak of the periodogram, which spread starts seldom hit.
"""

import functools

import numpy as np

from ssdsl.optimize.constants import AIMED_BLOCK, INSET, SHARP_CYCLE, SMALL_WAVE, WIDE_CYCLE
from ssdsl.optimize.pieces import FrequencyPiece, PolynomialPiece, Wave
from ssdsl.optimize.transform import Transform, TransformLayout


@functools.lru_cache(maxsize=256)
def can_cycle(layout: TransformLayout) -> bool:
    """Whether `aimed` has anything to aim."""
    return bool(layout.of_kind(FrequencyPiece) or _waves(layout) or _cancelling(layout))


@functools.lru_cache(maxsize=256)
def least_starts(layout: TransformLayout) -> int:
    """An autoregression beside other dynamics has maxima that give no sign of each other."""
    return 1 + 4 * AIMED_BLOCK if _cancelling(layout) or _waves(layout) else 1


def _waves(layout: TransformLayout) -> list[PolynomialPiece]:
    """The autoregressions in a sum that can have complex roots."""
    shapes = {i for piece in layout.of_kind(Wave) for i in piece.at}
    return [x for x in layout.of_kind(PolynomialPiece) if shapes.intersection(x.at)]


def _cancelling(layout: TransformLayout) -> list[PolynomialPiece]:
    """An autoregression and a moving average whose roots, by nearly cancelling, can make a peak."""
    long = {x.sign: x for x in reversed(layout.of_kind(PolynomialPiece)) if len(x.at) > 1}
    return [long[-1], long[1]] if len(long) == 2 else []


def with_small_waves(x: np.ndarray, layout: TransformLayout, is_size: np.ndarray) -> np.ndarray:
    """An optimum's coordinates, with its waves made small and sharp so that they can be moved."""
    x, largest = x.copy(), np.abs(x[is_size]).max(initial=0)
    x[is_size & (np.abs(x) < INSET * largest)] = INSET * largest
    for wave in layout.of_kind(Wave):
        x[wave.variance], x[wave.at] = SMALL_WAVE * largest, SHARP_CYCLE**2
    return x


def aimed(
    points: np.ndarray, transform: Transform, frequencies: np.ndarray, beside: np.ndarray | None
) -> np.ndarray:
    """Each start, after a copy with its cycles at one of these frequencies. In a sum, that copy
    has the other components as they are in the point `beside`."""
    points, layout = points.repeat(2, axis=0), transform.layout
    rows = points[::2]
    if beside is not None and layout.of_kind(Wave):
        rows[:] = np.clip(beside, transform.lower, transform.upper)
    for order, piece in enumerate(layout.of_kind(FrequencyPiece)):
        (i,) = piece.at
        allowed = (frequencies > transform.lower[i]) & (frequencies < transform.upper[i])
        own = frequencies[allowed][order:][: len(rows)]
        rows[: len(own), i] = own
        if len(own):  # a trend can pass for a slow cycle, unless it starts with less variance
            points[1::2, i] = own.min()
    for order, lags in enumerate(_waves(layout)):
        _place_roots(rows, lags, frequencies[order:], SHARP_CYCLE)
    for lags, modulus in zip(_cancelling(layout), (SHARP_CYCLE, WIDE_CYCLE), strict=False):
        _place_roots(rows, lags, frequencies, modulus)
    return points


def _place_roots(
    rows: np.ndarray, lags: PolynomialPiece, frequencies: np.ndarray, r: float
) -> None:
    """The partial autocorrelations of 1 − 2r cos(λ) L + r² L²."""
    angles = 2 * np.pi * frequencies[: len(rows)]
    rows[: len(angles), lags.at] = 0
    rows[: len(angles), lags.at[0]] = 2 * r * np.cos(angles) / (1 + r * r)
    rows[: len(angles), lags.at[1]] = -r * r
