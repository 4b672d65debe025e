"""Intervals for a function g of the estimates, by inverting the likelihood ratio.

A maximum of ℓ − (g − c)² / 2w² is also a maximum of ℓ among the points with its own value of g. So
the usual search, pulled towards one target c after another, walks along the profile of g.

Constant coefficients enter as β = β̂(θ) + V(θ)^½ z, and lower ℓ by z′z / 2.
"""

from collections.abc import Iterator
from functools import cached_property, partial
from statistics import NormalDist
from typing import NamedTuple

import attrs
import numpy as np
import sympy as sp

from ssdsl import linalg
from ssdsl.errors import EstimationError, Infeasible, warn
from ssdsl.optimize.differences import derivatives_along
from ssdsl.optimize.multistart import Settings
from ssdsl.optimize.objective import Evaluation, Given, Objective
from ssdsl.optimize.search import maximize
from ssdsl.optimize.starts import Starts, inside
from ssdsl.posteriors.conditioned import ConditionedStates
from ssdsl.posteriors.derived import Derived, ParameterCov, joint_of
from ssdsl.posteriors.marginals import Skewed
from ssdsl.symbolic.block import Block, Start
from ssdsl.symbolic.symbols import Param

_STIFFNESS = 8  # the factor by which w is shorter than the way to go, and shrinks if that fails
_MOST_PULLS = 4  # towards one target, after which it counts as out of range
_NEAR = 0.1  # the share of the way to a target that may be left
_MOST_STEPS = 40  # outwards, each twice as long as the last; and then back to the interval's end
_PRECISION = 1e-3  # of the likelihood ratio's root, from which the last step is a secant's
_FAR = 1e8  # first standard errors from the estimate, which is as good as infinitely far


class _Point(NamedTuple):
    """A point (θ, z) of the profile, g there, and the root of twice the fall in ℓ."""

    x: np.ndarray
    value: float
    fall: float


