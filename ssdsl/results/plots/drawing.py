"""What all the plots share: the grid of panels, the time axis, paths with bands, and labels."""

from __future__ import annotations

from collections.abc import Mapping
from importlib import import_module
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
import pandas as pd

from ssdsl.backends.system import Normal
from ssdsl.data.calendars.kinds import as_dates
from ssdsl.errors import SSDSLError
from ssdsl.posteriors.marginals import Skewed

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

GREY = "0.3"
MOST_SERIES = 12
_MOST_POINTS = 20_000  # more would only hide each other
REACH = 1.959964  # standard deviations to the edge of a 95% band
_EARLY = 0.25  # the share of a path in which it may be barely determined
_WIDE = 2  # as it is where its band is this many times as wide as usual
AS_TEXT = {"parse_math": False, "usetex": False}


class NoMatplotlib(SSDSLError, ImportError):
    """A plot was asked for without the `plot` extra."""


class Band(NamedTuple):
    """Means, and the ends of their 95% intervals."""

    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def of(cls, moments: Normal) -> Self:
        if isinstance(moments, Skewed):
            return cls(moments.mean, moments.quantile(0.025), moments.quantile(0.975))
        reach = REACH * np.sqrt(moments.var)
        return cls(moments.mean, moments.mean - reach, moments.mean + reach)

    def at(self, where: np.ndarray | tuple[slice | int, ...]) -> Band:
        return Band(*(part[where] for part in self))


def grid(rows: int, columns: int, title: str, height: float = 1.9) -> tuple[Figure, np.ndarray]:
    """A figure and its axes (rows, columns). `height` is that of a row, in inches."""
    try:
        import_module("matplotlib")
    except ImportError:
        raise NoMatplotlib("Plots need matplotlib: pip install 'ssdsl[plot]'.") from None
    from ssdsl.results.plots.figure import ShowableFigure

    size = max(8.5, 3.3 * columns), max(4.2, height * rows + 0.7)
    figure = ShowableFigure(figsize=size, layout="constrained")
    figure.suptitle(title, **AS_TEXT)
    axes = figure.subplots(rows, columns, squeeze=False)
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize="small")
        ax.yaxis.get_offset_text().set_fontsize("small")
    return figure, axes


def name_of(label: object, most: int = 36) -> str:
    """A column's label, with its middle cut out if it would run into the next panel."""
    text = ": ".join(map(str, label)) if isinstance(label, tuple) else str(label)
    text = " ".join(text.split())
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"


def entitle(ax: Axes, label: object) -> None:
    ax.set_title(name_of(label), fontsize="medium", **AS_TEXT)


def legend(figure: Figure, handles: Mapping[str, Artist]) -> None:
    """One legend, below the panels."""
    blanks = [" "] * len(handles)  # matplotlib would skip a label that starts with "_"
    columns = 5 if max(map(len, handles)) < 15 else 3
    box = figure.legend(
        list(handles.values()), blanks, loc="outside lower center", ncols=columns, frameon=False
    )
    for text, label in zip(box.get_texts(), handles, strict=True):
        text.set(text=name_of(label, 24), **AS_TEXT)


def first_of(shown: int, total: int, what: str) -> str:
    """The words that a title needs where some are left out."""
    return f" (first {shown} of {total} {what})" if total > shown else ""


def positions(index: pd.Index) -> np.ndarray:
    """Labels as matplotlib can place them: dates or numbers, or else their own count."""
    index = as_dates(index)
    if isinstance(index, pd.TimedeltaIndex):
        return np.asarray(index / pd.Timedelta(days=1))
    if index.inferred_type in ("datetime64", "datetime", "date"):
        return pd.DatetimeIndex(index).tz_localize(None).to_numpy()
    return index.to_numpy() if index.dtype.kind in "iuf" else np.arange(len(index))


def items(ax: Axes, labels: pd.Index, band: Band) -> None:
    """Rows that have names, not times: a point and a 95% bar for each."""
    places = np.arange(len(labels))
    _bars(ax, places, band, "C0")
    points(ax, places, band.mean, "C0")
    named = thinned(len(labels), 25)
    names = [name_of(label, 20) for label in labels[named]]
    ax.set_xticks(named, names, rotation=90 if len(names) > 3 else 0, **AS_TEXT)
    ax.set_xlim(-0.5, len(labels) - 0.5)


