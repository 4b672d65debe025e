"""Starts whose cycles are aimed at frequencies that the data suggest.

A sharp cycle has a narrow maximum at each peak of the periodogram, which spread starts seldom hit.
"""

import functools
from collections.abc import Callable, Iterator

import numpy as np

from ssdsl.memo import remembered
from ssdsl.optimize.constants import AIMED_BLOCK, INSET
from ssdsl.optimize.pieces import DeterministicCycle, FrequencyPiece, PolynomialPiece
from ssdsl.optimize.starts import Starts
from ssdsl.optimize.transform import Transform, TransformLayout

_SHARP_CYCLE = 0.995  # the damping of a start at a peak of the periodogram, which is about as wide
_FIXED_WAVE = 0.9995  # the damping of a start that is to end as a fixed wave
_WIDE_CYCLE = 0.85  # the damping of the moving average that cancels it away from the peak
_SMALL_CYCLE = 0.1  # of the largest variance: the size of a sharp cycle beside other components
_LONGEST = 1 << 14  # periods, which place a peak well enough for a start
_SMOOTHING = 200  # periods for each further ordinate that the periodogram is averaged over
_SLOW_CYCLES = 3  # that must fit in the data, for a peak of the periodogram to be no trend
_TINY = np.finfo(float).tiny

# The series to look for cycles in: the residuals at some parameters, or with None the data.
Unexplained = Callable[[np.ndarray | None], np.ndarray]


def cycle_guide(
    starts: Starts, transform: Transform, nobs: int, unexplained: Unexplained
) -> "CycleGuide | None":
    """None for a model that can have no cycle."""
    can_cycle = _least_starts(transform.layout) > 0
    return CycleGuide(starts, transform, nobs, unexplained) if can_cycle else None


class CycleGuide:
    """Aims at the frequencies that the best maximum so far has left in the residuals."""

    def __init__(
        self, starts: Starts, transform: Transform, nobs: int, unexplained: Unexplained
    ) -> None:
        self._is_size, self._transform = starts.power > 0, transform
        self._nobs, self._unexplained, self._tried = nobs, unexplained, list[float]()
        self._best = np.zeros(0)
        self.least_starts = _least_starts(transform.layout)

    def aimed(self, points: np.ndarray, best: tuple[np.ndarray, np.ndarray] | None) -> np.ndarray:
        layout, waves = self._transform.layout, list[np.ndarray]()
        is_in_a_sum = bool(layout.of_kind(DeterministicCycle))
        if is_in_a_sum and best is not None and best[1].tolist() != self._best.tolist():
            # Beside other terms that fit better, each peak deserves another try.
            self._best, self._tried = best[1].copy(), []
            waves = list(_as_fixed_waves(self._best, layout))
        peaks = _frequencies_in(self._unexplained(None if best is None else best[0]))
        if self._tried:
            peaks = peaks[(np.abs(peaks[:, None] - self._tried) * self._nobs > 1).all(axis=1)]
        self._tried += peaks[: len(points)].tolist()
        beside = None if best is None else _with_small_cycles(best[1], layout, self._is_size)
        return np.concatenate([*waves, _aimed(points, self._transform, peaks, beside)])


def _as_fixed_waves(x: np.ndarray, layout: TransformLayout) -> Iterator[np.ndarray]:
    """An optimum's coordinates, with each damped cycle in turn all but a fixed wave. A higher
    maximum may lie there, at a peak that the cycle itself has taken out of the residuals."""
    for cycle in layout.of_kind(DeterministicCycle):
        if abs(x[at := cycle.at[0]]) < _FIXED_WAVE:
            start = x.copy()
            start[at] = np.copysign(_FIXED_WAVE, x[at])
            yield start[None]


@remembered
def _least_starts(layout: TransformLayout) -> int:
    """The starts that a model's cycles call for, or 0 if it can have none. An autoregression
    beside other dynamics has maxima that give no sign of each other."""
    if _cancelling(layout) or _cyclical(layout):
        return 1 + 4 * AIMED_BLOCK
    return 1 if layout.of_kind(FrequencyPiece) else 0


