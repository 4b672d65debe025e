"""`ALS`: the method and its options."""

from typing import Any, ClassVar

import attrs

from ssdsl.errors import ModelError, require_choice, require_count
from ssdsl.likelihoods.likelihood import Likelihood
from ssdsl.methods.als import stacked
from ssdsl.methods.als.estimator import from_autocovariances
from ssdsl.methods.als.matching import MatchingSettings
from ssdsl.methods.method import Method, a_flag
from ssdsl.optimize.objective import Given, Optimum
from ssdsl.optimize.progress import Progress


def _a_lag(method: Any, field: Any, value: Any) -> None:
    if value is not None:
        require_count(f"`{field.name}`", value)


@attrs.frozen
class ALS(Method):
    """Asymptotic least squares: fits the model's autocovariances to those of the data.

    Parameters
    ----------
    lags : int, optional
        The last lag to match. By default it follows from the model and the length of the data.
    weights : {"model", "sample", "identity"}
        Those of the model, iterated, on lightly tapered data; Steyn's, from the sample; or none.
    window : int, optional
        How many autocovariances go into the weights.
    nonnegative : bool
        False lets variances be negative.
    stacked : bool
        Whether to match the covariance matrix of all the observations instead, which suits any
        model and any layout of the data.
    """

    label: ClassVar[str] = "ALS"
    lags: int | None = attrs.field(default=None, validator=_a_lag)
    weights: str = "model"
    window: int | None = attrs.field(default=None, validator=_a_lag)
    nonnegative: bool = attrs.field(default=True, validator=a_flag)
    stacked: bool = attrs.field(default=False, validator=a_flag)

    def __attrs_post_init__(self) -> None:
        require_choice("weights", self.weights, ("model", "sample", "identity"))
        if self.stacked and self.weights == "sample":
            raise ModelError(
                "Stacked ALS has no weights='sample': the sample covariance yy′ of one stacked "
                "observation is singular. Use 'model' or 'identity'."
            )
        if self.stacked and (self.lags, self.window) != (None, None):
            raise ModelError("Stacked ALS uses every lag, so it takes no `lags` or `window`.")

    def _estimate(self, likelihood: Likelihood, start: Given, progress: Progress) -> Optimum:
        likelihood = self._gaussian(likelihood)
        if self.stacked:
            estimator = stacked.weighted if self.weights == "model" else stacked.unweighted
            return estimator(likelihood, start, self.nonnegative, progress)
        settings = MatchingSettings(self.lags, self.weights, self.window, self.nonnegative)
        return from_autocovariances(likelihood, settings, start, progress)
