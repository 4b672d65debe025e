"""`Conditioned`, a likelihood at fixed parameters, and its subclass for state space models."""

from functools import cached_property, partial
from typing import ClassVar, Generic, NamedTuple, Self, TypeVar

import attrs
import numpy as np
import sympy as sp

from ssdsl import data as reading
from ssdsl.backends import StatePosterior
from ssdsl.backends.simulation import Disturber
from ssdsl.backends.system import LOG_2PI, Normal, at_estimates
from ssdsl.data import DataLike, Label, Observations, boxcox, filled, join
from ssdsl.data.own_lags import OwnLag, lacks_any, own_lags, presample, with_known_lags, with_series
from ssdsl.errors import NotApplicable
from ssdsl.likelihoods.edges import edge_notes
from ssdsl.likelihoods.likelihood import Likelihood
from ssdsl.likelihoods.state_space import Predictions, StateSpaceLikelihood
from ssdsl.lowering.program import program_of
from ssdsl.lowering.stream import shape_of
from ssdsl.lowering.system_map import SystemMap
from ssdsl.optimize.objective import ChiSquare, Given
from ssdsl.posteriors import forecasts
from ssdsl.posteriors.coefficients import LinearFunctions, Matrix
from ssdsl.posteriors.fed_forecasts import FedForecast
from ssdsl.posteriors.forecasts import SimulatedTotals
from ssdsl.posteriors.marginals import Skewed, in_data_units
from ssdsl.posteriors.moments import MomentComparison
from ssdsl.posteriors.responses import Propagation, propagation_of
from ssdsl.posteriors.signals import EstimateKind, Signals, horizon_of
from ssdsl.posteriors.simulation import Simulation
from ssdsl.symbolic.system import System, system_of

OfModel = TypeVar("OfModel", bound=Likelihood)
OfStates = TypeVar("OfStates", bound=StateSpaceLikelihood)


class Conditioned(Generic[OfModel]):
    """A likelihood at fixed parameters: what a `Result` reads. A kind of model with more to show
    has a subclass."""

    title: ClassVar[str] = "Model"

    def __init__(self, likelihood: OfModel, theta: np.ndarray, loglike: float | None) -> None:
        """`loglike` is given where it is known already."""
        self._first, self.theta, self._loglike = likelihood, theta, loglike

    def __getstate__(self) -> dict[str, object]:
        return {"_first": self._first, "theta": self.theta, "_loglike": self._loglike}

    @property
    def likelihood(self) -> OfModel:
        return self._first

    @property
    def over_time(self) -> "ConditionedStates | None":
        """The states and forecasts, in a model that has them."""
        return None

    def at(self, theta: np.ndarray) -> Self:
        """The likelihood at other parameters."""
        return type(self)(self.likelihood, theta, None)

    @property
    def loglike(self) -> float:
        if self._loglike is None:
            self._loglike = float(self.likelihood.value(self.theta))
        return self._loglike

    @property
    def log_jacobian(self) -> float:
        """What turns `loglike` into that of the data in their own units."""
        return 0.0

    @property
    def nobs(self) -> int:
        return self.likelihood.nobs

    @property
    def kind(self) -> str:
        return self._first.kind

    def named_values(self) -> dict[str, sp.Expr]:
        """What an expression may name besides coefficients, in terms of the free parameters."""
        return self.defined | self._first.space.symbols

    def resampled(self, rng: np.random.Generator) -> Likelihood:
        """The likelihood of new data like these, for a bootstrap."""
        raise NotApplicable(f"A {self.title.lower()} cannot draw new data, so has no bootstrap.")

    def starts_of_refits(self) -> list[Given]:
        """Where fits to new data start. From the estimate they keep its signs and labels."""
        return [dict(enumerate(self.theta.tolist()))]

    def facts(self) -> dict[str, str]:
        """The lines that open a summary, by label."""
        return {"Observations": str(self.nobs)}

    @property
    def defined(self) -> dict[str, sp.Expr]:
        """The functions of the parameters that a summary reports, by name."""
        return {}

    def edge_notes(self) -> list[str]:
        return edge_notes(self.likelihood.space, self.theta)

    def warnings(self) -> list[str]:
        """What a fit that ends at these parameters should warn of."""
        return []

    @property
    def effective_draws(self) -> float:
        raise NotApplicable("Only a result with `draws` has an effective sample size.")

    def overidentification(self) -> ChiSquare:
        raise NotApplicable(
            "Only a fit by ALS from the autocovariances, or of an SEM, has this test."
        )


