"""Pictures of results. matplotlib is imported only when one is drawn."""

from ssdsl.results.plots.checks import diagnostics
from ssdsl.results.plots.draws import posterior
from ssdsl.results.plots.moments import moments
from ssdsl.results.plots.paths import components, estimate

__all__ = ["components", "diagnostics", "estimate", "moments", "posterior"]
