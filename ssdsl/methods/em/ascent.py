"""EM steps and their acceleration. None of them lowers the likelihood."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ssdsl.errors import Infeasible
from ssdsl.likelihoods.gaussian.likelihood import Gaussian, LoglikeParts
from ssdsl.linalg import is_stable_polynomial
from ssdsl.methods.em.closed import ClosedForms
from ssdsl.optimize.conditional import Conditional
from ssdsl.optimize.driver import Settings, from_points
from ssdsl.optimize.matrix_polynomial import MatrixPolynomial
from ssdsl.optimize.pieces import PolynomialPiece
from ssdsl.optimize.starts import Starts

_HALVINGS = 8
_CONDITIONAL_ITERATIONS = 2
_GROWTH = 16.0  # of the longest extrapolation, each time that it succeeds


class Iterate(NamedTuple):
    theta: np.ndarray
    found: LoglikeParts

    @property
    def loglike(self) -> float:
        return self.found.loglike


class Ascent:
    """ECME (Liu and Rubin, 1994): closed-form M-steps, then the likelihood itself in the rest."""

    def __init__(self, likelihood: Gaussian, starts: Starts) -> None:
        self._likelihood, self._starts = likelihood, starts
        self._closed = ClosedForms(likelihood)
        self._others = self._closed.groups.others
        self._rest = Conditional(likelihood, self._others, starts)
        self._transform = starts.transform(False)

    def first(self) -> Iterate:
        return Iterate(self._starts.theta, self._likelihood.terms(self._starts.theta, True))

    def at(self, theta: np.ndarray) -> Iterate | None:
        """None outside the parameter space."""
        polynomials = self._transform.layout.of_kind(PolynomialPiece)
        stable = [is_stable_polynomial(np.append(1, x.sign * theta[x.at])) for x in polynomials]
        stable += [x.radius(theta) < 1 for x in self._transform.layout.of_kind(MatrixPolynomial)]
        with contextlib.suppress(Infeasible):
            if all(stable) and self._transform.admits(theta):
                return Iterate(theta, self._likelihood.terms(theta, True))
        return None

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
            along, bend = (float(np.linalg.norm(x / self._starts.scale)) for x in (r, v))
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
        space = self._starts.space
        with np.errstate(all="ignore"):
            move = self._closed.move(here.theta, here.found.gradient(1.0))
        for halvings in range(_HALVINGS if np.isfinite(move).all() else 0):
            there = self.at(np.clip(here.theta + move / 2**halvings, space.lower, space.upper))
            if there and there.loglike >= here.loglike:
                return there
        return here

    def _numerical_step(self, here: Iterate) -> Iterate:
        rest, settings = self._rest, Settings(_CONDITIONAL_ITERATIONS)
        rest.theta = here.theta
        found = from_points(rest, rest.starts({}), [here.theta[self._others]], settings)
        there = self.at(rest.whole(found[0].theta)) if found else None
        return there if there and there.loglike >= here.loglike else here
