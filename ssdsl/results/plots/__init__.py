"""Pictures of results. matplotlib is imported only when one is drawn."""

from ssdsl.results.plots.checks import diagnostics, moments, posterior
from ssdsl.results.plots.paths import backtest, components, effect, estimate, regimes
from ssdsl.results.plots.shocks import FramePlot, history, news, responses, shares, shock_titles

__all__ = [
    "FramePlot",
    "backtest",
    "components",
    "diagnostics",
    "effect",
    "estimate",
    "history",
    "moments",
    "news",
    "posterior",
    "regimes",
    "responses",
    "shares",
    "shock_titles",
]