class ForecastScores(NamedTuple):
    """Arrays (rows, series), which are NaN where there is no prediction."""

    density: np.ndarray  # the log density given all earlier observations
    error: np.ndarray  # of the forecast from some periods before
    forecast_density: np.ndarray  # the log density of that forecast


class ConditionedStates(Conditioned[OfStates]):
    """A state space model at fixed parameters.

    The data are in `parts`: the first, and then each update. They are joined only when a result
    needs them all, so that an update's cost does not depend on the data before it.
    """

    title = "State space model"
    default_kind: ClassVar[EstimateKind] = "smoothed"  # the estimates that use the most data
    has_normal_forecasts: ClassVar[bool] = True  # whether their moments give their quantiles

    def __init__(
        self,
        likelihood: OfStates,
        theta: np.ndarray,
        loglike: float | None,
        later: tuple[Observations, ...] = (),
    ) -> None:
        super().__init__(likelihood, theta, loglike)
        self.structure, self.parts = likelihood.structure, (likelihood.data, *later)

    @property
    def over_time(self) -> Self:
        return self

    def __getstate__(self) -> dict[str, object]:
        return super().__getstate__() | {"structure": self.structure, "parts": self.parts}

    @cached_property
    def likelihood(self) -> OfStates:
        return self._first if len(self.parts) == 1 else self._first.on(join(self.parts))

    @property
    def data(self) -> Observations:
        return self.likelihood.data

    @property
    def nobs(self) -> int:
        return sum(int(np.count_nonzero(part.y == part.y)) for part in self.parts)

    @property
    def log_jacobian(self) -> float:
        if (power := self.structure.power) is None:
            return 0.0
        return sum(float(np.nansum(boxcox.log_jacobian(part.y, power))) for part in self.parts)

    @cached_property
    def posterior(self) -> StatePosterior:
        """The one run of the filter that all results share."""
        return self.likelihood.posterior(self.theta)

    @cached_property
    def signals(self) -> Signals:
        return self._signals(self.likelihood.system_map, self.posterior)

    def _signals(self, system_map: SystemMap, posterior: StatePosterior) -> Signals:
        return Signals(system_map, posterior)

    @cached_property
    def system(self) -> System:
        values = dict(zip(self.structure.space.params, map(sp.Float, self.theta), strict=True))
        return system_of(self.structure.block.substituted(values))

    @cached_property
    def latest(self) -> StatePosterior:
        """The posterior of the last part at least, from which later data go on."""
        return self.posterior

    @cached_property
    def _companion(self) -> StatePosterior:
        """The latest posterior of the system that adds log|X′X| or log|V| to the likelihood."""
        assert self._first.correction is not None
        return StatePosterior(
            self._first.correction.companion(self.posterior.system), history=False
        )

    def _resumes(self, later: Observations) -> bool:
        """Shared processes add diffuse effects, and spans and new units change the system."""
        first = self.parts[0]
        if first.span is not None or len(later.bounds) != len(self.parts[-1].bounds):
            return False
        return (
            not program_of(self.structure, shape_of(first)).plan.shared and self.latest.can_continue
        )

    def _continued(self, later: Observations) -> Signals:
        system_map = SystemMap(self.structure, later, resumed=True)
        return self._signals(system_map, self._first.continued(self.theta, self.latest, system_map))

    def extended(self, later: Observations) -> Self:
        whole = type(self)(self._first, self.theta, None, (*self.parts[1:], later))
        if self._resumes(later) and (latest := self._continued(later).posterior).can_continue:
            added = latest.loglike
            if correction := self._first.correction:
                whole._companion = self._companion.continued(correction.companion(latest.system))
                added = correction.loglike(latest, whole._companion.solution)
            whole.latest = latest
            whole._loglike = self.loglike + added if np.isfinite(added) else None
        elif later.span is not None:
            whole.data  # noqa: B018 (a span that reaches a missing input is refused now)
        return whole

    def on(self, data: Observations) -> Self:
        """The model at these parameters on other data."""
        return type(self)(self._first.on(data), self.theta, None)

    def updated(self, new: DataLike) -> Self:
        """The model on more data. Values that fill earlier gaps make the filter start again."""
        try:
            return self.extended(reading.later(self.parts[-1], new))
        except reading.NotLater:
            if self.parts[-1].repeated:
                raise
        data, later = filled(self.data, new)
        whole = self if np.array_equal(data.y, self.data.y, equal_nan=True) else self.on(data)
        return whole if later is None else whole.extended(later)

    def require_smoother(self, what: str) -> None:
        """Refuses, in a model without a smoother, what revises earlier periods by later data."""

    def weights(self, name: str | tuple[str, str], at: Label) -> dict[str, np.ndarray]:
        """The weights (rows, series) of the data in a smoothed component, for each series of it."""
        self.structure.block.require_gaussian("A weight for each observation")
        raise NotApplicable(f"A {self.title.lower()} is not linear in the data, so has no weights.")

    def propagation(self) -> Propagation:
        """How shocks move through the system."""
        return propagation_of(self.structure, False)

    def moment_comparison(self) -> MomentComparison:
        return MomentComparison(self.signals, self.theta)

    def _quick_predictions(self, future: Observations) -> Predictions | None:
        """The likelihood's short cut, if it has one. After an update the filter is quicker."""
        is_plain = len(self.parts) == 1 and np.isnan(future.y).all()
        return self._first.predictions(self.theta, future) if is_plain else None

    def innovations(self) -> Normal:
        """Each observation's error given those before it, and that error's variance."""
        quick = self.likelihood.predictions(self.theta, None)
        return quick.innovations if quick else self.signals.innovations()

    def _ahead(self, future: Observations) -> tuple[Signals, np.ndarray, Normal]:
        """Signals that reach into the `future`, its rows in them, and the series there."""
        if self._resumes(future) and np.isnan(future.y).all() and not self._reads_a_gap(future):
            signals = self._continued(future)
            return signals, signals.rows, signals.series("signal", signals.rows, 0)
        whole = type(self)(self.likelihood, self.theta, None, (future,))
        assert future.earlier is not None  # it knows of units that only the future has
        rows = np.flatnonzero(whole.data.period > future.earlier[1, whole.data.row_units()])
        horizon = horizon_of(self.default_kind)
        return whole.signals, rows, whole.signals.series("signal", rows, horizon)

    @cached_property
    def own_lags(self) -> list[OwnLag]:
        """The inputs that are lags of the model's own series."""
        return own_lags(self.parts[0])

    def _reads_a_gap(self, future: Observations) -> bool:
        """Whether an own lag in the `future` is a value that is missing from the data."""
        lacking = (np.isnan(future.inputs[x.name]) & (x.sources(future) < 0) for x in self.own_lags)
        return any(map(np.any, lacking))

    def _fed(self, future: Observations) -> FedForecast | None:
        """The forecast that feeds the series back, if the `future` lacks any of their lags."""
        return self.fed_forecast(future) if lacks_any(future, self.own_lags) else None

    def fed_forecast(self, future: Observations) -> FedForecast:
        signals, rows, _ = self._ahead(with_known_lags(future, self.own_lags))
        return FedForecast(signals, self.theta, self.own_lags, rows)

    def forecast(self, future: Observations) -> Normal:
        """The series in the `future` rows: normal on the model's scale, or else `Skewed`."""
        if fed := self._fed(future):
            return fed.distribution(future)
        quick = self._quick_predictions(future)
        return quick.forecast if quick else self._ahead(future)[2]

    def paths(self, future: Observations, draws: int, rng: np.random.Generator) -> np.ndarray:
        """Joint draws (rows, series, draws) of the `future`, in the data's units."""
        return boxcox.inverse(self.model_paths(future, draws, rng), self.structure.power)

    def model_paths(self, future: Observations, draws: int, rng: np.random.Generator) -> np.ndarray:
        """Joint draws (rows, series, draws) of the `future`, on the model's scale."""
        if fed := self._fed(future):
            return fed.paths(draws, rng)
        if quick := self._quick_predictions(future):
            shocks = rng.standard_normal((len(quick.loadings), draws))
            return (quick.mean[:, None] + quick.loadings.T @ shocks)[:, None]
        signals, rows, each = self._ahead(future)
        paths = self._paths(signals, rows, draws, rng)
        paths[np.isnan(each.mean)] = np.nan  # a heavy tail has paths, though its variance is inf
        return paths

    def _paths(
        self, signals: Signals, rows: np.ndarray, draws: int, rng: np.random.Generator
    ) -> np.ndarray:
        return forecasts.paths(signals, rows, draws, rng)

    def totals(self, future: Observations) -> Normal:
        """Running totals over the `future`, in the data's units."""
        simulated = SimulatedTotals(future, partial(self.paths, future))
        if exact := self.exact_totals(future, simulated.counted):
            is_normal = self.structure.power is None
            return exact[1] if is_normal else Skewed.of(exact[1], simulated.quantile)
        return simulated.distribution(in_data_units(self.forecast(future), self.structure.power))

    def exact_totals(
        self, future: Observations, counted: np.ndarray
    ) -> tuple[Normal, Normal] | None:
        """The forecasts on the model's scale, and the moments of their running totals over the
        `counted` cells in the data's units; None where those have no closed form."""
        return None

    @cached_property
    def coefficients_vary_by_unit(self) -> bool:
        plan = self.signals.plan
        are_states = any(j < len(plan.states) for _, j in plan.coefficients)
        return are_states and self.data.units is not None

    @cached_property
    def coefficients(self) -> Normal:
        """The regression coefficients in the last period: one row, or one for each unit."""
        names, horizon = self.structure.block.coefficients, horizon_of(self.default_kind)
        lasts = (
            self.data.bounds[1:] - 1 if self.coefficients_vary_by_unit else self.signals.last_row
        )
        moments = self.signals.linear("coefficients", len(names), lasts, horizon)
        moments.var[:, np.isin(names, self.structure.dropped)] = np.nan
        return moments

    def linear_functions(self, matrix: Matrix, size: int) -> LinearFunctions:
        """The distribution of `size` functions of the last state, at these or other parameters."""
        return LinearFunctions(self._signals_at, matrix, size, horizon_of(self.default_kind))

    def _signals_at(self, theta: np.ndarray) -> Signals:
        return (self if np.array_equal(theta, self.theta) else self.at(theta)).signals

    @cached_property
    def _at_estimates(self) -> Disturber:
        """Draws with the diffuse states, such as the coefficients, at their estimates."""
        if self.posterior.regimes:
            raise NotApplicable(f"A {self.title.lower()} does not draw new data.")
        system = self.likelihood.system_map.at(self.theta)
        return Disturber(at_estimates(system, self.posterior.solution))

    def simulated(self, rng: np.random.Generator) -> np.ndarray:
        """New data (rows, series) on the model's scale, with the gaps of the old."""
        y = Simulation(
            self.likelihood.system_map, self.theta, rng, None, self._at_estimates
        ).series()
        y[self._gaps] = np.nan
        return y

    @cached_property
    def _gaps(self) -> np.ndarray:
        return np.isnan(self.data.y) & ~presample(self.data)[:, None]

    def resampled(self, rng: np.random.Generator) -> Likelihood:
        data, y = self.data, self.simulated(rng)
        return self.likelihood.on(
            with_series(data, y) if self.own_lags else attrs.evolve(data, y=y)
        )

    def forecast_scores(self, horizon: int) -> ForecastScores:
        """How well each observation is predicted by all earlier ones, and at the `horizon`."""
        data, power = self.data, self.structure.power
        ahead = self.predictions_at_horizon(horizon)
        jacobian = boxcox.log_jacobian(data.y, power)
        return ForecastScores(
            normal_log_density(*self.signals.innovations()) + jacobian,
            boxcox.original(data) - in_data_units(ahead, power).mean,
            normal_log_density(data.y - ahead.mean, ahead.var) + jacobian,
        )

    def predictions_at_horizon(self, horizon: int) -> Normal:
        """Each observation given the data up to `horizon` periods before it."""
        return forecasts.predictions_at_horizon(self.signals, horizon)

    def facts(self) -> dict[str, str]:
        data, facts = self.data, {}
        facts["Components"] = " + ".join(dict.fromkeys(x.name for x in self.structure.block.terms))
        facts["Series"] = ", ".join(map(str, data.series))
        facts["Sample"] = data.sample_text
        facts["Observations"] = str(self.nobs)
        if data.units is not None:
            facts["Observations"] += f" of {len(data.units)} units"
        if data.repeated:
            facts["Observations"] += f" in {data.n_periods} periods"
        if data.span is not None:
            facts["Spans"] = (
                f"{data.aggregate}s over up to {data.span[~np.isnan(data.y)].max()} periods"
            )
        if (power := self.structure.power) is not None:
            facts["Transform"] = f"Box–Cox, with power {power:g}" if power else "logarithm"
        return facts | {"Backend": self._first.backend}

    @property
    def defined(self) -> dict[str, sp.Expr]:
        systems = self.structure.block.equations
        return {name: value for system in systems for name, value in system.defined.items()}

    def edge_notes(self) -> list[str]:
        return edge_notes(self._first.space, self.theta, self._first.ridges)


def normal_log_density(errors: np.ndarray, variances: np.ndarray) -> np.ndarray:
    variances = np.where(variances > 0, variances, np.nan)
    return -(LOG_2PI + np.log(variances) + errors**2 / variances) / 2
