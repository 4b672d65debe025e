"""Pictures of results. matplotlib is imported only when one is drawn."""

from ssdsl.results.plots.checks import diagnostics
from ssdsl.results.plots.draws import posterior
from ssdsl.results.plots.moments import moments
from ssdsl.results.plots.paths import components, estimate
from ssdsl.results.plots.shocks import OwnPlot, news, responses, shares

__all__ = [
    "OwnPlot",
    "components",
    "diagnostics",
    "estimate",
    "moments",
    "news",
    "posterior",
    "responses",
    "shares",
]
