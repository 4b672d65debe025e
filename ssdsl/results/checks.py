"""The part of a `Result` that checks the model against its data: residuals and moments."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ssdsl.posteriors import residuals
from ssdsl.posteriors.residuals import ResidualKind, TestedResidual
from ssdsl.results import labels, plots
from ssdsl.results.base import ModelType, ResultBase
from ssdsl.results.estimate import SeriesOrFrame

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Checking(ResultBase[ModelType]):
    """What a result says of how well its model suits the data."""

    def residuals(self, kind: ResidualKind = "standardized") -> SeriesOrFrame:
        """The one-step errors, or the smoothed disturbances.

        Parameters
        ----------
        kind : {"standardized", "raw", "symmetric", "auxiliary"}
            "symmetric" standardises a period's errors together, by F^-½. "auxiliary" gives a column
            for each smoothed disturbance, in which outliers and breaks stand out.

        Returns
        -------
        Series or DataFrame
            NaN where an observation is missing or in the diffuse phase.
        """
        states, data = self._with_states, self._with_states.data
        if kind != "auxiliary":
            return labels.by_observation(data, residuals.of_observations(states, kind))
        by_name = residuals.auxiliary(states.signals)
        values = np.array(list(by_name.values())).reshape(len(by_name), len(data.y)).T
        return labels.by_observation(data, values, list(by_name))

    def diagnostics(self, kind: TestedResidual = "standardized") -> pd.DataFrame:
        """Tests of the residuals for serial correlation, normality and constant variance.

        Parameters
        ----------
        kind : {"standardized", "raw", "symmetric"}
            The residuals to test.

        Returns
        -------
        DataFrame
            A `statistic` and a `p_value` for each test, by series where there are several.
        """
        series, index = self._with_states.data.series, pd.Index(residuals.TESTS)
        rows = residuals.diagnostics(self._with_states, kind)
        if len(series) > 1:
            index = pd.MultiIndex.from_product([series, index], names=["series", "test"])
        return pd.DataFrame(rows, index, ["statistic", "p_value"], float)

    def autocovariances(self, lags: int) -> pd.DataFrame:
        """The autocovariances that the model implies, beside those of the differenced data.

        Parameters
        ----------
        lags : int
            The last lag.

        Returns
        -------
        DataFrame
            By lag, or for several series by (lag, series, lagged): `implied`, `sample`, and the
            sample's `std_error` by Bartlett's formula under the model.
        """
        comparison = self._with_states.moment_comparison()
        values = np.reshape(comparison.autocovariances(lags), (3, -1)).T
        index, series = pd.RangeIndex(lags + 1, name="lag"), comparison.series
        if len(series) > 1:
            index = pd.MultiIndex.from_product(
                [index, series, series], names=["lag", "series", "lagged"]
            )
        return pd.DataFrame(values, index, ["implied", "sample", "std_error"])

    def plot_diagnostics(self) -> Figure:
        """A matplotlib Figure of the residuals: over time, their density, QQ plot, correlogram."""
        return plots.diagnostics(self._with_states.signals)

    def plot_moments(self) -> Figure:
        """A matplotlib Figure of the implied against the sample autocovariances, with bands, and
        of the spectrum against the periodogram."""
        return plots.moments(self._with_states.moment_comparison())
