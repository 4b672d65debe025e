"""`Objective`, which every search maximises; its general kinds; and the `Optimum` that is found."""

import math
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager
from typing import NamedTuple, Protocol, Self

import attrs
import numpy as np

from ssdsl.compiled import Call, Matrix, Struct, Vector, padded, struct
from ssdsl.errors import Infeasible, NotApplicable, listing
from ssdsl.optimize.differences import derivatives_along
from ssdsl.optimize.starts import Starts
from ssdsl.optimize.transform import Transform
from ssdsl.symbolic.space import Space
from ssdsl.symbolic.symbols import params_in

_MOST_MEASURED = 150  # parameters, past which a search that converged is taken at its word
Given = Mapping[int, float]  # start values by position


class Evaluation(NamedTuple):
    value: float
    gradient: np.ndarray
    information: np.ndarray | None = None  # semidefinite, and about minus the Hessian


@struct
class Evaluator(Struct):
    """An `Evaluation` as kernels exchange it. The value is −inf where there is none.

    If `concentrated`, all is at the `scale` that is best: the factor on every covariance.
    """

    theta: Vector
    informed: bool  # whether the information is wanted
    concentrated: bool
    least: float  # a value below this needs no derivatives
    value: float
    gradient: Vector
    information: Matrix
    scale: float
    error: float  # the objective's `error`, where that comes free with the value; else NaN


def new_evaluator(size: int) -> Evaluator:
    arrays = {
        "theta": np.zeros(size),
        "gradient": np.zeros(size),
        "information": padded(size, size),
    }
    return Evaluator(scale=1.0, least=-np.inf, error=np.nan, **arrays)


class Guide(Protocol):
    """Knows where an objective's narrow maxima may lie, and aims the starts of one search there."""

    least_starts: int

    def aimed(self, points: np.ndarray, best: tuple[np.ndarray, np.ndarray] | None) -> np.ndarray:
        """Each start after an aimed copy of it, and any more that `best` suggests, in the
        transform's coordinates. `best` has the parameters and the coordinates of the highest
        maximum so far."""


class Objective:
    """A function of the parameters in `space`, to be maximised.

    A subclass needs `value` and `starts`. Whatever else it gives makes a fit quicker or fuller.
    """

    space: Space
    nobs: int = 1  # observations, which is about the curvature in each parameter's own scale
    has_information = False  # whether `evaluate` gives an information matrix
    may_be_unbounded = False  # whether the value may grow for ever as a variance vanishes
    needs_confirming = False  # whether a maximum of an exact approximation is still refined here
    cost = 1e6  # operations in an evaluation

    @property
    def is_large(self) -> bool:
        """Whether a Hessian by differences costs so much more than a search that it must be asked
        for."""
        return len(self.space.params) > _MOST_MEASURED

    @property
    def is_far_from_zero(self) -> bool:
        """Whether the data lie so far out that rounding can make the information look singular."""
        return False

    def value(self, theta: np.ndarray) -> float:
        """The value at `theta`. Raises `Infeasible` where there is none."""
        raise NotImplementedError

    def starts(self, given: Given) -> Starts:
        """Start values and scales from the data, with those that the user has `given`."""
        raise NotImplementedError

    def evaluate(self, theta: np.ndarray, informed: bool = False) -> Evaluation:
        """The value and its gradient, by default from differences. The information is wanted if
        `informed` is set."""
        steps = self.starts({}).steps(theta)
        gradient = derivatives_along(self.value, theta, np.diag(steps)) / steps
        return Evaluation(self.value(theta), gradient)

    def contributions(self, theta: np.ndarray) -> np.ndarray:
        """The value in uncorrelated parts, up to constants, for robust standard errors."""
        raise NotApplicable(
            "This likelihood is no sum of parts, so it has only the Hessian's errors."
        )

    def centred(self) -> Self:
        """An objective with the same values, and less rounding where the data lie far from zero."""
        return self

    def approximations(self) -> Iterator["Objective"]:
        """Quicker objectives with about the same maxima, the quickest first."""
        return iter(())

    def error(self, theta: np.ndarray) -> float:
        """For an approximation, about how far its value is from the true one."""
        return 0.0

    def guide(self, starts: Starts, transform: Transform) -> Guide | None:
        """What aims further starts at maxima that evenly spread starts would miss, if anything."""
        return None

    def is_interior(self, theta: np.ndarray) -> bool:
        """Whether no stationary part of the model has a root on the unit circle."""
        return True

    def why_unbounded(self, names: list[str]) -> str:
        return f"The likelihood grows without bound as {listing(names)} vanishes."


