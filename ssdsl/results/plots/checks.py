"""The four plots of standardized residuals."""

import math
from typing import Any

import numpy as np

from ssdsl.results import residuals
from ssdsl.results.diagnostics import Correlogram, correlogram, is_testable, require_testable
from ssdsl.results.plots import drawing
from ssdsl.results.plots.drawing import GREY, MOST_SERIES
from ssdsl.results.signals import Signals

_TITLES = ("over time", "density", "normal QQ", "correlogram")


def diagnostics(signals: Signals) -> Any:
    """Residuals over time, their histogram, QQ plot and correlogram; a row for each series."""
    data, columns = signals.data, residuals.standardized(signals).T
    require_testable(columns)
    testable = [at for at, column in enumerate(columns) if is_testable(column)]
    shown, several = testable[:MOST_SERIES], len(columns) > 1
    title = "Standardized residuals" + drawing.first_of(len(shown), len(testable), "series")
    shape, height = ((len(shown), 4), 1.9) if several else ((2, 2), 2.7)
    figure, axes = drawing.grid(*shape, title, height)
    times = drawing.positions(data.time_index())[data.period]
    for series, panels in zip(shown, axes.reshape(-1, 4), strict=True):
        column = columns[series]
        ordered = np.sort(column[np.isfinite(column)])
        _over_time(panels[0], times, column)
        handles = _density(panels[1], ordered)
        _quantiles(panels[2], ordered)
        _correlogram(panels[3], correlogram(data, column))
        for ax, name in zip(panels, _TITLES, strict=True):
            drawing.entitle(ax, (data.series[series], name) if several else name)
    if not several:
        axes[1, 0].set(xlabel="normal quantile", ylabel="residual")
        axes[1, 1].set_xlabel("lag")
    drawing.legend(figure, handles)
    return figure


def _over_time(ax: Any, times: np.ndarray, column: np.ndarray) -> None:
    ax.axhspan(-drawing.REACH, drawing.REACH, color="C0", alpha=0.12, linewidth=0)
    ax.axhline(0, color=GREY, linewidth=0.6)
    if len(times) <= 2000 and (times[1:] > times[:-1]).all():
        ax.plot(times, column, color="C0", linewidth=0.6)
    drawing.points(ax, times, column, "C0")
    drawing.time_axis(ax, times, 5)


def _density(ax: Any, ordered: np.ndarray) -> dict[str, Any]:
    bins = min(max(round(math.sqrt(len(ordered))), 5), 60)
    ax.hist(ordered, bins, density=True, color="C0", alpha=0.3)
    at = np.union1d(np.linspace(-4, 4, 120), np.linspace(ordered[0], ordered[-1], 120))
    spread = np.subtract(*np.quantile(ordered, [0.75, 0.25])) / 1.34 or np.inf
    width = 0.9 * min(ordered.std(), spread) * len(ordered) ** -0.2  # Silverman's rule
    sample = ordered[drawing.thinned(len(ordered), 5000)]
    smooth = _normal((at[:, None] - sample) / width).mean(axis=1) / width
    return {
        "kernel density": ax.plot(at, smooth, color="C0")[0],
        "standard normal": ax.plot(at, _normal(at), color=GREY, linestyle="--", linewidth=1)[0],
    }


def _normal(z: np.ndarray) -> np.ndarray:
    return np.exp(-z * z / 2) / math.sqrt(2 * math.pi)


def _quantiles(ax: Any, ordered: np.ndarray) -> None:
    from scipy.special import ndtri

    expected = ndtri((np.arange(len(ordered)) + 0.5) / len(ordered))
    ax.plot(expected[[0, -1]], expected[[0, -1]], color=GREY, linestyle="--", linewidth=1)
    tails = np.r_[0:200, -200:0] % len(ordered)  # thinning must not hide the outliers
    kept = np.union1d(drawing.thinned(len(ordered), 2000), tails)
    drawing.points(ax, expected[kept], ordered[kept], "C0")


def _correlogram(ax: Any, found: Correlogram) -> None:
    reach = drawing.REACH * found.errors
    ax.fill_between(found.lags, -reach, reach, color="C0", alpha=0.12, linewidth=0, step="mid")
    ax.axhline(0, color=GREY, linewidth=0.6)
    ax.vlines(found.lags, 0, found.values, color="C0", linewidth=2)
    drawing.time_axis(ax, np.append(0, found.lags), 5)