def time_axis(ax: Axes, times: np.ndarray, ticks: int) -> None:
    """Spans the times and all else that is drawn, with at most about `ticks` labels."""
    from matplotlib import dates, ticker

    ax.xaxis.update_units(times)
    if (span := times.max() - times.min()) > 0 * span:
        ends = np.asarray(ax.xaxis.convert_units(np.array([times.min(), times.max()])), float)
        ax.update_datalim(np.column_stack([ends, ends]), updatey=False)
        ax.margins(x=0.02)
    if times.dtype.kind == "M":
        locator = dates.AutoDateLocator(minticks=2, maxticks=ticks)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    else:
        locator = ticker.MaxNLocator(ticks, steps=[1, 2, 5, 10], integer=times.dtype.kind != "f")
        ax.ticklabel_format(axis="x", useOffset=False)
    ax.xaxis.set_major_locator(locator)


def thinned(n: int, most: int = _MOST_POINTS) -> np.ndarray:
    """Evenly spaced positions among n, the first and last included."""
    return np.linspace(0, n - 1, min(n, most)).round().astype(int)


def points(ax: Axes, times: np.ndarray, values: np.ndarray, color: str) -> Artist:
    seen = np.flatnonzero(np.isfinite(values))
    seen, crowded = seen[thinned(len(seen))], len(seen) > 500
    style = {"markersize": 2 if crowded else 4, "alpha": 0.4 if crowded else 1}
    return ax.plot(times[seen], values[seen], ".", color=color, rasterized=crowded, **style)[0]


def path(
    ax: Axes, times: np.ndarray, band: Band, color: str, among: int = 1, is_forecast: bool = False
) -> Artist:
    """A line in its band, which is fainter `among` several in a panel. Its first, barely
    determined values are drawn, but may run off the axis. A forecast has no such values."""
    before = ax.dataLim.intervaly.copy()
    handle = _line(ax, times, band, color, among)
    if not is_forecast and (undetermined := _barely_determined(band)).any():
        values = np.append(band.at(~undetermined), before)
        values = values[np.isfinite(values)]
        ax.dataLim.intervaly = values.min(), values.max()
        ax.autoscale_view()
    return handle


def _barely_determined(band: Band) -> np.ndarray:
    known = np.isfinite(band.mean) & np.isfinite(band.lower) & np.isfinite(band.upper)
    widths, undetermined = band.upper[known] - band.lower[known], np.zeros(len(known), bool)
    if len(widths) and (usual := np.median(widths)) > 0:
        undetermined[known] = (widths > _WIDE * usual) & (
            np.arange(len(widths)) < _EARLY * len(widths)
        )
    return undetermined


def _line(ax: Axes, times: np.ndarray, band: Band, color: str, among: int) -> Artist:
    """Values that differ within a period are points instead."""
    if (times[1:] <= times[:-1]).any():
        if not one_per_time(times, band.mean):
            if len(times) <= 200:
                _bars(ax, times, band, color)
            return points(ax, times, band.mean, color)
        times, firsts = np.unique(times, return_index=True)
        band = band.at(firsts)
    known = np.pad(np.isfinite(band.mean), 1)
    if (alone := known[1:-1] & ~known[:-2] & ~known[2:]).any():  # a line would not show them
        _bars(ax, times[alone], band.at(alone), color)
        points(ax, times[alone], band.mean[alone], color)
    if (band.lower < band.upper).any():
        alpha = 0.2 / among**0.5
        ax.fill_between(times, band.lower, band.upper, color=color, alpha=alpha, linewidth=0)
    return ax.plot(times, band.mean, color=color, linewidth=1.2)[0]


def one_per_time(times: np.ndarray, values: np.ndarray) -> bool:
    """Whether the values of each time agree, up to rounding."""
    _, firsts, period = np.unique(times, return_index=True, return_inverse=True)
    rounding = 1e-9 * np.abs(np.nan_to_num(values)).max()
    return np.allclose(values, values[firsts][period], rtol=0, atol=rounding, equal_nan=True)


def _bars(ax: Axes, times: np.ndarray, band: Band, color: str) -> None:
    ax.vlines(times, band.lower, band.upper, color=color, alpha=0.3, linewidth=3)
