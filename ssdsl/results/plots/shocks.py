"""Plots of what moves the series: impulse responses, decompositions and news."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from pandas.plotting import PlotAccessor

from ssdsl.errors import ModelError
from ssdsl.results.plots import drawing
from ssdsl.results.plots.drawing import GREY, MOST_SERIES

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.figure import Figure


_MOST_SIDE = 6  # rows and columns of a grid of responses
_MOST_COLOURS = 10
_MOST_BARS = 20
_OTHERS = "0.75"


class FramePlot(PlotAccessor):
    """A frame's `plot`: its own picture if there are no arguments, and otherwise pandas'."""

    def __init__(self, frame: pd.DataFrame, draw: Callable[[pd.DataFrame], Figure]) -> None:
        super().__init__(frame)
        self._frame, self._draw = frame, draw

    def __call__(self, *args: object, **options: object) -> Figure:
        return super().__call__(*args, **options) if args or options else self._draw(self._frame)


def shock_titles(names: Iterable[str]) -> dict[str, str]:
    """A plain name for each shock: its series, as "rate" for `var.value[rate]`, or its term or
    state. The term stays where shocks could not be told apart without it."""
    with_terms = {name: re.sub(r"\.value(?=\[|$)", "", name) for name in names}
    bare = {name: re.sub(r"^\w+(\.(.+)|\[(.+)\])$", r"\2\3", x) for name, x in with_terms.items()}
    terms = {re.split(r"[.\[]", name)[0] for name in with_terms if "." in name}
    if len(terms) == 1 and len(set(bare.values())) == len(bare):
        return bare
    return {name: x.replace(".", " ", 1) for name, x in with_terms.items()}


def responses(title: str, mean: pd.DataFrame, lower: pd.DataFrame, upper: pd.DataFrame) -> Figure:
    shocks, series = (mean.columns.unique(level) for level in range(2))
    if (lower < upper).any(axis=None):
        title += ", with 95% bands"
    title += drawing.first_of(_MOST_SIDE, len(shocks), "shocks")
    title += drawing.first_of(_MOST_SIDE, len(series), "series")
    titles = shock_titles(shocks)
    shocks, series, steps = shocks[:_MOST_SIDE], series[:_MOST_SIDE], mean.index.to_numpy()
    figure, axes = drawing.grid(len(series), len(shocks), title)
    for (row, column), ax in np.ndenumerate(axes):
        pair = shocks[column], series[row]
        drawing.entitle(ax, f"{titles[pair[0]]} → {pair[1]}")
        ax.axhline(0, color=GREY, linewidth=0.6)
        ax.fill_between(steps, lower[pair], upper[pair], color="C0", alpha=0.2, linewidth=0)
        ax.plot(steps, mean[pair], color="C0", linewidth=1.2, marker="." if len(steps) < 2 else "")
        drawing.time_axis(ax, steps, 5)
        if column:
            ax.sharey(axes[row, 0])
    figure.supxlabel("periods after the shock", fontsize="medium")
    return figure


def shares(frame: pd.DataFrame) -> Figure:
    series, steps = frame.columns.unique(0), frame.index.to_numpy()
    title = "Shares of the forecast variance, by periods ahead"
    title += drawing.first_of(MOST_SERIES, len(series), "series")
    series = series[:MOST_SERIES]
    weights = frame[series].sum().groupby(level=1, sort=False).sum()
    columns = min(len(series), 3)
    figure, axes = drawing.grid(math.ceil(len(series) / columns), columns, title, height=2.4)
    handles = {}
    for ax, name in zip(axes.flat, series, strict=False):
        edges, below = np.append(steps - 0.5, steps[-1] + 0.5), np.zeros(len(steps))
        for label, share, colour in _layers(frame[name], weights):
            top = below + share
            handles[label] = ax.stairs(top, edges, baseline=below, fill=True, color=colour)
            below = top
        drawing.entitle(ax, name)
        drawing.time_axis(ax, steps, 5)
        ax.set(xlim=edges[[0, -1]], ylim=(0, 1))
    for spare in axes.flat[len(series) :]:
        spare.remove()
    if handles:
        drawing.legend(figure, handles)
    return figure


def _layers(parts: pd.DataFrame, weights: pd.Series) -> list[tuple[str, np.ndarray, str]]:
    """The title, values and colour of the sources with the most weight, and of all the others."""
    parts, titles = parts.fillna(0), shock_titles(weights.index)
    shown = [name for name in weights.index if name in weights.nlargest(_MOST_COLOURS).index]
    layers = [(titles[name], parts[name].to_numpy(), f"C{k}") for k, name in enumerate(shown)]
    if others := [name for name in weights.index if name not in shown]:
        layers.append(("others", parts[others].sum(axis=1).to_numpy(), _OTHERS))
    return layers


def history(frame: pd.DataFrame) -> Figure:
    """A panel for each series of each unit. The bars leave out `initial`, which may dwarf them."""
    sources = frame.drop(columns="initial", level=1)
    weights = sources.abs().sum().groupby(level=1, sort=False).sum()
    units = frame.index.unique(0) if frame.index.nlevels > 1 else [None]
    panels = list(itertools.product(units, frame.columns.unique(0)))
    title = "What the shocks have added to the path from the initial state"
    title += drawing.first_of(_MOST_SIDE, len(panels), "panels")
    figure, axes = drawing.grid(min(len(panels), _MOST_SIDE), 1, title, height=2.6)
    handles: dict[str, Artist] = {}
    for ax, (unit, series) in zip(axes.flat, panels, strict=False):
        parts = sources[series] if unit is None else sources[series].xs(unit)
        times, ends = drawing.positions(parts.index), np.zeros((2, len(parts)))
        for label, values, colour in _layers(parts, weights[weights > 0]):
            for side, added in enumerate((values.clip(min=0), values.clip(max=0))):
                top = ends[side] + added
                handles[label] = ax.fill_between(
                    times, ends[side], top, step="mid", color=colour, linewidth=0
                )
                ends[side] = top
        handles["total"] = ax.plot(times, ends.sum(axis=0), color="black", linewidth=0.8)[0]
        drawing.entitle(ax, series if unit is None else (unit, series))
        drawing.time_axis(ax, times, 9)
    drawing.legend(figure, handles)
    return figure


def news(frame: pd.DataFrame) -> Figure:
    if frame.empty:
        raise ModelError("There is nothing to plot: the vintage has no news.")
    series = frame.index.get_level_values("series").to_numpy()
    impacts = frame.impact.groupby([series, frame.kind.to_numpy()]).sum().unstack(fill_value=0.0)
    impacts = impacts.iloc[np.argsort(-impacts.abs().sum(axis=1).to_numpy(), kind="stable")]
    if len(rest := impacts.iloc[_MOST_BARS:]) > 1:
        impacts = pd.concat(
            [impacts.iloc[:_MOST_BARS], rest.sum().to_frame(f"{len(rest)} others").T]
        )
    title = f"Impact of the news on the nowcast: {frame.impact.sum():+.4g} in all"
    figure, axes = drawing.grid(1, 1, title, height=0.3 * len(impacts))
    ax, places, handles = axes[0, 0], np.arange(len(impacts)), {}
    left = np.zeros(len(impacts))
    for kind, colour in (("revised", "C1"), ("new", "C0")):
        if kind in impacts:
            widths = impacts[kind].to_numpy()
            begins = np.where(left * widths > 0, left, 0)
            handles[kind], left = ax.barh(places, widths, 0.7, begins, color=colour), widths
    ax.axvline(0, color=GREY, linewidth=0.6)
    ax.set_yticks(places, [drawing.name_of(name) for name in impacts.index], parse_math=False)
    ax.invert_yaxis()
    drawing.legend(figure, handles)
    return figure
