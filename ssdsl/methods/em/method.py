"""`EM`: accelerated EM steps while they gain, and a Newton-type finish."""

import contextlib
from itertools import islice
from typing import ClassVar

import attrs
import numpy as np

from ssdsl.errors import EstimationError
from ssdsl.likelihoods.likelihood import Likelihood
from ssdsl.methods.em.ascent import Ascent
from ssdsl.methods.method import Method, a_count, a_tolerance
from ssdsl.optimize.constants import SAME_HEIGHT
from ssdsl.optimize.driver import Settings
from ssdsl.optimize.objective import Given, Optimum
from ssdsl.optimize.progress import Progress
from ssdsl.optimize.search import maximize

_SLOW = 0.05  # the gain, divided by the number of parameters, below which the finish takes over
_MOST_EM_ITERATIONS = 50  # past these EM is creeping towards a bound


@attrs.frozen
class EM(Method):
    """Maximum likelihood by the EM algorithm, accelerated so that it never goes downhill.

    Where EM slows, Newton-type steps finish. Without a `start`, the other starts of `ML` then
    look for a higher maximum.

    Parameters
    ----------
    max_iter : int
        The most iterations of both kinds together.
    tol : float
        The finish ends when it expects to gain less than this in the log-likelihood.
    """

    label: ClassVar[str] = "EM"
    max_iter: int = attrs.field(default=1000, validator=a_count)
    tol: float = attrs.field(default=1e-9, validator=a_tolerance)

    def _estimate(self, likelihood: Likelihood, start: Given, progress: Progress) -> Optimum:
        ascent = Ascent(self._gaussian(likelihood), likelihood.starts(start))
        here, budget = ascent.first(), min(_MOST_EM_ITERATIONS, (self.max_iter + 1) // 2)
        history = [here.loglike]
        for here in islice(ascent.iterates(here), budget):  # noqa: B020
            history.append(here.loglike)
            progress.tick(here.loglike)
            if history[-1] - history[-2] < max(_SLOW / len(here.theta), self.tol):
                break
        if not (left := self.max_iter + 1 - len(history)):
            return Optimum(here.theta, False, np.array(history), here.loglike)
        found = _finish(likelihood, here.theta, Settings(left, self.tol, None, progress), not start)
        loglike = likelihood.value(found.theta)
        rises = [value for value in found.history[1:-1] if history[-1] < value < loglike]
        path = np.minimum([*history, *rises[: left - 1], loglike], loglike)  # against rounding
        return attrs.evolve(found, history=path, loglike=loglike)


def _finish(likelihood: Likelihood, theta: np.ndarray, settings: Settings, widely: bool) -> Optimum:
    given = dict(enumerate(theta.tolist()))
    if not widely:
        return maximize(likelihood, given, settings)
    other = maximize(likelihood, {}, settings)
    with contextlib.suppress(EstimationError):  # EM may be on its way to an infinite likelihood
        own = maximize(likelihood, given, settings)
        if own.history[-1] > other.history[-1] - SAME_HEIGHT:
            return attrs.evolve(own, others=(other.theta, *other.others))
    return other