@remembered
def _cyclical(layout: TransformLayout) -> list[PolynomialPiece]:
    """The autoregressions in a sum that can have complex roots."""
    shapes = {i for piece in layout.of_kind(DeterministicCycle) for i in piece.at}
    return [x for x in layout.of_kind(PolynomialPiece) if shapes.intersection(x.at)]


@remembered
def _cancelling(layout: TransformLayout) -> list[PolynomialPiece]:
    """An autoregression and a moving average whose roots, by nearly cancelling, can make a peak."""
    long = {x.sign: x for x in reversed(layout.of_kind(PolynomialPiece)) if len(x.at) > 1}
    return [long[-1], long[1]] if len(long) == 2 else []


def _with_small_cycles(x: np.ndarray, layout: TransformLayout, is_size: np.ndarray) -> np.ndarray:
    """An optimum's coordinates, with its cycles made small and sharp so that they can be moved."""
    x, largest = x.copy(), max(map(abs, x[is_size].tolist()), default=0)
    x[is_size & (np.abs(x) < INSET * largest)] = INSET * largest
    for cycle in layout.of_kind(DeterministicCycle):
        x[cycle.variance], x[cycle.at] = _SMALL_CYCLE * largest, _SHARP_CYCLE**2
    return x


def _aimed(
    points: np.ndarray, transform: Transform, frequencies: np.ndarray, beside: np.ndarray | None
) -> np.ndarray:
    """Each start, after a copy with its cycles at one of these frequencies. In a sum, that copy
    has the other components as they are in the point `beside`."""
    points, layout = points.repeat(2, axis=0), transform.layout
    rows = points[::2]
    if beside is not None and layout.of_kind(DeterministicCycle):
        rows[:] = np.minimum(np.maximum(beside, transform.lower), transform.upper)
    for order, piece in enumerate(layout.of_kind(FrequencyPiece)):
        (i,) = piece.at
        allowed = (frequencies > transform.lower[i]) & (frequencies < transform.upper[i])
        chosen = frequencies[allowed][order:][: len(rows)]
        rows[: len(chosen), i] = chosen
        if len(chosen):  # a trend can pass for a slow cycle, unless it starts with less variance
            points[1::2, i] = chosen.min()
    for order, lags in enumerate(_cyclical(layout)):
        _place_roots(rows, lags, frequencies[order:], _SHARP_CYCLE)
    for lags, modulus in zip(_cancelling(layout), (_SHARP_CYCLE, _WIDE_CYCLE), strict=False):
        _place_roots(rows, lags, frequencies, modulus)
    return points


def _place_roots(
    rows: np.ndarray, lags: PolynomialPiece, frequencies: np.ndarray, r: float
) -> None:
    """The partial autocorrelations of 1 − 2r cos(λ) L + r² L²."""
    angles = 2 * np.pi * frequencies[: len(rows)]
    for at in lags.at[2:]:
        rows[: len(angles), at] = 0
    rows[: len(angles), lags.at[0]] = 2 * r * np.cos(angles) / (1 + r * r)
    rows[: len(angles), lags.at[1]] = -r * r


def _frequencies_in(series: np.ndarray) -> np.ndarray:
    """The peaks of the periodogram, or of the sum of each column's, the highest first."""
    series = series[-_LONGEST:]
    series, size = np.array(series.T, ndmin=2), max(len(series), 8)
    seen, ones = series == series, np.ones(series.shape[1])
    series[~seen] = 0
    series -= seen * (series @ ones / np.maximum(seen @ ones, 1))[:, None]
    spectra = np.fft.rfft(series, 2 * size)
    each = spectra.real**2 + spectra.imag**2
    power = (1 / np.maximum(np.add.reduce(each, axis=1), _TINY)) @ each
    power = np.correlate(power, _window(size // _SMOOTHING), "same")
    peaks = 1 + ((power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:])).nonzero()[0]
    peaks = peaks[peaks >= 2 * _SLOW_CYCLES]
    return peaks[(-power[peaks]).argsort()] / (2 * size)


@functools.cache
def _window(extra: int) -> np.ndarray:
    return np.hanning(2 * extra + 5)
