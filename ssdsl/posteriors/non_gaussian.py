"""Models with a distribution: from the approximating Gaussian model's signal to y itself."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Self

import numpy as np

from ssdsl.backends import ALL, PAST, StatePosterior
from ssdsl.backends.system import Normal, entry_values
from ssdsl.data import Observations
from ssdsl.likelihoods.laplace.densities import densities_of
from ssdsl.likelihoods.laplace.likelihood import Laplace
from ssdsl.likelihoods.laplace.predictive import Predictive, predictive
from ssdsl.likelihoods.laplace.sampling import Weighted
from ssdsl.lowering.system_map import SystemMap
from ssdsl.posteriors import forecasts, marginals
from ssdsl.posteriors.conditioned import ConditionedStates, ForecastScores, normal_log_density
from ssdsl.posteriors.forecasts import warn_of_far_tail
from ssdsl.posteriors.marginals import Skewed
from ssdsl.posteriors.signals import Signals

_SEED = 0  # of the residuals' places within the steps of a discrete distribution
_SWAMPED = 1e-8  # a signal's share of an innovation's variance that subtraction would lose
_POOR_SHARE, _PLENTY = 0.1, 1000  # effective draws are poor below both this share and this number
_STEADIER_COUNTS = (
    "If the data are lumpy counts, NegativeBinomial() takes the lumps for noise, and not for moves "
    "of the signal. Intercept() + AR(1) in place of a trend keeps the signal's spread bounded."
)

Cells = tuple[np.ndarray, int]  # places among some rows, and a series
Arguments = tuple[np.ndarray, np.ndarray, np.ndarray]  # rows, and the signal's mean and deviation


class _Series(Skewed):
    """The distribution of y, which also knows that of y's mean given the signal."""

    quantile_of_mean: Callable[[float], np.ndarray]


class Outcomes(Signals):
    """Signals whose series are y itself, and whose innovations are quantile residuals."""

    def __init__(self, system_map: SystemMap, posterior: StatePosterior, theta: np.ndarray) -> None:
        super().__init__(system_map, posterior)
        self.laws = [predictive(density, theta) for density in densities_of(system_map)]

    def series(self, name: str, rows: np.ndarray, horizon: int | None) -> Skewed:
        """The series, from the distribution of their signals in these rows."""
        signal = super().series(name, rows, horizon)
        mean, var = _unknown(self.laws, signal)
        for law, cells, arguments in _each(self.laws, signal, rows):
            mean[cells], var[cells] = law.moments(*arguments)
        series = _Series.of(Normal(mean, var), partial(_quantile, self.laws, signal, rows, False))
        series.quantile_of_mean = partial(_quantile, self.laws, signal, rows, True)
        return series

    def interpolated(self) -> Skewed:
        """The mean of y given the signal: at the mode, or after sampling its posterior mean."""
        signal = Signals(self.system_map, self.posterior).interpolated()
        smoothed = super().series("signal", self.rows, ALL)
        for law in self.laws:
            for part, whole in zip(signal, smoothed, strict=True):
                part[:, law.density.series] = whole[:, law.density.series]
        mean, var = _unknown(self.laws, signal)
        for law, cells, arguments in _each(self.laws, signal, self.rows):
            mean[cells], var[cells] = law.moments_of_mean(*arguments)
            if not isinstance(self.posterior, Weighted):
                mean[cells] = law.mean_given(*arguments[:2])
        return Skewed.of(Normal(mean, var), partial(_quantile, self.laws, signal, self.rows, True))

    def raw_errors(self) -> np.ndarray:
        return self.data.y - self.series("Z", self.rows, PAST).mean

    def innovations(self) -> Normal:
        return Normal(*(part.copy() for part in self._innovations))

    @cached_property
    def _innovations(self) -> Normal:
        (errors, variances), (n, p) = super().innovations(), self.data.y.shape
        signal_var = variances - entry_values(self.system, self.system.H[:p], self.rows)
        earlier, is_clear = super().series("Z", self.rows, PAST), signal_var > _SWAMPED * variances
        mean = np.where(is_clear, self.system.y[:n, :p] - errors, earlier.mean)
        signal = Normal(
            mean, np.where(np.isnan(errors), np.inf, np.where(is_clear, signal_var, earlier.var))
        )
        scaled = _unknown(self.laws, Normal(errors, variances))
        # A child of the seed, from which no user will have drawn the data.
        shares = np.random.default_rng(_SEED).spawn(1)[0].random(errors.shape)
        for law, cells, arguments in _each(self.laws, signal, self.rows):
            scaled.mean[cells], scaled.var[cells] = law.residuals(*arguments, shares[cells]), 1
        return scaled


