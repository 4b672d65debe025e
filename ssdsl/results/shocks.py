"""The part of a `Result` that tells of shocks: responses, estimates and decompositions."""

from __future__ import annotations

from functools import partial
from typing import Literal

import numpy as np
import pandas as pd

from ssdsl.errors import require_count, require_flag
from ssdsl.posteriors.responses import Orthogonal, require_orthogonal
from ssdsl.posteriors.shocks import Shocks
from ssdsl.results import labels
from ssdsl.results.averaging import ModelType, ResultBase, averaged
from ssdsl.results.estimate import Estimate, Responses, ShockEstimate


class TracingShocks(ResultBase[ModelType]):
    """What a result says of its shocks."""

    @averaged
    def impulse_responses(
        self, steps: int, orthogonal: Orthogonal = True, cumulative: bool = False
    ) -> Estimate:
        """The effect of each state disturbance on each series, then and later.

        Parameters
        ----------
        steps : int
            How many periods after the shock.
        orthogonal : bool or "long_run"
            True makes the shocks uncorrelated and of one standard deviation, by Cholesky's factor
            in the states' order. "long_run" turns those so that the summed responses are lower
            triangular (Blanchard and Quah, 1989). With False each is of size 1, and the others 0.
        cumulative : bool
            Whether to sum the responses from the shock on.

        Returns
        -------
        Estimate
            With rows 0 … `steps` and columns (shock, series). A shock is named by the first state
            that it enters. A Fit's `var` is by the delta method, or over its draws.
        """
        steps, orthogonal = require_count("`steps`", steps), require_orthogonal(orthogonal)
        cumulative = require_flag("`cumulative`", cumulative)
        shocks = Shocks(self._with_states, orthogonal)
        names = [shocks.names, self._with_states.data.series]
        columns = pd.MultiIndex.from_product(names, names=["shock", "series"])
        values = shocks.responses(steps, cumulative).reshape(steps + 1, -1)
        mean = pd.DataFrame(values, pd.RangeIndex(steps + 1, name="step"), columns)
        var = partial(self._response_variances, steps, orthogonal, cumulative)
        title = "orthogonal impulse responses" if orthogonal else "impulse responses"
        return Responses(mean, var, f"Cumulative {title}" if cumulative else title.capitalize())

    def _response_variances(self, steps: int, orthogonal: Orthogonal, summed: bool) -> np.ndarray:
        shocks = Shocks(self._with_states, orthogonal)
        return shocks.response_variances(steps, summed, self._parameter_cov)

    @averaged
    def variance_decomposition(
        self, steps: int, orthogonal: Literal[True, "long_run"] = True
    ) -> pd.DataFrame:
        """Each orthogonal shock's share of the variance of a forecast from a known state.

        Parameters
        ----------
        steps : int
            The longest horizon.
        orthogonal : True or "long_run"
            As in `impulse_responses`.

        Returns
        -------
        DataFrame
            With rows 1 … `steps` and columns (series, shock), among them any measurement `noise`.
            `plot()` stacks them.
        """
        states, steps = self._with_states, require_count("`steps`", steps, 1)
        sources, shares = Shocks(states, require_orthogonal(orthogonal)).variance_shares(steps)
        columns = pd.MultiIndex.from_product(
            [states.data.series, sources], names=["series", "shock"]
        )
        index = pd.RangeIndex(1, steps + 1, name="step")
        return labels.VarianceShares(shares.reshape(steps, -1), index, columns)

    @averaged
    def shocks(self, orthogonal: Orthogonal = True) -> Estimate:
        """The shock that enters each period, given all the data.

        Parameters
        ----------
        orthogonal : bool or "long_run"
            As in `impulse_responses`, whose names and sizes the shocks have.

        Returns
        -------
        Estimate
            A column for each shock. The first period, of each unit in a panel, has NaN.
        """
        states = self._with_states
        shocks = Shocks(states, require_orthogonal(orthogonal))
        index = states.data.row_index(states.signals.period_rows)
        mean, var = (pd.DataFrame(part, index, shocks.names) for part in shocks.smoothed())
        return ShockEstimate(mean, var, "Smoothed shocks")

    @averaged
    def historical_decomposition(self, orthogonal: Orthogonal = True) -> pd.DataFrame:
        """What each shock has added to each series, given all the data.

        Parameters
        ----------
        orthogonal : bool or "long_run"
            As in `impulse_responses`.

        Returns
        -------
        DataFrame
            By time, with columns (series, source): each shock from the second period on, `noise`,
            and `initial` for the first state, constants and inputs. They sum to `interpolate()`,
            on the scale of any transform. `plot()` stacks them.
        """
        data = self._with_states.data
        sources, parts = Shocks(self._with_states, require_orthogonal(orthogonal)).decomposition()
        columns = pd.MultiIndex.from_product([data.series, sources], names=["series", "source"])
        return labels.History(labels.by_observation(data, parts.reshape(len(parts), -1), columns))
