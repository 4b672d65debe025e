"""Rounds of weights and estimates, until the estimate reproduces its own weights.

Weights that follow the estimate at once can swing it between two values for ever, so they follow
by a share that shrinks whenever the estimate turns back. A linear model on data without gaps runs
all its rounds in one kernel; any other returns to Python in each.
"""

import threading
from functools import lru_cache

import numpy as np

from ssdsl.compiled import Array, Cube, Indices, Matrix, Struct, Vector, kernel, routine, struct
from ssdsl.methods.als.implied import Implied, padded
from ssdsl.methods.als.matching import SETTLED, Match, Matcher
from ssdsl.methods.als.sampling import Bartlett, Sampling, fill_band
from ssdsl.methods.als.weights import bounded_least_squares, dot, factorise, whiten
from ssdsl.optimize.newton import Optimiser

_ROUNDS, _STEPS = 40, 25  # of new weights, and in each round
_NEARLY_SETTLED = 0.05  # standard errors
_LARGEST_COMPILED = 400  # moments; with more, the memory is large and Python's share small


def iterated(matcher: Matcher, theta: np.ndarray) -> Match:
    sampling = matcher.sampling
    is_explicit = matcher.implied.is_linear and matcher.region.is_box
    if is_explicit and not sampling.has_gaps and len(sampling.places) <= _LARGEST_COMPILED:
        return _in_one_kernel(matcher, theta.copy())
    gamma, share, moves = matcher.sequence(theta), 1.0, np.zeros((3, len(sampling.places)))
    for _ in range(_ROUNDS):
        W = matcher.weights(gamma)
        match = matcher.solved(W, theta, steps=_STEPS)
        if not match.distance < np.inf:
            return match
        matcher.progress.tick()
        theta, target = match.theta, matcher.sequence(match.theta)
        size, share = _follow(gamma, target, sampling.places, sampling.shares, W.root, moves, share)
        if size < SETTLED:
            break
        if share < 1:
            length = max(len(gamma), len(target))
            target = share * padded(target, length) + (1 - share) * padded(gamma, length)
        gamma = target
    return Match(theta, match.distance, bool(match.converged and size < _NEARLY_SETTLED))


@kernel
def _follow(
    gamma: Array,
    target: Array,
    places: Array,
    shares: Array,
    root: Array,
    moves: Array,
    share: float,
) -> tuple[float, float]:
    """How far the moments move from `gamma` to `target`, in standard errors, and the next share.
    The first row of `moves` keeps the move for the next time."""
    kept, move, before = moves[0], moves[1], moves[2]
    for c, at in enumerate(places):
        new = target.flat[at] if at < target.size else 0.0
        old = gamma.flat[at] if at < gamma.size else 0.0
        before[c] = kept[c]
        kept[c] = move[c] = shares[c] * (new - old)
    whiten(root, move)
    whiten(root, before)
    earlier = dot(before, before)
    along = dot(move, before) / earlier if earlier else 0.0
    return np.sqrt(dot(move, move)), min(share / (1 - min(max(along, -3.0), 0.5)), 1.0)


@struct
class _Task(Struct):
    bartlett: Bartlett
    places: Indices
    shares: Vector
    intercept: Vector  # γ = intercept + slopes θ, flattened
    slopes: Matrix
    gamma: Cube  # that the weights are from
    target: Cube  # that the estimate implies
    root: Matrix
    weighted: Matrix
    moves: Matrix


@lru_cache(maxsize=8)
def _task(implied: Implied, sampling: Sampling, lags: int, thread: int) -> _Task:
    """A thread's memory, which spares a batch its allocations."""
    zero, count = np.zeros(len(implied.involved)), len(sampling.places)
    intercept, bartlett = implied.at(zero, lags), sampling.bartlett(lags + 1)
    return _Task(
        bartlett=bartlett,
        places=sampling.places,
        shares=sampling.shares,
        intercept=intercept.flatten(),
        slopes=implied.derivatives(zero, lags).reshape(-1, len(zero)).copy(),
        gamma=np.zeros(intercept.shape),
        target=np.zeros(intercept.shape),
        root=np.zeros(bartlett.band.shape),
        weighted=np.zeros((len(zero) + 1, count)),
        moves=np.zeros((3, count)),
    )


def _in_one_kernel(matcher: Matcher, theta: np.ndarray) -> Match:
    task = _task(matcher.implied, matcher.sampling, matcher.memory(theta), threading.get_ident())
    distance, size = _run(task, matcher.optimiser, matcher.regression, matcher.scales, theta)
    matcher.progress.tick()
    return Match(theta, distance, size < _NEARLY_SETTLED)


@routine
def _imply(task: _Task, scales: Array, theta: Array, gamma: Array) -> None:
    for at in range(gamma.size):
        value = task.intercept[at] + dot(task.slopes[at], theta)
        gamma.flat[at] = value / scales.flat[at % scales.size]


@kernel
def _run(
    task: _Task, optimiser: Optimiser, regression: Array, scales: Array, theta: Array
) -> tuple[float, float]:
    gamma, target, share, distance, size = task.gamma, task.target, 1.0, np.inf, np.inf
    _imply(task, scales, theta, gamma)
    for c in range(len(regression)):
        task.moves[0, c] = 0.0
    for _ in range(_ROUNDS):
        fill_band(task.bartlett, gamma)
        factorise(task.bartlett.band, task.root)
        for i in range(len(task.weighted)):
            for c in range(len(regression)):
                task.weighted[i, c] = regression[c, i]
            whiten(task.root, task.weighted[i])
        distance = bounded_least_squares(optimiser, task.weighted, theta)
        _imply(task, scales, theta, target)
        size, share = _follow(gamma, target, task.places, task.shares, task.root, task.moves, share)
        if not (distance < np.inf and size >= SETTLED):
            break
        for at in range(gamma.size):
            gamma.flat[at] += share * (target.flat[at] - gamma.flat[at])
    return distance, size
