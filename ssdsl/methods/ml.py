"""Maximum likelihood, and with priors the posterior mode."""

from collections.abc import Mapping
from typing import ClassVar

import attrs
from attrs.validators import optional

from ssdsl.errors import EstimationError, ModelError
from ssdsl.likelihoods.likelihood import Likelihood
from ssdsl.methods.bayes.posterior import posterior_mode
from ssdsl.methods.bayes.priors import Prior, by_position, read_priors
from ssdsl.methods.method import Method, check_count, check_flag, check_tolerance
from ssdsl.optimize.constants import MOST_STARTS
from ssdsl.optimize.multistart import Settings
from ssdsl.optimize.objective import Given, Optimum
from ssdsl.optimize.progress import Progress
from ssdsl.optimize.search import maximize

_MAX_ITER = 500


def _check_starts(method: Method, field: attrs.Attribute, value: int) -> None:
    check_count(method, field, value)
    if value > MOST_STARTS:
        raise ModelError(f"`starts` is {value:,}; the limit is {MOST_STARTS:,}.")


@attrs.frozen
class ML(Method):
    """Maximum likelihood, by Newton-type steps from several starts.

    Parameters
    ----------
    starts : int, optional
        The number of starts. By default it follows from the model, and grows while they end at
        different maxima; with a `start` it is 1.
    max_iter : int
        The most iterations from one start.
    tol : float
        A search ends when it expects to gain less than this in the log-likelihood.
    interior : bool
        Whether to take the highest maximum at which no stationary autoregression or cycle has a
        root on the unit circle. If there is none, the fit raises an `EstimationError`.
    priors : mapping, optional
        Distributions of `scipy.stats` by parameter name. The fit is then at the mode of the
        posterior, in the parameters as they are named. Those without a prior have a flat one.
    draws : int, optional
        For a model with a distribution: maximises the likelihood as importance sampling with this
        many draws corrects it, from the maximum of Laplace's approximation.
    """

    label: ClassVar[str] = "ML"
    starts: int | None = attrs.field(default=None, validator=optional(_check_starts))
    max_iter: int = attrs.field(default=_MAX_ITER, validator=check_count)
    tol: float = attrs.field(default=1e-8, validator=check_tolerance)
    interior: bool = attrs.field(default=False, validator=check_flag)
    priors: Mapping[str, Prior] | None = attrs.field(
        default=None, converter=read_priors, hash=False
    )
    draws: int | None = attrs.field(default=None, validator=optional(check_count))

    def _maximised(self, likelihood: Likelihood) -> Likelihood:
        return likelihood if self.draws is None else likelihood.sampled(self.draws)

    def _require_suitable(self, likelihood: Likelihood) -> None:
        if self.priors:
            by_position(self.priors, likelihood.space)

    def _estimate(self, likelihood: Likelihood, start: Given, progress: Progress) -> Optimum:
        settings = Settings(int(self.max_iter), float(self.tol), self.starts, progress)
        if self.priors:
            return posterior_mode(likelihood, self.priors, start, settings, self.interior)
        optimum = maximize(likelihood, start, settings, self.interior)
        # A fit that the user stops early is wanted as it is.
        has_failed = not optimum.converged and self.max_iter >= _MAX_ITER
        if has_failed and (why := likelihood.why_no_maximum(optimum.theta)):
            raise EstimationError(why)
        return optimum
