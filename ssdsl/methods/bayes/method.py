"""`Bayes`: draws from the posterior, with default priors where the user gave none."""

import contextlib
from collections.abc import Mapping
from typing import ClassVar

import attrs
import numpy as np

from ssdsl import linalg
from ssdsl.errors import EstimationError, Infeasible, ModelError
from ssdsl.likelihoods.likelihood import Likelihood
from ssdsl.methods.bayes.nuts import Chains
from ssdsl.methods.bayes.posterior import (
    Posterior,
    PosteriorOptimum,
    PosteriorSample,
    complaints,
    diagnostics,
)
from ssdsl.methods.bayes.priors import (
    CORRELATION,
    JointPrior,
    Prior,
    by_position,
    covariances,
    implied_bounds,
    read_priors,
)
from ssdsl.methods.method import Method, check_count, check_whole_number
from ssdsl.optimize import hessian
from ssdsl.optimize.constants import CONTENDING
from ssdsl.optimize.multistart import Settings
from ssdsl.optimize.objective import Given, Objective, Optimum
from ssdsl.optimize.progress import Progress
from ssdsl.optimize.search import all_maxima, maximize
from ssdsl.symbolic.constraints import Period

_MOST_VALUES = 10**8  # in the draws of one fit
_TAILS = 3.0  # degrees of freedom: the heaviest tails that leave a variance its mean
_SIZE_SCALE = 2.5  # of a standard deviation's prior, in the largest that the data suggest
_OTHER_SCALE = 10.0  # of any other prior, in changes that move the series by their own spread
_CORRELATED = 10.0  # an inflation of a variance, past which tuning to the correlations pays
_USUAL_PERIOD = 20.0  # the median; 95% of the mass lies between 3 and 140 periods
_NO_MODEL = (
    "The posterior means make no valid model together, so the log-likelihood and residuals are at "
    "the draw nearest to them."
)


@attrs.frozen
class Bayes(Method):
    """Draws from the posterior of the parameters, with the states integrated out.

    It uses the No-U-Turn sampler of nutpie, which `pip install 'ssdsl[bayes]'` installs.

    Parameters
    ----------
    priors : mapping, optional
        Distributions of `scipy.stats` by parameter name. Each is cut to its parameter's bounds.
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
    draws: int = attrs.field(default=1000, validator=check_count)
    chains: int = attrs.field(default=4, validator=check_count)
    seed: int = attrs.field(default=0, validator=check_whole_number)

    def _maximised(self, likelihood: Likelihood) -> Likelihood:
        return likelihood.integrated()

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
        likelihood, space = likelihood.centred(), likelihood.space
        if priors := by_position(self.priors or {}, space):
            maxima = _maxima(Posterior(likelihood, JointPrior(space, priors)), start)
        else:  # with no prior to tell a maximum from its mirror image
            maxima = [likelihood.oriented(theta) for theta in _maxima(likelihood, start)]
        others = [at for at in range(len(space.names)) if at not in priors]
        priors = priors | default_priors(likelihood, maxima[0], others)
        are_correlated = bool(_inflations(likelihood, maxima[0]).max() > _CORRELATED)
        chains = Chains(
            likelihood, JointPrior(space, priors), maxima, int(self.seed), are_correlated
        )
        draws, diverging = chains.sample(int(self.chains), int(self.draws), progress)
        sample = PosteriorSample(draws, diverging, *diagnostics(draws))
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
    """The maxima that may hold some of the mass, the highest first; or the start, if none."""
    objective = [objective, *objective.approximations()][-1]  # chains need no last digits
    try:
        maxima = all_maxima(objective, maximize(objective, start, Settings()))
    except EstimationError:
        return [objective.starts(start).theta]
    return [theta for value, theta in maxima if value > maxima[0][0] - CONTENDING]


def _centre(likelihood: Likelihood, sample: PosteriorSample) -> tuple[np.ndarray, tuple[str, ...]]:
    """The posterior mean, or if that is no valid model, the nearest draw and a note that says so.
    Stationary autoregressions, for one, are not a convex set."""
    draws = sample.pooled
    mean = draws.mean(axis=0)
    with contextlib.suppress(Infeasible):
        likelihood.value(mean)
        return mean, ()
    return draws[(((draws - mean) / draws.std(axis=0)) ** 2).sum(axis=1).argmin()], (_NO_MODEL,)


def default_priors(likelihood: Likelihood, mode: np.ndarray, at: list[int]) -> dict[int, Prior]:
    """Weak priors for the parameters `at` these positions, wide enough to cover the best fit
    `mode`. docs/bayes.md gives the reason for each."""
    space, starts = likelihood.space, likelihood.starts({})
    (lower, upper), covariances_at = implied_bounds(space), covariances(space)
    periods = {x.values[0] for x in space.constraints if isinstance(x, Period)}
    is_free = np.isinf(lower) & np.isinf(upper)
    widths = _OTHER_SCALE * starts.scale
    if any(is_free[i] and i not in covariances_at for i in at):
        widths = widths * np.where(is_free, np.sqrt(_inflations(likelihood, mode)), 1)

    def default(i: int) -> tuple[str, dict[str, float]]:
        size = max(starts.scale[i], abs(mode[i]))
        if starts.power[i] == 1 and lower[i] >= 0:  # the square of a half-t
            return "f", {"dfn": 1.0, "dfd": _TAILS, "scale": _SIZE_SCALE**2 * size}
        if starts.power[i]:
            return "t", {"df": _TAILS, "scale": _SIZE_SCALE * size}
        if i in covariances_at:
            return CORRELATION, {}
        if np.isfinite(upper[i] - lower[i]):
            return "uniform", {"loc": lower[i], "scale": upper[i] - lower[i]}
        if space.params[i] in periods:
            return "lognorm", {"s": 1.0, "scale": max(_USUAL_PERIOD, lower[i])}
        return "t", {"df": _TAILS, "loc": starts.theta[i], "scale": widths[i]}

    return {i: Prior(*default(i), is_default=True) for i in at}


def _inflations(likelihood: Likelihood, mode: np.ndarray) -> np.ndarray:
    """How many times the other parameters' uncertainty multiplies each one's variance. A scale
    takes them as known, which is far too narrow for the intercept of a distant regressor."""
    inflations, matrix = np.ones(len(mode)), hessian.covariance(likelihood, mode, "hessian").matrix
    known = matrix.diagonal() > 0
    correlations = linalg.standardized(matrix[np.ix_(known, known)])[0]
    inflations[known] = np.linalg.pinv(correlations, hermitian=True).diagonal()
    return np.maximum(inflations, 1)
