"""`Posterior`: a likelihood times priors; draws from it; and the checks that those have converged.

R̂ and effective sample sizes come from ArviZ, and their limits from Vehtari and others (2021). No
other module knows ArviZ, whose version 1 changed its containers.
"""

import contextlib
import threading
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import attrs
import numpy as np

from ssdsl.errors import Infeasible, ModelError, listing
from ssdsl.methods.bayes.nuts import extra
from ssdsl.methods.bayes.priors import JointPrior, Prior, by_position
from ssdsl.optimize import hessian
from ssdsl.optimize.multistart import Settings
from ssdsl.optimize.objective import Evaluation, Given, Guide, Objective, Optimum
from ssdsl.optimize.preparation import feasible
from ssdsl.optimize.search import maximize
from ssdsl.optimize.starts import Starts, inside
from ssdsl.optimize.transform import Transform

if TYPE_CHECKING:
    from arviz import InferenceData

_MOST_RHAT = 1.01
_LEAST_ESS = 100  # for each chain
_FEWEST_DRAWS = 4  # in a chain, for which ArviZ has diagnostics
_ARVIZ = threading.Lock()


class PosteriorSample(NamedTuple):
    """The draws of a posterior, and how far they can be trusted."""

    draws: np.ndarray  # (chains, draws, parameters)
    diverging: np.ndarray  # (chains, draws)
    rhat: np.ndarray
    ess: np.ndarray

    @property
    def pooled(self) -> np.ndarray:
        return self.draws.reshape(-1, self.draws.shape[2])


@attrs.frozen(eq=False)
class PosteriorOptimum(Optimum):
    """A posterior's mode, or the mean of its `sample`."""

    priors: Mapping[str, Prior] = attrs.field(kw_only=True)
    sample: PosteriorSample | None = attrs.field(default=None, kw_only=True)