class Profile:
    """The profile likelihood of one of the `derived` expressions."""

    def __init__(self, derived: Derived, which: int, cov: ParameterCov) -> None:
        self._derived, self._which, self._cov = derived, which, cov.matrix
        self._theta, self._likelihood = derived.conditioned.theta, derived.conditioned.likelihood

    @cached_property
    def _starts(self) -> Starts:
        """The space and scales of (θ, z), at the estimate."""
        k, space = self._derived.n_coefficients, self._likelihood.space
        scale, power = np.zeros((2, 0))
        if len(self._theta):
            scale, power = (usual := self._likelihood.starts({})).scale, usual.power
        if k:
            added = tuple(Param(f"standardised coefficient {j}") for j in range(k))
            space = attrs.evolve(
                space,
                params=space.params + added,
                names=space.names + tuple(x.name for x in added),
                lower=np.append(space.lower, np.full(k, -np.inf)),
                upper=np.append(space.upper, np.full(k, np.inf)),
            )
        x = np.append(self._theta, np.zeros(k))
        return Starts(space, x, np.append(scale, np.ones(k)), np.append(power, np.zeros(k)))

    @cached_property
    def _spread(self) -> np.ndarray:
        """A rough root of the covariance of (θ, z), in which an estimate on a bound moves too."""
        p, cov = len(self._theta), np.eye(len(self._starts.theta))
        usual = self._starts.scale[:p] ** 2 / self._likelihood.nobs
        cov[:p, :p] = np.nan_to_num(self._cov) + np.diag(usual * np.isnan(self._cov.diagonal()))
        return linalg.root(cov)

    def _arguments(self, x: np.ndarray) -> np.ndarray:
        """(θ, β) from (θ, z)."""
        (theta, z), beta = np.split(x, [len(self._theta)]), self._derived.coefficients
        if not len(z):
            return theta
        return np.append(
            theta, beta.mean(theta) + linalg.root(beta.cov(theta), continuous=True) @ z
        )

    def value_at(self, x: np.ndarray) -> float:
        return float(self._derived.function(self._arguments(x))[self._which])

    def slopes_at(self, x: np.ndarray) -> np.ndarray:
        slopes = self._derived.function.jacobian(self._arguments(x))[self._which]
        if not self._derived.n_coefficients:
            return slopes
        steps = self._starts.steps(x)
        return derivatives_along(self._arguments, x, np.diag(steps)) @ slopes / steps

    def _error_at(self, x: np.ndarray) -> float:
        """About one standard error of g, as it would be at this point."""
        if 0 < (error := float(np.linalg.norm(self.slopes_at(x) @ self._spread))) < np.inf:
            return error
        moved = (self.value_at(inside(x + move, self._starts.space)) for move in self._spread.T)
        return max((abs(value - self.value_at(x)) for value in moved), default=0.0)

    def _towards(self, target: float, point: _Point) -> tuple[_Point, bool]:
        """The point of the profile nearest to the target, and whether it is near. A soft pull is
        quicker, but can neither climb a steep profile nor stay on a convex one."""
        way = abs(target - point.value)
        width = (way * min(way, self._error_at(point.x) or way)) ** 0.5
        for _ in range(_MOST_PULLS):
            width /= _STIFFNESS
            starts = attrs.evolve(self._starts, theta=point.x)
            pulled = _Pulled(self._likelihood, self, starts, target, width)
            x = maximize(pulled, dict(enumerate(point.x.tolist())), Settings()).theta
            if is_near := abs((value := self.value_at(x)) - target) < _NEAR * way:
                break
        theta, z = np.split(x, [len(self._theta)])
        fall = 2 * (self._derived.conditioned.loglike - self._likelihood.value(theta)) + z @ z
        return _Point(x, value, max(fall, 0) ** 0.5), is_near

    def quantile(self, q: float) -> float:
        """The value of g at which the signed root of the likelihood ratio is q's normal score."""
        score, x = NormalDist().inv_cdf(q), self._starts.theta
        side, estimate = np.sign(score), self.value_at(x)
        if not score or np.isnan(estimate):
            return estimate
        if estimate == side * np.inf:
            return self._open_end(estimate, q)
        if np.isinf(estimate):  # as a ratio is whose denominator is on its bound of 0
            x = x + _PRECISION**2 * (inside(x, self._starts.space) - x)
        near = first = _Point(x, self.value_at(x), 0.0)
        if not (first_error := self._error_at(x)) > 0:
            return estimate
        error = first_error
        for strides in 2.0 ** np.arange(_MOST_STEPS):
            try:
                far, is_in_range = self._towards(near.value + score * strides * error, near)
            except (EstimationError, Infeasible):  # no point further out has a likelihood
                far, is_in_range = near, False
            if far.fall >= abs(score):
                return self._end_between(near, far, abs(score))
            error = self._error_at(far.x) or error
            if not is_in_range and abs(far.value - near.value) < _PRECISION * error:
                return self._open_end(far.value, q)
            if side * (far.value - first.value) > _FAR * first_error:
                break
            near = far
        return self._open_end(side * np.inf, q)

    def _end_between(self, inner: _Point, outer: _Point, fall: float) -> float:
        """The secant method on the last two points, with bisection where it leaves the bracket."""
        previous, latest = inner, outer
        for _ in range(_MOST_STEPS):
            slope = (latest.value - previous.value) / (latest.fall - previous.fall or np.nan)
            target = latest.value + slope * (fall - latest.fall)
            is_between = (target - inner.value) * (target - outer.value) < 0
            if abs(latest.fall - fall) < _PRECISION:
                return target if is_between else latest.value
            if not is_between:
                target = (inner.value + outer.value) / 2
            if target in (inner.value, outer.value):
                break
            nearest = min(inner, outer, key=lambda point: abs(point.fall - fall))
            previous, latest = latest, self._towards(target, nearest)[0]
            inner, outer = (latest, outer) if latest.fall < fall else (inner, latest)
        return outer.value  # the profile jumps here

    def _open_end(self, limit: float, q: float) -> float:
        warn(
            f"The profile likelihood of {self._derived.texts[self._which]!r} never falls far "
            f"enough for its {q:g} quantile, so that is the limit of its range, {limit:g}."
        )
        return limit


