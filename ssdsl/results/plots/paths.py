"""Plots of an estimate, of the components or regimes of a result, and of a backtest."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from ssdsl.backends import ALL
from ssdsl.backends.system import Normal
from ssdsl.data import Observations, boxcox
from ssdsl.errors import ModelError, listing, warn
from ssdsl.posteriors.signals import Signals
from ssdsl.results.plots import drawing
from ssdsl.results.plots.drawing import GREY, MOST_SERIES, Band
from ssdsl.symbolic.block import Block

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS = 24
_MOST_LINES = 10  # as many as there are colours
_MOST_REGIME_PANELS = 4  # of series, and of units
_MOST_BACKTEST_PANELS = 6
_MOST_EFFECTS = 4  # series side by side
_MOST_ORIGINS = 20  # more would only hide each other


_Past = dict[str, tuple[np.ndarray, np.ndarray]]
_MOST_LEVEL_PANELS = 6
_MOST_NAMED = 40  # levels, past which their labels would overlap
_MOST_DRAWN = 400  # levels, past which an even sample of the ranks looks the same
_LINE = 0.16  # inches for each named level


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


def estimate(
    title: str, parts: Sequence[pd.DataFrame], observed: pd.DataFrame | None, ax: Axes | None
) -> Figure:
    """A panel for each column, with a line for each unit; for one column, a panel for each unit.
    The `parts` are the mean and the ends of its interval. The given axes are the one panel."""
    mean, past = parts[0], _past(observed)
    if mean.empty:
        raise ModelError(f"There is nothing to plot: {title or 'the estimate'} is empty.")
    band = Band(*(part.to_numpy(float, na_value=np.nan) for part in parts))
    if ax is not None:
        return _into(ax, past, mean, band)
    by_unit = mean.shape[1] == 1 and mean.index.nlevels > 1
    tracks, n_units = _tracks(mean.index, MOST_SERIES if by_unit else _MOST_LINES)
    panels = [(label, at, tracks) for at, label in enumerate(mean.columns[:_MOST_PANELS])]
    if by_unit:
        panels = [((track.label, mean.columns[0]), 0, [track]) for track in tracks]
    title = f"{title or 'Estimates'}, with 95% bands"
    title += drawing.first_of(len(tracks), n_units, "units")
    title += drawing.first_of(_MOST_PANELS, mean.shape[1], "columns")
    figure, axes, ticks = _panels(len(panels), title)
    handles: dict[str, Artist] = {}
    for panel, (label, column, panel_tracks) in zip(axes, panels, strict=True):
        drawing.entitle(panel, label)
        handles |= _column(panel, mean.index, band, column, panel_tracks, past, ticks)
    if len(handles) > 1:
        drawing.legend(figure, handles)
    return figure


def effect(rows: Sequence[Sequence[pd.DataFrame]], observed: pd.DataFrame) -> Figure:
    """A column for each series, with the forecast beside the data, the differences and their total.
    Each of the three `rows` has a mean and the ends of its interval."""
    index, series = rows[0][0].index, rows[0][0].columns
    tracks, n_units = _tracks(index, _MOST_LINES)
    title = "Later data against their forecast, with 95% bands"
    title += drawing.first_of(len(tracks), n_units, "units")
    title += drawing.first_of(_MOST_EFFECTS, len(series), "series")
    figure, axes = drawing.grid(len(rows), min(len(series), _MOST_EFFECTS), title, height=2.2)
    headings = ("data and counterfactual", "difference", "running total of the differences")
    handles: dict[str, Artist] = {}
    for (row, column), ax in np.ndenumerate(axes):
        band = Band(*(part.to_numpy(float) for part in rows[row]))
        past, ticks = _past(None if row else observed), _ticks(axes.shape[1])
        drawn = _column(ax, index, band, column, tracks, past, ticks)
        heading = f"{drawing.name_of(series[column], 20)}: {headings[row]}"
        ax.set_title(heading, fontsize="medium", **drawing.AS_TEXT)
        ax.axvline(tracks[0].times[0], color=GREY, linewidth=0.6, linestyle="--")
        if row:
            ax.axhline(0, color=GREY, linewidth=0.6)
            ax.set_xlim(axes[0, column].get_xlim())
        elif len(tracks) > 1:
            handles |= drawn
    if handles:
        drawing.legend(figure, handles)
    return figure


def _require_one_panel(ax: Axes, mean: pd.DataFrame) -> None:
    if not hasattr(ax, "fill_between"):
        raise ModelError(f"`ax` must be one matplotlib Axes, not a {type(ax).__name__}.")
    if mean.shape[1] > 1:
        raise ModelError(
            f"`ax` takes an estimate of one column, but this has {listing(mean.columns)}. Leave "
            "`ax` out, or pick one, as in Estimate(e.mean[name], e.var[name])."
        )


def _into(ax: Axes, past: _Past, mean: pd.DataFrame, band: Band) -> Figure:
    """Leaves titles and legends to the owner of the axes."""
    _require_one_panel(ax, mean)
    tracks, n_units = _tracks(mean.index, _MOST_LINES)
    if n_units > len(tracks):
        warn(f"Only the first {len(tracks)} of {n_units} units are drawn.")
    for label, line in _column(ax, mean.index, band, 0, tracks, past, _ticks(2)).items():
        line.set_label(label.replace("$", r"\$"))
    return ax.figure


def _column(
    ax: Axes,
    index: pd.Index,
    band: Band,
    column: int,
    tracks: list[_Track],
    past: _Past,
    ticks: int,
) -> dict[str, Artist]:
    """One column of an estimate beside its data. Gives the lines, by their labels."""
    band = band.at(np.s_[:, column])
    if index.inferred_type in ("string", "categorical"):
        drawing.items(ax, index, band)
        return {}
    handles, is_forecast = {}, False
    for number, track in enumerate(tracks):
        if track.label not in past:
            continue
        times, values = past[track.label]
        is_forecast = times[-1] < track.times[-1]
        if not np.isnan(values[:, column]).all():
            color = GREY if len(tracks) == 1 else f"C{number}"
            handles["data"] = _observed(ax, times, values[:, column], color)
    handles |= _paths(ax, tracks, band, is_forecast)
    drawing.time_axis(ax, drawing.positions(index.get_level_values(-1)), ticks)
    return handles


def _paths(
    ax: Axes, tracks: list[_Track], band: Band, is_forecast: bool = False
) -> dict[str, Artist]:
    """A line for each track, by its label; one grey line if all the units agree."""
    if len(tracks) == 1:
        _, rows, times = tracks[0]
        return {"estimate": drawing.path(ax, times, band.at(rows), "C0", 1, is_forecast)}
    rows = np.concatenate([track.rows for track in tracks])
    times = np.concatenate([track.times for track in tracks])
    if len(np.unique(times)) < len(times) and drawing.one_per_time(times, band.mean[rows]):
        return {"all units": drawing.path(ax, times, band.at(rows), GREY)}
    return {
        label: drawing.path(ax, when, band.at(at), f"C{number}", len(tracks), is_forecast)
        for number, (label, at, when) in enumerate(tracks)
    }


def _panels(count: int, title: str) -> tuple[Figure, np.ndarray, int]:
    """A figure, this many axes, and the number of ticks that fit on one."""
    columns = 1 if count <= 4 else 2 if count <= 10 else 3
    figure, axes = drawing.grid(math.ceil(count / columns), columns, title)
    for spare in axes.flat[count:]:
        spare.remove()
    return figure, axes.flat[:count], _ticks(columns)


def _ticks(columns: int) -> int:
    return 9 if columns == 1 else 5


def _past(observed: pd.DataFrame | None) -> _Past:
    """The times and values of the data that the estimate carries, by unit."""
    if observed is None:
        return {}
    values, (tracks, _) = observed.to_numpy(float), _tracks(observed.index, MOST_SERIES)
    return {label: (times, values[rows]) for label, rows, times in tracks}


def _observed(ax: Axes, times: np.ndarray, values: np.ndarray, color: str) -> Artist:
    if (times[1:] > times[:-1]).all():
        ax.plot(times, values, color=color, linewidth=0.6, alpha=0.7)
    return drawing.points(ax, times, values, color)


def components(
    data: Observations, block: Block, moments: Callable[[Callable[[Signals], Normal]], Normal]
) -> Figure:
    """The data and each smoothed component: in a stack, or in a row for each series.

    `moments` answers a question about the signals, averaged over any draws of the parameters.
    """
    n_series = min(block.n_series, MOST_SERIES)
    filled = Band(*np.full((3, *data.y.shape), np.nan))
    if all(density.source._can_draw for density in block.densities):  # or else y has no known mean
        filled = Band.of(moments(lambda signals: signals.interpolated()))
    effects = Band.of(moments(lambda signals: signals.components(ALL)))
    latent = {density.series for density in block.densities}
    noisy = {at for at, term in enumerate(block.terms) if term.states and term.H}
    without_noise = Band.of(moments(lambda signals: signals.without_noise())) if noisy else effects
    tracks, n_units = _tracks(data.row_index(), _MOST_LINES)
    title = "Smoothed components, with 95% bands" + drawing.first_of(len(tracks), n_units, "units")
    title += drawing.first_of(n_series, block.n_series, "series")
    terms = [
        [at for at, term in enumerate(block.terms) if series in block.series_of(term)]
        for series in range(n_series)
    ]
    for series, of_series in enumerate(terms):
        if len(of_series) == 1 and not (noisy.intersection(of_series) or series in latent):
            of_series.clear()  # a lone term with no noise to leave out would only repeat the data
    depth = 1 + max(map(len, terms))
    shape = (depth, 1) if n_series == 1 else (n_series, depth)
    figure, axes = drawing.grid(*shape, title, height=1.6)
    times = np.concatenate([track.times for track in tracks])
    handles: dict[str, Artist] = {}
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


def _data(
    ax: Axes, data: Observations, series: int, tracks: list[_Track], filled: Band
) -> dict[str, Artist]:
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


def regimes(data: Observations, probabilities: pd.DataFrame, opening: np.ndarray) -> Figure:
    """The series above the probability of each regime; in a panel, a column for each unit."""
    n_units, n_series = len(data.bounds) - 1, min(len(data.series), _MOST_REGIME_PANELS)
    title = "Regime probabilities, with one period of hindsight"
    title += drawing.first_of(_MOST_REGIME_PANELS, n_units, "units")
    title += drawing.first_of(_MOST_REGIME_PANELS, len(data.series), "series")
    shape = n_series + probabilities.shape[1], min(n_units, _MOST_REGIME_PANELS)
    figure, axes = drawing.grid(*shape, title, height=1.3)
    times = drawing.positions(data.row_index().get_level_values(-1))
    for unit, column in enumerate(axes.T):
        rows = np.arange(data.bounds[unit], data.bounds[unit + 1])
        periods = np.isin(opening, rows)
        for ax, name, values in zip(column[:n_series], data.series, data.y.T, strict=False):
            if not data.repeated:
                ax.plot(times[rows], values[rows], color=GREY, linewidth=0.6)
            drawing.points(ax, times[rows], values[rows], GREY)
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


def backtest(
    data: Observations, table: pd.DataFrame, periods: np.ndarray, scores: pd.DataFrame, level: float
) -> Figure:
    """A panel for each unit and series, with each origin's forecast; then the errors by step."""
    table, units = table.reset_index(), [None] if data.units is None else list(data.units)
    tracks = [(u, s) for u in range(len(units)) for s in range(len(data.series))]
    title = f"Forecasts from past origins, with {level:.0%} intervals"
    title += drawing.first_of(_MOST_BACKTEST_PANELS, len(tracks), "series")
    figure, axes = drawing.grid(len(tracks[:_MOST_BACKTEST_PANELS]) + 1, 1, title, height=2.4)
    times, origins = drawing.positions(data.time_index()), periods - table.step.to_numpy()
    shown = np.unique(origins)[drawing.thinned(len(np.unique(origins)), _MOST_ORIGINS)]
    first = origins.min() - max(periods.max() - origins.min(), 20)
    for ax, (u, s) in zip(axes[:-1, 0], tracks, strict=False):
        drawing.entitle(ax, data.series[s] if data.units is None else (units[u], data.series[s]))
        rows = (data.row_units() == u) & (data.period >= first)
        when, y = times[data.period[rows]], boxcox.original(data)[rows, s]
        ax.plot(when, y, "." if data.repeated else ".-", color=GREY, linewidth=0.8, markersize=3)
        in_panel = np.ones(len(table), bool)
        for key, label in {"unit": units[u], "series": data.series[s]}.items():
            in_panel &= (table[key] == label).to_numpy() if key in table else True
        for number, origin in enumerate(shown):
            at = in_panel & (origins == origin)
            _forecast(ax, times[periods[at]], table[at], f"C{number % 10}")
        drawing.time_axis(ax, times[max(first, 0) :], 9)
    _scores(axes[-1, 0], scores)
    return figure


