"""Minimises (c − E c)′ Ω⁻¹ (c − E c) over the parameters, for sample moments c.

With the model's own Ω, weights and estimates take turns until the estimate reproduces its weights.
A linear model on data without gaps runs all its rounds in one kernel; any other returns to Python
in each.
"""

from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np

from ssdsl.compiled import Array, Cube, Indices, Matrix, Struct, Vector, kernel, routine, struct
from ssdsl.errors import EstimationError
from ssdsl.methods.als.region import (
    MOST_ROUNDS,
    NEARLY_SETTLED,
    SETTLED,
    Region,
    bounded_least_squares,
    next_share,
)
from ssdsl.methods.als.sampling import (
    LONGEST_MEMORY,
    Bartlett,
    SampleMoments,
    Weights,
    dot,
    factorise,
    fill_band,
    whiten,
)
from ssdsl.methods.als.series import ImpliedMoments, resized
from ssdsl.optimize.multistart import Settings
from ssdsl.optimize.newton import Optimiser
from ssdsl.optimize.progress import Progress
from ssdsl.workspace import Workspace

_MOST_STEPS, _STEPS_PER_ROUND = 400, 25  # of a search with fixed weights, and with the model's
_LARGEST_COMPILED = 400  # moments; with more, the memory is large and Python's share small
_ROUNDS = Workspace["_Rounds"](8)


class Match(NamedTuple):
    theta: np.ndarray
    distance: float  # the weighted sum of squares; inf if there is no estimate
    converged: bool


@attrs.frozen(eq=False, slots=False)
class Matcher:
    """Fits a model's moments to the sample `products`, both divided by the series' `scales`."""

    implied: ImpliedMoments
    sample: SampleMoments
    products: np.ndarray
    scales: np.ndarray  # (series, series)
    region: Region
    window: int | None
    progress: Progress

    def residuals(self, theta: np.ndarray) -> np.ndarray:
        gamma = self.implied.at(theta, self.sample.lags) / self.scales
        return self.products.take(self.sample.places) - self.sample.expected(gamma)

    def derivatives(self, theta: np.ndarray) -> np.ndarray:
        """K: the derivatives of the expected moments."""
        derivatives = self.implied.derivatives(theta, self.sample.lags)
        return self.sample.expected(derivatives / self.scales[..., None])

    def memory(self, theta: np.ndarray) -> int:
        """The last lag that enters Ω."""
        memory = self.implied.memory(theta) if self.window is None else int(self.window)
        return min(memory, LONGEST_MEMORY, self.sample.n)

    def gamma(self, theta: np.ndarray) -> np.ndarray:
        """The model's autocovariances that enter Ω."""
        return self.implied.at(theta, self.memory(theta)) / self.scales

    @cached_property
    def _regression(self) -> np.ndarray:
        """The columns of K and then what they are to explain, for a linear model."""
        zero = np.zeros(len(self.implied.involved))
        return np.concatenate([self.derivatives(zero), self.residuals(zero)[:, None]], axis=1)

    def estimate(self, W: Weights | None, theta: np.ndarray, multistart: bool) -> Match:
        """The estimate with the weights W′W, or with the model's if W is None."""
        match = None
        is_explicit = self.implied.is_linear and self.region.is_box
        if W is not None:
            match = self._minimum(W, theta, multistart, _MOST_STEPS)
        elif is_explicit and not self.sample.has_gaps and self.sample.size <= _LARGEST_COMPILED:
            match = self._iterated_in_a_kernel(theta.copy())
        elif self.implied.is_linear or np.isfinite(self.residuals(theta)).all():
            match = self._iterated(theta)
        if match is None or not match.distance < np.inf:
            raise EstimationError(
                "No start has finite autocovariances: the model is not valid there, or not "
                "stationary after differencing. Give another `start`, or use `ALS(stacked=True)`."
            )
        return match

    def _minimum(self, W: Weights, theta: np.ndarray, multistart: bool, steps: int) -> Match:
        """By linear least squares if that stays in the region, and otherwise by a search."""
        if self.implied.is_linear:
            explicit = theta.copy()
            with self.region.optimiser() as optimiser:
                distance = bounded_least_squares(optimiser, (W @ self._regression).T, explicit)
            if self.region.is_box or self.region.holds(explicit):
                return Match(explicit, distance, True)
        best = self.region.minimum(
            lambda x: (W @ self.residuals(x), lambda: W @ self.derivatives(x)),
            None if multistart and not self.implied.is_linear else theta,
            Settings(steps, SETTLED**2 / 10),
        )
        if best is None:
            return Match(theta, np.inf, False)
        estimate = np.where(self.implied.involved, best.theta, theta)
        return Match(estimate, -2 * best.history[-1], best.converged)

    def _iterated(self, theta: np.ndarray) -> Match:
        places, shrinkage = self.sample.places, self.sample.shrinkage
        gamma, share, moves = self.gamma(theta), 1.0, np.zeros((3, len(places)))
        for _ in range(MOST_ROUNDS):
            W = self.sample.weights(gamma)
            match = self._minimum(W, theta, False, _STEPS_PER_ROUND)
            if not match.distance < np.inf:
                return match
            self.progress.tick()
            theta, target = match.theta, self.gamma(match.theta)
            size, share = _share_of_move(gamma, target, places, shrinkage, W.root, moves, share)
            if size < SETTLED:
                break
            if share < 1:
                length = max(len(gamma), len(target))
                target = share * resized(target, length) + (1 - share) * resized(gamma, length)
            gamma = target
        return Match(theta, match.distance, bool(match.converged and size < NEARLY_SETTLED))

    def _iterated_in_a_kernel(self, theta: np.ndarray) -> Match:
        key = self.implied, self.sample, self.memory(theta)
        memory = _ROUNDS.borrowed(lambda: _new_rounds(*key), key)
        with memory as rounds, self.region.optimiser() as optimiser:
            distance, size = _run(rounds, optimiser, self._regression, self.scales, theta)
        self.progress.tick()
        return Match(theta, distance, size < NEARLY_SETTLED)


