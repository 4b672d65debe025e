"""The marginal and profile likelihoods, as corrections to the diffuse one.

Each takes the log-determinant of a *companion* system, which a backend solves like any other:

    marginal = diffuse + log|X′X| / 2             the companion has unit noise and no disturbances
    profile  = −(n log 2π + log|V| + quad) / 2    the companion's diffuse effects are known
"""

from collections.abc import Callable
from typing import NamedTuple

from ssdsl.backends import Solver, StatePosterior
from ssdsl.backends.system import (
    LOG_2PI,
    Gradient,
    LikelihoodTerms,
    NumericSystem,
    Solution,
    whitened,
    without_diffuse_effects,
)
from ssdsl.compiled import invoke, routine


class Correction(NamedTuple):
    companion: Callable[[NumericSystem], NumericSystem]
    replaces_logdet: bool  # or else the companion's is subtracted from the system's own

    def terms(self, solution: LikelihoodTerms, companion: LikelihoodTerms) -> tuple[int, float]:
        """The count and the logdet of the corrected likelihood."""
        if self.replaces_logdet:
            return companion.count, companion.logdet
        return solution.count, solution.logdet - companion.logdet

    def loglike(self, posterior: StatePosterior, companion: Solution) -> float:
        if self.replaces_logdet:
            return -(companion.count * LOG_2PI + companion.logdet + posterior.solution.quad) / 2
        return posterior.loglike + companion.logdet / 2

    def gradient(
        self, by_system: Gradient, solution: Solution | None, companion: Solution
    ) -> Gradient:
        """The corrected derivatives, from those of the diffuse likelihood. Only a correction that
        replaces the logdet needs the system's own `solution`."""
        by_companion = companion.gradient(0.0)
        if not self.replaces_logdet:  # the companion's start is not the system's
            return by_system._replace(values=by_system.values - by_companion.values)
        assert solution is not None
        parts = zip(by_system, solution.gradient(0.0), by_companion, strict=True)
        return Gradient(*(whole - by_logdet + other for whole, by_logdet, other in parts))


MARGINAL = Correction(whitened, replaces_logdet=False)
PROFILE = Correction(without_diffuse_effects, replaces_logdet=True)


@routine
def differentiate_logdet(companion: Solver) -> None:
    """After its `solve`: puts the derivatives of −logdet / 2 into the companion's terms."""
    companion.terms.with_logdet, companion.terms.quad_weight = True, 0.0
    invoke(companion.score)
