"""A state space model on its data so far, which can grow at a cost that does not depend on them."""

from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import sympy as sp

from ssdsl.backends import ALL, StatePosterior
from ssdsl.backends.system import LOG_2PI, Normal
from ssdsl.data import Observations, boxcox, filled, join
from ssdsl.errors import NotApplicable
from ssdsl.likelihoods.edges import edge_notes
from ssdsl.likelihoods.state_space import Predictions
from ssdsl.lowering.program import program_of
from ssdsl.lowering.stream import shape_of
from ssdsl.lowering.system_map import SystemMap
from ssdsl.results import ahead, forecasts, joint, original, plots
from ssdsl.results.conditioned import Conditioned
from ssdsl.results.diagnostics import FEWEST
from ssdsl.results.estimate import Estimate
from ssdsl.results.signals import Signals, signals_of
from ssdsl.results.summary import Sections, estimates_table
from ssdsl.symbolic.system import System, system_of


class ConditionedStates(Conditioned):
    """The data are in `parts`: the first, and then each update. They are joined only if need be."""

    title = "State space model"
    usual_kind: ClassVar[str] = "smoothed"  # the estimates that use the most data

    def __init__(
        self,
        likelihood: Any,
        theta: np.ndarray,
        loglike: float | None,
        later: tuple[Observations, ...] = (),
    ) -> None:
        self._first, self.theta, self._loglike = likelihood, theta, loglike
        self.structure, self.parts = likelihood.structure, (likelihood.data, *later)

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: vars(self)[name] for name in ("_first", "theta", "_loglike", "structure", "parts")
        }

    @cached_property
    def likelihood(self) -> Any:  # type: ignore[override]
        return self._first if len(self.parts) == 1 else self._first.on(join(self.parts))

    @property
    def data(self) -> Observations:
        return self.likelihood.data

    @property
    def kind(self) -> str:
        return self._first.kind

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
        return signals_of(self.likelihood.lowered, self.posterior)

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
        """Likewise for the system that adds log|X′X| or log|V| to the likelihood."""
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
        lowered = SystemMap(self.structure, later, resumed=True)
        return signals_of(lowered, self._first.continued(self.theta, self.latest, lowered))

    def extended(self, later: Observations) -> Self:
        whole = type(self)(self._first, self.theta, None, (*self.parts[1:], later))
        if self._resumes(later) and (latest := self._continued(later).posterior).can_continue:
            added = latest.loglike
            if correction := self._first.correction:
                whole._companion = self._companion.continued(correction.companion(latest.system))
                added = correction.loglike(latest, whole._companion.solution)
            whole.latest, whole._loglike = (
                latest,
                self.loglike + added if np.isfinite(added) else None,
            )
        elif later.span is not None:
            whole.data  # noqa: B018 (a span that reaches a missing input is refused now)
        return whole

    def on(self, data: Observations) -> Self:
        """The same parameters on other data."""
        return type(self)(self._first.on(data), self.theta, None)

    def filled(self, new: Any) -> Self:
        """With values in the gaps of its data too, after which the filter starts again."""
        data, later = filled(self.data, new)
        same = np.array_equal(data.y, self.data.y, equal_nan=True)
        whole = self if same else self.on(data)
        return whole if later is None else whole.extended(later)

    def require_smoother(self, what: str) -> None:
        """Refuses what takes later data into the estimates of earlier periods."""
        if self.usual_kind != "smoothed":
            raise NotApplicable(f"{what} needs a smoother, which a {self.title.lower()} lacks.")

    def _by_schur(self, future: Observations | None) -> Predictions | None:
        """Far quicker than the filter, where there is a Toeplitz likelihood. Updated results have
        the filter's last state."""
        return self._first.predictions(self.theta, future) if len(self.parts) == 1 else None

    def innovations(self) -> Normal:
        """Each observation's error given those before it, and that error's variance."""
        quick = self._by_schur(None)
        return quick.innovations if quick else self.signals.innovations()

    def _ahead(self, future: Observations) -> tuple[Signals, np.ndarray, Normal]:
        """Signals that reach into the `future`, its rows in them, and the series there."""
        if self._resumes(future) and np.isnan(future.y).all():
            signals = self._continued(future)
            return signals, signals.rows, signals.series("signal", signals.rows, 0)
        whole = type(self)(self.likelihood, self.theta, None, (future,))
        assert future.earlier is not None  # it knows of units that only the future has
        rows = np.flatnonzero(whole.data.period > future.earlier[1, whole.data.row_units()])
        horizon = ALL if self.usual_kind == "smoothed" else 0
        return whole.signals, rows, whole.signals.series("signal", rows, horizon)

    def forecast(self, future: Observations) -> Normal:
        """The series in the `future` rows, on the model's scale."""
        quick = np.isnan(future.y).all() and self._by_schur(future)
        return quick.forecast if quick else self._ahead(future)[2]

    def paths(self, future: Observations, draws: int, rng: np.random.Generator) -> np.ndarray:
        """Joint draws (rows, series, draws) of the `future`, in the data's units."""
        return boxcox.inverse(self.model_paths(future, draws, rng), self.structure.power)

    def model_paths(self, future: Observations, draws: int, rng: np.random.Generator) -> np.ndarray:
        """The same on the model's scale."""
        if quick := np.isnan(future.y).all() and self._by_schur(future):
            shocks = rng.standard_normal((len(quick.loadings), draws))
            return (quick.mean[:, None] + quick.loadings.T @ shocks)[:, None]
        signals, rows, each = self._ahead(future)
        found = self._paths(signals, rows, draws, rng)
        found[np.isnan(each.mean)] = np.nan  # a heavy tail has paths, though its variance is inf
        return found

    _paths = staticmethod(joint.paths)

    def totals(self, future: Observations) -> Estimate:
        """Running totals over the `future`. Their moments are exact, unless there are regimes."""
        forecasts.require_one_row_a_period(future)
        (signals, rows, each), power = self._ahead(future), self.structure.power
        simulated = forecasts.SimulatedTotals(future, partial(self.paths, future))
        if signals.posterior.regimes:
            moments = simulated.moments(original.moments(each, power))
            return forecasts.of_totals(future, moments, simulated)
        moments = joint.totals(signals, rows, future, each)
        return forecasts.of_totals(future, moments, None if power is None else simulated)

    @cached_property
    def coefficients(self) -> pd.DataFrame:
        signals, data, names = self.signals, self.data, list(self.structure.block.coefficients)
        plan, horizon = signals.plan, ALL if self.usual_kind == "smoothed" else 0
        by_unit = data.units is not None and any(j < len(plan.states) for _, j in plan.coefficients)
        lasts = data.bounds[1:] - 1 if by_unit else np.array([data.period.argmax()])
        mean, var = signals.linear("coefficients", len(names), lasts, horizon)
        var[:, np.isin(names, self.structure.dropped)] = np.nan
        index = pd.MultiIndex.from_product([data.units, names]) if by_unit else names
        return pd.DataFrame({"estimate": mean.ravel(), "std_error": np.sqrt(var.ravel())}, index)

    def scores_of_forecasts(self, horizon: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """By observation: the log density given all earlier ones, and the error and log density of
        the forecast from `horizon` periods before. NaN where there is no prediction."""
        found, data, power = (
            ahead.predictions(self.signals, horizon),
            self.data,
            self.structure.power,
        )
        jacobian = boxcox.log_jacobian(data.y, power)
        return (
            _log_density(*self.signals.innovations()) + jacobian,
            boxcox.original(data) - original.moments(found, power).mean,
            _log_density(data.y - found.mean, found.var) + jacobian,
        )

    def describe_data(self, sections: Sections) -> None:
        data, facts = self.data, sections.facts
        facts["Components"] = " + ".join(dict.fromkeys(x.name for x in self.structure.block.terms))
        facts["Series"] = ", ".join(map(str, data.series))
        ends = " to ".join(data.axis.text(period) for period in (0, data.n_periods - 1))
        facts["Sample"] = f"{ends} ({data.description})"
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
        facts["Backend"] = self._first.backend

    def describe_findings(self, result: Any, sections: Sections) -> None:
        if self.structure.block.coefficients:
            with sections.attempt("coefficients"):
                found, known = result.coefficients, result._sample is None
                table = estimates_table(found.estimate, found.std_error) if known else found
                sections.tables["Coefficients"] = table
                sections.notes.append(
                    "Coefficients are those of the last period"
                    + ("; their errors take the parameters as known." if known else ".")
                )
        with sections.attempt("diagnostics"):
            sections.tables["Diagnostics"] = found = result.diagnostics()
            if found.statistic.isna().any():
                sections.notes.append(
                    f"A test is left out where a series has under {FEWEST} residuals, or where no "
                    "unit has them in two periods."
                )

    def edge_notes(self) -> list[str]:
        return edge_notes(self._first.space, self.theta, self._first.ridges)

    def plot(self) -> Any:
        return plots.components(self.signals)


def _log_density(errors: np.ndarray, variances: np.ndarray) -> np.ndarray:
    variances = np.where(variances > 0, variances, np.nan)
    return -(LOG_2PI + np.log(variances) + errors**2 / variances) / 2
