"""`AutoFit`: the models that `Auto` kept for one series, and their combined forecasts."""

import functools
import os
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import attrs
import numpy as np
import pandas as pd

from ssdsl import data as reading
from ssdsl import storage
from ssdsl.data import Observations
from ssdsl.errors import DataError, listing, require_flag
from ssdsl.posteriors.forecasts import SimulatedTotals
from ssdsl.posteriors.marginals import Skewed
from ssdsl.results import labels
from ssdsl.results.estimate import Estimate
from ssdsl.results.result import TOTALS_TITLE, Result
from ssdsl.results.summary import Summary
from ssdsl.workflows.auto import pool
from ssdsl.workflows.auto.outliers import without_outliers
from ssdsl.workflows.auto.pool import Member, Pool, rows_for, weights_of


@attrs.frozen(eq=False, repr=False, slots=False)
class AutoFit:
    """A combination of fitted models. `Auto.fit` gives one.

    Attributes
    ----------
    model : Auto
        What made it.
    """

    model: Any
    _data: Observations  # in their own units, with their outliers
    _periods: tuple[float, ...]
    _members: Sequence[Member]
    _failures: Mapping[str, str]  # by label
    _has_normal_forecasts: ClassVar[bool] = False

    @functools.cached_property
    def _weights(self) -> np.ndarray:
        return weights_of(self._members)

    @property
    def models(self) -> pd.DataFrame:
        """By label, each model's `family`, `weight` and `aic`, the lowest AIC first. As in
        `compare`, the AICs are of the observations that no model spends on a diffuse state."""
        rows = [(x.label, x.family, x.aic) for x in self._members]
        table = pd.DataFrame(rows, columns=["model", "family", "aic"]).set_index("model")
        table.insert(1, "weight", self._weights)
        return table.sort_values("aic", kind="stable")

    @property
    def fits(self) -> dict[str, Result]:
        """Each model's `Fit`, by label. After an `update` they are results at those estimates."""
        return {x.label: x.result for x in self._members}

    @property
    def best(self) -> Result:
        """The fit of the lowest AIC, to inspect. The combination forecasts better, as a rule."""
        return min(self._members, key=lambda x: x.aic).result

    def forecast(self, steps: int, exog: Any = None, *, cumulative: bool = False) -> Estimate:
        """The series in the periods after the data.

        Parameters
        ----------
        steps, exog, cumulative
            As in `Result.forecast`. The variance and quantiles of running totals are simulated.

        Returns
        -------
        Estimate
            Its intervals allow for the uncertainty of the model and of its parameters.
        """
        future = self._future(steps, exog)
        if not require_flag("`cumulative`", cumulative):
            return self._forecast(future, labels.lead_in(self._data, steps))
        pooled = self._pool(future)
        totals = SimulatedTotals(future, pooled.paths).distribution(pooled.moments)
        return labels.observation_estimate(future, totals, TOTALS_TITLE)

    def sample_forecasts(
        self, steps: int, draws: int, exog: Any = None, seed: Any = None
    ) -> np.ndarray:
        """Joint paths of the future, each from one model, which is drawn by its weight.

        Parameters
        ----------
        steps, draws, exog, seed
            As in `Result.sample_forecasts`.

        Returns
        -------
        ndarray
            Of shape (draws, steps).
        """
        future = self._future(steps, exog)
        return labels.sample_paths(future, self._pool(future).paths, draws, seed)

    def _future(self, steps: int, exog: Any) -> Observations:
        recipes = self._members[0].result._with_states.structure.recipes
        return reading.future(self._data, steps, exog, recipes.values())

    def _pool(self, future: Observations) -> Pool:
        season = round(min(self._periods, default=1))
        return pool.pooled(self._members, self._weights, future, season)

    def _forecast(self, future: Observations, past: Any = None) -> Estimate:
        pooled = self._pool(future)
        mixture = Skewed.of(pooled.moments, pooled.quantile)
        return labels.observation_estimate(future, mixture, "Forecast", observed=past)

    def update(self, data: Any) -> "AutoFit":
        """The combination with later observations added, at the same parameters and weights.

        Parameters
        ----------
        data : Series, DataFrame, array or Data
            As in `Result.update`. If a value is not positive, the models of logarithms leave.

        Returns
        -------
        AutoFit
        """
        earlier, later = reading.filled(self._data, data)
        return self._on(earlier if later is None else reading.join([earlier, later]))

    def _on(self, data: Observations) -> "AutoFit":
        cleaned = without_outliers(data, self._periods)
        members = [
            attrs.evolve(x, result=x.result._on(rows_for(x.result.model, cleaned)))
            for x in self._members
            if not (x.is_log and (cleaned.y <= 0).any())
        ]
        if not members:
            raise DataError("All the models take logarithms, but a value is not positive. Refit.")
        return attrs.evolve(self, data=data, members=members)

    def summary(self) -> Summary:
        """What was chosen and why, which prints as text and as HTML."""
        data, table = self._data, self.models
        used = self._members[0].result._with_states.data.y
        left_out = np.flatnonzero(np.isnan(used) & ~np.isnan(data.y))
        outliers = [data.label(row) for row in left_out.tolist()]
        ends = " to ".join(data.axis.text(period) for period in (0, data.n_periods - 1))
        facts = {
            "Series": data.series[0],
            "Sample": f"{ends} ({data.description})",
            "Seasonal periods": ", ".join(f"{period:g}" for period in self._periods) or "none",
            "Outliers left out": listing(outliers).replace("'", "") or "none",
            "Lowest AIC": f"{table.index[0]}: {self.best.model!r}",
        }
        return Summary("Automatic forecast", facts, {"Models": table}, tuple(self._notes()))

    def _notes(self) -> list[str]:
        if not self.best.model.parameters:
            notes = [
                "A random walk stands in: it leaves no errors, or the data allow nothing more. Its "
                "variance is that of its errors."
            ]
        else:
            notes = [
                "Each family of models has the same weight, since an average forecasts better than "
                f"the best fit. Within one, weights fall as exp(-AIC / {pool.TEMPERATURE:g}).",
                "The drift family tries every version: plain, seasonal and in logarithms. Another "
                f"may lack those that were more than {pool.TEMPERATURE:g} above its lowest AIC.",
                "Intervals are those of the mixture of the models, whose variances are widened for "
                "the uncertainty of their parameters.",
            ]
        seen = np.flatnonzero(~np.isnan(self._data.y))
        if unseen := [f"{x:g}" for x in self._periods if 2 * x > np.ptp(seen) + 1]:
            notes.append(f"No model has a season of {' or '.join(unseen)}: that takes two cycles.")
        if self._periods and (self._data.y <= 0).any():
            notes.append("Some values are not positive, which rules out logarithms.")
        return notes + [f"No fit of {label!r}. {why}" for label, why in self._failures.items()]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the models, data and estimates as JSON, which `ssdsl.load` reads.

        Parameters
        ----------
        path : str or path
            The file, which keeps what it held until the new one is complete.
        """
        storage.save(self, path)

    def __repr__(self) -> str:
        count = np.count_nonzero(~np.isnan(self._data.y))
        return f"<AutoFit of {len(self._members)} models on {count} observations>"