def _forecast(ax: Axes, times: np.ndarray, forecast: pd.DataFrame, color: str) -> None:
    if len(times) > 1 and (times[1:] > times[:-1]).all():
        ax.fill_between(times, forecast.lower, forecast.upper, color=color, alpha=0.15, linewidth=0)
        ax.plot(times, forecast["mean"], color=color, linewidth=1.3)
    else:
        ax.vlines(times, forecast.lower, forecast.upper, color=color, alpha=0.3, linewidth=3)
        drawing.points(ax, times, forecast["mean"].to_numpy(), color)


def _scores(ax: Axes, scores: pd.DataFrame) -> None:
    by_step = scores.groupby("step").mean()
    drawing.entitle(ax, "MASE and coverage, by step")
    for name, label in {"mase": "MASE", "coverage": "coverage"}.items():
        ax.plot(by_step.index, by_step[name], ".-", label=label)
    ax.set_ylim(bottom=0)
    ax.legend(frameon=False, fontsize="small")
    drawing.time_axis(ax, by_step.index.to_numpy(), 9)


def in_order(
    title: str, mean: pd.DataFrame, lower: pd.DataFrame, upper: pd.DataFrame, ax: Axes | None
) -> Figure:
    """A panel for each column, with a point and a bar for each row, in the order of the first."""
    order = np.argsort(mean.iloc[:, 0].to_numpy(float), kind="stable")
    ranks = drawing.thinned(len(order), _MOST_DRAWN)
    if ax is None:
        title = f"{title or 'Estimates'}, with 95% intervals"
        title += drawing.first_of(_MOST_LEVEL_PANELS, mean.shape[1], "columns")
        height = _LINE * len(order) + 0.5 if len(order) <= _MOST_NAMED else 4.5
        figure, (axes,) = drawing.grid(1, min(mean.shape[1], _MOST_LEVEL_PANELS), title, height)
    else:
        _require_one_panel(ax, mean)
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
