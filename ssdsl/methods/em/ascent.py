"""EM steps and their acceleration. None of them lowers the likelihood."""

from collections.abc import Iterator
from typing import NamedTuple

import attrs
import numpy as np

from ssdsl.estimation.chart import Chart, is_stable
from ssdsl.estimation.climb import Climber
from ssdsl.estimation.likelihood import Evaluation, Likelihood
from ssdsl.lowering.lowered import Infeasible
from ssdsl.methods.em.closed import ClosedForms
from ssdsl.optimize.progress import Progress
from ssdsl.symbolic.space import Space
from ssdsl.symbolic.symbols import params_in

_HALVINGS = 8
_CONDITIONAL_ITERATIONS = 2
_GROWTH = 16.0  # of the longest extrapolation, each time that it succeeds


class Iterate(NamedTuple):
    theta: np.ndarray
    found: Evaluation

    @property
    def loglike(self) -> float:
        return self.found.loglike


class Ascent:
    """ECME (Liu and Rubin, 1994): closed-form M-steps, then the likelihood itself in the rest."""

    def __init__(self, likelihood: Likelihood, chart: Chart) -> None:
        self._likelihood, self._chart = likelihood, chart
        self._closed = ClosedForms(likelihood)
        self._others = others = self._closed.groups.others
        self._their_chart = Chart(_subspace(chart.space, others), chart.unit[others], rooted=True)

    def at(self, theta: np.ndarray) -> Iterate | None:
        """None outside the parameter space."""
        try:
            return Iterate(theta, self._evaluate(theta, True))
        except Infeasible:
            return None

    def _evaluate(self, theta: np.ndarray, keep: bool) -> Evaluation:
        stable = (is_stable(sign * theta[at]) for at, sign in self._chart.polynomials)
        if not (all(stable) and self._chart.admits(theta)):
            raise Infeasible("A polynomial has a root inside the unit circle.")
        return self._likelihood.at(theta, keep)

    def iterates(self, here: Iterate) -> Iterator[Iterate]:
        """SQUAREM (Varadhan and Roland, 2008). From two steps r and r + v it tries

            θ + 2a·r + a²·v,   a = |r| / |v|,

        and one more step from there. It keeps the two plain steps unless that does better.
        """
        longest = _GROWTH
        while True:
            first = self.step(here)
            second = self.step(first)
            r, v = first.theta - here.theta, second.theta - 2 * first.theta + here.theta
            along, bend = (float(np.linalg.norm(x / self._chart.unit)) for x in (r, v))
            a = along / bend if along < longest * bend else longest
            leap = None
            while leap is None and a > 1.1 and along > 0:
                if (leap := self.at(here.theta + 2 * a * r + a * a * v)) is None:
                    a = (1 + a) / 2
            if leap and (landed := self.step(leap)).loglike >= second.loglike:
                here, longest = landed, max(longest, _GROWTH * a)
            else:
                here, longest = second, max(_GROWTH, a / _GROWTH)
            yield here

    def step(self, here: Iterate) -> Iterate:
        """One E-step and the M-steps of all groups."""
        if len(self._others) < len(here.theta):
            here = self._closed_step(here)
        return self._numerical_step(here) if self._others else here

    def _closed_step(self, here: Iterate) -> Iterate:
        """Halved where it overshoots: a stationary start, the marginal term and bounds are not
        in the closed forms, and each of those takes the other groups as they were."""
        space = self._chart.space
        with np.errstate(all="ignore"):
            move = self._closed.move(here.theta, here.found.gradient(1.0))
        for halvings in range(_HALVINGS if np.isfinite(move).all() else 0):
            there = self.at(np.clip(here.theta + move / 2**halvings, space.lower, space.upper))
            if there and there.loglike >= here.loglike:
                return there
        return here

    def _numerical_step(self, here: Iterate) -> Iterate:
        others, chart = self._others, self._their_chart

        def whole(part: np.ndarray) -> np.ndarray:
            theta = here.theta.copy()
            theta[others] = part
            return theta

        def evaluate(part: np.ndarray, keep: bool) -> Evaluation:
            found = self._evaluate(whole(part), keep)
            return attrs.evolve(found, gradient=lambda weight: found.gradient(weight)[others])

        silent = Progress(False, "")
        climber = Climber(evaluate, chart, None, _CONDITIONAL_ITERATIONS, 1e-9, silent)
        summit = climber.climb(chart.coordinates(here.theta[others]))
        there = summit and self.at(whole(summit.theta))
        return there if there and there.loglike >= here.loglike else here


def _subspace(space: Space, at: list[int]) -> Space:
    params = tuple(space.params[i] for i in at)
    return attrs.evolve(
        space,
        params=params,
        names=tuple(space.names[i] for i in at),
        lower=space.lower[at],
        upper=space.upper[at],
        variances=frozenset(k for k, i in enumerate(at) if i in space.variances),
        constraints=tuple(
            constraint
            for constraint in space.constraints
            if {param for x in constraint.values for param in params_in(x)} <= {*params}
        ),
    )
