"""Plots of estimates over time: an `Estimate`, and the components of a result."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ssdsl.backends import ALL
from ssdsl.backends.system import Normal
from ssdsl.data import Observations
from ssdsl.errors import ModelError
from ssdsl.results.plots import drawing
from ssdsl.results.plots.drawing import GREY, MOST_SERIES
from ssdsl.results.signals import Signals

if TYPE_CHECKING:
    from ssdsl.results.estimate import Estimate

_MOST_PANELS = 24
_MOST_LINES = 10  # as many as there are colours


class _Track(NamedTuple):
    """The rows of one unit, or all the rows where there are no units."""

    label: str
    rows: np.ndarray
    times: np.ndarray


def _tracks(index: pd.Index, most: int) -> tuple[list[_Track], int]:
    """The first tracks of an index of times or of (unit, time), and how many it has."""
    times = drawing.positions(index.get_level_values(-1))
    if index.nlevels == 1:
        return [_Track("", np.arange(len(index)), times)], 1
    codes, units = index.get_level_values(0).factorize()
    rows = [np.flatnonzero(codes == code) for code in range(min(len(units), most))]
    word = f"{index.names[0] or 'unit'} " if units.dtype.kind in "iuf" else ""
    tracks = [_Track(f"{word}{unit}", at, times[at]) for unit, at in zip(units, rows, strict=False)]
    return tracks, len(units)


def _in_time(found: "Estimate", part: Any) -> pd.DataFrame:
    """Repeated rows go by their times, not by their own labels."""
    frame = pd.DataFrame(part)
    return frame if found._times is None else frame.set_axis(found._times).sort_index(kind="stable")


def estimate(found: "Estimate") -> Any:
    """A panel for each column, with a line for each unit; for one column, a panel for each unit."""
    mean, var = _in_time(found, found.mean), _in_time(found, found.var)
    if mean.empty:
        raise ModelError(f"There is nothing to plot: {found._title or 'the estimate'} is empty.")
    by_unit = mean.shape[1] == 1 and mean.index.nlevels > 1
    tracks, n_units = _tracks(mean.index, MOST_SERIES if by_unit else _MOST_LINES)
    panels = [(label, at, tracks) for at, label in enumerate(mean.columns[:_MOST_PANELS])]
    if by_unit:
        panels = [((track.label, mean.columns[0]), 0, [track]) for track in tracks]
    title = f"{found._title or 'Estimates'}, with 95% bands"
    title += drawing.first_of(len(tracks), n_units, "units")
    title += drawing.first_of(_MOST_PANELS, mean.shape[1], "columns")
    figure, axes, ticks = _panels(len(panels), title)
    past, handles = _past(found), {}
    for ax, (label, column, own) in zip(axes, panels, strict=True):
        drawing.entitle(ax, label)
        estimates = [part.iloc[:, column].to_numpy(float) for part in (mean, var)]
        if mean.index.inferred_type in ("string", "categorical"):
            drawing.items(ax, mean.index, *estimates)
            continue
        times = [track.times for track in tracks]
        for number, track in enumerate(own):
            when, values = past.get(track.label, (track.times, np.zeros((0, mean.shape[1]))))
            if not np.isnan(values[:, column]).all():
                color = GREY if len(own) == 1 else f"C{number}"
                handles["data"] = _observed(ax, when, values[:, column], color)
                times.append(when)
        handles |= _paths(ax, own, *estimates)
        drawing.time_axis(ax, np.concatenate(times), ticks)
    if len(handles) > 1:
        drawing.legend(figure, handles)
    return figure


def _paths(ax: Any, tracks: list[_Track], mean: np.ndarray, var: np.ndarray) -> dict[str, Any]:
    """A line for each track, by its label; one grey line if all the units agree."""
    if len(tracks) == 1:
        _, rows, times = tracks[0]
        return {"estimate": drawing.path(ax, times, mean[rows], var[rows], "C0")}
    rows = np.concatenate([track.rows for track in tracks])
    times = np.concatenate([track.times for track in tracks])
    if len(np.unique(times)) < len(times) and drawing.one_per_time(times, mean[rows]):
        return {"all units": drawing.path(ax, times, mean[rows], var[rows], GREY)}
    return {
        label: drawing.path(ax, when, mean[at], var[at], f"C{number}", len(tracks))
        for number, (label, at, when) in enumerate(tracks)
    }


def _panels(count: int, title: str) -> tuple[Any, np.ndarray, int]:
    """A figure, this many axes, and the number of ticks that fit on one."""
    columns = 1 if count <= 4 else 2 if count <= 10 else 3
    figure, axes = drawing.grid(math.ceil(count / columns), columns, title)
    for spare in axes.flat[count:]:
        spare.remove()
    return figure, axes.flat[:count], _ticks(columns)


def _ticks(columns: int) -> int:
    return 9 if columns == 1 else 5


def _past(found: "Estimate") -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """The times and values of the data that the estimate carries, by unit."""
    if found._observed is None:
        return {}
    observed = _in_time(found, found._observed)
    values, (tracks, _) = observed.to_numpy(float), _tracks(observed.index, MOST_SERIES)
    return {label: (times, values[rows]) for label, rows, times in tracks}


def _observed(ax: Any, times: np.ndarray, values: np.ndarray, color: str) -> Any:
    if (times[1:] > times[:-1]).all():
        ax.plot(times, values, color=color, linewidth=0.6, alpha=0.7)
    return drawing.points(ax, times, values, color)


def components(signals: Signals) -> Any:
    """The data and each smoothed component: in a stack, or in a row for each series."""
    data, block = signals.data, signals.lowered.structure.block
    n_series = min(block.n_series, MOST_SERIES)
    effects, filled = signals.components(ALL), signals.interpolated()
    tracks, n_units = _tracks(data.row_index(), _MOST_LINES)
    title = "Smoothed components, with 95% bands" + drawing.first_of(len(tracks), n_units, "units")
    title += drawing.first_of(n_series, block.n_series, "series")
    terms = [
        [at for at, term in enumerate(block.terms) if series in block.series_of(term)]
        for series in range(n_series)
    ]
    depth = 1 + max(map(len, terms))
    shape = (depth, 1) if n_series == 1 else (n_series, depth)
    figure, axes = drawing.grid(*shape, title, height=1.6)
    times = np.concatenate([track.times for track in tracks])
    handles: dict[str, Any] = {}
    for series, (first, *rest) in enumerate(axes.reshape(n_series, depth)):
        drawing.entitle(first, name := data.series[series])
        handles |= _data(first, data, series, tracks, Normal(*(x[:, series] for x in filled)))
        for ax, at in zip(rest, terms[series], strict=False):
            term = block.terms[at].name
            drawing.entitle(ax, term if n_series == 1 else (name, term))
            handles |= _paths(ax, tracks, *(part[:, at, series] for part in effects))
        for spare in rest[len(terms[series]) :]:
            spare.remove()
    for ax in figure.axes:
        drawing.time_axis(ax, times, _ticks(shape[1]))
    if len(tracks) > 1:
        drawing.legend(figure, handles)
    return figure


def _data(
    ax: Any, data: Observations, series: int, tracks: list[_Track], filled: Normal
) -> dict[str, Any]:
    """The data with their gaps filled. An aggregate is a bar at its mean over its span."""
    handles = {}
    for number, (label, rows, times) in enumerate(tracks):
        y, color = data.y[rows, series], f"C{number}" if len(tracks) > 1 else GREY
        if data.repeated:
            handles[label] = drawing.points(ax, times, y, color)
            continue
        mean, var = (part[rows] for part in filled)
        handles[label] = drawing.path(ax, times, mean, var, color, len(tracks))
        if data.span is not None:
            span = data.span[rows, series]
            ends = np.flatnonzero((span > 1) & ~np.isnan(y))
            level = y[ends] / (span[ends] if data.aggregate == "sum" else 1)
            ax.hlines(level, times[ends - span[ends] + 1], times[ends], color=f"C{number}")
    return handles
