"""Which seasons the models follow as states, and fixed patterns for the others.

A pattern is a robust mean over the cycles, less a moving level. Each of its harmonics is then
shrunk by as much as the cycles disagree about it, so a season that is not there comes out flat.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ssdsl.data import Observations
from ssdsl.data.timed import Curve, by_date, leaves_the_clock

LONGEST_SHORT = 24  # a season that changes takes a state for each period
_PASSES = 3  # over the level and the patterns, each estimated without the others
_CLIP = 2.5  # robust standard deviations from a slot's median, beyond which a value counts no more
_USUAL, _USUAL_SCORE = 0.85, 1.44  # a share of absolute errors, and its bound for normal ones
_MEMORY = 12.0  # cycles after which a value's weight has fallen by the factor e
_NEIGHBOURS = 3  # harmonics on each side, over which the noise is averaged
_MARGIN = 1.5  # on the noise, whose estimate is itself uncertain
_PEAK = 4.0  # times the noise, from which a lone harmonic counts whatever its neighbours do


class Seasons(NamedTuple):
    """The periods that the data show twice."""

    periods: tuple[float, ...]
    short: int | None  # the one that a model may follow as states
    is_frequent: bool  # whether the data are frequent enough for long seasons, shown or not

    @property
    def long(self) -> tuple[float, ...]:
        """The periods that still need a pattern in a model whose states follow the `short` one."""
        return tuple(x for x in self.periods if self.short is None or self.short % x)


def seasons_of(data: Observations, periods: Sequence[float]) -> Seasons:
    seen = np.flatnonzero(~np.isnan(data.y))
    shown = tuple(period for period in periods if 2 * period <= seen[-1] - seen[0] + 1)
    short = max((int(x) for x in shown if x == int(x) and x <= LONGEST_SHORT), default=None)
    is_frequent = max(periods, default=0) > LONGEST_SHORT or leaves_the_clock(data.axis)
    # States would count hours as they pass, and miss how the days of the week differ.
    if leaves_the_clock(data.axis) or (short == LONGEST_SHORT and is_frequent):
        short = None
    return Seasons(shown, short, is_frequent)


class Pattern(NamedTuple):
    curve: Curve
    size: float  # the number of coefficients that its estimate is worth


def patterns_of(y: np.ndarray, positions: np.ndarray, periods: Sequence[float]) -> list[Pattern]:
    """A pattern for each of the ascending periods, which adds to those of the shorter ones."""
    effects = np.zeros((len(periods), len(y)))
    for turn in range(_PASSES):
        patterns: list[Pattern] = []
        for at, period in enumerate(periods):
            rest = y - effects[:at].sum(axis=0)
            level = _moving_level(rest - effects[at:].sum(axis=0), round(period), turn > 0)
            patterns.append(_pattern(rest - level, positions, period))
            effects[at] = patterns[-1].curve.at(positions)
    return patterns


def _moving_level(y: np.ndarray, width: int, is_adjusted: bool) -> np.ndarray:
    """A moving mean over one cycle. Once the season is out, a median does as well, and is true to
    level shifts. Near the ends it is that of the nearest whole cycle, along the usual slope."""
    changes = y[width:] - y[:-width]
    changes = changes[~np.isnan(changes)]
    line = np.arange(len(y)) * (np.median(changes) / width if len(changes) else 0.0)
    windows = pd.Series(y - line).rolling(width, min_periods=1)
    trailing = (windows.median() if is_adjusted else windows.mean()).to_numpy()
    return line + trailing[np.clip(np.arange(len(y)) + width // 2, width - 1, len(y) - 1)]


def _pattern(deviations: np.ndarray, positions: np.ndarray, period: float) -> Pattern:
    slots, positions = int(period), by_date(positions, period)
    cycles = ((positions[-1] - positions) // period).astype(int).clip(0)  # back from the last
    table = np.full((cycles.max() + 1, slots), np.nan)
    table[cycles, np.rint(positions % period * slots / period).astype(int) % slots] = deviations
    weights = np.exp(-np.arange(len(table)) / _MEMORY)[:, None] * ~np.isnan(table)
    knots, filled = np.arange(slots) * period / slots, weights.any(axis=0)
    if not filled.any():
        return Pattern(Curve(knots, np.zeros(slots), period), 0.0)
    weights /= np.where(filled, weights.sum(axis=0), 1)
    table = np.nan_to_num(_clipped(table))
    means = (weights * table).sum(axis=0)
    means = np.interp(knots, knots[filled], means[filled], period=period)
    # The variance of a weighted mean is Σ w² e² / (1 − Σ w²), and so for each of its harmonics.
    errors = np.abs(np.fft.rfft(weights * (table - means))) ** 2
    freedom = 1 - (weights**2).sum() / filled.sum()
    harmonics = np.fft.rfft(means)
    gains = _gains(np.abs(harmonics) ** 2, errors.sum(axis=0) / max(freedom, 1 / slots))
    heights = np.fft.irfft(harmonics * gains, slots)
    return Pattern(Curve(knots, heights, period), min(2 * gains.sum(), filled.sum() - 1.0))


def _clipped(table: np.ndarray) -> np.ndarray:
    """The values (cycles, slots), none of them far from its slot's median. Of two middle values
    that is the one nearer to zero, so that one odd cycle of two makes no season."""
    counts, ordered = np.count_nonzero(~np.isnan(table), axis=0), np.sort(table, axis=0)
    lower, upper = (ordered[at, np.arange(len(counts))] for at in ((counts - 1) // 2, counts // 2))
    medians = np.clip(0, lower, upper)
    gaps = np.abs(table - medians)
    if not (gaps > 0).any():
        return table
    reach = _CLIP * np.quantile(gaps[gaps > 0], _USUAL) / _USUAL_SCORE
    return np.clip(table, medians - reach, medians + reach)


def _gains(power: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Wiener's factor 1 − noise / power for each harmonic. The higher the harmonic, the more of
    its neighbours its power is averaged over. The constant is the level's, so it gets 0."""
    power, noise, numbers = power[1:], noise[1:], np.arange(1, len(power))
    noise = _averaged(noise, _NEIGHBOURS + numbers // 4)
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = np.fmin(_MARGIN * noise / _averaged(power, numbers // 4), _PEAK * noise / power)
    return np.append(0, np.fmax(1 - shares, 0))


def _averaged(values: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """The mean of the values within `reach` of each."""
    at, sums = np.arange(len(values)), np.append(0, values[::-1].cumsum())[::-1]
    first, end = np.maximum(at - reach, 0), np.minimum(at + reach + 1, len(values))
    return (sums[first] - sums[end]) / (end - first)
