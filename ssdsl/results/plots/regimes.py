"""The picture of a switching result."""

from typing import Any

import numpy as np
import pandas as pd

from ssdsl.data import Observations
from ssdsl.results.plots import drawing

_MOST_PANELS = 4  # of series, and of units


def plot(data: Observations, probabilities: pd.DataFrame, opening: np.ndarray) -> Any:
    """The series above the probability of each regime; in a panel, a column for each unit."""
    n_units, n_series = len(data.bounds) - 1, min(len(data.series), _MOST_PANELS)
    title = "Regime probabilities, with one period of hindsight"
    title += drawing.first_of(_MOST_PANELS, n_units, "units")
    title += drawing.first_of(_MOST_PANELS, len(data.series), "series")
    shape = n_series + probabilities.shape[1], min(n_units, _MOST_PANELS)
    figure, axes = drawing.grid(*shape, title, height=1.3)
    times = drawing.positions(data.row_index().get_level_values(-1))
    for unit, column in enumerate(axes.T):
        rows = np.arange(data.bounds[unit], data.bounds[unit + 1])
        periods = np.isin(opening, rows)
        for ax, name, values in zip(column[:n_series], data.series, data.y.T, strict=False):
            if not data.repeated:
                ax.plot(times[rows], values[rows], color=drawing.GREY, linewidth=0.6)
            drawing.points(ax, times[rows], values[rows], drawing.GREY)
            drawing.entitle(ax, name if data.units is None else (data.units[unit], name))
        for j, (label, chances) in enumerate(probabilities[periods].items()):
            ax, when = column[n_series + j], times[opening[periods]]
            ax.fill_between(when, chances.to_numpy(), step="mid", color=f"C{j}", linewidth=0.5)
            ax.set_ylim(0, 1.02)
            drawing.entitle(ax, label)
        for ax in column:
            drawing.time_axis(ax, times[rows], 9 if n_units == 1 else 5)
            ax.tick_params(labelbottom=ax is column[-1])
            ax.xaxis.get_offset_text().set_visible(ax is column[-1])
    return figure
