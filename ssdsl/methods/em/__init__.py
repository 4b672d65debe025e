"""`EM`: accelerated EM steps while they gain, and a Newton-type finish."""

import contextlib
from collections.abc import Iterator
from itertools import islice
from typing import ClassVar, NamedTuple

import attrs
import numpy as np

from ssdsl.errors import EstimationError, Infeasible
from ssdsl.likelihoods.gaussian.likelihood import Gaussian, LoglikeParts
from ssdsl.likelihoods.likelihood import Likelihood
from ssdsl.linalg import is_stable_polynomial
from ssdsl.methods.em.steps import ClosedForms
from ssdsl.methods.method import Method, check_count, check_tolerance
from ssdsl.optimize.constants import SAME_LOGLIKE
from ssdsl.optimize.matrix_polynomial import MatrixPolynomial
from ssdsl.optimize.multistart import Settings
from ssdsl.optimize.objective import Conditional, Given, Optimum
from ssdsl.optimize.pieces import PolynomialPiece
from ssdsl.optimize.progress import Progress
from ssdsl.optimize.search import from_points, maximize
from ssdsl.optimize.starts import Starts

_SLOW_GAIN = 0.05  # over the number of parameters: the gain below which the finish takes over
_MOST_EM_ITERATIONS = 50  # past these EM is creeping towards a bound
_HALVINGS = 8  # of an M-step that lowers the likelihood
_NUMERICAL_STEP = Settings(max_iter=2)  # for the parameters without a closed form
_GROWTH = 16.0  # of the longest extrapolation, each time that it succeeds
_SHORTEST = 1.1  # extrapolation worth trying; 1 gives the two plain steps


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
    max_iter: int = attrs.field(default=1000, validator=check_count)
    tol: float = attrs.field(default=1e-9, validator=check_tolerance)

    def _estimate(self, likelihood: Likelihood, start: Given, progress: Progress) -> Optimum:
        gaussian, starts = self._gaussian(likelihood), likelihood.starts(start)
        here = _Iterate(starts.theta, gaussian.terms(starts.theta, True))
        history, budget = [here.parts.loglike], min(_MOST_EM_ITERATIONS, (self.max_iter + 1) // 2)
        for theta, parts in islice(_ECME(gaussian, starts).accelerated(here), budget):
            history.append(parts.loglike)
            progress.tick(parts.loglike)
            if history[-1] - history[-2] < max(_SLOW_GAIN / len(theta), self.tol):
                break
        if not (left := self.max_iter + 1 - len(history)):
            return Optimum(theta, False, np.array(history), history[-1])
        best = _finish(likelihood, theta, Settings(left, self.tol, None, progress), not start)
        loglike = likelihood.value(best.theta)
        rises = [value for value in best.history[1:-1] if history[-1] < value < loglike]
        path = np.minimum([*history, *rises[: left - 1], loglike], loglike)  # against rounding
        return attrs.evolve(best, history=path, loglike=loglike)


def _finish(
    likelihood: Likelihood, theta: np.ndarray, settings: Settings, multistart: bool
) -> Optimum:
    """The maximum that a search reaches from `theta`, unless the usual starts find a higher one."""
    given = dict(enumerate(theta.tolist()))
    if not multistart:
        return maximize(likelihood, given, settings)
    from_starts = maximize(likelihood, {}, settings)
    with contextlib.suppress(EstimationError):  # EM may be on its way to an infinite likelihood
        from_em = maximize(likelihood, given, settings)
        if from_em.history[-1] > from_starts.history[-1] - SAME_LOGLIKE:
            return attrs.evolve(from_em, others=(from_starts.theta, *from_starts.others))
    return from_starts


class _Iterate(NamedTuple):
    theta: np.ndarray
    parts: LoglikeParts

    def is_as_good_as(self, other: "_Iterate") -> bool:
        return self.parts.loglike >= other.parts.loglike


class _ECME:
    """Closed-form M-steps, and then steps on the likelihood itself in the other parameters (Liu
    and Rubin, 1994). No step lowers the likelihood."""

    def __init__(self, likelihood: Gaussian, starts: Starts) -> None:
        self._likelihood, self._starts = likelihood, starts
        self._closed, self._transform = ClosedForms(likelihood), starts.transform(False)
        self._others = self._closed.groups.others
        self._rest = Conditional(likelihood, self._others, starts)

    def accelerated(self, here: _Iterate) -> Iterator[_Iterate]:
        """SQUAREM (Varadhan and Roland, 2008). From two steps r and r + v it tries

            θ + 2a·r + a²·v,   a = |r| / |v|,

        and one more step from there. It keeps the two plain steps unless that does better.
        """
        longest = _GROWTH
        while True:
            first = self._step(here)
            second = self._step(first)
            r, v = first.theta - here.theta, second.theta - 2 * first.theta + here.theta
            r_norm, v_norm = (float(np.linalg.norm(x / self._starts.scale)) for x in (r, v))
            a = r_norm / v_norm if r_norm < longest * v_norm else longest
            extrapolated = None
            while extrapolated is None and a > _SHORTEST and r_norm > 0:
                if (extrapolated := self._at(here.theta + 2 * a * r + a * a * v)) is None:
                    a = (1 + a) / 2
            if extrapolated and (third := self._step(extrapolated)).is_as_good_as(second):
                here, longest = third, max(longest, _GROWTH * a)
            else:
                here, longest = second, max(_GROWTH, a / _GROWTH)
            yield here

    def _at(self, theta: np.ndarray) -> _Iterate | None:
        """The E-step at `theta`, or None outside the parameter space."""
        polynomials = self._transform.layout.of_kind(PolynomialPiece)
        stable = [is_stable_polynomial(np.append(1, x.sign * theta[x.at])) for x in polynomials]
        stable += [x.radius(theta) < 1 for x in self._transform.layout.of_kind(MatrixPolynomial)]
        with contextlib.suppress(Infeasible):
            if all(stable) and self._transform.admits(theta):
                return _Iterate(theta, self._likelihood.terms(theta, True))
        return None

    def _step(self, here: _Iterate) -> _Iterate:
        if len(self._others) < len(here.theta):
            here = self._closed_step(here)
        return self._numerical_step(here) if self._others else here

    def _closed_step(self, here: _Iterate) -> _Iterate:
        """The closed-form M-steps, halved where they overshoot: each takes the other groups as
        they were, and leaves out a stationary start, the marginal term and bounds."""
        space = self._starts.space
        with np.errstate(all="ignore"):
            move = self._closed.move(here.theta, here.parts.gradient(1.0))
        for halvings in range(_HALVINGS if np.isfinite(move).all() else 0):
            there = self._at(np.clip(here.theta + move / 2**halvings, space.lower, space.upper))
            if there and there.is_as_good_as(here):
                return there
        return here

    def _numerical_step(self, here: _Iterate) -> _Iterate:
        rest = self._rest
        rest.theta = here.theta
        maxima = from_points(rest, rest.starts({}), [here.theta[self._others]], _NUMERICAL_STEP)
        there = self._at(rest.whole(maxima[0].theta)) if maxima else None
        return there if there and there.is_as_good_as(here) else here