class CompiledObjective(Objective):
    """An objective that a kernel evaluates, so that a search never returns to Python."""

    powers: np.ndarray | None = None  # of the scale in each parameter, if it can be concentrated

    def compiled(self) -> AbstractContextManager[tuple[Evaluator, Call]]:
        """Lends an evaluator and the call that fills it. No other caller has them meanwhile."""
        raise NotImplementedError

    def evaluate(self, theta: np.ndarray, informed: bool = False) -> Evaluation:
        with self.compiled() as (evaluator, call):
            return self.evaluate_in(evaluator, call, theta, informed)

    def evaluate_in(
        self, evaluator: Evaluator, call: Call, theta: np.ndarray, informed: bool = False
    ) -> Evaluation:
        """One evaluation in memory that the caller has borrowed."""
        evaluator.theta[:], evaluator.concentrated, evaluator.least = theta, False, -np.inf
        evaluator.informed = informed = informed and self.has_information
        is_inside = (theta >= self.space.lower) & (theta <= self.space.upper)
        if np.count_nonzero(is_inside) == len(theta):
            call()
            if math.isfinite(evaluator.value):
                information = evaluator.information[:, : len(theta)].copy() if informed else None
                return Evaluation(evaluator.value, evaluator.gradient.copy(), information)
        raise Infeasible("The model has no likelihood at these parameters.")

    def value(self, theta: np.ndarray) -> float:
        return self.evaluate(theta).value


class StandIn(Objective):
    """An objective that is quicker than the `exact` one, and takes its starts from that one."""

    def __init__(self, exact: Objective) -> None:
        self.exact, self.space, self.nobs = exact, exact.space, exact.nobs

    def starts(self, given: Given) -> Starts:
        return self.exact.starts(given)

    def guide(self, starts: Starts, transform: Transform) -> Guide | None:
        return self.exact.guide(starts, transform)

    def why_unbounded(self, names: list[str]) -> str:
        return self.exact.why_unbounded(names)


class ChiSquare(NamedTuple):
    """A test whose statistic is χ² where its hypothesis holds."""

    statistic: float
    df: int
    p_value: float


def chi_square(statistic: float, df: int) -> ChiSquare:
    from scipy.special import chdtrc

    return ChiSquare(statistic, df, float(chdtrc(df, statistic)) if df else 1.0)


@attrs.frozen(eq=False)
class Optimum:
    """What a search or a method found."""

    theta: np.ndarray
    converged: bool
    history: np.ndarray  # the value by iteration; empty if the method does not use it
    loglike: float | None = None  # where it is known exactly
    cov: np.ndarray | None = None  # where the method has its own
    overidentification: ChiSquare | None = None
    notes: tuple[str, ...] = ()  # for the summary
    others: tuple[np.ndarray, ...] = ()  # about where the other maxima lie, the highest first
    identified: bool = False  # whether some information matrix on the way had full rank
    error: float = np.nan  # of the approximation that was searched, if the search found it out


class Conditional(Objective):
    """An objective in the parameters `at` these positions. The others are held at `theta`."""

    def __init__(self, whole: Objective, at: list[int], starts: Starts) -> None:
        self._whole, self._at, self._starts, self.theta = whole, at, starts, starts.theta
        self.space, self.nobs, self.cost = _subspace(whole.space, at), whole.nobs, whole.cost
        self.has_information = whole.has_information

    def whole(self, part: np.ndarray) -> np.ndarray:
        theta = self.theta.copy()
        theta[self._at] = part
        return theta

    def starts(self, given: Given) -> Starts:
        whole, at = self._starts, self._at
        return Starts(self.space, self.theta[at], whole.scale[at], whole.power[at])

    def value(self, theta: np.ndarray) -> float:
        return self._whole.value(self.whole(theta))

    def evaluate(self, theta: np.ndarray, informed: bool = False) -> Evaluation:
        value, gradient, information = self._whole.evaluate(self.whole(theta), informed)
        inner = None if information is None else information[np.ix_(self._at, self._at)]
        return Evaluation(value, gradient[self._at], inner)


def _subspace(space: Space, at: list[int]) -> Space:
    params = tuple(space.params[i] for i in at)
    kept = (c for c in space.constraints if all({*params_in(x)} <= {*params} for x in c.values))
    return attrs.evolve(
        space,
        params=params,
        names=tuple(space.names[i] for i in at),
        lower=space.lower[at],
        upper=space.upper[at],
        variances=frozenset(k for k, i in enumerate(at) if i in space.variances),
        constraints=tuple(kept),
    )
