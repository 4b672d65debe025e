"""Draws of the parameters without a sampler: by the bootstrap, and from the likelihood itself."""

import threading
from collections import Counter
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy
from sympy import Sieve

from ssdsl import linalg
from ssdsl.errors import (
    EstimationError,
    Infeasible,
    ModelError,
    NotApplicable,
    SSDSLError,
    held_warnings,
    require_count,
    warn,
)
from ssdsl.likelihoods.likelihood import Likelihood
from ssdsl.methods import Method
from ssdsl.methods.bayes.posterior import PosteriorSample
from ssdsl.optimize import hessian
from ssdsl.optimize.constants import INSET, SAME_LOGLIKE, SHARP
from ssdsl.optimize.objective import Given, Optimum
from ssdsl.optimize.parallel import Work, in_parallel
from ssdsl.optimize.progress import Progress
from ssdsl.optimize.transform import Transform, layout_of
from ssdsl.posteriors.conditioned import Conditioned
from ssdsl.posteriors.mixtures import representatives

_MOST_REFITS = 1_000_000
_KEPT = 128  # draws from the likelihood that stand for it
_POINTS_A_PARAMETER, _MOST_POINTS = 200, 4000  # at which one round evaluates it
_MOST_ROUNDS = 8
_ENOUGH = 0.3  # the effective share of a round's points that ends the rounds
_LEAST = 0.1  # and the share that a new proposal is fitted to, by tempering the weights
_DF = 4  # of the proposal, whose tails must be heavier than the likelihood's


class BootstrapSample(NamedTuple):
    """The estimates from resampled data sets, and the number of those that gave none."""

    pooled: np.ndarray  # (draws, parameters)
    failed: int


Sample: TypeAlias = PosteriorSample | BootstrapSample


def bootstrap(
    conditioned: Conditioned, method: Method, draws: int, rng: np.random.Generator
) -> BootstrapSample:
    """The estimates from new data sets, which do not depend on the number of cores."""
    if require_count("`draws`", draws, 2) > _MOST_REFITS:
        raise ModelError(f"`draws` is {draws:,}; the limit is {_MOST_REFITS:,}.")
    if not len(conditioned.theta):
        raise NotApplicable("The model has no free parameters, so there is nothing to bootstrap.")
    seeds = rng.integers(2**63, size=draws).tolist()  # the user's own may have drawn the regressors
    with Progress(None, "bootstrap", draws) as bar:
        outcomes = in_parallel(_Refits(conditioned, method), seeds, None, bar.tick)
    estimates = [x for x in outcomes if not isinstance(x, str)]
    if reasons := Counter(x for x in outcomes if isinstance(x, str)):
        message = (
            f"{reasons.total()} of the {draws} bootstrap draws could not be fitted, and are left "
            f"out. The commonest reason: {reasons.most_common(1)[0][0]}"
        )
        if len(estimates) < 2:
            raise EstimationError(message)
        warn(message)
    return BootstrapSample(np.array(estimates), reasons.total())


class _Refits(Work[int, np.ndarray | str, np.ndarray | str]):
    """For each seed, the estimates from a new data set, or the reason why there are none."""

    def __init__(self, conditioned: Conditioned, method: Method) -> None:
        self._conditioned, self._method = conditioned, method
        self._starts = conditioned.starts_of_refits()
        self._n_open = _n_open(conditioned.likelihood, conditioned.theta)

    def value(self, piece: int, stop: threading.Event | None) -> np.ndarray | str:
        try:
            with held_warnings():
                of_new_data = self._conditioned.resampled(np.random.default_rng(piece))
                optimum = _refit(
                    self._method, of_new_data, self._starts, Progress(False, "", stop=stop)
                )
        except NotApplicable:
            raise
        except (SSDSLError, ArithmeticError, np.linalg.LinAlgError) as error:
            return str(error)
        if not optimum.converged:
            return "The search stopped short of an optimum."
        # A parameter that is not identified stays at its start, which would pass for an estimate.
        if _n_open(of_new_data, optimum.theta) > self._n_open:
            return "The new data do not identify every parameter."
        return optimum.theta


