"""`Effect`: how far later observations lie from their forecast."""

from __future__ import annotations

from typing import TYPE_CHECKING

import attrs
import numpy as np
import pandas as pd

from ssdsl.data import Observations, boxcox
from ssdsl.posteriors import forecasts
from ssdsl.posteriors.effects import Counterfactual, differences
from ssdsl.posteriors.marginals import selected
from ssdsl.results import labels, plots
from ssdsl.results.estimate import Estimate, SeriesOrFrame, estimate_of, shaped_as
from ssdsl.results.summary import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@attrs.frozen(eq=False, repr=False)
class Effect:
    """Later observations less their forecast, in the data's units.

    Attributes
    ----------
    pointwise, cumulative : Estimate
        The differences by period, and their running total, which leaves gaps out.
    relative : Estimate
        The total difference over the total forecast: one row, or one for each unit of a panel.
    p_value : float, Series or DataFrame
        Two-sided, for a total difference of zero. It goes by series and unit, if there are several.
    """

    pointwise: Estimate
    cumulative: Estimate
    relative: Estimate
    p_value: float | SeriesOrFrame
    _forecast: Estimate  # with the data, for the plot
    _total: Estimate
    _observed: SeriesOrFrame  # the totals
    _facts: dict[str, object]

    def summary(self) -> Summary:
        """The totals, their difference and its test, which print as text and as HTML."""
        total, relative = self._total.to_frame(), self.relative.to_frame()
        observed = np.ravel(self._observed)
        totals = {"observed": observed, "forecast": observed - total["mean"]}
        tables = {
            "Totals": pd.DataFrame(totals, total.index),
            "Difference": total.assign(p_value=np.ravel(self.p_value)),
            "Relative": relative,
        }
        notes = [
            "`lower` and `upper` bound a 95% interval.",
            "The difference is the effect of an event only if nothing else has changed, and the "
            "event has not moved the regressors.",
        ]
        return Summary("Later data against their forecast", self._facts, tables, notes)

    def plot(self) -> Figure:
        """A matplotlib Figure of the data beside the forecast, the differences, and their total."""
        rows = [self._forecast, self.pointwise, self.cumulative]
        parts = [[pd.DataFrame(part) for part in (x.mean, *x.interval())] for x in rows]
        return plots.effect(parts, pd.DataFrame(self._forecast._observed))

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def effect_of(
    before: Observations, later: Observations, expected: Counterfactual, parameters: str
) -> Effect:
    """`parameters` says, for the summary, how the forecast allows for their uncertainty."""
    y, has_rows = boxcox.original(later), np.diff(later.bounds) > 0
    running, lasts = forecasts.running(later, y, ~np.isnan(y)), later.bounds[1:][has_rows] - 1
    index = pd.Index(["total"]) if later.units is None else later.units[has_rows]
    observed = labels.by_row(later, running[lasts], index)
    p_values = labels.by_row(later, np.minimum(2 * expected.tails[lasts], 1), index)
    forecast_total = selected(expected.totals, lasts)
    total = differences(running[lasts], forecast_total)
    relative = differences(running[lasts], forecast_total, forecast_total.mean)
    lead_in = labels.lead_in(before, max(len(y) // 4, 1))
    data = pd.concat([lead_in, labels.observed(later)]).sort_index(kind="stable")
    ends = " to ".join(later.axis.text(int(x)) for x in (later.period.min(), later.period.max()))
    return Effect(
        pointwise=labels.observation_estimate(later, differences(y, expected.each), "Differences"),
        cumulative=labels.observation_estimate(
            later, differences(running, expected.totals), "Running total of the differences"
        ),
        relative=estimate_of(shaped_as(observed, relative.mean), relative, "Relative difference"),
        p_value=p_values.iloc[0] if later.units is None else p_values,
        forecast=labels.observation_estimate(later, expected.each, "Forecast", observed=data),
        total=estimate_of(shaped_as(observed, total.mean), total),
        observed=observed,
        facts={"Later data": ends, "Observations": np.isfinite(y).sum(), "Parameters": parameters},
    )
