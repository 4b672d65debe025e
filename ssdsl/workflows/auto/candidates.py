"""The models that `Auto` tries."""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ssdsl.components.arima import AR, ARIMA
from ssdsl.components.events import Drift
from ssdsl.components.noise import MeasurementNoise
from ssdsl.components.periodic import Seasonal
from ssdsl.components.trend import DampedTrend, LocalLevel
from ssdsl.models.model import Model
from ssdsl.symbolic.symbols import Param
from ssdsl.workflows.auto.seasons import Seasons

# Below, a slope is hard to tell from noise; above, from one that lasts (Hyndman et al., 2008).
_DAMPING = Param("trend.damping", lower=0.8, upper=0.98)
# Nearer to one it forecasts the same, but its stationary variance costs the predictions digits.
_PERSISTENCE = Param("arima.phi1", lower=-0.999, upper=0.999)
_ROUNDING = 1e-13


class Candidate(NamedTuple):
    family: str
    label: str
    model: Model  # of the series less its patterns
    patterns: tuple[float, ...] = ()  # their periods
    period: int | None = None  # of its changing season

    @property
    def version(self) -> tuple[int | None, float | None]:
        """What it shares with one candidate of each other family: its season and its transform."""
        return self.period, self.model._structure.power


@functools.lru_cache(maxsize=64)
def candidates(
    seasons: Seasons, positive: bool, intermittent: bool, drifts: bool
) -> tuple[Candidate, ...]:
    """Each family without a changing season and with one. A seasonal model comes in logarithms
    too, where its season is proportional; a trend alone would grow without restraint there."""
    tried = []
    for family, plain, seasonal in _families(seasons, intermittent, drifts):
        fixed = seasons.long if seasonal else seasons.periods
        versions = [Candidate(family, family + " + pattern" * bool(fixed), plain, fixed)]
        if seasonal:
            label = f"{versions[0].label} + season"
            versions.append(Candidate(family, label, seasonal, fixed, seasons.short))
        tried += versions
        if positive and seasons.periods:
            last = versions[-1]
            tried.append(last._replace(label=f"log {last.label}", model=last.model.transformed(0)))
    return tuple(tried)


def _families(
    seasons: Seasons, intermittent: bool, drifts: bool
) -> Iterator[tuple[str, Model, Model | None]]:
    """Each one's name, its plain model, and any version with a changing season."""
    short, noise = seasons.short, MeasurementNoise()
    seasonal = ARIMA((1, 0, 1), (0, 1, 1, short), phi=[_PERSISTENCE]) if short else None
    drifting = "arima with drift", ARIMA((0, 1, 1)) + Drift(), seasonal and seasonal + Drift()
    if seasons.is_frequent or intermittent:
        # In such data a drift is mostly chance, and what a pattern leaves is seldom white.
        level = LocalLevel() + AR(1) + noise
        yield ("drift", level + Drift(), None) if drifts else ("level", level, None)
        yield "damped", DampedTrend(_DAMPING) + AR(1), None
        yield drifting if drifts else ("arima", ARIMA((1, 1, 1)), seasonal)
        return
    trends = {"drift": LocalLevel() + Drift() + noise, "damped": DampedTrend(_DAMPING) + noise}
    for family, plain in trends.items():
        yield family, plain, plain + Seasonal(short, form="trig") if short else None
    yield "arima", ARIMA((1, 1, 1)), seasonal
    yield drifting


def random_walk(lag: int = 1, drift: bool = False) -> Candidate:
    """A model with no parameter, so for any data. The pool scales its variance by its errors."""
    model = LocalLevel(1) if lag == 1 else ARIMA((0, 0, 0), (0, 1, 0, lag), var=1)
    label = "seasonal " * (lag > 1) + "random walk" + " with drift" * drift
    return Candidate(label, label, model + Drift() if drift else model)


def exact(y: np.ndarray, lags: Sequence[int]) -> Candidate | None:
    """The random walk that leaves no errors, if there is one."""
    if np.fmin.reduce(y) == np.fmax.reduce(y):
        return random_walk()
    rounding = _ROUNDING * np.fmax.reduce(np.abs(y))
    for lag in (1, *lags):
        changes = y[lag:] - y[:-lag]
        changes = changes[changes == changes]
        if len(changes) < max(lag, 2, np.count_nonzero(y == y) / 2):
            continue
        if np.ptp(changes) <= rounding and _holds_across_gaps(y, lag, changes[0], rounding):
            return random_walk(lag, bool(abs(changes[0]) > rounding))
    return None


def _holds_across_gaps(y: np.ndarray, lag: int, change: float, rounding: float) -> bool:
    """Whether values that are several times `lag` apart differ by as many times the `change`."""
    seen = np.flatnonzero(~np.isnan(y))
    seen = seen[np.argsort(seen % lag, kind="stable")]
    steps, rest = np.divmod(np.diff(seen), lag)
    misses = np.abs(np.diff(y[seen]) - steps * change)
    return bool((misses <= steps * rounding)[rest == 0].all())