class _Pulled(Objective):
    """ℓ(θ) − z′z / 2 − (g − target)² / 2 width²"""

    def __init__(
        self, likelihood: Objective, profile: Profile, starts: Starts, target: float, width: float
    ) -> None:
        self._likelihood, self._profile, self._starts = likelihood, profile, starts
        self._target, self._width, self._size = target, width, len(likelihood.space.params)
        self.space, self.nobs, self.cost = starts.space, likelihood.nobs, likelihood.cost
        self.has_information = likelihood.has_information or not self._size

    def starts(self, given: Given) -> Starts:
        return self._starts

    def approximations(self) -> Iterator[Objective]:
        for quicker in self._likelihood.approximations() if self._size else ():
            yield _Pulled(quicker, self._profile, self._starts, self._target, self._width)

    def error(self, theta: np.ndarray) -> float:
        return self._likelihood.error(theta[: self._size])

    def _miss(self, x: np.ndarray) -> float:
        if not np.isfinite(miss := (self._profile.value_at(x) - self._target) / self._width):
            raise Infeasible("The expression has no value at these parameters.")
        return miss

    def value(self, theta: np.ndarray) -> float:
        params, z = np.split(theta, [self._size])
        return self._likelihood.value(params) - (z @ z + self._miss(theta) ** 2) / 2

    def evaluate(self, theta: np.ndarray, informed: bool = False) -> Evaluation:
        p, z, information = self._size, theta[self._size :], np.eye(len(theta))
        of_params = Evaluation(0.0, np.zeros(0), np.zeros((0, 0)))
        if p:
            of_params = self._likelihood.evaluate(theta[:p], informed)
        miss, slopes = self._miss(theta), self._profile.slopes_at(theta) / self._width
        value = of_params.value - (z @ z + miss**2) / 2
        gradient = np.append(of_params.gradient, -z) - miss * slopes
        if not informed or of_params.information is None:
            return Evaluation(value, gradient)
        information[:p, :p] = of_params.information
        return Evaluation(value, gradient, information + np.outer(slopes, slopes))


def by_profile(derived: Derived, cov: ParameterCov) -> Skewed:
    """The estimates and the delta method's variances, with the quantiles of their profiles."""
    wider, wider_cov = _with_coefficients_as_parameters(derived, cov)
    profiles = [Profile(wider, which, wider_cov) for which in range(len(derived.texts))]
    return Skewed.of(derived.by_delta_method(cov), partial(_quantiles, profiles))


def _quantiles(profiles: list[Profile], q: float) -> np.ndarray:
    return np.array([profile.quantile(q) for profile in profiles])


def _with_coefficients_as_parameters(
    derived: Derived, cov: ParameterCov
) -> tuple[Derived, ParameterCov]:
    """Derived quantities in a model whose parameters include the coefficients that they name.
    Nothing changes unless the estimates are a maximum of that model's likelihood."""
    states, names = derived.conditioned.over_time, derived.coefficient_names
    if states is None or not names or not _is_joint_maximum(states):
        return derived, cov
    joint = joint_of(states.theta, cov, derived.coefficients)
    block = _started_at_parameters(states.structure.block, names)
    if block is None or np.isnan(joint.mean).any():
        return derived, cov
    old = states.likelihood
    new = type(old)(attrs.evolve(states.structure, block=block), old.data, old.backend, "profile")
    at = [[*old.space.names, *names].index(name) for name in new.space.names]
    matrix = joint.root @ joint.root.T + np.diag(np.where(joint.held, np.nan, 0))
    wider = Derived(type(states)(new, joint.mean[at], None), derived.expressions)
    return wider, ParameterCov(matrix[np.ix_(at, at)], joint.unknown[at])


def _is_joint_maximum(states: ConditionedStates) -> bool:
    """With `vary` or a distribution: for the profile likelihood, and for a plain GLM's."""
    block = states.structure.block
    is_plain = not (len(states.theta) or block.Q or block.cov or block.H)
    is_quadratic = not (block.densities or states.structure.variation)
    return not is_quadratic and (states.kind == "profile" or is_plain)


def _started_at_parameters(block: Block, names: list[str]) -> Block | None:
    """None unless each of these coefficients is one diffuse state."""
    cells = {at: x for at, x in block.coefficient_map.items() if block.coefficients[at[0]] in names}
    params = {j: Param(block.coefficients[i]) for i, j in cells}
    is_diffuse = all(block.starts[j] == Start.DIFFUSE for j in params)
    if not (is_diffuse and len(params) == len(names) and set(cells.values()) == {sp.S.One}):
        return None
    return attrs.evolve(
        block,
        starts=tuple(Start.KNOWN if j in params else x for j, x in enumerate(block.starts)),
        mean=block.mean | {(j, 0): x for j, x in params.items()},
        coefficient_map={at: x for at, x in block.coefficient_map.items() if at not in cells},
    )
