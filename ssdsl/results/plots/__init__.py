"""Pictures of results. matplotlib is imported only when one is drawn."""

from ssdsl.results.plots.checks import diagnostics, moments, posterior
from ssdsl.results.plots.paths import backtest, components, estimate, regimes
from ssdsl.results.plots.shocks import FramePlot, news, responses, shares

__all__ = [
    "FramePlot",
    "backtest",
    "components",
    "diagnostics",
    "estimate",
    "moments",
    "news",
    "posterior",
    "regimes",
    "responses",
    "shares",
]
