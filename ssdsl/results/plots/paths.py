"""Plots of estimates over time: an `Estimate`, and the components of a result."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ssdsl.data import Observations
from ssdsl.errors import ModelError
from ssdsl.results.inference import ALL
from ssdsl.results.plots import drawing
from ssdsl.results.plots.drawing import GREY, MOST_SERIES

if TYPE_CHECKING:
    from ssdsl.results.estimate import Estimate
    from ssdsl.results.result import Result

_MOST_PANELS = 24
_MOST_LINES = 10  # as many as there are colours


class _Track(NamedTuple):
    """The rows of one unit, or all the rows where there are no units."""

    unit: Any
    rows: np.ndarray
    times: np.ndarray


def _tracks(index: pd.Index, most: int) -> tuple[list[_Track], int]:
    """The first tracks of an index of times or of (unit, time), and how many it has."""
    times = drawing.positions(index.get_level_values(-1))
    if index.nlevels == 1:
        return [_Track(None, np.arange(len(index)), times)], 1
    codes, units = index.get_level_values(0).factorize()
    rows = [np.flatnonzero(codes == code) for code in range(min(len(units), most))]
    return [_Track(unit, at, times[at]) for unit, at in zip(units, rows, strict=False)], len(units)


def estimate(found: "Estimate") -> Any:
    """A panel for each column, with a line for each unit; for one column, a panel for each unit."""
    mean, var = pd.DataFrame(found.mean), pd.DataFrame(found.var)
    if mean.empty:
        raise ModelError(f"There is nothing to plot: this model has no {_subject(found)}.")
    by_unit = mean.shape[1] == 1 and mean.index.nlevels > 1
    tracks, n_units = _tracks(mean.index, MOST_SERIES if by_unit else _MOST_LINES)
    panels = [(column, tracks) for column in range(min(mean.shape[1], _MOST_PANELS))]
    title = f"{found._title or 'Estimates'}, with 95% bands"
    if by_unit:
        panels = [(0, [track]) for track in tracks]
        title = f"{drawing.name_of(mean.columns[0])}: {title}"
    title += drawing.first_of(len(tracks), n_units, "units")
    title += drawing.first_of(_MOST_PANELS, mean.shape[1], "columns")
    figure, axes, ticks = _panels(len(panels), title)
    past, handles = _past(found), {}
    for ax, (column, own) in zip(axes, panels, strict=True):
        times = [track.times for track in tracks]
        for number, (unit, rows, when) in enumerate(own):
            if unit in past:
                times.append(past[unit][0])
                color = GREY if len(own) == 1 else f"C{number}"
                handles["data"] = _observed(ax, times[-1], past[unit][1][:, column], color)
            values = (table.iloc[rows, column].to_numpy(float) for table in (mean, var))
            label = str(unit) if len(own) > 1 else "estimate"
            handles[label] = drawing.path(ax, when, next(values), next(values), f"C{number}")
        drawing.entitle(ax, own[0].unit if by_unit else mean.columns[column])
        drawing.time_axis(ax, np.concatenate(times), ticks)
    if len(handles) > 1:
        drawing.legend(figure, handles)
    return figure


def _subject(found: "Estimate") -> str:
    return found._title.lower() or "such values"


def _panels(count: int, title: str) -> tuple[Any, np.ndarray, int]:
    """A figure, this many axes, and the number of ticks that fit on one."""
    columns = 1 if count <= 4 else 2 if count <= 10 else 3
    figure, axes = drawing.grid(math.ceil(count / columns), columns, title)
    for spare in axes.flat[count:]:
        spare.remove()
    return figure, axes.flat[:count], _ticks(columns)


def _ticks(columns: int) -> int:
    return 9 if columns == 1 else 5


def _past(found: "Estimate") -> dict[Any, tuple[np.ndarray, np.ndarray]]:
    """The times and values of the data that the estimate carries, by unit."""
    if found._observed is None:
        return {}
    values = pd.DataFrame(found._observed).to_numpy(float)
    tracks, _ = _tracks(found._observed.index, MOST_SERIES)
    return {unit: (times, values[rows]) for unit, rows, times in tracks}


def _observed(ax: Any, times: np.ndarray, values: np.ndarray, color: str) -> Any:
    ax.plot(times, values, color=color, linewidth=0.6, alpha=0.7)
    return drawing.points(ax, times, values, color)


def components(result: "Result") -> Any:
    """The data and each smoothed component: in a stack, or in a row for each series."""
    data, block = result._record.data, result._record.structure.block
    inference, n_series = result._record.inference, min(block.n_series, MOST_SERIES)
    effects, filled = inference.effects(ALL), inference.interpolated()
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
    times, handles = np.concatenate([track.times for track in tracks]), {}
    for series, (first, *rest) in enumerate(axes.reshape(n_series, depth)):
        drawing.entitle(first, name := data.series[series])
        for number, track in enumerate(tracks):
            color = f"C{number}" if len(tracks) > 1 else GREY
            mean, var = (part[track.rows, series] for part in filled)
            handles[str(track.unit)] = _series(first, data, series, track, mean, var, color)
        for ax, at in zip(rest, terms[series], strict=False):
            term = block.terms[at].name
            drawing.entitle(ax, term if n_series == 1 else (name, term))
            for number, (_, rows, when) in enumerate(tracks):
                mean, var = (part[rows, at, series] for part in effects)
                drawing.path(ax, when, mean, var, f"C{number}")
        for spare in rest[len(terms[series]) :]:
            spare.remove()
    for ax in figure.axes:
        drawing.time_axis(ax, times, _ticks(shape[1]))
    if len(handles) > 1:
        drawing.legend(figure, handles)
    return figure


def _series(
    ax: Any,
    data: Observations,
    series: int,
    track: _Track,
    mean: np.ndarray,
    var: np.ndarray,
    color: str,
) -> Any:
    """The data with their gaps filled. An aggregate is a bar at its mean over its span."""
    y = data.y[track.rows, series]
    if data.repeated:
        return drawing.points(ax, track.times, y, color)
    if data.span is not None:
        span = data.span[track.rows, series]
        ends = np.flatnonzero((span > 1) & ~np.isnan(y))
        level = y[ends] / (span[ends] if data.aggregate == "sum" else 1)
        ax.hlines(level, track.times[ends - span[ends] + 1], track.times[ends], color="C1")
    return drawing.path(ax, track.times, mean, var, color)