def _unknown(laws: list[Predictive], given: Normal) -> Normal:
    """A copy in which the series that have a distribution are yet to be filled."""
    copy, series = Normal(given.mean.copy(), given.var.copy()), [x.density.series for x in laws]
    copy.mean[:, series], copy.var[:, series] = np.nan, np.inf
    return copy


def _each(
    laws: list[Predictive], signal: Normal, rows: np.ndarray
) -> Iterator[tuple[Predictive, Cells, Arguments]]:
    """Each distribution, the cells where it is determined, and its arguments there."""
    for law in laws:
        series = law.density.series
        at = np.flatnonzero(np.isfinite(signal.var[:, series]) & law.density.is_known[rows])
        yield law, (at, series), (rows[at], signal.mean[at, series], signal.var[at, series] ** 0.5)


def _quantile(
    laws: list[Predictive], signal: Normal, rows: np.ndarray, of_mean: bool, q: float
) -> np.ndarray:
    """A quantile of y, or of its mean given the signal."""
    quantiles = marginals.quantile(_unknown(laws, signal), None, q)
    for law, cells, arguments in _each(laws, signal, rows):
        quantile = law.quantile_of_mean if of_mean else law.quantile
        quantiles[cells] = quantile(*arguments, q)
    return quantiles


class ConditionedOutcomes(ConditionedStates[Laplace]):
    """The states are those of the approximating model, and the series are y itself."""

    has_normal_forecasts = False
    signals: Outcomes

    def _signals(self, system_map: SystemMap, posterior: StatePosterior) -> Outcomes:
        return Outcomes(system_map, posterior, self.theta)

    @property
    def effective_draws(self) -> float:
        if isinstance(self.posterior, Weighted):
            return self.posterior.effective_draws
        return super().effective_draws

    def warnings(self) -> list[str]:
        draws = self._first.draws
        if not draws or self.effective_draws >= min(_POOR_SHARE * draws, _PLENTY):
            return []
        return [
            f"Importance sampling has an effective sample size of {self.effective_draws:.0f} from "
            f"{draws:,} draws, so its results are unreliable. Take more `draws`, or none."
        ]

    def extended(self, later: Observations) -> Self:
        """Later data move the whole mode, so nothing of the earlier run is kept."""
        whole = type(self)(self._first, self.theta, None, (*self.parts[1:], later))
        whole.loglike  # noqa: B018 (bad data are refused now)
        return whole

    def _ahead(self, future: Observations) -> tuple[Signals, np.ndarray, Normal]:
        for density in densities_of(SystemMap(self.structure, future, resumed=True)):
            density.require_valid(self.theta, np.flatnonzero(density.is_known))
        return super()._ahead(future)

    def forecast(self, future: Observations) -> Normal:
        forecast = super().forecast(future)
        if isinstance(forecast, _Series):
            warn_of_far_tail(future, forecast.mean, forecast.quantile_of_mean, _STEADIER_COUNTS)
        return forecast

    def _paths(
        self, signals: Signals, rows: np.ndarray, draws: int, rng: np.random.Generator
    ) -> np.ndarray:
        paths = forecasts.paths(signals, rows, draws, rng)
        for density in densities_of(signals.system_map):
            signal = paths[:, density.series].T
            paths[:, density.series] = density.draw(self.theta, signal, rows, rng).T
        return paths

    def forecast_scores(self, horizon: int) -> ForecastScores:
        signals, y = self.signals, self.data.y
        of_signal = Signals(signals.system_map, self.posterior)
        signal = forecasts.predictions_at_horizon(of_signal, horizon)
        errors = y - signal.mean
        with np.errstate(all="ignore"):
            densities = normal_log_density(errors, _unknown(signals.laws, signal).var)
        densities[~np.isfinite(densities)] = np.nan
        seen = Normal(signal.mean, np.where(np.isnan(y), np.inf, signal.var))
        for law, cells, arguments in _each(signals.laws, seen, signals.rows):
            densities[cells] = law.log_density(*arguments)
            errors[cells] = (
                y[cells] - law.moments(*arguments)[0] if law.density.can_draw else np.nan
            )
        return ForecastScores(self.likelihood.log_densities(self.theta), errors, densities)

    def facts(self) -> dict[str, str]:
        approximation = "Laplace"
        if draws := self._first.draws:
            effective = f"{draws:,} draws, {self.effective_draws:,.0f} effective"
            approximation = f"importance sampling: {effective}"
        return super().facts() | {"Approximation": approximation}
