"""The draws of a posterior: each parameter's density and its trace, chain by chain."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ssdsl.methods.bayes.posterior import PosteriorSample
from ssdsl.results.plots import drawing

_MOST_PARAMETERS = 24
_MOST_TRACED = 1000  # draws of a chain
_SHOWN = (0.002, 0.998)  # quantiles between which a density is drawn, since tails can be long
_BINS = 40


def posterior(sample: PosteriorSample, names: Sequence[str]) -> Any:
    shown = names[:_MOST_PARAMETERS]
    title = "Posterior densities and traces"
    title += drawing.first_of(len(shown), len(names), "parameters")
    figure, axes = drawing.grid(len(shown), 2, title, height=1.5)
    kept, handles = drawing.thinned(sample.draws.shape[1], _MOST_TRACED), {}
    for at, (name, (left, right)) in enumerate(zip(shown, axes, strict=True)):
        values = sample.draws[:, :, at]
        edges = np.histogram_bin_edges(values, _BINS, tuple(np.quantile(values, _SHOWN)))
        left.stairs(_heights(values, edges), edges, fill=True, color=drawing.GREY, alpha=0.2)
        for chain, own in enumerate(values):
            color = f"C{chain}"
            left.stairs(_heights(own, edges), edges, baseline=None, color=color, linewidth=0.7)
            right.plot(kept, own[kept], color=color, linewidth=0.4, alpha=0.7)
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
