"""Plots of estimates over time: an `Estimate`, and the components of a result."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ssdsl.backends import ALL
from ssdsl.data import Observations
from ssdsl.errors import ModelError, listing, warn
from ssdsl.results.original import Skewed
from ssdsl.results.plots import drawing
from ssdsl.results.plots.drawing import GREY, MOST_SERIES, Band
from ssdsl.results.signals import Signals

if TYPE_CHECKING:
    from ssdsl.results.estimate import Estimate

_MOST_PANELS = 24
_MOST_LINES = 10  # as many as there are colours

_Past = dict[str, tuple[np.ndarray, np.ndarray]]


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


def estimate(found: "Estimate", ax: Any = None) -> Any:
    """A panel for each column, with a line for each unit; for one column, a panel for each unit.
    The given axes are the one panel."""
    mean, *ends = (_in_time(found, part) for part in (found.mean, *found.interval()))
    if mean.empty:
        raise ModelError(f"There is nothing to plot: {found._title or 'the estimate'} is empty.")
    band = Band(*(part.to_numpy(float, na_value=np.nan) for part in (mean, *ends)))
    if ax is not None:
        return _into(ax, found, mean, band)
    by_unit = mean.shape[1] == 1 and mean.index.nlevels > 1
    tracks, n_units = _tracks(mean.index, MOST_SERIES if by_unit else _MOST_LINES)
    panels = [(label, at, tracks) for at, label in enumerate(mean.columns[:_MOST_PANELS])]
    if by_unit:
        panels = [((track.label, mean.columns[0]), 0, [track]) for track in tracks]
    title = f"{found._title or 'Estimates'}, with 95% bands"
    title += drawing.first_of(len(tracks), n_units, "units")
    title += drawing.first_of(_MOST_PANELS, mean.shape[1], "columns")
    figure, axes, ticks = _panels(len(panels), title)
    past, handles = _past(found), dict[str, Any]()
    for panel, (label, column, own) in zip(axes, panels, strict=True):
        drawing.entitle(panel, label)
        handles |= _column(panel, mean.index, band, column, own, past, ticks)
    if len(handles) > 1:
        drawing.legend(figure, handles)
    return figure


def _into(ax: Any, found: "Estimate", mean: pd.DataFrame, band: Band) -> Any:
    """Leaves titles and legends to the owner of the axes."""
    if not hasattr(ax, "fill_between"):
        raise ModelError(f"`ax` must be one matplotlib Axes, not a {type(ax).__name__}.")
    if mean.shape[1] > 1:
        raise ModelError(
            f"`ax` takes an estimate of one column, but this has {listing(mean.columns)}. Leave "
            "`ax` out, or pick one, as in Estimate(e.mean[name], e.var[name])."
        )
    tracks, n_units = _tracks(mean.index, _MOST_LINES)
    if n_units > len(tracks):
        warn(f"Only the first {len(tracks)} of {n_units} units are drawn.")
    for label, line in _column(ax, mean.index, band, 0, tracks, _past(found), _ticks(2)).items():
        line.set_label(label.replace("$", r"\$"))
    return ax.figure


def _column(
    ax: Any, index: pd.Index, band: Band, column: int, tracks: list[_Track], past: _Past, ticks: int
) -> dict[str, Any]:
    """One column of an estimate beside its data. Gives the lines, by their labels."""
    band = band.at(np.s_[:, column])
    if index.inferred_type in ("string", "categorical"):
        drawing.items(ax, index, band)
        return {}
    handles = {}
    for number, track in enumerate(tracks):
        if track.label not in past:
            continue
        times, values = past[track.label]
        if not np.isnan(values[:, column]).all():
            color = GREY if len(tracks) == 1 else f"C{number}"
            handles["data"] = _observed(ax, times, values[:, column], color)
    handles |= _paths(ax, tracks, band)
    drawing.time_axis(ax, drawing.positions(index.get_level_values(-1)), ticks)
    return handles


def _paths(ax: Any, tracks: list[_Track], band: Band) -> dict[str, Any]:
    """A line for each track, by its label; one grey line if all the units agree."""
    if len(tracks) == 1:
        _, rows, times = tracks[0]
        return {"estimate": drawing.path(ax, times, band.at(rows), "C0")}
    rows = np.concatenate([track.rows for track in tracks])
    times = np.concatenate([track.times for track in tracks])
    if len(np.unique(times)) < len(times) and drawing.one_per_time(times, band.mean[rows]):
        return {"all units": drawing.path(ax, times, band.at(rows), GREY)}
    return {
        label: drawing.path(ax, when, band.at(at), f"C{number}", len(tracks))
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


def _past(found: "Estimate") -> _Past:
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
    filled, effects = _filled(signals), Band.normal(*signals.components(ALL))
    latent = {density.series for density in block.densities}
    noisy = {at for at, term in enumerate(block.terms) if term.states and term.H}
    without_noise = Band.normal(*signals.without_noise()) if noisy else effects
    tracks, n_units = _tracks(data.row_index(), _MOST_LINES)
    title = "Smoothed components, with 95% bands" + drawing.first_of(len(tracks), n_units, "units")
    title += drawing.first_of(n_series, block.n_series, "series")
    terms = [
        [at for at, term in enumerate(block.terms) if series in block.series_of(term)]
        for series in range(n_series)
    ]
    # A lone term with no noise to leave out would only repeat the data.
    shown = (len(own) > 1 or noisy.intersection(own) or s in latent for s, own in enumerate(terms))
    terms = [own if is_shown else [] for own, is_shown in zip(terms, shown, strict=True)]
    depth = 1 + max(map(len, terms))
    shape = (depth, 1) if n_series == 1 else (n_series, depth)
    figure, axes = drawing.grid(*shape, title, height=1.6)
    times = np.concatenate([track.times for track in tracks])
    handles: dict[str, Any] = {}
    for series, (first, *rest) in enumerate(axes.reshape(n_series, depth)):
        drawing.entitle(first, name := data.series[series])
        handles |= _data(first, data, series, tracks, filled.at(np.s_[:, series]))
        for number, (_, rows, when) in enumerate(tracks if series in latent else ()):
            drawing.points(first, when, data.y[rows, series], f"C{number}")
        for ax, at in zip(rest, terms[series], strict=False):
            term, band = block.terms[at].name, effects
            if at in noisy:
                term, band = f"{term} signal", without_noise
            drawing.entitle(ax, term if n_series == 1 else (name, term))
            handles |= _paths(ax, tracks, band.at(np.s_[:, at, series]))
        for spare in rest[len(terms[series]) :]:
            spare.remove()
    for ax in figure.axes:
        drawing.time_axis(ax, times, _ticks(shape[1]))
    if len(tracks) > 1:
        drawing.legend(figure, handles)
    return figure


def _filled(signals: Signals) -> Band:
    """The interpolated series. A distribution that cannot be drawn has no known mean."""
    if not all(density.source._can_draw for density in signals.plan.block.densities):
        return Band(*np.full((3, *signals.data.y.shape), np.nan))
    found = signals.interpolated()
    if not isinstance(found, Skewed):
        return Band.normal(*found)
    return Band(found.mean, found.quantile(0.025), found.quantile(0.975))


def _data(
    ax: Any, data: Observations, series: int, tracks: list[_Track], filled: Band
) -> dict[str, Any]:
    """The data with their gaps filled. An aggregate is a bar at its mean over its span."""
    handles = {}
    for number, (label, rows, times) in enumerate(tracks):
        y, color = data.y[rows, series], f"C{number}" if len(tracks) > 1 else GREY
        if data.repeated:
            handles[label] = drawing.points(ax, times, y, color)
            continue
        handles[label] = drawing.path(ax, times, filled.at(rows), color, len(tracks))
        if data.span is not None:
            span = data.span[rows, series]
            ends = np.flatnonzero((span > 1) & ~np.isnan(y))
            level = y[ends] / data.aggregated(np.ones(data.y.shape))[rows[ends], series]
            ax.hlines(level, times[ends - span[ends] + 1], times[ends], color=f"C{number}")
    return handles
