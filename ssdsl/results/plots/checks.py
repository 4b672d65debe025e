"""Plots that check a fit: of its residuals, its moments, and a posterior's draws."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import scipy

from ssdsl.methods.bayes.posterior import PosteriorSample
from ssdsl.posteriors import residuals
from ssdsl.posteriors.moments import MomentComparison
from ssdsl.posteriors.residuals import Correlogram, correlogram, is_testable, require_testable
from ssdsl.posteriors.signals import Signals
from ssdsl.results.plots import drawing
from ssdsl.results.plots.drawing import GREY, MOST_SERIES

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_TITLES = ("over time", "density", "normal QQ", "correlogram")
_FEWEST_LAGS, _MOST_LAGS = 24, 400
_FREQUENCIES = 600
_DEPTH = 0.01  # the axis ends this far below the periodogram, above the zeros of a spectrum
_MOST_PARAMETERS = 24
_MOST_TRACED = 1000  # draws of a chain
_SHOWN = (0.002, 0.998)  # quantiles between which a density is drawn, since tails can be long
_BINS = 40


def diagnostics(signals: Signals) -> Figure:
    """Residuals over time, their histogram, QQ plot and correlogram; a row for each series."""
    data, columns = signals.data, residuals.standardized(signals.innovations()).T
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


def _over_time(ax: Axes, times: np.ndarray, column: np.ndarray) -> None:
    ax.axhspan(-drawing.REACH, drawing.REACH, color="C0", alpha=0.12, linewidth=0)
    ax.axhline(0, color=GREY, linewidth=0.6)
    if len(times) <= 2000 and (times[1:] > times[:-1]).all():
        ax.plot(times, column, color="C0", linewidth=0.6)
    drawing.points(ax, times, column, "C0")
    drawing.time_axis(ax, times, 5)


def _density(ax: Axes, ordered: np.ndarray) -> dict[str, Artist]:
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


def _quantiles(ax: Axes, ordered: np.ndarray) -> None:
    expected = scipy.special.ndtri((np.arange(len(ordered)) + 0.5) / len(ordered))
    ax.plot(expected[[0, -1]], expected[[0, -1]], color=GREY, linestyle="--", linewidth=1)
    tails = np.r_[0:200, -200:0] % len(ordered)  # thinning must not hide the outliers
    kept = np.union1d(drawing.thinned(len(ordered), 2000), tails)
    drawing.points(ax, expected[kept], ordered[kept], "C0")


def _correlogram(ax: Axes, correlations: Correlogram) -> None:
    reach = drawing.REACH * correlations.errors
    ax.fill_between(
        correlations.lags, -reach, reach, color="C0", alpha=0.12, linewidth=0, step="mid"
    )
    ax.axhline(0, color=GREY, linewidth=0.6)
    ax.vlines(correlations.lags, 0, correlations.values, color="C0", linewidth=2)
    drawing.time_axis(ax, np.append(0, correlations.lags), 5)


def moments(comparison: MomentComparison) -> Figure:
    """Implied and sample autocovariances, and spectrum and periodogram: a row for each series."""
    names = comparison.series
    shown = min(len(names), MOST_SERIES)
    title = "Moments of the differenced series" + drawing.first_of(shown, len(names), "series")
    figure, axes = drawing.grid(shown, 2, title, 2.2)
    wanted = np.clip(2 * len(comparison.implied.operator()), _FEWEST_LAGS, _MOST_LAGS)
    autocovariances = comparison.autocovariances(int(min(wanted, comparison.longest // 2)))
    omega, power = comparison.periodogram()
    grid = (np.arange(_FREQUENCIES) + 0.5) * np.pi / _FREQUENCIES
    spectra = comparison.implied.spectra(grid)
    for i, panels in enumerate(axes):
        handles = _autocovariances(panels[0], *(x[:, i, i] for x in autocovariances))
        _spectrum(panels[1], omega, power[:, i], grid, spectra[:, i])
        for ax, name in zip(panels, ("autocovariances", "spectrum"), strict=True):
            drawing.entitle(ax, (names[i], name) if len(names) > 1 else name)
    axes[-1, 0].set_xlabel("lag")
    axes[-1, 1].set_xlabel("frequency, in radians per period")
    drawing.legend(figure, handles)
    return figure


def _autocovariances(
    ax: Axes, implied: np.ndarray, sample: np.ndarray, errors: np.ndarray
) -> dict[str, Artist]:
    lags, reach = np.arange(len(implied)), drawing.REACH * errors
    ax.axhline(0, color=GREY, linewidth=0.6)
    band = ax.fill_between(
        lags, implied - reach, implied + reach, color="C0", alpha=0.2, linewidth=0
    )
    drawing.time_axis(ax, lags, 6)
    return {
        "model": ax.plot(lags, implied, color="C0")[0],
        "95% band": band,
        "data": drawing.points(ax, lags, sample, GREY),
    }


def _spectrum(
    ax: Axes, omega: np.ndarray, power: np.ndarray, grid: np.ndarray, density: np.ndarray
) -> None:
    drawing.points(ax, omega, power, GREY)
    ax.plot(grid, density, color="C0")
    ax.set_xticks(np.pi * np.arange(3) / 2, ["0", "π/2", "π"])
    if (power > 0).any():
        top = max(power.max(), density.max())
        ax.set(yscale="log", ylim=(_DEPTH * np.quantile(power[power > 0], 0.1), 2 * top))


def posterior(sample: PosteriorSample, names: Sequence[str]) -> Figure:
    """Each parameter's density and its trace, chain by chain."""
    shown = names[:_MOST_PARAMETERS]
    title = "Posterior densities and traces"
    title += drawing.first_of(len(shown), len(names), "parameters")
    figure, axes = drawing.grid(len(shown), 2, title, height=1.5)
    kept, handles = drawing.thinned(sample.draws.shape[1], _MOST_TRACED), {}
    for at, (name, (left, right)) in enumerate(zip(shown, axes, strict=True)):
        values = sample.draws[:, :, at]
        edges = np.histogram_bin_edges(values, _BINS, tuple(np.quantile(values, _SHOWN)))
        left.stairs(_heights(values, edges), edges, fill=True, color=GREY, alpha=0.2)
        for chain, of_chain in enumerate(values):
            color = f"C{chain}"
            left.stairs(_heights(of_chain, edges), edges, baseline=None, color=color, linewidth=0.7)
            right.plot(kept, of_chain[kept], color=color, linewidth=0.4, alpha=0.7)
            handles[f"chain {chain}"] = left.plot([], [], color=color)[0]
        if sample.diverging.any():
            where = np.nonzero(sample.diverging)[1], values[sample.diverging]
            handles["divergence"] = right.plot(*where, "kx", markersize=4)[0]
        left.set_yticks([])
        drawing.entitle(left, name)
        drawing.entitle(right, f"rhat {sample.rhat[at]:.3f}, ess {sample.ess[at]:.0f}")
    axes[-1, 1].set_xlabel("draw")
    drawing.legend(figure, handles)
    return figure


def _heights(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    return np.histogram(values, edges)[0] / values.size / np.diff(edges)