class Posterior(Objective):
    """The log density of a posterior, up to a constant."""

    may_be_unbounded = True  # a prior may be, at a variance of zero

    def __init__(self, likelihood: Objective, prior: JointPrior, exact: Objective | None = None):
        """`exact` is the likelihood that this one approximates, if it does."""
        self.likelihood, self.prior, self._exact = likelihood, prior, exact or likelihood
        self.space, self.nobs, self.cost = prior.space, likelihood.nobs, self._exact.cost
        self.needs_confirming = likelihood.needs_confirming

    def _log_prior(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        if ((theta >= self.space.lower) & (theta <= self.space.upper)).all():
            value, gradient = self.prior.evaluate(theta)
            if np.isfinite(value):
                return value, gradient
        raise Infeasible("The priors have no density at these parameters.")

    def value(self, theta: np.ndarray) -> float:
        return self._log_prior(theta)[0] + self.likelihood.value(theta)

    def evaluate(self, theta: np.ndarray, informed: bool = False) -> Evaluation:
        (value, gradient), likelihood = self._log_prior(theta), self.likelihood.evaluate(theta)
        return Evaluation(value + likelihood.value, gradient + likelihood.gradient)

    def starts(self, given: Given) -> Starts:
        """The likelihood's start values, with the priors' medians as one more start."""
        self.space.partial({self.space.names[at]: x for at, x in given.items()}, "start")
        usual, space = self._exact.starts({}), self.space
        first, medians = inside(usual.theta, space).copy(), usual.theta.copy()
        first[list(given)] = list(given.values())
        medians[list(self.prior.medians)] = list(self.prior.medians.values())
        medians = np.where((medians > space.lower) & (medians < space.upper), medians, first)
        others = (medians, *(inside(theta, space) for theta in usual.alternatives))
        open_bounds = sorted({*usual.open_bounds, *self.prior.priors})
        ridges = usual.ridges if space is usual.space else ()
        starts = Starts(space, first, usual.scale, usual.power, ridges, others, open_bounds)
        try:
            return feasible(self, starts)
        except Infeasible:
            names = listing(space.names[at] for at in self.prior.priors)
            raise ModelError(
                f"No valid model was found where the priors of {names} have mass together. See "
                "that they allow stationary lags and valid covariances, or give a `start`."
            ) from None

    def approximations(self) -> Iterator[Objective]:
        return (Posterior(x, self.prior, self._exact) for x in self.likelihood.approximations())

    def error(self, theta: np.ndarray) -> float:
        return self.likelihood.error(theta)

    def guide(self, starts: Starts, transform: Transform) -> Guide | None:
        return self.likelihood.guide(starts, transform)

    def is_interior(self, theta: np.ndarray) -> bool:
        return self._exact.is_interior(theta)

    def why_unbounded(self, names: list[str]) -> str:
        return (
            f"The posterior density grows without bound as {listing(names)} vanishes, so it has no "
            "mode. Give that a prior whose density falls to zero there, such as an inverse gamma."
        )


def posterior_mode(
    likelihood: Objective,
    priors: Mapping[str, Prior],
    start: Given,
    settings: Settings,
    interior: bool,
) -> PosteriorOptimum:
    """The posterior's mode, with the covariance that its curvature gives. The history is empty,
    since the search does not maximise the likelihood."""
    space = likelihood.space
    posterior = Posterior(likelihood.centred(), JointPrior(space, by_position(priors, space)))
    mode = maximize(posterior, start, settings, interior)
    cov = hessian.covariance(posterior, mode.theta, "hessian").matrix
    identified = bool(np.isfinite(cov).all())
    return PosteriorOptimum(
        mode.theta, mode.converged, np.zeros(0), cov=cov, identified=identified, priors=priors
    )


def _is_old_arviz() -> bool:
    return extra("arviz").__version__.startswith("0.")


@contextlib.contextmanager
def _without_numba() -> Iterator[None]:
    """Keeps ArviZ before version 1 from spending seconds on compiling a variance."""
    if not _is_old_arviz():
        yield
        return
    switch = extra("arviz").Numba
    with _ARVIZ:
        before, switch.numba_flag = switch.numba_flag, False
        try:
            yield
        finally:
            switch.numba_flag = before


def to_arviz(sample: PosteriorSample, names: Sequence[str]) -> "InferenceData":
    """The draws and their divergences as an `InferenceData`, or from ArviZ 1 as a `DataTree`."""
    draws = dict(zip(names, np.moveaxis(sample.draws, 2, 0).copy(), strict=True))
    statistics = {"diverging": sample.diverging.copy()}
    if _is_old_arviz():
        return extra("arviz").from_dict(posterior=draws, sample_stats=statistics)
    # In a DataTree a slash parts a path, so names get the division sign that looks like it.
    draws = {name.replace("/", "\N{DIVISION SLASH}"): x for name, x in draws.items()}
    return extra("arviz").from_dict({"posterior": draws, "sample_stats": statistics})


def diagnostics(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rank-normalised split R̂ and bulk effective sample size, for draws (chains, draws,
    parameters). Both are NaN for too few draws."""
    arviz, half = extra("arviz"), draws.shape[1] // 2
    if len(draws) == 1:  # ArviZ wants two chains
        draws = np.stack([draws[0, :half], draws[0, half : 2 * half]])
    if draws.shape[1] < _FEWEST_DRAWS:
        return np.full(draws.shape[2], np.nan), np.full(draws.shape[2], np.nan)
    # ArviZ takes a range under 1e-15 for a constant, whatever the units.
    columns = np.moveaxis(draws / np.abs(draws).max(axis=(0, 1)), 2, 0)
    with np.errstate(all="ignore"), _without_numba():
        rhat, ess = np.array([(arviz.rhat(x), arviz.ess(x)) for x in columns], float).T
    return rhat, ess


def complaints(sample: PosteriorSample, names: Sequence[str]) -> list[str]:
    """A sentence for each check of convergence that the sample fails."""
    failures, least, labels = [], _LEAST_ESS * len(sample.draws), np.array(names, object)
    if (apart := sample.rhat > _MOST_RHAT).any():
        failures.append(
            f"The chains disagree on {listing(labels[apart])}: rhat is up to "
            f"{sample.rhat[apart].max():.3f}, and should be under {_MOST_RHAT}. Take more `draws`, "
            "or see in plot_posterior() whether there are several modes."
        )
    if (few := ~(sample.ess >= least)).any():
        failures.append(
            f"There are under {least} effective draws of {listing(labels[few])}. Take more `draws`."
        )
    if count := np.count_nonzero(sample.diverging):
        failures.append(
            f"{count} of the {sample.diverging.size} draws ended in a divergence, so the chains "
            "may have missed part of the posterior. Give firmer `priors`, or simplify the model."
        )
    return failures
