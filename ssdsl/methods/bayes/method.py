"""`Bayes`: draws from the posterior."""

import contextlib
from collections.abc import Mapping
from typing import Any, ClassVar

import attrs
import numpy as np

from ssdsl.errors import EstimationError, Infeasible, ModelError, require_count
from ssdsl.likelihoods.likelihood import Likelihood
from ssdsl.methods.bayes.chains import Chains
from ssdsl.methods.bayes.convergence import complaints
from ssdsl.methods.bayes.defaults import default_priors
from ssdsl.methods.bayes.posterior import Posterior, PosteriorOptimum, PosteriorSample
from ssdsl.methods.bayes.priors import JointPrior, Prior, placed, read_priors
from ssdsl.methods.method import Method, a_count
from ssdsl.optimize.constants import RIVALS
from ssdsl.optimize.driver import Settings
from ssdsl.optimize.objective import Given, Objective, Optimum
from ssdsl.optimize.progress import Progress
from ssdsl.optimize.search import all_maxima, maximize

_MOST_VALUES = 10**8  # in the draws of one fit
_NO_MODEL = (
    "The posterior means make no valid model together, so the log-likelihood and residuals are at "
    "the draw nearest to them."
)


def _a_seed(method: Any, field: Any, value: Any) -> None:
    require_count("`seed`", value)


@attrs.frozen
class Bayes(Method):
    """Draws from the posterior of the parameters, with the states integrated out.

    It uses the No-U-Turn sampler of nutpie, which `pip install 'ssdsl[bayes]'` installs.

    Parameters
    ----------
    priors : mapping, optional
        Frozen `scipy.stats` distributions by parameter name. Each is cut to its parameter's bounds.
        A parameter without one gets a weak prior that scales with the data.
    draws : int
        How many each chain keeps, after its warm-up.
    chains : int
        How many chains. They begin at the maxima that a search finds.
    seed : int
        The same seed gives the same draws, on any number of cores.
    """

    label: ClassVar[str] = "Bayes"
    priors: Mapping[str, Prior] | None = attrs.field(
        default=None, converter=read_priors, hash=False
    )
    draws: int = attrs.field(default=1000, validator=a_count)
    chains: int = attrs.field(default=4, validator=a_count)
    seed: int = attrs.field(default=0, validator=_a_seed)

    def _require_suitable(self, likelihood: Likelihood) -> None:
        if not (names := likelihood.space.names):
            raise ModelError("The model has no free parameter to draw. Use `condition`.")
        if likelihood.kind == "profile":
            raise ModelError(
                "The profile likelihood does not integrate the diffuse states out, so it gives no "
                "posterior. Use likelihood='diffuse'."
            )
        if (size := int(self.draws) * int(self.chains) * len(names)) > _MOST_VALUES:
            raise ModelError(
                f"The draws would hold {size:,} values; the limit is {_MOST_VALUES:,}."
            )

    def _estimate(self, likelihood: Likelihood, start: Given, progress: Progress) -> Optimum:
        space, shape = likelihood.space, (int(self.chains), int(self.draws))
        priors = placed(self.priors or {}, space)
        maxima = _maxima(
            Posterior(likelihood, JointPrior(space, priors)) if priors else likelihood, start
        )
        if not priors:  # one may tell a maximum from its mirror image
            maxima = [likelihood.oriented(theta) for theta in maxima]
        others = [at for at in range(len(space.names)) if at not in priors]
        priors = priors | default_priors(likelihood, maxima[0], others)
        joint = JointPrior(space, priors)
        sample = Chains(likelihood, joint, maxima, shape, int(self.seed), progress).sample()
        theta, notes = _centre(likelihood, sample)
        return PosteriorOptimum(
            theta,
            converged=not complaints(sample, space.names),
            history=np.zeros(0),
            cov=np.atleast_2d(np.cov(sample.pooled.T, ddof=len(sample.pooled) > 1)),
            notes=notes,
            identified=True,  # by its priors, if not by the data
            priors={name: priors[at] for at, name in enumerate(space.names)},
            sample=sample,
        )


def _maxima(objective: Objective, start: Given) -> list[np.ndarray]:
    """Those that may hold some of the mass, the highest first. A posterior need not have any."""
    objective = [objective, *objective.approximations()][-1]  # chains need no last digits
    try:
        found = all_maxima(objective, maximize(objective, start, Settings()))
    except EstimationError:
        return [objective.starts(start).theta]
    return [theta for value, theta in found if value > found[0][0] - RIVALS]


def _centre(likelihood: Likelihood, sample: PosteriorSample) -> tuple[np.ndarray, tuple[str, ...]]:
    """The mean, unless that is no model: stationary autoregressions are not a convex set."""
    draws = sample.pooled
    mean = draws.mean(axis=0)
    with contextlib.suppress(Infeasible):
        likelihood.value(mean)
        return mean, ()
    return draws[(((draws - mean) / draws.std(axis=0)) ** 2).sum(axis=1).argmin()], (_NO_MODEL,)
