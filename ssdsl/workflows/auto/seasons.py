"""How each seasonal period is modelled: by a pattern that changes, or by a few fixed harmonics."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ssdsl import linalg

LONGEST_SHORT = 24  # a season that changes takes a state for each period
_LONGEST_LAG = 366  # and a seasonal ARIMA two
_MOST_GAPS = 16  # with more, a long lag would leave the Toeplitz likelihood for the filter
_HIGHEST = 100  # of a season's harmonics
_MOST_HARMONICS = 30  # of all seasons; each takes two states
_NEIGHBOURS = 15  # frequencies on each side, from which the background of the spectrum is judged


class Harmonic(NamedTuple):
    period: float
    number: int

    def repeats_in(self, lag: float | None) -> bool:
        if lag is None:
            return False
        cycles = lag * self.number / self.period
        return math.isclose(cycles, round(cycles), rel_tol=1e-9)


class Seasons(NamedTuple):
    short: int | None  # the period of a structural model's changing season
    lag: int | None  # that of a seasonal ARIMA
    harmonics: tuple[Harmonic, ...]

    def fixed_beside(self, period: int | None) -> tuple[Harmonic, ...]:
        """The harmonics that a changing season of this period leaves out."""
        return tuple(x for x in self.harmonics if not x.repeats_in(period))


def seasons_of(y: np.ndarray, periods: Sequence[float]) -> Seasons:
    """For those of the ascending `periods` that the data show twice."""
    seen = np.flatnonzero(~np.isnan(y))
    span = seen[-1] - seen[0] + 1
    periods = [period for period in periods if 2 * period <= span]
    whole = [int(period) for period in periods if period == int(period) and period <= _LONGEST_LAG]
    short = max((period for period in whole if period <= LONGEST_SHORT), default=None)
    others = [period for period in periods if short is None or short % period]
    harmonics = _significant(y, seen, others, short) if others else ()
    covering = (lag for lag in whole if all(x.repeats_in(lag) for x in harmonics))
    lags = [lag for lag in covering if lag % (short or 1) == 0 and span - len(seen) <= _MOST_GAPS]
    return Seasons(short, max(lags, default=short), harmonics)


def _significant(
    y: np.ndarray, seen: np.ndarray, periods: Sequence[float], short: int | None
) -> tuple[Harmonic, ...]:
    """The harmonics that Schwarz's criterion keeps: those at which the periodogram of the changes
    is log n times its level nearby. That needs no model of the rest of the series."""
    values = np.log(y[seen]) if y[seen].min() > 0 else y[seen]
    changes = np.diff(np.interp(np.arange(seen[0], seen[-1] + 1), seen, values))
    changes, n = changes - changes.mean(), len(changes)
    spectrum, ratios = np.abs(np.fft.rfft(changes)) ** 2, {}
    for at, period in enumerate(periods):
        for number in range(1, min(int(period // 2), _HIGHEST) + 1):
            harmonic, place = Harmonic(period, number), round(n * number / period)
            if not any(map(harmonic.repeats_in, (short, *periods[:at]))):
                nearby = spectrum[max(place - _NEIGHBOURS, 1) : place + _NEIGHBOURS + 1]
                power = abs(changes @ np.exp(2j * np.pi * number / period * np.arange(n))) ** 2
                # The median of an exponential is log 2 times its mean.
                background = np.median(nearby) / math.log(2) if len(nearby) else np.inf
                ratios[harmonic] = power / background if background else 0.0
    best = sorted(ratios, key=ratios.__getitem__)[-_MOST_HARMONICS:]
    return tuple(sorted(x for x in best if ratios[x] > math.log(n)))


def adjusted(y: np.ndarray, harmonics: Sequence[Harmonic]) -> np.ndarray:
    """The series less its harmonics, by least squares beside a straight line."""
    t, seen = np.arange(len(y)), ~np.isnan(y)
    angles = 2 * np.pi * np.outer(t, [x.number / x.period for x in harmonics])
    has_sine = [2 * x.number != x.period for x in harmonics]
    X = np.column_stack([np.ones(len(y)), t, np.cos(angles), np.sin(angles[:, has_sine])])
    return y - X[:, 2:] @ linalg.least_squares(X[seen], y[seen])[2:]
