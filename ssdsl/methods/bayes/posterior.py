"""`Posterior`: a likelihood times priors, as an objective in the parameters as they are named."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import attrs
import numpy as np

from ssdsl.errors import Infeasible, ModelError, listing
from ssdsl.methods.bayes.priors import JointPrior, Prior, by_position
from ssdsl.optimize import hessian
from ssdsl.optimize.multistart import Settings
from ssdsl.optimize.objective import Evaluation, Given, Guide, Objective, Optimum
from ssdsl.optimize.preparation import feasible
from ssdsl.optimize.search import maximize
from ssdsl.optimize.starts import Starts, inside
from ssdsl.optimize.transform import Transform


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
