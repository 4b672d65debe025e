"""The members of a combination: each a model of the series less some known curves."""

import functools
from collections.abc import Sequence

import attrs
import numpy as np

from ssdsl import linalg
from ssdsl.backends.system import Normal
from ssdsl.components.arima import ARIMA
from ssdsl.components.events import KnownEffect
from ssdsl.components.periodic import Seasonal
from ssdsl.data import Observations, boxcox
from ssdsl.data.timed import Curve, clock_positions
from ssdsl.models.model import Model
from ssdsl.posteriors.conditioned import normal_log_density
from ssdsl.results.fit import Fit
from ssdsl.results.result import Result
from ssdsl.workflows.auto.breaks import Breaks, regressors_of, shift_curve
from ssdsl.workflows.auto.seasons import Pattern, Seasons, patterns_of

# These three were set on the M3 competition's series.
WIDENING, WIDENING_A_STEP = 8.0, 2.0  # observations' worth of variance, for estimated parameters
_RECENT = 8  # errors, or a season's if that is more, which count as much as all the errors


@attrs.define(eq=False, slots=False)
class Member:
    """The curves are no part of the model that is fitted, so all series share its compiled form."""

    family: str
    label: str
    adjusted: Result  # of the series less the curves
    curves: tuple[Curve, ...] = ()  # its seasonal patterns, and its level shifts
    pattern_size: float = 0.0  # the coefficients that the patterns are worth
    aic: float = 0.0

    @property
    def is_log(self) -> bool:
        return self.adjusted._with_states.structure.power is not None

    @property
    def periods(self) -> set[float]:
        """The periods of its seasons, changing or fixed."""
        periods = {curve.period for curve in self.curves if curve.period is not None}
        for term in self.adjusted.model._sum.terms:
            if isinstance(term, Seasonal):
                periods.add(term.period)
            elif isinstance(term, ARIMA) and term.seasonal is not None and term.seasonal[1]:
                periods.add(term.seasonal[3])
        return periods

    @functools.cached_property
    def result(self) -> Result:
        """The result of the series itself, by a model that has the curves as components."""
        adjusted, states = self.adjusted, self.adjusted._with_states
        if not self.curves:
            return adjusted
        terms = adjusted.model._sum.terms + tuple(map(KnownEffect.of, self.curves))
        model, rows = attrs.evolve(adjusted.model._sum, terms=terms), states.data
        y = rows.y + offsets_of(self.curves, rows)
        rows = attrs.evolve(rows, y=y, needs=model._structure.needs)
        likelihood = model._likelihood_of(rows, "kalman", states.kind)
        conditioned = model._conditioned(likelihood, states.theta, states.loglike)
        if isinstance(adjusted, Fit):
            return Fit(model, conditioned, adjusted._optimum, adjusted._method)
        return Result(model, conditioned)

    @functools.cached_property
    def innovations(self) -> Normal:
        return self.adjusted._with_states.innovations()

    @functools.cached_property
    def squares(self) -> np.ndarray:
        """The squares of the standardised one-step errors."""
        squares = self.innovations.mean**2 / self.innovations.var
        return squares[squares == squares]

    def log_densities(self, y: np.ndarray) -> np.ndarray:
        """The log density of each observation `y`, in its own units, given the earlier ones."""
        densities = normal_log_density(*self.innovations)
        return (densities - np.log(y) if self.is_log else densities)[:, 0]

    def shift_variance(self, steps: int) -> np.ndarray:
        """What further level shifts add at each step, if they come as they have; and the doubt
        about a last jump, of which the forecast takes back half."""
        for curve in (x for x in self.curves if x.period is None):
            sizes, n = np.diff(curve.heights), len(self.adjusted._with_states.data.y)
            return curve.heights[-1] ** 2 + sizes @ sizes / n * np.arange(1, steps + 1)
        return np.zeros(steps)

    def widening(self, steps: int, season: int) -> np.ndarray:
        """The factor on the model's own variance at each step."""
        squares, n, size = self.squares, len(self.squares), self.pattern_size
        if not n:  # of a single value, the size is all that is known
            return np.full(steps, np.nansum(self.adjusted._with_states.data.y**2))
        recent = squares[-max(season, _RECENT) :]
        scale = (squares.sum() / n + recent.sum() / len(recent)) / 2
        scale *= (n + size) / max(n - size, n / 2)  # Akaike's final prediction error
        return scale * (1 + (WIDENING + WIDENING_A_STEP * np.arange(1, steps + 1)) / n)


def offsets_of(curves: Sequence[Curve], rows: Observations) -> np.ndarray:
    """The sum of the curves in these rows, on their model's scale."""
    offsets = np.zeros(rows.y.shape)
    for curve in curves:
        offsets[:, 0] += curve.values(rows.axis, rows.period)
    return offsets


@attrs.define(eq=False)
class Preparation:
    """A series without its outliers, from which the members' data are made."""

    breaks: Breaks
    seasons: Seasons
    _patterns: dict[float | None, list[Pattern]] = attrs.field(factory=dict, init=False)

    def _on_scale(self, power: float | None) -> np.ndarray:
        """A logarithm takes a zero as a gap."""
        y = self.breaks.data.y
        return y if power is None else boxcox.forward(np.where(y > 0, y, np.nan), power)

    def shifts(self, power: float | None) -> tuple[Curve, ...]:
        if not self.breaks.shifts:
            return ()
        data, lag = self.breaks.data, round(min(self.seasons.periods, default=1))
        positions, y = clock_positions(data.axis, data.period), self._on_scale(power)[:, 0]
        rows = [row for row in self.breaks.shifts if np.isfinite(y[row])]
        return (shift_curve(y, rows, positions, lag),) if rows else ()

    def patterns(self, power: float | None, periods: Sequence[float]) -> list[Pattern]:
        """The patterns of these periods. All are estimated together, beside the regressors."""
        if periods and power not in self._patterns:
            data = self.breaks.data
            y = (self._on_scale(power) - offsets_of(self.shifts(power), data))[:, 0]
            y = y - _regression(y, regressors_of(data), self.seasons.periods)
            seen = np.flatnonzero(~np.isnan(y))
            rows = slice(seen[0], seen[-1] + 1)
            positions = clock_positions(data.axis, data.period[rows])
            self._patterns[power] = patterns_of(y[rows], positions, self.seasons.periods)
        return [x for x in self._patterns.get(power, ()) if x.curve.period in periods and x.size]

    def rows_for(self, model: Model, curves: Sequence[Curve]) -> Observations:
        """The data as a model would have read them, less the curves."""
        data, needs = self.breaks.data, model._structure.needs
        y = self._on_scale(needs.power)
        return attrs.evolve(data, y=y - offsets_of(curves, data) if curves else y, needs=needs)


def _regression(y: np.ndarray, X: np.ndarray, periods: Sequence[float]) -> np.ndarray:
    """A first estimate of the regressors' effect, from changes that have neither level nor the
    longest whole season."""
    lag = int(max((period for period in periods if period == int(period)), default=1))
    changes, moves = y[lag:] - y[:-lag], X[lag:] - X[:-lag]
    if not X.size or not (known := ~np.isnan(changes)).any():
        return np.zeros(len(y))
    return X @ linalg.least_squares(moves[known], changes[known])
