"""`EM`: accelerated EM steps while they gain, and a quasi-Newton finish."""

from itertools import islice
from typing import ClassVar

import attrs
import numpy as np

from ssdsl.estimation import ridges, search
from ssdsl.estimation.climb import Climber, Summit
from ssdsl.estimation.likelihood import Likelihood
from ssdsl.estimation.roles import scale_powers
from ssdsl.estimation.starts import INSET
from ssdsl.methods.em.ascent import Ascent
from ssdsl.methods.method import Method, Optimum, a_count, a_tolerance
from ssdsl.optimize.progress import Progress

# The finish takes over below this gain, divided by the number of parameters: the more there are,
# the longer it takes to learn the curvature.
_SLOW = 0.05
_MOST_EM_ITERATIONS = 50  # past these EM is creeping towards a bound
_SCOUTING_ITERATIONS = 1  # of EM from the further starts, which only look for a higher optimum


@attrs.frozen
class EM(Method):
    """Maximum likelihood by the EM algorithm, accelerated so that it never goes downhill.

    Where EM slows, quasi-Newton steps go on until they expect to gain less than `tol` in the
    log-likelihood. `max_iter` limits the iterations of both kinds together.
    """

    label: ClassVar[str] = "EM"
    max_iter: int = attrs.field(default=1000, validator=a_count)
    tol: float = attrs.field(default=1e-9, validator=a_tolerance)

    def _estimate(
        self, likelihood: Likelihood, start: dict[int, float], progress: Progress
    ) -> Optimum:
        def estimate(other: Likelihood) -> np.ndarray:
            return self._estimate(other, {}, progress).theta

        guess = search.checked_guess(likelihood, start)
        chart, powers = (
            search.chart_for(likelihood, guess),
            likelihood.structure.derived(scale_powers),
        )
        climber = Climber(likelihood.at, chart, powers, self.max_iter, self.tol, progress)
        ascent = Ascent(likelihood, chart)

        def run(rank: int, x: np.ndarray, to_beat: float) -> Summit | None:
            most = _SCOUTING_ITERATIONS if rank else _MOST_EM_ITERATIONS
            return self._run(
                ascent, climber, guess.theta if start else chart.params(x), most, to_beat
            )

        count, first = (1, None) if start else (None, estimate)
        points = search.start_points(likelihood, chart, guess, count, first)
        best = search.best_summit(likelihood, climber, points, run)
        best = ridges.followed(likelihood, climber, best)
        # Putting a variance on its bound may cost a rounding error.
        history = np.minimum(best.history, best.loglike)
        return Optimum(best.theta, best.converged, history, best.loglike)

    def _run(
        self, ascent: Ascent, climber: Climber, theta: np.ndarray, most: int, to_beat: float
    ) -> Summit | None:
        """The way up from one start; None if that has no likelihood."""
        if (here := ascent.at(theta)) is None:
            return None
        history = [here.loglike]
        budget = min(most, (self.max_iter + 1) // 2)
        for here in islice(ascent.iterates(here), budget):  # noqa: B020
            history.append(here.loglike)
            climber.progress.tick(here.loglike)
            if history[-1] - history[-2] < max(_SLOW / len(theta), self.tol):
                break
        left = self.max_iter + 1 - len(history)
        if not left:
            return Summit(here.theta, here.loglike, False, history)
        x = climber.chart.coordinates(here.theta, INSET)
        summit = attrs.evolve(climber, max_iter=left).climb(x, to_beat=to_beat)
        if summit is None or summit.loglike < here.loglike:
            confirmed = summit and summit.converged and summit.loglike > here.loglike - 1e-4
            return Summit(here.theta, here.loglike, bool(confirmed), history)
        history += [value for value in summit.history if value >= here.loglike][-left:]
        return summit._replace(history=history)
