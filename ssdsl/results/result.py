"""`Result`: a model conditioned on data, at given parameters."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import sympy as sp

from ssdsl import data as reading
from ssdsl.errors import ModelError, require_choice, require_count
from ssdsl.results import labels, residuals, sampling
from ssdsl.results.common import Conditioned
from ssdsl.results.estimate import Estimate
from ssdsl.results.inference import ALL, PAST, horizon_of
from ssdsl.results.record import Record
from ssdsl.symbolic.system import System, system_of


class Result(Conditioned):
    """What the data say of a model's states at fixed parameters. All is computed on demand."""

    def __init__(self, model: Any, record: Record) -> None:
        self._model, self._record, self._parts = model, record, record.parts

    @property
    def params(self) -> pd.Series:
        """The values of the free parameters."""
        names = list(self._record.structure.space.names)
        return pd.Series(self._record.theta.copy(), names, float)

    @property
    def loglike(self) -> float:
        """The log-likelihood, of the kind that `likelihood` names."""
        return self._record.loglike

    @property
    def likelihood(self) -> str:
        """Which likelihood this is: "diffuse", "marginal" or "profile"."""
        return self._record.kind

    @cached_property
    def system(self) -> System:
        """The model's system, with the parameters replaced by their values."""
        structure, values = self._record.structure, map(sp.Float, self._record.theta)
        replacements = dict(zip(structure.space.params, values, strict=True))
        return system_of(structure.block.substituted(replacements))

    def states(self, kind: str = "smoothed", lag: int | None = None) -> Estimate:
        """The states: "smoothed", "filtered" or "predicted". With `lag`, each is smoothed by the
        data up to that many periods after it."""
        horizon, inference = horizon_of(kind), self._record.inference
        if lag is not None:
            if kind != "smoothed":
                raise ModelError(f"`lag` is for smoothed states, not for {kind} ones.")
            horizon = min(require_count("`lag`", lag), inference.data.n_periods)
        rows = inference.period_rows
        return self._of_states(rows, inference.states(rows, horizon), f"{kind.title()} states")

    def revisions(self, at: Any) -> Estimate:
        """The state at the time `at`, as it is estimated then and at each later time."""
        inference, data = self._record.inference, self._record.data
        period, rows = data.locate(at), inference.period_rows
        unit, anchors = data.row_units(), np.full(len(data.bounds) - 1, -1)
        then = rows[data.period[rows] == period]
        anchors[unit[then]] = then
        rows = rows[(data.period[rows] >= period) & (anchors[unit[rows]] >= 0)]
        found = inference.states(anchors[unit[rows]], data.period[rows] - period)
        return self._of_states(rows, found, f"The state at {at}, as of each later time")

    def _of_states(self, rows: np.ndarray, found: Any, title: str) -> Estimate:
        names = self._record.structure.block.states
        return labels.period_estimate(self._record.data.row_index(rows), found, title, names)

    def components(self, kind: str = "smoothed") -> Estimate:
        """What each component adds to the data, noise included."""
        data, block = self._record.data, self._record.structure.block
        found = self._record.inference.effects(horizon_of(kind))
        return labels.component_estimate(data, block, found, kind)

    @cached_property
    def _coefficients(self) -> pd.DataFrame:
        inference, data = self._record.inference, self._record.data
        names, plan = list(self._record.structure.block.coefficients), inference.plan
        by_unit = data.units is not None and any(j < len(plan.states) for _, j in plan.coefficients)
        lasts = data.bounds[1:] - 1 if by_unit else np.array([data.period.argmax()])
        mean, var = inference.linear("coefficients", len(names), lasts, ALL)
        index = pd.MultiIndex.from_product([data.units, names]) if by_unit else names
        return pd.DataFrame({"estimate": mean.ravel(), "std_error": np.sqrt(var.ravel())}, index)

    @property
    def coefficients(self) -> pd.DataFrame:
        """Each regression coefficient at the last period, and its standard error given the
        parameters. Where they vary by unit, the rows are (unit, coefficient)."""
        return self._coefficients.copy()

    def coefficient_paths(self, kind: str = "smoothed") -> Estimate:
        """The regression coefficients over time."""
        inference, names = self._record.inference, self._record.structure.block.coefficients
        rows = inference.period_rows
        found = inference.linear("coefficients", len(names), rows, horizon_of(kind))
        title = f"{kind.title()} coefficients"
        return labels.period_estimate(inference.data.row_index(rows), found, title, names)

    def predict(self) -> Estimate:
        """Each observation given those of earlier periods."""
        inference = self._record.inference
        return self._of_series(inference.series("Z", inference.rows, PAST), "One-step predictions")

    def interpolate(self) -> Estimate:
        """The series given all the data: gaps are filled, and aggregates are split."""
        return self._of_series(self._record.inference.interpolated(), "Interpolated values")

    def _of_series(self, found: Any, title: str) -> Estimate:
        data = self._record.data
        return labels.observation_estimate(data, found, title, observed=labels.observed(data))

    def forecast(self, steps: int, exog: Any = None) -> Estimate:
        """The next `steps` periods. `exog` gives their inputs, unless the model's regressors
        run on that far. With repeated data its rows are the items to value."""
        future = reading.future(
            self._parts[-1], steps, exog, self._record.structure.recipes.values()
        )
        found, past = self._record.forecast(future), labels.lead_in(self._parts[-1], steps)
        return labels.observation_estimate(future, found, "Forecast", observed=past)

    def residuals(self, kind: str = "standardized") -> Any:
        """One-step errors: "raw", "standardized", or "symmetric" (by F^-½). "auxiliary" gives a
        column for each smoothed disturbance, in which outliers and breaks stand out."""
        require_choice("kind of residual", kind, residuals.KINDS)
        data, found = self._record.data, getattr(residuals, kind)(self._record.inference)
        if kind != "auxiliary":
            return labels.by_observation(data, found)
        values = np.array(list(found.values())).reshape(len(found), len(data.y)).T
        return labels.by_observation(data, values, list(found))

    def diagnostics(self, kind: str = "standardized") -> pd.DataFrame:
        """Tests of the residuals for serial correlation, normality and constant variance."""
        from ssdsl.results.diagnostics import diagnostics

        return diagnostics(self._record, kind)

    def sample_states(self, draws: int, seed: Any = None) -> np.ndarray:
        """Paths (draws, periods, states) from the smoothing distribution."""
        draws = require_count("`draws`", draws, 1)
        return sampling.smoothed_draws(self._record.inference, draws, sampling.generator(seed))

    def update(self, data: Any) -> "Result":
        """The result with later observations added, at the same parameters."""
        return Result(
            self.model, self._record.extended(reading.later(self._record.parts[-1], data))
        )

    def summary(self) -> Any:
        """Estimates, criteria and checks, which print as text and as HTML."""
        from ssdsl.results.summary import summary_of

        return summary_of(self)

    def plot(self) -> Any:
        """A matplotlib Figure of the data and their smoothed components."""
        from ssdsl.results import plots

        return plots.components(self)

    def plot_diagnostics(self) -> Any:
        """A matplotlib Figure of the residuals: over time, their density, QQ plot, correlogram."""
        from ssdsl.results import plots

        return plots.diagnostics(self)
