"""`EM`: accelerated EM steps while they gain, and a quasi-Newton finish."""

from itertools import islice
from typing import ClassVar

import attrs
import numpy as np

from ssdsl.errors import EstimationError
from ssdsl.estimation import starts
from ssdsl.estimation.chart import Chart
from ssdsl.estimation.climb import Climber, Summit
from ssdsl.estimation.em.ascent import Ascent
from ssdsl.estimation.likelihood import Likelihood
from ssdsl.estimation.method import Method, Optimum, a_count, a_tolerance
from ssdsl.estimation.ml import _affordable, _best_of, _wanders, checked_guess
from ssdsl.estimation.progress import Progress
from ssdsl.estimation.roles import scale_powers
from ssdsl.estimation.starts import Guess

# The finish takes over below this gain, divided by the number of parameters: the more there are,
# the longer it takes to learn the curvature.
_SLOW = 0.05
_MOST_EM_ITERATIONS = 50  # past these EM is creeping towards a bound
_SCOUTING_ITERATIONS = 1  # of EM from the further starts, which only look for a higher optimum
_ROUNDING = 1e-6  # in a log-likelihood
_INSET = 1e-3  # from a zero variance, which neither EM nor a search by square roots would leave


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
        guess = checked_guess(likelihood, start)
        chart = Chart(likelihood.structure.space, guess.unit, rooted=True)
        points = [guess.theta] if start else _start_values(likelihood, chart, guess)
        may_diverge = likelihood.kind == "profile" and _wanders(likelihood)
        if may_diverge and not start:
            diffuse = Likelihood(
                likelihood.structure, likelihood.data, likelihood.backend, "diffuse"
            )
            near = chart.coordinates(self._estimate(diffuse, {}, progress).theta, _INSET)
            points.insert(0, chart.params(near))
        powers = likelihood.structure.derived(scale_powers)
        climber = Climber(likelihood.at, chart, powers, self.max_iter, self.tol, progress)
        ascent, summits = Ascent(likelihood, chart), list[Summit]()
        for rank, theta in enumerate(points):
            most = _SCOUTING_ITERATIONS if rank else _MOST_EM_ITERATIONS
            summit = self._run(ascent, climber, theta, most, _best_of(summits))
            if summit and not (may_diverge and _diverges(climber, summit)):
                summits.append(summit)
        if not summits:
            raise EstimationError(
                "The profile likelihood grows without bound as a variance vanishes, and has no "
                "maximum inside. Use likelihood='diffuse'."
                if may_diverge
                else "No start has a likelihood and a gradient. Give other `start`s."
            )
        best = climber.finish(_highest(summits))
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
        x = climber.chart.coordinates(here.theta, _INSET)
        summit = attrs.evolve(climber, max_iter=left).climb(x, to_beat=to_beat)
        if summit is None or summit.loglike < here.loglike:
            confirmed = summit and summit.converged and summit.loglike > here.loglike - 1e-4
            return Summit(here.theta, here.loglike, bool(confirmed), history)
        history += [value for value in summit.history if value >= here.loglike][-left:]
        return summit._replace(history=history)


def _start_values(likelihood: Likelihood, chart: Chart, guess: Guess) -> list[np.ndarray]:
    """The guess, and as many other starts as ML would take."""
    points = starts.scattered(chart, guess, _affordable(likelihood, chart, guess))
    if chart.periods:
        y = likelihood.data.y[:, 0]
        starts.aim_at_peaks(points, chart, np.diff(y) if _wanders(likelihood) else y)
    return [guess.theta, *map(chart.params, points[1:])]


def _diverges(climber: Climber, summit: Summit) -> bool:
    """To have run out of iterations is no sign by itself that there is no maximum."""
    if len(summit.history) > climber.max_iter:
        summit = climber.finish(summit)._replace(converged=True)
    return climber.diverges(summit)


def _highest(summits: list[Summit]) -> Summit:
    """Of those that reach the top, the first, so that rounding does not choose the history."""
    heights = np.array([summit.loglike + 1e-4 * summit.converged for summit in summits])
    return summits[int(np.argmax(heights > heights.max() - _ROUNDING))]
