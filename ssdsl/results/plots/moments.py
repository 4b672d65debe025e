"""Implied against sample autocovariances, and the spectrum against the periodogram."""

from typing import Any

import numpy as np

from ssdsl.results.moments import Comparison
from ssdsl.results.plots import drawing
from ssdsl.results.plots.drawing import GREY, MOST_SERIES

_FEWEST_LAGS, _MOST_LAGS = 24, 400
_FREQUENCIES = 600
_DEPTH = 0.01  # the axis ends this far below the periodogram, above the zeros of a spectrum


def moments(comparison: Comparison) -> Any:
    """A row for each series."""
    names = comparison.series
    shown = min(len(names), MOST_SERIES)
    title = "Moments of the differenced series" + drawing.first_of(shown, len(names), "series")
    figure, axes = drawing.grid(shown, 2, title, 2.2)
    wanted = np.clip(2 * len(comparison.implied.operator()), _FEWEST_LAGS, _MOST_LAGS)
    found = comparison.autocovariances(int(min(wanted, comparison.longest // 2)))
    omega, power = comparison.periodogram()
    grid = (np.arange(_FREQUENCIES) + 0.5) * np.pi / _FREQUENCIES
    spectra = comparison.implied.spectra(grid)
    for i, panels in enumerate(axes):
        handles = _autocovariances(panels[0], *(x[:, i, i] for x in found))
        _spectrum(panels[1], omega, power[:, i], grid, spectra[:, i])
        for ax, name in zip(panels, ("autocovariances", "spectrum"), strict=True):
            drawing.entitle(ax, (names[i], name) if len(names) > 1 else name)
    axes[-1, 0].set_xlabel("lag")
    axes[-1, 1].set_xlabel("frequency, in radians per period")
    drawing.legend(figure, handles)
    return figure


def _autocovariances(
    ax: Any, implied: np.ndarray, sample: np.ndarray, errors: np.ndarray
) -> dict[str, Any]:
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
    ax: Any, omega: np.ndarray, power: np.ndarray, grid: np.ndarray, density: np.ndarray
) -> None:
    drawing.points(ax, omega, power, GREY)
    ax.plot(grid, density, color="C0")
    ax.set_xticks(np.pi * np.arange(3) / 2, ["0", "π/2", "π"])
    if (power > 0).any():
        top = max(power.max(), density.max())
        ax.set(yscale="log", ylim=(_DEPTH * np.quantile(power[power > 0], 0.1), 2 * top))
