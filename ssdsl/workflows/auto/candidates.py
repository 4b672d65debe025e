"""The models that `Auto` tries."""

import functools
import itertools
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
from ssdsl.workflows.auto.seasons import Harmonic, Seasons

# Below, a slope is hard to tell from noise; above, from one that lasts (Hyndman et al., 2008).
_DAMPING = Param("trend.damping", lower=0.8, upper=0.98)
# Nearer to one it forecasts the same, but its stationary variance costs the predictions digits.
_PERSISTENCE = Param("arima.phi1", lower=-0.999, upper=0.999)
_ROUNDING = 1e-13


class Candidate(NamedTuple):
    family: str
    label: str
    model: Model  # without its fixed harmonics
    harmonics: tuple[Harmonic, ...] = ()
    period: int | None = None  # of its changing season

    @property
    def version(self) -> tuple[int | None, float | None]:
        """What it shares with one candidate of each other family: its season and its transform."""
        return self.period, self.model._structure.power

    @property
    def whole(self) -> Model:
        model = self.model
        for period, own in itertools.groupby(self.harmonics, lambda x: x.period):
            numbers = [x.number for x in own]
            model += Seasonal(period, 0, harmonics=numbers, name=f"harmonics{period:g}")
        return model


@functools.lru_cache(maxsize=64)
def candidates(seasons: Seasons, positive: bool) -> tuple[Candidate, ...]:
    """Each family without a changing season and with one. A seasonal model comes in logarithms
    too, where its season is proportional; a trend alone would grow without restraint there."""
    found = []
    for family, plain, period, seasonal in _families(seasons):
        fixed = seasons.fixed_beside(period)
        versions = [Candidate(family, family + " + harmonics" * bool(fixed), plain, fixed)]
        if period:
            label = f"{versions[0].label} + season"
            versions.append(Candidate(family, label, seasonal, fixed, period))
        found += versions
        if positive and (period or fixed):
            last = versions[-1]
            found.append(last._replace(label=f"log {last.label}", model=last.model.transformed(0)))
    return tuple(found)


def _families(seasons: Seasons) -> Iterator[tuple[str, Model, int | None, Model]]:
    """Each one's name, its plain model, and the period and model of its seasonal version."""
    short, lag, noise = seasons.short, seasons.lag, MeasurementNoise()
    # What is left of data that are frequent enough for long seasons is seldom white.
    drifting = LocalLevel() + Drift() + (AR(1) if seasons.harmonics else noise)
    for family, plain in {"drift": drifting, "damped": DampedTrend(_DAMPING) + noise}.items():
        yield family, plain, short, plain + Seasonal(short, form="trig") if short else plain
    seasonal = ARIMA((1, 0, 1), (0, 1, 1, lag or 2), phi=[_PERSISTENCE])
    yield "arima", ARIMA((1, 1, 1)), lag, seasonal
    yield "arima with drift", ARIMA((0, 1, 1)) + Drift(), lag, seasonal + Drift()


def random_walk(lag: int = 1, drift: bool = False) -> Candidate:
    """It has no parameter, so it suits any data. The pool scales its variance by its errors."""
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
        enough = len(changes) >= max(lag, 2, np.count_nonzero(y == y) / 2)
        if enough and changes.max() - changes.min() <= rounding:
            return random_walk(lag, bool(abs(changes[0]) > rounding))
    return None
