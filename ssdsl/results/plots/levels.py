"""Estimates by level or unit, in order of size."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ssdsl.errors import ModelError, listing
from ssdsl.results.plots import drawing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS = 6
_MOST_NAMED = 40  # levels, past which their labels would overlap
_MOST_DRAWN = 400  # levels, past which an even sample of the ranks looks the same
_LINE = 0.16  # inches for each named level


def in_order(
    title: str, mean: pd.DataFrame, lower: pd.DataFrame, upper: pd.DataFrame, ax: Axes | None
) -> Figure:
    """A panel for each column, with a point and a bar for each row, in the order of the first."""
    order = np.argsort(mean.iloc[:, 0].to_numpy(float), kind="stable")
    ranks = drawing.thinned(len(order), _MOST_DRAWN)
    if ax is None:
        title = f"{title or 'Estimates'}, with 95% intervals"
        title += drawing.first_of(_MOST_PANELS, mean.shape[1], "columns")
        height = _LINE * len(order) + 0.5 if len(order) <= _MOST_NAMED else 4.5
        figure, (axes,) = drawing.grid(1, min(mean.shape[1], _MOST_PANELS), title, height)
    elif not hasattr(ax, "hlines"):
        raise ModelError(f"`ax` must be one matplotlib Axes, not a {type(ax).__name__}.")
    elif mean.shape[1] > 1:
        raise ModelError(f"`ax` takes one column, but the estimate has {listing(mean.columns)}.")
    else:
        figure, axes = ax.figure, [ax]
    for column, panel in enumerate(axes):
        centre, *ends = (x.iloc[order[ranks], column].to_numpy(float) for x in (mean, lower, upper))
        is_crowded = len(order) > _MOST_NAMED
        panel.hlines(ranks + 1, *ends, color="C0", alpha=0.5, linewidth=0.7 if is_crowded else 1.5)
        panel.plot(centre, ranks + 1, "o", color="C0", markersize=1.5 if is_crowded else 4)
        if (ends[0] < 0).any() and (ends[1] > 0).any():
            panel.axvline(0, color=drawing.GREY, linewidth=0.6, zorder=0)
        if len(axes) > 1:
            drawing.entitle(panel, mean.columns[column])
        if column:
            panel.set_yticks([])
        else:
            _name_levels(panel, mean.index[order])
    return figure


def _name_levels(ax: Axes, levels: pd.Index) -> None:
    name = drawing.name_of(tuple(x for x in levels.names if x is not None) or "level")
    if len(levels) <= _MOST_NAMED:
        names = [drawing.name_of(label, 20) for label in levels]
        ax.set_yticks(np.arange(len(levels)) + 1, names, **drawing.AS_TEXT)
    ax.set_ylabel(name if len(levels) <= _MOST_NAMED else f"{name}, by rank", **drawing.AS_TEXT)
