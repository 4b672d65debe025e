"""The plot of a backtest."""

from typing import Any

import numpy as np
import pandas as pd

from ssdsl.data import Observations, boxcox
from ssdsl.results.plots import drawing
from ssdsl.results.plots.drawing import GREY

_MOST_PANELS = 6
_MOST_ORIGINS = 20  # more would only hide each other


def plot(
    data: Observations, table: pd.DataFrame, periods: np.ndarray, scores: pd.DataFrame, level: float
) -> Any:
    """A panel for each unit and series, with each origin's forecast; then the errors by step."""
    table, units = table.reset_index(), [None] if data.units is None else list(data.units)
    tracks = [(u, s) for u in range(len(units)) for s in range(len(data.series))]
    title = f"Forecasts from past origins, with {level:.0%} intervals"
    title += drawing.first_of(_MOST_PANELS, len(tracks), "series")
    figure, axes = drawing.grid(len(tracks[:_MOST_PANELS]) + 1, 1, title, height=2.4)
    times, origins = drawing.positions(data.time_index()), periods - table.step.to_numpy()
    shown = np.unique(origins)[drawing.thinned(len(np.unique(origins)), _MOST_ORIGINS)]
    first = origins.min() - max(periods.max() - origins.min(), 20)
    for ax, (u, s) in zip(axes[:-1, 0], tracks, strict=False):
        drawing.entitle(ax, data.series[s] if data.units is None else (units[u], data.series[s]))
        rows = (data.row_units() == u) & (data.period >= first)
        when, y = times[data.period[rows]], boxcox.original(data)[rows, s]
        ax.plot(when, y, "." if data.repeated else ".-", color=GREY, linewidth=0.8, markersize=3)
        own = np.ones(len(table), bool)
        for key, label in {"unit": units[u], "series": data.series[s]}.items():
            own &= (table[key] == label).to_numpy() if key in table else True
        for number, origin in enumerate(shown):
            at = own & (origins == origin)
            _forecast(ax, times[periods[at]], table[at], f"C{number % 10}")
        drawing.time_axis(ax, times[max(first, 0) :], 9)
    _scores(axes[-1, 0], scores)
    return figure


def _forecast(ax: Any, times: np.ndarray, found: pd.DataFrame, color: str) -> None:
    if len(times) > 1 and (times[1:] > times[:-1]).all():
        ax.fill_between(times, found.lower, found.upper, color=color, alpha=0.15, linewidth=0)
        ax.plot(times, found["mean"], color=color, linewidth=1.3)
    else:
        ax.vlines(times, found.lower, found.upper, color=color, alpha=0.3, linewidth=3)
        drawing.points(ax, times, found["mean"].to_numpy(), color)


def _scores(ax: Any, scores: pd.DataFrame) -> None:
    by_step = scores.groupby("step").mean()
    drawing.entitle(ax, "MASE and coverage, by step")
    for name, label in {"mase": "MASE", "coverage": "coverage"}.items():
        ax.plot(by_step.index, by_step[name], ".-", label=label)
    ax.set_ylim(bottom=0)
    ax.legend(frameon=False, fontsize="small")
    drawing.time_axis(ax, by_step.index.to_numpy(), 9)