@kernel
def _share_of_move(
    gamma: Cube,
    target: Cube,
    places: Indices,
    shrink: Vector,
    L: Matrix,
    moves: Matrix,
    share: float,
) -> tuple[float, float]:
    """How far the moments move from `gamma` to `target`, in standard errors by the root L of Ω,
    and the share of that move to take. The first row of `moves` keeps it for the next round."""
    kept, move, before = moves[0], moves[1], moves[2]
    for c, at in enumerate(places):
        new = target.flat[at] if at < target.size else 0.0
        old = gamma.flat[at] if at < gamma.size else 0.0
        before[c] = kept[c]
        kept[c] = move[c] = shrink[c] * (new - old)
    whiten(L, move)
    whiten(L, before)
    return next_share(move, before, share)


@struct
class _Rounds(Struct):
    bartlett: Bartlett
    places: Indices
    shrinkage: Vector
    intercept: Vector  # γ = intercept + slopes θ, flattened
    slopes: Matrix
    gamma: Cube  # the autocovariances that the weights are from
    target: Cube  # the autocovariances that the estimate implies
    root: Matrix
    weighted: Matrix
    moves: Matrix


def _new_rounds(implied: ImpliedMoments, sample: SampleMoments, lags: int) -> _Rounds:
    zero = np.zeros(len(implied.involved))
    intercept, bartlett = implied.at(zero, lags), sample.bartlett(lags + 1)
    return _Rounds(
        bartlett=bartlett,
        places=sample.places,
        shrinkage=sample.shrinkage,
        intercept=intercept.flatten(),
        slopes=implied.derivatives(zero, lags).reshape(-1, len(zero)).copy(),
        gamma=np.zeros(intercept.shape),
        target=np.zeros(intercept.shape),
        root=np.zeros(bartlett.band.shape),
        weighted=np.zeros((len(zero) + 1, sample.size)),
        moves=np.zeros((3, sample.size)),
    )


@routine
def _set_gamma(work: _Rounds, scales: Array, theta: Array, gamma: Array) -> None:
    for at in range(gamma.size):
        value = work.intercept[at] + dot(work.slopes[at], theta)
        gamma.flat[at] = value / scales.flat[at % scales.size]


@kernel
def _run(
    work: _Rounds, optimiser: Optimiser, regression: Matrix, scales: Matrix, theta: Vector
) -> tuple[float, float]:
    """`Matcher._iterated` for a linear model. Gives the distance and the size of the last move."""
    gamma, target, L = work.gamma, work.target, work.root
    share, distance, size = 1.0, np.inf, np.inf
    _set_gamma(work, scales, theta, gamma)
    for c in range(len(regression)):
        work.moves[0, c] = 0.0
    for _ in range(MOST_ROUNDS):
        fill_band(work.bartlett, gamma)
        factorise(work.bartlett.band, L)
        for i in range(len(work.weighted)):
            for c in range(len(regression)):
                work.weighted[i, c] = regression[c, i]
            whiten(L, work.weighted[i])
        distance = bounded_least_squares(optimiser, work.weighted, theta)
        _set_gamma(work, scales, theta, target)
        size, share = _share_of_move(
            gamma, target, work.places, work.shrinkage, L, work.moves, share
        )
        if not (distance < np.inf and size >= SETTLED):
            break
        for at in range(gamma.size):
            gamma.flat[at] += share * (target.flat[at] - gamma.flat[at])
    return distance, size