def _refit(
    method: Method, likelihood: Likelihood, starts: list[Given], progress: Progress
) -> Optimum:
    """The estimate from the first start, unless a later one leads to a higher likelihood."""
    best = method._estimate(likelihood, starts[0], progress)
    is_maximum = len(best.history) > 0
    for start in starts[1:] if is_maximum else ():
        other = method._estimate(likelihood, start, progress)
        gain = likelihood.value(other.theta) - likelihood.value(best.theta)
        if other.converged and (gain > SAME_LOGLIKE or not best.converged):
            best = other
    return best


def _n_open(likelihood: Likelihood, theta: np.ndarray) -> int:
    """The number of parameters that are plainly not identified."""
    return 0 if (flat := likelihood.flat_at(theta)) is None else int(flat.sum())


def likelihood_draws(likelihood: Likelihood, theta: np.ndarray) -> np.ndarray:
    """Draws from the likelihood as a density, under a prior that is flat in standard deviations,
    Cholesky factors and partial autocorrelations.

    Evenly spread points of a t distribution are weighted by the likelihood. The distribution begins
    at the curvature about `theta`, and is fitted to the weighted points until enough of them count.
    """
    exact = (x for x in likelihood.approximations() if x.error(theta) < SHARP)
    quick, space, size = next(exact, likelihood), likelihood.space, len(theta)
    transform = Transform(layout_of(space, roots=True), likelihood.starts({}).scale)
    is_deviation = transform.layout.box.is_root & np.isin(range(size), list(space.variances))
    lower = np.where(is_deviation, 0, transform.lower)

    def log_density(x: np.ndarray) -> float:
        if (x < lower).any() or (x > transform.upper).any():
            return -np.inf
        try:
            point = transform.params(x)
            return quick.value(point) if transform.admits(point) else -np.inf
        except Infeasible:
            return -np.inf

    curvature = hessian.curvature(quick, transform, theta)
    root = np.eye(size) if curvature is None else linalg.root(curvature, inverse=True)
    root /= np.maximum(np.linalg.norm(root, axis=0), 1)  # a flat direction goes by its scale
    root = linalg.root(root @ root.T, continuous=True)
    room = np.minimum(np.linalg.norm(root, axis=1), (transform.upper - lower) / 2)
    centre = np.clip(transform.coordinates(theta, INSET), lower + room, transform.upper - room)
    standard, log_proposal = _spread_t(min(_POINTS_A_PARAMETER * (size + 1), _MOST_POINTS), size)
    for _ in range(_MOST_ROUNDS):
        points = centre + standard @ root.T
        logs = np.array([log_density(x) for x in points]) - log_proposal
        if not np.isfinite(logs).any():
            raise EstimationError("No parameters near the estimates have a likelihood.")
        if _effective_share(weights := _weights(logs)) > _ENOUGH:
            break
        centre, root = _fitted_to(points, logs)
    if (effective := _effective_share(weights) * len(weights)) < _KEPT / 2:
        warn(
            f"The average over the likelihood rests on about {effective:.0f} values of the "
            "parameters, so it is rough. Simplify the model, or fit it with method='bayes'."
        )
    order = np.argsort(points[:, 0])
    at = weights[order].cumsum().searchsorted((np.arange(_MOST_POINTS) + 0.5) / _MOST_POINTS)
    return np.array([transform.params(x) for x in representatives(points[order[at]], _KEPT)])


def _spread_t(count: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Points that fill a multivariate t distribution evenly, from the multiples of the primes'
    square roots, and its log density at each, up to a constant."""
    roots = np.sqrt(np.array(Sieve()[1 : size + 2], float))
    uniform = np.arange(1, count + 1)[:, None] * roots % 1
    chi2 = scipy.special.chdtri(_DF, uniform[:, :1])
    points = scipy.special.ndtri(uniform[:, 1:]) / np.sqrt(chi2 / _DF)
    return points, -(_DF + size) / 2 * np.log1p(np.square(points).sum(axis=1) / _DF)


def _weights(logs: np.ndarray) -> np.ndarray:
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()


def _effective_share(weights: np.ndarray) -> float:
    return float(1 / (weights @ weights) / len(weights))


def _fitted_to(points: np.ndarray, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean of weighted points, and a root of their covariance."""
    least = _LEAST * np.isfinite(logs).mean()
    while _effective_share(weights := _weights(logs)) < least:
        logs = logs / 2
    centred = points - (mean := weights @ points)
    return mean, linalg.root((centred.T * weights) @ centred, continuous=True)
