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
_ROUNDING = 1e-20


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
    is log n times that of what all the harmonics leave nearby. That needs no model of the rest."""
    values = np.log(y[seen]) if y[seen].min() > 0 else y[seen]
    changes = np.diff(np.interp(np.arange(seen[0], seen[-1] + 1), seen, values))
    periods, n = [short, *periods] if short else periods, len(changes)
    harmonics = [
        harmonic
        for at, period in enumerate(periods)
        for number in range(1, min(int(period // 2), _HIGHEST) + 1)
        if not any(map((harmonic := Harmonic(period, number)).repeats_in, periods[:at]))
    ]
    frequencies = np.array([x.number / x.period for x in harmonics])
    powers, left = _peeled(changes - changes.mean(), frequencies)
    spectrum, places, ratios = np.abs(np.fft.rfft(left)) ** 2, np.rint(n * frequencies), {}
    for harmonic, place, power in zip(harmonics, places.astype(int), powers, strict=True):
        nearby = spectrum[max(place - _NEIGHBOURS, 1) : place + _NEIGHBOURS + 1]
        free = len(nearby) - np.count_nonzero(np.abs(places - place) <= _NEIGHBOURS)
        if power > 0 and free > 0 and not harmonic.repeats_in(short):
            ratios[harmonic] = power * free / max(nearby.sum(), _ROUNDING * power)
    best = sorted(ratios, key=ratios.__getitem__)[-_MOST_HARMONICS:]
    return tuple(sorted(x for x in best if ratios[x] > math.log(n)))


def _peeled(x: np.ndarray, frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The periodogram at these frequencies, and what their waves leave of x. The strongest goes
    first, so that it does not leak into the others."""
    n, powers = len(x), np.zeros(len(frequencies))
    rough = np.abs(np.fft.rfft(x, 4 * n))[np.rint(4 * n * frequencies).astype(int)]
    for at in np.argsort(-rough):
        wave = np.exp(2j * np.pi * frequencies[at] * np.arange(n))
        product = x @ wave.conj()
        powers[at] = abs(product) ** 2
        x = x - (1 if frequencies[at] == 0.5 else 2) * (product * wave).real / n
    return powers, x


def adjusted(y: np.ndarray, harmonics: Sequence[Harmonic]) -> np.ndarray:
    """The series less its harmonics, by least squares beside a straight line."""
    t, seen = np.arange(len(y)), ~np.isnan(y)
    angles = 2 * np.pi * np.outer(t, [x.number / x.period for x in harmonics])
    has_sine = [2 * x.number != x.period for x in harmonics]
    X = np.column_stack([np.ones(len(y)), t, np.cos(angles), np.sin(angles[:, has_sine])])
    return y - X[:, 2:] @ linalg.least_squares(X[seen], y[seen])[2:]
